"""`apply`: the one way from a case and a change to operating points.

With set points *held*, as just after an event, the circuit is switched and the nodes without an
inverter are solved again. Otherwise the inverters are *dispatched* again, as for a scenario:

1. Switch the branches, take out the inverters, and solve the power flow of each time step.
   The grid still supplies the feeder, and a part that is cut off is supplied where it was cut.
2. Hand that supply and the model's own generators over to the inverters.
3. Turn the inverters to any set angles that the change gives.

Either way Kirchhoff's law is tested last. A time step that fails it has no operating point.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.case import Case, Change
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder
from droopcert.core.network import Network
from droopcert.core.origin import PASSIVE
from droopcert.grid.contingency import Contingency, held_circuit
from droopcert.grid.operating_point import Infeasible, OperatingPoint, Supply, Topology
from droopcert.grid.plausibility import circulation
from droopcert.grid.powerflow import PowerFlowError, solve
from droopcert.grid.time_series import Solved, engine_steps, rescaled, solved_steps

_NO_SOLUTION = "the power flow does not converge"
NO_DISPATCH = "the inverters cannot carry the load of an island"
_NO_BALANCE = "the buses without an inverter have no solution at these set angles"

Batches = Iterator[OperatingPoint | Infeasible]


def apply(case: Case, change: Change, held: Network | None = None, width: int = 1000) -> Batches:
    """Every operating point of a change, in batches of up to `width`, or why there is none.

    With `held`, a network that was made of the case, the set points stay as they are in it, and
    the change counts from its circuit.
    """
    batches = _dispatched(case, change, width) if held is None else _held(case, change, held)
    for batch in batches:
        yield from (batch,) if change.angles is None else _turned(batch, change, width)


def operating_point(case: Case, change: Change, held: Network | None = None) -> OperatingPoint:
    """As `apply`, for a change that makes one batch. A time step with none is an error."""
    batches = list(apply(case, change, held))
    for batch in batches:
        if isinstance(batch, Infeasible):
            raise batch.error
    (point,) = batches
    assert isinstance(point, OperatingPoint)
    return point


def _held(case: Case, change: Change, network: Network) -> Batches:
    origin, first = network.origin, np.zeros(1, dtype=np.intp)
    assert origin is not None
    assert change.steps is None, "set points are held at one time step, which is the network's"
    try:
        circuit, holder = held_circuit(network, origin, change)
        _require_known(circuit, holder, change.opened)
    except InputError as error:
        yield Infeasible(first, error)
        return
    topology = Topology(
        circuit=circuit,
        holder=holder,
        bus_of_row=np.where(np.isin(origin.bus_of_row, holder), origin.bus_of_row, PASSIVE),
        terminals=origin.terminals,
        names=network.names,
        aliases=dict(network.aliases),
        stiff=network.stiff,
        coordinates=network.coordinates,
        inverters=network.inverters,
        dispatch=None,
    )
    voltage, power = circuit.voltage[:, None], circuit.loads.power[:, None]
    nothing = Supply(*np.zeros((4, 1)))
    yield from _balanced(OperatingPoint(case, change, topology, first, voltage, power, nothing))


def _dispatched(case: Case, change: Change, width: int) -> Batches:
    profile, steps = case.profile, change.steps
    if profile is None or steps is None:
        yield from _snapshot(case, change, case.feeder)
    elif profile.solutions is not None and not (change.switching() or change.out or change.scaled):
        for feeder, solved in engine_steps(profile, steps):
            if feeder is None:
                yield Infeasible(solved.steps, PowerFlowError(_NO_SOLUTION))
            else:
                yield from _snapshot(case, change, feeder, solved)
    else:
        try:
            contingency = _at_any_load(case, change, profile.feeder)
        except InputError as error:
            yield Infeasible(np.asarray(steps), error)
            return
        for solved in solved_steps(profile, steps, width, contingency.feeders, contingency.tripped):
            yield from _handed_over(case, change, contingency, solved)


def _snapshot(case: Case, change: Change, feeder: Feeder, solved: Solved | None = None) -> Batches:
    """The change to one solved feeder, at its own solution or at others that it has `solved`."""
    steps = np.zeros(1, dtype=np.intp) if solved is None else solved.steps
    try:
        contingency = _contingency(case, change, feeder)
    except InputError as error:
        yield Infeasible(steps, error)
        return
    if solved is None:
        after = contingency.feeder
        columns = after.voltage, after.loads.power, contingency.untripped
        solved = Solved(steps, *(column[:, None] for column in columns))
    yield from _handed_over(case, change, contingency, solved)


def _at_any_load(case: Case, change: Change, feeder: Feeder) -> Contingency:
    """An outage that fails at the feeder's own load may still carry that of some time steps."""
    try:
        return _contingency(case, change, feeder)
    except InputError:
        with suppress(InputError):
            light = replace(feeder, loads=replace(feeder.loads, power=feeder.loads.power / 10))
            return _contingency(case, change, solve(light))
        raise


def _contingency(case: Case, change: Change, feeder: Feeder) -> Contingency:
    contingency = Contingency(case, change, feeder)
    if (topology := contingency.topology) is not None:
        _require_known(topology.circuit, topology.holder, ())
    return contingency


