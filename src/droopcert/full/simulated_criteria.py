"""Whether a run meets the criteria: before the disturbance, at all times, and once settled."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from droopcert.core.arrays import Bools, Floats
from droopcert.core.criteria import Criteria, Finding, is_minimum, unit_of, worst_of
from droopcert.full.monitors import described, steady_findings
from droopcert.full.plant import Plant
from droopcert.simulation.limits import (
    SUSTAINED,
    Breach,
    Limits,
    extremes,
    first_crossing,
    has_settled,
    in_order,
)
from droopcert.simulation.traces import Traces

_UNSETTLED, _DARK = "the run, which has not settled", "the feeder, which is all dark"
_SETTLED = (
    *("settled_min_pu", "settled_max_pu", "unbalance_pct"),
    *("settled_frequency_pct", "loading_pct", "phase_current_pu"),
)

Checks = Sequence[tuple[float, list[Finding]]]
Intervals = Sequence[tuple[float, float]]
_Found = tuple[Finding, float]
"""With the time from which it has failed, if it fails."""


def with_criteria(
    plant: Plant,
    criteria: Criteria,
    traces: Traces,
    limits: Limits,
    checks: Checks,
    final: list[Finding] | None,
    starting: Intervals = (),
) -> Limits:
    """The sources' `limits`, with the criteria at the customers and branches, and all findings.

    `checks` are the settled criteria in time, and `final` those of the steady state beyond the
    run's end, if it has settled. In each interval of `starting`, in seconds, a motor starts.
    """
    starting = starting if "start_min_pu" in criteria.limits else ()
    feeder = [*_at_all_times(criteria, traces, starting)]
    feeder += _once_settled(traces, checks, final, starting)
    breaches = [
        Breach(key, where, "", time, worst, limit, unit_of(key), key in _SETTLED)
        for (key, limit, worst, where, passes, _), time in feeder
        if not (passes or math.isnan(worst))
    ]
    found = [each for each, _ in feeder] + list(_of_sources(plant, criteria, traces, limits))
    assert traces.customers is not None
    if final is None or not traces.customers.lowest_at[-1]:
        where = _UNSETTLED if final is None else _DARK
        failed = {each.name for each in found if not each.passes}
        open_ = [key for key in _SETTLED if key in criteria.limits.keys() - failed]
        found = [each for each in found if each.name not in open_]
        found += [Finding.of(k, criteria.limits[k], np.nan, where, "simulated") for k in open_]
    before = steady_findings(plant, criteria)
    return replace(
        limits,
        breaches=in_order([*limits.breaches, *breaches]),
        findings=worst_of([*before, *found]),
        before=tuple(described(each) for each in before if not each.passes),
    )


def _at_all_times(criteria: Criteria, traces: Traces, starting: Intervals) -> Iterator[_Found]:
    assert traces.customers is not None
    limits, time, (low, high, lowest_at, highest_at, _) = (
        criteria.limits,
        traces.time,
        traces.customers,
    )
    starts: Bools = np.zeros(len(time), dtype=bool)
    for begin, end in starting:
        starts |= (begin <= time) & (time <= end)
    for key, values, names, applies in (
        ("transient_min_pu", low, lowest_at, ~starts),
        ("start_min_pu", low, lowest_at, starts),
        ("transient_max_pu", high, highest_at, np.ones_like(starts)),
    ):
        if key in limits and (applies := applies & (names != "")).any():
            excess = (limits[key] - values) * (1 if is_minimum(key) else -1)
            k = int(np.argmax(excess := np.where(applies, excess, -np.inf)))
            finding = Finding.of(key, limits[key], values[k], names[k], "simulated")
            yield finding, first_crossing(time, excess)


def _once_settled(
    traces: Traces, checks: Checks, final: list[Finding] | None, starting: Intervals
) -> Iterator[_Found]:
    """They bind at the end, where the run has settled before a later event, and wherever one has
    failed for `SUSTAINED` seconds. However long a start lasts, `start_min_pu` holds meanwhile."""
    assert traces.customers is not None
    time, customers = traces.time, traces.customers
    still = has_settled(traces, customers.lowest) & has_settled(traces, customers.highest)
    # Until something moves, it is the steady criteria that apply.
    moved = np.abs(traces.power - traces.power[0]).max(axis=1) > 1e-9
    moved |= np.abs(customers.lowest - customers.lowest[0]) > 1e-6
    begins = time[max(int(moved.argmax()) - 1, 0)] if moved.any() else 0.0
    steady = set(time[:-1][still[:-1]].tolist())
    passed: dict[str, float] = {}
    binding: dict[Finding, float] = {}
    for when, findings in [*checks, (math.inf, final or [])]:
        for each in worst_of(findings) if when > begins else ():
            since = passed.get(each.name, begins)
            if each.name == "settled_min_pu":
                if any(begin < when <= end for begin, end in starting):
                    continue
                since = max([since, *(end for _, end in starting if end < min(when, time[-1]))])
            if (
                when in steady
                or when == math.inf
                or (not each.passes and when - since >= SUSTAINED)
            ):
                binding.setdefault(each, _began(traces, each, since, min(when, time[-1])))
            if each.passes:
                passed[each.name] = when
    return ((each, binding[each]) for each in worst_of(binding))


def _began(traces: Traces, finding: Finding, passed: float, failed: float) -> float:
    """When a criterion began to fail. For a voltage, the customers' traces tell more closely."""
    assert traces.customers is not None
    if not finding.name.endswith("_pu"):
        return passed
    least, time = is_minimum(finding.name), traces.time
    values: Floats = -traces.customers.lowest if least else traces.customers.highest
    within = (time <= failed) & (values <= (-finding.limit if least else finding.limit))
    return float(time[within].max(initial=passed))


def _of_sources(
    plant: Plant, criteria: Criteria, traces: Traces, limits: Limits
) -> Iterator[Finding]:
    """The criteria that are rows of the table of limits. Their breaches say whether they pass."""
    table, hertz = plant.limits(np.nan, np.nan, criteria), traces.nominal_frequency
    for rows in table.take(np.isin(table.limit, list(criteria.limits))).by_limit():
        key, (least, most) = str(rows.limit[0]), extremes(traces, rows)
        breaches = [each for each in limits.breaches if each.limit == key]
        if breaches:
            least = most = np.array([[each.value for each in breaches]])
        elif rows.settled[0]:
            least, most = least[-1:], most[-1:]
        if rows.unit[0] == "Hz":
            most = 100 * np.maximum(most / hertz - 1, 1 - least / hertz)
        if np.isfinite(worst := np.fmax.reduce(most, axis=0)).any():
            names, k = [each.inverter for each in breaches] or rows.element, np.nanargmax(worst)
            where, limit = f"the source {names[k]}", criteria.limits[key]
            yield Finding(key, limit, float(worst[k]), where, not breaches, "simulated")
