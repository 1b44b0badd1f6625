"""The grid-following inverter: a PLL, a current that follows it, and the curves of IEEE 1547."""

# `setting` makes a field, so it may stand as a default.
# ruff: noqa: RUF009

import math
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from droopcert.core.arrays import Bools, Floats, Texts
from droopcert.core.inverters import PARAMETERS, Inverters
from droopcert.core.limits import (
    CURRENT_LIMITER,
    FREQUENCY_RANGE,
    TERMINAL_VOLTAGE,
    VOLTAGE_RANGE,
    Bound,
    Trip,
)
from droopcert.core.nameplate import GRID_FOLLOWING
from droopcert.core.parameters import Allowed, Parameter
from droopcert.core.units import FEW_SECONDS, MILLISECONDS, PER_CENT, PER_UNIT
from droopcert.devices.blocks import crossed
from droopcert.devices.device import Response, Role, State, Terminal, setting
from droopcert.devices.follower import Follower
from droopcert.numerics.curves import Polyline, Power
from droopcert.numerics.trace import Traced, Value, curve, polar, where

FREQUENCY, _ASKED = "PLL frequency", "asked current"
_SOONER = 0.9
"""The limiter senses the voltage through this part of the current's lag, and so acts in time."""
_TO_90_PERCENT = 2.3
"""The standard's response time is this many time constants."""
_FULL_OUTPUT = 1.001
"""A dispatch at the rating is within it, to the power flow's tolerance."""
_VOLTAGES, _HERTZ = (0.88, 1.10), (58.8, 61.2)
"""The range of continuous operation. At 50 Hz, frequencies are five sixths of the standard's."""
_VOLT_VAR = {
    "A": {"v1": 0.9, "v2": 1.0, "v3": 1.0, "v4": 1.1, "q1": 0.25, "q4": -0.25, "var_time": 10.0},
    "B": {"v1": 0.92, "v2": 0.98, "v3": 1.02, "v4": 1.08, "q1": 0.44, "q4": -0.44, "var_time": 5.0},
}
_VOLT_WATT = {"knee": 1.06, "foot": 1.1, "floor": 0.2, "watt_time": 10.0}
_FREQUENCY_WATT = {"dead_band": 0.036, "droop": 0.05, "droop_time": 5.0}
_TRIPS = {
    "OV2": ((1.2, 0.16),) * 3,
    "OV1": ((1.1, 2), (1.1, 2), (1.1, 13)),
    "UV1": ((0.7, 2), (0.7, 10), (0.88, 21)),
    "UV2": ((0.45, 0.16), (0.45, 0.16), (0.5, 2)),
    "OF2": ((62, 0.16),) * 3,
    "OF1": ((61.2, 300),) * 3,
    "UF1": ((58.5, 300),) * 3,
    "UF2": ((56.5, 0.16),) * 3,
}
"""The threshold and the seconds of each setting, in categories I, II and III."""
_CATEGORIES = "I", "II", "III"
_EXCESS = Polyline((4.0, 0.0), (8.0, 4.0))
"""Of 4 + x, it is x where that is positive."""
_UNITS = {
    "pu": PER_UNIT,
    "s": FEW_SECONDS,
    "ms": MILLISECONDS,
    "Hz": {"Hz": 1.0, "mHz": 1e-3},
    "%": PER_CENT,
}


def _column(column: str, meaning: str, default: float | str, unit: str = "", **more: Any) -> Any:
    """A `default` in words is worked out by `GridFollowing.of`."""
    more |= {"if_absent": default} if isinstance(default, str) else {"default": default}
    return setting(Parameter(column, meaning, units=_UNITS.get(unit, {}), **more))


def _point(name: str, meaning: str) -> Any:
    """One coordinate of the volt-var curve."""
    spelt = {f"QV_CURVE_{name}": "pu"}
    allowed = Allowed.SIGNED if name[0] == "Q" else Allowed.POSITIVE
    column = f"volt_var_{name.lower()}_pu"
    return _column(column, meaning, "as `volt_var`", "pu", allowed=allowed, symbols=spelt)


