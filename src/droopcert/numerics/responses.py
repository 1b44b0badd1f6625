"""The responses y ≈ s h₁ + s² h₂ of an open loop to inputs of size s, with what they miss."""

from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.progress import Progress, unseen
from droopcert.numerics.dense import Trimmed
from droopcert.numerics.expansion import InputColumns, OpenLoop, Outputs
from droopcert.numerics.modal import summed
from droopcert.numerics.shapes import CACHED, ranges, times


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
    """h₁ and h₂ of some outputs, as any meter reads them. Bounds are (2, outputs, inputs)."""

    terms: tuple[Floats, Floats]
    """Each of shape (outputs, inputs, shapes)."""
    shapes: tuple[Floats, Floats]
    """Their samples: as they are, and through a meter."""
    least: Floats
    most: Floats
    errors: Floats
    """The most by which the curves miss the linear responses."""
    reach: Floats
    """The most that the linear responses are, before any meter."""

    @classmethod
    def flat(cls, values: Floats, errors: Floats, reach: Floats) -> "Curves":
        terms, one = (values[0, ..., None], values[1, ..., None]), np.ones((1, 1))
        return cls(terms, (one, one), np.minimum(values, 0), np.maximum(values, 0), errors, reach)


class Rows(NamedTuple):
    """Some outputs, with their rows of D_w and D_v."""

    outputs: Outputs
    held: Floats
    slope: Floats

    def take(self, rows: Ints | slice) -> "Rows":
        return Rows(self.outputs.take(rows), self.held[rows], self.slope[rows])


class Response:
    """What steps and waveforms share. `rows` are the loop's own outputs."""

    either_sign = False
    """A size stands for inputs of both signs."""

    def __init__(self, loop: OpenLoop, inputs: InputColumns) -> None:
        self.loop, self.rows = loop, Rows(loop.outputs, *inputs[1:])
        self.fed = self.rows.take(slice(loop.remainder.signals))
        self._drive: Complexes = loop.modes.left @ inputs.to_states
        self._leaked = loop.modes.leaked(np.abs(self._drive))
        self.columns = np.arange(self._drive.shape[1])
        """The inputs that it is for."""

    @property
    def inputs(self) -> Ints:
        """The `columns`, as the `only` of a limit names them. None is for all inputs at once."""
        return np.full(1, -1) if self.either_sign else self.columns

    def steady(self, rows: Rows) -> Floats:
        """The linear response to a constant, for each input."""
        return self.loop.final(rows.outputs.modal, self._drive) + rows.held

    def gathered(self, values: Floats) -> Floats:
        """From a column for each input to one for each of the `columns`."""
        return values

    def rounding(self, rows: Rows) -> Floats:
        return self.gathered(np.abs(rows.outputs.modal) @ self._leaked)

    def settled(self, rows: Rows) -> Curves:
        """In the steady state, where u = Q(h₁)."""
        first, forcing = self.gathered(self.steady(rows)), self._forcing
        values = np.stack([first, rows.outputs.final @ forcing])
        errors = np.stack([self.rounding(rows), rows.outputs.leaked @ np.abs(forcing)])
        reach = np.abs(values) + errors
        return (
            Curves.flat(0 * values, reach, reach)
            if self.either_sign
            else Curves.flat(values, errors, reach)
        )

    def settled_signals(self) -> Signals:
        curves = self.settled(self.fed)
        parts = (
            curves.most[0] - curves.least[0],
            curves.errors[0],
            curves.reach[1],
            0 * self._forcing,
        )
        return Signals(*(part[:, None] for part in parts))

    def signals(self) -> Signals:
        raise NotImplementedError

    def curves(self, rows: Rows) -> Curves:
        raise NotImplementedError

    def direct(self, held: Floats, slope: Floats) -> tuple[Floats, Floats]:
        """The most that `held` w + `slope` w' is: through a meter, and as it is."""
        raise NotImplementedError

    @cached_property
    def _forcing(self) -> Floats:
        first = self.gathered(self.steady(self.fed))
        return self.loop.remainder.quadratic(first * (not self.either_sign))


