"""What a study holds in either model."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from droopcert.core.arrays import Floats, Ints
from droopcert.core.errors import listed
from droopcert.core.feeder import Note
from droopcert.core.result import Verdict
from droopcert.core.view import Viewable
from droopcert.scenarios.ranking import SeverityRanking
from droopcert.scenarios.scenarios import Scenarios


class Failure(NamedTuple):
    """A scenario that has no operating point."""

    scenario: int
    label: str
    cause: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StudyResult(Viewable):
    """Many scenarios, and how near each is to failing. Arrays have a value for each."""

    labels: Sequence[str]
    """The name of each scenario."""
    times: NDArray[Any] | None
    """Dates or numbers, if the scenarios are one series in time."""
    lost_supply: Floats
    """MW that entered the parts now cut off, and that the inverter now out generated."""
    lost_load: Floats
    """MW left dark, in islands with no inverter."""
    failures: tuple[Failure, ...]
    """The scenarios that have no operating point."""
    notes: tuple[Note, ...]
    """What was assumed or left out."""
    files: tuple[str, ...]
    """Every file that was read."""

    def __bool__(self) -> bool:
        return self.certified

    if TYPE_CHECKING:  # A field or a property.

        @property
        def verdict(self) -> Verdict: ...

        @property
        def standing(self) -> SeverityRanking: ...

    @property
    def certified(self) -> bool:
        """Is the verdict "certified"?"""
        return self.verdict is Verdict.CERTIFIED

    @property
    def critical(self) -> tuple[str, ...]:
        """The ten scenarios that are nearest to failing, the nearest first."""
        return tuple(self.labels[row] for row in self.standing.critical.tolist())

    def columns(self, rows: Ints | None = None) -> dict[str, list[Any]]:
        """One row for each scenario, or for those with these numbers."""
        rows = np.arange(len(self.labels)) if rows is None else rows
        causes = {failure.scenario: failure.cause for failure in self.failures}
        return {
            "scenario": [self.labels[row] for row in rows.tolist()],
            **self._own_columns(rows),
            "lost_supply_mw": self.lost_supply[rows].tolist(),
            "lost_load_mw": self.lost_load[rows].tolist(),
            "failure": [causes.get(row, "") for row in rows.tolist()],
        } | self.standing.columns(rows)

    @abstractmethod
    def _own_columns(self, rows: Ints) -> dict[str, list[Any]]: ...


def conclude(
    scenarios: Scenarios, ranking: SeverityRanking, notes: tuple[Note, ...]
) -> tuple[dict[str, Any], str]:
    """The fields of a `StudyResult`, and a clause that lists its failures if it has any.

    Every scenario has been solved by now, so the profile's voltages are released.
    """
    if scenarios.case.profile is not None:
        scenarios.case.profile.intact.clear()
    labels, rows = scenarios.labels, np.flatnonzero(~ranking.solved).tolist()
    scenarios.lost[:, rows] = np.nan
    fields = {
        "labels": labels,
        "times": scenarios.times,
        "lost_supply": scenarios.lost[0],
        "lost_load": scenarios.lost[1],
        "failures": tuple(Failure(row, labels[row], ranking.reasons[row]) for row in rows),
        "notes": scenarios.notes + scenarios.doubts() + notes,
        "files": scenarios.files,
    }
    names = listed((f'"{labels[row]}"' for row in rows), len(rows), 3)
    clause = f"there is no operating point in {len(rows):,} of {len(labels):,} scenarios: {names}"
    return fields, clause if rows else ""
