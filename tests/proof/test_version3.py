"""Proof format 3: true claims verify, false ones fail, and malformed ones are refused."""

import base64
import contextlib
import json
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from commands import run
from microgrids import two_units
from step_trials import varied

import droopcert as dc
from droopcert.full.certificate.checking import check_full
from droopcert.proof.v3 import document

STORED = Path(__file__).with_name("version3") / "pair.json"
"""Written once, from the feeder beside it. Never write it again: users keep such files for good."""


def stored():
    return json.loads(STORED.read_text(encoding="ascii"))


@pytest.fixture
def edited(tmp_path):
    """Runs `verify` on the stored proof after an edit, by default with a checksum to suit."""

    def verified(edit, sealed=True):
        proof = stored()
        edit(proof, proof["cases"][0])
        if sealed:
            proof["checksum"] = document.checksum(proof)
        (tmp_path / "edited.json").write_text(json.dumps(proof), encoding="ascii")
        return run("verify", tmp_path / "edited.json")

    return verified


def scale(table, name, factor):
    if isinstance(table[name], str):
        matrix = np.frombuffer(base64.b64decode(table[name])) * factor
        table[name] = base64.b64encode(matrix.tobytes()).decode()
    else:
        table[name] = (np.array(table[name]) * factor).tolist()


def change(case, limit, /, **values):
    """Set these columns in the last row of a limit."""
    limits = case["limits"]
    row = max(k for k, name in enumerate(limits["limit"]) if name == limit)
    for column, value in values.items():
        limits[column][row] = value


def test_a_stored_proof_says_what_it_is_about():
    found = dc.verify(STORED)
    assert (found.holds, found.confirmed) == (True, None)
    assert (found.feeder.name, found.feeder.islanded) == ("pair.dss", True)
    assert [name for name, _ in found.feeder.files] == ["pair.dss"]
    assert found.devices["rating_kva"] == [50, 40]
    assert ("B2 (mill)", "current limit", "pu", -np.inf, 1.2, False) in found.limits

    text = run("verify", STORED).text
    for said in (
        "Not confirmed: that this model is that of the feeder",
        "pair.dss, islanded",
        "frequency_droop_pct 1,",
        "B2 (mill) rating_kva 40, current_limit_pu 1.2",
        "Rating below 1 pu once settled, for each device",
    ):
        assert said in text
    fields = run("verify --json", STORED).json
    assert (fields["confirmed"], fields["devices"]) == (None, found.devices)
    assert fields["feeder"]["files"] == [{"name": "pair.dss", "sha256": found.feeder.files[0][1]}]
    assert {"element": "B1 (hall)", "limit": "rating", "unit": "pu"} | {
        "low": None,
        "high": 1,
        "settled": True,
    } in fields["limits"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 6])
def test_what_is_certified_verifies_and_a_little_more_does_not(seed, tmp_path):
    result, path = check_full(*varied(seed)), tmp_path / "proof.json"
    dc.write_proof(path, result)
    found = dc.verify(path)
    assert (found.holds, found.claim.step_kw) == (True, pytest.approx(1000 * result.step))
    proof = json.loads(path.read_text(encoding="ascii"))
    proof["claim"]["step_kw"] *= 1.03
    path.write_text(json.dumps(proof), encoding="ascii")
    assert not dc.verify(path).holds


def test_bands_with_many_digits_verify(tmp_path):
    result = dc.check(two_units(), frequency_band=0.1 / 3, voltage_band=0.2 / 3, step_pf=2 / 3)
    dc.write_proof(tmp_path / "proof.json", result)
    assert dc.verify(tmp_path / "proof.json", two_units()).confirmed


def test_a_proof_saved_again_by_an_editor_holds(tmp_path):
    def shortest(text):
        return int(float(text)) if float(text).is_integer() and len(text) < 9 else float(text)

    proof = json.loads(STORED.read_text(encoding="ascii"), parse_float=shortest)
    text = json.dumps(proof, indent=1, sort_keys=True).replace("\n", "\r\n")
    (tmp_path / "proof.json").write_bytes(text.encode("utf-16"))
    assert dc.verify(tmp_path / "proof.json").holds


