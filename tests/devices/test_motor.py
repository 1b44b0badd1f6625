"""The induction motor, against plain SciPy, OpenDSS and closed forms."""

from functools import cache

import motor_reference as reference
import numpy as np
import pandas as pd
import pytest
from commands import run as command
from opendss_scripts import compile_directly

import droopcert as dc
from droopcert.devices.motor import Windings
from droopcert.full.plant import steady_state
from droopcert.report.simulation import headline

SITE = """
New Circuit.works basekv=0.48 bus1=plant {source}
New Line.cable bus1=plant bus2=well r1=0.02 x1=0.015 r0=0.06 x0=0.045 c1=0 c0=0 length=1
New Load.base bus1=plant kv=0.48 kw=200 pf=1 model=2
New Load.lights bus1=well kv=0.48 kw=5 pf=1 model=2
{more}
Set VoltageBases=[0.48]
CalcVoltageBases
Set Tolerance=1e-10 MaxIterations=200
Solve
"""
BATTERY = {"name": "B1", "bus": "plant", "rating_kva": 1000, "frequency_droop_pct": 1}
BATTERY |= {"r_pu": 0.015, "x_pu": 0.15, "current_limit_pu": 1.5, "voltage_pu": 1}
PUMP = {"name": "pump", "bus": "well", "kind": "motor", "rating_kva": 90, "max_kw": 75}
PUMP |= {"locked_rotor_pu": 6, "locked_rotor_pf": 0.3, "inertia_s": 1}
START = [(0.1, "start", "pump")]
AS_BATTERY = "z1=[{0} {1}] z0=[{0} {1}]".format(0.015 * 0.48**2, 0.15 * 0.48**2)
ONE_PHASE = "New Load.welder bus1=well.1 phases=1 kv=0.277 kw=60 pf=0.9 model=2"
integrated = cache(reference.start)


@pytest.fixture
def script(tmp_path):
    def script(more="", source="mvasc3=50 mvasc1=50"):
        (path := tmp_path / "site.dss").write_text(SITE.format(**locals()), encoding="utf-8")
        return path

    return script


@pytest.fixture
def read(script):
    def read(*rows, more="", islanded=True, battery=BATTERY, **pump):
        table = pd.DataFrame([battery, PUMP | pump, *rows])
        return dc.read(script(more), islanded=islanded, inverters=table)

    return read


def reading(run, name, row=1):
    owner, values = run.traces.reading(name)
    return values[:, owner == row]


