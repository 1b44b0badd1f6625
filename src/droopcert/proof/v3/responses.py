"""The linear responses of a case, enclosed for all time. See "Time" in docs/small-gain.md."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from flint import acb
from numpy.typing import NDArray

from droopcert.core.arrays import Complexes, Floats
from droopcert.proof.precision import precision
from droopcert.proof.v3.balls import TINY, UNIT, Ball, Undecided, joined

LAG_RATE = 500.0
"""μ: a step rises as 1 − e^(−μt)."""
_CHUNK = 300_000

Reduction = Callable[[Floats], Floats]


class LinearBalls(NamedTuple):
    """z' = a z + b r + b_w w and y = c z + d r + d_w w + d_v w'."""

    a: Ball
    b: Ball
    c: Ball
    d: Ball
    b_w: Ball
    d_w: Ball
    d_v: Ball


class EnclosedModes:
    """Exactly, z = Re(V ξ) and ξ' = Λ ξ + left (Re(E ξ) + the inputs), where E = A V − V Λ.

    Λ and V are whatever LAPACK returns. The `leak` bounds what E does, and proves A stable.
    """

    def __init__(self, system: LinearBalls) -> None:
        if not np.isfinite(system.a.mid).all():
            raise Undecided("the equations overflow")
        # Any Λ and V will do, and those of a repeated eigenvalue are better if it is first split.
        own = system.a.mid.diagonal().clip(-100, 100)
        split = system.a.mid + np.diag(1e-10 * own * np.sin(1 + np.arange(len(own)) ** 2))
        rate, right = (part.astype(complex) for part in np.linalg.eig(split))
        right, rate = right[:, rate.imag >= 0], rate[rate.imag >= 0]
        self.rate: Complexes = np.where(rate == -LAG_RATE, rate * (1 + 1e-15), rate)
        self.decay, pairs = -self.rate.real, np.flatnonzero(rate.imag)
        if not (self.decay > 1e-9).all():
            raise Undecided(f"the mode at {rate[np.argmin(self.decay)]:.4g} /s does not decay")
        right[:, rate.imag == 0] = right[:, rate.imag == 0].real
        inverse = Ball(np.c_[right.real, -right[:, pairs].imag]).inverse()
        self.left = Ball(np.c_[np.eye(len(rate)), 1j * np.eye(len(rate))[:, pairs]]) @ inverse
        residual = (system.a @ right - Ball(right) * self.rate).size
        self.spill = self.left.size @ residual / self.decay[:, None]
        self.outputs, self.inputs = system.c @ right, self.left @ system.b
        # Any positive weights will do. These undo the scaling of the eigenvectors.
        self.weights = self.left.size.max(axis=1)
        self.leak = self.spill @ self.weights
        if not (self.leak < 0.01 * self.weights).all():
            raise Undecided("the modes are too ill-conditioned to be proved stable")
        self.spilled = self.leaked(self.inputs)

    def leaked(self, inputs: Ball) -> Floats:
        """The L1 norm of what E adds to each signal's response to each input."""
        first = self.spill @ (inputs.size / self.decay[:, None])
        later = 1.02 * self.leak[:, None] * (first / self.weights[:, None]).max(axis=0, initial=0)
        return np.asarray(self.outputs.size @ (first + later))

    def final(self, inputs: Ball, direct: Ball) -> Floats:
        """A bound on the gains in the steady state."""
        rate = Ball(self.rate)
        settled = (self.outputs * (rate.conj() / (rate * rate.conj()).real)) @ inputs
        return np.asarray((direct - settled.real).size + self.leaked(inputs))


