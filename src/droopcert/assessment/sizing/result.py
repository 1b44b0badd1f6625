"""What `size` answers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from droopcert.assessment.result import Assessment
from droopcert.assessment.rows import Row
from droopcert.core.arrays import Bools
from droopcert.core.errors import InputError
from droopcert.core.feeder import Note
from droopcert.core.inverter_columns import columns
from droopcert.core.inverters import Inverters
from droopcert.core.network import Network
from droopcert.core.view import Viewable


class Need(NamedTuple):
    """The size that one test needs by itself, or that the source needs at one bus.

    Attributes
    ----------
    name : str
        The test, or the bus.
    passes : bool
        Does any size pass?
    rating : float
        MVA, of all the sources that are sized. If no size passes, it is the one that came nearest.
    row : Row or None
        What fails just below that size, or at it if no size passes. If there is none, the smallest
        size that was tried passes.
    """

    name: str
    passes: bool
    rating: float
    row: Row | None


@dataclass(frozen=True, eq=False, repr=False)
class Sizing(Viewable):
    """The smallest sources that pass `assess`. As a condition, it is true if any size does.

    Attributes
    ----------
    factor : float or None
        On the table's ratings. It is None if no size passes, or if the table gave no size at all.
    need : Need
        The size, and the row that sets it or that no size mends.
    needs : tuple of Need
        That of each test by itself.
    candidates : tuple of Need
        That at each bus, the best first.
    assessment : Assessment or None
        The whole assessment of the sized site, which has passed.
    network : Network
        The sized island, or else the one that the search began with.

    Examples
    --------
    >>> import droopcert as dc
    >>> site = {"island_at": "Sw5", "inverters": "ieee123-site"}
    >>> dc.size("ieee123", **site, tests="steady state").limited_by
    'steady state'
    """

    factor: float | None
    need: Need
    needs: tuple[Need, ...]
    candidates: tuple[Need, ...]
    assessment: Assessment | None
    network: Network
    table: Inverters
    sized: Bools
    conflict: Row | None
    """If no size passes, what rules out the smaller sizes at which the failing test passes."""
    files: tuple[str, ...]
    notes: tuple[Note, ...]

    def __repr__(self) -> str:
        if not self.passes:
            return f"<sizing: no size passes {self.limited_by}>"
        return f"<sizing: {1000 * self.need.rating:,g} kVA, set by {self.limited_by or 'no test'}>"

    def __bool__(self) -> bool:
        return self.passes

    @property
    def passes(self) -> bool:
        """Does any size pass?"""
        return self.assessment is not None

    @property
    def verdict(self) -> str:
        """Either "passed" or "failed"."""
        return "passed" if self.passes else "failed"

    @property
    def limited_by(self) -> str | None:
        """The test that sets the size, or that no size can mend."""
        return self.need.row.test if self.need.row else None

    @property
    def result(self) -> Assessment | None:
        return self.assessment

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the sized site, as its assessment does."""
        if self.assessment is None:
            raise InputError("no size passes, so there is no sized site to draw")
        return self.assessment.plot(ax, **options)

    def columns(self) -> dict[str, list[Any]]:
        """The island's sources. There are none if no size passes."""
        table = self.network.origin.table if self.network.origin else None
        assert table is not None
        said, count = columns(table), len(table.bus) * self.passes
        sized = np.isin(table.bus, np.array(self.table.bus)[self.sized])
        found = {"name": table.name, "bus": table.bus, "sized": sized.tolist()}
        for name in "rating_kva", "max_kw", "energy_kwh", "voltage_pu":
            found[name] = said.get(name, np.full(len(table.bus), np.nan)).tolist()
        return {name: list(values[:count]) for name, values in found.items()}
