"""What all figures share. The colours are Okabe and Ito's, which the colour-blind tell apart."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

from droopcert.report.page import number

SIZE = (7.0, 5.0)
OWN = "droopcert"
"""The id of a figure that holds nothing else."""
BLUE, ORANGE, GREEN, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9"
RED, INK, GREY, PALE = "#D55E00", "#222222", "#999999", "#E6E6E6"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
METHODS = {
    "max-norm": (BLUE, "o"),
    "eip": (ORANGE, "s"),
    "diagonal": (GREEN, "^"),
    "lure": (PURPLE, "D"),
}
"""Each method's colour and marker."""
SMALL = 8.5
RING: dict[str, Any] = {"fillstyle": "none", "color": RED, "markeredgewidth": 1.4, "zorder": 5}


def plain(text: str, most: int = 40) -> str:
    """A user's name, cut to length, in which a dollar sign starts no formula."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return (text if len(text) <= most else f"{text[: most - 1]}…").replace("$", r"\$")


def wrapped(ax: Axes, text: str) -> str:
    """Plain text, in lines that fit the axes' width."""
    return fill(plain(text, 400), _letters(ax))


def _letters(ax: Axes) -> int:
    """About how many fit across the axes."""
    return max(int(14 * ax.bbox.width / ax.figure.dpi), 20)


def line(name: str) -> str:
    return plain(name if name.casefold().startswith("line") else f"line {name}")


def frame(ax: Axes, title: str, x: str, y: str) -> None:
    ax.set_title(wrapped(ax, title), loc="left", fontsize=10, pad=9)
    ax.set_xlabel(x, fontsize=9.5)
    ax.set_ylabel(y, fontsize=9.5)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(which="both", labelsize=SMALL)
    ax.grid(color=PALE, linewidth=0.6)
    ax.set_axisbelow(True)


def legend(
    ax: Axes, below: float | None = None, source: Axes | None = None, **options: Any
) -> None:
    """The labels of these axes or of `source`, where `options` say or so many points `below`.

    In someone else's figure there may be no room below, so it goes inside the axes.
    """
    handles, labels = (source or ax).get_legend_handles_labels()
    if (below is not None or "bbox_to_anchor" in options) and ax.figure.get_gid() != OWN:
        columns = 2 if len(labels) > 4 and max(map(len, labels)) < 12 else 1
        options |= {"loc": "best", "bbox_to_anchor": None, "ncols": columns, "labelspacing": 0.3}
        labels = [fill(" ".join(label.split()), _letters(ax) - 8) for label in labels]
    elif below is not None:
        columns = int(1.4 * _letters(ax) / (6 + max(map(len, labels), default=0))) or 1
        place = {"loc": "upper left", "bbox_to_anchor": (0, 0), "borderaxespad": 0}
        shift = ax.transAxes + ScaledTranslation(0, -below / 72, ax.figure.dpi_scale_trans)
        options = place | {"bbox_transform": shift, "frameon": False, "ncols": columns} | options
    if handles:
        ax.legend(handles, labels, fontsize=SMALL, edgecolor="none", framealpha=0.85, **options)


def message(ax: Axes, title: str, text: str) -> None:
    """In place of a figure that has nothing to show."""
    frame(ax, title, "", "")
    ax.set_axis_off()
    ax.text(0, 0.95, wrapped(ax, text), transform=ax.transAxes, va="top", fontsize=9.5)


def second_panel(ax: Axes, *, share: bool = True, part: float = 0.4) -> Axes:
    """Give this lower `part` of `ax` to new axes, which may `share` its x."""
    shared = ax if share else None
    if (place := ax.get_subplotspec()) is None:
        x, y, width, height = ax.get_position().bounds
        ax.set_position((x, y + (part + 0.02) * height, width, (0.98 - part) * height))
        lower = ax.figure.add_axes((x, y, width, (part - 0.02) * height), sharex=shared)
    else:
        rows = place.subgridspec(
            2, 1, height_ratios=(1 - part, part), hspace=None if share else 0.1
        )
        ax.set_subplotspec(rows[0])
        lower = ax.figure.add_subplot(rows[1], sharex=shared)
    ax.tick_params(labelbottom=not share)
    return lower


def panels(ax: Axes, rows: int, columns: int) -> list[Axes]:
    """Leave the top row for `ax`, and give the rest to a grid of new axes with the same x."""
    grid = _place(ax).subgridspec(rows + 1, columns)
    ax.set_subplotspec(grid[0, :])
    cells = (grid[1 + row, column] for row in range(rows) for column in range(columns))
    return [ax.figure.add_subplot(cell, sharex=ax) for cell in cells]


def quarters(ax: Axes) -> list[Axes]:
    """Leave the top left quarter for `ax`, and give the other three to new axes."""
    grid = _place(ax).subgridspec(2, 2)
    ax.set_subplotspec(grid[0, 0])
    return [ax.figure.add_subplot(cell) for cell in (grid[0, 1], grid[1, 0], grid[1, 1])]


def beside(ax: Axes) -> Axes:
    """Leave the left half for `ax`, and give the right to new axes."""
    grid = _place(ax).subgridspec(1, 2)
    ax.set_subplotspec(grid[0])
    return ax.figure.add_subplot(grid[1])


def _place(ax: Axes) -> SubplotSpec:
    x, y, width, height = ax.get_position().bounds
    edges = {"left": x, "bottom": y, "right": x + width, "top": y + height}
    return ax.get_subplotspec() or ax.figure.add_gridspec(1, 1, **edges)[0]


def plain_ticks(axis: Axis) -> None:
    """0.01 and 1,000 on a logarithmic axis, in place of powers of ten."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axis.set_minor_formatter(NullFormatter())


def colour_bar(ax: Axes, drawn: Any, label: str, **options: Any) -> None:
    bar = ax.figure.colorbar(drawn, ax=ax, aspect=28, **options)
    bar.set_label(label, fontsize=9.5)
    bar.ax.tick_params(labelsize=SMALL)
    if isinstance(drawn.norm, LogNorm):
        if drawn.get_clim()[1] <= 1000 * drawn.get_clim()[0]:
            bar.locator = LogLocator(subs=(1, 2, 5))
        plain_ticks(bar.ax.yaxis)


def decade(value: float) -> float:
    """The power of ten at or below a value."""
    return float(10 ** np.floor(np.log10(value)))
