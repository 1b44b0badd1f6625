"""How a run ended.

A run that has merely slowed down looks like one that has settled. So its end is compared with
the equilibrium nearby, which is solved for, and never with its own recent past.
"""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from droopcert.angle.integration import NEWTON_TOLERANCE, IntegrationError, Interval
from droopcert.core.arrays import Floats
from droopcert.core.network import Network
from droopcert.core.result import SETTLED
from droopcert.simulation.run import Outcome


class Ending(NamedTuple):
    outcome: Outcome
    reason: str
    settling_time: float = math.inf


def ending(
    network: Network, interval: Interval, state: Floats, time: Floats, path: Floats, noise: float
) -> Ending:
    """Judge a run that ended in `state`, from its deviations `path`, which are good to `noise`."""
    if not interval.steady:
        return Ending(Outcome.STILL_MOVING, "a ramp or profile is under way at the end")
    if (equilibrium := interval.equilibrium(state)) is None:
        return Ending(Outcome.STILL_MOVING, "it is near no equilibrium at the end")
    rest = interval.deviation(interval.length, equilibrium)
    n = network.n_inverters

    # Angles and voltages each have their own band. A run that slips many turns gets no wider one.
    bands = np.zeros(len(time))
    for part in (slice(n), slice(n, None)) if len(rest) > n else (slice(n),):
        distance = np.array([np.abs(row[part] - rest[part]).max() for row in path])
        bands = np.maximum(bands, distance / max(SETTLED * min(distance.max(), math.pi), noise))
    if bands[-1] > 1:
        return Ending(Outcome.STILL_MOVING, f"it is not yet within {SETTLED:.0%} of an equilibrium")
    if interval.repels(equilibrium):
        return Ending(Outcome.STILL_MOVING, "it is balanced on an unstable equilibrium")
    if not _closes_in(interval, state, equilibrium, noise):
        return Ending(Outcome.STILL_MOVING, "it is near an equilibrium, but does not go on to it")

    settling_time = 0.0
    if (outside := np.flatnonzero(bands > 1)).size:
        last_two = [outside[-1] + 1, outside[-1]]
        settling_time = float(np.interp(1, bands[last_two], time[last_two]))
    # Switching solves the circuit again, so an event with no effect still leaves its rounding.
    rounding = 0.0 if interval.drive is None else 1e-9
    if np.abs(rest).max() <= max(10 * NEWTON_TOLERANCE * max(path.max(), -path.min()), rounding):
        return Ending(Outcome.RETURNED, "it ends at the set point", settling_time)
    far = int(np.abs(rest).argmax())
    offset = f"{math.degrees(rest[far]):.4g}°" if far < n else f"{rest[far]:.4g} pu"
    reason = f"bus {network.inverter_name(far % n)} comes to rest {offset} from its set point"
    return Ending(Outcome.SETTLED_ELSEWHERE, reason, settling_time)


def _closes_in(interval: Interval, state: Floats, equilibrium: Floats, noise: float) -> bool:
    """Run on. The band that a large kick leaves may be wider than a slow mode's whole basin."""
    distance = float(np.abs(state - equilibrium).max())
    if distance <= noise:
        return True
    near = max(distance / 1000, noise)
    steps = replace(interval, end=interval.begin + 1e15).steps(state, 1e-6, near / 100)
    with suppress(IntegrationError):
        return any(np.abs(step.state - equilibrium).max() <= near for step in islice(steps, 2000))
    return False


def collapse(network: Network, state: Floats) -> str:
    """Whose voltage is below half or above twice its set value, if anyone's."""
    n = network.n_inverters
    if len(state) == n:
        return ""
    ratio = 1 + state[n:] / network.voltage[network.inverter_buses]
    if ratio.min() < 0.5:
        name, change = network.inverter_name(int(ratio.argmin())), "fell below half"
    elif ratio.max() > 2:
        name, change = network.inverter_name(int(ratio.argmax())), "rose above twice"
    else:
        return ""
    return f"the voltage at bus {name} {change} its set value"
