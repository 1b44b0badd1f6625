"""From the JSON of version 3 to a `StepProof`. This checks the form and the size, not the truth."""

import base64
import dataclasses
import reprlib
from typing import Any

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.proof.fields import (
    LARGEST,
    Malformed,
    Table,
    as_count,
    as_floats,
    as_list,
    as_number,
    as_table,
    as_text,
    fields_of,
    require_distinct,
    require_within,
)
from droopcert.proof.v3.document import (
    CRITERIA,
    MATRICES,
    METHOD,
    MOST_CELLS,
    TABLES,
    Devices,
    FeederRecord,
    StepCase,
    StepClaim,
    StepProof,
    checksum,
    oversized,
)

_SIZES = ("states", "remainders", "outputs", "inputs")
_REACH = 0.8


def step_proof(document: dict[str, Any]) -> StepProof:
    keys = ("format", "version", "written_by", "claim", "feeder", "devices", "checksum", "cases")
    _, _, writer, claim, feeder, devices, stated, listed = fields_of(document, "the proof", keys)
    as_text(writer, "written_by")
    claim, feeder, devices = step_claim(claim), _feeder(feeder), _devices(devices, "devices")
    listed = as_list(listed, "cases", {dict}, "objects")
    cases = [_case(case, f"cases[{k}]", devices) for k, case in enumerate(listed)]
    require_cases([case.name for case in cases], oversized(cases))
    if cases[0].devices is not devices:
        raise Malformed("cases[0].devices must be null, since it has the proof's own devices")
    if cases[0].after_outage:
        raise Malformed("cases[0].after_outage must be false, since it is the feeder as read")
    return StepProof(claim, feeder, cases, as_text(stated, "checksum") != checksum(document))


def step_claim(value: Any, *, with_criteria: bool = True) -> StepClaim:
    """Version 2 has no `criteria` and no `at`, and needs both bands."""
    keys = [field.name for field in dataclasses.fields(StepClaim)]
    method, *given = fields_of(value, "claim", keys if with_criteria else keys[:-2])
    criteria, at = given[5:] or ({}, None)
    if method != METHOD:
        raise Malformed(f"claim.method must be {METHOD} in a proof of load steps")
    if not isinstance(criteria, dict) or criteria.keys() - CRITERIA.keys():
        raise Malformed(f"claim.criteria must be an object with some of {', '.join(CRITERIA)}")
    ranges = (0, LARGEST), (1e-6, 1), (0, 100), (1e-9, 100), (1e-9, 100)
    numbers: Any = [
        None if item is None and criteria and "band" in key else _ranged(item, key, *limits)
        for key, item, limits in zip(keys[1:6], given[:5], ranges, strict=True)
    ]
    criteria = {key: _ranged(item, f"criteria.{key}", 0, 1e6) for key, item in criteria.items()}
    if at == []:
        raise Malformed("claim.at must name a bus, or be null for all")
    at = None if at is None else tuple(as_list(at, "claim.at", {str}, "names"))
    values: Any = [*numbers, criteria, at]
    return StepClaim(method, *values)


def _ranged(value: Any, key: str, low: float, high: float) -> float:
    require_within(number := as_number(value, f"claim.{key}"), f"claim.{key}", low, high)
    return number


def require_cases(names: list[str], too_large: str) -> None:
    if not names:
        raise Malformed("cases is empty")
    require_distinct(names, "cases")
    if too_large:
        raise Malformed(f"it is too large to verify: {too_large}")


def as_witness(value: Any, at: str) -> Table:
    names = ("norm_cells", "step_cells")
    witness = {}
    for name, given in zip(names, fields_of(value, at, names), strict=True):
        witness[name] = cells = as_floats(given, f"{at}.{name}")
        require_within(cells, f"{at}.{name}", 1e-15, 1e15)
        if len(cells) > MOST_CELLS or len(np.unique(cells)) > 250 or not cells.sum() >= 1:
            raise Malformed(
                f"{at}.{name} must last 1 s or more, in at most {MOST_CELLS:,} cells of at most "
                "250 lengths"
            )
    return witness


def _feeder(value: Any) -> FeederRecord:
    keys = [field.name for field in dataclasses.fields(FeederRecord)]
    value = {"island_at": None} | value if isinstance(value, dict) else value
    given = dict(zip(keys, fields_of(value, "feeder", keys), strict=True))
    files = as_table(given["files"], "feeder.files", {"name": str, "sha256": str})
    for flag in ("islanded", "prescribed", "outages"):
        _flag(given[flag], f"feeder.{flag}")
    as_text(given["name"], "feeder.name")
    as_count(given["scenarios"], "feeder.scenarios", 1)
    given["files"] = tuple(zip(*files.values(), strict=True))
    given["opened"] = tuple(as_list(given["opened"], "feeder.opened", {str}, "names"))
    if given["island_at"] is not None:
        given["island_at"] = tuple(as_list(given["island_at"], "feeder.island_at", {str}, "names"))
    return FeederRecord(**given)


