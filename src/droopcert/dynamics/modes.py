"""Small-signal analysis at the set point."""

import numpy as np
from scipy import sparse

from droopcert.dynamics.equations import Equations
from droopcert.dynamics.spectrum import ROUNDING, Linear
from droopcert.model.arrays import Floats
from droopcert.model.network import Network

SEARCHED = 30_000
"""The most inverters that `unstable_eigenvalue` searches all at once."""


def unstable_eigenvalue(network: Network, damping: Floats, tau: Floats) -> complex | None:
    """An eigenvalue of the angle model whose real part is positive beyond doubt.

    The effort is bounded, so None does not mean stable.
    """
    if (network.coupling.imag >= 0).all():  # Every line pulls its ends together.
        return None
    jacobian = Equations(network, damping, tau).jacobian(np.zeros(network.n_inverters))
    gross = (damping + _strength(network)) / tau
    reach = _reach(jacobian) - ROUNDING * gross
    if reach.max() <= 0:
        return None
    system = Linear.weighted(jacobian, gross, np.broadcast_to(tau, gross.shape))
    if system.factorisable(SEARCHED):
        found = system.growing()
    else:
        found = system.growing_within(system.around(int(reach.argmax())))
    if found is None:
        return None
    value = found.values[found.growing[0]]
    return complex(value.real, abs(value.imag))


def _strength(network: Network) -> Floats:
    """Σ_j |K_kj| at each inverter."""
    ends, size = network.end_inverters.ravel(), network.n_inverters
    return np.bincount(ends, np.abs(network.coupling).ravel(), size + 1)[:size].astype(float)


def _reach(jacobian: sparse.csc_array) -> Floats:
    """How far right each row's Gershgorin disc reaches."""
    diagonal = jacobian.diagonal()
    return np.asarray(abs(jacobian).sum(axis=1) - np.abs(diagonal) + diagonal)
