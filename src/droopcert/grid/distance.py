"""How far each bus is from a source, along the feeder."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from droopcert.core.arrays import Floats, Ints
from droopcert.core.feeder import Feeder
from droopcert.grid.circuit import links, strongest

_UNKNOWN = 0.1
"""Lengths are used if fewer than this part of the lines lack one. Those then count as none."""


def distances(feeder: Feeder, roots: Ints) -> tuple[Floats, str]:
    """From the nearest of these buses by the shortest path, and the unit. NaN with no path.

    Where the file has no lengths, it is the series impedance, in per cent on 1 MVA.
    """
    branches, bus, size = feeder.branches, feeder.node_bus, len(feeder.bus_names)
    entries = strongest(feeder, links(feeder))
    owner, row, column = branches.owner[entries], branches.row[entries], branches.column[entries]
    lengths = np.zeros(len(branches.names))
    if feeder.lengths is not None:
        lengths[: len(feeder.lengths)] = feeder.lengths
    lines = lengths[np.unique(owner[branches.kind[owner] == "line"])]
    if (lines > 0).any() and np.isnan(lines).mean() < _UNKNOWN:
        weight, unit = np.nan_to_num(lengths[owner]), "km"
    else:
        level = np.where(feeder.nominal > 0, feeder.nominal, np.abs(feeder.voltage))
        strength = np.abs(branches.admittance[entries]) * level[row] * level[column]
        strength *= np.where(feeder.node_phase[row] > 0, 3, 1)
        weight = 100 / np.maximum(strength, 1e-300) * (branches.kind[owner] != "source")
        unit = "% on 1 MVA"
    # Of the conductors between two buses the least counts, and a weight of zero is still an edge.
    order = np.argsort(weight)
    pairs = (bus[row] * np.int64(size) + bus[column])[order]
    pairs, first = np.unique(pairs, return_index=True)
    place = (pairs // size).astype(np.int32), (pairs % size).astype(np.int32)
    graph = sparse.csr_array((weight[order[first]] + 1e-300, place), shape=(size, size))
    far = dijkstra(graph, False, roots, min_only=True)
    return np.where(np.isfinite(far), far, np.nan), unit
