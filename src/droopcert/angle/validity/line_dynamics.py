"""Is the set point still stable once the lines' currents take time, and with what τ would it be?"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from droopcert.angle.modes import modes, strength
from droopcert.angle.validity.assumption import Check, Status
from droopcert.angle.validity.currents import MOST_NODES, MOST_REDUCED, RLNetwork
from droopcert.core.arrays import Bools, Floats, frozen
from droopcert.core.errors import counted, listed
from droopcert.core.modes import per_second
from droopcert.core.network import Network
from droopcert.core.rounding import round_up

TOO_LARGE = (
    "The local rule does not hold for a reduced network, and its eigenvalues are found "
    f"for up to {MOST_REDUCED} inverters and {MOST_NODES:,} nodes."
)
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
    """That of the dominant mode, per second."""
    tau: Floats | None = None
    """After a failure, a τ for each inverter that passes with the same damping, if one is found."""


def line_dynamics(network: Network, damping: Floats, tau: Floats) -> LineDynamics:
    """Test these settings. The damping may hold NaN, since the local rule does not need it."""
    model = RLNetwork(network)
    check = check_lines(model, damping, tau)
    if check.status is not Status.FAILED:
        return check
    passing = passing_tau(model, lambda _: damping, tau, least=tau)
    if passing is None:
        return replace(check, reason=f"{check.reason} {obstacle(model)}")
    raised = np.flatnonzero(passing > tau)
    top = int(raised[passing[raised].argmax()])
    where = f"to {passing[top]:g} MW·s/rad at bus {network.inverter_name(top)}"
    if raised.size > 1:
        median = np.sort(passing[raised])[raised.size // 2]
        where = f"at {raised.size:,} inverters, typically to {median:g} and at most {where}"
    return replace(check, reason=f"{check.reason} It passes with τ raised {where}.", tau=passing)


def check_lines(model: RLNetwork, damping: Floats, tau: Floats) -> LineDynamics:
    """The check alone, with no search for a τ that passes."""
    solvable = model.affordable and not np.isnan(damping).any()
    short = int((tau <= model.rule).sum())
    if not short and _flat(model.network):
        reason = (
            "Every τ meets the local rule, so with R-L lines at flat angles any damping is stable."
        )
        return _unless(model.foreign, LineDynamics(Status.PASSED, reason, decided_by="local rule"))
    if solvable:
        return _by_eigenvalues(model, damping, tau)
    lacking = "there is no damping" if model.affordable else "the network is too large"
    if not short:
        reason = (
            f"Every τ meets the local rule, but that holds at flat angles. A set angle is over "
            f"{np.degrees(FLAT):g}° here, and {lacking} to find the eigenvalues."
        )
        return LineDynamics(Status.NOT_CHECKED, reason)
    if not model.reduced:
        reason = (
            f"R-L lines may make this unstable: τ is below the local rule at {short:,} of "
            f"{len(tau):,} inverters, and {lacking} to find the eigenvalues."
        )
        return LineDynamics(Status.FAILED, reason, decided_by="local rule")
    cause = "There is no damping to test." if model.affordable else TOO_LARGE
    return LineDynamics(Status.NOT_CHECKED, f"{cause} R-L lines can make a small τ unstable.")


def _by_eigenvalues(model: RLNetwork, damping: Floats, tau: Floats) -> LineDynamics:
    spectrum = model.system(damping, tau).spectrum()
    if spectrum is None:
        return LineDynamics(Status.NOT_CHECKED, "The eigenvalues did not converge.")
    count, worst = spectrum.growing.size, per_second(spectrum.worst)
    if count:
        status = Status.FAILED
        growing = counted(count, "eigenvalue grows", "eigenvalues grow")
        reason = f"Unstable with R-L lines: {growing}, the worst {worst}."
    elif not spectrum.lasting:
        status, reason = Status.PASSED, f"Stable with R-L lines: the slowest mode is {worst}."
    elif spectrum.lasting == 1 and modes(model.network, damping, tau).stability == "stable":
        # A lone eigenvalue is real, and the currents do not change the determinant's sign.
        status, reason = Status.PASSED, "Stable with R-L lines, with one very slow mode."
    else:
        status = Status.NOT_CHECKED
        reason = "With R-L lines a mode is within rounding error of the imaginary axis."
    check = LineDynamics(
        status, reason, decided_by="eigenvalues", unstable=count, eigenvalue=spectrum.worst
    )
    return _unless(model.currents.foreign, check)


def passing_tau(
    model: RLNetwork,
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
        matrix = model.system(damping, tau).matrix.toarray()
        return bool(np.linalg.eigvals(matrix).real.max() < 1e-12 * np.abs(matrix).max())

    if np.isfinite(model.rule).all():
        guess = model.rule
        tau = above(1.01 * guess)
        if (tau > model.rule).all() and (_flat(model.network) or not model.affordable):
            return tau
    else:
        guess = strength(model.network) / model.omega
    if not model.affordable:
        return None
    # One step past the first that is stable, so that the lines' modes keep some damping.
    first = bisect_left(STEPS.tolist(), True, key=calm)
    for step in STEPS[first + 1 : first + 4]:
        tau = above(step * guess)
        if np.isnan(damping := damping_for(tau)).any():
            break
        check = check_lines(model, damping, tau)
        if check.status is Status.PASSED or (model.currents.foreign and check.unstable == 0):
            return tau
    return None


def obstacle(model: RLNetwork) -> str:
    """Why no τ passes."""
    if model.lossless:
        lines = listed(model.lossless, len(model.lossless), 3)
        asked = model.rule[np.isfinite(model.rule) & (model.rule > 0)]
        rest = ""
        if asked.size:
            rest = f"; elsewhere the rule asks for up to {round_up(asked.max(), 2):g} MW·s/rad"
        return f"No τ was found that passes, since no resistance is given for {lines}{rest}."
    return "No τ was found that passes; look for an impedance that lacks its resistance."


def _flat(network: Network) -> bool:
    return bool(np.abs(network.angle).max(initial=0) <= FLAT)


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
