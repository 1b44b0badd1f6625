"""Whatever max-norm and eip certify is written, and verifies."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from tight_results import tight

import droopcert as dc
from droopcert.io import files
from droopcert.io.tables.settings import write_settings

methods = pytest.mark.parametrize("method", ["max-norm", "eip"])


@pytest.fixture
def proved(tmp_path):
    def proved(result):
        dc.write_proof(tmp_path / "proof.json", result)
        checked = dc.verify(tmp_path / "proof.json")
        assert checked.holds, checked.reason
        claim = checked.claim
        stated = [*np.radians([claim.radius_deg, claim.margin_deg, claim.drift_deg]), claim.rate]
        actual = [result.radius, result.margin, result.drift, result.rate]
        np.testing.assert_allclose(stated, actual, rtol=2e-14)
        np.testing.assert_allclose(claim.swing_kw, 1000 * result.swing, rtol=2e-14)
        assert claim.method == result.method
        sizes = result.network.n_inverters, 1, result.network.n_lines
        assert (checked.inverters, checked.cases, checked.lines) == sizes

    return proved


@pytest.mark.slow
@pytest.mark.parametrize(("method", "count"), [("max-norm", 200), ("eip", 80)])
def test_tight_results(proved, method, count):
    for seed in range(count):
        proved(tight(seed, method))


EDGES = {
    "no lines": dc.Network([], [], g=[], b=[], names=["a", "b"]),
    "lossless": dc.Network([0, 1], [1, 2], g=0, b=[1, 1e6], angle=[0, 0.3]),
    "only between stiff buses": dc.Network([0], [1], g=1, b=-1, stiff=[0, 1], names=list("abc")),
    "one between stiff buses": dc.Network([0, 1], [1, 2], g=1, b=[0, 1], stiff=[0, 1]),
    "nearly resistive": dc.Network([0], [1], g=1, b=1e-6),
    "mismatch at its limit": dc.Network(
        [0], [1], coupling=[[1.0004999999 * (2 + 1j)], [0.9995000001 * (2 + 1j)]]
    ),
    "huge": dc.Network([0], [1], g=1e-3, b=1e40),
    "tiny": dc.Network([0], [1], g=1e-200, b=1e-200),
}


@methods
@pytest.mark.parametrize("name", EDGES)
def test_edges(proved, method, name):
    network = EDGES[name]
    proved(dc.design(network, radius=0.1, method=method, rate=0))
    proved(dc.design(network, 1e-8, method=method))
    proved(dc.check(network, 1e30 if name == "huge" else 1.0, method=method, rate=0))


@pytest.mark.parametrize("coupling", [0, -0.0, 1, -1, 1j, -1j, complex(-0.0, -1), 1e-300 - 1j])
@pytest.mark.parametrize("stiff", [[], [0]])
def test_couplings_on_the_axes(proved, coupling, stiff):
    network = dc.Network([0], [1], coupling=[[0], [coupling]], stiff=stiff)
    for radius in (1e-9, math.pi / 2, math.pi):
        for drift in (0, math.pi / 2, math.pi):
            proved(dc.design(network, radius=radius, drift=drift, rate=0))


def through_the_table(proved, table, source, method):
    network = dc.read(source, islanded=True)
    plan = dc.design(network, math.radians(30), method=method, rate=0)
    proved(plan)
    write_settings(table, plan)
    again = dc.read(source, islanded=True, inverters=table)
    proved(dc.check(again, method=method, margin=math.radians(30)))
    proved(dc.check(again, method=method, rate=0))


@methods
@pytest.mark.parametrize("name", ["five-bus", "ieee123"])
def test_through_the_settings_table(proved, tmp_path, method, name):
    through_the_table(proved, tmp_path / "settings.csv", name, method)


@pytest.mark.slow
@methods
@pytest.mark.parametrize("name", ["ieee13/13Bus/IEEE13Nodeckt.dss", "european_lv/Master.dss"])
def test_public_feeders(proved, tmp_path, corpus, method, name):
    through_the_table(proved, tmp_path / "settings.csv", corpus / "feeders" / name, method)


def test_the_file_holds_the_exact_network_and_the_settings_once(tmp_path):
    names = ['a "b"', "école\n", "\ud800"]
    network = dc.Network([0, 1], [1, 2], g=0.1, b=1 / 3, angle=0.01, stiff=[1], names=names)
    plan = dc.design(network, math.radians(60), tau=[0.1, 1 / 7], drift=math.radians(3))
    dc.write_proof(tmp_path / "p.json", plan)
    text = (tmp_path / "p.json").read_text(encoding="ascii")
    assert text.count('"damping"') == text.count('"tau"') == 1
    file = json.loads(text)
    assert (file["damping"], file["tau"]) == (plan.damping.tolist(), [0.1, 1 / 7])
    assert (file["claim"]["margin_deg"], file["claim"]["drift_deg"]) == (60, 3)
    [case] = file["cases"]
    assert (case["buses"], case["stiff"], file["inverters"]) == (names, [1], names[::2])
    for end, coupling in zip(("from", "to"), network.coupling, strict=True):
        assert case["coupling"][f"{end}_real"] == coupling.real.tolist()
        assert case["coupling"][f"{end}_imag"] == coupling.imag.tolist()
    assert dc.verify(tmp_path / "p.json")


def test_a_refused_write_keeps_the_old_file(tmp_path, monkeypatch):
    network, path = dc.read("five-bus"), tmp_path / "p.json"
    path.write_text("old", encoding="utf-8")
    good = dc.check(network, 1.0)
    monkeypatch.setattr(files, "LARGEST_FILE", 900)
    for result, message in [
        (dc.check(network, 1e-3, radius=3), "not certified"),
        (replace(good, method="lure"), "lure has no proof file"),
        (network, "expected a result"),
        (good, "that verify reads"),
    ]:
        with pytest.raises(dc.InputError, match=message):
            dc.write_proof(path, result)
    assert [file.read_text(encoding="utf-8") for file in tmp_path.iterdir()] == ["old"]


def test_an_input_is_not_overwritten(tmp_path):
    lines = tmp_path / "lines.csv"
    lines.write_text("from,to,r,x\na,b,1,1\n", encoding="utf-8")
    with pytest.raises(dc.InputError, match="this is an input"):
        dc.write_proof(lines, dc.check(dc.read(lines), 1.0))


def test_a_path_that_is_none_is_bad_input():
    with pytest.raises(dc.InputError, match="path"):
        dc.verify(None)
    with pytest.raises(dc.InputError, match="path"):
        dc.write_proof(dc.check(dc.read("five-bus"), 1), "proof.json")
