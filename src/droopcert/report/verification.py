"""What `verify` found, in words."""

from typing import Any

from droopcert.core.errors import counted
from droopcert.core.result import Verdict
from droopcert.core.verdict import certify
from droopcert.proof.verify import StepVerification, Verification
from droopcert.report.page import Page, Section, down, number

_SCOPE = (
    "It is a claim about the couplings in the file, with instantaneous lines, no current limit "
    "and frozen voltages. `check` tests those assumptions."
)
_STEP_SCOPE = (
    "It is a claim about the reduced circuit, the ratings and the settings in the file. "
    "No inverter passes its current limit or settles above its rating, and the feeder settles."
)


def page(found: Verification | StepVerification, name: str) -> Page:
    if isinstance(found, StepVerification):
        size, scope, facts = counted(found.buses, "bus", "buses"), _STEP_SCOPE, _steps(found)
    else:
        size, scope, facts = counted(found.lines, "line"), _SCOPE, _region(found)
    sizes = counted(found.inverters, "inverter"), size, counted(found.cases, "case")
    summary = "Every inequality holds." if found.holds else f"{found.reason}."
    parts = [Section(f"The claim, by {found.claim.method}", facts, footnote=scope)]
    return Page(
        "verified" if found.holds else "not verified", f"{name}: {', '.join(sizes)}", summary, parts
    )


def _region(found: Verification) -> list[tuple[str, str]]:
    claim = found.claim
    return [
        ("Radius", f"{down(claim.radius_deg)}°; margin {down(claim.margin_deg)}°"),
        ("Drift", f"{down(claim.drift_deg)}°"),
        ("Rate", f"{down(claim.rate)} per s"),
        ("Swing", f"at least {down(min(claim.swing_kw))} kW at each inverter"),
    ]


def _steps(found: StepVerification) -> list[tuple[str, str]]:
    claim = found.claim
    bands = number(claim.frequency_band_pct), number(claim.voltage_band_pct)
    return [
        ("Step", f"{down(claim.step_kw)} kW at any bus, at a power factor of {claim.step_pf:g}"),
        *[("Any waveform", f"{down(claim.load_pct)}% of every load")] * bool(claim.load_pct),
        ("Bands", "frequency within {}% and terminal voltage within {}%".format(*bands)),
    ]


def document(found: Verification | StepVerification) -> dict[str, Any]:
    verdict = certify("a proof file", inequalities=found.holds) if found else Verdict.NOT_CERTIFIED
    return {"verdict": verdict, **vars(found), "claim": vars(found.claim)}
