"""The angle model's certificate: on one line, in a plane of starts, and the checks of its model."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from droopcert.angle.certificates import paper
from droopcert.angle.certificates.method import CHECKS, load
from droopcert.angle.escape import TRIAL_STEPS
from droopcert.angle.integration import Interval
from droopcert.angle.model import Equations
from droopcert.angle.pareto import find_line
from droopcert.angle.validity.assumption import Status
from droopcert.angle.validity.checks import Validity
from droopcert.core.arrays import Floats, scalar
from droopcert.core.errors import InputError
from droopcert.core.result import Result
from droopcert.report.figures import style
from droopcert.report.page import angle, number
from droopcert.simulation.outcome import Stopped
from droopcert.simulation.starts import inverter_at

TOLERANCE = 1e-3
MOST_SIMULATED = 1000
"""On a network with more inverters, a slice is simulated only if `rays` is given."""


def passivity(
    ax: Axes, result: Result, *, line: str | int | None = None, alpha: float | None = None
) -> None:
    """A line's two outputs, for the α that its certified margin stands for."""
    network = result.network
    k = find_line(network, next(iter(result.limiting_lines), 0) if line is None else line)
    name, g, b, set_angle = network.line_name(k), network.g[k], network.b[k], network.angle[k]
    if not b > 0:
        raise InputError(f"line {name} has b ≤ 0, so it is passive nowhere; choose another")
    if alpha is None:
        margin = result.margin if result.line_margins is None else result.line_margins[k]
        if not 0 < margin < math.pi - 2 * abs(set_angle):
            raise InputError(f"this result gives line {name} no α; give alpha")
        alpha = float(
            paper.alpha_for_margin(g, b, margin, set_angle + math.copysign(result.drift, set_angle))
        )
    else:
        alpha = scalar("alpha", alpha)
    alpha = alpha or 1.0  # On a lossless line any will do.
    passive = np.degrees(paper.passive_interval(g, b, alpha))
    if abs(math.degrees(set_angle)) <= passive[1]:
        low, high = np.degrees(paper.stable_interval(g, b, alpha, set_angle))
        label = f"passive about the set angle: {low:.1f}° to {high:.1f}°"
        ax.axvspan(low, high, color=style.SKY, alpha=0.2, linewidth=0, label=label)
    label = f"passive about any angle within ±{passive[1]:.1f}°"
    ax.axvspan(*passive, color=style.SKY, alpha=0.45, linewidth=0, label=label)
    ax.axvline(
        math.degrees(set_angle), color=style.INK, linestyle=":", linewidth=1, label="set angle"
    )
    reach = min(3 * max(passive[1], abs(math.degrees(set_angle))), 180)
    degrees = np.linspace(-reach, reach, 361)
    first, second = paper.line_outputs(g, b, alpha, np.radians(degrees))
    ax.plot(degrees, first, color=style.BLUE, label="y₁")
    ax.plot(degrees, second, "--", color=style.RED, label="y₂")
    ax.set_xlim(-reach, reach)
    title = f"Passivity of {name}: α = {number(alpha)}, R/X = {number(g / b, 3)}"
    style.frame(ax, title, "angle across the line (°)", "output (MW)")
    style.legend(ax, below=34)


