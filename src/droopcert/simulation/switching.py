"""The network after each trip, closure, islanding, leaving and joining.

- In the angle model the switched circuit has its loads as impedances. Power reaches the inverters
  by the circuit's distribution factors at the set point, which are exact to first order. Reactive
  power at an inverter's source acts only with voltage droop.
- A switch that joins two inverters into one bus cannot be opened, and none can be closed between
  two inverters that have no impedance between them.
- On a `Network` made from arrays, `line` is one of its `line_names`, or two buses. A line whose two
  couplings differ in size cannot trip, since its own flow is unknown. Without `power`, an inverter
  at such a line cannot leave either.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Ints
from droopcert.core.case import Change
from droopcert.core.errors import InputError, listed, placed
from droopcert.core.feeder import Feeder
from droopcert.core.nameplate import MOTOR, Nameplate
from droopcert.core.names import Names, picked
from droopcert.core.network import Network
from droopcert.core.origin import Origin
from droopcert.grid.circuit import branches_to_close, find_branches, loads_within
from droopcert.grid.equivalent import case_of
from droopcert.grid.reduction import changed, reduce
from droopcert.simulation.events import TARGETS, Event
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


def topologies(network: Network, events: Sequence[Event], full: bool) -> dict[float, Switched]:
    """What holds from time 0, and from each time at which these sorted events switch something."""
    switches = _Switches(network, full, at_standstill(network, events))
    timeline = {0.0: switches.state()}
    for time, group in groupby(events, lambda event: event.time):
        together, before = list(group), switches.state()
        for event in together:
            with placed(event.place):
                switches.operate(event)
        with placed(listed((event.place for event in together), len(together))):
            if multiples := [event.value.real for event in together if event.kind == "close"]:
                switches.pick_up(before, max(multiples))
            timeline[time] = switches.state()
            switches.stop_dead_motors(before)
    return timeline


def at_standstill(network: Network, events: Sequence[Event]) -> list[int]:
    """The followers whose first event is their start."""
    first: dict[int, str] = {}
    for event in events if any(event.kind == "start" for event in events) else ():
        with placed(event.place):
            if _names_device(network, event) and (row := _follower(network, event)) is not None:
                first.setdefault(row, event.kind)
    return [row for row, kind in first.items() if kind == "start"]


def _names_device(network: Network, event: Event) -> bool:
    """A trip means a line, if any has that name."""
    if event.kind != "trip":
        return TARGETS[event.kind] == "bus"
    return network.origin is not None and not network.origin.circuit.branch_lookup.matches(event.at)


def _follower(network: Network, event: Event) -> int | None:
    """The row that forms no grid which an event names: by its own name or by its element's, or else
    by its bus. A source comes first, except in a start."""
    if network.origin is None:
        return None
    rows = network.origin.feeder.followers
    is_source = Names(network.names, "bus", network.aliases).matches(event.at)
    if not rows or (is_source and event.kind != "start"):
        return None
    table = rows.table
    short = _short_names(network.origin.feeder, table.stands_for)
    for names in table.name, table.stands_for, short, table.bus:
        found = Names(names, "device").matches(event.at)
        found = [k for k in found if event.kind != "start" or table.kind[k] == MOTOR] or found
        if len(found) > 1:
            options = listed((table.labels[k] for k in found), len(found))
            raise InputError(f"{event.at!r} could be any of {options}; give each its own name")
        if found:
            return found[0]
    return None


def _short_names(feeder: Feeder, elements: Sequence[str]) -> list[str]:
    """An element also answers to the file's own name for it, or to its name without its class."""
    return [feeder.nameplates.get(n, Nameplate()).name or n.split(".", 1)[-1] for n in elements]


def _circuit_of(switched: Switched) -> Feeder:
    assert switched.network.origin is not None
    return switched.network.origin.circuit


