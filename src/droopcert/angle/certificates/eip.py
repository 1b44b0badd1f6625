"""The paper's certificate: V = ½ xᵀTx falls while every line's |Δ| is within its margin.

Each line adds at most w (x_i + x_j)² to dV/dt, so with Q = Σ w (e_i + e_j)(e_i + e_j)ᵀ the test is
D − Q ≻ rate × T. A witness v proves that, and splits it by bus: the need at k is (Qv)_k / v_k.
The region is the largest level set of V that keeps every line within its margin.

The weight w is found thus. A line's ends have the couplings (1 ± e)(g + jb) e^(±jθ).
With u = θ + Δ/2, it adds

    −sinc(Δ/2) [(b cos u + e g sin u) Δ² + (g sin u + e b cos u) Δ (x_i + x_j)]

to dV/dt. For |u| ≤ φ = |θ| + drift + margin / 2, completing the square bounds that by

    (x_i + x_j)² (|g| sin φ + |e| b)² / (4 (b cos φ − |e g| sin φ)).

The weight is the larger of this and the paper's g² sin φ / (4 b cos² φ), which is at least twice
as large when e = 0. So the results are the paper's, and stay true when the ends differ a little.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from droopcert.angle.certificates.batch import Needs, inverter_ends
from droopcert.angle.certificates.method import (
    ANGLE_GUARD,
    NAMED,
    TINY,
    Guarantee,
    Objective,
    Refusal,
    Specification,
    bus_names,
    certified,
    leading,
    line_names,
)
from droopcert.core.arrays import Bools, Complexes, Floats, blocks
from droopcert.core.envelope import ROUNDING, Envelope, angle_bound, with_coupling
from droopcert.core.errors import InputError, InternalError, listed
from droopcert.core.network import Network
from droopcert.core.region import Ellipsoid
from droopcert.core.result import Result
from droopcert.numerics import least_diagonal
from droopcert.numerics.mmatrix import LARGE, dominant, witness
from droopcert.numerics.search import largest

PROVES = "the paper's result: an ellipsoid, which holds the box of its radius"
IN_THE_PAPER, SEPARABLE = True, False

MISMATCH = 1e-3
"""The most that the magnitudes of a line's two couplings may differ, relatively."""
_ROUNDING = 1e-14
"""More than g, b and e can err by, relative to the line's size."""


class LineBounds(Envelope):
    """Bounds on a line's mean |K|, its loss angle, its set angle and its mismatch.

    The angles are |a_from + a_to| / 2 and |a_from − a_to| / 2, and the mismatch is the difference
    of the two |K| over their mean.
    """

    method = "eip"

    @staticmethod
    def bounds_of(size: Floats, a: Floats) -> list[Floats]:
        mean = (size[:, 0] + size[:, 1]) / 2
        apart = np.abs(size[:, 0] - size[:, 1]) / np.where(mean > 0, mean, 1.0)
        mismatch = apart.max(axis=0) + ROUNDING
        loss = np.abs(a[:, 0] + a[:, 1]).max(axis=0) / 2
        # The weight grows with the loss angle only if the set angle is not far below the mismatch.
        angle = np.maximum(np.abs(a[:, 0] - a[:, 1]).max(axis=0), mismatch) / 2
        return [mean.max(axis=0) * (1 + ROUNDING), angle_bound(loss), angle_bound(angle), mismatch]

    @property
    def coupling(self) -> Complexes:
        sign = np.array([[1.0], [-1.0]])
        # From 90° on the method refuses a line. Two larger angles could wrap round, and pass.
        loss, angle = np.radians(np.minimum(self.bounds[1:3], 90))
        size = self.bounds[0] * (1 + sign * self.bounds[3] / 2)
        return np.asarray(1j * size * np.exp(1j * (sign * angle - loss)))


envelope = LineBounds.of


