"""Criteria in studies, against OpenDSS and against `check` and `simulate` on edited models."""

import numpy as np
import pandas as pd
import pytest
from commands import run

import droopcert as dc
from droopcert.core.criteria import PRESETS
from droopcert.full.monitors import steady_findings

SCRIPT = """
new circuit.c basekv=4.16 bus1=a pu=1.02 mvasc3=100 mvasc1=90
new linecode.w r1=.3 x1=.3 r0=.5 x0=.9 c1=0 c0=0 units=km
new line.l1 bus1=a bus2=b linecode=w length=3 normamps=100 emergamps=150 enabled={l1}
new line.l2 bus1=a bus2=b linecode=w length=3 normamps=100 emergamps=150
new line.l3 bus1=b bus2=c linecode=w length=1
new load.b bus1=b kv=4.16 kw={b} pf=.95 vminpu=.6
new load.c bus1=c.1 phases=1 kv=2.4 kw={c} pf=.95 vminpu=.6
new generator.pv bus1=c kv=4.16 kw=200 pf=1 vminpu=.6 enabled={pv}
set voltagebases=[4.16] tolerance=1e-9
calcv
solve
"""
BATTERY = {"bus": "b", "rating_kva": 2000, "frequency_droop_pct": 1, "voltage_droop_pct": 5}
BATTERY |= {"x_pu": 0.15, "x_over_r": 8, "filter_ms": 20, "current_limit_pu": 1.5}


@pytest.fixture
def site(tmp_path):
    def read(load=1.0, l1=True, pv=True, rows=None, **options):
        (path := tmp_path / "site.dss").write_text(
            SCRIPT.format(b=800 * load, c=60 * load, l1=l1, pv=pv)
        )
        table = pd.DataFrame([BATTERY | row for row in rows or [{}]])
        table.to_csv(tmp_path / "site.csv", index=False)
        return dc.read(path, inverters=table, **options)

    return read


def profile(values):
    return pd.DataFrame({"time": range(len(values)), "load": values})


def by_name(found, evidence="power flow"):
    pairs = zip(found.findings, found.when, strict=True)
    return {one.name: (one, when) for one, when in pairs if one.evidence == evidence}


@pytest.mark.slow
def test_an_outage_has_the_settled_voltages_and_the_emergency_rating(site):
    found = dc.study(site(), outages=True, criteria="ansi", passages=False, workers=1)
    rows = found.to_frame().set_index("scenario")
    assert "Generator.pv out" in rows.index
    for name, edit in ("intact", {}), ("Generator.pv out", {"pv": 0}), ("Line.l1 out", {"l1": 0}):
        plant = dc.modes(site(**edit)).plant
        by_hand = {one.name: one.worst for one in steady_findings(plant, PRESETS["ansi"])}
        rating = 1 if name == "intact" else 1.5
        assert rows.min_customer_pu[name] == pytest.approx(by_hand["steady_min_pu"], abs=1e-5)
        assert rows.branch_loading_pct[name] * rating == pytest.approx(by_hand["loading_pct"], 1e-4)
    # With one line out, the other is above its normal rating and within its emergency one.
    assert 100 / 1.5 < rows.branch_loading_pct["Line.l1 out"] < 100
    assert rows.reason["Line.l1 out"] == ""
    worst = by_name(found)
    assert worst["steady_min_pu"][1] == "intact"
    assert worst["settled_min_pu"][0].worst == rows.min_customer_pu.iloc[1:].min()


def test_the_outage_of_the_only_inverter_is_tested_as_the_engine_solves_it(site):
    network = site()
    feeder = network.origin.feeder
    engine = (feeder.across() / feeder.nominal[feeder.loads.node]).min()
    limits = {"settled_min_pu": engine + 1e-3}
    found = dc.study(network, outages=True, criteria=limits, passages=False, workers=1)
    row = found.to_frame().set_index("scenario").loc["inverter b out"]
    assert row.min_customer_pu == pytest.approx(engine, abs=1e-6)
    assert "Load.c, phase 1" in row.reason
    assert not found.certified


