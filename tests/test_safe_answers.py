"""Answers that would read as safe if a corner were passed over."""

import pandas as pd
import pytest
from matplotlib.figure import Figure

import droopcert as dc
from droopcert.report.steps import guarantees

SCRIPT = """clear
new circuit.mill basekv=12.47 bus1=grid
new line.incomer bus1=grid bus2=board switch=yes
new line.yard bus1=board bus2=yard r1=.1 x1=.2 r0=.3 x0=.6 c1=0 c0=0 length=1
new transformer.t buses=[yard saw] conns=[delta delta] kvs=[12.47 .48] kvas=[500 500] xhl=4
new load.saw bus1=saw conn=delta kv=.48 kw=100 kvar=20
new load.yard bus1=yard kv=12.47 kw=300 kvar=20
set voltagebases=[12.47 .48]
calcv
solve
"""
DROOP = {"frequency_droop_pct": 1, "voltage_droop_pct": 3, "x_pu": 0.15, "x_over_r": 10}
BATTERY = {"bus": "board", "rating_kva": 1000, "voltage_pu": 1, "energy_kwh": 100, **DROOP}


def mill(folder, *rows):
    (folder / "mill.dss").write_text(SCRIPT)
    return dc.read(folder / "mill.dss", island_at="incomer", inverters=pd.DataFrame(rows))


@pytest.fixture(scope="module")
def island(tmp_path_factory):
    return mill(tmp_path_factory.mktemp("mill"), BATTERY)


def test_a_study_does_not_take_a_live_phase_with_no_return_for_a_dark_one(island):
    for found in (ask(island, at="saw.1", step=50.0) for ask in (dc.check, dc.study)):
        assert found.verdict == "not certified"
        assert "no return" in found.reason


def test_a_map_claims_the_step_only_at_the_buses_that_are_named(island):
    result = dc.check(island, at="yard")
    ax = result.plot(Figure().add_subplot())
    title = " ".join(" ".join(ax.get_title(side) for side in ("left", "center")).split())
    assert "kW at bus yard" in title


def test_a_criterion_on_the_modes_that_fails_is_not_said_to_hold(tmp_path):
    pair = mill(tmp_path, BATTERY, BATTERY | {"bus": "yard"})
    result = dc.check(pair, criteria={"settled_min_pu": 0.9, "damping_ratio": 0.9}, at="yard")
    assert [one.name for one in result.findings if not one.passes] == ["damping_ratio"]
    assert "hold, but for" in dict(guarantees(result, None).rows)["In each case"]


def test_a_genset_with_no_kw_spares_the_battery_only_what_its_engine_is_taken_to_give(tmp_path):
    genset = {"bus": "yard", "kind": "genset", "rating_kva": 400, "voltage_pu": 1, **DROOP}
    (row,) = dc.assess(mill(tmp_path, BATTERY, genset), tests="energy", hours=4, workers=1).rows
    assert not row.passes
    assert row.worst == pytest.approx(100 / (400 - 0.8 * 400), rel=0.03)


def test_a_row_for_units_whose_curves_differ_warns_that_it_has_not_taken_them(tmp_path):
    more = """new pvsystem.east bus1=yard kv=12.47 kva=100 pmpp=80
new pvsystem.west bus1=yard kv=12.47 kva=100 pmpp=80
new xycurve.b npts=6 xarray=[.5 .92 .98 1.02 1.08 1.5] yarray=[.44 .44 0 0 -.44 -.44]
new invcontrol.c mode=voltvar vvc_curve1=b refreactivepower=varmax derlist=[{}]
set voltagebases"""
    table = pd.DataFrame([BATTERY, {"bus": "yard", "kind": "grid-following"}])
    for units, warns in ("pvsystem.east", True), ("pvsystem.east pvsystem.west", False):
        (path := tmp_path / "pv.dss").write_text(
            SCRIPT.replace("set voltagebases", more.format(units))
        )
        found = dc.modes(dc.read(path, island_at="incomer", inverters=table))
        assert any("curves" in warning for warning in found.warnings) is warns
