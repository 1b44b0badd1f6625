"""Every scenario of a study in the full model, at one set of settings."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from hashlib import sha256
from itertools import groupby, product
from typing import Any, NamedTuple, Self

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.core.criteria import KEYS, Finding
from droopcert.core.errors import InputError
from droopcert.core.inverters import Inverters, or_default
from droopcert.core.limits import Limit
from droopcert.core.network import Network
from droopcert.full import simulate as full_simulation
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.droop import with_factor
from droopcert.full.monitors import Worst, described
from droopcert.full.plant import steady_state
from droopcert.full.study.criteria import evaluated, on_the_grid_alone, utilisation
from droopcert.full.study.screening import (
    ModalFindings,
    SteadyReadings,
    evaluate_scenario,
    least_damping,
    screened,
)
from droopcert.grid.reduction import Reducer
from droopcert.proof.v3.document import StepCase, oversized
from droopcert.scenarios.aggregation import TAU, Aggregation
from droopcert.scenarios.ranking import (
    DAMPING,
    Findings,
    SeverityRanking,
    Utilisation,
    damping_utilisation,
)
from droopcert.scenarios.runner import Job, Spread, analyse_contingencies, blackouts, evaluation_job
from droopcert.scenarios.scenarios import Progress, ScenarioBatch, Scenarios, portable
from droopcert.scenarios.transients import UNMODELLED
from droopcert.simulation.run import Run

STEP, STABILITY, MARGIN = "load step", "stability", "droop_margin"

_GATHERED = 1_500_000
"""The time steps that are screened together have about this many node voltages."""
_FAR = 2.5
"""A load step that is not proved has a utilisation of at most this."""


class FullEvaluator(NamedTuple):
    """Tests scenarios with the settings of `table`, which is that of the network as read.

    With a load `step` in MW, each scenario needs its own certificate. Without one, the time steps
    of a topology can be screened together.
    """

    table: Inverters
    requirements: Requirements
    step: float | None

    def scaled(self, factor: float) -> Self:
        """With this factor on the droops."""
        return self if factor == 1 else self._replace(table=with_factor(self.table, factor))

    def evaluation(
        self,
        rows: Ints,
        network: Network,
        aggregation: Aggregation,
        buses: Ints | None = None,
        name: str = "",
    ) -> Job:
        """The load step is proved at these `buses`, or at all. With a `name`, its proof is kept."""
        return partial(self.adapted(network, aggregation)._evaluate, rows, network, buses, name)

    def screening(
        self, batches: list[ScenarioBatch], network: Network, labels: Sequence[str]
    ) -> Job:
        """The time steps of one topology together. `network` is that of a typical one."""
        parts = [
            (p.voltage, p.power, p.voltage if p.dispatched is None else p.dispatched)
            for p in (batch.point for batch in batches)
        ]
        points = tuple(map(np.hstack, zip(*parts, strict=True)))
        rows = np.concatenate([batch.rows for batch in batches])
        adapted = self.adapted(network, batches[0].aggregation)
        return partial(adapted._screen, rows, network, points, labels)

    @staticmethod
    def refusal(rows: Ints, cause: object) -> Findings:
        return Findings.of_failure(rows, cause)

    def simulator(self, network: Network, aggregation: Aggregation) -> Callable[..., Run]:
        return partial(self.adapted(network, aggregation)._simulate, network)

    def adapted(self, network: Network, aggregation: Aggregation) -> Self:
        """With the settings as a scenario's inverters have them, and their names as read."""
        table, tau = self.table, or_default(self.table, "tau")
        present = network.inverters or Inverters.at(network.inverter_names)
        own = replace(
            present,
            bus=aggregation.named(present.bus, table.bus),
            frequency_droop=aggregation.total(table.frequency_droop),
            damping=aggregation.total(table.damping),
            tau=aggregation.total(np.where(table.has_frequency_droop, np.nan, tau), TAU),
        )
        outage = network.origin is not None and network.origin.change.after is not None
        return self._replace(
            table=own, requirements=replace(self.requirements, after_outage=outage)
        )

    def _simulate(self, network: Network, **options: Any) -> Run:
        plant = steady_state(network, self.table)
        criteria, bands = self.requirements.criteria, self.requirements.bands
        return full_simulation.simulate(plant, criteria=criteria, **bands, **options)

    def _evaluate(self, rows: Ints, network: Network, buses: Ints | None, name: str) -> Findings:
        answer = evaluate_scenario(network, self.table, self.requirements, self.step, buses, name)
        if isinstance(answer, str):
            return self.refusal(rows, answer)
        found = self._findings(rows, answer.steady, np.zeros_like(rows), [answer.modes] * len(rows))
        limits, figures = [*found.limits], {**found.figures, "bounded": False}
        if self.step is not None:
            figures["load_step"] = answer.step
            if answer.step or answer.step_fault:
                use = self.step / max(answer.step, self.step / _FAR, 1e-300)
                limits.append(Utilisation(STEP, use, answer.step_fault))
        worst = [*found.worst]
        for one in answer.findings:
            if one.name == MARGIN:
                limits.append(self._margin(np.full(len(rows), one.worst)))
            elif one.evidence == "power flow":
                if one.passes:
                    continue
                # The bus that takes a step is tested too, whether or not it has a customer.
                said = f"in steady state, {described(one)}"
                limits.append(Utilisation(one.name, utilisation(*one[:3]), said))
            worst.append((int(rows[0]), one))
        return replace(found, limits=limits, figures=figures, evaluation=answer, worst=worst)

    def _screen(self, rows: Ints, network: Network, points: Any, labels: Sequence[str]) -> Findings:
        """The findings leave out the time steps for which no operating point was found."""
        answer = screened(network, self.table, self.requirements, points)
        if isinstance(answer, str):
            return Findings(rows[:0])
        places = np.flatnonzero(answer.centre >= 0)
        centres, bounded = answer.centre[places], answer.centre[places] != places
        modes = [answer.modes[centre] for centre in centres.tolist()]
        for k in np.flatnonzero(bounded).tolist():
            if fault := modes[k].fault:
                like = f'it is like "{labels[rows[centres[k]]]}", where {fault}'
                modes[k] = modes[k]._replace(fault=like)
        found = self._findings(rows[places], answer.steady, places, modes)
        ratio = np.where(bounded, answer.bound[places], found.figures["damping_ratio"])
        limits, worst = [*found.limits], [*found.worst]
        worst += self._least_damped(found, np.where(bounded, np.nan, ratio))
        if (criteria := self.requirements.criteria) and criteria.droop_margin is not None:
            limits.append(self._margin(margin := answer.margin[places]))
            worst += [
                (row, Finding.of(MARGIN, criteria.droop_margin, value, "", "eigenvalues"))
                for row, value in zip(found.rows.tolist(), margin.tolist(), strict=True)
                if math.isfinite(value)
            ]
        figures = {**found.figures, "damping_ratio": ratio, "bounded": bounded}
        return replace(found, limits=limits, figures=figures, worst=worst)

    def _least_damped(self, found: Findings, ratio: Any) -> list[tuple[int, Finding]]:
        """The criterion on the damping ratio, among the scenarios in which that is not NaN."""
        criteria = self.requirements.criteria
        if not criteria or criteria.damping_ratio is None or np.isnan(ratio).all():
            return []
        k = int(np.nanargmin(ratio))
        least = Finding.of("damping_ratio", criteria.damping_ratio, ratio[k], "", "eigenvalues")
        return [(int(found.rows[k]), least)]

    def _margin(self, margin: Floats) -> Utilisation:
        """Of droop margins as `Screened` has them."""
        assert self.requirements.criteria is not None
        least = self.requirements.criteria.limits[MARGIN]
        unproved = f"it is not stable with {least:g} times the droop, as {MARGIN} asks"
        violations = {
            k: described(Finding.of(MARGIN, least, margin[k], "", "eigenvalues"))
            if margin[k] < least
            else unproved
            for k in np.flatnonzero(~(margin >= least)).tolist()
        }
        return Utilisation(
            MARGIN, utilisation(MARGIN, least, np.nan_to_num(margin, nan=least)), violations
        )

    def _findings(
        self, rows: Ints, steady: SteadyReadings, places: Ints, modes: list[ModalFindings]
    ) -> Findings:
        """Of scenarios that have these `modes`, and the figures at these `places` in `steady`."""
        table, values = steady.limits, steady.values[places]
        rating = table.limit == Limit.RATING
        shares = np.full((len(rows), len(steady.names)), np.nan)
        shares[:, table.inverter[rating]] = values[:, rating]
        loading = Findings.of_loading(rows, shares, steady.names)
        limits, used = [*loading.limits], table.utilisation(values)
        if steady.objection:
            limits.append(Utilisation(UNMODELLED, np.inf, steady.objection))
        for limit in dict.fromkeys(table.limit[~rating & ~np.isin(table.limit, KEYS)].tolist()):
            own = np.flatnonzero(table.limit == limit)
            worst, most = own[used[:, own].argmax(axis=1)], used[:, own].max(axis=1)
            violations = {
                k: f"in steady state, inverter {table.element[row]} {table.violation(row, value)}"
                for k in np.flatnonzero(~(most < 1)).tolist()
                for row, value in [(worst[k], values[k, worst[k]])]
            }
            limits.append(Utilisation(limit, most, violations))
        figures: dict[str, Any] = {
            name: np.array([getattr(each, name) for each in modes])
            for name in ("damping_ratio", "eigenvalue", "unstable")
        }
        use = damping_utilisation(figures["damping_ratio"], least_damping(self.requirements))
        faults = {k: each.fault for k, each in enumerate(modes) if each.fault}
        limits.append(Utilisation(np.where(figures["unstable"], STABILITY, DAMPING), use, faults))
        restated = steady.stray[places], steady.unserved[places]
        readings = {key: Worst(*(part[places] for part in it)) for key, it in steady.worst.items()}
        held = evaluated(rows, steady.criteria, readings)
        if self.requirements.criteria:
            limits, figures = [*limits, *held.limits], {**figures, **held.figures}
        figures = {**loading.figures, **figures}
        return Findings(rows, limits, figures, restated=restated, worst=held.worst)


