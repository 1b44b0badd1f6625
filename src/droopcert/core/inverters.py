"""Where the inverters are, and what is known of each.

The columns that both models read are declared here, once. A kind of device declares any others in
its own file.
"""

# `_declared` makes a field, so it may stand as a default.
# ruff: noqa: RUF009

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Immutable, Ints
from droopcert.core.nameplate import GRID_FORMING as GRID_FORMING
from droopcert.core.parameters import Allowed, Combined, Parameter
from droopcert.core.units import (
    FEW_SECONDS,
    KVAR,
    KW,
    MILLISECONDS,
    PER_CENT,
    PER_UNIT,
    SECONDS,
)

DEFAULT_TAU = 1.0
NEW = "new"
"""In place of an element, for a row that replaces none."""
TERMINAL, SOURCE = "terminal", "source"
SCHEDULED = "dispatch of "
"""Begins the name of a generator that only carries a row's dispatch."""

_DEGREE = math.pi / 180
_DAMPING = {"MW/rad": 1.0, "kW/rad": 1e-3, "MW/deg": 1 / _DEGREE, "kW/deg": 1e-3 / _DEGREE}
_GAIN = {"rad/MW": 1.0, "rad/kW": 1e3, "deg/MW": _DEGREE, "deg/kW": 1e3 * _DEGREE}
_TAU = {unit.replace("/", "·s/"): size for unit, size in _DAMPING.items()}
_P_F = ("P-f droop", "P/f droop", "f-P droop", "freq droop", "P droop", "active power droop")
_Q_V = ("Q-V droop", "Q/V droop", "V-Q droop", "volt-var droop", "Q droop", "reactive power droop")
_NOT_GIVEN: Any = None


def _declared(*columns: Parameter, blank: object = math.nan) -> Any:
    """A field and its column. Any further columns give the same thing in other terms."""
    return field(default=_NOT_GIVEN, metadata={"columns": columns, "blank": blank})


def _continuous(column: str, meaning: str, *aliases: str) -> Any:
    """A limit on the power that a source delivers once it has settled."""
    units = KW if column.endswith("kw") else KVAR
    return _declared(
        Parameter(column, meaning, units=units, per_unit=1000, allowed=Allowed.SIGNED,
                  aliases=aliases, combined=Combined.SUM, if_absent="its element's, else none")
    )  # fmt: skip


def _limiter(column: str, meaning: str, allowed: Allowed = Allowed.SIGNED) -> Any:
    """Where a limiter of REGFM_A1 starts to act. It must never do so, and so needs no model."""
    return _declared(
        Parameter(column, f"{meaning} at any time", units=PER_UNIT, allowed=allowed,
                  combined=Combined.SAME, if_absent="none")
    )  # fmt: skip


