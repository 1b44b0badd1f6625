"""The blocks between an island's switches, and their pick-up one after another."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from droopcert.assessment.simulated import Disturbance, Plan
from droopcert.assessment.site import Hour, Site
from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.core.case import Change
from droopcert.core.errors import counted
from droopcert.core.feeder import Feeder
from droopcert.core.inverters import Inverters
from droopcert.core.nameplate import MOTOR
from droopcert.core.names import picked
from droopcert.grid.circuit import PHASES, components, links, marked, per_unit, summing
from droopcert.grid.terminals import buses_of

_UNLOADED = 1e-3
"""The part of its load that the first block has beforehand, since a pick-up is a factor on it."""


class Block(NamedTuple):
    """A part of the island that no switch divides.

    Attributes
    ----------
    name : str
        After the switch that feeds it, or the source that starts it.
    buses, switches : tuple of int
        Its buses, and the branches that close to pick it up, by their numbers in the feeder.
    load : float
        MW, at the hour of most load.
    transformers : float
        MVA: the normal ratings of those that change the voltage.
    sources : float
        MVA of the sources that are running when it is picked up.
    """

    name: str
    buses: tuple[int, ...]
    switches: tuple[int, ...]
    load: float
    transformers: float
    sources: float

    @property
    def ratio(self) -> float:
        """Its transformers' rating over the sources', as a measure of inrush."""
        return self.transformers / self.sources if self.sources else np.nan


def blocks_of(site: Site) -> tuple[Block, ...]:
    """In the order of a black start. It begins where most of the sources' rating is, and takes next
    the neighbour that brings the most rating, or else the one with the most load."""
    feeder, table = site.feeder, site.table
    block, switches, ends = _partition(feeder)
    count, home = block.max() + 1, block[buses_of(feeder, table)]
    rating = np.bincount(home, np.nan_to_num(table.rating), count)
    power = next(islice(chain.from_iterable(site.powers()), site.peak or 0, None))
    at = block[feeder.node_bus[feeder.loads.node]]
    load = np.bincount(at, np.maximum(power, 0) * ~feeder.loads.generator, count)
    transformers = summing(block, count) @ _transformers(feeder)
    live, found, running = np.zeros(count, dtype=bool), list[Block](), 0.0
    while True:
        near = live[ends].sum(axis=0) == 1
        options = np.unique(ends[:, near]) if near.any() else np.unique(home)
        if not (options := options[~live[options]]).size:
            return tuple(found)
        new = int(options[np.lexsort((-load[options], -rating[options]))[0]])
        closing = tuple(np.unique(switches[near & (ends == new).any(axis=0)]).tolist())
        if closing:
            name = f"the block behind {feeder.branches.names[closing[0]]}"
        else:
            name, running = f"the block of {picked(table.labels, home == new)[0]}", rating[new]
        buses = tuple(np.flatnonzero(block == new).tolist())
        found.append(
            Block(name, buses, closing, *map(float, (load[new], transformers[new], running)))
        )
        live[new], running = True, running + rating[new] * bool(closing)


def _partition(feeder: Feeder) -> tuple[Ints, Ints, Ints]:
    """Each bus's block; and for each conductor of a switch between two, its branch and theirs."""
    branches, entries = feeder.branches, links(feeder)
    entries = entries[feeder.voltage[branches.row[entries]] != 0]
    owner = branches.owner[entries]
    ends = feeder.node_bus[np.stack([branches.row[entries], branches.column[entries]])]
    fixed = ~np.isin(branches.kind[owner], ("switch", "source"))
    block = components(len(feeder.bus_names), *ends[:, fixed])
    between = (branches.kind[owner] == "switch") & (block[ends[0]] != block[ends[1]])
    return block, owner[between], block[ends[:, between]]


