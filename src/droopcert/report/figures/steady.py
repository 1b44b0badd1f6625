"""The steady state of the full model: its voltage profile, and maps of voltage and of loading."""

from dataclasses import replace
from pathlib import Path
from textwrap import fill
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, Normalize

from droopcert.core.arrays import Floats, Ints
from droopcert.core.criteria import Criteria, preset_for
from droopcert.core.rounding import round_down, round_up
from droopcert.full.certificate.result import FullResult
from droopcert.full.monitors import NO_BASE
from droopcert.full.network.probes import Probes
from droopcert.full.network.wiring import ON_GRID
from droopcert.full.plant import Plant
from droopcert.grid.circuit import PHASES, largest, links, strongest
from droopcert.grid.distance import distances
from droopcert.grid.joining import source_buses
from droopcert.report.figures import maps, style

SIZE = (13.0, 10.0)
_HALF = 28
"""The letters in a line of a legend with two columns."""
_NO_VOLTAGE = f"The feeder has {NO_BASE}, so no voltage is known in per unit."


class SteadyState(NamedTuple):
    """What these figures need, for an operating point that no result of `check` holds."""

    plant: Plant
    criteria: Criteria | None = None
    """By default the preset for its frequency is drawn, and said to be untested."""


Shown = FullResult | SteadyState


def overview(ax: Axes, result: FullResult) -> None:
    """The map of load steps on `ax`, and the three figures of the steady state beside it."""
    others = style.quarters(ax)
    maps.load_steps(ax, result)
    for draw, panel in zip((profile, voltage, loading), others, strict=True):
        draw(panel, result)


