"""A device table, with its sources at another size, set point or bus."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from droopcert.core.arrays import Bools, Floats
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder
from droopcert.core.inverters import NEW, Inverters
from droopcert.core.nameplate import GENSET, POWERS, Nameplate
from droopcert.core.names import PARALLEL
from droopcert.core.rounding import round_up
from droopcert.devices.kinds import follows
from droopcert.grid.elements import with_elements

DIGITS = 3
_GENSET_PF = 0.8
_ANGLE_DROOP = "damping", "tau", "min_damping", "max_damping", "voltage_damping", "voltage_tau"
_SCALED = "rating", *POWERS, *_ANGLE_DROOP
"""What grows with the hardware. The dispatch does not, and all else is per unit."""


@dataclass(frozen=True, eq=False)
class Template:
    """The user's table, and which of its rows may change."""

    table: Inverters
    """Every source has a rating, and each that is sized has what its element gave it."""
    resolved: Inverters
    """With all that the feeder file says."""
    inside: Bools
    """The island's sources."""
    rated: bool
    """No rating is made up, so a factor on them means something."""

    @classmethod
    def of(cls, feeder: Feeder, given: Inverters, island: tuple[str, ...]) -> Self:
        """`island` has the buses of the island's sources, as they were typed."""
        inside = np.isin(given.bus, island) & ~follows(given)
        if not (free := inside & ~given.fixed).any():
            raise InputError(
                f"{given.places[inside.argmax()].partition(', row')[0]}: every source in the "
                "island is fixed, so there is nothing to size. Clear one's fixed, or use assess."
            )
        table = replace(given, supplied=("",) * len(given.bus))
        lacks = free & ~(given.as_typed().rating > 0)
        stated = np.where(lacks, _stated(with_elements(feeder, table)[0], feeder), table.rating)
        known = free & (stated > 0)
        usual = stated[known].mean() if known.any() else table.rating[free].mean()
        table = replace(table, rating=np.where(free & ~known, usual, stated))
        resolved = with_elements(feeder, table)[0]
        # The file's own would stay as they are, while the rating grew.
        own: dict[str, Any] = {
            name: np.where(free, getattr(resolved, name), getattr(table, name)) for name in POWERS
        }
        inherits = np.array(["current_limit" in names for names in resolved.inherited])
        limit = np.where(free & inherits, resolved.current_limit, table.current_limit)
        table = replace(table, current_limit=limit, **own)
        return cls(table, resolved, inside, bool(known[free].all()))

    @property
    def free(self) -> Bools:
        return self.inside & ~self.table.fixed

    @property
    def largest(self) -> float:
        """kVA. The search is on the rating of the largest source that is sized."""
        return 1000 * float(self.table.rating[self.free].max())

    @property
    def unset(self) -> Bools:
        """The sources whose voltage set point is to be chosen."""
        return self.inside & self.table.has_frequency_droop & np.isnan(self.table.set_voltage)

    @property
    def set_points(self) -> Floats:
        """Those that the island's sources are given."""
        return self.table.set_voltage[self.inside & ~np.isnan(self.table.set_voltage)]

    @property
    def batteries(self) -> Bools:
        """Those whose energy may be chosen."""
        return self.free & ~np.isin(self.table.kind, GENSET) & ~self.resolved.unbuffered

    def at(self, kva: float, voltage: float) -> Inverters:
        """With the largest source at so many kVA."""
        table, factor = self.table, kva / self.largest
        scaled: dict[str, Any] = {
            name: np.where(self.free, rounded(factor * own), own)
            for name in _SCALED
            for own in [getattr(table, name)]
        }
        chosen = np.where(self.unset, voltage, table.set_voltage)
        return replace(table, set_voltage=chosen, **scaled)

    def storing(self, table: Inverters, total: float) -> Inverters:
        """With so many MWh in the batteries, shared as the table shares them or else by rating."""
        given, rows = self.resolved.energy, self.batteries
        shares = given if (given[rows] > 0).all() else table.rating
        energy = rounded(total * shares / shares[rows].sum())
        return replace(table, energy=np.where(rows, energy, table.energy))

    def moved(self, bus: str) -> Self:
        """With the first source that is sized at this bus. It takes its element along."""
        table, row = self.table, int(self.free.argmax())
        others, name, count = {*table.bus[:row], *table.bus[row + 1 :]}, bus, 1
        while name in others:
            name = f"{bus} #{(count := count + 1)}"
        buses, elements, own = list(table.bus), list(table.element), self.resolved.stands_for[row]
        if name != table.bus[row] and own:
            # Several generators cannot be named, so they stay behind.
            elements[row] = NEW if PARALLEL in own else own
        buses[row] = name
        return replace(self, table=replace(table, bus=tuple(buses), element=tuple(elements)))


def rounded(megas: Floats) -> Floats:
    """Away from zero, to a round figure of kW, kVA or kWh."""
    kilos = [round_up(float(f"{1000 * abs(value):.12g}"), DIGITS) for value in megas.tolist()]
    return np.copysign(kilos, megas) / 1000


def _stated(table: Inverters, feeder: Feeder) -> Floats:
    """The rating that each row's element or its kW implies, or NaN."""
    plates = ([feeder.nameplates.get(n, Nameplate()) for n in own.split(PARALLEL)]
              for own in table.stands_for)  # fmt: skip
    of_element = np.array([sum(plate.rating for plate in own) for own in plates])
    of_power = np.fmax(table.max_power, -table.min_power)
    of_power = of_power / np.where(np.array(table.kind) == GENSET, _GENSET_PF, 1)
    typed = table.as_typed().max_power > 0
    return np.where((of_element > 0) & ~typed, of_element, np.where(of_power > 0, of_power, np.nan))
