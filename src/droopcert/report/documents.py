"""Results as the JSON documents of `--json`: degrees and kW, rounded to the safe side."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from droopcert.core.result import DIGITS, Design, Result
from droopcert.core.rounding import degrees_down, round_down, round_up
from droopcert.report.angle.certificate import Findings, ride_through
from droopcert.report.feeder import notes_document
from droopcert.report.page import records

if TYPE_CHECKING:
    from droopcert.angle.escape import Escape
    from droopcert.angle.validity.assumption import Check
    from droopcert.angle.validity.checks import Validity
    from droopcert.angle.validity.ratings import Ratings
    from droopcert.core.modes import Modes


def dumps(document: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(_plain(document), indent=2, allow_nan=False)


def headline(result: Result) -> dict[str, Any]:
    return {
        "verdict": result.verdict,
        "method": result.method,
        "reason": result.reason,
        "margin_deg": degrees_down(result.margin),
        "radius_deg": degrees_down(result.radius),
        "rate": round_down(result.rate, DIGITS),
        "norm": result.norm,
    }


def of_result(result: Result) -> dict[str, Any]:
    document = headline(result) | {
        "drift_deg": degrees_down(result.drift),
        "settling_time": round_up(result.settling_time, DIGITS),
        "limiting_buses": result.limiting_buses,
        "limiting_lines": result.limiting_lines,
        "eigenvalue": result.eigenvalue,
    }
    if isinstance(result, Design):
        document |= {"objective": result.objective, "gap": result.gap}
    return document | {"inverters": records(result.columns())}


def of_findings(found: Findings) -> dict[str, Any]:
    result = found.result
    imbalance, held = ride_through(result, found.imbalance)
    return of_result(result) | {
        "imbalance_kw": imbalance and 1000 * imbalance,
        "ride_through_time": round_down(held, DIGITS),
        "validity": of_validity(found.validity),
        "within_ratings": _of_within(found.validity.ratings),
        "methods": [headline(each) for each in (result, *found.others)],
        "largest": None if found.largest is None else headline(found.largest),
        "modes": found.modes and of_modes(found.modes),
        "stress": found.escape and _of_escape(found.escape),
        "notes": notes_document(result.network),
    }


def of_validity(validity: Validity) -> dict[str, Any]:
    lines, ratings, full = validity.line_dynamics, validity.ratings, validity.full_model
    radius = None if ratings.radius is None else degrees_down(ratings.radius)
    found = {"unstable_eigenvalues": lines.unstable, "eigenvalue": lines.eigenvalue}
    evidence: tuple[tuple[Check, dict[str, Any]], ...] = (
        (lines, found | {"tau": lines.tau}),
        (ratings, {"radius_deg": radius, "bus": ratings.bus}),
        (validity.voltage, {}),
        (full, {"eigenvalue": full.eigenvalue, "damping_ratio": full.damping_ratio}),
    )
    return {
        check.name.replace(" ", "_"): {"status": check.status, "reason": check.reason, **more}
        for check, more in evidence
    }


def _of_within(ratings: Ratings) -> dict[str, Any] | None:
    if (within := ratings.within) is None:
        return None
    return {
        "radius_deg": degrees_down(within.radius),
        "margin_deg": degrees_down(within.margin),
        "rate": round_down(within.rate, DIGITS),
        "current_radius_deg": degrees_down(within.current_radius),
        "swing_kw": [round_down(1000 * swing, DIGITS) for swing in within.swing.tolist()],
    }


def of_modes(modes: Modes) -> dict[str, Any]:
    columns = {
        "eigenvalue": modes.eigenvalues.tolist(),
        "frequency_hz": modes.frequency.tolist(),
        "damping_ratio": modes.damping_ratio.tolist(),
        "buses": [modes.buses(k) for k in range(len(modes.eigenvalues))],
    }
    return {"stability": modes.stability, "reason": modes.reason, "modes": records(columns)}


def _of_escape(escape: Escape) -> dict[str, Any]:
    return {
        "radius_deg": degrees_down(escape.radius),
        "escape_deg": math.degrees(escape.bound),
        "ratio": escape.ratio,
        "trials": escape.trials,
        "until": escape.until,
        "start": records(escape.columns()),
    }


def _plain(value: Any) -> Any:
    match value:
        case np.ndarray() | np.generic():
            return _plain(value.tolist())
        case float():
            return value if math.isfinite(value) else None
        case complex():
            return _plain({"real": value.real, "imag": value.imag})
        case dict():
            return {key: _plain(item) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
    return value
