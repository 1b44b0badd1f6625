"""`droopcert.assess`."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from droopcert.api.requirements import full_requirements
from droopcert.api.scenarios import profile_of
from droopcert.assessment.assess import run_assessment
from droopcert.assessment.result import Assessment
from droopcert.assessment.rows import TESTS
from droopcert.assessment.site import COLD_LOAD, Site
from droopcert.core.arrays import scalar
from droopcert.core.criteria import preset_for
from droopcert.core.errors import InputError
from droopcert.core.models import full_table
from droopcert.core.network import Network
from droopcert.fleets.pool import spreading, worker_count
from droopcert.grid.powerflow import PowerFlowError
from droopcert.grid.reduction import reduce
from droopcert.io.criteria import CriteriaLike
from droopcert.scenarios.scenarios import Progress, batch_width

if TYPE_CHECKING:
    from droopcert.full.certificate.places import At

NO_TABLE = "an assessment needs the island's sources. Give an inverter table (--inverters TABLE)."


def assess(
    network: Network,
    *,
    criteria: CriteriaLike | None = None,
    profile: Any = None,
    step: float | None = None,
    step_pf: float | None = None,
    at: At | None = None,
    cold_load: float = COLD_LOAD,
    hours: float | None = None,
    tests: str | Iterable[str] | None = None,
    workers: int | None = None,
    progress: Progress = None,
) -> Assessment:
    """Make the islanding study: the steady state, stability, load steps, transients and energy.

    Parameters
    ----------
    network : Network
        From `read`, with an inverter table. One that is still on the grid is islanded whole.
    criteria : str, path or mapping, optional
        "ansi", "en50160", a TOML file or its keys. By default "ansi", or "en50160" at 50 Hz.
    profile : path, DataFrame, pandapower net or "model", optional
        A time series of load and generation, as `study` takes it.
    step : float, optional
        The load step in MW that every bus must take. By default the largest is found.
    step_pf : float, optional
        The load step's power factor, lagging. Default 1.
    at : str or sequence of str, optional
        The only buses that take the step. "farm.1" is one phase.
    cold_load : float, optional
        The multiple of its load at which a black start picks up each block.
    hours : float, optional
        How long the storage must last.
    tests : str or iterable of str, optional
        The only tests to make, such as "islanding" or "black start".
    workers : int, optional
        Processes for the simulations. By default one for each core.
    progress : callable, optional
        Called with the fraction done.

    Returns
    -------
    Assessment
        `passes` is of all the tests, and `to_frame` has their rows.

    Examples
    --------
    >>> import droopcert as dc
    >>> net = dc.read("ieee123", island_at="Sw4", inverters="ieee123-microgrid")
    >>> found = dc.assess(net, tests=["steady state", "islanding"])
    >>> [each.test for each in found.tests], found.rows[0].name
    (['steady state', 'islanding'], 'steady_min_pu')
    """
    chosen, size = chosen_tests(tests), worker_count(workers)
    asked: dict[str, Any] = {"step": step, "step_pf": step_pf, "at": at}
    asked |= {"cold_load": cold_load, "hours": hours}
    site = site_of(network, criteria=criteria, profile=profile, **asked)
    with spreading(size) as spread:
        return run_assessment(site, chosen, spread, progress)


def chosen_tests(tests: str | Iterable[str] | None) -> list[str]:
    chosen = [tests] if isinstance(tests, str) else list(TESTS if tests is None else tests)
    if not chosen or any(test not in TESTS for test in chosen):
        raise InputError(f"tests is {tests!r}; name some of {', '.join(TESTS)}.")
    return chosen


def site_of(
    network: Network,
    *,
    criteria: CriteriaLike | None = None,
    profile: Any = None,
    cold_load: float = COLD_LOAD,
    hours: float | None = None,
    **step: Any,
) -> Site:
    """The arguments of `assess`, checked and read."""
    if not isinstance(network, Network) or (origin := network.origin) is None or not origin.tabled:
        raise InputError(NO_TABLE)
    cold_load = scalar("cold_load", cold_load)
    hours = None if hours is None else scalar("hours", hours)
    if not origin.islanded:
        network = reduce(origin.feeder, origin.table, islanded=True)
    criteria = preset_for(network.frequency) if criteria is None else criteria
    arguments = {"network": network, "criteria": criteria, "tau": None, "method": None, **step}
    requirements, size = full_requirements(arguments)
    if profile is not None:
        profile = profile_of(network, profile, batch_width(network))
    site = Site(network, requirements, profile, size or None, cold_load, hours)
    full_table(network)
    with suppress(PowerFlowError):  # Any other refusal is of the table, and is no failed test.
        requirements.limits(site.plant())
    return site
