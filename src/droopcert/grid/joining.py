"""Which nodes and buses are one, because next to no impedance lies between them.

The ends of a branch become one bus if it is

- a closed switch,
- stronger than 10⁶ MW/rad, or
- a jumper: stronger than 10⁴ MW/rad, with |x| < r/1000.

The bus takes the name of its first member with the most phases, and answers to all their names.
Open branches, and buses with no path to a source, are left out. A conductor numbered above 3 is a
neutral if it is near ground. Otherwise it passes the bus by, as a tie parked on `bus.4.5.6` does.
"""

from dataclasses import dataclass

import numpy as np

from droopcert.core.arrays import Bools, Ints
from droopcert.core.feeder import Feeder
from droopcert.grid.circuit import PHASES, bus_level, components, links, marked, strongest

RIGID = 1e6
"""MW/rad. A branch stronger than this joins its ends."""
JUMPER = 1e4
"""MW/rad. So does one stronger than this, if its reactance is under 1/1000 of its resistance."""


@dataclass(frozen=True, eq=False)
class Joining:
    phase: Bools
    """The live nodes that carry their bus's voltage."""
    neutral: Bools
    """The live nodes that stay near ground. A live node that is neither is spare: it belongs to
    another circuit that ends at this bus, as an open tie does."""
    branches: Bools
    """The branches that join."""
    leader: Ints
    """For each bus, the one that gives its name to all that are joined with it."""
    junction: Ints
    """For each node, a number shared with the nodes joined to it, conductor by conductor."""


def join(feeder: Feeder) -> Joining:
    branches, bus, voltage = feeder.branches, feeder.node_bus, feeder.voltage
    buses = len(feeder.bus_names)
    live, numbered = voltage != 0, feeder.node_phase > PHASES
    neutral = live & numbered & (np.abs(voltage) < bus_level(feeder, voltage) / 2)
    neutral |= live & numbered & (np.abs(voltage) < feeder.nominal / 10)
    spare = numbered & marked(buses, bus[live & ~numbered])[bus]
    phase = live & ~neutral & ~spare

    entries = links(feeder)
    entries = entries[_may_join(feeder)[branches.owner[entries]]]
    row, column = branches.row[entries], branches.column[entries]
    ahead = entries[phase[row] & phase[column] & (bus[row] < bus[column])]
    near, far = _rigid(feeder, ahead)
    group = components(buses, bus[branches.row[near]], bus[branches.column[near]])
    joins = marked(len(branches.names), far)

    # Conductors are joined one to one. A delta winding has two partners, and joins none of them.
    inside = joins[branches.owner[entries]] & (group[bus[row]] == group[bus[column]])
    alike = (phase[row] & phase[column]) | (neutral[row] & neutral[column])
    pairs = strongest(feeder, entries[inside & alike])
    owner = branches.owner[pairs].astype(np.int64) * len(bus)
    single = np.ones(len(pairs), dtype=bool)
    for end in (branches.row, branches.column):
        _, terminal, count = np.unique(owner + end[pairs], return_inverse=True, return_counts=True)
        single &= count[terminal] == 1
    junction = components(len(bus), branches.row[pairs[single]], branches.column[pairs[single]])
    return Joining(phase, neutral, joins, _leaders(feeder, group, phase), junction)


def _may_join(feeder: Feeder) -> Bools:
    """The switches, and the branches that could be strong enough at the highest voltage."""
    branches = feeder.branches
    strength = np.bincount(branches.owner, np.abs(branches.admittance), len(branches.names))
    level = np.abs(feeder.voltage).max(initial=0)
    return np.asarray((branches.kind == "switch") | ~(strength * level**2 <= JUMPER))


def _rigid(feeder: Feeder, entries: Ints) -> tuple[Ints, Ints]:
    """An entry for each pair of buses that a branch joins, and that branch."""
    branches, bus, voltage = feeder.branches, feeder.node_bus, feeder.voltage
    row, column, owner = branches.row[entries], branches.column[entries], branches.owner[entries]
    term = -voltage[row] * (branches.admittance[entries] * voltage[column]).conj()
    switch = branches.kind == "switch"
    strong = np.bincount(owner, np.abs(term), len(switch)) > JUMPER
    suspect = (switch | (strong & (branches.kind != "coupling")))[owner]
    entries, row, column, owner = entries[suspect], row[suspect], column[suspect], owner[suspect]

    size = len(feeder.bus_names)
    pair = np.unique(bus[row].astype(np.int64) * size + bus[column], return_inverse=True)[1]
    key = pair.astype(np.int64) * len(switch) + owner
    _, first, span = np.unique(key, return_index=True, return_inverse=True)
    # The way back, by reciprocity. Its product with the way there is (g + jb)², free of the angle.
    back = -voltage[column] * (branches.admittance[entries] * voltage[row]).conj()
    there, back = (
        np.bincount(span, end.real) + 1j * np.bincount(span, end.imag)
        for end in (term[suspect], back)
    )
    series = np.sqrt(there * back)
    jumper = (np.abs(series) > JUMPER) & (np.abs(series.imag) < np.abs(series.real) / 1000)
    # A balanced transformer's phase shift is not reciprocal, and would pass for an impedance angle.
    jumper &= (branches.kind[owner[first]] != "transformer") | (feeder.node_phase[row[first]] > 0)
    rigid = first[switch[owner[first]] | (np.abs(series) > RIGID) | jumper]
    return entries[rigid], owner[rigid]


def source_buses(feeder: Feeder) -> Bools:
    """The buses that exist only to stand behind a source's impedance."""
    branches, bus, buses = feeder.branches, feeder.node_bus, len(feeder.bus_names)
    inner = (branches.kind == "source")[branches.owner]
    if not inner.any():
        return np.zeros(buses, dtype=bool)
    own = marked(buses, bus[feeder.source_nodes]) & marked(buses, bus[branches.row[inner]])
    return own & ~marked(buses, bus[branches.row[~inner]])


def _leaders(feeder: Feeder, group: Ints, phase: Bools) -> Ints:
    """In each group, the first bus of those with the most phases; a source's own comes last."""
    buses = len(group)
    phases = np.bincount(feeder.node_bus[phase], minlength=buses) * ~source_buses(feeder)
    best = np.full(buses, np.iinfo(np.int64).max)
    np.minimum.at(best, group, np.arange(buses) - phases.astype(np.int64) * buses)
    return np.asarray(best[group] % buses, dtype=np.intp)
