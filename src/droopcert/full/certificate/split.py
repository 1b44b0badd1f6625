"""The full model as the certificate takes it: a linear system and a list of operations."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.limits import METER_LAG, METERED, LimitTable
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.watched import Tests, Watched, customers, own_buses
from droopcert.full.modes import spectrum_of
from droopcert.full.network.outputs import Outputs
from droopcert.full.network.wiring import ON_GRID
from droopcert.full.plant import Plant
from droopcert.full.ripple import Ripple
from droopcert.full.system import Model
from droopcert.grid.circuit import Matrix
from droopcert.numerics.expansion import InputColumns
from droopcert.numerics.readings import Limits
from droopcert.numerics.trace import direction

_DIED_OUT = 10
"""After this many time constants of the slowest mode, a response counts as settled."""
_ROUNDING = 1e-12
_HARMONICS = 0.05
"""The part of a ripple that is allowed for the ripple of that ripple, and so on."""
_TRANSIENT = 2.0
"""While a ripple changes, it may be this many times what it would be in the steady state."""
_THROUGH_METER = 1 / np.hypot(1, 4 * np.pi * METER_LAG)
"""The part of a ripple that a meter passes."""


class SplitModel:
    """z' = A z + B r + B_w w and y = C z + D r + D_w w + D_v w', where r = R(y).

    The first of y are the signals that the `operations` R read. The others are monitored: only the
    `tests` read them, first the devices' and then the customers'. Each test is of one reading, so
    that a current limit has a row for each phase. A complex reading is resolved along its
    steady-state value. A frequency with a ripple has four rows, at the corners of a square that
    holds the ripple's phasor. Two more keep it as it was, since one that shrinks is overstated
    only by leaving it alone.
    """

    def __init__(self, plant: Plant, requirements: Requirements) -> None:
        self.plant, self.criteria = plant, requirements.criteria
        self.model = model = plant.model.for_proof()
        assembly = model.assembly
        model.require_steady()
        limits = _to_prove(plant.model, requirements.limits(plant))
        rows, places, is_complex, quantities = assembly.limited(limits)
        self._ripple, rippling = Ripple.of(model), limits.quantity[rows] == "frequency"
        rippling &= ~limits.settled[rows] & bool(self._ripple)
        copies = np.repeat(np.arange(len(rows)), np.where(rippling, 6, 1))
        rows, places, is_complex = rows[copies], places[:, copies], is_complex[copies]
        outputs, signals, self.operations = assembly.split(quantities)
        real, imag = assembly.outputs(model.base, quantities)[places, 0]
        axis = np.where(is_complex, direction(real + 1j * imag), 1)
        table, steady = limits.take(rows), ((real + 1j * imag) / axis).real

        cos, sin = sparse.diags_array(axis.real), sparse.diags_array(axis.imag)
        real, imag = outputs[places[0]], outputs[places[1]]
        parts = [signals, cos @ real + sin @ imag, (cos @ imag - sin @ real)[is_complex]]
        self._rows = sparse.vstack(parts, format="csr")
        self._rates = sparse.csr_array(outputs[: assembly.output_count])
        metered, room = np.isin(table.quantity, METERED), np.zeros(len(rows))
        if self._ripple:
            corners = np.flatnonzero(rippling[copies])
            steady[corners] += self._add_ripple(self._ripple, table.inverter[corners], corners)
            heights = np.linalg.norm(self._ripple.steady(quantities)[places], axis=0)
            room = _TRANSIENT * heights * np.where(metered, _THROUGH_METER, 1) * ~table.settled
            # A frequency's rows have the ripple of the source by itself already.
            own = np.abs(self._ripple.amplitude(model.base))[table.inverter[corners], 0]
            room[corners] = np.maximum(heights[corners] - own, 0) + _HARMONICS * heights[corners]
            room[room < _ROUNDING] = 0
        along, none = np.arange(len(rows)), np.full(len(rows), -1)
        across = np.where(is_complex, len(rows) - 1 + np.cumsum(is_complex), -1)
        low = np.where(is_complex, -np.inf, table.low + room)
        own_limits = Limits(
            along, across, none, steady, low, table.high - room, table.settled, none
        )
        self.tests = Tests(table, own_limits, np.r_[metered, metered[is_complex]])
        self.watched: list[Watched] = []
        if self.criteria:
            self.watched.append(customers(plant, self.criteria, self._voltage_ripple))
            self.tests += self.watched[0].tests

    def at(self, buses: Ints) -> Watched | None:
        """The tests of each of these buses' own voltage, if there are criteria."""
        criteria = self.criteria
        return own_buses(self.plant, criteria, buses, self._voltage_ripple) if criteria else None

    def matrices(self) -> tuple[Floats, Floats, Floats, Floats]:
        """A, B, C and D."""
        b, c, d = self._linear
        count = self._rows.shape[0]
        parts = [(c[:count], d[:count]), *map(self.outputs, self.watched)]
        return self.model.A, b, np.vstack([c for c, _ in parts]), np.vstack([d for _, d in parts])

    def outputs(self, watched: Watched) -> tuple[Floats, Floats]:
        """Further rows of C and D."""
        read = watched.rows @ self.by_circuit
        return self._seen(read, self._linear[1]), self._seen(read, self._linear[2])

    def with_causes(self) -> tuple[Floats, Floats, Floats, Floats]:
        """A, B, C and D with the causes that `driven` has, in place of the customers."""
        return self.model.A, *self._linear

    def inputs(self, currents: Matrix, own: Watched | None = None) -> InputColumns:
        """For these currents drawn at the nodes. The states are shifted along w, so that w' no
        longer drives them."""
        b, *columns = self.driven(currents)
        if not self.criteria:
            return InputColumns(b, *columns)
        found = [[each[: self._rows.shape[0]]] for each in columns]
        local = [np.vstack(each) for each in self.nodes.by_inputs(currents)]
        for parts, each, at_nodes in zip(found, columns, local, strict=True):
            real, imag = np.split(each[self._rows.shape[0] :], 2)
            at_nodes += self.by_circuit @ (real + 1j * imag)
            for watched in [*self.watched, own] if own else self.watched:
                values = watched.rows @ at_nodes
                parts += [values.real, values.imag]
        return InputColumns(b, *map(np.vstack, found))

    def settled(self, currents: Matrix) -> tuple[Complexes, Floats]:
        """To first order, the final change in what `Watched` reads, and in each island's rad/s."""
        model = self.model
        b, _, d, _ = model.driven(self.plant.ports.inputs(currents))
        x = d - model.C @ linalg.lu_solve(self._factors, b)
        causes = np.vstack(model.causes(x, np.zeros_like(x[: model.assembly.output_count])))
        nodes = self.by_circuit @ causes + np.vstack(self.nodes.by_currents(currents))
        return nodes, x[model.assembly.frame_speed]

    def amplification(self, currents: Matrix) -> Floats:
        """As `Ripple.amplification`, for each monitored output. Customers get the devices' most."""
        extra, signals = np.zeros(len(self.tests.metered)), self.operations.signals
        if self._ripple:
            own = np.flatnonzero(self.tests.sampled[: self._rows.shape[0] - signals])
            lags = self.tests.metered[own] * METER_LAG / self.plant.network.frequency
            read = self._rows[signals + own, : self.model.assembly.size]
            found = self._ripple.amplification(self.plant.ports.inputs(currents), read, lags)
            extra[:], extra[own] = (
                found[np.isin(own, self.tests.limits.along)].max(initial=0),
                found,
            )
        return extra

    def driven(self, currents: Matrix) -> InputColumns:
        """With criteria, the last rows are the parts of the *causes*: the circuit's f and U."""
        model, read = self.model, self._all_rows[:, : self.model.assembly.size]
        b, b_rate, d, d_rate = model.driven(self.plant.ports.inputs(currents))
        return InputColumns(b + model.A @ b_rate, read @ (d + model.C @ b_rate), read @ d_rate)

    @cached_property
    def _factors(self) -> Any:
        return linalg.lu_factor(self.model.A)

    @cached_property
    def nodes(self) -> Outputs:
        return Outputs(self.plant.ports)

    @cached_property
    def by_circuit(self) -> Complexes:
        return np.vstack(self.nodes.by_circuit)

    @cached_property
    def _all_rows(self) -> Matrix:
        """With criteria, the real and imaginary parts of the circuit's f and U come last."""
        if not self.criteria:
            return self._rows
        x = sparse.eye_array(self.model.assembly.size, self._rows.shape[1], format="csr")
        causes = sparse.vstack(self.model.causes(x, self._rates), format="csr")
        return sparse.csr_array(sparse.vstack([self._rows, causes.real, causes.imag]))

    @cached_property
    def _linear(self) -> tuple[Floats, Floats, Floats]:
        """B, and C and D for `_all_rows`."""
        model, size = self.model, self.model.assembly.size
        read, added = self._all_rows[:, :size], sparse.csc_array(self._rates[:, size:])
        parts = ((b, read @ x) for b, x in model.by_columns("added", added))
        b, d = map(np.hstack, zip(*parts, strict=True))
        return b, read @ model.C, d + self._all_rows[:, size:].toarray()

    def _seen(self, read: Complexes, matrix: Floats) -> Floats:
        real, imag = np.split(matrix[self._rows.shape[0] :], 2)
        values = read @ (real + 1j * imag)
        return np.vstack([values.real, values.imag])

    @cached_property
    def _voltage_ripple(self) -> tuple[float, float]:
        """The most room that it takes at any customer's meter: at all times, and once settled."""
        if not self._ripple:
            return 0.0, 0.0
        phasors = self._ripple.phasors()
        pairs = zip(phasors, self._ripple.shift(phasors[0]), strict=True)
        x, outputs = (np.c_[each.real, each.imag, shift] for each, shift in pairs)
        nodes = self.nodes.by_circuit.voltage @ np.vstack(self.model.causes(x, outputs))
        rows = self.plant.monitors.voltages.rows
        along = (rows @ nodes / direction(rows @ self.plant.feeder.voltage)[:, None]).real
        parts = _THROUGH_METER * np.hypot(along[:, 0], along[:, 1]), np.abs(along[:, 2])
        height, shift = (_TRANSIENT * each[each > _ROUNDING].max(initial=0) for each in parts)
        return float(height + shift), float(shift)

    def _add_ripple(self, ripple: Ripple, source: Ints, rows: Ints) -> Floats:
        """Move these rows to their corners, and return how far that is in the steady state."""
        steady = ripple.amplitude(self.model.base)[:, 0]
        corner = np.resize([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1, -1], len(rows))
        changing = np.resize([*[_TRANSIENT] * 4, 0, 0], len(rows))
        corner, shape = corner / direction(steady)[source], (self._rows.shape[0], len(steady))
        corners = sparse.csr_array(
            (changing * corner, (self.operations.signals + rows, source)), shape
        )
        wider = sparse.eye_array(ripple.slopes.shape[1], self._rows.shape[1])
        self._rows = sparse.csr_array(self._rows + (corners @ ripple.slopes).real @ wider)
        return np.asarray((corner * steady[source]).real)


def _to_prove(model: Model, limits: LimitTable) -> LimitTable:
    """The limits that a step can break. One that may be exceeded for less time than the model
    takes to settle must hold at all times."""
    limits = limits.take((limits.slack == 0) | (model.island[limits.inverter] != ON_GRID))
    if np.isinf(limits.lasts).all():
        return limits
    soon = 1 / limits.lasts <= -spectrum_of(model).eigenvalue.real / _DIED_OUT
    return replace(limits, settled=limits.settled & (soon | np.isinf(limits.lasts)))
