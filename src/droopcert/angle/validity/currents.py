"""The currents in R-L branches, as a linear system that the inverters' angles drive.

In the frame that turns at ω₀, with voltage magnitudes frozen, a branch obeys
(X/ω₀) di/dt = −(R + jX) i + (the voltage across it). Turning inverter k by x_k adds j x_k V to
the voltage V of each of its nodes, and a current i out of that node adds Re(V̄ i) to its power.
So with the currents scaled to z, any such circuit is

    ż = −A z + j F x,    p = Re(P z) + (terms without delay)

Where every bus is an inverter, each line has its own current. A reduced network has those of the
full model.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from droopcert.angle.model import Equations, per_inverter
from droopcert.angle.modes import linearise
from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.inverters import Inverters
from droopcert.core.names import picked
from droopcert.core.network import Network
from droopcert.core.origin import PASSIVE, Origin
from droopcert.devices.grid_forming import GridForming
from droopcert.full.network.ports import Ports
from droopcert.full.network.steady import Steady
from droopcert.full.network.wiring import Wiring
from droopcert.grid.circuit import PHASES, links, summing
from droopcert.numerics.spectrum import Linear

NEGLIGIBLE = 1e-9
"""A resistance or reactance below this part of the impedance is rounding error."""
MOST_STATES = 800
"""The largest model whose eigenvalues are found."""
MOST_REDUCED, MOST_NODES = 100, 30_000
"""The most inverters of a reduced network, and nodes behind it, for which they are found."""


class Currents(NamedTuple):
    """A, F and P above, and the branches that are not R-L and so were left without delay."""

    decay: Complexes
    drive: Complexes
    reading: Complexes
    foreign: tuple[str, ...]


class RLNetwork:
    """A network whose lines' currents take time, to be tried with several settings."""

    def __init__(self, network: Network) -> None:
        self.network, origin, size = network, network.origin, network.n_inverters
        self.omega = 2 * np.pi * network.frequency
        self.reduced = origin is not None and is_reduced(origin)
        self.rule = np.full(size, np.inf)
        """The τ that the local rule asks of each inverter. It does not hold after a reduction."""
        self.lossless: tuple[str, ...] = ()
        self.foreign: tuple[str, ...] = ()
        """The lines that the local rule does not cover, since they are not R-L."""
        if origin is not None and self.reduced:
            self.affordable = size <= MOST_REDUCED and len(origin.holder) <= MOST_NODES
            return
        line, admittance = _strands(network)
        g, b, floor = admittance.real, -admittance.imag, NEGLIGIBLE * np.abs(admittance)
        moves = (network.end_inverters.min(axis=0) < size)[line]
        foreign = ((g < -floor) | (b < -floor) | (network.mismatch[line] > 0.05)) & moves
        delayed = moves & ~foreign & (b > floor)
        impedance = 1 / admittance[delayed]
        # There is one entry for each current that takes time.
        self._line, self._reactance = line[delayed], impedance.imag
        self._resistance = np.where((g > floor)[delayed], impedance.real, 0.0)
        self.rule = self._local_rule() * (1 + 1e-9)
        self.lossless, self.foreign = (
            tuple(map(network.line_name, np.unique(some).tolist()))
            for some in (self._line[self._resistance == 0], line[foreign])
        )
        self.affordable = size + 2 * len(self._line) <= MOST_STATES

    def _local_rule(self) -> Floats:
        """The τ above which each inverter is stable with R-L lines at flat angles, at any damping.

        A line carries H(s) Δ, with H = X / ((R + sX/ω₀)² + X²) = H(0) − s G(s). Its lag G acts as a
        negative τ across the line. Over the right half plane Re G is at most c, and the lines
        together take at most Σ κ c from an inverter, where κ is 2, or 1 if the far end is stiff.
        """
        network, r, x = self.network, self._resistance, self._reactance
        with np.errstate(divide="ignore"):
            c = np.where(r < x, 1 / (2 * r), 2 * r * (x / np.hypot(r, x) ** 2) ** 2)
        to_stiff = network.end_inverters.max(axis=0) == network.n_inverters
        taken = np.bincount(self._line, c, network.n_lines) * np.where(to_stiff, 1, 2)
        return per_inverter(network, np.stack([taken, taken])) / self.omega

    @cached_property
    def currents(self) -> Currents:
        network = self.network
        if self.reduced and network.origin:
            return _circuit_currents(network, network.origin)
        # The voltages at a line's two ends are e^(±jθ/2).
        lines, inductance = self._line, self._reactance / self.omega
        near = np.exp(0.5j * network.angle[lines]) / np.sqrt(inductance)
        drive = np.zeros((len(lines), network.n_inverters + 1), dtype=complex)
        drive[np.arange(len(lines)), network.end_inverters[:, lines]] = near, -near.conj()
        decay = np.diag(self._resistance / inductance + 1j * self.omega)
        return Currents(np.asarray(decay), drive[:, :-1], drive[:, :-1].conj().T, self.foreign)

    def system(self, damping: Floats, tau: Floats) -> Linear:
        """The angle model, plus the power of what the currents lack of their steady state.

        That is Re(P(z − jA⁻¹Fx)), so the steady-state powers are exactly those that were certified.
        """
        angles, _ = linearise(self.network, Equations(self.network, damping, tau))
        a, f = self.currents.decay, self.currents.drive / np.sqrt(tau)
        p = self.currents.reading / np.sqrt(tau)[:, None]
        steady = (1j * p @ np.linalg.solve(a, f)).real
        matrix = np.block(
            [
                [angles.matrix.toarray() + steady, -p.real, p.imag],
                [-f.imag, -a.real, a.imag],
                [f.real, -a.imag, -a.real],
            ]
        )
        gross = np.concatenate([2 * angles.gross, *[np.abs(a.diagonal())] * 2])
        return Linear(sparse.csc_array(matrix), gross)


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


def _circuit_currents(network: Network, origin: Origin) -> Currents:
    """The currents of the full model's circuit, with every load as it is in the first instant."""
    feeder, table = origin.circuit, network.inverters or Inverters.at(network.inverter_names)
    own = GridForming.of(table, network.frequency)
    wiring = Wiring(feeder, origin.holder, network.inverter_buses, own.base, own.impedance)
    power = feeder.loads.power
    circuit = Ports(Steady(wiring, feeder.voltage, power), power, instantaneous=True).circuit
    turned = circuit.source[:, None] * (circuit.inverter[:, None] == np.arange(network.n_inverters))
    drive = circuit.b[:, : len(turned)] @ turned
    reading = (turned.T * wiring.share) @ circuit.c[: len(turned)]
    return Currents(-circuit.a, drive, reading, picked(feeder.branches.names, wiring.paths.foreign))
