"""A fleet, as a bar for each feeder."""

from matplotlib.axes import Axes

from droopcert.fleets.result import Fleet, Row, census
from droopcert.report.figures import style
from droopcert.report.figures.ranking import LISTED
from droopcert.report.page import down, number


def feeders(ax: Axes, fleet: Fleet) -> None:
    """Those that are not certified come first, and then those with the most damping or loading."""
    full = any(row.model == "full" for row in fleet.rows)
    bars = [(*_bar(row, full), row.feeder) for row in fleet.rows]
    bars.sort(key=lambda bar: (bar[0] > 0, -bar[0]))
    norms, texts, names = zip(*bars[:LISTED], strict=True)
    drawn = ax.barh(range(len(norms)), norms, 0.7, color=style.BLUE)
    ax.bar_label(drawn, texts, padding=3, fontsize=style.SMALL)
    # Paths differ at their ends.
    names = tuple(name if len(name) <= 28 else f"…{name[-27:]}" for name in names)
    ax.set_yticks(range(len(names)), [style.plain(name, 28) for name in names])
    ax.invert_yaxis()
    ax.set_xlim(0, 1.25 * max(norms) or 1)
    shown = f", for the {LISTED} worst" if len(bars) > LISTED else ""
    what = "worst loading at rest (%)" if full else "damping ‖d‖₂ (MW/rad)"
    style.frame(ax, f"A fleet: {census(fleet)}", f"{what}{shown}", "")


def _bar(row: Row, full: bool) -> tuple[float, str]:
    if row.verdict != "certified" or (full and row.loading_pct is None):
        return 0, row.verdict
    if full:
        return row.loading_pct or 0, f"damping ratio {down(row.damping_ratio or 0)}"
    return row.norm or 0, f"{number(row.norm or 0)}, at {down(row.margin_deg or 0)}°"
