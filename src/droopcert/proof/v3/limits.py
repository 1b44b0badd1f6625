"""The limits that a claim promises, and the rows of a case that are the evidence for them."""

import math
from collections import defaultdict
from itertools import compress, repeat
from typing import NamedTuple

import numpy as np

from droopcert.proof.fields import Table
from droopcert.proof.v3.balls import Undecided
from droopcert.proof.v3.document import Devices, StepCase, StepClaim

_INWARDS = 1e-15
"""More than the rounding of a band's edge, per unit."""
_DIGITS = 1e-9
"""A claim is rounded to ten digits, so a row may be this much wider, relatively."""


class ProvedLimit(NamedTuple):
    """One limit of one element. A side that has no bound is infinite."""

    element: str
    limit: str
    unit: str
    low: float
    high: float
    settled: bool
    """It binds only once the feeder has settled."""


def listed_limits(limits: Table) -> list[ProvedLimit]:
    """One for each row of a case's table."""
    return list(map(ProvedLimit, *(limits[name].tolist() for name in ProvedLimit._fields)))


def claimed_limits(claim: StepClaim, devices: Devices, frequency: float) -> list[ProvedLimit]:
    """Both bands for every source, and the current limit and the rating for each rated one."""
    bands = (
        ("frequency band", "Hz", frequency, claim.frequency_band_pct / 100),
        ("voltage band", "pu", 1.0, claim.voltage_band_pct / 100),
    )
    found, blank = [], [None] * len(devices["label"])
    ratings, currents = (devices.get(name, blank) for name in ("rating_kva", "current_limit_pu"))
    rows = zip(devices["label"], ratings, currents, strict=True)
    for label, rating, current in compress(rows, devices.get("forms_grid", repeat(True))):
        if rating is not None:
            most = 1.0 if current is None else current
            found.append(ProvedLimit(label, "current limit", "pu", -math.inf, most, False))
            found.append(ProvedLimit(label, "rating", "pu", -math.inf, 1.0, True))
        for name, unit, nominal, band in bands:
            edges = nominal * (1 - band), nominal * (1 + band)
            found.append(ProvedLimit(label, name, unit, *edges, False))
    return found


def limits_to_test(claim: StepClaim, case: StepCase) -> Table:
    """The case's limits, once they are shown to be at least as strict as the claimed ones.

    A row that is wider by a rounding error is narrowed, so that the claim is tested exactly.
    """
    given, rows = listed_limits(case.limits), defaultdict(list)
    low, high = case.limits["low"].copy(), case.limits["high"].copy()
    for k, row in enumerate(given):
        rows[row.element, row.limit].append(k)
    for claimed in claimed_limits(claim, case.devices, case.frequency_hz):
        at, is_magnitude = rows[claimed.element, claimed.limit], math.isinf(claimed.low)
        slack = _DIGITS * claimed.high
        if not at or not all(
            given[k].unit == claimed.unit
            and given[k].settled <= claimed.settled
            and (case.limits["across"][k] >= 0) == is_magnitude
            and claimed.low - slack <= given[k].low
            and given[k].high <= claimed.high + slack
            for k in at
        ):
            raise Undecided(
                f"no limit in the file is as strict as the claimed {claimed.limit} of "
                f"{claimed.element}"
            )
        low[at] = np.maximum(low[at], claimed.low + _INWARDS * claimed.high)
        high[at] = np.minimum(high[at], claimed.high * (1 - _INWARDS))
    return case.limits | {"low": low, "high": high}
