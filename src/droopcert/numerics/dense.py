"""Dense linear algebra that the exponential integrator and the modal bounds share."""

import numpy as np
from scipy import linalg
from scipy.sparse import linalg as python_linalg

from droopcert.core.arrays import Complexes, Floats

LARGE = 700
"""Rows. SciPy's `eig` and `expm` let no other thread run, so beyond this Ctrl-C would wait."""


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


def expm(matrix: Floats) -> Floats:
    return np.asarray((python_linalg if len(matrix) > LARGE else linalg).expm(matrix))  # type: ignore[arg-type]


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
