"""Whether the rows of an inverter table agree with the feeder at their buses."""

import math
from collections.abc import Iterator

import numpy as np

from droopcert.core.arrays import Ints
from droopcert.core.feeder import Feeder, Note
from droopcert.core.names import folded
from droopcert.grid.terminals import find_bus
from droopcert.io.tables.inverter_rows import in_service
from droopcert.io.tables.table import Table

SAME_VOLTAGE, SAME_CLASS = 0.01, 0.06
"""How far a rated voltage may be from its bus's: with no word, and with a warning. The second
covers 380, 400 and 415 V."""


def nameplate_notes(table: Table, feeder: Feeder) -> Iterator[Note]:
    """Test each row's frequency, phases and voltage, since the model takes the feeder's."""
    if not any(column in table for column in ("rated_frequency_hz", "phases", "rated_voltage_v")):
        return
    table = table.take(np.flatnonzero(in_service(table)))
    hertz = table.numbers("rated_frequency_hz", optional=True)
    wanted = f"the feeder's {feeder.frequency:g} Hz, which its file or --frequency sets"
    table.require("rated_frequency_hz", ~(np.abs(hertz - feeder.frequency) > 0.01), wanted)
    phases, rated = (table.numbers(name, optional=True) for name in ("phases", "rated_voltage_v"))
    for row, bus in enumerate(table.text("bus")):
        nodes = _nodes(feeder, bus, table.place(row, "bus"))
        if not nodes.size:
            continue  # Placing the inverter refuses it.
        balanced = not feeder.node_phase[nodes].any()
        count = 3 if balanced else nodes.size
        # A split-phase unit is called single-phase, and has two conductors.
        if phases[row] > 0 and phases[row] != count and (phases[row], count) != (1, 2):
            cause = f"this is {phases[row]:g}, and {bus} has {count}. Name its own, as in 88.1."
            raise table.error(row, "phases", cause)
        if balanced:
            continue  # Its voltages are in per unit.
        factors = {1: [1], 2: [2, math.sqrt(3)], 3: [math.sqrt(3)]}[count]
        levels = 1000 * feeder.nominal[nodes[0]] * np.array(factors)
        gaps = np.abs(rated[row] / levels - 1)
        if gaps.min() > SAME_VOLTAGE:
            text = (
                f"{table.place(row, 'rated_voltage_v')}: the unit is rated {rated[row]:g} V, and "
                f"{bus} is at {levels[gaps.argmin()]:.4g} V{' line to line' * (count > 1)}, on "
                "which its values in per unit are taken. Add any transformer to the feeder, or "
                "give the bus's voltage and the values as they are seen from there."
            )
            yield Note("warning", text, overturns=bool(gaps.min() > SAME_CLASS))


def idle_notes(table: Table, feeder: Feeder) -> Iterator[Note]:
    """Say which rows were left out, and object where the feeder does not then bear them out."""
    if not (idle := np.flatnonzero(~in_service(table)).tolist()):
        return
    buses, loads = table.text("bus", optional=True), feeder.loads
    names, elements = (table.text(column, optional=True) for column in ("name", "element"))
    text = f"The rows of {table.name} that are not in service were left out."
    yield Note("warning", text, tuple(names[row] or buses[row] for row in idle))
    for row in filter(buses.__getitem__, idle):
        at_bus = np.isin(loads.node, _nodes(feeder, buses[row], table.place(row, "bus")))
        own = {folded(text).rpartition(".")[2] for text in (elements[row], names[row])}
        delivers = np.flatnonzero(loads.generator & (loads.power != 0)).tolist()
        named = [k for k in delivers if folded(loads.names[k]).rpartition(".")[2] in own]
        if there := named or [k for k in delivers if at_bus[k] and "new" not in own]:
            text = (
                f"{table.place(row)} is not in service, but the feeder's generation there still "
                "runs. Switch it off in the feeder's file, or delete the row if it is another unit."
            )
            found = tuple(dict.fromkeys(loads.names[k] for k in there))
            yield Note("warning", text, found, overturns=True)


def _nodes(feeder: Feeder, typed: str, place: str) -> Ints:
    """The phases that a row is connected to."""
    bus, numbers = find_bus(feeder, typed, place)
    phases = [number for number in numbers or range(4) if number < 4]
    return np.flatnonzero((feeder.node_bus == bus) & np.isin(feeder.node_phase, phases))
