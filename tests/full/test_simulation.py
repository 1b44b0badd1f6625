"""The full model in time, against a current in every branch and against closed forms."""

import os

import numpy as np
import pytest
from commands import run as command
from full_reference import Reference
from microgrids import KINDS, feeder_of, microgrid, seeded, two_units, units
from scipy import linalg

import droopcert as dc
from droopcert.core.case import Change
from droopcert.full.plant import steady_state
from droopcert.full.simulate import simulate
from droopcert.grid.reduction import reduce
from droopcert.numerics.exponential import Exponential

LONG = bool(os.environ.get("DROOPCERT_LONG"))


def currents(run, time):
    return np.array([np.interp(time, run.time, each) for each in run.traces.current.T])


def follows(run, expected):
    """Peaks are within 0.005 pu. So is every current, once the loads' own L/R has passed."""
    found = currents(run, expected.time)
    assert np.abs(found.max(axis=1) - expected.current.max(axis=1)).max() < 0.005
    assert np.abs(found - expected.current)[:, expected.time > 0.003].max() < 0.005


@pytest.mark.parametrize("seed", range(200 if LONG else 8))
def test_a_load_step_gives_the_currents_of_a_current_in_every_branch(seed):
    plant = steady_state(seeded(seed))
    reference, step = Reference(plant), 0.25 * plant.controls.base.sum() * (1 + 0.3j)
    run = simulate(plant, events=[(0, "power", "b2", -step)], until=0.2)
    expected = reference.run(0.2, reference.step(2, step), tolerance=1e-5)
    follows(run, expected)
    assert run.traces.power[-1] / plant.controls.base == pytest.approx(
        expected.power[:, -1], abs=2e-3
    )
    hertz = 60 + expected.frequency[:, -1] / (2 * np.pi)
    assert run.traces.frequency[-1] == pytest.approx(hertz, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100 if LONG else 4))
def test_switching_conserves_flux(seed):
    """A line trips 30 ms after islanding, while the currents still swing."""
    plant = steady_state(seeded(seed, islanded=False, tie=True))
    tie = plant.feeder.branches.names[plant.feeder.branches.names.index("Source") - 1]
    intact, island, cut = (Reference(plant, opened=k) for k in ([], ["Source"], ["Source", tie]))
    first = island.run(0.03, start=island.carried(intact, intact.start), tolerance=1e-5)
    second = cut.run(0.1, start=cut.carried(island, first.state), tolerance=1e-5)
    run = simulate(plant, events=[(0, "island"), (0.03, "trip", tie)], until=0.13)
    for begin, expected in ((0, first), (0.03, second)):
        later = (expected.time > 0.003) & (expected.time < expected.time[-1])
        found = currents(run, begin + expected.time[later])
        assert np.abs(found - expected.current[:, later]).max() < 0.005


def test_the_current_jumps_when_a_line_beside_it_opens():
    """With no load, one loop's flux is kept: (X + X₁ ∥ X₂) i before is (X + X₁) i after."""
    lines = [(0, 1, 0.01 + 0.1j), (0, 2, 0.005 + 0.05j), (2, 1, 0.005 + 0.05j)]
    feeder = feeder_of(3, lines, [(1, 0, None, -0.5, 0)], grid=0.005 + 0.05j)
    network = reduce(feeder, units("b1", impedance=0.015 + 0.15j))
    run = dc.simulate(network, events=[(0.1, "trip", "Line.0-1")], until=0.2)
    before, after = run.traces.current[run.time == 0.1, 0]
    assert after / before == pytest.approx((0.2 + 0.05) / (0.2 + 0.1), rel=1e-6)


def test_a_change_is_the_same_as_its_events():
    plant = steady_state(microgrid(0, tie=True))
    events = [(0.1, "trip", "Line.0-1"), (0.1, "leave", plant.network.inverter_names[0])]
    one = simulate(plant, events=events, until=1)
    other = simulate(plant, changes={0.1: Change(opened=(0,), out=(0,))}, until=1)
    assert np.array_equal(one.traces.current, other.traces.current)
    assert not one.traces.power[-1, 0]
    assert np.isnan(one.traces.frequency[-1, 0])


def test_the_frequency_falls_by_the_droop():
    run = dc.simulate(two_units(), events=[(0.1, "power", "b1", -0.3)], until=3)
    taken = (run.traces.power[-1] - run.traces.power[0]).real
    assert run.traces.frequency[-1] == pytest.approx(60 * (1 - 0.02 * taken), abs=1e-4)
    assert taken == pytest.approx(0.15, abs=0.002)
    assert (run.outcome, run.within_limits, run.model) == ("settled elsewhere", True, "full")
    assert "59.82" in run.reason
    assert 0.1 < run.settling_time < 1


def test_a_ramp_is_followed():
    events = [(0, "power", "b1", -0.4, 4), (0, "profile", "b0", 0), (4, "profile", "b0", 0.2)]
    run = dc.simulate(two_units(), events=events, until=2)
    assert run.traces.power[-1].real.sum() == pytest.approx(0.9 + 0.1, abs=0.002)
    assert (run.outcome, run.reason[:6]) == ("still moving", "a ramp")


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [KINDS[:3], ["angle"]])
@pytest.mark.parametrize("islanded", [True, False])
def test_what_is_undone_returns(kinds, islanded):
    network = microgrid(2, kinds=kinds, exponent=0, generators=True, islanded=islanded)
    first, rest = network.inverter_names[0], steady_state(network).power
    away = [(0.1, "leave", first), (1, "join", first)]
    dark = [(0.1, "trip", "Line.4-5"), (1, "close", "Line.4-5")]
    for options in ({"events": away}, {"events": dark}, {"start": {first: 0.8}}):
        run = dc.simulate(network, model="full", until=8, **options)
        assert run.outcome == "returned"
        assert run.traces.power[-1] == pytest.approx(rest, abs=1e-4)


