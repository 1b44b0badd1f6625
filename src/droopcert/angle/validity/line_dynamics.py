"""Is the set point still stable once the lines' currents take time, and with what τ would it be?"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from droopcert.angle.model import Equations, per_inverter
from droopcert.angle.modes import linearise, modes, strength
from droopcert.angle.validity.assumption import Check, Status
from droopcert.angle.validity.currents import (
    CurrentModel,
    Series,
    angular_frequency,
    circuit_currents,
    is_reduced,
    line_currents,
    series,
)
from droopcert.core.arrays import Bools, Floats, frozen
from droopcert.core.errors import InputError, counted, listed
from droopcert.core.modes import per_second
from droopcert.core.network import Network
from droopcert.core.rounding import round_up
from droopcert.core.settings import require_network, tau_of
from droopcert.numerics.spectrum import Linear

MOST_STATES = 800
"""The largest model whose eigenvalues are found."""
MOST_REDUCED, MOST_NODES = 100, 30_000
"""The most inverters of a reduced network, and nodes behind it, for which they are found."""
FLAT = np.radians(5)
"""The local rule is exact at flat angles. Beyond this set angle, only eigenvalues can pass."""
STEPS = 2.0 ** (np.arange(-4, 27) / 2)
"""The multiples of a first guess among which a τ is searched for."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LineDynamics(Check):
    """Small-signal stability with R-L lines."""

    name = "line dynamics"
    decided_by: Literal["local rule", "eigenvalues"] | None = None
    """A failure by the local rule alone shows a risk, and not an instability."""
    unstable: int | None = None
    """How many eigenvalues grow, where they were found."""
    eigenvalue: complex | None = None
    """The rightmost of them all, per second."""
    tau: Floats | None = None
    """After a failure, a τ for each inverter that passes with the same damping, if one is found."""


