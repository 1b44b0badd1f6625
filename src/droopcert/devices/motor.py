"""A three-phase induction motor with its load and its starter, fitted to a data sheet.

It is the fifth-order model, with all leakage on the stator's side. Per unit on the rating, in a
frame that turns at ω, with the stator current i, the rotor flux ψ, the speed n and s = ω − n:

    (X′/ω₀) i' = v − R_s i − jω (X′ i + ψ) − ψ'/ω₀
    ψ'/ω₀      = R(s) (i − ψ/X_m) − jsψ                       R(s) = R₀ + (R₁ − R₀) s
    2H n'      = Im(ψ* i) − R₁ |i₂|² − T (b + (1 − b) n²)

The rotor's resistance rises with slip, as that of deep bars does, so one cage fits both the running
and the locked rotor. The negative sequence i₂ meets the locked rotor's impedance at every speed.
"""

# `setting` makes a field, so it may stand as a default.
# ruff: noqa: RUF009

from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Texts
from droopcert.core.inverters import PARAMETERS, Inverters, or_default
from droopcert.core.limits import STALL, Bound
from droopcert.core.nameplate import MOTOR
from droopcert.core.parameters import Allowed, Parameter
from droopcert.core.units import PER_CENT, PER_UNIT
from droopcert.devices.device import Response, Role, State, Terminal, setting
from droopcert.devices.follower import Follower
from droopcert.numerics.curves import Polyline
from droopcert.numerics.trace import Value, curve, direction, where

DIRECT, STAR_DELTA, SOFT, DRIVE = "direct", "star-delta", "soft", "vfd"
_HORSEPOWER = 0.7457e-3  # MW
# fmt: off
_NEMA_CODES = {"A": 3.15, "B": 3.55, "C": 4.0, "D": 4.5, "E": 5.0, "F": 5.6, "G": 6.3, "H": 7.1,
               "J": 8.0, "K": 9.0, "L": 10.0, "M": 11.2, "N": 12.5, "P": 14.0, "R": 16.0,
               "S": 18.0, "T": 20.0, "U": 22.4}
"""The most locked-rotor kVA for each hp that a code letter of NEMA MG 1 allows."""
_HP = Parameter("hp", "Motor: its shaft power in horsepower, in place of `max_kw`",
                aliases=("horsepower",), if_absent="none")
_CODE = Parameter("nema_code", "Motor: its code letter, in place of `locked_rotor_pu`",
                  allowed=Allowed.TEXT, choices=tuple(_NEMA_CODES), aliases=("code letter",),
                  if_absent="none")
_CURRENT = Parameter("locked_rotor_pu", "Motor: its current at standstill, on the rating",
                     units=PER_UNIT, default=6.0, aliases=("locked rotor current",))
_FACTOR = Parameter("locked_rotor_pf", "Motor: its power factor at standstill", units=PER_UNIT,
                    default=0.25, aliases=("locked rotor power factor", "starting power factor"))
_SLIP = Parameter("slip_pct", "Motor: its slip at rated power", units=PER_CENT, per_unit=100,
                  aliases=("rated slip",), if_absent="from its locked rotor")
_BREAKAWAY = Parameter("breakaway_pct", "Motor: its load's torque at standstill, of that at "
                       "speed. The rest grows with the square of speed", units=PER_CENT,
                       per_unit=100, allowed=Allowed.ZERO_OR_MORE, default=0.1)
_STARTER = Parameter("starter", f"Motor: `{DIRECT}`, `{STAR_DELTA}`, `{SOFT}` or `{DRIVE}`",
                     allowed=Allowed.TEXT, choices=(DIRECT, STAR_DELTA, SOFT, DRIVE),
                     if_absent=f"`{DIRECT}`")
_SOFT_LIMIT = Parameter("soft_limit_pu", "Motor: the current to which a soft starter holds it",
                        units=PER_UNIT, default=3.5)
# fmt: on

_USUAL_OUTPUT, _USUAL_INERTIA = 0.8, 0.5
"""Shaft kW for each kVA, which is efficiency times power factor; and seconds."""
_ROTOR_LOCKED, _ROTOR_RUNNING = 0.6, 0.3
"""The rotor's resistance at standstill and at rated slip, as parts of the locked rotor's whole."""
_WINDAGE = 1e-3
"""A trace of torque that rises with speed, so that no linear model has a free integrator."""
_LONGEST = 60.0
"""Seconds. A start that takes longer counts as a stall."""
_DRIVE_LAG, _DRIVE_TORQUE, _DRIVE_GAIN, _DRIVE_LOWEST = 0.02, 1.1, 10.0, 0.7
"""A drive's current lags by these seconds. It gives at most this part of rated torque, closes a gap
in speed at this rate in 1/s, and holds its power down to this voltage."""
_FRICTION = Polyline((0.99, -1.0), (1.01, 1.0))
"""Of 1 + n. The torque at standstill holds the rotor, and does not turn it backwards."""
_CHANGEOVER, _CLOSING = 0.2, 1000.0
"""The slip at which star changes to delta, and the rate in 1/s at which a contactor closes."""
_FAR = 1e4


