"""What is demanded of a feeder, beside its devices' own limits."""

import math
from dataclasses import dataclass
from typing import Any

from droopcert.core.criteria import Criteria
from droopcert.core.errors import InputError
from droopcert.core.limits import FREQUENCY_BAND, VOLTAGE_BAND, LimitTable
from droopcert.full.plant import Plant


@dataclass(frozen=True)
class Requirements:
    """What must hold, beside each inverter's current limit and rating.

    Attributes
    ----------
    power_factor : float
        Of a step, lagging.
    frequency_band, voltage_band : float
        Either side of nominal, as a part of it: for each source's frequency, and for the mean
        magnitude of each terminal's voltages.
    damping_ratio : float
        The least that any mode may have.
    criteria : Criteria or None
        The limits on every customer, line and transformer. With them, a band may be NaN, and is
        then not tested.
    at : tuple of (int, int)
        The only places of a step, if any: each a bus of the feeder, and one phase or else 0.
    after_outage : bool
        The steady state follows an outage, so the settled voltages and emergency ratings apply.
    """

    power_factor: float = 1.0
    frequency_band: float = FREQUENCY_BAND
    voltage_band: float = VOLTAGE_BAND
    damping_ratio: float = 0.0
    criteria: Criteria | None = None
    at: tuple[tuple[int, int], ...] = ()
    after_outage: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.power_factor <= 1:
            raise InputError(
                f"the step's power factor is {self.power_factor:g}; it must be above 0, at most 1"
            )
        for name, band in ("frequency", self.frequency_band), ("voltage", self.voltage_band):
            if not (0 < band < 1 or (self.criteria and math.isnan(band))):
                raise InputError(
                    f"the {name} band is {100 * band:g}%; it must be between 0 and 100%"
                )
        if not 0 <= self.damping_ratio < 1:
            raise InputError(
                f"the damping ratio is {self.damping_ratio:g}; it must be from 0 to below 1, "
                "so 3% is 0.03"
            )

    @property
    def bands(self) -> dict[str, Any]:
        """As `simulate` takes them."""
        return {"frequency_band": self.frequency_band, "voltage_band": self.voltage_band}

    def limits(self, plant: Plant) -> LimitTable:
        """Those of the plant's devices, with the criteria on their frequencies and currents."""
        return plant.limits(self.frequency_band, self.voltage_band, self.criteria)

    @property
    def current(self) -> complex:
        """A step's current, over that of the same active power alone."""
        return complex(1, -math.sqrt(1 - self.power_factor**2) / self.power_factor)
