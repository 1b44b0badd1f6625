"""What a kind of device must say about itself. Every analysis of the full model follows from it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from enum import Enum, auto
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Immutable, Ints
from droopcert.core.inverters import PARAMETERS, Inverters, or_default
from droopcert.core.limits import Bound, Limit
from droopcert.core.parameters import Parameter
from droopcert.devices.capability import Capability
from droopcert.numerics.trace import Value


class Terminal(NamedTuple):
    """What the devices of one kind see of the circuit, per unit on their ratings.

    Each field has the axes (conductors, devices, operating points), or a length of 1 in place of
    any. Phasors are in the frame of the device's island, which turns with its sources' mean angle.
    """

    voltage: Value
    current: Value
    """A source delivers it, and a load draws it."""
    source: Value
    """A source's own voltage behind its impedance, for a control that measures there."""
    frame_angle: Value
    """Radians, against a frame that turns at the nominal frequency. It is zero on the grid."""
    frame_speed: Value
    share: Floats
    """Each conductor's part in its device. It is zero where a device has fewer than the others."""
    carrier: Any = 0.0
    """e^(2jωt), by which a power that is measured from waveforms ripples. The phasor model has 0
    for it, and so has a balanced model, whose one conductor stands for three."""
    saturates: bool = False
    """It is in a simulation, where the `limited` block acts."""
    proving: bool = False
    """It is a follower in a certificate, where the `crossed` block has a slope of its own."""
    phase: Any = 1.0
    """For a `Follower`, each port's direction in the positive sequence: 1, a² and a."""

    def mean(self, values: Value) -> Value:
        """Over each device's conductors."""
        return (values * self.share).sum(axis=0, keepdims=True)

    def positive(self) -> Value:
        """The positive sequence of a `Follower`'s voltage."""
        return self.mean(self.voltage * self.phase.conj())

    def measured_power(self, voltage: Value, ripples: Bools | bool = True) -> Value:
        """p + jq as products of this `voltage` and the current show it, before any filter."""
        if isinstance(self.carrier, float) and not self.carrier:
            return self.mean(voltage * self.current.conj())
        return self.mean(voltage * (self.current.conj() + self.carrier * ripples * self.current))


class Role(Enum):
    """What the analyses need to know of a state."""

    OTHER = auto()
    ANGLE = auto()
    """A source's angle against the nominal frequency. Its rate is the source's frequency."""
    LEAD = auto()
    """An angle in the island's frame, so its rate includes −`frame_speed`."""
    SPEED = auto()
    """A follower's speed, which may range so far that a simulation must linearise again."""
    VOLTAGE = auto()
    """A part of a voltage control, which counts in the `voltage_share` of a mode."""


class State(NamedTuple):
    """A state is real, or a phasor in the island's frame if its initial value is complex."""

    name: str
    present: Bools | bool = True
    """Which of the devices have it. In the others it keeps its initial value."""
    role: Role = Role.OTHER


class Response(NamedTuple):
    rates: Mapping[str, Value]
    """Of each state, per second."""
    source: Value = None
    """A source's voltage behind its impedance, for each conductor."""
    readings: Mapping[str, Value] = {}
    """Any quantities that the device's own limits are on."""


class Device(ABC):
    """All the devices of one kind. Parameters have the axes (devices, 1).

    The circuit has two kinds of port. A `Source` or a capacitor sets a voltage, behind any
    impedance. A `Follower` or the recovery of a load draws a current.
    """

    set_points: ClassVar[tuple[str, ...]] = ()
    """The initial values that are inputs of the model. The others are constants."""

    @abstractmethod
    def states(self) -> tuple[State, ...]: ...

    @abstractmethod
    def initialize(self, terminal: Terminal) -> dict[str, Any]:
        """The states, the set points and any constants that make this a steady state."""

    @abstractmethod
    def equations(self, x: SimpleNamespace, terminal: Terminal) -> Response:
        """The device's one function. `x` has the present value of all that `initialize` gave.

        It is called with arrays and with traced values, so it may use only what
        `droopcert.numerics.trace` allows.
        """

    def readings(self, terminal: Terminal, response: Response) -> Mapping[str, Value]:
        """What meters and limits read."""
        return response.readings


def setting(*parameters: Parameter) -> Any:
    """A field of a `Unit`, and the columns of the inverter table that it is made from."""
    return field(metadata={"parameters": parameters})


