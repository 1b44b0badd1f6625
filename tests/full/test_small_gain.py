"""`check`, `design`, `stress` and `pareto` in the full model."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from microgrids import feeder_of, microgrid, two_units, units

import droopcert as dc
from droopcert.core.case import Change
from droopcert.full.certificate import stress
from droopcert.full.droop import with_factor
from droopcert.grid.reduction import changed, reduce
from droopcert.numerics.search import passing_ranges

LINES = [(0, 1, 0.02 + 0.03j), (1, 2, 0.03 + 0.02j)]


def island(table, load=0.6, exponent=2):
    return reduce(feeder_of(3, LINES, [(1, 0, None, load, exponent)]), table, islanded=True)


def with_table(network, table):
    return reduce(network.origin.feeder, table, islanded=network.origin.islanded)


class TestCheck:
    def test_the_frequency_band_allows_what_the_droop_says(self):
        """Two units of 1 MVA with 4% droop fall by 0.2% under 0.1 MW, once they share it."""
        result = dc.check(island(units("b0", "b2", frequency_droop=0.04)), frequency_band=0.002)
        assert set(result.steps.limited_by) == {"frequency band"}
        assert 0.07 < result.steps.size.max() < 0.102

    def test_the_rating_binds_once_settled_and_the_current_limit_at_once(self):
        tight, ample = (dc.check(island(units("b0", current_limit=k))) for k in (1, 3))
        assert (tight.steps.limited_by[0], ample.steps.limited_by[0]) == ("current limit", "rating")
        assert tight.step < ample.step
        assert ample.steps.size[0] == pytest.approx(1 - ample.plant.loading[0], rel=0.05)

    @pytest.mark.slow
    def test_a_step_is_certified_up_to_the_least_over_the_buses(self):
        network = microgrid(1, unbalanced=True, exponent=0)
        largest = dc.check(network, model="full")
        assert largest.step == largest.steps.size.min()
        assert dc.check(network, model="full", step=largest.step).certified
        refused = dc.check(network, model="full", step=1.02 * largest.step)
        assert (refused.verdict, refused.step) == ("not certified", largest.step)
        assert "kW is not proved" in refused.reason

    def test_a_lagging_step_is_smaller(self):
        network = island(units("b0", "b2"))
        assert dc.check(network, step_pf=0.7).step < 0.8 * dc.check(network).step

    @pytest.mark.parametrize(
        ("changes", "options", "said"),
        [
            ({"rating": 0.25}, {}, "the inverter at b"),
            ({"current_limit": 0.2}, {}, "with a current limit of 0.2"),
            ({}, {"voltage_band": 0.001}, "outside the voltage band"),
            ({}, {"damping_ratio": 0.9}, "below the 0.9 asked for"),
        ],
    )
    def test_what_fails_is_named(self, changes, options, said):
        result = dc.check(island(units("b0", "b2", **changes)), **options)
        assert result.verdict == "not certified"
        assert said in result.reason

    def test_an_unstable_model_has_its_eigenvalue(self):
        result = dc.check(two_units(0.05))
        assert (result.verdict, result.step) == ("unstable", 0)
        assert result.eigenvalue == pytest.approx(7.7 + 304.5j, abs=0.06)

    def test_a_marginal_model_is_not_certified_by_luck(self):
        table = units("b0", "b1", impedance=0.1j, frequency_droop=1e-9, voltage_droop=0)
        result = dc.check(reduce(feeder_of(2, [(0, 1, 0.05j)], []), table, islanded=True))
        assert (result.verdict, result.step) == ("not certified", 0)
        assert "marginal" in result.reason

    @pytest.mark.slow
    def test_the_step_vanishes_at_the_droop_margin(self):
        near, far = (dc.check(two_units(0.02 * factor)) for factor in (2.3, 1))
        assert near.step < far.step / 10

    @pytest.mark.slow
    @pytest.mark.parametrize("filter_", [0.002, 0.02, 0.05])
    def test_modes_that_coincide_do_not_spoil_the_step(self, filter_):
        """Each load has a mode at 20 per second, and so has a filter of 50 ms."""
        legs = [(bus, p, None, 0.05, 0) for bus in (1, 2) for p in range(3)]
        feeder, sizes = feeder_of(3, LINES, legs, phases=3), []
        for droop in np.geomspace(0.001, 0.01, 6):
            table = units("b0", frequency_droop=droop, filter=filter_)
            sizes.append(dc.check(reduce(feeder, table, islanded=True)).step)
        assert min(sizes) > 0.95 * max(sizes) > 0.3

    @pytest.mark.parametrize(
        ("options", "said"),
        [
            ({"radius": 0.1}, "Use step"),
            ({"rate": 1}, "Use damping_ratio"),
            ({"method": "eip"}, "only small-gain"),
            ({"step": -1}, "step"),
            ({"step_pf": 0}, "power factor"),
            ({"damping_ratio": 3}, "3% is 0.03"),
            ({"model": "angle"}, "full model"),
        ],
    )
    def test_bad_arguments_are_refused(self, options, said):
        for function in (dc.check, dc.design, dc.study):
            with pytest.raises(dc.InputError, match=said):
                function(two_units(), **options)

    def test_the_angle_model_refuses_a_step(self):
        for function in (dc.check, dc.design, dc.study):
            with pytest.raises(dc.InputError, match=r'step means nothing.*model="full"'):
                function(dc.read("five-bus"), step=0.1)

    def test_the_result_is_shown_and_stored(self):
        result = dc.check(two_units())
        assert pickle.loads(pickle.dumps(result)).step == result.step
        assert "kW at any bus" in result._repr_html_()
        assert result.to_frame()["kw"].min() == pytest.approx(1000 * result.step)


class TestDesign:
    def test_without_a_step_it_stops_at_the_damping_ratio(self):
        plan = dc.design(two_units(), damping_ratio=0.01)
        ratios = [
            dc.modes(two_units(0.02 * plan.factor * k)).least_damping_ratio for k in (1, 1.02)
        ]
        assert ratios[0] >= 0.01 > ratios[1]
        assert "damping ratio" in plan.above

    @pytest.mark.slow
    def test_the_range_is_that_which_check_accepts(self):
        network = island(units("b0", "b2", frequency_droop=[0.01, 0.02]), exponent=0)
        plan = dc.design(network, step=0.3, frequency_band=0.005)
        ((low, high),) = plan.ranges

        def passes(factor):
            tried = with_table(network, with_factor(network.inverters, factor))
            return dc.check(tried, step=0.3, frequency_band=0.005, damping_ratio=0.03).certified

        assert [passes(k) for k in (low, math.sqrt(low * high), high)] == [True] * 3
        assert not passes(1.03 * high)
        assert plan.plant.table.frequency_droop == pytest.approx(high * np.array([0.01, 0.02]))

    @pytest.mark.slow
    def test_a_fixed_inverter_keeps_its_droop(self):
        table = replace(units("b0", "b2"), fixed=np.array([True, False]))
        plan = dc.design(island(table), step=0.2)
        assert plan.plant.table.frequency_droop == pytest.approx([0.01, 0.01 * plan.factor])
        again = dc.check(island(plan.plant.table), step=0.2)
        assert (again.certified, again.step) == (True, pytest.approx(plan.step, rel=2e-3))
        with pytest.raises(dc.InputError, match="every inverter is fixed"):
            dc.design(island(replace(table, fixed=np.array([True, True]))))

    def test_angle_droop_keeps_its_time_constant_and_its_bounds(self):
        network = microgrid(1, kinds=["angle"])
        table = replace(network.inverters, min_damping=network.inverters.damping / 1.5)
        plan = dc.design(with_table(network, table), model="full", damping_ratio=0)
        assert plan.factor == pytest.approx(1.5)
        assert plan.plant.table.tau / plan.plant.table.damping == pytest.approx(
            table.tau / table.damping
        )

    @pytest.mark.slow
    def test_an_impossible_step_says_what_can_be_had(self):
        plan = dc.design(island(units("b0", "b2")), step=5.0)
        assert (plan.verdict, plan.ranges) == ("not certified", ())
        assert plan.step >= dc.check(island(units("b0", "b2"))).step
        assert all(
            part in plan.reason for part in ("no droop meets", "limited by the current limit")
        )

    @pytest.mark.slow
    @pytest.mark.parametrize("column", ["frequency_droop_pct", "frequency_droop_hz"])
    def test_the_table_is_written_in_its_own_terms_and_check_accepts_it(self, column, tmp_path):
        lines = pd.DataFrame({"from": ["a"], "to": ["b"], "r": 0.02, "x": 0.02})
        table = pd.DataFrame({"bus": ["a", "b"], "rating_kva": 500, "x_pu": 0.15, column: 0.5})
        plan = dc.design(dc.read(lines, inverters=table.assign(x_over_r=8), frequency=50), step=0.3)
        dc.write_settings(tmp_path / "out.csv", plan)
        written = pd.read_csv(tmp_path / "out.csv")
        assert written[column].tolist() == pytest.approx([0.5 * plan.factor] * 2)
        assert not {"damping", "gain", "tau"} & set(written)
        network = dc.read(lines, inverters=tmp_path / "out.csv", frequency=50)
        assert dc.check(network, step=0.3, damping_ratio=0.03).certified

    def test_the_search_finds_a_window_between_its_strides_and_a_second_range(self):
        def narrow(value):
            return (min(0.1 - abs(math.log(value / 2.9)), 0),)

        ((low, high),), best = passing_ranges(narrow, (0,), 0.01, 100)
        assert (low, high, best) == pytest.approx((2.624, 3.205, 3.205), rel=0.012)
        ranges, _ = passing_ranges(lambda x: (not 0.3 < x < 3,), (True,), 0.01, 100)
        assert np.ravel(ranges) == pytest.approx([0.01, 0.3, 3, 100], rel=0.012)


class TestStress:
    def test_it_finds_the_step_that_passes_the_limit(self):
        result = dc.check(network := island(units("b0", "b2")))
        found = dc.stress(result)
        assert 0.9 < found.ratio < 1
        for factor, kept in ((0.99, True), (1, False)):
            events = [(0, "power", found.bus, -factor * found.bound)]
            assert dc.simulate(network, events=events, until=2).within_limits is kept

    def test_a_breach_inside_a_certificate_is_loud(self):
        result = dc.check(island(units("b0", "b2")))
        false = replace(result, steps=replace(result.steps, size=1.2 * result.steps.size))
        with pytest.raises(dc.InternalError, match="is certified, and in simulation it fails"):
            stress.stress_full(false)

    def test_it_needs_a_proved_step(self):
        with pytest.raises(dc.InputError, match="a mode grows"):
            dc.stress(dc.check(two_units(0.05)))


@pytest.mark.slow
def test_the_front_and_the_map_are_those_of_check_and_modes():
    front = dc.pareto(two_units(), factors=[0.5, 1, 2.5])
    assert front.step[:2] == pytest.approx([dc.check(two_units(k)).step for k in (0.01, 0.02)])
    assert list(front.verdicts) == ["certified", "certified", "unstable"]
    for row, column in ((0, 0), (6, 2), (8, 5)):
        droops = 0.02 * front.map_factor[column], 0.05 * front.map_voltage_factor[row]
        expected = dc.modes(two_units(droops[0], voltage_droop=droops[1])).least_damping_ratio
        assert front.map_damping_ratio[row, column] == pytest.approx(expected, rel=1e-6)
    assert (front.map_damping_ratio < 0).any()


@pytest.mark.slow
def test_a_phase_that_is_cut_takes_no_part_of_a_step():
    """With one regulator of IEEE 123 out, induction alone keeps its phase alive downstream."""
    table = units("13", "47", rating=3.0, current_limit=3.0)
    network = dc.read("ieee123", inverters=table)
    regulator = network.origin.feeder.branch_lookup.find("Transformer.reg4a")
    cut = dc.check(changed(network, Change(opened=(regulator,))), voltage_band=0.2)
    assert "88" not in cut.to_frame()["bus"].tolist()
    assert cut.step > 0.3
