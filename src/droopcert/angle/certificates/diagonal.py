"""The paper's Lemma 1 in full: V = ½ Σ c_k τ_k x_k², with a search for the diagonal C.

The symbols are those of docs/theory.md.

Statement. Give each line the least α for its margin β and the drift, and let M and ε̂ be the
paper's matrices. Suppose that a diagonal C ≻ 0 has

    C (M − ε̂ + σT) + (M − ε̂ + σT)ᵀ C ≺ 0,

with T padded by zeros for the lines. Let P = diag(c_k τ_k). Then √(xᵀPx) decays at the rate σ
throughout the ellipsoid xᵀPx ≤ c = min_l β_l² / (1/P_ii + 1/P_jj), where 1/P = 0 at a stiff bus.
The radius is r = √(c / trace P), and bus k may take a swing of σ r τ_k.

Proof. Let φ = |θ| + drift + β/2 and u = θ + Δ/2, for any set angle θ within the drift. A line's two
outputs change by η₁/ε and −η₂/ε, where

    η₁, η₂ = Δ sinc(Δ/2) sin(φ ± u),    with the signs exchanged if g < 0.

While |Δ| ≤ β, both φ ± u lie between 0 and π, so η (Δ − η) ≥ 0. On a lossless line α → 0, and both
are Δ sinc(Δ/2) cos u. The extra power at each end is linear in the two, so T ẋ = −D x − G η. G is
built from each end's own coupling, so a small difference between the ends is kept exactly. For
V = ½ Σ c_k τ_k x_k²,

    −dV/dt ≥ xᵀCDx + xᵀCGη − Σ (c_l / ε_l) η (Δ − η),

and the inequality above says that the right side exceeds 2σV. The largest Δ² in the ellipsoid is c
(1/P_ii + 1/P_jj) ≤ β², so a trajectory that starts in it never leaves the margins. An imbalance w
adds at most ‖T⁻¹w‖_P to the growth of ‖x‖_P. With every |w_k| ≤ σ r τ_k that is at most σ√c, which
the decay cancels on the boundary. ∎

The answer of `eip` is always a candidate. So at a given rate the margin and radius are at least
those of `eip`. At a given margin or radius the rate is, and the radius is kept to one part in a
million. The `witness` is the diagonal of C: the inverters, then two entries for each line. Where it
is all ones, the proof is that of `eip`.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from droopcert.angle.certificates import eip, lmi
from droopcert.angle.certificates.eip import (
    level_of,
    margins_of,
    require_room,
    require_usable,
    room,
)
from droopcert.angle.certificates.method import ANGLE_GUARD, TINY, Refusal, Specification
from droopcert.core.arrays import Floats, Ints
from droopcert.core.errors import import_extra
from droopcert.core.network import Network
from droopcert.core.region import Ellipsoid
from droopcert.core.result import Result

PROVES = "an ellipsoid too, with the best diagonal weights"
IN_THE_PAPER = False
MOST_INVERTERS = 160
MOST_LINES = 160


@dataclass(frozen=True, eq=False)
class Outputs:
    """The lines' outputs η: two for each line that moves, in the paper's order."""

    place: Ints
    """Where each stands in C."""
    slope: Floats
    """1/ε."""
    across: Floats
    """B, inverters × outputs."""
    power: Floats
    """G, inverters × outputs."""
    size: Floats
    """A bound on the terms of each column of G."""

    @classmethod
    def of(cls, network: Network, margins: Floats, drift: float) -> Self:
        """From η₁ + η₂ = 2 sin φ Δ sinc(Δ/2) cos u, and η₁ − η₂ = 2 cos φ Δ sinc(Δ/2) sin u.

        A lossless line has α → 0, where both outputs are Δ sinc(Δ/2) cos u.
        """
        lines = np.repeat(lmi.moving_lines(network), 2)
        which = np.arange(len(lines)) % 2
        g, b, (here, there) = network.g[lines], network.b[lines], network.coupling[:, lines]
        phi = np.abs(network.angle[lines]) + drift + margins[lines] / 2 + ANGLE_GUARD
        even = 1 / np.where(g == 0, 2.0, 2 * np.sin(phi))
        odd = (1 - 2 * which) * np.sign(g) / (2 * np.cos(phi))
        ends = np.stack([here, there.conj()]) * np.exp(-1j * network.angle[lines])
        draw = ends.imag * even + ends.real * odd
        near, far = lmi.incidence(network, lines)
        return cls(
            place=network.n_inverters + 2 * lines + which,
            slope=b * even,
            across=near - far,
            power=near * draw[0] + far * draw[1],
            size=np.abs(ends).max(axis=0) * (even + np.abs(odd)),
        )


def check(spec: Specification, damping: Floats) -> Result:
    network = spec.network
    lmi.require_size("diagonal", network, MOST_INVERTERS, MOST_LINES)
    cp = import_extra("cvxpy", "cvxpy", 'the method "diagonal"')
    require_usable(network)
    require_room(spec, np.full(network.n_lines, TINY) if spec.margin is None else margins_of(spec))
    known, cause = None, Refusal("")
    try:
        known = _identity(eip.check(spec, damping))
    except Refusal as refusal:
        cause = refusal
    widest = float(room(network, spec.drift).min(initial=math.pi)) * (1 - 1e-9)
    proof = known
    if len(lmi.moving_lines(network)):
        proof = lmi.search(partial(_attempt, cp, spec, damping), spec, damping, widest, known)
    if proof is None:
        raise Refusal(f"no diagonal C was found, and with C = I {cause}", cause.buses, cause.lines)
    return proof.result("diagonal", spec, damping)


def _identity(result: Result) -> lmi.Solution:
    """The paper's own choice, which `eip` proves without a solver."""
    assert isinstance(result.region, Ellipsoid)
    assert result.line_margins is not None
    ones = np.ones(result.network.n_inverters + 2 * result.network.n_lines)
    return lmi.Solution(result.region, result.radius, result.rate, result.line_margins, ones)


