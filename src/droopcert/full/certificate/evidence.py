"""A certified plant, as the claim and a case of a proof of load steps."""

import math
from dataclasses import replace

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.core.inverter_columns import columns
from droopcert.core.inverters import DEFAULT_TAU, Inverters
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.split import SplitModel
from droopcert.full.certificate.steps import Steps, kilowatts
from droopcert.full.plant import Plant
from droopcert.grid.followers import follows
from droopcert.numerics.operations import Wires
from droopcert.proof.fields import Table
from droopcert.proof.v3.document import MATRICES, METHOD, TABLES, Devices, StepCase, StepClaim


def step_claim(requirements: Requirements, step: float, share: float = 0.0) -> StepClaim:
    """That every case takes this `step` in MW, and this `share` of each load, unless it is NaN."""
    parts = share if share <= 1 else 0, requirements.frequency_band, requirements.voltage_band
    percents = [kilowatts(part, 100) for part in parts]
    return StepClaim(METHOD, kilowatts(step), requirements.power_factor, *percents)


def step_case(
    name: str,
    plant: Plant,
    requirements: Requirements,
    steps: Steps,
    grids: tuple[Floats, Floats] | None,
    share: float | None = None,
) -> StepCase:
    """The model, with the `steps` that were proved at all its live buses and their witness.

    Without a `share` of each load, it holds no evidence for any waveform.
    """
    assert grids is not None, "a certified plant has its witness"
    case = model_case(name, plant, requirements, waveforms=share is not None)
    assert np.array_equal(steps.buses, plant.steps()[0]), "a proof is of every live bus"
    return replace(
        case,
        buses=case.buses | {"step_kw": np.array([kilowatts(size) for size in steps.size.tolist()])},
        load_pct=step_claim(requirements, 0, share or 0).load_pct,
        witness=dict(zip(("norm_cells", "step_cells"), grids, strict=True)),
    )


def model_case(name: str, plant: Plant, requirements: Requirements, *, waveforms: bool) -> StepCase:
    """A case with no steps and no witness. Without `waveforms`, it can prove no `load_pct`."""
    system = SplitModel(plant.model, plant.limits(**requirements.bands))
    operations, limits, (buses, currents) = system.operations, system.limits, plant.steps()
    drawn = [plant.ports.inputs(currents).times(requirements.current)]
    if waveforms:
        drawn.append(plant.ports.inputs(plant.load_currents()[1]))
    inputs = map(np.hstack, zip(*map(system.inputs, drawn), strict=True))
    rows = vars(limits) | {"steady": system.steady + 0j}
    rows |= {"along": system.along, "across": system.across}
    rows["low"] = np.where(system.across < 0, limits.low, -np.inf)
    terms = operations.terms._asdict()
    return StepCase(
        name=name,
        devices=devices_of(plant.rows),
        frequency_hz=float(plant.network.frequency),
        step_pf=requirements.power_factor,
        signals=int(operations.signals),
        buses={"name": np.array(plant.feeder.bus_names, dtype=object)[buses]},
        limits={column: rows[column] for column in TABLES["limits"]},
        products=operations.products._asdict(),
        polars=_wires(operations.polars),
        curves=_wires(operations.curves) | {"scaled": operations.scaled, "reach": terms["reach"]},
        curve_terms={column: terms[column] for column in TABLES["curve_terms"]},
        system=dict(zip(MATRICES, (*system.matrices(), *inputs), strict=True)),
        witness={},
    )


def devices_of(table: Inverters) -> Devices:
    """The table in plain values. Angle droop has its τ stated, whether or not it was given."""
    tau = np.where(np.isnan(table.tau) & ~np.isnan(table.damping), DEFAULT_TAU, table.tau)
    found: Devices = {"label": list(table.labels)}
    for header, values in columns(replace(table, tau=tau)).items():
        items = values if isinstance(values, tuple) else values.tolist()
        found[header] = [None if _is_blank(item) else item for item in items]
    if (others := follows(table)).any():
        found["forms_grid"] = (~others).tolist()
    return found


def _is_blank(value: object) -> bool:
    return not math.isfinite(value) if isinstance(value, float) else value == ""


def _wires(wires: Wires) -> Table:
    pairs = wires.reads, wires.scales, wires.into, wires.weights
    return dict(zip(TABLES["polars"], (part for pair in pairs for part in pair.T), strict=True))
