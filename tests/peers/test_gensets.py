"""Gensets against GridLAB-D's `diesel_dg` in time, and against ANDES's eigenvalues.

docs/devices.md says what differs.
"""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from andes_models import Island, andes_eigenvalues
from gensets import DATA, H, R, X, camp, gensets

import droopcert as dc
from droopcert.grid.reduction import reduce

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

VOLTS, WHEN = 480 / np.sqrt(3), "2001-08-01 12:00:"
GLM = """
clock {{ timezone UTC0; starttime '{when}00'; stoptime '{when}04'; }}
#set double_format=%+.9lg
#set complex_format=%+.9lg%+.9lg%c
#set deltamode_timestep=1000000
#set deltamode_maximumtime=60000000000
#set deltamode_forced_always=true
module tape;
module powerflow {{
  enable_subsecond_models true; deltamode_timestep 1 ms; solver_method NR; all_powerflow_delta true;
}}
module generators {{ enable_subsecond_models true; deltamode_timestep 1 ms; }}
object line_configuration {{ name wire; z11 1e-5+1e-5j; z22 1e-5+1e-5j; z33 1e-5+1e-5j; }}
object overhead_line {{ phases ABCN; from plant; to shop; length 1 mile; configuration wire; }}
object meter {{
  name plant; bustype SWING; phases ABCN; nominal_voltage {volts}; flags DELTAMODE;
  object recorder {{
    file volts.csv; property "voltage_A.real,voltage_A.imag"; interval 1; flags DELTAMODE;
  }};
}}
object load {{
  name shop; phases ABCN; nominal_voltage {volts}; flags DELTAMODE;
  constant_impedance_A {ohms}; constant_impedance_B {ohms}; constant_impedance_C {ohms};
  object player {{ file step.txt; property constant_impedance_A; flags DELTAMODE; }};
  object player {{ file step.txt; property constant_impedance_B; flags DELTAMODE; }};
  object player {{ file step.txt; property constant_impedance_C; flags DELTAMODE; }};
}}
object diesel_dg {{
  parent plant; flags DELTAMODE; Gen_type DYN_SYNCHRONOUS; Rated_V 480; Rated_VA 1e6;
  inertia {h}; damping 0; Ra {r}; Xl {leakage_pu}; Xd {xd_pu}; Xdp {xd_transient_pu}; Xdpp {x};
  Xq {xq_pu}; Xqp {xq_pu}; Xqpp {x}; X0 {r}+{x}j; X2 {r}+{x}j;
  Tdop {td0_transient_s}; Tdopp {td0_subtransient_s}; Tqop 1; Tqopp {tq0_subtransient_s};
  Governor_type DEGOV1; DEGOV1_R {droop}; DEGOV1_K {gov_k}; DEGOV1_T1 {gov_t1};
  DEGOV1_T2 {gov_t2}; DEGOV1_T3 {gov_t3}; DEGOV1_T4 {gov_t4}; DEGOV1_T5 {gov_t5};
  DEGOV1_T6 {gov_t6}; DEGOV1_TD {gov_td}; DEGOV1_TMAX {gov_max}; DEGOV1_TMIN {gov_min};
  Exciter_type SEXS; KA {avr_k}; TC {avr_ta}; TB {avr_tb}; TA {avr_te};
  EMAX {avr_max}; EMIN {avr_min};
  object recorder {{ file speed.csv; property rotor_speed; interval 1; flags DELTAMODE; }};
}}
"""


def gridlabd(folder, before, after, droop):
    """The times since a step between these MW + j Mvar, and Hz and pu as a meter reads it."""
    one, other = (f"{480**2 / 1e6 / np.conj(complex(power)):.9f}" for power in (before, after))
    (folder / "step.txt").write_text(f"{WHEN}00,{one}\n{WHEN}01.500000,{other}\n", "ascii")
    given = {"when": WHEN, "volts": VOLTS, "ohms": one, "h": H, "r": R, "x": X, "droop": droop}
    (folder / "camp.glm").write_text(GLM.format(**given, **DATA), "ascii")
    program = "import gridlabd; g = gridlabd.GridLabD(); g.load('camp.glm'); g.run(); g.exit_gld()"
    subprocess.run([sys.executable, "-c", program], cwd=folder, check=True, timeout=120)

    def recorded(name):
        lines = (folder / name).read_text("ascii").replace(" UTC", "").splitlines()
        rows = [line[len(WHEN) :].split(",") for line in lines if line.startswith(WHEN)]
        return np.array(rows, dtype=float).T

    (time, speed), (_, real, imag) = recorded("speed.csv"), recorded("volts.csv")
    metered = np.hypot(real, imag) / VOLTS
    for k in range(1, len(time)):
        metered[k] += (metered[k - 1] - metered[k]) * np.exp(-120 * (time[k] - time[k - 1]))
    return time - 1.5, speed / (2 * np.pi), metered


