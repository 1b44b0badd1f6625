"""The largest load step that passes in simulation, for where the proof's own bound ends first.

It is evidence of the sizes that were tried, and proves nothing of any other.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Floats, Ints
from droopcert.core.criteria import is_minimum
from droopcert.core.errors import InputError
from droopcert.core.rounding import round_down
from droopcert.full.certificate.local import LocalResponse
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.feeder_meters import FeederMeters
from droopcert.full.integrator import Integrator
from droopcert.full.network.step_currents import drawn_currents, step_places
from droopcert.full.plant import Plant
from droopcert.full.simulate import FullSimulator
from droopcert.grid.circuit import Matrix
from droopcert.simulation.limits import SUSTAINED, breaches_of, extremes
from droopcert.simulation.outcome import Stopped, Unsettled
from droopcert.simulation.timeline import Timeline
from droopcert.simulation.traces import Traces

_TOLERANCE = 1e-3
_PASSES, _AIM, _ENOUGH = 0.998, 0.993, 0.988
"""Parts of the room that a limit leaves. The first keeps a margin for the integration's error."""
_TIME_CONSTANTS = 20
_MOST_SAMPLES, _MOST_RUNS = 20_000, 14
_GROWTH = 8.0
"""No trial is more than this many times the largest that has passed."""
_ROUNDING = 1e-6


class StepEvaluator:
    """Steps at some `buses` of a stable plant, each on one of `phases`, or on all for 0.

    All runs share one linear model and its eigenvectors. A limit that the steady state violates
    is left out. Sizes are in MW, and a step is known by its place `k` in `buses`.
    """

    def __init__(self, plant: Plant, requirements: Requirements, buses: Ints, phases: Ints) -> None:
        self._plant, self._requirements, self._buses = plant, requirements, buses
        ports, places = plant.ports, _places(plant, buses, phases)
        currents = drawn_currents(ports.wiring, ports.steady.voltage, places)
        self._deliverable = LocalResponse(ports, currents, requirements.current).deliverable
        self._integrator = Integrator(plant, places, _TOLERANCE)
        slowest = max(-plant.model.eigenvalues.real.max(), 1e-4)
        (self._span,) = Timeline(plant.network, None, max(_TIME_CONSTANTS / slowest, 0.1)).spans()
        steady = FullSimulator(plant, self._integrator, None).traces()
        self._limits = []
        for rows in requirements.limits(plant).simulated().by_limit():
            (least,), (most,) = extremes(steady, rows)
            within = (rows.low - rows.slack <= least) & (most <= rows.high + rows.slack)
            if within.any():
                self._limits.append((rows.take(within), least[within], most[within]))
        self._sign, self._gain = 1, 2.0
        """What the last bus had: the sign that bound, and its answer over its proved step."""
        self.runs = 0

    def passes(self, k: int, size: float) -> bool:
        """With both signs."""
        return all(self.utilisation(k, s * size) <= _PASSES for s in (self._sign, -self._sign))

    def largest(self, k: int, proved_up: float, proved_down: float) -> float:
        """Of both signs, to about 1% and rounded down. What is proved guides the search."""
        proved, sign, most = {1: proved_up, -1: proved_down}, self._sign, self._deliverable[k]
        first = self._gain * proved[sign] or 0.01 * self._plant.ports.wiring.base.sum()
        size = _search(lambda size: self.utilisation(k, sign * size), first, most)
        if size > proved[-sign]:
            other = _search(lambda size: self.utilisation(k, -sign * size), size, size)
            size, self._sign = other, -sign if other < size else sign
        if size and proved[self._sign]:
            self._gain = size / proved[self._sign]
        least = min(proved_up, proved_down)
        return least if size < least < 1.01 * size else size

    def utilisation(self, k: int, size: float) -> float:
        """The largest part that a step takes of the room between the steady state and any limit.

        It is infinite if the run does not settle, a device trips, or a failure has no measure.
        """
        plant, criteria, integrator = self._plant, self._requirements.criteria, self._integrator
        if abs(size) > self._deliverable[k]:
            return math.inf
        self.runs += 1
        integrator.restart()
        feeder = FeederMeters(plant, criteria, self._buses[k : k + 1]) if criteria else None
        simulator = FullSimulator(plant, integrator, feeder)
        power, rising = np.zeros((2, len(self._buses)), dtype=complex)
        power[k] = -size * self._requirements.current.conjugate()
        span = self._span._replace(power=power, rising=rising)
        steady, use = feeder.readings() if feeder else {}, 0.0
        try:
            for samples in simulator.follow(span):
                if samples > _MOST_SAMPLES or simulator.protection.tripped:
                    return math.inf
                if feeder and simulator.now >= min(SUSTAINED, span.end):
                    use = max(use, self._of_criteria(steady, feeder.readings()))
            if feeder:
                keys = "transient_min_pu", "transient_max_pu"
                reached = dict(zip(keys, (feeder.least, feeder.most), strict=True))
                use = max(use, self._of_criteria(dict.fromkeys(keys, feeder.steady), reached))
            if (use := max(use, self._of_sources(simulator.traces()))) <= _PASSES:
                simulator.approach()
        except (Stopped, Unsettled):
            return math.inf
        return math.inf if integrator.objections else use

    def _of_sources(self, traces: Traces) -> float:
        use, broken = 0.0, False
        for rows, least, most in self._limits:
            when = slice(-1 if rows.settled[0] else 0, None)
            low, high = (each[when] for each in extremes(traces, rows))
            below = _part(least, low.min(axis=0), rows.low - rows.slack, -1)
            use = max(use, below, _part(most, high.max(axis=0), rows.high + rows.slack, 1))
            broken = broken or any(breaches_of(traces, rows))
        return math.inf if broken and use <= _PASSES else use

    def _of_criteria(self, steady: dict[str, Floats], reached: dict[str, Floats]) -> float:
        assert self._requirements.criteria is not None
        limits = self._requirements.criteria.limits
        parts = (
            _part(steady[key], reached[key], limits[key], -1 if is_minimum(key) else 1)
            for key in limits.keys() & reached
        )
        return max(parts, default=0.0)


