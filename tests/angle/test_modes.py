"""Modes, against closed forms and the eigenvalues of finite-difference Jacobians."""

import pickle

import numpy as np
import pytest
from scipy.sparse.linalg import ArpackNoConvergence

import droopcert as dc
from droopcert.angle.modes import modes, unstable_eigenvalue
from droopcert.core.inverters import Inverters
from droopcert.numerics import spectrum


def tree(size, seed, *, pushing=0, decades=2, **options):
    """A random feeder, in which `pushing` lines are so lossy and loaded that one end is pushed."""
    rng = np.random.default_rng(seed)
    child = np.arange(1, size)
    b = 10 ** rng.uniform(0, decades, size - 1)
    g, angle = b * rng.uniform(0, 2, size - 1), rng.normal(0, 0.002, size - 1)
    chosen = rng.choice(size - 1, pushing, replace=False)
    g[chosen], angle[chosen] = 2 * b[chosen], rng.uniform(0.6, 1.5, pushing)
    return dc.Network(child, rng.integers(child // 2, child), g, b, angle, **options)


def jacobian(net, damping, tau, voltage_damping=None, voltage_tau=None):
    """Central differences of s = W u² − Σ K u u e^(jΔ)."""
    n, free = net.n_inverters, net.inverter_buses
    w = np.zeros((net.n_buses, net.n_buses), dtype=complex)
    np.add.at(w, (net.ends.ravel(), net.ends[::-1].ravel()), -net.coupling.ravel())
    w += np.diag(net.power - w.sum(axis=1))
    droop = [(damping, tau)] + ([] if voltage_tau is None else [(voltage_damping, voltage_tau)])
    d, t = (np.concatenate([np.broadcast_to(pair[k], n) for pair in droop]) for k in (0, 1))

    def power(states):
        u = np.ones((len(states), net.n_buses), dtype=complex)
        u[:, free] = np.exp(1j * states[:, :n])
        if voltage_tau is not None:
            u[:, free] *= 1 + states[:, n:] / net.voltage[free]
        s = (u * (u.conj() @ w.T))[:, free]
        return np.hstack([s.real, s.imag])[:, : len(t)]

    step = 1e-5 * np.eye(len(t))
    return -(np.diag(d) + (power(step) - power(-step)).T / 2e-5) / t[:, None]


def upper_half(matrix):
    values = np.linalg.eigvals(matrix)
    values = values[values.imag >= 0]
    return values[np.argsort(-values.real)]


def test_a_certificate_that_fails_can_hide_two_growing_modes():
    net = dc.Network([0], [1], g=2, b=1, angle=np.radians(60))
    damping, tau = np.array([0.1, 0.1]), np.array([10.0, 1.0])
    found = modes(net, damping, tau)
    assert found.stability == "unstable"
    assert found.eigenvalues == pytest.approx([0.8864, 0.0124], abs=5e-5)
    assert unstable_eigenvalue(net, damping, tau) == pytest.approx(0.8864, abs=5e-5)


def test_two_buses_move_together_and_against_each_other():
    found = modes(dc.Network([0], [1], g=0, b=3), 1, 10)
    assert found.stability == "stable"
    assert found.complete
    assert found.eigenvalues == pytest.approx([-0.1, -0.7])
    assert found.participation == pytest.approx(np.full((2, 2), 0.5))
    assert found.damping_ratio.tolist() == [1, 1]


def test_voltage_droop_oscillates_across_a_lossy_line():
    found = modes(dc.Network([0], [1], g=4, b=3, stiff=[0]), 1, 2, voltage_damping=1, voltage_tau=2)
    assert found.eigenvalues == pytest.approx([-2 + 2j])
    assert found.frequency == pytest.approx([1 / np.pi])
    assert found.damping_ratio == pytest.approx([0.5**0.5])
    assert found.voltage_share == pytest.approx([0.5])


def test_the_slow_bus_is_named():
    net = dc.Network([0, 0, 0], [1, 2, 3], g=0, b=1, stiff=[0], names=["grid", "a", "b", "c"])
    found = modes(net, 1, [1, 100, 2])
    assert found.to_frame()["buses"].tolist() == ["b", "c", "a"]
    assert pickle.loads(pickle.dumps(found)).buses(0) == ("b",)
    with pytest.raises(ValueError, match="read-only"):
        found.eigenvalues[0] = 1


@pytest.mark.parametrize(
    ("size", "voltage"), [(30, False), (30, True), (450, False), (230, True)], ids=str
)
def test_modes_match_finite_differences(size, voltage):
    rng = np.random.default_rng(size)
    net = tree(size, 1, stiff=[3], voltage=rng.uniform(0.9, 1.1, size), power=0.02 - 0.01j)
    damping, tau = rng.uniform(0.5, 2, (2, size - 1))
    settings = {"voltage_damping": 2.0, "voltage_tau": 3 * tau} if voltage else {}
    found = modes(net, damping, tau, count=3, **settings)
    expected = upper_half(jacobian(net, damping, tau, **settings))
    assert found.stability == "stable"
    assert found.complete == (size == 30)
    assert found.eigenvalues[:3] == pytest.approx(expected[:3], rel=1e-5)
    assert np.abs(found.eigenvalues[:, None] / expected - 1).min(axis=1).max() < 1e-5
    if found.complete:
        ratios = -expected.real / np.abs(expected)
        assert found.damping_ratio.min() == pytest.approx(ratios.min(), rel=1e-6)


def test_participation_is_the_sensitivity_to_a_bus_s_own_rate():
    net, tau = tree(450, 2), np.linspace(1, 3, 450)
    found = modes(net, 1, tau, count=1)
    bus = found.participation[0].argmax()
    nudged = modes(net, 1 + 1e-6 * tau * (np.arange(450) == bus), tau, count=1)
    moved = (found.eigenvalues[0] - nudged.eigenvalues[0]).real / 1e-6
    assert moved == pytest.approx(found.participation[0, bus], rel=1e-3)


def test_identical_laterals_repeat_a_mode():
    net = dc.Network(np.zeros(500), np.arange(1, 501), g=1, b=2)
    found = modes(net, 1, 1, count=3)
    assert found.eigenvalues == pytest.approx([-1, -3, -3])
    assert found.participation.sum(axis=1) == pytest.approx(1)


def with_fast_runaway(net):
    """A pair of buses that runs away at about 1e6 per second, weakly tied to the network."""
    n = net.n_buses
    return dc.Network(
        [*net.from_bus, n - 1, n], [*net.to_bus, n, n + 1], [*net.g, 1, 1], [*net.b, 1, -5e5]
    )


def test_a_fast_growing_mode_is_found_behind_the_slow_ones():
    found = modes(with_fast_runaway(tree(2000, 3)), 1, 1, count=2)
    assert found.stability == "unstable"
    assert found.eigenvalues[0] == pytest.approx(1e6, rel=1e-5)
    assert set(found.buses(0)) == {"2000", "2001"}


def test_a_search_that_does_not_converge_decides_nothing(monkeypatch):
    def give_up(*_, **__):
        raise ArpackNoConvergence("no convergence", [], [])

    monkeypatch.setattr(spectrum, "eigs", give_up)
    net = with_fast_runaway(tree(2000, 3))
    found = modes(net, 1, 1)
    assert found.stability == "undecided"
    assert found.to_frame().empty
    assert unstable_eigenvalue(net, np.ones(2002), np.ones(2002)) is None


def test_slow_modes_that_decay_do_not_make_a_large_network_stable():
    # Each leaf is pushed hard, and yet held by its own damping and its far end's pull.
    coupling = np.repeat([[-1.5j], [30j]], 2000, axis=1)
    found = modes(dc.Network(np.arange(0, 4000, 2), np.arange(1, 4000, 2), coupling=coupling), 1, 1)
    assert (found.eigenvalues.real < 0).all()
    assert found.stability == "undecided"


def test_a_mode_on_the_axis_is_undecided():
    net = dc.Network([0], [1], g=1, b=-(0.1 + 0.2), stiff=[0])
    assert modes(net, 0.3, 1).stability == "undecided"
    assert unstable_eigenvalue(net, np.array([0.3]), np.ones(1)) is None


@pytest.mark.parametrize("size", [40, 200])
def test_rounding_is_not_taken_for_growth(size):
    """A weak negative line beside a strong one is stable, with its slowest mode at −1e-9."""
    for seed in range(8):
        net = tree(size, seed, decades=9)
        ends = np.hstack([net.ends, net.ends[:, :5]])
        net = dc.Network(*ends, g=0, b=[*net.b, *(-net.b[:5] / 2)])
        assert unstable_eigenvalue(net, np.full(size, 1e-9), np.ones(size)) is None
        assert modes(net, 1e-9, 1).stability != "unstable"


@pytest.mark.parametrize("size", [20, 200])
def test_unstable_eigenvalue_agrees_with_all_the_eigenvalues(size):
    outcomes = set()
    for seed in range(20):
        rng = np.random.default_rng(seed)
        net = tree(size, seed, pushing=2, decades=3)
        damping, tau = np.full(size, 10 ** rng.uniform(-1, 1)), 10 ** rng.uniform(-3, 0, size)
        expected = upper_half(jacobian(net, damping, tau))
        found = unstable_eigenvalue(net, damping, tau)
        assert (found is not None) == (expected[0].real > 0)
        assert found is None or np.abs(expected / found - 1).min() < 1e-4
        outcomes.add(found is None)
    assert outcomes == {True, False}


def test_a_network_too_meshed_to_factorise_is_searched_near_its_worst_bus():
    rng, size = np.random.default_rng(0), 20_000
    near = np.tile(np.arange(size), 3)
    far = (near + rng.integers(1, size, 3 * size)) % size
    net = with_fast_runaway(dc.Network(near, far, g=1, b=1))
    ones = np.ones(size + 2)
    assert unstable_eigenvalue(net, ones, ones) == pytest.approx(1e6, rel=1e-5)


def test_settings_come_from_the_table():
    columns = {"damping": 1.0, "tau": 2.0, "voltage_damping": 1.0, "voltage_tau": 2.0}
    table = Inverters.at(("1",), **{name: np.array([value]) for name, value in columns.items()})
    net = dc.Network([0], [1], g=4, b=3, stiff=[0], inverters=table)
    assert modes(net).eigenvalues == pytest.approx([-2])
    assert modes(net, voltage_droop=True).eigenvalues == pytest.approx([-2 + 2j])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "count is 0"),
        ({"count": 2.5}, "whole number"),
        ({"voltage_tau": 1}, "no voltage_damping is given at bus 0, 1"),
        ({"voltage_tau": 1, "voltage_damping": -1}, "voltage_damping is -1"),
        ({"tau": [1, 2, 3]}, "one value per inverter"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(dc.InputError, match=message):
        modes(dc.Network([0], [1], g=1, b=1), 1, **options)
