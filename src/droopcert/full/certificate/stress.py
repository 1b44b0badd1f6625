"""The step that really reaches a limit, found by simulation, beside the one that is proved."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq

from droopcert.core.criteria import KEYS
from droopcert.core.errors import InputError, InternalError
from droopcert.core.rounding import round_down
from droopcert.core.view import Viewable
from droopcert.full.certificate.result import FullResult
from droopcert.full.certificate.steps import kilowatts
from droopcert.full.simulate import simulate
from droopcert.simulation.events import Event
from droopcert.simulation.run import SETTLING, Outcome, Run

_FURTHEST = 64
"""No step is tried beyond this many times the one that is proved."""
_TIME_CONSTANTS = 15


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StepStress(Viewable):
    """The least simulated step that violates a limit, at the bus with the least proved step.

    Attributes
    ----------
    bus : str
    step : float
        MW, of either sign, that the bus is proved to take.
    bound : float
        MW of load that violate a limit, to 0.2%. It is negative if load is dropped, and infinite if
        nothing is found up to 64 times `step`.
    ratio : float
        `step` over the size of `bound`.
    limited_by : str
        The limit that is violated, or "settling".
    run : Run
        The simulation of `bound`, or else of `step`.

    Examples
    --------
    >>> import droopcert as dc
    >>> result = dc.check(dc.read("five-bus"), damping=50, tau=5, model="full")
    >>> 0 < dc.stress(result).ratio < 1
    True
    """

    bus: str
    step: float
    bound: float
    limited_by: str
    run: Run

    def __repr__(self) -> str:
        kw = round_down(1000 * self.step, 4)
        return f"<bus {self.bus} is proved to take {kw:g} kW; {self.finding}>"

    @property
    def ratio(self) -> float:
        return self.step / abs(self.bound)

    @property
    def finding(self) -> str:
        if math.isinf(self.bound):
            return f"no limit is exceeded at {_FURTHEST} times that"
        what = f"{'fails' if self.limited_by in KEYS else 'exceeds the'} {self.limited_by}"
        what = "does not settle" if self.limited_by == SETTLING else what
        how = "adding" if self.bound > 0 else "dropping"
        return f"{how} {float(f'{abs(1000 * self.bound):.4g}'):,g} kW {what}"

    def columns(self) -> dict[str, list[Any]]:
        """One row."""
        return {
            "bus": [self.bus],
            "step_kw": [kilowatts(self.step)],
            "breach_kw": [1000 * self.bound],
            "ratio": [self.ratio],
            "limited_by": [self.limited_by],
        }


def stress_full(
    result: FullResult, progress: Callable[[float], object] | None = None
) -> StepStress:
    """Raises `InternalError` if the step that is proved, in either direction, violates a limit.

    A criterion that the steady state fails is left out.
    """
    if not result.step > 0:
        raise InputError(f"there is no proved step to put to the test, since {result.reason}.")
    plant, requirements, step = result.plant, result.requirements, result.step
    steps, k = result.steps, int(np.argmin(result.steps.size))
    bus, criteria = steps.names(plant.feeder)[k], requirements.criteria
    until = max(_TIME_CONSTANTS / -result.eigenvalue.real, 0.1)

    def run(size: float) -> Run:
        load = Event(0.0, "power", bus, -size * requirements.current.conjugate())
        return simulate(plant, events=[load], until=until, criteria=criteria, **requirements.bands)

    before = run(0.0).utilisation() if criteria else {}
    left_out = {limit for limit, use in before.items() if use > 1}

    def nearest(run: Run) -> tuple[str, float]:
        """The limit of which a run uses most, and that part."""
        uses = (pair for pair in run.utilisation().items() if pair[0] not in left_out)
        limit, use = max(uses, key=lambda pair: pair[1])
        if use <= 1 and (run.outcome is Outcome.COLLAPSED or run.failed):
            return SETTLING, 2.0
        return str(limit), use

    @cache
    def excess(size: float) -> float:
        if progress is not None:
            progress(min(excess.cache_info().currsize / 12, 0.95))
        return nearest(run(size))[1] - 1

    bound = math.inf
    for sign, side in (1, steps.up), (-1, steps.down):
        if excess(low := sign * float(np.clip(side.size[k], step, _FURTHEST * step))) > 0:
            raise InternalError(
                f"a step of {1000 * low:.6g} kW at bus {bus} is certified, and in simulation it "
                f"fails on {nearest(run(low))[0]}"
            )
        while abs(low) < min(abs(bound), _FURTHEST * step):
            high = sign * min(1.5 * abs(low), abs(bound))
            if excess(high) > 0:
                bound = 1.002 * brentq(excess, low, high, rtol=1e-3, xtol=1e-12)
                break
            low = high
    shown = run(step if math.isinf(bound) else bound)
    limit = "" if math.isinf(bound) else nearest(shown)[0]
    return StepStress(bus=bus, step=step, bound=bound, limited_by=limit, run=shown)
