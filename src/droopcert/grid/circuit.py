"""What follows from a feeder's wiring alone: paths, currents and the load phases of its loads."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.feeder import GROUND, Feeder
from droopcert.core.names import PARALLEL

Matrix = Any
"""A SciPy sparse array. Its stubs cannot tell that a product with a dense array is dense."""

Named = Iterable[str | int]
"""Branches, each by its name or its number."""

PHASES = 3
"""Conductors numbered above this are neutrals, or spare."""
_BATCH = 8


def components(size: int, one: Ints, other: Ints) -> Ints:
    """The part of each of `size` vertices under these edges, counted in order of appearance."""
    graph = sparse.csr_array((np.ones(len(one), dtype=bool), (one, other)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def marked(size: int, places: Ints) -> Bools:
    mask = np.zeros(size, dtype=bool)
    mask[places] = True
    return mask


def distinct(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys, which are not negative, in order; and where each key is among them."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.unique(keys, return_inverse=True)
    # With its position in its low bits, a key needs a plain sort, which is five times as quick.
    packed, order = np.left_shift(keys, bits, dtype=np.int64), np.arange(len(keys))
    packed |= order
    packed.sort()
    np.bitwise_and(packed, (1 << bits) - 1, out=order)
    packed >>= bits
    first = firsts(packed)
    found, place = packed[first], np.empty(len(keys), dtype=np.intp)
    place[order] = np.cumsum(first, out=packed)
    place -= 1
    return found, place


def firsts(ordered: Ints) -> Bools:
    """The first of each run of equal values."""
    return np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]


def where(mask: Bools) -> Bools | slice:
    """An index that does as `mask`, and gives a view where that takes everything."""
    return slice(None) if mask.all() else mask


def largest(group: Ints, values: Floats, size: int) -> Floats:
    """The largest of the values in each group, or zero."""
    most = np.zeros(size)
    np.maximum.at(most, group, values)
    return most


def summing(group: Ints, size: int) -> Matrix:
    """The matrix that adds up the rows of each group. Rows of a negative group are left out."""
    kept = group >= 0
    places, starts = group[kept], np.zeros(len(group) + 1, dtype=np.intp)
    np.cumsum(kept, out=starts[1:])
    # By columns it needs no sorting. Nothing checks the places then, so that is done here.
    if places.max(initial=-1) >= size:
        raise IndexError(f"group {places.max()} is not below {size}")
    return sparse.csc_array((np.ones(len(places)), places, starts), shape=(size, len(group)))


def per_unit(feeder: Feeder) -> Floats:
    """Each node's voltage magnitude in pu. NaN where it is dead or has no base."""
    known = (feeder.voltage != 0) & (feeder.nominal > 0)
    return np.abs(feeder.voltage) / np.where(known, feeder.nominal, np.nan)


def bus_level(feeder: Feeder, voltage: Complexes) -> Floats:
    """For each node, the largest voltage magnitude at its bus."""
    return largest(feeder.node_bus, np.abs(voltage), len(feeder.bus_names))[feeder.node_bus]


def links(feeder: Feeder) -> Ints:
    """The entries of closed branches that couple two different nodes."""
    branches = feeder.branches
    coupled = (branches.row != branches.column) & (branches.admittance != 0)
    return np.flatnonzero(coupled & branches.closed[branches.owner])


def strongest(feeder: Feeder, entries: Ints) -> Ints:
    """Of these entries, those from each node of a branch to its strongest partner at another bus.

    In a line or a switch, that is the other end of the same conductor.
    """
    branches, bus = feeder.branches, feeder.node_bus
    entries = entries[bus[branches.row[entries]] != bus[branches.column[entries]]]
    terminal = branches.owner[entries].astype(np.int64) * len(bus) + branches.row[entries]
    terminals, terminal = np.unique(terminal, return_inverse=True)
    size = np.abs(branches.admittance[entries])
    best: Bools = size >= (1 - 1e-6) * largest(terminal, size, len(terminals))[terminal]
    return np.asarray(entries[best])


