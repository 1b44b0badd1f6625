"""The interface of the angle model's certificates. Each method is one module that follows it.

Checks, designs, studies and reports reach a method through `load`, and never ask which it is.
"""

import math
import sys
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, Protocol, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from droopcert.angle.certificates import paper
from droopcert.core.arrays import Complexes, Floats, Ints, positive, scalar
from droopcert.core.envelope import Envelope
from droopcert.core.errors import InputError
from droopcert.core.network import Network
from droopcert.core.result import Result
from droopcert.core.settings import require_network, setting, tau_of
from droopcert.core.verdict import certify

CHECKS = ("max-norm", "eip", "diagonal", "lure")
DESIGNS = CHECKS[:2]

TINY = 1e-9
"""The margin, in radians, that stands for a small disturbance."""
ANGLE_GUARD = 1e-13
"""Added to every angle: more than its rounding, and than its trip through degrees."""
NAMED = 5
"""How many buses or lines a result names."""


@dataclass(frozen=True, eq=False)
class Specification:
    """What is to be proved of one network. With neither margin nor radius: the largest region."""

    network: Network
    tau: Floats
    drift: float
    rate: Floats
    """Per inverter, since a swing s within a radius r is a rate of s / (τ r) there."""
    margin: Floats | None
    """Per line."""
    radius: float | None

    @property
    def sized(self) -> bool:
        return self.margin is not None or self.radius is not None

    @property
    def guard(self) -> float:
        """The part of each damping that is set aside for rounding, in sums over all lines."""
        return 1e-12 + self.network.n_lines * sys.float_info.epsilon

    @property
    def inside(self) -> float:
        """The factor by which a design stays above the optimum, as the constraint is strict."""
        return 1 + 1e-9 + 2 * self.guard

    def spare(self, damping: Floats, need: Floats) -> Floats:
        """The damping that the lines leave over, rounded down."""
        return damping * (1 - self.guard) - need


@dataclass(frozen=True, eq=False)
class Objective:
    """What a design minimises, and within which bounds."""

    cost: Floats
    norm: float
    low: Floats
    high: Floats
    floor: float

    def clip(self, damping: Floats) -> Floats:
        return np.minimum(np.maximum(np.maximum(damping, self.floor), self.low), self.high)


class Refusal(Exception):
    """A method's failure to prove a specification: why, and at which buses and lines."""

    def __init__(self, reason: str, buses: tuple[str, ...] = (), lines: tuple[str, ...] = ()):
        super().__init__(reason)
        self.buses, self.lines = buses, lines


@dataclass(frozen=True, eq=False)
class Guarantee:
    """The figures of a claim that holds in some scenarios. `&` gives those that hold in both."""

    radius: float
    margin: float
    rate: float
    level: float
    """Of the region."""
    need: Floats
    swing: Floats
    """MW for each radian of the radius."""

    def __and__(self, other: Self) -> Self:
        least = {key: np.minimum(own, vars(other)[key]) for key, own in vars(self).items()}
        return replace(type(self)(**least), need=np.maximum(self.need, other.need))


class Method(Protocol):
    """A certificate that checks given settings."""

    PROVES: str
    """Its region, in words."""
    IN_THE_PAPER: bool
    """The paper states it, and claims the whole set within the lines' margins."""

    def check(self, spec: Specification, damping: Floats) -> Result:
        """Certify the specification, with the best rate that its region allows; or `Refusal`."""


class DesignMethod(Method, Protocol):
    """A certificate that also designs, and takes the many scenarios of a study."""

    SEPARABLE: bool
    """An inverter's need and rate do not depend on the others' settings."""

    def radius_of(self, spec: Specification) -> float:
        """The radius that a sized specification will give."""

    def design(self, spec: Specification, goal: Objective) -> tuple[Result, float]:
        """The least damping, certified, and a value below every objective; or `Refusal`."""

    def batch(
        self, spec: Specification, damping: Floats, coupling: Complexes, exact: bool
    ) -> tuple[Floats, Floats]:
        """Each inverter's need in each step of `coupling`, and each step's largest margin.

        These rank scenarios, and certify none. Unless `exact`, the margins may be lower bounds.
        """

    def envelope(self, coupling: Complexes) -> Envelope:
        """One case that stands for all the steps of `coupling`, of shape (steps, 2, lines)."""

    def join(self, spec: Specification, damping: Floats, common: Guarantee) -> Result:
        """The one claim that holds in all scenarios, given what their results have in common."""


def load(method: str, among: tuple[str, ...] = DESIGNS) -> DesignMethod:
    """The method of this name. Of those that are only among the `CHECKS`, use only a `Method`."""
    if method not in among:
        raise InputError(f"method is {method!r}; here it must be one of {', '.join(among)}")
    return cast(
        DesignMethod, import_module(f"droopcert.angle.certificates.{method.replace('-', '_')}")
    )


def certified(
    method: str,
    spec: Specification,
    damping: Floats,
    *,
    radius: float,
    margin: float,
    rate: float,
    swing: Floats,
    **evidence: Any,
) -> Result:
    """The certified result of a method of the angle model."""
    verdict = certify(
        f"radius {radius} and rate {rate} by {method}",
        radius=0 < radius <= np.pi,
        margin=margin > 0,
        rate=0 < rate < np.inf,
        swing=swing >= 0,
    )
    return Result(
        network=spec.network,
        method=method,
        verdict=verdict,
        damping=damping,
        tau=spec.tau,
        drift=spec.drift,
        radius=float(radius),
        margin=float(margin),
        rate=float(rate),
        swing=swing,
        **evidence,
    )


def leading(share: Floats) -> Ints:
    """The few entries that matter most, largest first: none below a tenth of the first."""
    near = np.flatnonzero(share > share.max(initial=0) / 10)
    if len(near) > NAMED:
        near = near[np.argpartition(share[near], -NAMED)[-NAMED:]]
    return near[np.argsort(-share[near], kind="stable")]


def bus_names(network: Network, inverters: Ints) -> tuple[str, ...]:
    return tuple(map(network.inverter_name, inverters.tolist()))


def line_names(network: Network, lines: Ints) -> tuple[str, ...]:
    return tuple(map(network.line_name, lines.tolist()))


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
