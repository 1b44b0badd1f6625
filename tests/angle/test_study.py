"""Profiles, against steps that are solved one by one."""

import math
import pickle
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import droopcert as dc
from droopcert import study
from droopcert.angle.study import assessment
from droopcert.angle.study import study as studies
from droopcert.scenarios import profiles, scenarios

MARGIN = math.radians(60)
DAY = Path(__file__).parents[2] / "examples" / "day.csv"
METHODS = pytest.mark.parametrize("method", ["max-norm", "eip"])
STEPS = pd.DataFrame(
    {"time": range(6), "load": [0.2, 1.3, 0.7, 1.0, 0.4, 1.5], "generation": [3, 0, 1, 2, 0, 1]}
)


@pytest.fixture(scope="module")
def feeder():
    net = pandapower.networks.case33bw()
    pp.create_sgen(net, 17, 0.8)
    return net


@pytest.fixture(scope="module")
def network(feeder):
    return dc.read(feeder)


@pytest.fixture(scope="module")
def afresh(feeder):
    net, found = pickle.loads(pickle.dumps(feeder)), []
    for step in STEPS.itertuples():
        net.load["scaling"], net.sgen["scaling"] = step.load, step.generation
        found.append(dc.read(net))
    return found


@pytest.fixture
def folded(monkeypatch):
    """Envelopes, over batches of two steps that are solved again on each pass."""
    monkeypatch.setattr(studies, "EXACT", 0)
    monkeypatch.setattr(scenarios, "_BATCH", 70)
    monkeypatch.setattr("droopcert.core.profile.KEPT_BYTES", 0)
    monkeypatch.setattr("droopcert.grid.time_series.KEPT_BYTES", 0)


def verified(found, tmp_path):
    dc.write_proof(tmp_path / "proof.json", found)
    return dc.verify(tmp_path / "proof.json").holds


@pytest.mark.slow
def test_each_bus_gets_its_largest_need(network, afresh, tmp_path):
    done = []
    found = study(network, MARGIN, profile=STEPS, progress=done.append)
    each = np.array([dc.design(one, MARGIN).damping for one in afresh])
    assert found.result.damping == pytest.approx(each.max(axis=0), rel=1e-6)
    assert found.result.gap < 1e-6
    assert found.result.network is network
    assert found.binding == tuple(
        str(column.argmax()) if column.max() > 1.001 else "" for column in each.T
    )
    assert done == sorted(done)
    assert done[-1] == 1
    assert verified(found, tmp_path)
    assert pickle.loads(pickle.dumps(found)).to_frame().equals(found.to_frame())


@METHODS
def test_a_check_finds_the_largest_margin_that_holds_in_all(method, network, afresh, tmp_path):
    found = study(network, method=method, damping=300.0, rate=0.5, drift=0.01, profile=STEPS)
    each = [dc.check(one, 300.0, method=method, rate=0.5, drift=0.01) for one in afresh]
    assert found.margins == pytest.approx([one.margin for one in each], rel=1e-5)
    assert found.result.margin == pytest.approx(found.margins.min(), rel=1e-5)
    assert found.result.radius == pytest.approx(min(one.radius for one in each), rel=1e-5)
    assert verified(found, tmp_path)
    beyond = study(network, 1.001 * found.result.margin, method, damping=300.0, rate=0.5,
                   drift=0.01, profile=STEPS)  # fmt: skip
    assert f'in scenario "{found.margins.argmin()}"' in beyond.reason


@METHODS
@pytest.mark.usefixtures("folded")
def test_an_envelope_covers_every_step(method, network, afresh, tmp_path):
    found = study(network, MARGIN, method, profile=STEPS, swing=0.2)
    plan = found.result
    assert len(found.cases) == 1
    assert verified(found, tmp_path)
    for margin, one in zip(found.margins, afresh, strict=True):
        alone = dc.check(one, plan.damping, method=method, margin=MARGIN)
        assert alone.rate >= plan.rate
        assert (alone.swing >= plan.swing).all()
        assert (
            MARGIN <= margin <= dc.check(one, plan.damping, method=method, rate=1.0).margin + 1e-6
        )
    assert (plan.swing >= 0.2).all()
    dc.write_settings(tmp_path / "settings.csv", plan)
    assert (pd.read_csv(tmp_path / "settings.csv").swing_kw == 200).all()


