"""The bounds behind the small-gain certificate, on plain systems, against fine integration."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.integrate import solve_ivp

from droopcert.numerics.expansion import InputColumns, OpenLoop, Products
from droopcert.numerics.modal import Eigenbasis, IllConditioned
from droopcert.numerics.tube import NO_TUBE, Discs, Tubes

LAG_RATE = 500.0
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
    # Each signal is also monitored.
    c, d, *into_signals = (np.r_[part, part] for part in (c, d, *inputs[1:]))
    inputs = InputColumns(inputs.to_states, *into_signals)
    return (a, b, c, d), inputs, OpenLoop((a, b, c, d), remainder, LAG_RATE, inputs.to_states)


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
def test_gains_bound_the_l1_norms_closely(name):
    (a, b, c, d), (bw, dw, dv), loop = system(SPECTRA[name])
    ratio = loop.gain / (area(a, b, c) + np.abs(d))
    assert 0.9995 < ratio.min() < ratio.max() < (1.7 if name == "lightly damped" else 1.05)

    lagged = np.block([[a, bw], [np.zeros((1, len(a))), -LAG_RATE]])
    kick = np.r_[np.zeros(len(a)), LAG_RATE][:, None]
    true = area(lagged, kick, np.c_[c, dw - LAG_RATE * dv]) + LAG_RATE * np.abs(dv)
    ratio = loop.waveforms(InputColumns(bw, dw, dv))[0].first_error / true
    assert 0.9995 < ratio.min() < ratio.max() < (1.7 if name == "lightly damped" else 1.05)


@pytest.mark.parametrize("name", SPECTRA)
def test_the_curves_hold_between_and_beyond_their_samples(name):
    (a, b, c, d), inputs, loop = system(SPECTRA[name])
    bw, dw, dv = (part[:, 0] for part in inputs)
    found, _ = loop.steps(inputs)
    grid = np.r_[0, np.cumsum(loop.step_grid.cells)]
    times = np.unique(np.r_[grid[:-1] + np.diff(grid) / 2, grid[grid < 1] * 1.013, 2 * grid[-1]])

    def line(samples, t):
        return np.array([np.interp(t, grid, row) for row in samples])

    # One exponential of a larger matrix gives each response exactly.
    size = len(a)
    big = np.zeros((size + 2, size + 2))
    big[:size] = np.c_[a, bw, -bw]
    big[-1, -1] = -LAG_RATE
    states = linalg.expm(big * times[:, None, None]) @ np.r_[np.zeros(size), 1, 1]
    exact = np.c_[c, dw, LAG_RATE * dv - dw] @ states.T
    first = np.tile(found.first[..., 0], (2, 1))
    assert (np.abs(exact - line(first, times)) <= found.first_error).all()
    assert (found.first_error < 0.03 * found.first_size).all()

    quadratic = loop.remainder.quadratic
    drive = quadratic(first)
    assert (np.abs(quadratic(line(first, times)) - line(drive, times)) <= found.input_error).all()

    both = np.unique(np.r_[grid, times])
    forcing, state, second = line(drive, both).T, np.zeros(size), []
    big = np.zeros((size + 4, size + 4))
    big[:size, : size + 2], big[size : size + 2, size + 2 :] = np.c_[a, b], np.eye(2)
    for k, step in enumerate(np.diff(both)):
        slope = (forcing[k + 1] - forcing[k]) / step
        state = (linalg.expm(big * step) @ np.r_[state, forcing[k], slope])[:size]
        second.append(c @ state + d @ forcing[k + 1])
    missed = np.abs(np.transpose(second) - line(np.tile(found.second[..., 0], (2, 1)), both[1:]))
    assert (missed <= found.second_error).all()


def scalar_tubes(limit):
    """x' = −x + x² + w, which has no steady state beyond w = 1/4."""
    one = np.ones((1, 1))
    square = Products(np.array([0]), np.array([0]), sparse.csr_array(one))
    signals = np.array([[1.0], [1.0]])
    loop = OpenLoop((-one, one, signals, 0 * signals), Quadratic(square, 1), LAG_RATE, one)
    curves = loop.steps(InputColumns(one, 0 * signals, 0 * signals))
    disc = Discs(np.array([0]), np.array([-1]), np.array([0j]), np.array([limit]))
    return Tubes(loop, curves, disc, disc)


def test_the_tube_ends_just_short_of_a_fold():
    size, cause = scalar_tubes(10.0).largest(1.0)
    assert 0.24 < size[0] < 0.25
    assert cause[0] == NO_TUBE


def test_the_largest_step_just_keeps_its_limit():
    size, cause = scalar_tubes(0.2).largest(1.0)
    run = solve_ivp(lambda t, x: -x + x**2 + size, (0, 60), [0.0], rtol=1e-9, atol=1e-12)
    assert 0.198 < run.y.max() < 0.2
    assert cause[0] == 0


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
