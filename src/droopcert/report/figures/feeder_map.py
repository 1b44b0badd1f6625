"""A result on its feeder."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke

from droopcert.angle.certificates.designing import FLOOR
from droopcert.core.arrays import Floats
from droopcert.core.errors import InputError, counted, listed
from droopcert.core.result import Result
from droopcert.report.figures import style
from droopcert.report.figures.layout import Layout, layout
from droopcert.report.page import angle, up

MANY = 20_000
"""With more buses than this, SVG and PDF hold the map as an image."""


def draw(ax: Axes, result: Result, *, color: str | None = None) -> None:
    network, place = result.network, layout(result.network)
    count = network.n_inverters
    size = float(np.clip(4000 / count, 2.5, 70))
    wires(ax, place)
    _inverters(ax, result, place.buses[network.inverter_buses], color, size)
    if len(network.stiff):
        x, y = place.buses[network.stiff].T
        ax.scatter(x, y, 45, style.INK, marker="s", zorder=2.5 if size > 10 else 3.5, label="grid")
    _limits(ax, result, place, size)

    title = result.verdict.capitalize() + f" by {result.method}" * (result.eigenvalue is None)
    if result.certified:
        title += f": radius {angle(result.radius)}, margin {angle(result.margin)}"
    else:
        title += f": {result.reason}"
    finish(ax, place, title)


def wires(ax: Axes, place: Layout) -> None:
    # A few long paths with gaps are drawn much faster than many short ones.
    gapped = np.pad(place.wires, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    paths = np.split(gapped, range(3000, len(gapped), 3000))
    width = 1.0 if len(place.wires) < 1000 else 0.5
    drawn = LineCollection(paths, colors=style.GREY, linewidths=width, zorder=1)
    drawn.set_rasterized(len(place.wires) > MANY)
    ax.add_collection(drawn)


def finish(ax: Axes, place: Layout, title: str) -> None:
    """The title, the legend and the scale of a map."""
    note = "" if place.to_scale else "Drawn as a tree, for want of coordinates"
    if place.guessed:
        note = f"{counted(place.guessed, 'bus', 'buses')} without coordinates, drawn at a neighbour"
    style.frame(ax, title, "", "")
    if note:
        ax.plot([], [], " ", label=note)
    style.legend(ax, below=2, labelspacing=1.1, ncols=1)
    ax.set_axis_off()
    ax.margins(0.05)
    if place.to_scale:
        # Without a fixed box, each pass of the layout would widen the limits further.
        ax.set_box_aspect(ax.bbox.height / ax.bbox.width)
        ax.set_aspect("equal", adjustable="datalim")


def _inverters(ax: Axes, result: Result, points: Floats, color: str | None, size: float) -> None:
    """The darker an inverter, the more it deserves a look. The darkest lie on top."""
    damping, need = result.damping, result.need
    uniform = not np.ptp(damping) > 1e-6 * damping.max()
    if color not in (None, "damping", "headroom"):
        raise InputError(f"color is {color!r}; it must be damping or headroom")
    if color == "headroom" and need is None:
        raise InputError("only a result certified by max-norm or eip has headroom; use damping")
    dots: dict[str, Any] = {"s": size, "linewidths": 0.4 * (size > 10), "edgecolors": style.INK}
    dots |= {"zorder": 3, "rasterized": len(points) > MANY}
    if need is not None and (color == "headroom" or (color is None and uniform and need.any())):
        values, label = 100 * (1 - need / damping), "headroom: damping that the lines leave (%)"
        order, colours, scale = np.argsort(-values), "viridis", Normalize(0, 100)
    elif uniform:
        found = np.isfinite(damping[0])
        label = f"damping {up(damping[0])} MW/rad" if found else "no damping found"
        label = "any positive damping" if damping[0] <= FLOOR else label
        shade = style.SKY if found else "white" if size > 10 else style.GREY
        ax.scatter(*points.T, color=shade, label=f"inverters: {label}", **dots)
        return
    else:
        # Dampings at the floor would stretch the scale over a dozen decades.
        high = damping.max()
        low = max(damping[damping > FLOOR].min(initial=high), high / 1e6)
        wide = high > 100 * low
        scale = LogNorm(style.decade(low), high) if wide else Normalize(damping.min(), high)
        values, label = damping, "damping (MW/rad)"
        order, colours = np.argsort(values), "viridis_r"
    x, y = points[order].T
    drawn = ax.scatter(x, y, c=values[order], cmap=colours, norm=scale, **dots)
    below = values.min() < (scale.vmin or 0) and isinstance(scale, LogNorm)
    bar = ax.figure.colorbar(drawn, ax=ax, shrink=0.8, aspect=28, extend="min" if below else None)
    bar.set_label(label, fontsize=9.5)
    bar.ax.tick_params(labelsize=style.SMALL)
    if isinstance(scale, LogNorm):
        style.plain_ticks(bar.ax.yaxis)


def _limits(ax: Axes, result: Result, place: Layout, size: float) -> None:
    network = result.network
    # A study may be limited by a line or bus that only one of its scenarios has.
    if names := tuple(name for name in result.limiting_lines if name in network.line_names):
        ends = network.ends[:, [network.line_names.index(name) for name in names]]
        # A reduced network's lines are couplings through the feeder, and follow no wire.
        kind, dashes = (
            ("couplings", ":") if place.reduced else ("lines", "-" if size > 10 else ".-")
        )
        x, y = place.buses[ends].transpose(2, 0, 1)
        level = 2 if size > 10 else 4
        drawn = ax.plot(x, y, dashes, color=style.RED, linewidth=3, zorder=level)
        drawn[0].set_label(style.wrapped(ax, f"limiting {kind}: {_some(names)}"))
    if names := tuple(name for name in result.limiting_buses if name in network.names):
        x, y = place.buses[[network.find(name) for name in names]].T
        label = style.wrapped(ax, f"limiting buses: {_some(names)}")
        ax.plot(x, y, "o", ms=max(size**0.5 + 5, 10), label=label, **style.RING)

    # Names go on in order of importance, wherever none stands already.
    named = list(map(network.find, names)) + list(range(network.n_buses * (network.n_buses <= 30)))
    span = np.ptp(place.buses, axis=0)
    span = np.maximum(span.max() if place.to_scale else span, 1e-300)
    taken: list[Floats] = []
    for bus in named:
        text, point = style.plain(network.bus_name(bus), 20), place.buses[bus]
        room = (0.02 + 0.018 * len(text), 0.028)
        if not any((np.abs(point - other) / span < room).all() for other in taken):
            taken.append(point)
            shift = (max(size**0.5 / 2 + 4, 6), 2)
            written = ax.annotate(text, tuple(point), shift, textcoords="offset points", zorder=6)
            written.set(size=style.SMALL, path_effects=[withStroke(linewidth=2.5, foreground="w")])


def _some(names: tuple[str, ...]) -> str:
    return listed(names, len(names), 5 if sum(map(len, names)) < 120 else 2)
