"""The tube that holds a nearly linear system's response.

With Y = W (|h₁| + its error) + W² (|h₂| + its error) + ρ, any ρ for which

    G [φ(Y) − W² φ₂(|h₁|) + W² ε] < ρ

proves that y stays within Y − W |h₁| − W² |h₂| of s h₁ + s² h₂, for every size s from −W to W, and
that it settles. Each of these has one value for the first moments, and another for the rest of
time. The proof is in docs/small-gain.md.
"""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.numerics.expansion import OpenLoop, Outputs
from droopcert.numerics.responses import Signals

_PRECISION = 2.5e-3
"""Of the search for the largest size that has a tube, relatively."""
_LEADS = 1.008, 1.06
"""Each trial ρ is as far ahead of the last bound as that was of its own, within these factors."""
_SLACK, _FLOOR = 2e-4, 1e-9
"""And further by this part of Y and this much, so that the iteration ends with room."""
_STEEPNESS = 2.0
"""Near the tube's end, f(ρ)/ρ grows as about this power of the size."""
_ROUNDS = 100


class _Search(NamedTuple):
    margin: Floats
    """ρ, or else the trial that came nearest."""
    rest: Floats
    """The most that r differs from the input of s² h₂, or infinity where no ρ is found."""
    ratio: Floats
    """The largest entry of f(ρ)/ρ, which is below 1 for a tube."""


class Tube:
    """For each input of these `signals`: at all times, or else once `settled`."""

    def __init__(self, loop: OpenLoop, signals: Signals, *, settled: bool = False) -> None:
        self.settled, self._remainder = settled, loop.remainder
        self._fed = loop.outputs.take(slice(loop.remainder.signals))
        self._square = abs(loop.remainder.quadratic)
        self._first, self._second = signals.first + signals.first_error, signals.second
        self._counted = self._square(signals.first) - signals.input_error
        self.known = np.zeros(signals.first.shape[-1])
        """The sizes that `extend` has found a tube for."""
        self._margin, self._known_rest = np.zeros(self._first.shape), np.zeros(self._counted.shape)

    def taken(self, inputs: Bools) -> Self:
        other = copy(self)
        for name in "_first", "_second", "_counted", "known", "_margin", "_known_rest":
            setattr(other, name, getattr(self, name)[..., inputs])
        return other

    def extend(self, most: Floats, *, search: bool = True) -> None:
        """Find a tube for these sizes, or else `search` for the largest that have one."""
        left, high, trial = np.arange(len(most)), most.copy(), most
        start = np.zeros(self._first.shape)
        for _ in range(_ROUNDS if search else 1):
            found = self._witness(trial, left, start)
            holds = found.ratio < 1
            self.known[left[holds]], high[left[~holds]] = trial[holds], trial[~holds]
            self._margin[..., left[holds]] = found.margin[..., holds]
            self._known_rest[..., left[holds]] = found.rest[..., holds]
            low, top = self.known[left], high[left]
            aim = trial * np.maximum(found.ratio, 1) ** (-1 / _STEEPNESS) * (1 - 0.9 * _PRECISION)
            aim = np.where(
                low > 0,
                np.where(holds | (aim < low), (low + top) / 2, aim),
                np.maximum(aim, trial / 2),
            )
            if not len(going := np.flatnonzero(top - low > _PRECISION * top)):
                break
            start = found.margin * np.where(holds, 1, 0.8 * (aim / trial) ** 3)
            left, trial, start = left[going], aim[going], start[..., going]

    def rest(self, size: Floats, which: Ints) -> Floats:
        """The most that r differs from the input of s² h₂, or infinity where no tube is found."""
        known, rest = self.known[which], self._known_rest[..., which]
        if len(k := np.flatnonzero(size != known)):
            # Below the tube's end, ρ falls as a square root.
            short = np.where(size[k] < known[k], 1 - size[k] / known[k], known[k] == 0)
            start = self._margin[..., which[k]] * np.maximum(1 - 3 * np.sqrt(short), 0)
            found = self._witness(size[k], which[k], start).rest
            rest[..., k] = np.where(size[k] < known[k], np.minimum(rest[..., k], found), found)
        return rest

    def width(self, outputs: Outputs, rest: Floats) -> Floats:
        """The most that these outputs' δ is at any time."""
        return np.asarray(self._through(outputs, rest).max(axis=1))

    def reach(self) -> Floats:
        """Y, at the `known` sizes."""
        reach = self.known * self._first + self.known**2 * self._second + self._margin
        return np.asarray(reach.max(axis=1))

    def _witness(self, size: Floats, which: Ints, start: Floats) -> _Search:
        """The monitored outputs take no part in the search."""
        reach = size * self._first[..., which] + size**2 * self._second[..., which]
        counted, slack = size**2 * self._counted[..., which], _SLACK * reach + _FLOOR
        margin, open_ = np.maximum(start, slack), np.arange(len(size))
        found = _Search(margin.copy(), np.full(counted.shape, np.inf), np.full(len(size), np.inf))
        risen, quickened = found.ratio.copy(), np.zeros(len(size), dtype=np.intp)
        for _ in range(_ROUNDS):
            whole = reach + margin
            flat = whole.reshape(len(whole), counted.shape[1] * len(open_))
            rest = np.maximum(self._square(whole) - counted, 0)
            rest += self._remainder.beyond(flat).reshape(counted.shape)
            bound = self._through(self._fed, rest)
            ratio = (bound / margin).max(axis=(0, 1), initial=0)
            ratio[~np.isfinite(ratio + rest.sum(axis=(0, 1)))] = np.inf
            k = np.flatnonzero(ratio < found.ratio[open_])
            found.margin[..., open_[k]], found.ratio[open_[k]] = margin[..., k], ratio[k]
            found.rest[..., open_[ratio < 1]] = rest[..., ratio < 1]
            # f is convex, so once its iterates rise ever faster they find no fixed point.
            quickened = (quickened + 1) * (ratio >= risen)
            going = np.flatnonzero((ratio >= 1) & (ratio < np.inf) & (quickened < 2))
            if not len(going):
                break
            margin, risen = np.clip(ratio, *_LEADS) * bound + slack, ratio
            if len(going) < len(open_):
                open_, risen, quickened = open_[going], risen[going], quickened[going]
                margin, reach, counted, slack = (
                    each.take(going, axis=2) for each in (margin, reach, counted, slack)
                )
        return found

    def _through(self, outputs: Outputs, rest: Floats) -> Floats:
        """The most that these rows of y are in each stage, for remainders of at most `rest`."""
        early, late = rest[:, 0], np.ascontiguousarray(rest[:, -1])
        found = (outputs.final_gain if self.settled else outputs.gain) @ late
        if rest.shape[1] == 1:
            return np.asarray(found[:, None])
        found += outputs.brief_gain @ np.maximum(early - late, 0)
        return np.stack([outputs.early_gain @ np.ascontiguousarray(early), found], axis=1)
