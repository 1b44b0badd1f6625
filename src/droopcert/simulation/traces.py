"""What meters would show during a run: at each inverter and, in the full model, on the feeder."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from droopcert.core.arrays import Bools, Complexes, Floats, Immutable, Ints, frozen
from droopcert.core.inverters import Inverters, stacked
from droopcert.core.limits import TERMINAL_CURRENT, TERMINAL_KW, TERMINAL_VOLTAGE


class Customers(NamedTuple):
    """The extremes at each time of the voltages that the criteria cover, in pu as meters read them.

    They are over every load and device that has a supply, and any bus that takes a `power` event.
    """

    lowest: Floats
    highest: Floats
    lowest_at: NDArray[np.object_]
    """Who has it, such as "Load.farm, phase 1"."""
    highest_at: NDArray[np.object_]
    lost: float
    """MW of load that had a supply at the start, and has none at the end."""


class Watched(NamedTuple):
    """The voltage at a bus, as a meter reads it, or the current in a branch."""

    quantity: str
    """"voltage" or "current"."""
    unit: str
    """"pu", or "A" for a current where the file has voltage bases."""
    phase: Ints
    """The number of each conductor, which is 0 in a balanced model."""
    values: Floats
    """Shape (times, conductors). Zero with no supply."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Traces(Immutable):
    """Each inverter's power, current, frequency and voltage in time.

    An inverter that has left has no power or current, and NaN for its frequency and voltage.

    Attributes
    ----------
    inverters : Inverters
        Their names, ratings and current limits, in bus order.
    nominal_frequency : float
        Hz.
    time : ndarray, shape (times,)
        Seconds.
    power : ndarray, shape (times, inverters)
        MW + j Mvar, delivered at the terminal.
    current : ndarray, shape (times, conductors)
        Magnitudes, per unit of the rated current. An inverter with no rating counts as 1 MVA.
    owner, phase : ndarray, shape (conductors,)
        Each conductor's inverter, ascending, and its number, which is 0 in a balanced model.
    frequency : ndarray, shape (times, inverters)
        Hz, of the source.
    voltage : ndarray, shape (times, inverters)
        Per unit at the terminal, as the mean of its phases. In the full model it is what a meter
        reads, through a lag of half a cycle.
    ripple : ndarray, shape (times, inverters), or 0
        Hz. The amplitude of the double-frequency ripple, which `frequency` leaves out and the
        frequency band includes.
    event_times : ndarray
        When anything that drives the run jumps or changes its speed.
    customers : Customers or None
        With criteria: the `lowest` and the `highest` voltage of any customer, and who has each.
    watched : mapping of str to Watched
        The buses and branches that were asked for. Each end of a transformer has its own.
    """

    inverters: Inverters
    nominal_frequency: float
    time: Floats
    power: Complexes
    current: Floats
    owner: Ints
    phase: Ints
    frequency: Floats
    voltage: Floats
    event_times: Floats
    ripple: Floats | float = 0.0
    others: Mapping[str, tuple[Ints, Floats]] = field(default_factory=dict)
    """What only some kinds of device read, as `reading` gives it."""
    customers: Customers | None = None
    watched: Mapping[str, Watched] = field(default_factory=dict)
    followers: Inverters | None = None
    """The rows that do not form the grid. In `others` they count after the `inverters`."""

    @cached_property
    def rows(self) -> Inverters:
        """The inverters, and then any followers."""
        return stacked(self.inverters, self.followers) if self.followers else self.inverters

    @cached_property
    def absent(self) -> Bools:
        """Shape (times, rows): it delivers nothing, or has no reading."""
        away: Bools = self.power == 0
        if self.followers:
            away = np.hstack([away, np.isnan(self.others[TERMINAL_KW][1])])
        return frozen(away)

    def __repr__(self) -> str:
        return f"<traces of {len(self.inverters.bus):,} inverters at {len(self.time):,} times>"

    @cached_property
    def loading(self) -> Floats:
        """Shape (times, inverters): apparent power as a part of the rating. NaN with no rating."""
        return frozen(np.abs(self.power) / self.inverters.rating)

    @cached_property
    def worst_phase(self) -> Floats:
        """Shape (times, inverters): the largest current of its phases. NaN with no rating."""
        first = np.searchsorted(self.owner, np.arange(len(self.inverters.bus)))
        largest = np.maximum.reduceat(self.current, first, axis=1)
        return frozen(np.where(self.inverters.rating > 0, largest, np.nan))

    @property
    def peak_current(self) -> Floats:
        """Each inverter's largest current, in any phase and at any time. NaN with no rating."""
        return np.asarray(self.worst_phase.max(axis=0))

    def reading(self, quantity: str) -> tuple[Ints, Floats]:
        """A quantity that limits are on: each column's inverter, ascending, and the values."""
        if quantity in self.others:
            return self.others[quantity]
        if quantity == "current":
            return self.owner, self.current
        # The angle model has no filters, and its voltage is its source's.
        match quantity.removeprefix("filtered "):
            case "power":
                values = self.loading
            case "kW":
                values = 1000 * self.power.real
            case "kvar":
                values = 1000 * self.power.imag
            case "E":
                values = self.voltage
            case _:
                values = getattr(self, quantity)
        return np.arange(len(self.inverters.bus)), values

    def columns(self) -> dict[str, Any]:
        """One row per time. Currents and loading stand only for the inverters with a rating."""
        columns: dict[str, Any] = {"time": self.time}
        first = np.searchsorted(self.owner, np.arange(len(self.inverters.bus) + 1))
        for k, bus in enumerate(self.inverters.bus):
            columns[f"{bus}_kw"] = 1000 * self.power[:, k].real
            columns[f"{bus}_kvar"] = 1000 * self.power[:, k].imag
            if self.inverters.rating[k] > 0:
                for conductor in range(first[k], first[k + 1]):
                    name = f"{bus}_current{self.phase[conductor] or ''}_pu"
                    columns[name] = self.current[:, conductor]
                columns[f"{bus}_loading_pct"] = 100 * self.loading[:, k]
            columns[f"{bus}_frequency_hz"] = self.frequency[:, k]
            columns[f"{bus}_voltage_pu"] = self.voltage[:, k]
        return columns | self.feeder_columns()

    def feeder_columns(self) -> dict[str, Any]:
        """Those of the customers, and of what is watched."""
        columns: dict[str, Any] = {}
        if self.customers is not None:
            columns["lowest_customer_pu"] = self.customers.lowest
            columns["highest_customer_pu"] = self.customers.highest
        for name, (quantity, unit, phases, values) in self.watched.items():
            for phase, column in zip(phases.tolist(), values.T, strict=True):
                columns[f"{name.replace(' at ', '_')}_{quantity}{phase or ''}_{unit.lower()}"] = (
                    column
                )
        for quantity, (owner, values) in self.others.items():
            for k in np.flatnonzero(owner >= len(self.inverters.bus)).tolist():
                first, stop = np.searchsorted(owner, [owner[k], owner[k] + 1])
                name = quantity.removeprefix("terminal ").replace(" ", "_").lower()
                name += str(k - first + 1) * int(stop - first > 1)
                unit = "_pu" * (quantity in (TERMINAL_CURRENT, TERMINAL_VOLTAGE))
                columns[f"{self.rows.name[owner[k]] or self.rows.bus[owner[k]]}_{name}{unit}"] = (
                    values[:, k]
                )
        return columns
