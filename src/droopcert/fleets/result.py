"""The results of one study for each of many feeders."""

from collections import Counter
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from droopcert.core.view import Viewable

SUMMARY, RECORD = "summary.csv", "record.json"
OUTPUTS = SETTINGS, PROOF, TESTS = "settings.csv", "proof.json", "tests.csv"


@dataclass(frozen=True)
class Row:
    """One feeder's line of the summary. What does not apply is None, or empty."""

    feeder: str
    verdict: str
    """As a study's or an assessment's, or else "bad input" or "error"."""
    settings: str = ""
    """"designed" or "checked"."""
    inverters: int | None = None
    scenarios: int | None = None
    failed_scenarios: int | None = None
    margin_deg: float | None = None
    radius_deg: float | None = None
    rate: float | None = None
    norm: float | None = None
    worst_scenario: str = ""
    model_fails_on: str = ""
    """The checks of `validity` that failed."""
    warnings: str = ""
    reason: str = ""
    name: str = ""
    """Of its folder among the results."""
    model: str = ""
    step_kw: float | None = None
    """This and those below are of the full model: the worst in any scenario."""
    damping_ratio: float | None = None
    loading_pct: float | None = None
    factor: float | None = None
    """On the table's droop in a design, or on its ratings in a sizing."""
    rating_kva: float | None = None
    """Of all the sources that are sized."""
    limited_by: str = ""
    """The test that sets that size, or that no size passes."""


@dataclass(frozen=True)
class FeederResult:
    """One feeder's row, and the contents of its output files by name."""

    row: Row
    outputs: dict[str, bytes]


@dataclass(frozen=True, eq=False, repr=False)
class Fleet(Viewable):
    """A row for each feeder, in the order given. Each row's files are in `folder / row.name`.

    Examples
    --------
    >>> import droopcert as dc
    >>> (row,) = dc.fleet(["five-bus"], "results", radius=1.0, workers=1).rows
    >>> row.verdict, row.settings, row.inverters
    ('certified', 'designed', 5)
    """

    folder: Path
    """Where the results are."""
    rows: tuple[Row, ...]
    """Each feeder's verdict and figures, with angles in degrees."""
    reused: tuple[str, ...]
    """The feeders whose results were on disk already."""
    files: tuple[str, ...]
    """Every file that was read."""
    command: str = "study"
    """What was done with each feeder."""

    def __repr__(self) -> str:
        return f"<fleet: {census(self)}>"

    def __bool__(self) -> bool:
        return self.certified or all(row.verdict == "passed" for row in self.rows)

    @property
    def certified(self) -> bool:
        """Is every feeder certified?"""
        return all(row.verdict == "certified" for row in self.rows)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of each feeder that has any, after its name."""
        return tuple(f"{row.feeder}: {row.warnings}" for row in self.rows if row.warnings)

    def columns(self) -> dict[str, list[Any]]:
        """One row per feeder, rounded to the safe side."""
        return {f.name: [getattr(row, f.name) for row in self.rows] for f in fields(Row)}


def census(found: Fleet) -> str:
    """As in "3 certified, 1 bad input"."""
    counts = Counter(row.verdict for row in found.rows).most_common()
    return ", ".join(f"{count:,} {verdict}" for verdict, count in counts)
