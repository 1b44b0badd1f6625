"""Outages, switches and setpoints, against networks that are built afresh."""

import copy
import math
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import droopcert as dc
from droopcert import study

MARGIN = math.radians(70)
METHODS = pytest.mark.parametrize("method", ["max-norm", "eip"])


def ring(*, load=0.4):
    net = copy.deepcopy(_ring())
    net.load["p_mw"], net.load["q_mvar"] = load, load / 4
    return net


@cache
def _ring():
    """Grid - a - b - c - a, a spur c - d = e with a closed switch, and an open switch b = d."""
    net = pp.create_empty_network()
    bus = {name: pp.create_bus(net, 10, name=name) for name in ("grid", *"abcde")}
    pp.create_ext_grid(net, bus["grid"])
    for k, (i, j) in enumerate([("grid", "a"), "ab", "bc", "ca", "cd"]):
        r, x = 0.9 + 0.2 * k, 0.4
        pp.create_line_from_parameters(net, bus[i], bus[j], 1, r, x, 0, 1, name=f"{i}{j}")
    pp.create_switch(net, bus["d"], bus["e"], "b", name="de")
    pp.create_switch(net, bus["b"], bus["d"], "b", closed=False, name="bd")
    for name in "abcde":
        pp.create_load(net, bus[name], 0.0)
    return net


def branch(network, name):
    return next(one for one in network.origin.feeder.branches.names if one.endswith(name))


def row(found, end):
    return next(k for k, label in enumerate(found.labels) if label.endswith(end))


def table(buses, **columns):
    return pd.DataFrame({"bus": list(buses), **columns})


def proved(found, tmp_path):
    dc.write_proof(tmp_path / "proof.json", found)
    checked = dc.verify(tmp_path / "proof.json")
    assert checked.holds, checked.reason
    assert checked.claim.radius_deg == pytest.approx(math.degrees(found.result.radius))
    assert checked.claim.rate == pytest.approx(found.result.rate)
    return checked


@pytest.mark.slow
@METHODS
def test_margins_are_those_of_feeders_built_afresh(method, tmp_path):
    found = study(dc.read(ring()), MARGIN, method, outages=True)
    assert len(found.labels) == 1 + 6 + 4
    assert found.result.margin == pytest.approx(MARGIN)
    assert found.margins.min() == pytest.approx(MARGIN, rel=1e-5)
    proved(found, tmp_path)
    damping = dict(zip("abcd", found.result.damping, strict=True))

    def margin(net, buses):
        given = table(buses, damping=[damping[bus] for bus in buses])
        return dc.check(dc.read(net, inverters=given), method=method, rate=1.0).margin

    for name in ("ab", "bc", "ca"):
        net = ring()
        net.line.loc[net.line.name == name, "in_service"] = False
        assert found.margins[row(found, f"{name} out")] == pytest.approx(margin(net, "abcd"), 1e-5)
    for bus in "abcd":
        expected = margin(ring(), "abcd".replace(bus, ""))
        assert found.margins[row(found, f"inverter {bus} out")] == pytest.approx(expected, 1e-5)


def test_a_configuration_may_name_a_branch_by_its_buses():
    loop = pd.DataFrame({"configuration": ["radial"], "branch": "3-1", "state": "open"})
    found = study("five-bus", MARGIN, switches=loop)
    assert list(found.labels) == ["intact", "radial"]


def test_losing_one_of_two_parallel_lines_raises_a_need():
    def lines(*rows):
        return dc.read(pd.DataFrame(rows, columns=["name", "from", "to", "g", "b"]))

    lossy, inductive = ("lossy", "a", "b", 4.0, 1.0), ("inductive", "a", "b", 0.0, 9.0)
    found = study(lines(lossy, inductive), MARGIN, outages=True)
    assert dc.design(lines(lossy, inductive), MARGIN).need.max() == 0
    assert found.result.damping == pytest.approx(dc.design(lines(lossy), MARGIN).damping)
    assert found.result.damping.min() > 3
    assert found.binding == ("inductive out",) * 2
    refused = study(lines(lossy, inductive), MARGIN, damping=1.1, outages=True)
    assert refused.verdict == "not certified"
    assert 'in scenario "inductive out"' in refused.reason


