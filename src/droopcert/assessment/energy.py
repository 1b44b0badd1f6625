"""The hours that an island's storage lasts, by a balance of energy."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from droopcert.assessment.rows import ENERGY, Row, Tested
from droopcert.assessment.site import Site
from droopcert.core.arrays import Floats
from droopcert.core.case import Case, Change
from droopcert.core.criteria import Finding
from droopcert.core.errors import InputError, listed
from droopcert.core.feeder import Note
from droopcert.core.nameplate import GENSET
from droopcert.core.names import picked
from droopcert.core.profile import Profile
from droopcert.devices.kinds import by_row
from droopcert.full.plant import steady_state
from droopcert.full.study.operating_points import SteadyStates
from droopcert.grid.apply import apply
from droopcert.grid.operating_point import Infeasible
from droopcert.grid.reduction import Reducer
from droopcert.scenarios.profiles import times_of
from droopcert.scenarios.scenarios import batch_width

NAME = "hours"
_HORIZON = 720.0
"""Hours. The balance is followed for this long, or for as long as is asked."""


class Storage(NamedTuple):
    """The batteries of one island, taken as one. Energies are in MWh."""

    names: tuple[str, ...]
    stored: float
    capacity: float
    drawn: Floats
    """MW at each time step, beyond what gensets can give. Charging is negative."""
    duration: Floats
    """The hours of each time step."""
    horizon: float

    def lasts(self, scale: float = 1.0) -> tuple[float, int]:
        """The hours from the worst time step, and that step, with this factor on the energies.

        The profile repeats. The answer is infinite if it is beyond the horizon.
        """
        count, least, worst = len(self.drawn), math.inf, int(self.drawn.argmax())
        if count == 1:
            return (scale * self.stored / self.drawn[0] if self.drawn[0] > 0 else math.inf), 0
        left, elapsed = np.full(count, scale * self.stored), np.zeros(count)
        drawn, duration, shift = np.tile(self.drawn, 2), np.tile(self.duration, 2), 0
        cycle = np.full(count, math.inf)
        while elapsed.min() < min(least, self.horizon):
            if not shift:
                if (left >= cycle).all():  # No less is left than one round of the profile ago.
                    break
                cycle = left
            power, hours = drawn[shift : shift + count], duration[shift : shift + count]
            if (empty := np.flatnonzero(power * hours > left)).size:
                ends = elapsed[empty] + left[empty] / power[empty]
                if ends[first := ends.argmin()] < least:
                    least, worst = float(ends[first]), int(empty[first])
            left = np.clip(left - power * hours, 0, scale * self.capacity)
            elapsed, shift = elapsed + hours, (shift + 1) % count
        return least, worst


def storage_of(site: Site) -> list[Storage]:
    """One for each island. Raises `InputError` if some hour has no operating point."""
    plant = site.plant(site.peak)
    table, island = plant.table, plant.ports.wiring.island
    output = _outputs(site, site.profile) if site.profile else plant.power.real[:, None]
    duration = _durations(site.profile) if site.profile else np.ones(1)
    genset, energy = np.array(table.kind) == GENSET, np.nan_to_num(table.energy)
    stored = energy * np.maximum(np.nan_to_num(table.charge, nan=1.0) - table.reserve, 0)
    delivers = np.nan_to_num(np.fmin(by_row(plant.devices, "most_active"), table.rating)) * genset
    absorbs = np.nan_to_num(np.fmin(-table.min_power, table.rating), nan=np.inf) * (energy > 0)
    found = []
    for own in np.unique(island)[:, None] == island:
        # A genset is not counted on to charge the batteries.
        net = own @ output
        drawn = np.maximum(net - own @ delivers, np.clip(net, -absorbs[own].sum(), 0))
        energies = float(own @ stored), float(own @ (energy * (1 - table.reserve)))
        names, horizon = picked(table.labels, own & (energy > 0)), max(_HORIZON, site.hours or 0)
        found.append(Storage(names, *energies, drawn, duration, horizon))
    return found


def _outputs(site: Site, profile: Profile) -> Floats:
    """MW, with a row for each source and a column for each time step."""
    case, count = Case(site.origin.feeder, site.table, profile), len(profile.labels)
    output, topology = np.full((site.network.n_inverters, count), np.nan), None
    change = Change(islanded=True, steps=range(count))
    for point in apply(case, change, width=batch_width(site.network)):
        if not isinstance(point, Infeasible):
            if point.topology is not topology:
                topology, plant = point.topology, steady_state(Reducer(point).network(point))
            states = SteadyStates.of(plant, point.voltage, point.power, point.dispatched)
            wiring, power = plant.ports.wiring, (states.terminal * states.current.conj()).real
            output[:, point.index] = wiring.base[:, None] * (wiring.mean @ power)
    if (unsolved := np.isnan(output).any(axis=0)).any():
        raise InputError(f"there is no operating point at {profile.labels[int(unsolved.argmax())]}")
    return output


def _durations(profile: Profile) -> Floats:
    """Plain numbers are hours. Where the times do not advance, a step is as long as most are."""
    gaps = np.diff(times_of(profile.labels))
    gaps = gaps / np.timedelta64(1, "h") if gaps.dtype.kind == "m" else gaps
    usual = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
    return np.append(np.where(gaps > 0, gaps, usual), usual)


def energy(site: Site) -> Tested:
    table = site.network.inverters
    assert table is not None
    genset, known = np.array(table.kind) == GENSET, table.energy > 0
    if genset.all():
        return Tested(ENERGY, "There is no storage. A genset's fuel is not assessed.")
    if not known.any():
        if site.hours is None:
            return Tested(ENERGY, "No source has an energy_kwh.")
        row = Row.of_condition(ENERGY, NAME, "no source has an energy_kwh")
        return Tested(ENERGY, "It cannot be found.", (row._replace(limit=site.hours, unit="h"),))
    start = site.at({})
    if site.profile:
        usual = np.median(_durations(site.profile))
        start = f"from the worst of the profile's time steps, which last {usual:.3g} h and repeat"
    how = f"The batteries are drained together, with no conversion loss, {start}."
    how += " Gensets deliver their most, and their fuel is not assessed." * bool(genset.any())
    try:
        row = min(_rows(site), key=lambda row: row.worst)
    except InputError as error:
        row = Row.of_condition(ENERGY, NAME, str(error))
    return Tested(ENERGY, how, (row,))


def _rows(site: Site) -> Iterator[Row]:
    wanted = site.hours or 0.0
    for storage in storage_of(site):
        hours, step = storage.lasts()
        where = listed(storage.names, len(storage.names), 2)
        passes = hours > 0 and hours >= wanted
        found = Finding(NAME, wanted or math.nan, hours, where, passes, "energy balance")  # type: ignore[arg-type]
        note = f"{1000 * storage.stored:,.6g} kWh is stored at the start"
        if math.isinf(hours) and site.profile:
            note += f", and lasts for over {storage.horizon:g} h"
        when = f"from {site.label(step)}" if site.profile else ""
        yield Row.of(ENERGY, found, wanted / hours if hours else math.inf, "h", when, note)


def assumed(site: Site) -> Iterator[Note]:
    """What the balance takes for granted of the sources that do not say."""
    table = site.network.inverters
    assert table is not None
    if (known := table.energy > 0).any():
        if names := picked(table.labels, known & np.isnan(table.charge)):
            yield Note("assumed", "A battery with no soc_pct starts full.", names)
        if names := picked(table.labels, ~known & (np.array(table.kind) != GENSET)):
            yield Note("warning", "A source with no energy_kwh is taken to store nothing.", names)
