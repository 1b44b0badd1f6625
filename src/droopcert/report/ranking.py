"""The scenarios that are nearest to failing, and the planner's table of outages."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from droopcert.core.errors import counted
from droopcert.report.page import Section, number, records
from droopcert.scenarios.ranking import NO_POINT, SeverityRanking
from droopcert.scenarios.result import StudyResult
from droopcert.scenarios.transients import SIMULATION

_SURVIVES = {True: "yes", False: "no", None: "–"}
_TOLD = ("", NO_POINT, SIMULATION)
"""The limits of scenarios that use none, or are listed under another heading."""


def outages(standing: SeverityRanking, most: int | None) -> Section:
    """A row for each topology, or for the intact feeder and the `most` nearest to failing."""
    rows = records(standing.by_topology())
    if len(rows) == 1 or not (standing.measured or standing.fails.any()):
        return Section("", [])
    cells: dict[str, Callable[[dict[str, Any]], str]] = {
        "outage": lambda row: row["outage"],
        "survives": lambda row: _SURVIVES[row["survives"]],
        "loading": lambda row: _per_cent(row["loading_pct"]),
        "inverter": lambda row: row["inverter"] or "–",
        "peak": lambda row: _per_cent(row["peak_loading_pct"]),
        "Hz": _frequencies,
        "voltage": lambda row: _figure(row["min_voltage_pu"], math.floor, ".3f"),
        "damping": ratio,
        "dark kW": lambda row: _figure(1000 * row["lost_load_mw"] or math.nan, math.ceil, ",.0f"),
        "nearest limit": lambda row: row["limited_by"] or "–",
    }
    if most is not None:
        del cells["inverter"], cells["dark kW"]
    shown = rows if most is None else rows[: most + 1]
    table = {name: [*map(cell, shown)] for name, cell in cells.items()}
    table = {name: column for name, column in table.items() if set(column) != {"–"}}
    title, header = "Outages", tuple(table)
    if not any(standing.is_outage):
        title, header = "Configurations", ("configuration", *header[1:])
    if len(shown) < len(rows):
        title += f", the {most} of {len(rows) - 1:,} nearest to failing"
    said = _key(standing, table) if most is None else ""
    if most is not None and standing.passages:
        title += " (survival is simulated, not proved)"
    return Section(title, list(zip(*table.values(), strict=True)), header, said)


def _key(standing: SeverityRanking, table: dict[str, list[str]]) -> str:
    said = ["Each figure is the worst over the steps."] if standing.steps > 1 else []
    if "loading" in table:
        said.append("Loading is that of the most loaded inverter, at rest after the change.")
    if standing.passages:
        said.append(
            "Survival, the peak loading, the range of frequency and the lowest terminal voltage "
            "(pu) are simulated, not proved: from rest into the outage, with set points held"
            + (", at the steps of most and least loading." if standing.steps > 1 else ".")
        )
    if "damping" in table:
        bound = ", at the steps that were solved for." if standing.bounded.any() else "."
        said.append(f"Damping is the least damping ratio of the full model{bound}")
    return " ".join(said)


def scenarios(study: StudyResult, most: int, **more: tuple[list[str], int]) -> Section:
    """The first few scenarios of each kind, and of `more` kinds, each with its count."""
    standing, labels, failures = study.standing, study.labels, study.failures
    unsimulated = standing.unsimulated
    near = [k for k in standing.critical.tolist() if standing.limit[k] not in _TOLD]
    groups = {
        "Failed": ([f"{each.label}: {each.cause}" for each in failures[:most]], len(failures)),
        "Not simulated": (
            [f"{labels[k]}: {standing.passages[k].reason}" for k in unsimulated[:most]],
            len(unsimulated),
        ),
        "Critical": ([f"{labels[k]}: {_state(standing, k)}" for k in near[:most]], 0),
    }
    rows = []
    for title, (lines, total) in (groups | more).items() if len(labels) > 1 or failures else ():
        rows += [("" if k else title, line) for k, line in enumerate(lines)]
        if total > most:
            rows[-1] = (rows[-1][0], f"{rows[-1][1]}; and {counted(total - most, 'more scenario')}")
    for title, lost in (("Supply lost", study.lost_supply), ("Load dark", study.lost_load)):
        if cases := int((lost > 0).sum()):
            k = int(np.nanargmax(lost))
            size = f"at most {number(1000 * lost[k])} kW, in {labels[k]}"
            rows.append((title, f"in {counted(cases, 'scenario')}; {size}"))
    return Section("Scenarios (--scenarios writes them all)", rows)


def _state(standing: SeverityRanking, row: int) -> str:
    if standing.fails[row]:
        return standing.reasons[row]
    (figures,) = records(standing.columns(np.array([row])))
    said = []
    if figures["inverter"]:
        said.append(f"{_per_cent(figures['loading_pct'])} at {figures['inverter']}")
    if not math.isnan(figures["damping_ratio"]):
        said.append(f"damping ratio {ratio(figures)}")
    steady_state = math.isclose(standing.use[row], standing.loading[row], rel_tol=0.02)
    if standing.limit[row] != "damping ratio" and not (
        steady_state and standing.limit[row] == "rating"
    ):
        said.insert(0, f"{_per_cent(figures['limit_used_pct'])} of the {standing.limit[row]}")
    return ", ".join(said)


def survival(standing: SeverityRanking) -> str:
    """How many outages are survived, in a sentence."""
    if not standing.passages:
        return ""
    table = standing.by_topology()
    survived, count = table["survives"].count(True), sum(standing.is_outage)
    how_many = "each" if survived == count else f"{survived:,}"
    return f"Simulated, not proved: it survives {how_many} of {counted(count, 'outage')}."


def document(study: StudyResult) -> dict[str, Any]:
    """The fields that both models share."""
    standing = study.standing
    return {
        "scenarios": len(study.labels),
        "critical": records(study.columns(standing.critical)),
        "outages": records(standing.by_topology()),
        "failed_simulations": [
            {"scenario": standing.labels[row], "cause": standing.passages[row].reason}
            for row in standing.unsimulated
        ],
        "failures": [{"scenario": each.label, "cause": each.cause} for each in study.failures],
        "lost_supply_mw": np.fmax.reduce(study.lost_supply),
        "lost_load_mw": np.fmax.reduce(study.lost_load),
    }


def ratio(row: dict[str, Any]) -> str:
    mark = "≥" if row["damping_ratio_is_bound"] else ""
    return mark + _figure(row["damping_ratio"], math.floor, ".3f")


def _frequencies(row: dict[str, Any]) -> str:
    low = _figure(row["min_frequency_hz"], math.floor, ".2f")
    return low if low == "–" else f"{low}–{_figure(row['max_frequency_hz'], math.ceil, '.2f')}"


def _per_cent(value: float) -> str:
    return "–" if math.isnan(value) else f"{_figure(value, math.ceil, ',.0f')}%"


def _figure(value: float, away: Callable[[float], int], form: str) -> str:
    """To a fixed number of places, rounded to the safe side of all but the last bits."""
    if math.isnan(value):
        return "–"
    places = int(form[-2])
    whole = away(round(value * 10**places, 4))
    return format(whole / 10**places, form)
