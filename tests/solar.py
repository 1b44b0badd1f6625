"""Sites with a battery and grid-following PV."""

import numpy as np
import pandas as pd
from microgrids import feeder_of

from droopcert.grid.followers import forming_rows
from droopcert.grid.reduction import reduce
from droopcert.grid.scheduling import with_dispatch
from droopcert.io.tables.inverters import read_inverters

BATTERY = {"name": "bess", "bus": "b0", "rating_kva": 1000, "frequency_droop_pct": 1}
BATTERY |= {"voltage_droop_pct": 5, "x_pu": 0.15, "r_pu": 0.015, "filter_ms": 20}
FIXED = {"kind": "grid-following", "frequency_watt": "no"}
CURVES = {"kind": "grid-following", "volt_var": "B", "volt_watt": "yes"}


def site(feeder, *rows, islanded=True):
    """The network of a feeder and these rows of an inverter table."""
    table, _ = read_inverters(pd.DataFrame(rows), feeder.frequency)
    return reduce(*with_dispatch(feeder, *forming_rows(table)), islanded=islanded)


def seeded_site(seed, controls=FIXED, more=()):
    """One battery of 1 MVA, and one or two PV plants that have 20 to 60% of its rating in all.

    Odd seeds are unbalanced, and a second plant there is on one phase. Every fourth is on the grid.
    """
    rng, phases = np.random.default_rng([seed, 5]), 3 if seed % 2 else 1
    lines = [
        (int(rng.integers(k)), k, rng.uniform(0.01, 0.04) * np.exp(1j * rng.uniform(0.5, 1.2)))
        for k in range(1, 4)
    ]
    weights = rng.uniform(0.5, 1, (4, phases))
    weights *= rng.uniform(0.4, 0.6) / weights.sum()
    legs = [
        (*at, None, w * (1 + 0.25j), [2, 0][seed // 2 % 2]) for at, w in np.ndenumerate(weights)
    ]
    places, total = (
        ["b3", "b2.2" if seed % 2 else "b2"][: 1 + (seed % 3 > 0)],
        rng.uniform(200, 600),
    )
    sizes = [total] if len(places) == 1 else [0.85 * total, 0.15 * total]
    plants = [
        {"name": f"pv{k}", "bus": bus, "rating_kva": kva, "p_kw": kva * rng.uniform(0.5, 1)}
        for k, (bus, kva) in enumerate(zip(places, sizes, strict=True))
    ]
    feeder, battery = feeder_of(4, lines, legs, phases=phases), {"current_limit_pu": 1.2}
    rows = BATTERY | battery, *(plant | controls for plant in plants), *more
    return site(feeder, *rows, islanded=seed % 4 != 3)
