"""What a file of version 2 holds, from its JSON. This checks the form and size, not the truth."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from droopcert.core.arrays import Ints
from droopcert.proof.fields import (
    LARGEST,
    Malformed,
    Table,
    as_complexes,
    as_count,
    as_list,
    as_number,
    as_table,
    as_text,
    fields_of,
    require_distinct,
    require_within,
)
from droopcert.proof.v3.document import StepClaim
from droopcert.proof.v3.parse import as_witness, require_cases, step_claim

MOST_NUMBERS, MOST_SIGNALS, MOST_INPUTS, MOST_WORK = 7_000_000, 3000, 4000, 2e13
"""Of a file, of a case, of a case and of a file. They bound the verifier's memory and time."""

_TABLES: dict[str, dict[str, type]] = {
    "inverters": {
        "name": str,
        "island": int,
        "rated": bool,
        "at_terminal": bool,
        **dict.fromkeys(("base", "current_limit", "damping", "tau", "inertia", "filter"), float),
        **dict.fromkeys(("voltage_droop", "voltage_lag", "voltage_ki", "voltage_filter"), float),
    },
    "conductors": {"inverter": int, "source": float, "current": complex, "terminal": complex},
    "fluxes": {"island": int},
    "load_groups": {"generator": bool, "reach": float},
    "load_terms": {"group": int, "kink": bool, "edge": float, "exponent": float, "weight": complex},
    "buses": {"name": str, "step_kw": float},
}
_LEAST = dict.fromkeys(("base", "current_limit", "tau", "source"), 1e-30)
_LEAST |= dict.fromkeys(("inertia", "filter", "voltage_lag", "voltage_ki", "voltage_filter"), 0)
_RANGES = {name: (least, LARGEST) for name, least in _LEAST.items()}
_RANGES |= {"step_kw": (0, LARGEST), "reach": (0, 0.5), "edge": (0.5, 1.5), "exponent": (-99, 99)}
"""Of the columns for which the verifier's bounds need one."""


@dataclasses.dataclass(frozen=True, eq=False)
class CircuitCase:
    """One reduced circuit in its steady state, with its inverters. The names are the file's."""

    name: str
    omega: float
    load_lag: float
    inverters: Table
    conductors: Table
    fluxes: Table
    load_groups: Table
    load_terms: Table
    buses: Table
    circuit: Table
    """The matrices a, b, c and d."""
    steps: Table
    """The matrices b, d and d_rate, with a column for 1 MW at each bus."""
    waveforms: Table
    """The same, with a column for the current of each load."""
    witness: Table

    @property
    def islands(self) -> int:
        return int(self.inverters["island"].max()) + 1

    @property
    def inputs(self) -> int:
        return int(self.steps["b"].shape[1] + self.waveforms["b"].shape[1])


@dataclasses.dataclass(frozen=True)
class CircuitProof:
    claim: StepClaim
    cases: list[CircuitCase]


def circuit_proof(document: dict[str, Any]) -> CircuitProof:
    keys = ("format", "version", "written_by", "claim", "cases")
    _, _, writer, claim, listed = fields_of(document, "the proof", keys)
    as_text(writer, "written_by")
    claim, listed = (
        step_claim(claim, with_criteria=False),
        as_list(listed, "cases", {dict}, "objects"),
    )
    cases = [_case(case, f"cases[{k}]") for k, case in enumerate(listed)]
    require_cases([case.name for case in cases], _oversized(cases))
    return CircuitProof(claim, cases)


