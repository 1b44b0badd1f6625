"""How a scenario's inverters are made of those that the network was read with."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.core.inverters import Inverters
from droopcert.core.origin import PASSIVE
from droopcert.core.settings import DEFAULT_TAU
from droopcert.grid.operating_point import Topology
from droopcert.grid.placement import shares

DAMPING, TAU, SWING = range(3)


class Rows(NamedTuple):
    """The rows of a case's inverter table."""

    table: Inverters
    """With a name of its own in `bus` for each."""
    owner: Ints
    """The inverter that each is, or is a part of, in the network as read."""


@dataclass(frozen=True, eq=False)
class Aggregation:
    """What a scenario's inverters are made of. Each entry puts a part of a `base` one `here`.

    A switch that closes adds two inverters up. One that opens, or an outage, parts rows that were.
    """

    here: Ints
    base: Ints
    share: Floats
    """Shape (3, entries): the part of the `DAMPING`, the `TAU` and the `SWING`."""

    @classmethod
    def of(cls, base: Ints) -> Self:
        return cls(np.arange(len(base)), base, np.ones((3, len(base))))

    def total(self, values: Floats, kind: int = DAMPING) -> Floats:
        """A setting of the base inverters, as the scenario's have it."""
        return np.asarray(np.bincount(self.here, self.share[kind] * values[self.base]), float)

    def named(self, names: tuple[str, ...], base_names: tuple[str, ...]) -> tuple[str, ...]:
        """A scenario's `names`, where an inverter has a base name only if it is that inverter."""
        taken = set(base_names)
        found = [f"{name} (switched)" if name in taken else name for name in names]
        for here, base in zip(self.here[self.whole], self.base[self.whole], strict=True):
            found[here] = base_names[base]
        return tuple(found)

    @cached_property
    def count(self) -> Floats:
        """How many base inverters each of the scenario's is, by damping."""
        return np.asarray(np.bincount(self.here, self.share[DAMPING]), float)

    @cached_property
    def whole(self) -> Bools:
        """The entries that are one base inverter, all of it and nothing else."""
        return np.asarray((self.share[DAMPING] == 1) & (np.bincount(self.here)[self.here] == 1))


def aggregated(
    rows: Rows, base_names: tuple[str, ...], topology: Topology
) -> tuple[Aggregation, tuple[str, ...]]:
    """A topology's aggregation, and names for its buses.

    An inverter has its base name exactly when it has the base settings.
    """
    (table, owner), buses = rows, topology.inverter_buses
    kept = np.flatnonzero(topology.bus_of_row != PASSIVE)
    of_row = np.searchsorted(buses, topology.bus_of_row[kept])
    keys, entry = np.unique(of_row * len(base_names) + owner[kept], return_inverse=True)
    here, base = np.divmod(keys, len(base_names))
    tau, swing = np.nan_to_num(table.tau, nan=DEFAULT_TAU), np.nan_to_num(table.swing) + 1e-30
    share = np.array(
        [np.bincount(entry, shares(owner, of)[kept]) for of in (table.damping, tau, swing)],
        dtype=float,
    )
    share[:, np.bincount(entry) == np.bincount(owner)[base]] = 1.0
    aggregation, names = Aggregation(here, base, share), np.array(topology.names, dtype=object)
    whole = aggregation.whole
    names[buses[here[whole]]] = np.array(base_names, dtype=object)[base[whole]]
    for k in np.unique(here[~whole]):
        names[buses[k]] = f"{' + '.join(table.bus[row] for row in kept[of_row == k])} (switched)"
    return aggregation, tuple(names.tolist())


def misdivided(rows: Rows, damping: Floats, parted: Bools) -> str:
    """Why this designed damping cannot be divided among the rows of the `parted` inverters."""
    if not parted.any():
        return ""
    table, owner = rows
    part = shares(owner, table.damping) * damping[owner]
    low = np.where(table.fixed, table.damping, table.min_damping)
    high = np.where(table.fixed, table.damping, table.max_damping)
    wrong = parted[owner] & ((part < low * (1 - 1e-12)) | (part > high * (1 + 1e-12)))
    if not wrong.any():
        return ""
    row = int(wrong.argmax())
    return (
        f"a scenario parts the inverter at bus {table.bus[row]} from those joined to it, and "
        f"its share of their damping, {part[row]:.4g} MW/rad, breaks its fixed value or bound. "
        "Give them coupling impedances, so that each is designed for itself"
    )
