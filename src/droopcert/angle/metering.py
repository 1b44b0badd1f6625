"""The traces of a run of the angle model.

Write U = u e^(jz) for each source, over its value at the set point, as in `angle.model`.
With s* its output there, s° the part of that which enters the lines, and w the imbalance,

    s = s* + s° (u² − 1) + Σ_j K_j (u² − U conj(U_j)) − w

The same holds for each phase, with the couplings of a reduction that keeps the phases apart.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from droopcert.angle.integration import Schedule
from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.inverters import Inverters
from droopcert.grid.circuit import summing
from droopcert.grid.reduction import Flows, Phases, flows_by_phase, phases_of
from droopcert.simulation.run import Run
from droopcert.simulation.switching import Switched
from droopcert.simulation.timeline import Span, Timeline, infeeds
from droopcert.simulation.traces import Traces


def measure(schedule: Schedule, run: Run) -> Traces:
    """Each inverter's power, currents, frequency and voltage at the run's times."""
    network, names = run.network, run.network.inverter_names
    table = replace(network.inverters or Inverters.at(names), bus=names)
    phases = phases_of(network, table.rating > 0)
    power, speed = _at_sources(schedule, run, phases)

    # Per unit, with each conductor's own source voltage as the reference of angle.
    owner, base = phases.owner, np.where(table.rating > 0, table.rating, 1.0)
    count, add = np.bincount(owner), summing(owner, len(names)).T
    source = phases.voltage
    if run.voltage is not None:
        source = source * (run.voltage / network.voltage[network.inverter_buses])[:, owner]
    current = (power * (count / base)[owner] / source).conj()
    terminal = source - table.impedance[owner] * current
    return Traces(
        inverters=table,
        nominal_frequency=network.frequency,
        time=run.time,
        power=(terminal * current.conj()) @ add * (base / count),
        current=np.abs(current),
        owner=owner,
        phase=phases.number,
        frequency=network.frequency + speed / (2 * np.pi),
        voltage=np.where(np.isnan(speed), np.nan, np.abs(terminal) @ add / count),
        event_times=schedule.timeline.corners[1:],
    )


def _at_sources(schedule: Schedule, run: Run, phases: Phases) -> tuple[Complexes, Floats]:
    """Each conductor's power, and each inverter's speed, which is NaN while it is away."""
    network, n = run.network, run.network.n_inverters
    level = network.voltage[network.inverter_buses]
    deviation = run.deviation
    if run.voltage is not None:
        deviation = np.hstack([deviation, run.voltage - level])
    power = np.zeros((len(run.time), len(phases.owner)), dtype=complex)
    speed = np.full((len(run.time), n), np.nan)
    meters: dict[Switched, _Meter] = {}
    for span, rows in _samples(schedule.timeline, run.time):
        interval, switched = schedule.interval(span), span.switched
        elapsed, state = run.time[rows, None] - interval.begin, deviation[rows]
        if (drive := interval.drive) is not None:
            state = state + drive.setpoint.value + elapsed * drive.setpoint.speed
        if switched not in meters:
            meters[switched] = _Meter(schedule, switched, phases)
        source = np.exp(1j * state[:, :n])
        if run.voltage is not None:
            source *= run.voltage[rows] / level
        power[rows] = meters[switched](source, span.power + elapsed * span.rising)
        turning = [interval.rhs(t, z)[:n] for t, z in zip(elapsed[:, 0], state, strict=True)]
        speed[rows] = np.where(switched.present, np.reshape(turning, (-1, n)), np.nan)
    return power, speed


def _samples(timeline: Timeline, time: Floats) -> Iterator[tuple[Span, slice]]:
    """Each span with its samples. The last sample at an event's time comes after the event."""
    reached = timeline.corners[timeline.corners <= time[-1]][1:]
    bounds = [0, *(np.searchsorted(time, reached, side="right") - 1).tolist(), len(time)]
    return zip(timeline.spans(), map(slice, bounds[:-1], bounds[1:]), strict=False)


class _Power:
    """The formula above, for holders that turn with the inverters `owner`."""

    def __init__(self, flows: Flows, owner: Ints) -> None:
        coupling = flows.by_inverter(owner)
        self._flows, self._owner = flows, owner
        self._to_inverters = coupling[:, :-1].T
        self._total: Complexes = coupling.sum(axis=1)

    def __call__(self, source: Complexes, fed: Complexes) -> Complexes:
        flows, own = self._flows, source[:, self._owner]
        square = np.abs(own) ** 2
        lines = self._total * (square - own) - own * ((source.conj() - 1) @ self._to_inverters)
        moved = flows.into_lines * (square - 1) + lines - fed @ flows.shares.T
        return np.asarray(flows.output + moved)


class _Meter:
    """The power of each conductor's source, in one state of the switches."""

    def __init__(self, schedule: Schedule, state: Switched, phases: Phases) -> None:
        intact, fed_at = schedule.timeline.network, schedule.timeline.fed_at
        after, buses = state.network, intact.inverter_buses
        output = intact.power[buses] if intact.origin is None else intact.origin.output
        whole = Flows(
            after.end_inverters,
            after.coupling,
            after.power[buses],
            output - state.surplus,
            schedule.shares[state],
        )
        self._whole, self._apart = _Power(whole, np.arange(len(buses))), None
        self._owner, self._present = phases.owner, state.present[phases.owner]
        if phases.of_node is not None and after.origin is not None:
            fed = infeeds(intact, fed_at) if fed_at else None
            self._apart = _Power(flows_by_phase(after.origin, phases.of_node, fed), phases.owner)

    def __call__(self, source: Complexes, fed: Complexes) -> Complexes:
        """A row for each row of the inverters' sources, and of the power `fed` in by events."""
        power, owner = self._whole(source, fed), self._owner
        if self._apart is not None:
            # The phases only divide what the model itself has the inverter deliver.
            apart = self._apart(source, fed)
            rest = (power - apart @ summing(owner, power.shape[1]).T) / np.bincount(owner)
            power = apart + rest[:, owner]
        return np.asarray(power * self._present)
