"""A private copy of a pandapower net in today's format, whose columns are checked as read."""

import copy
import json
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from droopcert.core.arrays import LARGEST, Bools, Floats, Ints
from droopcert.core.errors import InputError, import_extra, listed
from droopcert.core.names import folded, picked
from droopcert.grid.circuit import components, reached
from droopcert.io.inventory import classes_with, entry_of
from droopcert.io.pandapower.stored import read_tables

FORMAT = "pandapower"
BRANCHES = ("line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "xward")
LOADS = ("load", "sgen", "gen", "storage", "motor", "asymmetric_load", "asymmetric_sgen", "dcline")
MODELLED = ("bus", "ext_grid", *BRANCHES, *LOADS)
_CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table")
_Built = TypeVar("_Built")

SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
"""The table that each `et` of a switch refers to, beside "b" for a bus."""
_ENDS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")


class _BadRows(InputError):
    """These `rows` of a table are bad, and the message is about the first."""

    def __init__(self, table: "ElementTable", rows: Bools, column: str, what: str) -> None:
        self.table, self.rows, self.column, self.what = table, rows, column, what
        row = int(np.argmax(rows))
        value = table.frame[column].iloc[row] if column in table.frame else "missing"
        super().__init__(
            f"{table.net.name}: {table.labels[row]}: {column} is {value!s:.40}. It must be {what}."
        )


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Keep pandapower quiet, and turn whatever it or pandas raises on a bad net into a refusal."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except _BadRows as error:
        raise InputError(str(error)) from None
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{name}: not a usable pandapower net ({type(error).__name__}: {error!s:.200}). "
            "Check that pandapower.runpp solves it, and save it again."
        ) from error
    finally:
        logger.setLevel(level)


def empty_net() -> Any:
    """A new pandapower net on 1 MVA. Copying one is much quicker than creating it."""
    return copy.deepcopy(_template())


@cache
def _template() -> Any:
    return import_module("pandapower").create_empty_network(sn_mva=1, add_stdtypes=False)


