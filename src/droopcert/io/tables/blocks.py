"""From the rows of a sheet to its columns, a block at a time. Empty rows are left out."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, islice, zip_longest
from typing import Any

import numpy as np

from droopcert.core.arrays import Ints
from droopcert.core.errors import InputError, listed, shown
from droopcert.core.feeder import Note
from droopcert.io.tables import cells
from droopcert.io.tables.cells import COMMENT_MARKS, Unusable
from droopcert.io.tables.columns import Column
from droopcert.io.tables.sheets import Row, Sheet

Block = tuple[Sequence[int], list[Sequence[Any]]]
"""The numbers of some rows, and their columns: at least as many as the header has."""

END = "\0"
_SPACES = "".join(filter(str.isspace, map(chr, range(128))))
_CELLS = 2_000
"""Few enough that rows are gone before the garbage collector has to look at them."""
_CHARACTERS = 65_536


@dataclass(frozen=True, eq=False)
class Field:
    """A column as found."""

    column: Column
    header: str
    factor: float
    joined: str = ""
    """Its cells with `END` between them, at a tenth of the memory of a list of strings."""

    @cached_property
    def distinct(self) -> list[str]:
        """Each text among its cells, once."""
        return list(filter(None, dict.fromkeys(self.joined.split(END))))

    @cached_property
    def has_numbers(self) -> bool:
        return any(map(cells.parse_number, self.distinct))


def gather(
    sheet: Sheet, typed: list[str], found: Mapping[int, Field]
) -> tuple[dict[int, str], Ints, list[Note]]:
    """The joined cells of each column that has a header, the rows' numbers, and warnings."""
    marked: list[int] = []
    parts: dict[int, list[str]] = {k: [] for k, header in enumerate(typed) if header}
    row_numbers = [np.empty(0, dtype=np.intp)]
    strip = _stripper(sheet)
    for numbers, columns in _blocks(sheet):
        row_numbers.append(np.asarray(numbers, dtype=np.intp))
        first = columns[0] if sheet.delimiter else list(map(str, columns[0]))
        if any(map("".join(first).__contains__, COMMENT_MARKS)):
            starts = (strip(cell).startswith(COMMENT_MARKS) for cell in columns[0])
            marked += compress(numbers, starts)
        for position, column in enumerate(columns):
            if position in found:
                parts[position].append(_join(sheet, found[position], column, numbers))
            elif any(typed[position : position + 1]):
                texts = column if sheet.delimiter else map(cells.as_shown, column)
                parts[position].append(END.join(text.strip().replace(END, "") for text in texts))
            elif position:  # An unnamed first column is the row index that pandas and R write.
                _require_empty(sheet, column, numbers)
    every, texts = np.concatenate(row_numbers), []
    # A bus must be one of the feeder's, so a mark before it is either refused or part of its name.
    if 0 < len(marked) < len(every) and not (0 in found and found[0].column.name == "bus"):
        where = listed(map(str, marked), len(marked))
        texts.append(f"{sheet.axes[0]} {where} was read as data, since a table has no comments.")
    spans = ([span.start, span.stop] for span in sheet.hidden[0])
    if hidden := [k for span in spans for k in every[slice(*every.searchsorted(span))].tolist()]:
        where = listed(map(str, hidden), len(hidden))
        texts.append(f"{sheet.axes[0]} {where} is hidden, and was read. Show it, or delete it.")
    warnings = [Note("warning", f"In {sheet.name}, {text}") for text in texts]
    return {k: END.join(part) for k, part in parts.items()}, every, warnings


def _join(sheet: Sheet, field: Field, column: Sequence[Any], numbers: Sequence[int]) -> str:
    if not sheet.delimiter:
        for number, cell in zip(numbers, column, strict=True):
            if isinstance(cell, Unusable) or END in str(cell):
                cause = cell if isinstance(cell, Unusable) else "remove the NUL character."
                raise InputError(f"{sheet.place(number, field.header)}: {cause}")
        if field.column.units:
            column = list(map(cells.as_shown, column))
        else:
            column = [cells.as_text(cell, number=not field.column.text) for cell in column]
    joined = END.join(column)
    if not joined.isascii() or any(map(joined.__contains__, _SPACES)):
        joined = END.join(map(str.strip, column))
    return (
        END.join(map(cells.unescape, column))
        if any(map(joined.__contains__, cells.DRESSING))
        else joined
    )


def _require_empty(sheet: Sheet, column: Sequence[Any], numbers: Sequence[int]) -> None:
    for number, cell in zip(numbers, column, strict=True):
        if text := cells.as_text(cell).strip():
            hint = ", or quote any cell that has a comma in it" * (sheet.delimiter == ",")
            raise InputError(
                f"{sheet.place(number)}: {shown(text)} stands under no header. "
                f"Name its {sheet.axes[1]} or remove it{hint}."
            )


def _blocks(sheet: Sheet) -> Iterator[Block]:
    if sheet.plain is None:
        return _transposed(sheet.rows, len(sheet.header), _stripper(sheet))
    return _split(*sheet.plain, sheet.delimiter, len(sheet.header))


def _stripper(sheet: Sheet) -> Callable[[Any], str]:
    """What turns a cell of this sheet into trimmed text."""
    return str.strip if sheet.delimiter else lambda cell: cells.as_text(cell).strip()


def _transposed(rows: Iterable[Row], width: int, strip: Callable[[Any], str]) -> Iterator[Block]:
    filled = (row for row in rows if any(map(strip, row[1])))
    while chunk := list(islice(filled, max(_CELLS // width, 100))):
        numbers, some = zip(*chunk, strict=True)
        columns: list[Sequence[Any]] = list(zip_longest(*some, fillvalue=""))
        yield numbers, columns + [("",) * len(some)] * (width - len(columns))


def _split(text: str, number: int, delimiter: str, width: int) -> Iterator[Block]:
    """Text without quotes, whose first row has this `number`. Full rows need no loop in Python."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHARACTERS) + 1 or len(text)
        piece, start = text[start:end].removesuffix("\n") + "\n", end
        count = piece.count("\n")
        parts = piece.replace("\n", f"\n{delimiter}").split(delimiter)
        columns: list[Sequence[Any]] = [parts[k:-1:width] for k in range(width)]
        # If every line ends in the last column, and no cell is left over, all rows are full.
        full = len(parts) == count * width + 1 and "".join(columns[-1]).count("\n") == count
        if full and all(map(str.strip, columns[0])):
            yield range(number, number + count), columns
        else:
            lines = (line.split(delimiter) for line in piece.split("\n"))
            yield from _transposed(enumerate(lines, number), width, str.strip)
        number += count
