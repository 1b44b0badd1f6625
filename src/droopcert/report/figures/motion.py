"""Trajectories, eigenvalues and the checks of the model."""

import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from droopcert.angle.escape import Escape
from droopcert.angle.validity.assumption import Status
from droopcert.angle.validity.checks import Validity
from droopcert.core.arrays import Floats
from droopcert.core.errors import InputError, counted
from droopcert.core.modes import Modes
from droopcert.core.region import Box, Region
from droopcert.core.result import Result
from droopcert.report.figures import style
from droopcert.report.figures.regions import same_system
from droopcert.report.motion import covered, headline
from droopcert.report.page import down, number
from droopcert.simulation.run import Run
from droopcert.simulation.starts import inverter_at

NAMED, DRAWN = 4, 150
"""How many buses get a colour and a name, and how many a line. The rest lie in a band."""


def trajectories(
    ax: Axes,
    run: Run,
    *,
    result: Result | None = None,
    buses: Sequence[str] | None = None,
    log_time: bool | None = None,
) -> None:
    named, lowest = chosen(run, buses), ax
    angles(ax, run, named, result)
    if run.voltage is not None:
        lowest = style.second_panel(ax)
        curves(lowest, run, run.voltage, named)
        style.frame(lowest, "", "", "voltage (pu)")
        lowest.ticklabel_format(axis="y", useOffset=False)
    style.legend(lowest, below=34, source=ax)
    time_axis(ax, run, log_time, lowest)


def chosen(run: Run, buses: Sequence[str] | None, score: Floats | None = None) -> list[int]:
    """The inverters that get a colour and a name: these `buses`, or those that score highest."""
    if buses is not None:
        names = [buses] if isinstance(buses, str) else buses
        return [inverter_at(run.network, str(name)) for name in names]
    if score is None:
        # Where all start equally far out, those that stay out longest are the ones to see.
        size = np.abs(run.deviation)
        score = size.max(axis=0) + size.mean(axis=0)
    return list(map(int, np.argsort(-score, kind="stable")[:NAMED]))


def angles(ax: Axes, run: Run, named: list[int], result: Result | None) -> None:
    if result is not None and not (isinstance(result, Result) and same_system(result, run)):
        raise InputError("result must be a result for this run's network, damping and tau")
    curves(ax, run, np.degrees(run.deviation), named)
    if result is not None:
        _envelope(ax, run, result)
    verdict, reason = headline(run)
    if not run.limits.breaches:
        reason = run.reason + "; every limit is kept" * bool(run.within_limits)
    style.frame(ax, f"{verdict.capitalize()}: {reason}", "", "angle deviation (°)")


def time_axis(ax: Axes, run: Run, log_time: bool | None, *labelled: Axes) -> None:
    # The time by which the fastest bus has made a fifth of the largest move.
    moved = np.abs(run.deviation - run.deviation[0]).max(axis=1)
    early, end = run.time[np.argmax(moved > moved.max() / 5)], run.time[-1]
    if log_time is None:
        log_time = 0 < early < end / 200 and not len(run.event_times)
    if logarithmic := log_time and end > 0:
        ax.set_xscale("symlog", linthresh=style.decade(max(early, end / 1e6) / 5))
    for panel in labelled:
        panel.set_xlabel("time (s), logarithmic" if logarithmic else "time (s)", fontsize=9.5)
    ax.set_xlim(0, end or None)


