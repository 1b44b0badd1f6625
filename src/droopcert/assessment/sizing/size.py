"""The search for a size: on the hours that matter, and then confirmed by a whole assessment."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from droopcert.assessment import rows as tests
from droopcert.assessment.assess import run_assessment
from droopcert.assessment.disturbances import pv_loss
from droopcert.assessment.energy import storage_of
from droopcert.assessment.result import Assessment
from droopcert.assessment.rows import ENERGY, STEADY, STEP
from droopcert.assessment.site import Site, Spread, serial
from droopcert.assessment.sizing.result import Need, Sizing
from droopcert.assessment.sizing.search import DOUBLE, kva, least, rung_of
from droopcert.assessment.sizing.table import Template
from droopcert.assessment.sizing.trials import Build, Found, Trials, first
from droopcert.core.errors import InputError, InternalError
from droopcert.core.feeder import Note
from droopcert.core.inverters import Inverters
from droopcert.core.names import picked
from droopcert.scenarios.scenarios import Progress

_ORDER = (
    *(STEADY, tests.BLACK_START, tests.SOURCE_LOSS, tests.MOTOR_START, tests.ISLANDING),
    *(tests.PV_LOSS, STEP, tests.STABILITY, ENERGY),
)
"""The cheapest test, and then those that most often need the most."""
_RANGE = 0.02, 20.0
"""The sizes that are tried, as multiples of the island's peak power."""
_ALONE = 2 * DOUBLE
"""A test by itself is followed this many rungs below the answer."""
_ATTEMPTS = 4
"""After so many searches on some hours, the next is on all of them."""


class _Meter:
    """Progress through stages whose number of trials is not known beforehand."""

    def __init__(self, progress: Progress) -> None:
        self._report, self._done, self._end = progress or (lambda _: None), 0.0, 0.0

    def stage(self, share: float, searches: int = 1) -> None:
        """It takes this share of what is left."""
        self._end, self._pace = self._done + share * (1 - self._done), 0.05 / max(searches, 1)

    def tick(self, part: float = 0.0) -> None:
        self._done += (part or self._pace) * (self._end - self._done)
        self._report(self._done)

    def each(self, spread: Spread, jobs: Sequence[Callable[[], Found]]) -> Iterator[Found]:
        for done, found in enumerate(spread(jobs)):
            self.tick(1 / (len(jobs) - done))
            yield found

    def within(self) -> Progress:
        begun, self._done = self._done, self._end
        return lambda done: self._report(begun + done * (self._end - begun))


def find_size(
    template: Template,
    site: Site,
    build_at: Callable[[Sequence[int] | None], Build],
    chosen: Sequence[str],
    buses: Sequence[str],
    spread: Spread,
    progress: Progress = None,
) -> Sizing:
    """`site` is the island at any size. `build_at` keeps only some time steps, or with None all."""
    meter, whole, hours = _Meter(progress), build_at(None), _hours(site)
    finds_energy = site.hours is not None and ENERGY in chosen and template.batteries.any()
    order = [test for test in _ORDER if test in chosen and (test != ENERGY or not finds_energy)]
    if site.hours is None and ENERGY in order:
        order.remove(ENERGY)  # It then fails only for an empty battery, whatever its size.
    order, voltage = order or [STEADY], None
    low, start, high = _range(template, site)
    for attempt in range(_ATTEMPTS + 1):
        build = build_at(hours)
        for_energy = whole if ENERGY in order else build
        trials = Trials(template, build, for_energy, low, high, spread, meter.tick)
        meter.stage(0.8 if buses else 0.5, len(buses))
        ranked, trials, found = _best(trials, buses, order, start, voltage, meter)
        table, checked = trials.template.at(kva(found.rung), found.voltage), None
        if not found.passes:
            break
        meter.stage(0.4)
        if finds_energy:
            table = _with_energy(trials.template, table, whole)
        checked = run_assessment(whole(table), chosen, spread, meter.within(), stop_early=True)
        if checked.passes:
            break
        more = _worst_hours(checked) - set(hours or ())
        failed = [each for each in checked.tests if not each.passes]
        if not failed:
            raise InputError("none of these tests applies to this island. Name others.")
        if hours is None or all(each.test not in order for each in failed):
            found, checked = Found(False, found.rung, found.voltage, failed[0].nearest), None
            break
        hours = sorted({*hours, *more}) if more and attempt < _ATTEMPTS - 1 else None
        order.sort(key=lambda test: test != failed[0].test)
        start, voltage = found.rung, found.voltage
    else:
        raise InternalError("the search for a size did not end")
    meter.stage(1)
    needs, conflict = _alone(trials, order, found, meter), None
    if found.row and not found.passes and needs.get(found.row.test, found).passes:
        conflict = found.pushed_by
    meter.tick(1)

    def need(name: str, each: Found) -> Need:
        rating = template.at(kva(each.rung), each.voltage).rating[template.free].sum()
        return Need(name, each.passes, round(float(rating), 9), each.row)

    factor = float(f"{kva(found.rung) / template.largest:.12g}")
    return Sizing(
        factor if found.passes and template.rated else None,
        need("all", found),
        tuple(need(test, needs[test]) for test in tests.TESTS if test in needs),
        tuple(need(bus, each) for bus, each in ranked.items()),
        checked,
        (site if checked is None else checked).network,
        table,
        template.free,
        conflict,
        site.origin.feeder.files + (site.profile.files if site.profile else ()),
        tuple(_notes(trials.template, table, found, bool(buses))),
    )


