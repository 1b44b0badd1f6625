"""The relays by which devices trip themselves during a simulation."""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.core.limits import METERED
from droopcert.full.feeder_meters import metered
from droopcert.full.integrator import Integrator, Segment
from droopcert.full.plant import Plant
from droopcert.full.switched import Meters, other_quantities
from droopcert.simulation.limits import Tripped

_AT_ONCE = 1e-6
"""Seconds. Trips that are due this close together are one switching."""


class _Relay(NamedTuple):
    """One setting of one device."""

    follower: int
    readings: Ints
    """Its rows of `Meters.others`."""
    trip: Tripped
    """Its `time` is not yet known."""


class _Timers(NamedTuple):
    """At the last sample."""

    time: float
    raw: Floats
    shown: Floats
    """`Meters.others` as the relays see them."""
    since: Floats
    """When each relay picked up, or NaN."""


class Protection:
    """Follows a run, and disconnects each device at the moment when one of its `trips` is due."""

    def __init__(self, plant: Plant, integrator: Integrator) -> None:
        self._plant, self._integrator, self._relays = plant, integrator, list(_relays(plant))
        self._timers: _Timers | None = None
        self.tripped: list[Tripped] = []

    def follow(self, segment: Segment) -> Iterator[tuple[Floats, Meters]]:
        """As `Integrator.follow`. A piece in which a trip falls is integrated again, up to it."""
        integrator, begin = self._integrator, segment.end - segment.length
        if not self._relays:
            yield from integrator.follow(segment)
            return
        done, stop, due = 0.0, segment.length, list[_Relay]()
        while done < segment.length:
            start, before = done, copy(integrator)
            part = segment._replace(drive=segment.drive.after(start), length=stop - start)
            for elapsed, meters in integrator.follow(part):
                elapsed = np.where(elapsed < part.length, start + elapsed, stop)
                timers, expiry = self._scanned(begin + elapsed, meters.others)
                if not due and np.isfinite(first := expiry.min()):
                    due = [self._relays[k] for k in np.flatnonzero(expiry < first + _AT_ONCE)]
                    stop = min(max(first - begin, done + _AT_ONCE), segment.length)
                    vars(integrator).update(vars(before))
                    break
                self._timers, done, before = timers, elapsed[-1], copy(integrator)
                yield elapsed, meters
            else:
                if due:
                    integrator.disconnect(
                        [each.follower for each in due], segment.drive.after(stop)
                    )
                    self._record(due, begin + stop)
                stop, due = segment.length, []

    def pending(self) -> Tripped | None:
        """The first trip that is due after the last sample, if the readings stay where they are."""
        if self._timers is None:
            return None
        running = zip(self._relays, self._timers.since.tolist(), strict=True)
        found = [r.trip._replace(time=t + r.trip.seconds) for r, t in running if not np.isnan(t)]
        return min(found, key=lambda trip: trip.time, default=None)

    def _record(self, due: list[_Relay], time: float) -> None:
        assert self._timers is not None
        first = {relay.follower: relay.trip._replace(time=float(time)) for relay in due[::-1]}
        self.tripped += [first[follower] for follower in sorted(first)]
        out = np.array([relay.follower in first for relay in self._relays])
        self._timers = self._timers._replace(since=np.where(out, np.nan, self._timers.since))

    def _scanned(self, time: Floats, raw: Floats) -> tuple[_Timers, Floats]:
        """The timers after these samples, and when each relay would have tripped among them."""
        last = self._timers or _Timers(
            time[0], raw[:, 0], raw[:, 0], np.full(len(self._relays), np.nan)
        )
        time, raw = np.r_[last.time, time], np.c_[last.raw, raw]
        shown, since, expiry = raw.copy(), last.since.copy(), np.full(len(last.since), np.inf)
        for name, rows in other_quantities(self._plant).items():
            if name in METERED:
                hertz = self._plant.network.frequency
                shown[rows] = metered(time, raw[rows], last.shown[rows], hertz)
        for k, (_, readings, trip) in enumerate(self._relays):
            excess = ((shown[readings] - trip.edge) * (1 if trip.above else -1)).max(axis=0)
            if (excess > 0).any():
                since[k], expiry[k] = _timed(time, excess, since[k], trip.seconds)
            else:
                since[k] = np.nan
        return _Timers(time[-1], raw[:, -1], shown[:, -1], since), expiry


def _timed(time: Floats, excess: Floats, since: float, seconds: float) -> tuple[float, float]:
    """Since when an excess is positive at the end, and when it has first lasted these seconds."""
    beyond, expiry = excess > 0, np.inf
    since = (time[0] if np.isnan(since) else since) if beyond[0] else np.nan
    for k in np.flatnonzero(np.diff(beyond)).tolist():
        part = np.nan_to_num(excess[k] / (excess[k] - excess[k + 1]))
        crossing = time[k] + part * (time[k + 1] - time[k])
        if since + seconds <= crossing:
            expiry = min(expiry, since + seconds)
        since = crossing if beyond[k + 1] else np.nan
    return since, min(expiry, since + seconds) if since + seconds <= time[-1] else expiry


def _relays(plant: Plant) -> Iterator[_Relay]:
    table, sources, places = plant.rows, len(plant.table.bus), other_quantities(plant)
    labels = table.labels
    for rows, device in plant.ports.wiring.followers.devices:
        for setting, quantity, unit, above, edges, times in device.trips():
            for k, row in enumerate((sources + rows).tolist()):
                edge, seconds = float(edges[k, 0]), float(times[k, 0])
                trip = Tripped(labels[row], table.bus[row], setting, 0, above, edge, unit, seconds)
                readings = places[quantity][plant.readings[quantity].owner == row]
                yield _Relay(row - sources, readings, trip)
