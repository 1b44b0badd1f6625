"""Inner loops, virtual impedance and REGFM_B1's damping, against plain differential equations."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import fsolve

import droopcert as dc

OMEGA = 100 * np.pi
# The inverter of Pogaku, Prodanovic and Green (2007), per unit on 10 kVA and 381 V.
OHMS = 381**2 / 1e4
DROOP = {
    "rating_kva": 10,
    "frequency_droop_pct": 100 * 9.4e-5 * 1e4 / OMEGA,
    "voltage_droop_pct": 100 * 1.3e-3 * 1e4 / 381,
    "filter_ms": 1000 / 31.41,
    "r_pu": 0.03 / OHMS,
    "x_pu": 0.35e-3 * OMEGA / OHMS,
    "measured_at": "source",
    "current_limit_pu": 1.5,
}
LOOPS = {
    "filter_x_pu": 1.35e-3 * OMEGA / OHMS,
    "filter_r_pu": 0.1 / OHMS,
    "filter_b_pu": 50e-6 * OMEGA * OHMS,
    "voltage_loop_kp": 0.05 * OHMS,
    "voltage_loop_ki": 390 * OHMS,
    "current_loop_kp": 10.5 / OHMS,
    "current_loop_ki": 16e3 / OHMS,
    "feedforward": 0.75,
}


def feeder(folder, *elements):
    lines = ["Clear", "Set DefaultBaseFrequency=50", *elements]
    lines += ["Set VoltageBases=[0.381]", "CalcVoltageBases", "Solve"]
    (path := folder / "feeder.dss").write_text("\n".join(lines), encoding="utf-8")
    return path


def line(one, other, ohms):
    r, x = ohms.real, ohms.imag
    return f"New Line.{one}{other} bus1={one} bus2={other} r1={r} x1={x} r0={r} x0={x} c1=0 c0=0"


@pytest.fixture(scope="module")
def three_units(tmp_path_factory):
    path = feeder(
        tmp_path_factory.mktemp("pogaku"),
        "New Circuit.c basekv=0.381 bus1=a mvasc3=100 mvasc1=100",
        line("a", "b", 0.23 + 0.1j),
        line("b", "c", 0.35 + 0.58j),
        f"New Load.a bus1=a kv=0.381 kw={381**2 / 25e3} pf=1 model=2",
        f"New Load.c bus1=c kv=0.381 kw={381**2 / 20e3} pf=1 model=2",
    )

    def read(**columns):
        table = pd.DataFrame({"bus": list("abc"), "voltage_pu": 1} | DROOP | columns)
        return dc.read(path, islanded=True, inverters=table)

    return read


def test_the_published_microgrid_has_its_slow_modes_and_its_droop_margin(three_units):
    found = dc.modes(three_units(**LOOPS))
    assert found.eigenvalues[:2] == pytest.approx([-8.39 + 47.65j, -13.74 + 22.32j], rel=2e-3)
    assert found.droop_margin == pytest.approx(1.94, rel=0.01)
    assert not any("inner loops" in note.text for note in found.notes)


def test_without_its_inner_loops_the_margin_is_overstated_and_a_warning_says_so(three_units):
    found = dc.modes(three_units())
    assert found.droop_margin == pytest.approx(3.68, rel=0.01)
    assert "no inner loops are given" in repr(found)


@pytest.mark.slow
def test_a_design_with_inner_loops_stays_within_their_margin(three_units):
    plan = dc.design(three_units(**LOOPS))
    assert plan.certified
    assert 1 < plan.factor < 1.94


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"filter_x_pu": 0.03}, "row .*inner loops need filter_x_pu, filter_b_pu"),
        ({"D2": 50}, "need an inertia"),
        ({"inertia_s": 1, "FFlag": 0}, "FFlag of 0"),
    ],
)
def test_settings_that_cannot_go_together_are_refused(three_units, columns, said):
    with pytest.raises(dc.InputError, match=said):
        dc.modes(three_units(**columns))


def on_the_grid(folder, branch, **columns):
    path = feeder(
        folder,
        "New Circuit.c basekv=0.381 bus1=g mvasc3=1e7 mvasc1=1e7",
        line("g", "a", branch * OHMS),
    )
    table = pd.DataFrame({"bus": ["a"], "p_kw": 5, "q_kvar": 1} | DROOP | columns)
    return dc.modes(dc.read(path, inverters=table))


def eigenvalues(rates, guess):
    steady = fsolve(rates, guess, xtol=1e-13)
    assert np.abs(rates(steady)).max() < 1e-6
    steps = 1e-6 * np.eye(len(steady))
    return np.linalg.eigvals([(rates(steady + h) - rates(steady - h)) / 2e-6 for h in steps])


def assert_among(expected, found):
    """The other modes that were found are those of the negative and the zero sequence."""
    distance = np.abs(expected[:, None] - found.spectrum.values).min(axis=1)
    assert (distance < 1e-4 * np.abs(expected)).all()


def test_inner_loops_with_a_virtual_impedance_in_the_inverters_own_frame(tmp_path):
    branch, virtual = 0.03 + 0.05j, 0.02 + 0.04j
    found = on_the_grid(
        tmp_path, branch, virtual_r_pu=virtual.real, virtual_x_pu=virtual.imag, **LOOPS
    )
    x_f, r_f, b, k_pv, k_iv, k_pc, k_ic, forward = LOOPS.values()
    coupling, terminal = DROOP["r_pu"] + 1j * DROOP["x_pu"], found.plant.voltage[0]
    start = (100 * found.plant.power[0] / terminal).conjugate()
    source, total = terminal + coupling * start, coupling + branch
    wanted, asked = source * start.conjugate(), abs(source + virtual * start)

    def rates(state):
        (angle, p, q), (phi, gamma, inner, v, i) = state[:3], state[3:8] + 1j * state[8:]
        speed = OMEGA * DROOP["frequency_droop_pct"] / 100 * (wanted.real - p)
        error = asked + DROOP["voltage_droop_pct"] / 100 * (wanted.imag - q) - virtual * i - v
        lack = forward * i + 1j * b * v + k_pv * error + k_iv * phi - inner
        bridge, turn = 1j * x_f * inner + k_pc * lack + k_ic * gamma, 1j * (OMEGA + speed)
        grid = OMEGA / total.imag * (v - np.exp(-1j * angle) - total.real * i) - turn * i
        filtered = OMEGA / x_f * (bridge - v - r_f * inner) - turn * inner
        phasors = np.array([error, lack, filtered, OMEGA / b * (inner - i) - turn * v, grid])
        power = 31.41 * (v * i.conjugate() - p - 1j * q)
        return np.r_[speed, power.real, power.imag, phasors.real, phasors.imag]

    assert_among(eigenvalues(rates, [0, 0.5, 0.1, 0, 0, 0.5, 1, 0.5, 0, 0, 0, 0, 0]), found)


@pytest.mark.parametrize(("lag", "d1", "d2", "stable"), [(0.2, 0, 60, False), (0.01, 20, 5, True)])
def test_the_swing_equation_of_regfm_b1(tmp_path, lag, d1, d2, stable):
    branch, coupling, droop, inertia, washout = 0.02 + 0.1j, 0.01 + 0.1j, 0.02, 0.5, 50
    settings = {"H": inertia, "Tp": lag, "D1": d1, "D2": d2, "wD": washout}
    own = {"r_pu": 0.01, "x_pu": 0.1, "voltage_droop_pct": 0, "frequency_droop_pct": 100 * droop}
    found = on_the_grid(tmp_path, branch, **settings | own)
    start = (100 * found.plant.power[0] / found.plant.voltage[0]).conjugate()
    source, total = found.plant.voltage[0] + coupling * start, coupling + branch

    def rates(state):
        (angle, speed, p, drooped, slow), i = state[:5], state[5] + 1j * state[6]
        e = abs(source) * np.exp(1j * angle)
        torque = (source * start.conjugate()).real - p - drooped - d1 * speed - d2 * (speed - slow)
        current = OMEGA / total.imag * (e - 1 - total * i)
        return np.array(
            [
                *(OMEGA * speed, torque / (2 * inertia), 31.41 * ((e * i.conjugate()).real - p)),
                *((speed / droop - drooped) / lag, washout * (speed - slow)),
                *(current.real, current.imag),
            ]
        )

    expected = eigenvalues(rates, [0.1, 0, 0.5, 0, 0, 0.5, 0])
    assert_among(expected, found)
    assert (found.stability == "stable") == stable == (expected.real.max() < 0)
