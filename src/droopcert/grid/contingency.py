"""The circuit that a change leaves of a feeder.

A `Contingency` is solved and dispatched again, as for a scenario. A `held_circuit` is the circuit
just after an event, while every inverter's set voltage is as it was.

In a study, each outage is solved and reduced again. A part that it cuts from the grid is an island.
Its import is what it needs at the bus where most of its supply entered at the feeder's own load, at
the voltage that this bus had before the outage, in that time step of any profile. With voltages
from a bus table the inverters keep their angles after every outage, and the other nodes are solved
again. The table gives an inverter's terminal. Its source lies behind that by the drop of the
generation that it stands for in that scenario.

In a simulation, an event changes the circuit and leaves every set voltage as it was. Loads on nodes
that nothing holds stay the impedances that they were. The buses cannot change, so opening a switch
inside a held bus is refused, as is closing one between two held buses. The exception is the open
end of a pandapower line: its inverter leaves when the line is closed on to another.
"""

from dataclasses import replace

import numpy as np

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.case import Case, Change
from droopcert.core.errors import InputError
from droopcert.core.feeder import GROUND, Feeder, Loads
from droopcert.core.inverters import SCHEDULED, Inverters
from droopcert.core.network import Network
from droopcert.core.origin import PASSIVE, Origin
from droopcert.grid.circuit import (
    injected,
    largest,
    links,
    load_currents,
    loads_within,
    marked,
)
from droopcert.grid.dispatch import Dispatch
from droopcert.grid.joining import join
from droopcert.grid.operating_point import Supply, Topology
from droopcert.grid.placement import portions
from droopcert.grid.powerflow import solve
from droopcert.grid.switching import closed_ends, giving_way, switched, with_switches, without_grid
from droopcert.grid.terminals import locate


