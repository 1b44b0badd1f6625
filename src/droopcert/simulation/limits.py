"""Whether a run stays within the table of limits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from droopcert.core.arrays import Bools, Floats, scalar
from droopcert.core.errors import InputError, counted
from droopcert.core.limits import (
    EMPTY,
    FREQUENCY_BAND,
    FULL,
    LIMITERS,
    SATURATING,
    VOLTAGE_BAND,
    Limit,
    LimitTable,
)
from droopcert.core.result import SETTLED
from droopcert.core.rounding import round_down, round_up
from droopcert.devices.kinds import limit_table
from droopcert.simulation.traces import Traces

SUSTAINED = 10.0
"""Seconds. An overload that lasts this long counts as settled, even if it is still changing."""
_ROUNDING = 1e-6
_INSTANT = 1e-5
"""Samples closer than this part of the run are the two sides of a jump."""


@dataclass(frozen=True)
class Breach:
    """One limit that one inverter violates.

    Attributes
    ----------
    limit : Limit or str
        "current limit", "rating", "frequency band", "voltage band", or a device's own limit.
    inverter, bus : str
        What to call the inverter, and its bus.
    time : float
        When it crosses the limit, in seconds.
    value, allowed : float
        The worst that it reaches, and the limit: in pu of current, as a part of the rating, in Hz,
        or in pu of voltage.
    unit : str
        Of those two.
    settled : bool
        The limit binds only in the steady state.
    """

    limit: str
    inverter: str
    bus: str
    time: float
    value: float
    allowed: float
    unit: str = "pu"
    settled: bool = False

    def __str__(self) -> str:
        return f"{self.inverter if self.inverter != self.bus else f'bus {self.bus}'} {self.what}"

    @property
    def what(self) -> str:
        """What the inverter does, as the rest of a sentence about it."""
        away, when = round_up if self.value > self.allowed else round_down, f"at {self.time:.4g} s"
        if self.limit is Limit.RATING:
            return f"exceeds its rating {when}, and stays at {away(100 * self.value, 4):g}%"
        if self.limit in SATURATING:
            return f"reaches the end of its {self.limit} {when}, and stays at {self.value:.4g} pu"
        reached = f"and reaches {away(self.value, 4):g} {self.unit}"
        if self.limit is Limit.CURRENT:
            return f"exceeds its current limit of {self.allowed:g} pu {when}, {reached}"
        does = "leaves the" if self.limit in (Limit.FREQUENCY, Limit.VOLTAGE) else "exceeds its"
        if self.limit in (EMPTY, FULL):
            does = f"{'draws on' if self.limit == EMPTY else 'charges'} its"
        return f"{does} {self.limit} {when}, {reached} against {self.allowed:.6g}"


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
    objection : str
        Why these limits do not tell whether the feeder is safe, such as a lost ground reference.
    """

    breaches: tuple[Breach, ...]
    rated: int
    unrated: int
    frequency_band: float = FREQUENCY_BAND
    voltage_band: float = VOLTAGE_BAND
    objection: str = ""

    @property
    def kept(self) -> bool | None:
        """Is it within every limit? None if no inverter has a rating and no band is violated."""
        return False if self.breaches or self.objection else (True if self.rated else None)

    @property
    def overloaded(self) -> bool:
        """Is a limit exceeded that is not a band of frequency or voltage?"""
        return any(b.limit not in (Limit.FREQUENCY, Limit.VOLTAGE) for b in self.breaches)

    @property
    def valid_until(self) -> float:
        """When a limiter would first act, as on a current. No model here has limiters."""
        acting = (b for b in self.breaches if b.limit is Limit.CURRENT or b.limit in LIMITERS)
        return min((breach.time for breach in acting), default=math.inf)

    @property
    def reason(self) -> str:
        """Whether it is within its limits and, if not, who violates which, when, and how far."""
        objection = self.objection and f"{self.objection[0].upper()}{self.objection[1:]}."
        if objection and not self.breaches:
            return objection
        if not self.breaches:
            if not self.rated:
                return "No inverter has a rating, so the run may ask for more than they have."
            some = f", but no rating is given for {counted(self.unrated, 'inverter')}"
            return f"The run stays within every limit{some if self.unrated else ''}."
        first: dict[str, Breach] = {}
        for breach in self.breaches:
            first.setdefault(breach.limit, breach)
        said, last = [objection] * bool(objection), None
        for breach in first.values():
            who = f"Bus {breach.bus}" if breach.inverter == breach.bus else breach.inverter
            said.append(f"{'It' if breach.bus == last else who} {breach.what}.")
            last = breach.bus
        if others := len({b.bus for b in self.breaches} - {b.bus for b in first.values()}):
            said.append(
                f"{counted(others, 'more inverter violates', 'more inverters violate')} a limit."
            )
        if math.isfinite(self.valid_until):
            said.append(
                f"The curves mean nothing after {self.valid_until:.4g} s, "
                f"since no {'current ' * (Limit.CURRENT in first)}limiter is modelled."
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
    """Test every limit. With no rating at all, a band is tested only if it is given."""
    table, rated = traces.inverters, traces.inverters.rating > 0
    hertz = band("frequency_band", frequency_band, FREQUENCY_BAND)
    volts = band("voltage_band", voltage_band, VOLTAGE_BAND)
    bands = {Limit.FREQUENCY: frequency_band, Limit.VOLTAGE: voltage_band}
    skipped = [limit for limit, given in bands.items() if given is None and not rated.any()]
    limits = limit_table(table, traces.nominal_frequency, hertz, volts).simulated()
    parts = limits.take(~np.isin(limits.limit, skipped)).by_limit()
    found = [breach for part in parts for breach in _breaches(traces, part)]
    order: dict[str, int] = {limit: k for k, limit in enumerate(Limit)}
    found.sort(
        key=lambda b: (b.time, order.get(b.limit, len(order)), -abs(b.value / (b.allowed or 1) - 1))
    )
    return Limits(tuple(found), int(rated.sum()), int((~rated).sum()), hertz, volts)


def utilisations(traces: Traces, frequency_band: float, voltage_band: float) -> dict[str, float]:
    """The largest of each limit: at any time, or at the end if it binds only once settled."""
    found: dict[str, float] = {Limit.RATING: 0.0, Limit.CURRENT: 0.0}
    limits = limit_table(traces.inverters, traces.nominal_frequency, frequency_band, voltage_band)
    for part in limits.simulated().by_limit():
        used = np.nan_to_num(np.maximum(*map(part.utilisation, _extremes(traces, part))))
        name, most = Limit.named(part.limit[0]), float(used[-1 if part.settled[0] else 0 :].max())
        found[name] = max(found.get(name, 0.0), most)
    return found


def _extremes(traces: Traces, limits: LimitTable) -> tuple[Floats, Floats]:
    """The least and the largest of each element's readings, for the rows of one limit."""
    owner, values = traces.reading(limits.quantity[0])
    owners, first = np.unique(owner, return_index=True)
    columns = np.searchsorted(owners, limits.inverter)
    if limits.quantity[0] == "frequency":
        return (values - traces.ripple)[:, columns], (values + traces.ripple)[:, columns]
    if len(first) == len(owner):
        return (values[:, columns],) * 2
    least, most = (each.reduceat(values, first, axis=1) for each in (np.minimum, np.maximum))
    return least[:, columns], most[:, columns]


def _breaches(traces: Traces, limits: LimitTable) -> Iterator[Breach]:
    """Of the rows of one limit."""
    time, (least, most), settled = traces.time, _extremes(traces, limits), limits.settled[0]
    scale = np.maximum(np.abs(limits.centre), 1.0)
    excess = (np.maximum(most - limits.high, limits.low - least) - limits.slack) / scale
    excess[np.isnan(most) & (traces.power[:, limits.inverter] == 0)] = -np.inf  # It has left.
    outside = ~(excess <= (10 if settled else 1) * _ROUNDING)
    for row in np.flatnonzero(outside.any(axis=0)).tolist():
        binds, since = outside[:, row], 0
        if settled:
            # For each sample, the last one that was within the limit, or −1.
            within = np.maximum.accumulate(np.where(binds, -1, np.arange(len(time))))
            timed = np.isfinite(limits.lasts[row])
            allowed = limits.lasts[row] if timed else SUSTAINED
            lasts = time - time[np.minimum(within + 1, len(time) - 1)] >= allowed
            # An overload that an event ends in time is allowed, even if it had settled.
            stays = time == time[-1] if timed else _settled(traces, most[:, row])
            if not (binds := binds & (lasts | stays)).any():
                continue
            since = max(int(within[binds.argmax()]), 0)
        low = least[binds.argmax(), row] < limits.low[row]
        worst = np.fmin.reduce(least[binds, row]) if low else np.fmax.reduce(most[binds, row])
        yield Breach(
            Limit.named(limits.limit[row]),
            str(limits.element[row]),
            traces.inverters.bus[limits.inverter[row]],
            _first_crossing(time[since:], excess[since:, row]),
            float(worst),
            float((limits.low if low else limits.high)[row]),
            str(limits.unit[row]),
            bool(settled),
        )


def _first_crossing(time: Floats, excess: Floats) -> float:
    """When an excess first turns positive, between the samples on either side."""
    after = int(np.argmax(~(excess <= _ROUNDING)))
    jumps = time[after] - time[after - 1] <= _INSTANT * time[-1]
    if not after or jumps or not np.isfinite(excess[after - 1 : after + 1]).all():
        return float(time[after])
    return float(np.interp(0, excess[after - 1 : after + 1], time[after - 1 : after + 1]))


def _settled(traces: Traces, values: Floats) -> Bools:
    """The last sample, and that before each event if the values had settled by then."""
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
