"""The declared list of classes and properties."""

import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from dss_python_backend import ffi, lib

import droopcert as dc
from droopcert.core.caveats import warnings_of
from droopcert.io import inventory
from droopcert.io.matpower.script import INDEX_FUNCTIONS
from droopcert.io.opendss import engine, usage
from droopcert.io.opendss.messages import Remarks

BATTERY = {"bus": "yard", "rating_kva": 500, "r_pu": 0.02, "x_pu": 0.15, "frequency_droop_pct": 1}


def opendss_reports():
    schema = json.loads(ffi.string(lib.DSS_ExtractSchema(lib.ctx_Get_Prime(), False)))
    return {kind["name"]: [p["name"] for p in kind["properties"]] for kind in schema["classes"]}


def pandapower_reports():
    """The columns of an empty net, of the schemas, and those that the create functions add."""
    net, arguments = pp.create_empty_network(), {"net", "index", "kwargs", "geodata", "coords"}
    found = {
        kind: set(table)
        for kind, table in net.items()
        if isinstance(table, pd.DataFrame) and not kind.startswith(("res_", "_"))
    }
    for name in (name for name in dir(pp) if name.startswith("create_")):
        kind = name.removeprefix("create_").removesuffix("_from_parameters")
        if (kind := kind.replace("transformer", "trafo")) in found:
            found[kind] |= set(inspect.signature(getattr(pp, name)).parameters) - arguments
    for module in pkgutil.iter_modules([str(Path(pp.__file__).parent / "network_schema")]):
        if module.name in found:
            schemas = importlib.import_module(f"pandapower.network_schema.{module.name}")
            found[module.name] |= set(getattr(schemas, f"{module.name}_schema").columns)
    return found


def matpower_reports():
    names = {"bus": "idx_bus", "gen": "idx_gen", "branch": "idx_brch"}
    types = {"PQ", "PV", "REF", "NONE"}
    return {kind: set(INDEX_FUNCTIONS[name]) - types for kind, name in names.items()}


@pytest.mark.parametrize(
    ("form", "reports"),
    [
        ("OpenDSS", opendss_reports),
        ("pandapower", pandapower_reports),
        ("MATPOWER", matpower_reports),
    ],
)
def test_the_list_has_all_that_the_tool_reports(form, reports):
    pairs = [(kind, name) for kind, names in reports().items() for name in ("", *names)]
    assert len(pairs) > 60
    assert [pair for pair in pairs if not inventory.entry_of(form, *pair)] == []


def test_each_listed_property_of_opendss_exists_and_has_one_treatment():
    reported, treatments = opendss_reports(), {}
    for entry in inventory.OPENDSS:
        for word in entry.properties.lower().split():
            name = word.partition("=")[0]
            kinds = [k for k in entry.classes.split() if name in map(str.lower, reported[k])]
            assert kinds, word
            for kind in kinds:
                assert treatments.setdefault((kind, word), entry.treatment) is entry.treatment, word


def depot(tmp_path, *lines, bases="4.16 0.48", rows=(BATTERY,)):
    text = [
        "new circuit.depot basekv=4.16 bus1=gate mvasc3=60 mvasc1=60",
        "new transformer.main buses=[gate yard] kvs=[4.16 0.48] kvas=[750 750] xhl=5 %loadloss=1",
        "new line.spur bus1=yard bus2=shed r1=0.005 x1=0.004 r0=0.015 x0=0.012 c1=0 c0=0",
        *lines,
        f"set voltagebases=[{bases}]",
        "calcv",
        "solve",
    ]
    (path := tmp_path / "depot.dss").write_text("\n".join(text))
    return dc.read(path, inverters=pd.DataFrame(list(rows)))


def objection(network):
    return dc.modes(network).plant.objection


GENSET = "new generator.diesel bus1=shed kv=0.48 kw=100 kva=150"


@pytest.mark.parametrize(
    ("element", "remedy"),
    [
        ("new indmach012.pump bus1=shed kv=0.48 kw=90 kva=110", "row of the kind motor"),
        ("new load.oven bus1=shed.1.2.3.4 kv=0.48 kw=90 rneut=0.5", "as a reactor"),
        (f"{GENSET} h=0.8 xdp=0.3", "give it a row"),
        (
            "new capacitor.traps bus1=shed kv=0.48 numsteps=2 kvar=[40 40] harm=[4.7 6.7]",
            "capacitor of its own",
        ),
        ("new line.odd bus1=shed bus2=end r1=0.01 x1=-0.02 r0=0.01 x0=0.06", "two elements"),
    ],
)
def test_what_can_overturn_a_verdict_is_named_with_its_remedy(tmp_path, element, remedy):
    result = dc.check(depot(tmp_path, element))
    assert not result.certified
    assert element.split()[1] in result.reason.lower()
    assert remedy in result.reason.lower()


def test_a_machine_that_is_off_or_slight_or_has_a_row_is_no_objection(tmp_path):
    grounded = "new load.oven bus1=shed kv=0.48 kw=90 rneut=0"
    assert not objection(depot(tmp_path, f"{GENSET} h=0.8 enabled=no", grounded))
    own = BATTERY | {"bus": "shed", "element": "Generator.diesel"}
    assert not objection(
        depot(tmp_path, f"{GENSET} h=0.8", rows=[BATTERY | {"element": "new"}, own])
    )
    slight = dc.modes(depot(tmp_path, "new indmach012.fan bus1=shed kv=0.48 kw=4 kva=5"))
    assert not slight.plant.objection
    assert any("IndMach012.fan" in text for text in warnings_of(slight))


