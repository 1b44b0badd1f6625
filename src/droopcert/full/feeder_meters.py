"""Meters at the customers, and at the buses and branches that are watched, during a run."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import exprel

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.criteria import Criteria, Finding
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder
from droopcert.core.limits import METER_LAG
from droopcert.full.monitors import Monitors, Probes
from droopcert.full.node_voltages import Nodes, steady_nodes
from droopcert.full.plant import Plant
from droopcert.grid.circuit import Matrix, loads_within
from droopcert.simulation.traces import Customers, Watched


def metered(time: Floats, voltage: Floats, first: Floats, frequency: float) -> Floats:
    """What meters read through a lag of half a cycle, from a `first` reading. A column a time.

    They follow straight lines between the samples exactly, and start afresh after a NaN.
    """
    elapsed = np.diff(time) * frequency / METER_LAG
    # The reading less the voltage decays, and each rise of the voltage takes from it.
    fading, rises = np.exp(-elapsed), np.nan_to_num(np.diff(voltage)) * exprel(-elapsed)
    behind = np.zeros(voltage.shape[::-1])
    behind[0] = np.nan_to_num(first - voltage[:, 0])
    for k, rise in enumerate(rises.T):
        behind[k + 1] = fading[k] * behind[k] - rise
    return np.asarray(voltage + behind.T)


class _Column(NamedTuple):
    """Of a `Watched`."""

    name: str
    quantity: str
    unit: str
    phase: int


class FeederMeters:
    """With `criteria`, the customers and the `stepped` buses are metered. Only extremes are kept
    of them. The names to `watch` are of buses or branches, whose traces are kept whole."""

    customers: list[str]
    """Those that have a supply, and then the phases of the stepped buses."""
    steady: Floats
    least: Floats
    most: Floats
    """Each one's voltage, and the extremes of its meter since the last switching."""
    _columns: list[_Column]
    _voltmeters: Complexes
    _ammeters: Complexes

    def __init__(
        self, plant: Plant, criteria: Criteria | None, stepped: Ints, watch: Iterable[str] = ()
    ) -> None:
        assert plant.network.origin is not None
        self._plant, self._criteria, self._stepped = plant, criteria, stepped
        self._buses, self._branches = _found(plant.network.origin.feeder, watch)
        self._time, self._keys = 0.0, dict[tuple[str, int, int], int]()
        self._voltage = self._reading = np.empty(0)
        self._envelopes: list[tuple[Floats, Floats, np.ndarray, np.ndarray]] = []
        self._traces: list[tuple[list[_Column], Floats]] = []
        self.checks: list[tuple[float, list[Finding]]] = []
        """The settled criteria at the end of each piece of the run, settled or not."""
        self.nodes = steady_nodes(plant.network, plant.ports.wiring, plant.ports.steady.voltage)
        """The latest that were read."""
        self._rewire(self.nodes)
        self._resolve(self.nodes)

    def record(self, time: Floats, nodes: Nodes) -> None:
        """At these times, which are the last of those that `nodes` has."""
        if nodes.network is not self.nodes.network:
            self._rewire(nodes)
        if nodes.effects is not self.nodes.effects:
            self._resolve(nodes)
        causes, count = np.vstack(nodes.causes)[:, -len(time) :], len(self.customers)
        voltage = np.c_[self._voltage, np.abs(self._voltmeters @ causes)]
        hertz = self._plant.network.frequency
        read = metered(np.r_[self._time, time], voltage, self._reading, hertz)[:, 1:]
        self._time, self._voltage, self._reading = time[-1], voltage[:, -1], read[:, -1]
        self.nodes = nodes
        watched = np.vstack([read[count:], np.abs(self._ammeters @ causes)])
        self._traces.append((self._columns, watched))
        if not self._criteria:
            return
        self.least = np.minimum(self.least, read[:count].min(axis=1))
        self.most = np.maximum(self.most, read[:count].max(axis=1))
        self.checks.append((float(time[-1]), self.settled(nodes)))
        read = read[:count] if count else np.full((1, len(time)), np.nan)
        low, high = (self._names[rows] for rows in (read.argmin(axis=0), read.argmax(axis=0)))
        self._envelopes.append((read.min(axis=0), read.max(axis=0), low, high))

    def settled(self, nodes: Nodes) -> list[Finding]:
        """The settled criteria at the last time of these `nodes`, in the present circuit."""
        assert self._criteria is not None
        (voltage, carried), limits = nodes.last, self._criteria.limits
        found = self.monitors.findings(
            self._criteria, voltage, carried, settled=True, evidence="simulated"
        )
        own = slice(len(self.monitors.voltages), None)
        for value, name in zip(self._at_steps.read(voltage), self.customers[own], strict=True):
            keys = limits.keys() & {"settled_min_pu", "settled_max_pu"}
            found += [Finding.of(key, limits[key], value, name, "simulated") for key in keys]
        return found

    def readings(self) -> dict[str, Floats]:
        """All that the settled criteria are on, by their keys, at the latest time."""
        monitors, (voltage, carried) = self.monitors, self.nodes.last
        size = np.r_[monitors.voltages.read(voltage), self._at_steps.read(voltage)]
        positive = np.maximum(monitors.positive.read(voltage), 1e-9)
        return {
            "settled_min_pu": size,
            "settled_max_pu": size,
            "unbalance_pct": 100 * monitors.negative.read(voltage) / positive,
            "loading_pct": 100 * monitors.currents.read(carried) / monitors.emergency,
        }

    def envelope(self) -> Customers | None:
        if not self._criteria:
            return None
        loads = self._plant.feeder.loads
        before, after = (
            loads_within(wiring.feeder, wiring.live) & ~wiring.grounding.unsupplied
            for wiring in (self._plant.ports.wiring, self.nodes.wiring)
        )
        dark = before & ~after & ~loads.generator & (loads.power.real > 0)
        low, high, *who = (np.concatenate(each) for each in zip(*self._envelopes, strict=True))
        return Customers(low, high, who[0], who[1], float(loads.power.real[dark].sum()))

    def watched(self) -> dict[str, Watched]:
        """A conductor reads zero while it has no supply."""
        every = sorted({column for columns, _ in self._traces for column in columns})
        place = {column: k for k, column in enumerate(every)}
        values, first = np.zeros((sum(part.shape[1] for _, part in self._traces), len(every))), 0
        for columns, part in self._traces:
            values[first : first + part.shape[1], [place[each] for each in columns]] = part.T
            first += part.shape[1]
        found = {}
        for key in dict.fromkeys(column[:3] for columns, _ in self._traces for column in columns):
            mine = [k for k, column in enumerate(every) if column[:3] == key]
            phases = np.array([every[k].phase for k in mine])
            found[key[0]] = Watched(key[1], key[2], phases, values[:, mine])
        return found

    def unread(self) -> list[str]:
        """What is watched, and has had nothing to read."""
        feeder, read = self._plant.feeder, {each.name for part, _ in self._traces for each in part}
        names = [feeder.bus_names[k] for k in self._buses]
        names += [feeder.branches.names[k] for k in self._branches]
        return [n for n in names if not any(n == r or r.startswith(f"{n} at ") for r in read)]

    def _rewire(self, nodes: Nodes) -> None:
        """A meter that was dark starts at its new steady state, so a rise from zero is no sag."""
        own = nodes.wiring is self._plant.ports.wiring
        self.monitors = monitors = self._plant.monitors if own else Monitors(nodes.wiring)
        self._at_steps = monitors.at(self._stepped[~np.isin(self._stepped, monitors.unbased)])
        tested = [monitors.voltages, self._at_steps] if self._criteria else []
        buses = monitors.at(self._buses)
        probes, feeder = [*tested, buses], nodes.wiring.feeder
        self._rows = _stacked(probes)
        self.customers = [name for each in tested for name in each.element.tolist()]
        self._names = np.array(self.customers or [""], dtype=object)

        keys = [key for each in probes for key in _keys(each)]
        known = np.array([self._keys.get(key, -1) for key in keys], dtype=np.intp)
        steady = np.abs(self._rows @ nodes.effects[0].voltage[:, 0])
        self._voltage, self._reading = (
            np.where(known < 0, steady, np.append(before, 0)[known])
            for before in (self._voltage, self._reading)
        )
        self._keys = {key: k for k, key in enumerate(keys)}
        self.steady = self.least = self.most = steady[: len(self.customers)]

        branches = [_ends(feeder, monitors.through(np.array([k]))) for k in self._branches]
        self._currents = _stacked([buses.take(buses.bus[:0]), *(each for each, _ in branches)])
        self._columns = [
            _Column(feeder.bus_names[bus], "voltage", "pu", phase) for _, bus, phase in _keys(buses)
        ] + [column for _, columns in branches for column in columns]

    def _resolve(self, nodes: Nodes) -> None:
        self._voltmeters = np.hstack([self._rows @ each.voltage for each in nodes.effects])
        self._ammeters = np.hstack([self._currents @ each.carried for each in nodes.effects])


