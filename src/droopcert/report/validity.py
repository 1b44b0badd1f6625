"""The checks of the angle model's assumptions, which stand beside each of its results."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from droopcert.angle.validity.assumption import Check, Status
from droopcert.core.rounding import degrees_down
from droopcert.report.page import Section

if TYPE_CHECKING:
    from droopcert.angle.validity.checks import Validity


def section(validity: Validity, scope: str = "") -> Section:
    rows = [(check.name, str(check.status), check.reason) for check in validity.checks]
    return Section(f"Does the model hold{scope}?", rows)


def caution(validity: Validity, but: str = "") -> str:
    """The checks that fail, `but` for one that the headline has told of."""
    failed = [c.name for c in validity if c.status is Status.FAILED and c.name != but]
    alone = [name for name in failed if name != validity.full_model.name]
    causes = [f"the model behind it fails on {' and '.join(alone)}"] * bool(alone)
    causes += ["these settings are unstable in the full model"] * (alone != failed)
    return f"Do not rely on this: {', and '.join(causes)}." if causes else ""


def document(validity: Validity) -> dict[str, Any]:
    lines, ratings, full = validity.line_dynamics, validity.ratings, validity.full_model
    radius = None if ratings.radius is None else degrees_down(ratings.radius)
    found = {"unstable_eigenvalues": lines.unstable, "eigenvalue": lines.eigenvalue}
    evidence: tuple[tuple[Check, dict[str, Any]], ...] = (
        (lines, found | {"tau": lines.tau}),
        (ratings, {"radius_deg": radius, "bus": ratings.bus}),
        (validity.voltage, {}),
        (full, {"eigenvalue": full.eigenvalue, "damping_ratio": full.damping_ratio}),
    )
    return {
        check.name.replace(" ", "_"): {"status": check.status, "reason": check.reason, **more}
        for check, more in evidence
    }
