"""A grid-forming inverter with dispatchable virtual oscillator control (dVOC)."""

# `setting` makes a field, so it may stand as a default.
# ruff: noqa: RUF009

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

from droopcert.core.arrays import Floats
from droopcert.core.inverters import PARAMETERS
from droopcert.core.limits import Bound
from droopcert.core.parameters import Parameter
from droopcert.devices.device import Response, Role, Source, State, Terminal, setting
from droopcert.numerics.trace import polar


@dataclass(frozen=True, eq=False, kw_only=True)
class Oscillator(Source):
    """The law of Colombino, Groß, Brouillon and Dörfler (2019), for a source E e^(jx).

    With η = m_p ω₀, and p + jq the power at the source,

        ẋ = η (p*/V*² − p/E²)        Ė = η E (q*/V*² − q/E² + α (1 − E²/V*²))
    """

    kind = "oscillator"

    droop: Floats = setting(PARAMETERS["frequency_droop"])
    alpha: Floats = setting(Parameter("amplitude_gain", "α, which holds E at V*", default=10.0))
    max_power: Floats = setting(
        Parameter("max_power_pu", "The most that its dc side supplies", default=1.0)
    )

    def states(self) -> tuple[State, ...]:
        return State("angle", role=Role.ANGLE), State("magnitude", role=Role.VOLTAGE)

    def initialize(self, terminal: Terminal) -> dict[str, Any]:
        magnitude = terminal.mean(abs(terminal.source))
        power = terminal.mean(terminal.source * terminal.current.conj())
        return {
            "angle": terminal.frame_angle,
            "magnitude": magnitude,
            "set_power": power.real,
            "set_voltage": magnitude,
            "reactive": power.imag,
            "phases": terminal.source / magnitude,
        }

    def equations(self, x: SimpleNamespace, terminal: Terminal) -> Response:
        eta, power = self.droop * self.omega, terminal.measured_power(terminal.source)
        error = (x.set_power + 1j * x.reactive) * x.set_voltage**-2 - power * x.magnitude**-2
        holding = self.alpha * (1 - (x.magnitude / x.set_voltage) ** 2)
        return Response(
            rates={
                "angle": eta * error.real,
                "magnitude": eta * x.magnitude * (error.imag + holding),
            },
            source=x.phases * polar(x.magnitude, x.angle - terminal.frame_angle),
            readings={
                "active power": terminal.mean(terminal.source * terminal.current.conj()).real
            },
        )

    def limits(self, frequency_band: float, voltage_band: float) -> list[Bound]:
        own = Bound("power limit", "active power", "pu", -self.max_power, self.max_power)
        return [*super().limits(frequency_band, voltage_band), own]

    def scaled(self, factor: float) -> Self:
        return replace(self, droop=self.droop * factor)
