"""The devices that do not form the grid: their steady state, and the currents that they draw."""

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Bools, Complexes, Floats
from droopcert.devices.device import Role, Terminal
from droopcert.devices.follower import Follower
from droopcert.devices.kinds import RowsOf
from droopcert.full.assembly import Assembly, joined
from droopcert.full.bank import Bank, ports_of
from droopcert.full.network.attachment import Attachment, FollowerPorts
from droopcert.numerics.tape import Tape
from droopcert.numerics.trace import Variables

_ITERATIONS = 30
_STILL, _LAST_STEP = 1e-11, 1e-8
"""States are steady at rates below the first, or after a step of Newton's below the second."""


def follower_bank(devices: RowsOf[Follower], ports: FollowerPorts) -> Bank:
    """At these voltages and with this dispatch, before any state has a value.

    Its ports and its owners count among the followers alone.
    """
    rows, attachment = devices.rows, ports.attachment
    port, share = ports_of(attachment.rows.row, rows)
    voltage, phase = ports.voltage[port], attachment.rows.phase[port, None]
    positive = (voltage * phase.conj() * share).sum(axis=0, keepdims=True)
    current = (ports.asked[rows] / positive).conj() * phase
    terminal = Terminal(voltage, current, 0, 0.0, 0.0, share, phase=phase)
    return Bank(devices.device, terminal, {}, attachment.island[rows], rows, port)


def steady_banks(ports: FollowerPorts, among: Bools | None = None) -> list[Bank]:
    """Those that are connected, or these, in the steady state. One that has none is NaN."""
    among, found = ports.attachment.connected if among is None else among, []
    for rows, device in ports.attachment.devices:
        if (here := among[rows]).any():
            some = RowsOf(rows[here], device if here.all() else device.take(here))
            found.append(_settled(follower_bank(some, ports)))
    return found


def every_bank(ports: FollowerPorts) -> list[Bank]:
    """One for each kind. A device that is not connected is as it would run at 1 pu."""
    rows, connected = ports.attachment.rows, ports.attachment.connected
    voltage = np.where(connected[rows.row, None], ports.voltage, rows.phase[:, None])
    return steady_banks(ports._replace(voltage=voltage), np.ones_like(connected))


def moved_banks(
    own: Sequence[Bank], values: Sequence[dict[str, Any]], ports: FollowerPorts, among: Bools
) -> list[Bank]:
    """Some of a plant's `own` followers in a simulation, with these values and at these ports."""
    found = []
    for bank, held in zip(own, values, strict=True):
        if (here := among[bank.owner]).any():
            moved = follower_bank(RowsOf(bank.owner[here], _follower(bank).take(here)), ports)
            shape = bank.terminal.share.shape[1:]
            taken = {
                name: (value + np.zeros((1, *shape)))[: len(moved.port), here]
                for name, value in held.items()
            }
            terminal = moved.terminal._replace(saturates=True)
            found.append(replace(moved, terminal=terminal, values=taken))
    return found


def carried(
    own: Sequence[Bank],
    values: Sequence[dict[str, Any]],
    assembly: Assembly,
    z: Floats,
    turn: Floats,
) -> tuple[dict[str, Any], ...]:
    """These `values` of a plant's `own` followers, once the states of an assembly of `moved_banks`
    have changed by z, and with each row's frame turned back by its angle in `turn`."""
    found, z = [dict(each) for each in values], np.append(z, 0)[:, None]
    first = len(assembly.angles)
    for bank, name, at, role in assembly.states:
        for whole, held in zip(own, found, strict=True):
            if type(whole.device) is type(bank.device):
                state, angle = bank.values[name] + joined(z, at), turn[bank.owner - first, None]
                if len(at) == 2:
                    state = state * np.exp(1j * angle * (at[0, 0, :, None] >= 0))
                held[name] = held[name] + np.zeros((1, len(whole.owner), 1))
                units = np.searchsorted(whole.owner, bank.owner - first)
                held[name][:, units] = state + angle * (role is Role.LEAD)
    return tuple(found)


