"""The full model's equations, against a current in every branch."""

import os
from dataclasses import replace

import numpy as np
import pytest
from full_reference import Reference
from microgrids import feeder_of, microgrid, seeded, two_units, units
from scipy import linalg

import droopcert as dc
from droopcert.core.inverters import Inverters
from droopcert.full.modes import droop_margin, full_modes, spectrum_of
from droopcert.full.network import load_groups
from droopcert.full.network.circuit import STEP_LAG
from droopcert.full.network.reduction import FASTEST
from droopcert.full.plant import MOST_INVERTERS, steady_state
from droopcert.grid.reduction import reduce

LONG = bool(os.environ.get("DROOPCERT_LONG"))
LINES = [(0, 1, 0.02 + 0.03j), (1, 2, 0.03 + 0.02j)]


def test_the_two_unit_example():
    found = dc.modes(two_units(0.02))
    assert found.eigenvalue == pytest.approx(-6.25, abs=0.005)
    assert found.droop_margin == pytest.approx(2.31, abs=0.005)
    found = dc.modes(two_units(0.05))
    assert found.eigenvalue == pytest.approx(7.7 + 304.5j, abs=0.06)
    assert found.stability == "unstable"
    assert found.droop_margin == pytest.approx(2.31 * 2 / 5, abs=0.002)


def agrees(plant):
    """The rightmost eigenvalue is within 0.5% of the reference's, and the margin within 1%."""
    reference = Reference(plant, ripple=True)
    assert np.abs(reference.rate(0, reference.start, carrier=0)).max() < 1e-4
    assert spectrum_of(plant.model).eigenvalue == pytest.approx(
        reference.eigenvalues()[0], rel=5e-3
    )
    margin = droop_margin(plant.model)
    for factor, sign in ((0.99, -1), (1.01, 1)) if 0 < margin < np.inf else ():
        reference.factor = factor * margin
        assert sign * reference.growth(24) > 0


@pytest.mark.parametrize("seed", range(600 if LONG else 24))
def test_the_rightmost_eigenvalue_and_the_margin_are_those_of_a_current_in_every_branch(seed):
    agrees(steady_state(seeded(seed)))


@pytest.mark.parametrize("measured_at", ["terminal", "source"])
def test_loops_with_no_filter_are_solved(measured_at):
    legs = [(1, 0, None, 0.8 + 0.2j, 0)]
    table = units("b0", "b2", filter=0, frequency_droop=0.003, voltage_droop=0.02)
    table = replace(table, measured_at=(measured_at,) * 2)
    agrees(steady_state(reduce(feeder_of(3, LINES, legs), table, islanded=True)))


def test_inverters_on_one_phase_and_with_no_impedance():
    legs = [(1, phase, None, 0.2 + 0.05 * phase, 1) for phase in range(3)]
    table = Inverters.at(
        ("b0", "b2.2"),
        rating=np.array([1.0, 0.2]),
        impedance=np.array([0, 0.02 + 0.1j]),
        damping=np.array([20.0, np.nan]),
        tau=np.array([1.0, np.nan]),
        frequency_droop=np.array([np.nan, 0.01]),
    )
    agrees(steady_state(reduce(feeder_of(3, LINES, legs, phases=3), table, islanded=True)))


def test_the_offset_current_is_not_damped_by_the_loads():
    """One inverter behind a lossy grid: an offset sees the resistances alone, and decays by R/L."""
    table = units("b1", frequency_droop=1e-6, voltage_droop=0, impedance=0.002 + 0.1j)
    feeder = feeder_of(2, [(0, 1, 0.002 + 0.05j)], [(1, 0, None, 1.5, 2)], grid=0.002 + 0.05j)
    values = spectrum_of(steady_state(reduce(feeder, table)).model).values
    (offset,) = values[np.abs(values.imag - 120 * np.pi) < 20]
    assert offset.real == pytest.approx(-0.006 / 0.2 * 120 * np.pi, rel=0.05)