class Windings(NamedTuple):
    """The equivalent circuit, per unit on the rating."""

    stator: Complexes
    """R_s + jX′."""
    magnetising: Floats
    running: Floats
    locked: Floats
    """R₀ and R₁."""
    rated_slip: Floats

    @classmethod
    def fitted(cls, output: Floats, locked: Complexes, slip: Floats) -> Self:
        """It has this impedance when `locked`, and gives this `output` at rated current.

        Where the rated `slip` is NaN, the rotor has a usual part of the resistance.
        """
        given, slip, susceptance = slip, np.nan_to_num(slip), 0 * output
        rotor = _ROTOR_LOCKED * locked.real
        for _ in range(40):
            stator = locked - 1 / (1 / rotor - 1j * susceptance)
            factor = np.minimum(stator.real + output / (1 - slip), 1)
            gap = 1 / (factor + 1j * np.sqrt(1 - factor**2) - stator)
            susceptance = -gap.imag
            usual = np.minimum(_ROTOR_RUNNING * locked.real * gap.real, 0.5)
            slip = np.where(np.isnan(given), usual, given)
            rotor = np.maximum(_ROTOR_LOCKED * locked.real, slip / gap.real)
        running = (slip / gap.real - rotor * slip) / (1 - slip)
        return cls(stator, 1 / susceptance, running, rotor, slip)

    def resistance(self, slip: Value) -> Value:
        return self.running + (self.locked - self.running) * slip

    def impedance(self, slip: Value) -> Value:
        rotor = self.resistance(slip)
        return self.stator + rotor / (slip - 1j * rotor / self.magnetising)

    def slip(self, torque: Floats, voltage: Floats | float) -> Floats:
        """On the stable side of the torque curve, or at its peak if that is less than `torque`."""
        ratio = 1j * self.magnetising / (self.stator + 1j * self.magnetising)
        behind = self.stator * ratio
        least = 2 * np.abs(torque * behind)
        middle = np.maximum(np.abs(ratio * voltage) ** 2 - 2 * torque * behind.real, least + 1e-12)
        conductance = 2 * torque / (middle + np.sqrt(middle**2 - least**2))
        return np.asarray(self._slip_at(conductance))

    @property
    def up_to_speed(self) -> Floats:
        """The slip at which the rotor conducts half of what it does at the peak of torque."""
        return self._slip_at(0.5 / np.abs(self.stator))

    def _slip_at(self, conductance: Floats) -> Floats:
        return conductance * self.running / (1 - conductance * (self.locked - self.running))


