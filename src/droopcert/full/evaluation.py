"""Check the steady-state limits, the damping and the load step of one plant."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from droopcert.core.arrays import Floats, Ints
from droopcert.core.criteria import Criteria, Evidence, Finding, worst_of
from droopcert.core.errors import counted
from droopcert.core.modes import Stability, per_second
from droopcert.core.progress import Mapper, within
from droopcert.core.result import Verdict
from droopcert.core.rounding import round_down
from droopcert.core.verdict import certify
from droopcert.full.certificate.places import supplied
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.steps import (
    NOTHING,
    Certificate,
    NoCertificate,
    Share,
    Steps,
    kilowatts,
    place_names,
    who,
)
from droopcert.full.modes import Spectrum, droop_margin, spectrum_of
from droopcert.full.monitors import described, steady_findings
from droopcert.full.plant import Plant

NO_BUSES: Ints = np.empty(0, dtype=np.intp)
STEADY_STATE, MODES, STEP, TRANSIENT, PASSED = range(5)
"""How far settings get. The first entry of a `Merit` is the first of these tests that they fail."""
_SET_UP = 300
"""A certificate's set-up takes about as long as so many buses, and so does any waveform."""

Merit = tuple[int, float]
"""Of two settings, the one with the greater is the nearer to meeting the demands."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What was found of one plant. Each cause is a clause, or empty if that test is passed."""

    spectrum: Spectrum
    steady_state: str
    modes: str
    step: str = ""
    steps: Steps = field(default_factory=Steps.none)
    share: Share = Share(0.0, NOTHING, -1)  # noqa: RUF009
    grids: tuple[Floats, Floats] | None = None
    findings: tuple[Finding, ...] = ()
    """Of the criteria, if there are any."""

    @property
    def reason(self) -> str:
        causes = self.steady_state, self.step, self.modes
        return "; and ".join(filter(None, causes[::-1] if self.unstable else causes))

    @property
    def unstable(self) -> bool:
        return self.spectrum.stability is Stability.UNSTABLE

    @property
    def merit(self) -> Merit:
        if self.steady_state:
            return STEADY_STATE, 0.0
        if self.modes:
            return MODES, self.spectrum.damping_ratio
        return (STEP, self.steps.least) if self.step else (PASSED, 0.0)

    def verdict(self, wanted: float) -> Verdict:
        """On a step of the `wanted` size, and of some size, at every bus that was tried."""
        if self.reason:
            return Verdict.UNSTABLE if self.unstable else Verdict.NOT_CERTIFIED
        size = self.steps.size
        return certify("a load step", steps=(size > 0) & (size >= wanted))


def evaluate(
    plant: Plant,
    requirements: Requirements,
    wanted: float = 0.0,
    buses: Ints | None = None,
    *,
    spectrum: Spectrum | None = None,
    margin: Callable[[], float] | None = None,
    waveforms: bool = False,
    progress: Callable[[float], object] | None = None,
    mapper: Mapper = map,
) -> Evaluation:
    """Test the steady-state limits, the modes, and the step at these `buses` or at every live one.

    A search that names its buses needs no step from settings that have failed already. Any places
    that the requirements name are tested instead. `margin` gives the droop margin, if it is known.
    """
    spectrum, criteria = spectrum or spectrum_of(plant.model), requirements.criteria
    fault = plant.objection or _violation(plant, requirements)
    found = Evaluation(spectrum, fault, fault_of(spectrum, requirements.damping_ratio))
    if criteria:
        steady = steady_findings(plant, criteria, requirements.after_outage)
        found = _with(found, [*steady, *_of_modes(plant, spectrum, criteria, margin)])
    if fault or spectrum.stability is not Stability.STABLE:
        return found
    if buses is not None and (found.reason or not len(buses)):
        return found
    phases = None
    if at := requirements.at:
        buses, phases = np.transpose(at)
        if lost := sorted(set(at) - set(supplied(plant, at))):
            name = place_names(plant.feeder, *np.transpose(lost))[0]
            return replace(found, step=f"bus {name} has no supply or no return for a step")
    count = len(plant.feeder.bus_names if buses is None else buses)
    ready, proved, whole = np.cumsum([_SET_UP, count, _SET_UP * waveforms]).tolist()
    try:
        certificate = Certificate(plant, requirements, within(progress, 0, ready / whole))
        searching = within(progress, ready / whole, proved / whole)
        steps = certificate.largest(buses, phases, wanted=wanted, progress=searching, mapper=mapper)
    except NoCertificate as cause:
        return replace(found, step=str(cause))
    return replace(
        _with(found, certificate.findings),
        step=_shortfall(plant, steps, wanted) or _unproved(certificate.findings),
        steps=steps,
        share=certificate.load_share(within(progress, proved / whole, 1))
        if waveforms
        else found.share,
        grids=(certificate.loop.norm_grid.cells, certificate.loop.step_grid.cells),
    )