def at_standstill(bank: Bank, values: dict[str, Any], among: Bools) -> dict[str, Any]:
    """These `values` of a bank, with some of the plant's followers about to start."""
    here, still = among[None, bank.owner, None], _follower(bank).at_standstill()
    return values | {name: np.where(here, value, values[name]) for name, value in still.items()}


def steady_currents(attachment: Attachment, voltage: Complexes, nominal: Complexes) -> Complexes:
    """What each port draws, for columns of node voltages and of the load phases' powers."""
    ports = FollowerPorts(attachment, attachment.across @ voltage, attachment.asked(nominal))
    return currents(steady_banks(ports), ports.voltage.shape)


def currents(banks: Sequence[Bank], shape: tuple[int, ...]) -> Complexes:
    """What each port draws at the banks' values."""
    found = np.zeros(shape, dtype=complex)
    for bank in banks:
        found[bank.port] = _follower(bank).current(SimpleNamespace(**bank.values), bank.terminal)
    return found


def placed(banks: Sequence[Bank], sources: int, ports: int) -> list[Bank]:
    """Numbered after this many sources and other ports."""
    return [replace(bank, owner=sources + bank.owner, port=ports + bank.port) for bank in banks]


def drawing(assembly: Assembly) -> sparse.csr_array:
    """The matrix from the outputs' places to the followers' currents, with a row for each port."""
    shape = assembly.voltage.shape[1], assembly.output_count
    found = sparse.csr_array(shape, dtype=complex)
    for bank in (bank for bank in assembly.banks if isinstance(bank.device, Follower)):
        x = Variables(np.zeros((assembly.size + 1, 1)), tape=Tape(assembly.size))
        values = dict(bank.values)
        for place in (place for place in assembly.states if place.bank is bank):
            values[place.name] = values[place.name] + joined(x, place.at)
        current = _follower(bank).current(SimpleNamespace(**values), bank.terminal)
        current = current * np.ones(bank.terminal.share.shape)
        rows = np.where(bank.terminal.share[..., 0] > 0, bank.port, -1)
        for axis, part in (1, current.real), (1j, current.imag):
            row, column, slope = part.entries(rows)
            if (column >= assembly.size).any():
                raise TypeError(f"the current of a {_follower(bank).kind} is not linear")
            found = found + sparse.csr_array((axis * slope[:, 0], (row, column)), shape)
    return found


def _follower(bank: Bank) -> Follower:
    assert isinstance(bank.device, Follower)
    return bank.device


def _settled(bank: Bank) -> Bank:
    """Newton's method on the rates, for each device and each column, with the terminals held."""
    bank = replace(bank, values=bank.device.initialize(bank.terminal))
    assembly = Assembly([bank], 0, bank.port.max() + 1, 0)
    x = np.zeros((assembly.size + 1, bank.terminal.voltage.shape[2]))
    rates = assembly.outputs(x[:-1])
    if not (np.abs(rates) > _STILL).any():
        return bank
    # The place of each state of each device, and then the same the other way round.
    at = np.concatenate([place.at[:, 0] for place in assembly.states])
    state, unit = np.zeros((2, len(x)), dtype=np.intp)
    state[at], unit[at] = np.indices(at.shape)
    for _ in range(_ITERATIONS):
        row, column, slope = assembly.slopes(x[:-1])
        own = column < assembly.state_count
        slopes = np.tile(np.eye(len(at)) * (at.T < 0)[:, None], (x.shape[1], 1, 1, 1))
        slopes[:, unit[row[own]], state[row[own]], state[column[own]]] = slope[own].T
        # A trace of damping, for a state that nothing restores.
        slopes -= 1e-12 * np.eye(len(at))
        step = np.linalg.solve(slopes, np.vstack([rates, x[-1]])[at].T[..., None])[..., 0].T
        x[at] -= step * (at >= 0)[..., None]
        if not (moving := np.abs(step).max(axis=(0, 1)) > _LAST_STEP).any():
            break
        rates = assembly.outputs(x[:-1])
    x[:-1, moving] = np.nan
    moved = {place.name: bank.values[place.name] + joined(x, place.at) for place in assembly.states}
    return replace(bank, values=bank.values | moved)
