"""Proofs with criteria and with named buses: they verify and confirm, and not once edited."""

import json

import pytest
from commands import run

import droopcert as dc
from droopcert.proof.v3 import document

FEEDER = """
New Circuit.spur basekv=0.48 bus1=yard pu=1.02 MVAsc3=200 MVAsc1=200
New Line.spur bus1=yard bus2=farm r1=0.08 x1=0.04 r0=0.2 x0=0.1 c1=0 c0=0 normamps=90 emergamps=99
New Load.barn bus1=farm kv=0.48 kw=30 kvar=6
New Load.pump bus1=farm.1 phases=1 kv=0.277 kw=3 kvar=1
Set voltagebases=[0.48]
CalcVoltageBases
"""
TABLE = "bus,rating_kva,r_pu,x_pu,frequency_droop_pct,voltage_droop_pct\nyard,200,0.02,0.1,1,3\n"


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("criteria")
    (feeder := folder / "spur.dss").write_text(FEEDER)
    (folder / "spur.csv").write_text(TABLE)
    network = dc.read(feeder, inverters=folder / "spur.csv", islanded=True)
    dc.write_proof(folder / "proof.json", dc.check(network, criteria="ansi", at=["farm.1", "yard"]))
    return folder


@pytest.mark.slow
def test_it_verifies_and_is_confirmed_only_on_its_own_feeder(written, tmp_path):
    found = dc.verify(written / "proof.json")
    assert (found.holds, found.claim.at) == (True, ("farm.1", "yard"))
    assert found.claim.criteria["settled_min_pu"] == 0.917
    verify = "verify", "--islanded", "--inverters", written / "spur.csv", written / "proof.json"
    assert run(*verify, written / "spur.dss").status == 0
    (tmp_path / "spur.dss").write_text(FEEDER.replace("emergamps=99", "emergamps=95"))
    assert run(*verify, tmp_path / "spur.dss").status == 1


def without(case, key, unless="only", keep=True):
    """Drop the rows of a criterion. It may `keep` those that have -1 in one column."""
    limits = case["limits"]
    rows = enumerate(zip(limits["limit"], limits[unless], strict=True))
    kept = [k for k, (name, place) in rows if name != key or (keep and place < 0)]
    for table in limits, limits["steady"]:
        table.update(
            {name: [it[k] for k in kept] for name, it in table.items() if name != "steady"}
        )


def larger(case, side):
    case["buses"][side][0] *= 1.05


def waived(claim, case):
    claim["criteria"]["steady_min_pu"], case["after_outage"] = 1.04, True


EDITS = {
    "a larger step up": lambda claim, case: larger(case, "up_kw"),
    "a larger step down": lambda claim, case: larger(case, "down_kw"),
    "every bus": lambda claim, case: claim.update(at=None),
    "another phase": lambda claim, case: claim.update(at=["farm.2"]),
    "a higher voltage": lambda claim, case: claim["criteria"].update(settled_min_pu=0.95),
    "a higher steady voltage": lambda claim, case: claim["criteria"].update(steady_min_pu=1.04),
    "a steady state that is waived": waived,
    "less loading": lambda claim, case: claim["criteria"].update(loading_pct=90),
    "less unbalance": lambda claim, case: claim["criteria"].update(unbalance_pct=1),
    "less frequency": lambda claim, case: claim["criteria"].update(settled_frequency_pct=1),
    "a band": lambda claim, case: claim.update(voltage_band_pct=10),
    "no voltages": lambda claim, case: without(case, "transient_min_pu", keep=False),
    "no own bus": lambda claim, case: without(case, "settled_min_pu"),
    "steady loading": lambda claim, case: without(case, "loading_pct", "along"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_fails_even_with_a_new_checksum(edit, written, tmp_path):
    proof = json.loads((written / "proof.json").read_text(encoding="ascii"))
    EDITS[edit](proof["claim"], proof["cases"][0])
    proof["checksum"] = document.checksum(proof)
    (tmp_path / "proof.json").write_text(json.dumps(proof), encoding="ascii")
    assert run("verify", tmp_path / "proof.json").status == (2 if "waived" in edit else 1)
