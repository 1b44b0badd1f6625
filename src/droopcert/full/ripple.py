"""The double-frequency ripple of measured power, which the phasor model leaves out.

With one or two conductors, or with unbalance, a product of waveforms has the term v i e^(2jωt). It
makes the linear model periodic, and it adds a ripple to each source's frequency.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from droopcert.core.arrays import Complexes, Floats
from droopcert.full.system import Model

_FREQUENCY = ("frequency",)
_INSTANTS = 16
"""Of one period of the ripple."""
_NEGLIGIBLE = 1e-3
"""An eigenvalue that moves by less than this part of its real part is kept as it is."""


class Ripple:
    """The amplitude of the ripple in each source's frequency, as a phasor in Hz.

    It is the response of the source's own controls, with its terminal held.
    """

    def __init__(self, model: Model) -> None:
        self._model, assembly = model, model.assembly
        plain, cos, sin = (assembly.jacobian(model.base, _FREQUENCY, k) for k in (0.0, 1.0, 1j))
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
        model, count = self._model, self._model.assembly.output_count
        x = np.tile(model.base, 3)
        plain, *instants = model.assembly.outputs(x, quantities, np.array([0, 1, 1j])).T
        added, parts = np.transpose(instants - plain), np.array([1, -1j])
        rates, x = model.respond(2, added=added[:count])
        turning = 2j * model.circuit.omega * np.eye(model.size) - model.A
        x = x @ parts + model.C @ np.linalg.solve(turning, rates @ parts)
        return np.asarray(model.assembly.jacobian(model.base, quantities) @ x + added @ parts)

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
    # An algebraic loop makes A a rational function of the carrier, of which this is the slope.
    cos, sin = ((model.with_carrier(1e-4 * k).A - model.A) * 1e4 for k in (1, 1j))
    rows = np.flatnonzero((np.abs(cos) + np.abs(sin)).max(axis=1) > 1e-6)
    if not len(rows):
        return values
    from scipy.optimize import linear_sum_assignment  # It takes 0.1 s to load.

    # Over one period, the phasor model's own motion takes turns with the ripple's impulses.
    period = np.pi / model.circuit.omega
    carry, monodromy = linalg.expm(model.A * period / _INSTANTS), np.eye(len(values))
    for phase in 2 * np.pi * np.arange(_INSTANTS) / _INSTANTS:
        kick = (np.cos(phase) * cos[rows] + np.sin(phase) * sin[rows]) * period / _INSTANTS
        change = kick @ monodromy
        monodromy[rows] += change + kick[:, rows] @ change / 2
        monodromy = carry @ monodromy
    if not np.isfinite(monodromy).all():
        return values  # A mode grows so fast that no ripple can matter.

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
