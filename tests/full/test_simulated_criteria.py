"""The criteria in a run, and the step that passes in simulation, against OpenDSS once settled."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from commands import run as command
from gensets import mixed
from matplotlib.figure import Figure
from microgrids import seeded
from opendss_scripts import compile_directly

import droopcert as dc
from droopcert.core.criteria import PRESETS, Criteria, Finding
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.plant import steady_state
from droopcert.full.simulate import simulate
from droopcert.full.simulated_criteria import with_criteria
from droopcert.full.simulated_step import StepEvaluator

SITE = """
New Circuit.works basekv=0.48 bus1=plant {source}
New Line.cable bus1=plant bus2=well r1=0.03 x1=0.02 r0=0.09 x0=0.06 c1=0 c0=0 length=1
~ normamps=150 emergamps=200
New Line.tie bus1=well bus2=far r1=0.005 x1=0.005 r0=0.01 x0=0.01 c1=0 c0=0 length=1
New Line.spur bus1=plant bus2=shed r1=0.2 x1=0.05 r0=0.6 x0=0.15 c1=0 c0=0 length=1
New Transformer.t buses=[far lv] conns=[delta wye] kvs=[0.48 0.208] kvas=[150 150] xhl=3
New Load.base bus1=plant kv=0.48 kw=200 pf=1 model=2
New Load.far bus1=far kv=0.48 kw=100 pf=0.9 vminpu=0.7 conn=delta
New Load.lv bus1=lv.1 phases=1 kv=0.12 kw=20 pf=0.9 vminpu=0.7
New PVSystem.roof bus1=well kv=0.48 kva=60 pmpp=50
Set VoltageBases=[0.48 0.208]
CalcVoltageBases
{edits}
Solve
"""
BATTERY = {"name": "B1", "bus": "plant", "rating_kva": 1000, "frequency_droop_pct": 0.01}
BATTERY |= {"r_pu": 0.015, "x_pu": 0.15, "voltage_pu": 1.03}
GRID, ANSI = "mvasc3=10 mvasc1=10 pu=1.02", PRESETS["ansi"]
VILLAGE = "simulate examples/village.dss --islanded --inverters examples/village-batteries.csv"


def site(folder, source=GRID, edits=""):
    (path := folder / "site.dss").write_text(SITE.format(**locals()), encoding="utf-8")
    return path


@pytest.fixture(scope="module")
def island(tmp_path_factory):
    path = site(tmp_path_factory.mktemp("site"))
    return dc.read(path, islanded=True, inverters=pd.DataFrame([BATTERY]))


def simulated(run):
    return {each.name: each for each in run.findings if each.evidence == "simulated"}


def agrees_with(engine, run, tolerance):
    """The site's voltages, currents and settled findings, at the end of a run."""
    watched, found = run.traces.watched, simulated(run)
    for bus in "well", "lv":
        engine.Circuit.SetActiveBus(bus)
        volts = engine.Bus.puVmagAngle()[::2]
        assert watched[bus].values[-1] == pytest.approx(volts, abs=tolerance)
    assert found["settled_min_pu"].where == "Load.lv, phase 1"
    assert found["settled_min_pu"].worst == pytest.approx(volts[0], abs=tolerance)
    unbalance = []
    for bus in "plant", "well", "far", "lv":
        engine.Circuit.SetActiveBus(bus)
        unbalance.append(100 * engine.Bus.SeqVoltages()[2] / engine.Bus.SeqVoltages()[1])
    assert found["unbalance_pct"].worst == pytest.approx(max(unbalance), abs=100 * tolerance)
    engine.Circuit.SetActiveElement("Line.cable")
    amperes = engine.CktElement.CurrentsMagAng()[:6:2]
    assert watched["Line.cable"].values[-1] == pytest.approx(amperes, rel=3 * tolerance)
    assert found["loading_pct"].worst == pytest.approx(max(amperes) / 2, rel=3 * tolerance)
    engine.Circuit.SetActiveElement("Transformer.t")
    amperes = engine.CktElement.CurrentsMagAng()[8]
    assert watched["Transformer.t at lv"].values[-1, 0] == pytest.approx(amperes, rel=3 * tolerance)


WATCH = {"watch": ["well", "lv", "cable", "Transformer.t"], "criteria": "ansi"}


