"""A case of version 2, translated in balls into the system, operations and limits of version 3.

Its equations are listed in the package's docstring. Every unknown x has one,
T x' = (a linear form), and where T is 0 it is solved for.
"""

import math
from typing import Any

import numpy as np
from flint import acb, arb
from numpy.typing import NDArray

from droopcert.core.arrays import Complexes, Ints
from droopcert.proof.fields import Table
from droopcert.proof.precision import precision
from droopcert.proof.v2.parse import CircuitCase
from droopcert.proof.v3.balls import UNIT, Ball, Number, Sums, ball, joined
from droopcert.proof.v3.document import MATRICES, Devices, StepCase, StepClaim
from droopcert.proof.v3.limits import ProvedLimit, claimed_limits

_MONITORED = ("speed", "level", "delivered")
_SETTINGS = {
    "damping": "damping_pu",
    "tau": "tau_pu",
    "inertia": "inertia_s",
    "filter": "filter_s",
    "voltage_droop": "voltage_droop_pu",
    "voltage_lag": "voltage_lag_s",
    "voltage_ki": "voltage_ki",
    "voltage_filter": "voltage_filter_s",
    "at_terminal": "at_terminal",
}
"""Each with its header in a device table."""


def devices_of(case: CircuitCase) -> Devices:
    """The inverters, in the file's own units. One that is not rated has no current limit."""
    laws, blank = case.inverters, np.array(None)
    return {
        "label": laws["name"].tolist(),
        "rating_kva": np.where(laws["rated"], 1000 * laws["base"], blank).tolist(),
        "current_limit_pu": np.where(laws["rated"], laws["current_limit"], blank).tolist(),
    } | {header: laws[name].tolist() for name, header in _SETTINGS.items()}


def limits_of(claim: StepClaim, case: CircuitCase) -> list[ProvedLimit]:
    """Version 2 tests the limits that are claimed, and no others."""
    return claimed_limits(claim, devices_of(case), _hertz(case))


def translated(claim: StepClaim, case: CircuitCase) -> StepCase:
    with precision(256):
        factor = arb(claim.step_pf)
        current = complex(acb(1, -(1 - factor**2).sqrt() / factor))
    equations = _Equations(case, Ball(current, 4 * UNIT * abs(current)))
    y, r, each = equations.y, equations.r, np.ones(len(case.inverters["name"]))
    return StepCase(
        case.name,
        devices_of(case),
        _hertz(case),
        claim.step_pf,
        equations.signals,
        case.buses | dict.fromkeys(("up_kw", "down_kw"), case.buses["step_kw"]),
        equations.limits(limits_of(claim, case)),
        equations.products(),
        _pairs(np.stack([y["magnitude"], y["angle"]]), r["source"], each, each),
        *equations.curves(),
        equations.system,
        case.witness,
    )


