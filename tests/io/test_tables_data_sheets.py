"""Inverter tables with frequency droop, as data sheets and REGFM_A1 spell them."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run

import droopcert as dc
from droopcert.core.inverter_columns import columns
from droopcert.core.inverters import Inverters
from droopcert.devices.grid_forming import GridForming
from droopcert.full.droop import with_factor
from droopcert.io.tables.inverters import read_inverters
from droopcert.io.tables.settings import write_inverters

ROOT = Path(__file__).parents[2]
UNIT = "bus,rating_kva,x_pu,frequency_droop_pct"
FARM = """
clear
set defaultbasefrequency=50
new circuit.farm basekv=11 bus1=grid
new line.a bus1=grid bus2=barn r1=0.4 x1=0.3 r0=1 x0=0.9 c1=0 c0=0
new line.b bus1=barn bus2=mill r1=0.5 x1=0.3 r0=1 x0=0.9 c1=0 c0=0
new load.mill bus1=mill kv=11 kw=300 pf=0.95
new pvsystem.roof bus1=barn kv=11 kva=250 pmpp=200
new storage.shed bus1=barn kv=11 kva=400 kwrated=400 kwhrated=900
new generator.wheel bus1=mill.2 phases=1 kv=6.35 kw=20 kva=30 pf=1
set voltagebases=[11]
calcv
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "inverters.csv").write_text(text, encoding="utf-8")
        return read_inverters(tmp_path / "inverters.csv")

    return load


@pytest.fixture
def farm(tmp_path):
    (tmp_path / "farm.dss").write_text(FARM, encoding="utf-8")
    return tmp_path / "farm.dss"


@pytest.mark.parametrize(
    "text",
    [
        f"{UNIT},r_pu,voltage_droop_pct,filter_ms\na,800,0.12,2,0.02,4,25",
        "Bus,Rating (kVA),X (pu),P-f droop (%),X/R,Q-V droop (%),Filter (ms)\na,800,0.12,2,6,4,25",
        "Bus,MVA,X (%),P–f droop [Hz],X/R ratio,Q/V droop (pu),Filter (s)\na,.8,12,1.2,6,.04,.025",
        "bus,kVA,x_pu,Frequency droop (Hz at rated power),r_pu,voltage_droop_pct,filter_ms\n"
        "a,800,0.12,1.2,0.02,4%,25 ms",
        "bus,MBASE,XL,mp,Re,mq,TPf,TQf,TVf,VFlag,kiv,kpv\na,.8,.12,.02,.02,.04,.025,.025,9,0,6,1",
        "bus,rating_kva,Xe,m_p (%),r_pu,x_over_r,m_q,T_Pf (ms)\na,800,0.12,2,0.02,6,0.04,25",
    ],
)
def test_every_spelling_is_the_same_inverter(load, text):
    table, notes = load(text)
    law = GridForming.of(table, 60)
    found = [law.base, law.impedance, law.tau, law.voltage_droop, law.filter, law.voltage_filter]
    expected = [0.8, 0.02 + 0.12j, 1 / (0.02 * 120 * math.pi), 0.04, 0.025, 0.025]
    np.testing.assert_allclose(np.ravel(found), expected, equal_nan=False)
    assert (law.damping, law.voltage_ki, law.voltage_lag, law.at_terminal) == (0, 0, 0, True)
    assert [note for note in notes if note.topic != "assumed"] == []


def test_kinds_mix_on_one_feeder_and_each_has_its_own_defaults(load):
    table, notes = load(
        f"{UNIT},damping,tau,voltage_damping,voltage_tau,H,kiv,Imax,fixed\n"
        "a,500,0.1,1,,,,,3,5.86,2,yes\nb,250,0.1,,5,0.5,4,0.2,,,,\n"
    )
    law = GridForming.of(table, 50)
    assert law.damping.tolist() == [0, 20]
    assert law.tau == pytest.approx([1 / math.pi, 2])
    assert law.voltage_droop.tolist() == [0, 1 / 16]
    assert law.voltage_lag.tolist() == [0, 0.05]
    assert (law.filter.tolist(), law.at_terminal.tolist()) == ([0.01, 0], [True, False])
    assert (law.inertia.tolist(), law.current_limit.tolist()) == ([3, 0], [2, 1])
    assert [(note.names, "10 ms" in note.text) for note in notes[:1]] == [(("a",), True)]


def test_a_cell_that_a_sheet_shows_in_per_cent_is_what_it_shows(tmp_path):
    from openpyxl import Workbook

    book = Workbook()
    book.active.append(["Bus", "kVA", "X (%)", "P-f droop (%)", "mq", "r_pu"])
    book.active.append(["a", 100, 0.15, 3, 0.04, 0.01])
    for cell, shown in (("C2", "0.0%"), ("D2", '0"%"'), ("E2", "0%"), ("F2", "0%")):
        book.active[cell].number_format = shown
    book.save(tmp_path / "a.xlsx")
    table = read_inverters(tmp_path / "a.xlsx")[0]
    found = [table.impedance[0], table.frequency_droop[0], table.voltage_droop[0]]
    assert found == pytest.approx([0.01 + 0.15j, 0.03, 0.04])


