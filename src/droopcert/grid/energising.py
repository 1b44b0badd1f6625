"""Energising a part that the feeder's file leaves dead, from the inverters that stand in it."""

from dataclasses import replace

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.feeder import UNREAD, Feeder, Note
from droopcert.core.inverters import Inverters
from droopcert.core.names import picked
from droopcert.grid.circuit import (
    PHASES,
    coupled,
    largest,
    loads_within,
    marked,
    per_unit,
    reached,
    touched,
)
from droopcert.grid.powerflow import PowerFlow, PowerFlowError, solve

_OFF_BASE = 1.3
"""A base is wrong if the voltage with no load differs from it by this factor."""
_WIDE_TAPS = 0.08
"""Per unit. With no load, voltages that differ by more show a regulator near its last tap."""


def energised(feeder: Feeder, table: Inverters, homes: Ints, rows: Bools) -> Feeder:
    """The feeder solved with each dead part supplied at the bus of one of these `rows`.

    That bus is the one with the most phases, and then the largest rating. It is held at its
    row's set voltage, or at 1 pu. `homes` has the bus of each row.
    """
    part, dead = coupled(feeder), feeder.voltage == 0
    phases = np.flatnonzero(dead & (feeder.node_phase <= PHASES))
    count = np.bincount(feeder.node_bus[phases], minlength=len(feeder.bus_names))[homes]
    unloaded, voltage = _unloaded(feeder), feeder.voltage.copy()
    held: list[int] = []
    for row in np.lexsort((-np.nan_to_num(table.rating), -count)).tolist():
        nodes = phases[feeder.node_bus[phases] == homes[row]]
        if rows[row] and (nodes := nodes[~np.isin(part[nodes], part[held])]).size:
            _require_connected(feeder, table.places[row], nodes)
            level = np.nan_to_num(table.set_voltage[row], nan=1.0)
            voltage[nodes] = level * _at_base(feeder, nodes, unloaded[nodes], table.places[row])
            held += nodes.tolist()
    fed = reached(part, np.array(held, dtype=np.intp))
    seeded = replace(feeder, voltage=voltage, cut_nodes=np.union1d(feeder.cut_nodes, held))
    alone = _unloaded(seeded, closed=False)
    _require_bases(seeded, fed, unloaded, alone)
    names = tuple(dict.fromkeys(picked(feeder.bus_names, feeder.node_bus[held])))
    text = (
        "The file leaves an island dead, so it is energised from its inverters, with its taps and "
        "capacitors as the file has them."
    )
    notes = Note("assumed", text, names), *_odd_taps(replace(seeded, voltage=alone * fed))
    try:
        return solve(replace(seeded, notes=(*map(_once_live, feeder.notes), *notes)))
    except PowerFlowError:
        raise PowerFlowError(
            f"{feeder.name} has no operating point in the island at bus {names[0]}: its lines "
            "cannot carry the load from there. Check the loads, or move the inverter."
        ) from None


def dead_bases(feeder: Feeder) -> Floats:
    """The feeder's `nominal`, mended at the dead nodes that closing its open branches would reach.

    OpenDSS gives an arbitrary base to a bus that is dead when the bases are calculated.
    """
    bus, phase = feeder.node_bus, feeder.node_phase <= PHASES
    level = largest(bus, np.abs(_unloaded(feeder)) * phase, len(feeder.bus_names))[bus]
    live = marked(len(feeder.bus_names), bus[feeder.voltage != 0])[bus]
    wrong = ~live & (level > 0) & _is_off(level / feeder.nominal)
    bases, mended = np.unique(feeder.nominal[feeder.nominal > 0]), feeder.nominal.copy()
    if wrong.any():
        nearest = bases[np.abs(np.log(level[wrong, None] / bases)).argmin(axis=1)]
        mended[wrong] = np.where(_is_off(level[wrong] / nearest), level[wrong], nearest)
    return mended


