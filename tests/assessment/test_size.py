"""`size`, held to what `assess` says of the table that it writes."""

import io
from pathlib import Path

import pandas as pd
import pytest
from commands import run

import droopcert as dc

FEEDER = """
New Circuit.site basekv=12.47 bus1=grid pu=1.0 MVAsc3=200 MVAsc1=200
New Line.recloser bus1=grid bus2=a switch=yes
New Line.ab bus1=a bus2=b r1=6 x1=6 r0=9 x0=12 c1=0 c0=0 length=1
New Line.bc bus1=b bus2=c r1=6 x1=6 r0=9 x0=12 c1=0 c0=0 length=1
New Load.b bus1=b kv=12.47 kw=60 pf=0.95 model=2
New Load.c bus1=c kv=12.47 kw=240 pf=0.95 model=2
{more}
Set voltagebases=[12.47, 0.48]
Calcvoltagebases
"""
BATTERY = {"name": "bess", "bus": "a", "kind": "grid-forming", "rating_kva": 1000, "max_kw": 900}
BATTERY |= {"min_kw": -900, "voltage_pu": 1.02, "frequency_droop_pct": 1, "voltage_droop_pct": 4}
BATTERY |= {"x_pu": 0.15, "x_over_r": 5, "current_limit_pu": 1.5}
PV = {"name": "roof", "bus": "b", "kind": "grid-following", "rating_kva": 50, "p_kw": 40}
POWERS = ["rating_kva", "max_kw", "min_kw"]
SITE = "site.dss --island-at recloser --workers 1 --inverters"
STEADY = "steady state"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    feeder()


def feeder(more="", name="site.dss"):
    Path(name).write_text(FEEDER.format(more=more), encoding="utf-8")


def table(*rows, name="devices.csv"):
    pd.DataFrame(rows).to_csv(name, index=False)
    return name


def without(row, *columns):
    return {name: value for name, value in row.items() if name not in columns}


def read(inverters):
    return dc.read("site.dss", island_at="recloser", inverters=inverters)


def size(*rows, **options):
    return dc.size("site.dss", island_at="recloser", inverters=table(*rows), workers=1, **options)


def written(found):
    dc.write_settings("sized.csv", found)
    return pd.read_csv("sized.csv")


def scaled(frame, factor, columns=POWERS):
    """Of the first row."""
    frame = frame.astype(dict.fromkeys(columns, float))
    frame.loc[0, columns] *= factor
    return frame


def passes(frame, tests, **options):
    return dc.assess(read(frame), tests=tests, workers=1, **options).passes


