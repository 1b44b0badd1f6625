"""`droopcert.pareto`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

from numpy.typing import ArrayLike

from droopcert.angle import pareto as studies_pareto
from droopcert.angle.certificates.method import DESIGNS
from droopcert.angle.pareto import Front
from droopcert.core.models import full_table, model_of
from droopcert.core.network import Network

if TYPE_CHECKING:
    from droopcert.full.pareto import DroopFront


@overload
def pareto(
    network: Network, *given: Any, model: Literal["angle"] | None = None, **more: Any
) -> Front: ...
@overload
def pareto(network: Network, *given: Any, model: Literal["full"], **more: Any) -> DroopFront: ...
def pareto(  # type: ignore[misc]
    network: Network,
    margins: ArrayLike | None = None,
    *,
    methods: str | Sequence[str] | None = None,
    line: str | int | None = None,
    alphas: ArrayLike | None = None,
    margin: float | None = None,
    tau: ArrayLike | None = None,
    rate: float | None = None,
    drift: float = 0.0,
    progress: Callable[[float], object] | None = None,
    model: str | None = None,
    factors: ArrayLike | None = None,
    step_pf: float | None = None,
    damping_ratio: float | None = None,
    frequency_band: float | None = None,
    voltage_band: float | None = None,
) -> Front | DroopFront:
    """Trace what damping buys.

    In the full model that is the proved load step and the damping ratio against droop, with a map
    over the two droops. In the angle model it is the least damping against the margin.

    Parameters
    ----------
    network : Network
        From `read`, or made from arrays.
    margins : array_like, optional
        The sweep of all lines' margin, in radians. By default 5° to 120°.
    methods : str or sequence of str, optional
        Any of "max-norm" and "eip". By default both.
    line : str or int, optional
        Sweep this line's α instead. It is a name, or a number from 0. The max-norm has one box for
        all lines, which covers each line's margin.
    alphas : array_like, optional
        The sweep of that line. By default 0.1 to 2.
    margin : float, optional
        What the other lines keep meanwhile, in radians. By default 30°.
    tau : array_like, optional
        τ in MW·s/rad, one for all inverters or one each. By default the inverter table's, or else
        1.
    rate : float, optional
        The least rate of decay, in 1/s. Default 1. The paper's problem has 0.
    drift : float, optional
        In radians. The claim holds at every setpoint whose line angles are within this of the
        present ones.
    progress : callable, optional
        Called with the fraction done.
    model : {"angle", "full"}, optional
        By default "full" if any inverter has frequency droop.
    factors : array_like, optional
        Full model: the sweep of the factor on the table's active-power droop. By default
        0.1 to 20.
    step_pf : float, optional
        Full model: the step's power factor, lagging. Default 1.
    damping_ratio : float, optional
        Full model: the least that any mode may have.
    frequency_band, voltage_band : float, optional
        Full model: either side of nominal, as a part of it. Default 0.02 and 0.10.

    Returns
    -------
    Front or DroopFront
        One design for each method and margin, or one check for each droop.

    Examples
    --------
    >>> import droopcert as dc
    >>> front = dc.pareto(dc.read("five-bus"), [0.5, 1.0], methods="eip", rate=0)
    >>> front.norm.round(2).tolist()
    [0.33, 0.78]
    """
    full = {"step_pf": step_pf, "damping_ratio": damping_ratio}
    full |= {"frequency_band": frequency_band, "voltage_band": voltage_band}
    angle: dict[str, Any] = {"margins": margins, "line": line, "alphas": alphas, "margin": margin}
    if model_of(network, model, factors=factors, **full) == "full":
        from droopcert.api.requirements import full_requirements
        from droopcert.full.droop import to_scale
        from droopcert.full.pareto import droop_front
        from droopcert.full.plant import steady_state

        requirements, _ = full_requirements(methods, full, rate=rate, drift=drift or None, **angle)
        swept = None if factors is None else studies_pareto.sweep("factors", factors, math.inf)
        plant = steady_state(network, to_scale(full_table(network, tau=tau)))
        return droop_front(plant, requirements, swept, progress)

    angle |= {"methods": DESIGNS if methods is None else methods, "tau": tau, "drift": drift}
    rate = 1.0 if rate is None else rate
    return studies_pareto.pareto(network, rate=rate, progress=progress, **angle)
