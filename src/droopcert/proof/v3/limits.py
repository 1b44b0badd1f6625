"""The limits that a claim promises, and the rows of a case that are the evidence for them."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import compress, repeat
from typing import NamedTuple

import numpy as np

from droopcert.proof.fields import Table
from droopcert.proof.v3.balls import Undecided
from droopcert.proof.v3.document import CRITERIA, Devices, StepCase, StepClaim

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
    """The limits of every source: its bands, and if it is rated its current and its rating."""
    criteria = claim.criteria
    bands = (
        ("frequency band", "Hz", frequency, claim.frequency_band_pct),
        ("voltage band", "pu", 1.0, claim.voltage_band_pct),
        *((key, "Hz", frequency, criteria[key]) for key in criteria if "frequency" in key),
    )
    found, blank = [], [None] * len(devices["label"])
    ratings, currents = (devices.get(name, blank) for name in ("rating_kva", "current_limit_pu"))
    rows = zip(devices["label"], ratings, currents, strict=True)
    for label, rating, current in compress(rows, devices.get("forms_grid", repeat(True))):
        if rating is not None:
            most = 1.0 if current is None else current
            found.append(ProvedLimit(label, "current limit", "pu", -math.inf, most, False))
            found.append(ProvedLimit(label, "rating", "pu", -math.inf, 1.0, True))
            if (key := "phase_current_pu") in criteria:
                found.append(ProvedLimit(label, key, "pu", -math.inf, criteria[key], True))
        for name, unit, nominal, band in bands:
            if band is not None:
                edges = nominal * (1 - band / 100), nominal * (1 + band / 100)
                found.append(ProvedLimit(label, name, unit, *edges, name.startswith("settled")))
    return found


def limits_to_test(claim: StepClaim, case: StepCase) -> Table:
    """The case's limits, once they are shown to be at least as strict as the claimed ones.

    A row that is wider by a rounding error is narrowed, so that the claim is tested exactly.
    Each is also narrowed by the `room` that it leaves for what is not proved.
    """
    limits, given, rows = case.limits, listed_limits(case.limits), defaultdict(list)
    low, high = limits["low"].copy(), limits["high"].copy()
    for k, row in enumerate(given):
        rows[row.element, row.limit].append(k)
    of_sources = claimed_limits(claim, case.devices, case.frequency_hz)
    wanted = [(claimed, rows[claimed.element, claimed.limit]) for claimed in of_sources]
    for _, at in wanted:
        if (limits["only"][at] >= 0).any() or (limits["along"][at] < 0).any():
            raise Undecided(
                f"the {given[at[0]].limit} of {given[at[0]].element} is not always tested"
            )
    for claimed, at in wanted + list(_of_the_feeder(claim, case)):
        is_magnitude = math.isinf(claimed.low) or math.isinf(claimed.high)
        slack = _DIGITS * (claimed.low if math.isinf(claimed.high) else claimed.high)
        may_lag = claimed.limit in ("voltage band", "transient_min_pu", "transient_max_pu")
        if not len(at) or not all(
            given[k].unit == claimed.unit
            and given[k].settled <= claimed.settled
            and (limits["along"][k] < 0 or (limits["across"][k] >= 0) == is_magnitude)
            and (may_lag or given[k].settled or not limits["metered"][k])
            and (limits["base"][k] < 0 or claimed.limit == "unbalance_pct")
            and claimed.low - slack <= given[k].low
            and given[k].high <= claimed.high + slack
            for k in at
        ):
            raise Undecided(
                f"no limit in the file is as strict as the claimed {claimed.limit} of "
                f"{claimed.element}"
            )
        low[at] = np.maximum(low[at], claimed.low + _INWARDS / _DIGITS * slack)
        high[at] = np.minimum(high[at], claimed.high * (1 - _INWARDS))
    return limits | {"low": low + limits["room"], "high": high - limits["room"]}


def _of_the_feeder(claim: StepClaim, case: StepCase) -> Iterator[tuple[ProvedLimit, list[int]]]:
    """The criteria on customers and branches, each with its rows.

    The file says which elements the feeder has. Every feeder has a voltage at its sources and at
    each bus that takes a step, but it may have no three phases, and no rated branch.
    """
    limits, buses = case.limits, case.buses["name"]
    if claim.at is not None and (other := set(claim.at) - set(buses)):
        raise Undecided(f"a step is claimed at bus {min(other)}, which the file does not hold")
    if claim.at is None and not case.everywhere:
        raise Undecided("a step is claimed at every bus, and the file holds only some")
    for key, value in claim.criteria.items():
        if key not in case.criteria:
            raise Undecided(f"{key} is claimed, but the file holds no evidence for it")
        (unit, settled), waived = CRITERIA[key], case.after_outage and key.startswith("steady")
        if unit == "Hz" or key == "phase_current_pu" or waived:
            continue
        at = np.flatnonzero(limits["limit"] == key)
        if unit == "pu":
            moving = at if key.startswith("steady") else at[limits["along"][at] >= 0]
            needed = np.arange(-1, 0 if key.startswith("steady") else len(buses))
            if (missing := np.setdiff1d(needed, limits["only"][moving])).size:
                where = f"bus {buses[missing[0]]}" if missing[0] >= 0 else "the customers"
                raise Undecided(f"no limit in the file is the claimed {key} of {where}")
        elif at.size and not ((limits["along"][at] >= 0) & (limits["only"][at] < 0)).any():
            raise Undecided(f"the file does not test the claimed {key} after every step")
        edges = (value, math.inf) if "_min_" in key else (-math.inf, value)
        if at.size:
            yield ProvedLimit("the feeder", key, unit, *edges, settled), at.tolist()
