"""What each inverter does in a run of the angle model, and whether it keeps to its limits."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from commands import run as command

import droopcert as dc
from droopcert.core.inverters import Inverters
from droopcert.simulation.limits import check_limits
from droopcert.simulation.traces import Traces

QUAY = """
clear
new circuit.quay basekv=4.16 bus1=grid mvasc3=200 mvasc1=210
new line.a bus1=grid bus2=shed r1=0.1 x1=0.2 r0=0.3 x0=0.6 c1=0 c0=0
new line.b bus1=shed bus2=dock r1=0.2 x1=0.2 r0=0.5 x0=0.6 c1=0 c0=0
new line.c bus1=dock bus2=crane r1=0.2 x1=0.1 r0=0.5 x0=0.4 c1=0 c0=0
new load.cold bus1=dock kv=4.16 kw=420 pf=0.92 model=2
new load.lamp bus1=dock.2 phases=1 kv=2.4 kw=160 pf=0.98 model=2
set voltagebases=[4.16] tolerance=1e-10
calcv
"""
UNITS = {"name": ["west", "east"], "bus": ["shed", "crane"], "x_pu": 0.12, "r_pu": 0.02}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quay")
    (folder / "quay.dss").write_text(QUAY, encoding="utf-8")
    (folder / "island.csv").write_text("time,event\n0.25,island\n", encoding="utf-8")
    for name, kva in (("small", [300, 150]), ("large", [900, 600])):
        table = pd.DataFrame(UNITS).assign(rating_kva=kva, damping=8, tau=0.4)
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


def by_nodal_analysis(network, sources, closed):
    """Each source's currents, and its terminals' voltages, with the loads as impedances."""
    circuit = network.origin.circuit
    branches, loads, size = circuit.branches, circuit.loads, len(circuit.voltage)
    y, kept = np.zeros((size, size), complex), closed[branches.owner]
    np.add.at(y, (branches.row[kept], branches.column[kept]), branches.admittance[kept])
    drawn = loads.power.conj() / np.abs(circuit.voltage[loads.node]) ** 2
    np.add.at(y, (loads.node, loads.node), drawn)
    inner = np.arange(len(network.origin.feeder.voltage), size)
    held, voltage = np.r_[inner, circuit.source_nodes], circuit.voltage.copy()
    voltage[inner] *= np.repeat(sources, 3)
    free = np.setdiff1d(np.arange(size), held)
    voltage[free] = np.linalg.solve(y[np.ix_(free, free)], -y[np.ix_(free, held)] @ voltage[held])
    return (y @ voltage)[inner].reshape(-1, 3), voltage[network.origin.terminals[1]].reshape(-1, 3)


@pytest.mark.parametrize("droop", [{}, {"voltage_damping": 6, "voltage_tau": 0.5}])
def test_every_phase_is_that_of_the_circuit_before_and_after_islanding(folder, droop):
    network = dc.read(folder / "quay.dss", inverters=folder / "large.csv")
    run = dc.simulate(network, start=[0.03, -0.02], events=[(0.25, "island")], until=1, **droop)
    traces, branches = run.traces, network.origin.circuit.branches
    nominal, rating = 4.16 / math.sqrt(3), np.array([0.9, 0.6])
    level = 1 if run.voltage is None else run.voltage / network.voltage[network.inverter_buses]
    sources = level * np.exp(1j * run.deviation)
    at_event = int(np.searchsorted(run.time, 0.25))
    for row in (0, 9, at_event - 1, at_event, at_event + 9, -1):
        closed = branches.closed & ~((branches.kind == "source") & (run.time[row] >= 0.25))
        current, terminal = by_nodal_analysis(network, sources[row], closed)
        power = (terminal * current.conj()).sum(axis=1)
        per_unit = np.abs(current) * 3 * nominal / rating[:, None]
        assert traces.power[row] == pytest.approx(power, abs=1e-7)
        assert traces.current[row] == pytest.approx(per_unit.ravel(), abs=1e-6)
        assert traces.voltage[row] == pytest.approx(np.abs(terminal).mean(axis=1) / nominal)
    assert np.ptp(traces.current[-1, :3]) > 0.1
    assert (traces.phase.tolist(), run.within_limits) == ([1, 2, 3] * 2, True)


def one_unit(**columns):
    lines = pd.DataFrame({"from": ["grid"], "to": ["a"], "r": 0.0, "x": 0.1})
    stiff = pd.DataFrame({"bus": ["grid"], "stiff": "yes"})
    table = pd.DataFrame({"bus": ["a"], "rating_kva": 1000, "damping": 10, "tau": 2} | columns)
    return dc.read(lines, buses=stiff, inverters=table)


def test_a_load_step_in_closed_form():
    """τ ẋ = −(d + b) x − P, so the inverter takes all of P at first, and half of it at last."""
    run = dc.simulate(one_unit(), events=[(1, "power", "a", -0.01 - 0.004j)], until=3)
    decay = np.exp(-10 * (run.time - 1).clip(0)) * (after := run.time >= 1)
    assert run.traces.power[:, 0].real == pytest.approx(0.005 * (after + decay), abs=1e-7)
    assert run.traces.power[-1, 0].imag == pytest.approx(0.004, abs=1e-5)
    assert run.traces.frequency[:, 0] == pytest.approx(60 - decay * 0.005 / math.tau, abs=1e-8)
    assert pickle.loads(pickle.dumps(run)).traces.peak_current == pytest.approx([0.01077], rel=1e-3)


def test_a_setpoint_step_moves_no_power_at_once():
    run = dc.simulate(one_unit(), events=[(1, "setpoint", "a", 0.02)], until=3)
    assert run.traces.power[run.time == 1, 0] == pytest.approx([0, 0])
    assert run.traces.power[-1, 0].real == pytest.approx(10 * math.sin(0.02))


def test_a_single_phase_load_falls_on_its_own_phase(folder, tmp_path):
    spur = "new line.d bus1=shed.3 bus2=hut.3 phases=1 r1=0.1 x1=0.1 c1=0 c0=0\nset"
    (tmp_path / "spur.dss").write_text(QUAY.replace("set", spur), encoding="utf-8")
    network = dc.read(tmp_path / "spur.dss", inverters=folder / "large.csv")
    current = dc.simulate(network, events=[(0, "power", "hut", -0.1)], until=1).traces.current
    assert current[0, 2] > 2 * current[0, :2].max()


def test_no_start_within_the_current_radius_passes_a_current_limit(folder):
    network = dc.read(folder / "quay.dss", inverters=folder / "large.csv", islanded=True)
    within = dc.validity(dc.check(network)).ratings.within

    def peak(radius):
        runs = (dc.simulate(network, start=[x, -x], until=0.2) for x in (radius, -radius))
        return max(run.traces.peak_current.max() for run in runs)

    assert 0.9 < peak(within.current_radius) <= 1 < peak(within.radius)


def test_an_inverter_that_has_left_shows_nothing_and_passes_no_limit(folder):
    network = dc.read(folder / "quay.dss", inverters=folder / "large.csv")
    run = dc.simulate(network, start=0.01, events=[(0.1, "leave", "east")], until=1)
    assert (run.traces.power[-1, 1], run.within_limits) == (0, True)
    assert np.isnan([run.traces.frequency[-1, 1], run.traces.voltage[-1, 1]]).all()


@pytest.mark.parametrize(
    ("events", "limit", "passed"),
    [
        ([(1, "power", "a", -1.2)], 1, {"current limit": (1, 1.2)}),
        ([(1, "power", "a", -1.2)], 1.5, {}),  # It settles at 0.6.
        ([(1, "power", "a", -2.4)], 3, {"rating": (1, 1.2)}),
        ([(1, "power", "a", -2.4), (3, "power", "a", 2.4)], 3, {"rating": (1, 1.2)}),
        ([(1, "power", "a", -2.4), (1.05, "power", "a", 2.4)], 3, {}),
    ],
)
def test_the_current_limit_binds_at_once_and_the_rating_once_settled(events, limit, passed):
    run = dc.simulate(one_unit(current_limit_pu=limit), events=events, until=5)
    found = {str(b.limit): pytest.approx((b.time, b.value), abs=0.01) for b in run.limits.breaches}
    assert (passed, run.within_limits) == (found, not passed)
    assert ("mean nothing after 1 s" in repr(run)) == ("current limit" in passed)


def test_a_slow_overload_counts_though_it_never_settles():
    events = [(t, "profile", "a", p) for t, p in ((0, 0), (100, -2.6), (200, 0))]
    (breach,) = dc.simulate(one_unit(Imax=2), events=events, until=210).limits.breaches
    assert (breach.limit, breach.time) == ("rating", pytest.approx(100 / 1.3, abs=0.5))


def test_the_bands_are_tested_as_asked():
    step = {"events": [(1, "power", "a", -0.5 - 0.5j)], "until": 2}
    network = one_unit(x_pu=0.2)
    run = dc.simulate(network, **step, frequency_band=0.0002, voltage_band=0.02)
    limits = {str(breach.limit): breach.allowed for breach in run.limits.breaches}
    assert limits == pytest.approx({"frequency band": 59.988, "voltage band": 0.98})
    assert dc.simulate(network, **step).within_limits
    with pytest.raises(dc.InputError, match=r"2% is 0\.02"):
        dc.simulate(network, frequency_band=2)


def test_with_no_rating_nothing_is_claimed():
    run = dc.simulate(dc.read("five-bus"), 1.0, start=0.1, until=1)
    assert run.within_limits is None
    assert {"1_kw", "1_frequency_hz"} <= set(run.traces.columns())
    assert np.isnan(run.traces.peak_current).all()


@pytest.mark.parametrize("name", ["power", "current", "frequency", "voltage"])
def test_nan_never_keeps_a_limit(name):
    half = np.full((2, 1), 0.5)
    traces = Traces(
        inverters=Inverters.at(("a",), rating=np.ones(1)),
        nominal_frequency=50,
        time=np.arange(2.0),
        power=half + 0j,
        current=half,
        owner=np.zeros(1, int),
        phase=np.zeros(1, int),
        frequency=100 * half,
        voltage=2 * half,
        event_times=np.empty(0),
    )
    assert check_limits(traces).kept
    spoilt = replace(traces, **{name: getattr(traces, name) * [[1], [np.nan]]})
    assert check_limits(spoilt).kept is False


@pytest.mark.slow
def test_an_island_too_large_for_its_inverters_is_overloaded(folder, tmp_path):
    line = f"simulate {folder}/quay.dss --events {folder}/island.csv --until 1 --inverters"
    outputs = f"--out {tmp_path}/a.csv --report {tmp_path}/a.html"
    ran = command(f"{line} {folder}/small.csv {outputs}")
    assert (ran.status, ran.text.split()[0]) == (0, "OVERLOADED")
    assert "west (shed) exceeds its current limit of 1 pu at 0.25 s, and reaches" in ran.text
    assert "The curves mean nothing after 0.25 s" in ran.text
    strict = command(f"{line} {folder}/small.csv --strict --json")
    found, table = strict.json, pd.read_csv(tmp_path / "a.csv")
    assert (strict.status, found["within_limits"]) == (1, False)
    assert found["validity"]["ratings"]["status"] == "failed"
    assert found["inverters"][0]["peak_current_pu"] == pytest.approx(table.shed_current2_pu.max())
    assert table.shed_loading_pct.iloc[-1] > 105
    ample = command(f"{line} {folder}/large.csv --strict")
    assert (ample.status, "stay within every limit" in ample.text) == (0, True)
    assert command(f"{line} {folder}/large.csv --strict --voltage-band 1").status == 1


def test_the_figure_has_a_panel_for_each_trace(folder):
    from matplotlib import pyplot

    network = dc.read(folder / "quay.dss", inverters=folder / "small.csv")
    run = dc.simulate(network, events=[(0.25, "island")], until=1)
    figure = run.plot().figure
    drawn = {ax.get_ylabel(): max(np.nanmax(line.get_ydata(), initial=0) for line in ax.lines
                                  if not np.isnan(line.get_ydata()).all())
             for ax in figure.axes}  # fmt: skip
    pyplot.close(figure)
    assert len(drawn) == 7
    assert drawn["current (pu)"] == run.traces.peak_current.max()
    assert drawn["active power (kW)"] == 1000 * run.traces.power.real.max()