class Contingency:
    """The circuit that a change leaves of a solved feeder. Raises `InputError` if there is none.

    Switching never makes a new inverter. Where it splits a joined bus, each row stays at the bus
    that it names, and the rest is reduced away.
    """

    feeders: list[Feeder]
    """The solved feeder at first and after each switching. The last lacks what has tripped."""
    tripped: Floats
    """The part of each load phase that went out, by name or with its inverter."""
    untripped: Complexes
    """What the load phases drew after the switching, before that."""
    topology: Topology | None

    def __init__(self, case: Case, change: Change, feeder: Feeder) -> None:
        self._islanded, self.feeders, table = change.islanded, [feeder], case.inverters
        for one in change.switching():
            self.feeders.append(switched(self.feeders[-1], opened=one.opened, closed=one.closed))
        self.tripped, self.untripped = np.zeros(len(feeder.loads.node)), self.feeder.loads.power
        if change.scaled:
            self.tripped = 1 - change.factors(feeder.loads)
            self.feeders[-1] = solve(_less(self.feeder, self.tripped))
        if table is None:
            self.topology = self._dispatched(None)
            return
        gone = [*change.out, *self._giving_way(case)]
        rows = np.delete(np.arange(len(table.bus)), gone)
        left = table.take(rows) if gone else table
        if change.out and feeder.loads.generator.any():
            by_name = self.tripped
            self._trip(table, change.out, left)
            self.tripped = self.tripped + by_name * (1 - self.tripped)
        self.topology = self._dispatched(left) if rows.size or not gone else None
        if self.topology is not None and gone:
            bus_of_row = np.full(len(table.bus), PASSIVE)
            bus_of_row[rows] = self.topology.bus_of_row
            self.topology = replace(self.topology, bus_of_row=bus_of_row)

    @property
    def feeder(self) -> Feeder:
        return self.feeders[-1]

    def supply(self, voltage: Complexes, power: Complexes, before: Complexes) -> Supply:
        """At solutions of `feeder`, a column each, whose loads drew `before` until some tripped."""
        feeder, nothing = self.feeder, np.zeros(voltage.shape[1])
        tripped = -(self.tripped @ before.real) if self.tripped.any() else nothing
        if not (self._islanded or feeder.cut_nodes.size):
            return Supply(nothing, nothing, tripped, nothing)
        fed = injected(feeder, voltage, power).real
        imported = fed[feeder.source_nodes].sum(axis=0) * self._islanded
        dispatch = self.topology and self.topology.dispatch
        dark = ~feeder.loads.generator & (dispatch.dark if dispatch else True)
        return Supply(fed[feeder.cut_nodes].sum(axis=0), imported, tripped, dark @ power.real)

    def _giving_way(self, case: Case) -> Ints:
        """The rows at the open ends that the change has closed."""
        if not (ends := closed_ends(case.feeder, self.feeder)):
            return np.empty(0, dtype=np.intp)
        intact = Dispatch(case.feeder, case.inverters, self._islanded).placement
        return np.flatnonzero(np.isin(intact.of_row, giving_way(ends, intact.holder)))

    def _trip(self, table: Inverters, out: tuple[int, ...], left: Inverters) -> None:
        """Take out each row's own generator; or else its share by rating of those on its nodes."""
        feeder, loads = self.feeder, self.feeder.loads
        own = loads.generator & np.isin(loads.names, [table.unit[row] for row in out])
        self.tripped = own.astype(float)
        if any(table.stands_for):
            parts = Dispatch(feeder, table, self._islanded).parts
            self.tripped = (np.isin(np.arange(len(table.bus)), out) @ parts).round(12)
        elif others := [row for row in out if table.unit[row] in ("", SCHEDULED + table.bus[row])]:
            whole = Dispatch(feeder, table, self._islanded)
            kept = Dispatch(feeder, left, self._islanded).taken if left.bus else False
            terminals, junction = locate(feeder, whole.joining, table), whole.joining.junction
            at = junction[terminals.node]
            part = portions(table, terminals, at) * np.isin(terminals.row, others)
            share = np.bincount(at, part, len(junction))[junction[loads.node]]
            shared = whole.taken & ~np.isin(loads.names, table.unit)
            self.tripped = np.maximum(own, np.where(kept, share, 1.0) * shared)
        if self.tripped.any() and left.bus:
            self.feeders[-1] = solve(_less(feeder, self.tripped))

    def _dispatched(self, table: Inverters | None) -> Topology:
        dispatch = Dispatch(self.feeder, table, self._islanded)
        placement = dispatch.placement
        coordinates = self.feeder.coordinates[placement.feeder_bus]
        return Topology(
            circuit=dispatch.circuit,
            holder=dispatch.holder,
            bus_of_row=placement.of_row,
            terminals=np.stack([placement.inner_holder, placement.terminal]),
            names=placement.names,
            aliases=placement.aliases,
            stiff=placement.stiff,
            coordinates=None if np.isnan(coordinates).all() else coordinates,
            inverters=placement.inverters,
            dispatch=dispatch,
        )


def held_circuit(network: Network, origin: Origin, change: Change) -> tuple[Feeder, Ints]:
    """The solved circuit after a change, and each node's holder. Loads are impedances."""
    scaled = _less(origin.circuit, 1 - change.factors(origin.circuit.loads))
    changed = _with_impedances(replace(origin, circuit=scaled))
    for one in change.switching():
        changed = with_switches(changed, one.opened, one.closed)
    gone = marked(network.n_buses + 1, _leaving(network, origin, change))  # PASSIVE is the last.
    gone[network.stiff] = change.islanded
    gone[giving_way(closed_ends(origin.circuit, changed), origin.holder)] = True
    holder = np.where(gone[origin.holder], PASSIVE, origin.holder)
    _require_same_buses(network, origin, changed, holder)
    if change.islanded:
        changed = without_grid(changed)
    if not (held := np.flatnonzero(holder != PASSIVE)).size:
        return replace(changed, voltage=np.zeros_like(changed.voltage)), holder
    circuit = solve(replace(changed, source_nodes=held, prescribed=False))
    return replace(circuit, source_nodes=changed.source_nodes), holder


