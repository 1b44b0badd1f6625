"""A study's scenarios as the angle model sees them: a stream of batches of couplings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from droopcert.angle.validity.assumption import Status
from droopcert.angle.validity.ratings import Ratings, check_ratings, radius_within
from droopcert.core.arrays import Complexes, Ints
from droopcert.core.errors import InputError
from droopcert.core.inverters import Inverters
from droopcert.core.network import Network
from droopcert.core.profile import Replay
from droopcert.core.result import Result
from droopcert.core.settings import tabled, with_columns
from droopcert.grid.reduction import Reducer
from droopcert.scenarios.aggregation import SWING, Aggregation
from droopcert.scenarios.ranking import Findings, SeverityRanking
from droopcert.scenarios.scenarios import Progress, ScenarioBatch, Scenarios


@dataclass(frozen=True, eq=False)
class Batch:
    """Reduced scenarios that differ in their couplings only."""

    number: int
    """Of the change, among the study's."""
    name: str
    network: Network
    """Their buses and lines."""
    aggregation: Aggregation
    rows: Ints
    coupling: Complexes
    """Shape (rows, 2, lines)."""

    def at(self, step: int) -> Network:
        """The network of one of them."""
        like = self.network
        return _bare(like.ends, like.stiff, like.names, like.line_names, self.coupling[step])


class Batches:
    """Gives the batches as often as needed. After one pass it knows each scenario's loading."""

    def __init__(self, scenarios: Scenarios, drift: float) -> None:
        self.scenarios, self._drift = scenarios, drift
        self._replay = Replay(self._stream, lambda b: b.coupling.nbytes + 300 * b.network.n_lines)
        self._swing = tabled(scenarios.network, "swing", 0.0)
        self._findings: dict[int, Findings] = {}
        """By each batch's first scenario, so that a second pass adds nothing."""
        self._least_room = math.inf
        self._tightest: tuple[int, Network] | None = None
        """The scenario in which a rated inverter has that room."""

    def ranking(self) -> SeverityRanking:
        """The scenarios by their loading alone."""
        return SeverityRanking.of(self.scenarios, self._findings.values())

    def overload(self, result: Result) -> Ratings | None:
        """The check of ratings in the scenario with the least room, if it fails."""
        if self._tightest is None:
            return None
        row, network = self._tightest
        found = check_ratings(replace(result, network=network, region=None))
        reason = f'In scenario "{self.scenarios.labels[row]}", t{found.reason[1:]}'
        return replace(found, reason=reason) if found.status is Status.FAILED else None

    def each(self, progress: Progress, start: float, stop: float) -> Iterator[Batch]:
        """One pass, which takes `progress` from one fraction to another."""
        done = 0
        for batch in self._replay:
            yield batch
            done += len(batch.rows)
            if progress is not None:
                progress(start + (stop - start) * done / len(self.scenarios.labels))

    def _stream(self) -> Iterator[Batch]:
        scenarios = self.scenarios
        for number in range(len(scenarios.changes)):
            if not number and scenarios.as_read:
                yield self._as_read()
                continue
            reducer = None
            for batch in scenarios.solved(number):
                try:
                    if reducer is None or reducer.topology is not batch.point.topology:
                        reducer = Reducer(batch.point)
                    reduced = self._reduced(number, batch, reducer)
                except InputError as error:
                    self._findings[int(batch.rows[0])] = Findings.of_failure(batch.rows, error)
                else:
                    yield reduced

    def _as_read(self) -> Batch:
        network, rows = self.scenarios.network, np.zeros(1, dtype=np.intp)
        aggregation, coupling = Aggregation.of(np.arange(network.n_inverters)), network.coupling
        output = network.origin.output if network.origin else network.power[network.inverter_buses]
        self._measure(network, aggregation, rows, coupling[None], output[None])
        bare = _bare(network.ends, network.stiff, network.names, network.line_names, coupling)
        return Batch(0, self.scenarios.names[0], bare, aggregation, rows, coupling[None])

    def _reduced(self, number: int, batch: ScenarioBatch, reducer: Reducer) -> Batch:
        topology, coupling = reducer.topology, reducer.couplings(batch.point)
        layout, lines = (reducer.ends, topology.stiff), reducer.line_names
        table = topology.inverters
        if table is not None and not np.isnan(table.rating).all():
            rated = _bare(*layout, topology.names, lines, coupling[0], table)
            output = reducer.outputs(batch.point)
            self._measure(rated, batch.aggregation, batch.rows, coupling, output)
        bare = _bare(*layout, batch.buses, lines, coupling[0])
        return Batch(
            number, self.scenarios.names[number], bare, batch.aggregation, batch.rows, coupling
        )

    def _measure(
        self,
        network: Network,
        aggregation: Aggregation,
        rows: Ints,
        coupling: Complexes,
        output: Complexes,
    ) -> None:
        """Take in scenarios of one network, each a row of `coupling` and of inverters' `output`."""
        rating = tabled(network, "rating", np.nan)
        if np.isnan(rating).all():
            return
        loading, headroom = np.abs(output) / rating, rating - np.abs(output)
        self._findings[int(rows[0])] = Findings.of_loading(rows, loading, network.inverter_names)
        # An overload, in steady state or by the swing, is negative and so comes before any radius.
        swing = aggregation.total(self._swing, SWING)
        spare = (headroom - swing) / rating
        room = np.where(spare < 0, spare, radius_within(network, coupling, headroom, self._drift))
        least = np.nanmin(room, axis=1)
        if least[step := int(least.argmin())] < self._least_room:
            power = np.zeros(network.n_buses, dtype=complex)
            power[network.inverter_buses] = output[step]
            there = Network(
                network.from_bus,
                network.to_bus,
                stiff=network.stiff,
                coupling=coupling[step],
                names=network.names,
                power=power,
                inverters=with_columns(network, swing=swing).inverters,
            )
            self._least_room, self._tightest = least[step], (int(rows[step]), there)


def _bare(
    ends: Ints,
    stiff: Ints,
    names: tuple[str, ...],
    lines: tuple[str, ...] | None,
    coupling: Complexes,
    inverters: Inverters | None = None,
) -> Network:
    """A network that does not keep its circuit in memory."""
    near, far = ends
    return Network(
        near,
        far,
        stiff=stiff,
        coupling=coupling,
        names=names,
        line_names=lines,
        inverters=inverters,
    )
