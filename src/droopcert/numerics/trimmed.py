"""A dense matrix whose products skip its rows and columns of zeros."""

import numpy as np

from droopcert.core.arrays import Floats


class Trimmed:
    def __init__(self, matrix: Floats) -> None:
        self._rows, self._columns = (np.flatnonzero(matrix.any(axis=k)) for k in (1, 0))
        self._block = matrix[np.ix_(self._rows, self._columns)]

    def add_to(self, total: Floats, other: Floats) -> Floats:
        """`total`, after this matrix times `other` has been added to it."""
        total[self._rows] += self._block @ other[self._columns]
        return total
