"""Bounds on the responses of a stable linear system, for all time.

In modal coordinates each state obeys ξ' = λ ξ + s(t). It is sampled exactly on a grid, and
stands for the straight lines through its samples, held constant after the last. Signals are summed
at the samples, where clustered modes cancel as they should. Only the gap between each mode and its
straight lines is added up mode by mode, and that is of second order in the length of a cell.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from droopcert.core.arrays import Complexes, Floats
from droopcert.numerics.dense import diagonalise, phi

DOUBT = 1e-4
"""The most by which the error of the eigenvectors may change a mode's response, relatively."""
_SKEW = 1e8
"""The largest condition number of a mode."""
_ROUNDING = 1e-11
"""Allowed for in a mode's samples, as a part of the most that the mode can be."""
_FINEST = 2e-5
"""A grid need not hold any mode's gap below this part of a signal."""
CHUNK = 1_000_000
"""Numbers in a working array."""


class IllConditioned(ArithmeticError):
    """The modes cannot be told apart, or told to decay, in double precision."""


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """A real matrix as V Λ V⁻¹, with one mode for each conjugate pair: z = Re(`right` ξ)."""

    rate: Complexes
    right: Complexes
    left: Complexes
    leak: Floats
    """If Λ alone would keep every |ξ| below m, the true matrix moves each by under `leak` m."""

    @classmethod
    def of(cls, matrix: Floats) -> Self:
        """Raises `IllConditioned` unless the matrix is stable by more than the error made."""
        balanced, (scale, _) = linalg.matrix_balance(matrix, permute=False, separate=True)
        # For a repeated eigenvalue LAPACK may return vectors that are all but parallel. A trace of
        # spread parts them, and counts in the residual below like any other error.
        spread = np.minimum(np.abs(balanced.diagonal()), 100) * np.cos(np.arange(len(matrix)) ** 2)
        try:
            rate, right, left = diagonalise(balanced + np.diag(1e-10 * spread))
        except np.linalg.LinAlgError:
            raise IllConditioned("two modes coincide") from None
        if not (rate.real < 0).all():
            raise IllConditioned("a mode does not decay")
        # The residual as computed, and as much again as computing it can have hidden.
        hidden = len(matrix) * np.finfo(float).eps * np.abs(balanced) @ np.abs(right).sum(axis=1)
        residual = np.abs(balanced @ right - right * rate).sum(axis=1) + hidden
        leak = np.abs(left) @ residual / -rate.real
        skew = np.abs(left).max(axis=1)
        doubt = np.maximum(leak / DOUBT, skew / _SKEW)
        if not doubt.max(initial=0) < 1:
            worst = np.argmax(doubt)
            cause = "coincides with another" if skew[worst] > 1e4 else "barely decays"
            raise IllConditioned(f"the mode at {rate[worst]:.4g} /s {cause}")
        return cls(rate, scale[:, None] * right, left / scale, leak / (1 - DOUBT))

    @property
    def decay(self) -> Floats:
        return np.asarray(-self.rate.real)

    def leaked(self, drive: Floats) -> Floats:
        """What rounding adds to each mode, for |s| ≤ each column of `drive`."""
        most = drive / self.decay[:, None]
        return np.asarray(self.leak[:, None] * most.max(axis=0, initial=0) + _ROUNDING * most)


class Samples(NamedTuple):
    """Each mode's response. Times come first, then modes."""

    values: NDArray[Any]
    gaps: Floats
    """How far it is from its straight line, in each cell and then after the last."""


