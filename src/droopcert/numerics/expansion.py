"""A nearly linear system in modal coordinates, with its gains and the shapes of its responses.

    z' = A z + B_r r + B_w w,    y = C z + D_r r + D_w w + D_v w',    r = R(y),

where w follows the input through a lag, w' = μ (u − w), and R has no constant or linear part.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.progress import Progress, unseen, within
from droopcert.numerics.modal import CHUNK, Eigenbasis, Samples, TimeGrid, cells_for, shares, summed
from droopcert.numerics.shapes import CACHED, Shapes, times

EARLY = 0.006
"""Seconds. Until then an inductance's L di/dt has the signals far from where they are later."""
_WORK = 2e7
"""Cells × signals × states that a grid may cost, within the two limits below."""
_FEWEST_CELLS, _MOST_CELLS = 400, 2500
_PERIODS = 32
"""The gaps of a forced mode add up only within each of so many parts of the grid."""
_HEAD = 0.3
"""The part of the early stage over which an impulse response counts by its area, not its peak."""
_MISFIT = 0.01
"""The shapes miss the modes' samples by this part of what the straight lines miss anyway."""
_SECOND_MISFIT = 2e-4
"""And they miss a typical input of h₂ by this part of its size."""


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
    final_gain: Floats
    metered: Bools

    def take(self, rows: Ints | slice) -> "Outputs":
        return Outputs._make(part[rows] for part in self)


