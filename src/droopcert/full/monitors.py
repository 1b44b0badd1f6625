"""The voltage at every customer and the current in every rated branch, against the criteria."""

from dataclasses import astuple, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.criteria import (
    VOLTAGE_KEYS,
    Criteria,
    Evidence,
    Finding,
    is_minimum,
    worst_of,
)
from droopcert.core.errors import listed
from droopcert.core.feeder import Note, Ratings, noted
from droopcert.core.inverters import SCHEDULED
from droopcert.core.names import picked
from droopcert.core.rounding import round_down, round_up
from droopcert.full.network.probes import STAR, Probes, Voltmeters, ammeters, carrying, terminals
from droopcert.full.network.wiring import Wiring
from droopcert.grid.circuit import marked, touched

if TYPE_CHECKING:
    from droopcert.full.plant import Plant

__all__ = ["Monitors", "Probes", "Worst", "described", "steady_findings"]

NO_BASE = "no voltage base"


class Worst(NamedTuple):
    """Of one criterion, for each column of voltages: the value in its key's unit, and where."""

    value: Floats
    element: np.ndarray


class Monitors:
    """The meters of a switched circuit. No load changes them, so they serve every time step."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring, self._feeder, self._meters = wiring, wiring.feeder, Voltmeters(wiring)

    @cached_property
    def voltages(self) -> Probes:
        """In pu, across each supplied phase of every load, generator and source's terminal."""
        return self._customers.take(~np.isin(self._customers.bus, self.unbased))

    @property
    def positive(self) -> Probes:
        """The positive sequence in pu, at each three-phase bus that has a load or a device."""
        return self._sequences[0]

    @property
    def negative(self) -> Probes:
        return self._sequences[1]

    @property
    def currents(self) -> Probes:
        """Each conductor at each end of each rated branch, as a part of its normal rating."""
        return self._rated[0]

    @property
    def emergency(self) -> Floats:
        """For each of `currents`, its emergency rating over its normal one, or 1."""
        return self.ratings.emergency / self.ratings.normal

    @property
    def ratings(self) -> Ratings:
        """Those of `currents`, row for row."""
        return self._rated[1]

    @cached_property
    def unbased(self) -> Ints:
        """The supplied buses that have no voltage base. They fail every criterion on voltage."""
        feeder = self._feeder
        own = touched(feeder, ~np.isin(feeder.branches.kind, ["inverter", "source"]))
        own |= np.isin(feeder.node_bus, self._customers.bus)
        return np.unique(feeder.node_bus[own & self._meters.phases & ~(feeder.nominal > 0)])

    @property
    def unrated(self) -> Ints:
        """The lines and transformers that carry current and have no rating."""
        return np.flatnonzero(self._feeder.unrated & carrying(self._feeder))

    @property
    def split_phase(self) -> Bools:
        """The nodes on a centre-tapped winding, as of a 120/240 V service."""
        return self._meters.tapped

    @property
    def source_buses(self) -> Ints:
        """Where each source meets the feeder."""
        buses = np.zeros(len(self._wiring.island), dtype=np.intp)
        buses[self._wiring.inverter] = self._feeder.node_bus[terminals(self._wiring)]
        return buses

    def at(self, buses: Ints) -> Probes:
        """In pu, each supplied phase of these buses, as a step or a trace there sees it."""
        feeder, meters = self._feeder, self._meters
        nodes = np.flatnonzero(meters.phases & np.isin(feeder.node_bus, buses))
        nodes = nodes[np.lexsort((feeder.node_phase[nodes], feeder.node_bus[nodes]))]
        names = [f"bus {feeder.bus_names[k]}" for k in feeder.node_bus[nodes].tolist()]
        return meters.between(nodes, meters.return_of(nodes), names)

    def through(self, branches: Ints) -> Probes:
        """Each conductor at each end of these branches, in amperes, or else in pu on 1 MVA.

        A branch that is open reads zero, and one whose current is not known has no rows.
        """
        feeder, entries = self._feeder, self._feeder.branches
        mine = np.isin(entries.owner, branches)
        if feeder.amperes is not None:  # The model's inner nodes are no ends.
            mine &= feeder.node_bus[entries.row] < len(feeder.amperes)
        branch, node = np.unique(np.stack([entries.owner[mine], entries.row[mine]]), axis=1)
        level = self._wiring.level[node]
        amperes = np.nan if feeder.amperes is None else feeder.amperes[feeder.node_bus[node]]
        known = np.isfinite(amperes).all()
        scale = (amperes if known else level) * entries.closed[branch]
        rating = 1 / np.maximum(level, 1e-9)
        probes, readable = ammeters(self._wiring, branch, node, scale, rating)
        return replace(probes, unit="A" if known else "pu").take(readable | (scale == 0))

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """What no criterion can be tested on."""
        feeder = self._feeder
        unrated = picked(feeder.branches.names, self.unrated)
        return (
            *noted("left out", "Lines and transformers with no rating, so not tested", unrated),
            *noted(
                "warning",
                "Rated branches with too little impedance to tell their current, so not tested",
                picked(feeder.branches.names, self._rated[2]),
            ),
            *noted(
                "warning",
                f"Buses with {NO_BASE}, so that their voltage cannot be tested",
                picked(feeder.bus_names, self.unbased),
            ),
        )

    def worst(
        self,
        criteria: Criteria,
        voltage: Complexes,
        carried: Complexes | None = None,
        *,
        settled: bool = False,
    ) -> dict[str, Worst]:
        """By the keys that are tested, for node voltages with a column for each case.

        `carried` are the voltages that give the currents, if they differ. NaN is the worst value.
        """
        limits, found = criteria.limits, {}

        def add(key: str, probes: Probes, values: Floats) -> None:
            if key in limits and len(probes):
                rows = values.argmin(axis=0) if is_minimum(key) else values.argmax(axis=0)
                found[key] = Worst(values[rows, np.arange(len(rows))], probes.element[rows])

        size = self.voltages.read(voltage)
        for side in "min", "max":
            add(f"{'settled' if settled else 'steady'}_{side}_pu", self.voltages, size)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self.negative.read(voltage) / self.positive.read(voltage)
        add("unbalance_pct", self.positive, 100 * ratio)
        loading = 100 * self.currents.read(voltage if carried is None else carried)
        add("loading_pct", self.currents, loading / self.emergency[:, None] if settled else loading)
        keys = [key for key in VOLTAGE_KEYS if key in limits]
        if self.unbased.size and keys:
            names = picked(self._feeder.bus_names, self.unbased)
            where = f"bus{'es' * (len(names) > 1)} {listed(names, len(names))}, with {NO_BASE}"
            count = voltage.shape[1]
            # It takes the place of one finding only, so that the others still tell what they can.
            key = next((key for key in keys if key.startswith("settled") == settled), keys[0])
            found[key] = Worst(np.full(count, np.nan), np.full(count, where))
        return found

    def findings(
        self,
        criteria: Criteria,
        voltage: Complexes,
        carried: Complexes | None = None,
        *,
        settled: bool = False,
        evidence: Evidence = "power flow",
    ) -> list[Finding]:
        """As `worst`, for one column."""
        carried = None if carried is None else carried[:, None]
        found = self.worst(criteria, voltage[:, None], carried, settled=settled)
        return [
            Finding.of(key, criteria.limits[key], value[0], str(element[0]), evidence)
            for key, (value, element) in found.items()
        ]

    @cached_property
    def _customers(self) -> Probes:
        wiring, feeder, meters = self._wiring, self._feeder, self._meters
        fed, node, back = meters.of_loads(wiring.grounding.star >= 0, wiring.grounding.ungrounded)
        ends = terminals(wiring)
        returns = np.where(wiring.without_neutral, STAR, meters.return_of(ends))
        two = np.flatnonzero(np.bincount(wiring.inverter)[wiring.inverter] == 2)
        two = two[wiring.without_neutral[two]]
        returns[two] = ends[two].reshape(-1, 2)[:, ::-1].ravel()
        names = [f"the source at bus {feeder.bus_names[k]}" for k in feeder.node_bus[ends].tolist()]
        loads = [
            it.replace(SCHEDULED, "the device at bus ") for it in picked(feeder.loads.names, fed)
        ]
        return meters.between(np.r_[node, ends], np.r_[back, returns], [*loads, *names])

    @cached_property
    def _sequences(self) -> tuple[Probes, Probes]:
        return self._meters.sequences(self._customers.bus)

    @cached_property
    def _rated(self) -> tuple[Probes, Ratings, Bools]:
        """With the rated branches whose current cannot be read."""
        feeder, ratings = self._feeder, self._feeder.ratings
        live = carrying(feeder)[ratings.branch] & self._wiring.live[ratings.node]
        branch, normal = ratings.branch[live], ratings.normal[live]
        probes, readable = ammeters(self._wiring, branch, ratings.node[live], 1 / normal, normal)
        unread = marked(len(feeder.branches.names), branch[~readable])
        read = Ratings(*(column[live][readable] for column in astuple(ratings)))
        return probes.take(readable), read, unread


