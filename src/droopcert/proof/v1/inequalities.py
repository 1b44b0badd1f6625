"""Every inequality behind a claim, in ball arithmetic. This file is all that must be trusted.

A ball holds the true value, and a comparison of balls is true only if it is true of all their
points. So NaN passes nothing, and neither does a ball that is too wide to decide.

Bus k obeys τ_k ẋ_k = −d_k x_k − Σ Re(K (1 − e^(jΔ))) + w_k, with a term for each line end at k.
Δ is x_k less the far bus's x, which is 0 if that bus is stiff. Each coupling is K = j |K| e^(ja)
with |a| ≤ π, and a drift turns it.
"""

import operator
from collections.abc import Iterator

from flint import arb

from droopcert.proof.precision import precision
from droopcert.proof.v1.document import Proof, ProofCase, Witness

_BITS = 128
_MISMATCH = 1.000001e-3
"""The limit of the eip method, 0.1%, and room for rounding. The weights hold at any mismatch."""
_RELATIONS = {">": operator.gt, "≥": operator.ge, "≤": operator.le, "<": operator.lt}


class FalseClaim(Exception):
    """An inequality is not proved. The message names it, its place and both sides."""


def prove(proof: Proof) -> None:
    """Return if the whole claim holds, and raise `FalseClaim` if not."""
    with precision(_BITS):
        _settings(proof)
        for case in proof.cases:
            try:
                if proof.claim.method == "max-norm":
                    _max_norm(proof, case)
                elif case.witness is None:
                    raise FalseClaim("the witness is missing")
                else:
                    _eip(proof, case, case.witness)
            except FalseClaim as failure:
                where = f", in case {case.name!r}" if len(proof.cases) > 1 else ""
                raise FalseClaim(f"{failure}{where}") from None


def _require(text: str, left: arb, relation: str, right: arb, place: str = "") -> None:
    """`text` has {} for the relation."""
    if not _RELATIONS[relation](left, right):
        sides = f"{float(left):.15g} is not {relation} {float(right):.15g}"
        raise FalseClaim(f"{text.format(relation)} fails{place}: {sides}")


def _radians(degrees: float) -> arb:
    return arb.pi() * degrees / 180


def _settings(proof: Proof) -> None:
    claim = proof.claim
    _require("radius_deg {} 0", claim.radius_deg, ">", 0)
    _require("radius_deg {} 180", claim.radius_deg, "≤", 180)
    _require("margin_deg {} 0", claim.margin_deg, "≥", 0)
    _require("drift_deg {} 0", claim.drift_deg, "≥", 0)
    # Only the lines test the margin and the drift any further, and a case may have none.
    _require("margin_deg {} its most", claim.margin_deg, "≤", 180 if claim.method == "eip" else 360)
    _require("drift_deg {} 180", claim.drift_deg, "≤", 180)
    _require("rate {} 0", claim.rate, ">", 0)
    for k, name in enumerate(proof.inverters):
        at = f" at bus {name!r}"
        _require("damping {} 0", proof.damping[k], ">", 0, at)
        _require("tau {} 0", proof.tau[k], ">", 0, at)
        _require("swing_kw {} 0", claim.swing_kw[k], "≥", 0, at)


def _moving(case: ProofCase) -> Iterator[tuple[int, int, int]]:
    """Each line that has an inverter at an end, and its two buses."""
    for line, (i, j) in enumerate(case.ends):
        if i in case.inverters or j in case.inverters:
            yield line, i, j


def _polar(real: float, imag: float) -> tuple[arb, arb]:
    """|K| and a."""
    x, y = arb(real), arb(imag)
    return (x * x + y * y).sqrt(), arb.atan2(-x, y)


def _max_norm(proof: Proof, case: ProofCase) -> None:
    """V = max |x_k| falls in the box |x_k| ≤ r.

    Where the maximum is reached, at x_k = s > 0, every Δ = 2h is from 0 to κs: κ = 2, or 1 if the
    far bus is stiff. The end's term is |K| Δ cos(a + h) sinc h, so it pushes outwards by at most
    κ |K| s × `_push`. At x_k = −s, −a takes the place of a. With `need` the sum on the worse of
    these two faces, τ_k ṡ ≤ −(d_k − need_k) s + |w_k|.
    """
    claim, inverters = proof.claim, case.inverters
    _require("margin_deg {} 2 × radius_deg", claim.margin_deg, "≤", 2 * claim.radius_deg)
    box = claim.radius_deg
    if {i in inverters and j in inverters for _, i, j in _moving(case)} == {False}:
        # Every line ends at a stiff bus, so it takes a box as wide as the margin to cover that.
        box = max(box, claim.margin_deg)
        _require("margin_deg {} 180", box, "≤", 180)
    reach, drift = _radians(box) / 2, _radians(claim.drift_deg)
    upper, lower = dict.fromkeys(inverters, arb(0)), dict.fromkeys(inverters, arb(0))
    for line, i, j in _moving(case):
        numbers = case.numbers[line]
        for here, there, (first, second) in ((i, j, numbers[:2]), (j, i, numbers[2:])):
            if here not in inverters:
                continue
            if case.bounded:  # Any smaller size, and any angle from −a to a: that is a drift.
                size, a, turn = arb(first), arb(0), drift + _radians(second)
            else:
                (size, a), turn = _polar(first, second), drift
            kappa = 2 if there in inverters else 1
            upper[here] += kappa * size * _push(a, kappa * reach, turn)
            lower[here] += kappa * size * _push(-a, kappa * reach, turn)
    radius = _radians(claim.radius_deg)
    for bus, k in inverters.items():
        at = f" at bus {case.buses[bus]!r}"
        d, need = arb(proof.damping[k]), upper[bus].max(lower[bus])
        reserve, swing_kw = arb(claim.rate) * proof.tau[k], 1000 * (d - need) * radius
        _require("damping {} need + rate × tau", d, "≥", need + reserve, at)
        _require("swing_kw {} (damping − need) × radius", claim.swing_kw[k], "≤", swing_kw, at)


