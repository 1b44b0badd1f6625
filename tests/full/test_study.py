"""Studies in the full model, against `check`, `modes` and `simulate` on models edited by hand."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from microgrids import units

import droopcert as dc
from droopcert.full.study import screening
from droopcert.full.study.neighbourhood import Neighbourhood

EXAMPLES = Path(__file__).parents[2] / "examples"
LINES = {"l1": ("a", "b"), "l2": ("b", "c"), "l3": ("c", "d"), "l4": ("d", "a"), "l5": ("c", "e")}


class Ring:
    """A seeded unbalanced ring with a spur, written again for each edit."""

    def __init__(self, folder, seed, *, islanded=True, **settings):
        rng = np.random.default_rng(seed)
        self.path, self.islanded = folder / "ring.dss", islanded
        self.lengths, self.kw = rng.uniform(0.3, 1.5, 5), rng.uniform(30, 90, (5, 3))
        usual = {"rating_kva": rng.uniform(900, 1300, 3), "x_pu": 0.15, "x_over_r": 8}
        usual |= {"frequency_droop_pct": rng.uniform(0.5, 2, 3), "voltage_droop_pct": 5}
        usual |= {"filter_ms": 20, "current_limit_pu": 1.5, "voltage_ki": [0, 5, 0]}
        self.table = pd.DataFrame({"bus": list("abd")} | usual | settings)

    def network(self, out="", load=1.0, islanded=None):
        text = ["new circuit.c basekv=4.16 bus1=a mvasc3=100 mvasc1=90"]
        for (name, (one, other)), km in zip(LINES.items(), self.lengths, strict=True):
            wire = f"r1=.2 x1=.3 r0=.5 x0=.9 c1=0 c0=0 length={km} enabled={out != name}"
            text.append(f"new line.{name} bus1={one} bus2={other} {wire}")
        for (k, p), kw in np.ndenumerate(self.kw * load):
            law = f"kv=2.4 kw={kw} pf=.95 vminpu=.6 vmaxpu=1.4"
            text.append(f"new load.n{k}{p} bus1={'abcde'[k]}.{p + 1} phases=1 {law}")
        text += ["set voltagebases=[4.16] tolerance=1e-9", "calcv", "solve"]
        self.path.write_text("\n".join(text), encoding="ascii")
        islanded = self.islanded if islanded is None else islanded
        return dc.read(self.path, islanded=islanded, inverters=self.table[self.table.bus != out])


def multipliers(values):
    return pd.DataFrame({"time": range(len(values)), "load": values})


@pytest.mark.parametrize(("seed", "islanded"), [(0, True), (1, False)])
@pytest.mark.slow
def test_each_outage_is_check_and_simulate_on_the_edited_model(seed, islanded, tmp_path):
    ring = Ring(tmp_path, seed, islanded=islanded)
    intact = ring.network()
    rows = dc.study(intact, outages=True, step=0.1, workers=1).to_frame().set_index("scenario")
    edits = {f"Line.{name} out": ({"out": name}, ("trip", name)) for name in LINES}
    edits |= {f"inverter {bus} out": ({"out": bus}, ("leave", bus)) for bus in "abd"}
    edits |= {} if islanded else {"grid out (island)": ({"islanded": True}, ("island",))}
    assert list(rows.index) == ["intact", *edits]
    for name, (edit, event) in edits.items():
        row, by_hand = rows.loc[name], dc.check(ring.network(**edit))
        assert row.loading_pct == pytest.approx(100 * by_hand.plant.loading.max(), abs=0.01), name
        assert row.damping_ratio == pytest.approx(by_hand.damping_ratio, rel=1e-4)
        assert row.step_kw == pytest.approx(1000 * by_hand.step, rel=3e-3)
        run = dc.simulate(intact, events=[(0.01, *event)], until=10)
        assert row.survives is run.within_limits is True
        traces = run.traces
        assert row.peak_loading_pct == pytest.approx(100 * np.nanmax(traces.loading), abs=0.3)
        assert row.min_frequency_hz == pytest.approx(np.nanmin(traces.frequency), abs=2e-3)
        assert row.max_frequency_hz == pytest.approx(np.nanmax(traces.frequency), abs=2e-3)
        assert row.min_voltage_pu == pytest.approx(np.nanmin(traces.voltage), abs=2e-3)


@pytest.mark.slow
def test_a_step_of_a_profile_is_the_model_with_that_load(tmp_path):
    ring, loads = Ring(tmp_path, 2), np.linspace(0.3, 1.4, 60)
    found = dc.study(ring.network(), profile=multipliers(loads), workers=1)
    assert found.standing.bounded.sum() > 30
    assert not found.standing.bounded[found.standing.critical].any()
    for step in (0, 17, 44):
        by_hand = dc.modes(ring.network(load=loads[step]))
        assert found.standing.loading[step] == pytest.approx(by_hand.plant.loading.max(), abs=1e-4)
        assert found.standing.damping_ratio[step] <= by_hand.least_damping_ratio + 1e-6


def exactly(network, monkeypatch, **options):
    """The same study, with an eigenproblem for each step."""
    with monkeypatch.context() as patch:
        patch.setattr(screening, "_WORTHWHILE", 10**9)
        return dc.study(network, workers=1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("islanded", [True, False])
def test_200_steps_of_a_year_have_their_modes_within_the_bounds(islanded, monkeypatch):
    hour, rng = np.arange(8760), np.random.default_rng(0)
    day, season = np.sin(hour * np.pi / 12), np.cos(hour * np.pi / 4380)
    load = 0.65 + 0.2 * day + 0.1 * season + 0.02 * rng.standard_normal(8760)
    network = dc.read("ieee123", islanded=islanded, inverters="ieee123-microgrid")
    year = dc.study(network, profile=multipliers(load), workers=1).standing
    assert year.bounded.mean() > 0.97
    some = rng.choice(np.flatnonzero(year.bounded), 200, replace=False)
    exact = exactly(network, monkeypatch, profile=multipliers(load[some])).standing
    assert not exact.bounded.any()
    assert (year.damping_ratio[some] <= exact.damping_ratio).all()
    assert (year.damping_ratio[some] > 0.7 * exact.damping_ratio).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_near_the_edge_the_same_steps_fail_as_with_their_own_eigenvalues(
    seed, tmp_path, monkeypatch
):
    ring, rng = Ring(tmp_path, seed), np.random.default_rng(seed)
    ring.table["frequency_droop_pct"] *= 0.9 * dc.modes(ring.network()).droop_margin
    network, swing = ring.network(), np.linspace(20, 500, 150)
    profile = pd.DataFrame({"time": range(150), "c": swing, "e": rng.permutation(swing) / 20 - 10})
    ratios = exactly(network, monkeypatch, profile=profile).standing.damping_ratio
    found = dc.study(network, profile=profile, damping_ratio=np.median(ratios), workers=1)
    assert (found.standing.damping_ratio <= ratios + 1e-9).all()
    assert np.array_equal(found.standing.fails, ratios < np.median(ratios))


def test_a_bound_that_an_exact_value_contradicts_is_loud(tmp_path, monkeypatch):
    make = Neighbourhood.__init__

    def hopeful(self, *given):
        make(self, *given)
        self.bound *= 2

    monkeypatch.setattr(Neighbourhood, "__init__", hopeful)
    with pytest.raises(dc.InternalError, match="outside their bound"):
        dc.study(Ring(tmp_path, 0).network(), profile=multipliers(np.linspace(0.9, 1, 30)))


@pytest.mark.slow
def test_an_overload_in_one_outage_comes_first_and_withholds_the_verdict(tmp_path):
    network = Ring(tmp_path, 0, rating_kva=[900, 400, 300], frequency_droop_pct=1).network()
    assert dc.study(network).certified
    found = dc.study(network, outages=True, workers=1)
    assert (found.verdict, found.critical[0]) == ("not certified", "inverter a out")
    assert found.to_frame().set_index("scenario").survives["inverter a out"] is False


@pytest.mark.slow
def test_a_transient_alone_can_withhold_it(tmp_path):
    network = Ring(tmp_path, 0, frequency_droop_pct=2).network()
    options = {"outages": True, "frequency_band": 0.002, "workers": 1}
    found = dc.study(network, **options)
    assert "in its transient" in found.reason
    assert "frequency band" in found.reason
    unsimulated = dc.study(network, passages=False, **options)
    assert unsimulated.certified
    assert "transient" in found.covers[-1]
    assert "transient" not in " ".join(unsimulated.covers)


@pytest.mark.slow
def test_one_unstable_step_among_many_is_found(tmp_path):
    ring = Ring(tmp_path, 0, rating_kva=3000)
    ring.table["frequency_droop_pct"] *= dc.modes(ring.network()).droop_margin
    growth = {load: dc.modes(ring.network(load=load)).eigenvalue.real for load in (0.2, 2)}
    safe, unsafe = sorted(growth, key=growth.get)
    loads = np.insert(np.linspace(0.97, 1.03, 40) * safe, 13, unsafe)
    found = dc.study(ring.network(), profile=multipliers(loads), workers=1)
    assert (found.verdict, np.flatnonzero(found.standing.fails).tolist()) == ("unstable", [13])
    assert found.eigenvalue.real == pytest.approx(growth[unsafe], rel=1e-3)


def test_a_step_with_no_operating_point_is_listed_and_never_passed(tmp_path):
    table = {"bus": ["hall", "mill"], "rating_kva": 200, "frequency_droop_pct": 1, "x_pu": 0.15}
    network = dc.read(EXAMPLES / "village.dss", inverters=pd.DataFrame(table).assign(x_over_r=8))
    found = dc.study(network, profile=pd.DataFrame({"time": range(5), "farm": [1, 2, 1e5, 3, 4]}))
    assert found.verdict == "not certified"
    assert [failure.label for failure in found.failures] == ["2"]
    assert found.critical[0] == "2"


@pytest.mark.slow
def test_a_simulation_that_fails_is_listed_and_never_passed(tmp_path, monkeypatch):
    monkeypatch.setattr("droopcert.numerics.exponential._SHORTEST", 1.0)
    found = dc.study(Ring(tmp_path, 0).network(), outages=True, workers=1)
    assert found.verdict == "not certified"
    assert len(found.standing.unsimulated) == 8


@pytest.mark.slow
def test_a_design_is_the_largest_droop_that_the_study_accepts(tmp_path):
    ring = Ring(tmp_path, 3)
    options = {"outages": True, "frequency_band": 0.01, "damping_ratio": 0.03, "workers": 1}
    found = dc.study(ring.network(), design=True, **options)
    assert found.certified
    assert pickle.loads(pickle.dumps(found)).factor == found.factor
    dc.write_settings(tmp_path / "out.csv", found)
    ring.table = pd.read_csv(tmp_path / "out.csv")
    assert dc.study(ring.network(), **options).certified
    ring.table["frequency_droop_pct"] *= 1.03
    assert "frequency band" in dc.study(ring.network(), **options).reason


@pytest.mark.slow
def test_one_proof_holds_every_distinct_scenario(tmp_path):
    network, path = Ring(tmp_path, 0).network(), tmp_path / "proof.json"
    found = dc.study(network, profile=multipliers([0.5, 1, 0.5, 1]), step=0.2, workers=1)
    dc.write_proof(path, found)
    checked = dc.verify(path)
    assert (checked.holds, checked.cases) == (True, 2)
    assert checked.claim.step_kw == pytest.approx(1000 * found.steps.min())
    with pytest.raises(dc.InputError, match="none was asked for"):
        dc.write_proof(path, dc.study(network))
    refused = dc.study(network, profile=multipliers([0.5, 1]), step=found.steps.mean(), workers=1)
    assert refused.standing.fails.tolist() == [False, True]


@pytest.mark.slow
def test_other_processes_give_the_same_table(tmp_path, monkeypatch):
    network = Ring(tmp_path, 0).network()
    options = {"outages": True, "profile": multipliers(np.linspace(0.8, 1, 8))}
    alone = dc.study(network, workers=1, **options).to_frame()
    monkeypatch.setattr("droopcert.fleets.pool.PATIENCE", 0.0)
    pd.testing.assert_frame_equal(dc.study(network, workers=2, **options).to_frame(), alone)


@pytest.mark.slow
def test_a_fleet_has_a_row_a_table_and_a_proof_for_each_feeder(tmp_path):
    options = {"inverters": EXAMPLES / "village-batteries.csv", "islanded": True, "step": 0.02}
    found = dc.fleet([EXAMPLES / "village.dss"], tmp_path, workers=1, **options)
    ((row,), _) = found.rows, found.plot()
    assert (row.verdict, row.model, row.margin_deg) == ("certified", "full", None)
    assert dc.verify(tmp_path / row.name / "proof.json").claim.step_kw == row.step_kw > 20
    assert dc.fleet([EXAMPLES / "village.dss"], tmp_path, workers=1, **options).reused


@pytest.mark.slow
def test_a_scenario_with_no_steady_state_is_listed_from_another_process_too(tmp_path, monkeypatch):
    monkeypatch.setattr("droopcert.fleets.pool.PATIENCE", 0.0)
    network = dc.read("ieee123", islanded=True, inverters=units("13", rating=5, voltage_droop=5))
    options = {"profile": multipliers([0.6, 1.4]), "step": 0}
    alone, spread = (dc.study(network, workers=count, **options) for count in (1, 2))
    assert (alone.verdict, len(alone.failures)) == ("not certified", 2)
    assert "no steady state" in alone.failures[0].cause
    assert spread.failures == alone.failures


@pytest.mark.slow
@pytest.mark.parametrize("islanded", [True, False])
def test_a_voltage_set_point_is_kept_in_every_step_and_outage(tmp_path, islanded):
    given = {"voltage_pu": [1.0, 1.0, 1.01], "q_kvar": [0, 50, 0], "voltage_droop_pct": 2}
    ring, loads = Ring(tmp_path, 0, islanded=islanded, **given), [0.3, 1.0, 1.6]
    profile = multipliers(loads)
    found = dc.study(ring.network(), profile=profile, outages=True, passages=False, workers=1)
    for out, name in (("", "intact"), ("l1", "Line.l1 out")):
        rows = [k for k, label in enumerate(found.labels) if label.startswith(name)]
        by_hand = [dc.modes(ring.network(out, load)).plant.loading.max() for load in loads]
        assert found.standing.loading[rows] == pytest.approx(by_hand, rel=1e-6)


def village(**columns):
    usual = {"frequency_droop_pct": 5, "voltage_droop_pct": 5, "filter_ms": 10, "x_pu": 0.15}
    return pd.DataFrame(usual | {"x_over_r": 5, "current_limit_pu": 1.5} | columns)


def test_angle_droop_with_a_voltage_set_point_is_refused_where_it_would_move():
    table = village(bus=["hall"], rating_kva=100, damping=1, voltage_pu=1.0)
    net = dc.read(EXAMPLES / "village.dss", inverters=table.drop(columns="frequency_droop_pct"))
    with pytest.raises(dc.InputError, match="Give its q_kvar instead"):
        dc.study(net, model="full", outages=True)


@pytest.mark.slow
def test_the_peak_is_simulated_though_no_inverter_is_most_loaded_there():
    table = village(bus=["hall", "hall #2"], rating_kva=[285, 30], p_kw=[0, -22])
    profile = multipliers([0.2, 0.4, 0.6, 0.8, 1, 1.2, 1.5])
    net = dc.read(EXAMPLES / "village.dss", inverters=table)
    peak, day = (dc.study(net, profile=p, outages=True, workers=1) for p in (profile[6:], profile))
    assert not peak.certified
    assert not day.certified
    assert day.to_frame()["min_frequency_hz"].min() == pytest.approx(48.88, abs=0.01)


@pytest.mark.slow
def test_an_outage_that_cannot_be_simulated_fails_in_other_processes_too(tmp_path, monkeypatch):
    """Its cause is known at once, while the scenario's eigenvalues are still being solved."""
    monkeypatch.setattr("droopcert.fleets.pool.PATIENCE", 0.0)
    (path := tmp_path / "joined.dss").write_text(
        "New Circuit.c basekv=0.4 bus1=a\n"
        "New Line.s bus1=a bus2=b switch=yes r1=0 r0=0 x1=1e-9 x0=1e-9\n"
        "New Load.l bus1=b kv=0.4 kw=50 kvar=5\nSet voltagebases=[0.4]\nCalcv\n",
        encoding="utf-8",
    )
    table = pd.DataFrame({"bus": ["a", "b"], "rating_kva": 300, "damping": 5, "tau": 1})
    net = dc.read(path, islanded=True, inverters=table)
    options = {"profile": multipliers(np.linspace(0.9, 1, 8)), "outages": True, "model": "full"}
    alone, spread = (dc.study(net, workers=count, **options).standing for count in (1, 2))
    assert any("joined into one" in reason for reason in alone.reasons.values())
    assert spread.reasons == alone.reasons


def test_a_blackout_fails_with_no_simulation():
    table = village(bus=["hall"], rating_kva=150)
    net = dc.read(EXAMPLES / "village.dss", islanded=True, inverters=table)
    found = dc.study(net, outages=True, passages=False, workers=1)
    assert not found.certified
    assert "no inverter is left" in found.reason