class Net:
    """The tables of a file or of a live net. `net["line"]` is a `Table`."""

    def __init__(self, source: Path | Mapping[str, Any]) -> None:
        self.files = (str(source),) if isinstance(source, Path) else ()
        self.name = self.files[0] if self.files else "pandapower net"
        with explained(self.name):
            self.stored = read_tables(source) if isinstance(source, Path) else source
            """As given, and never written to."""
            self.pandapower = import_extra("pandapower", "pandapower", f"Reading {self.name}")
            self._refuse_other_elements()
            self.dropped: dict[str, bool] = {}
            """The rows that `without_bad_idle_rows` took out, and whether each was in service."""
            self.current = self._converted()
            self._tables = {kind: ElementTable(self, kind) for kind in MODELLED}
            self.frequency = float(self.current["f_hz"])
            self.options = dict(self.stored.get("user_pf_options", {}))
        if not 0 < self.frequency < LARGEST:
            raise InputError(f"{self.name}: f_hz is {self.frequency:g}. It must be above zero.")

    def __getitem__(self, kind: str) -> "ElementTable":
        return self._tables[kind]

    def without_bad_idle_rows(self, build: Callable[[], _Built]) -> _Built:
        """What `build` gives, once the rows that it refuses and that take no part are dropped."""
        idle = None
        while True:
            try:
                return build()
            except _BadRows as error:
                table, bad = error.table, error.rows
                idle = idle or idle_rows({kind: self[kind].frame for kind in MODELLED})
                if (needed := bad & ~table.frame.index.isin(idle[table.kind])).any():
                    raise _BadRows(table, needed, error.column, error.what) from None
                self._drop(table, bad)

    def _drop(self, table: "ElementTable", rows: Bools) -> None:
        """Take out these rows, and the switches on them, which are no equipment of their own."""
        on = ~is_off(table.frame) & np.asarray(table.frame.get("et", "b") == "b")
        self.dropped |= zip(picked(table.labels, rows), on[rows].tolist(), strict=True)
        self.current[table.kind] = table.frame[~rows].copy()
        switch = self.current["switch"]
        theirs = switch["element"].isin(table.frame.index[rows])
        self.current["switch"] = switch[~theirs | (switch["et"].map(SWITCHED) != table.kind)]
        self._tables = {kind: ElementTable(self, kind) for kind in MODELLED}

    def in_service(self, kind: str) -> list[str]:
        """The active rows of a table that is not modelled."""
        table = self.stored.get(kind)
        if not isinstance(table, pd.DataFrame) or "in_service" not in table:
            return []
        return [f"{kind} {index}" for index in table.index[~table["in_service"].isin([False])]]

    def _refuse_other_elements(self) -> None:
        """Those that `runpp` would solve: in service, and so is each of their buses."""
        refused, bus = classes_with(FORMAT, "refusal"), self.stored["bus"]
        for kind, table in self.stored.items():
            is_new = not entry_of(FORMAT, str(kind)) and f"res_{kind}" in self.stored
            if not (kind in refused or is_new) or not self.in_service(kind):
                continue
            ends = table[[column for column in _ENDS if column in table]]
            idle = is_off(table) | ends.isin(bus.index[is_off(bus)].tolist()).any(axis=1).to_numpy()
            if active := [f"{kind} {index}" for index in table.index[~idle]]:
                raise InputError(
                    f"{self.name}: {listed(active, len(active))} cannot be modelled. "
                    + refused.get(kind, refused["svc"]).reason
                )

    def _converted(self) -> Any:
        net = empty_net()
        for kind in (*MODELLED, *_CHARACTERISTICS):
            table = self.stored.get(kind)
            if table is not None and len(table):
                net[kind] = table.drop(columns="geo", errors="ignore").copy()
        if "version" not in self.stored and "p_kw" in net["load"]:
            raise InputError(f"{self.name}: it has no version. Save it again with pandapower.")
        net["f_hz"] = self.stored.get("f_hz", net["f_hz"])
        net["version"] = str(self.stored.get("version", net["version"]))
        net["format_version"] = str(self.stored.get("format_version", net["version"]))
        if int(net["version"].partition(".")[0]) < 2:
            # Conversion from kW expects these columns even of an empty table.
            for kind in ("sgen", "gen"):
                net[kind] = net[kind].rename(columns={"p_mw": "p_kw", "q_mvar": "q_kvar"})
        self.pandapower.convert_format(net)
        load = net["load"]
        for part, axis in ("ip", "iq", "zp", "zq"):
            # Older nets have one share for both P and Q, and SimBench's leave theirs blank.
            column = f"const_{part}_{axis}_percent"
            if (share := load.get(column, load.get(f"const_{part}_percent"))) is not None:
                load[column] = share.mask(share.isna(), 0.0)
        return net

    def coordinates(self) -> Floats:
        """A bus whose place is missing or cannot be read has none."""
        index, old = self["bus"].frame.index, self.stored.get("bus_geodata")
        points = np.full((len(index), 2), np.nan)
        if isinstance(old, pd.DataFrame) and {"x", "y"} <= set(old) and old.index.is_unique:
            points[:] = old[["x", "y"]].apply(pd.to_numeric, errors="coerce").reindex(index)
        places = self.stored["bus"].get("geo")
        for row, place in enumerate(() if places is None else places.reindex(index)):
            try:
                while isinstance(place, str):
                    place = json.loads(place)
                points[row] = place["coordinates"][:2]
            except (ValueError, TypeError, KeyError):
                continue
        return np.where(np.isfinite(points), points, np.nan)


class ElementTable:
    """The elements of one kind."""

    def __init__(self, net: Net, kind: str) -> None:
        self.net, self.kind = net, kind
        self.frame: pd.DataFrame = net.current[kind]
        if not self.frame.index.is_unique or self.frame.index.hasnans:
            raise InputError(f"{net.name}: each row of {kind} needs an index of its own.")

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def labels(self) -> list[str]:
        """As in "line 5", by index."""
        return [f"{self.kind} {index}" for index in self.frame.index.tolist()]

    @cached_property
    def given_names(self) -> list[str]:
        """The `name` column, with "" where it has none."""
        if "name" not in self.frame:
            return [""] * len(self)
        return ["" if pd.isna(name) else str(name).strip() for name in self.frame["name"].tolist()]

    @cached_property
    def live(self) -> Bools:
        """In service, and for an element at one bus, so is that."""
        live = self.flag("in_service")
        return live & self.net["bus"].live[self.buses("bus")] if "bus" in self.frame else live

    def require(self, column: str, good: Bools, what: str) -> None:
        if not good.all():
            raise _BadRows(self, ~good, column, what)

    def optional(self, column: str) -> Floats:
        """NaN where there is no number."""
        if column not in self.frame:
            return np.full(len(self), np.nan)
        cells = self.frame[column]
        if cells.dtype.kind not in "biuf":
            cells = pd.to_numeric(cells, errors="coerce")
        return cells.to_numpy(float, na_value=np.nan, copy=True)

    def __getitem__(self, column: str) -> Floats:
        """Finite numbers. A load that is out of service needs none, and gets zero."""
        values = self.optional(column)
        finite = np.abs(values) <= LARGEST
        self.require(column, finite | self._idle, "a finite number")
        return np.where(finite, values, 0)

    def positive(self, column: str) -> Floats:
        self.require(column, (self[column] > 0) | self._idle, "above zero")
        return self[column]

    @property
    def _idle(self) -> Bools | bool:
        return self.kind in (*LOADS, "ext_grid") and ~self.live

    def flag(self, column: str) -> Bools:
        values = self.optional(column)
        self.require(column, np.isin(values, (0, 1)), "True or False")
        return np.equal(values, 1)

    def rows(self, column: str, kind: str, where: Bools | bool = True) -> Ints:
        """The rows of another table that this column refers to."""
        rows = self.net[kind].frame.index.get_indexer(pd.Index(self.optional(column)))
        self.require(column, (rows >= 0) | np.logical_not(where), f"the index of a {kind}")
        return rows

    def buses(self, column: str) -> Ints:
        return self.rows(column, "bus")


