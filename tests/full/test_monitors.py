"""Voltages, unbalance and loadings, against OpenDSS's and pandapower's own solutions."""

import pickle
import shutil
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from opendss_scripts import CLEAN, HEAD, LINES, LOADS, compile_directly, write

import droopcert as dc
from droopcert.core.criteria import PRESETS, Criteria
from droopcert.full.monitors import described, steady_findings
from droopcert.full.plant import steady_state

ANSI = PRESETS["ansi"]
SERVICES = f"""{HEAD}\
New Wiredata.thick gmr=0.0244 rac=0.306 diam=0.721 gmrunits=ft radunits=in runits=mi normamps=530
New Linegeometry.pole nconds=4 nphases=4 reduce=no
~ cond=1 wire=thick x=-4 h=28 units=ft
~ cond=2 wire=thick x=-1.5 h=28 units=ft
~ cond=3 wire=thick x=3 h=28 units=ft
~ cond=4 wire=thick x=0 h=24 units=ft
New Linecode.wire nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 units=km normamps=200 emergamps=260
New Line.one bus1=head bus2=mid linecode=wire length=2 units=km
New Line.cut bus1=mid bus2=end switch=yes normamps=100
New Load.delta bus1=end conn=delta kv=12.47 kw=600 kvar=200
New Load.across bus1=mid.3.1 phases=1 conn=delta kv=12.47 kw=300 kvar=100
New Transformer.town buses=[end town.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500]
New Reactor.earth bus1=town.4 phases=1 r=2 x=0.01
New Line.street bus1=town.1.2.3.4 bus2=shop.1.2.3.4 geometry=pole length=90 units=m
New Load.shop bus1=shop.1.4 phases=1 kv=0.277 kw=45 kvar=10
New Load.hall bus1=shop.1.2.3.4 kv=0.48 kw=90 kvar=20
New Transformer.pole phases=1 windings=3 buses=[end.2 drop.1.0 drop.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 25 25] xhl=2 xht=2 xlt=1.4 normhkva=60 emerghkva=80
New Line.triplex bus1=drop.1.2 bus2=home.1.2 phases=2 r1=0.01 x1=0.003 r0=0.02 x0=0.01 normamps=150
New Load.lights bus1=home.1 phases=1 kv=0.12 kw=9 kvar=1
New Load.cooker bus1=home.1.2 phases=1 kv=0.24 kw=12 kvar=0
New Transformer.mill buses=[mid mill] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300] xhl=4
New Load.mill bus1=mill conn=delta kv=0.48 kw=200 kvar=100
New Load.star bus1=mill.1.2.3.4 kv=0.48 kw=30 kvar=0 model=2
New Transformer.reg phases=1 buses=[end.3 far.3] kvs=[7.2 7.2] kvas=[500 500] xhl=0.5 taps=[1 1.05]
New AutoTrans.auto buses=[mid low] conns=[series wye] kvs=[12.47 4.16] kvas=[900 900] xhx=3
New Load.far bus1=far.3 phases=1 kv=7.2 kw=150 kvar=30
New Load.low bus1=low kv=4.16 kw=400 kvar=90
Set voltagebases=[12.47 4.16 0.48 0.208]
CalcVoltageBases
"""
PUBLIC = {
    "ieee13": ("13Bus/IEEE13Nodeckt.dss", "671", 6000),
    "ieee34": ("34Bus/ieee34Mod1.dss", "832", 4000),
    "ieee123": ("123Bus/IEEE123Master.dss", "13", 6000),
    "european_lv": ("Master.dss", "1", 300),
    "smartds": ("substations/p1uhs23_1247/Master.dss", "p1udt3561-p1udt6532xx", 6000),
}


def battery(bus, kva, **more):
    columns = {"r_pu": 0.01, "x_pu": 0.1, "frequency_droop_pct": 1, "voltage_droop_pct": 3}
    return pd.DataFrame({"bus": [bus], "rating_kva": kva, **columns, **more})


def plant_of(folder, text, bus="mid", **options):
    path = write(folder / "Master.dss", text)
    return steady_state(dc.read(path, inverters=battery(bus, 3000), **options))


def readings(probes, plant):
    return dict(zip(probes.element.tolist(), probes.read(plant.feeder.voltage), strict=True))


