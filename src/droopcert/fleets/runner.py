"""Runs the tasks of a fleet in parallel, and saves each result as it comes."""

from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

from droopcert.core.errors import OUT_OF_MEMORY, InputError, InternalError, counted, is_disk_full
from droopcert.fleets import cache
from droopcert.fleets.cluster import Cluster, ClusterLost
from droopcert.fleets.pool import POLL, Pool, cores
from droopcert.fleets.result import SUMMARY, FeederResult, Fleet, Row
from droopcert.fleets.task import CHANGED, Perform, Task
from droopcert.io.bundled import NAMES
from droopcert.io.opendss import find_master, is_script
from droopcert.io.opendss.process import Child
from droopcert.io.tables.write import write_table


def run_fleet(
    perform: Perform,
    tasks: list[Task],
    folder: Path,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[float], None] | None,
) -> Fleet:
    """Perform each task whose result is not in the `folder`, here or on a Dask cluster."""
    with ExitStack() as stack:
        cluster = None if scheduler is None else stack.enter_context(closing(Cluster(scheduler)))
        stack.enter_context(_explaining_a_full_disk(folder))
        stack.enter_context(cache.claimed(folder))
        size = workers or max(cores(), 2 * cluster.threads if cluster else 0)
        # Unwinding ends the processes and the connection first, which frees the threads.
        threads = stack.enter_context(ThreadPoolExecutor(size))
        if cluster:
            stack.callback(cluster.close)
        pool = stack.enter_context(Pool(min(size, cores()) if cluster else size))
        stack.callback(threads.shutdown, wait=False, cancel_futures=True)
        pending = {threads.submit(_answer, perform, task, folder, pool, cluster) for task in tasks}
        rows, reused, files = {}, set(), set[str]()
        while pending:
            done, pending = wait(pending, POLL, FIRST_COMPLETED)
            for task, key, outcome in (future.result() for future in done):
                if key is None:
                    reused.add(task.name)
                else:
                    cache.save(folder / task.name, key, outcome)
                rows[task.name] = outcome.row
                files.update(task.files)
                if progress:
                    progress(len(rows) / len(tasks))
        ordered = tuple(replace(rows[task.name], feeder=task.feeder) for task in tasks)
        kept = tuple(row.feeder for row in ordered if row.name in reused)
        found = Fleet(folder, ordered, kept, tuple(sorted(files)))
        write_table(folder / SUMMARY, found.columns())
    if cluster and (undone := sum(row.reason == f"{cluster.lost}." for row in ordered)):
        raise InputError(
            f"{cluster.lost}, and run this again for the {counted(undone, 'feeder')} still to do. "
            f"The finished results are kept in {folder}."
        )
    return found


@contextmanager
def _explaining_a_full_disk(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not is_disk_full(error):
            raise
        raise InputError(
            f"{folder}: the disk is full. Free some space, and run this again. "
            "The finished results are kept."
        ) from error


def _answer(
    perform: Perform, task: Task, folder: Path, pool: Pool, cluster: Cluster | None
) -> tuple[Task, str | None, FeederResult]:
    """The task with its files, the key to save under (None if saved already), and the outcome."""
    try:
        if task.feeder.lower() not in NAMES:
            task = replace(task, model=_model_files(task.feeder, pool))
        key = cache.key_of(task)
        if row := cache.load(folder / task.name, key):
            return task, None, FeederResult(row, {})
        cache.clear(folder / task.name)
        outcome = (cluster and cluster.perform(perform, task)) or pool.call(perform, task)
        if cache.key_of(task) != key:
            raise InputError(CHANGED)
        return task, key, FeederResult(replace(outcome.row, feeder=task.feeder), outcome.outputs)
    except (InputError, OSError) as error:
        verdict, reason = "bad input", str(error)
    except MemoryError:
        verdict, reason = "bad input", OUT_OF_MEMORY
    except InternalError as error:
        verdict, reason = "error", str(error)
    except ClusterLost as error:
        verdict, reason = "error", f"{error}."
    # No inputs have the empty key, so a failure is always tried again.
    return task, "", FeederResult(Row(task.feeder, verdict, reason=reason, name=task.name), {})


def _model_files(feeder: str, pool: Pool) -> tuple[str, ...]:
    """The files of a feeder. A script is asked each time, since a redirect may lead elsewhere."""
    path = find_master(Path(feeder)) if Path(feeder).is_dir() else Path(feeder)
    return pool.call(_script_files, path) if is_script(path) else (feeder,)


def _script_files(path: Path) -> tuple[str, ...]:
    """The files that an OpenDSS script reads. Only running it tells."""
    with Child(path) as child:
        return tuple(child.receive().files)