def _range(template: Template, site: Site) -> tuple[int, int, int]:
    """The lowest rung, one to start from, and the highest."""
    peak = 1000 * max(np.nanmax(np.abs(site.demand[:2])), site.step or 0)
    if not peak > 0:
        raise InputError("the island has no load to size its sources for. Give it some, or a step.")
    share = template.largest / (1000 * template.table.rating[template.free].sum())
    low, start, high = (rung_of(times * share * peak) for times in (_RANGE[0], 1.5, _RANGE[1]))
    return low, start, high


def _hours(site: Site) -> list[int] | None:
    """All that the other tests choose. The steady state and the modes are likely worst there."""
    if site.profile is None:
        return None
    figures = (sign * each for each in site.demand for sign in (1, -1))
    found = {*site.hours_of({str(k): each for k, each in enumerate(figures)})}
    with suppress(InputError):
        found |= {each.hour for each in pv_loss(site).disturbances}
    return sorted(hour for hour in found if hour is not None)


def _worst_hours(checked: Assessment) -> set[int]:
    labels = checked.site.profile.labels if checked.site.profile else ()
    worst = {row.when for row in checked.rows}
    return {hour for hour, label in enumerate(labels) if label in worst}


def _best(
    trials: Trials,
    buses: Sequence[str],
    order: Sequence[str],
    start: int,
    voltage: float | None,
    meter: _Meter,
) -> tuple[dict[str, Found], Trials, Found]:
    """The buses in their rank, and the best one's trials and answer."""
    if not buses:
        return {}, trials, trials.smallest(order, start, voltage)
    # What binds at one bus tells where to look at the others.
    lead = replace(trials.at_bus(buses[0]), spread=trials.spread)
    one = lead.smallest(order, start, voltage)
    if one.passes:
        order, start = first(one, order), one.rung
    jobs = [partial(trials.at_bus(bus).smallest, order, start, voltage) for bus in buses[1:]]
    found = zip(buses, [one, *meter.each(trials.spread, jobs)], strict=True)
    ranked = dict(sorted(found, key=lambda pair: pair[1].rank))
    bus = next(iter(ranked))
    best = lead if bus == buses[0] else replace(trials.at_bus(bus), spread=trials.spread)
    return ranked, best, ranked[bus]


def _alone(trials: Trials, order: Sequence[str], found: Found, meter: _Meter) -> dict[str, Found]:
    """What each test needs. With no size, only the test that fails and what drove it there."""
    voltage, here, spread = found.voltage, [found.rung], trials.spread
    if not found.passes:
        names = [row.test for row in (found.row, found.pushed_by) if row and row.test in order]
        return {test: trials.alone(test, voltage, trials.low, here) for test in names}
    low = max(found.rung - _ALONE, trials.low)
    order = [test for test in order if trials.rows(test, found.rung, voltage)]
    needs = {test: trials.alone(test, voltage, low, here) for test in order if test == STEADY}
    trials, jobs = replace(trials, spread=serial), {}
    for test in order:
        # A step of no given size needs only a steady state, so it is not followed below that.
        unsized = test == STEP and not trials.rows(test, found.rung, voltage)[0].utilisation
        floor = [each.rung for each in needs.values() if unsized]
        if test not in needs:
            jobs[test] = partial(trials.alone, test, voltage, max([low, *floor]), here + floor)
    return needs | dict(zip(jobs, meter.each(spread, [*jobs.values()]), strict=True))


def _with_energy(template: Template, table: Inverters, whole: Build) -> Inverters:
    """With the least energy in the batteries that are sized. It changes no other test."""
    site = whole(template.storing(table, 1.0))
    hours, resolved, rows = site.hours or 0.0, template.resolved, template.batteries
    try:
        islands = [each._replace(horizon=hours) for each in storage_of(site)]
    except InputError:
        return template.storing(table, 1.0)  # The assessment will name the hour that has failed.
    charged = np.maximum(np.nan_to_num(resolved.charge, nan=1.0) - resolved.reserve, 0)
    before = template.storing(table, 1.0).energy

    def uses(rung: int) -> dict[str, float]:
        more, found = template.storing(table, kva(rung) / 1000).energy - before, {}
        for k, each in enumerate(islands):
            own = rows & np.isin(table.labels, each.names)
            stored = each.stored + float(more[own] @ charged[own])
            capacity = each.capacity + float(more[own] @ (1 - resolved.reserve[own]))
            lasts = each._replace(stored=stored, capacity=capacity).lasts()[0]
            found[str(k)] = hours / lasts * (1 + 1e-9) if lasts > 0 else np.inf
        return found

    start = rung_of(1000 * hours * table.rating[rows].sum())
    rung = least(uses, [start], 0, start + 12 * DOUBLE)
    return template.storing(table, kva(start if rung is None else rung) / 1000)


def _notes(template: Template, table: Inverters, found: Found, moves: bool) -> Iterator[Note]:
    labels, free = template.table.labels, template.free
    if found.passes and (names := picked(labels, template.unset)):
        yield Note("assumed", f"A voltage set point of {found.voltage:g} pu is chosen.", names)
    if found.passes and (names := picked(labels, template.batteries & (table.energy <= 0.001))):
        text = "Other sources carry the load for those hours, so a battery is given only 1 kWh."
        yield Note("warning", text, names)
    if moves and free.sum() > 1:
        text = "Only the first source that is not fixed is moved to each candidate bus."
        yield Note("warning", text, picked(labels, free)[:1])
    if not template.rated and free.sum() > 1:
        yield Note("assumed", "A source with no rating has the mean of those that are sized.")