def profile(ax: Axes, result: Shown) -> None:
    """Each phase's voltage against distance from the grid, or from its island's largest source."""
    plant, title = result.plant, "Steady-state voltage against distance"
    feeder, monitors = plant.feeder, plant.monitors
    if not len(customers := monitors.voltages):
        style.message(ax, title, _NO_VOLTAGE)
        return
    sources, (roots, origin) = plant.monitors.source_buses, _roots(plant)
    far, unit = distances(feeder, roots)
    probes = _phases(plant)
    size = probes.read(feeder.voltage)
    at = np.full((len(far), feeder.node_phase.max() + 1), np.nan)
    at[probes.bus, probes.phase] = size
    points = np.c_[far[feeder.node_bus], at[feeder.node_bus, feeder.node_phase]]

    entries = strongest(feeder, links(feeder))
    ends = np.c_[feeder.branches.row[entries], feeder.branches.column[entries]]
    ends = ends[np.isfinite(points[ends]).all(axis=(1, 2))]
    ends = np.unique(np.sort(ends, axis=1), axis=0)
    # A delta winding ties each phase to two others, and is drawn to the one of its own number.
    service, phase = monitors.split_phase[ends].any(axis=1), feeder.node_phase[ends]
    groups = [("split-phase services", style.GREY, service)]
    for number in np.unique(phase[~service]).tolist():
        label = f"phase {number}" if number else "all phases"
        colour = style.SERIES[min(max(number - 1, 0), PHASES)]
        groups.append((label, colour, ~service & (phase == number).all(axis=1)))
    width = 1.3 if len(ends) < 1000 else 0.7
    for label, colour, mine in groups:
        if mine.any():
            lines = np.pad(points[ends[mine]], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
            drawn = ax.plot(*lines.reshape(-1, 2).T, color=colour, label=label)[0]
            drawn.set(linewidth=0.5 if colour == style.GREY else width)
            drawn.set_rasterized(len(ends) > maps.MANY)

    across, x = customers.read(feeder.voltage), far[customers.bus]
    dot = 3.0 if len(across) < 500 else 1.5
    ax.plot(x, across, "o", ms=dot, mew=0, color=style.INK, label="load or device")
    mine = np.isin(probes.bus, sources)
    ax.plot(far[probes.bus[mine]], size[mine], "D", ms=6, label="source", **maps.OUTLINE)
    _ring_extremes(ax, result, across, np.c_[x, across], 10, _HALF)
    low, high, label = _limits(result)
    for k, limit in enumerate(limit for limit in (low, high) if limit is not None):
        ax.axhline(limit, color=style.RED, ls="--", lw=1, label=None if k else fill(label, _HALF))
    distance = "Distance" if unit == "km" else "Impedance"
    if np.nanmax(far[probes.bus]) > 2 * (reach := np.nanmax(x)) > 0:  # An idle line is cut short.
        ax.set_xlim(-0.05 * reach, 1.15 * reach)
    style.frame(ax, title, f"{distance} from {origin} ({unit})", "Voltage (pu)")
    _note_unbased(ax, plant)
    style.legend(ax, below=36, ncols=2)


def voltage(ax: Axes, result: Shown) -> None:
    """Each bus in the colour of its reading that is furthest from the middle of the limits."""
    plant, title = result.plant, "Steady-state voltage"
    feeder, monitors = plant.feeder, plant.monitors
    if not len(customers := monitors.voltages):
        style.message(ax, title, _NO_VOLTAGE)
        return
    phases = _phases(plant)
    across = customers.read(feeder.voltage)
    bus, size = np.r_[phases.bus, customers.bus], np.r_[phases.read(feeder.voltage), across]
    low, high, label = _limits(result)
    lowest = min(size.min(), 0.95) if low is None else low
    highest = max(size.max(), 1.05) if high is None else high
    order = np.argsort(np.abs(size - (lowest + highest) / 2))[::-1]
    order = order[np.sort(np.unique(bus[order], return_index=True)[1])][::-1]

    place, dots = maps.wires(ax, plant.network, len(order))
    points = maps.points_of(plant.network, place)
    x, y = points[bus[order]].T
    colours = _between("viridis", style.RED, style.PURPLE)
    drawn = ax.scatter(x, y, dots, size[order], norm=Normalize(lowest, highest), lw=0, zorder=3)
    drawn.set(cmap=colours, rasterized=len(order) > maps.MANY)
    style.colour_bar(ax, drawn, "worst phase (pu)", shrink=0.8, extend="both")
    maps.devices(ax, plant, points, dots)
    _ring_extremes(ax, result, across, points[customers.bus], dots**0.5 + 7, 2 * _HALF)
    _note_unbased(ax, plant)
    beyond = np.unique(customers.bus[(across < lowest) | (across > highest)])
    said = f"{len(beyond):,} of {len(np.unique(customers.bus)):,} buses with a load or device"
    maps.finish(ax, place, f"{title}: {said} are outside {label}" if label else title)


def loading(ax: Axes, result: Shown) -> None:
    """Each rated line and transformer in the colour of its most loaded conductor."""
    plant, title = result.plant, "Steady-state loading"
    feeder, probes, buses = plant.feeder, plant.monitors.currents, _buses(plant)
    place, dots = maps.wires(ax, plant.network, buses)
    points = maps.points_of(plant.network, place)
    maps.devices(ax, plant, points, dots)
    if not len(probes):
        maps.finish(ax, place, f"{title}: no line or transformer has a rating")
        return
    values = 100 * probes.read(feeder.voltage)
    branches, ends, most = _by_branch(probes, values)
    limit = _criteria(result).loading_pct or 100.0
    colours, scale = _between("viridis_r", None, style.RED), Normalize(0, limit)
    wound = feeder.branches.kind[branches] == "transformer"
    lines = LineCollection(list(points[ends[~wound]]), cmap=colours, norm=scale, zorder=2)
    lines.set(array=most[~wound], linewidth=3 if buses < 200 else 1.5, capstyle="round")
    lines.set_rasterized(len(most) > maps.MANY)
    ax.add_collection(lines)
    if wound.any():
        x, y = points[ends[wound]].mean(axis=1).T
        size = float(np.clip(1000 / wound.sum(), 4, 45))
        ax.scatter(x, y, size, most[wound], cmap=colours, norm=scale, lw=0, zorder=3.6)
        ax.plot([], [], "o", color=style.GREY, ms=5, label="transformer")
    style.colour_bar(ax, lines, "part of the normal rating (%)", shrink=0.8, extend="max")
    if unrated := len(plant.monitors.unrated):
        ax.plot([], [], color=style.GREY, lw=1, label=f"no rating, so not tested: {unrated:,}")
    label = f"highest: {probes.element[values.argmax()]}, at {round_up(most[-1], 3):g}%"
    ring = {"ms": dots**0.5 + 9, "label": style.wrapped(ax, label), **style.RING}
    ax.plot(*points[ends[-1]].mean(axis=0), "o", **ring)
    said = f"{(most > limit).sum():,} of {len(most):,} rated branches are above {limit:g}%"
    maps.finish(ax, place, f"{title}: {said}")


def _by_branch(probes: Probes, values: Floats) -> tuple[Ints, Ints, Floats]:
    """The branches from the least loaded up, with two buses of each and its largest value."""
    branches, place = np.unique(probes.branch, return_inverse=True)
    most = largest(place, values, len(branches))
    ends = np.tile([probes.bus.max(), 0], (len(branches), 1))
    np.minimum.at(ends[:, 0], place, probes.bus)
    np.maximum.at(ends[:, 1], place, probes.bus)
    order = np.argsort(most)
    return branches[order], ends[order], most[order]


def _between(name: str, under: str | None, over: str) -> Colormap:
    """A colour scale with colours of its own for what lies beyond the limits."""
    return colormaps[name].with_extremes(under=under, over=over)


def _buses(plant: Plant) -> int:
    """How many the file has. The model's inner ones come after them."""
    assert plant.network.origin is not None
    return len(plant.network.origin.feeder.bus_names)


def _phases(plant: Plant) -> Probes:
    """Those of the file's buses that have a base, less any inside the grid's impedance."""
    buses = np.flatnonzero(~source_buses(plant.feeder)[: _buses(plant)])
    return plant.monitors.at(np.setdiff1d(buses, plant.monitors.unbased))


def _roots(plant: Plant) -> tuple[Ints, str]:
    """The grid's buses and that of each island's largest source, and what to call them."""
    feeder, wiring = plant.feeder, plant.ports.wiring
    order = np.argsort(-wiring.base, kind="stable")
    islands, first = np.unique(wiring.island[order], return_index=True)
    own = plant.monitors.source_buses[order[first[islands != ON_GRID]]]
    grid = feeder.node_bus[feeder.source_nodes]
    names = ["the grid"] * bool(grid.size)
    names += [f"the source at bus {style.plain(feeder.bus_names[k], 20)}" for k in own.tolist()]
    return np.r_[grid, own], names[0] if len(names) == 1 else "each part's largest source"


def _criteria(result: Shown) -> Criteria:
    given = result.requirements.criteria if isinstance(result, FullResult) else result.criteria
    preset = preset_for(result.plant.network.frequency)
    return given or replace(preset, name=f"{preset.name}, not tested")


def _limits(result: Shown) -> tuple[float | None, float | None, str]:
    """On the steady voltage, and in words."""
    criteria = _criteria(result)
    low, high = criteria.steady_min_pu, criteria.steady_max_pu
    limits = [f"{limit:g}" for limit in (low, high) if limit is not None]
    text = f"the limit{'s' * (len(limits) > 1)} of {' and '.join(limits)} pu"
    return low, high, f"{text} ({style.plain(Path(criteria.name).name)})" * bool(limits)


def _ring_extremes(
    ax: Axes, result: Shown, across: Floats, points: Floats, size: float, letters: int
) -> None:
    """The lowest customer, and the highest too if that is beyond its limit."""
    element, high = result.plant.monitors.voltages.element, _limits(result)[1]
    rings = [("lowest", "o", across.argmin(), round_down(across.min(), 3))]
    if high is not None and across.max() > high:
        rings.append(("highest", "s", across.argmax(), round_up(across.max(), 4)))
    for word, marker, k, value in rings:
        label = fill(style.plain(f"{word}: {element[k]}, at {value:g} pu", 120), letters)
        ax.plot(*points[k], marker, ms=size, label=label, **style.RING)


def _note_unbased(ax: Axes, plant: Plant) -> None:
    if count := len(plant.monitors.unbased):
        ax.plot([], [], " ", label=f"buses with {NO_BASE}, not drawn: {count:,}")
