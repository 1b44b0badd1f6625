"""A script cannot reach outside the engine, and the engine's process never outlives its use."""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from opendss_scripts import CLEAN, assert_same, noted, read, voltages, write

from droopcert import InputError
from droopcert.io import opendss
from droopcert.io.opendss import process


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Where the engine's scratch folders go."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


def test_a_script_writes_nothing(tmp_path, scratch, monkeypatch):
    model, work = tmp_path / "model", tmp_path / "work"
    kept = write(work / "kept.csv", "mine")
    quiet = f"""{CLEAN}
New Loadshape.s npts=2 mult=[1 2]
New Generator.g bus1=end kv=12.47 kw=10
New EnergyMeter.m Line.one 1
New Monitor.m Line.one 1
"""
    quiet = quiet.replace("Circuit.small", "Circuit.../../model/small")
    noisy = f"""
Set DataPath="{work}" Editor="{sys.executable}" ShowExport=yes
set dem=yes DIVerbose=yes tracec=yes log=yes recorder=yes querylog=yes casename="{work}/case"
Loadshape.s.action=dblsave
edit Loadshape.s act=[s]
var @how=sngsave
~ stddev=1 action=@how
select Generator.g
more dutystart=0 yes
BatchEdit Generator..* 'debug'={{yes}}
Solve
EnergyMeter.m.action=save action=zonedump
Monitor.m.action=save
Export voltages "{kept}"
ex currents ({kept})
"Save" circuit dir="{model}"
sa circuit
Show voltages
Dump debug
FileEdit "{kept}"
AlignFile "{kept}"
CvrtLoadshapes
Solve mode=harmonics
Solve mode=yearly number=2
Distribute kw=100 file="{kept}"
CloseDI
"""
    expected = voltages(read(model, quiet))
    master = write(model / "Master.dss", quiet + noisy)
    before = contents(tmp_path)
    monkeypatch.chdir(work)
    with process.Child(master) as child:
        child.receive()
        assert len(list(scratch.iterdir())) == 1
    feeder = opendss.read_feeder(master)
    assert contents(tmp_path) == before
    assert Path.cwd() == work
    assert_same(voltages(feeder), expected)
    skipped = {"export", "save", "set editor", "generator.debugtrace", "loadshape.action"}
    assert skipped < set(noted(feeder, "left out", "were not run"))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("dos echo hello", '"doscmd" is not run'),
        ("NewActor", '"newactor" is not run'),
        ("New Generator.g bus1=end userm=model.dll", "native library"),
        ("New Storage.s bus1=end class=1 model.dll", "native library"),
    ],
)
def test_what_cannot_be_honoured_is_refused(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"line 10: .*{re.escape(cause)}"):
        read(tmp_path, CLEAN + line)


@pytest.mark.slow
def test_run_scripts_leave_the_corpus_alone(corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = contents(corpus / "feeders")
    scripts = sorted((corpus / "feeders").rglob("Run_*"))
    assert scripts
    for script in scripts:
        assert "show" in noted(opendss.read_feeder(script), "left out", "were not run")
    assert contents(corpus / "feeders") == before
    assert not contents(tmp_path)


def test_time_limit_and_crash(tmp_path, scratch, monkeypatch):
    master = write(tmp_path / "Master.dss", CLEAN)
    with process.Child(master) as child:
        child._process.kill()
        with pytest.raises(InputError, match=r"Master\.dss: the OpenDSS engine crashed"):
            child.receive()
    monkeypatch.setattr(process, "TIME_LIMIT", 0.001)
    with pytest.raises(InputError, match="did not finish"):
        opendss.read_feeder(master)
    assert not contents(scratch)


def test_an_accent_in_the_temporary_folder(tmp_path, monkeypatch):
    (tmp_path / "été").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "été"))
    monkeypatch.setenv("LC_ALL", "C")
    assert read(tmp_path / "à part", CLEAN).bus_names[:3] == ("head", "mid", "end")


def test_launch_is_used_once(tmp_path, scratch):
    master = write(tmp_path / "Master.dss", CLEAN)
    for other in (tmp_path / "absent.dss", tmp_path, Path("ieee123")):
        opendss.launch(other)
    assert not contents(scratch)
    opendss.launch(master)
    assert len(list(scratch.iterdir())) == 1
    assert opendss.read_feeder(master).bus_names[:3] == ("head", "mid", "end")
    assert not contents(scratch)


def run_python(tmp_path, code):
    write(tmp_path / "Master.dss", CLEAN)
    start = "import os, sys, pathlib\nfrom droopcert.io import opendss\n"
    script = write(tmp_path / "use.py", f"{start}path = pathlib.Path('Master.dss')\n{code}")
    return subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, timeout=120)


def test_a_script_with_no_main_guard(tmp_path):
    code = """
import multiprocessing
multiprocessing.current_process().daemon = True
opendss.launch(path)
assert "numpy" not in sys.modules
print(len(opendss.read_feeder(path).bus_names))
"""
    done = run_python(tmp_path, code)
    assert (done.stdout.strip(), done.stderr) == (b"4", b"")


@pytest.mark.parametrize("ending", ["raise KeyboardInterrupt", "os._exit(1)"])
def test_an_unused_child_ends_with_its_parent(tmp_path, scratch, ending):
    run_python(tmp_path, f"opendss.launch(path)\nassert os.listdir({str(scratch)!r})\n{ending}")
    # Removing its folder is the last thing that an orphan does.
    deadline = time.monotonic() + 60
    while list(scratch.iterdir()) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not contents(scratch)
