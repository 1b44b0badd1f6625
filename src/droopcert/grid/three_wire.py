"""Sources and banks that carry no zero-sequence current, as the full model has them."""

from dataclasses import replace

import numpy as np

from droopcert.core.arrays import Bools, Ints
from droopcert.core.feeder import Feeder
from droopcert.core.inverters import Inverters
from droopcert.grid.circuit import PHASES, marked, summing

_STRAY = 1e-8
"""The part of its zero-sequence admittance that a three-wire source keeps, so that none floats."""


def three_wire_sources(
    feeder: Feeder, holder: Ints, buses: Ints, table: Inverters
) -> dict[int, str]:
    """The name of each of these network `buses` that has several phases and no neutral."""
    found = {}
    for row in np.flatnonzero(table.wires == 3).tolist():
        phases = feeder.node_phase[holder == buses[row]]
        if len(np.unique(phases[phases <= PHASES])) > 1:
            found[int(buses[row])] = table.labels[row]
    return found


def with_three_wires(feeder: Feeder, held: Bools) -> Feeder:
    """The circuit in which the sources that hold these inner nodes have no neutral.

    Each one's coupling branch loses the part of its admittance by which the currents of its phases
    add up to something: y I becomes y (I − 11'/3), and no current returns on a neutral wire.
    """
    old = feeder.branches
    changed = marked(len(old.names), old.owner[held[old.row]]) & (old.kind == "inverter")
    return _with_star_points(feeder, np.flatnonzero(changed), held, _STRAY)


def with_floating_banks(feeder: Feeder, banks: Ints) -> Feeder:
    """The circuit in which these grounded capacitor banks have a star point of their own.

    Where nothing else is grounded, that changes no current. It takes away their common charge,
    which nothing could change, and which would pass for a mode that never decays.
    """
    return _with_star_points(feeder, banks, np.ones(len(feeder.voltage), dtype=bool), 0.0)


def _with_star_points(feeder: Feeder, changed: Ints, held: Bools, stray: float) -> Feeder:
    """The `changed` branches pass only a `stray` part of the sum of their currents at `held`."""
    if not changed.size:
        return feeder
    old = feeder.branches
    parts = [(old.owner, old.row, old.column, old.admittance)]
    for branch in changed.tolist():
        mine = (old.owner == branch) & held[old.column]
        nodes, place = np.unique(old.row[mine], return_inverse=True)
        common = summing(place, len(nodes)) @ old.admittance[mine]
        lost = (1 - stray) * np.outer(common, common).ravel() / common[held[nodes]].sum()
        pairs = nodes.repeat(len(nodes)), np.tile(nodes, len(nodes))
        parts.append((np.full(len(lost), branch), *pairs, -lost))
    owner, row, column, values = map(np.concatenate, zip(*parts, strict=True))
    # Other code takes each entry for the whole of its branch's admittance between two nodes.
    size = len(held)
    keys, place = np.unique((owner * np.int64(size) + row) * size + column, return_inverse=True)
    owner, row, column = keys // size**2, keys // size % size, keys % size
    admittance = summing(place, len(keys)) @ values
    branches = replace(old, owner=owner, row=row, column=column, admittance=admittance)
    return replace(feeder, branches=branches)
