"""The one table reader: files as people save them give the clean result, or a named cause."""

import codecs
import math
import re
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook, load_workbook

from droopcert import InputError
from droopcert.core.units import DEGREES, KW
from droopcert.io import files
from droopcert.io.files import read_text
from droopcert.io.tables import sheets
from droopcert.io.tables.table import Column, read_table
from droopcert.io.tables.write import write_table

COLUMNS = [
    Column("bus", required=True, text=True),
    Column("power_kw", units=KW),
    Column("angle_deg", units=DEGREES),
    Column("damping"),
    Column("fixed", text=True),
]
CLEAN = "bus,power_kw\n007,1500.5\n1e3,-0.25\nMüller,1.125\n"
NAMES, POWERS = ["007", "1e3", "Müller"], [1500.5, -0.25, 1.125]


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "loads.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, COLUMNS, "loads")

    return load


def workbook(path, **contents):
    book = Workbook()
    book.remove(book.active)
    for title, rows in contents.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def patched(path, *replacements):
    """The workbook with its XML edited, as another program would have saved it."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            for old, new in replacements:
                data = re.sub(old, new, data)
            archive.writestr(name, data)
    return path


def assert_clean(table):
    assert table.text("bus") == NAMES
    assert table.numbers("power_kw") == pytest.approx(POWERS, rel=1e-15)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings(load, encoding, mark):
    assert_clean(load((mark + CLEAN).encode(encoding)))


def test_windows_1252_is_read_and_noted(load):
    table = load(CLEAN.encode("cp1252"))
    assert_clean(table)
    assert "Windows-1252" in table.notes[0].text


def test_text_in_mixed_or_damaged_encodings(tmp_path):
    path = tmp_path / "a.txt"
    for data, text in [("é ü ".encode() + b"\xe9", "é ü é"), (b"\x80 \x81\r\n\x1a", "€ \x81\r\n")]:
        path.write_bytes(data)
        assert read_text(path) == text
    for data in (codecs.BOM_UTF16_LE + b"a\0b", b"text" * 10 + b"\0"):
        path.write_bytes(data)
        with pytest.raises(InputError, match="not a text file"):
            read_text(path)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", " , ").strip(),
        CLEAN.replace("\n", ",,\n\n  \n,\n"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        '"North" feeder; loads, by bus\n\nExported,2024-01-02\n' + CLEAN,
        "Bus\n" + CLEAN,
        CLEAN.replace("bus,power_kw", "BUS ,Power (kW)"),
        CLEAN.replace("power_kw", "power_kw [kW]"),
        CLEAN.replace("power_kw", "Power in kW"),
        CLEAN.replace("1500.5", '"1,500.5"').replace("-", "−"),
        CLEAN.replace("1500.5", "1.5005 MW").replace("0.25", "０.２５"),
        CLEAN.replace("007", '"=""007"""'),
        "bus;power_kw\n007;1.500,5\n1e3;-,25\nMüller;1,125\n",
        "bus;power_kw\n007;1\u00a0500,5\n1e3;-2,5E-01\nMüller;1,125\n",
        "bus,Power (MW)\n007,1.5005\n1e3,-25e-5\nMüller,0.001125\n",
        ",power_kw,bus\n0,1500.5,007\n1,-0.25,1e3\n2,1.125,Müller\n",
    ],
)
def test_files_as_people_save_them(load, text):
    assert_clean(load(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('bus,power_kw\na,"1,234"\n', "row 2, column power_kw: '1,234' is ambiguous"),
        ("bus;power_kw\na;1,234\n", "ambiguous"),
        ("bus;power_kw\na;1.234\n", "ambiguous"),
        ("bus\tpower_kw\tnote\na\t1.234\t0,5\n", "ambiguous"),
        ("bus;power_kw;damping\na;1.234;0,5\n", "'1.234' is ambiguous"),
        ("bus;power_kw\na;1,234\nb;0.5\nc;0,5\n", "'1,234' is ambiguous"),
        ("bus;power_kw\n88,1;1,234 kW\n", "ambiguous"),
        ("bus,power_kw\na,1,5\n", "row 2: '5' stands under no header"),
        ("Title\n\nbus,Power (kW)\na,1\n\nb,\n", r"row 6, column Power \(kW\): the value is miss"),
        ("bus,power_kw\na,1\nb\n", "row 3, column power_kw: the value is missing"),
        *(
            (f"bus,power_kw\na,1\nb,{cell}\n", "row 3, column power_kw: found")
            for cell in ("NaN", "inf", "1e999", "1e61", "1_0", "1.2.3", "#N/A", "5 kV", "10²", "-")
        ),
        ("bus,power_mw\na,1 hp\n", "it must be a number, in kW or MW"),
        ("bus,power_kw\n-,kW\na,1\n", "If this row holds units"),
        ('bus,power_kw,note\na,1,ok\nb,2,"open\nc,3,\n', "row 3: a quote is not closed"),
        ("bus,power_kw,Power (MW)\na,1,1\n", "give the same thing"),
        ("bus,power (hp)\na,1\n", r"'power \(hp\)' is not known.*power_kw \(units: kW, MW"),
        ("bus,power\na,1\n", "If it is power_kw"),
        *(
            (f"bus,power_kw,{header}\na,1,1\n", "If it is damping")
            for header in ("dampng", "dmaping", "dumping", "Damping (pu)", "new damping")
        ),
        ("node,power_kw\na,1\n", "no header with bus.*'node', 'power_kw'"),
        ("bus,damping\na,1\n", "the column power_kw is missing"),
        ("bus,power_kw\n", "no rows below the header"),
        ("", "this is empty"),
    ],
)
def test_refusals_name_their_place_and_cause(load, text, message):
    with pytest.raises(InputError, match=rf"loads\.csv.*{message}"):
        load(text).numbers("power_kw")


