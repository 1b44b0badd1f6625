"""The least and the most that a reading can be within a tube.

From 0 to W, the parabola s h₁ + s² h₂ stays in the triangle of 0, W h₁/2 and W h₁ + W² h₂. Each
bound here is convex in that point, so the corners decide it. See "The limits" in
docs/small-gain.md.
"""

from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.numerics.responses import Curves
from droopcert.numerics.shapes import CACHED, times

FULL = 1 - 1e-9
"""A limit is kept if less than this part of its room is taken, so that rounding cannot undo it."""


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

    def renumbered(self) -> tuple["Limits", Ints]:
        """With places among the outputs that they read, and those outputs."""
        places = np.stack(self[:3])
        rows = np.unique(places[places >= 0])
        return Limits._make(
            [*np.where(places < 0, -1, np.searchsorted(rows, places)), *self[3:]]
        ), rows

    def slopes(self, outputs: int) -> Floats:
        """About the most room that a unit fall of each output takes, and a unit rise."""
        found, disc = np.zeros((2, outputs + 1)), self.across >= 0
        below = np.where(disc & np.isinf(self.low), -self.high, self.low)
        np.maximum.at(found[0], self.along, 1 / (self.steady - below))
        np.maximum.at(found[1], self.along, 1 / (self.high - self.steady))
        aside = np.abs(self.high[disc] ** 2 - self.steady[disc] ** 2) ** -0.5
        for each in found:
            np.maximum.at(each, self.across[disc], aside)
        return found[:, :-1]

    def applying(self, inputs: Ints) -> Bools:
        """Which limit is tested for which of these inputs."""
        return np.asarray((self.only[:, None] < 0) | (self.only[:, None] == inputs))

    def edges(self) -> tuple[Floats, Floats]:
        """The least and the most of a reading that is within its limit, as columns."""
        low, high = (self.steady + FULL * (edge - self.steady) for edge in (self.low, self.high))
        return low[:, None], high[:, None]

    def use(self, least: Floats, most: Floats) -> Floats:
        """The part of each limit's room that is taken, with a column for each input."""
        steady, low, high = self.steady[:, None], self.low[:, None], self.high[:, None]
        return np.asarray(
            np.maximum((most - steady) / (high - steady), (steady - least) / (steady - low))
        )


class Box(NamedTuple):
    """Bounds on some outputs, with a column for each case."""

    low: Floats
    """The least of s h₁ + s² h₂."""
    high: Floats
    width: Floats
    """How far the output may be from that."""
    reach: Floats
    """The most that it is before any meter."""

    def readings(self, limits: Limits, metered: Bools) -> tuple[Floats, Floats, Floats]:
        """Below and above each limit's reading, and how much a meter's magnitude may bulge."""
        along, across, base = limits[:3]
        low, high, reach = (
            np.vstack([part, np.zeros(part.shape[1])])
            for part in (self.low - self.width, self.high + self.width, self.reach)
        )
        steady, bulge = limits.steady[:, None], np.zeros((len(along), low.shape[1]))
        least, most = steady + low[along], steady + high[along]
        # A meter reads the mean of past magnitudes, each within this of its part along the axis.
        k = np.flatnonzero((across >= 0) & metered[along])
        bulge[k] = reach[across[k]] ** 2 / 2 * _over(steady[k] - reach[along[k]])
        most[k] += bulge[k]
        k = np.flatnonzero((across >= 0) & ~metered[along])
        aside = np.maximum(high[across[k]], -low[across[k]])
        most[k] = np.sqrt(np.maximum(most[k], -least[k]) ** 2 + aside**2)
        most[base >= 0] *= _over(1 + low[base[base >= 0]])
        return least, most, bulge