def _transformers(feeder: Feeder) -> Floats:
    """MVA at each bus, of the transformers whose highest voltage is there."""
    ratings, found = feeder.ratings, np.zeros(len(feeder.bus_names))
    wound = feeder.branches.closed & (feeder.branches.kind == "transformer")
    phase = (feeder.node_phase[ratings.node] <= PHASES) & (feeder.voltage[ratings.node] != 0)
    base = np.where(feeder.nominal > 0, feeder.nominal, np.abs(feeder.voltage))[ratings.node]
    if feeder.amperes is not None and not feeder.node_phase.any():
        level = np.nan_to_num(1 / feeder.amperes[feeder.node_bus[ratings.node]])
    else:
        level = base
    for branch in np.unique(ratings.branch[wound[ratings.branch] & phase]).tolist():
        own = np.flatnonzero((ratings.branch == branch) & phase)
        high = own[level[own] >= 0.9 * level[own].max()]
        if len(high) < len(own) or not level[own].any():  # A regulator has one level.
            bus = feeder.node_bus[ratings.node[high]]
            high = high[bus == bus[0]]
            between_phases = np.sqrt(3) / 2 if len(high) == 2 else 1.0
            found[bus[0]] += between_phases * ratings.normal[high] @ base[high]
    return found


def black_start(site: Site) -> Plan:
    blocks, hour = blocks_of(site), site.peak
    loaded = [k for k, block in enumerate(blocks) if block.load > 0]
    if not loaded:
        return Plan("The island has no load to pick up.")
    how = f"Each of {counted(len(loaded), 'block')} with load is picked up in turn"
    how = how if len(loaded) > 1 else "The island's one block with load is picked up"
    how += (
        f" at {site.cold_load:g} times its load, {site.at({hour: 'most load'})}. PV is off, and so "
        "are that block's motors. Earlier blocks are back at their normal load, with their "
        "motors and sources running."
    )
    return Plan(how, [*_pick_ups(site, blocks, loaded, hour)])


def _with_set_voltages(site: Site) -> Inverters:
    """A source keeps one set point throughout: its row's, or else its bus's voltage on the grid."""
    feeder, table = site.feeder, site.table
    level, homes = per_unit(feeder), buses_of(feeder, table)
    own = (feeder.node_bus == homes[:, None]) & (feeder.node_phase <= PHASES) & (level > 0)
    usual = own @ np.nan_to_num(level) / np.where(own.any(axis=1), own.sum(axis=1), np.nan)
    missing = np.isnan(table.set_voltage) & table.has_frequency_droop
    return replace(table, set_voltage=np.where(missing, usual, table.set_voltage))


def _pick_ups(
    site: Site, blocks: tuple[Block, ...], chosen: list[int], hour: Hour
) -> Iterator[Disturbance]:
    feeder, table, count = site.feeder, _with_set_voltages(site), len(site.feeder.bus_names)
    loads, homes = feeder.loads, buses_of(feeder, table)
    remains = np.isin(loads.names, site.origin.circuit.loads.names)
    generators = remains & (loads.generator | (loads.power.real < 0))
    motors = np.zeros_like(generators)
    if followers := site.origin.feeder.followers:
        own = (np.array(followers.table.kind) == MOTOR) @ followers.parts > 0
        motors = np.isin(loads.names, picked(followers.names, own))

    def scaled(which: Bools, factor: Floats | float) -> tuple[tuple[str, float], ...]:
        each = np.broadcast_to(factor, which.shape)[which].tolist()
        return tuple(dict(zip(picked(loads.names, which), each, strict=True)).items())

    # A load that switching leaves dead keeps its last power, which then counts as that at 1 pu.
    drawn = loads.law.rescaled(
        np.ones(len(motors), complex), feeder.across(), feeder.across_at_base()
    )
    at_base = np.where(drawn.real > 0, drawn.real, 1.0)

    for k in chosen:
        name, buses, switches, *_ = blocks[k]
        done = blocks[: k + (not switches)]
        live = marked(count, np.array([bus for block in done for bus in block.buses]))
        new = np.isin(feeder.node_bus[loads.node], buses)
        off = generators | (motors & new)
        cold, first = new & remains & ~off, 1.0 if switches else _UNLOADED
        before = Change(
            opened=tuple(switch for block in blocks[k:] for switch in block.switches),
            out=tuple(np.flatnonzero(~live[homes]).tolist()),
            islanded=True,
            scaled=scaled(off, 0.0) + scaled(cold & (first != 1), first),
        )
        after = Change(
            closed=switches,
            scaled=scaled(cold, site.cold_load * (at_base if switches else 1 / first)),
        )
        yield Disturbance(name, hour, after, before, table)