def _require_known(circuit: Feeder, holder: Ints, tripped: tuple[int, ...]) -> None:
    """Refuse what would need a power that the circuit does not tell."""
    for branch in set(tripped).intersection(circuit.unknown_flow):
        raise InputError(
            f"the ends of line {circuit.branches.names[branch]} differ, so its own flow is not "
            "known. Read the network from its feeder, and switch the feeder's branches."
        )
    for node in (node for node in circuit.unknown_power if holder[node] == PASSIVE):
        raise InputError(
            f"the ends of a line at bus {circuit.bus_names[circuit.node_bus[node]]} differ, so "
            "that bus's own power is not known. Give the Network its `power`, or read it from "
            "its feeder."
        )


def _handed_over(case: Case, change: Change, contingency: Contingency, solved: Solved) -> Batches:
    """The feeder's solutions, with the inverters at the set points that take over from them."""
    (steps, voltage, power, given), topology = solved, contingency.topology
    live = (contingency.feeder.voltage != 0)[:, None]
    good = np.isfinite(voltage.sum(axis=0)) & ((voltage != 0) == live).all(axis=0)
    if not good.all():
        yield Infeasible(steps[~good], PowerFlowError(_NO_SOLUTION))
    if (absurd := good & ~(flow := circulation(contingency.feeder, voltage, power)).possible).any():
        yield Infeasible(steps[absurd], PowerFlowError(flow.described(contingency.feeder)))
    if not (good := good & ~absurd).all():
        steps, voltage, power, given = steps[good], voltage[:, good], power[:, good], given[:, good]
    if not steps.size:
        return
    supply = contingency.supply(voltage, power, given)
    point = OperatingPoint(case, change, topology, steps, voltage, power, supply)
    if topology is None or topology.dispatch is None:
        yield point if topology else replace(point, feeder=contingency.feeder)
        return
    point = replace(point, dispatched=topology.dispatch.before_handover(voltage, power))
    voltage, power, found = topology.dispatch.set_points(np.ascontiguousarray(voltage), power)
    for batch in _parted(replace(point, voltage=voltage, power=power), found, NO_DISPATCH):
        yield from _balanced(batch) if isinstance(batch, OperatingPoint) else (batch,)


def _balanced(point: OperatingPoint) -> Batches:
    """The last step of every operating point."""
    assert point.topology is not None
    voltage, power, found = point.topology.kirchhoff.enforced(point.voltage, point.power)
    return _parted(replace(point, voltage=voltage, power=power), found, _NO_BALANCE)


def _parted(point: OperatingPoint, good: Bools, cause: str) -> Batches:
    if not good.all():
        yield Infeasible(point.index[~good], PowerFlowError(cause))
    if good.any():
        yield point if good.all() else point.take(good)


def _turned(batch: OperatingPoint | Infeasible, change: Change, width: int) -> Batches:
    """Each solution at each set of angles, with the magnitudes that its inverters had."""
    assert change.angles is not None
    sets = len(change.angles)
    if isinstance(batch, Infeasible):
        yield batch._replace(steps=(batch.steps[:, None] * sets + np.arange(sets)).ravel())
        return
    for first in range(0, count := len(batch.index) * sets, width):
        column, row = np.divmod(np.arange(first, min(first + width, count)), sets)
        point = replace(batch.take(column), index=batch.index[column] * sets + row)
        if point.topology is None:
            yield point
            continue
        voltage, agree = _at_angles(point, point.topology, change.angles[row])
        power = rescaled(point.topology.circuit, point.power, point.voltage, voltage)
        point = replace(point, voltage=voltage, power=power, dispatched=None)
        for part in _parted(point, agree, "a switch joins inverters whose setpoints differ"):
            yield from _balanced(part) if isinstance(part, OperatingPoint) else (part,)


def _at_angles(
    point: OperatingPoint, topology: Topology, angles: Floats
) -> tuple[Complexes, Bools]:
    """The voltages with each bus turned to its angle; and the time steps that give no bus two."""
    holder, phase = topology.holder, topology.circuit.node_phase
    bus = np.r_[topology.bus_of_row, holder[point.case.feeder.source_nodes]]
    given = (bus != PASSIVE) & ~np.isnan(angles[0])
    bus, angle = bus[given], angles[:, given].T
    _, first, same = np.unique(bus, return_index=True, return_inverse=True)

    # A bus's angle is that of its first conductor, as in a bus table.
    nodes = np.flatnonzero((holder != PASSIVE) & (topology.circuit.voltage != 0))
    nodes = nodes[np.argsort(-phase[nodes], kind="stable")]
    node = np.zeros(len(topology.names), dtype=np.intp)
    node[holder[nodes]] = nodes
    lag = 2 * np.pi / 3 * np.maximum(phase[node[bus]] - 1, 0)[:, None]
    turn = np.ones((len(topology.names) + 1, len(angles)), dtype=complex)  # PASSIVE is the last.
    turn[bus] = np.exp(1j * (angle - lag - np.angle(point.voltage[node[bus]])))
    return point.voltage * turn[holder], (angle == angle[first[same]]).all(axis=0)
