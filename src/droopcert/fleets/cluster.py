"""A fleet's tasks on Dask. Each carries its files, so workers need no shared disk.

Each thread of a worker studies one feeder at a time, in a process of its own, which Dask's memory
limit does not count. If a worker dies, the others take over its feeders, and a feeder that kills
several in turn is "bad input". So is a scheduler that does not answer within 5 s, or has no worker
5 s later. If the scheduler goes, or has no worker for 15 s, the run stops, and the summary has the
unfinished feeders as "error".
"""

import math
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, wait
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from droopcert.core.errors import InputError, InternalError, import_extra, is_disk_full
from droopcert.fleets.pool import Pool, WorkerKilled
from droopcert.fleets.result import FeederResult
from droopcert.fleets.task import Perform, Task

PATIENCE = 5.0
"""Seconds to wait for the scheduler, and then for its first worker."""
GRACE = 15.0
"""Seconds for which a cluster may have no worker, as while one restarts."""
_STARVED = "each worker that took it died, most likely for want of memory. Give them more."


class ClusterLost(Exception):
    """The scheduler or its last worker has gone. The argument says which."""


class Cluster:
    """A connection to a scheduler."""

    def __init__(self, address: str) -> None:
        distributed = import_extra("distributed", "dask", "A scheduler")
        if not isinstance(address, str) or not address.strip():
            raise InputError("the scheduler must be an address, such as tcp://HOST:8786.")
        try:
            self._client = distributed.Client(address, timeout=PATIENCE, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address} ({error}). "
                "Start one with `dask scheduler`, and give the address that it prints."
            ) from None
        try:
            self._client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError:
            self._client.close()
            raise InputError(
                f"the scheduler has no workers. Start some with `dask worker {address}`."
            ) from None
        self.threads = sum(self._client.nthreads().values())
        self.lost = ""
        """Why the cluster can take no more work, once that is so."""
        self._address, self._watching = address, threading.Lock()
        self._asked, self._staffed = -math.inf, time.monotonic()
        self._killed, self._closed = distributed.KilledWorker, False

    def close(self) -> None:
        """End the connection, and the wait of every thread. It may be called again."""
        # A call that overlapped the closing would wait out its whole timeout, and Ctrl-C with it.
        with self._watching:
            self._closed, self.lost = True, self.lost or "the run was stopped"
            self._client.close()

    def perform(self, perform: Perform, task: Task) -> FeederResult | None:
        """None if the worker refuses the task as bad input, which is then to be tried locally.

        That gives the message the user's own paths, and serves a script that names files by
        absolute paths, and so cannot be moved.
        """
        self._watch()
        parcel = _Parcel(perform, task)
        try:
            outcome: FeederResult = self._result(self._client.submit(parcel.perform, pure=False))
        except (WorkerKilled, InternalError, ClusterLost):
            raise
        except InputError:
            return None
        except self._killed:
            raise WorkerKilled(_STARVED) from None
        except Exception as error:
            if is_disk_full(error):
                raise InputError("the disk of a Dask worker is full. Free some space.") from None
            self._watch(now=True)
            cause = str(error).partition("\n")[0]
            raise InternalError(f"the cluster failed ({type(error).__name__}): {cause}") from None
        return outcome

    def map(self, call: Callable[..., Any], shared: bytes, items: Sequence[Any]) -> Iterator[Any]:
        """`call(shared, item)` for each item, in order. Every worker gets `shared` once."""
        try:
            (held,) = self._client.scatter([shared], broadcast=True, hash=False)
            checked = partial(_checked, version("droopcert"), call)
            futures = [self._client.submit(checked, held, item, pure=False) for item in items]
            yield from map(self._result, futures)
        except self._killed:
            raise WorkerKilled(_STARVED) from None
        except (OSError, CancelledError) as error:
            self._watch(now=True)
            raise InputError(f"the cluster lost the work ({error!r}). Run this again.") from None

    def _result(self, future: Any) -> Any:
        """Dask itself would wait for a new worker without end."""
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        while not done.wait(0.5) and not future.done():
            self._watch()
        with self._watching:
            if self._closed:
                raise ClusterLost(self.lost)
            return future.result(timeout=60 * PATIENCE)

    def _watch(self, now: bool = False) -> None:
        """Raise `ClusterLost` if it is. All threads together ask once a second."""
        with self._watching:
            if not self.lost and (now or time.monotonic() > self._asked + 1):
                self.lost, self._asked = self._trouble(), time.monotonic()
        if self.lost:
            raise ClusterLost(self.lost)

    def _trouble(self) -> str:
        try:
            if self._client.sync(self._client.scheduler.ncores, callback_timeout=4 * GRACE):
                self._staffed = time.monotonic()
        except Exception:  # Whatever a closed client or a broken connection raises.
            return f"the Dask scheduler at {self._address} no longer answers. Start it again"
        if time.monotonic() <= self._staffed + GRACE:
            return ""
        return f"the last Dask worker has left. Start some with `dask worker {self._address}`"


def _require_version(wanted: str) -> None:
    if (own := version("droopcert")) != wanted:
        raise InternalError(f"a worker has droopcert {own}. Install {wanted} there.")


def _checked(wanted: str, call: Callable[..., Any], *arguments: object) -> Any:
    _require_version(wanted)
    return call(*arguments)


class _Parcel:
    """A task and its files. Dask would search the fields of a dataclass for its own keys."""

    def __init__(self, perform: Perform, task: Task) -> None:
        self._perform, self._task, self._version = perform, task, version("droopcert")
        self._places = {name: _parts(Path(name)) for name in task.files}
        self._contents = {name: Path(name).read_bytes() for name in task.files}

    def perform(self) -> FeederResult:
        """On a worker: lay the files out as they were, so that redirects lead where they did."""
        _require_version(self._version)
        with tempfile.TemporaryDirectory(prefix="droopcert-") as root, Pool(1) as pool:
            moved = {name: Path(root, *parts) for name, parts in self._places.items()}
            for name, path in moved.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(self._contents[name])
            running = pool.submit(self._perform, self._task.moved(moved))
            while not wait([running], 0.5).done:
                if _abandoned():
                    raise InternalError("the run was stopped")
        outcome = running.result()
        said = {"reason": outcome.row.reason, "warnings": outcome.row.warnings}
        for name, path in moved.items():
            said = {key: text.replace(str(path), name) for key, text in said.items()}
        return replace(outcome, row=replace(outcome.row, **said))  # type: ignore[arg-type]


def _abandoned() -> bool:
    """Has the client gone? Dask then marks a running task, but leaves it to stop itself."""
    from distributed import get_worker

    worker = get_worker()
    return bool(worker.state.tasks[worker.get_current_task()].state == "cancelled")


def _parts(path: Path) -> tuple[str, ...]:
    """A place that any system can make below a folder of its own."""
    anchor, *rest = (path.parent.resolve() / path.name).parts
    return "".join(filter(str.isalnum, anchor)), *rest
