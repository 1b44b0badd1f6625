"""The least and the most that a reading can be within a tube.

From 0 to W, the parabola s h₁ + s² h₂ stays in the triangle of 0, W h₁/2 and W h₁ + W² h₂. Each
bound here is convex in that point, so the corners decide it. See "The limits" in
docs/small-gain.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.numerics.expansion import Curves
from droopcert.numerics.modal import CHUNK


class Limits(NamedTuple):
    """Each is `low` < |`steady` + y[`along`] + j y[`across`]| / (1 + y[`base`]) < `high`.

    The places are among the monitored outputs, and -1 stands for zero. With no `across`, the
    reading is real and keeps its sign. One with a `base` has no `low`.
    """

    along: Ints
    across: Ints
    base: Ints
    steady: Floats
    low: Floats
    high: Floats
    settled: Bools
    """It holds only in the end."""
    only: Ints
    """The one input for which it is tested, or -1 for all."""

    def take(self, rows: Ints | Bools) -> "Limits":
        return Limits._make(column[rows] for column in self)

    def use(self, least: Floats, most: Floats) -> Floats:
        """The part of each limit's room that is taken, with a column for each input."""
        steady, low, high = self.steady[:, None], self.low[:, None], self.high[:, None]
        return np.asarray(
            np.maximum((most - steady) / (high - steady), (steady - least) / (steady - low))
        )


class Readings:
    """Some `curves`, of which those that are `metered` are the parts of a magnitude that is taken
    before the meter's lag."""

    def __init__(self, curves: Curves, metered: Bools) -> None:
        self._curves, self._metered = curves, metered
        self._place = np.zeros(len(metered) + 1, dtype=np.intp)
        self._place[curves.rows] = np.arange(len(curves.rows))
        self._least = curves.samples.min(axis=1, initial=0)
        self._most = curves.samples.max(axis=1, initial=0)

    def linear_limit(self, limits: Limits, sign: float) -> Floats:
        """For each limit and input, about the size at which h₁ alone reaches it."""
        (down, up), (left, right) = (
            np.sort(sign * np.stack([self._least[0, k], self._most[0, k]]), axis=0)
            + np.array([-1, 1])[:, None, None] * self._curves.errors[0, k]
            for k in (self._place[limits.along], self._place[limits.across])
        )
        steady, low, high = limits.steady[:, None], limits.low[:, None], limits.high[:, None]
        disc = limits.across[:, None] >= 0
        below, aside = np.where(disc & np.isinf(low), -high, low), np.maximum(-left, right) * disc
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.sqrt(np.abs(high**2 - steady**2))
            slopes = up / (high - steady), down / (below - steady), np.where(disc, aside / room, 0)
            return np.asarray(1 / np.maximum(np.max(slopes, axis=0), 0))

    def bounds(
        self,
        limits: Limits,
        size: Floats,
        which: Ints,
        tube: Callable[[Ints], Floats],
        open_: Bools,
        near: float | None,
    ) -> tuple[Floats, Floats]:
        """Below and above each limit's reading, for a `size` of each of some inputs.

        `tube` gives the widths of some outputs. The bounds come from the curves' peaks, and then
        from each sample where an `open_` limit's use is `near` or more. With None, that is done
        only as far as is needed to tell whether an input keeps them all.
        """
        places = np.stack([limits.along, limits.across, limits.base])
        has, rows = places[..., None] >= 0, np.unique(places[places >= 0])
        if not (len(rows) and len(which)):
            return np.empty((len(limits.along), len(which))), np.empty(
                (len(limits.along), len(which))
            )
        own, powers = (
            np.ix_(np.arange(2), self._place[rows], which),
            np.stack([size, size**2])[:, None],
        )
        ends, margin = (self._least[own] * powers, self._most[own] * powers), tube(rows)
        width, reach = (
            (part[own] * np.abs(powers)).sum(axis=0) + margin
            for part in (self._curves.errors, self._curves.reach)
        )
        low, high, width, reach = (
            np.where(has, part[np.searchsorted(rows, places)], 0)
            for part in (np.minimum(*ends).sum(axis=0), np.maximum(*ends).sum(axis=0), width, reach)
        )
        steady, disc = limits.steady[:, None], has[1]
        least, most = steady + low[0] - width[0], steady + high[0] + width[0]
        # A meter reads the mean of past magnitudes, each within this of its part along the axis.
        metered, bulge = (
            self._metered[limits.along, None],
            reach[1] ** 2 / 2 * _over(steady - reach[0]),
        )
        far = np.hypot(np.maximum(most, -least), np.maximum(high[1], -low[1]) + width[1])
        most = np.where(disc, np.where(metered, most + bulge, far), most)
        most = most * _over(1 + low[2] - width[2])

        def refine(pairs: Bools) -> None:
            k, j = np.nonzero(pairs)
            step = max(1, CHUNK // self._curves.samples.shape[1])
            for first in range(0, len(k), step):
                pair = k[first : first + step], j[first : first + step]
                some, wide = limits.take(pair[0]), width[:, pair[0], pair[1]]
                least[pair], most[pair] = self._sampled(
                    some, size[pair[1]], which[pair[1]], wide, bulge[pair]
                )

        use = np.where(open_, limits.use(least, most), 0)
        if near is not None:
            refine(use >= near)
            return least, most
        # One limit that is truly broken settles it, and the worst is the likeliest.
        worst = (use >= 1) & (np.arange(len(use))[:, None] == use.argmax(axis=0))
        refine(worst)
        refine((use >= 1) & ~worst & ~(worst & ~(limits.use(least, most) < 1)).any(axis=0))
        return least, most

    def _sampled(
        self, limits: Limits, size: Floats, which: Ints, width: Floats, bulge: Floats
    ) -> tuple[Floats, Floats]:
        """The same for pairs of a limit and an input, from the corners at every sample."""

        def corners(places: Ints) -> Floats:
            first, second = self._curves.samples[:, :, self._place[places], which] * (places >= 0)
            return np.vstack([0 * first[:1], size * first / 2, size * first + size**2 * second])

        along, across = limits.steady + corners(limits.along), corners(limits.across)
        least, most = along.min(axis=0) - width[0], along.max(axis=0) + width[0]
        disc, metered = limits.across >= 0, self._metered[limits.along]
        far = np.hypot(np.abs(along) + width[0], np.abs(across) + width[1])
        if (limits.base >= 0).any():
            far = far * _over(1 + corners(limits.base) - width[2])
        # A magnitude is at least its part along any direction, such as the one that it ends in.
        turn = np.arctan2(across[-1], along[-1])
        cos, sin = np.cos(turn), np.sin(turn)
        turned = (cos * along + sin * across).min(axis=0)
        turned -= np.abs(cos) * width[0] + np.abs(sin) * width[1]
        most = np.where(disc, np.where(metered, most + bulge, far.max(axis=0)), most)
        return np.where(disc, np.maximum(least, turned), least), most


def _over(value: Floats) -> Floats:
    """1/value, or infinity unless it is positive."""
    return np.asarray(np.divide(1, value, out=np.full(value.shape, np.inf), where=value > 0))
