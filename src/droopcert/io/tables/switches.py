"""Which branches are open: in a line table, and in a table of switch configurations."""

from collections.abc import Sequence

from droopcert.core.arrays import Bools
from droopcert.core.case import Configuration, Configurations
from droopcert.core.errors import shown
from droopcert.core.feeder import Note
from droopcert.core.names import LineNames, folded, lookalikes
from droopcert.io.tables.cells import FLAGS
from droopcert.io.tables.table import Column, Source, Table, read_table

STATE = (
    Column("state", text=True, aliases=("closed", "status", "in service", "enabled", "active")),
    Column("open", text=True, aliases=("normally open", "out of service", "disabled")),
)
_COLUMNS = (
    Column("configuration", required=True, text=True, aliases=("config", "scenario")),
    Column("branch", required=True, text=True, aliases=("line", "switch")),
    *STATE,
)
_CLOSED = {"open": False, "closed": True, "opened": False, "close": True} | FLAGS


def closed_rows(table: Table) -> Bools:
    """What a table's `STATE` columns say. It must have one of them."""
    if "open" not in table:
        return table.flags("state", choices=_CLOSED)
    if "state" in table:
        raise table.error(None, "open", "another column gives the state too. Keep one.")
    return ~table.flags("open", default=False)


def read_configurations(source: Source, known: LineNames | Sequence[str]) -> Configurations:
    """Rows of `configuration`, `branch` and `state`, in the order that each first appears.

    Given a feeder's `branch_lookup`, a branch also answers to its two buses.
    """
    table = read_table(source, _COLUMNS, "configurations")
    names = table.text("configuration")
    lookup = known if isinstance(known, LineNames) else LineNames(known, "branch")
    branches = table.positions("branch", lookup)
    table.require_distinct("branch", zip(map(folded, names), branches.tolist(), strict=True))
    closed = closed_rows(table)
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        rows.setdefault(folded(name), []).append(row)
    # A stray mark would make two configurations of one, and the one that was meant goes unstudied.
    spelt: dict[str, int] = {}
    for name, (row, *_) in rows.items():
        if (first := spelt.setdefault(name.rstrip(".,;: "), row)) != row:
            cause = f"{shown(names[row])} is nearly {shown(names[first])}."
            raise table.error(row, "configuration", f"{cause} Spell them alike, or rename one.")
    each = (Configuration(names[own[0]], branches[own], closed[own]) for own in rows.values())
    alike = lookalikes([names[own[0]] for own in rows.values()])
    text = f"In {table.name}, names that differ only in punctuation are different configurations."
    notes = table.notes + (Note("warning", text, alike),) * bool(alike)
    return Configurations(tuple(each), notes, table.files)
