"""The fixed point against the paper's semidefinite program."""

import math

import cvxpy as cp
import numpy as np
import pytest
from random_networks import ordinary, ring

import droopcert as dc
from droopcert import paper


def literal_q(net, margin, drift=0.0):
    alpha = paper.alpha_for_margin(net.g, net.b, margin, np.abs(net.angle) + drift)
    return paper.q_matrix(net, alpha).toarray()


def by_sdp(a, cost, norm, low, high):
    d = cp.Variable(len(a))
    capped = np.isfinite(high)
    bounds = [d >= low, *([d[capped] <= high[capped]] if capped.any() else [])]
    problem = cp.Problem(
        cp.Minimize(cp.norm(cp.multiply(cost, d), norm)), [cp.diag(d) >> a, *bounds]
    )
    problem.solve(cp.CLARABEL, chordal_decomposition_enable=False, tol_feas=1e-9, tol_gap_rel=1e-9)
    return problem.value, d.value


# Clarabel may stop just short of its 1e-9. Its answer must still agree with ours to 1e-6.
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("norm", [1, 2, math.inf])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_design_matches_the_sdp(seed, bounded, norm):
    rng = np.random.default_rng(seed)
    net = ordinary(rng, 14, ties=3 * (seed % 2), stiff=seed % 3)
    n = net.n_inverters
    margin, drift = rng.uniform(0.2, 1.2, net.n_lines), 0.1 * (seed % 2)
    tau, cost, rate = rng.uniform(0.2, 3, n), rng.uniform(0.3, 3, n), 0.3 * (seed % 3)
    options = {"margin": margin, "method": "eip", "tau": tau, "rate": rate, "drift": drift}
    low, high, fixed = np.zeros(n), np.full(n, np.inf), {}
    if bounded:
        free = dc.design(net, **options).damping
        kind = rng.integers(0, 4, n)
        low = np.where(kind == 1, free * rng.uniform(0.8, 2, n), 0)
        high = np.where(kind == 2, free * rng.uniform(0.75, 1.1, n), np.inf)
        fixed = {int(net.inverter_buses[k]): free[k] * 1.1 for k in np.flatnonzero(kind == 3)[:2]}
    plan = dc.design(
        net, **options, norm=norm, cost=cost, min_damping=low, max_damping=high, fixed=fixed
    )
    for bus, value in fixed.items():
        low[net.inverter_buses == bus] = high[net.inverter_buses == bus] = value
    a = literal_q(net, margin, drift) + np.diag(rate * tau)
    best, d = by_sdp(a, cost, norm, low, high)
    assert plan.certified == math.isfinite(best)
    if plan.certified:
        assert plan.objective == pytest.approx(best, rel=1e-6)
        assert plan.gap < 1e-6
        assert plan.objective * (1 - plan.gap) <= best * (1 + 1e-7)
        assert (low <= plan.damping).all()
        assert (plan.damping <= high).all()
        assert np.linalg.eigvalsh(np.diag(plan.damping) - a)[0] > 0
        assert (plan.damping * plan.witness > a @ plan.witness).all()
        assert plan.rate >= rate
        assert dc.check(net, plan.damping, **options).certified
        if norm == 2:
            assert plan.damping == pytest.approx(d, rel=5e-3)


@pytest.mark.parametrize("norm", [1, 2, math.inf])
@pytest.mark.parametrize("seed", range(15))
def test_bounded_designs_prove_their_gap_across_six_decades(seed, norm):
    rng = np.random.default_rng(seed)
    net = ordinary(rng, 300, ties=10 * (seed % 2), stiff=seed % 3, decades=6)
    free = dc.design(net, 0.5, "eip", rate=0).damping
    kind = rng.integers(0, 3, len(free))
    low = np.where(kind == 0, free * rng.uniform(0.5, 3, len(free)), 0)
    high = np.where(kind == 1, free * rng.uniform(1.0001, 1.02, len(free)), np.inf)
    cost = 10 ** rng.uniform(-1, 1, len(free))
    plan = dc.design(
        net, 0.5, "eip", rate=0, norm=norm, cost=cost, min_damping=low, max_damping=high
    )
    assert plan.certified
    assert plan.gap < 1e-6
    assert dc.check(net, plan.damping, method="eip", margin=0.5).certified


def test_a_long_chain_held_just_above_its_limit():
    """Plain iteration would need millions of steps here."""
    n = 2000
    net = dc.Network(np.arange(n - 1), np.arange(1, n), g=1, b=1)
    w = literal_q(net, 0.5)[0, 1]
    high = np.full(n, 4 * w * (1 + 1e-6))
    high[0] = np.inf
    cost = np.append(1e-3, np.ones(n - 1))
    plan = dc.design(net, 0.5, "eip", rate=0, cost=cost, max_damping=high, min_damping=3.9 * w)
    assert plan.certified
    assert plan.gap < 1e-7


def test_five_bus_figures():
    net = ring()
    plan = dc.design(net, math.radians(30), "eip", rate=0)
    assert plan.damping == pytest.approx([0.18538, 0.13293, 0.17775, 0.13462, 0.13290], abs=6e-6)
    plan = dc.design(net, alpha=0.48, method="eip", rate=0)
    assert plan.damping == pytest.approx([0.2728, 0.2226, 0.2564, 0.2090, 0.2090], abs=6e-5)
    result = dc.check(net, [0.27, 0.22, 0.27, 0.21, 0.21], method="eip", rate=0)
    assert math.degrees(result.margin) == pytest.approx(43.08, abs=0.01)


@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_lossless_lines_and_lone_buses_need_no_damping(norm):
    net = dc.Network([0, 1], [1, 3], g=0, b=[1, 50], angle=0.2)
    plan = dc.design(net, 2.0, "eip", rate=0, norm=norm)
    assert plan.damping.tolist() == [1e-9] * 4
    assert set(plan.set_by) == {"floor"}
    assert plan.gap < 1e-9


def test_an_impossible_demand_names_its_buses():
    net = dc.Network([0, 1, 2], [1, 2, 3], g=[0.1, 0.1, 3], b=1, names=list("abcd"))
    plan = dc.design(net, 1.0, "eip", rate=0, max_damping=1.0)
    assert plan.verdict == "not certified"
    assert set(plan.limiting_buses) == {"c", "d"}
    assert plan.limiting_lines == ("c–d",)
    assert np.isnan(plan.damping).all()


@pytest.mark.parametrize("method", ["eip", "max-norm"])
def test_a_design_can_be_fixed_whole(method):
    net = ordinary(np.random.default_rng(0), 30, ties=2)
    plan = dc.design(net, 1.5, method)
    again = dc.design(net, 1.5, method, fixed=dict(enumerate(plan.damping)))
    assert again.certified
    assert (again.damping == plan.damping).all()
    assert set(again.set_by) == {"fixed"}
