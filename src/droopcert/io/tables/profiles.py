"""Tables over time: load and generation multipliers, powers by bus, and angle setpoints.

A time is a label, and is parsed only to find gaps. So no spelling of a date can move a step, and
the hour that repeats when the clocks change stays two steps.

A column of remarks is left out, with a note. It is one that names no bus, and either holds mostly
words or has a header such as `Remarks`, `Notes` or `Comment`. Numbers under any other name are
refused, since that may be a misspelt bus.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.core.errors import placed, shown
from droopcert.core.feeder import Note
from droopcert.core.names import Names, numbered, repeats
from droopcert.core.profile import Multipliers, Powers, Setpoints
from droopcert.core.units import DEGREES, KVAR, KW, PER_UNIT
from droopcert.io.tables.cells import count_numbers
from droopcert.io.tables.columns import Column, Headers, is_remarks
from droopcert.io.tables.table import Source, Table, read_table
from droopcert.io.tables.times import gaps

_TIME = (
    Column(
        "time",
        required=True,
        text=True,
        aliases=("timestamp", "datetime", "time utc", "utc time", "time step", "step", "hour"),
    ),
    Column("date", text=True),
)
_REPEAT = "{} ({})"
_FACTORS = {"load": ("load multiplier", "loadmult"), "generation": ("generation multiplier", "gen")}
_POWERS = (
    Column("p_kw", units=KW, aliases=("", "power")),
    Column("q_kvar", units=KVAR, aliases=("",)),
)
_ANGLE = Column("angle_deg", units=DEGREES, aliases=("",))
_BUS = Column("bus", text=True, aliases=("bus name", "bus id"))
_PROFILE = (
    *_TIME,
    *(Column(name, units=PER_UNIT, aliases=aliases) for name, aliases in _FACTORS.items()),
    _BUS,
    *_POWERS,
)


def read_profile(source: Source, bus_names: Sequence[str]) -> Multipliers | Powers:
    """A `time` column with `load` and `generation`, or with powers in kW and optionally kvar.

    Powers stand in a column per bus ("671", "671 (kvar)"), or in rows of `bus`, `p_kw`, `q_kvar`.
    """
    table = read_table(source, _PROFILE, "profiles", others=_is_wide)
    names = Names(bus_names, "bus")
    multiplied = any(name in table for name in _FACTORS)
    if "bus" in table or not multiplied:
        if multiplied:
            raise table.error(None, "bus", "multipliers apply to all buses. By bus, give p_kw.")
        labels, notes, buses, (active, reactive) = _by_bus(table, names, _POWERS)
        return Powers(labels, notes, table.files, buses, active / 1000, reactive / 1000)

    factors, notes = [], table.notes
    for column in ("p_kw", "q_kvar"):
        if column in table:
            raise table.error(None, column, "a power needs a bus. Add a bus column.")
    for field in table.unread:
        header = field.header
        numbers = field.has_numbers and count_numbers(field.distinct)[1] and not is_remarks(header)
        if names.matches(header) or (numbers and not all(name in table for name in _FACTORS)):
            cause = "multipliers are called load and generation. Rename this column, or remove it."
            raise table.error(None, header, cause)
    for name in _FACTORS:
        factors.append(table.numbers(name) if name in table else np.ones(len(table)))
        table.require(name, factors[-1] >= 0, "zero or more")
        if name not in table:
            notes += (Note("assumed", f"The {name} stays as it is; {table.name} gives none."),)
    times = _times(table)
    return Multipliers(
        numbered(times, _REPEAT), notes + gaps(table.name, times), table.files, *factors
    )


def read_setpoints(source: Source, bus_names: Sequence[str]) -> Setpoints:
    """A `time` column with a column of degrees per bus, or with rows of `bus` and `angle_deg`."""
    table = read_table(source, (*_TIME, _BUS, _ANGLE), "setpoints", others=_is_wide)
    labels, notes, buses, (angle,) = _by_bus(table, Names(bus_names, "bus"), (_ANGLE,))
    return Setpoints(labels, notes, table.files, buses, np.radians(angle))


def _is_wide(columns: set[str]) -> bool:
    return columns <= {"time", "date"}


def _times(table: Table) -> list[str]:
    times = table.text("time")
    timed = [any(map(str.isdigit, time)) for time in times]
    if 2 * sum(timed) > len(times):
        table.require("time", timed, "a time, as in the other rows. Remove any row of totals")
    if "date" not in table:
        return times
    days = (day.removesuffix(" 00:00:00") for day in table.text("date"))
    return [f"{day} {time}" for day, time in zip(days, times, strict=True)]


def _by_bus(
    table: Table, names: Names, quantities: Sequence[Column]
) -> tuple[tuple[str, ...], tuple[Note, ...], Ints, list[Floats]]:
    """Labels, notes, buses and each quantity by time step and bus. The first is required."""
    units = Headers(quantities)
    strange = [h for h in table.others if not _split(table, h, names, units, quantities[0])]
    table = table.without_remarks(strange)
    if table.others:
        times, buses, arrays = _wide(table, names, quantities)
    elif "bus" in table or any(column.name in table for column in quantities):
        times, buses, arrays = _long(table, names, quantities)
    else:
        raise table.error(None, None, "there is only a time here. Add the columns of values.")
    return numbered(times, _REPEAT), table.notes + gaps(table.name, times), buses, arrays


def _wide(
    table: Table, names: Names, quantities: Sequence[Column]
) -> tuple[list[str], Ints, list[Floats]]:
    found: dict[Column, dict[int, tuple[str, float]]] = {column: {} for column in quantities}
    headers = Headers(quantities)
    for header in table.others:
        if not (parts := _split(table, header, names, headers, quantities[0])):
            unit = next(iter(quantities[0].units))
            hint = f" A bus's name may be followed by a unit, such as {unit}."
            raise table.error(None, header, names.unknown(header) + hint)
        bus, column, factor = parts
        if bus in found[column]:
            cause = f"this repeats the column {shown(found[column][bus][0])}. Keep one."
            raise table.error(None, header, cause)
        found[column][bus] = header, factor
    position = {bus: k for k, bus in enumerate(sorted(found[quantities[0]]))}

    def values(given: Mapping[int, tuple[str, float]]) -> Floats:
        array = np.full((len(table), len(position)), np.nan)
        for bus, (header, factor) in given.items():
            if bus not in position:
                raise table.error(None, header, f"this bus has no {quantities[0].name}. Add it.")
            array[:, position[bus]] = factor * table.numbers(header)
        return array

    arrays = [values(given) for given in found.values()]
    return _times(table), np.array(list(position), dtype=np.intp), arrays


def _split(
    table: Table, header: str, names: Names, units: Headers, default: Column
) -> tuple[int, Column, float] | None:
    """The bus, the quantity and the size of the unit in a header such as "671 (kvar)"."""
    with placed(table.place(None, header)):
        if (bus := names.get(header)) is not None:
            return bus, default, 1.0
        for cut in reversed(list(re.finditer(r"[\s_(\[]+", header))[-4:]):
            match = units.match(header[cut.start() :])
            if match and (bus := names.get(header[: cut.start()])) is not None:
                return bus, *match
    return None


def _long(
    table: Table, names: Names, quantities: Sequence[Column]
) -> tuple[list[str], Ints, list[Floats]]:
    times, named = _times(table), table.positions("bus", names)
    buses, first_row, bus = np.unique(named, return_index=True, return_inverse=True)
    # The second row of one bus at one time belongs to a second step with that time.
    steps: dict[tuple[str, int], int] = {}
    keys = zip(times, repeats(zip(times, bus.tolist(), strict=True)), strict=True)
    step = np.array([steps.setdefault(key, len(steps)) for key in keys])
    labels = numbered([time for time, _ in steps], _REPEAT)
    if (short := np.bincount(step)[step] < len(buses)).any():
        row = int(np.argmax(short))
        absent = np.setdiff1d(np.arange(len(buses)), bus[step == step[row]])[0]
        name = table.text("bus")[first_row[absent]]
        cause = f"the time step {shown(labels[step[row]])} has no row for bus {shown(name)}."
        raise table.error(row, "time", f"{cause} Give each bus once at every time step.")
    arrays = [np.full((len(steps), len(buses)), np.nan) for _ in quantities]
    for array, column in zip(arrays, quantities, strict=True):
        if column is quantities[0] or column.name in table:
            array[step, bus] = table.numbers(column.name)
    return [time for time, _ in steps], buses, arrays
