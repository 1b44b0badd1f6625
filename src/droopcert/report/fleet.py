"""A fleet of studies in words and as JSON."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from droopcert.angle.certificates.method import DESIGNS
from droopcert.core.errors import counted, listed
from droopcert.core.result import Verdict
from droopcert.fleets.result import SUMMARY, Fleet, Row, census
from droopcert.full.certificate.steps import METHOD
from droopcert.report.page import Page, Picture, Section, down, number, sentence, up

_OWN_COLUMNS: dict[str | None, list[str]] = {
    "assess": ["scenarios", "step (kW)", "damping ratio"],
    "size": ["kVA", "limited by"],
}
_FEW, _FEEDERS = 2, 12
"""Causes and warnings of each kind on the terminal, and feeders."""
_VERDICTS = ("error", "bad input", *reversed(Verdict), "failed", "passed")
"""The worst first."""


def page(fleet: Fleet, method: str | None, criteria: str | None, full: bool) -> Page:
    rows = list(fleet.rows)
    if not full and len(rows) > _FEEDERS:
        rows.sort(key=lambda row: (_VERDICTS.index(row.verdict), not row.model_fails_on))
        rows = rows[:_FEEDERS]
    hidden = len(fleet.rows) - len(rows)
    models = {row.model for row in fleet.rows}
    header = ["feeder", "verdict", "settings", "scenarios"]
    header += ["margin", "radius", "‖d‖₂"] * ("angle" in models or "full" not in models)
    header += ["step (kW)", "damping ratio", "loading"] * ("full" in models)
    if fleet.command in _OWN_COLUMNS:
        header = ["feeder", "verdict", *_OWN_COLUMNS[fleet.command]]
    cells = [[_cells(row).get(name, "–") for name in header] for row in rows]
    causes = [f"{row.feeder}: {row.reason.removeprefix(f'{row.feeder}: ')}" for row in rows]
    notes = [(row.verdict, why) for row, why in zip(rows, causes, strict=True) if row.reason]
    shown = notes if full else notes[: 3 * _FEW]
    unsaid = len(notes) - len(shown)
    parts: list[Section | Picture] = [
        Section("", cells, header, f"And {hidden:,} more." if hidden else ""),
        Section("Causes", shown, footnote=f"And {unsaid:,} more." if unsaid else ""),
        *([] if fleet.command in _OWN_COLUMNS else [Picture("Each feeder", fleet)]),
    ]
    summary = sentence(census(fleet))
    if fleet.reused:
        summary += f" {len(fleet.reused):,} unchanged, and not redone."
    summary += f"\nThe results are in {fleet.folder}; {SUMMARY} there has every row."
    doubts = [row.feeder for row in fleet.rows if row.model_fails_on]
    caution = f"Do not rely on these, whose model fails a check: {listed(doubts, len(doubts))}."
    subject = f"by {_method(fleet, method)}: a fleet of {counted(len(fleet.rows), 'feeder')}"
    subject += (f"; criteria {criteria}" if criteria else "; sources only") * ("full" in models)
    warnings = fleet.warnings
    if not full and len(warnings) > 2 * _FEW:
        rest = [row.feeder for row in fleet.rows if row.warnings][3:]
        warnings = (*warnings[:3], f"{SUMMARY} has those of {listed(rest, len(rest))}.")
    return Page(_verdict(fleet), subject, summary, parts, caution if doubts else "", warnings)


def _cells(row: Row) -> dict[str, str]:
    cells = {"feeder": row.feeder, "verdict": row.verdict, "settings": row.settings or "–"}
    cells["limited by"] = row.limited_by or "–"
    figures: dict[str, tuple[float | None, Callable[[float], str], str]] = {
        "kVA": (row.rating_kva, number, ""),
        "step (kW)": (row.step_kw, down, ""),
        "damping ratio": (row.damping_ratio, down, ""),
        "loading": (row.loading_pct, up, "%"),
        "scenarios": (row.scenarios, "{:,}".format, ""),
    }
    if row.verdict == "certified":
        figures |= {"margin": (row.margin_deg, down, "°"), "radius": (row.radius_deg, down, "°")}
        figures["‖d‖₂"] = row.norm, number, ""
    return cells | {k: shown(x) + unit for k, (x, shown, unit) in figures.items() if x is not None}


def _method(fleet: Fleet, given: str | None) -> str:
    """The one that was given, or else the default of each model in the fleet."""
    used = {row.model for row in fleet.rows}
    defaults = [name for model, name in (("angle", DESIGNS[0]), ("full", METHOD)) if model in used]
    return given or " and ".join(defaults) or DESIGNS[0]


def _verdict(fleet: Fleet) -> str:
    if any(row.verdict == "unstable" for row in fleet.rows):
        return "unstable"
    return (
        fleet.rows[0].verdict
        if fleet
        else "failed"
        if fleet.command in _OWN_COLUMNS
        else "not certified"
    )


def document(fleet: Fleet, method: str | None) -> dict[str, Any]:
    least = {
        key: min(getattr(row, key) or 0.0 for row in fleet.rows)
        for key in ("margin_deg", "radius_deg", "rate")
    }
    reused = set(fleet.reused)
    feeders = [asdict(row) | {"reused": row.feeder in reused} for row in fleet.rows]
    head = {"verdict": _verdict(fleet), "method": _method(fleet, method)}
    return head | least | {"results": str(fleet.folder), "feeders": feeders}
