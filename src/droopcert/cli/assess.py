"""The command `assess`, for one feeder or a fleet."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import droopcert as dc
from droopcert.cli import options as o
from droopcert.cli.fleet import fleet_of, run_fleet, status_of
from droopcert.cli.job import STATUS, Job, command
from droopcert.core.errors import InputError

if TYPE_CHECKING:
    from droopcert.assessment.result import Assessment

ASKED = "criteria profile step step_pf at cold_load hours"


@command(
    f"feeders {o.READING} {ASKED} results workers scheduler proof plot report as_json",
    inverters="The table of the island's sources, PV and motors.",
    criteria="ansi, en50160 or a TOML file. Default: ansi at 60 Hz, and en50160 at 50 Hz.",
    report="Write the report for a client, as one HTML file that prints on A4 or Letter.",
    workers="Processes to use. Default: one per core.",
    out="Write the rows of every test, or a fleet's summary, as .csv or .xlsx.",
)
def assess(job: Job) -> None:
    """Make the whole islanding study, and say which tests pass.

    It tests the steady state, stability, load steps, unplanned islanding, the loss of PV and of
    each source, motor starts, a black start and the stored energy. With no --island-at, the whole
    feeder is the island.
    """
    if job["inverters"] is None:
        raise InputError("give the island's sources, with --inverters TABLE.")
    if feeders := fleet_of(job, "results scheduler", "proof"):
        many(job, feeders, "assess", ASKED)
    network = job.read()
    from droopcert.report.assessment import document, page

    found = job.run("Assessing", dc.assess, network)
    job.protect(found.files)
    job.write_table("out", found)
    if job["proof"]:
        job.write("proof", lambda path: dc.write_proof(path, found), found.no_proof)
    job.write("report", partial(_write_report, job, found))
    status = STATUS.get(found.verdict, 0)
    job.finish(partial(page, found), partial(document, found), status, found)


def _write_report(job: Job, found: "Assessment", path: Path) -> None:
    from droopcert.report.client import INPUTS, write_client_report

    write_client_report(path, found, {name: job[name] for name in INPUTS}, job.command)


def many(job: Job, feeders: list[str], name: str, asked: str) -> NoReturn:
    """Run the command of this `name` on a fleet, with these options."""
    from droopcert.report.fleet import document, page

    options = {key: job[key] for key in f"{o.READING} {asked}".split()}
    found = run_fleet(job, feeders, command=name, **options)
    job.finish(
        partial(page, found, name, job["criteria"] or "by each one's frequency"),
        lambda: {"passes": bool(found)} | document(found, name),
        status_of(found),
        found,
    )
