"""What `check`, `design` and `pareto` answer: a verdict and its evidence."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from droopcert.core.arrays import Bools, Floats, numbers, positive
from droopcert.core.errors import InputError
from droopcert.core.network import Network
from droopcert.core.region import Region
from droopcert.core.rounding import degrees_down, round_down, round_up
from droopcert.core.settings import by_bus
from droopcert.core.view import Viewable

SETTLED = 0.02
"""A disturbance has settled once it is down to this fraction of the region's size."""
DIGITS = 10
"""Significant digits in tables."""


class Verdict(StrEnum):
    """A result's verdict, which is also a string.

    Failing to prove is not disproving: "unstable" needs an eigenvalue as evidence.

    Examples
    --------
    >>> import droopcert as dc
    >>> dc.check(dc.read("five-bus"), damping=2.0).verdict == "certified"
    True
    """

    CERTIFIED = "certified"
    NOT_CERTIFIED = "not certified"
    UNSTABLE = "unstable"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Viewable):
    """What one method proves of one network and its settings.

    The radius, rate and swing hold together, at every setpoint within the drift. Unless the
    verdict is "certified" they are zero, and `reason` says why. Arrays have one value per
    inverter, in bus order. As a condition, a result is true only if it is certified.

    Examples
    --------
    >>> import droopcert as dc
    >>> result = dc.check(dc.read("five-bus"), damping=2.0, radius=1.0)
    >>> result
    <certified by max-norm: radius 57.29°, margin 114.5°, rate 1.248/s>
    >>> result.contains([1.0, -1.0, 0.0, 0.5, 0.0]), result.contains(1.1)
    (True, False)
    """

    network: Network
    """The network that was studied."""
    method: str
    """The name of the certificate."""
    verdict: Verdict
    """"certified", "not certified" or "unstable"."""
    damping: Floats
    """Each inverter's damping, in MW/rad."""
    tau: Floats
    """Each inverter's τ, in MW·s/rad."""
    drift: float
    """How far the lines' set angles may move, in radians, with the claim still true."""
    swing: Floats
    """The imbalance in MW that each inverter may take, all at once and for however long."""
    reason: str = ""
    """Why it is not certified."""
    radius: float = 0.0
    """In radians. Every start with all angles within it is proved to return."""
    margin: float = 0.0
    """The widest disturbance of a line's angle that is covered, in radians. Not a region."""
    rate: float = 0.0
    """In 1/s. In the region, the size of a disturbance shrinks at least as e^(−rate t)."""
    region: Region | None = None
    """All the starts that are proved to return: a box or an ellipsoid."""
    line_margins: Floats | None = None
    """Each line's own margin in radians, for the methods that work line by line."""
    witness: Floats | None = None
    """For `eip`, a v > 0 with d v > (Q + rate T) v. For the LMI methods, their matrix."""
    need: Floats | None = None
    """The part of each damping that the lines use up, in MW/rad."""
    limiting_buses: tuple[str, ...] = ()
    """Up to five buses that limit the claim, the tightest first."""
    limiting_lines: tuple[str, ...] = ()
    """Likewise, the lines."""
    eigenvalue: complex | None = None
    """The evidence for "unstable", in 1/s."""

    def __repr__(self) -> str:
        facts = self.reason
        if self.certified:
            facts = (
                f"radius {degrees_down(self.radius, 4):g}°, margin "
                f"{degrees_down(self.margin, 4):g}°, rate {round_down(self.rate, 4):g}/s"
            )
        return f"<{self.verdict} by {self.method}: {facts}>"

    def __bool__(self) -> bool:
        return self.certified

    @property
    def certified(self) -> bool:
        """Is the verdict "certified"?"""
        return self.verdict is Verdict.CERTIFIED

    @property
    def norm(self) -> float:
        """‖d‖₂, in MW/rad."""
        return float(np.linalg.norm(self.damping))

    @property
    def gain(self) -> Floats:
        """The droop gain m = 1/d, in rad/MW."""
        return 1 / self.damping

    @property
    def settling_time(self) -> float:
        """Seconds until any start in the region is within 2% of the region's size."""
        return -math.log(SETTLED) / self.rate if self.rate > 0 else math.inf

    @property
    def ramp(self) -> Floats:
        """How fast each set angle may move, in rad/s, while line angles stay within the drift.

        A ramp spends the same allowance as the swing.
        """
        return self.swing / self.tau

    def ride_through(self, imbalance: ArrayLike) -> float:
        """Find how long an imbalance may last, from steady state, without leaving the region.

        Parameters
        ----------
        imbalance : array_like
            In MW, one for all inverters or one each.

        Returns
        -------
        float
            Seconds. Infinite within the swing, and zero unless certified.
        """
        imbalance = by_bus(self.network, "imbalance", imbalance)
        size = positive("imbalance", imbalance, len(self.tau), "inverter", zero=True)
        if not self.certified:
            return 0.0
        if (size <= self.swing).all():
            return math.inf
        return self.radius / float((size / self.tau).max())

    def contains(self, start: ArrayLike) -> bool:
        """Tell whether a start is proved to return.

        Parameters
        ----------
        start : array_like
            The deviation in radians, one for all inverters or one each.

        Returns
        -------
        bool
        """
        x = numbers("start", by_bus(self.network, "start", start), len(self.tau), "inverter")
        return self.region is not None and bool(self.region.size(x) <= 1)

    def columns(self) -> dict[str, list[Any]]:
        """One row per inverter, rounded to the safe side."""
        return self._settings() | self._from_table()

    def _from_table(self) -> dict[str, list[Any]]:
        """Any names, and the settings per unit on any ratings."""
        found: dict[str, list[Any]] = {}
        if (table := self.network.inverters) is not None and any(table.name):
            found["name"] = list(table.name)
        if table is not None and not np.isnan(table.rating).all():
            found["damping_per_mva"] = (self.damping / table.rating).tolist()
            found["tau_per_mva"] = (self.tau / table.rating).tolist()
        return found

    def _settings(self) -> dict[str, list[Any]]:
        def down(values: Floats) -> list[float]:
            return [round_down(value, DIGITS) for value in values.tolist()]

        damping = [round_up(value, DIGITS) for value in self.damping.tolist()]
        return {
            "bus": list(self.network.inverter_names),
            "damping": damping,
            "gain": down(1 / np.array(damping)),
            "tau": self.tau.tolist(),
            "swing_kw": down(1000 * self.swing),
            "ramp_per_s_deg": down(np.degrees(self.ramp)),
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Result):
    """The least damping for a specification, as a `Result` that certifies it.

    The damping is NaN if the specification cannot be met.

    Examples
    --------
    >>> import droopcert as dc
    >>> plan = dc.design(dc.read("five-bus"), radius=1.0, min_damping=1.6)
    >>> plan.set_by.tolist()
    ['rate', 'minimum', 'rate', 'minimum', 'minimum']
    """

    objective: float = math.nan
    """The norm of cost × damping that was minimised."""
    gap: float = math.nan
    """The least objective that this method allows is proved to be at least (1 − gap) of this."""
    set_by: NDArray[np.str_]
    """What set each damping: "margin", "rate", "swing", "minimum", "maximum", "fixed", or "floor"
    where nothing asks for any and every positive value will do."""

    def columns(self) -> dict[str, list[Any]]:
        return self._settings() | {"set_by": self.set_by.tolist()} | self._from_table()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Viewable):
    """What the Pareto fronts of both models share: a verdict for each point of a sweep."""

    verdicts: tuple[Verdict, ...]
    """The verdict of each point."""
    reasons: tuple[str, ...]
    """Why each point is not certified, or nothing."""

    @property
    def certified(self) -> Bools:
        """Which points are certified."""
        return np.array([verdict is Verdict.CERTIFIED for verdict in self.verdicts])

    def _verdict_columns(self) -> dict[str, list[Any]]:
        return {"verdict": list(map(str, self.verdicts)), "reason": list(self.reasons)}


def sweep_values(name: str, given: ArrayLike) -> Floats:
    """The distinct values of a sweep, in rising order. All must be positive."""
    count = np.asarray(given, dtype=object).size
    if not count:
        raise InputError(f"{name} is empty, so there is nothing to sweep; give at least one")
    return np.unique(positive(name, given, count, "point"))


def require_result(result: object) -> None:
    if not isinstance(result, Result):
        raise InputError(f"expected a result of check or design, got {type(result).__name__}")
