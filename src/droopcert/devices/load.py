"""Loads that are not constant-impedance, which regain their own voltage law after a short lag."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Immutable, Ints
from droopcert.core.voltage_law import VoltageLaw
from droopcert.devices.device import Device, Response, State, Terminal
from droopcert.numerics.curves import PowerTerms, piecewise_terms
from droopcert.numerics.trace import curve

LAG = 0.05
"""Seconds."""
LOWEST = 0.5
"""Below this part of its steady-state voltage, every load and generator is an impedance."""
_CLEAR_OF_DROPOUT = 0.05
"""Per unit above its cut-off, a load is whole to the last digit."""


@dataclass(frozen=True, eq=False)
class LoadGroups(Immutable):
    """Load phases in groups that each share one voltage.

    As a `Curve`, it is the admittance K that each group's own laws ask for. Voltages and
    admittances are relative to their values in the steady state.
    """

    group: Ints
    """Of each load phase."""
    law: VoltageLaw
    nominal: Complexes
    """Each load phase's power, as its `law` takes it, with a column for each operating point."""
    voltage: Floats
    """The magnitude across each load phase where its group's is 1, perhaps in such columns."""
    power: Complexes
    """MW + j Mvar that each group draws in the steady state."""
    generator: Bools
    """For each group."""

    def __call__(self, x: Floats) -> Complexes:
        x = np.maximum(x, LOWEST)
        return self._relative(self.law.power(self.nominal, self._across(x))) / x**2

    def slope(self, x: Floats) -> Complexes:
        rising = self.law.slope(self.nominal, self._across(x)) * self._level
        return np.where(x > LOWEST, self._relative(rising) / x**2 - 2 * self(x) / x, 0)

    def terms(self, x: Floats) -> PowerTerms:
        curves, own, x = self.law.curves, self.law.curve, x.ravel()
        voltage = x[self.group] * self.voltage / self.law.base
        edges = np.maximum.accumulate(np.reshape([c.edges for c in curves], (-1, 3))[own], axis=1)
        # By load phase, active or reactive power, range and term.
        factor = np.reshape([(c.active, c.reactive) for c in curves], (-1, 2, 4, 3))[own]
        exponent = np.tile([0.0, 1.0, 2.0], (len(own), 2, 4, 1))
        exponent[:, :, 2, 0] = np.reshape([c.exponents for c in curves], (-1, 2))[own]
        share = np.c_[self.nominal.real, 1j * self.nominal.imag]
        share = (share / (self.power * x**2)[self.group, None]).conj()
        weight = share[..., None, None] * factor * voltage[:, None, None, None] ** exponent

        reach = np.clip(1 - LOWEST / x, 0, 1 - LOWEST)
        cutoff = np.array([c.dropout for c in curves])[own] + _CLEAR_OF_DROPOUT
        np.minimum.at(reach, self.group, np.maximum(1 - cutoff / voltage, 0))
        powers, weights = (np.concatenate(k.swapaxes(0, 1), axis=2) for k in (exponent - 2, weight))
        return piecewise_terms(self.group, edges / voltage[:, None], powers, weights, reach)

    def _across(self, x: Floats) -> Floats:
        return np.asarray(x[0, self.group] * self._level)

    @property
    def _level(self) -> Floats:
        return self.voltage if self.voltage.ndim > 1 else self.voltage[:, None]

    def _relative(self, power: Complexes) -> Complexes:
        return np.asarray((self._add @ power).conj())

    @cached_property
    def _add(self) -> sparse.csr_array:
        count = len(self.group)
        entries = 1 / self.power[self.group], (self.group, np.arange(count))
        return sparse.csr_array(entries, (len(self.power), count))


@dataclass(frozen=True, eq=False)
class LoadRecovery(Device):
    """The circuit has each load as its steady-state admittance, and each generator as its
    steady-state current. Beside that, a group at the voltage v draws the current σ:

        lag σ' = K(|v|) v − (what the circuit has) − σ
    """

    loads: LoadGroups
    lag: float = LAG

    def states(self) -> tuple[State, ...]:
        return (State("recovery"),)

    def initialize(self, terminal: Terminal) -> dict[str, Any]:
        generator = self.loads.generator[:, None]
        return {
            "recovery": 0j,
            "admittance": ~generator * terminal.current / terminal.voltage,
            "generated": generator * terminal.current,
        }

    def equations(self, x: SimpleNamespace, terminal: Terminal) -> Response:
        asked = curve(self.loads, terminal.voltage, scaled=True)
        missing = asked - x.admittance * terminal.voltage - x.generated
        return Response({"recovery": (missing - x.recovery) / self.lag})
