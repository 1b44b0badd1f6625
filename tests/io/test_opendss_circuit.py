"""What the reader makes of each kind of element, against the engine and Kirchhoff's laws."""

import shutil

import numpy as np
import pytest
from opendss_scripts import (
    BASES,
    CLEAN,
    HEAD,
    LINES,
    LOADS,
    TIE,
    assert_same,
    compile_directly,
    engine_voltages,
    imbalance,
    is_closed,
    matrix,
    noted,
    read,
    voltages,
)

from droopcert.grid.powerflow import solve
from droopcert.grid.reduction import reduce
from droopcert.io import opendss

EVERYTHING = """\
Vsource.source.z2=[0.2 1.4]
New Transformer.t buses=[end low.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[900 900]
New Reactor.earth bus1=low.4 phases=1 r=0.5 x=0
New Reactor.series bus1=mid bus2=far r=1 x=9
New Capacitor.bank bus1=far conn=delta kv=12.47 kvar=300
New Line.switch bus1=far bus2=last switch=yes
New Load.ring bus1=last conn=delta kv=12.47 kw=600 kvar=150
New Load.ring2 bus1=last conn=delta kv=12.47 kw=300 kvar=0 model=2
New Load.vee bus1=last.1.2.3 phases=2 conn=delta kv=12.47 kw=200 kvar=0
New Load.across bus1=last.3.1 phases=1 conn=delta kv=12.47 kw=50 model=5
New Load.neutral bus1=low.1.4 phases=1 kv=0.277 kw=20 model=4 cvrwatts=0.7
New Load.reversed bus1=low.0.2 phases=1 kv=0.277 kw=5 model=8 zipv=[.5 .3 .2 1 0 0 .5]
New Generator.g bus1=far kv=12.47 kw=300 kva=450 pf=1
New PVSystem.pv bus1=low.3 phases=1 kv=0.277 pmpp=10 kva=12
New Storage.s bus1=mid kv=12.47 kwrated=90 kva=90 kwhrated=400 state=discharging
New Isource.i bus1=mid.1 phases=1 amps=2
New Load.off bus1=mid kw=5000 enabled=no
"""


def legs(feeder, name):
    return np.flatnonzero(np.array(feeder.loads.names) == name)


def test_every_kind_of_element(tmp_path):
    feeder = read(tmp_path, HEAD + LINES + LOADS + EVERYTHING + BASES)
    assert_same(voltages(feeder), engine_voltages(compile_directly(tmp_path / "Master.dss")), 1e-7)
    assert imbalance(feeder) < 1e-8
    emf = 1.02 * 12.47 / np.sqrt(3) * np.exp(-2j * np.pi / 3 * np.arange(3))
    np.testing.assert_allclose(feeder.voltage[feeder.source_nodes], emf, 1e-9)
    assert dict(zip(feeder.branches.names, feeder.branches.kind, strict=True)) == {
        "Line.one": "line",
        "Line.two": "line",
        "Line.switch": "switch",
        "Transformer.t": "transformer",
        "Capacitor.bank": "shunt",
        "Reactor.earth": "shunt",
        "Reactor.series": "line",
        "Vsource.source": "source",
    }
    loads = feeder.loads
    for name, power, generator in [
        ("Load.ring", [0.2 + 0.05j] * 3, False),
        ("Load.vee", [0.1] * 2, False),
        ("Generator.g", [-0.1] * 3, True),
        ("PVSystem.pv", [-0.01], True),
        ("Storage.s", [-0.03] * 3, True),
    ]:
        own = legs(feeder, name)
        np.testing.assert_allclose(loads.power[own], power, atol=1e-8)
        assert set(loads.generator[own]) == {generator}
    ring = legs(feeder, "Load.ring2")
    across = feeder.voltage[loads.node[ring]] - feeder.voltage[loads.return_node[ring]]
    np.testing.assert_allclose(loads.power[ring], 0.1 * abs(across / 12.47) ** 2, atol=1e-8)
    assert loads.rating[legs(feeder, "Generator.g")] == pytest.approx([0.15] * 3)
    assert noted(feeder, "left out", "Disabled") == ("Load.off",)
    assert_same(voltages(solve(feeder)), voltages(feeder), 1e-7)


