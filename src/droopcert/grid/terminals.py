"""The nodes that each row of an inverter table means, and the rows that are one inverter."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from droopcert.core.arrays import Bools, Floats, Ints
from droopcert.core.errors import InputError, placed
from droopcert.core.feeder import Feeder
from droopcert.core.inverters import PARAMETERS, Inverters
from droopcert.core.names import PARALLEL
from droopcert.core.parameters import Combined, Parameter
from droopcert.grid.circuit import marked
from droopcert.grid.joining import Joining, source_buses

_CONDUCTORS = re.compile(r"(.+)\.([0-9]{1,4})", re.DOTALL)
_REPEAT = re.compile(r" #[0-9]+$")


@dataclass(frozen=True, eq=False)
class Terminals:
    """Where the rows of a table are."""

    names: list[str]
    """As the feeder spells them."""
    bus: Ints
    whole: Bools
    """The row is on every phase of its bus."""
    row: Ints
    node: Ints
    """With `row`, each pair of a row and a phase that it is connected to."""


def locate(feeder: Feeder, joining: Joining, table: Inverters) -> Terminals:
    if not table.bus:
        raise InputError("the inverter table has no rows; give at least one inverter")
    found = [find_bus(feeder, *given) for given in zip(table.bus, table.places, strict=True)]
    bus = np.array([k for k, _ in found], dtype=np.intp)
    names = [feeder.bus_names[k] for k in bus.tolist()]

    phases = np.flatnonzero(joining.phase)
    phases = phases[np.argsort(feeder.node_bus[phases], kind="stable")]
    per_bus = np.bincount(feeder.node_bus[phases], minlength=len(feeder.bus_names))
    count = per_bus[bus]
    if (dead := np.flatnonzero(count == 0)).size:
        k = int(dead[0])
        why = "part of the grid" if source_buses(feeder)[bus[k]] else "dead: nothing feeds it"
        raise InputError(
            f"{table.places[k]}: bus {names[k]} is {why}. Move the inverter, or leave it out."
        )
    row = np.repeat(np.arange(len(bus)), count)
    first = np.cumsum(count) - count
    node = phases[np.arange(len(row)) + ((np.cumsum(per_bus) - per_bus)[bus] - first)[row]]

    chosen = np.ones(len(row), dtype=bool)
    for k, (_, numbers) in enumerate(found):
        if not numbers:
            continue
        mine = slice(first[k], first[k] + count[k])
        present = feeder.node_phase[node[mine]].tolist()
        # As in OpenDSS, the list may end with the conductor that the current returns on.
        asked = set(numbers) - {0}
        if asked - set(present):
            asked -= set(feeder.node_phase[joining.neutral & (feeder.node_bus == bus[k])].tolist())
        if not asked or asked - set(present):
            has = "is balanced" if present == [0] else f"has the live phases {_dotted(present)}"
            raise InputError(
                f"{table.places[k]}: {table.bus[k]} names no phases of bus {names[k]}, "
                f"which {has}. Give the bus's name alone, or with phases that it has."
            )
        chosen[mine] = [number in asked for number in present]
        names[k] = f"{names[k]}.{_dotted(list(asked))}"
    return Terminals(names, bus, ~marked(len(bus), row[~chosen]), row[chosen], node[chosen])


def buses_of(feeder: Feeder, table: Inverters) -> Ints:
    """The bus of each row, live or dead."""
    found = (find_bus(feeder, *given)[0] for given in zip(table.bus, table.places, strict=True))
    return np.fromiter(found, dtype=np.intp)


def _dotted(numbers: list[int]) -> str:
    return ".".join(map(str, sorted(numbers)))


def find_bus(feeder: Feeder, typed: str, place: str) -> tuple[int, list[int]]:
    """The bus with the longest name that fits, and the conductor numbers after that."""
    name, numbers = typed, list[int]()
    with placed(place):
        while (bus := feeder.bus_lookup.get(name)) is None:
            if name == typed and _REPEAT.search(name):
                name = _REPEAT.sub("", name)
            elif match := _CONDUCTORS.fullmatch(name):
                name, numbers = match[1], [int(match[2]), *numbers]
            else:
                raise InputError(f"in {feeder.name}, {feeder.bus_lookup.unknown(typed)}")
    return bus, numbers


def merged_name(feeder: Feeder, joining: Joining, terminals: Terminals, pairs: Ints) -> str | None:
    """A name that means all the nodes of these pairs, if one of their buses has them all."""
    rows, junctions = terminals.row[pairs], joining.junction[terminals.node[pairs]]
    needed = np.unique(junctions)
    for row in np.unique(rows):
        if (rows == row).sum() == len(needed):
            return terminals.names[int(row)]
    for bus in np.unique(terminals.bus[rows]):
        nodes = np.flatnonzero(joining.phase & (feeder.node_bus == bus))
        nodes = nodes[np.isin(joining.junction[nodes], needed)]
        if len(nodes) == len(needed):
            return f"{feeder.bus_names[bus]}.{_dotted(feeder.node_phase[nodes].tolist())}"
    return None


def added_up(table: Inverters, inverter: Ints, names: tuple[str, ...]) -> Inverters:
    """The table in which the rows of each `inverter` are one.

    Units at one angle obey the sum of their equations, so their settings add.
    """
    first = np.unique(inverter, return_index=True)[1]
    merged = replace(table.take(first), bus=names)
    if len(first) == len(inverter):
        return merged
    fixed = np.bincount(inverter, ~table.fixed) == 0
    # A fixed unit beside a free one is a part of the sum that cannot be moved.
    pinned = table.fixed & ~fixed[inverter]
    table = replace(
        table,
        min_damping=np.where(pinned, table.damping, table.min_damping),
        max_damping=np.where(pinned, table.damping, table.max_damping),
    )
    own: list[dict[str, None]] = [{} for _ in names]
    for k, name in zip(inverter.tolist(), table.name, strict=True):
        own[k] |= {name: None} if name else {}
    combined: dict[str, Any] = {"fixed": fixed, "name": tuple(map(PARALLEL.join, own))}
    for field, parameter in PARAMETERS.items():
        if parameter.combined is Combined.SAME:
            _require_agreement(table, field, first[inverter])
        elif parameter.combined:
            combined[field] = _combined(getattr(table, field), parameter, inverter)
    return replace(merged, **combined)


def _combined(values: Floats, parameter: Parameter, inverter: Ints) -> Floats:
    """NaN where no row gives a value; otherwise the default stands for each that does not."""
    given = ~np.isnan(values)
    filled = np.where(given, values, parameter.default)
    whole: Floats = np.bincount(inverter, filled).astype(float)
    if parameter.combined is Combined.MEAN:
        whole = whole / np.bincount(inverter)
    elif parameter.combined is Combined.LEAST:
        np.fmin.at(whole, inverter, filled)
    return np.where(np.bincount(inverter, given) > 0, whole, np.nan)


def _require_agreement(table: Inverters, field: str, first: Ints) -> None:
    values = np.asarray(getattr(table, field))
    blank = values != values
    if (differs := np.flatnonzero((values != values[first]) & ~(blank & blank[first]))).size:
        row = int(differs[0])
        raise InputError(
            f"{table.places[row]}: this row and that of {table.bus[first[row]]} share a node, so "
            f"they are one inverter, but their {PARAMETERS[field].column} differs. "
            "Make it the same, or give each a coupling impedance."
        )
