"""What becomes of each column of a table.

A column is *modelled* if its table's reader declares it, as each `Parameter` of a device is
declared. This file lists the others: those that are *harmless to leave out*, and those that are
*able to overturn the verdict*. Any column that is in neither place is a warning beside the verdict.
"""

import re
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

from droopcert.core.errors import InputError, shown
from droopcert.core.feeder import Note
from droopcert.core.treatment import Treatment
from droopcert.io.tables.blocks import END, Field
from droopcert.io.tables.cells import FLAGS
from droopcert.io.tables.columns import Column, Headers, is_remarks, key, without_unit, words


class Entry(NamedTuple):
    treatment: Treatment
    names: frozenset[str]
    """If it is harmless, whole headers without their units. If not, any word of a header."""
    reason: str
    refused: bool = False
    """It would change what a row means. The others only keep the full model from certifying."""


def _harmless(headers: str, reason: str) -> Entry:
    return Entry(Treatment.HARMLESS, frozenset(map(key, headers.split(","))), reason)


def _overturns(header_words: str, reason: str, *, refused: bool = False) -> Entry:
    return Entry(Treatment.OVERTURNS, frozenset(header_words.split()), reason, refused)


WHICH_DROOP = (
    "If it is the fall in frequency at rated power, give that as frequency_droop_pct or "
    "frequency_droop_hz. If it is the fall in voltage at rated kvar, give voltage_droop_pct"
)
# fmt: off
_OF_ANY_TABLE = (
    _harmless("id, no, index, label, tag, asset id, asset tag, reference, data source, "
              "manufacturer, make, brand, vendor, supplier, model, model name, model number, "
              "product, part number, serial, serial no, serial number, firmware, owner, operator, "
              "site, site name, location, address, area, zone, feeder, latitude, longitude, "
              "year, install date, price", "it describes or identifies the row"),
)
TREATMENTS = {
    "lines": (
        _harmless("type, line code, line type, conductor, cable", "the row has the impedance"),
        _overturns("tap shift parallel", "each row is one plain line. Remove it", refused=True),
        _overturns("angle theta θ delta δ deg rad", "set angles belong to buses. Give them in a "
                   "bus table", refused=True),
        _overturns("base basemva mvabase sbase zbase", "a table has one base. Remove it, and give "
                   "the option base_mva (--base-mva) for values in per unit", refused=True),
        _overturns("length len km mi miles kft ft feet", "impedances are those of the whole line. "
                   "Multiply any that are per length, and remove it", refused=True),
        _overturns("unit units", "units stand in the headers, as in r_ohm. Remove it",
                   refused=True),
    ),
    "inverters": (
        _harmless("kppmax, kipmax, kpqmax, kiqmax", "a certificate proves that no limiter acts"),
        _harmless("QVFlag", "the dispatch gives the set points"),
        _harmless("efficiency, max efficiency, peak efficiency, round trip efficiency, chemistry, "
                  "DC voltage, min DC voltage, max DC voltage, DC voltage range, THD, "
                  "switching frequency, weight, dimensions, height, width, depth, enclosure, "
                  "IP rating, cooling, noise, warranty", "it has no part in the AC dynamics"),
        _harmless("X''q, X2, X0, Ta, speed, poles, fuel, engine, alternator, insulation class",
                  "a genset has X″d in every axis and sequence, and r_pu in place of Ta"),
        _overturns("phase phases conductor conductors", "conductors stand in the bus, as in 88.1. "
                   "Remove it", refused=True),
        _overturns("service enabled disabled status online offline forming following gfm gfl",
                   "it may say that a row forms no grid. Call it in_service or grid_forming, with "
                   "yes or no, or remove it", refused=True),
        _overturns("count quantity qty units parallel", "it may count the units in a row. If so, "
                   "call it quantity. Otherwise remove it", refused=True),
        _overturns("t tf", "it could mean several settings. Call it filter_ms if it filters the "
                   "measured power, or time_constant if it is T = τ/d of angle droop, or remove "
                   "it", refused=True),
        _overturns("inertia", "it could mean several settings. If it is H in seconds, call it "
                   "inertia_s", refused=True),
        _overturns("droop mp kp", f"it could mean several settings. {WHICH_DROOP}. Otherwise "
                   "remove it", refused=True),
        _overturns("base basemva mvabase sbase", "settings are in MW, or on the rating. Remove it",
                   refused=True),
        _overturns("transformer xfmr cable", "the model has no impedance that the feeder and x_pu "
                   "do not give. Add it to one of them"),
        _overturns("delay latency deadband dead ramp slew pll secondary",
                   "the model's controls have no such block. Confirm that it does not act"),
        _overturns("trip rocof undervoltage overvoltage underfrequency overfrequency",
                   "protection is not modelled. Set --frequency-band and --voltage-band by it"),
        _overturns("derating derated derate reserve curtailment limit",
                   "it may limit the inverter. Give that as max_kw, max_kvar or current_limit_pu"),
        _overturns("connection conn grounding grounded earthing neutral",
                   "it may leave the island with no ground. Give it as wires, 3 or 4"),
    ),
}
"""By the kind of table. The first entry that fits a header holds."""
# fmt: on

