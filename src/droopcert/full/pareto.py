"""`pareto` in the full model: the load step against droop, and the map of stability."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from droopcert.core.arrays import Floats
from droopcert.core.feeder import Note
from droopcert.core.inverters import Inverters
from droopcert.core.modes import Stability
from droopcert.core.network import Network
from droopcert.core.progress import unseen
from droopcert.core.result import Sweep, Verdict, sweep_values
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.steps import kilowatts
from droopcert.full.droop import bounds, with_factor
from droopcert.full.evaluation import evaluate
from droopcert.full.modes import spectrum_of
from droopcert.full.plant import Plant, retuned
from droopcert.grid.powerflow import PowerFlowError

FACTORS = np.array([0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10, 15, 20])

_REACH = 3
"""The map's voltage droop goes this many doublings either way."""
_LARGE = 500
"""With more states than this, the map has a quarter of the points."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DroopFront(Sweep):
    """The proved load step and the damping ratio against droop, and a map over the two droops.

    A factor multiplies the table's gain at every inverter that is not `fixed`, so the present
    settings are at 1.

    Attributes
    ----------
    factor : ndarray
        On the active-power droop, at each point of the front.
    droop : ndarray
        The largest frequency droop that this gives, as a fraction of nominal. NaN with angle droop.
    step : ndarray
        MW that every bus is proved to take, or zero. `limited_by` says what limits it.
    damping_ratio : ndarray
        The least of any mode. It is negative where one grows.
    verdicts, reasons : tuple
        As `check` gives them.
    map_factor, map_voltage_factor : ndarray
        The map's factors on the active-power droop, and on the voltage droop.
    map_damping_ratio : ndarray
        A row for each voltage factor. NaN where there is no steady state, or a mode is marginal.

    Examples
    --------
    >>> import droopcert as dc
    >>> front = dc.pareto(dc.read("five-bus"), model="full", factors=[0.5, 1])
    >>> list(front.to_frame())[:4]
    ['factor', 'frequency_droop_pct', 'step_kw', 'damping_ratio']
    """

    plant: Plant
    requirements: Requirements
    factor: Floats
    droop: Floats
    step: Floats
    damping_ratio: Floats
    limited_by: tuple[str, ...]
    map_factor: Floats
    map_voltage_factor: Floats
    map_damping_ratio: Floats

    model = "full"

    def __repr__(self) -> str:
        count = f"{self.certified.sum()} of {len(self.factor)} droops certified"
        return f"<front over droop: {self.reason or count}>"

    @property
    def network(self) -> Network:
        return self.plant.network

    @property
    def notes(self) -> tuple[Note, ...]:
        return self.plant.notes + (self.plant.monitors.notes if self.requirements.criteria else ())

    @property
    def reason(self) -> str:
        """Why no point is certified, or nothing."""
        if self.certified.any():
            return ""
        k = int(np.abs(np.log(self.factor)).argmin())
        return f"no droop is certified. At a factor of {self.factor[k]:g}, {self.reasons[k]}"

    def columns(self) -> dict[str, list[Any]]:
        """One row for each point of the front."""
        return {
            "factor": self.factor.tolist(),
            "frequency_droop_pct": [kilowatts(part, 100) for part in self.droop.tolist()],
            "step_kw": [kilowatts(size) for size in self.step.tolist()],
            "damping_ratio": self.damping_ratio.tolist(),
            "limited_by": list(self.limited_by),
        } | self._verdict_columns()


def droop_front(
    plant: Plant,
    requirements: Requirements,
    factors: ArrayLike | None = None,
    progress: Callable[[float], object] | None = None,
) -> DroopFront:
    table, (low, high) = plant.table, bounds(plant.table)
    if factors is None:
        factors = np.union1d(FACTORS[(low <= FACTORS) & (high >= FACTORS)], 1.0)
    factors = sweep_values("factors", factors)
    told = progress or unseen
    points = []
    for factor in factors.tolist():
        points.append(_point(plant, requirements, factor))
        told(0.8 * len(points) / len(factors))
    step, ratio, limited_by, verdicts, reasons = zip(*points, strict=True)

    spacing = 1 if plant.model.size > _LARGE else 0.5
    first, last = math.floor(math.log2(factors[0])), math.ceil(math.log2(factors[-1]))
    across = 2 ** np.arange(min(first, -1), max(last, 1) + 1.1, spacing)
    reach = _REACH * (plant.controls.voltage_droop[~table.fixed] != 0).any()
    upward = 2 ** np.arange(-reach, reach + 0.1, spacing)
    rows = []
    for factor in upward.tolist():
        rows.append(_ratios(plant, _with_voltage_factor(table, factor), across))
        told(0.8 + 0.2 * len(rows) / len(upward))
    return DroopFront(
        plant=plant,
        requirements=requirements,
        factor=factors,
        droop=factors * np.fmax.reduce(table.frequency_droop[~table.fixed]),
        step=np.array(step),
        damping_ratio=np.array(ratio),
        limited_by=limited_by,
        verdicts=verdicts,
        reasons=reasons,
        map_factor=across,
        map_voltage_factor=upward,
        map_damping_ratio=np.array(rows),
    )


def _point(
    plant: Plant, requirements: Requirements, factor: float
) -> tuple[float, float, str, Verdict, str]:
    try:
        plant = retuned(plant, with_factor(plant.table, factor))
    except PowerFlowError:
        return 0.0, math.nan, "", Verdict.NOT_CERTIFIED, "there is no steady state"
    found, cause = evaluate(plant, requirements), ""
    if found.steps.least:
        k = int(np.argmin(found.steps.size))
        cause = found.steps.cause(plant, k)
    return found.steps.least, found.spectrum.damping_ratio, cause, found.verdict(0.0), found.reason


def _with_voltage_factor(table: Inverters, factor: float) -> Inverters:
    by = np.where(table.fixed, 1.0, factor)
    return replace(
        table,
        voltage_droop=table.voltage_droop * by,
        voltage_damping=table.voltage_damping / by,
        voltage_tau=table.voltage_tau / by,
    )


def _ratios(plant: Plant, table: Inverters, factors: Floats) -> Floats:
    ratios = np.full(len(factors), np.nan)
    for k, factor in enumerate(factors.tolist()):
        with suppress(PowerFlowError):
            plant = retuned(plant, with_factor(table, factor))
            if (spectrum := spectrum_of(plant.model)).stability is not Stability.UNDECIDED:
                ratios[k] = spectrum.damping_ratio
    return ratios
