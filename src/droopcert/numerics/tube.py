"""The tube that holds a nearly linear system's response, and the largest input within limits.

With Y = W (|h₁| + its error) + W² (|h₂| + its error) + ρ, any ρ for which

    G [φ(Y) − W² φ₂(|h₁|) + W² ε] < ρ

proves that y stays within Y − W |h₁| − W² |h₂| of W h₁ + W² h₂, for every size from −W to W, and
that it settles. The proof is in docs/small-gain.md.
"""

from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.numerics.expansion import Expansion, OpenLoop

PASSED, NO_TUBE = -1, -2
"""In place of the number of a limit that fails."""
_PRECISION = 1e-3
"""Of the search, relatively."""
_LEAD, _FLOOR = 1.01, 1e-9
"""Each trial ρ is this far ahead of the last bound, so that the iteration ends with room."""
_ROUNDS = 100


class Discs(NamedTuple):
    """Limits |centre + y[along] + j y[across]| ≤ radius, on places among the monitored outputs.

    An `across` of -1 stands for zero.
    """

    along: Ints
    across: Ints
    centre: Complexes
    radius: Floats


class Tubes:
    """Each input's tube, against limits that hold `always` and limits that hold `at_last`."""

    def __init__(
        self,
        loop: OpenLoop,
        expansions: tuple[Expansion, Expansion],
        always: Discs,
        at_last: Discs,
    ) -> None:
        self.loop, self.always, self.at_last = loop, always, at_last
        self._fed = loop.remainder.signals
        self.moving, self.settled = expansions
        self.square = abs(loop.remainder.quadratic)

    def failures(self, size: Floats, which: Ints | None = None) -> Ints:
        """For a `size` of each input, the limit that the tube breaks most, counted through both
        lists; or `PASSED`, or `NO_TUBE`."""
        which = np.arange(len(size)) if which is None else which
        moving, settled = _sizes(self.moving, which), _sizes(self.settled, which)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            margin = final = self._witness(moving, size)
            for _ in range(3):
                final = np.minimum(final, self.loop.final_gain @ self._rest(settled, size, final))
            use = np.vstack(
                [
                    self._use(self.always, self.moving, which, size, margin),
                    self._use(self.at_last, self.settled, which, size, final),
                ]
            )
        found = np.where((use < 1).all(axis=0), PASSED, np.argmax(use, axis=0))
        return np.where(np.isfinite(margin).all(axis=0), found, NO_TUBE)

    def largest(self, most: float) -> tuple[Floats, Ints]:
        """The largest size of each input that passes, up to `most`, and what fails beyond it."""
        high = np.minimum(1.2 * self._linear_limit(), most)
        cause = self.failures(high)
        low = np.where(cause == PASSED, high, 0.0)
        for _ in range(60):
            open_ = np.flatnonzero(high - low > _PRECISION * high)
            if not len(open_):
                break
            trial = np.where(low > 0, (low + high) / 2, 0.7 * high)[open_]
            found = self.failures(trial, open_)
            passed = found == PASSED
            low[open_[passed]] = trial[passed]
            high[open_[~passed]], cause[open_[~passed]] = trial[~passed], found[~passed]
        return low, cause

    def reach(self, size: Floats, which: Ints) -> Floats:
        """Y, at sizes that have a tube."""
        moving = _sizes(self.moving, which)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return _reach(moving, size) + self._witness(moving, size)

    def _witness(self, moving: Expansion, size: Floats) -> Floats:
        """ρ, or infinity where none is found. The monitored outputs take no part in the search."""
        whole, fed = moving, self._fed
        moving = Expansion._make([*(part[:fed] for part in moving[:-1]), moving.input_error])
        margin, sizes = np.zeros_like(moving.first_size), size
        found, open_ = np.full_like(whole.first_size, np.inf), np.arange(len(size))
        risen, quickened = np.full(len(size), np.inf), np.zeros(len(size), dtype=np.intp)
        for _ in range(_ROUNDS):
            rest = self._rest(moving, sizes, margin)
            bound = self.loop.gain[:fed] @ rest
            holds = (bound < margin).all(axis=0) & np.isfinite(rest).all(axis=0)
            found[:fed, open_[holds]] = margin[:, holds]
            found[fed:, open_[holds]] = self.loop.gain[fed:] @ rest[:, holds]
            # f is convex, so once its iterates rise ever faster they find no fixed point.
            rise = (np.maximum(bound - margin, 0) / (margin + _FLOOR)).max(axis=0, initial=0)
            quickened = (quickened + 1) * (rise >= risen)
            going = np.flatnonzero(~holds & np.isfinite(rise) & (quickened < 3))
            if not len(going):
                break
            open_, sizes, moving = open_[going], sizes[going], moving.columns(going)
            margin = _LEAD * bound[:, going] + _FLOOR
            risen, quickened = rise[going], quickened[going]
        return found

    def _rest(self, curves: Expansion, size: Floats, margin: Floats) -> Floats:
        """The most that r differs from the input of W² h₂, within a tube."""
        reach = _reach(curves, size) + margin
        counted = size**2 * (self.square(curves.first_size) - curves.input_error)
        return np.maximum(self.square(reach) - counted, 0) + self.loop.remainder.beyond(reach)

    def _use(
        self, discs: Discs, curves: Expansion, which: Ints, size: Floats, margin: Floats
    ) -> Floats:
        """Each limit's farthest point over its radius. Below 1 it may be overstated."""
        sizes = _sizes(curves, which)
        width = self._monitored(_error(sizes, size) + margin)
        reach = self._monitored(_reach(sizes, size) + margin)
        along, across, centre, radius = discs
        use = _farthest(centre[:, None], reach[along], reach[across]) / radius[:, None]
        # Only where the peaks together break a limit does it matter when each comes.
        k, j = np.nonzero(~(use < 1) & np.isfinite(use))
        w, column = size[j, None], which[j]
        turn = np.where(across[k, None] < 0, 0, 1j)
        first, second = (
            w**order * (curve[along[k], :, column] + turn * curve[across[k], :, column])
            for order, curve in enumerate(curves[:2], 1)
        )
        # Between −W and W the parabola W h₁ + W² h₂ stays in the triangle of these corners.
        corners = centre[k, None] + np.stack([second + first, second - first, -second])
        farthest = _farthest(corners, width[along[k], j, None], width[across[k], j, None])
        use[k, j] = farthest.max(axis=(0, 2)) / radius[k]
        return np.asarray(use)

    def _monitored(self, bounds: Floats) -> Floats:
        """The monitored outputs' rows, and a last row of zeros."""
        return np.concatenate([bounds[self._fed :], np.zeros((1, bounds.shape[1]))])

    def _linear_limit(self) -> Floats:
        """A size at which the linear response alone certainly breaks some limit."""
        limit = np.full(self.moving.first_size.shape[1], np.inf)
        for discs, curves in ((self.always, self.moving), (self.at_last, self.settled)):
            slope = self._monitored(curves.first_size + curves.first_error)
            for rows, centre in (discs.along, discs.centre.real), (discs.across, discs.centre.imag):
                with np.errstate(divide="ignore"):
                    sizes = (discs.radius - np.abs(centre))[:, None] / slope[rows]
                limit = np.minimum(limit, sizes.min(axis=0, initial=np.inf))
        return limit


def _sizes(curves: Expansion, which: Ints) -> Expansion:
    """Some inputs' bounds, without the cost of copying their samples."""
    return curves._replace(first=curves.first[:0], second=curves.second[:0]).columns(which)


def _error(curves: Expansion, size: Floats) -> Floats:
    return size * curves.first_error + size**2 * curves.second_error


def _reach(curves: Expansion, size: Floats) -> Floats:
    return size * curves.first_size + size**2 * curves.second_size + _error(curves, size)


def _farthest(centre: Complexes, along: Floats, across: Floats) -> Floats:
    """The farthest from zero of a box with these half-widths."""
    return np.asarray(
        np.sqrt((np.abs(centre.real) + along) ** 2 + (np.abs(centre.imag) + across) ** 2)
    )
