"""From a feeder to a network."""

from dataclasses import replace

import numpy as np

from droopcert.grid.circuit import Currents, marked, picked, summing
from droopcert.grid.joining import join, source_buses
from droopcert.grid.kron import Reduction
from droopcert.model.feeder import Feeder
from droopcert.model.inverters import Inverters
from droopcert.model.network import Network
from droopcert.model.origin import PASSIVE, Origin


def reduce(feeder: Feeder, table: Inverters | None = None, *, islanded: bool = False) -> Network:
    """The network of a feeder at its operating point."""
    if table is not None:
        raise NotImplementedError("inverter tables")
    circuit, bus = feeder, feeder.node_bus
    fed = Currents(feeder)(feeder.voltage[:, None])[:, 0]
    source = complex((feeder.voltage * fed.conj())[feeder.source_nodes].sum())
    if islanded:
        closed = feeder.branches.closed & (feeder.branches.kind != "source")
        circuit = replace(
            feeder,
            branches=replace(feeder.branches, closed=closed),
            voltage=np.where(source_buses(feeder)[bus], 0, feeder.voltage),
            source_nodes=feeder.source_nodes[:0],
        )
    joining = join(circuit)
    own = joining.phase | joining.neutral
    leaders = np.flatnonzero(marked(len(feeder.bus_names), joining.leader[bus[own]]))
    holder = np.where(own, np.searchsorted(leaders, joining.leader[bus]), PASSIVE)
    reduction = Reduction(circuit, joining, holder, len(leaders))
    voltage = circuit.voltage[:, None]
    power = (summing(holder, len(leaders)) @ (voltage * Currents(circuit)(voltage).conj()))[:, 0]
    stiff = np.unique(holder[circuit.source_nodes])
    names = picked(feeder.bus_names, leaders)
    moving = np.delete(np.arange(len(leaders)), stiff)
    return Network(
        *reduction.ends,
        coupling=reduction.couplings(voltage, circuit.loads.power[:, None])[..., 0],
        stiff=stiff,
        names=names,
        coordinates=feeder.coordinates[leaders],
        power=power,
        inverters=Inverters.at(picked(names, moving)),
        origin=Origin(
            feeder, table, islanded, source, circuit, holder, power[moving], feeder.notes
        ),
    )
