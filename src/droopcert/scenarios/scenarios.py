"""The scenarios of a study: the product of its topologies, time steps and setpoints.

Edge cases
----------

- Rows that were joined are parted: They divide their bus's settings as the table does, or else
  equally; written settings have only the sums. A design is not certified if that division breaks a
  row's `fixed` value or bound.
- A line's open end is closed: It is no bus any more, so an inverter there gives way to the one that
  it meets.
- The feeder is `islanded`: If the inverters shared every import, those of each island share its
  load, also where one stands at the cut. `lost_supply` is then what crossed the cut, either way, or
  what the inverter now out delivered. It is reckoned from the inverters' shares of the whole
  import, so it is approximate with several sources.
- Given angles, with a profile: Multipliers are refused. Powers by bus are solved if there is a
  stiff bus.
- A `Network` made from arrays: It takes outages and setpoints, with stiff buses at 0 unless named,
  but no profile or switches. What its `power` has beyond the lines' flows is a load. With no
  `power`, an inverter cannot go out where a line's two ends differ.
- Closing a branch whose effect the file does not tell: The scenario fails, with the cause.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, overload

import numpy as np

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.core.case import Configurations
from droopcert.core.errors import InputError, InternalError, counted
from droopcert.core.feeder import Note
from droopcert.core.network import Network
from droopcert.core.profile import Profile, Setpoints
from droopcert.core.settings import tabled
from droopcert.grid.apply import apply, operating_point
from droopcert.grid.circuit import conductors, marked, reached
from droopcert.grid.equivalent import case_of
from droopcert.grid.operating_point import Infeasible, OperatingPoint, Topology
from droopcert.grid.placement import shares
from droopcert.grid.plausibility import VOLTAGE_RANGE, has_stray_voltages
from droopcert.grid.reduction import Reducer
from droopcert.scenarios.aggregation import Aggregation, aggregated
from droopcert.scenarios.contingencies import contingencies, rows_of
from droopcert.scenarios.profiles import times_of

MOST = 50_000_000
"""Scenarios. Their rows alone take over a gigabyte."""
_BATCH = 200_000
"""A batch has about this many lines, or nodes, in all its time steps."""
_NOTHING = 1e-6
"""MW. A loss below this is a rounding error."""

Progress = Callable[[float], object] | None


@dataclass(frozen=True)
class Labels(Sequence[str]):
    """One text for each combination, the last factor varying fastest."""

    factors: tuple[tuple[str, ...], ...]

    def __len__(self) -> int:
        return math.prod(map(len, self.factors))

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        rest, parts = range(len(self))[index], []
        for factor in reversed(self.factors):
            rest, place = divmod(rest, len(factor))
            parts.append(factor[place])
        return ", ".join(reversed(parts))


class ScenarioBatch(NamedTuple):
    """A batch of a study's scenarios that share a topology, with at least one inverter."""

    rows: Ints
    """Each one's number in the study."""
    point: OperatingPoint
    aggregation: Aggregation
    buses: tuple[str, ...]
    """Names that tell which inverters have the base settings."""


