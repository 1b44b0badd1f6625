"""The criteria on customers and branches, as limits on outputs outside the feedback loop."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.core.criteria import KEYS, Criteria, Evidence, Finding, is_minimum, unit_of, worst_of
from droopcert.core.limits import LimitTable
from droopcert.full.monitors import Probes
from droopcert.full.plant import Plant
from droopcert.grid.circuit import Matrix
from droopcert.numerics.readings import Limits
from droopcert.numerics.trace import direction

_VOLTAGE_KEYS = "settled_min_pu", "settled_max_pu", "transient_min_pu", "transient_max_pu"
Room = tuple[float, float]
"""What a ripple takes of a limit on voltage: at all times, and once settled."""


@dataclass(frozen=True, eq=False)
class Tests:
    """Limits with a row for each reading, on some monitored outputs."""

    table: LimitTable
    limits: Limits
    """The same rows, narrowed by any allowance for ripple."""
    metered: Bools
    """Which outputs are read through a meter."""

    def __add__(self, other: "Tests") -> "Tests":
        count = len(self.metered)
        moved = (np.where(k < 0, k, k + count) for k in other.limits[:3])
        limits = zip(self.limits, (*moved, *other.limits[3:]), strict=True)
        return Tests(
            LimitTable.joined([self.table, other.table]),
            Limits._make(map(np.concatenate, limits)),
            np.r_[self.metered, other.metered],
        )

    def take(self, rows: Bools) -> Self:
        return replace(self, table=self.table.take(rows), limits=self.limits.take(rows))

    @property
    def sampled(self) -> Bools:
        """The outputs that some limit reads at all times."""
        places = np.stack(self.limits[:3])[:, ~self.limits.settled]
        return np.isin(np.arange(len(self.metered)), places)

    @property
    def room(self) -> Floats:
        """What each limit is narrowed by."""
        table, limits, upper = self.table, self.limits, np.isfinite(self.table.high)
        return np.where(upper, table.high, limits.low) - np.where(upper, limits.high, table.low)

    @property
    def violated(self) -> Bools:
        """The criteria that the steady state is outside of."""
        table, steady = self.table, self.limits.steady
        return np.isin(table.limit, KEYS) & ~((table.low <= steady) & (steady <= table.high))

    def findings(
        self, criteria: Criteria, least: Floats, most: Floats, evidence: Evidence
    ) -> tuple[Finding, ...]:
        """Of each criterion, where these are the extremes of the `limits`."""
        table, found = self.table, []
        least, most = least - self.room, most + self.room
        values = np.where(np.isinf(table.high), least, most)
        hertz = table.unit == "Hz"
        nominal = table.centre[hertz]
        values[hertz] = 100 * np.maximum(most[hertz] / nominal - 1, 1 - least[hertz] / nominal)
        for key, limit in criteria.limits.items():
            if (rows := np.flatnonzero(table.limit == key)).size:
                row = rows[np.argmin(values[rows]) if is_minimum(key) else np.argmax(values[rows])]
                found.append(Finding.of(key, limit, values[row], self.element(row), evidence))
        return worst_of(found)

    def element(self, row: int) -> str:
        return "the source " * int(self.table.inverter[row] >= 0) + str(self.table.element[row])


class Watched(NamedTuple):
    """Complex readings, each resolved along its steady-state value.

    The outputs of the `tests` are all their real parts, and then all their imaginary parts.
    """

    rows: Matrix
    """They multiply the node voltages, followed by those that give the branches' currents."""
    tests: Tests


def customers(plant: Plant, criteria: Criteria, ripple: Room = (0, 0)) -> Watched:
    """The criteria on every load, device and rated branch. Voltages keep clear of this `ripple`."""
    monitors, limits, readings = plant.monitors, criteria.limits, _Readings(plant)
    readings.limit_voltages(monitors.voltages, limits, ripple)
    if "unbalance_pct" in limits:
        scale = 1 / monitors.positive.read(plant.feeder.voltage)
        base = readings.add(monitors.positive, scale)
        along = readings.add(monitors.negative, 100 * scale)
        readings.limit("unbalance_pct", limits, monitors.negative, along, base=base)
    if "loading_pct" in limits:
        along = readings.add(monitors.currents, 100 / monitors.emergency, carried=True)
        readings.limit("loading_pct", limits, monitors.currents, along)
    return readings.watched()


