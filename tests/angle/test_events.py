"""Events against closed forms and direct solves of the whole circuit."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import fsolve

from droopcert import InputError, Network, simulate

ALONE = Network([], [], g=0, b=1, names=["a"])
PHASOR = np.array([1.02, 1.0, 0.97, 0.99]) * np.exp(1j * np.array([0.0, -0.05, -0.12, -0.08]))
ENDS = np.array([[0, 1, 2, 3], [1, 2, 3, 1]])
SERIES = np.array([2 - 5j, 1 - 2j, 3 - 2j, 1 - 4j])


def admittance(lines):
    incidence = (np.eye(4)[ENDS[0]] - np.eye(4)[ENDS[1]])[lines]
    return incidence.T @ np.diag(SERIES[lines]) @ incidence


POWER = PHASOR * (admittance([0, 1, 2, 3]) @ PHASOR).conj()
RING = Network(
    *ENDS,
    coupling=PHASOR[ENDS] * (SERIES * PHASOR[ENDS[::-1]]).conj(),
    stiff=[0],
    names=["grid", "a", "b", "c"],
    voltage=np.abs(PHASOR),
    power=POWER,
)


def test_steps_and_ramps_of_power_follow_the_closed_form():
    run = simulate(ALONE, 2.0, 2.0, events=[(1, "power", "a", 0.2), (2, "power", "a", -0.2, 4)])

    def since(moment):
        return np.maximum(run.time - moment, 0)

    def ramp(t):
        return t - 1 + np.exp(-t)

    expected = 0.1 * (1 - np.exp(-since(1))) - 0.025 * (ramp(since(2)) - ramp(since(6)))
    np.testing.assert_allclose(run.deviation[:, 0], expected, atol=1e-7)
    assert run.event_times.tolist() == [1, 2]
    assert run.outcome == "returned"


def test_a_profile_joins_its_points_and_holds_the_last():
    points = [(3, "profile", "a", -0.1), (1, "profile", "a", 0.2), (2, "profile", "a", 0.4)]
    run = simulate(ALONE, 1.0, 1e-9, events=points)
    later = run.time > 1.001
    expected = np.interp(run.time[later], [1, 2, 3], [0.2, 0.4, -0.1])
    np.testing.assert_allclose(run.deviation[later, 0], expected, atol=1e-7)
    assert not run.deviation[run.time <= 1].any()
    assert (run.outcome, run.event_times.tolist()) == ("settled elsewhere", [1])
    assert simulate(ALONE, 1.0, 1e-9, events=points, until=2.5).outcome == "still moving"


def test_a_short_late_pulse_is_not_stepped_over():
    pulse = [(900, "power", "a", 1000), (900.001, "power", "a", -1000)]
    assert simulate(ALONE, 1.0, events=pulse, until=1000).peak == pytest.approx(0.9995, rel=1e-5)


def test_a_small_lasting_offset_is_not_a_return():
    run = simulate(RING, 1.0, start=0.5, events=[(0, "power", "b", 1e-4)])
    assert run.outcome == "settled elsewhere"


@pytest.mark.parametrize("voltage", [{}, {"voltage_damping": 2.0, "voltage_tau": 1.0}])
def test_a_setpoint_step_is_a_start_about_the_new_set_point(voltage):
    step = np.array([0, 0, 0.3, 0])
    phasor = PHASOR * np.exp(1j * step)
    moved = Network(
        *ENDS,
        coupling=phasor[ENDS] * (SERIES * phasor[ENDS[::-1]]).conj(),
        stiff=[0],
        voltage=np.abs(phasor),
        power=phasor * (admittance([0, 1, 2, 3]) @ phasor).conj(),
    )
    run = simulate(RING, 1.0, events=[(1, "setpoint", "b", 0.3)], until=1.2, **voltage)
    direct = simulate(moved, 1.0, start=-step[1:], until=0.2, **voltage)
    np.testing.assert_allclose(run.deviation[-1], direct.deviation[-1], atol=1e-7)
    assert run.deviation[run.time == 1, 1].tolist() == [0, -0.3]
    assert simulate(RING, 1.0, events=[(1, "setpoint", "b", 0.3)], **voltage).outcome == "returned"


def test_a_setpoint_ramp_lags_by_tau_times_its_speed():
    run = simulate(ALONE, 4.0, 0.5, events=[(0, "setpoint", "a", 2.0, 20)])
    assert run.deviation[-1, 0] == pytest.approx(-0.5 * 0.1 / 4)
    assert run.outcome == "still moving"


@pytest.mark.parametrize(
    ("events", "lines", "absent"),
    [
        ([(1, "trip", "a-b")], [0, 2, 3], None),
        ([(1, "island")], [1, 2, 3], None),
        ([(1, "leave", "b")], [0, 1, 2, 3], 2),
        ([(1, "leave", "a"), (1, "trip", "b–c")], [0, 1, 3], 1),
    ],
)
def test_switching_settles_where_the_changed_circuit_balances(events, lines, absent):
    y = admittance(lines)

    def residual(state):
        x, e = np.r_[0, state[:3]], np.r_[0, state[3:]]
        phasor = (np.abs(PHASOR) + e) * np.exp(1j * (np.angle(PHASOR) + x))
        delivered = POWER - 3.0 * x - 8.0j * e
        if absent:
            delivered[absent] = 0
        error = (phasor * (y @ phasor).conj() - delivered)[1:]
        return np.r_[error.real, error.imag]

    x, e = fsolve(residual, np.zeros(6)).reshape(2, 3) * (np.arange(1, 4) != absent)
    run = simulate(RING, 3.0, events=events, voltage_damping=8.0, voltage_tau=1.0)
    np.testing.assert_allclose(run.deviation[-1], x, atol=1e-7)
    np.testing.assert_allclose(run.voltage[-1], np.abs(PHASOR[1:]) + e, atol=1e-7)
    assert run.outcome == "settled elsewhere"


def test_what_is_undone_returns():
    events = [(1, "trip", "grid-a"), (1.5, "leave", "c"), (2, "close", "grid-a"), (3, "join", "c")]
    run = simulate(RING, 1.0, events=events)
    assert run.outcome == "returned"
    assert run.peak > 0.05
    assert run.settling_time > 3


TABLE = """\
Time (ms);Event;Bus;Line;Angle (deg);Power (MW);Reactive (kvar);Duration
1000;Setpoint;b;;2,5;;;1,5
2000;power;a;;;-0,25;40;
3000;trip;;a-b;;;;
500;profile;c;;;0,1;;
4000;island;;;;;;
"""


def test_a_table_is_the_same_as_its_list(tmp_path):
    (tmp_path / "events.csv").write_text(TABLE, encoding="utf-16")
    events = [
        (1, "setpoint", "b", math.radians(2.5), 1.5),
        (2, "power", "a", -0.25 + 0.04j),
        (3, "trip", "a-b"),
        (0.5, "profile", "c", 0.1),
        (4, "island"),
    ]
    settings = {"voltage_damping": 8.0, "voltage_tau": 1.0, "until": 5}
    run = simulate(RING, 3.0, events=tmp_path / "events.csv", **settings)
    np.testing.assert_array_equal(
        run.voltage, simulate(RING, 3.0, events=events, **settings).voltage
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("-1,power,a,,,5,", "row 3: power at a: time is -1"),
        ("1,power,z,,,5,", "row 3: no bus is named 'z'"),
        ("1,setpoint,grid,,5,,", "row 3: bus 'grid' is the grid"),
        ("1,trip,,a-z,,,", "row 3: no line is named 'a-z'"),
        ("1,close,,a-b,,,", "row 3: line 'a-b' is already closed"),
        ("1,join,a,,,,", "row 3: the inverter at bus 'a' has not left"),
        ("1,island,,,,,", "row 3: the network is already islanded"),
        ("1,fault,a,,,,", "row 3, column event: found .fault."),
        ("1,trip,a,a-b,,,", "row 3, column bus: the event trip takes no value"),
        ("1,power,a,,5,,", "row 3, column angle_deg"),
        ("1,power,a,,,,", "row 3, column power_kw: the event power needs a value"),
        ("1,leave,a,,,,2", "row 3, column duration"),
        ("1,power,a,,,5,-2", "row 3: power at a: duration is -2"),
        ("10,leave,a,,,,", "row 3: this leave is at 10 s, and the run ends at 10 s"),
    ],
)
def test_a_bad_row_is_refused_by_name_and_place(tmp_path, row, message):
    path = tmp_path / "events.csv"
    header = "time,event,bus,line,angle_deg,power_kw,duration"
    path.write_text(f"{header}\n0.5,island,,,,,\n{row}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"events.csv, {message}"):
        simulate(RING, 1.0, events=path)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (5, "must be a table, or a list"),
        ((1, "island"), r"events\[0\]: an event is"),
        ([(1, "power", "a")], "needs a value"),
        ([(1, "power", "a", math.nan)], "finite"),
        ([(1, "power", "a", "5")], "one number"),
        ([(1, "power", None, 5)], "by its name"),
        ([(1, "setpoint", "a", 1j)], "real number"),
        ([(1, "trip")], "needs a line"),
        ([(1, "trip", "a-b", 0, 2)], "take a duration"),
        ([("soon", "island")], "time must be a real number"),
        (pd.DataFrame({"time": [1], "event": ["leave"]}), "column bus"),
    ],
)
def test_a_bad_list_is_refused(events, message):
    with pytest.raises(InputError, match=message):
        simulate(RING, 1.0, events=events)


def test_a_line_whose_flow_is_unknown_cannot_trip():
    net = Network([0], [1], coupling=[[1 + 2j], [2 + 3j]])
    with pytest.raises(InputError, match="ends of line 0–1 differ"):
        simulate(net, 1.0, events=[(1, "trip", "0-1")])
