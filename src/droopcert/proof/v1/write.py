"""From certified results to the text of a proof file."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from droopcert.core.envelope import Envelope
from droopcert.core.errors import InputError
from droopcert.core.region import Ellipsoid
from droopcert.core.result import Result
from droopcert.core.rounding import degrees_down, round_down
from droopcert.proof.v1.document import COUPLING, ENVELOPE, FORMAT, VERSION

_DIGITS = 15
"""The claim's numbers must hold together, so each may lose only a certificate's margin."""


@dataclass(frozen=True)
class Scenario:
    """A named, certified result. With an `envelope`, the result is that of its `worst` network."""

    name: str
    result: Result
    envelope: Envelope | None = None


class JointClaim:
    """The settings, and the claim that holds in every scenario so far.

    A swing is proportional to the radius, and for eip to the rate too. So it is kept over these,
    and scaled to the least radius and rate at the end.
    """

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.method = ""
        self.radius = self.margin = self.drift = self.rate = math.inf
        self.settings: dict[str, tuple[float, float]] = {}
        self.swing: dict[str, float] = {}

    def add(self, path: object, scenario: Scenario) -> None:
        def refusal(cause: str) -> InputError:
            return InputError(f"{path}: not written, since scenario {scenario.name!r} {cause}.")

        result = scenario.result
        if scenario.name in self.names:
            raise refusal("is given twice")
        if self.names and result.method != self.method:
            raise refusal(f"uses {result.method} and an earlier one {self.method}")
        self.names.add(scenario.name)
        self.method = result.method
        self.radius, self.margin = min(self.radius, result.radius), min(self.margin, result.margin)
        self.drift, self.rate = min(self.drift, result.drift), min(self.rate, result.rate)
        rows = np.stack([result.damping, result.tau, result.swing / self._scale(result)], axis=1)
        for bus, (d, tau, swing) in zip(result.network.inverter_names, rows.tolist(), strict=True):
            if self.settings.setdefault(bus, (d, tau)) != (d, tau):
                raise refusal(f"has other settings at bus {bus} than an earlier one")
            self.swing[bus] = min(self.swing.get(bus, math.inf), swing)

    def head(self) -> dict[str, Any]:
        from importlib.metadata import version

        scale = 1000 * self._scale(self)
        return {
            "format": FORMAT,
            "version": VERSION,
            "written_by": f"droopcert {version('droopcert')}",
            "claim": {
                "method": self.method,
                "radius_deg": (radius := degrees_down(self.radius, _DIGITS)),
                "margin_deg": min(
                    degrees_down(self.margin, _DIGITS),
                    2 * radius if self.method == "max-norm" else math.inf,
                ),
                "drift_deg": degrees_down(self.drift, _DIGITS),
                "rate": round_down(self.rate, _DIGITS),
                "swing_kw": [round_down(scale * swing, _DIGITS) for swing in self.swing.values()],
            },
            "inverters": list(self.settings),
            "damping": [damping for damping, _ in self.settings.values()],
            "tau": [tau for _, tau in self.settings.values()],
        }

    @staticmethod
    def _scale(claim: "Result | JointClaim") -> float:
        return claim.radius * (claim.rate if claim.method == "eip" else 1.0)


def case_of(scenario: Scenario) -> dict[str, Any]:
    result, network = scenario.result, scenario.result.network
    case: dict[str, Any] = {
        "name": scenario.name,
        "buses": network.names,
        "stiff": network.stiff,
        "lines": {"name": network.line_names, "from": network.from_bus, "to": network.to_bus},
    }
    if scenario.envelope is None:
        near, far = network.coupling
        parts = near.real, near.imag, far.real, far.imag
        case["coupling"] = dict(zip(COUPLING, parts, strict=True))
    else:
        case["envelope"] = dict(zip(ENVELOPE[result.method], scenario.envelope.bounds, strict=True))
    if isinstance(result.region, Ellipsoid) and result.line_margins is not None:
        case["witness"] = {
            "vector": result.witness,
            "line_margins_deg": [degrees_down(m, _DIGITS) for m in result.line_margins.tolist()],
            "level": result.region.level,
        }
    return case


def json_text(value: Any, indent: str) -> str:
    """JSON with a line for each field, and each list on one line."""
    if not isinstance(value, dict):
        plain = value.tolist() if isinstance(value, np.ndarray) else value
        return json.dumps(plain, allow_nan=False)
    inner = indent + "  "
    fields = ",\n".join(f'{inner}"{key}": {json_text(item, inner)}' for key, item in value.items())
    return f"{{\n{fields}\n{indent}}}"
