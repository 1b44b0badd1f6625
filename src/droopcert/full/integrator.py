"""The integration of the full model: its present circuit and state, carried forward in time."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from droopcert.core.arrays import Complexes, Floats
from droopcert.core.feeder import Note
from droopcert.core.network import Network
from droopcert.devices.device import Role
from droopcert.devices.kinds import by_row
from droopcert.devices.load import LOWEST
from droopcert.full.assembly import joined
from droopcert.full.network.circuit import STEP_LAG
from droopcert.full.plant import Plant
from droopcert.full.plant_state import PlantState, rejoined, set_points, started
from droopcert.full.ripple import floquet_exponents
from droopcert.full.switched import (
    Meters,
    SwitchedPlant,
    idle_meters,
    present_in,
)
from droopcert.grid.circuit import Matrix
from droopcert.grid.detail import detailed
from droopcert.numerics.exponential import Exponential, Stalled
from droopcert.simulation.outcome import Stopped, stop_at_collapse

_SMALL = 0.02
"""pu. The tolerance is relative to the disturbance, or to this if that is smaller."""
_FAR = 0.3
"""Once a source or its angle is this far from its base, the model is linearised again."""
_WINDOWS, _STIFFER = 8, 80.0
"""The same if, after each so many windows, a state's own rate of decay has changed by this much
per second, as it does at a saturating limit."""
_DRIFT = 1.0
"""So it is once a speed's distance from its base, added up over the windows, is this."""
_TIME_CONSTANTS = 20


@dataclass(frozen=True, eq=False)
class Forcing:
    """The MW + j Mvar drawn at each place, and each inverter's set angle, from time 0.

    The `load` follows the ramp `demand` + `rising` t through the lag of a step.
    """

    load: Complexes
    demand: Complexes
    rising: Complexes
    angle: Floats
    turning: Floats

    @cached_property
    def amounts(self) -> Complexes:
        """How much each place has of each of the three `shapes`."""
        trailing = self.demand - STEP_LAG * self.rising
        return np.column_stack([trailing, self.rising, self.load - trailing])

    @staticmethod
    def shapes(time: Floats) -> tuple[Floats, Floats]:
        """A constant, a ramp and a decay; and their rates."""
        one, left = np.ones(len(time)), np.exp(-time / STEP_LAG)
        return np.array([one, time, left]), np.array([0 * one, one, -left / STEP_LAG])

    def loads(self, time: Floats) -> tuple[Complexes, Complexes]:
        """The load and its rate, a column a time."""
        shapes, rates = self.shapes(time)
        return self.amounts @ shapes, self.amounts @ rates

    def angles(self, time: Floats) -> Floats:
        return self.angle[:, None] + self.turning[:, None] * time

    def after(self, time: float) -> Self:
        """The same drive, counted from this time."""
        load = self.loads(np.array([time]))[0][:, 0]
        demand, angle = self.demand + self.rising * time, self.angle + self.turning * time
        return replace(self, load=load, demand=demand, angle=angle)


class Segment(NamedTuple):
    """A stretch of a run in which nothing jumps."""

    network: Network
    """The plant's own, or that after switching with the set points held."""
    drive: Forcing
    length: float
    end: float


class Piece(NamedTuple):
    """Some integration steps, with their `time` as the `drive` counts it."""

    network: Network
    system: SwitchedPlant | None
    """None if no source is present."""
    drive: Forcing
    time: Floats
    y: Floats


