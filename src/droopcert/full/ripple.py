"""The double-frequency ripple of measured power, which the phasor model leaves out.

With one or two conductors, or with unbalance, a product of waveforms has the term v i e^(2jωt). It
makes the linear model periodic, and it adds a ripple to each source's frequency.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Complexes, Floats
from droopcert.full.network.circuit import STEP_LAG, Inputs
from droopcert.full.system import Model
from droopcert.grid.circuit import where
from droopcert.numerics.dense import expm

_FREQUENCY = ("frequency",)
_INSTANTS = 16
"""Of one period of the ripple."""
_PERIODS = 20
"""Of the ripple, for which a response is followed."""
_NEGLIGIBLE = 1e-3
"""An eigenvalue that moves by less than this part of its real part is kept as it is."""


class Ripple:
    """The amplitude of the ripple in each source's frequency, as a phasor in Hz.

    It is the response of the source's own controls, with its terminal held.
    """

    def __init__(self, model: Model) -> None:
        self._model, assembly = model, model.assembly
        plain, cos, sin = (assembly.jacobian(model.base, _FREQUENCY, k) for k in (0.0, 1.0, 1j))
        self._instants = [(each - plain)[: assembly.output_count] for each in (cos, sin)]
        read = assembly.rows(_FREQUENCY)["frequency"][0]
        own = np.flatnonzero(assembly.owner[: assembly.state_count] >= 0)
        turning = 2j * model.circuit.omega * np.eye(len(own)) - plain[own][:, own].toarray()
        gain = np.zeros((len(read), plain.shape[0]), dtype=complex)
        gain[:, own] = np.linalg.solve(turning.T, plain[read][:, own].toarray().T).T
        gain[:, read] = np.eye(len(read))
        self._gain = sparse.csr_array(gain)
        self.slopes = sparse.csr_array(self._gain @ (cos - plain - 1j * (sin - plain)))
        """Its change for each change of x."""
        self.slopes.eliminate_zeros()

    @classmethod
    def of(cls, model: Model) -> "Ripple | None":
        """None if no source's frequency has any."""
        found = cls(model) if model.circuit.has_phase.any() else None
        return found if found and found.slopes.nnz else None

    def steady(self, quantities: Sequence[str]) -> Complexes:
        """The ripple of every output and reading in the steady state, through the whole circuit."""
        return self.phasors(quantities)[1]

    def phasors(self, quantities: Sequence[str] = ()) -> tuple[Complexes, Complexes]:
        """That of x, followed by `steady`."""
        model, count = self._model, self._model.assembly.output_count
        x = np.tile(model.base, 3)
        plain, *instants = model.assembly.outputs(x, quantities, np.array([0, 1, 1j])).T
        added, parts = np.transpose(instants - plain), np.array([1, -1j])
        rates, x = model.respond(2, added=added[:count])
        turning = 2j * model.circuit.omega * np.eye(model.size) - model.A
        x = x @ parts + model.C @ np.linalg.solve(turning, rates @ parts)
        return x, model.assembly.jacobian(model.base, quantities) @ x + added @ parts

    def shift(self, x: Complexes) -> tuple[Floats, Floats]:
        """How far a ripple of these `phasors` moves the means of x and of the outputs.

        Times the carrier it has a constant part, which is a lasting error of measured power.
        """
        model, (cos, sin) = self._model, self._instants
        added = (cos @ x.real - sin @ x.imag)[:, None] / 2
        rates, moved = model.respond(1, added=added)
        moved = moved - model.C @ np.linalg.solve(model.A, rates)
        return moved, model.jacobian @ moved + added

    def amplification(self, inputs: Inputs, read: sparse.csr_array, lags: Floats) -> Floats:
        """The part that the ripple adds to each output's gain from waveforms of these inputs.

        A load that varies at the right frequency turns the ripple into a lasting error of measured
        power. So the responses to a short pulse are followed with the ripple, from four instants
        of it, and without it. The outputs are `read` from x, each through its lag in seconds.
        """
        model, step = self._model, np.pi / self._model.circuit.omega / _INSTANTS
        b, b_rate, d, d_rate = model.driven(inputs)
        rows = np.flatnonzero(sum(abs(each) for each in self._instants) @ np.ones(len(d)) > 0)
        added = model.opened(rows)[0]
        carry = expm(model.A * step)
        held = np.linalg.solve(model.A, carry - np.eye(model.size))
        b, b_rate, added = held @ b, held @ b_rate, held @ added
        seen = sparse.vstack([*(each[rows] for each in self._instants), read])
        c, d, d_rate = seen @ model.C, seen @ d, seen @ d_rate

        starts, kept = np.array([0, 1, 1j, -1, -1j])[:, None, None], np.exp(-step / (lags + 1e-12))
        z, shown, total = np.zeros((len(starts), *b.shape)), 0.0, np.zeros((2, len(lags)))
        pulse = np.r_[0, np.exp(-np.arange(_INSTANTS * _PERIODS) * step / STEP_LAG)]
        for k, (w, rising) in enumerate(zip(pulse[1:], np.diff(pulse) / step, strict=True)):
            cos, sin, y = np.split(c @ z + d * w + d_rate * rising, [len(rows), 2 * len(rows)], 1)
            carrier = starts * np.exp(2j * np.pi * k / _INSTANTS)
            z = (
                carry @ z
                + b * w
                + b_rate * rising
                + added @ (carrier.real * cos + carrier.imag * sin)
            )
            shown = y + kept[:, None] * (shown - y)
            total += np.abs(shown[0]).sum(axis=1), np.abs(shown).max(axis=0).sum(axis=1)
        return np.asarray(total[1] / (total[0] + 1e-300) - (total[0] > 0))

    def amplitude(self, x: Floats) -> Complexes:
        """For each column of x."""
        carrier = np.repeat([0, 1, 1j], x.shape[1])
        outputs = self._model.assembly.outputs(np.tile(x, 3), _FREQUENCY, carrier)
        plain, cos, sin = np.hsplit(self._gain @ outputs, 3)
        return np.asarray(cos - plain - 1j * (sin - plain))