# fmt: off
@dataclass(frozen=True, eq=False)
class Inverters(Immutable):
    """An inverter table, one entry per inverter. NaN, or "" for text, stands for "not given".

    Fields are in MW, Mvar, MVA, radians, seconds and per unit on the rating, whatever the unit of
    their columns. `or_default` fills in the defaults.
    """

    bus: tuple[str, ...]
    """As typed. "88.1" is conductor 1 of bus 88, unless a bus has that very name. A second
    inverter at one place is named "88.1 #2" in a network, and may be typed so."""
    places: tuple[str, ...] = _declared(blank="inverters")
    """Where each was given, for messages: "inverters.csv, row 4, column bus"."""
    unit: tuple[str, ...] = _declared(blank="")
    """The feeder's generator that it is, or "" if it has none of its own."""

    in_hertz: Bools = _declared(blank=False)
    """Its frequency droop was given in hertz, and is written back so."""
    damping: Floats = _declared(
        Parameter("damping", "Angle droop: the damping d", units=_DAMPING, aliases=("d",),
                  combined=Combined.SUM),
        Parameter("gain", "Angle droop: m = 1/d, in place of `damping`", units=_GAIN,
                  aliases=("droop gain", "m")),
    )
    tau: Floats = _declared(
        Parameter("tau", "Angle droop: τ", units=_TAU, default=DEFAULT_TAU, combined=Combined.SUM),
        Parameter("time_constant", "Angle droop: T = τ/d, in place of `tau`", units=SECONDS),
    )
    rating: Floats = _declared(
        Parameter("rating_kva", "The rating, which binds in steady state", per_unit=1000,
                  units={"kVA": 1.0, "MVA": 1e3, "VA": 1e-3}, combined=Combined.SUM,
                  aliases=("", "s", "sn", "rated power", "s rated", "capacity", "size"),
                  symbols={"MBASE": "MVA"}, if_absent="no limits"),
    )
    impedance: Complexes = _declared(
        Parameter("r_pu", "The coupling resistance, on the rating", units=PER_UNIT,
                  allowed=Allowed.ZERO_OR_MORE, aliases=("resistance", "coupling resistance"),
                  symbols={"Re": "pu", "RL": "pu", "Ra": "pu"}, default=0.0),
        Parameter("x_pu", "The coupling reactance, on the rating", units=PER_UNIT,
                  allowed=Allowed.ZERO_OR_MORE, aliases=("reactance", "coupling reactance"),
                  symbols={"Xe": "pu", "X''d": "pu", "Xdpp": "pu"}, default=0.0),
        Parameter("x_over_r", "In place of `r_pu`", aliases=("X/R", "X/R ratio", "XR", "XR ratio")),
        blank=0j,
    )
    fixed: Bools = _declared(
        Parameter("fixed", "Yes if `design` must keep its settings", allowed=Allowed.TEXT,
                  if_absent="no"),
        blank=False,
    )
    cost: Floats = _declared(
        Parameter("cost", "The weight of its damping in `design`", default=1.0,
                  combined=Combined.MEAN),
    )
    min_damping: Floats = _declared(
        Parameter("min_damping", "The least damping that `design` may give", units=_DAMPING,
                  allowed=Allowed.ZERO_OR_MORE, default=0.0, combined=Combined.SUM,
                  aliases=("damping min", "d min")),
    )
    max_damping: Floats = _declared(
        Parameter("max_damping", "The most damping that `design` may give", units=_DAMPING,
                  combined=Combined.SUM, aliases=("damping max", "d max")),
    )
    swing: Floats = _declared(
        Parameter("swing_kw", "The sustained imbalance that it must survive", units=KW,
                  per_unit=1000, allowed=Allowed.ZERO_OR_MORE, default=0.0, combined=Combined.SUM),
    )
    voltage_damping: Floats = _declared(
        Parameter("voltage_damping", "The paper's voltage droop: d_v", aliases=("d v",),
                  units={"Mvar/pu": 1.0, "kvar/pu": 1e-3}, combined=Combined.SUM,
                  if_absent="a fixed voltage"),
    )
    voltage_tau: Floats = _declared(
        Parameter("voltage_tau", "The paper's voltage droop: τ_v", aliases=("tau v",),
                  units={"Mvar·s/pu": 1.0, "kvar·s/pu": 1e-3}, combined=Combined.SUM),
    )

    name: tuple[str, ...] = _declared(
        Parameter("name", "Its own name, for results and events", allowed=Allowed.TEXT,
                  aliases=("inverter name", "unit name"), if_absent="its bus"),
        blank="",
    )
    frequency_droop: Floats = _declared(
        Parameter("frequency_droop_pct", "Frequency droop: the fall in frequency at rated power, "
                  "100 m_p. 0 is isochronous",
                  units=PER_CENT, per_unit=100, aliases=_P_F, symbols={"mp": "pu"},
                  allowed=Allowed.ZERO_OR_MORE, combined=Combined.SAME, if_absent="angle droop"),
        Parameter("frequency_droop_hz", "The same fall in hertz", aliases=_P_F,
                  units={"Hz": 1.0, "mHz": 1e-3, "Hz at rated power": 1.0, "Hz/pu": 1.0},
                  allowed=Allowed.ZERO_OR_MORE),
    )
    voltage_droop: Floats = _declared(
        Parameter("voltage_droop_pct", "Q-V droop: the fall in voltage at rated reactive power, "
                  "100 m_q", units=PER_CENT, per_unit=100, allowed=Allowed.ZERO_OR_MORE,
                  aliases=_Q_V, symbols={"mq": "pu"}, combined=Combined.SAME,
                  if_absent="a fixed voltage"),
    )
    filter: Floats = _declared(
        Parameter("filter_ms", "The time constant of the filter on active power",
                  units=MILLISECONDS, per_unit=1000, allowed=Allowed.ZERO_OR_MORE, default=0.01,
                  aliases=("P filter", "power filter", "filter time constant"),
                  symbols={"TPf": "s"}, combined=Combined.SAME,
                  if_absent="10 for frequency droop, else none"),
    )
    voltage_filter: Floats = _declared(
        Parameter("voltage_filter_ms", "That of the filter on reactive power and voltage",
                  units=MILLISECONDS, per_unit=1000, allowed=Allowed.ZERO_OR_MORE,
                  aliases=("Q filter", "reactive power filter"), symbols={"TQf": "s"},
                  combined=Combined.SAME, if_absent="as `filter_ms`"),
    )
    inertia: Floats = _declared(
        Parameter("inertia_s", "The inertia constant H of a machine, real or virtual",
                  units=FEW_SECONDS, allowed=Allowed.ZERO_OR_MORE, default=0.0,
                  aliases=("inertia constant", "inertia H"), symbols={"H": "s"},
                  if_absent="0, or 0.8 for a genset",
                  combined=Combined.SAME),
    )
    voltage_ki: Floats = _declared(
        Parameter("voltage_ki", "The gain k_i of an integrator that regulates the voltage",
                  units={"pu/s": 1.0, "1/s": 1.0, "pu": 1.0}, allowed=Allowed.ZERO_OR_MORE,
                  default=0.0, symbols={"kiv": "pu/s"}, combined=Combined.SAME),
    )
    measured_at: tuple[str, ...] = _declared(
        Parameter("measured_at", f"Where power and voltage are measured: `{TERMINAL}` or "
                  f"`{SOURCE}`", allowed=Allowed.TEXT, combined=Combined.SAME,
                  if_absent=f"`{TERMINAL}` for frequency droop, else `{SOURCE}`"),
        blank="",
    )
    current_limit: Floats = _declared(
        Parameter("current_limit_pu", "The current that no phase may ever exceed, on the rating",
                  units=PER_UNIT, default=1.0, aliases=("max current", "overcurrent limit"),
                  symbols={"Imax": "pu", "ImaxF": "pu"}, combined=Combined.LEAST,
                  if_absent="1; 1.2 if grid-following; 3 for a genset"),
    )
    active_power: Floats = _declared(
        Parameter("p_kw", "Its dispatch: the active power that it delivers", units=KW,
                  per_unit=1000, allowed=Allowed.SIGNED, combined=Combined.SUM,
                  aliases=("active power", "dispatch", "P set", "P ref"),
                  if_absent="that of its element"),
    )
    reactive_power: Floats = _declared(
        Parameter("q_kvar", "The reactive power that it delivers", per_unit=1000,
                  units=KVAR, allowed=Allowed.SIGNED,
                  aliases=("reactive power", "Q set", "Q ref"), combined=Combined.SUM,
                  if_absent="as `p_kw`"),
    )
    set_voltage: Floats = _declared(
        Parameter("voltage_pu", "The voltage set point, at which it delivers `q_kvar`",
                  units=PER_UNIT, aliases=("voltage set point", "V set", "V ref"),
                  combined=Combined.SAME, if_absent="the one that gives its dispatch"),
    )
    kind: tuple[str, ...] = _declared(
        Parameter("kind", "The kind of device", allowed=Allowed.TEXT, combined=Combined.SAME,
                  if_absent=f"`{GRID_FORMING}`"),
        blank="",
    )
    own: Mapping[str, Any] = field(default_factory=dict)
    """The columns that a kind of device declares for itself, by header and in their own units."""

    element: tuple[str, ...] = _declared(
        Parameter("element", f"The feeder file's element that the row replaces, or `{NEW}`",
                  allowed=Allowed.TEXT, aliases=("replaces",),
                  if_absent="the one of its name, else the storage at its nodes"),
        blank="",
    )
    wires: Floats = _declared(
        Parameter("wires", "3 or 4. A three-wire source carries no zero-sequence current",
                  aliases=("number of wires",), default=4.0, combined=Combined.LEAST,
                  if_absent="as its element is connected, else 4"),
    )
    max_power: Floats = _continuous("max_kw", "The most continuous power", "P max", "max power")
    min_power: Floats = _continuous("min_kw", "The least. Charging is negative", "P min",
                                    "min power")
    max_reactive: Floats = _continuous("max_kvar", "The most continuous reactive power", "Q max")
    min_reactive: Floats = _continuous("min_kvar", "The least. Absorbing is negative", "Q min")
    energy: Floats = _declared(
        Parameter("energy_kwh", "The energy that its battery holds when full", per_unit=1000,
                  units={"kWh": 1.0, "MWh": 1e3, "Wh": 1e-3}, combined=Combined.SUM,
                  aliases=("capacity", "", "battery capacity"), if_absent="its element's"),
    )
    charge: Floats = _declared(
        Parameter("soc_pct", "The state of charge. An empty battery cannot deliver, and a full "
                  "one cannot absorb", units=PER_CENT, per_unit=100, allowed=Allowed.ZERO_OR_MORE,
                  aliases=("state of charge",), combined=Combined.MEAN,
                  if_absent="its element's, else neither"),
    )
    overload: Floats = _declared(
        Parameter("overload_pu", "The current that a phase may carry for `overload_s`",
                  units=PER_UNIT, aliases=("overload current",), combined=Combined.SAME,
                  if_absent="none"),
    )
    overload_time: Floats = _declared(
        Parameter("overload_s", "How long it may carry `overload_pu`", units=SECONDS,
                  aliases=("overload time", "overload duration"), combined=Combined.SAME),
    )
    limiter_max_power: Floats = _limiter("Pmax", "The most filtered active power")
    limiter_min_power: Floats = _limiter("Pmin", "The least filtered active power")
    limiter_max_reactive: Floats = _limiter("Qmax", "The most filtered reactive power")
    limiter_min_reactive: Floats = _limiter("Qmin", "The least filtered reactive power")
    max_source: Floats = _limiter("Emax", "The highest source voltage", Allowed.POSITIVE)
    min_source: Floats = _limiter("Emin", "The lowest source voltage", Allowed.ZERO_OR_MORE)

    # Only a feeder file tells these.
    stands_for: tuple[str, ...] = _declared(blank="")
    """The generators that it replaces, as in "A + B", or `NEW`. Where this is empty, it takes
    over every generator at its nodes."""
    inherited: tuple[str, ...] = _declared(blank="")
    """The fields that the file gave and the row did not, with spaces between them."""
    supplied: tuple[str, ...] = _declared(blank="")
    """Likewise those that neither gave, and that hold a usual value."""
    reserve: Floats = _declared(blank=0.0)
    """The state of charge at which its battery counts as empty."""
    standby: Floats = _declared(blank=0.0)
    """What it draws while its battery is idle."""
    unbuffered: Bools = _declared(blank=False)
    """It stores no energy, as with PV, so its limits on active power hold at all times."""
    ports: Ints = _declared(blank=1)
    """How many currents it draws, if it does not form the grid."""
    has_phase: Bools = _declared(blank=True)
    """False where its one port stands for all three phases of a balanced model."""
    # fmt: on

    def __post_init__(self) -> None:
        count = len(self.bus)
        for declared in fields(self):
            if getattr(self, declared.name) is _NOT_GIVEN:
                blank = declared.metadata["blank"]
                vars(self)[declared.name] = (
                    (blank,) * count if isinstance(blank, str) else np.broadcast_to(blank, count)
                )
        super().__post_init__()

    @classmethod
    def at(cls, bus: tuple[str, ...], **given: Any) -> Self:
        """Inverters at these buses, of which nothing is known but the columns `given`."""
        return cls(bus, **given)

    def take(self, rows: Ints) -> Self:
        """The table of these rows, in this order."""
        columns: dict[str, Any] = {
            name: tuple(column[k] for k in rows) if isinstance(column, tuple) else column[rows]
            for name, column in vars(self).items()
            if name != "own"
        }
        return replace(self, **columns, own={name: each[rows] for name, each in self.own.items()})

    def as_typed(self) -> Self:
        """Without what it has inherited from a feeder file, or has been supplied with."""
        fields_of = [f"{a} {b}".split() for a, b in zip(self.inherited, self.supplied, strict=True)]
        columns = {**vars(self), **self.own}
        cleared: dict[str, Any] = {
            name: np.where([name in own for own in fields_of], np.nan, columns[name])
            for name in {name for own in fields_of for name in own}
        }
        cleared["own"] = {name: cleared.pop(name, values) for name, values in self.own.items()}
        none = ("",) * len(self.bus)
        return replace(self, **cleared, inherited=none, supplied=none)

    @property
    def has_frequency_droop(self) -> Bools:
        """Which rows have frequency droop. The others have the paper's angle droop."""
        return ~np.isnan(self.frequency_droop)

    @property
    def labels(self) -> tuple[str, ...]:
        """What to call each in a sentence: "BESS1 (671)", or its bus if it has no name."""
        pairs = zip(self.name, self.bus, strict=True)
        return tuple(f"{name} ({bus})" if name and name != bus else bus for name, bus in pairs)


