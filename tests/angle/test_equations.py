"""The equations against their definition, and the Jacobian against finite differences."""

import numpy as np
import pytest

from droopcert import Network
from droopcert.angle.model import Equations


def random_case(seed, voltage):
    """A mesh with parallel lines, unequal ends and, for odd seeds, two stiff buses."""
    rng = np.random.default_rng(seed)
    near = rng.integers(0, 7, 14)
    far = (near + rng.integers(1, 7, 14)) % 7
    net = Network(
        near,
        far,
        coupling=rng.normal(size=(2, 14)) + 1j * rng.normal(1, 1, (2, 14)),
        stiff=[0, 4] if seed % 2 else [],
        names=list("abcdefgh"),
        voltage=rng.uniform(0.9, 1.1, 8),
        power=rng.normal(size=8) + 1j * rng.normal(size=8),
    )
    settings = rng.uniform(0.2, 3, (4 if voltage else 2, net.n_inverters))
    equations = Equations(net, *settings)
    return net, settings, equations, rng.uniform(-0.5, 0.5, equations.size)


@pytest.mark.parametrize("voltage", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_rates_are_those_of_the_dense_power_equations(seed, voltage):
    net, settings, equations, state = random_case(seed, voltage)
    n, at = net.n_inverters, net.inverter_buses
    w = np.zeros((8, 8), dtype=complex)
    np.subtract.at(w, (net.ends, net.ends[::-1]), net.coupling)
    w += np.diag(net.power - w.sum(axis=1))
    phasor = np.ones(8, dtype=complex)
    phasor[at] = np.exp(1j * state[:n]) * (1 + state[n:] / net.voltage[at] if voltage else 1)
    change = (phasor * (w @ phasor.conj()) - net.power)[at]
    power = np.concatenate([change.real, change.imag])[: equations.size]
    expected = -(settings[::2].ravel() * state + power) / settings[1::2].ravel()
    np.testing.assert_allclose(equations.rhs(state), expected, atol=1e-12)


@pytest.mark.parametrize("voltage", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_jacobian_matches_finite_differences(seed, voltage):
    _, _, equations, state = random_case(seed, voltage)
    steps = 1e-6 * np.eye(equations.size)
    slopes = [(equations.rhs(state + h) - equations.rhs(state - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(equations.jacobian(state).toarray().T, slopes, atol=1e-7)


@pytest.mark.parametrize("settings", [2, 4])
def test_nothing_cancels_beside_a_huge_coupling(settings):
    net = Network([0], [1], g=1e6, b=1e6, angle=0.3, power=[5 + 1j, -4])
    equations = Equations(net, *np.ones((settings, 2)))
    zero = np.zeros(equations.size)
    tiny = 1e-18 * np.arange(1, equations.size + 1)
    assert not equations.rhs(zero).any()
    np.testing.assert_allclose(equations.rhs(tiny), equations.jacobian(zero) @ tiny, rtol=1e-9)


def test_a_network_without_lines_only_decays():
    equations = Equations(Network([], [], g=1, b=1, names=["a"]), np.array([3.0]), np.array([2.0]))
    assert equations.rhs(np.ones(1)) == [-1.5]
    assert equations.jacobian(np.ones(1)).toarray() == [[-1.5]]
