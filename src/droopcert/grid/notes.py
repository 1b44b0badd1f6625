"""What a reduction joined, left out and assumed, and what in it looks wrong."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.errors import counted
from droopcert.core.feeder import Feeder, Note
from droopcert.core.inverters import Inverters
from droopcert.core.names import PARALLEL, picked
from droopcert.core.network import end_mismatch, set_angle
from droopcert.core.origin import PASSIVE, Origin
from droopcert.grid.circuit import PHASES, links, loads_within, marked, per_unit
from droopcert.grid.dispatch import Dispatch
from droopcert.grid.grounding import Grounding
from droopcert.grid.islands import outside
from droopcert.grid.joining import source_buses
from droopcert.grid.plausibility import VOLTAGE_RANGE, circulation, strays

LARGE_ANGLE_DEG = 30
LARGE_MISMATCH = 1e-3
CHECK_BASES = "Check the loads and the voltage bases."
_OVERLOAD = 1.01
"""A generator at its full rating needs a little more behind a coupling impedance."""


def describe(
    dispatch: Dispatch,
    origin: Origin,
    coupling: Complexes,
    lines: tuple[str, ...] | None,
) -> tuple[Note, ...]:
    """`lines` are the lines' names, if they are the feeder's own.

    Frequency droop needs the full model, which has a steady state of its own and warns of that.
    """
    table = dispatch.placement.inverters
    notes = (
        *unsupplied(dispatch.feeder),
        *_layout(dispatch),
        *_inverters(dispatch, origin),
        *_islands(dispatch, origin),
        *_given_angles(dispatch, origin),
        *_circulation(dispatch.feeder),
    )
    if table.has_frequency_droop.any():
        return notes
    return (
        *notes,
        *overloads(table, origin.output, bool(origin.islanded or dispatch.feeder.cut_nodes.size)),
        *_voltages(dispatch, origin),
        *(
            conductor_angles(origin.circuit)
            if lines is None
            else _angles(np.abs(set_angle(coupling)), lines, np.arange(len(lines)))
        ),
        *_mismatches(coupling, lines),
    )


def voltage_range(circuit: Feeder, phase: Bools) -> tuple[float, float]:
    """The lowest and highest voltage of the feeder's own `phase` nodes, in pu. NaN with no base."""
    _, level = _phase_voltages(circuit, phase)
    return (float(level.min()), float(level.max())) if level.size else (np.nan, np.nan)


def overloads(table: Inverters, output: Complexes, alone: bool) -> Iterator[Note]:
    """A warning for the inverters whose `output` is above their rating, `alone` or on the grid."""
    over = np.flatnonzero(np.abs(output) > _OVERLOAD * table.rating)
    if over.size:
        loading = np.abs(output[over]) / table.rating[over]
        yield Note(
            "warning",
            f"The inverters cannot carry {'the lost import' if alone else 'their load'}: "
            f"{counted(over.size, 'is', 'are')} above rating, at up to {loading.max():.0%}.",
            picked(table.bus, over[np.argsort(-loading)]),
        )


def stray_voltages(circuit: Feeder, phase: Bools, advice: str) -> Iterator[Note]:
    """A warning for the buses at which one of these `phase` nodes is out of range."""
    (low, high), (nodes, level) = VOLTAGE_RANGE, _phase_voltages(circuit, phase)
    if (odd := strays(level)).any():
        worst = circuit.node_bus[nodes[odd][np.argsort(-np.abs(level[odd] - 1), kind="stable")]]
        buses = tuple(dict.fromkeys(picked(circuit.bus_names, worst)))
        text = (
            f"The operating point is implausible: voltages run from {level.min():.3f} to "
            f"{level.max():.3f} pu, with {counted(len(buses), 'bus', 'buses')} outside {low} to "
            f"{high}. {advice}"
        )
        yield Note("warning", text.strip(), buses)


def unsupplied(feeder: Feeder) -> Iterator[Note]:
    """A warning for the loads, and one for the generators, that are in service at dead nodes."""
    loads = feeder.loads
    dead = ~loads_within(feeder, feeder.voltage != 0)
    for kind, own in (("load", dead & ~loads.generator), ("generator", dead & loads.generator)):
        if names := tuple(dict.fromkeys(picked(loads.names, own))):
            power = abs(loads.power[own].real.sum())
            size = f"{power:.4g} MW" if power > 0 else "them" if len(names) > 1 else "it"
            text = f"{counted(len(names), f'{kind} has', f'{kind}s have')} no path to a source"
            yield Note("warning", f"{text}, so the result leaves {size} out.", names)


def _phase_voltages(circuit: Feeder, phase: Bools) -> tuple[Ints, Floats]:
    """The feeder's live phases that have a base, and their pu. No inner node is among them."""
    level = per_unit(circuit)[: len(phase)]
    nodes = np.flatnonzero(phase & ~np.isnan(level))
    return nodes, level[nodes]


