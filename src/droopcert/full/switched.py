"""The full model between two switchings, and what is carried from one to the next.

Each time it is the same `Model` about another base: the steady state that the switched circuit
would have at the sources of that moment. The set points then enter as constant inputs. Across a
switching each branch keeps its flux as far as the new circuit lets it, so the reduced currents
jump.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.controls import Controls
from droopcert.core.network import Network
from droopcert.full.network.circuit import Circuit
from droopcert.full.network.ports import Ports
from droopcert.full.network.steady import Steady, quotient
from droopcert.full.network.wiring import ON_GRID, Wiring
from droopcert.full.plant import Plant, drawn_currents, on_cut_phases, with_impedances
from droopcert.full.system import Model, unit
from droopcert.grid.circuit import Matrix, summing


@dataclass(frozen=True, eq=False)
class PlantState:
    """All that a plant remembers, in the frame of the nominal frequency.

    The first five have a value for each inverter: its angle from rest, its magnitude over that at
    rest, and the states of its controls as in `Model`, with the filters counted from zero.
    """

    angle: Floats
    gain: Floats
    speed: Floats
    filter: Floats
    voltage_filter: Floats
    voltage: Complexes
    """The node voltages that would drive the branches' currents in the steady state."""
    flux: Complexes
    """F V of `Wiring.flux`."""
    load_phases: Complexes
    """What each load phase draws beside the current of its admittance."""

    @classmethod
    def of(cls, plant: Plant) -> Self:
        """At rest."""
        ports, none = plant.ports, np.zeros(len(plant.controls.base))
        voltage, load_phases = ports.steady.voltage, ports.load_current * ports.steady.generator
        power, error = measured(ports.circuit, plant.controls)[:, :, 0]
        return cls(
            none, none + 1, none, power, error, voltage, ports.wiring.flux @ voltage, load_phases
        )


class Meters(NamedTuple):
    """A column for each time, and a row for each inverter or conductor of the whole plant."""

    angle: Floats
    """From rest. In an island with no angle reference, from the island's mean."""
    source: Floats
    """Its magnitude, in pu."""
    frequency: Floats
    """rad/s off nominal."""
    power: Complexes
    current: Floats
    voltage: Floats


def measured(
    circuit: Circuit, controls: Controls, source: Complexes | int = 0, change: Complexes | int = 0
) -> Floats:
    """p and m_q q + v as the controls measure them, after this `change` of (i, v) from rest and
    of the `source`. Shape (2, inverters, columns)."""
    current, terminal = np.split(np.r_[circuit.current, circuit.terminal][:, None] + change, 2)
    at = controls.at_terminal[circuit.inverter, None]
    sensed = np.where(at, terminal, circuit.source[:, None] + source)
    add, count = summing(circuit.inverter, len(circuit.island)), np.bincount(circuit.inverter)
    power = add @ (sensed * current.conj())
    level = (controls.voltage_ki > 0)[:, None] * (add @ np.abs(sensed))
    error = controls.voltage_droop[:, None] * power.imag + level
    return np.asarray(np.stack([power.real, error]) / count[:, None])


def steady_measurements(plant: Plant, angles: Floats) -> Floats:
    """As `measured`, in the intact circuit's steady state with its sources turned by `angles`."""
    circuit = plant.ports.circuit
    m, groups = len(circuit.source), len(circuit.loads.power)
    gain = circuit.d - circuit.c @ np.linalg.solve(circuit.a, circuit.b)
    source = circuit.source[:, None] * np.expm1(1j * angles)[circuit.inverter]
    driven, recovery = gain[:, :m] @ source, np.zeros((groups, angles.shape[1]), dtype=complex)
    for _ in range(100):
        change, u = np.split(driven + gain[:, m : m + groups] @ recovery, [2 * m])
        along, whole = circuit.loads.gains
        before = recovery
        recovery = along[:, None] * u.real + whole[:, None] * u + circuit.loads.remainder(u)
        if np.abs(recovery - before).max(initial=0) < 1e-12:
            break
    return measured(circuit, plant.controls, source, change)


