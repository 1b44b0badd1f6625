"""The load step at each bus: proved as `check` proves it, or else simulated."""

import math

import numpy as np

from droopcert.assessment.rows import STEP, Row, Tested
from droopcert.assessment.site import Site
from droopcert.core.arrays import Ints
from droopcert.core.criteria import Finding
from droopcert.core.errors import InputError
from droopcert.core.rounding import round_down
from droopcert.full.certificate.checking import check_full
from droopcert.full.certificate.result import FullResult
from droopcert.full.certificate.steps import (
    LOAD_MODEL,
    NONLINEARITY,
    kilowatts,
    place_names,
)
from droopcert.full.certificate.unproved import with_simulated
from droopcert.full.simulated_step import StepEvaluator

NAME = "step_kw"
_MOST = 200
"""The most buses at which a step is simulated."""
_JUST_UNDER = 0.99
"""The part of a size that has failed at which the search for the largest would end."""


def load_step(site: Site, *, stop_early: bool = False) -> Tested:
    rows, checks, hours = [], [], site.extremes
    for hour in hours:
        when = site.label(hour)
        try:
            result = check_full(site.plant(hour), site.requirements, site.step, simulated=False)
            if not (site.step or stop_early):
                result = with_simulated(result, only_the_step=False)
            checks.append((when, result))
            rows.append(_row(result)._replace(when=when))
        except InputError as error:
            rows.append(Row.of_condition(STEP, NAME, str(error), when))
        if stop_early and not rows[-1].passes:
            break
    size = f"A step of {kilowatts(site.step):,g} kW" if site.step else "The largest step"
    where = "each bus that is named" if site.requirements.at else "each bus in turn"
    how = f"{size}, up and down, at {where}, {site.at(hours)}."
    worst = max(rows, key=lambda row: (row.utilisation, -row.worst))
    if worst.passes and any(row.evidence == "simulated" for row in rows):
        worst = worst._replace(evidence="simulated")
    return Tested(STEP, how, (worst,), checks=tuple(checks))


def _row(result: FullResult) -> Row:
    steps, plant, wanted = result.steps, result.plant, result.wanted or 0.0
    if not len(steps.size):
        return Row.of_condition(STEP, NAME, f"no step is proved: {result.reason}")
    k = int(steps.size.argmin())
    cause = steps.cause(plant, k)
    size, note = float(steps.size[k]), f"limited by {cause}"
    found = Finding(NAME, kilowatts(wanted) or math.nan, 0.0, "", False, "proved")
    unproved = ~((steps.size > 0) & (steps.size >= wanted))
    if not unproved.any() and any(f.evidence == "proved" and not f.passes for f in result.findings):
        return Row.of_condition(STEP, NAME, f"no step is proved: {result.reason}")
    if steps.simulated[k] > size:
        note += f". In simulation that bus takes {kilowatts(steps.simulated[k]):,g} kW"
    if unproved.any() and (wanted or steps.limited_by[k] in (NONLINEARITY, LOAD_MODEL)):
        note = f"{round_down(1000 * size, 4):,g} kW is proved, {note}"
        k, size, complete = _simulated(result, np.flatnonzero(unproved))
        found = found._replace(evidence="simulated")
        if not complete:
            fault = f"it is not proved at {unproved.sum():,} buses, which are too many to simulate"
            return Row.of_condition(STEP, NAME, fault)
    where = f"bus {place_names(plant.feeder, steps.buses[[k]], steps.phase[[k]])[0]}"
    found = found._replace(worst=kilowatts(size), where=where, passes=size > 0 and size >= wanted)
    return Row.of(STEP, found, wanted / size if size else math.inf, "kW", "", note)


def _simulated(result: FullResult, rows: Ints) -> tuple[int, float, bool]:
    """The weakest of these steps, what it takes of the size asked for, and whether that decides."""
    steps, wanted = result.steps, result.wanted or math.inf
    complete, rows = len(rows) <= _MOST, rows[np.argsort(steps.size[rows], kind="stable")][:_MOST]
    evaluator = StepEvaluator(
        result.plant, result.requirements, steps.buses[rows], steps.phase[rows]
    )
    weakest, least = int(rows[0]), wanted
    for place, k in enumerate(rows.tolist()):
        if steps.size[k] < least and not (least < math.inf and evaluator.passes(place, least)):
            largest = evaluator.largest(place, steps.up.size[k], steps.down.size[k])
            weakest, least = k, min(largest, _JUST_UNDER * least)
    return weakest, least, complete or least < (result.wanted or 0)


def proved(result: FullResult) -> FullResult | None:
    """A certified result: of a smaller step, if the one that was asked for is not proved."""
    if result.wanted and result.step and not result.certified:
        result = check_full(result.plant, result.requirements, simulated=False)
    return result if result.certified else None
