"""`droopcert.fleet`, and the study of one of its feeders, from its files to its row."""

import os
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from droopcert.angle.certificates.method import DESIGNS, load
from droopcert.angle.study.study import Study
from droopcert.angle.validity.assumption import Status
from droopcert.api.assess import assess
from droopcert.api.read import branch_names, read
from droopcert.api.size import size
from droopcert.api.study import SCENARIOS, usual_study
from droopcert.api.write_proof import write_proof
from droopcert.api.write_settings import write_settings
from droopcert.assessment.result import Assessment
from droopcert.core.errors import InputError
from droopcert.core.network import Network
from droopcert.core.result import DIGITS, Design
from droopcert.core.rounding import degrees_down, round_down, round_up
from droopcert.fleets.pool import worker_count
from droopcert.fleets.result import PROOF, SETTINGS, TESTS, FeederResult, Fleet, Row
from droopcert.fleets.runner import run_fleet
from droopcert.fleets.task import CHANGED, TABLES, Task, expand, tasks_of
from droopcert.full.certificate.steps import METHOD, kilowatts
from droopcert.full.study.study import FullStudy
from droopcert.io.criteria import read_criteria
from droopcert.io.files import PathLike
from droopcert.io.tables.write import write_table

_READING = ("islanded", "island_at", "inverters", "buses", "base_mva", "frequency")
_FULL = ("model", "step", "step_pf", "damping_ratio", "frequency_band", "voltage_band", "criteria")
_ASSESSED = ("criteria", "profile", "step", "step_pf", "cold_load", "hours")
_ANGLE = ("margin", "radius", "rate", "swing", "drift")
_EITHER = ("method", "tau", "passages", "damping", "design")


