"""A fleet's results folder. A result in it is reused only for the very inputs that gave it."""

import errno
import hashlib
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from droopcert.core.errors import InputError
from droopcert.fleets.result import OUTPUTS, RECORD, SUMMARY, FeederResult, Row
from droopcert.fleets.task import Task
from droopcert.io.files import atomic, require_file, require_writable

_LOCK = ".lock"


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder, and delete its old summary.

    The operating system holds the lock, so a run that is killed leaves none behind.
    """
    with _writing():
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / _LOCK).open("ab")
    with file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Any other error is that of a file system without locks, which is used unguarded.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"{folder}: another run is using this results folder. "
                    "Wait for it to end, or choose another folder."
                ) from None
        clear(folder, (SUMMARY,))
        yield


def key_of(task: Task) -> str:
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


def load(folder: Path, key: str) -> Row | None:
    """The stored row of a feeder, if it has this key and none of its files was altered."""
    with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
        record = json.loads((folder / RECORD).read_bytes())
        outputs = {
            name: (folder / name).read_bytes() for name in OUTPUTS if (folder / name).exists()
        }
        row = Row(**record["row"])
        if record["seal"] == _seal(key, row, outputs):
            return row
    return None


def save(folder: Path, key: str, outcome: FeederResult) -> None:
    """Write a feeder's files. The record is deleted first and written last, so is never stale."""
    record = {"row": asdict(outcome.row), "seal": _seal(key, outcome.row, outcome.outputs)}
    clear(folder)
    for name, data in (outcome.outputs | {RECORD: json.dumps(record, indent=2).encode()}).items():
        with atomic(folder / name) as scratch:
            scratch.write_bytes(data)


def clear(folder: Path, names: tuple[str, ...] = (RECORD, *OUTPUTS)) -> None:
    """Delete these files, by default a feeder's, and check that new ones can be written."""
    with _writing():
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            (folder / name).unlink(missing_ok=True)
    require_writable(folder / names[0])


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{error.filename}: cannot be written ({error.strerror}). "
            "Close any program that holds it, or choose another results folder."
        ) from error
