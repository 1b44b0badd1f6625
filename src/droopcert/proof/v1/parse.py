"""From a proof file's text to a `Proof`. This checks the form, and `inequalities` the truth."""

import json
import math
import reprlib
from typing import Any

from droopcert.core.errors import InputError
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
    FORMAT,
    METHODS,
    VERSION,
    Claim,
    Proof,
    ProofCase,
    Witness,
)
from droopcert.proof.v2 import document as version_2
from droopcert.proof.v2.parse import step_proof


def parse(text: str, path: object) -> Proof | version_2.StepProof:
    """The proof in a file's text. `path` is for messages."""
    try:
        document = _decode(text)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise Malformed(f'it is not a proof file, which has "format": "{FORMAT}"')
        version = document.get("version")
        if type(version) is not int or version < 1:
            raise Malformed("version must be a whole number, from 1")
        if version > version_2.VERSION:
            raise InputError(
                f"{path}: the proof has format version {reprlib.repr(version)}, and this "
                f"droopcert reads up to version {version_2.VERSION}. Upgrade droopcert."
            )
        return _proof(document) if version == VERSION else step_proof(document, len(text))
    except Malformed as error:
        raise InputError(f"{path}: {error}. Write the proof again, with --proof.") from None


def _decode(text: str) -> Any:
    def refuse(constant: str) -> None:
        raise Malformed(f"{constant} is not a JSON number")

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        require_distinct([key for key, _ in pairs], "an object")
        return dict(pairs)

    try:
        return json.loads(text, parse_constant=refuse, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise Malformed(f"it is cut short or is not JSON, at {place}") from None
    except RecursionError:
        raise Malformed("it is nested too deeply") from None
    except ValueError:
        raise Malformed("a whole number is too long") from None


def _proof(document: dict[str, Any]) -> Proof:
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
