"""Ordinary files give the clean file's result, and bad ones a message that names the cause."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from opendss_scripts import (
    BASES,
    CLEAN,
    HEAD,
    LINES,
    LOADS,
    assert_same,
    noted,
    read,
    voltages,
    write,
)

from droopcert import InputError
from droopcert.io import opendss
from droopcert.io.opendss import files, syntax
from droopcert.io.read import read_feeder


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return voltages(read(tmp_path_factory.mktemp("clean"), CLEAN))


def test_windows_paths(tmp_path, clean):
    folder = tmp_path / "Réseau de l'été (v2)"
    lines = write(folder / "Sub Folder" / "Lines.DSS", LINES + "Redirect ..\\LOADS\n")
    loads = write(folder / "loads.dss", LOADS)
    (folder / "LOADS").mkdir()
    xy = write(folder / "Sub Folder" / "coordonnées.csv", "Head, 1, 2\r\nEND, 3, 4\r\n", "utf-16")
    script = f'Redirect "sub folder\\lines.dss"\n{BASES}BusCoords (SUB FOLDER/Coordonnées.CSV)'
    feeder = read(folder, HEAD + script)
    assert_same(voltages(feeder), clean)
    assert feeder.files == tuple(map(str, (folder / "Master.dss", lines, loads, xy)))
    np.testing.assert_equal(feeder.coordinates[:3], [[1, 2], [np.nan, np.nan], [3, 4]])


def test_compile_moves_the_folder_and_redirect_does_not(tmp_path, clean):
    write(tmp_path / "a" / "head.dss", HEAD)
    write(tmp_path / "a" / "b" / "lines.dss", LINES)
    write(tmp_path / "a" / "c" / "loads.dss", LOADS)
    write(tmp_path / "bases.dss", BASES)
    script = "compile a/head\nredirect b/lines\ncd c\nredirect loads\nset datapath=..\\..\n"
    assert_same(voltages(read(tmp_path, script + "redirect bases")), clean)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-16"])
def test_accented_bus_names(tmp_path, clean, encoding):
    feeder = read(tmp_path, CLEAN.replace("=mid.", "=ÉGLISE.").replace("mid", "église"), encoding)
    assert_same(voltages(feeder), {k.replace("mid", "église"): v for k, v in clean.items()})


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings(tmp_path, encoding):
    path = write(tmp_path / "a.dss", "New é\r\n~ a\0\rb\x1a", encoding)
    assert files.read_text(path) == "New é\n~ a \nb"


def test_every_spelling_of_the_language(tmp_path, clean):
    script = """\
