"""One design for a SimBench year, against steps that pandapower solves one by one."""

import math
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
import simbench

import droopcert as dc
from droopcert.api import study as module
from droopcert.grid.reduction import reduce

MARGIN = math.radians(60)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_one_design_holds_all_year(tmp_path, monkeypatch):
    net = simbench.get_simbench_net("1-MV-rural--2-sw")
    # The second method gets the first one's scenarios, so that the year is solved once.
    made, make = [], module.scenarios_of

    def once(*given):
        made[:] = made or [make(*given)]
        return made[0]

    monkeypatch.setattr(module, "scenarios_of", once)
    studies = [dc.study(net, MARGIN, method, profile="model") for method in ("max-norm", "eip")]
    for found in studies:
        assert len(found.labels) == 35_136
        assert found.times[-1] == np.datetime64("2016-12-31T23:45")
        dc.write_proof(tmp_path / "year.json", found)
        assert dc.verify(tmp_path / "year.json").holds
        assert (tmp_path / "year.json").stat().st_size < 100_000

    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    feeder = studies[0].result.network.origin.feeder
    del net["profiles"]
    net.load[net.load.filter(like="const_").columns] = 0.0  # Old SimBench leaves them empty.
    largest = np.zeros(2)
    for step in np.random.default_rng(0).choice(35_136, 200, replace=False):
        for (kind, column), table in values.items():
            if table.size:
                net[kind][column] = table.iloc[step]
        pp.runpp(net, numba=False, recycle={"bus_pq": True, "trafo": False, "gen": False})
        network = solved(feeder, net)
        for k, found in enumerate(studies):
            plan = found.result
            margin = max(MARGIN, found.margins[step] * (1 - 1e-6))
            assert dc.check(network, plan.damping, method=plan.method, margin=margin).rate >= 1
            largest[k] = max(largest[k], dc.design(network, MARGIN, plan.method).norm)
    assert np.allclose(dc.read(net).coupling, network.coupling, rtol=1e-6)
    norms = np.array([found.result.norm for found in studies])
    assert (largest <= norms).all()
    assert (norms <= 1.05 * largest).all()


def solved(feeder, net):
    """The network at pandapower's voltages. A line's open end is a bus of its own, after these."""
    switch = net.switch[~net.switch.closed & (net.switch.et == "l")].sort_values("element")
    ends = net.res_line.loc[switch.element]
    at_from = net.line.from_bus[switch.element].to_numpy() == switch.bus.to_numpy()
    size = np.r_[net.res_bus.vm_pu, np.where(at_from, ends.vm_from_pu, ends.vm_to_pu)]
    angle = np.r_[net.res_bus.va_degree, np.where(at_from, ends.va_from_degree, ends.va_to_degree)]
    return reduce(replace(feeder, voltage=feeder.nominal * size * np.exp(1j * np.radians(angle))))
