"""The engine's primitive matrices as branches, with open conductors and sources made explicit."""

from dataclasses import dataclass

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.feeder import GROUND, Branches, Ratings
from droopcert.core.names import picked
from droopcert.grid.circuit import largest
from droopcert.io.opendss.messages import Element, Rated, Remarks

OPEN_END = " (open end)"
"""Ends the name of what an open element still draws from the side where it is connected."""
SWITCH_OHMS = 0.01
"""The engine gives a switch 0.0014, but a script may go on to give it any impedance."""


def nodes_of(element: Element) -> Ints:
    return np.frombuffer(element.nodes, np.int32).astype(np.intp) - 1


def matrix_of(data: bytes) -> Complexes:
    entries = np.frombuffer(data, np.complex128)
    return entries.reshape(2 * (round(entries.size**0.5),)).T


def is_out(element: Element) -> bool:
    """Whether no power can pass through it."""
    return element.terminals - len(element.open_terminals) < min(2, element.terminals)


def _made(element: Element, nodes: Ints, matrix: Complexes) -> Element:
    return element._replace(
        nodes=(nodes + 1).astype(np.int32).tobytes(), admittance=matrix.T.tobytes()
    )


@dataclass(frozen=True, eq=False)
class Source:
    """A Vsource: an EMF E in series with an admittance Y, so that I = Y (V₁ − V₂ − E)."""

    element: Element
    inner: Ints

    def branch(self) -> Element:
        size = len(self.inner)
        sign = np.array([1, -1, -1])
        matrix = np.kron(np.outer(sign, sign), matrix_of(self.element.admittance)[:size, :size])
        nodes = np.concatenate([nodes_of(self.element), self.inner])
        return _made(self.element, nodes, matrix)._replace(terminals=3)

    def emf(self, voltage: Complexes, current: Complexes) -> Complexes:
        """E at each time step, from voltages that end with ground's, and this source's currents."""
        size = len(self.inner)
        near, far = nodes_of(self.element).reshape(2, size)
        series = matrix_of(self.element.admittance)[:size, :size]
        # An ungrounded source passes no zero-sequence current, which then says nothing of E.
        # The engine's E has no such part, and neither has the least E that fits.
        driven = (voltage[:, near] - voltage[:, far]) @ series.T - current[:, :size]
        return np.asarray(driven @ np.linalg.pinv(series, 1e-7).T)


