"""The disturbances that an island must ride through, each at the hours that are worst for it."""

import numpy as np

from droopcert.assessment.simulated import Disturbance, Plan
from droopcert.assessment.site import Site
from droopcert.core.case import Change
from droopcert.core.errors import counted
from droopcert.core.nameplate import MOTOR
from droopcert.grid.circuit import find_branches
from droopcert.scenarios.contingencies import generators_of
from droopcert.scenarios.transients import START
from droopcert.simulation.events import Event

_MOST_PLANTS = 12
"""With more PV plants than this, only the largest are lost one by one."""
_NOTHING = 1e-6
"""MW."""


def islanding(site: Site) -> Plan:
    """The sources go from their dispatch on the grid to carrying the whole island."""
    feeder = site.origin.feeder
    if (island := feeder.island) is not None and island.whole is not None:
        if not island.whole.branches.closed[find_branches(island.whole, island.at)].any():
            return Plan("The file has it cut off already.")
    elif not feeder.source_nodes.size or (
        feeder.sources and all(source.generator for source in feeder.sources)
    ):
        return Plan("There is no grid to lose.")
    imported = site.demand.imported
    least = "most export" if np.nanmin(imported) < 0 else "least import"
    hours = site.hours_of({"most import": imported, least: -imported})
    how = (
        f"The grid is lost without warning, {site.at(hours)}. The sources start from their "
        "dispatch, and keep their set points."
    )
    lost, on_grid = Event(START, "island"), Change()
    return Plan(how, [Disturbance("", hour, lost, on_grid) for hour in hours])


def pv_loss(site: Site) -> Plan:
    """Every generator that forms no grid counts as PV."""
    plants, names = generators_of(site.network, of_the_file=True), site.feeder.loads.names
    if not plants:
        return Plan("The island has no PV.")
    output = -site.drawn(np.array([np.isin(names, own) for own in plants]))
    largest = np.nan_to_num(np.abs(output)).max(axis=1)
    order = [k for k in np.argsort(-largest, kind="stable").tolist() if largest[k] > _NOTHING]
    if not order:
        return Plan("Its PV delivers nothing. Give it p_kw, or give a profile.")
    each = [(label.removeprefix("generator "), own) for own, label in plants.items()]
    losses = [(*each[k], output[k]) for k in order[:_MOST_PLANTS]]
    how = f"{each[order[0]][0]} trips"
    if len(order) > 1:
        losses.insert(0, ("all PV", sum(plants, ()), output.sum(axis=0)))
        some = f"the largest {_MOST_PLANTS} of " * (len(order) > _MOST_PLANTS)
        how = f"All PV trips at once, and so does each of {some}{len(order):,} plants by itself"
    found = []
    for name, own, lost in losses:
        left = np.where(lost > _NOTHING, site.demand.net + lost, np.nan)
        hours = site.hours_of({"": np.abs(lost)} | ({" ": left} if (left > 0).any() else {}))
        trip = Change(scaled=tuple((element, 0.0) for element in own))
        found += [Disturbance(name, hour, trip) for hour in hours]
    chosen = "at its hour of most output, and at the one that leaves the sources the most load"
    return Plan(f"{how}, {chosen if site.profile else site.at({})}.", found)


def source_loss(site: Site) -> Plan:
    places = np.searchsorted(site.network.inverter_buses, site.origin.bus_of_row)
    island = site.plant(site.peak).ports.wiring.island[places]
    if not (rows := np.flatnonzero((island[:, None] == island).sum(axis=1) > 1).tolist()):
        return Plan("There is only one source. Its loss is a blackout.")
    hours, labels = site.extremes, site.table.labels
    found = [Disturbance(labels[k], hour, Change(out=(k,))) for hour in hours for k in rows]
    return Plan(f"Each of {counted(len(rows), 'source')} trips in turn, {site.at(hours)}.", found)


def motor_start(site: Site) -> Plan:
    feeder, found = site.origin.feeder, []
    hours = site.hours_of({"most net load": site.demand.net})
    if followers := feeder.followers:
        table = followers.table
        for k in np.unique(followers.row[feeder.voltage[followers.node] != 0]).tolist():
            own = table.stands_for[k] if table.stands_for[k] in feeder.loads.names else ""
            start = Event(START, "start", table.name[k] or own or table.bus[k])
            if table.kind[k] == MOTOR:
                found += [Disturbance(table.labels[k], hour, start) for hour in hours]
    if not found:
        return Plan("The table has no motor in the island.")
    return Plan(f"Each motor starts while all else runs, {site.at(hours)}.", found)
