"""Taking the solved circuit out of the engine."""

import math
from array import array
from collections.abc import Iterable, Iterator
from typing import Any

from droopcert.io.opendss import engine, parts, usage
from droopcert.io.opendss.controls import curves
from droopcert.io.opendss.engine import (
    CONTEXT,
    DEVICES,
    FLOATS,
    INTS,
    REGULATORS,
    ElementBatch,
    Handle,
    ffi,
    lib,
)
from droopcert.io.opendss.messages import Devices, Element, LoadModel, Remarks, Snapshot, State
from droopcert.io.opendss.nameplates import nameplates
from droopcert.io.opendss.ratings import ratings
from droopcert.io.opendss.syntax import quoted

# A "shunt" that spans two buses becomes a line once its nodes are known.
_BRANCHES = {
    "Line": "line",
    "Transformer": "transformer",
    "AutoTrans": "transformer",
    "Capacitor": "shunt",
    "Reactor": "shunt",
    "Fault": "shunt",
}

_ADMITTANCE = 2  # Of the option LoadModel.


class Extractor:
    """Reads the enabled elements of the engine's circuit."""

    def __init__(self) -> None:
        usage.refuse_classes()
        self._sources = ElementBatch.of("Vsource")
        self._devices = {kind: ElementBatch.of(kind) for kind in DEVICES}
        self._branches = _branches(enabled=True)
        self._controlled = [b for b in self._branches if lib.Alt_CE_Get_NumControllers(b[0])]

    def state(self, converged: bool) -> State:
        return State(
            hour=lib.Solution_Get_dblHour(),
            converged=converged,
            voltage=FLOATS.raw(lib.Circuit_Get_YNodeVarray),
            source_current=self._sources.currents(),
            device_current=b"".join(batch.currents() for batch in self._devices.values()),
            controlled=[_element(*branch) for branch in self._controlled],
        )

    def snapshot(self, remarks: Remarks, files: list[str]) -> Snapshot:
        """Everything about the present solution. This closes every switch, so it comes last."""
        if names := _names(REGULATORS):
            text = "Taps, capacitors and inverter controls are frozen where they settled."
            remarks.add("assumed", text, *names)
        if names := _names(("Vsource", *DEVICES), enabled=False):
            remarks.add("left out", "Disabled or open loads, generators and sources.", *names)
        if names := _rounded_sources(self._sources):
            text = (
                "A source's zero-sequence impedance is so large that OpenDSS loses its "
                "positive-sequence impedance in rounding. Give it about 1e6 Ω."
            )
            remarks.add("warning", text, *names)
        usage.remark_on_usage(remarks)
        sources = zip(self._sources.handles, self._sources.names(), strict=True)
        buses = ffi.unpack(lib.Alt_Bus_GetListPtr(CONTEXT), lib.Circuit_Get_NumBuses())
        snapshot = Snapshot(
            frequency=lib.Solution_Get_Frequency(),
            positive_sequence=bool(lib.Settings_Get_CktModel()),
            node_names=[name.lower() for name in engine.strings(lib.Circuit_Get_YNodeOrder)],
            bus_names=[name.lower() for name in engine.strings(lib.Circuit_Get_AllBusNames)],
            bus_kv=[lib.Alt_Bus_Get_kVBase(CONTEXT, bus) for bus in buses],
            bus_xy=[
                (lib.Alt_Bus_Get_X(CONTEXT, bus), lib.Alt_Bus_Get_Y(CONTEXT, bus))
                if lib.Alt_Bus_Get_CoordDefined(CONTEXT, bus)
                else (math.nan, math.nan)
                for bus in buses
            ],
            elements=[_element(*branch) for branch in self._branches],
            sources=[_element(handle, f"Vsource.{name}", "source") for handle, name in sources],
            devices=self._device_table(),
            nameplates=nameplates(self._devices, curves(remarks)),
            state=self.state(converged=True),
            windings=parts.windings(),
            ratings=ratings(),
            remarks=remarks,
            files=files,
        )
        series = parts.series_ohms(remarks)
        engine.check()
        self._add_closed_matrices(snapshot.elements)
        snapshot.elements.extend(_disabled_branches(snapshot.node_names, remarks))
        resistors = parts.parallel_resistors(_rebuild)
        return snapshot._replace(elements=parts.with_parts(snapshot.elements, series, resistors))

    def _add_closed_matrices(self, elements: list[Element]) -> None:
        opened = [k for k, element in enumerate(elements) if element.whole]
        for k in opened:
            _close(*self._branches[k][:2])
        if opened:
            _rebuild()
        for k in opened:
            whole = FLOATS.raw(lib.Alt_CE_Get_YPrim, self._branches[k][0])
            elements[k] = elements[k]._replace(whole=whole)

    def _device_table(self) -> Devices:
        batches = self._devices.values()
        nodes = b"".join(batch.joined(INTS, lib.Alt_CE_Get_NodeRef) for batch in batches)
        table = Devices([], [], [], [], [], [], [], [], nodes, [])
        for kind, batch in self._devices.items():
            count, phases = len(batch), batch.each(lib.Alt_CE_Get_NumPhases)
            table.names.extend(f"{kind}.{name}" for name in batch.names())
            table.generator.extend([kind not in ("Load", "IndMach012")] * count)
            table.stated.extend(_stated_power(kind, batch))
            if kind in ("Isource", "VCCS"):
                widths = batch.each(lib.Alt_CE_Get_NumConductors)
                terminals = batch.each(lib.Alt_CE_Get_NumTerminals)
                widths = [a * b for a, b in zip(widths, terminals, strict=True)]
                table.connection.extend(["ground"] * count)
                table.phases.extend(widths)
                table.conductors.extend(widths)
                table.model.extend([LoadModel(kind)] * count)
                table.kva.extend([math.nan] * count)
                table.base_kv.extend([1.0] * count)
                continue
            delta = batch.ints("conn")
            table.connection.extend("delta" if each else "wye" for each in delta)
            table.phases.extend(phases)
            table.conductors.extend(batch.each(lib.Alt_CE_Get_NumConductors))
            table.model.extend(_load_models(kind, batch))
            table.kva.extend([math.nan] * count if kind == "Load" else batch.floats("kva"))
            table.base_kv.extend(_base_kv(kind, batch))
        return table