_NO_SOURCE = (
    "off line|out of service|not in service|disabled|disconnected|decommissioned|retired|inactive|"
    "not (?:yet )?commissioned|switched off|unavailable|grid following|no[nt] grid forming|gfl"
).replace(" ", "[ _-]?")
"""The words in a cell that say that its row forms no grid."""
_OF_NUMBERS = ("profiles", "setpoints")
"""The tables in which any column of words is one of remarks."""
_NOTHING = ("", "none", "npera")


def entry_of(kind: str, header: str) -> Entry | None:
    """The entry for a column that its reader does not declare, or None if it is unknown."""
    whole = {key(header), key(without_unit(header)), key(header.rpartition("_")[0])}
    for entry in (*_OF_ANY_TABLE, *TREATMENTS.get(kind, ())):
        if entry.treatment is Treatment.HARMLESS:
            if entry.names & whole:
                return entry
        elif entry.names.intersection(words(header)) and not is_remarks(header):
            return entry
    return None


def require_usable(name: str, kind: str, unread: Sequence[Field], absent: Sequence[Column]) -> None:
    """Refuse, all at once, the columns that would change what a row means or look misspelt."""
    causes = {field: _refusal(kind, field, absent) for field in unread}
    if refusals := [f"{name}, column {f.header}: {cause}." for f, cause in causes.items() if cause]:
        others = [shown(f.header) for f in unread if not causes[f] and _is_unknown(kind, f)]
        refusals += [f"Not known either: {', '.join(others)}."] * bool(others)
        raise InputError("\n".join(refusals))


def _refusal(kind: str, field: Field, absent: Sequence[Column]) -> str:
    header, entry = field.header, entry_of(kind, field.header)
    whole_cell = f"{END}({_NO_SOURCE}|pq)[.!]?{END}"
    if kind == "inverters" and (said := re.search(whole_cell, f"{END}{field.joined}{END}", re.I)):
        return (
            f"{shown(said[1])} says that a row forms no grid. Remove that row, or say it under "
            "in_service or grid_forming"
        )
    if is_remarks(header) or (entry and entry.treatment is Treatment.HARMLESS):
        return ""
    if alike := [column for column in absent if column.resembles(header)]:
        stem = key(without_unit(header))
        candidates = alike if entry else (*alike, *absent)
        named = (one for one in candidates if stem in map(key, (one.name, *one.stems)))
        nearest = max(alike, key=lambda one: SequenceMatcher(None, key(one.name), stem).ratio())
        meant = next(named, nearest)
        return f"{shown(header)} is not known, by its name or its unit. {meant.advice(header)}"
    return f"this column is not read, since {entry.reason}" if entry and entry.refused else ""


def _is_unknown(kind: str, field: Field) -> bool:
    """A column of remarks is harmless, unless it holds numbers."""
    if is_remarks(field.header) or kind in _OF_NUMBERS:
        return field.has_numbers
    return bool(field.distinct) and not entry_of(kind, field.header)


def unread_notes(
    name: str, kind: str, unread: Sequence[Field], headers: Headers | None = None
) -> Iterator[Note]:
    """What to say of the columns that were neither read nor refused."""
    if unread:
        names = tuple(field.header for field in unread)
        yield Note("left out", f"Columns of {name} that were not read.", names)
    unknown = []
    for field in unread:
        if reason := kind == "inverters" and headers and _objection(field, headers):
            text = f"In {name}, {shown(field.header)} is not read, and {reason}"
            yield Note("warning", f"{text}, and remove the column.", overturns=True)
        elif _is_unknown(kind, field):
            unknown.append(shown(field.header))
    if unknown:
        text = f"In {name}, these columns are not known and were not read: {', '.join(unknown)}."
        yield Note("warning", text)


def _objection(field: Field, headers: Headers) -> str:
    """Why an unread column of an inverter table could overturn the verdict, and the remedy."""
    if said := re.search(rf"\b(?:{_NO_SOURCE})\b", field.joined.lower()):
        return f"it says {said[0]!r} of a row. Say that under in_service or grid_forming"
    entry = entry_of("inverters", field.header)
    if entry and entry.treatment is Treatment.OVERTURNS:
        return entry.reason if any(key(text) not in _NOTHING for text in field.distinct) else ""
    if not entry and field.has_numbers and headers.is_name(field.header):
        return "it names a setting with no unit that is known. Give it in one that the manual lists"
    if not entry and _may_switch_off(field):
        return "its yes or no may say that a row is off. If so, say that under in_service"
    return ""


def _may_switch_off(field: Field) -> bool:
    """Is it a column of yes or no, which tells some rows from others or says "no" in a word?"""
    if not all(text.casefold() in FLAGS for text in field.distinct):
        return False
    said = {FLAGS.get(text.casefold()) for text in field.joined.split(END)}
    return len(said) > 1 or (False in said and not field.has_numbers)