COLUMNS: Mapping[str, tuple[Parameter, ...]] = {
    declared.name: declared.metadata["columns"]
    for declared in fields(Inverters)
    if declared.metadata.get("columns")
}
"""The columns that give each field of `Inverters`."""

PARAMETERS: Mapping[str, Parameter] = {
    name: columns[0] for name, columns in COLUMNS.items() if name != "impedance"
}
"""The fields that one column holds as they are, each with that column."""


def stacked(first: Inverters, second: Inverters) -> Inverters:
    """The rows of both tables."""
    joined: dict[str, Any] = {
        name: column + other if isinstance(column, tuple) else np.concatenate([column, other])
        for name, column in vars(first).items()
        if name != "own"
        for other in [getattr(second, name)]
    }
    own = {
        name: np.concatenate([_own(it, name, column.dtype.kind == "U") for it in (first, second)])
        for name, column in {**first.own, **second.own}.items()
    }
    return Inverters(**joined, own=own)


def with_supplied(table: Inverters, **filled: Any) -> Inverters:
    """The table with these fields, marked as `supplied` where they fill a gap."""
    new = {name: np.isnan(getattr(table, name)) & ~np.isnan(filled[name]) for name in filled}
    said = (
        " ".join([*old.split(), *(name for name in new if new[name][row])])
        for row, old in enumerate(table.supplied)
    )
    return replace(table, **filled, supplied=tuple(said))


def _own(table: Inverters, column: str, is_text: bool) -> Any:
    return table.own.get(column, np.full(len(table.bus), "" if is_text else np.nan))


def or_default(table: Inverters, parameter: str | Parameter) -> Any:
    """A field of the table, or a column in the field's unit, with its default in any gaps."""
    declared = PARAMETERS[parameter] if isinstance(parameter, str) else parameter
    if name := next((name for name, each in PARAMETERS.items() if each is declared), None):
        values = getattr(table, name)
    elif declared.allowed is Allowed.TEXT:
        values = _own(table, declared.column, is_text=True)
    else:
        values = _own(table, declared.column, is_text=False) / declared.per_unit
    if declared.allowed is Allowed.TEXT:
        return values
    return np.where(np.isnan(values), declared.default, values)
