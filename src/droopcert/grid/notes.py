"""What a reduction joined, left out and assumed, and what in it looks wrong."""

from collections.abc import Iterator

import numpy as np

from droopcert.grid.circuit import legs_within, links, marked, picked
from droopcert.grid.joining import source_buses
from droopcert.grid.operation import Operation
from droopcert.model.arrays import Complexes, Floats, Ints
from droopcert.model.feeder import Feeder, Note
from droopcert.model.origin import PASSIVE, Origin

VOLTAGE_RANGE = (0.9, 1.1)
LARGE_ANGLE_DEG = 30
LARGE_MISMATCH = 1e-3
_OVERLOAD = 1.01
"""A generator at its full rating needs a little more behind a coupling impedance."""


def describe(
    operation: Operation,
    origin: Origin,
    coupling: Complexes,
    lines: tuple[str, ...] | None,
) -> tuple[Note, ...]:
    """`lines` are the lines' names, if they are the feeder's own."""
    return (
        *_layout(operation),
        *_inverters(operation, origin),
        *_islands(operation, origin),
        *_voltages(operation, origin.circuit),
        *(_reduced(origin.circuit, coupling) if lines is None else _lines(coupling, lines)),
    )


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def _layout(operation: Operation) -> Iterator[Note]:
    feeder, joining = operation.feeder, operation.joining
    names, bus, real = feeder.bus_names, feeder.node_bus, ~source_buses(feeder)
    if (joined := np.flatnonzero((joining.leader != np.arange(len(names))) & real)).size:
        pairs = zip(picked(names, joined), picked(names, joining.leader[joined]), strict=True)
        yield Note(
            "joined",
            f"{_counted(joined.size, 'bus is', 'buses are')} joined to a neighbour, across closed "
            "switches and branches of next to no impedance.",
            tuple(f"{name} to {leader}" for name, leader in pairs),
        )
    if opened := picked(feeder.branches.names, ~feeder.branches.closed):
        yield Note(
            "left out", f"{_counted(len(opened), 'branch is', 'branches are')} open.", opened
        )
    if dead := picked(names, real & ~marked(len(names), bus[feeder.voltage != 0])):
        text = f"{_counted(len(dead), 'bus has', 'buses have')} no path to a source."
        yield Note("left out", text, dead)
    spare = (feeder.voltage != 0) & ~joining.phase & ~joining.neutral & real[bus]
    if at := picked(names, np.unique(bus[spare])):
        text = f"{_counted(len(at), 'bus has', 'buses have')} live conductors numbered above 3"
        yield Note("assumed", f"{text}, which are taken to pass by, as an open tie does.", at)


def _inverters(operation: Operation, origin: Origin) -> Iterator[Note]:
    placement, feeder, table = operation.placement, operation.feeder, operation.placement.inverters
    if origin.table is None:
        yield Note("assumed", "Every bus is an inverter, as no inverter table was given.")
    if merged := placement.merged:
        text = f"{_counted(len(merged), 'inverter is', 'inverters are')} the sum of several rows"
        yield Note("joined", f"{text} on the same or joined nodes; their settings add up.", merged)
    if not placement.every_bus:
        passive = int(((origin.holder == PASSIVE) & (origin.circuit.voltage != 0)).sum())
        text = f"{_counted(passive, 'node', 'nodes')} without an inverter"
        yield Note(
            "assumed", f"Kron reduction removes {text}; loads there are constant impedances."
        )
        others = (
            feeder.loads.generator & ~operation.taken & legs_within(feeder, feeder.voltage != 0)
        )
        if names := tuple(dict.fromkeys(picked(feeder.loads.names, others))):
            text = f"{_counted(len(names), 'generator', 'generators')} of the model"
            yield Note("assumed", f"No inverter stands for {text}: each is a negative load.", names)
    if names := tuple(dict.fromkeys(picked(feeder.loads.names, operation.taken))):
        text = f"{_counted(len(names), 'generator', 'generators')} of the model"
        yield Note("assumed", f"Inverters deliver the output of {text} at their nodes.", names)

    over = np.flatnonzero(np.abs(origin.output) > _OVERLOAD * table.rating)
    if over.size:
        loading = np.abs(origin.output[over]) / table.rating[over]
        over = over[np.argsort(-loading)]
        alone = origin.islanded or feeder.cut_nodes.size
        yield Note(
            "warning",
            f"The inverters cannot carry {'the lost import' if alone else 'their load'}: "
            f"{_counted(over.size, 'is', 'are')} above rating, at up to {loading.max():.0%}.",
            picked(table.bus, over),
        )


