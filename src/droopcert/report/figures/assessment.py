"""An assessment: its tests against their limits, its island, and what the customers see."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from droopcert.assessment.result import Assessment
from droopcert.assessment.rows import MOTOR_START, Tested
from droopcert.core.arrays import Floats
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder
from droopcert.grid.circuit import links
from droopcert.report.assessment import figures, shown_rows, words
from droopcert.report.figures import maps, steady, style
from droopcert.report.page import down

SIZES = {"tests": (7.0, 3.6), "island": (7.5, 4.4), "profile": (7.5, 3.8), "transient": (8.0, 2.3)}
_FULL = 150.0
"""Per cent. A bar ends here, however far its limit is exceeded."""
_NAMED = 25
"""The most devices, or buses, that a map names."""
_LIMIT: dict[str, Any] = {"color": style.RED, "ls": "--", "lw": 1}


def overview(ax: Axes, found: Assessment) -> None:
    """The tests on `ax`, and beside it the island, its voltages and the worst transient."""
    others = style.quarters(ax)
    tests(ax, found)
    for draw, panel in zip((island, profile, transient), others, strict=True):
        draw(panel, found)


def tests(ax: Axes, found: Assessment) -> None:
    """For each test, how much of its limit the worst of its main figures uses."""
    for k, tested in enumerate(found.tests):
        used, said, colour = 0.0, "does not apply", style.GREY
        if tested.applies:
            row = max(shown_rows(tested), key=lambda row: row.utilisation)
            colour = style.SKY if tested.passes else style.ORANGE
            used, (worst, limit) = min(100 * row.utilisation, _FULL), figures(row)
            said = f"{'failed: ' * (not row.passes)}{words(row)} {worst}"
            said += f" ({limit})" * bool(limit)
        ax.barh(k, used, 0.7, color=colour)
        ax.text(2, k, style.plain(said, 60), va="center", size=style.SMALL)
    ax.axvline(100, **_LIMIT)
    ax.set_yticks(range(len(found.tests)), [tested.test for tested in found.tests])
    ax.set(xlim=(0, _FULL), ylim=(len(found.tests) - 0.5, -0.5))
    style.frame(ax, f"{found.verdict.capitalize()}: the islanding study", "Utilisation (%)", "")
    ax.grid(False, axis="y")


def island(ax: Axes, found: Assessment) -> None:
    """The island's wires, its boundary and its devices, over the rest of the feeder."""
    network, feeder = found.network, found.site.origin.feeder
    live = np.unique(feeder.node_bus[feeder.voltage != 0])
    place, size = maps.wires(ax, network, 2 * len(live) + 60)
    points = maps.points_of(network, place)
    # The model's own wires would include a stub for each source's impedance.
    ax.collections[0].remove()
    width = 1.8 if len(live) < 300 else 0.7
    ax.ignore_existing_data_limits = True
    lines = LineCollection(_wires(feeder, points), colors=style.BLUE, linewidths=width, zorder=1)
    ax.add_collection(lines).set_label("the island")
    if 0 < len(inner := [k for block in found.blocks for k in block.switches]) <= _NAMED:
        at = np.array([points[feeder.node_bus[feeder.nodes_of(k)]].mean(axis=0) for k in inner])
        label = "switch between blocks"
        ax.plot(*at.T, "s", ms=4, color=style.BLUE, mfc="w", zorder=3, label=label)
    loads = np.unique(feeder.node_bus[feeder.loads.node[~feeder.loads.generator]])
    dot = 4 if len(loads) < 50 else 2
    ax.plot(*points[loads].T, "o", ms=dot, mew=0, color=style.INK, label="load")
    try:
        maps.devices(ax, found.plant, points, max(size, 30), _NAMED)
    except InputError:
        at = place.buses[network.inverter_buses]
        ax.plot(*at.T, "D", ms=9, label="source", **maps.OUTLINE)
    below: dict[tuple[float, float], list[str]] = {}
    for bus in live.tolist() if len(live) <= _NAMED else ():
        if not feeder.bus_names[bus].startswith("Vsource."):
            below.setdefault(tuple(points[bus]), []).append(style.plain(feeder.bus_names[bus], 14))
    for point, names in below.items():
        shift: dict[str, Any] = {"xytext": (7, -7), "textcoords": "offset points", "va": "top"}
        written = ax.annotate(", ".join(names), point, size=7, color="#555555", **shift)
        written.set_path_effects([withStroke(linewidth=2, foreground="w")])
    if feeder.island is None and len(live) > _NAMED:  # A long idle line is cut short.
        ax.ignore_existing_data_limits = True
        ax.update_datalim(np.vstack([points[loads], place.buses[network.inverter_buses]]))
    whole = feeder.island and feeder.island.whole
    if whole and place.to_scale and (rest := _wires(whole, whole.coordinates)):
        lines = LineCollection(rest, colors="#B8B8B8", linewidths=0.8, zorder=0)
        ax.add_collection(lines, autolim=False).set_label("the rest of the feeder")
    maps.finish(ax, place, "", columns=3)
    ax.margins(0.12 if len(live) <= _NAMED else 0.04)


