"""A network in the full model's steady state, ready to be linearised or simulated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.caveats import objection_of
from droopcert.core.criteria import Criteria
from droopcert.core.errors import InputError, listed
from droopcert.core.feeder import Feeder, Note, noted
from droopcert.core.inverters import Inverters, stacked
from droopcert.core.limits import LimitTable
from droopcert.core.names import picked
from droopcert.core.network import Network
from droopcert.core.origin import PASSIVE, Origin
from droopcert.devices.grid_forming import GridForming
from droopcert.devices.kinds import Rows, by_row, limit_table, sources
from droopcert.full.assembly import Assembly, Readings
from droopcert.full.bank import Bank
from droopcert.full.equilibrium import initialize, needs_solving
from droopcert.full.followers import every_bank, placed, steady_currents
from droopcert.full.monitors import Monitors
from droopcert.full.network.attachment import replaced
from droopcert.full.network.ports import Ports
from droopcert.full.network.steady import Steady
from droopcert.full.network.step_currents import step_currents
from droopcert.full.network.wiring import ON_GRID, Wiring
from droopcert.full.notes import describe, require_one_isochronous
from droopcert.full.omissions import omissions
from droopcert.full.system import Model
from droopcert.grid.circuit import (
    Matrix,
    conductors,
    largest,
    loads_within,
    marked,
    reached,
)
from droopcert.grid.detail import detailed
from droopcert.grid.grounding import Grounding
from droopcert.grid.powerflow import PowerFlowError
from droopcert.grid.three_wire import three_wire_sources, with_floating_banks, with_three_wires

MOST_INVERTERS = 300
"""The model is dense, with up to eleven states for a three-phase inverter."""


@dataclass(frozen=True, eq=False)
class Plant:
    """The inverters of a network, on their circuit in its steady state."""

    network: Network
    table: Inverters
    """The settings in use, a row for each inverter."""
    feeder: Feeder
    """The unreduced circuit in the steady state."""
    nominal: Complexes
    """Each load phase's power, as its voltage law takes it."""
    ports: Ports

    @cached_property
    def devices(self) -> list[Rows]:
        return sources(self.table, self.network.frequency)

    @cached_property
    def rows(self) -> Inverters:
        """The sources and then the followers, as limits and readings number them."""
        return with_followers(self.table, self.feeder)

    @property
    def connected(self) -> Bools:
        """For each follower."""
        return self.ports.wiring.followers.connected

    @cached_property
    def followers(self) -> list[Bank]:
        """A bank for each kind, with those that are not connected as they would run at 1 pu."""
        return every_bank(self.ports.circuit.followers)

    @cached_property
    def readings(self) -> dict[str, Readings]:
        """As `Assembly.readings`, with those of the followers that are not connected."""
        model, circuit = self.model, self.ports.circuit
        if self.connected.all():
            return model.assembly.readings
        banks = [*model.sources, *placed(self.followers, len(circuit.island), circuit.conductors)]
        return Assembly(banks, circuit.conductors, circuit.currents, circuit.islands).readings

    @cached_property
    def controls(self) -> GridForming:
        """Every row's rating and droops, in the terms of a grid-forming inverter, for reports."""
        return GridForming.of(self.table, self.network.frequency)

    @cached_property
    def model(self) -> Model:
        return Model.of(self.ports.circuit, self.devices)

    @cached_property
    def monitors(self) -> Monitors:
        return Monitors(self.ports.wiring)

    def limits(
        self, frequency_band: float, voltage_band: float, criteria: Criteria | None = None
    ) -> LimitTable:
        frequency = self.network.frequency
        limits = limit_table(self.rows, frequency, frequency_band, voltage_band, criteria)
        present = np.r_[np.ones(len(self.table.bus), dtype=bool), self.connected]
        return limits.take(present[limits.inverter])

    @cached_property
    def power(self) -> Complexes:
        """MW + j Mvar that each inverter delivers at its terminal."""
        circuit, wiring = self.ports.circuit, self.ports.wiring
        return np.asarray(wiring.base * (wiring.mean @ (circuit.terminal * circuit.current.conj())))

    @property
    def loading(self) -> Floats:
        """Each inverter's apparent power, as a part of its rating. NaN if it has none."""
        return np.abs(self.power) / self.table.rating

    @property
    def current(self) -> Floats:
        """Each inverter's largest phase current, in pu of the rated. NaN with no rating."""
        circuit = self.ports.circuit
        most = largest(circuit.inverter, np.abs(circuit.current), len(circuit.island))
        return np.where(self.table.rating > 0, most, np.nan)

    @property
    def voltage(self) -> Floats:
        """Each inverter's terminal voltage in pu, as the mean of its phases."""
        return np.asarray(self.ports.wiring.mean @ np.abs(self.ports.circuit.terminal))

    @cached_property
    def source(self) -> Floats:
        """The same for its voltage behind the coupling impedance."""
        return np.asarray(self.ports.wiring.mean @ self.ports.circuit.source)

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """What the full model assumes of this feeder, beyond what was read."""
        feeder, wiring, loads = self.feeder, self.ports.wiring, self.ports.circuit.loads
        modelled = wiring.capacitors.branches if wiring.capacitors else wiring.node[:0]
        foreign = picked(feeder.branches.names, np.setdiff1d(wiring.paths.foreign, modelled))
        regulating = picked(feeder.loads.names, feeder.loads.regulates & wiring.load_phases)
        notes = [
            *describe(self),
            *wiring.followers.objections(),
            *noted(
                "assumed", "Branches that are not R-L, whose capacitance takes no time", foreign
            ),
            *noted(
                "warning", "Generators that hold their power, and not their voltage", regulating
            ),
        ]
        if len(loads.group) > len(loads.power):
            text = f"Loads regain their own voltage dependence in {len(loads.power)} groups."
            notes.append(Note("assumed", text))
        return (*notes, *omissions(feeder, wiring, self.controls.undamping()))

    @property
    def objection(self) -> str:
        """Why this model may not stand for the real system, as a clause. It is usually empty."""
        assert self.network.origin is not None
        return objection_of((*self.network.origin.notes, *self.notes))

    def unserved(self, nominal: Complexes) -> Floats:
        """MW of load that a winding keeps alive on phases with no supply, a column a loading.

        It counts as lost, beside the load that is dark, by what it would draw with its supply.
        """
        assert self.network.origin is not None
        wiring, loads = self.ports.wiring, self.feeder.loads
        if not (lost := wiring.grounding.unsupplied).any():
            return np.zeros(nominal.shape[1])
        lost = lost & loads_within(
            self.feeder, reached(conductors(self.feeder), wiring.holder >= 0)
        )
        rated = self.feeder.across(self.network.origin.feeder.voltage)[:, None]
        return np.asarray(lost @ loads.law.power(nominal, rated).real)

    def steps(self) -> tuple[Ints, Matrix]:
        """The feeder's live buses, and the currents of a step at each: see `step_currents`."""
        assert self.network.origin is not None
        wiring, bus = self.ports.wiring, self.feeder.node_bus
        # A lone phase with no ground reference has nothing for a current to return on.
        lone = np.bincount(bus, wiring.supplied)[bus] == 1
        live = np.unique(bus[wiring.supplied & ~(lone & wiring.grounding.floating)])
        buses = live[live < len(self.network.origin.feeder.bus_names)]
        return buses, step_currents(self.ports, buses)

    def load_currents(self) -> tuple[Ints, Matrix]:
        """The load phases, and the current that each draws from the nodes."""
        ports = self.ports
        load_phases = np.flatnonzero((ports.load_current != 0) & ~ports.steady.generator)
        drawn = ports.wiring.across[load_phases].T @ sparse.diags_array(
            ports.load_current[load_phases]
        )
        return load_phases, sparse.csc_array(drawn)


