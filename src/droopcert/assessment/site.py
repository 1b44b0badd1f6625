"""An island and what is asked of it, with its operating point at any hour."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Floats
from droopcert.core.case import Case, Change
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder
from droopcert.core.inverters import Inverters
from droopcert.core.network import Network
from droopcert.core.origin import Origin
from droopcert.core.profile import Profile
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.plant import Plant, steady_state
from droopcert.grid.apply import operating_point
from droopcert.grid.circuit import loads_within
from droopcert.grid.reduction import Reducer
from droopcert.scenarios.scenarios import portable

COLD_LOAD = 2.0
ISLANDED = Change(islanded=True)
_BLOCK = 1_000_000
"""A profile is summed in blocks of about this many values."""

Hour = int | None
"""A time step of the profile, or None for the feeder as it was read."""
Spread = Callable[[Iterable[Callable[[], Any]]], Iterator[Any]]
"""Does jobs, perhaps in other processes, and gives their answers in order."""


def serial(jobs: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    return (job() for job in jobs)


class State:
    """An operating point, or why there is none. Each process makes its own plant of it, once."""

    def __init__(self, network: Network | str) -> None:
        self._network = network

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self._network,)

    @cached_property
    def plant(self) -> Plant:
        """Raises `InputError` if there is none."""
        if isinstance(self._network, str):
            raise InputError(self._network)
        return steady_state(self._network)


class Demand(NamedTuple):
    """MW at each time step, without losses."""

    load: Floats
    net: Floats
    """Less the generation that forms no grid: what the sources carry in the island."""
    imported: Floats
    """Less the sources' own dispatch too: what the grid supplies before the island forms."""


@dataclass(frozen=True, eq=False)
class Site:
    """What `assess` tests.

    Attributes
    ----------
    network : Network
        The island.
    requirements : Requirements
        With the criteria.
    profile : Profile or None
        The island's own.
    step, cold_load, hours
        As `assess` takes them.
    """

    network: Network
    requirements: Requirements
    profile: Profile | None = None
    step: float | None = None
    cold_load: float = COLD_LOAD
    hours: float | None = None
    kept: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    """What several tests share."""

    @property
    def origin(self) -> Origin:
        assert self.network.origin is not None
        return self.network.origin

    @property
    def table(self) -> Inverters:
        """The sources, by the rows that a `Change` counts in."""
        assert self.origin.case.inverters is not None
        return self.origin.case.inverters

    @property
    def feeder(self) -> Feeder:
        """With the supply that the island loses, and every load phase that the profile needs."""
        return self.profile.feeder if self.profile else self.origin.feeder

    def label(self, hour: Hour, case: str = "") -> str:
        """The `when` of a row."""
        time = "" if hour is None or self.profile is None else self.profile.labels[hour]
        return ", ".join(filter(None, [case, time]))

    def network_at(
        self, hour: Hour = None, change: Change = ISLANDED, table: Inverters | None = None
    ) -> Network:
        """With the settings of any `table`. Raises `InputError` if there is no operating point."""
        if hour is None and change is ISLANDED:
            return self.network
        case = Case(self.origin.feeder, table or self.table, self.profile)
        point = operating_point(case, replace(change, steps=None if hour is None else [hour]))
        return Reducer(point).network(portable(point))

    def state(
        self, hour: Hour = None, change: Change = ISLANDED, table: Inverters | None = None
    ) -> State:
        """Those of the intact island are kept."""
        if change is ISLANDED and hour in self.kept:
            return self.kept[hour]  # type: ignore[no-any-return]
        try:
            state = State(self.network_at(hour, change, table))
        except InputError as error:
            state = State(str(error))
        if change is ISLANDED:
            self.kept[hour] = state
        return state

    def plant(self, hour: Hour = None) -> Plant:
        """Raises `InputError` if there is none."""
        return self.state(hour).plant

    def powers(self) -> Iterator[Floats]:
        """MW that each live load phase of the feeder draws, in blocks with a row for each step."""
        feeder, profile = self.feeder, self.profile
        live = loads_within(feeder, feeder.voltage != 0)
        if profile is None:
            yield feeder.loads.power.real[None] * live
        elif profile.power is not None:
            count, width = len(profile.labels), max(_BLOCK // max(len(live), 1), 1)
            for first in range(0, count, width):
                yield profile.power(first, min(first + width, count)).real * live
        for block in (profile and profile.solutions) or ():
            yield np.where(block.converged[:, None], block.power.real * live, np.nan)

    def drawn(self, groups: Bools) -> Floats:
        """MW, with a row for each group of the feeder's load phases and a column for each step."""
        members = sparse.csr_array(groups * 1.0)
        return np.hstack([members @ block.T for block in self.powers()])

    @cached_property
    def demand(self) -> Demand:
        loads = self.feeder.loads
        forming = loads.generator & ~np.isin(loads.names, self.origin.circuit.loads.names)
        return Demand(*self.drawn(np.array([~loads.generator, ~forming, forming | ~forming])))

    def hours_of(self, figures: Mapping[str, Floats]) -> dict[Hour, str]:
        """The hour at which each figure is largest, with the name of the first that chose it."""
        if self.profile is None:
            return {None: ""}
        found: dict[Hour, str] = {}
        for name, values in figures.items():
            found.setdefault(int(np.nan_to_num(values, nan=-math.inf).argmax()), name)
        return found

    @property
    def peak(self) -> Hour:
        """The hour of most load."""
        return next(iter(self.hours_of({"": self.demand.load})))

    @property
    def extremes(self) -> dict[Hour, str]:
        """The hours at which the sources carry the most and the least."""
        return self.hours_of({"most net load": self.demand.net, "least net load": -self.demand.net})

    def at(self, hours: Mapping[Hour, str]) -> str:
        """How these hours were chosen, for the end of a sentence."""
        if self.profile is None:
            return "at the file's own load"
        return "at " + " and ".join(f"{self.label(hour)} ({why})" for hour, why in hours.items())