class Analysis(NamedTuple):
    """All the scenarios at one set of settings."""

    evaluator: FullEvaluator
    ranking: SeverityRanking
    cases: tuple[StepCase, ...]
    """The proofs of the load step."""
    unkept: str
    """Why not all of them were kept."""


def analyse(
    scenarios: Scenarios,
    evaluator: FullEvaluator,
    transients: bool,
    spread: Spread,
    progress: Progress,
) -> Analysis:
    """Test every scenario that has an operating point and an inverter, and rank them."""
    outages = any(case.before is not None for case in scenarios.cases)
    share = 0.3 if transients and outages and not evaluator.step else 0.9
    cases: list[StepCase] = []
    unkept = ""

    def case_name(row: int) -> str:
        return "" if unkept else scenarios.labels[row]

    def restating(found: Findings) -> Findings:
        if found.restated is not None:
            scenarios.restate(found.rows, *found.restated)
        return found

    def screen() -> Iterator[Findings]:
        nonlocal unkept
        done = 0
        for found in spread(
            job
            for group in _groups(scenarios)
            for job in _jobs(scenarios, evaluator, group, case_name)
        ):
            if found.evaluation and found.evaluation.case is not None:
                if not unkept:
                    cases.append(found.evaluation.case)
                    unkept = (why := oversized(cases)) and f"it would be too large to verify: {why}"
                found = replace(found, evaluation=found.evaluation._replace(case=None))
            elif found.evaluation and found.evaluation.darkened and not unkept:
                unkept = f'a bus of the step is dark in "{scenarios.labels[found.rows[0]]}"'
            yield restating(found)
            if progress is not None:
                progress(share * min((done := done + len(found.rows)) / len(scenarios.labels), 1))

    ranking = SeverityRanking.of(scenarios, screen())
    # Time steps that were not solved together get another chance by themselves.
    missed = np.flatnonzero(scenarios.occupied & ranking.solved & np.isnan(ranking.damping_ratio))
    jobs = (evaluation_job(evaluator, scenarios.network_at, row) for row in missed.tolist())
    ranking = ranking.updated(map(restating, spread(jobs)))
    criteria = evaluator.requirements.criteria
    ranking = ranking.updated(on_the_grid_alone(*it, criteria) for it in scenarios.vacant())
    ranking = ranking.updated([] if transients else [blackouts(scenarios)])
    ranking = analyse_contingencies(
        scenarios,
        evaluator,
        replace(ranking, margins=-np.nan_to_num(ranking.loading)),
        spread,
        progress and (lambda done: progress(share + (1 - share) * done)),
        inexact=ranking.bounded,
        transients=transients,
    )
    return Analysis(evaluator, ranking, tuple(cases), unkept)


