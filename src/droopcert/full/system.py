"""The full model: the devices' function F, closed through the reduced circuit and linearised.

    z' = A z + B_p p + B_w w + B_v w' + B_s s
    x  = C z + D_p p + D_w w + D_v w' + D_s s
    p  = F(x) − J x

All are real changes from an operating point: the states z, the currents w drawn at nodes, the set
points s, and the inputs x of F, whose Jacobian is J. Nothing is dropped, so the same model gives
the eigenvalues, the simulation and the certificate. It knows no kind of device.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.errors import InternalError
from droopcert.devices.capacitor import Capacitor
from droopcert.devices.device import Device, Response, Source, State, Terminal, Unit
from droopcert.devices.kinds import Rows, by_row
from droopcert.devices.load import LAG, LoadRecovery
from droopcert.full.assembly import NONE, Assembly, joined
from droopcert.full.bank import Bank, Conductors
from droopcert.full.followers import drawing, placed, steady_banks
from droopcert.full.network.circuit import Circuit, Inputs
from droopcert.numerics import dense
from droopcert.numerics.dense import ModalForm

_COLUMNS = 512
"""Matrices are built this many columns at a time, to bound the memory."""


class Model:
    """A `circuit` with these banks of `sources`. Its matrices are made when first asked for.

    It is linearised where the sources' states differ from their initial values by `offset`. An
    island in which nothing is tied to a set angle has its angles counted from its first source's,
    which removes the zero eigenvalue, unless they are to be `absolute`. The circuit's `followers`
    are in their steady state, unless their banks are given.
    """

    def __init__(
        self,
        circuit: Circuit,
        sources: Sequence[Bank],
        *,
        absolute: bool = False,
        offset: Floats | None = None,
        followers: Sequence[Bank] | None = None,
    ) -> None:
        sources = [
            replace(bank, has_phase=circuit.has_phase[bank.port[:1], None]) for bank in sources
        ]
        self.circuit, self.sources, self.absolute = circuit, sources, absolute
        self.devices = [Rows(bank.owner, source_of(bank)) for bank in sources]
        self.followers = steady_banks(circuit.followers) if followers is None else followers
        self.island = np.r_[circuit.island, circuit.followers.attachment.island]
        """Of each row: the sources, and then the followers."""
        self.load_lag = _load_lag([*sources, *self.followers])
        groups = circuit.conductors + len(circuit.loads.power)
        banks = [
            *sources,
            *placed(self.followers, len(circuit.island), groups),
            *capacitor_banks(circuit),
            _flux_bank(circuit),
            load_bank(circuit, self.load_lag),
        ]
        counts = circuit.conductors, circuit.currents, circuit.islands
        self.assembly = assembly = Assembly(banks, *counts)
        self.flux, self.recovery = (place.at[:, 0] for place in assembly.states[-2:])
        """The places in x of the circuit's states f, and of the loads' currents σ."""
        same = sparse.eye_array(assembly.output_count, format="csr")
        recovering = same[self.recovery[0]] + 1j * same[self.recovery[1]]
        self.drawing = sparse.vstack([recovering, drawing(assembly)[groups:]], format="csr")
        """The matrix from the states to all of σ, and so from the outputs to σ'."""
        held = [
            place.at[:, 0] for place in assembly.states if isinstance(place.bank.device, Capacitor)
        ]
        self.charge = np.hstack([self.flux[:, :0], *held])
        """The places of the capacitors' voltages."""
        self.base = np.zeros((assembly.size, 1))
        """The x at which it is linearised."""
        if offset is not None:
            self.base[: len(offset), 0] = offset
        self.jacobian = assembly.jacobian(self.base)

        self.member = circuit.island[:, None] == np.arange(circuit.islands)
        weights = self.member.T * by_row(self.devices, "base")
        self.frame: Floats = weights / weights.sum(axis=1, keepdims=True)
        """The matrix from the sources' angles to each island's mean."""
        self.adrift = ~np.isin(assembly.frame_angle, self.jacobian.indices)
        """The islands that have no angle reference."""
        self._referred = self.member & self.adrift & (not absolute)
        self._references = assembly.angles[self.member.argmax(axis=0)]
        dropped = self._references[self._referred.any(axis=0)]
        self.kept = np.delete(np.arange(assembly.state_count), dropped)
        """The place in x of each of z."""

    @classmethod
    def of(cls, circuit: Circuit, devices: Sequence[Rows], *, absolute: bool = False) -> Self:
        """At the circuit's steady state."""
        conductors = conductors_of(circuit)
        banks = [Bank.of(each, conductors, circuit.island) for each in devices]
        return cls(circuit, banks, absolute=absolute)

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.kept)

    def scaled(self, factor: float) -> Self:
        """With each active-power droop gain times `factor`, at the same steady state."""
        devices = [Rows(rows, device.scaled(factor)) for rows, device in self.devices]
        return self.of(self.circuit, devices, absolute=self.absolute)

    def for_proof(self) -> Self:
        """The same function F, with the linear part that `Terminal.proving` asks for."""
        banks = [replace(b, terminal=b.terminal._replace(proving=True)) for b in self.followers]
        return type(self)(self.circuit, self.sources, followers=banks) if banks else self

    def require_steady(self) -> None:
        """Test that each device's initial values are a steady state of its own equations."""
        assembly = self.assembly
        residual = np.abs(assembly.outputs(self.base)[:, 0])
        unsteady = ~(residual <= 1e-9 * (1 + abs(self.jacobian).sum(axis=1)))
        unsteady[np.hstack([self.flux, self.recovery, self.charge])] = False
        if unsteady.any():
            raise InternalError("a device's initial values are no steady state of its equations")

    @property
    def A(self) -> Floats:
        return self._by_states[0]

    @property
    def C(self) -> Floats:
        return self._by_states[1]

    @cached_property
    def _by_states(self) -> tuple[Floats, ...]:
        return tuple(map(np.hstack, zip(*self.by_columns("states", self.size), strict=True)))

    def opened(self, rows: Ints) -> tuple[Floats, Floats]:
        """These columns of B_p and D_p. A change Δ in those rows of J is the feedback p = Δ x."""
        added = sparse.eye_array(self.assembly.output_count, format="csc")[:, rows]
        b, d = map(np.hstack, zip(*self.by_columns("added", added), strict=True))
        return b, d

    @cached_property
    def eigenvalues(self) -> Complexes:
        """Those of A, which has no ripple."""
        # The ripple would need the modal form next.
        known = self.modal if self.circuit.has_phase.any() or "modal" in vars(self) else None
        return known.values if known else np.linalg.eigvals(self.A).astype(complex)

    @cached_property
    def modal(self) -> ModalForm | None:
        """That of A, if the model is large enough to gain by it."""
        return ModalForm.of(self.A) if self.size > dense.LARGE else None

    def by_columns(self, name: str, matrix: Any) -> Iterator[tuple[Floats, Floats]]:
        """`respond` to the columns of a sparse matrix, or of the identity of this size."""
        size = matrix if isinstance(matrix, int) else matrix.shape[1]
        for first in range(0, max(size, 1), _COLUMNS):
            width = min(_COLUMNS, size - first)
            if isinstance(matrix, int):
                yield self.respond(width, **{name: np.eye(size, width, -first)})
            else:
                yield self.respond(width, **{name: matrix[:, first : first + width].toarray()})

    def driven(self, inputs: Inputs) -> tuple[Floats, Floats, Floats, Floats]:
        """B_w, B_v, D_w and D_v, with a column for the real amplitude of each input."""
        columns = inputs.b.shape[1]
        b, d = self.respond(columns, drawn=(inputs.b, inputs.d))
        b_rate, d_rate = self.respond(columns, drawn=(0, inputs.d_rate))
        return b, b_rate, d, d_rate

    def respond(
        self,
        columns: int,
        *,
        states: Any = None,
        added: Any = 0.0,
        set_points: Any = 0.0,
        drawn: Any = (0, 0),
    ) -> tuple[Floats, Floats]:
        """z' and x for these z, p and s, and for what w adds to the circuit's two equations."""
        assembly, circuit, angles = self.assembly, self.circuit, self.assembly.angles
        x = np.zeros((assembly.size, columns))
        x[assembly.set_range], flow, ports = set_points, drawn[0], drawn[1]
        if states is not None:
            x[self.kept] = states
            x[assembly.frame_angle] = frames = self.frame @ x[angles]
            x[angles] -= self.member @ frames
            flux, load = joined(x, self.flux), self.drawing @ x[: assembly.output_count]
            held = slice(circuit.conductors, circuit.conductors + len(load))
            flow = flow + circuit.a @ flux + circuit.b[:, held] @ load
            ports = ports + circuit.c @ flux + circuit.d[:, held] @ load
        self._add_ports(x, ports)

        # Outputs that act at once on the inputs that they depend on are solved for.
        first = self.jacobian @ x + added
        self._add_outputs(x, first)
        outputs = self.jacobian @ x + added
        looped, by_x, by_outputs = self._loops
        echo = outputs[looped] - first[looped]
        x += by_x @ echo
        outputs += by_outputs @ echo

        flow = flow + self._into_circuit[0] @ self._to_circuit(outputs)
        outputs[self.flux[0]] += flow.real
        outputs[self.flux[1]] += flow.imag
        outputs[angles] -= self._referred @ outputs[self._references]
        return outputs[self.kept], x

    def causes(self, x: Any, outputs: Any) -> list[Any]:
        """The circuit's f, e, σ, σ' and Ω, from rows of x and of F, which may be sparse."""
        assembly = self.assembly
        drawn = self.drawing @ x[: assembly.output_count], self.drawing @ outputs
        return [joined(x, self.flux), joined(x, assembly.source), *drawn, x[assembly.frame_speed]]

    def _to_circuit(self, outputs: Floats) -> Complexes:
        """The circuit's inputs e, σ' and Ω."""
        speeds = self.frame @ outputs[self.assembly.angles]
        return np.concatenate(
            [joined(outputs, self.assembly.source), self.drawing @ outputs, speeds]
        )

    @cached_property
    def _into_circuit(self) -> tuple[Complexes, Complexes]:
        """The columns of the circuit's b and d that take those."""
        held = self.circuit.conductors + np.arange(self.circuit.currents)
        return np.delete(self.circuit.b, held, axis=1), np.delete(self.circuit.d, held, axis=1)

    def _add_outputs(self, x: Floats, outputs: Floats) -> None:
        assembly, given = self.assembly, self._to_circuit(outputs)
        self._add_ports(x, self._into_circuit[1] @ given)
        x[assembly.source] += outputs[assembly.source]
        x[assembly.frame_speed] += given[len(given) - len(assembly.frame_speed) :].real

    def _add_ports(self, x: Floats, ports: Any) -> None:
        """Add the circuit's outputs (i, v, u)."""
        places = self.assembly.ports
        x[places[0]] += np.real(ports)
        x[places[1]] += np.imag(ports)

    @cached_property
    def _loops(self) -> tuple[Any, Floats, Floats]:
        """The outputs in algebraic loops, and what x and the outputs gain by each one's echo."""
        assembly = self.assembly
        at_once = np.zeros(assembly.size)
        at_once[np.r_[assembly.source.ravel(), assembly.ports.ravel(), assembly.frame_speed]] = 1
        feeding = np.r_[assembly.source.ravel(), np.unique(self.drawing.indices), assembly.angles]
        looped = feeding[(abs(self.jacobian) @ at_once)[feeding] > 0]
        x, outputs = (np.zeros((k, len(looped))) for k in (assembly.size, assembly.output_count))
        outputs[looped] = same = np.eye(len(looped))
        self._add_outputs(x, outputs)
        x = x @ np.linalg.inv(same - (self.jacobian @ x)[looped])
        return looped, x, self.jacobian @ x


