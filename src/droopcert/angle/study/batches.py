"""A study's scenarios as the angle model sees them: a stream of batches of couplings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from droopcert.angle.study.loading import Loading
from droopcert.core.arrays import Complexes, Ints
from droopcert.core.errors import InputError
from droopcert.core.inverters import Inverters
from droopcert.core.network import Network
from droopcert.core.profile import Replay
from droopcert.core.settings import tabled
from droopcert.grid.reduction import Reducer
from droopcert.scenarios.aggregation import Aggregation
from droopcert.scenarios.ranking import SeverityRanking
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
    """Gives the batches as often as needed. The first pass fills `loading`."""

    def __init__(self, scenarios: Scenarios, drift: float) -> None:
        self.scenarios = scenarios
        self.loading = Loading(
            drift, tabled(scenarios.network, "swing", 0.0), SeverityRanking(scenarios)
        )
        self._replay = Replay(self._stream, lambda b: b.coupling.nbytes + 300 * b.network.n_lines)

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
                    scenarios.failures |= dict.fromkeys(batch.rows.tolist(), str(error).rstrip("."))
                else:
                    yield reduced

    def _as_read(self) -> Batch:
        network, rows = self.scenarios.network, np.zeros(1, dtype=np.intp)
        aggregation, coupling = Aggregation.of(np.arange(network.n_inverters)), network.coupling
        output = network.origin.output if network.origin else network.power[network.inverter_buses]
        self.loading.add(network, aggregation, rows, coupling[None], output[None])
        bare = _bare(network.ends, network.stiff, network.names, network.line_names, coupling)
        return Batch(0, self.scenarios.names[0], bare, aggregation, rows, coupling[None])

    def _reduced(self, number: int, batch: ScenarioBatch, reducer: Reducer) -> Batch:
        topology, coupling = reducer.topology, reducer.couplings(batch.point)
        layout, lines, table = (
            (reducer.ends, topology.stiff),
            reducer.line_names,
            topology.inverters,
        )
        if table is not None and not np.isnan(table.rating).all():
            rated = _bare(*layout, topology.names, lines, coupling[0], table)
            output = reducer.outputs(batch.point)
            self.loading.add(rated, batch.aggregation, batch.rows, coupling, output)
        bare = _bare(*layout, batch.buses, lines, coupling[0])
        return Batch(
            number, self.scenarios.names[number], bare, batch.aggregation, batch.rows, coupling
        )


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