@METHODS
def test_a_pessimistic_envelope_refuses_nothing(method, network, afresh, tmp_path, request):
    least = study(network, MARGIN, method, profile=STEPS).result.damping
    request.getfixturevalue("folded")
    assert study(network, MARGIN, method, profile=STEPS).result.norm > 1.0005 * np.linalg.norm(
        least
    )
    found = study(network, MARGIN, method, damping=least, rate=1.0, profile=STEPS)
    assert len(found.cases) > 1
    assert verified(found, tmp_path)
    assert not study(
        network, MARGIN, method, damping=0.999 * least, rate=1.0, profile=STEPS
    ).certified


def test_powers_by_bus_replace_what_is_there(feeder, network):
    names = network.origin.feeder.bus_names
    given = pd.DataFrame(
        {
            "time": ["a", "b"],
            names[17]: [-900, 300],
            names[5]: [700, 0],
            f"{names[5]} (kvar)": [50, 9],
        }
    )
    found = study(network, damping=100.0, rate=1.0, profile=given)
    net = pickle.loads(pickle.dumps(feeder))
    net.sgen["p_mw"] = 0.0
    tangent = (net.load.q_mvar / net.load.p_mw)[net.load.bus == 17].item()
    for step, (p, other) in enumerate([(-0.9, (0.7, 0.05)), (0.3, (0.0, 0.009))]):
        net.load.loc[net.load.bus == 17, ["p_mw", "q_mvar"]] = p, p * tangent
        net.load.loc[net.load.bus == 5, ["p_mw", "q_mvar"]] = other
        alone = dc.check(dc.read(net), 100.0, rate=1.0)
        assert found.margins[step] == pytest.approx(alone.margin, rel=1e-6)


def test_a_step_with_no_power_flow_keeps_the_settings_and_not_the_verdict(network):
    heavy = pd.DataFrame({"time": ["fine", "heavy"], "load": [1.0, 30.0]})
    found = study(network, MARGIN, profile=heavy)
    assert found.verdict == "not certified"
    assert found.failures == ((1, "heavy", "the power flow does not converge"),)
    assert found.result.damping == pytest.approx(dc.design(network, MARGIN).damping)
    assert not found.result.contains(0.0)
    assert np.isnan(study(network, MARGIN, profile=heavy[1:]).result.damping).all()
    assert not study(network, damping=5.0, profile=heavy[1:]).certified


def test_a_study_is_true_only_if_certified(network):
    assert study(network, 0.5)
    assert not study(network, 3.0, damping=1e-6)


def test_a_claim_that_fails_for_the_feeder_as_read_is_flagged(network):
    found = study(network, MARGIN, profile=pd.DataFrame({"time": [0], "load": [0.1]}))
    assert any("own operating point" in note.text for note in found.notes)


def test_settings_read_back_and_pass(tmp_path):
    network = dc.read("ieee123", islanded=True)
    found = study(network, MARGIN, profile=DAY)
    assert found.times.tolist() == list(range(24))
    dc.write_settings(tmp_path / "settings.csv", found.result)
    again = dc.read("ieee123", islanded=True, inverters=tmp_path / "settings.csv")
    assert study(again, MARGIN, design=False, rate=1.0, profile=DAY).certified
    with pytest.raises(dc.InputError, match="is an input"):
        dc.write_proof(DAY, found)


