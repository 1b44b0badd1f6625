"""The grid-forming inverter: frequency droop, a virtual synchronous machine, or angle droop."""

# `setting` makes a field, so it may stand as a default.
# ruff: noqa: RUF009

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np

from droopcert.core.arrays import Bools, Floats
from droopcert.core.inverters import GRID_FORMING, PARAMETERS, TERMINAL, Inverters
from droopcert.devices.blocks import lag
from droopcert.devices.device import Response, Role, Source, State, Terminal, setting
from droopcert.numerics.trace import Value, polar, where


@dataclass(frozen=True, eq=False, kw_only=True)
class GridForming(Source):
    """A source E e^(jx). With p, q and v its measured power and voltage, each after its filter,

        (2 inertia / ω₀) ẍ + tau ẋ + damping (x − x*) = p* − p
        voltage_lag Ė = V* − voltage_droop q − E         where voltage_ki is 0
        Ė = voltage_ki (V* − voltage_droop q − v)        elsewhere

    Units are radians, seconds and per unit on the rating. A block that is absent has zeros.
    """

    kind = GRID_FORMING
    set_points: ClassVar[tuple[str, ...]] = ("set_power", "set_voltage", "set_angle")
    linear_droop = True

    frequency_droop: Bools = setting(PARAMETERS["frequency_droop"])
    """It has frequency droop m_p, and so no `damping`, and a `tau` of 1/(m_p ω₀)."""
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

    @classmethod
    def of(cls, table: Inverters, frequency: float) -> Self:
        given, droops = super().of(table, frequency), table.has_frequency_droop
        measured = np.array(table.measured_at, dtype=str)
        time = np.where(droops, given.filter, np.nan_to_num(table.filter))
        in_papers_terms = np.nan_to_num(given.base / table.voltage_damping)
        gain = np.where(np.isnan(table.voltage_droop), in_papers_terms, table.voltage_droop)
        return replace(
            given,
            frequency_droop=droops,
            damping=np.where(droops, 0.0, table.damping / given.base),
            tau=np.where(droops, 1 / (given.omega * table.frequency_droop), given.tau / given.base),
            filter=time,
            voltage_droop=gain,
            voltage_lag=np.nan_to_num(table.voltage_tau / table.voltage_damping),
            voltage_filter=np.where(np.isnan(table.voltage_filter), time, table.voltage_filter),
            at_terminal=np.where(measured == "", droops, measured == TERMINAL),
        )

    def states(self) -> tuple[State, ...]:
        regulates = self.voltage_ki > 0
        filters = (self.voltage_filter > 0) & (regulates | (self.voltage_droop != 0))
        return (
            State("angle", role=Role.ANGLE),
            State("speed", self.inertia > 0),
            State("filter", self.filter > 0),
            State("magnitude", regulates | (self.voltage_lag > 0), Role.VOLTAGE),
            State("voltage_filter", filters, Role.VOLTAGE),
        )

    def initialize(self, terminal: Terminal) -> dict[str, Any]:
        magnitude = terminal.mean(abs(terminal.source))
        power, error = self._measured(terminal, magnitude)
        return {
            "angle": terminal.frame_angle,
            "speed": 0.0,
            "filter": power,
            "magnitude": magnitude,
            "voltage_filter": error,
            "set_power": power,
            "set_voltage": error + magnitude * (self.voltage_ki == 0),
            "set_angle": terminal.frame_angle,
            "phases": terminal.source / magnitude,
        }

    def equations(self, x: SimpleNamespace, terminal: Terminal) -> Response:
        power, error = self._measured(terminal, x.magnitude)
        power, filtering = lag(self.filter, x.filter, power)
        error, error_filtering = lag(self.voltage_filter, x.voltage_filter, error)

        drooped = (x.set_power - power - self.damping * (x.angle - x.set_angle)) / self.tau
        speed, acceleration = lag(2 * self.inertia / self.omega / self.tau, x.speed, drooped)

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
        return Response(rates, x.phases * polar(magnitude, x.angle - terminal.frame_angle))

    def scaled(self, factor: float) -> Self:
        return replace(self, damping=self.damping / factor, tau=self.tau / factor)

    @property
    def tied(self) -> Bools:
        return ~self.frequency_droop

    @property
    def lags(self) -> tuple[Floats, ...]:
        return self.filter, self.voltage_filter, self.voltage_lag

    def voltage_set_point(self, asked: Floats, reactive: Floats, terminal: Terminal) -> Floats:
        coupling = terminal.mean((terminal.source - terminal.voltage) * terminal.current.conj())
        return np.asarray(
            asked + self.voltage_droop * (reactive + ~self.at_terminal * coupling.imag)
        )

    def _measured(self, terminal: Terminal, magnitude: Value) -> tuple[Value, Value]:
        """p, and the voltage control's error m_q q + v, where v counts only with an integrator."""
        sensed = where(self.at_terminal, terminal.voltage, terminal.source)
        power = terminal.mean(sensed * terminal.current.conj())
        error = self.voltage_droop * power.imag
        if (regulates := self.voltage_ki > 0).any():
            voltage = where(self.at_terminal, terminal.mean(abs(terminal.voltage)), magnitude)
            error = error + regulates * voltage
        return power.real, error
