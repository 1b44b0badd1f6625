"""The angle model's checks in every topology, and the scenarios nearest to failing."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run

import droopcert as dc
from droopcert.angle.study import validation
from droopcert.core.errors import InputError

LINES = "name,from,to,r_ohm,x_ohm,kv,state\nlong,a,b,0.15,0.02,0.4,closed\n"
SHORT = "short,a,b,0.018,0.006,0.4,"
UNITS = "bus,damping,tau,rating_kva,r_pu,x_pu,voltage_damping,voltage_tau\n" + "".join(
    f"{bus},0.3,0.0018,100,0.01,0.1,2,1\n" for bus in "ab"
)
TIE = "study lines.csv --inverters units.csv --radius 2 --switches tie.csv"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("lines.csv", f"{LINES}{SHORT}open\n")
    write("closed.csv", f"{LINES}{SHORT}closed\n")
    write("units.csv", UNITS)
    write("tie.csv", "configuration,branch,state\ntied,short,closed\n")


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")


def test_a_tie_that_the_lines_dynamics_make_unstable_fails_strictly():
    assert run("check lines.csv --inverters units.csv --radius 2 --strict").status == 0
    by_hand = run("check closed.csv --inverters units.csv --radius 2 --json").json["validity"]
    ran = run(f"{TIE} --strict --json")
    assert (ran.status, ran.json["verdict"]) == (1, "certified")
    for name in ("line_dynamics", "full_model"):
        found = ran.json["validity"][name]
        assert found["status"] == "failed"
        assert found["reason"].startswith('In scenario "tied"')
        assert found["eigenvalue"] == pytest.approx(by_hand[name]["eigenvalue"])
    first, mode = ran.json["critical"][0], complex(*by_hand["full_model"]["eigenvalue"].values())
    assert first["scenario"] == "tied" != ran.json["worst"][0]["scenario"]
    assert first["damping_ratio"] == pytest.approx(-mode.real / abs(mode))


def test_the_tie_of_the_corpus(corpus):
    folder = corpus / "cases" / "scenarios"
    files = (
        f"--{option}={folder / name}"
        for option, name in (("inverters", "tie-settings.csv"), ("switches", "tie-closed.csv"))
    )
    ran = run("study --radius 2 --strict --json", folder / "tie.csv", *files)
    mode = ran.json["validity"]["line_dynamics"]["eigenvalue"]
    assert (ran.status, round(mode["real"]), round(abs(mode["imag"]))) == (1, 82, 481)


@pytest.mark.parametrize("designs", [True, False])
def test_tau_auto_suits_every_topology(designs):
    network = dc.read("lines.csv", inverters="units.csv")
    found = dc.study(network, radius=0.03, tau="auto", switches="tie.csv", design=designs)
    assert found.certified
    assert not dc.validity(found).failed
    tied = dc.read("closed.csv", inverters="units.csv")
    assert not dc.validity(
        dc.check(tied, found.result.damping, found.result.tau, radius=0.03)
    ).failed
    assert dc.validity(dc.check(tied, found.result.damping, found.result.tau / 8)).failed
    assert run(f"{TIE} --tau auto --strict").status == 0


def test_a_topology_that_cannot_be_checked_is_not_passed(monkeypatch):
    def refuse(*_):
        raise InputError("it is too odd.")

    monkeypatch.setattr(validation.AngleEvaluator, "evaluation", refuse)
    checks = run(f"{TIE} --json").json["validity"]
    for name in ("line_dynamics", "voltage", "full_model"):
        assert checks[name]["status"] == "not checked"
        assert checks[name]["reason"] == (
            'In scenario "tied": It cannot be checked, since it is too odd.'
        )


def village(**options):
    examples = Path(__file__).parents[2] / "examples"
    table = pd.read_csv(examples / "village-inverters.csv")
    table["rating_kva"] *= 0.6
    network = dc.read(examples / "village.dss", islanded=True, inverters=table)
    return network, dc.study(network, radius=math.radians(2), outages=True, **options)


@pytest.mark.slow
def test_each_outage_is_simulated_as_by_hand_and_an_overload_comes_first():
    network, found = village()
    table = found.to_frame().set_index("scenario")
    for label, row in table.iloc[1:].iterrows():
        name = label.removesuffix(" out")
        event = ("leave", name.split()[1]) if name.startswith("inverter") else ("trip", name)
        settings = found.result.damping, found.result.tau
        by_hand = dc.simulate(network, *settings, events=[(0.5, *event)], until=100)
        assert row.survives == by_hand.within_limits, label
        assert row.peak_loading_pct == pytest.approx(100 * by_hand.traces.loading.max(), rel=1e-3)
        assert row.min_frequency_hz == pytest.approx(np.nanmin(by_hand.traces.frequency), abs=1e-3)
        assert row.min_voltage_pu == pytest.approx(np.nanmin(by_hand.traces.voltage), abs=1e-4)
    assert set(table.survives) == {None, True, False}
    used = table.limit_used_pct[list(found.critical)]
    assert used.iloc[0] == table.limit_used_pct.max() > 100
    assert used.is_monotonic_decreasing
    assert found.certified
    assert found.validity.ratings.status == "failed"
    assert set(village(passages=False)[1].to_frame().survives) == {None}


@pytest.mark.slow
def test_other_processes_give_the_same_table(monkeypatch):
    here = village(workers=1)[1].to_frame()
    monkeypatch.setattr("droopcert.fleets.pool.PATIENCE", 0.0)
    pd.testing.assert_frame_equal(village(workers=2)[1].to_frame(), here, rtol=1e-6)