def _layout(dispatch: Dispatch) -> Iterator[Note]:
    feeder, joining = dispatch.feeder, dispatch.joining
    names, bus, real = feeder.bus_names, feeder.node_bus, ~source_buses(feeder)
    other_buses, other_branches = outside(feeder)
    if others := picked(names, other_buses):
        text = f"{counted(len(others), 'bus is', 'buses are')} outside the island."
        yield Note("left out", text, others)
    real &= ~other_buses
    if (joined := np.flatnonzero((joining.leader != np.arange(len(names))) & real)).size:
        pairs = zip(picked(names, joined), picked(names, joining.leader[joined]), strict=True)
        yield Note(
            "joined",
            f"{counted(joined.size, 'bus is', 'buses are')} joined to a neighbour, across closed "
            "switches and branches of next to no impedance.",
            tuple(f"{name} to {leader}" for name, leader in pairs),
        )
    if opened := picked(feeder.branches.names, ~feeder.branches.closed & ~other_branches):
        yield Note("left out", f"{counted(len(opened), 'branch is', 'branches are')} open.", opened)
    if dead := picked(names, real & ~marked(len(names), bus[feeder.voltage != 0])):
        text = f"{counted(len(dead), 'bus has', 'buses have')} no path to a source."
        yield Note("left out", text, dead)
    spare = (feeder.voltage != 0) & ~joining.phase & ~joining.neutral & real[bus]
    if at := picked(names, np.unique(bus[spare])):
        text = f"{counted(len(at), 'bus has', 'buses have')} live conductors numbered above 3"
        yield Note("assumed", f"{text}, which are taken to pass by, as an open tie does.", at)


def _inverters(dispatch: Dispatch, origin: Origin) -> Iterator[Note]:
    placement, feeder = dispatch.placement, dispatch.feeder
    if origin.table is None:
        yield Note("assumed", "Every bus is an inverter, as no inverter table was given.")
    if merged := placement.merged:
        text = f"{counted(len(merged), 'inverter is', 'inverters are')} the sum of several rows"
        yield Note("joined", f"{text} on the same or joined nodes; their settings add up.", merged)
    if beyond := placement.beyond:
        text = "The table names every bus, so inverters hold all phases of partly joined buses"
        yield Note("assumed", f"{text}, as with no table.", beyond)
    if not placement.every_bus:
        passive = int(((origin.holder == PASSIVE) & (origin.circuit.voltage != 0)).sum())
        text = f"{counted(passive, 'node')} without an inverter"
        loads = "in the angle model, loads there are constant impedances"
        if not placement.inverters.has_frequency_droop.any():
            yield Note("assumed", f"Kron reduction removes {text}; {loads}.")
        others = (
            feeder.loads.generator & ~dispatch.taken & loads_within(feeder, feeder.voltage != 0)
        )
        moved = [name for own in placement.inverters.stands_for for name in own.split(PARALLEL)]
        moved += feeder.followers.names if feeder.followers else ()
        others &= ~np.isin(feeder.loads.names, moved)
        if names := tuple(dict.fromkeys(picked(feeder.loads.names, others))):
            text = f"{counted(len(names), 'generator')} of the model"
            yield Note("assumed", f"No inverter stands for {text}: each is a negative load.", names)
    if feeder.followers:
        text = "Rows that form no grid have their controls in the full model, and in no other."
        yield Note("assumed", text, feeder.followers.table.labels)
    if names := tuple(dict.fromkeys(picked(feeder.loads.names, dispatch.taken))):
        text = f"{counted(len(names), 'generator')} of the model"
        yield Note("assumed", f"Inverters deliver the output of {text} at their nodes.", names)


def _islands(dispatch: Dispatch, origin: Origin) -> Iterator[Note]:
    feeder, rating = dispatch.feeder, dispatch.placement.inverters.rating
    if dispatch.placement.inverters.has_frequency_droop.any():
        how = "Frequency droop shares that out, with set points raised to restore the frequency."
    elif not dispatch.shared.any():
        how = "The inverter where it entered takes it over, and the operating point stays."
    elif feeder.prescribed:
        how = (
            "The inverters keep their given angles, so it is not shared by rating: each delivers "
            "what those angles make flow, and buses without an inverter settle to them."
        )
    else:
        by = "by rating" if (rating > 0).any() else "equally"
        if 0 < (rating > 0).sum() < len(rating):
            by += " (one with none counts as the mean of the others)"
        how = f"The inverters of each island share it {by}, and their set angles are solved again."
    if origin.islanded and feeder.source_nodes.size:
        text = f"The grid is removed, with its import of {origin.source_power.real:.4g} MW."
        if feeder.island is not None:
            text = f"The island needs {origin.source_power.real:.4g} MW beyond its own generation."
        yield Note("assumed", f"{text} {how}")
    if abs(origin.lost_supply) > 1e-6:  # An island with a supply of its own has lost none.
        text = f"A supply of {origin.lost_supply:.4g} MW is cut off."
        buses = picked(feeder.bus_names, np.unique(feeder.node_bus[feeder.cut_nodes]))
        yield Note("assumed", f"{text} {how}" if dispatch.takes_over else text, buses)
    nodes = len(feeder.node_bus)
    dark = (feeder.voltage != 0) & (origin.circuit.voltage[:nodes] == 0)
    dark &= ~source_buses(feeder)[feeder.node_bus]
    dark[feeder.loads.node[dispatch.dark]] = True
    if buses := picked(feeder.bus_names, np.unique(feeder.node_bus[dark])):
        text = f"{counted(len(buses), 'bus is', 'buses are')} left with no source and no inverter"
        topic = "warning" if dispatch.dark.any() else "left out"
        yield Note(topic, f"{text}: {origin.lost_load:.4g} MW of load is lost.", buses)


