"""Three-wire sources, ground references, phases with no supply, and the point that is described."""

import numpy as np
import pytest
from commands import run
from opendss_scripts import compile_directly, engine_voltages

import droopcert as dc
from droopcert.simulation.events import Event

SERVICE = """
New Circuit.depot basekv=0.48 bus1=street pu=1 MVAsc3=15 MVAsc1=15
New Line.breaker bus1=street bus2=panel switch=yes
New Line.cable bus1=panel bus2=shop r1=0.015 x1=0.01 r0=0.05 x0=0.03 c1=0 c0=0 length=1
"""
BANK = (
    "New Transformer.bank buses=[panel idle] conns=[wye delta] kvs=[.48 .48] kvas=[150 150] xhl=3\n"
)
PRIMARY = """
New Circuit.valley basekv=13.2 bus1=station pu=1 MVAsc3=80 MVAsc1=80
New Line.recloser bus1=station bus2=pole switch=yes
New Line.trunk bus1=pole bus2=shop r1=0.3 x1=0.5 r0=0.8 x0=1.7 c1=300 c0=300 length=3
"""
PRIMARY_BANK = BANK.replace("panel", "pole").replace(".48 .48", "13.2 .48")
SET = {"columns": "frequency_droop_pct,voltage_pu", "values": "1,1"}


def wye(kv=0.277, kw=(50, 30, 20), more="model=2", back=""):
    return "".join(
        f"New Load.p{k} bus1=shop.{k}{back} phases=1 kv={kv} kw={each} pf=0.96 {more}\n"
        for k, each in enumerate(kw, 1)
    )


DELTA = """
New Load.ab bus1=shop.1.2 phases=1 conn=delta kv=0.48 kw=50 pf=0.96 model=2
New Load.abc bus1=shop phases=3 conn=delta kv=0.48 kw=40 pf=0.9 model=2
"""


def step_up(conns="delta wye", buses="pole panel"):
    return (
        f"New Transformer.up buses=[{buses}] conns=[{conns}] kvs=[13.2 .48] kvas=[500 500] xhl=5 "
        "%imag=1.5 %noloadloss=0.3\n"
    )


@pytest.fixture
def files(tmp_path):
    """Writes a feeder, and a table with a row for each of `rows`: its bus, its kVA and wires."""

    def write(script, *rows, x=0.12, columns="frequency_droop_pct", values="1"):
        feeder, table = tmp_path / "feeder.dss", tmp_path / "sources.csv"
        feeder.write_text(f"Clear\n{script}Set voltagebases=[13.2 0.48 0.208]\nCalcv\nSolve\n")
        head = f"name,bus,rating_kva,wires,r_pu,x_pu,voltage_droop_pct,{columns}\n"
        lines = (f"u{k},{row},{x / 8},{x},4,{values}\n" for k, row in enumerate(rows))
        table.write_text(head + "".join(lines))
        return feeder, table

    return write


@pytest.fixture
def read(files):
    def network(script, *rows, islanded=True, **settings):
        feeder, table = files(script, *rows, **settings)
        return dc.read(feeder, inverters=table, islanded=islanded)

    return network


def by_node(circuit):
    pairs = zip(circuit.node_bus, circuit.node_phase, circuit.voltage, strict=True)
    return {f"{circuit.bus_names[bus]}.{phase}": voltage for bus, phase, voltage in pairs}


def conductor_currents(plant):
    circuit, count = plant.ports.circuit, len(plant.ports.wiring.node)
    return (circuit.current * circuit.axis)[:count]


