"""R, the sum of a case's operations: its quadratic part Q in balls, and majorants φ₂ and φ₃.

"f ≺ F" says that F is a majorant of f, as docs/small-gain.md defines it, and a capital letter is
the bound on its argument. Each bound below is made of sums, products and powers of numbers that
are not negative, and of differences that are first moved to the safe side. So none is below its
exact value by more than 10⁻⁸ of it.
"""

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.proof.fields import Table
from droopcert.proof.v3.balls import TINY, UP, Ball, Number, Sums, ball, joined
from droopcert.proof.v3.document import StepCase

_Terms = tuple[Ints, Ints, Ints, Ball]
"""Terms r[into] += weight y[left] y[right], as into, left, right and weight."""


class Operations:
    """Every method takes the signals as rows, and treats each column by itself."""

    def __init__(self, case: StepCase) -> None:
        count, products = case.sizes["remainders"], case.products
        self._kinds = _Polars(case.polars, count), _Curves(case.curves, case.curve_terms, count)
        terms = [(products["into"], products["left"], products["right"], ball(products["weight"]))]
        terms += [each for kind in self._kinds for each in kind.quadratic()]
        *places, weights = zip(*terms, strict=True)
        into, left, right = map(np.concatenate, places)
        # Like terms are added up first, so that they can cancel.
        keys = np.stack([into, np.minimum(left, right), np.maximum(left, right)])
        (into, self._left, self._right), like = np.unique(keys, axis=1, return_inverse=True)
        self._weights = Sums(like.ravel(), len(into)).enclosed(joined(weights))[:, None]
        self._into = Sums(into, count)

    def quadratic(self, y: Floats) -> Floats:
        """Q(y), as it is computed."""
        return self._into(y[self._left] * y[self._right] * self._weights.mid)

    def rounding(self, bound: Floats) -> Floats:
        """The most by which `quadratic` errs, where |y| is within the `bound`."""
        terms = Ball(bound[self._left]) * bound[self._right] * self._weights.envelope()
        return self._into.enclosed(terms).radius

    def products(self, one: Floats, other: Floats) -> Floats:
        """The bilinear form that is φ₂ where its two arguments are equal."""
        return self._into(self._weights.size * one[self._left] * other[self._right])

    def beyond(self, bound: Floats) -> Floats:
        """φ₃, a majorant of R − Q. It is infinite or NaN where an operation is out of range."""
        polars, curves = (kind.beyond(bound) for kind in self._kinds)
        return polars + curves


class _Pairs:
    """Operations that make a complex ρ of two real arguments, a and b."""

    def __init__(self, table: Table, remainders: int) -> None:
        self.table = table
        self._weights = joined([table["weight_real"], table["weight_imag"]])
        self._into = np.r_[table["into_real"], table["into_imag"]]
        self._sums = Sums(self._into, remainders)

    def quadratic(self) -> list[_Terms]:
        found, table = [], self.table
        for (one, other), coefficient in self._coefficients().items():
            weight = Ball(table[f"scale_{one}"]) * table[f"scale_{other}"] * coefficient
            left, right = (np.tile(table[f"read_{name}"], 2) for name in (one, other))
            found.append(
                (self._into, left, right, joined([weight.real, weight.imag]) * self._weights)
            )
        return found

    def beyond(self, bound: Floats) -> Floats:
        a, b = (
            np.abs(self.table[f"scale_{name}"])[:, None] * bound[self.table[f"read_{name}"]] * UP
            for name in "ab"
        )
        parts = np.concatenate(self._tails(a + TINY, b + TINY))
        return self._sums(self._weights.size[:, None] * parts)

    def _coefficients(self) -> dict[tuple[str, str], Number]:
        """Those of the quadratic part of ρ."""
        raise NotImplementedError

    def _tails(self, a: Floats, b: Floats) -> Floats:
        """Majorants of the rest of ρ: of its real part, and of its imaginary part."""
        raise NotImplementedError


class _Polars(_Pairs):
    """ρ = (1 + a) e^(jb) − 1 − a − jb, which is

        −b²/2 + j a b − a b²/2 + (1 + a) (cos b − 1 + b²/2) + j (1 + a) (sin b − b).

    What is left of the two series starts at b⁴/24 and at b³/6, and each later term is at most
    b²/20 of the one before it. So geometric series bound both.
    """

    def _coefficients(self) -> dict[tuple[str, str], Number]:
        return {("b", "b"): -0.5, ("a", "b"): 1j}

    def _tails(self, a: Floats, b: Floats) -> Floats:
        sine = (1 + a) * b**3 / 6 * _over(1 - b**2 / 20)
        return np.stack([a * b**2 / 2 + sine * b / 4, sine])


