"""The smallest disturbance that does not return: an upper bound on any radius that can be proved.

Each corner of the box is tried just below the best escape so far, and bisected only if it escapes
there. No trial trusts the certificate, so the search is also a test of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from droopcert.angle.corners import Corners
from droopcert.angle.integration import Interval
from droopcert.angle.model import Equations
from droopcert.angle.simulate import simulate
from droopcert.core.arrays import Floats
from droopcert.core.errors import InputError, InternalError
from droopcert.core.result import Result, require_result
from droopcert.core.rounding import degrees_down, round_down, round_up
from droopcert.core.view import Viewable
from droopcert.simulation.outcome import Stopped
from droopcert.simulation.run import Outcome, Run
from droopcert.simulation.starts import generator

TRIAL_TOLERANCE = 1e-4
TRIAL_STEPS = 2000
"""A trial that takes longer is circling, and so ends nowhere."""
GAIN = 0.99
"""A new corner is tried at this part of the best escape."""
SMALLEST_DEG = 0.01
INSIDE = 0.9999
"""How far out a certified region is probed. An exact one has an equilibrium on its very edge."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Escape(Viewable):
    """The smallest escape that `stress` found. The true radius is from `radius` to `bound`.

    Examples
    --------
    >>> import droopcert as dc
    >>> line = dc.Network([0], [1], g=2.0, b=1.0, stiff=[0])
    >>> escape = dc.stress(dc.check(line, damping=0.1))
    >>> print(dc.simulate(line, 0.1, start=escape.start, until=escape.until).outcome)
    settled elsewhere
    """

    radius: float
    """The certified radius, in radians."""
    run: Run | None
    """The smallest escape, as simulated. None if every start up to 180° that was tried came back,
    or never came to rest."""
    trials: int
    """How many starts were tried."""

    def __repr__(self) -> str:
        certified = f"certified radius {degrees_down(self.radius, 4):g}°"
        if self.run is None:
            return f"<no escape up to 180° in {self.trials} trials; {certified}>"
        ratio = round_down(self.radius / self.bound, 3)
        return f"<escape at {math.degrees(self.bound):.4g}°; {certified}, ratio {ratio:g}>"

    def columns(self) -> dict[str, Any]:
        """The escaping start, as `simulate` reads it. Empty if none was found."""
        if self.run is None:
            return {"bus": [], "angle_deg": []}
        angles = np.degrees(self.run.deviation[0]).tolist()
        return {"bus": list(self.run.network.inverter_names), "angle_deg": angles}

    @property
    def found(self) -> bool:
        """Did any start escape?"""
        return self.run is not None

    @property
    def start(self) -> Floats | None:
        """`simulate` from here, for `until` seconds, ends "settled elsewhere"."""
        return None if self.run is None else self.run.deviation[0]

    @property
    def until(self) -> float | None:
        """How long the escape was simulated, in seconds."""
        return None if self.run is None else float(self.run.time[-1])

    @property
    def bound(self) -> float:
        """The largest angle of the escaping start, in radians. Infinite if none was found."""
        return math.inf if self.start is None else float(np.abs(self.start).max())

    @property
    def ratio(self) -> float | None:
        """The certified radius over the bound: the proof is at least this tight."""
        return self.radius / self.bound if self.found else None


def stress(
    result: Result, *, seed: int = 0, progress: Callable[[float], object] | None = None
) -> Escape:
    """The search for the smallest start that settles away from the set point."""
    require_result(result)
    if not np.isfinite(result.damping).all():
        raise InputError("this design found no damping, so there is nothing to simulate")
    corners = Corners(result.network, result.damping, generator(seed))
    search = _Search(result, progress)

    # The last third goes to variations of the best escape.
    for corner in corners.fresh():
        if search.trials >= search.budget * (2 / 3 if search.escapes else 1):
            break
        search.attempt(corner)
    varied = None
    while search.escapes and varied is not search.escapes[-1]:
        varied = search.escapes[-1]
        for corner in corners.near(np.sign(varied.start), varied.slip):
            if search.trials >= search.budget or search.attempt(corner):
                break
    if search.escapes:
        search.bisect(np.sign(search.escapes[-1].start), GAIN**2 * search.best_deg, 1.0)

    if result.region is not None:
        probes = [np.sign(found.start) for found in search.escapes[-1:]] + corners.probes()
        for corner in probes:
            reach = max(float(result.region.size(corner)), 1 / math.pi)
            search.trial(corner * INSIDE / reach)
    run = search.confirmed()
    if progress is not None:
        progress(1.0)
    return Escape(radius=result.radius, run=run, trials=search.trials)


