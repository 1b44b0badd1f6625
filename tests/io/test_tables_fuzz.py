"""Damaged tables are read to finite numbers or refused: nothing but InputError escapes."""

import csv
import io
import random
import zipfile

import numpy as np
import pytest
from openpyxl import Workbook

from droopcert import InputError, read
from droopcert.io.tables.inverters import read_inverters
from droopcert.io.tables.profiles import read_profile, read_setpoints
from droopcert.io.tables.switches import read_configurations

LINES = "from,to,r,x,name\na,b,0.1,0.2,L1\nb,c,0.3,0.25,L2\n"
ROUNDS = 80
BUSES = ["a", "b", "c"]
PIECES = [
    *"\"',;\t\n\r .-=%(0\0\ufeff²٣",
    *("", "a", "nan", "1e999", "1e60", "1e-60", "1e-320", "-1", "1,234", "9" * 400, "bus", "time"),
]


def lines(path):
    return read(path).coupling


def buses(path):
    (path.parent / "lines.csv").write_text(LINES, encoding="utf-8")
    return read(path.parent / "lines.csv", buses=path).coupling


def inverters(path):
    table, _ = read_inverters(path)
    settings = np.concatenate([table.damping, table.tau])
    return np.log(settings[~np.isnan(settings)])


def profile(path):
    found = read_profile(path, BUSES)
    return found.active if hasattr(found, "active") else found.load


SAMPLES = [
    (lines, LINES),
    (lines, "from,to,g,b,state\na,b,1,2,closed\nb,c,3,4,closed\na,c,1,1,open\n"),
    (lines, "from;to;r_ohm;x_ohm;kv\n1;2;0,5;1;12,47\n2;3;1;2;12,47\n"),
    (buses, "bus,angle_deg,voltage_pu,stiff,x,y\na,0,1,yes,0,0\nb,1,1,no,1,1\nc,2,0.9,no,2,2\n"),
    (inverters, "bus,gain,time_constant,rating_kva,x_pu,fixed\na,2,1,500,0.1,yes\nb,1,3,90,0,no\n"),
    (inverters, "bus,damping,gain,tau,min_damping,max_damping\na,2,0.5,1,1,3\nb,1,1,1,,\n"),
    (profile, "time,load,generation\n1,0.5,1\n2,1,0\n"),
    (profile, "time,a,b (kW),b (kvar)\n1,0.5,1,2\n2,1,0,3\n"),
    (profile, "time,bus,p_kw\n1,a,1\n1,b,2\n2,a,3\n2,b,4\n"),
    (lambda path: read_setpoints(path, BUSES).angle, "time,a,b\n1,0.5,1\n2,1,0\n"),
    (
        lambda path: read_configurations(path, BUSES).each[0].branches,
        "configuration,branch,state\nx,a,open\nx,b,closed\n",
    ),
]


def damaged(text, rng):
    """A few cells replaced, or characters put in or taken out."""
    for _ in range(rng.randint(1, 3)):
        if rng.random() < 0.6:
            mark = ";" if ";" in text else ","
            rows = [row.split(mark) for row in text.split("\n")]
            row = rng.choice(rows)
            row[rng.randrange(len(row))] = rng.choice(PIECES)
            text = "\n".join(map(mark.join, rows))
        else:
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(PIECES) + text[at + rng.choice([0, 0, 1, 9]) :]
    return text


def accepted(reader, path):
    try:
        values = reader(path)
    except InputError:
        return False
    assert np.isfinite(values).all()
    return True


@pytest.mark.slow
@pytest.mark.parametrize(("reader", "text"), SAMPLES)
def test_damaged_text(tmp_path, reader, text):
    rng, path = random.Random(text), tmp_path / "a.csv"
    outcomes = set()
    for _ in range(ROUNDS):
        path.write_bytes(damaged(text, rng).encode(rng.choice(["utf-8", "utf-8", "utf-16"])))
        outcomes.add(accepted(reader, path))
    assert outcomes == {True, False}


def test_damaged_workbooks(tmp_path):
    rng, path, book = random.Random(0), tmp_path / "a.xlsx", Workbook()
    for row in csv.reader(io.StringIO(LINES)):
        book.active.append([float(cell) if cell[0] == "0" else cell for cell in row])
    book.save(path)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}

    def spoilt(data):
        at = rng.randrange(len(data))
        return data[:at] + bytes([rng.choice(b'09aZ<"\xff')]) + data[at + 1 :]

    outcomes = set()
    for trial in range(ROUNDS):
        if trial % 3:
            victim = rng.choice([*parts, *["xl/worksheets/sheet1.xml"] * 9])
            with zipfile.ZipFile(path, "w") as archive:
                for name, data in parts.items():
                    archive.writestr(name, spoilt(data) if name == victim else data)
        else:
            path.write_bytes(spoilt(whole))
        outcomes.add(accepted(lines, path))
    assert outcomes == {True, False}
