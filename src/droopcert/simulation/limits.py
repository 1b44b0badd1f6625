"""Whether a run keeps to the inverters' limits: current, rating, frequency and voltage."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from itertools import pairwise

import numpy as np

from droopcert.core.arrays import Bools, Floats, scalar
from droopcert.core.controls import or_default
from droopcert.core.errors import InputError, counted
from droopcert.core.result import SETTLED
from droopcert.core.rounding import round_down, round_up
from droopcert.simulation.traces import Traces

FREQUENCY_BAND, VOLTAGE_BAND = 0.02, 0.10
"""Either side of nominal, as a part of it."""
SUSTAINED = 10.0
"""Seconds. An overload that lasts this long counts as settled, even if it is still changing."""
_ROUNDING = 1e-6
_INSTANT = 1e-5
"""Samples closer than this part of the run are the two sides of a jump."""


class Limit(StrEnum):
    CURRENT = "current limit"
    RATING = "rating"
    FREQUENCY = "frequency band"
    VOLTAGE = "voltage band"


@dataclass(frozen=True)
class Breach:
    """One limit that one inverter passes.

    Attributes
    ----------
    limit : Limit
        "current limit", "rating", "frequency band" or "voltage band".
    inverter, bus : str
        What to call the inverter, and its bus.
    time : float
        When it passes the limit, in seconds.
    value, allowed : float
        The worst that it reaches, and the limit: in pu of current, as a part of the rating, in Hz,
        or in pu of voltage.
    """

    limit: Limit
    inverter: str
    bus: str
    time: float
    value: float
    allowed: float

    def __str__(self) -> str:
        return f"{self.inverter if self.inverter != self.bus else f'bus {self.bus}'} {self.what}"

    @property
    def what(self) -> str:
        """What the inverter does, as the rest of a sentence about it."""
        away, when = round_up if self.value > self.allowed else round_down, f"at {self.time:.4g} s"
        if self.limit is Limit.RATING:
            return f"passes its rating {when}, and stays at {away(100 * self.value, 4):g}%"
        unit = "Hz" if self.limit is Limit.FREQUENCY else "pu"
        reached = f"and reaches {away(self.value, 4):g} {unit}"
        if self.limit is Limit.CURRENT:
            return f"passes its current limit of {self.allowed:g} pu {when}, {reached}"
        return f"leaves the {self.limit} {when}, {reached} against {self.allowed:.6g}"


@dataclass(frozen=True)
class Limits:
    """The test of a run against its inverters' limits.

    Attributes
    ----------
    breaches : tuple of Breach
        The earliest first.
    rated, unrated : int
        How many inverters have a rating, and how many have none.
    frequency_band, voltage_band : float
        Either side of nominal, as a part of it.
    """

    breaches: tuple[Breach, ...]
    rated: int
    unrated: int
    frequency_band: float = FREQUENCY_BAND
    voltage_band: float = VOLTAGE_BAND

    @property
    def kept(self) -> bool | None:
        """Is every limit kept? None if no inverter has a rating and no band is passed."""
        return False if self.breaches else (True if self.rated else None)

    @property
    def overloaded(self) -> bool:
        """Is a current limit or a rating passed?"""
        return any(breach.limit in (Limit.CURRENT, Limit.RATING) for breach in self.breaches)

    @property
    def valid_until(self) -> float:
        """When a current limit is first passed. No model here knows what the limiter does then."""
        return min((b.time for b in self.breaches if b.limit is Limit.CURRENT), default=math.inf)

    @property
    def reason(self) -> str:
        """Whether limits are kept and, if not, who passes which, when, and by how much."""
        if not self.breaches:
            if not self.rated:
                return "No inverter has a rating, so the run may ask for more than they have."
            some = f", but no rating is given for {counted(self.unrated, 'inverter')}"
            return f"Every limit is kept{some if self.unrated else ''}."
        first: dict[Limit, Breach] = {}
        for breach in self.breaches:
            first.setdefault(breach.limit, breach)
        said, last = [], None
        for breach in first.values():
            who = f"Bus {breach.bus}" if breach.inverter == breach.bus else breach.inverter
            said.append(f"{'It' if breach.bus == last else who} {breach.what}.")
            last = breach.bus
        if others := len({b.bus for b in self.breaches} - {b.bus for b in first.values()}):
            said.append(
                f"{counted(others, 'more inverter passes', 'more inverters pass')} a limit."
            )
        if math.isfinite(self.valid_until):
            said.append(
                f"The curves mean nothing after {self.valid_until:.4g} s, "
                "since no current limiter is modelled."
            )
        return " ".join(said)


def band(name: str, given: float | None, default: float) -> float:
    """A band either side of nominal, as a part of it."""
    if (value := default if given is None else scalar(name, given)) >= 1:
        raise InputError(f"{name} is {value:g}; it is a part of nominal, so 2% is 0.02")
    return value


def check_limits(
    traces: Traces, frequency_band: float | None = None, voltage_band: float | None = None
) -> Limits:
    """Test the current in any phase, the rating once settled, and the two bands."""
    table, time = traces.inverters, traces.time
    rated = table.rating > 0
    hertz = band("frequency_band", frequency_band, FREQUENCY_BAND)
    volts = band("voltage_band", voltage_band, VOLTAGE_BAND)
    found = list(_overloads(traces, rated))
    limit = or_default(table, "current_limit")
    for k in np.flatnonzero(rated & ~(traces.peak_current <= limit + _ROUNDING)).tolist():
        when = _first_passing(time, traces.worst_phase[:, k] - limit[k])
        found.append(_breach(traces, Limit.CURRENT, k, when, traces.peak_current[k], limit[k]))
    if rated.any() or frequency_band is not None:
        found += _outside(
            traces, Limit.FREQUENCY, traces.frequency, traces.nominal_frequency, hertz
        )
    if rated.any() or voltage_band is not None:
        found += _outside(traces, Limit.VOLTAGE, traces.voltage, 1.0, volts)
    order = list(Limit)
    found.sort(key=lambda b: (b.time, order.index(b.limit), -abs(b.value / b.allowed - 1)))
    return Limits(tuple(found), int(rated.sum()), int((~rated).sum()), hertz, volts)


def _breach(
    traces: Traces, limit: Limit, k: int, time: float, value: float, allowed: float
) -> Breach:
    (label,), bus = traces.inverters.take(np.array([k])).labels, traces.inverters.bus[k]
    return Breach(limit, label, bus, time, float(value), float(allowed))


def _first_passing(time: Floats, excess: Floats) -> float:
    """When an excess first turns positive, between the samples on either side."""
    after = int(np.argmax(~(excess <= _ROUNDING)))
    jumps = time[after] - time[after - 1] <= _INSTANT * time[-1]
    if not after or jumps or not np.isfinite(excess[after - 1 : after + 1]).all():
        return float(time[after])
    return float(np.interp(0, excess[after - 1 : after + 1], time[after - 1 : after + 1]))


def _outside(
    traces: Traces, limit: Limit, values: Floats, nominal: float, width: float
) -> Iterator[Breach]:
    excess = np.abs(values / nominal - 1) - width
    excess[np.isnan(values) & (traces.power == 0)] = -np.inf  # It has left.
    for k in np.flatnonzero(~(excess <= _ROUNDING).all(axis=0)).tolist():
        first = values[np.argmax(~(excess[:, k] <= _ROUNDING)), k]
        side = 1 if first > nominal else -1
        worst = side * np.nanmax(side * values[:, k], initial=side * first)
        when = _first_passing(traces.time, excess[:, k])
        yield _breach(traces, limit, k, when, worst, nominal * (1 + side * width))


def _overloads(traces: Traces, rated: Bools) -> Iterator[Breach]:
    """Each inverter that is above its rating when it has settled, or when the run ends."""
    time, loading = traces.time, traces.loading
    over = ~(loading <= 1 + 10 * _ROUNDING)
    for k in np.flatnonzero(rated & over.any(axis=0)).tolist():
        # For each sample, the last one that was within the rating, or −1.
        within = np.maximum.accumulate(np.where(over[:, k], -1, np.arange(len(time))))
        lasts = time - time[np.minimum(within + 1, len(time) - 1)] >= SUSTAINED
        if (binds := over[:, k] & (lasts | _settled(traces, loading[:, k]))).any():
            since = max(int(within[binds.argmax()]), 0)
            when = _first_passing(time[since:], loading[since:, k] - 1)
            yield _breach(traces, Limit.RATING, k, when, loading[binds, k].max(), 1.0)


def _settled(traces: Traces, values: Floats) -> Bools:
    """The last sample, and that before each event if the values had come to rest by then."""
    time, settled = traces.time, np.zeros(len(values), dtype=bool)
    settled[-1] = True
    events = traces.event_times[(traces.event_times > 0) & (traces.event_times <= time[-1])]
    # An event's own time has the values after it: its second sample, if it stands twice.
    starts = np.searchsorted(time, np.unique(events), side="right") - 1
    for first, stop in pairwise(np.unique(np.r_[0, starts]).tolist()):
        late = np.searchsorted(time, 0.2 * time[first] + 0.8 * time[stop - 1], side="right") - 1
        tail = values[min(max(late, first), stop - 1) : stop]
        settled[stop - 1] = np.ptp(tail) <= SETTLED * np.ptp(values[first:stop]) + _ROUNDING
    return settled
