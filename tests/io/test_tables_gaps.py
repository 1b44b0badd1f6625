"""Gaps in time, columns of remarks, and names that differ by a slip."""

import numpy as np
import pandas as pd
import pytest
from commands import run

import droopcert as dc
from droopcert.core.caveats import warnings_of
from droopcert.io.tables.profiles import read_profile, read_setpoints
from droopcert.io.tables.times import gaps

SPELLINGS = [
    "%Y-%m-%d %H:%M",
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%d %H:%M:%S.000+05:30",
    "%Y-%m-%d %H:%M -0600",
    "%Y/%m/%d %H:%M UTC",
    "%d/%m/%Y %H:%M",
    "%m/%d/%y %I:%M %p",
    "%d.%m.%Y %H.%M",
    "%d-%b-%y %H:%M",
    "%a, %d %B %Y %H:%M:%S GMT",
    "%H:%M %d.%m.%Y",
    "%d.%m.%Y %H:%M - later",
    "%Y%m%d%H%M",
    "%Y年%m月%d日 %H:%M",
    "%m/%d %H:%M",
    "%a %H:%M",
    "Tag %j, %Hh%M",
    "%H:%M",
    "%I:%M %p",
    "%H%M",
]


def missing(labels):
    return [name for note in gaps("t", labels) if note.topic == "warning" for name in note.names]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_gap_is_named_in_every_spelling(spelling):
    times = pd.date_range("2027-02-02 20:00", periods=90, freq="30min")
    labels = [time.strftime(spelling) for time in times]
    assert missing(labels) == []
    assert missing(labels[:40] + labels[41:]) == [f"16:00, between {labels[39]} and {labels[41]}"]


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%Y-%m-%d %H:%M%z"])
@pytest.mark.parametrize("zone", ["Europe/Lisbon", "America/Denver", "Australia/Sydney"])
def test_a_clock_change_is_no_gap(zone, spelling):
    times = pd.date_range("2025-01-01", "2025-12-31 23:00", freq="h", tz=zone)
    labels = list(
        times.tz_localize(None).strftime(spelling) if "z" not in spelling else map(str, times)
    )
    assert missing(labels) == []
    assert missing(labels[:98] + labels[99:]) == [f"02:00, between {labels[97]} and {labels[99]}"]


def test_the_clock_change_in_quarters_and_by_the_hours_end():
    times = pd.date_range("2025-10-26", periods=20, freq="15min", tz="Europe/Rome")
    assert missing(list(times.strftime("%H:%M"))) == []
    assert missing([f"2025-03-09 {hour}" for hour in (1, 2, *range(4, 25))]) == []
    assert missing([f"2025-01-09 {hour}" for hour in (1, 2, *range(4, 25))]) != []


@pytest.mark.parametrize(
    ("labels", "found"),
    [
        ("00:00 01:00 03:00", ["02:00, between 01:00 and 03:00"]),
        ("21:00 22:00 23:00 02:00 03:00", ["00:00 to 01:00, between 23:00 and 02:00"]),
        ("22:00 23:00 24:00 01:00", []),
        ("05:00 04:00 02:00 01:00", ["03:00, between 02:00 and 04:00"]),
        ("04:00 01:00 03:00 00:00 02:00", []),
        ("8am 9am 10am 11am 1pm", ["12:00, between 11am and 1pm"]),
        ("0:00-0:15 0:15-0:30 0:45-1:00 1:00-1:15", ["00:30, between 0:15-0:30 and 0:45-1:00"]),
        ("10:00:02 10:01:00 10:01:57 10:03:01", []),
        ("2025-01-31 2025-02-28 2025-03-31 2025-04-30", []),
        ("2025-01 2025-02 2025-04 2025-05", ["between 2025-02 and 2025-04"]),
        ("1/2/2025 2/2/2025 3/2/2025 5/2/2025", ["between 3/2/2025 and 5/2/2025"]),
        ("20250130 20250131 20250201 20250202", []),
        ("2025-01-14 2025-04-20 2025-12-03", []),
        ("1 2 3 5 6", ["between 3 and 5"]),
        ("0.30 0.45 1.00 1.15", []),
        ("0 0.25 0.5 0.75 1", []),
        ("1 2 5 10 20", []),
        ("winter spring summer", []),
        ("t1 t2 t7 t40", []),
        ("1 1 1", []),
        ("99:99 inf 1e999", []),
    ],
)
def test_other_labels(labels, found):
    assert missing(labels.split()) == found


@pytest.mark.slow
def test_a_study_warns_of_the_gap_and_keeps_its_labels(tmp_path):
    path = tmp_path / "p.csv"
    path.write_text(
        "time,load\n6:00 AM,.5\n7:00 AM,.6\n9:00 AM,.7\n10:00 AM,.6\n", encoding="utf-8"
    )
    found = run("study ieee123 --margin 20 --json --profile", path).json
    gap = "(08:00, between 7:00 AM and 9:00 AM)"
    assert found["warnings"] == [f"{path} lacks 1 step, which the result does not cover {gap}."]
    assert "9:00 AM" in [each["scenario"] for each in found["worst"]]


def test_every_layout_of_a_time_table_is_checked():
    times = pd.to_datetime(["2025-05-01 10:00", "2025-05-01 10:10", "2025-05-01 10:30"])
    tables = [
        read_profile(pd.DataFrame({"a": [1, 2, 3]}, index=times), ["a"]),
        read_profile(pd.DataFrame({"time": times, "bus": "a", "p_kw": 1}), ["a"]),
        read_profile(pd.DataFrame({"date": times.date, "time": times.time, "load": 1}), ["a"]),
        read_setpoints(pd.DataFrame({"time": times, "a": 1}), ["a"]),
    ]
    assert ["(10:20, between" in warnings_of(table)[0] for table in tables] == [True] * 4


