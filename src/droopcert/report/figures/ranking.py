"""How near a study's scenarios are to failing."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from numpy.typing import NDArray

from droopcert.core.arrays import Ints
from droopcert.report.figures import style
from droopcert.scenarios.ranking import SeverityRanking
from droopcert.scenarios.result import StudyResult

LISTED = 20
"""How many scenarios are shown by name."""
_CUT = 250
"""Per cent of a limit, beyond which no bar or curve goes."""


def limits(ax: Axes, study: StudyResult) -> None:
    """The part of its nearest limit that each scenario uses."""
    standing, first = study.standing, study.standing.critical[0]
    title, failing = f"{len(standing.use):,} scenarios: {study.verdict}", standing.fails.sum()
    if failing:
        title += f"{', but' if study.certified else ';'} a limit is not kept in {failing:,}"
    if limit := standing.limit[first]:
        title += f". Nearest to failing: {standing.labels[first]} ({limit})"
    if study.times is None:
        _bars(ax, standing, title)
    else:
        _series(ax, standing, study.times, title)


def _bars(ax: Axes, standing: SeverityRanking, title: str) -> None:
    rows, what = standing.ranked(), "scenarios"
    if standing.steps > 1 and len(standing.names) > 1:
        rows, what = rows[np.sort(np.unique(rows // standing.steps, True)[1])], "topologies"
    shown, rows = f", for the {LISTED} nearest {what}" * (len(rows) > LISTED), rows[:LISTED]
    use, fails, place = 100 * standing.use[rows], standing.fails[rows], np.arange(len(rows))
    lengths = np.where(np.isinf(use), 0, np.minimum(use, _CUT))
    bars = ax.barh(place, lengths, 0.7, color=np.where(fails, style.RED, style.BLUE))
    texts = [
        limit if math.isinf(part) else f"{part:,.0f}% {limit}"
        for part, limit in zip(use, standing.limit[rows], strict=True)
    ]
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    ax.bar_label(bars, texts, padding=3, fontsize=style.SMALL, bbox=box)
    ax.set_yticks(place, [style.plain(standing.labels[k]) for k in rows])
    ax.set_ylim(max(len(rows), 5) - 0.4, -0.6)
    ax.set_xlim(0, 1.45 * max(lengths.max(), 75))
    ax.axvline(100, color=style.INK, linestyle="--", linewidth=1)
    style.frame(ax, title, f"part of the nearest limit that is used (%){shown}", "")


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
    if missing.any():
        floor, label = ax.get_xaxis_transform(), f"no operating point ({missing.sum():,})"
        ax.plot(x[missing], [0.03] * missing.sum(), "x", c=style.RED, transform=floor, label=label)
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
    style.frame(ax, title, "", "nearest limit used (%)")
    time_axis(lowest, times, order, standing.labels)
    style.legend(ax, loc="lower left", ncols=3, markerscale=3 if dense else 1)


def time_axis(ax: Axes, times: NDArray[Any], order: Ints, labels: Sequence[str]) -> None:
    if times.dtype.kind == "M":
        ax.xaxis.set_major_locator(dates := AutoDateLocator())  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(ConciseDateFormatter(dates))  # type: ignore[no-untyped-call]
    else:  # Plain numbers have no known unit, so the steps keep their own labels.
        some = order[:: math.ceil(len(order) / 6)]
        ax.set_xticks(times[some], [style.plain(labels[k], 16) for k in some])
    ax.set_xlabel("time", fontsize=9.5)