def _names(kinds: tuple[str, ...], *, enabled: bool = True) -> list[str]:
    return [
        f"{kind}.{name}"
        for kind in kinds
        for name in ElementBatch.of(kind, enabled=enabled).names()
    ]


def _rounded_sources(sources: ElementBatch) -> list[str]:
    columns = zip(sources.names(), *map(sources.floats, ("r0", "x0", "r1", "x1")), strict=True)
    return [
        f"Vsource.{name}"
        for name, r0, x0, r1, x1 in columns
        if math.hypot(r0, x0) > 1e14 * math.hypot(r1, x1)
    ]


def _branches(*, enabled: bool) -> list[tuple[Handle, str, str]]:
    found = []
    for prefix, kind in _BRANCHES.items():
        batch = ElementBatch.of(prefix, enabled=enabled)
        switches = batch.ints("switch") if prefix == "Line" else [0] * len(batch)
        for handle, name, switch in zip(batch.handles, batch.names(), switches, strict=True):
            found.append((handle, f"{prefix}.{name}", "switch" if switch else kind))
    return [branch for branch in found if not branch[1].startswith(engine.EARTH)]


def _element(handle: Handle, name: str, kind: str) -> Element:
    """An element as it stands. Where `whole` differs from `admittance`, it is a placeholder."""
    terminals = lib.Alt_CE_Get_NumTerminals(handle)
    admittance = FLOATS.raw(lib.Alt_CE_Get_YPrim, handle)
    touched = [t for t in range(terminals) if lib.Alt_CE_IsOpen(handle, t + 1, 0)]
    steps = ElementBatch([handle]).texts("states")[0] if name.startswith("Capacitor.") else "1"
    if "1" not in steps:
        touched = wholly = list(range(terminals))
    else:
        phases = range(1, lib.Alt_CE_Get_NumPhases(handle) + 1) if touched else ()
        wholly = [t for t in touched if all(lib.Alt_CE_IsOpen(handle, t + 1, k) for k in phases)]
    return Element(
        name,
        kind,
        terminals,
        INTS.raw(lib.Alt_CE_Get_NodeRef, handle),
        admittance,
        tuple(wholly),
        admittance if touched or "0" in steps else b"",
        bool(lib.Alt_CE_Get_NumControllers(handle)),
    )


def _disabled_branches(node_names: list[str], remarks: Remarks) -> Iterator[Element]:
    """Disabled branches as open ones, so that a study can switch them in."""
    if not (disabled := _branches(enabled=False)):
        return
    try:
        for handle, name, _ in disabled:
            engine.run(f"enable {quoted(name)}")
            _close(handle, name)
        _rebuild()
    except engine.EngineError:
        remarks.add("left out", "Disabled branches.", *(name for _, name, _ in disabled))
        return
    # Enabling an element renumbers the nodes.
    number = {name: k for k, name in enumerate(node_names, 1)}
    names = engine.strings(lib.Circuit_Get_YNodeOrder)
    former = [0, *(number.get(name.lower(), -1) for name in names)]
    for branch in disabled:
        element = _element(*branch)
        nodes = array("i", (former[node] for node in array("i", element.nodes)))
        if -1 in nodes or not all(map(math.isfinite, array("d", element.admittance))):
            remarks.add("left out", "Disabled branches.", element.name)
            continue
        yield element._replace(
            nodes=nodes.tobytes(),
            admittance=bytes(len(element.admittance)),
            open_terminals=tuple(range(element.terminals)),
            whole=element.admittance,
            controlled=False,
        )


