"""The curves of a script's InvControls, as columns of the inverter table."""

import math
from itertools import pairwise

from droopcert.io.opendss import engine
from droopcert.io.opendss.engine import FLOATS, ElementBatch, Handle, lib
from droopcert.io.opendss.messages import Remarks
from droopcert.io.opendss.syntax import to_ascii

Points = list[tuple[float, float]]

_WIDEST = 0.5, 1.5
_ALIKE = 1e-3
_TO_90_PERCENT = 2.3
_FROZEN = (
    "An InvControl is frozen where it settled, so its response to a disturbance is not tested. "
    "Give this unit a grid-following row, which takes the control's curves."
)
_UNREAD = (
    "An InvControl is frozen where it settled, even with a grid-following row, since {}. Give its "
    "units their curves in the inverter table."
)


class _Unread(Exception):
    """Why a control has no form in IEEE 1547."""


def curves(remarks: Remarks) -> dict[str, dict[str, float]]:
    """By the full name of each unit under control."""
    found: dict[str, dict[str, float]] = {}
    every = [*ElementBatch.of("PVSystem").handles, *ElementBatch.of("Storage").handles]
    for control in ElementBatch.of("InvControl").handles:
        listed = _text(control, "derlist").strip("[]()").replace(",", " ").split()
        units = [unit for unit in every if not listed or engine.full_name(unit).lower() in listed]
        try:
            read = {engine.full_name(unit): _columns(control, unit) for unit in units}
        except _Unread as cause:
            remarks.add("warning", _UNREAD.format(cause), engine.full_name(control))
            continue
        for name, columns in read.items():
            found[name] = found.get(name, {}) | columns
            remarks.omit(_FROZEN, name, overturns=False)
    return found


def _columns(control: Handle, unit: Handle) -> dict[str, float]:
    mode = _text(control, "combimode") or _text(control, "mode")
    if mode not in ("voltvar", "voltwatt", "vv_vw"):
        raise _Unread("its mode is neither volt-var nor volt-watt")
    if _text(control, "voltage_curvex_ref") != "rated" or _text(control, "monbus").strip("[]()"):
        raise _Unread("it does not act on its own terminal's voltage as it is")
    if _number(control, "hysteresis_offset") or _text(control, "monvoltagecalc") != "avg":
        raise _Unread("it has hysteresis, or does not act on the mean of the phases")
    found: dict[str, float] = {}
    if mode != "voltwatt":
        found |= _volt_var(control, unit)
    if mode != "voltvar":
        found |= _volt_watt(control, unit)
    if _text(control, "rateofchangemode") == "lpf" and (lag := _number(control, "lpftau")):
        found["response_s"] = _TO_90_PERCENT * lag
    return {column: round(value, 6) for column, value in found.items()}


def _volt_var(control: Handle, unit: Handle) -> dict[str, float]:
    rating, most, least = (_number(unit, name) for name in ("kva", "kvarmax", "kvarmaxabs"))
    up, down = most, least
    if _text(control, "refreactivepower") == "varaval":
        up = down = math.sqrt(max(rating**2 - _kilowatts(unit) ** 2, 0)) or most
    points = _through(_curve(control, "vvc_curve1", unit), 0.0)
    points = [(x, y * (up if y > 0 else down) / rating) for x, y in points]
    points = _clipped(points, -min(least / rating, 1), min(most / rating, 1))
    q1, q4, zeros = points[0][1], points[-1][1], [x for x, y in points if y == 0] or [math.nan]
    v1 = max(x for x, y in points if y == q1) if q1 else zeros[-1] - 0.02
    v4 = min(x for x, y in points if y == q4) if q4 else zeros[0] + 0.02
    v2, v3 = zeros[0] if q1 else zeros[-1] - 0.01, zeros[-1] if q4 else zeros[0] + 0.01
    if not (q1 >= 0 >= q4 and _same(points, [(v1, q1), (v2, 0), (v3, 0), (v4, q4)])):
        raise _Unread("its volt-var curve has another shape than that of IEEE 1547")
    values = {"v1": v1, "v2": v2, "v3": v3, "v4": v4, "q1": q1, "q4": q4}
    return {f"volt_var_{name}_pu": value for name, value in values.items()}


