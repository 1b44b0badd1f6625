"""A network's couplings at many operating points at once."""

from functools import cached_property

import numpy as np

from droopcert.grid.joining import join
from droopcert.grid.kron import Reduction
from droopcert.grid.operation import Operation
from droopcert.grid.powerflow import PowerFlow
from droopcert.model.arrays import Bools, Complexes
from droopcert.model.errors import InputError
from droopcert.model.network import Network

# Steps are reduced in blocks of about this many node voltages.
_BLOCK = 30_000


class Steps:
    """Set up once for a network from `reduce`, and then asked for any number of batches.

    Each answer is the couplings, of shape (steps, 2, lines) in the network's line order, and
    whether each step has an operating point. Where it has none, its couplings are NaN.
    Nodes and legs are those of `network.origin.feeder`.
    """

    def __init__(self, network: Network) -> None:
        if (origin := network.origin) is None:
            raise InputError("this network was made from arrays, so it has no loads to vary")
        self._feeder = origin.feeder
        self._operation = operation = Operation(origin.feeder, origin.table, origin.islanded)
        joining = operation.joining if operation.placement.every_bus else join(origin.circuit)
        self._reduction = Reduction(origin.circuit, joining, origin.holder, network.n_buses)

    def at_power(self, power: Complexes) -> tuple[Complexes, Bools]:
        """Solve the power flow with each row of `power` (steps, legs) as the legs' power."""
        if self._feeder.prescribed:
            return self.at_voltage(np.tile(self._feeder.voltage, (len(power), 1)), power)
        given = np.asarray(power, dtype=complex).T
        voltage, solved = self._flow.steps(given)
        with np.errstate(invalid="ignore"):
            return self._reduce(voltage, self._flow.drawn(voltage, given), solved)

    def at_voltage(
        self, voltage: Complexes, power: Complexes | None = None
    ) -> tuple[Complexes, Bools]:
        """Take each row of `voltage` (steps, nodes) as a solution, with the legs drawing `power`.

        Loads are implied by the voltages. `power` matters only to inverters behind impedances,
        to islands that share an import, and to neutrals; it defaults to the feeder's.
        """
        drawn = self._feeder.loads.power if power is None else power
        drawn = np.broadcast_to(drawn, (len(voltage), len(self._feeder.loads.power)))
        live = self._feeder.voltage != 0
        solved = np.isfinite(voltage).all(axis=1) & ((voltage != 0) == live).all(axis=1)
        return self._reduce(voltage.T, drawn.T, solved)

    @cached_property
    def _flow(self) -> PowerFlow:
        return PowerFlow(self._feeder)

    def _reduce(
        self, voltage: Complexes, power: Complexes, solved: Bools
    ) -> tuple[Complexes, Bools]:
        shape = len(solved), *self._reduction.ends.shape
        coupling, good = np.full(shape, np.nan, dtype=complex), np.zeros(len(solved), dtype=bool)
        steps, width = np.flatnonzero(solved), max(_BLOCK // len(voltage), 1)
        for first in range(0, len(steps), width):
            block = steps[first : first + width]
            set_voltage, drawn, found = self._operation.set_points(
                np.ascontiguousarray(voltage[:, block]), power[:, block]
            )
            if not found.all():
                block, set_voltage, drawn = block[found], set_voltage[:, found], drawn[:, found]
            if block.size:
                coupling[block] = self._reduction.couplings(set_voltage, drawn).transpose(2, 0, 1)
                good[block] = True
        return coupling, good
