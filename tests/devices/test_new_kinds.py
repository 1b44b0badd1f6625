"""Kinds of device that no source file knows, through every analysis of the full model."""

import json
import runpy
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from microgrids import feeder_of, units
from scipy.integrate import solve_ivp

import droopcert as dc
from droopcert.core.limits import Bound
from droopcert.devices.device import Response, Source, State
from droopcert.devices.kinds import kinds
from droopcert.grid.reduction import reduce
from droopcert.numerics.trace import polar

EXAMPLES = Path(__file__).parents[2] / "examples"
VILLAGE, TABLE = EXAMPLES / "village.dss", EXAMPLES / "village-oscillators.csv"


@pytest.fixture
def oscillator():
    known = dict(kinds())
    yield runpy.run_path(str(EXAMPLES / "oscillator.py"))["Oscillator"]
    Source.KINDS.clear()
    Source.KINDS.update(known)


def village(**columns):
    return dc.read(VILLAGE, islanded=True, inverters=pd.read_csv(TABLE).assign(**columns))


@pytest.mark.slow
def test_one_file_among_the_devices_is_enough_for_every_command(tmp_path):
    package = shutil.copytree(Path(dc.__file__).parent, tmp_path / "droopcert")
    shutil.copy(EXAMPLES / "oscillator.py", package / "devices")

    def run(*arguments):
        command = [sys.executable, "-m", "droopcert", *map(str, arguments), "--json"]
        ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert ran.returncode == 0, ran.stdout + ran.stderr
        return json.loads(ran.stdout)

    site = VILLAGE, "--islanded", "--inverters", TABLE
    assert run("modes", *site)["stability"] == "stable"
    assert run("simulate", *site, "--events", EXAMPLES / "village-step.csv")["within_limits"]
    checked = run("check", *site, "--step-kw", 60, "--proof", "proof.json")
    assert checked["verdict"] == "certified"
    (package / "devices" / "oscillator.py").unlink()  # The verifier needs to know no device.
    assert run("verify", "proof.json")["claim"]["step_kw"] > 60


def test_an_oscillator_on_the_grid_follows_its_own_differential_equations(oscillator):
    coupling, line, omega = 0.03 + 0.15j, 0.02 + 0.04j, 120 * np.pi
    table = units("b0", impedance=coupling, active_power=0.4, reactive_power=0.1)
    network = reduce(feeder_of(1, [], [], grid=line), replace(table, kind=("oscillator",)))
    modes = dc.modes(network)
    power, terminal = modes.plant.power[0], modes.plant.voltage[0]
    current = power.conjugate() / terminal
    source, grid = terminal + coupling * current, terminal - line * current
    eta, total, wanted = table.frequency_droop[0] * omega, coupling + line, current / source

    def rates(_, state):
        """The law in its original form, for the phasor e and a current in the one R-L branch."""
        e, i = state[:2] + 1j * state[2:]
        de = eta * (1j * (wanted * e - i) + 10 * (1 - abs(e / source) ** 2) * e)
        di = omega / total.imag * (e - grid - total * i)
        return np.array([de.real, di.real, de.imag, di.imag])

    steady = np.array([source.real, current.real, source.imag, current.imag])
    slopes = [(rates(0, steady + h) - rates(0, steady - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    expected = np.sort_complex(np.linalg.eigvals(slopes))
    assert np.sort_complex(modes.spectrum.values) == pytest.approx(expected, rel=1e-5)

    run, turned = dc.simulate(network, start=[0.1], until=0.2), source * np.exp(0.1j)
    start = [turned.real, current.real, turned.imag, current.imag]
    path = solve_ivp(rates, (0, 0.2), start, t_eval=run.time, rtol=1e-9, atol=1e-11).y
    assert np.ptp(run.traces.current) > 0.3
    assert run.traces.current[:, 0] == pytest.approx(np.hypot(path[1], path[3]), abs=1e-3)


@pytest.mark.slow
def test_a_limit_of_the_devices_own_binds_everywhere(oscillator):
    network = village(max_power_pu=[0.4, None, None])
    result = dc.check(network)
    assert set(result.steps.limited_by) == {"power limit"}
    found = dc.stress(result)
    assert found.limited_by == "power limit"
    assert 0.95 < found.ratio < 1
    assert "B1 (hall) exceeds its power limit" in found.run.limits.reason

    tight = village(max_power_pu=[0.25, None, None])
    assert "outside its power limit" in dc.check(tight).reason
    profile = pd.DataFrame({"time": range(12), "load": np.linspace(0.5, 1.6, 12)})
    study = dc.study(network, profile=profile, workers=1)
    assert not study.certified
    assert "outside its power limit" in study.reason


@pytest.mark.slow
def test_time_steps_are_bounded_for_any_kind(oscillator):
    profile = pd.DataFrame({"time": range(40), "load": np.linspace(0.9, 1.1, 40)})
    network = village()
    ranking = dc.study(network, profile=profile, workers=1).standing
    assert ranking.bounded.sum() > 15
    exact = dc.modes(network).least_damping_ratio
    assert 0.75 * exact < ranking.damping_ratio[ranking.bounded].min() < exact


@pytest.mark.slow
def test_its_columns_are_written_back(oscillator, tmp_path):
    dc.write_settings(tmp_path / "out.csv", dc.design(village(amplitude_gain=[8, None, 12])))
    again = dc.read(VILLAGE, islanded=True, inverters=tmp_path / "out.csv").inverters
    assert again.kind == ("oscillator", "grid-forming", "oscillator")
    np.testing.assert_equal(again.own["amplitude_gain"], [8, np.nan, 12])


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"kind": "flywheel"}, "found 'flywheel'; it must be .*grid-forming.* oscillator"),
        ({"filter_ms": 20}, "column filter_ms: .* only grid-forming has it"),
        ({"amplitude_gain": 5}, "column amplitude_gain: .* only oscillator has it"),
        ({"max_power_pu": [-1, None, None]}, "it must be above zero"),
    ],
)
def test_a_table_that_mixes_up_kinds_is_refused(oscillator, columns, said):
    with pytest.raises(dc.InputError, match=said):
        village(**columns)


