"""What makes a check of many buses quick changes none of its answers."""

import numpy as np
import pytest
from microgrids import feeder_of, microgrid, units

import droopcert as dc
from droopcert.core.criteria import Criteria
from droopcert.fleets import pool
from droopcert.fleets.sharing import sharing
from droopcert.full.certificate import hubs, steps
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.plant import steady_state
from droopcert.grid.reduction import reduce
from droopcert.numerics import expansion, guard, largest

LIMITS = {
    "transient": {"transient_min_pu": 0.93, "transient_max_pu": 1.03},
    "settled": {"settled_min_pu": 0.95, "settled_max_pu": 1.02, "transient_min_pu": 0.8},
}


def tree(count=14):
    rng = np.random.default_rng(count)
    ohms = rng.uniform(0.01, 0.04, count) * np.exp(1j * rng.uniform(0.5, 1.2, count))
    lines = [(int(rng.integers(k // 2, k)), k, ohms[k]) for k in range(1, count)]
    loads = [(k, 0, None, (0.3 + 0.1j) / count, 0) for k in range(1, count, 2)]
    return reduce(feeder_of(count, lines, loads), units("b0"), islanded=True)


def certificate(name):
    requirements = Requirements(1.0, np.nan, np.nan, criteria=Criteria(**LIMITS[name]))
    return steps.Certificate(steady_state(tree()), requirements)


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITS)
def test_the_screen_bounds_every_reading_and_costs_no_step(monkeypatch, name):
    monkeypatch.setattr(largest, "_MANY", 0)

    def proved(few):
        monkeypatch.setattr(guard, "_FEW", few)
        made = certificate(name)
        found = made.largest()
        assert any(cause.startswith(name) for cause in found.limited_by)
        return np.r_[found.up.size, found.down.size, made.load_share().size]

    assert proved(0) == pytest.approx(proved(10**6), rel=3e-3)

    # Nothing is followed but what the screen starts with, so its own bounds are reported.
    tests, sizes, ends = (made := certificate(name)).tests, np.full((2, 14), 0.05), []
    inputs, distant = made._hubs.with_distant(made._currents)
    for few, near in (0, np.inf), (10**6, 0):
        monkeypatch.setattr(guard, "_FEW", few)
        monkeypatch.setattr(guard, "NEAR", near)
        response = steps.StepResponse(made.loop, inputs)
        found = steps.Largest(response, tests.limits, sizes[0], distant)
        ends.append(tests.limits.use(*(each[:, None] for each in found.extremes(sizes))))
    assert (ends[0] >= 0.995 * ends[1]).all()
    assert (ends[0] > 1.005 * ends[1]).any()


def two_islands():
    """The second has so few customers that the choice of hubs passes it over."""
    lines = [*((0, k, 0.02 + 0.03j) for k in range(1, 121)), (123, 121, 0.1j), (121, 122, 0.05j)]
    loads = [(k, 0, None, 0.002 + 0.001j, 2) for k in (*range(1, 121), 122)]
    return reduce(feeder_of(123, lines, loads), units("b0", "b121"), islanded=True)


@pytest.mark.parametrize("network", [two_islands, lambda: microgrid(1, unbalanced=True, banks=1)])
def test_the_hubs_add_up_to_the_dense_model_that_a_proof_holds(monkeypatch, network):
    for name in "_LEADING", "_SOLVED", "_READ":
        monkeypatch.setattr(hubs, name, 3)
    criteria = Criteria(transient_min_pu=0.5, unbalance_pct=50.0)
    made = steps.Certificate(
        steady_state(network()), Requirements(1.0, np.nan, np.nan, criteria=criteria)
    )
    system, currents, own = made.system, made._currents[:, -4:], made.system.at(made.buses[-4:])
    inputs, distant = made._hubs.with_distant(currents, own)
    mix, metered = (np.concatenate([getattr(x, k) for x in distant]) for k in ("mix", "metered"))
    direct = [0, 0, np.vstack([x.held for x in distant]), np.zeros((len(mix), 4))]
    direct[3][metered] = np.vstack([x.slope for x in distant])
    dense = map(np.vstack, zip(system.matrices()[2:], system.outputs(own), strict=True))
    dense = [*dense, *system.inputs(currents, own)[1:]]
    parts = zip([*made._hubs.matrices[2:], *inputs[1:]], direct, dense, strict=True)
    for rows, (of_hubs, added, whole) in zip([..., ..., ..., metered], parts, strict=True):
        missed = mix @ of_hubs[-mix.shape[1] :] + added - whole[-len(mix) :]
        assert np.abs(missed[rows]).max() <= 1e-9 * np.abs(whole[-len(mix) :]).max()


@pytest.mark.parametrize("name", LIMITS)
def test_with_every_shortcut_the_steps_verify_with_no_margin(monkeypatch, tmp_path, name):
    """The verifier samples every output of the dense model, and shares no code with `check`."""
    for module, constant, value in (
        (guard, "_FEW", 0),
        (largest, "_MANY", 0),
        (largest, "_GROUPS", (1, 3)),
        (steps, "_BATCH", 5),
        (steps, "KEPT", 0.9995),
        (hubs, "_LEADING", 2),
        (expansion, "CHUNK", 1),
        (expansion, "_MISFIT", 1.0),
        (expansion, "_SECOND_MISFIT", 0.003),
    ):
        monkeypatch.setattr(module, constant, value)
    found = dc.check(tree(), criteria=Criteria(**LIMITS[name]), workers=1)
    assert any(cause.startswith(name) for cause in found.steps.limited_by)
    dc.write_proof(tmp_path / "proof.json", found)
    verdict = dc.verify(tmp_path / "proof.json")
    assert verdict.holds, verdict


@pytest.mark.slow
@pytest.mark.parametrize("on_dask", [False, True])
def test_other_processes_find_the_same_steps(monkeypatch, request, on_dask):
    monkeypatch.setattr(steps, "_BATCH", 5)
    monkeypatch.setattr(pool, "PATIENCE", -1.0)
    address = None
    if on_dask:
        distributed = pytest.importorskip("distributed")
        cluster = distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
        )
        request.addfinalizer(cluster.close)
        address = cluster.scheduler_address
    here, there = certificate("transient"), certificate("transient")
    with sharing(2, address) as mapper:
        found = there.largest(mapper=mapper)
    assert found.size == pytest.approx(here.largest().size, rel=1e-9)
    assert [x.worst for x in there.findings] == pytest.approx([x.worst for x in here.findings])


def test_progress_moves_from_the_set_up_to_the_end():
    done = []
    dc.check(tree(), progress=done.append)
    assert done == sorted(done)
    assert 0 < done[0] < 0.1
    assert done[-1] == 1
