"""Calls in other processes, each of which may crash alone.

Each thread of a `ThreadPoolExecutor` talks to a plain subprocess: pickles go in on standard input
and come back on standard output. The pools that are built on multiprocessing do not serve here.
The standard one needs a `__main__` guard. Neither it nor loky's can start in a Dask worker, which
is a daemon. In both, one crash fails every call, and a busy child outlives a killed parent.
"""

import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Self, TypeVar, cast

from droopcert.core.errors import (
    NO_SCRATCH,
    OUT_OF_MEMORY,
    InputError,
    InternalError,
    is_disk_full,
    is_out_of_memory,
)

PATIENCE = 2.0
"""Seconds of a study's jobs that are done here first. A process takes half as long to start."""
POLL = 0.2
"""Seconds. On Windows, Ctrl-C cannot break a wait that has no end."""

_T = TypeVar("_T")
_KILLED = (-9, -15)
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class WorkerKilled(InputError):
    """A worker was ended from outside. Like a lack of memory, that is no fault of droopcert's."""


def cores() -> int:
    """The number of cores that this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def worker_count(workers: object) -> int:
    """The argument `workers`, checked. By default there is one for each core."""
    if workers is not None and (type(workers) is not int or workers < 1):
        raise InputError(f"workers is {workers!r}; it must be a whole number, 1 or more.")
    return cores() if workers is None else workers


class Pool:
    """Up to `size` processes, started as they are needed. They end with the `with` block."""

    def __init__(self, size: int) -> None:
        self._threads, self._lock = ThreadPoolExecutor(size), threading.Lock()
        self._stack = ExitStack()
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
        self._threads.shutdown()  # The calls that still wait fail at once.
        for process in self._started:
            with suppress(OSError), process:
                process.wait()
        self._stack.close()

    def submit(self, function: Callable[..., _T], *arguments: object) -> Future[_T]:
        """Call a function in a child. Any failure there but bad input is an `InternalError`."""
        return self._threads.submit(self._exchange, function, arguments)

    def call(self, function: Callable[..., _T], *arguments: object) -> _T:
        """As `submit`, and wait for the answer."""
        return answer_of(self.submit(function, *arguments))

    def _exchange(self, function: Callable[..., _T], arguments: tuple[object, ...]) -> _T:
        process = self._take()
        try:
            pickle.dump((function, arguments), requests := cast(IO[bytes], process.stdin))
            requests.flush()
            answer = pickle.load(cast(IO[bytes], process.stdout))
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            if process.returncode in _KILLED:
                raise WorkerKilled(
                    "a worker process was killed from outside, perhaps because memory ran out. "
                    "Run this again, with fewer workers if so."
                ) from None
            raise InternalError(
                f"its process ended with status {process.returncode}. "
                "If memory ran out, use fewer workers."
            ) from None
        self._idle.append(process)
        if isinstance(answer, Exception):
            raise answer
        return cast(_T, answer)

    @cached_property
    def _environment(self) -> dict[str, str]:
        # A killed child cannot tidy up, so its scratch files go inside ours.
        try:
            scratch = tempfile.TemporaryDirectory(prefix="droopcert-", ignore_cleanup_errors=True)
        except OSError as error:
            raise InputError(NO_SCRATCH if is_disk_full(error) else str(error)) from None
        # The child finds packages where we did, but not among the user's files in this folder.
        places = [place for place in sys.path if Path(place).is_absolute()]
        path = os.pathsep.join([*places, str(Path(__file__).parents[2])])
        own = {"PYTHONPATH": path, "TMPDIR": self._stack.enter_context(scratch)}
        return os.environ | own | dict.fromkeys(_THREADS, "1")

    def _take(self) -> "subprocess.Popen[bytes]":
        with self._lock:
            if self._closed:
                raise InternalError("the run was stopped")
            if self._idle and (process := self._idle.pop()).poll() is None:
                return process
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=self._environment,
                start_new_session=True,  # Ctrl-C is for the parent, which then ends its children.
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            self._started.append(process)
            return process


@contextmanager
def spreading(size: int) -> Iterator[Callable[[Iterable[Callable[[], Any]]], Iterator[Any]]]:
    """Gives a function that does jobs and yields their answers in order.

    It uses `size` processes, once the jobs have taken long enough to be worth starting them.
    """
    spent = 0.0

    def spread(jobs: Iterable[Callable[[], Any]]) -> Iterator[Any]:
        nonlocal spent
        pending: deque[Future[Any]] = deque()
        for job in jobs:
            if size == 1 or spent < PATIENCE:
                start, answer = time.perf_counter(), job()
                spent += time.perf_counter() - start
                yield answer
                continue
            pending.append(pool.submit(job))
            while pending and (pending[0].done() or len(pending) > 4 * size):
                yield answer_of(pending.popleft())
        yield from map(answer_of, pending)

    with Pool(size) as pool:
        yield spread


def answer_of(future: Future[_T]) -> _T:
    """Wait for it, in a way that Ctrl-C can end."""
    while not wait([future], POLL).done:
        pass
    return future.result()


def _listen(pipe: IO[bytes], requests: "queue.SimpleQueue[Any]") -> None:
    """Queue the requests until the pipe closes, which it does however the parent ends."""
    try:
        while True:
            requests.put(pickle.load(pipe))
    finally:
        os._exit(1)


def _reported(error: Exception) -> Exception:
    """A child's error, as one that can be pickled and that says whose fault it is."""
    if is_disk_full(error):
        return InputError(NO_SCRATCH)
    if isinstance(error, InputError):
        return InputError(str(error))
    if is_out_of_memory(error):
        return InputError(OUT_OF_MEMORY)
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
        except Exception as error:
            answer = _reported(error)
        pickle.dump(answer, outgoing)
        outgoing.flush()


if __name__ == "__main__":
    _serve()
