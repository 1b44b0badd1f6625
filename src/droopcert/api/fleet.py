"""One study for each of many feeders, in parallel, with results that outlast the run."""

import glob
import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from droopcert.api.fleet_task import (
    CHANGED,
    OUTPUTS,
    FeederResult,
    Task,
    perform,
    plain_options,
    script_files,
)
from droopcert.api.workers import worker_count
from droopcert.core.errors import OUT_OF_MEMORY, InputError, InternalError, counted
from droopcert.fleets.cluster import Cluster, ClusterLost
from droopcert.fleets.pool import Pool, cores
from droopcert.fleets.result import SUMMARY, Fleet, Row
from droopcert.io.bundled import NAMES
from droopcert.io.files import PathLike, atomic, require_file, require_writable
from droopcert.io.opendss import find_master, is_script
from droopcert.io.tables.write import write_table

RECORD = "record.json"
_PLACEHOLDER = re.compile(r"({folder}|{stem}|{name})")


def fleet(
    feeders: PathLike | Iterable[PathLike],
    folder: PathLike,
    *,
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
    workers : int, optional
        How many feeders run at once. By default one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, to run them on its cluster.
    progress : callable, optional
        Called with the fraction done.
    **options
        Those of `read` and `study`, with tables as paths. In a path, {folder}, {stem} and {name}
        stand for each feeder's own.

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
    folder = Path(folder)
    tasks = _tasks(expand(feeders), folder.resolve(), plain_options(options))
    with ExitStack() as stack:
        cluster = None if scheduler is None else Cluster(scheduler)
        size = workers or max(cores(), 2 * cluster.threads if cluster else 0)
        # Unwinding ends the processes and the connection first, which frees the threads.
        threads = stack.enter_context(ThreadPoolExecutor(size))
        if cluster:
            stack.enter_context(cluster)
        pool = stack.enter_context(Pool(min(size, cores()) if cluster else size))
        stack.callback(threads.shutdown, wait=False, cancel_futures=True)
        _clear(folder, [SUMMARY])
        pending = {threads.submit(_answer, task, folder, pool, cluster) for task in tasks}
        rows, reused, files = {}, set(), set[str]()
        while pending:
            # On Windows, Ctrl-C cannot break a wait that has no end.
            done, pending = wait(pending, 0.2, FIRST_COMPLETED)
            for task, key, outcome in (future.result() for future in done):
                if key is None:
                    reused.add(task.name)
                else:
                    _save(folder / task.name, key, outcome)
                rows[task.name] = outcome.row
                files.update(task.files)
                if progress:
                    progress(len(rows) / len(tasks))
    ordered = tuple(replace(rows[task.name], feeder=task.feeder) for task in tasks)
    kept = tuple(row.feeder for row in ordered if row.name in reused)
    found = Fleet(folder, ordered, kept, tuple(sorted(files)))
    write_table(folder / SUMMARY, found.columns())
    if cluster and (undone := sum(row.reason == f"{cluster.lost}." for row in ordered)):
        raise InputError(
            f"{cluster.lost}, and run this again for the {counted(undone, 'feeder')} still to do. "
            f"The finished results are kept in {folder}."
        )
    return found


def expand(feeders: PathLike | Iterable[PathLike]) -> list[str]:
    """Wildcards written out, as the shells of Windows do not. One that finds nothing is kept."""
    found: list[str] = []
    many = isinstance(feeders, Iterable) and not isinstance(feeders, str | dict)
    for feeder in feeders if many else [feeders]:  # type: ignore[union-attr]
        if not isinstance(feeder, str | os.PathLike) or not (name := os.fspath(feeder)):
            raise InputError("each of a fleet's feeders is a path, a wildcard or a bundled name.")
        if name.lower() in NAMES:
            found.append(name if isinstance(feeder, str) else f".{os.sep}{name}")
        elif os.path.exists(name):  # noqa: PTH110
            found.append(name)
        else:
            found += sorted(glob.glob(name, recursive=True)) or [name]  # noqa: PTH207
    return found


def _tasks(feeders: list[str], results: Path, options: dict[str, Any]) -> list[Task]:
    tasks: dict[str, Task] = {}
    tables = Task("", "", options).tables
    for table in tables.values():
        if not _PLACEHOLDER.search(table):  # One that all share would fail them all.
            require_file(table)
    for feeder in feeders:
        typed, path = Path(feeder), Path(feeder).resolve()
        name = feeder.lower()
        if name not in NAMES:
            if path == results and not any(path.rglob("*.[dD][sS][sS]")):
                continue  # On a second run, a wildcard finds this too.
            words = re.sub(r"[^\w-]+", "_", f"{path.parent.name}-{path.stem}")[-50:].lstrip("-")
            name = f"{words}-{hashlib.sha256(os.fsencode(path)).hexdigest()[:10]}"
        home = typed if os.path.isdir(typed) else typed.parent  # noqa: PTH112
        words_of = {"{folder}": str(home), "{stem}": typed.stem, "{name}": name}
        own = {
            key: "".join(words_of.get(part, part) for part in _PLACEHOLDER.split(table))
            for key, table in tables.items()
        }
        for file in (feeder, *own.values()):
            if _is_output(Path(file).resolve(), results):
                raise InputError(f"{file}: the results would replace it. Write them elsewhere.")
        tasks.setdefault(name, Task(feeder, name, options | own))
    if not tasks:
        raise InputError("the fleet has no feeder. Give at least one.")
    return list(tasks.values())


def _is_output(path: Path, results: Path) -> bool:
    inner = path.name in (RECORD, *OUTPUTS) and path.parent.parent == results
    return inner or path == results / SUMMARY


def _answer(
    task: Task, folder: Path, pool: Pool, cluster: Cluster | None
) -> tuple[Task, str | None, FeederResult]:
    """The task with its files, the key to save under (None if saved already), and the outcome."""
    try:
        if task.feeder.lower() not in NAMES:
            task = replace(task, model=_model_files(task.feeder, pool))
        key = _key(task)
        if row := _load(folder / task.name, key):
            return task, None, FeederResult(row, {})
        _clear(folder / task.name, [RECORD, *OUTPUTS])
        outcome = None
        if cluster:
            # Bad input is tried again here. That gives its message the user's own paths, and
            # serves a script that names files by absolute paths, and so cannot be moved.
            with suppress(InputError):
                outcome = cluster.perform(task)
        outcome = outcome or pool.call(perform, task)
        if _key(task) != key:
            raise InputError(CHANGED)
        return task, key, FeederResult(replace(outcome.row, feeder=task.feeder), outcome.outputs)
    except (InputError, OSError) as error:
        verdict, reason = "bad input", str(error)
    except MemoryError:
        verdict, reason = "bad input", OUT_OF_MEMORY
    except InternalError as error:
        verdict, reason = "error", str(error)
    except ClusterLost as error:
        verdict, reason = "error", f"{error}."
    # No inputs have the empty key, so a failure is always tried again.
    return task, "", FeederResult(Row(task.feeder, verdict, reason=reason, name=task.name), {})


def _model_files(feeder: str, pool: Pool) -> tuple[str, ...]:
    """The files of a feeder. A script is asked each time, since a redirect may lead elsewhere."""
    path = find_master(Path(feeder)) if Path(feeder).is_dir() else Path(feeder)
    return pool.call(script_files, path) if is_script(path) else (feeder,)


def _key(task: Task) -> str:
    """A digest of all that the result depends on."""
    digests = []
    for name in task.files:
        require_file(name)
        with Path(name).open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    paths = task.moved({name: Path(name).resolve() for name in task.files})
    return _digest([version("droopcert"), paths.options, paths.files, digests])


def _seal(key: str, row: Row, outputs: dict[str, bytes]) -> str:
    """Binds a row and its files to their inputs, so that a change to any of them shows."""
    digests = {name: hashlib.sha256(data).hexdigest() for name, data in outputs.items()}
    return _digest([key, asdict(row), digests])


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _load(folder: Path, key: str) -> Row | None:
    with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
        record = json.loads((folder / RECORD).read_bytes())
        outputs = {
            name: (folder / name).read_bytes() for name in OUTPUTS if (folder / name).exists()
        }
        row = Row(**record["row"])
        if record["seal"] == _seal(key, row, outputs):
            return row
    return None


def _save(folder: Path, key: str, outcome: FeederResult) -> None:
    """Write a feeder's files. The record goes first and comes last, so it is never stale."""
    record = {"row": asdict(outcome.row), "seal": _seal(key, outcome.row, outcome.outputs)}
    _clear(folder, [RECORD, *OUTPUTS])
    for name, data in (outcome.outputs | {RECORD: json.dumps(record, indent=2).encode()}).items():
        with atomic(folder / name) as scratch:
            scratch.write_bytes(data)


def _clear(folder: Path, names: list[str]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{error.filename}: cannot be written ({error.strerror}). "
            "Close any program that holds it, or choose another results folder."
        ) from error
    require_writable(folder / names[0])
