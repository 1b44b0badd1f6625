"""`design`: the least damping that is proved to meet a specification."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from droopcert.angle.certificates.checking import refused
from droopcert.angle.certificates.method import (
    Objective,
    Refusal,
    Specification,
    load,
    specification_of,
    swing_of,
    with_swing,
)
from droopcert.core.arrays import Floats, numbers, require, scalar
from droopcert.core.errors import InputError, InternalError
from droopcert.core.network import Network
from droopcert.core.result import Design, Result
from droopcert.core.settings import by_bus, setting, tabled, with_columns

FLOOR = 1e-9
"""The damping where nothing asks for any."""
_CAUSES = np.array(["margin", "rate", "swing", "floor", "minimum", "maximum", "fixed"])


def design(
    network: Network,
    margin: ArrayLike | None = None,
    method: str = "max-norm",
    tau: ArrayLike | None = None,
    rate: float = 1.0,
    *,
    radius: float | None = None,
    alpha: ArrayLike | None = None,
    swing: ArrayLike | None = None,
    drift: float = 0.0,
    norm: float = 2,
    cost: ArrayLike | None = None,
    min_damping: ArrayLike | None = None,
    max_damping: ArrayLike | None = None,
    fixed: Mapping[str | int, float] | None = None,
) -> Design:
    """`droopcert.design` in the angle model."""
    plain = specification_of(network, tau, margin, radius, alpha, rate, drift)
    if not plain.sized:
        raise InputError("a design needs a margin or a radius")
    prover, swings = load(method), swing_of(network, swing)
    held = _fixed(network, fixed)
    goal = _objective(network, norm, cost, min_damping, max_damping, held)
    spec = with_swing(plain, swings, prover.radius_of(plain)) if swings.any() else plain
    try:
        result, bound = prover.design(spec, goal)
    except Refusal as refusal:
        nothing = np.full(network.n_inverters, np.nan)
        result = refused(method, plain, nothing, refusal)
        return Design(**vars(result), set_by=np.full(len(nothing), ""))
    if not (result.swing >= swings).all():
        raise InternalError("the design misses the swing that it was made for")
    objective = float(np.linalg.norm(goal.cost * result.damping, goal.norm))
    given = {"swing": (swing, swings), "cost": (cost, goal.cost)}
    kept: dict[str, Any] = {
        name: used for name, (asked, used) in given.items() if asked is not None
    }
    # In `goal`, a fixed damping has replaced both of that inverter's bounds.
    free = True if held is None else np.isnan(held)
    if min_damping is not None:
        kept["min_damping"] = np.where(free, goal.low, np.nan)
    if max_damping is not None:
        kept["max_damping"] = np.where(free & np.isfinite(goal.high), goal.high, np.nan)
    if fixed is not None:
        kept["fixed"] = goal.low == goal.high
    return Design(
        **vars(replace(result, network=with_columns(network, **kept))),
        objective=objective,
        gap=max(0.0, 1 - bound / objective),
        set_by=_causes(plain, spec, goal, result),
    )


def _objective(
    network: Network,
    norm: float,
    cost: ArrayLike | None,
    low: ArrayLike | None,
    high: ArrayLike | None,
    held: Floats | None,
) -> Objective:
    if np.ndim(norm) or norm not in (1, 2, math.inf):
        raise InputError(f"norm is {norm!r}; it must be 1, 2 or infinity")
    low = setting(network, "min_damping", low, 0.0, zero=True)
    high = tabled(network, "max_damping", math.inf) if high is None else high
    high = by_bus(network, "max_damping", high)
    high = numbers("max_damping", high, network.n_inverters, "inverter", infinite=True)
    require("max_damping", high, high > 0, "above zero")
    if held is not None:
        low, high = (np.where(np.isnan(held), bound, held) for bound in (low, high))
    if (crossed := np.flatnonzero(low > high)).size:
        bus = network.inverter_name(int(crossed[0]))
        raise InputError(f"min_damping is above max_damping at bus {bus}")
    return Objective(setting(network, "cost", cost, 1.0), float(norm), low, high, FLOOR)


def _fixed(network: Network, fixed: Mapping[str | int, float] | None) -> Floats | None:
    """Each fixed inverter's damping, and NaN for the others."""
    if fixed is None:
        table = network.inverters
        if table is None:
            return None
        if (missing := np.flatnonzero(table.fixed & np.isnan(table.damping))).size:
            raise InputError(f"{table.places[missing[0]]}: a fixed inverter needs a damping")
        return np.where(table.fixed, table.damping, np.nan)
    if not isinstance(fixed, Mapping):
        raise InputError("fixed must map each fixed bus to its damping, as in {'632': 5.0}")
    held = np.full(network.n_inverters, np.nan)
    for key, damping in fixed.items():
        bus = network.find(key) if isinstance(key, str) else key
        if not isinstance(key, str) and str(key) in network.names and network.find(str(key)) != key:
            raise InputError(f"fixed[{key}] could be a name or a number; give the bus's name")
        place = np.flatnonzero(network.inverter_buses == bus)
        if not place.size:
            raise InputError(f"fixed names bus {key!r}, which is not an inverter")
        held[place] = scalar(f"fixed[{key!r}]", damping)
    return held


def _causes(
    plain: Specification, spec: Specification, goal: Objective, result: Result
) -> NDArray[np.str_]:
    """The bound that each damping sits at, or else what makes the larger part of it."""
    damping, near = result.damping, 1 + 1e-7
    rate = spec.rate if load(result.method).SEPARABLE else spec.rate.max()
    cause = (2 * rate * spec.tau > damping) * (np.int8(1) + (rate > plain.rate))
    cause[damping <= goal.floor] = 3
    cause[damping <= goal.low * near] = 4
    cause[damping * near >= goal.high] = 5
    cause[goal.low == goal.high] = 6
    causes: NDArray[np.str_] = _CAUSES.take(cause)
    return causes
