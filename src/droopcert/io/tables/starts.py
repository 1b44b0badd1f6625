"""The start of a simulation as a table: an angle in degrees for each bus."""

import numpy as np
from numpy.typing import ArrayLike

from droopcert.core.arrays import Floats
from droopcert.core.feeder import Note
from droopcert.core.network import Network
from droopcert.io.files import PathLike
from droopcert.io.tables.columns import DEGREES
from droopcert.io.tables.table import Column, Source, read_table
from droopcert.io.tables.write import write_table
from droopcert.simulation.starts import named_start, start_angles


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