CASUAL = {
    "the feeder's name": lambda proof, case: proof["feeder"].update(name="other.dss"),
    "islanding": lambda proof, case: proof["feeder"].update(islanded=False),
    "a hash": lambda proof, case: proof["feeder"]["files"].update(sha256=["0" * 64]),
    "a rating": lambda proof, case: scale(proof["devices"], "rating_kva", 0.5),
    "no rating": lambda proof, case: proof["devices"].pop("rating_kva"),
    "a droop": lambda proof, case: scale(proof["devices"], "frequency_droop_pct", 5),
    "a bus": lambda proof, case: case["buses"].update(name=["hall", "farm"]),
    "a limit": lambda proof, case: change(case, "voltage band", high=1.099),
    "a matrix": lambda proof, case: scale(case["system"], "b_w", 0.5),
    "the checksum": lambda proof, case: proof.update(checksum=""),
}


@pytest.mark.parametrize("edit", CASUAL)
def test_a_casual_edit_exits_1(edit, edited):
    ran = edited(CASUAL[edit], sealed=False)
    assert (ran.status, "The checksum does not match" in ran.text) == (1, True)


def add_device(proof, case):
    for name, column in proof["devices"].items():
        column.append("B3" if name == "label" else column[0])


LACKS = "no limit in the file is as strict"
FALSE = {
    "a larger step": ("may take|no tube", lambda p, c: scale(p["claim"], "step_kw", 1.05)),
    "at one bus": ("at bus mill", lambda p, c: scale(c["buses"], "up_kw", [1, 1.05])),
    "downwards": ("step of -", lambda p, c: scale(c["buses"], "down_kw", [1, 1.5])),
    "a criterion": ("no evidence", lambda p, c: p["claim"].update(criteria={"loading_pct": 100})),
    "another bus": ("does not hold", lambda p, c: p["claim"].update(at=["barn"])),
    "every bus": ("only some", lambda p, c: c.update(everywhere=False)),
    "a current through a meter": (LACKS, lambda p, c: change(c, "current limit", metered=True)),
    "a limit for one bus": ("not always", lambda p, c: change(c, "rating", only=0)),
    "more load": (
        "of every load|larger than the sizes",
        lambda p, c: scale(p["claim"], "load_pct", 1.05),
    ),
    "another power factor": ("factor of 1", lambda p, c: p["claim"].update(step_pf=0.99)),
    "a narrower band": (LACKS, lambda p, c: p["claim"].update(frequency_band_pct=1.99)),
    "a narrower voltage band": (LACKS, lambda p, c: p["claim"].update(voltage_band_pct=9.9)),
    "a lower current limit": (LACKS, lambda p, c: scale(p["devices"], "current_limit_pu", 0.99)),
    "the default current limit": (LACKS, lambda p, c: p["devices"].pop("current_limit_pu")),
    "a device with no limits": (LACKS, add_device),
    "a limit of another element": (LACKS, lambda p, c: change(c, "rating", element="B9")),
    "a limit by another name": (LACKS, lambda p, c: change(c, "voltage band", limit="band")),
    "a band with one side": (LACKS, lambda p, c: change(c, "voltage band", low=None)),
    "a band in another unit": (LACKS, lambda p, c: change(c, "frequency band", unit="pu")),
    "a late limit": (LACKS, lambda p, c: change(c, "current limit", settled=True)),
    "half of a current": (LACKS, lambda p, c: change(c, "current limit", across=-1)),
    "a higher rating": (LACKS, lambda p, c: change(c, "rating", high=1.01)),
    "a limit that is exceeded": (
        "frequency band",
        lambda p, c: change(c, "frequency band", low=60),
    ),
    "a growing system": ("does not decay", lambda p, c: scale(c["system"], "a", -1)),
    "stronger inputs": ("may take|no tube", lambda p, c: scale(c["system"], "b_w", 2)),
    "stronger products": ("may take|no tube", lambda p, c: scale(c["products"], "weight", 30)),
    "stronger polars": ("may take|no tube", lambda p, c: scale(c["polars"], "scale_b", 1000)),
    "curves of no reach": ("no tube", lambda p, c: scale(c["curves"], "reach", 1e-3)),
    "a coarse grid": ("may take|no tube", lambda p, c: c["witness"].update(step_cells=[0.5] * 4)),
}


@pytest.mark.parametrize("edit", FALSE)
def test_a_false_proof_exits_1_even_with_a_new_checksum(edit, edited):
    reasons, ran = FALSE[edit][0].split("|"), edited(FALSE[edit][1])
    assert (ran.status, ran.out[:12]) == (1, "NOT VERIFIED")
    assert any(reason in ran.text for reason in reasons)


