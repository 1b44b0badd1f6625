"""One disturbance of an island, simulated and turned into rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from droopcert.assessment.rows import Row, limit_rows
from droopcert.assessment.site import ISLANDED, Hour, Site, State
from droopcert.core.case import Change
from droopcert.core.criteria import KEYS
from droopcert.core.errors import InputError
from droopcert.core.inverters import Inverters
from droopcert.devices.kinds import limit_table
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.monitors import described
from droopcert.full.simulate import simulate
from droopcert.scenarios.transients import START, settled_run, unsettled
from droopcert.simulation.events import Event
from droopcert.simulation.limits import extremes
from droopcert.simulation.run import Run

SETTLES = "settles"


class Disturbance(NamedTuple):
    """From the steady state that `before` gives at this hour, with the set points then held."""

    name: str
    hour: Hour
    what: Change | Event
    before: Change = ISLANDED
    table: Inverters | None = None
    """The sources' settings, if they are not the site's."""


class Plan(NamedTuple):
    """A simulated test. With no disturbance it does not apply, and `how` says why."""

    how: str
    disturbances: Sequence[Disturbance] = ()


class Outcome(NamedTuple):
    rows: tuple[Row, ...]
    run: Run | None
    when: str


def job(site: Site, test: str, disturbance: Disturbance) -> Callable[[], Outcome]:
    """It can be done in another process."""
    name, hour, what, before, table = disturbance
    state, when = site.state(hour, before, table), site.label(hour, name)
    return partial(simulated, test, when, state, site.requirements, what)


def simulated(
    test: str, when: str, state: State, requirements: Requirements, what: Change | Event
) -> Outcome:
    given = {"events": [what]} if isinstance(what, Event) else {"changes": {START: what}}
    given |= {"criteria": requirements.criteria, **requirements.bands}
    try:
        run = settled_run(partial(simulate, state.plant, **given))
    except InputError as error:
        cause = f"the simulation fails: {str(error).removeprefix('events[0]: ')}"
        return Outcome((Row.of_condition(test, SETTLES, cause, when),), None, when)
    return Outcome(tuple(_rows(test, when, run)), run, when)


def _rows(test: str, when: str, run: Run) -> Iterator[Row]:
    """What fails before the disturbance belongs to the test of the steady state."""
    tested, traces = run.limits, run.traces
    fault = f"the simulation fails: {run.reason}" if run.failed else unsettled(run)
    for found in run.findings:
        if found.evidence == "simulated" and not (fault and math.isnan(found.worst)):
            note = described(found) if math.isnan(found.worst) else ""
            yield Row.of_criterion(test, found, when, note)

    faults = {str(breach.limit): str(breach) for breach in reversed(tested.breaches)}
    bands = tested.frequency_band, tested.voltage_band
    for limits in limit_table(traces.rows, traces.nominal_frequency, *bands).simulated().by_limit():
        since = -1 if limits.settled[0] else 0
        values = np.vstack([each[since:] for each in extremes(traces, limits)])
        broken = [each for each in tested.breaches if each.limit == limits.limit[0]]
        if broken and since:  # It may have been exceeded for too long, and then have recovered.
            worst = {each.inverter: each.value for each in broken}
            values = np.array([[worst.get(name, np.nan) for name in limits.element.tolist()]])
        # A run that ends early has no settled values.
        if broken or not (since and fault):
            yield from limit_rows(test, limits, values, when, faults)

    failed = {each.name for each in run.findings if not each.passes}
    for name in faults.keys() & set(KEYS) - failed:
        yield Row.of_condition(test, name, faults[name], when)
    # A run that has violated a limit is not continued to see whether it settles.
    if run.failed or not (fault and (faults or tested.objection)):
        yield Row.of_condition(test, SETTLES, fault, when)
    if traces.followers is not None:
        yield Row.of_condition(test, "trips", "; ".join(map(str, tested.trips[:3])), when)
    if tested.objection:
        yield Row.of_condition(test, "modelled", tested.objection, when)
