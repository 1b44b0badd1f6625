"""Which load phases share one state for their recovery."""

import heapq

import numpy as np
from scipy.linalg import lapack

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.full.network.steady import Steady, quotient

MOST_GROUPS = 64
"""Up to this many load phases have a state each. More are gathered into this many groups."""
_PROBES = 12


def groups(steady: Steady, nominal: Complexes, *, finer: bool = False) -> Ints:
    """The group of each load phase, or -1 for one that needs no state. `finer` groups are more in
    number, and hold the constant impedances too.

    Load phases share a group if they are of one kind, and their voltages follow alike both the
    inverters' and the loads' own currents. So a large load on a long service stays apart.
    """
    wiring, loads = steady.wiring, steady.wiring.feeder.loads
    needs = (steady.generator | ~loads.law.is_impedance | finer) & (steady.drop != 0)
    most = MOST_GROUPS * 3 // 2 if finer else MOST_GROUPS
    load_phases = np.flatnonzero(needs & (steady.power != 0))
    group = np.full(len(needs), -1)
    if len(load_phases) <= most:
        group[load_phases] = np.arange(len(load_phases))
        return group

    power, rest = steady.power[load_phases], np.abs(steady.drop[load_phases])
    turns = np.random.default_rng(0).random((len(wiring.node), _PROBES))
    probed = wiring.across[load_phases] @ (steady.response @ np.exp(2j * np.pi * turns))
    # The sag that all the loads make together, and that of random halves against each other.
    signs = np.c_[
        np.ones(len(power)),
        np.random.default_rng(1).choice([-1, 1], (len(power), _PROBES)) / np.sqrt(_PROBES),
    ]
    across, drop = wiring.across[load_phases], steady.drop[load_phases, None]
    sag = across @ steady.drawing(across.T @ (signs * (power[:, None] / drop).conj())) / drop
    slope = loads.law[load_phases].slope(nominal[load_phases], rest) * rest
    features = np.c_[
        quotient(probed, steady.drop[load_phases, None]) / np.sqrt(_PROBES),
        4 * sag,
        slope / power / 4,
        power / np.abs(power) / 4,
    ]
    # Powers within a quarter of a turn cannot cancel.
    quarter = np.round(np.angle(power) * 2 / np.pi).astype(np.intp) % 4
    kind = (
        wiring.node_island[loads.node[load_phases]] * 2 + steady.generator[load_phases]
    ) * 4 + quarter
    group[load_phases] = _bisected(np.c_[features.real, features.imag], np.abs(power), kind, most)
    return group


def _bisected(points: Floats, weight: Floats, kind: Ints, most: int) -> Ints:
    """Clusters within each `kind`, made by halving the one that is most spread out along an axis.

    The spread along all axes together bounds that, so most clusters need no axis of their own.
    """

    def entry(members: Ints) -> tuple[float, int, Ints, Floats]:
        own, part = points[members], weight[members]
        offset = own - part @ own / part.sum()
        return -np.einsum("ij,ij,i", offset, offset, part), int(members[0]), members, offset

    heap = [entry(np.flatnonzero(kind == each)) for each in np.unique(kind)]
    heapq.heapify(heap)
    while len(heap) < most:
        _, first, members, offset = heap[0]
        if offset.ndim == 2:
            spread, axis = _main_axis(offset * np.sqrt(weight[members, None]))
            heapq.heapreplace(heap, (-spread, first, members, offset @ axis))
        elif np.ptp(offset) > 1e-9:
            heapq.heapreplace(heap, entry(members[offset > 0]))
            heapq.heappush(heap, entry(members[offset <= 0]))
        else:
            break
    cluster = np.empty(len(points), dtype=np.intp)
    for number, (*_, members, _) in enumerate(sorted(heap, key=lambda each: each[1])):
        cluster[members] = number
    return cluster


def _main_axis(rows: Floats) -> tuple[float, Floats]:
    """The largest sum of squares of these rows along a unit vector, and that vector."""
    few = len(rows) < rows.shape[1]
    gram = rows @ rows.T if few else rows.T @ rows
    spread, axes, *_ = lapack.dsyevx(gram, range="I", il=len(gram), iu=len(gram))
    axis = axes[:, 0] @ rows if few else axes[:, 0]
    return float(spread[0]), axis / (np.linalg.norm(axis) or 1.0)
