"""The scenarios that a study looks into one by one, in either model.

They are the steps of each topology at the extremes of load, and then the scenarios
nearest to failing. Each gets its model's exact tests and, if it is an outage, its passage.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import lru_cache, partial
from typing import Any, Protocol

import numpy as np

from droopcert.core.arrays import Bools
from droopcert.core.errors import InputError
from droopcert.core.network import Network
from droopcert.scenarios.aggregation import Aggregation
from droopcert.scenarios.ranking import CRITICAL, SeverityRanking, extremes
from droopcert.scenarios.scenarios import Progress, Scenarios
from droopcert.scenarios.transients import Transient, passage
from droopcert.simulation.run import SETTLING, Run

_ROUNDS = 3
"""A closer look may reorder the scenarios, so those then nearest are looked into, this often."""
_BLACKOUT = Transient(False, "no inverter is left to carry the load", use=1.0, limit=SETTLING)

Job = Callable[[], Any]
"""It can be pickled."""
Spread = Callable[[Iterable[Job]], Iterator[Any]]
"""Does jobs, perhaps in other processes, and gives their answers in order."""
Workers = Callable[[], AbstractContextManager[Spread]]


class ScenarioEvaluator(Protocol):
    """What a model makes of one scenario, whose inverters are an aggregation of those as read."""

    @property
    def tested(self) -> Bools:
        """The scenarios that need no `test`."""

    def test(self, network: Network, aggregation: Aggregation) -> Job: ...

    def record(self, row: int, answer: Any) -> None:
        """Take in what a `test` answered, or the `InputError` that prevented it."""

    def simulator(self, network: Network, aggregation: Aggregation) -> Callable[..., Run]: ...


class ContingencyAnalysis:
    """Fills in the `standing`. Without `passages`, nothing is simulated."""

    def __init__(
        self,
        scenarios: Scenarios,
        standing: SeverityRanking,
        judge: ScenarioEvaluator,
        passages: bool,
    ) -> None:
        self._scenarios, self._standing, self._judge = scenarios, standing, judge
        self._passages, self._network = passages, lru_cache(CRITICAL)(scenarios.network_at)
        self._seen = np.zeros(len(scenarios.labels), dtype=bool)

    def run(self, spread: Spread, progress: Progress) -> None:
        scenarios, standing, seen = self._scenarios, self._standing, self._seen
        standing.note_failures(scenarios.failures)
        seen[list(scenarios.failures)] = True
        self._visit(extremes(scenarios, standing.loading, ~seen), spread, progress)
        for _ in range(_ROUNDS):
            nearest = standing.ranked()[:CRITICAL]
            self._visit(nearest[~seen[nearest]].tolist(), spread, None)
        standing.critical = standing.ranked(np.flatnonzero(seen))[:CRITICAL]

    def note_blackouts(self) -> None:
        """Fail the outages that leave load and no inverter, which takes no simulation."""
        scenarios = self._scenarios
        for row in np.flatnonzero(~scenarios.occupied & (scenarios.lost[1] > 0)).tolist():
            self._standing.note(row, _BLACKOUT.limit, _BLACKOUT.use, [_BLACKOUT.reason])

    def _visit(self, rows: list[int], spread: Spread, progress: Progress) -> None:
        takers: deque[tuple[int, Callable[[int, Any], None]]] = deque()

        def jobs() -> Iterator[Job]:
            for place, row in enumerate(rows):
                for job, taker in self._jobs(row):
                    takers.append((place, taker))
                    yield job

        for answer in spread(jobs()):
            place, taker = takers.popleft()
            taker(rows[place], answer)
            if progress is not None:
                progress((place + 1) / len(rows))
        self._seen[rows] = True

    def _jobs(self, row: int) -> Iterator[tuple[Job, Callable[[int, Any], None]]]:
        scenarios, judge = self._scenarios, self._judge
        if scenarios.occupied[row] and not judge.tested[row]:
            try:
                yield judge.test(*self._network(row)), judge.record
            except InputError as error:
                judge.record(row, error)
        if self._passages and scenarios.cases[row // scenarios.steps].before is not None:
            found = self.passage(row)
            if isinstance(found, Transient):
                self._standing.note_passage(row, found)
            else:
                yield found, self._standing.note_passage

    def passage(self, row: int) -> Job | Transient:
        """The simulation of an outage from the scenario before it, or its answer if none is run."""
        scenarios = self._scenarios
        number, step = divmod(row, scenarios.steps)
        _, change, before = scenarios.cases[number]
        assert before is not None
        if not scenarios.occupied[row]:
            return _BLACKOUT if scenarios.lost[1, row] else Transient(True)
        try:
            network, aggregation = self._network(before * scenarios.steps + step)
        except InputError as error:
            return Transient.failed(f"before the outage, {error}")
        simulate, origin = self._judge.simulator(network, aggregation), network.origin
        assert origin is not None
        if change.opened:
            return partial(
                passage, simulate, "trip", origin.feeder.branches.names[change.opened[0]]
            )
        if not change.out:
            return partial(passage, simulate, "island", "")
        if (bus := int(origin.bus_of_row[change.out[0]])) < 0:
            return Transient(True)  # It had given way already.
        if (origin.bus_of_row == bus).sum() > 1:
            joined = f"the inverters at bus {network.bus_name(bus)} are joined into one"
            return Transient.failed(f"{joined}, so none can leave. Give them coupling impedances")
        return partial(passage, simulate, "leave", network.bus_name(bus))
