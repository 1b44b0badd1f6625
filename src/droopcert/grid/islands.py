"""The islands of a feeder: those that opening some branches makes, and those that its file has.

An island becomes a feeder of its own, whose source stands where its supply entered. Removing that
source is then ordinary islanding. Buses, nodes and branches keep their numbers, but beyond the
island every node is dead, every branch is open and no load is left.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from droopcert.core.arrays import Bools, Complexes, Ints
from droopcert.core.errors import InputError, counted, listed, placed
from droopcert.core.feeder import Feeder, Island, Note
from droopcert.core.inverters import Inverters
from droopcert.core.names import picked
from droopcert.core.profile import Profile
from droopcert.grid.circuit import (
    PHASES,
    coupled,
    find_branches,
    links,
    loads_within,
    marked,
    reached,
    touched,
)
from droopcert.grid.energising import energised
from droopcert.grid.joining import source_buses
from droopcert.grid.switching import switched, with_switches
from droopcert.grid.terminals import buses_of
from droopcert.grid.time_series import drawn_in_steps, rescaled

_SUGGESTED, _TRIED = 3, 12
"""How many branches an error suggests, and how many are tried to find them."""


def find_island(
    feeder: Feeder, table: Inverters | None, names: Sequence[str], islanded: bool
) -> tuple[Feeder, Inverters | None, Island | None]:
    """The feeder with every island energised, the rows to study, and the island that they are in.

    The branches with these `names` are to be opened. With none, there is no island if every row
    is on the grid, or if the whole feeder is `islanded`.
    """
    with placed("--island-at"):
        named = {name: find_branches(feeder, [name]) for name in names}
    opened = tuple(dict.fromkeys(k for found in named.values() for k in found.tolist()))
    if table is None and not opened:
        return feeder, table, None
    live = marked(len(feeder.bus_names), feeder.node_bus[feeder.voltage != 0])
    homes = np.flatnonzero(live & ~source_buses(feeder))
    homes = homes if table is None else buses_of(feeder, table)
    apart = with_switches(feeder, opened, ())
    inside, is_off_grid = _off_grid(apart, homes)
    for name, branches in named.items():
        if not (touched(feeder, marked(len(feeder.branches.names), branches)) & inside).any():
            raise InputError(_islands_nothing(feeder, apart, name, branches, table, homes))
    dead = is_off_grid & ~live[homes]
    if table is not None and dead.any():
        notes = _without(feeder.notes, _names_at(feeder, inside), "left out")
        feeder = energised(replace(feeder, notes=notes), table, homes, dead)
    # The angle model certifies a live island together with the rest, as it does with no table.
    has_droop = table is not None and table.has_frequency_droop.any()
    is_apart = dead.any() or (has_droop and feeder.source_nodes.size and is_off_grid.any())
    if not (opened or (is_apart and not islanded)):
        return feeder, table, None
    if table is not None and not is_off_grid.all():
        count = counted(int((~is_off_grid).sum()), "inverter stays", "inverters stay")
        text = f"{count} on the grid, and the result is about the island only."
        note = Note("warning", text, picked(table.labels, ~is_off_grid))
        feeder = replace(feeder, notes=(*feeder.notes, note))
        table = table.take(np.flatnonzero(is_off_grid))
    crossing = _touching(feeder, inside) & _touching(feeder, ~inside)
    at = opened or tuple(np.flatnonzero(crossing & ~feeder.branches.closed).tolist())
    return feeder, table, Island(picked(feeder.branches.names, np.array(at, np.intp)), inside)


def isolated(whole: Feeder, island: Island) -> Feeder:
    """The island of a solved feeder, as a feeder of its own."""
    apart = switched(whole, opened=island.at)
    inside, branches, loads = island.nodes, apart.branches, apart.loads
    beyond, kept = _touching(apart, ~inside), inside[loads.node]
    supply = np.r_[apart.source_nodes, apart.cut_nodes]
    cause = "it is not within the island, and the rest of the feeder is left out."
    shed = ~kept & ~loads.generator & loads_within(whole, whole.voltage != 0)
    shed &= ~reached(coupled(apart), apart.source_nodes)[loads.node]
    notes = _without(apart.notes, _names_at(apart, ~inside) - _names_at(apart, inside), "warning")
    if shed.any():
        text = f"{1000 * loads.power[shed].real.sum():,.4g} kW of load is cut off with no source"
        names = tuple(dict.fromkeys(picked(loads.names, shed)))
        notes += (Note("warning", f"{text}, and is left out.", names),)
    return replace(
        apart,
        voltage=np.where(inside, apart.voltage, 0),
        branches=replace(branches, closed=branches.closed & ~beyond),
        loads=loads.take(kept),
        source_nodes=supply[inside[supply]],
        cut_nodes=supply[:0],
        unclosable={**apart.unclosable, **dict.fromkeys(np.flatnonzero(beyond).tolist(), cause)},
        notes=notes,
        unscheduled=None,
        island=replace(island, whole=whole),
    )


def island_profile(profile: Profile, island: Island) -> Profile:
    """The island's part of a profile of the whole feeder.

    The voltage where its supply entered, and all taps, stay as they are in the snapshot.
    """
    whole = profile.feeder
    feeder, kept = isolated(whole, island), island.nodes[whole.loads.node]
    drawn, notes = drawn_in_steps(profile, kept), profile.notes
    if profile.solutions is not None:
        notes += (Note("assumed", "In the island, taps and capacitors stay as in the snapshot."),)

    def power(start: int, stop: int) -> Complexes:
        return rescaled(feeder, drawn(start, stop).T, whole.voltage, feeder.voltage).T

    return Profile(feeder, profile.labels, power, notes=notes, files=profile.files)


def outside(feeder: Feeder) -> tuple[Bools, Bools]:
    """The buses and the branches that are left out, because they lie wholly beyond the island."""
    inside = np.ones(len(feeder.node_bus), dtype=bool)
    if feeder.island is None:
        return np.zeros(len(feeder.bus_names), bool), np.zeros(len(feeder.branches.names), bool)
    inside[: len(feeder.island.nodes)] = feeder.island.nodes  # Inverters add nodes after these.
    return ~marked(len(feeder.bus_names), feeder.node_bus[inside]), ~_touching(feeder, inside)


def _off_grid(feeder: Feeder, homes: Ints) -> tuple[Bools, Bools]:
    """The nodes of the parts with no grid and one of these buses; and which of the buses."""
    part, buses, phase = coupled(feeder), len(feeder.bus_names), feeder.node_phase <= PHASES
    on_grid = reached(part, feeder.source_nodes)
    is_off = ~marked(buses, feeder.node_bus[on_grid & phase])[homes]
    return reached(part, marked(buses, homes[is_off])[feeder.node_bus] & phase), is_off


def _touching(feeder: Feeder, nodes: Bools) -> Bools:
    branches = feeder.branches
    return marked(len(branches.names), branches.owner[nodes[branches.row]])


def _names_at(feeder: Feeder, nodes: Bools) -> set[str]:
    """Those of the loads, generators and branches at these nodes."""
    loads = picked(feeder.loads.names, nodes[feeder.loads.node])
    return {*loads, *picked(feeder.branches.names, _touching(feeder, nodes))}


def _without(notes: tuple[Note, ...], names: set[str], topic: str) -> tuple[Note, ...]:
    """The notes, less those of this `topic` that are only about elements with these `names`."""

    def is_moot(note: Note) -> bool:
        return bool(note.names) and all(it.partition(" at ")[0] in names for it in note.names)

    return tuple(note for note in notes if not (note.topic == topic and is_moot(note)))


def _islands_nothing(
    feeder: Feeder, apart: Feeder, name: str, branches: Ints, table: Inverters | None, homes: Ints
) -> str:
    """Why opening these `branches` makes no island, and what would."""
    part, ends = coupled(apart), touched(feeder, marked(len(feeder.branches.names), branches))
    cause = "both of its ends stay on the grid, by another path or on another phase"
    remedy = "Open a branch in each path, with one --island-at for each."
    if (ends & ~reached(part, feeder.source_nodes)).any():
        cause = f"the part behind it has no {'live bus' if table is None else 'inverter'}"
        remedy = "Put one there in the inverter table, or name another branch."
    if table is not None and (others := _would_island(feeder, homes)):
        remedy += f" Each of these would island an inverter: {listed(others, len(others))}."
    return f"--island-at {name} makes no island in {feeder.name}: {cause}. {remedy}"


def _would_island(feeder: Feeder, homes: Ints) -> list[str]:
    """The switches nearest to these buses that each cut one from the grid, or else the lines."""
    branches, entries, size = feeder.branches, links(feeder), len(feeder.node_bus)
    place = branches.row[entries].astype(np.int32), branches.column[entries].astype(np.int32)
    graph = sparse.csr_array((np.ones(len(entries)), place), shape=(size, size))
    starts = np.flatnonzero(np.isin(feeder.node_bus, homes))
    to_home = dijkstra(graph, False, starts, unweighted=True, min_only=True)
    _, before, _ = dijkstra(
        graph, False, feeder.source_nodes, return_predecessors=True, unweighted=True, min_only=True
    )
    on_path = np.zeros(size, dtype=bool)
    for node in starts.tolist():
        while node >= 0 and not on_path[node]:
            on_path[node], node = True, before[node]
    entries = entries[on_path[place[0]] & (before[place[0]] == place[1])]
    owners = branches.owner[entries]
    order = np.lexsort((to_home[branches.row[entries]], branches.kind[owners] != "switch"))
    near = [k for k in dict.fromkeys(owners[order].tolist()) if branches.kind[k] != "source"]
    already = _off_grid(feeder, homes)[1].sum()
    found = [
        k
        for k in near[:_TRIED]
        if _off_grid(with_switches(feeder, [k], ()), homes)[1].sum() > already
    ]
    switches = [k for k in found if branches.kind[k] == "switch"]
    return [branches.names[k] for k in (switches or found)[:_SUGGESTED]]
