"""A Pareto front in words."""

import math
from typing import Any

from droopcert.angle.pareto import Front
from droopcert.angle.validity.checks import Validity
from droopcert.report import documents, feeder
from droopcert.report.angle import certificate
from droopcert.report.page import Page, Picture, Section, angle, number, records, sentence


def page(front: Front, validity: Validity | None, full: bool) -> Page:
    """`validity` is that of one design on the front."""
    methods = tuple(dict.fromkeys(front.methods))
    steps = len(front.methods) // len(methods)
    header = [] if front.alpha is None else ["α"]
    header += ["margin", *(f"{name} {what}" for name in methods for what in ("‖d‖₂", "radius"))]
    rows, stride = [], 1 if full else math.ceil(steps / 12)
    for step in range((steps - 1) % stride, steps, stride):
        row = [] if front.alpha is None else [number(front.alpha[step])]
        row.append(angle(front.margin[step]))
        for k in range(step, len(front.methods), steps):
            row += [number(front.norm[k]), angle(front.radius[k])] if front.certified[k] else "––"
        rows.append(row)
    unmet = {
        name: why for name, why in zip(front.methods[::-1], front.reasons[::-1], strict=True) if why
    }
    notes = [f"Where {name} first fails, {why}." for name, why in unmet.items()]
    if stride > 1:
        notes.append(f"{len(rows)} of {steps} steps are shown; --out writes them all.")
    swept = "every line's margin"
    if front.other_margin is not None:
        swept = f"α of {front.line}, with the other lines at {angle(front.other_margin)}"
    parts: list[Section | Picture] = [
        *([certificate.checks(validity, ", at the largest radius")] if validity else []),
        Picture("The front", front),
        Section("Least damping, in MW/rad", rows, header, "\n".join(notes)),
        feeder.assumptions(front.network, full=full),
    ]
    summary = f"Least damping against {swept}, at a rate of {number(front.rate)} per s."
    verdict = "not certified" if front.reason else "pareto front"
    caution = certificate.caution(validity) if validity else ""
    subject = f"for {feeder.subject(front.network)}"
    return Page(verdict, subject, sentence(front.reason) or summary, parts, caution)


def document(front: Front, validity: Validity | None) -> dict[str, Any]:
    return {
        "line": front.line,
        "rate": front.rate,
        "reason": front.reason,
        "points": records(front.columns()),
        "validity": validity and documents.of_validity(validity),
        "notes": feeder.notes_document(front.network),
    }
