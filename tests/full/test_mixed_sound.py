"""No proved step breaches a limit on a site that mixes batteries, gensets, PV and motors.

DROOPCERT_MICROGRIDS=500 tries that many, from DROOPCERT_SEED on; -s shows each.
"""

import numpy as np
import pytest
from long_mode import MANY, violations
from mixed_sites import mixed_site
from mixed_trials import ANSI, Trials, drawn, trial
from solar import CURVES

from droopcert.full.evaluation import evaluate

QUICK = [0, 1, 9, 10, 18]


@pytest.mark.slow
@pytest.mark.parametrize("seed", QUICK)
def test_no_proved_step_breaches_a_limit(seed):
    use, line = trial(seed)
    assert 0.5 < use < 1, line


def test_those_seeds_have_every_feature():
    def features(site, requirements):
        words = {value for row in site.rows for value in (*row, *row.values())}
        found = [word in words for word in ("genset", "volt_var", "vfd", "b2.2")]
        return [*found, site.islanded, site.loads.shape[1] == 3, bool(requirements.criteria)]

    found = np.array([features(*drawn(seed)) for seed in QUICK])
    assert (found.any(axis=0) & ~found.all(axis=0)).all()


@pytest.mark.slow
def test_a_little_more_is_a_breach():
    assert trial(6, 1.03)[0] > 1


def test_a_proof_about_heavier_machines_is_caught():
    site, requirements = drawn(12)
    rows = [
        row | {"inertia_s": 4 * row["inertia_s"]} if "inertia_s" in row else row
        for row in site.rows
    ]
    plant = site._replace(rows=rows).plant()
    size = evaluate(plant, requirements, buses=np.array([1])).steps.least
    assert Trials(site, plant).uses(requirements, [1], [0], [size])["PV frequency"] > 1


def test_the_reference_has_the_same_slow_modes():
    plant = (site := mixed_site(1, CURVES, ["genset", "battery"])).plant()
    reference, ours = Trials(site, plant).reference, plant.model.eigenvalues
    theirs = np.linalg.eigvals(reference.jacobian(reference.start))
    # Beyond these, the approximants of the engine's delay differ.
    for value in ours[abs(ours) < 60]:
        assert abs(theirs - value).min() < 0.005 * abs(value)


@pytest.mark.slow
def test_a_light_motor_is_proved_to_nine_tenths_of_its_real_step():
    """Its H is 0.2 s, so it swings against the battery with little damping."""
    plant = (site := mixed_site(4)).plant()
    size = evaluate(plant, ANSI, buses=np.array([1])).steps.least
    assert 0.9 < size / Trials(site, plant).real_step(ANSI, 1, size, (1, 1.12)) < 1


@pytest.mark.skipif(not MANY, reason="DROOPCERT_MICROGRIDS is not set")
def test_many_mixed_sites():
    assert not violations(trial)
