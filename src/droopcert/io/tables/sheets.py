"""Rows of cells from a CSV file, a workbook or a DataFrame, from the header on."""

from __future__ import annotations

import csv
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

from droopcert.core.errors import InputError, listed, shown
from droopcert.core.feeder import Note
from droopcert.io.files import decoded, require_file, require_workbook
from droopcert.io.tables.cells import Unusable, as_text, formatted, parse_number
from droopcert.io.tables.columns import Headers, key

if TYPE_CHECKING:
    from pandas import DataFrame

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
SHEET_ROWS, SHEET_COLUMNS = 2**20, 2**14
HEADER_WITHIN = 100
"""The header is one of the first so many rows."""

Row = tuple[int, Sequence[Any]]
"""A row's number, as its user sees it, and its cells."""

_OF_NETWORK = ("lines", "buses", "inverters")
_OF_STUDIES = ("profiles", "setpoints", "configurations", "events", "starts")
_FROM_SHEET = "come from one sheet of several."
_UNITS = re.compile(r"mva\b|(?:\b|_|[sz])base|ohm|Ω|per (?:km|mile)", re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^>]*?ref="(\w+:\w+)"')
_HIDDEN = re.compile(rb'<(?:\w+:)?(row|col) (?=[^>]*hidden="(?:1|true)")([^>]*)')
_POSITION = re.compile(rb'\b(?:r|min|max)="(\d+)"')
_STRUCK = Unusable("this cell is struck through. Delete what no longer holds, or clear the style.")
_UNSAVED = Unusable(
    "this formula has no saved value. Open the workbook in a spreadsheet program and save it."
)


@dataclass(frozen=True)
class Sheet:
    name: str
    """For messages."""
    header: Sequence[Any]
    rows: Iterator[Row]
    delimiter: str = ""
    """Empty unless this is a text file, whose cells are all strings."""
    notes: tuple[Note, ...] = ()
    points: bool = True
    """Unless its numbers show otherwise, a point is the decimal mark."""
    plain: tuple[str, int] | None = None
    """If no cell of `rows` is quoted: their text with plain line ends, and the first's number."""
    above: Sequence[Row] = ()
    """The rows above the header."""
    number: int = 0
    """That of the header's row."""
    merged: Sequence[tuple[int, int, int, int]] = ()
    """The first column and row of each range of merged cells, and its last, counted from 1."""
    hidden: tuple[Sequence[range], Sequence[range]] = ((), ())
    """The numbers of the rows, and of the columns, that a workbook does not show."""
    axes: tuple[str, str] = ("row", "column")
    """What its user calls a row and a column. They change places if the table was transposed."""

    def place(self, number: int, header: str = "") -> str:
        return f"{self.name}, {self.axes[0]} {number}" + f", {self.axes[1]} {header}" * bool(header)


def is_frame(source: object) -> TypeGuard[DataFrame]:
    """Whoever has a DataFrame has imported pandas, so we need not."""
    return "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame)


def is_table(source: object) -> bool:
    """Is this a path or a DataFrame?"""
    return isinstance(source, str | os.PathLike) or is_frame(source)


@contextmanager
def open_sheet(source: Path | DataFrame, headers: Headers, kind: str) -> Iterator[Sheet]:
    if not isinstance(source, Path):
        yield _frame(source, headers, kind)
        return
    require_file(source)
    with source.open("rb") as file:
        start = file.read(4)
    if source.suffix.lower() in (".xls", ".xlsb", ".ods", ".numbers"):
        raise InputError(f"{source}: this kind of workbook is not read. Save it as .xlsx or .csv.")
    if start == b"PK\3\4" or source.suffix.lower() in WORKBOOK_SUFFIXES:
        with ExitStack() as stack:
            yield _workbook(source, headers, kind, stack)
    else:
        yield _delimited(source, headers, kind)


def _header(head: Iterable[Row], headers: Headers) -> Row | None:
    """The first row that names every required column, unless the next names more of them."""
    found: Row | None = None
    for row in head:
        if any(row[1]):
            if headers.fit(row[1]) > (headers.fit(found[1]) if found else 0):
                found = row
            elif found:
                break
    return found


