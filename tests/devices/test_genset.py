"""The genset against its own windings' waveforms, closed forms and the simulation of its proofs."""

import numpy as np
import pandas as pd
import pytest
from gensets import DATA, H, R, X, camp, gensets, mixed, waveforms
from matplotlib.figure import Figure
from microgrids import OMEGA, feeder_of, two_units

import droopcert as dc
from droopcert.core.caveats import warnings_of
from droopcert.core.inverter_columns import columns
from droopcert.grid.der import starter_table
from droopcert.grid.reduction import reduce
from droopcert.io.tables.settings import write_starter

SITE = """
new circuit.mine basekv=0.48 bus1=hall mvasc3=40 mvasc1=40
new line.spur bus1=hall bus2=mill r1=0.002 x1=0.002 r0=0.004 x0=0.004 c1=0 c0=0
new load.lights bus1=hall kv=0.48 kw=250 pf=1 model=2
new load.mill bus1=mill kv=0.48 kw=150 pf=1 model=2
{}
set voltagebases=[0.48]
calcvoltagebases
solve
"""
SET = {"name": "G1", "bus": "hall", "kind": "genset", "rating_kva": 625, "r_pu": R, "x_pu": 0.16}
SET |= {"frequency_droop_pct": 0}
BATTERY = SET | {"name": "B1", "bus": "mill", "kind": "", "rating_kva": 300}
BATTERY |= {"frequency_droop_pct": 1, "voltage_droop_pct": 5}
SLOW = pytest.mark.slow
CLOSING = [(0.01, "close", "Line.0-1")]


@pytest.fixture
def site(tmp_path):
    def read(*rows, element="", islanded=True):
        (path := tmp_path / "mine.dss").write_text(SITE.format(element), encoding="utf-8")
        table = pd.DataFrame(rows) if rows else None
        return dc.read(path, inverters=table, islanded=islanded and bool(rows))

    return read


def device_of(network):
    return dc.modes(network).plant.devices[0].device


@pytest.mark.slow
def test_an_isochronous_set_that_sheds_load_overspeeds_and_returns(site):
    data = {name: DATA[name] for name in DATA if name not in ("gov_max", "gov_min", "leakage_pu")}
    network = site(SET | data | {"max_kw": 500, "inertia_s": H, "voltage_pu": 1})
    run = dc.simulate(network, events=[(0.1, "trip", "spur")], until=15)
    traces = run.traces
    assert np.abs(traces.frequency[run.time > run.settling_time + 0.1] - 60).max() < 0.1
    expected = waveforms([400 / 625 / 3] * 3, [250 / 625 / 3] * 3, 0.8, droop=0)[1].max()
    assert expected == pytest.approx(62.3, abs=0.05)
    assert traces.frequency.max() == pytest.approx(expected, abs=0.05)
    assert traces.frequency[-1] == pytest.approx(60, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "more", "limits"),
    [
        ([0.1] * 3, [0.2, 0, 0], {}),
        ([0.05] * 3, [0.2] * 3, {"gov_max": 0.8, "avr_max": 2.4}),
        pytest.param([0.05] * 3, [0.2] * 3, {"gov_max": 0.7, "avr_max": 1.2}, marks=SLOW),
    ],
    ids=["one phase", "both limits for a moment", "the field stays at its ceiling"],
)
def test_a_step_agrees_with_the_windings_waveforms(before, more, limits):
    run = dc.simulate(camp(before, more, gensets("b0", data=limits)), events=CLOSING, until=1.3)
    traces, (time, hertz, current, _) = (
        run.traces,
        waveforms(before, np.add(before, more), 1.29, **limits),
    )
    error = np.interp(time, traces.time - 0.01, traces.frequency[:, 0]) - hertz
    # The mean over 25 ms has none of the ripple.
    error = np.abs(np.convolve(error, np.ones(25) / 25, "valid")).max() / np.ptp(hertz)
    print(f"the frequency differs by {error:.2%} of its swing")
    assert error < (0.001 if limits else 0.01)
    turned = 2 * np.pi * np.cumsum(hertz) / 1000
    for k in (100, 500, 1200):
        near = slice(k - 25, k + 25)
        fit = np.linalg.lstsq(np.c_[np.cos(turned), np.sin(turned)][near], current.T[near])[0]
        ours = [np.interp(time[k] + 0.01, traces.time, phase) for phase in traces.current.T]
        assert ours == pytest.approx(np.hypot(*fit), rel=0.01)
    for name, column in ("throttle", "gov_max"), ("field voltage", "avr_max"):
        most = traces.reading(name)[1].max()
        assert most == limits[column] if limits else most < DATA[column]
    held = {breach.limit for breach in run.limits.breaches} & {"field ceiling"}
    assert bool(held) == (limits.get("avr_max") == 1.2)


def test_an_offset_current_dies_with_the_armatures_time_constant():
    """Without the voltage that the rotor's changing flux induces, it would hardly be damped."""
    feeder = feeder_of(1, [], [(0, 0, None, -0.5, 0)], grid=1e-6j)
    values = dc.modes(reduce(feeder, gensets("b0"))).spectrum.values
    assert values[np.abs(values.imag).argmax()].real == pytest.approx(-OMEGA * R / X, rel=0.03)


