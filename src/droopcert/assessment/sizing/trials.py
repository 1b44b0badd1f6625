"""One site at many sizes: the smallest that passes every test, and the set point that suits it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from droopcert.assessment.assess import run_test
from droopcert.assessment.rows import ENERGY, STEADY, STEP, Row
from droopcert.assessment.site import Site, Spread, serial
from droopcert.assessment.sizing.search import Uses, kva, least
from droopcert.assessment.sizing.table import Template
from droopcert.core.criteria import VOLTAGE_KEYS, is_minimum
from droopcert.core.errors import InputError
from droopcert.core.inverters import Inverters

Build = Callable[[Inverters], Site]
"""Gives the site of a whole device table. It can be sent to another process."""

_ROUNDS = 3
"""The most set points at which the size is sought."""
_MARGIN = 0.002
"""pu. The set point leaves this much room to a limit, and is not moved by less."""
_SET_POINTS = 0.9, 1.1


class Found(NamedTuple):
    """The end of a search. If no size passes, `row` fails at `rung`, where it comes nearest."""

    passes: bool
    rung: int
    voltage: float
    row: Row | None
    """What fails one rung lower. There is none if the search's smallest size passes."""
    pushed_by: Row | None = None
    """If no size passes: what rules out the sizes below those that were tried."""

    @property
    def rank(self) -> tuple[bool, float, float]:
        """The better of two is the lesser."""
        use = self.row.utilisation if self.row else 0.0
        return not self.passes, self.rung if self.passes else 0, use


@dataclass(eq=False)
class Trials:
    """Each test is made once at each size and set point."""

    template: Template
    build: Build
    """With only the hours that matter."""
    for_energy: Build
    low: int
    high: int
    spread: Spread = serial
    tick: Callable[[], None] | None = None
    made: dict[tuple[str, int, float], tuple[Row, ...]] = field(default_factory=dict)
    _site: dict[tuple[bool, int, float], Site] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"spread": serial, "tick": None, "_site": {}}

    def at_bus(self, bus: str) -> "Trials":
        return replace(self, template=self.template.moved(bus), made={}, _site={}, spread=serial)

    def rows(self, test: str, rung: int, voltage: float) -> tuple[Row, ...]:
        if (test, rung, voltage) not in self.made:
            try:
                if (key := (test == ENERGY, rung, voltage)) not in self._site:
                    build = self.for_energy if test == ENERGY else self.build
                    self._site = {key: build(self.template.at(kva(rung), voltage))}
                site = _with_no_margin(self._site[key]) if test == STEADY else self._site[key]
                rows = run_test(site, test, self.spread).rows
            except InputError as error:
                rows = (Row.of_condition(test, "operating point", str(error)),)
            self.made[test, rung, voltage] = rows
            if self.tick:
                self.tick()
        return self.made[test, rung, voltage]

    def alone(self, test: str, voltage: float, low: int, first: Iterable[int] = ()) -> Found:
        """The smallest size from `low` up that passes this test."""

        def worst(rung: int) -> Row:
            return max(self.rows(test, rung, voltage), key=lambda row: row.utilisation)

        rung = least(partial(self._uses, test, voltage), [*first, *self._tried(test, voltage)],
                     low, self.high)  # fmt: skip
        if rung is not None:
            return Found(True, rung, voltage, worst(rung - 1) if rung > low else None)
        tried = [rung for rung in self._tried(test, voltage) if rung >= low]
        rung = min(tried, key=lambda k: (worst(k).utilisation, self._failures(test, k, voltage), k))
        return Found(False, rung, voltage, worst(rung))

    def smallest(self, tests: Sequence[str], start: int, voltage: float | None) -> Found:
        """With the set point too, where the table leaves that open. It starts at `voltage`."""
        if not self.template.unset.any():
            return self._together(tests, start, 1.0)
        if voltage is None and (given := self.template.set_points).size:
            voltage = round(float(given.mean()), 3)  # Any other would circulate reactive power.
        elif voltage is None:
            voltage = self._shifted(self.rows(STEADY, start, 1.0), 1.0, 0)
        best = found = self._together(tests, start, voltage)
        for _ in range(_ROUNDS - 1):
            if not (found.row and (side := _side(found.row))):
                break
            here = found.rung, found.voltage
            rows = [*self.rows(STEADY, *here)]
            rows += (row for test in tests for row in self.made.get((test, *here), ()))
            voltage = self._shifted(rows, found.voltage, side * found.passes)
            if abs(voltage - found.voltage) < _MARGIN:
                break
            found = self._together(first(found, tests), found.rung, voltage, best)
            best = min(best, found, key=lambda each: each.rank)
        return best

    def _together(
        self, tests: Sequence[str], start: int, voltage: float, best: Found | None = None
    ) -> Found:
        """Each test that fails raises the size to its own least, until none does. It gives up
        above a `best` size that is known to pass."""
        most = best.rung if best and best.passes else self.high
        found, waiting = self.alone(tests[0], voltage, self.low, [start]), list(tests[1:])
        while found.passes and waiting and found.rung <= most:
            before, test = found, waiting.pop(0)
            if self._failures(test, found.rung, voltage):
                found = self.alone(test, voltage, found.rung)
                waiting += (each for each in tests if each not in (test, *waiting))
                if not found.passes:
                    return found._replace(pushed_by=before.row)
        return found

    def _uses(self, test: str, voltage: float, rung: int) -> Uses:
        return {row.name: row.utilisation for row in self.rows(test, rung, voltage)}

    def _failures(self, test: str, rung: int, voltage: float) -> int:
        return sum(not row.passes for row in self.rows(test, rung, voltage))

    def _tried(self, test: str, voltage: float) -> list[int]:
        return [rung for each, rung, at in self.made if (each, at) == (test, voltage)]

    @staticmethod
    def _shifted(rows: Iterable[Row], voltage: float, side: int) -> float:
        """Voltages move with the set point. Raise them as far as they may go, lower them, or with
        a `side` of 0 centre them in their limits."""
        room = {True: math.inf, False: math.inf}
        for row in rows:
            if row.name in VOLTAGE_KEYS and math.isfinite(gap := row.worst - row.limit):
                below = is_minimum(row.name)
                room[below] = min(room[below], gap if below else -gap)
        if not math.isfinite(shift := (room[False] - room[True]) / 2):
            return voltage
        shift = side * max(room[side < 0] - _MARGIN, 0) if side else shift
        return round(min(max(voltage + shift, _SET_POINTS[0]), _SET_POINTS[1]), 3)


def first(found: Found, tests: Sequence[str]) -> list[str]:
    """The tests, with the one that bound this search first."""
    return sorted(tests, key=lambda test: not (found.row and found.row.test == test))


def _with_no_margin(site: Site) -> Site:
    """The steady state's study would find the droop margin too, which is most of its time."""
    assert site.requirements.criteria is not None
    criteria = replace(site.requirements.criteria, droop_margin=None)
    return replace(site, requirements=replace(site.requirements, criteria=criteria))


def _side(row: Row) -> int:
    """1 if a higher voltage would help this row, -1 if a lower one would, and else 0."""
    text = row.note if row.test == STEP else row.name
    return next((1 if is_minimum(key) else -1 for key in VOLTAGE_KEYS if key in text), 0)
