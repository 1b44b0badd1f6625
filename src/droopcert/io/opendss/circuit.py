"""From the engine's arrays to a feeder, checked against Kirchhoff's current law."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.errors import InputError, placed
from droopcert.core.feeder import GROUND, Branches, Feeder, Loads, Note
from droopcert.core.names import picked
from droopcert.grid.circuit import components, conductors, load_currents, reached
from droopcert.grid.energising import dead_bases
from droopcert.io.opendss.branches import (
    Source,
    build,
    end_shunts,
    lengths_of,
    nodes_of,
    open_spare_ties,
    parallel_resistors,
    ratings_of,
    series_shares,
)
from droopcert.io.opendss.loads import LoadPhases
from droopcert.io.opendss.messages import Devices, Element, Remarks, Snapshot, State

LEAST_KV = 1e-6
"""A voltage below this is the rounding of none."""
_BASE_TOLERANCE = 0.1
"""A winding may be rated this far from its bus's base, as 13.2 kV is from 12.47."""


@dataclass(frozen=True, eq=False)
class EngineCircuit:
    """A feeder, with what it takes to read further solutions of it."""

    feeder: Feeder
    sources: list[Source]
    load_phases: LoadPhases
    place: Ints
    """Of each branch entry, in its element's column-major matrix."""
    spare_ties: frozenset[str]
    """Open whatever their controls do."""
    scale: float
    """From the engine's volts and amperes to the feeder's kV and kA."""


def assemble(name: str, snapshot: Snapshot) -> EngineCircuit:
    with placed(name):
        return _assemble(name, snapshot)