def _places(plant: Plant, buses: Ints, phases: Ints) -> Matrix:
    with np.errstate(divide="ignore"):
        places = sparse.csr_array(step_places(plant.ports.wiring, buses, phases))
    if not (places.sum(axis=0) > 0).all():
        raise InputError("a step can be simulated only at a live bus, on a phase that it has")
    return places


def _part(steady: Floats, reached: Floats, limit: Any, side: int) -> float:
    """The most that any reading takes of its room, on this `side` of its steady value."""
    room, moved = side * (limit - steady), side * (reached - steady)
    tested = room >= 0
    parts = moved[tested] / (room[tested] + _ROUNDING)
    return float(np.nan_to_num(parts, nan=np.inf).max(initial=0))


def _search(utilisation: Callable[[float], float], size: float, most: float) -> float:
    """The largest size that passes, up to `most`, by secants through the last two trials."""
    low, high, before, most = 0.0, math.inf, (0.0, 0.0), round_down(most, 4)
    for _ in range(_MOST_RUNS):
        size = min(round_down(size * (1 + 1e-12), 4), most)
        if (use := utilisation(size)) <= _PASSES:
            low = size
        else:
            high = size
        if low == most or (low == size and use >= _ENOUGH) or high <= 1.01 * low:
            break
        slope, before = (use - before[1]) / (size - before[0]), (size, use)
        size += (_AIM - use) / slope if 0 < slope < math.inf else math.inf
        if math.isinf(high):
            size = min(max(size, 1.005 * low), _GROWTH * low)
        elif not 1.002 * low < size < 0.998 * high:
            size = math.sqrt(low * high) if low else high / 3
    return low
