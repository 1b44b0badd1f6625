"""Every option of the command line, declared once, under its heading in the help.

An option has the name of the Python argument that it stands for. Its metavariable gives its unit,
and its value is converted from that unit to Python's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from droopcert.core.errors import InputError

RESULTS = "droopcert-results"
_MOST_POINTS = 10_000
_NORMS = {"1": 1, "2": 2, "inf": math.inf}
_UNITS: dict[str, Callable[[float], float]] = {
    "DEG": math.radians,
    "KW": lambda kilowatts: kilowatts / 1000,
    "PCT": lambda per_cent: per_cent / 100,
}


@dataclass(frozen=True)
class Option:
    usage: str
    """Its flags, then its metavariable. A switch has no metavariable, and an argument no flag."""
    help: str
    kind: Any = float
    default: Any = None
    parse: Callable[[str, Any], Any] | None = None
    """From the flag, for messages, and what was typed to the value."""
    heading: str = ""
    optional: bool = False
    """It is an argument that may be left out."""

    @property
    def flags(self) -> list[str]:
        return [word for word in self.usage.split() if word.startswith("--")]

    @property
    def metavar(self) -> str | None:
        last = self.usage.split()[-1]
        return None if last in self.flags else last

    def value(self, given: Any) -> Any:
        """The value for Python. A bad number is refused while it is still in the user's unit."""
        if given is not None and self.parse:
            return self.parse(self.flags[0], given)
        if given is None or self.metavar not in _UNITS:
            return given
        said = f"{self.flags[0]} is {given:g}; it must be"
        if self.metavar == "PCT" and not 0 < given < 100:
            raise InputError(f"{said} between 0 and 100 per cent.")
        if not 0 <= given < math.inf:
            raise InputError(f"{said} a finite number, not negative.")
        return _UNITS[self.metavar](given)


