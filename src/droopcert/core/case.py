"""A case as it was read, and the changes that a study or an event makes to it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from droopcert.core.arrays import Bools, Floats, Immutable, Ints
from droopcert.core.feeder import Feeder, Loads, Note
from droopcert.core.inverters import Inverters
from droopcert.core.profile import Profile


@dataclass(frozen=True, eq=False)
class Case:
    """A feeder with its inverters and its profile. `apply` makes operating points of it."""

    feeder: Feeder
    inverters: Inverters | None = None
    """An inverter is known by its row here, whatever switching joins or parts. None asks for one
    at every live bus."""
    profile: Profile | None = None


@dataclass(frozen=True, eq=False)
class Change:
    """An outage, a configuration, a time step, an event or islanding. `Change()` is none."""

    opened: tuple[int, ...] = ()
    """Branches, by their number in the feeder."""
    closed: tuple[int, ...] = ()
    out: tuple[int, ...] = ()
    """Rows of the inverter table that are disconnected."""
    islanded: bool = False
    """The grid is removed."""
    steps: Sequence[int] | None = None
    """Ascending steps of the case's profile, whose loads replace the feeder's own."""
    angles: Floats | None = None
    """Sets of set angles in radians, one set a row. There is a column for each row of the inverter
    table, and then one for each source node of the feeder. A column of NaN keeps its angle."""
    after: "Change | None" = None
    """Switching that came first. A part that is cut off starts from the voltage it had by then."""
    scaled: tuple[tuple[str, float], ...] = ()
    """Loads and generators of the feeder by name, each with a factor on its power. 0 is a trip."""
    started: tuple[int, ...] = ()
    """In a simulation, the motors that have started so far, by their rows among the followers."""

    def factors(self, loads: Loads) -> Floats:
        """What `scaled` makes of each load phase."""
        given = dict(self.scaled)
        if not given:
            return np.ones(len(loads.names))
        return np.array([given.get(name, 1.0) for name in loads.names])

    def switching(self) -> list["Change"]:
        """The changes that move a branch, from the first to this one."""
        earlier = [] if self.after is None else self.after.switching()
        return [*earlier, self] if self.opened or self.closed else earlier


@dataclass(frozen=True, eq=False)
class Configuration(Immutable):
    """Branches to switch. The others stay as the feeder has them."""

    name: str
    branches: Ints
    """Positions among the names given to `read_configurations`."""
    closed: Bools


@dataclass(frozen=True, eq=False)
class Configurations:
    """The switch configurations of one table."""

    each: tuple[Configuration, ...]
    notes: tuple[Note, ...]
    files: tuple[str, ...]
