"""What the full model needs of a circuit's wiring: conductors, islands and inductance."""

from functools import cached_property

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.feeder import Feeder
from droopcert.core.origin import PASSIVE
from droopcert.full.network.attachment import Attachment
from droopcert.full.network.branches import paths
from droopcert.full.network.capacitors import Capacitors, capacitor_branches, capacitors
from droopcert.grid.circuit import (
    PHASES,
    Currents,
    Matrix,
    bus_level,
    components,
    incidence,
    links,
    loads_within,
    marked,
    summing,
)
from droopcert.grid.grounding import Grounding
from droopcert.grid.joining import join

ON_GRID = -1
"""The island of whatever the grid holds."""
OFFSET = 0.02
"""What stands for j in each jX at an offset current, which decays slowly and does not turn."""


class Wiring:
    """A switched circuit, and the inverters at these network `buses`. No load changes it.

    Each inverter has a `base` in MVA, and a coupling `impedance` on it.
    A conductor is one phase of an inverter's source, with any nodes that are joined to it.
    Conductors are in the order of their inverters. The angle model's checks need no `grounding`.
    """

    def __init__(
        self,
        feeder: Feeder,
        holder: Ints,
        buses: Ints,
        base: Floats,
        impedance: Complexes,
        grounding: Grounding | None = None,
    ) -> None:
        nodes, joining = len(holder), join(feeder)
        self._grounding = grounding
        self.feeder, self.holder, self.joining = feeder, holder, joining
        self.live = feeder.voltage != 0
        self.free = np.flatnonzero(self.live & (holder == PASSIVE))
        """The nodes whose voltage the circuit decides."""
        self.level = np.where(feeder.nominal > 0, feeder.nominal, bus_level(feeder, feeder.voltage))
        """The magnitude that is 1 pu at each node."""

        of_bus = np.full(max(holder.max(), buses.max(initial=0)) + 2, -1)  # PASSIVE finds the last.
        of_bus[buses] = np.arange(len(buses))
        owner = np.where(joining.phase, of_bus[holder], -1)
        self.held = np.flatnonzero(owner >= 0)
        """The nodes of all conductors."""
        keys = owner[self.held] * nodes + joining.junction[self.held]
        _, first, self.conductor = np.unique(keys, return_index=True, return_inverse=True)
        self.node = self.held[first]
        """The first node of each conductor."""
        self.inverter = owner[self.node]
        count = np.bincount(self.inverter, minlength=len(buses))
        self.base = base
        self.share = (base / count)[self.inverter]
        """MVA: each conductor's part of its inverter's rating."""
        self.mean = sparse.diags_array(1 / count) @ summing(self.inverter, len(buses))
        """The matrix that averages over each inverter's conductors."""
        behind = (impedance != 0)[self.inverter]
        # Only a three-wire source couples its conductors, each pair by −y / count.
        first = np.cumsum(count) - count
        mutual = feeder.admittance[self.node[first], self.node[first + count - 1]] * (count > 1)
        mutual = mutual[self.inverter] * behind if len(buses) else np.zeros(0)
        own = (feeder.admittance.diagonal()[self.node] - mutual) * self.level[self.node] ** 2
        self._stars = (mutual != 0) & (count == PHASES)[self.inverter]
        self.without_neutral: Bools = mutual != 0
        """The conductors of sources that carry no zero-sequence current."""
        self.impedance = np.divide(self.share, own, out=np.zeros_like(own), where=behind)
        """Each conductor's coupling impedance, in pu."""

        self.node_island = self._islands(owner, joining.phase & (holder >= 0) & (owner < 0))
        self.island = self.node_island[self.node[first]]
        """Of each inverter."""
        self.followers = Attachment(feeder, grounding, self.node_island)
        self.load_phases = loads_within(feeder, self.live) & ~self.followers.replaced
        """The load phases that have a supply, less any generator whose current cannot return, and
        any that a follower stands for."""
        if grounding is not None:
            self.load_phases &= ~(grounding.ungrounded & feeder.loads.generator)
        across = incidence(feeder.loads.node, feeder.loads.return_node, nodes)
        if grounding is not None and (grounding.star >= 0).any():
            star = summing(grounding.star, grounding.star.max() + 1)
            across = across - star.T @ (star @ across) / PHASES
        self.across: Matrix = sparse.diags_array(self.load_phases.astype(float)) @ across
        self.currents = Currents(feeder)
        self.paths = paths(feeder)
        self.flux = self.paths.flux()
        self.offset = self.paths.change(OFFSET, ~joining.branches)
        """What the node admittance matrix gains at an offset current."""

    @cached_property
    def capacitors(self) -> Capacitors | None:
        """Those that have states of their own, in the parts of the circuit that have a source."""
        near = self.live & np.isin(self.node_island, self.island)
        among = capacitor_branches(self.feeder, near, self.level, self.base.sum())
        free = marked(len(near), self.free)
        return capacitors(self.feeder, among, free, self.level, self.node_island)

    def _islands(self, owner: Ints, grid: Bools) -> Ints:
        """The island of each node. A neutral wire joins none."""
        feeder, nodes = self.feeder, len(owner)
        entries, carries = links(feeder), self.live & ~self.joining.neutral
        row, column = feeder.branches.row[entries], feeder.branches.column[entries]
        tied = carries[row] & carries[column]
        one, other = np.r_[row[tied], self.held], np.r_[column[tied], nodes + owner[self.held]]
        part = components(nodes + owner.max() + 1, one, other)[:nodes]
        apart = marked(nodes, part[self.held]) & ~marked(nodes, part[grid])
        return np.where(apart, np.cumsum(apart) - 1, ON_GRID)[part]

    @property
    def grounding(self) -> Grounding:
        assert self._grounding is not None
        return self._grounding

    @property
    def supplied(self) -> Bools:
        return self.grounding.supplied

    def nominal(self, voltage: Complexes, power: Complexes) -> Complexes:
        """Each load phase's power as its law takes it, from what it draws at these node voltages.

        One that is dead has the power that it would draw at 1 pu, where its law's base may not be.
        """
        feeder, own = self.feeder, self.followers.replaced
        fed = (self.load_phases | (own & loads_within(feeder, self.live)))[:, None]
        across, rated = feeder.across(voltage), feeder.across_at_base()[:, None]
        dead = ~fed & ~self.live[feeder.loads.node, None] & (rated > 0)
        found = feeder.loads.law.nominal(power, np.where(dead, rated, across))
        return np.where(fed | dead, found, power)

    def centred(self, voltage: Complexes) -> Complexes:
        """These node voltages, with those of each three-wire source against its star point."""
        if not self._stars.any():
            return voltage
        voltage, star = voltage.copy(), (self.mean @ voltage[self.node])[self.inverter]
        voltage[self.node[self._stars]] -= star[self._stars]
        return voltage

    def spread(self, voltage: Complexes) -> Matrix:
        """The node voltages of each conductor at 1 pu, at its angle in `voltage`."""
        size = np.abs(voltage[self.node]) / self.level[self.node]
        values = voltage[self.held] / size[self.conductor]
        return sparse.csr_array((values, (self.held, self.conductor)), (len(voltage), len(size)))

    def delivered(self, voltage: Complexes, fed: Complexes) -> Complexes:
        """Each conductor's power in pu, for each column of node voltages and currents `fed`."""
        power = summing(self.conductor, len(self.node)) @ (voltage * fed.conj())[self.held]
        return np.asarray(power / self.share[:, None])
