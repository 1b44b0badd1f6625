"""What a proof file of version 2 holds. Each table has the fields of its name in the file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

VERSION = 2
METHOD = "small-gain"

MOST_BYTES = 200_000_000
MOST_NUMBERS = 7_000_000
"""In all cases. At 26 bytes each, they keep a file within its size."""
MOST_CELLS = 4000
MOST_SIGNALS, MOST_INPUTS = 3000, 4000
"""In one case. They bound the verifier's memory, and the length of its sums."""
MOST_WORK = 2e13
"""Cells × signals² × (signals + inputs), over all cases. It bounds the verifier's time."""

Table = dict[str, NDArray[Any]]

INVERTERS: dict[str, type] = {
    "name": str,
    "island": int,
    "rated": bool,
    "at_terminal": bool,
    **dict.fromkeys(("base", "current_limit", "damping", "tau", "inertia", "filter"), float),
    **dict.fromkeys(("voltage_droop", "voltage_lag", "voltage_ki", "voltage_filter"), float),
}
CONDUCTORS = {"inverter": int, "source": float, "current": complex, "terminal": complex}
FLUXES: dict[str, type] = {"island": int}
GROUPS: dict[str, type] = {"generator": bool, "reach": float}
TERMS = {"group": int, "kink": bool, "edge": float, "exponent": float, "weight": complex}
BUSES = {"name": str, "step_kw": float}
TABLES: dict[str, dict[str, type]] = {
    "inverters": INVERTERS,
    "conductors": CONDUCTORS,
    "fluxes": FLUXES,
    "load_groups": GROUPS,
    "load_terms": TERMS,
    "buses": BUSES,
}
"""The type of each column."""


@dataclass(frozen=True)
class StepClaim:
    """What is said to hold in every case.

    Attributes
    ----------
    step_kw, step_pf : float
        The step that every bus takes, of either sign, and its power factor.
    load_pct : float
        The per cent of its own current that every load may add or drop, in any waveform.
    frequency_band_pct, voltage_band_pct : float
        The bands that are kept, beside each inverter's current limit and rating.
    """

    method: str
    step_kw: float
    step_pf: float
    load_pct: float
    frequency_band_pct: float
    voltage_band_pct: float


@dataclass(frozen=True, eq=False)
class StepCase:
    """One reduced circuit at rest, with its inverters."""

    name: str
    omega: float
    load_lag: float
    inverters: Table
    conductors: Table
    fluxes: Table
    load_groups: Table
    load_terms: Table
    buses: Table
    circuit: Table
    """The matrices a, b, c and d."""
    steps: Table
    """The matrices b, d and d_rate, with a column for 1 MW at each bus."""
    waveforms: Table
    """The same, with a column for the current of each load."""
    witness: Table
    """`norm_cells` and `step_cells`: the two time grids, in seconds."""

    @property
    def islands(self) -> int:
        return int(self.inverters["island"].max()) + 1

    @property
    def signals(self) -> int:
        """At least the number of signals, of states, and of remainders."""
        complex_ones = 2 * len(self.conductors["source"]) + len(self.fluxes["island"])
        complex_ones += 2 * len(self.load_groups["reach"])
        return 8 * len(self.inverters["name"]) + 2 * complex_ones + self.islands + 1

    @property
    def inputs(self) -> int:
        return int(self.steps["b"].shape[1] + self.waveforms["b"].shape[1])

    @property
    def numbers(self) -> int:
        tables = (table for table in vars(self).values() if isinstance(table, dict))
        return sum(part.size * (1 + (part.dtype == complex)) for t in tables for part in t.values())

    @property
    def work(self) -> float:
        cells = max(map(len, self.witness.values()))
        size = max(self.signals, 200)
        return float(cells) * size**2 * (size + self.inputs)


@dataclass(frozen=True)
class StepProof:
    claim: StepClaim
    cases: list[StepCase]


def oversized(cases: Sequence[StepCase]) -> str:
    """The limit that these cases pass, if any."""
    for case in cases:
        if case.signals > MOST_SIGNALS:
            return f"a case has {case.signals:,} signals, and the most is {MOST_SIGNALS:,}"
        if case.inputs > MOST_INPUTS:
            return f"a case has {case.inputs:,} buses and loads, and the most is {MOST_INPUTS:,}"
    if (numbers := sum(case.numbers for case in cases)) > MOST_NUMBERS:
        return f"it has {numbers:,} numbers, and the most is {MOST_NUMBERS:,}"
    if (work := sum(case.work for case in cases)) > MOST_WORK:
        return f"it needs {work / MOST_WORK:.3g} times the most work that is allowed"
    return ""
