"""The reduced circuit of the full model, as plain arrays."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from numpy.typing import ArrayLike

from droopcert.core.arrays import Bools, Complexes, Floats, Immutable, Ints
from droopcert.devices.load import LoadGroups
from droopcert.full.network.attachment import FollowerPorts

STEP_LAG = 0.002
"""Seconds. A load step is a current that rises as 1 − e^(−t / STEP_LAG)."""


class CapacitorPorts(NamedTuple):
    admittance: Complexes
    """Per unit on the sum of the sources' ratings."""
    voltage: Complexes
    """In the steady state."""
    island: Ints
    lag: float = 0.0
    """Seconds. It stands for a loss that grows with frequency: see `Ports`."""


@dataclass(frozen=True, eq=False)
class Circuit(Immutable):
    """A linear circuit. All its variables are complex changes from the steady state.

        f' = a f + b U + Inputs.b w − j Ω f
        (i, v, u) = c f + d U + Inputs.d w + Inputs.d_rate w'
        U = (e, σ, σ', Ω)

    Each conductor of an inverter has a source e, a current i and a terminal voltage v: per unit on
    its inverter's rating, and resolved along its own `axis`. Each group of `loads` draws a
    current σ and has a voltage u, and so after those does each port of the `followers`, per unit on
    its rating. Each island has a frame, which turns at Ω rad/s off nominal. The
    states f are currents in pu, shifted so that they measure flux and do not jump with w. In the
    matrices, the `capacitors` are further conductors, after the inverters'.
    """

    omega: float
    """ω₀, in rad/s."""
    inverter: Ints
    """Of each conductor, ascending."""
    island: Ints
    """Of each inverter, or -1 on the grid."""
    state_island: Ints
    """The same for each of f."""
    axis: Complexes
    """The direction of each conductor's source in the steady state."""
    source: Floats
    """e of each conductor in the steady state."""
    current: Complexes
    terminal: Complexes
    has_phase: Bools
    """Each conductor is a real phase, and does not stand for all three of a balanced model."""
    capacitors: CapacitorPorts
    loads: LoadGroups
    followers: FollowerPorts
    a: Complexes
    b: Complexes
    c: Complexes
    d: Complexes

    @property
    def conductors(self) -> int:
        """How many there are in the matrices."""
        return len(self.source) + len(self.capacitors.voltage)

    @property
    def currents(self) -> int:
        """How many σ there are."""
        return len(self.loads.power) + len(self.followers.voltage)

    @property
    def islands(self) -> int:
        return int(self.island.max()) + 1


@dataclass(frozen=True, eq=False)
class Inputs(Immutable):
    """How currents w, drawn at the nodes, enter a `Circuit`. Each input has a column."""

    b: Complexes
    d: Complexes
    d_rate: Complexes

    def times(self, factor: ArrayLike) -> Self:
        """The same inputs, each multiplied by a complex number."""
        return replace(self, **{name: part * factor for name, part in vars(self).items()})
