"""What the reduced circuit misses at a single customer or branch, once a disturbance has settled.

It gets the sources' currents right, but not quite the way in which they divide. A load draws its
group's recovery current instead of its own, and no branch's reactance follows the frequency.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Complexes, Floats
from droopcert.full.certificate.local import recovered
from droopcert.full.certificate.split import SplitModel
from droopcert.full.certificate.watched import Watched
from droopcert.grid.circuit import Matrix
from droopcert.numerics.trace import direction

_SPARE = 1.25
"""The errors are worked out to first order, and count this many times."""
_REST = 0.002
"""What is left of them, in pu or ratings for each pu of frequency."""
_SLIGHT = 1e-3
"""Of a limit's room."""


class Unseen:
    """For some `currents` drawn at the nodes, with a column for each input."""

    def __init__(self, system: SplitModel, currents: Matrix, watched: Sequence[Watched]) -> None:
        self._system, self._currents, self._watched = system, currents, watched
        self._ports, self._monitors = system.plant.ports, system.plant.monitors

    def excess(self, size: Floats) -> Floats:
        """The most of any limit's room that is taken unseen, for a signed `size` of each input."""
        ports, found = self._ports, np.zeros(len(size))
        loads = ports.circuit.loads
        grouped = len(loads.group) > len(loads.power)
        if not (self._watched and (grouped or ports.circuit.islands)):
            return found
        nodes, speed = size * self._settled[0], size * self._settled[1]
        missed = self._misplaced(np.split(nodes, 2)[0]) if grouped else 0 * np.split(nodes, 2)[0]
        rest = _REST * np.abs(speed).max(axis=0, initial=0) / ports.omega
        for rows, tests in self._watched:
            limits, half = tests.limits, len(missed)
            error = (rows[:, :half] + rows[:, half:]) @ missed
            if (loading := limits.along[tests.table.limit == "loading_pct"]).size:
                island = ports.wiring.node_island[self._monitors.ratings.node]
                error[loading] += self._drift[:, None] * np.vstack([speed, 0 * size])[island]
            room = np.where(np.isinf(limits.high), limits.low, limits.high) - limits.steady
            scale = np.where(tests.table.unit == "%", 100, 1)
            room[tests.violated] = np.inf
            # Most limits are too far for the largest error to matter. They count by its size.
            most = np.abs(error).max(axis=1)[limits.along] / np.abs(room)
            most += scale * rest.max() / np.abs(room)
            found = np.maximum(found, most[most < _SLIGHT].max(initial=0))
            near = limits.take(k := ~(most < _SLIGHT))
            seen = near.steady[:, None] + rows[near.along] @ nodes
            part = (np.abs(seen + error[near.along]) - np.abs(seen)) / room[k, None]
            part = np.maximum(part, 0) + (scale / np.abs(room))[k, None] * rest
            tested = near.applying(np.arange(len(size)))
            found = np.maximum(found, part.max(axis=0, initial=0, where=tested))
        return _SPARE * found

    @cached_property
    def _settled(self) -> tuple[Complexes, Floats]:
        return self._system.settled(self._currents)

    def _misplaced(self, change: Complexes) -> Complexes:
        """What the node voltages gain on this `change`, if each load recovers by itself."""
        ports = self._ports
        phases, steady = np.flatnonzero(ports.group >= 0), ports.steady
        across, current = ports.wiring.across[phases], ports.load_current[phases, None]
        add, power = ports.add[:, phases], steady.power[phases, None].conj()
        gained = np.zeros_like(change)
        for _ in range(4):
            own = recovered(ports, 1 + across @ (change + gained) / steady.drop[phases, None])
            shared = (add @ (power * own) / (add @ power))[ports.group[phases]]
            gained = steady.drawing(across.T @ (current * (own - shared)))
        return gained

    @cached_property
    def _drift(self) -> Complexes:
        """What each loading gains with 1 rad/s, where the sources' currents stay as they are."""
        ports, monitors = self._ports, self._monitors
        steady, paths, meters = ports._held, ports.wiring.paths, monitors.currents
        admittance, ratings = paths.share - 1j * (1 - paths.share), monitors.ratings
        slope = -1j * (1 / admittance).imag * admittance**2 / ports.omega
        flow = slope * (paths.rows @ steady.voltage)
        drawn = paths.rows.conj().T @ flow
        moved = np.linalg.lstsq(steady.coupling, -steady.shares @ drawn, rcond=1e-9)[0]
        voltage = steady.drawing(drawn) + steady.response @ moved
        by_branch = sparse.csr_array(
            (flow, (paths.branch, np.arange(len(flow)))),
            (len(ports.wiring.feeder.branches.names), len(flow)),
        )
        own = sparse.csr_array(by_branch @ paths.rows.conj())[ratings.branch, ratings.node]
        change = meters.rows @ voltage + own / ratings.normal
        axis = direction(meters.rows @ steady.voltage)
        return np.asarray(100 * change / (monitors.emergency * axis))