def own_buses(plant: Plant, criteria: Criteria, buses: Ints, ripple: Room = (0, 0)) -> Watched:
    """The criteria on the voltages of some buses, each of which is tested for its own step."""
    probes, readings = plant.monitors.at(buses), _Readings(plant)
    step, row = np.nonzero(buses[:, None] == probes.bus)
    readings.limit_voltages(probes.take(row), criteria.limits, ripple, step)
    return readings.watched()


def before_the_step(plant: Plant, criteria: Criteria) -> Tests:
    """The criteria of the steady state alone, as limits that read no output."""
    monitors, limits, readings = plant.monitors, criteria.limits, _Readings(plant)
    for key, probes, scale in (
        ("steady_min_pu", monitors.voltages, 1),
        ("steady_max_pu", monitors.voltages, 1),
        ("loading_pct", monitors.currents, 100),
    ):
        if key in limits:
            readings.limit(key, limits, probes, readings.add(probes, scale))
    tests = readings.watched().tests
    none = np.full(len(tests.table), -1)
    return Tests(tests.table, tests.limits._replace(along=none, across=none), tests.metered[:0])


class _Readings:
    def __init__(self, plant: Plant) -> None:
        self._voltage = plant.feeder.voltage
        self._rows = [sparse.csr_array((0, 2 * len(self._voltage)), dtype=complex)]
        self._steady, self._metered = np.empty(0), np.empty(0, dtype=bool)
        none, no_text, no = np.empty(0, dtype=np.intp), np.empty(0, dtype=str), self._metered
        self._tables = [LimitTable.of(no_text, "", "", "", 0.0, 0.0, False)]
        self._limits = [Limits._make([none, none, none, *[self._steady] * 3, no, none])]

    def add(
        self, probes: Probes, scale: Floats | float, *, carried: bool = False, metered: bool = False
    ) -> Ints:
        values, first = scale * (probes.rows @ self._voltage), len(self._steady)
        rows = probes.rows.multiply((scale / direction(values))[:, None])
        halves = [rows, sparse.csr_array(rows.shape)]
        self._rows.append(sparse.hstack(halves[::-1] if carried else halves, format="csr"))
        self._steady = np.r_[self._steady, np.abs(values)]
        self._metered = np.r_[self._metered, np.full(len(probes), metered)]
        return np.arange(first, len(self._steady))

    def limit_voltages(
        self, probes: Probes, limits: dict[str, float], ripple: Room, only: Ints | int = -1
    ) -> None:
        if keys := [key for key in _VOLTAGE_KEYS if key in limits]:
            along = self.add(probes, 1.0, metered=True)
            for key in keys:
                self.limit(key, limits, probes, along, only=only, ripple=ripple)

    def limit(
        self,
        key: str,
        limits: dict[str, float],
        probes: Probes,
        along: Ints,
        *,
        base: Ints | int = -1,
        only: Ints | int = -1,
        ripple: Room = (0, 0),
    ) -> None:
        low, high = (limits[key], np.inf) if is_minimum(key) else (-np.inf, limits[key])
        settled, unit = not key.startswith("transient"), unit_of(key)
        table = LimitTable.of(probes.element, key, "magnitude", unit, low, high, settled)
        room, each = ripple[settled], np.zeros_like(along)
        edges = table.low + room, table.high - room
        self._tables.append(table)
        self._limits.append(
            Limits(
                along, along, base + each, self._steady[along], *edges, table.settled, only + each
            )
        )

    def watched(self) -> Watched:
        limits = Limits(*map(np.concatenate, zip(*self._limits, strict=True)))
        limits = limits._replace(across=limits.across + len(self._steady))
        tests = Tests(LimitTable.joined(self._tables), limits, np.tile(self._metered, 2))
        return Watched(sparse.csr_array(sparse.vstack(self._rows)), tests)
