"""`droopcert.write_proof`."""

from droopcert.angle.study.study import Study
from droopcert.core.errors import InputError
from droopcert.core.result import Result
from droopcert.full.certificate.evidence import step_case
from droopcert.full.certificate.result import FullResult
from droopcert.full.study.study import FullStudy
from droopcert.io.files import PathLike, require_writable
from droopcert.io.proofs import require_provable, write_scenarios
from droopcert.io.step_proofs import write_steps
from droopcert.proof.v1.write import Scenario


def write_proof(path: PathLike, result: Result | FullResult | Study | FullStudy) -> None:
    """Write a proof file: all that `verify` needs to check a claim again.

    Parameters
    ----------
    path : path
        A JSON file. It may not be one of the inputs.
    result : Result, FullResult, Study or FullStudy
        Certified, by "max-norm", "eip" or "small-gain".

    Raises
    ------
    InputError
        If the result has no proof, or the file cannot be written.

    Examples
    --------
    >>> import droopcert as dc
    >>> plan = dc.design(dc.read("five-bus"), radius=1.0)
    >>> dc.write_proof("proof.json", plan)
    >>> dc.verify("proof.json").holds
    True
    """
    if isinstance(result, FullResult):
        require_writable(path, result.plant.feeder.files)
        if not result.certified:
            raise InputError(f'{path}: not written, since the verdict is "{result.verdict}".')
        case = step_case("base", result.plant, result.steps, result.grids)
        write_steps(path, [case], result.requirements, result.step, result.load_share)
    elif isinstance(result, FullStudy):
        require_writable(path, result.files)
        if result.no_proof:
            raise InputError(f"{path}: not written, since {result.no_proof}.")
        write_steps(path, result.cases, result.requirements, result.step)
    elif isinstance(result, Study):
        require_writable(path, result.files)
        require_provable(path, Scenario("all", result.result))
        if not result.cases:
            raise InputError(
                f"{path}: not written, since the study has too many cases for one proof. "
                "Study fewer outages or configurations at a time."
            )
        write_scenarios(path, result.cases)
    else:
        write_scenarios(path, [Scenario("base", result)])
