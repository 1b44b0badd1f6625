"""What droopcert raises, and how its messages name, count and list things."""

import errno
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from types import ModuleType


class InputError(ValueError):
    """The input cannot be used. The message names the place, the cause and the remedy."""


class InternalError(RuntimeError):
    """droopcert contradicted itself. No result of that run may be trusted."""


OUT_OF_MEMORY = (
    "the machine ran out of memory. Close other programs or use a larger machine, "
    "or ask for fewer inverters, scenarios or workers."
)
NO_SCRATCH = "the disk for temporary files is full. Free some space, or set TMPDIR to another."
_ALLOCATION = re.compile(
    r"failed to map segment|cannot allocate memory|not enough memory|out of memory|malloc fails"
    r"|bad_alloc|can't start new thread|paging file is too small",
    re.IGNORECASE,
)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Did this come of a failed allocation? Loaders and libraries each say so in their own way."""
    if error is None:
        return False
    return (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, ImportError | RuntimeError) and bool(_ALLOCATION.search(str(error))))
        or is_out_of_memory(error.__cause__ or error.__context__)
    )


def is_disk_full(error: BaseException | None) -> bool:
    """Did this come of a full disk, or of a quota or a limit on file size that is used up?"""
    if isinstance(error, OSError):
        # The search for a temporary folder tries to write to each, and drops the causes.
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        return full or "No usable temporary" in str(error)
    return error is not None and is_disk_full(error.__cause__)


@contextmanager
def using_scratch() -> Iterator[None]:
    """Explain a full disk, for a block that writes only temporary files."""
    try:
        yield
    except OSError as error:
        if is_disk_full(error):
            raise InputError(NO_SCRATCH) from None
        raise


@contextmanager
def placed(place: object) -> Iterator[None]:
    """Put a place, such as a file and row, in front of any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def shown(text: str) -> str:
    """What someone typed, quoted and short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def counted(count: int, one: str, many: str = "") -> str:
    """As in "1 line", "1,200 lines" or, given `many`, "2 buses are"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def listed(names: Iterable[str], total: int, most: int = 5) -> str:
    """The first few of `total` names, as in "a, b, c and 7 more"."""
    shown = ", ".join(islice(names, most))
    return shown if total <= most else f"{shown} and {total - most:,} more"


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        if is_out_of_memory(error):
            raise MemoryError from error
        raise InputError(
            f"{purpose} needs {module}, which is not installed. "
            f'In the droopcert folder, run: pip install ".[{extra}]"'
        ) from error
