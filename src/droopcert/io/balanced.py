"""A feeder with one node per bus, put together from groups of like elements.

Everything is per unit on 1 MVA.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from droopcert.core.arrays import LARGEST, SMALLEST, Bools, Complexes, Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.feeder import Branches, Feeder, Loads, Ratings
from droopcert.core.names import picked
from droopcert.grid.circuit import components
from droopcert.grid.powerflow import solve

Numbers = NDArray[np.inexact[Any]]
"""Real or complex."""

SWITCH_ADMITTANCE = 1e8
"""What stands for no impedance at all. It turns 100 MW by a microradian."""


@dataclass(frozen=True)
class Elements:
    """Branches with the same number of ends. A scalar `kind` or `closed` serves them all."""

    names: Sequence[str]
    kind: str | NDArray[np.str_]
    closed: bool | Bools
    ends: Ints
    """Shape (branches, ends)."""
    matrix: Complexes
    """Shape (branches, ends, ends)."""
    rating: Floats | None = None
    """The normal current at each end, in MVA at 1 pu. It is spread to the shape of `ends`."""
    emergency: Floats | float = np.nan
    kilometres: Floats | None = None


def is_ideal(impedance: Numbers) -> Bools:
    return np.abs(impedance) < 1e-30


def pi(
    impedance: Numbers, first: Numbers | int = 0, second: Numbers | int = 0, tap: Numbers | int = 1
) -> Complexes:
    """Matrices of π sections: an ideal `tap` : 1, a shunt, the series `impedance` and a shunt."""
    series = 1 / np.where(is_ideal(impedance), 1j / SWITCH_ADMITTANCE, impedance)
    rows = [
        [(series + first) / np.abs(tap) ** 2, -series / np.conj(tap)],
        [-series / tap, series + second],
    ]
    return np.array(rows, dtype=np.complex128).transpose(2, 0, 1)


def shunts(names: Sequence[str], at: Ints, admittance: Complexes, closed: bool | Bools) -> Elements:
    return Elements(names, "shunt", closed, at[:, None], admittance[:, None, None])


def known_rating(mva: Floats) -> Floats:
    """NaN in place of a rating that is zero, negative or infinite."""
    return np.where(np.isfinite(mva) & (mva > 0), mva, np.nan)


def amperes(kv: Floats) -> Floats:
    """The current of 1 MVA at these line-to-line voltages, or NaN where there is none."""
    return 1000 / 3**0.5 / np.where((kv > SMALLEST) & (kv < LARGEST), kv, np.nan)


def feeder(
    name: str, bus_names: Sequence[str], elements: Sequence[Elements], loads: Sequence[Loads] = ()
) -> Feeder:
    """The circuit at 1 pu throughout, with no source."""
    size, none = len(bus_names), np.empty(0, dtype=np.intp)
    return Feeder(
        name=name,
        bus_names=tuple(bus_names),
        coordinates=np.full((size, 2), np.nan),
        node_bus=np.arange(size),
        node_phase=np.zeros(size, dtype=np.intp),
        voltage=np.ones(size, dtype=complex),
        nominal=np.ones(size),
        branches=_branches(elements),
        loads=sum(loads, Loads.of((), none, 0)),
        source_nodes=none,
        ratings=_ratings(elements),
        lengths=_lengths(elements),
    )


def solved(flat: Feeder, magnitude: Floats, angle: Floats, guess: Numbers | None = None) -> Feeder:
    """A `feeder` at its operating point.

    `magnitude` is the voltage that a source or a generator holds at each bus, and `angle` that of
    a source. Both are NaN elsewhere. `guess` is a solution that came with the file.
    """
    junction = junctions(flat)
    magnitude = _agreed(flat, junction, magnitude, "{:.6g} pu")
    angle = np.radians(_agreed(flat, junction, np.degrees(angle), "{:.6g}°"))
    start, held = flat.voltage if guess is None else guess, ~np.isnan(angle)
    turn = np.exp(1j * np.where(held, angle, np.angle(start)))
    voltage = np.where(magnitude > 0, magnitude, np.abs(start)) * turn
    loads = replace(flat.loads, power=flat.loads.power * load_factor(flat.loads, voltage))
    flat = replace(flat, source_nodes=np.flatnonzero(held), set_magnitude=magnitude)
    return solve(replace(flat, voltage=voltage, loads=loads))


def junctions(feeder: Feeder) -> Ints:
    """For each bus, a number shared with those that closed switches join to it."""
    branches = feeder.branches
    joins = (branches.closed & (branches.kind == "switch"))[branches.owner]
    return components(len(feeder.bus_names), branches.row[joins], branches.column[joins])


def _agreed(feeder: Feeder, junction: Ints, setting: Floats, form: str) -> Floats:
    """One setting for all joined buses that have any. Even a rounding would drive many Mvar."""
    buses = np.flatnonzero(~np.isnan(setting))
    _, first, group = np.unique(junction[buses], return_index=True, return_inverse=True)
    others = buses[first[group]]
    if (unlike := ~np.isclose(setting[buses], setting[others])).any():
        pair = others[unlike][0], buses[unlike][0]
        one, other = (f"bus {feeder.bus_names[k]} at {form.format(setting[k])}" for k in pair)
        raise InputError(
            f"{feeder.name}: there are two set voltages on one bus, since no impedance lies "
            f"between {one} and {other}. Give both the same, or put an impedance between them."
        )
    agreed = setting.copy()
    agreed[buses] = setting[others]
    return agreed


def leading_to(feeder: Feeder, out: Ints) -> dict[int, str]:
    """As `Feeder.unclosable`: the branches at these buses, which are out of service."""
    branches = feeder.branches
    at = np.flatnonzero(np.isin(branches.row, out))
    cause = "bus {} is out of service. Put it in service in the file, behind an open branch."
    buses = picked(feeder.bus_names, branches.row[at])
    return dict(zip(branches.owner[at].tolist(), map(cause.format, buses), strict=True))


def load_factor(loads: Loads, voltage: Complexes) -> Floats:
    """Power at `voltage` over power at 1 pu. A dead load keeps the latter, to be switched in."""
    magnitude = np.abs(voltage[loads.node])
    return loads.law.factors(np.where(magnitude > 0, magnitude, 1))[0]


def _branches(groups: Sequence[Elements]) -> Branches:
    def per_branch(values: Sequence[ArrayLike]) -> NDArray[Any]:
        return _joined(list(map(np.broadcast_to, values, counts)))

    counts = [len(group.names) for group in groups]
    widths = [group.ends.shape[1] for group in groups]
    return Branches(
        names=tuple(chain.from_iterable(group.names for group in groups)),
        kind=per_branch([group.kind for group in groups]),
        closed=per_branch([group.closed for group in groups]),
        owner=np.repeat(np.arange(sum(counts)), per_branch([width**2 for width in widths])),
        row=_joined([np.repeat(g.ends, g.ends.shape[1]) for g in groups]),
        column=_joined([np.tile(g.ends, g.ends.shape[1]).ravel() for g in groups]),
        admittance=_joined([group.matrix.ravel() for group in groups]),
    )


def _ratings(groups: Sequence[Elements]) -> Ratings:
    parts, first = [], 0
    for group in groups:
        if group.rating is not None:
            branch = first + np.arange(len(group.names))[:, None]
            columns = np.broadcast_arrays(branch, group.ends, group.rating, group.emergency)
            parts.append([column.ravel() for column in columns])
        first += len(group.names)
    return Ratings.of(*map(np.concatenate, zip(*parts, strict=True)))


def _lengths(groups: Sequence[Elements]) -> Floats | None:
    if all(group.kilometres is None for group in groups):
        return None
    return _joined(
        [np.zeros(len(g.names)) if g.kilometres is None else g.kilometres for g in groups]
    )


def _joined(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """As `np.concatenate`, with no copy of an array that stands alone."""
    return np.ascontiguousarray(arrays[0]) if len(arrays) == 1 else np.concatenate(arrays)
