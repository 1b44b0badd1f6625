"""`droopcert.size`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from droopcert.api.assess import NO_TABLE, chosen_tests, site_of
from droopcert.api.read import as_read, network_of
from droopcert.api.scenarios import plain_profile
from droopcert.assessment.site import COLD_LOAD, Site
from droopcert.assessment.sizing.result import Sizing
from droopcert.assessment.sizing.size import find_size
from droopcert.assessment.sizing.table import Template
from droopcert.assessment.sizing.trials import Build
from droopcert.core.arrays import Complexes
from droopcert.core.errors import InputError
from droopcert.core.feeder import Reading
from droopcert.core.inverters import Inverters
from droopcert.core.names import picked
from droopcert.core.network import Network
from droopcert.core.profile import Profile
from droopcert.devices.kinds import follows
from droopcert.fleets.pool import spreading, worker_count
from droopcert.grid.joining import join
from droopcert.grid.powerflow import PowerFlowError
from droopcert.grid.terminals import find_bus, locate
from droopcert.grid.time_series import drawn_in_steps
from droopcert.io.criteria import CriteriaLike, read_criteria
from droopcert.scenarios.scenarios import Progress, batch_width

if TYPE_CHECKING:
    from droopcert.full.certificate.places import At


def size(
    network: Network | Any,
    *,
    criteria: CriteriaLike | None = None,
    profile: Any = None,
    step: float | None = None,
    step_pf: float | None = None,
    at: At | None = None,
    cold_load: float = COLD_LOAD,
    hours: float | None = None,
    tests: str | Iterable[str] | None = None,
    candidates: str | Iterable[str] | None = None,
    workers: int | None = None,
    progress: Progress = None,
    **reading: Any,
) -> Sizing:
    """Find the smallest sources that pass `assess`, to 2%.

    One factor scales the kVA, kW and kvar of each source that is not fixed. A voltage set point is
    chosen where the table gives none.

    Parameters
    ----------
    network : Network, or a feeder as `read` takes it
        Give the feeder itself if the table has no rating, since `read` needs one.
    criteria, profile, step, step_pf, at, cold_load, tests : optional
        As for `assess`.
    hours : float, optional
        Find the energy that lasts this long. By default the table's is kept.
    candidates : str or iterable of str, optional
        Buses at which to try the first source that is not fixed, or "all".
    workers : int, optional
        Processes for the search. By default one for each core.
    progress : callable, optional
        Called with the fraction done.
    **reading
        With a feeder, the arguments of `read`, such as `inverters` and `island_at`.

    Returns
    -------
    Sizing
        `write_settings` writes its table. Its `assessment` has passed.

    Examples
    --------
    >>> import droopcert as dc
    >>> net = dc.read("ieee123", island_at="Sw5", inverters="ieee123-site")
    >>> found = dc.size(net, hours=4, tests=["steady state", "energy"])
    >>> found.passes, found.factor < 1
    (True, True)
    """
    chosen, processes = chosen_tests(tests), worker_count(workers)
    given = _reading(network, reading)
    asked: dict[str, Any] = {"criteria": None if criteria is None else read_criteria(criteria)}
    asked |= {"step": step, "step_pf": step_pf, "at": at, "cold_load": cold_load, "hours": hours}
    island = _any_size(given, asked)
    plain = None if profile is None else plain_profile(island, profile, batch_width(island))
    site = site_of(island, profile=plain, **asked)
    assert given.table is not None
    assert site.origin.table is not None
    template = Template.of(given.feeder, given.table, site.origin.table.bus)
    buses = _candidates(site, template, candidates)

    def build_at(steps: Sequence[int] | None) -> Build:
        return partial(_site, given, asked, None if plain is None else _Steps(plain, steps))

    with spreading(processes) as spread:
        return find_size(template, site, build_at, chosen, buses, spread, progress)


def _reading(network: Any, options: dict[str, Any]) -> Reading:
    if not isinstance(network, Network):
        if options.get("inverters") is None:
            raise InputError(NO_TABLE)
        return as_read(network, unrated=True, **options)
    if options:
        raise InputError(f"size has no option {next(iter(options))!r} for a network that is read")
    if network.origin is None or (given := network.origin.feeder.reading) is None:
        raise InputError(NO_TABLE)
    return given


def _any_size(given: Reading, asked: dict[str, Any]) -> Network:
    """The table's own sources may be too small to have an operating point at all."""
    table = given.table
    assert table is not None
    for factor in 1, 10, 100:
        rating = table.rating * np.where(table.fixed | follows(table), 1, factor)
        larger = replace(table, rating=rating, supplied=("",) * len(rating))
        try:
            return _site(given, asked, None, larger).network
        except PowerFlowError as error:
            cause = error
    raise cause


class _Steps:
    """Some time steps of a profile, or all. Another process gets them as an array."""

    def __init__(self, profile: Profile, steps: Sequence[int] | None) -> None:
        self.profile = profile if steps is None else _stored(profile, steps)

    def __getstate__(self) -> dict[str, Any]:
        return {"profile": _stored(self.profile, range(len(self.profile.labels)))}


def _stored(profile: Profile, steps: Sequence[int]) -> Profile:
    drawn = drawn_in_steps(profile, np.ones(len(profile.feeder.loads.node), dtype=bool))
    power = np.vstack([drawn(step, step + 1) for step in steps])
    labels = tuple(profile.labels[step] for step in steps)
    sun = None if profile.generation is None else profile.generation[list(steps)]
    between = partial(_between, power)
    return replace(profile, labels=labels, power=between, solutions=None, generation=sun)


def _between(power: Complexes, start: int, stop: int) -> Complexes:
    return power[start:stop]


def _site(given: Reading, asked: dict[str, Any], steps: _Steps | None, table: Inverters) -> Site:
    network = network_of(given._replace(table=table))
    return site_of(network, profile=steps and steps.profile, **asked)


def _candidates(site: Site, template: Template, given: str | Iterable[str] | None) -> list[str]:
    """For "all", each bus of the island that has as many phases as the source has."""
    if given is None:
        return []
    many = isinstance(given, Iterable) and not isinstance(given, str)
    feeder, typed = site.origin.feeder, ",".join(map(str, given if many else [given]))
    if not (names := list(dict.fromkeys(filter(None, map(str.strip, typed.split(",")))))):
        raise InputError("--candidates names no bus. Give some, as in 97,101,108, or all.")
    joining, count = join(feeder), len(feeder.bus_names)
    phases = np.bincount(feeder.node_bus[joining.phase], minlength=count)
    source = template.table.take(np.flatnonzero(template.free)[:1])
    own = len(locate(feeder, joining, source).node)
    if [name.lower() for name in names] == ["all"]:
        return [*picked(feeder.bus_names, phases == own)] or [*source.bus]
    for name in names:
        if not phases[find_bus(feeder, name, "--candidates")[0]]:
            raise InputError(f"--candidates: bus {name} is not in the island. Leave it out.")
        locate(feeder, joining, Inverters.at((name,), places=("--candidates",)))
    return names
