"""Tests of the assumptions behind every certificate of the angle model.

They are that lines are instantaneous, that inverters have no limit, and that voltage is frozen.
Settings can pass each alone and fail them together, so the full model is asked too.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from droopcert.angle.model import Equations
from droopcert.angle.modes import analyse
from droopcert.angle.validity.assumption import Check, Status
from droopcert.angle.validity.currents import is_reduced
from droopcert.angle.validity.line_dynamics import LineDynamics, line_dynamics
from droopcert.angle.validity.ratings import Ratings, check_ratings
from droopcert.core.arrays import Floats
from droopcert.core.errors import InputError, counted
from droopcert.core.inverters import Inverters
from droopcert.core.modes import Modes, Stability, per_second
from droopcert.core.network import Network
from droopcert.core.result import Result, Verdict, require_result
from droopcert.core.settings import voltage_settings
from droopcert.core.view import Viewable
from droopcert.full.modes import spectrum_of
from droopcert.full.plant import Plant, retuned, steady_state
from droopcert.simulation.run import Run

MOST_LINES = 500_000
"""The largest network whose voltage model is analysed."""
MOST_INVERTERS = 100
"""The most for which the full model is checked unasked, which then takes a few seconds."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Voltage(Check):
    """Small-signal stability with voltage droop."""

    name = "voltage"
    modes: Modes | None = None
    """The slowest and the least damped mode. On a large network, only one that grows."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FullModel(Check):
    """Small-signal stability with R-L lines, voltage droop, filters and the loads' own laws.

    Attributes
    ----------
    eigenvalue : complex or None
        That of the dominant mode, per second.
    damping_ratio : float or None
        The least of the modes slower than three times the nominal frequency.
    applies : bool
        False where every bus is an inverter, and only the other checks are made.
    """

    name = "full model"
    eigenvalue: complex | None = None
    damping_ratio: float | None = None
    applies: bool = True


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validity(Viewable):
    """The checks of the angle model's assumptions: each alone, and then the dynamics at once.

    Iterating gives the first three, and `full_model` after them if it finds an instability that
    they miss.

    Examples
    --------
    >>> import droopcert as dc
    >>> checks = dc.validity(dc.check(dc.read("five-bus"), damping=2.0))
    >>> checks.failed, checks.line_dynamics.name
    (False, 'line dynamics')
    """

    line_dynamics: LineDynamics
    """Is it stable when the lines' currents take time to move?"""
    ratings: Ratings
    """Do the inverters stay within their ratings?"""
    voltage: Voltage
    """Is it stable when voltages droop too?"""
    full_model: FullModel
    """Is it stable with both, and with filters and the loads' own laws?"""

    def __iter__(self) -> Iterator[Check]:
        """The first three, and then `full_model` if it finds an instability that they miss."""
        yield from (self.line_dynamics, self.ratings, self.voltage)
        known = Status.FAILED in (self.line_dynamics.status, self.voltage.status)
        if self.full_model.status is Status.FAILED and not known:
            yield self.full_model

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.checks))

    @property
    def checks(self) -> tuple[Check, ...]:
        """All that apply to this network."""
        alone = self.line_dynamics, self.ratings, self.voltage
        return (*alone, self.full_model) if self.full_model.applies else alone

    @property
    def failed(self) -> bool:
        """Did any check fail? One that was not made has not."""
        return any(check.status is Status.FAILED for check in self)

    def columns(self) -> dict[str, Any]:
        """One row per check."""
        return {
            "check": [check.name for check in self.checks],
            "status": [str(check.status) for check in self.checks],
            "reason": [check.reason for check in self.checks],
        }


def validity(
    result: Result,
    *,
    voltage_damping: ArrayLike | None = None,
    voltage_tau: ArrayLike | None = None,
) -> Validity:
    """Test the assumptions behind a result of `check` or `design`."""
    require_result(result)
    network, test = result.network, FullModelTest(result.network)
    table = table_with(network, result.damping, result.tau)
    if voltage_damping is not None or voltage_tau is not None:
        given = voltage_settings(network, voltage_damping, voltage_tau)
        table = replace(table, voltage_damping=given[0], voltage_tau=given[1])
    if result.verdict is Verdict.UNSTABLE:
        reason = "It is unstable even with instantaneous lines."
        lines = LineDynamics(Status.NOT_CHECKED, reason)
        full = FullModel(Status.NOT_CHECKED, reason, applies=test.applies)
    else:
        lines, full = line_dynamics(network, result.damping, result.tau), test.check(table)
    voltage, ratings = _voltage(network, table), check_ratings(result)
    return Validity(line_dynamics=lines, ratings=ratings, voltage=voltage, full_model=full)


def for_run(checks: Validity, run: Run) -> Validity:
    """The same checks, with the ratings held against what a run did and not against the region."""
    return replace(checks, ratings=replace(checks.ratings, **_of_limits(run)))


