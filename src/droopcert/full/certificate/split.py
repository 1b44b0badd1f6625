"""The full model as the certificate takes it: a linear system and a list of operations."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Floats, Ints
from droopcert.core.limits import METER_LAG, METERED, LimitTable
from droopcert.full.modes import spectrum_of
from droopcert.full.network.circuit import Inputs
from droopcert.full.network.wiring import ON_GRID
from droopcert.full.ripple import Ripple
from droopcert.full.system import Model
from droopcert.numerics.expansion import InputColumns
from droopcert.numerics.trace import direction
from droopcert.numerics.tube import Discs

_FAR = 1000
"""A limit with one side gets another, this many times as far from its origin."""
_DIED_OUT = 10
"""After this many time constants of the slowest mode, a response counts as settled."""
_ROUNDING = 1e-12
_HARMONICS = 0.05
"""The part of a ripple that is allowed for the ripple of that ripple, and so on."""
_TRANSIENT = 2.0
"""While a ripple changes, it may be this many times what it would be in the steady state."""


class SplitModel:
    """z' = A z + B r + B_w w and y = C z + D r + D_w w + D_v w', where r = R(y).

    The first of y are the signals that the `operations` R read. The others are monitored: only the
    limits read them. Each of the `limits` here is on one reading, so that a current limit has a row
    for each phase. Its reading is `steady` + y[`along`] + j y[`across`], and a complex one is
    resolved along its steady-state value. A real one has an `across` of -1.

    A voltage is read through a meter's lag, whose states come last in z. A frequency with a ripple
    has four rows, at the corners of a square that holds the ripple's phasor.
    """

    def __init__(self, model: Model, limits: LimitTable) -> None:
        model.require_steady()
        self.model, assembly, limits = model, model.assembly, _to_prove(model, limits)
        rows, places, is_complex, quantities = assembly.limited(limits)
        ripple, rippling = Ripple.of(model), limits.quantity[rows] == "frequency"
        copies = np.repeat(np.arange(len(rows)), np.where(rippling & bool(ripple), 4, 1))
        rows, places, is_complex = rows[copies], places[:, copies], is_complex[copies]
        outputs, signals, self.operations = assembly.split(quantities)
        real, imag = assembly.outputs(model.base, quantities)[places, 0]
        axis = np.where(is_complex, direction(real + 1j * imag), 1)
        self.limits, self.steady = limits.take(rows), ((real + 1j * imag) / axis).real
        self.along = self.operations.signals + np.arange(len(rows))
        self.across = np.where(is_complex, self.along[-1] + np.cumsum(is_complex), -1)

        cos, sin = sparse.diags_array(axis.real), sparse.diags_array(axis.imag)
        real, imag = outputs[places[0]], outputs[places[1]]
        parts = [signals, cos @ real + sin @ imag, (cos @ imag - sin @ real)[is_complex]]
        whole = sparse.vstack(parts, format="csr")
        self._by_inputs, self._direct = whole[:, : assembly.size], whole[:, assembly.size :]
        self._ripple = ripple
        if ripple:
            self._add_ripple(ripple, np.flatnonzero(rippling[copies]))
            heights = np.linalg.norm(ripple.steady(quantities)[places], axis=0)
            own = np.abs(ripple.amplitude(model.base))[self.limits.inverter * rippling[copies], 0]
            # A frequency's rows have the ripple of the source by itself already.
            beyond = np.maximum(heights - own, 0) + _HARMONICS * heights
            self._narrow(np.where(rippling[copies], beyond, _TRANSIENT * heights))
        self._metered = self.along[np.isin(self.limits.quantity, METERED)]
        self._rate = _meter_rate(model)
        self._added = sparse.csc_array(outputs[: assembly.output_count, assembly.size :])

    def matrices(self) -> tuple[Floats, Floats, Floats, Floats]:
        """A, B, C and D."""
        model, read = self.model, self._by_inputs
        parts = ((b, read @ x) for b, x in model.by_columns("added", self._added))
        b, d = map(np.hstack, zip(*parts, strict=True))
        c, d, meters = read @ model.C, d + self._direct.toarray(), np.eye(len(self._metered))
        a = np.block(
            [
                [model.A, np.zeros((model.size, len(meters)))],
                [self._rate * c[self._metered], -self._rate * meters],
            ]
        )
        b, c = np.vstack([b, self._rate * d[self._metered]]), np.pad(c, ((0, 0), (0, len(meters))))
        c[self._metered], d[self._metered] = np.pad(meters, ((0, 0), (model.size, 0))), 0
        return a, b, c, d

    def inputs(self, drawn: Inputs) -> InputColumns:
        """With the states shifted along w, so that w' no longer drives them."""
        b, b_rate, d, d_rate = self.model.driven(drawn)
        b, d = b + self.model.A @ b_rate, d + self.model.C @ b_rate
        d, d_rate = self._by_inputs @ d, self._by_inputs @ d_rate
        shift = self._rate * d_rate[self._metered]
        b = np.vstack([b, self._rate * (d[self._metered] - shift)])
        d[self._metered], d_rate[self._metered] = shift, 0
        return InputColumns(b, d, d_rate)

    def discs(self, settled: bool) -> Discs:
        """The limits that hold once `settled`, or else those that hold at all times."""
        limits, first = self.limits, self.operations.signals
        span = _FAR * (np.where(np.isinf(limits.high), limits.low, limits.high) - limits.centre)
        low = np.where(np.isinf(limits.low), limits.centre - span, limits.low)
        high = np.where(np.isinf(limits.high), limits.centre - span, limits.high)
        middle = np.where(self.across < 0, (low + high) / 2, 0)
        across = np.where(self.across < 0, -1, self.across - first)
        columns = self.along - first, across, self.steady - middle + 0j, high - middle
        return Discs(*(column[limits.settled == settled] for column in columns))

    def amplification(self, drawn: Inputs) -> Floats:
        """As `Ripple.amplification`, for each limit that holds at all times."""
        limits, along = self.limits.take(~self.limits.settled), self.along[~self.limits.settled]
        if not self._ripple:
            return np.zeros(len(along))
        lags = np.isin(limits.quantity, METERED) / self._rate
        return self._ripple.amplification(drawn, self._by_inputs[along], lags)

    def _narrow(self, ripple: Floats) -> None:
        """Make room in each limit for the steady state's ripple, of which a meter passes less."""
        limits, metered = self.limits, np.hypot(1, 4 * np.pi * METER_LAG)
        ripple = ripple / np.where(np.isin(limits.quantity, METERED), metered, 1) * ~limits.settled
        ripple[ripple < _ROUNDING] = 0
        self.steady += ripple * (self.across >= 0)
        ripple *= self.across < 0
        self.limits = replace(limits, low=limits.low + ripple, high=limits.high - ripple)

    def _add_ripple(self, ripple: Ripple, rows: Ints) -> None:
        source, steady = self.limits.inverter[rows], ripple.amplitude(self.model.base)[:, 0]
        corner = (
            np.resize([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j], len(rows)) / direction(steady)[source]
        )
        self.steady[rows] += (corner * steady[source]).real
        shape = self._by_inputs.shape[0], len(steady)
        corners = sparse.csr_array((_TRANSIENT * corner, (self.along[rows], source)), shape)
        self._by_inputs = self._by_inputs + (corners @ ripple.slopes).real


def _meter_rate(model: Model) -> float:
    """1/lag, or a little more where that keeps it apart from the model's own modes.

    The true meter reads an average of what a quicker one has read, so it stays in the same band.
    """
    rates = model.circuit.omega / (2 * np.pi * METER_LAG) * 1.02 ** np.arange(16)
    clear = np.abs(model.eigenvalues[:, None] / rates + 1).min(axis=0, initial=1)
    return float(rates[np.argmax(np.minimum(clear, 0.03))])


def _to_prove(model: Model, limits: LimitTable) -> LimitTable:
    """The limits that a step can break. One that may be exceeded for less time than the model
    takes to settle must hold at all times."""
    limits = limits.take((limits.slack == 0) | (model.island[limits.inverter] != ON_GRID))
    if np.isinf(limits.lasts).all():
        return limits
    soon = 1 / limits.lasts <= -spectrum_of(model).eigenvalue.real / _DIED_OUT
    return replace(limits, settled=limits.settled & (soon | np.isinf(limits.lasts)))
