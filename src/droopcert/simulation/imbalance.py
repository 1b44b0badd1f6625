"""Where the power of an event enters the circuit, and the imbalance that it makes."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Ints
from droopcert.core.errors import InputError, placed
from droopcert.core.network import Network
from droopcert.grid.circuit import summing
from droopcert.grid.distribution_factors import distributed
from droopcert.grid.joining import join
from droopcert.simulation.events import Event
from droopcert.simulation.starts import inverter_at
from droopcert.simulation.switching import Switched


def imbalances(intact: Network, state: Switched, events: Sequence[Event]) -> sparse.csr_array:
    """Shape (inverters, events): the imbalance that 1 MW at each event's bus makes."""
    after = state.network
    if after.origin is None or not events:  # Each bus is then its inverter's source.
        buses = np.array([_inverter(intact, event) for event in events], dtype=np.intp)
        return sparse.csr_array(summing(buses, intact.n_inverters))
    fed = infeeds(intact, events)
    return sparse.csr_array(distributed(after.origin, after.n_buses, fed)[after.inverter_buses])


def infeeds(
    network: Network, events: Sequence[Event], phases: Bools | None = None
) -> sparse.csr_array:
    """Shape (nodes, events): the part of each event's power that enters at each node.

    A bus's live phases, or those among `phases`, share it equally. At an inverter it enters at the
    terminal, outside any coupling impedance.
    """
    if (origin := network.origin) is None:
        buses = network.inverter_buses[[_inverter(network, event) for event in events]]
        return sparse.csr_array(summing(buses, network.n_buses))
    circuit = origin.circuit
    live = join(circuit).phase if phases is None else phases
    owner = np.where(live, origin.holder, -1)
    owner[len(origin.feeder.node_bus) :] = -1
    inverters = {*network.names, *network.aliases}

    def nodes(event: Event) -> Ints:
        bus = circuit.bus_lookup.get(event.at)
        if event.at in inverters or bus is None or circuit.bus_names[bus] != event.at:
            held = network.inverter_buses[_inverter(network, event)]
            behind, terminal = origin.terminals
            return np.concatenate([np.flatnonzero(owner == held), terminal[behind == held]])
        if not (found := np.flatnonzero((circuit.node_bus == bus) & live)).size:
            raise InputError(
                f"{event.place}: bus {event.at!r} is dead, so no power can be fed in there"
            )
        return found

    each = [nodes(event) for event in events]
    counts = np.array([len(at) for at in each])
    place = np.concatenate(each), np.repeat(np.arange(len(events)), counts)
    return sparse.csr_array((np.repeat(1 / counts, counts), place), (len(live), len(events)))


def _inverter(network: Network, event: Event) -> int:
    with placed(event.place):
        return inverter_at(network, event.at)
