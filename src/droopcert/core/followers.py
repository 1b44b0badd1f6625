"""The rows of an inverter table that do not form the grid, and where they are on a feeder."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Immutable, Ints
from droopcert.core.inverters import Inverters


@dataclass(frozen=True, eq=False)
class Followers(Immutable):
    """In the power flow each row is some of the feeder's load phases. In the full model those
    give its dispatch, and it draws a current of its own at each of its ports."""

    table: Inverters
    names: tuple[str, ...]
    """Of each load phase that the rows stand for."""
    parts: sparse.csr_array
    """Each row's part of each of those."""
    idle: Bools
    """The rows that are disconnected in the steady state."""

    # One entry for each port.
    row: Ints
    """Ascending."""
    node: Ints
    return_node: Ints
    level: Floats
    """The voltage across it that is 1 pu."""
    phase: Complexes
    """Its direction in the positive sequence, against its row's first port."""

    def tripped_by(self, scaled: Iterable[tuple[str, float]]) -> Bools:
        """The rows of which `Change.scaled` trips any element."""
        out = {name for name, factor in scaled if not factor}
        return np.asarray(self.parts @ np.array([name in out for name in self.names], float) > 0)
