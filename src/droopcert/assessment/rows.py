"""The rows of an assessment, and the tests that they belong to."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from droopcert.assessment.advice import advice
from droopcert.core.arrays import Floats
from droopcert.core.criteria import Finding, unit_of
from droopcert.core.limits import LimitTable
from droopcert.full.certificate.result import FullResult
from droopcert.full.study.criteria import utilisation
from droopcert.simulation.run import Run

EVIDENCE = {
    "steady state": "power flow",
    "stability": "eigenvalues",
    "load step": "proved",
    "islanding": "simulated",
    "loss of PV": "simulated",
    "loss of a source": "simulated",
    "motor start": "simulated",
    "black start": "simulated",
    "energy": "energy balance",
}
TESTS = tuple(EVIDENCE)
STEADY, STABILITY, STEP, ISLANDING, PV_LOSS, SOURCE_LOSS, MOTOR_START, BLACK_START, ENERGY = TESTS


class Row(NamedTuple):
    """The worst value of one criterion, or of one limit of the devices, in a test's cases.

    Attributes
    ----------
    test, name : str
        The test, and the criterion's key or the limit's name.
    limit, worst : float
        In `unit`. They are NaN where there is nothing to measure, as for a ground reference.
    where, when : str
        The element, and the case with its hour.
    passes : bool
        What could not be found out does not pass.
    evidence : str
        "power flow", "eigenvalues", "proved", "simulated" or "energy balance".
    utilisation : float
        The part of the limit that is used. It is above 1 exactly when the row fails.
    note : str
        The cause of a failure, or what else the figures do not tell.
    """

    test: str
    name: str
    limit: float
    worst: float
    unit: str
    where: str
    when: str
    passes: bool
    evidence: str
    utilisation: float
    note: str = ""

    @classmethod
    def of(cls, test: str, found: Finding, use: float, unit: str, when: str, note: str) -> Self:
        """The finding decides whether it passes, since a limit may be exceeded for a while."""
        name, limit, worst, where, passes, evidence = found
        use = math.inf if math.isnan(use) else use
        use = min(use, 1.0) if passes else max(use, math.nextafter(1, 2))
        return cls(test, name, limit, worst, unit, where, when, passes, evidence, use, note)

    @classmethod
    def of_criterion(cls, test: str, found: Finding, when: str, note: str = "") -> Self:
        return cls.of(test, found, float(utilisation(*found[:3])), unit_of(found.name), when, note)

    @classmethod
    def of_condition(cls, test: str, name: str, fault: str, when: str = "") -> Self:
        """Something that holds or does not. The `fault` is empty if it holds."""
        use, fault = math.inf if fault else 0.0, fault.rstrip(".")
        return cls(test, name, np.nan, np.nan, "", "", when, not fault, EVIDENCE[test], use, fault)

    @property
    def help(self) -> str:
        """What would help, if it fails."""
        return "" if self.passes else advice(self.test, self.name)


def limit_rows(
    test: str, limits: LimitTable, values: Floats, when: str, faults: Mapping[str, str]
) -> Iterator[Row]:
    """Of the devices' readings, with a row for each time. `faults` has the limits that fail."""
    used = np.nan_to_num(limits.utilisation(values), nan=-np.inf)
    for name in dict.fromkeys(limits.limit.tolist()):
        own = np.where(limits.limit == name, used, -np.inf)
        time, k = np.unravel_index(own.argmax(), own.shape)
        if own[time, k] == -np.inf and name not in faults:
            continue  # The devices that have it are away.
        value, low, high = float(values[time, k]), limits.low[k], limits.high[k]
        edge = float(low if value - low < high - value else high)
        where, evidence = str(limits.element[k]), EVIDENCE[test]
        found = Finding(name, edge, value, where, name not in faults, evidence)  # type: ignore[arg-type]
        use = max(float(own[time, k]), 0.0)
        yield Row.of(test, found, use, str(limits.unit[k]), when, faults.get(name, ""))


def worst_rows(rows: Iterable[Row]) -> tuple[Row, ...]:
    """One of each name."""

    def badness(row: Row) -> tuple[float, float]:
        # Far from its limit, a value has a utilisation of zero.
        room = abs(row.limit - row.worst)
        return row.utilisation, -room if row.passes and not math.isnan(room) else 0.0

    found: dict[str, Row] = {}
    for row in rows:
        if badness(row) > badness(found.setdefault(row.name, row)):
            found[row.name] = row
    return tuple(found.values())


@dataclass(frozen=True, eq=False)
class Tested:
    """One test of an assessment.

    Attributes
    ----------
    test : str
        Its name.
    how : str
        Its cases and how their hours were chosen, or else why it does not apply.
    rows : tuple of Row
        There are none if it does not apply.
    run, when
        The simulation that fails worst, or else the one that disturbs most, and its case.
    checks : tuple of (str, FullResult)
        For the load step, the result of `check` at each hour.
    """

    test: str
    how: str
    rows: tuple[Row, ...] = ()
    run: Run | None = None
    when: str = ""
    checks: tuple[tuple[str, FullResult], ...] = ()

    @property
    def applies(self) -> bool:
        return bool(self.rows)

    @property
    def passes(self) -> bool:
        """Does no row fail? That is also so if it does not apply."""
        return all(row.passes for row in self.rows)

    @property
    def utilisation(self) -> float:
        return max((row.utilisation for row in self.rows), default=0.0)

    @property
    def nearest(self) -> Row:
        """The row that is nearest to failing, or furthest beyond."""
        return max(self.rows, key=lambda row: row.utilisation)
