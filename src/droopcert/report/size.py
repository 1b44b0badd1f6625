"""A sizing in words and as JSON."""

import math
from typing import Any

from droopcert.assessment.rows import Row
from droopcert.assessment.sizing.result import Need, Sizing
from droopcert.report import assessment, feeder
from droopcert.report.page import Page, Section, number, records, sentence

_CANDIDATES = 8
"""The most on the terminal."""


def page(found: Sizing, full: bool) -> Page:
    sources = [
        (row["name"] or "–", row["bus"], *map(number, list(row.values())[3:]), "fixed" * fixed)
        for row in records(found.columns())
        for fixed in [not row["sized"]]
    ]
    shown = found.candidates[: None if full else _CANDIDATES]
    hidden = len(found.candidates) - len(shown)
    header = "kVA", "limited by", "where; when"
    parts = [
        Section(
            "Sources", sources, ("name", "bus", "kVA", "kW", "kWh", "voltage (pu)", ""), text=(0, 1)
        ),
        Section(
            "The size that each test needs by itself",
            [_cells(need, "", full) for need in found.needs],
            ("test", *header),
            text=(0, 2, 3),
        ),
        Section(
            "The size at each bus",
            [_cells(need, f"{need.row.test}: " if need.row else "", full) for need in shown],
            ("bus", *header),
            f"And {hidden:,} more, which --json lists." * bool(hidden),
            text=(0, 2, 3),
        ),
    ]
    if not found.passes and (row := found.need.row):
        parts.append(Section("What would help", [(_remedy(found, row),)]))
    said, subject = summary(found), f"the size of the sources: {feeder.subject(found.network)}"
    if found.assessment is not None and (criteria := found.assessment.site.requirements.criteria):
        subject += f"; criteria {criteria.name}"
        parts.append(
            Section("Not assessed", [(assessment.lacking(found.assessment),)] * (not full))
        )
        if found.assessment.site.profile is None and not full:
            said += "\nThat is at the file's own load. --profile would size it for every hour."
    return Page(found.verdict, subject, said, [part for part in parts if part.rows])


def summary(found: Sizing) -> str:
    size, row = f"{number(1000 * found.need.rating)} kVA", found.need.row
    if not found.passes:
        assert row is not None
        said = f"No size passes the test of {_test(row)}"
        if other := found.conflict:
            said = f"No size passes both the test of {_test(other)} and that of {_test(row)}"
        return f"{said}. The nearest is {size}, with {_failure(row)}."
    size += " in all" * bool(found.sized.sum() > 1)
    size += f" at bus {found.candidates[0].name}" if found.candidates else ""
    size += f", {number(found.factor, 3)} times the table's" if found.factor else ""
    if row is None:
        return f"The smallest size that was tried passes every test: {size}."
    said = f"The smallest size that passes every test is {size}."
    said += f" It is set by the test of {_test(row)}, where the next size down has {_failure(row)}."
    return said


def _test(row: Row) -> str:
    return row.test if row.test in ("stability", "islanding", "energy") else f"the {row.test}"


def _failure(row: Row) -> str:
    if math.isnan(row.worst):
        return f"this fault: {row.note}"
    worst, limit = assessment.figures(row)
    place = f" ({place})" if (place := assessment.place(row, True)) else ""
    return f"{assessment.words(row)} {worst}{f' against {limit[2:]}' * bool(limit)}{place}"


def _remedy(found: Sizing, row: Row) -> str:
    if other := found.conflict:
        return f"A smaller source passes the test of {_test(row)}. To allow one: {other.help}"
    if math.isnan(row.worst) and ". " in row.note:
        return sentence(row.note.partition(". ")[2])  # It brings its own remedy.
    return row.help


def _cells(need: Need, test: str, full: bool) -> tuple[str, ...]:
    size = number(1000 * need.rating) if need.passes else "none"
    if need.row is None:
        return need.name, f"≤ {size}", "", ""
    return need.name, size, test + assessment.words(need.row), assessment.place(need.row, full)


def document(found: Sizing) -> dict[str, Any]:
    return {
        "passes": found.passes,
        "verdict": found.verdict,
        "subject": feeder.subject(found.network),
        "factor": found.factor,
        **_fields(found.need),
        "reason": summary(found),
        "inverters": records(found.columns()),
        "tests": [{"test": need.name} | _fields(need) for need in found.needs],
        "candidates": [{"bus": need.name} | _fields(need) for need in found.candidates],
        "assessment": None if found.assessment is None else assessment.document(found.assessment),
    }


def _fields(need: Need) -> dict[str, Any]:
    row = need.row
    return {
        "passes": need.passes,
        "rating_kva": round(1000 * need.rating, 6) if need.passes else None,
        "limited_by": row and row.test,
        "criterion": row and row.name,
        "where": row and row.where,
        "when": row and row.when,
    }
