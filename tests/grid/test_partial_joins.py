"""Inverters on two buses that are joined on one phase only."""

import numpy as np
import opendss_scripts as scripts
import pandas as pd
import pytest
from grid_circuits import circuit_power, network_power

import droopcert as dc

JUMPER = "New Line.j phases=1 bus1=end.2 bus2=far.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0\n"
OPEN_DELTA = """\
New Transformer.r1 phases=1 buses=[end.1.2 far.1.2] conns=[delta delta] kvs=[12.47 12.47]
~ kvas=[2000 2000] xhl=1
New Transformer.r2 like=r1 buses=[end.3.2 far.3.2]
"""
RING = "New Line.three bus1=mid bus2=far linecode=wire length=2 units=km\n"
LOAD = "New Load.far bus1=far conn=delta kv=12.47 kw=100\n"
ROWS = {"bus": ["end", "far", "mid"], "damping": [10, 30, 5], "tau": [1, 2, 1], "rating_kva": 900}


@pytest.mark.parametrize("feed", [OPEN_DELTA, RING], ids=["regulator", "tie"])
def test_they_add_up_and_are_written_back(tmp_path, feed):
    path, out = tmp_path / "a.dss", tmp_path / "settings.csv"
    scripts.write(path, scripts.CLEAN + feed + JUMPER + LOAD + scripts.BASES)
    network = dc.read(path, inverters=pd.DataFrame(ROWS))
    assert network.inverter_names == ("mid", "end + far")
    assert network.find("end") == network.find("far")
    np.testing.assert_array_equal(network.inverters.damping, [5, 40])
    turn = np.random.default_rng(0).uniform(-0.2, 0.2, network.n_buses)
    np.testing.assert_allclose(
        network_power(network, turn), circuit_power(network.origin, turn), atol=1e-6
    )

    dc.write_settings(out, dc.check(network))
    again = dc.read(path, inverters=out)
    assert again.names == network.names
    np.testing.assert_array_equal(again.coupling, network.coupling)
    for column in ("damping", "tau", "rating"):
        np.testing.assert_allclose(*(getattr(n.inverters, column) for n in (again, network)))


def test_a_table_of_every_bus_says_what_else_it_holds(tmp_path):
    path = scripts.write(tmp_path / "a.dss", scripts.CLEAN + RING + JUMPER + LOAD + scripts.BASES)
    network = dc.read(path, inverters=pd.DataFrame({"bus": ["head", "mid", "end"]}))
    np.testing.assert_array_equal(network.coupling, dc.read(path).coupling)
    assert [n.names for n in network.origin.notes if "partly joined" in n.text] == [("far",)]
