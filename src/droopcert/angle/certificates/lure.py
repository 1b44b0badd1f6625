"""A Lur'e-type baseline: a full quadratic V = ½ xᵀPx, sector bounds and the S-procedure.

The symbols are those of docs/theory.md. A line whose set angle has drifted by ρ draws the extra
power Δ Im(K_ij z) at one end and Δ Im(K̄_ji z) at the other, where

    z = e^(jρ) (sin Δ + j (1 − cos Δ)) / Δ

holds the secant slopes of both terms. Within the margin and the drift, z lies in a polygon of 24
sides drawn around its arc. Write z as the polygon's centre plus its half-widths times v ∈ ℝ², and
let ζ = Δ v. Then ẋ = −A x − G ζ.

Statement. Suppose that P ≻ 0, that each line has a symmetric 3 × 3 matrix Π with (1, v)ᵀ Π
(1, v) ≥ 0 at its polygon's corners, and that the quadratic form

    xᵀP (A x + G ζ) − σ xᵀPx − Σ_l (Δ_l, ζ_l)ᵀ Π_l (Δ_l, ζ_l)

is positive definite in (x, ζ). Then √(xᵀPx) decays at the rate σ throughout the ellipsoid
xᵀPx ≤ c = min_l β_l² / (a_lᵀ P⁻¹ a_l), where Δ_l = a_lᵀx. The radius r is that of the largest box
whose corners all lie in it, and bus k may take a swing of σ r τ_k. The `witness` is P.

Proof. At x = 0 the form shows that each Π's block for ζ is negative definite. So (1, v)ᵀ Π (1, v)
is concave in v, and is not negative anywhere in the polygon. Along a trajectory within the margins,
each term of the sum is Δ² times that. Hence V = ½ xᵀPx has −dV/dt ≥ 2σV. The ellipsoid lies within
the margins by the choice of c, and the swing follows as for `diagonal`. ∎
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from droopcert.angle.certificates import lmi
from droopcert.angle.certificates.method import ANGLE_GUARD, Refusal, Specification
from droopcert.core.arrays import Floats
from droopcert.core.errors import import_extra
from droopcert.core.region import Ellipsoid
from droopcert.core.result import Result

PROVES = "an ellipsoid from a full quadratic LMI"
IN_THE_PAPER = False
MOST_INVERTERS = 14
MOST_LINES = 14
_SIDES = 24
_STEPS = 64
_ALL_CORNERS = 9
"""Up to this many inverters, the program itself lists the corners of the box."""


def polygon(margin: float, drift: float) -> tuple[Floats, Floats, Floats]:
    """The centre and half-widths of (Re z, Im z), and the corners of a polygon that holds each v.

    z is the mean of e^(j(ρ + tΔ)) over 0 ≤ t ≤ 1, so its second derivatives are at most ⅓ in Δ
    and 1 in ρ. That bounds how far it strays from the hull of its values on a grid.
    """
    grid = np.linspace(-1, 1, _STEPS + 1)
    delta, rho = margin * grid, drift * grid[:, None] if drift else 0.0
    z = (np.sinc(delta / (2 * math.pi)) * np.exp(1j * (rho + delta / 2))).ravel()
    points = np.stack([z.real, z.imag], axis=1)
    error = (margin**2 / 6 + drift**2 / 2) / _STEPS**2 + 2 * ANGLE_GUARD
    centre, half = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2 + error
    turn = np.arange(_SIDES) * (2 * math.pi / _SIDES)
    normals = np.stack([np.cos(turn), np.sin(turn)], axis=1)
    support = ((points - centre) / half @ normals.T).max(axis=0)
    support += error * np.linalg.norm(normals / half, axis=1) + 1e-12
    # Each corner is where a side meets the next.
    sides, offsets = (np.stack([a, np.roll(a, -1, axis=0)], axis=1) for a in (normals, support))
    return centre, half, np.linalg.solve(sides, offsets[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Loop:
    """The linear system around the lines that move. Its vector is x, then each line's ζ."""

    field: Floats
    """[A G], inverters × vector."""
    size: Floats
    """A bound on the terms of each entry of `field`."""
    picks: Floats
    """Lines × 3 × vector: each line's (Δ, ζ)."""
    corners: Floats
    """Lines × corners × 3: each (1, v)."""
    margins: Floats

    @classmethod
    def of(cls, spec: Specification, damping: Floats, margins: Floats) -> Self:
        lines, count = lmi.moving_lines(spec.network), len(damping)
        near, far = lmi.incidence(spec.network, lines)
        order = count + 2 * len(lines)
        picks = np.zeros((len(lines), 3, order))
        picks[:, 0, :count] = (near - far).T
        picks[:, 1:] = np.eye(order)[count:].reshape(-1, 2, order)
        corners = np.ones((len(lines), _SIDES, 3))
        field = np.eye(count, order) * damping[:, None]
        size = field.copy()
        for k, line in enumerate(lines):
            centre, half, corners[k, :, 1:] = polygon(float(margins[line]), spec.drift)
            here, there = spec.network.coupling[:, line]
            coupling = near[:, k] * here + far[:, k] * there.conj()
            draw = np.stack([coupling.imag, coupling.real], axis=1)
            secants = np.column_stack([centre, np.diag(half)]) @ picks[k]
            field += draw @ secants
            size += np.abs(draw) @ np.abs(secants)
        tau = spec.tau[:, None]
        return cls(field / tau, size / tau, picks, corners, margins[lines])


