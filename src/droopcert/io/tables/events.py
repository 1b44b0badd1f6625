"""What disturbs a simulation, as tables in degrees, kW and seconds: its events, and its start."""

import numpy as np
from numpy.typing import ArrayLike

from droopcert.core.arrays import Floats
from droopcert.core.feeder import Note
from droopcert.core.network import Network
from droopcert.core.units import DEGREES, KVAR, KW, SECONDS
from droopcert.io.files import PathLike
from droopcert.io.tables.table import Column, Source, read_table
from droopcert.io.tables.write import write_table
from droopcert.simulation.events import RAMPING, TARGETS, Event
from droopcert.simulation.starts import named_start, start_angles

COLUMNS = [
    Column("time", required=True, units=SECONDS),
    Column("event", required=True, text=True, aliases=("kind",)),
    Column("bus", text=True, aliases=("device",)),
    Column("line", text=True, aliases=("branch",)),
    Column("angle_deg", units=DEGREES),
    Column("power_kw", units=KW, aliases=("p",)),
    Column("reactive_kvar", units=KVAR, aliases=("q",)),
    Column("duration", units=SECONDS),
]


def read_events(source: Source) -> tuple[list[Event], tuple[Note, ...]]:
    """A cell that its row's event does not use must be empty, so that none is quietly ignored."""
    table = read_table(source, COLUMNS, "events")
    kind = np.array([text.casefold() for text in table.text("event")])
    table.require("event", np.isin(kind, list(TARGETS)), f"one of {', '.join(TARGETS)}")
    time = table.numbers("time")
    names = {column: table.text(column, optional=True) for column in ("bus", "line")}
    angle, power, reactive, duration = (
        table.numbers(column, optional=True)
        for column in ("angle_deg", "power_kw", "reactive_kvar", "duration")
    )

    def match(column: str, filled: np.ndarray, used: np.ndarray, needed: np.ndarray) -> None:
        for wrong, cause in (
            (needed & ~filled, "needs a value here. Fill it in."),
            (filled & ~used, "takes no value here. Leave it empty."),
        ):
            if wrong.any():
                row = int(wrong.argmax())
                raise table.error(row, column, f"the event {kind[row]} {cause}")

    # A device trips by the name under `bus`, even if a line has the same name.
    of_device = (kind == "trip") & (np.array(names["bus"]) != "") & (np.array(names["line"]) == "")
    for column, texts in names.items():
        named = np.where(of_device, "bus", [str(TARGETS[event]) for event in kind]) == column
        match(column, np.array(texts) != "", named, named)
    moves, powers = kind == "setpoint", np.isin(kind, ["power", "profile"])
    never = np.zeros(len(table), dtype=bool)
    match("angle_deg", ~np.isnan(angle), moves, moves)
    match("power_kw", ~np.isnan(power), powers, powers & np.isnan(reactive))
    match("reactive_kvar", ~np.isnan(reactive), powers, never)
    match("duration", np.nan_to_num(duration) != 0, np.isin(kind, RAMPING), never)

    angle, power, reactive, duration = np.nan_to_num([angle, power, reactive, duration])
    value = np.radians(angle) + (power + 1j * reactive) / 1000
    kind = np.where(of_device, "leave", kind)
    events = [
        Event(time[k], str(kind[k]), bus or line, value[k], duration[k], table.place(k))
        for k, (bus, line) in enumerate(zip(names["bus"], names["line"], strict=True))
    ]
    return events, table.notes


def read_start(source: Source, network: Network) -> tuple[Floats, tuple[Note, ...]]:
    """The start in a table with the columns `bus` and `angle_deg`."""
    columns = [
        Column("bus", required=True, text=True),
        Column("angle_deg", required=True, units=DEGREES),
    ]
    table = read_table(source, columns, "starts")
    places = [table.place(row, "bus") for row in range(len(table))]
    angles = np.radians(table.numbers("angle_deg")).tolist()
    return named_start(
        network, list(zip(places, table.text("bus"), angles, strict=True))
    ), table.notes


def write_start(path: PathLike, network: Network, start: ArrayLike) -> None:
    """Write a start as `read_start` reads it."""
    # Fifteen digits undo the trip through radians: 41° is written as 41.
    angles = [float(f"{angle:.15g}") for angle in np.degrees(start_angles(network, start))]
    write_table(path, {"bus": network.inverter_names, "angle_deg": angles})
