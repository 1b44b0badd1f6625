"""The certified load step over the real one, found with a current in every branch."""

import itertools
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Row, benchmark

import droopcert as dc
from droopcert.core.criteria import PRESETS
from droopcert.core.voltage_law import VoltageLaw
from droopcert.full.certificate.checking import check_full
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.steps import Certificate
from droopcert.full.evaluation import evaluate
from droopcert.full.plant import steady_state
from droopcert.full.simulated_step import StepEvaluator
from droopcert.grid.reduction import reduce

sys.path.append(str(Path(__file__).parents[1] / "tests"))

DROOP = ("frequency", "regulated", "angle")
VARIANTS = {
    "impedance loads": ({"exponent": 2.0, "current_limit": 1.0}, 0.9),
    "constant-power loads": ({"exponent": 0.0, "current_limit": 1.0}, 0.8),
    "a current limit of 1.5": ({"exponent": 2.0, "current_limit": 1.5}, 0.8),
}


def ratio(network):
    from step_trials import Evaluation

    plant = steady_state(network)
    result = check_full(plant, Requirements())
    return result.step / Evaluation(plant, Requirements()).real_step(result, 2) if result else None


def seeded(what, least, **options):
    """Over the first 50 seeds that are stable and within their limits in steady state."""
    from microgrids import microgrid

    found, seed = [], 0
    while len(found) < 50:
        found += filter(None, [ratio(microgrid(seed, unbalanced=seed % 3 == 1, **options))])
        seed += 1
    detail = f"median {np.median(found):.3f}; {np.less(found, least).sum()} below {least}"
    return Row(f"The least of 50 {what}", min(found), "", at_least=least, detail=detail)


@benchmark
def tightness_seeded():
    for name, (options, least) in VARIANTS.items():
        yield seeded(f"islands, with {name}", least, kinds=DROOP, **options)
    yield seeded("islands, some with inertia", 0.9)
    yield seeded("microgrids on the grid", 0.9, kinds=DROOP, islanded=False)


@benchmark
def tightness_ieee123():
    origin = dc.read("ieee123", inverters="ieee123-microgrid").origin
    for name, (options, least) in VARIANTS.items():
        law = VoltageLaw.exponential(np.full(len(origin.feeder.loads.node), options["exponent"]))
        feeder = replace(origin.feeder, loads=replace(origin.feeder.loads, law=law))
        table = replace(origin.table, current_limit=np.full(10, options["current_limit"]))
        found = ratio(reduce(feeder, table, islanded=True))
        yield Row(f"IEEE 123, islanded, with {name}", found, "", at_least=least)


ANSI = Requirements(1.0, np.nan, np.nan, criteria=PRESETS["ansi"])


def at_buses(what, ratios, least=-np.inf):
    detail = f"of {len(ratios)}; median {np.median(ratios):.3f}, least {min(ratios):.3f}"
    share = 100 * np.mean(np.greater_equal(ratios, 0.9))
    return Row(f"Buses at 0.9 or more, {what}", share, "%", at_least=least, detail=detail)


def with_ansi(islanded):
    """The steps and the ratios of each seeded feeder that meets the criteria in steady state."""
    from microgrids import microgrid
    from step_trials import Evaluation

    for seed in itertools.count():
        sort = {"unbalanced": seed % 3 == 1, "exponent": 2.0 * (seed % 2), "islanded": islanded}
        plant = steady_state(microgrid(seed, **sort))
        # An ideal grid's own bus takes any step.
        buses = [k for k in plant.steps()[0] if plant.feeder.bus_names[k] != "grid"]
        if not (found := evaluate(plant, ANSI, buses=np.array(buses))).reason:
            steps, factors = found.steps, (1, 1.11, 1.5, 2.2, 5)
            real = Evaluation(plant, ANSI).real_steps(steps.buses, steps.size, factors)
            yield steps, steps.size / real


@benchmark
def tightness_ansi():
    for what, islanded in ("50 islands", True), ("50 feeders on the grid", False):
        found = [ratios for _, ratios in itertools.islice(with_ansi(islanded), 50)]
        yield at_buses(f"with ansi, on {what}", np.concatenate(found), 95)


def simulated(network, requirements, count=None):
    """The steps and the ratios at every bus, or at this many, against `simulate`."""
    plant = steady_state(network)
    buses = np.sort(np.random.default_rng(0).permutation(plant.steps()[0])[:count])
    steps = Certificate(plant, requirements).largest(buses)
    trials, sides = StepEvaluator(plant, requirements, buses, 0 * buses), (steps.up, steps.down)
    real = [trials.largest(k, *(side.size[k] for side in sides)) for k in range(len(buses))]
    return steps, steps.size / real


def batteries(buses, kva):
    settings = {"r_pu": 0.01, "x_pu": 0.1, "frequency_droop_pct": 1, "voltage_droop_pct": 3}
    return pd.DataFrame({"bus": buses, "rating_kva": kva, "voltage_pu": 1.03, **settings})


def section(kva):
    return dc.read("ieee123", inverters=batteries(["101"], kva), island_at="Sw5")


def large(name):
    """SMART-DS as an island of one battery, or IEEE 8500 as an island of five."""
    folder = Path(os.environ["DROOPCERT_CORPUS"], "feeders", name)
    if name == "smartds":
        master = next(folder.glob("**/p1uhs23_1247/Master.dss"))
        return dc.read(master, islanded=True, inverters=batteries(["p1udt3561-p1udt6532xx"], 6000))
    feeder = dc.read(folder / "Master.dss").origin.feeder
    primary = (np.abs(feeder.voltage) > 5) & (np.abs(feeder.voltage) < 9)
    buses = np.flatnonzero(np.bincount(feeder.node_bus[primary]) == 3)
    names = np.array(feeder.bus_names)[np.random.default_rng(0).choice(buses, 5, replace=False)]
    return dc.read(folder / "Master.dss", islanded=True, inverters=batteries(names, 6000))


@benchmark
def tightness_section():
    for kva in 700, 3000:
        where, network = f"behind Sw5 of IEEE 123 with {kva:,} kVA", section(kva)
        yield at_buses(f"with ansi, {where}", simulated(network, ANSI)[1], 95)
        yield at_buses(f"without criteria, {where}", simulated(network, Requirements())[1])


@benchmark
def tightness_large():
    for name in ("smartds", "ieee8500") if "DROOPCERT_CORPUS" in os.environ else ():
        yield at_buses(f"with ansi, in a sample of {name}", simulated(large(name), ANSI, 10)[1])
