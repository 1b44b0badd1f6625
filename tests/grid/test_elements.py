"""What a row of the inverter table stands for, and what it inherits from the feeder file."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import droopcert as dc
from droopcert.core.errors import InputError
from droopcert.grid.der import starter_table
from droopcert.io.tables.settings import write_inverters, write_starter

MILL = """
clear
new circuit.mill basekv=0.4 bus1=meter mvasc3=30 mvasc1=30
new line.main bus1=meter bus2=hall r1=1e-4 x1=2e-4 r0=3e-4 x0=6e-4 c1=0 c0=0
new line.spur bus1=hall bus2=yard r1=1e-4 x1=2e-4 r0=3e-4 x0=6e-4 c1=0 c0=0
new load.saw bus1=hall kv=0.4 kw=70 pf=1
{}
set voltagebases=[0.4]
calcv
solve
{}
"""
BATTERY = "new storage.cell bus1=hall kv=0.4 kva=200 kwrated=150 kwhrated=300 %idlingkw=0 "
SUN = "new pvsystem.sun bus1=hall kv=0.4 kva=120 pmpp=120 irradiance=0.75 "
ROW = {"bus": "hall", "rating_kva": 200, "x_pu": 0.12, "x_over_r": 8, "frequency_droop_pct": 1}
FOLLOWING = {"bus": "hall", "kind": "grid-following"}


@pytest.fixture
def mill(tmp_path):
    def read(elements, *rows, then="", **options):
        (path := tmp_path / "mill.dss").write_text(MILL.format("\n".join(elements), then))
        return dc.read(path, inverters=pd.DataFrame(rows) if rows else None, **options)

    return read


def kilowatts(network):
    """What each inverter delivers in the full model's steady state."""
    return 1000 * dc.modes(network, model="full").plant.power.real


def notes(network, topic="warning"):
    return " ".join(f"{n.text} {n.names}" for n in network.origin.notes if n.topic == topic)


@pytest.mark.parametrize(
    ("row", "delivered"),
    [
        ({}, 70 - 90 - 0),
        ({"name": "Cell"}, 70 - 90),
        ({"element": "storage.CELL", "p_kw": 15}, 70 - 90),
        ({"element": "sun"}, 70 - 0),
        ({"element": "new"}, 70 - 90),
    ],
)
def test_other_generators_at_the_bus_stay_as_generation(mill, row, delivered):
    network = mill([BATTERY, SUN], ROW | row, islanded=True)
    assert kilowatts(network) == pytest.approx([delivered], abs=0.05)
    assert "replaces the generators" not in notes(network)


def test_a_dispatch_replaces_that_of_the_rows_own_element_only(mill):
    network = mill([BATTERY + "kw=40", SUN], ROW | {"p_kw": 15})
    assert 1000 * network.origin.source_power.real == pytest.approx(70 - 90 - 15, abs=0.05)


def test_a_row_with_no_storage_replaces_the_generators_there_with_a_warning(mill):
    network = mill([SUN], ROW, islanded=True)
    assert kilowatts(network) == pytest.approx([70], abs=0.05)
    assert "replaces the generators there" in notes(network)


def test_rows_share_one_storage_by_rating_and_a_new_row_has_no_part(mill):
    rows = [ROW | {"name": "a", "rating_kva": 50}, ROW | {"name": "b", "rating_kva": 150}]
    network = mill([BATTERY + "kw=40", SUN], *rows, ROW | {"name": "c", "element": "new"})
    assert kilowatts(network) == pytest.approx([10, 30, 0], abs=0.01)
    np.testing.assert_allclose(1000 * network.inverters.max_power, [37.5, 112.5, np.nan])


def test_angle_droop_keeps_its_rule_and_the_full_model_objects(mill):
    row = {"bus": "hall", "rating_kva": 200, "x_pu": 0.12, "r_pu": 0.02, "damping": 5, "tau": 0.5}
    network = mill([BATTERY, SUN], row, islanded=True)
    assert 1000 * network.origin.output.real == pytest.approx([70], abs=0.5)
    assert "other generators at its bus" in dc.check(network, model="full").reason
    apart = mill([BATTERY, SUN], row | {"element": "cell"}, islanded=True)
    assert 1000 * apart.origin.output.real == pytest.approx([-20], abs=0.5)


