"""Which network bus each node of a feeder turns with.

What a row of the inverter table holds:

- `88`: All phases of bus 88.
- `88.1`, `88.1.2`: Those phases, unless a bus has that very name. A neutral or 0 in the list
  changes nothing.
- No impedance: The inverter holds those nodes, and all that are joined to them.
- An impedance: It holds inner nodes behind that impedance. Its phases share the rating equally.
- Rows without impedance on the same or joined nodes: One inverter. Damping, τ, rating, swing and
  bounds add, and costs are averaged. It is `fixed` if all rows are; otherwise a fixed row's damping
  enters both bounds.
- The same, on buses joined by only some phases: One inverter on all the rows' nodes, named `b + c`.
  An open-delta regulator's jumper is such a join.
- Rows with impedance at one place: Separate inverters, named `88`, `88 #2` and so on.

A row on an unknown or dead bus is refused. So is one on a stiff bus, unless it has an impedance.

Each phase of an inverter is a voltage source to the bus's neutral wire, or to ground where there is
none. An inverter without impedance also holds that wire, which grounds it there. Only the full
model has three-wire sources.

Loads on the nodes that an inverter holds are constant powers. They count in its output, and so
against its rating, but move no coupling. Buses keep the order of the feeder, whatever that of the
table.
"""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.feeder import GROUND, Feeder
from droopcert.core.inverters import Inverters
from droopcert.core.names import PARALLEL, folded, picked
from droopcert.core.origin import PASSIVE
from droopcert.grid.circuit import components, largest, marked, reached, touched
from droopcert.grid.joining import Joining
from droopcert.grid.terminals import Terminals, added_up, locate, merged_name


