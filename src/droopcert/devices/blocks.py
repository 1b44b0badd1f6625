"""The control blocks that devices share. Each gives its output and the rate of its state."""

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.devices.device import Terminal
from droopcert.numerics.curves import Centred, Polyline
from droopcert.numerics.trace import Traced, Value, curve, where

_UNWINDING = 0.01
"""Seconds. A limited state is drawn back to its limit with this time constant."""


def lag(time: Floats, state: Value, signal: Value) -> tuple[Value, Value]:
    """1/(1 + s `time`). A lag of no time passes its signal, and needs no state."""
    lags = time > 0
    if not lags.any():
        return signal, 0.0
    if lags.all():
        return state, (signal - state) / time
    return where(lags, state, signal), (signal - state) / np.where(lags, time, np.inf)


def lead_lag(lead: Floats, time: Floats, state: Value, signal: Value) -> tuple[Value, Value]:
    """(1 + s `lead`)/(1 + s `time`). With no `time` it must have no `lead`."""
    lagged, rate = lag(time, state, signal)
    return lagged + lead * rate, rate


def delay(time: Floats, state: Value, slope: Value, signal: Value) -> tuple[Value, Value, Value]:
    """e^(−s `time`), as its Padé approximant of order 2, which has two states."""
    inverse = 1 / np.where(time > 0, time, np.inf)
    return signal - slope, slope * inverse, (12 * (signal - state) - 6 * slope) * inverse


def crossed(terminal: Terminal, line: Polyline, signal: Value) -> Value:
    """A curve whose kinks any sizeable step crosses, which a proof bounds better as `Centred`."""
    return curve(Centred(line) if terminal.proving else line, signal)


def limited(terminal: Terminal, state: Value, low: Floats, high: Floats) -> tuple[Value, Value]:
    """A state with a non-windup limit, and what that adds to its rate.

    The limit acts only in a simulation. The device must also have it as a `Bound` on the output,
    so that a certificate proves that it never acts.
    """
    if not terminal.saturates:
        return state, 0.0
    value = state.value if isinstance(state, Traced) else state
    held = state * (1.0 * ((low <= value) & (value <= high)))
    held = held + np.where(value < low, low, np.where(value > high, high, 0.0))
    return held, (held - state) / _UNWINDING
