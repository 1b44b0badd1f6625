"""Seeded sites that mix batteries, gensets, PV and motors."""

from typing import NamedTuple

import numpy as np
from gensets import DATA
from microgrids import feeder_of
from solar import BATTERY, FIXED, site

from droopcert.full.plant import steady_state


class Site(NamedTuple):
    """Per unit on 1 MVA. The `loads` are powers at 1 pu, by bus and phase."""

    lines: list
    loads: np.ndarray
    exponent: int
    rows: list
    islanded: bool

    def plant(self):
        legs = [(*at, None, power, self.exponent) for at, power in np.ndenumerate(self.loads)]
        feeder = feeder_of(len(self.loads), self.lines, legs, phases=self.loads.shape[1])
        return steady_state(site(feeder, *self.rows, islanded=self.islanded))


def mixed_site(seed, controls=FIXED, sources=("battery",), islanded=True, starter="direct"):
    """Sources of 1 MVA in all, PV of 20 to 60% of that, and one or two motors of 10 to 25%.

    Odd seeds are unbalanced, and a second plant there is on one phase. A motor's H is 0.2 to 1 s,
    and any second motor has this `starter`.
    """
    rng, phases = np.random.default_rng([seed, 6]), 3 if seed % 2 else 1
    draw = rng.uniform
    lines = [
        (int(rng.integers(k)), k, draw(0.01, 0.04) * np.exp(1j * draw(0.5, 1.2))) for k in (1, 2, 3)
    ]
    loads = draw(0.7, 1, (4, phases))
    loads = loads * draw(0.4, 0.55) / loads.sum() * (1 + 0.25j)

    rows, kva = [], draw(200, 600)
    places = {"b3": 0.85, "b2.2" if seed % 2 else "b2": 0.15} if seed % 3 else {"b3": 1}
    for k, (bus, part) in enumerate(places.items()):
        sizes = {"rating_kva": part * kva, "p_kw": part * kva * draw(0.4, 0.8)}
        rows.append({"name": f"pv{k}", "bus": bus} | sizes | controls)
    parts = [0.7, 0.3] if rng.random() < 0.5 else [1]
    for k, kva in enumerate(draw(100, 250) * np.array(parts)):
        row = {"name": f"motor{k}", "bus": f"b{rng.integers(4)}", "kind": "motor"}
        row |= {"rating_kva": kva, "p_kw": -kva * draw(0.6, 0.88), "inertia_s": 5 ** draw(-1, 0)}
        row |= {"locked_rotor_pu": draw(5, 7), "locked_rotor_pf": draw(0.2, 0.35)}
        rows.append(row | {"starter": starter if k else "direct"})
    for k, kind in enumerate(sources):
        row = BATTERY | {"current_limit_pu": 1.2, "frequency_droop_pct": draw(0.5, 2)}
        if kind == "genset":
            row = {name: value * draw(0.8, 1.2) for name, value in DATA.items()}
            row |= {"kind": kind, "x_pu": 0.16, "r_pu": 0.015, "inertia_s": draw(0.5, 1.5)}
            row |= {"frequency_droop_pct": draw(2, 5), "voltage_droop_pct": 3}
        own = {"name": f"{kind}{k}", "bus": f"b{k}", "rating_kva": 1000 / len(sources)}
        rows.append(row | own | {"voltage_pu": 1.02} | ({} if islanded else {"p_kw": 150}))
    return Site(lines, loads, [2, 0][seed // 2 % 2], rows, islanded)
