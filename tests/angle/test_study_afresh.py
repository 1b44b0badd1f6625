"""A scenario is the feeder that one would write for it, or else it is refused."""

import math

import numpy as np
import opendss_scripts as scripts
import pandapower as pp
import pandas as pd
import pytest

import droopcert as dc

RADIUS = math.radians(30)
WIRE = "r1=2 x1=1 r0=2 x0=1 c1=0 c0=0"
TIED = {"tie": "closed"}


def script(extra=""):
    """Grid - a - b - c, with a second line b - c that is disabled."""
    return f"""Clear
New Circuit.c basekv=12.47 pu=1.03 bus1=s MVAsc3=2000 MVAsc1=2000
New Loadshape.flat npts=2 interval=1 mult=[1 1]
New Line.sa s a r1=3 x1=3 r0=3 x0=3 c1=0 c0=0
New Line.ab a b r1=.1 x1=.1 r0=.1 x0=.1 c1=0 c0=0
New Line.bc b c {WIRE}
New Line.tie b c {WIRE} enabled=no
New Load.a bus1=a kv=12.47 kw=3000 pf=.95 vminpu=.5 vmaxpu=1.5
New Load.c bus1=c kv=12.47 kw=100 pf=.95 vminpu=.5 vmaxpu=1.5
{extra}
Set voltagebases=[12.47]
CalcVoltageBases
"""


@pytest.fixture
def read(tmp_path):
    def read(text, buses=None):
        path = scripts.write(tmp_path / f"{len(list(tmp_path.iterdir()))}.dss", text)
        return dc.read(path, inverters=pd.DataFrame({"bus": ["b", "c"]}), buses=buses)

    return read


def switches(states):
    return pd.DataFrame({"configuration": "on", "branch": states.keys(), "state": states.values()})


def test_a_sources_shape_holds_after_switching(read):
    shaped = "New Loadshape.v npts=2 interval=1 mult=[1 1.06]\nEdit Vsource.source pu=1 daily=v"
    found = dc.study(read(script(shaped)), radius=RADIUS, profile="model", switches=switches(TIED))
    high = read(script("Edit Vsource.source pu=1.06\nEnable Line.tie"))
    expected = dc.design(high, radius=RADIUS).damping
    assert found.result.damping[0] == pytest.approx(expected[0], rel=1e-5)


@pytest.mark.slow
def test_a_daily_shape_sets_the_interval_of_a_year(read):
    pv = """Edit Load.a yearly=flat
New Loadshape.sun npts=8 minterval=15 mult=[.1 1 .3 .1 .1 1 .3 .2]
New PVSystem.p bus1=c kv=12.47 kva=3000 pmpp=3000 %cutin=0 %cutout=0 {}=sun"""
    daily, yearly = (
        dc.study(read(script(pv.format(kind))), radius=RADIUS, profile="model")
        for kind in ("daily", "yearly")
    )
    assert len(daily.labels) == 8
    np.testing.assert_allclose(daily.result.damping, yearly.result.damping)


@pytest.mark.parametrize(
    ("dead", "cut"),
    [
        ("New Generator.far bus1=d kv=12.47 kw=2000", "Open Line.spur 1"),
        ("New Load.far bus1=d kv=12.47 kw=2000", "Disable Line.spur"),
    ],
)
def test_closing_on_to_a_dead_part_gives_what_the_closed_script_does(read, dead, cut):
    closed = f"New Line.spur c d {WIRE}\n{dead}"
    switched = switches({"spur": "closed"})
    found = dc.study(read(script(f"{closed}\n{cut}")), radius=RADIUS, switches=switched)
    apart, joined = (
        dc.design(read(script(text)), radius=RADIUS).damping
        for text in (f"{closed}\n{cut}", closed)
    )
    assert not np.allclose(apart, joined, rtol=1e-3)
    np.testing.assert_allclose(found.result.damping, np.maximum(apart, joined), rtol=1e-4)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("Open Line.spur 1 2", "only some of its conductors"),
        ("New Load.far bus1=d kv=12.47 kw=50 conn=delta\nOpen Line.spur 1 2", "only some"),
    ],
)
def test_what_the_engine_does_not_tell_is_not_closed(read, extra, cause):
    network = read(script(f"New Line.spur c d {WIRE}\n{extra}"))
    found = dc.study(network, radius=RADIUS, switches=switches({"spur": "closed"}))
    assert not found.certified
    assert cause in found.failures[0].cause
    assert dc.study(network, radius=RADIUS, switches=switches(TIED)).certified
    with pytest.raises(dc.InputError, match=f"{cause}|already closed"):
        dc.simulate(network, 1.0, events=[(1, "close", "spur")])


def test_load_shapes_are_refused_beside_stiff_buses(read):
    stiff = pd.DataFrame({"bus": ["a"], "stiff": ["yes"]})
    with pytest.raises(dc.InputError, match="knows nothing of the stiff buses"):
        dc.study(read(script("Edit Load.a daily=flat"), stiff), radius=RADIUS, profile="model")


