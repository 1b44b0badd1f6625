"""Calls in other processes, each of which may crash alone.

Plain subprocesses, unlike multiprocessing, need no `__main__` guard and may be started from a
notebook or a Dask worker. Pickles go in on standard input and come back on standard output.
"""

import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Self, TypeVar, cast

from droopcert.core.errors import OUT_OF_MEMORY, InputError, InternalError, is_out_of_memory

_T = TypeVar("_T")
_KILLED = -9
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def cores() -> int:
    """The number of cores that this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


class Pool:
    """Up to `size` processes, started as threads call on them. They end with the `with` block."""

    def __init__(self, size: int) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="droopcert-", ignore_cleanup_errors=True)
        self._free, self._lock = threading.Semaphore(size), threading.Lock()
        self._idle: list[subprocess.Popen[bytes]] = []
        self._started: list[subprocess.Popen[bytes]] = []
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._closed = True
        for process in self._started:
            process.kill()
        for process in self._started:
            with suppress(OSError), process:
                process.wait()
        self._scratch.cleanup()

    def call(self, function: Callable[..., _T], *arguments: object) -> _T:
        """Call a function in a child. Any failure there but bad input is an `InternalError`."""
        with self._free:
            process = self._take()
            try:
                pickle.dump((function, arguments), requests := cast(IO[bytes], process.stdin))
                requests.flush()
                answer = pickle.load(cast(IO[bytes], process.stdout))
            except (OSError, EOFError, pickle.UnpicklingError):
                with suppress(subprocess.TimeoutExpired):
                    process.wait(5)
                cause = "If memory ran out, use fewer workers."
                if process.returncode == _KILLED:
                    cause = f"It was killed from outside, most likely because {OUT_OF_MEMORY}"
                raise InternalError(
                    f"its process ended with status {process.returncode}. {cause}"
                ) from None
            self._idle.append(process)
        if isinstance(answer, Exception):
            raise answer
        return cast(_T, answer)

    def _take(self) -> "subprocess.Popen[bytes]":
        with self._lock:
            if self._closed:
                raise InternalError("the run was stopped")
            if self._idle and (process := self._idle.pop()).poll() is None:
                return process
            # The child finds packages where we did, but not among the user's files in this folder.
            places = [place for place in sys.path if Path(place).is_absolute()]
            path = os.pathsep.join([*places, str(Path(__file__).parents[2])])
            # A killed child cannot tidy up, so its scratch files go inside ours.
            own = {"PYTHONPATH": path, "TMPDIR": self._scratch.name} | dict.fromkeys(_THREADS, "1")
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | own,
                start_new_session=True,  # Ctrl-C is for the parent, which then ends its children.
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            self._started.append(process)
            return process


def _listen(pipe: IO[bytes], requests: "queue.SimpleQueue[Any]") -> None:
    """Queue the requests until the pipe closes, which it does however the parent ends."""
    try:
        while True:
            requests.put(pickle.load(pipe))
    finally:
        os._exit(1)


def _fault(error: Exception) -> InternalError:
    place = traceback.extract_tb(error.__traceback__)[-1]
    where = f"{Path(place.filename).name}, line {place.lineno}"
    return InternalError(f"{type(error).__name__} in {where}: {error}. Please report it.")


def _serve() -> None:
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Libraries print, and on Windows some hang at import while standard input is being read.
    for stream in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, requests), daemon=True).start()
    while True:
        function, arguments = requests.get()
        try:
            answer = function(*arguments)
        except InputError as error:
            answer = InputError(str(error))
        except Exception as error:
            answer = InputError(OUT_OF_MEMORY) if is_out_of_memory(error) else _fault(error)
        pickle.dump(answer, outgoing)
        outgoing.flush()


if __name__ == "__main__":
    _serve()
