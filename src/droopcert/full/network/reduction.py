"""The modes of a reduced circuit that take time, apart from those that are made instantaneous.

The circuit is G a' + G_w w' = e − a, with G = Y⁻ᴴ Φᴴ B Φ / ω₀ as in `ports`. So the eigenvalues of
G are its time constants.

That equation is exact in the steady state, but it credits an offset current with losses in the
loads, which such a current passes by. Offset currents are the ones that droop makes grow. So G and
G_w are corrected until the conductors' currents are exact for an offset too, at the Laplace
variable s where Y (1 + s G)⁻¹ must be Y_s and K − s Y_s G_w must be K_s.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.full.network.wiring import OFFSET

FASTEST = 3e4
"""rad/s. Faster modes are artefacts of capacitors that take no time."""
PHYSICAL = 3
"""Times ω₀. Faster modes must decay, but the model says nothing about their damping."""
_CLOSING = 1e-8
"""What is added to Y, relative to its diagonal, to make it regular. No steady state feels it."""
_WEAK = 0.02
"""pu. The correction for offset currents fades where the admittance is less than this."""


class ModelReduction(NamedTuple):
    """e − a = `shape` (`part` e − f + shift), and f' = `rate` (e − a).

    The shift that currents w make is `by_flux` Φᴴ B Ψ w / ω₀ + `by_offset` (K − K_s) w.
    """

    basis: Complexes
    """The combinations of conductor currents that are the states, as orthonormal columns."""
    shape: Complexes
    part: Complexes
    rate: Complexes
    passive_rate: Complexes
    """The same without the correction for offset currents."""
    pull: Complexes
    """Branch currents of the node voltages V have the state `pull` Φᴴ B V / ω₀."""
    by_flux: Complexes
    by_offset: Complexes
    island: Ints
    """Of each state."""


def reduced(
    matrices: tuple[Complexes, Complexes, Complexes],
    omega: float,
    share: Floats,
    island: Ints,
    like: ModelReduction | None,
) -> ModelReduction:
    """From Y, Y_s and Φᴴ B Φ / ω₀, for conductors with this `share` of a rating and `island`."""
    parts = []
    for home in np.unique(island).tolist():
        mine = island == home
        block, pick = np.ix_(mine, mine), np.eye(len(island))[mine]
        basis = like.basis[np.ix_(mine, like.island == home)] if like else None
        admittance, offset, inductance = (matrix[block] for matrix in matrices)
        basis, shape, *wide = _of_island(admittance, offset, inductance, omega, share[mine], basis)
        rows = [each @ pick for each in (basis.T, shape.T, *wide)]
        parts.append([*rows, np.full(basis.shape[1], home)])
    basis, shape, *others = map(np.concatenate, zip(*parts, strict=True))
    return ModelReduction(basis.T, shape.T, *others)


def _of_island(
    admittance: Complexes,
    offset: Complexes,
    inductance: Complexes,
    omega: float,
    share: Floats,
    basis: Complexes | None,
) -> tuple[Complexes, ...]:
    closing = _CLOSING * np.maximum(np.abs(admittance.diagonal()), share)
    inverse = np.linalg.inv(admittance.conj().T + np.diag(closing))
    times = inverse @ inductance
    shape, lag, part = _invariant(times)

    s = omega * (OFFSET - 1j)
    faded = part @ np.linalg.inv(offset + _WEAK * np.diag(share))
    corrected = lag + faded @ ((admittance - offset) / s - offset @ times) @ shape
    found = np.linalg.eigvals(corrected)
    if ((found.real <= 0) & (np.abs(found) * PHYSICAL * omega < 1)).any():
        corrected, faded = lag, 0 * faded  # It must not make a fast mode grow.
    pull = np.linalg.solve(lag, part @ inverse)
    mend = np.linalg.solve(corrected, faded)
    by_flux = pull - mend @ offset @ (inverse + shape @ (corrected - lag) @ pull)

    currents = admittance @ shape / share[:, None]
    if basis is None or basis.shape[1] != len(lag):
        basis = (
            np.eye(len(lag), dtype=complex) if len(lag) == len(times) else np.linalg.qr(currents)[0]
        )
    states = basis.conj().T @ currents
    rates = np.linalg.solve(corrected, part), np.linalg.solve(lag, part)
    rows = part, *rates, pull, by_flux, mend / s
    return basis, np.linalg.solve(states.T, shape.T).T, *(states @ each for each in rows)


def _invariant(times: Complexes) -> tuple[Complexes, Complexes, Complexes]:
    """S, Λ and T with T S = 1, such that S Λ T is the slow part of a matrix of time constants."""
    options: dict[str, Any] = {"sort": lambda time: abs(time) * FASTEST > 1}
    form, vectors, count = linalg.schur(times, "complex", **options)
    lag, part = form[:count, :count], vectors[:, :count].conj().T
    if 0 < count < len(form):
        mix = linalg.solve_sylvester(lag, -form[count:, count:], form[:count, count:])
        part = part + mix @ vectors[:, count:].conj().T
    return vectors[:, :count], lag, part