def linear_step(plant, pattern, time):
    """The magnitude of each conductor's current after a step, by the linear model."""
    model = plant.model
    b, b_rate, d, d_rate = model.driven(plant.ports.inputs(pattern))
    whole = np.zeros((model.size + 2,) * 2)
    whole[:-2] = np.hstack([model.A, b, b_rate / STEP_LAG - b])
    whole[-1, -1] = -1 / STEP_LAG
    path = np.array([linalg.expm(whole * t)[:, -2:].sum(axis=1) for t in time]).T
    y = np.hstack([model.C, d, d_rate / STEP_LAG - d]) @ path
    real, imag = y[model.assembly.current]
    return np.abs(model.circuit.current[:, None] + real + 1j * imag)


@pytest.mark.parametrize("legs", [[], [(1, p, (p + 1) % 3, 0.1, 2) for p in range(3)]])
def test_where_nothing_closes_a_path_the_inverters_carry_a_step_themselves(legs):
    """With no load, or only loads in delta, a step on one phase has no other way back."""
    plant = steady_state(
        reduce(feeder_of(3, LINES, legs, phases=3), units("b0", "b2"), islanded=True)
    )
    assert len(plant.ports.circuit.a) == (5 if legs else 3)
    pattern = np.zeros((len(plant.feeder.voltage), 1), dtype=complex)
    pattern[3] = 0.02

    def drawn(time):
        left = np.exp(-np.atleast_1d(time) / STEP_LAG)
        return pattern * (1 - left), pattern * left / STEP_LAG

    expected = Reference(plant).run(0.05, drawn, samples=26)
    assert np.ptp(expected.current[0]) > 0.01
    found = linear_step(plant, pattern, expected.time)
    assert np.abs(found - expected.current).max() < 2e-4


