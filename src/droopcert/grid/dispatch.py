"""The circuit as the inverters operate it, and its set voltages.

An inverter takes over the model's own generators at its nodes, and any lost supply that entered
there. That moves no voltage. Supply that entered elsewhere is shared among the inverters of its
island, whose set angles are then solved again at unchanged magnitudes. Set angles that were given
stay, and `apply` solves the other nodes to fit them.

Phases that no three-phase inverter or delta winding connects are islands of their own. While they
share, inverters without impedance keep the magnitudes that they had on the grid, which can
circulate much reactive power. One behind an impedance gets the inner magnitude that delivers its
share at the old terminal voltage. An inverter more than 1% above its rating is a warning. If the
shares have no solution, the feeder is refused.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Ints
from droopcert.core.feeder import GROUND, Branches, Feeder
from droopcert.core.inverters import Inverters
from droopcert.core.origin import PASSIVE
from droopcert.grid.circuit import (
    components,
    conductors,
    coupled,
    incidence,
    injected,
    load_currents,
    loads_within,
    marked,
    reached,
    summing,
    touched,
)
from droopcert.grid.elements import own_parts
from droopcert.grid.joining import Joining, join
from droopcert.grid.newton import Rotors
from droopcert.grid.placement import Placement, place, shares
from droopcert.grid.powerflow import PowerFlow
from droopcert.grid.switching import without_grid

_NOTHING = 1e-9
"""MVA. A lost supply below this is the rounding of none."""


class Dispatch:
    """A solved feeder, handed over to its inverters. Arrays have one column per time step."""

    circuit: Feeder
    """With the inner nodes, and still at the voltages of the feeder."""

    def __init__(self, feeder: Feeder, table: Inverters | None, islanded: bool) -> None:
        self.feeder, nodes = feeder, len(feeder.node_bus)
        self._entry = marked(nodes, feeder.cut_nodes)
        apart = replace(feeder, cut_nodes=feeder.cut_nodes[:0])
        imports = np.zeros(nodes, dtype=bool)
        if islanded:
            sources = feeder.branches.closed & (feeder.branches.kind == "source")
            imports = touched(feeder, sources) | marked(nodes, feeder.source_nodes)
            self._entry |= imports
            apart = without_grid(apart)
        self.joining = join(apart)
        self.placement = placement = place(apart, self.joining, table)
        self.holder = np.concatenate([placement.holder, placement.inner_holder])

        self._live = apart.voltage != 0
        self.dark = np.zeros(len(feeder.loads.node), dtype=bool)
        """The load phases that had a supply and now have none."""
        if not placement.every_bus:
            feeding = placement.claimed | (placement.holder != PASSIVE)
            if self._entry.any():
                self.dark = loads_within(apart, self._live)
                self.dark &= ~loads_within(apart, reached(conductors(apart), feeding))
            self._live &= reached(coupled(apart), feeding)
        self._entry &= self._live
        self._apart, self.takes_over = apart, bool(self._entry.any())
        self.parts = _parts(apart, self.joining, table)
        """Each row's part of the load phases that are its own."""
        self.taken = feeder.loads.generator & loads_within(apart, placement.claimed)
        """The phases of the generators that inverters stand for."""
        if table is not None and any(table.stands_for):
            self.taken &= self.parts.sum(axis=0) > 0
        self._own = _OwnGenerators(apart, self.joining, placement, self.parts, self.taken)
        self.shared = self._entry & ~placement.claimed
        """The nodes whose lost supply no inverter takes over."""
        if feeder.prescribed:
            self.shared |= self._entry & ~imports
        elif islanded and not (imports & placement.claimed).any():
            # What a cut stands for is then a part of the import, which all were sharing already.
            self.shared = self._entry

        loads = apart.loads.take(~self.taken) if self.taken.any() else apart.loads
        circuit = replace(apart, voltage=np.where(self._live, apart.voltage, 0), loads=loads)
        self._impedance = _impedances(feeder, placement)
        self.circuit = _with_inner_nodes(circuit, placement, self._impedance)

    def set_points(
        self, voltage: Complexes, power: Complexes
    ) -> tuple[Complexes, Complexes, Bools]:
        """The circuit's voltages and load powers at the feeder's solutions; and which exist."""
        terminal, found = self.placement.terminal, np.ones(voltage.shape[1], dtype=bool)
        if not self._live.all():
            voltage = voltage * self._live[:, None]
        kept = power[~self.taken] if self.taken.any() else power
        if not (terminal.size or self.shared.any()):
            return voltage, kept, found

        lost = injected(self._apart, voltage, power) * self._entry[:, None]
        taken = self._taken_over(voltage, power, lost * ~self.shared[:, None])
        lost *= self.shared[:, None]
        if self.feeder.prescribed or not np.abs(lost).max(initial=0) > _NOTHING:
            return self._behind(voltage, taken), kept, found
        return self._share(voltage, kept, taken, lost)

    def before_handover(self, voltage: Complexes, power: Complexes) -> Complexes | None:
        """As `Origin.dispatched`, at the feeder's solutions."""
        droops = self.placement.inverters.has_frequency_droop.any()
        if self.feeder.prescribed or not (self.takes_over and droops):
            return None
        voltage = voltage * self._live[:, None]
        return self._behind(voltage, self._taken_over(voltage, power, 0))

    def _taken_over(self, voltage: Complexes, power: Complexes, lost: Complexes | int) -> Complexes:
        """Each inner node's part of what is generated at its terminal, and of the supply `lost`."""
        common = (self.taken & ~self._own.load_phases)[:, None]
        current = load_currents(self._apart, voltage, power * common)
        junction, placement = self.joining.junction, self.placement
        total = summing(junction, len(junction)) @ (lost - voltage * current.conj())
        portion = total[junction[placement.terminal]] * placement.portion[:, None]
        return np.asarray(portion + self._own.delivered(voltage, power))

    def _behind(self, voltage: Complexes, delivered: Complexes) -> Complexes:
        """`voltage`, and after it the inner voltages that deliver this power at their terminals."""
        outer, back = voltage[self.placement.terminal], self.placement.return_node
        across = outer - voltage[back] * (back != GROUND)[:, None]
        return np.vstack([voltage, across + self._impedance[:, None] * (delivered / outer).conj()])

    def _share(
        self, voltage: Complexes, power: Complexes, taken: Complexes, lost: Complexes
    ) -> tuple[Complexes, Complexes, Bools]:
        placement, circuit, holder = self.placement, self.circuit, self.holder
        island = self._islands()
        short = marked(len(island), island[np.flatnonzero(self.shared)])
        of_bus = island[len(holder) :]
        turns = short[of_bus[placement.inverter_buses]]
        buses = placement.inverter_buses[turns]
        home, rotor = of_bus[buses], np.full(len(of_bus) + 1, -1)  # PASSIVE finds the last.
        rotor[buses] = np.arange(len(buses))
        share = shares(home, placement.inverters.rating[turns])
        # The largest keeps its angle. Where only a phase was cut, the grid keeps it instead.
        reference = np.full(len(island), -1)
        ascending = np.argsort(share, kind="stable")
        np.maximum.at(reference, home[ascending], np.arange(len(home)))
        reference = ascending[reference[home]]
        on_grid = np.isin(home, of_bus[placement.stiff])
        share[on_grid], reference[on_grid] = 0.0, -1
        rotors = Rotors(rotor[holder], share, reference)

        before = injected(circuit, self._behind(voltage, taken), power)
        before[: len(lost)] -= lost
        target = summing(rotors.of_node, len(buses)) @ before.real
        # An inner voltage is set for its share, so that its impedance does not sag the terminals.
        inner = placement.inner_holder
        part = np.append(share, 0.0)[rotor[inner]] / np.bincount(inner)[inner]
        shortfall = summing(island[: len(lost)], len(island)) @ lost
        start = self._behind(voltage, taken + part[:, None] * shortfall[of_bus[inner]])

        still = np.flatnonzero((holder != PASSIVE) & (rotors.of_node < 0))
        return PowerFlow(replace(circuit, source_nodes=still), rotors).initialize(
            start, power, target
        )

    def _islands(self) -> Ints:
        """The island of each node of the circuit, and after them of each network bus."""
        part, holder = conductors(self.circuit), self.holder
        nodes = len(holder)
        held = np.flatnonzero(
            (holder != PASSIVE) & ~np.pad(self.joining.neutral, (0, nodes))[:nodes]
        )
        island = components(nodes + len(self.placement.names), part[held], nodes + holder[held])
        return np.concatenate([island[part], island[nodes:]])


