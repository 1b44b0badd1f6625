"""The control blocks that devices share. Each gives its output and the rate of its state."""

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.numerics.trace import Value, where


def lag(time: Floats, state: Value, signal: Value) -> tuple[Value, Value]:
    """1/(1 + s `time`). A lag of no time passes its signal, and needs no state."""
    lags = time > 0
    if not lags.any():
        return signal, 0.0
    if lags.all():
        return state, (signal - state) / time
    return where(lags, state, signal), (signal - state) / np.where(lags, time, np.inf)
