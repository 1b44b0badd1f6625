"""The full model between two switchings.

Each time it is the same `Model` about another base: the steady state that the switched circuit
would have with the sources of that moment. Across a switching each branch keeps its flux as far as
the new circuit lets it, so the reduced currents jump.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.case import Change
from droopcert.core.feeder import Note
from droopcert.core.names import picked
from droopcert.core.network import Network
from droopcert.devices.kinds import Rows
from droopcert.full.assembly import joined
from droopcert.full.bank import Bank
from droopcert.full.followers import carried, currents, moved_banks
from droopcert.full.network.outputs import Outputs
from droopcert.full.network.ports import Ports
from droopcert.full.network.steady import Steady, quotient
from droopcert.full.network.step_currents import drawn_currents
from droopcert.full.network.wiring import Wiring
from droopcert.full.plant import Plant, on_cut_phases, wired, with_impedances
from droopcert.full.plant_state import PlantState, turned, unwound
from droopcert.full.ripple import Ripple
from droopcert.full.system import Model, conductors_of, source_of
from droopcert.grid.circuit import Matrix
from droopcert.grid.detail import detailed

_METERED = ("source", "frequency", "power", "current", "voltage")


class Meters(NamedTuple):
    """A column for each time, and a row for each source or conductor of the whole plant."""

    angle: Floats
    """From the steady state. In an island with no angle reference, from the island's mean."""
    source: Floats
    """Its magnitude, in pu."""
    frequency: Floats
    """Hz."""
    ripple: Floats
    """The amplitude of its ripple."""
    power: Complexes
    """MW + j Mvar."""
    current: Floats
    voltage: Floats
    others: Floats
    """The readings of `other_quantities`, each with a row for each source or conductor."""