@pytest.mark.parametrize(
    ("header", "cells", "warns"),
    [
        ("Weather", ["fog", "", "feeders 1,2 out"], False),
        ("Operator", ["", "", ""], False),
        ("Log", ["all is well", "2 trips", "meter swapped"], True),
        ("Load notes", ["12", "13", "14"], True),
    ],
)
@pytest.mark.parametrize("column", ["a", "load"])
def test_a_column_of_remarks_is_left_out(column, header, cells, warns):
    values = ["1.250", "2", "3"]
    frame = pd.DataFrame({"time": [1, 2, 3], header: cells, column: values})
    profile = read_profile(frame, ["a", "b"])
    read = profile.load if column == "load" else 1000 * profile.active[:, 0]
    np.testing.assert_allclose(read, [1.25, 2, 3])
    assert ("left out", (header,)) in [(note.topic, note.names) for note in profile.notes]
    assert bool(warnings_of(profile)) == warns


@pytest.mark.parametrize("cells", [[1, 2, 3], ["n/a", "n/a", 3]])
def test_numbers_under_a_misspelt_bus_are_no_remarks(cells):
    frame = pd.DataFrame({"time": [1, 2, 3], "Dairy": 1, "Quarry,": cells})
    with pytest.raises(dc.InputError, match="named 'Quarry,', though one is named 'Quarry'"):
        read_profile(frame, ["Dairy", "Quarry"])


def ring(one, other, **more):
    return pd.DataFrame({"from": [one, "p", "q"], "to": ["p", "q", other], "r": 1, "x": 1} | more)


@pytest.mark.parametrize(
    "other", ["St Ives 2,", '"St Ives 2', "St. Ives 2", "St-Ives_2", "StIves2*", "st ives 2’"]
)
def test_a_name_with_stray_punctuation_is_warned_of(other):
    (warning,) = warnings_of(dc.read(ring("St Ives 2", other)))
    assert f"(St Ives 2, {other})" in warning


@pytest.mark.parametrize(("one", "other"), [("1.12", "11.2"), ("n1_1", "n11"), ("कि", "की")])
def test_names_that_only_look_alike_without_their_marks_are_not(one, other):
    assert not warnings_of(dc.read(ring(one, other)))


def test_remarks_are_not_taken_for_a_known_column():
    frame = ring("a", "b", **{"Status comment": "new", "Note on length": "surveyed"})
    assert dc.read(frame).n_lines == 3


def test_configurations_that_differ_by_a_mark_are_warned_of():
    rows = {"configuration": ["storm", "'storm"], "branch": ["1-2", "1-3"], "state": "open"}
    (warning, *_) = dc.study("five-bus", 0.2, switches=pd.DataFrame(rows)).warnings
    assert "(storm, 'storm)" in warning


@pytest.mark.parametrize("seed", range(6))
def test_text_without_quotes_reads_as_it_does_with_them(tmp_path, monkeypatch, seed):
    monkeypatch.setattr("droopcert.io.tables.blocks._CHARACTERS", 40)
    random = np.random.default_rng(seed)
    rows = [
        f"{k},{random.integers(k)},{random.random()!r},2,{'ok' * (k % 2)}" for k in range(1, 60)
    ]
    for k in random.integers(len(rows), size=8):
        rows[k] = random.choice([f" {rows[k]} ,", f"{rows[k]}\n , ,,,", f"\n{rows[k].rstrip(',')}"])
    found = []
    for name, header in (("plain", "3,60,1,1,"), ("quoted", '"3",60,1,1,')):
        text = "\n".join(["from,to,g,b,remark", header, *rows, "61,7,1,2"])
        (path := tmp_path / f"{name}.csv").write_text(
            text, "utf-8", newline=["\n", "\r\n", "\r"][seed % 3]
        )
        network = dc.read(path)
        path.write_text(f"{text}\n62,7,1\n7,63,1,1,,", "utf-8")
        with pytest.raises(dc.InputError, match=r"row \d+") as error:
            dc.read(path)
        found.append(
            (network.line_names, network.g.tolist(), str(error.value).partition(".csv")[2])
        )
    assert found[0] == found[1]
    assert len(found[0][0]) == 61


def test_many_names_are_numbered_as_few_are(monkeypatch):
    frame = ring("nan", "é")
    few = dc.read(frame)
    monkeypatch.setattr("droopcert.io.tables.lines._WORTH_PANDAS", 0)
    many = dc.read(frame)
    assert many.names == few.names == ("nan", "p", "q", "é")
    np.testing.assert_equal(many.ends, few.ends)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("minutes", [15, 60, 120, 180])
@pytest.mark.parametrize("form", ["%H:%M", "%I:%M %p", "%H%M", "%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M"])
def test_whichever_step_of_a_day_is_missing_it_is_named(form, minutes, order):
    day = pd.date_range("2026-01-20", periods=1440 // minutes, freq=f"{minutes}min")
    assert not gaps("t", day.strftime(form).tolist()[::order])
    for k in range(1, len(day) - 1, 1 + len(day) // 24):
        (note,) = gaps("t", day.delete(k).strftime(form).tolist()[::order])
        assert note.topic == "warning"
        assert note.names[0].endswith(f"between {day[k - 1]:{form}} and {day[k + 1]:{form}}")