def engine_with(path, plant, bus, kva, islanded):
    """OpenDSS's solution, with a Vsource that has the battery's own voltage and impedance."""
    engine = compile_directly(path)
    run, inner = engine.Text.Command, plant.feeder.voltage[plant.ports.wiring.node[0]]
    engine.Circuit.SetActiveBus(bus)
    ohms = 3000 * engine.Bus.kVBase() ** 2 / kva
    run("set controlmode=off")
    run(
        f"new vsource.battery bus1={bus} basekv={3**0.5 * abs(inner)} pu=1 "
        f"angle={np.angle(inner, deg=True)} z1=[{0.01 * ohms} {0.1 * ohms}] "
        f"z0=[{0.01 * ohms} {0.1 * ohms}]"
    )
    if islanded:
        run("disable vsource.source")
    run("solve tolerance=1e-9")
    assert engine.Solution.Converged()
    return engine


def phasors(values):
    return np.array(values).view(complex)


def engine_voltages(engine, bus):
    """Across each load phase and the battery, by the load's own rated kV; and the unbalance."""
    found, seen, buses, element = {}, set(), {bus}, engine.CktElement

    def add(name, at, nodes, volts, kv):
        engine.Circuit.SetActiveBus(at)
        base = engine.Bus.kVBase()
        between = 0 < nodes[1] <= 3
        base *= (2 if kv > 1.9 * base else 3**0.5) if between else 1
        if (key := (at, *sorted(nodes))) not in seen:
            seen.add(key)
            called = f"phases {nodes[0]} and {nodes[1]}" if between else f"phase {nodes[0]}"
            found[f"{name}, {called}"] = abs(volts) / base / 1000

    for load in engine.Loads:
        at, nodes = element.BusNames()[0].partition(".")[0], element.NodeOrder()
        volts, name, kv, delta = (
            phasors(element.Voltages()),
            element.Name(),
            load.kV(),
            load.IsDelta(),
        )
        for k in range(element.NumPhases()):
            back = (k + 1) % len(nodes) if delta else -1
            add(name, at, (nodes[k], nodes[back]), volts[k] - volts[back], kv)
        buses.add(at)
    engine.Circuit.SetActiveElement("vsource.battery")
    for k, volts in enumerate(phasors(element.Voltages())[:3]):
        add(f"the source at bus {bus}", bus, (k + 1, 0), volts, 0)
    unbalance = {}
    for at in buses:
        engine.Circuit.SetActiveBus(at)
        if {1, 2, 3} <= set(engine.Bus.Nodes()):
            _, positive, negative = engine.Bus.SeqVoltages()
            unbalance[f"bus {at}"] = negative / positive
    return found, unbalance


def engine_loadings(engine):
    """Of each line at either end, and of each transformer's first winding, by its NormAmps."""
    found, element = {}, engine.CktElement
    for name in engine.Circuit.AllElementNames():
        engine.Circuit.SetActiveElement(name)
        kind, ratings = name.partition(".")[0], (element.NormalAmps(), element.EmergAmps())
        if kind in ("Line", "Transformer") and ratings != (400, 600) and element.Enabled():
            amperes = np.abs(phasors(element.Currents()))
            most = amperes.max() if kind == "Line" else amperes[: element.NumPhases()].max()
            found[name] = most / ratings[0], element.BusNames()[0].partition(".")[0]
    return found


def errors(path, bus, kva, islanded):
    """The largest in voltage, in unbalance and in loading, each as a part of 1."""
    plant = steady_state(dc.read(path, inverters=battery(bus, kva), islanded=islanded))
    plant = pickle.loads(pickle.dumps(plant))
    monitors, feeder = plant.monitors, plant.feeder
    engine = engine_with(path, plant, bus, kva, islanded)
    voltages, unbalance = engine_voltages(engine, bus)
    positive, negative = (readings(each, plant) for each in (monitors.positive, monitors.negative))
    probes, expected, loadings = monitors.currents, engine_loadings(engine), {}
    for k, at, value in zip(probes.branch, probes.bus, probes.read(feeder.voltage), strict=True):
        name = feeder.branches.names[k]
        if name.startswith("Line") or (
            name in expected and feeder.bus_names[at] == expected[name][1]
        ):
            loadings[name] = max(value, loadings.get(name, 0))
    pairs = (
        (readings(monitors.voltages, plant), voltages),
        ({at: negative[at] / positive[at] for at in positive}, unbalance),
        (loadings, {name: value for name, (value, _) in expected.items()}),
    )
    for found, wanted in pairs:
        assert found.keys() == wanted.keys()
    return [max(abs(found[key] - wanted[key]) for key in wanted) for found, wanted in pairs]


