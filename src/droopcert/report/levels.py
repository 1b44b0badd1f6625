"""The proved steps by voltage level, since the least of all is often that of one small service."""

import math
from typing import Any, NamedTuple

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.core.feeder import Feeder
from droopcert.full.certificate.result import FullResult
from droopcert.full.certificate.steps import kilowatts
from droopcert.grid.circuit import PHASES, largest
from droopcert.report.page import Section, down, number, records

_PRIMARY_KV, _PRIMARY_BUSES = 1.0, 3
"""A primary is above this voltage, and has at least this many buses, unless no level does."""


class Level(NamedTuple):
    """Some of a result's steps, with the weakest first."""

    kv: float
    """Between phases for a three-phase step, and else to neutral. Zero if it is not known."""
    three_phase: bool
    steps: Ints

    @property
    def voltage(self) -> str:
        if not self.kv:
            return ""
        return f"{number(self.kv)} kV" if self.kv >= 1 else f"{number(1000 * self.kv, 3)} V"

    @property
    def name(self) -> str:
        if self.three_phase:
            return f"{self.voltage} three-phase".strip()
        return f"{self.voltage} to neutral" if self.kv else "one or two phases"


def levels(result: FullResult) -> list[Level]:
    """The three-phase primary first, and then the others from the highest voltage down."""
    steps, feeder = result.steps, result.plant.feeder
    phases = np.where(feeder.node_phase == 0, PHASES, 1) * result.plant.ports.wiring.supplied
    three = (np.bincount(feeder.node_bus, phases)[steps.buses] >= PHASES) & (steps.phase == 0)
    to_neutral = [float(f"{kv:.6g}") for kv in _to_neutral(feeder, steps.buses).tolist()]
    groups: dict[tuple[float, bool], list[int]] = {}
    for k in np.argsort(steps.size, kind="stable").tolist():
        groups.setdefault((to_neutral[k], bool(three[k])), []).append(k)
    found = [
        Level(float(f"{kv * (math.sqrt(3) if whole else 1):.4g}"), whole, np.array(places))
        for (kv, whole), places in sorted(groups.items(), reverse=True)
    ]

    def rank(level: Level) -> tuple[bool, bool, int]:
        count = len(level.steps)
        return level.three_phase, level.kv > _PRIMARY_KV and count >= _PRIMARY_BUSES, count

    primary = max(found, key=rank, default=None)
    return sorted(found, key=lambda level: level is not primary)


def _to_neutral(feeder: Feeder, buses: Ints) -> Floats:
    """The base of each of these buses in kV, or zero."""
    if feeder.amperes is None:
        return np.zeros(len(buses))
    count, wires = len(feeder.bus_names), np.where(feeder.node_phase == 0, PHASES, 1)
    nominal = largest(feeder.node_bus, np.nan_to_num(feeder.nominal) / wires, count)
    return np.nan_to_num(1000 * nominal[buses] / feeder.amperes[buses])


def section(result: FullResult, found: list[Level]) -> Section:
    table = records(result.columns())
    rows = []
    for level in found if len(found) > 1 else ():
        weakest, middle = table[level.steps[0]], table[level.steps[(len(level.steps) - 1) // 2]]
        sizes = down(weakest["kw"]), down(middle["kw"])
        rows.append(
            (level.name, f"{len(level.steps):,}", *sizes, weakest["bus"], weakest["limited_by"])
        )
    header = "level", "buses", "least kW", "median kW", "weakest bus", "limited by"
    return Section("Steps by voltage level", rows, header)


def document(result: FullResult) -> list[dict[str, Any]]:
    names = result.steps.names(result.plant.feeder)
    return [
        {
            "kv": level.kv or None,
            "three_phase": level.three_phase,
            "buses": len(level.steps),
            "step_kw": kilowatts(result.steps.size[level.steps[0]]),
            "weakest_bus": names[level.steps[0]],
        }
        for level in levels(result)
    ]
