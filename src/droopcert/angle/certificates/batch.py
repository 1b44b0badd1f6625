"""Needs and largest margins for a whole batch of couplings at once.

A bus's need is a sum over its line ends, and each term grows with the size of the disturbance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.network import Network

_HALVINGS = 24
_BLOCK = 30_000
"""Terms that stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class Needs:
    """Each bus's need in each step: the larger of its sums, if it has one for each face."""

    inverters: int
    steps: int
    slot: Ints
    """For each term, face × inverters + bus."""
    line: Ints
    term: Callable[[Any, Any, Floats], Floats]
    """Some terms in some steps, given as indices, at a size: a radius or a margin."""

    def at(self, size: Floats, steps: Ints) -> Floats:
        """Shape (inverters, steps), for a `size` of shape (terms or 1, steps or 1)."""
        from droopcert.grid.circuit import summing  # A single check needs no SciPy.

        add, width = summing(self.slot, 2 * self.inverters), _BLOCK // (len(self.slot) + 1) + 1
        size = np.broadcast_to(size, (len(size), len(steps)))
        sums = np.hstack([
            add @ self.term(slice(None), steps[k : k + width], size[:, k : k + width])
            for k in range(0, len(steps), width)
        ])  # fmt: skip
        return np.asarray(np.maximum(sums[: self.inverters], sums[self.inverters :]))

    def largest(self, allowed: Floats, near: Floats) -> Floats:
        """In each step the largest size, up to π, at which every need is below `allowed`.

        The bus that is tightest in the needs `near` the answer is solved alone, by halving. Then
        all are tried there, and where one fails it is next.
        """
        size, steps = np.full(self.steps, math.pi), np.arange(self.steps)
        if not (allowed > 0).all():
            return np.zeros(self.steps)
        used = near / allowed[:, None]
        order = np.argsort(self.slot % self.inverters, kind="stable")
        count = np.bincount(self.slot % self.inverters, minlength=self.inverters)
        while steps.size:
            bus = used.argmax(axis=0)
            own = np.repeat(np.arange(len(steps)), count[bus])
            start = np.cumsum(count)[bus] - np.cumsum(count[bus])
            terms = order[np.arange(len(own)) + start[own]]
            face = own * 2 + self.slot[terms] // self.inverters
            low, high = np.zeros(len(steps)), size[steps]
            trial = high
            for _ in range(_HALVINGS):
                sums = np.bincount(face, self.term(terms, steps[own], trial[own]), 2 * len(steps))
                holds = np.maximum(sums[::2], sums[1::2]) < allowed[bus] * (1 - 1e-12)
                low, high = np.where(holds, trial, low), np.where(holds, high, trial)
                trial = (low + high) / 2
            size[steps] = low
            used = self.at(low[None], steps) / allowed[:, None]
            again = (used.max(axis=0) >= 1) & (low > 0)
            steps, used = steps[again], used[:, again]
        return size


def inverter_ends(network: Network, coupling: Complexes) -> tuple[Ints, Ints, Ints, Complexes]:
    """For each end at an inverter: its line, both inverters, and its coupling in each step."""
    side, line = np.nonzero(network.end_inverters < network.n_inverters)
    here, far = network.end_inverters[side, line], network.end_inverters[1 - side, line]
    return line, here, far, np.ascontiguousarray(coupling[:, side, line].T)