@pytest.fixture(scope="module")
def radial(tmp_path_factory):
    return read(tmp_path_factory.mktemp("radial"), CLEAN)


@pytest.fixture(scope="module")
def meshed(tmp_path_factory):
    return read(tmp_path_factory.mktemp("meshed"), CLEAN + TIE)


@pytest.mark.parametrize(
    "opening",
    [
        "Open Line.tie 2",
        "Solve\nOpen Line.tie 1\nOpen Line.tie 2",
        "Line.tie.enabled=no",
        "Line.tie.bus2=end.4.5.6",
        "New SwtControl.s switchedobj=Line.tie switchedterm=1 state=open normal=open",
    ],
)
def test_an_open_tie_keeps_its_closed_matrix(tmp_path, radial, meshed, opening):
    feeder = read(tmp_path, CLEAN + TIE + opening)
    assert not is_closed(feeder, "Line.tie")
    assert_same(matrix(feeder, "Line.tie"), matrix(meshed, "Line.tie"))
    assert imbalance(feeder) < 1e-8
    # The tie's charging current, if one end is still connected, is all that differs.
    live = {name: voltage for name, voltage in voltages(feeder).items() if voltage}
    assert_same(live, voltages(radial), 1e-4)
    assert reduce(feeder, islanded=True).n_lines == reduce(radial, islanded=True).n_lines


def test_one_open_conductor(tmp_path):
    feeder = read(tmp_path, CLEAN + TIE + "Open Line.tie 2 3")
    assert is_closed(feeder, "Line.tie")
    assert noted(feeder, "read", "some conductors") == ("Line.tie",)
    assert {row for row, _ in matrix(feeder, "Line.tie")} >= {"end.1", "end.2"}
    assert not any("end.3" in place for place in matrix(feeder, "Line.tie"))
    assert imbalance(feeder) < 1e-8


def test_open_windings_and_capacitors(tmp_path):
    script = """\
New Transformer.three windings=3 buses=[end a b] kvs=[12.47 .48 .48] kvas=[500 500 500]
New Transformer.two buses=[end c] kvs=[12.47 .48] kvas=[500 500] %noloadloss=1 %imag=2
New Load.a bus1=a kv=.48 kw=100
New Capacitor.off bus1=mid kv=12.47 kvar=600 states=[0]
Open Transformer.three 3
Open Transformer.two 2
"""
    feeder = read(tmp_path, CLEAN + script)
    assert is_closed(feeder, "Transformer.three")
    assert not is_closed(feeder, "Transformer.two")
    assert not is_closed(feeder, "Capacitor.off")
    assert matrix(feeder, "Capacitor.off")["mid.1", "mid.1"] == pytest.approx(0.6j / 12.47**2)
    assert [bool(voltages(feeder)[f"{bus}.1"]) for bus in "abc"] == [True, False, False]
    assert imbalance(feeder) < 1e-7


def test_two_feeders_in_one_file(tmp_path, radial):
    second = """\
New Vsource.other bus1=head2 basekv=12.47 pu=1.02 r1=0.1 x1=0.9 r0=0.3 x0=2
New Line.other bus1=head2 bus2=end2 linecode=wire length=1 units=km
New Load.other bus1=end2 kv=12.47 kw=100
"""
    feeder = read(tmp_path, HEAD + LINES + LOADS + second + BASES)
    assert len(feeder.source_nodes) == 6
    assert feeder.voltage.all()
    assert imbalance(feeder) < 1e-8
    assert_same({k: v for k, v in voltages(feeder).items() if "2." not in k}, voltages(radial))