def test_once_settled_an_island_is_at_the_engines_power_flow(island, tmp_path):
    run = dc.simulate(island, events=[(0.1, "trip", "roof")], until=1.5, **WATCH)
    source = float(run.voltage[-1, 0])
    z = f"[{0.015 * 0.48**2} {0.15 * 0.48**2}]"
    path = site(tmp_path, f"z1={z} z0={z} pu={source}", "Disable PVSystem.roof")
    agrees_with(compile_directly(path), run, 1e-4)
    # Over its normal rating, the cable is within its emergency one.
    assert 150 < run.traces.watched["Line.cable"].values[-1].max() < 200
    assert simulated(run)["loading_pct"].passes


def test_customers_are_still_tested_when_the_only_inverter_leaves_the_grid(tmp_path):
    battery = pd.DataFrame([BATTERY | {"voltage_pu": None, "p_kw": 200}])
    net = dc.read(site(tmp_path), inverters=battery)
    events = [(0.1, "leave", "plant"), (0.2, "trip", "roof"), (0.3, "power", "well", -0.01)]
    run = dc.simulate(net, events=events, until=1, **WATCH)
    edits = "Disable PVSystem.roof\nNew Load.more bus1=well kv=0.48 kw=10 pf=1 vminpu=0.7"
    agrees_with(compile_directly(site(tmp_path, edits=edits)), run, 1e-4)


def test_dark_customers_are_lost_load_and_their_return_is_no_sag(island):
    criteria = {"base": "ansi", "transient_min_pu": 0.8, "settled_max_pu": 1.1}
    dark = dc.simulate(
        island, events=[(0.1, "trip", "tie")], until=1, criteria=criteria, watch="lv"
    )
    assert dark.traces.customers.lost == pytest.approx(0.12)
    assert "kW of load has lost its supply" in repr(dark)
    assert not dark.traces.watched["lv"].values[-1].any()
    assert simulated(dark)["settled_min_pu"].worst > 1
    events = [(0.1, "trip", "tie"), (0.5, "close", "tie")]
    back = dc.simulate(island, events=events, until=1.5, criteria=criteria)
    assert back.traces.customers.lost == 0
    assert back.within_limits


def test_a_blackout_loses_all_the_load(island):
    run = dc.simulate(island, events=[(0.1, "leave", "plant")], until=1, criteria="ansi")
    assert run.traces.customers.lost == pytest.approx(island.origin.output.real.sum() + 0.05, 0.03)
    assert np.isnan(run.traces.customers.lowest[-1])
    assert not run.within_limits


def test_the_bus_that_takes_a_step_counts_though_it_has_no_customer(island):
    run = dc.simulate(island, events=[(0.1, "power", "shed.2", -0.04)], until=1, criteria="ansi")
    first, *_ = run.limits.breaches
    assert (first.inverter, run.within_limits) == ("bus shed, phase 2", False)
    assert {each.limit for each in run.limits.breaches} >= {"transient_min_pu", "settled_min_pu"}
    assert 0.1 < first.time < 0.15
    assert run.utilisation()["transient_min_pu"] > 1
    assert dc.simulate(island, events=[(0.1, "power", "shed.2", -0.04)], until=1).within_limits


def test_a_run_that_has_not_settled_passes_no_settled_criterion(island):
    run = dc.simulate(island, events=[(0, "power", "well", -0.001, 5)], until=1, criteria="ansi")
    passed = {key for key, each in simulated(run).items() if each.passes}
    assert passed == {"transient_min_pu", "transient_max_pu", "transient_frequency_pct"}
    assert (len(simulated(run)), run.within_limits, run.limits.breaches) == (9, None, ())


@pytest.mark.parametrize(
    ("lasts", "ramp", "passes"), [(0.015, 0, True), (2, 0, False), (5, 1, True), (15, 1, False)]
)
def test_a_sag_that_ends_fails_if_it_has_settled_or_lasted(island, lasts, ramp, passes):
    events = [(0.1, "power", "far", -0.15), (0.1 + lasts, "power", "far", 0.15 + 0.05 * ramp)]
    events += [(0.1, "power", "far", -0.05, lasts)] * ramp
    run = dc.simulate(island, events=events, until=lasts + 2, criteria={"settled_min_pu": 0.97})
    assert run.traces.customers.lowest.min() < 0.965 < 0.975 < run.traces.customers.lowest[-1]
    assert run.within_limits is passes


