"""A line table as a feeder: one node a bus, per unit on 1 MVA, and no loads.

A column that would change what a row means is refused: an angle (give a bus table), a base, a
length, units, a tap, a shift or a count of parallel lines. So is `kv` beside a bare `r`, `x`, `g`
or `b`, which might not be per unit; write `r_pu`.

Reactances are those at `--frequency` (default 60 Hz). Results are in MW on any base. Negative
values are allowed, and a line of zero impedance is a closed switch. There are no loads. Without a
bus table the network is flat and islanded. Buses are in the order of the bus table if it lists them
all, else in numerical order if all names are whole numbers, else in the order they appear.
"""

from __future__ import annotations

from dataclasses import replace
from unicodedata import is_normalized, normalize

import numpy as np

from droopcert.core.arrays import LARGEST, Bools, Complexes, Floats, Ints
from droopcert.core.feeder import Feeder, Note, noted
from droopcert.core.names import Names, lookalikes
from droopcert.core.units import PER_UNIT
from droopcert.grid.circuit import marked
from droopcert.io import balanced
from droopcert.io.tables.buses import bus_table, prescribe
from droopcert.io.tables.cells import COMMENT_MARKS
from droopcert.io.tables.columns import Exact, key
from droopcert.io.tables.switches import STATE, closed_rows
from droopcert.io.tables.table import Column, Source, Table, read_table

_OHMS = {"ohm": 1.0}
_RATING = ("rated", "normal rating", "thermal rating", "line rating", "capacity", "thermal limit")
_CURRENT = ("ampacity", "current rating", "rated current", "max current", "max i", "i max")
_POWER = ("rated power", "power rating", "max s", "s max")
_WITH_UNIT = {"A": ("ampacity", "amps", "norm amps"), "MVA": ("rate a",)}
"""Headers whose unit goes without saying. RATE_A is MATPOWER's."""


class _Rating(Exact):
    def spellings(self) -> dict[str, float]:
        own = ((self.factor(unit), names) for unit, names in _WITH_UNIT.items())
        plain = {key(name): size for size, names in own if size for name in names}
        return super().spellings() | plain


_COLUMNS = (
    Column("from", required=True, text=True, aliases=("from bus", "bus from", "f bus", "bus 1")),
    Column("to", required=True, text=True, aliases=("to bus", "bus to", "t bus", "bus 2")),
    Column("name", text=True, aliases=("line name",)),
    Column("r", units=PER_UNIT),
    Column("x", units=PER_UNIT),
    Column("g", units={"pu": 1.0}),
    Column("b", units={"pu": 1.0}),
    Column("r_ohm", units=_OHMS, aliases=("resistance",)),
    Column("x_ohm", units=_OHMS, aliases=("reactance",)),
    Column("kv", units={"kV": 1.0}, aliases=("base kv", "vn kv", "voltage kv")),
    _Rating(
        "rating_a",
        units={"A": 1.0, "amp": 1.0, "amps": 1.0, "amperes": 1.0, "kA": 1e3},
        aliases=(*_RATING, *_CURRENT),
    ),
    _Rating("rating_kva", units={"kVA": 1.0, "MVA": 1e3}, aliases=(*_RATING, *_POWER)),
    *STATE,
)
_FORMS = (("r", "x"), ("g", "b"), ("r_ohm", "x_ohm"))
_WORTH_PANDAS = 500_000
"""With more names than this, pandas' hash table saves more time than its import takes."""
_SWITCH = 1e9
"""MW/rad. A line that is stronger still, as one of no impedance is, becomes a switch of this."""


