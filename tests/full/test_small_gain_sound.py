"""No certified step or waveform breaches a limit on the unreduced nonlinear circuit.

DROOPCERT_MICROGRIDS=5000 tries that many, from DROOPCERT_SEED on; -s shows each. `-k many_detailed`
selects those with capacitors, ripple, three-wire and single-phase sources, and many services,
and `-k "many and with_criteria"` those that also have criteria.
"""

import os
from dataclasses import replace

import numpy as np
import pytest
from circuit_meters import TESTED
from full_reference import Reference
from long_mode import MANY, violations
from microgrids import microgrid
from step_trials import Evaluation, detailed, trial, varied, with_criteria

from droopcert.core.errors import InputError
from droopcert.full.certificate import steps
from droopcert.full.certificate.checking import check_full
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.plant import steady_state
from droopcert.numerics.operations import Operations


def uses(seed, factor=1.0):
    """Of every bus's step in both signs, and last of a hostile waveform. None if not certified."""
    plant, requirements = varied(seed)
    result = check_full(plant, requirements)
    return Evaluation(plant, requirements).at_the_limit(result, factor) if result else None


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, *range(5, 14)])
def test_nothing_certified_breaches_a_limit(seed):
    assert uses(seed).max() < 1


def test_the_seeds_have_every_kind_of_microgrid():
    plants = [varied(seed)[0] for seed in range(14)]
    for name in ("inertia", "voltage_ki", "damping", "voltage_lag", "at_terminal"):
        values = np.concatenate([getattr(plant.controls, name) for plant in plants])
        assert 0 < np.count_nonzero(values) < len(values), name
    for has in (
        [plant.ports.circuit.islands > 0 for plant in plants],
        [len(plant.ports.circuit.source) > len(plant.controls.base) for plant in plants],
        [plant.ports.circuit.loads.law.is_constant.any() for plant in plants],
    ):
        assert 0 < sum(has) < len(has)


DETAILED = [5, 10, 17, 29, 55]
BINDING = [36, 10, 38, 3, 4, 5, 6, 7, 44]
"""A seed for each of the criteria that are `TESTED`, in which that one binds."""


@pytest.mark.slow
@pytest.mark.parametrize("seed", DETAILED)
def test_nor_with_capacitors_ripple_and_long_services(seed):
    use, line = trial(seed)
    assert 0.8 < use < 1, line


@pytest.mark.parametrize(("key", "seed"), list(zip(TESTED, BINDING, strict=True)))
@pytest.mark.slow
def test_nor_any_criterion(key, seed):
    use, line = trial(seed, drawn=with_criteria)
    assert (0.9 < use < 1, key in line) == (True, True), line


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10, 5, 44])
def test_a_little_more_breaks_a_criterion(seed):
    assert trial(seed, 1.1, with_criteria)[0] > 1


@pytest.mark.slow
def test_a_ripple_that_shrinks_is_not_taken_to_shrink_further():
    assert trial(1046, drawn=with_criteria)[0] < 1


@pytest.mark.slow
def test_a_ripple_also_moves_the_mean_of_a_customers_voltage():
    assert trial(1215, drawn=with_criteria)[0] < 1


def features(plant):
    table, feeder, reference = (
        plant.table,
        plant.feeder,
        Reference(plant, capacitors=True, ripple=True),
    )
    branches, lone = feeder.branches, np.bincount(reference.owner) == 1
    banks = [
        branches.admittance[branches.owner == k] for k in np.flatnonzero(branches.kind == "shunt")
    ]
    series = [name.startswith("Capacitor") for name in branches.names]
    sag = 1 - np.abs(feeder.voltage / feeder.nominal)[feeder.loads.node] / plant.voltage.min()
    return {
        "a wye bank": any(abs(y.sum()) > 1e-9 for y in banks),
        "a delta bank": any(abs(y.sum()) < 1e-9 for y in banks),
        "a series capacitor": any(series),
        "capacitors' states": len(reference.circuit.steady) > len(reference.circuit.z),
        "ripple": np.ptp(reference.orbit(), axis=1).max() > 0.01,
        "a ripple-free source": table.own["ripple_free"].any(),
        "a three-wire source": (table.wires == 3).any(),
        "a single-phase feeder": feeder.node_phase.max() == 1,
        "a source on one phase of three": feeder.node_phase.max() == 3 and lone.any(),
        "over 64 loads' states": len(reference.lagging) > 64,
        "a long service": len(reference.lagging) > 64 and sag.max() > 0.04,
        "the grid": reference.on_grid,
    }


