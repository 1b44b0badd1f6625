"""The full model, rebuilt from a case in balls. Its equations are listed in docs/proofs.md.

Every unknown x has one equation, T x' = (a linear form). Where T is 0 it is solved for.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from droopcert.core.arrays import Complexes, Ints
from droopcert.proof.v2.balls import Ball, joined
from droopcert.proof.v2.document import StepCase
from droopcert.proof.v2.responses import LinearBalls


class CaseEquations:
    """`y` and `r` give the places of each block of signals and of remainders.

    A complex block has a row of places for its real parts, and one for its imaginary parts. The
    inputs are the steps, with this `current` for each MW, and then the waveforms.
    """

    def __init__(self, case: StepCase, current: Ball) -> None:
        self.case, laws, rest, terms = case, case.inverters, case.conductors, case.load_terms
        n, groups = len(laws["name"]), len(case.load_groups["reach"])
        owns = 1.0 * (rest["inverter"] == np.arange(n)[:, None])
        self.mean = Ball(owns) / owns.sum(axis=1, keepdims=True)
        self.of_current, self.of_terminal = _unit(rest["current"]), _unit(rest["terminal"])
        self.member = 1.0 * (laws["island"][:, None] == np.arange(case.islands))
        self.turning = np.flatnonzero(case.fluxes["island"] >= 0)
        self.in_group = 1.0 * (terms["group"] == np.arange(groups)[:, None])
        smooth, k = Ball(self.in_group * ~terms["kink"]), Ball(terms["exponent"])
        self.slope = smooth @ (k * terms["weight"])
        self.bend = smooth @ (k * (k - 1.0) * terms["weight"] * 0.5)

        real = dict.fromkeys(("angle", "speed", "power", "error", "magnitude"), n)
        unknowns = real | {"frame": case.islands}
        pairs = {"flux": len(case.fluxes["island"]), "load": groups, "recovery": groups}
        self.x, count = _places(unknowns, pairs)
        pairs = {"source": n, "power": n, "delivered": n, "flux": len(self.turning), "load": groups}
        self.r, self.remainders = _places({"level": n}, pairs)

        # A linear form is a row of coefficients: of the unknowns, the remainders, w and w'.
        ends = np.cumsum([count, self.remainders, case.inputs, case.inputs])
        x = {name: _picked(places, ends[-1]) for name, places in self.x.items()}
        r = {name: _picked(count + places, ends[-1]) for name, places in self.r.items()}

        def drawn(name: str, block: int) -> Ball:
            columns = joined([current * case.steps[name], case.waveforms[name]], axis=1)
            before, after = (
                np.zeros((len(columns.mid), k)) for k in (ends[block - 1], ends[-1] - ends[block])
            )
            return joined([before, columns, after], axis=1)

        rows, signals = self._forms(x, r, drawn("b", 2), drawn("d", 2) + drawn("d_rate", 3))
        sizes = {name: (np.iscomplexobj(form.mid), len(form.mid)) for name, form in signals.items()}
        self.y, _ = _places(
            *({k: s for k, (c, s) in sizes.items() if c == p} for p in (False, True))
        )
        lags = np.zeros(count)
        for name, places in self.x.items():
            lags[places] = rows[name][0]
        forms = _stacked({name: rows[name][1] for name in self.x}, self.x)
        self.linear = _solved(lags, forms, _stacked(signals, self.y), ends)

    def _forms(
        self, x: dict[str, Ball], r: dict[str, Ball], into_flux: Ball, into_ports: Ball
    ) -> tuple[dict[str, tuple[Any, Ball]], dict[str, Ball]]:
        """Each unknown's T and linear form, and each signal's form."""
        case, mean, circuit = self.case, self.mean, self.case.circuit
        laws = {name: column[:, None] for name, column in case.inverters.items()}
        owner, m = case.conductors["inverter"], len(case.conductors["inverter"])
        e0, i0, v0 = (case.conductors[k][:, None] for k in ("source", "current", "terminal"))
        weights = Ball(self.member.T * laws["base"].T)
        frame = weights / (weights @ np.ones((len(self.member), 1)))

        angle = x["angle"] - Ball(self.member) @ (frame @ x["angle"])
        magnitude = x["magnitude"] / (mean @ e0)
        source = magnitude + angle * 1j + r["source"]
        e = source[owner] * e0
        given = joined([e, x["load"], x["recovery"], x["frame"]])
        turned = Ball(np.eye(len(circuit["a"]))[:, self.turning]) @ r["flux"]
        flow = Ball(circuit["a"]) @ x["flux"] + Ball(circuit["b"]) @ given + into_flux + turned
        ports = Ball(circuit["c"]) @ x["flux"] + Ball(circuit["d"]) @ given + into_ports
        i, v, u = ports[:m], ports[m : 2 * m], ports[2 * m :]

        voltage = v * self.of_terminal.conj()[:, None]
        level = mean @ voltage.real + r["level"]
        delivered = mean @ (v * i0.conj() + i.conj() * v0)
        sent = mean @ (e * i0.conj() + i.conj() * e0)
        power = _either(laws["at_terminal"], delivered, sent) + r["power"]
        regulates = laws["voltage_ki"] > 0
        sensed = _either(laws["at_terminal"], level, x["magnitude"]) * regulates
        error = power.imag * laws["voltage_droop"] + sensed
        is_read = (regulates | (laws["voltage_droop"] != 0))[:, 0]
        torque = -x["power"] - x["angle"] * laws["damping"] - x["speed"] * laws["tau"]
        drooped = -x["magnitude"] - x["error"]
        asked = u.real * self.slope[:, None] + u * case.load_groups["generator"][:, None]

        # In an island that nothing ties to an angle, angles count from its first inverter's.
        first = np.zeros((len(self.member),) * 2)
        for members in self.member.T > 0:
            first[members, members.argmax()] = not laws["damping"][members].any()
        turning = _either(
            first.diagonal()[:, None] > 0, x["angle"], x["speed"] - Ball(first) @ x["speed"]
        )
        rows = {
            "angle": (1 - first.diagonal(), turning),
            "speed": (laws["inertia"][:, 0], torque * case.omega * 0.5),
            "power": (laws["filter"][:, 0], power.real - x["power"]),
            "error": (laws["voltage_filter"][:, 0] * is_read, error - x["error"]),
            "magnitude": (
                np.where(regulates, 1, laws["voltage_lag"])[:, 0],
                _either(regulates, -x["error"] * laws["voltage_ki"], drooped),
            ),
            "frame": (0, frame @ x["speed"] - x["frame"]),
            "flux": (1, flow),
            "load": (1, x["recovery"]),
            "recovery": (0, (asked + r["load"] - x["load"]) / case.load_lag - x["recovery"]),
        }
        return rows, {
            "angle": angle,
            "magnitude": magnitude,
            "speed": x["speed"],
            "frame": x["frame"],
            "level": level,
            "zero": Ball(np.zeros_like(level.mid[:1])),
            "source": source,
            "current": i * self.of_current.conj()[:, None],
            "voltage": voltage,
            "delivered": delivered + r["delivered"],
            "flux": x["flux"][self.turning],
            "load": u,
        }


def _solved(lags: NDArray[Any], forms: Ball, signals: Ball, ends: Ints) -> LinearBalls:
    """Eliminate the unknowns that have no lag. Then shift the states, so that w' drives none."""
    states, solved = np.flatnonzero(lags), np.flatnonzero(lags == 0)
    closing = forms[solved][:, solved].inverse() @ forms[solved]
    rates, signals = (part - part[:, solved] @ closing for part in (forms[states], signals))
    rates = rates / lags[states, None]
    r, w, rate = (slice(*ends[k : k + 2]) for k in range(3))
    a, c = rates[:, states], signals[:, states]
    b_w, d_w = rates[:, w] + a @ rates[:, rate], signals[:, w] + c @ rates[:, rate]
    return LinearBalls(a, rates[:, r], c, signals[:, r], b_w, d_w, signals[:, rate])


def _places(real: dict[str, int], pairs: dict[str, int]) -> tuple[dict[str, Ints], int]:
    places, count = {}, 0
    for name, size in (real | pairs).items():
        shape = (2, size) if name in pairs else (size,)
        places[name] = count + np.arange(np.prod(shape)).reshape(shape)
        count += places[name].size
    return places, count


def _picked(places: Ints, width: int) -> Ball:
    rows = 1.0 * (places[..., None] == np.arange(width))
    return Ball(rows if places.ndim == 1 else rows[0] + 1j * rows[1])


def _stacked(forms: dict[str, Ball], places: dict[str, Ints]) -> Ball:
    parts = ((forms[name].real, forms[name].imag)[: at.ndim] for name, at in places.items())
    return joined([part for pair in parts for part in pair])


def _either(which: NDArray[Any], one: Ball, other: Ball) -> Ball:
    return Ball(np.where(which, one.mid, other.mid), np.where(which, one.radius, other.radius))


def _unit(value: Complexes) -> Ball:
    """Each value's direction. Any will do for a current that is too small to matter."""
    direction = np.where(np.abs(value) < 1e-30, 1, value)
    return Ball(direction) / abs(Ball(direction))