def read_lines(source: Source, *, buses: Source | None = None, base_mva: float = 1.0) -> Feeder:
    """The feeder of a line table. Without a table of `buses` it is flat and has no grid."""
    table = read_table(source, _COLUMNS, "lines")
    admittance, switch, units = _admittance(table, base_mva)
    numbered = _numbered_buses(table)
    names, ends = numbered or _named_buses(table)
    table.require("to", ends[0] != ends[1], "another bus than the one the line comes from")
    given = None if buses is None else bus_table(buses)
    if given is not None and len(given) == len(names):
        order = given.positions("bus", Names(names, "bus"))
        given.require_distinct("bus", order.tolist())
        names, ends = [names[k] for k in order], np.argsort(order)[ends]

    notes = [Note("read", f"{len(table):,} lines, {units}."), *table.notes]
    if not numbered and (alike := lookalikes(names)):
        # A slip of the keyboard makes a new bus, and so cuts the network in two.
        text = "Names that differ only in case, spaces, punctuation or zeros are different buses."
        notes.append(Note("warning", text, alike))
    if given is None or "angle_deg" not in given:
        notes.append(Note("assumed", "Every set angle is zero, since no bus table gives any."))
    if given is None or "voltage_pu" not in given:
        notes.append(Note("assumed", "Every voltage is 1 pu, since no bus table gives any."))
    rating, amperes, said = _ratings(table, ends, len(names))
    has_state = "state" in table or "open" in table
    lines = balanced.Elements(
        _line_names(table, names, ends),
        np.where(switch, "switch", "line") if switch.any() else "line",
        closed_rows(table) if has_state else True,
        ends.T,
        np.outer(admittance, [1, -1, -1, 1]).reshape(-1, 2, 2),
        rating,
    )
    feeder = replace(
        balanced.feeder(table.files[0] if table.files else table.name, names, [lines]),
        prescribed=True,
        notes=(*notes, *said),
        amperes=amperes,
        files=table.files,
    )
    return feeder if given is None else prescribe(feeder, given)


def _admittance(table: Table, base_mva: float) -> tuple[Complexes, Bools, str]:
    """Each line's series admittance g − jb in MW/rad, whether it is a switch, and its units."""
    forms = [form for form in _FORMS if form[0] in table or form[1] in table]
    if len(forms) != 1:
        found = ", ".join(column for form in forms for column in form if column in table)
        raise table.error(
            None,
            None,
            "a line table has either r and x, or g and b, or r_ohm, x_ohm and kv; "
            f"this has {found or 'none of them'}. Here b is never the line's charging.",
        )
    real, imaginary = map(table.numbers, forms[0])
    base: Floats | float = base_mva
    units = f"per unit on {base_mva:g} MVA"
    if "r_ohm" in table:
        if base_mva != 1:
            raise table.error(None, None, "ohms need no base. Leave out base_mva.")
        kv = table.numbers("kv")
        table.require("kv", kv >= 1 / LARGEST, "above zero")
        base, units = kv**2, "in ohms"
    elif "kv" in table and any(key(table.header(column)) == column for column in forms[0]):
        one, other = forms[0]
        cause = f"beside it, {one} and {other} may not be per unit. Call them {one}_pu and "
        raise table.error(None, "kv", f"{cause}{other}_pu, or give r_ohm and x_ohm.")
    if "g" in table:
        admittance = base * (real - 1j * imaginary)
        switch = np.abs(admittance) > _SWITCH
    else:
        impedance = (real + 1j * imaginary) / base
        switch = np.abs(impedance) < 1 / _SWITCH
        admittance = 1 / np.where(switch, 1, impedance)
    return np.where(switch, -1j * _SWITCH, admittance), switch, units


