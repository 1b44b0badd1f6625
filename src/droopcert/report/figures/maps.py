"""A certificate of either model, drawn on its feeder."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke

from droopcert.angle.certificates.designing import FLOOR
from droopcert.core.arrays import Floats
from droopcert.core.errors import InputError, counted, listed
from droopcert.core.network import Network
from droopcert.core.result import Result
from droopcert.full.certificate.result import FullResult
from droopcert.full.certificate.steps import NOTHING
from droopcert.full.plant import Plant
from droopcert.grid.circuit import find_branches
from droopcert.report.figures import style
from droopcert.report.figures.layout import Layout, layout
from droopcert.report.page import angle, down, up

MANY = 20_000
"""With more buses than this, SVG and PDF hold the map as an image."""
_WIDEST = 100
"""The colours span at most this factor. Buses beside the grid take far more than the rest."""
_NAMED = 6
OUTLINE: dict[str, Any] = {"fillstyle": "none", "color": style.INK, "mew": 0.9, "zorder": 4}


def damping(ax: Axes, result: Result, *, color: str | None = None) -> None:
    """The angle model's map: each inverter's damping or headroom, and what limits the claim."""
    network = result.network
    place, size = wires(ax, network, network.n_inverters)
    _inverters(ax, result, place.buses[network.inverter_buses], color, size)
    _limits(ax, result, place, size)
    by, said = f" by {result.method}" * (result.eigenvalue is None), result.reason
    if result.certified:
        said = f"radius {angle(result.radius)}, margin {angle(result.margin)}"
    finish(ax, place, f"{result.verdict.capitalize()}{by}: {said}")


def load_steps(ax: Axes, result: FullResult) -> None:
    """The full model's map: each bus in the colour of the load step that it takes."""
    network = result.network
    place, size = wires(ax, network, max(len(result.steps.buses), network.n_inverters))
    if (result.steps.size > 0).any():
        _steps(ax, result, points_of(network, place)[result.steps.buses], size)
    devices(ax, result.plant, points_of(network, place), size)
    names = result.steps.names(result.plant.feeder) if result.requirements.at else []
    where = f"bus {_some(tuple(names))}" if names else "any bus"
    said = f"a load step of {down(1000 * result.step)} kW at {where}" if result else result.reason
    if result and not result.requirements.criteria:
        said += ", within the sources' limits only"
    finish(ax, place, f"{result.verdict.capitalize()}: {said}")


