"""A model's own load shapes, streamed from its engine.

A study over the model's own shapes runs the engine in yearly mode, or in daily mode if there are
only daily shapes. It covers the longest shape in use at the finest shape's interval (temperature
shapes do not count), and controls settle at every time step. As in OpenDSS, a generator with only a
daily shape is constant in yearly mode, while PV and storage follow theirs. Entering that mode
resets switches and protection, and a warning names each branch that opens at some time step. A time
step at which an island's storage has run out has no solution. Load shapes are refused beside a bus
table that adds stiff buses, which the engine cannot hold.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Immutable, Ints
from droopcert.core.errors import InputError, placed
from droopcert.core.feeder import Feeder
from droopcert.core.names import picked
from droopcert.io.opendss.branches import is_out, without_open_conductors
from droopcert.io.opendss.circuit import (
    LEAST_KV,
    EngineCircuit,
    assemble,
    energised,
    require_balance,
    solution,
)
from droopcert.io.opendss.messages import State
from droopcert.io.opendss.process import Child, take


@dataclass(frozen=True, eq=False)
class SolvedSteps(Immutable):
    """Consecutive solutions of one feeder, a row each, in the order of its nodes and loads."""

    base: Feeder
    """The snapshot, as `read_feeder` gives it."""
    hour: Floats
    """At the end of the time step, from the start of the shapes."""
    converged: Bools
    voltage: Complexes
    """NaN where the time step did not converge, as is `power`."""
    power: Complexes

    entries: Ints
    """The entries of `base.branches` that differ at some time step here: taps, capacitor stages."""
    admittance: Complexes
    """Their values, shape (steps, entries)."""
    switched: Ints
    """The branches that a control has opened or closed at some time step here."""
    closed: Bools
    """Their states, shape (steps, switched)."""

    def __len__(self) -> int:
        return len(self.hour)

    def opened(self) -> tuple[str, ...]:
        """The branches of which a control has opened a conductor that the snapshot has closed."""
        branches = self.base.branches
        lost = (self.admittance[self.converged] == 0) & (branches.admittance[self.entries] != 0)
        out = ~self.closed[self.converged] & branches.closed[self.switched]
        found = np.r_[
            branches.owner[self.entries[lost.any(axis=0)]], self.switched[out.any(axis=0)]
        ]
        return picked(branches.names, np.unique(found[branches.kind[found] != "shunt"]))

    def feeder(self, step: int) -> Feeder:
        """One row as a feeder."""
        base, branches, loads = self.base, self.base.branches, self.base.loads
        if not self.converged[step]:
            raise InputError(f"{base.name}: no solution at hour {self.hour[step]:g}.")
        voltage, power = self.voltage[step], self.power[step]
        if len(self.entries) or len(self.switched):
            admittance, closed = branches.admittance.copy(), branches.closed.copy()
            admittance[self.entries], closed[self.switched] = (
                self.admittance[step],
                self.closed[step],
            )
            branches = replace(branches, admittance=admittance, closed=closed)
        return replace(base, voltage=voltage, branches=branches, loads=replace(loads, power=power))


def stream(path: Path, batch: int) -> Iterator[SolvedSteps]:
    if batch < 1:
        raise InputError(f"batch is {batch}; it must be at least 1")
    # Finding the matrices of open branches disturbs a circuit, so the steps get their own.
    with Child(path, batch) as stepping:
        with take(path) as child:
            circuit = assemble(str(path), child.receive())
        while (states := stepping.receive()) is not None:
            yield _steps(circuit, states)


def _steps(circuit: EngineCircuit, states: list[State]) -> SolvedSteps:
    base = circuit.feeder
    voltage, power = solution(states, circuit.sources, circuit.load_phases, circuit.scale)
    converged = np.array([state.converged for state in states])
    converged &= np.isfinite(voltage).all(axis=1) & np.isfinite(power).all(axis=1)
    # An island whose storage has run out has no operating point.
    formed = np.intersect1d(base.cut_nodes, base.loads.node)
    converged &= (np.abs(voltage[:, formed]) > LEAST_KV).all(axis=1)
    steps = SolvedSteps(
        base,
        np.array([state.hour for state in states]),
        converged,
        voltage,
        power,
        *_changes(circuit, states),
    )
    # A blown fuse changes which nodes are dead; a moved tap does not.
    patterns = np.hstack([steps.closed, steps.admittance != 0])
    first: dict[bytes, int] = {}
    ends = np.r_[base.source_nodes, base.cut_nodes], base.loads.node, base.loads.return_node
    live = np.ones(voltage.shape, dtype=bool)
    for step in np.flatnonzero(converged).tolist():
        earlier = first.setdefault(patterns[step].tobytes(), step)
        if earlier == step:
            live[step] = energised(steps.feeder(step).branches, len(base.voltage), *ends)
        live[step] = live[earlier]
    voltage, power = np.where(live, voltage, 0), np.where(live[:, base.loads.node], power, 0)
    voltage[~converged] = power[~converged] = np.nan
    steps = replace(steps, voltage=voltage, power=power)
    for step in first.values():
        with placed(f"{base.name}, hour {steps.hour[step]:g}"):
            require_balance(steps.feeder(step))
    return steps


def _changes(circuit: EngineCircuit, states: list[State]) -> tuple[Ints, Complexes, Ints, Bools]:
    branches, count = circuit.feeder.branches, len(states)
    number = {name: k for k, name in enumerate(branches.names)}
    entries, values = [np.empty(0, np.intp)], [np.empty((count, 0), complex)]
    shunt = dict(circuit.feeder.end_shunts)
    switched: dict[int, Bools] = {}
    for history in zip(*(state.controlled for state in states), strict=True):
        name = history[0].name
        if name in circuit.spare_ties:
            continue
        branch = number[name]
        own = np.arange(*np.searchsorted(branches.owner, [branch, branch + 1]))
        closed = np.array([not is_out(element) for element in history])
        matrices = np.frombuffer(b"".join(element.admittance for element in history), complex)
        now = without_open_conductors(matrices.reshape(count, -1)[:, circuit.place[own]])
        now[~closed] = branches.admittance[own]
        moved = (now != branches.admittance[own]).any(axis=0)
        entries.append(own[moved])
        values.append(now[:, moved])
        if (closed != branches.closed[branch]).any():
            switched[branch] = closed
            if branch in shunt:
                switched[shunt[branch]] = ~closed
    states_of = np.array(list(switched.values()), dtype=bool).reshape(-1, count).T
    return np.concatenate(entries), np.hstack(values), np.array(list(switched), np.intp), states_of
