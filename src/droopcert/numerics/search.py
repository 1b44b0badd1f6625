"""Searches along one positive number."""

import math
from collections.abc import Callable
from itertools import groupby, pairwise
from typing import Any, TypeVar

_Evidence = TypeVar("_Evidence")
_Merit = TypeVar("_Merit", bound=tuple[Any, ...])


def largest(
    attempt: Callable[[float], _Evidence | None], low: float, high: float, tolerance: float
) -> tuple[float, _Evidence] | None:
    """The largest value from `low` > 0 to `high` at which `attempt` gives evidence, with that.

    None if it gives none at `low`. The value is within `tolerance` of the limit, relatively,
    and has itself been tried: a test that is not monotone costs accuracy, never truth.
    """
    evidence = attempt(low)
    if evidence is None:
        return None
    trial = high
    while high > low * (1 + tolerance):
        if (found := attempt(trial)) is None:
            high = trial
        else:
            low, evidence = trial, found
        trial = math.sqrt(low) * math.sqrt(high)
    return low, evidence


def passing_ranges(
    merit: Callable[[float], _Merit], passed: _Merit, low: float, high: float
) -> tuple[list[tuple[float, float]], float]:
    """The ranges from `low` to `high` in which `merit` reaches `passed`, and the best value tried.

    The powers of two are tried, and each end is bisected to 1%. If none passes, the search closes
    in on the best. Every value that is returned has been tried, and has three digits or is a bound.
    """
    found: dict[float, _Merit] = {}

    def attempt(value: float) -> None:
        if (value := min(max(float(f"{value:.3g}"), low), high)) not in found:
            found[value] = merit(value)

    def best() -> float:
        return max(found, key=lambda value: (found[value], -abs(math.log(value))))

    for power in range(math.floor(math.log2(low)) - 1, math.ceil(math.log2(high)) + 2):
        attempt(2.0**power)
    while True:
        passes = {value: not found[value] < passed for value in sorted(found)}
        flat = len(set(found.values())) == 1
        peak = None if any(passes.values()) or flat else best()
        count = len(found)
        for one, other in pairwise(passes):
            if (passes[one] != passes[other] and other > 1.011 * one) or (
                peak in (one, other) and other > 1.05 * one
            ):
                attempt(math.sqrt(one * other))
        if len(found) == count:
            runs = [list(run) for holds, run in groupby(passes, passes.get) if holds]
            return [(run[0], run[-1]) for run in runs], runs[-1][-1] if runs else best()
