"""A result of `check` or `design` in the angle model, in words and as JSON."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from droopcert.angle.certificates.method import CHECKS, load
from droopcert.angle.validity.assumption import Status
from droopcert.core.region import Box
from droopcert.core.result import DIGITS, Design, Result
from droopcert.core.rounding import degrees_down, round_down, round_up
from droopcert.core.settings import tabled
from droopcert.report import feeder, modes
from droopcert.report import validity as checks
from droopcert.report.page import (
    PRINTED,
    Page,
    Picture,
    Section,
    angle,
    down,
    number,
    records,
    sentence,
    span,
    up,
)

if TYPE_CHECKING:
    from droopcert.angle.escape import Escape
    from droopcert.angle.validity.checks import Validity
    from droopcert.angle.validity.ratings import Ratings, WithinRatings
    from droopcert.core.modes import Modes

_SLOW = 1e5
"""Seconds. A settling time beyond this tells the reader nothing."""
_ROWS = 12
"""The most inverters that the terminal lists whole."""


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A result, and all that a command found beside it."""

    result: Result
    validity: Validity
    others: tuple[Result, ...] = ()
    """The other methods, on the same question."""
    imbalance: float | None = None
    """MW, for the ride-through time."""
    largest: Result | None = None
    """What is proved instead, when the region asked for is not."""
    modes: Modes | None = None
    escape: Escape | None = None


def page(found: Findings, full: bool) -> Page:
    result, within = found.result, found.validity.ratings.within
    lead, warning = summary(result) + _current(within), checks.caution(found.validity)
    proved = [checks.section(found.validity), guarantees(result, found.imbalance, within)]
    if binds(result, found.validity):
        lead, warning = (
            rated_summary(result, found.validity),
            checks.caution(found.validity, "ratings"),
        )
        proved = [_within_ratings(result, within), proved[0]]
        if full:
            proved.append(replace(guarantees(result, found.imbalance), title="With no limits"))
        warning = warning or _beyond_ratings(result, within)
    parts: list[Section | Picture] = [
        *proved,
        Picture("Map", result),
        limits(result, found.largest),
        methods((result, *found.others), full),
        *([_escape(found.escape)] if found.escape else []),
        *([modes.listing(found.modes)] if found.modes else []),
        settings(result, full, within),
        feeder.assumptions(result.network, full=full),
    ]
    evidence = result.method if result.eigenvalue is None else "an eigenvalue"
    subject = f"by {evidence}: {feeder.subject(result.network)}"
    return Page(result.verdict, subject, lead, parts, warning)


def summary(result: Result) -> str:
    if result.certified:
        drift = ""
        if result.drift:
            drift = f", at any setpoint with line angles within {angle(result.drift)} of these"
        return f"All buses may be disturbed by {angle(result.radius)} at once, and return{drift}."
    reason = sentence(result.reason)
    return reason if result.eigenvalue is not None else f"{reason} This does not mean unstable."


def binds(result: Result, validity: Validity) -> bool:
    """Do the ratings end before the certified region does?"""
    ratings = validity.ratings
    failed = result.certified and ratings.status is Status.FAILED and ratings.radius is not None
    return failed and (ratings.radius or 0.0) < min(result.radius, math.pi)


def rated_summary(result: Result, validity: Validity) -> str:
    """What holds within the ratings, for a result on which they bind."""
    if (within := validity.ratings.within) is None:
        return f"Nothing is proved within the ratings. {validity.ratings.reason}"
    region = summary(replace(result, radius=within.radius))
    swing = f"each inverter takes {span(1000 * within.swing, down)} kW from steady state"
    return f"Within the ratings, {region[0].lower()}{region[1:-1]}; or {swing}.{_current(within)}"


def _current(within: WithinRatings | None) -> str:
    """A further sentence, where a phase may reach its current limit before any rating."""
    if within is None or within.current_radius >= within.radius:
        return ""
    if not within.current_radius:
        return " But a phase has no room below its current limit, even in steady state."
    return f" One phase may reach its current limit sooner, at {angle(within.current_radius)}."


def _beyond_ratings(result: Result, within: WithinRatings | None) -> str:
    proved = f"the {angle(result.radius)} that is proved is for inverters with no limits."
    return f"Do not rely on {'this' if within is None else 'more'}: {proved}"


