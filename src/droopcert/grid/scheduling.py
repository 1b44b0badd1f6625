"""The dispatch that an inverter table gives, as generators of the feeder.

A row with `p_kw`, `q_kvar` or `voltage_pu` becomes a constant-power generator, and the feeder is
solved again. Its inverter then takes that generator over, as it would one of the model's own.

With `voltage_pu` the reactive power leaves `q_kvar` along the Q-V droop until the voltage fits.
That voltage is the terminal's where `voltage_ki` regulates it, and otherwise the source's. Profiles
and outages change no dispatch. In the full model a row with frequency droop keeps its `voltage_pu`
in every scenario, and a study refuses one on a row with angle droop. In an island, give it in every
row or in none: the others' set points follow from a power flow with its kvar frozen, which can move
a loading by about 1%. The angle model, whose voltages are frozen in each scenario, keeps the kvar
found at the file's own loads. With a dispatch, an OpenDSS model's load shapes are solved at the
snapshot's taps.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.errors import InputError, counted
from droopcert.core.feeder import GROUND, Feeder, Loads, Note
from droopcert.core.inverters import SCHEDULED, Inverters, stacked
from droopcert.core.names import folded, picked
from droopcert.core.profile import Profile, Solutions
from droopcert.devices.grid_forming import GridForming
from droopcert.devices.kinds import following_kinds, follows
from droopcert.grid.circuit import (
    PHASES,
    Matrix,
    factorised,
    incidence,
    loads_within,
    marked,
    summing,
)
from droopcert.grid.elements import own_parts, with_elements
from droopcert.grid.followers import completed, placed_followers, with_estimates
from droopcert.grid.inheritance import with_current_limits
from droopcert.grid.joining import Joining, join
from droopcert.grid.placement import neutral_wires
from droopcert.grid.powerflow import PowerFlow, PowerFlowError, solve
from droopcert.grid.terminals import locate
from droopcert.grid.time_series import rescaled

_FLOATING = 100
"""A bus has no path to ground if its zero-sequence impedance is this many times its positive."""

_PROBE = 1e-3
"""The change of reactive power, per unit, by which slopes are found."""


def with_dispatch(
    feeder: Feeder, table: Inverters, following: Inverters | None = None
) -> tuple[Feeder, Inverters]:
    """The feeder solved at the dispatch of a table and of any `following` rows, and the table
    with what each row stands for."""
    count = len(table.bus)
    table, notes = with_elements(feeder, stacked(table, following) if following else table)
    if not any(table.stands_for):
        table = _with_named_units(feeder, table)
    table, assumed = with_current_limits(table)
    feeder = replace(feeder, notes=feeder.notes + notes + assumed)
    if not following:
        return _scheduled(feeder, table)
    table = completed(feeder, table)
    estimated, notes = with_estimates(table, feeder.frequency)
    feeder, estimated = _scheduled(replace(feeder, notes=feeder.notes + notes), estimated)
    table = replace(table, unit=estimated.unit)
    return replace(feeder, followers=placed_followers(feeder, table)), table.take(np.arange(count))


def _scheduled(feeder: Feeder, typed: Inverters) -> tuple[Feeder, Inverters]:
    """The feeder with a generator for each row's dispatch, and the table with that `unit`."""
    table = _with_moved_output(feeder, typed)
    rows = np.logical_or(*_given(table))
    if not rows.any() or _says_nothing_new(feeder, table):
        return feeder, typed
    pairs = zip(table.unit, table.bus, rows.tolist(), strict=True)
    table = replace(table, unit=tuple(unit or (SCHEDULED + bus) * has for unit, bus, has in pairs))
    joining = join(feeder)
    terminals = locate(feeder, joining, table)
    no_p, no_q = _replaced(feeder, table)
    loads = feeder.loads
    loads = replace(loads, power=_less(loads.power, no_p, no_q), regulates=loads.regulates & ~no_q)

    row, node = terminals.row[rows[terminals.row]], terminals.node[rows[terminals.row]]
    power: Any = np.nan_to_num(table.active_power) + 1j * np.nan_to_num(table.reactive_power)
    drawn, back = -(power / np.bincount(terminals.row))[row], _returns(feeder, joining, row, node)
    makes = ~np.isin(table.kind, [name for name, it in following_kinds().items() if it.is_load])
    loads += Loads.of(picked(table.unit, row), node, drawn, return_node=back, generator=makes[row])
    text = f"The table's dispatch for {counted(int(rows.sum()), 'inverter')} is in the power flow"
    notes = Note("assumed", f"{text}, at the model's own taps.", picked(table.labels, rows))
    changed = replace(feeder, loads=loads, prescribed=False, notes=(*feeder.notes, notes))
    changed = replace(changed, unscheduled=feeder, schedule=table)
    try:
        changed = solve(changed)
        if not np.isnan(table.set_voltage).all():
            changed = _at_set_voltages(changed, table, row)
    except PowerFlowError:
        raise PowerFlowError(
            f"{feeder.name} has no operating point at the inverter table's dispatch. "
            "Check p_kw, q_kvar and voltage_pu, and their units."
        ) from None
    return changed, replace(typed, unit=table.unit)


