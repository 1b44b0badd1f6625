"""What `check` answers in the full model."""

from dataclasses import dataclass
from typing import Any

from droopcert.core.arrays import Floats
from droopcert.core.criteria import Finding
from droopcert.core.feeder import Note
from droopcert.core.inverters import Inverters
from droopcert.core.names import picked
from droopcert.core.network import Network
from droopcert.core.result import Verdict
from droopcert.core.rounding import round_down
from droopcert.core.view import Viewable
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.steps import METHOD, Share, Steps, kilowatts
from droopcert.full.modes import FullModes
from droopcert.full.plant import Plant


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FullResult(Viewable):
    """The load steps that a feeder is proved to take. As a condition, it is true if certified.

    Attributes
    ----------
    verdict : Verdict
        "certified", "not certified" or "unstable". Unless certified, `reason` says why.
    step : float
        MW. A step of this size or less, of either sign, at any one live bus (or any one that `at`
        names), violates no limit, and the feeder settles. It is zero if nothing is proved.
    steps : Steps
        The same for each bus, up and down, with what limits it. `to_frame` lists them by name.
    wanted : float or None
        The step that was asked for, in MW. Where it is not proved, `step` still says what is.
    load_share : float
        The part of its own current that every load may add or drop at once, in any waveform.
        NaN if there is no load.
    eigenvalue, damping_ratio, droop_margin
        The dominant eigenvalue per second, the least damping ratio, and the factor on every
        active-power droop gain at which a mode first grows. `modes` has the rest.
    requirements : Requirements
        The step's power factor, the two bands, the least damping ratio and any criteria.
    findings : tuple of Finding
        The worst value of each criterion, where it is, whether it passes, and on what evidence.

    Examples
    --------
    >>> import droopcert as dc
    >>> result = dc.check(dc.read("five-bus"), damping=50, tau=5, model="full")
    >>> print(result.verdict, result.step > 0, list(result.to_frame())[:6])
    certified True ['bus', 'kw', 'limited_by', 'inverter', 'up_kw', 'down_kw']
    """

    verdict: Verdict
    reason: str
    modes: FullModes
    requirements: Requirements
    wanted: float | None
    steps: Steps
    share: Share
    grids: tuple[Floats, Floats] | None = None
    """The witness: the cells, in seconds, on which the norms and the steps were bounded."""
    findings: tuple[Finding, ...] = ()
    uncovered: tuple[Note, ...] = ()
    passes_in_simulation: bool | None = None
    """Does the `wanted` step, at every bus where it is not proved? None if that was not found."""
    unsimulated: tuple[Note, ...] = ()
    """Of the buses whose step was not simulated, since they are too many."""

    model = "full"
    method = METHOD

    def __repr__(self) -> str:
        return f"<{self.verdict} by {self.method}: {self.reason or f'a step of {_step(self)}'}>"

    def __bool__(self) -> bool:
        return self.certified

    @property
    def certified(self) -> bool:
        return self.verdict is Verdict.CERTIFIED

    @property
    def step(self) -> float:
        return self.steps.least

    @property
    def load_share(self) -> float:
        return self.share.size

    @property
    def plant(self) -> Plant:
        return self.modes.plant

    @property
    def network(self) -> Network:
        return self.modes.network

    @property
    def eigenvalue(self) -> complex:
        return self.modes.eigenvalue

    @property
    def damping_ratio(self) -> float:
        return self.modes.least_damping_ratio

    @property
    def droop_margin(self) -> float:
        return self.modes.droop_margin

    @property
    def notes(self) -> tuple[Note, ...]:
        untested = self.plant.monitors.notes if self.requirements.criteria else self.uncovered
        return untested + self.modes.notes + unrated_warning(self.plant.table) + self.unsimulated

    def columns(self) -> dict[str, list[Any]]:
        """One row for each live bus, rounded down."""
        steps, labels = self.steps, self.plant.rows.labels
        return {
            "bus": steps.names(self.plant.feeder),
            "kw": [kilowatts(size) for size in steps.size.tolist()],
            "limited_by": steps.limited_by.tolist(),
            "inverter": [labels[k] if k >= 0 else None for k in steps.inverter.tolist()],
            "up_kw": [kilowatts(size) for size in steps.up.size.tolist()],
            "down_kw": [kilowatts(size) for size in steps.down.size.tolist()],
            "element": [element or None for element in steps.element.tolist()],
            "simulated_kw": [kilowatts(size) for size in steps.simulated.tolist()],
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FullDesign(FullResult):
    """The largest droop that meets the demands, as a `FullResult` that certifies it.

    If none does, it is "not certified", and holds the settings that come nearest.

    Attributes
    ----------
    factor : float
        On the table's active-power droop gain, for every inverter that is not `fixed`.
    ranges : tuple of (float, float)
        The least and the largest factor of each range that passes, to 1%. There is seldom more
        than one, and none if the demands cannot be met.
    above : str
        What fails just above `factor`. Empty if the search ends there.
    islanding : str
        The islanding transient that was also simulated, if any was.

    Examples
    --------
    >>> import droopcert as dc
    >>> plan = dc.design(dc.read("five-bus"), model="full", step=0.1)
    >>> print(plan.verdict, plan.factor == plan.ranges[-1][1])
    certified True
    """

    factor: float
    ranges: tuple[tuple[float, float], ...]
    above: str
    islanding: str = ""

    def __repr__(self) -> str:
        facts = f"{self.factor:g} times the table's droop, for a step of {_step(self)}"
        return f"<{self.verdict} by {self.method}: {self.reason or facts}>"


def _step(result: FullResult) -> str:
    named = " that is named" * bool(result.requirements.at)
    return f"{round_down(1000 * result.step, 4):g} kW at any bus{named}"


def unrated_warning(table: Inverters) -> tuple[Note, ...]:
    unrated = picked(table.labels, ~(table.rating > 0))
    text = "No current limit is tested where an inverter has no rating."
    return (Note("warning", text, unrated),) if unrated else ()
