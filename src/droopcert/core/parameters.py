"""How a column of the inverter table is declared. The reader, the writer and the docs follow it."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum


class Allowed(StrEnum):
    """What a cell may hold."""

    POSITIVE = "above zero"
    ZERO_OR_MORE = "zero or more"
    SIGNED = "a number"
    FLAG = "yes or no"
    TEXT = "text"


class Combined(StrEnum):
    """What becomes of a parameter when rows that share a node are one inverter."""

    SUM = "add"
    MEAN = "mean"
    LEAST = "least"
    SAME = "must agree"
    OWN_RULE = ""


@dataclass(frozen=True, eq=False)
class Parameter:
    """A column of the inverter table."""

    column: str
    meaning: str
    _: KW_ONLY
    units: Mapping[str, float] = field(default_factory=dict)
    """The units that a header may state, each with its size in the first, the column's own."""
    per_unit: float = 1.0
    """How many of the column's unit make one of the field's: 1000 for kW, 100 for per cent."""
    allowed: Allowed = Allowed.POSITIVE
    default: float = math.nan
    """What stands for an empty cell, in the field's unit."""
    if_absent: str = ""
    """The default in words, where no one number says it."""
    combined: Combined = Combined.OWN_RULE
    choices: tuple[str, ...] = ()
    """What a kind's own column of text may say."""
    mistaken: tuple[str, ...] = ()
    """The columns of other kinds that are likely to be filled in its place."""
    aliases: tuple[str, ...] = ()
    """Other names, which take a unit as the column's own name does."""
    symbols: Mapping[str, str] = field(default_factory=dict)
    """Names that imply their unit, such as those of WECC's REGFM_A1, each with that unit."""