def wires(ax: Axes, network: Network, dots: int) -> tuple[Layout, float]:
    """Draw the lines and the grid. Return the layout, and a size that suits this many `dots`."""
    place, size = layout(network), float(np.clip(4000 / dots, 2.5, 70))
    # A few long paths with gaps are drawn much faster than many short ones.
    gapped = np.pad(place.wires, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    paths = np.split(gapped, range(3000, len(gapped), 3000))
    width = 1.0 if len(place.wires) < 1000 else 0.5
    drawn = LineCollection(paths, colors=style.GREY, linewidths=width, zorder=1)
    drawn.set_rasterized(len(place.wires) > MANY)
    ax.add_collection(drawn)
    if len(network.stiff):
        x, y = place.buses[network.stiff].T
        ax.scatter(x, y, 45, style.INK, marker="s", zorder=2.5 if size > 10 else 3.5, label="grid")
    if (origin := network.origin) and (island := origin.feeder.island) and island.at:
        ends = np.concatenate(
            [origin.feeder.nodes_of(k) for k in find_branches(origin.feeder, island.at)]
        )
        x, y = points_of(network, place)[origin.feeder.node_bus[ends[island.nodes[ends]]]].T
        label = f"open: {_some(island.at)}"
        ax.scatter(x, y, 2.2 * size + 60, style.INK, marker="x", lw=1.2, zorder=4, label=label)
    return place, size


def devices(ax: Axes, plant: Plant, points: Floats, size: float, named: int = _NAMED) -> None:
    """Outline every source, generator and other row of the table, and name the rows if few."""
    feeder, loads, buses = plant.feeder, plant.feeder.loads, plant.monitors.source_buses
    width, live = (2.2 * size + 25) ** 0.5, feeder.voltage[loads.node] != 0
    ax.plot(*points[buses].T, "D", ms=width, label="source", **OUTLINE)
    generators = np.unique(feeder.node_bus[loads.node[loads.generator & live]])
    if generators.size:
        wide = 1.15 * width if len(generators) <= 50 else 4
        ax.plot(*points[generators].T, "^", ms=wide, label="PV or other generation", **OUTLINE)
    if others := feeder.followers:
        at = feeder.node_bus[others.node[np.unique(others.row, return_index=True)[1]]]
        buses = np.r_[buses, at]
        for rows, device in plant.ports.wiring.followers.devices:
            if device.is_load:
                ax.plot(*points[at[rows]].T, "h", ms=1.15 * width, label=device.kind, **OUTLINE)
    names: dict[tuple[float, ...], list[str]] = {}
    for name, point in zip(plant.rows.name, points[buses].tolist(), strict=True):
        if name and len(buses) <= named:
            names.setdefault(tuple(point), []).append(style.plain(name, 20))
    for point, there in names.items():
        _write(ax, ", ".join(there), point, (size**0.5 + 4, 5))


def _write(ax: Axes, text: str, point: Any, shift: tuple[float, float]) -> None:
    written = ax.annotate(text, tuple(point), shift, textcoords="offset points", zorder=6)
    written.set(size=style.SMALL, path_effects=[withStroke(linewidth=2.5, foreground="w")])


def finish(ax: Axes, place: Layout, title: str, columns: int = 1) -> None:
    """The title, the legend and the scale of a map."""
    note = "" if place.to_scale else "Drawn as a tree, for want of coordinates"
    if place.guessed:
        note = f"{counted(place.guessed, 'bus', 'buses')} without coordinates, drawn at a neighbour"
    style.frame(ax, title, "", "")
    if note:
        ax.plot([], [], " ", label=note)
    style.legend(ax, below=2, labelspacing=1.1, ncols=columns)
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
    style.colour_bar(ax, drawn, label, shrink=0.8, extend="min" if below else None)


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
            _write(ax, text, point, (max(size**0.5 / 2 + 4, 6), 2))


def _some(names: tuple[str, ...]) -> str:
    return listed(names, len(names), 5 if sum(map(len, names)) < 120 else 2)


def _steps(ax: Axes, result: FullResult, points: Floats, size: float) -> None:
    """The less a bus takes, the darker it is. The darkest lie on top."""
    steps, kw = result.steps, 1000 * result.steps.size
    low = kw[kw > 0].min()
    high = min(kw[steps.limited_by != NOTHING].max(initial=low), _WIDEST * low)
    scale = LogNorm(low, high) if high > 10 * low else Normalize(low, max(high, 1.01 * low))
    order = np.argsort(-kw)
    x, y = points[order].T
    drawn = ax.scatter(x, y, size, np.maximum(kw[order], low), norm=scale, linewidths=0, zorder=3)
    drawn.set(cmap="viridis", rasterized=len(points) > MANY)
    more = "max" if kw.max() > high else None
    style.colour_bar(ax, drawn, "largest load step proved (kW)", shrink=0.8, extend=more)

    k = order[-1]
    cause = steps.cause(result.plant, k)
    label = f"least: bus {result.plant.feeder.bus_names[steps.buses[k]]}, limited by {cause}"
    ax.plot(*points[k], "o", ms=size**0.5 + 9, label=style.wrapped(ax, label), **style.RING)


def points_of(network: Network, place: Layout) -> Floats:
    """Where each bus of the feeder stands."""
    origin = network.origin
    if place.reduced or origin is None:
        return place.points
    feeder_bus = np.zeros(len(origin.circuit.bus_names), dtype=np.intp)
    np.maximum.at(feeder_bus, origin.circuit.node_bus, origin.holder)
    return place.points[feeder_bus]
