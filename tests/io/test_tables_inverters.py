"""Inverter tables, and the settings files that `design` writes."""

import math
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from droopcert import InputError, Network, check, design, read, write_settings
from droopcert.core.inverters import Inverters
from droopcert.io.tables.inverters import read_inverters

STORED = Path(__file__).with_name("stored_settings.csv")
NAN = math.nan


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "inverters.csv").write_text(text, encoding="utf-8")
        return read_inverters(tmp_path / "inverters.csv")[0]

    return load


def assert_same(found, expected, *, but=()):
    np.testing.assert_equal(found.own, expected.own)
    for field in fields(Inverters):
        if field.name not in ("places", "own", *but):
            np.testing.assert_array_equal(
                getattr(found, field.name), getattr(expected, field.name), field.name
            )


@pytest.mark.parametrize(
    "text",
    [
        "bus,damping,tau\na,4,2\nb,0.5,3\n",
        "bus,gain,time_constant\na,0.25,0.5\nb,2,6\n",
        "Bus,Gain (rad/kW),Time constant (ms)\na,0.00025,500\nb,0.002,6000\n",
        "bus,damping (kW/rad),τ (MW·s/rad)\na,4000,2\nb,500,3\n",
        "bus,damping,gain,tau,time_constant\na,4,,,0.5\nb,,2,3,\n",
        "bus,damping,gain,tau,time_constant\na,4,0.25001,2,0.5\nb,0.5,2,3,6\n",
        f"bus,gain (deg/MW),tau\na,{45 / math.pi},2\nb,{360 / math.pi},3\n",
    ],
)
def test_either_convention(load, text):
    table = load(text)
    np.testing.assert_allclose([table.damping, table.tau], [[4, 0.5], [2, 3]])
    assert table.places[1].lower().endswith("inverters.csv, row 3, column bus")


def test_only_fixed_inverters_need_settings(load):
    table = load("bus,gain,time_constant,fixed\na,2,1,yes\nb,,,\n")
    np.testing.assert_array_equal([table.damping, table.tau], [[0.5, NAN], [0.5, NAN]])
    assert np.isnan(load("bus,damping\na,\nb,\n").damping).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,damping\na,1\na,2\n", "row 3, column bus: 'a' repeats row 2.* ' #2' after"),
        ("bus,gain,T\na,1,5\n", "column T: .*time_constant"),
        ("bus,damping,base_mva\na,1,5\n", "column base_mva"),
        ("bus,damping\na,1\nb,-2\n", "row 3, column damping: found '-2'; it must be above zero"),
        ("bus,damping\na,1\nb,\n", "row 3, column damping: the value is missing"),
        ("bus,gain\na,1\nb,\n", "row 3, column gain: the value is missing"),
        ("bus,damping,tau\na,1,1\nb,1,\n", "row 3, column tau: the value is missing"),
        ("bus,damping,tau,fixed\na,1,1,yes\nb,1,,no\n", "row 3, column tau: the value is missing"),
        ("bus,gain\na,0\n", "row 2, column gain"),
        ("bus,damping,gain\na,2,0.5\nb,2.01,0.5\n", "row 3, column damping: .* gain makes it 2"),
        ("bus,gain,tau,time_constant\na,2,1,1\n", "row 2, column tau: .* makes it 0.5"),
        ("bus,time_constant\na,1\n", "row 2, column gain"),
        ("bus,fixed\na,yes\n", "row 2, column damping: .* fixed"),
        ("bus,x_pu\na,0.1\n", "row 2, column rating_kva"),
        ("bus,rating_kva,r_pu,x_pu\na,5,,0.1\n", "row 2, column r_pu"),
        ("bus,min_damping,max_damping\na,2,1\n", "row 2, column max_damping"),
        ("bus,swing_kw\na,-1\n", "row 2, column swing_kw"),
        ("bus,tau (s)\na,1\n", r"If it is tau \(units: MW·s/rad"),
        ("bus,rating_kw\na,1\n", "If it is rating_kva"),
        ("bus,x_ohm\na,1\n", "rating_kva: .* to put x_ohm in per unit"),
        ("bus,phase\na,1\n", "column phase: .*88.1"),
        ("bus,in_service\na,0\n", "no row is in service"),
    ],
)
def test_refusals(load, text, message):
    with pytest.raises(InputError, match=rf"inverters\.csv.*{message}"):
        load(text)


