"""Proof format 2: true claims verify, false ones fail, and malformed ones are refused."""

import json
from pathlib import Path

import numpy as np
import pytest
from commands import run
from microgrids import two_units

import droopcert as dc
from droopcert.proof.v2 import parse

STORED = Path(__file__).with_name("version2") / "two-units.json"
"""Written once, by version 0.2.0. Never write these again: users keep such files for good."""


@pytest.fixture
def edited(tmp_path):
    """Runs `verify` on the stored proof, after a function has changed its claim or its case."""

    def verified(edit):
        proof = json.loads(STORED.read_text(encoding="ascii"))
        edit(proof["claim"], proof["cases"][0])
        (tmp_path / "edited.json").write_text(json.dumps(proof), encoding="ascii")
        return run("verify", tmp_path / "edited.json")

    return verified


def scale(table, name, factor):
    table[name] = (np.array(table[name]) * factor).tolist()


def test_a_stored_proof_verifies():
    found = dc.verify(STORED)
    assert found.holds
    assert found.claim.step_kw == pytest.approx(1000 * dc.check(two_units()).step, rel=0.01)


FALSE = {
    "a larger step": lambda claim, case: scale(claim, "step_kw", 1.05),
    "at one bus": lambda claim, case: scale(case["buses"], "step_kw", [1, 1.05]),
    "more load": lambda claim, case: scale(claim, "load_pct", 1.05),
    "a lagging step": lambda claim, case: claim.update(step_pf=0.6),
    "a narrower band": lambda claim, case: claim.update(frequency_band_pct=0.1),
    "a narrower voltage band": lambda claim, case: claim.update(voltage_band_pct=0.01),
    "a lower limit": lambda claim, case: scale(case["inverters"], "current_limit", 0.9),
    "an unstable droop": lambda claim, case: scale(case["inverters"], "tau", 0.4),
    "a growing circuit": lambda claim, case: scale(case["circuit"]["a"], "real", -1),
    "a coarse grid": lambda claim, case: case["witness"].update(step_cells=[0.5] * 4),
}


@pytest.mark.parametrize("edit", FALSE)
def test_a_false_proof_exits_1(edit, edited):
    ran = edited(FALSE[edit])
    assert (ran.status, ran.out[:12]) == (1, "NOT VERIFIED")


MALFORMED = {
    "a field is missing": lambda claim, case: case.pop("witness"),
    "an unknown claim": lambda claim, case: claim.update(radius_deg=180),
    "a short matrix": lambda claim, case: case["circuit"]["b"]["real"].pop(),
    "text for a number": lambda claim, case: claim.update(step_kw="many"),
    "not a number": lambda claim, case: scale(case["inverters"], "tau", np.nan),
    "a negative filter": lambda claim, case: scale(case["inverters"], "filter", -1),
    "an unknown inverter": lambda claim, case: case["conductors"].update(inverter=[0, 7]),
    "no bus": lambda claim, case: case["buses"].update(name=[], step_kw=[]),
    "too many cells": lambda claim, case: case["witness"].update(norm_cells=[0.01] * 5000),
    "a grid that ends early": lambda claim, case: case["witness"].update(norm_cells=[0.01]),
    "a huge count": lambda claim, case: case["steps"].update(columns=10**9),
}


@pytest.mark.parametrize("edit", MALFORMED)
def test_a_malformed_proof_exits_2(edit, edited):
    ran = edited(MALFORMED[edit])
    assert (ran.status, ran.err.count("\n")) == (2, 1)


@pytest.mark.parametrize("limit", ["MOST_WORK", "MOST_NUMBERS", "MOST_SIGNALS", "MOST_INPUTS"])
def test_an_oversized_proof_is_not_read(limit, monkeypatch):
    monkeypatch.setattr(parse, limit, 3)
    with pytest.raises(dc.InputError, match="too large to verify"):
        dc.verify(STORED)


def test_what_the_file_has_is_printed(edited):
    ran = edited(lambda claim, case: case["inverters"].update(rated=[True, False]))
    assert ran.status == 0
    assert "b0 rating_kva 1,000, current_limit_pu 1" in ran.text
    assert "Frequency band 58.8 to 61.2 Hz, for each device" in ran.text
    assert "No current limit or rating is tested at b1." in ran.text
    assert "This format does not record it." in ran.text


def test_its_feeder_cannot_be_confirmed():
    with pytest.raises(dc.InputError, match="does not record its feeder"):
        dc.verify(STORED, two_units())