def test_a_row_elsewhere_moves_its_element_with_its_output(mill):
    network = mill([BATTERY + "kw=40"], ROW | {"bus": "yard", "name": "cell"})
    assert kilowatts(network) == pytest.approx([40], abs=0.01)
    assert 1000 * network.origin.source_power.real == pytest.approx(30, abs=0.05)
    assert "moved" in notes(network)
    assert "No inverter stands for" not in notes(network, "assumed")


def test_the_unit_that_forms_the_files_island_is_never_free_generation(mill):
    then = "open line.main 1\nedit storage.cell state=discharging controlmode=gfm\nsolve"
    small = ROW | {"bus": "yard", "rating_kva": 40}
    named = mill([BATTERY], small | {"name": "cell"}, then=then)
    assert kilowatts(named) == pytest.approx([70], abs=0.1)
    assert not dc.check(named).certified
    assert "no row stands for" in dc.check(mill([BATTERY], small, then=then)).reason


def test_a_grid_following_row_leaves_generation_that_no_other_row_takes(mill):
    network = mill([SUN], FOLLOWING, ROW | {"bus": "hall #2"}, islanded=True)
    assert kilowatts(network) == pytest.approx([-20], abs=0.05)
    added = FOLLOWING | {"bus": "yard", "element": "new", "p_kw": 25}
    network = mill([SUN], FOLLOWING | {"p_kw": 30}, added, ROW | {"bus": "hall #2"}, islanded=True)
    assert kilowatts(network) == pytest.approx([70 - 30 - 25], abs=0.05)
    study = dc.study(network, profile=pd.DataFrame({"time": [0, 1], "load": [1.0, 2.0]}))
    assert sorted(study.columns()["loading_pct"]) == pytest.approx([7.5, 42.5], abs=0.1)


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ([ROW | {"element": "sell"}], "no storage, PV or generator 'sell'.*Storage.cell"),
        ([ROW | {"element": "Load.saw"}], "no storage, PV or generator"),
        ([ROW | {"element": "cell"}], "could be .*Give the full name"),
        ([ROW | {"kind": "turbine"}], "it must be genset or grid-following or"),
        ([FOLLOWING], "nothing forms a grid"),
        ([ROW | {"min_kw": 180}], "min_kw 180 and max_kw 150"),
    ],
)
def test_refusals(mill, rows, said):
    with pytest.raises(InputError, match=said):
        mill([BATTERY, SUN.replace(".sun", ".cell")], *rows)


@pytest.mark.parametrize(
    ("element", "stated"),
    [
        ("new storage.s bus1=hall kv=0.4", {}),
        (
            BATTERY + "%kwrated=80 %stored=35 kvarmax=60 amplimit=144.3376 conn=delta",
            {"max_power": 0.12, "min_power": -0.12, "charge": 0.35, "energy": 0.3, "wires": 3}
            | {"max_reactive": 0.06, "min_reactive": -0.06, "current_limit": 0.5},
        ),
        (
            "new storage.s bus1=hall.1.2.3.4 kv=0.4 kwhrated=80 kwhstored=20 kw=10",
            {"charge": 0.25, "energy": 0.08, "wires": 3},
        ),
        (SUN, {"max_power": 0.09, "min_power": 0}),
        (SUN + "%pmpp=50", {"max_power": 0.06, "min_power": 0}),
        ("new pvsystem.p bus1=hall kv=0.4 kva=30", {"min_power": 0}),
        ("new generator.g bus1=hall kv=0.4 kw=20 maxkvar=9", {"max_reactive": 0.009}),
    ],
)
def test_what_the_script_states_holds_and_no_default_does(mill, element, stated):
    table = mill([element], ROW).inverters
    found = {name: getattr(table, name)[0] for name in table.inherited[0].split()}
    assert found == pytest.approx(stated, rel=1e-5)


