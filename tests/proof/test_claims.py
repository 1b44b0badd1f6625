"""In every stored proof, each field of the claim is tested against evidence in the file."""

import json
import math
from pathlib import Path

import pytest

import droopcert as dc

HERE = Path(__file__).parent
STORED = [*sorted(HERE.glob("version*/*.json")), *HERE.parent.glob("release/*/*/proof.json")]
stored = pytest.mark.parametrize("path", STORED, ids=lambda path: "/".join(path.parts[-2:]))

STRONGER = {
    "method": lambda old: "eip" if old == "max-norm" else "max-norm",
    "radius_deg": lambda old: 1.5 * old,
    "margin_deg": lambda old: 1.5 * old,
    "drift_deg": lambda old: old + 30,
    "rate": lambda old: 1.5 * old,
    "swing_kw": lambda old: [*old[:-1], 10 * old[-1]],
    "step_kw": lambda old: 1.1 * old,
    "step_pf": lambda old: 0.3,
    "load_pct": lambda old: 100,
    "frequency_band_pct": lambda old: 0.01,
    "voltage_band_pct": lambda old: 0.01,
    "criteria": lambda old: {"settled_min_pu": 0.5},
    "at": lambda old: ["a bus that is not there"],
}


@pytest.fixture
def holds(tmp_path):
    def holds(proof, **claim):
        edited = proof | {"claim": proof["claim"] | claim}
        (tmp_path / "edited.json").write_text(json.dumps(edited), encoding="ascii")
        try:
            return dc.verify(tmp_path / "edited.json").holds
        except dc.InputError:
            return False

    return holds


@stored
def test_no_field_of_a_claim_can_be_made_stronger_or_meaningless(path, holds):
    proof = json.loads(path.read_text(encoding="ascii"))
    assert holds(proof)
    for field, old in proof["claim"].items():
        for new in (STRONGER[field](old), math.nan, math.inf, 1e300, -1, None, []):
            assert new == old or not holds(proof, **{field: new}), (field, new)


@stored
def test_a_proof_needs_a_case(path, holds):
    assert not holds(json.loads(path.read_text(encoding="ascii")) | {"cases": []})


def test_a_study_holds_no_evidence_for_the_least_share_of_load(tmp_path):
    for path in HERE.glob("version*/study.json"):
        text = path.read_text(encoding="ascii").replace('"load_pct": 0.0', '"load_pct": 1e-6')
        (tmp_path / "edited.json").write_text(text, encoding="ascii")
        assert "holds no load" in dc.verify(tmp_path / "edited.json").reason


@pytest.mark.parametrize("method", ["max-norm", "eip"])
def test_a_network_without_lines_proves_no_impossible_angle(method, holds, tmp_path):
    network = dc.Network([], [], g=[], b=[], names=["a"])
    dc.write_proof(tmp_path / "proof.json", dc.check(network, 1.0, method=method))
    proof = json.loads((tmp_path / "proof.json").read_text(encoding="ascii"))
    assert holds(proof)
    assert not holds(proof, margin_deg=361)
    assert not holds(proof, drift_deg=181)
