"""One table of devices, in the many forms in which people and spreadsheets save it."""

import csv
import math
import random
from typing import NamedTuple

import numpy as np
import pytest
from openpyxl import Workbook
from openpyxl.styles import Font

from droopcert import InputError
from droopcert.core.inverter_columns import columns
from droopcert.io.tables.inverter_columns import inverter_columns
from droopcert.io.tables.inverters import read_inverters

HERTZ, VOLTS = 50.0, 415.0
KVA = np.array([1250.0, 80.0, 80.0])
DROOP, X, R = np.array([0.02, 0.0125, 0.0125]), np.array([0.12, 0.16, 0.16]), 0.015
Q_V, LAG, MOST = np.array([0.04, 0.03, 0.03]), np.array([0.025, 0.008, 0.008]), 0.9 * KVA
OHMS, OMEGA = VOLTS**2 / (1000 * KVA), 2 * math.pi * HERTZ
EXPECTED = {
    "rating_kva": KVA,
    "r_pu": R,
    "x_pu": X,
    "frequency_droop_pct": 100 * DROOP,
    "voltage_droop_pct": 100 * Q_V,
    "filter_ms": 1000 * LAG,
    "max_kw": MOST,
}
# Each quantity, as a label with the values that it has in each of its units.
WAYS = [
    {"Rating": {"kVA": KVA, "MVA": KVA / 1000}, "Capacity": {"kVA": KVA, "VA": 1000 * KVA}},
    {
        "P-f droop": {"%": 100 * DROOP, "pu": DROOP, "Hz": HERTZ * DROOP},
        "mp": {"%": 100 * DROOP, "rad/s per W": OMEGA * DROOP / (1000 * KVA)},
        "Frequency droop": {"Hz/kW": HERTZ * DROOP / KVA},
    },
    {"Q-V droop": {"%": 100 * Q_V, "pu": Q_V}},
    {"Filter": {"ms": 1000 * LAG, "s": LAG, "rad/s": 1 / LAG, "Hz": 1 / (2 * math.pi * LAG)}},
    {
        "X": {"pu": X, "%": 100 * X, "Ω": X * OHMS},
        "L": {"mH": 1000 * X * OHMS / OMEGA, "µH": 1e6 * X * OHMS / OMEGA},
        "Z": {"%": 100 * np.hypot(R, X)},
    },
    {"R": {"pu": R + 0 * X, "%": 100 * R + 0 * X, "mΩ": 1000 * R * OHMS}, "X/R": {"": X / R}},
    {"Max power": {"kW": MOST, "MW": MOST / 1000}, "Rated power": {"kW": MOST}},
    {"Voltage": {"V": VOLTS + 0 * X, "kV": VOLTS / 1000 + 0 * X}},
]


class Cell(NamedTuple):
    value: float
    unit: str


def typed(rng):
    """The table's rows, with every choice of its form made at random."""
    places = rng.choice([["header"], ["row"], ["cells"], ["header", "row", "cells", "over"]])
    table = [["Name", "", "A", "B", "C"], ["Bus", "", "quay", "007", "007"]]
    for ways in WAYS:
        label = rng.choice(list(ways))
        unit, place = rng.choice(list(ways[label])), rng.choice(places)
        each = [rng.choice(list(ways[label])) if place in ("cells", "over") else unit for _ in KVA]
        cells = [
            Cell(ways[label][own][k], own * (place in ("cells", "over")))
            for k, own in enumerate(each)
        ]
        if unit and place in ("header", "over"):
            label = rng.choice(["{} ({})", "{} [{}]"]).format(label, unit)
        table.append([label, rng.choice([unit, f"[{unit}]"]) * (place == "row"), *cells])
    table += rng.choice([[], [["Manufacturer", "", "Acme", "Acme, Inc.", "Acme, Inc."]]])
    rows = [list(row) for row in zip(*table, strict=True)]
    if rng.random() < 0.4:
        rows = [[*row, n] for row, n in zip(rows[:4], ["Qty", "", "1", "2"], strict=True)]
    if rng.random() < 0.4:
        label, yes, no = rng.choice(
            [("Online", "yes", "no"), ("Out of service", "", "x"), ("Enabled", "TRUE", "0")]
        )
        rows = [[*rows[0], label], [*rows[1], ""], *([*row, yes] for row in rows[2:])]
        rows.insert(rng.randint(2, len(rows)), ["Spare", *rows[2][1:-1], no])
    if not any(rows[1]):
        del rows[1]
    order = rng.sample(range(len(rows[0])), len(rows[0]))
    rows = [[row[k] for k in order] for row in rows]
    if rng.random() < 0.5:
        rows = [list(row) for row in zip(*rows, strict=True)]
    rows.insert(rng.randrange(len(rows) + 1), [])
    margin = [""] * rng.choice([0, 0, 1])
    return rng.choice([[], [["Harbour batteries"], []]]) + [margin + row for row in rows]