def _tau_or_auto(flag: str, text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise InputError(f"{flag} is {text!r}; it must be a number or 'auto'.") from None


def _norm(flag: str, text: str) -> float:
    if text not in _NORMS:
        raise InputError(f"{flag} is {text!r}; it must be 1, 2 or inf.")
    return _NORMS[text]


def _sweep(flag: str, text: str) -> list[float]:
    try:
        if ":" not in text:
            values = [float(value) for value in text.split(",")]
        else:
            first, last, step = map(float, text.split(":"))
            count = math.floor((last - first) / step + 1e-9) + 1
            values = [round(first + k * step, 12) for k in range(min(count, _MOST_POINTS + 1))]
    except (ValueError, ArithmeticError):
        raise InputError(f"{flag} is {text!r}; write it as FROM:TO:STEP or as A,B,C.") from None
    if not 0 < len(values) <= _MOST_POINTS:
        found = f"has over {_MOST_POINTS:,} points" if values else "is empty"
        raise InputError(f"{flag} {text} {found}. Check its start, its end and its step.")
    if not all(0 < value < math.inf for value in values):
        raise InputError(f"{flag} is {text!r}; every point must be a number above zero.")
    return values


def _angles(flag: str, text: str) -> list[float]:
    return [math.radians(degrees) for degrees in _sweep(flag, text)]


def _kicks(flag: str, kicks: list[str]) -> dict[str, float]:
    try:
        pairs = [kick.rsplit("=", 1) for kick in kicks]
        start = {bus: math.radians(float(degrees)) for bus, degrees in pairs}
    except ValueError:
        raise InputError(f"{flag} takes a bus and degrees, as in {flag} 62=-30.") from None
    if len(start) < len(kicks):
        raise InputError(f"{flag} names a bus twice. Keep one.")
    return start


def _switch(flags: str, text: str) -> Option:
    return Option(flags, text, bool, False)


_FEEDER = (
    "An OpenDSS script or its folder, a MATPOWER case, a pandapower file, a line table, "
    "or a bundled name: ieee123, five-bus."
)
_BY_HEADING = {
    "Arguments": {
        "file": Option("PROOF", "A file written by --proof.", Path),
        "feeder": Option("FEEDER", _FEEDER, str),
        "feeders": Option("FEEDER...", f"{_FEEDER} Several are a fleet.", list[str]),
    },
    "The feeder": {
        "inverters": Option(
            "--inverters TABLE",
            "An inverter or settings table; 'der' for the model's own generators; or the bundled "
            "ieee123-microgrid or ieee123-site. Without it every bus is an inverter.",
            str,
        ),
        "island_at": Option(
            "--island-at BRANCH",
            "Open this branch, and study only the island behind it. May be repeated.",
            list[str],
        ),
        "islanded": _switch("--islanded", "Remove the grid."),
    },
    "Limits": {
        "criteria": Option(
            "--criteria NAME|FILE",
            "Limits for every customer, line and source: ansi, en50160 or a TOML file. "
            "With them, a band applies only if it is given.",
            str,
        ),
        "frequency_band": Option(
            "--frequency-band PCT", "How far any inverter's frequency may deviate. Default 2%."
        ),
        "voltage_band": Option(
            "--voltage-band PCT", "How far any terminal voltage may deviate from 1 pu. Default 10%."
        ),
    },
    "Scenarios": {
        "profile": Option(
            "--profile TABLE|model",
            "Load and generation over time; the model's own; or the bundled synthetic-year.",
            str,
        ),
        "outages": _switch(
            "--outages", "Take out each line and each inverter; in the full model, the grid too."
        ),
        "switches": Option("--switches TABLE", "Switch configurations.", str),
        "no_transients": _switch(
            "--no-transients --no-passages", "Do not simulate the contingency transients."
        ),
        "design": Option("--design/--check", "Choose new settings, or test those given.", bool),
    },
    "The disturbance": {
        "events": Option("--events TABLE", "Timed events.", str),
        "watch": Option(
            "--watch BUS|BRANCH", "Trace this voltage or current. May be repeated.", list[str]
        ),
        "until": Option("--until S", "How long to simulate. Default 10.", float, 10.0),
        "kick": Option(
            "--kick BUS=DEG", "Start with this bus moved. May be repeated.", list[str], parse=_kicks
        ),
        "start": Option("--start TABLE", "Start from a table: bus, angle_deg.", str),
        "corner": Option("--radius DEG", "Start from a random corner of the box of this radius."),
    },
    "Load steps and droop": {
        "step": Option("--step-kw KW", "The load step that any one bus must take."),
        "at": Option(
            "--at BUS",
            "Prove the step only at this bus, or on one phase as farm.1. May be repeated.",
            list[str],
        ),
        "step_pf": Option("--step-pf PF", "The load step's power factor, lagging. Default 1."),
        "damping_ratio": Option(
            "--damping-ratio Z", "The least that any mode may have. Default 0.03 in a design."
        ),
        "factors": Option(
            "--factors SWEEP",
            "On the droop, as FROM:TO:STEP or A,B,C. Default 0.1 to 20.",
            str,
            parse=_sweep,
        ),
        "linear_model": Option(
            "--linear-model FILE", "Write A, B, C, D and their names, as .npz or .mat.", Path
        ),
        "bus": Option(
            "--bus BUS", "Make this bus's load an input of it. May be repeated.", list[str]
        ),
    },
    "The island": {
        "cold_load": Option(
            "--cold-load TIMES",
            "A black start picks up each block at this multiple of its load. Default 2.",
            float,
            2.0,
        ),
        "hours": Option("--hours H", "How long the storage must last."),
        "candidates": Option(
            "--candidates BUSES",
            "Try the source at each of these buses, as in 97,101,108, or at all.",
            str,
        ),
    },
    "Tests": {
        "modes": _switch("--modes", "List the slowest and least damped modes."),
        "count": Option(
            "--count N",
            "How many of the slowest to list, and of the least damped. Default 4.",
            int,
            4,
        ),
        "stress": _switch(
            "--stress", "Find the real limit by simulation, to compare with the proof."
        ),
        "strict": _switch("--strict", "Exit 1 if a check of the model's assumptions fails."),
    },
    "Output": {
        "out": Option("--out TABLE", "Write the settings, as .csv or .xlsx.", Path),
        "scenarios": Option("--scenarios TABLE", "Write a row for each scenario.", Path),
        "proof": Option("--proof FILE.json", "Write a proof that `verify` re-checks.", Path),
        "plot": Option("--plot FILE", "Write a figure, as .png, .svg or .pdf.", Path),
        "report": Option("--report FILE.html", "Write a self-contained report.", Path),
        "as_json": _switch("--json", "Print one JSON document, and nothing else."),
    },
    "A fleet": {
        "results": Option(
            "--results FOLDER", f"Where to keep its results. Default {RESULTS}.", Path
        ),
        "workers": Option("--workers N", "Feeders to study at once. Default: one per core.", int),
        "scheduler": Option("--scheduler ADDRESS", "Run a fleet on Dask.", str),
    },
    "Less often needed": {
        "frequency": Option(
            "--frequency HZ", "The frequency of a line table or a MATPOWER case. Default 60."
        ),
        "base_mva": Option(
            "--base-mva MVA", "The base of a per-unit line table. Default 1.", float, 1.0
        ),
        "buses": Option(
            "--buses TABLE", "Set angles and voltages, in place of the power flow.", str
        ),
        "model": Option(
            "--model NAME",
            "angle or full. Default: full if any inverter has frequency droop, else angle.",
            str,
        ),
        "method": Option(
            "--method NAME",
            "The certificate: small-gain; in the angle model, max-norm (default) or eip.",
            str,
        ),
    },
    "Angle droop, in place of the table's": {
        "damping": Option(
            "--damping D", "Every inverter's damping in MW/rad, which is 1 / droop gain."
        ),
        "tau": Option("--tau T", "Every inverter's τ in MW·s/rad. Default: the table's, or 1."),
        "voltage_damping": Option("--voltage-damping DV", "Voltage-droop damping, in Mvar/pu."),
        "voltage_tau": Option("--voltage-tau TV", "Voltage-droop τ, in Mvar·s/pu."),
        "voltage_droop": _switch("--voltage-droop", "Let voltages move, as the table sets them."),
    },
    "Angle model": {
        "margin": Option(
            "--margin DEG",
            "The disturbance to cover across a line: for max-norm, twice the radius.",
        ),
        "radius": Option("--radius DEG", "The disturbance to survive at all buses at once."),
        "alpha": Option("--alpha A", "The paper's α on every line, in place of a margin."),
        "rate": Option("--rate R", "The least decay rate, per second. Default 1 in a design."),
        "swing": Option("--swing-kw KW", "The lasting imbalance that each inverter must take."),
        "drift": Option(
            "--drift DEG", "Also cover every setpoint whose line angles are this near.", float, 0.0
        ),
        "margins": Option(
            "--margins SWEEP",
            "Degrees, as FROM:TO:STEP or A,B,C. Default 5:120:5.",
            str,
            parse=_angles,
        ),
        "line": Option("--line NAME", "Sweep this line's α instead.", str),
        "alphas": Option("--alphas SWEEP", "Its α. Default 0.1:2:0.1.", str, parse=_sweep),
        "norm": Option("--norm 1|2|inf", "The norm of the damping to minimise.", str, parse=_norm),
        "min_damping": Option("--min-damping D", "The least damping allowed."),
        "max_damping": Option("--max-damping D", "The most damping allowed."),
        "imbalance": Option(
            "--imbalance-kw KW", "The imbalance to ride through. Default: the ratings, or 1000."
        ),
        "escape": Option(
            "--escape TABLE", "As --stress, and write that start for `simulate`.", Path
        ),
        "seed": Option("--seed N", "The seed of random starts. Default 0.", int, 0),
        "methods": Option("--method NAME", "Angle model: max-norm or eip. Default: both.", str),
        "setpoints": Option("--setpoints TABLE", "Set angles over time.", str),
    },
}
OPTIONS = {
    name: replace(option, heading=heading)
    for heading, options in _BY_HEADING.items()
    for name, option in options.items()
}
HEADINGS = tuple(_BY_HEADING)
"""In the order of the help: what most users need comes first, and the angle model last."""

READING = "islanded island_at inverters buses base_mva frequency"
BANDS = "frequency_band voltage_band"
REQUIREMENTS = f"at step_pf damping_ratio criteria {BANDS}"
REGION = "margin radius rate swing drift"
VOLTAGE = "voltage_damping voltage_tau"
OUTPUT = "plot report as_json"
TAU_OR_AUTO = Option(
    "--tau T|auto",
    "τ in MW·s/rad. Default: the table's, or 1. "
    "'auto' picks a τ that is stable with line dynamics.",
    str,
    parse=_tau_or_auto,
    heading=OPTIONS["tau"].heading,
)
