"""The criteria, read from the unreduced circuit by meters that share no code with the product."""

import numpy as np
from full_reference import Outputs

TESTED = (
    "transient_min_pu",
    "transient_max_pu",
    "transient_frequency_pct",
    "settled_min_pu",
    "settled_max_pu",
    "settled_frequency_pct",
    "unbalance_pct",
    "loading_pct",
    "phase_current_pu",
)
"""The criteria that a step can break."""


class Meters:
    """Those of a `Reference` to a seeded microgrid, whose bus k is "bk" and has no neutral wire.

    Each reading has a row for each element and a column for each run, and is of the circuit as it
    was last solved. The `outputs` are those of that solution.
    """

    def __init__(self, reference, table):
        self.reference, feeder = reference, reference.feeder
        loads, to_pu = feeder.loads, np.diag(1 / feeder.nominal)
        delta = (loads.return_node >= 0)[:, None]
        across = (to_pu[loads.node] - delta * to_pu[loads.return_node]) / np.sqrt(1 + 2 * delta)
        self.nodes = np.flatnonzero([feeder.bus_names[k][0] == "b" for k in feeder.node_bus])
        self._rows = np.vstack([across, to_pu[self.nodes]])
        sources = [feeder.bus_names.index(name.split(".")[0]) for name in table.bus]
        buses = np.union1d(feeder.node_bus[loads.node], sources)
        triples = [np.flatnonzero(feeder.node_bus == bus) for bus in buses]
        self._triples = np.array([k for k in triples if len(k) == 3], dtype=int).reshape(-1, 3)

    def voltages(self, terminal):
        """At the sources' terminals, across the loads, and last at all the `nodes`."""
        return np.vstack([terminal, np.abs(self._rows @ self.reference.circuit.voltages())])

    def counts(self, rows, buses):
        """Which of these `rows` of voltages count in runs with a step at these buses, or at -1."""
        own = self.reference.feeder.node_bus[self.nodes, None] == buses
        return np.vstack([np.ones((rows - len(own), len(buses)), dtype=bool), own])

    def currents(self, branch):
        return np.abs(self.reference.circuit.currents(self.reference.feeder.branches.names[branch]))

    def settled(self, outputs):
        """By the key of each criterion."""
        reference, ratings = self.reference, self.reference.feeder.ratings
        turn = np.exp(2j * np.pi / 3 * np.arange(3))
        phases = reference.circuit.voltages()[self._triples]
        flows = {branch: self.currents(branch) for branch in np.unique(ratings.branch)}
        loading = [flows[k][node] for k, node in zip(ratings.branch, ratings.node, strict=True)]
        loading = np.reshape(loading, (-1, outputs.current.shape[1])) / ratings.emergency[:, None]
        voltage = self.voltages(outputs.terminal)
        return {
            "settled_min_pu": voltage,
            "settled_max_pu": voltage,
            "settled_frequency_pct": 100 * np.abs(outputs.frequency) / reference.omega,
            "unbalance_pct": 100 * np.abs((turn.conj() @ phases) / (turn @ phases)),
            "loading_pct": 100 * loading,
            "phase_current_pu": outputs.current,
        }


def settle(reference, state, currents):
    """The averaged circuit's outputs in the steady state near each `state`, with these `currents`
    drawn. A run would leave a trace of its transient, which a limit with little room would feel.
    """
    to_slip = np.pad(reference.adrift * reference.weights, (0, len(state) - len(reference.mean)))

    def rate(state, currents):
        found = reference.rate(0.0, state, lambda _: (currents, 0), 0)
        return found - to_slip @ found * reference._turning(state)

    def newton(near, state, currents):
        """With one Jacobian. The shift deals with an island that may turn."""
        nudge, drawn = 1e-7 * np.eye(len(near)), currents[:, :1] * (near is not start)
        jacobian = (rate(near + nudge, drawn) - rate(near - nudge, drawn)) / 2e-7
        inverse = np.linalg.inv(1e-3 * np.eye(len(near)) - jacobian)
        for _ in range(25):
            state = state + (change := inverse @ rate(state, currents))
            if not (np.abs(change) > 1e-10).any():
                break
        return np.where(np.abs(change).max(axis=0) < 1e-8, state, np.nan)

    found = newton(start := reference.start[:, None], state, currents)
    for k in np.flatnonzero(np.isnan(found[0]) & np.isfinite(state).all(axis=0)):
        found[:, [k]] = newton(state[:, [k]], state[:, [k]], currents[:, [k]])
    return Outputs(np.inf, *reference._solve(0.0, found, lambda _: (currents, 0), 0)[1], found)
