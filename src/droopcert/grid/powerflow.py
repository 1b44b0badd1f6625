"""The AC power flow of a feeder, balanced or not: one operating point, or many at once."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder
from droopcert.grid.circuit import (
    conductors,
    coupled,
    incidence,
    loads_within,
    marked,
    reached,
)
from droopcert.grid.newton import NodeEquations, Rotors, Solver


class PowerFlowError(InputError):
    """No operating point was found."""

    unloaded: Feeder | None = None
    """The feeder at its voltages without load, for a table of voltages to be laid over."""


def solve(feeder: Feeder) -> Feeder:
    """The feeder at its operating point. A `prescribed` feeder is there already.

    Sources keep their voltage, and load phases that regulate keep its magnitude. A node with no
    path to a source is dead. The load phases at it keep their `power`, for when it is switched in
    again.
    """
    if feeder.prescribed:
        return feeder
    flow = PowerFlow(feeder)
    if (voltage := flow.operating_point) is not None:
        return flow.feeder_at(voltage)
    error = PowerFlowError(
        f"the power flow of {feeder.name} does not converge. The load may be more "
        "than the lines can carry: check the units of loads and impedances."
    )
    if (voltage := flow.search(0 * feeder.loads.power)) is not None:
        error.unloaded = flow.feeder_at(voltage)
    raise error


class PowerFlow:
    """A feeder's equations, set up once. Arrays have one column per time step."""

    def __init__(self, feeder: Feeder, inverters: Rotors | None = None) -> None:
        """`inverters` feed the circuit as its sources do, but turn to deliver their targets."""
        size, loads = len(feeder.node_bus), feeder.loads
        if inverters is None:
            inverters = Rotors(np.full(size, -1), np.empty(0), np.empty(0, dtype=np.intp))
        self.feeder = feeder
        held = marked(size, np.r_[feeder.source_nodes, feeder.cut_nodes]) | (inverters.of_node >= 0)
        if not held.any():
            raise PowerFlowError(f"{feeder.name} has no source, so it has no operating point")
        self.live = reached(coupled(feeder), held)
        self._loose = ~reached(conductors(feeder), held)
        supplied = loads_within(feeder, ~self._loose)
        self._active = loads_within(feeder, self.live)
        self._regulating = loads.regulates & supplied & ~held[loads.node]
        self._regulated = np.unique(loads.node[self._regulating])
        self._rotors = _with_generators(inverters, self._regulated)
        self._unheld = self.live & ~held
        self._free = self._unheld & (self._rotors.of_node < 0)
        self._across = incidence(loads.node, loads.return_node, size)
        self._start = np.where(self.live, feeder.voltage, 0)

        # On a conductor that only induction keeps alive, a load is no more than an impedance:
        # by its own law where that provides for it.
        self._law = loads.law.with_exponent(2.0, ~supplied & self._active & ~loads.law.yields)
        self._rated = np.abs(self._across @ feeder.voltage) * self._active
        self.equations = self._equations()
        if (woken := self._active & (self._rated == 0)).any():
            self._rated[woken] = self._nominal_drop()[woken]
            self.equations = self._equations()
        magnitude = np.abs(feeder.voltage[self._regulated])
        wanted = feeder.nominal if feeder.set_magnitude is None else feeder.set_magnitude
        self._magnitude = np.where(magnitude > 0, magnitude, wanted[self._regulated])

    @cached_property
    def operating_point(self) -> Complexes | None:
        """The solution at the feeder's own loads, if one is found."""
        return self.search(self.feeder.loads.power)

    @cached_property
    def _solver(self) -> Solver | None:
        """Without the loads the Jacobian favours no step, but a neutral may have nothing else."""
        assert self.operating_point is not None
        loads, equations = self.feeder.loads, self.equations
        returning = equations.demand(np.where(loads.return_node >= 0, loads.power, 0)[:, None])
        return equations.factor(self.operating_point[:, None], returning, many=True)

    def feeder_at(self, voltage: Complexes) -> Feeder:
        """The feeder at these voltages, with what its load phases draw there."""
        loads = self.feeder.loads
        power = self.drawn(voltage[:, None], loads.power[:, None])[:, 0]
        return replace(self.feeder, voltage=voltage, loads=replace(loads, power=power))

    def steps(self, power: Complexes, before: Complexes | None = None) -> tuple[Complexes, Bools]:
        """The solutions at these load powers, and which of them converged. The others are NaN.

        Sources and cuts keep the voltages that they have in `before`, or else the feeder's.
        """
        equations, count = self.equations, power.shape[1]
        held = np.r_[self.feeder.source_nodes, self.feeder.cut_nodes]
        usual = self._start[held, None]
        given = np.broadcast_to(usual if before is None else before[held], (len(held), count))
        known = (np.isfinite(given) & ((given != 0) | (usual == 0))).all(axis=0)
        given = np.where(known, given, usual)
        voltage = np.full((len(self.live), count), np.nan, dtype=complex)
        converged = np.zeros(count, dtype=bool)
        if (base := self.operating_point) is not None and (solver := self._solver):
            start = np.repeat(base[:, None], count, axis=1)
            start[held], target = given, np.zeros((len(self._rotors.share), count))
            voltage, converged = equations.chord(solver, start, equations.demand(power), target)
        for step in np.flatnonzero(~converged):
            flat = self._start.copy()
            flat[held] = given[:, step]
            if (found := self.search(power[:, step], flat)) is not None:
                voltage[:, step], converged[step] = found, True
        voltage[:, ~known] = np.nan
        return voltage, converged & known

    def initialize(
        self, start: Complexes, power: Complexes, target: Floats
    ) -> tuple[Complexes, Complexes, Bools]:
        """The voltages and load powers at which the inverters deliver `target` and their shares.

        In each step, the held nodes keep their magnitudes in `start`, and the load phases draw
        `power` at `start`. Also returns which steps converged.
        """
        equations, steps = self.equations, start.shape[1]
        power = self._law.rescaled(power, np.abs(self._across @ start), self._rated)
        demand = equations.demand(power)
        target = np.pad(target, ((0, len(self._regulated)), (0, 0)))
        voltage, converged = np.full_like(start, np.nan), np.zeros(steps, dtype=bool)
        for step in range(steps):
            if converged[step]:
                continue
            here = slice(step, step + 1)
            # With the inverters standing still, this takes the lost supply away.
            first = equations.linear(start[:, step], power[:, step], self._rated, self._free)
            for begin in (start[:, here],) if first is None else (first[:, None], start[:, here]):
                if (found := equations.newton(begin, demand[:, here], target[:, here])) is not None:
                    voltage[:, here], converged[step] = found, True
                    break
            if step == 0 and steps > 1 and found is not None:
                turn = np.exp(1j * np.angle(found * start[:, here].conj()))
                begin = np.where(self._free[:, None], found, start * turn)
                solver = equations.factor(found, demand[:, here], many=True)
                if solver is not None:
                    voltage, converged = equations.chord(solver, begin, demand, target)
        with np.errstate(invalid="ignore"):
            return voltage, self.drawn(voltage, power), converged

    def drawn(self, voltage: Complexes, power: Complexes) -> Complexes:
        """What load phases that were given `power` draw at the solution `voltage`."""
        drawn = power.astype(complex)
        if (varying := ~self._law.is_constant & (self._rated > 0)).any():
            law, across = self._law[varying], np.abs(self._across[varying] @ voltage)
            drawn[varying] = law.power(law.nominal(drawn[varying], self._rated[varying]), across)
        if self._regulated.size:
            nodes = self.feeder.loads.node[self._regulating]
            fed = self.equations.fed(voltage, self.equations.demand(power))[nodes]
            drawn[self._regulating] -= (
                1j * (voltage[nodes] * fed.conj()).imag / np.bincount(nodes)[nodes, None]
            )
        return drawn

    def _equations(self) -> NodeEquations:
        return NodeEquations(
            self.feeder, self._free, self._loose, self._rotors, self._law, self._rated
        )

    def _nominal_drop(self) -> Floats:
        """The voltage across each load at 1 pu, in the phase relations of the unloaded feeder."""
        loads = self.feeder.loads
        idle = self.equations.linear(self._start, loads.power, self._rated, self._unheld)
        idle = self._start if idle is None else idle
        level, nominal = np.abs(idle[loads.node]), self.feeder.nominal[loads.node]
        known = (level > 0) & np.isfinite(nominal)
        scale = np.divide(nominal, level, out=np.ones(len(level)), where=known)
        drop: Floats = np.abs(self._across @ idle) * scale
        return drop

    def search(self, power: Complexes, given: Complexes | None = None) -> Complexes | None:
        """Newton's method at one step's load phase powers, from each of three starts in turn.

        With loads as impedances, the first has every transformer's shift and lies on the upper side
        of the nose curve. A meshed system with large generators may need one of the others.
        Held nodes keep their `given` voltages, or else the feeder's.
        """
        given = self._start if given is None else given
        equations, nodes = self.equations, self._regulated
        demand, target = equations.demand(power[:, None]), np.zeros((len(self._rotors.share), 1))
        for scale in (1.0, None, 0.0):
            start = (
                given.copy()
                if scale is None
                else equations.linear(given, scale * power, self._rated, self._unheld)
            )
            if start is None:
                continue
            start[nodes] = self._magnitude * np.exp(1j * np.angle(start[nodes]))
            if (solved := equations.newton(start[:, None], demand, target)) is not None:
                return solved[:, 0]
        return None


def _with_generators(inverters: Rotors, nodes: Ints) -> Rotors:
    """`inverters`, followed by a rotor for each of these nodes."""
    of_node = inverters.of_node.copy()
    of_node[nodes] = len(inverters.share) + np.arange(len(nodes))
    share = np.concatenate([inverters.share, np.zeros(len(nodes))])
    return Rotors(of_node, share, np.concatenate([inverters.reference, np.full(len(nodes), -1)]))
