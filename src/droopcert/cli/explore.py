"""The commands `info`, `modes`, `simulate` and `pareto`."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import droopcert as dc
from droopcert.cli import options as o
from droopcert.cli.job import STATUS, Job, command
from droopcert.cli.waiting import progress
from droopcert.core.errors import InputError

_STARTER = (
    "The table's droops, filters and impedances are usual values, and not the model's. Replace "
    "them with those of the data sheets, and fill in any rating that the model does not state."
)


@command(
    f"feeder {o.READING} report as_json",
    out="Write the model's generators as an inverter table, with usual settings.",
)
def info(job: Job) -> None:
    """Show what was read, joined, left out and assumed."""
    network = job.read()
    from droopcert.report.feeder import Operated, document, page

    operated = Operated.of(network)
    job.write("out", partial(_write_starter, network))
    said = _STARTER if job["out"] else ""
    job.finish(
        lambda full: replace(page(operated, full), caution=said),
        partial(document, operated),
        result=operated,
    )


def _write_starter(network: "dc.Network", path: Path) -> None:
    from droopcert.grid.der import starter_table
    from droopcert.io.tables.settings import write_starter

    assert network.origin is not None
    write_starter(path, starter_table(network.origin.feeder))


@command(
    f"feeder {o.READING} model damping tau {o.VOLTAGE} count linear_model bus {o.OUTPUT}",
    out="Write the modes.",
)
def modes(job: Job) -> None:
    """Show the eigenvalues, their damping and the droop margin."""
    job.require_settings()
    if (buses := job["bus"] or ()) and not job["linear_model"]:
        raise InputError("--bus goes with --linear-model FILE.")
    network = job.read()
    from droopcert.io.linear_models import write_linear_model
    from droopcert.report.modes import document, page

    with progress("Finding the modes"):
        found = job.bind(dc.modes, network)(model=job.model(network))
    job.write("linear_model", lambda path: write_linear_model(path, found.linear_model(buses)))
    job.write_table("out", found)
    status = STATUS.get(found.stability, 0)
    job.finish(partial(page, found), partial(document, found), status, found)


@command(
    f"feeder {o.READING} model damping tau {o.VOLTAGE} voltage_droop criteria {o.BANDS} "
    f"start kick corner events watch until {o.OUTPUT}",
    seed=replace(o.OPTIONS["seed"], heading=o.OPTIONS["corner"].heading),
    strict="Exit 1 if a limit is exceeded, or a check of the model fails.",
    out="Write the trajectories.",
)
def simulate(job: Job) -> None:
    """Simulate a disturbance or timed events.

    With no start and no events, the angle model starts from a random corner of the certified box.
    """
    job.require_settings()
    if sum((job["start"] is not None, bool(job["kick"]), job["corner"] is not None)) > 1:
        raise InputError("give one of --start, --kick and --radius, not several.")
    network = job.read()
    from droopcert.angle.validity.checks import for_run
    from droopcert.core.models import model_of, refuse_options
    from droopcert.report.certificate import Findings
    from droopcert.report.simulation import document, page

    start, radius, found = job["start"] or job["kick"] or {}, job["corner"], None
    if model_of(network, job["model"] or ("full" if job["watch"] else None)) == "angle":
        given = [name for name in ("criteria", "watch") if job[name]]
        refuse_options("angle", given, {name: f"--{name}" for name in given})
        result = dc.check(network, job["damping"], job["tau"])
        found = Findings(result=result, validity=job.bind(dc.validity, result)())
    if radius is None and not (start or job["events"]):
        if found is None:
            raise InputError("give a disturbance: --events TABLE, --kick, --radius or --start.")
        if not found.result.certified:
            raise InputError("no box is certified to start from. Give --radius, --kick or --start.")
        radius = found.result.radius
    if radius is not None:
        start = dc.corner(network, radius, job["seed"])
    run = job.run("Simulating", dc.simulate, network, start=start)
    broken = run.limits.kept is False or bool(run.limits.open)
    if found is not None:
        found = replace(found, validity=for_run(found.validity, run))
        broken = bool(found.validity.failed)
    job.write_table("out", run)
    failed = run.failed or (job["strict"] and broken)
    job.finish(partial(page, run, found), partial(document, run, found), failed, run)


@command(
    f"feeder {o.READING} model factors {o.REQUIREMENTS} margins line alphas methods rate tau drift "
    f"{o.OUTPUT}",
    margin="The margin of the other lines, with --line. Default 30.",
    out="Write the front.",
)
def pareto(job: Job) -> None:
    """Show what is proved for each droop or damping.

    In the full model: the proved load step and the damping ratio against droop, and a map over the
    two droops. In the angle model: the least damping against the margin.
    """
    if job["line"] is None and (job["margin"] is not None or job["alphas"] is not None):
        raise InputError("--margin and --alphas go with --line. For all lines, give --margins.")
    network = job.read()
    from droopcert.angle.pareto import margins_at
    from droopcert.report.front import document, page

    full, checks = job.model(network) == "full", None
    front = job.run("Proving each droop" if full else "Designing", dc.pareto, network)
    if not full and not front.reason:
        k = max(front.certified.nonzero()[0].tolist(), key=lambda k: front.radius[k])
        swept = None if job["line"] is None else network.find_line(job["line"])
        margins = margins_at(network, swept, front.margin[k], front.other_margin)
        checks = dc.validity(job.bind(dc.design, network)(margin=margins, method=front.methods[k]))
    job.write_table("out", front)
    failed = bool(front.reason)
    job.finish(partial(page, front, checks), partial(document, front, checks), failed, front)
