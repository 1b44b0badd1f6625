"""What `check` and `design` share between the methods."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from random_networks import ordinary
from scipy import linalg

import droopcert as dc
from droopcert import paper
from droopcert.angle.certificates import eip
from droopcert.numerics import mmatrix

both = pytest.mark.parametrize("method", ["max-norm", "eip"])
LINE = dc.Network([0], [1], g=1, b=1)


def case(seed):
    rng = np.random.default_rng(seed)
    net = ordinary(rng, 15, ties=seed % 4, stiff=seed % 3)
    return rng, net, rng.uniform(2, 4, net.n_inverters), rng.uniform(0.3, 3, net.n_inverters)


@both
@pytest.mark.parametrize("seed", range(6))
def test_the_largest_margin_is_the_largest(method, seed):
    _, net, d, tau = case(seed)
    d = d * 2
    result = dc.check(net, d, tau, method, rate=0.1)
    assert result.rate >= 0.1
    assert dc.check(net, d, tau, method, result.margin, rate=0.1).certified
    if result.radius < math.pi:
        wider = dc.check(net, d, tau, method, result.margin * (1 + 1e-6), rate=0.1)
        assert wider.verdict == "not certified"
        assert set(wider.limiting_buses) & set(result.limiting_buses)
        assert set(wider.limiting_lines) & set(result.limiting_lines)


@both
def test_the_default_keeps_half_of_the_small_disturbance_rate(method):
    _, net, d, tau = case(1)
    small = dc.check(net, d, tau, method, margin=1e-7)
    assert dc.check(net, d, tau, method).rate == pytest.approx(small.rate / 2, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_eip_rate_is_the_least_generalised_eigenvalue(seed):
    _, net, d, tau = case(seed)
    q = paper.q_matrix(net, paper.alpha_for_margin(net.g, net.b, 0.1, net.angle)).toarray()
    rate = linalg.eigvalsh(np.diag(2 * d) - q, np.diag(tau))[0]
    assert rate * (1 - 1e-7) < dc.check(net, 2 * d, tau, "eip", 0.1).rate < rate


@both
def test_drift_covers_every_setpoint_within_it(method):
    rng, net, _, tau = case(2)
    plan = dc.design(net, 1.2, method, tau, drift=0.2)
    plain = dc.design(net, 1.2, method, tau)
    verdicts = []
    for _ in range(10):
        angle = net.angle + rng.choice([-0.2, 0.2], net.n_lines)
        moved = dc.Network(*net.ends, net.g, net.b, angle, net.stiff)
        assert dc.check(moved, plan.damping, tau, method, 1.2, rate=1).certified
        verdicts.append(dc.check(moved, plain.damping, tau, method, 1.2, rate=1).certified)
    assert not all(verdicts)


@both
def test_radius_rate_and_swing_requirements_are_met_and_named(method):
    _, net, _, tau = case(3)
    swing = np.zeros(net.n_inverters)
    swing[4] = 5.0
    plan = dc.design(net, radius=0.1, method=method, tau=tau, rate=2, swing=swing)
    assert 0.1 <= plan.radius < 0.1 * (1 + 1e-9)
    assert plan.rate >= 2
    assert 5 <= plan.swing[4] < 5.001
    assert plan.set_by[4] == "swing"
    assert plan.set_by[5] == ("rate" if method == "max-norm" else "swing")
    assert plan.contains(0.1)
    again = {"tau": tau, "method": method, "rate": 2}
    assert dc.check(net, plan.damping, **again, radius=0.1, swing=swing).certified
    short = dc.check(net, plan.damping, **again, radius=0.1, swing=1.01 * swing)
    assert short.limiting_buses == (net.inverter_name(4),)
    assert "swing" in short.reason
    widest = dc.check(net, plan.damping * 1.5, **again, swing=swing)
    assert widest.swing[4] >= 5
    assert not dc.check(net, plan.damping, **again, swing=1e3 * swing).certified


@both
@pytest.mark.parametrize("seed", range(4))
def test_results_ignore_numbering_direction_and_base(method, seed):
    rng, net, d, tau = case(seed)
    new, flip, base = rng.permutation(net.n_buses), rng.random(net.n_lines) < 0.5, 1e3
    near, far = new[np.where(flip, net.ends[::-1], net.ends)]
    angle = np.where(flip, -net.angle, net.angle)
    other = dc.Network(near, far, base * net.g, base * net.b, angle, new[net.stiff])
    order = np.argsort(new[net.inverter_buses])
    first = dc.check(net, 2 * d, tau, method)
    second = dc.check(other, base * 2 * d[order], base * tau[order], method)
    assert first.certified
    for field in ("radius", "margin", "rate"):
        assert getattr(second, field) == pytest.approx(getattr(first, field), rel=1e-7)
    plan = dc.design(net, 1.0, method, tau).damping
    assert dc.design(other, 1.0, method, base * tau[order]).damping == pytest.approx(
        base * plan[order]
    )


@both
def test_islands_are_designed_apart(method):
    net = dc.Network([0, 2], [1, 3], g=[1, 3], b=1)
    alone = dc.design(dc.Network([0], [1], g=3, b=1), 1.0, method)
    assert dc.design(net, 1.0, method).damping[2:] == pytest.approx(alone.damping)


@both
def test_a_network_with_no_lines(method):
    net = dc.Network([], [], g=[], b=[], names=["only"])
    assert dc.check(net, 2, method=method).radius == pytest.approx(math.pi)
    assert dc.design(net, 0.5, method, rate=3).damping == pytest.approx([3])


def test_eip_names_the_lines_that_it_cannot_treat():
    names = {"names": list("abc")}
    result = dc.check(dc.Network([0, 1], [1, 2], g=1, b=[1, -0.1], **names), 10, method="eip")
    assert (result.verdict, result.limiting_lines) == ("not certified", ("b–c",))
    assert "b ≤ 0" in result.reason
    uneven = dc.Network([0, 1], [1, 2], coupling=[[1j, 1j], [1.002j, 1j]], **names)
    assert dc.design(uneven, 0.1, "eip").limiting_lines == ("a–b",)
    wide = dc.Network([0, 1], [1, 2], g=1, b=1, angle=[0, 1], **names)
    assert dc.design(wide, 1.2, "eip").limiting_lines == ("b–c",)


def test_a_line_between_stiff_buses_limits_nothing():
    net = dc.Network([0, 1], [1, 2], g=1, b=[-1, 1], stiff=[0, 1])
    assert dc.design(net, radius=0.1, method="eip").margin == pytest.approx(0.1)


def test_a_result_is_true_only_if_certified():
    assert dc.check(LINE, 1)
    assert not dc.check(LINE, 1e-3, margin=3)


def test_values_labelled_by_bus_are_matched_by_name():
    net = dc.Network([0, 1], [1, 2], g=1, b=1, names=["1", "2", "3"])
    labelled = pd.Series([3.0, 2.0, 1.0], index=["3", "2", "1"])
    assert dc.check(net, labelled, labelled.to_dict()).damping.tolist() == [1, 2, 3]
    assert dc.design(net, 0.1, rate=0, min_damping=labelled).damping.tolist() == [1, 2, 3]
    with pytest.raises(dc.InputError, match="each inverter once"):
        dc.check(net, labelled.iloc[:2])
    with pytest.raises(dc.InputError, match="a name or a number"):
        dc.design(net, 0.1, fixed={1: 5.0})


def test_eip_does_not_average_away_unequal_ends():
    """Lossless on average, yet V rises somewhere unless there is some damping."""
    net = dc.Network([0], [1], coupling=[[1.0004e6j], [0.9996e6j]])
    slopes = 1e6 * np.array([[1.0004, -1.0004], [-0.9996, 0.9996]])
    least = -np.linalg.eigvalsh((slopes + slopes.T) / 2)[0]
    assert dc.design(net, 1e-3, "eip", rate=0).damping == pytest.approx(least, rel=1e-5)


def test_a_lossless_line_limits_the_margin_by_its_angle():
    result = dc.check(dc.Network([0, 1], [1, 2], g=0, b=1, angle=[0.1, 0.3]), 1e-3, method="eip")
    assert result.margin == pytest.approx(math.pi - 0.6)
    assert result.limiting_lines == ("1–2",)
    assert result.rate == pytest.approx(1e-3, rel=1e-3)


def test_large_networks_iterate_to_the_same_answers(monkeypatch):
    net = ordinary(np.random.default_rng(0), 400, ties=20, stiff=2, decades=3)
    d = dc.design(net, 0.5, "eip", rate=0).damping
    monkeypatch.setattr(mmatrix, "LARGE", 0)
    monkeypatch.setattr(eip, "LARGE", 0)
    assert dc.check(net, 1.01 * d, method="eip", margin=0.5).certified
    assert dc.check(net, d, method="eip", margin=0.5).certified
    assert not dc.check(net, 0.999 * d, method="eip", margin=0.5).certified
    assert dc.check(net, d, method="eip", rate=0).margin == pytest.approx(0.5, rel=2e-4)


@both
def test_results_are_immutable_also_after_pickling(method):
    damping = np.ones(2)
    result = pickle.loads(pickle.dumps(dc.check(LINE, damping, method=method)))
    damping[0] = 5
    with pytest.raises(ValueError, match="read-only"):
        result.damping[0] = 2
    with pytest.raises(AttributeError):
        result.radius = 3
    assert result.damping.tolist() == [1, 1]


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"damping": 0}, "above zero"),
        ({"damping": [1, math.nan]}, r"damping\[1\]"),
        ({"damping": math.inf}, "finite"),
        ({"damping": [1, 1, 1]}, "one value per inverter"),
        ({"damping": "1"}, "real number"),
        ({"damping": None}, "no damping"),
        ({"tau": -1}, "tau"),
        ({"margin": 0}, "margin"),
        ({"margin": 60}, "at most 360"),
        ({"margin": math.nan}, "margin"),
        ({"radius": 4}, "at most 180"),
        ({"margin": 1, "radius": 1}, "one of"),
        ({"rate": -1}, "rate"),
        ({"drift": -0.1}, "drift"),
        ({"swing": -1}, "swing"),
    ],
)
def test_bad_settings_are_refused(method, options, message):
    with pytest.raises(dc.InputError, match=message):
        dc.check(LINE, **{"damping": 1, "method": method} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margin": None}, "needs a margin"),
        ({"margin": 3.2, "method": "eip"}, "below 180"),
        ({"method": "lure"}, "max-norm, eip"),
        ({"norm": 3}, "norm"),
        ({"cost": 0}, "cost"),
        ({"min_damping": 2, "max_damping": 1}, "above max_damping"),
        ({"fixed": {7: 1.0}}, "not an inverter"),
        ({"fixed": [True, False]}, "must map"),
    ],
)
def test_bad_requirements_are_refused(options, message):
    with pytest.raises(dc.InputError, match=message):
        dc.design(LINE, **{"margin": 0.5} | options)
