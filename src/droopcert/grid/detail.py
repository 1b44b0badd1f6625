"""The parts of a circuit that a power flow lumps together, and that dynamics must keep apart.

At the nominal frequency a damped reactor or a tuned filter is one admittance, and a grid holds its
bus. Here a resistor in parallel becomes a branch of its own, a capacitor stands behind whatever is
in series with it, and a grid behind its short-circuit impedance. No voltage of the feeder changes.

The new nodes and branches come last. They exist whether or not their element is switched in, so
switching renumbers nothing.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from droopcert.core.arrays import Complexes, Ints
from droopcert.core.feeder import Branches, Feeder
from droopcert.core.origin import PASSIVE, Origin
from droopcert.grid.circuit import Currents, load_currents

_ROUNDING = 1e-7
"""A conductance or a resistance that is this small a part of its branch is none."""
_STRAY = 0.01
"""The susceptance that is put across a damped reactor, as a part of its weaker path's admittance.

The reduction keeps one current for each source and each capacitor, so this is what lets the
reactor's current differ from the line's. The reactor makes up for it at the nominal frequency.
"""


def detailed(origin: Origin) -> Origin:
    """The same origin, with the parts of its `circuit` apart."""
    circuit, detail = origin.circuit, Detail(origin.circuit, origin.holder)
    if not detail.names:
        return origin

    def everywhere(voltage: Complexes) -> Complexes:
        return detail.voltages(voltage[:, None], circuit.loads.power[:, None])[:, 0]

    return replace(
        origin,
        circuit=replace(detail.feeder(), voltage=everywhere(circuit.voltage)),
        holder=detail.holder,
        dispatched=None if origin.dispatched is None else everywhere(origin.dispatched),
    )


class Detail:
    """What a circuit gains. `holder` is as in `Origin`, and is kept for the new circuit."""

    def __init__(self, circuit: Feeder, holder: Ints) -> None:
        self._circuit, self.holder, self._sources = circuit, holder, circuit.source_nodes
        self.names: list[str] = []
        """Of the new branches."""
        self._states: list[tuple[str, bool]] = []
        self._matrices: dict[int, tuple[Ints, Complexes]] = {}
        """The nodes and the matrix of each branch that is new or has changed."""
        self._inner: list[tuple[str, Ints]] = []
        """Each new bus, and the nodes that its own stand behind."""
        self._weights: list[tuple[Ints, Complexes]] = []
        """The voltages of a capacitor's inner bus are these weights on those of these nodes."""
        self._grids: list[tuple[int, complex]] = []
        for branch, conductance in circuit.parallel_resistors.items():
            self._part_resistor(branch, conductance.astype(complex))
        for branch, near, impedance in self._in_series():
            self._part_capacitor(branch, near, impedance)
        self._part_grids(holder)

    def voltages(self, voltage: Complexes, power: Complexes) -> Complexes:
        """Those of all nodes, from the circuit's own and its load powers, a column a time step."""
        rows = [weights @ voltage[nodes] for nodes, weights in self._weights]
        if self._grids:
            fed = Currents(self._circuit)(voltage) + load_currents(self._circuit, voltage, power)
            for node, impedance in self._grids:
                rows.append((voltage + impedance * fed)[[node]] * (node in self._sources))
        return np.vstack([voltage, *rows]) if rows else voltage

    def feeder(self) -> Feeder:
        """The new circuit, still without its voltages."""
        circuit, old = self._circuit, self._circuit.branches
        kept = ~np.isin(old.owner, list(self._matrices))
        entries = [(old.owner[kept], old.row[kept], old.column[kept], old.admittance[kept])]
        for branch, (nodes, matrix) in self._matrices.items():
            row, column = np.nonzero(matrix)
            entries.append(
                (np.full(len(row), branch), nodes[row], nodes[column], matrix[row, column])
            )
        owner, rows, columns, admittance = map(np.concatenate, zip(*entries, strict=True))
        order = np.argsort(owner, kind="stable")
        kinds, closed = zip(*self._states, strict=True)
        branches = Branches(
            old.names + tuple(self.names),
            np.r_[old.kind, np.array(kinds)],
            np.r_[old.closed, closed],
            *(part[order] for part in (owner, rows, columns, admittance)),
        )
        outer = [nodes for _, nodes in self._inner]
        like = np.concatenate([np.arange(len(circuit.voltage)), *outer])
        buses = np.repeat(np.arange(len(outer)), list(map(len, outer))) + len(circuit.bus_names)
        places = circuit.coordinates[circuit.node_bus[[nodes[0] for nodes in outer]]]
        behind = {node: len(like) - len(self._grids) + k for k, (node, _) in enumerate(self._grids)}
        return replace(
            circuit,
            bus_names=(*circuit.bus_names, *(name for name, _ in self._inner)),
            coordinates=np.vstack([circuit.coordinates, places]),
            node_bus=np.r_[circuit.node_bus, buses],
            node_phase=circuit.node_phase[like],
            nominal=circuit.nominal[like],
            branches=branches,
            source_nodes=np.array([behind.get(k, k) for k in self._sources.tolist()], np.intp),
            parallel_resistors={},
            series_shares={},
        )

    def _part_resistor(self, branch: int, conductance: Complexes) -> None:
        old = self._circuit.branches
        (nodes, whole), (_, resistor) = self._matrix(branch), self._matrix(branch, conductance)
        reactor = whole - resistor
        if old.kind[branch] != "shunt" and (reactor.diagonal().imag < 0).all():
            ratio = np.abs(reactor.diagonal()).min() / np.abs(resistor.diagonal()).max()
            resistor = resistor * (1 + 1j * _STRAY * min(ratio, 1))
        self._matrices[branch] = nodes, whole - resistor
        name = f"{old.names[branch]} (parallel resistor)"
        self._add(name, "shunt", old.closed[branch], nodes, resistor)

    def _in_series(self) -> Iterator[tuple[int, Ints, Complexes]]:
        """Each capacitor that has an impedance in series, its first terminal's nodes, and that."""
        circuit, old = self._circuit, self._circuit.branches
        for branch, (near, share) in circuit.series_shares.items():
            nodes, matrix = self._matrix(branch)
            own = matrix.diagonal()[np.searchsorted(nodes, near[0])]
            yield branch, near, share / own * np.eye(len(near))
        # A line with a negative reactance is a series capacitor, behind the line's resistance.
        leading = np.flatnonzero(old.admittance.imag > 0)
        leading = leading[old.row[leading] == old.column[leading]]
        leading = leading[old.admittance[leading].imag > 1e-3 * old.admittance[leading].real]
        for branch in np.unique(old.owner[leading[old.kind[old.owner[leading]] == "line"]]):
            if (branch := int(branch)) in circuit.series_shares:
                continue
            nodes, matrix = self._matrix(branch)
            first = circuit.node_bus[nodes] == circuit.node_bus[nodes[0]]
            across = matrix[np.ix_(first, ~first)].ravel()
            if not across.size or across[np.abs(across).argmax()].imag >= 0:
                continue
            impedance = np.linalg.pinv(matrix[np.ix_(first, first)])
            resistance, reactance = map(np.linalg.eigvalsh, (impedance.real, impedance.imag))
            if reactance.max() < 0 and resistance.min() > _ROUNDING * -reactance.min():
                yield branch, nodes[first], impedance.real.astype(complex)

    def _part_capacitor(self, branch: int, near: Ints, impedance: Complexes) -> None:
        """With Z between the nodes `near` and the inner ones, what is left is (1 − Y Z)⁻¹ Y."""
        old, (nodes, whole) = self._circuit.branches, self._matrix(branch)
        pick = (near[:, None] == nodes).astype(complex)
        rest = np.linalg.solve(np.eye(len(nodes)) - whole @ pick.T @ impedance @ pick, whole)
        rest.real[np.abs(rest.real) < _ROUNDING * np.abs(rest).max()] = 0
        name, closed = old.names[branch], old.closed[branch]
        inner, moved = self._new_bus(f"{name} (inner)", near), nodes.copy()
        moved[np.searchsorted(nodes, near)] = inner
        self._matrices[branch] = moved, rest.astype(complex)
        self._weights.append((nodes, closed * (pick - impedance @ pick @ whole)))
        self._add_series(f"{name} (series part)", "line", closed, near, inner, impedance)

    def _part_grids(self, holder: Ints) -> None:
        admittance: dict[int, complex] = {}
        for source in self._circuit.sources:
            if np.isfinite(source.weakest):
                admittance[source.node] = admittance.get(source.node, 0) + source.weakest
        for node in admittance:
            feeds = node in self._sources
            name = f"grid at {self._circuit.bus_names[self._circuit.node_bus[node]]}"
            near, impedance = np.array([node]), 1 / admittance[node]
            inner = self._new_bus(name, near)
            self._add_series(name, "source", feeds, near, inner, np.array([[impedance]]))
            self._grids.append((node, impedance))
            if feeds:
                self.holder[: len(holder)][holder == holder[node]] = PASSIVE
                self.holder[inner] = holder[node]

    def _matrix(self, branch: int, entries: Complexes | None = None) -> tuple[Ints, Complexes]:
        """A branch's nodes, ascending, and its matrix or that of these other `entries`."""
        if entries is None and branch in self._matrices:
            return self._matrices[branch]
        old = self._circuit.branches
        own = old.owner == branch
        nodes, place = np.unique(np.r_[old.row[own], old.column[own]], return_inverse=True)
        matrix = np.zeros((len(nodes), len(nodes)), dtype=complex)
        row, column = place.reshape(2, -1)
        np.add.at(matrix, (row, column), old.admittance[own] if entries is None else entries)
        return nodes, matrix

    def _new_bus(self, name: str, outer: Ints) -> Ints:
        first = len(self.holder)
        self._inner.append((name, outer))
        self.holder = np.r_[self.holder, np.full(len(outer), PASSIVE)]
        return np.arange(first, len(self.holder))

    def _add_series(
        self, name: str, kind: str, closed: bool, near: Ints, far: Ints, impedance: Complexes
    ) -> None:
        matrix = np.kron([[1, -1], [-1, 1]], np.linalg.inv(impedance)).astype(complex)
        self._add(name, kind, closed, np.r_[near, far], matrix)

    def _add(self, name: str, kind: str, closed: bool, nodes: Ints, matrix: Complexes) -> None:
        self._matrices[len(self._circuit.branches.names) + len(self.names)] = nodes, matrix
        self.names.append(name)
        self._states.append((kind, closed))