def floquet_exponents(model: Model, values: Complexes) -> Complexes:
    """The eigenvalues `values`, each moved to the Floquet exponent that the ripple makes of it."""
    if not (model.circuit.has_phase.any() and len(values)):
        return values
    if values.real.max() > 30 * model.circuit.omega:
        return values  # A mode grows so fast that no ripple can matter.
    if (monodromy := _monodromy(model)) is None or not np.isfinite(monodromy).all():
        return values
    from scipy.optimize import linear_sum_assignment  # It takes 0.1 s to load.

    period = np.pi / model.circuit.omega
    multipliers, plain = np.linalg.eigvals(monodromy).astype(complex), np.exp(values * period)
    multipliers = multipliers[linear_sum_assignment(np.abs(plain[:, None] - multipliers))[1]]
    turn = np.angle(multipliers * np.exp(-1j * values.imag * period)) / period
    moved = np.log(np.abs(multipliers) + 1e-300) / period + 1j * (values.imag + turn)
    # A mode that locks to the ripple has a real multiplier, and no conjugate.
    moved = np.where(multipliers.imag == 0, moved.real + 1j * np.abs(moved.imag), moved)
    lasts = np.maximum(np.abs(multipliers), np.abs(plain)) > 1e-3 * max(np.abs(plain).max(), 1)
    return np.where(
        lasts & (np.abs(moved - values) > _NEGLIGIBLE * np.abs(values.real)), moved, values
    )


def _monodromy(model: Model) -> Floats | None:
    """The map of the states or modes over a period of the ripple, or None if there is none."""
    row, column, slope = model.assembly.slopes(np.tile(model.base, 3), carrier=np.array([0, 1, 1j]))
    slope = slope[:, 1:] - slope[:, :1]
    if not (ripples := np.abs(slope).max(axis=1) > 1e-9).any():
        return None
    rows, row = np.unique(row[ripples], return_inverse=True)
    shape = len(rows), model.assembly.size
    # An algebraic loop makes A a rational function of the carrier, of which this is the slope.
    cos, sin = (
        sparse.csr_array((part, (row, column[ripples])), shape) @ model.C
        for part in slope[ripples].T
    )
    into, step = model.opened(rows)[0], np.pi / model.circuit.omega / _INSTANTS
    carry: Any
    if modal := model.modal:
        carry = modal.real(np.exp(modal.values * step))
        into, cos, sin = modal.left @ into, cos @ modal.right, sin @ modal.right
    else:
        carry = expm(model.A * step)
    # The phasor model's own response takes turns with the ripple's impulses.
    kicked = where(np.asarray(into.any(axis=1)))
    monodromy, into = np.eye(model.size), into[kicked] * step
    for phase in 2 * np.pi * np.arange(_INSTANTS) / _INSTANTS:
        read = np.cos(phase) * cos + np.sin(phase) * sin
        seen = read @ monodromy
        monodromy[kicked] += into @ (seen + (read[:, kicked] @ into / 2) @ seen)
        monodromy = carry @ monodromy
    return monodromy
