"""What a proof file of version 3 holds. The package's docstring defines each field."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from droopcert.proof.fields import Table

VERSION = 3
METHOD = "small-gain"

MOST_NUMBERS = 70_000_000
"""In all cases. At 11 bytes each, they keep a file within the size that can be read."""
MOST_CELLS = 4000
MOST_SIGNALS, MOST_INPUTS, MOST_ROWS = 4000, 4000, 500_000
MOST_SAMPLES = 30_000_000
"""In one case. These limits bound the verifier's memory, and the length of its sums."""
MOST_WORK = 4e13
"""Over all cases. It bounds the verifier's time."""

_PAIR: dict[str, type] = {"read_a": int, "read_b": int, "scale_a": float, "scale_b": float}
_PAIR |= {"into_real": int, "into_imag": int, "weight_real": float, "weight_imag": float}
TABLES: dict[str, dict[str, type]] = {
    "buses": {"name": str, "up_kw": float, "down_kw": float},
    "limits": {
        "element": str,
        "limit": str,
        "unit": str,
        "low": float,
        "high": float,
        "settled": bool,
        "steady": complex,
        "along": int,
        "across": int,
        "base": int,
        "metered": bool,
        "only": int,
        "room": float,
    },
    "products": {"into": int, "left": int, "right": int, "weight": float},
    "polars": _PAIR,
    "curves": _PAIR | {"scaled": bool, "reach": float},
    "curve_terms": {
        "curve": int,
        "kink": bool,
        "edge": float,
        "exponent": float,
        "weight": complex,
    },
}
"""The type of each column of a case's tables."""
MATRICES = {
    "a": ("states", "states"),
    "b": ("states", "remainders"),
    "c": ("outputs", "states"),
    "d": ("outputs", "remainders"),
    "b_w": ("states", "inputs"),
    "d_w": ("outputs", "inputs"),
    "d_v": ("outputs", "inputs"),
}
"""What the rows and the columns of each matrix stand for."""

CRITERIA = {
    "steady_min_pu": ("pu", True),
    "steady_max_pu": ("pu", True),
    "settled_min_pu": ("pu", True),
    "settled_max_pu": ("pu", True),
    "transient_min_pu": ("pu", False),
    "transient_max_pu": ("pu", False),
    "unbalance_pct": ("%", True),
    "loading_pct": ("%", True),
    "settled_frequency_pct": ("Hz", True),
    "transient_frequency_pct": ("Hz", False),
    "phase_current_pu": ("pu", True),
}
"""Those that a proof can claim, each with the unit of its rows and whether they are `settled`."""

Devices = dict[str, list[Any]]
"""A device table by columns, with None for a blank. The column `label` names the elements."""


@dataclass(frozen=True)
class StepClaim:
    """What is said to hold in every case.

    Attributes
    ----------
    step_kw, step_pf : float
        The step that every bus takes, of either sign, and its power factor.
    load_pct : float
        The per cent of its own current that every load may add or drop, in any waveform.
    frequency_band_pct, voltage_band_pct : float or None
        The bands that every source stays within, beside its current limit and rating.
    criteria : dict
        The limits on customers, branches and sources, by the keys of a criteria file.
    at : tuple of str or None
        The buses that take the step, if it is not claimed for all.
    """

    method: str
    step_kw: float
    step_pf: float
    load_pct: float
    frequency_band_pct: float | None
    voltage_band_pct: float | None
    criteria: dict[str, float] = field(default_factory=dict)
    at: tuple[str, ...] | None = None


@dataclass(frozen=True)
class FeederRecord:
    """Which feeder a proof is about, and how it was read.

    Attributes
    ----------
    name : str
        The name of its file, without the folder, or its bundled name.
    files : tuple of (str, str)
        The name and the SHA-256 hash of each file that was read, apart from the device table.
    islanded : bool
        The grid was removed.
    prescribed : bool
        The voltages were given, and not found by a power flow.
    opened : tuple of str
        The branches that are open before any scenario.
    outages : bool
        Each single outage is a scenario.
    scenarios : int
        How many the cases stand for. Identical scenarios share one case.
    island_at : tuple of str or None
        The open branches that bound the island, if the rest of the feeder is left out.
    """

    name: str
    files: tuple[tuple[str, str], ...]
    islanded: bool
    prescribed: bool
    opened: tuple[str, ...]
    outages: bool
    scenarios: int
    island_at: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False)
