"""The load steps that a feeder is proved to take, in the full model."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from droopcert.core.arrays import Floats, Immutable, Ints
from droopcert.core.errors import InputError
from droopcert.core.result import DIGITS
from droopcert.core.rounding import round_down
from droopcert.full.certificate.local import LocalResponse
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.split import SplitModel
from droopcert.full.network.circuit import STEP_LAG
from droopcert.full.plant import Plant
from droopcert.grid.circuit import Matrix
from droopcert.numerics.curves import WIDEST_REACH
from droopcert.numerics.expansion import Expansion, InputColumns, OpenLoop
from droopcert.numerics.modal import IllConditioned
from droopcert.numerics.tube import NO_TUBE, PASSED, Tubes

METHOD = "small-gain"
KEPT = 0.99
"""The part of a proved size that is claimed. The rest is a margin for the network reduction."""
NONLINEARITY, LOAD_MODEL, NOTHING = "nonlinearity", "load model", "nothing"
OWN_BUS = "voltage collapse"
"""What limits a size where no inverter's limit does."""
_LARGEST_STEP = 1e6
"""MW. The search ends here, at a bus that an ideal grid holds."""
_LARGEST_SHARE = 2.0
"""The search goes past the whole load, since allowances come off what it finds."""
_SAMPLES = 50_000_000
"""Of the monitored outputs, for the buses that are searched together."""
_TYPICAL = 32
"""The buses whose steps shape the time grids."""


class NoCertificate(Exception):
    """No step at all can be proved. The message says why."""


@dataclass(frozen=True, eq=False)
class Steps(Immutable):
    """A proved size at each of some buses, and what stops a larger one."""

    buses: Ints
    """Places in the feeder's `bus_names`."""
    size: Floats
    """MW. Every step from minus this to plus this is covered."""
    limited_by: NDArray[np.str_]
    """A `Limit`, or "nonlinearity", "load model", "voltage collapse" or "nothing"."""
    inverter: Ints
    """Whose limit that is, or -1."""


class Share(NamedTuple):
    """The part of its own current that every load may add or drop, as in `Steps`."""

    size: float
    limited_by: str
    inverter: int


