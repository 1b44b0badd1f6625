"""What a feeder file states of a generator, beyond its place in the power flow."""

import math
from typing import Any, NamedTuple

GRID_FORMING, GRID_FOLLOWING, GENSET, MOTOR = "grid-forming", "grid-following", "genset", "motor"
POWERS = "max_power", "min_power", "max_reactive", "min_reactive"
ADDITIVE = *POWERS, "rating", "current", "energy", "standby"


class Nameplate(NamedTuple):
    """NaN stands for what the file leaves out, whatever default its engine would take.

    The numbers are named and scaled as the fields of `Inverters`.
    """

    kind: str = GRID_FOLLOWING
    """The kind of row that would stand for it."""
    name: str = ""
    """The file's own name for it, where the feeder calls it something else."""
    is_storage: bool = False
    forms_grid: bool = False
    """The file runs it as a voltage source, so its output is a result and not a dispatch."""
    unbuffered: bool = False
    rating: float = math.nan
    current: float = math.nan
    """Its current limit, as MVA at its rated voltage."""
    max_power: float = math.nan
    min_power: float = math.nan
    max_reactive: float = math.nan
    min_reactive: float = math.nan
    energy: float = math.nan
    charge: float = math.nan
    reserve: float = 0.0
    standby: float = 0.0
    machine: tuple[tuple[str, float], ...] = ()
    """A generator's or a motor's data, each under its column of the inverter table."""

    curves: tuple[tuple[str, float], ...] = ()
    """Likewise the curves of an inverter's control."""

    def times(self, factor: float) -> "Nameplate":
        """That of so many such units together."""
        scaled: dict[str, Any] = {name: factor * getattr(self, name) for name in ADDITIVE}
        return self._replace(**scaled)
