"""Proof format 2: true claims verify, false ones fail, and malformed ones are refused."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from commands import run
from microgrids import two_units
from step_trials import varied

import droopcert as dc
from droopcert.full.certificate.checking import check_full
from droopcert.proof.v2 import document
from droopcert.proof.v2.balls import Ball

STORED = Path(__file__).with_name("version2") / "two-units.json"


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


@pytest.mark.parametrize("limit", ["MOST_WORK", "MOST_NUMBERS", "MOST_SIGNALS"])
def test_an_oversized_proof_is_neither_written_nor_read(limit, monkeypatch, tmp_path):
    monkeypatch.setattr(document, limit, 10)
    with pytest.raises(dc.InputError, match="too large to verify"):
        dc.verify(STORED)
    with pytest.raises(dc.InputError, match="too large to verify"):
        dc.write_proof(tmp_path / "proof.json", dc.check(two_units()))
    assert not list(tmp_path.iterdir())


def test_nothing_that_is_not_certified_is_written(tmp_path):
    with pytest.raises(dc.InputError, match='verdict is "unstable"'):
        dc.write_proof(tmp_path / "proof.json", dc.check(two_units(0.05)))


def test_balls_hold_the_exact_product_and_inverse():
    rng, exact = np.random.default_rng(0), np.vectorize(Fraction)
    one, other = rng.normal(size=(2, 8, 8)) * 10.0 ** rng.integers(-8, 8, (2, 8, 8))
    found = (Ball(one) @ other - one) * other / 3.0
    truth = (exact(one) @ exact(other) - exact(one)) * exact(other) / 3
    assert (abs(truth - exact(found.mid)) <= exact(found.radius)).all()
    assert (truth != exact(found.mid)).any()

    (a, b), (c, d) = exact(matrix := np.array([[1, 1 + 1e-7], [0.3, 0.3]]))
    truth, found = np.array([[d, -b], [-c, a]]) / (a * d - b * c), Ball(matrix).inverse()
    assert (abs(truth - exact(found.mid)) <= exact(found.radius)).all()
