"""The limits that the rows of an inverter table give."""

from collections.abc import Iterator

import numpy as np

from droopcert.core.feeder import Note
from droopcert.core.inverters import PARAMETERS, Inverters
from droopcert.core.names import picked
from droopcert.io.tables.table import Table

_MOST_PER_UNIT = 5


def require_limits(table: Table, rows: Inverters) -> None:
    """Refuse limits that contradict each other, or that are plainly in another unit."""
    for low, high, why in (
        ("min_power", "max_power", ". Charging is negative"),
        ("min_reactive", "max_reactive", ". Absorbing is negative"),
        ("limiter_min_power", "limiter_max_power", ". Charging is negative"),
        ("limiter_min_reactive", "limiter_max_reactive", ". Absorbing is negative"),
        ("min_source", "max_source", ""),
    ):
        least, most = getattr(rows, low), getattr(rows, high)
        ordered = ~((least > most) | ((least == most) & (most != 0)))
        table.require(
            PARAMETERS[low].column, ordered, f"below {table.header(PARAMETERS[high].column)}{why}"
        )
    for name, declared in PARAMETERS.items():
        if name.startswith("limiter_") or name in ("max_source", "min_source", "overload"):
            values, column = getattr(rows, name), declared.column
            usual = f"per unit, and at most {_MOST_PER_UNIT}. State any other unit in the header"
            table.require(column, ~(np.abs(values) > _MOST_PER_UNIT), usual)
            rated = np.isnan(values) | (rows.rating > 0) | name.endswith("source")
            table.require("rating_kva", rated, f"given, since {table.header(column)} is on it")
    table.require("wires", np.isnan(rows.wires) | np.isin(rows.wires, (3, 4)), "3 or 4")
    table.require("soc_pct", ~(rows.charge > 1), "from 0 to 100")
    table.require("overload_pu", ~(rows.overload < 1), "1 or more, such as 1.2 for 120%")
    no_size, no_time = np.isnan(rows.overload), np.isnan(rows.overload_time)
    table.require("overload_s", no_size | ~no_time, "given with overload_pu")
    table.require("overload_pu", no_time | ~no_size, "given with overload_s")


def limit_notes(table: Table, rows: Inverters) -> Iterator[Note]:
    if names := picked(rows.labels, (rows.charge > 0) & (rows.charge <= 0.01)):
        text = f"{table.header('soc_pct')} is in per cent, and is at most 1. For half, write 50."
        yield Note("warning", text, names)
