"""Is D − A positive definite, for a diagonal D and a symmetric A with no negative entry?

It is exactly when some v > 0 has d v > A v. Such a *witness* takes one product to check, so
nothing here has to be trusted.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Floats

LARGE = 150_000
"""Past this many entries, iterating is cheaper than factorising."""
_CG_STEPS = 1000
_POWER_STEPS = 100


def witness(a: sparse.csr_array, d: Floats) -> Floats | None:
    """A v > 0 with d v > A v, or None if there is none."""
    pivots = d - a.diagonal()
    if not (pivots > 0).all():
        return None
    v = _iterate(a, d, pivots) if a.nnz > LARGE else None
    if v is None:
        solve = factorise(a, d)
        v = np.zeros_like(d) if solve is None else solve(np.sqrt(pivots))
    return v if (v > 0).all() and np.isfinite(v).all() and (d * v > a @ v).all() else None


def factorise(a: sparse.csr_array, d: Floats) -> Callable[[Floats], Floats] | None:
    """A solver for (D − A) v = y, or None if that is singular.

    Without pivoting, the factors of an M-matrix keep its signs. A solve with y > 0 then only
    adds, and even the smallest entries of v come out with small relative error.
    """
    from scipy.sparse.linalg import splu

    try:
        return splu(
            (sparse.diags_array(d, format="csr") - a).T,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            panel_size=1,
            relax=1,
            options={"SymmetricMode": True},
        ).solve
    except RuntimeError:
        return None


def _iterate(a: sparse.csr_array, d: Floats, pivots: Floats) -> Floats | None:
    """Conjugate gradients on (D − A) v = √pivots, scaled to a unit diagonal.

    SciPy's has neither of the two early exits: v is a witness once every residual is below its
    right-hand side, and a direction of negative curvature shows that there is none (v = 0).
    None if undecided.
    """
    root = np.sqrt(pivots)
    v, residual, direction = np.zeros_like(d), root.copy(), 1 / root
    size = float(len(d))
    for _ in range(_CG_STEPS):
        image = d * direction
        image -= a @ direction
        curvature = direction @ image
        if not curvature > 0:
            return np.zeros_like(d)
        v += (size / curvature) * direction
        residual -= (size / curvature) * image
        if (2 * residual < root).all():
            return v
        scaled = residual / pivots
        size, before = float(residual @ scaled), size
        direction *= size / before
        direction += scaled
    return None


def dominant(a: sparse.csr_array, d: Floats) -> Floats:
    """Roughly the direction in which D − A is least definite. Zero where d is infinite."""
    v: Floats = np.isfinite(d) / math.sqrt(len(d))
    for _ in range(_POWER_STEPS):
        v = a @ v / d
        v /= v.max() or 1.0
    return v