class _Equations:
    """`y` and `r` give the places of each block of signals and of remainders.

    A complex block has a row of places for its real parts, and one for its imaginary parts. The
    inputs are the steps, with this `current` for each MW, and then the waveforms.
    """

    def __init__(self, case: CircuitCase, current: Ball) -> None:
        self.case, laws, rest, terms = case, case.inverters, case.conductors, case.load_terms
        n, groups = len(laws["name"]), len(case.load_groups["reach"])
        owns = 1.0 * (rest["inverter"] == np.arange(n)[:, None])
        self.mean = Ball(owns) / owns.sum(axis=1, keepdims=True)
        self.of_current, self.of_terminal = _unit(rest["current"]), _unit(rest["terminal"])
        self.member = 1.0 * (laws["island"][:, None] == np.arange(case.islands))
        self.turning = np.flatnonzero(case.fluxes["island"] >= 0)
        self.terminal, self.share = abs(Ball(rest["terminal"])), self.mean.T @ np.ones(n)
        slopes = Ball(terms["exponent"]) * terms["weight"] * ~terms["kink"]
        self.slope = Sums(terms["group"], groups).enclosed(slopes)

        real = dict.fromkeys(("angle", "speed", "power", "error", "magnitude"), n)
        unknowns = real | {"frame": case.islands}
        pairs = {"flux": len(case.fluxes["island"]), "load": groups, "recovery": groups}
        self.x, count = _places(_shapes(unknowns, pairs))
        pairs = {"source": n, "power": n, "delivered": n, "flux": len(self.turning), "load": groups}
        self.r, remainders = _places(_shapes({"level": n}, pairs))

        # A linear form is a row of coefficients: of the unknowns, the remainders, w and w'.
        ends = np.cumsum([count, remainders, case.inputs, case.inputs])
        x = {name: _picked(places, ends[-1]) for name, places in self.x.items()}
        r = {name: _picked(count + places, ends[-1]) for name, places in self.r.items()}

        def drawn(name: str, block: int) -> Ball:
            columns = joined([current * case.steps[name], case.waveforms[name]], axis=1)
            before, after = (
                np.zeros((len(columns.mid), k)) for k in (ends[block - 1], ends[-1] - ends[block])
            )
            return joined([before, columns, after], axis=1)

        rows, signals = self._forms(x, r, drawn("b", 2), drawn("d", 2) + drawn("d_rate", 3))
        self.y, _ = _places(
            {k: (2,) * np.iscomplexobj(form.mid) + form.shape[:1] for k, form in signals.items()}
        )
        self.signals = sum(at.size for name, at in self.y.items() if name not in _MONITORED)
        lags = np.zeros(count)
        for name, places in self.x.items():
            lags[places] = rows[name][0]
        forms = _stacked({name: rows[name][1] for name in self.x}, self.x)
        self.system = _solved(lags, forms, _stacked(signals, self.y), ends)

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
            "frame": x["frame"],
            "source": source,
            "current": i * self.of_current.conj()[:, None],
            "voltage": voltage / self.terminal[:, None],
            "flux": x["flux"][self.turning],
            "load": u,
            "speed": x["speed"] * _hertz(case) / case.omega,
            "level": level,
            "delivered": delivered + r["delivered"],
        }

    def products(self) -> Table:
        """The powers, and the turning of an island's frame."""
        case, y, r, rows = self.case, self.y, self.r, []

        def add(into: Ints, weight: Number, left: Ints, right: Ints) -> None:
            weight = ball(weight) * np.ones(len(left))
            rows.extend([(into[0], left, right, weight.real), (into[1], left, right, weight.imag)])

        rest, owner = case.conductors, case.conductors["inverter"]
        by_voltage = self.share * self.of_current.conj() * rest["terminal"]
        by_source = self.share * self.of_current.conj() * rest["source"]
        terminal = case.inverters["at_terminal"][owner]
        for name, weight, sensed in (
            ("delivered", by_voltage, y["voltage"]),
            ("power", by_voltage * terminal, y["voltage"]),
            ("power", by_source * ~terminal, y["source"][:, owner]),
        ):
            for j, k in np.ndindex(2, 2):
                turn = (1, 1j)[j] * (1, -1j)[k]
                add(r[name][:, owner], weight * turn, sensed[j], y["current"][k])
        frame = y["frame"][case.fluxes["island"][self.turning]]
        add(r["flux"], -1j, frame, y["flux"][0])
        add(r["flux"], 1.0, frame, y["flux"][1])
        *places, weights = zip(*rows, strict=True)
        into, left, right = map(np.concatenate, places)
        return {"into": into, "left": left, "right": right, "weight": joined(weights)}

    def curves(self) -> tuple[Table, Table]:
        """The curves and their terms: each load group's law, then each terminal's magnitude."""
        case, y, r = self.case, self.y, self.r
        whole, one = np.ones(len(case.load_groups["reach"])), np.ones(len(self.share.mid))
        curves = _pairs(
            np.c_[y["load"], y["voltage"]],
            np.c_[r["load"], np.tile(r["level"][case.conductors["inverter"]], (2, 1))],
            joined([whole, self.share * self.terminal]),
            np.r_[whole, 0 * one],
        )
        curves["scaled"] = np.r_[whole, 0 * one] > 0
        curves["reach"] = np.r_[case.load_groups["reach"], 0.8 * one]
        magnitudes = {"group": len(whole) + np.arange(len(one)), "kink": one < 0}
        terms = {k: np.r_[law, magnitudes.get(k, one)] for k, law in case.load_terms.items()}
        return curves, terms | {"curve": terms["group"]}

    def limits(self, claimed: list[ProvedLimit]) -> Table:
        """A row for each claimed limit, or for a current limit one for each conductor."""
        case, y, rest = self.case, self.y, self.case.conductors
        each = np.arange(len(case.inverters["name"]))
        power = self.mean @ (Ball(rest["terminal"]) * rest["current"].conj())
        quantities = {
            "current limit": (rest["inverter"], abs(Ball(rest["current"])), *y["current"]),
            "rating": (each, power, *y["delivered"]),
            "frequency band": (each, Ball(0 * each + _hertz(case)), y["speed"], 0 * each - 1),
            "voltage band": (each, self.mean @ self.terminal, y["level"], 0 * each - 1),
        }
        rows = []
        for limit in claimed:
            owner, steady, along, across = quantities[limit.limit]
            for k in np.flatnonzero(case.inverters["name"][owner] == limit.element):
                rows.append((*limit, along[k], across[k], steady[[k]]))
        *columns, steadies = zip(*rows, strict=True)
        names = *ProvedLimit._fields, "along", "across"
        table, none = dict(zip(names, map(np.array, columns), strict=True)), np.full(len(rows), -1)
        return table | {
            "steady": joined(steadies),
            "base": none,
            "only": none,
            "metered": none > 0,
            "room": np.zeros(len(rows)),
        }


