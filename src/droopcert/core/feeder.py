"""A feeder as read from any format: nodes, branches, loads and sources.

A bus has one node per conductor, or a single node in a balanced model. Ground is no node.
Voltages and admittances are in any units for which V conj(Y V) is in MW and Mvar: kV and
siemens, or per unit on 1 MVA. To change a feeder, make another with `dataclasses.replace`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from droopcert.core.arrays import LARGEST, SMALLEST, Bools, Complexes, Floats, Immutable, Ints
from droopcert.core.followers import Followers
from droopcert.core.inverters import Inverters
from droopcert.core.nameplate import Nameplate
from droopcert.core.names import LineNames, Names, picked
from droopcert.core.voltage_law import VoltageLaw

GROUND = -1
UNREAD = "Rows in service that are cut off and cannot be read, left out"
"""The warning on elements that a reader could drop only because they are dead."""


@dataclass(frozen=True)
class Note:
    """One sentence on what was "read", "joined", "left out" or "assumed", or a "warning".

    `names` holds everything that the sentence counts. Whoever shows it chooses how many to list.
    """

    topic: str
    text: str
    names: tuple[str, ...] = ()
    overturns: bool = False
    """It warns of something that is not modelled and could overturn the verdict. The full model
    then certifies nothing, and the text says why and gives the remedy."""


def noted(topic: str, text: str, names: Sequence[str]) -> list[Note]:
    """A note that counts `names`, or none if there are none."""
    return [Note(topic, f"{text}: {len(names):,}.", tuple(names))] if names else []


@dataclass(frozen=True, eq=False)
class Branches(Immutable):
    """Linear elements, each a primitive admittance matrix over the nodes it touches."""

    names: tuple[str, ...]
    kind: NDArray[np.str_]
    """"line", "transformer", "switch", "shunt", the impedance of a "source" or an "inverter", or
    a "coupling": a line of a network made from arrays, which never joins its ends."""
    closed: Bools
    """An open branch keeps the matrix it has when closed, so that it can be switched in."""

    # The matrices' entries, one row each: Y[row, column] of branch `owner` is `admittance`.
    owner: Ints
    row: Ints
    column: Ints
    admittance: Complexes


@dataclass(frozen=True, eq=False)
class Ratings(Immutable):
    """The currents that lines and transformers may carry, a row for each conductor of each end.

    They are in the feeder's units: kA, or MVA at 1 pu.
    """

    branch: Ints
    node: Ints
    normal: Floats
    emergency: Floats
    """The normal rating, where the file gives no higher one."""

    @classmethod
    def of(
        cls,
        branch: ArrayLike = (),
        node: ArrayLike = (),
        normal: ArrayLike = (),
        emergency: ArrayLike = np.nan,
    ) -> "Ratings":
        """Those that are given: a rating that is zero, negative, infinite or NaN is none."""
        arrays = np.broadcast_arrays(branch, node, normal, emergency)
        owner, at, usual, most = map(np.ravel, arrays)
        given = (usual > SMALLEST) & (usual < LARGEST) & (at != GROUND)
        most = np.where((most > usual) & (most < LARGEST), most, usual)
        places = owner[given].astype(np.intp), at[given].astype(np.intp)
        return cls(*places, usual[given].astype(float), most[given].astype(float))


@dataclass(frozen=True, eq=False)
class Loads(Immutable):
    """Loads and generators, a row for each phase or delta winding, with its element's name."""

    names: tuple[str, ...]
    generator: Bools
    """PV, storage or another generator of the model itself."""
    node: Ints
    return_node: Ints
    """`GROUND`, a neutral or, for a delta load phase, another phase."""
    power: Complexes
    """MW + j Mvar drawn at the feeder's `voltage`. Generation is negative. One at a dead node
    draws nothing, and keeps here what it would draw at 1 pu."""
    law: VoltageLaw
    """How that power follows the voltage across the load phase."""
    regulates: Bools
    """It holds its node's voltage magnitude, with whatever reactive power that takes."""
    rating: Floats
    """MVA of this load phase, or NaN."""

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        node: ArrayLike,
        power: ArrayLike,
        *,
        exponent: ArrayLike = 0,
        return_node: ArrayLike = GROUND,
        generator: ArrayLike = False,
        regulates: ArrayLike = False,
        rating: ArrayLike = np.nan,
    ) -> "Loads":
        """Load phases whose power follows |V| to an `exponent`. A scalar serves them all."""
        count = len(names)
        return cls(
            names=tuple(names),
            generator=np.full(count, generator, bool),
            node=np.full(count, node, np.intp),
            return_node=np.full(count, return_node, np.intp),
            power=np.full(count, power, complex),
            law=VoltageLaw.exponential(np.full(count, exponent)),
            regulates=np.full(count, regulates, bool),
            rating=np.full(count, rating, float),
        )

    def __add__(self, other: "Loads") -> "Loads":
        """These load phases, followed by the `other` ones."""
        arrays = {key: np.concatenate([own, vars(other)[key]]) for key, own in self._arrays()}
        law = VoltageLaw.joined([self.law, other.law])
        return Loads(self.names + other.names, law=law, **arrays)

    def take(self, which: Ints | Bools) -> "Loads":
        """These load phases alone."""
        arrays = {key: own[which] for key, own in self._arrays()}
        return Loads(picked(self.names, which), law=self.law[which], **arrays)

    def _arrays(self) -> list[tuple[str, NDArray[Any]]]:
        return [(key, own) for key, own in vars(self).items() if isinstance(own, np.ndarray)]

    def power_at(self, now: Floats, before: Floats) -> Complexes:
        """What each draws at the voltage `now` across it, where `before` is `Feeder.across()`."""
        return self.law.rescaled(self.power, before, now)


