"""The full model's studies and modes on large feeders, beside release 0.2.0."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Row, benchmark
from release import measured

import droopcert as dc


def island(buses, inverters):
    """A random three-phase tree at 12.47 kV. Each phase of each bus has a load of constant power,
    2 MW in all, and the inverters are half loaded."""
    rng = np.random.default_rng(0)
    script = ["new circuit.tree basekv=12.47 bus1=b0 mvasc3=1e5 mvasc1=1e5"]
    for k in range(1, buses):
        ends, km = f"bus1=b{rng.integers(k // 2, k)} bus2=b{k}", rng.uniform(0.2, 0.6)
        ohms = "r1=0.3 x1=0.4 r0=0.7 x0=1.2 c1=0 c0=0"
        script.append(f"new line.l{k} {ends} {ohms} length={km:.3f} units=km")
        for phase, kw in enumerate(rng.uniform(0.5, 1.5, 3) * 2000 / 3 / buses, 1):
            script.append(
                f"new load.s{k}_{phase} bus1=b{k}.{phase} phases=1 kv=7.2 {kw=:.4f} pf=0.95"
            )
    script += ["set voltagebases=[12.47]", "calcvoltagebases", "solve"]
    at = np.r_[0, np.sort(rng.choice(np.arange(1, buses), inverters - 1, replace=False))]
    settings = {"frequency_droop_pct": 1, "voltage_droop_pct": 5, "filter_ms": 20}
    settings |= {"rating_kva": 4000 / inverters, "x_pu": 0.15, "x_over_r": 10}
    table = pd.DataFrame({"bus": [f"b{k}" for k in at], **settings})
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "tree.dss")).write_text("\n".join(script), encoding="utf-8")
        return dc.read(path, islanded=True, inverters=table)


def year():
    """Hourly load multipliers with a daily and a yearly swing, and noise. No two are alike."""
    hour, rng = np.arange(8760), np.random.default_rng(0)
    day, season = np.sin(hour * np.pi / 12), np.cos(hour * np.pi / 4380)
    load = 0.62 + 0.2 * day + 0.12 * season + 0.03 * rng.standard_normal(8760)
    return pd.DataFrame({"time": hour, "load": load})


def _studied(network, **options):
    def call():
        found = dc.study(network, workers=1, **options)
        return f"{found.verdict}, {found.standing.fails.sum()} of {len(found.labels):,} fail"

    return call


def time_steps(buses, steps):
    return _studied(island(buses, 3), profile=year()[:: 8760 // steps])


def outages(buses):
    return _studied(island(buses, 3), outages=True, passages=False)


def modes(inverters):
    network = island(1000, inverters)

    def call():
        found = dc.modes(network)
        return f"{found.stability}, with a droop margin of {found.droop_margin:.2g}"

    return call


def _beside_release(name, at_least, work, *arguments):
    ours, theirs = (measured(work, *arguments, release=release) for release in (False, True))
    assert ours.answer == theirs.answer, (ours.answer, theirs.answer)
    detail = f"{ours.seconds:.3g} s against {theirs.seconds:.3g} s; {ours.answer}"
    ratio = theirs.seconds / ours.seconds
    return Row(f"{name}, over release 0.2.0", ratio, "× faster", at_least=at_least, detail=detail)


@benchmark
def scenarios_time_steps():
    yield _beside_release("876 time steps on 1,000 buses", 10, time_steps, 1000, 876)


@benchmark
def scenarios_year():
    whole, *parts = (
        measured(time_steps, *size) for size in ((1000, 8760), (1000, 876), (300, 8760))
    )
    detail = f"{whole.seconds:.3g} s; {whole.answer}"
    yield Row(
        "A year on 1,000 buses, at its peak", whole.peak_mb, "MB", at_most=1000, detail=detail
    )
    for part, name, most in zip(parts, ("876 time steps", "300 buses"), (10, 10 / 3), strict=True):
        ratio, detail = whole.seconds / part.seconds, f"{part.seconds:.3g} s"
        yield Row(f"That year, over {name}", ratio, "× the time", at_most=most, detail=detail)


@benchmark
def scenarios_outages():
    for buses in (100, 300):
        yield _beside_release(f"Every outage on {buses} buses, no transients", 5, outages, buses)


@benchmark
def scenarios_modes():
    yield _beside_release("Modes and droop margin with 300 inverters", 5, modes, 300)
