"""A stretch of time without an event: its equations, their integration and their equilibria."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import BDF
from scipy.sparse.linalg import splu

from droopcert.dynamics.equations import Equations
from droopcert.dynamics.spectrum import Linear
from droopcert.model.arrays import Floats

NEWTON_TOLERANCE = 1e-7


class IntegrationError(Exception):
    """The integrator cannot go on. The message says why."""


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

    @property
    def steady(self) -> bool:
        return not (self.setpoint.speed.any() or self.imbalance.speed.any())


@dataclass(frozen=True, eq=False)
class Stage:
    """Time counts from each stage's `begin`, so that a step of 1e-15 s can follow a late event."""

    equations: Equations
    begin: float
    end: float
    drive: Drive | None = None

    def rhs(self, elapsed: float, state: Floats) -> Floats:
        rate = self.equations.rhs(state)
        return rate if self.drive is None else rate + self.drive.force(elapsed) / self.equations.tau

    def deviation(self, elapsed: float, state: Floats) -> Floats:
        return state if self.drive is None else state - self.drive.setpoint(elapsed)

    def steps(self, state: Floats, relative: float, absolute: float) -> Iterator[Any]:
        """The integrator after each of its steps, at these tolerances."""
        with np.errstate(all="ignore"):
            solver: Any = BDF(
                self.rhs,
                0.0,
                state,
                self.end - self.begin,
                rtol=relative,
                atol=absolute,
                jac=lambda _, z: self.equations.jacobian(z),
            )
        solver.lu = _factors
        while solver.status == "running":
            try:
                # A trial step may overflow. The integrator then tries a shorter one.
                with np.errstate(all="ignore"):
                    solver.step()
            except RuntimeError:
                raise IntegrationError("the Jacobian is singular to working precision") from None
            if solver.status == "failed":
                raise IntegrationError("no step is short enough to meet the tolerance")
            yield solver

    def equilibrium(self, state: Floats) -> Floats | None:
        """The equilibrium that Newton's method finds from a state, at the stage's end."""
        size = np.abs(state).max()
        for _ in range(12):
            if not (rate := self.rhs(self.end - self.begin, state)).any():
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
        off_diagonal = jacobian - sparse.diags_array(jacobian.diagonal())
        if not self.equations.has_voltage and off_diagonal.min() >= 0:
            return False  # Every line pulls back, so damping makes each row's diagonal dominant.
        gross = np.asarray(abs(jacobian).sum(axis=1))
        return Linear.weighted(jacobian, gross, self.equations.tau).growing() is not None


def _factors(matrix: Any) -> Any:
    """Feeders are nearly trees, whose factors have no dense blocks for SuperLU to look for."""
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, panel_size=1)
