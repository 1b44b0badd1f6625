"""From the arguments of a public function to what its model is asked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from droopcert.core.arrays import scalar
from droopcert.core.errors import InputError
from droopcert.io.criteria import read_criteria

if TYPE_CHECKING:
    from droopcert.full.certificate.requirements import Requirements


def full_requirements(
    arguments: Mapping[str, Any], damping_ratio: float = 0.0
) -> tuple[Requirements, float | None]:
    """The full model's requirements and load step, from the `arguments` of a public function.

    `damping_ratio` is the default of that requirement, unless the criteria have their own.
    """
    from droopcert.full.certificate.places import places_of
    from droopcert.full.certificate.requirements import Requirements
    from droopcert.full.certificate.steps import METHOD

    if is_auto(arguments["tau"]):
        raise InputError(
            "tau 'auto' is for the angle model. The full model scales τ with the droop: "
            "leave it out."
        )
    if (method := arguments["method"]) not in (None, METHOD):
        raise InputError(f"method is {method!r}; the full model has only {METHOD}")
    given = given_of(arguments, "step step_pf damping_ratio frequency_band voltage_band")
    numbers = {
        "power_factor" if name == "step_pf" else name: scalar(name, value, zero=True)
        for name, value in given.items()
    }
    step = numbers.pop("step", None)
    usual: dict[str, Any] = {"damping_ratio": damping_ratio}
    if arguments.get("criteria") is not None:
        criteria = read_criteria(arguments["criteria"])
        usual |= {"criteria": criteria, "frequency_band": math.nan, "voltage_band": math.nan}
        if criteria.damping_ratio is not None:
            del usual["damping_ratio"]
    if arguments.get("at") is not None:
        usual["at"] = places_of(arguments["network"], arguments["at"])
    usual |= numbers
    return Requirements(**usual), step


def given_of(arguments: Mapping[str, Any], names: str) -> dict[str, Any]:
    """Those of the named arguments that are given, so that the others take the model's defaults."""
    return {name: arguments[name] for name in names.split() if arguments.get(name) is not None}


def is_auto(tau: object) -> bool:
    return isinstance(tau, str) and tau == "auto"