def _stacked(probes: Sequence[Probes]) -> Matrix:
    return sparse.csr_array(sparse.vstack([each.rows for each in probes]))


def _keys(probes: Probes) -> Iterable[tuple[str, int, int]]:
    return zip(probes.element.tolist(), probes.bus.tolist(), probes.phase.tolist(), strict=True)


def _ends(feeder: Feeder, probes: Probes) -> tuple[Probes, list[_Column]]:
    """Of one branch: each winding of a transformer, or else its first end."""
    if not len(probes):
        return probes, []
    name, each = feeder.branches.names[probes.branch[0]], "{} at {}"
    if feeder.branches.kind[probes.branch[0]] != "transformer":
        probes, each = probes.take(probes.bus == probes.bus[0]), "{}"
    return probes, [
        _Column(each.format(name, feeder.bus_names[bus]), "current", probes.unit, phase)
        for _, bus, phase in _keys(probes)
    ]


def _found(feeder: Feeder, names: Iterable[str]) -> tuple[Ints, Sequence[int]]:
    """The buses and the branches of these names. One that could be either is the bus."""
    buses, branches = [], []
    for name in names:
        if (bus := feeder.bus_lookup.get(name)) is not None:
            buses.append(bus)
        elif (branch := feeder.branch_lookup.get(name)) is not None:
            branches.append(branch)
        else:
            raise InputError(
                f"there is nothing to watch: {feeder.bus_lookup.unknown(name)} "
                f"And {feeder.branch_lookup.unknown(name)}"
            )
    return np.array(buses, dtype=np.intp), list(dict.fromkeys(branches))
