"""A bus table: set angles and voltages in place of a power flow, stiff buses and coordinates.

With angles or voltages every live bus needs a row, though one row serves for buses that are joined,
and sets them all where they differ by a rounding. The phases of a bus are turned and scaled
together, so that its lowest-numbered conductor has the values given. The angle is referred to
conductor 1: a bus that has only conductor 2, at −121°, has `angle_deg` −1. The open end of a
pandapower line needs no row. Given both angles and voltages, a MATPOWER or pandapower feeder is
read even if its own power flow does not converge, with a warning. An OpenDSS feeder's must
converge, since its taps and unbalance come from it.
"""

from dataclasses import replace

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.errors import InputError, listed
from droopcert.core.feeder import Feeder, Note
from droopcert.core.units import DEGREES, PER_UNIT
from droopcert.grid.joining import join, source_buses
from droopcert.io.tables.table import Column, Source, Table, read_table

VOLTAGES = (0.1, 2.0)
"""pu. Anything outside is in another unit."""
JOINED_WITHIN = 2e-3
"""How far apart, in pu and in radians, a table may set two buses that are joined."""

_COLUMNS = (
    Column("bus", required=True, text=True, aliases=("bus name", "bus id")),
    Column("angle_deg", units=DEGREES, aliases=("set angle", "va", "theta", "delta")),
    Column("voltage_pu", units=PER_UNIT, aliases=("vm", "v")),
    Column("stiff", text=True, aliases=("slack",)),
    Column("x"),
    Column("y"),
)


def bus_table(source: Source) -> Table:
    return read_table(source, _COLUMNS, "buses")


def prescribe(feeder: Feeder, table: Table, *, islanded: bool = False) -> Feeder:
    """The feeder with all that a bus table gives. A column that it lacks changes nothing."""
    buses = table.positions("bus", feeder.bus_lookup)
    table.require_distinct("bus", buses.tolist())
    feeder = replace(feeder, files=feeder.files + table.files, notes=feeder.notes + table.notes)
    if "x" in table or "y" in table:
        feeder = replace(feeder, coordinates=_coordinates(feeder, table, buses))
    if "angle_deg" in table or "voltage_pu" in table:
        feeder = _operated(feeder, table, buses)
    if "stiff" in table:
        feeder = replace(feeder, source_nodes=_sources(feeder, table, buses, islanded))
    return feeder


def _coordinates(feeder: Feeder, table: Table, buses: Ints) -> Floats:
    x, y = table.numbers("x", optional=True), table.numbers("y", optional=True)
    table.require("x", np.isfinite(x) | np.isnan(y), "given beside y")
    table.require("y", np.isfinite(y) | np.isnan(x), "given beside x")
    coordinates = feeder.coordinates.copy()
    given = np.isfinite(x)
    coordinates[buses[given]] = np.column_stack([x, y])[given]
    return coordinates


def _sources(feeder: Feeder, table: Table, buses: Ints, islanded: bool) -> Ints:
    """A source stays one. Were it dropped here, its import would stay behind as a negative load."""
    freed = ~table.flags("stiff", default=True) & np.isin(
        buses, feeder.node_bus[feeder.source_nodes]
    )
    if freed.any() and not islanded:
        cause = "this bus is a source. Remove it in the feeder's file, or island the feeder."
        raise table.error(int(freed.argmax()), "stiff", cause)
    held = np.zeros(len(feeder.node_bus), dtype=bool)
    held[feeder.source_nodes] = True
    held |= np.isin(feeder.node_bus, buses[table.flags("stiff", default=False)])
    return np.flatnonzero(held & (feeder.voltage != 0))


def _operated(feeder: Feeder, table: Table, buses: Ints) -> Feeder:
    """Turn and scale the nodes of each bus together, so that its first phase is as given."""
    joining = join(feeder)
    first = _first_nodes(feeder, joining.phase)
    live = first[buses] >= 0
    change = _changes(feeder, table, first[buses], live)

    # A bus that has no row follows one that it is joined with. So do a source's own bus and
    # the open end of a line, which the table's author may not know of.
    leader, row = joining.leader, np.full(len(joining.leader), -1)
    row[leader[buses[live]][::-1]] = np.flatnonzero(live)[::-1]
    row = np.where(row[leader] >= 0, row[leader], row[_with_added_buses(feeder, leader)])
    if (missing := np.flatnonzero((row < 0) & (first >= 0) & ~source_buses(feeder))).size:
        names = listed((feeder.bus_names[bus] for bus in missing), missing.size)
        raise InputError(
            f"{table.name}: there is no row for bus {names}. Angles and voltages take the place "
            "of the power flow, so every bus needs its own."
        )
    _require_joined_alike(table, live, change, leader[buses])
    # A rounding between joined buses would drive a huge current, so it is not kept.
    own = live & (np.abs(change / change[row[buses]] - 1) > 2 * JOINED_WITHIN)
    row[buses[own]] = np.flatnonzero(own)
    factor = np.where(row >= 0, change[row], 1)[feeder.node_bus]
    if feeder.node_phase.any():
        _require_phase_one(feeder, table, factor, row)

    voltage = feeder.voltage * factor
    power = feeder.loads.power_at(feeder.across(voltage), feeder.across())
    given = " and ".join(name for name in ("angle_deg", "voltage_pu") if name in table)
    return replace(
        feeder,
        voltage=voltage,
        loads=replace(feeder.loads, power=power),
        prescribed=True,
        notes=(*feeder.notes, Note("read", f"The operating point is the {given} of {table.name}.")),
    )


