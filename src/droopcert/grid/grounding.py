"""The voltages that no source sets: those with no ground reference, and phases with no supply.

Loads, capacitors, line charging and magnetising current give such voltages a value in any power
flow, although nothing holds them there. So they are sought in a skeleton of the circuit, which has
only its wires, windings and reactors, each as a conductance of about its own strength. The part of
a trial voltage that drives no current in the skeleton is *loose*.

What follows from them:

- Load to ground, and no reference: Not certified. The reason names the three-wire source or the
  winding, and a grounding transformer is the remedy. Those loads are shown as impedances.
- Only a high-resistance ground, which the loads' currents would shift by over 5 pu if they were in
  phase: The same.
- No reference, and only loads between phases: No fault. A load step is drawn between the phases.
  One that is simulated on a single phase is not certified.
- A three-phase wye generator or capacitor bank there: It is given a star point of its own, since
  wye is often just the file's default. So is a three-phase wye load, while it is on the grid.
- Load on a phase with no source, in an island whose sources give only one or two phases; or
  anywhere, if a delta winding keeps that phase alive: Not certified, and a study counts that load
  as lost. A phase that is only switched off, as by a fuse, is dark like any other part.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.core.feeder import GROUND, Feeder, Note
from droopcert.core.names import picked
from droopcert.core.origin import PASSIVE
from droopcert.grid.circuit import (
    PHASES,
    Matrix,
    bus_level,
    components,
    conductors,
    incidence,
    links,
    marked,
    reached,
    summing,
)
from droopcert.grid.joining import Joining, join
from droopcert.grid.placement import neutral_wires

_WEAK = 3e-3
"""A path through a branch that is this much weaker than its terminals' is no part of a skeleton."""
_STRONGEST, _LEAK = 1e3, 1e-9
"""MVA at 1 pu: the most that a branch counts for, and what ties every node to its trial voltage."""
_LOOSE = 0.01
"""The part of a trial voltage that is left where it is loose."""
_INEFFECTIVE = 5.0
"""pu. A ground is none if the loads' currents, all in phase, would shift it by more than this."""


@dataclass(frozen=True, eq=False)
class Grounding:
    """What the sources of a switched circuit leave loose. A balanced model has nothing loose."""

    floating: Bools
    """The nodes whose voltage to their bus's neutral wire, or else to ground, is loose."""
    supplied: Bools
    """The phases that a source sets, and not only through induction or through loads."""
    star: Ints
    """A number for each three-phase wye element that may float, at its load phases; else -1."""
    banks: Ints
    """The grounded three-phase capacitor banks that float, with no load to ground beside them."""
    ungrounded: Bools
    """The load phases that need a ground reference, and have none."""
    unsupplied: Bools
    """The load phases that are left without a source while other phases are energised."""
    barriers: tuple[str, ...] = ()
    """The windings and the three-wire sources that leave `ungrounded` without a reference."""

    @classmethod
    def of(cls, feeder: Feeder, holder: Ints, three_wire: Mapping[int, str]) -> Self:
        """`three_wire` has the name of each holder that carries no zero-sequence current."""
        joining, loads, nodes = join(feeder), feeder.loads, len(holder)
        wired = joining.phase & reached(conductors(feeder), holder != PASSIVE)
        if not feeder.node_phase.any():
            none = np.zeros(len(loads.node), dtype=bool)
            star = np.full(len(none), -1)
            return cls(np.zeros(nodes, dtype=bool), wired, star, star[:0], none, none)
        skeleton = _Skeleton(feeder, joining, holder, list(three_wire))
        across = incidence(loads.node, loads.return_node, nodes)
        back = neutral_wires(feeder, joining)[feeder.node_bus]
        floating = skeleton.is_loose(incidence(np.arange(nodes), back, nodes)) & joining.phase

        returns = (loads.return_node == GROUND) | ~joining.phase[loads.return_node]
        draws = (loads.power != 0) & ~loads.generator
        loose = skeleton.is_loose(across)
        shift = skeleton.shift(across.T @ (np.abs(loads.power) * (draws & returns & ~loose)))
        loose |= np.abs(across @ shift) > _INEFFECTIVE

        # Where the phases of a bus are loose from one another, it lacks more than a ground.
        adrift = (np.abs(skeleton.loose).max(axis=1) > _LOOSE) | (np.abs(shift) > _INEFFECTIVE / 2)
        part = _parts(feeder, adrift)
        supplied = wired & ~reached(part, skeleton.between_phases(wired))
        fed = supplied[loads.node] & (returns | supplied[loads.return_node])
        backfed = wired[loads.node] & (returns | wired[loads.return_node]) & ~fed & loose
        island, partial = (each[loads.node] for each in _islands(feeder, supplied))
        unsupplied = draws & (backfed | (partial & ~fed & (loose | ~wired[loads.node])))

        # Wye is a file's default, so a three-phase generator is given a star point of its own.
        # So is a three-phase load that floats on the grid, as it does in the file itself.
        star = _stars(feeder, (loads.generator | ~island) & returns & loose & fed)
        ungrounded = fed & loose & (loads.power != 0) & (star < 0)
        banks = _banks(feeder, floating & ~reached(part, loads.node[ungrounded]))
        barriers: tuple[str, ...] = ()
        if ungrounded.any():
            moved = np.abs(skeleton.shift(across.T @ (ungrounded * 1.0)))
            barriers = _barriers(feeder, holder, three_wire, adrift & (moved > 1e-3 * moved.max()))
        return cls(floating, supplied, star, banks, ungrounded, unsupplied, barriers)

    @property
    def faulted(self) -> Bools:
        return self.ungrounded | self.unsupplied

    def objections(self, feeder: Feeder) -> Iterator[Note]:
        """A note for each of the two faults that the circuit has."""
        loads = feeder.loads
        if self.unsupplied.any():
            buses = np.unique(feeder.node_bus[loads.node[self.unsupplied]])
            yield Note(
                "warning",
                "Some phases have load and no supply, while others are energised. Add a "
                "three-phase source, or one on each phase of these buses.",
                picked(feeder.bus_names, buses),
                overturns=True,
            )
        if self.ungrounded.any():
            buses = np.unique(feeder.node_bus[loads.node[self.ungrounded]])
            cause = " or ".join(self.barriers[:3]) + " and others" * (len(self.barriers) > 3)
            cause = cause and f", since no zero-sequence current passes {cause}"
            yield Note(
                "warning",
                f"There is no effective ground reference{cause}. Add a grounding transformer for "
                "what is connected from phase to ground at these buses.",
                picked(feeder.bus_names, buses),
                overturns=True,
            )


