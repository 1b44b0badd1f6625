"""An inverter's virtual impedance, voltage and current loops, and LC filter."""

# `setting` makes a field, so it may stand as a default.
# ruff: noqa: RUF009

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from droopcert.core.arrays import Bools, Floats
from droopcert.core.parameters import Allowed, Combined, Parameter
from droopcert.core.units import (
    PER_UNIT,
)
from droopcert.devices.device import Role, Source, State, Terminal, setting
from droopcert.numerics.trace import Value, where


def _column(name: str, meaning: str, default: float = math.nan) -> Any:
    """With no default, it is needed by a row that has inner loops."""
    return setting(
        Parameter(
            name,
            meaning,
            units=PER_UNIT if name.endswith("_pu") else {},
            allowed=Allowed.POSITIVE if math.isnan(default) else Allowed.ZERO_OR_MORE,
            default=default,
            if_absent="no inner loops" * math.isnan(default),
            combined=Combined.SAME,
        )
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class InnerLoops(Source):
    """What lies between the voltage E that a control asks for and the source v_o.

    The form is that of Pogaku, Prodanovic and Green (2007). In the inverter's own frame,

        v* = E − (R_v + jX_v) i      φ' = v* − v_o      i* = F i + jB v_o + k_pv φ' + k_iv φ
        γ' = i* − i_l                v_i = jX_f i_l + k_pc γ' + k_ic γ
        (X_f/ω₀) i_l' = v_i − v_o − (R_f + jωX_f) i_l         (B/ω₀) v_o' = i_l − i − jωB v_o

    where i is the positive-sequence current. With no loops, v_o = v*.
    """

    filter_x: Floats = _column("filter_x_pu", "Inner loops: the reactance X_f of the LC filter")
    filter_r: Floats = _column("filter_r_pu", "Its resistance R_f", 0.0)
    filter_b: Floats = _column("filter_b_pu", "Its capacitor's susceptance B")
    k_pv: Floats = _column("voltage_loop_kp", "The voltage loop's proportional gain")
    k_iv: Floats = _column("voltage_loop_ki", "Its integral gain, per second")
    k_pc: Floats = _column("current_loop_kp", "The current loop's proportional gain")
    k_ic: Floats = _column("current_loop_ki", "Its integral gain, per second")
    feedforward: Floats = _column("feedforward", "The gain F on the output current", 0.0)
    virtual_r: Floats = _column("virtual_r_pu", "The virtual resistance R_v", 0.0)
    virtual_x: Floats = _column("virtual_x_pu", "The virtual reactance X_v", 0.0)

    @property
    def has_loops(self) -> Bools:
        return ~np.isnan(self.filter_x)

    def faults(self) -> list[tuple[Bools, str]]:
        needed = self.filter_x, self.filter_b, self.k_pv, self.k_iv, self.k_pc, self.k_ic
        given = ~np.isnan(needed)
        begun = given.any(axis=0) | (self.filter_r > 0) | (self.feedforward > 0)
        cause = (
            "inner loops need filter_x_pu, filter_b_pu, and kp and ki of both the voltage_loop and "
            "the current_loop. Give them all, or clear the others"
        )
        return [(begun & ~given.all(axis=0), cause)]

    def loop_states(self) -> tuple[State, ...]:
        names = "voltage_loop", "current_loop", "filter_current", "filter_voltage"
        return tuple(State(name, self.has_loops, Role.VOLTAGE) for name in names)

    def initialize_loops(self, terminal: Terminal) -> tuple[Value, dict[str, Any]]:
        """The phasor E, and the initial values."""
        voltage = terminal.mean(abs(terminal.source)) + 0j
        phases, p = terminal.source / voltage, self._filled()
        current = terminal.mean(terminal.current * phases.conj())
        inner = current + 1j * p.filter_b * voltage
        return voltage + (p.virtual_r + 1j * p.virtual_x) * current, {
            "phases": phases,
            "voltage_loop": (1 - p.feedforward) * current / p.k_iv,
            "current_loop": (voltage + p.filter_r * inner) / p.k_ic,
            "filter_current": inner,
            "filter_voltage": voltage,
        }

    def loops(
        self, x: SimpleNamespace, terminal: Terminal, asked: Value, speed: Value
    ) -> tuple[Value, dict[str, Value]]:
        """Each conductor's source and the rates. The inverter turns at `speed` off nominal."""
        if not (self.has_loops.any() or self.virtual_r.any() or self.virtual_x.any()):
            return x.phases * asked, {}
        p, current = self._filled(), terminal.mean(terminal.current * x.phases.conj())
        asked = asked - (p.virtual_r + 1j * p.virtual_x) * current
        inner, voltage = x.filter_current, x.filter_voltage
        voltage_error = asked - voltage
        wanted = p.feedforward * current + 1j * p.filter_b * voltage
        current_error = wanted + p.k_pv * voltage_error + p.k_iv * x.voltage_loop - inner
        bridge = 1j * p.filter_x * inner + p.k_pc * current_error + p.k_ic * x.current_loop
        # The states are phasors in the island's frame, and the integrators hold in the inverter's.
        slip, turning = (
            1j * (speed - terminal.frame_speed),
            1j * (self.omega + terminal.frame_speed),
        )
        across = bridge - voltage - p.filter_r * inner
        return x.phases * where(self.has_loops, voltage, asked), {
            "voltage_loop": voltage_error + slip * x.voltage_loop,
            "current_loop": current_error + slip * x.current_loop,
            "filter_current": self.omega / p.filter_x * across - turning * inner,
            "filter_voltage": self.omega / p.filter_b * (inner - current) - turning * voltage,
        }

    def _filled(self) -> SimpleNamespace:
        """The parameters, with ones in the rows that have no loops and so never use them."""
        return SimpleNamespace(
            **{
                name: np.nan_to_num(vars(self)[name], nan=1.0)
                for name in InnerLoops.__annotations__
            }
        )
