"""The smallest size that passes, on a ladder of round figures that are at most 2% apart.

A larger size need not pass. So the search follows each limit by itself: between two sizes that
fail different limits there may be one that passes, however narrow that window is.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise

Uses = Mapping[str, float]
"""The utilisation of each limit. One that is above 1 fails."""

_FIGURES = (*range(100, 250, 2), *range(250, 500, 5), *range(500, 1000, 10))
DOUBLE = round(len(_FIGURES) * math.log10(2))
"""About this many rungs double a size."""
_STRIDE = 3 * DOUBLE // 2
"""The longest move. A limit that fails at both ends of one is taken to fail between them."""


def kva(rung: int) -> float:
    decade, place = divmod(rung, len(_FIGURES))
    return float(f"{_FIGURES[place]}e{decade - 2}")


def rung_of(size: float) -> int:
    """The lowest that has at least so many kVA."""
    decade = math.floor(math.log10(size))
    return decade * len(_FIGURES) + bisect_left(_FIGURES, round(size / 10.0 ** (decade - 2), 6))


def least(uses: Callable[[int], Uses], first: Iterable[int], low: int, high: int) -> int | None:
    """A rung that passes where the one below it fails or is under `low`; or None if none passes.

    It begins with the rungs in `first`.
    """
    seen = {rung: uses(rung) for rung in first if low <= rung <= high} or {low: uses(low)}
    widths: list[int] = []
    while (good := min((k for k in seen if not _failing(seen[k])), default=None)) is None:
        if (rung := _explore(seen, low, high)) is None:
            return None
        seen[rung] = uses(rung)
    while (bad := max((k for k in seen if k < good), default=low - 1)) < good - 1:
        guess = _crossing(seen, (bad, good) if bad in seen else sorted(seen)[:2])
        if bad in seen:
            widths.append(good - bad)
            slow = len(widths) > 3 and 2 * widths[-1] > widths[-4]
            if slow or not kva(bad) < guess <= kva(good):
                guess = kva((bad + good) // 2)
        else:  # Each move is at least twice the last, so that a limit which creeps ends too.
            guess = min(max(guess, kva(good - _STRIDE)), kva(good - 2 ** len(seen) // 2))
        rung = min(max(rung_of(guess), bad + 1), good - 1)
        seen[rung] = uses(rung)
        good = good if _failing(seen[rung]) else rung
    return good


def _failing(uses: Uses) -> set[str]:
    return {name for name, use in uses.items() if use > 1}


def _explore(seen: Mapping[int, Uses], low: int, high: int) -> int | None:
    """While no size has passed: one in the most promising gap, if any is left."""

    def promise(gap: tuple[int, int]) -> tuple[bool, float, int]:
        return (
            alike(*gap) is not False,
            min(max(seen[k].values()) for k in gap if k in seen),
            -gap[0],
        )

    def alike(a: int, b: int) -> bool | None:
        return bool(_failing(seen[a]) & _failing(seen[b])) if a in seen and b in seen else None

    gaps = pairwise(rungs := [low - 1, *sorted(seen), high + 1])
    left = [(a, b) for a, b in gaps if b - a > (_STRIDE if alike(a, b) else 1)]
    if not left:
        return None
    a, b = min(left, key=promise)
    if a not in seen:
        return max(b - _STRIDE, low)
    if b in seen:
        return (a + b) // 2
    guess = _crossing(seen, rungs[-2:0:-1][:2])
    move = rung_of(min(guess, kva(high))) - a if guess > kva(a) else DOUBLE
    return min(a + min(max(move, 2 ** len(seen) // 2), _STRIDE), high)


def _crossing(seen: Mapping[int, Uses], rungs: Iterable[int]) -> float:
    """The kVA from which every limit that eases with size would hold, or 0 if nothing tells.

    Each utilisation is taken as a + b/size through these two rungs, or as b/size through one.
    """
    near, *other = rungs
    found = 0.0
    for name, use in seen[near].items():
        slope = use * kva(near)
        for far in other:
            slope = (use - seen[far].get(name, math.nan)) / (1 / kva(near) - 1 / kva(far))
        if 0 < slope < math.inf:
            inverse = 1 / kva(near) + (1 - use) / slope
            found = max(found, 1 / inverse if inverse > 0 else math.inf)
    return found