def _groups(scenarios: Scenarios) -> Iterator[list[ScenarioBatch]]:
    """Solve the scenarios, and gather the batches that share a topology and are of like load."""
    bands = scenarios.bands(width := max(_GATHERED // len(scenarios.case.feeder.voltage), 1))
    for number, band in product(range(len(scenarios.changes)), bands):
        solved = scenarios.solved(number, band)
        for _, batches in groupby(solved, lambda batch: id(batch.aggregation)):
            group: list[ScenarioBatch] = []
            for batch in batches:
                group.append(batch._replace(point=portable(batch.point)))
                if sum(len(each.rows) for each in group) >= width:
                    yield group
                    group = []
            if group:
                yield group


def _jobs(
    scenarios: Scenarios,
    evaluator: FullEvaluator,
    group: list[ScenarioBatch],
    case_name: Callable[[int], str],
) -> Iterator[Job]:
    """One job that screens the group, or else one for each distinct operating point in it."""
    rows, first = np.concatenate([batch.rows for batch in group]), group[0]
    try:
        reducer = Reducer(first.point)
        if evaluator.step is None and len(rows) > 2:
            # The search for the other operating points starts from a typical one.
            typical = int(np.argsort(scenarios.demand[first.rows])[len(first.rows) // 2])
            network = reducer.network(first.point, typical)
            yield evaluator.screening(group, network, scenarios.labels)
            return
        distinct: dict[bytes, tuple[ScenarioBatch, int, list[int]]] = {}
        for batch in group:
            states = np.vstack([batch.point.voltage, batch.point.power]).round(10) + 0
            for column, row in enumerate(batch.rows.tolist()):
                key = sha256(states[:, column].tobytes()).digest()
                distinct.setdefault(key, (batch, column, []))[2].append(row)
        for batch, column, alike in distinct.values():
            network, name = reducer.network(batch.point, column), case_name(alike[0])
            yield evaluator.evaluation(np.array(alike), network, first.aggregation, name=name)
    except InputError as error:
        yield partial(evaluator.refusal, rows, str(error))
