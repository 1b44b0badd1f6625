"""One droop for every step of a profile and every outage, in the full model."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.core.errors import InputError, counted
from droopcert.core.feeder import Note
from droopcert.core.inverters import Inverters
from droopcert.core.modes import per_second
from droopcert.core.network import Network
from droopcert.core.result import Verdict
from droopcert.core.verdict import certify
from droopcert.full.certificate.limits import Requirements
from droopcert.full.certificate.result import unrated_warning
from droopcert.full.certificate.steps import METHOD, kilowatts
from droopcert.full.design import impossible
from droopcert.full.droop import searched, with_factor
from droopcert.full.evaluation import AT_REST, NO_BUSES, PASSAGE, PASSED, Merit
from droopcert.full.plant import steady_state
from droopcert.full.study.evaluator import FullEvaluator
from droopcert.grid.powerflow import PowerFlowError
from droopcert.proof.v2.document import StepCase
from droopcert.scenarios.analysis import ContingencyAnalysis, Spread, Workers
from droopcert.scenarios.ranking import SeverityRanking
from droopcert.scenarios.result import StudyResult
from droopcert.scenarios.scenarios import Progress, Scenarios, unsolved
from droopcert.scenarios.transients import Transient

_WATCHED = 3
"""The scenarios that a failed study adds to those that a design's search tests."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FullStudy(StudyResult):
    """One set of settings in many scenarios of the full model. Arrays have a value for each.

    Attributes
    ----------
    verdict, reason
        "certified" covers what `covers` lists, in every scenario. A passage that is not survived,
        or a scenario with no operating point, makes it "not certified".
    covers : tuple of str
        What was tested and how, in words.
    standing : Standing
        Each scenario's loading, damping ratio and passage. `to_frame` lists them.
    steps : ndarray
        MW that every bus is proved to take, where a step was `wanted`. `step` is the least.
    damping_ratio : float
        The least in any scenario, or a lower bound on it.
    eigenvalue : complex
        The rightmost of those that were solved for, per second.
    factor, ranges
        In a design, as in `FullDesign`. Otherwise None and empty.

    Examples
    --------
    >>> import droopcert as dc
    >>> found = dc.study("five-bus", damping=50, tau=5, model="full", outages=True)
    >>> print(found.verdict, len(found.labels), found.to_frame()["survives"].iloc[1])
    certified 11 True
    """

    network: Network
    table: Inverters
    """The settings, a row for each of the network's inverters."""
    requirements: Requirements
    wanted: float | None
    verdict: Verdict
    reason: str
    covers: tuple[str, ...]
    standing: SeverityRanking
    steps: Floats
    eigenvalue: complex
    factor: float | None
    ranges: tuple[tuple[float, float], ...]
    cases: tuple[StepCase, ...]
    """What `write_proof` writes."""
    no_proof: str
    """Why there are no `cases`."""

    model = "full"
    method = METHOD

    def __repr__(self) -> str:
        facts = self.reason or f"a damping ratio of {self.damping_ratio:.3g} or more"
        return f"<{len(self.labels):,} scenarios, {self.verdict} in the full model: {facts}>"

    @property
    def step(self) -> float:
        return float(np.fmin.reduce(self.steps))

    @property
    def damping_ratio(self) -> float:
        return float(np.fmin.reduce(self.standing.damping_ratio))

    def _own_columns(self, rows: Ints) -> dict[str, list[Any]]:
        return {"step_kw": [kilowatts(size) for size in self.steps[rows].tolist()]}


