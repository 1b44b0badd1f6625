"""A plant in motion: its present circuit and state, and how they are carried forward."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from droopcert.core.arrays import Complexes, Floats
from droopcert.core.network import Network
from droopcert.full.network.circuit import STEP_LAG
from droopcert.full.network.recovery import LOWEST
from droopcert.full.plant import Plant
from droopcert.full.switched import (
    Meters,
    PlantState,
    SwitchedPlant,
    idle_meters,
    measured,
    present_in,
    rejoined,
    steady_measurements,
)
from droopcert.grid.circuit import Matrix
from droopcert.numerics.exponential import Exponential, Stalled
from droopcert.simulation.outcome import Stopped

_SMALL = 0.02
"""pu. The tolerance is relative to the disturbance, or to this if that is smaller."""
_FAR = 0.3
"""Once a source is this far from its base, relatively, the model is linearised again."""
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

    def loads(self, time: Floats) -> tuple[Complexes, Complexes]:
        """The load and its rate, a column a time."""
        trailing = (self.demand - STEP_LAG * self.rising)[:, None]
        left = (self.load[:, None] - trailing) * np.exp(-time / STEP_LAG)
        rising = self.rising[:, None]
        return trailing + rising * time + left, rising - left / STEP_LAG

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


class Integrator:
    """A plant in motion, from rest. See `SwitchedPlant` and `Exponential` for the arguments."""

    def __init__(self, plant: Plant, places: Matrix, tolerance: float) -> None:
        self._plant, self._places, self.tolerance = plant, places, tolerance
        self._network = plant.network
        self._system: SwitchedPlant | None = None
        self._now: PlantState | None = None
        """The state, while no `SwitchedPlant` has been made for it. None is the rest point."""
        self._modal: Complexes = np.empty(0, dtype=complex)
        self._orders = measured(plant.ports.circuit, plant.controls)
        self._slipped = np.zeros(plant.network.n_inverters)

    def move_to(self, now: PlantState) -> None:
        self._system, self._now = None, now

    def steady_state(self) -> Meters:
        system = SwitchedPlant(self._plant, self._plant.network, self._places, None)
        return system.meters(
            np.zeros((system.model.y.size, 1)), np.zeros((system.model.circuit.islands, 1))
        )

    def follow(self, course: Segment) -> Iterator[tuple[Floats, Meters]]:
        """The times since the course began and the meters, piece by piece."""
        if course.network is not self._network:
            self._switch(course.network, course.drive)
        if not present_in(self._network).any():
            yield np.array([0, course.length]), idle_meters(self._plant, 2)
            return
        done, first = 0.0, 0
        while done < course.length:
            begin, left = done, course.length - done
            for time, meters in self._advance(course.drive.after(begin), left):
                done = course.length if time[-1] >= left else begin + time[-1]
                time = np.append(begin + time[:-1], done)
                yield time[first:], Meters._make(part[:, first:] for part in meters)
                first = 1

    def repels(self) -> bool:
        """Does it sit at a base that is unstable?"""
        if self._system is None:
            return False
        still = np.abs(self._y).max() < 1e-6
        return bool(still and self._solver.rates.real.max(initial=0) > 1e-6)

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
            voltage = self._network.origin.circuit.voltage
            now = replace(now, voltage=voltage, flux=plant.ports.wiring.flux @ voltage)
        joining = present_in(network) & ~present_in(self._network)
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
            inputs, y = partial(self._inputs, system, drive), system.model.y
            for window in self._solver.windows(self._modal, inputs, length, self.tolerance, _SMALL):
                signals, turns = np.split(window.y, [y.size])
                self._modal, self._y = window.modal, signals[:, -1]
                meters = system.meters(signals, turns)
                meters.angle[system.present] -= system.referred(drive.angles(window.time))
                yield window.time, meters
                self._require_sound(system, meters)
                if np.abs(y.read(self._y, "source")).max() > _FAR:
                    self._slipped[system.present] += self._y[y["angle"]]
                    self.move_to(self._snapshot(drive.after(window.time[-1])))
                    return
        except Stalled:
            raise Stopped("no step is short enough", failed=True) from None

    def _begin(self, drive: Forcing) -> SwitchedPlant:
        self._system = system = SwitchedPlant(self._plant, self._network, self._places, self._now)
        model, y = system.model, system.model.y
        weight = np.ones(len(system.matrices[2]))
        weight[y["frequency"]] = model.controls.tau.clip(max=1)
        weight[y["frame"]] = weight[y["flux"]] = 0
        weight[y.size :] = 0
        self._solver = Exponential(system.matrices, lambda k: model.remainder(k[: y.size]), weight)
        self._modal, self._y = self._solver.modal(system.start(drive.load)), np.zeros(y.size)
        return system

    def _inputs(self, system: SwitchedPlant, drive: Forcing, time: Floats) -> Floats:
        angles = drive.angles(time if drive.turning.any() else time[:1])
        orders = steady_measurements(self._plant, angles) if angles.any() else self._orders
        return system.drive(*drive.loads(time), orders, angles)

    def _require_sound(self, system: SwitchedPlant, meters: Meters) -> None:
        """Stop at a collapse of voltage, or at a pole that has slipped."""
        name, model = self._plant.network.inverter_name, system.model
        ratio = meters.source[:, -1] / self._plant.model.magnitude
        if ratio.min() < 0.5 or ratio.max() > 2:
            low = ratio.min() < 0.5
            bus = name(int(ratio.argmin() if low else ratio.argmax()))
            change = "fell below half" if low else "rose above twice"
            raise Stopped(f"the voltage at bus {bus} {change} its set value")
        slipped = np.abs(self._slipped) * self._plant.controls.frequency_droop
        if slipped.max() > 2 * np.pi:
            raise Stopped(f"the inverter at bus {name(int(slipped.argmax()))} has lost synchronism")
        voltage = 1 + model.y.read(self._y, "load")
        if (low := (np.abs(voltage) < LOWEST) & ~model.circuit.loads.generator).any():
            # The notch after a switching is as deep, but no load has time to answer it.
            recovery = model.z.read(self._solver.state(self._modal), "load")
            if (np.abs(recovery[low]) > 1).any():
                raise Stopped("the voltage has collapsed under loads that hold their power")
