from dataclasses import replace

import numpy as np
import opendss_scripts as scripts
import pytest
from grid_circuits import (
    FOUR_WIRE,
    LINE,
    after_event,
    balanced,
    chain,
    circuit_power,
    ieee123,
    network_power,
    rated,
    table,
)

from droopcert.core.case import Case, Change
from droopcert.core.errors import InputError
from droopcert.core.profile import Profile
from droopcert.grid.apply import apply
from droopcert.grid.circuit import find_branches
from droopcert.grid.operating_point import Infeasible
from droopcert.grid.powerflow import solve
from droopcert.grid.reduction import Reducer, reduce
from droopcert.grid.switching import switched

LOADS = {"b": 1 + 0.2j, "c": 0.5, "d": 0.3, "e": 0.6}


def ring(opened=("Line.eb",)):
    return solve(balanced(chain("abcdeb"), LOADS, opened=opened))


@pytest.mark.parametrize("name", ["Line.cd", "line.CD", " cd", "c-d", "D–C", "c d", "c, d", 2])
def test_names_are_matched_forgivingly(name):
    assert find_branches(ring(), [name]).tolist() == [2]


def test_unknown_and_ambiguous_names():
    feeder = balanced([("a", "b-1", LINE), ("b-1", "a", LINE), ("b-1", "c-2", LINE)])
    assert find_branches(feeder, ["b-1-c-2", "Line.ab-1 + Line.b-1a"]).tolist() == [2, 0, 1]
    for name, words in [("a-b-1", "could be"), ("a-c-2", "no branch"), ("", "no branch"), (3, "3")]:
        with pytest.raises(InputError, match=words):
            find_branches(feeder, [name])
    with pytest.raises(InputError, match="both opened and closed"):
        switched(ring(), opened=["cd"], closed=["c-d"])


def test_a_reconfigured_ring_is_solved_again():
    changed = switched(ring(), opened=["cd"], closed=["eb"])
    np.testing.assert_allclose(changed.voltage, ring(["Line.cd"]).voltage, atol=1e-12)
    assert not changed.cut_nodes.size


def test_a_cut_part_is_an_island_and_the_rest_keeps_its_grid():
    before = ring()
    network = reduce(switched(before, opened=["bc"]))
    voltage, origin = network.origin.circuit.voltage, network.origin
    rest = solve(balanced(chain("ab"), {"b": LOADS["b"]}))
    np.testing.assert_allclose(voltage, np.r_[rest.voltage, before.voltage[2:]], atol=1e-12)
    lost = (before.voltage[2] * np.conj(LINE * (before.voltage[1] - before.voltage[2]))).real
    assert (origin.lost_supply, origin.lost_load) == (pytest.approx(lost), 0)
    np.testing.assert_allclose(origin.output.real, [0, lost, 0, 0], atol=1e-10)
    assert origin.source_power == pytest.approx(reduce(rest).origin.source_power)


def test_a_cut_part_shares_as_an_islanded_feeder_would():
    before, given = ring(), table("d", "e", rating=[2, 1], impedance=0.1j)
    part = balanced(chain("cde"), {bus: LOADS[bus] for bus in "cde"}, sources="c")
    alone = reduce(replace(part, voltage=before.voltage[2:]), given, islanded=True)
    network = reduce(switched(before, opened=["bc"]), given)
    np.testing.assert_allclose(network.coupling, alone.coupling, atol=1e-9)
    dark = reduce(switched(before, opened=["bc"]), table("b"))
    assert dark.origin.lost_load == pytest.approx(1.4)


def test_a_part_cut_at_both_ends_feeds_only_itself():
    output = reduce(switched(ring(), opened=["bc", "de"])).origin.output.real
    np.testing.assert_allclose(output, [0, 0.8, 0, 0.6], atol=0.01)


def test_one_phase_cut_goes_dark_unless_an_inverter_holds_it():
    changed = switched(ieee123(), opened=["Transformer.reg4a"])
    dark, held = (reduce(changed, table("13", *more)).origin for more in ((), ("76",)))
    # A delta leg with one end on the lost phase counts in full.
    assert 0.4 < dark.lost_supply < dark.lost_load < 1.2 * dark.lost_supply
    at = changed.node_bus == changed.bus_names.index("67")
    level = [np.abs(o.circuit.voltage[at]) / changed.nominal[at] for o in (dark, held)]
    assert (level[0] > 0.9).tolist() == [False, True, True]
    assert (level[1] > 0.9).all()
    assert held.lost_load == 0


