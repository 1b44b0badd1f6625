"""The load steps that a feeder is proved to take, in the full model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from droopcert.core.arrays import Floats, Immutable, Ints
from droopcert.core.criteria import KEYS, Finding
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder
from droopcert.core.limits import METER_LAG
from droopcert.core.result import DIGITS
from droopcert.core.rounding import round_down
from droopcert.full.certificate.local import LocalResponse
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.split import SplitModel
from droopcert.full.certificate.unseen import Unseen
from droopcert.full.certificate.watched import Tests
from droopcert.full.network.circuit import STEP_LAG
from droopcert.full.plant import Plant, step_currents
from droopcert.numerics.curves import WIDEST_REACH
from droopcert.numerics.expansion import OpenLoop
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
_SAMPLES = 20_000_000
"""Of the monitored outputs, for the buses that are searched together."""
_OWN_BUSES = 32
"""With criteria no more are searched together, since each adds outputs for all of them."""
_NEAR = 0.9
"""A finding is exact for a reading that takes this part of its room, and else a little wide."""
_TYPICAL = 32
"""The buses whose steps shape the time grids."""


class NoCertificate(Exception):
    """No step at all can be proved. The message says why."""


class Side(NamedTuple):
    """The proved size in one direction at each of some buses, and what stops a larger one."""

    size: Floats
    """MW."""
    limited_by: NDArray[np.str_]
    """A limit's name or key, "nonlinearity", "load model", "voltage collapse" or "nothing"."""
    inverter: Ints
    """The row of the device whose limit that is, or -1."""
    element: NDArray[np.str_]
    """The device, customer or branch whose limit that is. It is empty if none binds."""


@dataclass(frozen=True, eq=False)
class Steps(Immutable):
    """The proved steps at some buses. `size` and the fields after it are the lesser `Side`'s."""

    buses: Ints
    """Places in the feeder's `bus_names`."""
    size: Floats
    """MW. Every step from minus this to plus this is covered."""
    limited_by: NDArray[np.str_]
    inverter: Ints
    element: NDArray[np.str_]
    up: Side
    """Of load that is added."""
    down: Side
    phase: Ints
    """The one phase that takes the step, or 0 if the bus's phases share it."""
    simulated: Floats
    """MW that pass in simulation, or NaN where that was not sought."""

    @classmethod
    def of(cls, buses: Ints, phase: Ints, up: Side, down: Side) -> "Steps":
        less: Any = (np.where(up.size <= down.size, *pair) for pair in zip(up, down, strict=True))
        size, limited_by, inverter, element = less
        unknown = np.full(len(buses), np.nan)
        return cls(buses, size, limited_by, inverter, element, up, down, phase, unknown)

    @classmethod
    def none(cls) -> "Steps":
        places, text = np.empty(0, dtype=np.intp), np.empty(0, dtype=str)
        return cls.of(places, places, *[Side(np.empty(0), text, places, text)] * 2)

    def names(self, feeder: Feeder) -> list[str]:
        """Such as "farm", or "farm.1" for one phase."""
        return place_names(feeder, self.buses, self.phase)


class Share(NamedTuple):
    """The part of its own current that every load may add or drop, as in `Side`."""

    size: float
    limited_by: str
    inverter: int
    element: str = ""


