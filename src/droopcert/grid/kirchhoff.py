"""Kirchhoff's current law at the nodes that nothing holds.

The reduction takes whatever such a node draws for an impedance. If that were a mismatch and not a
load, the certificate would be true of a feeder that does not exist. So every operating point is
tested here, against its explicit loads, and solved again if it fails.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from droopcert.core.arrays import Bools, Complexes
from droopcert.core.feeder import Feeder
from droopcert.grid.circuit import Currents, bus_level, incidence, loads_within, summing
from droopcert.grid.joining import Joining
from droopcert.grid.powerflow import PowerFlow

TOLERANCE = 1e-6
"""The mismatch that a node may have, relative to all the load and to the largest infeed."""
_ROUNDING = 1e-13
"""Beside that, relative to the node's short-circuit power."""


class Kirchhoff:
    """The test for one circuit. Arrays have one column per step."""

    def __init__(self, circuit: Feeder, joining: Joining, held: Bools) -> None:
        self._circuit, self._held, live = circuit, held, circuit.voltage != 0
        self._free = np.flatnonzero(live & ~held)
        if not self._free.size:
            return
        # Nodes that are joined are one, so that a switch's rounding cancels.
        junctions, place = np.unique(joining.junction[self._free], return_inverse=True)
        self._add = summing(place, len(junctions))
        level, loads = bus_level(circuit, circuit.voltage), circuit.loads
        # A neutral's power is nothing whatever its current, so that counts at the phases' level.
        self._neutral, self._level = joining.neutral, level[joining.neutral, None]
        strength = np.abs(circuit.admittance.diagonal()) * level**2
        self._rounding = (self._add @ (_ROUNDING * strength[self._free]))[:, None]
        self._load_phases = loads_within(circuit, live)
        self._across = incidence(loads.node, loads.return_node, len(live))[self._load_phases]
        self._currents = Currents(circuit)

    def holds(self, voltage: Complexes, power: Complexes) -> Bools:
        """The steps whose voltages fit the circuit and what its load phases draw."""
        if not self._free.size:
            return np.asarray(np.isfinite(voltage.sum(axis=0)))
        drop, power = self._across @ voltage, power[self._load_phases]
        with np.errstate(invalid="ignore"):
            load_phases = np.divide(power, drop, out=np.zeros_like(drop), where=drop != 0)
            current = self._currents(voltage).conj()
            current += self._across.T @ load_phases
            fed = voltage * current
            fed[self._neutral] = self._level * current[self._neutral]
            scale = np.abs(power).sum(axis=0) + np.abs(fed[self._held]).max(axis=0, initial=0)
            mismatch = np.abs(self._add @ fed[self._free])
            return np.asarray((mismatch <= TOLERANCE * scale + self._rounding).all(axis=0))

    def enforced(self, voltage: Complexes, power: Complexes) -> tuple[Complexes, Complexes, Bools]:
        """Voltages and load phase powers that satisfy the law, and the steps that have any.

        The held nodes keep their `voltage`. Each load phase draws `power` at it, and follows its
        own law.
        """
        found = self.holds(voltage, power)
        if not (again := np.flatnonzero(~found & np.isfinite(voltage.sum(axis=0)))).size:
            return voltage, power, found
        voltage, power, targets = voltage.copy(), power.astype(complex), np.empty((0, len(again)))
        *solved, converged = self._flow.initialize(voltage[:, again], power[:, again], targets)
        voltage[:, again], power[:, again] = solved
        found[again] = converged & self.holds(*solved)
        return voltage, power, found

    @cached_property
    def _flow(self) -> PowerFlow:
        held = np.flatnonzero(self._held & (self._circuit.voltage != 0))
        return PowerFlow(replace(self._circuit, source_nodes=held))