def conductors(feeder: Feeder) -> Ints:
    """The part of each node, where wires and windings connect and mutual impedances do not."""
    branches, entries = feeder.branches, links(feeder)
    if feeder.node_phase.any():
        wound = np.isin(branches.kind, ["transformer", "inverter"])[branches.owner[entries]]
        # A neutral is common to the phases, and must not connect them.
        numbered = feeder.node_phase > PHASES
        alike = numbered[branches.row[entries]] == numbered[branches.column[entries]]
        entries = strongest(feeder, entries[alike | ~wound])
        # A wire that is earthed at its other end has no partner, and must not take a neighbour's.
        size, row, column = len(numbered), branches.row[entries], branches.column[entries]
        mutual = np.isin(row * np.int64(size) + column, column * np.int64(size) + row)
        entries = entries[mutual | (branches.kind != "line")[branches.owner[entries]]]
    return components(len(feeder.node_bus), branches.row[entries], branches.column[entries])


def coupled(feeder: Feeder) -> Ints:
    """The part of each node, where anything connects.

    A load does too: to the neutral that it returns on, and to a corner of its delta, through which
    two windings stay in series when that phase is cut.
    """
    branches, loads, entries = feeder.branches, feeder.loads, links(feeder)
    returns = loads.return_node != GROUND
    ends = np.stack([loads.node, loads.return_node])
    delta = returns & ~loads.generator & (loads.power != 0)
    corner = np.bincount(ends[:, delta].ravel(), minlength=len(feeder.node_bus)) > 1
    connects = returns & (feeder.node_phase[loads.return_node] > PHASES)
    connects |= delta & corner[ends].all(axis=0)
    one = np.concatenate([branches.row[entries], loads.node[connects]])
    other = np.concatenate([branches.column[entries], loads.return_node[connects]])
    return components(len(feeder.node_bus), one, other)


def reached(part: Ints, seeds: Ints | Bools) -> Bools:
    """The nodes that share a part with one of the `seeds`."""
    return marked(len(part), part[seeds])[part]


def loads_within(feeder: Feeder, nodes: Bools) -> Bools:
    """The load phases that run from one of these nodes to another, to a neutral or to ground."""
    back = feeder.loads.return_node
    returns = (back == GROUND) | nodes[back] | (feeder.node_phase[back] > PHASES)
    within: Bools = nodes[feeder.loads.node] & returns
    return within


def incidence(node: Ints, return_node: Ints, size: int) -> Matrix:
    """The matrix from node voltages to the voltage across each load phase."""
    ends = np.stack([node, return_node], axis=1)
    kept = (ends >= 0) & (node != return_node)[:, None]
    signs = np.broadcast_to([1.0, -1.0], ends.shape)
    starts = np.append(0, kept.sum(axis=1).cumsum())
    return sparse.csr_array((signs[kept], ends[kept], starts), shape=(len(ends), size))


def load_currents(feeder: Feeder, voltage: Complexes, power: Complexes) -> Complexes:
    """What load phases that draw `power` take from each node, with a column per time step."""
    across = incidence(feeder.loads.node, feeder.loads.return_node, len(feeder.node_bus))
    drop = across @ voltage
    current = np.divide(power, drop, out=np.zeros_like(drop), where=drop != 0).conj()
    return np.asarray(across.T @ current)


def injected(feeder: Feeder, voltage: Complexes, power: Complexes) -> Complexes:
    """The MW + j Mvar that each node must be fed. Arrays have one column per time step."""
    return voltage * (Currents(feeder)(voltage) + load_currents(feeder, voltage, power)).conj()


def touched(feeder: Feeder, branches: Bools) -> Bools:
    """The nodes that these branches touch."""
    return marked(len(feeder.node_bus), feeder.branches.row[branches[feeder.branches.owner]])