def _given_angles(dispatch: Dispatch, origin: Origin) -> Iterator[Note]:
    """A given voltage that nothing holds may stand for a load that the feeder does not have."""
    feeder = dispatch.feeder
    if not feeder.prescribed or dispatch.takes_over:
        return
    now = origin.circuit.voltage[: len(feeder.voltage)]
    moved = np.abs(now - feeder.voltage) > 1e-4 * np.abs(now)
    moved &= dispatch.joining.phase & (now != 0)
    if (moved & dispatch.placement.claimed).any():
        text = "A given angle sets the source of an inverter with a coupling impedance"
        yield Note("assumed", f"{text}, so its terminal moves with the current that flows.")
    moved &= ~dispatch.placement.claimed
    if buses := picked(feeder.bus_names, np.unique(feeder.node_bus[moved])):
        turn = np.degrees(np.abs(np.angle(now[moved] / feeder.voltage[moved]))).max()
        yield Note(
            "warning",
            f"The voltages given for {counted(len(buses), 'bus', 'buses')} without an inverter do "
            f"not fit the feeder's loads, so they are solved again, and move by up to {turn:.3g}°.",
            buses,
        )


def _circulation(feeder: Feeder) -> Iterator[Note]:
    flow = circulation(feeder, feeder.voltage[:, None], feeder.loads.power[:, None])
    if flow.mva.any():
        yield Note("warning", f"The operating point is implausible: {flow.described(feeder)}.")


def _voltages(dispatch: Dispatch, origin: Origin) -> Iterator[Note]:
    circuit, phase = origin.circuit, dispatch.joining.phase
    nodes, level = _phase_voltages(circuit, phase)
    if not (odd := nodes[strays(level)]).size:
        return
    advice, grounding = CHECK_BASES, Grounding.of(circuit, origin.holder, {})
    if grounding.ungrounded.any():
        advice = ""
    elif dispatch.shared.any() and not strays(per_unit(dispatch.feeder)[odd]).all():
        number = dispatch.feeder.node_phase
        bare = np.setdiff1d(number[odd], number[dispatch.placement.claimed])
        where = f"on phase {' and '.join(map(str, bare))}" if bare.size else "near them"
        advice = f"The lost supply held them up. Add inverters {where}."
    yield from stray_voltages(circuit, phase, advice)
    yield from (replace(note, overturns=False) for note in grounding.objections(circuit))


def _angles(angle: Floats, names: tuple[str, ...], owner: Ints) -> Iterator[Note]:
    if (wide := np.flatnonzero(angle > np.radians(LARGE_ANGLE_DEG))).size:
        found = tuple(dict.fromkeys(picked(names, owner[wide[np.argsort(-angle[wide])]])))
        yield Note(
            "warning",
            f"The operating point is implausible: {counted(len(found), 'line has', 'lines have')} "
            f"a set angle over {LARGE_ANGLE_DEG}°, up to {np.degrees(angle.max()):.1f}°.",
            found,
        )


def _mismatches(coupling: Complexes, names: tuple[str, ...] | None) -> Iterator[Note]:
    mismatch = end_mismatch(coupling)
    if (uneven := np.flatnonzero(mismatch > LARGE_MISMATCH)).size:
        lines = counted(uneven.size, "reduced line" if names is None else "line")
        yield Note(
            "read" if names is None else "warning",  # It is the rule after a reduction.
            f"The two ends of {lines} differ, by up to {mismatch.max():.2%}. "
            "The eip method does not certify such a line; max-norm does.",
            () if names is None else picked(names, uneven[np.argsort(-mismatch[uneven])]),
        )
    elif names is not None and mismatch.max(initial=0) > 1e-9:
        text = f"The couplings at the two ends of a line differ by at most {mismatch.max():.1e}."
        yield Note("read", text)


def conductor_angles(circuit: Feeder) -> Iterator[Note]:
    """A reduced line's angle may be anything, so the angles are those along the conductors."""
    branches, voltage, entries = circuit.branches, circuit.voltage, links(circuit)
    row, column = branches.row[entries], branches.column[entries]
    wire = (circuit.node_phase[row] == circuit.node_phase[column]) & (
        circuit.node_phase[row] <= PHASES
    )
    wire &= (branches.kind != "transformer")[branches.owner[entries]]
    wire &= ~(per_unit(circuit)[row] < 0.1)  # The angle of a conductor that floats means nothing.
    angle = np.abs(np.angle(voltage[row[wire]] * voltage[column[wire]].conj() + 0.0))
    yield from _angles(angle, branches.names, branches.owner[entries[wire]])
