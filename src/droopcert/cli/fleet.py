"""What the commands that take many feeders share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import droopcert as dc
from droopcert.cli.job import STATUS, Job
from droopcert.cli.options import RESULTS
from droopcert.cli.waiting import progress
from droopcert.core.errors import InputError

if TYPE_CHECKING:
    from droopcert.fleets.result import Fleet


def fleet_of(job: Job, of_a_fleet: str, of_one: str) -> list[str]:
    """The feeders, if they are several or any option `of_a_fleet` is given. Otherwise there are
    none, and the job has its `feeder`. The options `of_one` are refused in a fleet."""
    from droopcert.fleets.task import expand

    found = expand(feeders := job["feeders"])
    if found == feeders and len(found) == 1 and all(job[k] is None for k in of_a_fleet.split()):
        job.options["feeder"] = feeders[0]
        return []
    for name in filter(job.options.get, of_one.split()):
        raise InputError(f"--{name} is for one feeder. A fleet's proofs are in its results.")
    return found


def run_fleet(job: Job, feeders: list[str], **options: Any) -> Fleet:
    """Run it, and write its summary if that is asked for."""
    job.protect(feeders)
    options |= {name: job[name] for name in ("workers", "scheduler")}
    with progress("Studying the fleet") as done:
        found = dc.fleet(feeders, job["results"] or Path(RESULTS), progress=done, **options)
    job.protect(found.files)
    job.write_table("out", found)
    return found


def status_of(fleet: Fleet) -> int:
    verdicts = {row.verdict for row in fleet.rows}
    return next((status for verdict, status in STATUS.items() if verdict in verdicts), 0)
