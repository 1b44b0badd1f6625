"""The full model in time."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid

from droopcert.angle.simulate import TOLERANCE, checked_options
from droopcert.core.arrays import Floats, scalar
from droopcert.core.change import Change
from droopcert.core.errors import placed
from droopcert.core.network import Network
from droopcert.core.result import SETTLED
from droopcert.full.integrator import Forcing, Integrator, Segment, Stopped
from droopcert.full.plant import Plant
from droopcert.full.switched import Meters, PlantState
from droopcert.grid.reduction import changed
from droopcert.simulation.events import SWITCHING, Event, checked_events
from droopcert.simulation.imbalance import infeeds
from droopcert.simulation.outcome import Ending
from droopcert.simulation.run import Outcome, Run
from droopcert.simulation.starts import Start, inverter_at, start_angles
from droopcert.simulation.switching import topologies
from droopcert.simulation.timeline import Ramps, event_times, power_ramps, respelt
from droopcert.simulation.traces import Traces

_RUN_ON = 3000
"""The most samples by which a run is continued, to see where it comes to rest."""
_NOISE = 1e-6
"""pu and radians."""


def simulate(
    plant: Plant,
    *,
    start: Start | None = None,
    until: float = 10.0,
    events: Sequence[Event] | None = None,
    changes: Mapping[float, Change] | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = 100_000,
    frequency_band: float | None = None,
    voltage_band: float | None = None,
    progress: Callable[[float], object] | None = None,
) -> Run:
    """Integrate from rest, or with the sources turned by `start`, for `until` seconds.

    `changes` switches the circuit without events: from each of its times, the network is the
    plant's with that change, and the set points are held.
    """
    network, until = plant.network, scalar("until", until)
    tolerance = checked_options(tolerance, max_steps, frequency_band, voltage_band)
    angles = start_angles(network, start)
    script = _EventSchedule(plant, checked_events(events, until), changes or {}, until)
    motion = Integrator(plant, script.places, math.sqrt(tolerance))
    if angles.any():
        motion.move_to(replace(PlantState.of(plant), angle=angles))

    parts: list[tuple[Floats, Meters]] = []
    stop, failed = None, False
    try:
        for begin, course in script.courses():
            steps = 0
            for elapsed, meters in motion.follow(course):
                time = np.where(elapsed < course.length, begin + elapsed, course.end)
                parts.append((time, meters))
                if progress is not None:
                    progress(time[-1] / until)
                if (steps := steps + len(time)) > max_steps and time[-1] < course.end:
                    raise Stopped(f"it has taken {steps:,} steps; raise max_steps", failed=True)
    except Stopped as why:
        parts, failed = parts or [(np.zeros(1), motion.steady_state())], why.failed
        when = f"at {parts[-1][0][-1]:.4g} s"
        stop = Ending(Outcome.COLLAPSED, f"{when} {why}")
        if failed:
            stop = Ending(Outcome.STILL_MOVING, f"the integration stopped {when}: {why}")

    time = np.concatenate([time for time, _ in parts])
    meters = Meters(*map(np.hstack, zip(*(meters for _, meters in parts), strict=True)))
    end = stop or _ending(plant, motion, course.drive.after(course.length), time, meters)
    laws, wiring = plant.controls, plant.ports.wiring
    traces = Traces(
        inverters=plant.table,
        nominal_frequency=network.frequency,
        time=time,
        power=meters.power.T,
        current=meters.current.T,
        owner=wiring.inverter,
        phase=plant.feeder.node_phase[wiring.node],
        frequency=network.frequency + meters.frequency.T / (2 * np.pi),
        voltage=_metered(plant, time, meters.voltage, script.switchings).T,
        event_times=np.array(script.corners),
    )
    return Run(
        network=network,
        damping=laws.damping * laws.base,
        tau=laws.tau * laws.base,
        time=time,
        deviation=meters.angle.T,
        voltage=meters.source.T,
        event_times=script.event_times,
        outcome=end.outcome,
        reason=end.reason,
        failed=failed,
        settling_time=end.settling_time,
        notes=plant.notes,
        model="full",
        measured=traces,
        frequency_band=frequency_band,
        voltage_band=voltage_band,
    )


class _EventSchedule:
    """Every event is resolved at once, so that a bad one is refused before the run starts."""

    def __init__(
        self, plant: Plant, events: Sequence[Event], changes: Mapping[float, Change], until: float
    ) -> None:
        network, self._plant, self._until = plant.network, plant, until
        events = respelt(network, events)
        self._angles = Ramps([event for event in events if event.kind == "setpoint"])
        self._powers = power_ramps(events)
        self._moved = np.zeros((network.n_inverters, len(self._angles.first)))
        for k, event in enumerate(self._angles.first):
            with placed(event.place):
                self._moved[inverter_at(network, event.at), k] = 1
        switched = topologies(network, [event for event in events if event.kind in SWITCHING])
        self._networks: dict[float, Network] = {t: one.network for t, one in switched.items()}
        self._networks |= {t: changed(network, one, held=True) for t, one in changes.items()}
        self.switchings = [t for t, after in self._networks.items() if t or after is not network]
        self.event_times = np.union1d(event_times(events), list(changes))
        corners = {*self._angles.corners, *self._powers.corners, *self._networks}
        self.corners = sorted(time for time in corners if time < until)

    @cached_property
    def places(self) -> sparse.csr_array:
        if not self._powers.first:
            return sparse.csr_array((len(self._plant.feeder.voltage), 0))
        return infeeds(self._plant.network, self._powers.first, self._plant.ports.wiring.supplied)

    def courses(self) -> Iterator[tuple[float, Segment]]:
        """Each stretch in which nothing jumps or changes its speed, with the time it begins."""
        load, network = np.zeros(len(self._powers.first), dtype=complex), self._plant.network
        for begin, end in pairwise([*self.corners, self._until]):
            network = self._networks.get(begin, network)
            generated, rising = self._powers.at(begin)
            angle, turning = (self._moved @ part.real for part in self._angles.at(begin))
            drive = Forcing(load, -generated, -rising, angle, turning)
            yield begin, Segment(network, drive, end - begin, end)
            load = drive.after(end - begin).load


def _metered(plant: Plant, time: Floats, voltage: Floats, switchings: list[float]) -> Floats:
    """The terminal voltages, as the r.m.s. value of the last cycle for one cycle after switching.

    An inductance cannot take up a lost current at once. That cuts a notch of under a millisecond,
    whose depth depends on capacitances that the model lacks, and which no voltage band is about.
    """
    cycle, shown = 1 / plant.network.frequency, voltage.copy()
    time, square = np.r_[-cycle, 0, time], np.c_[plant.voltage, plant.voltage, voltage] ** 2
    for moment in switchings:
        first = max(int(np.searchsorted(time, moment - cycle, "right")) - 1, 0)
        span = slice(first, int(np.searchsorted(time, moment + cycle)))
        total = cumulative_trapezoid(square[:, span], time[span], initial=0)
        now = np.flatnonzero((time[span] >= moment) & (np.arange(span.start, span.stop) >= 2))
        for row, integral in zip(shown, total, strict=True):
            mean = (
                integral[now] - np.interp(time[span][now] - cycle, time[span], integral)
            ) / cycle
            row[first + now - 2] = np.where(np.isnan(mean), row[first + now - 2], np.sqrt(mean))
    return shown


def _ending(
    plant: Plant, motion: Integrator, drive: Forcing, time: Floats, meters: Meters
) -> Ending:
    """How the run ended. It is continued to see, since one that has slowed down looks settled."""
    if drive.rising.any() or drive.turning.any():
        return Ending(Outcome.STILL_MOVING, "a ramp or profile is under way at the end")
    moving = Ending(Outcome.STILL_MOVING, f"it is not yet within {SETTLED:.0%} of an equilibrium")
    path, last = _signals(plant, meters), time >= 0.95 * time[-1]
    noise = _NOISE + 10 * motion.tolerance * np.ptp(path, axis=1).max()
    if np.ptp(path[:, last], axis=1).max() > 2 * SETTLED * np.ptp(path, axis=1).max() + noise:
        return moving
    if motion.repels():
        return Ending(Outcome.STILL_MOVING, "it is balanced on an unstable equilibrium")
    if (final := motion.run_on(drive, _RUN_ON)) is None:
        return moving
    rest = _signals(plant, final)
    if np.ptp(rest, axis=1).max() > noise:
        return moving
    distance = np.abs(path - rest[:, -1:]).max(axis=0)
    bands = distance / max(SETTLED * distance.max(), noise)
    if bands[-1] > 1:
        return moving
    settling_time = 0.0
    if (outside := np.flatnonzero(bands > 1)).size:
        last_two = [outside[-1] + 1, outside[-1]]
        settling_time = float(np.interp(1, bands[last_two], time[last_two]))
    return _resting(plant, final, noise)._replace(settling_time=settling_time)


def _signals(plant: Plant, meters: Meters) -> Floats:
    """What must settle, in pu and radians."""
    power = meters.power / plant.controls.base[:, None]
    return np.vstack([meters.angle, meters.source, power.real, power.imag])


def _resting(plant: Plant, final: Meters, noise: float) -> Ending:
    network, angle = plant.network, final.angle[:, -1]
    hertz = np.nan_to_num(final.frequency[:, -1]) / (2 * np.pi)
    slip = np.abs(hertz) * 2 * np.pi * plant.controls.tau
    if slip.max() > noise:
        settled = network.frequency + hertz[slip.argmax()]
        return Ending(Outcome.SETTLED_ELSEWHERE, f"the frequency comes to rest at {settled:.5g} Hz")
    raised = final.source[:, -1] - plant.model.magnitude
    offsets = np.r_[angle, raised]
    far = int(np.abs(offsets).argmax())
    if abs(offsets[far]) <= noise:
        return Ending(Outcome.RETURNED, "it ends at the set point")
    offset = f"{math.degrees(offsets[far]):.4g}°" if far < len(angle) else f"{offsets[far]:.4g} pu"
    bus = network.inverter_name(far % len(angle))
    return Ending(Outcome.SETTLED_ELSEWHERE, f"bus {bus} comes to rest {offset} from its set point")
