"""pandapower's files, new and old, and those that must not be trusted."""

import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.io_utils import to_dict_of_dfs
from pandapower.timeseries import DFData

from droopcert.core.errors import InputError
from droopcert.io.pandapower import is_workbook, own_profiles, read_feeder

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network(f_hz=60)
    for index, (name, kv) in enumerate({"007": 20, "1e3": 0.4, "NA": 0.4}.items()):
        pp.create_bus(net, kv, name=name, index=index * 5, geodata=(index, 2.5))
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 5, "0.4 MVA 20/0.4 kV", tap_pos=1)
    pp.create_lines(net, [5, 5], [10, 10], 0.1, "NAYY 4x150 SE")
    pp.create_switch(net, 10, 1, "l", closed=False)
    pp.create_load(net, 10, 0.1, 0.03, profile="H")
    pp.create_sgen(net, 5, 0.04, 0.01, sn_mva=0.05)
    DiscreteTapControl(net, 0, 0.99, 1.01)
    ConstControl(net, "load", "p_mw", [0], ["a"], DFData(pd.DataFrame({"a": [0.1, 0.2]})))
    shapes = {"time": ["00:00", "00:15"], "H_pload": [1, 0.5], "H_qload": [0.2, 0.4]}
    net["profiles"] = {"load": pd.DataFrame(shapes)}
    return net


@pytest.fixture(scope="module")
def clean(net):
    return read_feeder(net)


def to_excel(sheets, path):
    """As `pandapower.to_excel`, which needs one more package."""
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name)


def assert_same(feeder, clean):
    np.testing.assert_allclose(feeder.voltage, clean.voltage, atol=1e-10)
    np.testing.assert_array_equal(feeder.coordinates, [[0, 2.5], [1, 2.5], [2, 2.5], [2, 2.5]])
    np.testing.assert_allclose(feeder.loads.rating, [np.nan, 0.05])
    assert feeder.bus_names == ("007", "1e3", "NA", "line 1 (open end)")
    assert feeder.branches.names == clean.branches.names
    assert feeder.frequency == 60


@pytest.mark.parametrize("name", ["net.json", "net.xlsx"])
def test_saved_net(net, clean, tmp_path, name):
    path = tmp_path / name
    if path.suffix == ".json":
        path.write_text(pp.to_json(net), encoding="utf-16")
    else:
        to_excel(to_dict_of_dfs(net, include_empty_tables=False), path)
    feeder = read_feeder(path)
    assert_same(feeder, clean)
    assert feeder.notes == clean.notes
    assert ("controller 0", "controller 1") in [note.names for note in feeder.notes]
    assert feeder.files == (str(path),)
    assert is_workbook(path) == (path.suffix == ".xlsx")
    np.testing.assert_allclose(own_profiles(path).power(1, 2), [[0.05 + 0.012j, -0.04 - 0.01j]])


def old_tables(version):
    """The same net as version 1 (kW, generation negative) or 2 (MW) laid it out."""
    on = {"in_service": True}
    trafo = {"hv_bus": [0], "lv_bus": 5, "vn_hv_kv": 20.0, "vn_lv_kv": 0.4, "pfe_kw": 1.35}
    trafo |= {"i0_percent": 0.3375, "shift_degree": 150.0, "parallel": 1, **on}
    tap = ["hv", 0, 1, 2.5, 0.0]
    line = {"from_bus": [5, 5], "to_bus": 10, "length_km": 0.1, "parallel": 1, **on}
    line |= {"r_ohm_per_km": 0.208, "x_ohm_per_km": 0.08, "c_nf_per_km": 261.0}
    load = {"bus": [10], "scaling": 1.0, "const_z_percent": 0.0, "const_i_percent": 0.0, **on}
    sgen = {"bus": [5], "scaling": 1.0, "type": "PV", **on}
    if version < 2:
        columns = ["tp_side", "tp_mid", "tp_pos", "tp_st_percent", "tp_st_degree"]
        trafo |= {"sn_kva": 400.0, "vsc_percent": 6.0, "vscr_percent": 1.425}
        load |= {"p_kw": 100.0, "q_kvar": 30.0}
        sgen |= {"p_kw": -40.0, "q_kvar": -10.0, "sn_kva": 50.0}
    else:
        columns = ["tap_side", "tap_neutral", "tap_pos", "tap_step_percent", "tap_step_degree"]
        trafo |= {"sn_mva": 0.4, "vk_percent": 6.0, "vkr_percent": 1.425}
        load |= {"p_mw": 0.1, "q_mvar": 0.03}
        sgen |= {"p_mw": 0.04, "q_mvar": 0.01, "sn_mva": 0.05}
    bus = {"name": ["007", "1e3", "NA"], "vn_kv": [20, 0.4, 0.4], **on}
    return {
        "bus": pd.DataFrame(bus, index=[0, 5, 10]),
        "bus_geodata": pd.DataFrame({"x": [2.0, 1.0, 0.0], "y": 2.5}, index=[10, 5, 0]),
        "ext_grid": pd.DataFrame({"bus": [0], "vm_pu": 1.02, "va_degree": 0.0, **on}),
        "trafo": pd.DataFrame(trafo | dict(zip(columns, tap, strict=True))),
        "line": pd.DataFrame(line),
        "switch": pd.DataFrame({"bus": [10], "element": 1, "et": "l", "closed": False}),
        "load": pd.DataFrame(load),
        "sgen": pd.DataFrame(sgen),
    }


