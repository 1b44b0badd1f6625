"""The ratings of branches in each format, and what counts as not given."""

import numpy as np
import pandas as pd
import pytest
from opendss_scripts import BASES, HEAD, LOADS, read

import droopcert as dc
from droopcert.io.read import read_feeder
from droopcert.report import feeder as info


def ratings(feeder):
    """The normal and the emergency rating of each branch, at its first end."""
    rows = zip(feeder.ratings.branch, feeder.ratings.normal, feeder.ratings.emergency, strict=True)
    return {feeder.branches.names[k]: pytest.approx(pair) for k, *pair in reversed(list(rows))}


def test_the_defaults_of_opendss_are_not_ratings(tmp_path):
    given = {
        "plain": "",
        "zero": "normamps=0",
        "typed": "normamps=400 emergamps=600",
        "small": "normamps=100",
        "large": "normamps=700",
        "both": "normamps=400 emergamps=450",
        "coded": "linecode=rated",
        "off": "normamps=90 emergamps=120 enabled=no",
    }
    text = HEAD + "New Linecode.rated normamps=230 emergamps=300\nNew Line.a bus1=mid bus2=end\n"
    text += "".join(f"New Line.{k} bus1=head bus2=mid {own}\n" for k, own in given.items())
    feeder = read(tmp_path, text + LOADS + BASES)
    assert ratings(feeder) == {
        "Line.small": [0.1, 0.1],
        "Line.large": [0.7, 0.7],
        "Line.both": [0.4, 0.45],
        "Line.coded": [0.23, 0.3],
        "Line.off": [0.09, 0.12],
    }
    operated = info.Operated.of(dc.read(tmp_path / "Master.dss"))
    assert info.document(operated)["unrated_branches"] == 4
    assert "4 lines and transformers have none" in str(info.page(operated, False))


def test_the_bundled_feeder_has_the_ratings_and_lengths_of_its_source(corpus):
    own, source = map(read_feeder, ("ieee123", corpus / "feeders/ieee123/123Bus/IEEE123Master.dss"))
    assert ratings(own) == {name: pair.expected for name, pair in ratings(source).items()}
    assert own.lengths.sum() == pytest.approx(np.nansum(source.lengths))


def test_matpower(tmp_path):
    (path := tmp_path / "three.m").write_text("""function mpc = three
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 11; 2 1 1 0 0 0 1 1 0 11; 3 1 1 0 0 0 1 1 0 0];
mpc.gen = [1 0 0 9 -9 1 10 1 9];
mpc.branch = [1 2 .01 .02 0 4 5 6 0 0 1; 2 3 .01 .02 0 0 5 6 0 0 1; 1 3 .01 .02 0 3 0 0 0 0 1];
""")
    feeder = read_feeder(path)
    assert ratings(feeder) == {"1-2": [4, 6], "1-3": [3, 3]}
    assert feeder.amperes == pytest.approx([52.486, 52.486, np.nan], rel=1e-4, nan_ok=True)


def lines(**more):
    return pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"], "r_pu": 0.1, "x_pu": 0.2, **more})


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        *((name, 100) for name in ("rating_a", "Rating (A)", "Ampacity", "NormAmps", "Imax [A]")),
        *((name, 1732.0508) for name in ("rating_kva", "kVA rating", "Capacity (kVA)")),
        *((name, 1.7320508) for name in ("Rating (MVA)", "RATE_A")),
        ("max_i_ka", 0.1),
        ("Rating", "100 A"),
        ("Rating", "1.7320508 MVA"),
    ],
)
def test_a_line_table_has_ratings_as_people_spell_them(header, cell):
    feeder = read_feeder(lines(kv=10, **{header: [cell, None]}))
    assert ratings(feeder) == {"a-b": [3**0.5] * 2}
    assert feeder.unrated.tolist() == [False, True]


def test_a_rating_that_cannot_be_used_is_never_dropped_in_silence():
    for table, words in (lines(rating_a=100), "need the line's kv"), (lines(Rating=9), "not known"):
        feeder = read_feeder(table)
        assert feeder.unrated.all()
        assert any(note.topic == "warning" and words in note.text for note in feeder.notes)
    with pytest.raises(dc.InputError, match=r"row 1, column rating_kva: .* above zero"):
        read_feeder(lines(rating_kva=[5, -5]))
