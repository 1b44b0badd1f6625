"""From operating points to the networks of the angle model, by inverter or by phase."""

from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.case import Case, Change
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder
from droopcert.core.inverters import Inverters
from droopcert.core.names import PARALLEL, picked
from droopcert.core.network import Network
from droopcert.core.origin import PASSIVE, Origin
from droopcert.grid import notes
from droopcert.grid.apply import NO_DISPATCH, operating_point
from droopcert.grid.circuit import Currents, factorised, load_currents, marked, per_unit, summing
from droopcert.grid.joining import Joining, join
from droopcert.grid.kron import MOST_LINES, Reduction
from droopcert.grid.operating_point import OperatingPoint, Topology
from droopcert.grid.powerflow import PowerFlowError

_BLOCK = 30_000
"""Steps are reduced in blocks of about this many node voltages."""


def reduce(feeder: Feeder, table: Inverters | None = None, *, islanded: bool = False) -> Network:
    """The network of a feeder's inverters, at the operating point that the feeder has.

    With no `table` every live bus is an inverter. Buses keep the feeder's order. `islanded` removes
    the grid; a part that switching has cut from the grid is an island in any case.
    """
    try:
        point = operating_point(Case(feeder, table), Change(islanded=islanded))
    except PowerFlowError as error:
        if str(error) != NO_DISPATCH:
            raise PowerFlowError(f"{feeder.name} has no operating point: {error}.") from None
        raise PowerFlowError(
            f"{feeder.name} has no operating point without the grid: the lines cannot carry the "
            "inverters' shares to the load. Add inverters near it, on every phase that has load."
        ) from None
    return Reducer(point).network(point, described=True)


def changed(network: Network, change: Change, *, held: bool = False) -> Network:
    """The network after a change to the case that it was read from.

    If the set points are `held`, the buses stay as they are, so an inverter that is out and a grid
    that is gone are left with no lines. `power` is then what enters the lines at x = 0.
    """
    assert network.origin is not None
    change = replace(change, islanded=change.islanded or network.origin.islanded)
    point = operating_point(network.origin.case, change, network if held else None)
    if point.topology is None:
        raise InputError("no inverter is left")
    return Reducer(point).network(point, voltage=network.voltage if held else None)


