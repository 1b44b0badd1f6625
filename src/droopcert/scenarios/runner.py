"""The contingency analysis of a study, in either model.

A model first screens all the scenarios together. The analysis then takes some of them one by one:
the time steps of each topology at the extremes of load, and then those nearest to failing. Each is
evaluated exactly and, if it is an outage, its transient is simulated.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import lru_cache, partial
from typing import Protocol

import numpy as np

from droopcert.core.arrays import Bools, Ints
from droopcert.core.errors import InputError
from droopcert.core.network import Network
from droopcert.scenarios.aggregation import Aggregation
from droopcert.scenarios.ranking import CRITICAL, Findings, SeverityRanking, Utilisation, extremes
from droopcert.scenarios.scenarios import Progress, Scenarios
from droopcert.scenarios.transients import BLACKOUT, Transient, simulate_outage
from droopcert.simulation.run import Run

_ROUNDS = 3
"""Exact values may reorder the scenarios, so the critical ones are chosen this many times."""

Job = Callable[[], Findings]
"""A piece of work that can be pickled, and so be done in another process."""
Spread = Callable[[Iterable[Job]], Iterator[Findings]]
"""Does jobs, perhaps in other processes, and gives their findings in order."""
Workers = Callable[[], AbstractContextManager[Spread]]
NetworkAt = Callable[[int], tuple[Network, Aggregation]]
"""`Scenarios.network_at`, usually with a cache."""


class ScenarioEvaluator(Protocol):
    """A model with one set of settings, which the `aggregation` adapts to a scenario's network."""

    def evaluation(self, rows: Ints, network: Network, aggregation: Aggregation) -> Job:
        """The model's exact tests of these scenarios, which all have this network."""

    def refusal(self, rows: Ints, cause: object) -> Findings:
        """What it means for these scenarios that they cannot be evaluated."""

    def simulator(self, network: Network, aggregation: Aggregation) -> Callable[..., Run]:
        """The model's `simulate`, with the network and the settings filled in."""


def analyse_contingencies(
    scenarios: Scenarios,
    evaluator: ScenarioEvaluator,
    ranking: SeverityRanking,
    spread: Spread,
    progress: Progress,
    *,
    inexact: Bools,
    transients: bool,
) -> SeverityRanking:
    """Refine the `ranking` that a model's screening gave, and choose the critical scenarios.

    Only the `inexact` scenarios need an evaluation. Without `transients`, nothing is simulated.
    """
    network_at = lru_cache(CRITICAL)(scenarios.network_at)

    def jobs(rows: Ints) -> Iterator[Job]:
        for row in rows.tolist():
            if scenarios.occupied[row] and inexact[row]:
                yield evaluation_job(evaluator, network_at, row)
            if transients and ranking.is_outage[row // scenarios.steps]:
                yield transient_job(scenarios, evaluator, network_at, row)

    def visit(rows: Ints, progress: Progress) -> Iterator[Findings]:
        for findings in spread(jobs(rows)):
            yield findings
            if progress is not None:
                progress(float(np.mean(rows <= findings.rows[0])))
        visited[rows] = True

    visited = ~ranking.solved
    ranking = ranking.updated(visit(extremes(scenarios, ranking.loading, ~visited), progress))
    for _ in range(_ROUNDS):
        nearest = ranking.ranked()[:CRITICAL]
        ranking = ranking.updated(visit(nearest[~visited[nearest]], None))
    return replace(ranking, critical=ranking.ranked(np.flatnonzero(visited))[:CRITICAL])


def evaluation_job(evaluator: ScenarioEvaluator, network_at: NetworkAt, row: int) -> Job:
    """The exact evaluation of one scenario."""
    try:
        return evaluator.evaluation(np.array([row]), *network_at(row))
    except InputError as error:
        return partial(evaluator.refusal, np.array([row]), str(error))


def transient_job(
    scenarios: Scenarios, evaluator: ScenarioEvaluator, network_at: NetworkAt, row: int
) -> Job:
    """The simulation of one outage, from the steady state of the scenario before it."""
    number, step = divmod(row, scenarios.steps)
    _, change, before = scenarios.cases[number]
    assert before is not None

    def known(transient: Transient) -> Job:
        return partial(Findings.of_transient, row, transient)

    if not scenarios.occupied[row]:
        return known(BLACKOUT if scenarios.lost[1, row] else Transient(True))
    try:
        network, aggregation = network_at(before * scenarios.steps + step)
    except InputError as error:
        return known(Transient.failed(f"before the outage, {error}"))
    origin = network.origin
    assert origin is not None
    if change.opened:
        event = "trip", origin.feeder.branches.names[change.opened[0]]
    elif change.scaled:
        event = "trip", change.scaled[0][0]
    elif not change.out:
        event = "island", ""
    elif (bus := int(origin.bus_of_row[change.out[0]])) < 0:
        return known(Transient(True))  # That inverter had given way to another already.
    elif (origin.bus_of_row == bus).sum() > 1:
        joined = f"the inverters at bus {network.bus_name(bus)} are joined into one"
        remedy = "Give them coupling impedances"
        return known(Transient.failed(f"{joined}, so none can leave. {remedy}"))
    else:
        event = "leave", network.bus_name(bus)
    return partial(_simulated, row, evaluator.simulator(network, aggregation), *event)


def _simulated(row: int, simulate: Callable[..., Run], kind: str, at: str) -> Findings:
    return Findings.of_transient(row, simulate_outage(simulate, kind, at))


def blackouts(scenarios: Scenarios) -> Findings:
    """The scenarios that leave load and no inverter. It takes no simulation to fail them."""
    rows = np.flatnonzero(~scenarios.occupied & (scenarios.lost[1] > 0))
    return Findings(rows, [Utilisation(BLACKOUT.limit, BLACKOUT.use, BLACKOUT.reason)])