def _impedances(feeder: Feeder, placement: Placement) -> Complexes:
    """The impedance before each inner node. Its phases share an inverter's rating equally."""
    inner, terminal, table = placement.inner_holder, placement.terminal, placement.inverters
    row = np.searchsorted(placement.inverter_buses, inner)
    base = feeder.nominal[terminal]
    base = np.where(base > 0, base, np.abs(feeder.voltage[terminal]))
    ohms: Complexes = table.impedance[row] * base**2 * np.bincount(inner)[inner] / table.rating[row]
    return ohms


def _with_inner_nodes(feeder: Feeder, placement: Placement, impedance: Complexes) -> Feeder:
    terminal, old = placement.terminal, feeder.branches
    if not terminal.size:
        return feeder
    buses, unit = np.unique(placement.inner_holder, return_inverse=True)
    names = tuple(f"inverter {placement.names[bus]}" for bus in buses)
    # The current is (E − V_terminal + V_return) / Z, as through an isolating transformer.
    inner = len(feeder.node_bus) + np.arange(len(terminal))
    ends, sign = np.stack([inner, terminal, placement.return_node]), np.array([1, -1, 1])
    one, other, load_phase = np.nonzero((ends != GROUND)[:, None] & (ends != GROUND))
    branches = Branches(
        names=old.names + names,
        kind=np.concatenate([old.kind, np.full(len(names), "inverter")]),
        closed=np.pad(old.closed, (0, len(names)), constant_values=True),
        owner=np.concatenate([old.owner, len(old.names) + unit[load_phase]]),
        row=np.concatenate([old.row, ends[one, load_phase]]),
        column=np.concatenate([old.column, ends[other, load_phase]]),
        admittance=np.concatenate(
            [old.admittance, sign[one] * sign[other] / impedance[load_phase]]
        ),
    )
    return replace(
        feeder,
        bus_names=feeder.bus_names + names,
        coordinates=np.vstack(
            [feeder.coordinates, feeder.coordinates[placement.feeder_bus[buses]]]
        ),
        node_bus=np.concatenate([feeder.node_bus, len(feeder.bus_names) + unit]),
        node_phase=np.concatenate([feeder.node_phase, feeder.node_phase[terminal]]),
        voltage=np.concatenate([feeder.voltage, feeder.voltage[terminal]]),
        nominal=np.concatenate([feeder.nominal, feeder.nominal[terminal]]),
        branches=branches,
    )


