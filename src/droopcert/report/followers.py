"""The devices that form no grid, in the steady state or in a run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.core.inverters import Inverters
from droopcert.core.limits import TERMINAL_CURRENT, TERMINAL_KVAR, TERMINAL_KW, TERMINAL_VOLTAGE
from droopcert.report.page import Section, number

if TYPE_CHECKING:
    from droopcert.full.plant import Plant
    from droopcert.simulation.run import Run

_READ = [TERMINAL_KW, TERMINAL_KVAR, TERMINAL_CURRENT, TERMINAL_VOLTAGE]
_TITLE = "Devices that form no grid"


def steady(plant: Plant) -> list[dict[str, Any]]:
    """A record for each."""
    assembly, read = plant.model.assembly, {}
    if plant.connected.any():
        values = assembly.measure(plant.model.base, _READ)
        read = {name: (assembly.readings[name].owner, values[name].T) for name in _READ}
    return _records(plant.rows, len(plant.table.bus), read)


def of_run(run: Run) -> list[dict[str, Any]]:
    """Likewise, with its power at the end, its extremes, and any setting that tripped it."""
    if run.model != "full":
        return []
    traces, trips = run.traces, {trip.device: trip for trip in run.trips}
    found = _records(traces.rows, len(traces.inverters.bus), traces.others)
    for each in found:
        trip = trips.get(each["label"])
        each |= {"tripped_by": trip and trip.setting, "trip_time": trip and trip.time}
    return found


def section(found: list[dict[str, Any]], most: int | None) -> Section:
    """With more than `most`, those that tripped come first, and then those with most current."""
    title = _TITLE
    if most and len(found) > most:
        title += f": {most} of {len(found):,}"
        order = sorted(found, key=lambda it: (not it.get("tripped_by"), -it["current_pu"]))
        found = order[:most]
    rows = [
        (
            each["label"],
            each["kind"],
            *(number(round(each[name], 3) + 0.0) for name in ("rating_kva", "p_kw", "q_kvar")),
            f"{each['current_pu']:.2f}",
            _span(each["min_voltage_pu"], each["max_voltage_pu"]),
            _state(each),
        )
        for each in found
    ]
    header = ("device", "kind", "kVA", "kW", "kvar", "peak current", "voltage", "")
    return Section(title, rows, header)


def _records(
    table: Inverters, first: int, read: Mapping[str, tuple[Ints, Floats]]
) -> list[dict[str, Any]]:
    found, labels, nothing = [], table.labels, (np.empty(0, np.intp), np.empty((1, 0)))
    for row in range(first, len(labels)):
        kw, kvar, current, voltage = (
            np.c_[values[:, owner == row], np.full(len(values), np.nan)]
            for owner, values in (read.get(name, nothing) for name in _READ)
        )
        found.append(
            {
                "label": labels[row],
                "name": table.name[row],
                "bus": table.bus[row],
                "kind": table.kind[row],
                "rating_kva": 1000 * table.rating[row],
                "connected": not np.isnan(kw[-1, 0]),
                "p_kw": np.nan_to_num(kw[-1, 0]),
                "q_kvar": np.nan_to_num(kvar[-1, 0]),
                "current_pu": np.nan_to_num(np.abs(current)).max(),
                "min_voltage_pu": np.fmin.reduce(voltage, axis=None),
                "max_voltage_pu": np.fmax.reduce(voltage, axis=None),
            }
        )
    return found


def _span(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys(f"{end:.3f}" for end in (low, high))).replace("nan", "–")


def _state(record: dict[str, Any]) -> str:
    if record.get("tripped_by"):
        return f"{record['tripped_by']} at {number(record['trip_time'])} s"
    return "" if record["connected"] else "off"