def _assemble(name: str, snapshot: Snapshot) -> EngineCircuit:
    remarks = snapshot.remarks
    number = {bus: k for k, bus in enumerate(snapshot.bus_names)}
    parts = [node.rpartition(".") for node in snapshot.node_names]
    buses, phases = [number[part[0]] for part in parts], [int(part[2]) for part in parts]
    ratio = _line_to_line(phases, remarks) if snapshot.positive_sequence else 1.0
    base, xy = [ratio * kv for kv in snapshot.bus_kv], list(snapshot.bus_xy)
    sources = []
    for element in snapshot.sources:
        size, at = len(element.nodes) // 8, buses[nodes_of(element).max()]
        sources.append(Source(element, len(buses) + np.arange(size)))
        buses += [len(base)] * size
        phases += range(1, size + 1)
        base.append(base[at])
        xy.append(xy[at])
    node_bus, node_phase = np.array(buses, dtype=np.intp), np.array(phases, dtype=np.intp)
    source_nodes = np.arange(len(parts), len(buses))

    others = snapshot.devices.nodes + b"".join(element.nodes for element in snapshot.sources)
    used = np.frombuffer(others, np.int32).astype(np.intp) - 1
    elements = open_spare_ties(snapshot.elements, used, node_bus, node_phase, remarks)
    branches, place = build(elements + [source.branch() for source in sources], node_bus, remarks)
    forming = [name for name, plate in snapshot.nameplates.items() if plate.forms_grid]
    devices = _with_neutral_currents(snapshot, forming)
    load_phases = LoadPhases(
        devices._replace(
            base_kv=[ratio * kv for kv in devices.base_kv],
            kva=[ratio**2 * s for s in devices.kva],
            stated=[ratio**2 * s for s in devices.stated],
        )
    )
    (voltage,), (power,) = solution([snapshot.state], sources, load_phases, ratio / 1000)
    if not (np.isfinite(voltage).all() and np.isfinite(power).all()):
        raise InputError("its solution is not finite. Check for a zero impedance or kV.")
    for source in sources:
        if np.abs(voltage[source.inner]).max() < LEAST_KV:
            raise InputError(
                f"{source.element.name} gives no voltage at {snapshot.frequency:g} Hz. Check its "
                'pu, and put "Set DefaultBaseFrequency" before "New Circuit".'
            )
    loads = load_phases.loads(power)
    cut_nodes = _island_supply(forming, branches, loads, voltage, source_nodes, remarks)
    supply = np.r_[source_nodes, cut_nodes]
    if not supply.size:
        raise InputError("no Vsource is enabled and closed, and nothing forms a grid. Enable one.")
    live = energised(branches, len(node_bus), supply, loads.node, loads.return_node)
    voltage = np.where(live, voltage, 0)
    rated = [(node - 1, ratio * kv) for node, kv in snapshot.windings]
    bases = _bases(np.array(base), rated, branches, node_bus, voltage, snapshot.bus_names, remarks)
    nominal = _nominal(bases[node_bus], node_bus, node_phase, voltage)
    feeder = Feeder(
        name=name,
        bus_names=(*snapshot.bus_names, *(element.name for element in snapshot.sources)),
        coordinates=np.array(xy, dtype=float),
        node_bus=node_bus,
        node_phase=node_phase,
        voltage=voltage,
        nominal=nominal,
        branches=branches,
        loads=replace(loads, power=power),
        source_nodes=source_nodes,
        cut_nodes=cut_nodes,
        frequency=snapshot.frequency,
        files=tuple(snapshot.files),
        nameplates={name: plate.times(ratio**2) for name, plate in snapshot.nameplates.items()},
        ratings=ratings_of(elements, snapshot.ratings, ratio / 1000),
        lengths=lengths_of(branches.names, snapshot.ratings),
        amperes=np.full(len(base), 1000 / ratio),
        end_shunts=end_shunts(branches.names),
        parallel_resistors=parallel_resistors(elements, branches, place),
        series_shares=series_shares(elements, branches),
        unmodelled=tuple(
            Note("warning", text, tuple(names), overturns)
            for (text, overturns), names in remarks.unmodelled.items()
        ),
    )
    if not live[loads.node].all():
        nominal = dead_bases(feeder)
        power = np.where(live[loads.node], power, load_phases.at_base(loads, nominal, node_phase))
        feeder = replace(feeder, nominal=nominal, loads=replace(loads, power=power))
    require_balance(feeder)
    _warn(feeder, load_phases.least_kv, remarks)
    notes = [Note(*key, tuple(names)) for key, names in remarks.names.items()]
    feeder = replace(
        feeder, notes=(_summary(snapshot), *notes), unclosable=_unclosable(feeder, elements)
    )
    ties = (a.name for a, b in zip(elements, snapshot.elements, strict=True) if a is not b)
    return EngineCircuit(feeder, sources, load_phases, place, frozenset(ties), ratio / 1000)


def _line_to_line(phases: list[int], remarks: Remarks) -> float:
    """The factor on voltages and currents that gives a one-phase equivalent the power of three."""
    if set(phases) != {1}:
        raise InputError(
            "CktModel=Positive makes one phase stand for three, but it has more. Remove that."
        )
    remarks.add("read", "CktModel=Positive: one phase stands for three, and powers are totals.")
    return 3**0.5


def solution(
    states: list[State], sources: list[Source], load_phases: LoadPhases, scale: float
) -> tuple[Complexes, Complexes]:
    """Node voltages in kV, the sources' EMFs last, and load phase powers in MW: a row per state."""

    def kilo(rows: list[bytes]) -> Complexes:
        shape = len(rows), len(rows[0]) // 16
        return np.frombuffer(b"".join(rows), np.complex128).reshape(shape) * scale

    with np.errstate(all="ignore"):  # A step that diverged may hold anything.
        voltage = kilo([state.voltage + bytes(16) for state in states])
        ends = np.cumsum([2 * len(source.inner) for source in sources], dtype=np.intp)
        currents = np.split(kilo([state.source_current for state in states]), ends, axis=1)[:-1]
        emfs = [source.emf(voltage, each) for source, each in zip(sources, currents, strict=True)]
        power = load_phases.power(voltage, kilo([state.device_current for state in states]))
    return np.hstack([voltage[:, :-1], *emfs]), power