def _parts(feeder: Feeder, joining: Joining, table: Inverters | None) -> sparse.coo_array:
    if table is None or not (any(table.stands_for) or any(table.unit)):
        return sparse.coo_array((0, len(feeder.loads.node)))
    parts, elsewhere = own_parts(feeder, table, joining)
    here = sparse.coo_array(parts * ~elsewhere)
    here.eliminate_zeros()
    return here


class _OwnGenerators:
    """The generators that are some rows' own, and so are not shared with others at their nodes."""

    def __init__(
        self,
        feeder: Feeder,
        joining: Joining,
        placement: Placement,
        parts: sparse.coo_array,
        taken: Bools,
    ) -> None:
        loads, terminal = feeder.loads, placement.terminal
        self.load_phases = np.zeros(len(taken), dtype=bool)
        self._terminal = terminal
        ends = sparse.dok_array((len(terminal), len(taken)))
        if parts.nnz and terminal.size:
            places = zip(placement.inner_holder, joining.junction[terminal], strict=True)
            inner = {place: k for k, place in enumerate(places)}
            self.load_phases = taken & (parts.sum(axis=0) > 0)
            for row, k, part in zip(*parts.coords, parts.data, strict=True):
                for node, sign in ((loads.node[k], 1), (loads.return_node[k], -1)):
                    place = placement.of_row[row], joining.junction[node]
                    if node != GROUND and place in inner:
                        ends[inner[place], k] = sign * part
        self._ends = sparse.csr_array(ends)[:, self.load_phases]
        self._across = incidence(
            loads.node[self.load_phases], loads.return_node[self.load_phases], len(feeder.voltage)
        )

    def delivered(self, voltage: Complexes, power: Complexes) -> Complexes:
        """What they deliver at each inner node's terminal. Arrays have one column per time step."""
        across = self._across @ voltage
        drawn = np.divide(
            power[self.load_phases], across, out=np.zeros_like(across), where=across != 0
        )
        return np.asarray(-voltage[self._terminal] * (self._ends @ drawn))
