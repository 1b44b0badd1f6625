"""Gaps in a column of times. The labels are parsed for this alone, and stay as typed.

A label is cut into its date and its clock time, since a year has only a few hundred of each.
Where a spelling has several readings, as 03/04 has, the one with the steadiest step is taken.

Gaps are looked for where the labels are dates, clock times or numbers, and at least half of them
are one regular time step apart. A span of one and a half time steps or more is a gap. Time steps
that are missing before the first row or after the last cannot be seen.

- ISO 8601, `05.01.2026 14:00`, `1/5/26 2:00 PM`, `5-Jan-26`, `24:00`, `202601051400`: Dates and
  times. Day and month are taken in the order that makes the time step most regular.
- `14:00`, `2 pm`, `1400`, or a clock time beside a date that is not understood: Clock times, with a
  new day where they go back.
- `14:00 - 14:15`: Its start.
- With an offset, as `+01:00` or `Z`: Instants, so a clock change leaves no trace.
- With a date and no offset: Local time. A repeated hour is no gap, and nor is a skipped one where
  some time zone changes its clocks at that date and hour, which a note says. With no year, a
  skipped hour is a gap.
"""

import re
import zoneinfo
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cache
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Bools, Floats
from droopcert.core.errors import counted
from droopcert.core.feeder import Note

_HOUR, _DAY = 3600.0, 86400.0
_EPOCH = datetime(2001, 1, 1)
"""A Monday, so that the names of weekdays fall in order."""
_CLOCK = re.compile(
    r"(?<![\d:])(?:\d{1,2}[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\b\.?)?"
    r"|\d{1,2} ?[ap]\.?m\b\.?)"
    r"(?: ?(?:Z\b|[+-]\d\d(?::?\d\d)?\b))?",
    re.IGNORECASE,
)
_BARE_CLOCK = re.compile(r"\A(\d+[-/.]\d+[-/.]\d+)[ T]+(\d{1,2})(?:\.(\d\d)(?:\.\d\d)?)?\Z")
_PERIOD = re.compile(r"(?<=:\d\d)(?: +- +| +to +| *– *).*|(?:(?<=\A\d:\d\d)|(?<=\A\d\d:\d\d))-.*")
_DATE = re.compile(r"\d\D+\d|\d{8}|[^\W\d]{3}")
_WORDS = re.compile(r"[年月日]|\(?\b(?:UTC|GMT|[A-Z]{1,2}[SDE]T|Uhr)\b\)?")


class _TimeFormat(NamedTuple):
    """One way to take the labels."""

    instant: Floats
    """Seconds, or the labels' own numbers."""
    wall: Floats | None = None
    """The seconds that the clock showed, if the labels have a time of day."""
    local: bool = False
    """They are dates and clock times with no offset, and so may skip an hour in spring."""


def gaps(name: str, labels: Sequence[str]) -> tuple[Note, ...]:
    """A warning for the time steps that the table `name` lacks, if its times are regular."""
    readings = list(_readings(labels)) if len(labels) > 2 else []
    if not readings:
        return ()
    reading = min(readings, key=lambda each: (_unsteady(each.instant), np.ptp(each.instant)))
    instants, rows = np.unique(reading.instant, return_index=True)
    spans = np.diff(instants)
    step, steady = _step(spans)
    multiples = spans / step
    # One steady span is no pattern, unless the other is an exact multiple of it.
    if 2 * steady.sum() < len(spans) or (steady.sum() < 2 and (multiples % 1).any()):
        return ()
    missing, skipped, total = [], [], 0
    for k in np.flatnonzero(multiples >= 1.5).tolist():
        count, place = (
            round(multiples[k]) - 1,
            f"between {labels[rows[k]]} and {labels[rows[k + 1]]}",
        )
        if reading.local and _is_clock_change(instants[k], spans[k], step):
            skipped.append(place)
            continue
        if reading.wall is not None and spans[k] < _DAY:
            times = (_shown(reading.wall[rows[k]] + n * step) for n in (1, count))
            place = f"{' to '.join(dict.fromkeys(times))}, {place}"
        missing.append(place)
        total += count
    lacks = f"{name} lacks {counted(total, 'step')}, which the result does not cover."
    change = f"An hour that {name} skips is taken for the change to summer time."
    notes = Note("warning", lacks, tuple(missing)), Note("read", change, tuple(skipped))
    return tuple(note for note in notes if note.names)