def _with_moved_output(feeder: Feeder, table: Inverters) -> Inverters:
    """A row that moves its element has that element's output as its dispatch."""
    if not any(table.stands_for):
        return table
    parts, moved = own_parts(feeder, table)
    live = feeder.voltage[feeder.loads.node] != 0
    output, stays = -(parts @ (feeder.loads.power * live)), parts @ moved == 0
    active, reactive = (given | stays for given in _given(table))
    return replace(
        table,
        active_power=np.where(active, table.active_power, output.real),
        reactive_power=np.where(reactive, table.reactive_power, output.imag),
    )


def holding_dispatch(profile: Profile, table: Inverters) -> Profile:
    """A profile of the feeder as read, with the table's dispatch held at every step.

    But a generator that forms no grid follows a multiplier on generation, as the file's own do.
    """
    plain, notes = profile.feeder, profile.notes
    feeder, (no_p, no_q) = _scheduled(plain, table)[0], _replaced(plain, table)
    held = feeder.loads.power[len(plain.loads.node) :]
    added = feeder.loads.take(np.arange(len(plain.loads.node), len(feeder.loads.node)))
    units = np.array(table.unit)
    varies = added.generator & np.isin(added.names, units[follows(table)])
    factor = np.ones(len(profile.labels)) if profile.generation is None else profile.generation
    if delivers := picked(
        table.labels, np.isin(units, picked(added.names, varies & (held.real != 0)))
    ):
        notes = tuple(note for note in notes if note != unused(plain, "generation"))
        if profile.generation is None:
            text = "This profile does not vary p_kw, so PV with one delivers it even at night."
            notes += (Note("warning", text, delivers),)
    if (drawn := profile.power) is None:
        steps = np.vstack([_at_own_voltages(plain, block) for block in profile.solutions or ()])
        text = "With the table's dispatch, each time step has the snapshot's taps and sources."
        drawn, notes = lambda start, stop: steps[start:stop], (*notes, Note("assumed", text))

    def power(start: int, stop: int) -> Complexes:
        own = rescaled(plain, drawn(start, stop).T, plain.voltage, feeder.voltage).T
        return np.hstack(
            [_less(own, no_p, no_q), held * np.where(varies, factor[start:stop, None], 1)]
        )

    return Profile(feeder, profile.labels, power, notes=notes, files=profile.files)


def unused(feeder: Feeder, name: str) -> Note:
    """The warning for a multiplier on "load" or "generation" that has nothing to scale."""
    return Note("warning", f"{feeder.name} has no {name}, so that multiplier changes nothing.")


def _at_own_voltages(feeder: Feeder, block: Solutions) -> Complexes:
    """What each load phase draws in an engine's time steps, referred to the feeder's voltages."""
    power = rescaled(feeder, block.power.T, block.voltage.T, feeder.voltage).T
    return np.where(block.converged[:, None], power, np.nan)


def _given(table: Inverters) -> tuple[Bools, Bools]:
    """The rows that give their active power, and those that give or imply their reactive power."""
    reactive = ~(np.isnan(table.reactive_power) & np.isnan(table.set_voltage))
    return ~np.isnan(table.active_power), reactive


def _less(power: Complexes, no_p: Bools, no_q: Bools) -> Complexes:
    return np.asarray(power.real * ~no_p + 1j * (power.imag * ~no_q), dtype=complex)