def _no_header(name: object, head: Iterable[Row], headers: Headers, kind: str) -> InputError:
    rows = [[as_text(cell).strip() for cell in cells] for _, cells in head]
    rows = [filled for row in rows if (filled := list(filter(None, row)))]
    needed = " and ".join(column.name for column in headers.required)
    if not rows:
        return InputError(f"{name}: this is empty. A table of {kind} needs a header with {needed}.")
    best = max(rows, key=lambda row: (len(headers.among(row)), len(row)))
    return InputError(
        f"{name}: found no header with {needed}, which a table of {kind} needs. "
        f"The likeliest row has {listed(map(shown, best), len(best))}."
    )


def _delimited(path: Path, headers: Headers, kind: str) -> Sheet:
    text, assumed = decoded(path)

    def rows(delimiter: str, after: int = 0) -> Iterator[Row]:
        # A title may quote as it likes. Below the header, an open quote would swallow rows.
        lines = islice(map(re.Match.group, _LINE.finditer(text)), after, None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=after > 0)
        number = after
        try:
            for cells in reader:
                number = after + reader.line_num
                yield number, cells
        except csv.Error:
            if after:
                raise InputError(
                    f"{path}, row {number + 1}: a quote is not closed at "
                    'the end of its cell. Remove it, or write it as "" inside a quoted cell.'
                ) from None

    heads = {delimiter: list(islice(rows(delimiter), HEADER_WITHIN)) for delimiter in ",;\t|"}
    found = {mark: row for mark, head in heads.items() if (row := _header(head, headers))}
    if not found:
        raise _no_header(path, chain(*heads.values()), headers, kind)
    delimiter = max(found, key=lambda mark: (headers.fit(found[mark][1]), len(found[mark][1])))
    number, header = found[delimiter]
    western = f"{path} was read as Windows-1252. If names look wrong, save it as UTF-8."
    notes: tuple[Note, ...] = (Note("assumed", western),) if assumed else ()
    above = [row for row in heads[delimiter] if row[0] < number]
    points = delimiter == "," or (delimiter == "\t" and "," not in text)
    body = text[sum(len(line[0]) for line in islice(_LINE.finditer(text), number)) :]
    if "\r" in body:
        body = body.replace("\r\n", "\n").replace("\r", "\n")
    plain = None if '"' in body else (body, number + 1)
    below = rows(delimiter, number)
    return Sheet(str(path), header, below, delimiter, notes, points, plain, above, number)


def title_notes(name: str, title: Iterable[Row]) -> tuple[Note, ...]:
    """A base or a unit that is stated above the header does not reach the numbers."""
    texts = (" ".join(map(as_text, cells)).strip() for _, cells in title)
    return tuple(
        Note("warning", f"In {name}, {shown(text)} stands above the header and was not read.")
        for text in filter(_UNITS.search, texts)
    )