class Reducer:
    """The Kron reduction of one topology, which serves all the operating points that share it."""

    topology: Topology

    def __init__(self, point: OperatingPoint) -> None:
        assert point.topology is not None
        self.topology = topology = point.topology
        self._parts = topology.circuit, topology.joining, topology.holder, len(topology.names)
        self._reduction = Reduction(*self._parts)
        self.ends = self._reduction.ends

    def couplings(self, point: OperatingPoint) -> Complexes:
        """Shape (steps, 2, lines)."""
        nodes, steps = point.voltage.shape
        coupling = np.empty((steps, *self.ends.shape), dtype=complex)
        for first in range(0, steps, width := max(_BLOCK // nodes, 1)):
            block = slice(first, first + width)
            some = self._reduction.couplings(point.voltage[:, block], point.power[:, block])
            coupling[block] = some.transpose(2, 0, 1)
        return coupling

    def outputs(self, point: OperatingPoint) -> Complexes:
        """MW + j Mvar that each inverter delivers, with a row for each time step."""
        return self._powers.at(point.voltage, point.power)[1][self.topology.inverter_buses].T

    @cached_property
    def line_names(self) -> tuple[str, ...] | None:
        """The names of the lines, where they are the feeder's own."""
        topology, dispatch = self.topology, self.topology.dispatch
        if not (dispatch.placement.every_bus if dispatch else self._reduction.is_direct):
            return None
        return _line_names(self._reduction, topology.circuit, topology.names)

    def network(
        self,
        point: OperatingPoint,
        column: int = 0,
        *,
        voltage: Floats | None = None,
        described: bool = False,
    ) -> Network:
        """One of the operating points as a network. `described` adds notes on how it was made."""
        topology, case, point = self.topology, point.case, point.take(np.array([column]))
        circuit, (coupling,) = point.circuit(), self.couplings(point)
        into_lines, output = (part[:, 0] for part in self._powers.at(point.voltage, point.power))
        origin = Origin(
            case=replace(case, inverters=case.inverters or topology.inverters),
            change=point.change,
            tabled=case.inverters is not None,
            source_power=_grid_power(case.feeder),
            circuit=circuit,
            holder=topology.holder,
            bus_of_row=topology.bus_of_row,
            terminals=topology.terminals,
            output=output[topology.inverter_buses],
            notes=case.feeder.notes,
            shared=topology.dispatch is not None and bool(topology.dispatch.shared.any()),
            lost_supply=float(point.supply.cut[0]),
            lost_load=float(point.supply.dark[0]),
            dispatched=None if point.dispatched is None else point.dispatched[:, 0],
        )
        if described and topology.dispatch is not None:
            said = notes.describe(topology.dispatch, origin, coupling, self.line_names)
            origin = replace(origin, notes=origin.notes + said)
        if voltage is None:
            phase = topology.joining.phase
            voltage = _bus_voltages(circuit, topology.holder, phase, len(topology.names))
        return Network(
            self.ends[0],
            self.ends[1],
            coupling=coupling,
            stiff=topology.stiff,
            names=topology.names,
            line_names=self.line_names,
            aliases=topology.aliases,
            coordinates=topology.coordinates,
            voltage=voltage,
            power=into_lines,
            inverters=topology.inverters,
            origin=origin,
        )

    @cached_property
    def _powers(self) -> "BusPowers":
        return BusPowers(*self._parts)


class BusPowers:
    """What each network bus sends into the lines; and that with the loads at its nodes.

    A branch that joins the nodes of one bus takes no part. Given voltages need not fit it.
    """

    def __init__(self, circuit: Feeder, joining: Joining, holder: Ints, buses: int) -> None:
        branches = circuit.branches
        joins = np.flatnonzero(joining.branches[branches.owner])
        near, far = holder[branches.row[joins]], holder[branches.column[joins]]
        leaves = joins[(near != far) | (near < 0)]
        inner = joining.branches & ~marked(len(branches.names), branches.owner[leaves])
        self._circuit, self._add = circuit, summing(holder, buses)
        self._currents = Currents(circuit, branches.closed & ~inner)

    def at(self, voltage: Complexes, power: Complexes) -> tuple[Complexes, Complexes]:
        """Arrays have one column per time step."""
        lines = self._add @ (voltage * self._currents(voltage).conj())
        local = self._add @ (voltage * load_currents(self._circuit, voltage, power).conj())
        return lines, lines + local


def _line_names(reduction: Reduction, circuit: Feeder, buses: tuple[str, ...]) -> tuple[str, ...]:
    """Each line by its element, or its parallel elements; failing those, by its two buses."""
    line, branch = reduction.elements()
    if np.array_equal(line, np.arange(reduction.ends.shape[1])):
        return picked(circuit.branches.names, branch)
    elements = np.array(circuit.branches.names, dtype=object)[branch]
    names = np.empty(reduction.ends.shape[1], dtype=object)
    names[line] = elements
    count = np.bincount(line, minlength=len(names))
    parallel = count[line] > 1
    pairs = zip(line[parallel].tolist(), elements[parallel], strict=True)
    for k, together in groupby(pairs, key=lambda pair: pair[0]):
        names[k] = PARALLEL.join(name for _, name in together)
    for k in np.flatnonzero(count == 0):
        names[k] = "–".join(buses[bus] for bus in reduction.ends[:, k])
    return tuple(names.tolist())


def _grid_power(feeder: Feeder) -> complex:
    """What the grid delivers, after its own impedance."""
    voltage, branches = feeder.voltage[:, None], feeder.branches
    supplying = marked(len(voltage), feeder.source_nodes)
    beside = marked(len(branches.names), branches.owner[supplying[branches.row]])
    current = Currents(feeder, branches.closed & beside)(voltage)
    current += load_currents(feeder, voltage, feeder.loads.power[:, None])
    inner = Currents(feeder, branches.closed & (branches.kind == "source"))(voltage)
    return complex((voltage * current.conj())[supplying].sum() - (voltage * inner.conj()).sum())


def _bus_voltages(circuit: Feeder, holder: Ints, phase: Bools, buses: int) -> Floats:
    """The mean voltage of each network bus's phases, or 1 where no base is known."""
    level = per_unit(circuit)
    known = phase & (holder >= 0) & ~np.isnan(level)
    count = np.bincount(holder[known], minlength=buses)
    total = np.bincount(holder[known], level[known], buses)
    return np.where(count > 0, total / np.maximum(count, 1), 1.0)


class Phases(NamedTuple):
    """The conductors of the inverters, in bus order."""

    owner: Ints
    number: Ints
    """0 for one that stands for all its inverter's phases."""
    voltage: Floats
    """The set voltage of each, per unit."""
    of_node: Ints | None = None
    """The conductor of each node that an inverter holds. None if each inverter has just one."""


class Flows(NamedTuple):
    """The couplings among some holders, and their powers at the set point."""

    ends: Ints
    """Shape (2, lines). The grid is one past the last holder."""
    coupling: Complexes
    into_lines: Complexes
    output: Complexes
    shares: Any
    """Shape (holders, events): the part of each event's power that is taken off each holder."""

    def by_inverter(self, owner: Ints) -> sparse.csr_array:
        """Each holder's coupling to each inverter and, last, the grid, given each one's `owner`."""
        size, grid = len(owner), int(owner.max()) + 1
        place = self.ends.ravel(), np.append(owner, grid)[self.ends[::-1].ravel()]
        return sparse.csr_array((self.coupling.ravel(), place), (size + 1, grid + 1))[:size]


def phases_of(network: Network, wanted: Bools) -> Phases:
    """The phases of the `wanted` inverters, and one conductor for each of the others."""
    n, origin = network.n_inverters, network.origin
    affordable = 9 * (network.n_lines + n) <= MOST_LINES
    if origin is None or not (affordable and wanted.any() and origin.circuit.node_phase.any()):
        voltage = network.voltage[network.inverter_buses]
        return Phases(np.arange(n), np.zeros(n, dtype=np.intp), voltage)
    circuit = origin.circuit
    inverter = np.full(network.n_buses + 1, PASSIVE)  # PASSIVE finds the last.
    inverter[network.inverter_buses] = np.arange(n)
    owner = inverter[origin.holder]
    live, span = (owner >= 0) & join(circuit).phase, int(circuit.node_phase.max()) + 1
    keys = (owner * span + circuit.node_phase * wanted[owner])[live]
    keys, of_live = np.unique(keys, return_inverse=True)
    owners, numbers = np.divmod(keys, span)
    # A neutral carries next to no power, and is counted with its inverter's first phase.
    of_node = np.where(owner >= 0, np.searchsorted(owners, owner), PASSIVE)
    of_node[live] = of_live
    level = np.nan_to_num(per_unit(circuit)[live], nan=1.0)
    return Phases(owners, numbers, np.bincount(of_live, level) / np.bincount(of_live), of_node)


def flows_by_phase(origin: Origin, of_node: Ints, fed: sparse.csr_array | None = None) -> Flows:
    """The flows among conductors, where `fed` says at which nodes each event's power enters."""
    circuit, joining, grid = origin.circuit, join(origin.circuit), int(of_node.max()) + 1
    holder = np.where(origin.holder == PASSIVE, PASSIVE, np.where(of_node >= 0, of_node, grid))
    reduction = Reduction(circuit, joining, holder, grid + 1)
    point = circuit.voltage[:, None], circuit.loads.power[:, None]
    coupling = reduction.couplings(*point)[..., 0]
    into_lines, output = BusPowers(circuit, joining, holder, grid + 1).at(*point)
    fed = sparse.csr_array((len(of_node), 0)) if fed is None else fed
    shares = distributed(replace(origin, holder=holder), grid + 1, fed)
    return Flows(reduction.ends, coupling, into_lines[:-1, 0], output[:-1, 0], shares[:-1])


def distributed(origin: Origin, buses: int, fed: sparse.csr_array) -> Any:
    """Powers at nodes, carried to the network's buses. What is fed into a dead node is lost.

    With W as in `kron`, a power s fed in at passive nodes p takes −W_hp W_pp⁻¹ s off the holders h.
    These distribution factors are those of the set point, so they are exact to first order.
    """
    circuit, joining = origin.circuit, join(origin.circuit)
    passive = (circuit.voltage != 0) & (origin.holder == PASSIVE)
    kept = np.unique(joining.junction[passive & (np.diff(fed.indptr) > 0)])

    # Each node that is fed stays in the reduction, as a holder after the real ones.
    staying = passive & np.isin(joining.junction, kept)
    holder = np.where(staying, buses + np.searchsorted(kept, joining.junction), origin.holder)
    size = buses + len(kept)
    power = summing(holder, size) @ fed
    if not kept.size:
        return power
    reduction = Reduction(circuit, joining, holder, size)
    coupling = reduction.couplings(circuit.voltage[:, None], circuit.loads.power[:, None])
    place = reduction.ends.ravel(), reduction.ends[::-1].ravel()
    k = sparse.csr_array((coupling.ravel(), place), shape=(size, size))
    w = sparse.csr_array(sparse.diags_array(k.sum(axis=1)) - k)
    moved = factorised(w[buses:, buses:]).solve(power[buses:].toarray().astype(complex))
    return power[:buses] - sparse.csr_array(w[:buses, buses:] @ moved)
