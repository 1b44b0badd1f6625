"""The response of a nearly linear system to an input of size W, to second order in W.

    z' = A z + B_r r + B_w w,    y = C z + D_r r + D_w w + D_v w',    r = R(y),

where w follows the input through a lag, w' = μ (u − w), and R has no constant or linear part.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.numerics.dense import Trimmed
from droopcert.numerics.modal import CHUNK, Eigenbasis, TimeGrid, cells_for, shares, summed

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


class Expansion(NamedTuple):
    """Curves h₁ and h₂ with y ≈ W h₁ + W² h₂. The last axis is the input's."""

    first: Floats
    """Samples of h₁ for the monitored outputs, of shape (outputs, times, inputs)."""
    second: Floats
    first_size: Floats
    """The most that each signal's |h₁| is."""
    second_size: Floats
    first_error: Floats
    """The most by which h₁ misses the linear response."""
    second_error: Floats
    """The most by which h₂ misses the linear response to the input that it was made for."""
    input_error: Floats
    """ε, the most by which that input misses the quadratic part of R along h₁."""

    def columns(self, which: Ints) -> "Expansion":
        return Expansion(*(part[..., which] for part in self))


class OpenLoop:
    """The linear system in modal coordinates, and its gains from r to y."""

    def __init__(
        self,
        matrices: tuple[Floats, Floats, Floats, Floats],
        remainder: Remainder,
        lag_rate: float,
        typical: Floats,
    ) -> None:
        """`matrices` are A, B_r, C and D_r. `typical` holds some columns of B_w, for the grids."""
        state, to_states, to_signals, self.direct = matrices
        self.modes = modes = Eigenbasis.of(state)
        self.remainder, self.lag_rate = remainder, lag_rate
        self.monitored = len(to_signals) - remainder.signals
        self.outputs: Complexes = to_signals @ modes.right
        self.inputs: Complexes = modes.left @ to_states
        self._direct = Trimmed(self.direct)
        self._size = size = np.abs(self.outputs)
        self._drive = np.ascontiguousarray(self.inputs.T).view(float)
        rate = modes.rate
        most = int(np.clip(_WORK / to_signals.size, _FEWEST_CELLS, _MOST_CELLS))

        by_remainders = np.abs(self.inputs).sum(axis=1)
        by_inputs = np.abs(modes.left @ typical).sum(axis=1) / np.maximum(np.abs(rate), lag_rate)
        areas = np.maximum(
            shares(size, by_remainders / modes.decay), shares(size, by_inputs / modes.decay)
        )
        heights = np.maximum(
            shares(size, by_inputs / np.abs(rate)), shares(size, by_remainders / np.abs(rate)) / 20
        )
        rates = np.r_[rate, -lag_rate]
        self.norm_grid = TimeGrid(rate, lag_rate, cells_for(rates, np.r_[areas, 1], most // 2))
        self.step_grid = TimeGrid(rate, lag_rate, cells_for(rates, np.r_[heights, 1], most))

        self.leaked = size @ modes.leaked(np.abs(self.inputs))
        norms = self.norm_grid.l1_norms(self.outputs, self.inputs)
        self.gain: Floats = norms + np.abs(self.direct) + self.leaked
        """G: the L1 norms of the impulse responses."""
        self.final_gain: Floats = np.abs(self._final(self.inputs) + self.direct) + self.leaked
        """The same for inputs that settle, once they have."""

    def steps(self, inputs: InputColumns) -> tuple[Expansion, Expansion]:
        """The responses to a unit step of each input: at all times, and in the end."""
        grid, count = self.step_grid, inputs.to_states.shape[1]
        drive = self.modes.left @ inputs.to_states
        fading = self.lag_rate * inputs.slope_to_signals - inputs.to_signals
        values, gaps = grid.response(0, 1, -1)
        size, quadratic = self._size, self.remainder.quadratic
        leaked = self.modes.leaked(np.abs(drive))
        first_error = size @ (gaps.max(axis=0)[:, None] * np.abs(drive) + leaked)
        first_error += np.abs(fading) * grid.fading_gaps.max()
        last_error = size @ (gaps[-1][:, None] * np.abs(drive) + leaked)

        watched = slice(self.remainder.signals, None)
        curves = np.empty((2, self.monitored, len(values), count))
        peaks, ends = np.empty((2, 2, len(size), count))
        strides, second_error = np.empty((2, len(size), count))
        width = max(1, CHUNK // (len(values) * max(size.shape)))
        for start in range(0, count, width):
            part = slice(start, start + width)
            first = summed(self.outputs, drive.T[part, None] * values)
            first += inputs.to_signals[:, part, None] + fading[:, part, None] * grid.fading.T
            second, second_error[:, part] = self._forced(quadratic(first))
            strides[:, part] = _peak(np.diff(first))
            for order, curve in enumerate((first, second)):
                curves[order, :, :, part] = curve[watched].swapaxes(1, 2)
                peaks[order, :, part], ends[order, :, part] = _peak(curve), curve[..., -1]
        # A product of two straight lines is within a quarter of the product of their strides.
        missed = abs(quadratic)(strides) / 4
        return (
            Expansion(curves[0], curves[1], peaks[0], peaks[1], first_error, second_error, missed),
            Expansion(
                ends[0, watched, None],
                ends[1, watched, None],
                np.abs(ends[0]),
                np.abs(ends[1]),
                last_error,
                second_error,
                0 * missed,
            ),
        )

    def waveforms(self, inputs: InputColumns) -> tuple[Expansion, Expansion]:
        """The same for all the inputs at once, each of any shape within ±1. Here h₁ = h₂ = 0."""
        drive = self.modes.left @ inputs.to_states
        jump = self.lag_rate * inputs.slope_to_signals
        leaked = self._size @ self.modes.leaked(np.abs(drive))
        norms = self.norm_grid.l1_norms(self.outputs, drive, inputs.to_signals - jump)
        flat, none = np.zeros((self.monitored, 1, 1)), np.zeros((len(norms), 1))
        exact = np.zeros((self.direct.shape[1], 1))

        def within(gain: Floats) -> Expansion:
            reach = (gain + leaked).sum(axis=1, keepdims=True)
            return Expansion(flat, flat, none, none, reach, none, exact)

        return within(norms + np.abs(jump)), within(np.abs(self._final(drive) + inputs.to_signals))

    def _final(self, drive: Complexes) -> Floats:
        return np.asarray(-((self.outputs / self.modes.rate) @ drive).real)

    def _forced(self, remainders: Floats) -> tuple[Floats, Floats]:
        """The response to samples of r, of shape (remainders, inputs, times), and its error."""
        _, count, times = remainders.shape
        flat = remainders.reshape(len(remainders), -1)
        drive = (flat.T @ self._drive).view(complex)
        states, gaps = self.step_grid.forced(drive.reshape(count, times, -1).swapaxes(0, 1))
        smooth = summed(self.outputs, states.swapaxes(0, 1)).reshape(-1, count * times)
        signals = self._direct.add_to(smooth, flat).reshape(-1, count, times)
        return signals, self._size @ gaps.T + self.leaked @ _peak(remainders)


def _peak(curves: Floats) -> Floats:
    return np.asarray(np.maximum(curves.max(axis=-1), -curves.min(axis=-1)))