class Fit(NamedTuple):
    """Some modes' responses as sums of shapes. The last mode is the input's own e^(−μt)."""

    shapes: Shapes
    terms: Complexes
    """Of shape (shapes, modes)."""
    gaps: Floats
    """How far each is from the straight lines through its sum, in each cell and then after."""
    tail: Floats
    """The area under each after the last sample."""

    @classmethod
    def of(
        cls, grid: TimeGrid, modes: Samples, share: Floats, given: Shapes, misfit: float
    ) -> "Fit":
        """With the `given` shapes first. Each mode counts by its `share` of a signal."""
        weights = given.weights
        values, gaps = np.c_[modes.values, grid.fading].T, np.c_[modes.gaps, grid.fading_gaps].T
        scale = (np.r_[share, 1] / np.abs(values * weights).max(axis=1))[:, None]
        allowed = misfit * float(np.linalg.norm(scale * gaps * weights))
        shapes = given.spanning(values[-1:], 0).spanning(scale * values, allowed)
        terms = shapes.terms(values)
        missed = _at_either_end(np.abs(values - terms @ shapes.samples).T)
        tail = np.abs(values[:, -1]) / np.r_[-grid.rate.real, grid.lag_rate]
        return cls(shapes, np.ascontiguousarray(terms.T), gaps.T + missed, tail)

    def summed(self, modal: Complexes, drive: Complexes, fading: Floats | None = None) -> Floats:
        """The terms of each output's response to each input, as (outputs, inputs, shapes)."""
        found = summed(modal, drive.T[:, None] * self.terms[:, :-1])
        if fading is not None:
            found += fading[..., None] * self.terms[:, -1].real
        return found

    def parts(self, outputs: int, inputs: int) -> Iterator[slice]:
        """Inputs, as many at a time as a working array holds the terms of."""
        width = max(1, CHUNK // (len(self.terms) * max(outputs, self.terms.shape[1])))
        return (slice(first, first + width) for first in range(0, inputs, width))


class Forced(NamedTuple):
    """Each mode's response to each of some shapes of its input, as a sum of others."""

    inputs: Shapes
    shapes: Shapes
    direct: Floats
    """The terms of the inputs themselves."""
    terms: Complexes
    """Of shape (modes, shapes in, shapes out)."""
    gaps: Floats
    """The most by which that misses, in each of some periods: (modes, shapes in, periods)."""


class OpenLoop:
    """The linear system in modal coordinates, and its gains from r to y."""

    def __init__(
        self,
        matrices: tuple[Floats, Floats, Floats, Floats],
        remainder: Remainder,
        lag_rates: tuple[float, float],
        typical: InputColumns,
        monitored: tuple[Bools, Bools],
        progress: Progress = unseen,
    ) -> None:
        """`matrices` are A, B_r, C and D_r, and `lag_rates` are the input's and a meter's.

        The `typical` inputs shape the grids. `monitored` says which of those outputs are followed
        in time, and which are `metered`.
        """
        state, to_states, to_signals, direct = matrices
        self.modes = modes = Eigenbasis.of(state)
        progress(0.1)
        self.remainder, (self.lag_rate, self.meter_rate) = remainder, lag_rates
        self.inputs: Complexes = modes.left @ to_states
        self._leaked, self._typical = modes.leaked(np.abs(self.inputs)), typical
        fed, rate, lag_rate = np.ones(remainder.signals, dtype=bool), modes.rate, self.lag_rate
        sampled, metered = np.r_[fed, monitored[0]], np.r_[~fed, monitored[1]]
        modal = to_signals @ modes.right
        size = np.abs(modal[sampled])
        most = int(np.clip(_WORK / (len(size) * len(state)), _FEWEST_CELLS, _MOST_CELLS))

        by_remainders = np.abs(self.inputs).sum(axis=1)
        by_inputs = np.abs(modes.left @ typical.to_states).sum(axis=1)
        by_inputs /= np.maximum(np.abs(rate), lag_rate)
        self._areas = areas = np.maximum(
            shares(size, by_remainders / modes.decay), shares(size, by_inputs / modes.decay)
        )
        heights = np.maximum(
            shares(size, by_inputs / np.abs(rate)), shares(size, by_remainders / np.abs(rate)) / 20
        )
        rates = np.r_[rate, -np.array(lag_rates)]
        self.norm_grid = TimeGrid(rate, lag_rate, cells_for(rates, np.r_[areas, 1, 1], most // 2))
        self.step_grid = TimeGrid(rate, lag_rate, cells_for(rates, np.r_[heights, 1, 1], most))
        grid, early = self.step_grid, self.step_grid.reaching(EARLY)
        self.stages = slice(early + 1), slice(early, None)
        """The samples of each."""
        self._span = float(grid.cells[:early].sum())
        ones = np.ones(len(grid.cells) + 1)
        constant = Shapes(ones[None] / np.sqrt(len(ones)), ones)
        self.step = Fit.of(grid, grid.response(0, 1, -1), heights, constant, _MISFIT)
        """Its first shape is constant."""
        self._shown: tuple[Floats, Floats] = ones[:0], ones[:0]
        self._impulse = self._areas_of(self.norm_grid.response(1, 0, 0))
        norms = np.full((2, *direct.shape), np.inf)
        norms[:, sampled] = self.l1_norms(modal[sampled], within(progress, 0.1, 1))
        self.outputs = self.rows(modal, direct, norms, metered)

    def rows(self, modal: Complexes, direct: Floats, norms: Floats, metered: Bools) -> Outputs:
        """With their gains, from their rows of C in modal coordinates, of D_r and of `l1_norms`.

        Those are infinite for an output that is not followed in time.
        """
        leaked = np.abs(modal) @ self._leaked
        whole, brief = norms + leaked
        final, at_once = self.final(modal, self.inputs) + direct, np.abs(direct)
        gains = whole + at_once, brief + at_once, brief, final, np.abs(final) + leaked
        return Outputs(modal, direct, leaked, *gains, metered)

    def final(self, modal: Complexes, drive: Complexes) -> Floats:
        return summed(modal, -drive.T / self.modes.rate)

    def through_meter(self, count: int) -> tuple[Floats, Floats]:
        """A meter's samples of the first shapes of a step, and its largest gap for each."""
        if len(self._shown[0]) < count:
            shapes = self.step.shapes if count <= len(self.step.shapes) else self.forced.shapes
            values, gaps = self.step_grid.metered(self.meter_rate, shapes.samples.T.copy())
            self._shown = values.T.copy(), gaps.max(axis=0)
        return self._shown

    @cached_property
    def lagged_impulse(self) -> Fit:
        return self._areas_of(self.norm_grid.response(0, 0, self.lag_rate))

    @cached_property
    def forced(self) -> Forced:
        """Its shapes are those of the `step`, followed by more for the products of signals."""
        fed, quadratic, grid = (
            slice(self.remainder.signals),
            self.remainder.quadratic,
            self.step_grid,
        )
        some = slice(None, None, max(1, self._typical.to_states.shape[1] // 4))
        to_states, held, slope = (part[:, some] for part in self._typical)
        fading = self.lag_rate * slope[fed] - held[fed]
        terms = self.step.summed(self.outputs.modal[fed], self.modes.left @ to_states, fading)
        first = times(terms, self.step.shapes.samples) + held[fed, :, None]
        whole, late = (
            abs(quadratic)(np.abs(first[..., k]).max(axis=2)) for k in (slice(None), self.stages[1])
        )
        size = late + 0.01 * whole + 1e-9 * whole.max(initial=0) + 1e-300
        curves = (quadratic(first) / size[..., None]).reshape(-1, first.shape[2])
        allowed = _SECOND_MISFIT * np.sqrt(curves.size)
        shapes = self.step.shapes.spanning(curves, allowed)
        # In the order of their weight in such inputs, so that little cancels between their gaps.
        direct = (
            Shapes.none(np.ones(len(shapes))).spanning(shapes.terms(curves), allowed / 3).samples
        )
        inputs, count = Shapes(direct @ shapes.samples, shapes.weights), len(grid.rate)
        found, gaps = (
            np.empty((count, len(inputs), len(shapes)), complex),
            np.empty((count, len(inputs), _PERIODS)),
        )
        width = max(1, CHUNK // grid.carry.size)
        for start in range(0, len(inputs), width):
            part = slice(start, start + width)
            values, apart = grid.forced(inputs.samples[part].T[..., None])
            flat = values.reshape(len(values), -1).view(float)
            fitted = shapes.samples @ flat
            missed = (flat - shapes.samples.T @ fitted).view(complex).reshape(values.shape)
            apart += _at_either_end(np.abs(missed))
            gaps[:, part] = np.maximum.reduceat(
                apart, np.arange(_PERIODS) * len(apart) // _PERIODS
            ).T
            found[:, part] = fitted.view(complex).reshape(len(shapes), -1, count).T
        return Forced(inputs, shapes, direct, found, gaps)

    def _areas_of(self, modes: Samples) -> Fit:
        grid = self.norm_grid
        return Fit.of(
            grid, modes, self._areas, Shapes.none(grid.weights(len(grid.cells))), _MISFIT / 10
        )

    def l1_norms(self, modal: Complexes, progress: Progress = unseen) -> tuple[Floats, Floats]:
        """Of the impulse responses from r: over all time, and over any span of the early stage's.

        The trapezoid rule overstates the area under a straight line's absolute value.
        """
        grid, fit, span = self.norm_grid, self._impulse, self._span
        head, cells = min(grid.reaching(span * _HEAD), len(grid.cells)), grid.cells
        weights, samples = (
            np.stack([grid.weights(len(cells)), grid.weights(head)]),
            fit.shapes.samples,
        )
        areas = cells @ fit.gaps[:-1] + fit.tail
        near = cells[:head] @ fit.gaps[:head] + span * fit.gaps[head:].max(axis=0)
        whole, brief = ((np.abs(modal) * each[:-1]) @ np.abs(self.inputs) for each in (areas, near))
        step = max(1, CACHED // samples.shape[1])
        for part in fit.parts(len(modal), self.inputs.shape[1]):
            terms = fit.summed(modal, self.inputs[:, part]).reshape(-1, len(samples))
            found = np.empty((2, len(terms)))
            for first in range(0, len(terms), step):
                sizes = np.abs(samples.T @ terms[first : first + step].T)
                found[:, first : first + step] = weights @ sizes
                found[1, first : first + step] += span * sizes[head:].max(axis=0)
            whole[:, part] += found[0].reshape(len(modal), -1)
            brief[:, part] += found[1].reshape(len(modal), -1)
            progress(part.start / self.inputs.shape[1])
        return whole, np.minimum(whole, brief)


def _at_either_end(missed: Floats) -> Floats:
    """From the samples to the cells, and what follows the last. Times come first."""
    return np.concatenate([np.maximum(missed[:-1], missed[1:]), missed[-1:]])