def test_the_detailed_seeds_have_every_feature():
    found = [features(detailed(seed)[0]) for seed in DETAILED]
    for name in found[0]:
        assert 0 < sum(has[name] for has in found) < len(found), name


def test_a_certificate_that_ignores_the_ripple_is_caught():
    plant, requirements = varied(0, single_phase=True, kinds=["angle"])
    table = replace(plant.table, own={"ripple_free": np.ones(len(plant.table.bus))})
    result = check_full(replace(plant, table=table), requirements)
    assert Evaluation(plant, requirements).uses(result.steps.buses, result.steps.size).max() > 1


@pytest.mark.slow
def test_a_little_more_is_a_breach():
    assert uses(1, 1.1).max() > 1
    plant, requirements = varied(0)
    trial, share = Evaluation(plant, requirements), check_full(plant, requirements).load_share
    assert trial.uses([0], [0], trial.hostile(1.3 * share))[-1] > 1


@pytest.mark.slow
def test_a_certificate_without_its_nonlinear_terms_is_caught(monkeypatch):
    quadratic = Operations.quadratic.func

    def nothing(self):
        found = quadratic(self)
        return type(found)(found.left, found.right, 0 * found.weights)

    monkeypatch.setattr(Operations, "quadratic", property(nothing))
    monkeypatch.setattr(steps, "KEPT", 0.999)
    assert uses(1).max() > 1


def test_the_quick_integrator_agrees_with_radau():
    plant, requirements = varied(6)
    reference = Evaluation(plant, requirements).reference
    slow = reference.run(0.1, reference.step(1, 0.4))
    quick = reference.march(0.1, reference.step(1, 0.4), [0])
    assert quick.current.max(axis=0)[:, 0] == pytest.approx(slow.current.max(axis=1), abs=5e-4)


@pytest.mark.parametrize("seed", range(6))
def test_an_island_with_impedance_loads_is_proved_to_nine_tenths_of_its_real_step(seed):
    kinds = ["frequency", "regulated", "angle"]
    plant = steady_state(microgrid(seed, unbalanced=seed % 3 == 1, kinds=kinds))
    result = check_full(plant, Requirements())
    assert 0.9 < result.step / Evaluation(plant, Requirements()).real_step(result, 2) < 1


@pytest.mark.skipif(not MANY, reason="DROOPCERT_MICROGRIDS is not set")
def test_many_microgrids():
    breached, certified, worst = [], 0, np.zeros(2)
    for seed in range(first := int(os.environ.get("DROOPCERT_SEED", "0")), first + MANY):
        try:
            found = uses(seed)
        except InputError:  # It has no steady state.
            continue
        if found is not None:
            certified, worst = certified + 1, np.maximum(worst, [found[:-1].max(), found[-1]])
            breached += [seed] * bool(found.max() >= 1)
        print(f"seed {seed}: {certified} certified, most used {worst}, breached {breached}")
    assert not breached


@pytest.mark.skipif(not MANY, reason="DROOPCERT_MICROGRIDS is not set")
@pytest.mark.parametrize("drawn", [detailed, with_criteria])
def test_many_detailed_microgrids(drawn):
    assert not violations(lambda seed: trial(seed, drawn=drawn))