def test_hertz_are_on_the_feeders_own_frequency(farm):
    given = pd.DataFrame({"bus": ["barn"], "kVA": 400, "x_pu": 0.1, "P-f droop (Hz)": 0.5})
    assert dc.read(farm, inverters=given).inverters.frequency_droop == pytest.approx([0.01])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{UNIT},gain\na,9,0.1,5,2", "row 2, column gain: this belongs to angle droop"),
        (f"{UNIT},Time constant (ms)\na,9,0.1,5,20", "call it filter_ms"),
        (f"{UNIT},swing_kw\na,9,0.1,5,2", "--step-kw"),
        (f"{UNIT},mq,voltage_damping\na,9,0.1,5,0.05,2", "voltage_damping: .* per cent too"),
        (f"{UNIT},kiv,voltage_damping\na,9,0.1,5,5,2", "voltage_damping: .* integrator"),
        (f"{UNIT}\na,9,0.1,5\nb,9,0.1,", "row 3, column frequency_droop_pct: the value is missing"),
        (f"{UNIT}\na,9,0,5", "column x_pu: found '0'; .* behind its reactance"),
        (f"{UNIT}\na,,0.1,5", "column rating_kva: .* per cent on it"),
        (f"{UNIT}\na,9,0.1,-1", "zero or more"),
        ("bus,rating_kva,mp\na,9,0.01", "column x_pu: the value is missing"),
        ("bus,rating_kva,x_pu,mp\na,9,0.1,3.77", "column mp: .* 0.01 in pu"),
        (f"{UNIT},P-f droop (Hz)\na,9,0.1,5,2", "this is 5, but .* makes it 3.33"),
        (f"{UNIT},r_pu,X/R\na,9,0.1,5,0.02,10", "column r_pu: this is 0.02, but .* 0.01"),
        (f"{UNIT},X/R\na,9,0.1,5,10\nb,9,0.1,5,", "row 3, column X/R: the value is missing"),
        (f"{UNIT},VFlag\na,9,0.1,5,1", "column voltage_ki: .* where VFlag is 1"),
        (f"{UNIT},kiv,kpv\na,9,0.1,5,6,0.5", "column kpv: .* only the integrator"),
        (f"{UNIT},kiv,TQf,TVf\na,9,0.1,5,6,0.01,0.1", "column TVf: .* one serves both"),
        (f"{UNIT},measured_at\na,9,0.1,5,pcc", "terminal or source"),
        (f"{UNIT},voltage_pu\na,9,0.1,5,102", "between 0.5 and 1.5"),
        (f"name,{UNIT}\np,1,9,0.1,5\nq,2,9,0.1,5\nTotal,3,18,0.2,10", "row 4.* totals"),
        ("bus,damping,inertia_s\na,1,4", "inertia goes with frequency droop"),
        ("bus,damping,voltage_droop_pct\na,1,4", "column rating_kva"),
        ("bus,P-f droop\na,5", r"If it is frequency_droop_pct \(units: %"),
        ("bus,Filter\na,5", r"If it is filter_ms \(units: ms"),
    ],
)
def test_refusals_say_what_was_probably_meant(load, text, message):
    with pytest.raises(dc.InputError, match=rf"inverters\.csv.*{message}"):
        load(text)


@pytest.mark.parametrize(
    "header",
    ["Droop (%)", "Droop gain (%)", "gain (Hz/kW)", "m (rad/s/W)", "P-f droop (Hz/hp)", "Kp"],
)
def test_a_droop_in_frequency_is_never_sent_to_angle_droop(load, header):
    with pytest.raises(dc.InputError, match="frequency_droop_pct") as refusal:
        load(f"bus,{header}\na,5\n")
    assert not re.search("[Cc]all it|If it is (gain|damping)", str(refusal.value))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"{UNIT}\na,9,0.1,0.05", "0.05 is read as 0.05%.* If 5% was meant, write 5."),
        (f"{UNIT},mq\na,9,0.1,5,5", "5 is read as 500%.* If 5% was meant, write 0.05."),
        (f"{UNIT},filter_ms\na,9,0.1,5,0.02", "If 20 ms was meant, write 20."),
        (f"{UNIT}\na,9,15,5\nb,9,12,5", "write 0.15. The same goes for 1 more row."),
        (f"{UNIT},R (pu)\na,9,0.1,5,1.5", "1.5 pu, which is unusually large.* write 0.015."),
        ("bus,kVA,mp,X (%)\na,9,0.01,0.15", "0.0015 pu, which is unusually small.* write 15."),
        ("bus,kVA,mp,x_pu\na,9,9.4e-5,0.1", r"small. If it is in rad/s per W, .*W\).$"),
        (f"{UNIT},voltage_kv,Site name,Tilt\na,9,0.1,5,4.16,Mill,8", "were not read"),
    ],
)
def test_a_likely_slip_of_unit_is_read_as_typed_with_a_warning(load, text, warning):
    (found,) = [note.text for note in load(text)[1] if note.topic == "warning" and not note.names]
    assert re.search(warning, found)


