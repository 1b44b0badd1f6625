"""A profile on a feeder with more loads than the bound on its time steps has states for."""

import numpy as np
import pandas as pd
import pytest

import droopcert as dc
from droopcert.full.network import load_groups
from droopcert.full.study import evaluator, operating_points, screening


def feeder(folder, seed):
    """A trunk of 12 buses, whose loads are on services of very different lengths."""
    rng, script = np.random.default_rng(seed), ["new circuit.c basekv=0.48 bus1=b0"]
    for k in range(1, 13):
        script.append(f"new line.l{k} bus1=b{k // 2} bus2=b{k} r1=0.01 x1=0.01 r0=0.02 x0=0.03")
        for phase in (1, 2, 3):
            ohms, end = 10 ** rng.uniform(-2.5, -0.8), f"s{k}_{phase}.{phase}"
            script += [
                f"new reactor.s{k}_{phase} phases=1 bus1=b{k}.{phase} bus2={end} r={ohms} x={ohms}",
                f"new load.s{k}_{phase} phases=1 bus1={end} kv=0.277 kw={rng.uniform(1, 8)} "
                f"pf=0.95 model={rng.choice([1, 2, 5])} vminpu=0.6",
            ]
    (path := folder / "c.dss").write_text("\n".join([*script, "set voltagebases=[0.48]", "calcv"]))
    table = {"bus": ["b1", "b6"], "rating_kva": 200, "frequency_droop_pct": 2, "x_pu": 0.12}
    return dc.read(path, islanded=True, inverters=pd.DataFrame(table).assign(x_over_r=8))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_bounds_on_groups_of_loads_hold_with_a_state_for_each_load(seed, tmp_path, monkeypatch):
    network, rng = feeder(tmp_path, seed), np.random.default_rng(seed)
    buses = [f"s{k}_{phase}" for k in range(1, 13) for phase in (1, 2, 3)]
    kw = np.outer(rng.uniform(0.8, 1.2, 48), rng.uniform(1, 8, 36)) * rng.normal(1, 0.02, (48, 36))
    profile = pd.DataFrame(kw, columns=buses).assign(time=range(48))
    if not seed:
        profile = pd.DataFrame({"time": range(48), "load": rng.uniform(0.8, 1.2, 48)})
    with monkeypatch.context() as patch:
        patch.setattr(screening, "_WORTHWHILE", 10**9)
        exact = dc.study(network, profile=profile, workers=1).standing
    monkeypatch.setattr(operating_points, "MOST_APART", 0)
    monkeypatch.setattr(load_groups, "MOST_GROUPS", 6)
    monkeypatch.setattr(evaluator, "_GATHERED", 24 * len(network.origin.feeder.voltage))
    found = dc.study(network, profile=profile, workers=1).standing
    assert found.bounded.sum() > 24
    assert found.loading == pytest.approx(exact.loading, abs=1e-6)
    assert (found.damping_ratio <= exact.damping_ratio)[found.bounded].all()
    assert found.damping_ratio == pytest.approx(exact.damping_ratio, rel=0.25)
