"""What a kind of device must say about itself if it does not form the grid."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.inverters import Inverters
from droopcert.core.limits import (
    TERMINAL_CURRENT,
    TERMINAL_KVAR,
    TERMINAL_KW,
    TERMINAL_VOLTAGE,
    Bound,
    Trip,
)
from droopcert.devices.device import Response, Terminal, Unit
from droopcert.numerics.trace import Value


@dataclass(frozen=True, eq=False, kw_only=True)
class Follower(Unit):
    """A row that is a load or a generator in the power flow, and draws a current at each port.

    `initialize` is given the balanced current that draws the row's dispatch. Its states need only
    be near the steady state at that voltage, since Newton's method on `equations` finishes them.
    """

    is_load: ClassVar[bool] = False
    """It counts as load, and its row may stand for one of the feeder's loads."""
    wires: ClassVar[int] = 4
    """With 3, it never has a neutral."""

    base: Floats
    """Its rating, in MVA."""
    conductors: Ints
    """The number of its ports. Two phases with no neutral are one port."""
    has_phase: Bools
    """False where its one port stands for all three phases of a balanced model."""

    @classmethod
    def _common(cls, table: Inverters) -> dict[str, Any]:
        return {"base": table.rating, "conductors": table.ports, "has_phase": table.has_phase}

    @classmethod
    def rating(cls, table: Inverters) -> Floats:
        """MVA, for the rows to which neither the table nor the feeder gives any."""
        return np.full(len(table.bus), np.nan)

    def dispatch(self) -> Complexes:
        """MW + j Mvar delivered, where neither the table nor the feeder gives it."""
        return np.full(self.base.shape, complex(np.nan, np.nan))

    def at_standstill(self) -> dict[str, Any]:
        """The values from which a `start` event sets out. A kind that cannot start has none."""
        return {}

    @abstractmethod
    def current(self, x: SimpleNamespace, terminal: Terminal) -> Value:
        """What it draws at each port. It is linear in the states, with weights that depend only on
        the parameters and on `terminal.phase`."""

    def readings(self, terminal: Terminal, response: Response) -> Mapping[str, Value]:
        delivered = -1000 * self.base * terminal.mean(terminal.voltage * terminal.current.conj())
        return {
            TERMINAL_CURRENT: terminal.current,
            TERMINAL_VOLTAGE: abs(terminal.voltage),
            TERMINAL_KW: delivered.real,
            TERMINAL_KVAR: delivered.imag,
            **response.readings,
        }

    def limits(self) -> list[Bound]:
        return []

    def trips(self) -> list[Trip]:
        """The settings by which a simulation disconnects it. Its `limits` must lie within them."""
        return []
