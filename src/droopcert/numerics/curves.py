"""Curves that are sums of powers of a positive argument, piece by piece."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from droopcert.core.arrays import Bools, Complexes, Floats, Ints

WIDEST_REACH = 0.8
"""No bound follows an argument further than this part of its steady-state value."""
_JUMP = 1e-9
"""A curve that steps by less than this is continuous."""


class PowerTerms(NamedTuple):
    """How some curves change when each one's argument is m times its steady-state value.

    A curve changes by the sum of its terms, `weight` (m^`exponent` − `edge`^`exponent`). A `kink`
    counts only once m has crossed its edge, and any other term has the edge 1. The sum holds while
    |m − 1| is below the curve's `reach`, where it may jump.
    """

    curve: Ints
    kink: Bools
    edge: Floats
    exponent: Floats
    weight: Complexes
    reach: Floats

    def taken(self, terms: Bools) -> "PowerTerms":
        return PowerTerms._make([*(column[terms] for column in self[:-1]), self.reach])


class Curve(Protocol):
    """A real or complex function of a positive number, for a whole array of them at once."""

    def __call__(self, x: Floats) -> NDArray[Any]: ...

    def slope(self, x: Floats) -> NDArray[Any]: ...

    def terms(self, x: Floats) -> PowerTerms:
        """The expansion about these values, with a curve for each of `x.ravel()`."""
        ...


@dataclass(frozen=True)
class Power:
    """x to a fixed power."""

    exponent: float

    def __call__(self, x: Floats) -> Floats:
        return x**self.exponent

    def slope(self, x: Floats) -> Floats:
        return self.exponent * x ** (self.exponent - 1)

    def terms(self, x: Floats) -> PowerTerms:
        ones, weight = np.ones(x.size), self(x).ravel().astype(complex)
        return PowerTerms(
            np.arange(x.size), ones < 0, ones, self.exponent * ones, weight, WIDEST_REACH * ones
        )


class Polyline:
    """Straight lines through some points, constant beyond the first and the last.

    Each coordinate is a number, or an array that broadcasts with the argument. The points go from
    left to right, and one may be repeated, as in a dead band of no width.
    """

    def __init__(self, *points: tuple[Floats | float, Floats | float]) -> None:
        both = np.stack(np.broadcast_arrays(*(value for point in points for value in point)), -1)
        self._x, self._y = both[..., ::2], both[..., 1::2]
        run, rise = np.diff(self._x), np.diff(self._y)
        if not ((run > 0) | ((run == 0) & (rise == 0))).all():
            raise ValueError("the points of a polyline must go from left to right, with no jump")
        self._slopes = rise / np.where(run > 0, run, 1)

    def __call__(self, x: Floats) -> Floats:
        covered = np.clip(x[..., None], self._x[..., :-1], self._x[..., 1:]) - self._x[..., :-1]
        return np.asarray(self._y[..., 0] + (self._slopes * covered).sum(axis=-1))

    def slope(self, x: Floats) -> Floats:
        within = (self._x[..., :-1] < x[..., None]) & (x[..., None] <= self._x[..., 1:])
        return np.asarray((self._slopes * within).sum(axis=-1))

    def terms(self, x: Floats) -> PowerTerms:
        ends = np.zeros((*self._slopes.shape[:-1], 1))
        bends = np.diff(self._slopes, prepend=ends, append=ends)
        # Each row has the present slope, and then the change of slope away from x at each point.
        edge = np.concatenate([np.ones((*x.shape, 1)), self._x / x[..., None]], axis=-1)
        slope = self.slope(x)[..., None], np.where(self._x >= x[..., None], bends, -bends)
        weight = np.concatenate(slope, axis=-1) * x[..., None]
        curve, place = np.indices((x.size, edge.shape[-1])).reshape(2, -1)
        reach = np.full(x.size, WIDEST_REACH)
        return _varying(
            PowerTerms(
                curve,
                place > 0,
                edge.ravel(),
                np.ones(edge.size),
                weight.ravel().astype(complex),
                reach,
            )
        )


class Centred:
    """A polyline whose linear part is midway between its least and its greatest slope.

    That is not its derivative, so it serves only a proof. What is left then has at most half of
    the range of slopes, wherever the argument goes, and has a kink at the steady state itself.
    """

    def __init__(self, line: Polyline) -> None:
        self._line = line
        self._middle = (line._slopes.min(-1, initial=0) + line._slopes.max(-1, initial=0)) / 2

    def __call__(self, x: Floats) -> Floats:
        return self._line(x)

    def slope(self, x: Floats) -> Floats:
        return np.asarray(self._middle + 0 * x)

    def terms(self, x: Floats) -> PowerTerms:
        exact, ones = self._line.terms(x), np.ones(x.size)
        middle, rest = self.slope(x) * x, (self._line.slope(x) - self.slope(x)) * x
        parts = [exact.taken(exact.kink)[:-1]] + [
            (np.arange(x.size), ones * kink > 0, ones * edge, ones, weight.ravel())
            for kink, edge, weight in ((0, 1, middle), (1, 1, rest), (1, np.nextafter(1, 0), rest))
        ]
        return _varying(
            PowerTerms._make([*map(np.concatenate, zip(*parts, strict=True)), exact.reach])
        )


def piecewise_terms(
    curve: Ints, edges: Floats, exponent: Floats, weight: Complexes, reach: Floats
) -> PowerTerms:
    """The terms of curves that are sums of piecewise functions, with a row for each function.

    A function belongs to a `curve`, and has ascending `edges` in m. Each of the ranges between and
    beyond them includes its upper edge. There the function is the sum of `weight` m^`exponent`,
    and those two arrays have the shape (functions, ranges, terms).
    """
    rows, present = np.arange(len(curve)), (edges < 1).sum(axis=1)
    owner = np.broadcast_to(curve[:, None, None], exponent[:, 1:].shape)
    smooth = _merged(owner[:, 0], 1.0, exponent[rows, present], weight[rows, present])

    # To cross an edge is to drop the near range's terms, and to take up the far one's.
    edge = np.broadcast_to(edges[..., None], owner.shape)
    upwards, near = np.where(edge >= 1, 1, -1), np.abs(edge - 1) < reach[owner]
    kinks = _merged(
        np.tile(owner[near], 2),
        np.tile(edge[near], 2),
        np.r_[exponent[:, 1:][near], exponent[:, :-1][near]],
        np.r_[(upwards * weight[:, 1:])[near], -(upwards * weight[:, :-1])[near]],
    )
    stepping, at, _, step = _merged(kinks[0], kinks[1], 0.0, kinks[3] * kinks[1] ** kinks[2])
    jumps, reach = np.abs(step) > _JUMP, reach.copy()
    np.minimum.at(reach, stepping[jumps], np.abs(at[jumps] - 1))
    columns: list[Any] = [np.concatenate(both) for both in zip(smooth, kinks, strict=True)]
    kink = np.arange(len(columns[0])) >= len(smooth[0])
    return _varying(PowerTerms._make([columns[0], kink, *columns[1:], reach]))


def _merged(
    curve: Ints, edge: Floats | float, exponent: Floats | float, weight: Complexes
) -> tuple[Ints, Floats, Floats, Complexes]:
    """One term for each curve, edge and exponent."""
    keys = np.stack([part.ravel() for part in np.broadcast_arrays(curve, edge, exponent)])
    distinct, place = np.unique(keys, axis=1, return_inverse=True)
    total = np.zeros(distinct.shape[1], dtype=complex)
    np.add.at(total, place.ravel(), weight.ravel())
    return distinct[0].astype(np.intp), distinct[1], distinct[2], total


def _varying(terms: PowerTerms) -> PowerTerms:
    """Without the terms that are zero within their curve's reach."""
    kept = (terms.exponent != 0) & (terms.weight != 0)
    return terms.taken(kept & (np.abs(terms.edge - 1) <= terms.reach[terms.curve]))
