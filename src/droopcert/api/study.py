"""`droopcert.study`."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from droopcert.angle.certificates.method import DESIGNS, load, specification_of, swing_of
from droopcert.angle.study import study as studies
from droopcert.angle.study.enveloping import Terms
from droopcert.angle.study.study import Study, run_study
from droopcert.api.read import read
from droopcert.api.requirements import full_requirements
from droopcert.api.scenarios import net_file, scenarios_of
from droopcert.core.arrays import scalar
from droopcert.core.errors import InputError
from droopcert.core.models import full_table, model_of
from droopcert.core.network import Network
from droopcert.core.settings import damping_of, tabled, with_columns
from droopcert.fleets.pool import spreading, worker_count
from droopcert.io import pandapower
from droopcert.io.criteria import CriteriaLike
from droopcert.scenarios.scenarios import Progress

if TYPE_CHECKING:
    from droopcert.full.certificate.places import At
    from droopcert.full.study.study import FullStudy

SCENARIOS = ("profile", "setpoints", "switches", "outages")


@overload
def study(
    network: Any, *given: Any, model: Literal["angle"] | None = None, **more: Any
) -> Study: ...
@overload
def study(network: Any, *given: Any, model: Literal["full"], **more: Any) -> FullStudy: ...
def study(  # type: ignore[misc]
    network: Network | Any,
    margin: float | None = None,
    method: str | None = None,
    tau: ArrayLike | None = None,
    *,
    radius: float | None = None,
    rate: float | None = None,
    swing: ArrayLike | None = None,
    drift: float = 0.0,
    damping: ArrayLike | None = None,
    design: bool | None = None,
    profile: Any = None,
    setpoints: Any = None,
    outages: bool = False,
    switches: Any = None,
    progress: Progress = None,
    passages: bool = True,
    workers: int | None = None,
    model: str | None = None,
    step: float | None = None,
    step_pf: float | None = None,
    damping_ratio: float | None = None,
    frequency_band: float | None = None,
    voltage_band: float | None = None,
    criteria: CriteriaLike | None = None,
    at: At | None = None,
) -> Study | FullStudy:
    """Check or design one set of settings for the product of all the scenarios given.

    The full model checks the inverter table, or with `design=True` scales its droops. The angle
    model designs for a `margin` or a `radius`, and checks a `damping`.

    Parameters
    ----------
    network : Network
        Or anything that `read` takes.
    margin : float, optional
        In radians: the disturbance of a line's angle to cover.
    method : {"max-norm", "eip", "small-gain"}, optional
        The certificate. "small-gain" is the full model's, and "max-norm" the angle model's default.
    tau : array_like or "auto", optional
        τ in MW·s/rad, one for all inverters or one each. By default the inverter table's, or else
        1. "auto" chooses a small one with which the checks of the dynamics pass in every topology.
    radius : float, optional
        In radians, at most π: how far every inverter's angle may be disturbed, all at once.
    rate : float, optional
        The least rate of decay, in 1/s. The default is that of `design`, or of `check`.
    swing : array_like, optional
        The lasting imbalance, in MW, that each inverter must take. By default the inverter table's,
        or else none.
    drift : float, optional
        In radians. The claim holds at every setpoint whose line angles are within this of the
        present ones.
    damping : array_like, optional
        The damping to check, in MW/rad.
    design : bool, optional
        True chooses new settings. False checks the table's, even with a margin or a radius.
    profile : path, DataFrame, pandapower net or "model", optional
        A time series of load and generation: a table, "model" for the profiles or load shapes of
        the file that was read, or the live SimBench net that was.
    setpoints : path or DataFrame, optional
        A time series of set angles.
    outages : bool, optional
        Take out each line and each inverter in turn and, in the full model, the grid.
    switches : path or DataFrame, optional
        A table of switch configurations.
    progress : callable, optional
        Called with the fraction done.
    passages : bool, optional
        False leaves out the simulation of each outage's transient.
    workers : int, optional
        Processes for the scenarios that are analysed one by one. By default one for each core.
    model : {"angle", "full"}, optional
        By default "full" if any inverter has frequency droop.
    step : float, optional
        Full model: the load step in MW that every bus must take in every scenario. Each scenario
        then costs as much as a `check`. By default no load step is tested.
    step_pf : float, optional
        Full model: the load step's power factor, lagging. Default 1.
    damping_ratio : float, optional
        Full model: the least that any mode may have. Default 0.03 in a design.
    frequency_band, voltage_band : float, optional
        Full model: either side of nominal, as a fraction of it. Default 0.02 and 0.10.
    criteria : str, path or mapping, optional
        Limits for every customer, line and source: "ansi", "en50160", a TOML file or its keys.
        They choose the full model, and a band then applies only if it is given.
    at : str or sequence of str, optional
        Full model: the only buses at which to prove the step. "farm.1" is one phase.

    Returns
    -------
    Study or FullStudy
        Its verdict is of every scenario, and `to_frame` has a row for each.

    Examples
    --------
    >>> import droopcert as dc
    >>> found = dc.study("five-bus", radius=1.0, outages=True)
    >>> print(found.verdict, len(found.labels))
    certified 11
    """
    if not isinstance(network, Network):
        live, network = network, read(network)
        if isinstance(live, dict) and isinstance(profile, str) and profile.lower() == "model":
            profile = live
    arguments = dict(locals())
    crew = partial(spreading, worker_count(workers))
    auto = isinstance(tau, str) and tau == "auto"
    if model_of(network, model, arguments) == "full":
        from droopcert.assessment.design import islanding_of
        from droopcert.assessment.site import Site
        from droopcert.full.droop import DAMPING_RATIO, to_scale
        from droopcert.full.study.study import run_full_study

        if at is not None and step is None:
            raise InputError(
                "a study tests a step at some buses only if it has a size. Give --step-kw (step=)."
            )
        designs = _designs(design or False, damping, True, outages)
        asked_of_each = full_requirements(arguments, DAMPING_RATIO * designs)
        table = full_table(network, damping, tau)
        if setpoints is not None and table.has_frequency_droop.any():
            raise InputError("setpoints means nothing in the full model. Give a profile.")
        scenarios = scenarios_of(
            network, profile, setpoints, outages, switches, True, criteria is not None
        )
        table, islanding = to_scale(table) if designs else table, None
        if designs and passages and network.origin:
            islanding = islanding_of(Site(network, asked_of_each[0], scenarios.case.profile), table)
        return run_full_study(
            scenarios,
            table,
            *asked_of_each,
            progress,
            design=designs,
            transients=passages,
            workers=crew,
            islanding=islanding,
        )

    sized = margin is not None or radius is not None
    designs = _designs(design, damping, sized, outages)
    load(method := "max-norm" if method is None else method, DESIGNS)
    margin = None if margin is None else scalar("margin", margin)
    kept = float(designs) if rate is None else rate
    asked = specification_of(network, None if auto else tau, margin, radius, None, kept, drift)
    swings, given = swing_of(network, swing), None if designs else damping_of(network, damping)
    if swing is not None:
        network = with_columns(network, swing=swings)  # So that the written settings keep it.
    scenarios = scenarios_of(network, profile, setpoints, outages, switches)
    terms = Terms(
        method=method,
        tau=asked.tau,
        swing=swings,
        margin=margin,
        radius=None if radius is None else asked.radius,
        rate=float(asked.rate[0]),
        drift=asked.drift,
        exact=scenarios.steps == 1 or len(scenarios.labels) <= studies.EXACT,
    )
    options: dict[str, Any] = {"auto_tau": auto, "transients": passages, "workers": crew}
    return run_study(network, scenarios, terms, given, rate is None, progress, **options)


def _designs(design: bool | None, damping: object, sized: bool, outages: bool) -> bool:
    for name, flag in (("outages", outages), ("design", False if design is None else design)):
        if not isinstance(flag, bool | np.bool_):
            raise InputError(f"{name} must be True or False; got {flag!r}")
    if design and damping is not None:
        raise InputError("give damping to check it, or design=True to choose it, not both")
    if design and not sized:
        raise InputError("a design needs a margin or a radius")
    return sized and damping is None if design is None else bool(design)


def usual_study(network: Network, *, writes: bool = False, **options: Any) -> Study | FullStudy:
    """`study`, with the defaults of the command and of fleets.

    A table that gives every damping is checked, unless the caller `writes` new settings. With no
    scenario given, a SimBench net is studied over its own year.
    """
    complete = not np.isnan(tabled(network, "damping", np.nan)).any()
    if options.get("design") is None:
        if model_of(network, options.get("model"), {"criteria": options.get("criteria")}) == "full":
            options["design"] = writes and options.get("damping") is None
        elif complete and not writes:
            options["design"] = False
    assert network.origin is not None
    feeder = network.origin.feeder
    plain = not feeder.prescribed and all(options.get(key) in (None, False) for key in SCENARIOS)
    if plain and (path := net_file(feeder)) and pandapower.own_profiles(path) is not None:
        options["profile"] = "model"
    found: Study | FullStudy = study(network, **options)
    return found
