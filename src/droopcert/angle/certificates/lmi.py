"""What the two LMI methods share: calling the solver, testing its answer, and the searches.

Each supplies an `Attempt`: for given line margins and a rate, the V = ½ xᵀPx whose level set
within those margins holds the largest box. The solver only proposes P and the multipliers. Every
number in a `Proof` is then worked out from those, so a wrong proposal proves less, or nothing.

What is searched for, to about 0.1%, depends on what is demanded:

- A margin: the best rate, and the largest box at that rate.
- A radius: the best rate, with the margins scaled until the region just holds the box.
- Neither: the one margin, on all lines, that gives the largest radius. A wider margin may still
  have a proof, with a smaller radius.
"""

import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from droopcert.angle.certificates.method import TINY, Specification, certified
from droopcert.core.arrays import Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.network import Network
from droopcert.core.region import Ellipsoid
from droopcert.core.result import Result
from droopcert.numerics.search import largest

ROUNDING = 1e-13
"""More than a sum of a few hundred products can err by, relative to the sum of their sizes."""
PAD = 1e-6
"""How far inside its inequality the solver is asked to stay, so that its answer passes the test."""
_TOLERANCE = 1e-3
_GOLDEN = (math.sqrt(5) - 1) / 2
_WIDENINGS = 3


@dataclass(frozen=True, eq=False)
class Solution:
    """A region, and what has been proved of it."""

    region: Ellipsoid
    radius: float
    rate: float
    margins: Floats
    witness: Floats

    def result(self, method: str, spec: Specification, damping: Floats) -> Result:
        """The certified result. An imbalance w adds at most ‖w/τ‖_P to the growth of ‖x‖_P."""
        return certified(
            method,
            spec,
            damping,
            radius=self.radius,
            margin=float(self.margins.min()) if len(self.margins) else math.pi,
            rate=self.rate,
            swing=self.rate * self.radius * (1 - 1e-12) * spec.tau,
            region=self.region,
            line_margins=self.margins,
            witness=self.witness,
        )


Attempt = Callable[[Floats, float], Solution | None]


def require_size(method: str, network: Network, inverters: int, lines: int) -> None:
    count = len(moving_lines(network))
    if network.n_inverters > inverters or count > lines:
        raise InputError(
            f'the method "{method}" takes at most {inverters} inverters and {lines} lines, and '
            f'this network has {network.n_inverters:,} and {count:,}. Use "max-norm" or "eip".'
        )


def moving_lines(network: Network) -> Ints:
    """The lines that have an inverter at one end, at least."""
    return np.flatnonzero(network.end_inverters.min(axis=0) < network.n_inverters)


def incidence(network: Network, lines: Ints) -> tuple[Floats, Floats]:
    """Inverters × lines, with a 1 at each from end; and the same for the to ends."""
    near, far = np.arange(network.n_inverters)[:, None] == network.end_inverters[:, None, lines]
    return near.astype(np.float64), far.astype(np.float64)


