"""What a feeder file says of an element holds for its row, unless the row overrides it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.core.errors import InputError, counted
from droopcert.core.feeder import GROUND, Feeder, Note
from droopcert.core.inverters import PARAMETERS, Inverters, with_supplied
from droopcert.core.nameplate import ADDITIVE, GENSET, GRID_FOLLOWING, MOTOR, POWERS, Nameplate
from droopcert.core.names import picked
from droopcert.devices.genset import CURRENT_LIMIT
from droopcert.devices.kinds import following_kinds, follows
from droopcert.grid.circuit import PHASES, summing, touched

_SIDES = {"max_power": 1, "min_power": -1, "max_reactive": 1, "min_reactive": -1}
_LOOSER = 0.01
"""A row's limit that is this much wider than the file's is no longer a rounding of it."""


def inherited(
    feeder: Feeder, table: Inverters, parts: sparse.csr_array, conductors: Ints
) -> tuple[Inverters, list[Note]]:
    """The table with its gaps filled, where each row has these `parts` of the load phases."""
    stated = _added_up(feeder, parts)
    back = feeder.loads.return_node
    # Its current returns on another phase, or on a star point that no wire reaches.
    wired = touched(feeder, feeder.branches.closed)[back] & (feeder.node_phase[back] > PHASES)
    three = (parts @ ((back == GROUND) | wired) == 0) & (conductors > 1)
    following, has = follows(table), np.diff(parts.indptr) > 0
    # Every per-unit value of a source is on the rating that it gives itself.
    stated["rating"] = np.where(following & has, stated["rating"], np.nan)
    rating = np.where(np.isnan(table.rating), stated["rating"], table.rating)
    stated |= {
        "wires": np.where(three, 3, np.where(following & (conductors == 2), 4, np.nan)),
        "current_limit": stated["current"] / rating,
    }
    stated = {
        name: np.where(has & _reads(table, name), own, np.nan) for name, own in stated.items()
    }
    gaps = {name: np.isnan(getattr(table, name)) for name in stated if name in PARAMETERS}
    taken = {name: gap & ~np.isnan(stated[name]) for name, gap in gaps.items()}
    values: dict[str, Any] = {
        name: np.where(rows, stated[name], getattr(table, name)) for name, rows in taken.items()
    }
    has_battery = (table.energy > 0) | (table.charge >= 0) | (table.min_power < 0)
    unbuffered = stated["unbuffered"] == 1
    for name in "max_power", "min_power":
        # A row that gives its PV a battery is no longer held to the sun.
        taken[name] &= ~(unbuffered & has_battery)
        values[name] = np.where(taken[name], stated[name], getattr(table, name))
    filled = replace(
        table,
        **values,
        reserve=np.nan_to_num(stated["reserve"]),
        standby=np.nan_to_num(stated["standby"]),
        unbuffered=unbuffered & ~has_battery,
        inherited=tuple(" ".join(compress(taken, row)) for row in np.c_[*taken.values()].tolist()),
    )
    filled = _with_machine_data(feeder, filled, parts)
    _require_order(filled)
    return filled, [*_taken(filled), *_overridden(table, stated), *_unlike(feeder, table, parts)]


def _reads(table: Inverters, field: str) -> Bools:
    """The rows that take this from their elements. A generator that forms no grid is held to its
    dispatch, so it takes no limit on power."""
    deaf = [
        name
        for name, kind in following_kinds().items()
        if PARAMETERS.get(field) not in kind.parameters() or (field in POWERS and not kind.is_load)
    ]
    return ~np.isin(table.kind, deaf) | (field in ("rating", "wires"))


def with_current_limits(table: Inverters) -> tuple[Inverters, tuple[Note, ...]]:
    """Where neither the row nor the file gives a current limit, it is the overload current."""
    limit = np.where(np.isnan(table.current_limit), table.overload, table.current_limit)
    table = replace(table, current_limit=limit)
    limit = np.where(np.isnan(limit) & (np.array(table.kind) == GENSET), CURRENT_LIMIT, limit)
    names = picked(table.labels, np.isnan(limit) & table.has_frequency_droop)
    text = f"No current limit is given for {counted(len(names), 'inverter')}, so 1 pu is taken."
    return with_supplied(table, current_limit=limit), (Note("assumed", text, names),) * bool(names)


def _with_machine_data(feeder: Feeder, table: Inverters, parts: sparse.csr_array) -> Inverters:
    """A genset or a motor takes what all its machines agree on, except X″. A
    grid-following row likewise takes their curves, except one that it names itself."""
    columns = {name: values.copy() for name, values in table.own.items()}
    columns["inertia_s"], taken = table.inertia.copy(), list(table.inherited)
    for row in np.flatnonzero(np.isin(table.kind, [GENSET, MOTOR, GRID_FOLLOWING])).tolist():
        data = [
            set(each.curves if table.kind[row] == GRID_FOLLOWING else each.machine)
            for each in _plates(feeder, parts, row)
        ]
        named = tuple(name for name, own in table.own.items() if own.dtype.kind == "U" and own[row])
        for name, value in sorted(set.intersection(*data) if data else ()):
            if name == "x_pu" or name.startswith(named):
                continue
            if np.isnan((values := columns.setdefault(name, np.full(len(taken), np.nan)))[row]):
                values[row] = value
                taken[row] = f"{taken[row]} {'inertia' if name == 'inertia_s' else name}".strip()
    return replace(table, inertia=columns.pop("inertia_s"), own=columns, inherited=tuple(taken))


def _plates(feeder: Feeder, parts: sparse.csr_array, row: int) -> list[Nameplate]:
    """One for each load phase that the row stands for."""
    names = picked(feeder.loads.names, parts[[row]].indices.astype(np.intp))
    return [feeder.nameplates.get(name, Nameplate()) for name in names]


def _unlike(feeder: Feeder, table: Inverters, parts: sparse.csr_array) -> Iterator[Note]:
    rows = np.flatnonzero(np.array(table.kind) == GRID_FOLLOWING).tolist()
    mixed = [k for k in rows if len({frozenset(p.curves) for p in _plates(feeder, parts, k)}) > 1]
    if mixed:
        text = (
            "A row stands for units whose curves differ, and takes only the points that they "
            "share. Give each unit a row of its own, and name it in the column element."
        )
        yield Note("warning", text, picked(table.labels, np.array(mixed)))


def _added_up(feeder: Feeder, parts: sparse.csr_array) -> dict[str, Floats]:
    """Each row's nameplate. What any of its elements leaves out is not known of the whole."""
    used = np.unique(parts.indices).astype(np.intp)
    names, element = np.unique(picked(feeder.loads.names, used), return_inverse=True)
    phases, unknown = Counter(feeder.loads.names), Nameplate()
    plates = [feeder.nameplates.get(name, unknown) for name in names.tolist()]
    share = sparse.csr_array(parts[:, used] @ summing(element, len(names)).T)
    share.data /= np.array([phases[name] for name in names.tolist()])[share.indices]
    share.data = share.data.round(12)

    def column(name: str) -> Floats:
        return np.array([getattr(plate, name) for plate in plates], dtype=float)

    found = {name: share @ column(name) for name in ADDITIVE}
    weight = np.nan_to_num(column("energy"), nan=1.0)
    total = np.where((total := share @ weight) > 0, total, np.nan)
    for name in "charge", "reserve", "unbuffered":
        found[name] = (share @ (weight * column(name)) / total).round(12)
    return found


