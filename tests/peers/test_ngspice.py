"""The full model's phasors against three-phase waveforms in ngspice.

Two regulated units on one line take a load step. The netlist has an inductor and a resistor for
each phase of each branch, and the controls as behavioural sources. Amplitudes are in per unit.

Then come single-phase and three-wire sources and capacitors, for the product and for the unreduced
model against which its certificates are tried.
"""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
from full_reference import Reference
from microgrids import two_units, units
from netlists import Case, growth, state

import droopcert as dc

pytestmark = pytest.mark.slow

OMEGA = 120 * np.pi
LINE, LOADS, STEP = 0.002 + 0.003j, (0.6, 0.3), 0.3
TURNS = dict(zip("abc", (0, -2 * np.pi / 3, 2 * np.pi / 3), strict=True))


def rest():
    """The terminals' voltages and the units' currents. The second unit delivers 0.45."""
    far = 1.0 + 0j
    for _ in range(50):
        far = 1 + LINE * (np.conj(0.45 / far) - LOADS[1] * far)
    flow = (1 - far) / LINE
    return np.array([1, far]), np.array([LOADS[0] + flow, LOADS[1] * far - flow]), flow


def branch(name, one, other, z, current):
    for p, turn in TURNS.items():
        start = (current * np.exp(1j * turn)).real
        yield f"R{name}{p} {one}{p} m{name}{p} {z.real}"
        yield f"L{name}{p} m{name}{p} {other}{p} {z.imag / OMEGA} ic={start}"


def unit(k, terminal, current, impedance, droop):
    source, power = terminal + impedance * current, terminal * current.conjugate()
    v, i = ({p: form.format(k, p) for p in TURNS} for form in ("V(t{}{})", "I(Vi{}{})"))
    active = "+".join(f"{v[p]}*{i[p]}" for p in TURNS)
    reactive = "+".join(f"({v[b]}-{v[c]})*{i[a]}" for a, b, c in ("abc", "bca", "cab"))
    yield f"Bp{k} p{k} 0 V=2/3*({active})"
    yield f"Bq{k} q{k} 0 V=2/3/sqrt(3)*({reactive})"
    for name, each in (("u", v), ("j", i)):
        yield f"B{name}{k} {name}{k} 0 V=sqrt(2/3*({'+'.join(f'{x}*{x}' for x in each.values())}))"
    error = f"0.05*(V(q{k})-({power.imag}))+V(u{k})-{abs(terminal)}"
    yield from state(f"fp{k}", f"(V(p{k})-({power.real})-V(fp{k}))/0.01")
    yield from state(f"fe{k}", f"({error}-V(fe{k}))/0.01")
    yield from state(f"x{k}", f"-{droop * OMEGA}*V(fp{k})")
    yield from state(f"h{k}", f"-5.86*V(fe{k})")
    for p, turn in TURNS.items():
        angle = f"{OMEGA}*time+V(x{k})+({np.angle(source) + turn})"
        yield f"Be{k}{p} s{k}{p} 0 V=({abs(source)}+V(h{k}))*cos({angle})"
        yield f"Vi{k}{p} s{k}{p} e{k}{p} 0"
        yield f"Rload{k}{p} t{k}{p} 0 {1 / LOADS[k]}"
    yield from branch(f"c{k}", f"e{k}", f"t{k}", impedance, current)


def waveforms(folder, impedance, droop, until):
    """The times, and each unit's kW, kvar, current and frequency in per unit."""
    terminal, current, flow = rest()
    lines = ["two units", *branch("line", "t0", "t1", LINE, flow)]
    for k in range(2):
        lines += unit(k, terminal[k], current[k], impedance, droop)
    for p, turn in TURNS.items():
        angle = f"{OMEGA}*time+(V(x0)+V(x1))/2+({np.angle(terminal[1]) + turn})"
        size = f"{STEP / abs(terminal[1])}*(1-exp(-time/0.002))"
        lines.append(f"Bstep{p} t1{p} 0 I={size}*cos({angle})")
    read = " ".join(f"v({name}{k})" for name in ("p", "q", "j", "fp") for k in range(2))
    lines += [".options reltol=1e-6", ".control", f"tran 10u {until} 0 10u uic"]
    lines += [f"wrdata out.txt {read}", "quit", ".endc", ".end"]
    (folder / "units.cir").write_text("\n".join(lines), encoding="ascii")
    subprocess.run(["ngspice", "-b", "units.cir"], cwd=folder, check=True, capture_output=True)
    found = np.loadtxt(folder / "out.txt")[20::10]
    p, q, size, filtered = np.split(found[:, 1::2], 4, axis=1)
    return found[:, 0], (p, q, size, -droop * filtered)


