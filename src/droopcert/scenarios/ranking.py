"""How near each scenario of a study is to failing, in either model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.scenarios.scenarios import Scenarios
from droopcert.scenarios.transients import Transient

CRITICAL = 10
"""How many of the scenarios nearest to failing are looked into, and listed."""
AMPLE = 0.1
"""A damping ratio this far above the one demanded uses none of its limit."""
NO_POINT, DAMPING, MARGIN = "no operating point", "damping ratio", "margin"
_NO_PASSAGE = Transient(None)


class SeverityRanking:
    """Each scenario's figures, and the limit that it is nearest to. Arrays have a value for each.

    Attributes
    ----------
    loading : ndarray
        The most loaded inverter's apparent power at rest, as a part of its rating. NaN if unknown.
    inverter : ndarray
        That inverter's name.
    damping_ratio : ndarray
        The least of any mode. NaN if unknown.
    bounded : ndarray
        Where that is a proved lower bound, and not the value itself.
    passages : dict
        The simulated passage into an outage, by scenario.
    use, limit : ndarray
        The largest part of any limit that is used, and that limit's name.
    fails : ndarray
        Where a limit is not kept. `reasons` says how, by scenario.
    critical : ndarray
        The ten scenarios that are nearest to failing, the nearest first.
    """

    def __init__(self, scenarios: Scenarios) -> None:
        self.labels, self.names, self.steps = scenarios.labels, scenarios.names, scenarios.steps
        self.is_outage = tuple(each.before is not None for each in scenarios.cases)
        self.lost_load = scenarios.lost[1]
        count = len(self.labels)
        self.loading, self.damping_ratio = np.full((2, count), np.nan)
        self.inverter, self.limit = np.full((2, count), "", dtype=object)
        self.bounded, self.fails = np.zeros((2, count), dtype=bool)
        self.use = np.zeros(count)
        self.passages: dict[int, Transient] = {}
        self.reasons: dict[int, str] = {}
        self.critical: Ints = np.empty(0, dtype=np.intp)
        self.margins: Floats = np.broadcast_to(0.0, count)
        """Of scenarios that are equally near, the one with the least of these comes first."""

    def note(self, rows: ArrayLike, limit: str, use: ArrayLike, reasons: Sequence[str]) -> None:
        """How much of a limit some scenarios use, and for each why it fails that, if it does.

        A limit that is not kept counts before any that is.
        """
        rows, fails = np.atleast_1d(rows), np.array([bool(text) for text in reasons], dtype=bool)
        use = np.broadcast_to(use, rows.shape)
        nearer = np.where(fails == self.fails[rows], use > self.use[rows], fails)
        at = rows[nearer]
        self.use[at], self.limit[at], self.fails[at] = use[nearer], limit, fails[nearer]
        self.reasons |= {int(rows[k]): reasons[k] for k in np.flatnonzero(nearer & fails).tolist()}

    def forget(self, row: int) -> None:
        """Drop what was noted of a scenario, to note it again more exactly."""
        self.use[row], self.limit[row], self.fails[row], self.bounded[row] = 0.0, "", False, False
        self.reasons.pop(row, None)

    def note_loading(self, rows: Ints, loading: Floats, names: Sequence[str]) -> None:
        """`loading` has a row for each scenario, and a column for each inverter, NaN if unrated."""
        which = np.nan_to_num(loading, nan=-1).argmax(axis=1)
        self.loading[rows] = most = np.fmax.reduce(loading, axis=1)
        self.inverter[rows] = who = np.where(np.isnan(most), "", np.array(names, object)[which])
        reasons = [
            f"inverter {name} delivers {100 * part:.4g}% of its rating at rest" if over else ""
            for name, part, over in zip(who, most.tolist(), most > 1 + 1e-5, strict=True)
        ]
        self.note(rows, "rating", np.nan_to_num(most), reasons)

    def note_passage(self, row: int, found: Transient) -> None:
        self.passages[row] = found
        reason = found.reason and f"in the passage into it, {found.reason}"
        self.note(row, found.limit, found.use, [reason])

    def note_failures(self, causes: dict[int, str]) -> None:
        rows = np.array(list(causes), dtype=np.intp)
        self.loading[rows], self.inverter[rows] = np.nan, ""
        self.note(rows, NO_POINT, math.inf, list(causes.values()))

    def ranked(self, among: Ints | None = None) -> Ints:
        """Scenarios, with those that fail first, and then by how much of a limit they use."""
        rows = np.arange(len(self.use)) if among is None else among
        return rows[np.lexsort((self.margins[rows], -self.use[rows].round(9), ~self.fails[rows]))]

    def columns(self, rows: Ints | None = None) -> dict[str, list[Any]]:
        """A row for each scenario, or for these."""
        rows = np.arange(len(self.use)) if rows is None else rows
        passages = [self.passages.get(row, _NO_PASSAGE) for row in rows.tolist()]
        return {
            "loading_pct": (100 * self.loading[rows]).tolist(),
            "inverter": self.inverter[rows].tolist(),
            "damping_ratio": self.damping_ratio[rows].tolist(),
            "damping_ratio_is_bound": self.bounded[rows].tolist(),
            **_of_passages(passages),
            "limited_by": self.limit[rows].tolist(),
            "limit_used_pct": np.where(self.use < math.inf, 100 * self.use, np.nan)[rows].tolist(),
            "reason": [self.reasons.get(row, "") for row in rows.tolist()],
        }

    def by_topology(self) -> dict[str, list[Any]]:
        """As `columns`, with the worst of each figure over the steps of each topology.

        The intact feeder comes first, and the others by how near they are to failing. `scenario`
        is each one's nearest. `damping_ratio` is the least that was solved for, and
        `damping_ratio_bound` counts the steps that have only a bound too.
        """
        rows = np.arange(len(self.use)).reshape(-1, self.steps)
        nearest = np.array([self.ranked(some)[0] for some in rows])
        nearest = np.r_[nearest[0], self.ranked(nearest[1:])]
        rows, each = rows[nearest // self.steps], np.arange(len(rows))
        loaded = rows[each, np.nan_to_num(self.loading[rows], nan=-1).argmax(axis=1)]
        exact = np.where(self.bounded, np.nan, self.damping_ratio)
        least = rows[each, np.nan_to_num(exact[rows], nan=2).argmin(axis=1)]
        passages: dict[int, list[Transient]] = {}
        for row, found in self.passages.items():
            passages.setdefault(row // self.steps, []).append(found)
        numbers = (nearest // self.steps).tolist()
        table = {"outage": [self.names[k] for k in numbers]} | self.columns(nearest)
        for at, names in ((loaded, ("loading_pct", "inverter")), (least, _RATIO)):
            table |= {name: values for name, values in self.columns(at).items() if name in names}
        table |= _of_passages([_worst(passages.get(k, [_NO_PASSAGE])) for k in numbers])
        table["damping_ratio_bound"] = np.fmin.reduce(self.damping_ratio[rows], axis=1).tolist()
        table["lost_load_mw"] = np.fmax.reduce(self.lost_load[rows], axis=1).tolist()
        return table | {"scenario": [self.labels[row] for row in nearest.tolist()]}

    @property
    def measured(self) -> bool:
        """Is any loading known, or the intact feeder's damping ratio?"""
        intact = self.damping_ratio[: self.steps]
        return not (np.isnan(self.loading).all() and np.isnan(intact).all())

    @property
    def unsimulated(self) -> list[int]:
        """The scenarios whose simulation failed."""
        return sorted(row for row, found in self.passages.items() if found.survives is None)


