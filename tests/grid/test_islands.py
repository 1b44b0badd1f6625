"""Islands behind named branches, and those that a feeder's own file forms."""

import numpy as np
import pandas as pd
import pytest
from commands import run

import droopcert as dc

LINE = "r1=0.2 x1=0.3 r0=0.5 x0=0.9 c1=0 c0=0 length=1"
FEEDER = f"""
New Circuit.valley basekv=12.47 bus1=station MVAsc3=200 MVAsc1=200
New Line.trunk bus1=station bus2=town {LINE}
New Line.recloser bus1=town bus2=gate switch=yes
New Line.lane bus1=gate bus2=dairy {LINE}
New Line.fuse bus1=dairy bus2=spur switch=yes
New Line.track bus1=spur bus2=barn {LINE}
New Load.shops bus1=town kv=12.47 kw=900 pf=0.95
New Load.milking bus1=dairy kv=12.47 kw=240 kvar=0
New Load.fans bus1=barn kv=12.47 kw=60 kvar=0
Set VoltageBases=[12.47]
CalcVoltageBases
"""
OPEN = "Open Line.recloser 1\n"
ISLAND = ["barn", "dairy", "gate", "spur"]


def table(*buses, **more):
    settings = {"rating_kva": 600, "frequency_droop_pct": 1, "voltage_droop_pct": 4, "x_pu": 0.12}
    return pd.DataFrame({"bus": buses, "r_pu": 0.012, "current_limit_pu": 1.3} | settings | more)


@pytest.fixture
def script(tmp_path):
    def write(more="", text=FEEDER):
        (path := tmp_path / "valley.dss").write_text(text + more, encoding="utf-8")
        return path

    return write


def kilowatts(result):
    return 1000 * result.plant.power.real


@pytest.mark.parametrize(("more", "at"), [("", "recloser"), (OPEN, None), (OPEN, "recloser")])
def test_only_the_island_is_studied(script, more, at):
    net = dc.read(script(more), inverters=table("town", "dairy"), island_at=at)
    result = dc.check(net)
    # The battery stands at the larger load, so only the fans' 60 kW meet the track's 0.2 Ω.
    loss = 1000 * 0.2 * (0.06 / 12.47) ** 2
    assert kilowatts(result) == pytest.approx([300 + loss], abs=1e-3)
    assert result.certified
    assert sorted(result.to_frame().bus) == ISLAND
    assert any("1 inverter stays on the grid" in it and "town" in it for it in result.warnings)


def test_an_island_is_certified_as_if_it_were_the_whole_feeder():
    lines = pd.DataFrame({"from": list("gabc"), "to": list("abcd"), "r_pu": 0.01, "x_pu": 0.02})
    loads = pd.DataFrame({"bus": list("gabcd"), "p_kw": [0, 0, 50, 100, 150]})
    # The first two lines have next to no drop, so the island starts from 1 pu in both.
    lines.loc[:1, ["r_pu", "x_pu"]] = 1e-5
    whole = dc.read(
        lines,
        buses=loads.assign(stiff=loads.bus == "g"),
        inverters=table("b", "d"),
        island_at="a-b",
    )
    part = loads[2:].assign(stiff=loads.bus == "b")
    alone = dc.read(lines[2:], buses=part, inverters=table("b", "d"), islanded=True)
    found, expected = (dc.check(net).to_frame().sort_values("bus") for net in (whole, alone))
    assert list(found.bus) == list("bcd")
    assert list(found.kw) == pytest.approx(list(expected.kw), rel=2e-3)


def test_a_dead_island_draws_what_the_engine_gives_it_when_it_is_live(script):
    more = """
    New Transformer.service phases=1 windings=3 buses=[barn.1 house.1.0 house.0.2]
    ~ kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
    New Load.stove bus1=house.1.2 phases=1 kv=0.24 kw=9 pf=1 model=2
    New Load.lamps bus1=house.2 phases=1 kv=0.115 kw=2 pf=0.9 model=2 vmaxpu=1.2 status=fixed
    New Load.pump bus1=barn conn=delta kv=12 kw=30 pf=0.8 model=5 vmaxpu=1.2
    New PVSystem.roof bus1=barn kv=12.47 kva=50 pmpp=40 irradiance=0.6 pf=0.97
    New Generator.digester bus1=barn kv=12.47 kw=25 kvar=5
    New Storage.cells bus1=barn kv=12.47 kwrated=20 kwhrated=80 %stored=50 state=charging %charge=40
    Set VoltageBases=[12.47 0.208]
    CalcVoltageBases
    Set LoadMult=0.7 GenMult=0.8 Year=4
    """
    dead = dc.read(script(more + OPEN), inverters=table("dairy")).origin.feeder
    supply = "New Vsource.island bus1=dairy basekv=12.47 MVAsc3=1e7 MVAsc1=1e7\n"
    live = dc.read(script(more + OPEN + supply)).origin.feeder
    expected = live.loads.power[np.isin(live.loads.names, dead.loads.names)]
    assert dead.loads.power == pytest.approx(expected, rel=1e-3, abs=1e-7)


@pytest.mark.slow
def test_an_island_that_the_script_forms_is_headed_as_one(script, tmp_path):
    storage = "New Storage.cells bus1=dairy kv=12.47 kva=600 kwrated=600 kwhrated=2000 %stored=60"
    path = script(f"{storage} state=discharging controlmode=GFM\n{OPEN}")
    table("dairy").to_csv(rows := tmp_path / "rows.csv", index=False)
    ran = run("check", path, "--inverters", rows)
    assert "islanded at Line.recloser, 1 inverter" in ran.text
    steps = run("check --json", path, "--inverters", rows).json["steps"]
    assert sorted(step["bus"] for step in steps) == ISLAND
    assert max(step["kw"] for step in steps) < 1.3 * 600 - 300


