"""The power flow over a year, and the reductions, each beside a peer."""

import logging
import os
import warnings
from pathlib import Path

import numpy as np
from harness import Row, allocated_mb, benchmark, seconds

from droopcert.grid.powerflow import PowerFlow
from droopcert.grid.profiles import Steps
from droopcert.grid.reduction import reduce
from droopcert.model.feeder import Branches, Feeder, Loads
from droopcert.model.inverters import Inverters

BATCH = 2048


@benchmark
def grid_year():
    import pandapower
    import simbench

    from droopcert.readers.pandapower import own_profiles, read_feeder

    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    net = simbench.get_simbench_net("1-MV-rural--2-sw")
    feeder, profiles = read_feeder(net), own_profiles(net)
    count = len(profiles.labels)

    def year():
        steps = Steps(reduce(feeder))
        for first in range(0, count, BATCH):
            assert steps.at_power(profiles.power(first, first + BATCH))[1].all()

    ours = seconds(year, 2)
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    sample = range(0, count, count // 40)

    def loop():
        for step in sample:
            for (kind, column), table in values.items():
                if table.size:
                    net[kind][column] = table.iloc[step]
            pandapower.runpp(net)

    theirs = seconds(loop, 2) * count / len(sample)
    work = f"Power flows and couplings for {count:,} SimBench steps"
    detail = f"{ours:.2f} s against {theirs:,.0f} s, from {len(sample)} steps"
    yield Row(f"{work}, over pandapower", theirs / ours, "× faster", at_least=100, detail=detail)

    power = profiles.power(0, count)
    times, voltage = _power_grid_model(feeder, power)
    apart = np.abs(PowerFlow(feeder).steps(power[::97].T)[0].T - voltage[::97]).max()
    assert apart < 1e-5, apart
    detail = ", ".join(f"{method} {time:.2f} s" for method, time in times.items())
    yield Row(
        f"{work}, over power-grid-model's power flows alone",
        ours / min(times.values()),
        "× the time",
        at_most=3,
        detail=f"{detail}; voltages within {apart:.0e} pu",
    )


def _power_grid_model(feeder, power):
    """Its times by both methods, on one thread, and its voltages, for the same admittances."""
    from power_grid_model import PowerGridModel, initialize_array

    ids = iter(range(10**9))

    def table(kind, size, **columns):
        array = initialize_array("input", kind, size)
        array["id"] = [next(ids) for _ in range(size)]
        for name, values in columns.items():
            array[name] = values
        return array

    # At 1 kV, siemens are per unit on 1 MVA. A phase shift goes with its branch.
    size, matrix, loads = len(feeder.voltage), feeder.admittance.toarray(), feeder.loads
    near, far = np.nonzero(np.triu(matrix, 1))
    shift = np.angle(matrix[near, far] / matrix[far, near]) / 2
    series = -matrix[near, far] * np.exp(-1j * shift)
    shift, series = shift + np.pi * (series.real < 0), np.where(series.real < 0, -series, series)
    shunt = matrix.diagonal().copy()
    np.subtract.at(shunt, np.r_[near, far], np.r_[series, series])
    source = feeder.voltage[feeder.source_nodes]
    data = {
        "node": table("node", size, u_rated=1e3),
        "generic_branch": table(
            "generic_branch", len(near), from_node=near, to_node=far, from_status=1, to_status=1,
            r1=(1 / series).real, x1=(1 / series).imag, g1=0, b1=0, k=1, theta=shift,
        ),
        "shunt": table("shunt", size, node=range(size), status=1, g1=shunt.real, b1=shunt.imag),
        "source": table(
            "source", len(source), node=feeder.source_nodes, status=1, u_ref=np.abs(source),
            u_ref_angle=np.angle(source), sk=1e16,
        ),
        "sym_load": table("sym_load", len(loads.node), node=loads.node, status=1, type=0),
    }  # fmt: skip
    update = {"p_specified": power.real * 1e6, "q_specified": power.imag * 1e6}
    model, results = PowerGridModel(data), []

    def run(method):
        results[:] = [
            model.calculate_power_flow(
                update_data={"sym_load": update},
                calculation_method=method,
                error_tolerance=1e-7,
                output_component_types={"node": ["u_pu", "u_angle"]},
            )["node"]
        ]

    methods = "newton_raphson", "iterative_current"
    times = {method: seconds(lambda method=method: run(method), 2) for method in methods}
    return times, results[0]["u_pu"] * np.exp(1j * results[0]["u_angle"])


@benchmark
def grid_ieee8500():
    from droopcert.readers.opendss import read_feeder

    if not (corpus := os.environ.get("DROOPCERT_CORPUS")):
        return
    path = Path(corpus, "feeders", "ieee8500", "Master.dss")
    feeder, reading = read_feeder(path), seconds(lambda: read_feeder(path), 3)
    every = seconds(lambda: reduce(feeder, islanded=True))
    yield Row("IEEE 8500 with every bus an inverter", every, "s", at_most=0.1)
    loaded = np.unique(feeder.node_bus[feeder.loads.node])
    buses = np.random.default_rng(0).choice(loaded, 1000, replace=False)
    table = Inverters.at(
        tuple(feeder.bus_names[bus] for bus in buses),
        rating=np.full(1000, 0.025),
        impedance=np.full(1000, 0.01 + 0.1j),
    )
    for islanded, how in ((False, "on the grid"), (True, "islanded")):
        time = seconds(lambda islanded=islanded: reduce(feeder, table, islanded=islanded), 3)
        work = f"IEEE 8500 reduced to 1,000 inverters, {how}, over reading it"
        detail = f"{time:.2f} s against {reading:.2f} s"
        yield Row(work, time / reading, "× the time", at_most=3, detail=detail)


@benchmark
def grid_million():
    small, large = _tree(100_000), _tree(1_000_000)
    short, long = seconds(lambda: reduce(small), 3), seconds(lambda: reduce(large), 2)
    detail = f"{long:.1f} s and {allocated_mb(lambda: reduce(large)):,.0f} MB against {short:.2f} s"
    work = "Every-bus reduction of 1,000,000 buses, over 100,000"
    yield Row(work, long / short, "× the time", at_most=15, detail=detail)


def _tree(size):
    """A flat random tree, each bus hung on one of the thousand before it."""
    random = np.random.default_rng(0)
    child = np.arange(1, size)
    parent = np.maximum(child - random.integers(1, 1000, size - 1), 0)
    series = random.uniform(10, 100, size - 1) * (1 - 1j)
    none = np.empty(0, dtype=np.intp)
    return Feeder(
        name="tree",
        bus_names=tuple(map(str, range(size))),
        coordinates=np.full((size, 2), np.nan),
        node_bus=np.arange(size),
        node_phase=np.zeros(size, dtype=np.intp),
        voltage=np.ones(size, dtype=complex),
        nominal=np.ones(size),
        branches=Branches(
            names=tuple(f"line {k}" for k in range(size - 1)),
            kind=np.full(size - 1, "line"),
            closed=np.ones(size - 1, dtype=bool),
            owner=np.repeat(child - 1, 4),
            row=np.stack([parent, parent, child, child], axis=1).ravel(),
            column=np.stack([parent, child, parent, child], axis=1).ravel(),
            admittance=np.outer(series, [1, -1, -1, 1]).ravel(),
        ),
        loads=Loads((), none > 0, none, none, none * 1j, none * 1.0, none > 0, none * 1.0),
        source_nodes=np.array([0]),
    )
