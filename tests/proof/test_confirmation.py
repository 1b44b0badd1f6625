"""Given the feeder and the table again, `verify` confirms a proof or says what differs."""

import base64
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import run
from microgrids import two_units

import droopcert as dc
from droopcert.proof.v3.document import checksum

PAIR = "pair.dss --inverters pair.csv"
DAY = "time,load\n1,1\n2,0.5\n3,1\n"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("version3"), tmp_path / "work"))


def replace_in(name, old, new):
    text = Path(name).read_text(encoding="utf-8")
    assert old in text
    Path(name).write_text(text.replace(old, new), encoding="utf-8")


def forge(name, edit):
    proof = json.loads(Path(name).read_text(encoding="ascii"))
    edit(proof)
    Path(name).write_text(json.dumps(proof | {"checksum": checksum(proof)}), encoding="ascii")
    assert dc.verify(name).holds


def differences(line):
    ran = run(f"verify {line} --json")
    found = ran.json
    assert (ran.status, found["holds"]) == ((0, True) if found["confirmed"] else (1, False))
    assert found["confirmed"] == (not found["differences"])
    return "; ".join(found["differences"])


def test_the_stored_proof_is_about_its_feeder_under_any_name():
    assert "also in the model built again" in run(f"verify pair.json {PAIR}").text
    Path("pair.dss").rename("copy.dss")
    header, *rows = Path("pair.csv").read_text(encoding="utf-8").splitlines()
    Path("other.csv").write_text("\n".join([header, *rows[::-1]]), encoding="utf-8")
    assert not differences("pair.json copy.dss --inverters ./other.csv --islanded")


def test_no_path_of_the_machine_is_written():
    net = dc.read(Path("pair.dss").resolve(), islanded=True, inverters=Path("pair.csv").resolve())
    dc.write_proof("new.json", dc.check(net))
    assert Path.cwd().parent.name not in Path("new.json").read_text(encoding="ascii")
    assert [name for name, _ in dc.verify("new.json").feeder.files] == ["pair.dss"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "old", "new", "said"),
    [
        ("pair.csv", "mill,40", "mill,30", "rating_kva of B2 (mill) is 30, and in the proof 40"),
        ("pair.csv", "50,1,", "50,1.01,", "frequency_droop_pct of B1 (hall) is 1.01, and in"),
        ("pair.csv", "B2,", "B3,", "the proof lacks B3 (mill); the proof also has B2 (mill)"),
        ("pair.dss", "kw=8", "kw=9", "pair.dss is not a file that the proof was made from"),
    ],
)
def test_what_differs_is_named(name, old, new, said):
    replace_in(name, old, new)
    assert said in differences(f"pair.json {PAIR}")
    assert "NOT VERIFIED" in run(f"verify pair.json {PAIR}").out


def test_in_python_the_network_must_be_read_as_it_was():
    found = dc.verify("pair.json", dc.read("pair.dss", inverters="pair.csv"))
    assert (found.holds, found.confirmed) == (False, False)
    assert found.reason.endswith("the feeder is islanded only in the proof")


def test_a_true_description_does_not_vouch_for_the_matrices():
    def understate(proof):
        system = proof["cases"][0]["system"]
        for name in "b_w", "d_w", "d_v":
            halved = np.frombuffer(base64.b64decode(system[name])) / 2
            system[name] = base64.b64encode(halved.tobytes()).decode()
        proof["claim"]["step_kw"] *= 1.9
        buses = proof["cases"][0]["buses"]
        buses |= {side: [1.9 * kw for kw in buses[side]] for side in ("up_kw", "down_kw")}

    forge("pair.json", understate)
    assert "in the model that is built from them, " in differences(f"pair.json {PAIR}")


def test_a_feeder_with_no_file_is_told_by_its_model():
    dc.write_proof("new.json", dc.check(two_units()))
    assert dc.verify("new.json", two_units()).confirmed
    forge("pair.json", lambda proof: proof["feeder"].update(files={"name": [], "sha256": []}))
    replace_in("pair.dss", "kw=8", "kw=7")
    assert "the steady state differs" in differences(f"pair.json {PAIR}")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["design", "study --design"])
def test_a_design_is_about_the_table_that_it_wrote(command):
    assert not run(f"{command} {PAIR} --islanded --step-kw 9 --out new.csv --proof new.json").status
    assert not differences("new.json pair.dss --inverters new.csv")
    assert "frequency_droop_pct of B1 (hall) is 1, and" in differences(f"new.json {PAIR}")


@pytest.mark.slow
def test_angle_droop_is_confirmed_from_options_or_from_a_rounded_table():
    assert not run("check five-bus --model full --damping 50 --tau 5 --proof new.json").status
    assert not differences("new.json five-bus --damping 50 --tau 5")
    assert "damping of 1 is blank, and in the proof 50" in differences("new.json five-bus")
    assert not run("design five-bus --model full --step-kw 90 --out d.csv --proof new.json").status
    assert not differences("new.json five-bus --inverters d.csv")


@pytest.mark.slow
def test_every_scenario_of_a_study_is_built_again():
    Path("day.csv").write_text(DAY, encoding="utf-8")
    given = f"{PAIR} --profile day.csv"
    line = f"study {given} --islanded --outages --no-transients --step-kw 2 --proof new.json"
    assert not run(line).status
    found = dc.verify("new.json")
    assert (found.cases, found.feeder.scenarios, found.feeder.outages) == (8, 12, True)
    assert not differences(f"new.json {given}")
    assert differences(f"new.json {PAIR}") == (
        "the proof was made from day.csv too; "
        "these inputs make 4 scenarios, and the proof covers 12"
    )
    forge("new.json", lambda proof: proof["cases"].pop())
    assert "the proof has no case for scenario" in differences(f"new.json {given}")


def test_options_without_a_feeder_are_refused():
    ran = run("verify pair.json --inverters pair.csv")
    assert (ran.status, "--inverters needs the FEEDER" in ran.err) == (2, True)
    with pytest.raises(dc.InputError, match="only with the network"):
        dc.verify("pair.json", damping=1)
    with pytest.raises(dc.InputError, match="expected a Network"):
        dc.verify("pair.json", "pair.dss")


@pytest.mark.slow
@pytest.mark.parametrize("names", [("", ""), ("B1", "B2")])
def test_an_inverter_keeps_its_label_when_its_neighbour_is_out(names):
    replace_in("pair.csv", "B1,hall", f"{names[0]},hall")
    replace_in("pair.csv", "B2,mill", f"{names[1]},hall #2")
    line = f"study {PAIR} --islanded --outages --no-transients --step-kw 2 --proof new.json"
    replace_in("pair.dss", "kw=8", "kw=0")
    assert not run(line).status
    found = dc.verify("new.json")
    currents = {(each.element, each.high) for each in found.limits if each.limit == "current limit"}
    assert currents == set(zip(found.devices["label"], (1.5, 1.2), strict=True))
    assert not differences(f"new.json {PAIR}")


def test_the_hash_is_of_the_feeder_as_it_was_read():
    stored = dc.verify("pair.json").feeder.files
    result = dc.check(dc.read("pair.dss", islanded=True, inverters="pair.csv"))
    replace_in("pair.dss", "kw=8", "kw=80")
    dc.write_proof("new.json", result)
    assert dc.verify("new.json").feeder.files == stored


def test_what_forbids_a_certificate_forbids_a_confirmation(monkeypatch):
    monkeypatch.setattr("droopcert.full.plant.Plant.objection", "a motor is not modelled")
    assert differences(f"pair.json {PAIR}") == "a motor is not modelled"
