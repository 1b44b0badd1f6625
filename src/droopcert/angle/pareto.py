"""`pareto`: the least damping against the margin, method by method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from droopcert.angle.certificates import paper
from droopcert.angle.certificates.designing import design
from droopcert.angle.certificates.method import DESIGNS, load, specification_of
from droopcert.core.arrays import Floats, require, scalar
from droopcert.core.errors import InputError
from droopcert.core.network import Network
from droopcert.core.result import DIGITS, Sweep, Verdict, sweep_values
from droopcert.core.rounding import degrees_down, round_up

MARGINS = np.radians(np.arange(5, 121, 5))
ALPHAS = np.arange(1, 21) / 10
OTHERS = math.radians(30)
"""The default margin of the lines that are not swept."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Front(Sweep):
    """One design for each method and point of a sweep. Arrays have one value per design.

    Examples
    --------
    >>> import droopcert as dc
    >>> front = dc.pareto(dc.read("five-bus"), [0.5, 1.0])
    >>> front
    <front over all lines' margin: 4 of 4 designs certified>
    >>> front.methods
    ('max-norm', 'max-norm', 'eip', 'eip')
    """

    network: Network
    """The network that was studied."""
    line: str | None
    """The line whose α was swept. None if the margin of all lines was."""
    other_margin: float | None
    """The margin of the other lines, in radians."""
    rate: float
    """The rate asked for, in 1/s."""
    methods: tuple[str, ...]
    """The method of each design."""
    alpha: Floats | None
    """The α of the swept line, if there is one."""
    margin: Floats
    """The margin asked of the swept lines, in radians."""
    radius: Floats
    """What each design is proved to survive, in radians. It differs between methods."""
    norm: Floats
    """‖d‖₂. Like `radius` and `largest`, it is NaN where there is no design."""
    largest: Floats
    """The largest damping of any inverter, in MW/rad."""

    model = "angle"

    def __repr__(self) -> str:
        swept = "all lines' margin" if self.line is None else f"α of line {self.line}"
        count = f"{self.certified.sum()} of {len(self.norm)} designs certified"
        return f"<front over {swept}: {self.reason or count}>"

    @property
    def reason(self) -> str:
        """Why the front has no point at all, or nothing."""
        if self.certified.any():
            return ""
        mildest = dict(zip(self.methods[::-1], self.reasons[::-1], strict=True))
        causes = (f"by {name}, {mildest[name]}" for name in dict.fromkeys(self.methods))
        return f"no margin of the sweep can be met: {'; '.join(causes)}"

    def columns(self) -> dict[str, list[Any]]:
        """One row per design, rounded to the safe side."""
        return {
            "method": list(self.methods),
            **({} if self.alpha is None else {"alpha": self.alpha.tolist()}),
            "margin_deg": [degrees_down(value) for value in self.margin.tolist()],
            "radius_deg": [degrees_down(value) for value in self.radius.tolist()],
            "norm": [round_up(value, DIGITS) for value in self.norm.tolist()],
            "max_damping": [round_up(value, DIGITS) for value in self.largest.tolist()],
        } | self._verdict_columns()


def pareto(
    network: Network,
    margins: ArrayLike | None = None,
    *,
    methods: str | Sequence[str] = DESIGNS,
    line: str | int | None = None,
    alphas: ArrayLike | None = None,
    margin: float | None = None,
    tau: ArrayLike | None = None,
    rate: float = 1.0,
    drift: float = 0.0,
    progress: Callable[[float], object] | None = None,
) -> Front:
    """`droopcert.pareto` in the angle model."""
    given = specification_of(network, tau, None, None, None, rate, drift)
    names = tuple(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    if not names:
        raise InputError(f"methods is empty; give one or more of {', '.join(DESIGNS)}")
    for name in names:
        load(name, DESIGNS)
    if not network.n_lines:
        raise InputError("the network has no line, so there is no margin to sweep")

    swept = None
    if line is None:
        if alphas is not None or margin is not None:
            raise InputError("alphas and margin are for the sweep of one line; name that line too")
        alpha, points = None, sweep_values("margins", MARGINS if margins is None else margins)
        require("margins", points, points <= 2 * math.pi, "at most 2π (360°)")
    else:
        if margins is not None:
            raise InputError("give either margins, for all lines, or one line and its alphas")
        swept = find_line(network, line)
        alpha = sweep_values("alphas", ALPHAS if alphas is None else alphas)
        margin = OTHERS if margin is None else scalar("margin", margin)
        require("margin", np.array(margin), margin < math.pi, "below π (180°)")
        points = _line_margins(network, swept, alpha, given.drift)

    figures, verdicts, reasons = np.full((3, len(names) * len(points)), np.nan), [], []
    for k, (name, point) in enumerate(product(names, points)):
        spec = margins_at(network, swept, point, margin)
        verdict, reason = Verdict.NOT_CERTIFIED, "this α leaves the line no margin at its set angle"
        try:
            if point > 0:
                plan = design(network, spec, name, tau, rate, drift=drift)
                verdict, reason = plan.verdict, plan.reason
                if plan.certified:
                    figures[:, k] = plan.radius, plan.norm, plan.damping.max()
        except InputError as error:
            if point < math.pi:  # From 180° on, a sweep may leave one method's range.
                raise
            reason = str(error)
        verdicts.append(verdict)
        reasons.append(reason)
        if progress is not None:
            progress((k + 1) / figures.shape[1])
    return Front(
        network=network,
        line=None if swept is None else network.line_name(swept),
        other_margin=margin,
        rate=float(rate),
        methods=tuple(name for name in names for _ in points),
        alpha=None if alpha is None else np.tile(alpha, len(names)),
        margin=np.tile(points, len(names)),
        radius=figures[0],
        norm=figures[1],
        largest=figures[2],
        verdicts=tuple(verdicts),
        reasons=tuple(reasons),
    )


def margins_at(network: Network, line: int | None, value: float, others: float | None) -> Floats:
    """Each line's margin at one point of a sweep: of this `line`, or else of them all."""
    margins = np.full(network.n_lines, others or value)
    if line is not None:
        margins[line] = value
    return margins


def find_line(network: Network, line: str | int) -> int:
    """A line by its number from 0, or by any name that `Network.find_line` takes."""
    if isinstance(line, Integral) and not isinstance(line, bool) and 0 <= line < network.n_lines:
        return int(line)
    if not isinstance(line, str):
        raise InputError(f"line is {line!r}; give a name, or a number below {network.n_lines}")
    return network.find_line(line)


def _line_margins(network: Network, line: int, alpha: Floats, drift: float) -> Floats:
    g, b, angle = network.g[line], network.b[line], abs(network.angle[line]) + drift
    if not b > 0:
        raise InputError(f"line {network.line_name(line)} has b ≤ 0 and so no α; sweep another")
    # A lossless line reaches 90° for every α, and the interval is open there.
    room = max(math.pi - 2 * angle, 0) * (1 - 1e-9)
    margins: Floats = np.minimum(paper.margin_for_alpha(g, b, alpha, angle), room)
    return margins
