"""Cases that need no file. `cases/README.md` credits the sources of their figures."""

import csv
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Complexes, Floats
from droopcert.core.errors import InputError
from droopcert.core.feeder import GROUND, Branches, Feeder, Loads, Note, Ratings

NAMES = ("five-bus", "ieee123")

CASES = Path(__file__).with_name("cases")
INVERTER_TABLES = {
    f"ieee123-{name}": CASES / f"ieee123/{name}.csv" for name in ("microgrid", "site")
}
YEAR = "synthetic-year"
"""The name of the bundled profile."""
_SERIES = np.array([[1, -1], [-1, 1]])
_SOURCE = "Vsource.source"
_SOURCE_OHM, _SWITCH_OHM = 1e-4j, 1e-6
_HERTZ = 60.0
_NORMAL, _EMERGENCY = 1.1, 1.5
"""A transformer's ratings over its nameplate, as in the OpenDSS model."""


class _Branch(NamedTuple):
    name: str
    kind: str
    nodes: list[int]
    matrix: Complexes
    closed: bool = True
    kilometres: float = 0.0
    kiloamperes: tuple[float, ...] = ()
    """On the nameplate, at each node."""


_Nodes = dict[tuple[str, str], int]
"""Node numbers, by bus and phase letter."""


@cache
def read_feeder(name: str) -> Feeder:
    """A bundled feeder at its operating point."""
    if name not in NAMES:
        raise InputError(f"{name}: no such bundled feeder ({', '.join(NAMES)}).")
    return _five_bus() if name == "five-bus" else _ieee123()


def _table(path: str) -> list[dict[str, str]]:
    text = (CASES / f"{path}.csv").read_text("utf-8")
    return list(csv.DictReader(text.splitlines()))


def _five_bus() -> Feeder:
    from droopcert.io.tables.lines import read_lines

    turn = 2 * np.pi / 5 * np.array([0, 1, 4, 3, 2])  # The ring runs 1, 2, 5, 4, 3.
    return replace(
        read_lines(CASES / "five-bus/lines.csv"),
        name="five-bus",
        coordinates=np.column_stack([np.sin(turn), np.cos(turn)]),
        files=(),
        notes=(
            Note("read", "The five-microgrid ring of Huang, Gao and Xie (2021), in per unit."),
            Note("assumed", "Set angles are 0 and voltages 1 pu, as the source gives none."),
        ),
    )


def _ieee123() -> Feeder:
    from droopcert.grid.powerflow import solve

    buses = _table("ieee123/buses")
    buses.append(buses[0] | {"bus": _SOURCE})
    places = [(k, phase) for k, row in enumerate(buses) for phase in row["phases"]]
    nodes = {(buses[k]["bus"], phase): node for node, (k, phase) in enumerate(places)}
    node_bus = np.array([k for k, _ in places])
    node_phase = np.array(["abc".index(phase) + 1 for _, phase in places])
    nominal = np.array([float(row["kv"]) for row in buses])[node_bus] / np.sqrt(3)
    flat = nominal * np.exp(-2j * np.pi / 3 * (node_phase - 1))
    ends = _ends(nodes, {"from": buses[0]["bus"], "to": _SOURCE, "phases": "abc"})
    source = _Branch(_SOURCE, "source", ends, np.kron(_SERIES, np.eye(3)) / _SOURCE_OHM)
    branches = [*_lines(nodes), *_transformers(nodes), *_capacitors(nodes), source]
    rated = [
        (k, node, _NORMAL * current, _EMERGENCY * current)
        for k, branch in enumerate(branches)
        for node, current in zip(branch.nodes, branch.kiloamperes, strict=False)
    ]
    start = Feeder(
        name="ieee123",
        bus_names=tuple(row["bus"] for row in buses),
        coordinates=np.array([(row["x"], row["y"]) for row in buses], dtype=float),
        node_bus=node_bus,
        node_phase=node_phase,
        voltage=flat,
        nominal=nominal,
        branches=_branches(branches),
        ratings=Ratings.of(*zip(*rated, strict=True)),
        lengths=np.array([branch.kilometres for branch in branches]),
        amperes=np.full(len(buses), 1000.0),
        loads=_loads(nodes, np.append(flat, 0)),
        source_nodes=np.array(ends[3:]),
        frequency=_HERTZ,
        notes=(
            Note("read", "The IEEE 123-node test feeder, with the figures of EPRI's model."),
            Note("assumed", "Regulator taps are frozen where they settle at this load."),
        ),
    )
    return solve(start)


def _ends(nodes: _Nodes, row: dict[str, str]) -> list[int]:
    return [nodes[row[end], phase] for end in ("from", "to") for phase in row["phases"]]


