"""A warning stands beside every verdict, in every format."""

from dataclasses import dataclass

import pytest
from commands import run

import droopcert as dc
from droopcert.core.feeder import Note
from droopcert.core.view import Viewable

CUT = """function mpc = cut
mpc.baseMVA = 1;
mpc.bus = [7 3 0 0 0 0 1 1 0; 8 1 0.2 0 0 0 1 1 0; 9 1 0.75 0 0 0 1 1 0];
mpc.gen = [7 0 0 1 -1 1 1 1 1; 9 0.3 0 1 -1 1 1 1 1];
mpc.branch = [7 8 0.01 0.02 0 0 0 0 0 0 1; 8 9 0.01 0.02 0 0 0 0 0 0 0];
"""
LOAD = "1 load has no path to a source, so the result leaves 0.75 MW out (load 9)."
GENERATOR = "1 generator has no path to a source, so the result leaves 0.3 MW out (gen 2)."


@pytest.fixture
def cut(tmp_path):
    path = tmp_path / "cut.m"
    path.write_text(CUT, encoding="utf-8")
    return path


@pytest.mark.parametrize(
    "command",
    [
        "design --margin 20",
        "check --damping 5",
        "study --margin 20",
        "pareto",
        "simulate --damping 5",
    ],
)
def test_every_command_warns_of_dead_load_under_its_verdict(cut, command):
    head = run(command, cut).out.splitlines()[:8]
    assert f"Warning: {LOAD}" in head
    assert run(f"{command} --json", cut).json["warnings"] == [LOAD, GENERATOR]


def test_a_report_warns_before_its_first_section(cut, tmp_path):
    run("check --damping 5", cut, "--report", tmp_path / "r.html")
    assert LOAD in (tmp_path / "r.html").read_text(encoding="utf-8").partition("<h2>")[0]


def test_every_result_in_python_warns_once(cut):
    net = dc.read(cut)
    results = [
        dc.design(net, 0.3),
        dc.check(net, 5),
        dc.study(net, 0.3),
        dc.modes(net, 5),
        dc.simulate(net, 5, start=0.01, until=0.1),
    ]
    for result in results:
        assert result.warnings == (LOAD, GENERATOR)
        assert repr(result).count(LOAD) == 1
        assert LOAD in result._repr_html_()


@pytest.mark.slow
def test_a_fleet_names_the_feeder(cut, tmp_path):
    fleet = dc.fleet([cut, "five-bus"], tmp_path / "out", margin=0.3, workers=1)
    assert fleet.warnings == (f"{cut}: {LOAD} {GENERATOR}",)
    assert LOAD in repr(fleet)


def test_a_new_kind_of_result_needs_only_its_notes():
    @dataclass(frozen=True, repr=False)
    class New(Viewable):
        notes: tuple

        def __repr__(self):
            return "<new>"

        def columns(self):
            return {}

    notes = (Note("read", "Fine."), Note("warning", "Fuses blew.", tuple("abcde")))
    assert repr(New(notes)) == "<new>\nWarning: Fuses blew (a, b, c and 2 more)."


def test_a_sound_feeder_has_none():
    assert run("design five-bus --margin 20 --json").json["warnings"] == []
