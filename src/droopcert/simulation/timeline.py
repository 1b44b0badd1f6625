"""Events, resolved against a network into spans of time in which nothing jumps."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.case import Change
from droopcert.core.errors import InputError, listed, placed
from droopcert.core.names import Names
from droopcert.core.network import Network
from droopcert.grid.circuit import summing
from droopcert.grid.islands import outside
from droopcert.grid.joining import join
from droopcert.simulation.events import SWITCHING, TARGETS, Event, Events, checked_events
from droopcert.simulation.starts import inverter_at
from droopcert.simulation.switching import Switched, at_standstill, switched_by, topologies

_PHASES = re.compile(r"(.+?)(\.)([0-9](?:\.[0-9])*)")


class Span(NamedTuple):
    """A stretch of a run in which nothing that drives it jumps or changes its speed."""

    begin: float
    end: float
    switched: Switched
    angle: Floats
    turning: Floats
    """What events have added to each inverter's set angle at `begin`, and its rate."""
    power: Complexes
    rising: Complexes
    """The MW + j Mvar that events generate at each of `Timeline.fed_at`, and its rate."""


class Timeline:
    """Every event is resolved at once, so that a bad one is refused before the run starts.

    `changes` switches the circuit without events: from each of its times, the network has that
    change, and the set points are held. `full` is false for the angle model, which has no events
    of single loads and generators.
    """

    def __init__(
        self,
        network: Network,
        events: Events | None,
        until: float,
        changes: Mapping[float, Change] | None = None,
        *,
        full: bool = True,
    ) -> None:
        events, changes = _respelt(network, checked_events(events, until)), changes or {}
        self.network, self.until = network, until
        self._angles = _Ramps([e for e in events if e.kind == "setpoint"])
        self._powers = _Ramps([e for e in events if e.kind == "power"] + _profile_ramps(events))
        self.fed_at = self._powers.first
        """The first power event at each bus that has any."""
        switching = [e for e in events if e.kind in SWITCHING]
        self.idle = at_standstill(network, switching)
        """The motors that wait for their start, by their rows among the followers."""
        self.topologies = topologies(network, switching, full)
        """What holds from time 0, and from each time at which something is switched."""
        self.topologies |= {time: switched_by(network, one) for time, one in changes.items()}
        self._moved = summing(inverters_of(network, self._angles.first), network.n_inverters)
        self.event_times = np.union1d(_event_times(events), list(changes))
        corners = {*self._angles.corners, *self._powers.corners, *self.topologies}
        self.corners = np.array(sorted(time for time in corners if time < until))
        """The time at which each span begins. The first is 0."""

    def spans(self) -> Iterator[Span]:
        switched = self.topologies[0.0]
        for begin, end in pairwise([*self.corners.tolist(), self.until]):
            switched = self.topologies.get(begin, switched)
            angle, turning = (self._moved @ part.real for part in self._angles.at(begin))
            yield Span(begin, end, switched, angle, turning, *self._powers.at(begin))


def inverters_of(network: Network, events: Sequence[Event]) -> Ints:
    """The number of the inverter at each event's bus."""
    found = np.zeros(len(events), dtype=np.intp)
    for k, event in enumerate(events):
        with placed(event.place):
            found[k] = inverter_at(network, event.at)
    return found


