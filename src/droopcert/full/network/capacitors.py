"""A circuit's capacitors, as ports whose voltages are independent of each other."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.feeder import Feeder
from droopcert.grid.circuit import Matrix, components

SMALLEST = 1e-3
"""A shunt below this part of the sources' rating resonates very fast, and so takes no time."""
_PURE = 1e-3
"""The most conductance that a series capacitor has, as a part of its susceptance."""


class Capacitors(NamedTuple):
    """A spanning forest of the capacitors gives each of its `children` a parent node, or ground.

    With W for the node voltages V, but with each child's counted from its parent's, V = `basis` W.
    The ports are combinations of the children's W that share no capacitance.
    """

    branches: Ints
    children: Ints
    basis: Matrix
    spread: Matrix
    """W for 1 pu at each port."""
    read: Matrix
    """The matrix from V to the ports' voltages."""
    own: Complexes
    """Each port's admittance, with any resistor in parallel, in MVA at 1 pu."""
    island: Ints

    @property
    def admittance(self) -> Matrix:
        """Their part of the node admittance matrix."""
        return sparse.csr_array(self.read.T @ sparse.diags_array(self.own) @ self.read)


def capacitors(
    feeder: Feeder, among: Ints, free: Bools, level: Floats, island: Ints
) -> Capacitors | None:
    """Those `among` the branches, as far as they are at `free` nodes, which no source holds."""
    branches, nodes = feeder.branches, len(free)
    own = np.isin(branches.owner, among)
    entries = branches.admittance[own].imag, (branches.row[own], branches.column[own])
    matrix = _without_star_points(feeder, sparse.csr_array(entries, (nodes, nodes)), free)
    if not (free & (matrix.diagonal() > 0)).any():
        return None

    # The forest has one more node, from which ground and the held nodes are reached first.
    row, column = (index.astype(np.intp) for index in matrix.nonzero())
    part, touched = components(nodes, row, column), np.unique(row)
    grounded = np.abs(matrix.sum(axis=1)) > 1e-9 * matrix.diagonal()
    anchors = touched[grounded[touched] | ~free[touched]]
    floating = touched[np.unique(part[touched], return_index=True)[1]]
    floating = floating[~np.isin(part[floating], part[anchors])]
    roots = np.r_[anchors, floating]
    ends = np.r_[row, np.full(len(roots), nodes)], np.r_[column, roots]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (nodes + 1, nodes + 1))
    parent = csgraph.breadth_first_order(graph, nodes, directed=False)[1][:nodes]
    children = np.setdiff1d(touched[free[touched]], floating)
    below = children[parent[children] < nodes]
    up = sparse.csr_array((np.ones(len(below)), (below, parent[below])), (nodes, nodes))
    basis = step = sparse.eye_array(nodes, format="csr")
    while (step := up @ step).nnz:
        basis = basis + step

    among_children = (basis.T @ matrix @ basis)[children][:, children]
    groups = [np.flatnonzero(part[children] == each) for each in np.unique(part[children])]
    solved = [np.linalg.eigh(among_children[k][:, k].toarray()) for k in groups]
    order = np.concatenate(groups)
    modes = sparse.csr_array(sparse.block_diag([vectors for _, vectors in solved]))
    volts = np.concatenate([np.full(len(k), level[children[k]].max()) for k in groups])
    placed = sparse.eye_array(nodes, format="csc")[:, children[order]] @ modes
    home = np.full(part.max() + 1, -1)
    np.maximum.at(home, part[touched], island[touched])
    spread = sparse.csr_array(placed @ sparse.diags_array(volts))
    resistors = sparse.csr_array((branches.admittance[own].real, entries[1]), (nodes, nodes))
    conductance = ((basis @ spread).T @ resistors @ (basis @ spread)).diagonal()
    return Capacitors(
        branches=among,
        children=children,
        basis=sparse.csr_array(basis),
        spread=spread,
        read=sparse.csr_array(sparse.diags_array(1 / volts) @ (placed.T - placed.T @ up)),
        own=conductance + 1j * np.concatenate([values for values, _ in solved]) * volts**2,
        island=home[part[children[order]]],
    )


def _without_star_points(feeder: Feeder, matrix: Matrix, free: Bools) -> Matrix:
    """With the nodes eliminated that only capacitors touch, since their charge cannot change."""
    own, loads = matrix.diagonal(), feeder.loads
    alone = free & (np.abs(feeder.admittance.diagonal() - 1j * own) < _PURE * own)
    for star in np.setdiff1d(np.flatnonzero(alone), np.r_[loads.node, loads.return_node]).tolist():
        row, others = matrix[[star]], sparse.diags_array(1.0 * (np.arange(len(own)) != star))
        matrix = sparse.csr_array(others @ (matrix - row.T @ row / row[0, star]) @ others)
    matrix.eliminate_zeros()
    return matrix


def capacitor_branches(feeder: Feeder, nodes: Bools, level: Floats, rating: float) -> Ints:
    """The closed branches at these `nodes` that are capacitances, and not line charging."""
    branches, count = feeder.branches, len(feeder.branches.names)
    own = branches.row == branches.column
    owner, node, admittance = branches.owner[own], branches.row[own], branches.admittance[own]
    size = np.bincount(
        owner, admittance.imag * np.nan_to_num(level[node]) ** 2 * nodes[node], count
    )
    lossy = np.abs(admittance.real) > _PURE * admittance.imag
    odd = (admittance.imag < 0) | (lossy & (branches.kind[owner] != "shunt"))
    wanted = branches.closed & (np.bincount(owner, odd, count) == 0) & (size > SMALLEST * rating)
    return np.flatnonzero(wanted)
