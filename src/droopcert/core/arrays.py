"""Array types, and the one place where a caller's numbers become checked arrays."""

from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from droopcert.core.errors import InputError

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Texts = NDArray[np.str_]

_Array = TypeVar("_Array", bound=NDArray[Any])

# Products of three such numbers neither overflow nor underflow, so no test of an inequality
# can pass on an infinity or a lost zero.
SMALLEST, LARGEST = 1e-60, 1e60
_BLOCK = 1 << 14


def frozen(array: _Array) -> _Array:
    """Make an array read-only, in place."""
    array.flags.writeable = False
    return array


class Immutable:
    """Base of frozen dataclasses whose arrays are read-only too, also after pickling."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                frozen(value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        Immutable.__post_init__(self)


def numbers(name: str, values: ArrayLike, size: int, per: str, *, infinite: bool = False) -> Floats:
    """A copy of `values` with one real number `per` item. A scalar stands for all of them."""
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "iufO" or np.ma.is_masked(values):
            raise TypeError
        array = _unspread(given, size).astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a real number, or one per {per}") from None
    if array.ndim and array.shape != (size,):
        found = array.size if array.ndim == 1 else f"shape {array.shape}"
        raise InputError(f"{name} needs one value per {per} ({size}) or one for all; got {found}")
    usable = (np.abs(array) <= LARGEST) | (infinite and array == np.inf)
    require(name, array, usable, f"a finite number, below {LARGEST:g} in size")
    return frozen(array) if array.ndim else np.broadcast_to(array, size)


def positive(name: str, values: ArrayLike, size: int, per: str, *, zero: bool = False) -> Floats:
    """As `numbers`, for values above zero, or at `zero` too."""
    array = numbers(name, values, size, per)
    given = _unspread(array, size)
    if zero:
        require(name, given, given >= 0, "zero or more")
    else:
        require(name, given, given > 0, "above zero")
        require(name, given, given >= SMALLEST, f"at least {SMALLEST:g}")
    return array


def _unspread(array: NDArray[Any], size: int) -> NDArray[Any]:
    """The one number behind a scalar that was spread over `size` items, or else the array."""
    return array[0, ...] if size and (array.shape, array.strides) == ((size,), (0,)) else array


def blocks(size: int) -> Iterator[slice]:
    """Pieces of a long array, each small enough to stay in the processor's cache."""
    return (slice(first, first + _BLOCK) for first in range(0, size, _BLOCK))


def scalar(name: str, value: ArrayLike, *, zero: bool = False) -> float:
    """One number above zero, or at `zero` too."""
    if np.ndim(value):
        raise InputError(f"{name} must be one number")
    return float(positive(name, value, 1, "network", zero=zero)[0])


def require(name: str, array: NDArray[Any], good: ArrayLike, what: str) -> None:
    """Refuse the first entry of `array` that is not `good`."""
    if not np.all(good):
        first = int(np.argmin(good))
        place = f"{name}[{first}]" if array.ndim else name
        raise InputError(f"{place} is {array.flat[first]:g}; it must be {what}")