@pytest.mark.parametrize("islanded", [False, True])
def test_every_kind_of_service_agrees_with_opendss(tmp_path, islanded):
    found = errors(write(tmp_path / "Master.dss", SERVICES), "mid", 3000, islanded)
    assert max(found) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_public_feeders_agree_with_opendss(corpus, tmp_path, name):
    master, bus, kva = PUBLIC[name]
    folder = shutil.copytree(corpus / "feeders" / name, tmp_path / name)
    for islanded in False, True:
        found = errors(folder / master, bus, kva, islanded)
        assert max(found) < 1e-4


def test_every_winding_has_its_own_rating(tmp_path):
    plant = plant_of(tmp_path, SERVICES)
    feeder, monitors = plant.feeder, plant.monitors
    for name, bus, amperes, emergency in (
        ("Transformer.pole", "drop", 1.2 * 25 / 0.12, 80 / 60),
        ("Transformer.town", "town", 1.1 * 500 / 0.48 / 3**0.5, 1.5 / 1.1),
        ("AutoTrans.auto", "low", 1.1 * 900 / 4.16 / 3**0.5, 1.5 / 1.1),
        ("Line.one", "mid", 200, 1.3),
        ("Line.triplex", "home", 150, 1),
    ):
        branch, at = feeder.branches.names.index(name), feeder.bus_names.index(bus)
        mine = (monitors.currents.branch == branch) & (monitors.currents.bus == at)
        flows = monitors.through(np.array([branch]))
        flows = flows.take((flows.bus == at) & (flows.phase <= 3))
        assert flows.unit == "A"
        loading = monitors.currents.take(mine).read(feeder.voltage)
        assert amperes * loading == pytest.approx(flows.read(feeder.voltage))
        assert monitors.emergency[mine] == pytest.approx(emergency)
    loading = readings(
        monitors.currents.take(monitors.currents.bus == feeder.bus_names.index("low")), plant
    )
    assert loading["AutoTrans.auto, phase 1"] == pytest.approx(np.hypot(400, 90) / 990, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("make", [pn.example_multivoltage, pn.mv_oberrhein])
def test_loadings_agree_with_pandapower(make):
    net = make()
    net.line["df"], net.trafo["df"], net.trafo["parallel"] = 0.8, 0.9, 2
    net.line.loc[net.line.index[0], "parallel"] = 2
    net.line.loc[net.line.index[1], "max_i_ka"] = 99999
    net.trafo["vn_lv_kv"] *= 1.02
    net.gen["in_service"] = net.xward["in_service"] = False
    for kind in "bus", "line", "trafo", "trafo3w":
        net[kind]["name"] = [f"{kind}#{k}" for k in net[kind].index]
    table = battery(net.bus.name[net.load.bus.iloc[0]], 100)
    plant = steady_state(dc.read(net, inverters=table))
    pp.runpp(net, calculate_voltage_angles=True, init="dc", numba=False, tolerance_mva=1e-9)
    probes, found = plant.monitors.currents, {}
    for name, value in zip(probes.element, probes.read(plant.feeder.voltage), strict=True):
        found[str(name)] = max(value, found.get(name, 0))
    expected = {
        name: value / 100
        for kind in ("line", "trafo", "trafo3w")
        for name, value in zip(net[kind].name, net[f"res_{kind}"].loading_percent, strict=True)
    }
    del expected[unrated := net.line.name.iloc[1]]
    assert found == pytest.approx(expected, abs=1e-4)
    assert unrated in plant.monitors.notes[0].names


def test_a_high_leg_and_a_floating_bus_are_at_their_own_bases(tmp_path):
    text = f"""{HEAD}{LINES}\
New Transformer.light phases=1 windings=3 buses=[end.1 shed.1.0 shed.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 25 25]
New Transformer.power phases=1 buses=[end.2 shed.2.3] kvs=[7.2 0.24] kvas=[25 25]
New Load.saw bus1=shed conn=delta kv=0.24 kw=0.1
New Load.lamp bus1=shed.1 phases=1 kv=0.12 kw=0.1
New Transformer.mill buses=[mid mill] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300]
New Capacitor.stray bus1=mill.1 phases=1 kv=0.277 kvar=0.0001
Set voltagebases=[12.47 0.48 0.208]
CalcVoltageBases
"""
    plant = plant_of(tmp_path, text)
    monitors, feeder = plant.monitors, plant.feeder
    buses = np.array([feeder.bus_names.index(name) for name in ("shed", "mill")])
    to_ground = np.abs(feeder.voltage / feeder.nominal)[np.isin(feeder.node_bus, buses)]
    assert np.ptp(to_ground[:3]) > 0.5
    assert np.ptp(to_ground[3:]) > 0.1
    for probes, count in (monitors.voltages, 7), (monitors.at(buses), 6), (monitors.positive, 2):
        assert probes.read(feeder.voltage) == pytest.approx([1.02] * count, abs=0.003)


def test_a_source_is_read_at_its_terminal_and_an_island_alone():
    table = battery("101", 700)
    plant = steady_state(dc.read("ieee123", inverters=table, island_at="Sw5"))
    found = readings(plant.monitors.voltages, plant)
    own = [found.pop(f"the source at bus 101, phase {k}") for k in (1, 2, 3)]
    assert own == pytest.approx(np.abs(plant.ports.circuit.terminal))
    assert {int(name[6:9]) for name in found} == {102, 103, 104, 106, 107, 109, 111, 112, 113, 114}
    assert not len(plant.monitors.currents)
    assert len(plant.monitors.unrated) == 15


def test_a_source_between_two_phases_is_read_between_them(tmp_path):
    table = battery("mid.1.2", 100, wires=3)
    plant = steady_state(dc.read(write(tmp_path / "Master.dss", CLEAN), inverters=table))
    one, other, _ = plant.feeder.voltage[plant.feeder.node_bus == 1]
    own = {k: v for k, v in readings(plant.monitors.voltages, plant).items() if "source" in k}
    assert own == {"the source at bus mid, phases 1 and 2": pytest.approx(abs(one - other) / 12.47)}


def test_an_island_keeps_its_own_ratings(tmp_path):
    plant = plant_of(tmp_path, SERVICES, bus="end", island_at="Line.cut")
    rated = {plant.feeder.branches.names[k] for k in plant.monitors.currents.branch}
    windings = {f"Transformer.{name}" for name in ("town", "pole", "reg")}
    assert rated == {"Line.street", "Line.triplex", *windings}


def test_a_bus_with_no_base_is_named_and_fails(tmp_path):
    plant = plant_of(tmp_path, HEAD + LINES + LOADS)
    assert plant.monitors.notes[-1].names == ("head", "mid", "end")
    for criteria in ANSI, Criteria(transient_min_pu=0.8), Criteria(settled_max_pu=1.1):
        (failed,) = [each for each in steady_findings(plant, criteria) if not each.passes]
        assert "head, mid" in described(failed)
        assert "no voltage base" in described(failed)
    assert all(each.passes for each in steady_findings(plant, Criteria(unbalance_pct=3)))


def test_a_current_that_rounding_hides_is_named_and_not_guessed(tmp_path):
    jumper = "New Line.{0} bus1=end bus2={0} r1={1} x1=0 r0={1} x0=0 c1=0 c0=0 normamps={2}\n"
    load = "New Load.{0} bus1={0} kv=12.47 kw=200 kvar=0 model=5\n"
    more = jumper.format("sound", 1e-6, 50) + jumper.format("lost", 1e-9, 5)
    plant = plant_of(tmp_path, CLEAN.replace(LOADS, more + load.format("sound") + LOADS))
    found = plant.monitors.currents.read(plant.feeder.voltage)
    assert found == pytest.approx([200 / 12.47 / 3**0.5 / 50] * 6, rel=1e-5)
    assert plant.monitors.notes[-1].names == ("Line.lost",)


def test_findings_name_the_worst_and_settle_on_the_emergency_rating(tmp_path):
    plant = plant_of(tmp_path, SERVICES)
    monitors, voltage = plant.monitors, plant.feeder.voltage
    strict = replace(ANSI, steady_min_pu=0.999, loading_pct=50)
    found = {each.name: each for each in steady_findings(plant, strict)}
    across, loading = readings(monitors.voltages, plant), monitors.currents.read(voltage)
    lowest = found["steady_min_pu"]
    assert (lowest.worst, lowest.where, lowest.passes) == (
        *min(zip(across.values(), across, strict=True)),
        False,
    )
    assert described(lowest).endswith("pu, below the 0.999 of steady_min_pu")
    assert found["loading_pct"].worst == pytest.approx(100 * loading.max())
    assert found["phase_current_pu"].worst == pytest.approx(plant.current.max())
    worst = monitors.worst(strict, voltage[:, None] * [1, 0.5, np.nan], settled=True)
    assert set(worst) == {"settled_min_pu", "settled_max_pu", "unbalance_pct", "loading_pct"}
    most = 100 * (loading / monitors.emergency).max()
    assert worst["loading_pct"].value == pytest.approx([most, most / 2, np.nan], nan_ok=True)
