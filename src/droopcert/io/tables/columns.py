"""The columns that a kind of table has, and the headers that stand for them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from difflib import SequenceMatcher
from functools import cached_property

_MAY_LEAD = ("%", "kVA", "MVA", "kWh", "MWh", "kV")
"""The units that are also written before a name, as in "%X" and "kVA rating"."""
_SYMBOLS = str.maketrans({"/": " per ", "°": " deg ", "%": " percent ", "τ": "tau", "ω": " ohm "})
_SYNONYMS = {
    "degree": "deg",
    "degrees": "deg",
    "radian": "rad",
    "radians": "rad",
    "ohms": "ohm",
    "sec": "s",
    "seconds": "s",
    "minutes": "min",
    "hours": "h",
    "pct": "percent",
    "minimum": "min",
    "maximum": "max",
}
_PRIMED = re.compile(r"(?<![a-z])([xt])_?([dq][o0]?)?(['′’]{1,2}|[\"”])_?([dq]?[o0]?)(?![a-z])")
_REMARKS = re.compile(
    r"(?:remark|remarque|comment|commentaire|comentario|note|nota|description|observation)s?"
    r"|(?:bemerkung|anmerkung|opmerking)(?:en)?|kommentare?|memo"
)


@dataclass(frozen=True, eq=False)
class Column:
    """A column that a table may have. Case, spaces and punctuation in its header do not matter."""

    name: str
    _: KW_ONLY
    required: bool = False
    """The header row is the first that has every required column."""
    text: bool = False
    """It holds names or words, which say nothing about the table's decimal mark."""
    aliases: tuple[str, ...] = ()
    """Other names, without a unit."""
    units: Mapping[str, float] = field(default_factory=dict)
    """Each unit that a header may state, and its size in the column's own unit. Where `name` ends
    in one, as `angle_deg` does, a header must state one."""

    @cached_property
    def stems(self) -> tuple[str, ...]:
        """Its names, without a unit."""
        stem, _, last = self.name.rpartition("_")
        return (stem if stem and self.factor(last) else self.name, *self.aliases)

    @property
    def unit_names(self) -> list[str]:
        """Its units, for messages. A pure number has none."""
        return [] if "" in self.units else list(self.units)

    def factor(self, unit: str) -> float | None:
        """The size of a unit, however it is spelt, or None if it is not one of this column's."""
        return next((size for known, size in self.units.items() if key(known) == key(unit)), None)

    def spellings(self) -> dict[str, float]:
        """The `key` of every header that stands for it, and the size of that header's unit."""
        bare = self.stems if self.stems[0] == self.name else (self.name,)
        found = dict.fromkeys(map(key, bare), 1.0)
        for unit, size in self.units.items():
            for stem in (*self.stems, self.name) if size == 1 else self.stems:
                found[key(f"{stem} {unit}")] = found[key(f"{stem} in {unit}")] = size
                if unit in _MAY_LEAD:
                    found[key(f"{unit} {stem}")] = size
        return found

    def resembles(self, header: str) -> bool:
        """Could a header that is none of its spellings have been meant for it?"""
        typed, bare = words(header), key(without_unit(header))
        for name in (self.name, *self.stems):
            known = key(name)
            if len(known) < 3:
                alike = typed[:1] == [known]
            else:
                alike = (
                    set(words(name)) <= set(typed)
                    or sorted(known) == sorted(bare)
                    or (len(known) == len(bare) and sum(map(str.__ne__, known, bare)) == 1)
                    or SequenceMatcher(None, known, bare[:100]).ratio() >= 0.8
                )
            if alike:
                return True
        return False

    def advice(self, header: str) -> str:
        """What to do about a header that `resembles` it."""
        units = f" (units: {', '.join(self.unit_names)})" if self.unit_names else ""
        return f"If it is {self.name}{units}, call it that; if not, remove it"


class Exact(Column):
    """A column that no other header is taken for a misspelling of."""

    def resembles(self, header: str) -> bool:
        return False


class Headers:
    """Finds the columns of one kind of table among the cells of a row."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.required = [column for column in columns if column.required]
        self._known = {
            spelling: (column, size)
            for column in columns
            for spelling, size in column.spellings().items()
        }
        self._stems = {key(stem) for column in columns for stem in column.stems}
        self._units = {key(unit) for column in columns for unit in column.unit_names}

    def match(self, header: str) -> tuple[Column, float] | None:
        """The column that a header stands for, and the size of its unit."""
        if match := self._known.get(key(header)):
            return match
        match = self._known.get(key(without_unit(header)))  # Text has no unit: "time (UTC)".
        return match if match and match[0].text else None

    def is_name(self, header: str) -> bool:
        """Is this a column's header, or would it be with a unit?"""
        bare = key(without_unit(header))
        return bool(bare and (bare in self._stems or bare in self._known or self.match(header)))

    def is_unit(self, text: str) -> bool:
        return key(text) in self._units

    def among(self, cells: Iterable[object]) -> set[Column]:
        matches = (self.match(cell) for cell in cells if isinstance(cell, str))
        return {match[0] for match in matches if match}

    def fit(self, cells: Iterable[object]) -> int:
        """How many columns a row names, or 0 if it cannot be the header."""
        named = self.among(cells)
        return len(named) if named.issuperset(self.required) else 0


def words(text: str) -> list[str]:
    plain = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold().translate(_SYMBOLS)
    plain = _PRIMED.sub(_in_words, plain)
    return [_SYNONYMS.get(word, word) for word in re.findall(r"[^\W_]+", plain)]


def _in_words(symbol: re.Match[str]) -> str:
    """X′d and X″d differ from Xd only in their punctuation."""
    letter, before, primes, after = symbol.groups("")
    stage = "transient" if primes in ("'", "′", "’") else "subtransient"
    return f"{letter}{(before + after).replace('o', '0')} {stage} "


def key(text: str) -> str:
    """What is left of a header or a unit without its case, spaces and punctuation."""
    return "".join(words(text)).replace("perunit", "pu")


def is_remarks(header: str) -> bool:
    """Does this header say that its column is for people to read?"""
    return any(map(_REMARKS.fullmatch, words(header)))


def without_unit(header: str) -> str:
    """A header up to its first bracket."""
    return re.split(r"[(\[]", header, maxsplit=1)[0].strip()