class TestThreeWires:
    @pytest.mark.parametrize("rest", [wye(), wye() + BANK, DELTA], ids=["bare", "bank", "delta"])
    @pytest.mark.parametrize("control", [{}, {"columns": "damping,tau", "values": "1,0.1"}])
    def test_the_steady_state_is_the_engines_with_a_floating_star(
        self, read, tmp_path, rest, control
    ):
        plant = dc.modes(read(SERVICE + rest, "panel,300,3", **control), model="full").plant
        ours, ohms = by_node(plant.feeder), 0.48**2 / 0.3
        script = SERVICE + rest + "Open Line.breaker 1\n"
        for k in 1, 2, 3:
            emf = ours[f"inverter panel.{k}"]
            script += (
                f"New Vsource.e{k} phases=1 bus1=panel.{k} bus2=panel.4 basekv={abs(emf):.12f} "
                f"angle={np.degrees(np.angle(emf)):.12f} z1=[{0.015 * ohms} {0.12 * ohms}] "
                f"z0=[{0.015 * ohms} {0.12 * ohms}]\n"
            )
        script += "New Reactor.leak phases=1 bus1=panel.4 r=1e7 x=0\n"
        (path := tmp_path / "island.dss").write_text(f"Clear\n{script}")
        theirs = engine_voltages(compile_directly(path))
        found, expected = (np.array([v[f"shop.{k}"] for k in (1, 2, 3)]) for v in (ours, theirs))
        if rest is DELTA:
            found, expected = found - found.mean(), expected - expected.mean()
        np.testing.assert_allclose(found, expected, atol=2e-6)
        assert abs(conductor_currents(plant).sum()) < 1e-6

    def test_with_balanced_loads_it_does_as_a_four_wire_source(self, read):
        loads = "New Load.abc bus1=shop conn=delta kv=0.48 kw=120 pf=0.9\n"
        three, four = (
            dc.check(read(SERVICE + loads, f"panel,300,{wires}", f"shop,100,{wires}"))
            for wires in (3, 4)
        )
        assert three.certified
        assert three.eigenvalue == pytest.approx(four.eigenvalue, rel=1e-5)
        np.testing.assert_allclose(three.plant.power, four.plant.power, rtol=1e-6)
        assert three.step == pytest.approx(four.step, rel=0.05)

    def test_a_simulated_islanding_ends_with_the_currents_of_the_island(self, read):
        script = SERVICE + wye() + BANK
        events = [Event(0.01, "island")]
        ran = dc.simulate(read(script, "panel,300,3", islanded=False), events=events, until=1.5)
        currents = np.abs(conductor_currents(dc.modes(read(script, "panel,300,3")).plant))
        assert ran.within_limits
        np.testing.assert_allclose(ran.traces.current[-1], currents, rtol=1e-3)

    def test_the_hours_of_a_profile_have_the_steady_states_of_single_checks(self, read, tmp_path):
        (profile := tmp_path / "day.csv").write_text("hour,load\n0,0.5\n1,0.8\n2,1\n3,0.6\n")
        network = read(SERVICE + wye() + BANK, "panel,300,3", "shop,100,4")
        study = dc.study(network, profile=profile, workers=1)
        assert study.certified
        assert study.standing.loading[2] == pytest.approx(dc.modes(network).plant.loading.max())

    def test_one_that_holds_its_terminals_may_not_pass_for_a_ground(self, read):
        angle = {"columns": "damping,tau", "values": "1,0.1", "x": 0}
        result = dc.check(read(SERVICE + wye() + BANK, "panel,300,3", **angle), model="full")
        assert "Give x_pu" in result.reason
        assert dc.check(read(SERVICE + DELTA, "panel,300,3", **angle), model="full").certified


