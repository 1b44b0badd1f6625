import math
import pickle

import numpy as np
import pytest

import droopcert as dc
from droopcert import pareto
from droopcert.angle.pareto import find_line

PAIR = dc.Network([0], [1], g=1.0, b=2.0)
CHAIN = dc.Network([0, 1], [1, 2], g=[1.0, 0.5], b=2.0, line_names=["Line.l1", "a + b"])


def test_two_buses_follow_the_closed_form():
    front = pareto(PAIR, [1.0, 0.5, 1.0], rate=0)
    assert front.methods == ("max-norm", "max-norm", "eip", "eip")
    assert front.margin.tolist() == [0.5, 1.0, 0.5, 1.0]
    phi = np.array([0.25, 0.5])
    each = 2 * np.sin(phi) / (4 * 2 * np.cos(phi) ** 2)
    assert front.largest[2:] == pytest.approx(each)
    assert front.norm[2:] == pytest.approx(each * math.sqrt(2))
    assert front.radius == pytest.approx(np.tile(phi, 2))
    assert front.largest[:2] == pytest.approx([1e-9, 1e-9])


def test_each_point_is_a_design_and_the_table_is_on_its_safe_side():
    network, done = dc.read("five-bus"), []
    front = pareto(network, tau=2.0, drift=0.05, progress=done.append)
    table = front.to_frame()
    assert len(table) == len(done) == 48
    assert done == sorted(done)
    assert done[-1] == 1
    assert table.margin_deg[:3].tolist() == [5, 10, 15]
    for row, margin in zip(table.itertuples(), front.margin, strict=True):
        plan = dc.design(network, margin, row.method, 2.0, drift=0.05)
        assert plan.norm <= row.norm < plan.norm * (1 + 1e-8)
        assert 1 - 1e-8 < row.radius_deg / math.degrees(plan.radius) < 1 + 1e-14
    assert (np.diff(front.norm.reshape(2, -1)) >= 0).all()
    assert not pickle.loads(pickle.dumps(front)).norm.flags.writeable


def test_one_lines_alpha_gives_the_papers_problem():
    front = pareto(CHAIN, line="L1", margin=0.4, methods="eip", rate=0)
    assert (front.line, front.alpha[0], front.alpha[-1]) == ("Line.l1", 0.1, 2)
    assert front.margin == pytest.approx(2 * np.arctan(2 * front.alpha))
    for alpha, norm in zip(front.alpha, front.norm, strict=True):
        plan = dc.design(CHAIN, alpha=[alpha, 0.5 * math.tan(0.2) / 2], method="eip", rate=0)
        assert norm == pytest.approx(plan.norm)


@pytest.mark.parametrize(("name", "line"), [("Line.l1", 0), ("l1", 0), ("B", 1), (np.int8(1), 1)])
def test_lines_are_found(name, line):
    assert find_line(CHAIN, name) == line


def test_an_infeasible_point_keeps_its_reason():
    tilted = dc.Network([0], [1], g=1.0, b=1.0, angle=0.5)
    front = pareto(tilted, np.radians([30, 150, 200]))
    assert front.certified.tolist() == [True] * 4 + [False] * 2
    assert "would exceed 90°" in front.reasons[4]
    assert "below 180°" in front.reasons[5]
    assert math.isnan(front.columns()["norm"][4])
    assert not front.reason
    front = pareto(tilted, line="0-1", alphas=[0.1, 1], methods=["eip"])
    assert front.columns()["verdict"] == ["not certified", "certified"]
    assert "no margin" in front.reasons[0]


def test_a_sweep_with_no_point_says_why():
    front = pareto(dc.Network([0], [1], g=1.0, b=-1.0), methods="eip")
    assert "by eip, this method cannot treat a line with b ≤ 0: 0–1" in front.reason
    assert front.reason in repr(front)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margins": []}, "margins is empty"),
        ({"margins": [30]}, "at most 2π"),
        ({"margins": [0.1, math.nan]}, "finite"),
        ({"margins": [[0.1], [0.2, 0.3]]}, "real number"),
        ({"margins": [0.1], "line": 0}, "either margins"),
        ({"alphas": [1]}, "name that line"),
        ({"line": 0, "alphas": [0]}, "above zero"),
        ({"line": 0, "margin": 30}, "below π"),
        ({"line": "c"}, "no line is named 'c'"),
        ({"line": 2}, "below 2"),
        ({"line": True}, "give a name"),
        ({"methods": ()}, "methods is empty"),
        ({"methods": "lure"}, "one of max-norm, eip"),
        ({"tau": -1}, "above zero"),
        ({"margins": [4], "drift": 4}, "drift"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(dc.InputError, match=message):
        pareto(CHAIN, **options)
