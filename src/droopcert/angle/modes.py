"""Small-signal analysis at the set point, with or without voltage droop.

The verdict on stability rests on this evidence:

- unstable: An eigenvalue whose real part is over 100 times its estimated error.
- stable: Every eigenvalue is as clearly negative, or the Jacobian is diagonally dominant, or its
  time-constant-weighted symmetric part is negative definite.
- undecided: A mode lies within rounding error of the imaginary axis, or there is only a partial
  search, which could have missed a fast mode.

Up to 400 states, every eigenvalue is found and `complete` is true. The same is done up to 1,500
states if a search leaves the stability open. Otherwise the modes come from a sparse search, and a
fast mode may be missing from the list, even the one that grows fastest.
"""

import numpy as np
from numpy.typing import ArrayLike

from droopcert.angle.model import Equations, per_inverter
from droopcert.core.arrays import Complexes, Floats
from droopcert.core.modes import Modes, Stability, notable, per_second, require_count
from droopcert.core.network import Network
from droopcert.core.settings import damping_of, require_network, tau_of, voltage_settings
from droopcert.numerics.spectrum import ROUNDING, Eigenpairs, Linear

DENSE = 400
"""Up to this many states, `modes` finds every eigenvalue."""
LAST_RESORT = 1500
"""Up to this many, it does so where a search leaves the stability open."""
SEARCHED = 30_000
"""The most inverters that `unstable_eigenvalue` searches all at once."""


def modes(
    network: Network,
    damping: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    *,
    voltage_droop: bool = False,
    voltage_damping: ArrayLike | None = None,
    voltage_tau: ArrayLike | None = None,
    count: int = 6,
) -> Modes:
    """The `count` slowest modes and the `count` least damped oscillations at the set point."""
    require_network(network)
    require_count(count)
    settings = [damping_of(network, damping), tau_of(network, tau)]
    if voltage_droop or voltage_damping is not None or voltage_tau is not None:
        settings += voltage_settings(network, voltage_damping, voltage_tau)
    return analyse(network, Equations(network, *settings), count)


def analyse(network: Network, equations: Equations, count: int, *, quick: bool = False) -> Modes:
    """As `modes`. A `quick` analysis of a large network seeks only its stability."""
    system, reach = linearise(network, equations)
    passive = not equations.has_voltage and _pulls_together(network)
    proved = passive or reach.max() < 0 or system.dissipates()

    slow = fast = whole = None
    settled = False
    if system.size > max(DENSE, 4 * count):
        slow = None if quick else system.nearest(_edge(system, equations, reach), 2 * count)
        fast = None if proved else system.growing()
        settled = bool((slow or quick) and (proved or fast))
    if not settled and system.size <= max(LAST_RESORT, 4 * count):
        whole = system.spectrum()
    spectra = [whole] if whole else [some for some in (slow, fast) if some]

    if growing := [some.worst for some in spectra if some.growing.size]:
        worst = per_second(max(growing, key=lambda value: value.real))
        stability, reason = Stability.UNSTABLE, f"A mode grows, with the eigenvalue {worst}."
    elif proved or (whole and not whole.lasting):
        missing = "" if spectra or quick else " The search for the slowest did not converge."
        stability, reason = Stability.STABLE, f"Every mode decays.{missing}"
    else:
        stability = Stability.UNDECIDED
        reason = (
            "A mode is within rounding error of the imaginary axis."
            if whole
            else f"No growing mode was found, but a search of {system.size:,} states can miss one."
        )
    values, errors, shares = _chosen(spectra, count, system.size)
    by_kind = shares.reshape(len(values), system.size // network.n_inverters, network.n_inverters)
    return Modes(
        network=network,
        stability=stability,
        reason=reason,
        eigenvalues=values,
        errors=errors,
        participation=by_kind.sum(axis=1),
        voltage_share=by_kind[:, 1:].sum(axis=(1, 2)),
        complete=whole is not None,
    )


def unstable_eigenvalue(network: Network, damping: Floats, tau: Floats) -> complex | None:
    """An eigenvalue of the angle model whose real part is positive beyond doubt.

    The effort is bounded, so None does not mean stable.
    """
    if _pulls_together(network):
        return None
    system, reach = linearise(network, Equations(network, damping, tau))
    if reach.max() < 0:
        return None
    if system.factorisable(SEARCHED):
        found = system.growing()
    else:
        found = system.growing_within(system.around(int(reach.argmax())))
    return found.worst if found else None


def linearise(network: Network, equations: Equations) -> tuple[Linear, Floats]:
    """The system at the set point, and how far right each state's Gershgorin disc can reach."""
    lines, weight = strength(network), equations.tau
    if equations.has_voltage:
        voltage = network.voltage[network.inverter_buses]
        own = np.abs(network.power[network.inverter_buses])
        lines = np.concatenate([lines, (3 * lines + 2 * own) / voltage])
        # With this weight the conductances fall out of the energy's rate of change at flat angles.
        weight = weight / np.concatenate([np.ones(len(voltage)), voltage])
    gross = (equations.damping + lines) / equations.tau
    jacobian = equations.jacobian(np.zeros(equations.size))
    diagonal = jacobian.diagonal()
    rows = abs(jacobian).sum(axis=1)
    reach = rows - np.abs(diagonal) + diagonal + ROUNDING * (gross + rows)
    return Linear.weighted(jacobian, gross, weight), reach


def strength(network: Network) -> Floats:
    """Σ_j |K_kj| at each inverter."""
    return per_inverter(network, np.abs(network.coupling))


def _pulls_together(network: Network) -> bool:
    """Then the angle model's Jacobian is diagonally dominant, with any positive damping."""
    return bool((network.coupling.imag >= 0).all())


def _edge(system: Linear, equations: Equations, reach: Floats) -> float:
    """Zero, or a point just right of every eigenvalue, from which the slowest are told apart."""
    if reach.max() < 0:
        return 0.999 * float(reach.max())
    rates = (equations.damping / equations.tau).min() * np.array([0.999, 0.99, 0.9])
    return -float(next(filter(system.dissipates, rates), 0.0))


def _chosen(spectra: list[Eigenpairs], count: int, size: int) -> tuple[Complexes, Floats, Floats]:
    """The eigenvalues to show, their errors, and each state's share |x_k y_k| in them."""
    values, errors, shares = np.empty(0, dtype=complex), np.empty(0), np.empty((0, size))
    for some in spectra:
        upper = some.values.real + 1j * np.abs(some.values.imag)
        # Rounding splits a repeated real eigenvalue into a pair, which is no oscillation.
        upper = np.where(upper.imag <= some.errors, upper.real, upper)
        twin = (some.values.imag < 0) & (upper.imag > 0) & np.isin(some.values.conj(), some.values)
        known = np.isclose(upper[:, None], values, rtol=1e-6, atol=0).any(axis=1)
        new = np.flatnonzero(~twin & ~known)
        new = new[notable(upper[new], count)]
        values, errors = np.append(values, upper[new]), np.append(errors, some.errors[new])
        share = np.abs(some.right[:, new] * some.left[:, new]).T
        # The left and right vectors of a defective eigenvalue may have no state in common.
        share = np.where(share.any(axis=1, keepdims=True), share, np.abs(some.right[:, new].T))
        shares = np.vstack([shares, share / share.sum(axis=1, keepdims=True)])
    order = notable(values, count)
    return values[order], errors[order], shares[order]
