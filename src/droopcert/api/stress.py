"""`droopcert.stress`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, overload

from droopcert.angle import escape
from droopcert.angle.escape import Escape
from droopcert.core.result import Result

if TYPE_CHECKING:
    from droopcert.full.certificate.result import FullResult
    from droopcert.full.certificate.stress import StepStress


@overload
def stress(result: Result, **more: Any) -> Escape: ...
@overload
def stress(result: FullResult, **more: Any) -> StepStress: ...
def stress(  # type: ignore[misc]
    result: Result | FullResult,
    *,
    seed: int = 0,
    progress: Callable[[float], object] | None = None,
) -> Escape | StepStress:
    """Search by simulation for the real limit, to see how tight a certificate is.

    In the full model that is the least load step that passes a limit, at the weakest bus. In the
    angle model it is the smallest start, up to 180° at each bus, that does not return.

    Parameters
    ----------
    result : Result or FullResult
        From `check` or `design`.
    seed : int, optional
        Of the angle model's random starts. The number of trials is fixed by the network's size.
    progress : callable, optional
        Called with the fraction done.

    Returns
    -------
    Escape or StepStress
        An upper bound on the true limit, beside the certified one.

    Raises
    ------
    InternalError
        If a disturbance that is certified is not survived.

    Examples
    --------
    >>> import droopcert as dc
    >>> line = dc.Network([0], [1], g=2.0, b=1.0, stiff=[0])
    >>> escape = dc.stress(dc.check(line, damping=0.1, rate=0))
    >>> round(escape.radius, 2), round(escape.bound, 2)
    (1.02, 1.02)
    """
    from droopcert.full.certificate.result import FullResult
    from droopcert.full.certificate.stress import stress_full

    if isinstance(result, FullResult):
        return stress_full(result, progress)
    return escape.stress(result, seed=seed, progress=progress)
