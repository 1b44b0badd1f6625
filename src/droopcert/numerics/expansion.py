"""The response of a nearly linear system to an input of size W, to second order in W.

    z' = A z + B_r r + B_w w,    y = C z + D_r r + D_w w + D_v w',    r = R(y),

where w follows the input through a lag, w' = μ (u − w), and R has no constant or linear part.
"""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.numerics.dense import Trimmed
from droopcert.numerics.modal import CHUNK, Eigenbasis, TimeGrid, cells_for, shares, summed

EARLY = 0.006
"""Seconds. Until then an inductance's L di/dt has the signals far from where they are later."""
_WORK = 2e7
"""Cells × signals × states that a grid may cost, within the two limits below."""
_FEWEST_CELLS, _MOST_CELLS = 400, 2500


@dataclass(frozen=True, eq=False)
class Products:
    """The quadratic map whose value i is Σ weights[i, k] y[left[k]] y[right[k]]."""

    left: Ints
    right: Ints
    weights: sparse.csr_array

    def __call__(self, y: Floats) -> Floats:
        flat = y.reshape(len(y), int(np.prod(y.shape[1:])))
        terms = flat[self.left]
        terms *= flat[self.right]
        return np.asarray(self.weights @ terms).reshape(self.weights.shape[0], *y.shape[1:])

    def __abs__(self) -> "Products":
        return Products(self.left, self.right, abs(self.weights))


class Remainder(Protocol):
    """R, as its quadratic part and a majorant of the rest."""

    @property
    def signals(self) -> int:
        """R reads this many of y, which come first. The others are only monitored."""
        ...

    @property
    def quadratic(self) -> Products: ...

    def beyond(self, bound: Floats) -> Floats:
        """A majorant of R less its quadratic part, for |y| ≤ each column. It may be infinite.

        Its derivatives must bound those of what it bounds, and grow with each signal.
        """
        ...


class InputColumns(NamedTuple):
    """B_w, D_w and D_v, with a column for each input."""

    to_states: Floats
    to_signals: Floats
    slope_to_signals: Floats


class Signals(NamedTuple):
    """Bounds on the curves h₁ and h₂ of the signals, in the shape (signals, stages, inputs).

    If there are two stages, the first lasts for about `EARLY`.
    """

    first: Floats
    """H₁, the most that |h₁| is."""
    first_error: Floats
    """The most by which h₁ misses the linear response."""
    second: Floats
    """H₂ and e₂ together: the most that the linear response to the input u is."""
    input_error: Floats
    """ε, the most by which u misses the quadratic part of R along h₁."""


class Curves(NamedTuple):
    """h₁ and h₂ of some monitored outputs. The first axis is the order, and the last the input."""

    rows: Ints
    """Which they are, counted from the first monitored output."""
    samples: Floats
    """Of shape (2, times, outputs, inputs), as any meter reads them."""
    errors: Floats
    """The most by which those miss the linear responses."""
    reach: Floats
    """The most that the linear responses are, before any meter."""


class Expansion(NamedTuple):
    """y ≈ s h₁ + s² h₂, for an input of size s."""

    signals: Signals
    outputs: Curves


class Outputs(NamedTuple):
    """Some rows of y."""

    modal: Complexes
    direct: Floats
    leaked: Floats
    gain: Floats
    """G: the L1 norms of the impulse responses from r."""
    early_gain: Floats
    """The same, for the early stage."""
    brief_gain: Floats
    """The same, from the early stage to any later time."""
    final: Floats
    """The gains in the steady state, with their signs."""
    sampled: Bools
    """It is followed in time. Of any other, only the steady state is found."""
    metered: Bools


