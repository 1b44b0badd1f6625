"""Minimise ‖c d‖_p subject to D ⪰ A and low ≤ d ≤ high, for a symmetric A ≥ 0 entrywise.

Any v > 0 makes d = Av / v feasible. The optimality conditions ask for v² = c^p d^(p−1) where d
is free, so for p = 2 and p = 1

    v = free(Av),    free(y) = ∛(c² y)  or  √c,

a contraction by ⅓ or 0 in log v. An entry held at a bound has v = Av / d instead. Those
equations are linear and iterating them can crawl, so they are factorised.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Floats
from droopcert.core.errors import InternalError
from droopcert.numerics.mmatrix import factorise, witness
from droopcert.numerics.search import largest

_TOLERANCE = 1e-8
"""Of v, relatively. The objective errs by about its square."""
_SOURCE = 1e-150
"""Added to Av, so that v stays above zero where the constraint is slack."""
_SLOPES = (0.13, 0.24, 0.32)
_SWEEPS = 20
_ROUNDS = 1000


@dataclass(frozen=True, eq=False)
class Program:
    """The problem's data: A, c, p and the bounds."""

    a: sparse.csr_array
    cost: Floats
    norm: float
    """p: 1, 2 or infinity."""
    low: Floats
    high: Floats

    def objective(self, d: Floats) -> float:
        return float(np.linalg.norm(self.cost * d, self.norm))

    def image(self, v: Floats) -> Floats:
        image: Floats = self.a @ v
        image += _SOURCE
        return image

    def free(self, image: Floats) -> Floats:
        return np.sqrt(self.cost) if self.norm == 1 else np.cbrt(self._squared_cost * image)

    @cached_property
    def _squared_cost(self) -> Floats:
        return self.cost**2


def solve(program: Program) -> Floats | None:
    """The v whose Av / v, kept within the bounds, is optimal. None if `high` is infeasible."""
    if math.isinf(program.norm):
        return _least_largest(program)
    v = program.cost * np.sqrt(2 * program.a.diagonal() + _SOURCE)
    if program.low.any() or np.isfinite(program.high).any():
        return _bounded(program, v)
    return _settle(program, v, np.zeros(len(v), dtype=bool), program.high)


def lower_bound(program: Program, v: Floats, reached: float) -> float:
    """A value that no feasible d beats, from any v, given that one has `reached` this objective.

    Every feasible d has Σ v² d ≥ vᵀAv. That one constraint is minimised over instead.
    """
    weight, demand = v * v, float(v @ (program.a @ v))
    cost, low, high = program.cost, program.low, program.high
    least = program.objective(low)
    if program.norm == 2:
        d = np.clip(weight / cost**2, low, high)
        return math.sqrt(max(0.0, program.objective(d) ** 2 + 2 * float(demand - weight @ d)))
    if program.norm == 1:
        d = np.where(weight > cost, np.minimum(high, reached / cost), low)
        return max(least, float((cost - weight) @ d + demand))

    def short(level: float) -> bool | None:
        return bool(weight @ np.clip(level / cost, low, high) < demand) or None

    found = largest(short, max(least, _SOURCE), reached, _TOLERANCE / 100)
    return least if found is None else found[0]


def _settle(program: Program, v: Floats, held: Bools, d: Floats) -> Floats:
    """The fixed point with the `held` entries at `d`, whose block must be feasible."""
    rows = np.flatnonzero(held)
    if rows.size:
        links = program.a[rows]
        solve_held = factorise(links[:, rows], d[rows])
        if solve_held is None:
            raise InternalError("a block that was found feasible is singular")

    def step(v: Floats) -> Floats:
        v = program.free(program.image(v))
        if rows.size and solve_held:
            v[rows] = 0
            v[rows] = solve_held(links @ v + _SOURCE)
        return v

    # The step's slopes in log v lie from 0 to ⅓. Dividing the error by 1 − s cancels the slope s,
    # so a cycle of such strides shrinks it about tenfold a step. The plain step ends each cycle.
    for _ in range(_ROUNDS):
        new = step(v)
        ratio = new / v
        moved = max(ratio.max(), 1 / ratio.min()) - 1
        if moved < _TOLERANCE:
            break
        v = new
        for slope in _SLOPES if moved < 0.5 else ():
            new = step(v)
            v = new + slope / (1 - slope) * (new - v)
    return new


def _bounded(program: Program, v: Floats) -> Floats | None:
    """Find which entries sit at which bound, by nested policy iteration.

    The optimum solves v = min(max(free(Av), Av / high), Av / low). With the entries at `low`
    chosen, revising those at `high` only raises v, and ends. Revising those at `low` then only
    lowers it, and the last v is a witness that their block is feasible.
    """
    low, high = program.low, program.high
    fixed = low == high
    v = _sweep(program, v, low, high)
    at_low = fixed | (program.image(v) < low * program.free(program.image(v)))
    # The sweeps' guess is only a head start, and must be feasible to be one.
    if not _feasible(program.a, np.where(at_low, low, high)):
        at_low = fixed
        if not _feasible(program.a, high):
            return None
    for _ in range(_ROUNDS):
        v = _raise(program, v, at_low)
        image = program.image(v)
        wanted = low * program.free(image)
        stays = np.where(at_low, 1 + 10 * _TOLERANCE, 1 - 10 * _TOLERANCE)
        if np.array_equal(fixed | (image < wanted * stays), at_low):
            break
        image = program.image(_sweep(program, v, low, high))
        at_low = fixed | (image < low * program.free(image) * stays)
    return v


def _raise(program: Program, v: Floats, at_low: Bools) -> Floats:
    """The optimum with these entries at `low`, and the others at most `high`."""
    cap = np.where(at_low, program.low, program.high)
    image = program.image(v)
    held = at_low | (image > cap * program.free(image))
    for _ in range(_ROUNDS):
        v = _settle(program, v, held, cap)
        image = program.image(v)
        stays = at_low | (v > program.free(image) * (1 - 10 * _TOLERANCE))
        wanted = np.where(held, stays, image > cap * v)
        if np.array_equal(wanted, held):
            break
        image = program.image(_sweep(program, v, np.where(at_low, cap, 0), cap))
        held = wanted | (image > cap * program.free(image))
    return v


def _sweep(program: Program, v: Floats, low: Floats, high: Floats) -> Floats:
    """A few plain iterations, which carry a change across the graph for less than a factorisation.

    The ceiling keeps v finite when `high` is infeasible.
    """
    for _ in range(_SWEEPS):
        image = program.image(v)
        with np.errstate(over="ignore"):
            v = np.minimum(image / np.clip(image / program.free(image), low, high), 1 / _SOURCE)
    return v


def _feasible(a: sparse.csr_array, d: Floats) -> bool:
    """Is D − A positive definite, where an infinite d stands for one as large as it takes?"""
    rows = np.flatnonzero(np.isfinite(d))
    return not rows.size or witness(a[rows][:, rows], d[rows]) is not None


def _least_largest(program: Program) -> Floats | None:
    """p = ∞: the least level for which d = level / c, within the bounds, has a witness."""
    v = solve(replace(program, norm=2))
    if v is None:
        return None

    def attempt(inverse: float) -> Floats | None:
        return witness(program.a, np.clip(1 / inverse / program.cost, program.low, program.high))

    enough = program.objective(np.maximum(program.image(v) / v, program.low))
    least = program.objective(np.maximum(program.a.diagonal() + _SOURCE, program.low))
    found = largest(attempt, 0.5 / enough, 1 / least, _TOLERANCE / 100)
    return v if found is None else found[1]
