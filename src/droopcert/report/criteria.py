"""What was found of the criteria, as a table and as JSON."""

from collections.abc import Sequence
from typing import Any

from droopcert.core.criteria import Criteria, Finding, is_minimum, worst_of
from droopcert.core.errors import counted
from droopcert.core.feeder import Feeder
from droopcert.full.network.probes import carrying
from droopcert.report.page import Section, down, number, up

_LEAST = 1e-4
"""A worst value below this is rounded up to it, since it is mostly rounding."""


def scope(criteria: Criteria | None) -> str:
    """What a verdict covers, for the end of its headline."""
    return f"; criteria {criteria.name}" if criteria else "; sources only"


def section(
    findings: Sequence[Finding], full: bool, when: Sequence[str] = (), footnote: str = ""
) -> Section:
    """`when` has the scenario of each finding. Unless in `full`, a key has only its worst row."""
    rows: list[tuple[str, ...]] = []
    for k, one in enumerate(findings):
        alike = (each._replace(evidence=one.evidence) for each in findings if each.name == one.name)
        if full or (worst_of(alike) == (one,) and one.name not in [row[0] for row in rows]):
            worst = (
                down(one.worst)
                if is_minimum(one.name)
                else up(one.worst and max(one.worst, _LEAST))
            )
            where = "; ".join(filter(None, [one.where, *when[k : k + 1]])) or "–"
            result = "passed" if one.passes else "failed"
            rows.append((one.name, number(one.limit), worst, result, one.evidence, where))
    header = "criterion", "limit", "worst", "result", "evidence", "where" + "; when" * bool(when)
    return Section("Criteria", rows, header, footnote)


def unrated(feeder: Feeder) -> str:
    """How many branches could not be tested, in a sentence."""
    if not (count := int((feeder.unrated & carrying(feeder)).sum())):
        return "Every line and transformer has a rating."
    has = counted(count, "line or transformer has", "lines and transformers have")
    return f"{has} no rating, and so {'was' if count == 1 else 'were'} not tested."


def document(findings: Sequence[Finding], when: Sequence[str] = ()) -> list[dict[str, Any]]:
    return [one._asdict() | ({"when": when[k]} if when else {}) for k, one in enumerate(findings)]