def _volt_watt(control: Handle, unit: Handle) -> dict[str, float]:
    axis, rating = _text(control, "voltwattyaxis"), _number(unit, "kva")
    if engine.full_name(unit).startswith("Storage") or axis == "pavailablepu":
        raise _Unread("its volt-watt curve is a battery's, or follows the available power")
    base = _number(unit, "pmpp") * (_number(unit, "%pmpp") / 100 if axis == "pctpmpppu" else 1)
    base = 1 if axis == "kvaratingpu" else base / rating
    points = _clipped(_curve(control, "voltwatt_curve", unit), 0, 1)
    top, floor = points[0][1], points[-1][1]
    knee, foot = max(x for x, y in points if y == top), min(x for x, y in points if y == floor)
    if not (top == 1 > floor and floor * base < 1 and _same(points, [(knee, 1), (foot, floor)])):
        raise _Unread("its volt-watt curve has another shape than that of IEEE 1547")
    # The same slope, from where it meets the rating.
    knee = foot + (knee - foot) * (1 - floor * base) / (base - floor * base)
    return {"volt_watt_v1_pu": knee, "volt_watt_v2_pu": foot, "volt_watt_p2_pu": floor * base}


def _curve(control: Handle, name: str, unit: Handle) -> Points:
    """In per unit of the bus's voltage, and continued beyond its ends as the engine does."""
    if not (curve := ElementBatch([control]).objects(name)[0]):
        raise _Unread(f"it has no {name}")
    x, y = (
        _text(curve, axis).strip("[]()").replace(",", " ").split() for axis in ("xarray", "yarray")
    )
    scale = _voltage_ratio(unit)
    points = [(scale * float(a), float(b)) for a, b in zip(x, y, strict=True)]
    if len(points) < 2 or not all(one[0] < other[0] for one, other in pairwise(points)):
        raise _Unread(f"the points of its {name} do not go from left to right")
    first, last = ((edge, _on(points, edge)) for edge in _WIDEST)
    return [first, *(each for each in points if first[0] < each[0] < last[0]), last]


def _voltage_ratio(unit: Handle) -> float:
    """The unit's rated voltage over that of its bus, between the same conductors."""
    lib.Circuit_SetActiveBus(to_ascii(_text(unit, "bus1").partition(".")[0]))
    base, rated = lib.Bus_Get_kVBase(), _number(unit, "kv")
    ratios = [rated / (base * factor) for factor in (1, math.sqrt(3), 2)] if base else [1.0]
    return float(min(ratios, key=lambda ratio: abs(math.log(ratio))))


def _on(points: Points, x: float) -> float:
    lines = list(pairwise(points))
    (x0, y0), (x1, y1) = next((line for line in lines if x <= line[1][0]), lines[-1])
    return y0 + (y1 - y0) * (x - x0) / (x1 - x0)


def _through(points: Points, level: float) -> Points:
    """With a point wherever the curve crosses this level."""
    crossings = [
        (x0 + (x1 - x0) * (level - y0) / (y1 - y0), level)
        for (x0, y0), (x1, y1) in pairwise(points)
        if (y0 - level) * (y1 - level) < 0
    ]
    return sorted(points + crossings)


def _clipped(points: Points, low: float, high: float) -> Points:
    return [(x, min(max(y, low), high)) for x, y in _through(_through(points, low), high)]


def _same(points: Points, corners: Points) -> bool:
    """Are these the curve through the `corners`, which is flat beyond them?"""
    if not all(one[0] <= other[0] for one, other in pairwise(corners)):
        return False
    flat = [(0.0, corners[0][1]), *dict.fromkeys(corners), (2.0, corners[-1][1])]
    return all(abs(_on(flat, x) - y) < _ALIKE for x, y in points)


def _kilowatts(unit: Handle) -> float:
    return float(-sum(FLOATS.values(lib.Alt_CE_Get_Powers, unit)[::2]))


def _text(handle: Handle, name: str) -> str:
    return ElementBatch([handle]).texts(name)[0].lower()


def _number(handle: Handle, name: str) -> float:
    return ElementBatch([handle]).floats(name)[0]
