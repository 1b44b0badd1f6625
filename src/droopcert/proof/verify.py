"""The check of a proof, with none of the code that made it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from droopcert.proof.parse import AnyProof
from droopcert.proof.v1.document import Claim, Proof
from droopcert.proof.v1.inequalities import FalseClaim, prove
from droopcert.proof.v2.equations import devices_of, limits_of, translated
from droopcert.proof.v2.parse import CircuitProof
from droopcert.proof.v3.balls import Undecided
from droopcert.proof.v3.document import Devices, FeederRecord, StepCase, StepClaim, StepProof
from droopcert.proof.v3.inequalities import prove_case
from droopcert.proof.v3.limits import ProvedLimit, listed_limits

_EDITED = (
    "The checksum does not match, so the feeder, the devices or the evidence were changed after "
    "the proof was written"
)


@dataclass(frozen=True)
class Verification:
    """Whether a proof's claim holds. It is true, as a condition, only if so.

    Examples
    --------
    >>> import droopcert as dc
    >>> dc.write_proof("proof.json", dc.design(dc.read("five-bus"), radius=1.0))
    >>> found = dc.verify("proof.json")
    >>> bool(found), found.inverters, found.cases
    (True, 5, 1)
    """

    holds: bool
    """Every inequality is proved."""
    claim: Claim
    """As the file states it, in degrees and kW."""
    inverters: int
    """How many the proof has."""
    cases: int
    """How many networks or envelopes it has."""
    lines: int
    """In all cases together."""
    reason: str = ""
    """The first inequality that fails, with its bus or line and both sides."""
    devices: Devices = field(default_factory=dict, repr=False)
    """Each inverter's `label`, `damping` and `tau`, by columns."""

    def __bool__(self) -> bool:
        return self.holds


@dataclass(frozen=True)
class StepVerification:
    """Whether a proof of load steps holds. It is true, as a condition, only if so.

    Attributes
    ----------
    holds : bool
        The claim is proved, and the feeder is confirmed if one was given.
    claim : StepClaim
        As the file states it, with `step_kw`.
    inverters, buses : int
        The most in any one case.
    cases : int
    reason : str
        The first inequality that fails, with its bus and its element, or else what differs.
    feeder : FeederRecord or None
        The feeder's name, the hashes of its files and how it was read. Format 2 has none.
    devices : dict
        The ratings and settings, by the columns of the device table. A blank is None.
    limits : tuple of ProvedLimit
        Each `element`, `limit`, `unit`, `low`, `high` and `settled` that any case tests.
    confirmed : bool or None
        Whether the proof is about the feeder that was given. None if that was not tested.
    differences : tuple of str
        Why it is not `confirmed`.
    """

    holds: bool
    claim: StepClaim
    inverters: int
    buses: int
    cases: int
    reason: str = ""
    feeder: FeederRecord | None = field(default=None, repr=False)
    devices: Devices = field(default_factory=dict, repr=False)
    limits: tuple[ProvedLimit, ...] = field(default=(), repr=False)
    confirmed: bool | None = None
    differences: tuple[str, ...] = field(default=(), repr=False)

    def __bool__(self) -> bool:
        return self.holds


def verification(proof: AnyProof) -> Verification | StepVerification:
    """The outcome of checking a proof's whole claim."""
    return _of_region(proof) if isinstance(proof, Proof) else step_verification(proof)


def step_verification(proof: CircuitProof | StepProof) -> StepVerification:
    claim, count = proof.claim, len(proof.cases)
    if isinstance(proof, StepProof):
        feeder, devices = proof.feeder, [case.devices for case in proof.cases]
        limits = [listed_limits(case.limits) for case in proof.cases]
        faults: Iterable[str] = (fault_of(claim, case) for case in proof.cases)
    else:
        feeder, devices = None, list(map(devices_of, proof.cases))
        limits = [limits_of(claim, case) for case in proof.cases]
        faults = (fault_of(claim, partial(translated, claim, case)) for case in proof.cases)
    places = (f"In case {case.name}" if count > 1 else "In the proof" for case in proof.cases)
    reasons = (f"{place}, {fault}" for place, fault in zip(places, faults, strict=True) if fault)
    reason = _EDITED if isinstance(proof, StepProof) and proof.edited else next(reasons, "")
    return StepVerification(
        holds=not reason,
        claim=claim,
        inverters=max(len(table["label"]) for table in devices),
        buses=max(len(case.buses["name"]) for case in proof.cases),
        cases=count,
        reason=reason,
        feeder=feeder,
        devices=devices[0],
        limits=tuple(dict.fromkeys(limit for listed in limits for limit in listed)),
    )


def fault_of(claim: StepClaim, case: StepCase | Callable[[], StepCase]) -> str:
    """Why a claim is not proved in a case, which may have to be built first. Empty if it is."""
    try:
        with np.errstate(all="ignore"):
            prove_case(claim, case() if callable(case) else case)
    except (Undecided, np.linalg.LinAlgError) as failure:
        return str(failure) or "the arithmetic fails"
    return ""


def _of_region(proof: Proof) -> Verification:
    reason = ""
    try:
        prove(proof)
    except FalseClaim as failure:
        reason = str(failure)
    sizes = len(proof.inverters), len(proof.cases), sum(len(case.ends) for case in proof.cases)
    devices: Devices = {"label": proof.inverters, "damping": proof.damping, "tau": proof.tau}
    return Verification(not reason, proof.claim, *sizes, reason, devices)