def open_spare_ties(
    elements: list[Element], others: Ints, node_bus: Ints, node_phase: Ints, remarks: Remarks
) -> list[Element]:
    """Open each line whose end was moved to spare nodes, as in `bus2=b.4.5.6`.

    Such a line carries nothing, but summing a bus's phases would make it a path. `others` lists
    the nodes of the loads and sources.
    """
    nodes = np.frombuffer(b"".join(element.nodes for element in elements), np.int32) - 1
    owner = np.repeat(np.arange(len(elements)), [len(element.nodes) // 4 for element in elements])
    uses = np.bincount(np.concatenate([nodes, others]) + 1, minlength=len(node_bus) + 1)[1:]
    spare = (uses == 1) & (node_phase > 3)
    spare &= np.isin(node_bus, node_bus[~spare])
    spare = np.append(spare, False)  # Ground is the last.
    elements = list(elements)
    for index in np.unique(owner[spare[nodes]]):
        element = elements[index]
        ends = nodes_of(element).reshape(element.terminals, -1)
        loose = spare[ends].all(axis=1)
        if element.terminals != 2 or element.kind == "transformer" or not loose.any():
            continue
        matrix = matrix_of(element.admittance)
        cut = np.repeat(loose, ends.shape[1])
        inverse = np.linalg.pinv(matrix[np.ix_(cut, cut)])
        remainder = matrix - matrix[:, cut] @ inverse @ matrix[cut]
        if not loose.all():
            # Closing the tie joins like phases, if the bus has them.
            moved, fixed = ends[loose][0], ends[~loose][0]
            there = np.flatnonzero(node_bus == node_bus[moved[0]])
            alike = node_phase[fixed, None] == node_phase[there]
            if alike.any(axis=1).all() and (fixed != GROUND).all():
                ends[loose] = there[alike.argmax(axis=1)]
        elements[index] = _made(element, ends.ravel(), remainder)._replace(
            open_terminals=tuple({*element.open_terminals, *np.flatnonzero(loose).tolist()}),
            whole=element.whole or element.admittance,
        )
        remarks.add("assumed", "Ties that end on spare nodes are open.", element.name)
    return elements


def _open_end(element: Element) -> list[Element]:
    """The charging or magnetising admittance of an element that is open at its other end."""
    nodes = nodes_of(element)
    live = ~np.isin(np.arange(element.terminals), element.open_terminals)
    live = np.repeat(live, len(nodes) // element.terminals) & (nodes != GROUND)
    matrix = matrix_of(element.admittance)[np.ix_(live, live)]
    if np.abs(matrix).max(initial=0) < 1e-10 + 1e-12 * np.abs(matrix_of(element.whole)).max():
        return []
    return [_made(Element(element.name + OPEN_END, "shunt", 1, b"", b""), nodes[live], matrix)]


def end_shunts(names: tuple[str, ...]) -> tuple[tuple[int, int], ...]:
    """Each open branch that still draws at one end, and the shunt that stands for that."""
    shunts = {name.removesuffix(OPEN_END): k for k, name in enumerate(names) if OPEN_END in name}
    return tuple((k, shunts[name]) for k, name in enumerate(names) if name in shunts)


def parallel_resistors(
    elements: list[Element], branches: Branches, place: Ints
) -> dict[int, Floats]:
    """As `Feeder.parallel_resistors`. `place` is from `build`."""
    return {
        k: np.frombuffer(element.resistor, np.complex128).real[place[branches.owner == k]]
        for k, element in enumerate(elements)
        if element.resistor and (branches.owner == k).any()
    }


def series_shares(elements: list[Element], branches: Branches) -> dict[int, tuple[Ints, complex]]:
    """As `Feeder.series_shares`."""
    shares = {}
    for k, element in enumerate(elements):
        if element.series:
            own = (branches.owner == k) & (branches.row == branches.column)
            first = nodes_of(element).reshape(element.terminals, -1)[0]
            near = np.intersect1d(first, branches.row[own])
            if near.size:
                admittance = branches.admittance[own & (branches.row == near[0])].sum()
                shares[k] = near.astype(np.intp), complex(element.series * admittance)
    return shares


def ratings_of(elements: list[Element], rated: dict[str, Rated], scale: float) -> Ratings:
    """As `Feeder.ratings`, where an ampere is `scale`.

    A node that two conductors share, as a centre tap is, carries the current of neither.
    """
    rows = []
    for branch, element in enumerate(elements):
        if not (own := rated.get(element.name)) or not own.amperes:
            continue
        nodes, is_auto = nodes_of(element).tolist(), element.name.startswith("AutoTrans.")
        width = len(nodes) // element.terminals
        # Either end of a single winding may be the live one.
        count = own.phases if is_auto or own.phases > 1 else width
        for k, amperes in enumerate(own.amperes):
            rows += [
                (branch, node, scale * amperes, scale * amperes * own.emergency)
                for node in nodes[k * width :][:count]
                if is_auto or nodes.count(node) == 1
            ]
    return Ratings.of(*zip(*rows, strict=True))


def lengths_of(names: tuple[str, ...], rated: dict[str, Rated]) -> Floats:
    """As `Feeder.lengths`. What is no line has none to speak of."""
    return np.array([rated[name].kilometres if name in rated else 0.0 for name in names])


def without_open_conductors(matrix: Complexes) -> Complexes:
    """The engine leaves 1e-12 S on the diagonal of a conductor that it has opened."""
    return np.where(matrix == 1e-12, 0, matrix)


def build(elements: list[Element], node_bus: Ints, remarks: Remarks) -> tuple[Branches, Ints]:
    """The branches, and each entry's place in its element's column-major matrix."""
    elements, closed = list(elements), np.ones(len(elements), dtype=bool)
    for index in [k for k, element in enumerate(elements) if element.whole]:
        element = elements[index]
        if is_out(element):
            closed[index] = False
            elements[index] = element._replace(admittance=element.whole)
            elements += _open_end(element)
        else:
            remarks.add("read", "Branches with only some conductors or steps open.", element.name)
    closed = np.append(closed, np.ones(len(elements) - len(closed), dtype=bool))

    nodes = np.frombuffer(b"".join(e.nodes for e in elements), np.int32).astype(np.intp) - 1
    values = np.frombuffer(b"".join(e.admittance for e in elements), np.complex128)
    values = without_open_conductors(values)
    order = np.array([len(element.nodes) // 4 for element in elements])
    owner = np.repeat(np.arange(len(elements)), order**2)
    if not np.isfinite(values).all():
        name = elements[owner[np.isfinite(values).argmin()]].name
        raise InputError(f"{name} has no finite admittance. Check its impedance and length.")
    place = np.arange(len(owner)) - (np.cumsum(order**2) - order**2)[owner]
    first = (np.cumsum(order) - order)[owner]
    across, down = np.divmod(place, order[owner])
    row, column = nodes[first + down], nodes[first + across]

    # A control may yet close a conductor that is open now, so its entries need a place.
    pending: Bools = np.array([e.controlled and bool(e.whole) for e in elements]) & closed
    keep = (row != GROUND) & (column != GROUND) & ((values != 0) | pending[owner])
    owner, row, column = owner[keep], row[keep], column[keep]
    kind = np.array([element.kind for element in elements], dtype="U11")
    series = np.zeros(len(elements), dtype=bool)
    series[owner[node_bus[row] != node_bus[column]]] = True
    kind[series & (kind == "shunt")] = "line"
    names = tuple(element.name for element in elements)
    strength = largest(owner, np.abs(values[keep]), len(elements))
    if (weak := (kind == "switch") & (strength < 1 / SWITCH_OHMS) & (strength > 0)).any():
        text = f"Switches of over {SWITCH_OHMS:g} Ω are lines, and join no buses."
        remarks.add("assumed", text, *picked(names, weak))
        kind[weak] = "line"
    return Branches(names, kind, closed, owner, row, column, values[keep]), place[keep]
