"""The grid-forming inverter: frequency droop, a virtual synchronous machine, or angle droop."""

# `setting` makes a field, so it may stand as a default.
# ruff: noqa: RUF009

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np

from droopcert.core.arrays import Bools, Floats
from droopcert.core.inverters import GRID_FORMING, PARAMETERS, TERMINAL, Inverters
from droopcert.core.parameters import Allowed, Combined, Parameter
from droopcert.core.units import (
    FEW_SECONDS,
)
from droopcert.devices.blocks import lag
from droopcert.devices.device import Response, Role, State, Terminal, setting
from droopcert.devices.inner_loops import InnerLoops
from droopcert.numerics.trace import Value, direction, polar, where

_WITHOUT_LOOPS = (0.008, 0.05, 0.1), (1.87, 1.32, 1.2)
"""On Pogaku's case, a model with no inner loops overstates the droop margin by about these factors,
at these coupling reactances."""


def _column(name: str, meaning: str, default: float = 0.0, **more: Any) -> Any:
    more = {"allowed": Allowed.ZERO_OR_MORE, "combined": Combined.SAME} | more
    return setting(Parameter(name, meaning, default=default, **more))


@dataclass(frozen=True, eq=False, kw_only=True)
class GridForming(InnerLoops):
    """A source E e^(jx). With p, q and v its measured power and voltage, each after its filter,

        (2 inertia / ω₀) ẍ + tau ẋ + damping (x − x*) = p* − p
        voltage_lag Ė = V* − voltage_droop q − E         where voltage_ki is 0
        Ė = voltage_ki (V* − voltage_droop q − v)        elsewhere

    As in WECC's REGFM_B1, tau ẋ may act through a lag `droop_lag`. The swing equation may also
    have (d1 + d2 s/(s + washout)) ẋ/ω₀ on its left.

    Units are radians, seconds and per unit on the rating. A block that is absent has zeros.
    """

    kind = GRID_FORMING
    set_points: ClassVar[tuple[str, ...]] = ("set_power", "set_voltage", "set_angle")

    frequency_droop: Bools = setting(PARAMETERS["frequency_droop"])
    """It has frequency droop m_p, and so no `damping`, and a `tau` of 1/(m_p ω₀), which is infinite
    if it is isochronous."""
    damping: Floats = setting(PARAMETERS["damping"])
    """NaN for angle droop whose table gives none."""
    tau: Floats = setting(PARAMETERS["tau"])
    inertia: Floats = setting(PARAMETERS["inertia"])
    filter: Floats = setting(PARAMETERS["filter"])
    voltage_droop: Floats = setting(PARAMETERS["voltage_droop"], PARAMETERS["voltage_damping"])
    voltage_lag: Floats = setting(PARAMETERS["voltage_tau"])
    voltage_ki: Floats = setting(PARAMETERS["voltage_ki"])
    voltage_filter: Floats = setting(PARAMETERS["voltage_filter"])
    at_terminal: Bools = setting(PARAMETERS["measured_at"])
    """It measures at its terminal, and not at its source."""
    ripple_free: Floats = _column(
        "ripple_free",
        "Yes if it measures power without the double-frequency ripple, as with a SOGI",
        allowed=Allowed.FLAG,
        if_absent="no",
    )
    d1: Floats = _column("D1", "REGFM_B1: damping, in pu of power for 1 pu of speed")
    d2: Floats = _column("D2", "REGFM_B1: transient damping, in the same unit")
    washout: Floats = _column("wD", "REGFM_B1: the corner of D2's washout", units={"rad/s": 1.0})
    droop_lag: Floats = _column("Tp", "REGFM_B1: the lag of the droop", units=FEW_SECONDS)
    droops: Floats = _column(
        "FFlag", "REGFM_B1: yes if it has droop", 1.0, allowed=Allowed.FLAG, if_absent="yes"
    )

    @classmethod
    def of(cls, table: Inverters, frequency: float) -> Self:
        given, droops = super().of(table, frequency), table.has_frequency_droop
        measured = np.array(table.measured_at, dtype=str)
        time = np.where(droops, given.filter, np.nan_to_num(table.filter))
        in_papers_terms = np.nan_to_num(given.base / table.voltage_damping)
        gain = np.where(np.isnan(table.voltage_droop), in_papers_terms, table.voltage_droop)
        with np.errstate(divide="ignore"):
            stiffness = 1 / (given.omega * table.frequency_droop)
        return replace(
            given,
            frequency_droop=droops,
            damping=np.where(droops, 0.0, table.damping / given.base),
            tau=np.where(droops, stiffness, given.tau / given.base),
            filter=time,
            voltage_droop=gain,
            voltage_lag=np.nan_to_num(table.voltage_tau / table.voltage_damping),
            voltage_filter=np.where(np.isnan(table.voltage_filter), time, table.voltage_filter),
            at_terminal=np.where(measured == "", droops, measured == TERMINAL),
        )

    def settings(self) -> dict[tuple[Parameter, ...], Any]:
        """An empty cell stands for a block that is absent, or has a note of its own."""
        return {}

    def faults(self) -> list[tuple[Bools, str]]:
        swings = (self.d1 > 0) | (self.d2 > 0) | (self.droop_lag > 0)
        return [
            *super().faults(),
            (swings & ~(self.inertia > 0), "D1, D2 and Tp need an inertia. Give H, or clear them"),
            (
                np.isinf(self.tau) & (self.inertia > 0),
                "an isochronous inverter's frequency never moves, so it has no inertia. Clear it",
            ),
            (
                self.droops == 0,
                "an FFlag of 0, for no droop, is not modelled. Set it to 1",
            ),
            (
                self.has_loops & self.tied,
                "inner loops go with frequency droop. Clear their columns",
            ),
        ]

    def undamping(self) -> Floats:
        """The negative resistance of each source's droops at an offset current, less its own."""
        active, reactive = self.omega * self.filter, self.omega * self.voltage_filter
        gain = np.where(self.frequency_droop, 1 / (self.omega * self.tau), 0) / (1 + active**2)
        gain = gain + self.voltage_droop * reactive / (1 + reactive**2)
        return np.asarray(gain / 2 - self.impedance.real).ravel()

    def cautions(self, droop_margin: Callable[[], float]) -> list[tuple[Bools, str]]:
        reactance, (reactances, factors) = self.impedance.imag, _WITHOUT_LOOPS
        stiff = self.frequency_droop & ~self.has_loops & (reactance < reactances[-1])
        if stiff.any():
            stiff &= droop_margin() < 2 * np.interp(reactance, reactances, factors)
        text = (
            "The coupling reactance is small and no inner loops are given, so the droop margin may "
            "be overstated by 20 to 90%. Give the LC filter and the loops' gains."
        )
        return [(stiff, text)]

    def states(self) -> tuple[State, ...]:
        regulates = self.voltage_ki > 0
        filters = (self.voltage_filter > 0) & (regulates | (self.voltage_droop != 0))
        return (
            State("angle", role=Role.ANGLE),
            State("speed", self.inertia > 0),
            State("filter", self.filter > 0),
            State("magnitude", regulates | (self.voltage_lag > 0), Role.VOLTAGE),
            State("voltage_filter", filters, Role.VOLTAGE),
            State("droop", self.droop_lag > 0),
            State("washout", (self.d2 > 0) & (self.washout > 0)),
            State("reactive_filter", self._reactive_lag > 0, Role.VOLTAGE),
            *self.loop_states(),
        )

    def initialize(self, terminal: Terminal) -> dict[str, Any]:
        asked, loops = self.initialize_loops(terminal)
        magnitude = abs(asked)
        power, reactive, error = self._measured(terminal, magnitude)
        return {
            "angle": terminal.frame_angle,
            "speed": 0.0,
            "filter": power,
            "magnitude": magnitude,
            "voltage_filter": error,
            "reactive_filter": reactive,
            "set_power": power,
            "set_voltage": error + magnitude * (self.voltage_ki == 0),
            "set_angle": terminal.frame_angle,
            "droop": 0.0,
            "washout": 0.0,
            "lead": direction(asked),
            **loops,
        }

    def equations(self, x: SimpleNamespace, terminal: Terminal) -> Response:
        power, reactive, error = self._measured(terminal, x.magnitude)
        power, filtering = lag(self.filter, x.filter, power)
        error, error_filtering = lag(self.voltage_filter, x.voltage_filter, error)

        surplus, more = x.set_power - power - self.damping * (x.angle - x.set_angle), {}
        if self.d1.any() or self.d2.any() or self.droop_lag.any():
            lagged, more["droop"] = lag(self.droop_lag, x.droop, x.speed)
            more["washout"] = self.washout * (x.speed - x.washout)
            damped = self.d1 * x.speed + self.d2 * (x.speed - x.washout)
            lagging = np.where(self.droop_lag > 0, self.tau, 0.0) * (x.speed - lagged)
            surplus = surplus - damped / self.omega + lagging
        swing = 2 * self.inertia / self.omega / self.tau
        speed, acceleration = lag(swing, x.speed, surplus / self.tau)

        regulates, wanted = self.voltage_ki > 0, x.set_voltage - error
        magnitude, rising = lag(self.voltage_lag, x.magnitude, wanted)
        magnitude = where(regulates, x.magnitude, magnitude)
        rates = {
            "angle": speed,
            "speed": acceleration,
            "filter": filtering,
            "magnitude": where(regulates, self.voltage_ki * wanted, rising),
            "voltage_filter": error_filtering,
        }
        asked = x.lead * polar(magnitude, x.angle - terminal.frame_angle)
        source, loops = self.loops(x, terminal, asked, speed)
        reactive, rates["reactive_filter"] = lag(self._reactive_lag, x.reactive_filter, reactive)
        read = {"filtered kW": power, "filtered kvar": reactive}
        read = {name: 1000 * self.base * read[name] for name in read if name in self.limited}
        if "E" in self.limited:
            read["E"] = magnitude
        return Response(rates | more | loops, source, read)

    def scaled(self, factor: float) -> Self:
        return replace(self, damping=self.damping / factor, tau=self.tau / factor)

    @property
    def linear_droop(self) -> bool:
        return not (self.d1.any() or (self.d2 * (self.washout == 0)).any())

    @property
    def holds_dispatch(self) -> Bools:
        return self.frequency_droop & self.at_terminal

    @cached_property
    def _reactive_lag(self) -> Floats:
        """The droop filters q with v. Only a limiter on q needs it filtered apart."""
        unlimited = np.isnan(self.limiter_max_reactive) & np.isnan(self.limiter_min_reactive)
        return np.where(unlimited, 0.0, self.voltage_filter)

    @property
    def tied(self) -> Bools:
        return ~self.frequency_droop

    @property
    def lags(self) -> tuple[Floats, ...]:
        return self.filter, self.voltage_filter, self.voltage_lag, self.droop_lag

    def voltage_set_point(self, asked: Floats, reactive: Floats, terminal: Terminal) -> Floats:
        coupling = terminal.mean((terminal.source - terminal.voltage) * terminal.current.conj())
        return np.asarray(
            asked + self.voltage_droop * (reactive + ~self.at_terminal * coupling.imag)
        )

    def _measured(self, terminal: Terminal, magnitude: Value) -> tuple[Value, Value, Value]:
        """p, q, and the voltage control's error m_q q + v. Only an integrator takes in v."""
        sensed = where(self.at_terminal, terminal.voltage, terminal.source)
        power = terminal.measured_power(sensed, self.ripple_free == 0)
        error = self.voltage_droop * power.imag
        if (regulates := self.voltage_ki > 0).any():
            voltage = where(self.at_terminal, terminal.mean(abs(terminal.voltage)), magnitude)
            error = error + regulates * voltage
        return power.real, power.imag, error
