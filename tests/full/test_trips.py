"""Trips of devices and closing on to a dead block, against OpenDSS's solution of what is left."""

import numpy as np
import pandas as pd
import pytest
from opendss_scripts import compile_directly

import droopcert as dc
from droopcert.core.case import Change
from droopcert.grid.reduction import changed

SITE = """
New Circuit.works basekv=0.48 bus1=plant {source}
New Line.cable bus1=plant bus2=well r1=0.02 x1=0.015 r0=0.06 x0=0.045 c1=0 c0=0 length=1
New Line.tie bus1=well bus2=far r1=0.005 x1=0.005 r0=0.01 x0=0.01 c1=0 c0=0 length=1
New Transformer.t buses=[far lv] conns=[delta wye] kvs=[0.48 0.208] kvas=[150 150] xhl=3
New Load.base bus1=plant kv=0.48 kw=200 pf=1 model=2
New Load.far bus1=far kv=0.48 kw=50 pf=0.9 vminpu=0.7
New Load.lv bus1=lv.1 phases=1 kv=0.12 kw=10 pf=0.9 vminpu=0.7
New PVSystem.roof bus1=well kv=0.48 kva=60 pmpp=50
New Generator.turbine bus1=far kv=0.48 kw=30 pf=1
Set VoltageBases=[0.48 0.208]
{before}
CalcVoltageBases
{after}
Solve
"""
BATTERY = {"name": "B1", "bus": "plant", "rating_kva": 1000, "frequency_droop_pct": 0.01}
BATTERY |= {"r_pu": 0.015, "x_pu": 0.15, "voltage_pu": 1}
OHMS = 0.48**2


def site(folder, source="mvasc3=50 mvasc1=50", before="", after=""):
    (path := folder / "site.dss").write_text(SITE.format(**locals()), encoding="utf-8")
    return path


def island(folder, *rows, **edits):
    return dc.read(site(folder, **edits), islanded=True, inverters=pd.DataFrame([BATTERY, *rows]))


def engine_power(folder, edits):
    """MW + j Mvar from a source that is the battery's fixed voltage behind its impedance."""
    z = f"[{0.015 * OHMS} {0.15 * OHMS}]"
    engine = compile_directly(site(folder, f"z1={z} z0={z}", after=f"Set Tolerance=1e-9\n{edits}"))
    return -complex(*engine.Circuit.TotalPower()) / 1000


def final_power(net, events):
    run = dc.simulate(net, events=events, until=1.5)
    assert run.outcome == "settled elsewhere"
    return run.traces.power[-1, 0]


@pytest.mark.parametrize("names", [["roof"], ["PVSystem.roof", "Generator.turbine"], ["Load.far"]])
def test_what_trips_is_gone(tmp_path, names):
    found = final_power(island(tmp_path), [(0.1, "trip", name) for name in names])
    whole = {"roof": "PVSystem.roof"}
    edits = "\n".join(f"Disable {whole.get(name, name)}" for name in names)
    assert found == pytest.approx(engine_power(tmp_path, edits), abs=1e-4)


def test_a_trip_is_felt_at_once(tmp_path):
    run = dc.simulate(island(tmp_path), events=[(0.1, "trip", "roof")], until=0.2)
    rise = np.interp(0.11, run.time, run.traces.power[:, 0].real) - run.traces.power[0, 0].real
    assert rise == pytest.approx(0.05, rel=0.15)


def test_a_scenario_may_trip_a_generator_by_name(tmp_path):
    net = island(tmp_path)
    after = changed(net, Change(scaled=(("PVSystem.roof", 0.0),)))
    assert (after.origin.output - net.origin.output).real == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize(("opened", "multiple"), [("before", 1), ("after", 2), ("by an event", 2)])
def test_a_dead_block_is_picked_up_without_its_generators(tmp_path, opened, multiple):
    events = [(0.2, "close", "tie", multiple)] + [(0.1, "trip", "tie")] * (opened == "by an event")
    net = island(tmp_path, **{opened: "Open Line.tie 1"} if len(events) == 1 else {})
    edits = f"Disable Generator.turbine\nLoad.far.kW={50 * multiple}\nLoad.lv.kW={10 * multiple}"
    assert final_power(net, events) == pytest.approx(engine_power(tmp_path, edits), abs=1e-4)


def test_a_table_trips_a_source_and_a_generator_together(tmp_path):
    net = island(tmp_path, BATTERY | {"name": "B2", "bus": "far", "rating_kva": 100})
    events = pd.DataFrame({"time": 0.1, "event": "trip", "bus": ["B2", "roof"]})
    run = dc.simulate(net, events=events, until=1.5)
    same = dc.simulate(net, events=[(0.1, "trip", "b2"), (0.1, "leave", "roof")], until=1.5)
    assert run.traces.power[-1, 1] == 0
    assert run.traces.power[-1] == pytest.approx(same.traces.power[-1])


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([(0.1, "trip", "roof"), (0.2, "trip", "roof")], "PVSystem.roof is already out"),
        ([(0.1, "trip", "tie"), (0.2, "close", "tie", -2)], "must be above zero"),
        ([(0.1, "trip", "rooof")], "no branch is named"),
    ],
)
def test_a_trip_that_cannot_be_is_refused(tmp_path, events, words):
    with pytest.raises(dc.InputError, match=words):
        dc.simulate(island(tmp_path), events=events, until=1)
