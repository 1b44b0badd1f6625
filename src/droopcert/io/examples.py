"""The worked examples of `assess`: their files, and a synthetic year."""

import shutil
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from droopcert.core.errors import InputError
from droopcert.core.feeder import Note
from droopcert.core.profile import Multipliers
from droopcert.io.bundled import CASES, YEAR
from droopcert.io.files import atomic, require_writable
from droopcert.io.tables.write import write_table


class Example(NamedTuple):
    feeder: str
    switch: str
    files: dict[str, Path]
    """By the names that they are written under. The device table is the first."""


EXAMPLES = {
    "ieee123": Example("ieee123", "Sw5", {"ieee123-site.csv": CASES / "ieee123/site.csv"}),
    "harbour": Example(
        "harbour.dss",
        "incomer",
        {name: CASES / "harbour" / name for name in ("harbour-site.csv", "harbour.dss")},
    ),
}


def synthetic_year() -> Multipliers:
    """Hourly factors on load and generation, from a formula. Each has a peak of 1."""
    day, hour = np.divmod(np.arange(365 * 24), 24)
    summer = np.cos(2 * np.pi * (day - 171) / 365)
    # Spells of weather, from two waves whose periods never line up.
    weather = (np.sin(day / 1.3) + np.sin(day / 3.7)) / 2
    morning, evening = (np.exp(-(((hour - at) / width) ** 2)) for at, width in ((9, 3), (19, 3)))
    heating_or_cooling = np.cos(2 * np.pi * (day - 200) / 365) ** 2
    load = (0.4 + 0.3 * morning + 0.6 * evening) * (1 + 0.3 * heating_or_cooling + 0.08 * weather)
    load *= np.where((day + 2) % 7 < 5, 1, 0.9)
    # The sine of the sun's elevation, at 40° north.
    north, tilt = np.radians(40), np.radians(23.44) * summer
    sun = np.sin(north) * np.sin(tilt)
    sun += np.cos(north) * np.cos(tilt) * np.cos(np.pi * (hour - 12) / 12)
    sun = sun.clip(0) * np.minimum(0.8 + 0.55 * weather, 1)
    first = datetime(2025, 1, 1)
    labels = tuple(f"{first + timedelta(hours=k):%Y-%m-%d %H:%M}" for k in range(len(day)))
    note = Note("warning", f"The profile {YEAR} is made by a formula, and is not measured.")
    return Multipliers(labels, (note,), (), *((x / x.max()).round(3) for x in (load, sun)))


def write_example(name: str, folder: Path) -> tuple[list[Path], list[str]]:
    """Write an example's files. Gives their paths, and the arguments of `assess` for them."""
    if (example := EXAMPLES.get(name.lower())) is None:
        raise InputError(f"{name}: no such example. Give {' or '.join(EXAMPLES)}.")
    paths = [folder / file for file in (*example.files, f"{name.lower()}-{YEAR}.csv")]
    with suppress(OSError):  # The test of each file then gives the cause.
        folder.mkdir(parents=True, exist_ok=True)
    for path in paths:
        require_writable(path, [])
        if path.exists():
            raise InputError(f"{path} is there already. Move it, or name another folder.")
    for source, path in zip(example.files.values(), paths, strict=False):
        with atomic(path) as scratch:
            shutil.copyfile(source, scratch)
    year = synthetic_year()
    columns = {"time": year.labels, "load": year.load, "generation": year.generation}
    write_table(paths[-1], {key: np.asarray(cells).tolist() for key, cells in columns.items()})
    feeder = folder / example.feeder if example.feeder in example.files else example.feeder
    given = feeder, "--island-at", example.switch, "--inverters", paths[0], "--profile", paths[-1]
    return paths, list(map(str, given))