def steady_state(
    network: Network,
    table: Inverters | None = None,
    like: Plant | None = None,
    idle: Bools | None = None,
) -> Plant:
    """The network with the settings of `table`, or with its own, and without the `idle` followers.

    `like` is the same switched circuit at another loading. Its wiring is used again, and the two
    models have the same states wherever they can.
    """
    origin, table = network.origin, table or network.inverters
    if origin is None or table is None:
        raise InputError(
            "the full model needs a circuit, and this network was made from arrays. Read it "
            "from a feeder file or a line table."
        )
    if network.n_inverters > MOST_INVERTERS:
        raise InputError(
            f"the full model takes up to {MOST_INVERTERS} inverters, and this network has "
            f"{network.n_inverters:,}. Give an inverter table with fewer, or use the angle model."
        )
    like, origin = like if like and _same_circuit(like, origin) else None, detailed(origin)
    devices, feeder = sources(table, network.frequency), origin.circuit
    if followers := origin.feeder.followers:
        out = followers.tripped_by(origin.change.scaled)
        idle = out | (followers.idle if idle is None else idle)
        feeder = replace(feeder, followers=replace(followers, idle=idle))
    feeder = with_impedances(
        feeder, on_cut_phases(feeder, origin.holder) & ~feeder.loads.law.yields
    )
    _require_settings(table)
    if like:
        wiring = like.ports.wiring
        feeder = _as_grounded(_as_wired(feeder, wiring), wiring.grounding)
    else:
        buses = network.inverter_buses
        wiring = wired(feeder, origin.holder, buses, by_row(devices, "base"), table)
        feeder = wiring.feeder
    require_one_isochronous(table, wiring)

    law, power = feeder.loads.law, feeder.loads.power
    nominal = wiring.nominal(feeder.voltage[:, None], power[:, None])[:, 0]
    steady = Steady(wiring, feeder.voltage, power)
    if needs_solving(wiring, devices):
        dispatched = feeder.voltage if origin.dispatched is None else origin.dispatched
        columns = nominal[:, None], dispatched[:, None], feeder.voltage[:, None]
        voltage = initialize(steady, devices, table, *columns)[:, 0]
        if np.isnan(voltage).any():
            raise PowerFlowError(
                f"{feeder.name} has no steady state with these inverters: they cannot carry the "
                "load. Check their ratings and reactances, and that every phase with load has one."
            )
        across = np.abs(wiring.across @ voltage)
        power = np.where(wiring.load_phases, law.power(nominal, across), power)
        feeder = replace(feeder, voltage=voltage, loads=replace(feeder.loads, power=power))
        drawn = steady_currents(wiring.followers, voltage[:, None], nominal[:, None])
        steady = Steady(wiring, voltage, power, drawn[:, 0])
    ports = Ports(steady, nominal, like.ports if like else None)
    return Plant(network, table, feeder, nominal, ports)


