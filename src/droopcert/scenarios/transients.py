"""The transient of an outage, simulated from steady state with the set points unchanged."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from droopcert.core.criteria import Finding
from droopcert.core.errors import InputError
from droopcert.simulation.events import Event
from droopcert.simulation.run import SETTLING, Outcome, Run

HORIZONS = (10.0, 100.0)
"""Seconds. A run that is still moving after the first is made again for the second."""
TOLERANCE = 1e-6
START = 1e-6
"""When the outage comes, so that a run begins with a sample of the steady state."""
SIMULATION, UNMODELLED = "simulation", "not modelled"


class Transient(NamedTuple):
    """What one simulation shows. It proves nothing.

    Attributes
    ----------
    survives : bool or None
        It settles, and no inverter exceeds a limit on the way. None if the simulation failed.
    reason : str
        Why not.
    peak_loading, peak_current : float
        The most of any inverter: as a fraction of its rating, and in pu in any phase.
    min_frequency, max_frequency : float
        Hz, of any inverter's source.
    min_voltage : float
        Per unit, at any inverter's terminal.
    use, limit
        The largest utilisation of any limit, and that limit.
    findings : tuple of Finding
        With criteria, the worst value of each from the outage on.
    """

    survives: bool | None
    reason: str = ""
    peak_loading: float = math.nan
    peak_current: float = math.nan
    min_frequency: float = math.nan
    max_frequency: float = math.nan
    min_voltage: float = math.nan
    use: float = 0.0
    limit: str = ""
    findings: tuple[Finding, ...] = ()

    @classmethod
    def failed(cls, cause: object) -> "Transient":
        text = str(cause).rstrip(".").removeprefix("events[0]: ")
        return cls(None, f"the simulation fails: {text}", use=1.0, limit=SIMULATION)


BLACKOUT = Transient(False, "no inverter is left to carry the load", use=1.0, limit=SETTLING)


def simulate_outage(simulate: Callable[..., Run], kind: str, at: str) -> Transient:
    """Simulate one event of this `kind`, `at` a branch or a bus."""
    try:
        return _summary(settled_run(partial(simulate, events=[Event(START, kind, at)])))
    except InputError as error:
        return Transient.failed(error)


def settled_run(simulate: Callable[..., Run]) -> Run:
    """The first run that settles or is sure to fail, or else the longest."""
    for until in HORIZONS:
        run = simulate(until=until, tolerance=TOLERANCE)
        # A longer run may yet clear a limit that binds only once settled.
        lost = any(not breach.settled for breach in run.limits.breaches)
        if run.outcome is not Outcome.STILL_MOVING or run.failed or lost or run.limits.objection:
            break
    return run


def unsettled(run: Run) -> str:
    """Why a run does not count as settled, if it does not."""
    if run.outcome not in (Outcome.RETURNED, Outcome.SETTLED_ELSEWHERE):
        return f"it does not settle in {run.time[-1]:.3g} s: {run.reason}"
    return "" if run.peak < math.pi else f"the inverter at bus {run.peak_bus} slips a pole"


def _summary(run: Run) -> Transient:
    if run.failed and run.limits.kept is not False:
        return Transient.failed(run.reason)
    uses, reason = {str(limit): use for limit, use in run.uses().items()}, ""
    limit: str = max(uses, key=uses.__getitem__)
    use = uses[limit]
    if run.limits.objection:
        limit, reason = UNMODELLED, run.limits.objection
    elif run.limits.breaches:
        limit, reason = str(run.limits.breaches[0].limit), str(run.limits.breaches[0])
    elif reason := unsettled(run):
        limit = SETTLING
    traces = run.traces
    return Transient(
        survives=not reason,
        reason=reason,
        peak_loading=_most(traces.loading),
        peak_current=_most(traces.peak_current),
        min_frequency=-_most(-traces.frequency),
        max_frequency=_most(traces.frequency),
        min_voltage=-_most(-traces.voltage),
        use=max(use, 1.0) if reason else use,
        limit=limit,
        findings=tuple(each for each in run.findings if each.evidence == "simulated"),
    )


def _most(values: np.ndarray) -> float:
    """The largest that is not NaN, if any is."""
    return float(np.fmax.reduce(values, axis=None))
