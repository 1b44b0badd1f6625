"""`check` in the full model."""

from collections.abc import Callable

from droopcert.core.progress import Mapper, within
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.result import FullResult
from droopcert.full.certificate.uncovered import uncovered
from droopcert.full.certificate.unproved import with_simulated
from droopcert.full.evaluation import evaluate
from droopcert.full.modes import full_modes
from droopcert.full.plant import Plant


def check_full(
    plant: Plant,
    requirements: Requirements,
    step: float | None = None,
    progress: Callable[[float], object] | None = None,
    *,
    simulated: bool = True,
    mapper: Mapper = map,
) -> FullResult:
    """The largest step at every live bus, or at the places that the requirements name.

    With a `step` in MW, "certified" means that all of them take it. Where the proof's own bound
    ends first, the step is also `simulated`.
    """
    modes, wanted = full_modes(plant), step or 0.0
    found = evaluate(
        plant,
        requirements,
        wanted,
        spectrum=modes.spectrum,
        margin=lambda: modes.droop_margin,
        waveforms=True,
        progress=within(progress, 0.02, 0.97),
        mapper=mapper,
    )
    certified = 0.0 if found.reason else wanted or found.steps.least
    result = FullResult(
        verdict=found.verdict(wanted),
        reason=found.reason,
        modes=modes,
        requirements=requirements,
        wanted=step,
        steps=found.steps,
        share=found.share,
        grids=found.grids,
        findings=found.findings,
        uncovered=()
        if requirements.criteria
        else uncovered(plant, requirements, found.steps, certified),
    )
    only_the_step = not (found.steady_state or found.modes)
    result = with_simulated(result, only_the_step) if simulated else result
    if progress:
        progress(1.0)
    return result
