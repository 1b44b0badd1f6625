"""A result of `check` or `design` in the full model, in words and as JSON."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from droopcert.core.inverters import Inverters
from droopcert.core.limits import LimitTable
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.result import FullDesign, FullResult
from droopcert.full.certificate.steps import KEPT, NOTHING, binding, kilowatts, who
from droopcert.report import feeder, followers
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
    from droopcert.full.plant import Plant
    from droopcert.full.study.study import FullStudy

STEADY_FIGURES = {"profile": "Voltage profile", "voltage": "Voltage", "loading": "Loading"}


def page(
    result: FullResult, full: bool, stress: StepStress | None = None, modes: bool = False
) -> Page:
    """`modes` adds the list of modes."""
    evidence = "an eigenvalue" if result.verdict == "unstable" else result.method
    subject = f"by {evidence}, in the full model: {feeder.subject(result.network)}"

    def with_rows(most: int | None) -> Page:
        parts: list[Section | Picture] = [
            *([droop(result.plant.table, result)] if isinstance(result, FullDesign) else []),
            guarantees(result, stress),
            Picture("Map", result, alone={"kind": "overview"}),
            *(Picture(title, result, {"kind": kind}) for kind, title in STEADY_FIGURES.items()),
            *([Picture("The load step that exceeds a limit", stress)] if stress else []),
            full_modes.stability(result.modes),
            *([full_modes.listing(result.modes)] if modes else []),
            *([Picture("Modes", result.modes)] if full else []),
            full_modes.inverters(result.plant, most),
            followers.section(followers.steady(result.plant), most),
            buses(result, most and (most + 1) // 2),
            feeder.assumptions(result.network, full=full, more=result.notes),
        ]
        return Page(result.verdict, subject, summary(result), parts, warnings=result.warnings)

    return with_rows(None) if full else on_a_screen(with_rows, full_modes.ROWS)


def summary(result: FullResult) -> str:
    if not result.certified:
        return sentence(result.reason)
    asked = result.wanted and f", which covers the {kilowatts(result.wanted):,g} kW asked for"
    said = f"takes a load step of {down(kilowatts(result.step))} kW, up or down{asked or ''}."
    if isinstance(result, FullDesign):
        return f"With {chosen(result.plant.table, result.factor)}, any one bus {said}"
    return f"Any one bus {said}"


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
    return Section("Droop", rows)


def guarantees(result: FullResult, stress: StepStress | None) -> Section:
    if not result.step > 0:
        return Section("Guarantees", [])
    steps, share = result.steps, result.share
    requirements, plant = result.requirements, result.plant
    k = int(np.argmin(steps.size))
    where = f"At bus {plant.feeder.bus_names[steps.buses[k]]} it is limited by"
    rows = [
        (
            "Step",
            f"{down(kilowatts(result.step))} kW at a power factor of "
            f"{requirements.power_factor:g}. "
            f"{where} {binding(plant, steps.limited_by[k], steps.inverter[k])}",
        )
    ]
    if stress:
        ratio = f"; the proof reaches {down(stress.ratio)} of that" * bool(stress.ratio)
        rows.append(("Simulated", f"{stress.finding} there{ratio}"))
    if not math.isnan(share.size):
        said = f"every load may add or drop {down(100 * share.size)}% of its current at once"
        if share.limited_by != NOTHING:
            said += f", limited by {binding(plant, share.limited_by, share.inverter)}"
        rows.append(("Any waveform", said))
    bands = (
        f"frequency stays within {number(100 * requirements.frequency_band)}% and each terminal's "
        f"voltage within {number(100 * requirements.voltage_band)}%"
    )
    rated = "no inverter exceeds its current limit or settles above its rating; "
    rows.append(("In each case", f"{rated * bool(plant.controls.rated.any())}{bands}; it settles"))
    if others := _by_time(plant.limits(**requirements.bands).own()):
        rows.append(("Also kept", others))
    if lasting := _autonomy(plant):
        rows.append(("Stored energy", lasting))
    footnote = (
        f"Steps include a {100 * (1 - KEPT):g}% margin for the error of the network reduction. "
        "The loading of lines and the voltage at other buses are not tested."
    )
    return Section("Guarantees" if result else "What is proved", rows, footnote=footnote)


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
    rows = [
        (table["bus"][k], down(table["kw"][k]), table["limited_by"][k], table["inverter"][k] or "–")
        for k in order.tolist()
    ]
    return Section(title, rows, ("bus", "kW", "limited by", "inverter"))


def requirements_document(requirements: Requirements, wanted: float | None) -> dict[str, Any]:
    return {
        "wanted_step_kw": wanted and kilowatts(wanted),
        "step_pf": requirements.power_factor,
        "frequency_band_pct": kilowatts(requirements.frequency_band, 100),
        "voltage_band_pct": kilowatts(requirements.voltage_band, 100),
    }


def droop_document(found: FullDesign | FullStudy) -> dict[str, Any]:
    top = found.ranges[-1] if found.ranges else None
    return {"factor": found.factor, "factor_range": top, "factor_ranges": found.ranges}


def document(result: FullResult, stress: StepStress | None = None) -> dict[str, Any]:
    share = result.share
    return {
        "verdict": result.verdict,
        "method": result.method,
        "reason": result.reason,
        "step_kw": kilowatts(result.step),
        **(droop_document(result) if isinstance(result, FullDesign) else {}),
        **requirements_document(result.requirements, result.wanted),
        "limits_tested": list(
            dict.fromkeys(result.plant.limits(**result.requirements.bands).limit.tolist())
        ),
        "any_waveform": {
            "load_pct": kilowatts(share.size, 100),
            "limited_by": share.limited_by,
            "inverter": result.plant.rows.labels[share.inverter] if share.inverter >= 0 else None,
        },
        "stress": stress and records(stress.columns())[0],
        **full_modes.full_document(result.modes),
        "steps": records(result.columns()),
        "notes": feeder.notes_document(result.network, result.notes),
    }