class OpenLoop:
    """The linear system in modal coordinates, and its gains from r to y."""

    def __init__(
        self,
        matrices: tuple[Floats, Floats, Floats, Floats],
        remainder: Remainder,
        lag_rates: tuple[float, float],
        typical: Floats,
        monitored: tuple[Bools, Bools],
    ) -> None:
        """`matrices` are A, B_r, C and D_r, and `lag_rates` are the input's and a meter's.

        `typical` holds some columns of B_w, for the grids. `monitored` says which of those outputs
        are `sampled`, and which are `metered`.
        """
        state, to_states, to_signals, direct = matrices
        self.modes = modes = Eigenbasis.of(state)
        self.remainder, (self.lag_rate, self.meter_rate) = remainder, lag_rates
        self.inputs: Complexes = modes.left @ to_states
        self._drive = np.ascontiguousarray(self.inputs.T).view(float)
        self._leaked = modes.leaked(np.abs(self.inputs))
        fed, rate, lag_rate = np.ones(remainder.signals, dtype=bool), modes.rate, self.lag_rate
        sampled, metered = np.r_[fed, monitored[0]], np.r_[~fed, monitored[1]]
        modal = to_signals @ modes.right
        size = np.abs(modal[sampled])
        most = int(np.clip(_WORK / (len(size) * len(state)), _FEWEST_CELLS, _MOST_CELLS))

        by_remainders = np.abs(self.inputs).sum(axis=1)
        by_inputs = np.abs(modes.left @ typical).sum(axis=1) / np.maximum(np.abs(rate), lag_rate)
        areas = np.maximum(
            shares(size, by_remainders / modes.decay), shares(size, by_inputs / modes.decay)
        )
        heights = np.maximum(
            shares(size, by_inputs / np.abs(rate)), shares(size, by_remainders / np.abs(rate)) / 20
        )
        rates = np.r_[rate, -np.array(lag_rates)]
        self.norm_grid = TimeGrid(rate, lag_rate, cells_for(rates, np.r_[areas, 1, 1], most // 2))
        self.step_grid = TimeGrid(rate, lag_rate, cells_for(rates, np.r_[heights, 1, 1], most))
        self._early = self.step_grid.reaching(EARLY)
        self.outputs = self._outputs(modal, direct, sampled, metered)

    def with_meters(self, to_signals: Floats, direct: Floats) -> Self:
        """With these further rows of C and D_r, which are read through meters."""
        other, each = copy(self), np.ones(len(direct), dtype=bool)
        more = self._outputs(to_signals @ self.modes.right, direct, each, each)
        other.outputs = Outputs._make(map(np.concatenate, zip(self.outputs, more, strict=True)))
        return other

    def steps(self, inputs: InputColumns) -> tuple[Expansion, Expansion]:
        """The responses to a unit step of each input: at all times, and in the end."""
        grid, fed, outputs = self.step_grid, self.remainder.signals, self.outputs
        rows, count = np.flatnonzero(outputs.sampled), inputs.to_states.shape[1]
        modal, metered = outputs.modal[rows], outputs.metered[rows[fed:]]
        drive, held = self.modes.left @ inputs.to_states, inputs.to_signals[rows]
        fading = self.lag_rate * inputs.slope_to_signals[rows] - held
        values, gaps = grid.response(0, 1, -1)
        size, quadratic, direct = np.abs(modal), self.remainder.quadratic, outputs.direct[rows]
        leaked, errors = self.modes.leaked(np.abs(drive)), np.empty((2, len(rows), count))
        errors[0] = size @ (gaps.max(axis=0)[:, None] * np.abs(drive) + leaked)
        errors[0] += np.abs(fading) * grid.fading_gaps.max()

        samples = np.empty((2, len(values), len(metered), count))
        peaks, strides = np.empty((2, len(rows), 2, count)), np.empty((fed, 2, count))
        ends, trimmed = np.empty((2, fed, 1, count)), Trimmed(direct)
        width = max(1, CHUNK // (len(values) * max(size.shape)))
        for start in range(0, count, width):
            part = slice(start, start + width)
            first = summed(modal, drive.T[part, None] * values)
            first += held[:, part, None] + fading[:, part, None] * grid.fading.T
            forcing = quadratic(first[:fed])
            second, apart = self._forced(modal, trimmed, forcing)
            errors[1, :, part] = size @ apart + outputs.leaked[rows] @ _peak(forcing)
            rises = np.diff(first[:fed])
            strides[..., part] = _peaks(rises[..., : self._early], rises[..., self._early :])
            for order, curve in enumerate((first, second)):
                stages = curve[..., : self._early + 1], curve[..., self._early :]
                peaks[order, ..., part] = _peaks(*stages)
                samples[order, ..., part] = np.moveaxis(curve[fed:], -1, 0)
                ends[order, :, 0, part] = curve[:fed, :, -1]

        reach, read = peaks[:, fed:].max(axis=2) + errors[:, fed:], errors[:, fed:].copy()
        for order in range(2 * metered.any()):
            shown = grid.metered(self.meter_rate, samples[order][:, metered])
            samples[order][:, metered] = shown.values
            read[order, metered] += shown.gaps.max(axis=0)
        # A product of two straight lines is within a quarter of the product of their strides.
        missed, error = abs(quadratic)(strides) / 4, errors[:, :fed, None]
        early = np.broadcast_to(error[0], strides.shape)
        moving = Signals(peaks[0, :fed], early, peaks[1, :fed] + error[1], missed)
        last = size[:fed] @ (gaps[-1][:, None] * np.abs(drive) + leaked)
        settled = Signals(
            np.abs(ends[0]), last[:, None], np.abs(ends[1]) + error[1], 0 * missed[:, :1]
        )
        return (
            Expansion(moving, Curves(rows[fed:] - fed, samples, read, reach)),
            Expansion(settled, self._at_last(inputs, quadratic(ends[0, :, 0]))),
        )

    def waveforms(self, inputs: InputColumns) -> tuple[Expansion, Expansion]:
        """The same for all the inputs at once, each of any shape within ±1. Here h₁ = h₂ = 0."""
        grid, fed, outputs = self.norm_grid, self.remainder.signals, self.outputs
        rows, drive = np.flatnonzero(outputs.sampled), self.modes.left @ inputs.to_states
        jump, metered = self.lag_rate * inputs.slope_to_signals[rows], outputs.metered[rows]
        leaked = np.abs(outputs.modal) @ self.modes.leaked(np.abs(drive)).sum(axis=1)
        responses = outputs.modal[rows], drive, inputs.to_signals[rows] - jump
        read = grid.missed(*responses).sum(axis=1) + leaked[rows]
        raw, weights = read + np.abs(jump).sum(axis=1), grid.weights(len(grid.cells))
        for part, signals in grid.impulses(*responses):
            raw += (np.abs(signals) @ weights).sum(axis=1)
            rate = self.meter_rate
            shown = np.moveaxis(signals[metered], -1, 0).copy()
            values, gaps = grid.metered(rate, shown, rate * jump[metered, part])
            areas = np.tensordot(weights, np.abs(values), 1) + np.abs(values[-1]) / rate
            read[metered] += (areas + np.tensordot(grid.cells, gaps[:-1], 1)).sum(axis=1)
        final = np.abs(self._final(outputs.modal, drive) + inputs.to_signals).sum(axis=1) + leaked

        def within(rows: Ints, raw: Floats, read: Floats) -> Expansion:
            none, exact = np.zeros((fed, 1, 1)), np.zeros((self.inputs.shape[1], 1, 1))
            errors, reach = (
                np.stack([each[fed:], 0 * each[fed:]])[..., None] for each in (read, raw)
            )
            curves = Curves(rows[fed:] - fed, 0 * errors[:, None], errors, reach)
            return Expansion(Signals(none, raw[:fed, None, None], none, exact), curves)

        return within(rows, raw, np.where(metered, read, raw)), within(
            np.arange(len(final)), final, final
        )

    def _outputs(self, modal: Complexes, direct: Floats, sampled: Bools, metered: Bools) -> Outputs:
        leaked, norms = np.abs(modal) @ self._leaked, np.full((2, *direct.shape), np.inf)
        span = float(self.step_grid.cells[: self._early].sum())
        norms[:, sampled] = self.norm_grid.l1_norms(modal[sampled], self.inputs, span)
        whole, brief = norms + leaked
        final = self._final(modal, self.inputs) + direct
        at_once = np.abs(direct)
        return Outputs(
            modal, direct, leaked, whole + at_once, brief + at_once, brief, final, sampled, metered
        )

    def _at_last(self, inputs: InputColumns, forcing: Floats) -> Curves:
        """Every monitored output in the steady state, where u is this `forcing`."""
        rows, drive = slice(self.remainder.signals, None), self.modes.left @ inputs.to_states
        modal, outputs = self.outputs.modal[rows], self.outputs
        first = self._final(modal, drive) + inputs.to_signals[rows]
        values = np.stack([first, outputs.final[rows] @ forcing])
        leaked = np.abs(modal) @ self.modes.leaked(np.abs(drive))
        errors = np.stack([leaked, outputs.leaked[rows] @ np.abs(forcing)])
        return Curves(np.arange(len(modal)), values[:, None], errors, np.abs(values) + errors)

    def _final(self, modal: Complexes, drive: Complexes) -> Floats:
        return summed(modal, -drive.T / self.modes.rate)

    def _forced(
        self, modal: Complexes, direct: Trimmed, remainders: Floats
    ) -> tuple[Floats, Floats]:
        """The response to samples of r, of shape (remainders, inputs, times); each mode's gap."""
        _, count, times = remainders.shape
        flat = remainders.reshape(len(remainders), -1)
        drive = (flat.T @ self._drive).view(complex)
        states, gaps = self.step_grid.forced(drive.reshape(count, times, -1).swapaxes(0, 1))
        smooth = summed(modal, states.swapaxes(0, 1)).reshape(-1, count * times)
        return direct.add_to(smooth, flat).reshape(-1, count, times), gaps.T


def _peak(curves: Floats) -> Floats:
    return np.asarray(np.maximum(curves.max(axis=-1), -curves.min(axis=-1)))


def _peaks(*stages: Floats) -> Floats:
    return np.stack([_peak(each) for each in stages], axis=1)