class SwitchedPlant:
    """A plant in the circuit of `after`, its network with the set points held, from `now` on.

    With no `now` it is the plant in its steady state. `places` has the part of each event's power
    that enters at each node. Some source must be present.
    """

    def __init__(
        self, plant: Plant, after: Network, places: Matrix, now: PlantState | None
    ) -> None:
        self._plant, self.present, own = plant, present_in(after), plant.ports.wiring
        whole, self._places = plant.model.assembly, places
        wiring = own if after is plant.network else rewired(plant, after, self.present)
        self._conductor: Ints = own.conductor[np.searchsorted(own.held, wiring.node)]
        if now is None:
            now, self.ports = PlantState.of(plant), plant.ports
        else:
            now = unwound(plant, now, self.present, wiring.island)
            source = now.source[self._conductor]
            assert after.origin is not None
            change = Change() if after is plant.network else after.origin.change
            factor = change.factors(plant.feeder.loads)
            out = ~wiring.followers.live | wiring.followers.rows.tripped_by(change.scaled)
            now = replace(now, connected=now.connected & ~out)
            self.ports = Ports(_base(plant, wiring, now, source, factor), factor * plant.nominal)
        self.base, here = now, np.isin(whole.owner, np.flatnonzero(self.present))
        self._states = np.flatnonzero(here[: len(now.states)])
        self._set_points = np.flatnonzero(here[whole.set_range])
        self.model = model = Model(
            self.ports.circuit,
            self._banks(),
            absolute=True,
            offset=now.states[self._states],
            followers=moved_banks(
                plant.followers, now.followers, self.ports.circuit.followers, now.connected
            ),
        )
        assembly = model.assembly
        self._angles = model.base[assembly.angles]

        turn = np.append(np.exp(1j * model.frame @ self._angles[:, 0]), 1)  # The grid is last.
        turning = sparse.diags_array(turn[wiring.node_island] * wiring.live)
        self.drawn = turning @ drawn_currents(own, plant.feeder.voltage, places, wiring.grounding)
        """The currents at the nodes for 1 MW at each place. Mvar draw −j times as much."""
        both = sparse.hstack([self.drawn, -1j * self.drawn], format="csc")
        b, b_rate, d, d_rate = model.driven(self.ports.inputs(both))
        b_set, d_set = model.respond(
            len(self._set_points), set_points=np.eye(len(self._set_points))
        )
        read, self._written = assembly.used
        self._read = np.union1d(read, model.flux)  # The nodes' voltages need the flux.
        added = sparse.eye_array(assembly.output_count, format="csc")[:, self._written]
        b_added, d_added = map(np.hstack, zip(*model.by_columns("added", added), strict=True))
        self.matrices = (
            model.A,
            np.hstack([b_added, b, b_rate, b_set]),
            model.C[self._read],
            np.hstack([d_added, d, d_rate, d_set])[self._read],
        )
        """A, B, C and D, for the inputs `remainder` and `drive`. The signals y are a part of x."""
        self.resolved = np.isin(self._read, np.r_[assembly.ports.ravel(), assembly.source.ravel()])
        """The signals that the integration steps must resolve, which are all in pu."""
        self._ripple = Ripple.of(model)
        self._slopes = model.jacobian[self._written][:, self._read]

    @cached_property
    def outputs(self) -> Outputs:
        return Outputs(self.ports)

    def objections(self, drawing: Bools) -> Iterator[Note]:
        """Why this circuit is not safe whatever its sources do, with these places `drawing`."""
        feeder, grounding = self.ports.wiring.feeder, self.ports.wiring.grounding
        yield from grounding.objections(feeder)
        yield from self.ports.wiring.followers.objections()
        if not grounding.floating.any():
            return
        nothing = drawing & (abs(self.drawn).sum(axis=0) == 0)
        if (nodes := grounding.floating & (abs(self._places) @ nothing > 0)).any():
            yield Note(
                "warning",
                "A load step from one phase to ground is left out, since it finds no ground "
                "reference. Add a grounding transformer, or spread it over the phases of its bus.",
                picked(feeder.bus_names, np.unique(feeder.node_bus[nodes])),
                overturns=True,
            )

    def change(self, y: Floats) -> Floats:
        """The change of x from the base, a column a time."""
        x = np.zeros((len(self.model.base), y.shape[1]))
        x[self._read] = y
        return x

    def remainder(self, y: Floats) -> Floats:
        """What the devices give, less the linear part of it."""
        x = self.model.base.repeat(y.shape[1], axis=1)
        x[self._read] += y
        outputs = self.model.assembly.outputs(x)
        return np.asarray(outputs[self._written] - self._slopes @ y)

    def start(self, load: Complexes) -> Floats:
        """z at the moment from which it holds, where this `load` is drawn."""
        now, ports, model = self.base, self.ports, self.model
        extra = now.load_phases - ports.load_current * ports.steady.generator
        weight, z = ports.load_current.conj(), np.zeros(model.size)
        recovery = (ports.add @ (weight * extra)) / (ports.add @ np.abs(weight) ** 2)
        extra = np.pad(recovery, (0, len(ports.steady.drawn)))
        flux = ports.state_of(now.flux, extra, self.drawn @ load.conj())
        z[model.recovery], z[model.flux] = (recovery.real, recovery.imag), (flux.real, flux.imag)
        if ports.capacitors:
            charge = ports.capacitors.read @ (now.charged - ports.steady.voltage)
            z[model.charge] = charge.real, charge.imag
        return z

    def drive(self, load: Complexes, rising: Complexes, set_points: Floats) -> Floats:
        """The inputs after the remainder, a column a time, for the MW + j Mvar drawn at each place,
        its rate, and the change of the whole plant's set points."""
        sets = np.broadcast_to(set_points[self._set_points], (len(self._set_points), load.shape[1]))
        return np.vstack([load.real, load.imag, rising.real, rising.imag, sets])

    def referred(self, angles: Floats) -> Floats:
        """These angles of the sources that are present, less the mean of any island adrift."""
        model = self.model
        return np.asarray(angles - (model.member * model.adrift) @ (model.frame @ angles))

    def meters(self, y: Floats) -> Meters:
        plant, model, present, x = self._plant, self.model, self.present, self.change(y)
        assembly, others = model.assembly, other_quantities(plant)
        read = assembly.measure(x + model.base, [*_METERED, *others.keys() & assembly.readings])
        found = idle_meters(plant, y.shape[1])
        angles = self._angles + x[assembly.angles] + model.member @ x[assembly.frame_angle]
        found.angle[present] = self.referred(angles)
        for name in "source", "frequency", "voltage":
            getattr(found, name)[present] = read[name]
        found.power[present] = self.ports.wiring.base[:, None] * read["power"]
        if self._ripple:
            found.ripple[present] = np.abs(self._ripple.amplitude(x + model.base))
        found.current[self._conductor] = np.abs(read["current"])
        for name, rows in others.items():
            whole = plant.readings[name]
            if name in read:
                values = np.abs(read[name]) if whole.is_complex else read[name]
                found.others[rows[np.r_[present, self.base.connected][whole.owner]]] = values
        return found

    def snapshot(self, z: Floats, y: Floats, load: Complexes) -> PlantState:
        """At one moment, where this `load` is drawn."""
        model, ports, wiring, base = self.model, self.ports, self.ports.wiring, self.base
        change = joined(self.change(y[:, None]), model.assembly.source)[:, 0]
        recovery = joined(z, model.recovery)
        drawn = self.drawn @ load.conj()
        extra = model.drawing[:, : len(z)] @ z
        voltages = ports.voltages(joined(z, model.flux), change, extra, drawn)
        frames = np.append(model.frame @ z[model.assembly.angles], 0)  # The grid is last.
        turn = np.exp(1j * frames)
        voltage, charged = voltages * turn[wiring.node_island]
        load_phases = ports.load_current * (ports.steady.generator + ports.add.T @ recovery)
        load_phases *= turn[wiring.node_island[wiring.feeder.loads.node]]

        states, source, angles = base.states.copy(), base.source.copy(), np.zeros(len(self.present))
        states[self._states] += z[: len(self._states)]
        angles[self.present] = frames[wiring.island]
        gain = (1 + change[: len(wiring.inverter)] / model.circuit.source) * turn[
            wiring.island[wiring.inverter]
        ]
        source[self._conductor] = base.source[self._conductor] * gain
        states = turned(self._plant, states, angles)
        own, back = self._plant.followers, frames[wiring.followers.island]
        followers = base.connected, carried(own, base.followers, model.assembly, z, back)
        flux = wiring.flux @ voltage
        return PlantState(states, source, voltage, charged, flux, load_phases, *followers)

    def _banks(self) -> list[Bank]:
        """The sources that are present, on this circuit, with the plant's own initial values."""
        circuit, number, found = self.ports.circuit, np.cumsum(self.present) - 1, []
        for own in self._plant.model.sources:
            if (here := self.present[own.owner]).any():
                devices = Rows(number[own.owner[here]], source_of(own).take(here))
                bank = Bank.of(devices, conductors_of(circuit), circuit.island)
                slot, unit = self._conductor[bank.port] - own.port[0, here], np.flatnonzero(here)
                values = {name: _taken(value, slot, unit) for name, value in own.values.items()}
                terminal = bank.terminal._replace(saturates=True)
                found.append(replace(bank, terminal=terminal, values=values))
        return found