def _none() -> Ints:
    return np.empty(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Placement:
    """The network's buses, in the order of the feeder's."""

    names: tuple[str, ...]
    aliases: dict[str, int]
    feeder_bus: Ints
    """The feeder's bus at which each stands."""
    stiff: Ints
    inverters: Inverters
    of_row: Ints
    """The bus that each row of the table became. With no table, each inverter is a row."""
    merged: tuple[str, ...]
    """The inverters that are the sum of several rows."""
    every_bus: bool
    holder: Ints
    """For each node of the feeder, the bus that holds it directly, or `PASSIVE`."""
    claimed: Bools
    """The nodes that an inverter is connected to, directly or through its impedance."""
    beyond: tuple[str, ...] = ()
    """The buses with phases that are held although no row is on them, or joined to them."""

    # One entry for each inner node, behind a coupling impedance.
    inner_holder: Ints = field(default_factory=_none)
    terminal: Ints = field(default_factory=_none)
    return_node: Ints = field(default_factory=_none)
    """The neutral wire at its terminal's bus, or `GROUND`."""
    portion: Floats = field(default_factory=lambda: np.empty(0))
    """Its part of whatever the inverters at its terminal take over."""

    @property
    def inverter_buses(self) -> Ints:
        return np.delete(np.arange(len(self.names)), self.stiff)


def place(feeder: Feeder, joining: Joining, table: Inverters | None) -> Placement:
    buses, bus = len(feeder.bus_names), feeder.node_bus
    live = marked(buses, joining.leader[bus[joining.phase]])
    stiff = marked(buses, joining.leader[bus[feeder.source_nodes]]) & live
    if table is None:
        if not (live & ~stiff).any():
            raise InputError(
                f"{feeder.name} has no live bus apart from the grid's, so it has no inverter"
            )
        return _every_bus(feeder, joining, live, stiff, None)
    terminals = locate(feeder, joining, table)
    # A table that names each bus by a member with all its phases says what no table says.
    phases = np.bincount(bus[joining.phase], minlength=buses)
    leader = joining.leader[terminals.bus]
    named = marked(buses, leader[terminals.whole & (phases[terminals.bus] == phases[leader])])
    if not table.impedance.any() and (named | stiff)[live].all():
        _refuse_stiff(table, terminals, stiff[leader])
        unnamed = joining.phase & ~stiff[joining.leader[bus]]
        unnamed &= ~reached(joining.junction, terminals.node)
        beyond = picked(feeder.bus_names, np.unique(bus[unnamed]))
        return replace(_every_bus(feeder, joining, live, stiff, (table, leader)), beyond=beyond)
    return _tabled(feeder, joining, table, terminals)


def _every_bus(
    feeder: Feeder, joining: Joining, live: Bools, stiff: Bools, rows: tuple[Inverters, Ints] | None
) -> Placement:
    feeder_bus = np.flatnonzero(live)
    of_bus = np.where(live, np.cumsum(live) - 1, PASSIVE)[joining.leader]
    holder = np.where(joining.phase | joining.neutral, of_bus[feeder.node_bus], PASSIVE)
    names = picked(feeder.bus_names, feeder_bus)
    followers = np.flatnonzero((of_bus >= 0) & ~live)
    aliases = dict(
        zip(picked(feeder.bus_names, followers), of_bus[followers].tolist(), strict=True)
    )
    moving = picked(names, ~stiff[feeder_bus])
    merged: tuple[str, ...] = ()
    if rows is None:
        inverters, of_row = Inverters.at(moving), np.flatnonzero(~stiff[feeder_bus])
    else:
        table, leader = rows
        inverter = (np.cumsum(live & ~stiff) - 1)[leader]
        inverters, of_row = added_up(table, inverter, moving), of_bus[leader]
        merged = picked(moving, np.bincount(inverter) > 1)
        known = set(feeder.bus_names)
        typed = zip(table.bus, of_row.tolist(), strict=True)
        aliases |= {name: bus for name, bus in typed if name not in known}
        aliases = _own_names(feeder, table, of_bus[leader]) | aliases
    claimed = (holder >= 0) & ~stiff[joining.leader[feeder.node_bus]]
    return Placement(
        names=names,
        aliases=aliases,
        feeder_bus=feeder_bus,
        stiff=np.flatnonzero(stiff[feeder_bus]),
        inverters=inverters,
        of_row=of_row,
        merged=merged,
        every_bus=True,
        holder=holder,
        claimed=claimed,
    )


def _tabled(feeder: Feeder, joining: Joining, table: Inverters, terminals: Terminals) -> Placement:
    nodes, rows, bus = len(feeder.node_bus), len(table.bus), feeder.node_bus
    direct = (table.impedance == 0)[terminals.row]
    junction = joining.junction[terminals.node]
    sources = feeder.source_nodes[feeder.voltage[feeder.source_nodes] != 0]
    on_grid = direct & marked(nodes, joining.junction[sources])[junction]
    _refuse_stiff(table, terminals, marked(rows, terminals.row[on_grid]))
    if (unrated := np.flatnonzero((table.impedance != 0) & ~(table.rating > 0))).size:
        raise InputError(
            f"{table.places[unrated[0]]}: a coupling impedance is per unit on the rating; give one"
        )

    # A unit is an inverter, made of the rows that share a node directly, or after those a source.
    unit = components(rows + nodes, terminals.row[direct], rows + junction[direct])[:rows]
    first = np.unique(unit, return_index=True)[1]
    grids, grid = np.unique(joining.leader[bus[sources]], return_inverse=True)
    names = _inverter_names(feeder, joining, table, terminals, unit)
    names += [feeder.bus_names[k] for k in grids]
    feeder_bus = np.r_[terminals.bus[first], grids]
    lowest = np.full(len(feeder_bus), nodes)
    np.minimum.at(lowest, unit[terminals.row], junction)
    order = np.lexsort((lowest, joining.leader[feeder_bus]))
    number = np.argsort(order)
    of_row, stiff = number[unit], number[len(first) :]

    # An inverter's current returns on the neutral wire, so a direct one holds that too. Where
    # several share it, the last has it: at a neutral's voltage, whose angle it follows is moot.
    held, wire = np.full(nodes, PASSIVE), neutral_wires(feeder, joining)
    back = np.r_[wire[bus[terminals.node[direct]]], wire[bus[sources]]]
    owner = np.r_[of_row[terminals.row[direct]], stiff[grid]]
    np.maximum.at(held, joining.junction[back[back != GROUND]], owner[back != GROUND])
    held[junction[direct]] = of_row[terminals.row[direct]]
    held[joining.junction[sources]] = stiff[grid]
    holder = held[joining.junction]
    claimed = marked(nodes, junction)[joining.junction] | ((holder >= 0) & ~np.isin(holder, stiff))

    unique = _numbered([names[k] for k in order], marked(len(feeder_bus), stiff))
    moving = picked(unique, ~marked(len(feeder_bus), stiff))
    inverter = np.unique(of_row, return_inverse=True)[1]
    inner = np.flatnonzero(~direct)
    inner = inner[np.argsort(of_row[terminals.row[inner]], kind="stable")]
    return Placement(
        names=unique,
        aliases=_aliases(feeder, joining, table, terminals, of_row, holder),
        feeder_bus=feeder_bus[order],
        stiff=np.sort(stiff),
        inverters=added_up(table, inverter, moving),
        of_row=of_row,
        merged=picked(moving, np.bincount(inverter) > 1),
        every_bus=False,
        holder=holder,
        claimed=claimed,
        inner_holder=of_row[terminals.row[inner]],
        terminal=terminals.node[inner],
        return_node=wire[terminals.bus[terminals.row[inner]]],
        portion=portions(table, terminals, junction)[inner],
    )


def neutral_wires(feeder: Feeder, joining: Joining) -> Ints:
    """Each bus's neutral that runs along a line, or `GROUND`. A star point that floats is none."""
    lines = feeder.branches.closed & np.isin(feeder.branches.kind, ["line", "switch"])
    wires = np.flatnonzero(joining.neutral & touched(feeder, lines))
    buses, first = np.unique(feeder.node_bus[wires], return_index=True)
    wire = np.full(len(feeder.bus_names), GROUND)
    wire[buses] = wires[first]
    return wire


def shares(group: Ints, rating: Floats) -> Floats:
    """Each one's part of its group, by rating. One with none counts as the mean of the others."""
    rated = rating > 0
    count, total = np.bincount(group, rated), np.bincount(group, np.where(rated, rating, 0))
    mean = np.divide(total, count, out=np.ones(len(count)), where=count > 0)
    weight = np.where(rated, rating, mean[group])
    share: Floats = weight / np.bincount(group, weight)[group]
    return share


def portions(table: Inverters, terminals: Terminals, junction: Ints) -> Floats:
    """For each phase of each row, its part of the `junction` that it is on, by rating."""
    return shares(junction, (table.rating / np.bincount(terminals.row))[terminals.row])


def _refuse_stiff(table: Inverters, terminals: Terminals, stiff: Bools) -> None:
    if stiff.any():
        row = int(np.argmax(stiff))
        raise InputError(
            f"{table.places[row]}: bus {terminals.names[row]} is stiff: the grid holds it. "
            "Island the feeder, give this inverter a coupling impedance, or leave it out."
        )


def _inverter_names(
    feeder: Feeder, joining: Joining, table: Inverters, terminals: Terminals, unit: Ints
) -> list[str]:
    _, first, count = np.unique(unit, return_index=True, return_counts=True)
    names = [terminals.names[row] for row in first]
    order = np.argsort(unit[terminals.row], kind="stable")
    starts = np.searchsorted(unit[terminals.row[order]], np.arange(len(first) + 1))
    for k in np.flatnonzero(count > 1):
        pairs = order[starts[k] : starts[k + 1]]
        # Rows that share one node turn together on all of theirs, which may be at several buses.
        typed = dict.fromkeys(picked(table.bus, terminals.row[pairs]))
        names[k] = merged_name(feeder, joining, terminals, pairs) or PARALLEL.join(typed)
    return names


def _numbered(names: list[str], stiff: Bools) -> tuple[str, ...]:
    """The names, with "#2" and so on after those that repeat. Inverters have first choice."""
    seen: Counter[str] = Counter()
    for k in np.argsort(stiff, kind="stable"):
        name = names[k]
        seen[name] += 1
        if seen[name] > 1:
            names[k] = f"{name} (grid)" if stiff[k] else f"{name} #{seen[name]}"
    return tuple(names)


def _aliases(
    feeder: Feeder,
    joining: Joining,
    table: Inverters,
    terminals: Terminals,
    of_row: Ints,
    holder: Ints,
) -> dict[str, int]:
    """The names as typed, and each bus of the feeder at which just one network bus stands."""
    held, buses = np.flatnonzero(joining.phase & (holder >= 0)), len(feeder.bus_names)
    at = joining.leader[np.r_[feeder.node_bus[held], terminals.bus]]
    bus = np.r_[holder[held], of_row] + 1.0
    only = largest(at, bus, buses)
    only[at[bus != only[at]]] = 0
    found = np.flatnonzero(only[joining.leader])
    target = (only[joining.leader[found]] - 1).astype(int).tolist()
    aliases = dict(zip(picked(feeder.bus_names, found), target, strict=True))
    aliases |= dict(zip(table.bus[::-1], of_row[::-1].tolist(), strict=True))
    return _own_names(feeder, table, of_row) | aliases


def _own_names(feeder: Feeder, table: Inverters, of_row: Ints) -> dict[str, int]:
    """The network bus of each inverter whose name could mean no other, and no bus of the feeder."""
    count = Counter(map(folded, filter(None, table.name)))
    return {
        name: bus
        for name, bus in zip(table.name, of_row.tolist(), strict=True)
        if name and count[folded(name)] == 1 and not feeder.bus_lookup.matches(name)
    }
