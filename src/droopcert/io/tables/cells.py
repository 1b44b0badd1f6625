"""The text of one cell: how names are kept as typed, and how people write numbers."""

import math
import re
from collections.abc import Iterable
from functools import cache
from itertools import chain

_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"
# A spreadsheet runs text that starts with one of = + - @, and a reader trims spaces. An apostrophe
# at that end prevents both, and one more protects text that has such an apostrophe already.
_RISKY = re.compile(rf"\A(?='*[=+\-@\s{_INVISIBLE}])")
_SHIELD = re.compile(rf"\A'(?='*[=+\-@\s{_INVISIBLE}])")
_TRIMMED = re.compile(rf"[\s{_INVISIBLE}]")
DRESSING = f"'={_INVISIBLE}"
"""Unless it has one of these characters, `unescape` only trims a text."""

# Minus signs and dashes, and the full-width forms that East Asian keyboards type.
_ASCII = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + k: chr(k) for k in b"+-.0123456789"}
_NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?:"
    r"(?P<plain>[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)"
    r"|(?P<whole>[1-9][0-9]{0,2}(?P<group>[.,'’\s])[0-9]{3}(?:(?P=group)[0-9]{3})*)"
    r"(?:(?!(?P=group))[.,](?P<part>[0-9]+))?"
    r")(?P<power>[eE][+-]?[0-9]+)?\s*(?P<unit>(?:[^\W\d_]|[%°])\D*)?"
)
AMBIGUOUS = re.compile(r"[+\-−–]?(?![0０])\d{1,3}(?P<mark>[.,])\d{3}(?![\d.,]|[eE][+-]?\d)")
"""The start of a number whose one mark could stand before decimals or between thousands."""
_FORMAT_TOKEN = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]|General|E[+-]|.', re.IGNORECASE)
_SCALING = re.compile(r"(?<=[0#?]),+(?![0#?,])")
"""Each comma after the digits of a number format divides what is shown by 1000."""
COMMENT_MARKS = ("#", "%", "!", "//")

_YES = {"1", "1.0", "1,0", "yes", "y", "true", "t", "on", "x", "ja", "wahr", "oui", "vrai", "sí"}
_NO = {"0", "0.0", "0,0", "no", "n", "false", "f", "off", "nein", "falsch", "non", "faux"}
FLAGS = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)


class Unusable(str):
    """In place of a cell that has no value to read: the cause and the remedy."""


class Shown(float):
    """A number that its sheet shows with a unit: 0.05 as 5%, or 150000 as 150 kVA."""

    text: str
    """The number in full, in that unit."""


def formatted(value: float, number_format: str) -> float:
    """A workbook's number, with any unit that its format shows."""
    unit, scale = _format_unit(number_format, value < 0)
    if not unit:
        return value
    shown = Shown(value)
    shown.text = f"{as_text(float(f'{value * scale:.15g}'), number=True)} {unit}"
    return shown


@cache
def _format_unit(number_format: str, negative: bool) -> tuple[str, float]:
    """The unit in a number format, and the factor from the cell's value to what is shown."""
    sections: list[list[str]] = [[]]
    for token in _FORMAT_TOKEN.findall(number_format):
        if token == ";":
            sections.append([])
        else:
            sections[-1].append(token)
    tokens = sections[negative and len(sections) > 1]
    if any(token.startswith(("[<", "[>", "[=")) for token in chain(*sections)):
        # Of several scales for one value, the least is the one that the value itself is in.
        tokens = min(sections, key=lambda section: _SCALING.findall("".join(section)))
    unit = "".join(map(_literal, tokens)).strip(" ()-+\u00a0")
    thousands = sum(map(len, _SCALING.findall("".join(t for t in tokens if t in "0#?,."))))
    is_unit = any(letter.isalpha() or letter in "%°" for letter in unit)
    return unit * is_unit, 100 ** tokens.count("%") / 1000**thousands


def _literal(token: str) -> str:
    """What a part of a number format shows as it stands."""
    if token.startswith("[$"):
        return token[2:-1].partition("-")[0]
    if len(token) > 1:
        return token[1:].removesuffix('"') if token[0] in '"\\' else ""
    return "" if token in "0#?,.@" else token


def escape(text: str) -> str:
    """Text that no spreadsheet runs as a formula, and that `unescape` gives back."""
    tail = "'" if _TRIMMED.match(text.rstrip("'")[-1:]) else ""
    return _RISKY.sub("'", text) + tail


def unescape(text: str) -> str:
    """The name that a cell's text stands for."""
    text = text.strip().strip(_INVISIBLE).strip()
    if len(text) > 2 and text.startswith('="') and text.endswith('"'):
        return text[2:-1]  # How exports keep 007 from becoming 7.
    if text.endswith("'") and _TRIMMED.match(text.rstrip("'")[-1:]):
        text = text[:-1]
    return _SHIELD.sub("", text)


def as_text(value: object, *, number: bool = False) -> str:
    """A cell of a workbook or a DataFrame as text. A `number` is never `AMBIGUOUS`."""
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if number and AMBIGUOUS.match(text) else text
    return "" if value is None else str(value)


def as_shown(value: object) -> str:
    """The text of a cell in a column of quantities, with any unit that its sheet shows."""
    return value.text if isinstance(value, Shown) else as_text(value, number=True)


def count_numbers(texts: Iterable[str]) -> tuple[int, bool]:
    """How many cells hold a number, and whether that is what their column is for.

    A column of numbers may have many that are missing, as "n/a", but not more prose than numbers.
    """
    parsed = [(text, parse_number(text)) for text in texts if text]
    numbers = sum(number is not None for _, number in parsed)
    return numbers, numbers >= max(sum(len(text) > 4 for text, number in parsed if not number), 1)


def parse_number(text: str) -> tuple[float, str] | None:
    """The number in a cell and the unit after it. A single point or comma is the decimal mark."""
    found = _NUMBER.fullmatch(text.translate(_ASCII))
    if not found:
        return None
    if found["plain"]:
        digits = found["plain"].replace(",", ".")
    else:
        digits = f"{found['whole'].replace(found['group'], '')}.{found['part'] or 0}"
    return float(found["sign"] + digits + (found["power"] or "")), found["unit"] or ""
