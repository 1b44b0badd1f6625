"""How long work reports what is done, and is shared out."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

Progress = Callable[[float], object]
"""Is called with the fraction done."""
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
"""As `map`, perhaps in other processes."""


def unseen(done: float) -> None:
    """Where nobody is waiting."""


def within(progress: Progress | None, start: float, end: float) -> Progress:
    """For the part of the work that lies between these fractions of the whole."""
    return lambda done: (progress or unseen)(start + (end - start) * done)