WINDING = "winding of Transformer.up"
SOURCE = "three-wire source u0"
HOMES = "".join(
    f"New Transformer.t{k} phases=1 windings=3 buses=[shop.{k} h{k}.1.0 h{k}.0.2] "
    f"kvs=[7.62 .12 .12] kvas=[75 75 75] xhl=2 xht=2 xlt=1.4 %imag=1\n"
    f"New Load.h{k} bus1=h{k}.1.2 phases=1 kv=.24 kw={10 * k} model=2\n"
    for k in (1, 2, 3)
)
REGULATORS = "".join(
    f"New Transformer.r{k} phases=1 buses=[shop.{k} held.{k}] kvs=[7.62 7.62] kvas=[900 900] "
    f"xhl=0.1 taps=[1 {tap}]\n"
    for k, tap in enumerate((1.05, 1, 0.96), 1)
)
UNGROUNDED = {
    "three wires": (SERVICE + wye(), 3, SOURCE),
    "constant power": (SERVICE + wye(more="vminpu=0.7 vmaxpu=1.4"), 3, SOURCE),
    "balanced": (SERVICE + "New Load.all bus1=shop kv=0.48 kw=90\n", 3, SOURCE),
    "capacitors": (SERVICE + wye() + "New Capacitor.c bus1=shop kv=.48 kvar=45\n", 3, SOURCE),
    "one-phase PV": (
        SERVICE + DELTA + "New PVSystem.pv phases=1 bus1=shop.1 kv=.277 kva=6 pmpp=5\n", 3, SOURCE,
    ),
    "delta winding": (PRIMARY + wye(7.62) + step_up(), 4, WINDING),
    "delta winding, constant power": (PRIMARY + wye(7.62, more="") + step_up(), 4, WINDING),
    "one phase loaded": (PRIMARY + wye(7.62, (80,), more="") + step_up(), 4, WINDING),
    "light load": (PRIMARY + wye(7.62, (1, 2, 1)) + step_up(), 4, WINDING),
    "ungrounded wye": (
        PRIMARY + wye(7.62) + step_up("wye delta", "pole.1.2.3.4 panel"), 3, WINDING,
    ),
    "through wye-wye": (PRIMARY + wye(7.62) + step_up("wye wye"), 3, SOURCE),
    "regulators": (
        PRIMARY + REGULATORS + wye(7.62).replace("shop", "held") + step_up(), 4, WINDING,
    ),
    "service transformers": (PRIMARY + HOMES + step_up(), 4, WINDING),
    "high resistance": (
        SERVICE + wye() + BANK.replace("[panel", "[panel.1.2.3.4")
        + "New Reactor.ngr phases=1 bus1=panel.4 r=12 x=0\n",
        3,
        "ground reference",
    ),
}  # fmt: skip


