"""From the JSON of version 2 to a `StepProof`. This checks the form and the size, not the truth."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from droopcert.core.arrays import Complexes, Floats
from droopcert.proof.fields import (
    Malformed,
    as_list,
    as_number,
    as_text,
    fields_of,
    require_distinct,
)
from droopcert.proof.v2.document import (
    METHOD,
    MOST_BYTES,
    MOST_CELLS,
    TABLES,
    StepCase,
    StepClaim,
    StepProof,
    Table,
    oversized,
)

_LARGEST = 1e30
_LEAST = dict.fromkeys(("base", "current_limit", "tau", "source"), 1e-30)
_LEAST |= dict.fromkeys(("inertia", "filter", "voltage_lag", "voltage_ki", "voltage_filter"), 0)
_RANGES = {name: (least, _LARGEST) for name, least in _LEAST.items()}
_RANGES |= {"step_kw": (0, _LARGEST), "reach": (0, 0.5), "edge": (0.5, 1.5), "exponent": (-99, 99)}
"""Of the columns for which the verifier's bounds need one."""


def step_proof(document: dict[str, Any], length: int) -> StepProof:
    """`length` is that of the file."""
    if length > MOST_BYTES:
        raise Malformed(f"it is over the {MOST_BYTES / 1e6:g} MB that version 2 may have")
    keys = ("format", "version", "written_by", "claim", "cases")
    _, _, writer, claim, listed = fields_of(document, "the proof", keys)
    as_text(writer, "written_by")
    claim, listed = _claim(claim), as_list(listed, "cases", {dict}, "objects")
    cases = [_case(case, f"cases[{k}]") for k, case in enumerate(listed)]
    if not cases:
        raise Malformed("cases is empty")
    require_distinct([case.name for case in cases], "cases")
    if cause := oversized(cases):
        raise Malformed(f"it is too large to verify: {cause}")
    return StepProof(claim, cases)


def _claim(value: Any) -> StepClaim:
    keys = [field.name for field in dataclasses.fields(StepClaim)]
    method, *given = fields_of(value, "claim", keys)
    if method != METHOD:
        raise Malformed(f"claim.method must be {METHOD} in version 2")
    ranges = (0, _LARGEST), (1e-6, 1), (0, 100), (1e-9, 100), (1e-9, 100)
    numbers = [as_number(item, f"claim.{key}") for key, item in zip(keys[1:], given, strict=True)]
    for key, number, (low, high) in zip(keys[1:], numbers, ranges, strict=True):
        _require_within(number, f"claim.{key}", low, high)
    return StepClaim(method, *numbers)


def _case(value: Any, at: str) -> StepCase:
    keys = [field.name for field in dataclasses.fields(StepCase)]
    given = dict(zip(keys, fields_of(value, at, keys), strict=True))
    tables = {name: _table(given[name], f"{at}.{name}", TABLES[name]) for name in TABLES}
    n, m, states, groups, _, buses = (len(next(iter(table.values()))) for table in tables.values())
    if not n or not buses:
        raise Malformed(f"{at} needs an inverter and a bus")
    island = tables["inverters"]["island"]
    _require_within(island, f"{at}.inverters.island", -1, n)
    islands = int(island.max()) + 1
    _require_all(island[island >= 0], f"{at}.inverters.island", islands)
    _require_all(tables["conductors"]["inverter"], f"{at}.conductors.inverter", n)
    _require_within(
        np.abs(tables["conductors"]["terminal"]), f"{at}.conductors.terminal", 1e-9, 1e9
    )
    _require_within(tables["fluxes"]["island"], f"{at}.fluxes.island", -1, islands - 1)
    _require_within(tables["load_terms"]["group"], f"{at}.load_terms.group", 0, groups - 1)
    numbers = {name: as_number(given[name], f"{at}.{name}") for name in ("omega", "load_lag")}
    for name, number in numbers.items():
        _require_within(number, f"{at}.{name}", 1e-9, 1e9)

    ports, inputs = 2 * m + groups, m + 2 * groups + islands
    shapes = {"a": (states, states), "b": (states, inputs), "c": (ports, states)}
    circuit = _matrices(given["circuit"], f"{at}.circuit", shapes | {"d": (ports, inputs)})
    steps = _drawn(given["steps"], f"{at}.steps", states, ports)
    if steps["b"].shape[1] != buses:
        raise Malformed(f"{at}.steps needs a column for each of the {buses} buses")
    names = ("norm_cells", "step_cells")
    grids = zip(names, fields_of(given["witness"], f"{at}.witness", names), strict=True)
    return StepCase(
        name=as_text(given["name"], f"{at}.name"),
        omega=numbers["omega"],
        load_lag=numbers["load_lag"],
        circuit=circuit,
        steps=steps,
        waveforms=_drawn(given["waveforms"], f"{at}.waveforms", states, ports),
        witness={name: _cells(cells, f"{at}.witness.{name}") for name, cells in grids},
        **tables,
    )


