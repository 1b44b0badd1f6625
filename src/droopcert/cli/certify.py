"""The commands `design`, `check` and `verify`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import droopcert as dc
from droopcert.cli import options as o
from droopcert.cli.job import STATUS, Job, command
from droopcert.cli.waiting import progress
from droopcert.core.errors import InputError

if TYPE_CHECKING:
    from droopcert.full.certificate.result import FullResult
    from droopcert.report.certificate import Findings

_SIDE_BY_SIDE = ("max-norm", "eip")
_UNSIZED = "say what to design for: --margin DEG or --radius DEG, or --model full --step-kw KW."
_CONFIRM = "The feeder that the proof should be about."
_SHARED = (
    f"feeder {o.READING} model step {o.REQUIREMENTS} {o.REGION} alpha {o.VOLTAGE} imbalance "
    f"strict proof {o.OUTPUT}"
)


@command(f"{_SHARED} method norm min_damping max_damping out", tau=o.TAU_OR_AUTO)
def design(job: Job) -> None:
    """Find the largest droop that meets the requirements.

    In the full model one factor scales every droop that is not fixed, for --step-kw and
    --damping-ratio. In the angle model each inverter gets its least damping for --margin or
    --radius.
    """
    unsized = all(job[name] is None for name in ("margin", "radius", "alpha"))
    if unsized and job["inverters"] is None and job["model"] != "full":
        job.require_options_of("angle")
        raise InputError(_UNSIZED)
    network = job.read()
    if job.model(network) == "full":
        _finish_full(job, job.run("Searching for the droop", dc.design, network))
    if unsized:
        raise InputError(_UNSIZED)
    designed = job.bind(dc.design, network)
    if job["tau"] == "auto":  # The methods are compared at one τ.
        chosen = dc.choose_tau(network, lambda tau: designed(tau=tau).damping)
        designed = partial(designed, tau=chosen)
    _finish_angle(job, _findings(job, designed))


@command(
    f"{_SHARED} damping tau modes stress escape seed workers scheduler",
    workers="Processes that share a large feeder's buses. Default: one per core.",
    scheduler="Share the buses among the workers of a Dask cluster.",
    rate="The least decay rate, per second. 0 gives the very largest region.",
    method="small-gain; in the angle model, max-norm (default), eip, diagonal, lure.",
    out="Write each bus's load step or, in the angle model, each inverter's settings and swing.",
)
def check(job: Job) -> None:
    """Prove that given settings are stable, and how far.

    In the full model it finds the largest load step that each bus takes within every limit. In the
    angle model, with no --margin or --radius, it finds the largest region in which disturbances
    decay at --rate, which defaults to half the rate for small disturbances.
    """
    job.require_settings()
    if job["proof"] and job["method"] not in (None, *_SIDE_BY_SIDE, "small-gain"):
        raise InputError(f"--proof is for the methods {', '.join(_SIDE_BY_SIDE)} and small-gain.")
    network = job.read()
    if job.model(network) == "full":
        result = job.run("Proving each bus's load step", dc.check, network)
        job.write_table("out", result, "" if result.step > 0 else "no step is proved")
        _finish_full(job, result)
    checked = job.bind(dc.check, network)
    found = _findings(job, checked)
    if found.result.verdict == "not certified" and (job["margin"] or job["radius"] or job["alpha"]):
        largest = checked(margin=None, radius=None, alpha=None, rate=job["rate"] or 0)
        found = replace(found, largest=largest)
    if job["modes"]:
        found = replace(found, modes=job.bind(dc.modes, network)(count=3))
    if job["stress"] or job["escape"]:
        from droopcert.io.tables.events import write_start

        search = job.run("Searching for an escape", dc.stress, found.result)
        found, start = replace(found, escape=search), 0 if search.start is None else search.start
        unless = "" if search.found else "no escape was found"
        job.write("escape", lambda path: write_start(path, network, start), unless)
    job.write_table("out", found.result, "" if found.result else "nothing is certified")
    _finish_angle(job, found)


@command(
    f"file {o.READING} profile switches setpoints damping tau {o.VOLTAGE} as_json",
    feeder=replace(o.OPTIONS["feeder"], help=_CONFIRM, optional=True),
)
def verify(job: Job) -> None:
    """Re-check a proof file, in ball arithmetic.

    Given the feeder and its tables again, it also confirms that a proof of load steps is about
    them. It takes from the proof where the feeder is islanded, and whether outages were studied.
    """
    from droopcert.api.verify import confirmable, read_proof, verify_proof
    from droopcert.report import verification

    proof, network = read_proof(job["file"]), None
    if job["feeder"] is not None:
        stated = confirmable(proof, job["file"]).feeder
        job.options["islanded"] |= stated.islanded and stated.island_at is None
        job.options["island_at"] = job["island_at"] or stated.island_at
        network = job.read()
    elif extra := [name for name in job.typed if name not in ("file", "as_json")]:
        raise InputError(f"{o.OPTIONS[extra[0]].flags[0]} needs the FEEDER, after the proof file.")
    with progress("Verifying"):
        found = job.bind(verify_proof, proof, network)()
    page, document = verification.page(found, str(job["file"])), verification.document(found)
    job.finish(lambda _: page, lambda: document, not found.holds)


def _findings(job: Job, solve: Callable[..., "dc.Result"]) -> "Findings":
    """The angle model's answer, the other methods' beside it, and the checks of the model."""
    from droopcert.report.certificate import Findings

    result, others = solve(), []
    for other in _SIDE_BY_SIDE:
        # A margin can be in range for one method and out of range for another.
        with suppress(InputError):
            others += [solve(method=other)] if other != result.method else []
    validity, imbalance = job.bind(dc.validity, result)(), job["imbalance"]
    return Findings(result=result, others=tuple(others), validity=validity, imbalance=imbalance)


def _finish_angle(job: Job, found: "Findings") -> NoReturn:
    from droopcert.report.certificate import document, page

    job.write_certified(found.result)
    status = STATUS.get(found.result.verdict, job["strict"] and found.validity.failed)
    job.finish(partial(page, found), partial(document, found), status)


def _finish_full(job: Job, result: "FullResult") -> NoReturn:
    from droopcert.report.steps import document, page

    stress = None
    if job.options.get("stress") and result.step > 0:
        stress = job.run("Simulating larger load steps", dc.stress, result)
    job.write_certified(result)
    shown = partial(page, result, stress=stress, modes=job.options.get("modes", False))
    job.finish(shown, partial(document, result, stress), STATUS.get(result.verdict, 0), result)