def _within_ratings(result: Result, within: WithinRatings | None) -> Section:
    if within is None:
        return Section("Within the ratings", [])
    held = replace(result, radius=within.radius, margin=within.margin, rate=within.rate)
    region = guarantees(replace(held, region=Box(within.radius)), None).rows[:2]
    return Section("Within the ratings", [*region, ("Swing", _rated_swing(within))])


def _rated_swing(within: WithinRatings) -> str:
    kw = span(1000 * within.swing, down)
    return f"{kw} kW at each inverter, from steady state and for however long"


def ride_through(result: Result, imbalance: float | None) -> tuple[float | None, float]:
    """The imbalance and its time. Where none is asked for: the ratings (None), or else 1 MW."""
    ratings = tabled(result.network, "rating", np.nan)
    if imbalance is None and not np.isnan(ratings).any():
        return None, result.ride_through(ratings)
    imbalance = 1.0 if imbalance is None else imbalance
    return imbalance, result.ride_through(imbalance)


def guarantees(
    result: Result, imbalance: float | None, within: WithinRatings | None = None
) -> Section:
    if not result.certified:
        return Section("Guarantees", [])
    imbalance, held = ride_through(result, imbalance)
    size = "its whole rating" if imbalance is None else f"{number(1000 * imbalance)} kW"
    ride = "for ever" if math.isinf(held) else f"for {down(held)} s"
    margin = f"margin {angle(result.margin)} on a line"
    if (
        isinstance(result.region, Box)
        and len(result.network.stiff)
        and result.margin > result.radius
    ):
        margin += f", or {angle(result.radius)} on one to the grid"
    settles = f"within 2% of the region after {up(result.settling_time)} s"
    if result.settling_time > _SLOW:
        settles = "too slow to be of use. A smaller region, or --rate, gives more"
    ramps = f"in place of the swing, while line angles stay within {angle(result.drift)} of these"
    rows = [
        ("Radius", f"{angle(result.radius)} at every bus; {margin}"),
        ("Rate", f"{down(result.rate)} per s; {settles}"),
        ("Swing", f"{span(1000 * result.swing, down)} kW at each inverter, for however long"),
        ("Ramp", f"{angle(float(result.ramp.min()))} per s {ramps}"),
        ("Ride-through", f"from steady state, each inverter takes {size} {ride}"),
    ]
    if within is not None and (within.swing < result.swing).any():
        rows[2] = ("Swing", f"{_rated_swing(within)}, within the ratings")
        rows[4] = ("Ride-through", f"{rows[4][1]}, if it had no limits")
    # With no drift, no set angle may move against another.
    return Section("Guarantees", [row for row in rows if result.drift or row[0] != "Ramp"])


def limits(result: Result, largest: Result | None = None) -> Section:
    rows = [
        (label, ", ".join(names))
        for label, names in (("Buses", result.limiting_buses), ("Lines", result.limiting_lines))
        if names
    ]
    if largest is not None and largest.certified:
        proved = f"a margin of {angle(largest.margin)} (radius {angle(largest.radius)})"
        rows.append(("Instead", f"these settings are proved up to {proved}"))
    return Section("What limits it", rows)


def methods(results: tuple[Result, ...], full: bool) -> Section:
    rows, notes = [], []
    for result in results:
        figures = [angle(result.radius), angle(result.margin), down(result.rate)]
        figures.append(number(result.norm))
        rows.append((result.method, result.verdict, *(figures if result.certified else "––––")))
        failure = "" if result.certified or result is results[0] else f" Here {result.reason}."
        notes.append(f"{result.method} proves {load(result.method, CHECKS).PROVES}.{failure}")
    if full:
        notes.append("Compare radii: a margin is the widest line angle covered, and not a region.")
    header = ("method", "verdict", "radius", "margin", "rate (1/s)", "‖d‖₂")
    return Section("Methods side by side", rows, header, "\n".join(notes))


