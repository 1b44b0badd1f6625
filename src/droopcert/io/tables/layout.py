"""A data sheet as people lay it out, turned into one header above a row for each device."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice, zip_longest
from typing import Any

from droopcert.core.errors import InputError
from droopcert.io.tables.cells import as_text, parse_number, unescape
from droopcert.io.tables.columns import Headers, is_remarks, key, words
from droopcert.io.tables.sheets import HEADER_WITHIN, Row, Sheet, title_notes

_NO_UNIT = re.compile(r"|units?|na|npera|none|text|name|id|ratio")
"""The keys of what stands in a row of units under a column that has none."""
_CORNER = re.compile(r"|(?:parameter|item|setting|property|field|specification|inverter)s?")
"""The keys of what heads the labels of a transposed table, beside the names of its devices."""


def upright(sheet: Sheet, headers: Headers) -> Sheet:
    """The sheet with a column for each quantity, and with any row of units in its header."""
    head = list(islice(sheet.rows, HEADER_WITHIN))
    sheet = replace(sheet, rows=chain(head, sheet.rows))
    typed = _texts(sheet.header)
    bus = next(k for k, text in enumerate(typed) if headers.fit([text]))
    down = (_texts(cells[bus : bus + 1]) for _, cells in chain(sheet.above, head))
    across = typed[:bus] + typed[bus + 1 :]
    if any(across) and _names(chain(*down), headers) > _names(across, headers):
        sheet, bus = _transposed(sheet, bus, headers)
        head = list(sheet.rows)
        sheet = replace(sheet, rows=iter(head))
    else:
        head = _filled(head)[:1]
    for row in (*head, *_filled(sheet.above)[-1:]):
        if _is_units(_texts(row[1]), bus, headers):
            sheet = _with_units(sheet, row, headers)
            break
    return _unmerged(sheet) if sheet.merged else sheet


def _texts(cells: Iterable[Any]) -> list[str]:
    return [unescape(as_text(cell)) for cell in cells]


def _filled(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if any(_texts(row[1]))]


def _names(texts: Iterable[str], headers: Headers) -> int:
    """How many of these are headers. A bus may well be called d or m1, so short ones are not."""
    return sum(headers.is_name(text) for text in set(texts) if len(key(text)) > 2)


def _transposed(sheet: Sheet, labels: int, headers: Headers) -> tuple[Sheet, int]:
    """A sheet that has its headers down the column `labels`, and the new position of its buses."""
    rows = _filled([*sheet.above, (sheet.number, sheet.header), *sheet.rows])
    if _texts(sheet.header[:labels]) != [""] * labels and any(
        parse_number(text) for _, cells in rows for text in _texts(cells[:labels])
    ):
        raise InputError(
            f"{sheet.name}: this table has a column for each device, and numbers to the left of "
            "its labels. Move the labels to the first column."
        )
    titles = [row for row in rows if not any(_texts(row[1][labels + 1 :]))]
    rows = [row for row in rows if row not in titles]
    numbers = [number for number, _ in rows]
    if sheet.number not in numbers:
        raise InputError(f"{sheet.place(sheet.number)}: no bus follows this label. Fill them in.")
    columns = list(enumerate(zip_longest(*(cells for _, cells in rows), fillvalue=""), 1))
    header, bus = _texts(columns[labels][1]), numbers.index(sheet.number)
    if _CORNER.fullmatch(key(header[0])):
        named = any(column.name == "name" for column in headers.among(header))
        header[0] = "label" if named else "name"
    devices = [
        (number, cells)
        for number, cells in columns[labels + 1 :]
        if as_text(cells[bus]) or not is_remarks(as_text(cells[0]))
    ]
    merged = [
        (k + 1, left, k + 1, right)
        for left, top, right, bottom in sheet.merged
        for k, number in enumerate(numbers)
        if top == number == bottom
    ]
    turned = replace(
        sheet,
        header=header,
        rows=iter(devices),
        plain=None,
        notes=sheet.notes + title_notes(sheet.name, titles),
        above=columns[:labels],
        number=labels + 1,
        merged=merged,
        hidden=sheet.hidden[::-1],
        axes=sheet.axes[::-1],
    )
    return turned, bus


def _is_units(texts: Sequence[str], bus: int, headers: Headers) -> bool:
    """Does this row have units, and neither a bus nor a number?"""
    no_bus = _NO_UNIT.fullmatch(key("".join(texts[bus : bus + 1])))
    return bool(no_bus) and any(map(headers.is_unit, texts)) and not any(map(parse_number, texts))


def _with_units(sheet: Sheet, units: Row, headers: Headers) -> Sheet:
    def joined(header: str, unit: str) -> str:
        match, said = headers.match(header), words(unit)
        if not header or _NO_UNIT.fullmatch(key(unit)) or (match and match[0].text):
            return header
        repeats = bool(words(header)[: -len(said)]) and words(header)[-len(said) :] == said
        return header if repeats else f"{header} ({unit.strip('()[]')})"

    pairs = zip_longest(_texts(sheet.header), _texts(units[1]), fillvalue="")
    return replace(
        sheet,
        header=[joined(*pair) for pair in pairs],
        rows=(row for row in sheet.rows if row is not units),
        above=[row for row in sheet.above if row is not units],
        plain=None,
    )


def _unmerged(sheet: Sheet) -> Sheet:
    """A cell that is merged across several devices holds for each. Only the first has its value."""
    rows = {number: list(cells) for number, cells in sheet.rows}
    shown = {number for number, _ in _filled(rows.items())}
    for column, top, _, bottom in sheet.merged:
        for value in rows.get(top, [])[column - 1 : column]:
            for number in shown.intersection(range(top + 1, bottom + 1)):
                rows[number] += [None] * (column - len(rows[number]))
                rows[number][column - 1] = value
    return replace(sheet, rows=iter(rows.items()))
