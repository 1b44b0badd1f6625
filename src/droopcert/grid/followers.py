"""The rows of an inverter table that do not form the grid: their ports and their dispatch."""

from dataclasses import replace
from typing import Any

import numpy as np

from droopcert.core.arrays import Complexes, Ints
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder, Note
from droopcert.core.followers import Followers
from droopcert.core.inverters import NEW, Inverters, with_supplied
from droopcert.core.names import picked
from droopcert.devices.kinds import followers, following_kinds, follows
from droopcert.grid.circuit import bus_level
from droopcert.grid.elements import own_parts
from droopcert.grid.joining import join
from droopcert.grid.placement import neutral_wires
from droopcert.grid.terminals import locate
from droopcert.numerics.trace import nearest_phase

_USUAL_LOADING = 0.9
"""A unit whose rating nothing gives is taken to run at this part of it."""


def forming_rows(table: Inverters) -> tuple[Inverters, Inverters | None]:
    """The rows that are sources, and any others."""
    if not any(table.kind) or not (others := follows(table)).any():
        return table, None
    return table.take(np.flatnonzero(~others)), table.take(np.flatnonzero(others))


def completed(feeder: Feeder, table: Inverters) -> Inverters:
    """With the rating, the wires and the number of ports of each row that forms no grid."""
    output = np.abs(np.asarray(own_parts(feeder, table)[0] @ feeder.loads.power))
    output = np.fmax(output, np.hypot(table.active_power, np.nan_to_num(table.reactive_power)))
    filled: dict[str, Any] = {"rating": table.rating.copy(), "wires": table.wires.copy()}
    for name, kind in following_kinds().items():
        if (rows := np.flatnonzero(np.array(table.kind) == name)).size:
            rating = kind.rating(table.take(rows))
            rating = np.where(rating > 0, rating, output[rows] / _USUAL_LOADING)
            for field, usual in ("rating", rating), ("wires", 3 if kind.wires == 3 else np.nan):
                filled[field][rows] = np.where(np.isnan(own := filled[field][rows]), usual, own)
    for k in np.flatnonzero(follows(table) & ~(filled["rating"] > 0)):
        raise InputError(
            f"{table.places[k].removesuffix(', column bus')}: neither this row nor {feeder.name} "
            f"gives the rating of this {table.kind[k]} unit. Give its rating_kva."
        )
    table = with_supplied(table, **filled)
    row, node, *_ = _ports(feeder, table)
    has_phase = np.bincount(row, feeder.node_phase[node]) > 0
    return replace(table, ports=np.where(follows(table), np.bincount(row), 1), has_phase=has_phase)


def with_estimates(table: Inverters, frequency: float) -> tuple[Inverters, tuple[Note, ...]]:
    """With its kind's own dispatch for each such row that has no element, and any objection."""
    power = np.full(len(table.bus), complex(np.nan, np.nan))
    for rows, device in followers(table, frequency):
        power[rows] = device.dispatch().ravel()
    new = follows(table) & (np.array(table.stands_for) == NEW)
    table = replace(
        table,
        active_power=np.where(new & np.isnan(table.active_power), power.real, table.active_power),
        reactive_power=np.where(
            new & np.isnan(table.reactive_power), power.imag, table.reactive_power
        ),
    )
    names = picked(table.labels, new & np.isnan(table.active_power))
    text = (
        "A row that forms no grid has no element in the feeder and no p_kw, so what it delivers is "
        "not known. Give one of the two."
    )
    return table, (Note("warning", text, names, overturns=True),) * bool(names)


def placed_followers(feeder: Feeder, table: Inverters) -> Followers:
    """Of a whole table, on the feeder that has its dispatch."""
    parts, others = own_parts(feeder, table)[0], follows(table)
    theirs = others @ parts > 0
    if (shared := np.flatnonzero(~others & (parts @ theirs > 0))).size:
        name = feeder.loads.names[np.flatnonzero(theirs & (~others @ parts > 0))[0]]
        raise InputError(
            f"{table.places[shared[0]]}: this source shares {name} with a row that forms no grid. "
            f"Write {NEW} in the column element of one of them."
        )
    rows = np.flatnonzero(others)
    row, node, back, phase = _ports(feeder, table := table.take(rows))
    level = np.where(feeder.nominal > 0, feeder.nominal, bus_level(feeder, feeder.voltage))[node]
    return Followers(
        table=table,
        names=picked(feeder.loads.names, theirs),
        parts=parts[rows][:, theirs],
        idle=np.zeros(len(rows), dtype=bool),
        row=row,
        node=node,
        return_node=back,
        level=level * np.abs(phase),
        phase=np.where(table.ports[row] > 1, phase, 1),
    )


def _ports(feeder: Feeder, table: Inverters) -> tuple[Ints, Ints, Ints, Complexes]:
    """The row, the two nodes and the nominal voltage of each port, in pu of its row's first phase.

    Two phases are one port between them, unless the row has four wires.
    """
    joining = join(feeder)
    terminals = locate(feeder, joining, table)
    row, node = terminals.row, terminals.node
    first, back = np.searchsorted(row, row), neutral_wires(feeder, joining)[feeder.node_bus[node]]
    phase = nearest_phase(feeder.voltage[node] / feeder.voltage[node[first]])
    second = (np.bincount(row)[row] == 2) & (table.wires[row] != 4) & (phase != 1)
    back[first[second]], phase[first[second]] = node[second], 1 - phase[second]
    return row[~second], node[~second], back[~second], phase[~second]
