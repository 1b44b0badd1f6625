"""The node equations of a feeder, and Newton's method on them.

A node is free, or fixed, or belongs to a *rotor*: a set of nodes that keep their magnitudes and
turn together to deliver a given active power. A regulating generator is a rotor of one node, and
an islanded inverter is a rotor that also takes a share of its island's shortfall λ.

With N the map from node voltages V to load phase voltages U, a load phase that draws S(|U|) has the
admittance y = S̄/|U|². With h = S̄′/(2|U|), the current that must be fed into each node, and its
differential, are

    I = YV + Nᵀ(yU),    dI = (Y + Nᵀ h N) dV + Nᵀ (h − y)(U/Ū) N dV̄.

The equations are I = 0 at a free node, and Re Σ V̄I = target + share·λ over a rotor. The unknowns
are the free voltages and the rotors' angles. In each island one rotor keeps its angle, and λ takes
that place among the unknowns. Nothing is divided by a node's voltage, so neutrals need no care.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.feeder import Feeder
from droopcert.core.voltage_law import VoltageLaw
from droopcert.grid.circuit import Currents, Matrix, bus_level, incidence, marked, summing
from droopcert.numerics.prediction import Predictor

TOLERANCE = 1e-10
"""The last step, relative to the bus voltage."""
_ROUNDING = 1e-5
"""A step this small that has stopped shrinking is rounding error."""
_NEWTON_STEPS = 30
_CHORD_STEPS = 40
_LONGEST_STEP = 0.5
_DENSE_UP_TO = 400
_BLOCK = 60_000
"""Time steps are solved in blocks of about this many node voltages, which the cache holds."""

Solver = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Rotors:
    of_node: Ints
    """Each node's rotor, or −1."""
    share: Floats
    reference: Ints
    """For each rotor, the one that keeps its angle in its island; −1 where a source does."""


