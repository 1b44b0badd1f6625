"""A few curves in time whose sums come close to all the others. What they miss is measured."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from droopcert.core.arrays import Floats

CACHED = 60_000
"""Numbers in a working array that the processor's cache holds."""


@dataclass(frozen=True, eq=False)
class Shapes:
    """A curve's *terms* times the `samples` give its own. No bound relies on their choice."""

    samples: Floats
    """Of shape (shapes, times). Times the `weights`, they are orthonormal."""
    weights: Floats

    @classmethod
    def none(cls, weights: Floats) -> Self:
        return cls(np.empty((0, len(weights))), weights)

    def __len__(self) -> int:
        return len(self.samples)

    def spanning(self, curves: NDArray[Any], tolerance: float) -> Self:
        """With the fewest more that leave at most this weighted 2-norm of all these rows."""
        rest = curves - self.terms(curves) @ self.samples
        rest = np.vstack([rest.real, rest.imag]) if np.iscomplexobj(rest) else rest
        rest = rest * self.weights
        if len(rest) > rest.shape[1]:
            rest = np.linalg.qr(rest, mode="r")
        _, sizes, found = np.linalg.svd(rest, full_matrices=False)
        needed = np.cumsum(sizes[::-1] ** 2)[::-1] > max(tolerance, 1e-12) ** 2
        return type(self)(np.vstack([self.samples, found[needed] / self.weights]), self.weights)

    def terms(self, curves: NDArray[Any]) -> NDArray[Any]:
        """Those of the nearest sums to these curves, whose last axis is time."""
        return times(curves, (self.samples * self.weights**2).T)


def times(terms: NDArray[Any], samples: Floats) -> NDArray[Any]:
    """`terms` @ `samples` as one matrix product. Terms that are left off the end are zero."""
    flat = terms.reshape(int(np.prod(terms.shape[:-1])), terms.shape[-1])
    found = flat @ samples[: terms.shape[-1]]
    return np.asarray(found.reshape(*terms.shape[:-1], samples.shape[1]))


def ranges(terms: Floats, samples: Floats, *spans: slice) -> Floats:
    """Zero or the least, and zero or the most, of each curve: of shape (2, spans, ...)."""
    flat, spans = (
        terms.reshape(int(np.prod(terms.shape[:-1])), terms.shape[-1]),
        spans or (slice(None),),
    )
    found, step = np.zeros((2, len(spans), len(flat))), max(1, CACHED // samples.shape[1])
    for first in range(0, flat.size and len(flat), step):
        part = slice(first, first + step)
        curves = samples[: flat.shape[1]].T @ flat[part].T
        for k, span in enumerate(spans):
            curves[span].min(axis=0, initial=0, out=found[0, k, part])
            curves[span].max(axis=0, initial=0, out=found[1, k, part])
    return found.reshape(2, len(spans), *terms.shape[:-1])
