"""The kind of each row of an inverter table, and the columns that each kind reads."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from droopcert.core.arrays import LARGEST, Bools, Floats, Texts
from droopcert.core.errors import InputError, listed, shown
from droopcert.core.inverters import COLUMNS, PARAMETERS, Inverters
from droopcert.core.nameplate import GRID_FOLLOWING, GRID_FORMING, MOTOR
from droopcert.core.parameters import Allowed, Parameter
from droopcert.devices.kinds import following_kinds, kinds, own_parameters
from droopcert.io.tables.columns import key
from droopcert.io.tables.table import Table

_EVERY_ROW = "name", "kind", "element", "rating", "active_power", "reactive_power", "wires"
_OTHER_NAMES = {"gfm": GRID_FORMING, "gfl": GRID_FOLLOWING, "inductionmotor": MOTOR}
DECLARED = {declared.column: declared for declared in chain(*COLUMNS.values())}


def kinds_of(table: Table) -> Texts:
    """Each row's kind, or "". It must have the columns that it needs, and none of another's."""
    known = {key(name): name for name in kinds()} | {"": ""}
    known |= {other: name for other, name in _OTHER_NAMES.items() if name in kinds()}
    texts = [text and key(text) for text in table.text("kind", optional=True)]
    table.require("kind", [text in known for text in texts], " or ".join(sorted(kinds())))
    stated = np.array([known[text] for text in texts])
    named, reads = np.where(stated == "", GRID_FORMING, stated), _columns_by_kind()
    if np.isin(named, list(following_kinds())).all():
        raise InputError(
            f"{table.name}: every row is {' or '.join(dict.fromkeys(named))}, so nothing forms a "
            f"grid. Add a {GRID_FORMING} row, or change the kind of one and give its droops."
        )
    declared = {column: each for own in reads.values() for column, each in own.items()}
    for column, each in declared.items():
        needed = column not in DECLARED and np.isnan(each.default) and not each.if_absent
        if column in table or needed:
            own = np.isin(named, [name for name in reads if column in reads[name]])
            if (foreign := _filled(table, column) & ~own).any():
                row = int(foreign.argmax())
                raise table.error(row, column, _meant(table, row, column, stated[row], reads))
            table.require(
                column, ~own | _filled(table, column) | (not needed), "given for this kind"
            )
    return stated


def following_rows(table: Table, kind: Texts) -> Inverters:
    """The rows that form no grid."""
    given: dict[str, Any] = {
        name: typed(table, declared) / declared.per_unit
        for name, declared in PARAMETERS.items()
        if declared.allowed is not Allowed.TEXT
    }
    return Inverters.at(
        tuple(table.text("bus")),
        places=tuple(table.place(row, "bus") for row in range(len(table))),
        kind=tuple(kind.tolist()),
        own=own_columns(table),
        **{name: tuple(table.text(name, optional=True)) for name in ("name", "element")},
        **given,
    )


def own_columns(table: Table) -> dict[str, Any]:
    """As `Inverters.own`."""
    return {
        each.column: (_chosen if each.allowed is Allowed.TEXT else typed)(table, each)
        for each in own_parameters()
        if each.column in table
    }


def typed(table: Table, declared: Parameter) -> Floats:
    """A column of numbers or flags, in its own unit. NaN where it gives nothing."""
    if declared.allowed is Allowed.FLAG:
        flags = table.flags(declared.column, default=False)
        return np.where(_filled(table, declared.column), flags, np.nan)
    values = table.numbers(declared.column, optional=True)
    least = {Allowed.POSITIVE: 1 / LARGEST, Allowed.ZERO_OR_MORE: 0.0}.get(declared.allowed)
    if least is not None:
        table.require(declared.column, ~(values < least), declared.allowed)
    return values


def _chosen(table: Table, declared: Parameter) -> Texts:
    """A column of text, spelt as in its choices. A cell may repeat its name, as in "Cat. II"."""
    texts = table.text(declared.column, optional=True)
    if not declared.choices:
        return np.array(texts)
    names = "", "cat", "category", declared.column
    spelt = {key(f"{name} {each}"): each for each in declared.choices for name in names}
    spelt |= dict.fromkeys(("no", "off", "disabled"), "none") if "none" in spelt else {}
    found = [text and spelt.get(key(text)) for text in texts]
    table.require(
        declared.column, [each is not None for each in found], " or ".join(declared.choices)
    )
    return np.array(found)


def _filled(table: Table, column: str) -> Bools:
    return np.asarray(np.array(table.text(column, optional=True)) != "")


def _columns_by_kind() -> dict[str, dict[str, Parameter]]:
    """A column that no source declares as a setting is one that every source reads."""
    alike = {columns[0]: columns for columns in COLUMNS.values()}
    reads = {
        name: {each.column: each for p in kind.parameters() for each in alike.get(p, (p,))}
        for name, kind in kinds().items()
    }
    forming = [name for name in reads if name not in following_kinds()]
    declared = {column for name in forming for column in reads[name]}
    every_source = {column: each for column, each in DECLARED.items() if column not in declared}
    every_row = {PARAMETERS[name].column: PARAMETERS[name] for name in _EVERY_ROW}
    return {
        name: own | (every_source if name in forming else every_row) for name, own in reads.items()
    }


def _meant(
    table: Table, row: int, column: str, stated: str, reads: Mapping[str, Mapping[str, Parameter]]
) -> str:
    """Why a row may not fill a column, and what was probably meant by it."""
    kind, cell = stated or GRID_FORMING, shown(table.text(column, optional=True)[row])
    readers = sorted(name for name in reads if column in reads[name])
    said = f"found {cell}; it must be empty, since only {listed(readers, len(readers))} "
    said += f"{'has' if len(readers) == 1 else 'have'} it. "
    used = {each for own in reads.values() for each in own}
    used = {each for each in used if each in table and _filled(table, each)[row]}
    # The kind that would read the most of what this row fills in.
    best = max(readers, key=lambda name: len(used & reads[name].keys()))
    if stated and (own := [p.column for p in reads[kind].values() if column in p.mistaken]):
        return f"{said}A {kind} row has {own[0]}, which is probably what was meant."
    if not stated or len(used & reads[best].keys()) > len(used & reads[kind].keys()):
        return f"{said}The row is probably a {best} one: write that in the column kind."
    return f"{said}Clear it, or if the row is a {best} one, write that in the column kind."
