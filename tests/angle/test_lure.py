"""The Lur'e method, and all that holds of both LMI methods."""

import itertools
import math
import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
from random_networks import flow_change, ordinary, ring
from scipy.integrate import solve_ivp

import droopcert as dc
from droopcert import paper
from droopcert.angle.certificates import diagonal, lmi, lure

PRINTED = [0.27, 0.22, 0.27, 0.21, 0.21]
both = pytest.mark.parametrize("method", ["diagonal", "lure"])


def drifted(net, drift):
    turn = np.exp(1j * drift)
    coupling = net.coupling * np.stack([turn, turn.conj()])
    return dc.Network(*net.ends, coupling=coupling, stiff=net.stiff, names=net.names)


def speed(result, net, x):
    return -(result.damping * x + flow_change(net, x)) / result.tau


def assert_true(result, rng, runs=2):
    """The region lies between the box and the margins, and shrinks at the rate, at any drift."""
    assert result.certified, result.reason
    net, region, count = result.network, result.region, len(result.tau)
    shape = np.diag(region.shape) if region.shape.ndim == 1 else region.shape
    corners = np.array(list(itertools.product([-1, 1], repeat=count)))
    assert 1 - 1e-6 < region.size(result.radius * corners).max() <= 1
    near, far = np.eye(count + 1, count)[net.end_inverters]
    farthest = np.linalg.solve(shape, (near - far).T).T
    reach = np.sqrt(region.level * (farthest * (near - far)).sum(axis=1))
    assert (reach <= result.line_margins).all()
    starts = np.vstack([farthest[reach > 0], -farthest[reach > 0], rng.normal(size=(60, count))])
    for k, x in enumerate(starts / region.size(starts)[:, None]):
        moved = drifted(net, result.drift * rng.choice([-1, 1], net.n_lines))
        assert x @ shape @ speed(result, moved, x) <= -result.rate * region.level
        push = result.swing * np.sign(shape @ x) / result.tau
        assert x @ shape @ (speed(result, moved, x) + push) <= 0
        if k < runs:
            run = solve_ivp(
                lambda _, y, moved=moved: speed(result, moved, y),
                (0, 5 / result.rate),
                x,
                "LSODA",
                rtol=1e-8,
                atol=1e-11,
            )
            assert (region.size(run.y.T) <= np.exp(-result.rate * run.t) * (1 + 1e-6)).all()


