"""The network after each trip, closure, islanding, leaving and joining."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Ints
from droopcert.core.case import Change
from droopcert.core.errors import InputError, listed, placed
from droopcert.core.network import Network
from droopcert.core.origin import Origin
from droopcert.grid.circuit import branches_to_close, find_branches
from droopcert.grid.equivalent import case_of
from droopcert.grid.reduction import changed, reduce
from droopcert.simulation.events import Event
from droopcert.simulation.starts import inverter_at


@dataclass(frozen=True, eq=False)
class Switched:
    """A network after events, with its set points held."""

    network: Network
    """The same buses. Its `power` is what each would feed in at the set point."""
    present: Bools
    """Whether each inverter is connected."""
    surplus: Complexes
    """What each inverter is set to deliver, beyond what the lines now take from it."""


def switched_by(network: Network, change: Change) -> Switched:
    """A network that has a circuit behind it, after a change."""
    after, buses = changed(network, change, held=True), network.inverter_buses
    assert after.origin is not None
    # Closing a line's open end removes its inverter too.
    present = np.isin(buses, after.origin.bus_of_row)
    return Switched(after, present, (network.power - after.power)[buses])


def topologies(network: Network, events: Sequence[Event]) -> dict[float, Switched]:
    """What holds from time 0, and from each time at which these sorted events switch something."""
    switches = _Switches(network)
    timeline = {0.0: switches.state()}
    for time, group in groupby(events, lambda event: event.time):
        together = list(group)
        for event in together:
            with placed(event.place):
                switches.operate(event)
        with placed(listed((event.place for event in together), len(together))):
            timeline[time] = switches.state()
    return timeline


class _Switches:
    """A line here is a branch of the feeder, or a line of a network that has no feeder."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._normal = (
            np.ones(network.n_lines, dtype=bool)
            if network.origin is None
            else network.origin.circuit.branches.closed
        )
        self._closed = self._normal.copy()
        self._present = np.ones(network.n_inverters, dtype=bool)
        self._islanded = False
        none = np.zeros(network.n_inverters, dtype=complex)
        self._made = {self._key(): Switched(network, self._present.copy(), none)}

    def operate(self, event: Event) -> None:
        if event.kind == "island":
            if self._islanded or not self._network.stiff.size:
                raise InputError("the network is already islanded; remove this event")
            self._islanded = True
        elif event.kind in ("trip", "close"):
            closes = event.kind == "close"
            lines = self._lines(event.at, closes)
            if (self._closed[lines] == closes).all():
                state = "closed" if closes else "open"
                raise InputError(f"line {event.at!r} is already {state} at {event.time:g} s")
            self._closed[lines] = closes
        else:
            inverter, joins = inverter_at(self._network, event.at), event.kind == "join"
            if self._present[inverter] == joins:
                state = "has not left" if joins else "has already left"
                raise InputError(f"the inverter at bus {event.at!r} {state} at {event.time:g} s")
            self._present[inverter] = joins

    def state(self) -> Switched:
        if (key := self._key()) not in self._made:
            origin, buses = self._origin, self._circuit.inverter_buses
            change = Change(
                opened=tuple(np.flatnonzero(self._normal & ~self._closed).tolist()),
                closed=tuple(np.flatnonzero(self._closed & ~self._normal).tolist()),
                out=tuple(np.flatnonzero(np.isin(origin.bus_of_row, buses[~self._present]))),
                islanded=self._islanded,
            )
            self._made[key] = switched_by(self._circuit, change)
        return self._made[key]

    def _key(self) -> tuple[bytes, bytes, bool]:
        return self._closed.tobytes(), self._present.tobytes(), self._islanded

    @cached_property
    def _circuit(self) -> Network:
        """The network with a circuit behind it, which for arrays is their equivalent."""
        if self._network.origin is not None:
            return self._network
        case = case_of(self._network)
        return reduce(case.feeder, case.inverters)

    @property
    def _origin(self) -> Origin:
        assert self._circuit.origin is not None
        return self._circuit.origin

    def _lines(self, name: str, closes: bool) -> Ints:
        if self._network.origin is None:
            return np.array([self._network.find_line(name)])
        return (branches_to_close if closes else find_branches)(self._origin.circuit, [name])
