"""Settings that a data sheet gives in other terms, such as mH or rad/s per W, in per unit."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import LARGEST, Floats
from droopcert.core.nameplate import GENSET
from droopcert.core.units import KW, PER_UNIT
from droopcert.io.tables.cells import as_shown
from droopcert.io.tables.columns import Column, Exact, key
from droopcert.io.tables.table import Table

ROUNDING = 0.02
"""How far a value and the same in other terms may differ, since a data sheet rounds both."""

_TURN = 2 * math.pi
_OHMS = {"ohm": 1.0, "mohm": 1e-3}
_HENRIES = {"mH": 1.0, "H": 1e3, "µH": 1e-3, "uH": 1e-3}
_FARADS = {"uF": 1.0, "µF": 1.0, "mF": 1e3}
_HERTZ = {"Hz": 1.0, "rad/s": 1 / _TURN}
_SLOPES = {
    f"{speed}{per}{power}": hertz / watts
    for speed, hertz in (_HERTZ | {"mHz": 1e-3}).items()
    for power, watts in {"kW": 1.0, "W": 1e-3, "MW": 1e3}.items()
    for per in ("/", "·")[: 1 + (speed == "rad/s")]
}
_RATED = ("rated", "nominal", "AC", "rated AC", "nominal AC", "output", "grid")
_VOLTAGE = Exact(
    "rated_voltage_v",
    units={"V": 1.0, "kV": 1e3, "V AC": 1.0, "V rms": 1.0, "V L-L": 1.0, "kV L-L": 1e3},
    aliases=("voltage", "", "Vn", "Un", "V nom", "V rated", *(f"{x} voltage" for x in _RATED)),
)
NAMEPLATE = (
    _VOLTAGE,
    Exact(
        "rated_frequency_hz", units={"Hz": 1.0}, aliases=("frequency", "nominal frequency", "fn")
    ),
    Exact("phases", aliases=("number of phases", "no of phases")),
    Exact("z_pu", units=PER_UNIT, aliases=("impedance", "coupling impedance")),
)
"""The first three are tested against the feeder. An impedance is divided between R and X."""
XL = Exact("XL", units=PER_UNIT)
"""REGFM_A1's coupling reactance, and a machine's leakage reactance."""


class _Base(NamedTuple):
    kva: Floats
    ohms: Floats
    hertz: float


class Term(NamedTuple):
    """A column that gives a declared one in other terms."""

    column: Column
    target: Column
    convert: Callable[[Floats, _Base], Floats]
    needs: tuple[str, ...] = ("rating_kva", _VOLTAGE.name)


def other_terms(declared: Iterable[Column]) -> Iterator[Term]:
    """Every reactance, resistance, susceptance and filter that is declared has its other terms."""
    names: tuple[str, ...]
    for target in declared:
        stem, stems = target.stems[0], (*target.stems, *getattr(target, "symbols", ()))
        part, _, letter = stem.rpartition("_")
        if target.name.endswith("_pu") and letter in ("x", "r"):
            ohms = Exact(f"{stem}_ohm", units=_OHMS, aliases=stems)
            yield Term(ohms, target, lambda z, base: z / base.ohms)
        if target.name.endswith("_pu") and letter == "x":
            names = (
                f"{part} inductance",
                f"{part or 'coupling'} inductance",
                f"L{part[:1] or 'c'}",
            )
            henries = Exact(f"{stem[:-1]}l_mh", units=_HENRIES, aliases=names)
            yield Term(henries, target, lambda mh, base: _TURN * base.hertz * mh / 1e3 / base.ohms)
        if target.name.endswith("_pu") and letter == "b":
            names = (f"{part} capacitance", f"C{part[:1]}")
            farads = Exact(f"{stem[:-1]}c_uf", units=_FARADS, aliases=names)
            yield Term(farads, target, lambda uf, base: _TURN * base.hertz * uf / 1e6 * base.ohms)
        if target.name.endswith("filter_ms"):
            names = tuple(f"{x} {y}" for x in target.stems for y in ("cutoff", "cutoff frequency"))
            cutoff = Exact(f"{stem}_hz", units=_HERTZ, aliases=(*target.stems, *names))
            yield Term(cutoff, target, lambda hertz, _: 1000 / (_TURN * hertz), ())
        if target.name == "max_kw":
            rated = Exact("rated_power_kw", units=KW, aliases=("rated active power",))
            yield Term(rated, target, lambda kw, _: kw, ("rating_kva",))
        if target.name == "frequency_droop_hz":
            slope = Exact("frequency_slope_Hz/kW", units=_SLOPES, aliases=(*stems, "mp", "droop"))
            yield Term(slope, target, lambda hz, base: hz * base.kva, ("rating_kva",))


def in_declared_terms(table: Table, columns: Sequence[Column], frequency: float) -> Table:
    """The table with each declared column filled in from any that gives it in other terms."""
    for term in (term for term in other_terms(columns) if term.column.name in table):
        name = term.column.name
        given = _sizes(table, name, zero=term.needs != ())
        for needed in term.needs:
            good = (_sizes(table, needed) > 0) | np.isnan(given)
            table.require(needed, good, f"given, to put {table.header(name)} in per unit")
        kva, volts = (table.numbers(x, optional=True) for x in ("rating_kva", _VOLTAGE.name))
        with np.errstate(divide="ignore", invalid="ignore"):
            values = term.convert(given, _Base(kva, volts**2 / (1000 * kva), frequency))
        table = _filled(table, term.target, values, name)
    named = {column.name: column for column in columns}
    if XL.name in table:
        machine = np.array([key(text) == GENSET for text in table.text("kind", optional=True)])
        for target, rows in ("x_pu", ~machine), ("leakage_pu", machine):
            given = np.where(rows, _sizes(table, XL.name, zero=True), np.nan)
            table = _filled(table, named[target], given, XL.name)
    return _divided(table, named) if "z_pu" in table else table


def _sizes(table: Table, column: str, *, zero: bool = False) -> Floats:
    values = table.numbers(column, optional=True)
    small = (values < 0) if zero else (values < 1 / LARGEST)
    table.require(column, ~small, "zero or more" if zero else "above zero")
    return values


def _divided(table: Table, columns: dict[str, Column]) -> Table:
    """R and X, from the impedance and one of X/R, R and X. With none of them it is all X."""
    z, ratio = _sizes(table, "z_pu"), _sizes(table, "x_over_r")
    r, x = (table.numbers(name, optional=True) for name in ("r_pu", "x_pu"))
    table.require("z_pu", ~(np.fmax(r, x) > z), "at least its resistance and its reactance")
    from_x = np.isnan(r) & np.isnan(ratio) & ~np.isnan(x)
    resistance = np.where(np.isnan(ratio), np.nan_to_num(r), z / np.hypot(1, ratio))
    reactance = np.where(from_x, np.nan, np.sqrt(z**2 - resistance**2))
    table = _filled(table, columns["x_pu"], reactance, "z_pu")
    return _filled(table, columns["r_pu"], np.where(from_x, np.sqrt(z**2 - x**2), np.nan), "z_pu")


def _filled(table: Table, target: Column, implied: Floats, other: str) -> Table:
    """The table with the values `implied` by an `other` column where the `target` has none."""
    if np.isnan(implied).all():
        return table
    given = table.numbers(target.name, optional=True)
    if (clash := np.abs(implied - given) > ROUNDING * np.abs(given)).any():
        row = int(clash.argmax())
        raise table.error(
            row,
            target.name,
            f"this is {given[row]:g}, but the row's {table.header(other)} makes it "
            f"{implied[row]:.4g}. Clear the one that is out of date.",
        )
    values = np.where(np.isnan(given), implied, given).tolist()
    header = table.header(target.name if target.name in table else other)
    return table.with_cells(target, map(as_shown, values), header)
