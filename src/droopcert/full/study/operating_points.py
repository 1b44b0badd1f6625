"""The full model's steady states of one switched circuit, at many loadings at once."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.limits import LimitTable
from droopcert.full.assembly import Assembly
from droopcert.full.bank import Bank, Conductors
from droopcert.full.equilibrium import initialize, needs_solving
from droopcert.full.followers import placed, steady_banks, steady_currents
from droopcert.full.network.attachment import FollowerPorts
from droopcert.full.network.load_groups import groups
from droopcert.full.network.ports import Ports
from droopcert.full.network.steady import Steady, quotient
from droopcert.full.network.wiring import ON_GRID
from droopcert.full.plant import Plant
from droopcert.full.system import Model
from droopcert.grid.detail import Detail
from droopcert.numerics.prediction import Predictor

MOST_APART = 600
_TOLERANCE = 1e-8
_BLOCK = 100_000
"""Operating points are found in blocks of about this many node voltages."""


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
    factor: float = 1.0
    """Their models have every active-power droop gain times this, as the droop margin takes it."""

    @classmethod
    def of(
        cls, plant: Plant, voltage: Complexes, power: Complexes, dispatched: Complexes | None
    ) -> Self:
        """From operating points of the angle model, as `steady_state` does for one."""
        origin = plant.network.origin
        assert origin is not None
        detail = Detail(origin.circuit, origin.holder)
        count, predictor, found = voltage.shape[1], Predictor(), list[Complexes]()
        # A few that span the rest come first, to predict them.
        ends = np.argsort(power.real.sum(axis=0))[np.linspace(0, count - 1, 24).astype(np.intp)]
        first: list[Ints | slice] = [ends] if count > 100 else []
        for block in chain(first, predictor.blocks(count, _BLOCK // len(voltage))):
            given = power[:, block]
            start = before = detail.voltages(voltage[:, block], given)
            if dispatched is not None and dispatched is not voltage:
                before = detail.voltages(dispatched[:, block], given)
            with np.errstate(invalid="ignore"):
                parts = _settled(plant, start, given, before, predictor)
            found = found or [np.empty((len(part), count), dtype=complex) for part in parts]
            for whole, part in zip(found, parts, strict=True):
                whole[:, block] = part
        voltage, nominal, drop, power, source, current = found
        return cls(plant, voltage, nominal, drop, power, source, current)

    def take(self, columns: Ints) -> Self:
        arrays: dict[str, Any] = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **{name: part[:, columns] for name, part in arrays.items()})

    @property
    def terminal(self) -> Complexes:
        return np.asarray(self.source - self.plant.ports.wiring.impedance[:, None] * self.current)

    @property
    def followers(self) -> FollowerPorts:
        own = self.plant.ports.wiring.followers
        return FollowerPorts(own, own.across @ self.voltage, own.asked(self.nominal))

    def worst_readings(self, limits: LimitTable) -> Floats:
        """As `Assembly.worst_readings`, with a row for each steady state."""
        wiring, axis = self.plant.ports.wiring, np.ones((len(self.source), 1), dtype=complex)
        at = Conductors(wiring.inverter, axis, self.source, self.current, self.terminal)
        with np.errstate(invalid="ignore"):
            banks = [Bank.of(each, at, 0 * wiring.island + ON_GRID) for each in self.plant.devices]
            banks += placed(steady_banks(self.followers), len(wiring.island), len(axis))
            assembly = Assembly(banks, len(axis), len(wiring.followers.share), 0)
            return assembly.worst_readings(limits, self.source.shape[1])

    def model(self, column: int, *, apart: bool = False) -> Model:
        """At one of them. With `apart`, every load phase with any power is its own group, or else
        in one of more groups than a model usually has."""
        power, wiring = self.power[:, column], self.plant.ports.wiring
        drawn = steady_currents(
            wiring.followers, self.voltage[:, [column]], self.nominal[:, [column]]
        )
        steady = Steady(wiring, self.voltage[:, column], power, drawn[:, 0])
        nominal, group = self.nominal[:, column], None
        if apart and np.count_nonzero(power) <= MOST_APART:
            group = np.where(power != 0, np.cumsum(power != 0) - 1, -1)
        elif apart:
            group = groups(steady, nominal, finer=True)
        ports = Ports(steady, nominal, group=group)
        model = Model.of(ports.circuit, self.plant.devices)
        return model if self.factor == 1 else model.scaled(self.factor)


def _settled(
    plant: Plant, voltage: Complexes, power: Complexes, dispatched: Complexes, predictor: Predictor
) -> tuple[Complexes, ...]:
    steady, wiring = plant.ports.steady, plant.ports.wiring
    law, nominal = wiring.feeder.loads.law, wiring.nominal(voltage, power)
    if needs_solving(wiring, plant.devices):
        voltage = initialize(
            steady, plant.devices, plant.table, nominal, dispatched, voltage, _TOLERANCE, predictor
        )
    drop = wiring.across @ voltage
    power = law.power(nominal, np.abs(drop)) * (drop != 0)
    source = voltage[wiring.node] / wiring.level[wiring.node, None]
    drawn = steady_currents(wiring.followers, voltage, nominal)
    delivered = wiring.delivered(voltage, steady.fed(voltage, quotient(power, drop).conj(), drawn))
    return voltage, nominal, drop, power, source, (delivered / source).conj()
