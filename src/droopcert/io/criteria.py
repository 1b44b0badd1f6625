"""Criteria, from a preset's name, a TOML file or a mapping."""

import math
import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import Any

from droopcert.core.criteria import KEYS, PRESETS, Criteria
from droopcert.core.errors import InputError, placed, shown
from droopcert.io.files import PathLike, read_text

CriteriaLike = Criteria | PathLike | Mapping[str, Any]

_PRESETS = " or ".join(PRESETS)
_VOLTAGE = "per unit, so 95% of nominal is 0.95"
# The least and the most that is credible, and the unit. The least catches a fraction that was
# given for a percentage.
_RANGES = {
    **{key: (0.1, 1.2, _VOLTAGE) for key in KEYS if key.endswith("_min_pu")},
    **{key: (0.8, 2.0, _VOLTAGE) for key in KEYS if key.endswith("_max_pu")},
    "unbalance_pct": (0.2, 50.0, "in per cent, so 3% is 3"),
    "settled_frequency_pct": (0.16, 30.0, "in per cent either side of nominal, so 2% is 2"),
    "transient_frequency_pct": (0.16, 30.0, "in per cent either side of nominal, so 3% is 3"),
    "loading_pct": (5.0, 500.0, "in per cent, so the full rating is 100"),
    "phase_current_pu": (0.05, 5.0, "per unit, so rated current is 1"),
    "damping_ratio": (0.0, 0.99, "a fraction, so 3% is 0.03"),
    "droop_margin": (1.0, 50.0, "a factor on the droop, so twice the droop is 2"),
}


def read_criteria(given: CriteriaLike) -> Criteria:
    """The criteria that a user gave, in any form, once each value is found credible."""
    if isinstance(given, Criteria):
        return _checked(given.limits, given.name)
    if isinstance(given, Mapping):
        return _checked(given, "criteria")
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"criteria is of type {type(given).__name__}. Give {_PRESETS}, a TOML file's path, "
            "or a mapping from keys to limits."
        )
    if isinstance(given, str) and given.lower() in PRESETS:
        return PRESETS[given.lower()]
    if not Path(given).suffix and not os.path.exists(given):  # noqa: PTH110
        raise InputError(
            f"criteria {shown(str(given))} is neither a preset nor a file. "
            f"Give {_PRESETS}, or a TOML file."
        )
    try:
        values = tomllib.loads(read_text(given))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{given}: not valid TOML: {error}. Write each limit on a line of its own, with a "
            'decimal point and no unit, as in steady_min_pu = 0.95, and a preset as base = "ansi".'
        ) from None
    return replace(_checked(values, str(given)), name=Path(given).name)


def _checked(values: Mapping[str, Any], name: str) -> Criteria:
    with placed(name):
        base = values.get("base")
        if base is not None and str(base).lower() not in PRESETS:
            raise InputError(f"base is {shown(str(base))}; it must be {_PRESETS}.")
        limits: dict[str, Any] = {} if base is None else PRESETS[base.lower()].limits
        limits |= {key: _limit(key, value) for key, value in values.items() if key != "base"}
        criteria = Criteria(name, **limits)
        if not (limits := criteria.limits):
            raise InputError('no limit is given. Give one, or start from base = "ansi".')
        for low in (key for key in limits if key.endswith("_min_pu")):
            high = low.replace("start", "transient").replace("_min_", "_max_")
            if limits[low] >= limits.get(high, math.inf):
                raise InputError(
                    f"{low} is {limits[low]:g}, which is not below the {limits[high]:g} of {high}. "
                    "Lower the minimum, or raise the maximum."
                )
    return criteria


def _limit(key: str, value: Any) -> float | None:
    """One value. False, or None from Python, takes a preset's limit away."""
    if key not in KEYS:
        keys = ("base", *KEYS)
        if isinstance(value, Mapping):
            raise InputError(f"[{key}] is a section, and criteria have none. Delete that line.")
        near = get_close_matches(str(key).lower(), keys, 1)
        remedy = f"Did you mean {near[0]}?" if near else f"The keys are {', '.join(keys)}."
        raise InputError(f"{shown(str(key))} is no key of the criteria. {remedy}")
    if value is None or value is False:
        return None
    least, most, unit = _RANGES[key]
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(
            f"{key} is {shown(str(value))}; it must be a number, with no quotes. It is {unit}."
        )
    if not least <= value <= most:  # type: ignore[operator]
        raise InputError(
            f"{key} is {str(value)[:20]}; it must be from {least:g} to {most:g}. It is {unit}."
        )
    return float(value)
