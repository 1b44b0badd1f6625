"""One set of settings for every time step of a profile and every outage."""

import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from droopcert.angle.certificates.checking import check
from droopcert.angle.certificates.method import TINY
from droopcert.angle.study.assessment import Assessment
from droopcert.angle.study.batches import Batches
from droopcert.angle.study.enveloping import Designer, Terms, checking, common_radius, cover
from droopcert.angle.study.validation import Deferred, validate_model
from droopcert.angle.validity.assumption import OtherTopology
from droopcert.angle.validity.checks import Validity
from droopcert.angle.validity.ratings import Ratings
from droopcert.angle.validity.tau_search import choose_tau
from droopcert.core.arrays import Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.feeder import Note
from droopcert.core.network import Network
from droopcert.core.result import DIGITS, Design, Result, Verdict
from droopcert.core.rounding import degrees_down
from droopcert.proof.v1.write import Scenario
from droopcert.scenarios.aggregation import TAU, Aggregation, misdivided
from droopcert.scenarios.ranking import SeverityRanking, extremes
from droopcert.scenarios.result import StudyResult, conclude
from droopcert.scenarios.runner import Workers
from droopcert.scenarios.scenarios import Progress, Scenarios

EXACT = 500
"""Up to this many scenarios, none is folded into an envelope."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(StudyResult):
    """What one set of settings is proved to do in many scenarios. Arrays have a value for each.

    Examples
    --------
    >>> import droopcert as dc
    >>> found = dc.study("five-bus", damping=2.0, radius=1.0, outages=True)
    >>> found.certified, found.labels[0], len(found.margins)
    (True, 'intact', 11)
    """

    result: Result
    """On the network as read, with the radius, margin, rate and swing that hold in every scenario.
    A `Design` if the damping was chosen."""
    margins: Floats
    """The largest margin that keeps the rate, in radians. NaN with no operating point."""
    binding: tuple[str, ...]
    """For each inverter, the scenario whose lines ask most of it. Empty if none asks anything."""
    overload: Ratings | None
    """The check of ratings in the scenario with the least room, if it fails."""
    cases: tuple[Scenario, ...]
    """What `write_proof` writes. Empty unless certified, and if too large for a proof."""
    examination: Deferred
    """The model validation, which gives `validity` and `standing`. It takes a `progress`."""

    def __repr__(self) -> str:
        return f"<{len(self.labels):,} scenarios, {repr(self.result)[1:]}"

    @property
    def verdict(self) -> Verdict:
        """That of `result`."""
        return self.result.verdict

    @property
    def reason(self) -> str:
        """Why it is not certified."""
        return self.result.reason

    @property
    def validity(self) -> Validity:
        """The checks of the angle model. One passes only if it passes in every topology."""
        return self.examination().validity

    @property
    def standing(self) -> SeverityRanking:
        """Each scenario's loading, damping ratio and transient, and those nearest to failing."""
        return self.examination().ranking

    def _own_columns(self, rows: Ints) -> dict[str, list[Any]]:
        return {"margin_deg": [degrees_down(one, DIGITS) for one in self.margins[rows].tolist()]}


def run_study(
    network: Network,
    scenarios: Scenarios,
    terms: Terms,
    given: Floats | None,
    halve: bool,
    progress: Progress,
    *,
    auto_tau: bool,
    transients: bool,
    workers: Workers,
) -> Study:
    """Check the `given` damping in every scenario, or else design it.

    With no margin or radius it finds the largest, and may `halve` the small-disturbance rate.
    """
    swings, batches = terms.swing, Batches(scenarios, terms.drift)
    if auto_tau:
        terms = replace(terms, tau=_tau_for_all(network, batches, terms, given))
    if given is None or terms.margin is not None or terms.radius is not None:
        result, assessment = _with_swing(network, batches, terms, given, progress)
    else:
        largest = _largest(batches, terms, given, halve, progress)
        result, assessment = _with_swing(network, batches, largest, given, progress)
        # A design may keep its swing in only a sliver of radii, and at less than the default rate.
        missed = swings.any() and result.verdict is Verdict.NOT_CERTIFIED
        if missed and (radius := common_radius(batches.each(None, 0.0, 1.0), terms, given)):
            result, assessment = _with_swing(network, batches, replace(terms, radius=radius), given)
    if given is None and (cause := misdivided(scenarios.rows, result.damping, assessment.parted)):
        result = _withdrawn(result, cause)
    if progress is not None:
        progress(1.0)
    return _finished(batches, result, assessment, transients, workers)


def _tau_for_all(network: Network, batches: Batches, terms: Terms, given: Floats | None) -> Floats:
    """A small τ with which the dynamics pass in every topology, at its most and least loading."""
    scenarios = batches.scenarios
    deque(batches.each(None, 0.0, 1.0), maxlen=0)
    ranking = batches.ranking()
    usable = scenarios.occupied & ranking.solved
    usable[0] &= not scenarios.as_read
    topologies = []
    for row in extremes(scenarios, ranking.loading, usable).tolist():
        with suppress(InputError):  # The check of that scenario will say so.
            there, aggregation = scenarios.network_at(row)
            topologies.append(
                OtherTopology(scenarios.labels[row], there, partial(_totals, aggregation))
            )

    def damping_for(tau: Floats) -> Floats:
        if given is not None:
            return given
        return Designer(network, replace(terms, tau=tau)).run(batches.each(None, 0.0, 1.0))[0]

    return choose_tau(network, damping_for, None, topologies)


