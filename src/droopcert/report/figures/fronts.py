"""The Pareto fronts of both models, and the full model's map over the two droops."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogLocator

from droopcert.angle.certificates.designing import FLOOR
from droopcert.angle.pareto import Front
from droopcert.core.arrays import Floats
from droopcert.full.pareto import DroopFront
from droopcert.report.figures import style
from droopcert.report.page import angle, number

SIZE = (7.0, 8.5)


def damping(ax: Axes, found: Front) -> None:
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


def both(ax: Axes, found: DroopFront) -> None:
    lower = style.second_panel(ax, share=False, part=0.5)
    load_step(ax, found)
    plane(lower, found)


def load_step(ax: Axes, found: DroopFront) -> None:
    unit, label = _active(found)
    x, lower = unit * found.factor, style.second_panel(ax)
    step = np.where(found.step > 0, 1000 * found.step, np.nan)
    for panel, values in ((ax, step), (lower, found.damping_ratio)):
        panel.plot(x, values, "o-", color=style.BLUE, ms=4)
        panel.axvline(unit, color=style.INK, linestyle=":", label="present settings")
    grows = np.array(found.verdicts) == "unstable"
    if grows.any():
        lower.plot(x[grows], found.damping_ratio[grows], "o", color=style.RED, label="unstable")
    lower.axhline(0, color=style.INK, linewidth=0.6)
    ax.set_ylim(0, 1.1 * np.nanmax(step, initial=1e-9) if (found.step > 0).any() else 1)
    _logarithmic(ax, "x")
    who = "each bus that is named" if found.requirements.at else "every bus"
    style.frame(ax, f"The load step that {who} is proved to take", "", "load step (kW)")
    style.frame(lower, "", label, "damping ratio")
    style.legend(lower, loc="best")


def plane(ax: Axes, found: DroopFront) -> None:
    (unit, label), ratio = _active(found), found.map_damping_ratio
    laws, free = found.plant.controls, ~found.plant.table.fixed
    present = 100 * laws.voltage_droop[free].max()
    x, y = unit * _edges(found.map_factor), (present or 1) * _edges(found.map_voltage_factor)
    scale = Normalize(0, max(np.nanmax(ratio, initial=0), 0.01))
    drawn = ax.pcolormesh(x, y, np.ma.masked_where(~(ratio > 0), ratio), cmap="viridis", norm=scale)
    for name, cells, colour in (
        ("unstable", ratio <= 0, "#F4C7A8"),
        ("no steady state, or marginal", np.isnan(ratio), style.PALE),
    ):
        for k, (row, column) in enumerate(np.argwhere(cells).tolist()):
            corner, size = (x[column], y[row]), (np.diff(x)[column], np.diff(y)[row])
            ax.add_patch(Rectangle(corner, *size, color=colour, lw=0, label=None if k else name))
    look = {"color": "white", "markeredgecolor": style.INK, "ms": 14, "label": "present settings"}
    ax.plot(unit, present or 1, "*", **look)  # type: ignore[arg-type]
    _logarithmic(ax, "x")
    _logarithmic(ax, "y")
    style.colour_bar(ax, drawn, "least damping ratio")
    which = "largest " * bool(np.ptp(laws.voltage_droop[free]))
    style.frame(ax, "Small disturbances, over the two droops", label, f"{which}voltage droop (%)")
    if not present:
        ax.set(yticks=[], ylabel="no voltage droop")
    ax.grid(visible=False)
    style.legend(ax, below=34, markerscale=0.8)


def _active(found: DroopFront) -> tuple[float, str]:
    """What a factor of 1 is on the axis of active-power droop, and that axis's label."""
    table = found.plant.table
    if not (droops := table.frequency_droop[~table.fixed]).max() > 0:
        return 1.0, "active-power droop, over the table's"
    return 100 * droops.max(), f"{'largest ' * bool(np.ptp(droops))}frequency droop (%)"


def _edges(factors: Floats) -> Floats:
    half = np.sqrt(factors[1] / factors[0]) if len(factors) > 1 else 1.2
    return np.append(factors / half, factors[-1] * half)


def _logarithmic(ax: Axes, name: str) -> None:
    ax.set(**{f"{name}scale": "log"})
    axis = ax.xaxis if name == "x" else ax.yaxis
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    style.plain_ticks(axis)
