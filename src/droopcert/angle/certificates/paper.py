"""Cui and Zhang's construction, term by term: `droopcert.paper`.

A line with conductance g, susceptance b > 0 and a tunable α > 0 is a subsystem with the inputs
(δ_ij, δ_ji). The buses' and the lines' inputs u and outputs y are joined by u = (M1 + M2) y, in
which the inverters come first, and then two entries for each line. Stiff buses have no entry.

These functions are for reading and for research. `check` and `design` reach the same Q without
building Ψ, and guard it against rounding.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from droopcert.core.arrays import Floats, numbers, positive, require
from droopcert.core.errors import InputError
from droopcert.core.network import Network

__all__ = [
    "alpha_for_margin",
    "epsilon",
    "line_outputs",
    "m1",
    "m2",
    "margin_for_alpha",
    "passive_interval",
    "psi",
    "q_matrix",
    "stable_interval",
]


def line_outputs(g: ArrayLike, b: ArrayLike, alpha: ArrayLike, angle: ArrayLike) -> Floats:
    """A line's two outputs. The flow from i is p_ij = y₁ − y₂ + α (y₁ + y₂).

    Parameters
    ----------
    g, b : array_like
        The line's conductance and susceptance, in MW, with b > 0.
    alpha : array_like
        Its α, above zero.
    angle : array_like
        δ_ij, in radians.

    Returns
    -------
    ndarray
        y₁ and y₂ in MW, along the first axis.

    Examples
    --------
    >>> import droopcert as dc
    >>> dc.paper.line_outputs(1.0, 1.0, 1.0, 0.5).round(3).tolist()
    [0.301, -0.179]
    """
    g, b, alpha, angle = _checked(g=g, b=b, alpha=alpha, angle=angle)
    return np.stack([((g - g * np.cos(u)) / alpha + b * np.sin(u)) / 2 for u in (angle, -angle)])


def epsilon(g: ArrayLike, b: ArrayLike, alpha: ArrayLike) -> Floats:
    """A line's passivity index ε: one over the steepest slope of its output.

    Parameters
    ----------
    g, b : array_like
        The line's conductance and susceptance, in MW, with b > 0.
    alpha : array_like
        Its α, above zero.

    Returns
    -------
    ndarray
        In rad/MW.

    Examples
    --------
    >>> import droopcert as dc
    >>> float(dc.paper.epsilon(3.0, 4.0, 1.0))
    0.4
    """
    g, b, alpha = _checked(g=g, b=b, alpha=alpha)
    return 2 * alpha / np.hypot(g, b * alpha)


def passive_interval(g: ArrayLike, b: ArrayLike, alpha: ArrayLike) -> tuple[Floats, Floats]:
    """S_l: the angles where both outputs rise, so that the line is passive about any of them.

    Parameters
    ----------
    g, b : array_like
        The line's conductance and susceptance, in MW, with b > 0.
    alpha : array_like
        Its α, above zero.

    Returns
    -------
    low, high : ndarray
        Its ends, in radians.

    Examples
    --------
    >>> import droopcert as dc
    >>> [round(float(end), 3) for end in dc.paper.passive_interval(1.0, 1.0, 1.0)]
    [-0.785, 0.785]
    """
    g, b, alpha = _checked(g=g, b=b, alpha=alpha)
    edge = np.arctan2(b * alpha, np.abs(g))
    return -edge, edge


def stable_interval(
    g: ArrayLike, b: ArrayLike, alpha: ArrayLike, angle: ArrayLike = 0.0
) -> tuple[Floats, Floats]:
    """Theorem 2: the angles where the line is passive about one set `angle` in S_l.

    Parameters
    ----------
    g, b : array_like
        The line's conductance and susceptance, in MW, with b > 0.
    alpha : array_like
        Its α, above zero.
    angle : array_like, optional
        Its set angle, in radians.

    Returns
    -------
    low, high : ndarray
        Its ends, in radians.

    Examples
    --------
    >>> import droopcert as dc
    >>> [round(float(end), 3) for end in dc.paper.stable_interval(1.0, 1.0, 1.0, 0.1)]
    [-1.671, 1.471]
    """
    g, b, alpha, angle = _checked(g=g, b=b, alpha=alpha, angle=angle)
    low, high = passive_interval(g, b, alpha)
    return 2 * low - angle, 2 * high - angle


def margin_for_alpha(
    g: ArrayLike, b: ArrayLike, alpha: ArrayLike, angle: ArrayLike = 0.0
) -> Floats:
    """Theorem 2: the margin β that α gives. Zero if the set `angle` is outside S_l.

    Parameters
    ----------
    g, b : array_like
        The line's conductance and susceptance, in MW, with b > 0.
    alpha : array_like
        Its α, above zero.
    angle : array_like, optional
        Its set angle, in radians.

    Returns
    -------
    ndarray
        β, in radians.

    Examples
    --------
    >>> import droopcert as dc
    >>> round(float(dc.paper.margin_for_alpha(1.0, 1.0, 1.0)), 3)
    1.571
    """
    g, b, alpha, angle = _checked(g=g, b=b, alpha=alpha, angle=angle)
    return np.maximum(2 * (passive_interval(g, b, alpha)[1] - np.abs(angle)), 0)


def alpha_for_margin(
    g: ArrayLike, b: ArrayLike, margin: ArrayLike, angle: ArrayLike = 0.0
) -> Floats:
    """Theorem 2: the least α for a margin β. Zero on a lossless line, where any α will do.

    Parameters
    ----------
    g, b : array_like
        The line's conductance and susceptance, in MW, with b > 0.
    margin : array_like
        β, in radians.
    angle : array_like, optional
        Its set angle, in radians.

    Returns
    -------
    ndarray
        α.

    Examples
    --------
    >>> import droopcert as dc
    >>> round(float(dc.paper.alpha_for_margin(1.0, 1.0, 1.5708)), 3)
    1.0
    """
    g, b, margin, angle = _checked(g=g, b=b, margin=margin, angle=angle)
    phi = np.abs(angle) + margin / 2
    require("|angle| + margin / 2", phi, phi < np.pi / 2, "below π/2")
    alpha: Floats = np.abs(g) * np.tan(phi) / b
    return alpha


def psi(network: Network, alpha: ArrayLike) -> sparse.csr_array:
    """Ψ, the lossy coupling. Both ends of a line have −α in both of its columns.

    Parameters
    ----------
    network : Network
    alpha : array_like
        One for all lines, or one each.

    Returns
    -------
    scipy.sparse.csr_array
        Shape (inverters, 2 × lines).

    Examples
    --------
    >>> import droopcert as dc
    >>> line = dc.Network([0], [1], g=1.0, b=1.0)
    >>> dc.paper.psi(line, 0.5).toarray().tolist()
    [[-0.5, -0.5], [-0.5, -0.5]]
    """
    alpha = positive("alpha", alpha, network.n_lines, "line")
    return _by_end(network, -alpha * np.ones((2, 2, 1)))


def m1(network: Network) -> sparse.csr_array:
    """The lossless part of the interconnection, which is skew-symmetric.

    Parameters
    ----------
    network : Network

    Returns
    -------
    scipy.sparse.csr_array
        Square, with a row for each inverter and then two for each line.

    Examples
    --------
    >>> import droopcert as dc
    >>> line = dc.Network([0], [1], g=1.0, b=1.0)
    >>> dc.paper.m1(line).toarray()[0].tolist()
    [0.0, 0.0, -1.0, 1.0]
    """
    phi = _by_end(network, np.array([[-1.0, 1.0], [1.0, -1.0]])[..., None])
    return sparse.csr_array(sparse.block_array([[None, phi], [-phi.T.tocsr(), None]]))


def m2(network: Network, alpha: ArrayLike) -> sparse.csr_array:
    """The lossy part of the interconnection: Ψ, from the lines' outputs to the buses' inputs.

    Parameters
    ----------
    network : Network
    alpha : array_like
        One for all lines, or one each.

    Returns
    -------
    scipy.sparse.csr_array
        Square, with a row for each inverter and then two for each line.

    Examples
    --------
    >>> import droopcert as dc
    >>> line = dc.Network([0], [1], g=1.0, b=1.0)
    >>> dc.paper.m2(line, 0.5).toarray()[0].tolist()
    [0.0, 0.0, -0.5, -0.5]
    """
    empty = sparse.csr_array((2 * network.n_lines, network.n_inverters))
    return sparse.csr_array(sparse.block_array([[None, psi(network, alpha)], [empty, None]]))


def q_matrix(network: Network, alpha: ArrayLike) -> sparse.csr_array:
    """Q = ¼ Ψ ε⁻¹ Ψᵀ. Theorem 1 asks for diag(d) ≻ Q.

    Parameters
    ----------
    network : Network
    alpha : array_like
        One for all lines, or one each.

    Returns
    -------
    scipy.sparse.csr_array
        Shape (inverters, inverters), in MW/rad.

    Examples
    --------
    >>> import droopcert as dc
    >>> line = dc.Network([0], [1], g=1.0, b=1.0)
    >>> dc.paper.q_matrix(line, 1.0).toarray().round(3).tolist()
    [[0.354, 0.354], [0.354, 0.354]]
    """
    lossy = psi(network, alpha)
    inverse = sparse.diags_array(np.repeat(1 / epsilon(network.g, network.b, alpha), 2))
    return sparse.csr_array(lossy @ inverse @ lossy.T / 4)


def _by_end(network: Network, entries: Floats) -> sparse.csr_array:
    """Inverters × 2 lines, from `entries[end, output, line]`."""
    lines, size = network.n_lines, network.n_inverters
    columns = 2 * np.arange(lines) + np.arange(2)[:, None]
    values, rows, columns = np.broadcast_arrays(entries, network.end_inverters[:, None], columns)
    place = (rows.ravel(), columns.ravel())
    return sparse.csr_array((values.ravel(), place), shape=(size + 1, 2 * lines))[:size]


def _checked(**given: ArrayLike) -> list[Floats]:
    """The arguments as finite arrays of one shape, with all but g and the angle above zero."""
    try:
        arrays = np.broadcast_arrays(*given.values())
    except ValueError:
        raise InputError(f"{', '.join(given)} must have matching lengths") from None
    return [
        (numbers if name in {"g", "angle"} else positive)(
            name, array.ravel(), array.size, "line"
        ).reshape(array.shape)
        for name, array in zip(given, arrays, strict=True)
    ]