class SwitchedPlant:
    """A plant in the circuit of `after`, its network with the set points held, from `now` on.

    With no `now` it is the plant at rest. `places` has the part of each event's power that enters
    at each node. Some inverter must be present.
    """

    def __init__(
        self, plant: Plant, after: Network, places: Matrix, now: PlantState | None
    ) -> None:
        self._plant, self.present = plant, present_in(after)
        rest = plant.ports.wiring
        laws = Controls(**{name: k[self.present] for name, k in vars(plant.controls).items()})
        if now is None:
            now, self.ports = PlantState.of(plant), plant.ports
        else:
            wiring = rest if after is plant.network else _rewired(plant, after, laws)
            now = _unwound(now, self.present, wiring.island, laws)
            self.ports = Ports(_base(plant, after, wiring, now), plant.nominal)
        self.base, wiring = now, self.ports.wiring
        self.model = model = Model(self.ports.circuit, laws, absolute=True)
        self._conductor: Ints = rest.conductor[np.searchsorted(rest.held, wiring.node)]
        self._measured = measured(model.circuit, laws)[:, :, 0]

        turn = np.append(np.exp(1j * model.frame @ now.angle[self.present]), 1)  # The grid is last.
        turning = sparse.diags_array(turn[wiring.node_island] * wiring.live)
        self._drawn = turning @ drawn_currents(rest, plant.feeder.voltage, places)
        both = sparse.hstack([self._drawn, -1j * self._drawn], format="csc")
        b, b_rate, d, d_rate = model.driven(self.ports.inputs(both))
        b_set, d_set = model.linear(model.s.size, s=np.eye(model.s.size))
        self.matrices = (
            model.A,
            np.hstack([model.Br, b, b_rate, b_set]),
            np.vstack([model.C, model.frame @ np.eye(len(laws.base), model.z.size)]),
            np.pad(np.hstack([model.Dr, d, d_rate, d_set]), ((0, len(model.frame)), (0, 0))),
        )
        """A, B, C and D, for the inputs r and `drive`. After y come the islands' mean angles."""

    def start(self, load: Complexes) -> Floats:
        """z at the moment from which it holds, where this `load` is drawn."""
        now, ports, has = self.base, self.ports, self.model.has
        extra = now.load_phases - ports.load_current * ports.steady.generator
        weight = ports.load_current.conj()
        recovery = (ports.add @ (weight * extra)) / (ports.add @ np.abs(weight) ** 2)
        return self.model.z.join(
            speed=now.speed[self.present][has["speed"]],
            filter=(now.filter[self.present] - self._measured[0])[has["filter"]],
            voltage_filter=(now.voltage_filter[self.present] - self._measured[1])[
                has["voltage_filter"]
            ],
            flux=ports.state_of(now.flux, recovery, self._drawn @ load),
            load=recovery,
        )

    def drive(self, load: Complexes, rising: Complexes, orders: Floats, angles: Floats) -> Floats:
        """The inputs after r, a column a time, for the MW + j Mvar drawn at each place and its
        rate. `orders` are the set values of `measured`, and `angles` the set angles."""
        model, laws, present = self.model, self.model.controls, self.present
        power, error = orders[:, present] - self._measured[:, :, None]
        power = power + laws.damping[:, None] * (angles - self.base.angle[:, None])[present]
        raised = model.magnitude * (1 - 1 / self.base.gain[present]) * (laws.voltage_ki == 0)
        sets = np.broadcast_to(
            np.vstack([power, error - raised[:, None]]), (model.s.size, load.shape[1])
        )
        return np.vstack([load.real, load.imag, rising.real, rising.imag, sets])

    def referred(self, angles: Floats) -> Floats:
        """The present inverters' part of these angles, less the mean of any island adrift."""
        model, angles = self.model, angles[self.present]
        return np.asarray(angles - (model.member * model.adrift) @ (model.frame @ angles))

    def meters(self, y: Floats, turns: Floats) -> Meters:
        model, circuit, present = self.model, self.model.circuit, self.present
        current = np.abs(circuit.current)[:, None] + model.y.read(y, "current")
        terminal = np.abs(circuit.terminal)[:, None] + model.y.read(y, "voltage")
        turn = (unit(circuit.terminal) / unit(circuit.current))[:, None]
        power = model.controls.base[:, None] * (model.mean @ (turn * terminal * current.conj()))
        angle = self.referred(self.base.angle[:, None]) + y[model.y["angle"]]
        angle += (model.member * ~model.adrift) @ turns
        found = idle_meters(self._plant, y.shape[1])
        found.angle[present], found.frequency[present] = angle, y[model.y["frequency"]]
        found.source[present] = model.magnitude[:, None] * (1 + y[model.y["magnitude"]])
        found.power[present], found.current[self._conductor] = power, np.abs(current)
        found.voltage[present] = model.mean @ np.abs(terminal)
        return found

    def snapshot(self, z: Floats, y: Floats, load: Complexes) -> PlantState:
        """At one moment, where this `load` is drawn."""
        model, ports, wiring = self.model, self.ports, self.ports.wiring
        states = {name: np.zeros(len(mask)) for name, mask in model.has.items()}
        for name, mask in model.has.items():
            states[name][mask] = z[model.z[name]]
        source = model.circuit.source * model.y.read(y, "source")[model.circuit.inverter]
        recovery = model.z.read(z, "load")
        voltage = ports.voltages(model.z.read(z, "flux"), source, recovery, self._drawn @ load)
        turn = np.append(np.exp(1j * model.frame @ states["angle"]), 1)[wiring.node_island]
        load_phases = ports.load_current * (ports.steady.generator + ports.add.T @ recovery)
        voltage = voltage * turn
        changes = {
            "angle": self.base.angle[self.present] + states["angle"],
            "gain": self.base.gain[self.present] * (1 + y[model.y["magnitude"]]),
            "speed": states["speed"],
            "filter": self._measured[0] + states["filter"],
            "voltage_filter": self._measured[1] + states["voltage_filter"],
        }
        whole = {name: getattr(self.base, name).copy() for name in changes}
        for name, values in changes.items():
            whole[name][self.present] = values
        load_phases *= turn[wiring.feeder.loads.node]
        return PlantState(
            **whole, voltage=voltage, flux=wiring.flux @ voltage, load_phases=load_phases
        )


