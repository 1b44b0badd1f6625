"""Line dynamics, against an R-L model that is written out here and differentiated numerically."""

import numpy as np
import pandas as pd
import pytest

import droopcert as dc
from droopcert import read
from droopcert.angle.validity.currents import RLNetwork
from droopcert.angle.validity.line_dynamics import line_dynamics
from droopcert.core.inverters import Inverters

OMEGA = 120 * np.pi


def rl_eigenvalues(net, damping, tau, set_angle=None, omega=OMEGA):
    """Of (X/ω) di/dt = V_from − V_to − Z i and τ ẋ = −d x − (Re(V ī) − p*)."""
    n, m, free = net.n_inverters, net.n_lines, net.inverter_buses
    z = 1 / (net.g - 1j * net.b)
    across = np.zeros((m, net.n_buses))
    across[np.arange(m), net.from_bus], across[np.arange(m), net.to_bus] = 1, -1
    rest = np.exp(1j * (np.zeros(net.n_buses) if set_angle is None else set_angle))

    def rates(states):
        v = np.tile(rest, (len(states), 1))
        v[:, free] *= np.exp(1j * states[:, :n])
        i = across @ rest / z + states[:, n : n + m] + 1j * states[:, n + m :]
        di = (v @ across.T - z * i) * omega / z.imag
        power = (v * (i.conj() @ across)).real[:, free]
        return np.hstack([-(damping * states[:, :n] + power) / tau, di.real, di.imag])

    step = 1e-5 * np.eye(n + 2 * m)
    return np.linalg.eigvals((rates(step) - rates(-step)) / 2e-5)


def lines(near, far, r, x, **options):
    y = 1 / (np.asarray(r) + 1j * np.asarray(x))
    return dc.Network(near, far, y.real, -y.imag, **options)