# fmt: off
@dataclass(frozen=True, eq=False, kw_only=True)
class GridFollowing(Follower):
    """With v the positive sequence of its voltage, θ the PLL's angle and v_q = Im(v e^(−jθ)),

        θ̇ = pll_kp v_q + slip            d slip/dt = pll_ki v_q

    In the PLL's frame, it delivers a balanced current that follows (P − jQ)/|v| through a lag. The
    curves read the mean magnitude of its voltages through a lag of one cycle, and the frequency
    that `slip` gives. P is the least of the frequency-watt power, the volt-watt limit, and what the
    rating leaves beside Q.

    In a simulation, the current is held to its limit while the `sensed` voltage asks for more.
    A setting of a curve that is off is NaN.
    """

    kind = GRID_FOLLOWING

    pll_kp: Floats = _column("pll_kp", "Grid-following: its PLL's gain, in rad/s per pu", 50.0)
    pll_ki: Floats = _column("pll_ki", "Its PLL's integral gain, in rad/s² per pu", 900.0)
    current_lag: Floats = _column("current_lag_ms", "The lag of its current", 0.005, "ms",
                                  per_unit=1000, mistaken=("filter_ms",))
    current_limit: Floats = setting(PARAMETERS["current_limit"])
    most: Floats = setting(PARAMETERS["max_power"])
    least: Floats = setting(PARAMETERS["min_power"])
    category: Texts = _column("category", "Its trip settings in IEEE 1547: `I`, `II` or `III`",
                              "`III`", allowed=Allowed.TEXT, choices=_CATEGORIES,
                              aliases=("abnormal category", "ride-through category",
                                       "NP_ABNORMAL_OP_CAT"))
    response: Floats = _column("response_s", "The time to 90%, of each curve that gives no other",
                               "the standard's", "s",
                               aliases=("response time", "open-loop response time", "OLRT"))

    volt_var: Texts = _column("volt_var", "Its volt-var curve in IEEE 1547: `A`, `B` or `none`",
                              "`B` if a point is given, else `none`", allowed=Allowed.TEXT,
                              choices=("A", "B", "none"), aliases=("volt-var curve", "Q(V)"),
                              mistaken=("voltage_droop_pct", "voltage_damping", "voltage_pu"))
    v1: Floats = _point("V1", "The voltage below which it delivers Q1")
    v2: Floats = _point("V2", "Where its dead band begins")
    v3: Floats = _point("V3", "Where that ends")
    v4: Floats = _point("V4", "The voltage above which it delivers Q4")
    q1: Floats = _point("Q1", "Q1, on the rating")
    q4: Floats = _point("Q4", "Q4. Absorbing is negative")
    var_time: Floats = _column("volt_var_response_s", "That curve's time to 90%",
                               "5, or 10 for `A`", "s", symbols={"QV_OLRT": "s"})

    volt_watt: Floats = _column("volt_watt", "Yes if it has the volt-watt curve of IEEE 1547",
                                "yes if a point is given", allowed=Allowed.FLAG, aliases=("P(V)",))
    knee: Floats = _column("volt_watt_v1_pu", "The voltage up to which it may deliver its rating",
                           "1.06", "pu", symbols={"PV_CURVE_V1": "pu"})
    foot: Floats = _column("volt_watt_v2_pu", "The voltage above which it is held to P2", "1.1",
                           "pu", symbols={"PV_CURVE_V2": "pu"})
    floor: Floats = _column("volt_watt_p2_pu", "P2, on the rating", "0.2", "pu",
                            allowed=Allowed.SIGNED, symbols={"PV_CURVE_P2": "pu"})
    watt_time: Floats = _column("volt_watt_response_s", "That curve's time to 90%", "10", "s",
                                symbols={"PV_OLRT": "s"})

    frequency_watt: Floats = _column("frequency_watt", "Yes if it has the frequency droop of IEEE "
                                     "1547", "yes", allowed=Allowed.FLAG,
                                     aliases=("freq-watt", "P(f)"))
    dead_band: Floats = _column("frequency_watt_deadband_hz", "Its dead band, either side", "0.036",
                                "Hz", allowed=Allowed.ZERO_OR_MORE)
    droop: Floats = _column("frequency_watt_droop_pct", "Its droop", "5", "%", per_unit=100,
                            mistaken=("frequency_droop_pct", "frequency_droop_hz"))
    droop_time: Floats = _column("frequency_watt_response_s", "Its time to 90%", "5", "s",
                                 symbols={"PF_OLRT": "s"})
    # fmt: on

    @classmethod
    def of(cls, table: Inverters, frequency: float) -> Self:
        given, filled = super().of(table, frequency), dict[str, Any]()
        volt_var = np.where(given._gives(_VOLT_VAR["B"]), "B", "none")
        volt_var = np.where(given.volt_var == "", volt_var, given.volt_var)
        volt_watt = np.where(np.isnan(given.volt_watt), given._gives(_VOLT_WATT), given.volt_watt)
        frequency_watt = np.nan_to_num(given.frequency_watt, nan=1.0)
        for on, defaults in (
            *((volt_var == name, defaults) for name, defaults in _VOLT_VAR.items()),
            (volt_watt == 1, _VOLT_WATT),
            (frequency_watt == 1, _FREQUENCY_WATT),
        ):
            for name, default in defaults.items():
                own, shared = getattr(given, name), given.response if "time" in name else np.nan
                usual = np.where(np.isnan(shared), default, shared)
                own = np.where(np.isnan(own), usual, own)
                filled[name] = np.where(on, own, filled.get(name, np.nan))
        return replace(
            given,
            current_limit=np.nan_to_num(table.current_limit, nan=1.2),
            category=np.where(given.category == "", "III", given.category),
            volt_var=volt_var,
            volt_watt=volt_watt,
            frequency_watt=frequency_watt,
            **filled,
        )

    def _gives(self, names: dict[str, float]) -> Bools:
        return np.asarray(~np.isnan([getattr(self, name) for name in names]).all(axis=0))

    def faults(self) -> list[tuple[Bools, str]]:
        points = np.array([self.v1, self.v2, self.v3, self.v4, self.knee, self.foot])
        return [
            (
                np.nan_to_num(np.abs(points - 1)).max(axis=0) > 0.5,
                "the voltages of a curve are per unit, from 0.5 to 1.5. Write 0.92 for 92%",
            ),
            (
                (self.v1 >= self.v2) | (self.v2 > self.v3) | (self.v3 >= self.v4),
                "a volt-var curve has V1 < V2 ≤ V3 < V4. Give all four, in that order",
            ),
            (
                (np.fmax(np.abs(self.q1), np.abs(self.q4)) > 1) | (np.abs(self.floor) > 1),
                "Q1, Q4 and P2 are per unit, and at most 1. Write 0.44 for 44%",
            ),
            (
                (self.q1 < 0) | (self.q4 > 0),
                "a volt-var curve delivers Q1 and absorbs Q4. Make Q1 positive and Q4 negative",
            ),
            (self.knee >= self.foot, "a volt-watt curve has V1 < V2. They are probably swapped"),
            (self.dead_band > 5, "the dead band is in hertz. Write 0.036 for 36 mHz"),
            (self.droop < 0.001, "frequency_watt_droop_pct is in per cent. Write 5 for 0.05"),
        ]

    def states(self) -> tuple[State, ...]:
        return (
            State("current"),
            State("pll_angle", role=Role.LEAD),
            State("slip"),
            State("sensed"),
            State("active", self.frequency_watt == 1),
            State("measured", (self.volt_watt == 1) | self._regulates, Role.VOLTAGE),
            State("ceiling", self.volt_watt == 1, Role.VOLTAGE),
            State("reactive", self._regulates, Role.VOLTAGE),
        )

    def initialize(self, terminal: Terminal) -> dict[str, Any]:
        positive, size = terminal.positive(), terminal.mean(abs(terminal.voltage))
        asked = np.nan_to_num(-terminal.mean(terminal.voltage * terminal.current.conj()))
        x = SimpleNamespace(
            active=asked.real,
            ceiling=self._volt_watt(size),
            reactive=np.where(self._regulates, self._volt_var(size), asked.imag),
            least=np.minimum(asked.real, np.nan_to_num(self.least / self.base)),
        )
        # Beyond its dead band, the droop goes from the dispatch to each end of the range.
        most = np.fmax(asked.real, self.most / self.base)
        return vars(x) | {
            "current": (self._power(x) / positive).conj(),
            "pll_angle": np.angle(positive),
            "slip": 0.0,
            "measured": size,
            "sensed": abs(positive),
            "dispatch": asked.real,
            "loading": np.where(self._regulates, 0, np.abs(most + 1j * asked.imag)),
            "most": most,
        }

    def current(self, x: SimpleNamespace, terminal: Terminal) -> Value:
        return x.current * -terminal.phase

    def equations(self, x: SimpleNamespace, terminal: Terminal) -> Response:
        positive, frame = terminal.positive(), polar(1.0, x.pll_angle)
        error = (positive * frame.conj()).imag
        turning = self.pll_kp * error + x.slip - terminal.frame_speed
        power, size = self._power(x), abs(positive)
        wanted, asked = power.conj() * frame / size, power / x.sensed
        if terminal.saturates and not isinstance(asked, Traced):
            limiting = np.abs(asked) > self.current_limit
            most = np.maximum(np.abs(wanted) / self.current_limit, 1)
            wanted = np.where(limiting, wanted / most, wanted)
        hertz = (self.omega + x.slip) / (2 * math.pi)
        rates = {
            "current": (wanted - x.current) / self.current_lag + 1j * turning * x.current,
            "pll_angle": turning,
            "slip": self.pll_ki * error,
            "sensed": (size - x.sensed) / (_SOONER * self.current_lag),
        }
        if self.frequency_watt.any():
            droop = crossed(terminal, self._frequency_watt(x), hertz)
            rates["active"] = _towards(droop, x.active, self.droop_time)
        if self.volt_watt.any() or self._regulates.any():
            rates["measured"] = (terminal.mean(abs(terminal.voltage)) - x.measured) * self._hertz
            ceiling = curve(self._volt_watt, x.measured)
            rates["ceiling"] = _towards(ceiling, x.ceiling, self.watt_time)
            reactive = crossed(terminal, self._volt_var, x.measured)
            rates["reactive"] = _towards(reactive, x.reactive, self.var_time)
        return Response(rates, readings={FREQUENCY: hertz, _ASKED: asked, "dispatch": x.loading})

    def limits(self) -> list[Bound]:
        low, high = (edge * self._hertz / 60 for edge in _HERTZ)
        return [
            Bound(CURRENT_LIMITER, _ASKED, "pu", high=self.current_limit),
            Bound("rated output", "dispatch", "pu", high=_FULL_OUTPUT, settled=True),
            Bound(VOLTAGE_RANGE, TERMINAL_VOLTAGE, "pu", *_VOLTAGES),
            Bound(FREQUENCY_RANGE, FREQUENCY, "Hz", low, high),
        ]

    def trips(self) -> list[Trip]:
        category, found = np.searchsorted(_CATEGORIES, self.category), []
        for name, settings in _TRIPS.items():
            edge, seconds = np.moveaxis(np.array(settings, dtype=float)[category], -1, 0)
            if name[1] == "V":
                found.append(Trip(name, TERMINAL_VOLTAGE, "pu", name[0] == "O", edge, seconds))
            else:
                edge = edge * self._hertz / 60
                found.append(Trip(name, FREQUENCY, "Hz", name[0] == "O", edge, seconds))
        return found

    @property
    def lags(self) -> tuple[Floats, ...]:
        slow = (time / _TO_90_PERCENT for time in (self.var_time, self.watt_time, self.droop_time))
        return self.current_lag, _SOONER * self.current_lag, np.array(1 / self._hertz), *slow

    def _power(self, x: SimpleNamespace) -> Value:
        """P + jQ. Reactive power comes first where the rating does not allow both."""
        active, ceiling, curtails = x.active, x.ceiling, self.volt_watt == 1
        if self._regulates.any():
            reactive = where(self._regulates, x.reactive, 0.0)
            room = curve(Power(0.5), 1 + 1e-6 - reactive * reactive)
            ceiling = where(self._regulates, where(curtails, _least(room, ceiling), room), ceiling)
            if (charges := self._regulates & (x.least < 0)).any():
                active = where(charges, -_least(-active, room), active)
        if (held := curtails | self._regulates).any():
            active = where(held, _least(active, ceiling), active)
        return active + 1j * x.reactive

    @property
    def _hertz(self) -> float:
        return self.omega / (2 * math.pi)

    @cached_property
    def _regulates(self) -> Bools:
        return np.asarray(self.volt_var != "none")

    @cached_property
    def _volt_var(self) -> Polyline:
        points = (self.v1, self.q1), (self.v2, 0.0), (self.v3, 0.0), (self.v4, self.q4)
        return Polyline(*((np.nan_to_num(v, nan=1), np.nan_to_num(q)) for v, q in points))

    @cached_property
    def _volt_watt(self) -> Polyline:
        knee, foot, floor = np.nan_to_num([self.knee, self.foot, self.floor], nan=1)
        return Polyline((knee, 1.0), (foot, floor))

    def _frequency_watt(self, x: SimpleNamespace) -> Polyline:
        band, span = np.nan_to_num(self.dead_band), np.nan_to_num(self.droop, nan=1) * self._hertz
        low, high = self._hertz - band, self._hertz + band
        # A range that rounding cannot tell from none would be a jump.
        more, less = (np.round(part, 9) for part in (x.most - x.dispatch, x.dispatch - x.least))
        return Polyline(
            (low - span * more, x.dispatch + more),
            (low, x.dispatch),
            (high, x.dispatch),
            (high + span * less, x.dispatch - less),
        )


def _least(one: Value, other: Value) -> Value:
    return one - curve(_EXCESS, 4 + one - other)


def _towards(wanted: Value, state: Value, response: Floats) -> Value:
    """The rate of a lag with this time to 90%."""
    return (wanted - state) * np.nan_to_num(_TO_90_PERCENT / response)
