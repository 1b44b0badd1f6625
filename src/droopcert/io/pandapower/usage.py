"""What a net really uses, of all that the inventory warns of or does not know."""

import numpy as np
import pandas as pd

from droopcert.core.arrays import Bools
from droopcert.core.feeder import Note
from droopcert.core.names import picked
from droopcert.io.inventory import UNKNOWN, Entry, classes_with, entries, entry_of
from droopcert.io.pandapower.net import FORMAT, LOADS, MODELLED, ElementTable, Net


def warnings(net: Net) -> list[Note]:
    """On controllers, and on the tables and the filled columns that are not known."""
    unknown = [
        str(kind)
        for kind, table in net.stored.items()
        if isinstance(table, pd.DataFrame) and len(table) and not entry_of(FORMAT, str(kind))
        if not str(kind).startswith(("res_", "_"))
        if "in_service" not in table or net.in_service(kind)
    ]
    unknown += [
        f"{column} of {kind}"
        for kind in MODELLED
        for column in net[kind].frame
        if not entry_of(FORMAT, kind, str(column)) and _using(net[kind], str(column)).any()
    ]
    found = {UNKNOWN: unknown}
    for kind, entry in classes_with(FORMAT, "warning").items():
        found[entry.reason] = net.in_service(kind)
    return [Note("warning", text, tuple(names)) for text, names in found.items() if names]


def objections(net: Net) -> tuple[Note, ...]:
    """As `Feeder.unmodelled`."""
    found: dict[Entry, dict[str, None]] = {}
    for table in (net[kind] for kind in LOADS if len(net[kind])):
        for word, entry in entries(FORMAT, table.kind).items():
            if entry.effect == "objection" and (rows := table.live & _using(table, word)).any():
                found.setdefault(entry, {}).update(dict.fromkeys(picked(table.labels, rows)))
    return tuple(Note("warning", e.reason, tuple(names), True) for e, names in found.items())


def _using(table: ElementTable, word: str) -> Bools:
    """The rows that fill a column, or have one value in it. With no `word`, all that matter."""
    if word in table.frame:
        cells = table.frame[[word]]
        return np.asarray((cells.notna() & (cells.astype(str) != "")).any(axis=1))
    column, _, value = word.partition("=")
    if column in table.frame:
        return np.asarray(table.frame[column].astype(str).str.lower() == value)
    if table.kind.startswith("asymmetric") and not word:
        power = np.array([table[f"p_{k}_mw"] + 1j * table[f"q_{k}_mvar"] for k in "abc"])
        return np.asarray(~np.isclose(power, power[0], rtol=0.01, atol=0).all(axis=0))
    return np.full(len(table), not word)
