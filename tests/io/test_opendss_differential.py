"""Random scripts, with controls, protection and changes of mode, against the bare engine."""

import os
import random

import pytest
from opendss_scripts import assert_same, engine_voltages, voltages, write

from droopcert.grid.circuit import per_unit
from droopcert.grid.powerflow import PowerFlow
from droopcert.io import opendss

SEEDS = 400 if os.environ.get("DROOPCERT_LONG") else 16
LINES = {"a": "s p", "b": "p q", "c": "q r", "tie": "s r", "cross": "p r", "spur": "q t"}
CONTROLS = "Fuse Relay Recloser SwtControl RegControl CapControl StorageController InvControl"


def elements(pick):
    def shape():
        return pick(["", "daily=day", "yearly=day", "duty=day"])

    yield "New Loadshape.day npts=4 interval=1 mult=[0.3 1.9 1.2 0.5]"
    for name, ends in LINES.items():
        yield f"New Line.{name} {ends} length={pick([1, 2, 3])} r1=0.4 x1=0.8 r0=0.9 x0=2"
    yield "New Transformer.reg buses=[r u] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.5"
    for bus in "pqrtu":
        where = pick(["", " conn=delta", ".2 phases=1"])
        kv = 7.2 if "phases" in where else 12.47
        yield f"New Load.{bus} bus1={bus}{where} kv={kv} kw={pick([150, 400, 700])} {shape()}"
        yield f"~ model={pick([1, 2, 3, 4, 5, 6, 7])} pf={pick([0.9, 0.97])}"
    yield "New Capacitor.c bus1=q kv=12.47 kvar=600"
    yield f"New PVSystem.v bus1=u kv=12.47 kva=300 pmpp=250 {shape()}"
    yield f"New Storage.b bus1=r kv=12.47 kwrated=200 kva=200 kwhrated={pick([250, 2000])}"
    yield f"~ state={pick(['idling', 'discharging'])}"
    yield "New EnergyMeter.m Line.a 1"


def controls(pick):
    def state():
        return pick(["open", "closed"])

    yield f"New SwtControl.w Line.tie {pick([1, 2])} normal={state()} state={state()} delay=0"
    for line in [
        f"New Fuse.f Line.{pick(['cross', 'spur'])} 1 ratedcurrent={pick([5, 12, 300])}",
        f"New Recloser.r Line.c 1 phasetrip={pick([2, 8, 500])} shots={pick([1, 3])}",
        f"New Relay.r Line.cross 2 phasecurve=definite phasetrip={pick([4, 15, 500])} shots=1",
        f"New RegControl.r transformer=reg winding=2 vreg={pick([120, 123])} band=2 ptratio=60",
        "New CapControl.c element=Line.b capacitor=c type=current ctratio=1 on=45 off=8",
    ]:
        if pick([True, True, False]):
            yield line


def command(pick):
    line, mode = pick(list(LINES)), pick(["snap", "daily", "yearly", "duty", "time", "direct"])
    return pick([
        "Solve",
        "Solve",
        f"Solve mode={mode}",
        f"Solve mode={mode} stepsize=1h number={pick([1, 2, 3, 6])}",
        f"Set mode={mode} stepsize=0.5h number=3",
        "Solve mode=snap\nSolve mode=harmonics\nSet mode=snap",
        f"Set controlmode={pick(['off', 'static', 'time'])}",
        f"Set loadmodel={pick(['admittance', 'powerflow'])}",
        f"Set loadmult={pick([0.5, '(1 0.2 +)'])}",
        f"Set year={pick([0, 4])} %growth=5",
        "Set DefaultBaseFrequency=60",
        f"{pick(['Open', 'Close'])} Line.{line} {pick(['1', '2', 'term=1', '1 2'])}",
        f"{pick(['Disable', 'Enable'])} Line.{pick(['tie', 'cross'])}",
        f"SwtControl.w.{pick(['action', 'state', 'normal'])}={pick(['open', 'close'])}",
        f"Edit SwtControl.w lock={pick(['yes', 'no'])}",
        pick(["Reset", "Reset controls", "UpdateStorage", "FinishTimeStep"]),
        "Solve\nSample\nExport voltages",
        f"var @p={pick([90, 800])}\nBatchEdit Load.[pq] kw=@p",
    ])  # fmt: skip


def script(seed):
    pick = random.Random(seed).choice
    lines = ["New Circuit.c 12.47 1.01 bus1=s", "Set maxiterations=500 maxcontroliter=200"]
    lines += [*elements(pick), *controls(pick), "Set voltagebases=[12.47]", "CalcVoltageBases"]
    return "\n".join(lines + [command(pick) for _ in range(pick(range(1, 9)))])


def bare(path):
    """The engine, after the script and a snapshot. Only the script may reset controls."""
    import opendssdirect

    engine = opendssdirect.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Basic.AllowEditor(False)
    try:
        engine.Text.Command(f'compile "{path}"')
    except opendssdirect.DSSException as error:
        pytest.skip(f"the engine refuses it: {error}")
    if engine.Solution.Mode():
        for verb in ("disable", "enable"):
            engine.Text.Commands([f"{verb} {kind}.*" for kind in CONTROLS.split()])
            if verb == "disable":
                engine.Text.Command("set mode=snap")
    if engine.Solution.ControlMode() > 0:
        engine.Text.Command("set controlmode=static")
    engine.Text.Commands(["solve", "solve controlmode=off tolerance=1e-9"])
    if not engine.Solution.Converged():
        pytest.skip("the engine does not solve it")
    return engine


def is_closed(engine, name):
    engine.Circuit.SetActiveElement(name)
    element = engine.CktElement
    ends = [all(element.IsOpen(end, phase) for phase in (1, 2, 3)) for end in (1, 2)]
    return element.Enabled() and not any(ends)


def assert_voltages(feeder, engine):
    expected = engine_voltages(engine)
    assert_same({name: voltages(feeder)[name] for name in expected}, expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SEEDS))
def test_the_circuit_is_the_one_that_the_engine_leaves(tmp_path, seed):
    engine = bare(write(tmp_path / "Master.dss", script(seed)))
    feeder = opendss.read_feeder(tmp_path / "Master.dss")
    closed = dict(zip(feeder.branches.names, feeder.branches.closed, strict=True))
    for name in (f"Line.{line}" for line in LINES):
        assert closed.get(name, False) == is_closed(engine, name), name
    assert_voltages(feeder, engine)

    # Load models show when the source sags. On a phase that is cut, ours are impedances.
    engine.Text.Commands(["vsource.source.pu=(1.01 0.93 *)", "solve"])
    if (per_unit(feeder) < 0.7).any() or not engine.Solution.Converged():
        return
    sagged = feeder.voltage.copy()
    flow = PowerFlow(feeder)
    sagged[feeder.source_nodes] *= 0.93
    assert_voltages(flow.feeder_at(flow.search(feeder.loads.power, sagged)), engine)
