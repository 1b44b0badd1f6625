"""Lemma 1 in full. What it shares with the Lur'e method is tested in test_lure.py."""

import math

import cvxpy as cp
import numpy as np
import pytest
from random_networks import flow_change, ordinary, ring

import droopcert as dc
from droopcert import paper
from droopcert.angle.certificates import diagonal

PRINTED = [0.27, 0.22, 0.27, 0.21, 0.21]


def lemma(net, damping, margin, drift=0.0):
    """M − ε̂, from the paper's own matrices."""
    alpha = paper.alpha_for_margin(net.g, net.b, margin, np.abs(net.angle) + drift)
    indices = np.append(damping, np.repeat(paper.epsilon(net.g, net.b, alpha), 2))
    return (paper.m1(net) + paper.m2(net, alpha)).toarray() - np.diag(indices)


def slack(matrix):
    """Positive exactly when some diagonal C > 0 has C matrix + its transpose ≺ 0."""
    c, least = cp.Variable(len(matrix)), cp.Variable()
    product = cp.diag(c) @ matrix
    inside = -(product + product.T) >> least * np.eye(len(matrix))
    return cp.Problem(cp.Maximize(least), [inside, c >= 0, cp.sum(c) == len(matrix)]).solve(
        "CLARABEL"
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_witness_is_the_lemmas_c(seed):
    rng = np.random.default_rng(seed)
    net = ordinary(rng, 6, ties=2, stiff=seed % 3)
    net = dc.Network(*net.ends, net.g * rng.choice([-1, 1], 7), net.b, net.angle, net.stiff)
    tau, margin = rng.uniform(0.3, 3, net.n_inverters), rng.uniform(0.2, 0.8, net.n_lines)
    damping = 0.9 * dc.design(net, margin=margin, method="eip", rate=0, drift=0.05).damping + 1e-3
    assert not dc.check(net, damping, tau, "eip", margin, drift=0.05).certified
    result = dc.check(net, damping, tau, "diagonal", margin, drift=0.05)
    c = result.witness
    assert c.min() > 0
    assert result.region.shape == pytest.approx(c[: len(tau)] * tau)
    for share, holds in ((1, True), (1.01, False)):
        product = c[:, None] * lemma(net, damping - share * result.rate * tau, margin, 0.05)
        assert (np.linalg.eigvalsh(product + product.T).max() < 0) == holds
    assert slack(lemma(net, damping - 1.01 * result.rate * tau, margin, 0.05)) < 0


def test_the_five_bus_case_reaches_the_lemmas_limit():
    result = dc.check(ring(), PRINTED, method="diagonal", rate=0)
    assert np.degrees([result.margin, result.radius]) == pytest.approx([65.5, 20.7], abs=0.1)
    assert slack(lemma(ring(), PRINTED, 0.99 * result.margin)) > 0
    assert slack(lemma(ring(), PRINTED, 1.01 * result.margin)) < 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_it_never_proves_less_than_eip(seed):
    rng = np.random.default_rng(seed)
    net = ordinary(rng, 5, ties=seed, stiff=seed % 2, decades=3, angle=0.0)
    damping, tau = 10 ** rng.uniform(-1, 1, (2, net.n_inverters))

    def both(**demand):
        return [dc.check(net, damping, tau, method, **demand) for method in ("eip", "diagonal")]

    plain, full = both(rate=(damping / tau).min() / 10)
    assert full.margin >= plain.margin > 0
    assert full.radius >= plain.radius
    for demand in ({"margin": 0.9 * plain.margin}, {"radius": 0.9 * plain.radius}):
        plain, full = both(**demand)
        assert full.rate >= plain.rate > 0
        assert full.radius >= plain.radius * (1 - 1e-6)


def test_the_whole_box_is_proved_where_eip_proves_it():
    net = dc.Network([0], [1], 1.0, 1.0, stiff=[0, 1], names="abc")
    assert dc.check(net, 1.0, method="diagonal", radius=math.pi).radius == pytest.approx(math.pi)


def test_the_outputs_give_each_end_its_own_power_when_the_ends_differ():
    rng = np.random.default_rng(0)
    even = ordinary(rng, 6, ties=2, stiff=1)
    coupling = even.coupling * rng.uniform(1 - 4e-4, 1 + 4e-4, (2, 7))
    net = dc.Network(*even.ends, coupling=coupling, stiff=even.stiff)
    out, x = diagonal.Outputs.of(net, np.ones(7), 0.0), rng.uniform(-0.5, 0.5, 5)
    delta, theta = x @ out.across, np.repeat(net.angle, 2)
    u = np.tile([1, -1], 7) * (theta + delta / 2)
    eta = 2 * np.sin(delta / 2) * np.sin(np.abs(theta) + 0.5 + u)
    assert out.power @ eta == pytest.approx(flow_change(net, x), rel=1e-9)


def test_unequal_ends_are_not_averaged():
    """Averaged, this line is lossless and V = ½ |x|² falls for any damping. In truth it rises."""
    net = dc.Network([0], [1], coupling=[[1000.4j], [999.6j]])
    result = dc.check(net, 1e-5, method="diagonal", margin=0.5)
    assert result.certified
    for offset in np.linspace(-1e-3, 1e-3, 201):
        x = np.array([0.1 + offset / 10, 0.1])
        assert (result.region.shape * x) @ (1e-5 * x + flow_change(net, x)) > 0


def test_lines_outside_the_papers_model_are_refused_by_name():
    net = dc.Network([0, 1], [1, 2], g=0.1, b=[1.0, -0.1])
    result = dc.check(net, 10.0, method="diagonal")
    assert (result.verdict, result.limiting_lines) == ("not certified", ("1–2",))
    assert "90°" in dc.check(ring(), 10.0, method="diagonal", margin=3.0, drift=0.1).reason


def test_a_failed_solver_leaves_the_papers_own_choice(monkeypatch):
    monkeypatch.setattr(cp.Problem, "solve", lambda *_, **__: 1 / 0)
    plain, full = (dc.check(ring(), PRINTED, method=m, rate=0) for m in ("eip", "diagonal"))
    assert (full.method, full.radius, full.rate) == ("diagonal", plain.radius, plain.rate)
    assert (full.witness == 1).all()


@pytest.mark.slow
def test_ieee_123_is_within_reach():
    net = dc.read("ieee123", islanded=True)
    plain, full = (dc.check(net, 1.0, 1.0, m, math.radians(0.2)) for m in ("eip", "diagonal"))
    assert full.certified
    assert not plain.certified
