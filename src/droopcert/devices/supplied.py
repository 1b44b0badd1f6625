"""Every value of a device that neither the inverter table nor the feeder's file gave."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from droopcert.core.errors import counted
from droopcert.core.feeder import Note
from droopcert.core.inverter_columns import columns
from droopcert.core.inverters import PARAMETERS, Inverters
from droopcert.core.parameters import Allowed, Parameter
from droopcert.devices.kinds import units


def supplied(table: Inverters, frequency: float) -> Iterator[Note]:
    """A note for each kind. Its text has each value or their range, and its names have each row's.

    A setting that a device leaves as NaN is not in use, and is not listed.
    """
    given, labels = columns(table), table.labels
    for rows, device in units(table, frequency):
        by_row: dict[int, dict[Parameter, Any]] = {}
        for k, row in enumerate(rows.tolist()):
            own = {
                PARAMETERS[name]: getattr(table, name)[row] for name in table.supplied[row].split()
            }
            for declared, values in device.settings().items():
                stated = (given[each.column][row] for each in declared if each.column in given)
                if all(map(_is_blank, stated)) and not _is_blank(values[k, 0]):
                    own[declared[0]] = values[k, 0]
            if own:
                by_row[row] = own
        if by_row:
            every = dict.fromkeys(declared for own in by_row.values() for declared in own)
            said = (_shown(p, [own[p] for own in by_row.values() if p in own]) for p in every)
            yield Note(
                "assumed",
                f"Not given for {counted(len(by_row), f'{device.kind} row')}, and taken as: "
                f"{', '.join(said)}.",
                tuple(
                    f"{labels[row]} has {', '.join(_shown(p, [own[p]]) for p in own)}"
                    for row, own in by_row.items()
                ),
            )


def _is_blank(value: Any) -> bool:
    return not value if isinstance(value, str) else bool(np.isnan(value))


def _shown(declared: Parameter, values: list[Any]) -> str:
    """The column, and its values in its own unit."""
    if declared.allowed is Allowed.FLAG:
        values = ["yes" if value else "no" for value in values]
    if isinstance(values[0], str):
        return f"{declared.column} {' or '.join(dict.fromkeys(values))}"
    ends = (f"{declared.per_unit * end(values) + 0:.4g}" for end in (min, max))
    return f"{declared.column} {' to '.join(dict.fromkeys(ends))}"
