"""A single-phase load step on an unbalanced island, against GridLAB-D's grid-forming inverter.

Both have two regulated units of 1 MVA, and impedance loads. docs/comparisons.md says what differs.
"""

import subprocess
import sys

import numpy as np
import pytest
from microgrids import feeder_of, units

import droopcert as dc
from droopcert.grid.reduction import reduce

pytestmark = pytest.mark.slow

VOLTS = 480 / np.sqrt(3)
OHMS = 480**2 / 1e6
LINE = (0.02 + 0.04j) * np.eye(3) + (0.005 + 0.015j) * (1 - np.eye(3))
LOADS, STEP = np.array([0.3, 0.22, 0.15]), 0.1
"""MW on each phase of the middle bus at 1 pu, and what the first gains."""
WHEN = "2001-08-01 12:00:"

HEAD = f"""
clock {{ timezone UTC0; starttime '{WHEN}00'; stoptime '{WHEN}04'; }}
#set double_format=%+.9lg
#set deltamode_timestep=1000000
#set deltamode_maximumtime=60000000000
#set deltamode_forced_always=true
module tape;
module powerflow {{
  enable_subsecond_models true; deltamode_timestep 1 ms; solver_method NR; all_powerflow_delta true;
}}
module generators {{ enable_subsecond_models true; deltamode_timestep 1 ms; }}
"""


def thing(kind, inner="", **properties):
    said = "".join(f"{name} {value};\n" for name, value in properties.items())
    return f"object {kind} {{\n{said}{inner}}};\n"


def model():
    text, at = HEAD, {"phases": "ABCN", "nominal_voltage": VOLTS, "flags": "DELTAMODE"}
    matrix = {f"z{j + 1}{k + 1}": f"{z * OHMS:.9f}" for (j, k), z in np.ndenumerate(LINE)}
    text += thing("line_configuration", name="wire", **matrix)
    ohms = {
        f"constant_impedance_{p}": VOLTS**2 / 1e6 / w for p, w in zip("ABC", LOADS, strict=True)
    }
    player = thing("player", file="step.txt", property="constant_impedance_A", flags="DELTAMODE")
    text += thing("load", player, name="b1", **at, **ohms)
    for bus, kind in (("b0", "SWING"), ("b2", "PQ")):
        text += thing("meter", name=bus, bustype=kind, **at)
        ends = {"from": bus, "to": "b1", "length": "1 mile", "configuration": "wire"}
        text += thing("overhead_line", phases="ABCN", **ends)
        read = [f"phase{p}_I_Out.{part}" for part in ("real", "imag") for p in "ABC"]
        read = f'"{",".join(read)},VA_Out.real,VA_Out.imag,freq"'
        recorder = thing(
            "recorder", file=f"{bus}.csv", property=read, interval=1, flags="DELTAMODE"
        )
        text += thing(
            "inverter_dyn", recorder, parent=bus, flags="DELTAMODE", control_mode="GRID_FORMING",
            rated_power="1 MW", Pref=LOADS.sum() / 2 * 1e6, Qref=0, Rfilter=0.015, Xfilter=0.15,
            mp=1.2 * np.pi, mq=0.05, VFlag=1, kpv=0, kiv=5.86, Tp=0.02, Tq=0.02, Tv=0.02,
            Pmax=2, Pmin=-2, Qmax=2, Qmin=-2, Imax=5, E_max=2,
        )  # fmt: skip
    return text


def theirs(folder):
    """The times since the step, and for each unit each phase's current, MW, Mvar and Hz."""
    before, after = (VOLTS**2 / 1e6 / (LOADS[0] + more) for more in (0, STEP))
    steps = f"{WHEN}00,{before}+0j\n{WHEN}02.500000,{after}+0j\n"
    (folder / "step.txt").write_text(steps, encoding="ascii")
    (folder / "island.glm").write_text(model(), encoding="ascii")
    program = (
        "import gridlabd; g = gridlabd.GridLabD(); g.load('island.glm'); g.run(); g.exit_gld()"
    )
    subprocess.run([sys.executable, "-c", program], cwd=folder, check=True, timeout=120)
    tables = []
    for bus in ("b0", "b2"):
        lines = (folder / f"{bus}.csv").read_text(encoding="ascii").splitlines()
        rows = [line.split(",") for line in lines if line.startswith(WHEN)]
        tables.append(
            [[float(row[0][len(WHEN) :].split()[0]), *map(float, row[1:])] for row in rows]
        )
    found = np.array(tables)
    values = np.dstack([np.hypot(found[..., 1:4], found[..., 4:7]), found[..., 7:]])
    return found[0, :, 0] - 2.5, values / [*[1e6 / 3 / VOLTS] * 3, 1e6, 1e6, 1]


def ours(dispatch):
    """The step is a load on one phase of a spur, whose line closes."""
    lines = [(0, 1, LINE), (2, 1, LINE), (1, 3, 1e-5 + 1e-5j)]
    legs = [(1, p, None, w, 2) for p, w in enumerate(LOADS)]
    legs.append((3, 0, None, STEP, 2))
    legs += [
        (bus, p, None, -s / 3, 0) for bus, s in zip((0, 2), dispatch, strict=True) for p in range(3)
    ]
    feeder = feeder_of(4, lines, legs, phases=3, opened=["Line.1-3"])
    table = units("b0", "b2", impedance=0.015 + 0.15j, voltage_ki=5.86)
    network = reduce(feeder, table, islanded=True)
    return dc.simulate(network, events=[(0.01, "close", "Line.1-3")], until=1.4).traces


def test_a_single_phase_step_agrees_once_the_lines_have_settled(tmp_path, peer):
    peer("gridlabd")
    time, found = theirs(tmp_path)
    rest = found[:, np.searchsorted(time, -0.01)]
    traces = ours(rest[:, 3] + 1j * rest[:, 4])
    change = found - rest[:, None]

    def error(mine, other, since):
        later = (time > since) & (time < 1.3)
        mine = [np.interp(time[later], traces.time - 0.01, each - each[0]) for each in mine.T]
        return np.abs(mine - other[:, later]).max() / np.abs(other[:, later]).max()

    currents = np.vstack(change[:, :, :3].swapaxes(1, 2))
    pairs = (traces.current, currents), (traces.power.real, change[..., 3])
    pairs += ((traces.frequency, change[..., 5]),)
    early, late = ([error(*pair, since) for pair in pairs] for since in (0.0005, 0.05))
    print("of current, power and frequency:", np.round(early, 4), "and later", np.round(late, 4))
    assert np.abs(traces.current[0] - rest[:, :3].ravel()).max() < 0.005
    assert max(late) < 0.02
