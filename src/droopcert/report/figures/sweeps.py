"""Many answers in one figure: a front, and a study's margins."""

import math

import numpy as np
from matplotlib.axes import Axes

from droopcert.angle.certificates.designing import FLOOR
from droopcert.angle.pareto import Front
from droopcert.angle.study.study import Study
from droopcert.report.figures import style
from droopcert.report.figures.ranking import LISTED, limits, time_axis
from droopcert.report.page import angle, number


def front(ax: Axes, found: Front) -> None:
    if found.reason:
        style.message(ax, "No front", f"N{found.reason[1:]}.")
        return
    lower, margin = style.second_panel(ax), np.degrees(found.margin)
    free = found.largest <= FLOOR
    norm, radius = np.where(free, 0, found.norm), np.degrees(found.radius)
    for name in dict.fromkeys(found.methods):
        own = np.array(found.methods) == name
        colour, marker = style.METHODS[name]
        missed = int((own & ~found.certified).sum())
        label = f"{name} ({missed} of {own.sum()} cannot be met)" if missed else name
        for panel, values in ((ax, norm), (lower, radius)):
            panel.plot(margin[own], values[own], color=colour, marker=marker, ms=3.5, label=label)
    if free.any():
        ax.plot([], [], " ", label="0: any positive damping will do")
    for panel, values in ((ax, norm), (lower, radius)):
        above = values[values > 0]
        if len(above) and above.max() > 50 * above.min():
            if (values == 0).any():
                panel.set_yscale("symlog", linthresh=style.decade(above.min()), linscale=0.5)
                panel.set_ylim(-0.1 * style.decade(above.min()), 2 * above.max())
            else:
                panel.set_yscale("log")
            style.plain_ticks(panel.yaxis)

    title, x = f"Least damping at a rate of {number(found.rate)}/s", "margin of every line (°)"
    if found.alpha is not None:
        title += f", with the other lines at {angle(found.other_margin or 0)}"
        x = f"margin of {style.line(found.line or '')} (°)"
        ticks: dict[float, str] = {}
        for place, alpha in sorted(zip(margin, found.alpha, strict=True)):
            if place > max(ticks, default=-math.inf) + np.ptp(margin) / 14:
                ticks[place] = number(alpha, 3)
        top = ax.secondary_xaxis("top")
        top.set_xticks(list(ticks), list(ticks.values()), fontsize=style.SMALL)
        top.set_xlabel(f"α of {style.line(found.line or '')}", fontsize=9.5)
    style.frame(ax, title, "", "damping ‖d‖₂ (MW/rad)")
    style.frame(lower, "", x, "radius proved (°)")
    style.legend(lower, below=34, source=ax)


def nearest(ax: Axes, study: Study) -> None:
    """The limits used, or the margins where nothing else is known of the scenarios."""
    (limits if study.standing.measured else margins)(ax, study)


def margins(ax: Axes, study: Study) -> None:
    values, result = np.degrees(study.margins), study.result
    failed = np.isnan(values)
    title = f"{len(values):,} scenarios: {result.verdict} by {result.method}"
    if np.isnan(result.damping).any():
        style.message(ax, title, f"No damping was found: {result.reason}.")
        return
    proved = f"proved together: {angle(result.margin)}"
    if not failed.all():
        worst = int(np.nanargmin(values))
        title += f". Least margin {angle(study.margins[worst])} ({study.labels[worst]})"
    if study.times is None:
        order = np.argsort(np.where(failed, -1, values), kind="stable")[:LISTED]
        rows = np.arange(len(order))
        bars = ax.barh(rows, np.nan_to_num(values[order]), 0.7, color=style.BLUE)
        texts = ["no power flow" if failed[k] else angle(study.margins[k]) for k in order]
        ax.bar_label(bars, texts, padding=3, fontsize=style.SMALL)
        ax.set_yticks(rows, [style.plain(study.labels[k]) for k in order])
        ax.invert_yaxis()
        ax.margins(x=0.12)
        ax.set_xlim(left=0)
        if result.certified:
            ax.axvline(math.degrees(result.margin), color=style.INK, linestyle="--", label=proved)
        shown = f", for the {LISTED} worst" if len(values) > LISTED else ""
        style.frame(ax, title, f"margin (°){shown}", "")
    else:
        order = np.argsort(study.times, kind="stable")
        times = study.times[order]
        dots = ".-" if len(times) <= 200 else "-"
        width = 1.4 if len(times) <= 1000 else 0.5
        ax.plot(times, values[order], dots, color=style.BLUE, linewidth=width, label="margin")
        if failed.any():
            x, floor = times[failed[order]], ax.get_xaxis_transform()
            label = f"no power flow ({len(x):,})"
            ax.plot(x, np.full(len(x), 0.02), "x", color=style.RED, transform=floor, label=label)
        if result.certified:
            ax.axhline(math.degrees(result.margin), color=style.INK, linestyle="--", label=proved)
        time_axis(ax, study.times, order, study.labels)
        ax.ticklabel_format(axis="y", useOffset=False)
        style.frame(ax, title, "time", "margin (°)")
    style.legend(ax, below=34)
