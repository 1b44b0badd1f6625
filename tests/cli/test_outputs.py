"""The table of `check`, and outputs that meet a full disk."""

import os
import subprocess
import sys

import pandas as pd
import pytest
from commands import run

CHECK = "check five-bus --damping 50 --tau 5"
linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs /dev/full and ulimit")


def started(line, folder, *, largest_file=None, **streams):
    """The command in a process of its own, in which no file may grow beyond `largest_file`."""
    code = "from droopcert.cli import main\nmain()"
    if largest_file is not None:
        code = f"import resource as r\nr.setrlimit(r.RLIMIT_FSIZE, [{largest_file}] * 2)\n{code}"
    return subprocess.run(
        [sys.executable, "-B", "-c", code, *line.split()],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder)},
        text=True,
        check=False,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
    )


def assert_plain(ended, said):
    assert (ended.returncode, ended.stderr.count("\n")) == (2, 1), ended.stderr
    assert said in ended.stderr


def test_check_writes_each_buss_step_even_if_the_wanted_one_is_not_proved(tmp_path):
    ran = run(f"{CHECK} --model full --step-kw 1e6 --json --out", out := tmp_path / "steps.csv")
    written = pd.read_csv(out, dtype={"bus": str})
    assert ran.status == 1
    assert dict(zip(written.bus, written.kw, strict=True)) == {
        step["bus"]: step["kw"] for step in ran.json["steps"]
    }


def test_check_writes_the_angle_models_table_only_if_it_is_certified(tmp_path):
    assert run(f"{CHECK} --out", out := tmp_path / "rows.xlsx").status == 0
    assert pd.read_excel(out).damping.tolist() == [50] * 5
    ran = run("check five-bus --damping 1e-6 --margin 170 --out", other := tmp_path / "no.csv")
    assert (ran.status, other.exists()) == (1, False)


@pytest.mark.slow
@linux
@pytest.mark.parametrize(
    ("line", "size"), [(CHECK, 3000), (CHECK, 500), ("simulate five-bus --damping 50", 3000)]
)
def test_no_room_for_a_workbook(tmp_path, line, size):
    ended = started(f"{line} --json --out a.xlsx", tmp_path, largest_file=size)
    assert_plain(ended, "is full")
    assert "a.xlsx: cannot be written" in ended.stdout
    assert not any(tmp_path.iterdir())


@linux
def test_no_room_for_the_engines_temporary_folder(tmp_path):
    (tmp_path / "a.dss").write_text("New Circuit.a\nNew Line.b bus1=sourcebus bus2=b", "utf-8")
    assert_plain(started("info a.dss", tmp_path, largest_file=0), "temporary files is full")


@pytest.mark.slow
@linux
@pytest.mark.parametrize("line", [CHECK, f"{CHECK} --json", "check nothing --json", "--help"])
def test_no_room_for_standard_output(tmp_path, line):
    with open("/dev/full", "w", encoding="utf-8") as full:  # noqa: PTH123
        assert_plain(started(line, tmp_path, stdout=full), "droopcert: ")


@pytest.mark.slow
@linux
def test_a_reader_that_leaves_early_does_not_change_the_exit_status(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    ended = started(CHECK, tmp_path, stdout=writer)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (0, "")
