"""The angle model beside the full one, and beside the inverters' ratings."""

import math
from itertools import product

import numpy as np
import pandas as pd
import pytest
from commands import run
from full_reference import Reference

import droopcert as dc
from droopcert.angle.validity.assumption import OtherTopology
from droopcert.angle.validity.tau_search import choose_tau
from droopcert.full.plant import steady_state

TWO = {"bus": ["p", "q"], "rating_kva": 250, "r_pu": 0.012, "x_pu": 0.11}
QUICK = {"damping": 1.5, "tau": 0.0125, "voltage_damping": 2, "voltage_tau": 0.03}
SLOW = QUICK | {"tau": 0.1, "voltage_tau": 0.5}


def cable(length=1.0):
    return pd.DataFrame({"from": ["p"], "to": ["q"], "r": 0.1 * length, "x": 0.04 * length})


def two(settings, length=1.0):
    return dc.read(cable(length), inverters=pd.DataFrame(TWO | settings))


@pytest.fixture
def command(tmp_path):
    def command(verb, settings, options):
        cable().to_csv(tmp_path / "cable.csv", index=False)
        pd.DataFrame(TWO | settings).to_csv(tmp_path / "units.csv", index=False)
        return run(f"{verb} {tmp_path}/cable.csv --inverters {tmp_path}/units.csv {options}")

    return command


def test_settings_that_pass_each_check_alone_can_fail_them_together(command):
    ran = command("check", QUICK, "--radius 2 --strict --json")
    found = ran.json["validity"]
    assert (ran.status, ran.json["verdict"]) == (1, "certified")
    assert [check["status"] for check in found.values()] == [*["passed"] * 3, "failed"]
    values = Reference(steady_state(two(QUICK))).eigenvalues()
    worst, mode = values[values.real.argmax()], found["full_model"]["eigenvalue"]
    assert complex(mode["real"], mode["imag"]) == pytest.approx(worst.real + 1j * abs(worst.imag))
    assert "unstable in the full model" in command("check", QUICK, "--radius 2").text
    assert command("check", SLOW, "--radius 2 --strict").status == 0


def test_the_full_model_has_the_filter_that_the_other_checks_lack():
    checks = dc.validity(dc.check(two({"damping": 0.5, "tau": 0.01, "filter_ms": 50})))
    assert (checks.line_dynamics.status, checks.full_model.status) == ("failed", "passed")
    assert checks.full_model.eigenvalue == pytest.approx(-1 / 0.05)  # The filters, in common.


def test_voltage_settings_given_as_arguments_reach_the_full_model():
    result = dc.check(two({"damping": 1.5, "tau": 0.0125}), radius=0.03)
    assert not dc.validity(result).failed
    checks = dc.validity(result, voltage_damping=2, voltage_tau=0.03)
    assert [check.name for check in checks if check.status == "failed"] == ["full model"]


def test_a_network_with_an_inverter_at_every_bus_keeps_its_three_checks():
    checks = dc.validity(dc.check(dc.read("five-bus"), 1.0))
    assert (len(list(checks)), len(checks.to_frame())) == (3, 3)
    assert (checks.full_model.status, checks.full_model.eigenvalue) == ("not checked", None)


def test_the_chosen_tau_passes_the_full_model():
    network = two({"voltage_damping": 2, "voltage_tau": 0.018})
    for_lines = dc.design(two({}), radius=0.03, tau="auto")
    assert dc.validity(dc.design(network, radius=0.03, tau=for_lines.tau)).failed
    plan = dc.design(network, radius=0.03, tau="auto")
    assert dc.validity(plan).full_model.status == "passed"
    assert (plan.tau < 10 * for_lines.tau).all()


def test_tau_can_be_chosen_for_other_topologies():
    far, near = two({}, length=8), OtherTopology("tie closed", two({}, length=0.2))

    def designed(tau):
        return dc.design(far, radius=0.02, tau=tau)

    alone = designed(choose_tau(far, lambda tau: designed(tau).damping))
    both = designed(choose_tau(far, lambda tau: designed(tau).damping, topologies=[near]))

    def fails(network, plan):
        return dc.validity(dc.check(network, plan.damping, plan.tau, radius=0.02)).failed

    assert [fails(far, alone), fails(near.network, alone)] == [False, True]
    assert [fails(far, both), fails(near.network, both)] == [False, False]