class _Switches:
    """A line here is a branch of the feeder, or a line of a network that has no feeder."""

    def __init__(self, network: Network, full: bool, idle: Sequence[int]) -> None:
        self._network, self._full = network, full
        self._normal = (
            np.ones(network.n_lines, dtype=bool)
            if network.origin is None
            else network.origin.circuit.branches.closed
        )
        self._closed = self._normal.copy()
        self._present = np.ones(network.n_inverters, dtype=bool)
        self._islanded = False
        self._factor: dict[str, float] = {}
        """On the power of loads and generators, by name."""
        self._off, self._started = set(idle), tuple[int, ...]()
        """The followers that are disconnected, and `Change.started`."""
        none = np.zeros(network.n_inverters, dtype=complex)
        if network.origin and (rows := network.origin.feeder.followers):
            self._off |= set(rows.row[network.origin.circuit.voltage[rows.node] == 0].tolist())
        self._made = {self._key(): Switched(network, self._present.copy(), none)}

    def operate(self, event: Event) -> None:
        if event.kind == "island":
            if self._islanded or not self._network.stiff.size:
                raise InputError("the network is already islanded; remove this event")
            self._islanded = True
        elif event.kind == "close" or (event.kind == "trip" and not self._is_device(event)):
            closes = event.kind == "close"
            lines = self._lines(event.at, closes)
            if (self._closed[lines] == closes).all():
                state = "closed" if closes else "open"
                raise InputError(f"line {event.at!r} is already {state} at {event.time:g} s")
            self._closed[lines] = closes
        elif (row := _follower(self._network, event)) is not None or event.kind == "start":
            self._operate_follower(row, event)
        elif (element := self._element(event.at)) is not None:
            self._require_full(f"to switch {element}")
            if (self._factor.get(element, 1) > 0) == (joins := event.kind == "join"):
                state = "connected" if joins else "out"
                raise InputError(f"{element} is already {state} at {event.time:g} s")
            self._factor[element] = float(joins)
        else:
            inverter, joins = inverter_at(self._network, event.at), event.kind == "join"
            if self._present[inverter] == joins:
                state = "has not left" if joins else "has already left"
                raise InputError(f"the inverter at bus {event.at!r} {state} at {event.time:g} s")
            self._present[inverter] = joins

    def _operate_follower(self, row: int | None, event: Event) -> None:
        rows, starts = self._origin.feeder.followers, event.kind == "start"
        kinds = rows.table.kind if rows else ()
        if rows is None or row is None or (starts and kinds[row] != MOTOR):
            motors = picked(rows.table.labels, np.array(kinds) == MOTOR) if rows else ()
            remedy = f"Give it a row of the kind {MOTOR} in the inverter table"
            if motors:
                remedy = f"Name one of {listed(motors, len(motors))}"
            raise InputError(f"{event.at!r} is no motor, so it cannot start. {remedy}.")
        label = rows.table.labels[row]
        self._require_full(f"to switch {label}")
        if event.kind == "join":
            remedy = "Use the event start" if kinds[row] == MOTOR else "It takes minutes to return"
            raise InputError(f"{label} forms no grid, so it cannot join. {remedy}.")
        if starts != (row in self._off):
            state = "running" if starts else "off"
            raise InputError(f"{label} is already {state} at {event.time:g} s")
        self._off ^= {row}
        self._started += (row,) * starts
        for k in rows.parts[[row]].indices:
            self._factor[rows.names[k]] = float(starts)

    def stop_dead_motors(self, before: Switched) -> None:
        """A motor that loses its supply drops out. None can start without one."""
        if (origin := self._network.origin) is None or not (rows := origin.feeder.followers):
            return
        assert before.network.origin is not None
        dead = set(rows.row[_circuit_of(self.state()).voltage[rows.node] == 0].tolist())
        starting = self._started[len(before.network.origin.change.started) :]
        for row in dead.intersection(starting):
            raise InputError(f"{rows.table.labels[row]} has no supply, so it cannot start")
        if starting and not self._present.any():
            raise InputError("a motor's start is simulated only while some source is connected")
        self._off |= dead

    def pick_up(self, before: Switched, multiple: float) -> None:
        """The loads that were dead `before` take this multiple of their power, or 1 if it is 0.

        A cold block's generators stay off, since they take minutes to enter service. A block is
        cold if a multiple is given, or if it was dead when the run began.
        """
        if multiple:
            self._require_full("to pick up loads at a multiple")
        if not self._full:
            return
        circuit, loads = self._origin.circuit, self._origin.circuit.loads
        first, old, new = (
            loads_within(circuit, each.voltage != 0)
            for each in (circuit, _circuit_of(before), _circuit_of(self.state()))
        )
        for k in np.flatnonzero(new & ~old).tolist():
            if not self._factor.get(name := loads.names[k], 1):
                continue
            if not loads.generator[k] and loads.power[k].real >= 0:
                self._factor[name] = multiple or 1.0
            elif multiple or not first[k]:
                self._factor[name] = 0.0

    def state(self) -> Switched:
        if (key := self._key()) not in self._made:
            origin, buses = self._origin, self._circuit.inverter_buses
            change = Change(
                opened=tuple(np.flatnonzero(self._normal & ~self._closed).tolist()),
                closed=tuple(np.flatnonzero(self._closed & ~self._normal).tolist()),
                out=tuple(np.flatnonzero(np.isin(origin.bus_of_row, buses[~self._present]))),
                islanded=self._islanded,
                scaled=key[-1],
                started=self._started,
            )
            self._made[key] = switched_by(self._circuit, change)
        return self._made[key]

    def _key(self) -> tuple[Any, ...]:
        scaled = tuple(sorted(each for each in self._factor.items() if each[1] != 1))
        switches = self._closed.tobytes(), self._present.tobytes(), self._islanded
        return *switches, self._started, scaled

    def _is_device(self, event: Event) -> bool:
        if not _names_device(self._network, event):
            return False
        if self._sources.matches(event.at) or _follower(self._network, event) is not None:
            return True
        return self._element(event.at) is not None

    def _element(self, name: str) -> str | None:
        """The load or generator of the feeder that a name means, unless it means an inverter."""
        if (origin := self._network.origin) is None or self._sources.matches(name):
            return None
        feeder = origin.feeder
        names = list(dict.fromkeys(feeder.loads.names))
        short = _short_names(feeder, names)
        found = Names(names, "element").matches(name) or Names(short, "element").matches(name)
        meant = [names[k] for k in found]
        if len(meant) > 1:
            raise InputError(f"{name!r} could be any of {listed(meant, len(meant))}; name one")
        if meant and meant[0] not in origin.circuit.loads.names:
            raise InputError(f"a row of the inverter table stands for {meant[0]}; name that row")
        return meant[0] if meant else None

    @cached_property
    def _sources(self) -> Names:
        return Names(self._network.names, "bus", self._network.aliases)

    def _require_full(self, what: str) -> None:
        if not self._full:
            raise InputError(f"it takes the full model {what}. Use --model full, or a power event.")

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