MALFORMED = {
    "cases[0] lacks the field 'witness'": lambda p, c: c.pop("witness"),
    "claim has the unknown field": lambda p, c: p["claim"].update(radius_deg=180),
    "cases[0].system.a must be": lambda p, c: c["system"].update(a=c["system"]["a"][32:]),
    "cases[0].system.b must be": lambda p, c: c["system"].update(b="é!"),
    "cases[0].system.c must be text": lambda p, c: c["system"].update(c=[1.0]),
    "cases[0].system.d must be from": lambda p, c: scale(c["system"], "d", np.nan),
    "cases[0].system.b_w must be": lambda p, c: c.update(inputs=2**31 - 1),
    "cases[0].states must be a whole number": lambda p, c: c.update(states=0),
    "cases[0].signals must be from": lambda p, c: c.update(signals=c["outputs"] + 1),
    "cases[0].products.left must be from": lambda p, c: c.update(signals=1),
    "cases[0].limits.along must be from": lambda p, c: change(c, "rating", along=-2),
    "cases[0].limits has a base": lambda p, c: change(c, "voltage band", base=0),
    "cases[0].curves.reach must be from 0 to 0.8": lambda p, c: scale(c["curves"], "reach", 1.1),
    "cases[0].polars.into_real needs": lambda p, c: c["polars"]["into_real"].pop(),
    "cases[0].buses needs a bus": lambda p, c: c["buses"].update(name=[], up_kw=[], down_kw=[]),
    "cases[0].buses.name repeats": lambda p, c: c["buses"].update(name=["a", "a"]),
    "cases[0].witness.norm_cells must last": lambda p, c: c["witness"].update(norm_cells=[0.01]),
    "cases[0].devices must be null": lambda p, c: c.update(devices={"label": ["B1 (hall)"]}),
    "devices must be an object with a label": lambda p, c: p.update(devices={"label": []}),
    "devices.rating_kva must be": lambda p, c: p["devices"].update(rating_kva=["50", 40]),
    "feeder.islanded must be true or false": lambda p, c: p["feeder"].update(islanded=1),
}


@pytest.mark.parametrize("message", MALFORMED)
def test_a_malformed_proof_exits_2_and_names_the_file_and_the_place(message, edited):
    ran = edited(MALFORMED[message])
    assert (ran.status, ran.err.count("\n")) == (2, 1)
    assert f"edited.json: {message}" in ran.err


ODD = [0, 1, -1, 3, 1e-300, 1e29, -1e29, 1e308, 10**400, None, True, "", "\ud800", [], [[]], {}]


@pytest.mark.slow
def test_no_odd_value_causes_a_traceback(edited):
    rng, statuses = random.Random(3), set()

    def spoil(proof, case):
        part = rng.choice([proof, case, case])
        while True:
            key = rng.choice(list(part) if isinstance(part, dict) else range(len(part)))
            if not isinstance(part[key], dict | list) or not part[key] or rng.random() < 0.1:
                break
            part = part[key]
        part[key] = rng.choice(ODD)
        with contextlib.suppress(TypeError, OverflowError):
            proof["checksum"] = document.checksum(proof)

    for _ in range(150):
        statuses.add(edited(spoil, sealed=False).status)
    assert statuses == {0, 1, 2}


@pytest.mark.parametrize("limit", ["WORK", "NUMBERS", "SIGNALS", "INPUTS", "ROWS", "SAMPLES"])
def test_an_oversized_proof_is_neither_written_nor_read(limit, monkeypatch, tmp_path):
    monkeypatch.setattr(document, f"MOST_{limit}", 3)
    with pytest.raises(dc.InputError, match="too large to verify"):
        dc.verify(STORED)
    with pytest.raises(dc.InputError, match="too large to verify"):
        dc.write_proof(tmp_path / "proof.json", dc.check(two_units()))
    assert not list(tmp_path.iterdir())


def test_nothing_that_is_not_certified_is_written(tmp_path):
    with pytest.raises(dc.InputError, match='verdict is "unstable"'):
        dc.write_proof(tmp_path / "proof.json", dc.check(two_units(0.05)))


def test_the_verifier_loads_no_model():
    script = "import sys, droopcert; assert droopcert.verify(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", script, STORED]
    loaded = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    barred = (*(f"droopcert.{it}" for it in ("numerics", "devices", "grid", "full")), "scipy")
    assert not [name for name in loaded if name.startswith(barred)]