def signed(module, name, content):
    return {"_module": module, "_class": name, "_object": content}


@pytest.mark.parametrize("version", [1.4, 1.6, 2.0])
def test_old_json(clean, tmp_path, version):
    content = {"version": version, "f_hz": 60}
    for name, table in old_tables(version).items():
        wrapped = signed("pandas.core.frame", "DataFrame", table.to_json(orient="split"))
        content[name] = wrapped if version > 1.5 else json.loads(table.to_json())
    if version > 1.5:
        content = signed("pandapower.auxiliary", "pandapowerNet", json.dumps(content))
    (tmp_path / "old.json").write_text(json.dumps(content), encoding="utf-8")
    assert_same(read_feeder(tmp_path / "old.json"), clean)


def test_old_workbook(clean, tmp_path):
    parameters = pd.DataFrame({"parameter": {"name": None, "f_hz": 60, "version": 1.4}})
    to_excel(old_tables(1.4) | {"parameters": parameters}, tmp_path / "old.xlsx")
    assert_same(read_feeder(tmp_path / "old.xlsx"), clean)


@pytest.mark.parametrize("place", ["top", "cell", "escaped", "workbook"])
def test_a_file_imports_nothing(net, tmp_path, monkeypatch, place):
    (tmp_path / "planted.py").write_text("class Thing(str): ...", encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    planted, path = signed("planted", "Thing", "x"), tmp_path / "net.json"
    content = json.loads(pp.to_json(net))
    if place == "top":
        content["_object"]["name"] = planted
    else:
        rows = json.dumps({"columns": ["object"], "index": [0], "data": [[planted]]})
        rows = rows.replace("_module", r"\u005fmodule") if place == "escaped" else rows
        content["_object"]["controller"]["_object"] = rows
    path.write_text(json.dumps(content), encoding="utf-8")
    if place == "workbook":
        sheets, path = to_dict_of_dfs(net, include_empty_tables=False), tmp_path / "net.xlsx"
        to_excel(sheets | {"controller": pd.DataFrame({"object": [json.dumps(planted)]})}, path)
    with pytest.raises(InputError, match=r"names planted\.Thing, which a network does not need"):
        read_feeder(path)
    assert "planted" not in sys.modules


def test_a_table_cannot_come_from_another_file(net, tmp_path):
    content, other = json.loads(pp.to_json(net)), tmp_path / "other.json"
    other.write_text(content["_object"]["load"]["_object"], encoding="utf-8")
    content["_object"]["load"]["_object"] = str(other)
    (tmp_path / "net.json").write_text(json.dumps(content), encoding="utf-8")
    with pytest.raises(InputError, match="in place of its rows"):
        read_feeder(tmp_path / "net.json")


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("net.p", pickle.dumps({}, 0), "pickle"),
        ("net.json", pickle.dumps({}), "pickle"),
        ("net.json", b'{\n"bus": ', "line 2: not valid JSON"),
        ("net.json", b"[1]", "no bus table"),
        ("net.json", b"[" * 100_000, "not a usable pandapower net"),
        ("net.xlsx", b"from,to", "not an xlsx workbook"),
    ],
    ids=["pickle", "renamed pickle", "cut short", "other JSON", "nested", "renamed CSV"],
)
def test_other_files_are_refused(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_feeder(tmp_path / name)


@pytest.mark.slow
def test_only_input_errors_escape_from_damaged_tables(net):
    random, refused, trials = np.random.default_rng(4), 0, 16
    values = [None, "x", -1, 0, 1e59, 1e-300, np.inf, [1]]
    for _ in range(trials):
        damaged = copy.copy(net)
        kind = random.choice(["bus", "line", "trafo", "switch", "load", "ext_grid"])
        table = damaged[kind] = net[kind].astype(object)
        table.iat[0, random.integers(table.shape[1])] = values[random.integers(len(values))]
        try:
            assert np.isfinite(read_feeder(damaged).voltage).all()
        except InputError:
            refused += 1
    assert 0 < refused < trials


def test_a_missing_extra_gives_its_install_command(net, tmp_path, monkeypatch):
    pp.to_json(net, tmp_path / "net.json")
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(InputError, match=r'pip install "\.\[pandapower\]"'):
        read_feeder(tmp_path / "net.json")


def test_a_line_table_is_told_apart_without_heavy_imports(tmp_path):
    to_excel({"bus": pd.DataFrame({"from": [1], "to": [2]})}, tmp_path / "lines.xlsx")
    code = (
        "import sys; from droopcert.io.pandapower import is_workbook;"
        "print(is_workbook(sys.argv[1]), {'pandapower', 'pandas', 'openpyxl'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, tmp_path / "lines.xlsx"]
    assert subprocess.check_output(command, text=True).strip() == "False set()"
