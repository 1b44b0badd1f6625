"""Arrays of balls: each entry is a midpoint, real or complex, and a radius that holds the truth.

With u = 2⁻⁵³, a computed sum of n products errs by at most 2(n + 2)u times the sum of their
sizes, in any order, with or without fused operations, for real or complex numbers (Higham,
*Accuracy and Stability of Numerical Algorithms*, sections 3.1 and 3.6). Radii are sums and
products of numbers that are not negative, so each is within 5 × 10⁻¹⁰ of its exact value,
relatively, for n up to 4 × 10⁶. `Ball` raises them by more than that, and by `TINY` for underflow.
An overflow gives infinity or NaN, which pass no test.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from droopcert.core.arrays import Floats, Ints

UNIT = 2.0**-53
UP = 1 + 1e-9
TINY = 1e-100


class Undecided(ArithmeticError):
    """A claim is not proved: it is false, it has no evidence, or the balls are too wide."""


class Ball:
    __array_ufunc__ = None  # So that NumPy leaves `array * ball` to this class.

    def __init__(self, mid: ArrayLike, radius: ArrayLike = 0.0) -> None:
        self.mid: NDArray[Any] = np.asarray(mid)
        self.radius: Floats = np.broadcast_to(radius, self.mid.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mid.shape

    @property
    def size(self) -> Floats:
        """A bound on the absolute value."""
        return np.asarray((np.abs(self.mid) + self.radius) * UP)

    @property
    def real(self) -> "Ball":
        return Ball(self.mid.real, self.radius)

    @property
    def imag(self) -> "Ball":
        return Ball(self.mid.imag, self.radius)

    @property
    def T(self) -> "Ball":
        return Ball(self.mid.T, self.radius.T)

    def conj(self) -> "Ball":
        return Ball(self.mid.conj(), self.radius)

    def reshape(self, *shape: int) -> "Ball":
        return Ball(self.mid.reshape(shape), self.radius.reshape(shape))

    def envelope(self, over: Callable[[Floats], Floats] = np.asarray) -> "Ball":
        """The midpoints' sizes and the radii, each reduced `over` time by a maximum or an integral.

        The radius of a sum or a product grows with these, and is linear in those of either factor.
        So an expression that is linear in this ball, worked out once on envelopes, has a radius
        that bounds the maximum or the integral of its errors at all the times.
        """
        return Ball(over(np.abs(self.mid)) * UP, over(self.radius) * UP)

    def __getitem__(self, index: Any) -> "Ball":
        return Ball(self.mid[index], self.radius[index])

    def __neg__(self) -> "Ball":
        return Ball(-self.mid, self.radius)

    def __add__(self, other: "Number") -> "Ball":
        other = ball(other)
        return _rounded(self.mid + other.mid, self.radius + other.radius)

    def __sub__(self, other: "Number") -> "Ball":
        return self + -ball(other)

    def __mul__(self, other: "Number") -> "Ball":
        other = ball(other)
        spread = np.abs(self.mid) * other.radius + self.radius * other.size
        return _rounded(self.mid * other.mid, spread)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Number") -> "Ball":
        """By a real ball, whose radius is under half of its size."""
        other = ball(other)
        if np.iscomplexobj(other.mid) or not (2 * other.radius < np.abs(other.mid)).all():
            raise Undecided("a divisor may be zero")
        return self * _rounded(1 / other.mid, 2 * other.radius / other.mid / other.mid)

    def __abs__(self) -> "Ball":
        return _rounded(np.abs(self.mid), self.radius)

    def __matmul__(self, other: "Number") -> "Ball":
        other = ball(other)
        size, error = other.size, 2 * (len(other.mid) + 2) * UNIT
        spread = np.abs(self.mid) @ (other.radius + error * size) + self.radius @ size
        return Ball(self.mid @ other.mid, spread * UP + TINY)

    def inverse(self) -> "Ball":
        """With any R and E = 1 − R M small, M⁻¹ = R + (1 − E)⁻¹ E R."""
        try:
            guess = Ball(np.linalg.inv(self.mid))
        except np.linalg.LinAlgError:
            raise Undecided("a matrix is singular") from None
        error = (guess @ self - np.eye(len(self.mid))).size
        first, rows = error @ guess.size, error.sum(axis=1, keepdims=True)
        if not (rows < 0.4).all():
            raise Undecided("a matrix is singular, or nearly so")
        return Ball(guess.mid, (first + 2 * rows * first.max(axis=0, initial=0)) * UP + TINY)


Number = Ball | NDArray[Any] | complex


def ball(value: Number) -> Ball:
    """Plain numbers are exact."""
    return value if isinstance(value, Ball) else Ball(value)


def joined(balls: Sequence[Number], axis: int = 0) -> Ball:
    parts = [ball(part) for part in balls]
    mids, radii = [part.mid for part in parts], [part.radius for part in parts]
    return Ball(np.concatenate(mids, axis), np.concatenate(radii, axis))


class Sums:
    """Adds up the rows that are in the same `group`, for each of `count` groups."""

    def __init__(self, group: Ints, count: int) -> None:
        self._order, self._count = np.argsort(group, kind="stable"), count
        self._groups, self._starts, lengths = np.unique(
            group[self._order], return_index=True, return_counts=True
        )
        self._error = 2 * (lengths.max(initial=0) + 2) * UNIT

    def __call__(self, rows: NDArray[Any]) -> NDArray[Any]:
        found = np.zeros((self._count, *rows.shape[1:]), rows.dtype)
        found[self._groups] = np.add.reduceat(rows[self._order], self._starts)
        return found

    def enclosed(self, rows: Ball) -> Ball:
        return Ball(self(rows.mid), self(rows.radius + self._error * rows.size) * UP + TINY)


def _rounded(mid: NDArray[Any], spread: Floats) -> Ball:
    """One operation errs by under 4u of its result: a complex product by √5 u."""
    return Ball(mid, (spread + 4 * UNIT * np.abs(mid)) * UP + TINY)
