"""`droopcert.design`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, overload

from numpy.typing import ArrayLike

from droopcert.angle.certificates import designing
from droopcert.core.errors import InputError
from droopcert.core.models import NO_AUTO, full_table, model_of
from droopcert.core.network import Network
from droopcert.core.result import Design

if TYPE_CHECKING:
    from droopcert.full.certificate.result import FullDesign


@overload
def design(
    network: Network, *given: Any, model: Literal["angle"] | None = None, **more: Any
) -> Design: ...
@overload
def design(network: Network, *given: Any, model: Literal["full"], **more: Any) -> FullDesign: ...
def design(  # type: ignore[misc]
    network: Network,
    margin: ArrayLike | None = None,
    method: str | None = None,
    tau: ArrayLike | None = None,
    rate: float | None = None,
    *,
    radius: float | None = None,
    alpha: ArrayLike | None = None,
    swing: ArrayLike | None = None,
    drift: float = 0.0,
    norm: float | None = None,
    cost: ArrayLike | None = None,
    min_damping: ArrayLike | None = None,
    max_damping: ArrayLike | None = None,
    fixed: Mapping[str | int, float] | None = None,
    model: str | None = None,
    step: float | None = None,
    step_pf: float | None = None,
    damping_ratio: float | None = None,
    frequency_band: float | None = None,
    voltage_band: float | None = None,
    progress: Callable[[float], object] | None = None,
) -> Design | FullDesign:
    """Find the least damping, which is the largest droop, that is proved to meet the demands.

    In the full model one factor scales the active-power droop of every inverter that is not
    `fixed`, so that they share as the table has it. In the angle model each inverter gets its own
    damping, with τ held: give one of `margin`, `radius` and `alpha`.

    Parameters
    ----------
    network : Network
        From `read`, or made from arrays.
    margin : array_like, optional
        In radians, one for all lines or one each: the disturbance of a line's angle to cover.
    method : {"max-norm", "eip", "small-gain"}, optional
        The certificate. "small-gain" is the full model's, and "max-norm" the angle model's default.
        "eip" is the paper's.
    tau : array_like or "auto", optional
        τ in MW·s/rad, one for all inverters or one each. By default the inverter table's, or else
        1. "auto" takes that of `choose_tau`, which passes the checks of the dynamics.
    rate : float, optional
        The least rate of decay, in 1/s. Default 1. The paper's problem has 0.
    radius : float, optional
        In radians, at most π: how far every inverter's angle may be disturbed, all at once.
    alpha : array_like, optional
        The paper's α, one for all lines or one each, which sets their margins.
    swing : array_like, optional
        The lasting imbalance, in MW, that each inverter must take. By default the inverter table's,
        or else none.
    drift : float, optional
        In radians. The claim holds at every setpoint whose line angles are within this of the
        present ones.
    norm : {1, 2, math.inf}, optional
        The norm of cost × damping to minimise. Default 2.
    cost : array_like, optional
        The weight of each inverter's damping. By default the inverter table's, or else 1.
    min_damping, max_damping : array_like, optional
        Bounds in MW/rad. By default the inverter table's.
    fixed : mapping, optional
        From a bus's name or number to a damping that stays, in MW/rad. By default the inverter
        table's.
    model : {"angle", "full"}, optional
        By default "full" if any inverter has frequency droop.
    step : float, optional
        Full model: the load step in MW that every bus must take.
    step_pf : float, optional
        Full model: the step's power factor, lagging. Default 1.
    damping_ratio : float, optional
        Full model: the least that any mode may have. Default 0.03.
    frequency_band, voltage_band : float, optional
        Full model: either side of nominal, as a part of it. Default 0.02 and 0.10.
    progress : callable, optional
        Full model: called with a guess at the fraction done.

    Returns
    -------
    Design or FullDesign
        The settings and their certificate. Demands that cannot be met give "not certified" and the
        cause; in the angle model, with NaN dampings.

    Examples
    --------
    >>> import droopcert as dc
    >>> net = dc.read("five-bus")
    >>> plan = dc.design(net, radius=1.0)
    >>> plan.damping.round(2).tolist()
    [1.75, 1.49, 1.71, 1.51, 1.52]
    >>> dc.check(net, plan.damping, radius=1.0).certified
    True
    """
    full = {"step": step, "step_pf": step_pf, "damping_ratio": damping_ratio}
    full |= {"frequency_band": frequency_band, "voltage_band": voltage_band}
    angle: dict[str, Any] = {"radius": radius, "alpha": alpha, "swing": swing, "cost": cost}
    angle |= {"min_damping": min_damping, "max_damping": max_damping, "fixed": fixed}
    auto = isinstance(tau, str) and tau == "auto"
    if model_of(network, model, **full) == "full":
        from droopcert.api.requirements import full_requirements
        from droopcert.full.design import design_full
        from droopcert.full.droop import DAMPING_RATIO, to_scale
        from droopcert.full.plant import steady_state

        if auto:
            raise InputError(NO_AUTO)
        angle |= {"margin": margin, "rate": rate, "norm": norm, "drift": drift or None}
        asked = full_requirements(method, full, DAMPING_RATIO, **angle)
        plant = steady_state(network, to_scale(full_table(network, tau=tau)))
        return design_full(plant, *asked, progress)

    angle |= {"rate": 1.0 if rate is None else rate, "norm": 2 if norm is None else norm}
    method = "max-norm" if method is None else method
    designed = partial(designing.design, network, margin, method, drift=drift, **angle)
    if auto:
        from droopcert.angle.validity.tau_search import choose_tau

        tau = choose_tau(network, lambda tried: designed(tau=tried).damping)
    return designed(tau=tau)
