"""The command `study`, as a user meets it."""

import math
from pathlib import Path

import pandas as pd
import pytest
from commands import run
from one_feeder import OneFeeder

import droopcert as dc


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    OneFeeder(4).matpower(Path())
    write("day.csv", "time,load\n2026-01-01 03:00,0.2\n2026-01-01 12:00,1\n2026-01-01 19:00,1.5\n")


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(("method", "outages"), [("max-norm", True), ("eip", False)])
def test_one_design_holds_in_every_scenario(method, outages):
    demand = f"study one.m --margin 80 --method {method} --profile day.csv --json"
    demand += " --outages" * outages
    ran = run(f"{demand} --out s.csv --scenarios rows.csv --proof p.json")
    found, rows = ran.json, pd.read_csv("rows.csv")
    alone = dc.study("one.m", math.radians(80), method, profile="day.csv", outages=outages)
    assert (ran.status, found["verdict"], found["settings"]) == (0, "certified", "designed")
    assert (found["method"], found["margin_deg"]) == (method, 80)
    assert found["rate"] >= 1
    assert found["radius_deg"] == pytest.approx(math.degrees(alone.result.radius))
    assert found["norm"] == pytest.approx(alone.result.norm)
    assert [row["binding"] or "" for row in found["inverters"]] == list(alone.binding)
    assert [row["damping"] for row in found["inverters"]] == list(pd.read_csv("s.csv").damping)
    assert found["scenarios"] == len(rows) == len(alone.labels)
    assert found["worst"][0]["margin_deg"] == pytest.approx(rows.margin_deg.min())
    assert found["lost_supply_mw"] == pytest.approx(rows.lost_supply_mw.max())
    assert run("verify p.json").status == 0
    checked = run(f"{demand} --inverters s.csv").json
    assert (checked["verdict"], checked["settings"]) == ("certified", "checked")


def test_the_verdict_is_never_quietly_about_other_settings():
    run("design five-bus --margin 100 --rate 0.01 --out old.csv")
    line = "study five-bus --margin 150 --inverters old.csv"
    for more in ("", "--check --out new.csv"):
        ran = run(f"{line} {more}")
        assert ran.status == 1
        assert "Checked the settings you gave" in ran.text
    assert not Path("new.csv").exists()
    for more in ("--design", "--out new.csv"):
        ran = run(f"{line} {more}")
        assert ran.status == 0
        assert "Those in your table were not checked" in ran.text
    assert "at the present operating point only" in ran.text
    largest = run("study five-bus --inverters old.csv --rate 0 --json").json
    assert 100 <= largest["margin_deg"] < 150
    assert run("study five-bus --damping 0.01 --margin 150 --json").json["settings"] == "checked"


@pytest.mark.slow
def test_the_page_fits_a_screen_and_the_report_has_it_all():
    ran = run("study one.m --margin 170 --profile day.csv --outages --report r.html --plot m.svg")
    assert len(ran.out.splitlines()) <= 36
    report = Path("r.html").read_text("utf-8")
    for words in ("intact feeder", "Guarantees", "Worst", "Binding", "Supply lost", "binds"):
        assert words in ran.text
        assert words in report
    assert report.index("The margin in each scenario") < report.index("Map")
    assert Path("m.svg").stat().st_size


@pytest.mark.slow
@pytest.mark.parametrize("size", [12, 13])
def test_the_page_fits_a_screen_with_many_inverters_and_notes(size):
    OneFeeder(14).matpower(Path())
    rows = "".join(f"{bus},{100 * bus}\n" for bus in range(2, size + 2))
    write("units.csv", f"bus,rating_kva\n{rows}")
    write("sun.csv", "time,load,generation\nnoon,0.1,2\n")
    line = "study one.m --islanded --inverters units.csv --profile sun.csv --outages --out s.csv"
    ran = run(f"{line} --margin 170 --tau 0.01")
    assert len(ran.out.splitlines()) <= 36
    assert "no generation" in ran.text
    assert ("more; --json has them all" in ran.text) == (size == 12)


def test_a_failed_power_flow_is_listed_and_nothing_is_certified():
    write("hard.csv", "time,load\nmild,1\nabsurd,5000\n")
    line = "study one.m --margin 80 --profile hard.csv --out s.csv --proof p.json"
    ran, found = run(line), run(f"{line} --json").json
    assert (ran.status, found["verdict"]) == (1, "not certified")
    assert "absurd: the power flow does not converge" in ran.text
    assert [each["scenario"] for each in found["failures"]] == ["absurd"]
    assert not Path("s.csv").exists()
    assert not Path("p.json").exists()


