"""Whether a run stays within the table of limits."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Bools, Floats, scalar
from droopcert.core.criteria import (
    KEYS,
    VOLTAGE_KEYS,
    Criteria,
    Finding,
    voltage_utilisation,
)
from droopcert.core.errors import InputError, counted
from droopcert.core.limits import (
    EMPTY,
    FREQUENCY_BAND,
    FULL,
    LIMITERS,
    RANGES,
    SATURATING,
    STALL,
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
_TRIPS = 3
"""The most that a sentence names."""
_ROUNDING = 1e-6
_INSTANT = 1e-5
"""Samples closer than this part of the run are the two sides of a jump."""


@dataclass(frozen=True)
class Breach:
    """One limit that one inverter violates, or a criterion and the element that fails it worst.

    Attributes
    ----------
    limit : Limit or str
        "current limit", "rating", "frequency band", "voltage band", a device's own limit, or the
        key of a criterion.
    inverter, bus : str
        What to call the inverter, and its bus. For a customer or a branch, `bus` is empty.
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
        return f"{self.who} {self.what}"

    @property
    def who(self) -> str:
        if self.inverter == self.bus:
            return f"bus {self.bus}"
        return self.inverter + "," * (not self.bus and "," in self.inverter)

    @property
    def what(self) -> str:
        """What the inverter does, as the rest of a sentence about it."""
        away, when = round_up if self.value > self.allowed else round_down, f"at {self.time:.4g} s"
        if self.limit is Limit.RATING:
            return f"exceeds its rating {when}, and stays at {away(100 * self.value, 4):g}%"
        if self.limit == STALL:
            return f"is short of its speed from {self.time:.4g} s, at a slip of {self.value:.0%}"
        if self.limit in SATURATING:
            return f"reaches its {self.limit} {when}, and stays at {self.value:.4g} pu"
        unit = self.unit if self.unit == "%" else f" {self.unit}"
        reached = f"and reaches {away(self.value, 4):g}{unit}"
        if self.limit in KEYS:
            reached = reached.replace("reaches", "stays at") if self.settled else reached
            return f"fails {self.limit} {when}, {reached} against {self.allowed:.6g}"
        if self.limit is Limit.CURRENT:
            return f"exceeds its current limit of {self.allowed:g} pu {when}, {reached}"
        does = "leaves the" if self.limit in (Limit.FREQUENCY, Limit.VOLTAGE) else "exceeds its"
        does = "leaves its" if self.limit in RANGES else does
        if self.limit in (EMPTY, FULL):
            does = f"{'draws on' if self.limit == EMPTY else 'charges'} its"
        return f"{does} {self.limit} {when}, {reached} against {self.allowed:.6g}"


class Tripped(NamedTuple):
    """A device that one of its own settings disconnects.

    Attributes
    ----------
    device, bus : str
        What to call it, and its bus.
    setting : str
        Such as "UV2".
    time : float
        When it trips, in seconds.
    above, edge, unit, seconds
        The setting: a reading has been above or below `edge` for these seconds.
    """

    device: str
    bus: str
    setting: str
    time: float
    above: bool
    edge: float
    unit: str
    seconds: float

    def __str__(self) -> str:
        side = "above" if self.above else "below"
        return (
            f"{self.device} trips at {self.time:.4g} s by its setting {self.setting}: "
            f"{side} {self.edge:.4g} {self.unit} for {self.seconds:g} s"
        )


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
        Either side of nominal, as a part of it. NaN if it is not tested.
    objection : str
        Why these limits do not tell whether the feeder is safe, such as a lost ground reference.
    criteria : Criteria or None
        Without them, no customer, line or transformer is tested.
    findings : tuple of Finding
        The worst value of each criterion: before the disturbance, and as simulated.
    before : tuple of str
        A clause for each criterion that fails before the disturbance. These are no `breaches`.
    trips : tuple of Tripped
        The devices that their own settings disconnect, the earliest first.
    """

    breaches: tuple[Breach, ...]
    rated: int
    unrated: int
    frequency_band: float = FREQUENCY_BAND
    voltage_band: float = VOLTAGE_BAND
    objection: str = ""
    criteria: Criteria | None = None
    findings: tuple[Finding, ...] = ()
    before: tuple[str, ...] = ()
    trips: tuple[Tripped, ...] = ()

    @property
    def kept(self) -> bool | None:
        """Is it within every limit? If none is violated, it is still None with neither a rating nor
        criteria, and where the run has not settled for a criterion that needs it."""
        if self.breaches or self.objection or self.before or self.trips:
            return False
        return True if (self.rated or self.criteria) and not self.open else None

    @property
    def open(self) -> list[str]:
        """The criteria that the run shows neither to pass nor to fail."""
        simulated = (each for each in self.findings if each.evidence == "simulated")
        return [each.name for each in simulated if math.isnan(each.worst)]

    @property
    def overloaded(self) -> bool:
        """Is a limit exceeded that is not on frequency or voltage?"""
        failed = {each.limit for each in self.breaches}
        failed |= {each.name for each in self.findings if self.before and not each.passes}
        bands = {Limit.FREQUENCY, Limit.VOLTAGE, *KEYS} - {"loading_pct", "phase_current_pu"}
        return bool(failed - bands - {*self.open, *RANGES})

    @property
    def valid_until(self) -> float:
        """When a limiter would first act, as on a current. No model here has limiters."""
        acting = (b for b in self.breaches if b.limit is Limit.CURRENT or b.limit in LIMITERS)
        return min((breach.time for breach in acting), default=math.inf)

    @property
    def reason(self) -> str:
        """Whether it is within its limits and, if not, who violates which, when, and how far."""
        said, last = [f"{_capital(self.objection)}."] * bool(self.objection), None
        if self.before:
            said.append(f"Before the disturbance, {'; and '.join(self.before)}.")
        said += [f"{trip}." for trip in self.trips[:_TRIPS]]
        if more := len(self.trips[_TRIPS:]):
            said.append(f"{counted(more, 'more device trips', 'more devices trip')}.")
        if not (said or self.breaches):
            return self._unbroken
        first: dict[str, Breach] = {}
        for breach in self.breaches:
            first.setdefault(breach.limit, breach)
        for breach in first.values():
            named = breach.bus and breach.inverter != breach.bus
            who = breach.who if named else _capital(breach.who)
            said.append(f"{'It' if who == last else who} {breach.what}.")
            last = who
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

    @property
    def _unbroken(self) -> str:
        some = f", but no rating is given for {counted(self.unrated, 'inverter')}"
        some = some if self.unrated else ""
        if self.open:
            return "No limit is exceeded so far, but the settled criteria are not shown to hold."
        if self.criteria:
            return f"The run meets the criteria ({self.criteria.name}) and every limit{some}."
        if not self.rated:
            return "No inverter has a rating, so the run may ask for more than they have."
        return f"The sources stay within every limit{some}."


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def band(name: str, given: float | None, default: float) -> float:
    """A band either side of nominal, as a part of it."""
    if (value := default if given is None else scalar(name, given)) >= 1:
        raise InputError(f"{name} is {value:g}; it is a part of nominal, so 2% is 0.02")
    return value


def check_limits(
    traces: Traces,
    frequency_band: float | None = None,
    voltage_band: float | None = None,
    criteria: Criteria | None = None,
) -> Limits:
    """Test the sources' limits. With criteria or no rating at all, a band is tested if given."""
    table, rated = traces.rows, traces.inverters.rating > 0
    hertz = band("frequency_band", frequency_band, math.nan if criteria else FREQUENCY_BAND)
    volts = band("voltage_band", voltage_band, math.nan if criteria else VOLTAGE_BAND)
    bands = {Limit.FREQUENCY: frequency_band, Limit.VOLTAGE: voltage_band}
    skipped = [limit for limit, given in bands.items() if given is None and not rated.any()]
    limits = limit_table(table, traces.nominal_frequency, hertz, volts, criteria).simulated()
    parts = limits.take(~np.isin(limits.limit, skipped)).by_limit()
    found = in_order(breach for part in parts for breach in breaches_of(traces, part))
    return Limits(found, int(rated.sum()), int((~rated).sum()), hertz, volts, criteria=criteria)


