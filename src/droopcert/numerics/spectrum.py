"""Eigenvalues of a stiff sparse matrix, each with an estimate of its error.

Rates of 1e9 per second stand beside rates of 1e-9, so the sign of a computed real part means
nothing until it is compared with its error.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from droopcert.core.arrays import Complexes, Floats, Ints

ROUNDING = 8 * float(np.finfo(float).eps)
"""The relative error allowed for in each term of a matrix entry."""
DOUBT = 100
"""A sign counts when the real part is this many times its error. The error is a first-order
estimate, which falls short by a factor of m at a Jordan block of size m."""
SMALL = 150
"""Up to this size, finding every eigenvalue is as quick as searching for one."""
CORE = 1000
"""The largest matrix that is factorised however much it fills in."""


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """Some eigenvalues, with their right and left vectors as columns of unit length."""

    values: Complexes
    errors: Floats
    right: Complexes
    left: Complexes

    @property
    def lasting(self) -> int:
        """How many real parts are not negative beyond doubt."""
        return int((~(self.values.real < -DOUBT * self.errors)).sum())

    @property
    def growing(self) -> Ints:
        """Where the real part is positive beyond doubt, the largest first."""
        found = np.flatnonzero(self.values.real > DOUBT * self.errors)
        return found[np.argsort(-self.values.real[found], kind="stable")]

    @property
    def worst(self) -> complex:
        """The eigenvalue that grows fastest beyond doubt, or else that of the dominant mode."""
        value = self.values[self.growing[0] if self.growing.size else self.values.real.argmax()]
        return complex(value.real, abs(value.imag))


@dataclass(frozen=True, eq=False)
class Linear:
    """The system ż = Az, in coordinates where |z|² is an energy."""

    matrix: sparse.csc_array
    gross: Floats
    """For each row, the sum of the sizes of the terms that may have cancelled on its diagonal."""

    @classmethod
    def weighted(cls, jacobian: sparse.csc_array, gross: Floats, weight: Floats) -> Self:
        """The system with this Jacobian, and the energy Σ weight x²."""
        root = np.sqrt(weight)
        matrix = sparse.diags_array(root) @ jacobian @ sparse.diags_array(1 / root)
        return cls(sparse.csc_array(matrix), gross)

    @property
    def size(self) -> int:
        return len(self.gross)

    def factorisable(self, largest: int) -> bool:
        """Is the cost of a sparse factorisation bounded?

        Eliminating leaves and chains adds no entry, and leaves under two rows for each loop.
        """
        if self.size <= CORE or self.size > largest:
            return self.size <= CORE
        links = sparse.triu(abs(self.matrix) + abs(self.matrix.T), 1).nnz
        return bool(2 * (links - self.size) <= CORE)

    def dissipates(self, rate: float = 0.0) -> bool:
        """Does |z| fall faster than `rate` at every z? Then so does every mode, however fast.

        It does if −(A + Aᵀ) − 2 rate, less an allowance for rounding, has only positive pivots.
        """
        allowance = sparse.diags_array(2 * rate + DOUBT * ROUNDING * self.gross)
        loss = sparse.csc_array(-(self.matrix + self.matrix.T) - allowance)
        try:
            factors = splu(loss, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1)
        except RuntimeError:
            return False
        return np.array_equal(factors.perm_r, factors.perm_c) and factors.U.diagonal().min() > 0

    def spectrum(self) -> Eigenpairs | None:
        """Every eigenvalue, or None if the QR iteration does not converge."""
        try:
            values, left, right = linalg.eig(self.matrix.toarray(), left=True)
        except linalg.LinAlgError:
            return None
        return self.assess(values, right, left)

    def assess(self, values: Any, right: Any, left: Any) -> Eigenpairs:
        """Estimate the errors of eigenvalues from their vectors, wherever these came from.

        With unit vectors x and y and residuals r = Ax − λx and s = Aᴴy − λ̄y, the three are exact
        for a matrix within max(|r|, |s|) of A, and a change E moves λ by yᴴEx / yᴴx.
        """
        right, left = _unit(right), _unit(left)
        residual = np.maximum(
            np.linalg.norm(self.matrix @ right - right * values, axis=0),
            np.linalg.norm(self.matrix.T @ left - left * values.conj(), axis=0),
        )
        terms = abs(self.matrix) @ np.abs(right) + self.gross[:, None] * np.abs(right)
        rounding = ROUNDING * (np.abs(left) * terms).sum(axis=0)
        overlap = np.abs((left.conj() * right).sum(axis=0))
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return Eigenpairs(values, (residual + rounding) / overlap, right, left)

    def nearest(self, shift: float, count: int) -> Eigenpairs | None:
        """About `count` eigenvalues nearest to `shift`, or None if the search does not converge."""
        if (factors := self._factors(shift)) is None:
            return None
        forward = self._operator(factors.solve)
        backward = self._operator(lambda z: factors.solve(z, "T"))
        try:
            images, right = eigs(forward, count, v0=self._start(), maxiter=100, tol=1e-12)
            _, span = eigs(backward, count + 2, v0=self._start(), maxiter=100, tol=1e-12)
        except ArpackError:
            return None
        # Repeated eigenvalues pair off in no order, so take the dual basis of the right vectors.
        left = span @ np.linalg.pinv(right.conj().T @ span)
        return self.assess(shift + 1 / images, right, left)

    def _polish(self, value: complex, vector: Complexes) -> Eigenpairs | None:
        """The eigenvalue near a rough one, by two-sided Rayleigh quotient iteration."""
        right = left = vector.astype(complex)
        for _ in range(4):
            # Just off the eigenvalue, where the factors are not exactly singular.
            shift = complex(value) * (1 + 1e-9) + ROUNDING * float(self.gross @ np.abs(right) ** 2)
            if (factors := self._factors(shift)) is None:
                return None
            for _ in range(2):
                right, left = _unit(factors.solve(right)), _unit(factors.solve(left, "H"))
            if not abs(overlap := np.vdot(left, right)) > ROUNDING:
                return None
            previous, value = value, complex(np.vdot(left, self.matrix @ right) / overlap)
            if abs(value - previous) <= 1e-8 * abs(value):
                break
        if abs(value.imag) <= 1e-9 * abs(value):
            value = complex(value.real)
        return self.assess(np.array([value]), right[:, None], left[:, None])

    def growing(self) -> Eigenpairs | None:
        """Eigenvalues of which one at least grows beyond doubt. None proves nothing."""
        if self.dissipates():
            return None
        found = [self.spectrum()] if self.size <= SMALL else self._candidates()
        return next((some for some in found if some is not None and some.growing.size), None)

    def _candidates(self) -> Iterator[Eigenpairs | None]:
        """For s > 0, (A + s)(A − s)⁻¹ takes the right half plane to the outside of the unit circle.

        It takes λ well outside if |λ| is near s, so s steps down through all the matrix's rates.
        """
        top = float(abs(self.matrix).sum(axis=1).max())
        for shift in top / 30.0 ** np.arange(0.5, 9):
            if (factors := self._factors(shift)) is None:
                continue
            transform = self._operator(lambda z, s=shift, f=factors: z + 2 * s * f.solve(z))
            try:
                (image,), vectors = eigs(transform, 1, v0=self._start(), maxiter=3, tol=1e-4)
            except ArpackError:
                continue
            if abs(image) > 1:
                yield self._polish(shift * (image + 1) / (image - 1), vectors[:, 0])

    def around(self, row: int) -> Ints:
        """The `CORE` rows that are fewest links from one."""
        order = csgraph.breadth_first_order(
            abs(self.matrix), row, directed=False, return_predecessors=False
        )
        return np.sort(order[:CORE]).astype(np.intp)

    def growing_within(self, rows: Ints) -> Eigenpairs | None:
        """As `growing`, for a mode that hardly reaches beyond these rows."""
        found = Linear(self.matrix[:, rows][rows, :], self.gross[rows]).growing()
        if found is None:
            return None
        first = found.growing[:1]
        right, left = np.zeros((2, self.size, 1), dtype=complex)
        right[rows], left[rows] = found.right[:, first], found.left[:, first]
        whole = self.assess(found.values[first], right, left)
        return whole if whole.growing.size else None

    def _factors(self, shift: complex) -> Any:
        """The LU factors of A − shift, or None where that is singular."""
        shifted = self.matrix - sparse.diags_array(np.full(self.size, shift), format="csc")
        try:
            return splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1)
        except RuntimeError:
            return None

    def _operator(self, product: Any) -> Any:
        return LinearOperator(shape=self.matrix.shape, matvec=product, dtype=np.float64)

    def _start(self) -> Floats:
        return np.random.default_rng(0).standard_normal(self.size)


def _unit(vectors: Any) -> Any:
    return vectors / np.linalg.norm(vectors, axis=0)
