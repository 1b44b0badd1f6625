"""The supply and the load that a scenario loses, beyond what islanding has lost already."""

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.core.network import Network
from droopcert.core.settings import tabled
from droopcert.grid.circuit import conductors, reached
from droopcert.grid.operating_point import OperatingPoint, Topology
from droopcert.grid.placement import shares
from droopcert.scenarios.aggregation import Aggregation

_NOTHING = 1e-6
"""MW. A loss below this is the rounding of none."""


def losses(point: OperatingPoint, beyond: float, gone: float) -> Floats:
    """MW of supply and of load, a row each. The two parts are as `import_carried` gives them."""
    cut, imported, tripped, dark = point.supply
    if point.change.islanded:
        cut = np.abs(cut - beyond * (cut + imported)) + gone * (cut + imported)
    lost = np.stack([cut + tripped, dark])
    return np.where(np.abs(lost) < _NOTHING, 0.0, lost)


def import_carried(
    network: Network, shared: bool, topology: Topology, aggregation: Aggregation
) -> tuple[float, float]:
    """The parts of an island's removed import that inverters beyond the cuts, and now out, carried.

    The first part never crossed the cuts, so it is not lost. `shared` tells whether the intact
    network's inverters share the import, or one takes it all over.
    """
    assert topology.dispatch is not None
    cuts = topology.dispatch.feeder.cut_nodes
    if not shared:
        return 0.0, float(np.delete(topology.dispatch.shared, cuts).any())
    rating = tabled(network, "rating", np.nan)
    carried = aggregation.total(shares(np.zeros(len(rating), dtype=np.intp), rating))
    beyond = topology.holder[reached(conductors(topology.circuit), cuts)]
    return carried[np.isin(topology.inverter_buses, beyond)].sum(), 1 - carried.sum()