def energised(branches: Branches, size: int, sources: Ints, node: Ints, back: Ints) -> Bools:
    """The nodes with a path to a source, through branches or the loads from `node` to `back`."""
    on = branches.closed[branches.owner] & (branches.admittance != 0)
    row = np.concatenate([branches.row[on], node[back >= 0]])
    column = np.concatenate([branches.column[on], back[back >= 0]])
    return reached(components(size, row, column), sources)


def _island_supply(
    forming: list[str],
    branches: Branches,
    loads: Loads,
    voltage: Complexes,
    sources: Ints,
    remarks: Remarks,
) -> Ints:
    """The nodes at which grid-forming units feed a part that no source reaches."""
    load_phases = np.isin(loads.names, forming)
    if load_phases.any():
        fed = energised(branches, len(voltage), sources, loads.node, loads.return_node)
        # A unit that is idle, or empty, forms no voltage.
        load_phases &= ~fed[loads.node] & (np.abs(voltage[loads.node]) > LEAST_KV)
    if load_phases.any():
        text = "Grid-forming units feed an island that no Vsource reaches."
        remarks.add("read", text, *picked(loads.names, load_phases))
    return np.setdiff1d(
        np.r_[loads.node[load_phases], loads.return_node[load_phases]], [GROUND]
    ).astype(np.intp)


def _bases(
    base: Floats,
    windings: list[tuple[int, float]],
    branches: Branches,
    bus: Ints,
    voltage: Complexes,
    names: list[str],
    remarks: Remarks,
) -> Floats:
    """Each bus's kV to ground. The engine takes the nearest of the script's bases, however far.

    So where that fits no winding among the buses that lines connect, and a winding's rating fits
    their voltage better, the rating is the base.
    """
    if not windings:
        return base
    node, rated = map(np.array, zip(*windings, strict=True))
    with np.errstate(all="ignore"):
        own, level = base[bus[node]], np.abs(voltage[node])
        fits = np.abs(np.log(rated / own)) < _BASE_TOLERANCE
        better = np.abs(np.log(level / rated)) < np.abs(np.log(level / own))
    if not (better := better & ~fits & (own > 0)).any():
        return base
    wire = (branches.kind != "transformer")[branches.owner]
    part = components(len(base), bus[branches.row[wire]], bus[branches.column[wire]])
    better &= ~np.isin(part[bus[node]], part[bus[node[fits]]])
    mended = base.copy()
    for at, kv in zip(bus[node[better]].tolist(), rated[better].tolist(), strict=True):
        mended[(part == part[at]) & (base == base[at])] = kv
        text = (
            f"The script gives no base of {kv * 3**0.5:.4g} kV to the buses of a winding or a "
            "source that is rated for it, so that rating is used. Add it to VoltageBases."
        )
        remarks.add("warning", text, names[at])
    return mended


def _with_neutral_currents(snapshot: Snapshot, forming: list[str]) -> Devices:
    """The engine lets a grid-forming unit in delta return current through ground, like a wye."""
    devices = snapshot.devices
    if not forming:
        return devices
    connection, base_kv = list(devices.connection), list(devices.base_kv)
    current = np.frombuffer(snapshot.state.device_current, np.complex128)
    ends = np.cumsum(devices.conductors)
    for k in np.flatnonzero(np.isin(devices.names, forming)).tolist():
        own = current[ends[k] - devices.conductors[k] : ends[k]]
        if connection[k] == "delta" and len(own) == 3 and abs(own.sum()) > 1e-4 * abs(own).sum():
            connection[k], base_kv[k] = "ground", base_kv[k] / 3**0.5
            text = (
                "OpenDSS lets a grid-forming unit in delta carry neutral current, which a real one "
                "cannot. Its solution is that of a grounded unit."
            )
            snapshot.remarks.add("warning", text, devices.names[k])
    return devices._replace(connection=connection, base_kv=base_kv)


