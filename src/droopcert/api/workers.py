"""A study's jobs on every core, once they have proved to be worth starting processes for."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from droopcert.core.errors import InputError
from droopcert.fleets.pool import Pool, cores
from droopcert.scenarios.runner import Job, Spread, Workers

PATIENCE = 2.0
"""Seconds of work that are done here first. A process takes about half as long to start."""


def worker_count(workers: object) -> int:
    if workers is not None and (type(workers) is not int or workers < 1):
        raise InputError(f"workers is {workers!r}; it must be a whole number, 1 or more.")
    return cores() if workers is None else workers


def workers_of(workers: int | None) -> Workers:
    return partial(_spreading, worker_count(workers))


@contextmanager
def _spreading(size: int) -> Iterator[Spread]:
    with ExitStack() as stack:
        # Unwinding ends the processes first, which frees the threads.
        threads = stack.enter_context(ThreadPoolExecutor(size))
        pool = stack.enter_context(Pool(size))
        stack.callback(threads.shutdown, wait=False, cancel_futures=True)
        spent = 0.0

        def spread(jobs: Iterable[Job]) -> Iterator[Any]:
            nonlocal spent
            pending: deque[Future[Any]] = deque()
            for job in jobs:
                if size == 1 or spent < PATIENCE:
                    start, answer = time.perf_counter(), job()
                    spent += time.perf_counter() - start
                    yield answer
                    continue
                pending.append(threads.submit(pool.call, job))
                while pending and (pending[0].done() or len(pending) > 4 * size):
                    yield _answer(pending.popleft())
            yield from map(_answer, pending)

        yield spread


def _answer(future: "Future[Any]") -> Any:
    while not wait([future], 0.2).done:  # On Windows, Ctrl-C cannot break a wait that has no end.
        pass
    return future.result()
