"""From any source to a feeder. A format's module loads only when needed."""

from __future__ import annotations

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from droopcert.core.arrays import scalar
from droopcert.core.errors import InputError
from droopcert.core.feeder import Feeder, Note
from droopcert.io.files import hashed, require_file
from droopcert.io.foreign import foreign_format
from droopcert.io.opendss import is_script
from droopcert.io.tables.sheets import TEXT_SUFFIXES, WORKBOOK_SUFFIXES, is_frame

if TYPE_CHECKING:
    from droopcert.io.tables.table import Source

_ACCEPTED = (
    "OpenDSS (.dss, or its folder), MATPOWER (.m, .mat), pandapower (.json, .xlsx) "
    "or a line table (.csv, .tsv, .txt, .xlsx)"
)
_FORMATS = {".m": "matpower", ".mat": "matpower"}
_FORMATS |= dict.fromkeys(TEXT_SUFFIXES, "lines")
_FORMATS |= dict.fromkeys((".json", ".p", ".pkl", ".pickle"), "pandapower")  # It refuses pickles.


def read_feeder(
    source: Any,
    *,
    buses: Source | None = None,
    base_mva: float = 1.0,
    islanded: bool = False,
    frequency: float | None = None,
) -> Feeder:
    """The whole circuit and its operating point. The arguments are those of `read`."""
    base_mva = scalar("base_mva", base_mva)
    frequency = None if frequency is None else scalar("frequency", frequency)
    try:
        form = _format(source)
        feeder = _read_as(form, source, buses, base_mva, islanded)
    except InputError:
        is_path = isinstance(source, str | os.PathLike) and source
        if is_path and (said := foreign_format(Path(source))):
            raise InputError(said) from None
        raise
    stated = form not in ("lines", "matpower") and feeder.name != "five-bus"
    return _at_frequency(replace(feeder, hashes=hashed(feeder.files)), frequency, stated)


def _at_frequency(feeder: Feeder, frequency: float | None, stated: bool) -> Feeder:
    """A frequency that the file has `stated` stands, since its reactances depend on it."""
    if stated:
        if frequency not in (None, feeder.frequency):
            raise InputError(
                f"{feeder.name} runs at {feeder.frequency:g} Hz by its own account, and frequency "
                f"(--frequency) is {frequency:g}. Leave that out, or change the model."
            )
        return feeder
    if frequency is None:
        note = Note("assumed", "The frequency is 60 Hz, since --frequency gives no other.")
        return replace(feeder, notes=(*feeder.notes, note))
    note = Note("read", f"The frequency is {frequency:g} Hz, and reactances are those at it.")
    return replace(feeder, frequency=frequency, notes=(*feeder.notes, note))


def _read_as(
    form: str, source: Any, buses: Source | None, base_mva: float, islanded: bool
) -> Feeder:
    if form == "lines":
        from droopcert.io.tables.lines import read_lines

        return read_lines(source, buses=buses, base_mva=base_mva)
    if base_mva != 1:
        name = source if isinstance(source, str | os.PathLike) else "a pandapower net"
        raise InputError(
            f"{name} has its own units, and base_mva is for line tables. Leave it out."
        )
    if buses is None:
        return _read_model(source, form)
    from droopcert.grid.powerflow import PowerFlowError
    from droopcert.io.tables.buses import bus_table, prescribe

    table = bus_table(buses)
    try:
        feeder = _read_model(source, form)
    except PowerFlowError as error:
        if error.unloaded is None or not ("angle_deg" in table and "voltage_pu" in table):
            raise
        note = Note("warning", "The feeder's own power flow does not converge at these loads.")
        feeder = replace(error.unloaded, notes=(*error.unloaded.notes, note))
    return prescribe(feeder, table, islanded=islanded)


def _format(source: Any) -> str:
    if is_frame(source):
        return "lines"
    if "pandapower" in sys.modules and isinstance(source, sys.modules["pandapower"].pandapowerNet):
        return "pandapower"
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        found = "an empty name" if isinstance(source, str) else type(source).__name__
        raise InputError(
            f"a feeder is a path, a bundled name, a pandapower net or a DataFrame; got {found}"
        )
    path = Path(source)
    suffix = path.suffix.lower()
    # Unlike Path's, these tests are False for a name that is too long or may not be looked at.
    is_folder, exists = os.path.isdir(path), os.path.exists(path)  # noqa: PTH110, PTH112
    if not suffix:
        from droopcert.io.bundled import NAMES

        # The bare name means the same in every working directory; ./ieee123 is a folder.
        if isinstance(source, str) and source.lower() in NAMES:
            return "bundled"
        if not exists:
            raise InputError(f"{source}: no such file or bundled feeder ({', '.join(NAMES)}).")
    if is_folder:
        return "folder"
    require_file(source)
    if suffix in WORKBOOK_SUFFIXES:
        from droopcert.io.pandapower import is_workbook

        return "pandapower" if is_workbook(path) else "lines"
    if is_script(path):
        return "opendss"
    if suffix not in _FORMATS:
        raise InputError(f"{source}: this kind of file is not read. Give {_ACCEPTED}.")
    return _FORMATS[suffix]


def _read_model(source: Any, form: str) -> Feeder:
    if form == "bundled":
        from droopcert.io import bundled

        return bundled.read_feeder(source.lower())
    if form == "pandapower":
        from droopcert.io import pandapower

        return pandapower.read_feeder(Path(source) if isinstance(source, str) else source)
    if form == "matpower":
        from droopcert.io import matpower

        return matpower.read_feeder(Path(source))
    from droopcert.io import opendss

    path = Path(source)
    return opendss.read_feeder(opendss.find_master(path) if form == "folder" else path)