class TestGroundReference:
    @pytest.mark.slow
    @pytest.mark.parametrize("name", UNGROUNDED)
    def test_an_island_with_none_is_not_certified_until_it_has_a_grounding_transformer(
        self, read, name
    ):
        script, wires, culprit = UNGROUNDED[name]
        result = dc.check(read(script, f"panel,300,{wires}"))
        assert result.verdict == "not certified"
        assert culprit in result.reason
        assert "grounding transformer" in result.reason
        assert not any("lost supply" in warning for warning in result.warnings)

        bank = (PRIMARY_BANK if "valley" in script else BANK).replace("bank", "cure")
        cured = dc.check(read(script + bank.replace("idle", "spare"), f"panel,300,{wires}"))
        assert "ground" not in cured.reason
        assert cured.step > 0.01

    @pytest.mark.parametrize(
        ("script", "rows"),
        [
            (SERVICE + DELTA, ["panel,300,3"]),
            (SERVICE + DELTA + "New PVSystem.pv bus1=shop kv=.48 kva=60 pmpp=50\n",
             ["panel,300,3"]),
            (SERVICE + DELTA + "New Capacitor.c bus1=shop kv=.48 kvar=30\n", ["panel,300,3"]),
            (SERVICE + wye(), ["panel,300,3", "shop,100,4"]),
            (PRIMARY + wye(7.62) + step_up("wye delta"), ["panel,300,3"]),
            (PRIMARY + DELTA.replace("0.48", "13.2") + step_up(), ["panel,300,4"]),
        ],
        ids=["delta loads", "wye PV", "wye capacitors", "another source", "wye-delta", "primary"],
    )  # fmt: skip
    def test_these_are_no_fault(self, read, script, rows):
        result = dc.check(read(script, *rows))
        assert result.certified
        assert result.step > 0.02
        assert not any("ground" in warning for warning in result.warnings)

    def test_the_grid_is_none_behind_a_delta_winding(self, read):
        script = PRIMARY + step_up("wye delta")
        lamps, motor = wye().replace("shop", "panel"), "New Load.motor bus1=panel kv=.48 kw=90\n"
        assert WINDING in dc.check(read(script + lamps, "panel,300,3", islanded=False)).reason
        assert dc.check(read(script + motor, "shop,300,4", islanded=False)).certified

    def test_a_delta_battery_of_the_file_has_three_wires(self, read):
        battery = "New Storage.u0 bus1=panel conn=delta kv=.48 kva=300 kwrated=300 kwhrated=900\n"
        assert SOURCE in dc.check(read(SERVICE + wye() + battery, "panel,300,")).reason

    def test_design_simulation_and_the_angle_model_say_so_too(self, read):
        script = PRIMARY + wye(7.62) + step_up()
        network = read(script, "panel,300,4")
        plan = dc.design(network, step=0.01)
        assert plan.verdict == "not certified"
        assert WINDING in plan.reason
        ran = dc.simulate(network, events=[Event(0.01, "power", "panel", -0.01)], until=0.5)
        assert ran.within_limits is False
        assert WINDING in ran.limits.reason
        angle = dc.check(read(script, "panel,300,4", columns="damping,tau", values="1,0.1"))
        assert angle.certified
        assert any(WINDING in warning for warning in angle.warnings)

    def test_a_simulation_that_loses_it_fails(self, files, tmp_path):
        feeder, table = files(SERVICE + wye(), "panel,300,3")
        (events := tmp_path / "events.csv").write_text("time,event\n0.02,island\n")
        ran = run("simulate --strict --until 0.5", feeder, "--inverters", table, "--events", events)
        assert ran.status == 1
        assert ran.text.startswith("NOT CERTIFIED")
        assert SOURCE in ran.text

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("script", "rows", "islanded", "failing"),
        [
            (PRIMARY + wye(7.62) + step_up(), ["panel,300,4"], False,
             {"Line.recloser out", "grid out (island)"}),
            (SERVICE + wye(), ["panel,300,3", "shop,300,4"], True, {"inverter shop out"}),
            (SERVICE + wye() + BANK, ["panel,300,3", "panel,300,3"], True,
             {"Transformer.bank out"}),
        ],
        ids=["the grid", "the only grounded source", "the grounding transformer"],
    )  # fmt: skip
    def test_an_outage_that_takes_it_away_is_not_survived(
        self, read, script, rows, islanded, failing
    ):
        study = dc.study(read(script, *rows, islanded=islanded), outages=True, workers=1)
        assert study.verdict == "not certified"
        table = study.standing.by_topology()
        rows = zip(table["outage"], table["survives"], table["reason"], strict=True)
        lost = {name: survives for name, survives, why in rows if "grounding transformer" in why}
        assert lost == dict.fromkeys(failing, False)

    def test_a_step_on_a_delta_system_is_drawn_between_the_phases(self, read):
        network = read(SERVICE + DELTA, "panel,300,3", **SET)
        ran = dc.simulate(network, events=[Event(0.01, "power", "panel", -0.005)], until=1)
        more = "New Load.step bus1=panel conn=delta kv=0.48 kw=5 pf=1\n"
        expected = dc.modes(read(SERVICE + DELTA + more, "panel,300,3", **SET)).plant.power
        assert ran.within_limits
        assert ran.traces.power[-1] == pytest.approx(expected, rel=2e-4)

    def test_a_step_from_one_phase_to_ground_there_is_not_passed(self, read):
        spur = "New Line.spur phases=1 bus1=shop.1 bus2=shed.1 r1=0.02 x1=0.01 c1=0 c0=0 length=1\n"
        network = read(SERVICE + DELTA + spur, "panel,300,3")
        assert "shed" not in dc.check(network).columns()["bus"]
        ran = dc.simulate(network, events=[Event(0.01, "power", "shed", -0.005)], until=0.3)
        assert ran.within_limits is False
        assert "grounding transformer" in ran.limits.reason

    def test_a_wye_generator_behind_a_delta_winding_delivers_its_power(self, read):
        plant = "New PVSystem.field bus1=panel kv=.48 kva=220 pmpp=200\nSet maxiterations=200\n"
        script = PRIMARY + wye(7.62, (100, 100, 100)) + step_up("wye delta") + plant
        result = dc.check(read(script, "shop,500,4", islanded=False))
        loads = result.plant.feeder.loads
        assert result.certified
        assert -loads.power[loads.generator].sum().real == pytest.approx(0.2, rel=1e-4)