class NodeEquations:
    """Voltages, load phase powers and rotor targets have one column per time step throughout."""

    def __init__(
        self,
        feeder: Feeder,
        free: Bools,
        loose: Bools,
        rotors: Rotors,
        law: VoltageLaw,
        rated: Floats,
    ) -> None:
        """Each load draws its given power when the voltage across it is `rated`; if 0, nothing.

        No conductor ties the `loose` nodes to a supply.
        """
        size, loads = len(feeder.node_bus), feeder.loads
        self.feeder, self.rotors, self.free = feeder, rotors, np.flatnonzero(free)
        self._turning = np.flatnonzero(rotors.of_node >= 0)
        self._per_rotor = summing(rotors.of_node[self._turning], len(rotors.share))
        self._turns = rotors.reference != np.arange(len(rotors.share))
        self._currents, self._predictor = Currents(feeder), Predictor()
        leak = sparse.diags_array(_leak(feeder, loose))
        self._admittance = sparse.csr_array(feeder.admittance + leak)

        # Load phases that are alike act as one, which spares most of the work of a profile.
        active = np.flatnonzero(rated > 0)
        keys = loads.node, loads.return_node, law.curve, law.base
        order = active[np.lexsort([key[active] for key in keys])]
        new = np.arange(len(order)) == 0
        new[1:] = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
        first = order[new]
        unit = law.nominal(np.full(len(rated), 1 + 1j), rated)[order]
        self._gather = [
            sparse.csr_array((part, (np.cumsum(new) - 1, order)), shape=(len(first), len(rated)))
            for part in ([unit.real] if (unit.real == unit.imag).all() else [unit.real, unit.imag])
        ]
        self._law = law[first]
        # An impedance has its admittance even with no voltage across it.
        self._least = 1e-100 * self._law.yields[:, None]
        self._across = incidence(loads.node[first], loads.return_node[first], size)
        self._spread: Matrix = sparse.csr_array(self._across.T)

    def demand(self, power: Complexes) -> Complexes:
        """The conjugate nominal powers of load phases that draw `power` at their rated voltage."""
        if len(self._gather) == 1:
            return np.asarray(self._gather[0] @ power).conj()
        return np.asarray(self._gather[0] @ power.real - 1j * (self._gather[1] @ power.imag))

    def fed(self, voltage: Complexes, demand: Complexes) -> Complexes:
        """The current I."""
        drop = self._across @ voltage
        current = self._currents(voltage)
        current += self._spread @ (self._load_phase_admittance(drop, demand) * drop)
        return current

    def linear(
        self, voltage: Complexes, power: Complexes, rated: Floats, unknown: Bools
    ) -> Complexes | None:
        """`voltage`, with the `unknown` nodes solved for load phases of constant impedance.

        It is the solution itself where that was given, and takes no notice of a flat start.
        """
        loads = self.feeder.loads
        across = incidence(loads.node, loads.return_node, len(voltage))
        load_phases = np.divide(power.conj(), rated**2, out=np.zeros_like(power), where=rated > 0)
        matrix: Matrix = sparse.csr_array(
            self._admittance + across.T @ sparse.diags_array(load_phases) @ across
        )
        start = voltage.copy()
        start[unknown] = 0
        try:
            factor = splu(sparse.csc_array(matrix[unknown][:, unknown]))
        except RuntimeError:
            return None
        start[unknown] = factor.solve(-(matrix @ start)[unknown])
        return start

    def newton(self, start: Complexes, demand: Complexes, target: Floats) -> Complexes | None:
        """The solution of one step, or None."""
        voltage, before = start.copy(), np.inf
        # A constant impedance is in the Jacobian exactly, so it needs no watching.
        relative, gauge = self._gauges(start[:, 0], self._across[~self._law.is_impedance])
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                if (solver := self.factor(voltage, demand)) is None:
                    return None
                step = solver(self._residual(voltage, demand, target))
                length = np.abs(gauge @ step).max(initial=0)
                if not np.isfinite(length):
                    return None
                reach = np.abs(step * relative).max(initial=_LONGEST_STEP)
                self._move(voltage, step * (_LONGEST_STEP / reach))
                if length < TOLERANCE or before <= length < _ROUNDING:
                    return voltage
                before = length
        return None

    def chord(
        self, solver: Solver, start: Complexes, demand: Complexes, target: Floats
    ) -> tuple[Complexes, Bools]:
        """Many steps against one Jacobian, and which of them converged.

        A step that this cannot finish gets Newton's method to itself.
        """
        voltage, done = np.empty_like(start), np.zeros(start.shape[1], dtype=bool)
        gauge, predictor = self._gauges(start[:, 0], self._across)[1], self._predictor
        for block in predictor.blocks(len(done), _BLOCK // len(start)):
            now, asked = start[:, block].copy(), np.ascontiguousarray(demand[:, block])
            if (guess := predictor.guess(asked)) is not None:
                now[self.free] += guess[: len(self.free)]
                now[self._turning] *= np.exp(1j * guess[len(self.free) :].real)
            found, done[block] = self._iterated(solver, gauge, now, asked, target[:, block])
            voltage[:, block], before = found, start[:, block]
            turned = np.angle(found[self._turning] * before[self._turning].conj())
            predictor.learn(asked, np.vstack([(found - before)[self.free], turned]), guess)
        for k in np.flatnonzero(~done):
            solved = self.newton(start[:, [k]], demand[:, [k]], target[:, [k]])
            done[k] = solved is not None
            voltage[:, [k]] = np.nan if solved is None else solved
        return voltage, done

    def _iterated(
        self, solver: Solver, gauge: Matrix, now: Complexes, asked: Complexes, aim: Floats
    ) -> tuple[Complexes, Bools]:
        voltage, done = np.full_like(now, np.nan), np.zeros(now.shape[1], dtype=bool)
        left, before = np.arange(len(done)), np.full(len(done), np.inf)
        with np.errstate(all="ignore"):
            for _ in range(_CHORD_STEPS):
                step = solver(self._residual(now, asked, aim))
                self._move(now, step)
                length = np.abs(gauge @ step).max(axis=0, initial=0)
                finished = (length < TOLERANCE) | ((before <= length) & (length < _ROUNDING / 10))
                going, before = ~finished & (length < 2 * _LONGEST_STEP), length
                if going.all():
                    continue
                voltage[:, left[finished]], done[left[finished]] = now[:, finished], True
                if not going.any():
                    break
                left, before = left[going], before[going]
                now, asked = now.compress(going, axis=1), asked.compress(going, axis=1)
                aim = aim.compress(going, axis=1)
        return voltage, done

    def factor(self, voltage: Complexes, demand: Complexes, *, many: bool = False) -> Solver | None:
        """What solves with the Jacobian at one step, or None if that is singular."""
        jacobian = self._jacobian(voltage, demand)
        if not np.isfinite(jacobian.data).all():
            return None
        if not jacobian.shape[0]:
            return np.copy
        try:
            factor = splu(jacobian)
        except RuntimeError:
            return None
        if many and jacobian.shape[0] <= _DENSE_UP_TO:
            inverse = factor.solve(np.eye(jacobian.shape[0]))
            return lambda residual: inverse @ residual
        return factor.solve

    def _load_phase_admittance(self, drop: Complexes, demand: Complexes) -> Complexes:
        square = drop.real**2 + drop.imag**2
        if self._law.is_constant.all():
            return demand * (1 / square)
        square += self._least
        return self._law.power(demand, np.sqrt(square)) * (1 / square)

    def _residual(self, voltage: Complexes, demand: Complexes, target: Floats) -> Floats:
        current = self.fed(voltage, demand)
        power = self._per_rotor @ (voltage[self._turning].conj() * current[self._turning]).real
        current = current[self.free]
        return np.concatenate([current.real, current.imag, power - target])

    def _jacobian(self, voltage: Complexes, demand: Complexes) -> sparse.csc_array:
        drop = self._across @ voltage
        load_phases = self._load_phase_admittance(drop, demand)
        across = np.sqrt(np.abs(drop) ** 2 + self._least)
        half = self._law.slope(demand, across) / (2 * across)
        plain, mirrored = (
            self._spread @ sparse.diags_array(slope[:, 0]) @ self._across
            for slope in (half, (half - load_phases) * np.exp(2j * np.angle(drop)))
        )
        free, turning, rotors = self.free, self._turning, self.rotors
        count, rotor = 2 * len(free), rotors.of_node[turning]
        size = count + len(rotors.share)
        place = np.concatenate([free, free, turning]), np.r_[np.arange(count), count + rotor]
        unit, held = np.repeat([1, 1j], len(free)), voltage[turning, 0]
        turn = 1j * held * self._turns[rotor]
        moves = sparse.csr_array((np.r_[unit, turn], place), shape=(len(voltage), size))
        rows = sparse.csr_array((np.r_[unit, held].conj(), place), shape=(len(voltage), size)).T
        change = rows @ ((self._admittance + plain) @ moves + mirrored @ moves.conj())

        own = self._per_rotor @ (turn.conj() * self.fed(voltage, demand)[turning, 0]).real
        every, sharing = np.arange(len(own)), np.flatnonzero(rotors.reference >= 0)
        place = count + np.r_[every, sharing], count + np.r_[every, rotors.reference[sharing]]
        border = sparse.csr_array((np.r_[own, -rotors.share[sharing]], place), shape=(size, size))
        return sparse.csc_array(change.real + border)

    def _gauges(self, voltage: Complexes, load_phases: Matrix) -> tuple[Floats, Matrix]:
        """What makes each unknown's step relative; and what measures a step's length.

        The common voltage of a floating winding is rounding error, and never settles. No load phase
        feels it, so where there are windings the length is taken across the `load_phases`.
        """
        feeder, free = self.feeder, self.free
        level = bus_level(feeder, voltage)
        # A conductor that is only induced, or a neutral with a bus to itself, sits near zero.
        level = np.fmax(level, np.fmax(feeder.nominal, 1e-4 * level.max()))
        relative = np.concatenate([1 / level[free], 1 / level[free], self._turns])
        if not feeder.node_phase.any():
            return relative[:, None], sparse.diags_array(relative, format="csr")
        load_phases = load_phases[:, free] @ sparse.diags_array(1 / level[free])
        across = sparse.block_diag(
            [load_phases, load_phases, sparse.diags_array(self._turns * 1.0)]
        )
        return relative[:, None], sparse.vstack(
            [across, sparse.diags_array(1e-6 * relative)], "csr"
        )

    def _move(self, voltage: Complexes, step: Floats) -> None:
        count = len(self.free)
        change = np.empty((count, step.shape[1]), dtype=complex)
        change.real, change.imag = step[:count], step[count : 2 * count]
        voltage[self.free] -= change
        turn = np.exp(-1j * step[2 * count :] * self._turns[:, None])
        voltage[self._turning] *= turn[self.rotors.of_node[self._turning]]


def _leak(feeder: Feeder, loose: Bools) -> Complexes:
    """A faint path to ground at windings, sources and loose nodes, in case they float.

    J would then be singular. The path is not in the residual, so it does not move the solution.
    """
    branches, size = feeder.branches, len(feeder.node_bus)
    wound = np.isin(branches.kind, ["transformer", "source"])[branches.owner] | loose[branches.row]
    wound &= branches.closed[branches.owner]
    wound &= (branches.row == branches.column) & (feeder.node_phase[branches.row] > 0)
    weakest = np.full(size, np.inf)
    np.minimum.at(weakest, branches.row[wound], np.abs(branches.admittance[wound]))
    return np.where(marked(size, branches.row[wound]), 1e-10 * weakest, 0).astype(complex)