@pytest.mark.slow
@both
@pytest.mark.parametrize("seed", range(6))
def test_every_guarantee_holds_from_the_boundary(method, seed):
    """With lossless and parallel lines, stiff buses, unequal ends, an isolated bus and drift."""
    rng = np.random.default_rng(seed)
    net = ordinary(rng, 3, ties=1, stiff=seed % 3, angle=0.05)
    net = dc.Network(*net.ends, net.g * [0, 1, -0.5], net.b, net.angle, net.stiff, names="abcd")
    if seed % 2:
        coupling = net.coupling * rng.uniform(1 - 4e-4, 1 + 4e-4, (2, 3))
        net = dc.Network(*net.ends, coupling=coupling, stiff=net.stiff, names=net.names)
    damping = rng.uniform(1, 3, net.n_inverters)
    tau = 10 ** rng.uniform(-2, 2, net.n_inverters) if seed > 3 else 1.0
    demand = [{}, {"margin": [0.5, 0.3, 0.4]}, {"radius": 0.1}][seed % 4 % 3]
    result = dc.check(net, damping, tau, method, drift=0.03 * (seed // 2), **demand)
    assert_true(result, rng)
    assert result.radius >= demand.get("radius", 0)
    assert (result.line_margins >= demand.get("margin", 0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_any_couplings_will_do(seed):
    rng = np.random.default_rng(seed)
    coupling = rng.normal(size=(2, 3)) + 1j * rng.normal(size=(2, 3))
    coupling[0, 0] = 0
    net = dc.Network([0, 1, 2], [1, 2, 0], coupling=coupling)
    assert_true(dc.check(net, 4.0, method="lure", rate=0.5, drift=0.2 * seed), rng)


def test_a_larger_network_holds_its_box_too():
    rng = np.random.default_rng(0)
    net = dc.Network([0, 2], [1, 3], 1.0, 1.0, names=list(map(str, range(10))))
    assert_true(dc.check(net, 1.0, method="lure", margin=0.5), rng)


@pytest.mark.slow
def test_the_five_bus_case():
    result = dc.check(ring(), PRINTED, method="lure", rate=0)
    assert np.degrees([result.margin, result.radius]) == pytest.approx([92.6, 29.75], abs=0.3)
    assert (result.witness == result.region.shape).all()
    # V falls along the paper's own interconnection.
    net, alpha, shape = ring(), 0.48, result.witness
    matrix = paper.m1(net) + paper.m2(net, alpha)
    for x in np.random.default_rng(0).normal(size=(200, 5)):
        x /= result.region.size(x)
        y = paper.line_outputs(net.g, net.b, alpha, x[net.from_bus] - x[net.to_bus])
        assert x @ shape @ ((matrix @ np.append(x, y.T))[:5] - PRINTED * x) < 0


def test_one_inverter_reaches_its_unstable_equilibrium():
    """d x + sin x + 2 (1 − cos x) = 0 at x = −1.2, for this d: no region can be larger."""
    damping = (2 * (1 - math.cos(1.2)) - math.sin(1.2)) / 1.2
    result = dc.check(dc.Network([0], [1], 2.0, 1.0, stiff=[1]), damping, method="lure", rate=0)
    assert 1.19 < result.radius < 1.2


def test_a_small_disturbance_has_the_rate_of_the_slowest_mode():
    net = dc.Network([0, 1], [1, 2], g=[3e4, 1.0], b=[5e4, 2.0], angle=[0.0, 0.2])
    damping, tau = np.array([0.5, 2.0, 1.0]), np.array([10.0, 0.1, 1.0])
    slopes = (
        np.array([flow_change(net, h) - flow_change(net, -h) for h in 1e-5 * np.eye(3)]).T / 2e-5
    )
    slowest = np.linalg.eigvals((np.diag(damping) + slopes) / tau[:, None]).real.min()
    assert 0.995 * slowest < dc.check(net, damping, tau, "lure", 1e-9).rate < slowest


@pytest.mark.parametrize(("margin", "drift"), [(1e-9, 0), (0.3, 0), (2, 0.4), (6.28, 0), (1e-9, 3)])
def test_the_polygon_holds_the_secant_slopes_closely(margin, drift):
    centre, half, corners = lure.polygon(margin, drift)
    rng = np.random.default_rng(0)
    delta, rho = np.clip(rng.uniform(-1.1, 1.1, (2, 20000)), -1, 1) * [[margin], [drift]]
    z = np.exp(1j * rho) * np.expm1(1j * delta) / (1j * delta)
    turn = np.linspace(0, 2 * math.pi, 97)
    ways = np.stack([np.cos(turn), np.sin(turn)])
    reached = ((np.stack([z.real, z.imag], axis=1) - centre) / half @ ways).max(axis=0)
    allowed = (corners @ ways).max(axis=0)
    assert (reached <= allowed).all()
    assert margin < 1e-3 or (allowed - reached).max() < 0.2


@pytest.mark.slow
@both
def test_the_power_base_does_not_matter(method):
    net = ordinary(np.random.default_rng(1), 3, ties=1, decades=2, angle=0.02)
    found = [
        dc.check(
            dc.Network(*net.ends, coupling=net.coupling * k), 2 * k, k, method, rate=0.2
        ).radius
        for k in (1e-9, 1e12)
    ]
    assert found[0] == pytest.approx(found[1], rel=2e-3)
    assert found[0] > 0


@pytest.mark.slow
@both
def test_a_radius_that_was_found_can_be_demanded(method):
    net = dc.Network([0], [1], 1.5, 1.0)
    found = dc.check(net, [0.3, 1.0], method=method, rate=0.1).radius
    for share in (1, 1.02):
        result = dc.check(net, [0.3, 1.0], method=method, rate=0.1, radius=share * found)
        assert result.certified == (share == 1)


@both
@pytest.mark.parametrize("lines", [0, 1])
def test_inverters_without_lines(method, lines):
    net = dc.Network([0] * lines, [1] * lines, 1.0, 1.0, stiff=[0, 1], names="abcd")
    result = dc.check(net, [1.0, 3.0], 2.0, method)
    assert (result.radius, result.rate) == pytest.approx((math.pi, 0.5))
    assert result.margin > 3


@both
def test_an_unstable_network_is_called_so(method):
    net = dc.Network([0], [1], 2.0, 1.0, math.radians(60))
    assert dc.check(net, 0.1, [10, 1], method).verdict == "unstable"


@both
@pytest.mark.parametrize("value", [1.0, 0.0, -1.0, 1e300, math.nan, "stale"])
def test_a_wrong_matrix_from_the_solver_proves_nothing(method, value, monkeypatch):
    """The stale answer is a true one, to the same program with ten times the damping."""
    solve, answers, told = cp.Problem.solve, [], []

    def record(problem, **options):
        if not answers:
            solve(problem, **options)
            answers.append([variable.value for variable in problem.variables()])

    def lie(problem, **_):
        for variable, stale in zip(problem.variables(), answers[0], strict=True):
            plain = np.eye(len(stale)) if stale.ndim == 2 else np.ones(len(stale))
            variable.save_value(stale if value == "stale" else value * plain)
        told.append(problem)

    net = dc.Network([0], [1], 2.0, 1.0)
    monkeypatch.setattr(cp.Problem, "solve", record)
    assert dc.check(net, 3.0, method=method, margin=1.8).certified
    monkeypatch.setattr(cp.Problem, "solve", lie)
    assert dc.check(net, 0.3, method=method, margin=1.8).verdict == "not certified"
    assert told


class Panic(BaseException):
    pass


@both
@pytest.mark.parametrize("trouble", [cp.SolverError, Panic, UserWarning, KeyboardInterrupt])
def test_trouble_in_the_solver_is_not_certified(method, trouble, monkeypatch):
    def fail(*_, **__):
        if trouble is not UserWarning:
            raise trouble
        warnings.warn("Solution may be inaccurate", stacklevel=1)

    monkeypatch.setattr(cp.Problem, "solve", fail)
    if trouble is KeyboardInterrupt:
        with pytest.raises(KeyboardInterrupt):
            dc.check(ring(), PRINTED, method=method, margin=1.0)
    else:
        assert dc.check(ring(), PRINTED, method=method, margin=1.0).verdict == "not certified"


@pytest.mark.parametrize(("method", "module"), [("diagonal", diagonal), ("lure", lure)])
def test_the_size_limit_comes_before_the_need_for_cvxpy(method, module, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    many = module.MOST_LINES + 1
    for net in (
        dc.Network([0] * many, [1] * many, 1.0, 1.0),
        dc.Network([0], [module.MOST_INVERTERS], 1.0, 1.0),
    ):
        with pytest.raises(dc.InputError, match=f"at most {module.MOST_INVERTERS} inverters"):
            dc.check(net, 1.0, method=method)
    with pytest.raises(dc.InputError, match=r"pip install .*cvxpy"):
        dc.check(ring(), 1.0, method=method)


def test_a_matrix_that_is_definite_only_within_its_rounding_is_refused():
    form = np.array([[1, 1 - 1e-9], [1 - 1e-9, 1]])
    assert 0.99e-9 < lmi.largest_multiple(form, form, np.eye(2)) < 1e-9
    assert lmi.largest_multiple(form, 1e5 * form, np.eye(2)) == 0
