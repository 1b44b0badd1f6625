"""Events on a Kron-reduced IEEE 123, against direct solves of the unreduced three-phase circuit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from droopcert import InputError, read, simulate

EXAMPLES = Path(__file__).parents[2] / "examples"
DAMPING = 20.0


@pytest.fixture(scope="module")
def net():
    inverters = {"bus": ["13", "47", "60", "76", "88.1", "90.2"], "rating_kva": 1000, "x_pu": 0.1}
    return read("ieee123", inverters=pd.DataFrame(inverters))


def output(net, angles, opened=(), released=(), load=("1", 0)):
    """Each inverter's MW at these angles. Loads are impedances, and `released` buses hold nothing.

    `load` is a bus and the MW that it draws besides.
    """
    circuit, holder = net.origin.circuit, net.origin.holder
    branches, v = circuit.branches, circuit.voltage
    live = v != 0
    closed = branches.closed & ~np.isin(np.char.lower(branches.names), opened)
    y = np.zeros((len(v), len(v)), dtype=complex)
    np.add.at(y, (branches.row, branches.column), branches.admittance * closed[branches.owner])
    passive = np.flatnonzero(live & (holder < 0))
    y[passive, passive] -= (circuit.admittance @ v)[passive] / v[passive]

    held = (holder >= 0) & ~np.isin(holder, released)
    free = live & ~held
    turn = np.zeros(net.n_buses)
    turn[net.inverter_buses] = angles
    v = v * np.exp(1j * turn[holder])
    at = np.flatnonzero(circuit.node_bus == circuit.bus_names.index(load[0]))
    drawn = np.zeros_like(v)
    for _ in range(3 if load[1] else 1):
        drawn[at] = (load[1] / len(at) / v[at]).conj()
        fed = -y[np.ix_(free, held)] @ v[held] - drawn[free]
        v[free] = np.linalg.solve(y[np.ix_(free, free)], fed)
    power = (v * (y @ v).conj()).real
    return np.bincount(holder[held], power[held], net.n_buses)[net.inverter_buses]


@pytest.mark.parametrize(
    ("events", "opened", "released"),
    [
        ([(1, "trip", "L13")], ["line.l13"], []),
        ([(1, "island"), (2, "leave", "60")], [], ["grid", "60"]),
        ([(1, "island")], [], ["grid"]),
        (
            [(1, "island"), (2, "trip", "13-18"), (2, "leave", "88.1")],
            ["line.l13"],
            ["grid", "88.1"],
        ),
    ],
)
def test_switching_settles_where_the_whole_circuit_balances(net, events, opened, released):
    buses = [net.stiff[0] if name == "grid" else net.find(name) for name in released]
    run = simulate(net, DAMPING, events=events)
    x, present = run.deviation[-1], ~np.isin(net.inverter_buses, buses)
    change = output(net, x, opened, buses) - output(net, 0 * x)
    np.testing.assert_allclose(change[present], -DAMPING * x[present], atol=1e-5)
    assert run.outcome == "settled elsewhere"


@pytest.mark.parametrize("bus", ["49", "114"])
@pytest.mark.parametrize("islands", [False, True])
def test_a_load_step_between_inverters_is_shared_as_the_circuit_shares_it(net, bus, islands):
    before = [(0, "island")] if islands else []
    base = simulate(net, 200.0, events=before).deviation[-1]
    x = simulate(net, 200.0, events=[*before, (1, "power", bus, -0.01)]).deviation[-1]
    released = net.stiff if islands else []
    change = output(net, x, released=released, load=(bus, 0.01))
    change -= output(net, base, released=released)
    np.testing.assert_allclose(change, -200.0 * (x - base), atol=2e-5)
    assert change.sum() > 0.003


def test_a_reclosure_returns_under_any_name_of_the_line(net):
    run = simulate(net, DAMPING, events=[(1, "trip", "Line.L13"), (2, "close", "18-13")])
    assert run.outcome == "returned"
    assert run.peak > 0.01


def test_power_fed_into_a_part_that_is_cut_off_is_lost(net):
    trip = (1, "trip", "101-105")
    both = simulate(net, DAMPING, events=[(0, "power", "114", -0.1), trip])
    alone = simulate(net, DAMPING, events=[trip])
    np.testing.assert_allclose(both.deviation[-1], alone.deviation[-1], atol=1e-8)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ((1, "trip", "L999"), "no branch is named 'L999'"),
        ((1, "power", "999", 1), "no bus is named '999'"),
        ((1, "setpoint", "49", 1), "bus '49' has no inverter"),
    ],
)
def test_an_unknown_name_is_refused(net, event, message):
    with pytest.raises(InputError, match=rf"events\[0\]: .*{message}"):
        simulate(net, DAMPING, events=[event])


@pytest.mark.slow
@pytest.mark.parametrize("inverters", [None, EXAMPLES / "ieee123-inverters.csv"])
def test_the_example_runs_also_after_a_trip_through_pandas(tmp_path, inverters):
    net = read("ieee123", inverters=inverters)
    pd.read_csv(EXAMPLES / "events.csv").to_csv(tmp_path / "events.csv")
    run, again = (simulate(net, DAMPING, events=at / "events.csv") for at in (EXAMPLES, tmp_path))
    assert (run.outcome, len(run.event_times)) == ("settled elsewhere", 8)
    np.testing.assert_array_equal(run.deviation, again.deviation)


@pytest.mark.parametrize("bus", ["49", "88"])
def test_a_load_at_an_absent_inverter_is_felt_by_the_others(bus):
    every = read("ieee123")
    others = pd.DataFrame({"bus": [name for name in every.inverter_names if name != bus]})
    step = (2, "power", bus, -0.05)
    before, after = (
        simulate(every, DAMPING, events=[(1, "leave", bus), *more]).deviation[-1]
        for more in ([], [step])
    )
    expected = simulate(read("ieee123", inverters=others), DAMPING, events=[step]).deviation[-1]
    moved = np.delete(after - before, every.inverter_names.index(bus))
    np.testing.assert_allclose(moved, expected, atol=0.02 * np.abs(expected).max())


def test_an_idle_inverter_leaves_no_trace():
    net = read("ieee123", inverters=EXAMPLES / "ieee123-inverters.csv")
    assert simulate(net, 5.0, events=[(1, "leave", "47")]).outcome == "returned"