def with_followers(table: Inverters, feeder: Feeder) -> Inverters:
    """The sources of `table`, and after them the feeder's rows that do not form the grid."""
    return stacked(table, feeder.followers.table) if feeder.followers else table


def wired(
    feeder: Feeder,
    holder: Ints,
    buses: Ints,
    base: Floats,
    table: Inverters,
    unswitched: Wiring | None = None,
) -> Wiring:
    """The full model's circuit, for the sources of `table` at these network `buses`.

    A source that has left keeps its `unswitched` branch.
    """
    three_wire = three_wire_sources(feeder, holder, buses, table)
    loads = replace(feeder.loads, power=feeder.loads.power * ~replaced(feeder))
    grounding = Grounding.of(replace(feeder, loads=loads), holder, three_wire)
    if unswitched is None:
        feeder = with_three_wires(feeder, np.isin(holder, list(three_wire)))
    else:
        feeder = _as_wired(feeder, unswitched)
    return Wiring(_as_grounded(feeder, grounding), holder, buses, base, table.impedance, grounding)


def _as_wired(feeder: Feeder, wiring: Wiring) -> Feeder:
    """With the three-wire sources that another wiring of the same branches has."""
    return with_three_wires(feeder, marked(len(wiring.holder), wiring.node[wiring.without_neutral]))


def _as_grounded(feeder: Feeder, grounding: Grounding) -> Feeder:
    """A load with no ground reference or no supply is an impedance, so that there is a steady state
    to show. It is never certified."""
    return with_impedances(with_floating_banks(feeder, grounding.banks), grounding.faulted)


def retuned(plant: Plant, table: Inverters) -> Plant:
    """The same inverters with other droops. The steady state is found again if it may move."""
    old, tied = plant.table, by_row(plant.devices, "tied")
    droops = old.frequency_droop != 0
    ratio = table.frequency_droop[droops] / old.frequency_droop[droops]
    if not ratio.size:
        ratio = np.ones(1)
    shares_alike = (
        np.ptp(ratio) < 1e-9 * ratio.max() or (plant.ports.wiring.island == ON_GRID).all()
    )
    stays = shares_alike and all(device.linear_droop for _, device in plant.devices)
    for name in "voltage_droop", "voltage_damping":
        stays = stays and np.array_equal(getattr(old, name), getattr(table, name), equal_nan=True)
    return (
        replace(plant, table=table)
        if stays or tied.all()
        else steady_state(plant.network, table, plant)
    )


def on_cut_phases(feeder: Feeder, holder: Ints) -> Bools:
    """The load phases that are alive only through induction, or through other loads."""
    supplied = loads_within(feeder, reached(conductors(feeder), holder != PASSIVE))
    return loads_within(feeder, feeder.voltage != 0) & ~supplied


def with_impedances(feeder: Feeder, load_phases: Bools) -> Feeder:
    if not load_phases.any():
        return feeder
    return replace(
        feeder, loads=replace(feeder.loads, law=feeder.loads.law.with_exponent(2, load_phases))
    )


def _require_settings(table: Inverters) -> None:
    if (missing := np.flatnonzero(np.isnan(table.damping) & ~table.has_frequency_droop)).size:
        names = listed((table.labels[k] for k in missing), len(missing))
        raise InputError(
            f"there is no droop for the inverters at {names}. Give each a frequency_droop_pct and "
            "an x_pu in the inverter table. For angle droop, give each a damping, or one for all."
        )


def _same_circuit(like: Plant, origin: Origin) -> bool:
    assert like.network.origin is not None
    old, new = like.network.origin.circuit, origin.circuit
    return (
        np.array_equal(like.network.origin.holder, origin.holder)
        and np.array_equal(old.voltage != 0, new.voltage != 0)
        and np.array_equal(old.branches.closed, new.branches.closed)
        and np.array_equal(old.branches.admittance, new.branches.admittance)
        and np.array_equal(old.loads.node, new.loads.node)
    )