def test_units_are_converted(load):
    assert load("bus,Angle (rad)\na,1\n").numbers("angle_deg") == pytest.approx(180 / math.pi)
    assert load("bus,angle [°]\na,30°\n").numbers("angle_deg") == 30


def test_unrelated_columns_are_noted(load):
    table = load("bus,operator,damping,old damping\na,b,1,2\n")
    assert table.notes[0].names == ("operator", "old damping")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("bus,operator,scale\na,b,\nc,d,2 %\n", "not known and were not read: 'scale'."),
        ("Base: 100 MVA\nbus,damping\na,1\n", "'Base: 100 MVA' stands above the header"),
        ("note,bus\n,a\n# old,b\n", "row 3 was read as data"),
        (",bus\n0,a\n//1,b\n", "row 3 was read as data"),
        ("From the database\nbus,operator\na,b\n#2,c\n", None),
    ],
)
def test_what_could_change_the_meaning_unseen_is_a_warning(load, text, warning):
    found = [note.text for note in load(text).notes if note.topic == "warning"]
    assert [warning in text for text in found] == [True] * bool(warning)


def test_tabs_and_no_comma_mean_decimal_points(load):
    assert load("bus\tpower_kw\na\t1.203\n").numbers("power_kw") == 1.203


def test_flags(load):
    table = load("bus,fixed\na,TRUE\nb,no\nc,\nd,1\n")
    assert table.flags("fixed", default=False).tolist() == [True, False, False, True]
    with pytest.raises(InputError, match="row 2, column fixed: found 'maybe'"):
        load("bus,fixed\na,maybe\n").flags("fixed", default=False)


def test_rows_keep_their_places_in_a_long_table(load):
    rows = "".join(f"b{k},{k}\n\n" for k in range(30_000))
    table = load(f"bus,power_kw\n{rows}")
    assert np.array_equal(table.numbers("power_kw"), np.arange(30_000))
    assert table.place(29_999, "bus").endswith("loads.csv, row 60000, column bus")


ROWS = [["bus", "power_kw"], *map(list, zip(NAMES, POWERS, strict=True))]


def test_workbook_with_a_title_and_other_sheets(tmp_path):
    shifted = [["Loads"], [], *([None, *row] for row in ROWS)]
    path = workbook(tmp_path / "a.XLSX", about=[["notes"]], data=shifted)
    table = read_table(patched(path, (rb'ref="A1:C6"', b'ref="A1:B4"')), COLUMNS, "loads")
    assert_clean(table)
    assert table.place(0).endswith("sheet data, row 4")
    assert [note.topic for note in table.notes] == ["left out", "read"]
    assert table.notes[0].names[0].endswith("sheet about")


def test_several_sheets_that_would_do(tmp_path):
    path = workbook(tmp_path / "a.xlsx", old=ROWS[:2], Loads=ROWS)
    assert_clean(read_table(path, COLUMNS, "loads"))
    with pytest.raises(InputError, match="'old', 'Loads' could each be"):
        read_table(path, COLUMNS, "inverters")


def test_numeric_names_read_as_shown(tmp_path):
    book = load_workbook(workbook(tmp_path / "a.xlsx", data=[["bus"], [7], [12.0], [88.123]]))
    book.active["A2"].number_format = "000"
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx", COLUMNS, "loads").text("bus") == ["007", "12", "88.123"]


def test_formulas_need_a_saved_value(tmp_path):
    path, empty = tmp_path / "a.xlsx", rb"<v ?/>|<v></v>"
    rows = [["bus", "power_kw", "note"], ["a", 1, "=1/0"], ["b", "=1+1"]]
    for saved in (b"<v/>", b"<v>0</v>"):
        patched(workbook(path, data=rows), (empty, saved))
        with pytest.raises(InputError, match="row 3, column power_kw: this formula has no saved"):
            read_table(path, COLUMNS, "loads")
    for value in (2, 0):
        changes = (empty, b"<v>%d</v>" % value), (b'fullCalcOnLoad="1"', b"")
        table = read_table(patched(workbook(path, data=rows), *changes), COLUMNS, "loads")
        assert table.numbers("power_kw").tolist() == [1, value]


