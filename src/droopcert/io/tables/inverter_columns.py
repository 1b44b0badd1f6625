"""The headers of an inverter table: the declared parameters, and what else a data sheet has."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain

from droopcert.core.inverters import COLUMNS
from droopcert.core.parameters import Allowed, Parameter
from droopcert.core.units import PER_UNIT, PURE_NUMBER, SECONDS
from droopcert.devices.kinds import own_parameters
from droopcert.io.tables.columns import Column, key, without_unit, words
from droopcert.io.tables.inverter_rows import ROW_COLUMNS
from droopcert.io.tables.inverter_terms import NAMEPLATE, XL, other_terms
from droopcert.io.tables.table import Source, Table, read_table
from droopcert.io.tables.treatments import WHICH_DROOP

_ANGLE_DROOP = ("damping", "gain", "tau", "min_damping", "max_damping")
_ON_THE_RATING = ("damping_per_mva", "tau_per_mva")
_EVERYDAY = ("name", "kind", "element", "voltage_pu", "energy_kwh", "kpv", *_ON_THE_RATING)
"""Columns in words so common that a header like theirs is no sign of a slip, unless it is within
a letter. So too for a power. A header like a short symbol, such as Pmax, is no sign at all."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _SettingColumn(Column):
    symbols: Mapping[str, str] = field(default_factory=dict)

    def spellings(self) -> dict[str, float]:
        found = super().spellings()
        for symbol, implied in self.symbols.items():
            found[key(symbol)] = self.units.get(implied, 1.0)
            found |= {key(f"{symbol} {unit}"): size for unit, size in self.units.items()}
        return found

    def resembles(self, header: str) -> bool:
        if self.name in _EVERYDAY or (
            self.name.endswith(("_kw", "_kvar")) and self.name != "swing_kw"
        ):
            return self._is_mistyped(header)
        if not self.name.islower() or "kv" in words(header):
            return False
        if self.name in ("min_damping", "max_damping") and "d" not in key(without_unit(header)):
            return False  # "P max" is one letter from "d max".
        return super().resembles(header)

    def _is_mistyped(self, header: str) -> bool:
        """Is it this column's name with a letter lost or added, or with its letters reordered?"""
        short, long = sorted((key(header), key(self.name)), key=len)
        slips = (long[:k] + long[k + 1 :] for k in range(len(long)))
        return len(key(self.name)) > 4 and (sorted(short) == sorted(long) or short in slips)

    def advice(self, header: str) -> str:
        """A droop in hertz or per unit is never sent to angle droop, another controller."""
        relative = {"hz", "mhz", "percent", "pu"} & set(words(header)) or "radpers" in key(header)
        if relative and self.name in (*_ANGLE_DROOP, "frequency_droop_pct", "frequency_droop_hz"):
            return f"{WHICH_DROOP}. Angle droop's gain is in rad/MW"
        return super().advice(header)


def _column(declared: Parameter) -> Column:
    text = declared.allowed in (Allowed.TEXT, Allowed.FLAG)
    return _SettingColumn(
        declared.column,
        text=text,
        aliases=declared.aliases,
        units=declared.units or ({} if text else PURE_NUMBER),
        symbols=declared.symbols,
    )


BUS = Column("bus", required=True, text=True, aliases=("bus name", "bus id"))
_OTHERS = (
    # These qualify REGFM_A1's voltage loop.
    _SettingColumn("VFlag", text=True),
    _SettingColumn("TVf", units=SECONDS),
    _SettingColumn("kpv", units=PER_UNIT),
    # Only the table of a result has these.
    Column("ramp_per_s_deg"),
    Column("set_by", text=True),
    *map(_SettingColumn, _ON_THE_RATING),
)


def declared_columns() -> list[Column]:
    """A column for each parameter of the table, and of every kind of device."""
    return list(map(_column, chain(*COLUMNS.values(), own_parameters())))


def inverter_columns() -> list[Column]:
    """Every column that is modelled."""
    declared = declared_columns()
    terms = [term.column for term in other_terms(declared)]
    return [BUS, *terms, *NAMEPLATE, *ROW_COLUMNS, *_OTHERS, *declared, XL]


def inverter_table(source: Source) -> Table:
    """The cells of an inverter table, however it is laid out."""
    table = read_table(source, inverter_columns(), "inverters", data_sheet=True)
    for column in _ON_THE_RATING:
        if column in table and (setting := column.removesuffix("_per_mva")) not in table:
            raise table.error(None, column, f"this only shows a setting. Give {setting} itself.")
    return table