def test_what_fails_before_the_disturbance_fails_the_run_by_name(island):
    criteria = {"steady_min_pu": 0.99, "settled_min_pu": 0.99}
    run = dc.simulate(island, events=[(0.1, "trip", "Load.lv")], until=1, criteria=criteria)
    assert simulated(run)["settled_min_pu"].passes
    assert (run.within_limits, run.limits.breaches) == (False, ())
    assert run.limits.reason.startswith("Before the disturbance, Load.lv, phase 1, is at 0.9")


def test_a_start_may_outlast_a_sag_that_counts_as_settled(island):
    plant, criteria = steady_state(island), Criteria(settled_min_pu=0.97, start_min_pu=0.8)
    events = [(0.1, "power", "far", -0.15), (15, "power", "far", 0.15)]
    run = simulate(plant, events=events, until=16, criteria=criteria)
    bare, low = replace(run.limits, breaches=()), Finding.of("settled_min_pu", 0.97, 0.96, "", "")
    checks = [(time, [low]) for time in (5.0, 12.0, 14.9)]

    def fails(*starting):
        return bool(with_criteria(plant, criteria, run.traces, bare, checks, [], starting).breaches)

    assert [fails(), fails((0.1, 15)), fails((0.1, 14)), fails((0.1, 2))] == [1, 0, 0, 1]


def test_a_deeper_sag_is_allowed_only_while_a_motor_starts(island):
    plant, criteria = steady_state(island), Criteria(transient_min_pu=0.97, start_min_pu=0.8)
    events = [(0.1, "power", "far", -0.15), (0.3, "power", "far", 0.15)]
    run = simulate(plant, events=events, until=1, criteria=criteria)
    bare = replace(run.limits, breaches=())

    def failed(*starting):
        limits = with_criteria(plant, criteria, run.traces, bare, [], [], starting)
        return [(each.limit, round(each.time, 1)) for each in limits.breaches]

    assert failed() == [("transient_min_pu", 0.1)]
    assert failed((0.1, 0.2)) == [("transient_min_pu", 0.2)]
    assert failed((0.1, 0.4)) == []


def test_the_sources_criteria_replace_the_bands(island):
    step = {"events": [(0.1, "power", "plant.1", -0.3)], "until": 1}
    run = dc.simulate(island, criteria={"phase_current_pu": 1, "settled_frequency_pct": 1}, **step)
    current, frequency = simulated(run)["phase_current_pu"], simulated(run)["settled_frequency_pct"]
    assert current.worst == pytest.approx(run.traces.current[-1].max())
    assert frequency.worst == pytest.approx(100 - run.traces.frequency[-1, 0] / 0.6, rel=0.2)
    assert (current.passes, frequency.passes) == (False, True)
    assert "voltage band" not in run.utilisation()
    given = dc.simulate(island, criteria={"unbalance_pct": 9}, voltage_band=0.001, **step)
    assert "voltage band" in {each.limit for each in given.limits.breaches}


@pytest.mark.slow
def test_the_command(tmp_path):
    line = f"{VILLAGE} --events examples/village-step.csv --until 1"
    table = tmp_path / "run.csv"
    ran = command(f"{line} --criteria ansi --watch farm --watch mill_road --json --out", table)
    found = {each["name"]: each for each in ran.json["criteria"] if not each["passes"]}
    frame = pd.read_csv(table)
    assert (ran.status, list(found)) == (0, ["settled_min_pu"])
    assert found["settled_min_pu"]["evidence"] == "simulated"
    for column in "farm_voltage1_pu", "lowest_customer_pu":
        assert frame[column].iloc[-1] == pytest.approx(found["settled_min_pu"]["worst"], abs=1e-4)
    assert frame["Line.mill_road_current1_a"].max() == pytest.approx(
        ran.json["watched"][1]["max"][0]
    )
    ran = command(f"{line} --criteria ansi --watch farm --strict")
    assert ran.status == 1
    assert "Load.farm, phase 1, fails settled_min_pu at 0.0" in ran.text
    assert "sources only" in command(line).text
    assert command(f"{line} --until 0.08 --criteria en50160 --strict").status == 1
    ran = command(f"{line} --watch nowhere")
    assert (ran.status, "no branch is named 'nowhere'" in ran.err) == (2, True)


