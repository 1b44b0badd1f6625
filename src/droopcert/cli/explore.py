"""The commands `info`, `simulate` and `pareto`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import droopcert as dc
from droopcert.cli import options as o
from droopcert.cli.certify import findings, require_damping
from droopcert.cli.job import Job
from droopcert.model.errors import InputError


def info(
    context: typer.Context,
    feeder: o.Feeder,
    islanded: o.Islanded = False,
    inverters: o.Inverters = None,
    buses: o.Buses = None,
    base_mva: o.BaseMva = 1.0,
    report: o.Report = None,
    as_json: o.Json = False,
) -> None:
    """Show what was read, joined, left out and assumed."""
    job = Job(context)
    network = job.read()
    from droopcert.report.feeder import document, page

    job.finish(partial(page, network), partial(document, network))


def simulate(
    context: typer.Context,
    feeder: o.Feeder,
    inverters: o.Inverters = None,
    damping: o.Damping = None,
    tau: o.Tau = None,
    start: Annotated[str | None, o.option("TABLE", "Start from a table: bus, angle_deg.")] = None,
    kick: Annotated[
        list[str] | None, o.option("BUS=DEG", "Start with this bus moved. May be repeated.")
    ] = None,
    radius: Annotated[
        float | None, o.option("DEG", "Start from a random corner of the box of this radius.")
    ] = None,
    seed: o.Seed = 0,
    events: Annotated[str | None, o.option("TABLE", "Timed events.")] = None,
    until: Annotated[float, o.option("S", "How long to simulate. Default 10.")] = 10.0,
    voltage_droop: Annotated[
        bool, o.flag("--voltage-droop", "Let voltages move, with the table's settings.")
    ] = False,
    voltage_damping: o.VoltageDamping = None,
    voltage_tau: o.VoltageTau = None,
    islanded: o.Islanded = False,
    buses: o.Buses = None,
    base_mva: o.BaseMva = 1.0,
    out: Annotated[Path | None, o.option("TABLE", "Write the trajectories.")] = None,
    plot: o.Plot = None,
    report: o.Report = None,
    as_json: o.Json = False,
) -> None:
    """Simulate a disturbance or timed events.

    With no start and no events, it starts from a random corner of the certified box.
    """
    require_damping(damping, inverters)
    if sum((start is not None, bool(kick), radius is not None)) > 1:
        raise InputError("give one of --start, --kick and --radius, not several.")
    begin: Any = start or _kicks(kick or [])
    job = Job(context)
    network = job.read()
    from droopcert.cli.terminal import progress
    from droopcert.readers.tables.write import write_table
    from droopcert.report import motion

    found = findings(context, partial(dc.check, network, damping, tau), "max-norm")
    if radius is not None:
        begin = dc.corner(network, o.radians(radius), seed)
    elif not (begin or events):
        if not found.result.certified:
            raise InputError("no box is certified to start from. Give --radius, --kick or --start.")
        begin = dc.corner(network, found.result.radius, seed)
    with progress("Simulating") as done:
        run = dc.simulate(
            network,
            damping,
            tau,
            start=begin,
            until=until,
            events=events,
            voltage_droop=voltage_droop,
            voltage_damping=voltage_damping,
            voltage_tau=voltage_tau,
            progress=done,
        )
    job.write("out", lambda path: write_table(path, run.columns()))
    job.finish(partial(motion.page, run, found), partial(motion.document, run, found), run.failed)


def _kicks(kicks: list[str]) -> dict[str, float]:
    try:
        pairs = [kick.rsplit("=", 1) for kick in kicks]
        start = {bus: o.radians(float(degrees)) for bus, degrees in pairs}
    except ValueError:
        raise InputError("--kick takes a bus and degrees, as in --kick 62=-30.") from None
    if len(start) < len(kicks):
        raise InputError("--kick names a bus twice. Keep one.")
    return start