@pytest.mark.slow
@METHODS
def test_a_switch_that_joins_two_inverters_adds_their_settings(method, tmp_path):
    network = dc.read(ring())
    tie = pd.DataFrame(
        {"configuration": ["tie"], "branch": branch(network, "bd"), "state": "closed"}
    )
    found = study(network, MARGIN, method, switches=tie)
    assert list(found.labels) == ["intact", "tie"]
    proved(found, tmp_path)
    net = ring()
    net.switch["closed"] = True
    joined = dc.read(net, inverters=table("abcd", damping=found.result.damping, tau=1))
    assert joined.n_inverters == 3
    assert found.margins[1] == pytest.approx(dc.check(joined, method=method, rate=1.0).margin, 1e-5)
    both = study(network, MARGIN, method, switches=tie, outages=True)
    assert len(both.labels) == 11 + 12
    proved(both, tmp_path)


def test_an_open_end_that_is_closed_lends_no_damping(tmp_path):
    net = ring()
    pp.create_switch(net, 1, 3, "l", closed=False, name="end")
    network = dc.read(net)
    assert network.n_inverters == 5
    tie = pd.DataFrame({"configuration": ["tie"], "branch": "end", "state": "closed"})
    found = study(network, MARGIN, switches=tie)
    proved(found, tmp_path)
    alone = dc.check(dc.read(ring()), found.result.damping[:4], rate=1.0)
    assert found.margins[1] == pytest.approx(alone.margin, rel=1e-5)
    assert alone.margin >= MARGIN * (1 - 1e-6)


def test_a_switch_that_parts_two_rows_leaves_each_its_own_settings(tmp_path):
    net = ring()
    pp.create_line_from_parameters(net, 5, 1, 1, 1.5, 0.2, 0, 1, name="ea")
    given = table("abcde", damping=[400, 400, 400, 400, 2.0], tau=[1, 1, 1, 1, 0.5])
    network = dc.read(net, inverters=given)
    apart = pd.DataFrame(
        {"configuration": ["apart"], "branch": branch(network, "de"), "state": "open"}
    )
    found = study(network, rate=1.0, switches=apart)
    net.switch.loc[0, "closed"] = False
    expected = dc.check(dc.read(net, inverters=given), rate=1.0).margin
    assert found.result.margin == pytest.approx(expected, rel=1e-6)
    assert expected < found.margins[0] / 2
    proved(found, tmp_path)
    proved(study(network, MARGIN, switches=apart), tmp_path)


def test_joined_inverters_go_out_one_at_a_time(tmp_path):
    given = table("abcde", damping=[400, 400, 400, 400, 2.0], tau=[1, 1, 1, 1, 0.5])
    network = dc.read(ring(), inverters=given)
    alone = dc.check(dc.read(ring(), inverters=given.drop(3)), rate=1.0)
    found = study(network, 1.01 * alone.margin, design=False, rate=1.0, outages=True)
    assert found.margins[row(found, "inverter d out")] == pytest.approx(alone.margin, rel=1e-5)
    assert found.margins[row(found, "inverter e out")] > 2 * alone.margin
    assert not found.certified
    assert any("only their sums" in note.text for note in found.notes)
    for method in "max-norm", "eip":
        proved(study(network, MARGIN, method, outages=True), tmp_path)


