"""What a plant remembers from one switching to the next, and the set points that drive it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.network import Network
from droopcert.devices.device import Source
from droopcert.devices.kinds import by_row
from droopcert.full.assembly import Assembly, joined
from droopcert.full.bank import Bank, Conductors
from droopcert.full.followers import at_standstill, currents, steady_banks
from droopcert.full.network.wiring import ON_GRID
from droopcert.full.plant import Plant
from droopcert.full.system import conductors_of


@dataclass(frozen=True, eq=False)
class PlantState:
    """All that a plant remembers, in the frame of the nominal frequency."""

    states: Floats
    """The sources' states, less their values in the steady state, as the plant's model has them."""
    source: Complexes
    """Each conductor's source voltage, over that in the steady state."""
    voltage: Complexes
    """The node voltages that would drive the branches' currents in the steady state."""
    charged: Complexes
    """Node voltages that have the capacitors' own voltages between them."""
    flux: Complexes
    """F V of `Wiring.flux`."""
    load_phases: Complexes
    """What each load phase draws beside the current of its admittance."""
    connected: Bools
    """For each follower."""
    followers: tuple[dict[str, Any], ...]
    """For each of `Plant.followers`, the states themselves, and the constants."""

    @classmethod
    def of(cls, plant: Plant, angles: Floats | None = None) -> Self:
        """In the steady state, but with the sources turned by these `angles`."""
        ports, assembly = plant.ports, plant.model.assembly
        states = np.zeros(np.count_nonzero(_of_sources(assembly)))
        angles = np.zeros(len(assembly.angles)) if angles is None else angles
        states[assembly.angles] = angles
        voltage, load_phases = ports.steady.voltage, ports.load_current * ports.steady.generator
        source, flux = np.exp(1j * angles)[ports.wiring.inverter], ports.wiring.flux @ voltage
        own = plant.connected, tuple(bank.values for bank in plant.followers)
        return cls(turned(plant, states, angles), source, voltage, voltage, flux, load_phases, *own)


def _of_sources(assembly: Assembly) -> Bools:
    owner = assembly.owner[: assembly.state_count]
    return (owner >= 0) & (owner < len(assembly.angles))


def set_points(plant: Plant, angles: Floats) -> Floats:
    """The change of the set points that turns the sources of the intact circuit by `angles`."""
    model, circuit = plant.model, plant.ports.quasi_static
    assembly, m, groups = model.assembly, len(circuit.source), len(circuit.loads.power)
    gain = circuit.d - circuit.c @ np.linalg.solve(circuit.a, circuit.b)
    turn = np.exp(1j * angles)[circuit.inverter]
    driven = gain[:, :m] @ (circuit.source[:, None] * (turn - 1))
    # The loads come to their own steady state by following their rates.
    lag = -1 / model.jacobian.diagonal()[model.recovery]
    x = np.zeros((assembly.size, angles.shape[1]))
    loads = assembly.voltage[:, model.circuit.conductors :]
    own, followed = (
        circuit.followers,
        np.zeros((circuit.currents - groups, angles.shape[1]), complex),
    )
    for _ in range(300):
        drawn = np.vstack([joined(x, model.recovery), followed])
        ports = driven + gain[:, m : m + circuit.currents] @ drawn
        x[loads] = ports[2 * m :].real, ports[2 * m :].imag
        change = lag[..., None] * assembly.outputs(x)[model.recovery]
        x[model.recovery] += change
        banks = steady_banks(own._replace(voltage=own.voltage + ports[2 * m + groups :]))
        missing = currents(banks, followed.shape) - plant.ports.steady.drawn[:, None] - followed
        followed += missing / 4  # A whole step may overshoot.
        if max(np.abs(change).max(initial=0), np.abs(missing).max(initial=0)) < 1e-12:
            break
    at = conductors_of(circuit)
    at = at._replace(
        current=(at.current + ports[:m]) / turn, voltage=(at.voltage + ports[m : 2 * m]) / turn
    )
    return _initial(plant, at, angles)[assembly.set_range]


def rejoined(plant: Plant, now: PlantState, joining: Bools, angles: Floats) -> PlantState:
    """With these sources ready to connect. One that is tied comes in at its set `angles` and
    voltage. Any other first synchronises with its terminal, if that is live."""
    wiring, at = plant.ports.wiring, conductors_of(plant.ports.circuit)
    ratio = wiring.mean @ (now.voltage[wiring.node] / plant.ports.steady.voltage[wiring.node])
    ratio = np.where(~by_row(plant.devices, "tied") & (np.abs(ratio) > 0.5), ratio, 0)
    angles = np.where(ratio != 0, np.angle(ratio), angles)
    gain = np.where(ratio != 0, np.abs(ratio), 1.0)[wiring.inverter, None]
    at = at._replace(source=at.source * gain, current=at.current / gain, voltage=at.voltage * gain)
    fresh = turned(plant, _initial(plant, at, angles[:, None])[: len(now.states), 0], angles)
    source = gain[:, 0] * np.exp(1j * angles)[wiring.inverter]
    return replace(
        now,
        states=np.where(joining[plant.model.assembly.owner[: len(fresh)]], fresh, now.states),
        source=np.where(joining[wiring.inverter], source, now.source),
    )


def started(plant: Plant, now: PlantState, before: Network, after: Network) -> PlantState:
    """With the motors that start between these two networks connected, and at standstill."""
    assert before.origin is not None
    assert after.origin is not None
    rows = after.origin.change.started[len(before.origin.change.started) :]
    if not rows:
        return now
    among = np.isin(range(len(now.connected)), rows)
    pairs = zip(plant.followers, now.followers, strict=True)
    followers = tuple(at_standstill(bank, values, among) for bank, values in pairs)
    return replace(now, connected=now.connected | among, followers=followers)


def _initial(plant: Plant, conductors: Conductors, angles: Floats) -> Floats:
    """The change of the initial values, for `conductors` in frames that are turned by `angles`."""
    model = plant.model
    banks = [Bank.of(each, conductors, model.circuit.island, angles) for each in plant.devices]
    counts = model.circuit.conductors, model.circuit.currents, model.circuit.islands
    moved = Assembly([*banks, *model.assembly.banks[len(banks) :]], *counts)
    return moved.initial(angles.shape[1]) - model.assembly.initial()


def turned(plant: Plant, states: Floats, angles: Floats) -> Floats:
    """With each source's phasor states turned by its angle, as they are when the frame changes."""
    assembly = plant.model.assembly
    for place in assembly.states:
        if len(place.at) == 2 and isinstance(place.bank.device, Source):
            has = place.at[0, 0] >= 0
            index, turn = place.at[:, 0, has], np.exp(1j * angles[place.bank.owner[has]])
            initial = joined(assembly.initial()[:, 0], index)
            change = (initial + joined(states, index)) * turn - initial
            states[index] = change.real, change.imag
    return states


def unwound(plant: Plant, now: PlantState, present: Bools, island: Ints) -> PlantState:
    """With whole turns taken off the angles that have no set value, so they can be averaged."""
    places, states = plant.model.assembly.angles[present], now.states.copy()
    angle, base = states[places], plant.ports.wiring.base[present]
    for home in np.unique(island):
        tied = (island == home) & by_row(plant.devices, "tied")[present]
        free = (island == home) & ~tied
        centre = np.angle(base[free] @ np.exp(1j * angle[free])) * (home != ON_GRID)
        if tied.any() and home != ON_GRID:
            centre = np.average(angle[tied], weights=base[tied])
        angle[free] = centre + np.angle(np.exp(1j * (angle[free] - centre)))
    states[places] = angle
    return replace(now, states=states)
