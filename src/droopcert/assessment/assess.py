"""The tests of an assessment, one by one or together."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from droopcert.assessment import disturbances, steady
from droopcert.assessment.black_start import black_start
from droopcert.assessment.energy import energy
from droopcert.assessment.load_step import load_step
from droopcert.assessment.result import Assessment
from droopcert.assessment.rows import (
    BLACK_START,
    ENERGY,
    ISLANDING,
    MOTOR_START,
    PV_LOSS,
    SOURCE_LOSS,
    STABILITY,
    STEADY,
    STEP,
    TESTS,
    Row,
    Tested,
    worst_rows,
)
from droopcert.assessment.simulated import SETTLES, Outcome, Plan, job
from droopcert.assessment.site import Site, Spread, serial
from droopcert.core.errors import InputError
from droopcert.scenarios.scenarios import Progress
from droopcert.simulation.run import Run

_PLANS: dict[str, Callable[[Site], Plan]] = {
    ISLANDING: disturbances.islanding,
    PV_LOSS: disturbances.pv_loss,
    SOURCE_LOSS: disturbances.source_loss,
    MOTOR_START: disturbances.motor_start,
    BLACK_START: black_start,
}


def run_test(site: Site, test: str, spread: Spread = serial, *, stop_early: bool = False) -> Tested:
    """One test by itself. With `stop_early`, it ends at the first case that fails."""
    return run_assessment(site, [test], spread, stop_early=stop_early).tests[0]


def run_assessment(
    site: Site,
    tests: Sequence[str] = TESTS,
    spread: Spread = serial,
    progress: Progress = None,
    *,
    stop_early: bool = False,
) -> Assessment:
    """With `stop_early`, the tests after the first that fails are left out."""
    report, found, unstable = progress or (lambda _: None), list[Tested](), False
    share = 0.5 if site.profile else 0.05
    if STEADY in tests or STABILITY in tests:
        hourly = steady.hourly_results(site, spread, lambda done: report(share * done))
        unstable = bool(hourly.ranking.unstable.any())

    def each() -> Iterator[Tested]:
        if STEADY in tests:
            yield steady.steady_state(site, spread)
        if STABILITY in tests:
            yield steady.stability(site, spread)
        if ENERGY in tests:
            yield energy(site)
        if STEP in tests:
            yield load_step(site, stop_early=stop_early)
        report(begun := share + 0.15)
        simulated = [test for test in _PLANS if test in tests]
        part: Progress = lambda done: report(begun + (1 - begun) * done)  # noqa: E731
        yield from _simulations(site, simulated, spread, part, unstable, stop_early)

    for tested in each():
        found.append(tested)
        if stop_early and not tested.passes:
            break
    found.sort(key=lambda tested: TESTS.index(tested.test))
    return Assessment(site, tuple(found), unstable)


def _simulations(
    site: Site,
    tests: Sequence[str],
    spread: Spread,
    progress: Progress,
    unstable: bool,
    stop_early: bool,
) -> Iterator[Tested]:
    """The runs of all these tests share the workers."""
    plans: dict[str, Plan] = {}
    for test in tests:
        try:
            plan = _PLANS[test](site)
            cause = "the island is unstable" * (unstable and bool(plan.disturbances))
        except InputError as error:
            plan, cause = Plan("It could not be made."), str(error)
        if cause:
            row = Row.of_condition(test, SETTLES, f"it is not simulated, since {cause}")
            yield Tested(test, plan.how, (row,))
        else:
            plans[test] = plan
    cases = [(test, one) for test, plan in plans.items() for one in plan.disturbances]
    outcomes, done = spread(job(site, *case) for case in cases), 0
    for test, plan in plans.items():
        rows, worst, most = list[Row](), Outcome((), None, ""), -1.0
        for _, outcome in zip(plan.disturbances, outcomes, strict=False):
            rows += outcome.rows
            use = max(row.utilisation for row in outcome.rows)
            if outcome.run is not None and (rank := use if use > 1 else _swing(outcome.run)) > most:
                worst, most = outcome, rank
            if progress is not None:
                progress((done := done + 1) / len(cases))
            if stop_early and use > 1:
                break
        yield Tested(test, plan.how, worst_rows(rows), worst.run, worst.when)


def _swing(run: Run) -> float:
    """How far the frequency or the lowest customer's voltage moves, in pu, up to 1."""
    traces = run.traces
    moving = [traces.frequency / traces.nominal_frequency]
    moving += [] if traces.customers is None else [traces.customers.lowest]
    return min(max(float(np.nan_to_num(np.abs(each - each[0])).max()) for each in moving), 1.0)