class Certificate:
    """The small-gain certificate of a plant whose steady state is within its limits.

    Raises `NoCertificate` if the model is not clearly stable.
    It does not test the damping ratio. Every size is in MW, with `KEPT` already applied.
    """

    def __init__(self, plant: Plant, requirements: Requirements) -> None:
        self.plant, self.requirements = plant, requirements
        self.system = SplitModel(plant.model, plant.limits(**requirements.bands))
        for discs in map(self.system.discs, (False, True)):
            if not (np.abs(discs.centre) < discs.radius).all():
                raise NoCertificate("with its ripple, the steady state is outside a limit")
        self.buses, self._currents = plant.steps()
        some = np.unique(np.linspace(0, len(self.buses) - 1, _TYPICAL).astype(np.intp))
        typical = self._inputs(self._currents[:, some], requirements.current).to_states
        try:
            self.loop = OpenLoop(
                self.system.matrices(), self.system.operations, 1 / STEP_LAG, typical
            )
        except IllConditioned as cause:
            raise NoCertificate(f"the model is marginal or ill-conditioned: {cause}") from None

    def largest(
        self,
        buses: Ints | None = None,
        *,
        wanted: float = 0.0,
        progress: Callable[[float], object] | None = None,
    ) -> Steps:
        """The largest step at these buses, or at every live one, to 0.1%.

        The `wanted` size is tried as well, so that the search's last digit never refuses it.
        """
        buses = self.buses if buses is None else buses
        found = []
        for currents in self._batches(buses, progress):
            factor = self.requirements.current
            tubes = self._tubes(self.loop.steps(self._inputs(currents, factor)))
            (size, cause), local = (
                tubes.largest(_LARGEST_STEP),
                LocalResponse(self.plant.ports, currents, factor),
            )
            limit, inverter = self._named(tubes, size, cause)
            most = local.deliverable
            kept = KEPT - local.grouping_margin(np.minimum(size, most))
            close = np.flatnonzero((kept * size < wanted) & (wanted < 1.01 * size))
            passed = tubes.failures(wanted / kept[close], close) == PASSED
            claimed = kept * size
            claimed[close[passed]] = wanted
            far = KEPT * most < claimed
            found.append(
                (
                    np.minimum(claimed, KEPT * most),
                    np.where(far, OWN_BUS, limit),
                    np.where(far, -1, inverter),
                )
            )
        return Steps(buses, *map(np.concatenate, zip(*found, strict=True)))

    def load_share(self) -> Share:
        """For all loads at once, in any waveform, up to the whole. With no load it is NaN."""
        load_phases, currents = self.plant.load_currents()
        if not len(load_phases):
            return Share(np.nan, NOTHING, -1)
        tubes = self._tubes(self.loop.waveforms(self._inputs(currents, 1)))
        size, cause = tubes.largest(_LARGEST_SHARE)
        limit, inverter = self._named(tubes, size, cause)
        # The ripple's effect is measured on the largest loads, and comes off the share.
        largest = np.argsort(-abs(currents).sum(axis=0))[:_TYPICAL]
        extra = self.system.amplification(self.plant.ports.inputs(currents[:, largest]))
        along, _, centre, radius = tubes.always
        gain = tubes.moving.first_error[self.system.operations.signals + along, 0]
        used = gain / (radius - np.abs(centre))
        if used.any():
            size = size * used.max() / (used * (1 + extra)).max()
        if KEPT * size[0] >= 1:
            return Share(1.0, NOTHING, -1)
        return Share(KEPT * float(size[0]), str(limit[0]), int(inverter[0]))

    def _batches(self, buses: Ints, progress: Callable[[float], object] | None) -> Iterator[Matrix]:
        """The currents of a step at each bus, for some buses at a time."""
        if not np.isin(buses, self.buses).all():
            raise InputError("a step can be proved only at a live bus")
        columns, monitored = np.searchsorted(self.buses, buses), self.loop.monitored
        width = max(1, _SAMPLES // (monitored * len(self.loop.step_grid.cells)))
        width = min(width, max(32, len(buses) // 20))
        for first in range(0, len(buses), width):
            yield self._currents[:, columns[first : first + width]]
            if progress:
                progress(min(1.0, (first + width) / len(buses)))

    def _inputs(self, currents: Matrix, factor: complex) -> InputColumns:
        return self.system.inputs(self.plant.ports.inputs(currents).times(factor))

    def _tubes(self, expansions: tuple[Expansion, Expansion]) -> Tubes:
        return Tubes(self.loop, expansions, self.system.discs(False), self.system.discs(True))

    def _named(self, tubes: Tubes, size: Floats, cause: Ints) -> tuple[NDArray[np.str_], Ints]:
        limits, operations = self.system.limits, self.system.operations
        row = np.argsort(limits.settled, kind="stable")[np.maximum(cause, 0)]
        limit = np.where(cause == PASSED, NOTHING, limits.limit[row]).astype(object)
        lost = np.flatnonzero(cause == NO_TUBE)
        # Only a curve that jumps, as a load's law may, has less than the widest reach.
        used = operations.reach_used(tubes.reach(size[lost], lost))
        smooth = (used[operations.terms.reach < WIDEST_REACH] < 0.99).all(axis=0)
        limit[lost] = np.where(smooth, NONLINEARITY, LOAD_MODEL)
        return limit.astype(str), np.where(cause >= 0, limits.inverter[row], -1)


def who(plant: Plant, inverter: int) -> str:
    """An inverter, for a sentence."""
    label = plant.rows.labels[inverter]
    return f"the inverter at {label}" if label == plant.rows.bus[inverter] else label


def binding(plant: Plant, limited_by: str, inverter: int) -> str:
    """What limits a size, for a sentence."""
    if inverter >= 0:
        return f"the {limited_by} of {who(plant, inverter)}"
    return {
        NONLINEARITY: "the proof's bound on the nonlinear terms",
        LOAD_MODEL: "a load whose voltage law cannot be followed further",
        OWN_BUS: "the most power that the feeder can deliver to that bus",
        NOTHING: "nothing",
    }[limited_by]


def kilowatts(megawatts: float, scale: float = 1000) -> float:
    """Rounded down, where a round number of kW stays round after its trip through MW."""
    value = float(f"{scale * megawatts:.15g}")
    return round_down(value, DIGITS) if math.isfinite(value) else value