def batch_width(network: Network) -> int:
    """The number of time steps in a batch."""
    nodes = 1 if network.origin is None else len(network.origin.feeder.node_bus)
    return max(_BATCH // max(network.n_lines, nodes), 1)


def portable(point: OperatingPoint) -> OperatingPoint:
    """Without the profile, so that a network made of it can be sent to another process."""
    return replace(point, case=replace(point.case, profile=None))


class Scenarios:
    """All that a study covers. Solving a change fills its part of the arrays and `infeasible`."""

    def __init__(
        self,
        network: Network,
        profile: Profile | None,
        setpoints: Setpoints | None,
        outages: bool,
        configurations: Configurations,
        islanding: bool = False,
        generators: bool = False,
    ) -> None:
        self.network = network
        self.case = case = replace(case_of(network, flat=setpoints is not None), profile=profile)
        self.rows = rows_of(network, case)
        steps = None if profile is None else range(len(profile.labels))
        angles = None if setpoints is None else self._angles(setpoints)
        named = contingencies(network, case, configurations.each, outages, islanding, generators)
        self.cases = named
        self.names = tuple(each.name for each in named)
        self.changes = tuple(replace(each.change, steps=steps, angles=angles) for each in named)
        self.as_read = steps is None and angles is None
        """The first scenario is the network itself."""

        series = [one for one in (profile, setpoints) if one is not None]
        factors = [one.labels for one in series]
        self.steps = math.prod(map(len, factors))
        """Scenarios in each change."""
        plain = len(named) == 1 and bool(series)
        self.labels = Labels(tuple(factors) if plain else (self.names, *factors))
        if (count := len(self.labels)) > MOST:
            raise InputError(f"that is {count:,} scenarios; a study takes at most {MOST:,}")
        self.times = times_of(factors[0]) if plain and len(series) == 1 else None
        self.notes = configurations.notes + tuple(note for one in series for note in one.notes)
        self.notes += self._assumed() if len(named) > 1 else ()
        self.files = case.feeder.files + configurations.files
        self.files += tuple(file for one in series for file in one.files)
        self.lost = np.zeros((2, count))
        """MW of supply, and of load."""
        self.infeasible: dict[bytes, tuple[Ints, str]] = {}
        """Groups of scenarios whose power flow fails, each with the cause, and each only once."""
        self.demand = np.zeros(count)
        """MW that the loads draw."""
        self.occupied = np.ones(count, dtype=bool)
        """Some inverter is left."""
        self._stray = np.zeros(count, dtype=bool)

    def restate(self, rows: Ints, stray: Bools, unserved: Floats) -> None:
        """Take from a model's own steady states of these solved scenarios whether their voltages
        are out of range, and the MW of load that is lost without being dark."""
        self._stray[rows] = stray
        self.lost[1, rows] += unserved

    def doubts(self) -> tuple[Note, ...]:
        """A warning for the scenarios solved so far whose voltages are out of range."""
        if not (rows := np.flatnonzero(self._stray)).size:
            return ()
        low, high = VOLTAGE_RANGE
        text = f"Voltages leave {low} to {high} pu in {counted(rows.size, 'scenario')}"
        return (Note("warning", f'{text}, first in "{self.labels[int(rows[0])]}".'),)

    def bands(self, width: int) -> Sequence[Ints | None]:
        """The time steps in sets of like load, each of up to `width`. None stands for all."""
        profile, count = self.case.profile, self.steps
        if not (profile and profile.power and width < count == len(profile.labels)):
            return [None]
        starts = range(0, count, some := batch_width(self.network))
        load = np.concatenate([profile.power(k, min(k + some, count)).real.sum(1) for k in starts])
        return [*map(np.sort, np.array_split(np.argsort(load, kind="stable"), -(-count // width)))]

    def solved(self, number: int, band: Ints | None = None) -> Iterator[ScenarioBatch]:
        """The scenarios of one of the `changes`, apart from those with nothing to certify."""
        change, seen, first = self.changes[number], np.zeros(self.steps, bool), number * self.steps
        if band is not None:
            change, seen = replace(change, steps=band.tolist()), ~marked(self.steps, band)
        topology, parts = None, (0.0, 1.0)
        for batch in apply(self.case, change, width=batch_width(self.network)):
            if isinstance(batch, Infeasible):
                rows, seen[batch.steps] = first + batch.steps, True
                self.infeasible[rows.tobytes()] = rows, str(batch.error)
                continue
            if batch.topology is not None and batch.topology is not topology:
                topology = batch.topology
                aggregation, buses = aggregated(self.rows, self.network.inverter_names, topology)
                if (origin := self.network.origin) and origin.islanded:
                    parts = _import_carried(self.network, origin.shared, topology, aggregation)
            rows, seen[batch.index] = first + batch.index, True
            self.lost[:, rows] = _losses(batch, *parts)
            self.demand[rows] = np.maximum(batch.power.real, 0).sum(axis=0)
            self.occupied[rows] = batch.topology is not None
            if topology is not None:
                phase = topology.joining.phase[: len(self.case.feeder.node_bus)]
                self._stray[rows] = has_stray_voltages(topology.circuit, phase, batch.voltage)
                yield ScenarioBatch(rows, batch, aggregation, buses)
        if not seen.all():
            label = self.labels[first + int(seen.argmin())]
            raise InternalError(f'scenario "{label}" was left out')

    def vacant(self) -> Iterator[tuple[Ints, OperatingPoint]]:
        """Once all are solved: the scenarios in which the grid carries every load by itself."""
        alone = ~self.occupied & (self.lost[1] == 0)
        for number in np.unique(np.flatnonzero(alone) // self.steps).tolist():
            for batch in apply(self.case, self.changes[number], width=batch_width(self.network)):
                if not isinstance(batch, Infeasible) and batch.voltage.any():
                    yield number * self.steps + batch.index, batch

    def network_at(self, row: int) -> tuple[Network, Aggregation]:
        """One scenario by itself. Raises `InputError` if it has no operating point."""
        network, (number, index) = self.network, divmod(row, self.steps)
        if not row and self.as_read and network.origin is not None:
            return network, Aggregation.of(np.arange(network.n_inverters))
        change = self.changes[number]
        if change.angles is not None:
            index, which = divmod(index, len(change.angles))
            change = replace(change, angles=change.angles[[which]])
        point = operating_point(self.case, replace(change, steps=change.steps and [index]))
        if point.topology is None:
            raise InputError("no inverter is left")
        aggregation, _ = aggregated(self.rows, network.inverter_names, point.topology)
        return Reducer(point).network(portable(point)), aggregation

    def _angles(self, setpoints: Setpoints) -> Floats:
        """The setpoints of the network's buses, as `Change.angles`."""
        network, sources = self.network, self.case.feeder.source_nodes
        angles = np.full((len(setpoints.labels), network.n_buses + 1), np.nan)
        angles[:, setpoints.buses] = setpoints.angle
        grid = sources if network.origin is None else network.origin.holder[sources]
        grid = np.where(np.isin(grid, network.stiff), grid, -1)
        return angles[:, np.r_[network.inverter_buses[self.rows.owner], grid]]

    def _assumed(self) -> tuple[Note, ...]:
        origin, profile = self.network.origin, self.case.profile
        texts = ["A part cut from the grid runs as an island, or is dark if it has no inverter."]
        if (profile or self.case).feeder.prescribed:
            texts = [
                "The inverters keep their given angles after switching, and other buses settle."
            ]
        if origin is not None and origin.table is None and self.network.aliases:
            texts.append("Where a joined bus is split, its inverter stays at the bus of its name.")
        if origin is not None and origin.table and len(origin.table.bus) > self.network.n_inverters:
            texts.append(
                "Joined inverters divide their settings as the table does, or else equally. "
                "Written settings have only their sums."
            )
        if profile is not None and profile.solutions is not None:
            texts.append("After switching, taps and capacitors stay as in the snapshot.")
        return tuple(Note("assumed", text) for text in texts)


def _losses(point: OperatingPoint, beyond: float, gone: float) -> Floats:
    """The MW of supply and of load that are lost, beyond what islanding has lost already.

    `beyond` and `gone` are as `_import_carried` gives them.
    """
    cut, imported, tripped, dark = point.supply
    if point.change.islanded:
        cut = np.abs(cut - beyond * (cut + imported)) + gone * (cut + imported)
    lost = np.stack([cut + tripped, dark])
    return np.where(np.abs(lost) < _NOTHING, 0.0, lost)


def _import_carried(
    network: Network, shared: bool, topology: Topology, aggregation: Aggregation
) -> tuple[float, float]:
    """The parts of an island's removed import that inverters beyond the cuts, and now out, carried.

    The first part never crossed the cuts, so it is not lost. `shared` tells whether the intact
    network's inverters share the import, or one takes it all over.
    """
    assert topology.dispatch is not None
    cuts = topology.dispatch.feeder.cut_nodes
    if not shared:
        return 0.0, float(np.delete(topology.dispatch.shared, cuts).any())
    rating = tabled(network, "rating", np.nan)
    carried = aggregation.total(shares(np.zeros(len(rating), dtype=np.intp), rating))
    beyond = topology.holder[reached(conductors(topology.circuit), cuts)]
    return carried[np.isin(topology.inverter_buses, beyond)].sum(), 1 - carried.sum()