def test_where_ratings_bind_the_answer_leads_with_what_holds_within_them(command):
    ran, found = command("check", SLOW, ""), command("check", SLOW, "--json").json
    coupling = 1 / abs(0.1 + 0.04j + 2 * (0.012 + 0.11j) / 0.25)
    within = found["within_ratings"]
    assert within["radius_deg"] == pytest.approx(math.degrees(0.25 / (2 * coupling)))
    assert found["radius_deg"] > 10 * within["radius_deg"]
    assert 50 < within["swing_kw"][0] < 250 < found["inverters"][0]["swing_kw"]
    assert ran.text.partition("inverters ")[2].startswith("Within the ratings, all buses may be")
    assert (found["inverters"][0]["damping_per_mva"], ran.status) == (6, 0)
    view = dc.check(two(SLOW))._repr_html_()
    assert view.index("Within the ratings") < view.index("certified") < view.index("full model")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_nothing_within_the_ratings_passes_one(seed):
    rng = np.random.default_rng(seed)
    lines = pd.DataFrame({"from": list("abc"), "to": list("bcd")})
    lines = lines.assign(r=rng.uniform(0.02, 0.2, 3), x=rng.uniform(0.05, 0.2, 3))
    buses = pd.DataFrame({"bus": list("abcd"), "angle_deg": rng.uniform(-0.5, 0.5, 4)})
    table = pd.DataFrame({"bus": list("bcd"), "rating_kva": rng.uniform(400, 900, 3)})
    network = dc.read(lines, buses=buses.assign(stiff=[1, 0, 0, 0]), inverters=table)
    result = dc.check(network, rng.uniform(2, 40, 3), 0.5, method=["max-norm", "eip"][seed % 2])
    within, peaks = dc.validity(result).ratings.within, []
    for signs in np.array(list(product([-1, 1], repeat=3))):
        steps = list(zip("bcd", signs * within.swing, strict=True))
        events = [(0, "power", bus, power) for bus, power in steps]
        events += [(0.5, "power", bus, -2 * power) for bus, power in steps]
        for asked in ({"start": signs * within.radius}, {"events": events}):
            moved = dc.simulate(network, result.damping, 0.5, until=1, tolerance=1e-5, **asked)
            peaks.append(moved.traces.loading.max())
    assert 0.5 < np.max(peaks) <= 1


def test_a_result_shows_settings_on_the_rating_and_reads_back():
    frame = dc.check(two(SLOW | {"name": ["one", "two"]})).to_frame()
    assert (frame.tau_per_mva.tolist(), frame.name.tolist()) == ([0.4, 0.4], ["one", "two"])
    assert dc.read(cable(), inverters=frame).inverters.tau.tolist() == [0.1, 0.1]
    with pytest.raises(dc.InputError, match="only shows a setting"):
        dc.read(cable(), inverters=frame[["bus", "damping_per_mva"]])


@pytest.mark.slow
def test_the_worked_cases(corpus):
    cases, feeder = corpus / "cases" / "models", corpus / "feeders" / "ieee13" / "13Bus"
    pair = run(f"check {cases}/pair.csv --inverters {cases}/pair-inverters.csv --radius 2 --json")
    mode = pair.json["validity"]["full_model"]["eigenvalue"]
    assert (mode["real"], mode["imag"]) == pytest.approx((17.1, 407.1), abs=0.05)
    ample = run(f"check {feeder} --islanded --inverters {cases}/ample.csv --json").json
    assert ample["within_ratings"]["radius_deg"] == pytest.approx(2, abs=0.1)
    small = f"--inverters {cases}/too-small.csv --events {cases}/island.csv --until 2"
    assert run(f"simulate {feeder} {small}").text.startswith("OVERLOADED")
    sheet = run(f"check {feeder} --islanded --inverters {cases}/data-sheet.csv --json")
    assert (sheet.status, sheet.json["model"]) == (0, "full")