def in_order(breaches: Iterable[Breach]) -> tuple[Breach, ...]:
    """The earliest first, and then the worst."""
    order: dict[str, int] = {limit: k for k, limit in enumerate(Limit)}

    def place(b: Breach) -> tuple[float, int, float]:
        return b.time, order.get(b.limit, len(order)), -abs(b.value / (b.allowed or 1) - 1)

    return tuple(sorted(breaches, key=place))


def utilisations(traces: Traces, tested: Limits) -> dict[str, float]:
    """The largest of each limit: at any time, or at the end if it binds only once settled."""
    found: dict[str, float] = {Limit.RATING: 0.0, Limit.CURRENT: 0.0}
    bands = tested.frequency_band, tested.voltage_band
    limits = limit_table(traces.rows, traces.nominal_frequency, *bands, tested.criteria)
    for part in limits.simulated().by_limit():
        used = np.nan_to_num(np.maximum(*map(part.utilisation, extremes(traces, part))))
        name, most = Limit.named(part.limit[0]), float(used[-1 if part.settled[0] else 0 :].max())
        found[name] = max(found.get(name, 0.0), most)
    for key, limit, worst, _, _, evidence in tested.findings:
        if evidence == "simulated" and not math.isnan(worst):
            use = voltage_utilisation(key, limit, worst) if key in VOLTAGE_KEYS else worst / limit
            found.setdefault(key, use)
    return found


def extremes(traces: Traces, limits: LimitTable) -> tuple[Floats, Floats]:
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


def breaches_of(traces: Traces, limits: LimitTable) -> Iterator[Breach]:
    """Of the rows of one limit."""
    time, (least, most), settled = traces.time, extremes(traces, limits), limits.settled[0]
    scale = np.maximum(np.abs(limits.centre), 1.0)
    excess = (np.maximum(most - limits.high, limits.low - least) - limits.slack) / scale
    excess[np.isnan(most) & traces.absent[:, limits.inverter]] = -np.inf  # It has left.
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
            stays = time == time[-1] if timed else has_settled(traces, most[:, row])
            if not (binds := binds & (lasts | stays)).any():
                continue
            since = max(int(within[binds.argmax()]), 0)
        low = least[binds.argmax(), row] < limits.low[row]
        worst = np.fmin.reduce(least[binds, row]) if low else np.fmax.reduce(most[binds, row])
        yield Breach(
            Limit.named(limits.limit[row]),
            str(limits.element[row]),
            traces.rows.bus[limits.inverter[row]],
            first_crossing(time[since:], excess[since:, row]),
            float(worst),
            float((limits.low if low else limits.high)[row]),
            str(limits.unit[row]),
            bool(settled),
        )


def first_crossing(time: Floats, excess: Floats) -> float:
    """When an excess first turns positive, between the samples on either side."""
    after = int(np.argmax(~(excess <= _ROUNDING)))
    jumps = time[after] - time[after - 1] <= _INSTANT * time[-1]
    if not after or jumps or not np.isfinite(excess[after - 1 : after + 1]).all():
        return float(time[after])
    return float(np.interp(0, excess[after - 1 : after + 1], time[after - 1 : after + 1]))


def has_settled(traces: Traces, values: Floats) -> Bools:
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
