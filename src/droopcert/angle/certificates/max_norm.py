"""The max-norm certificate: V = max |x_k| falls throughout the box |x_k| ≤ r.

Let bus k be where the maximum is reached, at x_k = s > 0. A line there, with coupling
K = j |K| e^(ja), has Δ = 2h between 0 and κs, where κ = 2, or 1 if its far end is stiff. It draws

    |K| (sin(a + Δ) − sin a) = |K| Δ cos(a + h) sinc h

more power, so it pushes the bus outwards by at most κ |K| s × `push`. At x_k = −s the same holds
with −a. A bus's need is the sum over its lines, on the worse of these two faces of the box.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from droopcert.angle.certificates.batch import Needs, inverter_ends
from droopcert.angle.certificates.method import (
    ANGLE_GUARD,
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
from droopcert.core.arrays import Bools, Complexes, Floats, Ints, blocks
from droopcert.core.envelope import ROUNDING, Envelope, angle_bound
from droopcert.core.errors import InputError, listed
from droopcert.core.network import Network
from droopcert.core.region import Box
from droopcert.core.result import Result
from droopcert.core.rounding import round_up
from droopcert.numerics.search import largest

PROVES = "a box: every bus may move by the radius"
IN_THE_PAPER, SEPARABLE = False, True
_SAMPLE = 2000


def push(a: Floats, reach: Floats, drift: float) -> Floats:
    """A bound on −cos(a' + h) sinc h, and on 0, for |a' − a| ≤ drift and 0 ≤ h ≤ reach ≤ π.

    That product is the mean of −cos from a' to a' + 2h. Until a' + 2h = π it is largest at one
    end of the range of h. From there on, each factor is bounded alone.
    """
    top = np.minimum(a + drift, math.pi)
    h = np.minimum(reach, (math.pi - top) / 2) + 1e-300
    far = -np.cos(np.minimum(top + reach, math.pi)) * np.sin(h) / h
    near = -np.cos(np.minimum(np.abs(a) + drift, math.pi))
    return np.asarray(np.maximum(np.maximum(near, far), 0))


@dataclass(frozen=True, eq=False)
class Ends:
    """Line ends, in a flat list."""

    count: int
    """Inverters. An end at a stiff bus has this as its `bus`."""
    bus: Ints
    coupling: Complexes
    stiff: Bools
    """The far end is stiff."""

    @classmethod
    def of(cls, network: Network) -> Self:
        count, bus = network.n_inverters, network.end_inverters
        return cls(count, bus.ravel(), network.coupling.ravel(), (bus[::-1] == count).ravel())

    def at(self, inverters: Ints) -> Self:
        """The ends at these inverters, which are counted anew."""
        place = np.full(self.count + 1, -1)
        place[inverters] = np.arange(len(inverters))
        bus = place[self.bus]
        kept = np.flatnonzero(bus >= 0)
        return type(self)(len(inverters), bus[kept], self.coupling[kept], self.stiff[kept])

    def terms(self, radius: float, drift: float) -> Floats:
        """Each end's part of the need, on each face: shape (2, ends)."""
        terms = np.zeros((2, len(self.bus)))
        drift += ANGLE_GUARD
        for block in blocks(len(self.bus)):
            coupling = self.coupling[block]
            a = np.arctan2(-coupling.real, coupling.imag)
            kappa = 2.0 - self.stiff[block]
            reach = kappa * (radius / 2)
            for face, signed in zip(terms[:, block], (a, -a), strict=True):
                live = np.flatnonzero(np.maximum(signed + reach, -signed) > math.pi / 2 - drift)
                size = kappa[live] * np.abs(coupling[live])
                face[live] = size * push(signed[live], reach[live], drift)
        return terms

    def needs(self, radius: float, drift: float) -> Floats:
        upper, lower = (
            np.bincount(self.bus, face, self.count + 1) for face in self.terms(radius, drift)
        )
        return np.maximum(upper[:-1], lower[:-1], dtype=np.float64)


class Sectors(Envelope):
    """Bounds on |K| and |a| at each end of a line: a sector about the imaginary axis."""

    method = "max-norm"

    @staticmethod
    def bounds_of(size: Floats, a: Floats) -> list[Floats]:
        sizes, angles = size.max(axis=0) * (1 + ROUNDING), angle_bound(np.abs(a).max(axis=0))
        return [sizes[0], angles[0], sizes[1], angles[1]]

    @property
    def coupling(self) -> Complexes:
        return np.asarray(1j * self.bounds[::2] * np.exp(-1j * np.radians(self.bounds[1::2])))


envelope = Sectors.of


def free_margin(network: Network) -> float:
    """The largest margin at which no bus needs damping: below it, any positive damping will do."""
    ends = Ends.of(network)
    live = (ends.bus < ends.count) & (ends.coupling != 0)
    room = math.pi / 2 - np.abs(np.angle(-1j * ends.coupling[live]))
    radius = float((room * (1 + ends.stiff[live])).min(initial=math.pi))
    return _widest(network) * max(radius, 0.0)


def radius_of(spec: Specification) -> float:
    if spec.margin is None:
        return spec.radius or math.pi
    network, widest = spec.network, _widest(spec.network)
    radius = float(spec.margin.max()) / widest
    if len(network.stiff) and np.ptp(spec.margin):
        # Margins that differ are each line's own, and one to a stiff bus sees the radius only once.
        to_stiff = (network.end_inverters == network.n_inverters).sum(axis=0) == 1
        radius = float(spec.margin[to_stiff].max(initial=radius))
    if radius > math.pi:
        raise InputError(f"on this network a margin is at most {180 * widest}°")
    return radius


def check(spec: Specification, damping: Floats) -> Result:
    ends = Ends.of(spec.network)
    radius = radius_of(spec) if spec.sized else _largest_radius(spec, damping, ends)
    return _certify(spec, damping, ends, radius, ends.needs(radius, spec.drift), "damping")


def design(spec: Specification, goal: Objective) -> tuple[Result, float]:
    """The least damping, bus by bus, which is therefore the best in every norm."""
    ends, radius = Ends.of(spec.network), radius_of(spec)
    need = ends.needs(radius, spec.drift)
    least = need + spec.rate * spec.tau
    result = _certify(spec, goal.clip(least * spec.inside), ends, radius, need, "upper bound")
    return result, float(np.linalg.norm(goal.cost * goal.clip(least), goal.norm))


def batch(
    spec: Specification, damping: Floats, coupling: Complexes, exact: bool
) -> tuple[Floats, Floats]:
    needs = _batch_needs(spec.network, coupling, spec.drift)
    need = needs.at(np.full((1, 1), radius_of(spec)), np.arange(len(coupling)))
    radii = needs.largest(spec.spare(damping, spec.rate * spec.tau), need)
    return need, radii * _widest(spec.network)


def join(spec: Specification, damping: Floats, common: Guarantee) -> Result:
    return certified(
        "max-norm",
        spec,
        damping,
        radius=common.radius,
        margin=common.margin,
        rate=common.rate,
        swing=common.swing * (1 - 1e-15) * common.radius,
        region=Box(float(common.level)),
        need=common.need,
    )


def _batch_needs(network: Network, coupling: Complexes, drift: float) -> Needs:
    line, bus, far, ends = inverter_ends(network, coupling)
    kappa = np.tile(np.where(far < network.n_inverters, 1.0, 0.5), 2)
    size, a = 2 * np.abs(ends), np.arctan2(-ends.real, ends.imag)
    size, a = np.vstack([size, size]) * kappa[:, None], np.vstack([a, -a])

    def term(terms: Any, steps: Any, radius: Floats) -> Floats:
        reach = radius * (kappa[terms, None] if radius.ndim > 1 else kappa[terms])
        signed, turn = a[terms, steps], drift + ANGLE_GUARD
        live = np.maximum(signed + reach, -signed) > math.pi / 2 - turn
        found = np.zeros(signed.shape)
        found[live] = push(signed[live], np.broadcast_to(reach, live.shape)[live], turn)
        return np.asarray(found * size[terms, steps])

    slot = np.r_[bus, bus + network.n_inverters]
    return Needs(network.n_inverters, len(coupling), slot, np.tile(line, 2), term)


def _widest(network: Network) -> int:
    """The margin over the radius."""
    return 2 if (network.end_inverters.max(axis=0) < network.n_inverters).any() else 1


def _largest_radius(spec: Specification, damping: Floats, ends: Ends) -> float:
    """The largest radius that the damping allows.

    Needs grow with it, so only the buses that fail at one radius decide below it. A sample goes
    first, so that few do.
    """
    allowed = spec.spare(damping, spec.rate * spec.tau) - spec.guard * damping

    def limit(inverters: Ints, high: float) -> float:
        some, most = ends.at(inverters), allowed[inverters]

        def passes(radius: float) -> bool | None:
            return bool((some.needs(radius, spec.drift) < most).all()) or None

        found = largest(passes, TINY / 2, high, 1e-10)
        return TINY / 2 if found is None else found[0]

    radius = limit(np.arange(0, ends.count, 1 + ends.count // _SAMPLE), math.pi)
    return limit(np.flatnonzero(~(ends.needs(radius, spec.drift) < allowed)), radius)


def _certify(
    spec: Specification, damping: Floats, ends: Ends, radius: float, need: Floats, held: str
) -> Result:
    network, reserve = spec.network, spec.rate * spec.tau
    spare = spec.spare(damping, need)
    # The rate is computed as it is reported, so that a result passes at its own figures.
    short = ~((spare > 0) & (spare / spec.tau >= spec.rate))
    used = (need + reserve) / damping
    if short.any():
        worst = leading(np.where(short, used, 0))
        buses, first = bus_names(network, worst), worst[0]
        raise Refusal(
            f"the {held} is too low at bus {listed(buses, int(short.sum()), len(buses))}: "
            f"bus {buses[0]} is held to {damping[first]:.6g} MW/rad and needs more than "
            f"{round_up(need[first] + reserve[first], 6):g}",
            buses,
            _pushing(spec, ends, radius, worst),
        )
    # Among buses that are equally tight, as in a design, the largest need matters most.
    worst = leading(np.where(used > 0.999 * used.max(), need, 0))
    return certified(
        "max-norm",
        spec,
        damping,
        radius=radius,
        margin=_widest(network) * radius,
        rate=float((spare / spec.tau).min()),
        swing=spare * radius,
        region=Box(radius),
        need=need,
        limiting_buses=bus_names(network, worst),
        limiting_lines=_pushing(spec, ends, radius, worst),
    )


def _pushing(spec: Specification, ends: Ends, radius: float, inverters: Ints) -> tuple[str, ...]:
    """The lines that make most of these inverters' needs."""
    chosen = np.zeros(ends.count + 1, dtype=bool)
    chosen[inverters] = True
    there = np.flatnonzero(chosen[ends.bus])
    some = Ends(ends.count, ends.bus[there], ends.coupling[there], ends.stiff[there])
    lines = there[leading(some.terms(radius, spec.drift).max(axis=0))] % spec.network.n_lines
    return tuple(dict.fromkeys(line_names(spec.network, lines)))
