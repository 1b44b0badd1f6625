"""The scenarios of a study, and the feeders of a fleet, with those nearest to failing first."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from numpy.typing import ArrayLike, NDArray

from droopcert.angle.study.study import Study
from droopcert.fleets.result import Fleet, Row, census
from droopcert.report.figures import style
from droopcert.report.page import angle, down, number
from droopcert.scenarios.ranking import SeverityRanking
from droopcert.scenarios.result import StudyResult

LISTED = 20
"""How many scenarios are shown by name."""
_CUT = 250
"""Per cent of a limit, beyond which no bar or curve goes."""


def nearest(ax: Axes, study: Study) -> None:
    """The utilisation, or the margins where nothing else is known of the scenarios."""
    (utilisation if study.standing.measured else margins)(ax, study)


def utilisation(ax: Axes, study: StudyResult) -> None:
    """Each scenario's utilisation of its nearest limit."""
    standing, first = study.standing, study.standing.critical[0]
    title, failing = f"{len(standing.use):,} scenarios: {study.verdict}", standing.fails.sum()
    if failing:
        title += f"{', but' if study.certified else ';'} a limit is violated in {failing:,}"
    if limit := standing.limit[first]:
        title += f". Nearest to failing: {standing.labels[first]} ({limit})"
    if study.times is None:
        _ranked(ax, standing, title)
    else:
        _series(ax, standing, study.times, title)


def _ranked(ax: Axes, standing: SeverityRanking, title: str) -> None:
    rows, what = standing.ranked(), "scenarios"
    if standing.steps > 1 and len(standing.names) > 1:
        rows, what = rows[np.sort(np.unique(rows // standing.steps, True)[1])], "topologies"
    shown, rows = f", for the {LISTED} nearest {what}" * (len(rows) > LISTED), rows[:LISTED]
    use = 100 * standing.use[rows]
    lengths = np.where(np.isinf(use), 0, np.minimum(use, _CUT))
    texts = [
        limit if math.isinf(part) else f"{part:,.0f}% {limit}"
        for part, limit in zip(use, standing.limit[rows], strict=True)
    ]
    colours = np.where(standing.fails[rows], style.RED, style.BLUE)
    _bars(ax, [standing.labels[k] for k in rows], lengths, texts, colours)
    ax.set_xlim(0, 1.45 * max(lengths.max(), 75))
    ax.axvline(100, color=style.INK, linestyle="--", linewidth=1)
    style.frame(ax, title, f"utilisation of the nearest limit (%){shown}", "")


def _series(ax: Axes, standing: SeverityRanking, times: NDArray[Any], title: str) -> None:
    order = np.argsort(times, kind="stable")
    x, use = times[order], 100 * standing.use[order]
    missing, dense = np.isinf(use), len(x) > 200
    use, lowest = np.where(missing, np.nan, np.minimum(use, _CUT)), ax
    ax.plot(x, use, color=style.GREY, linewidth=0.3 if dense else 1)
    limit = standing.limit[order]
    for name, colour in zip(dict.fromkeys(limit[~missing]), style.SERIES * 3, strict=False):
        at = limit == name
        ax.plot(x[at], use[at], ".", color=colour, ms=2 if dense else 6, label=name or "none")
    _unsolved(ax, x[missing])
    ax.axhline(100, color=style.INK, linestyle="--", linewidth=1)
    ax.set_ylim(bottom=0)
    ratio, bounded = standing.damping_ratio[order], standing.bounded[order]
    if not np.isnan(ratio[~missing]).any():
        lowest = style.second_panel(ax)
        for at, colour, label in (
            (bounded, style.GREY, "lower bound"),
            (~bounded, style.INK, "exact"),
        ):
            if at.any():
                lowest.plot(x[at], ratio[at], ".", color=colour, ms=3 if dense else 6, label=label)
        lowest.axhline(0, color=style.INK, linewidth=0.6)
        style.frame(lowest, "", "", "least damping ratio")
        style.legend(lowest, loc="lower left", ncols=2)
    style.frame(ax, title, "", "utilisation (%)")
    _time_axis(lowest, times, standing.labels)
    style.legend(ax, loc="lower left", ncols=3, markerscale=3 if dense else 1)


def margins(ax: Axes, study: Study) -> None:
    """The angle model's margin in each scenario."""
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
        texts = ["no operating point" if failed[k] else angle(study.margins[k]) for k in order]
        _bars(ax, [study.labels[k] for k in order], np.nan_to_num(values[order]), texts)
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
        _unsolved(ax, times[failed[order]])
        if result.certified:
            ax.axhline(math.degrees(result.margin), color=style.INK, linestyle="--", label=proved)
        _time_axis(ax, study.times, study.labels)
        ax.ticklabel_format(axis="y", useOffset=False)
        style.frame(ax, title, "time", "margin (°)")
    style.legend(ax, below=34)


def feeders(ax: Axes, fleet: Fleet) -> None:
    """Those that are not certified come first, and then those with the most damping or loading."""
    full = any(row.model == "full" for row in fleet.rows)
    bars = [(*_feeder_bar(row, full), row.feeder) for row in fleet.rows]
    bars.sort(key=lambda bar: (bar[0] > 0, -bar[0]))
    norms, texts, names = zip(*bars[:LISTED], strict=True)
    # Paths differ at their ends.
    _bars(ax, [name if len(name) <= 28 else f"…{name[-27:]}" for name in names], norms, texts)
    ax.set_xlim(0, 1.25 * max(norms) or 1)
    shown = f", for the {LISTED} worst" if len(bars) > LISTED else ""
    what = "worst steady-state loading (%)" if full else "damping ‖d‖₂ (MW/rad)"
    style.frame(ax, f"A fleet: {census(fleet)}", f"{what}{shown}", "")


def _feeder_bar(row: Row, full: bool) -> tuple[float, str]:
    if row.verdict != "certified" or (full and row.loading_pct is None):
        return 0, row.verdict
    if full:
        return row.loading_pct or 0, f"damping ratio {down(row.damping_ratio or 0)}"
    return row.norm or 0, f"{number(row.norm or 0)}, at {down(row.margin_deg or 0)}°"


def _bars(
    ax: Axes, names: list[str], lengths: ArrayLike, texts: Sequence[str], colours: Any = style.BLUE
) -> None:
    """A named bar for each, from the top down, with a text at its end."""
    place, box = range(len(names)), {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    bars = ax.barh(place, lengths, 0.7, color=colours)
    ax.bar_label(bars, texts, padding=3, fontsize=style.SMALL, bbox=box)
    ax.set_yticks(place, [style.plain(name) for name in names])
    ax.set_ylim(max(len(names), 5) - 0.4, -0.6)


def _unsolved(ax: Axes, times: NDArray[Any]) -> None:
    """Mark the time steps that have no operating point."""
    if count := len(times):
        floor, label = ax.get_xaxis_transform(), f"no operating point ({count:,})"
        ax.plot(times, [0.03] * count, "x", color=style.RED, transform=floor, label=label)


def _time_axis(ax: Axes, times: NDArray[Any], labels: Sequence[str]) -> None:
    if times.dtype.kind == "M":
        ax.xaxis.set_major_locator(dates := AutoDateLocator())  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(ConciseDateFormatter(dates))  # type: ignore[no-untyped-call]
    else:  # Plain numbers have no known unit, so the time steps keep their own labels.
        some = np.argsort(times, kind="stable")[:: math.ceil(len(times) / 6)]
        ax.set_xticks(times[some], [style.plain(labels[k], 16) for k in some])
    ax.set_xlabel("time", fontsize=9.5)
