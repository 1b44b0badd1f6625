"""What looks wrong in the full model's steady state, and what in it cannot be certified."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from droopcert.core.arrays import Bools, Floats
from droopcert.core.errors import InputError
from droopcert.core.feeder import Note
from droopcert.core.inverters import Inverters
from droopcert.core.names import picked
from droopcert.core.origin import Origin
from droopcert.devices.kinds import by_row, units
from droopcert.devices.supplied import supplied
from droopcert.full.equilibrium import needs_solving
from droopcert.full.network.wiring import ON_GRID, Wiring
from droopcert.grid.circuit import per_unit
from droopcert.grid.notes import CHECK_BASES, conductor_angles, overloads, stray_voltages
from droopcert.grid.plausibility import strays

if TYPE_CHECKING:
    from droopcert.full.plant import Plant

_RESIDUAL = 1e-3
"""pu. A zero-sequence current below this is none."""
_OFF, _OFF_BEFORE = 0.05, 0.03
"""pu. A set point is worth a note this far from 1 pu, if the grid's voltage was that far."""


def describe(plant: Plant) -> Iterator[Note]:
    """Where the steady state is the angle model's operating point, the origin has its warnings."""
    origin, wiring = plant.network.origin, plant.ports.wiring
    assert origin is not None
    causes = list(wiring.grounding.objections(plant.feeder)) or list(_set_points(plant, origin))
    found = [*causes, *_stiff_three_wire(plant), *_steps_between_phases(plant)]
    found += [*_unknown_sun(plant, origin), *_held_isochronous(plant), *_of_devices(plant)]
    if needs_solving(wiring, plant.devices):
        alone, advice = bool((wiring.island != ON_GRID).any()), CHECK_BASES
        phase = own_phases(plant)
        odd = phase & strays(per_unit(plant.feeder)[: len(phase)])
        if causes:
            advice = ""
        elif alone and not strays(per_unit(origin.feeder)[odd]).all():
            advice = "The lost supply held them up. Add inverters near them, or set voltage_pu."
        found += overloads(plant.table, plant.power, alone)
        found += stray_voltages(plant.feeder, phase, advice)
        found += conductor_angles(plant.feeder)
    return (note for note in found if note.overturns or note not in origin.notes)


def require_one_isochronous(table: Inverters, wiring: Wiring) -> None:
    rows = np.flatnonzero((table.frequency_droop == 0) & (wiring.island != ON_GRID))
    first: dict[int, int] = {}
    for row in rows.tolist():
        if (other := first.setdefault(wiring.island[row], row)) != row:
            raise InputError(
                f"{table.places[row]}: {table.labels[other]} and {table.labels[row]} are both "
                "isochronous in one island, so nothing decides how they share its load. Give all "
                "but one a frequency droop, such as 4%. If they share load over a signal line, "
                "give each the same small droop, such as 0.2%."
            )


def _held_isochronous(plant: Plant) -> Iterator[Note]:
    island, tied = plant.ports.wiring.island, by_row(plant.devices, "tied")
    held = (plant.table.frequency_droop == 0) & np.isin(island, [ON_GRID, *island[tied]])
    if names := picked(plant.table.labels, held):
        text = (
            "An isochronous source has no stable power where the grid or angle droop also holds "
            "the frequency. Give it a frequency droop, or study it islanded."
        )
        yield Note("warning", text, names)


def _of_devices(plant: Plant) -> Iterator[Note]:
    said: dict[str, list[str]] = {}
    for rows, device in units(plant.rows, plant.network.frequency):
        for k, text in device.warnings():
            said.setdefault(text, []).append(plant.rows.labels[rows[k]])
    yield from (Note("warning", text, tuple(names)) for text, names in said.items())
    yield from supplied(plant.rows, plant.network.frequency)


def own_phases(plant: Plant) -> Bools:
    """The live phases among the feeder's own nodes, which come before the sources' inner ones."""
    assert plant.network.origin is not None
    return plant.ports.wiring.joining.phase[: len(plant.network.origin.feeder.voltage)]


def _set_points(plant: Plant, origin: Origin) -> Iterator[Note]:
    """An island's source keeps the voltage that the grid gave it, however poor that was."""
    inherits = (plant.ports.wiring.island != ON_GRID) & np.isnan(plant.table.set_voltage)
    off, outside = plant.voltage - 1, strays(plant.voltage)
    if not (inherits := inherits & (np.abs(off) > _OFF)).any():
        return
    before = _voltage_as_read(plant, origin)
    poor = (before - 1) * np.sign(off) > _OFF_BEFORE
    if (inherits := inherits & (poor | outside)).any():
        worst = int(np.argmax(np.abs(off) * inherits))
        was = "had sagged to" if poor[worst] and off[worst] < 0 else "was at"
        yield Note(
            "warning" if outside[worst] else "assumed",
            "The voltage set point comes from the operating point on the grid, where the terminal "
            f"{was} {before[worst]:.3f} pu. To choose it, give voltage_pu in the inverter table.",
            picked(plant.table.labels, inherits),
        )


def _voltage_as_read(plant: Plant, origin: Origin) -> Floats:
    """Each source's terminal voltage in the feeder's own solution, in pu."""
    wiring, nodes = plant.ports.wiring, len(origin.feeder.voltage)
    terminal = np.r_[np.arange(nodes), origin.terminals[1]][wiring.node]
    return np.asarray(wiring.mean @ per_unit(origin.feeder)[terminal])


def _unknown_sun(plant: Plant, origin: Origin) -> Iterator[Note]:
    names = picked(plant.table.labels, plant.table.unbuffered)
    if names and origin.change.steps is not None:
        text = (
            "A grid-forming source has no battery, and the power available to it is known only "
            "for the snapshot. Give its energy_kwh, or make it grid-following."
        )
        yield Note("warning", text, names, overturns=True)


def _stiff_three_wire(plant: Plant) -> Iterator[Note]:
    """With no coupling impedance a source holds its terminals, and so grounds them."""
    wiring, table = plant.ports.wiring, plant.table
    grounds = (table.wires == 3) & (table.impedance == 0) & (np.bincount(wiring.inverter) > 1)
    if not grounds.any():
        return
    circuit, count = plant.ports.circuit, len(wiring.inverter)
    residual = np.abs(wiring.mean @ (circuit.current[:count] * circuit.axis[:count]))
    if names := picked(table.labels, grounds & (residual > _RESIDUAL)):
        text = (
            "A three-wire source with no coupling impedance is modelled with a neutral, and that "
            "carries current here. Give x_pu for these sources."
        )
        yield Note("warning", text, names, overturns=True)


def _steps_between_phases(plant: Plant) -> Iterator[Note]:
    """It goes without saying for a bus with no load, such as the far side of a supply's delta."""
    feeder, grounding = plant.feeder, plant.ports.wiring.grounding
    nodes = feeder.loads.node[grounding.floating[feeder.loads.node] & ~feeder.loads.generator]
    if nodes.size and not grounding.faulted.any():
        text = "Where a bus has no ground reference, a load step is drawn between its phases."
        yield Note("assumed", text, picked(feeder.bus_names, np.unique(feeder.node_bus[nodes])))