def _push(a: arb, reach: arb, drift: arb) -> arb:
    """A bound on 0 and on −cos(a' + h) sinc h, for |a' − a| ≤ drift and 0 ≤ h ≤ reach ≤ π.

    The product is the mean of −cos from a' to a' + 2h, so it is at most 1: that is `near` if a'
    can pass ±π. Up to π, −cos falls and then rises, so its running mean is largest at an end:
    at h = 0, which is `near`, or at the last h. Beyond a' + 2h = π, sinc h only falls and −cos is
    bounded alone. Where it exceeds `near` and 0, that bound grows with a', which gives `far`.
    """
    pi = arb.pi()
    top = (a + drift).min(pi)
    far = -(top + reach).min(pi).cos() * reach.min((pi - top) / 2).sinc()
    near = -(abs(a) + drift).min(pi).cos()
    return near.max(far).max(arb(0))


def _eip(proof: Proof, case: ProofCase, witness: Witness) -> None:
    """‖x‖² = Σ τ x² falls in the ellipsoid ‖x‖² ≤ level.

    There every line has Δ² ≤ level (1/τ_i + 1/τ_j), within its margin, so it adds at most
    weight × (x_i + x_j)² to ‖x‖ d‖x‖/dt. The sum is xᵀQx, where Q has no negative entry. A v > 0
    with d v ≥ Q v + rate τ v then gives D − Q ⪰ rate T, and so
    d‖x‖/dt ≤ −rate ‖x‖ + √(Σ w²/τ).
    """
    claim, inverters = proof.claim, case.inverters
    level, rate, drift = arb(witness.level), arb(claim.rate), _radians(claim.drift_deg)
    v, inverse = [arb(0)] * len(case.buses), [arb(0)] * len(case.buses)
    tau_sum = swing_sum = arb(0)
    for (bus, k), value in zip(inverters.items(), witness.vector, strict=True):
        _require("witness {} 0", value, ">", 0, f" at bus {case.buses[bus]!r}")
        v[bus], inverse[bus] = arb(value), 1 / arb(proof.tau[k])
        swing = arb(claim.swing_kw[k]) / 1000
        tau_sum += proof.tau[k]
        swing_sum += swing * swing * inverse[bus]
    qv = [arb(0)] * len(case.buses)
    for line, i, j in _moving(case):
        on, margin_deg = f" on line {case.line_names[line]!r}", witness.line_margins_deg[line]
        _require("margin_deg {} the line's margin", claim.margin_deg, "≤", margin_deg, on)
        margin, widest = _radians(margin_deg), level * (inverse[i] + inverse[j])
        _require("level × (1/tau_i + 1/tau_j) {} margin²", widest, "≤", margin * margin, on)
        part = _weight(case.numbers[line], case.bounded, drift + margin / 2, on) * (v[i] + v[j])
        qv[i] += part
        qv[j] += part
    for bus, k in inverters.items():
        least, at = qv[bus] / v[bus] + rate * proof.tau[k], f" at bus {case.buses[bus]!r}"
        _require("damping {} (Qv)/v + rate × tau", proof.damping[k], "≥", least, at)
    radius = _radians(claim.radius_deg)
    _require("radius² × Σ tau {} level", radius * radius * tau_sum, "≤", level)
    _require("Σ swing²/tau {} rate² × level", swing_sum, "≤", rate * rate * level)


def _weight(numbers: tuple[float, ...], bounded: bool, turn: arb, on: str) -> arb:
    """A line's weight. Its couplings are (1 ± e)(g + jb) e^(±jθ), with g + jb = j size e^(−jψ).

    With u = θ + Δ/2, the line adds
        −sinc(Δ/2) [(b cos u + e g sin u) Δ² + (g sin u + e b cos u) Δ (x_i + x_j)].
    For |u| ≤ φ = |θ| + turn, completing the square gives `exact`. The method takes the paper's
    weight where that is larger.

    Both grow with the size, |θ| and |e|. They grow with |ψ| too if |e| ≤ 2 sin φ: in t = tan |ψ|,
    log `exact` has a slope of at least 2 sin φ / (t sin φ + |e|) − t / (1 + t²) ≥ 0.
    So an envelope's weight is that of its bounds.
    """
    if bounded:
        size, mismatch = arb(numbers[0]), arb(numbers[3])
        psi, theta = _radians(numbers[1]), _radians(numbers[2])
    else:
        (near, a_near), (far, a_far) = _polar(*numbers[:2]), _polar(*numbers[2:])
        size, psi, theta = (near + far) / 2, -(a_near + a_far) / 2, (a_near - a_far) / 2
        mismatch = abs(near - far) / size
    g, b, e, phi = size * abs(psi.sin()), size * psi.cos(), mismatch / 2, abs(theta) + turn
    _require("b {} 0", b, ">", 0, on)
    _require("the mismatch of the ends {} 0.1%", mismatch, "≤", _MISMATCH, on)
    _require("|set angle| + drift + margin / 2 {} 90°", phi * 180 / arb.pi(), "<", 90, on)
    sin, cos = phi.sin_cos()
    if bounded:
        _require("the mismatch of an envelope {} 4 sin φ", mismatch, "≤", 4 * sin, on)
    cross, pull = g * sin + e * b, b * cos - e * g * sin
    _require("b cos φ − |e g| sin φ {} 0", pull, ">", 0, on)
    paper, exact = g * g * sin / (b * cos * cos), cross * cross / pull
    return paper.max(exact) / 4
