"""A specification from a caller's arguments, checked."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from droopcert.angle.certificates import paper
from droopcert.angle.certificates.method import Specification
from droopcert.core.arrays import Floats, positive, scalar
from droopcert.core.errors import InputError
from droopcert.core.network import Network
from droopcert.core.settings import require_network, setting, tau_of


def specification_of(
    network: Network,
    tau: ArrayLike | None,
    margin: ArrayLike | None,
    radius: float | None,
    alpha: ArrayLike | None,
    rate: float,
    drift: float,
) -> Specification:
    require_network(network)
    if sum(given is not None for given in (margin, radius, alpha)) > 1:
        raise InputError("give one of margin, radius and alpha, not several")
    drift = scalar("drift", drift, zero=True)
    _require_at_most("drift", drift, math.pi)
    margins = None
    if radius is not None:
        radius = scalar("radius", radius)
        _require_at_most("radius", radius, math.pi)
    elif margin is not None:
        margins = positive("margin", margin, network.n_lines, "line")
        _require_at_most("margin", margins.max(initial=0), 2 * math.pi)
    elif alpha is not None:
        margins = _alpha_margins(network, alpha, drift)
    if margins is not None and not network.n_lines:
        margins, radius = None, math.pi
    rates = np.broadcast_to(scalar("rate", rate, zero=True), network.n_inverters)
    return Specification(network, tau_of(network, tau), drift, rates, margins, radius)


def swing_of(network: Network, swing: ArrayLike | None) -> Floats:
    """The swing asked for, or else the table's."""
    return setting(network, "swing", swing, 0.0, zero=True)


def with_swing(spec: Specification, swing: Floats, radius: float) -> Specification:
    """The specification whose rates give this swing within this radius."""
    rate = swing / spec.tau * ((1 + 1e-11) / radius)
    return replace(spec, rate=np.maximum(spec.rate, rate))


def _alpha_margins(network: Network, alpha: ArrayLike, drift: float) -> Floats:
    """The margins of Theorem 2. A line with no α gets a token one, for its method to refuse."""
    alpha = positive("alpha", alpha, network.n_lines, "line")
    usable = network.b > 0
    angle = np.abs(network.angle) + drift
    margins = paper.margin_for_alpha(network.g, np.where(usable, network.b, 1.0), alpha, angle)
    if (bad := np.flatnonzero(usable & (margins <= 0))).size:
        raise InputError(
            f"alpha leaves line {network.line_name(int(bad[0]))} no margin: "
            "its set angle is outside the interval where it is passive. Raise alpha."
        )
    # A lossless line reaches 90° for every α, and the interval is open there.
    return np.where(usable, np.minimum(margins, (math.pi - 2 * angle) * (1 - 1e-9)), 1.0)


def _require_at_most(name: str, angle: float, most: float) -> None:
    if angle > most:
        raise InputError(
            f"{name} is {math.degrees(angle):g}° ({angle:g} rad); "
            f"it must be at most {math.degrees(most):g}°"
        )