class EnclosedGrid:
    """Cells from t = 0 to at least 1 s, where the lag is far below `TINY`."""

    def __init__(self, modes: EnclosedModes, cells: Floats) -> None:
        self.modes, self.cells = modes, cells
        table = _cells(modes.rate, cells)
        self.carry, self.held, self.ramp, self.faded, lag = (table[k] for k in range(5))
        self.fading = _follow(lag[:, :1].real, Ball(np.zeros((len(cells), 1))), 1)
        self.fading_gaps = self.fading.size * np.r_[(LAG_RATE * cells) ** 2 / 8, 1][:, None]
        self.bow = np.minimum(np.r_[cells, np.inf][:, None] ** 2 / 8, 2 / np.abs(modes.rate) ** 2)

    def response(self, start: float, constant: float, fading: float) -> tuple[Ball, Floats]:
        """Samples of ξ' = λ ξ + constant + fading e^(−μt), and its gaps from their chords."""
        rate, drive = self.modes.rate, self.fading * fading
        values = _follow(self.carry, self.held * constant + drive[:-1] * self.faded, start)
        gaps = ((values * rate + drive + constant) * rate - drive * LAG_RATE).size * self.bow
        memory = np.minimum(self.cells[:, None], 1 / self.modes.decay)
        gaps[:-1] += abs(fading) * self.fading_gaps[:-1] * memory
        return values, gaps + TINY

    def _forced(self, drive: Ball) -> tuple[Ball, Floats]:
        """The same for straight lines through `drive`, of shape (times, inputs, modes)."""
        rate, rise = self.modes.rate, drive[1:] - drive[:-1]
        values = _follow(
            self.carry[:, None], self.held[:, None] * drive[:-1] + self.ramp[:, None] * rise, 0
        )
        slope = joined([rise / self.cells[:, None, None], np.zeros_like(rise.mid[:1])])
        bend = (values * rate + drive) * rate + slope
        return values, (bend.size * self.bow[:, None]).max(axis=0)

    def superposed(self, values: Ball, drive: Ball, *direct: tuple[Ball, Ball]) -> Floats:
        """The outputs, of shape (times, inputs, outputs).

        Each input moves the modes by its column of `drive` times the samples in `values`. Each
        `direct` term is a column of samples, and its gain from each input to each output.
        """
        found = _real_part(values.mid[:, None] * drive.mid.T, self.modes.outputs.mid)
        for samples, gain in direct:
            found += samples.mid[:, None] * gain.mid.T
        return found

    def error(
        self, over: Reduction, values: Ball, drive: Ball, *direct: tuple[Ball, Ball]
    ) -> Floats:
        """That of `superposed`, reduced `over` time, in the shape (outputs, inputs)."""
        bound = (values.envelope(over) * drive.T.envelope()) @ self.modes.outputs.T.envelope()
        for samples, gain in direct:
            bound += samples.envelope(over) * gain.T.envelope()
        return np.asarray(bound.radius.T)

    def response_to(self, remainders: Ball, direct: Ball) -> tuple[Floats, Floats]:
        """The same for straight lines through samples of r, of shape (times, inputs, remainders).

        Here the errors cover all times, between the samples too.
        """
        modes, most = self.modes, remainders.envelope(peak)
        pairs = np.ascontiguousarray(modes.inputs.mid.T).view(float)
        drive = Ball(
            np.tensordot(remainders.mid, pairs, 1).view(complex), (most @ modes.inputs.T).radius
        )
        states, gaps = self._forced(drive)
        found = _real_part(states.mid, modes.outputs.mid)
        found += np.tensordot(remainders.mid, direct.mid.T, 1)
        bound = states.envelope(peak) @ modes.outputs.T.envelope() + most @ direct.T.envelope()
        return found, bound.radius.T + modes.outputs.size @ gaps.T + modes.spilled @ most.size.T

    def gains(self, span: float) -> tuple[Floats, Floats]:
        """The L1 norms of the responses to impulses of r: over all time, and over any `span`."""
        modes, inputs, (values, gaps) = self.modes, self.modes.inputs, self.response(1, 0, 0)
        head = self.reaching(0.3 * span)
        weights = np.stack([self._weights(len(self.cells)), self._weights(head)])
        near = self.cells[:head] @ gaps[:head] + span * peak(gaps[head:])
        whole = self._missed(values, gaps, inputs)
        brief = (modes.outputs.size * near) @ inputs.size + modes.spilled
        brief += (span + weights[1].sum()) * self.error(peak, values, inputs)
        for part in self.parts(inputs.mid.shape[1]):
            found = np.abs(self.superposed(values, inputs[:, part]))
            areas = np.tensordot(weights, found, 1)
            whole[:, part] += areas[0].T
            brief[:, part] += (areas[1] + span * peak(found[head:])).T
        return whole, np.minimum(whole, brief)

    def waveform_gains(self, inputs: Ball, held: Ball, jump: Ball, meter: "Meter") -> Floats:
        """The most that inputs within ±1 make of each output, in two rows: as it is, and through a
        `meter`. Their lag feeds through `held`, and they themselves through `jump`."""
        values, gaps = self.response(0, 0, LAG_RATE)
        fading, lagged = self.fading * LAG_RATE, held - jump
        missed = self._missed(values, gaps, inputs, (fading, lagged))
        missed += lagged.size * (LAG_RATE * self.cells @ self.fading_gaps[:-1] + TINY)
        found = np.stack([missed + jump.size, missed + jump.radius])
        weights = self._weights(len(self.cells))
        for part in self.parts(inputs.mid.shape[1]):
            samples = self.superposed(values, inputs[:, part], (fading, lagged[:, part]))
            found[0, :, part] += np.tensordot(weights, np.abs(samples), 1).T
            shown, apart = meter.read(samples, Ball(jump.mid[:, part].T) * meter.rate)
            areas = np.tensordot(weights, shown.size, 1) + np.tensordot(self.cells, apart[:-1], 1)
            found[1, :, part] += (areas + shown[-1].size / meter.rate).T
        return np.asarray(found.sum(axis=2))

    def reaching(self, time: float) -> int:
        """A sample near this time, and not the first. Any would do."""
        return min(int(np.searchsorted(np.cumsum(self.cells), time)) + 1, len(self.cells))

    def _weights(self, cells: int) -> Floats:
        """Those of the trapezoid rule over the first cells."""
        some = self.cells * (np.arange(len(self.cells)) < cells)
        return np.asarray((np.r_[some, 0] + np.r_[0, some]) / 2)

    def _missed(
        self, values: Ball, gaps: Floats, inputs: Ball, *direct: tuple[Ball, Ball]
    ) -> Floats:
        """The area between the responses and the straight lines through their computed samples."""
        modes, weights = self.modes, self._weights(len(self.cells))
        areas = self.cells @ gaps[:-1] + values[-1].size / modes.decay + TINY
        found = (modes.outputs.size * areas) @ inputs.size + modes.leaked(inputs)
        return np.asarray(found + self.error(weights.__matmul__, values, inputs, *direct))

    def parts(self, count: int, rows: int = 0) -> list[slice]:
        """Inputs, a few at a time. Each may also need this many `rows` of other samples."""
        widest = max(*self.modes.outputs.shape, rows // 20)
        width = max(1, _CHUNK // (len(self.cells) * widest))
        return [slice(first, first + width) for first in range(0, count, width)]


class Meter:
    """m' = `rate` (y − m), where y runs straight between its samples and then stays."""

    def __init__(self, rate: float, cells: Floats) -> None:
        self.rate, self._cells = rate * (1 + 1e-15 * (rate == LAG_RATE)), cells[:, None, None]
        table = _cells(np.array([-self.rate + 0j]), cells)
        self._carry, self._held, self._ramp = (table[k].real[..., None] for k in range(3))
        self._bow = np.minimum(np.r_[cells, np.inf] ** 2 / 8, 2 / self.rate**2)[:, None, None]

    def read(self, samples: Floats, start: Ball | None = None) -> tuple[Ball, Floats]:
        """Its samples and its gaps from their chords, all of shape (times, inputs, outputs)."""
        rise = Ball(samples[1:]) - samples[:-1]
        gained = (self._held * samples[:-1] + self._ramp * rise) * self.rate
        values = _follow(self._carry, gained, 0)
        if start is not None:
            values += _follow(self._carry, Ball(0 * self._cells), 1) * start
        slope = joined([rise / self._cells, np.zeros_like(samples[:1])])
        return values, (((values - samples) * self.rate + slope) * self.rate).size * self._bow


def _cells(rates: Complexes, cells: Floats) -> Ball:
    """The five values of `_cell`, in the shape (5, cells, rates)."""
    lengths, place = np.unique(cells, return_inverse=True)
    with precision(256):
        exact = np.array([[_cell(rate, h) for h in lengths] for rate in rates]).T[:, place]
    return Ball(exact, 4 * UNIT * np.abs(exact) + TINY)


def _cell(rate: complex, length: float) -> list[complex]:
    """Over one cell: e^(λh); the responses to 1, to t/h and to e^(−μt); and e^(−μh)."""
    lam, h = acb(rate), acb(length)
    carry, lag = (lam * h).exp(), (-LAG_RATE * h).exp()
    held = (carry - 1) / lam
    found = [carry, held, (held / h - 1) / lam, (carry - lag) / (lam + LAG_RATE), lag]
    if not all(value.rad() < 1e-20 * abs(value) + TINY / 2 for value in found):
        raise Undecided("an exponential cannot be enclosed")
    return [complex(value) for value in found]


def _follow(carry: Ball, gained: Ball, start: float) -> Ball:
    """x ← carry x + gained, cell by cell. What each cell misses is carried on in the same way."""
    mid = _recurrence(carry.mid, gained.mid, start)
    mid[np.abs(mid) < TINY] = 0  # Subnormal numbers are slow.
    missed = (carry * mid[:-1] + gained - mid[1:]).size
    return Ball(mid, _recurrence(carry.size, missed, 0))


def _recurrence(carry: NDArray[Any], gained: NDArray[Any], start: float) -> NDArray[Any]:
    found = np.full((len(gained) + 1, *gained.shape[1:]), start, np.result_type(carry, gained))
    for cell, gain in enumerate(gained):
        found[cell + 1] = carry[cell] * found[cell] + gain
    return found


def peak(values: Floats) -> Floats:
    """The maximum over time."""
    return np.asarray(values.max(axis=0))


def _real_part(states: Complexes, outputs: Complexes) -> Floats:
    """Re(outputs ξ) for each ξ, as one real product. It errs no more than the complex one may."""
    pairs = np.ascontiguousarray(outputs.conj()).view(float)
    return np.tensordot(np.ascontiguousarray(states).view(float), pairs.T, 1)