SUPPLY = """
New Circuit.yard basekv=13.2 bus1=pole pu=1 MVAsc3=80 MVAsc1=80
New Transformer.supply buses=[pole panel] conns=[delta wye] kvs=[13.2 .48] kvas=[300 300] xhl=4
New Line.cable bus1=panel bus2=shop r1=0.015 x1=0.01 r0=0.05 x0=0.03 c1=0 c0=0 length=1
"""


class TestPhases:
    @pytest.mark.parametrize("script", [SUPPLY, SERVICE], ids=["through a delta", "dark"])
    def test_load_on_phases_with_no_source_is_not_certified(self, read, script):
        result = dc.check(read(script + wye(more=""), "panel.1,200,4"))
        assert result.verdict == "not certified"
        assert "load and no supply" in result.reason

    @pytest.mark.parametrize("script", [SUPPLY, SERVICE], ids=["through a delta", "dark"])
    def test_phases_with_no_load_need_none(self, read, script):
        assert dc.check(read(script + wye(kw=(40,)), "panel.1,200,4")).step > 0.01

    def test_an_outage_that_leaves_one_phase_loses_the_load_of_the_others(self, read):
        study = dc.study(
            read(SUPPLY + wye(), "panel,400,4", "panel.1,300,4"), outages=True, workers=1
        )
        table = study.standing.by_topology()
        row = table["outage"].index("inverter panel out")
        assert study.verdict == "not certified"
        assert table["survives"][row] is False
        assert table["lost_load_mw"][row] == pytest.approx(0.030 + 0.020, rel=0.03)


class TestThePointInUse:
    def test_loading_is_that_at_the_terminal(self, files):
        """Behind the coupling reactance the same current is 104% of the rating."""
        feeder, table = files(
            SERVICE + DELTA, "panel,100,4", columns="frequency_droop_pct,p_kw,q_kvar",
            values="1,30,90",
        )  # fmt: skip
        assert run("check --json", feeder, "--inverters", table).json["warnings"] == []
        assert run("info --json", feeder, "--inverters", table).json["warnings"] == []

    def test_info_has_the_voltages_and_the_warnings_of_check(self, files):
        feeder, table = files(SERVICE + wye(), "panel,80,4")
        result = dc.check(dc.read(feeder, inverters=table, islanded=True))
        levels = [abs(v) for name, v in by_node(result.plant.feeder).items() if "shop" in name]
        info = run("info --islanded --json", feeder, "--inverters", table).json
        assert info["min_voltage_pu"] == pytest.approx(min(levels) * 3**0.5 / 0.48)
        of_the_verdict, *of_the_feeder = result.warnings
        assert "--criteria ansi" in of_the_verdict
        assert info["warnings"] == of_the_feeder
        assert f"at up to {result.plant.loading[0]:.0%}" in " ".join(info["warnings"])

    def test_a_set_point_from_a_sagged_grid_is_named_with_its_remedy(self, read):
        script = SERVICE.replace("r1=0.015 x1=0.01", "r1=0.1 x1=0.06")
        script += "New Load.pump bus1=shop kv=0.48 kw=110 pf=0.88 vminpu=0.8\n"
        result = dc.check(read(script, "shop,170,4"))
        assert "outside the voltage band" in result.reason
        assert any("sagged" in each and "voltage_pu" in each for each in result.warnings)
        assert dc.check(read(script, "shop,170,4", **SET)).certified

    def test_a_study_warns_of_the_voltages_that_it_tests(self, read):
        script = SERVICE.replace("r1=0.015 x1=0.01", "r1=0.1 x1=0.06")
        script += "New Load.pump bus1=shop kv=0.48 kw=110 pf=0.88 vminpu=0.8\n"
        study = dc.study(read(script, "shop,170,4", islanded=False), outages=True, workers=1)
        assert any("Voltages leave" in each for each in study.warnings)
