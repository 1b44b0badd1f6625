"""A capacitor, in a bank or in series with a line."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from droopcert.core.arrays import Floats
from droopcert.devices.device import Device, Response, State, Terminal


@dataclass(frozen=True, eq=False)
class Capacitor(Device):
    """A voltage v that delivers the current i:  (B/ω₀) v' = −i − (G + jωB) v.

    Its terminal is at v + `lag` v', which is a loss at every frequency well above the nominal one.
    """

    omega: float
    susceptance: Floats
    conductance: Floats
    lag: float

    def states(self) -> tuple[State, ...]:
        return (State("capacitor"),)

    def initialize(self, terminal: Terminal) -> dict[str, Any]:
        return {"capacitor": terminal.source}

    def equations(self, x: SimpleNamespace, terminal: Terminal) -> Response:
        rate = -self.omega / self.susceptance * (terminal.current + self.conductance * x.capacitor)
        rate = rate - 1j * (self.omega + terminal.frame_speed) * x.capacitor
        return Response({"capacitor": rate}, x.capacitor + self.lag * rate)
