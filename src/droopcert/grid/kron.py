"""The couplings between held nodes, with every other node eliminated.

Write W_mn = V_m conj(Y_mn V_n), and let each diagonal entry make its row sum to zero. That puts
whatever a node draws into it as a constant impedance. Nodes with one holder turn together, so
their rows and columns add. With h the holders and p the passive nodes, the couplings are

    K = −(W_hh − W_hp W_pp⁻¹ W_ph).

Passive nodes are eliminated one by one and never summed by bus, which would wire their phases
together. W_pp has a block for each passive *part*, and a part couples all the holders that it
touches, its *ports*. No coupling is dropped, however weak.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Ints
from droopcert.core.errors import InputError
from droopcert.core.feeder import GROUND, Feeder
from droopcert.core.origin import PASSIVE
from droopcert.grid.circuit import components, distinct, factorised, firsts, links, summing, where
from droopcert.grid.joining import Joining

MOST_LINES = 10_000_000
"""That elimination may create: about 4,400 inverters around one passive part."""
_BLOCK = 400_000
"""Complex numbers in one right-hand side."""


class Reduction:
    """The structure of a circuit's reduction, which serves for any of its operating points."""

    ends: Ints
    """Shape (2, lines), sorted, with the lower bus first."""

    def __init__(self, circuit: Feeder, joining: Joining, holder: Ints, buses: int) -> None:
        self._circuit, self._buses = circuit, buses
        branches, loads, live = circuit.branches, circuit.loads, circuit.voltage != 0
        passive = live & (holder == PASSIVE)

        # A vertex is a holder or, after those, a passive node with all that is joined to it.
        alone = len(live) + np.arange(len(live))
        junction = np.where(joining.neutral, alone, joining.junction)
        junctions, place = np.unique(junction[passive], return_inverse=True)
        vertex = np.where(live, holder, -1)
        vertex[passive] = buses + place
        self._vertex, self._size = vertex, len(junctions)

        # A neutral's row sum would be rounding divided by nothing, so its loads are put in as such.
        self._neutral = passive & joining.neutral
        back = loads.return_node
        self._load_phases = np.flatnonzero(
            (back != GROUND) & self._neutral[back] & live[loads.node]
        )
        entries = links(circuit)
        row, column = branches.row[entries], branches.column[entries]
        near, far = vertex[row], vertex[column]
        if not (apart := (near != far) & (near >= 0) & (far >= 0)).all() or self._load_phases.size:
            entries = entries[apart]
            row = np.r_[row[apart], loads.node[self._load_phases], back[self._load_phases]]
            column = np.r_[column[apart], back[self._load_phases], loads.node[self._load_phases]]
            near, far = vertex[row], vertex[column]
        self._entries, self._row, self._column = entries, row, column
        self._near, self._far = near, far

        self._inner = inner = (near >= buses) & (far >= buses)
        self._part = components(self._size, near[inner] - buses, far[inner] - buses)
        self._border = (near >= buses) != (far >= buses)
        near, far = near[self._border], far[self._border]
        part = self._part[np.maximum(near, far) - buses].astype(np.int64)
        ports, self._port = distinct(part * buses + np.minimum(near, far))
        self._port_part, self._port_bus = np.divmod(ports, buses)
        self._count = np.bincount(self._port_part, minlength=self._part.max(initial=-1) + 1)
        self._first_port = np.cumsum(self._count) - self._count
        self._number_lines()

    def _number_lines(self) -> None:
        count, buses = self._count, self._buses
        if (made := int((count * (count - 1) // 2).sum())) > MOST_LINES:
            raise InputError(
                f"reducing {self._circuit.name} would couple {count.max():,} inverters each to "
                f"each, in {made:,} lines; the limit is {MOST_LINES:,}. "
                "Merge neighbouring inverters, or make every bus one."
            )
        # The pairs of ports of each part, in the order of the rows of its upper triangle.
        port = np.arange(len(self._port_part))
        later = (self._first_port + count)[self._port_part] - port - 1
        self._first_pair = np.cumsum(later) - later
        one = np.repeat(port, later)
        other = np.arange(made) - self._first_pair[one] + one + 1

        self._direct = direct = ~self._inner & ~self._border
        near, far = self._near[where(direct)], self._far[where(direct)]
        keys = np.empty(len(near) + made, dtype=np.int64)
        keys[len(near) :] = self._port_bus[one] * buses + self._port_bus[other]
        low = np.minimum(near, far, out=keys[: len(near)])
        low *= buses - 1  # So that with both ends added, it is low × buses + high.
        low += near
        low += far
        keys, line = distinct(keys)
        self.ends = np.stack(np.divmod(keys, buses), dtype=np.intp)
        self._direct_line, self._pair_line = line[: len(near)], line[len(near) :]
        self._sum_direct = summing(self._direct_line + len(keys) * (near > far), 2 * len(keys))

    @property
    def is_direct(self) -> bool:
        """Is every line made of branches that lie between its ends?"""
        return not len(self._pair_line)

    def elements(self) -> tuple[Ints, Ints]:
        """Pairs of a line and a branch that lies directly between its ends, sorted."""
        branches = self._circuit.branches
        keys = np.multiply(self._direct_line, len(branches.names), dtype=np.int64)
        keys += branches.owner[self._entries[where(self._direct[: len(self._entries)])]]
        keys.sort()
        keys = keys[firsts(keys)]
        line, branch = np.divmod(keys, max(len(branches.names), 1))
        return line, branch

    def couplings(self, voltage: Complexes, power: Complexes) -> Complexes:
        """K, of shape (2, lines, steps), from one column of voltages and load powers per step."""
        loads, load_phases, steps = self._circuit.loads, self._load_phases, voltage.shape[1]
        across = voltage[loads.node[load_phases]] - voltage[loads.return_node[load_phases]]
        load_phase = power[load_phases].conj() / np.abs(across) ** 2
        terms = voltage[self._column]
        terms[: len(self._entries)] *= self._circuit.branches.admittance[self._entries, None]
        terms[len(self._entries) :] *= -np.concatenate([load_phase, load_phase])
        np.conjugate(terms, out=terms)
        terms *= voltage[self._row]

        direct = terms[where(self._direct)]
        coupling: Complexes = (self._sum_direct @ direct).reshape(*self.ends.shape, steps)
        np.negative(coupling, out=coupling)
        if self.is_direct:
            return coupling
        own = -(summing(self._near - self._buses, self._size) @ terms)
        if self._neutral.any():
            total = summing(loads.return_node[load_phases], len(voltage)) @ load_phase
            total += self._circuit.admittance.diagonal()[:, None]
            exact = (total.conj() * np.abs(voltage) ** 2)[self._neutral]
            own[self._vertex[self._neutral] - self._buses] = exact

        # Parts with about as many ports share their solves: column c is port c of each of them.
        pairs = np.empty((2, len(self._pair_line), steps), dtype=complex)
        octave = np.ceil(np.log2(np.maximum(self._count, 1)))
        for chosen in np.unique(octave[octave > 0]):
            for port, column, values in self._eliminate(octave == chosen, terms, own):
                other = self._first_port[self._port_part[port]] + column
                low, high = np.minimum(port, other), np.maximum(port, other)
                pairs[(port > other).astype(np.intp), self._first_pair[low] + high - low - 1] = (
                    values
                )
        add = summing(self._pair_line, self.ends.shape[1])
        for end in range(2):
            coupling[end] += add @ pairs[end]
        return coupling

    def _eliminate(
        self, parts: Bools, terms: Complexes, own: Complexes
    ) -> Iterator[tuple[Ints, Ints, Complexes]]:
        """Entries of W_hp W_pp⁻¹ W_ph: a port, the rank in its part of another, and the values.

        The steps stand one after another on the diagonal of one matrix.
        """
        buses, steps, near, far = self._buses, terms.shape[1], self._near, self._far
        nodes, ports = parts[self._part], np.flatnonzero(parts[self._port_part])
        size = int(nodes.sum())
        index = np.concatenate([np.full(buses, -1), np.where(nodes, np.cumsum(nodes) - 1, -1)])
        rank = np.arange(len(self._port_part)) - self._first_port[self._port_part]
        width = int(rank[ports].max()) + 1

        # A unit diagonal keeps the pivots off the voltage levels, and off the neutrals' smallness.
        level = np.sqrt(np.abs(own))
        scale = np.concatenate([np.ones((buses, steps)), 1 / np.where(level > 0, level, 1)])

        def stacked(
            entry: Ints, row: Ints, rows: int, column: Ints, stride: int
        ) -> sparse.coo_array:
            values = terms[entry] * scale[near[entry]] * scale[far[entry]]
            step = np.arange(steps)
            place = (row[:, None] + rows * step).ravel(), (column[:, None] + stride * step).ravel()
            return sparse.coo_array(
                (values.ravel(), place), (rows * steps, stride * steps or width)
            )

        inner = np.flatnonzero(self._inner & (index[near] >= 0))
        block = stacked(inner, index[near[inner]], size, index[far[inner]], size)
        factor = factorised(block + sparse.diags_array((own * scale[buses:] ** 2)[nodes].T.ravel()))
        border = np.flatnonzero(self._border)
        into, out = index[near[border]] >= 0, index[far[border]] >= 0
        right = stacked(border[into], index[near[border[into]]], size, rank[self._port[into]], 0)
        left_row = np.searchsorted(ports, self._port[out])
        left = stacked(border[out], left_row, len(ports), index[far[border[out]]], size)
        columns, rows = right.tocsc(), left.tocsr()

        chunk = max(_BLOCK // (size * steps), 1)
        for first in range(0, width, chunk):
            solved = rows @ factor.solve(columns[:, first : first + chunk].toarray(order="F"))
            column = first + np.arange(solved.shape[1])
            count = self._count[self._port_part[ports], None]
            port, at = np.nonzero((column < count) & (column != rank[ports, None]))
            yield ports[port], column[at], solved.reshape(steps, len(ports), -1)[:, port, at].T
