"""The tube that holds a nearly linear system's response, and the largest input within limits.

With Y = W (|h₁| + its error) + W² (|h₂| + its error) + ρ, any ρ for which

    G [φ(Y) − W² φ₂(|h₁|) + W² ε] < ρ

proves that y stays within Y − W |h₁| − W² |h₂| of s h₁ + s² h₂, for every size s from −W to W, and
that it settles. Each of these has one value for the first moments, and another for the rest of
time. The proof is in docs/small-gain.md.
"""

from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.numerics.expansion import Expansion, OpenLoop, Signals
from droopcert.numerics.readings import Limits, Readings

PASSED, NO_TUBE = -1, -2
"""In place of the number of a limit that fails."""
_PRECISION = 1e-3
"""Of the search, relatively."""
_LEAD, _FLOOR = 1.01, 1e-9
"""Each trial ρ is this far ahead of the last bound, so that the iteration ends with room."""
_ROUNDS = 100


class _Residuals(NamedTuple):
    """The most that r differs from the input of s² h₂, for each input that has a tube."""

    margin: Floats
    """ρ, or infinity where none is found."""
    moving: Floats
    settled: Floats


class Tubes:
    """Each input's tube, against some `limits`. A size has the sign of the input."""

    def __init__(
        self, loop: OpenLoop, expansions: tuple[Expansion, Expansion], limits: Limits
    ) -> None:
        self.loop, self.limits, self._fed = loop, limits, loop.remainder.signals
        self.moving, self.settled = expansions
        self.square = abs(loop.remainder.quadratic)
        metered, outputs = loop.outputs.metered[self._fed :], loop.outputs
        self._final_gain = np.abs(outputs.final) + outputs.leaked
        self._readings = (
            Readings(self.moving.outputs, metered),
            Readings(self.settled.outputs, np.zeros_like(metered)),
        )
        self.count = self.moving.signals.first.shape[-1]

    def failures(self, size: Floats, which: Ints, open_: Bools | None = None) -> Ints:
        """For a `size` of each of some inputs, a limit that the tube breaks, `PASSED` or `NO_TUBE`.

        Only the limits that are `open_` are tested. Where an input fails, those that it is seen to
        keep are closed, since no smaller size can break them.
        """
        open_ = self._applying() if open_ is None else open_
        rows = np.flatnonzero(open_[:, which].any(axis=1))
        found, *extremes = self._extremes(size, which, rows, open_[np.ix_(rows, which)], None)
        use = self.limits.take(rows).use(*extremes)
        broken = ~(use < 1) & open_[np.ix_(rows, which[found])]
        cause, fails = np.full(len(which), NO_TUBE), broken.any(axis=0)
        cause[found] = PASSED
        if fails.any():
            worst = np.where(broken, np.nan_to_num(use, nan=np.inf), 0)[:, fails].argmax(axis=0)
            cause[found[fails]] = rows[worst]
            open_[np.ix_(rows, which[found[fails]])] = broken[:, fails]
        return cause

    def largest(self, most: float) -> tuple[Floats, Ints]:
        """The largest size of each input that passes, from zero up to `most` or down to it, and
        what fails beyond it."""
        open_, sign = self._applying(), np.sign(most)
        high = np.minimum(1.2 * self._linear_limit(sign, open_), abs(most))
        low, cause = np.zeros(self.count), np.full(self.count, PASSED)
        trial, left = high.copy(), np.arange(self.count)
        for _ in range(80):
            found = self.failures(sign * trial, left, open_)
            passed = found == PASSED
            low[left[passed]] = trial[passed]
            high[left[~passed]], cause[left[~passed]] = trial[~passed], found[~passed]
            # The linear estimate is no bound, since the second order may work against it.
            high = np.where(cause == PASSED, np.minimum(2 * low, abs(most)), high)
            if not len(left := np.flatnonzero(high - low > _PRECISION * high)):
                break
            trial = np.where(low > 0, (low + high) / 2, 0.7 * high)
            trial = np.where(cause == PASSED, high, trial)[left]
        return low, cause

    def extremes(self, size: Floats, near: float) -> tuple[Floats, Floats]:
        """The least and the most of each limit's reading, over all inputs at these sizes.

        Those that use less than `near` of their room are wider. With no tube they are NaN.
        """
        every, applying = np.arange(self.count), self._applying()
        found, least, most = self._extremes(size, every, np.arange(len(applying)), applying, near)
        steady = self.limits.steady[:, None]
        least, most = (np.where(applying[:, found], each, steady) for each in (least, most))
        unknown = np.where(len(found) < self.count, np.nan, 0)
        return unknown + least.min(axis=1, initial=np.inf), unknown + most.max(
            axis=1, initial=-np.inf
        )

    def reach(self, size: Floats, which: Ints) -> Floats:
        """Y, at sizes that have a tube."""
        moving = _columns(self.moving.signals, which)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            reach = _reach(moving, size) + self._residuals(size, which).margin
        return np.asarray(reach.max(axis=1))

    def _applying(self) -> Bools:
        """Which limit is tested for which input."""
        only = self.limits.only[:, None]
        return np.asarray((only < 0) | (only == np.arange(self.count)))

    def _extremes(
        self, size: Floats, which: Ints, rows: Ints, open_: Bools, near: float | None
    ) -> tuple[Ints, Floats, Floats]:
        """The places of the inputs that have a tube, and for those the bounds of `Readings`."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            residuals = self._residuals(np.abs(size), which)
            found = np.flatnonzero(np.isfinite(residuals.margin).all(axis=(0, 1)))
            moving, settled = residuals.moving[..., found], residuals.settled[:, 0, found]
            widths = (
                lambda places: self._through(self._fed + places, moving).max(axis=1),
                lambda places: self._final_gain[self._fed + places] @ settled,
            )
            bounds = np.empty((2, len(rows), len(found)))
            for at_last, (readings, width) in enumerate(zip(self._readings, widths, strict=True)):
                mine = self.limits.settled[rows] == at_last
                limits, among = self.limits.take(rows[mine]), open_[mine][:, found]
                bounds[:, mine] = readings.bounds(
                    limits, size[found], which[found], width, among, near
                )
        return found, bounds[0], bounds[1]

    def _residuals(self, size: Floats, which: Ints) -> _Residuals:
        moving, settled = (_columns(each.signals, which) for each in (self.moving, self.settled))
        margin = self._witness(moving, size)
        final = margin[:, -1:]
        for _ in range(3):
            rest = self._rest(settled, size, final)
            final = np.minimum(final, (self._final_gain[: self._fed] @ rest[:, 0])[:, None])
        return _Residuals(
            margin, self._rest(moving, size, margin), self._rest(settled, size, final)
        )

    def _witness(self, moving: Signals, size: Floats) -> Floats:
        """The monitored outputs take no part in the search."""
        margin, sizes = np.zeros_like(moving.first), size
        found, open_ = np.full_like(margin, np.inf), np.arange(len(size))
        risen, quickened = np.full(len(size), np.inf), np.zeros(len(size), dtype=np.intp)
        for _ in range(_ROUNDS):
            rest = self._rest(moving, sizes, margin)
            bound = self._through(slice(self._fed), rest)
            holds = (bound < margin).all(axis=(0, 1)) & np.isfinite(rest).all(axis=(0, 1))
            found[..., open_[holds]] = margin[..., holds]
            # f is convex, so once its iterates rise ever faster they find no fixed point.
            rise = (np.maximum(bound - margin, 0) / (margin + _FLOOR)).max(axis=(0, 1), initial=0)
            quickened = (quickened + 1) * (rise >= risen)
            going = np.flatnonzero(~holds & np.isfinite(rise) & (quickened < 3))
            if not len(going):
                break
            open_, sizes, moving = open_[going], sizes[going], _columns(moving, going)
            margin = _LEAD * bound[..., going] + _FLOOR
            risen, quickened = rise[going], quickened[going]
        return found

    def _through(self, rows: Ints | slice, rest: Floats) -> Floats:
        """The most that these rows of y are in each stage, for remainders of at most `rest`."""
        outputs, early, late = self.loop.outputs, rest[:, 0], rest[:, -1]
        found = outputs.gain[rows] @ late
        if rest.shape[1] == 1:
            return np.asarray(found[:, None])
        found += outputs.brief_gain[rows] @ np.maximum(early - late, 0)
        return np.stack([outputs.early_gain[rows] @ early, found], axis=1)

    def _rest(self, curves: Signals, size: Floats, margin: Floats) -> Floats:
        """The most that r differs from the input of s² h₂, within a tube."""
        reach = _reach(curves, size) + margin
        counted = size**2 * (self.square(curves.first) - curves.input_error)
        beyond = self.loop.remainder.beyond(reach.reshape(len(reach), -1)).reshape(counted.shape)
        return np.asarray(np.maximum(self.square(reach) - counted, 0) + beyond)

    def _linear_limit(self, sign: float, applying: Bools) -> Floats:
        """About the size at which the linear response alone reaches some limit."""
        limit = np.full(self.count, np.inf)
        for at_last, readings in enumerate(self._readings):
            mine = self.limits.settled == at_last
            sizes = readings.linear_limit(self.limits.take(mine), sign)
            limit = np.minimum(limit, sizes.min(axis=0, initial=np.inf, where=applying[mine]))
        return limit


def _columns(signals: Signals, which: Ints) -> Signals:
    return Signals(*(part[..., which] for part in signals))


def _reach(curves: Signals, size: Floats) -> Floats:
    return np.asarray(size * (curves.first + curves.first_error) + size**2 * curves.second)
