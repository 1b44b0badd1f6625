"""A feeder with each bus coloured by the load step that it takes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from droopcert.core.arrays import Floats
from droopcert.full.certificate.result import FullResult
from droopcert.full.certificate.steps import NOTHING, binding
from droopcert.report.figures import feeder_map, style
from droopcert.report.figures.layout import Layout, layout
from droopcert.report.page import down

_WIDEST = 100
"""The colours span at most this factor. Buses beside the grid take far more than the rest."""


def draw(ax: Axes, result: FullResult) -> None:
    network, place = result.network, layout(result.network)
    feeder_map.wires(ax, place)
    size = float(np.clip(4000 / max(len(result.steps.buses), network.n_inverters), 2.5, 70))
    if (result.steps.size > 0).any():
        _steps(ax, result, _points(result, place)[result.steps.buses], size)
    ring = {"facecolors": "none", "edgecolors": style.INK, "linewidths": 0.9, "zorder": 4}
    x, y = place.buses[network.inverter_buses].T
    ax.scatter(x, y, 2.2 * size + 25, marker="D", label="inverter", **ring)  # type: ignore[arg-type]
    if len(network.stiff):
        x, y = place.buses[network.stiff].T
        ax.scatter(x, y, 45, style.INK, marker="s", zorder=2.5, label="grid")
    said = f"a step of {down(1000 * result.step)} kW at any bus" if result else result.reason
    feeder_map.finish(ax, place, f"{result.verdict.capitalize()}: {said}")


def _steps(ax: Axes, result: FullResult, points: Floats, size: float) -> None:
    """The less a bus takes, the darker it is. The darkest lie on top."""
    steps, kw = result.steps, 1000 * result.steps.size
    low = kw[kw > 0].min()
    high = min(kw[steps.limited_by != NOTHING].max(initial=low), _WIDEST * low)
    scale = LogNorm(low, high) if high > 10 * low else Normalize(low, max(high, 1.01 * low))
    order = np.argsort(-kw)
    x, y = points[order].T
    drawn = ax.scatter(x, y, size, np.maximum(kw[order], low), norm=scale, linewidths=0, zorder=3)
    drawn.set(cmap="viridis", rasterized=len(points) > feeder_map.MANY)
    more = "max" if kw.max() > high else None
    bar = ax.figure.colorbar(drawn, ax=ax, shrink=0.8, aspect=28, extend=more)
    bar.set_label("largest step proved (kW)", fontsize=9.5)
    bar.ax.tick_params(labelsize=style.SMALL)
    if isinstance(scale, LogNorm):
        bar.ax.yaxis.get_major_locator().set_params(subs=(1, 2, 5))  # type: ignore[call-arg]
    style.plain_ticks(bar.ax.yaxis)

    k = order[-1]
    cause = binding(result.plant, steps.limited_by[k], steps.inverter[k])
    label = f"least: bus {result.plant.feeder.bus_names[steps.buses[k]]}, limited by {cause}"
    ax.plot(*points[k], "o", ms=size**0.5 + 9, label=style.wrapped(ax, label), **style.RING)


def _points(result: FullResult, place: Layout) -> Floats:
    """Where each bus of the feeder stands."""
    origin = result.network.origin
    if place.reduced or origin is None:
        return place.points
    feeder_bus = np.zeros(len(origin.circuit.bus_names), dtype=np.intp)
    np.maximum.at(feeder_bus, origin.circuit.node_bus, origin.holder)
    return place.points[feeder_bus]
