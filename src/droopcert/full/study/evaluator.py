"""Every scenario of a study in the full model, at one set of settings."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from hashlib import sha256
from itertools import groupby
from typing import Any

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.core.controls import or_default
from droopcert.core.errors import InputError, InternalError
from droopcert.core.inverters import Inverters
from droopcert.core.network import Network
from droopcert.full import simulate as full_simulation
from droopcert.full.certificate.limits import Requirements
from droopcert.full.plant import steady_state
from droopcert.full.study.screening import (
    AtRest,
    ModalFindings,
    Screened,
    Tested,
    examined,
    screened,
)
from droopcert.grid.reduction import Reducer
from droopcert.proof.v2.document import StepCase, oversized
from droopcert.scenarios.aggregation import TAU, Aggregation
from droopcert.scenarios.analysis import Job, Spread
from droopcert.scenarios.ranking import DAMPING, SeverityRanking, damping_use
from droopcert.scenarios.scenarios import Progress, ScenarioBatch, Scenarios, portable
from droopcert.simulation.limits import Limit
from droopcert.simulation.run import Run

STEP, STABILITY = "load step", "stability"

_GATHERED = 3_000_000
"""The steps that are screened together have about this many node voltages."""
_FAR = 2.5
"""A step that is not proved counts as up to this many times its limit."""

_Jobs = Iterator[tuple[Job, Callable[[Any], None], int]]
"""Each with what takes its answer, and its number of scenarios."""


class FullEvaluator:
    """Fills in a `standing` for the settings of `table`, which is that of the network as read.

    With a `step` in MW each scenario has its own certificate. Without, steps are screened together.
    """

    def __init__(
        self, scenarios: Scenarios, table: Inverters, requirements: Requirements, step: float | None
    ) -> None:
        self.scenarios, self.table, self.requirements, self.step = (
            scenarios,
            table,
            requirements,
            step,
        )
        self.standing, count = SeverityRanking(scenarios), len(scenarios.labels)
        self.tested, self.unstable = np.zeros((2, count), dtype=bool)
        self.steps = np.full(count, np.nan)
        """MW that every bus takes."""
        self.eigenvalue = complex(-math.inf)
        """The rightmost of those that were solved for."""
        self.weakest: dict[int, Ints] = {}
        self.cases: list[StepCase] = []
        self.too_large = ""
        """Why the cases were not kept."""

    def screen(self, spread: Spread, progress: Progress) -> None:
        """Test every scenario that has an operating point and an inverter."""
        scenarios, takers, done = self.scenarios, deque[tuple[Callable[[Any], None], int]](), 0

        def jobs() -> Iterator[Job]:
            for number in range(len(scenarios.changes)):
                for job, taker, count in self._jobs(number):
                    takers.append((taker, count))
                    yield job

        for answer in spread(jobs()):
            taker, count = takers.popleft()
            taker(answer)
            if progress is not None:
                progress((done := done + count) / len(scenarios.labels))
        # Steps that were not solved together get another chance by themselves.
        missed = scenarios.occupied & np.isnan(self.standing.damping_ratio)
        for row in np.flatnonzero(missed).tolist():
            try:
                if row not in scenarios.failures:
                    self.record(row, self.test(*scenarios.network_at(row))())
            except InputError as error:
                self.record(row, error)
        self.standing.margins = -np.nan_to_num(self.standing.loading)

    def test(
        self, network: Network, aggregation: Aggregation, buses: Ints | None = None, name: str = ""
    ) -> Callable[[], Tested | str]:
        table = self._table(network, aggregation)
        return partial(examined, network, table, self.requirements, self.step, buses, name)

    def simulator(self, network: Network, aggregation: Aggregation) -> Callable[..., Run]:
        table = self._table(network, aggregation)
        return partial(_simulated, network, table, **self.requirements.bands)

    def record(self, row: int, answer: Tested | InputError | str) -> None:
        standing, rows = self.standing, np.array([row])
        self.tested[row] = True
        if not isinstance(answer, Tested):
            self.scenarios.failures[row] = str(answer).rstrip(".")
            standing.note_failures({row: self.scenarios.failures[row]})
            return
        if standing.bounded[row] and answer.modes.damping_ratio < standing.damping_ratio[row]:
            raise InternalError(f'the modes of "{standing.labels[row]}" are outside their bound')
        standing.forget(row)
        self._note_rest(rows, answer.rest)
        self._note_modes(rows, answer.modes)
        if self.step is not None:
            self.steps[row] = answer.step
            use = self.step / max(answer.step, self.step / _FAR, 1e-300)
            if answer.step or answer.step_fault:
                standing.note(row, STEP, use, [answer.step_fault])
            if answer.step_fault:
                self.weakest[row] = answer.weakest
        if answer.case is not None and not self.too_large:
            self.cases.append(answer.case)
            self.too_large = oversized(self.cases)

    def _table(self, network: Network, aggregation: Aggregation) -> Inverters:
        """The settings, as a scenario's inverters have them."""
        table, tau = self.table, or_default(self.table, "tau")
        return replace(
            network.inverters or Inverters.at(network.inverter_names),
            frequency_droop=aggregation.total(table.frequency_droop),
            damping=aggregation.total(table.damping),
            tau=aggregation.total(np.where(table.has_frequency_droop, np.nan, tau), TAU),
        )

    def _jobs(self, number: int) -> _Jobs:
        scenarios = self.scenarios
        for _, run in groupby(scenarios.solved(number), lambda batch: id(batch.aggregation)):
            gathered: list[ScenarioBatch] = []
            for batch in run:
                gathered.append(batch)
                if sum(each.point.voltage.size for each in gathered) > _GATHERED:
                    yield from self._of_batches(gathered)
                    gathered = []
            yield from self._of_batches(gathered) if gathered else ()

    def _of_batches(self, batches: list[ScenarioBatch]) -> _Jobs:
        rows, aggregation = np.concatenate([each.rows for each in batches]), batches[0].aggregation
        points = [portable(each.point) for each in batches]
        try:
            reducer = Reducer(points[0])
            if self.step is None and len(rows) > 2:
                # The search for the other rest points starts from a typical one.
                typical = np.argsort(self.scenarios.demand[batches[0].rows])
                network = reducer.network(points[0], int(typical[len(typical) // 2]))
                parts = [
                    (p.voltage, p.power, p.voltage if p.dispatched is None else p.dispatched)
                    for p in points
                ]
                arrays: Any = tuple(map(np.hstack, zip(*parts, strict=True)))
                table = self._table(network, aggregation)
                job = partial(screened, network, table, self.requirements, arrays)
                yield job, partial(self._record_many, rows), len(rows)
                return
            same: dict[bytes, list[tuple[int, int, int]]] = {}
            for k, (batch, point) in enumerate(zip(batches, points, strict=True)):
                for column, row in enumerate(batch.rows.tolist()):
                    state = np.r_[point.voltage[:, column], point.power[:, column]].round(10) + 0
                    same.setdefault(sha256(state.data).digest(), []).append((k, column, row))
            for (k, column, row), *others in same.values():
                name = "" if self.too_large else self.scenarios.labels[row]
                network = reducer.network(points[k], column)
                alike = [row, *(other[2] for other in others)]
                test = self.test(network, aggregation, name=name)
                yield test, partial(self._record_same, alike), len(alike)
        except InputError as error:
            self.scenarios.failures |= dict.fromkeys(rows.tolist(), str(error).rstrip("."))

    def _record_same(self, rows: list[int], answer: Tested | str) -> None:
        for row in rows:
            self.record(row, answer)
            answer = answer if isinstance(answer, str) else answer._replace(case=None)

    def _record_many(self, rows: Ints, answer: Screened | str) -> None:
        if isinstance(answer, str):
            return
        (names, *figures, limit), found = answer.rest, answer.centre >= 0
        self._note_rest(rows[found], AtRest._make((names, *(f[found] for f in figures), limit)))
        for centre, modes in answer.modes.items():
            self._note_modes(rows[[centre]], modes)
            self.tested[rows[centre]] = True
            alike = np.flatnonzero((answer.centre == centre) & ~np.isnan(answer.bound))
            like = f'it is like "{self.standing.labels[rows[centre]]}", where {modes.fault}'
            self._note_modes(rows[alike], modes._replace(fault=modes.fault and like))
            self.standing.damping_ratio[rows[alike]] = answer.bound[alike]
            self.standing.bounded[rows[alike]] = True

    def _note_rest(self, rows: Ints, rest: AtRest) -> None:
        band = self.requirements.voltage_band
        self.standing.note_loading(rows, rest.loading, rest.names)
        for limit, values, use, said in (
            (Limit.CURRENT, rest.current, rest.current / rest.current_limit, "carries"),
            (Limit.VOLTAGE, rest.voltage, np.abs(rest.voltage - 1) / band, "is at"),
        ):
            use = np.nan_to_num(use)
            worst, reasons = use.argmax(axis=1), [""] * len(rows)
            most: Floats = use.max(axis=1)
            for k in np.flatnonzero(most >= 1).tolist():
                does = f"{said} {values[k, worst[k]]:.4g} pu at rest, beyond its {limit}"
                reasons[k] = f"inverter {rest.names[worst[k]]} {does}"
            self.standing.note(rows, str(limit), most, reasons)

    def _note_modes(self, rows: Ints, modes: ModalFindings) -> None:
        use = damping_use(modes.damping_ratio, self.requirements.damping_ratio)
        limit, self.unstable[rows] = STABILITY if modes.unstable else DAMPING, modes.unstable
        self.standing.damping_ratio[rows] = modes.damping_ratio
        self.standing.note(rows, limit, use, [modes.fault] * len(rows))
        self.eigenvalue = max(self.eigenvalue, modes.eigenvalue, key=lambda value: value.real)


def _simulated(network: Network, table: Inverters, **options: Any) -> Run:
    return full_simulation.simulate(steady_state(network, table), **options)
