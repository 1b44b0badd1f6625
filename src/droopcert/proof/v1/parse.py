"""From the JSON of version 1 to a `Proof`. This checks the form, and `inequalities` the truth."""

import math
import reprlib
from typing import Any

from droopcert.proof.fields import (
    Malformed,
    as_list,
    as_number,
    as_text,
    fields_of,
    require_distinct,
)
from droopcert.proof.v1.document import (
    COUPLING,
    ENVELOPE,
    METHODS,
    Claim,
    Proof,
    ProofCase,
    Witness,
)


def region_proof(document: dict[str, Any]) -> Proof:
    keys = ("format", "version", "written_by", "claim", "inverters", "damping", "tau", "cases")
    _, _, writer, stated, names, damping, tau, listed = fields_of(document, "the proof", keys)
    as_text(writer, "written_by")
    names = _names(names, "inverters")
    claim = _claim(stated, len(names))
    place = {name: k for k, name in enumerate(names)}
    cases = [
        _case(case, f"cases[{k}]", claim.method, place)
        for k, case in enumerate(as_list(listed, "cases", {dict}, "objects"))
    ]
    if not cases:
        raise Malformed("cases is empty")
    require_distinct([case.name for case in cases], "cases")
    if unused := set(place.values()).difference(*(case.inverters.values() for case in cases)):
        raise Malformed(f"inverter {reprlib.repr(names[min(unused)])} is in no case")
    damping, tau = _numbers(damping, "damping", len(names)), _numbers(tau, "tau", len(names))
    return Proof(names, damping, tau, claim, cases)


def _claim(value: Any, inverters: int) -> Claim:
    scalars = ("radius_deg", "margin_deg", "drift_deg", "rate")
    method, swing_kw, *given = fields_of(value, "claim", ("method", "swing_kw", *scalars))
    if method not in METHODS:
        raise Malformed(f"claim.method must be {' or '.join(METHODS)}")
    radius, margin, drift, rate = map(as_number, given, (f"claim.{key}" for key in scalars))
    swing = tuple(_numbers(swing_kw, "claim.swing_kw", inverters))
    return Claim(method, radius, margin, drift, rate, swing)


def _case(value: dict[str, Any], at: str, method: str, place: dict[str, int]) -> ProofCase:
    bounded = "envelope" in value
    kind, columns = ("envelope", ENVELOPE[method]) if bounded else ("coupling", COUPLING)
    keys = ("name", "buses", "stiff", "lines", kind, *(["witness"] if method == "eip" else []))
    name, buses, stiff, lines, table, *evidence = fields_of(value, at, keys)
    buses = _names(buses, f"{at}.buses")
    inverters = _inverters(buses, _indices(stiff, f"{at}.stiff", len(buses)), at, place)
    line_names, ends = _lines(lines, f"{at}.lines", len(buses))
    numbers = []
    for key, column in zip(columns, fields_of(table, f"{at}.{kind}", columns), strict=True):
        numbers.append(_numbers(column, f"{at}.{kind}.{key}", len(ends)))
        most = 180 if key.endswith("_deg") else math.inf
        if bounded and not all(0 <= bound <= most for bound in numbers[-1]):
            raise Malformed(f"{at}.{kind}.{key} must hold bounds from 0 to {most}")
    witness = _witness(evidence[0], f"{at}.witness", inverters, ends) if evidence else None
    rows = list(zip(*numbers, strict=True))
    return ProofCase(
        as_text(name, f"{at}.name"), buses, inverters, line_names, ends, rows, bounded, witness
    )


def _inverters(
    buses: list[str], stiff: list[int], at: str, place: dict[str, int]
) -> dict[int, int]:
    require_distinct(stiff, f"{at}.stiff")
    held = set(stiff)
    try:
        inverters = {bus: place[name] for bus, name in enumerate(buses) if bus not in held}
    except KeyError as error:
        bus = reprlib.repr(error.args[0])
        raise Malformed(f"bus {bus} of {at} is neither stiff nor among the inverters") from None
    if not inverters:
        raise Malformed(f"{at} has no inverter")
    return inverters


def _lines(value: Any, at: str, buses: int) -> tuple[list[str], list[tuple[int, int]]]:
    names, near, far = fields_of(value, at, ("name", "from", "to"))
    names = as_list(names, f"{at}.name", {str}, "names")
    near = _indices(near, f"{at}.from", buses, len(names))
    far = _indices(far, f"{at}.to", buses, len(names))
    ends = list(zip(near, far, strict=True))
    for line, (i, j) in enumerate(ends):
        if i == j:
            raise Malformed(f"{at}[{line}] runs from a bus to itself")
    return names, ends


def _witness(
    value: Any, at: str, inverters: dict[int, int], ends: list[tuple[int, int]]
) -> Witness:
    vector, margins, level = fields_of(value, at, ("vector", "line_margins_deg", "level"))
    return Witness(
        _numbers(vector, f"{at}.vector", len(inverters)),
        _numbers(margins, f"{at}.line_margins_deg", len(ends)),
        as_number(level, f"{at}.level"),
    )


def _names(value: Any, at: str) -> list[str]:
    names = as_list(value, at, {str}, "names")
    require_distinct(names, at)
    return names


def _indices(value: Any, at: str, buses: int, size: int | None = None) -> list[int]:
    indices = as_list(value, at, {int}, "bus numbers", size)
    if indices and not 0 <= min(indices) <= max(indices) < buses:
        raise Malformed(f"{at} must hold bus numbers from 0 to {buses - 1}")
    return indices


def _numbers(value: Any, at: str, size: int) -> list[float]:
    return [as_number(item, at) for item in as_list(value, at, {int, float}, "numbers", size)]
