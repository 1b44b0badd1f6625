"""The steady state and the modes at every hour, from one `study` of the island."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from droopcert.assessment.rows import STABILITY, STEADY, Row, Tested, limit_rows, worst_rows
from droopcert.assessment.site import Hour, Site, Spread
from droopcert.core.case import Configurations
from droopcert.core.caveats import objection_of
from droopcert.core.criteria import KEYS
from droopcert.core.errors import InputError, counted
from droopcert.core.modes import per_second
from droopcert.full.monitors import described
from droopcert.full.study.evaluator import MARGIN, FullEvaluator, analyse
from droopcert.full.study.evaluator import STABILITY as GROWS
from droopcert.scenarios.ranking import DAMPING, NO_POINT, Findings, SeverityRanking
from droopcert.scenarios.scenarios import Progress, Scenarios
from droopcert.scenarios.transients import UNMODELLED

STABLE = "stable"


class Nearest(NamedTuple):
    """The time step that is nearest to one limit. Of two, the greater is the worse."""

    fails: bool
    use: float
    step: int
    fault: str


class HourlyResults(NamedTuple):
    ranking: SeverityRanking
    nearest: dict[str, Nearest]


def hourly_results(site: Site, spread: Spread, progress: Progress = None) -> HourlyResults:
    """A study keeps only the nearest limit of each hour, so each limit's hour is noted here."""
    nearest: dict[str, Nearest] = {}

    def noting(jobs: Iterable[Callable[[], Findings]]) -> Iterator[Findings]:
        for found in spread(jobs):
            for name, new in _nearest(found):
                nearest[name] = max(nearest.get(name, new), new, key=lambda each: each[:2])
            yield found

    if HourlyResults not in site.kept:
        scenarios = Scenarios(site.network, site.profile, None, False, Configurations((), (), ()))
        assert site.network.inverters is not None
        evaluator = FullEvaluator(site.network.inverters, replace(site.requirements, at=()), None)
        ranking = analyse(scenarios, evaluator, False, noting, progress).ranking
        site.kept[HourlyResults] = HourlyResults(ranking, nearest)
    return site.kept[HourlyResults]  # type: ignore[no-any-return]


def _nearest(found: Findings) -> Iterator[tuple[str, Nearest]]:
    places = np.arange(len(found.rows))
    for limit, use, faults in found.limits:
        if isinstance(faults, str):
            faults = dict.fromkeys(places.tolist() if faults else (), faults)
        names, uses = (np.broadcast_to(each, places.shape) for each in (limit, np.nan_to_num(use)))
        order = np.lexsort((uses, np.isin(places, list(faults))))
        for name, k in dict(zip(names[order].tolist(), order.tolist(), strict=True)).items():
            yield name, Nearest(k in faults, float(uses[k]), int(found.rows[k]), faults.get(k, ""))


def steady_state(site: Site, spread: Spread) -> Tested:
    ranking, nearest = hourly_results(site, spread)
    rows = [*_criteria(site, ranking, STEADY, "power flow")]
    others = (*KEYS, GROWS, DAMPING, NO_POINT)
    steps = {each.step for name, each in nearest.items() if name not in others}
    for step in sorted(steps):
        with suppress(InputError):
            rows += _of_sources(site, _hour(site, step))
    # Whatever the study fails must fail here, however its hours were solved.
    failed = {row.name for row in rows if not row.passes}
    for name, each in nearest.items():
        excused = name in (GROWS, DAMPING, MARGIN, NO_POINT) or (name == UNMODELLED and failed)
        if each.fails and name not in failed and not excused:
            rows.append(Row.of_condition(STEADY, name, each.fault, _when(site, each.step)))
    rows += _unsolved(site, ranking, STEADY)
    return Tested(STEADY, f"The island's power flow, {_every(site)}.", worst_rows(rows))


def stability(site: Site, spread: Spread) -> Tested:
    ranking, nearest = hourly_results(site, spread)
    rows = [*_criteria(site, ranking, STABILITY, "eigenvalues")]
    if ranking.solved.any():
        step = int(ranking.eigenvalue.real.argmax())
        mode = f"the dominant eigenvalue is {per_second(ranking.eigenvalue[step])}"
        fault = f"a mode grows: {mode}" if ranking.unstable.any() else ""
        rows.append(Row.of_condition(STABILITY, STABLE, fault, _when(site, step)))
        rows[-1] = rows[-1]._replace(note=fault or mode)
    failed = {row.name for row in rows if not row.passes}
    for limit, name in (DAMPING, "damping_ratio"), (MARGIN, MARGIN):
        if (each := nearest.get(limit)) and each.fails and name not in failed:
            rows.append(Row.of_condition(STABILITY, name, each.fault, _when(site, each.step)))
    rows += _unsolved(site, ranking, STABILITY)
    how = f"The island's modes, {_every(site)}."
    if bounded := int(ranking.bounded.sum()):
        how += f" At {bounded:,} of them a bound shows that they are like those of another."
    return Tested(STABILITY, how, worst_rows(rows))


def _hour(site: Site, step: int) -> Hour:
    return step if site.profile else None


def _when(site: Site, step: int) -> str:
    return site.label(_hour(site, step))


def _every(site: Site) -> str:
    if site.profile is None:
        return site.at({})
    return f"at all of the profile's {counted(len(site.profile.labels), 'time step')}"


def _criteria(site: Site, ranking: SeverityRanking, test: str, evidence: str) -> Iterator[Row]:
    for step, found in sorted(ranking.worst.values(), key=lambda each: KEYS.index(each[1].name)):
        if found.evidence == evidence:
            note = described(found) if np.isnan(found.worst) else ""
            yield Row.of_criterion(test, found, _when(site, step), note)


def _of_sources(site: Site, hour: Hour) -> Iterator[Row]:
    """The devices' own limits, the ground reference, and whatever is not modelled."""
    plant, when = site.plant(hour), site.label(hour)
    limits = plant.limits(**site.requirements.bands)
    values = plant.model.assembly.worst_readings(limits)
    faults = {
        str(limits.limit[k]): f"{limits.element[k]} {limits.violation(k, values[0, k])}"
        for used in limits.utilisation(values)
        for k in np.argsort(used).tolist()
        if not used[k] < 1
    }
    yield from limit_rows(STEADY, limits, values, when, faults)
    ground = tuple(plant.ports.wiring.grounding.objections(plant.feeder))
    if plant.feeder.node_phase.any():
        yield Row.of_condition(STEADY, "ground reference", objection_of(ground), when)
    others = (note for note in (*site.origin.notes, *plant.notes) if note not in ground)
    yield Row.of_condition(STEADY, "modelled", objection_of(others), when)


def _unsolved(site: Site, ranking: SeverityRanking, test: str) -> Iterator[Row]:
    if steps := np.flatnonzero(~ranking.solved).tolist():
        more = f", and likewise at {counted(len(steps) - 1, 'more time step')}" * (len(steps) > 1)
        fault = ranking.reasons[steps[0]] + more
        yield Row.of_condition(test, "operating point", fault, _when(site, steps[0]))
