"""How a run ends, in either model.

A run that has merely slowed down looks like one that has settled. Its end is therefore compared
with the steady state that the model finds beyond it, and never with its own recent past alone.

- In the angle model the nearby equilibrium is solved for. The largest distance counts up to 180°,
  and angles and voltages must each have settled. The run is then continued without being recorded,
  and must come a thousand times closer still.
- In the full model the run is continued without being recorded, and its angles, source voltages and
  powers must stop changing.
"""

import math
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.core.network import Network
from droopcert.core.result import SETTLED
from droopcert.simulation.run import Outcome

UNDER_WAY = "a ramp or profile is under way at the end"
NOT_YET = f"it is not yet within {SETTLED:.0%} of an equilibrium"
UNSTABLE = "it is balanced on an unstable equilibrium"


class Stopped(Exception):
    """The run ends early: the feeder has collapsed or, if `failed`, the integrator gave up."""

    def __init__(self, reason: str, *, failed: bool = False) -> None:
        super().__init__(reason)
        self.failed = failed


class Unsettled(Exception):
    """The run has not been shown to reach a steady state. The message says why."""


class Ending(NamedTuple):
    """The fields of `Run` that say how it ended."""

    outcome: Outcome
    reason: str
    settling_time: float = math.inf
    failed: bool = False


class Approach(NamedTuple):
    """A steady state, and how a run approached it."""

    time: Floats
    distance: Floats
    """From the steady state at each time, as `in_bands` gives it."""
    offset: Floats
    """From the set point: each inverter's angle in radians, then any source voltages in pu."""
    resolution: float
    """An offset up to this size cannot be told from zero."""
    frequency: float | None = None
    """In Hz, if it is not the nominal frequency."""


def in_bands(distance: Floats, noise: float, most: float = math.inf) -> Floats:
    """Distances from a steady state, in units of the band within which a run has settled.

    The band is a part of the largest distance, counted up to `most`. It is at least `noise`.
    """
    return distance / max(SETTLED * min(float(distance.max()), most), noise)


def classify(network: Network, approach: Approach) -> Ending:
    """Whether a run has settled, when, and where."""
    time, distance, offset, resolution, frequency = approach
    if distance[-1] > 1:
        return Ending(Outcome.STILL_MOVING, NOT_YET)
    settling_time = 0.0
    if (outside := np.flatnonzero(distance > 1)).size:
        last_two = [outside[-1] + 1, outside[-1]]
        settling_time = float(np.interp(1, distance[last_two], time[last_two]))

    n, far = network.n_inverters, int(np.abs(offset).argmax())
    if frequency is not None:
        reason = f"the frequency settles at {frequency:.5g} Hz"
    elif abs(offset[far]) <= resolution:
        return Ending(Outcome.RETURNED, "it ends at the set point", settling_time)
    else:
        amount = f"{math.degrees(offset[far]):.4g}°" if far < n else f"{offset[far]:.4g} pu"
        reason = f"bus {network.inverter_name(far % n)} settles {amount} from its set point"
    return Ending(Outcome.SETTLED_ELSEWHERE, reason, settling_time)


def stop_at_collapse(network: Network, ratio: Floats) -> None:
    """Raise `Stopped` if an inverter's voltage, as a `ratio` to its set value, has collapsed."""
    if ratio.min() < 0.5:
        name, change = network.inverter_name(int(ratio.argmin())), "fell below half"
    elif ratio.max() > 2:
        name, change = network.inverter_name(int(ratio.argmax())), "rose above twice"
    else:
        return
    raise Stopped(f"the voltage at bus {name} {change} its set value")