def _wires(feeder: Feeder, points: Floats) -> list[Floats]:
    """Both ends of each closed branch whose buses are among the known `points`."""
    entries, branches = links(feeder), feeder.branches
    entries = entries[branches.kind[branches.owner[entries]] != "source"]
    ends = feeder.node_bus[np.c_[branches.row[entries], branches.column[entries]]]
    wires = points[np.unique(ends[ends[:, 0] < ends[:, 1]], axis=0)]
    return list(wires[np.isfinite(wires).all(axis=(1, 2))])


def profile(ax: Axes, found: Assessment) -> None:
    """The voltages at the hour of most load."""
    try:
        state = steady.SteadyState(found.plant, found.site.requirements.criteria)
    except InputError as error:
        style.message(ax, "The island has no steady state", str(error))
    else:
        steady.profile(ax, state)


def transient(ax: Axes, found: Assessment, *, test: str | None = None) -> None:
    """The customers' voltages and the frequency, in the worst run of this `test` or of any."""
    runs = {each.test: each for each in found.tests if each.run is not None}
    if test is not None and test not in runs:
        raise InputError(f"test is {test!r}; those with a run are {', '.join(runs) or 'none'}")
    if not runs:
        style.message(ax, "Transients", "Nothing was simulated.")
        return
    tested = runs[test] if test else max(runs.values(), key=lambda each: each.utilisation)
    assert tested.run is not None
    traces, limits = tested.run.traces, found.site.requirements.criteria
    assert limits is not None
    beside = style.beside(ax)

    _customers(ax, tested)
    starting = limits.start_min_pu if tested.test == MOTOR_START else None
    for limit in filter(None, (starting or limits.transient_min_pu, limits.transient_max_pu)):
        ax.axhline(limit, **_LIMIT)
    style.frame(ax, "" if test else tested.test.capitalize(), "", "Voltage (pu)")

    beside.plot(traces.time, traces.frequency, color=style.GREEN, lw=1.3)
    beside.lines[0].set_label("at each source" if len(beside.lines) > 1 else "at the source")
    for side in (-1, 1) if (band := limits.transient_frequency_pct) else ():
        hertz = traces.nominal_frequency * (1 + side * (band or 0) / 100)
        beside.axhline(hertz, label="limits" if side > 0 else None, **_LIMIT)
    style.frame(beside, "", "", "Frequency (Hz)")

    for panel in ax, beside:
        panel.set_xscale("symlog", linthresh=0.01, linscale=0.7)
        panel.set_xlim(0, max(traces.time[-1], 0.01))
        panel.set_xlabel("Time (s), logarithmic from 0.01", fontsize=9.5)
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.margins(y=0.08)
        style.plain_ticks(panel.xaxis)
        style.legend(panel, below=34, ncols=2)


def _customers(ax: Axes, tested: Tested) -> None:
    assert tested.run is not None
    time, customers = tested.run.traces.time, tested.run.traces.customers
    if customers is None or not np.isfinite(customers.lowest).any():
        ax.text(0.5, 0.5, "No voltage is tested.", transform=ax.transAxes, ha="center")
        return
    ax.fill_between(time, customers.lowest, customers.highest, color=style.SKY, alpha=0.25, lw=0)
    ax.plot(time, customers.highest, color=style.ORANGE, lw=1.3, label="highest customer")
    label = f"lowest: {down(np.nanmin(customers.lowest))} pu"
    ax.plot(time, customers.lowest, color=style.BLUE, lw=1.3, label=label)