def _with_named_units(feeder: Feeder, table: Inverters) -> Inverters:
    """A row that bears the name of a generator on its nodes is that generator."""
    loads = feeder.loads
    if not (any(table.name) and loads.generator.any()):
        return table
    named: dict[str, list[int]] = {}
    for k in np.flatnonzero(loads.generator).tolist():
        for spelt in {name := folded(loads.names[k]), name.partition(".")[2] or name}:
            named.setdefault(spelt, []).append(k)
    joining, units = join(feeder), list(table.unit)
    terminals = locate(feeder, joining, table)
    for row, name in enumerate(table.name):
        own = named.get(folded(name), [])
        if len(found := {loads.names[k] for k in own}) == 1:
            mine = joining.junction[terminals.node[terminals.row == row]]
            if np.isin(joining.junction[loads.node[own]], mine).all() and found.isdisjoint(units):
                units[row] = found.pop()
    return replace(table, unit=tuple(units))


def _says_nothing_new(feeder: Feeder, table: Inverters) -> bool:
    """Is this a flat line table with no flow, as asked? Other given voltages take no dispatch."""
    if not feeder.prescribed:
        return False
    flat = not (np.angle(feeder.voltage).any() or len(feeder.loads.node))
    if flat and len(feeder.source_nodes):
        return False
    asked = np.c_[table.active_power, table.reactive_power, table.set_voltage - 1]
    if flat and (feeder.voltage == 1).all() and not np.nan_to_num(asked).any():
        return True
    place = table.places[int((~np.isnan(asked)).any(axis=1).argmax())]
    if flat:
        raise InputError(
            f"{place}: {feeder.name} has no load and no grid to balance this dispatch. Make a bus "
            "stiff in a bus table, and island the feeder if it has no grid; or clear the dispatch."
        )
    raise InputError(
        f"{place}: the bus table's angles and voltages fix what this inverter delivers. "
        "Give either those, or p_kw, q_kvar and voltage_pu."
    )


def _replaced(feeder: Feeder, table: Inverters) -> tuple[Bools, Bools]:
    """The load phases of the model's generators whose kW a row gives instead; and whose kvar."""
    active, reactive = _given(table)
    if any(table.stands_for):
        parts = own_parts(feeder, table)[0]
        return (
            _wholly(feeder, table, parts, active, "p_kw"),
            _wholly(feeder, table, parts, reactive, "q_kvar or voltage_pu"),
        )
    loads, joining = feeder.loads, join(feeder)
    junction, terminals = joining.junction, locate(feeder, joining, table)
    shared = loads.generator & ~np.isin(loads.names, table.unit)

    def at_nodes_of(rows: Bools) -> Bools:
        return marked(len(junction), junction[terminals.node[rows[terminals.row]]])[junction]

    def replaced(rows: Bools, column: str) -> Bools:
        load_phases = shared & loads_within(feeder, at_nodes_of(rows))
        if (half := load_phases & at_nodes_of(~rows)[loads.node]).any():
            k = int(half.argmax())
            beside = ~rows[terminals.row] & (junction[terminals.node] == junction[loads.node[k]])
            raise InputError(
                f"{table.places[terminals.row[beside.argmax()]]}: this inverter shares "
                f"{loads.names[k]} with one that has a {column}. Give both or neither, "
                "or name one of them after the generator."
            )
        return load_phases | (loads.generator & np.isin(loads.names, picked(table.unit, rows)))

    return replaced(active, "p_kw"), replaced(reactive, "q_kvar or voltage_pu")


def _wholly(feeder: Feeder, table: Inverters, parts: Matrix, rows: Bools, column: str) -> Bools:
    """The load phases that these `rows` stand for. No other row may share one."""
    theirs: Bools = rows @ parts > 0
    if (beside := np.flatnonzero(~rows & (parts @ theirs > 0))).size:
        name = feeder.loads.names[np.flatnonzero(theirs & (~rows @ parts > 0))[0]]
        raise InputError(
            f"{table.places[beside[0]]}: this inverter shares {name} with one that has a {column}. "
            "Give both or neither, or name one of them after the generator."
        )
    return theirs


