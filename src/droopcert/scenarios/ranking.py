"""How near each scenario of a study is to failing, in either model.

Every test of scenarios returns `Findings`. A `SeverityRanking` is what they add up to.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import starmap
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.criteria import Finding, worst_of
from droopcert.core.errors import InternalError
from droopcert.scenarios.scenarios import Scenarios
from droopcert.scenarios.transients import Transient

CRITICAL = 10
"""How many of the scenarios nearest to failing are analysed one by one, and listed."""
AMPLE = 0.1
"""A damping ratio this far above the required one has a utilisation of zero."""
NO_POINT, DAMPING, MARGIN = "no operating point", "damping ratio", "margin"
_NOT_SIMULATED = Transient(None)
_METERED = {
    "lowest": "min_customer_pu",
    "highest": "max_customer_pu",
    "unbalance": "unbalance_pct",
    "branch_loading": "branch_loading_pct",
}
"""The figures that criteria add, and their columns."""


class Utilisation(NamedTuple):
    """How much of a limit some scenarios use. Each field is one value for all, or one for each."""

    limit: ArrayLike
    use: ArrayLike
    violations: str | Mapping[int, str] = ""
    """How they violate it: one text for all, or a text for some, by their place among them."""


@dataclass(frozen=True, eq=False)
class Findings:
    """What one test found in the scenarios that have the numbers `rows`."""

    rows: Ints
    limits: Sequence[Utilisation] = ()
    figures: Mapping[str, ArrayLike] = field(default_factory=dict)
    """Values for the arrays of a `SeverityRanking`, by name."""
    evaluation: Any = None
    """The model's own record of an exact evaluation."""
    transient: Transient | None = None
    restated: tuple[Bools, Floats] | None = None
    """For `Scenarios.restate`, from a model that has a steady state of its own."""
    worst: Sequence[tuple[int, Finding]] = ()
    """The worst values of criteria, each with the number of its scenario."""

    @classmethod
    def of_loading(cls, rows: Ints, loading: Floats, names: Sequence[str]) -> Self:
        """`loading` has a row for each scenario, and a column for each inverter, NaN if unrated."""
        most, which = np.fmax.reduce(loading, axis=1), np.nan_to_num(loading, nan=-1).argmax(axis=1)
        who = np.where(np.isnan(most), "", np.array(names, object)[which])
        overloads = {
            k: f"inverter {who[k]} delivers {100 * most[k]:.4g}% of its rating in steady state"
            for k in np.flatnonzero(most > 1 + 1e-5).tolist()
        }
        figures = {"loading": most, "inverter": who}
        return cls(rows, [Utilisation("rating", most, overloads)], figures)

    @classmethod
    def of_transient(cls, row: int, transient: Transient) -> Self:
        reason = transient.reason and f"in its transient, {transient.reason}"
        limits = [Utilisation(transient.limit, transient.use, reason)]
        worst = [(row, each) for each in transient.findings]
        return cls(np.array([row]), limits, transient=transient, worst=worst)

    @classmethod
    def of_failure(cls, rows: Ints, cause: object) -> Self:
        """Scenarios that have no operating point."""
        limits = [Utilisation(NO_POINT, math.inf, str(cause).rstrip(".") or NO_POINT)]
        return cls(rows, limits, {"loading": math.nan, "inverter": "", "solved": False})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeverityRanking:
    """Each scenario's figures, and the limit that it is nearest to. Arrays have a value for each.

    Attributes
    ----------
    solved : ndarray
        Where there is an operating point.
    loading, inverter : ndarray
        The most loaded inverter's apparent power in steady state, as a fraction of its rating, and
        that inverter's name. NaN and empty if unknown.
    damping_ratio : ndarray
        The least of any mode. NaN if unknown.
    bounded : ndarray
        Where that is a proved lower bound, and not the value itself.
    eigenvalue, unstable, load_step : ndarray
        In the full model: the dominant mode, whether it grows, and the MW that every bus is proved
        to take. A `bounded` scenario has the mode of the one that it was proved to be like.
    lowest, highest, unbalance, branch_loading : ndarray
        In steady state, as far as criteria test them: the voltage of any customer in pu, and the
        most unbalance and loading of any branch, in per cent. Otherwise NaN.
    passages : dict
        The simulated contingency transients, by scenario.
    use, limit : ndarray
        The largest utilisation of any limit, and that limit's name. A limit that is violated comes
        before any that is not.
    fails : ndarray
        Where a limit is violated. `reasons` says how, by scenario.
    margins : ndarray
        Of scenarios with the same utilisation, the one with the least of these ranks first.
    critical : ndarray
        The ten scenarios that are nearest to failing, the nearest first.
    """

    labels: Sequence[str]
    names: tuple[str, ...]
    """Of the topologies. Each has `steps` scenarios, and `is_outage` says which are outages."""
    steps: int
    is_outage: tuple[bool, ...]
    lost_load: Floats
    solved: Bools
    loading: Floats
    inverter: NDArray[Any]
    damping_ratio: Floats
    bounded: Bools
    eigenvalue: Complexes
    unstable: Bools
    load_step: Floats
    lowest: Floats
    highest: Floats
    unbalance: Floats
    branch_loading: Floats
    use: Floats
    limit: NDArray[Any]
    fails: Bools
    margins: Floats
    reasons: dict[int, str] = field(default_factory=dict)
    passages: dict[int, Transient] = field(default_factory=dict)
    worst: dict[tuple[str, str], tuple[int, Finding]] = field(default_factory=dict)
    """For each criterion and kind of evidence, the worst value and its scenario."""
    evaluations: dict[int, Any] = field(default_factory=dict)
    """Each `Findings.evaluation`, by scenario, while the study is being made."""
    critical: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))

    @classmethod
    def of(cls, scenarios: Scenarios, findings: Iterable[Findings]) -> Self:
        """From a model's screening, which may solve the `scenarios` as it goes."""
        blank: dict[str, Any] = {"solved": True, "use": 0.0, "margins": 0.0}
        blank |= dict.fromkeys(("loading", "damping_ratio", "load_step", *_METERED), math.nan)
        blank |= dict.fromkeys(("bounded", "unstable", "fails"), False)
        blank |= dict.fromkeys(("inverter", "limit"), np.array("", dtype=object))
        blank["eigenvalue"] = complex(-math.inf)
        arrays: dict[str, Any] = {
            name: np.broadcast_to(value, len(scenarios.labels)) for name, value in blank.items()
        }
        screened = cls(
            labels=scenarios.labels,
            names=scenarios.names,
            steps=scenarios.steps,
            is_outage=tuple(each.before is not None for each in scenarios.cases),
            lost_load=scenarios.lost[1],
            **arrays,
        ).updated(findings)
        return screened.updated(starmap(Findings.of_failure, scenarios.infeasible.values()))

    def updated(self, findings: Iterable[Findings]) -> Self:
        """A new ranking, with these findings as well.

        An exact evaluation of a `bounded` scenario replaces all that was known of it.
        """
        changed: dict[str, Any] = {}

        def own(name: str) -> Any:
            """An attribute of the new ranking. Only those that change are copied."""
            if name not in changed:
                changed[name] = getattr(self, name).copy()
            return changed[name]

        for found in findings:
            rows = found.rows
            if found.evaluation is not None:
                own("evaluations").update(dict.fromkeys(rows.tolist(), found.evaluation))
                for row in rows[self.bounded[rows]].tolist():
                    if np.any(np.less(found.figures["damping_ratio"], self.damping_ratio[row])):
                        label = self.labels[row]
                        raise InternalError(f'the modes of "{label}" are outside their bound')
                    own("use")[row], own("limit")[row], own("fails")[row] = 0.0, "", False
                    own("reasons").pop(row, None)
            if found.transient is not None:
                own("passages").update(dict.fromkeys(rows.tolist(), found.transient))
            for row, one in found.worst:
                _, other = own("worst").setdefault(key := (one.name, one.evidence), (row, one))
                if worst_of([other, one])[0] is not other:
                    own("worst")[key] = row, one
            for name, values in found.figures.items():
                own(name)[rows] = values
            for limit, use, violations in found.limits:
                if isinstance(violations, str):
                    violations = dict.fromkeys(range(len(rows)) if violations else (), violations)
                fails = np.zeros(len(rows), dtype=bool)
                fails[list(violations)] = True
                nearer = np.where(fails == own("fails")[rows], use > own("use")[rows], fails)
                for name, values in (("use", use), ("limit", limit), ("fails", fails)):
                    own(name)[rows[nearer]] = np.broadcast_to(values, rows.shape)[nearer]
                own("reasons").update({int(rows[k]): v for k, v in violations.items() if nearer[k]})
        return replace(self, **changed)

    def ranked(self, among: Ints | None = None) -> Ints:
        """Scenarios, with those that fail first, and then by their utilisation."""
        rows = np.arange(len(self.use)) if among is None else among
        return rows[np.lexsort((self.margins[rows], -self.use[rows].round(9), ~self.fails[rows]))]

    def columns(self, rows: Ints | None = None) -> dict[str, list[Any]]:
        """A row for each scenario, or for these."""
        rows = np.arange(len(self.use)) if rows is None else rows
        transients = [self.passages.get(row, _NOT_SIMULATED) for row in rows.tolist()]
        return {
            "loading_pct": (100 * self.loading[rows]).tolist(),
            "inverter": self.inverter[rows].tolist(),
            "damping_ratio": self.damping_ratio[rows].tolist(),
            "damping_ratio_is_bound": self.bounded[rows].tolist(),
            **{column: values[rows].tolist() for column, values in self._metered.items()},
            **_of_transients(transients),
            "limited_by": self.limit[rows].tolist(),
            "limit_used_pct": np.where(self.use < math.inf, 100 * self.use, np.nan)[rows].tolist(),
            "reason": [self.reasons.get(row, "") for row in rows.tolist()],
        }

    def by_topology(self) -> dict[str, list[Any]]:
        """As `columns`, with the worst of each figure over the time steps of each topology.

        The intact feeder comes first, and the others by how near they are to failing. `scenario`
        is each one's nearest. `damping_ratio` is the least that was solved for, and
        `damping_ratio_bound` counts the time steps that have only a bound too.
        """
        rows = np.arange(len(self.use)).reshape(-1, self.steps)
        nearest = np.array([self.ranked(some)[0] for some in rows])
        nearest = np.r_[nearest[0], self.ranked(nearest[1:])]
        rows, each = rows[nearest // self.steps], np.arange(len(rows))
        loaded = rows[each, np.nan_to_num(self.loading[rows], nan=-1).argmax(axis=1)]
        exact = np.where(self.bounded, np.nan, self.damping_ratio)
        least = rows[each, np.nan_to_num(exact[rows], nan=2).argmin(axis=1)]
        transients: dict[int, list[Transient]] = {}
        for row, found in self.passages.items():
            transients.setdefault(row // self.steps, []).append(found)
        numbers = (nearest // self.steps).tolist()
        table = {"outage": [self.names[k] for k in numbers]} | self.columns(nearest)
        for at, names in ((loaded, ("loading_pct", "inverter")), (least, _RATIO)):
            table |= {name: values for name, values in self.columns(at).items() if name in names}
        table |= _of_transients([_worst(transients.get(k, [_NOT_SIMULATED])) for k in numbers])
        table["damping_ratio_bound"] = np.fmin.reduce(self.damping_ratio[rows], axis=1).tolist()
        for column, values in self._metered.items():
            worst = np.fmin if column.startswith("min") else np.fmax
            table[column] = worst.reduce(values[rows], axis=1).tolist()
        table["lost_load_mw"] = np.fmax.reduce(self.lost_load[rows], axis=1).tolist()
        return table | {"scenario": [self.labels[row] for row in nearest.tolist()]}

    @cached_property
    def _metered(self) -> dict[str, Floats]:
        found = {column: getattr(self, name) for name, column in _METERED.items()}
        return {column: values for column, values in found.items() if not np.isnan(values).all()}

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


def damping_utilisation(ratio: ArrayLike, required: float) -> Floats:
    """1 at the damping ratio that is required, and 0 at `AMPLE` above it."""
    return np.asarray(np.maximum(1 - (np.asarray(ratio) - required) / AMPLE, 0))


def extremes(scenarios: Scenarios, loading: Floats, usable: Bools) -> Ints:
    """In each topology, the `usable` time steps of most and least loading, load and lost supply.

    No one of these stands for the others: a charging battery is least loaded at a middling load.
    """
    found: set[int] = set()
    for rows in np.arange(len(loading)).reshape(-1, scenarios.steps):
        rows = rows[usable[rows]]
        demand = scenarios.demand[rows]
        for figure in (loading[rows], demand, scenarios.lost[0, rows]):
            order = np.lexsort((demand, np.nan_to_num(figure).round(4)))
            found.update(rows[order[:1]].tolist() + rows[order[-1:]].tolist())
    return np.array(sorted(found), dtype=np.intp)


def _worst(transients: list[Transient]) -> Transient:
    verdicts = {each.survives for each in transients}
    most, least = (
        Transient(None, "", *pick.reduce([each[2:-2] for each in transients]))
        for pick in (np.fmax, np.fmin)
    )
    return most._replace(
        survives=next(one for one in (False, None, True) if one in verdicts),
        min_frequency=least.min_frequency,
        min_voltage=least.min_voltage,
    )


def _of_transients(transients: list[Transient]) -> dict[str, list[Any]]:
    return {
        "survives": [each.survives for each in transients],
        "peak_loading_pct": [100 * each.peak_loading for each in transients],
        "peak_current_pu": [each.peak_current for each in transients],
        "min_frequency_hz": [each.min_frequency for each in transients],
        "max_frequency_hz": [each.max_frequency for each in transients],
        "min_voltage_pu": [each.min_voltage for each in transients],
    }
