"""Which column a header stands for, given the unit in the header or in each cell."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from droopcert.core.errors import InputError, shown
from droopcert.io.tables.blocks import END, Field
from droopcert.io.tables.cells import parse_number
from droopcert.io.tables.columns import Column, Headers, without_unit

PLAIN = b"0123456789eE+-.,\0"
"""All that a joined column of bare numbers can hold."""


def matched(name: str, typed: list[str], headers: Headers, others: bool) -> dict[int, Field]:
    """The columns that their headers name, by position. With `others`, every column is kept."""
    found = {}
    for position, header in enumerate(typed):
        if header and ((match := headers.match(header)) or others):
            column, factor = match or (Column(header), 1.0)
            found[position] = Field(column, header, factor)
    _by_name(name, found.values())
    return found


def sorted_by_unit(
    name: str, read: Sequence[Field], unread: Sequence[Field], headers: Headers
) -> tuple[dict[str, Field], list[Field]]:
    """The columns by name, and those that stay unread, once each cell's own unit has counted.

    Under "Capacity", "150 kVA" is a rating and "300 kWh" is an energy. Under "P-f droop (%)",
    "0.5 Hz" is a droop in hertz.
    """
    found = [part for field in read for part in _parts(field, headers, known=True) or [field]]
    left = []
    for field in unread:
        bare = field.header == without_unit(field.header) and headers.is_name(field.header)
        parts = _parts(field, headers, known=False) if bare else []
        unclear = [part for part in parts if part.column is field.column]
        if len(unclear) == len(parts):
            left.append(field)
        elif unclear:
            raise InputError(
                f"{name}, column {field.header}: {shown(unclear[0].distinct[0])} is not a number "
                "with a unit of this column, as its other cells are. Give it one."
            )
        else:
            found += parts
    return _by_name(name, found), left


def _parts(field: Field, headers: Headers, known: bool) -> list[Field]:
    """A field for each column that its cells' units point to. The rest stay in its own."""
    if known and not field.column.units:
        return []
    if not field.joined.encode(errors="replace").translate(None, PLAIN):
        return []

    def column_of(text: str) -> Column:
        unit = (parse_number(text) or (0, ""))[1]
        if not unit or field.column.factor(unit):
            return field.column
        match = headers.match(f"{without_unit(field.header)} {unit}")
        return match[0] if match and match[0].factor(unit) else field.column

    columns, texts = {text: column_of(text) for text in field.distinct}, field.joined.split(END)
    return [
        replace(
            field,
            column=column,
            factor=field.factor if column is field.column else 1.0,
            joined=END.join(text * (columns.get(text) is column) for text in texts),
        )
        for column in dict.fromkeys(columns.values())
    ]


def _by_name(name: str, fields: Iterable[Field]) -> dict[str, Field]:
    found: dict[str, Field] = {}
    for field in fields:
        if (earlier := found.setdefault(field.column.name, field)) is not field:
            raise InputError(
                f"{name}: the columns {shown(earlier.header)} and {shown(field.header)} "
                "give the same thing. Keep one."
            )
    return found
