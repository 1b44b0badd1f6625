"""First guesses for an iteration, from the solutions that it has found already.

A profile's loads usually follow a few shapes. Its solutions are then a smooth function of as few
numbers, which a polynomial fits closely. A guess only saves iterations: it decides nothing.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Complexes, Floats

_SHAPES = 8
"""Causes that vary in more ways than this get no guess."""
_DEGREE = 7
_SAMPLES = 128
_EXACT = 1e-8
"""A solution that was guessed to this part of its size has nothing to teach."""
_TRUSTED = 0.01
"""A guess is given only where the fit's error, carried to that place, is below this part."""


class _Fit(NamedTuple):
    centre: Floats
    axes: Floats
    """The matrix from a sketch, less the `centre`, to coordinates of about unit size."""
    terms: list[tuple[int, ...]]
    weights: Floats
    """The matrix from the terms' values to each sample's part in a guess."""
    coefficients: Complexes
    error: float
    """The largest at a sample, as a part of the largest value."""


class Predictor:
    """Learns solutions as a function of their causes. Both have a column for each case."""

    def __init__(self) -> None:
        self._sketches: list[Floats] = []
        self._solutions: list[Complexes] = []
        self._probes, self._seen = np.empty((0, 0)), 0

    def blocks(self, count: int, width: int) -> Iterator[slice]:
        """These cases, up to `width` at a time. The first blocks are narrow, to learn early."""
        first = 0
        while first < count:
            size = max(min(self._seen, width), 16)
            yield slice(first, first := first + size)
            self._seen += size

    def guess(self, causes: Complexes) -> Complexes | None:
        """None if too little is known. A case that is unlike those known has a column of zeros."""
        if (fit := self._fit) is None:
            return None
        sketch = self._sketch(causes) - fit.centre
        values = _values(fit.terms, place := fit.axes @ sketch)
        outside = np.abs(np.linalg.pinv(fit.axes) @ place - sketch).max(axis=0)
        near = outside <= 1e-5 * np.abs(fit.centre).max()
        near &= np.abs(fit.weights @ values).sum(axis=0) * (fit.error + 1e-9) < _TRUSTED
        return fit.coefficients @ np.where(near, values, 0)

    def learn(self, causes: Complexes, solutions: Complexes, guess: Complexes | None) -> None:
        """Solutions that are not finite are passed over."""
        size = np.abs(solutions).max(axis=0, initial=0)
        missed = size if guess is None else np.abs(solutions - guess).max(axis=0)
        if (new := missed > _EXACT * size).any():
            self._sketches = [*self._sketches, *self._sketch(causes[:, new]).T][-_SAMPLES:]
            self._solutions = [*self._solutions, *solutions.T[new]][-_SAMPLES:]
            vars(self).pop("_fit", None)

    def _sketch(self, causes: Complexes) -> Floats:
        """A few random sums of the causes, which tell cases apart as well as all of them do."""
        if not self._probes.size:
            self._probes = np.random.default_rng(0).standard_normal((_SHAPES + 2, len(causes)))
        sums = self._probes @ causes
        return np.vstack([sums.real, sums.imag])

    @cached_property
    def _fit(self) -> _Fit | None:
        if len(self._sketches) < 4:
            return None
        sketches, count = np.transpose(self._sketches), len(self._sketches)
        centre = sketches.mean(axis=1, keepdims=True)
        basis, spread, _ = np.linalg.svd(sketches - centre, full_matrices=False)
        shapes = int((spread > 1e-6 * np.abs(sketches).max()).sum())
        degree = sum(2 * comb(shapes + k, k) <= count for k in range(1, _DEGREE + 1))
        if not (0 < shapes <= _SHAPES and degree):
            return None
        axes = (basis[:, :shapes] / spread[:shapes]).T * np.sqrt(count) / 2
        terms = list(combinations_with_replacement(range(shapes + 1), degree))
        values, solutions = _values(terms, axes @ (sketches - centre)), np.array(self._solutions).T
        weights = np.asarray(np.linalg.pinv(values, 1e-10), dtype=np.float64)
        coefficients = solutions @ weights
        error = np.abs(coefficients @ values - solutions).max() / np.abs(solutions).max()
        return _Fit(centre, axes, terms, weights, coefficients, float(error))


def _values(terms: list[tuple[int, ...]], place: Floats) -> Floats:
    """Of each product of coordinates. The last coordinate is 1."""
    return np.asarray(np.vstack([place, np.ones(place.shape[1])])[np.array(terms)].prod(axis=1))
