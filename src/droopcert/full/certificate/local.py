"""What a load step does near its own bus, where the reduced circuit does not look."""

import numpy as np

from droopcert.core.arrays import Complexes, Floats
from droopcert.devices.load import LOWEST
from droopcert.full.network.ports import Ports
from droopcert.grid.circuit import Matrix

_WITHIN_MARGIN = 0.003
"""This much of the margin for the network reduction is for the grouping of loads."""


class LocalResponse:
    """The steady change of the node voltages for 1 MW at some buses, with the sources held.

    `currents` has a column for each bus, and `factor` is as `Requirements.current`.
    """

    def __init__(self, ports: Ports, currents: Matrix, factor: complex) -> None:
        self._ports, self._factor = ports, factor
        # A balanced step needs no path to ground, though its phases' currents do not quite cancel.
        drawn = currents.toarray()
        three_wire = (drawn != 0) * (np.count_nonzero(drawn, axis=0) == 3)
        cancels = np.abs(drawn.sum(axis=0)) < 0.2 * np.abs(drawn).sum(axis=0)
        self._currents = drawn - three_wire * cancels * drawn.sum(axis=0) / 3
        self._change: Complexes = ports.steady.drawing(self._currents * factor)

    @property
    def deliverable(self) -> Floats:
        """The most MW that can reach each bus, which is at the nose of its P-V curve.

        As a constant power, no smaller step moves the bus's voltage by more than half.
        """
        drop = -(self._currents.conj() * self._change).sum(axis=0)
        with np.errstate(divide="ignore"):
            return np.asarray(1 / (2 * (np.abs(drop) + np.abs(drop.real))))

    def grouping_margin(self, size: Floats) -> Floats:
        """The further part of each step of this signed `size` that its loads' grouping may hide.

        A load behind its own service sags by more than its group does. This is the current that the
        loads then draw, less what the groups draw, with half as much again.
        """
        ports, loads = self._ports, self._ports.circuit.loads
        if len(loads.group) == len(loads.power):
            return np.zeros(len(size))
        phases, steady = np.flatnonzero(ports.group >= 0), ports.steady
        power, across = steady.power[phases, None], ports.wiring.across[phases]
        add = ports.add[:, phases]

        def mean(values: Complexes) -> Complexes:
            return np.asarray((add @ (power * values) / loads.power[:, None])[loads.group])

        drawn = across.T @ ports.load_current[phases, None]
        sag = across @ steady.drawing(drawn) / steady.drop[phases, None]
        voltage = 1 + size * (across @ self._change) / steady.drop[phases, None]
        own = recovered(ports, voltage)
        for _ in range(3):
            own = recovered(ports, voltage + (sag - mean(sag)) * own)
        missed = np.abs(add @ (power.conj() * (own - recovered(ports, mean(voltage))))).sum(axis=0)
        part = missed / np.maximum(np.abs(size * self._factor), 1e-300)
        return np.asarray(np.clip(1.5 * part - _WITHIN_MARGIN, 0, 0.9))


def recovered(ports: Ports, voltage: Complexes) -> Complexes:
    """What each load phase that has a state draws beside the circuit's current, over its own."""
    loads, steady, phases = ports.circuit.loads, ports.steady, ports.group >= 0
    level = np.maximum(np.abs(voltage), LOWEST)
    asked = (
        loads.law.power(loads.nominal, level * loads.voltage[:, None]) / steady.power[phases, None]
    )
    held = np.where(steady.generator[phases, None], 1, voltage)
    return np.asarray(asked.conj() * voltage / level**2 - held)