def _less(feeder: Feeder, tripped: Floats) -> Feeder:
    """Without this part of each load phase, and still at its old voltages."""
    loads = feeder.loads
    power, regulates = loads.power * (1 - tripped), loads.regulates & (tripped < 1)
    return replace(feeder, loads=replace(loads, power=power, regulates=regulates))


def _leaving(network: Network, origin: Origin, change: Change) -> Ints:
    """The network buses whose rows are all out."""
    buses = origin.bus_of_row[list(change.out)]
    if (stay := np.intersect1d(buses, np.delete(origin.bus_of_row, change.out))).size:
        raise InputError(
            f"the inverters at bus {network.bus_name(int(stay[0]))} are joined into one, so none "
            "can leave by itself. Give them coupling impedances."
        )
    return np.asarray(buses)


def _with_impedances(origin: Origin) -> Feeder:
    """The circuit with every load as the impedance that the reduction took it for."""
    circuit, passive = origin.circuit, origin.holder == PASSIVE
    loads, voltage, live = circuit.loads, circuit.voltage[:, None], circuit.voltage != 0
    neutral, back = join(circuit).neutral, loads.return_node
    # At a passive node that is one impedance to ground, apart from loads to a passive neutral.
    grounded = passive & ~neutral & live
    own = ~grounded[loads.node] | ((back != GROUND) & (neutral & passive)[back])
    others = loads.power * (~own & loads_within(circuit, live))
    drawn = (voltage * load_currents(circuit, voltage, others[:, None]).conj())[:, 0]
    nodes = np.flatnonzero(grounded & (drawn != 0))
    loads = loads.take(own) + Loads.of(["implied"] * len(nodes), nodes, drawn[nodes])
    return replace(circuit, loads=as_impedances(loads))


def as_impedances(loads: Loads) -> Loads:
    return replace(
        loads, law=loads.law.with_exponent(2.0), regulates=np.zeros_like(loads.regulates)
    )


def _require_same_buses(network: Network, origin: Origin, changed: Feeder, holder: Ints) -> None:
    """Refuse a switch that would split a held bus, or make one of two."""
    circuit, branches = origin.circuit, changed.branches
    moved = branches.closed != circuit.branches.closed
    if not moved.any():
        return
    if origin.islanded and (moved & branches.closed & (branches.kind == "source")).any():
        raise InputError("an islanded network has no grid to close on to; read it with its grid")
    before, after, bus = join(circuit), join(changed), circuit.node_bus
    entries = links(circuit)
    entries = entries[(moved & before.branches)[branches.owner[entries]]]
    row, column = branches.row[entries], branches.column[entries]
    apart = after.leader[bus[row]] != after.leader[bus[column]]
    apart |= (before.junction[row] == before.junction[column]) & (
        after.junction[row] != after.junction[column]
    )
    if (split := np.flatnonzero(apart & (holder[row] >= 0) & (holder[row] == holder[column]))).size:
        raise InputError(
            f"opening {branches.names[branches.owner[entries[split[0]]]]} would split bus "
            f"{network.bus_name(holder[row[split[0]]])}, which it joins into one. "
            "Open a line beside it instead."
        )

    held = np.flatnonzero(after.phase & (holder >= 0))
    junction = after.junction[held]
    highest = largest(junction, holder[held].astype(float), len(holder))
    mixed = marked(len(holder), junction[holder[held] != highest[junction]])[after.junction]
    shorts = (moved & after.branches)[branches.owner] & mixed[branches.row]
    if shorts.any():
        raise InputError(
            f"closing {branches.names[branches.owner[np.argmax(shorts)]]} would join two held "
            "buses with no impedance between them. Give the inverters coupling impedances."
        )