def _totals(aggregation: Aggregation, damping: Floats, tau: Floats) -> tuple[Floats, Floats]:
    return aggregation.total(damping), aggregation.total(tau, TAU)


def _largest(
    batches: Batches, terms: Terms, damping: Floats, halve: bool, progress: Progress
) -> Terms:
    """The largest margin that holds everywhere, by default at half of the least small rate."""

    def least(terms: Terms, figure: str, start: float) -> float:
        parts = cover(batches.each(progress, start, start + 0.25), terms, checking(terms, damping))
        return min((float(getattr(part.result, figure)) for part in parts), default=0.0)

    if halve:
        small = replace(terms, margin=TINY, swing=np.zeros(len(damping)))
        terms = replace(terms, rate=least(small, "rate", 0.0) / 2)
    return replace(terms, margin=least(terms, "margin", 0.25) or TINY)


def _with_swing(
    network: Network,
    batches: Batches,
    terms: Terms,
    given: Floats | None,
    progress: Progress = None,
) -> tuple[Result, Assessment]:
    """As `_run`, with the swing in the joint claim as well as in each scenario."""
    result, assessment = _run(network, batches, terms, given, progress)
    if result.certified and not (result.swing >= terms.swing).all():
        # Some scenario has a smaller radius than the others, whose swing shrinks with it.
        terms = replace(terms, least_radius=result.radius)
        result, assessment = _run(network, batches, terms, given)
    if result.certified and not (result.swing >= terms.swing).all():
        result = _withdrawn(result, "no one radius gives the swing in every scenario")
    return result, assessment


def _run(
    network: Network,
    batches: Batches,
    terms: Terms,
    damping: Floats | None,
    progress: Progress = None,
) -> tuple[Result, Assessment]:
    """The result for the scenarios that have an operating point."""
    designer, refused = None, None
    if damping is None:
        designer = Designer(network, terms)
        damping, refused = designer.run(batches.each(progress, 0.0, 0.5))
    assessment = Assessment(network, batches.scenarios.labels, terms, damping)
    if refused is None:
        refused = assessment.run(batches.each(progress, 0.5, 1.0))
    else:
        assessment.margins[:] = 0.0
    result = assessment.result(refused)
    if designer is None:
        return result, assessment
    if np.isnan(damping).any():
        return Design(**vars(result), set_by=np.full(len(damping), "")), assessment
    objective = float(np.linalg.norm(designer.cost * damping))
    gap = max(0.0, 1 - _lower_bound(designer, assessment) / objective)
    return Design(**vars(result), objective=objective, gap=gap, set_by=designer.set_by), assessment


def _lower_bound(designer: Designer, assessment: Assessment) -> float:
    """No design for all scenarios costs less than the worst one's, or than each bus's worst."""
    terms, bound = designer.terms, 0.0
    if terms.prover.SEPARABLE and not assessment.regrouped:
        least = np.maximum(assessment.largest_need + terms.rate * terms.tau, designer.low)
        bound = float(np.linalg.norm(designer.cost * least))
    if assessment.worst is not None and assessment.worst[2].whole.all():
        alone = designer.attempt(*assessment.worst[1:], low=designer.low)
        bound = max(bound, alone.objective * (1 - alone.gap))
    return bound


def _withdrawn(result: Result, reason: str) -> Result:
    """The same settings, with no claim."""
    if not result.certified:
        return replace(result, reason=f"{result.reason}; {reason}".removeprefix("; "))
    nothing: dict[str, Any] = dict.fromkeys(("radius", "margin", "rate"), 0.0)
    nothing |= {"swing": 0 * result.tau, "region": None, "limiting_buses": (), "limiting_lines": ()}
    return replace(result, verdict=Verdict.NOT_CERTIFIED, reason=reason, **nothing)


def _finished(
    batches: Batches, result: Result, assessment: Assessment, transients: bool, workers: Workers
) -> Study:
    scenarios, ranking, notes = batches.scenarios, batches.ranking(), tuple[Note, ...]()
    if result.certified and not _as_read(result).certified:
        text = "The feeder's own operating point is not a scenario, and the claim fails there."
        notes = (Note("warning", text),)
    shared, unsolved = conclude(scenarios, ranking, notes)
    if unsolved:
        result = _withdrawn(result, unsolved)
        assessment.margins[~ranking.solved] = math.nan
    ranking = replace(ranking.updated(assessment.findings()), margins=assessment.margins)
    overload, own = batches.overload(result), result
    if result.verdict is Verdict.UNSTABLE and _as_read(result).verdict is not Verdict.UNSTABLE:
        own = replace(result, verdict=Verdict.NOT_CERTIFIED)
    return Study(
        result=result,
        margins=assessment.margins,
        binding=tuple("" if k < 0 else scenarios.labels[k] for k in assessment.binding.tolist()),
        overload=overload,
        cases=tuple(assessment.cases.values()) if result.certified else (),
        examination=Deferred(
            partial(validate_model, scenarios, ranking, own, overload, transients, workers)
        ),
        **shared,
    )


def _as_read(result: Result) -> Result:
    """The same claim, checked at the feeder's own operating point."""
    settings = result.network, result.damping, result.tau, result.method, result.margin or TINY
    return check(*settings, rate=result.rate * (1 - 1e-6), swing=0.0, drift=result.drift)