def run_full_study(
    scenarios: Scenarios,
    table: Inverters,
    requirements: Requirements,
    step: float | None,
    progress: Progress,
    *,
    design: bool,
    passages: bool,
    workers: Workers,
) -> FullStudy:
    """Check the settings of `table` in every scenario, or else scale its droops to suit them."""
    regulated = ~np.isnan(table.set_voltage) & ~table.has_frequency_droop
    if regulated.any() and (len(scenarios.labels) > 1 or scenarios.times is not None):
        raise InputError(
            f"inverter {table.labels[int(regulated.argmax())]} has angle droop and a voltage_pu, "
            "which a study cannot hold from one scenario to the next. Give its q_kvar instead."
        )
    notes = unrated_warning(table)
    with suppress(PowerFlowError):  # Any other refusal is of the table, and comes at once.
        notes += steady_state(scenarios.network, table).notes
    with workers() as spread:
        runs = _Runs(scenarios, table, requirements, step, passages, spread, progress)
        factor, ranges = None, tuple[tuple[float, float], ...]()
        if design:
            runs.watch(runs.judged(1.0))
            ranges, factor, _ = searched(table, runs.merit, runs.learns)
        judge = runs.judged(factor or 1.0)
    return _finished(judge, passages, notes, factor, ranges)


class _Runs:
    """The study at any factor on the droops, and a quick trial of the scenarios that bind."""

    def __init__(
        self,
        scenarios: Scenarios,
        table: Inverters,
        requirements: Requirements,
        step: float | None,
        passages: bool,
        spread: Spread,
        progress: Progress,
    ) -> None:
        self._scenarios, self._table, self._asked = scenarios, table, (requirements, step)
        self._passages, self._spread, self._progress = passages, spread, progress
        self._network, self._judged = cache(scenarios.network_at), lru_cache(3)(self._run)
        self._watched: dict[int, Ints] = {}
        """The buses to try, by scenario."""
        self._simulated: set[int] = set()

    def judged(self, factor: float) -> FullEvaluator:
        judge, failures = self._judged(factor)
        self._scenarios.failures = dict(failures)
        return judge

    def watch(self, judge: FullEvaluator) -> bool:
        """Add the scenarios that are nearest to failing. Was any of them new?"""
        scenarios, standing = self._scenarios, judge.standing
        before = sum(1 + len(buses) for buses in self._watched.values()) + len(self._simulated)
        rows = [k for k in standing.ranked().tolist() if k not in scenarios.failures]
        for row in rows[:_WATCHED]:
            buses = judge.weakest.get(row, NO_BUSES)
            if scenarios.occupied[row]:
                self._watched[row] = np.union1d(self._watched.get(row, NO_BUSES), buses)
            if row in standing.passages and not standing.passages[row].survives:
                self._simulated.add(row)
        now = sum(1 + len(buses) for buses in self._watched.values()) + len(self._simulated)
        return now > before

    def learns(self, factor: float) -> bool:
        judge = self.judged(factor)
        return bool(judge.standing.fails.any()) and self.watch(judge)

    def merit(self, factor: float) -> Merit:
        judge, worst = self._judge(factor), (PASSED, 0.0)
        jobs = (judge.test(*self._network(row), buses) for row, buses in self._watched.items())
        for found in self._spread(jobs):
            worst = min(worst, (AT_REST, -1.0) if isinstance(found, str) else found.merit)
        if worst[0] == PASSED:
            survey = ContingencyAnalysis(self._scenarios, judge.standing, judge, True)
            for found in map(survey.passage, self._simulated):
                passage = found if isinstance(found, Transient) else found()
                worst = worst if passage.survives else min(worst, (PASSAGE, -round(passage.use, 3)))
        return worst

    def _judge(self, factor: float) -> FullEvaluator:
        table = self._table if factor == 1 else with_factor(self._table, factor)
        return FullEvaluator(self._scenarios, table, *self._asked)

    def _run(self, factor: float) -> tuple[FullEvaluator, dict[int, str]]:
        scenarios, judge, told = self._scenarios, self._judge(factor), self._progress
        scenarios.failures = {}
        first = 0.3 if self._passages and any(judge.standing.is_outage) and not judge.step else 0.9
        judge.screen(self._spread, told and (lambda done: told(first * done)))
        survey = ContingencyAnalysis(scenarios, judge.standing, judge, self._passages)
        if not self._passages:
            survey.note_blackouts()
        survey.run(self._spread, told and (lambda done: told(first + (1 - first) * done)))
        return judge, dict(scenarios.failures)


