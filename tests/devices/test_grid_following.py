"""The grid-following inverter, against closed forms, OpenDSS and a model written apart."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run
from microgrids import OMEGA, feeder_of
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from solar import BATTERY, CURVES, FIXED, seeded_site, site

import droopcert as dc
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.steps import Certificate
from droopcert.full.plant import steady_state
from droopcert.full.simulated_step import StepEvaluator

VILLAGE = (Path(__file__).parents[2] / "examples" / "village.dss").read_text("utf-8")
PV = {"name": "pv", "bus": "b1", "rating_kva": 500, "p_kw": 400}
HALL = BATTERY | {"bus": "hall", "rating_kva": 200}


def readings(plant, *names):
    found = plant.model.assembly.measure(plant.model.base, names)
    return [found[name][:, 0] for name in names]


def village(tmp_path, *lines):
    path = tmp_path / "village.dss"
    path.write_text(VILLAGE.replace("\nSolve", "\n" + "\n".join([*lines, "solve"])), "utf-8")
    return path


def has_each(found, wanted, tolerance):
    return all(np.abs(found - value).min() < tolerance * abs(value) for value in wanted)


def test_on_a_stiff_grid_the_pll_has_the_roots_of_its_polynomial():
    feeder = feeder_of(2, [(0, 1, 1e-7 + 1e-6j)], [], grid=None)
    network = site(feeder, BATTERY, PV | FIXED | {"pll_kp": 40, "pll_ki": 1300}, islanded=False)
    assert has_each(dc.modes(network).spectrum.values, [*np.roots([1, 40, 1300]), -200], 1e-5)


@pytest.mark.parametrize(("kp", "stability"), [(120, "stable"), (8, "stable"), (2, "unstable")])
def test_on_a_weak_grid_its_eigenvalues_are_those_of_a_model_in_the_frame_of_the_pll(kp, stability):
    ki, lag, p, z, own = 9000, 0.005, 0.8, 0.1 + 1j, 0.05 + 0.5j

    def rates(x):
        current, angle, slip = x[0] + 1j * x[1], x[2], x[3]

        def at(v):
            rise, speed = (p / abs(v) - current) / lag, kp * v.imag + slip
            inductive = own.imag / OMEGA * (rise + 1j * speed * current)
            return np.exp(-1j * angle) + own * current + inductive, rise, speed

        v = complex(
            *fsolve(
                lambda v: (at(complex(*v))[0] - complex(*v))[None].view(float), [1, 0], xtol=1e-11
            )
        )
        _, rise, speed = at(v)
        return np.array([rise.real, rise.imag, speed, ki * v.imag])

    rest = fsolve(rates, [p, 0, own.imag * p, 0])
    slopes = np.transpose([(rates(rest + h) - rates(rest - h)) / 2e-5 for h in 1e-5 * np.eye(4)])
    feeder = feeder_of(2, [(0, 1, z)], [], grid=None)
    found = dc.modes(
        site(feeder, BATTERY, PV | FIXED | {"pll_kp": kp, "pll_ki": ki}, islanded=False)
    )
    assert has_each(found.spectrum.values, np.linalg.eigvals(slopes), 1e-4)
    assert (np.linalg.eigvals(slopes).real.max() > 0) == (stability == "unstable")
    assert found.stability == stability


@pytest.mark.parametrize("phases", [1, 3])
def test_an_island_follows_a_plain_integration_through_a_step_and_a_trip(phases):
    """A battery, a resistor and PV on its curves at one bus, in the frame of 60 Hz."""
    load, share, z, step, lag = 0.9, 0.5, 0.015 + 0.15j, -0.5 + 0.3j, 0.3 / 2.3
    legs = [(0, k, None, load / phases, 2) for k in range(phases)]
    row = PV | CURVES | {"bus": "b0", "response_s": 0.3}
    network = site(feeder_of(1, [], legs, phases=phases, grid=1e-7j), BATTERY, row)
    events = [(0, "power", "b0", -step), (0.4, "trip", "pv")]
    found = dc.simulate(network, events=events, until=0.5).traces

    v0 = found.voltage[0, 0]
    i0 = load * v0 - 0.4 / v0
    e0, p0 = v0 + z * i0, v0 * i0

    def circuit(t, x, on):
        pv = share * (x[5] + 1j * x[6]) * np.exp(1j * x[7]) * on
        drawn = np.conj(step / v0) * (1 - np.exp(-t / 0.002)) * np.exp(1j * x[2])
        return x[0] + 1j * x[1], (x[0] + 1j * x[1] + pv - drawn) / load

    def rates(t, x, on):
        (i, v), (angle, p, q, d, across, pll, slip, active, reactive, seen) = (
            circuit(t, x, on),
            x[2:],
        )
        rise = OMEGA / z.imag * (e0 * (1 - 0.05 * q / abs(e0)) * np.exp(1j * angle) - v - z * i)
        error, power = (v * np.exp(-1j * pll)).imag, v * np.conj(i)
        droop = 0.8 - max(slip / (2 * np.pi) - 0.036, 0) / 3
        volt_var = np.interp(seen, [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])
        return [
            *(rise.real, rise.imag, 0.01 * OMEGA * (p0 - p)),
            *((power.real - p) / 0.02, (power.imag - q) / 0.02),
            *((active / abs(v) - d) / 0.005, (-reactive / abs(v) - across) / 0.005),
            *(50 * error + slip, 900 * error),
            *((droop - active) / lag, (volt_var - reactive) / lag, 60 * (abs(v) - seen)),
        ]

    x = [i0, 0, 0, p0, 0, 0.8 / v0, 0, 0, 0, 0.8, 0, v0]
    for on, begin, end in (1, 0, 0.4), (0, 0.4, 0.5):
        path = solve_ivp(
            rates, (begin, end), x, "LSODA", args=(on,), dense_output=True, rtol=1e-8, atol=1e-10
        )
        x, late = path.y[:, -1], (found.time > begin + 0.005) & (found.time < end)
        i, v = circuit(found.time[late], path.sol(found.time[late]), on)
        assert found.power[late, 0] == pytest.approx(v * i.conj(), abs=0.002)
    assert found.others["terminal kvar"][1][found.time < 0.4][-1] > 20
    assert found.others["terminal kW"][1][found.time < 0.4][-1] < 370


CONTROL = (
    "new xycurve.vv npts=6 xarray=[0.5 0.95 1 1.005 1.06 1.5] yarray=[0.6 0.6 0 0 -0.5 -0.5]",
    "new xycurve.vw npts=3 xarray=[1 1.02 1.1] yarray=[1 1 0.2]",
    "new pvsystem.roof bus1=farm kv=0.4 kva=120 pmpp=100 kvarmax=60 vmaxpu=1.2",
    "new pvsystem.barn bus1=school.2 phases=1 kv=0.22 kva=12 pmpp=10 vmaxpu=1.2",
    "new storage.bess bus1=hall kv=0.4 kva=200 kwrated=200 kwhrated=400 %stored=50 %idlingkw=0",
    "set maxcontroliter=900 tolerance=1e-9 maxiterations=100",
)
INVCONTROL = (
    "new invcontrol.c derlist=[pvsystem.roof pvsystem.barn] vvc_curve1=vv voltwatt_curve=vw "
    "varchangetolerance=1e-5 voltagechangetolerance=1e-6 activepchangetolerance=1e-5 "
    "deltaq_factor=0.2 deltap_factor=0.2 "
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode",
    [
        "mode=voltvar refreactivepower=varaval",
        "mode=voltwatt",
        "combimode=vv_vw refreactivepower=varmax voltwattyaxis=kvaratingpu",
    ],
)
def test_the_curves_of_an_invcontrol_give_the_steady_state_of_opendss(tmp_path, mode):
    path, starter = village(tmp_path, *CONTROL, INVCONTROL + mode), tmp_path / "starter.csv"
    assert run(f"info {path} --out {starter}").status == 0
    solved = dc.read(path).origin.feeder.loads
    wanted = [
        -1000 * solved.power[np.array(solved.names) == f"PVSystem.{name}"].sum()
        for name in ("roof", "barn")
    ]
    assert abs(wanted[0] - 100) > 5
    # The rows start from full sun and no reactive power, on a feeder with no control.
    found = dc.modes(dc.read(village(tmp_path, *CONTROL), inverters=starter))
    active, reactive = readings(found.plant, "terminal kW", "terminal kvar")
    assert active + 1j * reactive == pytest.approx(wanted, abs=0.1)


@pytest.mark.slow
def test_a_row_takes_its_curves_from_the_file_and_a_unit_with_none_is_named(tmp_path):
    path = village(tmp_path, *CONTROL, INVCONTROL + "mode=voltvar refreactivepower=varmax")
    roof = {"name": "roof", "bus": "farm", "kind": "grid-following"}
    found = dc.modes(dc.read(path, inverters=pd.DataFrame([HALL, roof])))
    assert found.plant.followers[0].device.q4 == pytest.approx(-0.25)
    assert [note.names for note in found.notes if "InvControl" in note.text] == [("PVSystem.barn",)]
    found = dc.modes(dc.read(path, inverters=pd.DataFrame([HALL, roof | {"volt_var": "A"}])))
    assert found.plant.followers[0].device.v4 == 1.1
    path = village(tmp_path, *CONTROL, INVCONTROL + "mode=voltvar hysteresis_offset=-0.01")
    assert any("hysteresis" in note.text for note in dc.read(path).origin.notes)


@pytest.mark.parametrize(
    ("bus", "wires", "ports"),
    [("b1", 4, 3), ("b1", 3, 3), ("b1.2", 4, 1), ("b1.1.3", 3, 1), ("b1.1.3", 4, 2)],
)
def test_each_connection_delivers_its_dispatch_and_the_feeder_balances(bus, wires, ports):
    legs = [(1, k, None, power, 0) for k, power in enumerate([0.3, 0.1 + 0.05j, 0.2])]
    row = PV | FIXED | {"bus": bus, "wires": wires, "p_kw": 100, "q_kvar": -30}
    plant = steady_state(site(feeder_of(2, [(0, 1, 0.02j)], legs, phases=3), BATTERY, row))
    active, reactive, voltage = readings(plant, "terminal kW", "terminal kvar", "terminal voltage")
    assert active + 1j * reactive == pytest.approx([100 - 30j])
    assert voltage == pytest.approx(np.ones(ports), abs=0.07)
    assert plant.power.real == pytest.approx([0.5], abs=1e-6)


def test_an_island_with_no_ground_takes_three_phases_and_objects_to_one():
    legs = [(1, k, (k + 1) % 3, 0.2, 2) for k in range(3)]
    feeder, battery = feeder_of(2, [(0, 1, 0.02j)], legs, phases=3), BATTERY | {"wires": 3}
    assert dc.check(site(feeder, battery, PV | FIXED), step=0.1).certified
    assert (
        "no ground reference"
        in dc.check(site(feeder, battery, PV | FIXED | {"bus": "b1.1", "p_kw": 50})).reason
    )


@pytest.mark.slow
def test_a_trip_comes_at_its_time_is_reported_and_hands_the_power_to_the_battery(tmp_path):
    path, table = village(tmp_path), tmp_path / "table.csv"
    roof = FIXED | {"bus": "school", "rating_kva": 40, "p_kw": 30}
    rows = [HALL | {"frequency_droop_pct": 15}, roof | {"name": "roof"}]
    pd.DataFrame(rows).to_csv(table, index=False)
    network = dc.read(path, inverters=table, islanded=True)
    found = dc.simulate(network, events=[(0.1, "power", "mill", -0.1)], until=0.8)
    (trip,), time = found.trips, found.time
    hertz = found.traces.others["PLL frequency"][1][:, 0]
    assert (trip.setting, trip.edge) == ("UF2", pytest.approx(56.5 * 50 / 60))
    assert trip.time == pytest.approx(time[np.argmax(hertz < trip.edge)] + 0.16, abs=0.003)
    assert time[np.isfinite(hertz)][-1] == trip.time
    power = 1000 * found.traces.power[:, 0].real
    assert power[-1] - power[time < trip.time][-1] == pytest.approx(30, abs=3)

    (events := tmp_path / "events.csv").write_text(
        "time,event,bus,power_kw\n0.1,power,mill,-100\n", "utf-8"
    )
    command = f"simulate {path} --islanded --inverters {table} --events {events} --until 0.8"
    result = run(f"{command} --json")
    assert json.loads(result.out)["followers"][0]["tripped_by"] == "UF2"
    assert "roof (school) trips at" in json.loads(result.out)["limits"]["reason"]


def test_a_run_that_ends_before_a_trip_is_due_has_not_settled():
    feeder = feeder_of(2, [(0, 1, 0.02j)], [(1, 0, None, 0.5, 2)])
    network = site(feeder, BATTERY, PV | FIXED)
    found = dc.simulate(network, events=[(0, "power", "b1", -0.7j)], until=1)
    assert (found.outcome, found.trips) == ("still moving", ())
    assert "pv (b1) trips at 21" in found.reason


def test_in_a_deep_sag_the_current_is_held_at_its_limit():
    feeder = feeder_of(2, [(0, 1, 0.02j)], [(1, 0, None, 0.9, 2)])
    network = site(feeder, BATTERY, PV | FIXED | {"current_limit_pu": 1.05})
    found = dc.simulate(network, events=[(0, "power", "b1", -1.6j)], until=0.3)
    assert found.traces.others["terminal current"][1][-1] == pytest.approx(1.05, abs=1e-3)
    assert "current limiter" in [breach.limit for breach in found.limits.breaches]


def ratio(seed, controls):
    """The proved step over the simulated one, at the weakest bus."""
    plant, requirements = steady_state(seeded_site(seed, controls)), Requirements()
    steps = Certificate(plant, requirements).largest()
    proved, weakest = steps.size.min(), steps.buses[[steps.size.argmin()]]
    return proved / StepEvaluator(plant, requirements, weakest, 0 * weakest).largest(
        0, proved, proved
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("DROOPCERT_SITES", "2"))))
def test_the_proved_step_is_below_the_simulated_one_and_near_it_at_fixed_power(seed):
    assert 0.9 <= ratio(seed, FIXED) <= 1
    assert 0.3 <= ratio(seed, CURVES) <= 1


@pytest.mark.slow
def test_a_proof_has_its_limits_and_is_about_its_settings(tmp_path):
    path, proof = village(tmp_path), tmp_path / "proof.json"
    roof = CURVES | {"name": "roof", "bus": "school", "rating_kva": 40, "p_kw": 40}

    def read(row):
        return dc.read(path, inverters=pd.DataFrame([HALL, row]), islanded=True)

    dc.write_proof(proof, dc.check(read(roof), step=0.01))
    verified = dc.verify(proof, read(roof))
    assert verified.holds
    ranges = {(row.low, row.high) for row in verified.limits if row.element == "roof (school)"}
    assert any(each == pytest.approx((49, 51), abs=0.01) for each in ranges)
    assert any(each == pytest.approx((0.88, 1.1), abs=0.001) for each in ranges)
    assert "volt_var of roof" in dc.verify(proof, read(roof | {"volt_var": "A"})).reason

    dc.write_settings(written := tmp_path / "settings.csv", dc.check(read(roof)))
    assert dc.verify(proof, dc.read(path, inverters=written, islanded=True)).holds


@pytest.mark.slow
def test_a_study_follows_the_sun_and_bounds_the_damping_of_each_step(tmp_path):
    def read(part):
        roof = f"new pvsystem.roof bus1=school kv=0.4 kva=60 pmpp=50 irradiance={part} %cutin=0"
        rows = pd.DataFrame([HALL, CURVES | {"name": "roof", "bus": "school"}])
        return dc.read(village(tmp_path, f"{roof} %cutout=0"), inverters=rows, islanded=True)

    sun = np.linspace(0, 1, 12)
    profile = pd.DataFrame({"time": np.arange(12), "load": 1, "generation": sun})
    found = dc.study(read(1), profile=profile).columns()
    for part in sun[[0, 6, 11]]:
        alone = dc.modes(read(part))
        (row,) = np.flatnonzero(np.abs(found["loading_pct"] - 100 * alone.plant.loading) < 0.05)
        assert 0.75 < found["damping_ratio"][row] / alone.least_damping_ratio < 1.001


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (
            [BATTERY, PV | FIXED | {"voltage_droop_pct": 5}],
            "grid-following row has volt_var, which",
        ),
        ([BATTERY, PV | FIXED | {"x_pu": 0.1}], "column x_pu.*Clear it, or if the row is"),
        ([BATTERY, PV | {"volt_var": "B"}], "column volt_var.*probably a grid-following one"),
        ([BATTERY | {"kind": "grid-forming", "xd_pu": 2}], "column xd_pu.*only genset has it"),
        ([BATTERY, PV | FIXED | {"category": "IV"}], "it must be I or II or III"),
        ([BATTERY, PV | FIXED | {"volt_var_v2_pu": 0.9}], "V1 < V2"),
        ([BATTERY, PV | FIXED | {"volt_var_q1_pu": 44}], "Write 0.44"),
        ([BATTERY, FIXED | {"bus": "b1"}], "Give its rating_kva"),
    ],
)
def test_an_error_says_what_was_probably_meant(rows, said):
    with pytest.raises(dc.InputError, match=said):
        site(feeder_of(2, [(0, 1, 0.02j)], []), *rows)


def test_every_value_that_was_not_given_is_listed_and_no_other():
    sheet = {"bus": "b1", "kind": "GFL", "p_kw": 90, "Volt-var": "Cat. A", "Category": "Cat II"}
    sheet |= {"PLL Kp": 30, "Freq-watt": "no", "QV_CURVE_V1": 0.91}
    genset = {"name": "set", "bus": "b1 #2", "kind": "genset", "rating_kva": 500, "x_pu": 0.15}
    genset |= {"frequency_droop_pct": 3, "xd_pu": 2, "r_pu": 0.01}
    network = site(feeder_of(2, [(0, 1, 0.02j)], [(1, 0, None, 0.5, 2)]), BATTERY, genset, sheet)
    of_set, of_pv = (note for note in steady_state(network).notes if "Not given" in note.text)
    assert of_pv.names == (
        "b1 has rating_kva 100, pll_ki 900, current_lag_ms 5, current_limit_pu 1.2, "
        "volt_var_v2_pu 1, volt_var_v3_pu 1, volt_var_v4_pu 1.1, volt_var_q1_pu 0.25, "
        "volt_var_q4_pu -0.25, volt_var_response_s 10, volt_watt no",
    )
    for value in "xq_pu 1.1,", "gov_k 8,", "max_kw 400,", "inertia_s 0.8,", "current_limit_pu 3,":
        assert value in of_set.text
    assert " xd_pu" not in of_set.text
