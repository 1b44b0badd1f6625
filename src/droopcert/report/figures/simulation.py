"""A simulation: its angles alone, or a panel for each thing that the run has."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from droopcert.angle.escape import Escape
from droopcert.core.arrays import Floats
from droopcert.core.criteria import VOLTAGE_KEYS
from droopcert.core.errors import InputError, counted
from droopcert.core.inverters import Inverters, or_default
from droopcert.core.limits import TERMINAL_CURRENT, TERMINAL_KVAR, TERMINAL_KW, TERMINAL_VOLTAGE
from droopcert.core.region import Box, Region
from droopcert.core.result import Result
from droopcert.devices.kinds import kinds, limit_table
from droopcert.report.figures import style
from droopcert.report.figures.regions import same_system
from droopcert.report.page import down
from droopcert.report.simulation import covered, headline
from droopcert.simulation.run import Run
from droopcert.simulation.starts import inverter_at
from droopcert.simulation.traces import Watched

NAMED, DRAWN = 4, 150
"""How many buses get a colour and a name, and how many a line. The rest lie in a band."""
_WIDTH, _TOP, _ROW = 9.5, 3.3, 1.9
"""Inches: of the figure of `inverters`, of its first panel with the title, and of each row."""
_FLAT = 1e-6
"""Radians. A lone source has no angle against its island."""
_FOLLOWERS = (style.SKY, style.INK, "#8C564B")
_PHASES = ("-", "--", ":")

Panel = Callable[[Axes], None]


def trajectories(
    ax: Axes,
    run: Run,
    *,
    result: Result | None = None,
    buses: Sequence[str] | None = None,
    log_time: bool | None = None,
) -> None:
    named, lowest = _chosen(run, buses), ax
    _angles(ax, run, named, result)
    style.frame(ax, _title(run), "", ax.get_ylabel())
    if run.voltage is not None:
        lowest = style.second_panel(ax)
        _curves(lowest, run, run.voltage, named)
        style.frame(lowest, "", "", "voltage (pu)")
        lowest.ticklabel_format(axis="y", useOffset=False)
    style.legend(lowest, below=34, source=ax)
    _time_axis(ax, run, log_time, lowest)


def _chosen(run: Run, buses: Sequence[str] | None, score: Floats | None = None) -> list[int]:
    """The inverters that get a colour and a name: these `buses`, or those that score highest."""
    if buses is not None:
        names = [buses] if isinstance(buses, str) else buses
        return [inverter_at(run.network, str(name)) for name in names]
    if score is None:
        # Where all start equally far out, those that stay out longest are the ones to see.
        size = np.abs(run.deviation)
        score = size.max(axis=0) + size.mean(axis=0)
    return list(map(int, np.argsort(-score, kind="stable")[:NAMED]))


def _angles(ax: Axes, run: Run, named: list[int], result: Result | None) -> None:
    if result is not None and not (isinstance(result, Result) and same_system(result, run)):
        raise InputError("result must be a result for this run's network, damping and tau")
    _curves(ax, run, np.degrees(run.deviation), named)
    if result is not None:
        _envelope(ax, run, result)
    style.frame(ax, "", "", "angle deviation (°)")


def _title(run: Run) -> str:
    verdict, reason = headline(run)
    if not (run.limits.breaches or run.limits.criteria):
        reason = run.reason + "; the sources stay within every limit" * bool(run.within_limits)
    return f"{verdict.capitalize()}: {reason}"


def _time_axis(ax: Axes, run: Run, log_time: bool | None, *labelled: Axes) -> None:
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


def _curves(ax: Axes, run: Run, values: Floats, named: list[int]) -> None:
    others = np.delete(np.arange(values.shape[1]), named)
    if len(others) > DRAWN:
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        ax.fill_between(run.time, low, high, color=style.PALE, linewidth=0)
    for k, colour in zip(named, cycle(style.SERIES)):
        name = run.network.inverters.name[k] if run.network.inverters else ""
        label = style.plain(name, 20) or f"bus {style.plain(run.network.inverter_name(k), 16)}"
        ax.plot(run.time, values[:, k], color=colour, linewidth=1.4, zorder=3, label=label)
    if len(others):
        some = values[:, others[:: math.ceil(len(others) / DRAWN)]]
        drawn = ax.plot(run.time, some, color=style.GREY, linewidth=0.5, alpha=0.6)
        drawn[0].set_label(counted(len(others), "other"))
    _events(ax, run)


def _events(ax: Axes, run: Run) -> None:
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


def inverters(
    ax: Axes,
    run: Run,
    *,
    result: Result | None = None,
    buses: Sequence[str] | None = None,
    log_time: bool | None = None,
) -> None:
    """The first of the run's panels on `ax`, and the others below it, in room taken from it."""
    limits, (first, *others) = run.limits, _panels(run, buses, result)
    panels = style.panels(ax, math.ceil(len(others) / 2), 2)
    if len(others) % 2:
        panels.pop().remove()
    for panel, draw in zip((ax, *panels), (first, *others), strict=True):
        draw(panel)
    style.frame(ax, _title(run), "", ax.get_ylabel())
    for row, colour in _followers(run).items():
        ax.plot([], [], color=colour, linewidth=1.4, label=_name(run.traces.rows, row))
    ax.plot([], [], color=style.RED, linewidth=1, linestyle="-.", label="limit")
    if math.isfinite(limits.valid_until):
        for panel in (ax, *panels):
            label = "beyond a current limit: not to be trusted"
            panel.axvspan(
                limits.valid_until, run.time[-1], color=style.RED, alpha=0.07, lw=0, label=label
            )
    style.legend(ax, below=18, ncols=4)
    _time_axis(ax, run, log_time, *panels[-2:])
    ax.tick_params(labelbottom=True)


