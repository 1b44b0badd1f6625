"""What simulation says of the steps that the proof does not reach. It changes no verdict."""

from dataclasses import replace

import numpy as np

from droopcert.core.arrays import Bools, Ints
from droopcert.core.feeder import Note
from droopcert.devices.genset import Genset
from droopcert.full.certificate.levels import by_level
from droopcert.full.certificate.result import FullResult
from droopcert.full.certificate.steps import LOAD_MODEL, NONLINEARITY, kilowatts
from droopcert.full.simulated_step import StepEvaluator

_MOST, _MOST_WITHOUT_CRITERIA = 20, 4
"""With more buses to simulate than this, only the weakest are, unless they were asked for."""
_RESOLUTION = 1.02
"""A step that is this much beyond the simulated one has failed, or one before it has."""


def with_simulated(result: FullResult, only_the_step: bool) -> FullResult:
    """With `Steps.simulated`. If `only_the_step` that was asked for stands between the feeder and
    its certificate, that step is tried too, at every bus where it is not proved."""
    plant, steps, wanted = result.plant, result.steps, result.wanted or 0.0
    genset = any(isinstance(device, Genset) for _, device in plant.devices)
    sought = genset | np.isin(steps.limited_by, [NONLINEARITY, LOAD_MODEL])
    chosen, order = _chosen(result, sought), np.argsort(steps.size, kind="stable")
    unproved = order[steps.size[order] < wanted * only_the_step]
    if len(unproved) > _MOST and not result.requirements.at:
        unproved = unproved[:0]
    if not (rows := np.union1d(chosen, unproved)).size:
        return result
    evaluator = StepEvaluator(plant, result.requirements, steps.buses[rows], steps.phase[rows])
    place, simulated = {row: k for k, row in enumerate(rows.tolist())}, steps.simulated.copy()
    for row in chosen.tolist():
        simulated[row] = evaluator.largest(place[row], steps.up.size[row], steps.down.size[row])
    passes: bool | None = None
    if (_RESOLUTION * simulated < wanted).any():
        passes = False
    elif len(unproved):
        passes = all(evaluator.passes(place[row], wanted) for row in unproved.tolist())
    said = f". In simulation {kilowatts(wanted):,g} kW passes wherever it is not proved"
    left = (
        f"The step is simulated at {len(chosen)} of {sought.sum():,} buses. Name others with --at."
    )
    return replace(
        result,
        reason=result.reason + said * bool(passes),
        steps=replace(steps, simulated=simulated),
        passes_in_simulation=passes,
        unsimulated=(Note("left out", left),) * bool(len(chosen) < sought.sum()),
    )


def _chosen(result: FullResult, sought: Bools) -> Ints:
    """From the weakest up, so that each search starts near the last one's answer."""
    steps = result.steps
    order = np.flatnonzero(sought)[np.argsort(steps.size[sought], kind="stable")]
    most = _MOST if result.requirements.criteria else _MOST_WITHOUT_CRITERIA
    if len(order) <= most or result.requirements.at:
        return order
    (_, _, primary), *_ = by_level(result.plant, steps)
    return np.union1d(order[:1], primary[sought[primary]][:1])
