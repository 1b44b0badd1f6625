"""Trajectories against an independent integration, and outcomes against known cases."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from droopcert import InputError, Network, corner, read, simulate
from droopcert.io.tables.events import read_start, write_start

CHAIN = Network([0, 1], [1, 2], g=0.5, b=1.0, names=["a", "007", "c"])
TIED = Network([0], [1], g=0.0, b=1.0, stiff=[0], names=["grid", "pv"])


def reference(net, damping, tau, start, times):
    """The angle model from its definition, dense, on another integrator at a tight tolerance."""
    k = np.zeros((net.n_buses, net.n_buses), dtype=complex)
    np.add.at(k, (net.ends, net.ends[::-1]), net.coupling)
    at = net.inverter_buses

    def turned(x):
        phasor = np.ones(net.n_buses, dtype=complex)
        phasor[at] = np.exp(1j * x)
        return k * np.outer(phasor, phasor.conj())

    def rate(_, x):
        return (-damping * x + (turned(x) - k).real.sum(axis=1)[at]) / tau

    def jacobian(_, x):
        slope = turned(x).imag
        return (slope - np.diag(slope.sum(axis=1) + damping))[np.ix_(at, at)] / tau

    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-10, "jac": jacobian}
    return solve_ivp(rate, (0, times[-1]), start, t_eval=times, **options).y.T


@pytest.mark.parametrize("seed", range(3))
def test_a_stiff_mesh_follows_an_independent_integration(seed):
    rng = np.random.default_rng(seed)
    near = np.r_[1:12, 3, 7]
    far = np.r_[[rng.integers(k) for k in range(1, 12)], 11, 0]
    b = 10 ** rng.uniform(-1, 5, 13)
    net = Network(
        near, far, b * rng.uniform(0, 2, 13), b, rng.uniform(-0.05, 0.05, 13), range(seed)
    )
    start = corner(net, 0.4, seed)
    run = simulate(net, 0.7, 2.0, start=start)
    assert np.abs(run.deviation - reference(net, 0.7, 2.0, start, run.time)).max() < 1e-5


def test_ieee_123_follows_an_independent_integration():
    net = read("ieee123", islanded=True)
    start = corner(net, math.radians(25))
    run = simulate(net, 1.0, start=start)
    assert np.abs(run.deviation - reference(net, 1.0, 1.0, start, run.time)).max() < 1e-5
    assert run.outcome == "returned"


@pytest.mark.parametrize("size", [1.0, 1e-9])
def test_a_common_turn_decays_as_the_closed_form_says(size):
    run = simulate(CHAIN, 2.0, 4.0, start=size, until=20)
    assert np.abs(run.deviation / size - np.exp(-run.time / 2)[:, None]).max() < 1e-6
    assert (run.outcome, run.peak, run.voltage, run.failed) == ("returned", size, None, False)
    assert run.settling_time == pytest.approx(2 * math.log(50), rel=1e-4)
    assert (run.time[0], run.time[-1]) == (0, 20)
    assert 0 < np.diff(run.time).min() < np.diff(run.time).max() <= 0.0401


def test_a_slip_has_not_returned():
    start = np.radians([60, 115, 170])
    run = simulate(CHAIN, [100, 0.25, 0.15], [1, 0.1, 5], start=start, until=200)
    assert run.outcome == "settled elsewhere"
    np.testing.assert_allclose(np.degrees(run.deviation[-1]), [0.35, -297.7, 53.9], atol=0.05)
    assert "bus 007 settles -297.7°" in run.reason
    assert run.peak_bus == "007"


def test_a_whole_turn_has_not_returned_however_little_moves():
    assert simulate(TIED, 1e-9, start=2 * math.pi).outcome == "settled elsewhere"


def test_a_slow_mode_has_not_settled():
    run = simulate(CHAIN, 1e-7, start=[0.3, 0.2, 0.1], until=100)
    assert np.ptp(run.deviation[run.time > 50], axis=0).max() < 1e-5
    assert (run.outcome, run.settling_time) == ("still moving", math.inf)


def test_rest_on_an_unstable_set_point_is_not_a_return():
    net = Network([0], [1], g=2.0, b=1.0, angle=math.radians(60))
    assert "unstable" in simulate(net, 0.1, [10, 1]).reason
    assert simulate(net, 0.1, [10, 1], start=[1e-12, 0]).outcome == "still moving"
    assert simulate(CHAIN, 1.0).outcome == "returned"


def test_rest_on_the_hump_against_the_grid_has_not_settled():
    assert "unstable" in simulate(TIED, 1e-12, start=math.pi, until=1).reason


def test_a_long_rest_takes_few_steps():
    run = simulate(Network([0], [1], 10, 5, stiff=[0]), 1e-6, start=-2, until=1e12, max_steps=400)
    assert (run.outcome, run.time[-1]) == ("settled elsewhere", 1e12)


def test_a_run_that_stops_keeps_what_it_has():
    whole = simulate(CHAIN, 1.0, start=[1, 0, -1])
    run = simulate(CHAIN, 1.0, start=[1, 0, -1], max_steps=40)
    assert (run.failed, run.outcome) == (True, "still moving")
    assert f"stopped at {run.time[-1]:.4g} s" in run.reason
    assert len(run.time) > 40
    np.testing.assert_array_equal(run.deviation, whole.deviation[: len(run.time)])


def test_absurd_numbers_stop_the_run_and_raise_nothing():
    net = Network([0], [1], g=1e50, b=1e50)
    run = simulate(net, 1e-50, 1e-50, start=[1, 0.3], max_steps=500)
    assert (run.failed, run.outcome) == (True, "still moving")
    assert np.isfinite(run.deviation).all()


def test_a_long_run_is_thinned_and_keeps_its_peak_and_its_end(monkeypatch):
    events = [(1, "power", "a", 0.5), (2, "power", "a", -0.5)]
    whole = simulate(CHAIN, 1.0, events=events)
    monkeypatch.setattr("droopcert.angle.simulate.STORED", 90)
    thin = simulate(CHAIN, 1.0, events=events)
    assert len(thin.time) < 55
    assert thin.peak == whole.peak
    np.testing.assert_array_equal(thin.deviation[-1], whole.deviation[-1])


def test_a_ramp_that_moves_no_state_does_not_keep_a_run_from_settling():
    assert simulate(CHAIN, 1.0, events=[(1, "power", "a", 0.1j, 50)]).outcome == "returned"
    assert simulate(CHAIN, 1.0, events=[(1, "power", "a", 0.1, 50)]).outcome == "still moving"


def test_the_models_converge_as_voltages_slow_down():
    start = [0.5, -0.4, 0.2]
    frozen = simulate(CHAIN, 1.0, start=start, until=1).deviation[-1]
    runs = [
        simulate(CHAIN, 1.0, start=start, until=1, voltage_damping=1.0, voltage_tau=slow)
        for slow in (1e2, 1e3, 1e4)
    ]
    gaps = np.array([np.abs(run.deviation[-1] - frozen).max() for run in runs])
    np.testing.assert_allclose(gaps[:-1] / gaps[1:], 10, rtol=0.05)
    assert runs[-1].outcome == "still moving"


def test_the_voltage_model_settles_on_pandapowers_power_flow():
    import pandapower as pp

    grid = pp.create_empty_network()
    pp.create_buses(grid, 4, vn_kv=11.0, name=list("0123"))
    pp.create_ext_grid(grid, 0, vm_pu=1.03)
    pp.create_lines_from_parameters(grid, [0, 1, 2, 3], [1, 2, 3, 1], 4.0, 0.6, 0.4, 200.0, 1.0)
    pp.create_loads(grid, [1, 2, 3], p_mw=[0.8, 0.5, 0.9], q_mvar=[0.2, 0.3, 0.1])
    pp.runpp(grid, numba=False, tolerance_mva=1e-11)
    before = grid.res_bus.copy()

    events = [(0.5, "power", "2", -1.5 - 0.4j)]
    run = simulate(read(grid), 3.0, events=events, until=20, voltage_damping=5.0, voltage_tau=2.0)
    angle, voltage = run.deviation[-1], run.voltage[-1]
    grid.load.p_mw += 3.0 * angle + [0, 1.5, 0]
    grid.load.q_mvar += 5.0 * (voltage - before.vm_pu.to_numpy()[1:]) + [0, 0.4, 0]
    pp.runpp(grid, numba=False, tolerance_mva=1e-11)
    np.testing.assert_allclose(voltage, grid.res_bus.vm_pu[1:], atol=1e-7)
    moved = np.radians(grid.res_bus.va_degree - before.va_degree)[1:]
    np.testing.assert_allclose(angle, moved, atol=1e-7)
    assert np.abs(voltage - run.voltage[0]).max() > 0.03
    assert run.outcome == "settled elsewhere"


def test_a_voltage_collapses_past_the_nose():
    """A lossless line of b = 1 carries at most 0.25 Mvar to a load."""
    settings = {"voltage_damping": 1e-6, "voltage_tau": 0.1, "until": 30}
    held = simulate(TIED, 1.0, events=[(0, "power", "pv", -0.24j)], **settings)
    assert held.voltage[-1] == pytest.approx(0.6, abs=1e-5)
    lost = simulate(TIED, 1.0, events=[(0, "power", "pv", -0.26j)], **settings)
    assert (lost.outcome, lost.failed) == ("collapsed", False)
    assert "bus pv fell below half" in lost.reason
    assert lost.time[-1] < 30


def test_a_run_is_immutable_and_has_a_table():
    done = []
    settings = {"voltage_damping": 1.0, "voltage_tau": 1.0, "progress": done.append}
    run = pickle.loads(pickle.dumps(simulate(TIED, 1.0, start={"PV": 0.5}, **settings)))
    assert list(run.to_frame()) == ["time", "pv_deg", "pv_pu"]
    assert run.to_frame().iloc[0].tolist() == [0, math.degrees(0.5), 1]
    assert not run.deviation.flags.writeable
    assert done == sorted(done)
    assert done[-1] == 1


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_start_reads_back(tmp_path, suffix):
    path, start = tmp_path / f"start{suffix}", corner(CHAIN, math.radians(41), seed=3)
    write_start(path, CHAIN, start)
    np.testing.assert_array_equal(read_start(path, CHAIN)[0], start)
    np.testing.assert_array_equal(simulate(CHAIN, 1.0, start=path, until=0.01).deviation[0], start)


def test_a_series_is_read_by_its_labels():
    start = pd.Series({"c": 0.1, "007": 0.2, "a": 0.3})
    assert simulate(CHAIN, 1.0, start=start, until=0.01).deviation[0].tolist() == [0.3, 0.2, 0.1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [1, 2]}, "one value per inverter"),
        ({"start": math.nan}, "finite"),
        ({"start": {"wind": 1}}, "start: no bus is named 'wind'"),
        ({"start": {"grid": 1}}, "is the grid"),
        ({"start": {"pv": "far"}}, "the angle at bus pv"),
        ({"start": pd.DataFrame({"bus": ["pv", "pv"], "angle_deg": 1})}, "column bus.*twice"),
        ({"until": 0}, "until is 0"),
        ({"tolerance": 1}, "between"),
        ({"max_steps": 0}, "max_steps"),
        ({"voltage_damping": 1}, "no voltage_tau is given at bus pv"),
        ({"voltage_droop": True}, "no voltage_damping is given at bus pv"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate(TIED, 1.0, **options)


def test_a_large_kick_does_not_hide_a_slow_escape_elsewhere():
    net = Network([0, 2], [1, 3], g=[0, 1], b=1, angle=[0, 0.792], stiff=[0])
    settings = {"damping": [1, 0.005, 0.005], "tau": [1, 1000, 30], "start": [3, 0.047, -0.051]}
    assert simulate(net, **settings).outcome == "still moving"
    assert simulate(net, **settings, until=1e7).outcome == "settled elsewhere"
