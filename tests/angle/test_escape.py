"""The escape search against a closed form, and as a test of certificates."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from droopcert import InputError, Network, check, read, simulate
from droopcert.angle.escape import stress
from droopcert.core.errors import InternalError
from droopcert.core.region import Box
from droopcert.io.tables.events import write_start

TIED = Network([0], [1], g=10.0, b=5.0, stiff=[0])


@pytest.mark.parametrize("damping", [1.0, 1e-6])
def test_one_inverter_escapes_past_its_unstable_equilibrium(damping):
    edge = -brentq(lambda x: damping * x + 10 * (1 - math.cos(x)) + 5 * math.sin(x), -2, -0.1)
    result = check(TIED, damping, rate=0)
    done = []
    escape = stress(result, progress=done.append)
    assert result.radius <= edge < escape.bound <= edge + math.radians(0.1)
    assert escape.start[0] < 0
    assert escape.ratio == result.radius / escape.bound
    assert done == sorted(done)
    assert done[-1] == 1


@pytest.mark.slow
def test_ieee_123_escapes_below_41_degrees_and_the_start_replays(tmp_path):
    net = read("ieee123", islanded=True)
    escape = stress(check(net, 1.0, 1.0, rate=0))
    assert escape.radius < escape.bound <= math.radians(41)
    write_start(tmp_path / "start.csv", net, escape.start)
    run = simulate(net, 1.0, 1.0, start=tmp_path / "start.csv", until=escape.until)
    assert run.outcome == "settled elsewhere"


def test_with_one_equilibrium_nothing_escapes():
    escape = stress(check(Network([0, 1], [1, 2], g=0.1, b=0.1), 1.0, rate=0))
    assert (escape.found, escape.bound, escape.ratio, escape.start) == (False, math.inf, None, None)
    assert "no escape up to 180°" in repr(escape)


def test_a_slow_return_is_no_escape():
    assert not stress(check(Network([0], [1], g=0.0, b=1e-7), [1e-6, 1.0], rate=0)).found


@pytest.mark.parametrize("radius", [1.12, math.pi])
def test_a_false_certificate_is_an_internal_error(radius):
    false = replace(check(TIED, 1.0, rate=0), radius=radius, region=Box(radius))
    with pytest.raises(InternalError, match="is certified by max-norm and does not return"):
        stress(false)


@pytest.mark.slow
def test_an_unstable_set_point_is_left_from_very_near():
    net = Network([0], [1], g=2.0, b=1.0, angle=math.radians(60))
    escape = stress(check(net, 0.1, [10, 1]))
    assert escape.ratio == 0
    assert escape.bound < math.radians(0.02)


@pytest.mark.slow
def test_a_seed_repeats_its_search():
    result = check(Network([0, 1, 2], [1, 2, 3], g=[20, 9, 30], b=10.0), 1.0, method="eip", rate=0)
    np.testing.assert_array_equal(stress(result, seed=4).start, stress(result, seed=4).start)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="expected a result"):
        stress(TIED)
    with pytest.raises(InputError, match="seed is -1"):
        stress(check(TIED, 1.0), seed=-1)
