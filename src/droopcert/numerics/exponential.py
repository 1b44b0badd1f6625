"""An integrator for a linear system with a weak nonlinear feedback.

    z' = A z + B u,    y = C z + D u,    u = (remainder(y), drive(t))

Each mode of A is advanced exactly, for an input that is a straight line between samples, so
stiffness costs nothing. A window of samples is solved at once, by feeding its y back until nothing
changes. That also closes any algebraic loop, and needs only products of matrices.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from droopcert.core.arrays import Complexes, Floats
from droopcert.numerics.dense import Trimmed, diagonalise, phi

_WINDOW = 32
"""The integration steps that are solved at once."""
_SWEEPS = 25
_SHORTEST = 1e-10
"""A step that must be shorter than this part of the fastest time constant is a failure."""
_JUMP = 2e-3
"""The largest that the remainder may make in a signal."""
_SKEW = 1e10
"""The largest condition number that a mode may have."""

Signal = Callable[[Floats], Floats]


class Stalled(ArithmeticError):
    """No integration step is short enough."""


class Window(NamedTuple):
    time: Floats
    """Its first is the last of the window before."""
    y: Floats
    """A column for each time."""
    modal: Complexes
    """The state at the last time, for `Exponential.state`."""


class Exponential:
    """The system. Steps are chosen to resolve the sum of `weight` times each signal of y."""

    def __init__(
        self, matrices: tuple[Floats, Floats, Floats, Floats], remainder: Signal, weight: Floats
    ) -> None:
        a, b, c, d = matrices
        split = len(remainder(np.zeros((len(d), 1))))
        self._fed_back, self._passed = Trimmed(d[:, :split]), d[:, split:].copy()
        self.rates, self._right, self._left = _modes(a)
        self._remainder, self._weight = remainder, weight[:, None]
        # In real arithmetic, with each mode's two parts side by side.
        self._in = b.T @ np.ascontiguousarray(self._left.T).view(float)
        self._out = c @ np.ascontiguousarray(self._right.conj()).view(float)

    def modal(self, state: Floats) -> Complexes:
        return self._left @ state

    def state(self, modal: Complexes) -> Floats:
        return (self._right @ modal).real

    def windows(
        self, modal: Complexes, drive: Signal, length: float, tolerance: float, floor: float
    ) -> Iterator[Window]:
        """From time 0 to `length`. `drive` gives a column for each time.

        Straight lines through the samples are within `tolerance` of the signals, relative to the
        largest of these so far, or to `floor`.
        """
        fastest = max(np.abs(self.rates).max(initial=0), 1 / length)
        now, step, size = 0.0, 0.1 / fastest, floor
        guess = self._remainder(np.zeros((len(self._out), 1)))
        while now < length:
            if step * fastest < _SHORTEST or now + step == now:
                raise Stalled
            count = int(np.clip(np.ceil((length - now) / step), 2, _WINDOW))
            time = np.linspace(now, min(now + count * step, length), count + 1)
            step = float(time[1] - time[0])
            with np.errstate(all="ignore"):
                found = self._solve(modal, drive(time), step, guess, tolerance * size / 10)
            if found is None:
                step /= 4
                continue
            y, smooth, last, remainder = found
            reach = max(size, np.abs(self._weight * y).max())
            error = np.abs(np.diff(self._weight * smooth, 2)).max() / (8 * tolerance * reach)
            if error <= 1:
                yield Window(time, y, last)
                now, modal, guess, size = time[-1], last, remainder[:, -1:], reach
            room = 1 / np.sqrt(error + 1e-30)
            # Where nothing moves, the step may leap to that of a single window.
            leap = min(step * room / 100, length / _WINDOW)
            step = float(max(step * np.clip(0.8 * room, 0.1, 4), leap))

    def _solve(
        self, modal: Complexes, driven: Floats, step: float, guess: Floats, tolerance: float
    ) -> tuple[Floats, Floats, Complexes, Floats] | None:
        """y over one window, its part that no jump of the remainder reaches, the last state, and
        the remainder, of which `guess` is the first trial.

        None if the sweeps do not converge.
        """
        # The weights of a straight input's two ends in each mode's response over one step.
        exponent, times = self.rates * step, driven.shape[1]
        decay, late = np.exp(exponent), step * phi(exponent, 2)
        early, remainder = step * phi(exponent, 1) - late, guess
        y = smooth = np.zeros((len(self._out), 1))
        split, before = len(remainder), np.inf
        driven = driven[used := np.flatnonzero(driven.any(axis=1))]
        pushed, passed = driven.T @ self._in[split + used], self._passed[:, used] @ driven
        path = np.empty((times, len(modal)), dtype=complex)
        for sweep in range(_SWEEPS):
            force = (remainder.T @ self._in[:split] + pushed).view(complex)
            path[0], path[1:] = modal, early * force[:-1] + late * force[1:]
            for earlier, later in pairwise(path):
                later += decay * earlier
            smooth, was = self._out @ path.view(float).T + passed, smooth
            y, old = self._fed_back.add_to(smooth.copy(), remainder), y
            change = np.abs(self._weight * (y - old)).max()
            # A sample at a jump of the remainder may flip for ever, and matter to nothing.
            flips = sweep > 3 and before / 2 < change < _JUMP
            if (
                sweep
                and (np.abs(self._weight * (smooth - was)).max() if flips else change) <= tolerance
            ):
                return y, smooth, path[-1].copy(), remainder
            if not np.isfinite(change) or (sweep > 4 and change > before):
                break
            remainder, before = self._remainder(y), change
        return None


def _modes(matrix: Floats) -> tuple[Complexes, Complexes, Complexes]:
    """As `diagonalise`, for a matrix that may be badly scaled or defective."""
    if not matrix.size:
        return np.zeros(0, dtype=complex), matrix.astype(complex), matrix.astype(complex)
    balanced, (scale, _) = linalg.matrix_balance(matrix, permute=False, separate=True)
    # Equal lags in cascade have too few eigenvectors. A trace of spread parts them.
    trace = balanced.diagonal() * np.cos(np.arange(len(matrix)))
    for spread in (0, 1e-8, 1e-6, 1e-5, 1e-4):
        parted = np.asarray(balanced + np.diag(spread * trace), dtype=np.float64)
        with suppress(np.linalg.LinAlgError):
            rates, right, left = diagonalise(parted)
            if np.abs(left).max() < _SKEW:
                return rates, scale[:, None] * right, left / scale
    raise Stalled
