"""The check of a proof, with none of the code that made it."""

from dataclasses import dataclass

from droopcert.proof.v1.document import Claim, Proof
from droopcert.proof.v1.inequalities import FalseClaim, prove
from droopcert.proof.v2.document import StepClaim, StepProof
from droopcert.proof.v2.inequalities import prove_steps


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

    def __bool__(self) -> bool:
        return self.holds


@dataclass(frozen=True)
class StepVerification:
    """Whether a proof of load steps holds. It is true, as a condition, only if so.

    Attributes
    ----------
    holds : bool
    claim : StepClaim
        As the file states it, with `step_kw`.
    inverters, buses : int
        The most in any one case.
    cases : int
    reason : str
        The first inequality that fails, with its bus and its inverter.
    """

    holds: bool
    claim: StepClaim
    inverters: int
    buses: int
    cases: int
    reason: str = ""

    def __bool__(self) -> bool:
        return self.holds


def verification(proof: Proof | StepProof) -> Verification | StepVerification:
    """The outcome of checking a proof's whole claim."""
    reason = ""
    try:
        prove_steps(proof) if isinstance(proof, StepProof) else prove(proof)
    except FalseClaim as failure:
        reason = str(failure)
    if isinstance(proof, StepProof):
        inverters = max(len(case.inverters["name"]) for case in proof.cases)
        buses = max(len(case.buses["name"]) for case in proof.cases)
        return StepVerification(not reason, proof.claim, inverters, buses, len(proof.cases), reason)
    lines = sum(len(case.ends) for case in proof.cases)
    sizes = len(proof.inverters), len(proof.cases), lines
    return Verification(not reason, proof.claim, *sizes, reason)
