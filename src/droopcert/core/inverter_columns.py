"""An inverter table as its columns again, for writers, reports and proofs."""

from typing import Any

import numpy as np

from droopcert.core.inverters import COLUMNS, PARAMETERS, Inverters


def columns(table: Inverters) -> dict[str, Any]:
    """The columns of a table that say anything, by their headers and in their units."""
    coupled = table.impedance != 0
    found: dict[str, Any] = {"name": table.name, "bus": table.bus}
    for name in COLUMNS:
        values = getattr(table, name)
        if name == "impedance":
            found["r_pu"] = np.where(coupled, values.real, np.nan)
            found["x_pu"] = np.where(coupled, values.imag, np.nan)
        else:
            found[PARAMETERS[name].column] = _as_typed(values, PARAMETERS[name].per_unit)
    found |= table.own
    return {header: values for header, values in found.items() if _says_anything(values)}


def _says_anything(values: Any) -> bool:
    if isinstance(values, tuple) or values.dtype.kind in "bU":
        return any(values)
    return not np.isnan(values).all()


def _as_typed(values: Any, per_unit: float) -> Any:
    """In the column's unit, without the last-digit noise of the two conversions."""
    if per_unit == 1:
        return values
    tidy = per_unit * values
    given = np.isfinite(tidy)
    tidy[given] = [float(f"{value:.15g}") for value in tidy[given].tolist()]
    return np.where(tidy / per_unit == values, tidy, per_unit * values)
