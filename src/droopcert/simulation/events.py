"""Timed events, and the checks that need no network."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Number
from typing import Any, NamedTuple, TypeAlias

from droopcert.core.arrays import numbers, scalar
from droopcert.core.errors import InputError, placed

Events: TypeAlias = Iterable[Sequence[Any]]

TARGETS = {
    "setpoint": "bus",
    "power": "bus",
    "profile": "bus",
    "trip": "line",
    "close": "line",
    "island": None,
    "leave": "bus",
    "join": "bus",
    "start": "bus",
}
"""Each kind of event, and what it happens to. A "trip" that names no line is a "leave"."""
RAMPING = ("setpoint", "power")
SWITCHING = ("trip", "close", "island", "leave", "join", "start")


class Event(NamedTuple):
    """Something that happens at a bus or line. A plain tuple in this order serves as well."""

    time: float
    kind: str
    at: str = ""
    value: complex = 0.0
    """What a "setpoint" adds to the set angle, in radians, or a "power" to the generation, in
    MW + j Mvar. For a "profile", the extra generation at that time. For a "close", the multiple of
    their power at which it picks up dead loads, or 0 for none."""
    duration: float = 0.0
    """The seconds over which the value is added."""
    place: str = ""
    """Where it was given, for messages."""


def checked_events(events: Any, until: float) -> list[Event]:
    """A caller's events in order of time, for a run that ends at `until`."""
    if events is None:
        return []
    if not isinstance(events, Iterable):
        raise InputError("events must be a table, or a list of (time, kind, bus or line, ...)")
    checked = [_checked(given, f"events[{k}]") for k, given in enumerate(events)]
    checked.sort(key=lambda event: event.time)

    profiles: dict[str, Event] = {}
    for event in checked:
        before = profiles.get(event.at) if event.kind == "profile" else None
        if before is None and event.time >= until:
            raise InputError(
                f"{event.place}: this {event.kind} is at {event.time:g} s, and the run ends at "
                f"{until:g} s. Run for longer, or remove it."
            )
        if event.kind == "profile":
            profiles[event.at] = event
    return checked


def _checked(given: Any, place: str) -> Event:
    if not isinstance(given, tuple | list) or not 2 <= len(given) <= len(Event._fields):
        raise InputError(f"{place}: an event is (time, kind, bus or line, value, duration)")
    event = Event(*given)
    place = event.place or place
    with placed(place):
        kind = str(event.kind).strip().casefold()
        if kind not in TARGETS:
            raise InputError(f"{event.kind!r} is no event; use one of {', '.join(TARGETS)}")
        if not isinstance(event.at, str | Integral) or isinstance(event.at, bool):
            raise InputError(f"a bus or line is given by its name, not as {event.at!r}")
        at, target = str(event.at), TARGETS[kind]
        if bool(at) != bool(target):
            raise InputError(f"{kind} needs a {target}" if target else f"{kind} takes no name")
        with placed(f"{kind} at {at}" if at else kind):
            time = scalar("time", event.time, zero=True)
            duration = scalar("duration", event.duration, zero=True)
            value = _value(kind, event.value, given=len(given) > 3)
            if duration and kind not in RAMPING:
                raise InputError(f"only {' and '.join(RAMPING)} take a duration")
    return Event(time, kind, at, value, duration, place)


def _value(kind: str, value: Any, *, given: bool) -> complex:
    if not isinstance(value, Number) or isinstance(value, bool):
        raise InputError(f"the value must be one number, not {value!r}")
    value = complex(value)  # type: ignore[call-overload]
    for part in (value.real, value.imag):
        numbers("the value", part, 1, "event")
    if kind == "close" and (value.imag or value.real < 0):
        raise InputError("the multiple at which it picks up its loads must be above zero")
    if kind in SWITCHING and kind != "close" and value:
        raise InputError("it takes no value")
    if kind not in SWITCHING and not given:
        raise InputError("it needs a value")
    if kind == "setpoint" and value.imag:
        raise InputError("an angle must be a real number")
    return complex(value)
