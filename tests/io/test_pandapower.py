"""pandapower nets, against pandapower's own power flow."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest
import simbench
from grid_circuits import after_event

import droopcert as dc
from droopcert.core.errors import InputError
from droopcert.grid.powerflow import solve
from droopcert.grid.switching import switched
from droopcert.io.pandapower import own_profiles, read_feeder

# pandapower and SimBench warn of their own data and of their use of pandas.
pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore:::simbench")


@pytest.fixture(scope="module")
def mixed():
    """Every element that is modelled, on buses with gaps in their index."""
    net = pp.create_empty_network(sn_mva=7, f_hz=60)
    for index, kv in {
        5: 110,
        3: 20,
        9: 10,
        10: 20,
        11: 20,
        12: 20,
        20: 0.4,
        30: 20,
        31: 20,
    }.items():
        pp.create_bus(net, kv, index=index, name=f"B{index}", geodata=(index, -kv))
    pp.create_ext_grid(net, 5, 1.02, 10, s_sc_max_mva=1000)
    pp.create_ext_grid(net, 31, 1.01, 9)
    pp.create_transformer3w(net, 5, 3, 9, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_transformer(net, 12, 20, "0.4 MVA 20/0.4 kV", tap_pos=-1, parallel=2)
    cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
    for ends in [(3, 10), (11, 12), (12, 3), (30, 31)]:
        pp.create_line(net, *ends, 2.5, cable, parallel=2)
    pp.create_line(net, 10, 12, 1.0, cable, in_service=False)
    net.line["g_us_per_km"] = 2.0
    pp.create_switch(net, 10, 11, "b")
    pp.create_switch(net, 3, 2, "l", closed=False)
    pp.create_switch(net, 3, 30, "b", closed=False)
    pp.create_switch(net, 12, 0, "t")
    pp.create_switch(net, 9, 0, "t3")
    pp.create_impedance(
        net, 12, 30, 0.02, 0.05, 2, rtf_pu=0.03, xtf_pu=0.06, bf_pu=0.01, gt_pu=0.02
    )
    pp.create_load(net, 11, 2.0, 0.5, scaling=0.8)
    pp.create_load(net, 20, 0.3, 0.1, const_z_p_percent=30, const_i_p_percent=20)
    net.load.loc[1, "const_i_q_percent"] = 100
    pp.create_load(net, 12, 5.0, in_service=False)
    pp.create_sgen(net, 12, 1.0, 0.2, sn_mva=1.5, scaling=0.5)
    pp.create_storage(net, 10, 0.2, 1.0, q_mvar=0.1, sn_mva=0.4)
    pp.create_gen(net, 9, 3.0, 1.0, sn_mva=4, scaling=0.9)
    pp.create_motor(net, 3, 0.3, 0.85, efficiency_percent=90, loading_percent=70)
    pp.create_shunt(net, 12, -0.2, 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 3, 0.1, 0.05, 0.2, 0.1)
    pp.create_xward(net, 30, 0.1, 0.05, 0.2, 0.1, 5.0, 40.0, 1.02)
    pp.create_asymmetric_load(net, 10, 0.1, 0.2, 0.0, 0.05)
    pp.create_asymmetric_sgen(net, 3, 0.0, 0.1)
    return net


@pytest.fixture
def net(mixed):
    return copy.deepcopy(mixed)


def source_mw(feeder):
    power = feeder.voltage * (feeder.admittance @ feeder.voltage).conj()
    np.add.at(power, feeder.loads.node, feeder.loads.power)
    return power[feeder.source_nodes].real.sum()


def assert_agrees(feeder, net):
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=30)
    result = net.res_bus.loc[net.bus.index].fillna(0)
    voltage = result.vm_pu * np.exp(1j * np.radians(result.va_degree))
    # pandapower fuses the buses of a switch. Here each one turns by its flow over 1e8 MW/rad.
    turn = (net.switch.et == "b").sum() * np.hypot(result.p_mw, result.q_mvar).sum() / 1e8
    np.testing.assert_allclose(feeder.voltage[: len(voltage)], voltage, atol=1e-7 + turn)
    source = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw[net.gen.slack].sum()
    assert source_mw(feeder) == pytest.approx(source, rel=1e-5, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("case33bw", ()),
        ("create_cigre_network_lv", ()),
        ("create_cigre_network_mv", ("all",)),
        ("create_dickert_lv_network", ()),
        ("create_kerber_landnetz_kabel_1", ()),
        ("create_synthetic_voltage_control_lv_network", ()),
        ("example_multivoltage", ()),
        ("four_loads_with_branches_out", ()),
        ("ieee_european_lv_asymmetric", ()),
        ("lv_schutterwald", ()),
        ("simple_mv_open_ring_net", ()),
    ],
)
def test_bundled_network(name, arguments):
    net = getattr(networks, name)(*arguments)
    assert_agrees(read_feeder(net), net)


def test_every_element(net):
    before = copy.deepcopy(net)
    feeder = read_feeder(net)
    assert net.keys() == before.keys()
    for key, value in before.items():
        assert value.equals(net[key]) if isinstance(value, pd.DataFrame) else value == net[key]
    assert_agrees(feeder, net)
    assert feeder.bus_names == (*net.bus.name, "xward 0", "line 2 (open end)")
    assert feeder.frequency == 60
    assert feeder.coordinates[1].tolist() == [3, -20]
    loads = feeder.loads
    rated = dict(
        zip(np.array(loads.names)[loads.generator], loads.rating[loads.generator], strict=True)
    )
    assert list(rated) == ["sgen 0", "storage 0", "gen 0", "asymmetric_sgen 0"]
    assert list(rated.values())[:3] == [1.5, 0.4, 4]
    declared = {name: note.topic for note in feeder.notes for name in note.names}
    assert (declared["load 2"], declared["asymmetric_load 0"]) == ("left out", "warning")

    mismatch = feeder.voltage * (feeder.admittance @ feeder.voltage).conj()
    np.add.at(mismatch, loads.node, loads.power)
    assert np.abs(np.delete(mismatch, feeder.source_nodes)).max() < 1e-6


@pytest.mark.parametrize(
    ("table", "index", "column", "value"),
    [
        ("switch", 0, "z_ohm", 0.5),
        ("switch", 0, "closed", False),
        ("switch", 3, "closed", False),
        ("switch", 4, "closed", False),
        ("bus", 11, "in_service", False),
        ("bus", 20, "in_service", False),
        ("bus", 9, "in_service", False),
        ("trafo3w", 0, "in_service", False),
        ("trafo3w", 0, "shift_lv_degree", 150),
        ("ext_grid", 1, "in_service", False),
        ("xward", 0, "in_service", False),
        ("gen", 0, "slack", True),
    ],
)
def test_after_an_edit(net, table, index, column, value):
    net[table].loc[index, column] = value
    assert_agrees(read_feeder(net), net)


def test_dc_line_and_options(net):
    pp.create_dcline(net, 3, 30, 0.5, 2.0, 0.01, 1.0, 1.01)
    pp.set_user_pf_options(net, trafo_model="pi", voltage_depend_loads=False, enforce_q_lims=True)
    feeder = read_feeder(net)
    assert_agrees(feeder, net)
    assert ("enforce_q_lims",) in [note.names for note in feeder.notes]


def test_characteristic_tables(net):
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.1, -0.9], "p_mw": 0.0}
    )
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": [0], "step": -1, "voltage_ratio": 0.96, "angle_deg": 1.0}
    ).assign(vk_percent=7.0, vkr_percent=1.0)
    net.shunt = net.shunt.assign(step_dependency_table=True, id_characteristic_table=0)
    net.trafo = net.trafo.assign(tap_dependency_table=True, id_characteristic_table=0)
    assert_agrees(read_feeder(net), net)


def test_switching_in_and_changing_load_gives_what_pandapower_gives(net):
    feeder = read_feeder(net)
    branches, loads = feeder.branches, feeder.loads
    opened = [
        name for name, closed in zip(branches.names, branches.closed, strict=True) if not closed
    ]
    assert opened == ["line 4", "switch 2", "switch 1"]
    factor = np.where(np.char.startswith(loads.names, "load"), 1.5, 1)
    changed = replace(
        feeder,
        branches=replace(branches, closed=np.ones_like(branches.closed)),
        loads=replace(loads, power=loads.power * factor),
    )
    net.switch["closed"] = net.line["in_service"] = True
    net.load["scaling"] *= 1.5
    assert_agrees(solve(changed), net)


@pytest.mark.parametrize("name", ["S1", "Line 14-8", "Bus 8-Bus 14"])
def test_an_open_end_is_closed_by_its_switch_or_its_line(name):
    net = networks.create_cigre_network_mv()
    network = dc.read(net)
    feeder, end = network.origin.feeder, network.find("Line 14-8 (open end)")
    assert any(network.names[end] in note.names for note in feeder.notes)
    net.switch.loc[net.switch.name == "S1", "closed"] = True
    assert_agrees(switched(feeder, closed=[name]), net)

    # In an event the set voltages stay, so pandapower is given each of them as a source.
    held = feeder.voltage[1 : len(net.bus)]
    for bus, voltage in enumerate(held, 1):
        pp.create_ext_grid(net, bus, abs(voltage), np.degrees(np.angle(voltage)))
    pp.create_bus(net, 20)  # runpp needs one bus to solve for.
    pp.create_impedance(net, 1, 15, 0.1, 0.1, 1)
    net.load["in_service"] = False
    pp.runpp(net, numba=False)
    power = after_event(network, closed=[name]).power
    expected = net.res_ext_grid.p_mw + 1j * net.res_ext_grid.q_mvar
    np.testing.assert_allclose(power[:15], expected, atol=1e-4)
    assert power[end] == 0
    run = dc.simulate(network, damping=1.0, until=30.0, events=[(1.0, "close", name)])
    assert run.outcome == "settled elsewhere"


def test_a_bus_table_needs_no_power_flow_and_no_row_for_an_open_end(net):
    pp.runpp(net, numba=False)
    rows = {"bus": net.bus.name, "angle_deg": net.res_bus.va_degree, "vm_pu": net.res_bus.vm_pu}
    buses = pd.DataFrame(rows).reset_index(drop=True)
    buses.loc[len(buses)] = "xward 0", net.res_xward.va_internal_degree[0], 1.02
    solved = dc.read(net)
    net.load["scaling"] = 1000.0
    given = dc.read(net, buses=buses)
    np.testing.assert_allclose(given.coupling, solved.coupling, rtol=1e-4)
    assert any("does not converge" in note.text for note in given.origin.notes)
    with pytest.raises(InputError, match="does not converge"):
        dc.read(net, buses=buses[["bus", "angle_deg"]])


def test_islanded_der_shares_by_rating_although_one_has_none():
    net = networks.example_multivoltage()
    origin = dc.read(net, inverters="der", islanded=True).origin
    assert any("cannot carry the lost import" in note.text for note in origin.notes)
    assert origin.output.real.sum() > net.load.p_mw.sum()


def test_islanded_der_is_refused_where_the_lines_cannot_carry_the_load():
    net = networks.create_cigre_network_mv("all")
    # Every generator is beyond bus 3, and a resistance R delivers at most V² / 4R.
    ohms = (net.line.r_ohm_per_km * net.line.length_km)[:2].sum()
    assert net.sgen.bus.min() == 3
    assert 20**2 / (4 * ohms) < net.load.p_mw[net.load.bus.isin([1, 12])].sum()
    with pytest.raises(InputError, match="the lines cannot carry"):
        dc.read(net, inverters="der", islanded=True)


def test_names_that_look_like_indices_are_pointed_out(net):
    net.bus.loc[[5, 3], "name"] = [3, 1]
    feeder = read_feeder(net)
    assert feeder.bus_names[:3] == ("3", "1", "B9")
    assert ("warning", ("3",)) in [(note.topic, note.names) for note in feeder.notes]


def test_names_are_used_only_where_they_are_distinct(net):
    net.bus.loc[3, "name"] = "b5"
    net.line["name"] = list("abcdD")
    feeder = read_feeder(net)
    assert feeder.bus_names[:3] == ("5", "3", "9")
    assert feeder.branches.names[:6] == (*"abc", "line 3", "line 4", "trafo 0")
    assert feeder.bus_names[-1] == "c (open end)"


@pytest.mark.parametrize(
    ("table", "index", "column", "value", "message"),
    [
        ("line", 1, "to_bus", 99, "line 1: to_bus is 99"),
        ("line", 1, "x_ohm_per_km", np.nan, "line 1: x_ohm_per_km is nan"),
        ("load", 0, "q_mvar", np.inf, "load 0: q_mvar is inf"),
        ("load", 1, "const_z_p_percent", 90, "load 1: const_z_p_percent is 90"),
        ("bus", 3, "vn_kv", 0, "bus 3: vn_kv is 0"),
        ("trafo", 0, "vk_percent", 0.1, "trafo 0: vk_percent is 0.1"),
        ("trafo", 0, "tap_dependent_impedance", True, "trafo 0: tap_dependent_impedance"),
        ("switch", 1, "bus", 30, "switch 1: bus is 30. It must be an end of its line"),
        ("gen", 0, "bus", 5, "gen 0: vm_pu is 1.0"),
        ("ext_grid", slice(None), "in_service", False, "no ext_grid"),
    ],
)
def test_a_bad_value_is_refused_by_element(net, table, index, column, value, message):
    net[table].loc[index, column] = value
    with pytest.raises(InputError, match=message):
        read_feeder(net)


def test_an_element_that_is_not_modelled_is_refused_while_in_service(net):
    pp.create_svc(net, 12, 1, -10, 1.0, 140)
    with pytest.raises(InputError, match="svc 0 cannot be modelled"):
        read_feeder(net)
    net.svc["in_service"] = False
    net["future"] = pd.DataFrame({"from_bus": [3], "in_service": [True]})
    net["res_future"] = pd.DataFrame()
    with pytest.raises(InputError, match="future 0 cannot be modelled"):
        read_feeder(net)


def test_profiles_of_a_voltage_dependent_load(net):
    assert own_profiles(net) is None
    shapes = pd.DataFrame({"time": ["a", "b"], "H_pload": [1, 0.5], "H_qload": [1, 2.0]})
    net["profiles"] = {"load": shapes}
    net.load["profile"] = [None, "H", "unused"]
    feeder, power = read_feeder(net), own_profiles(net).power(1, 2)[0]
    net.load.loc[1, ["p_mw", "q_mvar"]] *= [0.5, 2]
    assert_agrees(solve(replace(feeder, loads=replace(feeder.loads, power=power))), net)

    shapes.loc[1, "H_qload"] = np.nan
    with pytest.raises(InputError, match=r"H_qload has no number in row 2 \(b\)"):
        own_profiles(net)
    net.load.loc[0, "profile"] = "G"
    with pytest.raises(InputError, match="load 0: profile is G"):
        own_profiles(net)


@pytest.mark.slow
def test_simbench_year(tmp_path):
    net = simbench.get_simbench_net("1-MV-rural--2-sw")
    feeder, profiles = read_feeder(net), own_profiles(net)
    assert len(profiles.labels) == 35_136
    assert profiles.shapes.nbytes < 20e6
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    drawn = {
        "load": values["load", "p_mw"] + 1j * values["load", "q_mvar"],
        "sgen": -values["sgen", "p_mw"] - 1j * net.sgen.q_mvar,
        "storage": values["storage", "p_mw"] + 1j * net.storage.q_mvar,
    }
    legs = [drawn[kind][int(index)] for kind, index in map(str.split, feeder.loads.names)]
    assert len(legs) == len(net.load) + len(net.sgen) + len(net.storage)
    power = profiles.power(0, 35_136)
    assert np.abs(power - np.array(legs).T).max() < 1e-12

    net.profiles = {name: table.head(100) for name, table in net.profiles.items()}
    pp.to_json(net, tmp_path / "rural.json")
    stored = own_profiles(tmp_path / "rural.json")
    assert stored.labels == profiles.labels[:100]
    np.testing.assert_allclose(stored.power(40, 200), power[40:100], atol=1e-12)

    for (kind, column), table in values.items():
        net[kind][column] = table.loc[17_000]
    net.load[net.load.filter(like="const_").columns] = 0.0  # Old SimBench leaves them empty.
    assert_agrees(solve(replace(feeder, loads=replace(feeder.loads, power=power[17_000]))), net)
