"""Whether a solution could be that of a real feeder. Arrays have one column per time step.

Every solved operating point is also tested for power that circulates between held voltages, as it
does between two unlike set points a jumper apart. The test applies where sources and regulating
generators exchange over 20 times the power of all loads and generators. From 5,000 MVA there is no
operating point: the feeder is refused, or the scenario fails. From 1 MVA the feeder as read gets a
warning, unless shunts and lines take over a twentieth of it themselves. Angles and voltages that
you give are not tested.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats
from droopcert.core.feeder import Feeder
from droopcert.grid.circuit import Currents, bus_level, incidence, loads_within, summing
from droopcert.grid.joining import Joining
from droopcert.grid.powerflow import PowerFlow

TOLERANCE = 1e-6
"""The mismatch that a node may have, relative to all the load and to the largest infeed."""
_ROUNDING = 1e-13
"""Beside that, relative to the node's short-circuit power."""

VOLTAGE_RANGE = (0.9, 1.1)
"""pu."""
_RATIO = 20
_NOTICED, _IMPOSSIBLE = 1.0, 5_000.0
"""MVA of circulating power. No line carries the second, least of all with no load to serve."""


class Kirchhoff:
    """Kirchhoff's current law at the nodes of a circuit that nothing holds.

    The reduction takes whatever such a node draws for an impedance. If that were a mismatch and not
    a load, the certificate would be true of a feeder that does not exist. So every operating point
    is tested here, against its explicit loads, and solved again if it fails.
    """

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
        """The time steps whose voltages fit the circuit and what its load phases draw."""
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


class Circulation(NamedTuple):
    """Power that passes between held voltages and serves nothing, at each time step.

    Equations can be solved for a file that contradicts itself. Two set voltages a jumper apart give
    a source of millions of Mvar, whose couplings would be certified like any others. So the power
    that enters or leaves at held voltages, summed by magnitude, is set against all that has a use
    for it: loads, generators, and what each branch itself takes. In a real feeder the ratio is
    about 1 or less. Between set voltages that differ by ΔV pu it is 2/ΔV.
    """

    mva: Floats
    """Zero where there is none to speak of."""
    nodes: Bools
    """Where most of it enters and leaves, at the worst time step."""

    @property
    def possible(self) -> Bools:
        return self.mva < _IMPOSSIBLE

    def described(self, feeder: Feeder) -> str:
        """The worst time step, as a clause."""
        buses = [feeder.bus_names[bus] for bus in np.unique(feeder.node_bus[self.nodes])[:4]]
        return (
            f"{self.mva.max():,.0f} MVA circulates between the buses {' and '.join(buses)}, far "
            "more than the load. Check their set voltages, and the impedance between them"
        )


def circulation(feeder: Feeder, voltage: Complexes, power: Complexes) -> Circulation:
    """At solutions of a feeder whose generators are still among its load phases.

    Voltages that were given and not solved for imply their own loads, and always pass.
    """
    mva, nodes = np.zeros(voltage.shape[1]), np.zeros(len(voltage), dtype=bool)
    held = np.r_[feeder.source_nodes, feeder.cut_nodes, feeder.loads.node[feeder.loads.regulates]]
    if feeder.prescribed or not held.size:
        return Circulation(mva, nodes)
    # Any other node passes just what its load phases draw.
    held = np.unique(held)
    entering = np.abs(voltage[held] * (feeder.admittance[held] @ voltage).conj())
    total, regulates = entering.sum(axis=0), feeder.loads.regulates
    used = np.abs(power[~regulates]).sum(axis=0) + np.abs(power[regulates].real).sum(axis=0)
    for step in np.flatnonzero(total > np.maximum(_RATIO * used, 2 * _NOTICED)):
        taken = used[step] + _absorbed(feeder, voltage[:, step])
        # Across a large ΔV the branch takes a good part itself, but no feeder does on this scale.
        if total[step] > _RATIO * taken or total[step] > 2 * _IMPOSSIBLE:
            mva[step] = total[step] / 2
    if mva.any():
        worst = entering[:, mva.argmax()]
        nodes[held[worst > worst.max() / 4]] = True
    return Circulation(mva, nodes)


def _absorbed(feeder: Feeder, voltage: Complexes) -> float:
    """The MVA that the closed branches take or give, each by magnitude."""
    branches = feeder.branches
    terms = voltage[branches.row] * (branches.admittance * voltage[branches.column]).conj()
    each = summing(branches.owner, len(branches.names)) @ terms
    return float(np.abs(each[branches.closed]).sum())


def strays(level: Floats) -> Bools:
    """Which of these voltages, in pu, are out of `VOLTAGE_RANGE`. One with no base is not."""
    return (level < VOLTAGE_RANGE[0] - 1e-9) | (level > VOLTAGE_RANGE[1] + 1e-9)


def has_stray_voltages(circuit: Feeder, phase: Bools, voltage: Complexes) -> Bools:
    """The time steps at which one of the nodes in `phase` strays."""
    nodes = np.flatnonzero(phase & (circuit.nominal[: len(phase)] > 0))
    return np.asarray(strays(np.abs(voltage[nodes]) / circuit.nominal[nodes, None]).any(axis=0))