def _of_limits(run: Run) -> dict[str, Any]:
    limits = run.limits
    if limits.breaches:
        reason = f"The run exceeds {counted(len(limits.breaches), 'limit')}; {limits.breaches[0]}."
        return {"status": Status.FAILED, "reason": reason}
    if run.failed and limits.rated:
        reason = "No limit is exceeded before the run fails."
        return {"status": Status.NOT_CHECKED, "reason": reason}
    complete = limits.rated and not limits.unrated
    return {"status": Status.PASSED if complete else Status.NOT_CHECKED, "reason": limits.reason}


def _voltage(network: Network, table: Inverters) -> Voltage:
    if np.isnan([table.voltage_damping, table.voltage_tau]).any():
        if (table.voltage_droop > 0).any() or (table.voltage_ki > 0).any():
            reason = "Voltages are taken as frozen. Only the full model has the table's Q-V droop."
            return Voltage(Status.NOT_CHECKED, reason)
        reason = (
            "Voltages are taken as frozen. To test that, give every inverter a voltage_damping "
            "and a voltage_tau."
        )
        return Voltage(Status.NOT_CHECKED, reason)
    if np.isnan(table.damping).any():
        return Voltage(Status.NOT_CHECKED, "There is no damping to test.")
    if network.n_lines > MOST_LINES:
        reason = f"The voltage model is analysed for up to {MOST_LINES:,} lines."
        return Voltage(Status.NOT_CHECKED, reason)
    equations = Equations(
        network, table.damping, table.tau, table.voltage_damping, table.voltage_tau
    )
    found = analyse(network, equations, 1, quick=True)
    if found.stability is Stability.UNDECIDED:
        return Voltage(Status.NOT_CHECKED, found.reason, modes=found)
    stable = found.stability is Stability.STABLE
    reason = f"{'Stable' if stable else 'Unstable'} with voltage droop"
    if len(found.eigenvalues):
        mode = f"{per_second(found.eigenvalues[0])}, mostly at bus {found.buses(0)[0]}"
        reason += f": the {'slowest mode' if stable else 'worst mode found'} is {mode}"
    return Voltage(Status.PASSED if stable else Status.FAILED, f"{reason}.", modes=found)


def table_with(network: Network, damping: Floats, tau: Floats) -> Inverters:
    """The network's inverter table, with these settings."""
    table = network.inverters or Inverters.at(network.inverter_names)
    return replace(table, damping=damping, tau=tau)


class FullModelTest:
    """One network's circuit, reduced once and then tried with any settings of angle droop."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._plant: Plant | None = None
        self.applies = network.origin is not None and is_reduced(network.origin)

    def check(self, table: Inverters) -> FullModel:
        """The check of the network with the settings of this table."""
        if not self.applies:
            reason = "Every bus is an inverter, so only the other checks are made."
            return FullModel(Status.NOT_CHECKED, reason, applies=False)
        if np.isnan(table.damping).any():
            return FullModel(Status.NOT_CHECKED, "There is no damping to test.")
        if self._network.n_inverters > MOST_INVERTERS:
            reason = f"It is tested unasked for up to {MOST_INVERTERS} inverters: see --model full."
            return FullModel(Status.NOT_CHECKED, reason)
        try:
            plant = self._with(table)
            spectrum = spectrum_of(plant.model)
        except InputError as error:
            return FullModel(Status.NOT_CHECKED, f"It cannot be built: {error}")
        together, mode = _effects(plant), per_second(spectrum.eigenvalue)
        status = Status.NOT_CHECKED
        reason = "A mode is within rounding error of the imaginary axis."
        if spectrum.stability is Stability.STABLE:
            status, reason = Status.PASSED, f"Stable with {together}: the slowest mode is {mode}."
        elif spectrum.stability is Stability.UNSTABLE:
            status, reason = Status.FAILED, f"Unstable with {together}: the worst mode is {mode}."
        return FullModel(
            status, reason, eigenvalue=spectrum.eigenvalue, damping_ratio=spectrum.damping_ratio
        )

    def _with(self, table: Inverters) -> Plant:
        self._plant = (
            retuned(self._plant, table) if self._plant else steady_state(self._network, table)
        )
        return self._plant


def _effects(plant: Plant) -> str:
    """What the full model has of this plant, and the angle model has not."""
    laws = plant.controls
    present = {
        "R-L lines": True,
        "voltage droop": (laws.voltage_droop + laws.voltage_ki).any(),
        "filters": (laws.filter + laws.voltage_filter).any(),
        "the loads' recovery": not plant.feeder.loads.law.is_impedance.all(),
    }
    *others, last = (name for name, has in present.items() if has)
    return f"{', '.join(others)} and {last} together" if others else last