class StepCase:
    """One system in changes from its steady state, with its limits.

        z' = a z + b r + b_w w,    y = c z + d r + d_w w + d_v w',    r = R(y).

    R is the sum of the `products`, `polars` and `curves`. In a case that was translated from
    version 2, the matrices, weights and steady values are balls.
    """

    name: str
    devices: Devices
    """Those in service."""
    frequency_hz: float
    step_pf: float
    """The power factor of the steps' columns."""
    signals: int
    """The operations read only this many of the first rows of y."""
    buses: Table
    limits: Table
    products: Table
    polars: Table
    curves: Table
    curve_terms: Table
    system: Table
    """The `MATRICES`. The inputs are 1 MW at each of the `buses`, and then any load currents."""
    witness: Table
    """`norm_cells` and `step_cells`: the two time grids, in seconds."""
    load_pct: float = 100.0
    """The most that may be claimed, once the allowances for what is not proved are taken off."""
    criteria: tuple[str, ...] = ()
    """The keys that `limits` has every row of. There may be none, as with no rated branch."""
    everywhere: bool = True
    """The `buses` are all that are live."""
    after_outage: bool = False
    """Its steady state is itself after a disturbance, so only the settled criteria apply."""

    @property
    def sizes(self) -> dict[str, int]:
        """The numbers of states, remainders, outputs and inputs."""
        pairs = (zip(MATRICES[name], self.system[name].shape, strict=True) for name in ("b", "d_w"))
        return {what: size for pair in pairs for what, size in pair}

    @property
    def longest(self) -> int:
        """The most rows in any table, or the number of remainders if that is more."""
        columns = (column for name in TABLES for column in getattr(self, name).values())
        return int(max(self.sizes["remainders"], *(column.shape[0] for column in columns)))


@dataclass(frozen=True)
class StepProof:
    claim: StepClaim
    feeder: FeederRecord
    cases: list[StepCase]
    """The first is the feeder as read, so its devices are the proof's device table."""
    edited: bool = False
    """The file's checksum is not that of its contents."""


def checksum(document: dict[str, Any]) -> str:
    """A hash of all that a file holds but its claim. The layout of its text does not matter."""
    digest = hashlib.sha256()
    for part in (document["feeder"], document["devices"], *document["cases"]):
        digest.update(json.dumps(_doubles(part), sort_keys=True, separators=(",", ":")).encode())
    return digest.hexdigest()


def _doubles(value: Any) -> Any:
    """With every number as a double, since an editor may save 1.0 as 1 and −0.0 as 0.

    No list in a well-formed file holds a list or an object, apart from `cases`.
    """
    if isinstance(value, dict):
        return {key: _doubles(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item + 0.0 if type(item) in (int, float) else item for item in value]
    return value + 0.0 if type(value) in (int, float) else value


def oversized(cases: Sequence[StepCase]) -> str:
    """The limit that these cases exceed, if any."""
    numbers = work = 0
    for case in cases:
        sizes, cells = case.sizes, max(map(len, case.witness.values()))
        tables = [list(getattr(case, name).values()) for name in TABLES]
        loop = max(sizes["states"], sizes["remainders"], case.signals, 200)
        terms = len(case.products["into"]) + 2 * len(case.polars["read_a"])
        terms += 6 * len(case.curves["read_a"])
        rows = max(sizes["outputs"], loop)
        for what, count, most in (
            ("states, signals or remainders", loop, MOST_SIGNALS),
            ("buses and loads", sizes["inputs"], MOST_INPUTS),
            ("rows in one table", case.longest, MOST_ROWS),
            ("samples", cells * max(rows, terms, len(case.limits["along"])), MOST_SAMPLES),
        ):
            if count > most:
                return f"a case has {count:,} {what}, and the most is {most:,}"
        # A number in a table takes the room of three in a matrix.
        numbers += sum(matrix.size for matrix in case.system.values())
        numbers += 3 * (2 * cells + sum(len(table) * len(table[0]) for table in tables))
        work += cells * rows * loop * (loop + sizes["inputs"])
    if numbers > MOST_NUMBERS:
        return f"it has {numbers:,} numbers, and the most is {MOST_NUMBERS:,}"
    if work > MOST_WORK:
        return f"it needs {work / MOST_WORK:.3g} times the most work that is allowed"
    return ""
