"""What the paper's method asks of each line: its margin, its weight and the room it leaves.

A line's ends have the couplings (1 ± e)(g + jb) e^(±jθ). With u = θ + Δ/2, it adds

    −sinc(Δ/2) [(b cos u + e g sin u) Δ² + (g sin u + e b cos u) Δ (x_i + x_j)]

to dV/dt. For |u| ≤ φ = |θ| + drift + margin / 2, completing the square bounds that by

    (x_i + x_j)² (|g| sin φ + |e| b)² / (4 (b cos φ − |e g| sin φ)).

The weight is the larger of this and the paper's g² sin φ / (4 b cos² φ), which is at least twice
as large when e = 0. So the results are the paper's, and stay true when the ends differ a little.
"""

import math

import numpy as np

from droopcert.angle.certificates.method import (
    ANGLE_GUARD,
    NAMED,
    Refusal,
    Specification,
    line_names,
)
from droopcert.core.arrays import Bools, Floats, blocks
from droopcert.core.errors import InputError, listed
from droopcert.core.network import Network

MISMATCH = 1e-3
"""The most that the magnitudes of a line's two couplings may differ, relatively."""
_ROUNDING = 1e-14
"""More than g, b and e can err by, relative to the line's size."""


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

    It stops where the box within would pass 180°.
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
    cause = "a line's set angle, the drift and half of its margin would pass 90°"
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
