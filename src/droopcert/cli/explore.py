"""The commands `info`, `modes`, `simulate` and `pareto`."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import droopcert as dc
from droopcert.cli import options as o
from droopcert.cli import steps
from droopcert.cli.certify import findings, require_damping
from droopcert.cli.job import Job
from droopcert.core.errors import InputError

_MOST_STEPS = 10_000
_STARTER = (
    "The table's droops, filters, impedances and current limits are usual values, and not the "
    "model's. Replace them with those of the data sheets."
)


def info(
    context: typer.Context,
    feeder: o.Feeder,
    islanded: o.Islanded = False,
    inverters: o.Inverters = None,
    buses: o.Buses = None,
    base_mva: o.BaseMva = 1.0,
    frequency: o.Frequency = None,
    out: Annotated[
        Path | None,
        o.option(
            "TABLE", "Write the model's generators as an inverter table, with usual settings."
        ),
    ] = None,
    report: o.Report = None,
    as_json: o.Json = False,
) -> None:
    """Show what was read, joined, left out and assumed."""
    job = Job(context)
    network = job.read()
    from droopcert.report.feeder import document, page

    job.write("out", partial(_write_starter, network))
    said = _STARTER if out else ""
    job.finish(lambda full: replace(page(network, full), caution=said), partial(document, network))


def _write_starter(network: "dc.Network", path: Path) -> None:
    from droopcert.grid.der import starter_table
    from droopcert.io.tables.settings import write_starter

    assert network.origin is not None
    write_starter(path, starter_table(network.origin.feeder))


def modes(
    context: typer.Context,
    feeder: o.Feeder,
    inverters: o.Inverters = None,
    damping: o.Damping = None,
    tau: o.Tau = None,
    model: o.Model = None,
    count: Annotated[
        int, o.option("N", "How many of the slowest to list, and of the least damped. Default 4.")
    ] = 4,
    voltage_damping: o.VoltageDamping = None,
    voltage_tau: o.VoltageTau = None,
    islanded: o.Islanded = False,
    buses: o.Buses = None,
    base_mva: o.BaseMva = 1.0,
    frequency: o.Frequency = None,
    linear_model: Annotated[
        Path | None, o.option("FILE", "Write A, B, C, D and their names, as .npz or .mat.")
    ] = None,
    bus: Annotated[
        list[str] | None, o.option("BUS", "Make this bus's load an input of it. May be repeated.")
    ] = None,
    out: Annotated[Path | None, o.option("TABLE", "Write the modes.")] = None,
    plot: o.Plot = None,
    report: o.Report = None,
    as_json: o.Json = False,
) -> None:
    """Show the eigenvalues, their damping and the droop margin."""
    require_damping(damping, inverters)
    if bus and not linear_model:
        raise InputError("--bus goes with --linear-model FILE.")
    job = Job(context)
    network = job.read()
    from droopcert.io.linear_models import write_linear_model
    from droopcert.io.tables.write import write_table
    from droopcert.report.full.modes import modes_document, page

    voltages: dict[str, Any] = {"voltage_damping": voltage_damping, "voltage_tau": voltage_tau}
    model = steps.chosen_model(context, network)
    found: Any = dc.modes(network, damping, tau, count=count, model=model, **voltages)
    job.write("linear_model", lambda path: write_linear_model(path, found.linear_model(bus or ())))
    job.write("out", lambda path: write_table(path, found.columns()))
    status = {"stable": 0, "unstable": 3}.get(found.stability, 1)
    job.finish(partial(page, found), partial(modes_document, found), status, found)


def simulate(
    context: typer.Context,
    feeder: o.Feeder,
    inverters: o.Inverters = None,
    damping: o.Damping = None,
    tau: o.Tau = None,
    model: o.Model = None,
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
    frequency_band: o.FrequencyBand = None,
    voltage_band: o.VoltageBand = None,
    strict: Annotated[
        bool, o.flag("--strict", "Exit 1 if a limit is passed, or a check of the model fails.")
    ] = False,
    islanded: o.Islanded = False,
    buses: o.Buses = None,
    base_mva: o.BaseMva = 1.0,
    frequency: o.Frequency = None,
    out: Annotated[Path | None, o.option("TABLE", "Write the trajectories.")] = None,
    plot: o.Plot = None,
    report: o.Report = None,
    as_json: o.Json = False,
) -> None:
    """Simulate a disturbance or timed events.

    With no start and no events, the angle model starts from a random corner of the certified box.
    """
    require_damping(damping, inverters)
    if sum((start is not None, bool(kick), radius is not None)) > 1:
        raise InputError("give one of --start, --kick and --radius, not several.")
    begin: Any = start or _kicks(kick or [])
    job = Job(context)
    network = job.read()
    from droopcert.angle.validity.checks import for_run
    from droopcert.cli.terminal import progress
    from droopcert.core.models import model_of
    from droopcert.io.tables.write import write_table
    from droopcert.report import motion

    found = None
    if model_of(network, model) == "angle":
        found = findings(context, partial(dc.check, network, damping, tau), "max-norm")
    if radius is not None:
        begin = dc.corner(network, o.radians(radius), seed)
    elif not (begin or events):
        if found is None:
            raise InputError("give a disturbance: --events TABLE, --kick, --radius or --start.")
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
            frequency_band=o.fraction(frequency_band),
            voltage_band=o.fraction(voltage_band),
            model=model,
        )
    broken = bool(run.limits.breaches)
    if found is not None:
        found = replace(found, validity=for_run(found.validity, run))
        broken = bool(found.validity.failed)
    job.write("out", lambda path: write_table(path, run.columns()))
    page, document = partial(motion.page, run, found), partial(motion.document, run, found)
    job.finish(page, document, run.failed or (strict and broken), run)


def pareto(
    context: typer.Context,
    feeder: o.Feeder,
    model: o.Model = None,
    factors: Annotated[
        str | None, o.option("SWEEP", "On the droop, as FROM:TO:STEP or A,B,C. Default 0.1 to 20.")
    ] = None,
    step_pf: o.StepPf = None,
    damping_ratio: o.DampingRatio = None,
    frequency_band: o.FrequencyBand = None,
    voltage_band: o.VoltageBand = None,
    margins: Annotated[
        str | None, o.option("SWEEP", "Degrees, as FROM:TO:STEP or A,B,C. Default 5:120:5.")
    ] = None,
    line: Annotated[str | None, o.option("NAME", "Sweep this line's α instead.")] = None,
    alphas: Annotated[str | None, o.option("SWEEP", "Its α. Default 0.1:2:0.1.")] = None,
    margin: Annotated[
        float | None, o.option("DEG", "The other lines' margin meanwhile. Default 30.")
    ] = None,
    method: Annotated[
        str | None, o.option("NAME", "Angle model: max-norm or eip. Default: both.")
    ] = None,
    rate: o.Rate = None,
    tau: o.Tau = None,
    drift: o.Drift = 0.0,
    islanded: o.Islanded = False,
    inverters: o.Inverters = None,
    buses: o.Buses = None,
    base_mva: o.BaseMva = 1.0,
    frequency: o.Frequency = None,
    out: Annotated[Path | None, o.option("TABLE", "Write the front.")] = None,
    plot: o.Plot = None,
    report: o.Report = None,
    as_json: o.Json = False,
) -> None:
    """Show what droop or damping buys.

    In the full model: the proved load step and the damping ratio against droop, and a map over the
    two droops. In the angle model: the least damping against the margin.
    """
    swept_factors = None if factors is None else _sweep("--factors", factors)
    if line is None and (margin is not None or alphas is not None):
        raise InputError("--margin and --alphas go with --line. For all lines, give --margins.")
    sweeps: dict[str, Any] = {"methods": method} if method else {}
    if margins is not None:
        sweeps["margins"] = [o.radians(step) for step in _sweep("--margins", margins)]
    if alphas is not None:
        sweeps["alphas"] = _sweep("--alphas", alphas)
    job = Job(context)
    network = job.read()
    if steps.chosen_model(context, network) == "full":
        steps.pareto(context, job, network, swept_factors)
    from droopcert.angle.pareto import margins_at
    from droopcert.cli.terminal import progress
    from droopcert.io.tables.write import write_table
    from droopcert.report.angle.front import document, page

    settings: dict[str, Any] = {"tau": tau, "rate": rate, "drift": o.radians(drift)}
    with progress("Designing") as done:
        front = dc.pareto(
            network, line=line, margin=o.radians(margin), progress=done, **sweeps, **settings
        )
    validity = None
    if met := front.certified.nonzero()[0].tolist():
        k = max(met, key=lambda k: front.radius[k])
        swept = None if line is None else network.find_line(line)
        demand = margins_at(network, swept, front.margin[k], front.other_margin)
        validity = dc.validity(dc.design(network, demand, front.methods[k], **settings))
    job.write("out", lambda path: write_table(path, front.columns()))
    job.finish(partial(page, front, validity), partial(document, front, validity), not met)


def _sweep(name: str, text: str) -> list[float]:
    try:
        if ":" not in text:
            values = [float(step) for step in text.split(",")]
        else:
            first, last, step = map(float, text.split(":"))
            count = math.floor((last - first) / step + 1e-9) + 1
            values = [round(first + k * step, 12) for k in range(min(count, _MOST_STEPS + 1))]
    except (ValueError, ArithmeticError):
        raise InputError(f"{name} is {text!r}; write it as FROM:TO:STEP or as A,B,C.") from None
    if not 0 < len(values) <= _MOST_STEPS:
        found = f"has over {_MOST_STEPS:,} steps" if values else "is empty"
        raise InputError(f"{name} {text} {found}. Check its start, its end and its step.")
    if not all(0 < step < math.inf for step in values):
        raise InputError(f"{name} is {text!r}; every step must be a number above zero.")
    return values


def _kicks(kicks: list[str]) -> dict[str, float]:
    try:
        pairs = [kick.rsplit("=", 1) for kick in kicks]
        start = {bus: o.radians(float(degrees)) for bus, degrees in pairs}
    except ValueError:
        raise InputError("--kick takes a bus and degrees, as in --kick 62=-30.") from None
    if len(start) < len(kicks):
        raise InputError("--kick names a bus twice. Keep one.")
    return start