def fleet(
    feeders: PathLike | Iterable[PathLike],
    folder: PathLike,
    *,
    command: str = "study",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> Fleet:
    """Study many feeders in parallel, and keep each one's record, settings and proof.

    Parameters
    ----------
    feeders : path or iterable of paths
        Paths, wildcards or bundled names.
    folder : path
        Where the results go. A feeder whose result is there, for the same inputs, is not redone.
    command : {"study", "assess", "size"}, optional
        What to do with each feeder. An assessment keeps its rows, and a sizing its table too.
    workers : int, optional
        How many feeders run at once. By default one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, to run them on its cluster.
    progress : callable, optional
        Called with the fraction done.
    **options
        Those of `read` and that command, with tables as paths. In a path, {folder}, {stem} and
        {name} stand for each feeder's own.

    Returns
    -------
    Fleet
        A row for each feeder. One that cannot be studied is a row with its cause.

    Examples
    --------
    >>> import droopcert as dc
    >>> dc.fleet(["five-bus"], "results", radius=1.0, workers=1)
    <fleet: 1 certified>
    """
    worker_count(workers)
    if command not in _COMMANDS:
        raise InputError(f"command is {command!r}; a fleet takes one of {', '.join(_COMMANDS)}.")
    folder = Path(folder)
    tasks = tasks_of(expand(feeders), folder.resolve(), _plain_options(options, command))
    found = run_fleet(_COMMANDS[command][0], tasks, folder, workers, scheduler, progress)
    return replace(found, command=command)


def _plain_options(given: dict[str, Any], command: str) -> dict[str, Any]:
    """Options that can be sent to a worker, and compared with those of an earlier run."""
    options: dict[str, Any] = {} if command == "study" else {"command": command}
    for key, value in given.items():
        if key not in (*_READING, *_COMMANDS[command][1], "at"):
            raise InputError(f"a fleet has no option {key!r}; it takes those of read and {command}")
        if key == "island_at":
            options |= {key: names} if (names := branch_names(value)) else {}
        elif key in ("at", "candidates") and value is not None:
            options[key] = [*map(str, value if isinstance(value, list | tuple) else [value])]
        elif isinstance(value, str | os.PathLike):
            options[key] = os.fspath(value)
        elif isinstance(value, bool | Real) and key not in TABLES:
            options[key] = value if isinstance(value, bool) else float(value)
        elif value is not None:
            raise InputError(f"in a fleet, {key} is {'a path' if key in TABLES else 'one value'}")
    if options.get("method") not in (None, METHOD):
        load(options["method"], DESIGNS)
    if "{" not in options.get("criteria", "{"):  # Those that all share would fail them all.
        read_criteria(options["criteria"])
    return options


def _read(task: Task) -> tuple[Network, dict[str, Any]]:
    """The task's network, and the options that are left for its command."""
    options = {key: value for key, value in task.options.items() if key != "command"}
    reading = {key: options.pop(key) for key in _READING if key in options}
    return read(task.feeder, **reading), options


def _require_unchanged(task: Task, files: Iterable[str]) -> None:
    model, touched, known = (
        {Path(name).resolve() for name in names} for names in (task.model, files, task.files)
    )
    if not model <= touched <= known:
        raise InputError(CHANGED)


def perform_assessment(task: Task) -> FeederResult:
    """Assess one feeder. This runs in a worker process."""
    network, options = _read(task)
    return _assessed(task, assess(network, workers=1, **options))


def perform_sizing(task: Task) -> FeederResult:
    """Size the sources of one feeder. This runs in a worker process."""
    options = {key: value for key, value in task.options.items() if key != "command"}
    found = size(task.feeder, workers=1, **options)
    said: dict[str, Any] = {
        "limited_by": found.limited_by or "",
        "warnings": " ".join(found.warnings),
    }
    if found.assessment is None:
        _require_unchanged(task, found.files)
        assert found.need.row is not None
        reason = f"no size passes {found.limited_by} ({found.need.row.name})"
        row = Row(task.feeder, found.verdict, reason=reason, name=task.name, model="full", **said)
        return FeederResult(row, {})
    assessed = _assessed(task, found.assessment)
    with tempfile.TemporaryDirectory() as scratch:
        write_settings(path := Path(scratch, SETTINGS), found)
        outputs = assessed.outputs | {SETTINGS: path.read_bytes()}
    said |= {"factor": found.factor, "rating_kva": round(1000 * found.need.rating, 6)}
    return FeederResult(replace(assessed.row, settings="designed", **said), outputs)


def _assessed(task: Task, found: Assessment) -> FeederResult:
    _require_unchanged(task, found.files)
    with tempfile.TemporaryDirectory() as scratch:
        write_table(Path(scratch, TESTS), found.columns())
        if not found.no_proof:
            with suppress(InputError):  # It is too large to verify.
                write_proof(Path(scratch, PROOF), found)
        outputs = {path.name: path.read_bytes() for path in Path(scratch).iterdir()}
    worst = {row.name: row.worst for row in reversed(found.rows) if not np.isnan(row.worst)}
    failed = [f"{each.test} ({each.nearest.name})" for each in found.tests if not each.passes]
    row = Row(
        task.feeder,
        found.verdict,
        inverters=found.network.n_inverters,
        scenarios=len(profile.labels) if (profile := found.site.profile) else 1,
        warnings=" ".join(found.warnings),
        reason=f"it fails {', '.join(failed)}" * bool(failed),
        name=task.name,
        model="full",
        step_kw=worst.get("step_kw"),
        damping_ratio=(ratio := worst.get("damping_ratio")) and round_down(ratio, DIGITS),
    )
    return FeederResult(row, outputs)


def perform(task: Task) -> FeederResult:
    """Study one feeder. This runs in a worker process."""
    network, options = _read(task)
    found = usual_study(network, workers=1, **options)
    _require_unchanged(task, found.files)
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


_COMMANDS = {
    "study": (perform, (*SCENARIOS, *_EITHER, *_ANGLE, *_FULL)),
    "assess": (perform_assessment, _ASSESSED),
    "size": (perform_sizing, (*_ASSESSED, "candidates")),
}
"""What performs each, and its options beyond those of `read`."""
