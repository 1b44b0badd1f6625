"""A source's limits on power, charge, overload and source voltage, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid

import droopcert as dc
from droopcert.core.errors import InputError
from droopcert.full.certificate.steps import KEPT

PUMPS = """
clear
new circuit.pumps basekv=0.4 bus1=meter mvasc3=30 mvasc1=30
new line.main bus1=meter bus2=house r1=1e-4 x1=2e-4 r0=3e-4 x0=6e-4 c1=0 c0=0
new load.pumps bus1=house kv=0.4 kw=80 kvar=20
{}
set voltagebases=[0.4]
calcv
"""
ROW = {
    "bus": "house",
    "rating_kva": 400,
    "x_pu": 0.12,
    "x_over_r": 8,
    "frequency_droop_pct": 1,
    "voltage_droop_pct": 4,
    "filter_ms": 20,
}
BATTERY = "new storage.b bus1=house kv=0.4 kva=400 kwrated=120 kwhrated=500 "


@pytest.fixture
def pumps(tmp_path):
    def read(element="", *, islanded=True, **columns):
        (path := tmp_path / "pumps.dss").write_text(PUMPS.format(element))
        return dc.read(path, inverters=pd.DataFrame([ROW | columns]), islanded=islanded)

    return read


def step(kw, **more):
    return pd.DataFrame([{"time": 0.01, "kind": "power", "bus": "house", "power_kw": kw} | more])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "limit", "headroom"),
    [
        ({"max_kw": 110}, "max_kw", 30),
        ({"min_kw": 55}, "min_kw", 25),
        ({"min_kw": 0}, "min_kw", 80),
        ({"soc_pct": 100}, "full battery", 80),
        ({"Pmax": 0.3, "Pmin": -1}, "Pmax", 40),
        ({"Pmin": 0.15}, "Pmin", 20),
    ],
)
def test_a_lone_source_takes_the_step_that_its_power_limit_leaves(pumps, columns, limit, headroom):
    result = dc.check(pumps(**columns))
    assert set(result.steps.limited_by) == {limit}
    assert 0.93 * headroom < 1000 * result.step < headroom


@pytest.mark.slow
def test_simulation_finds_the_same_limit(pumps):
    found = dc.stress(dc.check(pumps(soc_pct=100)))
    assert found.limited_by == "full battery"
    assert 1000 * abs(found.bound) == pytest.approx(80, rel=0.02)


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"max_kw": 60}, "kW, and its max_kw allows at most 60"),
        ({"soc_pct": 0}, "kW, and its empty battery allows at most 0"),
        ({"max_kvar": 10}, "kvar, and its max_kvar allows at most 10"),
        ({"min_kvar": 30}, "kvar, and its min_kvar allows at least 30"),
        ({"Qmax": 0.025, "voltage_ki": 5}, "kvar, and its Qmax allows at most 10"),
        ({"Emax": 0.95}, "pu, and its Emax allows at most 0.95"),
        ({"Emin": 1.05}, "pu, and its Emin allows at least 1.05"),
    ],
)
def test_a_steady_state_beyond_a_limit_is_not_certified(pumps, columns, said):
    result = dc.check(pumps(**columns))
    assert not result.certified
    assert said in result.reason


def test_a_full_battery_cannot_absorb_an_islands_surplus(pumps):
    sun = "new pvsystem.p bus1=house kv=0.4 kva=100 pmpp=100"
    reason = dc.check(pumps(f"{BATTERY} %stored=100\n{sun}")).reason
    assert "absorbs 20" in reason
    assert "full battery allows at most 0" in reason
    assert dc.check(
        pumps(f"{BATTERY}\n{sun}")
    ).certified  # It is full only by the engine's default.


@pytest.mark.slow
@pytest.mark.parametrize("state", ["%stored=100", "%stored=0", "state=discharging"])
def test_on_the_grid_a_dispatch_may_rest_at_its_limit(pumps, state):
    network = pumps(BATTERY + state, islanded=False)
    assert dc.check(network).certified
    assert dc.simulate(network, events=step(-50), until=20).within_limits


def test_on_the_grid_a_dispatch_may_not_pass_its_limit(pumps):
    assert "max_kw" in dc.check(pumps(BATTERY, islanded=False, p_kw=121)).reason
    assert "full" in dc.check(pumps(BATTERY + "%stored=100", islanded=False, p_kw=-5)).reason


def test_the_limiters_read_the_filtered_power(pumps):
    network = pumps(Pmax=2, Qmax=2, voltage_ki=5)
    traces = dc.simulate(network, events=step(-60, reactive_kvar=-40), until=0.1).traces
    growth = np.exp(traces.time / 0.02)
    for unit, power in ("kW", traces.power.real), ("kvar", traces.power.imag):
        raw = 1000 * power[:, 0]
        filtered = (
            raw[0] + cumulative_trapezoid(raw * growth / 0.02, traces.time, initial=0)
        ) / growth
        assert np.ptp(filtered) > 30
        assert traces.reading(f"filtered {unit}")[1][:, 0] == pytest.approx(filtered, abs=0.5)


def test_an_overload_may_last_only_its_time(pumps):
    network = pumps(overload_pu=1.5, overload_s=0.5)

    def breaches(kw, seconds):
        events = pd.concat([step(-kw), step(kw).assign(time=0.01 + seconds)])
        return {b.limit for b in dc.simulate(network, events=events, until=2).limits.breaches}

    assert breaches(400, 0.3) == set()
    assert "continuous current" in breaches(400, 0.8)
    assert "current limit" in breaches(560, 0.3)


@pytest.mark.slow
def test_a_proof_counts_on_an_overload_only_if_the_response_dies_out_in_time(pumps):
    def proved(**columns):
        return dc.check(pumps(**columns), voltage_band=0.3).step

    plain = 1.001 * proved()  # The search ends within 0.1%, and not always at the same size.
    assert 0.95 * plain < proved(overload_pu=1.5, overload_s=0.001) <= plain
    assert plain < proved(overload_pu=1.5, overload_s=10) < KEPT * 0.32


def test_a_proof_holds_limits_with_one_side(pumps, tmp_path):
    network = pumps(max_kw=110, soc_pct=100, Qmin=-0.2, overload_pu=1.2, overload_s=10)
    dc.write_proof(tmp_path / "proof.json", dc.check(network))
    assert dc.verify(tmp_path / "proof.json")


def test_the_angle_model_simulates_against_the_same_limits(pumps):
    settings = {"frequency_droop_pct": None, "damping": 5, "tau": 0.1}
    network = pumps(islanded=False, **settings, p_kw=50, max_kw=40, Emax=1.2, Qmin=-1)
    assert [b.limit for b in dc.simulate(network, model="angle").limits.breaches] == ["max_kw"]


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"max_kw": 100, "min_kw": 100}, "Charging is negative"),
        ({"Pmax": 250}, "per unit"),
        ({"soc_pct": 140}, "from 0 to 100"),
        ({"wires": 2}, "3 or 4"),
        ({"overload_pu": 1.2}, "overload_s"),
    ],
)
def test_refusals(pumps, columns, said):
    with pytest.raises(InputError, match=said):
        pumps(**columns)


@pytest.mark.slow
def test_a_study_tests_and_names_the_limits(pumps):
    day = pd.DataFrame({"time": [0, 1], "load": [1.0, 1.3]})
    study = dc.study(pumps(max_kw=110, Emax=1.15), profile=day)
    assert study.certified
    assert "these limits of their own: max_kw, Emax" in study.covers
    assert "max_kw allows at most 100" in dc.study(pumps(max_kw=100), profile=day).reason
