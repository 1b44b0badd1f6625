"""Criteria from presets, files and mappings."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
from commands import run

import droopcert as dc
from droopcert.core.criteria import KEYS, PRESETS
from droopcert.fleets.cache import key_of
from droopcert.fleets.task import tasks_of
from droopcert.io.criteria import read_criteria


def test_every_form_gives_the_same_criteria(tmp_path):
    (path := tmp_path / "site.toml").write_text(
        'base = "ANSI"\r\nsteady_min_pu = 0.96\r\ndroop_margin = false\r\n', "utf-8-sig"
    )
    expected = replace(PRESETS["ansi"], name="site.toml", steady_min_pu=0.96, droop_margin=None)
    assert read_criteria(path) == read_criteria(str(path)) == read_criteria(expected) == expected
    assert read_criteria(expected.limits).limits == expected.limits
    assert read_criteria({"loading_pct": 80}).limits == {"loading_pct": 80.0}
    for name, preset in PRESETS.items():
        assert read_criteria(name.upper()) == read_criteria(preset) == preset


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("steady_min = 0.95", "'steady_min' is no key.* Did you mean steady_min_pu"),
        ("colour = 1", "The keys are base, steady_min_pu"),
        ("[voltage]\nsteady_min_pu = 0.95", r"\[voltage\] is a section"),
        ("steady_min_pu = 95", "steady_min_pu is 95;.* 0.95"),
        ("steady_max_pu = 126", "steady_max_pu is 126;.* per unit"),
        ("steady_max_pu = 0.05", "steady_max_pu is 0.05;"),
        ("unbalance_pct = 0.03", "unbalance_pct is 0.03;.* 3% is 3"),
        ("transient_frequency_pct = 0.15", "transient_frequency_pct is 0.15;"),
        ("settled_frequency_pct = 58.8", "either side of nominal"),
        ("loading_pct = 1.2", "loading_pct is 1.2;.* 100"),
        ("phase_current_pu = 100", "rated current is 1"),
        ("damping_ratio = 3", "damping_ratio is 3;.* 0.03"),
        ("droop_margin = nan", "droop_margin is nan"),
        ("droop_margin = true", "must be a number"),
        ('steady_min_pu = "0.95"', "steady_min_pu is '0.95'; it must be a number"),
        ("steady_min_pu = 0,95", "not valid TOML.*line 1"),
        ('base = "ansi"\nsteady_min_pu = 1.06', "steady_min_pu is 1.06.* 1.05 of steady_max_pu"),
        ('base = "iec"', "base is 'iec'; it must be ansi or en50160"),
        ("", "no limit is given"),
    ],
)
def test_a_bad_file_is_named_with_its_key_and_the_remedy(tmp_path, text, said):
    (path := tmp_path / "site.toml").write_text(text)
    with pytest.raises(dc.InputError, match=f"site.toml: .*{said}"):
        read_criteria(path)


@pytest.mark.parametrize(
    ("given", "said"), [("ansy", "neither a preset"), ("no.toml", "no such file"), (3, "type int")]
)
def test_what_is_no_criteria_is_refused(given, said):
    with pytest.raises(dc.InputError, match=said):
        read_criteria(given)


def test_the_angle_model_refuses_criteria():
    ran = run("check five-bus --damping 50 --model angle --criteria ansi")
    assert ran.status == 2
    assert "--criteria means nothing in the angle model. Add --model full" in ran.err


def test_a_fleet_is_studied_again_when_its_criteria_change(tmp_path):
    def key(**options):
        return key_of(*tasks_of(["five-bus"], tmp_path / "results", options))

    keys = {key(), key(criteria="ansi"), key(criteria="en50160")}
    for limit in 80, 90:
        (path := tmp_path / "site.toml").write_text(f"loading_pct = {limit}")
        keys.add(key(criteria=str(path)))
    assert len(keys) == 5


def test_the_manual_has_the_presets():
    text = (Path(__file__).parents[2] / "docs" / "criteria.md").read_text("utf-8")
    rows = [line.split("|")[1:-1] for line in text.splitlines() if re.match(r"\| `\w+_", line)]
    keys = [key for row in rows for key in re.findall(r"\w+", row[0])]
    assert keys == list(KEYS)
    for column, name in (2, "ansi"), (3, "en50160"):
        values = [float(value) for row in rows for value in row[column].split(",")]
        assert dict(zip(keys, values, strict=True)) == PRESETS[name].limits
