"""`check`: what given settings are proved to survive."""

import heapq
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from droopcert.angle.certificates import max_norm
from droopcert.angle.certificates.method import (
    CHECKS,
    TINY,
    Method,
    Refusal,
    Specification,
    bus_names,
    leading,
    load,
    specification_of,
    swing_of,
    with_swing,
)
from droopcert.core.arrays import Floats
from droopcert.core.errors import listed
from droopcert.core.network import Network
from droopcert.core.result import Result, Verdict
from droopcert.core.rounding import round_down
from droopcert.core.settings import damping_of, with_columns
from droopcert.numerics.search import largest

_STEP = 0.999
_FINEST = 2e-10
"""A design keeps its swing over radii that differ by five times this, relatively."""
_NEARLY = 1.05
"""A refusal names the largest swing, to within this factor."""
_TRIALS = 300


def check(
    network: Network,
    damping: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    method: str = "max-norm",
    margin: ArrayLike | None = None,
    *,
    radius: float | None = None,
    alpha: ArrayLike | None = None,
    rate: float | None = None,
    swing: ArrayLike | None = None,
    drift: float = 0.0,
) -> Result:
    """`droopcert.check` in the angle model."""
    spec = specification_of(
        network, tau, margin, radius, alpha, 0.0 if rate is None else rate, drift
    )
    prover, d, swings = load(method, CHECKS), damping_of(network, damping), swing_of(network, swing)
    if swing is not None:  # So that the check of ratings, and written settings, know of it.
        spec = replace(spec, network=with_columns(network, swing=swings))
    try:
        if default_rate := rate is None and not spec.sized:
            small = prover.check(_small(spec), d)
            spec = replace(spec, rate=np.broadcast_to(small.rate / 2, len(d)))
        return SwingSearch(prover, d, swings).run(spec, default_rate)
    except Refusal as refusal:
        result = refused(method, spec, d, refusal)
    return _test_instability(spec, result)


def refused(method: str, spec: Specification, damping: Floats, refusal: Refusal) -> Result:
    """The result that claims nothing, and says why."""
    return Result(
        network=spec.network,
        method=method,
        verdict=Verdict.NOT_CERTIFIED,
        damping=damping,
        tau=spec.tau,
        drift=spec.drift,
        swing=np.zeros(len(damping)),
        reason=str(refusal),
        limiting_buses=refusal.buses,
        limiting_lines=refusal.lines,
    )


def _small(spec: Specification) -> Specification:
    lines = spec.network.n_lines
    margin, radius = (np.broadcast_to(TINY, lines), None) if lines else (None, TINY)
    return replace(spec, margin=margin, radius=radius, rate=np.zeros_like(spec.rate))


def _test_instability(spec: Specification, result: Result) -> Result:
    """A refused result, made "unstable" if an eigenvalue shows that it is."""
    try:
        max_norm.check(replace(_small(spec), drift=0.0), result.damping)
    except Refusal:
        from droopcert.angle.modes import unstable_eigenvalue

        eigenvalue = unstable_eigenvalue(spec.network, result.damping, spec.tau)
        if eigenvalue is not None:
            shown = f"{eigenvalue:.4g}" if eigenvalue.imag else f"{eigenvalue.real:+.4g}"
            reason = f"the set point has the eigenvalue {shown} per second; {result.reason}"
            return replace(result, verdict=Verdict.UNSTABLE, eigenvalue=eigenvalue, reason=reason)
    return result


