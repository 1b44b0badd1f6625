"""A well-formed proof of something false does not hold, and the inequality is named."""

import json
import math
import subprocess
import sys
from pathlib import Path

import flint
import numpy as np
import pytest
from random_networks import flow_change
from tight_results import awkward

import droopcert as dc

KEPT = Path(__file__).parent / "version1"
"""Written once, by version 0.1.0. Never write these again: users keep such files for good."""
methods = pytest.mark.parametrize("method", ["max-norm", "eip"])


@pytest.fixture
def verdict(tmp_path):
    def verdict(file):
        (tmp_path / "edited.json").write_text(json.dumps(file), encoding="utf-8")
        return dc.verify(tmp_path / "edited.json")

    return verdict


@pytest.fixture
def written(tmp_path):
    def written(result):
        dc.write_proof(tmp_path / "proof.json", result)
        return json.loads((tmp_path / "proof.json").read_text(encoding="utf-8"))

    return written


def edit(file, path, change):
    """Set the value at a dotted path, or apply a function to it."""
    *parents, last = (int(key) if key.isdigit() else key for key in path.split("."))
    for key in parents:
        file = file[key]
    file[last] = change(file[last]) if callable(change) else change


def up(value):
    return value * (1 + 1e-6)


def down(value):
    return value * (1 - 1e-6)


@pytest.mark.parametrize(("method", "margin"), [("max-norm", 1.6), ("eip", 0.6)])
def test_version_1_still_verifies(method, margin):
    checked = dc.verify(KEPT / f"{method}.json")
    assert checked.holds
    assert (checked.inverters, checked.cases, checked.lines) == (3, 3, 9)
    assert (checked.claim.method, checked.claim.drift_deg) == (method, 2)
    assert checked.claim.margin_deg == pytest.approx(math.degrees(margin))


BOTH = [
    ("damping.1", 0, "damping > 0 fails at bus 'c': 0 is not > 0"),
    ("damping.1", -2.5, "damping > 0 fails at bus 'c': -2.5 is not > 0"),
    ("damping.1", down, "rate × tau fails at bus 'c'"),
    ("tau.0", 0, "tau > 0 fails at bus 'b'"),
    ("tau.0", up, "rate × tau fails at bus 'b'"),
    ("claim.rate", up, "rate × tau fails"),
    ("claim.rate", 0, "rate > 0"),
    ("claim.radius_deg", up, "fails"),
    ("claim.radius_deg", -1, "radius_deg > 0"),
    ("claim.radius_deg", 361, "radius_deg ≤ 180"),
    ("claim.margin_deg", up, "margin_deg ≤"),
    ("claim.margin_deg", -1, "margin_deg ≥ 0"),
    ("claim.drift_deg", 3.001, "rate × tau fails"),
    ("claim.drift_deg", 1e300, "fails"),
    ("claim.drift_deg", -3, "drift_deg ≥ 0"),
    ("claim.swing_kw.1", up, "swing"),
    ("claim.swing_kw.1", -1e9, "swing_kw ≥ 0 fails at bus 'c'"),
    ("cases.0.coupling.from_real.1", up, "rate × tau fails at bus 'b'"),
    ("cases.0.coupling.to_real.1", up, "rate × tau fails"),
]
EIP = [
    ("cases.0.witness.vector.0", 0, "witness > 0 fails at bus 'b'"),
    ("cases.0.witness.vector", lambda v: [-x for x in v], "witness > 0"),
    ("cases.0.witness.vector.0", up, "rate × tau fails at bus 'c'"),
    ("cases.0.witness.level", up, "margin² fails on line 'b–c'"),
    ("cases.0.witness.level", down, "radius² × Σ tau ≤ level"),
    ("cases.0.witness.level", -1, "radius² × Σ tau ≤ level"),
    ("cases.0.witness.line_margins_deg.0", down, "the line's margin fails on line 'a–b'"),
    ("cases.0.witness.line_margins_deg.0", -60, "the line's margin fails on line 'a–b'"),
    ("cases.0.witness.line_margins_deg.0", up, "rate × tau fails at bus 'b'"),
    ("cases.0.witness.line_margins_deg.0", 780, "< 90° fails on line 'a–b'"),
    ("cases.0.coupling.to_real.0", 3, "mismatch of the ends ≤ 0.1% fails on line 'a–b'"),
    ("cases.0.coupling", lambda c: {k: [-x for x in c[k]] for k in c}, "b > 0 fails on line 'a–b'"),
    ("cases.0.coupling", lambda c: {k: [0, 0] for k in c}, "b > 0 fails on line 'a–b'"),
]


@pytest.mark.parametrize(
    ("method", "path", "change", "message"),
    [("max-norm", *row) for row in BOTH] + [("eip", *row) for row in BOTH + EIP],
)
def test_each_number_is_checked(written, verdict, method, path, change, message):
    network = dc.Network([0, 1], [1, 2], g=[2, 3], b=1, angle=0.1, stiff=[0], names=list("abc"))
    file = written(dc.design(network, math.radians(60), method, drift=math.radians(3)))
    edit(file, path, change)
    checked = verdict(file)
    assert not checked
    assert not checked.holds
    assert message in checked.reason


