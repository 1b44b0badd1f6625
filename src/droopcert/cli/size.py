"""The command `size`, for one feeder or a fleet."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import droopcert as dc
from droopcert.cli import options as o
from droopcert.cli.assess import ASKED, many
from droopcert.cli.fleet import fleet_of
from droopcert.cli.job import Job, command
from droopcert.core.errors import InputError

if TYPE_CHECKING:
    from droopcert.assessment.sizing.result import Sizing

_ASKED = f"{ASKED} candidates"


@command(
    f"feeders {o.READING} {_ASKED} results workers scheduler proof report as_json",
    inverters="The table of the island's sources, PV and motors. A source needs no rating.",
    criteria="ansi, en50160 or a TOML file. Default: ansi at 60 Hz, and en50160 at 50 Hz.",
    hours="Find the kWh that lasts this long.",
    report="Write the report for a client, with the sizes, as one HTML file.",
    workers="Processes to use. Default: one per core.",
    out="Write the sized table, or a fleet's summary, as .csv or .xlsx.",
)
def size(job: Job) -> None:
    """Find the smallest sources that pass assess, and say what sets their size.

    One factor scales the kVA and kW of every source that is not fixed. A voltage set point is
    chosen where the table gives none. The report and the proof are those of the sized site.
    """
    from droopcert.io.opendss import launch

    if job["inverters"] is None:
        raise InputError("give the island's sources, with --inverters TABLE.")
    if feeders := fleet_of(job, "results scheduler", "proof"):
        many(job, feeders, "size", _ASKED)
    launch(Path(feeder := job["feeder"]))
    from droopcert.report.size import document, page

    found = job.run("Sizing", dc.size, feeder, **{name: job[name] for name in o.READING.split()})
    job.protect(found.files)
    sized, unless = found.assessment, "" if found.passes else "no size passes"
    job.write("out", lambda path: dc.write_settings(path, found), unless)
    job.write("proof", lambda path: dc.write_proof(path, sized), unless or sized.no_proof)
    if sized is not None:
        job.write("report", partial(_write_report, job, found))
    job.finish(partial(page, found), partial(document, found), not found.passes, found)


def _write_report(job: Job, found: Sizing, path: Path) -> None:
    from droopcert.report.client import INPUTS, write_client_report
    from droopcert.report.size import page

    assert found.assessment is not None
    given = {name: job[name] for name in INPUTS}
    given["inverters"] = str(job["out"] or job["inverters"])
    write_client_report(path, found.assessment, given, job.command, page(found, True))