@pytest.mark.slow
def test_unbalance_gives_the_rotor_a_ripple_and_can_be_limited():
    loads, more = [0.3, 0.1, 0.1], [1e-6, 0, 0]
    ripple = dc.simulate(camp(loads, more, gensets("b0")), until=0.1).traces.ripple[-1, 0]
    time, hertz, *_ = waveforms([0.5 / 3] * 3, loads, 0.3)
    late = time > 0.25
    swing = hertz[late] - np.polyval(np.polyfit(time[late], hertz[late], 2), time[late])
    assert ripple == pytest.approx(swing.std() * np.sqrt(2), rel=0.1)
    # One phase has 0.6 pu more than the others, and a third of that is of negative sequence.
    for allowed, certified in (0.19, False), (0.21, True):
        table = gensets("b0", data={"negative_sequence_pu": allowed})
        result = dc.check(camp(loads, more, table))
        assert result.certified is certified
        assert certified or "negative-sequence limit" in result.reason


@pytest.mark.slow
def test_the_warning_of_usual_governor_data_has_the_dip_that_a_simulation_shows(site):
    warned = [text for text in warnings_of(dc.modes(site(SET))) if "no governor data" in text]
    assert "about 6.8% (4.1 Hz)" in warned[0]
    assert not any("governor" in text for text in warnings_of(dc.modes(site(SET | {"gov_k": 8}))))
    network = camp([1e-3], [0.4], gensets("b0", frequency_droop=0))
    run = dc.simulate(network, events=CLOSING, until=2)
    assert 1 - run.traces.frequency.min() / 60 == pytest.approx(0.068, rel=0.05)


@pytest.mark.slow
def test_an_overloaded_engine_slows_down_and_a_set_that_is_motored_is_not_certified(site):
    network = site(SET | {"max_kw": 420})
    run = dc.simulate(network, events=[(0, "power", "mill", -0.06)], until=1.5)
    assert {"full throttle", "max_kw"} <= {breach.limit for breach in run.limits.breaches}
    assert run.traces.frequency[-1, 0] == run.traces.frequency.min() < 59
    assert "max_kw allows at most 380" in dc.check(site(SET | {"max_kw": 380})).reason
    motored = site(SET | {"frequency_droop_pct": 3, "p_kw": -30}, islanded=False)
    assert "absorbs 30" in dc.check(motored).reason


@pytest.mark.slow
def test_sources_share_by_their_droops_and_an_isochronous_one_takes_all(site):
    second = SET | {"name": "G2", "bus": "mill", "frequency_droop_pct": 6, "voltage_droop_pct": 4}
    first = SET | {"frequency_droop_pct": 3, "voltage_droop_pct": 4}
    one, other = dc.modes(site(first, second)).plant.power.real
    assert one / other == pytest.approx(2, rel=0.01)
    lone = BATTERY | {"frequency_droop_pct": 0, "rating_kva": 600}
    for rows, isochronous in ((SET, BATTERY), 0), ((first, lone), 1):
        run = dc.simulate(site(*rows), events=[(0, "power", "mill", -0.03)], until=400)
        gained = run.traces.power[-1].real - run.traces.power[0].real
        assert gained[1 - isochronous] == pytest.approx(0, abs=1e-4)
        assert run.traces.frequency[-1] == pytest.approx(60, abs=1e-3)
        assert run.within_limits


@pytest.mark.slow
def test_two_isochronous_sources_are_refused_and_one_on_the_grid_is_not_certified(site):
    with pytest.raises(dc.InputError, match=r"G1 \(hall\) and B1 \(mill\) are both isochronous"):
        dc.modes(site(SET, BATTERY | {"frequency_droop_pct": 0}))
    with pytest.raises(dc.InputError, match="both isochronous"):
        dc.check(two_units(0))
    result = dc.check(network := site(SET | {"p_kw": 300}, islanded=False))
    assert not result.certified
    assert any("study it islanded" in text for text in warnings_of(result))
    traces = dc.simulate(network, events=[(0.1, "island")], until=15).traces
    assert 1000 * traces.power[[0, -1], 0].real == pytest.approx([300, 400], rel=0.02)
    assert traces.frequency[-1] == pytest.approx(60, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"x_pu": 0.26, "xd_transient_pu": 0.16}, "x_pu and xd_transient_pu are probably swapped"),
        ({"xd_pu": 0.26, "xd_transient_pu": 2.4}, "xd_pu and xd_transient_pu are probably swapped"),
        ({"xd_pu": 1.3, "xq_pu": 2.4}, "xd_pu and xq_pu are probably swapped"),
        ({"x_pu": 1.9}, "probably the synchronous reactance"),
        ({"x_pu": 16}, "probably in per cent"),
        ({"xd_pu": 2.4, "xd_transient_pu": 26}, "probably in per cent"),
        ({"xd_transient_pu": 26}, "probably in per cent"),
        ({"xq_pu": 0.2}, "probably X″q"),
        ({"td0_subtransient_s": 35}, "one is in ms"),
        ({"gov_t5": 0, "gov_t6": 0}, "gov_t4 needs a lag"),
        ({"inertia_s": 0}, "a genset has inertia"),
    ],
)
def test_data_out_of_order_gets_an_error_that_says_what_was_meant(site, given, said):
    with pytest.raises(dc.InputError, match=f"row 0.*{said}"):
        dc.modes(site(SET | given))