def present_in(network: Network) -> Bools:
    """The inverters that are connected."""
    assert network.origin is not None
    return np.isin(network.inverter_buses, network.origin.holder)


def idle_meters(plant: Plant, times: int) -> Meters:
    """Those of inverters that are all away."""
    n, m = len(plant.controls.base), len(plant.ports.wiring.node)
    nothing = np.full((2, n, times), np.nan)
    source = np.repeat(plant.model.magnitude[:, None], times, axis=1)
    power = np.zeros((n, times), dtype=complex)
    return Meters(np.zeros((n, times)), source, nothing[0], power, np.zeros((m, times)), nothing[1])


def rejoined(plant: Plant, now: PlantState, joining: Bools, angles: Floats) -> PlantState:
    """With these inverters ready to connect. Angle droop comes in at its set `angles` and voltage.
    Frequency droop first synchronises with its terminal, if that is live."""
    wiring, rest = plant.ports.wiring, PlantState.of(plant)
    ratio = wiring.mean @ (now.voltage[wiring.node] / rest.voltage[wiring.node])
    follows = plant.controls.frequency_droop & (np.abs(ratio) > 0.5)
    fresh = {
        "angle": np.where(follows, np.angle(ratio), angles),
        "gain": np.where(follows, np.abs(ratio), 1.0),
        "speed": rest.speed,
        "filter": rest.filter,
        "voltage_filter": rest.voltage_filter,
    }
    return replace(now, **{k: np.where(joining, v, getattr(now, k)) for k, v in fresh.items()})


def _rewired(plant: Plant, after: Network, laws: Controls) -> Wiring:
    assert after.origin is not None
    feeder = replace(
        after.origin.circuit, loads=plant.feeder.loads, nominal=plant.ports.wiring.level
    )
    feeder = with_impedances(feeder, on_cut_phases(feeder, after.origin.holder))
    return Wiring(feeder, after.origin.holder, after.inverter_buses[present_in(after)], laws)


def _unwound(now: PlantState, present: Bools, island: Ints, laws: Controls) -> PlantState:
    """With whole turns taken off the angles that have no set value, so they can be averaged."""
    angle = now.angle[present]
    for home in np.unique(island):
        free, tied = ((island == home) & (laws.frequency_droop == kind) for kind in (True, False))
        centre = np.angle(laws.base[free] @ np.exp(1j * angle[free])) * (home != ON_GRID)
        if tied.any() and home != ON_GRID:
            centre = np.average(angle[tied], weights=laws.base[tied])
        angle[free] = centre + np.angle(np.exp(1j * (angle[free] - centre)))
    whole = now.angle.copy()
    whole[present] = angle
    return replace(now, angle=whole)


def _base(plant: Plant, after: Network, wiring: Wiring, now: PlantState) -> Steady:
    """The steady state at the sources of `now`, with each load its admittance at rest."""
    rest, law = plant.ports.steady, plant.feeder.loads.law
    factor = np.ones(after.n_buses + 1, dtype=complex)  # PASSIVE finds the last.
    factor[after.inverter_buses] = now.gain * np.exp(1j * now.angle)
    voltage = np.where(
        wiring.holder < 0, wiring.feeder.voltage, rest.voltage * factor[wiring.holder]
    )
    size = np.abs(wiring.across @ wiring.feeder.voltage)
    woken = quotient(law.power(plant.nominal, size).conj() * ~rest.generator, size**2)
    admittance = np.where(rest.wiring.load_phases, rest.admittance, woken)

    def drawn(voltage: Complexes, generated: Complexes) -> tuple[Complexes, Complexes]:
        drop = wiring.across @ voltage
        current = admittance * drop + generated
        return current, drop * current.conj()

    generates = rest.generator & ~on_cut_phases(wiring.feeder, wiring.holder)
    generated = now.load_phases * generates
    steady = Steady(wiring, voltage, drawn(voltage, 0 * generated)[1])
    voltage = voltage + steady.drawing(steady.fed(voltage, drawn(voltage, generated)[0]))
    # A generator that was dark has no current yet, and its state is relative to the base's.
    drop = wiring.across @ voltage
    generated = quotient(law.power(plant.nominal, np.abs(drop)), drop).conj() * generates
    voltage = voltage + steady.drawing(steady.fed(voltage, drawn(voltage, generated)[0]))
    return Steady(wiring, voltage, drawn(voltage, generated)[1])