@dataclass(frozen=True, eq=False)
class _Found:
    """A start that escaped in a trial."""

    start: Floats
    slip: Floats
    """The state as the first bus broke away."""


class _Search:
    """The trials of one search.

    Sizes are in degrees, with three digits, so that a start reads well in a table.
    """

    def __init__(self, result: Result, progress: Callable[[float], object] | None) -> None:
        self._result, self._progress = result, progress
        equations = Equations(result.network, result.damping, result.tau)
        self._slowest = float((result.tau / result.damping).max())
        self._interval = Interval(equations, 0.0, 1000 * self._slowest)
        self.budget = min(max(200_000 // (equations.size + result.network.n_lines), 45), 150)
        self.trials = 0
        self.escapes: list[_Found] = []
        """Each smaller than the one before."""
        self.best_deg = math.inf

    def attempt(self, corner: Floats) -> bool:
        """Does this corner beat the best escape? If so, find by how much."""
        size = round_down(min(GAIN * self.best_deg, 180.0), 3)
        if size < SMALLEST_DEG or not self._escapes(corner, size):
            return False
        # After the first escape most gains are small, so step down by ever more before bisecting.
        shrink = GAIN**4 if len(self.escapes) > 1 else 0.25
        while (low := round_up(shrink * self.best_deg, 3)) > SMALLEST_DEG:
            if not self._escapes(corner, low):
                break
            shrink = max(shrink**2, 0.5)
        self.bisect(corner, max(low, SMALLEST_DEG), GAIN**2)
        return True

    def bisect(self, corner: Floats, low: float, close: float) -> None:
        """Lower the best escape along its corner, until a size `close` to it comes back."""
        while low < close * self.best_deg:
            middle = round_up((low + self.best_deg) / 2, 3)
            if middle >= self.best_deg:
                return
            if not self._escapes(corner, middle):
                low = middle

    def _escapes(self, corner: Floats, size_deg: float) -> bool:
        start = math.radians(size_deg) * corner
        if (found := self.trial(start)) is not None:
            self.escapes.append(found)
            self.best_deg = size_deg
        return found is not None

    def trial(self, start: Floats) -> _Found | None:
        """The escape, if a quick integration comes to rest away from the set point."""
        self.trials += 1
        if self._progress is not None:
            self._progress(min(self.trials / (self.budget + 12), 0.99))
        size, slip = float(np.abs(start).max()), start
        try:
            steps = self._interval.steps(start, TRIAL_TOLERANCE, TRIAL_TOLERANCE * size)
            for count, step in enumerate(steps):
                if count > TRIAL_STEPS or np.abs(step.state).max() < size / 100:
                    return None
                if np.abs(slip).max() < size + math.pi / 2:
                    slip = step.state
        except Stopped:
            return None
        end = self._interval.equilibrium(step.state)
        if end is None or np.abs(end).max() < size / 100 or self._interval.repels(end):
            return None
        if self._result.contains(start):
            if (run := self._replay(start)) is None:
                return None
            raise InternalError(
                f"a start of {math.degrees(size):.6g}° is certified by {self._result.method} "
                f"and does not return: {run.reason}. Do not use this certificate."
            )
        return _Found(start, slip)

    def confirmed(self) -> Run | None:
        """The smallest escape that `simulate` repeats, at its own far tighter tolerance."""
        # A start on the very edge of escape may fall either way.
        starts = [found.start for found in self.escapes[::-1]]
        nudged = [start / GAIN for start in starts[:1] if self.best_deg <= 180 * GAIN]
        starts = sorted(starts + nudged, key=lambda start: float(np.abs(start).max()))
        return next(filter(None, map(self._replay, starts[:4] + starts[4:][-1:])), None)

    def _replay(self, start: Floats) -> Run | None:
        result = self._result
        for spans in (10, 1000):
            until = round_up(spans * self._slowest, 2)
            run = simulate(
                result.network,
                result.damping,
                result.tau,
                start=start,
                until=until,
                max_steps=20 * TRIAL_STEPS,
            )
            if run.failed or run.outcome is not Outcome.STILL_MOVING:
                break
        return run if run.outcome is Outcome.SETTLED_ELSEWHERE else None