def check(spec: Specification, damping: Floats) -> Result:
    lmi.require_size("lure", spec.network, MOST_INVERTERS, MOST_LINES)
    cp = import_extra("cvxpy", "cvxpy", 'the method "lure"')
    proof = lmi.search(partial(_attempt, cp, spec, damping), spec, damping, 2 * math.pi)
    if proof is None:
        raise Refusal("no quadratic Lyapunov function was found within the lines' sector bounds")
    return proof.result("lure", spec, damping)


def _attempt(
    cp: Any, spec: Specification, damping: Floats, margins: Floats, rate: float
) -> lmi.Solution | None:
    """One solve of the LMI, posed in modes scaled by their speeds, which span many decades."""
    loop, count = Loop.of(spec, damping, margins), len(damping)
    if not len(loop.margins):
        return _prove(loop, margins, np.eye(count), np.zeros((0, 3, 3)))
    speed, modes = _modes(spec, damping)
    inverse, root = np.linalg.inv(modes), np.sqrt(speed)
    across = loop.picks[:, 0, :count] @ modes
    typical = np.linalg.norm(across / root, axis=1)
    basis = np.diag(np.concatenate([np.zeros(count), np.repeat(typical, 2)]))
    basis[:count, :count] = modes / root
    state = np.eye(count, len(basis)) / root[:, None]

    free = cp.Variable((count, count), symmetric=True)
    # A fast mode and a slow one can share only a small term of P.
    shape = cp.multiply(2 * np.outer(root, root) / np.add.outer(speed, speed), free)
    multipliers = [cp.Variable((3, 3), symmetric=True) for _ in typical]
    form = state.T @ shape @ (inverse @ loop.field @ basis - rate * state)
    constraints = []
    for k, multiplier in enumerate(multipliers):
        pick, corners = loop.picks[k] @ basis / typical[k], loop.corners[k]
        form -= pick.T @ multiplier @ pick
        constraints.append(cp.sum(cp.multiply(corners @ multiplier, corners), axis=1) >= 0)
    # The ellipsoid xᵀPx ≤ 1 lies within every slab, and is bounded where no slab bounds it.
    slabs = across * (loop.margins.min() / loop.margins[:, None])
    reach = cp.Variable((len(slabs), len(slabs)), symmetric=True)
    within = cp.bmat([[shape - 1e-4 * modes.T @ modes, slabs.T], [slabs, reach]])
    constraints += [within >> 0, cp.diag(reach) <= 1]
    constraints.append((form + form.T) / 2 >> lmi.PAD * cp.trace(free) / count * np.eye(len(basis)))
    if count <= _ALL_CORNERS:
        box = _box_corners(count) @ inverse.T
        objective = cp.max(cp.sum(cp.multiply(box @ shape, box), axis=1))
    else:
        cover = cp.Variable(count)
        constraints.append(modes.T @ cp.diag(cover) @ modes >> shape)
        objective = cp.sum(cover)
    if not lmi.solved(cp.Problem(cp.Minimize(objective / count), constraints)):
        return None
    found = np.array([multiplier.value for multiplier in multipliers]) / typical[:, None, None] ** 2
    return _prove(loop, margins, inverse.T @ shape.value @ inverse, found)