class _Inductances(Device):
    """The one term of the circuit that is not linear: a flux, seen from a frame that turns."""

    def states(self) -> tuple[State, ...]:
        return (State("flux"),)

    def initialize(self, terminal: Terminal) -> dict[str, Any]:
        return {"flux": 0j}

    def equations(self, x: SimpleNamespace, terminal: Terminal) -> Response:
        return Response({"flux": -1j * terminal.frame_speed * x.flux})


def conductors_of(circuit: Circuit) -> Conductors:
    columns = circuit.axis, circuit.source.astype(complex), circuit.current, circuit.terminal
    return Conductors(circuit.inverter, *(part[:, None] for part in columns))


def capacitor_banks(circuit: Circuit) -> list[Bank]:
    admittance, voltage, island, lag = circuit.capacitors
    if not len(island):
        return []
    admittance, voltage = admittance[:, None], voltage[None, :, None]
    device = Capacitor(circuit.omega, admittance.imag, admittance.real, lag)
    current, one = -admittance * voltage, np.ones(voltage.shape)
    terminal, port = Terminal(voltage, current, voltage, 0, 0, one), np.arange(len(island))[None]
    values, none = device.initialize(terminal), np.full(len(island), NONE)
    return [Bank(device, terminal, values, island, none, len(circuit.source) + port)]