class Certificate:
    """The small-gain certificate of a plant whose steady state is within its devices' limits.

    A criterion that the steady state violates is left out, and is among the `findings`.
    Raises `NoCertificate` if the model is not clearly stable.
    It does not test the damping ratio. Every size is in MW, with `KEPT` already applied.
    """

    def __init__(self, plant: Plant, requirements: Requirements) -> None:
        self.plant, self.requirements = plant, requirements
        self.findings: list[Finding] = []
        """Of the criteria, for all the steps that have been proved."""
        self._violated: set[str] = set()
        self.system = system = SplitModel(plant, requirements)
        self.tests = self._testable(system.tests)
        self.buses, self._currents = plant.steps()
        some = np.unique(np.linspace(0, len(self.buses) - 1, _TYPICAL).astype(np.intp))
        typical = system.inputs(self._currents[:, some] * requirements.current).to_states
        rates = 1 / STEP_LAG, plant.network.frequency / METER_LAG
        monitored = self.tests.sampled, self.tests.metered
        try:
            self.loop = OpenLoop(system.matrices(), system.operations, rates, typical, monitored)
        except IllConditioned as cause:
            raise NoCertificate(f"the model is marginal or ill-conditioned: {cause}") from None

    def largest(
        self,
        buses: Ints | None = None,
        phases: Ints | None = None,
        *,
        wanted: float = 0.0,
        progress: Callable[[float], object] | None = None,
    ) -> Steps:
        """The largest steps at these buses, or at every live one, to 0.1%.

        The `wanted` size is tried as well, so that the search's last digit never refuses it.
        """
        buses = self.buses if buses is None else buses
        phases = np.zeros_like(buses) if phases is None else phases
        if not np.isin(buses, self.buses).all():
            raise InputError("a step can be proved only at a live bus")
        sampled = max(int(self.tests.sampled.sum()), 1) * len(self.loop.step_grid.cells)
        most = _OWN_BUSES if self.requirements.criteria else max(32, len(buses) // 20)
        width, found = min(max(1, _SAMPLES // sampled), most), []
        for first in range(0, len(buses), width):
            part = slice(first, first + width)
            found.append(self._sides(buses[part], phases[part], wanted))
            if progress:
                progress(min(1.0, (first + width) / len(buses)))
        up, down = (
            Side(*map(np.concatenate, zip(*side, strict=True))) for side in zip(*found, strict=True)
        )
        return Steps.of(buses, phases, up, down)

    def load_share(self) -> Share:
        """For all loads at once, in any waveform, up to the whole. With no load it is NaN."""
        load_phases, currents = self.plant.load_currents()
        if not len(load_phases):
            return Share(np.nan, NOTHING, -1)
        limits = self.tests.limits
        tubes = Tubes(self.loop, self.loop.waveforms(self.system.inputs(currents)), limits)
        size, *why = self._named(tubes, self.tests, *tubes.largest(_LARGEST_SHARE))
        # The ripple's effect is measured on the largest loads, and comes off the share.
        largest = np.argsort(-abs(currents).sum(axis=0))[:_TYPICAL]
        extra, curves = self.system.amplification(currents[:, largest]), tubes.moving.outputs
        gain = np.zeros(len(extra))
        gain[curves.rows] = curves.errors[0, :, 0]
        room = np.minimum(limits.high - limits.steady, limits.steady - limits.low)
        if (used := gain[limits.along] / room * ~limits.settled).any():
            size = size * used.max() / (used * (1 + extra[limits.along])).max()
        together = sparse.csc_array(currents.sum(axis=1)[:, None])
        unseen = Unseen(self.system, together, self.system.watched)
        size = size / (1 + max(unseen.excess(sign * size)[0] for sign in (1, -1)))
        if KEPT * size[0] >= 1:
            return Share(1.0, NOTHING, -1)
        return Share(KEPT * float(size[0]), *(column[0].item() for column in why))

    def _sides(self, buses: Ints, phases: Ints, wanted: float) -> list[Side]:
        plant, factor, loop, tests = self.plant, self.requirements.current, self.loop, self.tests
        currents = step_currents(plant.ports, buses, phases)
        if own := self.system.at(buses):
            loop, tests = (
                loop.with_meters(*self.system.outputs(own)),
                tests + self._testable(own.tests),
            )
        tubes = Tubes(loop, loop.steps(self.system.inputs(currents * factor, own)), tests.limits)
        local, sides = LocalResponse(plant.ports, currents, factor), []
        found = [
            self._named(tubes, tests, *tubes.largest(sign * _LARGEST_STEP)) for sign in (1, -1)
        ]
        most, watched = local.deliverable, [*self.system.watched, own] if own else []
        unseen = Unseen(self.system, currents * factor, watched)
        for sign, side in zip((1, -1), found, strict=True):
            size, tried = side.size, sign * np.minimum(side.size, most)
            excess = unseen.excess(tried) * np.maximum(size / most, 1)
            kept = (KEPT - local.grouping_margin(tried)) / (1 + excess)
            close = np.flatnonzero((kept * size < wanted) & (wanted < 1.01 * size))
            passed = tubes.failures(sign * wanted / kept[close], close) == PASSED
            claimed = kept * size
            claimed[close[passed]] = wanted
            far = KEPT * most < claimed
            collapse = Side(KEPT * most, np.array(OWN_BUS), np.array(-1), np.array(""))
            pairs = zip(collapse, side._replace(size=claimed), strict=True)
            sides.append(Side(*(np.where(far, *pair) for pair in pairs)))
            if criteria := self.requirements.criteria:
                tried = wanted / kept if wanted else np.minimum(size, most)
                least, highest = tubes.extremes(sign * tried, _NEAR)
                proved = tests.findings(criteria, least, highest, "proved")
                self.findings += [each for each in proved if each.name not in self._violated]
        return sides

    def _testable(self, tests: Tests) -> Tests:
        if (criteria := self.requirements.criteria) and (violated := tests.violated).any():
            bare = tests.take(violated)
            bare = replace(
                bare, limits=bare.limits._replace(low=bare.table.low, high=bare.table.high)
            )
            steady = bare.limits.steady
            self.findings += bare.findings(criteria, steady, steady, "power flow")
            self._violated.update(bare.table.limit.tolist())
            tests = tests.take(~violated)
        limits = tests.limits
        if not ((limits.low < limits.steady) & (limits.steady < limits.high)).all():
            raise NoCertificate("with its ripple, the steady state is outside a limit")
        return tests

    def _named(self, tubes: Tubes, tests: Tests, size: Floats, cause: Ints) -> Side:
        table, operations = tests.table, self.system.operations
        limit = np.append(table.limit, ["", NOTHING])[cause].astype(object)
        lost = np.flatnonzero(cause == NO_TUBE)
        # Only a curve that jumps, as a load's law may, has less than the widest reach.
        used = operations.reach_used(tubes.reach(size[lost], lost))
        smooth = (used[operations.terms.reach < WIDEST_REACH] < 0.99).all(axis=0)
        limit[lost] = np.where(smooth, NONLINEARITY, LOAD_MODEL)
        inverter, element = np.append(table.inverter, [-1, -1]), np.append(table.element, ["", ""])
        return Side(size, limit.astype(str), inverter[cause], element[cause])


def place_names(feeder: Feeder, buses: Ints, phases: Ints) -> list[str]:
    places = zip(buses.tolist(), phases.tolist(), strict=True)
    return [feeder.bus_names[bus] + f".{phase}" * bool(phase) for bus, phase in places]


def who(plant: Plant, inverter: int) -> str:
    """An inverter, for a sentence."""
    label = plant.rows.labels[inverter]
    return f"the inverter at {label}" if label == plant.rows.bus[inverter] else label


def binding(plant: Plant, limited_by: str, inverter: int, element: str = "") -> str:
    """What limits a size, for a sentence."""
    if limited_by in KEYS:
        where = who(plant, inverter) if inverter >= 0 else element
        return f"{limited_by} at {where}" if where else limited_by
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
