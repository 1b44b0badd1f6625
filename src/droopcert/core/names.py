"""Finding a bus or a line by the name that someone typed.

An exact match always wins. Failing that, letter case, spacing, Unicode form and the kind of dash
are forgiven, but only where that leaves a single candidate.
"""

import re
import string
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from unicodedata import normalize

import numpy as np

from droopcert.core.arrays import Bools, Ints
from droopcert.core.errors import InputError, listed, shown

PARALLEL = " + "
"""Stands between the names of the branches that make one line."""

_DASHES = str.maketrans(dict.fromkeys("‐‒–—−", "-"))
_MARKS = str.maketrans(
    dict.fromkeys(f"{string.punctuation}{string.whitespace}‐‒–—−‘’‚“”„«»·•¡¿。、", " ")
)
_INNER_MARKS = re.compile(r" (?<=\d ) *(?=\d)")
_ZEROS = re.compile(r"\x000+")
_CLASS = re.compile(r"\A(?:line|transformer|autotrans|reactor|capacitor|fault|vsource)\.")
_GAP = re.compile(r" ?(?:->|[-,;/:]) ?| to | ")


def folded(name: str) -> str:
    """A name without the differences that are easy to overlook."""
    return " ".join(normalize("NFKC", name).casefold().translate(_DASHES).split())


def skeletons(names: Sequence[str]) -> list[str]:
    """Each name without what a slip of the keyboard adds: case, spaces, punctuation, zeros.

    A mark between two digits stays, since 1.12 and 11.2 are not alike.
    """
    # One long text, since there may be a million names.
    text = normalize("NFKC", "\0".join(("", *names, ""))).casefold()
    text = text.replace(".0\0", "\0").translate(_MARKS)
    if " " in text:
        text = _INNER_MARKS.sub(".", text).replace(" ", "")
    return _ZEROS.sub("\0", text).split("\0")[1:-1]


def picked(names: Sequence[str], which: Ints | Bools) -> tuple[str, ...]:
    """The names at these positions, or under this mask."""
    places = np.flatnonzero(which) if which.dtype == bool else which
    if len(places) == len(names) and np.array_equal(places, np.arange(len(names))):
        return tuple(names)
    if 4 * len(places) > len(names) > 1000:  # NumPy is quicker at gathering many.
        return tuple(np.fromiter(names, object, len(names))[places].tolist())
    return tuple(map(names.__getitem__, places.tolist()))


def repeats(keys: Iterable[Hashable]) -> Iterator[int]:
    """For each key, how often it has come so far."""
    seen: Counter[Hashable] = Counter()
    for key in keys:
        seen[key] += 1
        yield seen[key]


def numbered(names: Sequence[str], form: str) -> tuple[str, ...]:
    """The names, with each repeat and its count put into a `form` such as "{} #{}"."""
    pairs = zip(names, repeats(names), strict=True)
    return tuple(name if count == 1 else form.format(name, count) for name, count in pairs)


def lookalikes(names: Sequence[str]) -> tuple[str, ...]:
    """The names that share their skeleton with another, those that are alike together."""
    bares = skeletons(names)
    if len(set(bares)) == len(bares):
        return ()
    groups: dict[str, list[str]] = {}
    for bare, name in zip(bares, names, strict=True):
        groups.setdefault(bare, []).append(name)
    return tuple(name for group in groups.values() if len(group) > 1 for name in group)


class _Index:
    """Positions by key. Nearly every key has one, and a million lists would be slow to build."""

    def __init__(self, entries: Iterable[tuple[str, int]]) -> None:
        self._first: dict[str, int] = {}
        self._others: dict[str, set[int]] = {}
        for key, position in entries:
            if self._first.setdefault(key, position) != position:
                self._others.setdefault(key, set()).add(position)

    def __getitem__(self, key: str) -> list[int]:
        return sorted({self._first[key], *self._others.get(key, ())}) if key in self._first else []


class Names:
    """The names of one `kind` of thing, such as "bus", and any `aliases` of their positions."""

    def __init__(
        self, names: Sequence[str], kind: str, aliases: Mapping[str, int] | None = None
    ) -> None:
        self._names, self._kind, self._aliases = names, kind, aliases or {}

    def matches(self, name: str) -> list[int]:
        """Every position that the name could mean."""
        if not (exact := self._exact[name]) and name in self._aliases:
            return [self._aliases[name]]
        return exact or self._loose[folded(name)]

    def get(self, name: str) -> int | None:
        """The position that the name means, or None. A name that could mean several is refused."""
        found = self.matches(name)
        if len(found) <= 1:
            return found[0] if found else None
        options = [self._names[k] for k in found]
        remedy = "name one of them" if len(set(options)) > 1 else "give each its own name"
        raise InputError(
            f"{self._kind} {shown(name)} could be any of {listed(options, len(options))}; {remedy}."
        )

    def find(self, name: str) -> int:
        """As `get`, and an unknown name is refused too."""
        if (position := self.get(name)) is None:
            raise InputError(self.unknown(name))
        return position

    def unknown(self, name: str) -> str:
        """What to say of a name that matches nothing."""
        known, bare = listed(self._names, len(self._names)), skeletons([name])[0]
        bares = skeletons(self._names)
        if bare in bares and len(bares) == len(self._names):
            near = shown(self._names[bares.index(bare)])
            return f"no {self._kind} is named {shown(name)}, though one is named {near}."
        return f"no {self._kind} is named {shown(name)}; there are {known}."

    def _entries(self) -> Iterator[tuple[str, int]]:
        return ((name, position) for position, name in enumerate(self._names))

    @cached_property
    def _exact(self) -> _Index:
        return _Index(self._entries())

    @cached_property
    def _loose(self) -> _Index:
        return _Index(
            (folded(name), k) for name, k in chain(self._entries(), self._aliases.items())
        )


class LineNames(Names):
    """A line also answers to its name without the class ("L3" for "Line.L3"), to that of any of
    its parallel branches and, given its ends, to its two buses ("13-18")."""

    def __init__(
        self, names: Sequence[str], kind: str, buses: Names | None = None, ends: Ints | None = None
    ) -> None:
        """`ends` has a column for each pair of buses that a line links: the line, and the two."""
        super().__init__(names, kind)
        self._buses, self._ends = buses, ends

    def matches(self, name: str) -> list[int]:
        asked = folded(name)
        return (
            super().matches(name)
            or self._as_lines[asked.removeprefix("line.")]
            or self._classless[asked]
            or self._between(name)
        )

    def _parts(self, spelt: Callable[[str], str]) -> _Index:
        entries = self._entries()
        return _Index((spelt(folded(x)), k) for name, k in entries for x in name.split(PARALLEL))

    @cached_property
    def _as_lines(self) -> _Index:
        return self._parts(lambda name: name.removeprefix("line."))

    @cached_property
    def _classless(self) -> _Index:
        return self._parts(lambda name: _CLASS.sub("", name))

    def _between(self, name: str) -> list[int]:
        """The buses' names may hold a dash too, so each gap is tried."""
        if self._buses is None or self._ends is None:
            return []
        line, near, far = self._ends
        text, found = " ".join(name.translate(_DASHES).split()), set()
        for gap in _GAP.finditer(text):
            one, other = map(self._buses.matches, (text[: gap.start()], text[gap.end() :]))
            for a, b in ((one, other), (other, one)):
                found.update(line[np.isin(near, a) & np.isin(far, b) & (near != far)].tolist())
        return sorted(found)
