"""Which rows of an inverter table take part, and how many units each stands for."""

from collections import Counter

import numpy as np

from droopcert.core.arrays import Bools, Ints
from droopcert.core.errors import InputError
from droopcert.core.nameplate import GRID_FOLLOWING
from droopcert.core.names import folded
from droopcert.io.tables.cells import FLAGS
from droopcert.io.tables.columns import Column, Exact, key
from droopcert.io.tables.table import Table

MOST_UNITS = 1000
SECOND = "Keep one, or put ' #2' after the bus for a second inverter there."

ROW_COLUMNS = (
    Exact(
        "quantity",
        aliases=("qty", "count", "number of units", "no of units", "units in parallel"),
        units={"": 1.0, "units": 1.0, "unit": 1.0, "pcs": 1.0, "x": 1.0},
    ),
    Exact(
        "in_service",
        text=True,
        aliases=("online", "status", "enabled", "active", "available", "connected", "operating"),
    ),
    Exact("out_of_service", text=True, aliases=("offline", "disabled", "retired", "outage")),
    Exact("grid_forming", text=True, aliases=("forms the grid", "forming", "GFM")),
    Exact("grid_following", text=True, aliases=("following", "GFL")),
)
_SERVES = dict.fromkeys(("online", "inservice", "enabled", "active", "running", "ok"), True)
_SERVES |= dict.fromkeys(("offline", "outofservice", "disabled", "inactive", "retired"), False)
_TOTALS = ("total", "totals", "sum")
_FORMS = {"gridforming": True, "gfm": True, "gridfollowing": False, "gfl": False}


def in_service(table: Table) -> Bools:
    return _affirmed(table, "in_service", "out_of_service", _SERVES) & (_quantity(table) > 0)


def _affirmed(table: Table, column: str, opposite: str, states: dict[str, bool]) -> Bools:
    """What two columns of yes or no say. One of the `states` means the same under both.

    Under the first, an empty cell could be a gap or a missing tick, and so is refused.
    """
    found = np.ones(len(table), dtype=bool)
    denied = {text: not flag for text, flag in FLAGS.items() if text not in ("on", "off")}
    for name, flags in ((column, FLAGS), (opposite, denied | {"": True})):
        if name in table:
            texts = table.text(name, optional=True)
            said = [flags.get(text.casefold(), states.get(key(text))) for text in texts]
            table.require(name, [flag is not None for flag in said], "yes or no")
            found &= np.array(said, dtype=bool)
    return found


def _quantity(table: Table) -> Ints:
    if "quantity" not in table:
        return np.ones(len(table), dtype=np.intp)
    count = table.numbers("quantity")
    whole = (count == np.round(count)) & (count >= 0) & (count <= MOST_UNITS)
    table.require("quantity", whole, f"a whole number of units, up to {MOST_UNITS}")
    return count.astype(np.intp)


def units(table: Table) -> Table:
    """A row for each unit in service, with its kind, and a bus that tells it from the others."""
    if len(table) > 2 and folded(table.text("name", optional=True)[-1]) in _TOTALS:
        raise table.error(len(table) - 1, "name", "this is a row of totals. Remove it.")
    count = _quantity(table) * in_service(table)
    if not count.any():
        raise InputError(f"{table.name}: no row is in service. Add one that is.")
    if not count.all():
        table, count = table.take(np.flatnonzero(count)), count[count > 0]
    names, buses = table.text("name", optional=True), table.text("bus")
    if not all(names) or len(set(names)) < len(names):
        table.require_distinct("bus", buses, SECOND)
    if (count > 1).any():
        # The units keep one name, so that they share the element of that name.
        table = table.take(np.repeat(np.arange(len(table)), count))
        buses = table.text("bus")
    if not (forms := _affirmed(table, "grid_forming", "grid_following", _FORMS)).all():
        kinds = np.where(forms, table.text("kind", optional=True), GRID_FOLLOWING).tolist()
        table = table.with_cells(Column("kind", text=True), kinds, table.header("kind"))
    if len(set(buses)) == len(buses):
        return table
    return table.with_cells(Column("bus", text=True), _distinct(buses), table.header("bus"))


def _distinct(buses: list[str]) -> list[str]:
    """Each repeat of a bus, with the next number that no row has."""
    typed, seen, found = set(buses), Counter[str](), []
    for bus in buses:
        seen[bus] += 1
        stem = bus.partition(" #")[0]
        name, number = bus, seen[bus]
        while seen[bus] > 1 and name in typed:
            name, number = f"{stem} #{number}", number + 1
        typed.add(name)
        found.append(name)
    return found