@dataclass(frozen=True, eq=False, kw_only=True)
class Motor(Follower):
    """Behind a drive it is a constant power, at unity power factor."""

    kind = MOTOR
    plotted: ClassVar = {"speed": "motor speed (pu)"}
    is_load = True
    wires = 3

    shaft: Floats = setting(PARAMETERS["max_power"])
    horsepower: Floats = setting(_HP)
    locked_current: Floats = setting(_CURRENT)
    code: Texts = setting(_CODE)
    locked_factor: Floats = setting(_FACTOR)
    rated_slip: Floats = setting(_SLIP)
    inertia: Floats = setting(PARAMETERS["inertia"])
    breakaway: Floats = setting(_BREAKAWAY)
    starter: Texts = setting(_STARTER)
    soft_limit: Floats = setting(_SOFT_LIMIT)
    drawn: Floats
    """The MW that its row says it draws, or NaN."""
    unread: Bools
    """Its row fills in something that can have no effect."""

    @classmethod
    def _common(cls, table: Inverters) -> dict[str, Any]:
        limited = ~np.isnan(table.own.get(_SOFT_LIMIT.column, np.nan))
        unread = limited & (or_default(table, _STARTER) != SOFT)
        unread |= (table.wires == 4) | ~np.isnan(table.reactive_power)
        return super()._common(table) | {"drawn": -table.active_power, "unread": unread}

    @classmethod
    def rating(cls, table: Inverters) -> Floats:
        return _shaft(table) / _USUAL_OUTPUT

    @classmethod
    def of(cls, table: Inverters, frequency: float) -> Self:
        motor = super().of(table, frequency)
        shaft = np.where(np.isnan(_shaft(table)), _USUAL_OUTPUT * motor.base, _shaft(table))
        per_hp = np.array([_NEMA_CODES.get(code, np.nan) for code in motor.code.tolist()])
        coded = per_hp / 1000 * shaft / _HORSEPOWER / motor.base
        given = _typed(table, _CURRENT.column, table.own.get(_CURRENT.column, np.nan * shaft))
        return replace(
            motor,
            shaft=shaft,
            locked_current=np.where(~given & (coded > 0), coded, motor.locked_current),
            inertia=np.where(np.isnan(table.inertia), _USUAL_INERTIA, table.inertia),
        )

    def settings(self) -> dict[tuple[Parameter, ...], Any]:
        return {
            (PARAMETERS["max_power"], _HP): self.shaft,
            (_CURRENT, _CODE): self.locked_current,
            (_FACTOR,): self.locked_factor,
            (_SLIP,): self.windings.rated_slip,
            (PARAMETERS["inertia"],): self.inertia,
            (_BREAKAWAY,): self.breakaway,
            (_STARTER,): np.where(self.starter == "", DIRECT, self.starter),
            (_SOFT_LIMIT,): np.where(self.starter == SOFT, self.soft_limit, np.nan),
        }

    def faults(self) -> list[tuple[Bools, str]]:
        output, windings = self.shaft / self.base, self.windings
        per_hp = 1000 * self.locked_current * self.base * _HORSEPOWER / self.shaft
        most = np.vectorize(lambda code: _NEMA_CODES.get(code, np.nan))(self.code)
        amperes = "It is a multiple of the rated current, usually 5 to 8, and not amperes"
        # fmt: off
        return [
            (self.has_phase & (self.conductors != 3),
             "a motor's row needs three phases. Enter a single-phase motor as a load"),
            (np.abs(self.horsepower * _HORSEPOWER / self.shaft - 1) > 0.05,
             "hp and max_kw disagree. Both are the shaft power, at 0.746 kW for each hp"),
            (output > 0.97,
             "the shaft power is about 0.8 of rating_kva, which is the input, and here it is more "
             "than 0.97. If max_kw is in horsepower, use the column hp. If rating_kva is the "
             "shaft's kW, move it to max_kw"),
            (output < 0.3,
             "the shaft power is less than 0.3 of rating_kva. It is the rated power, in kW. For a "
             "motor that is lightly loaded, give the power that it draws as a negative p_kw"),
            ((self.locked_current < 2.5) | (self.locked_current > 25),
             f"locked_rotor_pu must be from 2.5 to 25. {amperes}. Leave any starter out of it"),
            (np.abs(per_hp / most - 0.95) > 0.15,
             "nema_code and locked_rotor_pu disagree. Keep one. The code is the letter for "
             "locked-rotor kVA, and not the design letter"),
            (self.locked_factor > 0.75,
             "locked_rotor_pf is the power factor at standstill, usually 0.15 to 0.5. This looks "
             "like the running one, or like a percentage"),
            (~(self.inertia > 0) | (self.inertia > 30),
             "inertia_s is H of the motor and its load, above 0 and at most 30 s. From J in kg·m² "
             "and the speed ω in rad/s, it is J ω² / (2000 rating_kva)"),
            ((self.drawn < 0) | (self.drawn > 1.5 * self.base),
             "p_kw is the power that a row delivers, so a motor's is negative, and at most 1.5 "
             "times its rating. For its rated shaft power, use max_kw"),
            (self.unread,
             "a motor has no q_kvar of its own choice, has 3 wires, and has a soft_limit_pu only "
             f"with the starter {SOFT}. Clear that cell"),
            (self.breakaway > 1.5, "breakaway_pct must be at most 150"),
            ((self.starter == SOFT) & ((self.soft_limit < 1.5) | (self.soft_limit > 10)),
             "soft_limit_pu must be from 1.5 to 10. For 350%, write 3.5"),
            (~(windings.stator.real > 0) | (self.rated_slip > 0.2),
             "slip_pct needs more rotor resistance than the locked rotor has. Check that it is in "
             "per cent of synchronous speed, and check locked_rotor_pf"),
            (~((windings.magnetising > 0) & (windings.magnetising < 100) & (windings.running > 0)),
             "no motor has this shaft power, rating and locked rotor, since nothing is left to "
             "magnetise it. rating_kva is the shaft power over efficiency and power factor"),
            (~(windings.up_to_speed > 1.05 * windings.rated_slip),
             "with so little locked-rotor current, this motor could barely carry its rated load. "
             "Give locked_rotor_pu at full voltage, without any starter"),
        ]
        # fmt: on

    def warnings(self) -> list[tuple[int, str]]:
        torque = self.windings.locked * self.locked_current**2 * self.base / self.shaft
        text = (
            "A motor has less than 40% of its rated torque at standstill, as a cage that is fitted "
            "to running data has. For a start, give its locked_rotor_pf, usually 0.15 to 0.5."
        )
        return [(int(k), text) for k in np.flatnonzero((torque < 0.4) & (self.starter != DRIVE))]

    @cached_property
    def windings(self) -> Windings:
        factor = np.minimum(self.locked_factor, 1)
        locked = (factor + 1j * np.sqrt(1 - factor**2)) / self.locked_current
        with np.errstate(all="ignore"):
            return Windings.fitted(self.shaft / self.base, locked, self.rated_slip)

    def dispatch(self) -> Complexes:
        drawn = self.base / self.windings.impedance(self.windings.rated_slip).conj()
        return np.asarray(np.where(self.starter == DRIVE, -drawn.real, -drawn))

    def states(self) -> tuple[State, ...]:
        on_line = self.starter != DRIVE
        currents = State("positive"), State("negative", on_line & (self.conductors == 3))
        bypass = State("bypass", np.isin(self.starter, (STAR_DELTA, SOFT)))
        return *currents, State("flux", on_line), State("speed", role=Role.SPEED), bypass

    def initialize(self, terminal: Terminal) -> dict[str, Any]:
        """Its load is the one at which it would draw the power asked at 1 pu."""
        windings, drive = self.windings, self.starter == DRIVE
        torque = power = terminal.mean(terminal.voltage * terminal.current.conj()).real
        for _ in range(12):
            slip = windings.slip(torque, 1.0)
            torque = power - windings.stator.real / np.abs(windings.impedance(slip)) ** 2
        positive, negative = self._sequences(terminal)
        actual = np.where(drive, slip, windings.slip(torque, np.abs(positive)))
        current = positive / windings.impedance(actual)
        flux = (positive - windings.stator * current) / 1j
        return {
            "positive": np.where(drive, power / positive.conj(), current),
            "negative": ~drive * negative / windings.impedance(1.0),
            "flux": flux,
            "axis": direction(flux),
            "speed": 1 - actual,
            "load": torque / (self.breakaway + (1 - self.breakaway) * (1 - slip) ** 2),
            "set_speed": 1 - slip,
            "loss": power - torque * (1 - slip),
            "bypass": 1.0,
            "starting": 0 * power,
        }

    def at_standstill(self) -> dict[str, Any]:
        still = {"positive": 0j, "negative": 0j, "flux": 0j, "speed": 0.0}
        return still | {"bypass": 0.0, "starting": 1.0}

    def current(self, x: SimpleNamespace, terminal: Terminal) -> Value:
        return x.positive * terminal.phase + x.negative * terminal.phase.conj()

    def equations(self, x: SimpleNamespace, terminal: Terminal) -> Response:
        friction = self.breakaway * curve(_FRICTION, 1 + x.speed)
        load = x.load * (friction + (1 - self.breakaway) * x.speed**2)
        load = load + _WINDAGE * (x.speed - x.set_speed)
        found = {} if (drive := self.starter == DRIVE).all() else self._on_line(x, terminal)
        for name, value in self._driven(x, terminal, load).items() if drive.any() else ():
            found[name] = where(drive, value, found.get(name, 0.0))
        rates = found | {"speed": (found["torque"] - load) / (2 * self.inertia)}
        return Response(rates, readings={"speed": x.speed, "slip": found["slip"]})

    def limits(self) -> list[Bound]:
        most, rated = self.windings.up_to_speed, self.windings.rated_slip
        return [Bound(STALL, "slip", "pu", high=most, settled=True, origin=rated, lasts=_LONGEST)]

    def _sequences(self, terminal: Terminal) -> tuple[Value, Value]:
        positive = terminal.positive()
        return positive, terminal.mean(terminal.voltage * terminal.phase) * (self.conductors == 3)

    def _on_line(self, x: SimpleNamespace, terminal: Terminal) -> dict[str, Value]:
        windings, frequency = self.windings, 1 + terminal.frame_speed / self.omega
        slip, (positive, negative) = frequency - x.speed, self._sequences(terminal)
        tap, rising, closing = 1.0, 0.0, _CLOSING * (1 - x.bypass)
        if x.starting.any():
            # The contactor that ends a start holds itself in, once the slip has let it close.
            due = np.where(self.starter == SOFT, 1.5 * windings.rated_slip, _CHANGEOVER)
            pull = _between(-1, 50 * (due - slip), 1) + 4 * x.bypass
            closing = _CLOSING * (_between(0, pull, 1) - x.bypass)
        if (star := (1 - 3**-0.5) * x.starting * (self.starter == STAR_DELTA)).any():
            tap, rising = 1 - star * (1 - x.bypass), star * closing
        if (soft := x.starting * (self.starter == SOFT)).any():
            rotor = windings.resistance(slip)
            driving = positive - x.flux * (1j * x.speed - rotor / windings.magnetising)
            series = soft * (1 - x.bypass) * self._thyristors(driving, windings.stator + rotor)
            positive = positive - _drop(series, x.positive, driving, windings.stator + rotor)
            negative = negative - _drop(series, x.negative, negative, windings.impedance(1.0))

        forward, backward, leakage = x.positive / tap, x.negative / tap, windings.stator.imag
        # For a tight proof, the rotor is on the axes of its steady flux, one product with the slip
        # serves both windings, and the torque has a flux that the stiff terminal voltage holds.
        flux, cage = x.flux / x.axis, (forward - x.flux / windings.magnetising) / x.axis
        rise, held = windings.locked - windings.running, flux + leakage * cage
        change = x.axis * (windings.running * cage + slip * (rise * cage - 1j * flux))
        turning = 1j * frequency * (leakage * forward + x.flux)
        behind = windings.stator.real * forward + turning + change
        locked = windings.impedance(1.0) + 1j * leakage * (frequency - 1)
        gain = self.omega / leakage * tap
        braking = windings.locked * (backward * backward.conj()).real
        return {
            "positive": gain * (tap * positive - behind) + rising * forward,
            "negative": gain * (tap * negative - locked * backward) + rising * backward,
            "flux": self.omega * change,
            "torque": held.real * cage.imag - held.imag * cage.real - braking,
            "slip": slip,
            "bypass": closing,
        }

    def _thyristors(self, voltage: Value, impedance: Value) -> Value:
        """The reactance in series that holds the current to a soft starter's limit."""
        square = (voltage * voltage.conj()).real / self.soft_limit**2 - impedance.real**2
        return _between(0, _between(1e-6, square) ** 0.5 - impedance.imag)

    def _driven(self, x: SimpleNamespace, terminal: Terminal, load: Value) -> dict[str, Value]:
        """A drive gives the torque that brings the motor to its set speed, up to a limit."""
        voltage = self._sequences(terminal)[0]
        torque = load + 2 * self.inertia * _DRIVE_GAIN * (x.set_speed - x.speed)
        if x.starting.any():
            most = _DRIVE_TORQUE * np.maximum(self.shaft / self.base, x.load)
            torque = most - _between(0, most - torque)
        held = curve(Polyline((_DRIVE_LOWEST, _DRIVE_LOWEST), (_FAR, _FAR)), voltage)
        asked = (torque * x.speed + x.loss) * voltage * held**-2
        lag = (asked - x.positive) / _DRIVE_LAG
        return {"positive": lag, "torque": torque, "slip": 1 - x.speed}


def _shaft(table: Inverters) -> Floats:
    """The rated shaft power in MW, where the table gives it."""
    from_hp = _HORSEPOWER * or_default(table, _HP)
    typed = _typed(table, "max_power", table.max_power)
    return np.where(~typed & (from_hp > 0), from_hp, table.max_power)


def _typed(table: Inverters, name: str, values: Floats) -> Bools:
    """The rows that give these values themselves, and do not inherit them from a feeder file."""
    return np.where([name in own.split() for own in table.inherited], False, ~np.isnan(values))


def _between(least: float, value: Value, most: float = _FAR) -> Value:
    """The `value`, held within these ends. A curve takes only positive arguments."""
    return curve(Polyline((_FAR + least, least), (_FAR + most, most)), _FAR + value)


def _drop(reactance: Value, current: Value, voltage: Value, impedance: Value) -> Value:
    """Across thyristors: that of a reactance in the steady state, but an offset current dies."""
    return reactance * (current + (1j - 1) * voltage / (impedance + 1j * reactance))
