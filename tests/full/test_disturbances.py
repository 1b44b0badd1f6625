"""Where a power event enters, and that a random start disturbs an island."""

import numpy as np
import pandas as pd
import pytest

import droopcert as dc

FEEDER = """
New Circuit.yard basekv=0.48 bus1=shed
New Line.cable bus1=shed bus2=mill r1=0.01 x1=0.01 r0=0.03 x0=0.03 c1=0 c0=0 length=1
New Load.saw bus1=mill kv=0.48 kw=30 pf=1
Set VoltageBases=[0.48]
CalcVoltageBases
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    (path := tmp_path_factory.mktemp("yard") / "yard.dss").write_text(FEEDER, encoding="utf-8")
    settings = {"frequency_droop_pct": 0.5, "voltage_droop_pct": 3, "r_pu": 0.03, "x_pu": 0.15}
    settings |= {"current_limit_pu": 1.4, "filter_ms": 30}

    def read(**ratings):
        buses = [bus.replace("_", ".") for bus in ratings]
        rows = pd.DataFrame({"bus": buses, "rating_kva": ratings.values()} | settings)
        return dc.read(path, islanded=True, inverters=rows)

    return read


@pytest.mark.slow
def test_power_is_shared_among_a_buss_phases_beside_an_inverter_on_one(read):
    net = read(shed=200, mill_3=15)

    def currents(**powers):
        events = [(0.0, "power", at.replace("_", "."), -mw) for at, mw in powers.items()]
        return dc.simulate(net, events=events, until=0.5).traces.current[-1]

    whole = currents(mill=0.03)
    assert whole == pytest.approx(currents(mill_1=0.01, MILL_2=0.01, mill_3=0.01), rel=1e-4)
    assert whole == pytest.approx(currents(mill_1_2=0.02, mill_3=0.01), rel=1e-4)
    # Phase 2 has only the large inverter, which has 200/3 kVA for each phase.
    assert (currents(mill_2=0.03) - currents(mill_2=0.0)).max() == pytest.approx(0.45, abs=0.04)
    with pytest.raises(dc.InputError, match="names no phases of bus mill"):
        currents(mill_5=0.01)
    assert 0.5 < dc.stress(dc.check(net)).ratio <= 1


def test_a_random_corner_disturbs_every_island(read):
    pair = read(shed=100, mill=100)
    for seed in range(8):
        assert sorted(dc.corner(pair, 0.1, seed)) == [-0.1, 0.1]
    two = dc.Network([0, 2], [1, 3], g=0.0, b=1.0)
    assert not any(dc.corner(two, 1, seed).reshape(2, 2).sum(axis=1).any() for seed in range(8))


def test_a_start_that_disturbs_nothing_gets_a_warning(read):
    pair = read(shed=100, mill=100)
    for start, is_idle in ([0.1, 0.1], True), ([0.1, -0.1], False):
        run = dc.simulate(pair, start=np.array(start), until=0.1)
        assert any("disturbs nothing" in warning for warning in run.warnings) == is_idle
