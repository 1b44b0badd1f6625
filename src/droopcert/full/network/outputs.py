"""The voltage at any node and the current in any branch, from the state of the reduced circuit.

In the terms of `ports`, the branches carry the steady currents of the node voltages S = Φ a + Ψ w.
The true node voltages differ from those by what the inductances take. Weighing each branch's
equation with its part in a current drawn at the node gives

    V = S + Kᴴ (e − a) − Ψᴴ B S' / ω₀

which is how the loads' own voltages are read. Nothing here feeds back into the circuit.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Complexes
from droopcert.full.network.ports import Ports
from droopcert.grid.circuit import Matrix


class NodeVoltages(NamedTuple):
    """Changes from the steady state, in the frame of each node's island, a column a cause."""

    voltage: Complexes
    """V."""
    carried: Complexes
    """S. A branch's admittance matrix turns these into its currents."""


class Outputs:
    """The node voltages of some `ports`, which are linear in the circuit's f, U, w and w'."""

    def __init__(self, ports: Ports) -> None:
        self._ports, self._steady, self._slow = ports, ports._held, ports._slow

    @cached_property
    def by_circuit(self) -> NodeVoltages:
        """A column for each of f, e, σ, σ' and Ω, as `Circuit` has them."""
        ports, wiring, slow = self._ports, self._ports.wiring, self._slow
        islands = np.arange(wiring.island.max() + 1)
        loads, shift = ports._load_response, ports._groups.flux
        turning = 1j * self._steady.voltage[:, None] * (wiring.node_island[:, None] == islands)
        lags = self._through(np.hstack([-np.eye(len(slow.island)), slow.part]))
        direct = np.pad(self._steady.response, ((0, 0), (len(slow.island), 0)))
        parts = (
            NodeVoltages(lags.voltage + direct, lags.carried + direct),
            self._drawn(loads, shift),
            self._rising(loads, shift),
            self._rising(turning, slow.pull @ ports._read(turning).flux),
        )
        return NodeVoltages(*map(np.hstack, zip(*parts, strict=True)))

    def by_inputs(self, drawn: Matrix) -> tuple[NodeVoltages, NodeVoltages]:
        """For currents w `drawn` at the nodes, and for their rates w', with f and U held."""
        held, response, shift = self._held(drawn)
        return held, self._rising(response, shift)

    def by_currents(self, drawn: Matrix) -> NodeVoltages:
        """The first of those alone."""
        return self._held(drawn)[0]

    def _held(self, drawn: Matrix) -> tuple[NodeVoltages, Complexes, Complexes]:
        response, shift = self._steady.drawing(drawn.toarray()), self._ports.reading(drawn).flux
        lags = (each[:, : len(shift)] @ shift for each in self.by_circuit)
        return NodeVoltages(*(response - each for each in lags)), response, shift

    def _drawn(self, response: Complexes, shift: Complexes) -> NodeVoltages:
        return NodeVoltages(*(response + part for part in self._through(shift)))

    def _rising(self, response: Complexes, shift: Complexes) -> NodeVoltages:
        voltage = self._by_slope @ (self._slow.shape @ shift) - self._induced(response)
        return NodeVoltages(voltage, np.zeros_like(voltage))

    def _through(self, shift: Complexes) -> NodeVoltages:
        """What the sources' lag e − a adds, where it is `shape` times this."""
        slow, lag = self._slow, self._slow.shape @ shift
        carried = -self._steady.response @ lag
        slope = slow.shape @ (slow.rate @ lag)
        voltage = carried + self._steady.shares.conj().T @ lag - self._by_slope @ slope
        return NodeVoltages(voltage, carried)

    @cached_property
    def _by_slope(self) -> Complexes:
        return self._induced(self._steady.response)

    def _induced(self, rate: Complexes) -> Complexes:
        """Ψᴴ B S' / ω₀, for these S'."""
        flux = self._ports.wiring.flux
        linked = flux.conj().T @ (flux @ rate) / self._ports.omega
        return self._steady.sensitivity(linked.conj().T).conj().T
