"""An assessment in words and as JSON."""

import math
import re
from typing import Any

from droopcert.assessment.result import NOT_APPLICABLE, Assessment
from droopcert.assessment.rows import ENERGY, MOTOR_START, STABILITY, STEADY, STEP, Row, Tested
from droopcert.core.criteria import is_minimum
from droopcert.core.errors import counted
from droopcert.core.rounding import round_down, round_up
from droopcert.report import feeder
from droopcert.report.criteria import unrated
from droopcert.report.page import Page, Picture, Section, number, records, sentence

_FAILURES = 2
"""The most failing rows of one test on the terminal."""
_CLOSE = 0.9
_TRANSIENT = "transient_min_pu", "transient_max_pu", "transient_frequency_pct", "current limit"
_USUAL: dict[str, list[tuple[str, ...]]] = {
    STEADY: [("steady_min_pu",), ("steady_max_pu",)],
    STABILITY: [("damping_ratio",)],
    STEP: [],
    MOTOR_START: [("start_min_pu",)],
    ENERGY: [],
}
"""The rows that a test which passes shows: the nearest to its limit in each group."""
_CLASS = re.compile(r"\b(Load|Line|Transformer)\.")
_BUS = re.compile(r" \([^()]*\)(?=,|$)")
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
    parts: list[Section | Picture] = [table(found, full), remedies(found, full)]
    parts.append(Picture("Overview", found, {"kind": "overview"}))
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
        return f"{said}, over {steps}. Each step and transient is at its worst hours."
    return f"{said}, at the file's own load. --profile would test every hour."


def table(found: Assessment, full: bool) -> Section:
    """The terminal has a few rows of each test, with short names, and the evidence below them."""
    rows = []
    for each in found.tests:
        if not each.applies:
            why = each.how if full else each.how.partition(". ")[0].rstrip(".")
            rows.append((each.test, "n/a", "", "", "", *[""] * full, why))
        for k, row in enumerate(shown_rows(each, full)):
            result, where = "passed" if row.passes else "failed", place(row, full)
            said = words(row), *figures(row), *[row.evidence] * full, where
            rows.append((each.test * (not k), result, *said))
    header = "test", "result", "criterion", "worst", "limit", *["evidence"] * full, "where; when"
    step = next((row.evidence for row in found.rows if row.test == STEP and row.passes), "")
    footnote = f"The load step is {step}, and transients are" if step else "Transients are"
    footnote += " simulated. --out and --report have every row."
    footnote = f"{footnote} {unrated(found.site.origin.circuit)}".rstrip()
    return Section("", rows, header, footnote * (not full), text=(0, 1, 2, 5, 6))


def shown_rows(tested: Tested, full: bool = False) -> list[Row]:
    """All of them; or else the worst that fail; or else the test's usual figures, and any other
    criterion that is close to its limit."""
    rows = sorted(tested.rows, key=lambda row: -row.utilisation)
    if full or not tested.passes:
        return list(tested.rows) if full else [row for row in rows if not row.passes][:_FAILURES]
    usual = [
        next((row for row in rows if row.name in names), None)
        for names in _USUAL.get(tested.test, [_TRANSIENT])
    ]
    close = [row for row in rows if row.name in _WORDS and row.utilisation > _CLOSE]
    return list(dict.fromkeys(filter(None, usual + close[:1]))) or rows[:1]


def place(row: Row, full: bool) -> str:
    """Where and when. In short, "Load.farm, phase 2" is "farm.2"."""
    where, when = re.sub("^the source (?!at )", "", row.where), row.when
    if not full:
        where = where.removeprefix("the source ").removeprefix("the device at ")
        where = _CLASS.sub("", where.replace("at bus ", "at ")).replace(", phase ", ".")
        where, when = (_BUS.sub("", it) for it in (where, _CLASS.sub("", when)))
        when = when.removeprefix("the block ").replace("of ", "block of ", when.startswith("the"))
    return "; ".join(filter(None, [where, when]))


def words(row: Row) -> str:
    return _WORDS.get(row.name, row.name)


def figures(row: Row) -> tuple[str, str]:
    """The worst value, rounded to the safe side, and the limit with the side that it allows."""
    if math.isnan(row.worst) and math.isnan(row.limit):
        asks = row.name in ("ground reference", "modelled", "operating point", "stable", "settles")
        return ("yes" if row.passes else "no") if asks else "–", ""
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
    rows = [
        (", ".join(dict.fromkeys(names)) if full else names[0] + " etc." * bool(names[1:]), text)
        for text, names in tests.items()
    ]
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
