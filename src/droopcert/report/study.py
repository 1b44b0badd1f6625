"""A study of either model, in words and as JSON."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from textwrap import shorten
from typing import Any

import numpy as np

from droopcert.angle.study.study import Study
from droopcert.core.errors import counted
from droopcert.core.inverter_columns import columns
from droopcert.core.result import Design
from droopcert.core.settings import tabled
from droopcert.full.certificate.steps import kilowatts
from droopcert.full.study.study import FullStudy
from droopcert.report import certificate, criteria, feeder, steps, validity
from droopcert.report.page import (
    Page,
    Picture,
    Section,
    angle,
    down,
    fits_a_screen,
    number,
    on_a_screen,
    records,
    sentence,
)
from droopcert.scenarios.ranking import NO_POINT, SeverityRanking
from droopcert.scenarios.result import StudyResult
from droopcert.scenarios.transients import SIMULATION

_FEW, _MANY = 2, 10
"""Scenarios of each kind on the terminal, and in a report."""
_SURVIVES = {True: "yes", False: "no", None: "–"}
_TOLD = ("", NO_POINT, SIMULATION)
"""The limits of scenarios that approach none, or are listed under another heading."""


def page(study: Study | FullStudy, full: bool) -> Page:
    return _angle_page(study, full) if isinstance(study, Study) else _full_page(study, full)


def document(study: Study | FullStudy) -> dict[str, Any]:
    standing = study.standing
    if isinstance(study, Study):
        own, network = _angle_fields(study), study.result.network
    else:
        own, network = _full_fields(study), study.network
    return own | {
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
        "notes": feeder.notes_document(network, study.notes),
    }


def _scope(study: StudyResult) -> str:
    if len(study.labels) == 1 and study.times is None:
        return "at the present operating point only; --profile and --outages add scenarios"
    return f"in {counted(len(study.labels), 'scenario')}"


def _angle_page(study: Study, full: bool) -> Page:
    """On the terminal, what does not fit gives way: details, then inverters, then notes."""
    result, count = study.result, len(study.labels)
    outages = _outages(study.standing, None if full else _FEW + 1)
    pictures = [Picture("The margin in each scenario", study, {"kind": "margins"})]
    if study.standing.measured:
        pictures.insert(0, Picture("Nearest to failing", study))
    guarantees, settings = certificate.guarantees(result, None), certificate.settings(result, full)
    scenarios = _angle_scenarios(study, _MANY if full else _FEW)
    notes = feeder.assumptions(result.network, full=full, more=study.notes)
    if settings.header and count > 1:
        rows = [(*row, name or "–") for row, name in zip(settings.rows, study.binding, strict=True)]
        settings = replace(settings, rows=rows, header=(*settings.header, "binds"))
        if not full:  # The gain makes room, since it is only the damping's inverse.
            header, *rows = (row[:2] + row[3:] for row in map(tuple, (settings.header, *rows)))
            settings = replace(settings, rows=rows, header=header)

    def whole() -> Page:
        parts: list[Section | Picture] = [
            outages,
            validity.section(study.validity, _topologies(study)),
            guarantees,
            *pictures,
            scenarios,
            *([certificate.limits(result)] if full or count == 1 else []),
            settings,
            Picture("Map", result),
            notes,
        ]
        subject = f"by {result.method}: {feeder.subject(result.network)}"
        summary = f"{_done(study)}\n{certificate.summary(result)}{_within_ratings(study)}"
        caution = validity.caution(study.validity)
        return Page(result.verdict, subject, summary, parts, caution, study.warnings)

    def too_long() -> bool:
        return not full and not fits_a_screen(whole())

    if too_long():
        guarantees, scenarios = (
            replace(guarantees, rows=guarantees.rows[:3]),
            _angle_scenarios(study, 1),
        )
        outages = _outages(study.standing, 1)
    while too_long() and settings.header and len(settings.rows) > 1:
        more = f"And {len(result.tau) - len(settings.rows) + 1:,} more; --json has them all."
        settings = replace(settings, rows=settings.rows[:-1], footnote=more)
    for lines in (3, 2, 1):
        if too_long():
            brief = [(topic, shorten(text, lines * 75)) for topic, text in notes.rows]
            notes = replace(notes, rows=brief)
    if too_long():
        outages = Section("", [])
    return whole()


def _topologies(study: Study) -> str:
    others = len(study.standing.names) - 1
    more = f" and {counted(others, 'other topology', 'other topologies')}" * bool(others)
    return f", for the intact feeder{more}"


def _within_ratings(study: Study) -> str:
    """The radius that stays within the ratings in every scenario, where that is the smaller."""
    radius = study.overload and study.overload.radius
    if not (study.certified and radius and radius < study.result.radius):
        return ""
    return f" Only {angle(radius)} is sure to stay within the ratings."


def _done(study: Study) -> str:
    """Whose settings the verdict is about, and in what."""
    network, scope = study.result.network, _scope(study)
    if not isinstance(study.result, Design):
        return f"Checked the settings you gave, {scope}."
    given = ~np.isnan(tabled(network, "damping", np.nan))
    if network.inverters is not None and (given & ~network.inverters.fixed).any():
        return f"Designed new settings {scope}. Those in your table were not checked; --check does."
    return f"Designed new settings {scope}."


def _worst(study: Study, most: int) -> list[int]:
    """Those with an operating point, the least margin first. None if there are no settings."""
    solved = len(study.labels) - len(study.failures)
    order: list[int] = np.argsort(study.margins, kind="stable")[: min(most, solved)].tolist()
    return [] if np.isnan(study.result.norm) else order


def _angle_scenarios(study: Study, most: int) -> Section:
    binding = Counter(filter(None, study.binding)).most_common()
    worst = [f"{study.labels[k]}: margin {angle(study.margins[k])}" for k in _worst(study, most)]
    binds = [f"{name}: {counted(count, 'inverter')}" for name, count in binding[:most]]
    return _scenarios(study, most, Worst=(worst, 0), Binding=(binds, len(binding)))


def _angle_fields(study: Study) -> dict[str, Any]:
    result, worst = study.result, np.array(_worst(study, _MANY), dtype=np.intp)
    return certificate.result_document(result) | {
        "inverters": records(result.columns() | {"binding": [b or None for b in study.binding]}),
        "settings": "designed" if isinstance(result, Design) else "checked",
        "worst": records(study.columns(worst)),
        "validity": validity.document(study.validity),
    }


def _full_page(study: FullStudy, full: bool) -> Page:
    when = study.when if len(study.labels) > 1 else ()
    unrated = criteria.unrated(study.network.origin.circuit) if study.network.origin else ""

    def with_rows(most: int | None) -> Page:
        parts: list[Section | Picture] = [
            criteria.section(study.findings, full, when, unrated),
            _outages(study.standing, most and 2 * most),
            steps.droop(study.table, study),
            _covers(study),
            Picture("Nearest to failing", study),
            _scenarios(study, most or _MANY),
            *([_settings(study)] if full else []),
            feeder.assumptions(study.network, full=full, more=study.notes),
        ]
        subject = f"in the full model: {feeder.subject(study.network)}"
        subject += criteria.scope(study.requirements.criteria)
        return Page(study.verdict, subject, _summary(study), parts, warnings=study.warnings)

    return with_rows(None) if full else on_a_screen(with_rows, 4)


def _summary(study: FullStudy) -> str:
    scope = _scope(study)
    said = [f"Checked the settings you gave, {scope}."]
    if study.factor is not None:
        chosen = f" Chose {steps.chosen(study.table, study.factor)}." * bool(study.ranges)
        said = [f"Sought the largest droop that holds {scope}.{chosen}"]
    said += [sentence(study.reason), _survival(study.standing)]
    return "\n".join(filter(None, said))


def _covers(study: FullStudy) -> Section:
    rows = [("" if k else "Tested", text) for k, text in enumerate(study.covers)]
    untested = ["load steps (--step-kw)"] * (study.wanted is None)
    if not study.standing.passages:
        untested.append("contingency transients")
    if not study.requirements.criteria:
        untested.append("lines' loading, and other buses' voltage (--criteria)")
    rows += [("Not tested", "; ".join(untested))] if untested else []
    if not math.isnan(study.damping_ratio):
        bound = "at least " * bool(study.standing.bounded.any())
        found = f"a damping ratio of {bound}{down(study.damping_ratio)}"
        if not math.isnan(study.step):
            found += f", and a load step of {down(kilowatts(study.step))} kW"
        rows.append(("At worst", found))
    return Section('What "certified" covers', rows)


def _settings(study: FullStudy) -> Section:
    table = columns(study.table)
    cells = [
        [
            f"{cell:.6g}".replace("nan", "–") if isinstance(cell, float) else str(cell)
            for cell in row
        ]
        for row in zip(*table.values(), strict=True)
    ]
    return Section("Settings", cells, [name.replace("_", " ") for name in table])


def _full_fields(study: FullStudy) -> dict[str, Any]:
    return {
        "model": study.model,
        "verdict": study.verdict,
        "method": study.method,
        "reason": study.reason,
        "covers": study.covers,
        "criteria": criteria.document(study.findings, study.when),
        "settings": "checked" if study.factor is None else "designed",
        **steps.droop_document(study),
        "step_kw": kilowatts(study.step),
        **steps.requirements_document(study, study.wanted),
        "damping_ratio": study.damping_ratio,
        "eigenvalue": study.eigenvalue,
        "inverters": records(columns(study.table)),
    }


def _outages(standing: SeverityRanking, most: int | None) -> Section:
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
        "customer": lambda row: _figure(row.get("min_customer_pu", math.nan), math.floor, ".3f"),
        "branch": lambda row: _per_cent(row.get("branch_loading_pct", math.nan)),
        "damping": _ratio,
        "dark kW": lambda row: _figure(1000 * row["lost_load_mw"] or math.nan, math.ceil, ",.0f"),
        "nearest limit": lambda row: row["limited_by"] or "–",
    }
    if most is not None:
        del cells["inverter"], cells["dark kW"], cells["customer"], cells["branch"]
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
    said = ["Each figure is the worst over the time steps."] if standing.steps > 1 else []
    if "loading" in table:
        said.append(
            "Loading is that of the most loaded inverter, in steady state after the change."
        )
    if "customer" in table or "branch" in table:
        said.append("The lowest customer (pu) and the most loaded branch are in steady state.")
    if standing.passages:
        said.append(
            "Survival, the peak loading, the range of frequency and the lowest terminal voltage "
            "(pu) are simulated, not proved: each outage starts from steady state, with the "
            "set points unchanged"
            + (", at the time steps of most and least loading." if standing.steps > 1 else ".")
        )
    if "damping" in table:
        bound = ", at the time steps that were solved for." if standing.bounded.any() else "."
        said.append(f"Damping is the least damping ratio of the full model{bound}")
    return " ".join(said)


def _scenarios(study: StudyResult, most: int, **more: tuple[list[str], int]) -> Section:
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
        said.append(f"damping ratio {_ratio(figures)}")
    steady_state = math.isclose(standing.use[row], standing.loading[row], rel_tol=0.02)
    if standing.limit[row] != "damping ratio" and not (
        steady_state and standing.limit[row] == "rating"
    ):
        said.insert(0, f"{_per_cent(figures['limit_used_pct'])} of the {standing.limit[row]}")
    return ", ".join(said)


def _survival(standing: SeverityRanking) -> str:
    """How many outages are survived, in a sentence."""
    if not standing.passages:
        return ""
    table = standing.by_topology()
    survived, count = table["survives"].count(True), sum(standing.is_outage)
    how_many = "each" if survived == count else f"{survived:,}"
    return f"Simulated, not proved: it survives {how_many} of {counted(count, 'outage')}."


def _ratio(row: dict[str, Any]) -> str:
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
