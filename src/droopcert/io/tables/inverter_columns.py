"""The headers of an inverter table, and what to say of one that is not known."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain

from droopcert.core.inverters import COLUMNS
from droopcert.core.parameters import Allowed, Parameter
from droopcert.devices.kinds import own_parameters
from droopcert.io.tables.columns import SECONDS, Column, key, without_unit, words
from droopcert.io.tables.table import Source, Table, read_table

LIMITERS = ("Emax", "Emin", "Pmax", "Pmin", "Qmax", "Qmin", "kppmax", "kipmax", "kpqmax", "kiqmax")
"""The parameters of REGFM_A1's limiters, which no model here has."""

_DROOPS = (
    "damping", "gain", "tau", "min_damping", "max_damping",
    "frequency_droop_pct", "frequency_droop_hz", "voltage_droop_pct",
)  # fmt: skip
_ON_THE_RATING = ("damping_per_mva", "tau_per_mva")
_REGFM = ("QVFlag", "kpv", *LIMITERS[6:])
_EVERYDAY = (
    "name",
    "kind",
    "p_kw",
    "q_kvar",
    "voltage_pu",
    "VFlag",
    "TVf",
    "element",
    "max_kw",
    "min_kw",
    "max_kvar",
    "min_kvar",
    "energy_kwh",
    *LIMITERS,
    *_REGFM,
    *_ON_THE_RATING,
)
"""Columns so short, or in words so common, that a header like theirs is no sign of a slip."""
_WHICH_DROOP = (
    "If it is the fall in frequency at rated power, give that as frequency_droop_pct or "
    "frequency_droop_hz. If it is the fall in voltage at rated kvar, give voltage_droop_pct"
)
_REFUSED = {
    "phase phases conductor conductors": "conductors stand in the bus, as in 88.1. Remove it",
    "service enabled status count quantity": "each row is one inverter in service. Remove it",
    "t tf": "it could mean several settings. Call it filter_ms if it filters the measured power, "
    "or time_constant if it is T = τ/d of angle droop, or remove it",
    "inertia": "it could mean several settings. If it is H in seconds, call it inertia_s",
    "droop mp kp": f"it could mean several settings. {_WHICH_DROOP}. Otherwise remove it",
    "base basemva mvabase sbase": "settings are in MW, or on the rating. Remove it",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class _SettingColumn(Column):
    symbols: Mapping[str, str] = field(default_factory=dict)

    def spellings(self) -> dict[str, float]:
        found = super().spellings()
        for symbol, implied in self.symbols.items():
            found[key(symbol)] = self.units[implied]
            found |= {key(f"{symbol} {unit}"): size for unit, size in self.units.items()}
        return found

    def resembles(self, header: str) -> bool:
        if self.name in _EVERYDAY or "kv" in words(header):
            return False
        if self.name in ("min_damping", "max_damping") and "d" not in key(without_unit(header)):
            return False  # "P max" is one letter from "d max".
        return super().resembles(header) and not _is_relative_droop(self, header)


def _is_relative_droop(column: Column, header: str) -> bool:
    """Is this some droop in hertz or per unit? The nearest name may be another controller's."""
    relative = {"hz", "mhz", "percent", "pu"} & set(words(header)) or "radpers" in key(header)
    return bool(relative) and column.name in _DROOPS and Column.resembles(column, header)


def _column(declared: Parameter) -> Column:
    return _SettingColumn(
        declared.column,
        text=declared.allowed in (Allowed.TEXT, Allowed.FLAG),
        aliases=declared.aliases,
        units=declared.units,
        symbols=declared.symbols,
    )


_COLUMNS = (
    Column("bus", required=True, text=True, aliases=("bus name", "bus id")),
    *map(_column, chain(*COLUMNS.values())),
    # REGFM_A1 has these beside the parameters that are declared.
    _SettingColumn("VFlag", text=True),
    _SettingColumn("TVf", units=SECONDS),
    *map(_SettingColumn, _REGFM),
    # Only the table of a result has these.
    Column("ramp_per_s_deg"),
    Column("set_by", text=True),
    *map(_SettingColumn, _ON_THE_RATING),
)


def inverter_table(source: Source) -> Table:
    """The cells of an inverter table. A column that could change what a row means is refused."""
    table = read_table(source, (*_COLUMNS, *map(_column, own_parameters())), "inverters")
    for header in table.unread:
        if any(_is_relative_droop(column, header) for column in _COLUMNS):
            cause = f"this column is not known, by its name or its unit. {_WHICH_DROOP}."
            raise table.error(None, header, f"{cause} Angle droop's gain is in rad/MW.")
    table.require_without(_REFUSED)
    for column in _ON_THE_RATING:
        if column in table and (setting := column.removesuffix("_per_mva")) not in table:
            raise table.error(None, column, f"this only shows a setting. Give {setting} itself.")
    return table
