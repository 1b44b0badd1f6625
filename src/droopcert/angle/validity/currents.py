"""The currents in R-L branches, as a linear system that the inverters' angles drive.

In the frame that turns at ω₀, with voltage magnitudes frozen, a branch obeys
(X/ω₀) di/dt = −(R + jX) i + (the voltage across it). Turning inverter k by x_k adds j x_k V to
the voltage V of each of its nodes, and a current i out of that node adds Re(V̄ i) to its power.
So with the currents scaled to z, any such circuit is

    ż = −A z + j F x,    p = Re(P z) + (terms without delay)

Where every bus is an inverter, each line has its own current. A reduced network has those of the
full model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.controls import controls
from droopcert.core.inverters import Inverters
from droopcert.core.names import picked
from droopcert.core.network import Network
from droopcert.core.origin import PASSIVE, Origin
from droopcert.full.network.ports import Ports
from droopcert.full.network.steady import Steady
from droopcert.full.network.wiring import Wiring
from droopcert.grid.circuit import PHASES, links, summing

NEGLIGIBLE = 1e-9
"""A resistance or reactance below this part of the impedance is rounding error."""


@dataclass(frozen=True, eq=False)
class CurrentModel:
    decay: Complexes
    """A."""
    drive: Complexes
    """F, with one column per inverter."""
    reading: Complexes
    """P, with one row per inverter."""
    foreign: tuple[str, ...]
    """The branches that are not R-L, and were left without delay."""


class Series(NamedTuple):
    """An entry for each current of a line. R and X are zero where there is none to delay."""

    line: Ints
    resistance: Floats
    reactance: Floats
    foreign: Bools
    """It is other than an R-L branch."""


def angular_frequency(network: Network) -> float:
    """ω₀, in rad/s."""
    return 2 * np.pi * network.frequency


def is_reduced(origin: Origin) -> bool:
    """Do the network's lines differ from the feeder's branches?"""
    if origin.table is None:
        return False
    circuit = origin.circuit
    live = circuit.voltage != 0
    holder, bus = origin.holder[live], circuit.node_bus[live]
    of_bus = np.zeros(len(circuit.bus_names), dtype=np.intp)
    of_bus[bus] = holder
    return bool(((holder == PASSIVE) | (holder != of_bus[bus])).any())


def series(network: Network) -> Series:
    line, admittance = _strands(network)
    g, b, floor = admittance.real, -admittance.imag, NEGLIGIBLE * np.abs(admittance)
    moves = (network.end_inverters.min(axis=0) < network.n_inverters)[line]
    foreign = ((g < -floor) | (b < -floor) | (network.mismatch[line] > 0.05)) & moves
    inductive = moves & ~foreign & (b > floor)
    impedance = np.divide(1, admittance, out=np.zeros_like(admittance), where=inductive)
    return Series(line, np.where(g > floor, impedance.real, 0.0), impedance.imag, foreign)


def _strands(network: Network) -> tuple[Ints, Complexes]:
    """Lines and their g − jb. Parallel branches with unlike R/X settle apart, so each is listed."""
    whole = network.g - 1j * network.b
    if network.origin is None:
        return np.arange(network.n_lines), whole
    circuit, holder, buses = network.origin.circuit, network.origin.holder, network.n_buses
    branches, entries = circuit.branches, links(circuit)
    near, far = holder[branches.row[entries]], holder[branches.column[entries]]
    across = (near != far) & (np.minimum(near, far) >= 0)
    # A neutral of its own carries next to nothing of a turn, and would pass for an odd branch.
    across &= circuit.node_phase[branches.row[entries]] <= PHASES
    across &= circuit.node_phase[branches.column[entries]] <= PHASES
    entries, near, far = entries[across], near[across], far[across]
    # A reduction numbers its lines in the order of their ends.
    place = np.minimum(near, far) * buses + np.maximum(near, far)
    line = np.searchsorted(network.from_bus * buses + network.to_bus, place)
    current = branches.admittance[entries] * circuit.voltage[branches.column[entries]]
    turn = np.exp(1j * np.where(near < far, 1, -1) * network.angle[line])
    half = -circuit.voltage[branches.row[entries]].conj() * current * turn / 2

    def gathered(line: Ints, kind: Ints, values: Complexes) -> tuple[Ints, Complexes]:
        span = kind.max(initial=0) + 1
        keys, group = np.unique(line * span + kind, return_inverse=True)
        return keys // span, summing(group, len(keys)) @ values

    line, admittance = gathered(line, branches.owner[entries], half)
    alike = np.round(1e3 * (np.angle(admittance) + np.pi)).astype(np.intp)
    line, admittance = gathered(line, alike, admittance)
    split = np.bincount(line, minlength=network.n_lines) > 1
    apart, kept = split[line], np.flatnonzero(~split)
    return np.r_[kept, line[apart]], np.r_[whole[kept], admittance[apart]]


def line_currents(network: Network, found: Series) -> CurrentModel:
    """The currents that `series` found, in lines whose ends' voltages are e^(±jθ/2)."""
    line, resistance, reactance, foreign = found
    omega, delayed = angular_frequency(network), np.flatnonzero(reactance)
    lines, inductance = line[delayed], reactance[delayed] / omega
    near = np.exp(0.5j * network.angle[lines]) / np.sqrt(inductance)
    drive = np.zeros((len(lines), network.n_inverters + 1), dtype=complex)
    drive[np.arange(len(lines)), network.end_inverters[:, lines]] = near, -near.conj()
    decay = np.diag(resistance[delayed] / inductance + 1j * omega)
    names = tuple(map(network.line_name, np.unique(line[foreign]).tolist()))
    return CurrentModel(np.asarray(decay), drive[:, :-1], drive[:, :-1].conj().T, names)


def circuit_currents(network: Network, origin: Origin) -> CurrentModel:
    """The currents of the full model's circuit, with every load as it is in the first instant."""
    feeder, table = origin.circuit, network.inverters or Inverters.at(network.inverter_names)
    wiring = Wiring(
        feeder, origin.holder, network.inverter_buses, controls(table, network.frequency)
    )
    power = feeder.loads.power
    circuit = Ports(Steady(wiring, feeder.voltage, power), power).circuit
    turned = circuit.source[:, None] * (circuit.inverter[:, None] == np.arange(network.n_inverters))
    drive = circuit.b[:, : len(turned)] @ turned
    reading = (turned.T * wiring.share) @ circuit.c[: len(turned)]
    return CurrentModel(
        -circuit.a, drive, reading, picked(feeder.branches.names, wiring.paths.foreign)
    )