def _first_nodes(feeder: Feeder, phase: Bools) -> Ints:
    """Each bus's live phase of the lowest number, or -1."""
    nodes = np.flatnonzero(phase)
    nodes = nodes[np.argsort(feeder.node_phase[nodes], kind="stable")]
    live, position = np.unique(feeder.node_bus[nodes], return_index=True)
    first = np.full(len(feeder.bus_names), -1)
    first[live] = nodes[position]
    return first


def _changes(feeder: Feeder, table: Table, nodes: Ints, live: Bools) -> Complexes:
    """For each row, the factor that takes its first node to the voltage given."""
    now = np.where(live, feeder.voltage[nodes], 1)
    change = np.ones(len(table), dtype=complex)
    if "angle_deg" in table:
        angle = table.numbers("angle_deg")
        table.require("angle_deg", np.abs(angle) <= 720, "within two turns of zero")
        lag = 120 * np.maximum(feeder.node_phase[nodes] - 1, 0)
        change *= np.exp(1j * (np.radians(angle - lag) - np.angle(now)))
    if "voltage_pu" in table:
        magnitude, (low, high) = table.numbers("voltage_pu"), VOLTAGES
        usable = (low <= magnitude) & (magnitude <= high)
        table.require("voltage_pu", usable | ~live, f"per unit, between {low:g} and {high:g}")
        if (unknown := live & np.isnan(feeder.nominal[nodes])).any():
            cause = f"{feeder.name} has no base voltage at this bus. Set its voltage bases."
            raise table.error(int(np.argmax(unknown)), "voltage_pu", cause)
        change *= np.where(live, magnitude * feeder.nominal[nodes] / np.abs(now), 1)
    return change


def _with_added_buses(feeder: Feeder, leader: Ints) -> Ints:
    """`leader`, with each source's own bus and each open end in its neighbour's group."""
    branches, own, group = feeder.branches, source_buses(feeder), leader.copy()
    near, far = feeder.node_bus[branches.row], feeder.node_bus[branches.column]
    feeds = own[near] & ~own[far]
    group[near[feeds]] = leader[far[feeds]]
    for branch, switch in feeder.end_switches:
        if not branches.closed[switch]:
            fed, end = feeder.node_bus[feeder.nodes_of(branch)]
            group[end] = leader[fed]
    return group


def _require_joined_alike(table: Table, live: Bools, change: Complexes, leader: Ints) -> None:
    """Joined buses get the same value, or keep the step between them, as across a regulator."""
    rows = np.flatnonzero(live)
    _, first, group = np.unique(leader[rows], return_index=True, return_inverse=True)
    other = rows[first[group]]
    step = np.log(change[rows] / change[other])
    for column, unit, moved in (
        ("angle_deg", np.pi / 180, step.imag),
        ("voltage_pu", 1, step.real),
    ):
        if column in table:
            typed = unit * table.numbers(column)
            apart = np.minimum(np.abs(typed[rows] - typed[other]), np.abs(moved))
            if (apart > JOINED_WITHIN).any():
                k = int(np.argmax(apart))
                name = table.text("bus")[other[k]]
                cause = f"this bus is joined with bus {name}, which has another value. Give one."
                raise table.error(int(rows[k]), column, cause)


def _require_phase_one(feeder: Feeder, table: Table, factor: Complexes, row: Ints) -> None:
    """Catch an angle that was meant for another phase, which would put 120° across a line."""
    branches = feeder.branches
    near, far = branches.row, branches.column
    used = branches.closed[branches.owner] & (feeder.voltage[near] * feeder.voltage[far] != 0)
    turned = used & (near > far) & ((factor[near] / factor[far]).real < 0)
    if turned.any():
        entry = int(np.argmax(turned))
        ends = row[feeder.node_bus[[near[entry], far[entry]]]]
        raise table.error(
            int(ends[ends >= 0][0]),
            "angle_deg",
            f"this moves the angle across {branches.names[branches.owner[entry]]} by over 90° from "
            "the power flow's. Give the angle of conductor 1, or else that of conductor 2 plus "
            "120°, or of conductor 3 minus 120°.",
        )
