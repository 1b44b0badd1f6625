"""Too little memory, and a cluster that goes away."""

import csv
import errno
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from commands import run

import droopcert as dc
from droopcert.api.fleet_task import perform
from droopcert.fleets.pool import Pool


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        OSError(errno.ENOMEM, "Cannot allocate memory"),
        ImportError("_sparsetools.so: failed to map segment from shared object"),
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
    ],
)
def test_too_little_memory_is_no_fault_of_the_program(monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("droopcert.cli.job.Job.read", fail)
    ran = run("info five-bus --json")
    assert ran.status == 2
    assert "ran out of memory" in ran.json["error"]
    assert "Traceback" not in ran.err


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_a_real_shortage_gets_the_same_message(tmp_path):
    rows = "".join(f"{k},{k + 1},1,2\n" for k in range(300_000))
    (tmp_path / "long.csv").write_text(f"from,to,g,b\n{rows}", encoding="utf-8")
    program = """
import resource, psutil, droopcert, droopcert.cli
droopcert.read("five-bus")
limit = psutil.Process().memory_info().vms + 40_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
droopcert.cli.main()
"""
    command = [sys.executable, "-c", program, "info", str(tmp_path / "long.csv")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "ran out of memory" in done.stderr


def test_a_fleets_process_says_so_too():
    with Pool(1) as pool, pytest.raises(dc.InputError, match="ran out of memory"):
        pool.call(bytearray, 2**62)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gone", "message"), [("worker", "last Dask worker has left"), ("all", "no longer answers")]
)
def test_a_fleet_stops_with_its_results_when_the_cluster_goes(tmp_path, monkeypatch, gone, message):
    from distributed import LocalCluster

    ring = Path(dc.__file__).parent / "io/cases/five-bus/lines.csv"
    feeders = [shutil.copy(ring, tmp_path / f"{name}.csv") for name in "abc"]
    monkeypatch.setattr("droopcert.fleets.cluster.GRACE", 1.0)
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        calls = []

        def call(_, function, task):
            """The worker's own process is spared. The second feeder sees the cluster go."""
            calls.append(task)
            if len(calls) == 2:
                loop = cluster.loop
                loop.add_callback(
                    (cluster.workers[0] if gone == "worker" else cluster.scheduler).close
                )
                until(lambda: not cluster.scheduler.workers)
            return perform(task)

        monkeypatch.setattr(Pool, "call", call)
        with pytest.raises(dc.InputError, match=f"{message}.* 2 feeders still to do"):
            dc.fleet(
                feeders, tmp_path / "out", margin=1, workers=1, scheduler=cluster.scheduler_address
            )
    with (tmp_path / "out/summary.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["verdict"] for row in csv.DictReader(file)] == ["certified", "error", "error"]
    again = dc.fleet(feeders, tmp_path / "out", margin=1, workers=1)
    assert (again.certified, again.reused) == (True, (str(feeders[0]),))


def until(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