def test_a_limiter_in_per_cent_is_not_taken_for_per_unit(load):
    with pytest.raises(dc.InputError, match="found '-90'; it must be per unit"):
        load(f"{UNIT},Pmin\na,9,0.1,5,-90")


@pytest.mark.parametrize("ask", [dc.check, dc.simulate, dc.modes])
def test_the_angle_model_never_takes_frequency_droop_for_its_own(ask):
    given = pd.DataFrame({"name": ["east"], "bus": "2", "kVA": 500, "x_pu": 0.1, "mp": 0.02})
    network = dc.read("five-bus", inverters=given)
    with pytest.raises(dc.InputError, match=r"frequency droop to east \(2\)"):
        ask(network, 0.5, model="angle")


def test_a_data_sheet_is_read_as_it_stands_and_answered(farm, tmp_path):
    header = "Name,Bus,Rating (kVA),P-f droop (%),Q-V droop (%),Filter (ms),X (pu),X/R\n"
    rows = "Barn,barn,900,2,4,25,0.14,7\nMill,mill,450,2,4,25,0.14,7\n"
    (tmp_path / "sheet.csv").write_text(header + rows, encoding="utf-8")
    ran = run(f"check {farm} --islanded --inverters {tmp_path / 'sheet.csv'} --json")
    assert (ran.status, ran.json["model"], ran.json["verdict"]) == (0, "full", "certified")
    assert [one["frequency_droop_pct"] for one in ran.json["inverters"]] == [2, 2]


def test_a_name_tells_inverters_at_one_bus_apart_and_serves_in_events():
    given = {"name": ["old", "new", "3"], "bus": ["1", "1", "4"], "kVA": 500, "x_pu": 0.1}
    network = dc.read("five-bus", inverters=pd.DataFrame(given))
    assert network.inverters.labels == ("old (1)", "new (1 #2)", "3 (4)")
    assert network.names[network.find("NEW")] == "1 #2"
    assert "3" not in network.aliases  # The feeder has such a bus.
    after = dc.simulate(network, 1.0, events=[(0.0, "setpoint", "new", 0.1)], until=0.1)
    assert after.peak_bus == "1 #2"


def test_rows_that_are_one_inverter_combine_as_declared():
    lines = pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"], "r": [0, 1], "x": [0, 1]})
    given = {"name": ["p", "q", "r"], "bus": list("abc"), "kVA": [1, 2, 4], "Imax": [2, 1.5, 3]}
    table = dc.read(lines, inverters=pd.DataFrame(given)).inverters
    assert table.name == ("p + q", "r")
    assert (table.rating.tolist(), table.current_limit.tolist()) == ([0.003, 0.004], [1.5, 3])
    with pytest.raises(dc.InputError, match="their filter_ms differs"):
        dc.read(lines, inverters=pd.DataFrame(given | {"filter_ms": [10, 20, 10]}))


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_table_is_written_in_the_terms_in_which_it_was_given(tmp_path, suffix):
    given = pd.DataFrame(
        [
            {"name": "east", "bus": "2", "mp": 0.07, "mq": 0.03, "TPf": 0.013, "H": 2, "kiv": 5.86},
            {"name": "west", "bus": "4", "damping": 8, "tau": 0.5, "measured_at": "Terminal"},
        ]
    ).assign(rating_kva=123.4, x_pu=0.15, r_pu=0.01, Imax=1.7)
    network = dc.read("five-bus", inverters=given)
    write_inverters(tmp_path / f"a{suffix}", network, with_factor(network.inverters, 0.5))
    again = dc.read("five-bus", inverters=tmp_path / f"a{suffix}").inverters
    halved = {"frequency_droop": [0.035, np.nan], "damping": [np.nan, 16], "tau": [np.nan, 1]}
    expected = replace(network.inverters, **{k: np.array(v) for k, v in halved.items()})
    np.testing.assert_equal(columns(again), columns(expected))
    assert columns(again)["frequency_droop_pct"][0] == pytest.approx(3.5)


def test_info_writes_a_starter_table_that_stands_for_the_generators(farm, tmp_path):
    assert run(f"info {farm} --out {tmp_path / 'start.csv'}").status == 0
    header, wheel, *others = (tmp_path / "start.csv").read_text("utf-8").splitlines()
    assert wheel.startswith("Generator.wheel,mill.2,genset,Generator.wheel,30")
    (tmp_path / "start.csv").write_text("\n".join([header, *others]), "utf-8")
    network = dc.read(farm, inverters=tmp_path / "start.csv")
    table, loads = network.inverters, network.origin.circuit.loads
    assert (table.name, table.rating.tolist()) == (("Storage.shed",), [0.4])
    assert table.has_frequency_droop.all()
    assert set(loads.take(loads.generator).names) == {"PVSystem.roof", "Generator.wheel"}
    assert run(f"info ieee123 --out {tmp_path / 'none.csv'}").status == 2


def test_a_table_made_with_the_released_fields_has_blanks_in_the_others():
    table = Inverters(("a",), ("here",), ("",), np.ones(1))
    assert (table.name, table.has_frequency_droop.tolist()) == (("",), [False])