def q_matrix(network: Network, weight: Floats, diagonal: Floats | float = 0.0) -> sparse.csr_array:
    """Q, the signless Laplacian without the stiff buses, plus a `diagonal`."""
    size = network.n_inverters
    near, far = network.end_inverters
    sums = np.bincount(near, weight, size + 1) + np.bincount(far, weight, size + 1)
    if len(network.stiff):
        inner = (near < size) & (far < size)
        near, far, weight = near[inner], far[inner], weight[inner]
    own = np.arange(size)
    rows, columns = (
        np.concatenate(k, dtype=np.int32) for k in ((own, near, far), (own, far, near))
    )
    entries = np.concatenate((sums[:-1] + diagonal, weight, weight))
    return sparse.csr_array((entries, (rows, columns)), shape=(size, size))


def radius_of(spec: Specification) -> float:
    return _radius(spec, level_of(spec.network, margins_of(spec), spec.tau))


def check(spec: Specification, damping: Floats) -> Result:
    network, tau, rate = spec.network, spec.tau, float(spec.rate.max())
    require_usable(network)
    usable = damping * (1 - 2 * spec.guard)
    # Searches on a large network stop early, since each trial costs seconds.
    large = network.n_inverters + 2 * network.n_lines > LARGE
    tolerance = 1e-4 if large else 1e-9

    def at(margin: float) -> Floats | None:
        q = q_matrix(network, weights(network, margin, spec.drift))
        return witness(q, usable - rate * tau)

    margins = margins_of(spec) if spec.sized else np.full(network.n_lines, TINY)
    weight = require_room(spec, margins)
    v, widest = None, False
    if not spec.sized:
        top = float(room(network, spec.drift).min(initial=math.pi)) * (1 - 1e-9)
        if found := largest(at, TINY, top, tolerance):
            margins, v, widest = np.full(network.n_lines, found[0]), found[1], found[0] == top
            weight = weights(network, margins, spec.drift)
    q = q_matrix(network, weight)
    searched = v is not None
    if v is None and (v := witness(q, usable - rate * tau)) is None:
        raise _too_low(spec, weight, damping, "damping")
    if not large and (widest or not searched):
        top = float(((usable - q.diagonal()) / tau).min())
        low = max(rate, top * 1e-15)
        if best := largest(lambda s: witness(q, usable - s * tau), low, top, tolerance):
            v = best[1]
    result = _certify(spec, damping, margins, weight, v, q @ v / v)
    if widest:
        lines = np.flatnonzero(room(network, spec.drift) < margins * (1 + 1e-6))[:NAMED]
        return replace(result, limiting_buses=(), limiting_lines=line_names(network, lines))
    return result


def design(spec: Specification, goal: Objective) -> tuple[Result, float]:
    network, margins = spec.network, margins_of(spec)
    require_usable(network)
    weight, reserve = require_room(spec, margins), spec.rate.max() * spec.tau
    a = q_matrix(network, weight, reserve)
    # The second try is for bounds that come from an earlier design, and are only just inside.
    for inside in (spec.inside, 1 + 2 * spec.guard):
        program = least_diagonal.Program(
            a, goal.cost, goal.norm, goal.low / inside, goal.high / inside
        )
        if (v := least_diagonal.solve(program)) is not None:
            break
    else:
        raise _too_low(spec, weight, goal.high, "upper bound")
    least = a @ v / v
    damping, need = goal.clip(least * spec.inside), np.maximum(least - reserve, 0)
    # `check` finds a witness of its own, and needs a little room to prove the same figures.
    unclaimed = np.minimum(
        damping * (spec.inside - 1) / 5, (spec.spare(damping, need) - reserve) / 2
    )
    result = _certify(spec, damping, margins, weight, v, need, unclaimed)
    stated = replace(program, low=goal.clip(goal.low), high=goal.high)
    return result, least_diagonal.lower_bound(stated, v, stated.objective(damping))


def batch(
    spec: Specification, damping: Floats, coupling: Complexes, exact: bool
) -> tuple[Floats, Floats]:
    """Needs, at a witness of ones; and margins, at the envelope's witness unless `exact`."""

    def widest(coupling: Complexes) -> Result | None:
        network = with_coupling(spec.network, coupling)
        try:
            return check(replace(spec, network=network, margin=None, radius=None), damping)
        except Refusal:
            return None

    needs = _batch_needs(spec.network, coupling, spec.drift, np.ones(len(damping)))
    need = needs.at(margins_of(spec)[needs.line, None], np.arange(len(coupling)))
    if exact or len(coupling) == 1:
        return need, np.array([one.margin if one else 0.0 for one in map(widest, coupling)])
    if (found := widest(envelope(coupling).coupling)) and found.witness is not None:
        needs = _batch_needs(spec.network, coupling, spec.drift, found.witness)
    return need, needs.largest(spec.spare(damping, spec.rate * spec.tau), need)


