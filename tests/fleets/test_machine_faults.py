"""Too little memory or disk, a folder in use, a killed worker, and a cluster that goes away."""

import csv
import errno
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from commands import run

import droopcert as dc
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


@pytest.mark.slow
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


@pytest.fixture
def feeders(tmp_path):
    ring = Path(dc.__file__).parent / "io/cases/five-bus/lines.csv"
    return [shutil.copy(ring, tmp_path / f"{name}.csv") for name in "abc"]


def study(feeders):
    results = feeders[0].parent / "out"
    return run("study --margin 60 --workers 1 --json --results", results, *feeders)


def assert_resumes(feeders, reused):
    again = study(feeders)
    assert again.status == 0
    assert [row["reused"] for row in again.json["feeders"]] == reused


def in_each_worker(tmp_path, monkeypatch, condition, action):
    """Have new processes act when they open a file whose `name` meets the condition."""
    (folder := tmp_path / "hook").mkdir()
    (folder / "sitecustomize.py").write_text(
        "import errno, os, sys\n"
        "def opened(event, arguments):\n"
        f"    if event == 'open' and (name := str(arguments[0])) and {condition}: {action}\n"
        "sys.addaudithook(opened)\n",
        encoding="utf-8",
    )
    monkeypatch.syspath_prepend(folder)


@pytest.mark.slow
def test_a_full_disk_stops_a_fleet_with_its_results(feeders, monkeypatch):
    write = Path.write_bytes

    def until_full(path, data):
        if path.parent.name.split("-")[-2] == "b":
            write(path, data[:10])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(path, data)

    assert study(feeders[:1]).status == 0
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", until_full)
        ran = study(feeders[:2])
    assert (ran.status, ran.err.count("\n")) == (2, 1)
    assert "out: the disk is full. Free some space" in ran.err
    assert not any(feeders[0].parent.glob("out/*-b-*/*"))
    assert_resumes(feeders[:2], [True, False])


@pytest.mark.parametrize("where", ["here", "worker"])
def test_no_room_for_temporary_files_is_no_fault_of_the_program(
    feeders, tmp_path, monkeypatch, where
):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if where == "here":
        monkeypatch.setattr(tempfile, "mkdtemp", full)
    else:
        scratch = "name.startswith(os.environ['TMPDIR']) and name.endswith('.csv')"
        in_each_worker(tmp_path, monkeypatch, scratch, "raise OSError(errno.ENOSPC, 'full')")
    ran = study(feeders[:1])
    assert ran.status == 2
    assert "the disk for temporary files is full" in ran.json["feeders"][0]["reason"]


@pytest.mark.slow
def test_a_results_folder_in_use_is_refused_and_left_alone(feeders, tmp_path):
    second = []
    first = dc.fleet(
        feeders[:1],
        tmp_path / "out",
        margin=1,
        workers=1,
        progress=lambda _: second.append(study(feeders[:1])),
    )
    assert (second[0].status, second[0].err.count("\n")) == (2, 1)
    assert "another run is using this results folder" in second[0].err
    assert first.certified
    assert dc.fleet(feeders[:1], tmp_path / "out", margin=1, workers=1).reused


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="a killed process has no status of its own")
def test_a_killed_worker_stops_its_own_feeder_only(feeders, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        in_each_worker(tmp_path, patch, "name.endswith('/b.csv')", "os.kill(os.getpid(), 9)")
        ran = study(feeders)
    rows = ran.json["feeders"]
    assert ran.status == 2
    assert [row["verdict"] for row in rows] == ["certified", "bad input", "certified"]
    assert "a worker process was killed" in rows[1]["reason"]
    assert_resumes(feeders, [True, False, True])


@pytest.mark.skipif(os.name == "nt", reason="a killed process has no status of its own")
def test_a_killed_worker_of_one_study_is_no_fault_of_the_program(tmp_path, monkeypatch):
    monkeypatch.setattr("droopcert.fleets.pool.PATIENCE", 0.0)
    monkeypatch.setattr("droopcert.fleets.pool.cores", lambda: 2)
    in_each_worker(tmp_path, monkeypatch, "'numpy' in name", "os.kill(os.getpid(), 15)")
    ran = run("study five-bus --margin 60 --outages")
    assert (ran.status, ran.err.count("\n")) == (2, 1)
    assert "a worker process was killed" in ran.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gone", "message"), [("worker", "last Dask worker has left"), ("all", "no longer answers")]
)
def test_a_fleet_stops_with_its_results_when_the_cluster_goes(
    feeders, tmp_path, monkeypatch, gone, message
):
    from distributed import LocalCluster

    monkeypatch.setattr("droopcert.fleets.cluster.GRACE", 1.0)
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        calls = []

        def exchange(_, function, arguments):
            """The worker's own process is spared. The second feeder sees the cluster go."""
            calls.append(arguments)
            if len(calls) == 2:
                loop = cluster.loop
                loop.add_callback(
                    (cluster.workers[0] if gone == "worker" else cluster.scheduler).close
                )
                until(lambda: not cluster.scheduler.workers)
            return function(*arguments)

        monkeypatch.setattr(Pool, "_exchange", exchange)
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