def test_an_unknown_bus_is_refused_by_its_place(tmp_path):
    (tmp_path / "inverters.csv").write_text("bus\n1\n007\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"inverters\.csv, row 3, column bus"):
        read("five-bus", inverters=tmp_path / "inverters.csv")


def test_a_bus_repeated_in_another_case_is_refused_unless_it_is_another_bus():
    lines = pd.DataFrame({"from": ["a", "b"], "to": ["b", "B"], "r": 1, "x": 1})
    assert read(lines, inverters=pd.DataFrame({"bus": ["b", "B"]})).n_inverters == 2
    with pytest.raises(InputError, match="row 1, column bus: 'A' repeats 'a'"):
        read(lines, inverters=pd.DataFrame({"bus": ["a", "A"]}))


def test_a_stored_file_keeps_its_meaning():
    """Never write this file again: it stands for those that users keep."""
    table, notes = read_inverters(STORED)
    expected = Inverters(
        unit=("",) * 3,
        bus=("150", "88.1", "=90"),
        places=(),
        damping=np.array([12.5, 1.319000001, 1e-9]),
        tau=np.array([1.0, 0.25, 2.0]),
        rating=np.array([4.0, 0.1, NAN]),
        impedance=np.array([0.01 + 0.1j, 0.15j, 0]),
        fixed=np.array([True, False, False]),
        cost=np.array([NAN, 2, 1]),
        min_damping=np.array([NAN, 0.5, NAN]),
        max_damping=np.array([NAN, 40, NAN]),
        swing=np.array([NAN, 0.02, 0]),
        voltage_damping=np.array([20, 0.5, NAN]),
        voltage_tau=np.array([200, 5, NAN]),
    )
    assert_same(table, expected)
    assert notes == ()


def ring(**columns):
    table = Inverters.at(("a", "=b", "007"), **{k: np.array(v) for k, v in columns.items()})
    return Network([0, 1, 2], [1, 2, 0], 1.0, 1.0, names=table.bus, inverters=table)


def test_todays_file_is_written_as_the_stored_one(tmp_path):
    table, _ = read_inverters(STORED)
    result = check(Network([0, 1], [1, 2], 1.0, 1.0, inverters=table))
    write_settings(tmp_path / "a.csv", result)
    assert (tmp_path / "a.csv").read_text("utf-8") == STORED.read_text("utf-8")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("placed", [True, False])
@pytest.mark.parametrize("islanded", [True, False])
def test_settings_read_back_as_the_same_network(tmp_path, suffix, placed, islanded):
    given = {
        "bus": ["149", "88.1", "90", "65"],
        "rating_kva": [4000, 1234.567, 333.3, 700],
        "x_pu": [0.1, 0.15, 0.1, 0],
        "swing_kw": [None, 20.1, None, 5],
        "cost": [1, 2, 3, 1],
        "voltage_damping": 5,
        "voltage_tau": 50,
    }
    network = read("ieee123", islanded=islanded, inverters=pd.DataFrame(given) if placed else None)
    plan = design(network, margin=0.5, tau=1 / 3)
    write_settings(tmp_path / f"a{suffix}", plan)
    again = read("ieee123", islanded=islanded, inverters=tmp_path / f"a{suffix}")
    assert again.names == network.names
    np.testing.assert_array_equal(again.ends, network.ends)
    np.testing.assert_allclose(again.coupling, network.coupling, rtol=1e-12)
    assert_same(again.inverters, network.inverters, but=("damping", "tau"))
    assert again.inverters.damping.tolist() == plan.columns()["damping"]
    assert (again.inverters.tau == 1 / 3).all()
    assert check(again, margin=0.5, rate=1.0).certified


def test_rounding_keeps_fixed_values_and_bounds(tmp_path):
    third = 1 / 3
    network = ring(
        damping=[third] * 3,
        fixed=[True, False, False],
        min_damping=[NAN, third, NAN],
        max_damping=[NAN, NAN, third],
    )
    write_settings(tmp_path / "a.csv", check(network))
    assert_same(read_inverters(tmp_path / "a.csv")[0], network.inverters, but=["tau"])


def test_a_guarantee_does_not_become_a_demand(tmp_path):
    plan = design(ring(), margin=0.5)
    assert (plan.swing > 0).all()
    write_settings(tmp_path / "a.csv", plan)
    for source in (tmp_path / "a.csv", plan.to_frame()):
        assert np.isnan(read_inverters(source)[0].swing).all()
    assert read_inverters(plan.to_frame())[1][0].topic == "warning"


def test_what_is_not_written(tmp_path):
    plan = design(ring(), margin=0.5)
    with pytest.raises(InputError, match="no damping meets the demand at bus =b"):
        write_settings(tmp_path / "a.csv", replace(plan, damping=np.array([1, NAN, 1])))
    (tmp_path / "a.csv").write_text("bus\n1\n2\n", encoding="utf-8")
    plan = design(read("five-bus", inverters=tmp_path / "a.csv"), margin=0.5)
    with pytest.raises(InputError, match="this is an input"):
        write_settings(tmp_path / "a.csv", plan)


def test_a_second_inverter_at_a_bus():
    given = pd.DataFrame({"bus": ["1", "1 #2"], "rating_kva": [500, 900], "x_pu": 0.1})
    assert read("five-bus", inverters=given).inverter_names == ("1", "1 #2")


def test_swapped_arguments_are_refused(tmp_path):
    with pytest.raises(InputError, match="a path and then a Result"):
        write_settings(check(ring(damping=[1.0, 1.0, 1.0])), tmp_path / "a.csv")
