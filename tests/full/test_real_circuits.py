"""Capacitors, ripple, meters and service lines, against closed forms and the unreduced circuit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from full_reference import Reference
from microgrids import DELTA, OMEGA, feeder_of, microgrid, units
from step_trials import Evaluation

import droopcert as dc
from droopcert.full.network import load_groups
from droopcert.grid.reduction import reduce

STILL = {"frequency_droop": 1e-7, "voltage_droop": 0}
"""An inverter that holds its source as it is."""


def resonances(r, x, b):
    """Of one R-L-C loop, as phasors see it: each turns ω₀ slower, and has its conjugate."""
    roots = OMEGA * np.roots([x, r, 1 / b]) - 1j * OMEGA
    return np.r_[roots, roots.conj()]


def assert_among(expected, network, rel=1e-5):
    found = dc.modes(network).spectrum.values
    assert (np.abs(expected[:, None] - found).min(axis=1) < rel * np.abs(expected)).all()


@pytest.mark.parametrize(("phases", "bank"), [(1, 1), (3, np.eye(3)), (3, DELTA)])
def test_a_bank_resonates_with_the_inductance_that_feeds_it(phases, bank):
    feeder = feeder_of(2, [(0, 1, 0.03 + 0.05j)], [], phases=phases, shunts=[(1, 0.25j * bank)])
    size = 0.25 * np.linalg.eigvalsh(np.atleast_2d(bank)).max()
    network = reduce(feeder, units("b0", **STILL), islanded=True)
    assert_among(resonances(0.05, 0.2, size), network)


def test_a_bank_with_a_floating_star_point_has_no_mode_of_trapped_charge(tmp_path):
    script = """Clear
        New Circuit.c basekv=1 bus1=a
        New Line.l bus1=a bus2=b r1=0.03 x1=0.05 r0=0.03 x0=0.05 c1=0 c0=0
        New Capacitor.c bus1=b bus2=b.4.4.4 kv=1 kvar=250
        Set VoltageBases=[1]
        CalcVoltageBases
        Solve"""
    (path := tmp_path / "bank.dss").write_text(script, encoding="utf-8")
    table = {"bus": ["a"], "rating_kva": 1000, "mp": 1e-7, "r_pu": 0.02, "x_pu": 0.15}
    network = dc.read(path, islanded=True, inverters=pd.DataFrame(table))
    assert_among(resonances(0.05, 0.2, 0.25), network, rel=1e-4)
    assert dc.check(network).certified


def test_a_series_capacitor_has_its_subsynchronous_mode_and_droop_makes_that_grow():
    feeder = feeder_of(3, [(0, 1, -0.22j), (1, 2, 0.02 + 0.28j)], [], grid=0.001 + 0.02j)
    assert_among(resonances(0.041, 0.45, 1 / 0.22), reduce(feeder, units("b2", **STILL)))
    found = dc.check(reduce(feeder, units("b2", frequency_droop=0.06, filter=0.01)))
    assert found.verdict == "unstable"
    expected = Reference(found.plant, capacitors=True).eigenvalues()[0]
    assert found.eigenvalue == pytest.approx(expected, rel=1e-4)
    assert 50 < expected.imag < 200


@pytest.mark.parametrize("seed", range(8))
def test_no_resonance_grows_that_decays_in_the_real_circuit(seed):
    found = dc.modes(microgrid(seed, unbalanced=seed % 2, islanded=False, banks=2), model="full")
    values, real = found.spectrum.values, Reference(found.plant, capacitors=True).eigenvalues()
    assert values[np.abs(values) > 3 * OMEGA].real.max() < 0
    assert found.eigenvalue == pytest.approx(real[0], rel=0.01)


def test_a_capacitor_keeps_its_charge_when_the_model_is_linearised_again(monkeypatch):
    def current():
        network = microgrid(3, unbalanced=True, banks=2, series=True, kinds=["frequency"])
        run = dc.simulate(network, events=[(0.0, "power", "b1", -0.5)], until=0.03)
        return np.interp(np.linspace(0, 0.03, 300), run.time, run.traces.current[:, 0])

    once = current()
    monkeypatch.setattr("droopcert.full.integrator._FAR", 0.002)
    assert current() == pytest.approx(once, abs=0.01 * np.ptp(once))


def single_phase_pair(**changes):
    feeder = feeder_of(2, [(0, 1, 0.004 + 0.002j)], [(1, 0, None, 0.7, 2)], balanced=False)
    table = units("b0", "b1", impedance=0.01 + 0.1j, filter=0.01, current_limit=1.3)
    return reduce(feeder, replace(table, **changes), islanded=True)


def test_ripple_makes_a_single_phase_pair_unstable_in_every_command():
    network = single_phase_pair()
    found = dc.check(network)
    assert found.verdict == "unstable"
    expected = Reference(found.plant, ripple=True).growth()
    assert found.eigenvalue.real == pytest.approx(expected, rel=0.05)
    run = dc.simulate(network, events=[(0.0, "power", "b1", -0.05)], until=3)
    assert (run.outcome, "ripple" in run.reason) == ("still moving", True)
    assert dc.check(single_phase_pair(own={"ripple_free": np.ones(2)})).certified


def test_the_frequency_band_includes_the_ripple():
    feeder = feeder_of(1, [], [(0, 0, None, 0.8, 2)], balanced=False)
    network = reduce(feeder, units("b0", frequency_droop=0.05, filter=0.002), islanded=True)
    run = dc.simulate(network, until=0.1, frequency_band=0.02)
    height = 60 * 0.05 * abs(run.traces.power[0, 0]) / abs(1 + 2j * OMEGA * 0.002)
    assert run.traces.ripple == pytest.approx(height, rel=1e-6)
    assert [breach.limit for breach in run.limits.breaches] == ["frequency band"]
    assert not dc.check(network, frequency_band=0.99 * height / 60).certified
    assert dc.check(network, frequency_band=1.2 * height / 60).certified


def test_a_meter_reads_the_voltage_through_half_a_cycle():
    """With no load, the terminal is at E − R i − L i′ for the step's own current."""
    network = reduce(feeder_of(1, [], []), units("b0", **STILL), islanded=True)
    run, size, lag = dc.simulate(network, events=[(0, "power", "b0", -0.3)], until=0.1), 0.3, 0.002
    time = np.linspace(0, 0.1, 20001)
    current, rising = size * (1 - np.exp(-time / lag)), size / lag * np.exp(-time / lag)
    voltage = np.abs(1 - (0.02 + 0.15j) * current - 0.15 / OMEGA * rising)
    weights = 120 * time[1] * np.exp(-120 * (time + time[1] / 2))
    reading = 1 + np.convolve(voltage - 1, weights)[: len(time)]
    assert voltage.min() < 0.95 < 0.98 < reading.min()
    assert run.traces.voltage[:, 0] == pytest.approx(np.interp(run.time, time, reading), abs=5e-5)
    found = dc.check(network, voltage_band=1 - reading.min())
    assert (found.steps.limited_by[0], found.step) == (
        "voltage band",
        pytest.approx(0.29, abs=0.01),
    )