def test_a_pandapower_island_behind_an_open_switch():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    grid, near, far = (pp.create_bus(net, 20, name=name) for name in ("grid", "near", "far"))
    source = pp.create_ext_grid(net, grid)
    pp.create_switch(net, grid, near, "b", closed=False)
    pp.create_line_from_parameters(net, near, far, 8, 0.6, 0.4, 0, 0.2)
    pp.create_load(net, far, 0.4, 0.1)
    result = dc.check(dc.read(net, inverters=table("near")))
    net.ext_grid.loc[source, ["bus", "vm_pu"]] = near, result.plant.voltage[0]
    pp.runpp(net, numba=False)
    assert result.plant.power.real == pytest.approx(net.res_ext_grid.p_mw.to_numpy(), rel=1e-6)

    net.ext_grid.loc[source, "bus"] = grid
    pp.create_load(net, far, np.nan)
    unread = dc.check(dc.read(net, inverters=table("near")))
    assert not unread.certified
    assert "may be in the island cannot be read" in unread.reason


def test_two_branches_bound_an_island_or_make_two(script):
    at = ["recloser", "fuse"]
    one = dc.check(dc.read(script(), inverters=table("dairy"), island_at=at))
    assert kilowatts(one) == pytest.approx([240])
    assert any("60 kW of load is cut off with no source" in it for it in one.warnings)
    two = dc.check(dc.read(script(), inverters=table("dairy", "barn"), island_at=at))
    assert kilowatts(two) == pytest.approx([240, 60])


@pytest.mark.parametrize(
    ("more", "at", "said"),
    [
        ("", "fuse", "the part behind it has no inverter.*island an inverter: Line.recloser"),
        (f"New Line.tie bus1=town bus2=barn {LINE}", "recloser", "both of its ends stay on the"),
        ("", "reclose", "--island-at: no branch is named 'reclose'"),
        ("", 3, "island_at must be a branch's name"),
    ],
)
def test_a_name_that_makes_no_island_is_refused(script, more, at, said):
    with pytest.raises(dc.InputError, match=said):
        dc.read(script(more), inverters=table("dairy"), island_at=at)


def test_bases_that_were_set_while_the_island_was_dead_are_not_trusted(script):
    text = FEEDER.replace("Set VoltageBases=[12.47]", OPEN + "Set VoltageBases=[69 12.47]")
    found = dc.check(dc.read(script(text=text), inverters=table("dairy")))
    right = dc.check(dc.read(script(OPEN), inverters=table("dairy")))
    assert kilowatts(found) == pytest.approx(kilowatts(right))
    assert found.network.voltage == pytest.approx(right.network.voltage, rel=1e-6)


def test_a_regulator_that_ran_to_its_last_tap_while_dead_gets_a_warning(script):
    regulator = """
    New Transformer.boost buses=[barn hill] kvs=[12.47 12.47] kvas=[2000 2000] xhl=0.1
    New RegControl.boost transformer=boost winding=2 vreg=120 ptratio=60
    CalcVoltageBases
    """
    for more, at in (OPEN, None), ("", "recloser"):
        net = dc.read(script(regulator + more), inverters=table("dairy"), island_at=at)
        assert any("end of its taps" in note.text for note in net.origin.notes) == (at is None)


@pytest.mark.slow
def test_a_study_and_its_proof_are_about_the_island(script, tmp_path):
    shape = "New LoadShape.day npts=2 interval=12 mult=[0.5 1.1]\nBatchEdit Load..* daily=day\n"
    table("gate", "barn").to_csv(rows := tmp_path / "rows.csv", index=False)
    given, proof = [script(shape), "--inverters", rows], tmp_path / "proof.json"
    net = dc.read(given[0], inverters=rows, island_at="recloser")
    labels = list(dc.study(net, outages=True, passages=False).labels)
    assert [it for it in labels if it.startswith("Line")] == [
        f"Line.{name} out" for name in ("lane", "fuse", "track")
    ]
    assert len(labels) == 6
    own = dc.study(net, profile="model")
    typed = dc.study(net, profile=pd.DataFrame({"time": [12, 24], "load": [0.5, 1.1]}))
    for found in (own, typed):
        # Two equal batteries share 300 kW times each multiplier, and each has 600 kVA.
        assert found.to_frame().loading_pct.tolist() == pytest.approx([12.5, 27.5], rel=2e-3)

    assert run("check --island-at recloser --proof", proof, *given).status == 0
    ran = run("verify --json", proof, *given)
    assert (ran.json["confirmed"], ran.json["feeder"]["island_at"]) == (True, ["Line.recloser"])
    assert not run("verify --json --island-at trunk", proof, *given).json["confirmed"]


def test_events_cannot_reach_beyond_the_island(script):
    net = dc.read(script(), inverters=table("dairy"), island_at="recloser")
    with pytest.raises(dc.InputError, match="bus 'town' is outside the island"):
        dc.simulate(net, events=[(0.1, "power", "town", -0.01)])
    with pytest.raises(dc.InputError, match="not within the island"):
        dc.simulate(net, events=[(0.1, "close", "recloser")])


@pytest.mark.slow
def test_a_fleet_takes_the_branches(tmp_path):
    line = "study ieee123 --island-at sw5 --radius 1 --workers 1 --json --results"
    (row,) = run(line, tmp_path).json["feeders"]
    assert (row["verdict"], row["inverters"]) == ("certified", 16)
