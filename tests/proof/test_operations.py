"""The verifier's arithmetic and its bounds on operations, against their definitions."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from droopcert.numerics import operations as checker
from droopcert.numerics.curves import PowerTerms
from droopcert.proof.v3.balls import Ball, Sums
from droopcert.proof.v3.document import TABLES
from droopcert.proof.v3.operations import Operations

SIGNALS, REMAINDERS = 4, 12
seeds = pytest.mark.parametrize("seed", range(40))


def random_case(rng):
    """A few operations of each kind, with scales and weights of either sign and of zero."""

    def factors(count):
        return rng.choice([0, -1, 1, 1, 1], count) * rng.uniform(0.3, 1, count)

    def pairs(count):
        reads, into = (rng.integers(most, size=(2, count)) for most in (SIGNALS, REMAINDERS))
        columns = *reads, factors(count), factors(count), *into, factors(count), factors(count)
        return dict(zip(TABLES["polars"], columns, strict=True))

    left, right = rng.integers(SIGNALS, size=(2, 3))
    return SimpleNamespace(
        sizes={"remainders": REMAINDERS},
        products={"into": right + 1, "left": left, "right": right, "weight": factors(3)},
        polars=pairs(2),
        curves=pairs(4) | {"scaled": rng.random(4) < 0.5, "reach": np.full(4, 0.8)},
        curve_terms={
            # The last six are straight kinks, which are bounded together.
            "curve": np.r_[rng.integers(4, size=6), rng.integers(2, size=6)],
            "kink": np.r_[rng.random(6) < 0.4, [True] * 6],
            "edge": np.r_[rng.uniform(0.8, 1.2, 6), rng.choice([0.9, 0.97, 1, 1.03, 1.06], 6)],
            "exponent": np.r_[rng.choice([-4.5, -2, -1, -0.3, 0.5, 1, 2, 3, 6.5], 6), np.ones(6)],
            "weight": factors(12) + 1j * factors(12),
        },
    )


def remainders(case, y):
    """R of each column, as `droopcert.proof.v3` defines it."""
    found = np.zeros((REMAINDERS, y.shape[1]))
    for into, left, right, weight in zip(*case.products.values(), strict=True):
        found[into] += weight * y[left] * y[right]
    for table in case.polars, case.curves:
        for k in range(len(table["read_a"])):
            a, b = (table[f"scale_{x}"][k] * y[table[f"read_{x}"][k]] for x in "ab")
            value = (1 + a) * np.exp(1j * b) - 1 - a - 1j * b
            if table is case.curves:
                m, change, slope = np.hypot(1 + a, b), 0j * a, 0
                for curve, kink, edge, power, c in zip(*case.curve_terms.values(), strict=True):
                    if curve == k and kink:
                        change += c * (m**power - edge**power) * ((m > edge) == (edge >= 1))
                    elif curve == k:
                        change, slope = change + c * (m**power - 1), slope + c * power
                value = change * (1 + a + 1j * b if table["scaled"][k] else 1) - slope * a
            found[table["into_real"][k]] += table["weight_real"][k] * value.real
            found[table["into_imag"][k]] += table["weight_imag"][k] * value.imag
    return found


@seeds
def test_the_majorants_bound_every_change_of_the_remainders(seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng)
    operations = Operations(case)
    y, step = rng.uniform(-0.22, 0.22, (2, SIGNALS, 3000)) * 10 ** rng.uniform(
        -1.5, 0, (2, 1, 3000)
    )
    y[:, :500] = 0
    near, far = np.abs(y), np.abs(y) + np.abs(step)
    squares = [operations.quadratic(x) for x in (y, y + step)]
    rests = [remainders(case, x) - q for x, q in zip((y, y + step), squares, strict=True)]
    grown = operations.products(far, far) - operations.products(near, near)
    assert (np.abs(squares[1] - squares[0]) <= grown + 1e-14).all()
    grown = operations.beyond(far) - operations.beyond(near)
    assert np.isfinite(grown).all()
    assert (np.abs(rests[1] - rests[0]) <= grown + 1e-14).all()


@seeds
def test_no_bound_is_looser_than_that_of_check(seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng)

    def wires(table):
        columns = list(table.values())
        return checker.Wires(*(np.c_[columns[k], columns[k + 1]] for k in range(0, 8, 2)))

    terms = PowerTerms(**case.curve_terms, reach=case.curves["reach"])
    parts = wires(case.polars), wires(case.curves), case.curves["scaled"], terms
    theirs = checker.Operations(SIGNALS, REMAINDERS, checker.ProductTerms(**case.products), *parts)
    ours, bound = Operations(case), rng.uniform(0, 0.85, (SIGNALS, 2000))
    with np.errstate(all="ignore"):
        limit = theirs.beyond(bound)
        within = np.isfinite(limit).all(axis=0) & (theirs.reach_used(bound) < 1).all(axis=0)
        assert (ours.beyond(bound) <= limit * (1 + 1e-5) + 1e-12)[:, within].all()
    squares = ours.products(bound, bound), abs(theirs.quadratic)(bound)
    np.testing.assert_allclose(*squares, rtol=1e-8, atol=1e-12)


def test_a_curve_has_no_bound_beyond_its_reach():
    case = random_case(np.random.default_rng(0))
    case.curves |= {"scale_a": np.ones(4), "reach": np.full(4, 0.1)}
    with np.errstate(all="ignore"):
        found = Operations(case).beyond(np.tile([0.09, 0.1], (SIGNALS, 1)))
    assert np.isfinite(found).all(axis=0).tolist() == [True, False]


def test_balls_hold_the_exact_sums():
    rng, exact = np.random.default_rng(0), np.vectorize(Fraction)
    rows, group = rng.normal(size=200) * 10.0 ** rng.integers(-8, 8, 200), rng.integers(4, size=200)
    found = Sums(group, 5).enclosed(Ball(rows))
    truth = np.array([sum(exact(rows)[group == k]) for k in range(5)])
    assert (abs(truth - exact(found.mid)) <= exact(found.radius)).all()


def test_balls_hold_the_exact_product_and_inverse():
    rng, exact = np.random.default_rng(0), np.vectorize(Fraction)
    one, other = rng.normal(size=(2, 8, 8)) * 10.0 ** rng.integers(-8, 8, (2, 8, 8))
    found = (Ball(one) @ other - one) * other / 3.0
    truth = (exact(one) @ exact(other) - exact(one)) * exact(other) / 3
    assert (abs(truth - exact(found.mid)) <= exact(found.radius)).all()
    assert (truth != exact(found.mid)).any()

    (a, b), (c, d) = exact(matrix := np.array([[1, 1 + 1e-7], [0.3, 0.3]]))
    truth, found = np.array([[d, -b], [-c, a]]) / (a * d - b * c), Ball(matrix).inverse()
    assert (abs(truth - exact(found.mid)) <= exact(found.radius)).all()
