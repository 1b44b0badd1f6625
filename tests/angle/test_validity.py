"""The ratings and voltage checks, and the three checks together."""

import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import droopcert as dc
from droopcert import read, validity
from droopcert.core.inverters import Inverters
from droopcert.core.region import Ellipsoid


def result(net, radius=0.1, *, verdict=dc.Verdict.CERTIFIED, damping=1.0):
    ones = np.ones(net.n_inverters)
    settings = {"damping": damping * ones, "tau": ones, "drift": 0.0, "swing": 0 * ones}
    return dc.Result(network=net, method="max-norm", verdict=verdict, radius=radius, **settings)


def chain(**columns):
    """grid – a – b, with |K| of 5 and 10 MW/rad, where a delivers 1 MVA."""
    table = Inverters.at(("a", "b"), **{k: np.array(v, dtype=float) for k, v in columns.items()})
    return dc.Network(
        [0, 1], [1, 2], g=[3, 6], b=[4, 8], stiff=[0],
        names=["grid", "a", "b"], power=[0, 0.6 + 0.8j, 0], inverters=table,
    )  # fmt: skip


@pytest.mark.parametrize(
    ("rating", "radius", "bus"),
    [
        ([6, 10], 5 / 25, "a"),
        ([6, 3], 3 / 20, "b"),
        ([28.5, 25], 1.5, "a"),  # The line to b has given all it can.
        ([31, 20], np.pi, None),
        ([1, 10], 0, "a"),
    ],
)
def test_the_first_inverter_to_reach_its_rating(rating, radius, bus):
    found = validity(result(chain(rating=rating), 0.18)).ratings
    assert (found.radius, found.bus) == (pytest.approx(radius), bus)
    assert found.status == ("passed" if radius > 0.18 else "failed")


def test_no_angle_in_that_box_exceeds_a_rating_and_a_wider_box_does():
    net = chain(rating=[6, 3])
    radius = validity(result(net)).ratings.radius

    def loading(x):
        across = x[:, net.ends] - x[:, net.ends[::-1]]
        moved = (net.coupling * (1 - np.exp(1j * across))).reshape(len(x), -1)
        power = net.power + moved @ (net.ends.reshape(-1, 1) == np.arange(3))
        return (np.abs(power[:, 1:]) / [6, 3]).max()

    box = np.random.default_rng(0).uniform(-2, 2, (1000, 3)).clip(-1, 1) * [0, 1, 1]
    assert loading(radius * box) <= 1 < loading(1.01 * radius * box)


def test_a_pass_covers_whatever_an_ellipsoid_allows_beyond_the_box():
    """Beside a heavy a and b, the ellipsoid lets the light c go ten times as far as the box."""

    def ratings(rating):
        table = Inverters.at(("a", "b", "c"), rating=np.array([100, 100, rating]))
        net = dc.Network([0, 1], [1, 2], g=0, b=[1, 10], inverters=table, names=table.bus)
        plan = dc.check(net, 1.0, tau=[50, 50, 1], method="eip", radius=0.01)
        return plan, validity(plan).ratings

    plan, found = ratings(0.3)
    assert plan.radius < found.radius
    assert (found.status, "bus c may exceed" in found.reason) == ("not checked", True)
    assert ratings(3)[1].status == "passed"


@pytest.mark.parametrize("shape", [np.array([4.0, 1.0]), np.array([[4.0, -1.5], [-1.5, 1.0]])])
def test_the_reach_is_that_of_the_least_ellipsoid_around_the_box(shape):
    region, turn = Ellipsoid(shape, 1.0), np.linspace(0, 2 * np.pi, 10_000)
    circle = np.column_stack([np.cos(turn), np.sin(turn)])
    corner = region.size(np.array([[0.1, 0.1], [0.1, -0.1]])).max()
    edge = circle * (corner / region.size(circle))[:, None]
    np.testing.assert_allclose(region.reach(0.1), edge.max(axis=0), rtol=1e-5)


def test_an_inverter_s_own_output_counts_and_not_its_bus_s_net_injection(tmp_path):
    path = tmp_path / "feeder.dss"
    path.write_text(
        "new circuit.c basekv=4 bus1=a\nnew line.l bus1=a bus2=b\n"
        "new load.l bus1=a kv=4 kw=400 kvar=300\nset voltagebases=[4]\ncalcv\nsolve",
        encoding="utf-8",
    )
    net = read(path, islanded=True, inverters=pd.DataFrame({"bus": ["a", "b"], "rating_kva": 450}))
    found = validity(result(net)).ratings
    assert (found.status, found.radius, found.bus) == ("failed", 0, "a")
    assert "above its 450 kVA" in found.reason


