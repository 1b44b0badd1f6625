"""What `modes` says of the full model, and the linear model that it exports."""

import math
import pickle

import numpy as np
import pytest
from microgrids import feeder_of, microgrid, two_units, units
from scipy import signal

import droopcert as dc
from droopcert.grid.reduction import reduce
from droopcert.report import modes as report
from droopcert.report.page import dumps


def test_the_weak_inverter_is_named():
    lines = [(0, 1, 0.01 + 0.02j), (1, 2, 0.01 + 0.02j)]
    table = units("b0", "b1", "b2", frequency_droop=[0.01, 0.01, 0.6], rating=[1, 1, 0.1])
    found = dc.modes(reduce(feeder_of(3, lines, [(1, 0, None, 0.5, 2)]), table, islanded=True))
    assert found.stability == "unstable"
    assert found.buses(0)[0] == "b2"
    assert found.participation.sum(axis=1) == pytest.approx(1)
    assert found.least_damping_ratio == found.damping_ratio.min() < 0
    assert found.droop_margin < 1


def test_the_loads_do_not_crowd_the_list():
    found = dc.modes(microgrid(3, unbalanced=True, exponent=0, kinds=["frequency"]))
    assert np.isclose(found.spectrum.values, -20).sum() > 6
    assert (found.load_share[1:] < 0.5).all()


def test_a_lossless_loop_is_never_stable():
    feeder = feeder_of(2, [(0, 1, 0.05j)], [])
    table = units("b0", "b1", impedance=0.1j, frequency_droop=1e-9, voltage_droop=0)
    found = dc.modes(reduce(feeder, table, islanded=True))
    assert found.stability == "undecided"
    assert math.isnan(found.droop_margin)


def test_a_model_with_no_state_is_stable():
    feeder = feeder_of(2, [(0, 1, 0.01 + 0.01j)], [])
    network = reduce(feeder, units("b0", filter=0), islanded=True)
    found = dc.modes(network)
    assert (found.stability, len(found.eigenvalues), found.droop_margin) == ("stable", 0, math.inf)
    run = dc.simulate(network, events=[(0, "power", "b1", -0.1)], until=1)
    assert run.traces.frequency[-1] == pytest.approx(60 * (1 - 0.001), abs=1e-3)


def test_the_exported_model_follows_a_small_step():
    network = microgrid(5, unbalanced=True, exponent=0, generators=True)
    found = dc.modes(network, model="full")
    assert np.linalg.eigvals(found.linear_model().A).real.max() == pytest.approx(
        found.eigenvalue.real
    )
    model, time = found.linear_model(["b2"]), np.linspace(0, 0.3, 601)
    assert (len(model.states), len(model.inputs)) == model.B.shape
    step = np.zeros((len(time), len(model.inputs)))
    step[:, [model.inputs.index(f"load_{unit}:b2") for unit in ("mw", "mvar")]] = 0.004, 0.002
    linear = signal.lsim(signal.StateSpace(*model), step, time)[1]
    run = dc.simulate(
        network, model="full", events=[(0, "power", "b2", -0.004 - 0.002j)], until=0.3
    )
    traces, plant, bus = run.traces, found.plant, network.inverter_names[0]
    outputs = {
        "p_mw": (traces.power - plant.power).real,
        "q_mvar": (traces.power - plant.power).imag,
        "frequency_hz": traces.frequency - 60,
        "voltage_pu": traces.voltage - plant.voltage,
    }
    # The trace of the voltage is a meter's, and the linear model's output is not.
    row = model.outputs.index(f"voltage_pu:{bus}")
    fine = np.linspace(0, 0.3, 30001)
    voltage = signal.lsim(signal.StateSpace(*model), np.tile(step[0], (len(fine), 1)), fine)[1]
    linear[:, row] = signal.lsim(([120], [1, 120]), voltage[:, row], fine)[1][::50]
    for name, values in outputs.items():
        expected = np.interp(time, run.time, values[:, 0])
        error = linear[:, model.outputs.index(f"{name}:{bus}")] - expected
        assert np.abs(error).max() < 0.02 * np.abs(expected).max()


def test_a_set_point_of_the_exported_model_raises_the_frequency_by_the_droop():
    a, b, c, d = model = dc.modes(two_units()).linear_model()
    gain = d - c @ np.linalg.solve(a, b)
    row, column = model.outputs.index("frequency_hz:b1"), model.inputs.index("set_mw:b0")
    assert gain[row, column] == pytest.approx(60 * 0.02 / 2, rel=1e-3)


def test_python_control_takes_the_names():
    import control

    feeder = feeder_of(2, [(0, 1, 0.01 + 0.01j)], [], phases=3)
    model = dc.modes(reduce(feeder, units("b0", "b1.2"))).linear_model("b1")
    system = control.ss(*model, states=model.states, inputs=model.inputs, outputs=model.outputs)
    assert system.find_output("p_mw:b1_2") == 1


def test_the_result_is_shown_and_stored():
    found = dc.modes(two_units())
    assert pickle.loads(pickle.dumps(found)).eigenvalue == found.eigenvalue
    assert "stable in the full model" in found._repr_html_()
    assert "2.305" in report.stability(found).rows[-1][1]
    assert report.inverters(found.plant, None).rows[1][2:5] == ("450", "0", "45.0%")
    assert '"frequency_droop_pct": 2.0' in dumps(report.full_document(found))
    assert "Stable" in found.plot().get_title("left")


def test_what_the_full_model_cannot_take_is_refused():
    arrays = dc.Network(from_bus=[0], to_bus=[1], g=1, b=1)
    with pytest.raises(dc.InputError, match="made from arrays"):
        dc.modes(arrays, damping=1, model="full")
    with pytest.raises(dc.InputError, match="no droop for the inverters at 1, 2"):
        dc.modes(dc.read("five-bus"), model="full")
    with pytest.raises(dc.InputError, match="no inverter has it"):
        dc.modes(dc.read("five-bus"), 1, voltage_droop=True, model="full")
    with pytest.raises(dc.InputError, match="nowhere"):
        dc.modes(two_units()).linear_model(["nowhere"])
