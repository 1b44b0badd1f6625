"""The commands in the full model: their fields, files, exit statuses and pages."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from commands import run
from scipy.io import loadmat

from droopcert.cli import app

VILLAGE = "village.dss --islanded --inverters village-batteries.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[2] / "examples", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    table = pd.read_csv("village-batteries.csv")
    table.assign(**{"Q-V droop (%)": 45}).to_csv("unstable.csv", index=False)


@pytest.mark.slow
def test_check_has_the_fields_of_the_full_model():
    found = run(f"check {VILLAGE} --stress --json").json
    assert (found["model"], found["method"], found["verdict"]) == (
        "full",
        "small-gain",
        "certified",
    )
    assert found["step_kw"] == min(step["kw"] for step in found["steps"])
    released = ["bus", "kw", "limited_by", "inverter"]
    assert list(found["steps"][0]) == [*released, "up_kw", "down_kw", "element", "simulated_kw"]
    assert {"bus", "frequency_droop_pct", "p_kw", "q_kvar", "loading_pct"} <= {
        *found["inverters"][0]
    }
    assert found["eigenvalue"]["real"] < 0 < found["damping_ratio"] < 1 < found["droop_margin"]
    assert 0.8 < found["stress"]["ratio"] < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "status"),
    [
        (f"check {VILLAGE} --step-kw 500", 1),
        (f"design {VILLAGE} --step-kw 500 --out never.csv", 1),
        (f"study {VILLAGE} --step-kw 500 --proof never.json", 1),
        *(
            (f"{name} village.dss --inverters unstable.csv", 3)
            for name in ("check", "modes", "study")
        ),
        ("pareto village.dss --inverters unstable.csv --factors 1", 1),
    ],
)
def test_exit_statuses(line, status):
    assert run(line, "--plot", "figure.png").status == status
    assert not list(Path().glob("never*"))


@pytest.mark.parametrize(
    ("line", "said"),
    [
        (f"design {VILLAGE} --radius 2", "Use --step-kw"),
        (f"design {VILLAGE} --tau auto", "for the angle model"),
        (f"study {VILLAGE} --rate 1", "Use --damping-ratio"),
        (f"pareto {VILLAGE} --margins 10", "Use --factors"),
        (f"check {VILLAGE} --method eip", "only small-gain"),
        ("design five-bus --step-kw 1", "Add --model full"),
        ("study five-bus --damping 1 --step-kw 1", "Add --model full"),
        ("pareto five-bus --factors 1", "Add --model full"),
        ("modes five-bus --damping 1 --linear-model a.npz", "Add --model full"),
    ],
)
def test_an_option_of_the_other_model_is_refused_with_the_one_to_use(line, said):
    ran = run(line)
    assert (ran.status, said in ran.err) == (2, True)


@pytest.mark.slow
def test_what_design_writes_check_and_verify_accept():
    found = run(f"design {VILLAGE} --step-kw 60 --out new.csv --proof proof.json --json").json
    assert (
        found["factor_range"][1] == found["factor"] == found["inverters"][0]["frequency_droop_pct"]
    )
    assert run("check village.dss --islanded --inverters new.csv --step-kw 60").status == 0
    assert run("verify proof.json --json").json["claim"]["step_kw"] == found["step_kw"]


@pytest.mark.slow
def test_a_study_names_its_columns_as_its_json_does():
    found = run(f"study {VILLAGE} --outages --scenarios rows.csv --json").json
    assert {"scenario", "loading_pct", "damping_ratio", "survives"} <= set(found["critical"][0])
    assert list(pd.read_csv("rows.csv")) == list(found["critical"][0])


@pytest.mark.parametrize(("name", "load"), [("model.npz", np.load), ("model.mat", loadmat)])
def test_modes_writes_the_linear_model(name, load):
    found = run(f"modes {VILLAGE} --linear-model {name} --bus farm --json").json
    arrays = dict(load(name))
    assert np.linalg.eigvals(arrays["A"]).real.max() == pytest.approx(found["eigenvalue"]["real"])
    assert arrays["B"].shape[1] == arrays["inputs"].size == 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "check ieee123 --islanded --inverters ieee123-microgrid --stress",
        "modes ieee123 --inverters ieee123-microgrid",
        "modes five-bus --damping 1",
        f"design {VILLAGE}",
        f"pareto {VILLAGE} --factors 1,5",
        f"study {VILLAGE} --outages --profile day.csv",
        f"study {VILLAGE} --workers 1",
    ],
)
def test_the_page_fits_a_screen_and_has_a_report(line):
    ran = run(line, "--report", "report.html")
    assert (ran.status, len(ran.out.splitlines()) <= 36) == (0, True)
    assert "data:image/png" in Path("report.html").read_text(encoding="utf-8")


def test_every_option_has_a_heading_in_the_help():
    for name, command in typer.main.get_command(app).commands.items():
        said = run(f"{name} --help").out
        assert all(flag in said for p in command.params for flag in p.opts if flag[0] == "-")
        assert "Output:" in said
        assert "Options:" not in said