@pytest.mark.slow
def test_one_time_step_among_many_fails_the_study(site):
    loads = np.linspace(0.3, 1, 60)
    loads[41] = 1.9
    found = dc.study(site(), profile=profile(loads), criteria="ansi", workers=1)
    assert found.standing.bounded.sum() > 30
    assert np.flatnonzero(found.standing.fails).tolist() == [41]
    loading, when = by_name(found)["loading_pct"]
    by_hand = {f.name: f for f in steady_findings(dc.modes(site(1.9)).plant, PRESETS["ansi"])}
    assert loading.worst == pytest.approx(by_hand["loading_pct"].worst, 1e-4)
    assert (when, loading.passes, found.certified) == (found.labels[41], False, False)

    released = dc.study(site(), profile=profile(loads), workers=1)
    assert released.certified
    assert released.findings == ()
    assert any(f'"{when}"' in text and "--criteria ansi" in text for text in released.warnings)


@pytest.mark.slow
def test_the_droop_margin_is_tested_at_every_time_step(site):
    two = {"rows": ({}, {"bus": "c", "rating_kva": 600}), "islanded": True}
    loads = np.linspace(0.3, 1.5, 6)
    margins = np.array([dc.modes(site(load, **two)).droop_margin for load in loads])
    least = np.sort(margins)[2:4].mean()
    found = dc.study(
        site(**two), profile=profile(loads), criteria={"droop_margin": least}, workers=1
    )
    assert found.standing.fails.tolist() == (margins < least).tolist()
    assert found.findings[0].worst == pytest.approx(margins.min(), rel=1e-3)


@pytest.mark.slow
def test_a_generator_goes_out_only_with_criteria_and_its_transient_is_held_to_them(site):
    network = site(islanded=True, rows=({}, {"bus": "a"}))
    assert not any("pv" in name for name in dc.study(network, outages=True, passages=False).labels)
    limits = {"transient_min_pu": 0.999}
    found = dc.study(network, outages=True, criteria=limits, workers=1)
    transient = found.standing.passages[list(found.labels).index("Generator.pv out")]
    by_hand = dc.simulate(network, events=[(0.01, "trip", "pv")], until=5, criteria=limits)
    assert transient.survives is False
    assert transient.findings[0].worst == pytest.approx(by_hand.findings[0].worst, abs=5e-4)


@pytest.mark.slow
def test_the_command_says_where_and_when(site, tmp_path):
    site(1.3)
    (limits := tmp_path / "limits.toml").write_text("steady_min_pu = 0.9\nloading_pct = 90")
    given = tmp_path / "site.dss", "--inverters", tmp_path / "site.csv", "--criteria", limits
    ran = run("study --outages --no-transients --json", *given)
    assert ran.status == 1
    _, loading = ran.json["criteria"]
    assert (loading["name"], loading["passes"]) == ("loading_pct", False)
    assert {loading["when"][:7], loading["where"][:7]} == {"Line.l1", "Line.l2"}
    assert any("no settled_min_pu" in text for text in ran.json["warnings"])
    text = run("study --outages --no-transients", *given).text
    assert "criteria limits.toml" in text
    assert "1 line or transformer has no rating" in text


@pytest.mark.slow
def test_a_row_that_forms_no_grid_goes_out_as_the_feeder_without_it(site):
    pv = dict.fromkeys(BATTERY) | {"bus": "c", "kind": "grid-following", "rating_kva": 250}
    network = site(islanded=True, rows=({}, pv | {"element": "pv"}))
    rows = dc.study(network, outages=True, workers=1).to_frame().set_index("scenario")
    (name,) = (name for name in rows.index if name.startswith("generator"))
    by_hand = dc.modes(site(islanded=True, pv=False)).plant.loading.max()
    assert rows.loading_pct[name] == pytest.approx(100 * by_hand, abs=0.05)
    assert rows.survives[name]
    assert rows.peak_loading_pct[name] > 0.97 * rows.loading_pct[name]
