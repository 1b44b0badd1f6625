"""What is demanded of a feeder, and each inverter's limits as discs on the signals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from droopcert.core.arrays import Complexes, Floats, Ints
from droopcert.core.errors import InputError
from droopcert.core.rounding import round_down, round_up
from droopcert.full.certificate.signals import Signals, parts
from droopcert.numerics.tube import Discs
from droopcert.simulation.limits import FREQUENCY_BAND, VOLTAGE_BAND, Limit

_Row = tuple[Limit, Ints, Ints, Ints, Complexes | Floats, Floats | float]
"""A kind of limit, and for each its inverter, its two signals, its centre and its radius."""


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
    """

    power_factor: float = 1.0
    frequency_band: float = FREQUENCY_BAND
    voltage_band: float = VOLTAGE_BAND
    damping_ratio: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.power_factor <= 1:
            raise InputError(
                f"the step's power factor is {self.power_factor:g}; it must be above 0, at most 1"
            )
        for name, band in ("frequency", self.frequency_band), ("voltage", self.voltage_band):
            if not 0 < band < 1:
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

    @property
    def current(self) -> complex:
        """A step's current, over that of the same active power alone."""
        return complex(1, -math.sqrt(1 - self.power_factor**2) / self.power_factor)


class LimitTable:
    """Every limit: first those that hold `always`, then the ratings, which hold once `settled`."""

    def __init__(self, signals: Signals, requirements: Requirements) -> None:
        circuit, controls, y = signals.model.circuit, signals.model.controls, signals.y
        each, owner = np.arange(len(controls.base)), circuit.inverter
        zero, swing = y["zero"].repeat(len(each)), requirements.frequency_band * circuit.omega
        limit = controls.current_limit[owner]
        rows: list[_Row] = [
            (Limit.CURRENT, owner, *parts(y["current"]), np.abs(circuit.current), limit),
            (Limit.FREQUENCY, each, y["frequency"], zero, np.zeros(len(each)), swing),
            (Limit.VOLTAGE, each, y["level"], zero, signals.level - 1, requirements.voltage_band),
            (Limit.RATING, each, *parts(y["delivered"]), signals.delivered, 1.0),
        ]
        columns = zip(*(np.broadcast_arrays(*map(np.asarray, row)) for row in rows), strict=True)
        kind, inverter, along, across, centre, radius = map(np.concatenate, columns)
        kept = controls.rated[inverter] | np.isin(kind, [Limit.FREQUENCY, Limit.VOLTAGE])
        self.kind, self.inverter = kind[kept], inverter[kept]
        self.watched, places = np.unique(np.r_[along[kept], across[kept]], return_inverse=True)
        """The signals that the limits read."""
        self._discs = Discs(*parts(places), centre[kept], radius[kept])
        settled = self.kind == Limit.RATING
        self.always = Discs(*(column[~settled] for column in self._discs))
        self.settled = Discs(*(column[settled] for column in self._discs))

    def broken_at_rest(self) -> tuple[Limit, int, str] | None:
        """The limit that is passed by most, its inverter, and what that inverter does."""
        centre, radius = self._discs.centre, self._discs.radius
        excess = np.abs(centre) - radius
        if (excess < 0).all():
            return None
        k = int(np.argmax(excess))
        size, level = round_up(abs(centre[k]), 4), 1 + centre[k].real
        level = (round_up if level > 1 else round_down)(level, 4)
        said = {
            Limit.CURRENT: f"carries {size:g} pu in a phase, with a current limit of {radius[k]:g}",
            Limit.RATING: f"delivers {100 * size:.4g}% of its rating",
            Limit.VOLTAGE: f"is at {level:g} pu, outside the voltage band of {100 * radius[k]:g}%",
        }
        kind = Limit(self.kind[k])
        return kind, int(self.inverter[k]), said.get(kind, f"is outside the {kind}")