def join(spec: Specification, damping: Floats, common: Guarantee) -> Result:
    """The joint claim. All scenarios share V, so the least level set lies within each."""
    return certified(
        "eip",
        spec,
        damping,
        radius=common.radius,
        margin=common.margin,
        rate=common.rate,
        swing=common.rate * spec.tau * (1 - 2e-12) * common.radius,
        region=Ellipsoid(spec.tau, float(common.level)),
        need=common.need,
    )


def _batch_needs(network: Network, coupling: Complexes, drift: float, v: Floats) -> Needs:
    line, bus, far, _ = inverter_ends(network, coupling[:0])
    size, a = np.abs(coupling).T, np.arctan2(-coupling.real, coupling.imag).T
    mean, loss = (size[:, 0] + size[:, 1]) / 2, (a[:, 0] + a[:, 1]) / 2
    g, b, angle = mean * np.sin(loss), mean * np.cos(loss), np.abs(a[:, 0] - a[:, 1]) / 2 + drift
    mismatch = np.abs(size[:, 0] - size[:, 1]) / np.where(mean > 0, mean, 1)
    spread = 1 + np.append(v, 0.0)[far] / v[bus]

    def term(terms: Any, steps: Any, margin: Floats) -> Floats:
        at = (line[terms, None], steps) if margin.ndim > 1 else (line[terms], steps)
        phi = angle[at] + margin / 2
        weight = np.where(phi < math.pi / 2, line_weights(g[at], b[at], mismatch[at], phi), np.inf)
        return np.asarray(weight * (spread[terms, None] if margin.ndim > 1 else spread[terms]))

    return Needs(network.n_inverters, len(coupling), bus, line, term)


def _radius(spec: Specification, level: float) -> float:
    return math.sqrt(level / spec.tau.sum()) * (1 - 1e-12)


def _certify(
    spec: Specification,
    damping: Floats,
    margins: Floats,
    weight: Floats,
    v: Floats,
    need: Floats,
    unclaimed: Floats | float = 0.0,
) -> Result:
    network, tau = spec.network, spec.tau
    rate = float((spec.spare(damping, need + unclaimed) / tau).min())
    if not (v.min() > 0 and rate > spec.rate.max()):
        raise InternalError("the eip solver's witness fails its check")
    level = level_of(network, margins, tau)
    radius = _radius(spec, level)
    buses, lines = _limiting(network, weight, v, need)
    return certified(
        "eip",
        spec,
        damping,
        radius=radius,
        margin=float(margins.min(initial=math.pi)),
        rate=rate,
        swing=rate * radius * (1 - 1e-12) * tau,
        region=Ellipsoid(tau, level * (1 - 1e-12)),
        line_margins=margins,
        witness=v,
        need=need,
        limiting_buses=buses,
        limiting_lines=lines,
    )


