"""Opening and closing branches, and where the parts that this cuts off were supplied."""

from dataclasses import replace

import numpy as np

from droopcert.core.arrays import Ints
from droopcert.core.errors import InputError, listed
from droopcert.core.feeder import Feeder
from droopcert.core.names import picked
from droopcert.core.origin import PASSIVE
from droopcert.grid.circuit import (
    Currents,
    Named,
    branches_to_close,
    conductors,
    find_branches,
    load_currents,
    marked,
    reached,
    touched,
)
from droopcert.grid.joining import join, source_buses
from droopcert.grid.powerflow import solve


def with_switches(feeder: Feeder, opened: Named, closed: Named) -> Feeder:
    """The feeder with these branches opened and closed, still at its old voltages."""
    branches = feeder.branches
    off = marked(len(branches.names), find_branches(feeder, opened))
    on = marked(len(branches.names), branches_to_close(feeder, closed))
    if both := picked(branches.names, off & on):
        raise InputError(f"{listed(both, len(both))} cannot be both opened and closed")
    for branch, cause in feeder.unclosable.items():
        if on[branch]:
            raise InputError(f"{branches.names[branch]} cannot be closed here: {cause}")
    for branch, shunt in feeder.end_shunts:
        off[shunt] |= on[branch] or off[branch]
    return replace(feeder, branches=replace(branches, closed=(branches.closed | on) & ~off))


def switched(feeder: Feeder, *, opened: Named = (), closed: Named = ()) -> Feeder:
    """A solved feeder with these branches opened and closed, solved again.

    A part that is cut from the grid keeps its voltage at the `cut_nodes` where most of its supply
    entered, and is dispatched as an island. Raises `PowerFlowError` if there is no solution.
    """
    changed = with_switches(feeder, opened, closed)
    nodes, bus = len(feeder.node_bus), feeder.node_bus
    ends = touched(feeder, feeder.branches.closed & ~changed.branches.closed)
    ends[feeder.cut_nodes] = True
    part, joining = conductors(changed), join(feeder)
    cut = ends & joining.phase & ~reached(part, feeder.source_nodes)
    cut &= reached(conductors(feeder), np.r_[feeder.source_nodes, feeder.cut_nodes])
    if cut.any():
        voltage = feeder.voltage[:, None]
        current = Currents(changed)(voltage)
        if not feeder.prescribed:
            current += load_currents(feeder, voltage, feeder.loads.power[:, None])
        fed = (voltage * current.conj())[cut, 0].real
        keys, entry = np.unique(part[cut] * np.int64(nodes) + bus[cut], return_inverse=True)
        order = np.lexsort((-np.bincount(entry, fed), keys // nodes))
        best = order[np.unique((keys // nodes)[order], return_index=True)[1]]
        cut[cut] = np.isin(entry, best)
        cut |= ends & joining.neutral & marked(len(feeder.bus_names), bus[cut])[bus]
    return solve(replace(changed, cut_nodes=np.flatnonzero(cut)))


def without_grid(feeder: Feeder) -> Feeder:
    """The feeder with no sources: their branches open, and their own buses dead."""
    branches = feeder.branches
    return replace(
        feeder,
        branches=replace(branches, closed=branches.closed & (branches.kind != "source")),
        voltage=np.where(source_buses(feeder)[feeder.node_bus], 0, feeder.voltage),
        source_nodes=feeder.source_nodes[:0],
    )


def closed_ends(before: Feeder, after: Feeder) -> list[Ints]:
    """For each open end of a line that is closed `after`: the node that it meets, and its own."""
    closes = after.branches.closed & ~before.branches.closed
    return [before.nodes_of(switch) for _, switch in before.end_switches if closes[switch]]


def giving_way(ends: list[Ints], holder: Ints) -> list[int]:
    """The network buses that go with these `closed_ends`.

    An end that is closed is no bus, so its inverter gives way to the one that it meets.
    """
    pairs = (holder[nodes].tolist() for nodes in ends)
    return [end for met, end in pairs if PASSIVE not in (met, end) and met != end]
