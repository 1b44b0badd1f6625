"""The year of profiles that a SimBench net carries, kept as a few shapes that its loads share."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from droopcert.core.arrays import LARGEST, Complexes, Floats, Immutable, Ints
from droopcert.core.errors import InputError
from droopcert.io.balanced import load_factor, solved
from droopcert.io.pandapower.feeder import groups, unsolved
from droopcert.io.pandapower.net import ElementTable, Net, explained

# For each kind of element: the profile tables it draws on, and the suffixes of the columns
# that scale its P and its Q. With None, Q stays as it is.
_SOURCES = {
    "load": (("load",), "_pload", "_qload"),
    "sgen": (("powerplants", "renewables"), "", None),
    "gen": (("powerplants", "renewables"), "", None),
    "storage": (("storage",), "", None),
}


@dataclass(frozen=True, eq=False)
class Profiles(Immutable):
    """The power of every row of a feeder's `Loads`, step by step."""

    labels: tuple[str, ...]
    """The time of each step, as the net spells it."""
    shapes: Floats
    """Shape (steps, shapes). The first is all ones."""
    base: Complexes
    """For each load phase, the MW + j Mvar that its shapes scale."""
    columns: Ints
    """Shape (2, load phases): the shape of each load phase's P, and that of its Q."""

    def power(self, start: int, stop: int) -> Complexes:
        """MW + j Mvar drawn at the feeder's voltage, with shape (steps, load phases)."""
        shapes = self.shapes[start:stop]
        power = np.empty((len(shapes), len(self.base)), dtype=np.complex128)
        power.real = shapes[:, self.columns[0]] * self.base.real
        power.imag = shapes[:, self.columns[1]] * self.base.imag
        return power


def profiles_of(net: Net) -> Profiles | None:
    with explained(net.name):
        tables = net.stored.get("profiles", {})
        tables = {name: table for name, table in tables.items() if len(table)}
        if not tables:
            return None
        labels, circuit = _labels(net, tables), unsolved(net)
        shapes: dict[tuple[str, str], int] = {}
        found = groups(net)
        columns = [_columns(group.table, group.rows, tables, shapes) for group in found]
        values = np.ones((len(labels), len(shapes) + 1))
        for (name, column), place in shapes.items():
            values[:, place] = pd.to_numeric(tables[name][column], errors="coerce")
            if not (finite := np.abs(values[:, place]) <= LARGEST).all():
                raise InputError(
                    f"{net.name}: the {name} profile {column} has no number in row "
                    f"{np.argmin(finite) + 1} ({labels[np.argmin(finite)]}). Fill the gap."
                )
    base = np.concatenate([group.loads.power for group in found])
    if not all(group.loads.law.is_constant.all() for group in found):
        feeder = solved(*circuit)
        base *= load_factor(feeder.loads, feeder.voltage)
    return Profiles(labels, values, base, np.concatenate(columns, axis=1))


def _labels(net: Net, tables: dict[str, pd.DataFrame]) -> tuple[str, ...]:
    times = {tuple(map(str, table.get("time", table.index).tolist())) for table in tables.values()}
    if len(times) > 1:
        raise InputError(f"{net.name}: its profile tables differ in their times. Align them.")
    return times.pop()


def _columns(
    table: ElementTable,
    rows: Ints,
    tables: dict[str, pd.DataFrame],
    shapes: dict[tuple[str, str], int],
) -> Ints:
    """The shapes of these rows' P and Q. Those that are new are added to `shapes`."""
    columns = np.zeros((2, len(rows)), dtype=np.intp)
    if table.kind not in _SOURCES or "profile" not in table.frame:
        return columns
    sources, *suffixes = _SOURCES[table.kind]
    codes, profiles = pd.factorize(table.frame["profile"].iloc[rows])
    for axis, suffix in enumerate(suffixes):
        if suffix is None:
            continue
        places: list[int] = []
        for profile in profiles:
            column = f"{profile}{suffix}"
            holders = [name for name in sources if column in tables.get(name, ())]
            if len(holders) != 1:
                users = np.isin(np.arange(len(table)), rows[codes == len(places)])
                table.require("profile", ~users, f"in one profile table ({', '.join(sources)})")
            places.append(shapes.setdefault((holders[0], column), len(shapes) + 1))
        # An element with no profile has the code -1, and keeps its power.
        columns[axis] = np.array([*places, 0])[codes]
    return columns
