"""The forms of a result: a page, for the terminal and the HTML report, and a JSON document.

Both give angles in degrees and powers in kW, and round what is proved to the safe side.
"""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from textwrap import wrap
from typing import Any

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.core.rounding import degrees_down, round_down, round_up

PRINTED = 150
"""The most rows of a table that a report puts on paper."""
_HEIGHT, _WIDTH, _LABEL = 35, 100, 17
"""The terminal page, which leaves a line for the files written; and its column of labels."""
TONES = {
    "certified": "good",
    "passed": "good",
    "returned": "good",
    "settled": "good",
    "verified": "good",
    "stable": "good",
    "not certified": "warn",
    "still moving": "warn",
    "warning": "warn",
    "undecided": "warn",
    "not up to speed": "warn",
    "unstable": "bad",
    "failed": "bad",
    "settled elsewhere": "bad",
    "collapsed": "bad",
    "stalled": "bad",
    "overloaded": "bad",
    "out of band": "bad",
    "not verified": "bad",
}
"""The words that are shown in colour."""


@dataclass(frozen=True)
class Section:
    """A table or, with no header, a list of facts whose first cells are labels. All plain text."""

    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    footnote: str = ""
    order: Sequence[int] = ()
    """The order of the rows in a report, if it is not their own."""
    text: Sequence[int] = (0,)
    """The columns that hold words, and so are aligned to the left."""


@dataclass(frozen=True)
class Picture:
    """A result to draw, with the options of its `plot`. The terminal leaves it out."""

    title: str
    result: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    alone: Mapping[str, Any] = field(default_factory=dict)
    """Further options, where it is the only figure that is written."""


@dataclass(frozen=True)
class Page:
    verdict: str
    subject: str
    summary: str
    parts: Sequence[Section | Picture]
    caution: str = ""
    """What must be read with the verdict."""
    warnings: Sequence[str] = ()
    """Where the feeder may not be what the user takes it for. They follow the caution."""


def fits_a_screen(page: Page) -> bool:
    """Count the terminal's lines, where a row's last cell has the room that is left."""
    head = f"{page.verdict} {page.subject}", *page.summary.splitlines(), page.caution
    head += tuple(f"Warning: {warning}" for warning in page.warnings)
    height = sum(len(wrap(text, _WIDTH)) for text in head)
    for part in page.parts:
        if isinstance(part, Section) and part.rows:
            *columns, last = zip(*filter(None, [part.header, *part.rows]), strict=True)
            widths = [max(map(len, column)) + 2 for column in columns]
            used = sum(widths) + 2 if part.header else _LABEL + sum(widths[1:])
            room = max(_WIDTH - used, 10)
            height += 1 + sum(len(wrap(line, _WIDTH - 2)) for line in part.footnote.splitlines())
            height += sum(len(wrap(text, room, break_on_hyphens=False)) or 1 for text in last)
    return height <= _HEIGHT


def on_a_screen(page: Callable[[int], Page], most: int) -> Page:
    """The page with as many rows in each of its tables as fit, from `most` down to one."""
    return next(filter(fits_a_screen, map(page, range(most, 1, -1))), None) or page(1)


def number(value: float, digits: int = 4) -> str:
    """Rounded to the nearest, with no exponent between 0.0001 and a billion."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞"
    value = float(f"{value:.{digits}g}") + 0.0  # Adding zero drops the sign of −0.
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:,.{digits}g}"


def up(value: float) -> str:
    return number(round_up(value, 4))


def down(value: float) -> str:
    return number(round_down(value, 4))


def angle(radians: float) -> str:
    """In degrees, rounded down."""
    return f"{number(degrees_down(radians, 4))}°"


def span(values: Floats, shown: Callable[[float], str]) -> str:
    low, high = shown(float(values.min())), shown(float(values.max()))
    return low if low == high else f"{low} to {high}"


def sentence(clause: str) -> str:
    return clause and f"{clause[0].upper()}{clause[1:]}."


def records(columns: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """A table's rows, for JSON."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def dumps(document: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(_plain(document), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    match value:
        case np.ndarray() | np.generic():
            return _plain(value.tolist())
        case float():
            return value if math.isfinite(value) else None
        case complex():
            return _plain({"real": value.real, "imag": value.imag})
        case dict():
            return {key: _plain(item) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
    return value
