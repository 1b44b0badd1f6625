"""What a proof file holds. Angles are in degrees, exactly as the file states them."""

from dataclasses import dataclass, field

FORMAT = "droopcert-proof"
VERSION = 1
METHODS = ("max-norm", "eip")

COUPLING = ("from_real", "from_imag", "to_real", "to_imag")
"""The four numbers of a line that is given exactly."""
ENVELOPE = {
    "max-norm": ("from_size", "from_angle_deg", "to_size", "to_angle_deg"),
    "eip": ("size", "loss_angle_deg", "set_angle_deg", "mismatch"),
}
"""The four upper bounds of a line that stands for many; see `core.envelope`."""


@dataclass(frozen=True)
class Claim:
    """What is said to hold in every case, all at once."""

    method: str
    radius_deg: float
    margin_deg: float
    drift_deg: float
    rate: float
    swing_kw: tuple[float, ...] = field(repr=False)
    """One value per inverter."""


@dataclass(frozen=True)
class Witness:
    """The evidence for `eip` in one case."""

    vector: list[float]
    """One value per inverter of the case, in bus order."""
    line_margins_deg: list[float]
    level: float
    """The region is Σ τ x² ≤ level, with x in radians."""


@dataclass(frozen=True)
class ProofCase:
    """One network, or one envelope of networks."""

    name: str
    buses: list[str]
    inverters: dict[int, int]
    """From each bus that is not stiff, in order, to its place in the proof's settings."""
    line_names: list[str]
    ends: list[tuple[int, int]]
    numbers: list[tuple[float, ...]]
    """Four for each line: its `ENVELOPE` if `bounded`, or else its `COUPLING`."""
    bounded: bool
    witness: Witness | None


@dataclass(frozen=True)
class Proof:
    """A whole proof file: the settings, the claim, and the cases in which it is made."""

    inverters: list[str]
    damping: list[float]
    tau: list[float]
    claim: Claim
    cases: list[ProofCase]
