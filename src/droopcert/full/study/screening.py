"""The full model's tests of a study's scenarios: one by itself, or many steps together."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from droopcert.core.arrays import Bools, Complexes, Floats, Ints
from droopcert.core.criteria import Criteria, Finding, preset_for
from droopcert.core.errors import InputError
from droopcert.core.inverters import Inverters
from droopcert.core.limits import LimitTable
from droopcert.core.network import Network
from droopcert.full.certificate.evidence import step_case
from droopcert.full.certificate.places import lit
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.design import weakest_buses
from droopcert.full.evaluation import NO_BUSES, Merit, evaluate, fault_of
from droopcert.full.modes import Spectrum, droop_margin, spectrum_of
from droopcert.full.monitors import Worst
from droopcert.full.notes import own_phases
from droopcert.full.plant import Plant, steady_state
from droopcert.full.study.criteria import metered, phase_currents
from droopcert.full.study.neighbourhood import Neighbourhood
from droopcert.full.study.operating_points import SteadyStates
from droopcert.grid.plausibility import has_stray_voltages
from droopcert.proof.v3.document import StepCase

_WORTHWHILE = 4
"""A neighbourhood costs about as much as this many eigenproblems."""


class SteadyReadings(NamedTuple):
    """The worst reading of each limit, with a row for each scenario."""

    names: tuple[str, ...]
    """Of the inverters."""
    limits: LimitTable
    values: Floats
    objection: str
    """As `Plant.objection`."""
    stray: Bools
    """Some voltage of the feeder is out of range."""
    unserved: Floats
    """As `Plant.unserved`."""
    criteria: Criteria
    """Those that were given, or else the preset's, which only a warning uses."""
    worst: dict[str, Worst]

    @classmethod
    def of(
        cls,
        plant: Plant,
        requirements: Requirements,
        limits: LimitTable,
        values: Floats,
        voltage: Complexes,
        nominal: Complexes,
    ) -> "SteadyReadings":
        """`voltage` and `nominal` are as in `SteadyStates`."""
        stray = has_stray_voltages(plant.feeder, own_phases(plant), voltage)
        criteria = requirements.criteria or preset_for(plant.network.frequency)
        worst = metered(plant.monitors, criteria, voltage, after_outage=requirements.after_outage)
        labels, worst = plant.rows.labels, worst | phase_currents(limits, values)
        unserved = plant.unserved(nominal)
        return cls(labels, limits, values, plant.objection, stray, unserved, criteria, worst)


class ModalFindings(NamedTuple):
    eigenvalue: complex
    damping_ratio: float
    unstable: bool
    fault: str

    @classmethod
    def of(cls, spectrum: Spectrum, demanded: float) -> "ModalFindings":
        fault, unstable = fault_of(spectrum, demanded), spectrum.stability == "unstable"
        return cls(spectrum.eigenvalue, spectrum.damping_ratio, unstable, fault)


class Tested(NamedTuple):
    """One scenario, by its own eigenvalues and its own certificate."""

    steady: SteadyReadings
    modes: ModalFindings
    step: float
    """MW that every bus takes."""
    step_fault: str
    merit: Merit
    weakest: Ints
    case: StepCase | None
    findings: tuple[Finding, ...]
    darkened: bool
    """A place at which the step was asked for has no supply."""


class Screened(NamedTuple):
    """Steps of one topology."""

    steady: SteadyReadings
    centre: Ints
    """For each, the step whose modes stand for its own, or -1 if no steady state was found."""
    modes: dict[int, ModalFindings]
    """Of each centre."""
    bound: Floats
    """On the damping ratio of each step that is no centre."""
    margin: Floats
    """The droop margin, where it was solved for. It is infinite where it is proved enough, and
    otherwise NaN."""


