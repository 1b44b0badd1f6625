"""Voltages and currents anywhere on the feeder during a run, against a current in every branch."""

import os

import numpy as np
import pytest
from full_reference import Reference
from microgrids import seeded
from scipy import signal

from droopcert.core.criteria import Criteria
from droopcert.full.plant import steady_state
from droopcert.full.simulate import simulate

LONG = bool(os.environ.get("DROOPCERT_LONG"))
ANY = Criteria(transient_min_pu=0.5)


def through_a_meter(time, values, first):
    """On an even grid of 10 µs, with a row for each of `values`."""
    even = np.arange(0, time[-1], 1e-5)
    change = np.array([np.interp(even, time, row) for row in values]) - first[:, None]
    kept = np.exp(-1e-5 * 120)
    middle = np.c_[0 * first, (change[:, 1:] + change[:, :-1]) / 2]
    return even, first[:, None] + signal.lfilter([1 - kept], [1, -kept], middle)


def errors(plant, run, time, voltage, currents):
    """The largest of any bus, of the customers' extremes, and of any line after 3 ms."""
    feeder, watched, customers = plant.feeder, run.traces.watched, run.traces.customers

    def error(found, at, expected):
        return abs([np.interp(at, run.time, each) for each in found] - np.array(expected)).max()

    first = abs(feeder.voltage) / feeder.nominal
    even, read = through_a_meter(time, abs(voltage) / feeder.nominal[:, None], first)
    buses = [
        error(watched[name].values.T, even, read[feeder.node_bus == bus])
        for bus, name in enumerate(feeder.bus_names)
        if name in watched
    ]
    rows = plant.monitors.voltages.rows
    across = through_a_meter(time, abs(rows @ voltage), abs(rows @ feeder.voltage))[1]
    across = np.vstack([across, read[feeder.node_bus == 2]])
    extremes = error([customers.lowest, customers.highest], even, [across.min(0), across.max(0)])
    lines = []
    for name, (later, current) in currents.items():
        near = feeder.node_bus == min(map(int, name[5:].split("-")))
        expected = abs(current[near]) * feeder.nominal[near, None]
        lines.append(error(watched[name].values.T, time[later], expected[:, later]))
    return max(buses), extremes, max(lines)


def everything(plant):
    names = *plant.feeder.bus_names, *plant.feeder.branches.names
    return [name for name in names if name[:1] == "b" and name[1:].isdigit()], [
        name for name in names if name.startswith("Line.")
    ]


@pytest.mark.parametrize("seed", range(16 if LONG else 4))
def test_a_load_step(seed):
    plant = steady_state(seeded(seed, banks=int(seed % 4 == 3)))
    reference = Reference(plant, capacitors=True)
    step, (buses, lines) = 0.25 * plant.controls.base.sum() * (1 + 0.5j), everything(plant)
    events = [(0, "power", "b2", -step)]
    run = simulate(plant, events=events, until=0.1, criteria=ANY, watch=buses + lines)
    time = reference.run(0.1, reference.step(2, step), tolerance=1e-5).time
    currents = {name: (time > 0.003, reference.circuit.currents(name)) for name in lines}
    found = errors(plant, run, time, reference.circuit.voltages(), currents)
    assert np.ptp(run.traces.customers.lowest) > 0.005
    assert (np.array(found) < [1e-3, 1e-3, 0.02]).all()


@pytest.mark.parametrize("seed", range(10 if LONG else 2))
def test_islanding_under_a_reactive_step(seed):
    plant = steady_state(seeded(seed, islanded=False))
    step, (buses, lines) = 0.1j * plant.controls.base.sum(), everything(plant)
    events = [(0, "power", "b2", -step), (0.04, "island")]
    run = simulate(plant, events=events, until=0.1, criteria=ANY, watch=buses + lines)
    intact, island = Reference(plant), Reference(plant, opened=["Source"])
    drawn = intact.step(2, step)
    first = intact.run(0.04, drawn, tolerance=1e-5)
    before = intact.circuit.voltages(), [intact.circuit.currents(name) for name in lines]
    start = island.carried(intact, first.state, drawn(1.0)[0][:, 0])
    second = island.run(0.06, lambda time: drawn(time + 0.04), start=start, tolerance=1e-5)
    time = np.r_[first.time, 0.04 + 1e-9 + second.time]
    later = (time > 0.003) & (abs(time - 0.041) > 0.002)
    currents = {
        name: (later, np.c_[early, island.circuit.currents(name)])
        for name, early in zip(lines, before[1], strict=True)
    }
    found = errors(plant, run, time, np.c_[before[0], island.circuit.voltages()], currents)
    assert (np.array(found) < [2e-3, 2e-3, 0.02]).all()