def _pairs(reads: Ints, into: Ints, real: Number, imag: Number) -> Table:
    """Operations of two arguments with no scale, given the weights of their two parts."""
    return {
        "read_a": reads[0],
        "read_b": reads[1],
        "into_real": into[0],
        "into_imag": into[1],
        **dict.fromkeys(("scale_a", "scale_b"), np.ones(reads.shape[1])),
        "weight_real": real,
        "weight_imag": imag,
    }


def _hertz(case: CircuitCase) -> float:
    """The nominal frequency. Its rounding does no harm, since the speeds are scaled to it."""
    return float(f"{case.omega / (2 * math.pi):.12g}")


def _solved(lags: NDArray[Any], forms: Ball, signals: Ball, ends: Ints) -> Table:
    """Eliminate the unknowns that have no lag. Then shift the states, so that w' drives none."""
    states, solved = np.flatnonzero(lags), np.flatnonzero(lags == 0)
    closing = forms[solved][:, solved].inverse() @ forms[solved]
    rates, signals = (part - part[:, solved] @ closing for part in (forms[states], signals))
    rates = rates / lags[states, None]
    r, w, rate = (slice(*ends[k : k + 2]) for k in range(3))
    a, c = rates[:, states], signals[:, states]
    b_w, d_w = rates[:, w] + a @ rates[:, rate], signals[:, w] + c @ rates[:, rate]
    matrices = a, rates[:, r], c, signals[:, r], b_w, d_w, signals[:, rate]
    return dict(zip(MATRICES, matrices, strict=True))


def _shapes(real: dict[str, int], pairs: dict[str, int]) -> dict[str, tuple[int, ...]]:
    return {k: (size,) for k, size in real.items()} | {k: (2, size) for k, size in pairs.items()}


def _places(shapes: dict[str, tuple[int, ...]]) -> tuple[dict[str, Ints], int]:
    places, count = {}, 0
    for name, shape in shapes.items():
        places[name] = count + np.arange(math.prod(shape)).reshape(shape)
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
