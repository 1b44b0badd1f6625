"""The command `assess`, for one feeder and for a fleet."""

import csv

import pytest
from commands import run
from sites import BATTERY, MOTOR, SECOND, files

import droopcert as dc


def assess(script, table, more="", *paths):
    return run(f"assess --island-at recloser {more}", *paths, script, "--inverters", table)


@pytest.mark.slow
def test_a_site_that_passes_fits_a_screen(tmp_path):
    ran = assess(*files(tmp_path), "--workers 1 --hours 4")
    assert (ran.status, ran.out.split()[0]) == (0, "PASSED")
    assert "loss of a source n/a There is only one source" in ran.text
    assert "protection, faults, harmonics and transformer inrush" in ran.text
    assert len(ran.out.splitlines()) <= 24


@pytest.mark.slow
def test_a_site_that_fails_still_has_its_table_and_its_proof(tmp_path):
    script, table = files(tmp_path)
    out, proof = tmp_path / "rows.csv", tmp_path / "proof.json"
    ran = assess(script, table, "--workers 1 --hours 40 --json --out", out, "--proof", proof)
    document = ran.json
    assert (ran.status, document["passes"]) == (1, False)
    (failed,) = (each for each in document["criteria"] if each["passes"] is not True)
    assert (failed["test"], failed["limit"], failed["evidence"]) == ("energy", 40, "energy balance")
    assert "energy_kwh" in failed["help"]
    assert document["blocks"][1]["transformer_kva"] == pytest.approx(330)
    with out.open(encoding="utf-8-sig") as file:
        assert len({row["test"] for row in csv.DictReader(file)}) == len(document["tests"]) == 9
    assert run("verify", proof, script, "--island-at", "recloser", "--inverters", table).status == 0


@pytest.mark.slow
def test_an_unstable_site(tmp_path):
    stiff = {"frequency_droop_pct": 10, "x_pu": 0.02, "r_pu": 0.001}
    ran = assess(*files(tmp_path, rows=[BATTERY | stiff, SECOND | stiff]))
    assert (ran.status, ran.out.split()[0]) == (3, "UNSTABLE")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "rows", "said"),
    [
        ("--island-at spur", [BATTERY], "would island an inverter: Line.recloser"),
        ("--island-at tie", [BATTERY, MOTOR], "has no inverter"),
        ("--island-at recloser", [MOTOR], "form"),
        ("--cold-load 0", [BATTERY], "cold_load"),
        ("--hours -1", [BATTERY], "hours"),
        ("--results out --proof p.json", [BATTERY], "is for one feeder"),
    ],
)
def test_bad_input(tmp_path, options, rows, said):
    script, table = files(tmp_path, rows=rows)
    ran = run(f"assess {options}", script, "--inverters", table)
    assert ran.status == 2
    assert said in ran.err


@pytest.mark.slow
def test_a_feeder_on_the_grid_is_islanded_whole(tmp_path):
    script, table = files(tmp_path)
    connected, islanded = (
        dc.assess(
            dc.read(script, inverters=table, islanded=it), tests=["steady state", "islanding"]
        )
        for it in (False, True)
    )
    assert all(each.applies for each in connected.tests)
    assert connected.to_frame().equals(islanded.to_frame())


@pytest.mark.slow
def test_other_processes_give_the_same_rows(tmp_path, monkeypatch):
    script, table = files(tmp_path, rows=[BATTERY, SECOND])
    net, tests = (
        dc.read(script, inverters=table, island_at="recloser"),
        ["islanding", "black start"],
    )
    alone = dc.assess(net, tests=tests, workers=1)
    monkeypatch.setattr("droopcert.fleets.pool.PATIENCE", 0)
    spread = dc.assess(net, tests=tests, workers=2)
    assert [row.utilisation for row in spread.rows] == pytest.approx(
        [row.utilisation for row in alone.rows], abs=1e-6
    )
    assert spread.tests[0].run.traces.customers is not None


@pytest.mark.slow
def test_a_fleet(tmp_path):
    good, _ = files(tmp_path, name="good")
    poor, _ = files(tmp_path, name="poor", rows=[BATTERY | {"soc_pct": 5}])
    line = (
        "assess --island-at recloser --hours 2 --json --workers 1 --inverters {folder}/{stem}.csv"
    )
    for reused in False, True:
        ran = run(line, good, poor, "--results", tmp_path / "results")
        rows = ran.json["feeders"]
        assert (ran.status, ran.json["passes"]) == (1, False)
        assert [(it["verdict"], it["reused"]) for it in rows] == [
            ("passed", reused),
            ("failed", reused),
        ]
    assert rows[1]["reason"] == "it fails energy (hours)"
    kept = {path.name for path in (tmp_path / "results" / rows[1]["name"]).iterdir()}
    assert kept == {"record.json", "tests.csv", "proof.json"}
