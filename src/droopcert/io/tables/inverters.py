"""Inverter tables: angle droop in the paper's terms, or frequency droop as on a data sheet."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Texts
from droopcert.core.errors import InputError, counted
from droopcert.core.feeder import Feeder, Note
from droopcert.core.inverters import (
    GRID_FORMING,
    PARAMETERS,
    SOURCE,
    TERMINAL,
    Inverters,
    stacked,
)
from droopcert.core.nameplate import GENSET, POWERS
from droopcert.core.names import folded, picked
from droopcert.core.parameters import Allowed
from droopcert.devices.kinds import following_kinds
from droopcert.io.tables.inverter_columns import declared_columns, inverter_table
from droopcert.io.tables.inverter_kinds import (
    DECLARED,
    following_rows,
    kinds_of,
    own_columns,
    typed,
)
from droopcert.io.tables.inverter_limits import limit_notes, require_limits
from droopcert.io.tables.inverter_rows import SECOND, units
from droopcert.io.tables.inverter_sites import idle_notes, nameplate_notes
from droopcert.io.tables.inverter_slips import require_one_convention, unusual_values
from droopcert.io.tables.inverter_terms import in_declared_terms
from droopcert.io.tables.table import Source, Table

AGREEMENT = 1e-4
"""How far two columns that give the same thing may differ. A spreadsheet may save five digits."""
USUAL_FREQUENCY = 60.0

_NEGLIGIBLE_KPV = 0.01


def read_inverters(
    source: Source, frequency: float = USUAL_FREQUENCY
) -> tuple[Inverters, tuple[Note, ...]]:
    """The inverters, and notes on the table. A droop in hertz is taken on this `frequency`."""
    return _inverters(inverter_table(source), frequency)


def inverters_on(
    feeder: Feeder, sheet: Table, *, unrated: bool = False
) -> tuple[Inverters, tuple[Note, ...]]:
    """The inverters of an `inverter_table`, with notes on it and on how it fits the feeder.

    With `unrated`, a source that is not fixed and has no rating is supplied with an ample one.
    """
    ample = float(np.abs(feeder.loads.power).sum()) or 1.0
    inverters, notes = _inverters(sheet, feeder.frequency, ample if unrated else np.nan)
    require_one_row_each(inverters, feeder.bus_names)
    return inverters, (*notes, *idle_notes(sheet, feeder), *nameplate_notes(sheet, feeder))


def _inverters(
    sheet: Table, frequency: float, ample: float = np.nan
) -> tuple[Inverters, tuple[Note, ...]]:
    """The sources, and after them any rows that form no grid."""
    table = in_declared_terms(units(sheet), declared_columns(), frequency)
    kind = kinds_of(table)
    if not (follows := np.isin(kind, list(following_kinds()))).any():
        return _sources(table, kind, frequency, ample)
    sources, notes = _sources(
        table.take(np.flatnonzero(~follows)), kind[~follows], frequency, ample
    )
    others = following_rows(table := table.take(np.flatnonzero(follows)), kind[follows])
    require_limits(table, others)
    return stacked(sources, others), (*notes, *unusual_values(table, declared_columns()))


def _sources(
    table: Table, kind: Texts, frequency: float, ample: float
) -> tuple[Inverters, tuple[Note, ...]]:
    names, fixed = table.text("name", optional=True), table.flags("fixed", default=False)
    given: dict[str, Any] = {
        name: _numbers(table, declared.column)
        for name, declared in PARAMETERS.items()
        if declared.allowed is not Allowed.TEXT
    }
    given["frequency_droop"] = _frequency_droop(table, frequency)
    droops = ~np.isnan(given["frequency_droop"])
    if (unrated := np.isnan(given["rating"]) & droops & ~fixed & (ample > 0)).any():
        ample = np.fmax.reduce([np.abs(given[name]) for name in POWERS], initial=ample)
        given["rating"] = np.where(unrated, ample, given["rating"])
        given["supplied"] = tuple("rating" * row for row in unrated.tolist())
    usual = np.isin(kind, ["", GRID_FORMING])
    table.require("frequency_droop_pct", droops | usual, "given for this kind")
    require_one_convention(table, droops)
    given["damping"], given["tau"] = _angle_droop(table, fixed, droops)
    given["voltage_ki"], given["voltage_filter"] = _voltage_control(table, given["voltage_ki"])
    ordered = ~(given["max_damping"] < given["min_damping"])
    table.require("max_damping", ordered, "at least min_damping")
    inverters = Inverters(
        bus=tuple(table.text("bus")),
        places=tuple(table.place(row, "bus") for row in range(len(table))),
        name=tuple(names),
        element=tuple(table.text("element", optional=True)),
        fixed=fixed,
        in_hertz=droops & np.isnan(_numbers(table, "frequency_droop_pct")),
        impedance=_impedance(table, given["rating"], droops),
        measured_at=_measured_at(table),
        kind=tuple(kind.tolist()),
        own=own_columns(table),
        **given,
    )
    require_limits(table, inverters)
    notes = (
        *table.notes,
        *unusual_values(table, declared_columns()),
        *_notes(table, inverters, frequency),
        *limit_notes(table, inverters),
    )
    if "ramp_per_s_deg" in table and "swing_kw" in table:
        text = (
            f"{table.name} is the table of a result, so its swing_kw is a guarantee and was not "
            "read as a demand. To demand it, remove the column ramp_per_s_deg."
        )
        inverters = replace(inverters, swing=np.full(len(table), np.nan))
        notes += (Note("warning", text),)
    return inverters, notes


def require_one_row_each(inverters: Inverters, bus_names: Sequence[str]) -> None:
    """Refuse a bus that is repeated in another letter case, unless the feeder has both."""
    first: dict[str, str] = {}
    known: set[str] = set()
    for name, place in zip(inverters.bus, inverters.places, strict=True):
        if (earlier := first.setdefault(folded(name), name)) != name:
            known = known or set(bus_names)
            if not all(known & {one, one.partition(".")[0]} for one in (name, earlier)):
                raise InputError(f"{place}: {name!r} repeats {earlier!r}. {SECOND}")


def _numbers(table: Table, column: str) -> Floats:
    """A declared column, in the unit of its field. NaN where it gives nothing."""
    return typed(table, DECLARED[column]) / DECLARED[column].per_unit


def _either(table: Table, column: str, other: str, implied: Floats) -> Floats:
    """A column, with the values `implied` by an `other` where it has none."""
    given, size = _numbers(table, column), DECLARED[column].per_unit
    if (clash := np.flatnonzero(np.abs(implied - given) > AGREEMENT * given)).size:
        row = int(clash[0])
        raise table.error(
            row,
            column,
            f"this is {size * given[row]:g}, but the row's {table.header(other)} makes it "
            f"{size * implied[row]:g}. Clear the one that is out of date.",
        )
    return np.where(np.isnan(given), implied, given)


def _frequency_droop(table: Table, frequency: float) -> Floats:
    in_hertz = _numbers(table, "frequency_droop_hz") / frequency
    table.require("frequency_droop_hz", ~(in_hertz >= 0.5), "the fall in frequency, such as 0.6")
    droop = _either(table, "frequency_droop_pct", "frequency_droop_hz", in_hertz)
    usual = "under 100%. A droop of 1% is 0.01 in pu, as under mp, and 3.77 rad/s at 60 Hz"
    table.require("frequency_droop_pct", ~(droop >= 1), usual)
    return droop


def _angle_droop(table: Table, fixed: Bools, droops: Bools) -> tuple[Floats, Floats]:
    """Damping and τ. A gap in either is a slip, except beside fixed inverters."""
    damping = _either(table, "damping", "gain", 1 / _numbers(table, "gain"))
    known, free = ~np.isnan(damping), ~fixed & fixed.any()
    if droops.any():
        named = "frequency_droop_pct" if "frequency_droop_pct" in table else "frequency_droop_hz"
        table.require(named, droops | known, "given, as in other rows, unless damping is")
    _require_filled(table, "damping", "gain", damping, free | droops)
    table.require("damping", known | droops | ~fixed, "given for a fixed inverter")
    lag = _numbers(table, "time_constant")
    table.require("gain", known | np.isnan(lag), "given beside a time_constant, or else give tau")
    tau = _either(table, "tau", "time_constant", lag * damping)
    _require_filled(table, "tau", "time_constant", tau, (~known & free) | droops)
    return damping, tau


def _require_filled(table: Table, column: str, other: str, values: Floats, excused: Bools) -> None:
    if not (missing := np.isnan(values)).all():
        named = column if column in table else other
        table.require(named, ~missing | excused, "given, as it is in other rows")


def _voltage_control(table: Table, gain: Floats) -> tuple[Floats, Floats]:
    """The integrator's gain and the filter, as REGFM_A1's VFlag, kpv and TVf qualify them."""
    if "VFlag" in table:
        regulates = table.flags("VFlag")
        table.require("voltage_ki", (gain > 0) | ~regulates, "above zero where VFlag is 1")
        gain = np.where(regulates, gain, np.nan)
    proportional = np.abs(table.numbers("kpv", optional=True)) > _NEGLIGIBLE_KPV
    what = f"at most {_NEGLIGIBLE_KPV:g}, since only the integrator of that loop is modelled"
    table.require("kpv", ~(proportional & (gain > 0)), what)
    on_q = _numbers(table, "voltage_filter_ms")
    on_v = np.where(gain > 0, table.numbers("TVf", optional=True), np.nan)
    alike = ~(np.abs(on_v - on_q) > AGREEMENT * on_q) & ~(on_v < 0)
    table.require("TVf", alike, "the same as the filter on reactive power, since one serves both")
    return gain, np.where(np.isnan(on_q), on_v, on_q)


def _impedance(table: Table, rating: Floats, droops: Bools) -> Complexes:
    reactance, ratio = _numbers(table, "x_pu"), _numbers(table, "x_over_r")
    why = "for frequency droop, which is a source behind its reactance (0.15 is usual)"
    table.require("x_pu", (reactance > 0) | ~droops, f"above zero {why}")
    table.require("x_pu", ~np.isnan(reactance) | np.isnan(ratio), "given beside an X/R")
    resistance = _either(table, "r_pu", "x_over_r", reactance / ratio)
    for column, values in (("r_pu", resistance), ("x_pu", reactance)):
        if column in table:
            known = ~np.isnan(values) | (np.isnan(resistance) & np.isnan(reactance))
            table.require(column, known, "given with the other part, even as 0")
    if "x_over_r" in table:
        table.require("x_over_r", ~np.isnan(resistance) | ~(reactance > 0), "given, unless r_pu is")
    impedance: Complexes = np.nan_to_num(resistance) + 1j * np.nan_to_num(reactance)
    rated = ~np.isnan(rating)
    table.require("rating_kva", rated | ~droops, "given, since frequency droop is per cent on it")
    table.require("rating_kva", rated | (impedance == 0), "given, since r_pu and x_pu are on it")
    for column in ("voltage_droop_pct", "current_limit_pu"):
        absent = np.isnan(_numbers(table, column))
        table.require("rating_kva", rated | absent, f"given, since {table.header(column)} is on it")
    return impedance


def _measured_at(table: Table) -> tuple[str, ...]:
    places = tuple(folded(text) for text in table.text("measured_at", optional=True))
    known = [place in ("", TERMINAL, SOURCE) for place in places]
    table.require("measured_at", known, f"{TERMINAL} or {SOURCE}")
    return places


def _notes(table: Table, inverters: Inverters, frequency: float) -> Iterator[Note]:
    droops, labels = inverters.has_frequency_droop, inverters.labels
    forming = droops & np.isin(inverters.kind, ["", GRID_FORMING])
    lag = 1000 * PARAMETERS["filter"].default
    fixed_voltage = np.isnan(inverters.voltage_droop) & np.isnan(inverters.voltage_damping)
    fixed_voltage &= ~(inverters.voltage_ki > 0)
    for rows, lack, taken in (
        (forming & np.isnan(inverters.filter), "filter", f"{lag:g} ms"),
        (forming & fixed_voltage, "Q-V droop", "a fixed source voltage"),
    ):
        if names := picked(labels, rows & droops):
            some = counted(len(names), "inverter")
            yield Note("assumed", f"No {lack} is given for {some}, so {taken} is taken.", names)
    if "frequency_droop_hz" in table:
        yield Note("assumed", f"A droop in hertz is taken on {frequency:g} Hz.")
    if (table.numbers("kpv", optional=True)[inverters.voltage_ki > 0] > 0).any():
        yield Note("assumed", "The voltage loop's small proportional gain, kpv, is taken as 0.")
    unstated = np.isnan(_numbers(table, "r_pu")) & np.isnan(_numbers(table, "x_over_r"))
    if names := picked(labels, unstated & (forming | (np.array(inverters.kind) == GENSET))):
        text = (
            f"{table.name} gives no coupling resistance, so 0 is taken, which leaves fast modes "
            "with less damping than they have. Give X/R or R (pu)."
        )
        yield Note("warning", text, names)
    if "quantity" in table:
        yield Note("read", f"Each value in {table.name} is that of one unit of the row's quantity.")
