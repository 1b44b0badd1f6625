import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from opendss_scripts import CLEAN, HEAD, LINES, LOADS, write

import droopcert as dc
from droopcert.core.criteria import Criteria
from droopcert.full.plant import steady_state
from droopcert.report import figures
from droopcert.report.figures.steady import SteadyState

BATTERY = {"name": "yard", "rating_kva": 2000, "x_pu": 0.1, "r_pu": 0.02, "frequency_droop_pct": 1}


def plant_of(folder, text, **options):
    table = pd.DataFrame([BATTERY | {"bus": "mid"}])
    return steady_state(dc.read(write(folder / "Master.dss", text), inverters=table, **options))


def drawn(plant, kind, criteria=None):
    ax = figures.plot(SteadyState(plant, criteria), Figure().add_subplot(), kind=kind)
    return ax, {" ".join(line.get_label().split()): line.get_xydata() for line in ax.lines}


@pytest.mark.parametrize(("islanded", "far"), [(False, [0, 2, 5]), (True, [2, 0, 3])])
def test_the_profile_follows_each_phase_from_the_source(tmp_path, islanded, far):
    plant = plant_of(tmp_path, CLEAN, islanded=islanded)
    _, lines = drawn(plant, "profile", Criteria("mine", steady_min_pu=0.97))
    feeder, points = plant.feeder, lines["phase 2"]
    size = np.abs(feeder.voltage / feeder.nominal)[(feeder.node_phase == 2) & (feeder.node_bus < 3)]
    points = np.unique(points[~np.isnan(points[:, 0])], axis=0)
    assert points == pytest.approx(np.unique(np.c_[far, size], axis=0))
    assert lines["the limit of 0.97 pu (mine)"][0, 1] == 0.97


def test_without_lengths_the_distance_is_an_impedance(tmp_path):
    text = CLEAN.replace(" units=km", "").replace("r0=0.7 x0=1.8", "r0=0.3 x0=0.6")
    ax, lines = drawn(plant_of(tmp_path, text), "profile")
    assert ax.get_xlabel() == "Impedance from the grid (% on 1 MVA)"
    assert np.nanmax(lines["phase 1"][:, 0]) == pytest.approx(500 * abs(0.3 + 0.6j) / 12.47**2)


def test_the_maps_count_what_is_beyond_the_limits(tmp_path):
    plant = plant_of(tmp_path, CLEAN.replace("length=3", "length=3 normamps=30"))
    ax, lines = drawn(plant, "loading")
    assert "1 of 1 rated branches are above 100%" in " ".join(ax.get_title("left").split())
    assert ax.collections[-1].get_array()[0] == pytest.approx(100 * 949 / 12.47 / 3**0.5 / 30, 0.02)
    assert {"source", "no rating, so not tested: 1"} <= lines.keys()
    ax, lines = drawn(plant, "voltage", Criteria(steady_min_pu=1.05))
    assert "2 of 2 buses" in ax.get_title("left")
    assert [text.get_text() for text in ax.texts] == ["yard"]


def test_no_voltage_is_drawn_without_a_base(tmp_path):
    for kind in "profile", "voltage":
        ax, lines = drawn(plant_of(tmp_path, HEAD + LINES + LOADS), kind)
        assert not lines
        assert "no voltage base" in ax.texts[0].get_text()


def test_the_overview_has_all_four():
    result = dc.check(dc.read("five-bus"), damping=50, tau=5, model="full")
    titles = [ax.get_title("left") for ax in result.plot(kind="overview").figure.axes]
    assert len(list(filter(None, titles))) == 4
