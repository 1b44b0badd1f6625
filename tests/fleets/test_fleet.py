"""Fleets: the same answers as one study at a time, whatever fails on the way."""

import json
import math
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path

import pandas as pd
import psutil
import pytest
from matplotlib.figure import Figure
from one_feeder import OneFeeder

import droopcert as dc
from droopcert.fleets.pool import Pool

fleets = import_module("droopcert.api.fleet")
OPTIONS = {"margin": math.radians(100), "islanded": True, "profile": "day.csv"}
PATIENCE = 300  # Seconds. Only a test that fails waits so long.
FEEDERS = ["*/model/Master.dss", "one.m"]

# Loaded by every Python that has its folder on the path. It acts when a file is opened.
HOOK = """
import os, sys, time

def opened(event, arguments):
    if event != "open" or not isinstance(arguments[0], (str, os.PathLike)):
        return
    name = os.path.abspath(arguments[0])
    if name.endswith((".dss", ".csv", ".m")) and "OPENED" in os.environ:
        log = os.open(os.environ["OPENED"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        os.write(log, f"{name}\\n".encode())
        os.close(log)
    if sys.orig_argv[-1].endswith("fleets.pool"):
        if name.endswith("crash.csv"):
            os._exit(9)
        if name.endswith("fault.csv"):
            raise ZeroDivisionError("a fault")
        if name.endswith("edited.csv") and arguments[1] == "r":
            os.write(os.open(name, os.O_WRONLY | os.O_APPEND), b"\\n")
        if name.endswith("endless.csv"):
            time.sleep(3600)
        if name.endswith("one.m") and os.path.exists(trap := os.environ.get("TRAP", "")):
            os.rename(trap, f"{trap}-sprung-{os.getpid()}")
            time.sleep(3600)

sys.addaudithook(opened)
"""


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


def until(condition):
    end = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < end, "waited in vain"
        time.sleep(0.1)
    return found


def on_path(folder):
    """A search path with this folder, and with the droopcert that is being tested."""
    return os.pathsep.join([folder, str(Path(dc.__file__).parents[1])])


def trapped(folder):
    """The process that is the first to open one.m after the file "trap" was made. It hangs."""
    (sprung,) = until(lambda: list(folder.glob("trap-sprung-*")))
    return psutil.Process(int(sprung.name.rpartition("-")[2]))


def assert_same_files(found, local):
    for row in found.rows:
        assert contents(found.folder / row.name) == contents(local.folder / row.name)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("fleet").resolve()


