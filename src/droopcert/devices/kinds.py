"""From an inverter table to its devices and their limits."""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from droopcert import devices
from droopcert.core.arrays import Bools, Ints
from droopcert.core.criteria import Criteria
from droopcert.core.errors import InputError
from droopcert.core.inverters import GRID_FORMING, PARAMETERS, Inverters
from droopcert.core.limits import FREQUENCY_BAND, VOLTAGE_BAND, Bound, LimitTable
from droopcert.core.parameters import Parameter
from droopcert.devices.device import Source, Unit
from droopcert.devices.follower import Follower

_Kind = TypeVar("_Kind", bound=Unit, covariant=True)


class RowsOf(NamedTuple, Generic[_Kind]):
    """The rows of a table that are of one kind."""

    rows: Ints
    device: _Kind


Rows = RowsOf[Source]


@cache
def kinds() -> Mapping[str, type[Unit]]:
    """Every kind by its name: those of this package, and any that a program defines."""
    for module in iter_modules(devices.__path__):
        import_module(f"{devices.__name__}.{module.name}")
    return Unit.KINDS


def following_kinds() -> dict[str, type[Follower]]:
    """Those that do not form the grid."""
    return {name: kind for name, kind in kinds().items() if issubclass(kind, Follower)}


def follows(table: Inverters) -> Bools:
    """The rows that do not form the grid."""
    return np.isin(table.kind, list(following_kinds()))


def own_parameters() -> list[Parameter]:
    """The columns that kinds of device declare in their own files."""
    declared = (parameter for kind in kinds().values() for parameter in kind.parameters())
    return list({p.column: p for p in declared if p not in PARAMETERS.values()}.values())


@lru_cache(8)
def units(table: Inverters, frequency: float) -> tuple[RowsOf[Unit], ...]:
    """The devices of a table, on a feeder whose nominal `frequency` is in hertz."""
    named, found = np.array([kind or GRID_FORMING for kind in table.kind]), []
    for name in dict.fromkeys(named.tolist()):
        rows = np.flatnonzero(named == name)
        if name not in kinds():
            raise InputError(
                f"{table.places[rows[0]]}: the kind {name!r} is not defined in this process. "
                "Import the file that defines it."
            )
        own = table.take(rows) if len(rows) < len(named) else table
        device = kinds()[name].of(own, frequency).take(np.arange(len(rows)))
        found.append(RowsOf(rows, device))
        for wrong, cause in device.faults():
            if wrong.any():
                raise InputError(f"{table.places[rows[wrong.argmax()]]}: {cause}.")
    return tuple(found)


def sources(table: Inverters, frequency: float) -> list[Rows]:
    """Those of the `units` that form the grid."""
    return [RowsOf(rows, it) for rows, it in units(table, frequency) if isinstance(it, Source)]


def followers(table: Inverters, frequency: float) -> list[RowsOf[Follower]]:
    """Those that do not."""
    return [RowsOf(rows, it) for rows, it in units(table, frequency) if isinstance(it, Follower)]


def by_row(devices: Sequence[Rows], name: str) -> Any:
    """Something that every source has, in the order of the inverter table."""
    values = [np.broadcast_to(np.ravel(getattr(each, name)), len(rows)) for rows, each in devices]
    return np.concatenate(values)[np.argsort(np.concatenate([rows for rows, _ in devices]))]


def limit_table(
    table: Inverters,
    frequency: float,
    frequency_band: float = FREQUENCY_BAND,
    voltage_band: float = VOLTAGE_BAND,
    criteria: Criteria | None = None,
) -> LimitTable:
    """Every limit of a table's devices. Each band is either side of nominal, as a part of it.

    A limit that comes from the `criteria` has its key for a name.
    """
    order: dict[str, int] = {}
    columns = [
        np.broadcast_arrays(order.setdefault(bound.limit, len(order)), rows, *map(np.ravel, bound))
        for rows, device in units(table, frequency)
        for bound in _bounds(device, criteria, frequency_band, voltage_band)
    ]
    number, inverter, *others = map(np.concatenate, zip(*columns, strict=True))
    limits = LimitTable(np.array(table.labels)[inverter], inverter, *others)
    rows = np.lexsort((inverter, number))
    limits = limits.take(rows[~(np.isnan(limits.low) | np.isnan(limits.high))[rows]])
    for row in np.flatnonzero(~((limits.low < limits.centre) & (limits.centre < limits.high))):
        raise InputError(
            f"the {limits.limit[row]} of {limits.element[row]} is from {limits.low[row]:g} to "
            f"{limits.high[row]:g}, and counts from {limits.centre[row]:g}. A limit needs its "
            "lower end first, and one with one side needs an `origin` within it."
        )
    return limits


def _bounds(device: Unit, criteria: Criteria | None, *bands: float) -> list[Bound]:
    if isinstance(device, Follower):
        return device.limits()
    assert isinstance(device, Source)
    bounds = device.limits(*bands)
    names = {bound.limit for bound in bounds}
    for usual in Source.limits(device, *bands):
        if usual.limit not in names:
            raise TypeError(f"the limits of a {device.kind} leave out the {usual.limit}")
    return bounds + _demanded(device, criteria)


def _demanded(device: Source, criteria: Criteria | None) -> list[Bound]:
    """The criteria on a source's frequency and on the current in each of its phases."""
    limits, hertz, found = criteria.limits if criteria else {}, device.omega / (2 * np.pi), []
    for key, settled in ("settled_frequency_pct", True), ("transient_frequency_pct", False):
        if key in limits:
            low, high = hertz * (1 - limits[key] / 100), hertz * (1 + limits[key] / 100)
            found.append(Bound(key, "frequency", "Hz", low, high, settled))
    if (key := "phase_current_pu") in limits:
        most = np.where(device.rated, limits[key], np.nan)
        bound = Bound(key, "current", "pu", high=most, settled=True, lasts=device.overload_lasts)
        found.append(bound)
    return found
