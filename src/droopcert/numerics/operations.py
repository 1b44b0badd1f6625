"""The nonlinear part of a model as a list of elementary operations, and a bound for each.

The bounds are derived under "The operations" in docs/small-gain.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.numerics.curves import PowerTerms
from droopcert.numerics.expansion import Products


class ProductTerms(NamedTuple):
    """Each adds `weight` y[`left`] y[`right`] to r[`into`]."""

    into: Ints
    left: Ints
    right: Ints
    weight: Floats


class Wires(NamedTuple):
    """Where some operations read and write. Each array has the shape (operations, 2).

    An operation reads (a, b) = `scales` y[`reads`], and makes a complex value. Its real and
    imaginary parts, times `weights`, are added to r[`into`].
    """

    reads: Ints
    scales: Floats
    into: Ints
    weights: Floats


@dataclass(frozen=True, eq=False)
class Operations:
    """r = R(y), which has no constant or linear part.

    A polar operation makes (1 + a) e^(jb) − 1 − a − jb. A curve that changes by ΔK at
    m = |1 + a + jb| makes ΔK(m) − ΔK′(1) a, where ΔK(m) is times 1 + a + jb if it is `scaled`.
    """

    signals: int
    remainders: int
    products: ProductTerms
    polars: Wires
    curves: Wires
    scaled: Bools
    terms: PowerTerms

    @cached_property
    def quadratic(self) -> Products:
        slope, bend = self._series
        found = [
            self.products,
            *_squares(self.polars, 0, 1j, -0.5),
            *_squares(self.curves, bend + self.scaled * slope, 1j * self.scaled * slope, slope / 2),
        ]
        into, left, right, weight = map(np.concatenate, zip(*found, strict=True))
        kept, pair = weight != 0, np.minimum(left, right) * self.signals + np.maximum(left, right)
        pairs, place = np.unique(pair[kept], return_inverse=True)
        weights = sparse.csr_array(
            (weight[kept], (into[kept], place)), (self.remainders, len(pairs))
        )
        return Products(*np.divmod(pairs, max(self.signals, 1)), weights)

    def beyond(self, bound: Floats) -> Floats:
        """A majorant of R less its quadratic part, where |y| is within each column of `bound`."""
        a, b = _arguments(self.polars, bound)
        series = (1 + a) * b * b**2 * _over(1 - b**2)
        parts = a * b**2 / 2 + b * series / 24, series / 6, *self._curves_beyond(bound)
        return np.asarray(self._gather @ np.concatenate(parts))

    def reach_used(self, bound: Floats) -> Floats:
        """How far each curve's argument moves, as a part of how far the curve can be followed."""
        a, b = _arguments(self.curves, bound)
        change = a + b**2 / 2 + _magnitude_beyond(a, b)
        return np.asarray((change + 1e-6) / (self.terms.reach[:, None] + 1e-6))

    def _curves_beyond(self, bound: Floats) -> Floats:
        (a, b), terms = _arguments(self.curves, bound), self.terms
        slope, bend, third, steepest = self._sizes
        rest = _magnitude_beyond(a, b)
        change = a + b**2 / 2 + rest
        growth = _over(1 - change)
        higher = slope * rest + bend * (change - a) * (change + a)
        steeper = growth**steepest
        higher += third * (change * change * change * steeper)
        # Only a kink that is not straight grows steeper.
        factors: tuple[Floats | float, ...] = 1, steeper * growth
        for hinges, factor in zip(self._hinges, factors, strict=True):
            if len(hinges.curves):
                higher[:, hinges.curves] += (
                    hinges(change) * np.broadcast_to(factor, a.shape)[hinges.curves]
                )
        whole = (higher + slope * b**2 / 2 + bend * a**2) * self.scaled[:, None]
        found = higher + a * whole + b * whole[::-1]
        return np.where(change < terms.reach[:, None], found, np.inf)

    @cached_property
    def _series(self) -> tuple[Complexes, Complexes]:
        """The coefficients of m − 1 and of its square in each curve."""
        k, weight = self.terms.exponent, self.terms.weight * ~self.terms.kink
        slope, bend = np.asarray(self._each @ np.c_[weight * k, weight * k * (k - 1) / 2]).T
        return slope, bend

    @cached_property
    def _sizes(self) -> tuple[Floats, Floats, Floats, float]:
        """The sizes of each curve's coefficients, real then imaginary."""
        terms, k = self.terms, self.terms.exponent
        third = _apart(terms.weight) * ~terms.kink * np.abs(k * (k - 1) * (k - 2)) / 6
        slope, bend = (_apart(part)[..., None] for part in self._series)
        steepest = float(np.ceil(np.abs(k).max(initial=2)))
        return slope, bend, (self._each @ third.T).T[..., None], steepest

    @cached_property
    def _hinges(self) -> list["_Hinges"]:
        """Of the straight kinks, and of the others."""
        kinks = self.terms.taken(self.terms.kink)
        slopes, distance = _steepening(kinks), np.abs(kinks.edge - 1)
        kinds = kinks.exponent == 1, kinks.exponent != 1
        return [_Hinges(kinks.curve[k], distance[k], slopes[:, k]) for k in kinds]

    @cached_property
    def _each(self) -> sparse.csr_array:
        """The matrix that adds up the terms of each curve."""
        count = len(self.terms.curve)
        place = self.terms.curve, np.arange(count)
        return sparse.csr_array((np.ones(count), place), shape=(len(self.scaled), count))

    @cached_property
    def _gather(self) -> sparse.csr_array:
        """The matrix from bounds on the operations' values to bounds on the remainders."""
        into = np.r_[self.polars.into.T.ravel(), self.curves.into.T.ravel()]
        sizes = np.abs(np.r_[self.polars.weights.T.ravel(), self.curves.weights.T.ravel()])
        used = np.flatnonzero(sizes)
        return sparse.csr_array((sizes[used], (into[used], used)), (self.remainders, len(into)))