def settings(result: Result, full: bool, within: WithinRatings | None = None) -> Section:
    """Every inverter or, where they would not fit a screen, their ranges."""
    if np.isnan(result.damping).any():
        return Section("Settings", [])
    causes = result.set_by.tolist() if isinstance(result, Design) else []
    floor = "Where the floor sets it, any positive damping will do." if "floor" in causes else ""
    if not full and len(result.tau) > _ROWS:
        most = result.network.inverter_name(int(result.damping.argmax()))
        where = (
            f", most at bus {most}" if np.ptp(result.damping) > 1e-6 * result.damping.max() else ""
        )
        facts = [
            ("Damping", f"{span(result.damping, up)} MW/rad{where}"),
            ("Gain, τ", f"{span(result.gain, down)} rad/MW; {span(result.tau, down)} MW·s/rad"),
        ]
        if not np.isnan(rating := tabled(result.network, "rating", np.nan)).all():
            d, tau = (span((x / rating)[rating > 0], number) for x in (result.damping, result.tau))
            facts.append(("On the rating", f"d is {d} pu/rad; τ is {tau} pu·s/rad"))
        if causes:
            counts = Counter(causes).most_common()
            facts.append(("Set by", ", ".join(f"{cause} at {count:,}" for cause, count in counts)))
        return Section("Settings", facts, footnote=floor)
    table, names = result.network.inverters, result.network.inverter_names
    swing = result.swing if within is None else np.minimum(result.swing, within.swing)
    columns = {
        "bus": list(replace(table, bus=names).labels if table else names),
        "damping (MW/rad)": [up(value) for value in result.damping.tolist()],
        "gain (rad/MW)": [down(value) for value in result.gain.tolist()],
        "τ (MW·s/rad)": [down(value) for value in result.tau.tolist()],
        **_on_ratings(result),
        "swing (kW)": [down(value) for value in (1000 * swing).tolist()],
    } | ({"set by": causes} if causes else {})
    rows = list(zip(*columns.values(), strict=True))
    if len(rows) <= PRINTED:
        return Section("Settings", rows, tuple(columns), floor)
    order = np.argsort(result.swing / result.damping, kind="stable").tolist()
    return Section(
        "Settings, those with the least headroom first", rows, tuple(columns), floor, order
    )


def _on_ratings(result: Result) -> dict[str, list[str]]:
    """A column of each damping and τ per unit on its rating, if any has one."""
    rating = tabled(result.network, "rating", np.nan)
    pairs = zip((result.damping / rating).tolist(), (result.tau / rating).tolist(), strict=True)
    cells = ["–" if math.isnan(d) else f"{number(d, 3)}, {number(tau, 3)}" for d, tau in pairs]
    return {} if np.isnan(rating).all() else {"d, τ on rating": cells}


def _escape(escape: Escape) -> Section:
    trials = f"in {escape.trials:,} trials"
    if escape.ratio is None or escape.until is None:
        return Section("Escape search", [("Escape", f"none found up to 180°, {trials}")])
    bound = f"a start within {up(math.degrees(escape.bound))}° settles elsewhere ({trials})"
    until = round_up(escape.until, 4)
    replay = f"write it with --escape FILE.csv; simulate --start FILE.csv --until {until:g}"
    ratio = f"the certified radius is {down(escape.ratio)} of that"
    return Section("Escape search", [("Escape", bound), ("Ratio", ratio), ("Replay", replay)])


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


def result_document(result: Result) -> dict[str, Any]:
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


def document(found: Findings) -> dict[str, Any]:
    result = found.result
    imbalance, held = ride_through(result, found.imbalance)
    return result_document(result) | {
        "imbalance_kw": imbalance and 1000 * imbalance,
        "ride_through_time": round_down(held, DIGITS),
        "validity": checks.document(found.validity),
        "within_ratings": _within_document(found.validity.ratings),
        "methods": [headline(each) for each in (result, *found.others)],
        "largest": None if found.largest is None else headline(found.largest),
        "modes": found.modes and modes.listing_document(found.modes),
        "stress": found.escape and _escape_document(found.escape),
        "notes": feeder.notes_document(result.network),
    }


def _within_document(ratings: Ratings) -> dict[str, Any] | None:
    if (within := ratings.within) is None:
        return None
    return {
        "radius_deg": degrees_down(within.radius),
        "margin_deg": degrees_down(within.margin),
        "rate": round_down(within.rate, DIGITS),
        "current_radius_deg": degrees_down(within.current_radius),
        "swing_kw": [round_down(1000 * swing, DIGITS) for swing in within.swing.tolist()],
    }


def _escape_document(escape: Escape) -> dict[str, Any]:
    return {
        "radius_deg": degrees_down(escape.radius),
        "escape_deg": math.degrees(escape.bound),
        "ratio": escape.ratio,
        "trials": escape.trials,
        "until": escape.until,
        "start": records(escape.columns()),
    }
