"""The voltage at every node during a run. The integration itself needs only those at the ports."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Complexes
from droopcert.core.feeder import Loads
from droopcert.core.network import Network
from droopcert.full.integrator import Forcing, Piece
from droopcert.full.network.outputs import NodeVoltages
from droopcert.full.network.wiring import Wiring
from droopcert.full.plant import Plant
from droopcert.full.switched import SwitchedPlant, present_in, rewired
from droopcert.grid.circuit import Matrix
from droopcert.grid.powerflow import PowerFlowError, solve
from droopcert.simulation.outcome import Stopped


class Nodes(NamedTuple):
    """The node voltages at some times: each of `effects` times its `causes`, a column a time.

    The first effect is the steady state that the others are changes from.
    """

    network: Network
    wiring: Wiring
    effects: tuple[NodeVoltages, ...]
    causes: tuple[np.ndarray, ...]

    @property
    def last(self) -> NodeVoltages:
        pairs = zip(self.effects, self.causes, strict=True)
        terms = [[part @ cause[:, -1] for part in effect] for effect, cause in pairs]
        return NodeVoltages(*np.sum(terms, axis=0))


def steady_nodes(network: Network, wiring: Wiring, voltage: Complexes, times: int = 1) -> Nodes:
    column = voltage[:, None]
    return Nodes(network, wiring, (NodeVoltages(column, column),), (np.ones((1, times)),))


class NodeReader:
    """Of a plant whose events draw their power at these `places`."""

    def __init__(self, plant: Plant, places: Matrix) -> None:
        self._plant, self._places = plant, places
        self._drive: Forcing | None = None

    def of(self, piece: Piece) -> Nodes:
        network, system, drive, time, y = piece
        if system is None:
            load = drive.loads(time[-1:])[0][:, 0]
            return steady_nodes(network, *self._without_sources(network, load), len(time))
        if drive is not self._drive:
            self._drive, self._effects = drive, _effects(system, drive)
        model, x = system.model, system.change(y)
        circuit = model.causes(x, model.assembly.outputs(x + model.base))
        causes = np.ones((1, len(time))), np.vstack(circuit), *drive.shapes(time)
        return Nodes(network, system.ports.wiring, self._effects, causes)

    def _without_sources(self, network: Network, load: Complexes) -> tuple[Wiring, Complexes]:
        """Nothing has a state then, so whatever the grid supplies follows the power flow."""
        assert network.origin is not None
        plant, wiring = self._plant, rewired(self._plant, network, present_in(network))
        if not wiring.live.any():
            return wiring, wiring.feeder.voltage
        loads, drawn = wiring.feeder.loads, self._places @ load
        nodes, factor = np.flatnonzero(drawn), network.origin.change.factors(loads)
        loads = replace(loads, power=factor * loads.power, regulates=0 * factor > 0)
        loads += Loads.of(["event"] * len(nodes), nodes, drawn[nodes])
        try:
            solved = solve(replace(wiring.feeder, loads=loads, voltage=plant.feeder.voltage))
        except PowerFlowError:
            raise Stopped("the grid alone cannot carry the load") from None
        return wiring, solved.voltage


def _effects(system: SwitchedPlant, drive: Forcing) -> tuple[NodeVoltages, ...]:
    steady = system.ports.steady.voltage[:, None]
    drawn = sparse.csc_array(system.drawn @ drive.amounts.conj())
    return NodeVoltages(steady, steady), system.outputs.by_circuit, *system.outputs.by_inputs(drawn)