_RATIO = ("damping_ratio", "damping_ratio_is_bound")


def damping_use(ratio: ArrayLike, demanded: float) -> Floats:
    """1 at the damping ratio that is demanded, and 0 at `AMPLE` above it."""
    return np.asarray(np.maximum(1 - (np.asarray(ratio) - demanded) / AMPLE, 0))


def extremes(scenarios: Scenarios, loading: Floats, usable: Bools) -> list[int]:
    """In each topology, the `usable` steps of most and least loading, load and lost supply.

    No one of these stands for the others: a charging battery is least loaded at a middling load.
    """
    found: set[int] = set()
    for rows in np.arange(len(loading)).reshape(-1, scenarios.steps):
        rows = rows[usable[rows]]
        demand = scenarios.demand[rows]
        for figure in (loading[rows], demand, scenarios.lost[0, rows]):
            order = np.lexsort((demand, np.nan_to_num(figure).round(4)))
            found.update(rows[order[:1]].tolist() + rows[order[-1:]].tolist())
    return sorted(found)


def _worst(passages: list[Transient]) -> Transient:
    verdicts = {each.survives for each in passages}
    most, least = (
        Transient(None, "", *pick.reduce([each[2:-1] for each in passages]))
        for pick in (np.fmax, np.fmin)
    )
    return most._replace(
        survives=next(one for one in (False, None, True) if one in verdicts),
        min_frequency=least.min_frequency,
        min_voltage=least.min_voltage,
    )


def _of_passages(passages: list[Transient]) -> dict[str, list[Any]]:
    return {
        "survives": [each.survives for each in passages],
        "peak_loading_pct": [100 * each.peak_loading for each in passages],
        "peak_current_pu": [each.peak_current for each in passages],
        "min_frequency_hz": [each.min_frequency for each in passages],
        "max_frequency_hz": [each.max_frequency for each in passages],
        "min_voltage_pu": [each.min_voltage for each in passages],
    }