class Readings:
    """Some `limits` on some `curves`, of which those that are `metered` are the parts of a
    magnitude that is taken before the meter's lag. `inputs` numbers the curves' inputs."""

    def __init__(self, limits: Limits, curves: Curves, metered: Bools, inputs: Ints) -> None:
        self.limits, self.curves, self._metered = limits, curves, metered
        self._applies = limits.applying(inputs)

    def linear_use(self, sign: Floats, which: Ints) -> Floats:
        """About the most room that h₁ alone takes, for a unit size with this sign."""
        curves, shared = self.curves, self.limits.only < 0
        ends = np.sort(
            sign * np.stack([curves.least[0][:, which], curves.most[0][:, which]]), axis=0
        )
        slopes = self.limits.take(shared).slopes(len(self._metered))[..., None]
        return np.asarray(
            (slopes * (np.abs(ends) + curves.errors[0][:, which])).max(axis=(0, 1), initial=0)
        )

    def box(self, size: Floats, which: Ints, margin: Floats) -> Box:
        """For a `size` of each of some inputs, within a tube that is `margin` wide."""
        least, most, errors, reach = (part[..., which] for part in self.curves[2:])
        square, up = size**2, size > 0
        low = size * np.where(up, least[0], most[0]) + square * least[1]
        high = size * np.where(up, most[0], least[0]) + square * most[1]
        width, far = (
            np.abs(size) * part[0] + square * part[1] + margin for part in (errors, reach)
        )
        return Box(low, high, width, far)

    def bounds(
        self, size: Floats, which: Ints, margin: Floats, near: float, *, worst: bool = False
    ) -> tuple[Floats, Floats]:
        """Below and above each limit's reading. One that is for another input keeps its value.

        The bounds come from the curves' peaks, and then from each sample where a limit's use is
        `near` or more. If only the `worst` matters, that is done only for those that may be.
        """
        limits, box = self.limits, self.box(size, which, margin)
        least, most, bulge = box.readings(limits, self._metered)
        if not (applies := self._applies[:, which]).all():
            least, most = (
                np.where(applies, each, limits.steady[:, None]) for each in (least, most)
            )

        def refine(k: Ints, j: Ints) -> Floats:
            step, some = max(1, CACHED // self.curves.shapes[0].shape[1]), limits.take(k)
            for first in range(0, len(k), step):
                row, case = k[first : first + step], j[first : first + step]
                places = np.stack([part[row] for part in limits[:3]])
                width = np.where(places < 0, 0, box.width[places, case])
                least[row, case], most[row, case] = self._sampled(
                    limits.take(row), size[case], which[case], width, bulge[row, case]
                )
            return some.use(least[k, j, None], most[k, j, None])[:, 0]

        use, floor = limits.use(least, most), np.full(len(size), near)
        if worst and len(use):
            j = np.flatnonzero(use.max(axis=0) >= near)
            k = use[:, j].argmax(axis=0)
            floor[j], use[k, j] = np.maximum(refine(k, j), near), 0
        refine(*np.nonzero(use >= floor))
        return least, most

    def _sampled(
        self, limits: Limits, size: Floats, which: Ints, width: Floats, bulge: Floats
    ) -> tuple[Floats, Floats]:
        """The same for pairs of a limit and an input, from the corners at every sample."""
        disc, metered = limits.across >= 0, self._metered[limits.along]

        def corners(places: Ints) -> Floats:
            first, second = np.zeros((2, len(places), self.curves.shapes[0].shape[1]))
            for shapes, mine in zip(self.curves.shapes, (~metered, metered), strict=True):
                k = np.flatnonzero(mine & (places >= 0))
                first[k], second[k] = (
                    times(each[places[k], which[k]], shapes) for each in self.curves.terms
                )
            return np.vstack([0 * size, size * first.T / 2, size * first.T + size**2 * second.T])

        along, across = limits.steady + corners(limits.along), corners(limits.across)
        least, most = along.min(axis=0) - width[0], along.max(axis=0) + width[0]
        far = np.sqrt((np.abs(along) + width[0]) ** 2 + (np.abs(across) + width[1]) ** 2)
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
