"""All the devices of a plant as one function, from what they read to what they give the circuit.

    (rates, sources) = F(states, frames, terminals, set points)

Both sides are real vectors of changes from an operating point. F is evaluated on arrays for the
steady state and for simulation, and traced for its Jacobian and for its nonlinear operations.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.core.errors import InternalError
from droopcert.core.limits import LimitTable
from droopcert.devices.device import Response, Role, Terminal
from droopcert.devices.follower import Follower
from droopcert.full.bank import Bank
from droopcert.numerics.tape import Split, Tape
from droopcert.numerics.trace import Entries, Traced, Value, Variables

NONE = -1
"""The place of a value that is constant, or that nothing reads."""


class Place(NamedTuple):
    """Where a state or a set point of a bank is: shape (1 or 2 parts, 1, devices)."""

    bank: Bank
    name: str
    at: Ints
    role: Role = Role.OTHER


class Assembly:
    """Some `banks` on a circuit with this many conductors, ports that draw a current, and islands.

    The inputs x are the states, each island's `frame_angle` and `frame_speed`, the ports' `source`,
    `current` and `voltage`, and the set points. An angle among the states counts from its frame's.
    The outputs are the states' rates, in the same places, and then the sources. The place of a
    complex value has a row for its real parts and a row for its imaginary parts.
    """

    def __init__(self, banks: Sequence[Bank], conductors: int, loads: int, islands: int) -> None:
        self.banks, self.size = banks, 0
        self.states = [
            Place(bank, state.name, self._reserve(bank, state.name, state.present), state.role)
            for bank in banks
            for state in bank.device.states()
        ]
        self.state_count = self.size
        self.source, self.current = self._block(2, conductors), self._block(2, conductors)
        self.voltage = self._block(2, conductors + loads)
        self.ports = np.hstack([self.current, self.voltage])
        self.frame_angle, self.frame_speed = self._block(2, islands)
        self.output_count, first = self.state_count + 2 * conductors, self.size
        self.set_points = [
            Place(bank, name, self._reserve(bank, name, True))
            for bank in banks
            for name in bank.device.set_points
        ]
        self.set_range = slice(first, self.size)
        # A device with no port and no frame is cut off from everything, and so is linear.
        self._wired = [
            _Wired(self, b) for b in banks if (b.port >= 0).any() or (b.island >= 0).any()
        ]

    @cached_property
    def angles(self) -> Ints:
        """The place of each source's angle."""
        return self.by_owner([place for place in self.states if place.role is Role.ANGLE])

    @cached_property
    def owner(self) -> Ints:
        """The row whose state or set point each input is, or -1."""
        owner = np.full(self.size + 1, NONE)
        for place in self.states + self.set_points:
            owner[place.at] = place.bank.owner
        return owner[:-1]

    @cached_property
    def used(self) -> tuple[Ints, Ints]:
        """The inputs that the devices read, and the outputs that they write."""
        reads = [index for wired in self._wired for index in wired.reads]
        writes = [index for w in self._wired for index in (*w.rates.values(), w.sources)]
        found = (np.unique(np.concatenate([k.ravel() for k in each])) for each in (reads, writes))
        read, written = (places[places >= 0] for places in found)
        return read, written

    def by_owner(self, places: Sequence[Place]) -> Ints:
        """These real places, one of each bank of sources, in the order of the inverter table."""
        owners = np.concatenate([place.bank.owner for place in places])
        return np.concatenate([place.at[0, 0] for place in places])[np.argsort(owners)]

    def set_point(self, k: int) -> Ints:
        """The place of each source's set point of power, for k = 0, or of voltage, for k = 1."""
        return self.by_owner([p for p in self.set_points if p.name == p.bank.device.set_points[k]])

    def initial(self, columns: int = 1) -> Floats:
        """The initial values of the states and set points, in the places of x."""
        x = np.zeros((self.size + 1, columns))
        for place in self.states + self.set_points:
            value = np.asarray(place.bank.values[place.name])
            for index, part in zip(place.at, (value.real, value.imag), strict=False):
                x[index] = part
        return x[:-1]

    def outputs(self, x: Floats, quantities: Sequence[str] = (), carrier: Any = 0.0) -> Floats:
        """F of each column, followed by the readings of these quantities as `rows` places them.

        `carrier` is that of `Terminal`, and may have a column for each of x.
        """
        found = np.zeros((self.output_count + self._reading_count(quantities) + 1, x.shape[1]))
        x = np.concatenate([x, found[:1]])
        for wired in self._wired:
            for rows, value in self._parts(wired, x, quantities, carrier):
                found[rows] = value
        return found[:-1]

    def slopes(self, x: Floats, quantities: Sequence[str] = (), carrier: Any = 0.0) -> Entries:
        """The Jacobian of `outputs` at each column of x."""
        x, found = np.concatenate([x, 0 * x[:1]]), []
        for wired in self._wired:
            for rows, value in self._parts(wired, Variables(x, wired.count), quantities, carrier):
                if isinstance(value, Traced):
                    found.append(value.entries(rows))
        return Entries(*map(np.concatenate, zip(*found, strict=True)))

    def jacobian(
        self, x: Floats, quantities: Sequence[str] = (), carrier: Any = 0.0
    ) -> sparse.csr_array:
        """The same as a matrix, at the one column of x."""
        row, column, (slope,) = (part.T for part in self.slopes(x, quantities, carrier))
        height = self.output_count + self._reading_count(quantities)
        return sparse.csr_array((slope, (row, column)), (height, self.size))

    def split(self, quantities: Sequence[str] = ()) -> Split:
        """`outputs` with the set points held, as a linear part and a list of operations."""
        tape, x = Tape(self.size), np.zeros((self.size + 1, 1))
        outputs = tape.new_forms((self.output_count + self._reading_count(quantities),))
        for wired in self._wired:
            for rows, value in self._parts(wired, Variables(x, tape=tape), quantities):
                if isinstance(value, Traced):
                    tape.write(*value.entries(rows))
        split = tape.split(outputs)
        # An island with no restoring force on its angle turns for ever, which no bound covers.
        held = np.isin(self.frame_angle, split.outputs[: self.output_count].indices)
        if np.isin(
            self.frame_angle[~held], np.r_[split.outputs.indices, split.signals.indices]
        ).any():
            raise TypeError(
                "a limit or an operation reads an angle that drifts with its island; "
                "subtract `terminal.frame_angle` from it first"
            )
        return split

    def rows(self, quantities: Sequence[str]) -> dict[str, Ints]:
        """The places of each quantity's readings among the outputs, as complex values."""
        first, found = self.output_count, {}
        for name in quantities:
            found[name] = first + np.arange(2 * len(self.readings[name].owner)).reshape(2, -1)
            first += found[name].size
        return found

    def measure(self, x: Floats, quantities: Sequence[str]) -> dict[str, Any]:
        """The readings of these quantities at each column of x."""
        x, found = np.concatenate([x, 0 * x[:1]]), {}
        for name in quantities:
            owner, is_complex, _ = self.readings[name]
            found[name] = np.empty((len(owner) + 1, x.shape[1]), complex if is_complex else float)
        for wired in (each for each in self._wired if (each.bank.owner >= 0).all()):
            read = wired.bank.device.readings(*wired.respond(x))
            for name in read.keys() & quantities:
                found[name][self.readings[name].slots[wired]] = read[name]
        return {name: values[:-1] for name, values in found.items()}

    def limited(self, limits: LimitTable) -> tuple[Ints, Ints, Bools, list[str]]:
        """Each reading that has a limit: its row of `limits`, its places among the outputs, and
        whether it is complex. Last come the quantities that those places count on."""
        quantities, found = list(dict.fromkeys(limits.quantity.tolist())), []
        for name, places in self.rows(quantities).items():
            rows, (owner, is_complex, _) = (
                np.flatnonzero(limits.quantity == name),
                self.readings[name],
            )
            if is_complex and (limits.low[rows] > 0).any():
                raise TypeError(f"the reading {name!r} is complex, so it can have no `low`")
            row, reading = np.nonzero(limits.inverter[rows, None] == owner)
            found.append((rows[row], *places[:, reading], np.full(len(row), is_complex)))
        row, real, imag, complex_ones = map(np.concatenate, zip(*found, strict=True))
        if len(np.unique(row)) < len(limits):
            raise InternalError("a device has a limit on a quantity that it does not read")
        order = np.argsort(row, kind="stable")
        return row[order], np.stack([real, imag])[:, order], complex_ones[order], quantities

    def worst_readings(self, limits: LimitTable, columns: int = 1) -> Floats:
        """For each operating point, the reading that uses most of each limit."""
        rows, places, is_complex, quantities = self.limited(limits)
        values = joined(self.outputs(np.zeros((self.size, columns)), quantities), places)
        values = np.where(is_complex[:, None], np.abs(values), values.real)
        first = np.searchsorted(rows, np.arange(len(limits)))
        low, high = (each.reduceat(values, first).T for each in (np.minimum, np.maximum))
        return np.where(limits.utilisation(low) > limits.utilisation(high), low, high)

    @cached_property
    def readings(self) -> dict[str, "Readings"]:
        x = np.zeros((self.size + 1, 1))
        each = {w: w.bank.device.readings(*w.respond(x)) for w in self._wired}
        names = dict.fromkeys(name for read in each.values() for name in read)
        for name in names:
            if len({np.iscomplexobj(read[name]) for read in each.values() if name in read}) > 1:
                raise TypeError(f"the reading {name!r} is real in one kind and complex in another")
        return {
            n: Readings.of({w: read[n] for w, read in each.items() if n in read}) for n in names
        }

    def _parts(
        self, wired: "_Wired", x: Floats | Variables, quantities: Sequence[str], carrier: Any = 0.0
    ) -> Iterator[tuple[Ints, Value]]:
        """Each real output of a bank, with its places."""
        bank, (terminal, response) = wired.bank, wired.respond(x, carrier)
        found = [(rows, response.rates[name]) for name, rows in wired.rates.items()]
        if response.source is not None:
            source = (response.source - bank.terminal.source) * wired.back
            found.append((wired.sources, source))
        if quantities:
            read = bank.device.readings(terminal, response)
            for name, rows in self.rows(quantities).items():
                if (slots := self.readings[name].slots.get(wired)) is not None:
                    found.append((_padded(rows)[:, slots], read[name]))
        for rows, value in found:
            if len(rows) == 1 and np.iscomplexobj(
                value.value if isinstance(value, Traced) else value
            ):
                raise TypeError("a state that starts as a real number has a complex rate")
            yield rows[0], value.real
            if len(rows) == 2:
                yield rows[1], value.imag

    def _reading_count(self, quantities: Sequence[str]) -> int:
        return sum(2 * len(self.readings[name].owner) for name in quantities)

    def _reserve(self, bank: Bank, name: str, present: Bools | bool) -> Ints:
        parts = 1 + np.iscomplexobj(bank.values[name])
        index = np.full((parts, 1, len(bank.owner)), NONE)
        has = np.broadcast_to(np.ravel(present), len(bank.owner))
        index[:, 0, has] = self._block(parts, int(has.sum()))
        return index

    def _block(self, parts: int, count: int) -> Ints:
        first, self.size = self.size, self.size + parts * count
        return np.arange(first, self.size).reshape(parts, count)


