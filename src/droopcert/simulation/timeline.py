"""Events, turned into intervals in which nothing jumps or changes its speed."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from droopcert.angle.integration import Drive, Interval, Ramp
from droopcert.angle.model import Equations
from droopcert.core.arrays import Floats
from droopcert.core.errors import placed
from droopcert.core.names import Names
from droopcert.core.network import Network
from droopcert.simulation.events import SWITCHING, TARGETS, Event
from droopcert.simulation.imbalance import imbalances
from droopcert.simulation.starts import inverter_at
from droopcert.simulation.switching import Switched, topologies


class Timeline:
    """Every event is resolved at once, so that a bad one is refused before the run starts."""

    def __init__(
        self, network: Network, settings: Sequence[Floats], events: Sequence[Event], until: float
    ) -> None:
        events = respelt(network, events)
        self._network, self._settings, self._eventful = network, settings, bool(events)
        self._angles = Ramps([e for e in events if e.kind == "setpoint"])
        self._powers = power_ramps(events)
        self._topologies = topologies(network, [e for e in events if e.kind in SWITCHING])

        self._moved = np.zeros(len(self._angles.first), dtype=np.intp)
        for k, event in enumerate(self._angles.first):
            with placed(event.place):
                self._moved[k] = inverter_at(network, event.at)
        self.fed_at = self._powers.first
        """The first power event at each bus that has any."""
        self.shares = {
            state: imbalances(network, state, self.fed_at)
            for state in dict.fromkeys(self._topologies.values())
        }

        self.event_times = event_times(events)
        corners = [*self._angles.corners, *self._powers.corners, *self._topologies]
        self._times = [*sorted({t for t in corners if t < until}), until]
        self.corners = np.array(self._times[1:-1])
        """Where one interval ends and the next begins."""

    def after(self, time: float) -> tuple[Switched, Any, Any]:
        """Just after a time: the network, and the power at each of `fed_at` with its speed."""
        latest = max(moment for moment in self._topologies if moment <= time)
        return self._topologies[latest], *self._powers.at(time)

    def intervals(self) -> Iterator[Interval]:
        intact = Equations(self._network, *self._settings)
        if not self._eventful:
            yield Interval(intact, 0.0, self._times[-1])
            return

        def per_state(values: Any) -> Floats:
            return np.concatenate([values.real, values.imag])[: intact.size]

        def at_inverters(angles: Any) -> Floats:
            return np.bincount(self._moved, angles.real, intact.size).astype(np.float64)

        for begin, end in pairwise(self._times):
            if begin in self._topologies:  # As time 0 always is.
                state = self._topologies[begin]
                equations = Equations(state.network, *self._settings)
                present = np.resize(state.present, intact.size).astype(np.float64)
            power, speed = (self.shares[state] @ part for part in self._powers.at(begin))
            imbalance = Ramp(per_state(state.surplus + power), per_state(speed))
            setpoint = Ramp(*map(at_inverters, self._angles.at(begin)))
            yield Interval(equations, begin, end, Drive(setpoint, imbalance, intact, present))


def event_times(events: Sequence[Event]) -> Floats:
    """When each event begins, and each bus's profile."""
    starts = [e.time for e in events if e.kind != "profile"]
    starts += {e.at: e.time for e in reversed(events) if e.kind == "profile"}.values()
    return np.unique(np.array(starts, dtype=np.float64))


def respelt(network: Network, events: Sequence[Event]) -> list[Event]:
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


class Ramps:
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


def power_ramps(events: Sequence[Event]) -> Ramps:
    """The generation that power events and profiles add."""
    return Ramps([e for e in events if e.kind == "power"] + _profile_ramps(events))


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
