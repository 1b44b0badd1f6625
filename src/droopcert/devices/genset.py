"""The genset: a synchronous machine, a DEGOV1 governor and an SEXS voltage regulator."""

# `setting` makes a field, so it may stand as a default.
# ruff: noqa: RUF009

import math
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.polynomial import Polynomial

from droopcert.core.arrays import Bools, Floats
from droopcert.core.inverters import PARAMETERS, Inverters, or_default
from droopcert.core.limits import FIELD, THROTTLE, Bound
from droopcert.core.nameplate import GENSET
from droopcert.core.parameters import Allowed, Combined, Parameter
from droopcert.core.units import FEW_SECONDS, PER_UNIT
from droopcert.devices.blocks import delay, lag, lead_lag, limited
from droopcert.devices.device import Response, Role, Source, State, Terminal, setting
from droopcert.numerics.trace import Value, direction, nearest_phase, polar, where

CURRENT_LIMIT = 3.0
"""pu. A machine has no current limiter, and is usually built to sustain this for 10 s."""

_INERTIA, _POWER_FACTOR = 0.8, 0.8
_REVERSE, _MOTORING = 0.05, 0.1
"""Of the engine's kW: where a reverse-power relay trips, and what it takes with no fuel."""
_UNITS = {"pu": PER_UNIT, "s": FEW_SECONDS, "": {}}


def _parameter(
    column: str, unit: str, meaning: str, default: float | str, *symbols: str, **more: Any
) -> Parameter:
    """A `default` in words is worked out by `Genset.of`."""
    more |= {"if_absent": default} if isinstance(default, str) else {"default": default}
    spelt = dict.fromkeys(symbols, unit)
    return Parameter(
        column, meaning, units=_UNITS[unit], symbols=spelt, combined=Combined.SAME, **more
    )


def _column(*declared: Any, allowed: Allowed = Allowed.POSITIVE) -> Any:
    return setting(_parameter(*declared, allowed=allowed))


def _time(column: str, meaning: str, default: float) -> Any:
    return _column(column, "s", meaning, default, allowed=Allowed.ZERO_OR_MORE)


