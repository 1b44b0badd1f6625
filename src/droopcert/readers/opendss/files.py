"""Finding and decoding the files of a model, wherever and however they were saved."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from droopcert.model.errors import InputError, listed
from droopcert.readers.limits import require_file

_CIRCUIT = re.compile(r"""^[ \t]*new[ \t]+(\w+[ \t]*=[ \t]*)?["'(\[{]?circuit\.""", re.I | re.M)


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


def read_bytes(path: Path) -> bytes:
    """The contents of an ordinary file of bounded size."""
    require_file(path)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}).") from None


def read_text(path: Path) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or a Western code page, with plain line ends."""
    data = read_bytes(path)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif 0 in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            text = data.decode(encoding).rstrip("\0\x1a")
        except UnicodeDecodeError:
            continue
        # Old editors leave a stray NUL; a binary file is full of them.
        if text.count("\0") <= 1 + len(text) // 1000:
            return text.replace("\0", " ").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not a text file. Save it as UTF-8.")


def find_master(folder: Path) -> Path:
    """The one script in a folder, or else below it, that defines a circuit."""
    scripts = sorted(path for path in folder.rglob("*") if path.suffix.lower() == ".dss")
    found = list(_masters([path for path in scripts if path.parent == folder]))
    found = found or list(_masters([path for path in scripts if path.parent != folder]))
    if len(found) == 1:
        return found[0]
    if not found:
        raise InputError(f"{folder}: no .dss file here defines a circuit. Give the feeder's file.")
    names = listed((str(path.relative_to(folder)) for path in found), len(found), most=10)
    raise InputError(f"{folder}: {len(found)} files define a circuit: {names}. Give one of them.")


def _masters(scripts: list[Path]) -> Iterator[Path]:
    for path in scripts:
        try:
            if _CIRCUIT.search(read_text(path)):
                yield path
        except InputError:
            continue  # HEC-DSS databases share the suffix.
