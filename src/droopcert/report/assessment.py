"""An assessment in words and as JSON."""

import math
from collections.abc import Iterator
from typing import Any

from droopcert.assessment.result import NOT_APPLICABLE, Assessment
from droopcert.assessment.rows import Row, Tested
from droopcert.core.criteria import is_minimum
from droopcert.core.errors import counted
from droopcert.core.rounding import round_down, round_up
from droopcert.report import feeder
from droopcert.report.page import Page, Section, number, records, sentence

_FAILURES = 2
"""The most failing rows of one test on the terminal."""
_WORDS = {
    "steady_min_pu": "lowest voltage",
    "steady_max_pu": "highest voltage",
    "settled_min_pu": "settled voltage",
    "settled_max_pu": "settled voltage",
    "transient_min_pu": "voltage dip",
    "transient_max_pu": "voltage rise",
    "start_min_pu": "starting dip",
    "unbalance_pct": "unbalance",
    "settled_frequency_pct": "settled Δf",
    "transient_frequency_pct": "transient Δf",
    "loading_pct": "loading",
    "phase_current_pu": "phase current",
    "damping_ratio": "damping ratio",
    "droop_margin": "droop margin",
    "current limit": "peak current",
    "step_kw": "least step",
    "hours": "storage lasts",
}


def page(found: Assessment, full: bool) -> Page:
    criteria = found.site.requirements.criteria
    assert criteria is not None
    rows = [cells for each in found.tests for cells in _lines(each, full)]
    header = "test", "result", "criterion", "worst", "limit", "evidence", "where; when"
    parts = [Section("", rows, header, text=(0, 1, 2, 5, 6)), remedies(found, full)]
    if full:
        parts += [Section("How each test was made", [(t.test, t.how) for t in found.tests])]
        parts += [inrush(found), feeder.assumptions(found.network, full=True, more=found.notes)]
    parts.append(Section("Not assessed", [(lacking(found),)]))
    subject = f"the islanding study: {feeder.subject(found.network)}; criteria {criteria.name}"
    return Page(found.verdict, subject, summary(found), parts)


def summary(found: Assessment) -> str:
    made = [each for each in found.tests if each.applies]
    failed = [each.test for each in made if not each.passes]
    said = f"All {len(made)} tests that apply pass"
    if failed:
        said = f"{len(failed)} of {counted(len(made), 'test')} {'fail' if failed[1:] else 'fails'}"
    if profile := found.site.profile:
        steps = counted(len(profile.labels), "time step")
        return f"{said}, over {steps}. Steps and transients are at the worst of them for each."
    return f"{said}, at the file's own load. --profile would test every hour."


def shown_rows(tested: Tested, full: bool = False) -> list[Row]:
    """All of them, or else the worst that fail or the one that is nearest to its limit."""
    if full:
        return list(tested.rows)
    # A cause comes before its symptoms.
    rows = sorted(tested.rows, key=lambda row: (-row.utilisation, not math.isnan(row.worst)))
    measured = [row for row in rows if not math.isnan(row.worst)]
    return [row for row in rows if not row.passes][:_FAILURES] or (measured or rows)[:1]


def _lines(tested: Tested, full: bool) -> Iterator[tuple[str, ...]]:
    if not tested.applies:
        yield tested.test, "n/a", "", "", "", "", tested.how.partition(". ")[0].rstrip(".")
    for k, row in enumerate(shown_rows(tested, full)):
        where = "; ".join(filter(None, [row.where.removeprefix("the source "), row.when]))
        result = "passed" if row.passes else "failed"
        yield tested.test * (not k), result, words(row), *figures(row), row.evidence, where


def words(row: Row) -> str:
    return _WORDS.get(row.name, row.name)


def figures(row: Row) -> tuple[str, str]:
    """The worst value, rounded to the safe side, and the limit with the side that it allows."""
    if math.isnan(row.worst) and math.isnan(row.limit):
        return "yes" if row.passes and row.name != "trips" else "", ""
    least = is_minimum(row.name) or row.name in ("step_kw", "hours")
    if row.name not in _WORDS and row.worst != row.limit:
        least = (row.worst > row.limit) == row.passes
    unit = row.unit if row.unit in ("%", "") else f" {row.unit}"
    digits = 3 if row.unit == "%" or abs(row.worst) < 1 or not row.unit else 4
    worst = number((round_down if least else round_up)(row.worst, digits))
    limit = "" if math.isnan(row.limit) else f"{'≥' if least else '≤'} {number(row.limit)}"
    return worst + unit * (not math.isnan(row.worst)), limit


def remedies(found: Assessment, full: bool) -> Section:
    """For each test that fails, any cause that its figures do not tell, and what would help."""
    tests: dict[str, list[str]] = {}
    for each in found.tests:
        for row in shown_rows(each, full)[: None if full else 1]:
            cause = sentence(row.note) if math.isnan(row.worst) or row.name == "step_kw" else ""
            if not row.passes:
                # What is not modelled brings its own remedy.
                text = cause if ". " in cause else f"{cause} {row.help}".strip()
                tests.setdefault(text, []).append(each.test)
    rows = [(names[0] + " etc." * (len(set(names)) > 1), text) for text, names in tests.items()]
    return Section("What would help", rows)


def lacking(found: Assessment) -> str:
    said = f"A signed study also needs {', '.join(found.lacks[:-1])} and {found.lacks[-1]}."
    if blocks := [block for block in found.blocks if block.ratio > 0]:
        most = max(blocks, key=lambda block: block.ratio)
        said += (
            f" Inrush is worst in {most.name}, whose {number(1000 * most.transformers)} kVA of "
            f"transformers is {number(most.ratio, 2)} times the sources' rating."
        )
    return said


def inrush(found: Assessment) -> Section:
    rows = [
        (name, *(number(1000 * size) for size in sizes), number(block.ratio, 2))
        for block in found.blocks
        for name, _, _, *sizes in [block]
    ]
    header = "block", "load (kW)", "transformers (kVA)", "sources (kVA)", "ratio"
    return Section("Blocks, in the order of the black start", rows, header)


def document(found: Assessment) -> dict[str, Any]:
    names, criteria = found.site.feeder.branches.names, found.site.requirements.criteria
    assert criteria is not None
    return {
        "passes": found.passes,
        "verdict": found.verdict,
        "subject": feeder.subject(found.network),
        "criteria_name": criteria.name,
        "criteria": [row for row in records(found.columns()) if row["name"] != NOT_APPLICABLE],
        "tests": [
            {"test": t.test, "applies": t.applies, "passes": t.passes if t.applies else None}
            | {"how": t.how}
            for t in found.tests
        ],
        "steps": [
            record | {"when": when}
            for when, result in found.checks.items()
            for record in records(result.columns())
        ],
        "not_assessed": found.lacks,
        "blocks": [
            {
                "name": block.name,
                "switches": [names[k] for k in block.switches],
                "load_kw": 1000 * block.load,
                "transformer_kva": 1000 * block.transformers,
                "source_kva": 1000 * block.sources,
                "inrush_ratio": block.ratio,
            }
            for block in found.blocks
        ],
    }
