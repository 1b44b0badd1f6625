from dataclasses import replace

import numpy as np
import opendss_scripts as scripts
import pytest
from grid_circuits import FOUR_WIRE, LINE, balanced, chain, ieee123

from droopcert.core.voltage_law import VoltageLaw
from droopcert.grid.powerflow import PowerFlow, PowerFlowError, solve
from droopcert.grid.reduction import reduce

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


def solve_many(feeder, power):
    """With a row for each step."""
    voltage, converged = PowerFlow(feeder).steps(power.T.astype(complex))
    return voltage.T, converged


def with_power(feeder, power):
    return replace(feeder, loads=replace(feeder.loads, power=power))


def far_end(admittance, power):
    """The upper root of V conj(y (1 − V)) = S."""
    drop = power * np.conj(1 / admittance)
    return 0.5 + np.sqrt(0.25 - drop.real - drop.imag**2) + 1j * drop.imag


@pytest.mark.parametrize("load", [0.0, 2 + 1j, -5.0, 11.5])
def test_two_buses_in_closed_form_up_to_the_nose(load):
    solved = solve(balanced(chain("ab"), {"b": load}))
    assert solved.voltage[1] == pytest.approx(far_end(LINE, load), abs=1e-12)


def test_past_the_nose_is_an_error():
    with pytest.raises(PowerFlowError, match="small does not converge"):
        solve(balanced(chain("ab"), {"b": 11.7}))


def test_no_source():
    with pytest.raises(PowerFlowError, match="no source"):
        solve(balanced(chain("ab"), sources=()))


def test_prescribed_voltages_stay():
    feeder = balanced(chain("ab"), {"b": 1}, prescribed=True)
    assert solve(feeder) is feeder


@pytest.mark.parametrize("switch", [1e8, -1e10j, 1e12 - 1e12j])
def test_accuracy_beside_a_switch(switch):
    lines = [("a", "b", 0.2 - 0.3j), ("b", "c", switch, "switch"), ("c", "d", 0.2 - 0.3j)]
    feeder = balanced(lines, {"d": 0.01})
    exact = far_end(1 / (2 / (0.2 - 0.3j) + 1 / switch), 0.01)
    assert solve(feeder).voltage[3] == pytest.approx(exact, abs=1e-11)
    voltage, _ = solve_many(with_power(feeder, np.zeros(1, complex)), np.array([[0.01]]))
    assert voltage[0, 3] == pytest.approx(exact, abs=1e-10)


def test_dead_nodes_keep_their_load_for_when_they_are_switched_in():
    whole = balanced(chain("abc"), {"b": 1, "c": 2 + 1j})
    whole = replace(whole, loads=replace(whole.loads, law=VoltageLaw.exponential([1, 2])))
    cut = solve(replace(whole, branches=replace(whole.branches, closed=np.array([True, False]))))
    assert cut.voltage[2] == 0
    woken, expected = solve(replace(cut, branches=whole.branches)), solve(whole)
    np.testing.assert_allclose(woken.voltage, expected.voltage, atol=1e-12)
    level = np.abs(woken.voltage[1:])
    np.testing.assert_allclose(woken.loads.power, [1, 2 + 1j] * level ** [1, 2], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mv_oberrhein", "case300"])
def test_a_flat_start_against_pandapower(name):
    """The first has transformers that shift, and the second generators that regulate."""
    import pandapower
    import pandapower.networks

    from droopcert.io.pandapower import read_feeder

    net = getattr(pandapower.networks, name)()
    feeder = read_feeder(net)
    flat = np.ones_like(feeder.voltage)
    regulating = feeder.loads.regulates
    flat[feeder.loads.node[regulating]] = np.abs(feeder.voltage[feeder.loads.node[regulating]])
    flat[feeder.source_nodes] = feeder.voltage[feeder.source_nodes]
    power = np.where(regulating, feeder.loads.power.real, feeder.loads.power)
    solved = solve(replace(with_power(feeder, power), voltage=flat))

    pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
    expected = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    np.testing.assert_allclose(solved.voltage[: len(expected)], expected, atol=1e-7)
    reactive = -solved.loads.power[regulating].imag.sum()
    assert reactive == pytest.approx(net.res_gen.q_mvar.sum(), abs=1e-4)
    imported = reduce(solved).origin.source_power
    assert imported.real == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-5)


def test_neutrals_and_a_floating_delta_against_opendss(tmp_path):
    light = scripts.read(tmp_path / "light", FOUR_WIRE.format(a=2))
    heavy = scripts.read(tmp_path / "heavy", FOUR_WIRE.format(a=40))
    raised = np.isin(light.loads.names, ["Load.a", "Load.pump"])
    power = np.where(raised, 20, 1) * light.loads.power
    solved = solve(with_power(light, power))
    np.testing.assert_allclose(solved.loads.power, heavy.loads.power, atol=1e-7)
    for voltage in (solved.voltage, solve_many(light, power[None])[0][0]):
        np.testing.assert_allclose(voltage, heavy.voltage, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["ieee342/Master.dss", "ckt24/master_ckt24.dss"])
def test_public_feeders_stay_where_opendss_left_them(corpus, name):
    from droopcert.io.opendss import read_feeder

    feeder = read_feeder(corpus / "feeders" / name)
    assert np.nanmax(np.abs(solve(feeder).voltage - feeder.voltage) / feeder.nominal) < 1e-5


def test_many_steps_are_the_single_steps():
    feeder = ieee123()
    power = feeder.loads.power * np.random.default_rng(0).uniform(
        -1, 2, (70, len(feeder.loads.node))
    )
    voltage, converged = solve_many(feeder, power)
    assert converged.all()
    for step in (0, 69):
        alone = solve(with_power(feeder, power[step])).voltage
        np.testing.assert_allclose(
            voltage[step] / feeder.nominal, alone / feeder.nominal, atol=1e-6
        )


def test_hard_steps_are_solved_and_impossible_ones_are_flagged():
    loads = np.array([1, 11.5, 11.7, -30, 0])
    voltage, converged = solve_many(solve(balanced(chain("ab"), {"b": 1})), loads[:, None])
    assert converged.tolist() == [True, True, False, True, True]
    assert np.isnan(voltage[2]).all()
    np.testing.assert_allclose(voltage[converged, 1], far_end(LINE, loads[converged]), atol=1e-9)


def test_steps_do_not_need_the_feeders_own_loads_to_converge():
    voltage, converged = solve_many(balanced(chain("ab"), {"b": 50}), np.array([[2.0]]))
    assert converged[0]
    assert voltage[0, 1] == pytest.approx(far_end(LINE, 2.0))


def test_a_generator_holds_its_voltage_at_every_step():
    feeder = balanced(chain("abc"), {"b": 1, "c": -0.5})
    feeder = solve(replace(feeder, loads=replace(feeder.loads, regulates=np.array([False, True]))))
    power = np.array([[0.2, -1], [3 + 1j, 0]])
    voltage, converged = solve_many(feeder, power)
    assert converged.all()
    np.testing.assert_allclose(np.abs(voltage[:, 2]), 1, atol=1e-12)
    drawn = -voltage * (feeder.admittance @ voltage.T).T.conj()
    np.testing.assert_allclose(drawn[:, 1:].real, power.real, atol=1e-8)
