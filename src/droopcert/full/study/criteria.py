"""The criteria in the steady states of a study's scenarios, many at once."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.criteria import (
    VOLTAGE_KEYS,
    Criteria,
    Evidence,
    Finding,
    is_minimum,
    preset_for,
    voltage_utilisation,
)
from droopcert.core.limits import LimitTable
from droopcert.core.origin import PASSIVE
from droopcert.full.monitors import Monitors, Worst, described
from droopcert.full.network.wiring import Wiring
from droopcert.grid.circuit import marked
from droopcert.grid.grounding import Grounding
from droopcert.grid.operating_point import OperatingPoint
from droopcert.scenarios.ranking import Findings, Utilisation

_FIGURES = {
    **dict.fromkeys(("steady_min_pu", "settled_min_pu", "transient_min_pu"), "lowest"),
    **dict.fromkeys(("steady_max_pu", "settled_max_pu", "transient_max_pu"), "highest"),
    "unbalance_pct": "unbalance",
    "loading_pct": "branch_loading",
}
_BLOCK = 2_000_000
"""Meters are read for about this many node voltages at a time."""


def metered(
    monitors: Monitors, criteria: Criteria, voltage: Complexes, *, after_outage: bool
) -> dict[str, Worst]:
    """At the customers and branches, for each column. After an outage the settled limits apply.

    A transient limit holds at all times, so it stands in for one that is absent or looser.
    """
    limits, names = criteria.limits, dict[str, str]()
    for side, sign in ("min", 1), ("max", -1):
        own, always = f"{'settled' if after_outage else 'steady'}_{side}_pu", f"transient_{side}_pu"
        if always in limits and sign * limits[always] > sign * limits.get(own, -sign * np.inf):
            limits[own], names[own] = limits[always], always
    criteria, width = Criteria(criteria.name, **limits), max(_BLOCK // len(voltage), 1)
    blocks = [
        monitors.worst(criteria, voltage[:, first : first + width], settled=after_outage)
        for first in range(0, voltage.shape[1], width)
    ]
    return {
        names.get(key, key): Worst(
            *map(np.concatenate, zip(*(block[key] for block in blocks), strict=True))
        )
        for key in blocks[0]
    }


def phase_currents(limits: LimitTable, values: Floats) -> dict[str, Worst]:
    """At the sources, from a row of readings of these `limits` for each scenario."""
    if not (own := np.flatnonzero(limits.limit == (key := "phase_current_pu"))).size:
        return {}
    rows = own[values[:, own].argmax(axis=1)]
    names = np.char.add("the source ", limits.element)
    return {key: Worst(values[np.arange(len(rows)), rows], names[rows])}


def utilisation(key: str, limit: float, values: Any) -> Floats:
    """The part of a criterion that these values use. One that is not a number has no bound."""
    if key in VOLTAGE_KEYS:
        use = voltage_utilisation(key, limit, values)
    else:
        with np.errstate(divide="ignore"):
            use = np.divide(limit, values) if is_minimum(key) else values / limit
    return np.asarray(np.where(np.isnan(use), np.inf, np.maximum(use, 0)))


def evaluated(
    rows: Ints, criteria: Criteria, worst: Mapping[str, Worst], evidence: Evidence = "power flow"
) -> Findings:
    """The criterion that each of these scenarios is nearest to, and the worst value of each."""
    if not worst or not len(rows):
        return Findings(rows)
    keys, limits = list(worst), criteria.limits

    def finding(key: str, k: int) -> Finding:
        value, element = worst[key]
        return Finding.of(key, limits[key], value[k], str(element[k]), evidence)

    signs = np.array([[-1 if is_minimum(key) else 1] for key in keys])
    excess = signs * np.array([worst[key].value - limits[key] for key in keys])
    fails = ~(excess <= 0)
    uses = np.array([utilisation(key, limits[key], worst[key].value) for key in keys])
    nearest = (uses + fails).argmax(axis=0)
    violations = {
        k: f"in steady state, {described(finding(keys[nearest[k]], k))}"
        for k in np.flatnonzero(fails.any(axis=0)).tolist()
    }
    use = Utilisation(np.array(keys, object)[nearest], uses.max(axis=0), violations)
    figures = {_FIGURES[key]: worst[key].value for key in keys if key in _FIGURES}
    places = zip(keys, excess.argmax(axis=1).tolist(), strict=True)
    return Findings(
        rows, [use], figures, worst=[(int(rows[k]), finding(key, k)) for key, k in places]
    )


def on_the_grid_alone(rows: Ints, point: OperatingPoint, criteria: Criteria | None) -> Findings:
    """The outage of the only inverter. With no criteria, the preset's are read and fail nothing."""
    feeder, none = point.circuit(), np.empty(0, dtype=np.intp)
    holder = np.where(marked(len(feeder.node_bus), feeder.source_nodes), 0, PASSIVE)
    grounding = Grounding.of(feeder, holder, {})
    wiring = Wiring(feeder, holder, none, np.empty(0), np.empty(0, dtype=complex), grounding)
    read = criteria or preset_for(feeder.frequency)
    found = evaluated(rows, read, metered(Monitors(wiring), read, point.voltage, after_outage=True))
    return found if criteria else Findings(rows, worst=found.worst)
