"""`check`, `design` and `pareto`, which choose a model and pass the question on to it.

The full model is imported only when it is chosen, so that the angle model starts quickly.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, overload

from numpy.typing import ArrayLike

from droopcert.angle import pareto as angle_pareto
from droopcert.angle.certificates import checking, designing
from droopcert.angle.pareto import Front
from droopcert.api.requirements import full_requirements, given_of, is_auto
from droopcert.core.models import full_table, model_of
from droopcert.core.network import Network
from droopcert.core.result import Design, Result
from droopcert.io.criteria import CriteriaLike

if TYPE_CHECKING:
    from droopcert.full.certificate.places import At
    from droopcert.full.certificate.result import FullDesign, FullResult
    from droopcert.full.pareto import DroopFront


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
    criteria: CriteriaLike | None = None,
    at: At | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float], object] | None = None,
) -> Result | FullResult:
    """Prove that given settings are stable, and for how large a disturbance.

    In the full model it finds the largest load step that each bus takes within every limit.
    In the angle model, given one of `margin`, `radius` and `alpha`, it proves that region, with
    the best rate. Otherwise it finds the largest region in which disturbances decay at `rate`.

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
        Full model: the load step's power factor, lagging. Default 1.
    damping_ratio : float, optional
        Full model: the least damping ratio that any mode may have.
    frequency_band, voltage_band : float, optional
        Full model: the allowed deviation, as a fraction of nominal. Default 0.02 and 0.10.
    criteria : str, path or mapping, optional
        Limits for every customer, line and source: "ansi", "en50160", a TOML file or its keys.
        They choose the full model, and a band then applies only if it is given.
    at : str or sequence of str, optional
        Full model: the only buses at which to prove the step. "farm.1" is one phase.
    workers : int, optional
        Full model: the processes that share a large feeder's buses. By default one for each core.
    scheduler : str, optional
        Full model: the address of a Dask scheduler, whose workers then share the buses.
    progress : callable, optional
        Full model: called with the fraction done.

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
    arguments = dict(locals())
    if model_of(network, model, arguments) == "angle":
        asked = given_of(arguments, "method margin radius alpha rate swing drift")
        return checking.check(network, damping, tau, **asked)

    from droopcert.fleets.sharing import sharing
    from droopcert.full.certificate.checking import check_full
    from droopcert.full.plant import steady_state

    requirements, step = full_requirements(arguments)
    plant = steady_state(network, full_table(network, damping, tau))
    with sharing(workers, scheduler) as mapper:
        return check_full(plant, requirements, step, progress, mapper=mapper)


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
    criteria: CriteriaLike | None = None,
    at: At | None = None,
    progress: Callable[[float], object] | None = None,
) -> Design | FullDesign:
    """Find the least damping, which is the largest droop, that is proved to meet the requirements.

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
        Full model: the load step's power factor, lagging. Default 1.
    damping_ratio : float, optional
        Full model: the least damping ratio that any mode may have. Default 0.03.
    frequency_band, voltage_band : float, optional
        Full model: the allowed deviation, as a fraction of nominal. Default 0.02 and 0.10.
    criteria : str, path or mapping, optional
        Limits for every customer, line and source: "ansi", "en50160", a TOML file or its keys.
        They choose the full model, and a band then applies only if it is given.
    at : str or sequence of str, optional
        Full model: the only buses at which to prove the step. "farm.1" is one phase.
    progress : callable, optional
        Full model: called with an estimate of the fraction done.

    Returns
    -------
    Design or FullDesign
        The settings and their certificate. Requirements that cannot be met give "not certified" and
        the cause; in the angle model, with NaN dampings.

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
    arguments = dict(locals())
    if model_of(network, model, arguments) == "angle":
        asked = given_of(arguments, "method margin radius alpha rate swing drift")
        asked |= given_of(arguments, "norm cost min_damping max_damping fixed")
        designed = partial(designing.design, network, **asked)
        if is_auto(tau):
            from droopcert.angle.validity.tau_search import choose_tau

            tau = choose_tau(network, lambda candidate: designed(tau=candidate).damping)
        return designed(tau=tau)

    from droopcert.assessment.design import islanding_of
    from droopcert.assessment.site import Site
    from droopcert.full.design import design_full
    from droopcert.full.droop import DAMPING_RATIO, to_scale
    from droopcert.full.plant import steady_state

    requirements, step = full_requirements(arguments, DAMPING_RATIO)
    plant = steady_state(network, to_scale(full_table(network, tau=tau)))
    islanding = islanding_of(Site(network, requirements), plant.table)
    return design_full(plant, requirements, step, progress, islanding)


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
    criteria: CriteriaLike | None = None,
    at: At | None = None,
) -> Front | DroopFront:
    """Trace the trade-off between the settings and what they are proved to withstand.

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
        The margin of the other lines during that sweep, in radians. By default 30°.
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
        Full model: the load step's power factor, lagging. Default 1.
    damping_ratio : float, optional
        Full model: the least damping ratio that any mode may have.
    frequency_band, voltage_band : float, optional
        Full model: the allowed deviation, as a fraction of nominal. Default 0.02 and 0.10.
    criteria : str, path or mapping, optional
        Limits for every customer, line and source: "ansi", "en50160", a TOML file or its keys.
        They choose the full model, and a band then applies only if it is given.
    at : str or sequence of str, optional
        Full model: the only buses at which to prove the step. "farm.1" is one phase.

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
    arguments = dict(locals())
    if model_of(network, model, arguments) == "angle":
        asked = given_of(arguments, "margins methods line alphas margin tau rate drift progress")
        return angle_pareto.pareto(network, **asked)

    from droopcert.full.droop import to_scale
    from droopcert.full.pareto import droop_front
    from droopcert.full.plant import steady_state

    requirements, _ = full_requirements(arguments | {"method": methods})
    plant = steady_state(network, to_scale(full_table(network, tau=tau)))
    return droop_front(plant, requirements, factors, progress)
