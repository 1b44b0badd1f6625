"""What a certificate without criteria leaves out: the customers and the branches."""

from dataclasses import replace

import numpy as np

from droopcert.core.criteria import Criteria, Finding, is_minimum, preset_for
from droopcert.core.feeder import Note
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.split import SplitModel
from droopcert.full.certificate.steps import Steps, kilowatts, place_names
from droopcert.full.monitors import described
from droopcert.full.network.step_currents import step_currents
from droopcert.full.plant import Plant

_WEAKEST = 256
"""The certified step is tried at this many buses."""


def uncovered(
    plant: Plant, requirements: Requirements, steps: Steps, step: float
) -> tuple[Note, ...]:
    """A warning of the worst customer or branch that fails the usual criteria, if any does."""
    usual = preset_for(plant.network.frequency)
    failed = _failed(plant.monitors.findings(usual, plant.feeder.voltage))
    when = "In steady state"
    if not failed and step > 0:
        failed, bus = _at_the_step(plant, requirements, usual, steps, step)
        when = f"Once a step of {kilowatts(step):,.4g} kW at bus {bus} has settled"
    if not failed:
        return ()
    text = (
        f"{when}, {described(failed)} in the {usual.name} criteria. The verdict does not cover "
        f"that: add --criteria {usual.name}."
    )
    return (Note("warning", text),)


def _at_the_step(
    plant: Plant, requirements: Requirements, usual: Criteria, steps: Steps, step: float
) -> tuple[Finding | None, str]:
    """From the settled response to second order, in both directions."""
    kept = "settled_min_pu", "settled_max_pu", "unbalance_pct", "loading_pct"
    criteria = Criteria(usual.name, **{key: usual.limits[key] for key in kept})
    system = SplitModel(plant, replace(requirements, criteria=criteria))
    some = np.argsort(steps.size, kind="stable")[:_WEAKEST]
    buses, phases = steps.buses[some], steps.phase[some]
    currents = step_currents(plant.ports, buses, phases) * requirements.current
    (a, b, c, d), (b_w, d_w, _) = system.matrices(), system.inputs(step * currents)
    first = d_w - c @ np.linalg.solve(a, b_w)
    forcing = system.operations.quadratic(first[: system.operations.signals])
    second = d @ forcing - c @ np.linalg.solve(a, b @ forcing)
    y = np.hstack([second + first, second - first])[system.operations.signals :]
    y = np.pad(y, ((0, 1), (0, 0)))
    tests = system.tests.take(system.tests.table.inverter < 0)
    along, across, base, steady, *_ = tests.limits
    values = np.hypot(steady[:, None] + y[along], y[across]) / (1 + y[base])
    failed = _failed(tests.findings(criteria, values.min(axis=1), values.max(axis=1), "power flow"))
    if not failed:
        return None, ""
    column = np.abs(values[tests.table.limit == failed.name] - failed.worst).min(axis=0).argmin()
    return failed, place_names(plant.feeder, buses, phases)[column % len(buses)]


def _failed(findings: list[Finding] | tuple[Finding, ...]) -> Finding | None:
    """The worst of them. A tenth too much loading or unbalance ranks with 0.01 pu of voltage."""

    def excess(finding: Finding) -> float:
        beyond = (finding.worst - finding.limit) * (-1 if is_minimum(finding.name) else 1)
        if finding.name.endswith("pct"):
            beyond *= 0.1 / finding.limit
        return float(np.nan_to_num(beyond))

    return max((each for each in findings if not each.passes), key=excess, default=None)
