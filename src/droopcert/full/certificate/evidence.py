"""A certified plant, as a case of a proof of load steps."""

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.full.certificate.steps import Steps, kilowatts
from droopcert.full.plant import Plant
from droopcert.proof.v2 import document
from droopcert.proof.v2.document import StepCase


def step_case(
    name: str,
    plant: Plant,
    steps: Steps,
    grids: tuple[Floats, Floats] | None,
    *,
    waveforms: bool = True,
) -> StepCase:
    """Without `waveforms`, it serves only a claim with no `load_pct`."""
    assert grids is not None, "a certified plant has its witness"
    circuit, (buses, currents) = plant.ports.circuit, plant.steps()
    found = circuit.loads.terms(np.ones((1, len(circuit.loads.power), 1)))
    terms, reach = found._asdict() | {"group": found.curve}, found.reach
    own = {"name": np.array(plant.table.labels), "island": circuit.island} | vars(plant.controls)
    return StepCase(
        name=name,
        omega=circuit.omega,
        load_lag=plant.model.load_lag,
        inverters={key: own[key] for key in document.INVERTERS},
        conductors={key: getattr(circuit, key) for key in document.CONDUCTORS},
        fluxes={"island": circuit.state_island},
        load_groups={"generator": circuit.loads.generator, "reach": reach},
        load_terms={key: terms[key] for key in document.TERMS},
        buses={
            "name": np.array(plant.feeder.bus_names)[steps.buses],
            "step_kw": np.array([kilowatts(size) for size in steps.size.tolist()]),
        },
        circuit={key: getattr(circuit, key) for key in "abcd"},
        steps=vars(plant.ports.inputs(currents[:, np.searchsorted(buses, steps.buses)])),
        waveforms=vars(plant.ports.inputs(plant.load_currents()[1][:, : None if waveforms else 0])),
        witness=dict(zip(("norm_cells", "step_cells"), grids, strict=True)),
    )
