"""From the tables of a MATPOWER case to a feeder, by the rules of MATPOWER's own power flow."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from droopcert.core.arrays import LARGEST, Bools, Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder, Loads, Note, noted
from droopcert.core.names import numbered, picked
from droopcert.io import balanced
from droopcert.io.balanced import Elements
from droopcert.io.inventory import UNKNOWN, classes_with, entry_of
from droopcert.io.matpower.script import COLUMN

_PQ, _PV, _SLACK, _ISOLATED = 1, 2, 3, 4


class _CaseTable:
    """A table whose columns are read by MATPOWER's names, and checked as they are read.

    A bad cell in an `idle` row, which takes no part, only marks that row as `unusable`.
    """

    def __init__(self, fields: Mapping[str, Floats | None], name: str, last: str, path: Path):
        cells, width = fields.get(name), COLUMN[last]
        if cells is None:
            raise InputError(f"{path}: there is no table mpc.{name}. Give a MATPOWER case.")
        if cells.size and cells.shape[1] < width:
            raise InputError(
                f"{path}: mpc.{name} has {cells.shape[1]} columns. It needs {width}, up to {last}."
            )
        self.cells = cells if cells.size else np.empty((0, width))
        self.place = f"{path}: mpc.{name}"
        self.idle, self.unusable = np.zeros((2, len(self.cells)), dtype=np.bool_)

    def __getitem__(self, column: str) -> Floats:
        return self.where(column, True)

    def where(self, column: str, needed: Bools | bool) -> Floats:
        """Finite numbers. Where none is `needed` and there is none, zero."""
        values = self.unchecked(column)
        finite = np.abs(values) <= LARGEST
        self.require(column, finite | np.logical_not(needed), "a finite number")
        return np.where(finite, values, 0)

    def unchecked(self, column: str) -> Floats:
        return self.cells[:, COLUMN[column] - 1]

    def require(self, column: str, good: Bools, what: str) -> None:
        self.unusable |= ~good
        if not (good := good | self.idle).all():
            row = int(np.argmin(good))
            value = self.cells[row, COLUMN[column] - 1]
            raise InputError(
                f"{self.place}, row {row + 1}: {column} is {value:.12g}. It must be {what}."
            )

    def buses(self, column: str, numbers: Floats) -> Ints:
        """The rows of the bus table that this column refers to."""
        order = np.argsort(numbers)
        rows = order[np.searchsorted(numbers, self[column], sorter=order) % len(numbers)]
        self.require(column, numbers[rows] == self[column], "a bus of mpc.bus")
        return rows


def to_feeder(fields: Mapping[str, Floats | None], path: Path) -> Feeder:
    """Solve the case with these `fields`."""
    notes = _other_fields(fields, path)
    bus = _CaseTable(fields, "bus", "VA", path)
    gen = _CaseTable(fields, "gen", "PMAX", path)
    branch = _CaseTable(fields, "branch", "BR_STATUS", path)
    base = fields.get("baseMVA")
    if base is None or base.size != 1 or not 1 / LARGEST < base.item() < LARGEST:
        raise InputError(f"{path}: mpc.baseMVA must be one number above zero.")
    numbers, role = bus["BUS_I"], bus["BUS_TYPE"]
    if not len(numbers):
        raise InputError(f"{path}: mpc.bus is empty. Give a case with buses.")
    first = np.zeros(len(numbers), dtype=np.bool_)
    first[np.unique(numbers, return_index=True)[1]] = True
    bus.require("BUS_I", first & (numbers % 1 == 0), "a whole number that no other bus has")
    bus.require("BUS_TYPE", np.isin(role, (_PQ, _PV, _SLACK, _ISOLATED)), "1, 2, 3 or 4")
    names = [f"{number:.0f}" for number in numbers.tolist()]
    bus.idle = role == _ISOLATED
    isolated = numbers[bus.idle]
    gen.idle = (gen.unchecked("GEN_STATUS") <= 0) | np.isin(gen.unchecked("GEN_BUS"), isolated)
    branch.idle = branch.unchecked("BR_STATUS") == 0
    for end in ("F_BUS", "T_BUS"):
        branch.idle |= np.isin(branch.unchecked(end), isolated)

    magnitude, slack, generators, said = _generators(gen, bus, names, path)
    notes += said
    angle = np.radians(bus.where("VA", slack))
    stored = bus.where("VM", False) * np.exp(1j * angle)
    elements = [_branches(branch, bus, base.item()), _shunts(bus, names)]
    rows = [f"row {row + 1}" for row in np.flatnonzero(branch.unusable)]
    notes += noted("left out", "Branches out of service that cannot be read, or switched in", rows)
    feeder = balanced.feeder(str(path), names, elements, [_loads(bus, names), generators])
    if bus.cells.shape[1] >= COLUMN["BASE_KV"]:
        feeder = replace(feeder, amperes=balanced.amperes(bus.unchecked("BASE_KV")))
    notes = [
        Note("read", f"A MATPOWER case on {base.item():g} MVA. Buses go by their numbers."),
        *notes,
    ]
    unclosable = balanced.leading_to(feeder, np.flatnonzero(role == _ISOLATED))
    return balanced.solved(
        replace(feeder, notes=tuple(notes), files=(str(path),), unclosable=unclosable),
        magnitude,
        np.where(slack, angle, np.nan),
        guess=stored if np.ptp(angle) and np.all(bus.where("VM", False) > 0) else None,
    )


def _generators(
    gen: _CaseTable, bus: _CaseTable, names: list[str], path: Path
) -> tuple[Floats, Bools, Loads, list[Note]]:
    """The voltage held at each bus or NaN, the slack buses, and the generators elsewhere."""
    role, at = bus["BUS_TYPE"], gen.buses("GEN_BUS", bus["BUS_I"])
    running = (gen["GEN_STATUS"] > 0) & ~gen.idle
    holding = running & (role[at] != _PQ)
    setting = gen.where("VG", holding)
    gen.require("VG", ~holding | (setting > 0), "above zero")
    magnitude = np.full(len(names), np.nan)
    magnitude[at[holding]] = setting[holding]
    differs = np.unique(at[holding & (setting != magnitude[at])])
    notes = noted("warning", "Buses with several VG, held at the last", picked(names, differs))
    slack = (role == _SLACK) & (magnitude > 0)
    idle = picked(names, (role == _SLACK) & ~slack)
    notes += noted("warning", "Slack buses with no generator in service, read as load buses", idle)
    if not holding.any():
        raise InputError(
            f"{path}: no bus of type 3 has a generator in service. Make the substation one."
        )
    if not slack.any():
        slack[at[holding].min()] = True
        text = "There is no slack bus, so the first of type 2 is the grid, as in MATPOWER."
        notes.append(Note("warning", text, picked(names, slack)))

    labels = [f"gen {row + 1}" for row in range(len(at))]
    notes += noted("left out", "Generators out of service", picked(labels, ~running))
    rating, active = gen.unchecked("PMAX"), gen.where("PG", ~slack[at])
    generators = Loads.of(
        labels,
        at,
        -(active + 1j * gen.where("QG", ~holding)),
        generator=(rating > 0) | (active >= 0),  # Otherwise it is a dispatchable load.
        regulates=role[at] == _PV,
        rating=balanced.known_rating(rating),
    )
    return magnitude, slack, generators.take(running & ~slack[at]), notes


def _other_fields(fields: Mapping[str, Floats | None], path: Path) -> list[Note]:
    """Refuse or declare whatever else the case holds."""
    filled = [name for name, value in fields.items() if value is None or value.size]
    if unbalanced := [name for name in filled if name in classes_with("MATPOWER", "refusal")]:
        raise InputError(
            f"{path}: mpc.{unbalanced[0]} is part of a three-phase model, which is not read from "
            "MATPOWER files. Give the feeder as an OpenDSS script."
        )
    # In a .mat file of version 1, scratch variables are among the fields.
    others = {name.partition(".")[0] for name in filled} - set(COLUMN)
    unknown = sorted(name for name in others if not entry_of("MATPOWER", name))
    unknown += [
        f"columns of {name} after the {width}th"
        for name, width in (("bus", 17), ("gen", 25), ("branch", 21))
        if (cells := fields.get(name)) is not None and cells[:, width:].any()
    ]
    notes = [Note("warning", UNKNOWN, tuple(unknown))] * bool(unknown)
    for name, entry in classes_with("MATPOWER", "objection").items():
        # The third column is the status.
        if name in others and ((cells := fields.get(name)) is None or cells[:, 2:3].any()):
            notes.append(Note("warning", entry.reason, overturns=True))
    return notes


def _branches(branch: _CaseTable, bus: _CaseTable, base: float) -> Elements:
    ends = np.column_stack([branch.buses(end, bus["BUS_I"]) for end in ("F_BUS", "T_BUS")])
    branch.require("T_BUS", ends[:, 0] != ends[:, 1], "another bus than F_BUS")
    status, ratio, shift = branch["BR_STATUS"], branch["TAP"], branch["SHIFT"]
    branch.require("BR_STATUS", (status == 0) | (status == 1), "0 or 1")
    branch.require("TAP", (ratio == 0) | (ratio > 1e-6), "above zero, or 0 for a line")
    impedance = (branch["BR_R"] + 1j * branch["BR_X"]) / base
    tap = np.where(ratio > 1e-6, ratio, 1) * np.exp(1j * np.radians(shift))
    ideal = balanced.is_ideal(impedance)
    branch.require("BR_X", ~ideal | (tap == 1), "other than zero in a transformer")
    charging = 0.5j * branch["BR_B"] * base

    names = numbered([f"{a:.0f}-{b:.0f}" for a, b in branch.cells[:, :2].tolist()], "{}#{}")
    kind = np.where(ideal, "switch", np.where((ratio == 0) & (shift == 0), "line", "transformer"))
    matrix, kept = balanced.pi(impedance, charging, charging, tap), ~branch.unusable
    rates = (branch.unchecked(column)[kept, None] for column in ("RATE_A", "RATE_C"))
    closed = ~branch.idle[kept]
    return Elements(picked(names, kept), kind[kept], closed, ends[kept], matrix[kept], *rates)


def _shunts(bus: _CaseTable, names: list[str]) -> Elements:
    admittance = bus["GS"] + 1j * bus["BS"]
    at = np.flatnonzero(admittance)
    return balanced.shunts([f"shunt {names[row]}" for row in at], at, admittance[at], True)


def _loads(bus: _CaseTable, names: list[str]) -> Loads:
    power = bus["PD"] + 1j * bus["QD"]
    labels = [f"load {name}" for name in names]
    return Loads.of(labels, np.arange(len(names)), power).take(power != 0)