class _Skeleton:
    """Voltages are in pu. The phases of a three-wire source move together, and other sources'
    stand still."""

    def __init__(
        self, feeder: Feeder, joining: Joining, holder: Ints, three_wire: list[int]
    ) -> None:
        self._feeder, nodes = feeder, len(holder)
        level = np.where(feeder.nominal > 0, feeder.nominal, bus_level(feeder, feeder.voltage))
        star = np.isin(holder, three_wire)
        key = np.where(star & joining.phase, nodes + holder, np.arange(nodes))
        moves = (feeder.voltage != 0) & ((holder == PASSIVE) | star)
        unknown = np.full(nodes, -1)
        unknown[moves] = np.unique(key[moves], return_inverse=True)[1]
        self._add = summing(unknown, int(unknown.max()) + 1)
        matrix = self._add @ _conductances(feeder, level) @ self._add.T
        matrix = sparse.csc_array(matrix + _LEAK * sparse.eye_array(matrix.shape[0]))
        self._factors = splu(matrix, permc_spec="MMD_AT_PLUS_A") if moves.any() else None
        turn = 2 * np.pi / PHASES * feeder.node_phase
        trial = np.stack([np.ones(nodes), np.cos(turn), np.sin(turn)], axis=1)
        self.loose = self.shift(_LEAK * self.shift(_LEAK * trial))
        """What is loose of a voltage of each sequence, with a row for each node."""

    def shift(self, current: Floats) -> Floats:
        """The node voltages that these currents, in MVA, would make."""
        if self._factors is None:
            return np.zeros_like(current)
        return np.asarray(self._add.T @ self._factors.solve(self._add @ current))

    def is_loose(self, across: Matrix) -> Bools:
        """For each of these differences between nodes."""
        return np.asarray(np.abs(across @ self.loose).max(axis=1) > _LOOSE)

    def between_phases(self, phases: Bools) -> Bools:
        """Of these, the ones at three-phase buses that are loose, and far from all alike.

        Regulators at unlike taps leave a shift of the neutral only nearly alike in the phases.
        """
        bus = np.where(phases, self._feeder.node_bus, -1)
        add, size = summing(bus, len(self._feeder.bus_names)), np.abs(self.loose)
        three = add.T @ add.sum(axis=1) == PHASES
        apart = np.abs(self.loose - add.T @ (add @ self.loose) / PHASES)
        return np.asarray(three & ((size > _LOOSE) & (apart > size / 2)).any(axis=1))