def are_distinct(names: list[str]) -> bool:
    return len({folded(name) for name in names}) == len(names)


def is_off(table: pd.DataFrame) -> Bools:
    """The rows that are out of service or, in the table of switches, open."""
    flag = table.get("closed", table.get("in_service"))
    return np.zeros(len(table), dtype=bool) if flag is None else flag.isin([False]).to_numpy()


def idle_rows(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.Index]:
    """For each table, the rows that are off, behind an open switch, or at a dead bus.

    Nothing here trusts a cell: a flag that is not plainly off counts as on.
    """
    ends = {kind: _ends(table, tables["bus"].index) for kind, table in tables.items()}
    off = {kind: is_off(table) for kind, table in tables.items()}
    switch, opened = tables["switch"], off["switch"]
    for letter, kind in SWITCHED.items():
        if kind != "trafo3w":  # Its other two windings stay connected.
            behind = switch["element"][opened & (switch["et"] == letter)]
            off[kind] = off[kind] | tables[kind].index.isin(behind)
    # The place past the last bus stands for one that does not exist, and is not dead.
    dead = np.append(~_supplied(tables, ends, off), False)
    idle = {"bus": dead[:-1]}
    for kind in tables.keys() - {"bus"}:
        lost = dead[ends[kind]].sum(axis=1)
        idle[kind] = off[kind] | (lost >= max(ends[kind].shape[1] - 1, 1))
    idle["switch"] &= (switch["et"] == "b").to_numpy()
    for letter, kind in SWITCHED.items():
        # An open switch on a branch in service does take part: without it the branch would close.
        moot = switch["element"].isin(tables[kind].index[is_off(tables[kind])]).to_numpy()
        idle["switch"] |= (switch["et"] == letter).to_numpy() & (moot | ~opened)
    return {kind: table.index[idle[kind]] for kind, table in tables.items()}


def _ends(table: pd.DataFrame, buses: pd.Index) -> Ints:
    """Shape (rows, ends): the position of each bus, or -1."""
    cells = table[[column for column in _ENDS if column in table]]
    if "et" in table:
        cells = cells.assign(element=table["element"].where(table["et"] == "b"))
    numbers = pd.to_numeric(cells.to_numpy().ravel(), errors="coerce")
    return np.asarray(buses.get_indexer(pd.Index(numbers))).reshape(cells.shape)


def _supplied(
    tables: Mapping[str, pd.DataFrame], ends: Mapping[str, Ints], off: Mapping[str, Bools]
) -> Bools:
    """The buses that may have a path to a grid or a slack generator."""
    on = np.append(~off["bus"], False)
    pairs = np.vstack(
        [
            ends[kind][~off[kind]][:, [first, first - 1]]
            for kind in (*SWITCHED.values(), "impedance", "switch")
            for first in range(ends[kind].shape[1])
        ]
    )
    near, far = pairs[on[pairs].all(axis=1)].T
    slack = ~off["gen"] & ~tables["gen"]["slack"].isin([False]).to_numpy()
    sources = np.append(ends["ext_grid"][~off["ext_grid"]], ends["gen"][slack])
    return reached(components(len(on) - 1, near, far), sources[on[sources]])