def test_the_figure_has_the_customers_and_what_is_watched(island):
    run = dc.simulate(island, events=[(0.1, "trip", "roof")], until=0.2, **WATCH)
    panels = {
        ax.get_ylabel(): ax for ax in run.plot(Figure().add_subplot(), kind="inverters").figure.axes
    }
    for label, values in (
        ("customers' voltage (pu)", run.traces.customers.lowest),
        ("bus voltage (pu)", run.traces.watched["lv"].values[:, 0]),
        ("branch current (A)", run.traces.watched["Line.cable"].values[:, 2]),
    ):
        assert any(np.array_equal(line.get_ydata(), values) for line in panels[label].lines)


def demands(criteria, power_factor=1.0):
    return Requirements(power_factor, math.nan, math.nan, criteria=criteria)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "requirements"),
    [
        (lambda: seeded(1), Requirements(0.8)),
        (lambda: seeded(3), demands(ANSI)),
        (lambda: mixed(1), demands(ANSI)),
    ],
)
def test_the_simulated_step_passes_and_one_a_little_larger_fails(network, requirements):
    plant, buses = steady_state(network()), np.array([3, 2])
    trials = StepEvaluator(plant, requirements, buses, 0 * buses)
    size = [trials.largest(k, 0.1, 0.1) for k in range(2)][1]

    def passes(size):
        events = [(0, "power", "b2", -size * requirements.current.conjugate())]
        options = requirements.bands | {"criteria": requirements.criteria}
        return simulate(plant, events=events, until=30, **options).within_limits

    assert passes(size)
    assert passes(-size)
    assert not (passes(1.02 * size) and passes(-1.02 * size))
    assert trials.runs < 14


@pytest.mark.slow
def test_a_step_that_only_simulation_supports_is_not_certified():
    network = mixed(0)
    few = dc.check(network, at="b2")
    (proved,), (found,) = few.steps.size, few.steps.simulated
    assert 1.02 * proved < found
    assert few.columns()["simulated_kw"] == [pytest.approx(1000 * found)]
    result = dc.check(network, at="b2", step=(proved + found) / 2)
    assert (result.certified, result.passes_in_simulation) == (False, True)
    assert "In simulation" in result.reason
    beyond = dc.check(network, at="b2", step=1.05 * found)
    assert (beyond.passes_in_simulation, "In simulation" in beyond.reason) == (False, False)


@pytest.mark.slow
def test_of_many_buses_the_weakest_is_simulated_and_the_result_says_so():
    result = dc.check(mixed(0, buses=6))
    assert np.flatnonzero(result.steps.simulated > 0).tolist() == [result.steps.size.argmin()]
    assert "simulated at 1 of 6 buses" in result.notes[-1].text


@pytest.mark.slow
def test_stress_reaches_a_criterion_just_beyond_the_proved_step(island):
    found = dc.stress(dc.check(island, criteria="ansi", at="shed.2"))
    assert (found.bus, found.limited_by in ANSI.limits) == ("shed.2", True)
    assert 0.85 < found.ratio < 1


def test_a_step_on_one_phase_stops_where_the_engine_reaches_the_limit(island, tmp_path):
    """`Load.lv` is below the limit already, and is left out."""
    plant, criteria = steady_state(island), Criteria(settled_min_pu=0.99)
    shed = plant.feeder.bus_names.index("shed")
    at_shed = StepEvaluator(plant, demands(criteria), np.array([shed]), np.array([2]))
    size = at_shed.largest(0, 0.0, 0.0)
    z, rest = f"[{0.015 * 0.48**2} {0.15 * 0.48**2}]", plant.feeder.voltage
    (kv,) = abs(rest[(plant.feeder.node_bus == shed) & (plant.feeder.node_phase == 2)])
    step = f"New Load.step bus1=shed.2 phases=1 kv={kv} kw={1000 * size} pf=1 model=5 vminpu=0.7"
    engine = compile_directly(site(tmp_path, f"z1={z} z0={z} pu={plant.source[0]}", step))
    lowest = []
    for bus in "shed", "lv":
        engine.Circuit.SetActiveBus(bus)
        lowest.append(min(engine.Bus.puVmagAngle()[::2]))
    assert lowest[0] == pytest.approx(0.99, abs=1e-3)
    assert lowest[1] < 0.985
    assert at_shed.passes(0, size)
    assert not at_shed.passes(0, 1.02 * size)
