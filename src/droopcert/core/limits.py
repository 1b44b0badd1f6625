"""The one table of limits, which the certificate, simulations, studies and proofs all read."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from droopcert.core.arrays import Bools, Floats, Immutable, Ints
from droopcert.core.rounding import round_down, round_up

FREQUENCY_BAND, VOLTAGE_BAND = 0.02, 0.10
"""Either side of nominal, as a part of it."""


class Limit(StrEnum):
    """The limits that every source has. A kind of device may name more."""

    CURRENT = "current limit"
    RATING = "rating"
    FREQUENCY = "frequency band"
    VOLTAGE = "voltage band"

    @classmethod
    def named(cls, name: str) -> str:
        """The member of this name, if there is one."""
        return next((limit for limit in cls if limit == name), str(name))


class Bound(NamedTuple):
    """One limit of some devices: their reading of `quantity` must stay between `low` and `high`.

    A complex reading is limited in magnitude, and has a `low` of 0. A device whose `high` is NaN
    does not have the limit.
    """

    limit: str
    quantity: str
    unit: str
    low: Floats | float
    high: Floats | float
    settled: bool = False
    """It binds only in the steady state."""


@dataclass(frozen=True, eq=False)
class LimitTable(Immutable):
    """A row for each limit of each element. The columns are as in `Bound`."""

    element: NDArray[np.str_]
    """What to call it."""
    inverter: Ints
    """Its row in the inverter table."""
    limit: NDArray[np.str_]
    quantity: NDArray[np.str_]
    unit: NDArray[np.str_]
    low: Floats
    high: Floats
    settled: Bools

    def __len__(self) -> int:
        return len(self.element)

    def take(self, rows: Ints | Bools) -> "LimitTable":
        return LimitTable(**{name: column[rows] for name, column in vars(self).items()})

    def by_limit(self) -> Iterator["LimitTable"]:
        """The rows of each limit in turn."""
        for limit in dict.fromkeys(self.limit.tolist()):
            yield self.take(self.limit == limit)

    def utilisation(self, values: Floats) -> Floats:
        """The part of each limit that these readings use, with the rows on the last axis.

        It counts from a `low` of zero, and otherwise from the middle of the range.
        """
        middle = np.where(self.low == 0, 0, (self.low + self.high) / 2)
        return np.asarray(np.abs(values - middle) / (self.high - middle))

    def violation(self, row: int, value: float) -> str:
        """What an element does at this `value` of its reading, as the rest of a sentence."""
        limit, low, high, unit = self.limit[row], self.low[row], self.high[row], self.unit[row]
        shown = (round_up if value >= high else round_down)(value, 4)
        if limit == Limit.CURRENT:
            return f"carries {shown:g} pu in a phase, with a current limit of {high:g}"
        if limit == Limit.RATING:
            return f"delivers {100 * shown:.4g}% of its rating"
        if limit == Limit.VOLTAGE:
            return f"is at {shown:g} pu, outside the voltage band of {100 * (high - 1):.6g}%"
        return f"is at {shown:g} {unit}, outside its {limit} of {low:g} to {high:g}"
