"""Loads that are no impedance: how each regains its own voltage law, and which share a state."""

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Immutable, Ints
from droopcert.core.voltage_law import VoltageLaw
from droopcert.full.network.steady import Steady, quotient
from droopcert.grid.circuit import Matrix, summing

LAG = 0.05
"""Seconds, with which a load regains its own voltage dependence."""
LOWEST = 0.5
"""Below this part of its voltage at rest, every load and generator is an impedance."""
MOST_GROUPS = 64
"""Up to this many load phases have a state each. More are gathered into this many groups."""
_PROBES = 12


@dataclass(frozen=True, eq=False)
class Recovery(Immutable):
    """Groups of load phases, each with one complex state σ.

    A load phase draws the current of its admittance at rest, and a generator's its current at
    rest. Beside that, each draws σ times its current at rest. With 1 + u the group's voltage over
    its value at rest,

        LAG σ' = −σ + H(u),    H(u) = F(|1 + u|) (1 + u) / |1 + u|² − (1 + u, or 1 for a generator)

    where F is the conjugate of the power that the load phases' own laws ask for, over that at rest.
    Here |1 + u| counts as no less than `LOWEST`.
    """

    group: Ints
    """Of each load phase."""
    law: VoltageLaw
    nominal: Complexes
    """Each load phase's power, as its `law` takes it."""
    rest: Floats
    """The magnitude across each load phase."""
    power: Complexes
    """MW + j Mvar that each group draws at rest."""
    generator: Bools
    """For each group."""

    @cached_property
    def _add(self) -> Matrix:
        return summing(self.group, len(self.power))

    @cached_property
    def gains(self) -> tuple[Complexes, Complexes]:
        """The linear part of H is the first times Re u, plus the second times u."""
        value = self._relative(self.law.power(self.nominal, self.rest))
        slope = self._relative(self.law.slope(self.nominal, self.rest) * self.rest)
        return slope - 2 * value, value - ~self.generator

    def remainder(self, u: Complexes) -> Complexes:
        """H less its linear part. `u` has a row for each group and a column for each instant."""
        if not len(u):
            return u
        size, (along, whole) = np.maximum(np.abs(1 + u), LOWEST), self.gains
        asked = self.law.power(self.nominal[:, None], size[self.group] * self.rest[:, None])
        wanted = self._relative(asked) * (1 + u) / size**2
        linear = along[:, None] * u.real + (whole + ~self.generator)[:, None] * u
        return np.asarray(wanted - 1 - linear)

    def _relative(self, power: Complexes) -> Complexes:
        return np.asarray(((self._add @ power).T / self.power).T.conj())


def groups(steady: Steady, nominal: Complexes) -> Ints:
    """The group of each load phase, or -1 for one that needs no state.

    Load phases share a group if they are of one kind, and their voltages follow the inverters'
    alike.
    """
    wiring, loads = steady.wiring, steady.wiring.feeder.loads
    needs = (steady.generator | ~loads.law.is_impedance) & (steady.drop != 0)
    load_phases = np.flatnonzero(needs & (steady.power != 0))
    group = np.full(len(needs), -1)
    if len(load_phases) <= MOST_GROUPS:
        group[load_phases] = np.arange(len(load_phases))
        return group

    power, rest = steady.power[load_phases], np.abs(steady.drop[load_phases])
    turns = np.random.default_rng(0).random((len(wiring.node), _PROBES))
    probed = wiring.across[load_phases] @ (steady.response @ np.exp(2j * np.pi * turns))
    slope = loads.law[load_phases].slope(nominal[load_phases], rest) * rest
    features = np.c_[
        quotient(probed, steady.drop[load_phases, None]) / np.sqrt(_PROBES),
        slope / power / 4,
        power / np.abs(power) / 4,
    ]
    # Powers within a quarter of a turn cannot cancel.
    quarter = np.round(np.angle(power) * 2 / np.pi).astype(np.intp) % 4
    kind = (
        wiring.node_island[loads.node[load_phases]] * 2 + steady.generator[load_phases]
    ) * 4 + quarter
    group[load_phases] = _bisected(np.c_[features.real, features.imag], np.abs(power), kind)
    return group


def _bisected(points: Floats, weight: Floats, kind: Ints) -> Ints:
    """Clusters within each `kind`, made by halving the one that is most spread out."""

    def entry(members: Ints) -> tuple[float, int, Ints, Floats]:
        offset = points[members] - np.average(points[members], axis=0, weights=weight[members])
        spread, axes = np.linalg.eigh((offset.T * weight[members]) @ offset)
        return -spread[-1], int(members[0]), members, offset @ axes[:, -1]

    heap = [entry(np.flatnonzero(kind == each)) for each in np.unique(kind)]
    heapq.heapify(heap)
    while len(heap) < MOST_GROUPS and np.ptp(heap[0][3]) > 1e-9:
        *_, members, place = heapq.heappop(heap)
        for side in (place > 0, place <= 0):
            heapq.heappush(heap, entry(members[side]))
    cluster = np.empty(len(points), dtype=np.intp)
    for number, (*_, members, _) in enumerate(sorted(heap, key=lambda each: each[1])):
        cluster[members] = number
    return cluster