@pytest.mark.parametrize(
    ("rating", "status"),
    [([np.nan, np.nan], "not checked"), ([np.nan, 10], "not checked"), ([np.nan, 1], "failed")],
)
def test_a_missing_rating_prevents_a_pass(rating, status):
    assert validity(result(chain(rating=rating))).ratings.status == status


def test_voltage_settings_come_from_the_arguments_or_the_table():
    given = validity(result(chain()), voltage_damping=2, voltage_tau=5).voltage
    table = validity(result(chain(voltage_damping=[2, 2], voltage_tau=[5, 5]))).voltage
    assert given.status == table.status == "passed"
    assert given.reason == table.reason
    assert validity(result(chain(voltage_damping=[2, np.nan]))).voltage.status == "not checked"
    with pytest.raises(dc.InputError, match="no voltage_tau is given at bus a, b"):
        validity(result(chain()), voltage_damping=2)


@pytest.mark.parametrize(("voltage_damping", "status"), [(0.9, "failed"), (1.1, "passed")])
def test_weak_voltage_droop_fails_beside_a_reactive_load(voltage_damping, status):
    """dq/dv = b + 2q* = −1, so the voltage's eigenvalue is (1 − d_v) / τ_v."""
    net = dc.Network([0], [1], g=0, b=1, stiff=[0], power=[0, -1j])
    found = validity(result(net), voltage_damping=voltage_damping, voltage_tau=2).voltage
    assert found.status == status
    assert found.modes.eigenvalues[0] == pytest.approx((1 - voltage_damping) / 2)


def test_a_failed_design_is_taken():
    net = chain(rating=[6, 10], voltage_damping=[2, 2], voltage_tau=[5, 5])
    found = validity(result(net, 0.0, verdict=dc.Verdict.NOT_CERTIFIED, damping=np.nan))
    assert [check.status for check in found] == ["passed", "not checked", "not checked"]
    assert found.ratings.radius == pytest.approx(0.2)
    assert not found.failed


def test_lines_do_not_pass_what_is_already_unstable():
    net = dc.Network([0], [1], g=2, b=1, angle=np.radians(60))
    found = validity(result(net, 0.0, verdict=dc.Verdict.UNSTABLE, damping=0.1))
    assert found.line_dynamics.status == "not checked"


def test_the_three_checks_as_a_table():
    found = pickle.loads(pickle.dumps(validity(result(chain(rating=[2, 10])))))
    assert found.failed
    assert found.to_frame()[["check", "status"]].to_numpy().tolist() == [
        ["line dynamics", "passed"],
        ["ratings", "failed"],
        ["voltage", "not checked"],
    ]
    assert "2,000 kVA at a radius of 2.29°, inside the certified 5.72°" in repr(found)


def test_only_a_result_is_taken():
    with pytest.raises(dc.InputError, match="got Network"):
        validity(chain())


def test_the_checks_do_not_import_pandas():
    code = "import sys, droopcert.angle.validity.checks; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("solve", [dc.design, partial(dc.check, damping=100.0)])
def test_ratings_count_the_drift_and_the_swing_demanded(solve):
    lines = pd.DataFrame({"from": ["a"], "to": ["b"], "g": 0.0, "b": 1.0})
    net = read(lines, inverters=pd.DataFrame({"bus": ["a", "b"], "rating_kva": 100}))

    def ratings(**demand):
        return validity(solve(net, radius=0.02, **demand)).ratings

    assert (ratings(drift=0.04).status, ratings(drift=0.07).status) == ("passed", "failed")
    assert ratings(drift=0.04).radius == pytest.approx((0.1 - 0.04) / 2)
    assert (ratings(swing=0.09).status, ratings(swing=0.11).status) == ("passed", "failed")


@pytest.mark.parametrize("voltage", [1.05, 1.049])
def test_a_rounding_between_joined_buses_drives_no_power(voltage):
    lines = pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"], "r": [0.01, 0], "x": [0.01, 0]})
    given = {"bus": list("abc"), "angle_deg": [2, 0, 0], "voltage_pu": [1, 1.05, voltage]}
    near, far = np.exp(1j * np.radians(2)), 1.05
    current = (near - far) / (0.01 + 0.01j)
    expected = [near * current.conjugate(), -far * current.conjugate()]
    np.testing.assert_allclose(read(lines, buses=pd.DataFrame(given)).power, expected)