def _modes(spec: Specification, damping: Floats) -> tuple[Floats, Floats]:
    """The speeds and modes of the same network with lossless lines of the same strength."""
    network, root = spec.network, np.sqrt(spec.tau)
    near, far = lmi.incidence(network, np.arange(network.n_lines))
    stiffness = (near - far) * np.abs(network.coupling).mean(axis=0) @ (near - far).T
    speed, modes = np.linalg.eigh((np.diag(damping) + stiffness) / np.outer(root, root))
    modes *= root.mean() / root[:, None]
    return np.maximum(speed, (damping / spec.tau).min()), modes


def _box_corners(count: int) -> Floats:
    """One of each pair of opposite corners."""
    bits = np.arange(2 ** (count - 1))[:, None] >> np.arange(count) & 1
    return np.asarray(1.0 - 2 * bits)


def _prove(loop: Loop, margins: Floats, shape: Floats, multipliers: Floats) -> lmi.Solution | None:
    """What this P proves with these multipliers, whoever proposed them.

    Each multiplier's constant is raised until it holds at every corner. It is concave if the form
    is positive definite, since its lower block is the form's block for ζ, negated.
    """
    shape, count = (shape + shape.T) / 2, len(shape)
    multipliers = (multipliers + multipliers.swapaxes(1, 2)) / 2
    at_corners, summed = "lci,lij,lcj->lc", "lia,lij,ljb->ab"
    corners, picks = np.abs(loop.corners), np.abs(loop.picks)
    values = np.einsum(at_corners, loop.corners, multipliers, loop.corners)
    values -= lmi.ROUNDING * np.einsum(at_corners, corners, np.abs(multipliers), corners)
    multipliers[:, 0, 0] -= values.min(axis=1)
    form = -np.einsum(summed, loop.picks, multipliers, loop.picks)
    size = np.einsum(summed, picks, np.abs(multipliers), picks)
    form[:count] += shape @ loop.field
    size[:count] += np.abs(shape) @ loop.size
    rate = lmi.largest_multiple((form + form.T) / 2, (size + size.T) / 2, shape)
    if not (rate and lmi.largest_multiple(shape, np.abs(shape), np.eye(count))):
        return None
    # xᵀPx ≤ level lies within |aᵀx| ≤ 1 exactly when P ⪰ level a aᵀ.
    slabs = loop.picks[:, 0, :count] / loop.margins[:, None]
    levels = [lmi.largest_multiple(shape, np.abs(shape), np.outer(a, a)) for a in slabs]
    box = _box_corners(count)
    worst = float((box @ shape * box).sum(axis=1).max() + lmi.ROUNDING * np.abs(shape).sum())
    level = min([*levels, worst * math.pi**2 * (1 + 1e-11)])
    radius = min(math.sqrt(level / worst) * (1 - 1e-12), math.pi)
    return lmi.Solution(Ellipsoid(shape, level), radius, rate, margins, shape) if level else None