class StepResponse(Response):
    """To a unit step of each input. Until it is `refined`, h₂ = u = 0."""

    def __init__(self, loop: OpenLoop, inputs: InputColumns) -> None:
        super().__init__(loop, inputs)
        self._shapes = loop.step.shapes.samples
        self._second: _Second | None = None
        self._first, error = self._linear(self.fed)
        peaks = self._peaks(self._first)
        error = np.broadcast_to(error[:, None], peaks.shape)
        self._signals = Signals(peaks, error, 0 * peaks, abs(loop.remainder.quadratic)(peaks))

    def taken(self, columns: Ints) -> Self:
        """For some of the inputs, at all times. `Rows` still have a column for every one."""
        other, own = copy(self), np.searchsorted(self.columns, columns)
        other.columns, other._first = columns, self._first[:, own]
        other._signals = Signals(*(part[..., own] for part in self._signals))
        if second := self._second:
            other._second = _Second._make([second.states[own], *(x[:, own] for x in second[1:])])
        return other

    def refined(self, columns: Ints) -> Self:
        """The same, with the second order."""
        other, loop = self.taken(columns), self.loop
        forced, first = loop.forced, other._signals
        forcing, missed, between = other._squared()
        flat = forcing.reshape(len(forcing), len(columns) * len(forced.inputs)).T
        flat = (flat @ np.ascontiguousarray(loop.inputs.T).view(float)).view(complex)
        drive = np.ascontiguousarray(flat.T).reshape(
            len(loop.inputs), len(columns), len(forced.inputs)
        )
        states, gaps = drive @ forced.terms, (np.abs(drive) @ forced.gaps).max(axis=2)
        most = (first.input_error + missed).max(axis=1)
        other._second = _Second(
            np.ascontiguousarray(states.transpose(1, 2, 0)),
            gaps,
            times(forcing, forced.direct),
            most,
        )
        other._shapes = forced.shapes.samples
        terms, error = other._quadratic(self.fed)
        other._signals = first._replace(
            second=other._peaks(terms) + error[:, None], input_error=missed + between
        )
        return other

    def signals(self) -> Signals:
        return self._signals

    def curves(self, rows: Rows) -> Curves:
        terms, errors = zip(self._linear(rows), self._quadratic(rows), strict=True)
        loop, metered, missed = self.loop, rows.outputs.metered, np.stack(errors)
        ends = np.stack([ranges(each, self._shapes)[:, 0] for each in terms], axis=1)
        reach, shown = np.maximum(-ends[0], ends[1]) + missed, self._shapes
        if metered.any():
            shown, gaps = loop.through_meter(len(self._shapes))
            for order, each in enumerate(terms):
                ends[:, order, metered] = ranges(each[metered], shown)[:, 0]
                missed[order, metered] += np.abs(each[metered]) @ gaps[: each.shape[2]]
        return Curves((terms[0], terms[1]), (self._shapes, shown), ends[0], ends[1], missed, reach)

    def direct(self, held: Floats, slope: Floats) -> tuple[Floats, Floats]:
        # The one rises to 1 as the other falls from μ, and the area under w' is 1.
        held, slope = np.abs(held[:, self.columns]), np.abs(slope[:, self.columns])
        return held + self.loop.meter_rate * slope, np.maximum(held, self.loop.lag_rate * slope)

    def _linear(self, rows: Rows) -> tuple[Floats, Floats]:
        """The terms of h₁, and e₁."""
        fit, modal, which = self.loop.step, rows.outputs.modal, self.columns
        drive, held, gaps = self._drive[:, which], rows.held[:, which], fit.gaps.max(axis=0)
        fading = self.loop.lag_rate * rows.slope[:, which] - held
        terms = fit.summed(modal, drive, fading)
        terms[..., 0] += held / fit.shapes.samples[0, 0]
        error = np.abs(modal) @ (gaps[:-1, None] * np.abs(drive) + self._leaked[:, which])
        return terms, error + np.abs(fading) * gaps[-1]

    def _quadratic(self, rows: Rows) -> tuple[Floats, Floats]:
        """The terms of h₂, and e₂."""
        outputs, size = rows.outputs, (len(rows.held), len(self.columns))
        if (second := self._second) is None:
            return np.zeros((*size, 0)), np.zeros(size)
        terms, width = summed(outputs.modal, second.states), size[1] * len(self._shapes)
        Trimmed(outputs.direct).add_to(terms.reshape(-1, width), second.forcing.reshape(-1, width))
        return terms, np.abs(outputs.modal) @ second.gaps + outputs.leaked @ second.most

    def _squared(self) -> tuple[Floats, Floats, Floats]:
        """The terms of u, and how far it may be from Q(h₁): at the samples, and more between."""
        quadratic, shapes = self.loop.remainder.quadratic, self.loop.forced.inputs
        (early, late), (signals, count, _) = self.loop.stages, self._first.shape
        forcing = np.empty((quadratic.weights.shape[0], count, len(shapes)))
        missed = np.empty((len(forcing), 2, count))
        width = max(1, CACHED // (max(signals, 1) * shapes.samples.shape[1]))
        for start in range(0, count, width):
            part = slice(start, start + width)
            exact = quadratic(times(self._first[:, part], self._shapes))
            forcing[:, part] = terms = shapes.terms(exact)
            exact -= times(terms, shapes.samples)
            np.abs(exact, out=exact)
            missed[:, 0, part], missed[:, 1, part] = (
                exact[..., k].max(axis=2) for k in (early, late)
            )
        # A product of two straight lines is within a quarter of the product of their strides.
        ends = ranges(self._first, np.diff(self._shapes), slice(late.start), late)
        return forcing, missed, abs(quadratic)(np.maximum(-ends[0], ends[1]).swapaxes(0, 1)) / 4

    def _peaks(self, terms: Floats) -> Floats:
        least, most = ranges(terms, self._shapes, *self.loop.stages)
        return np.ascontiguousarray(np.maximum(-least, most).swapaxes(0, 1))


class _Second(NamedTuple):
    states: Complexes
    """The terms of each mode, of shape (inputs, shapes, modes)."""
    gaps: Floats
    forcing: Floats
    """The terms of u."""
    most: Floats
    """Of |u|."""


class WaveformResponse(Response):
    """To all the inputs at once, each of any shape within ±1. Here h₁ = h₂ = u = 0."""

    either_sign = True

    def __init__(self, loop: OpenLoop, inputs: InputColumns, progress: Progress = unseen) -> None:
        super().__init__(loop, inputs)
        self.columns, self._progress = np.arange(1), progress

    def gathered(self, values: Floats) -> Floats:
        return np.asarray(np.abs(values).sum(axis=1, keepdims=True))

    def signals(self) -> Signals:
        reach = self.curves(self.fed, self._progress).reach[0, :, None]
        return Signals(0 * reach, reach, 0 * reach, np.zeros((len(self._forcing), 1, 1)))

    def curves(self, rows: Rows, progress: Progress = unseen) -> Curves:
        loop, (modal, metered) = self.loop, (rows.outputs.modal, rows.outputs.metered)
        grid, fit, rate = loop.norm_grid, loop.lagged_impulse, loop.meter_rate
        jump, weights = loop.lag_rate * rows.slope, grid.weights(len(grid.cells))
        fading, areas = loop.lag_rate * (rows.held - jump), grid.cells @ fit.gaps[:-1] + fit.tail
        missed = np.abs(modal) @ (areas[:-1] * np.abs(self._drive).sum(axis=1))
        read = missed + areas[-1] * np.abs(fading).sum(axis=1) + self.rounding(rows)[:, 0]
        raw, samples = read + np.abs(jump).sum(axis=1), fit.shapes.samples
        # One more shape is what the meter shows after a jump.
        start = np.r_[np.zeros(len(samples)), rate]
        shown, gaps = grid.metered(rate, np.r_[samples, 0 * samples[:1]].T.copy(), start)
        # The straight lines end at the last sample, and the meter's reading then fades.
        gaps, last = grid.cells @ gaps[:-1], np.r_[weights[:-1], weights[-1] + 1 / rate]
        for part in fit.parts(len(modal), jump.shape[1]):
            terms = fit.summed(modal, self._drive[:, part], fading[:, part])
            raw += _areas(terms, samples, weights)
            terms = np.concatenate([terms[metered], jump[metered, part, None]], axis=2)
            read[metered] += _areas(terms, shown.T, last) + (np.abs(terms) @ gaps).sum(axis=1)
            progress(part.start / jump.shape[1])
        errors, reach = (
            np.stack([each, 0 * each])[..., None] for each in (np.where(metered, read, raw), raw)
        )
        return Curves.flat(0 * errors, errors, reach)

    def direct(self, held: Floats, slope: Floats) -> tuple[Floats, Floats]:
        # Through a lag, w' is the lag's rate times the difference of two values within ±1.
        held, slope = self.gathered(held), 2 * self.gathered(slope)
        return held + self.loop.meter_rate * slope, held + self.loop.lag_rate * slope


def _areas(terms: Floats, samples: Floats, weights: Floats) -> Floats:
    """Under the absolute values of each output's curves, together."""
    flat, step = terms.reshape(-1, terms.shape[2]), max(1, CACHED // len(weights))
    found = np.empty(len(flat))
    for first in range(0, len(flat), step):
        curves = flat[first : first + step] @ samples
        found[first : first + step] = np.abs(curves, out=curves) @ weights
    return np.asarray(found.reshape(terms.shape[:2]).sum(axis=1))
