"""The currents that a load step draws from the nodes."""

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Complexes, Ints
from droopcert.full.network.ports import Ports
from droopcert.full.network.steady import quotient
from droopcert.full.network.wiring import Wiring
from droopcert.grid.circuit import Matrix, incidence, summing
from droopcert.grid.grounding import Grounding
from droopcert.grid.placement import neutral_wires


def step_places(wiring: Wiring, buses: Ints, phases: Ints | None = None) -> Matrix:
    """Each node's part in a step at each of these buses: on one of `phases`, or for 0 on all."""
    bus = np.where(wiring.supplied, wiring.feeder.node_bus, -1)
    member = summing(bus, len(wiring.feeder.bus_names))[buses]
    if phases is not None and phases.any():
        step, node = sparse.coo_array(member).coords
        chosen = (phases[step] == 0) | (phases[step] == wiring.feeder.node_phase[node])
        member = sparse.csr_array((chosen * 1.0, (step, node)), member.shape)
        member.eliminate_zeros()
    return member.T @ sparse.diags_array(1 / member.sum(axis=1))


def step_currents(ports: Ports, buses: Ints, phases: Ints | None = None) -> Matrix:
    """The currents of 1 MW at each of the `step_places`."""
    places = step_places(ports.wiring, buses, phases)
    return drawn_currents(ports.wiring, ports.steady.voltage, places)


def drawn_currents(
    wiring: Wiring, voltage: Complexes, places: Matrix, grounding: Grounding | None = None
) -> Matrix:
    """The currents of the MW that each column of `places` draws at the nodes.

    Each is in line with its `voltage`, and returns on its bus's neutral wire if there is one.
    Phases with no ground reference draw it between them, as a star of resistors does, so one
    alone draws nothing. `grounding` is that of the circuit after any switching.
    """
    feeder, nodes = wiring.feeder, len(voltage)
    back = neutral_wires(feeder, wiring.joining)[feeder.node_bus]
    across = incidence(np.arange(nodes), back, nodes)
    current = quotient(np.ones(nodes, dtype=complex), across @ voltage).conj()
    floating = (grounding or wiring.grounding).floating
    drawn = across.T @ sparse.diags_array(current * ~floating) @ places
    star = sparse.coo_array(sparse.diags_array(floating * 1.0) @ places)
    star.eliminate_zeros()
    if star.nnz:
        node, column = np.array(star.coords, dtype=np.intp)
        add, phases = summing(column, star.shape[1]), np.bincount(column)[column]
        leg = voltage[node] - (add @ voltage[node])[column] / phases
        legs = quotient((add @ star.data)[column] * leg, (add @ np.abs(leg) ** 2)[column])
        drawn = drawn + sparse.coo_array((legs, star.coords), star.shape)
    return sparse.csc_array(drawn)
