"""The full model: simulation beside ANDES, its certificate beside simulation, and its studies."""

import os
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from bench_scenarios import year
from bench_steps import ieee8500
from harness import Row, benchmark, peak_mb, seconds

import droopcert as dc
from droopcert.io.bundled import INVERTER_TABLES

sys.path.append(str(Path(__file__).parents[1] / "tests"))

TABLE = "ieee123-microgrid"


def timed(work):
    start = time.perf_counter()
    found = work()
    return found, time.perf_counter() - start


def cpu(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def andes_run(island, step, length):
    """The seconds that its power flow and integration take, the times and the machines' powers."""
    system = island.system(step)
    config = system.TDS.config
    config.tf, config.tstep, config.no_tqdm, config.criteria = step[2] + 5, length, 1, 0
    took = cpu(lambda: system.PFlow.run() and system.TDS.run())
    return took, system.dae.ts.t, system.dae.ts.y[:, system.GENCLS.Pe.a]


@benchmark
def full_simulation():
    from andes_models import Island

    warnings.simplefilter("ignore")
    for count, at_least in (10, 10), (100, 5):
        island, step = Island(1000, count), (700, 0.4, 0.1)
        network, events = island.network(), [(step[2], "power", f"b{step[0]}", -step[1])]
        ours = min(map(cpu, [partial(dc.simulate, network, events=events, until=5.1)] * 5))
        runs = {length: andes_run(island, step, length) for length in 0.032 / 2 ** np.arange(7)}
        _, fine_time, fine = runs[min(runs)]
        for length, (took, times, power) in runs.items():  # noqa: B007
            later = fine_time > step[2] + 1e-3
            found = np.transpose([np.interp(fine_time, times, each) for each in power.T])
            if np.abs(found - fine)[later].max() < 0.01 * np.abs(fine - fine[0]).max():
                break
        work = f"5 s of a load step, {count} inverters on 1,000 buses, over ANDES"
        detail = f"{ours:.3g} s against {took:.3g} s, at its step of {1000 * length:g} ms"
        yield Row(work, took / ours, "× faster", at_least=at_least, detail=detail)


@benchmark
def full_modes_8500():
    if os.environ.get("DROOPCERT_CORPUS"):
        network = ieee8500(100)
        found, took = timed(lambda: dc.modes(network))
        detail = f"{took:.0f} s, {found.stability}"
        yield Row("Modes of IEEE 8500, 100 inverters", peak_mb(), "MB", at_most=2000, detail=detail)


@benchmark
def full_steps():
    network = dc.read("ieee123", islanded=True, inverters=TABLE)
    result, ours = dc.check(network), seconds(lambda: dc.check(network), 3)
    some = result.to_frame().iloc[::13]
    runs = [
        [(0, "power", row.bus, k * row.kw / 1000)] for row in some.itertuples() for k in (1, -1)
    ]
    each = seconds(lambda: [dc.simulate(network, events=e, until=1) for e in runs], 2) / len(runs)
    theirs = each * 8 * len(result.steps.buses)
    work = "Every bus's step on IEEE 123, over four simulations for each bus and sign"
    detail = f"{ours:.3g} s against {theirs:.3g} s, from {len(runs)} runs of 1 s"
    yield Row(work, theirs / ours, "× faster", at_least=30, detail=detail)
    with tempfile.TemporaryDirectory() as folder:
        dc.write_proof(path := Path(folder, "proof.json"), result)
        checked, took = timed(lambda: dc.verify(path))
        assert checked.holds
        detail = f"{took:.3g} s, {path.stat().st_size / 1e6:.2g} MB"
    yield Row("Verifying them, over the check", took / ours, "×", at_most=20, detail=detail)


@benchmark
def full_year():
    network, options = dc.read("ieee123", islanded=True, inverters=TABLE), {"workers": 1}
    found, ours = timed(lambda: dc.study(network, profile=year(), **options))
    assert found.certified, found.reason
    memory, solved = peak_mb(), (~found.standing.bounded).sum()
    table = pd.read_csv(INVERTER_TABLES[TABLE])[["bus", "rating_kva", "x_pu", "x_over_r"]]
    angle = dc.read("ieee123", islanded=True, inverters=table)
    theirs = seconds(lambda: dc.study(angle, radius=0.02, profile=year(), **options), 1)
    detail = f"{ours:.3g} s against {theirs:.3g} s, with {solved} eigenproblems"
    work = "A year of hours on IEEE 123, over the angle model's study"
    yield Row(work, ours / theirs, "× the time", at_most=3, detail=detail)
    yield Row("That year, at its peak", memory, "MB", at_most=1000)


@benchmark
def full_year_beside_andes():
    from andes_models import Island, andes_eigenvalues

    warnings.simplefilter("ignore")
    island = Island(123, 10)
    ours = min(map(cpu, [partial(dc.study, island.network(), profile=year(), workers=1)] * 2))
    systems = [island.system() for _ in range(11)]
    andes_eigenvalues(systems.pop())
    for system, load in zip(systems, year().load[::876], strict=True):
        for name in ("p0", "q0"):
            getattr(system.PQ, name).v *= load
    theirs = cpu(lambda: [*map(andes_eigenvalues, systems)]) / len(systems) * 8760
    work = "A year on a balanced feeder of 123 buses, over ANDES's power flow and eigenvalues"
    detail = f"{ours:.3g} s against {theirs:,.0f} s, from {len(systems)} steps"
    yield Row(work, theirs / ours, "× faster", at_least=100, detail=detail)


@benchmark
def full_outages():
    network = dc.read("ieee123", islanded=True, inverters=TABLE)
    found, alone = timed(lambda: dc.study(network, outages=True, workers=1))
    _, spread = timed(lambda: dc.study(network, outages=True))
    work = (
        f"{len(found.labels) - 1} outages of IEEE 123 with their transients, on all cores over one"
    )
    yield Row(work, alone / spread, "× faster", detail=f"{spread:.3g} s against {alone:.3g} s")
