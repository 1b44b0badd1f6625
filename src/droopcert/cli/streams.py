"""Standard output and standard error, which may be a full disk or a pipe that nobody reads."""

import os
import sys
from contextlib import suppress

from droopcert.cli.waiting import stop_progress
from droopcert.core.errors import InputError


def emit(text: str, *, error: bool = False) -> None:
    """Print at once. A failure is raised only for standard output, unless its reader has left."""
    stop_progress()
    stream = sys.stderr if error else sys.stdout
    try:
        print(text, end="\n" * bool(text), file=stream, flush=True)
    except OSError as failure:
        # Python flushes again as it exits, and a second failure would replace the exit status.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())
        if not (error or isinstance(failure, BrokenPipeError)):
            raise InputError(
                f"standard output cannot be written ({failure.strerror}). "
                "Free some space, or send it elsewhere."
            ) from None
