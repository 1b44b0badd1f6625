"""A study in the full model, in words and as JSON."""

import math
from typing import Any

from droopcert.core.errors import counted
from droopcert.core.inverters import columns
from droopcert.full.certificate.steps import kilowatts
from droopcert.full.study.study import FullStudy
from droopcert.report import feeder
from droopcert.report import ranking as standing
from droopcert.report.full import steps
from droopcert.report.page import Page, Picture, Section, down, on_a_screen, records, sentence

_MANY = 10
"""Scenarios of each kind in a report."""


def page(study: FullStudy, full: bool) -> Page:
    def with_rows(most: int | None) -> Page:
        parts: list[Section | Picture] = [
            standing.outages(study.standing, most and 2 * most),
            steps.droop(study.table, study),
            _covers(study),
            Picture("Nearest to failing", study),
            standing.scenarios(study, most or _MANY),
            *([_settings(study)] if full else []),
            feeder.assumptions(study.network, full=full, more=study.notes),
        ]
        subject = f"in the full model: {feeder.subject(study.network)}"
        return Page(study.verdict, subject, _summary(study), parts, warnings=study.warnings)

    return with_rows(None) if full else on_a_screen(with_rows, 4)


def _summary(study: FullStudy) -> str:
    scope = f"in {counted(len(study.labels), 'scenario')}"
    if len(study.labels) == 1 and study.times is None:
        scope = "at the present operating point only; --profile and --outages add scenarios"
    said = [f"Checked the settings you gave, {scope}."]
    if study.factor is not None:
        chosen = f" Chose {steps.chosen(study.table, study.factor)}." * bool(study.ranges)
        said = [f"Sought the largest droop that holds {scope}.{chosen}"]
    said += [sentence(study.reason), standing.survival(study.standing)]
    return "\n".join(filter(None, said))


def _covers(study: FullStudy) -> Section:
    rows = [("" if k else "Tested", text) for k, text in enumerate(study.covers)]
    untested = ["load steps (--step-kw)"] * (study.wanted is None)
    if not study.standing.passages:
        untested.append("the passage into an outage")
    rows.append(("Not tested", "; ".join([*untested, "lines' loading, and other buses' voltage"])))
    if not math.isnan(study.damping_ratio):
        bound = "at least " * bool(study.standing.bounded.any())
        found = f"a damping ratio of {bound}{down(study.damping_ratio)}"
        if not math.isnan(study.step):
            found += f", and a step of {down(kilowatts(study.step))} kW"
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


def document(study: FullStudy) -> dict[str, Any]:
    return {
        "model": study.model,
        "verdict": study.verdict,
        "method": study.method,
        "reason": study.reason,
        "covers": study.covers,
        "settings": "checked" if study.factor is None else "designed",
        **steps.droop_document(study),
        "step_kw": kilowatts(study.step),
        **steps.requirements_document(study.requirements, study.wanted),
        "damping_ratio": study.damping_ratio,
        "eigenvalue": study.eigenvalue,
        "inverters": records(columns(study.table)),
        **standing.document(study),
        "notes": feeder.notes_document(study.network, study.notes),
    }