def test_a_row_overrides_the_file_and_is_written_back_as_typed(mill, tmp_path):
    network = mill([BATTERY + "conn=delta"], ROW | {"max_kw": 190, "wires": 4})
    table = network.inverters
    assert (*table.max_power, *table.min_power, *table.wires) == pytest.approx((0.19, -0.15, 4))
    assert "max_kw 190, not 150" in notes(network)
    write_inverters(tmp_path / "back.csv", network, table)
    written = set(pd.read_csv(tmp_path / "back.csv"))
    assert written & {"max_kw", "min_kw", "energy_kwh", "element"} == {"max_kw"}


def test_the_starter_table_gives_each_element_its_kind_and_invents_no_rating(mill, tmp_path):
    small = "new pvsystem.small bus1=yard kv=0.4 pmpp=8 %cutin=0 %cutout=0"
    elements = [BATTERY + "amplimit=100", small, "new generator.set bus1=yard kv=0.4 kw=5"]
    write_starter(path := tmp_path / "starter.csv", starter_table(mill(elements).origin.feeder))
    starter = pd.read_csv(path).set_index("element")
    kinds = {"Storage.cell": "grid-forming", "PVSystem.small": "grid-following"}
    assert starter.kind.to_dict() == kinds | {"Generator.set": "genset"}
    assert starter.rating_kva.dropna().to_dict() == {"Storage.cell": 200}
    network = mill(elements, *starter.drop("Generator.set").to_dict("records"), islanded=True)
    assert kilowatts(network) == pytest.approx([70 - 8 - 5], abs=0.05)
    assert network.inverters.current_limit == pytest.approx([3**0.5 * 0.4 * 100 / 200])


def test_pandapower_storage_counts_the_power_that_it_draws():
    net = pp.create_empty_network()
    meter, hall = (pp.create_bus(net, 0.4, name) for name in ("meter", "hall"))
    pp.create_ext_grid(net, meter)
    pp.create_line_from_parameters(net, meter, hall, 0.001, 0.1, 0.2, 0, 1)
    pp.create_load(net, hall, 0.07)
    pp.create_sgen(net, hall, 0.1, scaling=0.3, type="PV", name="roof")
    pp.create_gen(net, hall, 0.01, xdss_pu=0.12)
    limits = {"max_p_mw": 0.04, "min_p_mw": -0.06, "max_q_mvar": 0.01, "min_q_mvar": -0.03}
    pp.create_storage(net, hall, 0.005, 0.2, soc_percent=10, min_e_mwh=0.02, sn_mva=0.2, **limits)
    starter = starter_table(dc.read(net).origin.feeder)
    assert starter.kind == ("grid-following", "grid-forming", "genset")
    assert starter.impedance[2].imag == 0.12

    network = dc.read(net, inverters=pd.DataFrame([ROW]), islanded=True)
    table = network.inverters
    found = np.r_[table.max_power, table.min_power, table.max_reactive, table.min_reactive]
    assert found == pytest.approx([0.06, -0.04, 0.03, -0.01])
    assert kilowatts(network) == pytest.approx([70 - 30 - 10], abs=0.05)
    assert (table.charge, table.reserve) == (0.1, 0.1)
    net.gen["in_service"] = False
    network = dc.read(net, inverters=pd.DataFrame([ROW]), islanded=True)
    assert "empty battery allows at most 0" in dc.check(network).reason
    roof = dc.read(net, inverters=pd.DataFrame([ROW | {"name": "roof"}]), islanded=True)
    assert "available power allows at most 30" in dc.check(roof).reason


def test_the_sun_of_one_snapshot_proves_nothing_about_a_profile(mill):
    network = mill([SUN], ROW | {"name": "sun"}, islanded=True)
    assert dc.check(network).certified
    night = pd.DataFrame({"time": [0, 1], "load": [1.0, 1.0], "generation": [1.0, 0.0]})
    study = dc.study(network, profile=night)
    assert not study.certified
    assert "has no battery" in str(study)
