"""`droopcert.verify`."""

from droopcert.io.files import PathLike, as_path, read_text
from droopcert.proof.v1.parse import parse
from droopcert.proof.verify import StepVerification, Verification, verification


def verify(path: PathLike) -> Verification | StepVerification:
    """Check the whole claim of a proof file, with none of the code that made it.

    It works in ball arithmetic. The angle model's proofs take time linear in their lines.

    Parameters
    ----------
    path : path
        As `write_proof` wrote it.

    Returns
    -------
    Verification or StepVerification
        Whether the claim holds, or else the first inequality that fails.

    Raises
    ------
    InputError
        If the file is not a well-formed proof, is too large, or is of a newer version.

    Examples
    --------
    >>> import droopcert as dc
    >>> dc.write_proof("proof.json", dc.design(dc.read("five-bus"), radius=1.0))
    >>> found = dc.verify("proof.json")
    >>> found.holds, round(found.claim.radius_deg, 1)
    (True, 57.3)
    """
    return verification(parse(read_text(as_path(path)), path))
