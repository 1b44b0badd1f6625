"""`--criteria` and `--at` in `check`, `design`, `pareto` and `study`."""

from pathlib import Path

import pandas as pd
import pytest
from commands import run

import droopcert as dc

EXAMPLES = Path(__file__).parents[2] / "examples"
BATTERY = {"bus": "hall", "rating_kva": 300, "frequency_droop_pct": 1, "voltage_droop_pct": 5}
BATTERY |= {"x_pu": 0.15, "x_over_r": 10, "filter_ms": 20, "current_limit_pu": 1.5}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("site") / "battery.csv"
    pd.DataFrame([BATTERY]).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def village(table):
    return dc.read(EXAMPLES / "village.dss", islanded=True, inverters=table)


@pytest.mark.slow
def test_named_places_are_proved_as_the_simulation_finds_them(village):
    limits = {"settled_min_pu": 0.85, "settled_max_pu": 1.1}
    result = dc.check(village, criteria=limits, at=["FARM.2", "mill", "mill"])
    rows = result.to_frame().set_index("bus")
    assert list(rows.index) == ["farm.2", "mill"]
    assert rows.kw.tolist() == rows[["up_kw", "down_kw"]].min(axis=1).tolist()
    step = rows.up_kw["farm.2"] / 1000
    for factor, within in (1, True), (1.5, False):
        events = [(0.01, "power", "farm.2", -factor * step)]
        assert dc.simulate(village, events=events, until=2, criteria=limits).within_limits is within


@pytest.mark.parametrize(
    ("at", "said"),
    [
        ("barn", "no bus is named 'barn'"),
        ("farm.7", "has the live phases 1, 2, 3"),
        ("farm.0", "has the live phases"),
        ("farm.1.2", "Give farm or farm.2"),
        ([], "takes a bus or a list"),
    ],
)
def test_a_bad_place_is_refused(village, at, said):
    with pytest.raises(dc.InputError, match=said):
        dc.check(village, at=at)


@pytest.mark.slow
def test_a_failed_criterion_is_named_and_the_steps_are_still_found(table, tmp_path):
    (limits := tmp_path / "site.toml").write_text("steady_min_pu = 0.99\nsettled_min_pu = 0.85")
    given = EXAMPLES / "village.dss", "--inverters", table, "--criteria", limits
    ran = run("check --islanded --at mill --json --out", tmp_path / "steps.csv", *given)
    steady, *_, settled = ran.json["criteria"]
    assert list(steady) == ["name", "limit", "worst", "where", "passes", "evidence"]
    assert (ran.status, steady["passes"], steady["evidence"]) == (1, False, "power flow")
    assert (settled["passes"], settled["evidence"], ran.json["at"]) == (True, "proved", ["mill"])
    assert pd.read_csv(tmp_path / "steps.csv").up_kw[0] == ran.json["steps"][0]["up_kw"] > 0
    text = run("check --islanded --at mill", *given).text
    assert "criteria site.toml" in text
    assert "failed power flow Load.farm" in text
    assert "4 lines and transformers have no rating" in text


@pytest.mark.slow
def test_the_primary_leads_and_the_headline_says_what_is_covered(tmp_path):
    (path := tmp_path / "town.dss").write_text(
        "new circuit.c basekv=12.47 bus1=a\n"
        "new line.l bus1=a bus2=b r1=.2 x1=.3 r0=.5 x0=.9 c1=0 c0=0\n"
        "new transformer.t phases=1 buses=[b.1 s.1] kvs=[7.2 .24] kvas=[25 25] xhl=2\n"
        "new load.s bus1=s.1 phases=1 kv=.24 kw=10\n"
        "set voltagebases=[12.47 .41569]\ncalcv\nsolve"
    )
    pd.DataFrame([BATTERY | {"bus": "a"}]).to_csv(table := tmp_path / "one.csv", index=False)
    levels = run("check --islanded --json", path, "--inverters", table).json["levels"]
    assert [(it["kv"], it["three_phase"]) for it in levels] == [(12.47, True), (0.24, False)]
    text = run("check --islanded", path, "--inverters", table).text
    assert "sources only Each three-phase bus at 12.47 kV takes a balanced step" in text


@pytest.mark.slow
def test_a_design_and_a_front_keep_to_the_criteria(village):
    asked = {"criteria": {"settled_frequency_pct": 0.5}, "at": "hall"}
    plan = dc.design(village, step=0.03, **asked)
    # A tenth of the rating moves the frequency by a tenth of the droop.
    assert plan.factor == pytest.approx(5, rel=0.1)
    assert "settled_frequency_pct" in plan.above
    front = dc.pareto(village, factors=[5, 10], **asked)
    assert front.step == pytest.approx([0.03, 0.015], rel=0.1)


@pytest.mark.slow
def test_the_proof_of_a_study_with_criteria_is_confirmed(tmp_path):
    (path := tmp_path / "pair.dss").write_text(
        "new circuit.c basekv=4.16 bus1=a mvasc3=100 mvasc1=90\n"
        "new linecode.w r1=.3 x1=.3 r0=.5 x0=.9 c1=0 c0=0 normamps=50 emergamps=90\n"
        "new line.l1 bus1=a bus2=b linecode=w\nnew line.l2 bus1=a bus2=b linecode=w\n"
        "new load.b bus1=b kv=4.16 kw=500\nnew generator.pv bus1=b kv=4.16 kw=50\n"
        "set voltagebases=[4.16]\ncalcv\nsolve"
    )
    rows = [BATTERY | {"bus": bus, "rating_kva": 2000, "element": "new"} for bus in "ab"]
    network = dc.read(path, inverters=pd.DataFrame(rows))
    asked = {"criteria": {"base": "en50160", "droop_margin": False}, "at": "b.1", "step": 0.005}
    found = dc.study(network, outages=True, passages=False, workers=1, **asked)
    assert found.certified, found.reason
    assert "Generator.pv out" in found.labels
    dc.write_proof(tmp_path / "proof.json", found)
    checked = dc.verify(tmp_path / "proof.json", network)
    assert checked.confirmed, checked.reason
