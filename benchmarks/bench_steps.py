"""The load step at every bus of large feeders, beside release 0.2.0, which has no criteria."""

import os
from inspect import signature
from pathlib import Path

import numpy as np
import pandas as pd
from bench_scenarios import island
from harness import Row, benchmark
from release import measured

import droopcert as dc
from droopcert.io.bundled import INVERTER_TABLES


def ieee8500(inverters):
    """Islanded, with 30 MVA of like units on three-phase buses of its primary."""
    master = Path(os.environ["DROOPCERT_CORPUS"], "feeders/ieee8500/Master.dss")
    feeder = dc.read(master).origin.feeder
    primary = (np.abs(feeder.voltage) > 5) & (np.abs(feeder.voltage) < 9)
    buses = np.flatnonzero(np.bincount(feeder.node_bus[primary]) == 3)
    chosen = np.random.default_rng(0).choice(buses, inverters, replace=False)
    table = pd.read_csv(INVERTER_TABLES["ieee123-microgrid"]).iloc[[0] * inverters]
    table = table.drop(columns="name").assign(bus=np.array(feeder.bus_names)[chosen])
    return dc.read(master, islanded=True, inverters=table.assign(rating_kva=30_000 / inverters))


def every_bus(feeder, inverters, options):
    network = ieee8500(inverters) if feeder == "IEEE 8500" else island(1000, inverters)
    alone = {"workers": 1} if "workers" in signature(dc.check).parameters else {}
    return lambda: len(dc.check(network, **options, **alone).steps.buses)


def _beside_release(feeder, inverters, targets):
    bands = {"voltage_band": 0.15}
    theirs = measured(every_bus, feeder, inverters, bands, release=True)
    for criteria, at_least in targets.items():
        ours = measured(every_bus, feeder, inverters, {"criteria": criteria} if criteria else bands)
        assert ours.answer == theirs.answer > 0
        work = f"Every bus's step on {feeder}, {inverters} inverters, {criteria or 'no criteria'}"
        ratio, detail = (
            theirs.seconds / ours.seconds,
            f"{ours.seconds:.3g} s against {theirs.seconds:.3g} s",
        )
        yield Row(f"{work}, over release 0.2.0", ratio, "× faster", at_least, detail=detail)
        yield Row("That check, at its peak", ours.peak_mb, "MB", at_most=2000)


@benchmark
def steps_1000():
    yield from _beside_release("1,000 buses", 3, {None: 5})


@benchmark
def steps_8500():
    for inverters in (5, 100) if os.environ.get("DROOPCERT_CORPUS") else ():
        yield from _beside_release("IEEE 8500", inverters, {None: 5, "ansi": 10})