class _Wired:
    """A bank, with the places of what it reads and writes."""

    def __init__(self, assembly: Assembly, bank: Bank) -> None:
        self.bank, self.back = bank, np.conj(bank.axis)
        reached = (bank.port[0] >= 0) | (bank.island >= 0)
        states = [p for p in assembly.states if p.bank is bank and p.at.max(initial=NONE) >= 0]
        self.angle = next((place.name for place in states if place.role is Role.ANGLE), None)
        self.rates = {place.name: np.where(reached, place.at, NONE) for place in states}
        self.values = self.rates | {p.name: p.at for p in assembly.set_points if p.bank is bank}
        self.ports, self.sources = {}, np.empty(0, dtype=np.intp)
        if (bank.port >= 0).all():
            self.ports["voltage"] = assembly.voltage[:, bank.port]
        if (bank.port >= 0).all() and (bank.port < assembly.source.shape[1]).all():
            self.ports["current"] = assembly.current[:, bank.port]
            self.ports["source"] = assembly.source[:, bank.port]
            self.sources = np.where(bank.terminal.share[..., 0] > 0, self.ports["source"], NONE)
        self.frames = {}
        if len(assembly.frame_angle) and (bank.island >= 0).any():
            for name in "frame_angle", "frame_speed":
                self.frames[name] = _padded(getattr(assembly, name))[None, bank.island]
        self.reads = [*self.values.values(), *self.ports.values(), *self.frames.values()]
        self.count = sum(index.size for index in self.reads) // len(bank.owner)

    def respond(self, x: Floats | Variables, carrier: Any = 0.0) -> tuple[Terminal, Response]:
        """On a tape the set points are constants."""
        bank, values, terminal = self.bank, dict(self.bank.values), self.bank.terminal._asdict()
        for name, index in self.ports.items():
            terminal[name] = terminal[name] + bank.axis * joined(x, index)
        for name, index in self.frames.items():
            terminal[name] = x[index]
        taped = isinstance(x, Variables) and x.tape is not None
        for name, index in (self.rates if taped else self.values).items():
            values[name] = values[name] + joined(x, index)
        if self.angle and self.frames:
            values[self.angle] = values[self.angle] + terminal["frame_angle"]
        if np.ndim(carrier) or carrier:
            terminal["carrier"] = carrier * bank.has_phase
        seen, named = Terminal(**terminal), SimpleNamespace(**values)
        if isinstance(bank.device, Follower):
            seen = seen._replace(current=bank.device.current(named, seen))
        return seen, bank.device.equations(named, seen)


class Readings(NamedTuple):
    """The readings of one quantity: one for each row, or for each of its conductors."""

    owner: Ints
    """Of each, ascending."""
    is_complex: bool
    slots: dict[_Wired, Ints]
    """Each bank's places among them."""

    @classmethod
    def of(cls, values: dict[_Wired, Value]) -> Self:
        real = {w: w.bank.terminal.share[: len(value), :, 0] > 0 for w, value in values.items()}
        owner = np.concatenate([w.bank.owner.repeat(has.sum(axis=0)) for w, has in real.items()])
        owner, slots = np.sort(owner), {}
        for wired, has in real.items():
            first = np.searchsorted(owner, wired.bank.owner)
            slots[wired] = np.where(has, first + np.arange(len(has))[:, None], NONE)
        return cls(owner, any(map(np.iscomplexobj, values.values())), slots)


def joined(x: Value, index: Ints) -> Value:
    """The real or complex value at these places of x."""
    if len(index) == 1:
        return x[index[0]]
    value = 1j * x[index[1]]
    value += x[index[0]]
    return value


def _padded(index: Ints) -> Ints:
    """With one more place at the end, so that the place of -1 is -1."""
    return np.concatenate([index, np.full((*index.shape[:-1], 1), NONE)], axis=-1)
