"""The limits at every customer, line and source, and what was found of each."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple

Evidence = Literal["power flow", "eigenvalues", "proved", "simulated"]


@dataclass(frozen=True)
class Criteria:
    """The limits of a study. One that is None is not tested.

    Attributes
    ----------
    name : str
        The preset or the file that they come from.
    steady_min_pu, steady_max_pu : float
        The voltage across each load and device, before a disturbance.
    settled_min_pu, settled_max_pu : float
        The same, once settled after it.
    transient_min_pu, transient_max_pu : float
        The same at all times, as a meter reads it.
    start_min_pu : float
        In place of `transient_min_pu` while a motor starts.
    unbalance_pct : float
        Negative- over positive-sequence voltage, steady and settled.
    settled_frequency_pct, transient_frequency_pct : float
        Either side of nominal.
    loading_pct : float
        Each line and transformer, of its normal rating. Once settled after a disturbance, it is of
        the emergency rating if there is one.
    phase_current_pu : float
        Each phase of each source, steady and settled.
    damping_ratio, droop_margin : float
        The least that each may be.
    """

    name: str = "criteria"
    steady_min_pu: float | None = None
    steady_max_pu: float | None = None
    settled_min_pu: float | None = None
    settled_max_pu: float | None = None
    transient_min_pu: float | None = None
    transient_max_pu: float | None = None
    start_min_pu: float | None = None
    unbalance_pct: float | None = None
    settled_frequency_pct: float | None = None
    transient_frequency_pct: float | None = None
    loading_pct: float | None = None
    phase_current_pu: float | None = None
    damping_ratio: float | None = None
    droop_margin: float | None = None

    @property
    def limits(self) -> dict[str, float]:
        """Those that are tested, by their keys."""
        return {key: value for key in KEYS if (value := getattr(self, key)) is not None}


KEYS = tuple(field.name for field in fields(Criteria))[1:]
VOLTAGE_KEYS = tuple(key for key in KEYS if key.endswith(("_min_pu", "_max_pu")))
_NARROWEST = 0.01
PRESETS = {
    "ansi": Criteria(
        "ansi", 0.95, 1.05, 0.917, 1.058, 0.88, 1.10, 0.80, 3.0, 2.0, 3.0, 100.0, 1.0, 0.03, 2.0
    ),
    "en50160": Criteria(
        "en50160", 0.90, 1.10, 0.85, 1.10, 0.85, 1.10, 0.80, 2.0, 2.0, 15.0, 100.0, 1.0, 0.03, 2.0
    ),
}


def preset_for(frequency: float) -> Criteria:
    """The usual criteria at this nominal frequency, in hertz."""
    return PRESETS["en50160" if abs(frequency - 50) < 5 else "ansi"]


def is_minimum(key: str) -> bool:
    return "_min_" in key or key in ("damping_ratio", "droop_margin")


def unit_of(key: str) -> str:
    return {"pu": "pu", "pct": "%"}.get(key.rpartition("_")[2], "")


def voltage_utilisation(key: str, limit: float, values: Any) -> Any:
    """The part of a limit that these voltages use. It counts from 1 pu, or from `_NARROWEST` inside
    a limit that is nearer than that."""
    excess = limit - values if is_minimum(key) else values - limit
    return 1 + excess / max(abs(1 - limit), _NARROWEST)


class Finding(NamedTuple):
    """The worst value of one criterion, in the unit of its key, and the element that has it."""

    name: str
    limit: float
    worst: float
    where: str
    passes: bool
    evidence: Evidence

    @classmethod
    def of(cls, key: str, limit: float, worst: float, where: str, evidence: Evidence) -> "Finding":
        """A value that is not a number fails."""
        passes = worst >= limit if is_minimum(key) else worst <= limit
        return cls(key, limit, float(worst), where, bool(passes), evidence)


def worst_of(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """One for each criterion and kind of evidence, in the order of the keys."""
    found: dict[tuple[str, str], Finding] = {}
    for each in findings:
        other = found.setdefault((each.name, each.evidence), each)
        if _badness(each) > _badness(other):
            found[each.name, each.evidence] = each
    return tuple(sorted(found.values(), key=lambda each: KEYS.index(each.name)))


def _badness(finding: Finding) -> tuple[bool, float]:
    return not finding.passes, -finding.worst if is_minimum(finding.name) else finding.worst