@pytest.mark.parametrize("seed", range(20))
def test_the_fit_gives_back_the_data_sheet(seed):
    output, current, factor = np.random.default_rng(seed).uniform([0.6, 5, 0.1], [0.88, 9, 0.5])
    locked = np.exp(1j * np.arccos(factor)) / current
    fit = Windings.fitted(np.array(output), np.array(locked), np.array(np.nan))
    rated = fit.impedance(fit.rated_slip)
    assert fit.impedance(1.0) == pytest.approx(locked)
    assert abs(rated) == pytest.approx(1)
    assert (rated - fit.stator).real * (1 - fit.rated_slip) == pytest.approx(output)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("starter", "until"), [("direct", 2.6), pytest.param("star-delta", 9.5, marks=pytest.mark.slow)]
)
def test_a_start_is_that_of_an_independent_integration(read, starter, until):
    run = dc.simulate(read(starter=starter), events=START, until=until)
    time, speed, current, voltage = integrated(until - 0.1, starter == "star-delta")
    (pump,), since = run.motors, run.time - 0.1
    assert pump.state == "running"
    assert pump.time_to_speed == pytest.approx(time[np.argmax(speed > 0.952)], rel=0.01)
    # The changeover to delta is a race between two small torques, so only its time is compared.
    after = (since > 0) & ((starter == "direct") | (np.interp(since, time, speed) < 0.79))
    assert reading(run, "speed")[after, 0] == pytest.approx(
        np.interp(since[after], time, speed), abs=0.003
    )
    # The first cycles, with their offset current, and then the run-up.
    early = after & (since < 1.5)
    assert run.traces.current[early, 0] == pytest.approx(
        np.interp(since[early], time, current), abs=0.015
    )
    assert run.traces.current.max() == pytest.approx(current.max(), rel=0.02)
    late = early & (since > 0.15)
    assert run.traces.voltage[late, 0] == pytest.approx(
        np.interp(since[late], time, voltage), abs=0.003
    )


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", ONE_PHASE])
def test_a_locked_rotor_gives_the_voltages_of_opendss(script, read, more):
    still = "New Load.locked bus1=well conn=delta kv=0.48 kva=540 pf=0.3 model=2"
    engine, expected = compile_directly(script(f"{more}\n{still}", AS_BATTERY)), {}
    for bus in "plant", "well":
        engine.Circuit.SetActiveBus(bus)
        expected[bus] = engine.Bus.puVmagAngle()[::2]
    net = read(more=more, inertia_s=30, battery=BATTERY | {"frequency_droop_pct": 0.1})
    run = dc.simulate(net, events=START, until=0.6, watch=list(expected))
    for bus, voltages in expected.items():
        assert run.traces.watched[bus].values[-1] == pytest.approx(voltages, abs=1e-3)
    if not more:
        assert [expected["plant"][0], expected["well"][0]] == pytest.approx(
            [0.926, 0.883], abs=1e-3
        )


def test_a_running_motor_draws_the_currents_of_the_engines_machine(script):
    """OpenDSS's cage has one resistance, so its negative sequence differs a little from ours."""
    machine = "New IndMach012.fan bus1=well kv=0.48 kva=90 kw=70 conn=delta H=0.7 purs=0.02 "
    machine += "purr=0.03 puxs=0.08 puxr=0.08 puxm=3 slipoption=variableslip maxslip=0.1"
    engine = compile_directly(script(f"{machine}\n{ONE_PHASE}", AS_BATTERY))
    engine.Circuit.SetActiveElement("IndMach012.fan")
    amperes = np.array(engine.CktElement.CurrentsMagAng()[:6:2])
    rows = pd.DataFrame([BATTERY, {"name": "fan", "bus": "well", "kind": "motor"}])
    net = dc.read(script(f"{machine}\n{ONE_PHASE}"), islanded=True, inverters=rows)
    found = np.abs(steady_state(net).ports.steady.drawn) * 90 / 0.48 / 3**0.5
    assert np.ptp(amperes) > 10
    assert found == pytest.approx(amperes, rel=0.015)
    assert dc.check(net, step=0.01).certified


@pytest.mark.slow
def test_a_soft_starter_holds_the_current(read):
    run = dc.simulate(read(starter="soft", soft_limit_pu=4, inertia_s=0.3), events=START, until=1.7)
    current = reading(run, "terminal current")[:, 0]
    assert current[(run.time > 0.2) & (run.time < 0.8)] == pytest.approx(4, rel=0.04)
    assert current[run.time > 0.2].max() < 4.1
    assert run.motors[0].state == "running"


def test_a_drive_starts_at_its_torque_limit_and_then_holds_its_power(read):
    events = [*START, (3, "power", "well", -0.1)]
    run = dc.simulate(read(starter="vfd", inertia_s=0.5, breakaway_pct=0), events=events, until=4)
    speed, power = reading(run, "speed")[:, 0], -reading(run, "terminal kW")[:, 0]
    load = 75 / 90 / speed[-1] ** 3
    exact = np.sqrt(1.1) * np.tanh(np.sqrt(1.1) * load * 1.0)  # Of 2H n' = load (1.1 − n²).
    assert np.interp(1.1, run.time, speed) == pytest.approx(exact, rel=0.005)
    assert np.nanmax(reading(run, "terminal current")) < 1.1
    assert power[-1] == pytest.approx(np.interp(2.99, run.time, power), rel=1e-3)


