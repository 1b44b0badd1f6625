"""Where on the page each bus stands."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from droopcert.angle.validity.currents import is_reduced
from droopcert.core.arrays import Floats, Ints
from droopcert.core.network import Network
from droopcert.grid.circuit import links

KNOWN = 0.2
"""With coordinates for a smaller part of the buses than this, a tree says more."""


class Layout(NamedTuple):
    wires: Floats
    """Shape (lines, 2, 2): both ends of each line of the feeder, before any reduction."""
    buses: Floats
    """Shape (buses, 2), for the network's buses."""
    reduced: bool
    to_scale: bool
    guessed: int
    """How many of those buses stand at their nearest neighbour that has coordinates."""
    points: Floats
    """Shape (buses, 2), for the circuit's buses if the network is `reduced`, or else its own."""


def layout(network: Network) -> Layout:
    ends, feeder_bus, roots = network.ends, np.arange(network.n_buses), network.stiff
    given = network.coordinates
    points = np.full((network.n_buses, 2), np.nan) if given is None else given
    reduced = network.origin is not None and is_reduced(network.origin)
    if network.origin is not None and reduced:
        circuit, holder = network.origin.circuit, network.origin.holder
        entries, bus = links(circuit), circuit.node_bus
        pairs = np.stack(
            [bus[circuit.branches.row[entries]], bus[circuit.branches.column[entries]]]
        )
        ends = np.unique(pairs[:, pairs[0] < pairs[1]], axis=1)
        feeder_bus[holder[holder >= 0]] = bus[holder >= 0]
        points, roots = circuit.coordinates, np.r_[feeder_bus[roots], bus[circuit.source_nodes]]
    place = tuple(ends.astype(np.int32))  # As older releases of csgraph demand.
    graph = sparse.csr_array((np.ones(ends.shape[1]), place), shape=(len(points),) * 2)

    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    if len(known) >= KNOWN * len(points) and np.ptp(points[known], axis=0).any():
        nearest = csgraph.dijkstra(
            graph, False, known, return_predecessors=True, unweighted=True, min_only=True
        )[2]
        if (nearest[feeder_bus] >= 0).all():
            points = np.where(nearest[:, None] >= 0, points[np.maximum(nearest, 0)], np.nan)
            guessed = network.n_buses if given is None else np.isnan(given).any(axis=1).sum()
            return Layout(points[ends.T], points[feeder_bus], reduced, True, int(guessed), points)
    points = _tree(graph, roots)
    return Layout(points[ends.T], points[feeder_bus], reduced, False, 0, points)


def _tree(graph: sparse.csr_array, roots: Ints) -> Floats:
    """Each bus as far right as it is lines from its root, and midway between its leaves."""
    size = graph.shape[0]
    choices = np.r_[roots, np.arange(size)]
    island = csgraph.connected_components(graph, directed=False)[1]
    roots = choices[np.unique(island[choices], return_index=True)[1]]
    depth, before, _ = csgraph.dijkstra(
        graph, False, roots, return_predecessors=True, unweighted=True, min_only=True
    )
    order = np.argsort(depth, kind="stable").tolist()
    parent = np.where(before < 0, size, before).tolist()
    leaves, top, used = ([0] * (size + 1) for _ in range(3))
    for bus in reversed(order):
        leaves[bus] = leaves[bus] or 1
        leaves[parent[bus]] += leaves[bus]
    for bus in order:
        top[bus] = top[parent[bus]] + used[parent[bus]]
        used[parent[bus]] += leaves[bus]
    return np.column_stack([depth, -np.array(top[:-1]) - np.array(leaves[:-1]) / 2])
