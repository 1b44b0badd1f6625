"""Each planted fault fails its own row, and nothing that is unknown counts as passed."""

import math

import pytest
from sites import BATTERY, MOTOR, SECOND, profile, site

import droopcert as dc
from droopcert.api.assess import site_of
from droopcert.assessment.assess import run_assessment, run_test
from droopcert.simulation.outcome import Stopped, Unsettled


def failures(network, tests=None, **more):
    found = dc.assess(network, tests=tests, workers=1, **more)
    assert all((row.utilisation <= 1) == row.passes != bool(row.help) for row in found.rows)
    failed = {(row.test, row.name): row for row in found.rows if not row.passes}
    assert found.passes == bool(found) == (not failed)
    return failed


def test_a_small_transformer(tmp_path):
    failed = failures(site(tmp_path, kva=50, shop=70), ["steady state", "stability", "energy"])
    assert failed["steady state", "loading_pct"].where.startswith("Transformer.shop")
    assert {test for test, _ in failed} == {"steady state"}


@pytest.mark.slow
def test_no_ground(tmp_path):
    failed = failures(site(tmp_path, rows=[BATTERY | {"wires": 3}]))
    assert "no effective ground" in failed["steady state", "ground reference"].note
    assert {("load step", "step_kw"), ("islanding", "modelled")} <= failed.keys()


@pytest.mark.slow
def test_a_large_motor(tmp_path):
    net = site(tmp_path, rows=[BATTERY, MOTOR | {"max_kw": 150}], kva=500, shop=20)
    failed = failures(net, ["steady state", "islanding", "motor start"])
    assert {test for test, _ in failed} == {"motor start"}
    assert failed["motor start", "start_min_pu"].when == "pump (shop)"


def test_a_pv_plant_that_is_too_large_to_lose(tmp_path):
    net = site(tmp_path, homes=750, pv=700)
    failed = failures(net, ["steady state", "stability", "islanding", "loss of PV"])
    assert {test for test, _ in failed} == {"loss of PV"}
    assert failed["loss of PV", "rating"].when == "Generator.pv"


def test_an_empty_battery(tmp_path):
    failed = failures(site(tmp_path, rows=[BATTERY | {"soc_pct": 0}]), ["steady state", "energy"])
    assert failed.keys() == {("steady state", "empty battery"), ("energy", "hours")}


def test_a_source_that_is_too_small_at_one_hour(tmp_path):
    net, day = (
        site(tmp_path, rows=[BATTERY | {"max_kw": 200}]),
        profile(tmp_path, (1, 2, 1, 0.5), [1] * 4),
    )
    assert failures(net, "steady state", profile=day)["steady state", "max_kw"].when == "01:00"


@pytest.mark.slow
def test_an_hour_with_no_operating_point(tmp_path):
    net = site(tmp_path, farm=100)
    failed = failures(net, profile=profile(tmp_path, (1, 4000, 1), [1] * 3))
    assert {"steady state", "islanding", "black start", "energy"} <= {test for test, _ in failed}


def test_an_unstable_island_is_not_simulated(tmp_path):
    stiff = {"frequency_droop_pct": 10, "x_pu": 0.02, "r_pu": 0.001}
    found = dc.assess(site(tmp_path, rows=[BATTERY | stiff, SECOND | stiff]), workers=1)
    assert found.verdict == "unstable"
    assert found.no_proof
    (row,) = (row for row in found.rows if row.test == "islanding")
    assert (row.passes, row.note) == (False, "it is not simulated, since the island is unstable")


@pytest.mark.parametrize("fault", [Stopped("it gave up", failed=True), Unsettled("it swings")])
def test_a_run_that_fails_or_does_not_settle_is_no_pass(tmp_path, monkeypatch, fault):
    def approach(_):
        raise fault

    monkeypatch.setattr("droopcert.full.simulate.FullSimulator.approach", approach)
    ((key, row),) = failures(site(tmp_path), "islanding").items()
    assert key == ("islanding", "settles")
    assert str(fault) in row.note


@pytest.mark.slow
def test_what_does_not_apply_says_so(tmp_path):
    bare = {key: value for key, value in BATTERY.items() if key not in ("energy_kwh", "soc_pct")}
    net = site(tmp_path, rows=[bare], island_at=None, last="Open Line.recloser 1", pv=1e-9)
    found = dc.assess(net, workers=1)
    absent = {each.test: each.how for each in found.tests if not each.applies}
    assert list(absent) == ["islanding", "loss of PV", "loss of a source", "motor start", "energy"]
    table = found.to_frame()
    assert table[table["name"] == "does not apply"]["note"].tolist() == list(absent.values())
    assert not dc.assess(net, tests="motor start").passes
    assert "no source has" in failures(net, "energy", hours=4)["energy", "hours"].note


@pytest.mark.slow
def test_a_step_beyond_the_proof_is_simulated(tmp_path):
    net = site(tmp_path)
    proved = dc.check(net, criteria="ansi", at="shop").step
    for size, passes in (1.003 * proved, True), (1.5 * proved, False):
        found = dc.assess(net, tests="load step", step=size, at="shop")
        (row,) = found.rows
        assert (row.passes, row.evidence, row.where) == (passes, "simulated", "bus shop")
    assert row.worst == pytest.approx(1000 * proved, rel=0.2)
    dc.write_proof(tmp_path / "proof.json", found)
    assert dc.verify(tmp_path / "proof.json").claim.step_kw == pytest.approx(
        1000 * proved, rel=1e-4
    )


@pytest.mark.slow
def test_a_test_by_itself_has_a_continuous_utilisation_and_stops_early(tmp_path):
    def sized(kva):
        return site_of(site(tmp_path, rows=[BATTERY | {"rating_kva": kva}]))

    uses = [run_test(sized(kva), "black start").utilisation for kva in (150, 250, 500)]
    assert math.inf > uses[0] > uses[1] > 1 > uses[2]
    found = run_assessment(sized(50), stop_early=True)
    assert [each.test for each in found.tests] == ["steady state"]
