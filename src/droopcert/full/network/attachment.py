"""How the devices that do not form the grid are attached to a switched circuit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Ints
from droopcert.core.feeder import GROUND, Feeder, Note
from droopcert.core.followers import Followers
from droopcert.core.inverters import Inverters
from droopcert.core.names import picked
from droopcert.devices.kinds import followers
from droopcert.grid.circuit import PHASES, Matrix, incidence, summing
from droopcert.grid.grounding import Grounding


def _none() -> Followers:
    no = np.empty(0, dtype=np.intp)
    parts = sparse.csr_array((0, 0))
    return Followers(
        Inverters(()), (), parts, no > 0, no, no, no, np.empty(0), np.empty(0, complex)
    )


def replaced(feeder: Feeder) -> Bools:
    """The load phases that followers stand for, and that the full model therefore leaves out."""
    names = set(feeder.followers.names if feeder.followers else ())
    if not names:
        return np.zeros(len(feeder.loads.node), dtype=bool)
    return np.array([name in names for name in feeder.loads.names], dtype=bool)


class Attachment:
    """The ports of a feeder's followers. Voltages and currents there are per unit on each rating.

    With no `grounding` there are none, and their load phases stay, as the angle model has them.
    """

    def __init__(self, feeder: Feeder, grounding: Grounding | None, node_island: Ints) -> None:
        self.rows = rows = (grounding and feeder.followers) or _none()
        self.devices = followers(rows.table, feeder.frequency)
        count, add = rows.table.ports[rows.row], summing(rows.row, len(rows.idle))
        self.share = rows.table.rating[rows.row] / count
        """MVA: each port's part of its rating."""
        self.island: Ints = node_island[rows.node[np.searchsorted(rows.row, range(len(rows.idle)))]]
        """Of each row."""
        self.replaced = replaced(feeder) & (grounding is not None)
        self._parts = rows.parts[:, np.isin(rows.names, picked(feeder.loads.names, self.replaced))]

        nothing = np.zeros(len(feeder.voltage), dtype=bool)
        supplied = grounding.supplied if grounding else nothing
        floating = (grounding.floating if grounding else nothing)[rows.node]
        back = rows.return_node
        between = (back != GROUND) & (feeder.node_phase[back] <= PHASES)
        # Three phases that have no neutral, or find no ground, have a star point of their own.
        star = (count == PHASES) & ((rows.table.wires == 3) | (add @ floating > 0))[rows.row]
        works = supplied[rows.node] & np.where(between, supplied[back], star | ~floating)
        self.live: Bools = add @ ~works == 0
        """The rows that have a supply at every port."""
        self._stranded = ~self.live & (add @ (supplied[rows.node] | (between & supplied[back])) > 0)
        self.connected: Bools = self.live & ~rows.idle
        """Those of them that are in the steady state."""
        across = incidence(rows.node, np.where(star, GROUND, back), len(supplied))
        across = across - sparse.diags_array(star / PHASES) @ add.T @ add @ across
        self.across: Matrix = sparse.diags_array(self.live[rows.row] / rows.level) @ across
        """The matrix from the node voltages to the ports'."""
        self.draws: Matrix = self.across.T @ sparse.diags_array(self.share)
        """The matrix from the ports' currents to those that the nodes draw."""

    def asked(self, nominal: Complexes) -> Complexes:
        """The power that each row is to draw, from columns of the load phases' `nominal` ones."""
        drawn = np.asarray(self._parts @ nominal[self.replaced], dtype=complex)
        return np.asarray(drawn / self.rows.table.rating[:, None])

    def objections(self) -> Iterator[Note]:
        if names := picked(self.rows.table.labels, self._stranded):
            text = (
                "A device has a supply on only some of its phases, or finds no ground reference, "
                "and is left out. Supply each phase, or connect it between phases with wires 3."
            )
            yield Note("warning", text, names, overturns=True)


class FollowerPorts(NamedTuple):
    """An `Attachment` in steady states, with a column for each."""

    attachment: Attachment
    voltage: Complexes
    """Across each port."""
    asked: Complexes
