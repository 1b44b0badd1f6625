"""The fields of a proof file, each checked for its form."""

import math
import reprlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from droopcert.core.arrays import Complexes, Floats

Table = dict[str, Any]
"""Arrays by name."""
LARGEST = 1e30
"""No number in a proof of load steps is larger."""
_EXACT = 2**53
"""Up to this size, a whole number is a float."""
_UNBOUNDED = {"low": -math.inf, "high": math.inf}


class Malformed(Exception):
    """A fault in a proof's form. The message names the place and the cause."""


def fields_of(value: Any, at: str, keys: Sequence[str]) -> list[Any]:
    """Exactly these. A field that is not understood might state a claim that goes unchecked."""
    if not isinstance(value, dict):
        raise Malformed(f"{at} must be an object")
    if missing := [key for key in keys if key not in value]:
        raise Malformed(f"{at} lacks the field {missing[0]!r}")
    if unknown := [key for key in value if key not in keys]:
        raise Malformed(f"{at} has the unknown field {reprlib.repr(unknown[0])}")
    return [value[key] for key in keys]


def as_list(value: Any, at: str, types: set[type], what: str, size: int | None = None) -> list[Any]:
    # Exact types, since Python counts true and false as whole numbers.
    if not isinstance(value, list) or not set(map(type, value)) <= types:
        raise Malformed(f"{at} must be a list of {what}")
    if size is not None and len(value) != size:
        raise Malformed(f"{at} needs {size} values; it has {len(value)}")
    return value


def as_text(value: Any, at: str) -> str:
    if not isinstance(value, str):
        raise Malformed(f"{at} must be text")
    return value


def as_number(value: Any, at: str) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    if type(value) is int and abs(value) <= _EXACT:
        return float(value)
    raise Malformed(f"{at} has {reprlib.repr(value)}, which is not a double-precision number")


def require_distinct(values: Sequence[str | int], at: str) -> None:
    if len(set(values)) < len(values):
        raise Malformed(f"{at} repeats {reprlib.repr(Counter(values).most_common(1)[0][0])}")


def require_within(values: ArrayLike, at: str, low: float, high: float) -> None:
    if not ((low <= np.asarray(values)) & (np.asarray(values) <= high)).all():
        raise Malformed(f"{at} must be from {low:g} to {high:g}")


def as_count(value: Any, at: str, least: int = 0) -> int:
    if type(value) is not int or not least <= value < 2**31:
        raise Malformed(f"{at} must be a whole number, from {least}")
    return value


def as_floats(value: Any, at: str, size: int | None = None) -> Floats:
    items = as_list(value, at, {int, float}, "numbers", size)
    found = np.array([item if type(item) is float else as_number(item, at) for item in items])
    require_within(found, at, -LARGEST, LARGEST)
    return found


def as_complexes(value: Any, at: str, size: int | None = None) -> Complexes:
    real, imag = fields_of(value, at, ("real", "imag"))
    parts = as_floats(real, f"{at}.real", size)
    return parts + 1j * as_floats(imag, f"{at}.imag", len(parts))


def as_table(value: Any, at: str, kinds: dict[str, type]) -> Table:
    """An object of equally long lists, of these types. A `low` or a `high` may be null."""
    table: Table = {}
    for (name, kind), column in zip(kinds.items(), fields_of(value, at, list(kinds)), strict=True):
        place, size = f"{at}.{name}", len(next(iter(table.values()))) if table else None
        if name in _UNBOUNDED:
            items = as_list(column, place, {int, float, type(None)}, "numbers or nulls", size)
            table[name] = as_floats([item or 0 for item in items], place)
            table[name][[item is None for item in items]] = _UNBOUNDED[name]
        elif kind in (float, complex):
            table[name] = (as_floats if kind is float else as_complexes)(column, place, size)
        elif kind is int:
            whole = as_floats(as_list(column, place, {int}, "whole numbers"), place, size)
            table[name] = whole.clip(-2, 2**31).astype(np.intp)
        else:
            what = "names" if kind is str else "true or false"
            held = as_list(column, place, {kind}, what, size)
            table[name] = np.array(held, dtype=object if kind is str else bool)
    return table
