"""A Pareto front of either model, in words and as JSON."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from droopcert.angle.pareto import Front
from droopcert.report import feeder, validity
from droopcert.report.page import Page, Picture, Section, angle, down, number, records, sentence

if TYPE_CHECKING:
    from droopcert.angle.validity.checks import Validity
    from droopcert.full.pareto import DroopFront


def page(front: Front | DroopFront, checks: Validity | None, full: bool) -> Page:
    """`checks` are those of the angle model's design with the largest radius."""
    if isinstance(front, Front):
        swept = "every line's margin"
        if front.other_margin is not None:
            swept = f"α of {front.line}, with the other lines at {angle(front.other_margin)}"
        summary = f"Least damping against {swept}, at a rate of {number(front.rate)} per s."
        title, table, lead = "The front", _against_margin(front, full), "for"
        scope = ""
    else:
        from droopcert.full.certificate.places import names_of
        from droopcert.report import criteria

        names = names_of(front.network, front.requirements.at)
        who = f"bus {' or '.join(names)}" if names else "every bus"
        summary = f"The load step that {who} is proved to take, against a factor on the droop."
        scope = criteria.scope(front.requirements.criteria)
        title, table = "The front, and the map", _against_droop(front, full)
        lead = "in the full model:"
    parts: list[Section | Picture] = [
        *([validity.section(checks, ", at the largest radius")] if checks else []),
        Picture(title, front),
        table,
        feeder.assumptions(front.network, full=full, more=getattr(front, "notes", ())),
    ]
    verdict = "not certified" if front.reason else "pareto front"
    subject = f"{lead} {feeder.subject(front.network)}{scope}"
    caution = validity.caution(checks) if checks else ""
    return Page(verdict, subject, sentence(front.reason) or summary, parts, caution)


def document(front: Front | DroopFront, checks: Validity | None) -> dict[str, Any]:
    own: dict[str, Any]
    if isinstance(front, Front):
        own = {"line": front.line, "rate": front.rate}
        own["validity"] = checks and validity.document(checks)
    else:
        from droopcert.report.steps import requirements_document

        own = {"model": front.model, **requirements_document(front, None)}
        own["map"] = {
            "factor": front.map_factor,
            "voltage_factor": front.map_voltage_factor,
            "damping_ratio": front.map_damping_ratio,
        }
    notes = feeder.notes_document(front.network, getattr(front, "notes", ()))
    return own | {"reason": front.reason, "points": records(front.columns()), "notes": notes}


def _shown(count: int, most: int | None) -> tuple[range, list[str]]:
    """Up to `most` evenly spaced points that end with the last, and a note if any is left out."""
    stride = math.ceil(count / (most or count))
    points = range((count - 1) % stride, count, stride)
    note = f"{len(points)} of {count} points are shown; --out writes them all."
    return points, [note] if stride > 1 else []


def _against_margin(front: Front, full: bool) -> Section:
    methods = tuple(dict.fromkeys(front.methods))
    count = len(front.methods) // len(methods)
    header = [] if front.alpha is None else ["α"]
    header += ["margin", *(f"{name} {what}" for name in methods for what in ("‖d‖₂", "radius"))]
    rows, (points, notes) = [], _shown(count, None if full else 12)
    for point in points:
        row = [] if front.alpha is None else [number(front.alpha[point])]
        row.append(angle(front.margin[point]))
        for k in range(point, len(front.methods), count):
            row += [number(front.norm[k]), angle(front.radius[k])] if front.certified[k] else "––"
        rows.append(row)
    backwards = zip(front.methods[::-1], front.reasons[::-1], strict=True)
    unmet = {name: why for name, why in backwards if why}
    notes = [f"Where {name} first fails, {why}." for name, why in unmet.items()] + notes
    return Section("Least damping, in MW/rad", rows, header, "\n".join(notes))


def _against_droop(front: DroopFront, full: bool) -> Section:
    table = records(front.columns())
    points, notes = _shown(len(table), None if full else 20)
    header = ["factor", "droop", "step (kW)", "damping ratio", "limited by"]
    rows = [
        [
            f"{point['factor']:g}" + " (now)" * (point["factor"] == 1),
            f"{number(point['frequency_droop_pct'])}%",
            down(point["step_kw"]) if point["step_kw"] else "–",
            down(point["damping_ratio"]),
            "unstable"
            if point["verdict"] == "unstable"
            else point["reason"] or point["limited_by"],
        ]
        for point in (table[k] for k in points)
    ]
    if math.isnan(front.droop[0]):
        header, *rows = (row[:1] + row[2:] for row in (header, *rows))
    if not full:
        notes.append("--plot and --report draw this, and the map of stability over the two droops.")
    return Section("Against active-power droop", rows, header, "\n".join(notes))