@pytest.mark.slow
def test_a_stall_never_reads_as_a_pass(read):
    run = dc.simulate(read(starter="star-delta", breakaway_pct=100), events=START, until=1)
    assert (run.motors[0].state, run.motors[0].time_to_speed) == ("stalled", np.inf)
    assert (run.within_limits, headline(run)[0]) == (False, "stalled")
    short = dc.simulate(read(), events=START, until=0.5)
    assert (short.motors[0].state, short.within_limits) == ("accelerating", False)


@pytest.mark.slow
def test_a_running_motor_stalls_in_a_deep_sag(read):
    sag = "New Line.spur bus1=well bus2=kiln r1=0.001 x1=0.001 length=1\n"
    sag += "New Load.kiln bus1=kiln kv=0.48 kw=600 kvar=3000 model=2\nOpen Line.spur 1"
    net = read(more=sag, breakaway_pct=100, inertia_s=0.2)
    assert dc.simulate(net, events=[(0.1, "close", "spur")], until=2).motors[0].state == "stalled"


@pytest.mark.slow
def test_the_criterion_of_a_start_holds_only_while_a_motor_starts(read):
    net = read(max_kw=100, rating_kva=120, inertia_s=0.3)
    found = {f.name: f for f in dc.simulate(net, events=START, until=2, criteria="ansi").findings}
    assert 0.8 < found["start_min_pu"].worst < 0.88 < found["transient_min_pu"].worst
    later = [*START, (1.5, "power", "well", -0.6 - 0.4j)]
    breaches = dc.simulate(net, events=later, until=2, criteria="ansi").limits.breaches
    assert [b.time > 1.5 for b in breaches if b.limit == "transient_min_pu"] == [True]


@pytest.mark.slow
@pytest.mark.parametrize("islanded", [True, False])
def test_motors_at_one_bus_start_and_trip_one_by_one(read, islanded):
    fan = {"name": "fan", "bus": "well", "kind": "motor", "hp": 30, "starter": "vfd"}
    net = read(fan, islanded=islanded, inertia_s=0.2)
    events = [(0.1, "trip", "pump"), (0.3, "start", "pump"), (1.5, "trip", "fan")]
    run = dc.simulate(net, events=events, until=2)
    assert [motor.state for motor in run.motors] == ["running", "off"]
    assert np.isfinite(reading(run, "speed", 2)[run.time < 1.5]).all()
    drawn = reading(run, "terminal kW")[:, 0]
    assert drawn[np.searchsorted(run.time, 1.49)] == pytest.approx(drawn[0], rel=0.01)


@pytest.mark.slow
def test_a_motor_that_loses_its_supply_waits_for_a_start(read):
    events = [(0.1, "trip", "cable"), (0.2, "close", "cable")]
    net = read(inertia_s=0.2)
    assert dc.simulate(net, events=events, until=0.4).motors[0].state == "off"
    again = dc.simulate(net, events=[*events, (0.2, "start", "pump")], until=1.2)
    assert again.motors[0].state == "running"


def test_a_motor_that_loses_one_phase_is_no_pass(read):
    more = "New Line.a phases=1 bus1=well.1 bus2=far.1 r1=0.001 x1=0.001\n"
    more += "New Line.b phases=2 bus1=well.2.3 bus2=far.2.3 r1=0.001 x1=0.001"
    run = dc.simulate(read(more=more, bus="far"), events=[(0.1, "trip", "Line.a")], until=0.2)
    assert run.within_limits is False
    assert "only some of its phases" in run.limits.reason


