"""What changes with time: the power of every load of a feeder, and the set angles of its buses."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from droopcert.core.arrays import Complexes
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder, Loads, Note
from droopcert.core.network import Network
from droopcert.core.profile import (
    Multipliers,
    Powers,
    Profile,
    Setpoints,
)
from droopcert.grid.circuit import marked
from droopcert.grid.joining import join
from droopcert.grid.powerflow import solve
from droopcert.grid.scheduling import unused


def table_profile(feeder: Feeder, table: Multipliers | Powers) -> Profile:
    """The time steps that a table gives the feeder."""
    profile = _by_bus(feeder, table) if isinstance(table, Powers) else _scaled(feeder, table)
    return replace(profile, notes=table.notes + profile.notes, files=table.files)


def require_solved(feeder: Feeder) -> None:
    if feeder.prescribed:
        raise InputError(
            f"{feeder.name} has given angles and no power flow, so a profile would change "
            "nothing. Give setpoints instead."
        )


def _scaled(feeder: Feeder, table: Multipliers) -> Profile:
    require_solved(feeder)
    loads, factors = (
        feeder.loads,
        np.column_stack([table.load, table.generation, np.ones(len(table.load))]),
    )
    notes = tuple(
        unused(feeder, name)
        for k, name in enumerate(("load", "generation"))
        if (factors[:, k] != 1).any() and not loads.power[loads.generator == k].any()
    )
    # What holds a voltage and is no generator, such as a DC line, is no load either.
    column = np.where(loads.generator, 1, 2 * loads.regulates)

    def power(start: int, stop: int) -> Complexes:
        return np.asarray(factors[start:stop, column] * loads.power)

    return Profile(feeder, table.labels, power, notes=notes, generation=table.generation)


def _by_bus(feeder: Feeder, table: Powers) -> Profile:
    """A bus's power replaces all that is there. Its loads carry it, or else its generators."""
    text = "The profile's powers replace the load and generation at their buses."
    notes = [Note("assumed", text)]
    if feeder.prescribed and len(feeder.source_nodes):
        feeder = solve(replace(feeder, prescribed=False))
        notes.append(Note("assumed", "Each time step's power flow replaces the given angles."))
    require_solved(feeder)
    buses, bus = len(feeder.bus_names), feeder.node_bus
    named = marked(buses, table.buses)
    bare = named & ~marked(buses, bus[feeder.loads.node])
    nodes = np.flatnonzero(bare[bus] & join(feeder).phase)
    if (dead := np.flatnonzero(bare & ~marked(buses, bus[nodes]))).size:
        raise InputError(
            f"the profile has a power for bus {feeder.bus_names[dead[0]]}, which is dead in "
            f"{feeder.name}. Leave it out."
        )
    loads = feeder.loads + Loads.of(["implied"] * len(nodes), nodes, 0)
    at = bus[loads.node]
    load_phases = np.flatnonzero(
        named[at] & ~(loads.generator & marked(buses, at[~loads.generator])[at])
    )
    column, base = np.searchsorted(table.buses, at[load_phases]), loads.power[load_phases]
    weight = np.abs(base.real) + 1e-30
    share = weight / np.bincount(column, weight)[column]
    active, reactive = np.bincount(column, base.real), np.bincount(column, base.imag)
    tangent = np.divide(reactive, active, out=np.zeros(len(active)), where=active != 0)
    if np.isnan(table.reactive[0]).any():
        notes.append(Note("assumed", "A bus with no kvar in the profile keeps its power factor."))

    def power(start: int, stop: int) -> Complexes:
        p, q = table.active[start:stop], table.reactive[start:stop]
        drawn = np.tile(loads.power * ~named[at], (len(p), 1))
        drawn[:, load_phases] = (p + 1j * np.where(np.isnan(q), p * tangent, q))[:, column] * share
        return drawn

    constant = replace(
        loads, law=loads.law.with_exponent(0.0, named[at]), regulates=loads.regulates & ~named[at]
    )
    return Profile(replace(feeder, loads=constant), table.labels, power, notes=tuple(notes))


def bus_numbers(network: Network) -> dict[str, int]:
    """The number of the bus that answers to each name."""
    return dict(network.aliases) | {name: bus for bus, name in enumerate(network.names)}


def setpoints_of(network: Network, table: Setpoints) -> Setpoints:
    """A table read against the names in `bus_numbers`, with `buses` as the network counts them."""
    buses = np.array(list(bus_numbers(network).values()))[table.buses]
    _, first, same = np.unique(buses, return_index=True, return_inverse=True)
    if (wrong := np.argwhere(table.angle != table.angle[:, first[same]])).size:
        step, column = wrong[0]
        raise InputError(
            f"the setpoints give bus {network.names[buses[column]]} two angles at "
            f"{table.labels[step]}, under names that are joined. Give one."
        )
    missing = np.setdiff1d(network.inverter_buses, buses)
    if missing.size and network.origin is None and network.angle.any():
        raise InputError(
            f"the setpoints give no angle for bus {network.names[missing[0]]}. A network made from "
            "arrays knows only the angles of its lines, so every inverter needs one."
        )
    notes = table.notes
    if missing.size:
        text = "Inverters that the setpoints do not name keep their set angle."
        notes += (Note("assumed", text, tuple(network.names[k] for k in missing)),)
    return replace(table, notes=notes, buses=buses[first], angle=table.angle[:, first])


def times_of(labels: tuple[str, ...]) -> NDArray[Any]:
    """For plots only: dates where no other reading is possible, or hours, or the rows' numbers."""
    from pandas import to_datetime

    texts = [label.removeprefix("hour ").partition(" (")[0] for label in labels]
    try:
        return np.array([float(text) for text in texts])
    except ValueError:
        pass
    if all(re.fullmatch(r"[0-9]+(:[0-9]{2}){1,2}", text) for text in texts):
        return np.array([sum(int(x) / 60**k for k, x in enumerate(t.split(":"))) for t in texts])
    for form in ("ISO8601", "%d.%m.%Y %H:%M", "%d.%m.%Y %H:%M:%S"):
        try:
            return to_datetime(texts, format=form, utc=True).tz_localize(None).to_numpy()
        except ValueError:
            continue
    return np.arange(len(labels), dtype=float)