def solved(problem: Any) -> bool:
    """Has the solver given every variable a finite value? Its status proves nothing either way."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            problem.solve(
                solver="CLARABEL",
                max_iter=60,
                max_threads=1,
                # Clarabel 0.11 can panic while it merges cliques.
                chordal_decomposition_merge_method="none",
            )
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic in Rust is not an Exception.
        return False
    return all(v.value is not None and (np.abs(v.value) < 1e30).all() for v in problem.variables())


def largest_multiple(form: Floats, size: Floats, part: Floats) -> float:
    """An s, nearly the largest, that is proved to have `form` ≻ s `part`; or 0.

    `part` ⪰ 0 is the leading block of a matrix of zeros. Each entry of `form` may be wrong by
    ROUNDING × `size`. Scaled to a unit diagonal, that error is within the diagonal of its row
    sums, and a Cholesky factorisation of order n errs by less than n (n + 1) ε.
    """
    order = len(form)
    if not (np.isfinite(size).all() and (form.diagonal() > 0).all()):
        return 0.0
    root = np.sqrt(form.diagonal())
    with np.errstate(all="ignore"):
        form, size, part = (
            matrix / root / root[:, None]
            for matrix in (form, size, np.pad(part, (0, order - len(part))))
        )
        error = np.diag(ROUNDING * size.sum(axis=1) + 2 * (order + 1) ** 2 * sys.float_info.epsilon)
        try:
            inverse = np.linalg.inv(np.linalg.cholesky(form - 2 * error))
            multiple = (1 - 1e-9) / np.linalg.eigvalsh(inverse @ part @ inverse.T)[-1]
            factor = np.linalg.cholesky(form - error - multiple * part)
        except np.linalg.LinAlgError:
            return 0.0
    return float(multiple) if np.isfinite(factor).all() and multiple > 0 else 0.0


def search(
    attempt: Attempt,
    spec: Specification,
    damping: Floats,
    widest: float,
    known: Solution | None = None,
) -> Solution | None:
    """The best proof of `spec`, with margins up to `widest`. It is no worse than `known`."""
    rate = float(spec.rate.max())

    def tested(margins: Floats, rate: float) -> Solution | None:
        proof = attempt(margins, rate)
        return proof if proof and proof.rate > rate else None

    if not spec.sized:
        return _largest_region(tested, spec, widest, known)
    if spec.margin is None:
        radius = min(spec.radius or math.pi, math.pi * (1 - 1e-11))
        first = known or _largest_region(tested, spec, widest, None)
        if first is None or first.radius < radius:
            return None
        faster = _holding(tested, radius, widest, first)
    else:
        margins, least = spec.margin, known.radius * (1 - PAD) if known else 0.0
        if (first := known or tested(margins, rate)) is None:
            return None

        def faster(rate: float) -> Solution | None:
            proof = tested(margins, rate)
            return proof if proof and proof.radius >= least else None

    start, top = first, _linear_rate(spec, damping) * (1 - _TOLERANCE / 10)
    found = largest(lambda s: faster(s) if s > start.rate else start, start.rate, top, _TOLERANCE)
    return found[1] if found else start


def _largest_region(
    attempt: Attempt, spec: Specification, widest: float, known: Solution | None
) -> Solution | None:
    """Golden-section search for the one margin, on all lines, that gives the largest radius.

    That is not always the widest margin with a proof, where P has no freedom left to hold a box.
    """
    lines, rate = spec.network.n_lines, float(spec.rate.max())
    if not len(moving_lines(spec.network)):
        return known or attempt(np.full(lines, widest), rate)
    proofs = [known] if known else []

    def radius(log: float) -> float:
        proof = attempt(np.full(lines, math.exp(log)), rate)
        proofs.extend([proof] if proof else [])
        return proof.radius if proof else 0.0

    low, high = math.log(known.margins.min(initial=widest) if known else TINY), math.log(widest)
    inner = low + _GOLDEN * (high - low)
    best = radius(inner)
    while high - low > _TOLERANCE:
        left = inner - low > high - inner
        trial = inner + (1 - _GOLDEN) * ((low if left else high) - inner)
        value = radius(trial)
        # Where neither point has a proof, the way is towards smaller margins.
        if value > best or (left and value == best):
            inner, trial, best, left = trial, inner, value, not left
        low, high = (trial, high) if left else (low, trial)
    return max(proofs, key=lambda proof: proof.radius, default=None)


def _holding(
    attempt: Attempt, radius: float, widest: float, last: Solution
) -> Callable[[float], Solution | None]:
    """Attempts at a rate, with the margins scaled until the region only just holds the box."""

    def at(rate: float) -> Solution | None:
        nonlocal last
        proof: Solution | None = last
        for _ in range(_WIDENINGS):
            if proof is not None:
                margins = proof.margins * (radius / proof.radius * (1 + 5 * _TOLERANCE))
                proof = attempt(np.minimum(margins, widest), rate)
            if proof is not None and proof.radius >= radius:
                last = proof
                return proof
        return None

    return at


def _linear_rate(spec: Specification, damping: Floats) -> float:
    """The decay of the dominant mode at the set point, which no proved rate can exceed."""
    network = spec.network
    near, far = incidence(network, np.arange(network.n_lines))
    slopes = near * network.coupling[0].imag - far * network.coupling[1].imag
    matrix = (np.diag(damping) + slopes @ (near - far).T) / spec.tau[:, None]
    return float(np.linalg.eigvals(matrix).real.min())
