"""A front of the full model, in words and as JSON."""

import math
from typing import Any

from droopcert.full.pareto import DroopFront
from droopcert.report import feeder
from droopcert.report.full import steps
from droopcert.report.page import Page, Picture, Section, down, number, records, sentence

_ROWS = 20


def page(front: DroopFront, full: bool) -> Page:
    points = records(front.columns())
    header = ["factor", "droop", "step (kW)", "damping ratio", "limited by"]
    stride = 1 if full else math.ceil(len(points) / _ROWS)
    rows = [
        [
            f"{point['factor']:g}" + " (now)" * (point["factor"] == 1),
            f"{number(point['frequency_droop_pct'])}%",
            down(point["step_kw"]) if point["step_kw"] else "–",
            down(point["damping_ratio"]),
            point["limited_by"] or _failure(point),
        ]
        for point in points[::stride]
    ]
    if math.isnan(front.droop[0]):
        header, *rows = (row[:1] + row[2:] for row in (header, *rows))
    said = "--plot and --report draw this, and the map of stability over the two droops."
    parts: list[Section | Picture] = [
        Picture("The front, and the map", front),
        Section("Against active-power droop", rows, header, "" if full else said),
        feeder.assumptions(front.network, full=full, more=front.notes),
    ]
    summary = "The load step that every bus is proved to take, against a factor on the droop."
    verdict = "not certified" if front.reason else "pareto front"
    subject = f"in the full model: {feeder.subject(front.network)}"
    return Page(verdict, subject, sentence(front.reason) or summary, parts)


def _failure(point: dict[str, Any]) -> str:
    return str(point["verdict"] if point["verdict"] == "unstable" else point["reason"])


def document(front: DroopFront) -> dict[str, Any]:
    return {
        "model": front.model,
        "reason": front.reason,
        **steps.requirements_document(front.requirements, None),
        "points": records(front.columns()),
        "map": {
            "factor": front.map_factor,
            "voltage_factor": front.map_voltage_factor,
            "damping_ratio": front.map_damping_ratio,
        },
        "notes": feeder.notes_document(front.network, front.notes),
    }
