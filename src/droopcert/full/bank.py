"""The devices of one kind, at an operating point."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.devices.device import Device, Terminal
from droopcert.devices.kinds import Rows
from droopcert.numerics.trace import Value


class Conductors(NamedTuple):
    """The sources' conductors. Phasors are resolved along `axis`, a column an operating point."""

    inverter: Ints
    """Of each, ascending."""
    axis: Complexes
    source: Complexes
    current: Complexes
    voltage: Complexes


@dataclass(frozen=True, eq=False)
class Bank:
    """The devices of one kind, with their terminals and initial values at an operating point."""

    device: Device
    terminal: Terminal
    values: dict[str, Any]
    island: Ints
    """Of each device, or -1 on the grid."""
    owner: Ints
    """Each device's row, with the sources first and then the followers; or -1."""
    port: Ints
    """Each conductor's place among the circuit's ports, or -1. Shape (conductors, devices)."""
    axis: Value = 1.0
    """The direction along which the circuit resolves each port's phasors."""
    has_phase: Value = False
    """Each device's conductors are real phases, so that its measured power may ripple."""

    @classmethod
    def of(
        cls, devices: Rows, conductors: Conductors, island: Ints, frames: Floats | None = None
    ) -> Self:
        """Sources in the steady state, with the phasors in frames at these angles, or at zero."""
        port, share = ports_of(conductors.inverter, devices.rows)
        axis, source, current, voltage = (part[port] for part in conductors[1:])
        none = np.zeros((1, len(devices.rows), 1))
        angle = none if frames is None else frames[None, devices.rows]
        terminal = Terminal(axis * voltage, axis * current, axis * source, angle, none, share)
        values = devices.device.initialize(terminal)
        return cls(devices.device, terminal, values, island[devices.rows], devices.rows, port, axis)

    def column(self, k: int) -> Self:
        """At one of its operating points."""

        def taken(value: Value) -> Value:
            return value[..., k, None] if np.ndim(value) and value.shape[-1] > 1 else value

        values = {name: taken(value) for name, value in self.values.items()}
        return replace(self, terminal=Terminal(*map(taken, self.terminal)), values=values)


def ports_of(owner: Ints, rows: Ints) -> tuple[Ints, Floats]:
    """`Bank.port` and `Terminal.share` of these rows, where each port has an ascending `owner`.

    A row with fewer ports than the others repeats its last.
    """
    first, count = np.searchsorted(owner, rows), np.bincount(owner)[rows]
    slot = np.arange(count.max())[:, None]
    return first + np.minimum(slot, count - 1), ((slot < count) / count)[..., None]
