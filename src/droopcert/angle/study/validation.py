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
from droopcert.core.errors import InputError
from droopcert.core.network import Network
from droopcert.core.region import Ellipsoid
from droopcert.core.result import Result, Verdict
from droopcert.core.settings import tabled
from droopcert.scenarios.aggregation import TAU, Aggregation
from droopcert.scenarios.analysis import ContingencyAnalysis, Job, Workers
from droopcert.scenarios.ranking import DAMPING, SeverityRanking, damping_use
from droopcert.scenarios.scenarios import Progress, Scenarios
from droopcert.simulation.run import Run

_DYNAMICS = ("line_dynamics", "voltage", "full_model")
_Check = TypeVar("_Check", bound=Check)


class Examination(NamedTuple):
    validity: Validity
    standing: SeverityRanking


class Deferred:
    """An examination that is made when it is first asked for, or pickled."""

    def __init__(self, work: Callable[[Progress], Examination] | Examination) -> None:
        self._work = work

    def __call__(self, progress: Progress = None) -> Examination:
        if not isinstance(self._work, Examination):
            self._work = self._work(progress)
        return self._work

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (self(),)


def examine(
    scenarios: Scenarios,
    standing: SeverityRanking,
    result: Result,
    overload: Ratings | None,
    passages: bool,
    workers: Workers,
    progress: Progress,
) -> Examination:
    """Check the settings of `result`, which is "unstable" only if the network as read is."""
    judge = _AngleEvaluator(scenarios, standing, result)
    rated = not np.isnan(tabled(result.network, "rating", np.nan)).all()
    passages &= rated and not np.isnan(result.damping).any()
    with workers() as spread:
        ContingencyAnalysis(scenarios, standing, judge, passages).run(spread, progress)
    worst = {name: judge.worst(name) for name in _DYNAMICS}
    ratings = overload or _ratings(judge.as_read.ratings, result, standing)
    return Examination(replace(judge.as_read, ratings=ratings, **worst), standing)


class _AngleEvaluator:
    """The checks of the dynamics in each scenario that is looked into."""

    def __init__(self, scenarios: Scenarios, standing: SeverityRanking, result: Result) -> None:
        self._scenarios, self._standing, self._result = scenarios, standing, result
        self._found: dict[int, Validity | InputError] = {}
        self.as_read = validity(result)
        pointless = result.verdict is Verdict.UNSTABLE or np.isnan(result.damping).any()
        self.tested = np.full(len(scenarios.labels), pointless)
        if scenarios.as_read:
            self.record(0, self.as_read)

    def test(self, network: Network, aggregation: Aggregation) -> Job:
        result, (damping, tau) = self._result, self._settings(aggregation)
        bare: dict[str, Any] = {"verdict": Verdict.NOT_CERTIFIED, "region": None}
        return partial(validity, replace(result, network=network, damping=damping, tau=tau, **bare))

    def simulator(self, network: Network, aggregation: Aggregation) -> Callable[..., Run]:
        return partial(simulate, network, *self._settings(aggregation))

    def record(self, row: int, answer: Validity | InputError) -> None:
        standing, self._found[row], self.tested[row] = self._standing, answer, True
        if isinstance(answer, InputError):
            return
        use = 0.0
        if (ratio := answer.full_model.damping_ratio) is not None:
            standing.damping_ratio[row], use = ratio, float(damping_use(ratio, 0.0))
            standing.note(row, DAMPING, use, [""])
        for check in (getattr(answer, name) for name in _DYNAMICS):
            if check.status is Status.FAILED:
                reason = f"{check.reason[0].lower()}{check.reason[1:]}".split(". ")[0].rstrip(".")
                standing.note(row, check.name, max(use, 1.0), [reason])

    def worst(self, name: str) -> Any:
        """A check as it comes out worst: it passes only if it passes in every topology."""
        as_read, labels = getattr(self.as_read, name), self._scenarios.labels
        found = {
            row: _unmade(as_read, each) if isinstance(each, InputError) else getattr(each, name)
            for row, each in self._found.items()
        }
        for row, cause in self._scenarios.failures.items():
            if not any(row // self._scenarios.steps == k // self._scenarios.steps for k in found):
                found[row] = _unmade(as_read, cause)
        rows = self._standing.ranked(np.array(list(found), dtype=np.intp)).tolist()
        for status in (Status.FAILED, Status.NOT_CHECKED):
            if as_read.status is status:
                return as_read
            # Where the network as read has no such check, only a failure is worth telling.
            for row in (row for row in rows if found[row].status is status):
                reason = f'In scenario "{labels[row]}": {found[row].reason}'
                if status is Status.FAILED or getattr(found[row], "applies", True):
                    return replace(found[row], reason=reason)
        return as_read

    def _settings(self, aggregation: Aggregation) -> tuple[Any, Any]:
        return aggregation.total(self._result.damping), aggregation.total(self._result.tau, TAU)


def _unmade(like: _Check, cause: object) -> _Check:
    return type(like)(Status.NOT_CHECKED, f"It cannot be checked, since {str(cause).rstrip('.')}.")


def _ratings(as_read: Ratings, result: Result, standing: SeverityRanking) -> Ratings:
    """The check of ratings, given that no scenario passes one within the certified box."""
    if as_read.status is Status.FAILED:
        return as_read
    for row in standing.ranked(np.array(list(standing.passages), dtype=np.intp)).tolist():
        found = standing.passages[row]
        reason = f'In the simulated passage into "{standing.labels[row]}", {found.reason}.'
        if found.survives is False:
            return replace(as_read, status=Status.FAILED, reason=reason)
        if found.survives is None and as_read.status is Status.PASSED:
            as_read = replace(as_read, status=Status.NOT_CHECKED, reason=reason)
    several = len(standing.labels) > 1
    if as_read.status is Status.PASSED and several and isinstance(result.region, Ellipsoid):
        reason = (
            f"No rating is reached in the certified box. But under {result.method} a trajectory "
            "may leave it, and how far is known only for the network as read."
        )
        return replace(as_read, status=Status.NOT_CHECKED, reason=reason)
    return as_read
