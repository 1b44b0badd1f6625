"""`droopcert.read`."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from droopcert.core.errors import InputError
from droopcert.core.feeder import Reading
from droopcert.core.inverters import Inverters
from droopcert.core.network import Network
from droopcert.io.bundled import INVERTER_TABLES
from droopcert.io.read import read_feeder
from droopcert.io.tables.sheets import reconciled

if TYPE_CHECKING:
    from droopcert.io.tables.table import Source


def read(
    source: Any,
    *,
    islanded: bool = False,
    island_at: str | Iterable[str] | None = None,
    inverters: Source | Inverters | None = None,
    buses: Source | None = None,
    base_mva: float = 1.0,
    frequency: float | None = None,
) -> Network:
    """Read a feeder, solve its power flow and reduce it to its inverters.

    Parameters
    ----------
    source : path, str, pandapower net or DataFrame
        An OpenDSS, MATPOWER or pandapower file, a line table, or a bundled name: "ieee123" or
        "five-bus".
    islanded : bool, optional
        Remove the grid, so that the inverters carry the load.
    island_at : str or iterable of str, optional
        Branches to open. Each part that is then cut off and has an inverter is studied as an
        island, and the rest of the feeder is left out. An inverter behind a branch that the file
        has open is in an island too.
    inverters : path, DataFrame or str, optional
        An inverter table; "der" for the model's own PV, storage and generators; or the bundled
        table "ieee123-microgrid" or "ieee123-site". By default every bus is an inverter.
    buses : path or DataFrame, optional
        A table of set angles and voltages, in place of the power flow.
    base_mva : float, optional
        The base of a line table's per-unit values, in MVA. Results are in MW on any base.
    frequency : float, optional
        That of a line table or a MATPOWER case, in Hz: 60 by default. Other formats state their
        own.

    Returns
    -------
    Network
        Its `origin.notes` say what was read, assumed and left out.

    Raises
    ------
    InputError
        If a file cannot be used. The message names the place and the remedy.

    Examples
    --------
    >>> import droopcert as dc
    >>> net = dc.read("five-bus")
    >>> net.n_inverters, net.n_lines
    (5, 5)
    """
    options: dict[str, Any] = {"buses": buses, "base_mva": base_mva, "frequency": frequency}
    return network_of(as_read(source, islanded, island_at, inverters, **options))


def as_read(
    source: Any,
    islanded: bool = False,
    island_at: str | Iterable[str] | None = None,
    inverters: Source | Inverters | None = None,
    *,
    unrated: bool = False,
    **options: Any,
) -> Reading:
    """With `unrated`, a source that is not fixed needs no rating."""
    if not isinstance(islanded, bool | np.bool_):
        raise InputError(f"islanded must be True or False; got {islanded!r}")
    opened = branch_names(island_at)
    whole = partial(read_feeder, source, islanded=bool(islanded), **options)
    if inverters is None or isinstance(inverters, Inverters):
        feeder, table = whole(), inverters
    elif isinstance(inverters, str) and inverters.lower() == "der":
        from droopcert.grid.der import der_table

        feeder = whole()
        table = der_table(feeder, islanded=bool(islanded))
    else:
        from droopcert.io.tables.inverter_columns import inverter_table
        from droopcert.io.tables.inverters import inverters_on

        files = (os.fspath(inverters),) if isinstance(inverters, str | os.PathLike) else ()
        if isinstance(inverters, str) and inverters.lower() in INVERTER_TABLES:
            inverters, files = INVERTER_TABLES[inverters.lower()], ()
        sheet = inverter_table(inverters)  # First, since a large feeder takes a while.
        feeder = whole()
        table, notes = inverters_on(feeder, sheet, unrated=unrated)
        feeder = replace(feeder, files=feeder.files + files, notes=feeder.notes + notes)
    return Reading(feeder, table, tuple(opened), bool(islanded))


def network_of(given: Reading) -> Network:
    from droopcert.grid.followers import forming_rows
    from droopcert.grid.islands import find_island, isolated
    from droopcert.grid.reduction import reduce
    from droopcert.grid.scheduling import with_dispatch

    feeder, table, opened, islanded = given
    table, following = (None, None) if table is None else forming_rows(table)
    feeder, table, island = find_island(feeder, table, opened, islanded)
    if table is not None:
        feeder, table = with_dispatch(feeder, table, following)
    if island is not None:
        feeder, islanded = isolated(feeder, island), True
    feeder = replace(feeder, notes=reconciled(feeder.notes), reading=given if table else None)
    return reduce(feeder, table, islanded=islanded)


def branch_names(island_at: Any) -> list[str]:
    """The argument `island_at`, as a list."""
    if island_at is None:
        return []
    is_many = isinstance(island_at, Iterable) and not isinstance(island_at, str)
    names = list(island_at) if is_many else [island_at]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"island_at must be a branch's name, or a list of them; got {island_at!r}")
    return names