class _Curves(_Pairs):
    """ρ = ΔK − K₁ a, plus (a + jb) ΔK if it is scaled, where x = |1 + a + jb| − 1 and

        ΔK = K₁ x + K₂ x² + T(x),    K₁ = Σ c k,    K₂ = Σ c k (k − 1)/2.

    The magnitude is Σ C(½, n) b^(2n) (1 + a)^(1 − 2n), and |C(½, n)| ≤ 1/8 from n = 2. So
    x = a + b²/2 + ν, where ν ≺ N = B²/(1 − A) · (A/2 + B²/(8 ((1 − A)² − B²))). With E = B²/2 + N,

        ΔK − K₁ a − (K₁ b²/2 + K₂ a²) ≺ |K₁| N + |K₂| E (2A + E) + the majorant of T at X = A + E.

    A smooth term puts c C(k, i) x^i into T for each i ≥ 3. From i to i + 1 that coefficient grows
    by |k − i|/(i + 1) ≤ (n + i)/(i + 1) ≤ (n + i − 3)/(i − 2), for any n ≥ max(|k|, 1). The last is
    how those of X³ (1 − X)^(−n) grow, so the term ≺ |c C(k, 3)| X³ (1 − X)^(−n).

    A kink term is continuous. Its slope is 0 until X reaches |edge − 1|, and at most
    |c k| (1 − X)^(−|k − 1|) from there. So it ≺ that slope times max(X − |edge − 1|, 0).

    Kinks with k = 1 are taken together. Beyond one, their slope is the sum of the c that have been
    crossed on its side. So each adds only what raises the largest such sum so far.
    """

    def __init__(self, table: Table, terms: Table, remainders: int) -> None:
        super().__init__(table, remainders)
        self._terms, self._by_curve = terms, Sums(terms["curve"], len(table["reach"]))
        k, kink = Ball(terms["exponent"]), terms["kink"]
        slopes = k * terms["weight"]
        bends = slopes * (k - 1.0) * 0.5 * ~kink
        self._slope, self._bend = map(self._by_curve.enclosed, (slopes * ~kink, bends))
        self._factors = _apart(slopes * kink + bends * (k - 2.0) / 3.0)
        straight = kink & (terms["exponent"] == 1)
        for curve in np.unique(terms["curve"][straight]).tolist():
            own = np.flatnonzero(straight & (terms["curve"] == curve))
            own = own[np.argsort(np.abs(terms["edge"][own] - 1), kind="stable")]
            edge, below = terms["edge"][own], terms["edge"][own] < 1
            crossed = np.where(below[:, None], edge[:, None] <= edge, edge[:, None] >= edge)
            slope = Ball(1.0 * (crossed & (below[:, None] == below))) @ terms["weight"][own]
            steepest = np.maximum.accumulate(_apart(slope), axis=1)
            self._factors[:, own] = np.diff(steepest, axis=1, prepend=0)
        self._powers = np.where(kink, (k - 1.0).size, np.maximum(k.size, 1))[:, None]

    def _coefficients(self) -> dict[tuple[str, str], Number]:
        scaled = self._slope * self.table["scaled"]
        return {
            ("a", "a"): self._bend + scaled,
            ("a", "b"): scaled * 1j,
            ("b", "b"): self._slope * 0.5,
        }

    def _tails(self, a: Floats, b: Floats) -> Floats:
        terms, slope, bend = self._terms, _apart(self._slope), _apart(self._bend)
        nu = b**2 * _over(1 - a) * (a / 2 + b**2 / 8 * _over((1 - a) ** 2 - b**2))
        excess = b**2 / 2 + nu
        change = (a + excess) * UP
        x = change[terms["curve"]]
        past = np.maximum(x - np.abs(terms["edge"] - 1)[:, None], 0)
        each = np.where(terms["kink"][:, None], past, x**3) * _over(1 - x) ** self._powers
        higher = slope * nu + bend * excess * (2 * a + excess)
        higher += np.stack([self._by_curve(factor * each) for factor in self._factors])
        # To multiply by jb is to exchange the real and imaginary parts.
        both = higher + slope * b**2 / 2 + bend * a**2
        higher += self.table["scaled"][:, None] * (a * both + b * both[::-1])
        return np.where(change < self.table["reach"][:, None], higher, np.inf)


def _over(value: Floats) -> Floats:
    """A bound on 1/value, for a difference of numbers up to 1. Infinite unless that is positive."""
    return np.where(value > 1e-13, 1 / (value - 1e-14), np.inf)


def _apart(value: Ball) -> Floats:
    """Bounds on the real parts and on the imaginary parts, as columns."""
    return np.stack([value.real.size, value.imag.size])[..., None]