def _table(value: Any, at: str, kinds: dict[str, type]) -> Table:
    table: Table = {}
    for (name, kind), column in zip(kinds.items(), fields_of(value, at, list(kinds)), strict=True):
        place, size = f"{at}.{name}", len(next(iter(table.values()))) if table else None
        if kind is complex:
            table[name] = _complexes(column, place, size)
        elif kind is float:
            table[name] = _floats(column, place, size)
            _require_within(table[name], place, *_RANGES.get(name, (-_LARGEST, _LARGEST)))
        elif kind is int:
            whole = _floats(as_list(column, place, {int}, "whole numbers"), place, size)
            table[name] = whole.clip(-2, 2**31).astype(np.intp)
        else:
            what = "names" if kind is str else "true or false"
            held = as_list(column, place, {kind}, what, size)
            table[name] = np.array(held, dtype=object if kind is str else bool)
    return table


def _drawn(value: Any, at: str, states: int, ports: int) -> Table:
    count, *_ = fields_of(value, at, ("columns", "b", "d", "d_rate"))
    if type(count) is not int or not 0 <= count < 2**31:
        raise Malformed(f"{at}.columns must be a whole number")
    shapes = {"b": (states, count), "d": (ports, count), "d_rate": (ports, count)}
    return _matrices({name: value[name] for name in shapes}, at, shapes)


def _matrices(value: Any, at: str, shapes: dict[str, tuple[int, int]]) -> Table:
    given = zip(shapes.items(), fields_of(value, at, list(shapes)), strict=True)
    return {
        name: _complexes(entries, f"{at}.{name}", rows * columns).reshape(rows, columns)
        for (name, (rows, columns)), entries in given
    }


def _cells(value: Any, at: str) -> Floats:
    cells = _floats(value, at, None)
    _require_within(cells, at, 1e-15, 1e15)
    if len(cells) > MOST_CELLS or len(np.unique(cells)) > 250 or not cells.sum() >= 1:
        raise Malformed(
            f"{at} must last 1 s or more, in at most {MOST_CELLS:,} cells of at most 250 lengths"
        )
    return cells


def _complexes(value: Any, at: str, size: int | None) -> Complexes:
    real, imag = fields_of(value, at, ("real", "imag"))
    parts = _floats(real, f"{at}.real", size)
    return parts + 1j * _floats(imag, f"{at}.imag", len(parts))


def _floats(value: Any, at: str, size: int | None) -> Floats:
    items = as_list(value, at, {int, float}, "numbers", size)
    found = np.array([item if type(item) is float else as_number(item, at) for item in items])
    _require_within(found, at, -_LARGEST, _LARGEST)
    return found


def _require_within(values: ArrayLike, at: str, low: float, high: float) -> None:
    if not ((low <= np.asarray(values)) & (np.asarray(values) <= high)).all():
        raise Malformed(f"{at} must be from {low:g} to {high:g}")


def _require_all(places: NDArray[Any], at: str, count: int) -> None:
    if not np.array_equal(np.unique(places), np.arange(count)):
        raise Malformed(f"{at} must hold each number from 0 to {count - 1}, and no other")