def _returns(feeder: Feeder, joining: Joining, row: Ints, node: Ints) -> Ints:
    """Where each phase's current returns: the neutral, ground or, with neither, the next phase."""
    back = neutral_wires(feeder, joining)[feeder.node_bus[node]]
    free = np.setdiff1d(np.flatnonzero(feeder.voltage), feeder.source_nodes)
    three = np.flatnonzero(np.bincount(row[(back == GROUND) & np.isin(node, free)]) == PHASES)
    if not three.size:
        return back
    factor = factorised(feeder.admittance[free][:, free])
    for load_phases in (np.flatnonzero(row == k) for k in three):
        at, fed = np.searchsorted(free, node[load_phases]), np.zeros((len(free), 2), dtype=complex)
        fed[at, 0], fed[at, 1] = 1, np.exp(1j * np.angle(feeder.voltage[node[load_phases]]))
        zero, positive = np.abs(factor.solve(fed)[at]).sum(axis=0)
        if not zero < _FLOATING * positive:
            back[load_phases] = np.roll(node[load_phases], -1)
    return back


def _at_set_voltages(feeder: Feeder, table: Inverters, row: Ints) -> Feeder:
    """Shift each reactive power along its Q-V droop until the voltage fits, by Newton's method."""
    droop = _VoltageDroop(feeder, table, row)
    count = len(droop.rows)
    shift, slope, before = np.zeros((count, 1)), None, np.inf
    for _ in range(40):
        error = droop.error(shift)
        if (size := float(np.abs(error).max())) < 1e-8:
            loads = replace(feeder.loads, power=droop.power(shift)[:, 0])
            return solve(replace(feeder, loads=loads))
        if slope is None or size > before / 2:  # Slopes cost a power flow for each inverter.
            slope = (droop.error(shift + _PROBE * np.eye(count)) - error) / _PROBE
        if not np.isfinite(slope + size).all():
            break
        shift, before = shift - np.linalg.lstsq(slope, error, rcond=1e-9)[0].clip(-0.5, 0.5), size
    raise PowerFlowError


class _VoltageDroop:
    """V = V_set − m_q Δq for the rows with a set voltage. Δq is per unit, a column a trial.

    V is the voltage that the control acts on: the terminal's where an integrator regulates it,
    and else the source's. `row` gives the table's row of each of the feeder's last load phases.
    """

    def __init__(self, feeder: Feeder, table: Inverters, row: Ints) -> None:
        loads, size = feeder.loads, len(feeder.voltage)
        self.rows = rows = np.flatnonzero(~np.isnan(table.set_voltage))
        self._table, self._flow = table.take(rows), PowerFlow(feeder)
        self._law = law = GridForming.of(self._table, feeder.frequency)
        mine = np.isin(row, rows)
        self._load_phases = len(loads.node) - len(row) + np.flatnonzero(mine)
        member = summing(np.searchsorted(rows, row[mine]), len(rows))
        self._mean = member / member.sum(axis=1)[:, None]
        node, back = loads.node[self._load_phases], loads.return_node[self._load_phases]
        self._across = incidence(
            node, np.where(feeder.node_phase[back] > PHASES, back, GROUND), size
        )
        nominal = feeder.nominal[node]
        self._nominal = np.where(nominal > 0, nominal, np.abs(feeder.voltage[node]))[:, None]
        # Where the row gives no active power, the model's own generators still do.
        own = -member @ (summing(loads.node, size) @ (loads.generator * loads.power.real))[node]
        if any(table.stands_for):
            own = -(own_parts(feeder, table)[0] @ loads.power.real)[rows]
        active = np.where(np.isnan(self._table.active_power), own, self._table.active_power)
        self._delivered = (active + 1j * np.nan_to_num(self._table.reactive_power)) / law.base

    def power(self, shift: Floats) -> Complexes:
        """What each load phase of the feeder draws."""
        drawn = np.repeat(self._flow.feeder.loads.power[:, None], shift.shape[1], axis=1)
        drawn[self._load_phases] -= 1j * (self._mean.T @ (shift * self._law.base[:, None]))
        return drawn

    def error(self, shift: Floats) -> Floats:
        """V + m_q Δq − V_set, or NaN where the feeder has no solution."""
        law, voltage = self._law, self._flow.steps(self.power(shift))[0]
        terminal = (self._mean @ (np.abs(self._across @ voltage) / self._nominal)).T
        behind = np.where((law.voltage_ki > 0) & law.at_terminal, 0, law.impedance)
        acted_on = np.abs(terminal + behind * (self._delivered + 1j * shift.T).conj() / terminal)
        return np.asarray(acted_on + law.voltage_droop * shift.T - self._table.set_voltage).T