def _of_modes(
    plant: Plant, spectrum: Spectrum, criteria: Criteria, margin: Callable[[], float] | None
) -> Iterator[Finding]:
    if (least := criteria.damping_ratio) is not None:
        yield Finding.of("damping_ratio", least, spectrum.damping_ratio, "", "eigenvalues")
    if (least := criteria.droop_margin) is not None:
        found = margin() if margin else droop_margin(plant.model, spectrum)
        yield Finding.of("droop_margin", least, found, "", "eigenvalues")


def _with(found: Evaluation, more: Sequence[Finding]) -> Evaluation:
    """With these findings too. Each kind of evidence gives the reason its first failure."""
    findings = worst_of([*found.findings, *more])

    def cause(evidence: Evidence) -> str:
        failed = [each for each in findings if each.evidence == evidence and not each.passes]
        others = list(dict.fromkeys(each.name for each in failed[1:]))
        also = f" ({', '.join(others)} {'fail' if others[1:] else 'fails'} too)" if others else ""
        return described(failed[0]) + also if failed else ""

    steady = cause("power flow")
    return replace(
        found,
        findings=findings,
        steady_state=found.steady_state or (steady and f"in steady state, {steady}"),
        modes=found.modes or cause("eigenvalues"),
    )


def fault_of(spectrum: Spectrum, demanded: float) -> str:
    """Why these modes are not stable with the `demanded` damping ratio, if they are not."""
    if spectrum.stability is Stability.UNSTABLE:
        return f"a mode grows, with the eigenvalue {per_second(spectrum.eigenvalue)}"
    if spectrum.stability is not Stability.STABLE:
        return "the model is marginal: a mode neither clearly decays nor grows"
    if spectrum.damping_ratio >= demanded:
        return ""
    least = round_down(spectrum.damping_ratio, 3)
    return f"the least damping ratio is {least:g}, below the {demanded:g} asked for"


def _violation(plant: Plant, requirements: Requirements) -> str:
    """The limit that the steady state exceeds most, if it exceeds any."""
    limits = plant.limits(**requirements.bands)
    if not len(limits):
        return ""
    (values,) = plant.model.assembly.worst_readings(limits)
    if ((used := limits.utilisation(values)) < 1).all():
        return ""
    excess = np.maximum(values - limits.high, limits.low - values)
    row = int(np.argmax(np.where(np.isin(limits.unit, ["kW", "kvar"]), used - 1, excess)))
    return (
        f"in steady state, {who(plant, limits.inverter[row])} {limits.violation(row, values[row])}"
    )


def _unproved(findings: Sequence[Finding]) -> str:
    names = [each.name for each in findings if each.evidence == "proved" and not each.passes]
    return f"{names[0]} is not proved" if names else ""


def _shortfall(plant: Plant, steps: Steps, wanted: float) -> str:
    if (proved := (steps.size > 0) & (steps.size >= wanted)).all():
        return ""
    k = int(np.argmin(steps.size))
    bus = steps.names(plant.feeder)[k]
    cause = steps.cause(plant, k)
    if not wanted:
        return f"no step is proved at bus {bus}, because of {cause}"
    where = counted(int((~proved).sum()), "bus", "buses")
    return (
        f"{kilowatts(wanted):,g} kW is not proved at {where}. Bus {bus} takes "
        f"{round_down(kilowatts(steps.size[k]), 4):,g} kW, limited by {cause}"
    )
