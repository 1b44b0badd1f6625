"""The units that a column's header may state, each with its size in the first."""

import math

DEGREES = {"deg": 1.0, "rad": 180 / math.pi}
SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}
FEW_SECONDS = {"s": 1.0, "ms": 1e-3}
MILLISECONDS = {"ms": 1.0, "s": 1e3}
PER_UNIT = {"pu": 1.0, "%": 0.01}
PER_CENT = {"%": 1.0, "pu": 100.0}
PURE_NUMBER = {"": 1.0, "pu": 1.0}
KW = {"kW": 1.0, "MW": 1e3, "W": 1e-3}
KVAR = {"kvar": 1.0, "Mvar": 1e3, "var": 1e-3}
