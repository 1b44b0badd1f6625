"""A result of `check` or `design` in the full model, in words and as JSON."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from droopcert.core.errors import listed
from droopcert.core.inverters import Inverters
from droopcert.core.limits import LimitTable
from droopcert.full.certificate.places import names_of
from droopcert.full.certificate.result import FullDesign, FullResult
from droopcert.full.certificate.steps import KEPT, NOTHING, binding, kilowatts, who
from droopcert.report import criteria, feeder, followers, levels
from droopcert.report import modes as full_modes
from droopcert.report.page import (
    Page,
    Picture,
    Section,
    down,
    number,
    on_a_screen,
    records,
    sentence,
    span,
)

if TYPE_CHECKING:
    from droopcert.full.certificate.stress import StepStress
    from droopcert.full.pareto import DroopFront
    from droopcert.full.plant import Plant
    from droopcert.full.study.study import FullStudy

STEADY_FIGURES = {"profile": "Voltage profile", "voltage": "Voltage", "loading": "Loading"}

_ROWS = 5


def page(
    result: FullResult, full: bool, stress: StepStress | None = None, modes: bool = False
) -> Page:
    """`modes` adds the list of modes."""
    evidence = "an eigenvalue" if result.verdict == "unstable" else result.method
    subject = f"by {evidence}, in the full model: {feeder.subject(result.network)}"
    subject += criteria.scope(tested := result.requirements.criteria)
    by_level, footnote = levels.levels(result), criteria.unrated(result.plant.feeder)
    if any(one.evidence == "proved" for one in result.findings):
        size = "the step asked for" if result.wanted else "each bus's own largest step"
        footnote = f"A proved value is a bound at {size}. {footnote}"
    # The table of criteria has the damping and the droop margin, and needs their room.
    brief = tested and not (full or modes) and result.verdict != "unstable"

    def with_rows(most: int | None) -> Page:
        parts: list[Section | Picture] = [
            *([droop(result.plant.table, result)] if isinstance(result, FullDesign) else []),
            criteria.section(result.findings, full, footnote=footnote),
            guarantees(result, stress),
            Picture("Map", result, alone={"kind": "overview"}),
            *(Picture(title, result, {"kind": kind}) for kind, title in STEADY_FIGURES.items()),
            *([Picture("The load step that exceeds a limit", stress)] if stress else []),
            *([] if brief else [full_modes.stability(result.modes)]),
            *([full_modes.listing(result.modes)] if modes else []),
            *([Picture("Modes", result.modes)] if full else []),
            full_modes.inverters(result.plant, most),
            followers.section(followers.steady(result.plant), most),
            levels.section(result, [] if result.requirements.at else by_level),
            buses(result, most and max((most + 1) // 2, len(result.requirements.at))),
            feeder.assumptions(result.network, full=full, more=result.notes),
        ]
        return Page(
            result.verdict, subject, summary(result, by_level), parts, warnings=result.warnings
        )

    if full or tested:  # With its table of criteria, no page fits a screen.
        return with_rows(None if full else _ROWS)
    return on_a_screen(with_rows, full_modes.ROWS)


def summary(result: FullResult, by_level: list[levels.Level]) -> str:
    """The primary's step comes first, where it is not the least of all."""
    primary, least = "", result.steps.size[by_level[0].steps[0]] if by_level else 0.0
    if result.step < least and by_level[0].three_phase and not result.requirements.at:
        level = by_level[0].voltage and f" at {by_level[0].voltage}"
        primary = (
            f"each three-phase bus{level} takes a balanced step of {down(kilowatts(least))} kW"
        )
    if not result.certified:
        but = primary and "against the other limits, " * _fails_in_steady_state(result) + primary
        return "\n".join(filter(None, map(sentence, (result.reason, but))))
    who = "any one bus"
    if places := result.steps.names(result.plant.feeder) if result.requirements.at else ():
        who = (
            f"any one of buses {listed(places, len(places))}" if places[1:] else f"bus {places[0]}"
        )
    asked = result.wanted and f", which covers the {kilowatts(result.wanted):,g} kW asked for"
    said = f"takes a load step of {down(kilowatts(result.step))} kW, up or down{asked or ''}"
    if isinstance(result, FullDesign):
        who = f"with {chosen(result.plant.table, result.factor)}, {who}"
    return "\n".join(filter(None, [sentence(primary), sentence(f"{who} {said}")]))