class Integrator:
    """A plant, from its steady state. See `SwitchedPlant` and `Exponential` for the arguments."""

    def __init__(self, plant: Plant, places: Matrix, tolerance: float) -> None:
        self._plant, self.places, self.tolerance = plant, places, tolerance
        self._unchanged = np.zeros((plant.model.assembly.size, 1))[plant.model.assembly.set_range]
        self._free = ~by_row(plant.devices, "tied")
        self._at_steady_state: tuple[SwitchedPlant, Exponential] | None = None
        self.latest: Piece
        """What `follow` has last given the meters of."""
        self.restart()

    def restart(self) -> None:
        """Go to the steady state. Its linear model and eigenvectors are found only once."""
        self._network = self._plant.network
        self._system: SwitchedPlant | None = None
        self._now: PlantState | None = None
        """The state, while no `SwitchedPlant` has been made for it. None is the steady state."""
        self._modal: Complexes = np.empty(0, dtype=complex)
        self._slipped = np.zeros(self._network.n_inverters)
        self.objections: dict[Note, None] = {}
        """Those of every circuit that it has been in, in order."""

    def move_to(self, now: PlantState) -> None:
        self._system, self._now = None, now

    def disconnect(self, followers: list[int], drive: Forcing) -> None:
        """Now, where this `drive` begins."""
        now = self._snapshot(drive)
        stays = ~np.isin(np.arange(len(now.connected)), followers)
        self.move_to(replace(now, connected=now.connected & stays))

    def steady_state(self) -> Meters:
        system = SwitchedPlant(self._plant, self._plant.network, self.places, None)
        return system.meters(np.zeros((len(system.resolved), 1)))

    def follow(self, segment: Segment) -> Iterator[tuple[Floats, Meters]]:
        """The times since the segment began and the meters, piece by piece."""
        if segment.network is not self._network:
            self._switch(segment.network, segment.drive)
        if not present_in(self._network).any():
            time = np.array([0, segment.length])
            self.latest = Piece(self._network, None, segment.drive, time, np.empty((0, 2)))
            yield time, idle_meters(self._plant, 2)
            return
        done, first = 0.0, 0
        while done < segment.length:
            begin, left = done, segment.length - done
            for time, meters in self._advance(segment.drive.after(begin), left):
                done = segment.length if time[-1] >= left else begin + time[-1]
                time = np.append(begin + time[:-1], done)
                yield time[first:], Meters._make(part[:, first:] for part in meters)
                first = 1

    def repels(self) -> bool:
        """Does it sit at a base that is unstable?"""
        if self._system is None:
            return False
        still = np.abs(self._y[self._system.resolved]).max() < 1e-6
        return bool(still and self._solver.rates.real.max(initial=0) > 1e-6)

    def ripple_grows(self) -> bool:
        """Does the ripple, which the integration leaves out, make a mode grow?

        It is asked only where a source has one or two phases, since it is weak with three.
        """
        if self._system is None:
            return False
        model = self._system.model
        if not model.circuit.has_phase.any() or np.bincount(model.circuit.inverter).min() > 2:
            return False
        moved = floquet_exponents(model, model.eigenvalues)
        return bool((moved[moved != model.eigenvalues].real > 1e-3).any())

    def run_on(self, drive: Forcing, samples: int) -> Meters | None:
        """The meters long after the end, or None if that takes more than these many samples."""
        if not present_in(self._network).any():
            return idle_meters(self._plant, 1)
        decay = np.abs(self._solver.rates.real)
        length = _TIME_CONSTANTS / decay[decay > 1e-6].min(initial=1 / STEP_LAG)
        with suppress(Stopped):
            for part in (length, length / _TIME_CONSTANTS):
                pieces = []
                for time, meters in self.follow(Segment(self._network, drive, part, part)):
                    pieces.append(meters)
                    if (samples := samples - len(time)) < 0:
                        return None
                drive = drive.after(part)
            return Meters(*map(np.hstack, zip(*pieces, strict=True)))
        return None

    def _switch(self, network: Network, drive: Forcing) -> None:
        plant, now = self._plant, self._snapshot(drive)
        if not present_in(self._network).any():
            assert self._network.origin is not None
            voltage = detailed(self._network.origin).circuit.voltage
            now = replace(
                now, voltage=voltage, charged=voltage, flux=plant.ports.wiring.flux @ voltage
            )
        joining = present_in(network) & ~present_in(self._network)
        now = started(plant, now, self._network, network)
        self.move_to(rejoined(plant, now, joining, drive.angle))
        self._network, self._slipped = network, 0 * self._slipped

    def _snapshot(self, drive: Forcing) -> PlantState:
        if self._system is None:
            return self._now or PlantState.of(self._plant)
        return self._system.snapshot(self._solver.state(self._modal), self._y, drive.load)

    def _advance(self, drive: Forcing, length: float) -> Iterator[tuple[Floats, Meters]]:
        """Up to `length`, or until the state is far from the base."""
        try:
            system = self._system or self._begin(drive)
            drawing = (drive.demand != 0) | (drive.rising != 0)
            self.objections |= dict.fromkeys(system.objections(drawing))
            inputs, assembly = partial(self._inputs, system, drive), system.model.assembly
            speeds = [place.at for place in assembly.states if place.role is Role.SPEED]
            drift = 0.0
            windows = self._solver.windows(self._modal, inputs, length, self.tolerance, _SMALL)
            for count, window in enumerate(windows, 1):
                self._modal, self._y = window.modal, window.y[:, -1]
                meters = system.meters(window.y)
                turned = drive.angles(window.time)[system.present]
                meters.angle[system.present] -= system.referred(turned)
                self.latest = Piece(self._network, system, drive, window.time, window.y)
                yield window.time, meters
                change = system.change(window.y[:, -1:])[:, 0]
                self._require_sound(system, meters, change)
                source = system.model.circuit.source
                moved = joined(change, assembly.source)[: len(source)] / source
                drift += max((np.abs(change[at]).max() for at in speeds), default=0.0)
                # A rotor may turn far while the voltage of its flux stays where it was.
                far = np.abs(np.r_[moved, change[assembly.angles]]).max() > _FAR or drift > _DRIFT
                if far or (not count % _WINDOWS and _bent(system, change)):
                    self._slipped = self._slipped.copy()
                    self._slipped[system.present] += change[assembly.angles]
                    self.move_to(self._snapshot(drive.after(window.time[-1])))
                    return
        except Stalled:
            raise Stopped("no step is short enough", failed=True) from None

    def _begin(self, drive: Forcing) -> SwitchedPlant:
        if self._now is None and self._at_steady_state:
            system, solver = self._at_steady_state
        else:
            system = SwitchedPlant(self._plant, self._network, self.places, self._now)
            solver = Exponential(system.matrices, system.remainder, system.resolved.astype(float))
            self._at_steady_state = self._at_steady_state if self._now else (system, solver)
        self._system, self._solver = system, solver
        self._modal = self._solver.modal(system.start(drive.load))
        self._y = np.zeros(len(system.resolved))
        return system

    def _inputs(self, system: SwitchedPlant, drive: Forcing, time: Floats) -> Floats:
        angles = drive.angles(time if drive.turning.any() else time[:1])
        change = set_points(self._plant, angles) if angles.any() else self._unchanged
        return system.drive(*drive.loads(time), change)

    def _require_sound(self, system: SwitchedPlant, meters: Meters, change: Floats) -> None:
        """Stop at a collapse of voltage, or at a pole that has slipped."""
        name, model = self._plant.network.inverter_name, system.model
        stop_at_collapse(self._plant.network, meters.source[:, -1] / self._plant.source)
        slipped = np.abs(self._slipped) * self._free
        if slipped.max() > 2 * np.pi:
            raise Stopped(f"the inverter at bus {name(int(slipped.argmax()))} has lost synchronism")
        voltage = 1 + joined(change, model.assembly.voltage[:, model.circuit.conductors :])
        voltage = voltage[: len(model.circuit.loads.power)]
        low = (np.abs(voltage) < LOWEST) & ~model.circuit.loads.generator
        # The notch after a switching is as deep, but no load has time to answer it.
        if (np.abs(joined(change, model.recovery)[low]) > 1).any():
            raise Stopped("the voltage has collapsed under loads that hold their power")


def _bent(system: SwitchedPlant, change: Floats) -> bool:
    """Has a source's state met a limit, or left one, since the model was linearised?"""
    model, assembly = system.model, system.model.assembly
    bend = (assembly.jacobian(model.base + change[:, None]) - model.jacobian).diagonal()
    own = assembly.owner[: assembly.state_count] >= 0
    return bool((np.abs(bend[: len(own)][own]) > _STIFFER).any())