def _frame(frame: DataFrame, headers: Headers, kind: str) -> Sheet:
    name = f"the DataFrame of {kind}"
    if frame.index.dtype.kind == "M" and frame.index.name is None:
        frame = frame.rename_axis("time")
    named = [level for level in frame.index.names if level and level not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    header = [as_text(label) for label in frame.columns]
    if not headers.fit(header):
        raise _no_header(name, [(0, header)], headers, kind)

    def rows() -> Iterator[Sequence[Any]]:
        for start in range(0, len(frame), 1000):
            part = frame.iloc[start : start + 1000]
            yield from part.astype(object).where(part.notna(), None).to_numpy().tolist()

    return Sheet(name, header, enumerate(rows()))


def _workbook(path: Path, headers: Headers, kind: str, stack: ExitStack) -> Sheet:
    from openpyxl import load_workbook

    require_workbook(path)
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")  # About styles and other decoration.

    @cache
    def book(values: bool) -> Any:
        file = stack.enter_context(path.open("rb"))
        return load_workbook(file, read_only=True, data_only=values, keep_links=False)

    @cache
    def uncalculated() -> bool:
        """Libraries that cannot calculate save 0 for each formula, and ask for a calculation."""
        with zipfile.ZipFile(path) as archive:
            return b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")

    def cells(title: str, values: bool) -> Iterator[Any]:
        sheet = book(values)[title]
        sheet.reset_dimensions()  # Some programs declare fewer rows than they save.
        for number, row in enumerate(sheet.iter_rows(), 1):
            if number > SHEET_ROWS:
                raise OverflowError
            yield number, row

    def rows(title: str) -> Iterator[Row]:
        saved = cells(title, True)  # Not opened unless there is a formula.
        with _undamaged(path):
            for number, row in cells(title, False):
                values = list(map(_value, row))
                if formulas := [k for k, cell in enumerate(row) if cell.data_type == "f"]:
                    results = next(row for at, row in saved if at == number)
                    for k in formulas:
                        values[k] = _result(results[k], uncalculated())
                yield number, values

    with _undamaged(path):
        states = {sheet.title: sheet.sheet_state for sheet in book(False).worksheets}
    titles = [title for title, state in states.items() if state == "visible"]
    heads = {title: list(islice(rows(title), HEADER_WITHIN)) for title in states}
    found = {title: row for title in titles if (row := _header(heads[title], headers))}
    if not found:
        raise _no_header(path, chain(*map(heads.__getitem__, titles)), headers, kind)
    chosen = [title for title in found if key(title) == key(kind)] or list(found)
    if len(chosen) > 1:
        raise InputError(
            f"{path}: the sheets {listed(map(shown, chosen), len(chosen))} could each be the "
            f"table of {kind}. Name the right one {kind!r}, or remove the others."
        )
    title = chosen[0]
    number, header = found[title]
    name = f"{path}, sheet {title}" if len(titles) > 1 else str(path)
    notes: tuple[Note, ...] = ()
    if len(filled := [other for other, head in heads.items() if head]) > 1:
        for other in filled:
            numeric = any(parse_number(as_text(cell)) for _, row in heads[other] for cell in row)
            if other == title:
                topic, text = "read", f"The {kind} {_FROM_SHEET}"
            elif key(other) in _OF_STUDIES:  # Whether one will read it is not known here.
                topic, text = "assumed", f"The sheet {shown(other)} is read only by its own option."
            elif other in found or (kind in _OF_NETWORK and (numeric or key(other) in _OF_NETWORK)):
                topic, text = "warning", f"The sheet {shown(other)} of {path} was not read."
                if key(other) in _OF_NETWORK[1:]:
                    text += f" To use it, give this workbook as the {key(other)} too."
            else:
                topic, text = "left out", f"A sheet was not read as {kind}."
            if topic != "assumed" or kind in _OF_NETWORK:
                notes += (Note(topic, text, (f"{path.resolve()}, sheet {other}",)),)
    below, above = islice(rows(title), number, None), heads[title][: number - 1]
    with _undamaged(path):
        looks = _appearance(book(False)[title])
    return Sheet(name, header, below, notes=notes, above=above, number=number, **looks)


def _appearance(worksheet: Any) -> dict[str, Any]:
    """Its merged cells and hidden rows and columns, which openpyxl skips as it streams a sheet."""
    from openpyxl.utils import range_boundaries

    with worksheet._get_source() as source:
        xml = source.read()
    hidden: dict[bytes, list[range]] = {b"row": [], b"col": []}
    for axis, attributes in _HIDDEN.findall(xml) if b"hidden=" in xml else ():
        if ends := list(map(int, _POSITION.findall(attributes))):
            hidden[axis].append(range(min(ends), max(ends) + 1))
    merged = _MERGED.findall(xml) if b"mergeCell" in xml else []
    return {
        "merged": [range_boundaries(cells.decode()) for cells in merged],
        "hidden": tuple(hidden.values()),
    }


def reconciled(notes: Sequence[Note]) -> tuple[Note, ...]:
    """The notes of several tables, each once, and none on a sheet that another table came from."""
    read = {note.names for note in notes if note.text.endswith(_FROM_SHEET)}
    return tuple(dict.fromkeys(n for n in notes if n.topic == "read" or n.names not in read))


def _value(cell: Any) -> Any:
    if cell.data_type == "e":
        return Unusable(f"this cell holds the error {cell.value}. Correct it.")
    if type(cell.value) not in (int, float, str):
        return cell.value
    if cell.has_style and cell.font.strike:
        return _STRUCK
    if type(cell.value) is str:
        return cell.value
    if type(cell.value) is int and not cell.number_format.strip("0"):
        return str(cell.value).zfill(len(cell.number_format))  # 7, shown as 007.
    return formatted(cell.value, cell.number_format)


def _result(cell: Any, uncalculated: bool) -> Any:
    if cell.value is None:
        return None if cell.data_type == "str" else _UNSAVED
    return _UNSAVED if uncalculated and cell.value == 0 else _value(cell)


@contextmanager
def _undamaged(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(
            f"{path}: this workbook is damaged ({type(error).__name__}). Save it again as .xlsx."
        ) from error
