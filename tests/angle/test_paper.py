"""The paper's construction, and the examples of the six corrections."""

import math

import numpy as np
import pytest
from random_networks import flow_change, ordinary
from scipy.integrate import solve_ivp

import droopcert as dc
from droopcert import paper
from droopcert.angle.certificates import eip
from droopcert.core.rounding import round_down, round_up

APPENDIX = [([0], [1]), ([0, 0, 1], [1, 2, 2])]


@pytest.mark.parametrize(("near", "far"), APPENDIX)
def test_the_interconnection_gives_each_bus_its_own_ends_flow(near, far):
    """Also the fifth correction: on a lossy line the two flows do not cancel."""
    rng = np.random.default_rng(len(near))
    g, b, alpha = rng.uniform(0.3, 2, (3, len(near)))
    net = dc.Network(near, far, g, b)
    delta = rng.uniform(-1, 1, net.n_buses)
    angle = delta[near] - delta[far]
    y = np.append(delta, paper.line_outputs(g, b, alpha, angle).T)
    u = (paper.m1(net) + paper.m2(net, alpha)) @ y
    flows = np.zeros(net.n_buses)
    np.add.at(flows, near, g - g * np.cos(angle) + b * np.sin(angle))
    np.add.at(flows, far, g - g * np.cos(angle) - b * np.sin(angle))
    assert u[: net.n_buses] == pytest.approx(-flows)
    assert u[net.n_buses :] == pytest.approx(np.stack([angle, -angle]).T.ravel())
    assert flows.sum() == pytest.approx((2 * g * (1 - np.cos(angle))).sum())


@pytest.mark.parametrize("seed", range(5))
def test_m1_is_skew_and_the_fast_q_is_the_literal_one(seed):
    rng = np.random.default_rng(seed)
    net = ordinary(rng, 12, ties=4, stiff=seed % 3)
    assert abs(paper.m1(net) + paper.m1(net).T).max() == 0
    margin = rng.uniform(0.1, 2, net.n_lines)
    alpha = paper.alpha_for_margin(net.g, net.b, margin, net.angle)
    psi = paper.psi(net, alpha).toarray()
    literal = psi @ np.diag(np.repeat(1 / paper.epsilon(net.g, net.b, alpha), 2)) @ psi.T / 4
    assert paper.q_matrix(net, alpha).toarray() == pytest.approx(literal)
    fast = eip.q_matrix(net, eip.weights(net, margin, 0.0))
    assert fast.toarray() == pytest.approx(literal, rel=1e-10)
    assert paper.margin_for_alpha(net.g, net.b, alpha, net.angle) == pytest.approx(margin)


def test_the_intervals_are_where_the_line_is_passive():
    g, b, alpha, theta = 1.3, 0.8, 0.9, 0.2
    angle = np.linspace(-3, 3, 60001)
    y = paper.line_outputs(g, b, alpha, angle)
    slope = np.gradient(y, angle, axis=1) * [[1], [-1]]
    rising = angle[(slope >= 0).all(axis=0)]
    assert rising[[0, -1]] == pytest.approx(paper.passive_interval(g, b, alpha), abs=2e-4)
    assert slope.max() == pytest.approx(1 / paper.epsilon(g, b, alpha))
    change = (y - paper.line_outputs(g, b, alpha, theta)[:, None]) * [[1], [-1]]
    passive = angle[(change * (angle - theta) >= 0).all(axis=0)]
    assert passive[[0, -1]] == pytest.approx(paper.stable_interval(g, b, alpha, theta), abs=2e-4)


def test_first_correction_both_columns_of_psi_are_filled():
    net = dc.Network([0], [1], g=1, b=1, angle=math.radians(40))
    x = np.radians([-4, -10])
    assert x @ (-0.18 * x - flow_change(net, x)) > 0
    assert not dc.check(net, 0.18, method="eip", margin=math.radians(10)).certified
    plan = dc.design(net, math.radians(10), "eip", rate=0)
    assert plan.damping == pytest.approx(0.5**0.5)


def test_second_correction_the_rate_falls_with_tau():
    result = dc.check(dc.Network([0], [1], g=0, b=1), 1, 10, "eip", margin=1.0)
    assert result.rate == pytest.approx(0.1)
    assert result.rate < 0.1


def test_third_correction_the_region_is_an_ellipsoid():
    net = dc.Network([0, 1], [1, 2], g=0.5, b=1)
    d, tau = np.array([100, 0.25, 0.15]), np.array([1, 0.1, 5])
    result = dc.check(net, d, tau, "eip", margin=math.radians(60))
    start = np.radians([60, 115, 170])
    run = solve_ivp(lambda _, x: (-d * x - flow_change(net, x)) / tau, (0, 400), start, "LSODA")
    assert np.degrees(run.y[:, -1]) == pytest.approx([0.35, -297.7, 53.9], abs=0.1)
    assert result.certified
    assert not result.contains(start)
    level = math.radians(60) ** 2 / 11
    assert result.radius == pytest.approx(math.sqrt(level / tau.sum()))
    assert result.contains([0.999 * level**0.5, 0, 0])
    assert not result.contains([1.001 * level**0.5, 0, 0])


@pytest.mark.parametrize("method", ["eip", "max-norm"])
def test_fourth_correction_unstable_needs_an_eigenvalue(method):
    net = dc.Network([0], [1], g=2, b=1, angle=math.radians(60))
    result = dc.check(net, 0.1, [10, 1], method)
    assert result.verdict == "unstable"
    assert result.eigenvalue == pytest.approx(0.8864, abs=1e-4)
    stable = dc.check(net, 0.1, [1, 10], method)
    assert stable.verdict == "not certified"
    assert stable.eigenvalue is None
    assert (stable.radius, stable.margin, stable.rate) == (0, 0, 0)
    assert not stable.contains(0)


def test_sixth_correction_a_design_is_strictly_inside_and_rounds_to_the_safe_side():
    net = dc.Network([0], [1], g=1, b=1)
    optimum = 2 * math.sin(0.25) / (4 * math.cos(0.25) ** 2)
    plan = dc.design(net, 0.5, "eip", rate=0)
    assert optimum < plan.damping[0] < optimum * (1 + 1e-8)
    assert not dc.check(net, optimum, method="eip", margin=0.5).certified
    table = plan.to_frame()
    assert (table.damping >= plan.damping).all()
    assert (table.gain <= 1 / plan.damping).all()
    assert (round_up(0.12341, 4), round_down(0.12349, 4)) == (0.1235, 0.1234)
