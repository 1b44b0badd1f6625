"""A result's settings, as an inverter table that reads back as the same network and demands.

Each row is written in its own terms, with whatever else the given table said of it. An inverter
that spans several buses, such as `b + c`, is written as an equal part at each. `swing_kw` is the
demand, whereas that of `Result.to_frame()` is the guarantee and is not read back as a demand.
"""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.core.errors import InputError, listed
from droopcert.core.inverter_columns import columns
from droopcert.core.inverters import PARAMETERS, Inverters, stacked
from droopcert.core.names import PARALLEL
from droopcert.core.network import Network
from droopcert.core.parameters import Combined
from droopcert.core.result import DIGITS, Result
from droopcert.core.rounding import round_down, round_up
from droopcert.io.files import PathLike, require_writable
from droopcert.io.tables.write import write_table

_ADDITIVE = [name for name, declared in PARAMETERS.items() if declared.combined is Combined.SUM]
_FIRST = ("name", "bus", "damping", "gain", "tau", "fixed")


def write_settings(path: PathLike, result: Result) -> None:
    """Write each inverter's damping, gain and τ, and all else that its table said of it."""
    network = result.network
    if (unmet := np.flatnonzero(np.isnan(result.damping))).size:
        buses = listed(map(network.inverter_name, unmet.tolist()), unmet.size)
        raise InputError(f"{path}: not written, since no damping meets the demand at bus {buses}.")
    # The table's swing is the demand, and stays. `result.swing` is the guarantee.
    table = network.inverters or Inverters.at(network.inverter_names)
    write_inverters(path, network, replace(table, damping=result.damping, tau=result.tau))


def write_inverters(path: PathLike, network: Network, table: Inverters) -> None:
    """Write a table with a row for each of the network's inverters, each in its own terms."""
    require_writable(path, network.origin.feeder.files if network.origin else ())
    table = _rows(network, table.as_typed())
    if network.origin and (followers := network.origin.feeder.followers):
        table = stacked(table, followers.table.as_typed())
    write_rows(path, table, network.frequency)


def write_rows(path: PathLike, table: Inverters, frequency: float) -> None:
    """Write a table as it stands. A droop that was given in hertz is on this `frequency`."""
    damping = _rounded(table.damping, table)
    found = columns(replace(table, damping=damping))
    if "damping" in found:
        found["gain"] = [round_down(1 / value, DIGITS) for value in damping.tolist()]
    if table.in_hertz.any():
        per_cent = found["frequency_droop_pct"]
        hertz = [float(f"{x * frequency / 100:.12g}") for x in per_cent.tolist()]
        both = {
            "frequency_droop_pct": np.where(table.in_hertz, np.nan, per_cent),
            "frequency_droop_hz": np.where(table.in_hertz, hertz, np.nan),
        }
        del found["frequency_droop_pct"]
        found |= {name: values for name, values in both.items() if not np.isnan(values).all()}
    write_table(path, {header: found[header] for header in _FIRST if header in found} | found)


def write_starter(path: PathLike, table: Inverters) -> None:
    """Write a table that is still to be edited. What a source needs has a column, even if empty."""
    first = {"name": table.name, "bus": table.bus, "kind": table.kind, "element": table.element}
    needed = "rating_kva", "frequency_droop_pct", "voltage_droop_pct", "r_pu", "x_pu"
    write_table(
        path, first | dict.fromkeys(needed, np.full(len(table.bus), np.nan)) | columns(table)
    )


def _rows(network: Network, table: Inverters) -> Inverters:
    """An inverter such as "b + c", which no one bus stands for, is an equal part at each."""
    typed: dict[int | None, list[str]] = {}
    if network.origin and network.origin.table:
        for name in dict.fromkeys(network.origin.table.bus):
            typed.setdefault(network.aliases.get(name), []).append(name)
    sums = {PARALLEL.join(names): names for names in typed.values()}
    parts = [sums.get(name, [name]) for name in table.bus]
    count = np.array(list(map(len, parts)))
    shared: dict[str, Any] = {name: getattr(table, name) / count for name in _ADDITIVE}
    rows = replace(table, **shared).take(np.repeat(np.arange(len(count)), count))
    return replace(rows, bus=tuple(chain(*parts)))


def _rounded(damping: Floats, table: Inverters) -> Floats:
    """Rounded up, but never off a fixed value or a bound."""
    up = np.array([round_up(value, DIGITS) for value in damping.tolist()])
    exact = table.fixed | (damping == table.min_damping) | (up > table.max_damping)
    return np.where(exact, damping, up)
