"""The study of one feeder, from its files to its row."""

import os
import tempfile
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from droopcert.angle.certificates.method import DESIGNS, load
from droopcert.angle.study.study import Study
from droopcert.angle.validity.assumption import Status
from droopcert.api.read import read
from droopcert.api.study import SCENARIOS, usual_study
from droopcert.api.write_proof import write_proof
from droopcert.api.write_settings import write_settings
from droopcert.core.errors import InputError
from droopcert.core.result import DIGITS, Design
from droopcert.core.rounding import degrees_down, round_down, round_up
from droopcert.fleets.result import Row
from droopcert.full.certificate.steps import METHOD, kilowatts
from droopcert.full.study.study import FullStudy
from droopcert.io.bundled import INVERTER_TABLES
from droopcert.io.opendss.process import Child

OUTPUTS = SETTINGS, PROOF = "settings.csv", "proof.json"
TABLES = ("inverters", "buses", "profile", "setpoints", "switches")
READING = ("islanded", "inverters", "buses", "base_mva", "frequency")
FULL = ("model", "step", "step_pf", "damping_ratio", "frequency_band", "voltage_band")
_ANGLE = ("margin", "radius", "rate", "swing", "drift")
_EITHER = ("method", "tau", "passages", "damping", "design")
CHANGED = "its files changed while it was studied. Run it again."
_WORDS = {"inverters": ("der", *INVERTER_TABLES), "profile": ("model",)}


@dataclass(frozen=True)
class FeederResult:
    """One feeder's row, and the contents of its output files by name."""

    row: Row
    outputs: dict[str, bytes]


@dataclass(frozen=True)
class Task:
    """The study of one feeder, with all its options."""

    feeder: str
    name: str
    options: dict[str, Any]
    model: tuple[str, ...] = ()
    """The feeder's files, the main one first."""

    @property
    def tables(self) -> dict[str, str]:
        given = {key: self.options[key] for key in TABLES if key in self.options}
        return {key: name for key, name in given.items() if name.lower() not in _WORDS.get(key, ())}

    @property
    def files(self) -> tuple[str, ...]:
        return (*self.model, *self.tables.values())

    def moved(self, to: dict[str, Path]) -> Self:
        """The same task, with its files in other places."""
        model = tuple(str(to[name]) for name in self.model)
        options = self.options | {key: str(to[name]) for key, name in self.tables.items()}
        return replace(self, feeder=(*model, self.feeder)[0], options=options, model=model)


def plain_options(given: dict[str, Any]) -> dict[str, Any]:
    """Options that can be sent to a worker, and compared with those of an earlier run."""
    options: dict[str, Any] = {}
    for key, value in given.items():
        if key not in (*READING, *SCENARIOS, *_EITHER, *_ANGLE, *FULL):
            raise InputError(f"a fleet has no option {key!r}; it takes those of read and study")
        if isinstance(value, str | os.PathLike):
            options[key] = os.fspath(value)
        elif isinstance(value, bool | Real) and key not in TABLES:
            options[key] = value if isinstance(value, bool) else float(value)
        elif value is not None:
            raise InputError(f"in a fleet, {key} is {'a path' if key in TABLES else 'one value'}")
    if options.get("method") not in (None, METHOD):
        load(options["method"], DESIGNS)
    return options


def script_files(path: Path) -> tuple[str, ...]:
    """The files that an OpenDSS script reads. Only running it tells."""
    with Child(path) as child:
        return tuple(child.receive().files)


def perform(task: Task) -> FeederResult:
    options = dict(task.options)
    network = read(task.feeder, **{key: options.pop(key) for key in READING if key in options})
    found = usual_study(network, workers=1, **options)
    model, touched, known = (
        {Path(name).resolve() for name in names} for names in (task.model, found.files, task.files)
    )
    if not model <= touched <= known:
        raise InputError(CHANGED)
    outputs, warnings = {}, list(found.warnings)
    if found.certified:
        with tempfile.TemporaryDirectory() as scratch:
            write_settings(Path(scratch, SETTINGS), found)
            if found.cases:
                write_proof(Path(scratch, PROOF), found)
            elif isinstance(found, Study) or found.wanted is not None:
                warnings.append("The scenarios are too many for a proof file.")
            outputs = {path.name: path.read_bytes() for path in Path(scratch).iterdir()}
    row = Row(
        task.feeder,
        str(found.verdict),
        inverters=network.n_inverters,
        scenarios=len(found.labels),
        failed_scenarios=len(found.failures),
        warnings=" ".join(warnings),
        reason=found.reason,
        name=task.name,
        **(_of_angle_model(found) if isinstance(found, Study) else _of_full_model(found)),
    )
    return FeederResult(row, outputs)


def _of_angle_model(found: Study) -> dict[str, Any]:
    result = found.result
    failed = (check.name for check in found.validity if check.status is Status.FAILED)
    ranked = len(found.labels) > 1 and not np.isnan(result.norm)
    return {
        "model": "angle",
        "settings": "designed" if isinstance(result, Design) else "checked",
        "margin_deg": degrees_down(result.margin),
        "radius_deg": degrees_down(result.radius),
        "rate": round_down(result.rate, DIGITS),
        "norm": None if np.isnan(result.norm) else round_up(result.norm, DIGITS),
        # A scenario with no operating point is NaN, and so comes first.
        "worst_scenario": found.labels[int(found.margins.argmin())] if ranked else "",
        "model_fails_on": " and ".join(failed),
    }


def _of_full_model(found: FullStudy) -> dict[str, Any]:
    figures = {
        "step_kw": kilowatts(found.step),
        "damping_ratio": round_down(found.damping_ratio, DIGITS),
        "loading_pct": round_up(100 * float(np.fmax.reduce(found.standing.loading)), DIGITS),
    }
    return {name: value for name, value in figures.items() if not np.isnan(value)} | {
        "model": found.model,
        "settings": "checked" if found.factor is None else "designed",
        "factor": found.factor,
        "worst_scenario": found.critical[0] if len(found.labels) > 1 else "",
    }
