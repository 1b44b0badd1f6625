"""The inverter table in examples/ gives a design that is certified and passes every check."""

from pathlib import Path

import numpy as np
import pytest

import droopcert as dc

TABLE = Path(__file__).parents[1] / "examples" / "ieee123-inverters.csv"
RADIUS = np.radians(1.5)


@pytest.fixture(scope="module", params=[True, False], ids=["islanded", "on the grid"])
def net(request):
    return dc.read("ieee123", islanded=request.param, inverters=TABLE)


def statuses(result):
    return [check.status for check in dc.validity(result)]


def test_the_design_is_certified_and_passes_all_three_checks(net):
    plan = dc.design(net, radius=RADIUS)
    assert plan.certified
    assert statuses(plan) == ["passed"] * 3
    needy = {name for name, need in zip(net.inverter_names, plan.need, strict=True) if need > 0}
    assert needy == {"88.1", "90.2", "104.3"}


def test_a_chosen_tau_passes_too_and_a_third_of_it_does_not(net):
    tau = dc.choose_tau(net, lambda tau: dc.design(net, radius=RADIUS, tau=tau).damping)
    assert statuses(dc.design(net, radius=RADIUS, tau=tau)) == ["passed"] * 3
    assert statuses(dc.design(net, radius=RADIUS, tau=tau / 3)) == ["failed", "passed", "passed"]


def test_ratings_limit_a_wider_radius(net):
    found = dc.validity(dc.design(net, radius=np.radians(5))).ratings
    assert (found.status, found.bus) == ("failed", "88.1")