def test_initial_values_that_are_no_steady_state_certify_nothing(oscillator):
    class Careless(oscillator):
        def initialize(self, terminal):
            return super().initialize(terminal) | {"reactive": 0.0}

    with pytest.raises(dc.InternalError, match="no steady state"):
        dc.check(village())


def test_a_phasor_state_survives_a_change_of_frame(oscillator, monkeypatch):
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Filtered(oscillator):
        """Droop on a current that is filtered in the frame of the nominal frequency."""

        def states(self):
            return super().states()[0], State("current")

        def initialize(self, terminal):
            values = super().initialize(terminal)
            return values | {"current": terminal.mean(terminal.current * values["phases"].conj())}

        def equations(self, x, terminal):
            source = polar(x.magnitude, x.angle - terminal.frame_angle)
            power = (source * x.current.conj()).real
            measured = terminal.mean(terminal.current * x.phases.conj())
            rates = {
                "angle": self.droop * self.omega * (x.set_power - power),
                "current": (measured - x.current) / 0.01 - 1j * terminal.frame_speed * x.current,
            }
            return Response(rates, x.phases * source, {"active power": power})

    def frequency():
        run = dc.simulate(village(), events=[(0.0, "power", "farm", -0.06)], until=1)
        return np.interp(np.linspace(0, 1, 200), run.time, run.traces.frequency[:, 0])

    once = frequency()
    monkeypatch.setattr("droopcert.full.integrator._FAR", 0.001)
    assert np.ptp(once) > 0.05
    assert frequency() == pytest.approx(once, abs=2e-4)


def limited(oscillator, *own, read=lambda x, power: {}):
    """Makes the oscillator one with these limits of its own, on `read` or on its active power."""

    class Limited(oscillator):
        def equations(self, x, terminal):
            response = super().equations(x, terminal)
            more = read(x, response.readings["active power"])
            return response._replace(readings=response.readings | more)

        def limits(self, *bands):
            return [*Source.limits(self, *bands), *own]


def test_a_real_reading_below_a_low_of_zero_fails_a_study(oscillator):
    limited(oscillator, Bound("floor", "drawn", "pu", 0, 5), read=lambda x, p: {"drawn": -p})
    profile = pd.DataFrame({"time": range(3), "load": [0.9, 1, 1.1]})
    for found in dc.check(village()), dc.study(village(), profile=profile, workers=1):
        assert "outside its floor of 0 to 5" in found.reason


@pytest.mark.slow
@pytest.mark.parametrize("ends", [(0.9, np.inf), (-np.inf, -1), (0.9, 0.8), (1, 1)])
def test_a_limit_that_is_no_range_about_its_origin_is_refused(oscillator, ends):
    limited(oscillator, Bound("range", "active power", "pu", *ends))
    for analysis in dc.check, dc.study, lambda net: dc.simulate(net, until=0.01).within_limits:
        with pytest.raises(dc.InputError, match=r"the range of B1 \(hall\) is from"):
            analysis(village())


@pytest.mark.parametrize(
    ("bound", "read", "said"),
    [
        (("current", "pu", 0.15, 1.5), lambda x, p: {}, "can have no `low`"),
        (("power", "pu", 0, 1), lambda x, p: {"power": p}, "needs another name"),
        (("angle", "rad", -0.5, 0.5), lambda x, p: {"angle": x.angle}, "drifts with its island"),
    ],
)
def test_a_limit_that_would_go_untested_certifies_nothing(oscillator, bound, read, said):
    limited(oscillator, Bound("own", *bound), read=read)
    with pytest.raises(TypeError, match=said):
        dc.check(village())


def test_a_device_cannot_drop_the_limits_of_every_source(oscillator):
    class Forgetful(oscillator):
        def limits(self, *bands):
            return super().limits(*bands)[-1:]

    with pytest.raises(TypeError, match="leave out the current limit"):
        dc.check(village())


def test_limits_of_one_name_are_each_simulated_on_their_own_reading(oscillator):
    bounds = Bound("dc", "active power", "pu", -5, 5), Bound("dc", "twice", "pu", -0.4, 0.4)
    limited(oscillator, *bounds, read=lambda x, p: {"twice": 2 * p})
    run = dc.simulate(village(), events=[(0.0, "power", "farm", -0.01)], until=0.05)
    assert "exceeds its dc" in run.limits.reason
    assert run.utilisation()["dc"] > 1