@pytest.mark.parametrize("seed", range(4))
def test_capacitors_on_a_light_island_make_no_mode_that_is_too_fast(seed):
    legs, charging = [(1, 0, None, 1e-3 * (seed + 1), 2)], [(1, 0.01j)]
    feeder = feeder_of(3, LINES, legs, shunts=charging)
    plant = steady_state(reduce(feeder, units("b0", "b2"), islanded=True))
    reference, found = Reference(plant).eigenvalues(), spectrum_of(plant.model)
    assert np.abs(reference).max() > 10 * FASTEST
    assert np.abs(found.values).max() < FASTEST
    assert found.eigenvalue == pytest.approx(reference[0], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("islanded", [True, False])
def test_many_loads_share_few_states_and_give_the_same_answer(islanded, monkeypatch):
    network = microgrid(
        4, buses=80, inverters=4, unbalanced=True, exponent=0, generators=True, islanded=islanded
    )
    grouped = steady_state(network)
    assert len(grouped.ports.circuit.loads.power) == load_groups.MOST_GROUPS
    assert any("64 groups" in note.text for note in grouped.notes)
    monkeypatch.setattr(load_groups, "MOST_GROUPS", 1000)
    apart = steady_state(network)
    assert len(apart.ports.circuit.loads.power) > 200
    one, other = spectrum_of(grouped.model), spectrum_of(apart.model)
    assert one.eigenvalue == pytest.approx(other.eigenvalue, rel=1e-3)
    assert one.damping_ratio == pytest.approx(other.damping_ratio, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_jacobian_is_that_of_the_devices_function(seed):
    model = steady_state(seeded(seed)).model
    change = np.random.default_rng(seed).normal(size=model.base.shape)
    small, smaller = (
        np.abs(model.assembly.outputs(size * change) - model.jacobian @ (size * change)).max()
        for size in (1e-3, 1e-4)
    )
    assert small / smaller == pytest.approx(100, rel=0.02)


def test_another_loading_keeps_the_states():
    first = steady_state(microgrid(1, unbalanced=True, exponent=0))
    network = microgrid(1, unbalanced=True, exponent=0, loading=0.46)
    second = steady_state(network, like=first)
    assert second.ports.wiring is first.ports.wiring
    assert np.abs(second.model.A - first.model.A).max() < 0.05 * np.abs(first.model.A).max()
    fresh = spectrum_of(steady_state(network).model).eigenvalue
    assert spectrum_of(second.model).eigenvalue == pytest.approx(fresh, rel=1e-8)


class TestRest:
    @staticmethod
    def plant(table, *, islanded, phases=3):
        legs = [(1, p, None, (0.9 + 0.3j) * (1 + 0.2 * p) / phases, 0) for p in range(phases)]
        for bus, power in ((0, 0.2 + 0.05j), (2, 0.3)):
            legs += [(bus, p, None, -power / phases, 0) for p in range(phases)]
        return steady_state(
            reduce(feeder_of(3, LINES, legs, phases=phases), table, islanded=islanded)
        )

    def test_on_the_grid_a_balanced_source_delivers_its_dispatch(self):
        plant = self.plant(units("b0", "b2"), islanded=False)
        assert plant.power == pytest.approx([0.2 + 0.05j, 0.3], abs=1e-8)
        sources = plant.feeder.voltage[-6:].reshape(2, 3)
        assert sources[:, 1:] / sources[:, :-1] == pytest.approx(np.exp(-2j * np.pi / 3))
        assert np.ptp(np.abs(plant.ports.circuit.current[3:])) > 0.01

    def test_an_island_shares_the_import_by_droop(self):
        plant = self.plant(units("b0", "b2", frequency_droop=[0.01, 0.03]), islanded=True)
        raised = plant.power.real - [0.2, 0.3]
        assert raised[0] == pytest.approx(3 * raised[1], rel=1e-8)
        assert raised.sum() > 0.58

    @pytest.mark.parametrize("voltage_ki", [np.nan, 5.0])
    def test_it_rests_where_an_island_event_leaves_it(self, voltage_ki):
        """But for the frequency, which is so near nominal here that no reactance feels it."""
        table = units("b0", "b2", frequency_droop=[1e-3, 2e-3], voltage_ki=voltage_ki)
        network = self.plant(table, islanded=False, phases=1).network
        run = dc.simulate(network, events=[(0, "island")], until=20)
        plant = self.plant(table, islanded=True, phases=1)
        assert plant.power == pytest.approx(run.traces.power[-1], abs=5e-4)
        assert plant.voltage == pytest.approx(run.traces.voltage[-1], abs=2e-4)

    def test_beside_frequency_droop_one_angle_droop_unit_keeps_its_dispatch(self):
        table = units("b0", "b2", frequency_droop=[0.01, np.nan], damping=[np.nan, 20])
        table = replace(table, measured_at=("terminal", "terminal"))
        assert self.plant(table, islanded=True).power.real[1] == pytest.approx(0.3, abs=1e-8)

    def test_an_island_of_angle_droop_keeps_its_operating_point(self):
        network = microgrid(1, kinds=["angle"], unbalanced=True)
        assert steady_state(network).feeder is network.origin.circuit

    def test_a_load_that_cannot_be_carried_is_refused(self):
        network = self.plant(units("b0", "b2"), islanded=True).network
        with pytest.raises(dc.InputError, match="no steady state"):
            steady_state(network, replace(network.inverters, voltage_droop=np.full(2, 5.0)))


def test_too_many_inverters_are_refused_at_once():
    count = MOST_INVERTERS + 1
    feeder = feeder_of(count, [(k, k + 1, 0.01 + 0.01j) for k in range(count - 1)], [])
    with pytest.raises(dc.InputError, match="up to 300 inverters, and this network has 301"):
        dc.modes(reduce(feeder), damping=1, model="full")


@pytest.mark.slow
@pytest.mark.parametrize("islanded", [True, False])
def test_ieee123_agrees_with_a_current_in_every_branch(islanded):
    buses = "13", "18", "35", "47", "57", "60", "67", "76", "97", "105"
    feeder = dc.read("ieee123").origin.feeder
    plant = steady_state(reduce(feeder, units(*buses, rating=0.7), islanded=islanded))
    found, reference = full_modes(plant), Reference(plant).eigenvalues()
    for value in found.eigenvalues:
        assert np.abs(reference - value).min() < 0.01 * abs(value.real)
