"""A design for a SimBench year, from the net to the verdict, beside two tools' power flows."""

import logging
import math
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from bench_grid import _power_grid_model
from harness import Row, benchmark, peak_mb, seconds

import droopcert as dc

METHODS = ("max-norm", "eip")


def _year(network, net, method):
    found = dc.study(network, math.radians(60), method, profile=net)
    assert found.certified, found.reason
    return found


@benchmark
def study_year():
    import pandapower
    import simbench

    from droopcert.readers.pandapower import own_profiles

    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    net = simbench.get_simbench_net("1-MV-rural--2-sw")
    network, profiles = dc.read(net), own_profiles(net)
    count = len(profiles.labels)
    ours = {m: seconds(lambda m=m: _year(network, net, m), 2) for m in METHODS}
    memory = _memory(net)
    times, _ = _power_grid_model(network.origin.feeder, profiles.power(0, count))

    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    sample = range(0, count, count // 40)

    def loop():
        for step in sample:
            for (kind, column), table in values.items():
                if table.size:
                    net[kind][column] = table.iloc[step]
            pandapower.runpp(net)

    theirs = seconds(loop, 2) * count / len(sample)
    for method, time in ours.items():
        work = f"Study of {count:,} SimBench steps by {method}"
        detail = f"{time:.1f} s against {theirs:,.0f} s, from {len(sample)} steps"
        yield Row(f"{work}, over runpp", theirs / time, "× faster", at_least=100, detail=detail)
        yield Row(
            f"{work}, over power-grid-model's power flows alone",
            time / min(times.values()),
            "× the time",
            at_most=3,
            detail=", ".join(f"{name} {took:.1f} s" for name, took in times.items()),
        )
    yield Row("A process that makes both studies, at its peak", memory, "MB", at_most=1000)


def _memory(net):
    """In a process of its own, since SimBench reads the tables of all its grids to give one."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "net")).write_bytes(pickle.dumps(net))
        child = subprocess.run([sys.executable, __file__, path], check=True, capture_output=True)
    return float(child.stdout)


if __name__ == "__main__":
    stored = pickle.loads(Path(sys.argv[1]).read_bytes())
    for name in METHODS:
        _year(dc.read(stored), stored, name)
    print(peak_mb())
