"""`check`: what given settings are proved to survive."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from droopcert.angle.certificates import max_norm
from droopcert.angle.certificates.method import (
    CHECKS,
    TINY,
    Refusal,
    Specification,
    load,
)
from droopcert.angle.certificates.specification import specification_of, swing_of
from droopcert.angle.certificates.swing import SwingSearch
from droopcert.core.arrays import Floats
from droopcert.core.network import Network
from droopcert.core.result import Result, Verdict
from droopcert.core.settings import damping_of, with_columns


def check(
    network: Network,
    damping: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    method: str = "max-norm",
    margin: ArrayLike | None = None,
    *,
    radius: float | None = None,
    alpha: ArrayLike | None = None,
    rate: float | None = None,
    swing: ArrayLike | None = None,
    drift: float = 0.0,
) -> Result:
    """`droopcert.check` in the angle model."""
    spec = specification_of(
        network, tau, margin, radius, alpha, 0.0 if rate is None else rate, drift
    )
    prover, d, swings = load(method, CHECKS), damping_of(network, damping), swing_of(network, swing)
    if swing is not None:  # So that the check of ratings, and written settings, know of it.
        spec = replace(spec, network=with_columns(network, swing=swings))
    try:
        if default_rate := rate is None and not spec.sized:
            small = prover.check(_small(spec), d)
            spec = replace(spec, rate=np.broadcast_to(small.rate / 2, len(d)))
        return SwingSearch(prover, d, swings).run(spec, default_rate)
    except Refusal as refusal:
        result = refused(method, spec, d, refusal)
    return _test_instability(spec, result)


def refused(method: str, spec: Specification, damping: Floats, refusal: Refusal) -> Result:
    """The result that claims nothing, and says why."""
    return Result(
        network=spec.network,
        method=method,
        verdict=Verdict.NOT_CERTIFIED,
        damping=damping,
        tau=spec.tau,
        drift=spec.drift,
        swing=np.zeros(len(damping)),
        reason=str(refusal),
        limiting_buses=refusal.buses,
        limiting_lines=refusal.lines,
    )


def _small(spec: Specification) -> Specification:
    lines = spec.network.n_lines
    margin, radius = (np.broadcast_to(TINY, lines), None) if lines else (None, TINY)
    return replace(spec, margin=margin, radius=radius, rate=np.zeros_like(spec.rate))


def _test_instability(spec: Specification, result: Result) -> Result:
    """A refused result, made "unstable" if an eigenvalue shows that it is."""
    try:
        max_norm.check(replace(_small(spec), drift=0.0), result.damping)
    except Refusal:
        from droopcert.angle.modes import unstable_eigenvalue

        eigenvalue = unstable_eigenvalue(spec.network, result.damping, spec.tau)
        if eigenvalue is not None:
            shown = f"{eigenvalue:.4g}" if eigenvalue.imag else f"{eigenvalue.real:+.4g}"
            reason = f"the set point has the eigenvalue {shown} per second; {result.reason}"
            return replace(result, verdict=Verdict.UNSTABLE, eigenvalue=eigenvalue, reason=reason)
    return result
