"""The certified load step over the real one, found with a current in every branch."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import Row, benchmark

import droopcert as dc
from droopcert.core.voltage_law import VoltageLaw
from droopcert.full.certificate.checking import check_full
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.plant import steady_state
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
    """Over the first 50 seeds that are stable and within their limits at rest."""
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
