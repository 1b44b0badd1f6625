"""What `apply` makes: a circuit with its inverters in place, and its solutions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.case import Case, Change
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder
from droopcert.core.inverters import Inverters
from droopcert.core.origin import PASSIVE
from droopcert.grid.dispatch import Dispatch
from droopcert.grid.joining import Joining, join
from droopcert.grid.plausibility import Kirchhoff


@dataclass(frozen=True, eq=False)
class Topology:
    """A switched circuit and the network buses on it: what all the steps of a change share.

    The fields that a `Network` or its `Origin` has too mean the same here.
    """

    circuit: Feeder
    """Its voltages tell only which nodes are live, and at what level."""
    holder: Ints
    bus_of_row: Ints
    terminals: Ints
    names: tuple[str, ...]
    aliases: dict[str, int]
    stiff: Ints
    coordinates: Floats | None
    inverters: Inverters | None
    dispatch: Dispatch | None
    """None if the set points were held."""

    @cached_property
    def inverter_buses(self) -> Ints:
        return np.delete(np.arange(len(self.names)), self.stiff)

    @cached_property
    def joining(self) -> Joining:
        if self.dispatch is not None and self.dispatch.placement.every_bus:
            return self.dispatch.joining
        return join(self.circuit)

    @cached_property
    def kirchhoff(self) -> Kirchhoff:
        return Kirchhoff(self.circuit, self.joining, self.holder != PASSIVE)


class Supply(NamedTuple):
    """What a change takes away, in MW at each time step."""

    cut: Floats
    """What entered the parts that are now cut off."""
    imported: Floats
    """What the grid delivered to the rest, if the feeder is islanded."""
    tripped: Floats
    """What the generators that went out with an inverter made."""
    dark: Floats
    """The load that is left with no supply."""


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A batch of solutions of one circuit, a column each. All satisfy Kirchhoff's law."""

    case: Case
    change: Change
    topology: Topology | None
    """None if no inverter is left. The voltages are then the feeder's."""
    index: Ints
    """Each one's number within the change: its profile step, times the number of sets of angles,
    plus its set."""
    voltage: Complexes
    power: Complexes
    """What each load phase draws."""
    supply: Supply
    dispatched: Complexes | None = None
    """As `Origin.dispatched`."""
    feeder: Feeder | None = None
    """The switched feeder, where there is no `topology`."""

    def circuit(self, column: int = 0) -> Feeder:
        """The circuit at one of the solutions."""
        circuit = self.topology.circuit if self.topology else self.feeder
        assert circuit is not None
        loads = replace(circuit.loads, power=self.power[:, column])
        return replace(circuit, voltage=self.voltage[:, column], loads=loads)

    def take(self, columns: Ints | Bools) -> Self:
        """The batch of these solutions alone."""
        return replace(
            self,
            index=self.index[columns],
            voltage=self.voltage[:, columns],
            power=self.power[:, columns],
            supply=Supply(*(part[columns] for part in self.supply)),
            dispatched=None if self.dispatched is None else self.dispatched[:, columns],
        )


class Infeasible(NamedTuple):
    """Steps of a change that have no operating point."""

    steps: Ints
    """Numbered as in `OperatingPoint.index`."""
    error: InputError