def test_a_load_behind_an_open_line_is_not_blamed_on_its_name(tmp_path):
    feeder = read(tmp_path, CLEAN + "Open Line.two 1")
    assert noted(feeder, "left out", "behind an open branch") == ("Load.big at end.1.2.3",)


def test_a_load_on_a_misspelt_bus(tmp_path, radial):
    feeder = read(tmp_path, CLEAN + "New Load.lost bus1=edn.1 phases=1 kv=7.2 kw=50")
    assert noted(feeder, "left out", "no path to a source") == ("Load.lost at edn.1",)
    assert_same(voltages(feeder), voltages(radial) | {"edn.1": 0})
    assert feeder.loads.power[legs(feeder, "Load.lost")].real == pytest.approx(0.05)


def test_an_open_load_draws_nothing(tmp_path, radial):
    feeder = read(tmp_path, CLEAN + "New Load.cut bus1=end kw=500\nOpen Load.cut 1")
    assert_same(voltages(feeder), voltages(radial))
    assert noted(feeder, "left out", "open loads") == ("Load.cut",)


def test_a_load_that_only_seems_to_be_supplied(tmp_path):
    feeder = read(tmp_path, CLEAN + "Load.big.kw=30000")
    assert "Load.big" in noted(feeder, "warning", "less than their rating")
    assert feeder.loads.power[legs(feeder, "Load.big")].sum().real < 20
    assert imbalance(feeder) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    "master",
    [
        "ieee13/13Bus/IEEE13Nodeckt.dss",
        "ieee34/34Bus/ieee34Mod1.dss",
        "ieee123/123Bus/IEEE123Switches.dss",
        "ieee342/Master.dss",
        "european_lv/Master.dss",
        "ieee8500/Master.dss",
        "ckt5/Master_ckt5.dss",
        "ckt24/master_ckt24.dss",
        "smartds/substations/p1uhs23_1247/Master.dss",
    ],
)
def test_public_feeders_match_the_engine(corpus, tmp_path, master):
    name = master.partition("/")[0]
    shutil.copytree(corpus / "feeders" / name, tmp_path / name, copy_function=shutil.copyfile)
    (tmp_path / master).parent.chmod(0o700)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    feeder = opendss.read_feeder(tmp_path / master)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    engine = compile_directly(tmp_path / master)
    assert_same(voltages(feeder), engine_voltages(engine), 1e-5)
    assert imbalance(feeder) < 1e-6 * abs(feeder.loads.power).sum()
    branches, voltage = feeder.branches, feeder.voltage
    own = branches.kind[branches.owner] == "source"
    own &= ~np.isin(branches.row, feeder.source_nodes)
    taken = voltage[branches.row] * np.conj(branches.admittance * voltage[branches.column])
    assert 1000 * taken[own].sum() == pytest.approx(complex(*engine.Circuit.TotalPower()), rel=1e-5)


def test_a_switch_with_the_impedance_of_a_line_is_one(tmp_path):
    def network(line):
        text = HEAD + LINES + f"New Line.s end far {line}\n" + BASES
        return reduce(read(tmp_path, text))

    long = "r1=1.5 x1=.15 r0=1.5 x0=.15 c1=0 c0=0 length=2"
    np.testing.assert_allclose(network(f"switch=yes {long}").coupling, network(long).coupling)
    assert "far" not in network("switch=yes").names


def test_a_bus_with_only_a_neutral_is_no_inverter(tmp_path):
    earthed = """New Transformer.t buses=[end lv.1.2.3.4] conns=[delta wye] kvs=[12.47 .48]
New Line.earth phases=1 bus1=lv.4 bus2=rod.4 r1=.01 x1=.01 r0=.01 x0=.01
New Reactor.rod bus1=rod.4 phases=1 r=1 x=0
New Load.lv bus1=lv.1 phases=1 kv=.277 kw=1
"""
    feeder = read(tmp_path, HEAD + LINES + earthed + BASES)
    assert reduce(feeder).inverter_names == ("head", "mid", "end", "lv")
