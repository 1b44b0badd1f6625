"""The full model in time."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import exprel

from droopcert.core.arrays import Floats
from droopcert.core.case import Change
from droopcert.core.limits import METER_LAG
from droopcert.core.result import SETTLED
from droopcert.full.integrator import Forcing, Integrator, Segment
from droopcert.full.plant import Plant
from droopcert.full.plant_state import PlantState
from droopcert.full.switched import Meters, other_quantities
from droopcert.simulation.driver import Options, drive
from droopcert.simulation.events import Events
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
    **given: Any,
) -> Run:
    """Integrate from the operating point, or with the sources turned by `start`.

    `Timeline` explains `changes`. The other arguments are those of `Options`.
    """
    network, options = plant.network, Options(**given)
    angles = start_angles(network, start)
    timeline = Timeline(network, events, options.until, changes)
    simulator = _Simulator(plant, timeline, angles, options.tolerance)
    ending = drive(simulator, timeline, options)

    time, meters = simulator.samples
    laws, wiring = plant.controls, plant.ports.wiring
    traces = Traces(
        inverters=plant.table,
        nominal_frequency=network.frequency,
        time=time,
        power=meters.power.T,
        current=meters.current.T,
        owner=wiring.inverter,
        phase=plant.feeder.node_phase[wiring.node],
        frequency=meters.frequency.T,
        voltage=_metered(plant, time, meters.voltage).T,
        ripple=meters.ripple.T,
        event_times=timeline.corners,
        others={
            name: (plant.model.assembly.readings[name].owner, meters.others[rows].T)
            for name, rows in other_quantities(plant).items()
        },
    )
    return Run(
        network=network,
        damping=laws.damping * laws.base,
        tau=np.nan_to_num(laws.tau, posinf=np.nan) * laws.base,
        time=time,
        deviation=meters.angle.T,
        voltage=meters.source.T,
        event_times=timeline.event_times,
        notes=tuple(dict.fromkeys([*plant.notes, *simulator.objections])),
        model="full",
        measured=traces,
        frequency_band=options.frequency_band,
        voltage_band=options.voltage_band,
        **ending._asdict(),
    )


class _Simulator:
    """The full model's side of `driver.Simulator`. It sees the model only through its meters."""

    def __init__(self, plant: Plant, timeline: Timeline, angles: Floats, tolerance: float) -> None:
        places = sparse.csr_array((len(plant.feeder.voltage), 0))
        if timeline.fed_at:
            assert plant.network.origin is not None
            supplied = plant.ports.wiring.supplied[: len(plant.network.origin.holder)]
            places = infeeds(plant.network, timeline.fed_at, supplied)
            places = sparse.eye_array(len(plant.feeder.voltage), len(supplied)).tocsr() @ places
        self._plant, self._integrator = plant, Integrator(plant, places, math.sqrt(tolerance))
        if angles.any():
            self._integrator.move_to(PlantState.of(plant, angles))
        self._load = np.zeros(len(timeline.fed_at), dtype=complex)
        self._parts: list[tuple[Floats, Meters]] = []
        self.now, self.objections = 0.0, self._integrator.objections

    @cached_property
    def samples(self) -> tuple[Floats, Meters]:
        """The times and the meters, once the run is over."""
        parts = self._parts or [(np.zeros(1), self._integrator.steady_state())]
        times, meters = zip(*parts, strict=True)
        return np.concatenate(times), Meters(*map(np.hstack, zip(*meters, strict=True)))

    def follow(self, span: Span) -> Iterator[int]:
        forcing = Forcing(self._load, -span.power, -span.rising, span.angle, span.turning)
        segment = Segment(span.switched.network, forcing, span.end - span.begin, span.end)
        samples = 0
        for elapsed, meters in self._integrator.follow(segment):
            time = np.where(elapsed < segment.length, span.begin + elapsed, span.end)
            self._parts.append((time, meters))
            self.now, samples = time[-1], samples + len(time)
            yield samples - 1
        self._forcing = forcing.after(segment.length)
        self._load = self._forcing.load

    def approach(self) -> Approach:
        """A run that looks settled is continued, and must then stand still."""
        if self._forcing.rising.any() or self._forcing.turning.any():
            raise Unsettled(UNDER_WAY)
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
    return np.vstack([meters.angle, meters.source, power.real, power.imag])


def _metered(plant: Plant, time: Floats, voltage: Floats) -> Floats:
    """The terminal voltages as a meter reads them, through a lag of half a cycle.

    It follows straight lines between the samples exactly, and starts afresh where a source returns.
    """
    elapsed = np.diff(time) * plant.network.frequency / METER_LAG
    # The reading less the voltage decays, and each rise of the voltage takes from it.
    fading, rises = np.exp(-elapsed), np.nan_to_num(np.diff(voltage)) * exprel(-elapsed)
    behind = np.zeros(voltage.shape[::-1])
    behind[0] = np.nan_to_num(plant.voltage - voltage[:, 0])
    for k, rise in enumerate(rises.T):
        behind[k + 1] = fading[k] * behind[k] - rise
    return np.asarray(voltage + behind.T)
