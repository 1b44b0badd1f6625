"""Rounding to the safe side: damping up; gain, τ, margin, radius, rate and swing down."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context


def round_up(value: float, digits: int) -> float:
    """The least number of so many significant digits that is not below `value`."""
    return _rounded(repr(float(value)), digits, ROUND_CEILING)


def round_down(value: float, digits: int) -> float:
    """The greatest number of so many significant digits that is not above `value`."""
    return _rounded(repr(float(value)), digits, ROUND_FLOOR)


def degrees_down(radians: float, digits: int = 12) -> float:
    """An angle in degrees, rounded down, where 60° stays 60° after its trip through radians.

    The trip errs by under 1e-15 of the angle. Every certificate has a larger margin than that.
    """
    return _rounded(f"{math.degrees(radians):.15g}", digits, ROUND_FLOOR)


def _rounded(text: str, digits: int, direction: str) -> float:
    return float(Context(prec=digits, rounding=direction).create_decimal(text))
