"""The full model in time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Floats
from droopcert.core.case import Change
from droopcert.core.criteria import Criteria
from droopcert.core.feeder import Note, noted
from droopcert.core.limits import TERMINAL_VOLTAGE
from droopcert.core.nameplate import GRID_FORMING
from droopcert.core.result import SETTLED
from droopcert.core.rounding import round_up
from droopcert.full.feeder_meters import FeederMeters, metered
from droopcert.full.integrator import Forcing, Integrator, Segment
from droopcert.full.node_voltages import NodeReader, Nodes
from droopcert.full.plant import Plant, steady_state
from droopcert.full.plant_state import PlantState
from droopcert.full.protection import Protection
from droopcert.full.simulated_criteria import with_criteria
from droopcert.full.switched import Meters, other_quantities
from droopcert.grid.circuit import Matrix
from droopcert.simulation.driver import Options, drive
from droopcert.simulation.events import Event, Events
from droopcert.simulation.limits import check_limits
from droopcert.simulation.motors import motor_runs
from droopcert.simulation.outcome import NOT_YET, UNDER_WAY, UNSTABLE, Approach, Unsettled, in_bands
from droopcert.simulation.run import Run
from droopcert.simulation.starts import Start, start_angles
from droopcert.simulation.timeline import Span, Timeline, infeeds
from droopcert.simulation.traces import Traces

_RIPPLE = (
    "it is unstable, through the double-frequency ripple that these curves leave out. See `modes`"
)
_RUN_ON = 3000
"""The most samples by which a run is continued, to find its steady state."""
_NOISE = 1e-6
"""pu and radians."""


def simulate(
    plant: Plant,
    *,
    start: Start | None = None,
    events: Events | None = None,
    changes: Mapping[float, Change] | None = None,
    criteria: Criteria | None = None,
    watch: Sequence[str] = (),
    **given: Any,
) -> Run:
    """Integrate from the operating point, or with the sources turned by `start`.

    `Timeline` explains `changes`, and `FeederMeters` explains `watch`. With `criteria`, a band that
    is None or NaN is not tested. The other arguments are those of `Options`.
    """
    if criteria is not None:
        given = {k: v for k, v in given.items() if not (isinstance(v, float) and math.isnan(v))}
    network, options = plant.network, Options(**given)
    angles = start_angles(network, start)
    timeline = Timeline(network, events, options.until, changes)
    if timeline.idle:
        idle = ~plant.connected | np.isin(range(len(plant.connected)), timeline.idle)
        plant = steady_state(network, plant.table, idle=idle)
    places, feeder = places_of(plant, timeline.fed_at), None
    integrator = Integrator(plant, places, math.sqrt(options.tolerance))
    if angles.any():
        integrator.move_to(PlantState.of(plant, angles))
    if criteria is not None or watch:
        feeder = FeederMeters(plant, criteria, plant.feeder.node_bus[places.nonzero()[0]], watch)
    simulator = FullSimulator(plant, integrator, feeder)
    ending = drive(simulator, timeline, options)

    (time, meters), traces, laws = simulator.samples, simulator.traces(), plant.controls
    notes, limits = [*plant.notes, *integrator.objections], None
    if plant.connected.any() and np.isnan(meters.frequency).all(axis=0).any():
        text = "While no source is present, the devices that form no grid are not simulated."
        notes.append(Note("warning", text))
    if feeder is not None:
        text = "Watched, but with no supply or too little impedance to be read"
        notes += noted("warning", text, feeder.unread())
    if feeder is not None and criteria is not None:
        limits = check_limits(traces, options.frequency_band, options.voltage_band, criteria)
        final = simulator.final and feeder.settled(simulator.final)
        starting = [each for motor in motor_runs(traces) for each in motor.starts]
        limits = with_criteria(plant, criteria, traces, limits, feeder.checks, final, starting)
        notes += plant.monitors.notes
    if traces.customers and (lost := round_up(1000 * traces.customers.lost, 4)):
        text = f"{lost:,g} kW of load has lost its supply by the end. No criterion covers it."
        notes.append(Note("warning", text))
    return Run(
        network=network,
        damping=laws.damping * laws.base,
        tau=np.nan_to_num(laws.tau, posinf=np.nan) * laws.base,
        time=time,
        deviation=meters.angle.T,
        voltage=meters.source.T,
        event_times=timeline.event_times,
        notes=tuple(dict.fromkeys(notes)),
        model="full",
        trips=tuple(simulator.protection.tripped),
        measured=traces,
        tested=limits,
        frequency_band=options.frequency_band,
        voltage_band=options.voltage_band,
        **ending._asdict(),
    )


def places_of(plant: Plant, events: Sequence[Event]) -> Matrix:
    """The part of each event's power that enters at each node of the plant's circuit."""
    if not events:
        return sparse.csr_array((len(plant.feeder.voltage), 0))
    assert plant.network.origin is not None
    supplied = plant.ports.wiring.supplied[: len(plant.network.origin.holder)]
    places = infeeds(plant.network, events, supplied)
    return sparse.eye_array(len(plant.feeder.voltage), len(supplied)).tocsr() @ places


class FullSimulator:
    """The full model's side of `driver.Simulator`. It sees the model only through its meters."""

    def __init__(self, plant: Plant, integrator: Integrator, feeder: FeederMeters | None) -> None:
        self._plant, self._integrator, self._feeder = plant, integrator, feeder
        self.protection = Protection(plant, integrator)
        self._nodes = NodeReader(plant, integrator.places)
        self._load = np.zeros(integrator.places.shape[1], dtype=complex)
        self._parts: list[tuple[Floats, Meters]] = []
        self._corners: list[float] = []
        self.now = 0.0
        self.final: Nodes | None = None
        """For the `feeder`'s meters: the steady state beyond the end, once the run has settled."""

    @cached_property
    def samples(self) -> tuple[Floats, Meters]:
        """The times and the meters, once the run is over."""
        if not self._parts:
            self._parts.append((np.zeros(1), self._integrator.steady_state()))
            if self._feeder:
                self._feeder.record(np.zeros(1), self._feeder.nodes)
        times, meters = zip(*self._parts, strict=True)
        return np.concatenate(times), Meters(*map(np.hstack, zip(*meters, strict=True)))

    def traces(self) -> Traces:
        plant, feeder, (time, meters) = self._plant, self._feeder, self.samples
        wiring, hertz = plant.ports.wiring, plant.network.frequency
        others = {name: meters.others[rows] for name, rows in other_quantities(plant).items()}
        if TERMINAL_VOLTAGE in others:
            first = np.abs(plant.ports.circuit.followers.voltage[:, 0])
            others[TERMINAL_VOLTAGE] = metered(time, others[TERMINAL_VOLTAGE], first, hertz)
        return Traces(
            inverters=plant.table,
            nominal_frequency=hertz,
            time=time,
            power=meters.power.T,
            current=meters.current.T,
            owner=wiring.inverter,
            phase=plant.feeder.node_phase[wiring.node],
            frequency=meters.frequency.T,
            voltage=metered(time, meters.voltage, plant.voltage, hertz).T,
            ripple=meters.ripple.T,
            event_times=np.array(self._corners),
            others={name: (plant.readings[name].owner, each.T) for name, each in others.items()},
            followers=plant.feeder.followers.table if plant.feeder.followers else None,
            customers=feeder.envelope() if feeder else None,
            watched=feeder.watched() if feeder else {},
        )

    def follow(self, span: Span) -> Iterator[int]:
        forcing = Forcing(self._load, -span.power, -span.rising, span.angle, span.turning)
        segment = Segment(span.switched.network, forcing, span.end - span.begin, span.end)
        samples = 0
        self._corners.append(span.begin)
        for elapsed, meters in self.protection.follow(segment):
            time = np.where(elapsed < segment.length, span.begin + elapsed, span.end)
            if self._feeder:
                self._feeder.record(time, self._nodes.of(self._integrator.latest))
            self._parts.append((time, meters))
            self.now, samples = time[-1], samples + len(time)
            yield samples - 1
        self._forcing = forcing.after(segment.length)
        self._load = self._forcing.load

    def approach(self) -> Approach:
        """A run that looks settled is continued, and must then stand still."""
        if self._forcing.rising.any() or self._forcing.turning.any():
            raise Unsettled(UNDER_WAY)
        if due := self.protection.pending():
            raise Unsettled(f"if nothing changes, {due}")
        plant, integrator, (time, meters) = self._plant, self._integrator, self.samples
        path = _signals(plant, meters)
        swing = np.ptp(path, axis=1).max()
        noise = _NOISE + 10 * integrator.tolerance * swing
        if np.ptp(path[:, time >= 0.95 * time[-1]], axis=1).max() > 2 * SETTLED * swing + noise:
            raise Unsettled(NOT_YET)
        if integrator.repels():
            raise Unsettled(UNSTABLE)
        if integrator.ripple_grows():
            raise Unsettled(_RIPPLE)
        final = integrator.run_on(self._forcing, _RUN_ON)
        if final is None or np.ptp(steady := _signals(plant, final), axis=1).max() > noise:
            raise Unsettled(NOT_YET)
        if self._feeder:
            self.final = self._nodes.of(integrator.latest)

        distance = in_bands(np.abs(path - steady[:, -1:]).max(axis=0), noise)
        offset = np.r_[final.angle[:, -1], final.source[:, -1] - plant.source]
        off_nominal = np.nan_to_num(final.frequency[:, -1] - plant.network.frequency)
        # As power. An isochronous source counts as one with a droop of about 1%.
        slip = 2 * np.pi * np.abs(off_nominal) * np.nan_to_num(plant.controls.tau, posinf=0.3)
        hertz = plant.network.frequency + off_nominal[slip.argmax()]
        return Approach(time, distance, offset, noise, hertz if slip.max() > noise else None)


def _signals(plant: Plant, meters: Meters) -> Floats:
    """What must settle, in pu and radians."""
    power = meters.power / plant.ports.wiring.base[:, None]
    # A lone genset's speed swings long after its power is still. It counts as at a droop of 10%.
    speed = np.nan_to_num(meters.frequency / plant.network.frequency - 1)
    speed = 10 * speed[~np.isin(plant.table.kind, ["", GRID_FORMING])]
    return np.vstack([meters.angle, meters.source, power.real, power.imag, speed])