def _islands(operation: Operation, origin: Origin) -> Iterator[Note]:
    feeder, rating = operation.feeder, operation.placement.inverters.rating
    if not operation.shared.any():
        how = "The inverter where it entered takes it over, and the operating point stays."
    else:
        by = "by rating" if (rating > 0).any() else "equally"
        if 0 < (rating > 0).sum() < len(rating):
            by += " (one with none counts as the mean of the others)"
        how = f"The inverters of each island share it {by}, and their set angles are solved again."
    if origin.islanded and feeder.source_nodes.size:
        text = f"The grid is removed, with its import of {origin.source_power.real:.4g} MW."
        yield Note("assumed", f"{text} {how}")
    if feeder.cut_nodes.size:
        text = f"Switching cuts off a supply of {origin.lost_supply:.4g} MW."
        buses = picked(feeder.bus_names, np.unique(feeder.node_bus[feeder.cut_nodes]))
        yield Note("assumed", f"{text} {how}" if operation.takes_over else text, buses)
    nodes = len(feeder.node_bus)
    dark = (feeder.voltage != 0) & (origin.circuit.voltage[:nodes] == 0)
    dark &= ~source_buses(feeder)[feeder.node_bus]
    dark[feeder.loads.node[operation.dark]] = True
    if buses := picked(feeder.bus_names, np.unique(feeder.node_bus[dark])):
        text = f"{_counted(len(buses), 'bus is', 'buses are')} left with no source and no inverter"
        yield Note("warning", f"{text}: {origin.lost_load:.4g} MW of load is lost.", buses)


def _voltages(operation: Operation, circuit: Feeder) -> Iterator[Note]:
    low, high = VOLTAGE_RANGE
    nodes = np.flatnonzero(operation.joining.phase)
    nodes = nodes[(circuit.voltage[nodes] != 0) & (circuit.nominal[nodes] > 0)]
    level = np.abs(circuit.voltage[nodes]) / circuit.nominal[nodes]
    if (odd := (level < low - 1e-9) | (level > high + 1e-9)).any():
        worst = circuit.node_bus[nodes[odd][np.argsort(-np.abs(level[odd] - 1), kind="stable")]]
        buses = tuple(dict.fromkeys(picked(circuit.bus_names, worst)))
        yield Note(
            "warning",
            f"The operating point is implausible: voltages run from {level.min():.3f} to "
            f"{level.max():.3f} pu, with {_counted(len(buses), 'bus', 'buses')} outside {low} to "
            f"{high}. Check the loads and the voltage bases.",
            buses,
        )


def _angles(angle: Floats, names: tuple[str, ...], owner: Ints) -> Iterator[Note]:
    if (wide := np.flatnonzero(angle > np.radians(LARGE_ANGLE_DEG))).size:
        found = tuple(dict.fromkeys(picked(names, owner[wide[np.argsort(-angle[wide])]])))
        yield Note(
            "warning",
            f"The operating point is implausible: {_counted(len(found), 'line has', 'lines have')} "
            f"a set angle over {LARGE_ANGLE_DEG}°, up to {np.degrees(angle.max()):.1f}°.",
            found,
        )


def _mismatch(coupling: Complexes) -> Floats:
    near, far = np.abs(coupling)
    return np.asarray(2 * np.abs(near - far) / np.maximum(near + far, np.finfo(float).tiny))


def _lines(coupling: Complexes, names: tuple[str, ...]) -> Iterator[Note]:
    angle = np.abs(np.angle(coupling[0] * coupling[1].conj())) / 2
    yield from _angles(angle, names, np.arange(len(names)))
    mismatch = _mismatch(coupling)
    if (uneven := np.flatnonzero(mismatch > LARGE_MISMATCH)).size:
        yield Note(
            "warning",
            f"The two ends of {_counted(uneven.size, 'line', 'lines')} differ, by up to "
            f"{mismatch.max():.2%}. The eip method does not certify such a line; max-norm does.",
            picked(names, uneven[np.argsort(-mismatch[uneven])]),
        )
    elif mismatch.max(initial=0) > 1e-9:
        text = f"The couplings at the two ends of a line differ by at most {mismatch.max():.1e}."
        yield Note("read", text)


def _reduced(circuit: Feeder, coupling: Complexes) -> Iterator[Note]:
    """A reduced line's angle may be anything, so the angles are those along the conductors."""
    branches, voltage, entries = circuit.branches, circuit.voltage, links(circuit)
    row, column = branches.row[entries], branches.column[entries]
    wire = (circuit.node_phase[row] == circuit.node_phase[column]) & (circuit.node_phase[row] <= 3)
    wire &= (branches.kind != "transformer")[branches.owner[entries]]
    angle = np.abs(np.angle(voltage[row[wire]] * voltage[column[wire]].conj() + 0.0))
    yield from _angles(angle, branches.names, branches.owner[entries[wire]])
    mismatch = _mismatch(coupling)
    if uneven := int((mismatch > LARGE_MISMATCH).sum()):
        yield Note(
            "warning",
            f"The two ends of {_counted(uneven, 'reduced line', 'reduced lines')} differ, by up to "
            f"{mismatch.max():.2%}. The eip method does not certify such a line; max-norm does.",
        )