def random_network(seed, spread=0.0):
    """A meshed network, half of the time with a stiff bus, and its buses' set angles."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 8))
    near = np.r_[1:size, rng.integers(1, size, 2)]
    far, angle = rng.integers(0, near), rng.uniform(-spread, spread, size)
    r, x = 10 ** rng.uniform(-2, 0, (2, len(near)))
    return lines(near, far, r, x, angle=angle[near] - angle[far], stiff=[0][: seed % 2]), angle


def local_rule(net):
    return RLNetwork(net).rule


def check(net, damping, tau):
    return line_dynamics(net, np.full(net.n_inverters, damping), np.full(net.n_inverters, tau))


@pytest.mark.parametrize(
    ("r", "x", "c"), [(0.1, 0.5, 1 / 0.2), (0.4, 0.3, 2 * 0.4 * 0.09 / 0.25**2), (1, 0, 0)]
)
def test_the_rule_counts_a_line_twice_unless_its_far_end_is_stiff(r, x, c):
    assert local_rule(lines([0], [1], r, x)) == pytest.approx([2 * c / OMEGA] * 2)
    assert local_rule(lines([0], [1], r, x, stiff=[1])) == pytest.approx([c / OMEGA])


def test_the_rule_is_enough_at_any_damping():
    for seed in range(200):
        net, _ = random_network(seed)
        damping = 10 ** np.random.default_rng(seed).uniform(-4, 2, net.n_inverters)
        tau = 1.001 * local_rule(net)
        assert line_dynamics(net, damping, tau).decided_by == "local rule"
        assert rl_eigenvalues(net, damping, tau).real.max() < 0


@pytest.mark.parametrize("stiff", [[], [0]])
def test_the_rule_is_tight_on_one_inductive_line(stiff):
    net = lines([0], [1], 0.01, 0.5, stiff=stiff)
    assert check(net, 1e-3, 0.99 * local_rule(net)).status == "failed"
    assert check(net, 1e-3, 1.01 * local_rule(net)).status == "passed"


@pytest.mark.parametrize("spread", [0.0, 0.2])
def test_eigenvalues_decide_where_the_rule_fails_and_the_proposed_tau_passes(spread):
    seen = set()
    for seed in range(30):
        net, angle = random_network(seed, spread)
        tau = 0.5 * local_rule(net)
        found, expected = check(net, 2.0, tau), rl_eigenvalues(net, 2.0, tau, angle)
        worst = expected[expected.real.argmax()]
        assert found.decided_by == "eigenvalues"
        assert found.unstable == (expected.real > 0).sum()
        assert found.eigenvalue == pytest.approx(complex(worst.real, abs(worst.imag)), rel=1e-5)
        assert found.status == ("failed" if worst.real > 0 else "passed")
        seen.add(found.status)
        if found.tau is not None:
            assert (found.tau >= tau).all()
            assert check(net, 2.0, found.tau).status == "passed"
            assert rl_eigenvalues(net, 2.0, found.tau, angle).real.max() < 0
        assert (found.tau is not None) == (found.status == "failed")
    assert seen == {"passed", "failed"}


def test_ieee123_is_unstable_with_an_inverter_at_every_bus():
    net = read("ieee123", islanded=True)
    found = check(net, 1.0, 1.0)
    assert (found.status, found.unstable) == ("failed", 82)
    assert found.eigenvalue == pytest.approx(2602 + 4528j, abs=1)
    assert "82 eigenvalues grow" in found.reason
    assert found.tau.tolist() == [float(f"{value:.2g}") for value in found.tau]
    assert check(net, 1.0, found.tau).status == "passed"
    assert rl_eigenvalues(net, 1.0, found.tau).real.max() < 0


def test_a_network_too_large_for_eigenvalues_still_gets_its_tau():
    net = lines(np.arange(5000), np.arange(1, 5001), 1e-3, 2e-3)
    found = check(net, 1.0, 1.0)
    assert (found.status, found.decided_by, found.unstable) == ("failed", "local rule", None)
    assert "may make this unstable" in found.reason
    assert "5.4 MW·s/rad" in found.reason
    assert found.tau[:2].tolist() == [2.7, 5.4]
    assert check(net, 1.0, found.tau).status == "passed"


def test_no_tau_steadies_a_lossless_line():
    net = dc.Network([0], [1], g=0, b=5, names=["a", "b"])
    for tau in (0.01, 1.0, 100.0):
        found = check(net, 1.0, tau)
        assert rl_eigenvalues(net, 1.0, tau).real.max() > 0
        assert (found.status, found.tau) == ("failed", None)
        assert "no resistance is given for a–b" in found.reason
    with pytest.raises(dc.InputError, match="a–b"):
        dc.choose_tau(net, lambda tau: tau)


@pytest.mark.parametrize(("g", "b"), [(1, -0.1), (-0.1, 1)])
def test_a_branch_that_is_not_r_l_prevents_a_pass_but_not_a_failure(g, b):
    net = dc.Network([0, 1], [1, 2], g=[1, g], b=[5, b])
    assert check(net, 1.0, 1.0).status == "not checked"
    assert "1–2" in check(net, 1.0, 1.0).reason
    assert check(net, 1.0, 0.01).status == "failed"


def test_the_least_damping_does_not_leave_the_eigenvalues_undecided():
    net = lines([0, 1], [1, 2], [1e-4, 1e-3], [1e-3, 1e-3])
    found = check(net, 1e-12, local_rule(net) * [2, 0.99, 2])
    assert (found.status, found.decided_by) == ("passed", "eigenvalues")
    assert "one very slow mode" in found.reason


def test_the_rule_needs_no_damping():
    net = lines([0], [1], 0.1, 0.5)
    assert check(net, np.nan, 1.0).status == "passed"
    assert check(net, np.nan, 0.01).tau.tolist() == [0.027, 0.027]


def test_tau_is_chosen_by_the_rule_and_kept_where_no_line_asks_for_any():
    net = lines([0, 1], [1, 2], [0.1, 1], [0.5, 0])
    assert dc.choose_tau(net, lambda tau: tau, 3).tolist() == [0.027, 0.027, 3]


def test_a_fixed_inverter_keeps_its_tau():
    def with_fixed(tau):
        table = Inverters.at(("0", "1"), tau=np.array([tau, 1]), fixed=np.array([True, False]))
        return lines([0], [1], 0.1, 0.5, inverters=table)

    assert dc.choose_tau(with_fixed(5), lambda tau: tau).tolist() == [5, 0.027]
    chosen = dc.choose_tau(with_fixed(0.018), lambda tau: tau)
    assert chosen[0] == 0.018
    assert rl_eigenvalues(with_fixed(0.018), chosen, chosen).real.max() < 0
    with pytest.raises(dc.InputError, match="bus 0 stays fixed"):
        dc.choose_tau(with_fixed(0.005), lambda tau: tau)


@pytest.mark.parametrize(("degrees", "status"), [(4, "passed"), (40, "not checked")])
def test_the_rule_alone_passes_only_near_flat_angles(degrees, status):
    buses = np.arange(300)
    net = dc.Network(buses, buses + 1, g=1, b=1, angle=np.radians(degrees))
    assert check(net, 1.0, 2 * local_rule(net)).status == status


@pytest.mark.parametrize("other", [0.06 + 0.04j, 0.0075 + 0.06j, 0.004 + 0.12j])
def test_parallel_branches_keep_their_own_currents(other):
    z = np.array([0.002 + 0.06j, other])
    summed = read(pd.DataFrame({"from": "a", "to": "b", "r": z.real, "x": z.imag}))
    apart = dc.Network([0, 0], [1, 1], (1 / z).real, -(1 / z).imag)
    np.testing.assert_allclose(local_rule(summed), local_rule(apart))
    ones = np.ones(2)
    found, expected = line_dynamics(summed, ones, ones), rl_eigenvalues(apart, ones, ones)
    assert found.status == "failed"
    assert found.eigenvalue.real == pytest.approx(expected.real.max(), rel=1e-4)
    assert rl_eigenvalues(apart, ones, found.tau).real.max() < 0