def as_csv(path, rows, rng):
    delimiter, mark = rng.choice([",.", ";,", "\t,", "\t.", ",,"])

    def text(cell):
        if isinstance(cell, str):
            return cell
        return f"{cell.value:.12g}".replace(".", mark) + rng.choice(["", " ", "\xa0"]) + cell.unit

    with path.open("w", encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16"]), newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(map(text, row) for row in rows)


def as_workbook(path, rows, rng):
    book = Workbook()
    for r, row in enumerate(rows, 1):
        for c, given in enumerate(row, 1):
            cell = book.active.cell(r, c)
            if isinstance(given, str):
                cell.value = given or None
                continue
            value, unit = given
            forms = [(value, f'0.0" {unit}"'), (f"{value:.12g} {unit}", "General")]
            forms += [(value, "#,##0.00\\ " + "".join(f"\\{x}" for x in unit))]
            forms += [(value / 100, "0.0%")] * (unit == "%")
            forms += [(value * 1000, f'0.0,"{unit}"')] * bool(unit)
            cell.value, cell.number_format = rng.choice(forms)
    book.save(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("save", "suffix", "rounds"), [(as_csv, "csv", 100), (as_workbook, "xlsx", 50)]
)
def test_every_form_gives_the_same_devices_or_a_refusal(tmp_path, save, suffix, rounds):
    path, refusals = tmp_path / f"a.{suffix}", []
    for seed in range(rounds):
        rng = random.Random(seed)
        save(path, typed(rng), rng)
        try:
            table, notes = read_inverters(path, HERTZ)
        except InputError as error:
            refusals.append(f"{seed}: {error}")
            continue
        found = columns(table)
        assert found.keys() == {"name", "bus", *EXPECTED}, seed
        assert table.bus == ("quay", "007", "007 #2"), seed
        for column, values in EXPECTED.items():
            np.testing.assert_allclose(found[column], values, rtol=1e-9, err_msg=f"{seed} {column}")
        assert [note for note in notes if note.topic == "warning"] == [], seed
    assert [text for text in refusals if "is ambiguous" not in text] == []
    assert len(refusals) < rounds / 10


def test_no_spelling_stands_for_two_columns():
    meanings = {}
    for column in inverter_columns():
        for spelling in column.spellings():
            meanings.setdefault(spelling, set()).add(column.name)
    assert {spelling: names for spelling, names in meanings.items() if len(names) > 1} == {}


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_inverters(tmp_path / "a.csv")[0]

    return load


def test_a_transposed_sheet_with_headings_sections_and_remarks(load):
    table = load(
        "Parameter,East,West,Unit,Remarks\nElectrical\nBus,a,b,-,\nRating,90,60,kVA,at 40 C\n"
        "%X,12,14,,\nDroop settings\nmp,2,3,%,\n"
    )
    assert (table.name, table.bus) == (("East", "West"), ("a", "b"))
    assert table.frequency_droop.tolist() == [0.02, 0.03]
    assert table.impedance == pytest.approx([0.12j, 0.14j])
    assert table.places[1].endswith("a.csv, column 3, row Bus")


def test_units_above_the_header_count_too(load):
    assert load(",MVA,%,%\nBus,Rating,XL,mq\na,1,10,4\n").voltage_droop.tolist() == [0.04]


def test_buses_with_the_names_of_columns_do_not_turn_the_table(load):
    assert load("bus,owner\nd,me\nm,me\nH,me\n").bus == ("d", "m", "H")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Bus,Rating\na,90 kVA\nb,60\n", "column Rating: '60' is not a number with a unit"),
        ("Bus,Rating\na,90\n", "column Rating: .*If it is rating_kva"),
        ("Bus,cost\na,n/a\n", "found 'n/a'; it must be a number."),
        ("b,Bus,a\n60,kVA,90\n", "numbers to the left of its labels"),
        ("a,Bus\n90,kVA\n", "numbers to the left of its labels"),
        ("Bus,Rating (kVA)\na,90 kWh\n", "found '90 kWh'; it must be a number, in kVA or MVA"),
        ("Bus,Rating (kVA)\n,MVA\na,90\n", r"Rating \(kVA\) \(MVA\)"),
        ("Bus,a,b\nRating (kVA),90,-1\n", r"column 3, row Rating \(kVA\): found '-1'"),
        ("Bus,kVA,L (mH)\na,90,0.5\n", r"rated_voltage_v: .* to put L \(mH\) in per unit"),
        ("Bus,kVA,V,L (mH),X (pu)\na,160,400,1,0.1\n", r"L \(mH\) makes it 0.377"),
        ("Bus,kVA,Z (%),R (%)\na,90,5,6\n", "at least its resistance"),
    ],
)
def test_what_is_not_clear_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def sheet(*rows):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.mark.parametrize(
    ("value", "number_format", "kva"),
    [
        (0.25, '0.00" MVA"', 250),
        (250_000, '0.00,," MVA"', 250),
        (2500, '[>=1000]0.0," MVA";0" kVA"', 2500),
        (250, "0\\ [$kVA]", 250),
        (250, "#,##0.00_);[Red](#,##0.00)", 250),
        (250, "0.00E+00", 250),
        (250, '_-* #,##0_-;\\-* #,##0_-;_-* "-"??_-;_-@_-', 250),
    ],
)
def test_number_formats(tmp_path, value, number_format, kva):
    book = sheet(["Bus", "Rating (kVA)"], ["a", value])
    book.active["B2"].number_format = number_format
    book.save(tmp_path / "a.xlsx")
    assert read_inverters(tmp_path / "a.xlsx")[0].rating == pytest.approx([kva / 1000])


@pytest.mark.parametrize("transposed", [False, True])
def test_merged_hidden_and_struck_cells(tmp_path, transposed):
    rows = [["Bus", "kVA", "Q-V droop (%)"], ["a", 90, 4], ["b", 60, None]]
    book, path = sheet(*(zip(*rows, strict=True) if transposed else rows)), tmp_path / "a.xlsx"
    book.active.merge_cells("B3:C3" if transposed else "C2:C3")
    last = book.active.column_dimensions["C"] if transposed else book.active.row_dimensions[3]
    last.hidden = True
    book.save(path)
    table, (note,) = read_inverters(path)
    assert table.voltage_droop.tolist() == [0.04, 0.04]
    assert f"{'column' if transposed else 'row'} 3 is hidden" in note.text
    book.active["B2"].font = Font(strike=True)
    book.save(path)
    with pytest.raises(InputError, match="kVA: this cell is struck through"):
        read_inverters(path)