def chosen(table: Inverters, factor: float) -> str:
    """The droop of a design, for a sentence."""
    droops = 100 * table.frequency_droop[~table.fixed]
    if np.isnan(droops).any():
        return f"{factor:g} times the table's droop"
    return f"a frequency droop of {span(droops, number)}%"


def droop(table: Inverters, found: FullDesign | FullStudy) -> Section:
    """The factors that meet the requirements, and what stops a larger one."""
    if not found.ranges or found.factor is None:
        return Section("Droop", [])
    ranges = " and ".join(f"{low:g} to {high:g}" for low, high in found.ranges)
    said = f"{found.factor:g} times the table's is the most; {ranges} times is acceptable"
    if not np.isnan(droops := table.frequency_droop[~table.fixed]).any() and not np.ptp(droops):
        each = (number(100 * droops[0] * end / found.factor, 3) for end in found.ranges[-1])
        said += ", which is {}% to {}%".format(*each)
    rows = [("Range", said)]
    if isinstance(found, FullDesign):
        rows.append(("With more", found.above or "the search goes no higher"))
        if found.islanding:
            more = "`study --design --profile` would cover other hours"
            rows.append(("Simulated", f"{found.islanding}; {more}"))
    return Section("Droop", rows)


def guarantees(result: FullResult, stress: StepStress | None) -> Section:
    if not result.step > 0:
        return Section("Guarantees", [])
    steps, share = result.steps, result.share
    requirements, plant = result.requirements, result.plant
    k = int(np.argmin(steps.size))
    where = f"At bus {steps.names(plant.feeder)[k]} it is limited by"
    rows = [
        (
            "Step",
            f"{down(kilowatts(result.step))} kW at a power factor of "
            f"{requirements.power_factor:g}. "
            f"{where} {steps.cause(plant, k)}",
        )
    ]
    if stress:
        ratio = f"; the proof reaches {down(stress.ratio)} of that" * bool(stress.ratio)
        rows.append(("Simulated", f"{stress.finding} there{ratio}"))
    if not math.isnan(share.size):
        said = f"every load may add or drop {down(100 * share.size)}% of its current at once"
        if share.limited_by != NOTHING:
            said += f", limited by {binding(plant, *share[1:])}"
        rows.append(("Any waveform", said))
    rows.append(("In each case", "; ".join(filter(None, _kept(result)))))
    if others := _by_time(plant.limits(**requirements.bands).own()):
        rows.append(("Also within", others))
    if lasting := _autonomy(plant):
        rows.append(("Stored energy", lasting))
    footnote = (
        f"Steps include a {100 * (1 - KEPT):g}% margin for the error of the network reduction. "
        "At a three-phase bus a step is balanced."
    )
    if not requirements.criteria:
        footnote += " Lines and customers' voltages are not tested: add --criteria."
    return Section("Guarantees" if result else "What is proved", rows, footnote=footnote)


def _fails_in_steady_state(result: FullResult) -> bool:
    return any(one.evidence == "power flow" and not one.passes for one in result.findings)


def _kept(result: FullResult) -> Iterator[str]:
    requirements = result.requirements
    if requirements.criteria:
        but = ", but for those that fail in steady state" * _fails_in_steady_state(result)
        if any(one.evidence != "power flow" and not one.passes for one in result.findings):
            but = ", but for those that the table shows as failed"
        yield f"the criteria hold{but}"
    if result.plant.controls.rated.any():
        yield "no inverter exceeds its current limit or settles above its rating"
    bands = {
        "frequency": requirements.frequency_band,
        "each terminal's voltage": requirements.voltage_band,
    }
    kept = (f"{name} within {number(100 * it)}%" for name, it in bands.items() if it > 0)
    yield " and ".join(kept).replace(" within", " stays within", 1)
    yield "it settles"