def curves(ax: Axes, run: Run, values: Floats, named: list[int]) -> None:
    rest = np.delete(np.arange(values.shape[1]), named)
    if len(rest) > DRAWN:
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        ax.fill_between(run.time, low, high, color=style.PALE, linewidth=0)
    for k, colour in zip(named, cycle(style.SERIES)):
        name = run.network.inverters.name[k] if run.network.inverters else ""
        label = style.plain(name, 20) or f"bus {style.plain(run.network.inverter_name(k), 16)}"
        ax.plot(run.time, values[:, k], color=colour, linewidth=1.4, zorder=3, label=label)
    if len(rest):
        some = values[:, rest[:: math.ceil(len(rest) / DRAWN)]]
        drawn = ax.plot(run.time, some, color=style.GREY, linewidth=0.5, alpha=0.6)
        drawn[0].set_label(counted(len(rest), "other"))
    if len(run.event_times):
        height = ax.get_xaxis_transform()
        ax.vlines(run.event_times, 0, 1, style.GREY, ":", label="event", transform=height, lw=1)


def _envelope(ax: Axes, run: Run, result: Result) -> None:
    """A disturbance's size falls at the rate, and bounds every angle in proportion."""
    start = run.deviation[0]
    if result.region is None or not covered(run, result):
        ax.plot([], [], " ", label="no envelope is proved for this run")
        return
    first = math.degrees(float(result.region.size(start)) * _extent(result.region))
    bound = first * np.exp(-result.rate * run.time)
    label = f"proved envelope, {down(result.rate)}/s"
    ax.plot(run.time, np.c_[bound, -bound], "--", color=style.INK, linewidth=1)[0].set_label(label)


def _extent(region: Region) -> float:
    """The largest |x_k| in a region."""
    if isinstance(region, Box):
        return region.radius
    return float(region.reach(math.inf).max())


def escape(
    ax: Axes, found: Escape, *, buses: Sequence[str] | None = None, log_time: bool | None = None
) -> None:
    if found.run is None:
        style.message(ax, "No escape", f"None was found up to 180°, in {found.trials:,} trials.")
    else:
        trajectories(ax, found.run, buses=buses, log_time=log_time)


def eigenvalues(ax: Axes, modes: Modes) -> None:
    values = modes.eigenvalues
    title = f"{modes.stability.capitalize()}. {modes.reason}"
    if not len(values):
        style.message(ax, "No mode was found", title)
        return
    voltage = modes.voltage_share > 0.5
    kinds = ((~voltage, "o", style.BLUE, "angle"), (voltage, "^", style.ORANGE, "voltage"))
    for chosen, marker, colour, name in kinds:
        if chosen.any():
            x, y = values.real[chosen], modes.frequency[chosen]
            ax.plot(x, y, marker, color=colour, ms=8, mec="w", label=f"{name} modes")
    label = f"rightmost: {number(values[0].real)}/s, at bus {style.plain(modes.buses(0)[0])}"
    ax.plot(values[0].real, modes.frequency[0], "o", ms=13, label=label, **style.RING)
    ax.axvline(0, color=style.INK, linewidth=1, label="modes to the right of this grow")
    size = np.abs(values.real[values.real != 0])
    if len(size) and size.max() > 100 * size.min():
        ax.set_xscale("symlog", linthresh=style.decade(size.min()))
    ax.margins(0.06)
    if not modes.frequency.any():
        ax.set(ylim=(-0.1, 1), yticks=[0])
    style.frame(ax, title, "real part (1/s)", "frequency (Hz)")
    style.legend(ax, below=34)


def checks(ax: Axes, validity: Validity) -> None:
    marks = {Status.PASSED: ("✓", style.GREEN), Status.FAILED: ("✗", style.RED)}
    style.message(ax, "Does the model hold?", "")
    for row, check in enumerate(validity.checks):
        mark, colour = marks.get(check.status, ("?", style.GREY))
        top, heading = 0.95 - row / 4.1, f"{check.name.capitalize()}: {check.status}"
        for x, y, text, look in (
            (0, top, mark, {"size": 20, "color": colour}),
            (0.07, top, heading, {"size": 10, "weight": "bold"}),
            (0.07, top - 0.06, style.wrapped(ax, check.reason), {"size": 9.5}),
        ):
            ax.text(x, y, text, look, transform=ax.transAxes, va="top")
