"""The steps of each voltage level, and which level is the primary."""

import math

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.core.feeder import Feeder
from droopcert.full.certificate.steps import Steps
from droopcert.full.plant import Plant
from droopcert.grid.circuit import PHASES, largest

_PRIMARY_KV, _PRIMARY_BUSES = 1.0, 3
"""A primary is above this voltage, and has at least this many buses, unless no level does."""

Group = tuple[float, bool, Ints]
"""Its kV, whether its steps are on three phases, and those steps with the weakest first."""


def by_level(plant: Plant, steps: Steps) -> list[Group]:
    """The three-phase primary first, and then the others from the highest voltage down."""
    feeder = plant.feeder
    phases = np.where(feeder.node_phase == 0, PHASES, 1) * plant.ports.wiring.supplied
    three = (np.bincount(feeder.node_bus, phases)[steps.buses] >= PHASES) & (steps.phase == 0)
    to_neutral = [float(f"{kv:.6g}") for kv in _to_neutral(feeder, steps.buses).tolist()]
    groups: dict[tuple[float, bool], list[int]] = {}
    for k in np.argsort(steps.size, kind="stable").tolist():
        groups.setdefault((to_neutral[k], bool(three[k])), []).append(k)
    found = [
        (float(f"{kv * (math.sqrt(3) if whole else 1):.4g}"), whole, np.array(places))
        for (kv, whole), places in sorted(groups.items(), reverse=True)
    ]

    def rank(level: Group) -> tuple[bool, bool, int]:
        kv, whole, count = level[0], level[1], len(level[2])
        return whole, kv > _PRIMARY_KV and count >= _PRIMARY_BUSES, count

    primary = max(found, key=rank, default=None)
    return sorted(found, key=lambda level: level is not primary)


def _to_neutral(feeder: Feeder, buses: Ints) -> Floats:
    """The base of each of these buses in kV, or zero."""
    if feeder.amperes is None:
        return np.zeros(len(buses))
    count, wires = len(feeder.bus_names), np.where(feeder.node_phase == 0, PHASES, 1)
    nominal = largest(feeder.node_bus, np.nan_to_num(feeder.nominal) / wires, count)
    return np.nan_to_num(1000 * nominal[buses] / feeder.amperes[buses])
