"""Whether the angle model holds in a study's scenarios, and which are nearest to failing."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from droopcert.angle.simulate import simulate
from droopcert.angle.validity.assumption import Check, Status
from droopcert.angle.validity.checks import Validity, validity
from droopcert.angle.validity.ratings import Ratings
from droopcert.core.arrays import Floats, Ints
from droopcert.core.network import Network
from droopcert.core.region import Ellipsoid
from droopcert.core.result import Result, Verdict
from droopcert.core.settings import tabled
from droopcert.scenarios.aggregation import TAU, Aggregation
from droopcert.scenarios.ranking import (
    DAMPING,
    Findings,
    SeverityRanking,
    Utilisation,
    damping_utilisation,
)
from droopcert.scenarios.runner import Job, Workers, analyse_contingencies
from droopcert.scenarios.scenarios import Progress, Scenarios
from droopcert.simulation.run import Run

_DYNAMICS = ("line_dynamics", "voltage", "full_model")
_Check = TypeVar("_Check", bound=Check)


class ModelValidation(NamedTuple):
    validity: Validity
    ranking: SeverityRanking


class Deferred:
    """A model validation that is made when it is first asked for, or pickled."""

    def __init__(self, work: Callable[[Progress], ModelValidation] | ModelValidation) -> None:
        self._work = work

    def __call__(self, progress: Progress = None) -> ModelValidation:
        if not isinstance(self._work, ModelValidation):
            self._work = self._work(progress)
        return self._work

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (self(),)


def validate_model(
    scenarios: Scenarios,
    ranking: SeverityRanking,
    result: Result,
    overload: Ratings | None,
    transients: bool,
    workers: Workers,
    progress: Progress,
) -> ModelValidation:
    """Check the settings of `result`, which is "unstable" only if the network as read is."""
    as_read, has_settings = validity(result), not np.isnan(result.damping).any()
    inexact = np.full(len(ranking.labels), has_settings and result.verdict is not Verdict.UNSTABLE)
    if scenarios.as_read:
        ranking, inexact[0] = ranking.updated([_findings(np.array([0]), as_read)]), False
    transients &= has_settings and not np.isnan(tabled(result.network, "rating", np.nan)).all()
    evaluator = AngleEvaluator(result)
    with workers() as spread:
        ranking = analyse_contingencies(
            scenarios, evaluator, ranking, spread, progress, inexact=inexact, transients=transients
        )
    worst = {name: _worst(name, as_read, ranking) for name in _DYNAMICS}
    ratings = overload or _ratings(as_read.ratings, result, ranking)
    checks = replace(as_read, ratings=ratings, **worst)
    return ModelValidation(checks, replace(ranking, evaluations={}))


class AngleEvaluator(NamedTuple):
    """Checks the dynamics of one scenario at a time, with the settings of `result`."""

    result: Result

    def evaluation(self, rows: Ints, network: Network, aggregation: Aggregation) -> Job:
        damping, tau = self._settings(aggregation)
        there = replace(self.result, network=network, damping=damping, tau=tau, region=None)
        return partial(_validated, rows, replace(there, verdict=Verdict.NOT_CERTIFIED))

    @staticmethod
    def refusal(rows: Ints, cause: object) -> Findings:
        return Findings(rows, evaluation=str(cause))

    def simulator(self, network: Network, aggregation: Aggregation) -> Callable[..., Run]:
        return partial(simulate, network, *self._settings(aggregation))

    def _settings(self, aggregation: Aggregation) -> tuple[Floats, Floats]:
        return aggregation.total(self.result.damping), aggregation.total(self.result.tau, TAU)


def _validated(rows: Ints, result: Result) -> Findings:
    return _findings(rows, validity(result))


def _findings(rows: Ints, checks: Validity) -> Findings:
    ratio = checks.full_model.damping_ratio
    use = 0.0 if ratio is None else float(damping_utilisation(ratio, 0.0))
    limits = [Utilisation(DAMPING, use)]
    for check in (getattr(checks, name) for name in _DYNAMICS):
        if check.status is Status.FAILED:
            reason = f"{check.reason[0].lower()}{check.reason[1:]}".split(". ")[0].rstrip(".")
            limits.append(Utilisation(check.name, max(use, 1.0), reason))
    return Findings(rows, limits, {} if ratio is None else {"damping_ratio": ratio}, checks)


def _worst(name: str, checks: Validity, ranking: SeverityRanking) -> Any:
    """One of the `checks` as it comes out worst: it passes only if it does in every topology."""
    as_read = getattr(checks, name)
    found = {
        row: _unmade(as_read, each) if isinstance(each, str) else getattr(each, name)
        for row, each in ranking.evaluations.items()
    }
    for row in np.flatnonzero(~ranking.solved).tolist():
        if not any(row // ranking.steps == k // ranking.steps for k in found):
            found[row] = _unmade(as_read, ranking.reasons[row])
    rows = ranking.ranked(np.array(list(found), dtype=np.intp)).tolist()
    for status in (Status.FAILED, Status.NOT_CHECKED):
        if as_read.status is status:
            return as_read
        # Where the network as read has no such check, only a failure is worth telling.
        for row in (row for row in rows if found[row].status is status):
            reason = f'In scenario "{ranking.labels[row]}": {found[row].reason}'
            if status is Status.FAILED or getattr(found[row], "applies", True):
                return replace(found[row], reason=reason)
    return as_read


def _unmade(like: _Check, cause: object) -> _Check:
    return type(like)(Status.NOT_CHECKED, f"It cannot be checked, since {str(cause).rstrip('.')}.")


def _ratings(as_read: Ratings, result: Result, ranking: SeverityRanking) -> Ratings:
    """The check of ratings, given that no scenario exceeds one within the certified box."""
    if as_read.status is Status.FAILED:
        return as_read
    for row in ranking.ranked(np.array(list(ranking.passages), dtype=np.intp)).tolist():
        found = ranking.passages[row]
        reason = f'In the simulated transient of "{ranking.labels[row]}", {found.reason}.'
        if found.survives is False:
            return replace(as_read, status=Status.FAILED, reason=reason)
        if found.survives is None and as_read.status is Status.PASSED:
            as_read = replace(as_read, status=Status.NOT_CHECKED, reason=reason)
    several = len(ranking.labels) > 1
    if as_read.status is Status.PASSED and several and isinstance(result.region, Ellipsoid):
        reason = (
            f"No rating is reached in the certified box. But under {result.method} a trajectory "
            "may leave it, and how far is known only for the network as read."
        )
        return replace(as_read, status=Status.NOT_CHECKED, reason=reason)
    return as_read
