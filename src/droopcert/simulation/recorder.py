"""The samples that a run keeps, in bounded memory."""

from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from droopcert.angle.integration import Interval, Step
from droopcert.core.arrays import Floats

STORED = 2_000_000
"""About how many values of the integrator's own steps are kept."""
_JUST_BEFORE = 1e-6
"""How long before an event a sample is kept, as a part of the run."""


class _Sample(NamedTuple):
    time: float
    order: int
    deviation: Floats


class Recorder:
    """Keeps an even grid of times, both sides of every event, the peak and the last step.

    Of the other steps it keeps as many as there is room for: all, every second, every fourth, ...
    """

    def __init__(self, size: int, until: float, events: Floats | None = None) -> None:
        self.now = 0.0
        self._room = min(max(STORED // size, 20), 20_000)
        self._grid = np.linspace(0, until, 1 + min(500, self._room // 2))
        if events is not None:  # Power and current jump at an event, even where no angle does.
            self._grid = np.union1d(self._grid, events - _JUST_BEFORE * until)
        self._kept: list[_Sample] = []
        self._steps: list[_Sample] = []
        self._peak: list[_Sample] = []
        self._last: list[_Sample] = []
        self._highest = 0.0
        self._order = count()
        self._taken = 0
        self._stride = 1

    def keep(self, time: float, deviation: Floats) -> None:
        self._kept.append(self._sample(time, deviation))

    def step(self, interval: Interval, step: Step) -> None:
        time = interval.end if step.elapsed == interval.length else interval.begin + step.elapsed
        for moment in self._grid[(self._grid > self.now) & (self._grid < time)].tolist():
            since = moment - interval.begin
            self.keep(moment, interval.deviation(since, step.between(since)))
        latest = self._sample(time, interval.deviation(step.elapsed, step.state))
        self._last = [latest]
        angles = latest.deviation[: interval.equations.n_inverters]
        if (height := float(np.abs(angles).max())) > self._highest:
            self._highest, self._peak = height, [latest]
        self._taken += 1
        if self._taken % self._stride == 0:
            self._steps.append(latest)
        if len(self._steps) >= self._room:
            self._steps, self._stride = self._steps[1::2], 2 * self._stride

    def samples(self) -> tuple[Floats, Floats]:
        """The times in order, and the deviation at each. A time stands twice only at a jump."""
        every = sorted(self._kept + self._steps + self._peak + self._last, key=lambda s: s[:2])
        distinct = every[:1] + [
            sample
            for before, sample in pairwise(every)
            if sample.time > before.time or np.abs(sample.deviation - before.deviation).max() > 1e-9
        ]
        return np.array([s.time for s in distinct]), np.array([s.deviation for s in distinct])

    def _sample(self, time: float, deviation: Floats) -> _Sample:
        self.now = time
        return _Sample(time, next(self._order), deviation)
