"""Where a simulation starts: one angle for each inverter."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from droopcert.core.arrays import Floats, Ints, numbers
from droopcert.core.errors import InputError, placed
from droopcert.core.feeder import Note
from droopcert.core.network import Network
from droopcert.grid.circuit import components

Start: TypeAlias = ArrayLike | Mapping[str, float]


def start_angles(network: Network, start: Any) -> Floats:
    """One checked deviation per inverter, zero where none is named."""
    if hasattr(start, "items"):
        given = [("start", str(bus), angle) for bus, angle in start.items()]
        return named_start(network, given)
    angles = numbers("start", 0 if start is None else start, network.n_inverters, "inverter")
    return np.array(angles)


def inverter_at(network: Network, name: str) -> int:
    """The number of the inverter at the bus with this name."""
    try:
        bus = network.find(name)
    except InputError:
        if network.origin is not None and len(network.origin.feeder.bus_lookup.matches(name)) == 1:
            raise InputError(f"bus {name!r} has no inverter; name a bus that has one") from None
        raise
    if bus in network.stiff:
        raise InputError(f"bus {name!r} is the grid, which does not move; name an inverter's bus")
    return int(np.searchsorted(network.inverter_buses, bus))


def islands_of(network: Network) -> list[Ints]:
    """The inverters of each part that has no grid."""
    part = components(network.n_buses, *network.ends)
    own = part[network.inverter_buses]
    return [np.flatnonzero(own == k) for k in np.setdiff1d(own, part[network.stiff])]


def idle_start(network: Network, start: Any) -> tuple[Note, ...]:
    """A warning if the start only turns whole islands of inverters with frequency droop."""
    angles, table = start_angles(network, start), network.inverters
    if table is None or not (angles.any() and table.has_frequency_droop.all()):
        return ()
    for island in islands_of(network):
        angles[island] -= angles[island[0]]
    text = "The start turns all of an island's inverters alike, which disturbs nothing."
    return () if angles.any() else (Note("warning", f"{text} Give a load step as an event."),)


def generator(seed: int) -> np.random.Generator:
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}; it must be a whole number, zero or more")
    return np.random.default_rng(seed)


def named_start(network: Network, given: list[tuple[str, str, Any]]) -> Floats:
    """A start from the place, bus and angle of each entry."""
    start = np.zeros(network.n_inverters)
    named: dict[int, str] = {}
    for place, bus, angle in given:
        with placed(place):
            if (inverter := inverter_at(network, bus)) in named:
                twice = (
                    "is given twice" if named[inverter] == bus else f"is also {named[inverter]!r}"
                )
                raise InputError(f"bus {bus!r} {twice}. Keep one.")
            named[inverter] = bus
            (start[inverter],) = numbers(f"the angle at bus {bus}", angle, 1, "bus")
    return start
