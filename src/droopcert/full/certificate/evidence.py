"""A certified plant, as the claim and a case of a proof of load steps."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from droopcert.core.arrays import Floats, Ints
from droopcert.core.criteria import Criteria
from droopcert.core.inverter_columns import columns
from droopcert.core.inverters import DEFAULT_TAU, Inverters
from droopcert.devices.kinds import follows
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.split import SplitModel
from droopcert.full.certificate.steps import Steps, kilowatts, place_names
from droopcert.full.certificate.watched import before_the_step
from droopcert.full.network.step_currents import step_currents
from droopcert.full.plant import Plant
from droopcert.numerics.operations import Wires
from droopcert.proof.fields import Table
from droopcert.proof.v3.document import (
    CRITERIA,
    MATRICES,
    METHOD,
    TABLES,
    Devices,
    StepCase,
    StepClaim,
)

_FEW_LOADS = 200


def step_claim(
    requirements: Requirements, step: float, share: float = 0.0, at: Sequence[str] | None = None
) -> StepClaim:
    """That every case takes this `step` in MW, and this `share` of each load, unless it is NaN."""
    bands = requirements.frequency_band, requirements.voltage_band
    frequency, voltage = (None if math.isnan(band) else kilowatts(band, 100) for band in bands)
    limits = requirements.criteria.limits if requirements.criteria else {}
    return StepClaim(
        METHOD,
        kilowatts(step),
        requirements.power_factor,
        kilowatts(share if share <= 1 else 0, 100),
        frequency,
        voltage,
        {key: float(value) for key, value in limits.items() if key in CRITERIA},
        None if at is None else tuple(at),
    )


def requirements_of(claim: StepClaim) -> Requirements:
    bands = claim.frequency_band_pct, claim.voltage_band_pct
    frequency, voltage = (math.nan if band is None else band / 100 for band in bands)
    criteria = (
        Criteria("the proof's", **claim.criteria) if claim.criteria or None in bands else None
    )
    return Requirements(claim.step_pf, frequency, voltage, criteria=criteria)


def holds_waveforms(plant: Plant, requirements: Requirements) -> bool:
    """A proof for named buses leaves out the loads' waveforms, if there are many loads."""
    return not requirements.at or len(plant.load_currents()[0]) <= _FEW_LOADS


def step_case(
    name: str,
    plant: Plant,
    requirements: Requirements,
    steps: Steps,
    grids: tuple[Floats, Floats] | None,
    share: float | None = None,
) -> StepCase:
    """The model, with the `steps` that were proved and their witness.

    Without a `share` of each load, it holds no evidence for any waveform.
    """
    assert grids is not None, "a certified plant has its witness"
    at = steps.buses, steps.phase
    case = model_case(name, plant, requirements, at, waveforms=share is not None)
    sides = {"up_kw": steps.up, "down_kw": steps.down}
    sizes = {k: np.array([kilowatts(w) for w in side.size.tolist()]) for k, side in sides.items()}
    return replace(
        case,
        buses=case.buses | sizes,
        load_pct=step_claim(requirements, 0, share or 0).load_pct,
        witness=dict(zip(("norm_cells", "step_cells"), grids, strict=True)),
    )


def model_case(
    name: str, plant: Plant, requirements: Requirements, at: tuple[Ints, Ints], *, waveforms: bool
) -> StepCase:
    """A case `at` some buses and phases, with no sizes and no witness.

    Without `waveforms`, it can prove no `load_pct`.
    """
    system = SplitModel(plant, requirements)
    operations, tests, own = system.operations, system.tests, system.at(at[0])
    drawn = [step_currents(plant.ports, *at) * requirements.current]
    if waveforms:
        drawn.append(plant.load_currents()[1])
    a, b, c, d = system.matrices()
    if own and requirements.criteria:
        tests += own.tests
        if not requirements.after_outage:
            tests += before_the_step(plant, requirements.criteria)
        c, d = map(np.vstack, zip((c, d), system.outputs(own), strict=True))
    inputs = system.inputs(sparse.hstack(drawn, format="csc"), own)
    rows = tests.limits._asdict() | vars(tests.table) | {"steady": tests.limits.steady + 0j}
    rows["low"] = np.where(np.isinf(tests.limits.low), -np.inf, tests.table.low)
    rows["room"] = tests.room
    rows["metered"] = np.append(tests.metered, False)[tests.limits.along] & ~tests.limits.settled
    for column in "along", "across", "base":
        rows[column] = np.where(rows[column] < 0, -1, operations.signals + rows[column])
    terms = operations.terms._asdict()
    return StepCase(
        name=name,
        devices=devices_of(plant.rows),
        frequency_hz=float(plant.network.frequency),
        step_pf=requirements.power_factor,
        signals=int(operations.signals),
        buses={"name": np.array(place_names(plant.feeder, *at), dtype=object)},
        limits={column: rows[column] for column in TABLES["limits"]},
        products=operations.products._asdict(),
        polars=_wires(operations.polars),
        curves=_wires(operations.curves) | {"scaled": operations.scaled, "reach": terms["reach"]},
        curve_terms={column: terms[column] for column in TABLES["curve_terms"]},
        system=dict(zip(MATRICES, (a, b, c, d, *inputs), strict=True)),
        witness={},
        criteria=tuple(step_claim(requirements, 0).criteria),
        everywhere=bool(np.isin(plant.steps()[0], at[0][at[1] == 0]).all()),
        after_outage=requirements.after_outage,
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
