"""Line dynamics behind a Kron reduction, against a model with a state for every conductor."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import droopcert as dc
from droopcert import read
from droopcert.angle.validity.line_dynamics import line_dynamics

SECTIONS = 10
OMEGA = 100 * np.pi
TABLE = pd.DataFrame(
    {
        "bus": ["b1", "b6.1", "b10.2"],
        "rating_kva": [1500, 300, 200],
        "r_pu": [0.02, 0.01, 0.03],
        "x_pu": [0.1, 0.15, 0.12],
        "ripple_free": "yes",  # The R-L model that these tests compare with has no ripple.
    }
)


def script(extra=""):
    """An unbalanced 50 Hz feeder behind a delta-wye transformer, with a load at every node."""
    text = [
        "set defaultbasefrequency=50",
        "new circuit.c basekv=20 bus1=hv r1=0.4 x1=2 r0=0.6 x0=3",
        "new transformer.t buses=[hv b0] conns=[delta wye] kvs=[20 4] kvas=[3000 3000] xhl=6",
        "~ %loadloss=1 ppm_antifloat=0 taps=[1 1.025]",
        "new load.hv bus1=hv kv=20 kw=100 pf=0.9 model=2",
        "new linecode.c nphases=3 rmatrix=[.09|.03 .09|.03 .03 .09] cmatrix=[0|0 0|0 0 0]",
        "~ xmatrix=[.2|.09 .21|.07 .08 .2]",
    ]
    text += [f"new line.l{k} bus1=b{k} bus2=b{k + 1} linecode=c length=1" for k in range(SECTIONS)]
    text += [
        f"new load.n{k}{p} bus1=b{k}.{p} phases=1 kv=2.31 kw={10 * p + k} pf=0.9 model=2"
        for k in range(SECTIONS + 1)
        for p in (1, 2, 3)
    ]
    return "\n".join([*text, extra, "set voltagebases=[20 4]", "calcv", "solve"])


def network(folder, extra="", **options):
    (folder / "feeder.dss").write_text(script(extra), encoding="utf-8")
    return read(folder / "feeder.dss", inverters=TABLE, **options)


@pytest.fixture(scope="module", params=[False, True], ids=["on the grid", "islanded"])
def net(request, tmp_path_factory):
    return network(tmp_path_factory.mktemp("feeder"), islanded=request.param)


def rl_eigenvalues(net, damping, tau):
    """The loads give the passive nodes' voltages from the currents, so the model is an ODE."""
    circuit, holder, n = net.origin.circuit, net.origin.holder, net.n_inverters
    branches, rest = circuit.branches, circuit.voltage
    across, impedances = [], []
    for branch in np.flatnonzero(branches.closed):
        y, mine = np.zeros((len(rest),) * 2, dtype=complex), branches.owner == branch
        np.add.at(y, (branches.row[mine], branches.column[mine]), branches.admittance[mine])
        across.append(linalg.orth(y.imag, 1e-6).T)
        impedances.append(np.linalg.inv(across[-1] @ y @ across[-1].T))
    across, z = np.vstack(across), linalg.block_diag(*impedances)
    steady, m = np.linalg.solve(z, across @ rest), len(z)
    passive = (holder < 0) & (rest != 0)
    load = rest[passive] / (steady @ across)[passive]
    owns = holder == net.inverter_buses[:, None]

    def rates(states):
        i = steady + states[:, n : n + m] + 1j * states[:, n + m :]
        v = rest * np.exp(1j * states[:, :n] @ owns)
        v[:, passive] = load * (i @ across)[:, passive]
        di = OMEGA * np.linalg.solve(z.imag, across @ v.T - z @ i.T).T
        power = (v * (i @ across).conj()).real @ owns.T
        return np.hstack([-(damping * states[:, :n] + power) / tau, di.real, di.imag])

    step = 1e-4 * np.eye(n + 2 * m)
    return np.linalg.eigvals((rates(step) - rates(-step)) / 2e-4)


@pytest.mark.parametrize("tau", [0.001, 0.01, 1.0])
def test_eigenvalues_match_the_whole_circuit_s(net, tau):
    damping, tau = np.array([3.0, 1.0, 0.5]), tau * np.array([3.0, 1.0, 0.5])
    found, expected = line_dynamics(net, damping, tau), rl_eigenvalues(net, damping, tau)
    worst = expected[expected.real.argmax()]
    assert found.unstable == (expected.real > 0).sum()
    # The full model's circuit has one current for each conductor, and is stated to 1%.
    assert found.eigenvalue == pytest.approx(complex(worst.real, abs(worst.imag)), rel=1e-2)
    assert found.status == ("passed" if tau[1] == 1 else "failed")
    if found.status == "failed":
        assert rl_eigenvalues(net, damping, found.tau).real.max() < 0


def test_the_chosen_tau_passes_with_its_own_damping_and_is_not_wasteful(net):
    def damping_for(tau):
        return 0.5 + 2 * tau

    tau = dc.choose_tau(net, damping_for)
    assert line_dynamics(net, damping_for(tau), tau).status == "passed"
    assert rl_eigenvalues(net, damping_for(tau), tau).real.max() < 0
    assert rl_eigenvalues(net, damping_for(tau / 2.5), tau / 2.5).real.max() > 0


def test_without_a_damping_nothing_is_decided(net):
    assert line_dynamics(net, np.full(3, np.nan), np.ones(3)).status == "not checked"
    with pytest.raises(dc.InputError, match="demand cannot be met"):
        dc.choose_tau(net, lambda tau: tau * np.nan)


def test_generation_and_capacitors_do_not_grow_by_themselves(tmp_path):
    extra = "new generator.g bus1=b4 kv=4 kw=600 pf=1\nnew capacitor.c bus1=b8 kv=4 kvar=300"
    assert line_dynamics(network(tmp_path, extra), np.ones(3), np.ones(3)).status == "passed"


def test_a_series_capacitor_is_named(tmp_path):
    net = network(tmp_path, "new capacitor.series bus1=b2 bus2=b8 kv=4 kvar=1000")
    found = line_dynamics(net, np.full(3, 5.0), np.ones(3))
    assert found.status == "not checked"
    assert "series" in found.reason.lower()


def test_a_reduced_network_that_is_too_large_says_so():
    near = np.arange(999)
    feeder = pd.DataFrame({"from": near, "to": near + 1, "r": 0.01, "x": 0.02})
    net = read(feeder, inverters=pd.DataFrame({"bus": np.arange(0, 1000, 8)}))
    found = line_dynamics(net, np.ones(125), np.ones(125))
    assert found.status == "not checked"
    assert "up to 100 inverters" in found.reason
    with pytest.raises(dc.InputError, match="up to 100 inverters"):
        dc.choose_tau(net, lambda tau: tau)