@pytest.mark.parametrize(("step", "droop", "since"), [(0.05 + 0.1j, 1e-4, 0.05), (0.2, 0.03, 0.4)])
def test_frequency_and_voltage_agree_with_gridlabd(tmp_path, peer, step, droop, since):
    """GridLAB-D has no transformer voltage. After a step in kW it takes five T″q0 to pass."""
    peer("gridlabd")
    before = 0.3 + 0.1j
    time, *theirs = gridlabd(tmp_path, before, before + step, droop)
    network = camp([before], [step], gensets("b0", frequency_droop=droop))
    traces = dc.simulate(network, events=[(0.01, "close", "Line.0-1")], until=2.5).traces
    later = (time > since) & (time < 2.4)
    errors = []
    for ours, other in zip((traces.frequency, traces.voltage), theirs, strict=True):
        error = np.interp(time, traces.time - 0.01, ours[:, 0]) - other
        errors.append(np.abs(error[later]).max() / np.ptp(other))
    print("of frequency and voltage:", np.round(errors, 4))
    assert max(errors) < 0.05
    hertz = np.interp(time, traces.time - 0.01, traces.frequency[:, 0])
    assert np.abs(hertz - theirs[0])[time < 2.4].max() < 0.01 * np.ptp(theirs[0])


@pytest.mark.parametrize(("buses", "count"), [(6, 2), (30, 4)])
def test_every_eigenvalue_agrees_with_andes_where_the_stator_takes_no_time(buses, count, peer):
    """GENROU with X′q = Xq has one damper on that axis, and DEGOV1 with no lags is TGOV1."""
    peer("andes")
    island, droop, p = Island(buses, count, seed=buses), 0.04, DATA

    def add_machine(system, **place):
        machine = {"M": 2 * H, "D": 0, "ra": R, "xl": p["leakage_pu"], "xd2": X, "xq2": X}
        machine |= {"xd": p["xd_pu"], "xd1": p["xd_transient_pu"], "Td10": p["td0_transient_s"]}
        machine |= {"xq": p["xq_pu"], "xq1": p["xq_pu"], "Tq10": 1 / 777}
        machine |= {"Td20": p["td0_subtransient_s"], "Tq20": p["tq0_subtransient_s"]}
        syn = system.add("GENROU", **place, **machine)
        times = {"TATB": p["avr_ta"] / p["avr_tb"], "TB": p["avr_tb"], "TE": p["avr_te"]}
        system.add("SEXS", syn=syn, K=p["avr_k"], **times)
        lags = {"T1": 1 / (p["gov_k"] * droop), "T2": 1 / 777, "T3": 1 / 777}
        system.add("TGOV1", syn=syn, R=droop, VMAX=9, VMIN=-9, **lags)

    def ours(faster):
        """At a higher nominal frequency, with the same swing in radians."""
        data = {f"gov_t{k}": 0 for k in "123456d"} | {"gov_k": p["gov_k"] * faster}
        swing = {"inertia": H * faster, "frequency_droop": droop / faster}
        table = gensets(*(f"b{k}" for k in island.at), data=data, rating=island.rating, **swing)
        feeder = replace(island.feeder, frequency=60.0 * faster)
        values = dc.modes(reduce(feeder, table, islanded=True)).spectrum.values
        return values[np.abs(values) < 200]

    theirs = andes_eigenvalues(island.system(add_machine=add_machine))
    theirs = theirs[np.abs(theirs + 777) > 1]  # The two states of each set that cancel.
    fast, real = (np.abs(ours(k)[:, None] / theirs - 1).min(axis=0).max() for k in (1e5, 1))
    print(f"they differ by {fast:.1e}, and by {real:.3f} with the stator's flux")
    assert len(ours(1e5)) == len(theirs) == 8 * count - 1
    assert fast < 1e-3