def _conductances(feeder: Feeder, level: Floats) -> Matrix:
    """The skeleton's node matrix, in MVA at the voltages `level`."""
    branches, nodes, count = feeder.branches, len(level), len(feeder.branches.names)
    own = branches.admittance.imag * (branches.row == branches.column)
    capacitive = np.bincount(branches.owner, own, count) > 0
    kept = (branches.closed & ~(capacitive & (branches.kind == "shunt")))[branches.owner]
    owner, admittance = branches.owner[kept], branches.admittance[kept]
    ends = np.stack([branches.row[kept], branches.column[kept]])
    value = admittance.real + np.where(capacitive[owner], 1, -1) * admittance.imag
    value *= level[ends].prod(axis=0)

    terminals, place = np.unique((owner * np.int64(nodes) + ends).ravel(), return_inverse=True)
    first = np.searchsorted(terminals, np.arange(count + 1, dtype=np.int64) * nodes)
    row, column = place.reshape(2, -1) - first[owner]
    sizes, matrix = np.diff(first), sparse.csr_array((nodes, nodes))
    for size in np.unique(sizes[sizes > 0]):
        group, mine = np.flatnonzero(sizes == size), sizes[owner] == size
        blocks = np.zeros((len(group), size, size))
        np.add.at(
            blocks, (np.searchsorted(group, owner[mine]), row[mine], column[mine]), value[mine]
        )
        diagonal = np.abs(np.einsum("kii->ki", blocks))
        scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        strength, basis = np.linalg.eigh(blocks / (scale[:, :, None] * scale[:, None, :]))
        strength *= (strength > _WEAK) / np.maximum(diagonal.max(axis=1) / _STRONGEST, 1)[:, None]
        basis *= scale[:, :, None]
        blocks = basis * strength[:, None, :] @ basis.swapaxes(1, 2)
        node = terminals[first[group, None] + np.arange(size)] % nodes
        at = node.repeat(size, axis=1).ravel(), np.tile(node, size).ravel()
        matrix = matrix + sparse.csr_array((blocks.ravel(), at), (nodes, nodes))
    return matrix


def _parts(feeder: Feeder, among: Bools) -> Ints:
    """The part of each node, where branches connect only these nodes."""
    entries = links(feeder)
    row, column = feeder.branches.row[entries], feeder.branches.column[entries]
    within = among[row] & among[column]
    return components(len(among), row[within], column[within])


def _islands(feeder: Feeder, supplied: Bools) -> tuple[Bools, Bools]:
    """The nodes of the buses that are connected to a source and not to the grid; and those of them
    whose island has all three phases nowhere. In any other, a dark phase was switched off."""
    bus, entries = feeder.node_bus, links(feeder)
    ends = bus[feeder.branches.row[entries]], bus[feeder.branches.column[entries]]
    part = components(len(feeder.bus_names), *ends)[bus]
    island = reached(part, supplied) & ~reached(part, feeder.source_nodes)
    return island, island & ~reached(part, np.bincount(bus, supplied)[bus] >= PHASES)


def _stars(feeder: Feeder, among: Bools) -> Ints:
    """A number for each element that has three of these load phases, or else -1."""
    star, loads = np.full(len(among), -1), feeder.loads
    if among.any():
        name = np.unique(picked(loads.names, among), return_inverse=True)[1]
        element = name * len(feeder.bus_names) + feeder.node_bus[loads.node[among]]
        _, element, count = np.unique(element, return_inverse=True, return_counts=True)
        star[among] = np.where(count[element] == PHASES, element, -1)
    return star


def _banks(feeder: Feeder, among: Bools) -> Ints:
    """The shunts that are a capacitance from each of three of these nodes to ground."""
    branches, count = feeder.branches, len(feeder.branches.names)
    fits = among[branches.row] & (branches.row == branches.column) & (branches.admittance.imag > 0)
    entries = np.bincount(branches.owner, branches.admittance != 0, count)
    three = (np.bincount(branches.owner, fits, count) == PHASES) & (entries == PHASES)
    return np.flatnonzero(three & branches.closed & (branches.kind == "shunt"))


def _barriers(
    feeder: Feeder, holder: Ints, three_wire: Mapping[int, str], region: Bools
) -> tuple[str, ...]:
    """The three-wire sources in a `region`, and the transformers from it towards any other."""
    branches, count = feeder.branches, len(feeder.branches.names)
    sourced = reached(_parts(feeder, ~region), (holder != PASSIVE) & ~region)
    borders = branches.closed & (branches.kind == "transformer")
    for side in region, sourced:
        borders &= marked(count, branches.owner[side[branches.row]])
    inside = marked(int(holder.max()) + 2, holder[region])  # PASSIVE finds the last.
    return (
        *(f"the three-wire source {name}" for bus, name in three_wire.items() if inside[bus]),
        *(f"the delta or ungrounded winding of {name}" for name in picked(branches.names, borders)),
    )