@pytest.mark.slow
def test_what_it_writes_passes_and_five_per_cent_less_fails_the_test_that_it_names():
    table(without(BATTERY, "voltage_pu") | {"soc_pct": 80}, PV | {"volt_var": "B"})
    outputs = "--out sized.csv --proof proof.json --report study.html"
    ran = run(f"size {SITE} devices.csv --hours 4 --step-kw 80 {outputs} --json")
    found, sized = ran.json, pd.read_csv("sized.csv")
    assert ran.status == 0
    assert run(f"assess {SITE} sized.csv --hours 4 --step-kw 80").status == 0
    assert not passes(scaled(sized, 0.95), found["limited_by"], step=0.08)
    assert not passes(scaled(sized, 0.97, ["energy_kwh"]), "energy", hours=4)

    (battery,) = found["inverters"]
    for column in "bus", "rating_kva", "max_kw", "energy_kwh", "voltage_pu":
        assert battery[column] == sized[column][0]
    assert battery["rating_kva"] == pytest.approx(1000 * found["factor"])
    assert 0 <= battery["max_kw"] / (900 * found["factor"]) - 1 < 0.01
    assert (sized.x_pu[0], sized.r_pu[0], sized.soc_pct[0]) == (0.15, 0.03, 80)
    assert sized.loc[1, [*PV, "volt_var"]].tolist() == [*PV.values(), "B"]

    needs = {each["test"]: each for each in found["tests"]}
    assert max(each["rating_kva"] for each in needs.values()) == battery["rating_kva"]
    for test in STEADY, "islanding":
        factor = needs[test]["rating_kva"] / battery["rating_kva"]
        assert passes(scaled(sized, 1.005 * factor), test, step=0.08)
        assert not passes(scaled(sized, 0.97 * factor), test, step=0.08)

    verified = run("verify proof.json site.dss --island-at recloser --inverters sized.csv")
    assert verified.status == 0, verified.text
    assert "each test needs" in Path("study.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_it_agrees_with_a_sweep_over_sizes_and_buses():
    row = BATTERY | {"voltage_pu": 1.03, "voltage_droop_pct": 12}
    found = size(row, tests=STEADY, candidates="all")
    sizes, swept = [300 * 1.1**k for k in range(20)], {}
    for bus in "abc":
        frame = pd.DataFrame([row | {"bus": bus}])
        swept[bus] = next(kva for kva in sizes if passes(scaled(frame, kva / 1000), STEADY))
    assert [each.name for each in found.candidates] == sorted(swept, key=swept.get) == list("cba")
    for each in found.candidates:
        assert swept[each.name] / 1.1 < 1000 * each.rating < 1.02 * swept[each.name]
    assert written(found).bus.tolist() == ["c"]


GENSET = {"name": "diesel", "bus": "c", "kind": "genset", "rating_kva": 5000, "max_kw": 4000}
GENSET |= {"voltage_pu": 1.0, "frequency_droop_pct": 1, "x_pu": 0.13, "x_over_r": 10}


@pytest.mark.slow
def test_it_finds_a_narrow_window_below_a_genset_that_is_too_large():
    """It must run at 94% of its kW or more, so the window is from 300 to 320 kW."""
    row = GENSET | {"min_kw": 3760}
    assert not passes(table(row), STEADY)
    sized = written(size(row, tests=STEADY))
    assert 295 < sized.max_kw[0] < 310
    assert [passes(scaled(sized, k), STEADY) for k in (0.97, 1, 1.1)] == [False, True, False]


@pytest.mark.slow
def test_it_names_two_tests_that_need_different_sizes():
    """A source that can pick up the cold load is so stiff that the voltage is too high."""
    row = BATTERY | {"bus": "c", "voltage_pu": 1.06}
    found = size(row, tests=[STEADY, "black start"], criteria={"steady_max_pu": 1.0})
    assert not found
    assert (found.limited_by, found.need.row.name, found.factor) == (STEADY, "steady_max_pu", None)
    assert found.conflict.test == "black start"
    steady, start = found.needs
    assert steady.passes
    assert start.rating > steady.rating / 0.75
    with pytest.raises(dc.InputError, match="no size passes"):
        written(found)


@pytest.mark.slow
def test_no_size_mends_an_overloaded_transformer():
    feeder(
        "New Transformer.small buses=[c, d] kvs=[12.47, 0.48] kvas=[30, 30] xhl=1 %loadloss=0.3\n"
        "New Load.d bus1=d kv=0.48 kw=50 pf=1"
    )
    ran = run(f"size {SITE} {table(BATTERY)} --out sized.csv")
    assert ran.status == 1
    assert "No size passes the test of the steady state" in ran.text
    assert "Transformer.small" in ran.text
    assert "larger line or transformer" in ran.text
    assert not Path("sized.csv").exists()


@pytest.mark.slow
def test_a_table_needs_no_rating():
    bare = size(without(BATTERY, *POWERS), tests=STEADY)
    in_kw = size(without(BATTERY, "rating_kva") | {"max_kw": 9, "min_kw": -9}, tests=STEADY)
    assert bare.need.rating == in_kw.need.rating
    assert (bare.factor, in_kw.factor) == (None, pytest.approx(in_kw.need.rating / 0.009))
    assert passes(written(bare), STEADY)
    with pytest.raises(dc.InputError, match="rating_kva"):
        size(without(BATTERY, *POWERS) | {"fixed": "yes"}, BATTERY | {"name": "b", "bus": "b"})


@pytest.mark.slow
def test_a_source_takes_its_element_along_and_the_files_limits_grow_with_it():
    feeder("New Storage.old bus1=a kv=12.47 kva=100 kwrated=50 kwhrated=200 %stored=60 %reserve=10")
    options = {"tests": [STEADY, "energy"], "hours": 2}
    sized = written(size(without(BATTERY, *POWERS), candidates=["c"], **options))
    assert (sized.bus[0], sized.element[0]) == ("c", "Storage.old")
    assert sized.max_kw[0] == sized.rating_kva[0] / 2
    assert sized.energy_kwh[0] == pytest.approx(2 * 300 / 0.5, rel=0.05)
    assert passes(sized, **options)


@pytest.mark.slow
def test_fixed_sources_and_those_on_the_grid_stay_as_they_are():
    kept = {"rating_kva": 101.5, "max_kw": 99.5, "min_kw": -50, "energy_kwh": 100.5}
    fixed = BATTERY | kept | {"name": "old", "bus": "c", "fixed": "yes"}
    beyond = BATTERY | kept | {"name": "beyond", "bus": "grid"}
    options = {"tests": [STEADY, "energy"], "hours": 3}
    network = read(table(BATTERY, fixed, beyond))
    sized = written(dc.size(network, workers=1, **options))
    assert sized.loc[1:, [*kept]].to_numpy().tolist() == [[*kept.values()]] * 2
    assert passes(sized, **options)
    assert not passes(scaled(sized, 0.95), STEADY)
    assert not passes(scaled(sized, 0.97, ["energy_kwh"]), "energy", hours=3)


@pytest.mark.slow
def test_an_hour_that_is_no_extreme_of_the_total_can_set_the_size():
    """At the third hour the load is middling, and its power factor is poor."""
    hours = "time,c,c (kvar)\n1,100,0\n2,240,0\n3,200,300\n4,150,0\n"
    profile, done = pd.read_csv(io.StringIO(hours)), []
    found = size(BATTERY | {"bus": "c"}, tests=STEADY, profile=profile, progress=done.append)
    assert found.need.row.when == "3"
    assert passes(written(found), STEADY, profile=profile)
    assert not passes(scaled(written(found), 0.95), STEADY, profile=profile)
    assert done == sorted(done)
    assert done[-1] == pytest.approx(1)


@pytest.mark.slow
def test_the_search_has_each_hours_own_sun():
    profile = pd.DataFrame({"load": [0.9, 0.8, 0.9, 1], "generation": [1, 1, 1, 0]})
    profile["time"] = [1, 2, 3, 4]
    found = size(BATTERY, PV, tests=STEADY, profile=profile)
    assert found.need.row.when == "4"
    assert not passes(scaled(written(found), 0.95), STEADY, profile=profile)


@pytest.mark.slow
def test_the_set_point_that_it_chooses_does_as_well_as_any_of_a_sweep():
    row = without(BATTERY, "voltage_pu") | {"voltage_droop_pct": 15}
    chosen = size(row, tests=STEADY)
    swept = [size(row | {"voltage_pu": v}, tests=STEADY) for v in (1.05, 1.08)]
    assert chosen.need.rating <= 1.02 * min(each.need.rating for each in swept if each)
    assert passes(written(chosen), STEADY)


@pytest.mark.slow
def test_a_fleet_keeps_each_feeders_table():
    feeder("New Load.far bus1=c kv=12.47 kw=3000 pf=0.9 model=2", "heavy.dss")
    ran = run(f"size heavy.dss {SITE} {table(BATTERY)} --results out --json")
    heavy, site = ran.json["feeders"]
    assert (ran.status, heavy["verdict"], site["verdict"]) == (1, "failed", "passed")
    assert heavy["limited_by"] == STEADY
    sized = pd.read_csv(Path("out", site["name"], "settings.csv"))
    assert sized.rating_kva[0] == site["rating_kva"]
    assert not passes(scaled(sized, 0.95), site["limited_by"])


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        ({"fixed": "yes"}, "", "nothing to size"),
        ({}, "--candidates b,grid", "bus grid is not in the island"),
        ({}, "--candidates b,z", "--candidates"),
        ({}, "--candidates ,", "names no bus"),
        ({}, "--hours -1", "hours"),
        ({}, "--out devices.csv", "devices.csv"),
    ],
)
def test_bad_input_is_named(change, options, said):
    ran = run(f"size {SITE} {table(BATTERY | change)} {options}")
    assert ran.status == 2
    assert said in ran.err
