"""A stretch of time without an event: its equations, their integration and their equilibria."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import BDF
from scipy.sparse.linalg import SuperLU, splu

from droopcert.angle.model import Equations
from droopcert.core.arrays import Floats
from droopcert.grid.circuit import summing
from droopcert.grid.reduction import distributed
from droopcert.numerics.spectrum import Linear
from droopcert.simulation.outcome import Stopped
from droopcert.simulation.switching import Switched
from droopcert.simulation.timeline import Span, Timeline, infeeds, inverters_of

NEWTON_TOLERANCE = 1e-7


class Step(NamedTuple):
    """The end of one integration step."""

    elapsed: float
    state: Floats
    between: Callable[[float], Floats]
    """The state at an earlier time within this step. Good until the next step is taken."""


@dataclass(frozen=True, eq=False)
class Ramp:
    """One value per state, changing at a steady speed."""

    value: Floats
    speed: Floats

    def __call__(self, elapsed: float) -> Floats:
        return self.value + elapsed * self.speed


@dataclass(frozen=True, eq=False)
class Drive:
    """What events have changed.

    When the set angles move by s, the set powers follow the intact network's flows P. With the
    present network's flows P' and an imbalance w, the state z, counted from the first set point,
    obeys τ ż = −d (z − s) − P'(z) + P(s) + w.
    """

    setpoint: Ramp
    imbalance: Ramp
    intact: Equations
    present: Floats
    """For each state: 1, or 0 while its inverter has left, and so has no power to follow."""

    def force(self, elapsed: float) -> Floats:
        """d s + P(s) + w."""
        setpoint, power = self.setpoint(elapsed), self.imbalance(elapsed)
        if setpoint.any():
            power += self.intact.power(setpoint)
        return self.intact.damping * setpoint + self.present * power


@dataclass(frozen=True, eq=False)
class Interval:
    """Time counts from `begin`, so that an integration step of 1e-15 s can follow a late event."""

    equations: Equations
    begin: float
    end: float
    drive: Drive | None = None

    @property
    def length(self) -> float:
        return self.end - self.begin

    @property
    def steady(self) -> bool:
        drive = self.drive
        return drive is None or not (drive.setpoint.speed.any() or drive.imbalance.speed.any())

    def rhs(self, elapsed: float, state: Floats) -> Floats:
        rate = self.equations.rhs(state)
        return rate if self.drive is None else rate + self.drive.force(elapsed) / self.equations.tau

    def deviation(self, elapsed: float, state: Floats) -> Floats:
        return state if self.drive is None else state - self.drive.setpoint(elapsed)

    def steps(self, state: Floats, relative: float, absolute: float) -> Iterator[Step]:
        """The integrator's steps from a state, at these tolerances."""
        with np.errstate(all="ignore"):
            solver: Any = BDF(
                self.rhs,
                0.0,
                state,
                self.length,
                rtol=relative,
                atol=absolute,
                jac=lambda _, z: self.equations.jacobian(z),
            )
        # BDF has no option for its factorisation, and its own takes a large feeder half as long
        # again. The two are replaced as a pair, so that they cannot disagree.
        solver.lu, solver.solve_lu = _factors, SuperLU.solve
        while solver.status == "running":
            try:
                # A trial step may overflow. The integrator then tries a shorter one.
                with np.errstate(all="ignore"):
                    solver.step()
            except RuntimeError:
                raise Stopped(
                    "the Jacobian is singular to working precision", failed=True
                ) from None
            if solver.status == "failed":
                raise Stopped("no integration step is short enough for the tolerance", failed=True)
            before, state = state, solver.y
            yield Step(solver.t, state, lambda elapsed: solver.dense_output()(elapsed))
            # In steady state, BDF takes rounding for a diverging Newton iteration, and crawls.
            if np.abs(state - before).max() <= 1e-13 * np.abs(state).max() and self.steady:
                steady = self.equilibrium(state)
                if steady is not None and np.abs(steady - state).max() <= absolute:
                    break
        if solver.status == "running":
            yield Step(self.length, state, lambda _: state)

    def equilibrium(self, state: Floats) -> Floats | None:
        """The equilibrium that Newton's method finds from a state, at the interval's end."""
        size = np.abs(state).max()
        for _ in range(12):
            if not (rate := self.rhs(self.length, state)).any():
                return state
            try:
                step: Floats = _factors(self.equations.jacobian(state)).solve(rate)
            except RuntimeError:
                return None
            if not np.abs(step).max() < 1e6:
                return None
            state = state - step
            if np.abs(step).max() <= NEWTON_TOLERANCE * max(size, np.abs(state).max()):
                return state
        return None

    def repels(self, state: Floats) -> bool:
        """Was a growing mode found at this equilibrium?"""
        jacobian = self.equations.jacobian(state)
        gross = np.asarray(abs(jacobian).sum(axis=1))
        return Linear.weighted(jacobian, gross, self.equations.tau).growing() is not None


class Schedule:
    """A timeline in the terms of the angle model, whose `settings` are those of `Equations`."""

    def __init__(self, timeline: Timeline, settings: Sequence[Floats]) -> None:
        self.timeline = timeline
        states = dict.fromkeys(timeline.topologies.values())
        self._intact = Equations(timeline.network, *settings)
        self._equations = {state: Equations(state.network, *settings) for state in states}
        self.shares = {state: self._shares(state) for state in states}
        """Shape (inverters, buses): the imbalance that 1 MW at each of `Timeline.fed_at` makes."""

    def interval(self, span: Span) -> Interval:
        state, size = span.switched, self._intact.size
        if not self.timeline.event_times.size:
            return Interval(self._intact, span.begin, span.end)

        def ramp(*parts: Any) -> Ramp:
            """Real parts act on the angles, and imaginary parts on any voltages."""
            return Ramp(*(np.concatenate([part.real, part.imag])[:size] for part in parts))

        shares = self.shares[state]
        imbalance = ramp(state.surplus + shares @ span.power, shares @ span.rising)
        present = np.resize(state.present, size).astype(np.float64)
        drive = Drive(ramp(span.angle, span.turning), imbalance, self._intact, present)
        return Interval(self._equations[state], span.begin, span.end, drive)

    def _shares(self, state: Switched) -> sparse.csr_array:
        intact, after, events = self.timeline.network, state.network, self.timeline.fed_at
        if after.origin is None or not events:  # Each bus is then its inverter's source.
            return sparse.csr_array(summing(inverters_of(intact, events), intact.n_inverters))
        fed = infeeds(intact, events)
        return sparse.csr_array(distributed(after.origin, after.n_buses, fed)[after.inverter_buses])


def _factors(matrix: Any) -> Any:
    """Feeders are nearly trees, whose factors have no dense blocks for SuperLU to look for."""
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, panel_size=1)
