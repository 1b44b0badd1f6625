"""`check` with criteria, against closed forms and the unreduced circuit."""

from dataclasses import replace

import numpy as np
import pytest
from microgrids import feeder_of, units
from step_trials import Evaluation

from droopcert.core.criteria import Criteria
from droopcert.core.feeder import Ratings
from droopcert.full.certificate.checking import check_full
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.network import load_groups
from droopcert.full.plant import steady_state
from droopcert.grid.reduction import reduce


def demands(**limits):
    return Requirements(1.0, np.nan, np.nan, criteria=Criteria(**limits))


def island(feeder, loadings=(), **settings):
    """With one battery at b0. Some lines are rated so as to have these `loadings` at rest."""
    table = units("b0", **settings)
    solved, columns = steady_state(reduce(feeder, table, islanded=True)).feeder, []
    for name, loading in dict(loadings).items():
        k, (one, other) = feeder.branches.names.index(name), map(int, name[5:].split("-"))
        admittance = feeder.branches.admittance[feeder.branches.owner == k][0]
        current = abs(admittance * (solved.voltage[one] - solved.voltage[other]))
        columns += [(k, one, current / loading), (k, other, current / loading)]
    rated = replace(feeder, ratings=Ratings.of(*zip(*columns, strict=True)))
    return steady_state(reduce(rated, table, islanded=True))


def use(plant, requirements, bus):
    """Of the unreduced circuit's limits: by the step up, the step down and a hostile waveform."""
    found = check_full(plant, replace(requirements, at=((bus, 0),)))
    assert found, found.reason
    return Evaluation(plant, requirements).at_the_limit(found)


def services(count=24):
    """Loads of constant power, each of which sags by 4% on its own service."""
    lines = [(0, k + 1, 0.04 * count / 0.3 * (1 + 0.3j)) for k in range(count)]
    return feeder_of(count + 1, lines, [(k + 1, 0, None, 0.3 / count, 0) for k in range(count)])


@pytest.mark.parametrize("limits", [{"settled_min_pu": 0.917}, {"loading_pct": 100.0}])
def test_a_load_that_shares_a_state_still_recovers_by_itself(monkeypatch, limits):
    monkeypatch.setattr(load_groups, "MOST_GROUPS", 2)
    monkeypatch.setattr(load_groups, "_bisected", lambda points, *_: np.arange(len(points)) % 2)
    plant = island(services(), {"Line.0-1": 0.6})
    up, down, waveform = use(plant, demands(**limits), 1)
    assert 0.93 < up < 1
    assert max(down, waveform) < 1


@pytest.mark.parametrize("loop", [False, True])
def test_frequency_moves_the_current_in_a_branch_that_the_step_does_not_pass(loop):
    """It shares a load between a resistive and an inductive path, or else changes its voltage."""
    lines = [(0, 1, 0.01 + 0.2j), *[(0, 2, 0.1 + 0.001j), (2, 1, 0.1 + 0.001j)] * loop]
    feeder = feeder_of(2 + loop, lines, [(1, 0, None, 0.2 + 0.15j, 2)])
    settings = {"frequency_droop": 0.05, "voltage_droop": 1e-4, "voltage_ki": 5.0}
    plant = island(feeder, {"Line.0-1": 0.995 if loop else 0.9997}, **settings)
    uses = use(plant, demands(loading_pct=100.0), 0)
    assert 0.5 < uses[0] < 1
    assert uses.max() < 1


def spur(loading=0.5):
    """A resistance of 0.2 to an impedance load, from a terminal that is held at 1 pu."""
    feeder = feeder_of(2, [(0, 1, 0.2 + 0.001j)], [(1, 0, None, 0.2, 2)], grid=0.0001j)
    return island(feeder, {"Line.0-1": loading}, voltage_droop=1e-4, voltage_ki=5.0)


def test_each_direction_has_its_own_size_and_element():
    found = check_full(spur(0.1), demands(settled_min_pu=0.93, settled_max_pu=1.02))
    up, down, rest = found.steps.up, found.steps.down, 1 / 1.04
    assert (up.limited_by[1], down.limited_by[1]) == ("settled_min_pu", "settled_max_pu")
    assert up.element[1] in ("Load.0", "bus b1")
    # The step is a current of its MW over the voltage at rest, through 0.2 in parallel with 5.
    exact = np.array([rest - 0.93, 1.02 - rest]) * rest / (0.2 * rest)
    assert [up.size[1], down.size[1]] == pytest.approx(0.985 * exact, rel=0.006)
    assert found.steps.size[1] == up.size[1]


def test_a_line_limits_only_the_steps_that_pass_through_it():
    steps = check_full(spur(), demands(loading_pct=100.0)).steps
    assert (steps.limited_by[1], steps.element[1]) == ("loading_pct", "Line.0-1")
    assert steps.size[1] == pytest.approx(0.985 * 0.2 / 1.04, rel=0.006)
    assert steps.size[0] > 3 * steps.size[1]


def test_a_steady_state_that_fails_is_named_and_its_steps_are_still_found():
    found = check_full(spur(), demands(steady_min_pu=0.97, settled_min_pu=0.93))
    assert not found
    assert "Load.0 is at 0.9615 pu, below the 0.97 of steady_min_pu" in found.reason
    assert found.steps.up.limited_by[1] == "settled_min_pu"
    assert found.steps.size.min() > 0.1


def test_a_step_that_is_not_proved_fails_its_criterion():
    found = check_full(spur(), demands(settled_min_pu=0.93), 0.2)
    (proved,) = (each for each in found.findings if each.evidence == "proved")
    assert (bool(found), proved.passes) == (False, False)
    assert proved.worst == pytest.approx(1 / 1.04 - 0.2 * 0.2, abs=0.002)


def test_without_criteria_a_warning_names_what_they_would_fail():
    for plant, step, said in (
        (spur(1.2), None, "In steady state, Line.0-1 carries 120"),
        (spur(0.1), 0.3, "step of 300 kW at bus b1 has settled, Load.0 is at 0.90"),
    ):
        found = check_full(plant, Requirements(), step)
        assert found
        assert said in found.uncovered[0].text
    assert not check_full(spur(0.1), Requirements(), 0.1).uncovered