def _rebuild() -> None:
    """Primitive matrices are stale after an edit, and the BuildY command leaves them so."""
    lib.Solution_BuildYMatrix(lib.YMatrixModes_WholeMatrix, True)
    engine.check()


def _close(handle: Handle, name: str) -> None:
    for terminal in range(lib.Alt_CE_Get_NumTerminals(handle)):
        for conductor in range(lib.Alt_CE_Get_NumConductors(handle)):
            lib.Alt_CE_Close(handle, terminal + 1, conductor + 1)
    if name.startswith("Capacitor."):
        engine.run(
            f"edit {quoted(name)} states=[{'1 ' * ElementBatch([handle]).ints('numsteps')[0]}]"
        )


def _load_models(kind: str, batch: ElementBatch) -> list[LoadModel]:
    if lib.Solution_Get_LoadModel() == _ADMITTANCE:
        return [LoadModel(kind, 2)] * len(batch)
    if kind == "IndMach012":
        return [LoadModel(kind)] * len(batch)
    numbers = batch.ints("model")
    columns: list[Iterable[Any]] = [numbers, batch.floats("vminpu"), batch.floats("vmaxpu")]
    if kind == "Load":
        columns += map(batch.floats, ("vlowpu", "cvrwatts", "cvrvars"))
        zipv: list[tuple[float, ...]] = [()] * len(batch)
        zipped = [k for k, number in enumerate(numbers) if number == 8]
        texts = ElementBatch([batch.handles[k] for k in zipped]).texts("zipv")
        for k, text in zip(zipped, texts, strict=True):
            zipv[k] = (*map(float, text.strip("[] ").replace(",", " ").split()), *[0.0] * 7)[:7]
        columns.append(zipv)
    else:
        columns += ([unused] * len(batch) for unused in (0.0, 0.0, 0.0, ()))
        columns.append([0] * len(batch) if kind == "Generator" else batch.ints("limitcurrent"))
        shapes = zip(batch.ints("conn"), batch.ints("phases"), strict=True)
        columns.append(bool(delta) and phases == 1 for delta, phases in shapes)
    # Elements that are alike share one object, which keeps the message small.
    rows = list(zip(*columns, strict=True))
    models = {row: LoadModel(kind, *row) for row in set(rows)}
    return [models[row] for row in rows]


def _stated_power(kind: str, batch: ElementBatch) -> list[complex]:
    """The kW + j kvar that each element draws at its rated voltage, even if it is dead."""
    if kind in ("Isource", "VCCS") or not len(batch):
        return [0j] * len(batch)
    if kind == "IndMach012":
        return list(map(complex, batch.floats("kw")))
    if kind == "PVSystem":
        found = []
        for name in batch.names():
            lib.PVSystems_Set_Name(name.encode())
            found.append(-complex(lib.PVSystems_Get_kW(), lib.PVSystems_Get_kvar()))
        return found
    power = map(complex, batch.floats("kw"), batch.floats("kvar"))
    if kind == "Storage":
        return [-each for each in power]
    sign, factor, growth = -1, lib.Solution_Get_GenMult(), 1.0
    if kind == "Load":
        sign, factor, year = 1, lib.Solution_Get_LoadMult(), lib.Solution_Get_Year()
        growth = (1 + lib.Solution_Get_pctGrowth() / 100) ** (year - 1) if year else 1.0
    varies = (status.lower() == "variable" for status in batch.texts("status"))
    return [sign * growth * s * (factor if it else 1) for s, it in zip(power, varies, strict=True)]


def _base_kv(kind: str, batch: ElementBatch) -> list[float]:
    """The rated voltage across a load phase of each element."""
    found = []
    columns = batch.handles, batch.floats("kv"), batch.ints("conn"), batch.ints("phases")
    for handle, kv, delta, phases in zip(*columns, strict=True):
        line_to_line = phases in (2, 3) or (
            kind in ("Generator", "Storage") and _rated_as_three_phase(kind, handle, kv)
        )
        found.append(kv / math.sqrt(3) if line_to_line and not delta else kv)
    return found


def _rated_as_three_phase(kind: str, handle: Handle, kv: float) -> bool:
    """Given kV before phases=1, the engine still divides it by √3, which triples the admittance."""
    (kw,) = ElementBatch([handle]).floats("kw" if kind == "Generator" else "kwrated")
    siemens = FLOATS.values(lib.Alt_CE_Get_YPrim, handle)[0]
    return kw != 0 and math.isclose(1000 * abs(siemens) * kv**2, 3 * abs(kw), rel_tol=0.05)