@pytest.mark.parametrize(("impedance", "droop"), [(0.002 + 0.05j, 0.02), (0.015 + 0.15j, 0.05)])
def test_a_load_step_is_within_a_hundredth_of_its_swing(impedance, droop, tmp_path, peer):
    peer("ngspice")
    time, theirs = waveforms(tmp_path, impedance, droop, 0.3)
    network = two_units(droop, impedance=impedance)
    traces = dc.simulate(network, events=[(0, "power", "b1", -STEP)], until=0.3).traces
    ours = traces.power.real, traces.power.imag, traces.current, traces.frequency / 60 - 1
    errors = []
    for mine, other in zip(ours, theirs, strict=True):
        mine = np.transpose([np.interp(time, traces.time, each) for each in mine.T])
        errors.append(np.abs(mine - other).max() / np.ptp(other, axis=0).max())
    print("errors over the swing, of p, q, current and frequency:", np.round(errors, 5))
    assert max(errors) < 0.01


def sources(*buses, ripple_free=False, **changes):
    own = {"ripple_free": np.full(len(buses), float(ripple_free))}
    return replace(units(*buses, **changes), own=own)


def single_phase_pair(ripple_free=False):
    table = sources("b0", "b1", impedance=0.008 + 0.09j, filter=0.01, ripple_free=ripple_free)
    return Case(1, [(0, 1, 0.004 + 0.002j)], [(1, 0, 0.5)], table)


def shunt_bank(delta=False):
    loads = [(1, phase, 0.02) for phase in range(3)]
    table = sources("b0", impedance=0.012 + 0.12j)
    return Case(3, [(0, 1, 0.004 + 0.006j)], loads, table, [(1, 0.3, delta)])


def series_capacitor():
    table = sources("b2", frequency_droop=0.04, filter=0.01, impedance=0.015 + 0.15j)
    return Case(3, [(0, 1, -0.21j), (1, 2, 0.02 + 0.3j)], [], table, islanded=False)


def mixed_sources():
    """A three-wire source, a four-wire one and one on a single phase, with unequal loads."""
    table = sources(
        "b0", "b1", "b2.2", rating=np.array([1, 0.7, 0.3]), wires=np.array([3, 4, np.nan])
    )
    loads = [(0, 0, 0.1), (0, 1, 0.1), (0, 2, 0.1), (2, 0, 0.35), (2, 1, 0.2), (2, 2, 0.05)]
    lines = [(0, 1, 0.02 + 0.03j), (1, 2, 0.02 + 0.02j)]
    return Case(3, lines, loads, table, [(1, 0.2, True)])


def error(time, theirs, own_time, ours):
    """The largest difference, over the largest swing."""
    ours = np.array([np.interp(time, own_time, row) for row in ours])
    return np.abs(ours - theirs).max() / np.ptp(theirs, axis=1).max()


@pytest.mark.parametrize("make", [single_phase_pair, shunt_bank, series_capacitor, mixed_sources])
def test_the_unreduced_model_follows_the_waveforms(make, tmp_path, peer):
    peer("ngspice")
    case = make()
    time, current, frequency = case.waveforms(tmp_path, 1, 0.2, 0.06)
    reference = Reference(case.plant, capacitors=True, ripple=True)
    run = reference.run(0.06, reference.step(1, 0.2), reference.start)
    assert error(time, current, run.time, run.current) < 0.005
    assert error(time, frequency, run.time, run.frequency) < 0.005


@pytest.mark.parametrize(
    ("case", "until", "sign"),
    [
        pytest.param(single_phase_pair(), 0.3, 1, id="single phase with ripple"),
        pytest.param(single_phase_pair(ripple_free=True), 0.3, -1, id="single phase without"),
        pytest.param(series_capacitor(), 0.5, 1, id="series capacitor"),
    ],
)
def test_the_rate_of_growth_is_that_of_the_waveforms(case, until, sign, tmp_path, peer):
    peer("ngspice")
    time, _, frequency = case.waveforms(tmp_path, 1, 0.01, until)
    theirs = growth(time, frequency[-1] - frequency[:-1].sum(axis=0))
    unreduced = Reference(case.plant, capacitors=True, ripple=True).growth()
    modes = dc.modes(case.network)
    print("ngspice, the unreduced model, the product:", theirs, unreduced, modes.eigenvalue.real)
    assert sign * theirs > 2
    assert unreduced == pytest.approx(theirs, abs=0.2)
    assert modes.eigenvalue.real == pytest.approx(theirs, abs=0.2)
    assert modes.stability == ("unstable" if sign > 0 else "stable")
    assert bool(dc.check(case.network)) == (sign < 0)


@pytest.mark.parametrize("delta", [False, True], ids=["wye", "delta"])
def test_a_bank_rings_after_a_step_as_its_waveforms_do(delta, tmp_path, peer):
    peer("ngspice")
    case, step = shunt_bank(delta), 0.3
    time, current, _ = case.waveforms(tmp_path, 1, step, 0.04)
    traces = dc.simulate(case.network, events=[(0, "power", "b1", -step)], until=0.04).traces
    largest = current.max(axis=0, keepdims=True)
    assert error(time, largest, traces.time, traces.current.T) < 0.01
    # A bank that took no time would be wrong by far more.
    instant = Reference(case.plant)
    run = instant.run(0.04, instant.step(1, step), samples=400)
    assert error(time, current, run.time, run.current) > 0.1
