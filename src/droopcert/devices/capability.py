"""What a source can deliver: its limits on power, stored energy, overload and source voltage."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from droopcert.core.arrays import Bools, Floats, Immutable
from droopcert.core.inverters import Inverters
from droopcert.core.limits import AVAILABLE, EMPTY, FULL, Bound

_AT_THE_LIMIT = 1e-4
"""A dispatch may exceed a limit by this part of the rating, for the power flow's tolerance."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Capability(Immutable):
    """The fields of `Inverters` that limit a source, in their units. NaN stands for no limit."""

    base: Floats
    """MVA: the rating, or 1 where there is none."""
    most_active: Floats
    least_active: Floats
    most_reactive: Floats
    least_reactive: Floats
    limiter_max_power: Floats
    limiter_min_power: Floats
    limiter_max_reactive: Floats
    limiter_min_reactive: Floats
    max_source: Floats
    min_source: Floats
    overload: Floats
    overload_time: Floats
    empty: Bools
    full: Bools
    standby: Floats
    unbuffered: Bools

    @staticmethod
    def read(table: Inverters) -> dict[str, Any]:
        """Its fields, for every row of a table."""
        own = {
            "base": np.where(table.rating > 0, table.rating, 1.0),
            "most_active": table.max_power,
            "least_active": table.min_power,
            "most_reactive": table.max_reactive,
            "least_reactive": table.min_reactive,
            "min_source": np.where(table.min_source > 0, table.min_source, np.nan),
            "empty": table.charge <= table.reserve,
            "full": table.charge >= 1,
        }
        alike = Capability.__dataclass_fields__.keys() - own.keys()
        return own | {name: getattr(table, name) for name in alike}

    @property
    def holds_dispatch(self) -> Bools | bool:
        """On the grid, does the active power at its terminal always settle at its dispatch?"""
        return False

    @property
    def overload_lasts(self) -> Floats:
        """`Bound.lasts` for a limit that an overload may exceed."""
        return np.where(np.isnan(self.overload_time), np.inf, self.overload_time)

    @cached_property
    def limited(self) -> frozenset[str]:
        """The quantities that `bounds` are on."""
        return frozenset(bound.quantity for bound in self.bounds())

    def bounds(self) -> list[Bound]:
        """Those that any of these devices has."""
        return [b for b in self._bounds() if not (np.isnan(b.low) | np.isnan(b.high)).all()]

    def _bounds(self) -> Iterator[Bound]:
        kva, stores = 1000 * self.base, np.where(self.unbuffered, np.nan, 1000)
        idle = self.holds_dispatch * 1000 * self.standby
        slack = self.holds_dispatch * _AT_THE_LIMIT * kva
        at_once = np.where(self.unbuffered, 1000, np.nan)

        def power(name: str, quantity: str, side: int, edge: Floats, **more: Any) -> Bound:
            # A limit near or beyond zero counts from one rating away.
            origin = np.where(side * edge >= kva / 20, 0, edge - side * kva)
            low, high = (-math.inf, edge) if side > 0 else (edge, math.inf)
            return Bound(name, quantity, quantity.split()[-1], low, high, origin=origin, **more)

        for name, side, edge, allowed in (
            ("max_kw", 1, stores * self.most_active, slack),
            ("min_kw", -1, stores * self.least_active, slack),
            (EMPTY, 1, np.where(self.empty, 0, np.nan), slack),
            (FULL, -1, np.where(self.full, 0, np.nan), slack + idle),
        ):
            yield power(name, "kW", side, edge, settled=True, slack=allowed)
        yield power("max_kvar", "kvar", 1, 1000 * self.most_reactive, settled=True)
        yield power("min_kvar", "kvar", -1, 1000 * self.least_reactive, settled=True)
        yield power(AVAILABLE, "filtered kW", 1, at_once * self.most_active)
        yield power("least power", "filtered kW", -1, at_once * self.least_active)
        yield power("Pmax", "filtered kW", 1, kva * self.limiter_max_power)
        yield power("Pmin", "filtered kW", -1, kva * self.limiter_min_power)
        yield power("Qmax", "filtered kvar", 1, kva * self.limiter_max_reactive)
        yield power("Qmin", "filtered kvar", -1, kva * self.limiter_min_reactive)
        high, low = self.max_source, self.min_source
        yield Bound("Emax", "E", "pu", high=high, origin=np.minimum(1, high - 0.05))
        yield Bound("Emin", "E", "pu", low=low, origin=np.maximum(1, low + 0.05))
        yield Bound("overload current", "current", "pu", high=self.overload)
        continuous = np.where(np.isnan(self.overload), np.nan, 1.0)
        lasting: dict[str, Any] = {"high": continuous, "settled": True, "lasts": self.overload_time}
        yield Bound("continuous current", "current", "pu", **lasting)
