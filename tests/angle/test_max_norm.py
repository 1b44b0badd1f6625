"""The needs, between a brute-force search below and the simple formula above."""

import math

import numpy as np
import pytest
from random_networks import ordinary, ring

import droopcert as dc
from droopcert.angle.certificates import max_norm


def wild(rng, buses=6, lines=9):
    near = rng.integers(0, buses, lines)
    far = (near + rng.integers(1, buses, lines)) % buses
    coupling = rng.normal(size=(2, lines)) + 1j * rng.normal(1, 1, size=(2, lines))
    return dc.Network(near, far, coupling=coupling, stiff=[0], names=list(map(str, range(buses))))


@pytest.mark.parametrize("seed", range(40))
def test_needs_lie_between_brute_force_and_the_simple_formula(seed):
    rng = np.random.default_rng(seed)
    net, radius, drift = wild(rng), rng.uniform(0.01, math.pi), rng.choice([0, 0.3])
    kappa = np.where(net.ends[::-1] == 0, 1, 2)
    turned = net.coupling[..., None, None] * np.exp(1j * np.linspace(-drift, drift, 21))[:, None]
    delta = (kappa * radius)[..., None, None] * np.linspace(1e-6, 1, 200)

    def by_bus(terms):
        return np.bincount(net.ends.ravel(), terms.ravel(), net.n_buses)[1:]

    faces = [
        by_bus(kappa * (-(turned * (1 - np.exp(1j * d))).real / d).max(axis=(2, 3)).clip(0))
        for d in (delta, -delta)
    ]
    phase = np.abs(np.angle(-1j * net.coupling)) + drift + kappa * radius / 2
    ceiling = by_bus(kappa * np.abs(net.coupling) * (-np.cos(phase.clip(max=math.pi))).clip(0))
    need = dc.design(net, radius=radius, drift=drift).need
    assert (need >= np.maximum(*faces) - 1e-9).all()
    assert (need <= ceiling + 1e-11).all()


def test_push_never_falls_as_the_box_grows():
    a, reach = np.meshgrid(np.linspace(-math.pi, math.pi, 301), np.linspace(0, math.pi, 301))
    for drift in (0, 0.4):
        assert np.diff(max_norm.push(a, reach, drift), axis=0).min() > -1e-15


def test_five_bus_with_the_papers_damping():
    result = dc.check(ring(), [0.27, 0.22, 0.27, 0.21, 0.21], rate=0)
    assert math.degrees(result.margin) >= 88.36
    assert result.margin == 2 * result.radius


@pytest.mark.parametrize("seed", range(5))
def test_the_free_margin_is_where_needs_begin(seed):
    net = ordinary(np.random.default_rng(seed), 10, ties=2, stiff=seed % 3)
    free = dc.free_margin(net)
    if not len(net.stiff):
        assert free == pytest.approx(2 * (np.arctan2(net.b, net.g) - np.abs(net.angle)).min())
    assert set(dc.design(net, free * (1 - 1e-6), rate=0).set_by) == {"floor"}
    assert dc.design(net, free * (1 + 1e-6), rate=0).need.max() > 0


@pytest.mark.parametrize("seed", range(10))
def test_it_certifies_whatever_eip_does(seed):
    net = ordinary(np.random.default_rng(seed), 12, ties=3, stiff=seed % 3)
    plan = dc.design(net, 0.25 * (1 + seed), "eip", rate=0)
    assert dc.check(net, plan.damping, radius=plan.margin / 2).certified


def test_margin_equals_radius_where_every_line_ends_at_a_stiff_bus():
    star = dc.Network([0, 0], [1, 2], g=1, b=1, stiff=[0])
    assert dc.design(star, 1.0).radius == 1.0
    result = dc.check(star, 100)
    assert result.margin == result.radius == math.pi


def test_the_sample_does_not_change_the_largest_radius(monkeypatch):
    net = ordinary(np.random.default_rng(0), 500, ties=20, stiff=3)
    whole = dc.check(net, 0.5).radius
    monkeypatch.setattr(max_norm, "_SAMPLE", 7)
    monkeypatch.setattr("droopcert.core.arrays._BLOCK", 64)
    assert dc.check(net, 0.5).radius == pytest.approx(whole, rel=1e-9)


def test_guarantees_in_closed_form():
    net = dc.Network([0], [1], g=1, b=1)
    need = 2 * math.sqrt(2) * -math.cos(math.pi / 4 + 1) * math.sin(1)
    result = dc.check(net, [2, 3], [1, 4], radius=1.0)
    assert result.need == pytest.approx([need, need])
    assert result.rate == pytest.approx((3 - need) / 4)
    assert result.swing == pytest.approx([2 - need, 3 - need])
    assert result.ramp == pytest.approx([2 - need, (3 - need) / 4])
    assert result.settling_time == pytest.approx(math.log(50) / result.rate)
    assert result.ride_through([10, 100]) == pytest.approx(0.04)
    assert result.ride_through(0.1) == math.inf


def test_a_line_to_the_grid_gets_its_own_margin():
    net = dc.Network([0, 1], [1, 2], g=[2.0, 0.0], b=1.0, stiff=[0])
    assert dc.design(net, np.radians([100, 10])).radius == pytest.approx(np.radians(100))
    assert dc.design(net, np.radians([10, 100])).radius == pytest.approx(np.radians(50))
    assert dc.design(net, np.radians(100)).radius == pytest.approx(np.radians(50))
