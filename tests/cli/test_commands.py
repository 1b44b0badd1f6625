"""The commands, as a user meets them."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from commands import run

import droopcert as dc


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")


def test_info():
    found = run("info ieee123 --islanded --json").json
    assert (found["buses"], found["lines"]) == (124, 123)
    assert found["source_mw"] == pytest.approx(3.6152, abs=1e-4)
    assert found["free_margin_deg"] == pytest.approx(50.63, abs=0.01)
    text = run("info ieee123").text
    for words in ("Every bus is an inverter", "Line.sw7", "joined", "Most resistive", "1.0500 pu"):
        assert words in text


@pytest.mark.slow
@pytest.mark.parametrize("method", ["max-norm", "eip"])
@pytest.mark.parametrize("table", ["s.csv", "s.xlsx"])
def test_settings_and_proofs_survive_the_round_trip(method, table):
    demand = f"ieee123 --margin 60 --drift 2 --rate 0.5 --method {method} --json"
    designed = run(f"design {demand} --tau 0.3 --out {table} --proof a.json")
    checked = run(f"check {demand} --inverters {table} --proof b.json")
    assert (designed.status, checked.status) == (0, 0)
    for found in (designed.json, checked.json):
        assert (found["verdict"], found["method"]) == ("certified", method)
        assert found["margin_deg"] == 60
        assert found["rate"] >= 0.5
        assert [row["method"] for row in found["methods"]].count(method) == 1
    settings = [
        [(row["bus"], row["damping"], row["tau"]) for row in ran.json["inverters"]]
        for ran in (designed, checked)
    ]
    assert settings[0] == settings[1]
    assert run("verify a.json").status == run("verify b.json --json").status == 0


def test_verify_tells_a_false_proof_from_a_broken_one():
    run("design five-bus --margin 120 --proof p.json")
    text = Path("p.json").read_text(encoding="utf-8")
    proof = json.loads(text)
    proof["damping"][2] *= 0.99
    write("false.json", json.dumps(proof))
    write("cut.json", text[:-40])
    false = run("verify false.json")
    assert false.status == 1
    assert "damping ≥ need + rate × tau fails at bus '3'" in false.text
    assert run("verify cut.json").status == 2


def test_exit_status_follows_the_verdict():
    write("line.csv", "from,to,g,b\na,b,2,1\n")
    write("bus.csv", "bus,angle_deg\na,60\nb,0\n")
    write("inverters.csv", "bus,damping,tau\na,0.1,10\nb,0.1,1\n")
    unstable = run("check line.csv --buses bus.csv --inverters inverters.csv --json")
    assert (unstable.status, unstable.json["verdict"]) == (3, "unstable")
    assert unstable.json["eigenvalue"]["real"] == pytest.approx(0.8864, abs=1e-4)
    short = run("check five-bus --damping 0.2 --margin 120 --proof p.json")
    assert short.status == 1
    assert "proved up to a margin of 86.12°" in short.text
    assert "p.json is not written" in short.text
    impossible = run("design five-bus --margin 120 --max-damping 1 --out s.csv --json")
    assert (impossible.status, impossible.json["norm"]) == (1, None)
    assert impossible.json["limiting_buses"]
    assert not {"p.json", "s.csv"} & {path.name for path in Path().iterdir()}


def test_a_failed_assumption_stands_beside_the_verdict():
    ran = run("check ieee123 --islanded --damping 1")
    assert ran.status == 0
    assert "fails on line dynamics" in "".join(ran.out.splitlines()[:3])
    strict = run("check ieee123 --islanded --damping 1 --strict --json")
    assert (strict.status, strict.json["verdict"]) == (1, "certified")
    assert strict.json["validity"]["line_dynamics"]["unstable_eigenvalues"] == 82
    assert run("design ieee123 --islanded --margin 60 --tau auto --strict").status == 0


def test_requirements_in_an_engineers_units():
    found = run("design five-bus --radius 20 --swing-kw 900 --imbalance-kw 2000 --json").json
    assert (found["radius_deg"], found["margin_deg"]) == (20, 40)
    assert found["ride_through_time"] == pytest.approx(0.349066 / 2)
    for row in found["inverters"]:
        assert (row["set_by"], row["swing_kw"]) == ("swing", pytest.approx(900))
        assert row["swing_kw"] >= 900
        assert row["gain"] == pytest.approx(0.349066 / 0.9)


def test_an_escape_can_be_replayed():
    found = run("check five-bus --damping 0.05 --rate 0 --escape e.csv --modes --json").json
    assert found["radius_deg"] < found["stress"]["escape_deg"]
    assert found["modes"]["stability"] == "stable"
    until = found["stress"]["until"]
    replay = run(f"simulate five-bus --damping 0.05 --start e.csv --until {until} --json")
    assert replay.json["outcome"] == "settled elsewhere"


def test_simulate_warns_of_numbers_that_it_did_not_read():
    Path("start.csv").write_text("bus,angle_deg,volts\n3,5,1.02\n", encoding="utf-8")
    Path("events.csv").write_text("time,event,bus,power_kw,ohm\n1,power,3,5,2\n", encoding="utf-8")
    ran = run("simulate five-bus --damping 2 --start start.csv --events events.csv")
    assert "were not read: 'volts'" in ran.text
    assert "were not read: 'ohm'" in ran.text


def test_a_fixed_inverter_reads_back_beside_a_bound_for_all():
    Path("line.csv").write_text("from,to,r,x\na,b,0.2,1\n", encoding="utf-8")
    Path("i.csv").write_text("bus,damping,fixed,min_damping\na,3,yes,10\nb,3,no,10\n", "utf-8")
    run("design line.csv --inverters i.csv --margin 30 --max-damping 100 --out s.csv")
    found = run("check line.csv --inverters s.csv --json").json
    assert [row["damping"] for row in found["inverters"]] == [3, 10]


def test_pareto_checks_a_design_of_its_front():
    Path("line.csv").write_text("from,to,r,x\na,b,1,1\nb,c,1,1\n", encoding="utf-8")
    Path("i.csv").write_text("bus,rating_kva\na,300\nb,300\nc,300\n", encoding="utf-8")
    sweep = "--line a-b --alphas 0.05,0.1 --margin 60 --method max-norm --json"
    ratings = run(f"pareto line.csv --inverters i.csv {sweep}").json["validity"]["ratings"]
    assert ratings["reason"].endswith("inside the certified 30°.")


def test_simulate_writes_trajectories():
    ran = run("simulate five-bus --damping 2 --kick 3=20 --kick 1=-5 --out t.csv --json")
    assert (ran.json["outcome"], ran.json["peak_deg"]) == ("returned", pytest.approx(20))
    assert pd.read_csv("t.csv").iloc[0].tolist() == pytest.approx([0, -5, 0, 20, 0, 0])
    corner = run("simulate five-bus --damping 2 --json").json
    assert corner["certificate"]["covers"]
    assert corner["peak_deg"] == pytest.approx(corner["certificate"]["radius_deg"])


def test_options_that_replace_a_column_are_written_with_the_settings():
    write("list.csv", "bus,swing_kw,max_damping\n" + "".join(f"{k},900,0.1\n" for k in range(1, 6)))
    options = "--swing-kw 500 --max-damping 9 --voltage-damping 5 --voltage-tau 2"
    run(f"design five-bus --inverters list.csv --radius 20 {options} --out s.csv")
    row = pd.read_csv("s.csv").iloc[0]
    assert (row.swing_kw, row.max_damping, row.voltage_damping, row.voltage_tau) == (500, 9, 5, 2)
    assert run("check five-bus --inverters s.csv --radius 20").status == 0


@pytest.mark.parametrize(("kick", "status"), [(-60, "failed"), (-2, "passed")])
def test_simulate_holds_the_ratings_against_its_own_peak(kick, status):
    write("line.csv", "from,to,g,b\na,b,10,1\n")
    write("rated.csv", "bus,damping,rating_kva\na,0.1,3000\nb,0.1,3000\n")
    found = run(f"simulate line.csv --inverters rated.csv --kick b={kick} --json").json
    assert found["validity"]["ratings"]["status"] == status


def test_a_usage_error_is_a_document_too():
    ran = run("check five-bus --damping x --json")
    assert ran.status == 2
    assert "--damping" in ran.json["error"]
    assert run("--version").out.startswith("droopcert 0.")


def test_pareto():
    run("pareto five-bus --margins 10:30:10 --rate 0 --out front.csv --plot front.svg")
    front = pd.read_csv("front.csv")
    assert front.margin_deg.tolist() == [10, 20, 30] * 2
    assert front.norm.iloc[-1] == pytest.approx(0.34557, abs=1e-5)
    assert "<svg" in Path("front.svg").read_text(encoding="utf-8")
    points = run("pareto five-bus --line 1-2 --method eip --json").json["points"]
    assert [point["alpha"] for point in points] == pytest.approx([k / 10 for k in range(1, 21)])
    write("capped.csv", "bus,max_damping\n" + "".join(f"{k},0.5\n" for k in range(1, 6)))
    infeasible = run("pareto five-bus --inverters capped.csv")
    assert infeasible.status == 1
    assert "upper bound is too low" in infeasible.text


def test_the_terminal_fits_a_screen_at_any_size():
    write("long.csv", "from,to,r,x\n" + "".join(f"{k},{k + 1},2,1\n" for k in range(3000)))
    for line in ("design long.csv --margin 90", "check long.csv --damping 1", "info long.csv"):
        rows = run(line).out.splitlines()
        assert len(rows) <= 36
        assert max(map(len, rows)) <= 100


def test_names_are_neither_markup_nor_control_codes():
    write("odd.csv", "from,to,r,x\n[red]a,b[/x],2,1\n")
    assert "[red]a" in run("design odd.csv --margin 90").out
    assert "\x1b" not in run("info", "no\x1b[2Jfile").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("info missing.dss", "missing.dss"),
        ("design five-bus", "--margin"),
        ("design five-bus --margin 0", "margin"),
        ("design five-bus --margin nan", "margin"),
        ("design five-bus --margin -30", "-30"),
        ("design five-bus --margin 200 --method eip", "180°"),
        ("design five-bus --margin 30 --radius 10", "one of"),
        ("design five-bus --margin 30 --tau fast", "auto"),
        ("design five-bus --margin 30 --norm 3", "--norm"),
        ("design five-bus --margin 30 --method best", "max-norm"),
        ("design five-bus --margin 30 --swing-kw -5", "-5"),
        ("design five-bus --margin 30 --imbalance-kw -5 --out s.csv", "-5"),
        ("design missing.dss --margin 30 --out no/s.csv", "cannot be written"),
        ("design missing.dss --margin 30 --plot map.gif", ".png"),
        ("design in.csv --margin 30 --out in.csv", "an input"),
        ("check five-bus", "--damping"),
        ("check five-bus --damping 0", "damping"),
        ("check five-bus --damping 1 --tau inf", "tau"),
        ("check five-bus --damping 1 --method lure --proof p.json", "--proof"),
        ("simulate five-bus --damping 1 --kick 9=10", "'9'"),
        ("pareto five-bus --margins 50:10:5", "is empty"),
        ("pareto five-bus --margins 1:2:0", "FROM:TO:STEP"),
        ("simulate five-bus --damping 1 --kick 10", "--kick"),
    ],
)
def test_bad_input_is_a_short_message_and_status_2(line, message):
    write("in.csv", "from,to,r,x\na,b,1,1\n")
    ran = run(line)
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err
    assert len(ran.err.splitlines()) == 1
    assert message in run(f"{line} --json").json["error"]
    assert [path.name for path in Path().iterdir()] == ["in.csv"]


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt, 130), (dc.InternalError, 4), (ZeroDivisionError, 4)]
)
def test_an_interruption_or_a_fault_is_not_a_verdict(monkeypatch, error, status):
    def stop(*_, **__):
        raise error

    monkeypatch.setattr("droopcert.angle.certificates.max_norm.design", stop)
    ran = run("design five-bus --margin 30 --out s.csv")
    assert (ran.status, ran.out, list(Path().iterdir())) == (status, "", [])


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "droopcert", "--help"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    assert "design" in done.stdout
    assert "numpy" not in done.stderr
