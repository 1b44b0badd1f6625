"""Reading and writing files.

An input is refused before it is read if it is too large, and its text may be in any encoding that
editors and spreadsheets save. An output is refused before the work starts if it cannot be written,
and is never left half written.
"""

import codecs
import hashlib
import os
import stat
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from droopcert.core.errors import InputError, is_disk_full

PathLike = str | os.PathLike[str]

LARGEST_FILE = 1_000_000_000
"""Bytes. A table of a million lines has under a tenth of this."""
LARGEST_WORKBOOK = 1_000_000_000
"""Bytes, unpacked. A full sheet of ten columns has under half of this."""

# The UTF-32 marks come first, since one of them begins with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Windows-1252, with Latin-1 for the five bytes that it leaves undefined.
_WESTERN = "".join(bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(256))
_STRAY = {0xDC00 + k: _WESTERN[k] for k in range(128, 256)}


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a file's path, got {type(path).__name__}")
    return Path(path)


def require_writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output path that cannot be written, or that is one of the `inputs`."""
    target = as_path(path)
    with _explained(target):
        if target.exists():
            if not target.is_file():
                raise InputError(f"{target}: not a file. Give a file name to write to.")
            if any(Path(other).exists() and target.samefile(other) for other in inputs):
                raise InputError(f"{target}: this is an input, so it is kept. Choose another name.")
        probe = _beside(target)
        probe.touch()
        probe.unlink()


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Give a scratch path, with the same suffix, that replaces `path` once the block has ended."""
    require_writable(path)
    target = Path(path).resolve()
    scratch = _beside(target)
    try:
        with _explained(Path(path)):
            yield scratch
            scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _beside(target: Path) -> Path:
    return target.with_name(f".{os.urandom(16).hex()}{target.suffix}")


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "Choose a folder that exists and that you may write to."
        if is_disk_full(error):
            remedy = "The disk is full. Free some space, or write to another."
        raise InputError(f"{target}: cannot be written ({error.strerror}). {remedy}") from error


def require_file(path: PathLike) -> None:
    """Refuse anything but a readable, regular file of at most `LARGEST_FILE` bytes."""
    try:
        status = Path(path).stat()
        if stat.S_ISREG(status.st_mode):  # Opening a pipe would wait for ever.
            Path(path).open("rb").close()
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). "
            "Check its permissions, and close any program that holds it."
        ) from error
    if not stat.S_ISREG(status.st_mode):
        what = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path}: this is {what}. Give a file.")
    if status.st_size > LARGEST_FILE:
        raise InputError(
            f"{path}: {status.st_size / 1e6:,.0f} MB is over the limit of "
            f"{LARGEST_FILE / 1e6:,.0f} MB for one file. Split it."
        )


def read_bytes(path: PathLike) -> bytes:
    """The contents of a file that `require_file` accepts."""
    require_file(path)
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error


def require_workbook(path: PathLike) -> None:
    """As `require_file`, for an xlsx workbook that unpacks to at most `LARGEST_WORKBOOK` bytes."""
    require_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            # zipfile stops unpacking at the declared size, so a false one gains nothing.
            unpacked = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        raise InputError(
            f"{path}: not an xlsx workbook, or damaged, or locked by a password. "
            "Save it again as .xlsx, without a password."
        ) from None
    if unpacked > LARGEST_WORKBOOK:
        raise InputError(
            f"{path}: unpacks to {unpacked / 1e6:,.0f} MB, over the limit of "
            f"{LARGEST_WORKBOOK / 1e6:,.0f} MB for a workbook. Save only the sheets you need."
        )


def read_text(path: PathLike) -> str:
    """A file in UTF-8, -16 or -32, with or without a byte-order mark, or else in Windows-1252.

    Line ends stay as they are.
    """
    return decoded(path)[0]


def decoded(path: PathLike, *, stray_nuls: bool = False) -> tuple[str, bool]:
    """The text of `read_text`, and whether Windows-1252 had to be assumed for any of it.

    With `stray_nuls`, padding and the odd NUL that old editors leave are read as spaces.
    """
    data = read_bytes(path)
    encoding = _encoding(data)
    try:
        text, assumed = data.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"{path}: not a text file, or damaged {encoding.upper()}. Save it as UTF-8 text."
            ) from None
        text, assumed = _western(data), True
    text = text.rstrip("\0\x1a") if stray_nuls else text
    if text.count("\0") > (1 + len(text) // 1000 if stray_nuls else 0):
        raise InputError(f"{path}: not a text file. Save it as UTF-8 text.")
    # Ctrl-Z ends files made by DOS tools.
    return text.replace("\0", " ").lstrip("\ufeff").rstrip("\x1a"), assumed


def _western(data: bytes) -> str:
    """Windows-1252 throughout, or only for the stray bytes of a file that is mostly UTF-8."""
    valid = data.decode("utf-8", "ignore")
    strays = len(data) - len(valid.encode())
    accents = len(valid) - len(valid.encode("ascii", "ignore"))
    if accents >= strays:
        return data.decode("utf-8", "surrogateescape").translate(_STRAY)
    return codecs.charmap_decode(data, "strict", _WESTERN)[0]


def _encoding(data: bytes) -> str | None:
    """The encoding that a mark declares, or that the zero bytes of ASCII characters show."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096].rstrip(b"\0")
    zeros = [head[k::4].count(0) for k in range(4)]
    if sum(zeros) <= len(head) / 8:
        return None
    if min(zeros[2:]) > len(head) / 5:
        return "utf-32-le"
    if min(zeros[:2]) > len(head) / 5:
        return "utf-32-be"
    return "utf-16-le" if zeros[1] + zeros[3] > zeros[0] + zeros[2] else "utf-16-be"


def hashed(paths: Iterable[str]) -> tuple[tuple[str, str], ...]:
    """Each file's name without its folder, and its SHA-256. Nothing, if one cannot be read."""
    found = []
    try:
        for path in map(Path, dict.fromkeys(paths)):
            with path.open("rb") as file:
                found.append((path.name, hashlib.file_digest(file, "sha256").hexdigest()))
    except OSError:
        return ()
    return tuple(found)
