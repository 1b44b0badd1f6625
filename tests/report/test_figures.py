import math
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.optimize import brentq

import droopcert as dc
from droopcert import pareto, study
from droopcert.report import figures
from droopcert.report.figures.layout import layout

TABLE = Path(__file__).parents[2] / "examples" / "ieee123-inverters.csv"
FIVE = dc.read("five-bus")
DAMPING = [0.27, 0.22, 0.27, 0.21, 0.21]
CHECKED = dc.check(FIVE, DAMPING)


def drawn(result, /, **options):
    return figures.plot(result, Figure().add_subplot(), **options)


def labelled(ax, start):
    (artist,) = [a for a in ax.get_children() if str(a.get_label()).startswith(start)]
    return artist


def title(ax):
    return ax.get_title("left").replace("\n", " ")


def test_the_map_colours_each_inverter_and_marks_the_limits():
    ax = drawn(CHECKED)
    dots = ax.collections[1]
    shown = dict(zip(map(tuple, dots.get_offsets().tolist()), dots.get_array(), strict=True))
    assert [shown[tuple(point)] for point in FIVE.coordinates] == DAMPING
    assert CHECKED.limiting_lines == ("1-3",)
    assert np.array_equal(labelled(ax, "limiting lines").get_xydata(), FIVE.coordinates[[0, 2]])
    headroom = drawn(CHECKED, color="headroom").collections[1].get_array()
    # Bus 3 keeps just the default rate, which is half of the least damping.
    assert headroom.min() == pytest.approx(100 * (0.21 / 2) / 0.27)


def test_a_reduced_network_stands_on_its_feeder():
    whole, reduced = dc.read("ieee123"), dc.read("ieee123", inverters=TABLE)
    place = layout(reduced)
    assert len(place.wires) > whole.n_lines
    for name in ("13", "65", "88.1"):
        bus = whole.find(name.split(".")[0])
        assert np.array_equal(place.buses[reduced.find(name)], whole.coordinates[bus])
    ax = drawn(dc.design(reduced, 0.5, "eip"))
    assert title(ax).startswith("Not certified by eip: this method cannot treat")
    assert len(labelled(ax, "inverters: no damping found").get_offsets()) == 10


def test_missing_coordinates():
    points = [[0, 0], [1, 2], [np.nan, np.nan], [5, np.nan]]
    place = layout(dc.Network([0, 1, 0], [1, 2, 3], g=1, b=1, coordinates=points))
    assert place.buses.tolist() == [[0, 0], [1, 2], [1, 2], [0, 0]]
    assert place.guessed == 2
    # An island with none, a loop and a lone bus.
    given = {"coordinates": points + points[2:], "names": "abcdef", "stiff": [3]}
    place = layout(dc.Network([0, 2, 3, 4], [1, 3, 4, 2], g=1, b=1, **given))
    assert not place.to_scale
    assert place.buses[:, 0].tolist() == [0, 1, 1, 0, 1, 0]
    assert len(np.unique(place.buses, axis=0)) == 6


def test_the_passivity_intervals_are_the_margin():
    plan = dc.design(dc.Network([0], [1], g=1, b=2, angle=-0.1), 0.6, "eip")
    ax = drawn(plan, kind="passivity")
    band = labelled(ax, "passive about the set angle")
    assert np.radians([band.get_x(), band.get_width()]) == pytest.approx([-0.7, 1.6])
    x, y = labelled(ax, "y₁").get_data()
    assert x[y.argmin()] == pytest.approx(-math.degrees(0.4), abs=0.2)


def test_the_simulated_slice_ends_at_the_unstable_equilibria():
    network = dc.Network([0, 0], [1, 2], g=2, b=1, stiff=[0])
    result = dc.check(network, 0.1)
    ax = drawn(result, kind="slice", buses=("1", "2"), rays=8)
    edge = np.radians(labelled(ax, "returns").get_xy())
    saddle = brentq(lambda x: 0.1 * x + 2 - 2 * math.cos(x) + math.sin(x), -2, -0.1)
    assert edge.min(axis=0) == pytest.approx([saddle, saddle], abs=0.02)
    assert edge.max(axis=0) == pytest.approx([math.pi, math.pi])
    box = np.radians(labelled(ax, "max-norm").get_xydata())
    assert np.abs(box).max(axis=1) == pytest.approx(result.radius)


