"""The largest value that passes a monotone test."""

import math
from collections.abc import Callable
from typing import TypeVar

_Evidence = TypeVar("_Evidence")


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
