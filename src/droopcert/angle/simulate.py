"""The angle model in time."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import count, islice, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from droopcert.angle.integration import NEWTON_TOLERANCE, Interval, Schedule, Step
from droopcert.angle.metering import measure
from droopcert.core.arrays import Floats
from droopcert.core.network import Network
from droopcert.core.settings import damping_of, require_network, tau_of, voltage_settings
from droopcert.simulation.driver import Options, drive
from droopcert.simulation.events import Events
from droopcert.simulation.outcome import (
    UNDER_WAY,
    UNSTABLE,
    Approach,
    Stopped,
    Unsettled,
    in_bands,
    stop_at_collapse,
)
from droopcert.simulation.run import Run
from droopcert.simulation.starts import Start, start_angles
from droopcert.simulation.timeline import Span, Timeline

EVENT_SIZE = 1e-2
"""The disturbance, in radians, that the tolerance assumes of events."""
STORED = 2_000_000
"""About how many values of the integrator's own steps are kept."""
_JUST_BEFORE = 1e-6
"""How long before an event a sample is kept, as a part of the run."""


def simulate(
    network: Network,
    damping: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    *,
    start: Start | None = None,
    events: Events | None = None,
    voltage_droop: bool = False,
    voltage_damping: ArrayLike | None = None,
    voltage_tau: ArrayLike | None = None,
    **given: Any,
) -> Run:
    """Integrate the network's equations. The other arguments are those of `Options`."""
    require_network(network)
    settings = [damping_of(network, damping), tau_of(network, tau)]
    state = start_angles(network, start)
    if voltage_droop or voltage_damping is not None or voltage_tau is not None:
        settings += voltage_settings(network, voltage_damping, voltage_tau)
        state = np.concatenate([state, np.zeros_like(state)])
    options = Options(**given)
    timeline = Timeline(network, events, options.until, full=False)
    schedule = Schedule(timeline, settings)
    simulator = _Simulator(schedule, state, options.tolerance)
    ending = drive(simulator, timeline, options)

    (time, path), n = simulator.samples, network.n_inverters
    return Run(
        network=network,
        damping=settings[0],
        tau=settings[1],
        time=time,
        deviation=path[:, :n],
        voltage=path[:, n:] + network.voltage[network.inverter_buses] if len(state) > n else None,
        event_times=timeline.event_times,
        measured=partial(measure, schedule),
        frequency_band=options.frequency_band,
        voltage_band=options.voltage_band,
        **ending._asdict(),
    )


class _Simulator:
    """The angle model's side of `driver.Simulator`."""

    def __init__(self, schedule: Schedule, state: Floats, tolerance: float) -> None:
        timeline = schedule.timeline
        self._schedule, self._network, self._state = schedule, timeline.network, state
        self._size = min(float(np.abs(state).max()), 1.0) or EVENT_SIZE
        self._relative, self._absolute = tolerance, max(tolerance * self._size, 1e-100)
        self._recorder = _Recorder(len(state), timeline.until, timeline.event_times)

    @property
    def now(self) -> float:
        return self._recorder.now

    @cached_property
    def samples(self) -> tuple[Floats, Floats]:
        """The times and the deviations, once the run is over."""
        return self._recorder.samples()

    def follow(self, span: Span) -> Iterator[int]:
        self._interval = interval = self._schedule.interval(span)
        network, n = self._network, self._network.n_inverters
        set_voltage = network.voltage[network.inverter_buses]
        self._recorder.keep(span.begin, interval.deviation(0.0, self._state))
        steps = interval.steps(self._state, self._relative, self._absolute)
        for taken, step in enumerate(steps, 1):
            self._state = step.state
            self._recorder.step(interval, step)
            if interval.equations.has_voltage:
                stop_at_collapse(network, 1 + step.state[n:] / set_voltage)
            yield taken
        self._recorder.keep(span.end, interval.deviation(interval.length, self._state))

    def approach(self) -> Approach:
        """The equilibrium near the end is solved for, and must attract the run."""
        interval, (time, path), n = self._interval, self.samples, self._network.n_inverters
        if not interval.steady:
            raise Unsettled(UNDER_WAY)
        if (equilibrium := interval.equilibrium(self._state)) is None:
            raise Unsettled("it is near no equilibrium at the end")
        offset = interval.deviation(interval.length, equilibrium)
        error = self._absolute + self._relative * float(np.abs(self._state).max())
        noise = min(100 * error, 1e-3 * self._size)

        # Angles and voltages each have their own band. Slipping many turns does not widen it.
        distance = np.zeros(len(time))
        for part in (slice(first, first + n) for first in range(0, len(offset), n)):
            apart = np.array([np.abs(row[part] - offset[part]).max() for row in path])
            distance = np.maximum(distance, in_bands(apart, noise, math.pi))
        if distance[-1] <= 1:
            if interval.repels(equilibrium):
                raise Unsettled(UNSTABLE)
            if not _closes_in(interval, self._state, equilibrium, noise):
                raise Unsettled("it is near an equilibrium, but does not go on to it")
        # Switching solves the circuit again, so an event with no effect still leaves its rounding.
        rounding = 0.0 if interval.drive is None else 1e-9
        resolution = max(10 * NEWTON_TOLERANCE * max(path.max(), -path.min()), rounding)
        return Approach(time, distance, offset, resolution)


def _closes_in(interval: Interval, state: Floats, equilibrium: Floats, noise: float) -> bool:
    """Run on. The band that a large kick leaves may be wider than a slow mode's whole basin."""
    distance = float(np.abs(state - equilibrium).max())
    if distance <= noise:
        return True
    near = max(distance / 1000, noise)
    steps = replace(interval, end=interval.begin + 1e15).steps(state, 1e-6, near / 100)
    with suppress(Stopped):
        return any(np.abs(step.state - equilibrium).max() <= near for step in islice(steps, 2000))
    return False


class _Sample(NamedTuple):
    time: float
    order: int
    deviation: Floats


class _Recorder:
    """Keeps an even grid of times, both sides of every event, the peak and the last step.

    Of the other steps it keeps as many as there is room for: all, every second, every fourth, ...
    """

    def __init__(self, size: int, until: float, events: Floats) -> None:
        self.now = 0.0
        self._room = min(max(STORED // size, 20), 20_000)
        even = np.linspace(0, until, 1 + min(500, self._room // 2))
        # Power and current jump at an event, even where no angle does.
        self._grid = np.union1d(even, events - _JUST_BEFORE * until)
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
