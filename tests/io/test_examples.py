"""The worked examples of `assess`, and PV that follows their year."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run

import droopcert as dc
from droopcert.api.assess import site_of
from droopcert.io.examples import synthetic_year

SITE = {"island_at": "Sw5", "inverters": "ieee123-site"}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_year_has_days_and_seasons():
    year = synthetic_year()
    assert (year.labels[0], year.labels[-1]) == ("2025-01-01 00:00", "2025-12-31 23:00")
    load, sun = year.load.reshape(365, 24), year.generation.reshape(365, 24)
    assert load.max() == sun.max() == 1
    assert 0.45 < load.mean() < 0.65
    assert not sun[:, [0, 3, 21]].any()
    assert sun[151:181].sum() > 2 * sun[-30:].sum()


def test_the_written_files_are_the_bundled_example():
    arguments = shlex.split(run("example ieee123").out.splitlines()[-1])
    table, year = (arguments[arguments.index(flag) + 1] for flag in ("--inverters", "--profile"))
    edited = site_of(dc.read("ieee123", island_at="Sw5", inverters=table), profile=year)
    bundled = site_of(dc.read("ieee123", **SITE), profile="synthetic-year")
    assert edited.profile.labels == bundled.profile.labels
    np.testing.assert_array_equal(edited.demand, bundled.demand)


def test_an_example_replaces_no_file():
    Path("harbour.dss").write_text("mine", encoding="utf-8")
    ran = run("example harbour")
    assert (ran.status, [path.name for path in Path().iterdir()]) == (2, ["harbour.dss"])
    assert Path("harbour.dss").read_text(encoding="utf-8") == "mine"
    assert "ieee123 or harbour" in run("example harbor").err
    assert run("example harbour new/site").status == 0
    assert Path("new/site/harbour.dss").is_file()


def test_pv_that_a_table_adds_follows_the_generation_multiplier():
    network = dc.read("ieee123", **SITE)
    day = pd.DataFrame({"time": [0, 1, 2], "load": 1.0, "generation": [0, 0.5, 1]})
    site = site_of(network, profile=day)
    assert site.demand.load - site.demand.net == pytest.approx([0, 0.135, 0.27])
    assert site.plant(0).power.real - site.plant(2).power.real == pytest.approx(0.27, abs=0.005)
    assert not [note for note in site.profile.notes if note.topic == "warning"]

    by_bus = site_of(network, profile=pd.DataFrame({"time": [0, 1], "114": [10.0, 20.0]}))
    assert any("even at night" in note.text for note in by_bus.profile.notes)


@pytest.mark.slow
def test_the_section_of_ieee123_passes_all_year():
    line = "assess ieee123 --island-at Sw5 --inverters ieee123-site --profile synthetic-year"
    found = run(line, "--workers", 1, "--json").json
    assert found["passes"]
    assert [each["test"] for each in found["tests"] if not each["applies"]] == ["loss of a source"]
    assert any("formula" in warning for warning in found["warnings"])


@pytest.mark.slow
def test_the_harbour_fails_only_for_want_of_a_soft_starter():
    run("example harbour")
    table = pd.read_csv("harbour-site.csv")

    def failed(**options):
        network = dc.read("harbour.dss", island_at="incomer", inverters=table)
        return [row.name for row in dc.assess(network, workers=1, **options).rows if not row.passes]

    assert failed() == ["start_min_pu"]
    table.loc[1, "starter"] = "soft"
    assert failed(tests="motor start") == []
