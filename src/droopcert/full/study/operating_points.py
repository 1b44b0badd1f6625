"""The full model's rest points of one switched circuit, at many loadings at once."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.full.equilibrium import initialize
from droopcert.full.network.ports import Ports
from droopcert.full.network.steady import Steady, quotient
from droopcert.full.plant import Plant
from droopcert.full.system import Model

_TOLERANCE = 1e-8
_BLOCK = 40_000
"""Rest points are found in blocks of about this many node voltages."""


@dataclass(frozen=True, eq=False)
class SteadyStates:
    """A column for each loading of the circuit of `plant`. One that was not found is NaN."""

    plant: Plant
    voltage: Complexes
    """Of each node."""
    nominal: Complexes
    """Each load phase's power, as its voltage law takes it."""
    drop: Complexes
    """The voltage across each load phase."""
    power: Complexes
    """What each load phase draws."""
    source: Complexes
    """Of each conductor, as phasors in pu."""
    current: Complexes

    @classmethod
    def of(
        cls, plant: Plant, voltage: Complexes, power: Complexes, dispatched: Complexes | None
    ) -> Self:
        """From operating points of the angle model, as `steady_state` does for one."""
        blocks, width = [], max(_BLOCK // len(voltage), 1)
        for first in range(0, voltage.shape[1], width):
            given = (voltage, power, voltage if dispatched is None else dispatched)
            with np.errstate(invalid="ignore"):
                blocks.append(_settled(plant, *(part[:, first : first + width] for part in given)))
        return cls(plant, *map(np.hstack, zip(*blocks, strict=True)))

    def take(self, columns: Ints) -> Self:
        arrays = {name: part[:, columns] for name, part in vars(self).items() if name != "plant"}
        return replace(self, **arrays)

    @property
    def terminal(self) -> Complexes:
        return np.asarray(self.source - self.plant.ports.wiring.impedance[:, None] * self.current)

    def figures(self) -> tuple[Floats, Floats, Floats]:
        """As a plant's `loading`, `current` and `voltage`, with a row for each rest point."""
        wiring, rated, terminal = self.plant.ports.wiring, self.plant.controls.rated, self.terminal
        loading = np.abs(wiring.mean @ (terminal * self.current.conj())).T
        first = np.searchsorted(wiring.inverter, np.arange(len(rated)))
        current = np.maximum.reduceat(np.abs(self.current), first).T
        voltage = (wiring.mean @ np.abs(terminal)).T
        return np.where(rated, loading, np.nan), np.where(rated, current, np.nan), voltage

    def model(self, column: int, *, apart: bool = False) -> Model:
        """At one of them. With `apart`, every load phase with any power is its own group."""
        power = self.power[:, column]
        steady = Steady(self.plant.ports.wiring, self.voltage[:, column], power)
        group = np.where(power != 0, np.cumsum(power != 0) - 1, -1) if apart else None
        ports = Ports(steady, self.nominal[:, column], group=group)
        return Model(ports.circuit, self.plant.controls)


def _settled(
    plant: Plant, voltage: Complexes, power: Complexes, dispatched: Complexes
) -> tuple[Complexes, ...]:
    steady, wiring = plant.ports.steady, plant.ports.wiring
    law, load_phases = wiring.feeder.loads.law, wiring.load_phases[:, None]
    nominal = np.where(load_phases, law.nominal(power, wiring.feeder.across(voltage)), power)
    if plant.controls.frequency_droop.any():
        voltage = initialize(
            steady, plant.controls, plant.table, nominal, dispatched, voltage, _TOLERANCE
        )
    drop = wiring.across @ voltage
    power = law.power(nominal, np.abs(drop)) * (drop != 0)
    source = voltage[wiring.node] / wiring.level[wiring.node, None]
    delivered = wiring.delivered(voltage, steady.fed(voltage, quotient(power, drop).conj()))
    return voltage, nominal, drop, power, source, (delivered / source).conj()
