"""What the child sends its parent.

Arrays travel as the engine's bytes: int32 node numbers, from 1 with 0 for ground, and complex128
volts, amperes and siemens. They list an element's conductors terminal by terminal.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from droopcert.core.nameplate import Nameplate


@dataclass
class Remarks:
    """Notes in the making: the names that each topic and sentence has gathered."""

    names: dict[tuple[str, str], dict[str, None]] = field(default_factory=dict)
    unmodelled: dict[tuple[str, bool], dict[str, None]] = field(default_factory=dict)
    """The same for `Feeder.unmodelled`, by sentence and by whether it overturns a verdict."""

    def omit(self, text: str, *names: str, overturns: bool) -> None:
        self.unmodelled.setdefault((text, overturns), {}).update(dict.fromkeys(names))

    def add(self, topic: str, text: str, *names: str) -> None:
        self.names.setdefault((topic, text), {}).update(dict.fromkeys(names))


class Element(NamedTuple):
    """A line, transformer, shunt or source impedance."""

    name: str
    kind: str
    terminals: int
    nodes: bytes
    admittance: bytes
    """Column-major, as solved: the engine has eliminated any open conductor."""
    open_terminals: tuple[int, ...] = ()
    """Those with every phase open."""
    whole: bytes = b""
    """The matrix with every conductor closed, if some are open."""
    controlled: bool = False
    resistor: bytes = b""
    """The part of a reactor's matrix, when closed, that is a resistor in parallel."""
    series: complex = 0
    """The ohms in series with a capacitor, at each conductor of its first terminal."""


class Rated(NamedTuple):
    """What a line or a transformer may carry, and its length."""

    amperes: tuple[float, ...]
    """The normal rating at each terminal. It is empty if none is given."""
    emergency: float
    """Over the normal rating."""
    kilometres: float
    phases: int = 0
    """Of a transformer. A line's rating is for every conductor."""


class LoadModel(NamedTuple):
    """What decides how a load or generator follows its voltage, in the engine's own terms."""

    kind: str
    number: int = 1
    vminpu: float = 0.0
    vmaxpu: float = 0.0
    vlowpu: float = 0.0
    cvrwatts: float = 0.0
    cvrvars: float = 0.0
    zipv: tuple[float, ...] = ()
    limitcurrent: bool = False
    across: bool = False
    """It is a single load phase in delta."""


class Devices(NamedTuple):
    """Loads and generators, an entry each."""

    names: list[str]
    generator: list[bool]
    connection: list[str]
    """"wye", "delta", or "ground" for a current into each conductor."""
    phases: list[int]
    conductors: list[int]
    model: list[LoadModel]
    kva: list[float]
    base_kv: list[float]
    """The rated voltage across a load phase."""
    nodes: bytes
    stated: list[complex]
    """The kW + j kvar that each would draw at that voltage."""


class State(NamedTuple):
    """One solution."""

    hour: float
    converged: bool
    voltage: bytes
    source_current: bytes
    device_current: bytes
    controlled: list[Element]


class Snapshot(NamedTuple):
    frequency: float
    positive_sequence: bool
    """One phase stands for three."""
    node_names: list[str]
    bus_names: list[str]
    bus_kv: list[float]
    bus_xy: list[tuple[float, float]]
    elements: list[Element]
    sources: list[Element]
    devices: Devices
    nameplates: dict[str, Nameplate]
    state: State
    windings: list[tuple[int, float]]
    """A node of each winding and source, and the kV to ground for which that is rated."""
    ratings: dict[str, Rated]
    remarks: Remarks
    files: list[str]
