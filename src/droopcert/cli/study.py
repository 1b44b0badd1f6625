"""The command `study`, for one feeder or a fleet."""

from functools import partial
from typing import Any, NoReturn

from droopcert.cli import options as o
from droopcert.cli.fleet import fleet_of, run_fleet, status_of
from droopcert.cli.job import STATUS, Job, command
from droopcert.core.errors import InputError

_OF_A_STUDY = (
    f"model method damping tau design profile setpoints switches outages step {o.REQUIREMENTS} "
    f"{o.REGION}"
)
_OF_A_FLEET = "results workers scheduler"


@command(
    f"feeders {o.READING} {_OF_A_STUDY} no_transients strict {_OF_A_FLEET} "
    f"scenarios proof {o.OUTPUT}",
    tau=o.TAU_OR_AUTO,
    out="Write the settings, or a fleet's summary.",
)
def study(job: Job) -> None:
    """Check or design settings for many scenarios, and many feeders.

    In the full model it checks the inverter table, and with --design or --out it chooses one droop
    for all. In the angle model it designs for --margin or --radius, and checks --damping, or a
    table with every damping and no --out for new settings.

    In a fleet, {folder} and {stem} in a table's name stand for each feeder's own.
    """
    design, damping = job["design"], job["damping"]
    # Without a table, no inverter has frequency droop.
    if known := job["model"] or ("angle" if job["inverters"] is None else None):
        job.require_options_of(known)
    unsized = job["margin"] is None and job["radius"] is None and known == "angle"
    if unsized and (design or (damping is None and job["inverters"] is None)):
        raise InputError(
            "say what to design for (--margin DEG or --radius DEG), "
            "or give settings to check (--damping D or --inverters TABLE)."
        )
    if design and damping is not None:
        raise InputError("--design chooses the damping. Leave out either it or --damping.")
    options = {name: job[name] for name in _OF_A_STUDY.split()}
    if job["no_transients"]:
        options["passages"] = False
    if feeders := fleet_of(job, _OF_A_FLEET, "scenarios proof plot"):
        _many(job, feeders, options | {name: job[name] for name in o.READING.split()})
    _one(job, options)


def _one(job: Job, options: dict[str, Any]) -> NoReturn:
    job.model(network := job.read())
    from droopcert.angle.study.study import Study
    from droopcert.api.study import usual_study
    from droopcert.report.study import document, page

    found = job.run("Studying", usual_study, network, writes=job["out"] is not None, **options)
    job.protect(found.files)
    if isinstance(found, Study):
        checks = job.run("Checking each topology", found.examination).validity
        doubted, too_many = checks.failed and job["strict"], found.certified and not found.cases
        no_proof = "the scenarios are too many for one proof" if too_many else ""
    else:
        doubted, no_proof = False, found.no_proof
    job.write_certified(found, no_proof)
    job.write_table("scenarios", found)
    status = STATUS.get(found.verdict, doubted)
    job.finish(partial(page, found), partial(document, found), status, found)


def _many(job: Job, feeders: list[str], options: dict[str, Any]) -> NoReturn:
    from droopcert.report.fleet import document, page

    found, method = run_fleet(job, feeders, **options), job["method"]
    doubted = job["strict"] and any(row.model_fails_on for row in found.rows)
    status = status_of(found) or doubted
    shown = partial(page, found, method, job["criteria"])
    job.finish(shown, partial(document, found, method), status, found)