def load_bank(
    circuit: Circuit, lag: float, voltage: Complexes | None = None, current: Complexes | None = None
) -> Bank:
    """The loads, where each group's voltage and current are 1 unless these columns say more."""
    count, device = len(circuit.loads.power), LoadRecovery(circuit.loads, lag)
    one = np.ones((1, count, 1))
    v, i = (one + 0j if part is None else part[None] for part in (voltage, current))
    terminal = Terminal(v, i, source=0, frame_angle=0, frame_speed=0, share=one)
    none, port = np.full(count, NONE), circuit.conductors + np.arange(count)[None]
    return Bank(device, terminal, device.initialize(terminal), none, none, port)


def source_of(bank: Bank) -> Source:
    assert isinstance(bank.device, Source)
    return bank.device


def _flux_bank(circuit: Circuit) -> Bank:
    device, none = _Inductances(), np.full(len(circuit.a), NONE)
    terminal = Terminal(0, 0, 0, 0, 0, np.ones((1, len(none), 1)))
    return Bank(device, terminal, {"flux": 0j}, circuit.state_island, none, none[None])


def _load_lag(banks: Sequence[Bank]) -> float:
    """Two equal lags in cascade have too few eigenvectors, so the loads' gives way."""
    lags = (lag for bank in banks if isinstance(bank.device, Unit) for lag in bank.device.lags)
    return LAG * (0.996 if any((np.abs(lag / LAG - 1) < 0.002).any() for lag in lags) else 1)