class Currents:
    """The map from node voltages V to the currents YV into some branches.

    Beside a switch of 1e8, forming YV would leave errors of 1e-8 that look like loads. Written as
    Σ_n Y_mn (V_n − V_m) + (Σ_n Y_mn) V_m, with each branch's row summed apart, the switch's row
    sum is exactly zero and its rounding is equal and opposite at its two ends. That is five times
    the work, so in a batch it is spared the lines whose rounding is below 1e-12 of the load.
    """

    def __init__(self, feeder: Feeder, which: Bools | None = None) -> None:
        branches, size = feeder.branches, len(feeder.node_bus)
        which = branches.closed if which is None else which
        self._feeder, self._which = feeder, which
        some = where(which[branches.owner])
        owner, row, column = branches.owner[some], branches.row[some], branches.column[some]
        admittance = branches.admittance[some]
        self._shunt = _row_sums(owner, row, admittance, size)[:, None]
        apart = np.flatnonzero((row != column) & (admittance != 0))
        self._near, self._far = row[apart], column[apart]
        self._weights: Matrix = sparse.csc_array(
            (admittance[apart], self._near, np.arange(len(apart) + 1)), shape=(size, len(apart))
        )

    def __call__(self, voltage: Complexes) -> Complexes:
        """`voltage` has one column per time step."""
        if voltage.shape[1] < _BATCH:
            return self._by_differences(voltage)
        plain, stiff = self._parted
        current: Complexes = plain @ voltage
        current += stiff._by_differences(voltage)
        return current

    @cached_property
    def _parted(self) -> tuple[Matrix, "Currents"]:
        feeder, branches = self._feeder, self._feeder.branches
        level = np.fmax(np.abs(feeder.voltage), feeder.nominal)[branches.row]
        mva = largest(branches.owner, np.abs(branches.admittance) * level**2, len(self._which))
        soft = (
            (mva > 0) & (mva < 1e4 * np.abs(feeder.loads.power).sum()) & (branches.kind == "line")
        )
        some = (self._which & soft)[branches.owner]
        entries = branches.admittance[some], (branches.row[some], branches.column[some])
        plain = sparse.csr_array(entries, (len(feeder.node_bus),) * 2)
        return plain, Currents(feeder, self._which & ~soft)

    def _by_differences(self, voltage: Complexes) -> Complexes:
        drop = voltage[self._far]
        drop -= voltage[self._near]
        current: Complexes = self._weights @ drop
        current += self._shunt * voltage
        return current


def _row_sums(owner: Ints, row: Ints, admittance: Complexes, size: int) -> Complexes:
    """What each node draws at one volt throughout, with each row of each branch summed apart."""
    keys = np.multiply(owner, size, dtype=np.int64)
    keys += row
    # Most readers write a branch at a time and row by row, in which case each row is one run.
    starts = np.flatnonzero(firsts(keys))
    if not firsts(np.sort(keys[starts])).all():
        order = np.argsort(keys, kind="stable")
        row, admittance, starts = row[order], admittance[order], np.flatnonzero(firsts(keys[order]))
    sums = np.add.reduceat(admittance, starts)
    drawing = np.flatnonzero(sums)
    return np.asarray(summing(row[starts[drawing]], size) @ sums[drawing])


def factorised(matrix: sparse.csr_array) -> "SuperLU[np.complex128]":
    """The LU factors of a block of passive nodes."""
    try:
        return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
    except RuntimeError:
        # A winding that floats has a common voltage that nothing sets, and that nothing feels.
        leak = sparse.diags_array(1e-13 * np.abs(matrix.diagonal()))
    try:
        return splu(sparse.csc_array(matrix + leak))
    except RuntimeError:
        raise InputError(
            "the buses without an inverter cannot be eliminated, as their admittances cancel; "
            "check for lines of zero or opposite admittance"
        ) from None


def find_branches(feeder: Feeder, names: Named) -> Ints:
    """The branches with these names or numbers. "A + B", as a network names a line, is both."""
    found: list[int] = []
    for name in names:
        if not isinstance(name, str):
            if not 0 <= name < len(feeder.branches.names):
                raise InputError(f"{feeder.name} has no branch number {name}")
            found.append(name)
        else:
            parts = [name] if feeder.branch_lookup.matches(name) else name.split(PARALLEL)
            found += map(feeder.branch_lookup.find, parts)
    return np.array(found, dtype=np.intp)


def branches_to_close(feeder: Feeder, names: Named) -> Ints:
    """As `find_branches`, and with them the switches at their open ends."""
    named = find_branches(feeder, names)
    switches = [switch for branch, switch in feeder.end_switches if branch in named]
    return np.append(named, switches).astype(np.intp)
