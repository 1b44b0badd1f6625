"""The manual's tables that follow from the package's declarations.

A page asks for one with a line such as `<!-- table: columns -->`.
"""

import math
import re

from droopcert.core.inverters import COLUMNS
from droopcert.devices.kinds import kinds
from droopcert.io import inventory

_NAMED_FOR_UNIT = ("pct", "hz", "ms", "_s", "kw", "kvar", "kva", "kwh", "pu")


def _table(title, header, rows):
    lines = (f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))
    return "\n".join([f"### {title}", "", *lines, "", ""])


def _column(declared):
    unit = next(iter(declared.units), "")
    absent = declared.if_absent
    if not absent and not math.isnan(declared.default):
        absent = f"{declared.default * declared.per_unit:g}"
    stated = f" ({unit})" if declared.column.endswith(_NAMED_FOR_UNIT) else ""
    names = [f"{alias}{stated}".strip() for alias in declared.aliases[:1] if alias]
    spellings = ", ".join(f"`{name}`" for name in (*names, *declared.symbols))
    return f"`{declared.column}`", unit, declared.meaning, absent, spellings, declared.combined


def columns():
    """Every column of the inverter table, under the first kind of device that declares it."""
    groups = {"General columns": [each for group in COLUMNS.values() for each in group]}
    for kind in sorted(kinds().values(), key=lambda kind: (kind.kind != "grid-forming", kind.kind)):
        groups[f"Further columns of the kind `{kind.kind}`"] = kind.parameters()
    header = "Column", "Unit", "Meaning", "If absent", "Also spelt", "Merged rows"
    text, seen = "", set()
    for title, declared in groups.items():
        if new := [each for each in dict.fromkeys(declared) if each not in seen]:
            text += _table(title, header, map(_column, new))
            seen.update(new)
    return text


def _entry(entry):
    names = (" ".join(each.split()) for each in (entry.classes, entry.properties))
    treatment = entry.treatment.value + f": {entry.effect}" * bool(entry.effect)
    return *(f"`{each}`" if each else "" for each in names), treatment, entry.reason


def elements():
    """Every class and property of each format, with its treatment."""
    header = "Classes", "Properties", "Treatment", "Reason"
    formats = inventory.FORMATS.items()
    return "".join(_table(form, header, map(_entry, entries)) for form, entries in formats)


def filled(page):
    tables = {"columns": columns, "elements": elements}
    return re.sub(r"^<!-- table: (\w+) -->$", lambda asked: tables[asked[1]](), page, flags=re.M)


if __name__ == "__main__":
    print(columns(), elements(), sep="")
