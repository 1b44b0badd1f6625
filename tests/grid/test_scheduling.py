"""The dispatch in an inverter table, against OpenDSS with a generator in its place."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import droopcert as dc
from droopcert.api.scenarios import profile_of
from droopcert.core.case import Change
from droopcert.grid.apply import operating_point
from droopcert.grid.reduction import Reducer, changed

HAMLET = """
clear
new circuit.hamlet basekv=12.47 bus1=grid
new loadshape.day npts=3 interval=8 mult=[.5 1 .8]
new transformer.t buses=[grid yard] conns=[delta {secondary}] kvs=[12.47 4.16]
~ kvas=[3000 3000] xhl=5
new line.a bus1=yard bus2=barn r1=0.3 x1=0.4 r0=0.8 x0=1.1 c1=0 c0=0
new line.b bus1=barn bus2=mill r1=0.4 x1=0.3 r0=0.9 x0=0.9 c1=0 c0=0
new load.mill bus1=mill kv=4.16 kw=600 pf=0.95 conn=delta vminpu=0.7 daily=day
new load.pump bus1=barn.1.2 phases=1 kv=4.16 kw=150 pf=0.9 conn=delta vminpu=0.7
{more}
set voltagebases=[12.47 4.16] tolerance=1e-10 maxiterations=200
calcv
"""
GENERATOR = "new generator.{} bus1={} kv=4.16 kw={} kvar={} conn={} vminpu=0.7 vmaxpu=1.3\n"


@pytest.fixture
def hamlet(tmp_path):
    def read(rows, more="", secondary="wye", **options):
        path = tmp_path / f"hamlet{len(list(tmp_path.iterdir()))}.dss"
        path.write_text(HAMLET.format(more=more, secondary=secondary), encoding="utf-8")
        table = pd.DataFrame(rows).assign(rating_kva=500, x_pu=0.15, r_pu=0.01)
        return dc.read(path, inverters=table, **options)

    return read


def at_terminals(network):
    """The MW and Mvar of each inverter, less what its own impedance takes, where it is balanced."""
    output, table = network.origin.output, network.inverters
    level = network.voltage[network.inverter_buses]
    return output - table.impedance * np.abs(output / level) ** 2 / table.rating


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_a_dispatch_is_a_generator_in_place_of_the_models_own(hamlet, connection):
    own = GENERATOR.format("old", "mill", 90, 20, connection)
    rows = [{"bus": "mill", "p_kw": 300, "q_kvar": -80}, {"bus": "barn", "p_kw": -100}]
    given = hamlet(rows, own, connection)
    both = GENERATOR.format("a", "mill", 300, -80, connection)
    both += GENERATOR.format("b", "barn", -100, 0, connection)
    engine = hamlet([{"bus": "mill"}, {"bus": "barn"}], both, connection)
    across = given.origin.feeder.across()[:4]
    np.testing.assert_allclose(across, engine.origin.feeder.across()[:4], rtol=1e-6)
    np.testing.assert_allclose(given.origin.output, engine.origin.output, atol=1e-6)
    assert at_terminals(given) == pytest.approx([-0.1, 0.3 - 0.08j], abs=1e-4)


def test_what_a_row_does_not_give_stays_the_generators(hamlet):
    network = hamlet([{"bus": "mill", "q_kvar": 50}], GENERATOR.format("a", "mill", 90, 20, "wye"))
    assert at_terminals(network) == pytest.approx([0.09 + 0.05j], abs=1e-4)


@pytest.mark.parametrize("gain", [0, 5.86])
def test_a_set_voltage_puts_the_inverter_on_its_droop(hamlet, gain):
    row = {"bus": "mill", "mp": 0.01, "mq": 0.05, "kiv": gain}
    network = hamlet([row | {"p_kw": 200, "q_kvar": 40, "voltage_pu": 1.01}])
    feeder, (delivered,) = network.origin.feeder, at_terminals(network)
    nodes = feeder.node_bus == feeder.bus_names.index("mill")
    terminal = np.mean(np.abs(feeder.voltage[nodes]) / feeder.nominal[nodes])
    voltage = terminal if gain else network.voltage[network.inverter_buses[0]]
    assert delivered.real == pytest.approx(0.2, abs=1e-4)
    assert delivered.imag > 0.06
    assert voltage == pytest.approx(1.01 - 0.05 * (delivered.imag - 0.04) / 0.5, abs=1e-4)


def test_a_line_table_takes_a_dispatch_where_something_balances_it():
    lines = pd.DataFrame({"from": ["a"], "to": ["b"], "r": [0.0], "x": [0.5]})
    table = pd.DataFrame({"bus": ["b"], "p_kw": [600]})
    stiff = pd.DataFrame({"bus": ["a"], "stiff": ["yes"]})
    network = dc.read(lines, inverters=table, buses=stiff)
    assert np.sin(2 * abs(network.angle[0])) == pytest.approx(0.6)  # P x = sin δ cos δ at Q = 0.
    assert not dc.read(lines, inverters=table.assign(p_kw=0)).angle.any()
    with pytest.raises(dc.InputError, match="no load and no grid"):
        dc.read(lines, inverters=table)
    with pytest.raises(dc.InputError, match="Give either those"):
        dc.read(
            lines, inverters=table, buses=pd.DataFrame({"bus": ["a", "b"], "angle_deg": [0, 5]})
        )
    with pytest.raises(dc.InputError, match="no operating point at the inverter table's dispatch"):
        dc.read(lines, inverters=table.assign(p_kw=6000), buses=stiff)


def test_two_rows_cannot_half_replace_one_generator(hamlet):
    rows = [{"bus": "mill", "p_kw": 10}, {"bus": "mill #2"}]
    with pytest.raises(dc.InputError, match=r"row 1, .* shares Generator.a .* both or neither"):
        hamlet(rows, GENERATOR.format("a", "mill", 90, 20, "wye"))


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_rows_at_one_terminal_each_deliver_their_own(hamlet, connection):
    rows = [
        {"name": "store", "bus": "mill", "p_kw": -120, "q_kvar": 30},
        {"name": "roof", "bus": "mill", "q_kvar": -10},
        {"name": "idle", "bus": "mill"},
    ]
    network = hamlet(rows, GENERATOR.format("roof", "mill", 200, 20, connection), connection)
    assert at_terminals(network) == pytest.approx([-0.12 + 0.03j, 0.2 - 0.01j, 0], abs=1e-4)
    left = changed(network, Change(out=(1,)))
    assert at_terminals(left) == pytest.approx([-0.12 + 0.03j, 0], abs=1e-4)
    assert left.origin.circuit.loads.power.real.sum() == pytest.approx(0.75, abs=1e-3)


def test_an_outage_takes_the_dispatch_and_the_generators_that_the_row_stood_for(hamlet):
    rows = [{"bus": "barn", "p_kw": 50}, {"bus": "mill", "q_kvar": 40}]
    network = hamlet(rows, GENERATOR.format("a", "mill", 200, 20, "wye"))
    left, alone = changed(network, Change(out=(1,))), hamlet(rows[:1])
    assert left.coupling == pytest.approx(alone.coupling, rel=1e-6)


@pytest.mark.parametrize(
    "profile",
    [
        "model",
        pd.DataFrame({"time": [0, 1], "load": [1, 0.4], "generation": [1, 0.5]}),
        pd.DataFrame({"time": [0, 1], "bus": "mill", "p_kw": [600, 100]}),
    ],
)
def test_no_profile_changes_a_dispatch(hamlet, profile):
    own = GENERATOR.format("a", "mill", 90, 20, "wye").replace("\n", " daily=day\n")
    network = hamlet([{"bus": "barn", "p_kw": -70}, {"bus": "mill", "p_kw": 300, "q_kvar": 0}], own)
    case = replace(network.origin.case, profile=profile_of(network, profile, 10))
    point = operating_point(case, Change(steps=range(2)))
    steps = [Reducer(point).network(point, step) for step in range(2)]
    assert np.abs(steps[0].coupling / steps[1].coupling - 1).max() > 1e-3
    for step in steps:
        assert at_terminals(step) == pytest.approx([-0.07, 0.3], abs=1e-4)
