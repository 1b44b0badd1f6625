"""A feeder's own PV, storage and generators, as an inverter table."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from droopcert.core.arrays import Bools
from droopcert.core.errors import InputError
from droopcert.core.feeder import GROUND, Feeder
from droopcert.core.inverters import Inverters
from droopcert.core.nameplate import GENSET, GRID_FOLLOWING, GRID_FORMING, MOTOR, Nameplate
from droopcert.core.names import numbered
from droopcert.grid.circuit import PHASES, loads_within, marked
from droopcert.grid.joining import join

_USUAL = {
    "impedance": 0.015 + 0.15j,
    "frequency_droop": 0.01,
    "voltage_droop": 0.05,
    "filter": 0.01,
}
_USUAL_GENSET = {"frequency_droop": 0.03, "voltage_droop": 0.03}
_SUBTRANSIENT, _X_OVER_R = 0.16, 10


def der_table(feeder: Feeder, *, islanded: bool = False, motors: bool = False) -> Inverters:
    """One row for each live generator, or for `motors` too, with its conductors and its rating.

    One at a bus that the grid holds cannot move, so it has a row only when `islanded`.
    """
    loads, joining, bus = feeder.loads, join(feeder), feeder.node_bus
    usable = joining.phase.copy()
    if not islanded:
        leader = joining.leader[bus]
        usable &= ~marked(len(feeder.bus_names), leader[feeder.source_nodes])[leader]
    units: dict[tuple[str, int], list[int]] = {}
    wanted = loads.generator | _motors(feeder) if motors else loads.generator
    for k in np.flatnonzero(wanted & loads_within(feeder, usable)).tolist():
        units.setdefault((loads.names[k], int(bus[loads.node[k]])), []).append(k)
    if not units:
        where = " on a live bus that is not stiff" if loads.generator.any() else ""
        raise InputError(
            f"{feeder.name} has no PV, storage or generator{where}. Give an inverter table instead."
        )

    phases = np.bincount(bus[joining.phase], minlength=len(feeder.bus_names))
    names = []
    for (_, at), own in units.items():
        nodes = {*loads.node[own].tolist(), *loads.return_node[own].tolist()} - {GROUND}
        numbers = sorted(int(feeder.node_phase[node]) for node in nodes if joining.phase[node])
        some = numbers if len(numbers) < phases[at] else []
        names.append(".".join([feeder.bus_names[at], *map(str, some)]))
    rating = np.array([loads.rating[own].sum() for own in units.values()])
    return Inverters.at(
        tuple(names),
        places=tuple(f"{feeder.name}, {name}" for name, _ in units),
        unit=tuple(name for name, _ in units),
        rating=np.where(rating > 0, rating, np.nan),
    )


def _motors(feeder: Feeder) -> Bools:
    """The load phases of the three-phase motors. A row cannot stand for any other."""
    loads, phases = feeder.loads, Counter(feeder.loads.names)
    motors = [name for name, plate in feeder.nameplates.items() if plate.kind == MOTOR]
    whole = np.isin(loads.names, [name for name in motors if phases[name] == PHASES])
    return np.where(feeder.node_phase[loads.node] == 0, np.isin(loads.names, motors), whole)


def starter_table(feeder: Feeder) -> Inverters:
    """The feeder's generators and motors, each with its kind and any rating that the file states.

    Those that form the grid have usual settings, to be edited. Their limits are left to the file.
    """
    if not (feeder.loads.generator | _motors(feeder)).any():
        raise InputError(
            f"{feeder.name} has no PV, storage or generator to start a table from. Write one with "
            "the columns bus, rating_kva, frequency_droop_pct, voltage_droop_pct, x_pu, x_over_r."
        )
    table = der_table(feeder, islanded=True, motors=True)
    # A MATPOWER case has no nameplates: its generators are machines, and its ratings are stated.
    pairs = zip(table.unit, table.rating.tolist(), strict=True)
    plates = [feeder.nameplates.get(unit, Nameplate(GENSET, rating=kva)) for unit, kva in pairs]
    kind = tuple(plate.kind for plate in plates)
    forming = np.array(kind) == GRID_FORMING
    usual: dict[str, Any] = {
        name: np.where(forming, value, getattr(table, name)) for name, value in _USUAL.items()
    }
    machines = [dict(plate.machine * (plate.kind in (GENSET, MOTOR))) for plate in plates]
    own = {name: np.full(len(kind), np.nan) for each in machines for name in each}
    for row, machine in enumerate(machines):
        if kind[row] == GENSET:
            x = machine.get("x_pu", min(_SUBTRANSIENT, machine.get("xd_transient_pu", 1) / 1.6))
            for name, value in (_USUAL_GENSET | {"impedance": x / _X_OVER_R + 1j * x}).items():
                usual[name][row] = value
        for name, value in machine.items():
            own[name][row] = value
    own.pop("x_pu", None)
    for row, plate in enumerate(plates):
        for name, value in plate.curves * (plate.kind == GRID_FOLLOWING):
            own.setdefault(name, np.full(len(kind), np.nan))[row] = value
    return replace(
        table,
        inertia=own.pop("inertia_s", table.inertia),
        own=own,
        max_power=np.array(
            [plate.max_power if plate.kind == MOTOR else np.nan for plate in plates]
        ),
        bus=numbered(table.bus, "{} #{}"),
        name=table.unit,
        element=table.unit,
        kind=kind,
        rating=np.array([plate.rating for plate in plates]),
        **usual,
    )