def test_a_class_or_a_property_that_the_list_lacks_is_a_warning(monkeypatch):
    older = tuple(
        entry._replace(
            classes=entry.classes.replace("Monitor ", ""),
            properties=entry.properties.replace("NumCust ", ""),
        )
        for entry in inventory.OPENDSS
    )
    monkeypatch.setitem(inventory.FORMATS, "OpenDSS", older)
    for module in (inventory, usage):
        monkeypatch.setattr(module, "entries", inspect.unwrap(inventory.entries))
    for line in (
        "clear",
        "new circuit.c mvasc3=50 mvasc1=50",
        "new load.plain bus1=sourcebus",
        "new load.flats bus1=sourcebus numcust=12",
        "new monitor.meter element=load.plain",
    ):
        engine.run(line)
    usage.remark_on_usage(remarks := Remarks())
    engine.run("clear")
    (names,) = remarks.names.values()
    assert list(names) == ["numcust of Load.flats", "Monitor.meter"]


def test_a_missing_base_is_taken_from_the_winding(tmp_path):
    load = "new load.crane bus1=shed kv=0.48 kw=200"
    whole, lacking = (depot(tmp_path, load, bases=bases) for bases in ("4.16 0.48", "4.16"))
    assert not warnings_of(whole)
    assert warnings_of(lacking)[0].startswith("The script gives no base of 0.48 kV")
    assert dc.modes(lacking).eigenvalue == pytest.approx(dc.modes(whole).eigenvalue)


def test_a_wye_generator_behind_a_delta_winding_delivers_its_power(tmp_path):
    network = depot(
        tmp_path,
        "new transformer.pv buses=[shed roof] conns=[wye delta] kvs=[0.48 0.48] kvas=[200 200]",
        "new pvsystem.roof bus1=roof kv=0.48 kva=130 pmpp=120",
        "set maxiterations=200",
    )
    found = dc.modes(network)
    assert found.stability == "stable"
    assert found.plant.feeder.loads.power.sum().real == pytest.approx(-0.12, rel=1e-3)
    assert network.origin.source_power.real == pytest.approx(-0.12, rel=0.02)


def test_a_delta_unit_that_the_engine_grounds_is_read_and_named(tmp_path):
    network = depot(
        tmp_path,
        "new load.lights bus1=shed.1 phases=1 kv=0.277 kw=50 model=2",
        "new storage.bank bus1=yard conn=delta kv=0.48 kva=500 kwrated=500 kwhrated=900",
        "calcv",
        "solve",
        "disable transformer.main",
        "edit storage.bank state=discharging controlmode=gfm",
    )
    assert any(
        "neutral current" in text and "Storage.bank" in text for text in warnings_of(network)
    )
    lights = network.origin.circuit.loads.power.real.sum()
    assert network.origin.output.real.sum() == pytest.approx(lights, rel=0.05)


@pytest.fixture
def net():
    net = pp.create_empty_network()
    gate, yard = (pp.create_bus(net, 0.4, name=name) for name in ("gate", "yard"))
    pp.create_ext_grid(net, gate)
    pp.create_line(net, gate, yard, 0.1, "NAYY 4x150 SE")
    pp.create_load(net, yard, 0.05)
    return net


def read(net):
    return dc.read(net, inverters=pd.DataFrame([BATTERY | {"element": "new"}]))


@pytest.mark.parametrize(
    ("add", "name"),
    [
        (lambda net: pp.create_motor(net, 1, 0.06, 0.85), "motor 0"),
        (lambda net: pp.create_sgen(net, 0, 0.06, generator_type="async"), "sgen 0"),
        (lambda net: pp.create_gen(net, 0, 0.06, xdss_pu=0.2), "gen 0"),
        (lambda net: pp.create_asymmetric_load(net, 1, p_a_mw=0.04), "asymmetric_load 0"),
        (lambda net: pp.create_asymmetric_load(net, 1, 0.02, 0.02, 0.02), ""),
        (lambda net: pp.create_motor(net, 1, 0.06, 0.85, in_service=False), ""),
    ],
)
def test_the_objections_to_a_net(net, add, name):
    add(net)
    found = objection(read(net))
    assert f"({name})" in found if name else not found


@pytest.mark.slow
def test_a_controller_and_what_is_unknown_in_a_net_are_warnings(net):
    assert not warnings_of(read(net))
    pp.control.ConstControl(net, "load", "p_mw", 0)
    net.load["motor_share"], net.line["blank"] = 0.6, np.nan
    net["flywheel"] = pd.DataFrame({"at": [1]})
    unknown, controller = warnings_of(read(net))
    assert unknown.endswith("(flywheel, motor_share of load).")
    assert controller.endswith("(controller 0).")


def test_a_compensator_at_a_bus_that_is_out_of_service_takes_no_part(net):
    before = read(net).origin.source_power
    spare = pp.create_bus(net, 0.4, name="spare", in_service=False)
    pp.create_svc(net, spare, 1, -10, 1.0, 140)
    assert read(net).origin.source_power == pytest.approx(before)
    net.bus.loc[spare, "in_service"] = True
    with pytest.raises(dc.InputError, match="svc 0 cannot be modelled"):
        read(net)
