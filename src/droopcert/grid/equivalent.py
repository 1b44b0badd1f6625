"""The circuit of a network that was made from arrays, so that it is changed as a feeder is.

Such a network knows the angles of its lines and not of its buses. So each bus is a node at angle
zero, and each line a series admittance behind a phase shifter. The end of a line at bus k then
sends (g + jb) v_k / v_j − K to bus j. Where `power` is given, what it has beyond that is a load.
"""

from dataclasses import replace

import numpy as np

from droopcert.core.case import Case
from droopcert.core.feeder import Branches, Feeder, Loads
from droopcert.core.inverters import Inverters
from droopcert.core.names import picked
from droopcert.core.network import Network
from droopcert.grid.notes import LARGE_MISMATCH


def case_of(network: Network, *, flat: bool = False) -> Case:
    """The case that a network was read from, or else its equivalent. `flat` zeroes its angles."""
    if network.origin is not None:
        return network.origin.case
    names, ends, size, lines = network.names, network.ends, network.n_buses, network.n_lines
    voltage, coupling = np.array(network.voltage), network.coupling
    series, product = network.g + 1j * network.b, voltage[ends].prod(axis=0)
    sent = series * voltage[ends] / voltage[ends[::-1]] - coupling
    drawn = np.array(network.power)
    np.subtract.at(drawn, ends, sent * drawn.any())
    if flat:
        coupling = coupling * np.exp(1j * np.stack([-network.angle, network.angle]))
    uneven = np.flatnonzero(network.mismatch > LARGE_MISMATCH)
    at = np.flatnonzero(drawn)
    feeder = Feeder(
        name="the network",
        bus_names=names,
        coordinates=np.full((size, 2), np.nan),
        node_bus=np.arange(size),
        node_phase=np.zeros(size, dtype=np.intp),
        voltage=voltage.astype(complex),
        nominal=np.ones(size),
        branches=Branches(
            names=network.line_names,
            kind=np.full(lines, "coupling"),
            closed=np.ones(lines, dtype=bool),
            owner=np.repeat(np.arange(lines), 4),
            row=ends[[0, 0, 1, 1]].T.ravel(),
            column=ends[[0, 1, 0, 1]].T.ravel(),
            admittance=(np.stack([series, *-coupling, series]) / product).conj().T.ravel(),
        ),
        loads=Loads.of(picked(names, at), at, drawn[at], exponent=2),
        source_nodes=network.stiff,
        frequency=network.frequency,
        prescribed=True,
        unknown_flow=tuple(uneven.tolist()),
        unknown_power=() if network.power.any() else tuple(np.unique(ends[:, uneven]).tolist()),
    )
    # The lines begin at the inverters' sources, so no impedance lies before them.
    table = network.inverters or Inverters.at(network.inverter_names)
    direct = np.zeros(network.n_inverters, dtype=complex)
    return Case(feeder, replace(table, bus=network.inverter_names, impedance=direct))