class TimeGrid:
    """Cells of the given lengths from t = 0, for modes and for a lag e^(−μt).

    The cells must outlast the lag, so that what is left of it is below rounding.
    """

    def __init__(self, rate: Complexes, lag_rate: float, cells: Floats) -> None:
        self.rate, self.lag_rate, self.cells = rate, lag_rate, cells
        h = cells[:, None]
        self.fading = np.exp(-lag_rate * np.r_[0, np.cumsum(cells)])[:, None]
        self.fading_gaps = self.fading * np.r_[(lag_rate * h) ** 2 / 8, [[1.0]]]
        self.carry = np.exp(rate * h)
        self.held, self.ramp = h * phi(rate * h, 1), h * phi(rate * h, 2)
        # ∫ e^(λ(h − s)) e^(−μs) ds, with the slower of the two taken out so that none overflows.
        slower = np.where(rate.real > -lag_rate, rate, -lag_rate)
        self.faded = h * np.exp(slower * h) * phi((rate - lag_rate - 2 * slower) * h, 1)
        self.bow = np.minimum(np.r_[cells, np.inf][:, None] ** 2 / 8, 2 / np.abs(rate) ** 2)
        """The gap of e^(λt)/λ² in each cell."""

    def response(self, start: float, constant: float, fading: float) -> Samples:
        """The modes from ξ = `start`, driven by s = `constant` + `fading` e^(−μt)."""
        rate, mu, h = self.rate, self.lag_rate, self.cells[:, None]
        drive = fading * self.fading
        values = self._follow(start, constant * self.held + drive[:-1] * self.faded)
        values[np.abs(values) < 1e-100] = 0  # Subnormal numbers are slow.
        # ξ″ obeys the same equation, driven by s″.
        bend = rate * (rate * values + constant + drive) - mu * drive
        gaps = np.abs(bend) * self.bow
        gaps[:-1] += abs(fading) * self.fading_gaps[:-1] * np.minimum(h, -1 / rate.real)
        return Samples(values, gaps)

    def reaching(self, time: float) -> int:
        """The first sample at or after this time."""
        return int(np.searchsorted(np.cumsum(self.cells), time)) + 1

    def weights(self, cells: int) -> Floats:
        """Those of the trapezoid rule over the first cells."""
        some = self.cells * (np.arange(len(self.cells)) < cells)
        return np.asarray((np.r_[some, 0] + np.r_[0, some]) / 2)

    def metered(self, rate: float, samples: Floats, start: Floats | float = 0.0) -> Samples:
        """The straight lines through real `samples`, through a lag m' = `rate` (line − m).

        Times come first.
        """
        h = self.cells.reshape(-1, *(1,) * (samples.ndim - 1))
        rise, values = np.diff(samples, axis=0), np.empty_like(samples)
        values[0], values[1:] = start, -np.expm1(-rate * h) * samples[:-1]
        values[1:] += np.real(rate * h * phi(np.asarray(-rate * h, dtype=complex), 2)) * rise
        for cell, carry in enumerate(np.exp(-rate * self.cells)):
            values[cell + 1] += carry * values[cell]
        bend = rate * (values - samples)
        bend[:-1] += rise / h
        bow = np.minimum(np.r_[h, np.full_like(h[:1], np.inf)] ** 2 / 8, 2 / rate**2)
        return Samples(values, np.abs(bend, out=bend) * (rate * bow))

    def forced(self, drive: Floats | Complexes) -> Samples:
        """The modes from zero, driven by the straight lines through `drive`.

        `drive` has the shape (times, inputs, modes).
        """
        rise = np.diff(drive, axis=0)
        values = self._follow(0, self.held[:, None] * drive[:-1] + self.ramp[:, None] * rise)
        bend = self.rate * (self.rate * values + drive)
        bend[:-1] += rise / self.cells[:, None, None]
        return Samples(values, np.abs(bend) * self.bow[:, None])

    def _follow(self, start: float, gained: Complexes) -> Complexes:
        values = np.empty((len(gained) + 1, *gained.shape[1:]), dtype=complex)
        values[0], values[1:] = start, gained
        for cell, carry in enumerate(self.carry):
            values[cell + 1] += carry * values[cell]
        return values


def cells_for(rate: Complexes, share: Floats, most: int) -> Floats:
    """About `most` cells or fewer, spent on each mode by its `share` of a signal while it lasts.

    They double in length every two levels, and end after every mode has died away.
    """
    end, gap = max(1.0, 30 / np.min(-rate.real)), _FINEST
    levels = np.arange(np.floor(2 * np.log2(0.01 / np.abs(rate).max())), 2 * np.log2(end) + 1)
    lengths = 2 ** (levels / 2)
    bows = share * np.minimum(2, (np.abs(rate) * lengths[:, None]) ** 2 / 8)
    while True:
        allowed_from = (np.log(np.maximum(bows / gap, 1)) / -rate.real).max(axis=1)
        now, counts = 0.0, []
        for length, until in zip(lengths, np.r_[allowed_from[1:], end], strict=True):
            counts.append(max(int(np.ceil((until - now) / length)), int(now > 0)))
            now += counts[-1] * length
        if sum(counts) <= most + len(lengths):
            return np.repeat(lengths, counts)
        gap *= 1.3


def shares(outputs: Complexes, amplitude: Floats) -> Floats:
    """The largest part that each mode has in any signal, given each mode's amplitude."""
    parts = np.abs(outputs) * amplitude
    total = parts.sum(axis=1, keepdims=True)
    # A signal that is zero but for rounding has no say.
    largest: Floats = (parts / (total + 1e-6 * total.max(initial=0) + 1e-300)).max(axis=0)
    return largest


def summed(outputs: Complexes, states: Complexes) -> Floats:
    """Re Σ outputs[i, k] states[..., k], with the signals i first."""
    pairs = np.conjugate(states, order="C").view(float).reshape(-1, 2 * states.shape[-1])
    real = np.ascontiguousarray(outputs).view(float) @ pairs.T
    return np.asarray(real.reshape(len(outputs), *states.shape[:-1]))