def test_rows_past_the_end_of_a_sheet_are_not_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "SHEET_ROWS", 3)
    with pytest.raises(InputError, match="damaged"):
        read_table(workbook(tmp_path / "a.xlsx", data=ROWS), COLUMNS, "loads")


def test_an_error_cell_is_no_name(tmp_path):
    with pytest.raises(InputError, match="row 2, column bus: this cell holds the error #REF!"):
        read_table(workbook(tmp_path / "a.xlsx", data=[["bus"], ["#REF!"]]), COLUMNS, "loads")


def test_data_frames():
    frame = pd.DataFrame({"Bus": NAMES, "Power (kW)": POWERS})
    before = frame.copy()
    for form in (frame, frame.set_index("Bus"), frame.convert_dtypes()):
        assert_clean(read_table(form, COLUMNS, "loads"))
    pd.testing.assert_frame_equal(frame, before)
    table = read_table(pd.DataFrame({"bus": [1.0, 2.0], "damping": [1, pd.NA]}), COLUMNS, "loads")
    assert table.text("bus") == ["1", "2"]
    with pytest.raises(InputError, match="DataFrame of loads, row 1, column damping"):
        table.numbers("damping")
    with pytest.raises(InputError, match="give the same thing"):
        read_table(pd.DataFrame([[1, 2]], columns=["bus", "bus"]), COLUMNS, "loads")


def test_limits(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", data=ROWS)
    (tmp_path / "text.xlsx").write_text(CLEAN, encoding="utf-8")
    (tmp_path / "old.xls").touch()
    refused = {
        "": "a folder",
        "no.csv": "no such file",
        "text.xlsx": "not an xlsx",
        "old.xls": "Save",
    }
    for name, message in refused.items():
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / name, COLUMNS, "loads")
    for limit, message in (("LARGEST_WORKBOOK", "unpacks to"), ("LARGEST_FILE", "for one file")):
        monkeypatch.setattr(files, limit, 1000)
        with pytest.raises(InputError, match=message):
            read_table(path, COLUMNS, "loads")


AWKWARD = [
    "=1+1",
    "+a",
    "-1",
    "@a",
    "'=a",
    "'a",
    " a",
    "a ",
    "a '",
    '="7"',
    "007",
    "#N/A",
    'a,"b\nc',
]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_what_is_written_reads_back_exactly(tmp_path, suffix):
    path, names = tmp_path / f"a{suffix}", [*AWKWARD, "Müller", "母线"]
    values = np.random.default_rng(0).normal(size=len(names)) * 10.0 ** np.arange(-7, 8)
    values[:3] = 0.1 + 0.2, np.nan, 1.234
    write_table(path, {"bus": names, "damping": values, "fixed": values > 0})
    table = read_table(path, COLUMNS, "loads")
    assert table.text("bus") == names
    assert np.array_equal(table.numbers("damping", optional=True), values, equal_nan=True)
    assert np.array_equal(table.flags("fixed"), values > 0)
    if suffix == ".xlsx":
        assert {cell.data_type for cell in load_workbook(path).active["A"]} == {"s"}
    else:
        cells = pd.read_csv(path, sep={".csv": ",", ".tsv": "\t"}[suffix], keep_default_na=False)
        assert not cells["bus"].str.match(r"\s*[=+\-@]").any()


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_a_lone_three_decimal_number_reads_back(tmp_path, suffix):
    write_table(tmp_path / f"a{suffix}", {"bus": ["a"], "damping": [1.234]})
    assert read_table(tmp_path / f"a{suffix}", COLUMNS, "loads").numbers("damping") == 1.234


@settings(max_examples=150)
@given(st.lists(st.text("a0'=-\" \t\r\n,;\u200b\ufeffé", min_size=1, max_size=5), min_size=1))
def test_any_text_reads_back(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    write_table(path, {"bus": names})
    assert read_table(path, COLUMNS, "loads").text("bus") == names


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "a.xlsx"
    path.write_bytes(b"old")
    with pytest.raises(InputError, match="cannot hold"):
        write_table(path, {"bus": ["a", "\x01"]})
    with pytest.raises(InputError, match="Change the suffix"):
        write_table(tmp_path / "a.json", {"bus": ["a"]})
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_csv_needs_no_heavy_library(tmp_path):
    script = """import sys
from droopcert import read
from droopcert.io.tables.write import write_table
write_table(sys.argv[1], {"from": ["a"], "to": ["b"], "r": [1], "x": [1]})
read(sys.argv[1])
sys.exit(str({"pandas", "openpyxl", "pandapower", "opendssdirect"} & set(sys.modules) or "") or 0)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.csv"], check=True)


def test_a_design_in_the_angle_model_loads_no_optimiser_or_integrator():
    script = """import sys
import droopcert as dc
dc.validity(dc.design(dc.read("five-bus"), radius=1.0))
sys.exit(str({"scipy.optimize", "scipy.integrate"} & set(sys.modules) or "") or 0)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
