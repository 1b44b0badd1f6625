"""One proof for many scenarios: envelopes, outages and the joint claim."""

import math
import weakref
from dataclasses import replace

import numpy as np
import pytest
from random_networks import ordinary
from tight_results import awkward

import droopcert as dc
from droopcert.angle.certificates.method import load
from droopcert.io.proofs import write_scenarios
from droopcert.proof.v1.write import Scenario

methods = pytest.mark.parametrize("method", ["max-norm", "eip"])
SIGN = np.array([[1], [-1]])


def steps_of(rng, network, count):
    """Sizes, loss angles and set angles that wander, with a line now and then switched off."""
    shape = count, 1, network.n_lines
    turn = rng.uniform(-0.03, 0.03, shape) + SIGN * rng.uniform(-0.1, 0.1, shape)
    size = rng.uniform(0.9, 1.1, shape) * (rng.random(shape) > 0.02)
    return network.coupling * size * np.exp(1j * turn)


def within(rng, envelope):
    """Couplings anywhere in the bounds as the manual defines them, mostly at their limits."""
    part = np.clip(rng.normal(0, 2, envelope.bounds.shape), -1, 1)
    first, second, third, fourth = envelope.bounds * part
    if envelope.method == "max-norm":
        return 1j * np.abs([first, third]) * np.exp(1j * np.radians([second, fourth]))
    a = np.radians(second + SIGN * third)
    return 1j * np.abs(first) * (1 + SIGN * fourth / 2) * np.exp(1j * a)


def with_coupling(network, coupling):
    return dc.Network(*network.ends, coupling=coupling, stiff=network.stiff, names=network.names)


@pytest.mark.slow
@methods
def test_a_design_for_the_envelope_verifies_and_covers_all_within(tmp_path, method):
    rng, proved = np.random.default_rng(1), 0
    for _ in range(30):
        network = awkward(rng, method)
        steps = steps_of(rng, network, 20)
        envelope = load(method).envelope(steps)
        asked = {"margin": rng.uniform(0.01, 2), "method": method, "drift": rng.choice([0, 0.05])}
        plan = dc.design(envelope.worst(network), rate=rng.choice([0, 1]), **asked)
        if not plan.certified:
            continue
        write_scenarios(tmp_path / "p.json", [Scenario("all", plan, envelope)])
        assert dc.verify(tmp_path / "p.json").holds
        # The same settings, claim and witness must hold for each exact network in the envelope.
        inside = [step for step in steps if step.all()] + [within(rng, envelope) for _ in range(20)]
        each = (replace(plan, network=with_coupling(network, coupling)) for coupling in inside)
        write_scenarios(tmp_path / "p.json", (Scenario(str(k), r) for k, r in enumerate(each)))
        assert dc.verify(tmp_path / "p.json").reason == ""
        # And the verifier asks for no less than the design did.
        if plan.need.max() > 1e-3:
            lowered = replace(plan, damping=plan.damping * (1 - 1e-6), swing=0 * plan.swing)
            write_scenarios(tmp_path / "p.json", [Scenario("all", lowered, envelope)])
            assert "rate × tau fails" in dc.verify(tmp_path / "p.json").reason
            proved += 1
    assert proved >= 10


def test_an_envelope_holds_where_the_mismatch_exceeds_every_angle(tmp_path):
    loss = np.array([0, 0.5, 1.0])[:, None, None]
    steps = 1j * np.exp(-1j * loss) * (1 + SIGN * 4e-4)
    network, envelope = dc.Network([0], [1], g=1, b=1), load("eip").envelope(steps)
    plan = dc.design(envelope.worst(network), 1e-8, "eip", rate=0)
    each = [Scenario(str(k), replace(plan, network=with_coupling(network, k))) for k in steps]
    write_scenarios(tmp_path / "p.json", [Scenario("all", plan, envelope), *each])
    assert dc.verify(tmp_path / "p.json").holds


@methods
def test_folding_in_batches_gives_the_same_bounds(method):
    rng = np.random.default_rng(2)
    steps = steps_of(rng, ordinary(rng, 10), 50)
    folded = load(method).envelope(steps[:1])
    for batch in np.array_split(steps[1:], 6):
        folded |= load(method).envelope(batch)
    np.testing.assert_array_equal(folded.bounds, load(method).envelope(steps).bounds)