def _limiting(
    network: Network, weight: Floats, v: Floats, need: Floats
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The buses and lines with the largest parts of vᵀQv."""
    v = v / (v.max() or 1.0)
    near, far = np.append(v, 0.0)[network.end_inverters]
    lines = leading(weight * (near + far) ** 2)
    return bus_names(network, leading(need * v * v)), line_names(network, lines)


def _too_low(spec: Specification, weight: Floats, damping: Floats, held: str) -> Refusal:
    network = spec.network
    v = dominant(q_matrix(network, weight, spec.rate.max() * spec.tau), damping)
    buses, lines = _limiting(network, weight, v, np.where(np.isfinite(damping), damping, 0))
    return Refusal(f"the {held} is too low around bus {', '.join(buses)}", buses, lines)


def line_weights(g: Floats, b: Floats, mismatch: Floats, phi: Floats) -> Floats:
    """Each line's weight, rounded up. Infinite where the method has none."""
    g = np.abs(g)
    error = _ROUNDING * (g + np.abs(b))
    g, e = g + error, mismatch / 2 + _ROUNDING
    tan = np.tan(np.minimum(phi + ANGLE_GUARD, math.pi / 2))
    sec, loss, least = np.sqrt(1 + tan * tan), g * tan, b - error
    pull = least - e * loss
    with np.errstate(all="ignore"):
        paper = g * loss * sec / least
        exact = (loss + e * (b + error) * sec) ** 2 / (pull * sec)
    usable = (pull > 0) & (mismatch <= MISMATCH) & (phi < math.pi / 2 - ANGLE_GUARD)
    return np.where(usable, np.maximum(paper, exact) / 4, np.inf)


def weights(network: Network, margins: Floats | float, drift: float) -> Floats:
    """As `line_weights`, with none on a line between two stiff buses."""
    phi = np.abs(network.angle) + (drift + margins / 2)
    weight = np.empty(network.n_lines)
    for k in blocks(network.n_lines):
        weight[k] = line_weights(network.g[k], network.b[k], network.mismatch[k], phi[k])
    return np.where(_moving(network), weight, 0.0) if len(network.stiff) else weight


def room(network: Network, drift: float) -> Floats:
    """The margin at which each usable line's weight becomes infinite."""
    size = np.abs(network.g) + np.abs(network.b)
    loss = (network.mismatch / 2 + _ROUNDING) * (np.abs(network.g) + _ROUNDING * size)
    phi = np.arctan2(network.b - _ROUNDING * size, loss) - 2 * ANGLE_GUARD
    return np.where(_moving(network), 2 * (phi - np.abs(network.angle) - drift), np.inf)


def margins_of(spec: Specification) -> Floats:
    """Each line's margin. For a radius, the least whose level set of V holds the whole box."""
    if spec.margin is None:
        spread = _spread(spec.network, spec.tau)
        margins = (spec.radius or 0.0) * (1 + 1e-11) * np.sqrt(float(spec.tau.sum()) * spread)
        return np.where(spread > 0, margins, math.pi)  # A line between stiff buses limits nothing.
    if spec.margin.max(initial=0) >= math.pi:
        raise InputError("for this method a margin must be below 180°")
    return spec.margin


def level_of(network: Network, margins: Floats, shape: Floats) -> float:
    """The largest c for which Σ shape x² ≤ c keeps every line within its margin.

    It stops where the box within would exceed 180°.
    """
    steepest = _spread(network, shape) / margins**2
    return 1 / float(steepest.max(initial=1 / (math.pi**2 * shape.sum())))


def require_usable(network: Network) -> None:
    _refuse(network, ~(network.b > 0), "this method cannot treat a line with b ≤ 0")
    _refuse(
        network,
        network.mismatch > MISMATCH,
        f"this method cannot treat a line whose ends differ by over {MISMATCH:.1%}",
    )


def require_room(spec: Specification, margins: Floats) -> Floats:
    """The weights, if every line has one."""
    weight = weights(spec.network, margins, spec.drift)
    cause = "a line's set angle, the drift and half of its margin would exceed 90°"
    _refuse(spec.network, ~np.isfinite(weight), cause)
    return weight


def _refuse(network: Network, bad: Bools, cause: str) -> None:
    if bad.any() and (bad := bad & _moving(network)).any():
        lines = line_names(network, np.flatnonzero(bad)[:NAMED])
        raise Refusal(f"{cause}: {listed(lines, int(bad.sum()))}", lines=lines)


def _moving(network: Network) -> Bools:
    near, far = network.end_inverters
    return np.asarray(np.minimum(near, far) < network.n_inverters)


def _spread(network: Network, shape: Floats) -> Floats:
    """The largest Δ² on each line when Σ shape x² = 1."""
    if not len(network.stiff) and shape.min() == shape.max():
        return np.broadcast_to(2 / shape[0], network.n_lines)
    near, far = np.append(1 / shape, 0.0)[network.end_inverters]
    spread: Floats = near + far
    return spread