# fmt: off
_TRANSIENT = (
    _parameter("td0_transient_s", "s", "Its open-circuit T′d0", 2.5, "T'd0", "Tdop"),
    _parameter("td_transient_s", "s", "Or the short-circuit T′d", "none", "T'd"),
)
_SUBTRANSIENT = (
    _parameter("td0_subtransient_s", "s", "Its open-circuit T″d0", 0.035, "T''d0", "Tdopp"),
    _parameter("td_subtransient_s", "s", "Or the short-circuit T″d", "none", "T''d"),
)
_QUADRATURE = (
    _parameter("tq0_subtransient_s", "s", "Its open-circuit T″q0", 0.08, "T''q0", "Tqopp"),
    _parameter("tq_subtransient_s", "s", "Or the short-circuit T″q", "none", "T''q"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Genset(Source):
    """A salient-pole machine with no saturation. The stator, R + jX″, is the circuit's branch.

    In the rotor's frame the current is i_q − j i_d, and the rotor's flux gives e″ = e_q − j e_d.
    With ω the speed in pu, and a = (X″ − X_l)/(X′d − X_l),

        source = ω e″ − j ė″/ω₀             e_q = a e′ + (1 − a) ψ
        T″d0 ψ̇ = e′ − ψ − (X′d − X_l) i_d   T″q0 ė_d = (Xq − X″) i_q − e_d
        T′d0 ė′ = E_fd − e′ − (Xd − X′d) (i_d + (1 − a) T″d0 ψ̇/(X′d − X_l))
        2H ω̇ = torque − e_q i_q − e_d i_d

    Negative-sequence current reaches the rotor only as ripple, so its path is R + jX″.
    """

    kind = GENSET
    plotted: ClassVar = {"throttle": "throttle (pu)", "field voltage": "field voltage (pu)"}

    inertia: Floats = setting(PARAMETERS["inertia"])
    xd: Floats = _column("xd_pu", "pu", "Genset: its synchronous reactance Xd", "2.4, or 2 X′d "
                         "if more", "Xd")
    xq: Floats = _column("xq_pu", "pu", "Its Xq", "0.55 Xd", "Xq")
    transient: Floats = _column("xd_transient_pu", "pu", "Its X′d. Its X″d is `x_pu`", "1.6 X″d",
                                "X'd", "Xdp")
    leakage: Floats = _column("leakage_pu", "pu", "Its stator's leakage reactance", "0.5 X″d",
                              allowed=Allowed.ZERO_OR_MORE)
    field_time: Floats = setting(*_TRANSIENT)
    d_time: Floats = setting(*_SUBTRANSIENT)
    q_time: Floats = setting(*_QUADRATURE)
    max_negative: Floats = _column("negative_sequence_pu", "pu", "The most negative-sequence "
                                   "current that it may carry continuously", "none")

    droop: Floats = setting(PARAMETERS["frequency_droop"])
    governed: Bools | bool = False
    """Its row gives the governor's gain."""
    gain: Floats = _column("gov_k", "", "DEGOV1: the gain K, per second", 8.0)
    t1: Floats = _time("gov_t1", "The control box's T₁", 0.01)
    t2: Floats = _time("gov_t2", "Its T₂", 0.02)
    t3: Floats = _time("gov_t3", "Its lead T₃", 0.2)
    t4: Floats = _time("gov_t4", "The actuator's lead T₄", 0.25)
    t5: Floats = _time("gov_t5", "Its lag T₅", 0.009)
    t6: Floats = _time("gov_t6", "Its lag T₆", 0.0384)
    dead_time: Floats = _time("gov_td", "The engine's delay", 0.024)
    max_throttle: Floats = _column("gov_max", "pu", "The most torque, on the rating",
                                   "`max_kw` and the stator's loss")
    min_throttle: Floats = _column("gov_min", "pu", "The torque with no fuel", "−10% of `max_kw`",
                                   allowed=Allowed.SIGNED)

    voltage_droop: Floats = setting(PARAMETERS["voltage_droop"])
    avr_gain: Floats = _column("avr_k", "", "SEXS: the gain K", 120.0)
    ta: Floats = _time("avr_ta", "Its lead T_A itself, and not T_A/T_B", 1.0)
    tb: Floats = _time("avr_tb", "Its lag T_B", 5.0)
    te: Floats = _column("avr_te", "s", "The exciter's lag T_E", 0.06)
    max_field: Floats = _column("avr_max", "", "The field's ceiling, where 1 gives rated voltage "
                                "at no load", 6.0)
    min_field: Floats = _column("avr_min", "", "Its floor", 0.0, allowed=Allowed.SIGNED)
    # fmt: on

    @classmethod
    def of(cls, table: Inverters, frequency: float) -> Self:
        given, x = super().of(table, frequency), table.impedance.imag
        transient = _or(given.transient, np.fmin(1.6 * x, (x + given.xd) / 2))
        xd = _or(given.xd, np.fmax(np.fmax(2.4, 2 * transient), given.xq))
        xq = _or(given.xq, np.fmax(0.55 * xd, transient))
        most = _or(given.most_active, _POWER_FACTOR * given.base)

        def open_circuit(columns: tuple[Parameter, ...], high: Floats, low: Floats) -> Floats:
            typed = table.own.get(columns[0].column, np.nan)
            implied = or_default(table, columns[1]) * high / np.where(low > 0, low, np.nan)
            return _or(typed, _or(implied, columns[0].default))

        return replace(
            given,
            inertia=_or(table.inertia, _INERTIA),
            governed=~np.isnan(table.own.get("gov_k", np.nan * x)),
            xd=xd,
            xq=xq,
            transient=transient,
            leakage=_or(given.leakage, x / 2),
            field_time=open_circuit(_TRANSIENT, xd, transient),
            d_time=open_circuit(_SUBTRANSIENT, transient, x),
            q_time=open_circuit(_QUADRATURE, xq, x),
            voltage_droop=_or(given.voltage_droop, 0.0),
            most_active=most,
            least_active=_or(given.least_active, -_REVERSE * most),
            max_throttle=_or(given.max_throttle, most / given.base + table.impedance.real),
            min_throttle=_or(given.min_throttle, -_MOTORING * most / given.base),
        )

    def faults(self) -> list[tuple[Bools, str]]:
        x = self.impedance.imag
        order = "a machine has X″d < X′d < Xd, and X″d < Xq ≤ Xd"
        return [
            (x > 2, "x_pu is above 2, so it is probably in per cent. Write 0.16 for 16%"),
            (
                (x > 0.8) | (x >= self.xd),
                f"{order}. x_pu is the subtransient X″d, such as 0.16, and this is probably the "
                "synchronous reactance, which goes under xd_pu",
            ),
            (
                np.fmax(2 * self.transient, np.fmax(self.xd, self.xq)) > 10,
                "xd_pu, xq_pu or xd_transient_pu is probably in per cent. Write 0.26 for 26%",
            ),
            (x >= self.transient, f"{order}. x_pu and xd_transient_pu are probably swapped"),
            (self.transient >= self.xd, f"{order}. xd_pu and xd_transient_pu are probably swapped"),
            (self.xq > self.xd, f"{order}. xd_pu and xq_pu are probably swapped"),
            (self.xq <= 1.5 * x, f"{order}. xq_pu is probably X″q. Give the synchronous Xq"),
            (self.leakage >= x, "leakage_pu is a part of X″d, so it must be less than x_pu"),
            (
                self.d_time >= self.field_time,
                "a machine has T″d0 < T′d0. The two are probably swapped, or one is in ms",
            ),
            (self.inertia == 0, "a genset has inertia. Give inertia_s, or clear it"),
            (~(self.most_active > 0), "a genset's max_kw is its engine's, and must be above zero"),
            (self.min_throttle >= self.max_throttle, "gov_min must be below gov_max"),
            (self.min_field >= self.max_field, "avr_min must be below avr_max"),
            *(
                ((lead > 0) & (lags == 0), f"{one} needs a lag. Give {other}, or set both to 0")
                for lead, lags, one, other in (
                    (self.t3, self.t1, "gov_t3", "gov_t1"),
                    (self.t4, self.t5 + self.t6, "gov_t4", "gov_t5"),
                    (self.ta, self.tb, "avr_ta", "avr_tb"),
                )
            ),
        ]

    def warnings(self) -> list[tuple[int, str]]:
        found = []
        for k in np.flatnonzero(np.logical_not(self.governed)).tolist():
            dip = self.dip(k)
            hertz = dip * self.omega / (2 * math.pi)
            effect = f"dips the frequency by about {100 * dip:.2g}% ({hertz:.2g} Hz)"
            text = (
                "A genset has no governor data, so usual values are taken. With them, a step of "
                f"half its kW on the set alone {effect if dip < 1 else 'is unstable'}. Compare "
                "that with its data sheet, and give gov_k and inertia_s: more of either lessens "
                "the dip."
            )
            found.append((k, text))
        return found

    def states(self) -> tuple[State, ...]:
        return (
            State("angle", role=Role.ANGLE),
            State("speed"),
            State("field_flux", role=Role.VOLTAGE),
            State("d_damper"),
            State("q_damper"),
            State("box", self.t1 > 0),
            State("box_rate", self.t1 * self.t2 > 0),
            State("actuator", np.maximum(self.t5, self.t6) > 0),
            State("valve", np.minimum(self.t5, self.t6) > 0),
            State("throttle"),
            State("engine", self.dead_time > 0),
            State("engine_rate", self.dead_time > 0),
            State("regulator", self.tb > 0, Role.VOLTAGE),
            State("field", role=Role.VOLTAGE),
        )

    def initialize(self, terminal: Terminal) -> dict[str, Any]:
        source, x = terminal.source, self.impedance.imag
        phases = nearest_phase(source / source[:1])
        emf, current = (terminal.mean(each * phases.conj()) for each in (source, terminal.current))
        rotor = direction(emf + 1j * (self.xq - x) * current)
        emf, current = emf / rotor, current / rotor
        torque, field = (emf * current.conj()).real, emf.real - (self.xd - x) * current.imag
        field_flux = emf.real - (self.transient - x) * current.imag
        return {
            **dict.fromkeys(("speed", "box", "box_rate", "actuator", "valve", "engine_rate"), 0.0),
            **dict.fromkeys(("set_power", "throttle", "engine"), torque),
            "angle": terminal.frame_angle,
            "field_flux": field_flux,
            "d_damper": field_flux + (self.transient - self.leakage) * current.imag,
            "q_damper": -emf.imag,
            "regulator": field,
            "field": field,
            "set_voltage": self._sensed(terminal) + field / self.avr_gain,
            "phases": phases * rotor,
            "three_phase": 1.0 * (abs(terminal.mean(phases**2)) < 0.5),
        }

    def equations(self, x: SimpleNamespace, terminal: Terminal) -> Response:
        rotor = polar(1.0, x.angle - terminal.frame_angle)
        current = rotor * terminal.measured_power(x.phases)
        i_q, i_d = current.real, current.imag
        throttle, torque, governor = self._governor(x, terminal)
        field, regulator = self._regulator(x, terminal)

        mutual = self.transient - self.leakage
        a = (self.impedance.imag - self.leakage) / mutual
        damper = x.field_flux - x.d_damper - mutual * i_d
        reaction = (self.xd - self.transient) * (i_d + (1 - a) / mutual * damper)
        field_rate = (field - x.field_flux - reaction) / self.field_time
        d_rate = damper / self.d_time
        q_rate = ((self.xq - self.impedance.imag) * i_q - x.q_damper) / self.q_time
        emf = a * x.field_flux + (1 - a) * x.d_damper - 1j * x.q_damper
        induced = (a * field_rate + (1 - a) * d_rate - 1j * q_rate) / self.omega
        rates = {
            "angle": self.omega * x.speed,
            "speed": (torque - (emf * current).real) / (2 * self.inertia),
            "field_flux": field_rate,
            "d_damper": d_rate,
            "q_damper": q_rate,
        }
        read = {"throttle": throttle, "field voltage": field}
        if not np.isnan(self.max_negative).all():
            read["negative sequence"] = x.three_phase * terminal.mean(terminal.current * x.phases)
        source = x.phases * (rotor * ((1 + x.speed) * emf - 1j * induced))
        return Response(rates | governor | regulator, source, read)

    def limits(self, frequency_band: float, voltage_band: float) -> list[Bound]:
        own = []
        for (floor, ceiling), quantity, low, high in (
            (THROTTLE, "throttle", self.min_throttle, self.max_throttle),
            (FIELD, "field voltage", self.min_field, self.max_field),
        ):
            own.append(Bound(floor, quantity, "pu", low=low, origin=low + 1))
            own.append(Bound(ceiling, quantity, "pu", high=high, origin=low))
        if not np.isnan(high := self.max_negative).all():
            name = "negative-sequence limit"
            own.append(Bound(name, "negative sequence", "pu", high=high, settled=True))
        return [*super().limits(frequency_band, voltage_band), *own]

    def scaled(self, factor: float) -> Self:
        return replace(self, droop=self.droop * factor)

    def voltage_set_point(self, asked: Floats, reactive: Floats, terminal: Terminal) -> Floats:
        asked = _or(asked, 1.0)
        power = terminal.mean(terminal.voltage * terminal.current.conj()).real
        current = (power - 1j * reactive) / asked
        behind = asked + (self.impedance.real + 1j * self.xq) * current
        field = abs(behind) - (self.xd - self.xq) * (current / direction(behind)).imag
        return np.asarray(asked + self.voltage_droop * reactive + field / self.avr_gain)

    def dip(self, k: int) -> float:
        """The fall in speed of unit k, in pu, when it takes half of its kW alone and from no load.

        It is that of the linear governor, with no limits, and infinite if that is unstable.
        """
        p = SimpleNamespace(**{n: np.ravel(v)[k] for n, v in vars(self).items() if np.ndim(v)})
        s, step = Polynomial([0, 1]), p.most_active / p.base / 2
        leads = p.gain * (1 + p.t3 * s) * (1 + p.t4 * s)
        lags = s * (1 + p.t1 * s * (1 + p.t2 * s)) * (1 + p.t5 * s) * (1 + p.t6 * s)
        early, late = (1 + k * p.dead_time * s / 2 + (p.dead_time * s) ** 2 / 12 for k in (-1, 1))
        above = (lags + p.droop * leads) * late
        # A constant power takes more torque as the speed falls.
        below = ((2 * p.inertia * s - step) * above + leads * early).trim()
        if ((poles := below.roots()).real >= 0).any():
            return math.inf
        shares = above(poles) / below.deriv()(poles) / poles
        response = np.expm1(np.geomspace(0.01, 30, 400)[:, None] * poles) @ shares
        return float(step * response.real.max())

    def _governor(self, x: SimpleNamespace, terminal: Terminal) -> tuple[Value, Value, Any]:
        """DEGOV1's throttle, torque and rates. The throttle is its integrator."""
        rates, (low, high) = {}, (self.min_throttle, self.max_throttle)
        throttle, unwinding = limited(terminal, x.throttle, low, high)
        error = -x.speed - self.droop * (throttle - x.set_power)
        rates["box"], rates["box_rate"] = lag(self.t2, x.box_rate, lag(self.t1, x.box, error)[1])
        asked = where(self.t1 > 0, x.box + self.t3 * rates["box"], error)
        longer, shorter = np.maximum(self.t5, self.t6), np.minimum(self.t5, self.t6)
        asked, rates["actuator"] = lead_lag(self.t4, longer, x.actuator, asked)
        asked, rates["valve"] = lag(shorter, x.valve, asked)
        rates["throttle"] = self.gain * asked + unwinding
        torque, rates["engine"], rates["engine_rate"] = delay(
            self.dead_time, x.engine, x.engine_rate, throttle
        )
        return throttle, torque, rates

    def _regulator(self, x: SimpleNamespace, terminal: Terminal) -> tuple[Value, Any]:
        """SEXS's field voltage and rates."""
        error = self.avr_gain * (x.set_voltage - self._sensed(terminal))
        asked, rate = lead_lag(self.ta, self.tb, x.regulator, error)
        field, unwinding = limited(terminal, x.field, self.min_field, self.max_field)
        return field, {"regulator": rate, "field": (asked - x.field) / self.te + unwinding}

    def _sensed(self, terminal: Terminal) -> Value:
        voltage = terminal.mean(abs(terminal.voltage))
        if not self.voltage_droop.any():
            return voltage
        return voltage + self.voltage_droop * terminal.measured_power(terminal.voltage).imag


def _or(given: Floats | float, otherwise: Floats | float) -> Floats:
    return np.where(np.isnan(given), otherwise, given)
