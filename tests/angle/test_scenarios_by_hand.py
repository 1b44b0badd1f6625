"""Every scenario and event is the model that one would edit by hand and solve with another tool.

DROOPCERT_SCENARIOS=20000 goes on drawing feeders until it has compared that many; -s shows the
count. DROOPCERT_SEED is the first feeder's.
"""

import itertools
import os
import pkgutil

import numpy as np
import pytest
from by_hand.compare import Study, Tally
from by_hand.events import Events
from by_hand.models import KINDS, draw

LONG = int(os.environ.get("DROOPCERT_SCENARIOS", "0"))
METHODS = (None, "eip", None, None, "max-norm", None, None)
"""By which the margins are compared too, feeder by feeder."""


def compare_study(tally, kind, seed, folder, steps=None):
    method = METHODS[seed % len(METHODS)]
    Study(draw(seed, kind, steps=steps), folder).compare(tally, method, f"{kind} {seed}: ")
    return tally


def compare_events(tally, kind, seed, folder):
    Events(draw(seed, kind, for_events=True), folder).compare(tally, f"{kind} {seed}: ")
    return tally


def assert_agrees(tally):
    assert not tally.disagreements, "\n".join(tally.disagreements[:20])
    assert tally.unsolved + tally.on_a_jump + tally.no_reference < tally.compared / 20


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("opendss", 26),  # Islanded, a single-phase inverter, a regulator, setpoints.
        ("opendss", 34),  # A bus table, and two inverters at one bus.
        ("table", 3),
        ("arrays", 0),
        ("arrays", 1),  # Setpoints, by eip.
        slow("opendss", 2),  # A profile, a switch, and a regulator on each phase.
        slow("opendss", 4),  # The model's own load shapes, and ties that are switches.
        slow("opendss", 18),  # Joined rows.
        slow("opendss", 22),  # An inverter at every bus, with setpoints in each step, by eip.
        slow("opendss", 239),  # A delta load loses one phase, and two legs stay in series.
        slow("pandapower", 20),  # Powers by bus.
        slow("pandapower", 19),  # Islanded.
    ],
)
def test_a_study_is_the_model_edited_by_hand(kind, seed, tmp_path):
    assert_agrees(compare_study(Tally(), kind, seed, tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"),
    [("opendss", 1), ("opendss", 3), ("pandapower", 3), ("table", 0), ("arrays", 1)],
)
def test_an_event_is_that_model_with_its_set_points_held(kind, seed, tmp_path):
    assert_agrees(compare_events(Tally(), kind, seed, tmp_path))


def without_limits(curve_of):
    return lambda model: curve_of(model._replace(vlowpu=0, vminpu=0.01, vmaxpu=9))


def unsolved(_):
    return lambda self, voltage, power: (voltage, power, np.ones(voltage.shape[1], dtype=bool))


def equally(shares):
    return lambda group, rating: shares(group, np.ones(len(group)))


def forgetting(steps):
    return lambda self, power, before=None: steps(self, power)


FAULTS = {
    "loads have no Vminpu": ("io.opendss.loads.curve_of", without_limits, "opendss", 26),
    "a mismatch stays": ("grid.plausibility.Kirchhoff.enforced", unsolved, "arrays", 0),
    "shares ignore ratings": ("grid.dispatch.shares", equally, "opendss", 38),
    "a cut forgets its step": ("grid.powerflow.PowerFlow.steps", forgetting, "opendss", 33),
    "a generator outlives its inverter": (
        "grid.contingency.Contingency._trip", lambda _: lambda *_: None, "opendss", 34,
    ),
    "an event keeps constant powers": (
        "grid.contingency.as_impedances", lambda _: lambda loads: loads, "opendss", 1,
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_found(fault, monkeypatch, tmp_path):
    name, spoil, kind, seed = FAULTS[fault]
    compare = compare_events if "event" in fault else compare_study
    assert not compare(Tally(), kind, seed, tmp_path).disagreements
    monkeypatch.setattr(f"droopcert.{name}", spoil(pkgutil.resolve_name(f"droopcert.{name}")))
    assert compare(Tally(), kind, seed, tmp_path).disagreements


@pytest.mark.skipif(not LONG, reason="DROOPCERT_SCENARIOS is not set")
def test_many_scenarios(tmp_path):
    studies, events = Tally(), Tally()
    shown = 0
    kinds = [*KINDS, *["opendss"] * 4, "table"]
    for seed in itertools.count(int(os.environ.get("DROOPCERT_SEED", "100"))):
        kind = kinds[seed % len(kinds)]
        compare_study(studies, kind, seed, tmp_path, None if kind == "pandapower" else 8)
        if seed % 4 == 0:
            compare_events(events, kind, seed, tmp_path)
        print(f"seed {seed}: {studies}; events: {events}", *studies.disagreements[shown:], sep="\n")
        shown = len(studies.disagreements)
        if studies.compared >= LONG:
            break
    assert_agrees(studies)
    assert_agrees(events)