def test_a_power_by_bus_replaces_a_generator_that_holds_its_voltage():
    def network(create, *values):
        net = pp.create_empty_network()
        pp.create_buses(net, 4, 20.0, name=list("sabc"))
        pp.create_ext_grid(net, 0)
        pp.create_lines_from_parameters(net, [0, 1, 2], [1, 2, 3], 5, 0.5, 0.35, 0, 1)
        create(net, 3, *values)
        return dc.read(net, inverters=pd.DataFrame({"bus": ["a", "b"]}))

    steps = pd.DataFrame({"time": [1], "c": [-2000], "c (kvar)": [-1000]})
    found = dc.study(network(pp.create_gen, 0.5, 1.0), radius=0.7, profile=steps)
    expected = dc.design(network(pp.create_sgen, 2.0, 1.0), radius=0.7)
    np.testing.assert_allclose(found.result.damping, expected.damping, rtol=1e-6)


@pytest.mark.parametrize(
    ("columns", "certified"),
    [
        ({"damping": [None, None, 0.5, None], "fixed": [False, False, True, False]}, False),
        ({"max_damping": [None, None, 0.5, None]}, False),
        ({"max_damping": [None, None, 50, None]}, True),
    ],
)
def test_joined_inverters_keep_their_bounds_when_parted(columns, certified):
    ends = {"from": list("abac"), "to": list("bcdd")}
    lines = pd.DataFrame(ends | {"r": [1, 0, 1, 0.1], "x": [1, 0, 1, 0.05]})
    network = dc.read(lines, inverters=pd.DataFrame({"bus": list("abcd")} | columns))
    assert dc.study(network, radius=RADIUS).certified
    found = dc.study(network, radius=RADIUS, switches=switches({"b-c": "open"}))
    assert found.certified == certified
    assert certified or "parts the inverter at bus c" in found.reason


def chain(build, *, last=True):
    """Grid - a - b - c, and whatever `build` adds. The `last` line may be out of service."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20.0, name=list("sabc"))
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(
        net, [0, 1, 2], [1, 2, 3], 5, 0.6, 0.35, 0, 1, name=["sa", "ab", "bc"]
    )
    net.line.loc[2, "in_service"] = last
    build(net)
    return net


def margin(net, buses="ab", **columns):
    network = dc.read(net, inverters=pd.DataFrame({"bus": list(buses), **columns}))
    return lambda **scenarios: dc.study(network, damping=20.0, rate=1.0, **scenarios).margins


def load(factor):
    return pd.DataFrame({"time": [1], "load": [factor]})


@pytest.mark.parametrize("profile", [None, load(1.0)])
@pytest.mark.parametrize(
    "build",
    [
        lambda net: pp.create_gen(net, 3, 1.0, 1.05),
        lambda net: pp.create_load(net, 3, 4, 1, const_z_p_percent=100, const_z_q_percent=100),
    ],
)
def test_what_was_dead_comes_back_as_the_file_has_it(build, profile):
    woken = margin(chain(build, last=False))(switches=switches({"bc": "closed"}), profile=profile)
    assert woken[1] == pytest.approx(margin(chain(build))()[0], rel=1e-6)


def test_a_bus_out_of_service_is_not_switched_in():
    net = chain(lambda net: pp.create_sgen(net, 3, 6.0), last=False)
    net.bus.loc[3, "in_service"] = False
    found = dc.study(dc.read(net), radius=RADIUS, switches=switches({"bc": "closed"}))
    assert "bus c is out of service" in found.failures[0].cause


def test_a_dc_line_is_no_load():
    def net(size):
        return chain(
            lambda n: (pp.create_load(n, 2, size), pp.create_dcline(n, 0, 3, 3, 0, 0, 1, 1))
        )

    assert margin(net(1.0))(profile=load(0.2)) == pytest.approx(margin(net(0.2))(), rel=1e-6)


def test_a_generator_at_a_cut_keeps_its_own_steps_reactive_power():
    def study(size, **more):
        net = chain(lambda n: (pp.create_gen(n, 1, 0.5), pp.create_load(n, 2, size, size / 2)))
        cut = switches({"sa": "open"})
        return margin(net, "bc", rating_kva=5000, x_pu=0.1)(switches=cut, **more)

    assert study(3.0, profile=load(0.2)) == pytest.approx(study(0.6), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "lost"), [("der", [3.0, 0.2]), (["c", "c #2"], [2.4, 0.8])])
def test_one_of_two_inverters_at_a_bus_takes_its_generation_along(rows, lost):
    net = chain(lambda net: pp.create_sgens(net, [3, 3], [3.0, 0.2], sn_mva=4))
    if rows != "der":
        rows = pd.DataFrame({"bus": rows, "rating_kva": [6000, 2000]})
    found = dc.study(dc.read(net, inverters=rows), radius=RADIUS, outages=True)
    assert found.lost_supply[-2:] == pytest.approx(lost)


def test_a_stiff_bus_keeps_its_setpoint_under_another_name():
    def network(state):
        lines = {"from": ["x", "grid", "a"], "to": ["grid", "a", "b"], "r": [0, 0.1, 0.1]}
        lines |= {"x": [0, 0.03, 0.1], "state": [state, "closed", "closed"]}
        buses = pd.DataFrame({"bus": ["grid"], "stiff": ["yes"]})
        inverters = pd.DataFrame({"bus": ["a", "b"]})
        return dc.read(pd.DataFrame(lines), buses=buses, inverters=inverters)

    angles = pd.DataFrame({"time": [1], "grid": [15.0], "a": [0.0], "b": [0.0]})
    asked = {"damping": 1.5, "rate": 1.0, "setpoints": angles}
    found = dc.study(network("closed"), switches=switches({"x-grid": "open"}), **asked)
    assert network("closed").names[0] != network("open").names[0]
    assert found.margins[1] == pytest.approx(dc.study(network("open"), **asked).margins[0])