def test_a_study_too_large_for_a_proof_says_so(network, monkeypatch, tmp_path):
    monkeypatch.setattr(assessment, "PROVED_LINES", 100)
    found = study(network, MARGIN, profile=STEPS)
    assert found.certified
    with pytest.raises(dc.InputError, match="too many"):
        dc.write_proof(tmp_path / "proof.json", found)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (("2024-10-27T02:30+02", "2024-10-27T02:30+01"), ["2024-10-27T00:30", "2024-10-27T01:30"]),
        (("01.02.2016 00:15", "01.02.2016 00:15 (2)"), ["2016-02-01T00:15"] * 2),
        (("01/02/2016", "02/02/2016"), [0, 1]),
        (("0:30", "24:00"), [0.5, 24]),
    ],
)  # fmt: skip
def test_times_are_read_only_where_they_are_unambiguous(labels, expected):
    times = profiles.times_of(labels)
    assert (times == np.array(expected, dtype=times.dtype)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"profile": pd.DataFrame({"time": [0, 1], "load": [1, None]})}, "row 1.*load"),
        ({"profile": pd.DataFrame({"time": 0, "bus": ["3", "x"], "p_kw": 1})}, "row 1.*no bus"),
        ({"setpoints": pd.DataFrame({"time": 0, "bus": ["x"], "angle_deg": 1})}, "row 0.*no bus"),
        ({"switches": pd.DataFrame({"config": ["a"], "line": "x", "state": "open"})}, "no branch"),
        ({"profile": "model"}, "profile=net"),
        ({"method": "lure"}, "max-norm, eip"),
        ({"outages": "yes"}, "True or False"),
        ({"design": True, "damping": 1.0}, "not both"),
        ({"design": False}, "no damping"),
    ],
)
def test_bad_input_is_refused(network, options, message):
    with pytest.raises(dc.InputError, match=message):
        study(network, MARGIN, **options)


def test_a_profile_that_could_change_nothing_is_refused(feeder):
    for network in dc.read("five-bus"), dc.Network([0], [1], 1.0, 1.0):
        with pytest.raises(dc.InputError, match="setpoints instead"):
            study(network, MARGIN, profile=STEPS)
    with pytest.raises(dc.InputError, match="no profiles of its own"):
        study(feeder, MARGIN, profile="model")


SCRIPT = """
new circuit.small basekv=12.47 bus1=source
new transformer.t phases=3 buses=[source a] kvs=[12.47 12.47] kvas=[9000 9000] xhl=2
new regcontrol.r transformer=t winding=2 vreg=122 band=1 ptratio=60 R=6 X=3 ctprim=400
new line.ab bus1=a bus2=b r1=1.1 x1=0.5 r0=2 x0=1.2 length=1
new line.bc bus1=b bus2=c r1=1.4 x1=0.5 r0=2 x0=1.2 length=1
new line.ac bus1=a bus2=c r1=1.6 x1=0.4 r0=2 x0=1.2 length=1
new loadshape.day npts=3 interval=1 mult=[0.2 1.4 0.7]
new load.b bus1=b kv=12.47 kw={b} pf=0.95 daily=day model=2
new load.c bus1=c.1 phases=1 kv=7.2 kw={c} pf=0.95 daily=day vminpu=0.7
set voltagebases=[12.47]
calcvoltagebases
"""


@pytest.mark.slow
def test_a_models_own_load_shapes_are_solved_by_its_engine(tmp_path):
    from droopcert.grid.reduction import reduce
    from droopcert.grid.switching import switched
    from droopcert.io.opendss import load_shape_steps

    (path := tmp_path / "small.dss").write_text(SCRIPT.format(b=3000, c=700), encoding="utf-8")
    network = dc.read(path)
    found = study(network, MARGIN, profile="model", outages=True)
    assert found.labels[:4] == [*(f"intact, hour {k}" for k in (1, 2, 3)), "Line.ab out, hour 1"]
    assert verified(found, tmp_path)
    (steps,) = load_shape_steps(path)
    assert len(np.unique(steps.admittance, axis=0)) > 1
    for k in range(3):
        alone = dc.check(reduce(steps.feeder(k)), found.result.damping, rate=1.0)
        assert found.margins[k] == pytest.approx(alone.margin, rel=1e-6)
        # An island starts from the voltage that the regulator had given it in that hour.
        island = reduce(switched(steps.feeder(k), opened=["Transformer.t"]))
        alone = dc.check(island, found.result.damping, rate=1.0)
        assert found.labels[12 + k] == f"Transformer.t out, hour {k + 1}"
        assert found.margins[12 + k] == pytest.approx(alone.margin, rel=1e-6)
    # After other switching, the shape acts as a multiplier would.
    shape = pd.DataFrame({"time": [1, 2, 3], "load": [0.2, 1.4, 0.7]})
    scaled = study(network, damping=found.result.damping, rate=1.0, profile=shape, outages=True)
    others = np.r_[3:12, 15 : len(found.labels)]
    assert found.margins[others] == pytest.approx(scaled.margins[others], rel=1e-4)
