"""The bounds behind the small-gain certificate, on plain systems, against fine integration."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.integrate import solve_ivp

from droopcert.numerics import expansion, guard
from droopcert.numerics.expansion import EARLY, InputColumns, OpenLoop, Products
from droopcert.numerics.guard import NO_TUBE
from droopcert.numerics.largest import Largest
from droopcert.numerics.modal import Eigenbasis, IllConditioned
from droopcert.numerics.readings import Limits
from droopcert.numerics.responses import StepResponse, WaveformResponse
from droopcert.numerics.shapes import times as sampled

LAG_RATE, METER_RATE = 500.0, 120.0
RATES = LAG_RATE, METER_RATE
SPECTRA = {
    "spread": [-2, -40, -3000, -8 + 60j, -20 + 377j],
    "clustered": [-20, -20.01, -20.02, -15 + 300j, -15.1 + 300.2j],
    "at the lag": [-LAG_RATE, -LAG_RATE * (1 + 1e-13), -5, -30 + 20j],
    "lightly damped": [-3, -2 + 370j, -900 + 9000j],
}


@dataclass
class Quadratic:
    quadratic: Products
    signals: int

    def beyond(self, bound):
        return np.zeros((self.quadratic.weights.shape[0], bound.shape[1]))


@pytest.fixture(params=[False, True], ids=["fine", "coarse"])
def coarse(request, monkeypatch):
    """With so few shapes that what they miss is most of each error."""
    if request.param:
        monkeypatch.setattr(expansion, "_MISFIT", 3000.0)
        monkeypatch.setattr(expansion, "_SECOND_MISFIT", 0.05)
    return request.param


def system(rates):
    rng = np.random.default_rng(len(rates))
    blocks = [[[r.real, r.imag], [-r.imag, r.real]] if r.imag else [[r.real]] for r in rates]
    diagonal = linalg.block_diag(*blocks)
    size = len(diagonal)
    mix = np.eye(size) + 0.3 * rng.normal(size=(size, size))
    a = mix @ diagonal @ np.linalg.inv(mix)
    b, c = -a @ rng.normal(size=(size, 2)), rng.normal(size=(3, size))
    weights = sparse.csr_array(rng.normal(size=(2, 3)))
    remainder = Quadratic(Products(np.array([0, 1, 2]), np.array([0, 2, 2]), weights), 3)
    d = rng.normal(size=(3, 2))
    inputs = InputColumns(
        a @ rng.normal(size=(size, 1)), *rng.normal(size=(2, 3, 1)) / [[[1]], [[500]]]
    )
    # Each signal is also monitored: as it is, and through a meter.
    c, d, *into_signals = (np.r_[part, part, part] for part in (c, d, *inputs[1:]))
    inputs, read = (
        InputColumns(inputs.to_states, *into_signals),
        (np.ones(6, bool), np.arange(6) > 2),
    )
    return (a, b, c, d), inputs, OpenLoop((a, b, c, d), remainder, RATES, inputs, read)


def with_meters(a, b, c, d):
    """The same system, with a state for the meter of each of the last three outputs."""
    same, none = np.eye(3), np.zeros((len(a), 3))
    a = np.block([[a, none], [METER_RATE * c[6:], -METER_RATE * same]])
    c = linalg.block_diag(c[:6], same)
    return a, np.r_[b, METER_RATE * d[6:]], c, np.r_[d[:6], 0 * d[6:]]


def area(a, b, c):
    """∫ |c e^(at) b| dt, by matrix exponentials."""
    total, state = 0, b
    for step, count in ((1e-6, 2000), (1e-5, 4000), (2e-4, 30000)):
        carry, values = linalg.expm(a * step), [c @ state]
        for _ in range(count):
            state = carry @ state
            values.append(c @ state)
        total += np.trapezoid(np.abs(values), dx=step, axis=0)
    return total


@pytest.mark.parametrize("name", SPECTRA)
def test_gains_bound_the_l1_norms_closely(name, coarse):
    (a, b, c, d), (bw, dw, dv), loop = system(SPECTRA[name])
    ratio = loop.outputs.gain / (area(a, b, c) + np.abs(d))
    assert ratio.min() > 0.9995
    assert coarse or ratio.max() < (1.7 if name == "lightly damped" else 1.05)

    lagged = np.block([[a, bw], [np.zeros((1, len(a))), -LAG_RATE]])
    kick = np.r_[np.zeros(len(a)), LAG_RATE][:, None]
    *linear, jump = with_meters(lagged, kick, np.c_[c, dw - LAG_RATE * dv], LAG_RATE * dv)
    response = WaveformResponse(loop, InputColumns(bw, dw, dv))
    found = response.curves(response.rows).errors[0, 3:]
    ratio = found / (area(*linear) + np.abs(jump))[3:]
    assert ratio.min() > 0.9995
    assert coarse or ratio[:3].max() < (1.7 if name == "lightly damped" else 1.05)
    assert coarse or ratio.max() < (2.5 if name == "lightly damped" else 1.1)


@pytest.mark.parametrize("name", SPECTRA)
def test_the_brief_gain_bounds_the_area_in_any_span_of_the_first_stage(name, coarse):
    (a, b, c, _), _, loop = system(SPECTRA[name])
    carry, state, values = linalg.expm(a * 1e-5), b, []
    for _ in range(10_000):
        values.append(np.abs(c @ state))
        state = carry @ state
    total, span = np.cumsum(values, axis=0) * 1e-5, round(EARLY / 1e-5)
    ratio = loop.outputs.brief_gain / (total[span:] - total[:-span]).max(axis=0)
    assert ratio.min() > 0.99
    assert coarse or np.median(ratio) < (4 if name == "lightly damped" else 2.2)


@pytest.mark.parametrize("name", SPECTRA)
def test_the_curves_hold_between_and_beyond_their_samples(name, coarse):
    (a, b, c, d), inputs, loop = system(SPECTRA[name])
    bw, dw, dv = (part[:, 0] for part in inputs)
    response = StepResponse(loop, inputs).refined(np.arange(1))
    signals, curves = response.signals(), response.curves(response.rows.take(slice(3, None)))
    grid = np.r_[0, np.cumsum(loop.step_grid.cells)]
    times = np.unique(np.r_[grid[:-1] + np.diff(grid) / 2, grid[grid < 1] * 1.013, 2 * grid[-1]])

    def line(samples, t):
        return np.array([np.interp(t, grid, row) for row in samples])

    # One exponential of a larger matrix gives each response exactly.
    size = len(a)
    big = np.zeros((size + 2, size + 2))
    big[:size] = np.c_[a, bw, -bw]
    big[-1, -1] = -LAG_RATE
    start = np.r_[np.zeros(size), 1, 1][:, None]
    big, start, read, _ = with_meters(
        big, start, np.c_[c, dw, LAG_RATE * dv - dw], np.zeros((9, 1))
    )
    exact = read[3:] @ (linalg.expm(big * times[:, None, None]) @ start)[..., 0].T
    (plain, shown), errors = curves.shapes, curves.errors
    first, second = (
        np.r_[sampled(x[:3, 0], plain), sampled(x[3:, 0], shown)] for x in curves.terms
    )
    assert (np.abs(exact - line(first, times)) <= errors[0]).all()
    assert coarse or (errors[0, :3] < 0.03 * signals.first.max(axis=1)).all()

    quadratic, early = loop.remainder.quadratic, times < grid[loop.step_grid.reaching(EARLY)]
    drive = sampled(response._second.forcing[:, 0], plain)
    missed = np.abs(quadratic(line(first[:3], times)) - line(drive, times))
    for stage, when in enumerate((early, ~early)):
        assert (missed[:, when] <= signals.input_error[:, stage]).all()
        assert (np.abs(line(first[:3], times[when])) <= signals.first[:, stage] + 1e-12).all()

    a, b, c, d = with_meters(a, b, c, d)
    both, size = np.unique(np.r_[grid, times]), len(a)
    forcing, state, exact = line(drive, both).T, np.zeros(size), []
    big = np.zeros((size + 4, size + 4))
    big[:size, : size + 2], big[size : size + 2, size + 2 :] = np.c_[a, b], np.eye(2)
    for k, step in enumerate(np.diff(both)):
        slope = (forcing[k + 1] - forcing[k]) / step
        state = (linalg.expm(big * step) @ np.r_[state, forcing[k], slope])[:size]
        exact.append(c @ state + d @ forcing[k + 1])
    assert (np.abs(np.transpose(exact)[3:] - line(second, both[1:])) <= errors[1]).all()


def scalar_steps(limit, spike=0.0):
    """x' = −x + y² + w and y = x + `spike` w', which has no steady state beyond w = 1/4."""
    one, signals = np.ones((1, 1)), np.array([[1.0], [1.0]])
    square = Quadratic(Products(np.array([0]), np.array([0]), sparse.csr_array(one)), 1)
    inputs, read = (
        InputColumns(one, 0 * signals, np.array([[spike], [0]])),
        (one[0] > 0, one[0] < 0),
    )
    loop = OpenLoop((-one, one, signals, 0 * signals), square, RATES, inputs, read)
    row = 0, -1, -1, 0.0, -limit, limit, False, -1
    found = Largest(
        StepResponse(loop, inputs), Limits._make(np.array([each]) for each in row), one[0]
    )
    return found.size[:, 0], found.cause[:, 0]


def test_a_spike_in_the_first_moments_costs_little():
    size, _ = scalar_steps(10.0, spike=0.01)
    assert 0.2 < size[0] < 0.25


def test_the_two_directions_are_told_apart():
    up, down = scalar_steps(0.2)[0]
    assert up < 0.2 - 0.2**2 < 0.19 < down < 0.2 + 0.2**2


def test_the_tube_ends_just_short_of_a_fold():
    size, cause = scalar_steps(10.0)
    assert 0.24 < size[0] < 0.25
    assert cause[0] == NO_TUBE


def test_the_largest_step_just_keeps_its_limit():
    size, cause = scalar_steps(0.2)
    run = solve_ivp(lambda t, x: -x + x**2 + size[0], (0, 60), [0.0], rtol=1e-9, atol=1e-12)
    assert 0.198 < run.y.max() < 0.2
    assert cause[0] == 0


# x' = 40 (x² − x + w) is the one signal and the one hub. Each distant output needs another term.
MIX, HELD, SLOPE = np.array([[1, -2, 0, 0, 1], [0, 0, -1, 0, 1], [0, 0, 0, 0.01, 0]])[..., None]
COUNT = len(MIX)


def distant_search(kind, size, drive=40.0, edge=9.0):
    one, two = np.ones((1, 1)), np.ones((2, 1))
    square = Quadratic(Products(np.array([0]), np.array([0]), sparse.csr_array(one)), 1)
    inputs, every = InputColumns(40 * one, 0 * two, 0 * two), np.ones(COUNT, dtype=bool)
    loop = OpenLoop((-40 * one, 40 * one, two, 0 * two), square, RATES, inputs, (every[:1],) * 2)
    distant = guard.Distant(MIX, np.abs(MIX), np.full((2, COUNT, 1), np.nan), HELD, SLOPE, every)
    along, none = np.tile(np.arange(COUNT), 2), np.full(2 * COUNT, -1)
    high = np.repeat([edge, 9.0], COUNT)
    limits = Limits(along, none, none, 0 * high, -high, high, np.r_[~every, every], none)
    if not np.isfinite(drive):
        limits = limits.take(along == 0)
    response = kind(loop, inputs._replace(to_states=drive * one))
    return Largest(response, limits, np.array([size]), [distant] if np.isfinite(drive) else [])


def distant_readings(*levels):
    """Through the meter at all times, and in the end, for an input of each level for 1 s."""

    def read(x, w, level):
        return MIX[:, 0] * x + HELD[:, 0] * w + SLOPE[:, 0] * LAG_RATE * (level - w)

    def rates(_, state, level):
        x, w, *shown = state
        meters = METER_RATE * (read(x, w, level) - shown)
        return [40 * (x**2 - x + w), LAG_RATE * (level - w), *meters]

    states = np.zeros((2 + COUNT, 1))
    for level in levels:
        run = solve_ivp(rates, (0, 1), states[:, -1], "LSODA", args=(level,), rtol=1e-9, atol=1e-12)
        states = np.c_[states, run.y]
    return np.r_[np.abs(states[2:]).max(axis=1), np.abs(read(*states[:2, -1], levels[-1]))]


@pytest.mark.parametrize("few", [0, COUNT], ids=["screened", "followed"])
@pytest.mark.parametrize("size", [0.05, 0.2])
@pytest.mark.parametrize("kind", [StepResponse, WaveformResponse])
def test_every_distant_output_is_within_its_bounds(monkeypatch, kind, size, few):
    monkeypatch.setattr(guard, "_FEW", few)
    found = distant_search(kind, size)
    assert (found.size == size).all()
    least, most = found.extremes(found.size)
    true = distant_readings(size) if kind is StepResponse else distant_readings(-size, size)
    bound = np.maximum(most, -least)
    assert (true <= bound + 1e-8).all()
    assert (bound < 1.7 * true + 1e-8).all()


def test_a_step_that_needs_no_second_order_still_keeps_a_screened_limit(monkeypatch):
    monkeypatch.setattr(guard, "_FEW", 0)
    up, down = distant_search(StepResponse, 0.05, edge=0.04).size[:, 0]
    for size in up, -down:
        assert 0.039 < distant_readings(size)[:COUNT].max() < 0.04


@pytest.mark.parametrize("kind", [StepResponse, WaveformResponse])
@pytest.mark.parametrize("drive", [np.nan, np.inf])
def test_a_response_that_is_no_number_proves_nothing(kind, drive):
    with np.errstate(invalid="ignore"):
        assert (distant_search(kind, 0.1, drive).size == 0).all()


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[-1, 1], [0, -1]], "coincide"),
        ([[0, 1], [-1, 0]], "does not decay"),
        ([[-1e-13, 300], [-300, -1e-13]], "decay"),
    ],
)
def test_doubtful_modes_are_refused(matrix, cause):
    with pytest.raises(IllConditioned, match=cause):
        Eigenbasis.of(np.array(matrix, dtype=float))
