"""A study in the angle model, in words."""

from collections import Counter
from dataclasses import replace
from textwrap import shorten
from typing import Any

import numpy as np

from droopcert.angle.study.study import Study
from droopcert.core.errors import counted
from droopcert.core.result import Design
from droopcert.core.settings import tabled
from droopcert.report import documents, feeder
from droopcert.report import ranking as standing
from droopcert.report.angle import certificate
from droopcert.report.page import Page, Picture, Section, angle, fits_a_screen, records

_FEW, _MANY = 2, 10
"""Scenarios of each kind on the terminal, and in a report."""


def page(study: Study, full: bool) -> Page:
    """On the terminal, what does not fit gives way: details, then inverters, then notes."""
    result, count, validity = study.result, len(study.labels), study.validity
    outages = standing.outages(study.standing, None if full else _FEW + 1)
    pictures = [Picture("The margin in each scenario", study, {"kind": "margins"})]
    if study.standing.measured:
        pictures.insert(0, Picture("Nearest to failing", study))
    guarantees, settings = certificate.guarantees(result, None), certificate.settings(result, full)
    scenarios = _scenarios(study, _MANY if full else _FEW)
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
            certificate.checks(validity, _topologies(study)),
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
        caution = certificate.caution(validity)
        return Page(result.verdict, subject, summary, parts, caution, study.warnings)

    def too_long() -> bool:
        return not full and not fits_a_screen(whole())

    if too_long():
        guarantees, scenarios = replace(guarantees, rows=guarantees.rows[:3]), _scenarios(study, 1)
        outages = standing.outages(study.standing, 1)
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
    """The radius that keeps to the ratings in every scenario, where that is the smaller."""
    radius = study.overload and study.overload.radius
    if not (study.certified and radius and radius < study.result.radius):
        return ""
    return f" Only {angle(radius)} is sure to keep within the ratings."


def _done(study: Study) -> str:
    """Whose settings the verdict is about, and in what."""
    network, count = study.result.network, len(study.labels)
    scope = f"in {counted(count, 'scenario')}"
    if count == 1 and study.times is None:
        scope = "at the present operating point only; --profile and --outages add scenarios"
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


def _scenarios(study: Study, most: int) -> Section:
    binding = Counter(filter(None, study.binding)).most_common()
    worst = [f"{study.labels[k]}: margin {angle(study.margins[k])}" for k in _worst(study, most)]
    binds = [f"{name}: {counted(count, 'inverter')}" for name, count in binding[:most]]
    return standing.scenarios(study, most, Worst=(worst, 0), Binding=(binds, len(binding)))


def document(study: Study) -> dict[str, Any]:
    result, worst = study.result, np.array(_worst(study, _MANY), dtype=np.intp)
    return documents.of_result(result) | {
        "inverters": records(result.columns() | {"binding": [b or None for b in study.binding]}),
        "settings": "designed" if isinstance(result, Design) else "checked",
        "worst": records(study.columns(worst)),
        **standing.document(study),
        "validity": documents.of_validity(study.validity),
        "notes": feeder.notes_document(result.network, study.notes),
    }