@dataclass(frozen=True)
class Source:
    """A grid or a slack generator that the power flow takes to hold a node of a balanced model."""

    name: str
    node: int
    weakest: complex = np.nan
    """Its short-circuit admittance, in MVA, at the least short-circuit power. NaN if the file
    gives none, for it or for any source that is joined to it."""
    strongest: complex = np.nan
    generator: bool = False
    """It is a machine of the feeder's own, and no grid."""


@dataclass(frozen=True, eq=False)
class Island(Immutable):
    """The parts of a feeder that are studied by themselves, while the rest stays on the grid."""

    at: tuple[str, ...]
    """The branches that were opened to make it, or the file's own open ones that bound it."""
    nodes: Bools
    whole: "Feeder | None" = None
    """The feeder that it was taken from."""


class Reading(NamedTuple):
    """The files as they were read, before the table's rows are placed or an island is cut out."""

    feeder: "Feeder"
    table: Inverters | None
    island_at: tuple[str, ...]
    islanded: bool


@dataclass(frozen=True, eq=False)
class Feeder(Immutable):
    """A circuit and its operating point."""

    name: str
    """The path or bundled name, for messages."""
    bus_names: tuple[str, ...]
    coordinates: Floats
    """Shape (buses, 2), NaN where unknown."""

    node_bus: Ints
    node_phase: Ints
    """The conductor's number at its bus, from 1; 0 in a balanced model."""
    voltage: Complexes
    """The operating point. Zero at a dead node."""
    nominal: Floats
    """The magnitude that is 1 pu at each node, or NaN."""

    branches: Branches
    loads: Loads
    source_nodes: Ints
    """Held by the grid. A source with an impedance has a bus of its own, behind a branch."""

    frequency: float = 60.0
    prescribed: bool = False
    """The voltages were given and not solved for, so no change to the feeder moves them."""
    notes: tuple[Note, ...] = ()
    files: tuple[str, ...] = ()
    """Every file that was read, so that none is overwritten and a change can be noticed."""
    hashes: tuple[tuple[str, str], ...] = ()
    """The name and the SHA-256 of each of the model's own files, as they were when read."""
    cut_nodes: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    """Where switching has cut a part from its supply. The power flow holds them as it does sources,
    and the reduction hands what they deliver to that part's inverters."""
    end_switches: tuple[tuple[int, int], ...] = ()
    """Pairs of a branch whose open end is a bus of its own, and the switch from there to the bus
    that it would reach. To close the branch is to close that switch too."""
    end_shunts: tuple[tuple[int, int], ...] = ()
    """Pairs of an open branch and the shunt that stands for what it still draws at one end.
    To close the branch is to open that shunt."""
    set_magnitude: Floats | None = None
    """At each node, the voltage that a regulating load phase holds once it is switched in."""
    unclosable: Mapping[int, str] = field(default_factory=dict)
    """For some branches, why the file does not tell what closing them would do."""
    unknown_flow: tuple[int, ...] = ()
    """Couplings that are known, although the power through them is not."""
    unknown_power: tuple[int, ...] = ()
    """Nodes whose own power is not known, so that they cannot be solved for."""
    unscheduled: "Feeder | None" = None
    """The feeder as read, where an inverter table's dispatch has changed it."""
    schedule: Inverters | None = None
    """That table, with the rows that do not form the grid."""
    followers: Followers | None = None
    reading: Reading | None = None
    """What it was made from, if that had a table, so that it can be made again with another."""
    nameplates: Mapping[str, Nameplate] = field(default_factory=dict)
    """What the file states of its generators, by their names in `loads`."""
    island: Island | None = None
    """If this is an island of a larger feeder. Its sources then stand for its former supply."""
    ratings: Ratings = field(default_factory=Ratings.of)
    lengths: Floats | None = None
    """Kilometres, for each of the file's branches. NaN where it gives none."""
    amperes: Floats | None = None
    """What a current of 1 is in amperes, at each of the file's buses. NaN with no known voltage."""

    # What matters only to the full model, since a power flow cannot tell it.
    sources: tuple[Source, ...] = ()
    parallel_resistors: Mapping[int, Floats] = field(default_factory=dict)
    """For some branches, the part of each entry that is a resistor in parallel with the rest."""
    series_shares: Mapping[int, tuple[Ints, complex]] = field(default_factory=dict)
    """For a capacitor with an impedance in series at each of some nodes: those nodes, and that
    impedance times the branch's own admittance at the first of them."""
    unmodelled: tuple[Note, ...] = ()
    """Warnings about loads, generators and branches. Each holds for those of its `names` that are
    in the circuit, and for which no row of the inverter table stands."""

    @cached_property
    def admittance(self) -> sparse.csr_array:
        """The node admittance matrix of the closed branches."""
        branches, size = self.branches, len(self.node_bus)
        live = branches.closed[branches.owner]
        place = (branches.row[live], branches.column[live])
        return sparse.csr_array((branches.admittance[live], place), shape=(size, size))

    @cached_property
    def bus_lookup(self) -> Names:
        return Names(self.bus_names, "bus")

    @cached_property
    def branch_lookup(self) -> LineNames:
        """Here an open end counts as the bus that it would reach."""
        branches, bus = self.branches, self.node_bus.copy()
        for _, switch in self.end_switches:
            beside, end = self.nodes_of(switch)
            bus[end] = bus[beside]
        ends = np.stack([branches.owner, bus[branches.row], bus[branches.column]])
        return LineNames(branches.names, "branch", self.bus_lookup, ends)

    @property
    def unrated(self) -> Bools:
        """The closed lines and transformers that have no rating."""
        branches = self.branches
        found: Bools = branches.closed & np.isin(branches.kind, ["line", "transformer"])
        found[self.ratings.branch] = False
        return found

    def across(self, voltage: Complexes | None = None) -> Floats:
        """The magnitude across each load phase: as solved, or at these voltages by step."""
        voltage = self.voltage if voltage is None else voltage
        drop, back = voltage[self.loads.node], self.loads.return_node
        drop[back != GROUND] -= voltage[back[back != GROUND]]
        return np.abs(drop)

    def across_at_base(self) -> Floats:
        """The same with every node at 1 pu, live or not. NaN where there is no base."""
        loads, base = self.loads, self.nominal[self.loads.node]
        between = (loads.return_node != GROUND) & (self.node_phase[loads.return_node] <= 3)
        # Between two phases it is √3 times the base, or twice that on a split-phase service.
        split = (loads.law.base != 1) & (loads.law.base > 1.87 * base)
        return base * np.where(between, np.where(split, 2, np.sqrt(3)), 1)

    def nodes_of(self, branch: int) -> Ints:
        """The nodes that a branch touches, ascending. An open end comes after the file's buses."""
        return np.unique(self.branches.row[self.branches.owner == branch])