def _nominal(base: Floats, bus: Ints, phase: Ints, voltage: Complexes) -> Floats:
    """A neutral has none, unless it is alone at its bus, where nothing else shows what it is."""
    neutral = (phase > 3) & (np.abs(voltage) < base / 2)
    neutral &= np.isin(bus, bus[~neutral])
    return np.where((base > 0) & ~neutral, base, np.nan)


def _across(feeder: Feeder) -> Complexes:
    voltage = np.append(feeder.voltage, 0)
    return np.asarray(voltage[feeder.loads.node] - voltage[feeder.loads.return_node])


def require_balance(feeder: Feeder) -> None:
    """Any element misread, or any solution that only seems to converge, shows up here."""
    loads, voltage = feeder.loads, feeder.voltage
    drawn = load_currents(feeder, voltage[:, None], loads.power[:, None])[:, 0]
    mismatch = np.abs(voltage * (np.asarray(feeder.admittance @ voltage) + drawn))
    mismatch[feeder.source_nodes] = 0
    rounding = 1e-12 * np.abs(voltage) * (abs(feeder.admittance) @ np.abs(voltage))
    allowed = 1e-6 + 1e-3 * np.abs(loads.power).sum() + rounding
    worst = int(np.argmax(mismatch - allowed))
    if mismatch[worst] > allowed[worst]:
        node = f"{feeder.bus_names[feeder.node_bus[worst]]}.{feeder.node_phase[worst]}"
        raise InputError(
            f"OpenDSS's solution is out of balance by {1000 * mismatch[worst]:.3g} kVA at node "
            f"{node}. Check the elements connected there. If a load has Rneut, enter that as a "
            "Reactor."
        )


def _unclosable(feeder: Feeder, elements: list[Element]) -> dict[int, str]:
    """The feeder keeps one matrix for a branch."""
    return {
        k: "only some of its conductors or steps are open. Close them in the script."
        for k, element in enumerate(elements)
        if element.whole and feeder.branches.closed[k]
    }


def _warn(feeder: Feeder, least_kv: Floats, remarks: Remarks) -> None:
    loads = feeder.loads
    dead = (feeder.voltage[loads.node] == 0) & (_across(feeder) == 0)
    at: dict[str, list[int]] = {}
    for load_phase in np.flatnonzero(dead).tolist():
        at.setdefault(loads.names[load_phase], []).append(int(loads.node[load_phase]))
    if at:
        closed = replace(feeder.branches, closed=np.ones_like(feeder.branches.closed))
        supply = np.r_[feeder.source_nodes, feeder.cut_nodes]
        wired = reached(conductors(replace(feeder, branches=closed)), supply)
    for name, nodes in at.items():
        place = [feeder.bus_names[feeder.node_bus[nodes[0]]], *map(str, feeder.node_phase[nodes])]
        cause = "Check their bus names and phases, and any open conductor."
        if wired[nodes].all():
            cause = "They lie behind an open branch."
        text = f"Loads or generators have no path to a source. {cause}"
        remarks.add("left out", text, f"{name} at {'.'.join(place)}")
    # At 95% of its Vminpu, a load has lost a tenth of its power.
    for load_phase in np.flatnonzero(~dead & (np.abs(_across(feeder)) < 0.95 * least_kv)).tolist():
        text = "Loads are far below their Vminpu and draw less than their rating. Check their kV."
        remarks.add("warning", text, loads.names[load_phase])
    if np.isnan(feeder.nominal).all():
        text = (
            'The script sets no voltage bases, so nothing is in per unit. Add "CalcVoltageBases".'
        )
        remarks.add("warning", text)


def _summary(snapshot: Snapshot) -> Note:
    names = [e.name for e in snapshot.sources + snapshot.elements] + snapshot.devices.names
    counts = Counter(name.partition(".")[0] for name in names)
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
    return Note("read", f"OpenDSS snapshot at {snapshot.frequency:g} Hz: {kinds}.")
