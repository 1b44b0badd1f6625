"""What becomes of each thing that a file can state: a class of element, a property or a column."""

from enum import Enum


class Treatment(Enum):
    """Whatever has no declared treatment is unknown, and is a warning beside the verdict."""

    MODELLED = "modelled"
    HARMLESS = "harmless to leave out"
    OVERTURNS = "able to overturn the verdict"
    """Where a file really uses it, the file is refused, or the full model certifies nothing."""
