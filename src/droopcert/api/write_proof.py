"""`droopcert.write_proof`."""

from droopcert.angle.study.study import Study
from droopcert.assessment.result import Assessment
from droopcert.core.errors import InputError
from droopcert.core.result import Result
from droopcert.full.certificate.evidence import holds_waveforms, step_case, step_claim
from droopcert.full.certificate.places import names_of
from droopcert.full.certificate.result import FullResult
from droopcert.full.study.study import FullStudy
from droopcert.io.files import PathLike, require_writable
from droopcert.io.proofs import require_provable, write_scenarios
from droopcert.io.step_proofs import feeder_record, write_steps
from droopcert.proof.v1.write import Scenario
from droopcert.proof.v3.document import StepProof


def write_proof(
    path: PathLike, result: Result | FullResult | Study | FullStudy | Assessment
) -> None:
    """Write a proof file: all that `verify` needs to check a claim again.

    Parameters
    ----------
    path : path
        A JSON file. It may not be one of the inputs.
    result : Result, FullResult, Study, FullStudy or Assessment
        Certified, by "max-norm", "eip" or "small-gain". Of an assessment, the file holds the load
        step that is proved, whether or not the other tests pass.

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
        at = names_of(result.network, result.requirements.at) or None
        plant, requirements = result.plant, result.requirements
        share = result.load_share if holds_waveforms(plant, requirements) else None
        claim = step_claim(requirements, result.step, share or 0, at)
        case = step_case("base", plant, requirements, result.steps, result.grids, share)
        feeder = feeder_record(result.network, result.plant.feeder.files)
        write_steps(path, StepProof(claim, feeder, [case]))
    elif isinstance(result, FullStudy):
        require_writable(path, result.files)
        if result.no_proof:
            raise InputError(f"{path}: not written, since {result.no_proof}.")
        at = names_of(result.network, result.requirements.at) or None
        claim = step_claim(result.requirements, result.step, at=at)
        outages = result.standing.is_outage
        feeder = feeder_record(result.network, result.files, bool(any(outages)), len(result.labels))
        write_steps(path, StepProof(claim, feeder, list(result.cases)))
    elif isinstance(result, Assessment):
        require_writable(path, result.files)
        if result.no_proof:
            raise InputError(f"{path}: not written, since {result.no_proof}.")
        proved, requirements = result.proved, result.site.requirements
        at = names_of(result.network, requirements.at) or None
        claim = step_claim(requirements, min(one.step for one in proved.values()), at=at)
        cases = [
            step_case(when or "base", one.plant, requirements, one.steps, one.grids)
            for when, one in proved.items()
        ]
        feeder = feeder_record(result.network, result.files, scenarios=len(cases))
        write_steps(path, StepProof(claim, feeder, cases))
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