def test_a_slice_in_lines_shows_the_papers_set():
    eip = dc.check(FIVE, DAMPING, method="eip")
    ax = drawn(CHECKED, kind="slice", lines=("1-2", "2-5"), others=[eip], rays=0)
    square = np.radians(labelled(ax, "the paper's set").get_xydata())
    assert np.abs(square).max(axis=1) == pytest.approx(eip.margin)
    for a, b in np.radians(labelled(ax, "eip").get_xydata()[::50]):
        start = np.array([2 * a + b, b - a, 0, 0, -a - 2 * b]) / 3
        assert eip.contains(0.999 * start)
        assert not eip.contains(1.001 * start)


@pytest.mark.parametrize("method", ["max-norm", "eip", "lure"])
def test_the_envelope_holds_the_run(method):
    tau = [5, 1, 0.1, 1, 2]
    result = dc.check(FIVE, DAMPING, tau, method, margin=0.5)
    run = dc.simulate(FIVE, DAMPING, tau, start=dc.corner(FIVE, result.radius))
    bound = np.radians(labelled(drawn(run, result=result), "proved envelope").get_ydata())
    assert (np.abs(run.deviation).max(axis=1) <= bound * (1 + 1e-9)).all()
    assert bound[-1] / bound[0] == pytest.approx(math.exp(-10 * result.rate))


@pytest.mark.parametrize(
    "options",
    [
        {"start": [2, 0, 0, 0, 0]},
        {"start": 0.1, "voltage_damping": 1, "voltage_tau": 10},
        {"events": [(1, "power", "2", 0.01, 1)]},
    ],
)
def test_no_envelope_is_drawn_where_none_is_proved(options):
    run = dc.simulate(FIVE, DAMPING, **options)
    ax = drawn(run, result=CHECKED)
    assert not labelled(ax, "no envelope").get_xydata().size
    assert len(ax.figure.axes) == (1 if run.voltage is None else 2)


def test_a_stiff_run_gets_a_logarithmic_time():
    scales = [drawn(dc.simulate(FIVE, d, start=0.1)).get_xscale() for d in (1, 1000)]
    assert scales == ["linear", "symlog"]


def test_the_front_shows_damping_and_radius():
    front = pareto(FIVE, line=0)
    upper, lower = drawn(front).figure.axes
    assert np.array_equal(labelled(upper, "eip").get_ydata(), front.norm[20:])
    assert np.array_equal(labelled(lower, "eip").get_ydata(), np.degrees(front.radius[20:]))


@pytest.mark.slow
def test_a_study_in_time_marks_the_steps_that_failed():
    hours = [f"2026-06-01 0{hour}:00" for hour in range(3)]
    profile = pd.DataFrame({"time": hours, "load": [0.5, 1000, 1]})
    found = study(dc.read("ieee123"), damping=1, profile=profile)
    ax = drawn(found)
    margins = labelled(ax, "margin").get_ydata()
    assert np.isnan(margins).tolist() == [False, True, False]
    assert margins[2] == pytest.approx(50.68, abs=0.1)
    assert list(labelled(ax, "no operating point").get_xdata()) == [found.times[1]]


def test_outages_are_listed_worst_first():
    found = study(FIVE, damping=DAMPING, outages=True)
    ax = drawn(found)
    names = [label.get_text() for label in ax.get_yticklabels()]
    widths = [bar.get_width() for bar in ax.patches]
    assert widths == sorted(widths)
    assert dict(zip(names, widths, strict=True)) == dict(
        zip(found.labels, np.degrees(found.margins), strict=True)
    )


LONE = dc.Network([], [], g=1, b=1, names=["only"])
REPELLING = dc.Network([0], [1], g=2, b=1, angle=math.radians(60))


@pytest.mark.parametrize(
    ("make", "heading"),
    [
        (lambda: dc.check(LONE, 1), "Certified"),
        (lambda: dc.check(REPELLING, 0.1, [10, 1]), "Unstable: the set point"),
        (lambda: dc.design(FIVE, 1.3, rate=0), "Certified"),
        (lambda: dc.simulate(LONE, 1), "Returned"),
        (lambda: dc.modes(REPELLING, 0.1, [10, 1]), "Unstable"),
        (lambda: dc.validity(CHECKED), "Does the model hold?"),
        (lambda: pareto(FIVE, [0.1], methods="max-norm", rate=0), "Least damping"),
        (lambda: pareto(REPELLING, [2], methods="eip"), "No front"),
        (lambda: dc.stress(dc.check(LONE, 1)), "No escape"),
    ],
)
def test_unusual_results_render(make, heading):
    result = make()
    assert title(drawn(result)).startswith(heading)
    assert figures.png(result).startswith(b"\x89PNG")


