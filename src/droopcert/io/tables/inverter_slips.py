"""Rows of an inverter table that were probably meant otherwise.

Frequency droop is refused beside any column of angle droop, and so is inertia with angle droop.
`voltage_droop_pct` and `voltage_ki` are refused beside `voltage_damping` or `voltage_tau`. A value
that only looks as if it were in another unit is read as typed, with a warning.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Bools
from droopcert.core.errors import counted
from droopcert.core.feeder import Note
from droopcert.core.units import PER_UNIT
from droopcert.io.tables.cells import parse_number
from droopcert.io.tables.columns import Column
from droopcert.io.tables.table import Table

_FILTER = "If this is the filter on the measured power, call it filter_ms"
_OTHER_CONTROLLER = "Clear whichever is not this inverter's"
_ANGLE_DROOP = {
    "damping": _OTHER_CONTROLLER,
    "gain": _OTHER_CONTROLLER,
    "tau": _FILTER,
    "time_constant": _FILTER,
    "min_damping": "Clear it",
    "max_damping": "Clear it",
    "swing_kw": "Clear it, and ask for a load step with --step-kw",
}
"""The columns of angle droop, each with what to do where a row with frequency droop fills it."""


class _Usual(NamedTuple):
    """The range outside which a value is likelier a slip of unit, in the unit of its column."""

    column: str
    low: float
    high: float
    unit: str
    factor: float
    """Between that unit and the one with which it is confused."""


_USUAL = (
    _Usual("frequency_droop_pct", 0.1, 20, "%", 100),
    _Usual("voltage_droop_pct", 0.2, 50, "%", 100),
    _Usual("filter_ms", 0.5, 4000, " ms", 1000),
    _Usual("voltage_filter_ms", 0.5, 4000, " ms", 1000),
    _Usual("current_limit_pu", 0.1, 20, " pu", 100),
    _Usual("x_pu", 0.005, 2, " pu", 100),
    _Usual("r_pu", 0, 0.3, " pu", 100),
    _Usual("locked_rotor_pu", 0, 25, " pu", 100),
    _Usual("soft_limit_pu", 0, 10, " pu", 100),
    _Usual("soc_pct", 0.99, 100, "%", 100),
)
_MOST_PER_UNIT = 5
"""Of any other column in per unit. Beyond it, Pmax is likelier in per cent or in kW."""
_IN_SI = {
    "frequency_droop_pct": "If it is in rad/s per W, say so in the header: mp (rad/s per W)",
    "voltage_droop_pct": "If it is in V per var, multiply it by the rating over the voltage",
}
"""What a tiny droop may be instead. Under a header in per unit, it cannot be a per cent."""


def require_one_convention(table: Table, droops: Bools) -> None:
    """Refuse a row that describes two controllers. `droops` marks those with frequency droop."""
    for column, remedy in _ANGLE_DROOP.items():
        cause = "this belongs to angle droop, and the row has frequency droop, another controller"
        _refuse(table, column, droops, f"{cause}. {remedy}.")
    per_cent, integrates = _filled(table, "voltage_droop_pct"), _positive(table, "voltage_ki")
    for column, remedy in (("voltage_damping", "Keep one"), ("voltage_tau", "Clear it")):
        cause = "this is voltage droop in the paper's terms, and the row has"
        lag = ", and give any lag as voltage_filter_ms" * (column == "voltage_tau")
        _refuse(table, column, per_cent, f"{cause} it in per cent too. {remedy}{lag}.")
        _refuse(table, column, integrates, f"{cause} an integrator. Give voltage_droop_pct.")
    cause = "inertia goes with frequency droop. Give the row a frequency_droop_pct, or clear this."
    _refuse(table, "inertia_s", _positive(table, "inertia_s") & ~droops, cause)
    voltage = table.numbers("voltage_pu", optional=True)
    table.require("voltage_pu", ~(np.abs(voltage - 1) > 0.5), "between 0.5 and 1.5 pu")


def unusual_values(table: Table, columns: Iterable[Column]) -> Iterator[Note]:
    """A warning for each column with values that look as if they were in another unit."""
    in_per_unit = (column.name for column in columns if column.units == PER_UNIT)
    ranges = {name: _Usual(name, 0, _MOST_PER_UNIT, " pu", 100) for name in in_per_unit}
    for usual in (ranges | {usual.column: usual for usual in _USUAL}).values():
        if usual.column not in table:
            continue
        values = table.numbers(usual.column, optional=True)
        small, large = (values > 0) & (values <= usual.low), np.abs(values) > usual.high
        for rows, factor in ((small, usual.factor), (large, 1 / usual.factor)):
            if not rows.any():
                continue
            row = int(rows.argmax())
            typed, value = table.text(usual.column, optional=True)[row], values[row]
            more = int(rows.sum()) - 1
            advice = [
                f"If {value * factor:g}{usual.unit} was meant, write {_as_typed(typed, factor)}"
            ]
            if factor > 1 and usual.column in _IN_SI:
                if table.unit_size(usual.column, row) != 1:
                    advice = [_IN_SI[usual.column]]
                elif value * factor <= usual.low:
                    advice.append(_IN_SI[usual.column])
            yield Note(
                "warning",
                f"{table.place(row, usual.column)}: {typed} is read as {value:g}{usual.unit}, "
                f"which is unusually {'small' if factor > 1 else 'large'}. {'. '.join(advice)}."
                + f" The same goes for {counted(more, 'more row')}."
                * bool(more),
            )


def _as_typed(text: str, factor: float) -> str:
    found = parse_number(text)
    return f"{found[0] * factor:g}{found[1]}" if found else "that"


def _filled(table: Table, column: str) -> Bools:
    return ~np.isnan(table.numbers(column, optional=True))


def _positive(table: Table, column: str) -> Bools:
    return table.numbers(column, optional=True) > 0


def _refuse(table: Table, column: str, rows: Bools, cause: str) -> None:
    if (found := rows & _filled(table, column)).any():
        raise table.error(int(found.argmax()), column, cause)
