"""What `simulate` answers: a trajectory, and how it ended."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.core.caveats import objection_of
from droopcert.core.criteria import Finding
from droopcert.core.feeder import Note
from droopcert.core.network import Network
from droopcert.core.settings import tabled
from droopcert.core.view import Viewable
from droopcert.simulation.limits import Limits, Tripped, check_limits, utilisations
from droopcert.simulation.motors import MotorRun, motor_runs
from droopcert.simulation.traces import Traces

MOST_TABULATED = 1000
"""With more inverters than this, a run's table holds only their angles and source voltages."""

SETTLING = "settling"
"""In place of a limit's name, for a run that stays within them all but does not settle."""


class Outcome(StrEnum):
    RETURNED = "returned"
    SETTLED_ELSEWHERE = "settled elsewhere"
    STILL_MOVING = "still moving"
    COLLAPSED = "collapsed"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run(Viewable):
    """One simulation. Arrays over inverters are in bus order.

    Examples
    --------
    >>> import droopcert as dc
    >>> run = dc.simulate(dc.read("five-bus"), damping=2.0, start={"1": 0.5})
    >>> print(run.outcome, run.peak, run.deviation.shape[1])
    returned 0.5 5
    """

    network: Network
    """The network that was studied."""
    damping: Floats
    """Each inverter's damping, in MW/rad."""
    tau: Floats
    """Each inverter's τ, in MW·s/rad."""
    time: Floats
    """Seconds, dense where the state changes fast. The time of a setpoint step stands twice."""
    deviation: Floats
    """Shape (times, inverters): each angle less the set angle of that moment, in radians."""
    voltage: Floats | None
    """Shape (times, inverters), in pu. None without voltage droop."""
    event_times: Floats
    """When each event happened, in seconds."""
    outcome: Outcome
    """"returned", "settled elsewhere", "still moving" or "collapsed"."""
    reason: str
    """The evidence for the outcome, or when and why the run stopped early."""
    failed: bool
    """The integrator gave up. The arrays hold what it had computed."""
    settling_time: float
    """The time from which the run stays within 2% of its end. Infinite unless it has settled."""
    notes: tuple[Note, ...] = ()
    """What the tables of the start and the events held that was not read."""
    model: str = "angle"
    trips: tuple[Tripped, ...] = ()
    """Each device that tripped by its own settings: when, and by which."""
    measured: Traces | Callable[[Run], Traces]
    """Use `traces`. The angle model works them out only when they are asked for."""
    tested: Limits | None = None
    """Use `limits`. With criteria, the model has tested them already."""
    frequency_band: float | None = None
    voltage_band: float | None = None
    """As given, each as a part of nominal. `limits` has those that were tested."""

    def __repr__(self) -> str:
        facts = f"peak {math.degrees(self.peak):.4g}° at bus {self.peak_bus}"
        if math.isfinite(self.settling_time):
            facts += f", settled at {self.settling_time:.3g} s"
        limits = "" if self.limits.kept is None else f"\n{self.limits.reason}"
        return f"<{self.outcome}: {self.reason}; {facts}>{limits}"

    @cached_property
    def traces(self) -> Traces:
        """Each inverter's power, current in each phase, loading, frequency and voltage."""
        return self.measured if isinstance(self.measured, Traces) else self.measured(self)

    @cached_property
    def limits(self) -> Limits:
        """The test of current limits, ratings, the bands of frequency and voltage, and criteria."""
        bands, objection = (self.frequency_band, self.voltage_band), objection_of(self.notes)
        if self.tested is not None:
            return replace(self.tested, objection=objection, trips=self.trips)
        if bands == (None, None) and np.isnan(tabled(self.network, "rating", np.nan)).all():
            return Limits((), 0, self.network.n_inverters, objection=objection)
        return replace(check_limits(self.traces, *bands), objection=objection, trips=self.trips)

    @cached_property
    def motors(self) -> tuple[MotorRun, ...]:
        """Each motor's time to speed, or its stall."""
        return motor_runs(self.measured) if isinstance(self.measured, Traces) else ()

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The worst value of each criterion, where it is, and whether it passes."""
        return () if self.tested is None else self.tested.findings

    @property
    def within_limits(self) -> bool | None:
        """Does it stay within every limit? None with no rating, or if it failed before a breach."""
        return None if self.failed and self.limits.kept else self.limits.kept

    def utilisation(self) -> dict[str, float]:
        """The highest utilisation of each limit by any inverter. The rating counts at the end."""
        return utilisations(self.traces, self.limits)

    uses = utilisation

    @property
    def peak(self) -> float:
        """The largest deviation of any angle at any time."""
        return float(self._peaks().max())

    @property
    def peak_bus(self) -> str:
        return self.network.inverter_name(int(self._peaks().argmax()))

    def _peaks(self) -> Floats:
        return np.asarray(np.maximum(self.deviation.max(axis=0), -self.deviation.min(axis=0)))

    def columns(self) -> dict[str, Any]:
        """One row per time: deviations in degrees, any moving source voltages, then traces.

        Traces stand here only for the inverters of a table. `traces.columns()` always has them.
        """
        names = self.network.inverter_names
        columns = {"time": self.time}
        columns.update(zip((f"{n}_deg" for n in names), np.degrees(self.deviation).T, strict=True))
        if self.voltage is not None:
            columns.update(zip((f"{n}_pu" for n in names), self.voltage.T, strict=True))
        origin = self.network.origin
        described = self.limits.rated or (origin is not None and origin.tabled)
        if described and len(names) <= MOST_TABULATED:
            columns |= self.traces.columns()
        elif isinstance(self.measured, Traces):
            columns |= self.measured.feeder_columns()
        return columns
