"""Dense linear algebra that the exponential integrator and the modal bounds share."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import linalg as python_linalg

from droopcert.core.arrays import Complexes, Floats

LARGE = 700
"""Rows. SciPy's `eig` and `expm` let no other thread run, so beyond this Ctrl-C would wait."""
_SKEW = 1e6


def diagonalise(matrix: Floats) -> tuple[Complexes, Complexes, Complexes]:
    """Λ, V and V⁻¹ of a real matrix, with one mode for each conjugate pair: z = Re(V ξ).

    A pair's column of V is doubled, to stand for both. Raises `LinAlgError` if V is singular.
    """
    rate, right = (part.astype(complex) for part in np.linalg.eig(matrix))
    rate, right = rate[rate.imag >= 0], right[:, rate.imag >= 0]
    paired = rate.imag > 0
    right[:, paired] *= 2
    # The real and imaginary parts of the vectors are a real basis, which is cheaper to invert.
    inverse = np.linalg.inv(np.hstack([right.real, -right[:, paired].imag]))
    left = inverse[: len(rate)].astype(complex)
    left[paired] += 1j * inverse[len(rate) :]
    return rate, right, left


class ModalForm(NamedTuple):
    """A real matrix as `right` @ `real(values)` @ `left`, with all three real.

    A value above the real axis comes just before its conjugate.
    """

    values: Complexes
    right: Floats
    left: Floats

    @classmethod
    def of(cls, matrix: Floats) -> Self | None:
        """None if some eigenvectors are nearly parallel."""
        values, vectors = np.linalg.eig(matrix)
        right = np.where(values.imag < 0, vectors.imag, vectors.real)
        try:
            left = np.linalg.inv(right)
        except np.linalg.LinAlgError:
            return None
        sound = np.abs(right * left.T).sum(axis=0).max(initial=0) < _SKEW
        return cls(values.astype(complex), right, left) if sound else None

    def real(self, diagonal: Complexes) -> sparse.csr_array:
        """The matrix of 1 × 1 and 2 × 2 blocks that has this function of the `values`."""
        beside = (diagonal.imag * (self.values.imag > 0))[:-1]
        bands: Any = [beside, diagonal.real, -beside]
        return sparse.csr_array(sparse.diags_array(bands, offsets=[-1, 0, 1]))

    def sizes(self, columns: Floats) -> Floats:
        """The magnitudes in the complex eigenvectors, from the real columns that stand for them."""
        partner = np.arange(len(self.values)) + np.sign(self.values.imag).astype(np.intp)
        return np.asarray(np.hypot(columns, columns[:, partner]))


def expm(matrix: Floats) -> Floats:
    return np.asarray((python_linalg if len(matrix) > LARGE else linalg).expm(matrix))


def phi(z: Complexes, order: int) -> Complexes:
    """(e^z − 1)/z, or for order 2 (e^z − 1 − z)/z²; by their series where those would cancel."""
    small = np.abs(z) < 0.01
    safe, near = np.where(small, 1, z), np.where(small, z, 0)
    exact = np.expm1(safe) / safe if order == 1 else (np.expm1(safe) - safe) / safe**2
    series = np.ones_like(z)
    for term in range(7 + order, order, -1):
        series = 1 + series * near / term
    return np.where(small, series / order, exact)


class Trimmed:
    """A matrix whose products skip its rows and columns of zeros."""

    def __init__(self, matrix: Floats) -> None:
        self._rows, self._columns = (np.flatnonzero(matrix.any(axis=k)) for k in (1, 0))
        self._block = matrix[np.ix_(self._rows, self._columns)]

    def add_to(self, total: Floats, other: Floats) -> Floats:
        """`total`, after this matrix times `other` has been added to it."""
        total[self._rows] += self._block @ other[self._columns]
        return total