@pytest.fixture(scope="module")
def hook(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hook")
    write(folder / "sitecustomize.py", HOOK)
    return str(folder)


@pytest.fixture(scope="module")
def local(home):
    """Three scripts of one name, which redirect into parent folders, and a MATPOWER case."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(home)
        for seed, name in enumerate("abc"):
            Path(name, "model").mkdir(parents=True)
            OneFeeder(6, seed).dss(Path(name))
            Path(name, "Master.dss").rename(Path(name, "circuit.dss"))
            write(f"{name}/model/Master.dss", "Redirect ..\\CIRCUIT.dss\nRedirect ../../shapes\n")
        shape = "New Loadshape.s npts=2 interval=1 mult=(file=shape.csv)"
        write("shapes.dss", f"{shape}\nBatchEdit Load..* daily=s\n")
        write("shape.csv", "0.5\n1.2\n")
        write("day.csv", "time,load\nnight,0.3\nnoon,1\nevening,1.4\n")
        OneFeeder(7).matpower(Path())
        return dc.fleet(FEEDERS, "local", **OPTIONS)


@pytest.fixture(autouse=True)
def _at_home(home, local, monkeypatch):
    monkeypatch.chdir(home)


@pytest.mark.slow
def test_each_row_is_that_feeders_own_study(local, tmp_path):
    assert local.certified
    assert len({row.name for row in local.rows}) == 4
    for row in local.rows[1::2]:
        alone = dc.study(dc.read(row.feeder, islanded=True), OPTIONS["margin"], profile="day.csv")
        assert (row.settings, row.scenarios, row.margin_deg) == ("designed", 3, 100)
        assert row.norm == pytest.approx(alone.result.norm, rel=1e-8)
        assert row.worst_scenario == alone.labels[alone.margins.argmin()]
        saved = pd.read_csv(local.folder / row.name / "settings.csv")
        assert list(saved.damping) == pytest.approx(alone.result.damping, rel=1e-8)
        assert dc.verify(local.folder / row.name / "proof.json").holds
    assert local.to_frame()["feeder"].tolist()[::3] == [str(Path("a/model/Master.dss")), "one.m"]


@pytest.mark.slow
def test_only_what_changed_or_was_damaged_is_redone(local, tmp_path, monkeypatch):
    shutil.copytree("local", results := tmp_path / "results")
    a, _, c, m = (row.feeder for row in local.rows)
    folders = [results / row.name for row in local.rows]

    def reused(feeders=FEEDERS, **changes):
        return dc.fleet(feeders, results, workers=1, **OPTIONS | changes).reused

    os.utime("a/circuit.dss")
    text = Path("b/circuit.dss").read_text("utf-8")
    write("b/circuit.dss", text + "! A remark\n")
    write(folders[2] / "settings.csv", "bus,damping\n")
    record = json.loads((folders[3] / "record.json").read_bytes())
    record["row"]["margin_deg"] = 170
    write(folders[3] / "record.json", json.dumps(record))
    try:
        assert reused() == (a,)
    finally:
        write("b/circuit.dss", text)
    for folder in folders[2:]:
        assert contents(folder) == contents(local.folder / folder.name)

    # The rest need not be studied to show that they would be.
    monkeypatch.setitem(fleets._COMMANDS, "study", (None, fleets._COMMANDS["study"][1]))
    for name, feeder in (("shape.csv", a), ("day.csv", m)):
        text = Path(name).read_text("utf-8")
        write(name, text + "\n")
        try:
            assert not reused(feeder)
        finally:
            write(name, text)
    assert not reused(c, rate=2)
    assert [path.name for path in folders[2].iterdir()] == ["record.json"]
    shutil.copytree("local", results, dirs_exist_ok=True)
    assert reused(m)
    monkeypatch.setattr("droopcert.fleets.cache.version", lambda _: "99")
    assert not reused(m)


@pytest.mark.slow
def test_a_bad_feeder_is_a_row_with_its_cause(hook, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(hook)
    names = ["crash", "fault", "edited", "word", "weak", "good"]
    for name in names:
        write(f"{name}.csv", f"from,to,g,b\n1,2,2,{'many' if name == 'word' else 1}\n")
        write(f"{name} units.csv", f"bus,damping\n1,{0.01 if name == 'weak' else 9}\n2,9\n")
    feeders = [*(f"{name}.csv" for name in names), "*.dss", "./good.csv"]
    found = dc.fleet(feeders, "results", margin=2, inverters="{stem} units.csv", workers=1)
    expected = [
        ("error", "ended with status 9"),
        ("error", "ZeroDivisionError"),
        ("bad input", "changed while it was studied"),
        ("bad input", "word.csv, row 2"),
        ("not certified", "damping is too low"),
        ("certified", ""),
        ("bad input", "*.dss: no such file"),
    ]
    for row, (verdict, cause) in zip(found.rows, expected, strict=True):
        assert row.verdict == verdict
        assert cause in row.reason
        assert (found.folder / row.name / "settings.csv").exists() == (verdict == "certified")
    assert found.rows[5].settings == "checked"
    assert not found.certified
    ax = found.plot(Figure().add_subplot())
    assert [text.get_text() for text in ax.texts][-3:-1] == ["not certified", "bad input"]
    assert [bar.get_width() for bar in ax.patches] == [0] * 6 + [pytest.approx(9 * math.sqrt(2))]
    assert ax.get_yticklabels()[-1].get_text() == "good.csv"


@pytest.mark.parametrize(
    ("feeders", "options", "words"),
    [
        ([], {}, "no feeder"),
        ([3], {}, "a path, a wildcard"),
        ("one.m", {"workers": 0}, "workers is 0"),
        ("one.m", {"margins": 1}, "no option 'margins'"),
        ("one.m", {"method": "lure"}, "max-norm, eip"),
        ("one.m", {"tau": [1, 2]}, "one value"),
        ("one.m", {"profile": "none.csv"}, "none.csv: no such file"),
        ("one.m", {"inverters": "local/{name}/settings.csv"}, "would replace it"),
        ("local/summary.csv", {}, "would replace it"),
        ("one.m", {"scheduler": ""}, "must be an address"),
    ],
)
def test_what_is_wrong_for_all_is_refused_before_anything_is_touched(feeders, options, words):
    before = contents("local")
    with pytest.raises(dc.InputError, match=words):
        dc.fleet(feeders, "local", margin=1, **options)
    assert contents("local") == before


@pytest.mark.slow
@pytest.mark.parametrize("how", ["kill", "interrupt"])
def test_a_stopped_run_leaves_no_process_and_resumes(local, hook, tmp_path, how):
    if how == "interrupt" and os.name == "nt":
        pytest.skip("Ctrl-C cannot be sent to one process")
    feeders, results = [local.rows[0].feeder, "one.m"], tmp_path / "results"
    # A script with no __main__ guard. Tests may run with Ctrl-C ignored, which it would inherit.
    write(
        script := tmp_path / "script.py",
        "import signal, droopcert\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"droopcert.fleet({feeders!r}, {str(results)!r}, workers=1, **{OPTIONS!r})",
    )
    own = {"PYTHONPATH": on_path(hook), "TRAP": str(tmp_path / "trap"), "TMPDIR": str(tmp_path)}
    write(own["TRAP"], "")
    with psutil.Popen([sys.executable, script], env=os.environ | own) as run, ExitStack() as stack:
        stack.callback(lambda: run.poll() is None and run.kill())
        trapped(tmp_path)
        until(lambda: any(results.glob("*/record.json")))
        children = run.children(recursive=True)
        run.kill() if how == "kill" else run.send_signal(signal.SIGINT)
        assert run.wait(PATIENCE)
    assert children
    until(lambda: not any(map(alive, children)))
    assert len(list(results.rglob("record.json"))) == 1
    if how == "interrupt":
        assert not any(tmp_path.glob("droopcert-*"))
        return
    resumed = dc.fleet(feeders, results, workers=1, **OPTIONS)
    assert (resumed.rows, resumed.reused) == (local.rows[::3], (feeders[0],))
    assert_same_files(resumed, local)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.fixture
def cluster(hook, tmp_path, monkeypatch):
    """A scheduler's address and its two workers, which log the files that they open."""
    own = {"PYTHONPATH": on_path(hook), "OPENED": str(tmp_path / "opened"), "TMPDIR": str(tmp_path)}
    own["TRAP"] = str(tmp_path / "trap")
    # The workers' own timers would only burn processor time.
    own["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
    own["DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL"] = "500ms"
    monkeypatch.setattr("droopcert.fleets.cluster.PATIENCE", PATIENCE)
    shared = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file s"
    worker = "worker --no-nanny --nthreads 1"
    with ExitStack() as stack:
        started = []
        for line in ("scheduler --port 0", worker, worker):
            command = [sys.executable, "-m", "dask", *line.split(), *shared.split()]
            process = subprocess.Popen(command, cwd=tmp_path, env=os.environ | own)
            started.append(stack.enter_context(process))
            stack.callback(process.kill)
        until(lambda: (tmp_path / "s").exists() and (tmp_path / "s").read_bytes().endswith(b"}"))
        address = json.loads((tmp_path / "s").read_bytes())["address"]
        distributed = import_module("distributed")
        with distributed.Client(address, timeout=PATIENCE, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=PATIENCE)
        yield address, started[1:]


@pytest.mark.slow
def test_a_cluster_gives_the_local_results(local, cluster, home, tmp_path, monkeypatch):
    address, workers = cluster

    def remote(feeders, folder, **changes):
        return dc.fleet(feeders, tmp_path / folder, scheduler=address, **OPTIONS | changes)

    def only_to_list_files(pool, function, *arguments):
        assert function is not fleets.perform, "it was studied here"
        return pool.submit(function, *arguments).result()

    def kill_the_trapped_worker():
        parents = {parent.pid for parent in trapped(tmp_path).parents()}
        (worker,) = (worker for worker in workers if worker.pid in parents)
        worker.kill()
        worker.wait()

    with monkeypatch.context() as patch:
        patch.setattr(Pool, "call", only_to_list_files)
        whole = remote(local.rows[1].feeder, "whole")
        assert whole.rows == local.rows[1:2]
        assert_same_files(whole, local)
        (shaped,) = remote("a/model/Master.dss", "shaped", profile="model").rows

        write(tmp_path / "trap", "")
        with ThreadPoolExecutor(1) as thread:
            killed = thread.submit(kill_the_trapped_worker)
            wounded = remote([local.rows[0].feeder, "one.m"], "wounded")
        killed.result()
        assert wounded.rows == local.rows[::3]
        assert_same_files(wounded, local)
        assert sum(worker.poll() is None for worker in workers) == 1
    alone = dc.study(dc.read(shaped.feeder, islanded=True), OPTIONS["margin"], profile="model")
    assert shaped.scenarios == len(alone.labels)
    assert shaped.norm == pytest.approx(alone.result.norm, rel=1e-8)
    opened = [Path(line) for line in (tmp_path / "opened").read_text("utf-8").splitlines()]
    assert {"circuit.dss", "shape.csv", "day.csv", "one.m"} <= {path.name for path in opened}
    assert not any(path.is_relative_to(home) for path in opened)

    def interrupt(_):
        (survivor,) = (psutil.Process(worker.pid) for worker in workers if worker.poll() is None)
        busy.extend(until(survivor.children))
        raise KeyboardInterrupt

    busy = []
    write(tmp_path / "endless.csv", "")
    with pytest.raises(KeyboardInterrupt):
        remote(["gone.m", tmp_path / "endless.csv"], "stopped", progress=interrupt)
    until(lambda: not any(map(alive, busy)))

    # A worker's own file at an absolute path might be any other, so this one is studied here.
    write(tmp_path / "fixed.dss", f'Redirect "{home / "a/model/Master.dss"}"\n')
    assert remote(tmp_path / "fixed.dss", "fixed").rows[0].norm == local.rows[0].norm


def test_an_unreachable_scheduler_is_bad_input(tmp_path, monkeypatch):
    monkeypatch.setattr("droopcert.fleets.cluster.PATIENCE", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(dc.InputError, match="no Dask scheduler answers"):
            dc.fleet("one.m", tmp_path / "results", margin=1, scheduler=address)
    assert not (tmp_path / "results").exists()
