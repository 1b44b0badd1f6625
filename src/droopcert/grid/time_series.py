"""A profile's time steps, solved block by block on a feeder before and after switching."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.feeder import Feeder
from droopcert.core.profile import Profile, Solutions
from droopcert.grid.powerflow import PowerFlow

KEPT_BYTES = 1.5e8
"""So much of the intact feeder's voltages is kept. Steps beyond it are solved when needed."""


class Solved(NamedTuple):
    """Power flows, a column each. The voltages are NaN where there is no solution."""

    steps: Ints
    voltage: Complexes
    power: Complexes
    given: Complexes
    """What the load phases drew before any generator tripped. It is exact for those that did."""


def solved_steps(
    profile: Profile, steps: Sequence[int], width: int, feeders: list[Feeder], tripped: Floats
) -> Iterator[Solved]:
    """The solutions of the last of these `feeders`, each of which was switched from the one before.

    The first is the profile's own. The last lacks the `tripped` part of each load phase. An
    engine's solutions give only the loads and the sources' voltages, since their taps are not the
    feeders'.
    """
    intact, flows = profile.intact.get(b"flow") or _Flow(profile, profile.feeder), []
    profile.intact[b"flow"] = intact
    if changed := len(feeders) > 1 or tripped.any() or profile.solutions is not None:
        # Only a part that is cut off remembers the voltages in between.
        between = feeders[1:-1] if feeders[-1].cut_nodes.size else []
        flows = [_Flow(profile, feeder) for feeder in between]
        flows.append(_Flow(profile, feeders[-1], tripped))
    varying = not profile.feeder.loads.law.is_constant[tripped > 0].all()
    untripped = _Flow(profile, feeders[-1]) if varying else None
    for some, given, solved in _blocks(profile, steps, width):
        if solved is None and (not changed or feeders[-1].cut_nodes.size):
            solved = intact.remembered(some, given)
        for flow in flows:
            before, solved = solved, flow.solve(some, given, solved)
        assert solved is not None
        if untripped is not None:
            drawn = untripped.solve(some, given, before).power
            solved = solved._replace(given=np.where(np.isfinite(drawn), drawn, given))
        yield solved


def engine_steps(profile: Profile, steps: Sequence[int]) -> Iterator[tuple[Feeder | None, Solved]]:
    """An engine's own solutions, grouped by the state of taps, capacitors and fuses.

    The feeder is in that state, and None for the steps that did not converge.
    """
    for block, rows, some in _engine_blocks(profile, steps):
        alike: dict[bytes | None, list[int]] = {}
        for k, row in enumerate(rows.tolist()):
            state = block.admittance[row].tobytes() + block.closed[row].tobytes()
            alike.setdefault(state if block.converged[row] else None, []).append(k)
        for key, group in alike.items():
            voltage, power = block.voltage[rows[group]].T, block.power[rows[group]].T
            feeder = None if key is None else block.feeder(int(rows[group[0]]))
            yield feeder, Solved(some[group], voltage, power, power)


def drawn_in_steps(profile: Profile, load_phases: Bools) -> Callable[[int, int], Complexes]:
    """As `Profile.power` for some load phases, whether or not an engine has solved them."""
    if (power := profile.power) is not None:
        return lambda start, stop: power(start, stop)[:, load_phases]
    feeder, blocks = profile.feeder, []
    for block in profile.solutions or ():
        given = rescaled(feeder, block.power.T, block.voltage.T, feeder.voltage)[load_phases]
        blocks.append(np.where(block.converged, given, np.nan).T)
    drawn = np.vstack(blocks)
    return lambda start, stop: drawn[start:stop]


def rescaled(feeder: Feeder, power: Complexes, before: Complexes, after: Complexes) -> Complexes:
    """What load phases that draw `power` at the node voltages `before` draw at those `after`."""
    loads, old = feeder.loads, feeder.across(before).T
    # A dead load phase's power is that at 1 pu.
    old = np.where(old > 0, old, feeder.nominal[loads.node])
    return loads.law.rescaled(power, old.T, feeder.across(after))


def _engine_blocks(
    profile: Profile, steps: Sequence[int]
) -> Iterator[tuple[Solutions, Ints, Ints]]:
    """Each block with some of these time steps, their rows in it, and those time steps."""
    wanted, first = np.asarray(steps), 0
    for block in profile.solutions or ():
        if (some := wanted[slice(*np.searchsorted(wanted, [first, first + len(block)]))]).size:
            yield block, some - first, some
        first += len(block)


def _blocks(
    profile: Profile, steps: Sequence[int], width: int
) -> Iterator[tuple[Ints, Complexes, Solved | None]]:
    """Steps, their load phases' power at the feeder's own voltages, and any engine's solutions."""
    feeder, wanted = profile.feeder, np.asarray(steps)
    if profile.power is not None:
        for some in np.split(wanted, range(width, len(wanted), width)):
            runs = np.split(some, np.flatnonzero(np.diff(some) != 1) + 1)
            drawn = [profile.power(int(run[0]), int(run[-1]) + 1) for run in runs]
            yield some, np.vstack(drawn).T, None
    for block, rows, some in _engine_blocks(profile, steps):
        voltage, power = block.voltage[rows].T, block.power[rows].T
        given = rescaled(feeder, power, voltage, feeder.voltage)
        yield some, given, Solved(some, voltage, power, given)


class _Flow:
    """The power flow of one switching of a profile's feeder."""

    def __init__(self, profile: Profile, feeder: Feeder, tripped: Floats | None = None) -> None:
        self._profile, self._feeder, self._flow = profile, feeder, PowerFlow(feeder)
        self._left = None if tripped is None or not tripped.any() else 1 - tripped[:, None]
        self._at_cuts = feeder.loads.regulates & np.isin(feeder.loads.node, feeder.cut_nodes)

    def remembered(self, steps: Ints, given: Complexes) -> Solved:
        """As `solve`, for the intact feeder, whose voltages the profile keeps."""
        kept, key = self._profile.intact, steps.tobytes()
        if key in kept:
            return self._at(steps, kept[key], given, given)
        solved = self.solve(steps, given, None)
        if (len(kept) + 1) * solved.voltage.nbytes <= KEPT_BYTES:
            kept[key] = solved.voltage
        return solved

    def solve(self, steps: Ints, given: Complexes, before: Solved | None) -> Solved:
        """Sources and cuts keep their voltage `before`, and a generator at a cut its Mvar."""
        feeder, intact = self._feeder, self._profile.feeder
        power = (
            given if feeder is intact else rescaled(feeder, given, intact.voltage, feeder.voltage)
        )
        power = power.astype(complex)
        if before is not None:
            power.imag[self._at_cuts] = before.power.imag[self._at_cuts]
        if self._left is not None:
            power *= self._left
        known = np.isfinite(power.sum(axis=0))
        power[:, ~known] = feeder.loads.power[:, None]
        voltage, solved = self._flow.steps(power, None if before is None else before.voltage)
        voltage[:, ~(known & solved)] = np.nan
        return self._at(steps, voltage, power, given)

    def _at(self, steps: Ints, voltage: Complexes, power: Complexes, given: Complexes) -> Solved:
        with np.errstate(invalid="ignore"):
            return Solved(steps, voltage, self._flow.drawn(voltage, power), given)
