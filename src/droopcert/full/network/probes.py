"""What a meter would read anywhere in a circuit, as rows that multiply its node voltages.

A bus's base is from phase to neutral. Between two phases it is √3 times that, or twice that on a
centre-tapped winding, which is told by its angles alone: a magnitude that is far from its base is
what a study must find, and so cannot choose the base.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Immutable, Ints
from droopcert.core.feeder import GROUND, Feeder
from droopcert.full.network.wiring import Wiring
from droopcert.grid.circuit import PHASES, Matrix, bus_level, incidence, marked, summing
from droopcert.grid.placement import neutral_wires

STAR = -2
"""In place of a return node: the mean of a bus's phases, as a star that floats finds it."""
_OPPOSITE = np.cos(np.radians(165))
_NEAR_GROUND = 0.1
_ROUNDING = 1e-15
"""Of a node's voltage, as a part of it."""
_ACCURACY = 1e-4
"""A current is not read if rounding may be more than this part of its rating, or of 1 MVA."""


@dataclass(frozen=True, eq=False)
class Probes(Immutable):
    """Complex readings `rows @ V`, for node voltages V in the feeder's units."""

    rows: Matrix
    element: NDArray[np.str_]
    """What to call each in a sentence, such as "Load.s65c, phase 3"."""
    bus: Ints
    phase: Ints
    """The conductor's number at that bus. It is 0 in a balanced model, and for a sequence."""
    branch: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    """Of each current. It is empty for voltages."""
    unit: str = "pu"

    def __len__(self) -> int:
        return len(self.element)

    def take(self, which: Ints | Bools) -> "Probes":
        return replace(
            self,
            rows=self.rows[which],
            element=self.element[which],
            bus=self.bus[which],
            phase=self.phase[which],
            branch=self.branch[which] if self.branch.size else self.branch,
        )

    def read(self, voltage: Complexes) -> Floats:
        """The magnitudes, for one column of node voltages or for several."""
        return np.asarray(np.abs(self.rows @ voltage))


class Voltmeters:
    """The voltages of a switched circuit, in pu. A bus with no base has its own level for one."""

    def __init__(self, wiring: Wiring) -> None:
        feeder, joining = wiring.feeder, wiring.joining
        bus, size = feeder.node_bus, len(feeder.node_bus)
        self._feeder, self._floating = feeder, wiring.grounding.floating
        self._wire = neutral_wires(feeder, joining)[bus]
        voltage = incidence(np.arange(size), self._wire, size) @ feeder.voltage

        supplied = wiring.supplied
        count = np.bincount(bus, supplied)[bus]
        low = supplied & ~self._floating
        low &= np.abs(voltage) < _NEAR_GROUND * bus_level(feeder, voltage)
        opposite = _opposite(bus, voltage, supplied & ~low & ~(self._floating & (count == PHASES)))
        self.tapped = marked(len(feeder.bus_names), bus[opposite])[bus]
        """The nodes of buses on a centre-tapped winding."""
        # Some files give the neutral of a single-phase service the number of a phase.
        neutral = low & (self.tapped | (count == 2))
        self.phases: Bools = supplied & ~neutral
        """The nodes that a source supplies."""
        self._returns = np.append(joining.neutral | neutral, True)  # Ground is the last.
        self._hot = self.phases | (wiring.live & ~joining.phase & ~joining.neutral)
        self._level, self._high_leg = wiring.level, self.tapped & ~opposite
        self._members = summing(np.where(self.phases, bus, -1), len(feeder.bus_names))
        self._count = np.bincount(bus, self.phases)[bus]

    def return_of(self, nodes: Ints) -> Ints:
        """Where a current that is drawn at each node returns."""
        return np.where(self._floating[nodes], STAR, self._wire[nodes])

    def of_loads(self, stars: Bools, ungrounded: Bools) -> tuple[Ints, Ints, Ints]:
        """The load phases that have a supply, with the phase and the return of each."""
        node, back = self._feeder.loads.node, self._feeder.loads.return_node
        swap = self._returns[node] & ~self._returns[back]
        node, back = np.where(swap, back, node), np.where(swap, node, back)
        fed = np.flatnonzero(self._hot[node] & (self._returns[back] | self._hot[back]))
        floats = self._floating[node] & ((back == GROUND) | (back == self._wire[node]))
        return fed, node[fed], np.where(stars | (floats & ~ungrounded), STAR, back)[fed]

    def between(self, node: Ints, back: Ints, names: list[str]) -> Probes:
        """From each node to a phase, a neutral, `GROUND` or `STAR`. No reading comes twice."""
        feeder, size = self._feeder, len(self._level)
        star = back == STAR
        back = np.where(star, GROUND, back)
        pair, delta = star & (self._count[node] == 2), ~self._returns[back]
        line = np.where(self.tapped[node], 2, np.sqrt(3))
        factor = np.where(self._high_leg[node], np.sqrt(3), 1.0)
        factor = np.select([delta, pair, star], [line, line / 2, line / np.sqrt(3)], factor)

        # The two halves of a pair are one reading, and a lone phase has no star.
        keys = np.c_[np.minimum(node, back), np.maximum(node, back), star]
        keys[pair, :2] = feeder.node_bus[node[pair], None]
        kept = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        kept = kept[~(star & (self._count[node] < 2))[kept]]
        mean = sparse.diags_array(star / np.maximum(self._count[node], 1), shape=(len(node),) * 2)
        rows = incidence(node, back, size) - mean @ self._members.tocsr()[feeder.node_bus[node]]
        rows = sparse.csr_array(rows.multiply(1 / (factor * self._level[node])[:, None]))
        phase = feeder.node_phase
        places = zip(names, phase[node].tolist(), (phase[back] * delta).tolist(), strict=True)
        element = np.array([_called(*place) for place in places], dtype=str)
        return Probes(rows, element, feeder.node_bus[node], phase[node]).take(kept)

    def sequences(self, buses: Ints) -> tuple[Probes, Probes]:
        """The positive and the negative sequence, at those of these buses with three phases."""
        feeder, bus = self._feeder, self._feeder.node_bus
        own = np.flatnonzero(self.phases & (self._count == PHASES) & np.isin(bus, buses))
        nodes = own[np.argsort(bus[own], kind="stable")].reshape(-1, PHASES)
        # The positive sequence is the way that the bus turns, however its phases are numbered.
        turn, voltage = np.exp(2j * np.pi / PHASES * np.arange(PHASES)), feeder.voltage[nodes]
        forward = np.abs(voltage @ turn) >= np.abs(voltage @ turn.conj())
        base = self._level[nodes] * np.where(self.tapped[nodes], 2 / np.sqrt(3), 1)
        weights = np.where(forward[:, None], turn, turn.conj()) / (PHASES * base)
        at, starts = bus[nodes[:, 0]], PHASES * np.arange(len(nodes) + 1)
        rows = sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(at), len(bus)))
        element = np.array([f"bus {feeder.bus_names[k]}" for k in at.tolist()], dtype=str)
        positive = Probes(rows, element, at, np.zeros_like(at))
        return positive, replace(positive, rows=rows.conj())