@pytest.mark.slow
def test_names_stay_text_and_settings_stay_as_they_were(tmp_path):
    names = [r"$\frac$", "_漢\x01$"]
    network = dc.Network([0], [1], g=2, b=1, names=names, line_names=["$^$"])
    result, before = dc.check(network, 1), matplotlib.rcParams.copy()
    run, front = dc.simulate(network, 1, start=0.1), pareto(network, line=0, alphas=[1, 2])
    views = [(result, {"kind": "slice", "rays": 0}), (result, {"kind": "passivity"})]
    for shown, options in [(result, {}), (run, {}), (front, {}), *views]:
        figures.save(shown, tmp_path / "figure.SVG", **options)
        assert ElementTree.parse(tmp_path / "figure.SVG").getroot().tag.endswith("svg")
        assert any(name in (tmp_path / "figure.SVG").read_text("utf-8") for name in ("frac", "^"))
    assert matplotlib.rcParams.copy() == before


def test_plot_opens_a_figure_only_when_it_has_to():
    ax = CHECKED.plot()
    assert pyplot.get_fignums() == [ax.figure.number]
    pyplot.close(ax.figure)
    with pytest.raises(dc.InputError):
        CHECKED.plot(color="red")
    ax = Figure().add_axes((0.1, 0.1, 0.8, 0.8))
    assert pareto(FIVE, [1]).plot(ax) is ax
    assert not pyplot.get_fignums()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["angle", "full"])
def test_a_legend_stays_within_the_axes_that_were_given(model):
    result = dc.check(FIVE, 50, 5, model=model)
    run = dc.simulate(FIVE, 50, 5, events=[(0.1, "power", "1", -0.1)], until=1, model=model)
    views = [(each, {}) for each in (result, run, dc.modes(FIVE, 50, 5, model=model))]
    views += [(pareto(FIVE, [1]), {}), (CHECKED, {"kind": "slice", "rays": 0})]
    for shown, options in views:
        figure = Figure((10, 8))
        shown.plot(ax := figure.subplots(2, 2)[0, 0], **options)
        room = ax.get_subplotspec().get_topmost_subplotspec().get_position(figure)
        room = room.transformed(figure.transFigure).padded(2)
        figure.draw_without_rendering()
        for legend in filter(None, (each.get_legend() for each in figure.axes)):
            assert all(room.contains(*corner) for corner in legend.get_window_extent().corners())


@pytest.mark.slow
def test_saving_needs_no_pyplot(tmp_path):
    script = (
        "import sys, droopcert as dc; from droopcert.report.figures import save;"
        "save(dc.check(dc.read('five-bus'), 1), sys.argv[1]);"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "map.pdf"], check=True)
    assert (tmp_path / "map.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.jpg", {}, "must end in .png"),
        ("missing/a.png", {}, "cannot be written"),
        ("a.png", {"kind": "front"}, "one of map, passivity, slice"),
        ("a.png", {"colour": "damping"}, "no option 'colour'; it takes color"),
        ("a.png", {"kind": "slice", "buses": ["1", "1"]}, "no plane"),
        ("a.png", {"kind": "slice", "buses": "12"}, "two buses or two lines"),
        ("a.png", {"kind": "slice", "rays": 3}, "8 or more"),
        ("a.png", {"kind": "slice", "others": [dc.check(FIVE, 1)]}, "same network, damping"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, name, options, message):
    with pytest.raises(dc.InputError, match=message):
        figures.save(CHECKED, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_the_envelope_of_other_settings_is_refused():
    with pytest.raises(dc.InputError, match="this run's network"):
        drawn(dc.simulate(FIVE, 1), result=CHECKED)


@pytest.mark.slow
def test_the_map_of_a_large_feeder_is_small(corpus):
    network = dc.read(corpus / "feeders/ieee8500/Master.dss")
    assert len(figures.png(dc.design(network, 1.0))) < 400_000
