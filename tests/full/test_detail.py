"""Damped reactors, tuned filters and the grid's impedance, against circuits that spell them out."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import optimize

import droopcert as dc

OMEGA = 2 * np.pi * 60
OHMS = 0.48**2
"""Of 1 pu, at 480 V on 1 MVA."""


def battery(bus="site", **changes):
    row = {"bus": bus, "rating_kva": 1000, "r_pu": 0.02, "x_pu": 0.14, "frequency_droop_pct": 1}
    return pd.DataFrame([row | {"voltage_droop_pct": 5, "filter_ms": 10} | changes])


def script(folder, *lines, **changes):
    path = folder / f"feeder{len(list(folder.iterdir()))}.dss"
    head = "new circuit.c basekv=0.48 bus1=utility mvasc3=1e6 mvasc1=1e6"
    path.write_text("\n".join([head, *lines, "set voltagebases=[0.48]", "calcv", "solve"]))
    return dc.read(path, inverters=battery(**changes))


def line(name, one, other, r, x):
    r, x = r * OHMS, x * OHMS
    return f"new line.{name} bus1={one} bus2={other} r1={r} x1={x} r0={r} x0={x} c1=0 c0=0"


def assert_same_modes(one, other):
    found, wanted = (dc.modes(n).spectrum.values for n in (one, other))
    for value in wanted[np.abs(wanted) < 10 * OMEGA]:
        assert np.abs(found - value).min() < 1e-4 * abs(value) + 1e-3


def exact_growth(droop, x, rp, r_line, x_line):
    """The fastest growth of an idle inverter on a grid, with a state for each inductor."""
    r_total, x_total = 0.02 + r_line, 0.14 + x_line

    def rates(y):
        angle, p, q, current, inner = *y[:3], complex(*y[3:5]), complex(*y[5:])
        drop = rp * (current - inner)
        drive = -0.05 * q + 1j * angle - drop - r_total * current
        power = current.conjugate()
        rise = OMEGA * (drive / x_total - 1j * current), OMEGA * (drop / x - 1j * inner)
        filters = (power.real - p) / 0.01, (power.imag - q) / 0.01
        return [-OMEGA * droop * p, *filters, *np.array(rise).view(float)]

    return np.linalg.eigvals(np.array([rates(y) for y in np.eye(7)]).T).real.max()


@pytest.mark.parametrize(
    "reactor",
    [
        f"r=0 x={0.12 * OHMS} rp={0.4 * OHMS}",
        "parallel=yes rmatrix=[{0} | 0 {0} | 0 0 {0}] xmatrix=[{1} | 0 {1} | 0 0 {1}]".format(
            0.4 * OHMS, 0.12 * OHMS
        ),
    ],
    ids=["rp", "parallel"],
)
def test_a_damped_reactor_has_the_droop_margin_of_its_two_paths(tmp_path, reactor):
    network = script(
        tmp_path,
        f"new reactor.choke bus1=utility bus2=mid phases=3 {reactor}",
        line("feed", "mid", "site", 0.003, 0.02),
    )
    limit = optimize.brentq(exact_growth, 0.01, 1, args=(0.12, 0.4, 0.003, 0.02))
    assert dc.modes(network).droop_margin == pytest.approx(limit / 0.01, rel=0.01)


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_a_tuned_filter_is_a_capacitor_behind_a_reactor(tmp_path, connection):
    feed, bank = line("feed", "utility", "site", 0.02, 0.1), f"kv=0.48 kvar=200 conn={connection}"
    whole = script(tmp_path, feed, f"new capacitor.trap bus1=site {bank} r=0.01 xl=0.06")
    apart = script(
        tmp_path,
        feed,
        "new reactor.trap bus1=site bus2=inner r=0.01 x=0.06",
        f"new capacitor.trap bus1=inner {bank}",
    )
    assert_same_modes(whole, apart)


def test_a_line_of_negative_reactance_is_a_series_capacitor(tmp_path):
    feed = line("feed", "mid", "site", 0.01, 0.3)
    whole = script(tmp_path, feed, line("bank", "utility", "mid", 0.01, -0.15))
    apart = script(
        tmp_path,
        feed,
        line("loss", "utility", "inner", 0.01, 0),
        f"new capacitor.bank bus1=inner bus2=mid kv=0.48 cuf={1e6 / (OMEGA * 0.15 * OHMS)}",
    )
    assert_same_modes(whole, apart)


def test_the_parts_of_a_branch_open_with_it(tmp_path):
    lines = line("feed", "utility", "site", 0.02, 0.1), "new load.l bus1=site kv=0.48 kw=300"
    choke = "new reactor.choke bus1=utility bus2=site r=0.002 x=0.03"
    trap = "new capacitor.trap bus1=site kv=0.48 kvar=100"
    events = [(0.02, "trip", "Reactor.choke"), (0.02, "trip", "Capacitor.trap")]
    ends = []
    for more in ([f"{choke} rp=0.1", f"{trap} r=0.02 xl=0.1"], []):
        network = script(tmp_path, *lines, *more, voltage_pu=1.0)
        ends.append(dc.simulate(network, events=events if more else None, until=1).voltage[-1])
    assert ends[0] == pytest.approx(ends[1], abs=1e-4)


@pytest.mark.parametrize(("r_pu", "losses"), [(0.015, 0), (0.005, 0), (0.005, 0.01)])
def test_a_shunt_reactor_is_an_objection_only_if_its_offset_grows(tmp_path, r_pu, losses):
    x, resistance = 3.0, r_pu + 3.0 * losses

    def rates(y):
        """An island of the battery and the reactor, at a source voltage of 1 pu."""
        p, q, current = *y[:2], complex(*y[2:])
        steady, source = 1 / (resistance + 1j * (x + 0.14)), 1 - 0.05 * q
        drive = source - resistance * current
        power = (source - r_pu * current - 0.14 / (x + 0.14) * drive) * current.conjugate()
        power -= (1 - (r_pu + 0.14j) * steady) * steady.conjugate()
        rise = OMEGA * (drive / (x + 0.14) - 1j * (1 - 0.01 * p) * current)
        return np.array([(power.real - p) / 0.01, (power.imag - q) / 0.01, rise.real, rise.imag])

    rest = optimize.fsolve(rates, [0, 0, 0, -0.3])
    grows = np.linalg.eigvals(optimize.approx_fprime(rest, rates)).real.max() > 0
    reactor = f"new reactor.bank bus1=site x={x * OHMS} r={losses * x * OHMS}"
    network = script(tmp_path, line("feed", "utility", "site", 0.02, 0.1), reactor, r_pu=r_pu)
    assert ("Reactor.bank" in dc.modes(network).plant.objection) == grows
    assert grows == (resistance < 0.006)


def town(*, as_branch=False, load=0.0, **short_circuit):
    net = pp.create_empty_network(f_hz=60)
    utility, site = (pp.create_bus(net, 0.48, name=name) for name in ("utility", "site"))
    pp.create_impedance(net, utility, site, 0.02, 0.08, 1.0)
    pp.create_load(net, utility, load, load / 3)
    if as_branch:
        ohms = (0.2 + 1j) / abs(0.2 + 1j) / 4
        emf = 1 + ohms * (load - 1j * load / 3)
        far = pp.create_bus(net, 0.48, name="far")
        pp.create_impedance(net, far, utility, ohms.real, ohms.imag, 1.0)
        pp.create_ext_grid(net, far, abs(emf), np.degrees(np.angle(emf)))
    else:
        pp.create_ext_grid(net, utility, **short_circuit)
    return dc.read(net, inverters=battery())


@pytest.mark.slow
def test_a_grid_stands_behind_its_short_circuit_impedance():
    weak = town(load=0.3, s_sc_max_mva=4, rx_max=0.2)
    spelt = town(load=0.3, as_branch=True)
    assert_same_modes(weak, spelt)
    assert dc.check(weak).step == pytest.approx(dc.check(spelt).step, rel=1e-3)
    assert weak.coupling == pytest.approx(town(load=0.3).coupling)


def test_a_weak_grid_is_simulated_and_studied_behind_its_impedance():
    networks = town(load=0.3, s_sc_min_mva=4, rx_min=0.2), town(load=0.3, as_branch=True)
    events = [(0.02, "power", "site", -0.2)]
    weak, spelt = (dc.simulate(each, events=events, until=0.5) for each in networks)
    assert weak.voltage[-1] == pytest.approx(spelt.voltage[-1], abs=1e-4)
    profile = pd.DataFrame({"time": range(5), "load": np.linspace(0.9, 1.1, 5)})
    assert dc.study(networks[0], profile=profile).certified


@pytest.mark.slow
def test_what_is_assumed_of_a_grid_is_said():
    assert any("infinite bus" in note.text for note in dc.modes(town()).notes)
    ranged = dc.check(town(s_sc_min_mva=4, s_sc_max_mva=40))
    assert ranged.certified
    assert any("less damped on a stronger grid" in text for text in ranged.warnings)
    assert not dc.check(town(s_sc_min_mva=4, s_sc_max_mva=4)).warnings


def test_a_slack_generator_is_no_grid():
    net = pp.create_empty_network(f_hz=60)
    site, shop = (pp.create_bus(net, 0.48, name=name) for name in ("site", "shop"))
    pp.create_impedance(net, site, shop, 0.02, 0.03, 1.0)
    pp.create_load(net, shop, 0.2)
    pp.create_gen(net, site, 0, sn_mva=1, slack=True)
    held = dc.check(dc.read(net, inverters=battery()))
    assert not held.certified
    assert "--islanded" in held.reason
    assert "gen 0" in held.reason
    assert dc.check(dc.read(net, inverters=battery(), islanded=True)).certified
