"""Corners of the box that are likely to escape, as one sign per inverter.

A lossy line pulls its lagging end forward only up to some angle, and past that pushes it further
back. So the likely corners set a few buses against all the rest, across the lines where that angle
is least: one bus alone, or all those on one side of a line.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, zip_longest

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.network import Network


class Corners:
    """A source of corners, none of which is offered twice."""

    def __init__(self, network: Network, damping: Floats, rng: np.random.Generator) -> None:
        self._rng, self._seen = rng, set[bytes]()
        self._damping = damping
        self._n = n = network.n_inverters
        self._ends, self._coupling = network.end_inverters, network.coupling
        # All stiff buses are the one node n, which no corner moves.
        strength = np.abs(network.coupling).sum(axis=0)
        graph = sparse.csr_array(
            (strength, tuple(self._ends.astype(np.int32))), shape=(n + 1, n + 1)
        )
        self._graph = graph + graph.T
        self._graph.eliminate_zeros()
        self._tree = sparse.coo_array(csgraph.minimum_spanning_tree(-self._graph))

    def fresh(self) -> Iterator[Floats]:
        """Single buses, sides of lines and random corners in turn, the likeliest first."""
        turns = zip_longest(self._singles(), self._sides(), self._random())
        return self._unseen(corner for corner in chain.from_iterable(turns) if corner is not None)

    def probes(self) -> list[Floats]:
        """A few corners with which to test the edge of a certified region."""
        return [next(self._singles()), self._rng.choice([-1.0, 1.0], self._n)]

    def near(self, corner: Floats, slip: Floats) -> Iterator[Floats]:
        """Variations of a corner around the line that it had stretched most at `slip`."""
        across = np.abs(np.subtract(*np.append(slip, 0.0)[self._ends]))
        line = self._ends[:, int(across.argmax())]
        order = csgraph.breadth_first_order(self._graph, line.min(), return_predecessors=False)
        buses = order[order < self._n][:12]
        alone = (self._against([bus], corner[bus]) for bus in line[line < self._n])
        flipped = (corner * self._against([bus], -1.0) for bus in buses)
        return self._unseen(chain(alone, flipped))

    def _singles(self) -> Iterator[Floats]:
        near, coupling = self._ends.ravel(), self._coupling.ravel()
        total = np.zeros(self._n + 1, dtype=complex)
        np.add.at(total, near, coupling)
        for bus, sign in _weakest(total[: self._n], self._damping):
            yield self._against([bus], sign)

    def _sides(self) -> Iterator[Floats]:
        """The two sides of each line of the strongest spanning tree."""
        tree, size = self._tree, self._n + 1
        both_ways = self._ends.ravel(), self._ends[::-1].ravel()
        summed = sparse.csr_array((self._coupling.ravel(), both_ways), shape=(size, size))
        near, far = np.concatenate([tree.row, tree.col]), np.concatenate([tree.col, tree.row])
        lines = np.flatnonzero(near < self._n)
        if not lines.size:
            return
        coupling = np.ravel(summed[near[lines], far[lines]])
        for end, sign in _weakest(coupling, self._damping[near[lines]]):
            kept = np.arange(tree.nnz) != lines[end] % tree.nnz
            cut = sparse.csr_array((tree.data[kept], (tree.row[kept], tree.col[kept])), tree.shape)
            _, part = csgraph.connected_components(cut, directed=False)
            yield self._against(part[: self._n] == part[near[lines[end]]], sign)

    def _random(self) -> Iterator[Floats]:
        """Slips are local, so a scattering of buses tries many places in one run."""
        for share in (0.15, 0.85, 0.5, 0.05, 0.95) * 20:
            yield self._against(self._rng.random(self._n) < share, -1.0)

    def _against(self, buses: list[int] | Ints | Bools, sign: float) -> Floats:
        corner = np.full(self._n, -sign)
        corner[buses] = sign
        return corner

    def _unseen(self, corners: Iterable[Floats]) -> Iterator[Floats]:
        for corner in corners:
            if (key := np.packbits(corner > 0).tobytes()) not in self._seen:
                self._seen.add(key)
                yield corner


def _weakest(coupling: Complexes, damping: Floats) -> Iterator[tuple[int, float]]:
    """Each index with each sign, in order of the angle at which that coupling stops pulling back.

    With ψ = arg(K / j), an end that is Δ ahead sends 2 |K| sin(Δ/2) cos(Δ/2 + ψ) more power.
    A coupling that is too weak to hold a slipped turn against the damping comes last.
    """
    psi = np.angle(-1j * coupling)
    last = 2 * np.pi * (np.abs(coupling) < np.pi * damping)
    for k in np.argsort(np.concatenate([last - psi, last + psi]), kind="stable").tolist():
        yield k % len(psi), 1.0 if k < len(psi) else -1.0