@pytest.mark.parametrize(
    "headers",
    [
        "Xd,X'd,X''d,Xq,T'do,T''d (ms)",
        "Xd (pu),X′d (pu),X″d (pu),Xq (pu),T′d0 (s),T″d (ms)",
        "xd,Xd',Xd\",xq,Tdo' (sec),Td'' (ms)",
        "Xd,Xdp,Xdpp,Xq,Tdop,T’’d (ms)",
    ],
)
def test_a_data_sheet_is_read_with_its_primes(site, headers):
    row = {name: value for name, value in SET.items() if name != "x_pu"}
    row |= dict(zip(headers.split(","), (3.0, 0.2, 0.14, 1.8, 2.1, 14), strict=True))
    network = site(row | {"XL": 0.06, "X''q": 0.19, "X2": 0.17, "X0": 0.05, "Ta": 0.01})
    found = device_of(network)
    assert found.leakage == 0.06
    read = found.xd, found.transient, found.impedance.imag, found.xq, found.field_time, found.d_time
    assert np.ravel(read) == pytest.approx([3.0, 0.2, 0.14, 1.8, 2.1, 0.02])


@pytest.mark.slow
def test_what_the_feeder_states_of_a_machine_is_data_and_the_engines_defaults_are_not(
    site, tmp_path
):
    element = "new generator.diesel bus1=mill kv=0.48 kw=300 kva=625 h=0.5 xdp=0.3 xdpp=0.18"
    starter = starter_table(site(element=element).origin.feeder)
    assert {"xd_pu", "max_kw"}.isdisjoint(columns(starter))
    write_starter(path := tmp_path / "starter.csv", starter)
    (row,) = pd.read_csv(path).to_dict("records")
    assert (row["kind"], row["x_pu"]) == ("genset", 0.18)
    for typed in row, SET | {"bus": "mill", "element": "diesel"}:
        network = site(typed, element=element)
        found = device_of(network)
        assert np.ravel([found.inertia, found.transient, found.xd]).tolist() == [0.5, 0.3, 2.4]
        assert dc.check(network).certified
    assert "xd_transient_pu" not in columns(network.inverters.as_typed())


@pytest.mark.slow
def test_the_figure_of_a_run_has_a_panel_for_each_thing_that_moves(site):
    def drawn(*rows):
        run = dc.simulate(site(*rows), events=[(0.1, "power", "mill", -0.05)], until=0.5)
        axes = run.plot(Figure().add_subplot(), kind="inverters").figure.axes
        return run.traces, {ax.get_ylabel(): [line.get_ydata() for line in ax.lines] for ax in axes}

    traces, panels = drawn(SET)
    assert next(iter(panels)) == "frequency (Hz)"
    assert "angle deviation (°)" not in panels
    assert np.array_equal(panels["throttle (pu)"][0], traces.reading("throttle")[1][:, 0])
    sun = {"name": "PV1", "bus": "mill", "kind": "grid-following", "rating_kva": 90, "p_kw": 80}
    _, panels = drawn(BATTERY, BATTERY | {"name": "B2", "bus": "hall"}, sun)
    assert "angle deviation (°)" in panels
    assert "throttle (pu)" not in panels
    assert panels["active power (kW)"][2][0] == pytest.approx(80, abs=0.1)


@SLOW
def test_a_set_is_designed_studied_and_verified_beside_a_battery(site, tmp_path):
    network = site(SET | {"frequency_droop_pct": 3}, BATTERY | {"p_kw": -100})
    for result in dc.design(network, step=0.02), dc.design(site(SET), step=0.02):
        dc.write_proof(path := tmp_path / "proof.json", result)
        assert dc.verify(path).holds
    assert result.factor == 1
    assert dc.study(network, outages=True).to_frame().shape[0] > 2


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2], ids=["beside an inverter", "alone"])
@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=SLOW)])
def test_a_proved_step_stays_within_every_limit_and_no_limiter_acts(seed, count):
    result = dc.check(network := mixed(seed, count))
    assert result.certified
    limits, k = result.plant.limits(0.02, 0.1), int(np.argmin(result.steps.size))
    bus = result.plant.feeder.bus_names[result.steps.buses[k]]
    for size in result.step, -result.step:
        run = dc.simulate(network, events=[(0, "power", bus, size)], until=40)
        assert run.within_limits
        for name in "throttle", "field voltage":
            own = limits.take(limits.quantity == name)
            used = own.utilisation(run.traces.reading(name)[1][:, own.inverter])
            assert used.max() < 1
