"""The one table of limits, which the certificate, simulations, studies and proofs all read."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from droopcert.core.arrays import Bools, Floats, Immutable, Ints
from droopcert.core.rounding import round_down, round_up

FREQUENCY_BAND, VOLTAGE_BAND = 0.02, 0.10
"""Either side of nominal, as a part of it."""
METER_LAG = 0.5
"""Cycles. A limit on voltage is on what a meter reads: the magnitude, through this lag."""
TERMINAL_CURRENT, TERMINAL_VOLTAGE = "terminal current", "terminal voltage"
"""What a device that does not form the grid reads at each of its ports."""
TERMINAL_KW, TERMINAL_KVAR = "terminal kW", "terminal kvar"
METERED = ("voltage", TERMINAL_VOLTAGE)

RANGES = "continuous voltage range", "continuous frequency range"
"""Where a device may run for as long as it likes. To leave one is no overload."""
VOLTAGE_RANGE, FREQUENCY_RANGE = RANGES

EMPTY, FULL, AVAILABLE = "empty battery", "full battery", "available power"
STALL = "stall"
"""The limit on a motor's slip."""
LIMITERS = ("Pmax", "Pmin", "Qmax", "Qmin", "Emax", "Emin", AVAILABLE)
"""Beyond these a source no longer follows its droops."""
THROTTLE, FIELD = ("least throttle", "full throttle"), ("field floor", "field ceiling")
CURRENT_LIMITER = "current limiter"
SATURATING = *THROTTLE, *FIELD, CURRENT_LIMITER
"""A proof stays within these. A simulation holds the reading at them, and may do so for a while."""
_HELD = 1e-4
"""A reading within this of a saturating limit is held there."""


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

    A side with no bound is infinite. A complex reading is limited in magnitude, and so has only
    a `high`. A device with NaN on either side does not have the limit.
    """

    limit: str
    quantity: str
    unit: str
    low: Floats | float = -math.inf
    high: Floats | float = math.inf
    settled: bool = False
    """It binds only in the steady state."""
    origin: Floats | float = 0.0
    """The reading that uses none of a limit with one side. With two sides, it is the middle."""
    lasts: Floats | float = math.inf
    """The seconds for which a `settled` limit may be exceeded."""
    slack: Floats | float = 0.0
    """Above zero for a `settled` reading that, on the grid, returns to its dispatch after any
    step. That dispatch may be at the limit, or beyond it by this much."""


class Trip(NamedTuple):
    """One protective setting of some devices. A device trips once any of its readings of `quantity`
    has been beyond `edge` for these `seconds`."""

    setting: str
    quantity: str
    unit: str
    above: bool
    edge: Floats
    seconds: Floats


@dataclass(frozen=True, eq=False)
class LimitTable(Immutable):
    """A row for each limit of each element. The columns are as in `Bound`."""

    element: NDArray[np.str_]
    """What to call it."""
    inverter: Ints
    """Its row in the inverter table, or -1."""
    limit: NDArray[np.str_]
    quantity: NDArray[np.str_]
    unit: NDArray[np.str_]
    low: Floats
    high: Floats
    settled: Bools
    origin: Floats
    lasts: Floats
    slack: Floats

    @classmethod
    def of(
        cls,
        element: NDArray[np.str_],
        limit: str,
        quantity: str,
        unit: str,
        low: float,
        high: float,
        settled: bool,
    ) -> "LimitTable":
        """One limit of some elements that have no row in the inverter table."""
        bound = Bound(limit, quantity, unit, low, high, settled)
        return cls(element, *(np.full(len(element), value) for value in (-1, *bound)))

    @classmethod
    def joined(cls, tables: Sequence["LimitTable"]) -> "LimitTable":
        columns = zip(*(vars(table).values() for table in tables), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.element)

    def take(self, rows: Ints | Bools) -> "LimitTable":
        return LimitTable(**{name: column[rows] for name, column in vars(self).items()})

    def own(self) -> "LimitTable":
        """The rows beyond the limits that every source has."""
        return self.take(~np.isin(self.limit, list(Limit)))

    def simulated(self) -> "LimitTable":
        """As a run is tested: it violates a saturating limit only by staying there."""
        held = np.isin(self.limit, SATURATING)
        low, high = self.low + _HELD * held, self.high - _HELD * held
        return replace(self, low=low, high=high, settled=self.settled | held)

    def by_limit(self) -> Iterator["LimitTable"]:
        """The rows of each limit in turn. Limits of one name may still differ in what they test."""
        keys = list(zip(self.limit, self.quantity, self.settled, strict=True))
        for key in dict.fromkeys(keys):
            yield self.take(np.array([each == key for each in keys]))

    @property
    def centre(self) -> Floats:
        """The reading that uses none of each limit."""
        both = np.isfinite(self.low) & np.isfinite(self.high)
        return np.where(both, (np.where(both, self.low, 0) + self.high) / 2, self.origin)

    def utilisation(self, values: Floats) -> Floats:
        """The part of each limit that these readings use, with the rows on the last axis."""
        centre = self.centre
        below, above = centre - self.low + self.slack, self.high + self.slack - centre
        return np.asarray(np.maximum((centre - values) / below, (values - centre) / above))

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
        if math.isinf(low) or math.isinf(high):
            side, edge = ("least", low) if math.isinf(high) else ("most", high)
            verb = "delivers" if unit in ("kW", "kvar") else "is at"
            if verb == "delivers" and shown < 0 and side == "least":
                verb, side, shown, edge = "absorbs", "most", -shown, 0 - edge
            return f"{verb} {shown:g} {unit}, and its {limit} allows at {side} {edge:.4g}"
        return f"is at {shown:g} {unit}, outside its {limit} of {low:g} to {high:g}"
