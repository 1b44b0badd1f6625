"""The tasks of a fleet: one for each feeder, with its own options and files."""

import glob
import hashlib
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from droopcert.core.criteria import PRESETS
from droopcert.core.errors import InputError
from droopcert.fleets.result import OUTPUTS, RECORD, SUMMARY, FeederResult
from droopcert.io.bundled import INVERTER_TABLES, NAMES, YEAR
from droopcert.io.files import PathLike, require_file

TABLES = ("inverters", "buses", "profile", "setpoints", "switches", "criteria")
CHANGED = "its files changed while it was studied. Run it again."
_WORDS = {
    "inverters": ("der", *INVERTER_TABLES),
    "profile": ("model", YEAR),
    "criteria": (*PRESETS,),
}
"""The values of a table's option that name no file."""
_PLACEHOLDER = re.compile(r"({folder}|{stem}|{name})")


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


Perform = Callable[[Task], FeederResult]
"""Studies one feeder. It is pickled by its name, and called in another process."""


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


def tasks_of(feeders: list[str], results: Path, options: dict[str, Any]) -> list[Task]:
    """A task for each distinct feeder. What is wrong for all of them is refused here."""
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