@pytest.mark.parametrize("profile", [None, pd.DataFrame({"time": [0], "load": [1.0]})])
def test_an_island_loses_only_what_the_outage_takes(profile):
    def losses(buses, ends, **columns):
        network = dc.read(ring(load=0.04), islanded=True, inverters=table(buses, **columns))
        found = study(network, damping=30.0, rate=1.0, outages=True, profile=profile)
        end = " out" if profile is None else " out, 0"
        return [found.lost_supply[row(found, name + end)] for name in ends]

    # Five loads of 40 kW. Bus a makes 50 kW and bus d makes 150, of which 70 cross the line cd.
    ends = "grida", "ab", "cd", "inverter a", "inverter d"
    shared = losses("ad", ends, rating_kva=[100, 300])
    assert shared == pytest.approx([0, 0, 0.07, 0.05, 0.15], rel=0.02)
    taken_over = losses(["grid", "d"], [*ends[:3], "inverter grid", "inverter d"])
    assert taken_over == pytest.approx([0.2, 0, 0.08, 0.2, 0], rel=0.02)


def test_the_last_inverter_may_go_out(tmp_path):
    found = study(dc.read(ring(), islanded=True, inverters=table("a")), radius=1.0, outages=True)
    assert found.lost_load[-1] == pytest.approx(2.0)
    proved(found, tmp_path)


@pytest.mark.slow
def test_an_outage_with_no_power_flow_is_listed_and_withholds_the_verdict(tmp_path):
    network = dc.read(ring(load=2.0))
    found = study(network, MARGIN, outages=True)
    assert found.verdict == "not certified"
    assert found.result.radius == found.result.rate == 0
    assert "ca out" in found.reason
    assert [k for k, *_ in found.failures] == np.flatnonzero(np.isnan(found.margins)).tolist()
    assert "does not converge" in found.to_frame().failure[row(found, "ca out")]
    assert dc.check(network, found.result.damping, margin=MARGIN).certified
    with pytest.raises(dc.InputError, match="not certified"):
        dc.write_proof(tmp_path / "proof.json", found)
    night = pd.DataFrame({"time": [1, 2], "load": [0.3, 1.0]})
    failed = [one.label for one in study(network, MARGIN, outages=True, profile=night).failures]
    assert failed == [f"{one.label}, 2" for one in found.failures]


@METHODS
def test_the_swing_and_the_tables_limits_hold_in_every_outage(method, tmp_path):
    given = table(
        "abcd",
        damping=[None, 900.0, None, None],
        fixed=[False, True, False, False],
        min_damping=[800.0, None, None, None],
        swing_kw=[500, 500, 2000, 500],
        tau=[1.0, 2.0, 0.5, 4.0],
    )
    found = study(dc.read(ring(), inverters=given), MARGIN, method, outages=True)
    plan = found.result
    assert plan.damping[:2].tolist() == [pytest.approx(800), 900]
    assert plan.set_by[:2].tolist() == ["minimum", "fixed"]
    assert (1000 * plan.swing >= given.swing_kw).all()
    assert (np.array(proved(found, tmp_path).claim.swing_kw) >= given.swing_kw).all()
    assert found.result.network.inverters.fixed[1]

    capped = dc.read(ring(), inverters=table("abcd", max_damping=5.0))
    unmet = study(capped, MARGIN, method, outages=True)
    assert 'in scenario "intact", the upper bound is too low' in unmet.reason
    assert np.isnan(unmet.result.damping).all()


def test_setpoints_turn_the_couplings(tmp_path):
    angles = np.radians([[0, 5, -8], [10, -3, 2], [1, 1, 20]])
    given = pd.DataFrame(np.degrees(angles), columns=list("012")).assign(time=[0, 1, 2])
    i, j, g, b = [0, 1], [1, 2], [2.0, 3.0], [1.0, 1.5]
    each = [dc.design(dc.Network(i, j, g, b, x[i] - x[j]), MARGIN).damping for x in angles]
    lines = pd.DataFrame({"from": i, "to": j, "g": g, "b": b})
    turned = dc.read(lines, buses=table("012", angle_deg=[3, 0, 7]))
    for network in dc.Network(i, j, g, b, [0.1, 0.2]), dc.read(lines), turned:
        found = study(network, MARGIN, setpoints=given)
        assert found.result.damping == pytest.approx(np.max(each, axis=0))
        assert found.binding == tuple(map(str, np.argmax(each, axis=0)))
    proved(study(turned, MARGIN, setpoints=given, outages=True), tmp_path)
    with pytest.raises(dc.InputError, match="no angle for bus 1"):
        study(dc.Network(i, j, g, b, 0.1), MARGIN, setpoints=given.drop(columns="1"))