def test_a_row_overrides_its_machine_in_other_terms(read):
    machine = "New IndMach012.pump bus1=well kv=0.48 kva=90 kw=60 conn=delta puxm=4"
    given = {"max_kw": None, "hp": 90, "locked_rotor_pu": None, "nema_code": "G"}
    ((_, motor),) = steady_state(read(more=machine, **given)).ports.wiring.followers.devices
    assert (motor.shaft.item(), motor.locked_current.item()) == pytest.approx((0.067113, 6.3))
    weak = dc.modes(read(more=machine, locked_rotor_pu=None, locked_rotor_pf=None))
    assert any("40% of its rated torque" in warning for warning in weak.warnings)


@pytest.mark.slow
def test_the_proof_covers_a_running_motor(read, tmp_path):
    result = dc.check(read(more=ONE_PHASE))
    assert result.certified
    assert 0.9 < dc.stress(result).ratio <= 1
    dc.write_proof(tmp_path / "proof.json", result)
    assert dc.verify(tmp_path / "proof.json").holds


@pytest.mark.slow
def test_a_pandapower_motor_comes_through_the_starter_table(tmp_path):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    plant, well = (pp.create_bus(net, 0.4, name=name) for name in ("plant", "well"))
    pp.create_ext_grid(net, plant)
    pp.create_line(net, plant, well, 0.1, "NAYY 4x150 SE")
    pp.create_storage(net, plant, 0, 1, sn_mva=0.8, soc_percent=50)
    rated = {"cos_phi_n": 0.85, "efficiency_n_percent": 94, "lrc_pu": 7, "rx": 0.3}
    pp.create_motor(net, well, 0.055, 0.85, 94, loading_percent=80, name="pump", **rated)
    pp.to_json(net, feeder := str(tmp_path / "net.json"))
    table, events = tmp_path / "table.csv", tmp_path / "events.csv"
    events.write_text("time,event,bus\n0.1,start,pump\n", encoding="utf-8")
    assert command("info", feeder, "--out", table).status == 0
    row = pd.read_csv(table).loc[1, ["rating_kva", "max_kw", "locked_rotor_pu", "locked_rotor_pf"]]
    assert row.tolist() == pytest.approx([55 / 0.85 / 0.94, 55, 7, 0.3 / 1.09**0.5], rel=1e-3)
    options = "--islanded", "--inverters", table, "--events", events, "--until", 2, "--json"
    ran = command("simulate", feeder, *options)
    assert [motor["state"] for motor in ran.json["motors"]] == ["running"]
    assert "inertia_s 0.5, breakaway_pct 10, starter direct" in str(ran.json["notes"])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"max_kw": 100}, "use the column hp"),
        ({"max_kw": 0.075}, "in kW"),
        ({"hp": 75}, "hp and max_kw disagree"),
        ({"locked_rotor_pu": 650}, "not amperes"),
        ({"nema_code": "B"}, "not the design letter"),
        ({"locked_rotor_pf": 0.87}, "the running one"),
        ({"inertia_s": 45}, "kg·m²"),
        ({"slip_pct": 15}, "more rotor resistance"),
        ({"max_kw": 86.5}, "nothing is left to magnetise"),
        ({"p_kw": 70}, "a motor's is negative"),
        ({"soft_limit_pu": 3}, "only with the starter soft"),
        ({"starter": "autotransformer"}, "direct or star-delta"),
        ({"bus": "well.1"}, "needs three phases"),
    ],
)
def test_impossible_data_get_what_was_probably_meant(read, given, words):
    with pytest.raises(dc.InputError, match=words):
        read(**given)


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([(0.1, "start", "B1")], "no motor.*Name one of pump"),
        ([*START, (0.2, "start", "pump")], "already running"),
        ([(0.1, "trip", "cable"), (0.2, "start", "pump")], "has no supply"),
        ([(0.1, "trip", "pump"), (0.2, "join", "pump")], "Use the event start"),
    ],
)
def test_a_start_that_cannot_be_is_refused(read, events, words):
    with pytest.raises(dc.InputError, match=words):
        dc.simulate(read(), events=events, until=1)