def _lines(nodes: _Nodes) -> Iterator[_Branch]:
    codes: dict[str, Floats] = defaultdict(lambda: np.zeros((3, 3, 3)))
    for row in _table("ieee123/codes"):
        m, n = int(row["row"]) - 1, int(row["column"]) - 1
        figures = [float(row[column]) for column in ("r_ohm_kft", "x_ohm_kft", "c_nf_kft")]
        codes[row["code"]][:, m, n] = codes[row["code"]][:, n, m] = figures
    for row in _table("ieee123/lines"):
        size = len(row["phases"])
        r, x, c = codes[row["code"]][:, :size, :size] * float(row["feet"]) / 1000
        series, charging = np.linalg.inv(r + 1j * x), 1j * np.pi * _HERTZ * c * 1e-9
        matrix = np.block([[series + charging, -series], [-series, series + charging]])
        kilometres = 0.3048e-3 * float(row["feet"])
        yield _Branch(f"Line.{row['name']}", "line", _ends(nodes, row), matrix, True, kilometres)
    for row in _table("ieee123/switches"):
        matrix = np.kron(_SERIES, np.eye(len(row["phases"]))) / complex(_SWITCH_OHM)
        closed = row["state"] == "closed"
        yield _Branch(f"Line.{row['name']}", "switch", _ends(nodes, row), matrix, closed)


def _windings(row: dict[str, str]) -> tuple[Floats, float]:
    """The matrix from an element's nodes to its phases' voltages, and such a voltage per kV."""
    size = len(row["phases"])
    if row.get("connection") != "delta":
        return np.eye(size), 1 / np.sqrt(3) if size > 1 else 1.0
    ring = np.eye(size) - np.roll(np.eye(size), 1, axis=1)
    return ring if size == 3 else ring[:1], 1.0


def _transformers(nodes: _Nodes) -> Iterator[_Branch]:
    for row in _table("ieee123/transformers"):
        windings, per_kv = _windings(row)
        kv = per_kv * np.array([float(row["from_kv"]), float(row["to_kv"]) * float(row["tap"])])
        mva = float(row["kva"]) / 1000 / len(windings)
        impedance = complex(float(row["r_percent"]), float(row["x_percent"])) / 100
        matrix = np.kron(_SERIES * mva / impedance / np.outer(kv, kv), windings.T @ windings)
        if row["connection"] == "delta":
            # A millionth of the rating, to ground, gives a floating winding a reference.
            matrix -= np.diag(np.repeat(1e-6j * mva / kv**2, len(windings)))
        phase_kv = np.array([row["from_kv"], row["to_kv"]], dtype=float) / np.sqrt(len(windings))
        rated = tuple(np.repeat(mva / phase_kv, len(windings)))
        name = f"Transformer.{row['name']}"
        yield _Branch(name, "transformer", _ends(nodes, row), matrix, kiloamperes=rated)


def _capacitors(nodes: _Nodes) -> Iterator[_Branch]:
    for row in _table("ieee123/capacitors"):
        siemens = 1j * float(row["kvar"]) / 1000 / float(row["kv"]) ** 2
        matrix = siemens * np.eye(len(row["phases"]), dtype=complex)
        at = [nodes[row["bus"], phase] for phase in row["phases"]]
        yield _Branch(f"Capacitor.{row['name']}", "shunt", at, matrix)


def _loads(nodes: _Nodes, voltage: Complexes) -> Loads:
    """Each load phase with its power at `voltage`, whose last entry is ground's."""
    phases = []
    for row in _table("ieee123/loads"):
        windings, per_kv = _windings(row)
        at = np.array([nodes[row["bus"], phase] for phase in row["phases"]])
        rated = complex(float(row["kw"]), float(row["kvar"])) / 1000 / len(windings)
        exponent = float(row["exponent"])
        for signs in windings:
            node, back = at[signs.argmax()], at[signs.argmin()] if signs.min() < 0 else GROUND
            level = abs(voltage[node] - voltage[back]) / (per_kv * float(row["kv"]))
            phases.append((f"Load.{row['name']}", node, back, rated * level**exponent, exponent))
    names, ends, returns, powers, exponents = zip(*phases, strict=True)
    return Loads.of(names, ends, powers, return_node=returns, exponent=exponents)


def _branches(branches: list[_Branch]) -> Branches:
    entries = [
        (owner, branch.nodes[m], branch.nodes[n])
        for owner, branch in enumerate(branches)
        for m, n in np.argwhere(branch.matrix).tolist()
    ]
    owner, row, column = np.array(entries).T.copy()
    return Branches(
        names=tuple(branch.name for branch in branches),
        kind=np.array([branch.kind for branch in branches]),
        closed=np.array([branch.closed for branch in branches]),
        owner=owner,
        row=row,
        column=column,
        admittance=np.concatenate([branch.matrix[branch.matrix != 0] for branch in branches]),
    )