def size(run: Run) -> tuple[float, float]:
    """Of the figure of `inverters`."""
    return _WIDTH, _TOP + _ROW * (len(_panels(run, None, None)) // 2)


def _panels(run: Run, buses: Sequence[str] | None, result: Result | None) -> list[Panel]:
    """What draws each thing that the run has. The first is the one that tells most."""
    traces, limits = run.traces, run.limits
    named = _chosen(run, buses, np.nan_to_num(traces.peak_current) if limits.rated else None)
    either, bands = np.array([[-1], [1]]), [limits.frequency_band]
    bands += [each.limit / 100 for each in run.findings if each.name.endswith("frequency_pct")]

    def panel(label: str, values: Floats | None, reading: str = "", levels: Any = ()) -> Panel:
        """The sources' `values`, any row's `reading`, and the limits that are near them."""

        def draw(ax: Axes) -> None:
            if values is None:
                _events(ax, run)
            else:
                _curves(ax, run, values, named)
            if reading in traces.others:
                _readings(ax, run, reading, dict(zip(named, cycle(style.SERIES))))
            style.frame(ax, "", "", label)
            ax.ticklabel_format(axis="y", useOffset=False)
            _bounds(ax, np.asarray(levels), near=True)

        return draw

    hertz = traces.nominal_frequency * (1 + either * bands)
    frequency = panel("frequency (Hz)", traces.frequency, levels=hertz)
    angles: Panel = partial(_angles, run=run, named=named, result=result)
    volts = 1 + limits.voltage_band * either
    rated: list[Panel] = [partial(draw, run=run, named=named) for draw in (_currents, _loading)]
    found = [
        panel("active power (kW)", 1000 * traces.power.real, TERMINAL_KW),
        panel("reactive power (kvar)", 1000 * traces.power.imag, TERMINAL_KVAR),
        *rated * bool(limits.rated),
        panel("terminal voltage (pu)", traces.voltage, TERMINAL_VOLTAGE, volts),
    ]
    if result is None and traces.inverters.has_frequency_droop.all():
        found = [frequency, *found, *[angles] * bool(np.abs(run.deviation).max() > _FLAT)]
    else:
        found = [angles, *found[:-1], frequency, found[-1]]
    own = {TERMINAL_CURRENT: "device current (pu)"}
    for kind in filter(None, dict.fromkeys(traces.rows.kind)):
        own |= kinds()[kind].plotted
    if own := {reading: label for reading, label in own.items() if reading in traces.others}:
        table = limit_table(traces.rows, traces.nominal_frequency)
        ends = np.c_[table.low, table.high]
        found += [panel(own[name], None, name, ends[table.quantity == name]) for name in own]
    return [*found, *_feeder_panels(run)]


def _followers(run: Run) -> dict[int, str]:
    """The colours of the rows that form no grid, for those whose power moves most."""
    if TERMINAL_KW not in run.traces.others:
        return {}
    rows, power = run.traces.others[TERMINAL_KW]
    order = np.argsort(-np.ptp(np.nan_to_num(power), axis=0), kind="stable")
    return dict(zip(rows[order].tolist(), _FOLLOWERS, strict=False))


def _name(table: Inverters, row: int) -> str:
    return style.plain(table.name[row], 20) or f"bus {style.plain(table.bus[row], 16)}"


def _readings(ax: Axes, run: Run, reading: str, colours: Mapping[int, str]) -> None:
    """Of the rows that have it, with a line for each phase that has its own."""
    (rows, values), colours = run.traces.others[reading], {**colours, **_followers(run)}
    if reading in (TERMINAL_KW, TERMINAL_KVAR, TERMINAL_CURRENT):
        values = np.nan_to_num(values)  # It is disconnected.
    coloured = np.isin(rows, list(colours))
    for k in np.flatnonzero(coloured).tolist():
        line = _PHASES[(k - int(np.searchsorted(rows, rows[k]))) % len(_PHASES)]
        ax.plot(run.time, values[:, k], line, color=colours[rows[k]], linewidth=1.2, zorder=2.5)
    if (others := np.flatnonzero(~coloured)).size:
        some = values[:, others[:: math.ceil(len(others) / DRAWN)]]
        ax.plot(run.time, some, color=style.GREY, linewidth=0.5, alpha=0.6)


def _loading(ax: Axes, run: Run, named: list[int]) -> None:
    _curves(ax, run, 100 * run.traces.loading, named)
    style.frame(ax, "", "", "loading (% of rating)")
    ax.ticklabel_format(axis="y", useOffset=False)
    _bounds(ax, np.array([100.0]))


def _feeder_panels(run: Run) -> list[Panel]:
    """What draws the customers' voltages, and what is watched: a panel for each quantity."""
    groups: dict[str, dict[str, Watched]] = {}
    for name, each in run.traces.watched.items():
        place = "bus" if each.quantity == "voltage" else "branch"
        groups.setdefault(f"{place} {each.quantity} ({each.unit})", {})[name] = each
    customers = [partial(_customers, run=run)] if run.traces.customers else []
    return [*customers, *(partial(_watched, run.time, *group) for group in groups.items())]


def _customers(ax: Axes, run: Run) -> None:
    customers, criteria = run.traces.customers, run.limits.criteria
    assert customers is not None
    assert criteria is not None
    ax.fill_between(run.time, customers.lowest, customers.highest, color=style.PALE, linewidth=0)
    ax.plot(run.time, np.c_[customers.lowest, customers.highest], color=style.INK, linewidth=1.2)
    style.frame(ax, "", "", "customers' voltage (pu)")
    ax.ticklabel_format(axis="y", useOffset=False)
    low, high = ax.get_ylim()
    for key, level in criteria.limits.items():
        tested = any(each.name == key and each.evidence == "simulated" for each in run.findings)
        if tested and key in VOLTAGE_KEYS:
            # A settled limit is drawn at the end, where it applies.
            first, room = 0.75 * key.startswith("settled"), max(high - low, 0.05)
            if low - room <= level <= high + room:
                ax.axhline(level, first, color=style.RED, linewidth=1, linestyle="-.", zorder=2)
    ax.set_title("from the lowest to the highest", loc="right", fontsize=style.SMALL, pad=2)


def _watched(time: Floats, label: str, watched: Mapping[str, Watched], ax: Axes) -> None:
    for (name, each), colour in zip(watched.items(), cycle(style.SERIES)):
        for k, phase in enumerate(each.phase.tolist()):
            line = (*_PHASES, "-.")[min(max(phase - 1, 0), len(_PHASES))]
            said = None if k else style.plain(name, 30)
            ax.plot(time, each.values[:, k], line, color=colour, linewidth=1.2, label=said)
    style.frame(ax, "", "", label)
    ax.ticklabel_format(axis="y", useOffset=False)
    style.legend(ax, loc="best")


def _currents(ax: Axes, run: Run, named: list[int]) -> None:
    """Each phase of the named inverters, and the worst phase of the others."""
    traces = run.traces
    rated, others = np.where(traces.inverters.rating > 0, 1.0, np.nan), traces.worst_phase.copy()
    others[:, named] = np.nan
    _curves(ax, run, others, named)
    for k, colour in zip(named, cycle(style.SERIES)):
        for conductor in np.flatnonzero(traces.owner == k):
            line = _PHASES[max(traces.phase[conductor] - 1, 0) % len(_PHASES)]
            values = rated[k] * traces.current[:, conductor]
            ax.plot(run.time, values, line, color=colour, linewidth=1.2, zorder=3)
    style.frame(ax, "", "", "current (pu)")
    allowed = or_default(traces.inverters, "current_limit")[named]
    _bounds(ax, allowed[allowed < 2 * max(ax.get_ylim()[1], 1)])
    if traces.phase.any():
        ax.set_title("phases 1 solid, 2 dashed, 3 dotted", loc="right", fontsize=style.SMALL, pad=2)


def _bounds(ax: Axes, levels: Floats, *, near: bool = False) -> None:
    """Lines at the limits. With `near`, not at those that would flatten the curves."""
    low, high = ax.get_ylim()
    for level in np.unique(levels).tolist():
        if not near or 2 * low - high <= level <= 2 * high - low:
            ax.axhline(level, color=style.RED, linewidth=1, linestyle="-.", zorder=2)
