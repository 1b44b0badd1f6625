"""The buses and phases at which a step is asked for."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np

from droopcert.core.errors import InputError, listed, placed, shown
from droopcert.core.feeder import Feeder
from droopcert.core.network import Network
from droopcert.full.certificate.steps import place_names
from droopcert.full.plant import Plant
from droopcert.grid.joining import join

At = str | int | Iterable[str | int]
Places = tuple[tuple[int, int], ...]


def places_of(network: Network, at: At) -> Places:
    """Each as its bus's place in the feeder, and its phase or else 0. None comes twice."""
    names = list(at) if isinstance(at, Iterable) and not isinstance(at, str) else [at]
    if not names or not all(isinstance(name, str | Integral) for name in names):
        raise InputError('at takes a bus or a list of buses, as in at=["hall", "farm.1"].')
    if network.origin is None:
        raise InputError("a network made from arrays has no load steps. Read it from a file.")
    feeder, circuit = network.origin.feeder, network.origin.circuit
    live = join(circuit).phase & (circuit.voltage != 0)
    found = []
    for name in map(str, names):
        with placed(f"the step at {shown(name)}"):
            bus, phase = _parsed(feeder, name)
            phases = np.unique(circuit.node_phase[live & (circuit.node_bus == bus)]).tolist()
            if not phases:
                raise InputError("that bus is dead, or outside the island. Name one that is live.")
            if phase is not None and not (phase and phase in phases):
                own = listed(map(str, phases), len(phases))
                has = "is balanced" if phases == [0] else f"has the live phases {own}"
                raise InputError(f"that bus {has}. Give its name alone, or with one of its phases.")
        found.append((bus, phase or 0))
    return tuple(dict.fromkeys(found))


def names_of(network: Network, places: Places) -> list[str]:
    assert network.origin is not None
    return place_names(network.origin.feeder, *np.reshape(places, (-1, 2)).T.astype(np.intp))


def lit(plant: Plant, places: Places) -> Places:
    """Those that have a supply, whether or not a step there would have a return."""
    feeder, nodes = plant.feeder, plant.ports.wiring.supplied
    buses, phases = feeder.node_bus[nodes].tolist(), feeder.node_phase[nodes].tolist()
    live = {*zip(buses, phases, strict=True), *((bus, 0) for bus in buses)}
    return tuple(place for place in places if place in live)


def supplied(plant: Plant, places: Places) -> Places:
    """Those that can take a step. One phase with no ground reference has no return for it."""
    wiring, feeder, live = plant.ports.wiring, plant.feeder, set(plant.steps()[0].tolist())
    nodes = wiring.supplied & ~wiring.grounding.floating
    alone = set(
        zip(feeder.node_bus[nodes].tolist(), feeder.node_phase[nodes].tolist(), strict=True)
    )
    return tuple(it for it in places if it[0] in live and (not it[1] or it in alone))


def _parsed(feeder: Feeder, name: str) -> tuple[int, int | None]:
    """A bus whose own name has a dot comes first."""
    buses, (stem, _, phase) = feeder.bus_lookup, name.rpartition(".")
    if buses.get(name) is not None or not (stem and phase.isdecimal()):
        return buses.find(name), None
    if buses.get(stem) is None and buses.get(bus := stem.partition(".")[0]) is not None:
        raise InputError(
            f"a step is on all of a bus's phases or on one. Give {bus} or {bus}.{phase}."
        )
    return buses.find(stem), int(phase)
