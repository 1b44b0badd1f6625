"""One reader for every kind of table.

columns = [Column("bus", required=True, text=True), Column("p_kw", units=KW)]
table = read_table(path, columns, "loads")
names, power = table.text("bus"), table.numbers("p_kw")
table.require("p_kw", power >= 0, "zero or more")
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from droopcert.core.arrays import LARGEST, Bools, Floats, Ints
from droopcert.core.errors import InputError, shown
from droopcert.core.feeder import Note
from droopcert.core.names import Names
from droopcert.io.tables import cells
from droopcert.io.tables.blocks import END, Field, gather
from droopcert.io.tables.cells import AMBIGUOUS, FLAGS
from droopcert.io.tables.columns import Column, Headers, is_remarks
from droopcert.io.tables.layout import upright
from droopcert.io.tables.matching import PLAIN, matched, sorted_by_unit
from droopcert.io.tables.sheets import is_frame, open_sheet, title_notes
from droopcert.io.tables.treatments import require_usable, unread_notes

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["Column", "Source", "Table", "read_table"]

Source: TypeAlias = "str | os.PathLike[str] | DataFrame"

_WHOLE = re.compile(r"(?:[1-9][0-9]{0,17}+|0)(?:\0(?:[1-9][0-9]{0,17}+|0))*+")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by name. Rows count from 0 here, and as the user sees them in messages."""

    name: str
    files: tuple[str, ...]
    others: tuple[str, ...]
    """The headers, as typed, of further columns that were asked for with `others`."""
    unread: tuple[Field, ...]
    """The columns that were not read."""
    notes: tuple[Note, ...]
    """What was not read, what may have been misread, and any encoding that was assumed."""
    _fields: Mapping[str, Field]
    _row_numbers: Ints
    _points: bool
    _axes: tuple[str, str]
    _typed: tuple[str, ...]
    """The columns of numbers as they were read, which show the decimal mark."""

    def __len__(self) -> int:
        return len(self._row_numbers)

    def __contains__(self, column: str) -> bool:
        return column in self._fields

    def place(self, row: int | None = None, column: str | None = None) -> str:
        """Such as "inverters.csv, row 7, column damping"."""
        place = self.name if row is None else f"{self.name}, {self.row(row)}"
        return place if column is None else f"{place}, {self._axes[1]} {self.header(column)}"

    def row(self, row: int) -> str:
        """Such as "row 7"."""
        return f"{self._axes[0]} {self._row_numbers[row]}"

    def header(self, column: str) -> str:
        """As typed."""
        return self._fields[column].header if column in self else column

    def error(self, row: int | None, column: str | None, cause: str) -> InputError:
        """A refusal that names its place."""
        if row == 0 and re.fullmatch(r"\D+", self._first_numbers()):
            cause += " If this row holds units, move them into the header, in brackets."
        return InputError(f"{self.place(row, column)}: {cause}")

    def _first_numbers(self) -> str:
        fields = (field for field in self._fields.values() if not field.column.text)
        return "".join(field.joined[:20].partition(END)[0] for field in fields)[:200]

    def require(self, column: str, good: ArrayLike, what: str) -> None:
        """Refuse the first row that is not `good`, saying `what` its cell must be."""
        if not np.all(good):
            row = int(np.argmin(good))
            cell = self.text(column, optional=True)[row]
            found = f"found {shown(cell)}" if cell else "the value is missing"
            raise self.error(row, column, f"{found}; it must be {what}.")

    def require_distinct(self, column: str, keys: Iterable[Hashable], cure: str = "") -> None:
        """Refuse the first row whose key an earlier row has."""
        first: dict[Hashable, int] = {}
        for row, value in enumerate(keys):
            if first.setdefault(value, row) != row:
                cell, earlier = self.text(column)[row], self.row(first[value])
                cause = f"{shown(cell)} repeats {earlier}. {cure or 'Keep one.'}"
                raise self.error(row, column, cause)

    def take(self, rows: Ints) -> Table:
        """The table of these rows, in this order."""

        def taken(field: Field) -> Field:
            texts = field.joined.split(END)
            return replace(field, joined=END.join(map(texts.__getitem__, rows.tolist())))

        return replace(
            self,
            unread=tuple(map(taken, self.unread)),
            _fields={name: taken(field) for name, field in self._fields.items()},
            _row_numbers=self._row_numbers[rows],
        )

    def with_cells(self, column: Column, texts: Iterable[str], header: str) -> Table:
        """The table with these cells, in its own unit, as a column. Messages call it `header`."""
        field = Field(column, header, 1.0, END.join(texts))
        return replace(self, _fields={**self._fields, column.name: field})

    def without_remarks(self, headers: Iterable[str]) -> Table:
        """The table without those of these `others` that are mostly words, or called remarks."""
        dropped = [
            self._fields[header]
            for header in headers
            if is_remarks(header) or not cells.count_numbers(self.text(header, optional=True))[1]
        ]
        return replace(
            self,
            others=tuple(header for header in self.others if self._fields[header] not in dropped),
            unread=(*self.unread, *dropped),
            notes=(*self.notes, *unread_notes(self.name, "profiles", dropped)),
            _fields={name: field for name, field in self._fields.items() if field not in dropped},
            _typed=tuple(set(self._typed) - {field.joined for field in dropped}),
        )

    def unit_size(self, column: str, row: int) -> float:
        """The size of the unit that a cell was typed in, in its column's own."""
        return _quantity(self.text(column, optional=True)[row], self._field(column))[1]

    def whole_numbers(self, column: str) -> NDArray[np.int64] | None:
        """A column's names as numbers, if `str` of each number gives the name back."""
        joined = self._fields[column].joined
        if not _WHOLE.fullmatch(joined):
            return None
        return np.fromstring(joined.replace(END, " "), np.int64, sep=" ")

    def _field(self, column: str) -> Field:
        if column not in self:
            raise InputError(f"{self.name}: the column {column} is missing. Add it.")
        return self._fields[column]

    def pairs(self, one: str, other: str, mark: str) -> list[str]:
        """The cells of two columns, with this mark between them."""
        near, far = (chain.from_iterable(_pieces(self._field(k).joined)) for k in (one, other))
        return list(map(mark.join, zip(near, far, strict=True)))

    def text(self, column: str, *, optional: bool = False) -> list[str]:
        """Each cell as typed. If `optional`, cells may be empty and the column may be absent."""
        if optional and column not in self:
            return [""] * len(self)
        texts = self._field(column).joined.split(END)
        if not optional and "" in texts:
            raise self.error(texts.index(""), column, "the value is missing. Fill it in.")
        return texts

    def positions(self, column: str, names: Names) -> Ints:
        """Where among the `names` each row's name is."""
        texts, found = self.text(column), {}
        for row, text in enumerate(texts):
            if text not in found:
                try:
                    found[text] = names.find(text)
                except InputError as error:
                    raise self.error(row, column, str(error)) from None
        return np.array([found[text] for text in texts], dtype=np.intp)

    def flags(
        self, column: str, *, default: bool | None = None, choices: Mapping[str, bool] = FLAGS
    ) -> Bools:
        """Yes or no in each row. With a `default`, cells may be empty and the column absent."""
        texts = self.text(column, optional=default is not None)
        meaning = {text: choices.get(text.casefold()) if text else default for text in set(texts)}
        choice = "yes or no" if choices is FLAGS else " or ".join(islice(choices, 2))
        self.require(column, [meaning[text] is not None for text in texts], choice)
        return np.array([meaning[text] for text in texts], dtype=bool)

    def numbers(self, column: str, *, optional: bool = False) -> Floats:
        """Finite numbers in the column's own unit. If `optional`, NaN where there is none."""
        if optional and column not in self:
            return np.full(len(self), np.nan)
        field = self._field(column)
        self._require_unambiguous(column)
        try:
            if field.joined.encode(errors="replace").translate(None, PLAIN):
                raise ValueError  # `float` alone would take "nan", "inf" and "1_0".
            texts: Iterable[str] = chain.from_iterable(_pieces(field.joined.replace(",", ".")))
            texts = (text or "nan" for text in texts) if optional else texts
            values = np.fromiter(map(float, texts), np.float64, len(self))
            factors: Floats | float = field.factor
        except ValueError:
            texts = self.text(column, optional=optional)
            values, factors = np.array([_quantity(text, field) for text in texts]).T
            units = f", in {' or '.join(names)}" if (names := field.column.unit_names) else ""
            self.require(column, ~np.isnan(factors), f"a number{units}")
        self.require(column, ~(np.abs(values) > LARGEST), f"below {LARGEST:g} in size")
        return np.asarray(values * factors, dtype=np.float64)

    def _require_unambiguous(self, column: str) -> None:
        """1,234 and 1.234 are read only where the table shows that mark to be its decimal one."""
        for mark in ",.":
            if mark in self._fields[column].joined and not self._is_decimal[mark]:
                for row, text in enumerate(self.text(column, optional=True)):
                    if (found := AMBIGUOUS.match(text)) and found["mark"] == mark:
                        whole, part = found[0].replace(mark, ""), found[0] + "0"
                        raise self.error(
                            row,
                            column,
                            f"{shown(text)} is ambiguous, since {mark!r} may mark thousands or "
                            f"decimals here. Write {whole} or {part}.",
                        )

    @cached_property
    def _is_decimal(self) -> dict[str, bool]:
        def shows(mark: str) -> bool:
            last_mark = re.compile(rf"[^{mark}]*\{mark}[0-9]+[^.,]*")
            return any(
                mark in text and last_mark.fullmatch(text[:50]) and not AMBIGUOUS.match(text)
                for joined in self._typed
                if mark in joined
                for text in joined.split(END)
            )

        if shows(","):
            return {",": not shows("."), ".": False}
        return {",": False, ".": self._points or shows(".")}


