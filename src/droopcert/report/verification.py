"""What `verify` found, in words."""

import math
from collections import defaultdict
from functools import partial
from typing import Any

from droopcert.core.errors import counted, listed
from droopcert.core.limits import CURRENT_LIMITER, Limit
from droopcert.core.result import Verdict
from droopcert.core.verdict import certify
from droopcert.proof.v3.document import Devices, FeederRecord
from droopcert.proof.v3.limits import ProvedLimit
from droopcert.proof.verify import StepVerification, Verification
from droopcert.report.page import Page, Section, down, number, on_a_screen

_SCOPE = (
    "It is a claim about the couplings in the file, with instantaneous lines, no current limit "
    "and frozen voltages. `check` tests those assumptions."
)
_STEP_SCOPE = "No limit below is exceeded, and the feeder settles."
_SUITS = "that the reduced model suits the real feeder and its devices"
_MOST_ROWS = 12


def page(found: Verification | StepVerification, name: str) -> Page:
    return on_a_screen(partial(_page, found, name), _MOST_ROWS)


def document(found: Verification | StepVerification) -> dict[str, Any]:
    verdict = certify("a proof file", inequalities=found.holds) if found else Verdict.NOT_CERTIFIED
    fields = {"verdict": verdict, **vars(found), "claim": vars(found.claim)}
    if isinstance(found, StepVerification):
        fields["limits"] = [limit._asdict() for limit in found.limits]
        if found.feeder:
            files = [{"name": name, "sha256": digest} for name, digest in found.feeder.files]
            fields["feeder"] = vars(found.feeder) | {"files": files}
    return fields


def _page(found: Verification | StepVerification, name: str, rows: int) -> Page:
    title, summary = f"The claim, by {found.claim.method}", f"{found.reason}."
    if isinstance(found, StepVerification):
        size = counted(found.buses, "bus", "buses")
        parts = [
            Section("What else differs", [("Also", each) for each in found.differences[1:][:rows]]),
            Section(title, _steps(found), footnote=_STEP_SCOPE),
            Section("The feeder, as the file states it", _feeder(found.feeder)),
            _devices(found.devices, rows),
            _limits(found, rows),
        ]
    else:
        size = counted(found.lines, "line")
        parts = [Section(title, _region(found), footnote=_SCOPE), _devices(found.devices, rows)]
    if found.holds:
        summary = _confirmed(found)
    sizes = counted(found.inverters, "inverter"), size, counted(found.cases, "case")
    return Page(
        "verified" if found.holds else "not verified", f"{name}: {', '.join(sizes)}", summary, parts
    )


def _confirmed(found: Verification | StepVerification) -> str:
    """What has and has not been shown, of a proof that holds."""
    if not isinstance(found, StepVerification) or found.feeder is None:
        return (
            "Every inequality holds.\nNot confirmed: that the network in the file is your feeder. "
            "This format does not record it."
        )
    if found.confirmed:
        return (
            "Every inequality holds, also in the model built again from the feeder and the table "
            f"that you gave.\nNot confirmed: {_SUITS}."
        )
    return (
        "Every inequality holds for the model in the file, and its checksum matches.\n"
        f"Not confirmed: that this model is that of the feeder and settings below, or {_SUITS}. "
        "To confirm the first, add FEEDER --inverters TABLE."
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
    where = "any bus" if claim.at is None else f"bus {listed(claim.at, len(claim.at))}"
    bands = {"frequency": claim.frequency_band_pct, "terminal voltage": claim.voltage_band_pct}
    said = [f"{name} within {number(band)}%" for name, band in bands.items() if band is not None]
    criteria = ", ".join(f"{key} {value:g}" for key, value in claim.criteria.items())
    return [
        ("Step", f"{down(claim.step_kw)} kW at {where}, at a power factor of {claim.step_pf:g}"),
        *[("Any waveform", f"{down(claim.load_pct)}% of every load")] * bool(claim.load_pct),
        *[("Bands", " and ".join(said))] * bool(said),
        ("Criteria", criteria or "none, so it covers the sources only"),
    ]


def _feeder(feeder: FeederRecord | None) -> list[tuple[str, str]]:
    if feeder is None:
        return []
    said = [feeder.name, "islanded" if feeder.islanded else "not islanded"]
    if at := feeder.island_at:
        said[1] += f" at {listed(at, len(at), 3)}"
    said += ["with given voltages"] * feeder.prescribed
    if opened := [name for name in feeder.opened if name not in (at or ())]:
        said.append(f"with {listed(opened, len(opened), 3)} open")
    said += [f"in {feeder.scenarios:,} scenarios"] * (feeder.scenarios > 1)
    said += ["with each single outage"] * feeder.outages
    files = (f"{name} (SHA-256 {digest[:12]}…)" for name, digest in feeder.files)
    return [("Feeder", ", ".join(said)), ("Files", listed(files, len(feeder.files), 2) or "none")]


def _devices(devices: Devices, rows: int) -> Section:
    """A row for each of the first devices, after one for the settings that all of them share."""
    labels = devices["label"]
    settings = {k: column for k, column in devices.items() if k not in ("label", "name", "bus")}
    shared = [name for name, column in settings.items() if len(set(column)) == 1 < len(labels)]

    def said(names: list[str], k: int) -> str:
        values = ((name, settings[name][k]) for name in names)
        return ", ".join(f"{name} {_cell(value)}" for name, value in values if value is not None)

    own = [name for name in settings if name not in shared]
    shown = labels[:rows] if own else []
    facts = [(label, said(own, k)) for k, label in enumerate(shown)]
    if shared:
        facts.insert(0, ("Each", said(shared, 0)))
    more = f"--json lists all {len(labels):,}." if len(shown) < len(labels) else ""
    return Section("Ratings and settings", facts, footnote=more)


def _limits(found: StepVerification, rows: int) -> Section:
    """The elements that share a limit share a row."""
    elements, labels = defaultdict(list), found.devices["label"]
    for limit in found.limits:
        elements[limit._replace(element="")].append(limit.element)
    facts = []
    for limit, names in list(elements.items())[: max(rows, 4)]:
        each = dict.fromkeys(names)
        who = "each device" if set(each) == set(labels) else listed(each, len(each), 3)
        title = limit.limit if "_" in limit.limit else limit.limit.capitalize()
        facts.append((title, f"{_range(limit)}, for {who}"))
    notes = [f"--json lists all {len(elements):,}."] * (len(facts) < len(elements))
    limited = {it.element for it in found.limits if it.limit in (Limit.CURRENT, CURRENT_LIMITER)}
    if unrated := [label for label in labels if label not in limited]:
        notes.append(f"No current limit or rating is tested at {listed(unrated, len(unrated))}.")
    return Section("Limits", facts, footnote=" ".join(notes))


def _range(limit: ProvedLimit) -> str:
    low, high = number(limit.low, 6), number(limit.high, 6)
    words = f"above {low}" if math.isinf(limit.high) else f"{low} to {high}"
    words = f"below {high}" if math.isinf(limit.low) else words
    return f"{words} {limit.unit}".rstrip() + " once settled" * limit.settled


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return value if isinstance(value, str) else number(value, 6)
