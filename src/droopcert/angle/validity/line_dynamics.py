"""Is the set point still stable once the lines' currents take time, and with what τ would it be?

The local rule
--------------

Take flat set angles and frozen voltages. In the frame that turns at ω₀, a line with
R + jX = 1/(g − jb), R > 0, X > 0 and L = X/ω₀ carries a current with L di/dt = −(R + jX) i + jΔ,
and the power p = Re i. So p = H(s) Δ, where

    H(s) = X / ((R + sL)² + X²).

Its poles −R/L ± jω₀ are stable. Let

    c = 1 / (2Rω₀) if R < X,    c = 2RX² / (ω₀ (R² + X²)²) otherwise,

and let κ be 2, or 1 for a line whose far end is stiff.

Rule. If τ_k > Σ κ_l c_l over the lines at k, for every inverter k, then the linear model is stable
for every d > 0.

Proof. Write H(s) = H(0) − s G(s). Then G has the poles of H and vanishes at infinity. With u = ωL,

    Re G(jω) = −Im H(jω) / ω = 2RLX / ((R² + X² − u²)² + 4R²u²).

The denominator is least at u² = X² − R² if R < X, where it is 4R²X², and otherwise at u = 0. So Re
G ≤ c on the imaginary axis and, by the maximum principle, wherever Re s ≥ 0.

Suppose that s is an eigenvalue with Re s ≥ 0. It is no pole of a line, so its vector has angles x ≠
0. Multiply each inverter's equation by x̄_k and add:

    s (Σ τ_k |x_k|² − Σ G_l(s) |Δ_l|²) + (Σ d_k |x_k|² + Σ H_l(0) |Δ_l|²) = 0.

The second bracket is real and positive, so s ≠ 0. Divide by s and take real parts. The second term
is then not negative, as Re(1/s) ≥ 0. Since |Δ_l|² ≤ κ_l (|x_i|² + |x_j|²), with x = 0 at a stiff
bus, the first is at least Σ_k (τ_k − Σ κ_l c_l) |x_k|² > 0. The sum cannot be zero. ∎

The edge cases:

- X = 0 gives H = 0 and c = 0.
- R = 0 gives c = ∞, and that is no weakness of the proof. One inverter on a lossless line to a
  stiff bus has the characteristic polynomial (τs + d)(L²s² + X²) + X, which fails the Routh test
  for every τ and d.
- X < 0 or R < 0 is not an R-L line, and the rule says nothing. Nor does it apply to the couplings
  that a Kron reduction leaves.

Cases that are not decided
--------------------------

- A network that fails the rule and is too large for eigenvalues has failed, with `decided_by` set
  to "local rule". That shows a risk and does not prove an instability.
- One that meets the rule, has a set angle over 5° and is too large for eigenvalues is "not
  checked".
- No τ meets the rule beside a line without resistance, such as the source of IEEE 123 or the
  substation reactor of IEEE 8500 when every bus is an inverter. The reason names the line.
- A branch with negative resistance or reactance, such as a series capacitor, stays instantaneous.
  The check can then fail, but in place of passing it is "not checked".
- In a reduced network, loads and shunts are instantaneous impedances and the feeder's own
  generation is a constant current, with a correction that keeps the steady-state couplings those of
  the certificate.
- Parallel branches with unlike R/X each have their own current, in the rule and in the eigenvalues.
"""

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
