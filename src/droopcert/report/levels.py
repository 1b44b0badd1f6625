"""The proved steps by voltage level, since the least of all is often that of one small service."""

from typing import Any, NamedTuple

from droopcert.core.arrays import Ints
from droopcert.full.certificate.levels import by_level
from droopcert.full.certificate.result import FullResult
from droopcert.full.certificate.steps import kilowatts
from droopcert.report.page import Section, down, number, records


class Level(NamedTuple):
    """Some of a result's steps, with the weakest first."""

    kv: float
    """Between phases for a three-phase step, and else to neutral. Zero if it is not known."""
    three_phase: bool
    steps: Ints

    @property
    def voltage(self) -> str:
        if not self.kv:
            return ""
        return (
            f"{number(self.kv, 4 if self.three_phase else 3)} kV"
            if self.kv >= 1
            else f"{number(1000 * self.kv, 3)} V"
        )

    @property
    def name(self) -> str:
        if self.three_phase:
            return f"{self.voltage} three-phase".strip()
        return f"{self.voltage} to neutral" if self.kv else "one or two phases"


def levels(result: FullResult) -> list[Level]:
    return [Level(*each) for each in by_level(result.plant, result.steps)]


def section(result: FullResult, found: list[Level]) -> Section:
    table = records(result.columns())
    rows = []
    for level in found if len(found) > 1 else ():
        weakest, middle = table[level.steps[0]], table[level.steps[(len(level.steps) - 1) // 2]]
        sizes = down(weakest["kw"]), down(middle["kw"])
        rows.append(
            (level.name, f"{len(level.steps):,}", *sizes, weakest["bus"], weakest["limited_by"])
        )
    header = "level", "buses", "least kW", "median kW", "weakest bus", "limited by"
    return Section("Steps by voltage level", rows, header)


def document(result: FullResult) -> list[dict[str, Any]]:
    names = result.steps.names(result.plant.feeder)
    return [
        {
            "kv": level.kv or None,
            "three_phase": level.three_phase,
            "buses": len(level.steps),
            "step_kw": kilowatts(result.steps.size[level.steps[0]]),
            "weakest_bus": names[level.steps[0]],
        }
        for level in levels(result)
    ]
