"""`droopcert.verify`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from droopcert.core.errors import InputError
from droopcert.io.files import PathLike, as_path, read_text
from droopcert.proof.parse import AnyProof, parse
from droopcert.proof.v3.document import StepProof
from droopcert.proof.verify import StepVerification, Verification, step_verification, verification

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from droopcert.core.network import Network


def verify(
    path: PathLike,
    network: Network | None = None,
    *,
    damping: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    profile: Any = None,
    setpoints: Any = None,
    switches: Any = None,
) -> Verification | StepVerification:
    """Check the whole claim of a proof file, with none of the code that found it.

    It works in ball arithmetic. The angle model's proofs take time linear in their lines.

    Parameters
    ----------
    path : path
        As `write_proof` wrote it.
    network : Network, optional
        The feeder with its inverter table, to confirm that a proof of load steps is about them.
        Each case is built again from them, and the claim must hold there too. For a design, read
        the feeder with the table that `write_settings` wrote.
    damping, tau : array_like, optional
        As they were given to `check` or `study`, if the table does not hold them.
    profile, setpoints, switches : path or DataFrame, optional
        As they were given to `study`. The proof itself says whether outages were studied.

    Returns
    -------
    Verification or StepVerification
        Whether the claim holds, or else the first inequality that fails or what differs.

    Raises
    ------
    InputError
        If the file is not a well-formed proof, is too large, or is of a newer version; or if a
        network is given for a proof of format 1 or 2, which does not record its feeder.

    Examples
    --------
    >>> import droopcert as dc
    >>> net = dc.read("five-bus")
    >>> dc.write_proof("proof.json", dc.design(net, radius=1.0))
    >>> found = dc.verify("proof.json")
    >>> found.holds, round(found.claim.radius_deg, 1)
    (True, 57.3)
    >>> dc.write_proof("steps.json", dc.check(net, damping=50, tau=5, model="full"))
    >>> dc.verify("steps.json", net, damping=50, tau=5).confirmed
    True
    >>> dc.verify("steps.json", net, damping=50, tau=4).differences[0]
    'tau of 1 is 4, and in the proof 5'
    """
    proof, given = read_proof(path), (damping, tau, profile, setpoints, switches)
    if network is not None:
        confirmable(proof, path)
    elif any(value is not None for value in given):
        raise InputError("settings and scenarios can be confirmed only with the network. Give it.")
    return verify_proof(proof, network, *given)


def read_proof(path: PathLike) -> AnyProof:
    return parse(read_text(as_path(path)), path)


def confirmable(proof: AnyProof, path: PathLike) -> StepProof:
    if not isinstance(proof, StepProof):
        raise InputError(
            f"{path}: a proof of format 1 or 2 does not record its feeder, so that cannot be "
            "confirmed. Verify the file by itself."
        )
    return proof


def verify_proof(
    proof: AnyProof,
    network: Network | None,
    damping: ArrayLike | None,
    tau: ArrayLike | None,
    profile: Any,
    setpoints: Any,
    switches: Any,
) -> Verification | StepVerification:
    """`verify`, for a proof that has been read."""
    if network is None:
        return verification(proof)
    assert isinstance(proof, StepProof), "the caller has found it confirmable"
    # Only this part needs the models, so a proof by itself is verified without loading them.
    from droopcert.api.confirmation import differences
    from droopcert.api.scenarios import scenarios_of
    from droopcert.core.models import full_table
    from droopcert.core.settings import require_network
    from droopcert.full.certificate.evidence import requirements_of

    require_network(network)
    table, outages = full_table(network, damping, tau), proof.feeder.outages
    criteria = requirements_of(proof.claim).criteria is not None
    scenarios = scenarios_of(network, profile, setpoints, outages, switches, True, criteria)
    if not (found := step_verification(proof)):
        return found
    if not (unlike := tuple(differences(proof, scenarios, table))):
        return replace(found, confirmed=True)
    reason = f"The proof is not about these inputs: {unlike[0]}"
    return replace(found, holds=False, confirmed=False, reason=reason, differences=unlike)