def evaluate_scenario(
    network: Network,
    table: Inverters,
    requirements: Requirements,
    step: float | None,
    buses: Ints | None = None,
    name: str = "",
) -> Tested | str:
    """With a `step`, it is proved at these `buses` or at all; and with a `name`, its case kept.

    If the scenario has no model, the answer is why.
    """
    try:
        plant = steady_state(network, table)
        # As with a step at every bus, one that this scenario leaves dark takes none.
        at, asked = lit(plant, requirements.at) if requirements.at else (), requirements.at
        requirements, dark = replace(requirements, at=at), bool(asked and not at)
        found = evaluate(
            plant, requirements, step or 0.0, NO_BUSES if step is None or dark else buses
        )
    except InputError as error:
        return str(error)
    case = None
    if name and step is not None and not found.reason and at == asked:
        case = step_case(name, plant, requirements, found.steps, found.grids)
    limits = requirements.limits(plant)
    values = plant.model.assembly.worst_readings(limits)
    return Tested(
        SteadyReadings.of(
            plant,
            requirements,
            limits,
            values,
            plant.feeder.voltage[:, None],
            plant.nominal[:, None],
        ),
        ModalFindings.of(found.spectrum, least_damping(requirements)),
        np.inf if dark else found.steps.least,
        found.step,
        found.merit,
        weakest_buses(plant, found.steps) if found.step else NO_BUSES,
        case,
        found.findings,
        at != asked,
    )


def screened(
    network: Network,
    table: Inverters,
    requirements: Requirements,
    points: tuple[Complexes, Complexes, Complexes],
) -> Screened | str:
    """`points` are as `SteadyStates.of` takes them, and `network` is one of them."""
    try:
        plant = steady_state(network, table)
        states, limits = SteadyStates.of(plant, *points), requirements.limits(plant)
        steady = SteadyReadings.of(
            plant,
            requirements,
            limits,
            states.worst_readings(limits),
            states.voltage,
            states.nominal,
        )
        modes = _modes(states, least_damping(requirements))
        return Screened(steady, *modes, _margins(states, requirements.criteria))
    except InputError as error:
        return str(error)


def least_damping(requirements: Requirements) -> float:
    """The damping ratio that is asked for by itself, or by the criteria."""
    criteria = requirements.criteria
    return max(requirements.damping_ratio, (criteria and criteria.damping_ratio) or 0.0)


def _margins(states: SteadyStates, criteria: Criteria | None) -> Floats:
    """A margin is enough where the model is stable with its droops times the criterion. It is
    solved for at the step that is then least damped."""
    if criteria is None or criteria.droop_margin is None:
        return np.full(states.source.shape[1], np.inf)
    centre, modes, _ = _modes(replace(states, factor=criteria.droop_margin), 0.0)
    stable = np.isin(centre, [column for column, each in modes.items() if not each.fault])
    margin = np.where(stable, np.inf, np.nan)
    if modes:
        least = min(modes, key=lambda column: modes[column].damping_ratio)
        if (exact := droop_margin(states.model(least))) < criteria.droop_margin or stable[least]:
            margin[least] = exact
    return margin


def _modes(states: SteadyStates, demanded: float) -> tuple[Ints, dict[int, ModalFindings], Floats]:
    """Solve the middle step of those that are left, and take away all that are proved like it."""
    load = states.power.real.sum(axis=0)
    centre, bound, modes = np.full(len(load), -1), np.full(len(load), np.nan), {}
    left = np.isfinite(states.source.sum(axis=0))
    order, wait, patience = np.argsort(load, kind="stable"), 0, 1
    while (pending := order[left[order]]).size:
        column = int(pending[len(pending) // 2])
        spectrum = spectrum_of(states.model(column))
        modes[column], centre[column] = ModalFindings.of(spectrum, demanded), column
        left[column], wait = False, wait - 1
        if wait < 0 and len(pending) > _WORTHWHILE:
            near = Neighbourhood(states, column, spectrum, demanded)
            alike = near.members(states, pending[pending != column])
            centre[alike], bound[alike], left[alike] = column, near.bound, False
            # Where neighbourhoods hold few steps, they are tried ever less often.
            wait, patience = (0, 1) if len(alike) >= _WORTHWHILE else (patience - 1, 2 * patience)
    return centre, modes, bound