def _finished(
    judge: FullEvaluator,
    passages: bool,
    notes: tuple[Note, ...],
    factor: float | None,
    ranges: tuple[tuple[float, float], ...],
) -> FullStudy:
    scenarios, standing = judge.scenarios, judge.standing
    notes, failures = scenarios.notes + scenarios.doubts() + notes, scenarios.finish()
    solved = np.ones(len(scenarios.labels), dtype=bool)
    solved[list(scenarios.failures)] = False
    reasons = [_failing(judge, solved), failures and unsolved(failures, len(solved))]
    if reasons[0] and factor is not None:
        reasons[0], ranges = impossible(factor, str(reasons[0])), ()
    if reason := "; and ".join(str(each) for each in reasons if each):
        unstable = judge.unstable.any() and factor is None
        verdict = Verdict.UNSTABLE if unstable else Verdict.NOT_CERTIFIED
    else:
        ratio, steps = (part[scenarios.occupied] for part in (standing.damping_ratio, judge.steps))
        verdict = certify(
            "a study",
            limits=~standing.fails,
            modes=(ratio > 0) & (ratio >= judge.requirements.damping_ratio),
            steps=judge.step is None or (steps > 0) & (steps >= judge.step),
        )
    no_proof = judge.too_large and f"it would be too large to verify: {judge.too_large}"
    if judge.step is None:
        no_proof = "a proof file is of a load step, and none was asked for"
    no_proof = "nothing is certified" if reason else no_proof
    return FullStudy(
        network=scenarios.network,
        table=judge.table,
        requirements=judge.requirements,
        wanted=judge.step,
        verdict=verdict,
        reason=reason,
        covers=_covers(judge, passages),
        standing=standing,
        steps=judge.steps,
        eigenvalue=judge.eigenvalue,
        factor=factor,
        ranges=ranges,
        cases=() if no_proof else tuple(judge.cases),
        no_proof=no_proof,
        labels=scenarios.labels,
        times=scenarios.times,
        lost_supply=scenarios.lost[0],
        lost_load=scenarios.lost[1],
        failures=failures,
        notes=notes,
        files=scenarios.files,
    )


def _failing(judge: FullEvaluator, solved: np.ndarray) -> str:
    """The worst of the scenarios that have an operating point and fail, and how many do."""
    standing = judge.standing
    if not (failing := np.flatnonzero(standing.fails & solved)).size:
        return ""
    unstable = np.flatnonzero(judge.unstable & judge.tested)
    row = int(standing.ranked(unstable if unstable.size else failing)[0])
    cause = standing.reasons[row]
    if unstable.size and "eigenvalue" not in cause:
        cause += f", and an eigenvalue of the study is {per_second(judge.eigenvalue)}"
    if len(solved) == 1:
        return cause
    more = f". {counted(len(failing) - 1, 'more scenario fails', 'more scenarios fail')}"
    return f'in scenario "{standing.labels[row]}", {cause}{more * (len(failing) > 1)}'


def _covers(judge: FullEvaluator, passages: bool) -> tuple[str, ...]:
    least, step = judge.requirements.damping_ratio, judge.step
    said = [
        "each inverter's rating, current limit and voltage band at rest",
        "stability under small disturbances" + f", with a damping ratio of {least:g}" * bool(least),
    ]
    outages = any(judge.standing.is_outage)
    if step is not None:
        restored = outages and judge.table.has_frequency_droop.any()
        after = ", once the frequency has been restored after the outage" * bool(restored)
        said.append(f"a load step of {kilowatts(step):,g} kW at any one bus{after}")
    if passages and outages:
        some = " only at the steps of most and least load," * (judge.scenarios.steps > 1)
        said.append(f"the passage into each outage,{some} which is simulated and not proved")
    return tuple(said)
