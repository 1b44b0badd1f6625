"""What each inverter does during a run: kW, kvar, current, loading, frequency and voltage."""

import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from droopcert.core.arrays import Floats
from droopcert.core.controls import or_default
from droopcert.core.result import Result
from droopcert.report.figures import motion, style
from droopcert.simulation.run import Run

SIZE = (9.5, 9.0)
_PHASES = ("-", "--", ":")


def draw(
    ax: Axes,
    run: Run,
    *,
    result: Result | None = None,
    buses: Sequence[str] | None = None,
    log_time: bool | None = None,
) -> None:
    """The angles on `ax`, and six panels below it that take their room from it."""
    traces, limits = run.traces, run.limits
    named = motion.chosen(run, buses, np.nan_to_num(traces.peak_current) if limits.rated else None)
    kw, kvar, current, loading, frequency, voltage = panels = style.panels(ax, 3, 2)
    motion.angles(ax, run, named, result)
    rated = np.where(traces.inverters.rating > 0, 1.0, np.nan)
    for panel, values, label in (
        (kw, 1000 * traces.power.real, "active power (kW)"),
        (kvar, 1000 * traces.power.imag, "reactive power (kvar)"),
        (loading, 100 * traces.loading, "loading (% of rating)"),
        (frequency, traces.frequency, "frequency (Hz)"),
        (voltage, traces.voltage, "terminal voltage (pu)"),
    ):
        motion.curves(panel, run, values, named)
        style.frame(panel, "", "", label)
        panel.ticklabel_format(axis="y", useOffset=False)
    _currents(current, run, named, rated)
    if limits.rated:
        _bounds(current, np.unique(or_default(traces.inverters, "current_limit")[named]))
        _bounds(loading, np.array([100.0]))
    else:
        for panel in (current, loading):
            panel.text(0.5, 0.5, "no rating is given", transform=panel.transAxes, ha="center")
    either = np.array([-1, 1])
    _bounds(frequency, traces.nominal_frequency * (1 + limits.frequency_band * either), near=True)
    _bounds(voltage, 1 + limits.voltage_band * either, near=True)
    ax.plot([], [], color=style.RED, linewidth=1, linestyle="-.", label="limit")
    if math.isfinite(limits.valid_until):
        for panel in (ax, *panels):
            label = "past a current limit: not to be trusted"
            panel.axvspan(
                limits.valid_until, run.time[-1], color=style.RED, alpha=0.07, lw=0, label=label
            )
    style.legend(ax, below=18, ncols=4)
    motion.time_axis(ax, run, log_time, frequency, voltage)
    ax.tick_params(labelbottom=True)


def _currents(ax: Axes, run: Run, named: list[int], rated: Floats) -> None:
    """Each phase of the named inverters, and the worst phase of the others."""
    traces = run.traces
    others = traces.worst_phase.copy()
    others[:, named] = np.nan
    motion.curves(ax, run, others, named)
    for k, colour in zip(named, cycle(style.SERIES)):
        for conductor in np.flatnonzero(traces.owner == k):
            line = _PHASES[max(traces.phase[conductor] - 1, 0) % len(_PHASES)]
            values = rated[k] * traces.current[:, conductor]
            ax.plot(run.time, values, line, color=colour, linewidth=1.2, zorder=3)
    style.frame(ax, "", "", "current (pu)")
    if traces.phase.any():
        ax.set_title("phases 1 solid, 2 dashed, 3 dotted", loc="right", fontsize=style.SMALL, pad=2)


def _bounds(ax: Axes, levels: Floats, *, near: bool = False) -> None:
    """Lines at the limits. With `near`, not at those that would flatten the curves."""
    low, high = ax.get_ylim()
    for level in levels.tolist():
        if not near or 2 * low - high <= level <= 2 * high - low:
            ax.axhline(level, color=style.RED, linewidth=1, linestyle="-.", zorder=2)
