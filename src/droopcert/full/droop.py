"""One factor on every active-power droop gain, and the search for those that pass."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from droopcert.core.errors import InputError
from droopcert.core.inverters import Inverters, or_default
from droopcert.full.evaluation import PASSED, TRANSIENT, Merit
from droopcert.numerics.search import passing_ranges

DAMPING_RATIO = 0.03
"""What a design keeps, unless another is asked for."""
LEAST_DROOP, MOST_DROOP = 1e-4, 0.2
"""A search keeps every frequency droop between these, unless the table's own is outside them."""
WIDEST = 256.0
"""With angle droop alone, it goes this far either way."""

_ROUNDS = 12


class DroopRange(NamedTuple):
    ranges: tuple[tuple[float, float], ...]
    factor: float
    """The largest that passes, or else the one that comes nearest."""
    is_bound: bool
    """The search goes no higher."""


class Islanding(NamedTuple):
    """A simulation that a design must also pass."""

    covers: str
    """What is simulated, in words."""
    test: Callable[[float], tuple[float, str]]
    """From a factor to the largest utilisation, and a clause on what fails, if anything does."""


def to_scale(table: Inverters) -> Inverters:
    """Where a design starts. Angle droop with no damping gets a time constant τ/d of 1 s."""
    bare = np.isnan(table.damping) & ~table.has_frequency_droop
    return replace(table, damping=np.where(bare, or_default(table, "tau"), table.damping))


def with_factor(table: Inverters, factor: float) -> Inverters:
    """With the gain of each inverter that is not fixed times `factor`. Angle droop keeps τ/d."""
    by = np.where(table.fixed, 1.0, factor)
    per_cent = [float(f"{100 * droop:.12g}") for droop in (table.frequency_droop * by).tolist()]
    return replace(
        table,
        frequency_droop=np.where(by == 1, table.frequency_droop, np.array(per_cent) / 100),
        damping=table.damping / by,
        tau=np.where(table.has_frequency_droop, np.nan, or_default(table, "tau") / by),
    )


def bounds(table: Inverters) -> tuple[float, float]:
    """The least and the largest factor to try."""
    if not (free := ~table.fixed).any():
        raise InputError("every inverter is fixed, so there is no droop to choose. Use check.")
    low, high = 1 / WIDEST, WIDEST
    if (table.frequency_droop[free] == 0).all():
        return 1.0, 1.0  # No factor changes an isochronous source.
    if (droops := table.frequency_droop[free & (table.frequency_droop > 0)]).size:
        low, high = min(LEAST_DROOP / droops.min(), 1), max(MOST_DROOP / droops.max(), 1)
    with np.errstate(divide="ignore"):
        most = np.fmin.reduce((table.damping / table.min_damping)[free], initial=np.inf)
    least = np.fmax.reduce((table.damping / table.max_damping)[free], initial=0)
    if least > most:
        raise InputError(
            "no one factor on the table's droops keeps every min_damping and max_damping. "
            "Widen those bounds, or give dampings that lie within them."
        )
    return float(np.clip(low, least, most)), float(np.clip(high, least, most))


def searched(
    table: Inverters,
    merit: Callable[[float], Merit],
    learns: Callable[[float], bool],
    islanding: Islanding | None = None,
) -> DroopRange:
    """Search by a `merit` that tests only the cases that it watches, and confirm on all of them.

    `learns` tests every case at one factor. It says whether it has found more that fail, which
    `merit` then watches too.
    """

    def with_islanding(factor: float) -> Merit:
        if (found := merit(factor))[0] < PASSED or islanding is None:
            return found
        use, fault = islanding.test(factor)
        return (TRANSIENT, -round(use, 3)) if fault else found

    low, high = bounds(table)
    for _ in range(_ROUNDS):
        ranges, best = passing_ranges(with_islanding, (PASSED, 0.0), low, high)
        ends = dict.fromkeys([best, *(end for each in ranges for end in each)])
        if not any(map(learns, ends)):
            return DroopRange(tuple(ranges), best, best == high)
    return DroopRange(((best, best),), best, False)