def plane(
    ax: Axes,
    result: Result,
    *,
    buses: Sequence[str] | None = None,
    lines: Sequence[str | int] | None = None,
    others: Sequence[Result] = (),
    limit: float = math.pi,
    rays: int | None = None,
) -> None:
    """The starts that move two `buses`, or the smallest that move two `lines`, up to `limit`."""
    network, limit = result.network, scalar("limit", limit)
    if np.isnan(result.damping).any():
        style.message(ax, "No region", f"No damping was found: {result.reason}.")
        return
    if not all(same_system(result, other) for other in others):
        raise InputError("others must be results for the same network, damping and tau")
    if rays is None:
        count = network.n_inverters
        rays = 48 if count <= 30 else 24 if count <= MOST_SIMULATED else 0
    if not isinstance(rays, int) or (rays and rays < 8):
        raise InputError(f"rays is {rays!r}; it must be 8 or more, or 0 for no simulation")
    basis, labels = _basis(result, buses, lines)

    if rays:
        edge = _square(rays) * limit
        slowest = float((result.tau / result.damping).max())
        interval = Interval(Equations(network, result.damping, result.tau), 0.0, 1000 * slowest)
        edge *= np.array([_returning(interval, far @ basis) for far in edge])[:, None]
        label = "returns in simulation"
        ax.fill(*np.degrees(edge).T, facecolor=style.PALE, edgecolor=style.GREY, label=label)
    ring = _square(720)
    for each in (result, *others):
        colour, marker = style.METHODS[each.method]
        if each.region is None:
            ax.plot([], [], " ", label=f"{each.method}: {each.verdict}")
            continue
        x, y = np.degrees(ring.T / [float(each.region.size(step @ basis)) for step in ring])
        label = f"{each.method}: radius {angle(each.radius)}"
        ax.fill(x, y, color=colour, alpha=0.1, linewidth=0)
        ax.plot(x, y, color=colour, marker=marker, markersize=4, markevery=(45, 180), label=label)
        if load(each.method, CHECKS).IN_THE_PAPER and each.line_margins is not None:
            near, far = np.pad(basis, ((0, 0), (0, 1)))[:, network.end_inverters].swapaxes(0, 1)
            used = (near - far) / each.line_margins
            if (used := used[:, used.any(axis=0)]).size:
                x, y = np.degrees(ring.T / np.maximum(np.abs(ring @ used).max(axis=1), 1e-3))
                ax.plot(x, y, "--", color=colour, label="the paper's set, not proved")
    ax.set(xlim=np.degrees([-limit, limit]), ylim=np.degrees([-limit, limit]), aspect="equal")
    style.frame(ax, "Starts that are proved to return", *labels)
    style.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))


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


def same_system(one: Result, other: object) -> bool:
    """Has a result or a run the network and settings of this result?"""
    network = getattr(other, "network", None)
    parts: list[tuple[object, object, str]] = [
        (one.network, network, name) for name in ("end_inverters", "coupling")
    ]
    parts += [(one, other, name) for name in ("damping", "tau")]
    return all(np.array_equal(getattr(a, name), getattr(b, name, ())) for a, b, name in parts)


def _square(count: int) -> Floats:
    """Points around the square with corners (±1, ±1), evenly spaced in angle, and closed."""
    turn = np.linspace(0, 2 * math.pi, count + 1)
    points = np.column_stack([np.cos(turn), np.sin(turn)])
    return np.asarray(points / np.abs(points).max(axis=1, keepdims=True))


def _basis(
    result: Result, buses: Sequence[str] | None, lines: Sequence[str | int] | None
) -> tuple[Floats, list[str]]:
    """Shape (2, inverters): the start for one radian along each axis. And the axes' labels."""
    network = result.network
    if buses is None and lines is None:
        buses = list(dict.fromkeys(result.limiting_buses + network.inverter_names[:2]))[:2]
    given = buses if lines is None else lines if buses is None else None
    if given is None or isinstance(given, str) or len(given) != 2:
        raise InputError("a slice needs either two buses or two lines")
    measure, labels = np.zeros((2, network.n_inverters + 1)), []
    for row, name in zip(measure, given, strict=True):
        if lines is None:
            row[k := inverter_at(network, str(name))] = 1
            labels.append(f"start of bus {style.plain(network.inverter_name(k))} (°)")
        else:
            row[network.end_inverters[:, (k := find_line(network, name))]] = 1, -1
            labels.append(f"Δδ across {style.line(network.line_name(k))} (°)")
    if np.linalg.matrix_rank(measure[:, :-1]) < 2:
        raise InputError("these two span no plane; choose two that can move apart")
    return np.asarray(np.linalg.pinv(measure[:, :-1]).T, dtype=float), labels


def _returning(interval: Interval, far: Floats) -> float:
    """The part of the way to `far` from which starts return, by eight steps and then bisection."""
    high = next((k / 8 for k in range(1, 9) if not _returns(interval, far * k / 8)), None)
    if high is None:
        return 1.0
    low = high - 1 / 8
    for _ in range(5):
        middle = (low + high) / 2
        low, high = (middle, high) if _returns(interval, far * middle) else (low, middle)
    return low


def _returns(interval: Interval, start: Floats) -> bool:
    size = float(np.abs(start).max())
    try:
        steps = interval.steps(start, TOLERANCE, TOLERANCE * size)
        states = (step.state for step, _ in zip(steps, range(TRIAL_STEPS), strict=False))
        return any(np.abs(state).max() < size / 100 for state in states)
    except Stopped:
        return False
