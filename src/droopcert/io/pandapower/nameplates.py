"""What a net states of its storage, generators and motors."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from droopcert.core.nameplate import GENSET, GRID_FOLLOWING, GRID_FORMING, MOTOR, Nameplate
from droopcert.io.balanced import known_rating
from droopcert.io.pandapower.net import ElementTable, Net

_KINDS = {"storage": GRID_FORMING, "sgen": GRID_FOLLOWING, "gen": GENSET}
_WEATHER = re.compile(r"pv|solar|photovolt|wind|\bw[pt]\b", re.IGNORECASE)
"""In the `type` of an sgen whose output is all that the sun or the wind gives."""
_EFFICIENCY = 0.93
"""Of a motor whose own is not given."""
_UNLIMITED = 1e6
"""MW. pandapower's optimal power flow writes 1e9 for no limit."""


def nameplates(net: Net) -> dict[str, Nameplate]:
    """By the element's label."""
    found = {}
    for kind in _KINDS:
        table = net[kind]
        columns = _columns(kind, table)
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        for label, name, row in zip(table.labels, table.given_names, rows, strict=True):
            stated = dict(zip(columns, row, strict=True))
            found[label] = Nameplate(_KINDS[kind], name, kind == "storage", **stated)
    return found | dict(_motors(net["motor"]))


def _motors(table: ElementTable) -> Iterator[tuple[str, Nameplate]]:
    """The rating is the input at rated power. Without rated figures, the present ones stand in."""
    factor, efficiency = (
        np.where(table.optional(rated) > 0, table.optional(rated), table.optional(present))
        for rated, present in (
            ("cos_phi_n", "cos_phi"),
            ("efficiency_n_percent", "efficiency_percent"),
        )
    )
    # 100% is only pandapower's default.
    output = factor * np.where(efficiency < 100, efficiency / 100, _EFFICIENCY)
    shaft, current, ratio = (
        known_rating(table.optional(k)) for k in ("pn_mech_mw", "lrc_pu", "rx")
    )
    rating = shaft / known_rating(output)
    for k, (label, name) in enumerate(zip(table.labels, table.given_names, strict=True)):
        locked = ("locked_rotor_pu", current[k]), ("locked_rotor_pf", np.sin(np.arctan(ratio[k])))
        sheet = tuple((column, float(value)) for column, value in locked if value > 0)
        yield label, Nameplate(MOTOR, name, rating=rating[k], max_power=shaft[k], machine=sheet)


def _columns(kind: str, table: ElementTable) -> dict[str, Any]:
    found: dict[str, Any] = {"rating": known_rating(table.optional("sn_mva"))}
    for field, column in ("power", "p_mw"), ("reactive", "q_mvar"):
        low, high = (table.optional(f"{end}_{column}") for end in ("min", "max"))
        # Storage counts the power that it draws.
        low, high = (-high, -low) if kind == "storage" else (low, high)
        for end, values in ("min", low), ("max", high):
            found[f"{end}_{field}"] = np.where(np.abs(values) < _UNLIMITED, values + 0.0, np.nan)
    if kind == "storage":
        energy = known_rating(table.optional("max_e_mwh"))
        found["energy"], found["charge"] = energy, table.optional("soc_percent") / 100
        found["reserve"] = np.nan_to_num(table.optional("min_e_mwh") / energy).round(12)
    elif kind == "gen":
        reactances = table.optional("xdss_pu").tolist()
        found["machine"] = np.fromiter(((("x_pu", x),) * (x > 0) for x in reactances), object)
    elif kind == "sgen" and "type" in table.frame:
        types = table.frame["type"].tolist()
        weather = np.array([bool(_WEATHER.search(str(each))) for each in types], dtype=bool)
        found["unbuffered"] = weather
        output = np.where(weather, table.optional("p_mw") * table.optional("scaling"), np.nan)
        found["max_power"] = np.fmin(found["max_power"], output)
        found["min_power"] = np.fmax(found["min_power"], np.where(weather, 0, np.nan))
    return found