@pytest.mark.parametrize("power_factor", [1.0, 0.8])
def test_no_step_is_more_than_its_bus_can_be_sent(power_factor):
    spur = 5 + 0.5j
    network = reduce(feeder_of(2, [(0, 1, spur)], [], grid=1e-5j), units("b0"))
    found = dc.check(network, step_pf=power_factor)
    loads = np.geomspace(1, 30, 5000) * np.exp(1j * np.arccos(power_factor))
    most = (loads.real / np.abs(spur + loads) ** 2).max()
    assert found.step == pytest.approx(0.99 * most, rel=1e-3)
    assert found.steps.limited_by[1] == "voltage collapse"


def services(count, long):
    """Constant-power loads on their own services, of which this many are long."""
    ohms = np.where(np.arange(count) < long, 0.07 * count / 0.3, 0.1)
    lines = [(0, k + 1, z * (1 + 0.12j)) for k, z in enumerate(ohms)]
    legs = [(k + 1, 0, None, 0.3 / count, 0) for k in range(count)]
    return feeder_of(count + 1, lines, legs)


def utilisation(found):
    """Of the unreduced circuit's limits, by the step that is proved at the first service."""
    trial = Evaluation(found.plant, found.requirements)
    return trial.by_limit(found.steps.buses[1:2], found.steps.size[1:2], 0).max()


@pytest.mark.slow
def test_a_large_load_on_a_long_service_has_a_state_of_its_own():
    lines = [(0, k, (0.5 if k == 1 else 0.02) * (1 + 0.12j)) for k in range(1, 71)]
    legs = [(k, 0, None, 0.2 if k == 1 else 0.004, 0) for k in range(1, 71)]
    found = dc.check(reduce(feeder_of(71, lines, legs), units("b0"), islanded=True))
    assert np.count_nonzero(found.plant.ports.group == found.plant.ports.group[0]) == 1
    assert utilisation(found) < 1


@pytest.mark.slow
def test_the_margin_widens_by_what_the_grouping_of_loads_hides(monkeypatch):
    """Two groups cannot keep sixteen long services apart."""
    monkeypatch.setattr(load_groups, "MOST_GROUPS", 2)
    network = reduce(services(24, 16), units("b0", rating=0.345, current_limit=1.05), islanded=True)

    assert 0.98 < utilisation(dc.check(network, voltage_band=0.2)) < 0.995
    monkeypatch.setattr("droopcert.full.certificate.local._WITHIN_MARGIN", 1.0)
    assert utilisation(dc.check(network, voltage_band=0.2)) > 1