def present_in(network: Network) -> Bools:
    """The sources that are connected."""
    assert network.origin is not None
    return np.isin(network.inverter_buses, network.origin.holder)


def other_quantities(plant: Plant) -> dict[str, Ints]:
    """The readings that only some kinds of device have, each with its rows in `Meters.others`."""
    found, first = {}, 0
    for name, readings in plant.readings.items():
        if name not in _METERED:
            found[name] = first + np.arange(len(readings.owner))
            first += len(readings.owner)
    return found


def idle_meters(plant: Plant, times: int) -> Meters:
    """Those of sources that are all away."""
    n, m = len(plant.table.bus), len(plant.ports.wiring.node)
    nothing, none = np.full((2, n, times), np.nan), np.zeros((n, times))
    source = np.repeat(plant.source[:, None], times, axis=1)
    others = np.full((sum(map(len, other_quantities(plant).values())), times), np.nan)
    return Meters(
        none,
        source,
        nothing[0],
        none.copy(),
        none.astype(complex),
        np.zeros((m, times)),
        nothing[1],
        others,
    )


def _taken(value: Any, slot: Ints, unit: Ints) -> Any:
    """An initial value, for some units and for these conductors of each."""
    if not np.ndim(value):
        return value
    value = value.reshape(-1, *value.shape[-2:])
    return value[slot, unit] if len(value) > 1 else value[:, unit]


def rewired(plant: Plant, after: Network, present: Bools) -> Wiring:
    assert after.origin is not None
    origin = detailed(after.origin)
    feeder = replace(origin.circuit, loads=plant.feeder.loads, nominal=plant.ports.wiring.level)
    feeder = replace(feeder, followers=plant.feeder.followers)
    feeder = with_impedances(feeder, on_cut_phases(feeder, origin.holder))
    base, table = plant.ports.wiring.base[present], plant.table.take(np.flatnonzero(present))
    buses = after.inverter_buses[present]
    return wired(feeder, origin.holder, buses, base, table, plant.ports.wiring)


def _base(
    plant: Plant, wiring: Wiring, now: PlantState, source: Complexes, factor: Floats
) -> Steady:
    """The steady state at the sources of `now`, with each load its steady-state admittance.

    `source` has the factor on the voltage of each of the wiring's conductors, and `factor`
    that on the power of each load phase.
    """
    own, law = plant.ports.steady, plant.feeder.loads.law
    voltage = np.where(wiring.holder < 0, wiring.feeder.voltage, own.voltage)
    voltage[wiring.held] *= source[wiring.conductor]
    size = np.abs(wiring.across @ wiring.feeder.voltage)
    woken = quotient(law.power(plant.nominal, size).conj() * ~own.generator, size**2)
    admittance = factor * np.where(own.wiring.load_phases, own.admittance, woken)

    def drawn(voltage: Complexes, generated: Complexes) -> tuple[Complexes, Complexes]:
        drop = wiring.across @ voltage
        current = admittance * drop + generated
        return current, drop * current.conj()

    generates = own.generator & ~on_cut_phases(wiring.feeder, wiring.holder) & (factor > 0)
    generated = now.load_phases * generates
    banks = [
        replace(bank, values=held)
        for bank, held in zip(plant.followers, now.followers, strict=True)
    ]
    ports = currents(banks, (len(own.drawn), 1))[:, 0] * now.connected[wiring.followers.rows.row]
    steady = Steady(wiring, voltage, drawn(voltage, 0 * generated)[1], ports)
    voltage = voltage + steady.drawing(steady.fed(voltage, drawn(voltage, generated)[0]))
    # A generator that was dark has no current yet, and its state is relative to the base's.
    drop = wiring.across @ voltage
    generated = quotient(law.power(factor * plant.nominal, np.abs(drop)), drop).conj() * generates
    voltage = voltage + steady.drawing(steady.fed(voltage, drawn(voltage, generated)[0]))
    return Steady(wiring, voltage, drawn(voltage, generated)[1], ports)