@methods
def test_one_flat_step_costs_nothing(method):
    network = ordinary(np.random.default_rng(3), 10, angle=0)
    worst = load(method).envelope([network.coupling]).worst(network)
    needed = dc.design(network, 1.5, method).damping
    assert dc.design(worst, 1.5, method).damping == pytest.approx(needed, rel=1e-9)


@pytest.mark.parametrize("steps", [[[-1j, -1j]], [[1j, 0]], [[1e-9 - 1j, -1e-9 - 1j], [-1j, -1j]]])
def test_a_step_that_eip_cannot_treat_spoils_the_envelope(steps):
    envelope = load("eip").envelope(np.array([[1j, 1j], *steps])[..., None])
    assert not dc.design(envelope.worst(dc.Network([0], [1], g=0, b=1)), 0.1, "eip").certified


@methods
def test_outages_share_the_settings_and_the_least_claim(tmp_path, method):
    networks = {
        "all": dc.Network([0, 1, 2], [1, 2, 3], g=2, b=1, stiff=[0], names=list("gabc")),
        "a alone": dc.Network([0], [1], g=3, b=1, stiff=[0], names=list("ga")),
        "island": dc.Network([0], [1], g=0.2, b=1, names=list("cb")),
        "c alone": dc.Network([], [], g=[], b=[], names=["c"]),
    }
    damping, tau = {"a": 9, "b": 7, "c": 5}, {"a": 1, "b": 3, "c": 0.2}
    for asked in ({"margin": 0.7}, {"radius": 0.1}, {}, {"rate": 0}):
        results = [
            dc.check(
                n, *([s[k] for k in n.inverter_names] for s in (damping, tau)), method, **asked
            )
            for n in networks.values()
        ]
        write_scenarios(tmp_path / "p.json", map(Scenario, networks, results))
        checked = dc.verify(tmp_path / "p.json")
        assert checked.holds, checked.reason
        assert (checked.inverters, checked.cases, checked.lines) == (3, 4, 5)
        claim = checked.claim
        assert claim.rate == pytest.approx(min(r.rate for r in results), rel=1e-13)
        assert math.radians(claim.radius_deg) == pytest.approx(min(r.radius for r in results))
        assert math.radians(claim.margin_deg) == pytest.approx(min(r.margin for r in results))
        assert min(claim.swing_kw) > 0


def test_scenarios_are_not_kept(tmp_path):
    network, alive = dc.read("five-bus"), weakref.WeakSet()

    def scenarios():
        for k in range(10):
            alive.add(result := dc.check(network, 1.0, radius=0.1))
            assert len(alive) <= 2
            yield Scenario(str(k), result)

    write_scenarios(tmp_path / "p.json", scenarios())
    assert dc.verify(tmp_path / "p.json").cases == 10


def test_scenarios_that_do_not_belong_together_are_refused(tmp_path):
    network = dc.read("five-bus")
    base = Scenario("base", dc.check(network, 1.0, margin=0.1))
    envelope = load("max-norm").envelope([network.coupling * 2])
    for scenarios, message in [
        ([], "no scenario"),
        ([base, base], "given twice"),
        ([base, Scenario("b", dc.check(network, 2.0))], "other settings at bus 1"),
        ([base, Scenario("b", dc.check(network, 1.0, 2.0))], "other settings at bus 1"),
        ([base, Scenario("b", dc.check(network, 1.0, method="eip", margin=0.1))], "uses eip"),
        ([replace(base, envelope=envelope)], "worst network"),
    ]:
        with pytest.raises(dc.InputError, match=message):
            write_scenarios(tmp_path / "p.json", scenarios)
    assert not list(tmp_path.iterdir())


def test_bad_batches_are_refused():
    good = np.ones((1, 2, 3))
    for method, batch in [
        ("lure", good),
        ("eip", good[0]),
        ("eip", good[:0]),
        ("eip", good * np.nan),
    ]:
        with pytest.raises(dc.InputError):
            load(method).envelope(batch)
    for other in (load("max-norm").envelope(good), load("eip").envelope(good[..., :1])):
        with pytest.raises(dc.InputError, match="same method and lines"):
            load("eip").envelope(good) | other
