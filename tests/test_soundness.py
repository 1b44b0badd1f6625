"""No guarantee of any method is breached when SciPy integrates the equations.

Nothing here uses droopcert's own equations. For the long mode, set DROOPCERT_SOUNDNESS to a number
of networks, such as 20000.
"""

import math
import os
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.integrate import odeint
from tight_results import MOST_BUSES, tight

import droopcert as dc

NETWORKS = int(os.environ.get("DROOPCERT_SOUNDNESS", 200))
BATCH = 50
"""Networks in one integration."""
SLACK = 1e-4
"""The part of a region's size that is put down to the integrator, whose tolerance is 1e-6."""
SPAN = 1e8
"""A run ends after this many of its fastest time constants, since a rate can be 1e-10 of that."""
CANDIDATES = 400


@dataclass
class Evaluation:
    """One run. It must stay within e^(−rate t) of the region's size, and end within `final`."""

    guarantee: str
    result: dc.Result
    start: np.ndarray
    turn: np.ndarray
    """How far each line's set angle has drifted."""
    until: float
    imbalance: np.ndarray | float = 0.0
    speed: np.ndarray | float = 0.0
    """Of each inverter's set angle."""
    rate: float = 0.0
    final: float = 1.0


def extra_power(size, phase, delta):
    """The change in −Re(K e^(jΔ)) for K = size e^(j phase), written without cancellation."""
    return 2 * size * np.sin(delta / 2) * np.sin(phase + delta / 2)


def line_ends(network):
    """Inverters × ends: where each end draws its power, and its Δ as a function of x."""
    here, there = (
        1.0 * (network.inverter_buses[:, None] == buses.ravel())
        for buses in (network.ends, network.ends[::-1])
    )
    return here, here - there


def size_and_normal(result, x):
    """The size of each x, which is 1 on the region's boundary, and the gradient of that."""
    region = result.region
    if hasattr(region, "radius"):
        top = np.abs(x).argmax(axis=-1)[..., None] == np.arange(x.shape[-1])
        return np.abs(x).max(axis=-1) / region.radius, top * np.sign(x) / region.radius
    image = x @ (np.diag(region.shape) if region.shape.ndim == 1 else region.shape) / region.level
    size = np.sqrt((image * x).sum(axis=-1))
    return size, image / np.maximum(size, 1e-300)[..., None]


def outwards(result, x):
    """The signs of the imbalance that makes the size grow fastest."""
    normal = size_and_normal(result, x)[1]
    return np.sign(np.where(normal == 0, x, normal))


def boundary(result, rng):
    """Corners, points near them and random points, with the drift at its limits or within."""
    network = result.network
    shape = CANDIDATES, network.n_inverters
    x = rng.choice([-1.0, 1.0], shape)
    x[100:200] *= np.where(rng.random(shape)[:100] < 0.5, 1, rng.random(shape)[:100])
    x[200:300] = rng.normal(size=shape)[:100] / np.sqrt(result.tau)
    x[300:] = rng.normal(size=shape)[:100] + rng.normal(0, 3, (100, 1))
    x *= 1 + 1e-9 * rng.random(shape)  # So that each face of a corner gets its turn.
    turn = result.drift * np.clip(rng.normal(0, 5, (CANDIDATES, network.n_lines)), -1, 1)
    return x / size_and_normal(result, x)[0][:, None], turn


def growth(result, x, turn, imbalance=0.0):
    """How fast the size grows at each x."""
    here, across = line_ends(result.network)
    coupling = result.network.coupling.ravel()
    power = extra_power(np.abs(coupling), np.angle(coupling) + np.hstack([turn, -turn]), x @ across)
    velocity = (imbalance - result.damping * x - power @ here.T) / result.tau
    return (size_and_normal(result, x)[1] * velocity).sum(axis=-1)


def fastest(result):
    pull = line_ends(result.network)[0] @ np.abs(result.network.coupling.ravel())
    return ((result.damping + 2 * pull) / result.tau).max()


