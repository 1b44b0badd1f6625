"""The angle model's settings in the full model, where all its assumptions are relaxed at once."""

from dataclasses import dataclass, replace

import numpy as np

from droopcert.angle.validity.assumption import Check, Status
from droopcert.angle.validity.currents import is_reduced
from droopcert.core.arrays import Floats
from droopcert.core.errors import InputError
from droopcert.core.inverters import Inverters
from droopcert.core.modes import Stability, per_second
from droopcert.core.network import Network
from droopcert.full.modes import spectrum_of
from droopcert.full.plant import Plant, retuned, steady_state

MOST_INVERTERS = 100
"""The most for which the check is made unasked. Its eigenvalues then take a few seconds."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FullModel(Check):
    """Small-signal stability with R-L lines, voltage droop, filters and the loads' own laws.

    Attributes
    ----------
    eigenvalue : complex or None
        The rightmost, per second.
    damping_ratio : float or None
        The least of the modes slower than three times the nominal frequency.
    applies : bool
        False where every bus is an inverter, which keeps to the other checks.
    """

    name = "full model"
    eigenvalue: complex | None = None
    damping_ratio: float | None = None
    applies: bool = True


def table_with(network: Network, damping: Floats, tau: Floats) -> Inverters:
    """The network's inverter table, with these settings."""
    table = network.inverters or Inverters.at(network.inverter_names)
    return replace(table, damping=damping, tau=tau)


class FullModelTest:
    """One network's circuit, reduced once and then tried with any settings of angle droop."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._plant: Plant | None = None
        self.applies = network.origin is not None and is_reduced(network.origin)

    def check(self, table: Inverters) -> FullModel:
        """The check of the network with the settings of this table."""
        if not self.applies:
            reason = "Every bus is an inverter, which keeps to the other checks."
            return FullModel(Status.NOT_CHECKED, reason, applies=False)
        if np.isnan(table.damping).any():
            return FullModel(Status.NOT_CHECKED, "There is no damping to test.")
        if self._network.n_inverters > MOST_INVERTERS:
            reason = f"It is tested unasked for up to {MOST_INVERTERS} inverters: see --model full."
            return FullModel(Status.NOT_CHECKED, reason)
        try:
            plant = self._with(table)
            spectrum = spectrum_of(plant.model)
        except InputError as error:
            return FullModel(Status.NOT_CHECKED, f"It cannot be built: {error}")
        together, mode = _effects(plant), per_second(spectrum.eigenvalue)
        status = Status.NOT_CHECKED
        reason = "A mode is within rounding error of the imaginary axis."
        if spectrum.stability is Stability.STABLE:
            status, reason = Status.PASSED, f"Stable with {together}: the slowest mode is {mode}."
        elif spectrum.stability is Stability.UNSTABLE:
            status, reason = Status.FAILED, f"Unstable with {together}: the worst mode is {mode}."
        return FullModel(
            status, reason, eigenvalue=spectrum.eigenvalue, damping_ratio=spectrum.damping_ratio
        )

    def _with(self, table: Inverters) -> Plant:
        self._plant = (
            retuned(self._plant, table) if self._plant else steady_state(self._network, table)
        )
        return self._plant


def _effects(plant: Plant) -> str:
    """What the full model has of this plant, and the angle model has not."""
    laws = plant.controls
    present = {
        "R-L lines": True,
        "voltage droop": (laws.voltage_droop + laws.voltage_ki).any(),
        "filters": (laws.filter + laws.voltage_filter).any(),
        "the loads' recovery": not plant.feeder.loads.law.is_impedance.all(),
    }
    *others, last = (name for name, has in present.items() if has)
    return f"{', '.join(others)} and {last} together" if others else last