class _Hinges:
    """Σ slope max(0, M − distance) over each curve's kinks, by a search among their distances."""

    def __init__(self, curve: Ints, distance: Floats, slopes: Floats) -> None:
        self.curves, own = np.unique(curve, return_inverse=True)
        # Each curve starts with a kink of no slope. Distances and M are below 1.
        own = np.r_[np.arange(len(self.curves)), own]
        distance, slopes = (
            np.c_[np.zeros((len(x), len(self.curves))), x] for x in (distance[None], slopes)
        )
        order = np.lexsort((distance[0], own))
        self._keys, sums = (
            (2 * own + distance[0])[order],
            np.vstack([slopes, slopes * distance])[:, order],
        )
        starts = np.flatnonzero(np.diff(own[order])) + 1
        self._sums = np.hstack([part.cumsum(axis=1) for part in np.split(sums, starts, axis=1)])

    def __call__(self, change: Floats) -> Floats:
        change = np.fmin(change[self.curves], 1)
        keys = 2 * np.arange(len(change))[:, None] + change
        sums = self._sums.take(np.searchsorted(self._keys, keys, side="right") - 1, axis=1)
        return np.asarray(np.maximum(sums[:2] * change - sums[2:], 0))


def _steepening(kinks: PowerTerms) -> Floats:
    """What each kink adds to the bound on its curve's slope, real then imaginary.

    Straight kinks add only what raises the steepest slope so far, on either side.
    """
    found, distance = _apart(kinks.weight * kinks.exponent), np.abs(kinks.edge - 1)
    straight = np.flatnonzero(kinks.exponent == 1)
    straight = straight[np.lexsort((distance[straight], kinks.curve[straight]))]
    for own in np.split(straight, np.flatnonzero(np.diff(kinks.curve[straight])) + 1):
        if len(own) > 1:
            edge = kinks.edge[own]
            crossed = np.where(edge[:, None] < 1, edge[:, None] <= edge, edge[:, None] >= edge)
            slope = (crossed & ((edge[:, None] < 1) == (edge < 1))) @ kinks.weight[own]
            found[:, own] = np.diff(np.maximum.accumulate(_apart(slope), axis=1), prepend=0)
    return found


def _squares(wires: Wires, *factors: Complexes | complex) -> list[ProductTerms]:
    """The products of operations whose quadratic parts have these factors on a², ab and b²."""
    (reads, scales, into, weights), found = (column.T for column in wires), []
    for factor, (j, k) in zip(factors, ((0, 0), (0, 1), (1, 1)), strict=True):
        weight = factor * scales[j] * scales[k]
        found.append(ProductTerms(into[0], reads[j], reads[k], weights[0] * weight.real))
        found.append(ProductTerms(into[1], reads[j], reads[k], weights[1] * weight.imag))
    return found


def _arguments(wires: Wires, bound: Floats) -> Floats:
    return np.asarray(np.abs(wires.scales.T)[..., None] * bound[wires.reads.T])


def _magnitude_beyond(a: Floats, b: Floats) -> Floats:
    """A majorant of |1 + a + jb| − 1 − a − b²/2."""
    return np.asarray(b**2 * _over(1 - a) * (a / 2 + b**2 / 8 * _over((1 - a) ** 2 - b**2)))


def _over(value: Floats) -> Floats:
    """1/value, and infinity where the series for it diverges."""
    return np.divide(1, value, out=np.full_like(value, np.inf), where=value > 0)


def _apart(value: Complexes) -> Floats:
    return np.abs(np.stack([value.real, value.imag]))