def terminals(wiring: Wiring) -> Ints:
    """The node at which each conductor of a source meets the feeder."""
    feeder, branches = wiring.feeder, wiring.feeder.branches
    entries = np.flatnonzero((branches.kind == "inverter")[branches.owner])
    row, column = branches.row[entries], branches.column[entries]
    across = (row != column) & (feeder.node_phase[row] == feeder.node_phase[column])
    outer = np.arange(len(feeder.node_bus))
    outer[row[across]] = column[across]
    return np.where(wiring.impedance != 0, outer[wiring.node], wiring.node)


def ammeters(
    wiring: Wiring, branch: Ints, node: Ints, scale: Floats, rating: Floats
) -> tuple[Probes, Bools]:
    """The current into each branch at each node, times `scale`; and which of them can be read.

    Across next to no impedance, a current is lost in the rounding of two voltages, or else a
    source holds both of them.
    """
    feeder, branches, size = wiring.feeder, wiring.feeder.branches, len(wiring.level)
    keys, place = np.unique(branch * np.int64(size) + node, return_inverse=True)
    entry_keys = branches.owner * np.int64(size) + branches.row
    entries = np.flatnonzero(np.isin(entry_keys, keys))
    at = np.searchsorted(keys, entry_keys[entries]), branches.column[entries]
    rows = sparse.csr_array((branches.admittance[entries], at), (len(keys), size))[place]
    held = wiring.joining.branches[branch] & (wiring.holder[node] >= 0)
    exact = _ROUNDING * (abs(rows) @ np.abs(feeder.voltage)) < _ACCURACY * rating
    places = zip(branch.tolist(), feeder.node_phase[node].tolist(), strict=True)
    element = np.array([_called(branches.names[k], phase) for k, phase in places], dtype=str)
    rows = sparse.csr_array(rows.multiply(scale[:, None]))
    probes = Probes(rows, element, feeder.node_bus[node], feeder.node_phase[node], branch)
    return probes, exact & ~held


def carrying(feeder: Feeder) -> Bools:
    """The closed branches that have a live node."""
    branches = feeder.branches
    live = branches.owner[(feeder.voltage != 0)[branches.row]]
    return branches.closed & marked(len(branches.names), live)


def _opposite(bus: Ints, voltage: Complexes, among: Bools) -> Bools:
    """Those of these nodes that have another at their bus in opposition."""
    nodes = np.flatnonzero(among)
    nodes = nodes[np.argsort(bus[nodes], kind="stable")]
    found = np.zeros(len(bus), dtype=bool)
    for gap in range(1, PHASES):
        one, other = nodes[:-gap], nodes[gap:]
        product = voltage[one] * voltage[other].conj()
        pairs = (bus[one] == bus[other]) & (product.real < _OPPOSITE * np.abs(product))
        found[one[pairs]] = found[other[pairs]] = True
    return found


def _called(name: str, phase: int, other: int = 0) -> str:
    if other:
        return f"{name}, phases {phase} and {other}"
    if phase > PHASES:
        return f"{name}, conductor {phase}"
    return f"{name}, phase {phase}" if phase else name
