"""A circuit in the steady state, with its sources held and its loads as admittances."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from droopcert.core.arrays import Complexes, Floats
from droopcert.core.errors import InputError
from droopcert.full.network.capacitors import Capacitors
from droopcert.full.network.wiring import Wiring
from droopcert.grid.circuit import Matrix

_LEAK = 1e-14
"""A path to ground from every node, relative to its own admittance, for windings that float."""


class Steady:
    """The node equations at a `voltage` where the load phases draw `power`, factorised.

    A generator is a current, since a negative resistance behind an inductance would grow by
    itself. A conductor's voltage is in pu along its value here, and its current is in MVA at 1 pu.
    With `offset` the branches are as an offset current finds them. Any `capacitors` are held too,
    as further conductors after the sources'. The followers' ports have the currents `drawn`.
    """

    def __init__(
        self,
        wiring: Wiring,
        voltage: Complexes,
        power: Complexes,
        drawn: Complexes | None = None,
        *,
        offset: bool = False,
        capacitors: Capacitors | None = None,
    ) -> None:
        self.wiring, self.voltage, self.power = wiring, voltage, power * wiring.load_phases
        self.drawn = np.zeros(len(wiring.followers.share), complex) if drawn is None else drawn
        self.drop: Complexes = wiring.across @ voltage
        """The voltage across each load phase."""
        self.generator = wiring.feeder.loads.generator | (power.real < 0)
        self.admittance = quotient(self.power.conj() * ~self.generator, np.abs(self.drop) ** 2)
        """Of each load phase."""
        loads = wiring.across.T @ sparse.diags_array(self.admittance) @ wiring.across
        branches = wiring.feeder.admittance + wiring.offset if offset else wiring.feeder.admittance
        self.matrix: Matrix = sparse.csr_array(branches + loads)
        self.spread, self._free, self.capacitors = wiring.spread(voltage), wiring.free, capacitors
        if capacitors:
            self.matrix = self.matrix - capacitors.admittance
            self.spread = capacitors.basis @ sparse.hstack(
                [self.spread, capacitors.spread], format="csr"
            )
            self._free = np.setdiff1d(wiring.free, capacitors.children)
        self.gather: Matrix = sparse.csr_array(self.spread.conj().T)
        """The matrix from the currents that nodes are fed to those of the conductors."""
        self.feeding: Matrix = self.gather @ self.matrix
        """The matrix from the node voltages to the currents of the conductors."""
        self.response = self.spread.toarray() + self.drawing((self.matrix @ self.spread).toarray())
        """The node voltages for each conductor at 1 pu, with all others at zero."""
        self.coupling: Complexes = self.feeding @ self.response
        """The conductors' currents for the same."""

    def __getstate__(self) -> dict[str, Any]:
        """Factors cannot be pickled, and are made again when needed."""
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    @cached_property
    def _factors(self) -> Any:
        matrix = self.matrix
        if self.capacitors:
            matrix = sparse.csr_array(self.capacitors.basis.T @ matrix @ self.capacitors.basis)
        inner = matrix[self._free][:, self._free]
        leak = _LEAK * np.abs(inner.diagonal())
        inner = sparse.csc_array(inner + sparse.diags_array(np.where(leak > 0, leak, 1.0)))
        try:
            return splu(inner, permc_spec="MMD_AT_PLUS_A", relax=1, panel_size=1)
        except RuntimeError:
            raise InputError(
                f"{self.wiring.feeder.name} resonates at its nominal frequency, so its voltages "
                "are not determined. Give its lines and capacitors their resistance."
            ) from None

    @cached_property
    def shares(self) -> Complexes:
        """The conductors' currents for a unit current drawn at each node."""
        return np.asarray(self.sensitivity(self.feeding.toarray()) + self.gather)

    def drawing(self, current: Complexes) -> Complexes:
        """The change of the node voltages when the nodes draw this `current`, a column a case."""
        return self._solved(current, "N")

    def sensitivity(self, rows: Complexes) -> Complexes:
        """The matrix that takes any `current` to `rows @ drawing(current)`."""
        return self._solved(rows.T, "T").T

    def _solved(self, current: Complexes, transposed: str) -> Complexes:
        change, free = np.zeros(current.shape, dtype=complex), self._free
        if not (free.size and current.size):
            return change
        current = self.capacitors.basis.T @ current if self.capacitors else current
        change[free] = -self._factors.solve(current[free].astype(complex, copy=False), transposed)
        return self.capacitors.basis @ change if self.capacitors else change

    def fed(
        self, voltage: Complexes, load_phases: Complexes, drawn: Complexes | None = None
    ) -> Complexes:
        """The current that each node must be fed, at these voltages and currents of the loads.
        The followers draw their own, unless others are given."""
        lines = self.wiring.currents(voltage.reshape(len(voltage), -1)).reshape(voltage.shape)
        if self.capacitors:
            lines = lines - self.capacitors.admittance @ voltage
        if len(self.drawn):
            lines = lines + self.wiring.followers.draws @ (self.drawn if drawn is None else drawn)
        return np.asarray(lines + self.wiring.across.T @ load_phases)


def quotient(top: Floats | Complexes, bottom: Complexes | np.ndarray) -> Complexes:
    """`top` over `bottom`, or zero where that is."""
    result = np.zeros(np.broadcast_shapes(top.shape, bottom.shape), dtype=complex)
    return np.divide(top, bottom, out=result, where=bottom != 0)