def test_every_ninth_outage_of_ieee123_balances():
    for name in ieee123().branches.names[::9]:
        origin = reduce(switched(ieee123(), opened=[name]), rated()).origin
        held = np.flatnonzero(origin.holder >= 0)
        live = origin.circuit.voltage[origin.circuit.loads.node] != 0
        loads = replace(origin.circuit.loads, power=origin.circuit.loads.power * live)
        assert scripts.imbalance(replace(origin.circuit, source_nodes=held, loads=loads)) < 1e-6


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"opened": ["L117"]},
        {"opened": ["sw3"], "closed": ["sw7"]},
        {"islanded": True},
        {"absent": ["60", "88.1"]},
    ],
)
def test_events_against_the_node_equations(change):
    network = reduce(ieee123(), rated())
    origin, changed = network.origin, after_event(network, **change)
    closed = origin.circuit.branches.closed.copy()
    closed[find_branches(origin.circuit, change.get("opened", []))] = False
    closed[find_branches(origin.circuit, change.get("closed", []))] = True
    gone = [network.find(name) for name in change.get("absent", [])]
    gone += network.stiff.tolist() if change.get("islanded") else []
    holder = np.where(np.isin(origin.holder, gone), -1, origin.holder)

    assert changed.names == network.names
    assert not np.isin(changed.ends, gone).any()
    turn = np.random.default_rng(0).uniform(-0.5, 0.5, network.n_buses)
    expected = circuit_power(origin, turn, closed=closed, holder=holder)
    np.testing.assert_allclose(network_power(changed, turn), expected, rtol=1e-4, atol=1e-5)


def test_an_event_may_leave_a_part_with_no_earth(tmp_path):
    feeder = scripts.read(tmp_path, FOUR_WIRE.format(a=20))
    network = reduce(feeder, table("near", "end", rating=0.1, impedance=0.1j))
    changed = after_event(network, opened=["two"])
    assert changed.line_names == ("near–end",)
    assert changed.power[changed.inverter_buses].real.sum() == pytest.approx(0, abs=1e-4)


def test_an_absent_inverter_leaves_its_load_behind():
    network = reduce(solve(balanced(chain("abc"), {"b": 2})))
    changed, voltage = after_event(network, absent=["b"]), network.origin.circuit.voltage
    load = 2 / abs(voltage[1]) ** 2
    through = voltage[0] * np.conj(LINE**2 / (2 * LINE + load) * voltage[2])
    assert changed.line_names == ("a–c",)
    assert changed.coupling[0, 0] == pytest.approx(through)
    assert not after_event(network, absent=["b", "c"], islanded=True).n_lines


def test_events_that_would_change_the_buses_are_refused():
    lines = [*chain("ab"), ("b", "c", 1e8, "switch"), *chain("cd"), ("d", "b", 1e8, "switch")]
    network = reduce(solve(balanced(lines, opened=["Line.db"])))
    with pytest.raises(InputError, match=r"opening Line\.bc would split bus b"):
        after_event(network, opened=["bc"])
    with pytest.raises(InputError, match=r"closing Line\.db would join"):
        after_event(network, closed=["db"])


def at_power(feeder, given, islanded, power):
    profile = Profile(feeder, tuple(map(str, power)), lambda start, stop: power[start:stop] + 0j)
    change = Change(islanded=islanded, steps=range(len(power)))
    return list(apply(Case(feeder, given, profile), change))


def assert_steps_are_single_reductions(feeder, given, islanded):
    power = feeder.loads.power * np.random.default_rng(0).uniform(
        0, 1.3, (4, len(feeder.loads.node))
    )
    (point,) = at_power(feeder, given, islanded, power)
    reducer = Reducer(point)
    coupling, output = reducer.couplings(point), reducer.outputs(point)
    for step in (0, 3):
        alone = solve(replace(feeder, loads=replace(feeder.loads, power=power[step])))
        expected = reduce(alone, given, islanded=islanded)
        np.testing.assert_array_equal(expected.ends, reducer.ends)
        np.testing.assert_allclose(coupling[step], expected.coupling, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(output[step], expected.origin.output, atol=1e-6)


@pytest.mark.parametrize("islanded", [False, True])
@pytest.mark.parametrize("given", [None, rated(), table("13", "76", "88.1")])
def test_steps_of_ieee123(given, islanded):
    assert_steps_are_single_reductions(ieee123(), given, islanded)


def test_steps_with_an_outage_a_generator_and_neutrals(tmp_path):
    given = table("b", "d", "e", rating=2, impedance=0.1j)
    feeder = solve(balanced(chain("abcde"), LOADS | {"e": -0.2}))
    assert_steps_are_single_reductions(switched(feeder, opened=["bc"]), given, False)
    feeder = scripts.read(tmp_path, FOUR_WIRE.format(a=20))
    given = table("near.1", "end.2", rating=0.01, impedance=0.1j)
    assert_steps_are_single_reductions(feeder, given, False)


def test_a_step_without_a_solution_is_flagged():
    feeder = solve(balanced([("a", "b", LINE), ("b", "c", -2j)], {"b": 0.2}))
    # The first fails only without the grid, and the third with it too.
    *failed, point = at_power(feeder, table("c"), True, np.array([[3], [0.5], [50]]))
    assert all(isinstance(batch, Infeasible) for batch in failed)
    assert [batch.steps.tolist() for batch in failed] == [[2], [0]]
    assert ["converge" in str(batch.error) for batch in failed] == [True, False]
    assert point.index.tolist() == [1]


def test_closing_a_tie_does_not_count_its_charging_twice(tmp_path):
    tie = scripts.CLEAN + "New Line.tie head end length=20 units=km c1=300 c0=300\n"
    opened = scripts.read(tmp_path, tie + "Open Line.tie 2\n")
    assert "Line.tie (open end)" in opened.branches.names
    closed = switched(opened, closed=["tie"]).admittance - scripts.read(tmp_path, tie).admittance
    assert abs(closed).max() < 1e-9
