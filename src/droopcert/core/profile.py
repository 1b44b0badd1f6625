"""Load, generation and set angles over time: as tables give them, and as a feeder's profile."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

from droopcert.core.arrays import Bools, Complexes, Floats, Immutable, Ints
from droopcert.core.feeder import Feeder, Note

KEPT_BYTES = 120e6
"""A stream that is smaller than this is computed once. A larger one is computed on each pass."""

_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class TimeTable(Immutable):
    """What all time tables have."""

    labels: tuple[str, ...]
    """Each step's time as typed, in the table's order. A repeat ends in " (2)", and so on."""
    notes: tuple[Note, ...]
    files: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Multipliers(TimeTable):
    """At each step, a factor on all of the feeder's loads and one on all of its generation."""

    load: Floats
    generation: Floats


@dataclass(frozen=True, eq=False)
class Powers(TimeTable):
    """The power drawn at some buses. Generation is negative."""

    buses: Ints
    """Ascending positions among the names given to `read_profile`."""
    active: Floats
    """MW, of shape (steps, buses)."""
    reactive: Floats
    """Mvar, likewise. NaN throughout for a bus that has none in the table."""


@dataclass(frozen=True, eq=False)
class Setpoints(TimeTable):
    """The set angles of some buses."""

    buses: Ints
    """Ascending positions among the names given to `read_setpoints`."""
    angle: Floats
    """Radians, of shape (steps, buses)."""


class Solutions(Protocol):
    """Consecutive steps that an engine has solved, a row each."""

    @property
    def converged(self) -> Bools: ...
    @property
    def voltage(self) -> Complexes: ...
    @property
    def power(self) -> Complexes: ...
    @property
    def admittance(self) -> Complexes: ...
    @property
    def closed(self) -> Bools: ...
    def feeder(self, step: int) -> Feeder: ...
    def __len__(self) -> int: ...


class Replay(Generic[_Item]):
    """A stream that can be read again and again."""

    def __init__(self, stream: Callable[[], Iterator[_Item]], size: Callable[[_Item], int]) -> None:
        self._stream, self._size = stream, size
        self._kept: list[_Item] | None = None

    def __iter__(self) -> Iterator[_Item]:
        if self._kept is not None:
            yield from self._kept
            return
        kept, total = [], 0
        for item in self._stream():
            kept.append(item)
            total += self._size(item)
            if total > KEPT_BYTES:
                kept.clear()
            yield item
        self._kept = kept if total <= KEPT_BYTES else None


@dataclass(frozen=True, eq=False)
class Profile:
    """The steps of a feeder's load and generation."""

    feeder: Feeder
    """With every load phase that the steps need."""
    labels: tuple[str, ...]
    power: Callable[[int, int], Complexes] | None = None
    """From one step up to another, what each load phase draws at the voltage of `feeder`."""
    solutions: Replay[Solutions] | None = None
    """Or else, what an engine has solved."""
    notes: tuple[Note, ...] = ()
    files: tuple[str, ...] = ()
    generation: Floats | None = None
    """A table's multiplier on generation, which PV that an inverter table adds follows too."""
    intact: dict[bytes, Any] = field(default_factory=dict, init=False, repr=False)
    """The power flow of `feeder` and its voltages in each block of steps, each made only once."""