def trials(result, rng):
    """Each guarantee, from the start that comes nearest to breaking it."""
    x, turn = boundary(result, rng)
    long = min(result.settling_time, SPAN / fastest(result))
    final = 0.02 if long == result.settling_time else 1.0
    for k in (growth(result, x, turn).argmax(), rng.integers(CANDIDATES)):
        yield Evaluation("rate", result, x[k], turn[k], long, rate=result.rate, final=final)

    push = outwards(result, x)
    k = growth(result, x, turn, push * result.swing).argmax()
    yield Evaluation("swing", result, x[k], turn[k], long, push[k] * result.swing)

    speed = -push[k] * result.ramp
    apart = np.abs(speed @ line_ends(result.network)[1]).max(initial=0)
    until = min(long, result.drift / apart) if apart else long
    if until > 0:
        yield Evaluation("ramp", result, x[k], 0 * turn[k], until, speed=speed)

    imbalance = result.tau * (result.swing / result.tau).max() * 10 ** rng.uniform(0.01, 3)
    until = min(result.ride_through(imbalance), long)
    yield Evaluation("ride-through", result, 0 * x[k], turn[k], until, push[k] * imbalance)


def integrate(runs):
    """All runs as one banded system. Returns the times and the states, run by run.

    Each run has MOST_BUSES states, in units of its radius, and its own clock t = t0 (e^(Ls) − 1),
    so that s from 0 to 1 covers its fastest and its slowest motion alike.
    """
    count = len(runs) * MOST_BUSES
    start, damping, tau, force = np.zeros(count), np.zeros(count), np.ones(count), np.zeros(count)
    radius = np.repeat([run.result.radius for run in runs], MOST_BUSES)
    t0 = np.array([min(run.until, 0.1 / fastest(run.result)) for run in runs])
    stretch = np.log1p([run.until for run in runs] / t0)
    ends = []
    for k, run in enumerate(runs):
        result, network = run.result, run.result.network
        own = k * MOST_BUSES + np.arange(network.n_inverters)
        start[own], damping[own], tau[own] = run.start, result.damping, result.tau
        # x is measured from the moving set angle.
        force[own] = run.imbalance - result.tau * run.speed
        state = np.full(network.n_buses, count)
        state[network.inverter_buses] = own
        coupling = (network.coupling * np.exp(1j * np.stack([run.turn, -run.turn]))).ravel()
        spin = (run.speed * np.ones(len(own))) @ line_ends(network)[1]
        buses = state[network.ends.ravel()], state[network.ends[::-1].ravel()]
        ends.append((*buses, np.full(len(spin), k), np.abs(coupling), np.angle(coupling), spin))
    here, there, owner, size, phase, spin = map(np.concatenate, zip(*ends, strict=True))
    both = (here < count) & (there < count)
    band = ((MOST_BUSES - 1 + here - there) * count + there)[both]

    def at(y, s):
        t, x = t0 * np.expm1(stretch * s), np.append(y * radius, 0.0)
        pace = np.repeat(stretch * (t + t0), MOST_BUSES) / tau
        return x[:-1], x[here] - x[there], phase + spin * t[owner], pace

    def velocity(y, s):
        x, delta, angle, pace = at(y, s)
        power = np.bincount(here, extra_power(size, angle, delta), count + 1)[:-1]
        return (force - damping * x - power) * pace / radius

    def jacobian(y, s):
        _, delta, angle, pace = at(y, s)
        slope = size * np.sin(angle + delta) * np.append(pace, 0.0)[here]
        bands = 1.0 * np.bincount(band, slope[both], (2 * MOST_BUSES - 1) * count).reshape(
            -1, count
        )
        bands[MOST_BUSES - 1] = -damping * pace - np.bincount(here, slope, count + 1)[:-1]
        return bands

    s, width = np.linspace(0, 1, 120), MOST_BUSES - 1
    # A failure is a warning, and so an error.
    y = odeint(
        velocity, start / radius, s, Dfun=jacobian, ml=width, mu=width, rtol=1e-6, atol=1e-6,
        mxstep=100_000, h0=1e-3 / SPAN,
    )  # fmt: skip
    states = (y * radius).reshape(len(s), len(runs), MOST_BUSES)
    for k, run in enumerate(runs):
        yield t0[k] * np.expm1(stretch[k] * s), states[:, k, : len(run.start)]


