"""Tables as CSV or xlsx, which read back exactly."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from droopcert.core.errors import NO_SCRATCH, InputError, is_disk_full, shown
from droopcert.io.files import PathLike, atomic
from droopcert.io.tables.cells import as_text, escape, unescape
from droopcert.io.tables.sheets import SHEET_COLUMNS, SHEET_ROWS

_DELIMITERS = {".csv": ",", ".txt": ",", ".tsv": "\t"}


class Values(Protocol):
    """A list, a tuple or an array."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Any: ...


def write_table(path: PathLike, columns: Mapping[str, Values]) -> None:
    """Write columns of text, numbers or booleans. NaN and None are empty cells."""
    if Path(path).suffix.lower() not in (*_DELIMITERS, ".xlsx"):
        raise InputError(f"{path}: a table is written as .csv, .tsv or .xlsx. Change the suffix.")
    rows = (map(_plain, row) for row in zip(*columns.values(), strict=True))
    with atomic(path) as scratch:
        if delimiter := _DELIMITERS.get(Path(path).suffix.lower()):
            _write_text(scratch, columns, rows, delimiter)
        else:
            length = max(map(len, columns.values()), default=0)
            if length >= SHEET_ROWS or len(columns) > SHEET_COLUMNS:
                raise InputError(f"{path}: this table is too large for a sheet. Write a .csv.")
            scratch.write_bytes(_workbook(columns, rows, path))


def _plain(value: Any) -> str | int | float | None:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return None if math.isnan(value) else value
    return value if value is None or isinstance(value, int) else str(value)


def _write_text(
    path: Path, columns: Mapping[str, Values], rows: Iterable[Iterable[Any]], delimiter: str
) -> None:
    # Excel needs a byte-order mark to see UTF-8. Scripts trip over it, so ASCII goes without.
    texts = (c for c in columns.values() if getattr(c, "dtype", np.dtype("O")).kind not in "biuf")
    ascii_only = all(
        value.isascii()
        for column in (columns, *texts)
        for value in column
        if isinstance(value, str)
    )

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return escape(value)
        return value if delimiter == "," else as_text(value, number=True)

    with path.open("w", encoding="ascii" if ascii_only else "utf-8-sig", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow(map(escape, columns))
        writer.writerows(map(cell, row) for row in rows)


def _workbook(header: Iterable[str], rows: Iterable[Iterable[Any]], name: PathLike) -> bytes:
    """It is packed in memory, since a zip file that meets a full disk cannot be closed."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils.exceptions import IllegalCharacterError

    book = Workbook(write_only=True)
    sheet = book.create_sheet("table")

    def cell(value: str | float | None) -> Any:
        if value is None or value == "":
            return None
        text = str(value)
        try:
            made = WriteOnlyCell(sheet, text if unescape(text) == text else escape(text))
        except IllegalCharacterError:
            raise InputError(f"{name}: a sheet cannot hold {shown(text)}. Write a .csv.") from None
        # Left to itself, openpyxl makes "=..." a formula, and keeps only 16 digits of a number.
        made.data_type = "s" if isinstance(value, str) or math.isinf(value) else "n"
        return made

    packed = io.BytesIO()
    with _through_scratch(name):
        try:
            sheet.append([cell(text) for text in header])
            for row in rows:
                sheet.append([cell(value) for value in row])
        finally:
            sheet.close()
            book.save(packed)  # Saving is also what removes openpyxl's own scratch file.
    return packed.getvalue()


@contextmanager
def _through_scratch(name: PathLike) -> Iterator[None]:
    """openpyxl writes a sheet to a temporary file. With lxml, a failure there is no `OSError`."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None:
            if is_disk_full(cause) or type(cause).__name__ == "SerialisationError":
                raise InputError(f"{name}: cannot be written, since {NO_SCRATCH}") from None
            cause = cause.__context__
        raise
