"""The modes of either model, and the full model's steady state, in words and as JSON."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from droopcert.core.inverter_columns import columns
from droopcert.core.modes import Modes, per_second
from droopcert.report import feeder, followers
from droopcert.report.page import Page, Picture, Section, down, number, on_a_screen, records

if TYPE_CHECKING:
    from droopcert.full.modes import FullModes
    from droopcert.full.plant import Plant

ROWS = 10
"""The most rows of a table on the terminal."""


def page(modes: Modes, full: bool) -> Page:
    model, notes = ("full", modes.notes) if is_full(modes) else ("angle", ())
    subject = f"in the {model} model: {feeder.subject(modes.network)}"
    summary = f"{modes.reason} This is of small disturbances, and tests no limit: `check` does."

    def with_rows(most: int | None) -> Page:
        parts: list[Section | Picture] = [listing(modes), Picture("Eigenvalues", modes)]
        if is_full(modes):
            parts = [stability(modes), *parts, inverters(modes.plant, most)]
            parts.append(followers.section(followers.steady(modes.plant), most))
        parts.append(feeder.assumptions(modes.network, full=full, more=notes))
        return Page(modes.stability, subject, summary, parts)

    return with_rows(None) if full else on_a_screen(with_rows, ROWS)


def is_full(modes: Modes) -> TypeGuard[FullModes]:
    """Are these the full model's modes? Unlike `isinstance`, this does not load that model."""
    return hasattr(modes, "plant")


def stability(modes: FullModes) -> Section:
    """The dominant mode, the least damping ratio and the droop margin."""
    rows = []
    if len(modes.eigenvalues):
        rows.append(("Dominant mode", f"{per_second(modes.eigenvalue)}{_who(modes, 0)}"))
        k, ratio = int(modes.damping_ratio.argmin()), modes.least_damping_ratio
        said = f"{down(ratio)} at {number(modes.frequency[k], 3)} Hz{_who(modes, k)}"
        rows.append(("Damping ratio", said if modes.frequency[k] else "no mode oscillates"))
    rows.append(("Droop margin", _margin(modes.droop_margin)))
    return Section("Small disturbances", rows)


def listing(modes: Modes) -> Section:
    """The slowest and the least damped modes, one in each row."""
    figures = zip(modes.eigenvalues.real, modes.frequency, modes.damping_ratio, strict=True)
    rows = [(*map(number, row), ", ".join(modes.buses(k))) for k, row in enumerate(figures)]
    header = ("real part (1/s)", "frequency (Hz)", "damping ratio", "buses")
    if is_full(modes):
        from droopcert.full.network.reduction import PHYSICAL

        return Section(f"Modes below {PHYSICAL * modes.network.frequency:g} Hz", rows, header)
    scope = "with voltage droop" if modes.voltage_share.any() else "of the angles alone"
    return Section(f"Modes {scope}: {modes.stability}", rows, header, modes.reason)


def inverters(plant: Plant, most: int | None) -> Section:
    """Each inverter's steady-state loading, and its settings on its rating."""
    laws, hertz = plant.controls, plant.network.frequency
    with np.errstate(divide="ignore"):
        droops = [
            f"{number(100 / (2 * math.pi * hertz * tau))}%"
            if kind
            else f"{number(np.degrees(1 / damping))}°, {number(1000 * tau / damping, 3)} ms"
            for kind, tau, damping in zip(laws.frequency_droop, laws.tau, laws.damping, strict=True)
        ]
    table = {
        "inverter": plant.table.labels,
        "kVA": [number(1000 * rating) for rating in plant.table.rating],
        "kW": [_power(value) for value in plant.power.real],
        "kvar": [_power(value) for value in plant.power.imag],
        "loading": ["–" if math.isnan(part) else f"{100 * part:.1f}%" for part in plant.loading],
        "current": ["–" if math.isnan(value) else f"{value:.3f}" for value in plant.current],
        "voltage": [f"{value:.3f}" for value in plant.voltage],
        "P droop": droops,
        "Q droop": [
            f"{number(100 * value)}%" if kind in ("", laws.kind) or value else "–"
            for kind, value in zip(plant.table.kind, laws.voltage_droop, strict=True)
        ],
    }
    rows, title = list(zip(*table.values(), strict=True)), "Inverters in steady state"
    if most and len(rows) > most:
        title += f": the most loaded of {len(rows):,}"
        order = np.argsort(-np.abs(plant.power) / laws.base, kind="stable")
        rows = [rows[k] for k in order[:most]]
    footnote = "Current (the largest phase's) and voltage are in pu. Droops are at rated power"
    footnote += "." if laws.rated.all() else ", or at 1 MVA."
    return Section(title, rows, tuple(table), footnote)


def document(modes: Modes) -> dict[str, Any]:
    own = {"model": "angle", "modes": listing_document(modes)}
    if is_full(modes):
        own = full_document(modes)
    notes = feeder.notes_document(modes.network, modes.notes if is_full(modes) else ())
    return {"stability": modes.stability, "reason": modes.reason, **own, "notes": notes}


def listing_document(modes: Modes) -> dict[str, Any]:
    columns = {
        "eigenvalue": modes.eigenvalues.tolist(),
        "frequency_hz": modes.frequency.tolist(),
        "damping_ratio": modes.damping_ratio.tolist(),
        "buses": [modes.buses(k) for k in range(len(modes.eigenvalues))],
    }
    return {"stability": modes.stability, "reason": modes.reason, "modes": records(columns)}


def full_document(modes: FullModes) -> dict[str, Any]:
    """The fields that `modes`, `check` and `design` share in the full model."""
    return {
        "model": "full",
        "eigenvalue": modes.eigenvalue,
        "damping_ratio": modes.least_damping_ratio,
        "droop_margin": modes.droop_margin,
        "modes": listing_document(modes),
        "inverters": records(steady_state(modes.plant)),
        "followers": followers.steady(modes.plant),
    }


def steady_state(plant: Plant) -> dict[str, Any]:
    """A table of each inverter's settings and its steady-state output."""
    table = columns(plant.table)
    # The table's own columns of these names hold what was asked for.
    for name in ("p_kw", "q_kvar", "voltage_pu"):
        if name in table:
            table[f"set_{name}"] = table.pop(name)
    return table | {
        "p_kw": 1000 * plant.power.real,
        "q_kvar": 1000 * plant.power.imag,
        "loading_pct": 100 * plant.loading,
        "current_pu": plant.current,
        "terminal_voltage_pu": plant.voltage,
    }


def _who(modes: FullModes, mode: int) -> str:
    where = "in" if modes.load_share[mode] > 0.5 else "at"
    return f", mostly {where} {', '.join(modes.buses(mode))}"


def _power(megawatts: float) -> str:
    return number(round(1000 * megawatts, 3) + 0.0)


def _margin(factor: float) -> str:
    from droopcert.full.modes import WIDEST

    gains = "every active-power droop gain"
    if math.isnan(factor):
        return "none, since a mode neither grows nor decays"
    if math.isinf(factor):
        return f"{gains} may grow {WIDEST:,.0f} times or more"
    if not factor:
        return "none: less active-power droop does not make it stable"
    shown = down(factor)
    if factor > 1:
        return f"{shown}: it turns unstable if {gains} grows that many times"
    return f"{shown}: it is stable with {gains} just below that fraction of its value"