def _unloaded(feeder: Feeder, *, closed: bool = True) -> Complexes:
    """The voltages with no load, and with the open branches at dead nodes `closed`."""
    branches, count = feeder.branches, len(feeder.branches.names)
    ties = marked(count, branches.owner[(feeder.voltage == 0)[branches.row]]) & closed
    ties &= ~np.isin(branches.kind, ("shunt", "source"))
    bare = replace(
        feeder,
        branches=replace(branches, closed=branches.closed | ties),
        loads=feeder.loads.take(np.zeros(len(feeder.loads.node), dtype=bool)),
    )
    found = PowerFlow(bare).operating_point
    return np.zeros_like(feeder.voltage) if found is None else found


def _at_base(feeder: Feeder, nodes: Ints, unloaded: Complexes, place: str) -> Complexes:
    """1 pu at the angles that the grid would give these nodes, or else 120° apart."""
    base = np.where(feeder.nominal[nodes] > 0, feeder.nominal[nodes], np.abs(unloaded))
    if not base.all():
        raise InputError(
            f"{place}: bus {feeder.bus_names[feeder.node_bus[nodes[0]]]} is dead, and has no "
            "voltage base to energise it at. Give it one, or connect it."
        )
    usual = -2 * np.pi / 3 * np.maximum(feeder.node_phase[nodes] - 1, 0)
    return np.asarray(base * np.exp(1j * (np.angle(unloaded) if unloaded.all() else usual)))


def _require_connected(feeder: Feeder, place: str, nodes: Ints) -> None:
    if not np.r_[
        touched(feeder, feeder.branches.closed)[nodes], np.isin(nodes, feeder.loads.node)
    ].any():
        raise InputError(
            f"{place}: bus {feeder.bus_names[feeder.node_bus[nodes[0]]]} is dead: no line and "
            "no load is connected to it. Move the inverter, or leave it out."
        )


def _require_bases(seeded: Feeder, fed: Bools, on_grid: Complexes, alone: Complexes) -> None:
    """OpenDSS gives an arbitrary base to a bus that is dead when the bases are calculated.

    `on_grid` and `alone` are the voltages with no load, fed from the grid and from the inverters.
    """
    ratio = np.abs(np.where(on_grid != 0, on_grid, alone)) / seeded.nominal
    wrong = fed & (seeded.node_phase <= PHASES) & (alone != 0) & _is_off(ratio)
    loads = seeded.loads
    rated = loads_within(seeded, fed & (on_grid == 0)) & (loads.law.base != 1)
    if rated.any() and _is_off(np.median((seeded.across(alone) / loads.law.base)[rated]) ** 0.5):
        wrong[loads.node[rated]] = True
    if wrong.any():
        raise InputError(
            f"{seeded.name}: bus {seeded.bus_names[seeded.node_bus[wrong.argmax()]]} is in a dead "
            "island, and its voltage base does not fit it. Set the bases while the island is "
            "connected, or leave it connected and use --island-at."
        )


def _once_live(note: Note) -> Note:
    """What could be dropped while it was dead may be a part of the island."""
    if not note.text.startswith(UNREAD):
        return note
    text = (
        "Rows that may be in the island cannot be read. Correct them, or take them out of service."
    )
    return replace(note, text=text, overturns=True)


def _odd_taps(unloaded: Feeder) -> list[Note]:
    """OpenDSS runs a regulator that has no voltage to its highest tap."""
    level = per_unit(unloaded)[unloaded.node_phase <= PHASES]
    level = level[level > 1 / _OFF_BASE]
    if not level.size or np.ptp(level) < _WIDE_TAPS:
        return []
    text = (
        f"Even with no load, the island's voltages run from {level.min():.3f} to {level.max():.3f} "
        "pu. A regulator that the file leaves dead goes to the end of its taps, so leave the "
        "island connected in the file, and use --island-at."
    )
    return [Note("warning", text)]


def _is_off(ratio: Floats) -> Bools:
    return (ratio > _OFF_BASE) | (ratio < 1 / _OFF_BASE)
