"""`droopcert.check`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, overload

from numpy.typing import ArrayLike

from droopcert.angle.certificates import checking
from droopcert.core.models import full_table, model_of
from droopcert.core.network import Network
from droopcert.core.result import Result

if TYPE_CHECKING:
    from droopcert.full.certificate.result import FullResult


@overload
def check(
    network: Network, *given: Any, model: Literal["angle"] | None = None, **more: Any
) -> Result: ...
@overload
def check(network: Network, *given: Any, model: Literal["full"], **more: Any) -> FullResult: ...
def check(  # type: ignore[misc]
    network: Network,
    damping: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    method: str | None = None,
    margin: ArrayLike | None = None,
    *,
    radius: float | None = None,
    alpha: ArrayLike | None = None,
    rate: float | None = None,
    swing: ArrayLike | None = None,
    drift: float = 0.0,
    model: str | None = None,
    step: float | None = None,
    step_pf: float | None = None,
    damping_ratio: float | None = None,
    frequency_band: float | None = None,
    voltage_band: float | None = None,
    progress: Callable[[float], object] | None = None,
) -> Result | FullResult:
    """Prove that given settings are stable, and for how large a disturbance.

    In the full model it finds the largest load step that each bus takes within every limit.
    In the angle model, given one of `margin`, `radius` and `alpha`, it proves that region, with
    the best rate. Otherwise it finds the largest region that keeps `rate`.

    Parameters
    ----------
    network : Network
        From `read`, or made from arrays.
    damping : array_like, optional
        In MW/rad: one for all inverters, one each, or a mapping from bus names. By default the
        inverter table's.
    tau : array_like, optional
        τ in MW·s/rad, one for all inverters or one each. By default the inverter table's, or else
        1.
    method : {"max-norm", "eip", "diagonal", "lure", "small-gain"}, optional
        The certificate. "small-gain" is the full model's, and "max-norm" the angle model's default.
        "eip" is the paper's. "diagonal" and "lure" need CVXPY and a small network.
    margin : array_like, optional
        In radians, one for all lines or one each: the disturbance of a line's angle to cover.
    radius : float, optional
        In radians, at most π: how far every inverter's angle may be disturbed, all at once.
    alpha : array_like, optional
        The paper's α, one for all lines or one each, which sets their margins.
    rate : float, optional
        The least rate of decay, in 1/s. With no region given, the default is half the rate for
        small disturbances, or less if the swing needs a larger region.
    swing : array_like, optional
        The lasting imbalance, in MW, that each inverter must take. By default the inverter table's,
        or else none.
    drift : float, optional
        In radians. The claim holds at every setpoint whose line angles are within this of the
        present ones.
    model : {"angle", "full"}, optional
        By default "full" if any inverter has frequency droop.
    step : float, optional
        Full model: the load step in MW that every bus must take. By default any will do.
    step_pf : float, optional
        Full model: its power factor, lagging. Default 1.
    damping_ratio : float, optional
        Full model: the least that any mode may have.
    frequency_band, voltage_band : float, optional
        Full model: either side of nominal, as a part of it. Default 0.02 and 0.10.
    progress : callable, optional
        Full model: called with the part of the buses that is done.

    Returns
    -------
    Result or FullResult
        The verdict and its evidence. "not certified" means only that this method found no proof.

    Examples
    --------
    >>> import droopcert as dc
    >>> net = dc.read("five-bus")
    >>> result = dc.check(net, damping=2.0, radius=1.0)
    >>> print(result.verdict, round(result.rate, 2))
    certified 1.25
    >>> print(dc.check(net, damping=0.1, radius=1.0).verdict)
    not certified
    >>> print(dc.check(net, damping=50, tau=5, model="full", step=0.1).verdict)
    certified
    """
    full = {"step": step, "step_pf": step_pf, "damping_ratio": damping_ratio}
    full |= {"frequency_band": frequency_band, "voltage_band": voltage_band}
    angle: dict[str, Any] = {"margin": margin, "radius": radius, "alpha": alpha, "swing": swing}
    if model_of(network, model, **full) == "angle":
        method = "max-norm" if method is None else method
        return checking.check(network, damping, tau, method, rate=rate, drift=drift, **angle)

    from droopcert.api.requirements import full_requirements
    from droopcert.full.certificate.checking import check_full
    from droopcert.full.plant import steady_state

    asked = full_requirements(method, full, rate=rate, drift=drift or None, **angle)
    return check_full(steady_state(network, full_table(network, damping, tau)), *asked, progress)
