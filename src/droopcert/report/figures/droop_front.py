"""The proved step and the damping ratio against droop, and the map over the two droops."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogLocator

from droopcert.core.arrays import Floats
from droopcert.full.pareto import DroopFront
from droopcert.report.figures import style

SIZE = (7.0, 8.5)


def both(ax: Axes, found: DroopFront) -> None:
    lower = style.second_panel(ax, share=False, part=0.5)
    front(ax, found)
    plane(lower, found)


def front(ax: Axes, found: DroopFront) -> None:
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
    style.frame(ax, "The load step that every bus is proved to take", "", "step (kW)")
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
        ("no rest point, or marginal", np.isnan(ratio), style.PALE),
    ):
        for k, (row, column) in enumerate(np.argwhere(cells).tolist()):
            corner, size = (x[column], y[row]), (np.diff(x)[column], np.diff(y)[row])
            ax.add_patch(Rectangle(corner, *size, color=colour, lw=0, label=None if k else name))
    look = {"color": "white", "markeredgecolor": style.INK, "ms": 14, "label": "present settings"}
    ax.plot(unit, present or 1, "*", **look)  # type: ignore[arg-type]
    _logarithmic(ax, "x")
    _logarithmic(ax, "y")
    bar = ax.figure.colorbar(drawn, ax=ax, aspect=28)
    bar.set_label("least damping ratio", fontsize=9.5)
    bar.ax.tick_params(labelsize=style.SMALL)
    which = "largest " * bool(np.ptp(laws.voltage_droop[free]))
    style.frame(ax, "Small disturbances, over the two droops", label, f"{which}voltage droop (%)")
    if not present:
        ax.set(yticks=[], ylabel="no voltage droop")
    ax.grid(visible=False)
    style.legend(ax, below=34, markerscale=0.8)


def _active(found: DroopFront) -> tuple[float, str]:
    """What a factor of 1 is on the axis of active-power droop, and that axis's label."""
    table = found.plant.table
    if np.isnan(droops := table.frequency_droop[~table.fixed]).any():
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
