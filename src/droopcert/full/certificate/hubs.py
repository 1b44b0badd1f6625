"""The split model, with a few *hubs* in place of its many customers and branches.

Each of those is a sum of the hubs, plus what the step's own current does to it directly. Any choice
of hubs is exact. A good one leaves little that cancels in these sums, so that their bounds are
close.
"""

import numpy as np

from droopcert.core.arrays import Bools, Floats
from droopcert.full.certificate.split import SplitModel
from droopcert.full.certificate.watched import Watched
from droopcert.grid.circuit import Matrix
from droopcert.numerics.expansion import InputColumns
from droopcert.numerics.guard import Distant

_RATES = 0, 20 + 40j, 100 + 377j
"""In 1/s, where the responses to typical steps are taken."""
_ACROSS = 0.4
"""A voltage's angle counts this much, beside its magnitude."""
_LEADING = 96
"""The hubs that take over what they can of the direct terms."""
_SOLVED, _READ = 16, 1000
"""Currents whose node voltages are found together, and readings that are."""


class Hubs:
    """They are the principal components of the customers' voltages after some `typical` currents.

    Without criteria there are none.
    """

    def __init__(self, system: SplitModel, typical: Matrix) -> None:
        self._system, tests = system, system.tests
        a, b, c, d = system.with_causes()
        self._own = len(c) - 2 * system.by_circuit.shape[1] if system.watched else len(c)
        self._there = self._back = np.eye(len(c) - self._own)
        in_time = any(each.tests.sampled.any() for each in system.watched)
        if in_time:
            self._choose(a, c[self._own :], system.driven(typical))
        self._mixes = [*map(self._mix, system.watched)]
        self._leading = np.empty((0, 0))
        if in_time:
            metered = system.watched[0].tests.metered
            weights = np.repeat([1, _ACROSS], metered.sum() // 2)
            leading = self._mixes[0][0][metered, :_LEADING] * weights[:, None]
            self._leading = np.linalg.pinv(leading, 1e-2) * weights
        own, hubs = self._own - system.operations.signals, np.full(len(self._back), in_time)
        self.matrices = a, b, self._turned(c), self._turned(d)
        self.monitored: tuple[Bools, Bools] = (
            np.r_[tests.sampled[:own], hubs],
            np.r_[tests.metered[:own], hubs],
        )
        """Which of those outputs are followed in time, and which are metered."""

    def inputs(self, currents: Matrix) -> InputColumns:
        b, *columns = self._system.driven(currents)
        return InputColumns(b, *map(self._turned, columns))

    def with_distant(
        self, currents: Matrix, own: Watched | None = None
    ) -> tuple[InputColumns, list[Distant]]:
        """The `inputs`, with the customers and any `own` buses as sums of the hubs."""
        inputs, count, found = self.inputs(currents), currents.shape[1], []
        watched = [*self._system.watched, own] if own else self._system.watched
        for (_, tests), mix in zip(
            watched, [*self._mixes, *map(self._mix, watched[1:])], strict=True
        ):
            held, slope = (
                np.empty((len(tests.metered), count)),
                np.empty((tests.metered.sum(), count)),
            )
            found.append(Distant(*mix, held, slope, tests.metered))
        meters = [
            rows[tests.metered[: rows.shape[0]]][:, : currents.shape[0]] for rows, tests in watched
        ]
        for first in range(0, count if watched else 0, _SOLVED):
            part = slice(first, first + _SOLVED)
            steady, rising = self._system.nodes.by_inputs(currents[:, part])
            at_nodes = np.vstack(steady)
            for (rows, _), voltmeters, each in zip(watched, meters, found, strict=True):
                for into, read in (
                    (each.held, rows @ at_nodes),
                    (each.slope, voltmeters @ rising.voltage),
                ):
                    into[: len(read), part], into[len(read) :, part] = read.real, read.imag
        if self._leading.size:
            held, slope = (
                self._leading @ part for part in (found[0].held[found[0].metered], found[0].slope)
            )
            rows = slice(self._own, self._own + len(held))
            inputs.to_signals[rows] += held
            inputs.slope_to_signals[rows] += slope
            for each in found:
                for first in range(0, len(each.mix), _READ):
                    each.held[first:][:_READ] -= each.mix[first:][:_READ, : len(held)] @ held
                each.slope[:] -= each.mix[each.metered, : len(held)] @ slope
        return inputs, found

    def _choose(self, a: Floats, c: Floats, typical: InputColumns) -> None:
        ((rows, tests),), by_circuit = self._system.watched, self._system.by_circuit
        some = np.flatnonzero(tests.metered[: rows.shape[0]])
        read = rows[some[:: max(1, len(some) // (4 * by_circuit.shape[1]))]] @ by_circuit
        parts = np.block([[read.real, -read.imag], [_ACROSS * read.imag, _ACROSS * read.real]])
        # First to causes whose patterns of voltage are orthonormal.
        # One that these customers do not feel keeps some weight, or rounding would swamp it.
        scale = np.linalg.norm(parts, axis=0)
        scale = np.maximum(scale, 1e-5 * scale.max()) + 1e-9
        sizes, vectors = np.linalg.eigh((parts / scale).T @ (parts / scale))
        sizes = np.sqrt(np.abs(sizes) + 1e-6)
        there, back = (vectors * sizes).T * scale, vectors / sizes / scale[:, None]
        b, d = typical.to_states, typical.to_signals[self._own :]
        seen = [there @ (d + c @ np.linalg.solve(s * np.eye(len(a)) - a, b)) for s in _RATES]
        spread = sum((each @ each.conj().T).real for each in seen)
        spread += 1e-6 * np.trace(spread) * np.diag(sizes / sizes.max()) ** 2
        vectors = np.linalg.eigh(spread)[1][:, ::-1]
        self._there, self._back = vectors.T @ there, back @ vectors

    def _turned(self, matrix: Floats) -> Floats:
        return np.vstack([matrix[: self._own], self._there @ matrix[self._own :]])

    def _mix(self, watched: Watched) -> tuple[Floats, Floats, Floats]:
        """The first fields of a `Distant`."""
        count, (real, imag) = watched.rows.shape[0], np.split(self._back, 2)
        mix, back = np.empty((2 * count, len(self._back))), real + 1j * imag
        for first in range(0, count, _READ):
            read = watched.rows[first : first + _READ] @ self._system.by_circuit @ back
            mix[first:][: len(read)], mix[count + first :][: len(read)] = read.real, read.imag
        shape = 2, watched.tests.metered.sum(), self._system.operations.remainders
        return mix, np.abs(mix), np.full(shape, np.nan)