class SwingSearch:
    """The search for a region in which given settings take the swing that is asked of them.

    A swing is a rate times a radius, and the rate falls as the region grows. So the swing rises and
    then falls, and a design, which has nothing to spare, may keep it in only a sliver of radii.
    """

    _nearest: Result

    def __init__(self, prover: Method, damping: Floats, swing: Floats) -> None:
        self._prover, self._damping, self._swing = prover, damping, swing

    def run(self, spec: Specification, default_rate: bool) -> Result:
        """The specification with the swing, or `Refusal`. A `default_rate` gives way to it."""
        self._nearest = self._prover.check(spec, self._damping)
        found = self._step_down(spec, self._nearest)
        # A method that does not design solves an LMI for each trial, which is too slow here.
        if found is None and not spec.sized and hasattr(self._prover, "design"):
            found = self._any_radius(spec, math.pi)
            if found is None and default_rate:
                found = self._any_radius(replace(spec, rate=np.zeros_like(spec.rate)), TINY)
        if found is None:
            raise self._refusal(self._nearest)
        return found

    def widest(self, spec: Specification) -> Result | None:
        """The very largest radius with the swing, which other scenarios may have to share."""
        with suppress(Refusal):
            self._nearest = self._prover.check(replace(spec, radius=TINY), self._damping)
            return self._any_radius(spec, math.pi, _FINEST)
        return None

    def _step_down(self, spec: Specification, result: Result) -> Result | None:
        """A smaller region with the swing. That takes more rate, which shrinks it further."""
        if self._takes(result):
            return result
        if spec.sized:
            return self.exactly(spec, result.radius)
        with suppress(Refusal):
            while not self._takes(result):
                asked = with_swing(spec, self._swing, result.radius * _STEP)
                result = self._prover.check(asked, self._damping)
            return result
        return None

    def _any_radius(
        self, spec: Specification, towards: float, tolerance: float = 1e-4
    ) -> Result | None:
        """A radius with the swing, as near to `towards` as its neighbours allow.

        From a radius to k times it, the swing grows at most k times. That rules ranges out, and
        the others are halved, the most promising first.
        """

        def at(radius: float) -> Result | None:
            radius = min(radius, math.pi)
            return self.exactly(replace(spec, radius=radius), radius)

        def moved(found: Result, radius: float) -> Result:
            sign = 1 if towards > radius else -1
            best = largest(lambda x: at(x**sign), radius**sign, towards**sign, tolerance)
            return found if best is None else best[1]

        # Each is (−promise, −width, low, its part of the swing, high, its part).
        part = self._reached(spec, TINY)
        ranges = [(0.0, 0.0, TINY, part, math.pi, 0.0)]
        for _ in range(_TRIALS):
            if not ranges:
                break
            _, _, low, below, high, above = heapq.heappop(ranges)
            middle = math.sqrt(low * high)
            if (found := at(middle)) is not None:
                return moved(found, middle)
            part = self._reached(spec, middle)
            wanted = min(1.0, _NEARLY * self._part(self._nearest))
            for a, at_a, b, at_b in ((low, below, middle, part), (middle, part, high, above)):
                if at_a * b / a >= wanted and b / a > 1 + _FINEST:
                    heapq.heappush(ranges, (-max(at_a, at_b), -b / a, a, at_a, b, at_b))
        return None

    def exactly(self, spec: Specification, radius: float) -> Result | None:
        """The result for a sized specification of this radius, if it has the swing."""
        with suppress(Refusal):
            result = self._prover.check(with_swing(spec, self._swing, radius), self._damping)
            if self._takes(result):
                return result
        return None

    def _reached(self, spec: Specification, radius: float) -> float:
        """The part of the swing that is proved at a radius."""
        try:
            result = self._prover.check(replace(spec, radius=radius), self._damping)
        except Refusal:
            return 0.0
        if not self._takes(result):
            self._nearest = max(self._nearest, result, key=self._part)
        return self._part(result)

    def _takes(self, result: Result) -> bool:
        return bool((result.swing >= self._swing).all())

    def _part(self, result: Result) -> float:
        """The least part of its swing that any inverter is proved to take."""
        asked = self._swing > 0
        return float((result.swing[asked] / self._swing[asked]).min(initial=math.inf))

    def _refusal(self, nearest: Result) -> Refusal:
        swing = self._swing
        short = ~(nearest.swing >= swing)
        worst = leading(np.where(short, 1 - nearest.swing / np.where(short, swing, 1), 0))
        buses = bus_names(nearest.network, worst)
        return Refusal(
            f"the swing is not proved at bus {listed(buses, int(short.sum()), len(buses))}: "
            f"bus {buses[0]} is asked for {1000 * swing[worst[0]]:g} kW and takes "
            f"{round_down(1000 * nearest.swing[worst[0]], 4):g}",
            buses,
        )