def steady_findings(plant: "Plant", criteria: Criteria, settled: bool = False) -> list[Finding]:
    """The criteria that the steady state must meet, at the customers, branches and sources.

    One that follows an outage is `settled`, and has the wider limits.
    """
    found = plant.monitors.findings(criteria, plant.feeder.voltage, settled=settled)
    limits = plant.limits(np.nan, np.nan, criteria)
    limits = limits.take(np.isin(limits.limit, ["settled_frequency_pct", "phase_current_pu"]))
    if len(limits):
        (values,) = plant.model.assembly.worst_readings(limits)
        off_nominal = np.round(100 * np.abs(values / plant.network.frequency - 1), 9)
        values = np.where(limits.unit == "Hz", off_nominal, values)
        for key, value, name in zip(limits.limit.tolist(), values, limits.element, strict=True):
            where = f"the source {name}"
            found.append(Finding.of(key, criteria.limits[key], value, where, "power flow"))
    return list(worst_of(found))


def described(finding: Finding) -> str:
    """A clause, as "Load.s65c, phase 3, is at 0.931 pu, below the 0.95 of steady_min_pu"."""
    key, limit, worst, where, passes, _ = finding
    subject = f"{where}," if "," in where else where or "the feeder"
    if np.isnan(worst):
        remedy = ". Give the file its voltage bases" * where.endswith(NO_BASE)
        return f"{key} cannot be tested at {where}{remedy}"
    shown = (round_down if is_minimum(key) else round_up)(worst, 4)
    state = {
        "unbalance_pct": f"has a voltage unbalance of {shown:g}%",
        "loading_pct": f"carries {shown:g}% of its rating",
        "phase_current_pu": f"carries {shown:g} pu in a phase",
        "damping_ratio": f"has a damping ratio of {shown:g}",
        "droop_margin": f"has a droop margin of {shown:g}",
    }.get(key, f"is at {shown:g} pu" if key in VOLTAGE_KEYS else f"is {shown:g}% off in frequency")
    side = "within" if passes else "below" if is_minimum(key) else "above"
    return f"{subject} {state}, {side} the {limit:g}{'%' * key.endswith('_pct')} of {key}"