def _attempt(
    cp: Any, spec: Specification, damping: Floats, margins: Floats, rate: float
) -> lmi.Solution | None:
    network, tau = spec.network, spec.tau
    out = Outputs.of(network, margins, spec.drift)
    buses, lines = cp.Variable(len(tau)), cp.Variable(len(out.place))
    # Each x is scaled by √d and each η by √slope, which leaves no unit in the program.
    scale = 1 / (2 * np.sqrt(damping)[:, None] * np.sqrt(out.slope))
    cross = cp.diag(buses) @ sparse.csr_array(out.power * scale)
    cross -= sparse.csr_array(out.across * out.slope * scale) @ cp.diag(lines)
    own = cp.multiply(1 - 10 * lmi.PAD - rate * tau / damping, buses)
    form = cp.bmat([[cp.diag(own), cross], [cross.T, cp.diag(lines)]])
    # The level is fixed by the margins, so the least Σ c τ gives the largest box.
    weight = tau / tau.mean()
    reach = np.abs(out.across[:, ::2].T) / weight
    moving = margins[lmi.moving_lines(network)]
    reach *= (moving.min() / moving[:, None]) ** 2
    within = sparse.csr_array(reach / reach.max()) @ cp.inv_pos(buses) <= 1
    problem = cp.Problem(cp.Minimize(weight @ buses / len(tau)), [form >> 0, within, buses >= 1e-3])
    if not lmi.solved(problem):
        return None
    return _prove(spec, damping, margins, out, buses.value, lines.value)


def _prove(
    spec: Specification,
    damping: Floats,
    margins: Floats,
    out: Outputs,
    buses: Floats,
    lines: Floats,
) -> lmi.Solution | None:
    """What this C proves, whoever proposed it."""
    network = spec.network
    if not min(buses.min(), lines.min()) > 0:
        return None
    weight, touches = lines * out.slope, np.abs(out.across)
    cross = (buses[:, None] * out.power - out.across * weight) / 2
    form = np.block([[np.diag(buses * damping), cross], [cross.T, np.diag(weight)]])
    terms = touches * (buses[:, None] * out.size + weight)
    # Where g is zero only as rounded, a power of ROUNDING × b |Δ| at most has been left out.
    lost = (
        buses[:, None] * (touches * np.repeat(network.b[lmi.moving_lines(network)], 2)) @ touches.T
    )
    size = np.abs(form) + np.block([[lost + lost.T, terms], [terms.T, np.diag(weight)]])
    shape = buses * spec.tau
    if not (rate := lmi.largest_multiple(form, size, np.diag(shape))):
        return None
    level = level_of(network, margins, shape) * (1 - 1e-12)
    witness = np.ones(len(buses) + 2 * network.n_lines)
    witness[: len(buses)], witness[out.place] = buses, lines
    radius = math.sqrt(level / shape.sum()) * (1 - 1e-12)
    return lmi.Solution(Ellipsoid(shape, level), radius, rate, margins, witness)