@dataclass(frozen=True, eq=False, kw_only=True)
class Unit(Device, Immutable):
    """A kind of device that a row of the inverter table can be.

    A subclass is known to the table's `kind` column as soon as it is defined.
    """

    KINDS: ClassVar[dict[str, type["Unit"]]] = {}
    kind: ClassVar[str]
    plotted: ClassVar[Mapping[str, str]] = {}
    """The readings that get a panel in the figure of a run, each with the label of its axis."""

    omega: float
    """The nominal frequency ω₀, in rad/s."""

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "kind"):
            Unit.KINDS[cls.kind] = cls

    @classmethod
    def parameters(cls) -> tuple[Parameter, ...]:
        """The columns that it reads, beside those that every source or every follower has."""
        return tuple(each for f in fields(cls) for each in f.metadata.get("parameters", ()))

    @classmethod
    def of(cls, table: Inverters, frequency: float) -> Self:
        """Every row of a table, with each default filled in. The `frequency` is in hertz."""
        settings = {
            f.name: or_default(table, f.metadata["parameters"][0])
            for f in fields(cls)
            if f.metadata
        }
        return cls(omega=2 * math.pi * frequency, **cls._common(table) | settings)

    @classmethod
    @abstractmethod
    def _common(cls, table: Inverters) -> dict[str, Any]:
        """The fields that are no `setting`."""

    def take(self, rows: Ints | Bools) -> Self:
        """These devices, with their parameters as columns."""
        arrays = {f.name: value for f in fields(self) if np.ndim(value := getattr(self, f.name))}
        return replace(self, **{name: value.reshape(-1, 1)[rows] for name, value in arrays.items()})

    def settings(self) -> dict[tuple[Parameter, ...], Any]:
        """The values that it runs with, each under the columns that could give it."""
        return {f.metadata["parameters"]: getattr(self, f.name) for f in fields(self) if f.metadata}

    def faults(self) -> list[tuple[Bools, str]]:
        """Settings that cannot go together: who has them, and the cause and the remedy."""
        return []

    def warnings(self) -> list[tuple[int, str]]:
        """What every result should say of its settings, each with one device that it is about."""
        return []

    @property
    def lags(self) -> tuple[Floats, ...]:
        """The time constants of any first-order lags, from which the loads' own is kept apart."""
        return ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Source(Unit, Capability):
    """A row that forms the grid: a voltage behind an impedance.

    It has one state with the role `ANGLE`. Its first two set points are those of its power and
    its voltage.
    """

    set_points: ClassVar[tuple[str, ...]] = ("set_power", "set_voltage")

    rated: Bools
    impedance: Complexes
    current_limit: Floats

    @classmethod
    def _common(cls, table: Inverters) -> dict[str, Any]:
        return Capability.read(table) | {
            "rated": table.rating > 0,
            "impedance": table.impedance,
            "current_limit": or_default(table, "current_limit"),
        }

    def settings(self) -> dict[tuple[Parameter, ...], Any]:
        limits = {"max_power": self.most_active, "min_power": self.least_active}
        return super().settings() | {(PARAMETERS[name],): limits[name] for name in limits}

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """With its active-power droop gain times `factor`."""

    def cautions(self, droop_margin: Callable[[], float]) -> list[tuple[Bools, str]]:
        """Warnings that depend on how near the plant is to instability, and whom each is about."""
        return []

    @property
    def linear_droop(self) -> bool:
        """Is its fall in steady-state frequency proportional to its frequency droop and power?"""
        return False

    @property
    def tied(self) -> Bools | bool:
        """Has it a set angle? Then it keeps the phases that the feeder's power flow gives it.

        Any other source is balanced, and takes its share of an island's load.
        """
        return False

    def voltage_set_point(self, asked: Floats, reactive: Floats, terminal: Terminal) -> Floats:
        """The set point at which it holds the voltage `asked` while delivering `reactive` power."""
        return asked

    def readings(self, terminal: Terminal, response: Response) -> Mapping[str, Value]:
        (angle,) = (state.name for state in self.states() if state.role is Role.ANGLE)
        power = terminal.mean(terminal.voltage * terminal.current.conj())
        found = {
            "current": terminal.current,
            "power": power,
            "voltage": terminal.mean(abs(terminal.voltage)),
            "frequency": (self.omega + response.rates[angle]) / (2 * math.pi),
            "source": terminal.mean(abs(terminal.source)),
        }
        for name in found.keys() & response.readings.keys():
            raise TypeError(f"every source has a reading {name!r}, so its own needs another name")
        # A kind that filters its power, or controls another voltage, gives those readings itself.
        for name in sorted(self.limited - found.keys()):
            part = power.imag if name.endswith("kvar") else power.real
            found[name] = found["source"] if name == "E" else 1000 * self.base * part
        return found | dict(response.readings)

    def limits(self, frequency_band: float, voltage_band: float) -> list[Bound]:
        """Each band is either side of nominal, as a part of it."""
        hertz, rated = self.omega / (2 * math.pi), np.where(self.rated, 1.0, np.nan)
        low, high = hertz * (1 - frequency_band), hertz * (1 + frequency_band)
        return [
            Bound(Limit.CURRENT, "current", "pu", high=self.current_limit * rated),
            Bound(Limit.FREQUENCY, "frequency", "Hz", low, high),
            Bound(Limit.VOLTAGE, "voltage", "pu", 1 - voltage_band, 1 + voltage_band),
            Bound(Limit.RATING, "power", "pu", high=rated, settled=True, lasts=self.overload_lasts),
            *self.bounds(),
        ]
