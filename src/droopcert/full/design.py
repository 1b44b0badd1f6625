"""`design` in the full model: the largest droop that meets the demands."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from droopcert.core.arrays import Ints
from droopcert.core.result import Verdict
from droopcert.full.certificate.checking import check_full
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.result import FullDesign, FullResult
from droopcert.full.certificate.steps import Steps
from droopcert.full.droop import Islanding, searched, with_factor
from droopcert.full.evaluation import NO_BUSES, STEADY_STATE, Merit, evaluate
from droopcert.full.plant import Plant, retuned
from droopcert.grid.powerflow import PowerFlowError

_WATCHED = 4
"""The weakest buses that a failed check adds to those that the search tests."""


def design_full(
    plant: Plant,
    requirements: Requirements,
    step: float | None = None,
    progress: Callable[[float], object] | None = None,
    islanding: Islanding | None = None,
) -> FullDesign:
    """Scale the droops of the plant's table."""
    watched, done = NO_BUSES, 0

    def at(factor: float) -> Plant:
        nonlocal done
        done += 1
        if progress is not None:
            progress(done / (done + 25))  # How many it takes is not known beforehand.
        return retuned(plant, with_factor(plant.table, factor))

    def evaluated(factor: float) -> tuple[Merit, str]:
        try:
            found = evaluate(at(factor), requirements, step or 0.0, watched)
        except PowerFlowError:
            return (STEADY_STATE, -1.0), "there is no steady state"
        return found.merit, found.reason

    @lru_cache(4)
    def checked(factor: float) -> FullResult:
        return check_full(at(factor), requirements, step, simulated=False)

    def learns(factor: float) -> bool:
        nonlocal watched
        before, result = watched, checked(factor)
        if not result.certified:
            watched = np.union1d(watched, weakest_buses(result.plant, result.steps))
        return len(watched) > len(before)

    def transient(factor: float) -> str:
        return islanding.test(factor)[1] if islanding else ""

    ranges, factor, is_bound = searched(
        plant.table, lambda factor: evaluated(factor)[0], learns, islanding
    )
    result, above, more = checked(factor), "", 1.02 * factor
    if reason := result.reason or transient(factor):
        ranges, reason = (), impossible(factor, reason)
        result = replace(result, verdict=Verdict.NOT_CERTIFIED, reason=reason)
    elif not is_bound:
        above = evaluated(more)[1] or transient(more) or checked(more).reason
    covers = islanding.covers if islanding else ""
    return FullDesign(**vars(result), factor=factor, ranges=ranges, above=above, islanding=covers)


def weakest_buses(plant: Plant, steps: Steps) -> Ints:
    """The two weakest, and the weakest of each limit and inverter. With no steps, any one."""
    if not len(steps.buses):
        return plant.steps()[0][:1]
    order = np.argsort(steps.size, kind="stable")
    kinds = np.unique(steps.limited_by, return_inverse=True)[1] * 1000 + steps.inverter
    first = np.sort(np.unique(kinds[order], return_index=True)[1])
    return np.asarray(steps.buses[order[np.union1d(first[:_WATCHED], np.arange(len(order[:2])))]])


def impossible(factor: float, reason: str) -> str:
    nearest = "the table's own" if factor == 1 else f"{factor:g} times the table's"
    return f"no droop meets the demands. The nearest is {nearest}, where {reason}"