@methods
def test_every_case_is_checked_and_named(verdict, method):
    for place, path, name in [
        (0, "coupling.from_real.1", "base"),
        (1, "envelope.from_size.1" if method == "max-norm" else "envelope.size.1", "day"),
        (2, "coupling.from_real.0", "island"),
    ]:
        file = json.loads((KEPT / f"{method}.json").read_text(encoding="utf-8"))
        edit(file, f"cases.{place}.{path}", lambda value: 3 * value)
        assert verdict(file).reason.endswith(f"in case {name!r}")


def test_an_envelope_whose_weight_is_not_monotone_is_refused(verdict):
    file = json.loads((KEPT / "eip.json").read_text(encoding="utf-8"))
    file["claim"] |= {"drift_deg": 0, "margin_deg": 0}
    file["cases"] = [file["cases"][1]]
    edit(file, "cases.0.witness.level", 1e-12)
    edit(file, "cases.0.witness.line_margins_deg.0", 1e-3)
    edit(file, "cases.0.envelope.set_angle_deg.0", 0)
    edit(file, "cases.0.envelope.mismatch.0", 1e-3)
    assert "4 sin φ fails" in verdict(file).reason


def test_a_margin_beside_stiff_buses_needs_a_box_as_wide(written, verdict):
    file = written(dc.design(dc.Network([0], [1], g=3, b=1, stiff=[0]), radius=1.0))
    edit(file, "claim.margin_deg", up)
    assert "damping ≥ need" in verdict(file).reason


def test_a_line_that_pushes_hardest_at_rest_counts_in_full(written, verdict):
    """Of two ends at a = ±2, on either face one pushes hardest at Δ = 0 and the other at Δ = r."""
    coupling = [1j * np.exp([2j, -2j]), [0, 0]]
    file = written(dc.design(dc.Network([0, 0], [1, 1], coupling=coupling, stiff=[1]), radius=0.5))
    file["claim"]["swing_kw"] = [0]
    least = -math.cos(2) + (math.sin(2) - math.sin(2.5)) / 0.5 + 1
    assert verdict(file | {"damping": [up(least)]}).holds
    assert not verdict(file | {"damping": [down(least)]}).holds


def test_unequal_ends_need_damping_on_a_lossless_line(written, verdict):
    """The paper's weight is zero there. The true one is e² b / (4 cos φ), and Q has twice that."""
    network = dc.Network([0], [1], coupling=[[1.0004j], [0.9996j]])
    file = written(dc.design(network, 1.0, "eip", rate=0))
    least = 4e-4**2 / (2 * math.cos(0.5))
    assert verdict(file | {"damping": [up(least)] * 2}).holds
    assert not verdict(file | {"damping": [down(least)] * 2}).holds


def test_unequal_ends_lose_their_pull_before_90_degrees(written, verdict):
    network = dc.Network([0], [1], coupling=[[1.0004 * (100 + 1j)], [0.9996 * (100 + 1j)]])
    file = written(dc.design(network, 1.0, "eip")) | {"damping": [1e30] * 2}
    edit(file, "cases.0.witness.line_margins_deg.0", 178)
    assert "b cos φ − |e g| sin φ > 0 fails" in verdict(file).reason


def test_an_undecided_inequality_does_not_pass(written, verdict):
    """At 90° a lossless line's need is exactly zero, but no ball can show that."""
    file = written(dc.design(dc.Network([0], [1], g=0, b=1), radius=math.pi / 2))
    file |= {"damping": [1, 1], "tau": [1, 1]}
    file["claim"] |= {"rate": 1 - 1e-15, "swing_kw": [0, 0]}
    assert verdict(file).holds
    file["claim"]["rate"] = 1
    assert not verdict(file).holds


@methods
def test_no_claim_holds_that_the_equations_refute(written, verdict, method):
    """Claim a little more than the rate that plain NumPy finds at some point of the boundary."""
    rng, refuted = np.random.default_rng(3), 0
    for _ in range(40):
        network = awkward(rng, method, most_buses=3)
        plan = dc.design(network, rng.uniform(0.1, 3), method, rate=0.01)
        if not plan.certified:
            continue
        starts = np.clip(rng.normal(0, 3, (60, network.n_inverters)), -1, 1)
        starts /= plan.region.size(starts)[:, None]
        falls = plan.damping * starts + [flow_change(network, x) for x in starts]
        if method == "eip":
            rate = ((falls * starts).sum(axis=1) / (starts * starts).sum(axis=1)).min()
        else:
            rate = (falls / starts)[np.abs(starts) > plan.radius * (1 - 1e-14)].min()
        file = written(plan)
        file["claim"] |= {"rate": rate + 1e-9, "swing_kw": [0] * network.n_inverters}
        assert "rate × tau fails" in verdict(file).reason
        refuted += 1
    assert refuted > 20


def test_the_precision_of_flint_is_left_as_found(verdict, monkeypatch):
    monkeypatch.setattr(flint.ctx, "prec", 7)
    file = json.loads((KEPT / "eip.json").read_text(encoding="utf-8"))
    assert verdict(file).holds
    assert not verdict(file | {"damping": [1e-3] * 3}).holds
    assert flint.ctx.prec == 7


def test_the_verifier_loads_no_solver_or_certificate():
    script = "import sys, droopcert; assert droopcert.verify(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", script, KEPT / "eip.json"]
    loaded = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    barred = "droopcert.numerics", "droopcert.angle", "droopcert.full", "scipy"
    assert not [name for name in loaded if name.startswith(barred)]
