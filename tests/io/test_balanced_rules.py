"""Contradictions and idle rows in MATPOWER cases and pandapower nets."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import droopcert as dc
from droopcert.core.caveats import warnings_of

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

BUSES = "4 3 0 0 0 0 1 1 0; 5 1 0 0 0 0 1 1 0; 6 1 0.8 0 0 0 1 1 0"
GRID = "4 0 0 5 -5 1 1 1 5"
LINES = "4 5 0.02 0 0 0 0 0 0 0 1; 5 6 0.03 0 0 0 0 0 0 0 1"
# 0.8 MW behind 0.05 pu of resistance: V² − V + RP = 0, and the source gives (1 − V) / R.
SOURCE_MW = (1 - np.sqrt(1 - 4 * 0.05 * 0.8)) / 2 / 0.05


@pytest.fixture
def case(tmp_path):
    def read(bus=BUSES, gen=GRID, branch=LINES, more="", text=None):
        path = tmp_path / "case.m"
        tables = f"mpc.bus = [{bus}];\nmpc.gen = [{gen}];\nmpc.branch = [{branch}];\n"
        text = text or f"function mpc = f\nmpc.baseMVA = 1;\n{tables}{more}"
        path.write_text(text, encoding="utf-8")
        return dc.read(path)

    return read


def source_mw(network):
    return network.origin.source_power.real


@pytest.mark.parametrize(
    "change",
    [
        {"branch": f"{LINES}; 5 5 1 1 0 0 0 0 0 0 0"},
        {"branch": f"4 99 1 1 0 0 0 0 0 0 0; {LINES}"},
        {"branch": f"{LINES}; 4 6 NaN Inf 0 0 0 0 -1 0 0"},
        {"branch": f"{LINES}; 4 6 0 0 0 0 0 0 1.1 0 0"},
        {"bus": f"{BUSES}; 7 4 NaN 0 Inf 0 1 0 0", "branch": f"{LINES}; 6 7 NaN 1 0 0 0 0 0 0 1"},
        {"bus": BUSES.replace("0.8 0 0 0 1 1 0", "0.8 0 0 0 1 NaN NaN")},
        {"gen": f"{GRID}; 99 NaN NaN 0 0 NaN 1 0 0"},
        {"gen": "4 NaN NaN 5 -5 1 1 1 5"},
        {"more": "for k = 1:3\n mpc.bus_name{k} = sprintf('b%d', k);\n disp(k)\nend"},
        {"more": "if nargout < 1, printpf(runpf(mpc)); else [a, b] = size(mpc.bus); end"},
        {"more": "savecase('copy', mpc); figure; plot(mpc.bus(:, 3)); mpc.gencost = [1 2; 3];"},
    ],
)
def test_what_takes_no_part_does_not_stop_a_case(case, change):
    network = case(**change)
    assert source_mw(network) == pytest.approx(SOURCE_MW)
    assert not warnings_of(network)


@pytest.mark.parametrize(
    "block",
    [
        "for k = 1:2, if f(k), mpc.bus(3, 3) = 0; end, end",
        "for k = 1:2 mpc.bus(3, 3) = 0; end",
        "if f(1) mpc.bus(3, 3) = 0; end",
        "if f(1), return; end",
        "while f(1), convert; end",
        "for mpc = 1:2, end",
        "try, [mpc, ok] = runpf(mpc); catch, end",
        "s = 1; for k = 1:2, s = 2 * s; end; mpc.bus(3, 3) = s;",
        "k = 1; for k = 1:2, end; mpc.bus(3, 3) = k;",
        "for k = 1:2, x = k;",
    ],
)
def test_a_block_that_may_change_the_case_is_still_refused(case, block):
    with pytest.raises(dc.InputError, match="line 6"):
        case(more=block)


def test_outputs_go_by_position(case):
    tables = f"N = [{BUSES}]; M = [{GRID}]; E = [{LINES}];"
    bare = f"function [S, N, M, E, A, C] = f\nS = 1; {tables} bus = 7; branch = g(1); C = g(2);"
    assert source_mw(case(text=bare)) == pytest.approx(SOURCE_MW)
    struct = f"function [c, x] = f\n{tables} c.baseMVA = 1; c.bus = N; c.gen = M; c.branch = E;"
    assert source_mw(case(text=struct)) == pytest.approx(SOURCE_MW)
    with pytest.raises(dc.InputError, match="line 3"):
        case(text=f"{bare}\nN = g(N);")


def test_an_ignored_table_of_switches_is_a_warning(case):
    (warning,) = warnings_of(case(more="mpc.switch = [4 6 0 0 1]; mpc.notes = [1 2];"))
    assert warning.endswith("changes the circuit (notes, switch).")


def test_without_a_slack_the_first_generator_bus_is_one(case):
    network = case(bus=BUSES.replace("4 3", "4 2"))
    assert source_mw(network) == pytest.approx(SOURCE_MW)
    assert "no slack bus" in warnings_of(network)[0]


JOINED = "4 5 0 0 0 0 0 0 0 0 1; 5 6 0.05 0 0 0 0 0 0 0 1"


@pytest.mark.parametrize(
    ("row", "setting", "words"),
    [("5 2 0 0 0 0 1 1 0", 1.03, r"1\.03 pu"), ("5 3 0 0 0 0 1 1 2", 1, "2°")],
)
def test_two_set_voltages_across_no_impedance_are_refused(case, row, setting, words):
    bus = BUSES.replace("5 1 0 0 0 0 1 1 0", row)
    with pytest.raises(dc.InputError, match=f"two set voltages .* bus 4 .* bus 5 at {words}"):
        case(bus, f"{GRID}; 5 0 0 5 -5 {setting} 1 1 5", JOINED)


def test_a_rounding_between_joined_set_voltages_drives_nothing(case):
    network = case(BUSES.replace("5 1", "5 2"), f"{GRID}; 5 0 0 5 -5 1.000005 1 1 5", JOINED)
    assert network.origin.source_power == pytest.approx(SOURCE_MW, abs=1e-5)


@pytest.fixture(scope="module")
def plain():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, 0, va_degree=10)
    pp.create_switch(net, 0, 1, "b", name="coupler")
    for ends in ((1, 2), (2, 3)):
        pp.create_line_from_parameters(net, *ends, 3, 0.4, 0.3, 10, 1)
    pp.create_load(net, 3, 1.5, 0.4)
    return net


@pytest.fixture
def net(plain):
    return copy.deepcopy(plain)


def runpp_mw(net):
    solved = copy.deepcopy(net)
    pp.runpp(solved, numba=False)
    return solved.res_ext_grid.p_mw.sum() + solved.res_gen.p_mw[solved.gen.slack].sum()


def spoil(net, table, index, **cells):
    for column, value in cells.items():
        net[table].loc[index, column] = value


def a_line(net, near, far, **more):
    return pp.create_line_from_parameters(net, near, far, 1, 1, 1, 0, 1, **more)


def line_without_length(net):
    line = a_line(net, 0, 3, in_service=False)
    pp.create_switch(net, 3, line, "l", closed=False)
    spoil(net, "line", line, length_km=np.nan)


def line_to_nowhere(net):
    spoil(net, "line", a_line(net, 0, 3, in_service=False), to_bus=77, parallel=0)


def transformer_without_rating(net):
    low = pp.create_bus(net, 0.4)
    index = pp.create_transformer(net, 3, low, "0.4 MVA 20/0.4 kV", in_service=False)
    spoil(net, "trafo", index, sn_mva=0, vk_percent=np.nan)


def bus_without_voltage(net):
    pp.create_shunt(net, pp.create_bus(net, np.nan, in_service=False), 1, in_service=False)


def load_at_no_bus(net):
    spoil(net, "load", pp.create_load(net, 2, 1, in_service=False), bus=77)


def open_switch_to_no_bus(net):
    spoil(net, "switch", pp.create_switch(net, 0, 3, "b", closed=False), element=77)


@pytest.mark.parametrize(
    "change",
    [
        line_without_length,
        line_to_nowhere,
        transformer_without_rating,
        bus_without_voltage,
        load_at_no_bus,
        open_switch_to_no_bus,
    ],
)
def test_what_takes_no_part_does_not_stop_a_net(net, plain, change):
    change(net)
    network = dc.read(net)
    assert source_mw(network) == pytest.approx(runpp_mw(plain), abs=1e-6)
    assert not warnings_of(network)
    assert any(note.topic == "left out" for note in network.origin.notes)


def test_a_bad_row_in_service_is_left_out_only_where_it_is_cut_off(net, plain):
    one, other = pp.create_buses(net, 2, 20)
    spoil(net, "line", a_line(net, one, other), x_ohm_per_km=np.nan)
    switch = pp.create_switch(net, 3, one, "b", closed=False)
    network = dc.read(net)
    assert source_mw(network) == pytest.approx(runpp_mw(plain), abs=1e-6)
    assert "(line 2)" in warnings_of(network)[0]
    spoil(net, "switch", switch, closed=True)
    with pytest.raises(dc.InputError, match="line 2: x_ohm_per_km is nan"):
        dc.read(net)


def test_a_bad_open_switch_does_not_close_its_line(net):
    tie = a_line(net, 0, 3)
    spoil(net, "switch", pp.create_switch(net, 3, tie, "l", closed=False), bus=2)
    with pytest.raises(dc.InputError, match="an end of its line"):
        dc.read(net)


def test_lost_load_and_unread_branches_are_warnings(net):
    net["ties"] = pd.DataFrame({"from_bus": [0], "to_bus": [3], "in_service": [True]})
    spoil(net, "bus", 3, in_service=False)
    load, ties = warnings_of(dc.read(net))
    assert ("(load 0)" in load, "(ties)" in ties) == (True, True)


def test_a_switch_between_unlike_voltages(net):
    spoil(net, "bus", 0, vn_kv=22)
    with pytest.raises(dc.InputError, match="coupler: it joins bus 0 at 22 kV to bus 1 at 20 kV"):
        dc.read(net)
    spoil(net, "switch", 0, closed=False)
    a_line(net, 0, 1)
    network = dc.read(net)
    assert source_mw(network) == pytest.approx(runpp_mw(net), abs=1e-6)
    assert "unlike vn_kv" in warnings_of(network)[0]
    tie = pd.DataFrame({"configuration": ["a"], "branch": ["coupler"], "state": ["closed"]})
    (failure,) = dc.study(network, 0.2, switches=tie).failures
    assert "it joins bus 0 at 22 kV" in failure.cause


def test_set_voltages_across_a_closed_switch(net):
    pp.create_gen(net, 1, 0.2, vm_pu=1.04)
    with pytest.raises(dc.InputError, match="two set voltages on one bus"):
        dc.read(net)
    spoil(net, "gen", 0, vm_pu=1.0, slack=True)
    assert source_mw(dc.read(net)) == pytest.approx(runpp_mw(net), abs=1e-6)


@pytest.mark.parametrize("bus", [{"7": {"index": 7}}, {"id": 1}, {}])
def test_other_json_is_not_taken_for_an_old_net(tmp_path, bus):
    (tmp_path / "other.json").write_text(json.dumps({"bus": bus}), encoding="utf-8")
    with pytest.raises(dc.InputError, match="not a pandapower net"):
        dc.read(tmp_path / "other.json")
