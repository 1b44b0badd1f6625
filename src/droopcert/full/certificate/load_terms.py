"""Each load group's admittance as a sum of powers of its voltage, on both sides of every kink."""

from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.full.network.recovery import Recovery

REACH = 0.5
"""No proof follows a load's voltage further from rest than this part of it."""
_JUMP = 1e-9
"""A law that steps by less than this part of its group's admittance is continuous."""
_CLEAR_OF_DROPOUT = 0.05
"""Per unit above its cut-off, a load is whole to the last digit."""


class PowerTerms(NamedTuple):
    """A table of the terms weight (m^exponent − edge^exponent)."""

    group: Ints
    edge: Floats
    exponent: Floats
    weight: Complexes


class LoadTerms(NamedTuple):
    """K(m), the admittance at m times the voltage at rest, over the admittance at rest.

    K is 1, plus the `smooth` terms, whose edge is 1, plus each of the `kinks` once m has passed
    its edge. That holds while |m − 1| is below `reach`, where the law may jump.
    """

    smooth: PowerTerms
    kinks: PowerTerms
    reach: Floats


def load_terms(loads: Recovery) -> LoadTerms:
    law, load_phases = loads.law, np.arange(len(loads.rest))
    rest = loads.rest / law.base
    edges = np.reshape([c.edges for c in law.curves], (-1, 3))[law.curve]
    edges = np.maximum.accumulate(edges, axis=1)
    present = (rest[:, None] > edges).sum(axis=1)
    exponent, weight = _ranges(loads, rest)
    group = np.broadcast_to(loads.group[:, None, None], (len(load_phases), 3, exponent.shape[2]))
    smooth = _merged(group[:, 0], 1.0, exponent[load_phases, present], weight[load_phases, present])

    # To pass an edge is to drop the near range's terms, and to take up the far one's.
    at = np.broadcast_to((edges / rest[:, None])[..., None], group.shape)
    upwards = np.where(np.arange(3) >= present[:, None], 1, -1)[..., None]
    near = np.abs(at - 1) < REACH
    kinks = _merged(
        np.tile(group[near], 2),
        np.tile(at[near], 2),
        np.r_[exponent[:, 1:][near], exponent[:, :-1][near]],
        np.r_[(upwards * weight[:, 1:])[near], -(upwards * weight[:, :-1])[near]],
    )

    reach = np.full(len(loads.power), REACH)
    values = kinks.weight * kinks.edge**kinks.exponent
    steps = _merged(kinks.group, kinks.edge, 0.0, values)
    jumps = np.abs(steps.weight) > _JUMP
    np.minimum.at(reach, steps.group[jumps], np.abs(steps.edge[jumps] - 1))
    cutoff = np.array([c.dropout for c in law.curves])[law.curve] + _CLEAR_OF_DROPOUT
    np.minimum.at(reach, loads.group, np.maximum(1 - cutoff / rest, 0))
    return LoadTerms(_varying(smooth, reach), _varying(kinks, reach), reach)


def _ranges(loads: Recovery, rest: Floats) -> tuple[Floats, Complexes]:
    """Exponents and weights, by load phase, range and term: three of P, then three of Q."""
    curves, curve = loads.law.curves, loads.law.curve
    factor = np.reshape([(c.active, c.reactive) for c in curves], (-1, 2, 4, 3))[curve]
    power = np.tile([0.0, 1.0, 2.0], (len(curve), 2, 4, 1))
    power[:, :, 2, 0] = np.reshape([c.exponents for c in curves], (-1, 2))[curve]
    share = np.c_[loads.nominal.real, 1j * loads.nominal.imag] / loads.power[loads.group, None]
    weight = share.conj()[..., None, None] * factor * rest[:, None, None, None] ** power
    return (
        np.concatenate([power[:, 0], power[:, 1]], axis=2) - 2,
        np.concatenate([weight[:, 0], weight[:, 1]], axis=2),
    )


def _merged(
    group: Ints, edge: Floats | float, exponent: Floats | float, weight: Complexes
) -> PowerTerms:
    """One term for each group, edge and exponent."""
    keys = np.stack([part.ravel() for part in np.broadcast_arrays(group, edge, exponent)])
    distinct, place = np.unique(keys, axis=1, return_inverse=True)
    total = np.zeros(distinct.shape[1], dtype=complex)
    np.add.at(total, place.ravel(), weight.ravel())
    return PowerTerms(distinct[0].astype(np.intp), distinct[1], distinct[2], total)


def _varying(terms: PowerTerms, reach: Floats) -> PowerTerms:
    kept = (terms.exponent != 0) & (terms.weight != 0)
    kept &= np.abs(terms.edge - 1) <= reach[terms.group]
    return PowerTerms(terms.group[kept], terms.edge[kept], terms.exponent[kept], terms.weight[kept])
