"""What `apply` promises of every operating point, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grid_circuits import balanced, chain, ieee123, rated, table

import droopcert as dc
from droopcert.core.case import Case, Change
from droopcert.grid.apply import operating_point
from droopcert.grid.powerflow import PowerFlow, solve
from droopcert.grid.reduction import reduce
from droopcert.simulation.events import Event
from droopcert.simulation.switching import topologies

LINES = pd.DataFrame({"from": ["left", "mid"], "to": ["mid", "right"], "g": 8 / 3, "b": 4 / 3})
ANGLES = pd.DataFrame({"bus": ["left", "mid", "right"], "angle_deg": [0, -12, 0]})


def test_an_inverter_that_is_out_leaves_no_impedance_behind():
    """The two lines are then one, with K = 4/3 + 2j/3."""
    net = dc.read(LINES, buses=ANGLES)
    found = dc.study(net, radius=math.radians(40), tau=0.01, outages=True, rate=0)
    series = dc.design(dc.Network([0], [1], 4 / 3, 2 / 3), radius=math.radians(40), rate=0)
    assert series.damping == pytest.approx(0.6377, abs=1e-4)
    assert found.result.damping[[0, 2]] == pytest.approx(series.damping, rel=1e-6)
    assert found.binding[0] == "inverter mid out"


def test_given_angles_at_a_bus_with_no_inverter_are_solved_again_with_a_warning():
    net = dc.read(LINES, buses=ANGLES, inverters=pd.DataFrame({"bus": ["left", "right"]}))
    np.testing.assert_allclose(net.coupling, 4 / 3 + 2j / 3)
    (warning,) = (note for note in net.origin.notes if note.topic == "warning")
    assert ("12°" in warning.text, warning.names) == (True, ("mid",))


def test_arrays_lose_an_inverter_alike_in_a_study_and_in_an_event():
    net = dc.Network([0, 1], [1, 2], 2, 1, np.radians([10, -10]))
    found = dc.study(net, math.radians(60), outages=True)
    series = dc.design(dc.Network([0], [1], 1, 0.5), math.radians(60))
    assert series.damping == pytest.approx(1.128, abs=1e-3)
    assert (found.result.damping[[0, 2]] >= series.damping * (1 - 1e-9)).all()
    refused = dc.study(net, math.radians(60), damping=[1, 9, 1], rate=1, outages=True)
    assert not refused.certified
    after = topologies(net, [Event(1, "leave", "1")], full=False)[1]
    np.testing.assert_allclose(after.network.coupling, 1 + 0.5j)
    turn = np.exp(1j * np.radians(10))
    np.testing.assert_allclose(after.surplus[[0, 2]], (2 + 1j) * (1 - turn))


def test_a_lost_bus_whose_own_power_is_unknown_is_refused():
    coupling = [[1 + 2j, 1 + 1j], [2 + 3j, 1 + 1j]]
    net = dc.Network([0, 1], [1, 2], coupling=coupling)
    found = dc.study(net, 0.5, outages=True)
    assert [failure.label for failure in found.failures] == ["inverter 0 out", "inverter 1 out"]
    assert "own power is not known" in found.failures[0].cause
    with pytest.raises(dc.InputError, match="own power is not known"):
        dc.simulate(net, 1.0, events=[(1, "leave", "1")])
    known = dc.Network([0, 1], [1, 2], coupling=coupling, power=[0.1, 0.2j, 0])
    after = topologies(known, [Event(1, "leave", "1")], full=False)[1].network
    assert after.coupling[0, 0] == pytest.approx((1 + 2j) * (1 + 1j) / (3 + 4.2j))


def test_power_at_a_bus_that_has_left_an_array_network_reaches_the_others():
    net = dc.Network([0], [1], g=0.0, b=2.0)
    run = dc.simulate(net, 1.0, events=[(1, "leave", "0"), (2, "power", "0", 0.1)], until=30)
    assert run.deviation[-1] == pytest.approx([0, 0.1], abs=1e-6)


def test_strong_lines_of_an_array_network_are_not_joined():
    net = dc.Network([0, 1], [1, 2], 4e7, 1e7)
    found = dc.study(net, 1.0, outages=True)
    assert (found.result.damping >= dc.design(net, 1.0).damping).all()
    assert not any("switched" in case.name for case in found.cases)
    assert {case.result.network.n_inverters for case in found.cases} == {2, 3}


def test_power_enters_at_the_terminal_outside_the_coupling_impedance():
    """A load between two reactances is shared in inverse proportion to them."""
    lines = pd.DataFrame({"from": ["grid"], "to": ["farm"], "r": 0.0, "x": 0.02})
    buses = pd.DataFrame({"bus": ["grid", "farm"], "stiff": [True, False]})
    unit = pd.DataFrame({"bus": ["farm"], "rating_kva": 1000, "x_pu": 0.1})
    net = dc.read(lines, buses=buses, inverters=unit)
    run = dc.simulate(net, 2.0, events=[(0, "power", "farm", 0.003)])
    assert run.deviation[-1, 0] == pytest.approx(0.003 / 6 / (2 + 1 / 0.12), rel=1e-4)


def test_voltages_that_do_not_fit_the_loads_are_never_reduced():
    feeder = solve(balanced(chain("abc"), {"b": 0.5}))
    wrong = replace(feeder, voltage=feeder.voltage * [1, 0.97j**0.01, 1])
    for one in feeder, wrong:
        np.testing.assert_allclose(reduce(one, table("c")).origin.circuit.voltage, feeder.voltage)


def test_set_angles_leave_the_loads_at_their_own_power():
    feeder = solve(balanced(chain("abc"), {"b": 0.5 + 0.1j}))
    point = operating_point(Case(feeder, table("c")), Change(angles=np.array([[0.3, np.nan]])))
    voltage = point.voltage[:, 0]
    assert voltage[2] == pytest.approx(abs(feeder.voltage[2]) * np.exp(0.3j))
    assert (voltage * (feeder.admittance @ voltage).conj())[1] == pytest.approx(-0.5 - 0.1j)


def test_the_intact_feeder_is_solved_once_for_each_step(monkeypatch):
    net, solved, steps = reduce(ieee123(), rated().take(np.arange(2))), [], PowerFlow.steps

    def counted(flow, power, before=None):
        solved.extend([power.shape[1]] * (flow.feeder is net.origin.feeder))
        return steps(flow, power, before)

    monkeypatch.setattr(PowerFlow, "steps", counted)
    monkeypatch.setattr("droopcert.core.profile.KEPT_BYTES", 0)
    cuts = pd.DataFrame({"configuration": ["a", "b"], "branch": ["L13", "L117"], "state": "open"})
    day = pd.DataFrame({"time": [1, 2, 3], "load": [0.3, 0.5, 0.4]})
    assert dc.study(net, 0.1, profile=day, switches=cuts).certified
    assert solved == [3]
