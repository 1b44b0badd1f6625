"""The search for a size, against a sweep of every rung."""

import math

import numpy as np
import pytest

from droopcert.assessment.sizing.search import kva, least, rung_of

LOW, HIGH = rung_of(10), rung_of(10_000)


def test_the_rungs_are_round_and_at_most_two_per_cent_apart():
    sizes = np.array([kva(rung) for rung in range(-200, 800)])
    ratios = sizes[1:] / sizes[:-1]
    assert 1 < ratios.min() < ratios.max() < 1.02 + 1e-12
    assert [rung_of(size) for size in sizes] == list(range(-200, 800))
    assert [kva(rung_of(size)) for size in (0.999, 247, 251, 991, 1201)] == [
        1,
        248,
        255,
        1000,
        1220,
    ]


def limits(rng):
    """Limits that ease with size, smoothly or at once, and perhaps one that tightens."""
    need, plateau, power = 10 ** rng.uniform(0.8, 4.1), rng.uniform(0, 0.98), rng.uniform(0.5, 3)
    most = need * rng.choice([0.9, 1.03, 1.3, 5, math.inf])
    sudden = need * rng.uniform(0.3, 1.2)

    def uses(rung):
        size = kva(rung)
        return {
            "smooth": plateau + (1 - plateau) * (need / size) ** power,
            "sudden": math.inf if size < sudden else 0.0,
            "too large": (size / most) ** power,
        }

    return uses


@pytest.mark.parametrize("seed", range(4))
def test_it_finds_the_least_rung_of_a_sweep_in_few_trials(seed):
    rng, counts, answers = np.random.default_rng(seed), [], set()
    for _ in range(100):
        uses, tried = limits(rng), []
        swept = next((k for k in range(LOW, HIGH + 1) if max(uses(k).values()) <= 1), None)
        start = int(rng.integers(LOW, HIGH))
        assert least(lambda k: tried.append(k) or uses(k), [start], LOW, HIGH) == swept  # noqa: B023
        assert len(set(tried)) == len(tried)
        counts.append(len(tried))
        answers.add(swept if swept in (None, LOW) else "between")
    assert answers == {None, LOW, "between"}
    assert np.mean(counts) < 12
