"""Many calls of one large function, on all cores or on Dask. Each process gets it only once."""

import pickle
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from droopcert.core.errors import NO_SCRATCH, InputError, is_disk_full
from droopcert.core.progress import Mapper
from droopcert.fleets import pool
from droopcert.fleets.cluster import Cluster, ClusterLost

_loaded: dict[str, Callable[[Any], Any]] = {}
"""In a worker: the function of the latest run."""


@contextmanager
def sharing(workers: int | None, scheduler: str | None = None) -> Iterator[Mapper]:
    """Gives a `map`. Without a `scheduler` it starts processes only where that pays."""
    size = pool.worker_count(workers)
    if scheduler is None:
        with pool.Pool(size) as crew:
            yield partial(_on_cores, crew) if size > 1 else map
        return
    with closing(Cluster(scheduler)) as cluster:
        try:
            yield lambda work, items: cluster.map(
                partial(_call, uuid.uuid4().hex), pickle.dumps(work), items
            )
        except ClusterLost as cause:
            raise InputError(f"{cause}.") from None


def _on_cores(crew: pool.Pool, work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    start, done = time.perf_counter(), 0
    for item in items:
        spent = time.perf_counter() - start
        if spent > pool.PATIENCE and spent * (len(items) - done) > 2 * pool.PATIENCE * done:
            break
        yield work(item)
        done += 1
    else:
        return
    with tempfile.TemporaryDirectory(prefix="droopcert-", ignore_cleanup_errors=True) as folder:
        try:
            with (path := Path(folder, "work")).open("wb") as file:
                pickle.dump(work, file, pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            raise InputError(NO_SCRATCH if is_disk_full(error) else str(error)) from None
        futures = [crew.submit(_call, folder, path, item) for item in items[done:]]
        yield from map(pool.answer_of, futures)


def _call(run: str, work: bytes | Path, item: object) -> Any:
    if (function := _loaded.get(run)) is None:
        _loaded.clear()
        function = pickle.loads(work if isinstance(work, bytes) else work.read_bytes())
        _loaded[run] = function
    return function(item)
