"""What a feeder's file says, or fails to say, that the full model has to do without."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.core.feeder import Feeder, Note
from droopcert.core.names import picked
from droopcert.full.network.wiring import ON_GRID, Wiring
from droopcert.grid.circuit import marked, summing, touched

SLIGHT = 0.05
"""Loads and generators that add up to less than this part of the inverters' rating are too small
for their own dynamics to overturn a verdict. They are still named in a warning."""
_SMALL_REACTOR = 0.01
"""Of the inverters' rating. A smaller one is like a transformer's magnetising current."""
_ALIKE = 0.01
"""pu on the inverters' rating. A grid whose impedance varies by less than this has only one."""


def omissions(feeder: Feeder, wiring: Wiring, undamping: Floats) -> Iterator[Note]:
    """The notes that apply to a circuit as it is operated.

    `undamping` is the negative resistance that each source has for an offset current, in pu.
    """
    yield from _shunt_reactors(feeder, wiring, undamping)
    yield from _sources(feeder, wiring)
    yield from _mixed_lines(feeder, wiring)
    if not feeder.unmodelled:
        return
    loads, branches, rating = feeder.loads, feeder.branches, wiring.base.sum()
    live = marked(len(branches.names), branches.owner[wiring.live[branches.row]])
    present = {
        *picked(loads.names, wiring.load_phases),
        *picked(branches.names, live & branches.closed),
    }
    size = np.fmax(np.abs(loads.power), loads.rating) * wiring.load_phases
    for note in feeder.unmodelled:
        if names := tuple(name for name in note.names if name in present):
            slight = set(names) <= set(loads.names)
            slight = slight and size[np.isin(loads.names, names)].sum() < SLIGHT * rating
            yield replace(note, names=names, overturns=note.overturns and not slight)


def _shunt_reactors(feeder: Feeder, wiring: Wiring, undamping: Floats) -> Iterator[Note]:
    """A shunt reactor has no state. Its offset current is slow and stirs little, but it grows if
    the reactor's resistance is less than a source's negative one. Lines are not counted."""
    if not (undamping > 0).any():
        return
    branches = feeder.branches
    own = (branches.closed & (branches.kind == "shunt"))[branches.owner]
    own &= (branches.row == branches.column) & wiring.joining.phase[branches.row]
    mva = branches.admittance[own] * wiring.level[branches.row[own]] ** 2
    mva = summing(branches.owner[own], len(branches.names)) @ mva
    reactors = np.flatnonzero(-mva.imag > _SMALL_REACTOR * wiring.base.sum())
    grows = (1 / mva[reactors]).real < (undamping / wiring.base).max()
    if names := picked(branches.names, reactors[grows]):
        text = (
            "A shunt reactor's offset current is not modelled, and droop control may make it grow "
            "where there is so little resistance. Give the reactor its losses, or the inverters "
            "their r_pu."
        )
        yield Note("warning", text, names, overturns=True)


def _mixed_lines(feeder: Feeder, wiring: Wiring) -> Iterator[Note]:
    """Those that are capacitive, and could not be taken apart into a capacitor and an R-L path."""
    branches, modelled = feeder.branches, wiring.capacitors
    left = np.setdiff1d(wiring.paths.foreign, modelled.branches if modelled else ())
    if not (left := left[branches.kind[left] == "line"]).size:
        return
    own = np.isin(branches.owner, left) & np.isin(wiring.node_island, wiring.island)[branches.row]
    own &= (branches.row == branches.column) & wiring.live[branches.row]
    own &= branches.admittance.imag > 0.01 * np.abs(branches.admittance)
    if names := picked(branches.names, np.unique(branches.owner[own])):
        text = (
            "A line is partly a series capacitor, whose resonance is not modelled. Enter the "
            "capacitor and the line as two elements."
        )
        yield Note("warning", text, names, overturns=True)


def _sources(feeder: Feeder, wiring: Wiring) -> Iterator[Note]:
    if not feeder.source_nodes.size:
        return
    held = marked(len(feeder.voltage), feeder.source_nodes)
    if machines := [each for each in feeder.sources if each.generator and held[each.node]]:
        text = (
            "A slack generator is taken as an infinite bus, which no machine is. Give it a row in "
            "the inverter table and add --islanded, or make it an ext_grid if it stands for a grid."
        )
        yield Note("warning", text, tuple(each.name for each in machines), overturns=True)
        held[[each.node for each in machines]] = False
    held &= ~touched(feeder, feeder.branches.kind == "source")
    if buses := picked(feeder.bus_names, np.unique(feeder.node_bus[held])):
        text = (
            "The grid is an infinite bus, since the file gives no short-circuit power. If it is "
            "weak, enter its impedance as a branch, or as pandapower's s_sc_min_mva."
        )
        yield Note("assumed", text, buses)
    rating = wiring.base[wiring.island == ON_GRID].sum()
    if varying := tuple(
        each.name
        for each in feeder.sources
        if np.isfinite(each.weakest)
        and abs(1 / each.weakest - 1 / each.strongest) * rating > _ALIKE
    ):
        text = (
            "The grid is taken at its least short-circuit power, but droop control is less damped "
            "on a stronger grid. Check again with s_sc_min_mva set to s_sc_max_mva."
        )
        yield Note("warning", text, varying)