def _ratings(
    table: Table, ends: Ints, buses: int
) -> tuple[Floats | None, Floats | None, list[Note]]:
    """Each line's rating in MVA at 1 pu, each bus's amperes, and any warning. The lesser holds."""
    columns = [column for column in ("rating_a", "rating_kva") if column in table]
    if not (columns or "r_ohm" in table):
        return None, None, []
    given = {key: table.numbers(key, optional=True) for key in ("rating_a", "rating_kva")}
    for column in columns:
        table.require(column, ~(given[column] < 0), "above zero, or empty if there is no rating")
    current, power = map(balanced.known_rating, given.values())
    own = balanced.amperes(table.numbers("kv", optional=True))
    low, high = np.full(buses, np.nan), np.full(buses, np.nan)
    for end in ends:
        np.fmin.at(low, end, own)
        np.fmax.at(high, end, own)
    rating = np.fmin(current / own, power / 1000)
    lost = [table.row(row) for row in np.flatnonzero((current > 0) & np.isnan(own)).tolist()]
    text = "Ratings in amperes that are not used, since they need the line's kv beside them"
    return rating[:, None], np.where(low == high, low, np.nan), noted("warning", text, lost)


def _numbered_buses(table: Table) -> tuple[list[str], Ints] | None:
    """The names in order and each line's ends, if all names are plain whole numbers."""
    if (near := table.whole_numbers("from")) is None or (far := table.whole_numbers("to")) is None:
        return None
    given = np.stack([near, far])
    if given.max() > 4 * given.size:
        numbers, ends = np.unique(given, return_inverse=True)
    else:  # Counting is quicker than sorting.
        used = marked(given.max() + 1, given)
        numbers, ends = np.flatnonzero(used), np.cumsum(used)[given] - 1
    return list(map(str, numbers.tolist())), ends.reshape(2, -1)


def _named_buses(table: Table) -> tuple[list[str], Ints]:
    """The names, by number if all are numbers and else as they appear, and each line's ends."""
    near, far = table.text("from"), table.text("to")
    cells = near + far
    cells[::2], cells[1::2] = near, far
    names, ends = _factorized(cells)
    whole = "\0" + "\0".join(names)
    if any(f"\0{mark}" in whole for mark in COMMENT_MARKS):
        remarks = {name for name in names if name.startswith(COMMENT_MARKS)} - set(far)
        plain = [a not in remarks or b[0] == a[0] for a, b in zip(near, far, strict=True)]
        what = "a bus, not a comment. Remove the row or, if that is a bus, swap the line's ends"
        table.require("from", plain, what)
    numeric = all(name.isdecimal() and len(name) < 20 for name in names)
    if numeric or not is_normalized("NFC", whole):
        # An é may be saved as one character or as two. That is one bus, under its first spelling.
        spelt: dict[str, str] = {}
        same = [spelt.setdefault(normalize("NFC", name), name) for name in names]
        names = sorted(spelt.values(), key=int) if numeric else list(spelt.values())
        position = {name: k for k, name in enumerate(names)}
        ends = np.array([position[name] for name in same], dtype=np.intp)[ends]
    return names, ends.reshape(-1, 2).T


def _factorized(texts: list[str]) -> tuple[list[str], Ints]:
    """The distinct texts as they appear, and where each of `texts` is among them."""
    if len(texts) > _WORTH_PANDAS:
        from pandas import factorize

        places, found = factorize(np.fromiter(texts, object, len(texts)))
        return found.tolist(), places
    first: dict[str, int] = {}
    places = np.array([first.setdefault(text, len(first)) for text in texts], dtype=np.intp)
    return list(first), places


def _line_names(table: Table, buses: list[str], ends: Ints) -> list[str]:
    """As given, or else the two buses, with a count where lines are in parallel."""
    given = table.text("name", optional=True)
    if all(given) and len(set(given)) == len(given):
        return given
    names = table.pairs("from", "to", "-")
    pairs = np.sort(ends[0].astype(np.int64) * len(buses) + ends[1])
    if not any(given) and np.diff(pairs).all() and "-" not in "".join(buses):
        return names
    table.require_distinct("name", (name or row for row, name in enumerate(given)))
    taken = dict.fromkeys(given, 1)
    for row, name in enumerate(names):
        if not given[row]:
            taken[name] = repeats = taken.get(name, 0) + 1
            given[row] = name if repeats == 1 else f"{name} ({repeats})"
    return given