def line_dynamics(network: Network, damping: Floats, tau: Floats) -> LineDynamics:
    """Test these settings. The damping may hold NaN, since the local rule does not need it."""
    model = _RLNetwork(network)
    check = model.check(damping, tau)
    if check.status is not Status.FAILED:
        return check
    passing = model.passing_tau(lambda _: damping, tau, least=tau)
    if passing is None:
        return replace(check, reason=f"{check.reason} {model.obstacle()}")
    raised = np.flatnonzero(passing > tau)
    top = int(raised[passing[raised].argmax()])
    where = f"to {passing[top]:g} MW·s/rad at bus {network.inverter_name(top)}"
    if raised.size > 1:
        median = np.sort(passing[raised])[raised.size // 2]
        where = f"at {raised.size:,} inverters, typically to {median:g} and at most {where}"
    return replace(check, reason=f"{check.reason} It passes with τ raised {where}.", tau=passing)


def choose_tau(
    network: Network, damping_for: Callable[[Floats], Floats], tau: ArrayLike | None = None
) -> Floats:
    """A small τ for each inverter, with which the damping `damping_for(τ)` passes."""
    require_network(network)
    model, given = _RLNetwork(network), tau_of(network, tau)
    fixed = np.zeros(len(given), bool) if network.inverters is None else network.inverters.fixed
    undesigned = []

    def designed(tau: Floats) -> Floats:
        damping = damping_for(tau)
        undesigned.append(np.isnan(damping).any())
        return damping

    chosen = model.passing_tau(designed, given, least=np.zeros(len(given)), fixed=fixed)
    if chosen is not None:
        return chosen
    if model.reduced and not model.affordable:
        cause = model.too_large()
    elif any(undesigned):
        cause = "The demand cannot be met at the τ that the lines need."
    elif fixed.any() and not model.lossless:
        buses = listed(compress(network.inverter_names, fixed), int(fixed.sum()))
        cause = f"None was found that passes while bus {buses} stays fixed."
    else:
        cause = model.obstacle()
    raise InputError(f"τ cannot be chosen from the line dynamics; give it yourself. {cause}")


def local_rule(network: Network, found: Series | None = None) -> Floats:
    """The τ above which each inverter is stable with R-L lines at flat angles, at any damping.

    A line passes H(s) Δ, with H = X / ((R + sX/ω₀)² + X²) = H(0) − s G(s). Its lag G acts as a
    negative τ across the line. Over the right half plane Re G is at most c, and the lines together
    take at most Σ κ c from an inverter, where κ is 2, or 1 if the far end is stiff.
    """
    line, r, x, _ = found or series(network)
    with np.errstate(divide="ignore", invalid="ignore"):
        c = np.where(r < x, 1 / (2 * r), 2 * r * (x / np.hypot(r, x) ** 2) ** 2)
    to_stiff = network.end_inverters.max(axis=0) == network.n_inverters
    taken = np.bincount(line, np.where(x > 0, c, 0.0), network.n_lines) * np.where(to_stiff, 1, 2)
    return per_inverter(network, np.stack([taken, taken])) / angular_frequency(network)


class _RLNetwork:
    """A network with R-L lines, to be tried with several settings."""

    def __init__(self, network: Network) -> None:
        self.network, origin, size = network, network.origin, network.n_inverters
        self.reduced = origin is not None and is_reduced(origin)
        self.rule = np.full(size, np.inf)
        self.lossless: list[int] = []
        self._foreign: list[int] = []
        if origin is not None and self.reduced:
            self.affordable = size <= MOST_REDUCED and len(origin.holder) <= MOST_NODES
        else:
            line, resistance, reactance, foreign = self._series = series(network)
            self.rule = local_rule(network, self._series) * (1 + 1e-9)
            self.lossless = np.unique(line[(resistance == 0) & (reactance > 0)]).tolist()
            self._foreign = np.unique(line[foreign]).tolist()
            self.affordable = size + 2 * int(np.count_nonzero(reactance)) <= MOST_STATES
        self.flat = np.abs(network.angle).max(initial=0) <= FLAT

    @cached_property
    def currents(self) -> CurrentModel:
        if self.reduced and self.network.origin:
            return circuit_currents(self.network, self.network.origin)
        return line_currents(self.network, self._series)

    def check(self, damping: Floats, tau: Floats) -> LineDynamics:
        solvable = self.affordable and not np.isnan(damping).any()
        short = int((tau <= self.rule).sum())
        if not short and self.flat:
            reason = (
                "Every τ meets the local rule, so with R-L lines at flat angles any damping "
                "is stable."
            )
            foreign = tuple(map(self.network.line_name, self._foreign))
            return _unless(foreign, LineDynamics(Status.PASSED, reason, decided_by="local rule"))
        if solvable:
            return self._by_eigenvalues(damping, tau)
        lacking = "there is no damping" if self.affordable else "the network is too large"
        if not short:
            reason = (
                f"Every τ meets the local rule, but that holds at flat angles. A set angle is over "
                f"{np.degrees(FLAT):g}° here, and {lacking} to find the eigenvalues."
            )
            return LineDynamics(Status.NOT_CHECKED, reason)
        if not self.reduced:
            reason = (
                f"R-L lines may make this unstable: τ is below the local rule at {short:,} of "
                f"{len(tau):,} inverters, and {lacking} to find the eigenvalues."
            )
            return LineDynamics(Status.FAILED, reason, decided_by="local rule")
        cause = "There is no damping to test." if self.affordable else self.too_large()
        return LineDynamics(Status.NOT_CHECKED, f"{cause} R-L lines can make a small τ unstable.")

    def _by_eigenvalues(self, damping: Floats, tau: Floats) -> LineDynamics:
        spectrum = self._system(damping, tau).spectrum()
        if spectrum is None:
            return LineDynamics(Status.NOT_CHECKED, "The eigenvalues did not converge.")
        count, worst = spectrum.growing.size, per_second(spectrum.worst)
        if count:
            status = Status.FAILED
            growing = counted(count, "eigenvalue grows", "eigenvalues grow")
            reason = f"Unstable with R-L lines: {growing}, the worst {worst}."
        elif not spectrum.lasting:
            status, reason = Status.PASSED, f"Stable with R-L lines: the slowest mode is {worst}."
        elif spectrum.lasting == 1 and modes(self.network, damping, tau).stability == "stable":
            # A lone eigenvalue is real, and the currents do not change the determinant's sign.
            status, reason = Status.PASSED, "Stable with R-L lines, with one very slow mode."
        else:
            status = Status.NOT_CHECKED
            reason = "With R-L lines a mode is within rounding error of the imaginary axis."
        check = LineDynamics(
            status, reason, decided_by="eigenvalues", unstable=count, eigenvalue=spectrum.worst
        )
        return _unless(self.currents.foreign, check)

    def _system(self, damping: Floats, tau: Floats) -> Linear:
        """The angle model, plus the power of what the currents lack of their steady state.

        That is Re(P(z − jA⁻¹Fx)), so at rest the powers are exactly those that were certified.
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

    def passing_tau(
        self,
        damping_for: Callable[[Floats], Floats],
        given: Floats,
        least: Floats,
        fixed: Bools | bool = False,
    ) -> Floats | None:
        """A τ of two digits that passes. It is `given` where that is fixed or nothing asks more."""

        def above(floor: Floats) -> Floats:
            kept = fixed | (floor < least) | (floor == 0)
            return frozen(np.where(kept, given, _two_digits_up(np.where(kept, 1.0, floor))))

        def calm(step: float) -> bool:
            tau = above(step * guess)
            if np.isnan(damping := damping_for(tau)).any():
                return True  # A smaller τ needs less damping.
            matrix = self._system(damping, tau).matrix.toarray()
            return bool(np.linalg.eigvals(matrix).real.max() < 1e-12 * np.abs(matrix).max())

        if np.isfinite(self.rule).all():
            guess = self.rule
            tau = above(1.01 * guess)
            if (tau > self.rule).all() and (self.flat or not self.affordable):
                return tau
        else:
            guess = strength(self.network) / angular_frequency(self.network)
        if not self.affordable:
            return None
        # One step past the first that is stable, so that the lines' modes keep some damping.
        first = bisect_left(STEPS.tolist(), True, key=calm)
        for step in STEPS[first + 1 : first + 4]:
            tau = above(step * guess)
            if np.isnan(damping := damping_for(tau)).any():
                break
            check = self.check(damping, tau)
            if check.status is Status.PASSED or (self.currents.foreign and check.unstable == 0):
                return tau
        return None

    def obstacle(self) -> str:
        """Why no τ passes."""
        if self.lossless:
            lines = listed(map(self.network.line_name, self.lossless), len(self.lossless), 3)
            asked = self.rule[np.isfinite(self.rule) & (self.rule > 0)]
            rest = ""
            if asked.size:
                rest = f"; elsewhere the rule asks for up to {round_up(asked.max(), 2):g} MW·s/rad"
            return f"No τ was found that passes, since no resistance is given for {lines}{rest}."
        return "No τ was found that passes; look for an impedance that lacks its resistance."

    def too_large(self) -> str:
        return (
            "The local rule does not hold for a reduced network, and its eigenvalues are found "
            f"for up to {MOST_REDUCED} inverters and {MOST_NODES:,} nodes."
        )


def _unless(foreign: tuple[str, ...], check: LineDynamics) -> LineDynamics:
    """A pass counts only if the model covers every branch."""
    if not foreign or check.status is not Status.PASSED:
        return check
    reason = (
        f"The dynamics of {listed(foreign, len(foreign), 3)} are unknown, since no resistance and "
        "inductance make such a branch. The other lines pass."
    )
    return replace(check, status=Status.NOT_CHECKED, reason=reason)


def _two_digits_up(values: Floats) -> Floats:
    power = np.floor(np.log10(values)) - 1
    # Powers of ten are exact only above 1, and dividing by one gives the nearest float to "0.13".
    up, down = 10 ** np.maximum(power, 0), 10 ** np.maximum(-power, 0)
    return np.asarray((np.floor(values * down / up) + 1) * up / down)
