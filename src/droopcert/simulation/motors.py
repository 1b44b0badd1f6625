"""How each motor fares in a run: its time to speed, or its stall."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.core.limits import STALL
from droopcert.devices.kinds import limit_table
from droopcert.simulation.traces import Traces

RUNNING, STALLED, ACCELERATING, OFF = "running", "stalled", "accelerating", "off"
_CRAWL = 0.002
"""pu/s. A motor that is not up to speed has stalled if it gains no more than this."""


@dataclass(frozen=True)
class MotorRun:
    """One motor in a run.

    Attributes
    ----------
    name, bus : str
        What to call it, and its bus.
    state : str
        At the end: "running", "stalled", "accelerating" or "off".
    started : float
        When it last started from standstill, in seconds, or NaN if it did not.
    time_to_speed : float
        The seconds that this start took. Infinite if it never got up to speed.
    speed : float
        At the end, as a part of the nominal synchronous speed. NaN if it is off.
    starts : tuple of (float, float)
        The times between which it was starting.
    """

    name: str
    bus: str
    state: str
    started: float
    time_to_speed: float
    speed: float
    starts: tuple[tuple[float, float], ...]

    def __str__(self) -> str:
        return f"{self.name} {self.what}"

    @property
    def what(self) -> str:
        """How it fares, as the rest of a sentence about it."""
        speed = f"{max(self.speed, 0):.0%} of synchronous speed"
        if self.state == STALLED:
            return f"stalls, at {speed}"
        if self.state == ACCELERATING:
            return f"is still accelerating when the run ends, at {speed}"
        if math.isfinite(self.time_to_speed):
            then = ", and is off at the end" * (self.state == OFF)
            return f"is up to speed {self.time_to_speed:.3g} s after its start{then}"
        return "is off at the end" if self.state == OFF else "keeps running"


def motor_runs(traces: Traces) -> tuple[MotorRun, ...]:
    """In the order of the table."""
    if "slip" not in traces.others:
        return ()
    limits, time, found = limit_table(traces.rows, traces.nominal_frequency), traces.time, []
    for k in np.flatnonzero(limits.limit == STALL).tolist():
        row = limits.inverter[k]
        read = map(traces.reading, ("slip", "speed"))
        slip, speed = (values[:, owner == row][:, 0] for owner, values in read)
        starts = tuple(_starts(time, speed, slip - limits.high[k]))
        begin, end, reached = starts[-1] if starts else (math.nan, math.nan, True)
        state = OFF if np.isnan(speed[-1]) else RUNNING
        if slip[-1] > limits.high[k]:
            since = time[-1] - (time[-1] - np.fmax(begin, 0)) / 5
            gain = speed[-1] - np.interp(since, time, speed)
            state = STALLED if gain < _CRAWL * (time[-1] - since) else ACCELERATING
        found.append(
            MotorRun(
                name=str(limits.element[k]),
                bus=traces.rows.bus[row],
                state=state,
                started=begin,
                time_to_speed=end - begin if reached else math.inf,
                speed=float(speed[-1]),
                starts=tuple(start[:2] for start in starts),
            )
        )
    return tuple(found)


def _starts(time: Floats, speed: Floats, excess: Floats) -> Iterator[tuple[float, float, bool]]:
    """When each start begins and ends, and whether it ends with no `excess` of slip."""
    on = ~np.isnan(speed)
    for first in np.flatnonzero(on & ~np.r_[False, on[:-1]] & (np.abs(speed) < 0.01)).tolist():
        ends = first + np.flatnonzero(~(excess[first:] > 0))
        if ends.size and on[last := ends[0]]:
            pair = [last, last - 1]
            yield float(time[first]), float(np.interp(0, excess[pair], time[pair])), True
        else:
            yield float(time[first]), float(time[ends[0] if ends.size else -1]), False