def _flag(value: Any, at: str) -> bool:
    if type(value) is not bool:
        raise Malformed(f"{at} must be true or false")
    return value


def _devices(value: Any, at: str) -> Devices:
    """Any columns will do. The verifier reads three, and the others only describe the devices."""
    if not isinstance(value, dict) or not value.get("label"):
        raise Malformed(f"{at} must be an object with a label for each device, and have a device")
    labels = as_list(value["label"], f"{at}.label", {str}, "names")
    require_distinct(labels, f"{at}.label")
    for name, column in value.items():
        place = f"{at}.{name if name.isidentifier() else reprlib.repr(name)}"
        as_list(column, place, {str, bool, int, float, type(None)}, "plain values", len(labels))
        if name in ("rating_kva", "current_limit_pu"):
            given = as_floats([item for item in column if item is not None], place)
            require_within(given, place, 1e-30, LARGEST)
        for item in column:
            if type(item) in (int, float):
                as_number(item, place)
    return value


def _case(value: Any, at: str, devices: Devices) -> StepCase:
    keys = [*(field.name for field in dataclasses.fields(StepCase)), *_SIZES]
    given = dict(zip(keys, fields_of(value, at, keys), strict=True))
    sizes = {name: as_count(given[name], f"{at}.{name}", 1) for name in (*_SIZES, "signals")}
    require_within(sizes["signals"], f"{at}.signals", 1, sizes["outputs"])
    numbers = {name: as_number(given[name], f"{at}.{name}") for name in ("frequency_hz", "step_pf")}
    for name, number in numbers.items():
        require_within(number, f"{at}.{name}", 1e-9, 1e9)
    tables = {name: as_table(given[name], f"{at}.{name}", TABLES[name]) for name in TABLES}
    _require_ranges(tables, at, sizes)
    own = given["devices"]
    matrices = zip(MATRICES, fields_of(given["system"], f"{at}.system", [*MATRICES]), strict=True)
    return StepCase(
        name=as_text(given["name"], f"{at}.name"),
        devices=devices if own is None else _devices(own, f"{at}.devices"),
        frequency_hz=numbers["frequency_hz"],
        step_pf=numbers["step_pf"],
        load_pct=as_number(given["load_pct"], f"{at}.load_pct"),
        criteria=tuple(as_list(given["criteria"], f"{at}.criteria", {str}, "keys")),
        everywhere=_flag(given["everywhere"], f"{at}.everywhere"),
        after_outage=_flag(given["after_outage"], f"{at}.after_outage"),
        signals=sizes["signals"],
        system={
            name: _matrix(text, f"{at}.system.{name}", *(sizes[side] for side in MATRICES[name]))
            for name, text in matrices
        },
        witness=as_witness(given["witness"], f"{at}.witness"),
        **tables,
    )


def _require_ranges(tables: dict[str, Table], at: str, sizes: dict[str, int]) -> None:
    signal, remainder = (0, sizes["signals"] - 1), (0, sizes["remainders"] - 1)
    ranges = {
        **dict.fromkeys(("left", "right", "read_a", "read_b"), signal),
        **dict.fromkeys(("into", "into_real", "into_imag"), remainder),
        **dict.fromkeys(("along", "across", "base"), (-1, sizes["outputs"] - 1)),
        "only": (-1, len(tables["buses"]["name"]) - 1),
        "curve": (0, len(tables["curves"]["reach"]) - 1),
        **dict.fromkeys(("up_kw", "down_kw", "room"), (0, LARGEST)),
        "reach": (0, _REACH),
        "edge": (1e-9, 1e9),
        "exponent": (-99, 99),
    }
    for name, table in tables.items():
        for column in filter(ranges.__contains__, table):
            require_within(table[column], f"{at}.{name}.{column}", *ranges[column])
    if not 1 <= len(tables["buses"]["name"]) <= sizes["inputs"]:
        raise Malformed(f"{at}.buses needs a bus, and one of the inputs for each bus")
    require_distinct(tables["buses"]["name"].tolist(), f"{at}.buses.name")
    limits = tables["limits"]
    real, based = limits["across"] < 0, limits["base"] >= 0
    if (real & (based | (limits["steady"].imag != 0))).any():
        raise Malformed(f"{at}.limits has a base or a complex steady for a real quantity")
    if ((limits["along"] < 0) & ~real).any():
        raise Malformed(f"{at}.limits has an across with no along")
    if (based & (np.isfinite(limits["low"]) | ~limits["settled"])).any():
        raise Malformed(
            f"{at}.limits has a base for a limit with a low, or one that is not settled"
        )


def _matrix(text: Any, at: str, rows: int, columns: int) -> Floats:
    try:
        found = np.frombuffer(base64.b64decode(as_text(text, at), validate=True), "<f8")
        found = found.reshape(rows, columns).astype(float, copy=False)
    except ValueError:
        raise Malformed(f"{at} must be {rows:,} × {columns:,} doubles, in base64") from None
    require_within(found, at, -LARGEST, LARGEST)
    return found