def test_frequency_droop_synchronises_before_it_joins():
    network = microgrid(2, kinds=["frequency"])
    first = network.inverter_names[0]
    run = dc.simulate(network, events=[(0.1, "leave", first), (3.3, "join", first)], until=5)
    assert run.traces.worst_phase[run.time > 3, 0].max() < 1.3 * run.traces.worst_phase[0, 0]


def test_all_may_leave_and_come_back():
    network = microgrid(3, islanded=False, unbalanced=True)
    events = [
        (t, kind, bus)
        for t, kind in ((0.1, "leave"), (1, "join"))
        for bus in network.inverter_names
    ]
    run = dc.simulate(network, model="full", events=events, until=5)
    assert not run.traces.power[(run.time > 0.1) & (run.time < 1)].any()
    assert run.outcome == "returned"


def test_a_new_setpoint_is_reached():
    network = microgrid(1, kinds=["angle"], exponent=0)
    run = dc.simulate(
        network, model="full", events=[(0.1, "setpoint", network.inverter_names[0], 0.03)], until=3
    )
    assert run.outcome == "returned"
    assert run.peak == pytest.approx(0.03, rel=0.01)
    assert run.traces.power[-1, 0].real > run.traces.power[0, 0].real + 0.05


def test_the_notch_at_islanding_is_no_breach_of_the_voltage_band():
    feeder = feeder_of(2, [(0, 1, 0.01 + 0.01j)], [(1, 0, None, 0.4, 0)])
    run = dc.simulate(reduce(feeder, units("b0")), events=[(0.1, "island")], until=1)
    assert run.within_limits
    assert 0.9 < run.traces.voltage.min() < 0.99


def test_no_bad_end_reads_as_settled():
    unstable = two_units(0.05)
    assert "unstable equilibrium" in dc.simulate(unstable, until=1).reason
    assert dc.simulate(unstable, start=[1e-3, 0], until=0.2).outcome == "still moving"
    network = microgrid(2, kinds=["frequency"], exponent=0)
    run = dc.simulate(network, events=[(0.1, "power", "b1", -6j)])
    assert (run.outcome, run.within_limits) == ("collapsed", False)
    run = dc.simulate(two_units(), start=[0.01, 0], max_steps=50)
    assert run.failed
    assert "raise max_steps" in run.reason


def test_an_inverter_that_cannot_deliver_its_set_point_loses_synchronism():
    lines = [(0, 1, 0.01 + 0.05j), (0, 2, 0.1 + 1j), (2, 1, 0.1 + 1j)]
    network = reduce(
        feeder_of(3, lines, [(1, 0, None, -0.9, 0)]), units("b1", frequency_droop=0.05)
    )
    run = dc.simulate(network, events=[(0.1, "trip", "Line.0-1")])
    assert run.outcome == "collapsed"
    assert "b1 has lost synchronism" in run.reason


def test_the_integrator_takes_equal_lags_in_cascade():
    a = np.diag([-5.0] * 3) + np.diag([5.0] * 2, -1)
    matrices = a, np.zeros((3, 0)), np.eye(3), np.zeros((3, 0))
    solver = Exponential(matrices, lambda y: y[:0], np.ones(3))
    windows = solver.windows(
        solver.modal(np.eye(3)[0]), lambda t: np.zeros((0, len(t))), 1, 1e-4, 1
    )
    assert list(windows)[-1].y[:, -1] == pytest.approx(linalg.expm(a)[:, 0], abs=1e-4)


def test_the_command_takes_the_full_model_for_frequency_droop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "line.csv": "from,to,r,x\na,b,0.02,0.02\n",
        "units.csv": "bus,rating_kva,frequency_droop_pct,x_pu\na,500,1,0.15\nb,500,1,0.15\n",
        "step.csv": "time,event,bus,power_kw\n0.1,power,a,-1200\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    base = "simulate line.csv --inverters units.csv"
    ran = command(f"{base} --events step.csv --until 1 --strict --json")
    found = ran.json
    assert (ran.status, found["model"], found["within_limits"]) == (1, "full", False)
    assert sum(row["p_kw"] for row in found["inverters"]) == pytest.approx(1200, rel=0.05)
    assert "give a disturbance" in command(base).err
    assert "Use the full model" in command(f"{base} --kick a=1 --model angle").err
    assert "must be angle or full" in command(f"{base} --kick a=1 --model emt").err
    assert "Change the settings in the table" in command(f"{base} --kick a=1 --damping 3").err


@pytest.mark.parametrize("phase", "ac")
def test_loads_on_a_phase_that_is_cut_go_dark_and_the_rest_settles(phase):
    network = dc.read("ieee123", islanded=True, inverters=units("13", "60", rating=3.0))
    run = dc.simulate(network, events=[(0.01, "trip", f"Transformer.reg3{phase}")], until=2)
    lost = 1000 * (run.traces.power[0] - run.traces.power[-1]).real.sum()
    assert (run.outcome, run.within_limits) == ("settled elsewhere", True)
    assert lost == pytest.approx(40, rel=0.15)