def breaches(results, seed=0):
    """Each breach, as (guarantee, the result's place in the list)."""
    rng = np.random.default_rng(seed)
    found = set()
    for place, result in enumerate(results):
        corners = result.radius * rng.choice([-1.0, 1.0], (200, len(result.tau)))
        if not size_and_normal(result, corners)[0].max() <= 1:
            found.add(("radius", place))
        # Far sharper than a run can be: the slope at the boundary, to rounding.
        x, turn = boundary(result, rng)
        noise = 1e-12 * fastest(result)
        if not growth(result, x, turn).max() <= noise - result.rate:
            found.add(("slope", place))
        if not growth(result, x, turn, outwards(result, x) * result.swing).max() <= noise:
            found.add(("slope with swing", place))
    runs = [(place, run) for place, result in enumerate(results) for run in trials(result, rng)]
    for _ in range(3):
        again = []
        for (place, run), (t, x) in zip(runs, integrate([run for _, run in runs]), strict=True):
            size = size_and_normal(run.result, x)[0]
            if not (size <= np.exp(-run.rate * t) + SLACK).all():
                found.add((run.guarantee, place))
            if run.rate and not size.max() <= 1 + SLACK:
                found.add(("region", place))
            if run.rate and not size[-1] <= run.final + SLACK:
                found.add(("settling", place))
            if run.guarantee == "swing":
                # Bang-bang: at some moment each imbalance switches, mostly to push outwards.
                now = x[rng.integers(len(x))]
                signs = outwards(run.result, now) * rng.choice([1, 1, 1, -1], len(now))
                again.append((place, replace(run, start=now, imbalance=signs * run.result.swing)))
        runs = again
    return found


@pytest.mark.parametrize("first", range(0, NETWORKS, BATCH))
def test_no_guarantee_is_breached(first):
    seeds = range(first, first + BATCH)
    assert not breaches([tight(seed, "eip" if seed % 2 else "max-norm") for seed in seeds], first)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, NETWORKS // 100, 2))
@pytest.mark.parametrize("method", ["diagonal", "lure"])
def test_no_guarantee_of_a_matrix_inequality_is_breached(method, first):
    pytest.importorskip("cvxpy")
    assert not breaches([tight(seed, method, most_buses=4) for seed in (first, first + 1)], first)


def broken(method, spoil):
    results = [spoil(tight(seed, method)) for seed in range(25)]
    return {guarantee for guarantee, _ in breaches(results)}


def test_half_the_need_is_caught():
    caught = broken("max-norm", lambda r: replace(r, damping=r.damping - r.need / 2))
    assert caught >= {"region", "rate", "settling", "swing", "slope", "slope with swing"}


def test_too_little_need_is_caught_for_eip():
    """The paper's weight is at least twice what a line can use, so halving it breaks nothing."""
    caught = broken("eip", lambda r: replace(r, damping=r.damping - 0.95 * r.need))
    assert caught >= {"region", "rate", "swing", "slope"}


@pytest.mark.parametrize(
    ("field", "factor", "guarantees"),
    [
        ("rate", 1.5, {"rate", "settling"}),
        ("swing", 1.5, {"swing", "ramp"}),
        ("radius", 1.2, {"radius", "ride-through"}),
        ("drift", 3, {"region", "slope"}),
    ],
)
def test_each_overstated_guarantee_is_caught(field, factor, guarantees):
    caught = broken("max-norm", lambda r: replace(r, **{field: getattr(r, field) * factor}))
    assert caught >= guarantees


def test_the_integration_matches_a_closed_form():
    """τ ẋ = −b sin x, beside a stiff bus, has tan(x/2) = tan(x₀/2) e^(−bt/τ)."""
    result = dc.check(dc.Network([0], [1], g=0, b=3, stiff=[1]), 1e-12, tau=2, radius=1)
    [(t, x)] = integrate([Evaluation("rate", result, np.ones(1), np.zeros(1), until=4.0)])
    assert t[-1] == pytest.approx(4)
    assert x[:, 0] == pytest.approx(2 * np.arctan(math.tan(0.5) * np.exp(-1.5 * t)), abs=SLACK / 10)