def _case(value: Any, at: str) -> CircuitCase:
    keys = [field.name for field in dataclasses.fields(CircuitCase)]
    given = dict(zip(keys, fields_of(value, at, keys), strict=True))
    tables = {name: as_table(given[name], f"{at}.{name}", _TABLES[name]) for name in _TABLES}
    for name, table in tables.items():
        for column in filter(_RANGES.__contains__, table):
            require_within(table[column], f"{at}.{name}.{column}", *_RANGES[column])
    n, m, states, groups, _, buses = (len(next(iter(table.values()))) for table in tables.values())
    if not n or not buses:
        raise Malformed(f"{at} needs an inverter and a bus")
    require_distinct(tables["inverters"]["name"].tolist(), f"{at}.inverters.name")
    island, conductors = tables["inverters"]["island"], tables["conductors"]
    require_within(island, f"{at}.inverters.island", -1, n)
    islands = int(island.max()) + 1
    _require_all(island[island >= 0], f"{at}.inverters.island", islands)
    _require_all(conductors["inverter"], f"{at}.conductors.inverter", n)
    require_within(np.abs(conductors["terminal"]), f"{at}.conductors.terminal", 1e-9, 1e9)
    require_within(tables["fluxes"]["island"], f"{at}.fluxes.island", -1, islands - 1)
    require_within(tables["load_terms"]["group"], f"{at}.load_terms.group", 0, groups - 1)
    numbers = {name: as_number(given[name], f"{at}.{name}") for name in ("omega", "load_lag")}
    for name, number in numbers.items():
        require_within(number, f"{at}.{name}", 1e-9, 1e9)

    ports, inputs = 2 * m + groups, m + 2 * groups + islands
    shapes = {"a": (states, states), "b": (states, inputs), "c": (ports, states)}
    circuit = _matrices(given["circuit"], f"{at}.circuit", shapes | {"d": (ports, inputs)})
    steps = _drawn(given["steps"], f"{at}.steps", states, ports)
    if steps["b"].shape[1] != buses:
        raise Malformed(f"{at}.steps needs a column for each of the {buses} buses")
    return CircuitCase(
        name=as_text(given["name"], f"{at}.name"),
        omega=numbers["omega"],
        load_lag=numbers["load_lag"],
        circuit=circuit,
        steps=steps,
        waveforms=_drawn(given["waveforms"], f"{at}.waveforms", states, ports),
        witness=as_witness(given["witness"], f"{at}.witness"),
        **tables,
    )


def _drawn(value: Any, at: str, states: int, ports: int) -> Table:
    count = as_count(fields_of(value, at, ("columns", "b", "d", "d_rate"))[0], f"{at}.columns")
    shapes = {"b": (states, count), "d": (ports, count), "d_rate": (ports, count)}
    return _matrices({name: value[name] for name in shapes}, at, shapes)


def _matrices(value: Any, at: str, shapes: dict[str, tuple[int, int]]) -> Table:
    given = zip(shapes.items(), fields_of(value, at, list(shapes)), strict=True)
    return {
        name: as_complexes(entries, f"{at}.{name}", rows * columns).reshape(rows, columns)
        for (name, (rows, columns)), entries in given
    }


def _require_all(places: Ints, at: str, count: int) -> None:
    if not np.array_equal(np.unique(places), np.arange(count)):
        raise Malformed(f"{at} must hold each number from 0 to {count - 1}, and no other")


def _oversized(cases: Sequence[CircuitCase]) -> str:
    """The limit that these cases exceed, if any."""
    numbers = work = 0
    for case in cases:
        pairs = 2 * len(case.conductors["source"]) + len(case.fluxes["island"])
        pairs += 2 * len(case.load_groups["reach"])
        signals = 8 * len(case.inverters["name"]) + 2 * pairs + case.islands + 1
        if signals > MOST_SIGNALS:
            return f"a case has {signals:,} signals, and the most is {MOST_SIGNALS:,}"
        if case.inputs > MOST_INPUTS:
            return f"a case has {case.inputs:,} buses and loads, and the most is {MOST_INPUTS:,}"
        tables = (table.values() for table in vars(case).values() if isinstance(table, dict))
        numbers += sum(part.size * (1 + (part.dtype == complex)) for t in tables for part in t)
        size = max(signals, 200)
        work += max(map(len, case.witness.values())) * size**2 * (size + case.inputs)
    if numbers > MOST_NUMBERS:
        return f"it has {numbers:,} numbers, and the most is {MOST_NUMBERS:,}"
    if work > MOST_WORK:
        return f"it needs {work / MOST_WORK:.3g} times the most work that is allowed"
    return ""
