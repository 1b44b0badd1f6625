"""Files of format 3 that are written by hand, for systems whose true limits are known."""

import base64
import json
import math

import numpy as np
import pytest

import droopcert as dc
from droopcert.proof.v3.document import TABLES, checksum

CELLS = [h for k in range(-14, -2) for h in [2.0**k] * 24] + [0.125] * 300
BANDS = [("frequency band", "Hz", 49, 51, 50), ("voltage band", "pu", 0.9, 1.1, 1)]
PLAIN = -1, False, -1, 0
"""A limit's last columns: no base, no meter, for every bus, and with no room."""


def table(name, *rows):
    found = {column: [row[k] for row in rows] for k, column in enumerate(TABLES[name])}
    for column, kind in TABLES[name].items():
        if kind is complex:
            values = np.array(found[column], dtype=complex)
            found[column] = {"real": values.real.tolist(), "imag": values.imag.tolist()}
    return found


@pytest.fixture
def verify(tmp_path):
    """The system z' = a z + r + w, whose rows of y are z₀, 0 and then any other states."""

    def verify(step, *, a=((-1,),), load_pct=0, limits=(), **operations):
        n = len(a)
        first, outputs = np.eye(n)[:, :1], np.insert(np.eye(n), 1, 0, axis=0)
        system = {"a": a, "b": first, "c": outputs, "d": 0 * outputs[:, :1]}
        system |= {"b_w": np.c_[first, first], "d_w": np.zeros((n + 1, 2))}
        system["d_v"] = system["d_w"]
        bands = [("G", *band[:4], False, band[4], 1, -1) for band in BANDS]
        own = [("X", "own limit", "", *row) for row in limits]
        case = {name: table(name, *operations.get(name, ())) for name in TABLES} | {
            "name": "base",
            "devices": None,
            "frequency_hz": 50,
            "step_pf": 1,
            "load_pct": 100,
            "criteria": [],
            "everywhere": True,
            "after_outage": False,
            "states": n,
            "remainders": 1,
            "outputs": n + 1,
            "inputs": 2,
            "signals": 2,
            "buses": table("buses", ("b", 1000 * step, 1000 * step)),
            "limits": table("limits", *(row + PLAIN[len(row) - 9 :] for row in bands + own)),
            "system": {
                name: base64.b64encode(np.array(matrix, "<f8").tobytes()).decode()
                for name, matrix in system.items()
            },
            "witness": {"norm_cells": CELLS, "step_cells": CELLS},
        }
        proof = {
            "format": "droopcert-proof",
            "version": 3,
            "written_by": "hand",
            "claim": {"method": "small-gain", "step_kw": 1000 * step, "step_pf": 1}
            | {"load_pct": load_pct, "frequency_band_pct": 2, "voltage_band_pct": 10}
            | {"criteria": {}, "at": None},
            "feeder": {"name": "f", "files": {"name": [], "sha256": []}, "opened": []}
            | {"islanded": True, "prescribed": False, "outages": False, "scenarios": 1},
            "devices": {"label": ["G"]},
            "cases": [case],
        }
        path = tmp_path / "proof.json"
        path.write_text(json.dumps(proof | {"checksum": checksum(proof)}), encoding="ascii")
        return dc.verify(path)

    return verify


def curve(*terms, scaled=False, reach=0.8):
    """Of z₀ alone."""
    row = 0, 1, 1, 0, 0, 0, 1, 0, scaled, reach
    return {"curves": [row], "curve_terms": [(0, *term) for term in terms]}


SQUARE = {"products": [(0, 0, 0, 1)]}
KNOWN = {
    # Each has no steady state, or leaves its curve's reach, beyond the step that is given.
    "z² as a product": (SQUARE, 0.25),
    "z² as a curve": (curve((False, 1, 2, 1)), 0.25),
    "z² as a scaled curve": (curve((False, 1, 1, 1), scaled=True), 0.25),
    "1/(1 + z)": (curve((False, 1, -1, 1)), 3 - 2 * math.sqrt(2)),
    "a kink": (curve((True, 1.1, 1, 2)), 0.1),
    "a short reach": (curve(reach=0.3), 0.3),
    "1 − cos z": ({"polars": [(1, 0, 0, 1, 0, 0, -1, 0)]}, math.pi / 2 - 1),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_proof_ends_just_before_the_true_limit(name, verify):
    operations, limit = KNOWN[name]
    assert verify(0.8 * limit, **operations).holds
    assert "no tube" in verify(1.001 * limit, **operations).reason
    assert verify(0, load_pct=80 * limit, **operations).holds
    assert "% of every load" in verify(0, load_pct=100.1 * limit, **operations).reason


def test_each_side_of_a_real_limit_is_tested(verify):
    """With r = z², a step of ±0.09 ends at z = 0.1 and at z = −0.0831."""
    for low, high, holds in [
        (4.91, 5.103, True),
        (None, 5.103, True),
        (4.91, None, True),
        (4.91, 5.0999, False),
        (4.917, 5.103, False),
        (5.2, 5.3, False),
    ]:
        assert verify(0.09, limits=[(low, high, False, 5, 0, -1)], **SQUARE).holds == holds
    found = verify(0.09, limits=[(None, 5.05, False, 5, 0, -1)], **SQUARE)
    assert "a step of 90 kW at bus b may take X to 5.1" in found.reason
    assert found.reason.endswith("beyond the 5.05 of its own limit")


def test_a_complex_limit_is_on_the_magnitude_and_a_settled_one_on_the_end(verify):
    """Here z₀ + j z₁ follows a spiral, which overshoots its end."""
    rate, steady = -1 + 3j, 0.3 - 0.4j
    path = np.expm1(rate * np.linspace(0, 30, 30_000)) / rate
    sizes = np.maximum(np.abs(steady + path), np.abs(steady - path))
    for settled, size in (False, sizes.max()), (True, sizes[-1]):
        for factor in 0.999, 1.01:
            limits = [(None, factor * size, settled, steady, 0, 2)]
            assert verify(1, a=[[-1, -3], [3, -1]], limits=limits).holds == (factor > 1)
    assert sizes.max() > 1.1 * sizes[-1]


@pytest.mark.parametrize("rate", [0, 1])
def test_a_mode_that_does_not_decay_is_named(rate, verify):
    assert "does not decay" in verify(0.01, a=[[rate]]).reason


def test_a_meter_reads_the_peak_of_a_ringing_lower(verify):
    """z₀ rings at 400 rad/s about 0.1. The meter's lag is 10 ms, so it hardly overshoots."""
    ringing = {"a": ((0, -400), (400, -100)), "step": 40.0}

    def holds(high, metered):
        return verify(limits=[(None, high, False, 0, 2, -1, -1, metered)], **ringing).holds

    assert holds(0.16, False)
    assert not holds(0.14, False)
    assert holds(0.105, True)
    assert not holds(0.0999, True)


def test_a_magnitude_has_a_lower_limit_and_a_ratio_has_its_base(verify):
    """The reading is 1 + 0.1j at the end, or 1 over a base that falls to 0.9."""
    assert verify(0.1, limits=[(0.99, None, True, 1, 1, 0)]).holds
    assert not verify(0.1, limits=[(0.901, None, True, 1, 0, 1)]).holds
    assert verify(0.1, limits=[(None, 1.113, True, 1, 1, 1, 0)]).holds
    assert not verify(0.1, limits=[(None, 1.111, True, 1, 1, 1, 0)]).holds