def infeeds(
    network: Network, events: Sequence[Event], phases: Bools | None = None
) -> sparse.csr_array:
    """Shape (nodes, events): the part of each event's power that enters at each node.

    A bus's live phases, or those among `phases`, share it equally, and "farm.2" names one.
    At an inverter it enters at the terminal, outside any coupling impedance.
    """
    if (origin := network.origin) is None:
        buses = network.inverter_buses[inverters_of(network, events)]
        return sparse.csr_array(summing(buses, network.n_buses))
    circuit = origin.circuit
    live = join(circuit).phase if phases is None else phases
    owner = np.where(live, origin.holder, -1)
    owner[len(origin.feeder.node_bus) :] = -1
    inverters = {*network.names, *network.aliases}

    def nodes(event: Event) -> Ints:
        buses = origin.feeder.bus_lookup
        name, dot, numbers = event.at, "", ""
        if buses.get(name) is None and name not in inverters and (parts := _PHASES.fullmatch(name)):
            name, dot, numbers = parts.groups()
        bus = buses.get(name)
        is_own = bus is not None and (dot or circuit.bus_names[bus] == name)
        if not is_own or (event.at in inverters and network.find(event.at) in network.stiff):
            (held,) = network.inverter_buses[inverters_of(network, [event])]
            behind, terminal = origin.terminals
            return np.concatenate([np.flatnonzero(owner == held), terminal[behind == held]])
        if not (found := np.flatnonzero((circuit.node_bus == bus) & live)).size:
            state = "outside the island" if outside(circuit)[0][bus] else "dead"
            raise InputError(
                f"{event.place}: bus {name!r} is {state}, so no power can be fed in there"
            )
        phases = circuit.node_phase[found].tolist()
        asked = [int(number) for number in numbers.split(".")] if dot else phases
        if not set(asked) <= set(phases):
            has = (
                "is balanced"
                if phases == [0]
                else f"has the live phases {listed(map(str, phases), len(phases))}"
            )
            raise InputError(
                f"{event.place}: {event.at!r} names no phases of bus {name}, which {has}. "
                "Give the bus's name alone, or with phases that it has."
            )
        return np.asarray(found[np.isin(phases, asked)])

    each = [nodes(event) for event in events]
    counts = np.array([len(at) for at in each])
    place = np.concatenate(each), np.repeat(np.arange(len(events)), counts)
    return sparse.csr_array((np.repeat(1 / counts, counts), place), (len(live), len(events)))


def _event_times(events: Sequence[Event]) -> Floats:
    """When each event begins, and each bus's profile."""
    starts = [e.time for e in events if e.kind != "profile"]
    starts += {e.at: e.time for e in reversed(events) if e.kind == "profile"}.values()
    return np.unique(np.array(starts, dtype=np.float64))


def _respelt(network: Network, events: Sequence[Event]) -> list[Event]:
    """Events with each bus spelt as the network or its feeder does, where that is beyond doubt."""
    if not events:
        return []
    buses = () if network.origin is None else network.origin.feeder.bus_names
    known = list({*network.names, *network.aliases, *buses})
    lookup = Names(known, "bus")

    def spelt(name: str) -> str:
        # pandas writes 65 as 65.0 in a column that has empty cells.
        found = lookup.matches(name) or lookup.matches(name.removesuffix(".0"))
        return known[found[0]] if len(found) == 1 else name

    return [e._replace(at=spelt(e.at)) if TARGETS[e.kind] == "bus" else e for e in events]


class _Ramps:
    """At each bus, the sum of its events. Each adds its value evenly over its duration."""

    def __init__(self, events: Sequence[Event]) -> None:
        first: dict[str, Event] = {}
        for event in events:
            first.setdefault(event.at, event)
        self.first = list(first.values())
        """The first event at each bus."""
        row = {bus: k for k, bus in enumerate(first)}
        values = np.array([e.value for e in events], dtype=complex)
        place = np.array([row[e.at] for e in events], dtype=np.intp), np.arange(len(events))
        self._values = sparse.csr_array((values, place), shape=(len(row), len(events)))
        self._begin = np.array([e.time for e in events], dtype=np.float64)
        self._end = self._begin + [e.duration for e in events]
        self.corners: list[float] = [*self._begin.tolist(), *self._end.tolist()]

    def at(self, time: float) -> tuple[Any, Any]:
        """Each bus's value and its speed, just after a time."""
        under_way = (self._begin <= time) & (time < self._end)
        speed = np.divide(1, self._end - self._begin, out=np.zeros(len(self._end)), where=under_way)
        done = (time >= self._end) + (time - self._begin) * speed
        return self._values @ done, self._values @ speed


def _profile_ramps(events: Sequence[Event]) -> list[Event]:
    """A step to the first point of each bus's profile, and a ramp from each point to the next."""
    ramps = []
    latest: dict[str, Event] = {}
    for point in (event for event in events if event.kind == "profile"):
        before = latest.get(point.at, point._replace(value=0.0))
        rise, duration = point.value - before.value, point.time - before.time
        ramps.append(point._replace(time=before.time, value=rise, duration=duration))
        latest[point.at] = point
    return ramps