def _pieces(joined: str) -> Iterator[list[str]]:
    """A column's cells, few enough at a time to stay in the processor's cache."""
    start = 0
    while (end := joined.find(END, start + 32_768)) >= 0:
        yield joined[start:end].split(END)
        start = end + 1
    yield joined[start:].split(END)


def _quantity(text: str, field: Field) -> tuple[float, float]:
    """A cell's number and the size of its unit, which is NaN if the cell cannot be read."""
    if not text:
        return math.nan, 1.0
    if not (found := cells.parse_number(text)):
        return math.nan, math.nan
    value, unit = found
    factor = field.column.factor(unit) if unit else field.factor
    return value, factor or math.nan


def read_table(
    source: Source,
    columns: Sequence[Column],
    kind: str,
    *,
    others: bool | Callable[[set[str]], bool] = False,
    data_sheet: bool = False,
) -> Table:
    """Read a CSV file, an xlsx workbook or a DataFrame that has at least one row.

    `kind` is a plural, such as "inverters". It serves in messages, and picks the sheet of that name
    where several would do. Columns beyond those expected are kept as numbers if `others`, which
    may be a function of the names of the columns found. If not, `treatments.py` says what becomes
    of them. A `data_sheet` may be transposed, and may have its units in a row of their own.
    """
    if isinstance(source, str | os.PathLike):
        source = Path(source)
    elif not is_frame(source):
        raise InputError(f"{kind} must be a path or a DataFrame; got {type(source).__name__}")
    headers = Headers(columns)
    with open_sheet(source, headers, kind) as sheet:
        if data_sheet:
            sheet = upright(sheet, headers)
        typed = [cells.unescape(cells.as_text(cell)) for cell in sheet.header]
        if callable(others):
            others = others({column.name for column in headers.among(typed)})
        found = matched(sheet.name, typed, headers, others)
        joined, numbers, warnings = gather(sheet, typed, found)
    if not numbers.size:
        raise InputError(f"{sheet.name}: there are no rows below the header. Add the {kind}.")
    read = [replace(field, joined=joined[k]) for k, field in found.items()]
    unread = [Field(Column(typed[k]), typed[k], 1.0, joined[k]) for k in joined if k not in found]
    fields, unread = sorted_by_unit(sheet.name, read, unread, headers)
    absent = [column for column in columns if column.name not in fields]
    require_usable(sheet.name, kind, unread, absent)
    notes = (*sheet.notes, *title_notes(sheet.name, sheet.above))
    return Table(
        sheet.name,
        (str(source),) if isinstance(source, Path) else (),
        tuple(field.header for field in fields.values() if field.column not in columns),
        tuple(unread),
        (*notes, *unread_notes(sheet.name, kind, unread, headers), *warnings),
        fields,
        numbers,
        sheet.points,
        sheet.axes,
        tuple(field.joined for field in fields.values() if not field.column.text),
    )
