"""The result of small-signal analysis, in either model."""

from dataclasses import dataclass
from enum import StrEnum
from numbers import Integral
from typing import Any

import numpy as np

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.network import Network
from droopcert.core.view import Viewable


class Stability(StrEnum):
    STABLE = "stable"
    UNSTABLE = "unstable"
    UNDECIDED = "undecided"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Modes(Viewable):
    """The slowest and the least damped modes, from right to left in the complex plane.

    An oscillation is listed once, with a positive imaginary part.

    Examples
    --------
    >>> import droopcert as dc
    >>> found = dc.modes(dc.Network([0], [1], g=1.0, b=3.0, stiff=[0]), damping=2.0)
    >>> found.eigenvalues.real.round(6).tolist()  # −(d + b) / τ
    [-5.0]
    """

    network: Network
    """The network that was studied."""
    stability: Stability
    """Of all the modes, listed or not."""
    reason: str
    """The evidence for `stability`."""
    eigenvalues: Complexes
    """Per second."""
    errors: Floats
    """An estimate of each eigenvalue's error, per second."""
    participation: Floats
    """Shape (modes, inverters). Each row sums to 1."""
    voltage_share: Floats
    """The part of each mode that lies in the voltages. Zero without voltage droop."""
    complete: bool
    """The modes were chosen from all there are, and not from those that a search found."""

    def __repr__(self) -> str:
        return f"<{len(self.eigenvalues)} modes, {self.stability}: {self.reason}>"

    @property
    def frequency(self) -> Floats:
        """In Hz."""
        return self.eigenvalues.imag / (2 * np.pi)

    @property
    def damping_ratio(self) -> Floats:
        """1 for a mode that decays without oscillating, negative for one that grows."""
        return damping_ratios(self.eigenvalues)

    def buses(self, mode: int, most: int = 3) -> tuple[str, ...]:
        """The buses that take the largest part in a mode, down to a tenth of the first's."""
        share = self.participation[mode]
        order = np.argsort(-share, kind="stable")[:most]
        return tuple(self.network.inverter_name(k) for k in order if share[k] >= share.max() / 10)

    def columns(self) -> dict[str, Any]:
        """One row per mode."""
        return {
            "real": self.eigenvalues.real,
            "imag": self.eigenvalues.imag,
            "frequency_hz": self.frequency,
            "damping_ratio": self.damping_ratio,
            "voltage_share": self.voltage_share,
            "buses": [", ".join(self.buses(k)) for k in range(len(self.eigenvalues))],
        }


def require_count(count: int) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise InputError(f"count is {count!r}; it must be a whole number, 1 or more")


def per_second(value: complex) -> str:
    """An eigenvalue as a message shows it."""
    turning = f" ± {abs(value.imag):.4g}j" if value.imag else ""
    return f"{value.real:.4g}{turning} per second"


def damping_ratios(values: Complexes) -> Floats:
    size = np.abs(values)
    return np.divide(-values.real, size, out=np.zeros(len(size)), where=size > 0)


def notable(values: Complexes, count: int) -> Ints:
    """The slowest and the least damped of these eigenvalues, from right to left."""
    order = np.argsort(-values.real, kind="stable")
    turning = np.flatnonzero(values.imag > 0)
    least_damped = turning[np.argsort(damping_ratios(values[turning]), kind="stable")[:count]]
    return order[(np.arange(len(order)) < count) | np.isin(order, least_damped)]
