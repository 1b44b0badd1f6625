"""The choice between the angle model and the full model, and the settings that each takes."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from droopcert.core.errors import InputError, listed
from droopcert.core.inverters import Inverters
from droopcert.core.names import picked
from droopcert.core.network import Network
from droopcert.core.settings import require_angle_droop, require_network, setting

ModelName = Literal["angle", "full"]

FULL_ONLY = (
    *("step", "step_pf", "damping_ratio", "frequency_band", "voltage_band"),
    *("criteria", "at", "watch", "factors", "linear_model"),
)
ANGLE_ONLY = {
    **dict.fromkeys(("margin", "radius", "alpha", "swing", "imbalance"), "Use {step}"),
    **dict.fromkeys(("margins", "line", "alphas"), "Use {factors}"),
    **dict.fromkeys(("norm", "cost"), "One factor scales every droop, so leave it out"),
    **dict.fromkeys(("min_damping", "max_damping", "fixed"), "Give it in the inverter table"),
    **dict.fromkeys(("escape", "seed"), "Use --stress alone"),
    "rate": "Use {damping_ratio}",
    "drift": "Use `study` for other operating points",
}
"""The options of the angle model, each with what to use in the full model instead."""


def model_of(
    network: Network, model: str | None, arguments: Mapping[str, Any] | None = None
) -> ModelName:
    """The model asked for, or else the full one for criteria, frequency droop or a follower.

    Any of a function's `arguments` that is given, and belongs to the other model, is refused.
    """
    require_network(network)
    if model not in (None, "angle", "full"):
        raise InputError(f"model is {model!r}; it must be angle or full")
    table = network.inverters
    given = {name: value for name, value in (arguments or {}).items() if value is not None}
    model = model or ("full" if "criteria" in given else None)
    followers = network.origin is not None and network.origin.feeder.followers is not None
    needed = followers or (table is not None and table.has_frequency_droop.any())
    full = model == "full" or (model is None and needed)
    chosen: ModelName = "full" if full else "angle"
    if not full:
        require_angle_droop(network)
    if not given.get("drift"):  # Its default is zero, not None.
        given.pop("drift", None)
    refuse_options(chosen, [name for name, value in given.items() if value is not False])
    return chosen


def refuse_options(
    model: str, given: Collection[str], flags: Mapping[str, str] | None = None
) -> None:
    """Refuse the first `given` option of the other model. A command names them by its `flags`."""
    spelling = flags or {name: name for name in (*FULL_ONLY, *ANGLE_ONLY)}
    switch = "Add --model full" if flags else 'Give model="full"'
    remedies = ANGLE_ONLY if model == "full" else dict.fromkeys(FULL_ONLY, switch)
    for name, remedy in remedies.items():
        if name in given:
            said = f"{spelling[name]} means nothing in the {model} model"
            raise InputError(f"{said}. {remedy.format_map(spelling)}.")


def full_table(
    network: Network,
    damping: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    voltage_damping: ArrayLike | None = None,
    voltage_tau: ArrayLike | None = None,
    voltage_droop: bool = False,
) -> Inverters:
    """The network's inverter table, with these settings of angle droop in place of its own.

    `voltage_droop` insists that some inverter has a voltage setting.
    """
    table = network.inverters or Inverters.at(network.inverter_names)
    values = {"damping": damping, "tau": tau}
    values |= {"voltage_damping": voltage_damping, "voltage_tau": voltage_tau}
    given = [name for name, value in values.items() if value is not None]
    other = table.has_frequency_droop
    if "voltage_damping" in given or "voltage_tau" in given:
        other = other | ~np.isnan(table.voltage_droop) | ~np.isnan(table.voltage_ki)
    if given and (names := picked(table.labels, other)):
        raise InputError(
            f"{given[-1]} is a setting in the paper's terms, and the table gives droops in per "
            f"cent to {listed(names, len(names))}. Change the settings in the table."
        )
    columns: dict[str, Any] = {name: setting(network, name, values[name], np.nan) for name in given}
    table = replace(table, **columns)
    if (~np.isnan(table.voltage_tau) & np.isnan(table.voltage_damping)).any():
        raise InputError("voltage_tau is given with no voltage_damping. Give both, or neither.")
    settings = table.voltage_damping, table.voltage_droop, table.voltage_ki
    if voltage_droop and np.isnan(settings).all():
        raise InputError(
            "voltage droop is asked for, but no inverter has it. Give voltage_droop_pct or "
            "voltage_damping in the inverter table."
        )
    return table