def _by_time(limits: LimitTable) -> str:
    """The names of these limits, by when they hold."""
    timed = limits.settled & np.isfinite(limits.lasts)
    whens = {
        "at all times": ~limits.settled,
        "once settled": limits.settled & ~timed,
        "once the overload time has passed, as judged by the slowest mode": timed,
    }
    return "; ".join(
        f"{', '.join(dict.fromkeys(limits.limit[rows].tolist()))} {when}"
        for when, rows in whens.items()
        if rows.any()
    )


def _autonomy(plant: Plant) -> str:
    """How soon the first battery is empty or full, which ends what is proved."""
    table, power = plant.table, plant.power.real
    left = table.energy * np.where(power > 0, table.charge - table.reserve, 1 - table.charge)
    known = np.flatnonzero((left > 0) & (np.abs(power) > 0.02 * table.rating))
    if not known.size:
        return ""
    hours = left[known] / np.abs(power[known])
    k, state = known[hours.argmin()], "empty" if power[known[hours.argmin()]] > 0 else "full"
    return (
        f"at its present power, {who(plant, k)} is {state} in {number(hours.min(), 3)} h, less "
        "any losses. Nothing is proved beyond that"
    )


def buses(result: FullResult, most: int | None) -> Section:
    """The weakest first."""
    table, order = result.columns(), np.argsort(result.steps.size, kind="stable")
    title = "Steps"
    if most and len(order) > most:
        title, order = f"Steps: the weakest of {len(order):,} buses", order[:most]
    cells = {
        "bus": table["bus"],
        "kW up": [*map(down, table["up_kw"])],
        "kW down": [*map(down, table["down_kw"])],
        "simulated": [down(kw) for kw in table["simulated_kw"]],
        "limited by": table["limited_by"],
        "element": [element or "–" for element in table["element"]],
    }
    if all(cells["simulated"][k] == "–" for k in order.tolist()):
        del cells["simulated"]
    rows = [tuple(column[k] for column in cells.values()) for k in order.tolist()]
    said = ["The simulated step passed in both directions. It is no proof."] * (
        "simulated" in cells
    )
    said += [note.text for note in result.unsimulated]
    return Section(title, rows, tuple(cells), " ".join(said))


def requirements_document(
    found: FullResult | FullStudy | DroopFront, wanted: float | None
) -> dict[str, Any]:
    requirements = found.requirements
    return {
        "criteria_name": requirements.criteria and requirements.criteria.name,
        "at": names_of(found.network, requirements.at) or None,
        "wanted_step_kw": wanted and kilowatts(wanted),
        "step_pf": requirements.power_factor,
        "frequency_band_pct": kilowatts(requirements.frequency_band, 100),
        "voltage_band_pct": kilowatts(requirements.voltage_band, 100),
    }


def droop_document(found: FullDesign | FullStudy) -> dict[str, Any]:
    top = found.ranges[-1] if found.ranges else None
    return {"factor": found.factor, "factor_range": top, "factor_ranges": found.ranges}


def document(result: FullResult, stress: StepStress | None = None) -> dict[str, Any]:
    share, tested = result.share, result.requirements.limits(result.plant).limit.tolist()
    tested += [one.name for one in result.findings]
    return {
        "verdict": result.verdict,
        "method": result.method,
        "reason": result.reason,
        "step_kw": kilowatts(result.step),
        **(droop_document(result) if isinstance(result, FullDesign) else {}),
        **requirements_document(result, result.wanted),
        "limits_tested": list(dict.fromkeys(tested)),
        "criteria": criteria.document(result.findings),
        "any_waveform": {
            "load_pct": kilowatts(share.size, 100),
            "limited_by": share.limited_by,
            "inverter": result.plant.rows.labels[share.inverter] if share.inverter >= 0 else None,
            "element": share.element or None,
        },
        "passes_in_simulation": result.passes_in_simulation,
        "stress": stress and records(stress.columns())[0],
        **full_modes.full_document(result.modes),
        "levels": levels.document(result),
        "steps": records(result.columns()),
        "notes": feeder.notes_document(result.network, result.notes),
    }
