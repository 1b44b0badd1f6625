import numpy as np
import pytest

from droopcert.numerics.prediction import Predictor

RNG = np.random.default_rng(0)


def loads(shapes, cases):
    return (np.random.default_rng(1).random((50, shapes)) @ RNG.random((shapes, cases))) * (1 + 1j)


def voltage(load):
    """Of a resistive line with a load of constant power."""
    return np.sqrt(1 - 0.02 * load.real) + 0j


def taught(load, solutions):
    (predictor := Predictor()).learn(load, solutions, None)
    return predictor


@pytest.mark.parametrize("shapes", [1, 2, 3])
def test_loads_of_a_few_shapes_have_their_voltages_guessed(shapes):
    known, new = loads(shapes, 128), loads(shapes, 20)
    assert taught(known, voltage(known)).guess(new) == pytest.approx(voltage(new), abs=1e-8)


def test_what_is_unlike_the_known_cases_gets_no_guess():
    known = loads(1, 64)
    predictor = taught(known, voltage(known))
    assert not predictor.guess(np.c_[30 * known[:, :1] + 30, loads(2, 3), np.nan * known]).any()
    assert not taught(known, RNG.random(known.shape) + 0j).guess(known).any()
    many = loads(30, 64)
    assert taught(many, voltage(many)).guess(many) is None
