"""Each row of an assessment, against the same test made with `check`, `study` or `simulate`."""

import numpy as np
import pytest
from sites import BATTERY, MOTOR, SECOND, files, profile, site

import droopcert as dc
from droopcert.api.assess import site_of
from droopcert.assessment.black_start import black_start
from droopcert.assessment.energy import Storage
from droopcert.assessment.simulated import job

LOAD, SUN = (0.5, 0.4, 0.9, 1.2, 0.7), (0.0, 1.5, 1.6, 0.1, 0.0)


def rows_of(found, test):
    return {row.name: row for row in found.rows if row.test == test}


def by_hand(network, *events):
    run = dc.simulate(network, events=events, criteria="ansi", until=3, tolerance=1e-6)
    values = {each.name: each.worst for each in run.findings if each.evidence == "simulated"}
    return values | {"current limit": np.nanmax(run.traces.peak_current)}


def agree(rows, *runs, but=(), within=2e-3):
    for name in runs[0].keys() - set(but):
        worst = (min if "_min_" in name else max)(run[name] for run in runs)
        assert rows[name].worst == pytest.approx(worst, rel=within, abs=1e-4), name


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_every_row_at_the_files_own_load(tmp_path, seed):
    devices = BATTERY, SECOND, MOTOR
    net = site(tmp_path, seed, devices)
    found, checked = dc.assess(net, step=0.02, workers=1), dc.check(net, criteria="ansi", step=0.02)
    assert found.passes
    assert all(each.applies for each in found.tests)

    rows = rows_of(found, "steady state") | rows_of(found, "stability")
    for one in (
        each for each in checked.findings if each.name in rows and each.evidence != "proved"
    ):
        assert (rows[one.name].worst, rows[one.name].where) == (pytest.approx(one.worst), one.where)
    assert {"steady_min_pu", "unbalance_pct", "loading_pct", "droop_margin"} <= rows.keys()
    (step,) = rows_of(found, "load step").values()
    assert (step.worst, step.evidence) == (pytest.approx(1000 * checked.step, rel=1e-5), "proved")

    agree(rows_of(found, "loss of PV"), by_hand(net, (1e-6, "trip", "pv")))
    agree(rows_of(found, "motor start"), by_hand(net, (1e-6, "start", "pump")))
    losses = [by_hand(net, (1e-6, "trip", name)) for name in ("battery", "second")]
    agree(rows_of(found, "loss of a source"), *losses)
    # By hand, the customers that stay on the grid are metered too.
    whole = by_hand(site(tmp_path, seed, devices, island_at=None), (1e-6, "trip", "recloser"))
    agree(
        rows_of(found, "islanding"), whole, but=["settled_max_pu", "transient_max_pu"], within=0.01
    )

    (hours,) = rows_of(found, "energy").values()
    assert hours.worst == pytest.approx(2 * 0.8 / checked.plant.power.real.sum())


@pytest.mark.slow
def test_a_black_start_is_the_closing_of_each_switch(tmp_path):
    asked = {"tests": "black start", "cold_load": 2.5, "workers": 1}
    found = dc.assess(site(tmp_path, 2, (BATTERY, MOTOR), shop=150), **asked)
    assert [(b.name, b.ratio) for b in found.blocks] == [
        ("the block of battery (yard)", 0),
        ("the block behind Line.tie", pytest.approx(1.1 * 300 / 700)),
    ]
    script, table = files(tmp_path, 2, shop=150, sun=1e-9, last="Open Line.tie 1")
    dark = dc.read(script, inverters=table, islanded=True)
    rows, closed = rows_of(found, "black start"), by_hand(dark, (1e-6, "close", "tie", 2.5))
    for name in "settled_min_pu", "transient_min_pu", "phase_current_pu", "loading_pct":
        assert rows[name].when == "the block behind Line.tie"
        assert rows[name].worst == pytest.approx(closed[name], rel=5e-3), name


def test_the_first_block_takes_its_cold_load_from_none(tmp_path):
    net = site(tmp_path, homes=200, farm=0.001, shop=1)
    rows = rows_of(dc.assess(net, tests="black start", workers=1), "black start")
    # The droop is 1% at 700 kW, and the load is an impedance.
    drawn = 2 * 200 * rows["settled_min_pu"].worst ** 2
    assert rows["settled_frequency_pct"].worst == pytest.approx(drawn / 700, rel=0.02)


def test_a_load_is_picked_up_at_its_own_power_whatever_the_base_of_its_law():
    """The bundled feeder's laws count from 1 kV, and the block has loads of all three kinds."""
    net = dc.read("ieee123", island_at="Sw4", inverters="ieee123-microgrid")
    island = site_of(net, cold_load=1)
    outcome = job(island, "black start", black_start(island).disturbances[1])()
    delivered = np.nansum(outcome.run.traces.power.real, axis=1)
    assert outcome.when == "the block behind Line.sw5"
    assert delivered[-1] - delivered[0] == pytest.approx(0.32, rel=0.1)


@pytest.mark.slow
def test_with_a_profile_each_test_is_at_its_worst_hours(tmp_path):
    net, day = site(tmp_path), profile(tmp_path, LOAD, SUN)
    found, studied = (
        dc.assess(net, profile=day, step=0.01, workers=1),
        dc.study(net, profile=day, criteria="ansi"),
    )
    rows = rows_of(found, "steady state") | rows_of(found, "stability")
    for one, when in zip(studied.findings, studied.when, strict=True):
        assert (rows[one.name].worst, rows[one.name].when) == (pytest.approx(one.worst), when)
    how = {each.test: each.how for each in found.tests}
    assert "03:00 (most import) and 01:00 (most export)" in how["islanding"]

    hours = [
        site(tmp_path, load=load, sun=sun or 1e-9) for load, sun in zip(LOAD, SUN, strict=True)
    ]
    steps = [1000 * dc.check(hours[k], criteria="ansi", step=0.01).step for k in (1, 3)]
    assert rows_of(found, "load step")["step_kw"].worst == pytest.approx(min(steps), rel=0.01)
    trips = [by_hand(hours[k], (1e-6, "trip", "pv")) for k in (1, 2, 3)]
    for name in "transient_frequency_pct", "phase_current_pu":
        worst = max(trip[name] for trip in trips)
        assert rows_of(found, "loss of PV")[name].worst == pytest.approx(worst, rel=0.01)
    output = [dc.modes(each).plant.power.real.sum() for each in hours]
    lasts = drained(0.8, 1.0, output, np.ones(5))
    assert rows_of(found, "energy")["hours"].worst == pytest.approx(lasts, rel=0.01)


def drained(stored, capacity, drawn, duration, parts=200):
    """The least hours from any start, in small steps."""

    def hours(k):
        left, time = stored, 0.0
        while time < 60:
            for _ in range(parts):
                left = min(left - drawn[k] * duration[k] / parts, capacity)
                time += duration[k] / parts
                if left < 0:
                    return time
            k = (k + 1) % len(drawn)
        return np.inf

    return min(map(hours, range(len(drawn))))


@pytest.mark.parametrize("seed", range(8))
def test_the_balance_of_energy(seed):
    rng = np.random.default_rng(seed)
    drawn, duration = rng.normal(0.2 * (seed % 3), 1, 7), rng.uniform(0.5, 2, 7)
    lasts, _ = Storage((), 2.0, 3.0, drawn, duration, 60).lasts(1.5)
    assert lasts == pytest.approx(drained(3.0, 4.5, drawn, duration), abs=0.011)