/* New Load.ghost bus1=mid kw=5000
New Load.ghost2 bus1=mid kw=5000 */
var @kv=12.47 @far=end @name=two
cle
new object=circuit.small  // the source follows
~ head @kv 1.02
m R1 = 0.1, X1 = {0.9}  r0='0.3' x0="2"!no space
New Linecode.wire nph=3 r1=(0.6 2 /) x1=0.6 r0=0.7 x0=1.8 c1=10 c0=4 units=km
New "Line.one" head mid wire 2 un=km
New Line.@name bus1=mid bus2=@far.1.2.3 linec=wire len=9 units=km
Line.two.length=3
New Load.big bus1=end kv=@kv kw=1
kw=900 kvar=300
New Load.small 1 mid.2 7.2 1
BatchEdit Load.sm.* kw=200 kvar=50
set voltageb=[@kv, 0.48
calcv
"""
    assert_same(voltages(read(tmp_path, script)), clean)


@pytest.mark.slow
@given(st.text(" \t,=!/()[]{}\"'ab1.", max_size=25))
def test_words_split_as_in_the_engine(line):
    from opendssdirect import Parser

    Parser.CmdString(line)
    for name, value in syntax.pairs(line.strip()):
        assert (syntax.bare(name), syntax.bare(value).strip()) == (
            Parser.NextParam(),
            Parser.StrValue().strip(),
        )
    Parser.NextParam()
    assert not Parser.StrValue().strip()


def test_a_mode_left_set_and_low_limits(tmp_path, clean):
    script = """\
New Loadshape.low npts=2 interval=1 mult=[0.1 0.2]
BatchEdit Load..* daily=low
Set maxiterations=1 mode=daily controlmode=time number=2
Solve
BusCoords nowhere.csv
"""
    feeder = read(tmp_path, CLEAN + script)
    assert_same(voltages(feeder), clean)
    assert noted(feeder, "assumed", "reset to snapshot") == ("daily",)
    assert noted(feeder, "assumed", "iteration limits") == ()
    assert noted(feeder, "warning", "nowhere.csv") == ("Master.dss, line 14",)


def test_frequency_does_not_leak_between_reads(tmp_path, clean, monkeypatch):
    assert read(tmp_path, "Set DefaultBaseFrequency=50\n" + CLEAN).frequency == 50
    monkeypatch.setenv("DSS_BASE_FREQUENCY", "50")
    feeder = read(tmp_path, CLEAN)
    assert feeder.frequency == 60
    assert_same(voltages(feeder), clean)


def test_no_voltage_bases(tmp_path, clean):
    feeder = read(tmp_path, HEAD + LINES + LOADS)
    assert_same(voltages(feeder), clean)
    assert np.isnan(feeder.nominal).all()
    assert noted(feeder, "warning", "no voltage bases") == ()


def test_a_folder_gets_its_one_master(tmp_path):
    write(tmp_path / "Run.dss", "Compile model/Feeder.DSS\n! New Circuit.old")
    (tmp_path / "hydrology.dss").write_bytes(b"ZDSS" + bytes(100))
    with pytest.raises(InputError, match="defines a circuit"):
        opendss.find_master(tmp_path)
    master = write(tmp_path / "model" / "Feeder.DSS", CLEAN, "utf-16")
    assert opendss.find_master(tmp_path) == master
    write(tmp_path / "model" / "Other.dss", "new object=circuit.b")
    with pytest.raises(InputError, match=r"2 files .*Feeder\.DSS, .*Other\.dss"):
        opendss.find_master(tmp_path)
    top = write(tmp_path / "Top.dss", CLEAN)
    assert opendss.find_master(tmp_path) == top


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("New Line.x bus1=a bus2=b linecode=absent", '"absent" not found'),
        ("New Line.x length=far", "far"),
        ("New Line.x lenght=3", '"lenght" is not a property of a line'),
        ("New Load.big kw=3", "Duplicate"),
        ("Nwe Line.x", '"Nwe" is not a command'),
        ("Load.bgi.kw=3", '"bgi" not found'),
        ("Open Line.three 1", "not found"),
        ("Load.big.kw=@peak", '"@peak"'),
        ("New Circuit.second", "a second circuit"),
        ("Redirect absent.dss", 'no file "absent.dss"'),
        ("New Loadshape.s mult=(file=absent.csv)", 'no file "absent.csv"'),
        ("Redirect MASTER.dss", "in a loop"),
    ],
)
def test_errors_name_the_file_and_line(tmp_path, line, cause):
    write(tmp_path / "extra.dss", f"! first\n\n{line}\n")
    with pytest.raises(InputError, match=rf"extra\.dss, line 3: .*{re.escape(cause)}"):
        read(tmp_path, CLEAN + "Redirect extra.dss")


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("! nothing\n", "no circuit"),
        ("\x01\0\0\0\0\0\0\0" * 50, "not a text file"),
        (CLEAN + "Load.big.kw=9e4 vminpu=0 vlowpu=0", "does not converge"),
        (CLEAN + "Vsource.source.frequency=50", "no voltage at 60 Hz"),
        (CLEAN + "Set CktModel=Positive", "one phase stand for three"),
        (CLEAN + "Open Load.big 1 2", "Load.big is partly open"),
        (CLEAN + "New VSConverter.c bus1=end", "VSConverter.c: this kind"),
        (CLEAN + "New Capacitor.c end kvar=9000 kv=12.47\n"
         "New CapControl.c element=Line.two terminal=2 capacitor=c type=voltage ptratio=60 "
         "on=125 off=126 deadtime=0", "controls do not settle"),
    ],
    ids=["empty", "binary", "diverges", "frequency", "sequence", "open", "converter", "hunting"],
)  # fmt: skip
def test_unusable_circuits(tmp_path, script, cause):
    with pytest.raises(InputError, match=rf"Master\.dss.*{cause}"):
        read(tmp_path, script)


def test_limits(tmp_path, monkeypatch):
    for depth in range(70):
        write(tmp_path / f"{depth}.dss", f"Redirect {depth + 1}.dss")
    with pytest.raises(InputError, match="over 64 deep"):
        opendss.read_feeder(tmp_path / "0.dss")
    with pytest.raises(InputError, match="no such file"):
        opendss.read_feeder(tmp_path / "absent.dss")
    monkeypatch.setattr("droopcert.io.files.LARGEST_FILE", 10)
    with pytest.raises(InputError, match="over the limit"):
        files.read_text(tmp_path / "0.dss")


@pytest.mark.parametrize(
    "lines",
    [
        "Save circuit dir=Saved\nLoad.big.kw=1\nCompile saved\\master\nRedirect ../bases.dss",
        "Save circuit\nClear\ncd small\nRedirect Master.dss",
        "Save circuit dir=.\nLoad.big.kw=1\nRedirect master.dss",
    ],
)
def test_a_script_reads_what_it_has_saved(tmp_path, clean, lines):
    bases = write(tmp_path / "bases.dss", BASES)
    feeder = read(tmp_path, CLEAN + "New EnergyMeter.m Line.one 1\nSolve\n" + lines)
    assert_same(voltages(feeder), clean, 1e-6)
    assert set(feeder.files) <= set(map(str, tmp_path.iterdir()))
    assert set(tmp_path.iterdir()) == {bases, tmp_path / "Master.dss"}


def test_distributed_generators(tmp_path):
    write(tmp_path / "pv.dss", "New Generator.stale bus1=end kw=1")
    feeder = read(tmp_path, CLEAN + "Distribute kw=110 pf=1 file=pv.dss\nRedirect pv")
    assert feeder.loads.power[feeder.loads.generator].sum() == pytest.approx(-0.11)


def test_a_file_that_a_skipped_command_would_have_written(tmp_path):
    with pytest.raises(InputError, match=r'pv\.dss.*"Distribute" was skipped'):
        read(tmp_path, CLEAN + "Distribute kw=110 how=random file=pv.dss\nRedirect pv.dss")


def test_lines_that_the_engine_passes_over_are_warned_of(tmp_path, clean):
    feeder = read(tmp_path, CLEAN + "Edit Load.bgi kw=3\nDisable Line.three\nClose Line.two 3")
    assert_same(voltages(feeder), clean)
    assert noted(feeder, "warning", "not there") == (
        'Master.dss, line 10: there is no load "bgi"',
        'Master.dss, line 11: there is no "Line.three"',
        "Master.dss, line 12: Line.two has no terminal 3",
    )


@pytest.mark.parametrize("start", ["! A feeder\n\n", "/* about\nit */\nSet Editor=none\n"])
def test_a_master_named_txt(tmp_path, clean, start):
    master = write(tmp_path / "feeder.TXT", start + CLEAN, "utf-16")
    run = write(tmp_path / "run.txt", "Compile feeder.txt")
    write(tmp_path / "readme.txt", "To begin, write\nNew Circuit.mine")
    for source in (run, tmp_path):
        assert_same(voltages(read_feeder(source)), clean)
    assert opendss.find_master(tmp_path) == master


@pytest.mark.parametrize("title", ["", "New feeder, 2024\n", "Set of lines\n", "Clear Creek\n"])
def test_a_table_named_txt_is_still_one(tmp_path, title):
    table = write(tmp_path / "lines.txt", f"{title}from,to,r,x\nnew,clear,1,2\n")
    assert read_feeder(table).bus_names == ("new", "clear")