def test_a_demand_that_cannot_be_met_has_a_page_too():
    write("capped.csv", "bus,max_damping\n2,0.001\n3,0.001\n")
    line = "study one.m --margin 170 --profile day.csv --inverters capped.csv"
    assert run(f"{line} --report r.html").status == 1
    assert run(f"{line} --json").json["worst"] == []


def test_an_overload_in_one_scenario_fails_the_ratings():
    write("two.csv", "from,to,g,b\na,b,0,2\n")
    write("rated.csv", "bus,rating_kva\na,500\nb,900\n")
    write("angles.csv", "time,a,b\n1,5,0\n2,20,0\n")
    ran = run("study two.csv --inverters rated.csv --margin 1 --setpoints angles.csv --json")
    assert ran.json["verdict"] == "certified"
    ratings = ran.json["validity"]["ratings"]
    assert (ratings["status"], ratings["bus"]) == ("failed", "a")
    assert ratings["reason"].startswith('In scenario "2"')


def test_exit_status():
    write("line.csv", "from,to,g,b\na,b,2,1\n")
    write("angles.csv", "time,a,b\n1,0,0\n2,60,0\n")
    write("units.csv", "bus,damping,tau\na,0.1,10\nb,0.1,1\n")
    line = "study line.csv --setpoints angles.csv --inverters units.csv"
    write("steep.csv", "bus,angle_deg\na,60\nb,0\n")
    for more in ("", "--buses steep.csv"):
        ran = run(f"{line} {more}")
        assert (ran.status, "unstable even with instantaneous" in ran.text) == (3, bool(more))
    line = "study one.m --margin 60 --tau 0.001"
    assert (run(line).status, run(f"{line} --strict").status) == (0, 1)


@pytest.mark.slow
def test_a_net_is_studied_over_its_own_profiles_unless_scenarios_are_given():
    import pandapower as pp

    net = OneFeeder(4).net()
    pp.to_json(net, "plain.json")
    net.load["profile"] = "home"
    shape = [0.2, 0.9, 0.5, 1.0]
    net["profiles"] = {
        "load": pd.DataFrame({"time": list("abcd"), "home_pload": shape, "home_qload": shape})
    }
    pp.to_json(net, "year.json")
    for line, count in (("plain.json", 1), ("year.json", 4), ("year.json --profile day.csv", 3)):
        assert run(f"study {line} --margin 60 --json").json["scenarios"] == count


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("one.m", "say what to design for"),
        ("one.m --margin 60 --design --damping 1", "Leave out either"),
        ("one.m --margin 60 --check", "no damping is given"),
        ("one.m --margin 60 --profile day.csv --scenarios day.csv", "this is an input"),
        ("*.dss --margin 60", "no such file"),
        ("one.m five-bus --margin 60 --proof p.json", "--proof is for one feeder"),
        ("day.csv five-bus --margin 60 --out day.csv", "this is an input"),
        ("one.m --margin 60 --results day.csv", "cannot be written"),
    ],
)
def test_bad_input(line, words):
    ran = run(f"study {line}")
    assert ran.status == 2
    assert words in ran.err


@pytest.mark.slow
def test_a_fleet():
    line = "study five-bus *.m --margin 100 --workers 1"
    first = run(f"{line} gone.dss --out all.csv --report r.html")
    assert first.status == 2
    for words in ("2 certified, 1 bad input", "in droopcert-results", "gone.dss: no such file"):
        assert words in first.text
    assert "gone.dss" in Path("r.html").read_text("utf-8")
    table = pd.read_csv("all.csv")
    assert list(table.feeder) == ["five-bus", "one.m", "gone.dss"]
    assert table.norm[1] == pytest.approx(run("design one.m --margin 100 --json").json["norm"])

    again = run(f"{line} droopcert-* --json")
    assert (again.status, again.json["verdict"], again.json["margin_deg"]) == (0, "certified", 100)
    assert [row["reused"] for row in again.json["feeders"]] == [True, True]
    assert run(f"{line} --strict").status == 1
    old = "droopcert-results/{name}/settings.csv"
    checked = run(f"{line} --inverters {old} --results checked --json").json
    assert {(row["verdict"], row["settings"]) for row in checked["feeders"]} == {
        ("certified", "checked")
    }
