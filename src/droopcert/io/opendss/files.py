"""Finding and reading the files of a model, wherever and however they were saved."""

import os
import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path

from droopcert.core.errors import InputError, listed
from droopcert.io.files import decoded, read_bytes
from droopcert.io.opendss.syntax import statements, to_ascii

_CIRCUIT = re.compile(r"""^[ \t]*new[ \t]+(\w+[ \t]*=[ \t]*)?["'(\[{]?circuit\.""", re.I | re.M)
_FIRST = re.compile(
    r"""clear(all)?\s*($|!|//|all)|new\s+(object\s*=\s*)?["']?\w+\.\S|(set|var)\s+[\w%@]+\s*="""
    r"|(redirect|compile|cd)\s+[^\s,;|]",
    re.I,
)


def is_script(path: Path) -> bool:
    """Whether a file is an OpenDSS script: by its suffix, or a .txt by its first command."""
    if path.suffix.lower() != ".txt":
        return path.suffix.lower() == ".dss"
    try:
        lines = (line for _, line in statements(read_text(path)[:100_000]))
    except InputError:
        return False
    return bool(_FIRST.match(next((x for x in lines if not x.startswith(("!", "//"))), "")))


def locate(folder: Path, name: str, suffix: str = "") -> Path | None:
    """The file or folder that `name` means on Windows: either slash, and any letter case."""
    for spelling in dict.fromkeys((name, name + suffix)):
        path = _spelt(folder, Path(spelling.strip().replace("\\", "/")))
        if path and not (suffix and path.is_dir()):
            return path
    return None


def _spelt(path: Path, relative: Path) -> Path | None:
    try:
        for part in relative.parts:
            if (path / part).exists():
                path /= part
                continue
            alike = sorted(each for each in path.iterdir() if each.name.lower() == part.lower())
            if not alike:
                return None
            if len(alike) > 1:
                raise InputError(f"{part} could be {alike[0]} or {alike[1]}. Match its case.")
            path = alike[0]
    except OSError:
        return None
    return path.resolve()


def read_text(path: Path) -> str:
    """A script or its data, with plain line ends."""
    return decoded(path, stray_nuls=True)[0].replace("\r\n", "\n").replace("\r", "\n")


def find_master(folder: Path) -> Path:
    """The one script in a folder, or else below it, that defines a circuit."""
    every = sorted(folder.rglob("*"))
    found: list[Path] = []
    for suffix, at_top in product((".dss", ".txt"), (True, False)):
        named = (path for path in every if path.suffix.lower() == suffix)
        found = found or list(_masters([p for p in named if (p.parent == folder) == at_top]))
    if len(found) == 1:
        return found[0]
    if not found:
        raise InputError(f"{folder}: no .dss file here defines a circuit. Give the feeder's file.")
    names = listed((str(path.relative_to(folder)) for path in found), len(found), most=10)
    raise InputError(f"{folder}: {len(found)} files define a circuit: {names}. Give one of them.")


def _masters(scripts: list[Path]) -> Iterator[Path]:
    for path in scripts:
        try:
            if is_script(path) and _CIRCUIT.search(read_text(path)):
                yield path
        except InputError:
            continue  # HEC-DSS databases share the suffix.


class Workspace:
    """The files of a running script: the user's, which are only read, and those that it writes.

    The latter go to the scratch folder, which is the working directory of the engine's process.
    """

    def __init__(self) -> None:
        self.folder = Path()
        """Where the script's relative names start."""
        self.unwritten = ""
        """The last skipped command that would have written a script."""
        self._scratch = Path.cwd()
        self._read: dict[Path, None] = {}
        self._copies: list[Path] = []
        self._diverted: dict[Path, Path] = {}
        """For each file or folder written to the scratch folder, where the script asked for it."""

    @property
    def files(self) -> list[str]:
        """The user's files that were read."""
        return [str(path) for path in self._read if not path.is_relative_to(self._scratch)]

    def locate(self, name: str, suffix: str = "") -> Path | None:
        """What `name` means. What the script has written hides what the user has."""
        for (written, place), end in product(reversed(self._diverted.items()), ("", suffix)):
            wanted, start = (Path(str(each).lower()) for each in (self._whole(name + end), place))
            if wanted.is_relative_to(start):
                found = locate(self._scratch, str(written.name / wanted.relative_to(start)))
                if found and not (suffix and found.is_dir()):
                    return found
        if self.folder.is_dir():
            return locate(self.folder, name, suffix)
        return locate(Path(), str(self._whole(name)), suffix)  # It was never really made.

    def find(self, name: str, suffix: str = "") -> Path:
        if path := self.locate(name, suffix):
            return path
        cure = "Check its name."
        if self.unwritten:
            cure = f'"{self.unwritten}" was skipped. Run the script in OpenDSS first.'
        raise InputError(f'there is no file "{name}" in {self.folder}. {cure}')

    def home(self, path: Path) -> Path:
        """The folder that the script takes this file to be in."""
        for written, place in self._diverted.items():
            if path.is_relative_to(written):
                return (place / path.relative_to(written)).parent
        return path.parent

    def text(self, path: Path) -> str:
        self._read[path] = None
        return read_text(path)

    def copy(self, name: str, *, binary: bool = False) -> str:
        """The name of a copy for the engine, which lasts until `discard_copies`."""
        path, copy = self.find(name), Path(f"data{len(self._copies)}")
        self._read[path] = None
        copy.write_bytes(read_bytes(path) if binary else to_ascii(read_text(path)))
        self._copies.append(copy)
        return copy.name

    def discard_copies(self) -> None:
        while self._copies:
            self._copies.pop().unlink()

    def divert(self, name: str) -> str:
        """A new name in the scratch folder, for what the script writes to `name`."""
        written = self._scratch / f"written{len(self._diverted)}"
        self._diverted[written] = self._whole(name)
        return written.name

    def _whole(self, name: str) -> Path:
        return Path(os.path.normpath(self.folder / name.strip().replace("\\", "/")))