def _step(spans: Floats) -> tuple[float, Bools]:
    """The usual span, and those that are near it. Months and meters are not exact."""
    forward = np.sort(spans[spans > 0])
    step = float(forward[(len(forward) - 1) // 2]) if forward.size else np.inf
    return step, np.abs(spans / step - 1) < 0.25


def _unsteady(instants: Floats) -> int:
    return int((~_step(np.abs(np.diff(instants)))[1]).sum())


def _shown(seconds: float) -> str:
    return f"{_EPOCH + timedelta(seconds=round(seconds)):%H:%M:%S}".removesuffix(":00")


def _is_clock_change(before: float, span: float, step: float) -> bool:
    """Is one hour missing, which did not exist in some time zone?"""
    last = _EPOCH + timedelta(seconds=before)
    if abs(span - step - _HOUR) > step / 4 or 3 < last.hour < 22:
        return False
    # A step may be named by its start or by its end.
    for wall in (last + timedelta(seconds=step), last):
        for zone in _zones():
            early, late = (wall.replace(tzinfo=zone, fold=fold).utcoffset() for fold in (0, 1))
            if early is not None and late is not None and early < late:
                return True
    return False


@cache
def _zones() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(key) for key in zoneinfo.available_timezones()]


def _readings(labels: Sequence[str]) -> Iterator[_TimeFormat]:
    try:
        numbers = np.array([float(label.replace(",", ".")) for label in labels])
    except ValueError:
        yield from _dated(labels)
        return
    if not np.isfinite(numbers).all():
        return
    yield _TimeFormat(numbers)
    if all(label.isdecimal() and len(label) in (8, 10, 12, 14) for label in labels):
        yield from _dated(
            [f"{t[:8]} {t[8:10] or 0}:{t[10:12] or '00'}:{t[12:] or '00'}" for t in labels]
        )
    # 1345 and 13.45 may both be a quarter to two.
    for packed in (numbers, (100 * numbers).round(6)):
        hours, minutes = np.divmod(packed, 100)
        if ((hours >= 0) & (hours <= 24) & (minutes < 60) & (minutes % 5 == 0)).all():
            yield from _undated(_HOUR * hours + 60 * minutes)


def _dated(labels: Sequence[str]) -> Iterator[_TimeFormat]:
    days, clocks = zip(*map(_cut, labels), strict=True)
    try:
        parsed = {clock: _clock(clock) for clock in set(clocks)}
    except (ValueError, OverflowError):
        return
    wall, offset = np.array([parsed[clock] for clock in clocks]).T
    timed, found = any(clocks), False
    orders = (False,) if re.search(r"\A\D*\d{4}", days[0]) else (False, True)
    # Dates with no year may be those of a leap year.
    for dayfirst, year in [(first, year) for first in orders for year in (2001, 2000)]:
        with suppress(ValueError, OverflowError):
            start = {day: _day(day, dayfirst, year) for day in set(days)}
            shown = wall + [start[day] for day in days]
            local = timed and bool(np.isnan(offset).all())
            yield _TimeFormat(shown - np.nan_to_num(offset), shown if timed else None, local)
            found = True
    if not found and all(clocks):
        yield from _undated(wall - np.nan_to_num(offset), wall)


def _undated(seconds: Floats, wall: Floats | None = None) -> Iterator[_TimeFormat]:
    """Clock times alone: a day begins wherever they go back, by more than clocks do in autumn."""
    wall, spans = seconds if wall is None else wall, np.diff(seconds)
    # A table may list the latest first. Read so by mistake, an hour's step would be 23 hours.
    sign = -1 if (spans < 0).sum() > (spans > 0).sum() else 1
    days = np.append(0, np.cumsum(sign * spans < -_HOUR))
    if _unsteady(instant := seconds + sign * _DAY * days) <= len(spans) / 2:
        yield _TimeFormat(instant, wall)
    if len(np.unique(seconds)) == len(seconds):
        yield _TimeFormat(seconds, wall)


def _cut(label: str) -> tuple[str, str]:
    """The date and the clock time, of which either may be empty. A period goes by its start."""
    label = _PERIOD.sub("", " ".join(_WORDS.sub(" ", label).split()))
    if bare := _BARE_CLOCK.match(label):
        return bare[1], f"{bare[2]}:{bare[3] or '00'}"
    if clock := _CLOCK.search(label):
        return f"{label[: clock.start()]} {label[clock.end() :]}".strip(" ,.T"), clock[0]
    return label, ""


def _clock(text: str) -> tuple[float, float]:
    """Seconds since midnight, and the offset from UTC or NaN."""
    from dateutil.parser import parse

    late = text.startswith("24")  # Meters and markets end the day at 24:00.
    time = parse(f"00{text[2:]}" if late else text or "0:00", default=_EPOCH)
    seconds, offset = (time.replace(tzinfo=None) - _EPOCH).total_seconds(), time.utcoffset()
    return seconds + late * _DAY, np.nan if offset is None else offset.total_seconds()


def _day(text: str, dayfirst: bool, year: int) -> float:
    from dateutil.parser import parse

    if not _DATE.search(text):
        raise ValueError(text)  # dateutil would take any number for a day.
    day: datetime = parse(text, default=_EPOCH.replace(year=year), dayfirst=dayfirst, ignoretz=True)
    return (day - _EPOCH).total_seconds()
