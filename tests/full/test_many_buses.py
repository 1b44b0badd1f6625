"""What makes a check of many buses quick changes none of its answers."""

import numpy as np
import pytest
from microgrids import feeder_of, units

import droopcert as dc
from droopcert.core.criteria import Criteria
from droopcert.fleets import pool
from droopcert.fleets.sharing import sharing
from droopcert.full.certificate import steps
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.plant import steady_state
from droopcert.grid.reduction import reduce
from droopcert.numerics import guard, largest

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
