"""The load steps that a feeder is proved to take, in the full model."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from droopcert.core.arrays import Floats, Immutable, Ints
from droopcert.core.criteria import KEYS, Finding
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder
from droopcert.core.limits import METER_LAG
from droopcert.core.progress import Mapper, Progress, unseen
from droopcert.core.result import DIGITS
from droopcert.core.rounding import round_down
from droopcert.full.certificate.hubs import Hubs
from droopcert.full.certificate.local import LocalResponse
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.split import SplitModel
from droopcert.full.certificate.unseen import Unseen
from droopcert.full.certificate.watched import Tests
from droopcert.full.network.circuit import STEP_LAG
from droopcert.full.network.step_currents import step_currents
from droopcert.full.plant import Plant
from droopcert.numerics.curves import WIDEST_REACH
from droopcert.numerics.expansion import OpenLoop
from droopcert.numerics.guard import NO_TUBE
from droopcert.numerics.largest import Largest
from droopcert.numerics.modal import IllConditioned
from droopcert.numerics.responses import StepResponse, WaveformResponse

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
_BATCH = 64
"""Buses that are searched together."""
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

    @property
    def least(self) -> float:
        """Zero if there are none."""
        return float(self.size.min()) if len(self.size) else 0.0

    def cause(self, plant: Plant, k: int) -> str:
        """What limits the step in place `k`, for a sentence."""
        return binding(plant, self.limited_by[k], self.inverter[k], self.element[k])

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

    def __init__(
        self, plant: Plant, requirements: Requirements, progress: Progress = unseen
    ) -> None:
        self.plant, self.requirements = plant, requirements
        self.system = system = SplitModel(plant, requirements)
        self.tests, self.findings = self._testable(system.tests)
        """The `findings` are of the criteria, for all the steps that have been proved."""
        self.buses, self._currents = plant.steps()
        some = np.unique(np.linspace(0, len(self.buses) - 1, _TYPICAL).astype(np.intp))
        typical = self._currents[:, some] * requirements.current
        self._hubs = hubs = Hubs(system, typical)
        rates, inputs = (1 / STEP_LAG, plant.network.frequency / METER_LAG), hubs.inputs(typical)
        try:
            self.loop = OpenLoop(
                hubs.matrices, system.operations, rates, inputs, hubs.monitored, progress
            )
        except IllConditioned as cause:
            raise NoCertificate(f"the model is marginal or ill-conditioned: {cause}") from None

    def largest(
        self,
        buses: Ints | None = None,
        phases: Ints | None = None,
        *,
        wanted: float = 0.0,
        progress: Progress | None = None,
        mapper: Mapper = map,
    ) -> Steps:
        """The largest steps at these buses, or at every live one, to 0.1%.

        The `wanted` size is tried as well, so that the search's last digit never refuses it.
        """
        buses = self.buses if buses is None else buses
        phases = np.zeros_like(buses) if phases is None else phases
        if not np.isin(buses, self.buses).all():
            raise InputError("a step can be proved only at a live bus")
        batches = np.array_split(np.stack([buses, phases]), -(-len(buses) // _BATCH), axis=1)
        found, findings = [], list(self.findings)
        for sides, more in mapper(partial(self._sides, wanted), batches):
            found.append(sides)
            findings += more
            if progress:
                progress(len(found) / len(batches))
        violated = {each.name for each in findings if each.evidence == "power flow"}
        self.findings = [x for x in findings if x.evidence != "proved" or x.name not in violated]
        up, down = (
            Side(*map(np.concatenate, zip(*side, strict=True))) for side in zip(*found, strict=True)
        )
        return Steps.of(buses, phases, up, down)

    def load_share(self, progress: Progress = unseen) -> Share:
        """For all loads at once, in any waveform, up to the whole. With no load it is NaN."""
        load_phases, currents = self.plant.load_currents()
        if not len(load_phases):
            return Share(np.nan, NOTHING, -1)
        limits, system = self.tests.limits, self.system
        inputs, distant = self._hubs.with_distant(currents)
        response = WaveformResponse(self.loop, inputs, progress)
        found = Largest(response, limits, np.array([_LARGEST_SHARE]), distant)
        ((size, *why),) = self._named(found, self.tests)
        # The ripple's effect is measured on the largest loads, and comes off the share.
        largest = np.argsort(-abs(currents).sum(axis=0))[:_TYPICAL]
        if (extra := system.amplification(currents[:, largest])[limits.along]).any():
            least, most = found.extremes(found.size)
            if (used := limits.use(least[:, None], most[:, None])[:, 0] * ~limits.settled).any():
                size = size * used.max() / (used * (1 + extra)).max()
        together = sparse.csc_array(currents.sum(axis=1)[:, None])
        hidden = Unseen(self.system, together, self.system.watched)
        size = size / (1 + max(hidden.excess(sign * size)[0] for sign in (1, -1)))
        if KEPT * size[0] >= 1:
            return Share(1.0, NOTHING, -1)
        return Share(KEPT * float(size[0]), *(column[0].item() for column in why))

    def _sides(self, wanted: float, places: Ints) -> tuple[list[Side], list[Finding]]:
        """For some buses and their phases. It may run in another process."""
        buses, phases = places
        plant, system, factor = self.plant, self.system, self.requirements.current
        currents, own = step_currents(plant.ports, buses, phases), system.at(buses)
        tests, findings = self._testable(own.tests) if own else (None, [])
        tests = self.tests + tests if tests else self.tests
        local, drawn = LocalResponse(plant.ports, currents, factor), currents * factor
        inputs, distant = self._hubs.with_distant(drawn, own)
        most, response = local.deliverable, StepResponse(self.loop, inputs)
        # Allowances come off what the search finds, so it goes past what can be delivered.
        ceiling = np.minimum(2 * most, _LARGEST_STEP)
        found = Largest(response, tests.limits, ceiling, distant, wanted / KEPT)
        size, tried = found.size, np.minimum(found.size, most)
        hidden, signed = (
            Unseen(system, drawn, [*system.watched, own] if own else []),
            tried * [[1], [-1]],
        )
        excess = np.stack([*map(hidden.excess, signed)]) * np.maximum(size / most, 1)
        kept = (KEPT - np.stack([*map(local.grouping_margin, signed)])) / (1 + excess)
        close = (kept * size < wanted) & (wanted < 1.01 * size)
        close &= found.passes(close * wanted / kept)
        if criteria := self.requirements.criteria:
            least, highest = found.extremes(wanted / kept if wanted else tried, close)
            findings += tests.findings(criteria, least, highest, "proved")
        claimed, sides = np.where(close, wanted, kept * size), self._named(found, tests)
        far = (KEPT * most < claimed) | (size == 2 * most)
        return [
            Side(
                each,
                np.where(beyond, OWN_BUS, side.limited_by),
                np.where(beyond, -1, side.inverter),
                np.where(beyond, "", side.element),
            )
            for each, beyond, side in zip(np.minimum(claimed, KEPT * most), far, sides, strict=True)
        ], findings

    def _testable(self, tests: Tests) -> tuple[Tests, list[Finding]]:
        """Those that the steady state is within, and the findings of the others."""
        findings: list[Finding] = []
        if (criteria := self.requirements.criteria) and (violated := tests.violated).any():
            bare = tests.take(violated)
            bare = replace(
                bare, limits=bare.limits._replace(low=bare.table.low, high=bare.table.high)
            )
            steady = bare.limits.steady
            findings += bare.findings(criteria, steady, steady, "power flow")
            tests = tests.take(~violated)
        limits = tests.limits
        if not ((limits.low < limits.steady) & (limits.steady < limits.high)).all():
            raise NoCertificate("with its ripple, the steady state is outside a limit")
        return tests, findings

    def _named(self, found: Largest, tests: Tests) -> list[Side]:
        table, operations, cause = tests.table, self.system.operations, found.cause
        # Only a curve that jumps, as a load's law may, has less than the widest reach.
        used = operations.reach_used(found.reach())
        smooth = (used[operations.terms.reach < WIDEST_REACH] < 0.99).all(axis=0)
        limit = np.append(table.limit, ["", NOTHING])[cause]
        limit = np.where(cause == NO_TUBE, np.where(smooth, NONLINEARITY, LOAD_MODEL), limit)
        inverter, element = np.append(table.inverter, [-1, -1]), np.append(table.element, ["", ""])
        return list(map(Side, found.size, limit, inverter[cause], element[cause]))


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