def test_an_unstable_setpoint_is_named_with_its_eigenvalue():
    given = pd.DataFrame({"time": ["calm", "steep"], "0": [0, 60], "1": 0})
    found = study(dc.Network([0], [1], 2.0, 1.0), damping=0.1, tau=[10, 1], setpoints=given)
    assert found.verdict == "unstable"
    assert '"steep"' in found.reason
    assert found.result.eigenvalue.real == pytest.approx(0.8864, abs=1e-4)
    assert found.margins[0] > 0 == found.margins[1]


def test_a_scenario_that_is_left_out_cannot_pass_unnoticed(monkeypatch):
    monkeypatch.setattr("droopcert.scenarios.scenarios.apply", lambda *_, **__: ())
    with pytest.raises(dc.InternalError, match=' out" was left out'):
        study("five-bus", MARGIN, outages=True)


def test_an_outage_that_overloads_an_inverter_is_named():
    network = dc.read(ring(), inverters=table("bd", rating_kva=[5000, 700]))
    assert dc.validity(dc.design(network, radius=1e-4)).ratings.status == "passed"
    found = study(network, radius=1e-4, outages=True)
    assert found.certified
    # With the spur cut off, its inverter alone feeds d and e.
    assert found.overload.bus == "d"
    assert 'cd out", the inverter at bus d delivers 824.6' in found.overload.reason
    assert study(network, radius=1e-4).overload is None


def test_ratings_follow_a_profile_and_setpoints():
    given = table("bd", rating_kva=3000, x_pu=0.1)
    network = dc.read(ring(), inverters=given, islanded=True)
    steps = pd.DataFrame({"time": ["night", "peak", "noon"], "load": [0.5, 1.25, 1.0]})
    peak = dc.validity(dc.design(dc.read(ring(load=0.5), inverters=given, islanded=True), 1.0))
    found = study(network, 1.0, profile=steps).overload
    assert found.reason.startswith('In scenario "peak"')
    assert (found.bus, found.radius) == (peak.ratings.bus, pytest.approx(peak.ratings.radius))
    assert study(network, radius=0.99 * found.radius, profile=steps).overload is None

    # A lossless line of 2 MW/rad at the angle θ takes 4 sin(θ/2) MVA from each end.
    lines = pd.DataFrame({"from": ["a"], "to": ["b"], "g": 0.0, "b": 2.0})
    network = dc.read(lines, inverters=table("ab", rating_kva=[500, 900]))
    angles = pd.DataFrame({"time": [1, 2], "a": [5, 20], "b": [0, 0]})
    found = study(network, 0.01, setpoints=angles).overload
    assert f"bus a delivers {4000 * math.sin(math.radians(10)):.6g} kVA" in found.reason


def test_a_swing_demanded_counts_against_ratings_in_each_outage():
    network = dc.read(ring(load=0.15), inverters=table("bd", rating_kva=[5000, 700]))
    asked = {"damping": 1e5, "radius": 1e-4, "swing": 0.45}
    assert study(network, **asked).overload is None
    assert "is asked for a swing of 450 kW" in study(network, outages=True, **asked).overload.reason


def test_an_inverter_left_alone_at_its_rating_has_room():
    network = dc.read(
        ring(), inverters=table("bd", rating_kva=[None, 1000 * abs(0.8 + 0.2j) - 1e-4])
    )
    cut = pd.DataFrame({"configuration": ["cut"], "branch": ["cd"], "state": ["open"]})
    assert study(network, radius=1e-4, switches=cut).overload is None