def _require_order(table: Inverters) -> None:
    for low, high in ("min_power", "max_power"), ("min_reactive", "max_reactive"):
        for row in np.flatnonzero(getattr(table, low) > getattr(table, high)).tolist():
            if table.has_frequency_droop[row]:
                raise InputError(
                    f"{table.places[row]}: with what the feeder file says of its element, this row "
                    f"has {_shown(table, low, row)} and {_shown(table, high, row)}. Give both."
                )


def _shown(table: Inverters, field: str, row: int) -> str:
    if field in table.own:
        return f"{field} {table.own[field][row]:.4g}"
    declared = PARAMETERS[field]
    return f"{declared.column} {declared.per_unit * getattr(table, field)[row] + 0:.4g}"


def _taken(table: Inverters) -> Iterator[Note]:
    said = tuple(
        f"{label} has {', '.join(_shown(table, field, row) for field in fields.split())}"
        for row, (label, fields) in enumerate(zip(table.labels, table.inherited, strict=True))
        if fields
    )
    if said:
        yield Note("read", "What the feeder file says of an element holds for its row.", said)


def _overridden(table: Inverters, stated: dict[str, Floats]) -> Iterator[Note]:
    labels, said = table.labels, []
    for field, side in (_SIDES | {"current_limit": 1}).items():
        own, size = stated[field], PARAMETERS[field].per_unit
        wider = side * (getattr(table, field) - own) > _LOOSER * np.abs(own)
        for row in np.flatnonzero(wider).tolist():
            said.append(f"{labels[row]} has {_shown(table, field, row)}, not {size * own[row]:.4g}")
    if said:
        text = "A row overrides a limit of the feeder file with a wider one."
        yield Note("warning", text, tuple(said))
