"""The proved step over the real one, on islands with PV and running motors."""

import itertools
import sys
from pathlib import Path

import numpy as np
from harness import Row, benchmark

from droopcert.full.certificate.checking import check_full
from droopcert.full.evaluation import evaluate

sys.path.append(str(Path(__file__).parents[1] / "tests"))

BUSES = np.arange(4)


def summary(what, ratios, least=-np.inf):
    ratios = list(itertools.islice(ratios, 50))
    detail = f"median {np.median(ratios):.3f}; "
    detail += ", ".join(f"{np.less(ratios, part).sum()} below {part}" for part in (0.9, 0.8))
    return Row(f"The least of 50 islands {what}", min(ratios), "", at_least=least, detail=detail)


def with_battery(controls):
    """At the weakest bus of each site that meets `ansi` at rest, against the unreduced circuit."""
    from mixed_sites import mixed_site
    from mixed_trials import ANSI, Trials

    for seed in itertools.count():
        plant = (site := mixed_site(seed, controls)).plant()
        if not (found := evaluate(plant, ANSI, buses=BUSES)).reason:
            bus, size = found.steps.size.argmin(), found.steps.size.min()
            yield size / Trials(site, plant).real_step(ANSI, bus, size)


def with_gensets():
    """Against the simulated step, which every bus must have."""
    from mixed_sites import mixed_site
    from mixed_trials import ANSI

    for seed in itertools.count():
        sources = ["genset", "battery"][: 1 + (seed + seed // 2) % 2]
        if result := check_full(mixed_site(seed, sources=sources).plant(), ANSI):
            assert (result.steps.simulated > 0).all()
            yield result.step / result.steps.simulated.min()


@benchmark
def tightness_mixed():
    from solar import CURVES, FIXED

    yield summary("with a battery and PV at fixed power", with_battery(FIXED), 0.9)
    yield summary("with a battery and the curves of IEEE 1547", with_battery(CURVES), 0.8)
    yield summary("with a genset, alone or beside a battery", with_gensets())
