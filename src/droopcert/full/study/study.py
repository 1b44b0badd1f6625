"""One droop for every time step of a profile and every outage, in the full model."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.core.criteria import Criteria, Finding, preset_for, worst_of
from droopcert.core.errors import InputError, counted
from droopcert.core.feeder import Note
from droopcert.core.inverters import Inverters
from droopcert.core.modes import per_second
from droopcert.core.network import Network
from droopcert.core.result import Verdict
from droopcert.core.verdict import certify
from droopcert.devices.kinds import limit_table
from droopcert.full.certificate.places import names_of
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.result import unrated_warning
from droopcert.full.certificate.steps import METHOD, kilowatts
from droopcert.full.design import impossible
from droopcert.full.droop import Islanding, searched
from droopcert.full.evaluation import NO_BUSES, PASSED, STEADY_STATE, TRANSIENT, Merit
from droopcert.full.monitors import described
from droopcert.full.plant import steady_state
from droopcert.full.study.criteria import utilisation
from droopcert.full.study.evaluator import Analysis, FullEvaluator, analyse
from droopcert.full.study.screening import least_damping
from droopcert.grid.powerflow import PowerFlowError
from droopcert.proof.v3.document import StepCase
from droopcert.scenarios.ranking import SeverityRanking
from droopcert.scenarios.result import StudyResult, conclude
from droopcert.scenarios.runner import Spread, Workers, transient_job
from droopcert.scenarios.scenarios import Progress, Scenarios

_WATCHED = 3
"""The scenarios that a failed study adds to those that a design's search tests."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FullStudy(StudyResult):
    """One set of settings in many scenarios of the full model. Arrays have a value for each.

    Attributes
    ----------
    verdict, reason
        "certified" covers what `covers` lists, in every scenario. An outage that is not survived,
        or a scenario with no operating point, makes it "not certified".
    covers : tuple of str
        What was tested and how, in words.
    standing : SeverityRanking
        Each scenario's loading, damping ratio and transient. `to_frame` lists them.
    steps : ndarray
        MW that every bus is proved to take, where a load step was `wanted`. `step` is the least.
        It is infinite where every bus that `at` names is dark.
    damping_ratio : float
        The least in any scenario, or a lower bound on it.
    eigenvalue : complex
        The dominant mode among those that were solved for, per second.
    findings, when : tuple
        With criteria: the worst value of each by each kind of evidence, and the scenario of each.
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
    findings: tuple[Finding, ...]
    when: tuple[str, ...]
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
        steps = np.where(np.isinf(self.steps), np.nan, self.steps)[rows]
        return {"step_kw": [kilowatts(size) for size in steps.tolist()]}


def run_full_study(
    scenarios: Scenarios,
    table: Inverters,
    requirements: Requirements,
    step: float | None,
    progress: Progress,
    *,
    design: bool,
    transients: bool,
    workers: Workers,
    islanding: Islanding | None = None,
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
        plant = steady_state(scenarios.network, table)
        requirements.limits(plant)
        notes += plant.notes + (plant.monitors.notes if requirements.criteria else ())
    with workers() as spread:

        @lru_cache(3)
        def analysed(factor: float) -> Analysis:
            evaluator = FullEvaluator(table, requirements, step).scaled(factor)
            return analyse(scenarios, evaluator, transients, spread, progress)

        factor, ranges = None, tuple[tuple[float, float], ...]()
        if design:
            search = _Search(scenarios, analysed, spread)
            ranges, factor, _ = searched(table, search.merit, search.learns, islanding)
        analysis = analysed(factor or 1.0)
    return _finished(scenarios, analysis, transients, notes, factor, ranges, islanding)


class _Search:
    """The few scenarios on which a design tries each factor on the droops."""

    def __init__(
        self, scenarios: Scenarios, analysed: Callable[[float], Analysis], spread: Spread
    ) -> None:
        self._scenarios, self._analysed, self._spread = scenarios, analysed, spread
        self._network_at, self._evaluator = cache(scenarios.network_at), analysed(1.0).evaluator
        self._buses: dict[int, Ints] = {}
        """The scenarios to evaluate, each with the buses at which to prove the load step."""
        self._simulated: set[int] = set()
        self._watch(analysed(1.0).ranking)

    def learns(self, factor: float) -> bool:
        """Does the whole study fail at this factor, in a way that `merit` did not yet test?"""
        ranking = self._analysed(factor).ranking
        return bool(ranking.fails.any()) and self._watch(ranking)

    def merit(self, factor: float) -> Merit:
        """How near this factor comes to passing in the scenarios that are watched."""
        evaluator, worst = self._evaluator.scaled(factor), (PASSED, 0.0)
        for found in self._spread(
            evaluator.evaluation(np.array([row]), *self._network_at(row), buses)
            for row, buses in self._buses.items()
        ):
            worst = min(worst, found.evaluation.merit if found.evaluation else (STEADY_STATE, -1.0))
        for row in self._simulated if worst[0] == PASSED else ():
            transient = transient_job(self._scenarios, evaluator, self._network_at, row)().transient
            assert transient is not None
            if not transient.survives:
                worst = min(worst, (TRANSIENT, -round(transient.use, 3)))
        return worst

    def _watch(self, ranking: SeverityRanking) -> bool:
        """Add the scenarios that are nearest to failing. Was anything new?"""

        def size() -> int:
            return sum(1 + len(buses) for buses in self._buses.values()) + len(self._simulated)

        before = size()
        for row in ranking.ranked(np.flatnonzero(ranking.solved))[:_WATCHED].tolist():
            weakest = ranking.evaluations[row].weakest if row in ranking.evaluations else NO_BUSES
            if self._scenarios.occupied[row]:
                self._buses[row] = np.union1d(self._buses.get(row, NO_BUSES), weakest)
            if row in ranking.passages and not ranking.passages[row].survives:
                self._simulated.add(row)
        return size() > before


def _finished(
    scenarios: Scenarios,
    analysis: Analysis,
    transients: bool,
    notes: tuple[Note, ...],
    factor: float | None,
    ranges: tuple[tuple[float, float], ...],
    islanding: Islanding | None,
) -> FullStudy:
    evaluator, ranking, cases, no_proof = analysis
    table, requirements, step = evaluator
    worst = worst_of(one for _, one in ranking.worst.values())
    when = tuple(ranking.labels[ranking.worst[one.name, one.evidence][0]] for one in worst)
    failed = _failed(worst, when if len(ranking.labels) > 1 else ())
    if requirements.criteria:
        notes += _unasked(requirements.criteria) if any(ranking.is_outage) else ()
    else:
        preset = preset_for(scenarios.network.frequency).name
        text = f"Only the sources are tested. With --criteria {preset} it would fail: {failed}."
        notes += (Note("warning", text),) if failed else ()
        worst, when, failed = (), (), ""
    shared, unsolved = conclude(scenarios, ranking, notes)
    eigenvalue = complex(ranking.eigenvalue[ranking.eigenvalue.real.argmax()])
    failing = _failing(ranking, eigenvalue) or failed
    covers = _covers(evaluator, ranking, transients, scenarios.network)
    if islanding:
        failing = failing or islanding.test(factor or 1.0)[1]
        covers += (f"{islanding.covers}, which is simulated and not proved",)
    if failing and factor is not None:
        failing, ranges = impossible(factor, failing), ()
    if reason := "; and ".join(filter(None, (failing, unsolved))):
        unstable = ranking.unstable.any() and factor is None
        verdict = Verdict.UNSTABLE if unstable else Verdict.NOT_CERTIFIED
    else:
        live = scenarios.occupied
        ratio, steps = ranking.damping_ratio[live], ranking.load_step[live]
        verdict = certify(
            "a study",
            limits=~ranking.fails,
            modes=(ratio > 0) & (ratio >= least_damping(requirements)),
            criteria=all(one.passes for one in worst),
            steps=step is None or (steps > 0) & (steps >= step),
        )
    if step is None:
        no_proof = "a proof file is of a load step, and none was asked for"
    no_proof = "nothing is certified" if reason else no_proof
    return FullStudy(
        network=scenarios.network,
        table=table,
        requirements=requirements,
        wanted=step,
        verdict=verdict,
        reason=reason,
        covers=covers,
        standing=replace(ranking, evaluations={}),
        steps=ranking.load_step,
        eigenvalue=eigenvalue,
        findings=worst,
        when=when,
        factor=factor,
        ranges=ranges,
        cases=() if no_proof else cases,
        no_proof=no_proof,
        **shared,
    )


def _failed(worst: tuple[Finding, ...], when: tuple[str, ...]) -> str:
    """The criterion that is exceeded most, if any is, with its scenario."""
    if not (places := [k for k, one in enumerate(worst) if not one.passes]):
        return ""
    k = max(places, key=lambda k: float(utilisation(*worst[k][:3])))
    return f'in scenario "{when[k]}", {described(worst[k])}' if when else described(worst[k])


def _unasked(criteria: Criteria) -> tuple[Note, ...]:
    """A warning for a limit on voltage that holds before an outage, and has no like after it."""
    limits = criteria.limits
    after = (key.replace("steady", "settled") for key in limits if key.startswith("steady"))
    absent = " or ".join(key for key in after if key not in limits)
    text = f"The criteria have no {absent}, so that voltage is not tested after an outage."
    return (Note("warning", text),) if absent else ()


def _failing(ranking: SeverityRanking, eigenvalue: complex) -> str:
    """The worst of the scenarios that have an operating point and fail, and how many do."""
    if not (failing := np.flatnonzero(ranking.fails & ranking.solved)).size:
        return ""
    unstable = np.flatnonzero(ranking.unstable & ~ranking.bounded)
    row = int(ranking.ranked(unstable if unstable.size else failing)[0])
    cause = ranking.reasons[row]
    if unstable.size and "eigenvalue" not in cause:
        cause += f", and an eigenvalue of the study is {per_second(eigenvalue)}"
    if len(ranking.labels) == 1:
        return cause
    more = f". {counted(len(failing) - 1, 'more scenario fails', 'more scenarios fail')}"
    return f'in scenario "{ranking.labels[row]}", {cause}{more * (len(failing) > 1)}'


def _covers(
    evaluator: FullEvaluator, ranking: SeverityRanking, transients: bool, network: Network
) -> tuple[str, ...]:
    table, requirements, step = evaluator
    least, criteria = least_damping(requirements), requirements.criteria
    band = ", current limit and voltage band"
    band = " and current limit" if math.isnan(requirements.voltage_band) else band
    said = [
        f"each inverter's rating{band} in steady state",
        "stability under small disturbances" + f", with a damping ratio of {least:g}" * bool(least),
    ]
    if own := dict.fromkeys(limit_table(table, network.frequency).own().limit.tolist()):
        said.insert(1, f"these limits of their own: {', '.join(own)}")
    outages = any(ranking.is_outage)
    if criteria:
        settled = ", and after an outage with its settled voltages and emergency ratings" * outages
        said.insert(0, f"the criteria of {criteria.name} wherever there is supply{settled}")
    if step is not None:
        restored = outages and table.has_frequency_droop.any()
        after = ", once the frequency has been restored after the outage" * bool(restored)
        names = names_of(network, requirements.at)
        where = f"bus {' or '.join(names)}, where it is live" if names else "any one bus"
        said.append(f"a load step of {kilowatts(step):,g} kW at {where}{after}")
    if transients and outages:
        some = " only at the time steps of most and least load," * (ranking.steps > 1)
        said.append(f"the transient of each outage,{some} which is simulated and not proved")
    if criteria and (ranking.solved & np.isnan(ranking.damping_ratio)).any():
        said.append("where no inverter is left, only the power flow")
    return tuple(said)
