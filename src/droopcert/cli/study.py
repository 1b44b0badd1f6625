"""The command `study`, for one feeder or a fleet."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import droopcert as dc
from droopcert.cli import options as o
from droopcert.cli import steps
from droopcert.cli.job import Job
from droopcert.core.errors import InputError

_RESULTS = "droopcert-results"
_STATUS = {"error": 4, "bad input": 2, "unstable": 3, "not certified": 1}
"""A fleet exits with the first of these that it has."""


def study(
    context: typer.Context,
    feeders: Annotated[
        list[str], typer.Argument(metavar="FEEDER...", help=f"{o.FEEDER_HELP} Several are a fleet.")
    ],
    model: o.Model = None,
    step_kw: o.StepKw = None,
    step_pf: o.StepPf = None,
    damping_ratio: o.DampingRatio = None,
    frequency_band: o.FrequencyBand = None,
    voltage_band: o.VoltageBand = None,
    margin: o.Margin = None,
    radius: o.Radius = None,
    profile: Annotated[
        str | None, o.option("TABLE|model", "Load and generation over time, or the model's own.")
    ] = None,
    setpoints: Annotated[str | None, o.option("TABLE", "Set angles over time.")] = None,
    outages: Annotated[
        bool,
        o.flag(
            "--outages", "Take out each line and each inverter; in the full model, the grid too."
        ),
    ] = False,
    no_passages: Annotated[
        bool, o.flag("--no-passages", "Do not simulate the passage into each outage.")
    ] = False,
    switches: Annotated[str | None, o.option("TABLE", "Switch configurations.")] = None,
    design: Annotated[
        bool | None, o.flag("--design/--check", "Choose new settings, or test those given.")
    ] = None,
    method: o.Method = None,
    rate: Annotated[
        float | None, o.option("R", "The decay rate to keep, per second. Default 1 in a design.")
    ] = None,
    damping: o.Damping = None,
    tau: o.TauOrAuto = None,
    swing_kw: o.Swing = None,
    drift: o.Drift = 0.0,
    islanded: o.Islanded = False,
    inverters: o.Inverters = None,
    buses: o.Buses = None,
    base_mva: o.BaseMva = 1.0,
    frequency: o.Frequency = None,
    strict: o.Strict = False,
    out: Annotated[
        Path | None, o.option("TABLE", "Write the settings, or a fleet's summary.")
    ] = None,
    scenarios: Annotated[Path | None, o.option("TABLE", "Write a row for each scenario.")] = None,
    proof: o.Proof = None,
    plot: o.Plot = None,
    report: o.Report = None,
    results: Annotated[
        Path | None, o.option("FOLDER", f"Keep a fleet's results here. Default {_RESULTS}.")
    ] = None,
    workers: Annotated[
        int | None, o.option("N", "Feeders to study at once. Default: one for each core.")
    ] = None,
    scheduler: Annotated[str | None, o.option("ADDRESS", "Run a fleet on Dask.")] = None,
    as_json: o.Json = False,
) -> None:
    """Check or design settings for many scenarios, and many feeders.

    In the full model it checks the inverter table, and with --design or --out it chooses one droop
    for all. In the angle model it designs for --margin or --radius, and checks --damping, or a
    table with every damping and no --out for new settings.

    In a fleet, {folder} and {stem} in a table's name stand for each feeder's own.
    """
    # Without a table, no inverter has frequency droop.
    if known := model or ("angle" if inverters is None else None):
        steps.require_options_of(context, known)
    unsized = margin is None and radius is None and known == "angle"
    if unsized and (design or (damping is None and inverters is None)):
        raise InputError(
            "say what to design for (--margin DEG or --radius DEG), "
            "or give settings to check (--damping D or --inverters TABLE)."
        )
    if design and damping is not None:
        raise InputError("--design chooses the damping. Leave out either it or --damping.")
    from droopcert.api.fleet import expand
    from droopcert.api.fleet_task import READING
    from droopcert.api.study import SCENARIOS

    given, found = context.params, expand(feeders)
    options = {k: given[k] for k in ("model", "method", "rate", "damping", "design", *SCENARIOS)}
    options |= steps.requirements(context)
    options |= {key: o.radians(given[key]) for key in ("margin", "radius", "drift")}
    options |= {"swing": o.megawatts(swing_kw), "tau": o.tau_of(tau)}
    if no_passages:
        options["passages"] = False
    if len(feeders) == 1 and found == feeders and (results, workers, scheduler) == (None,) * 3:
        given["feeder"] = feeders[0]
        _one(context, options, out is not None, strict)
    for name in ("scenarios", "proof", "plot"):
        if given[name]:
            raise InputError(f"--{name} is for one feeder. A fleet's proofs are in its results.")
    options |= {key: given[key] for key in READING}
    options |= {"workers": workers, "scheduler": scheduler}
    _many(Job(context), found, results or Path(_RESULTS), options, strict)


def _one(context: typer.Context, options: dict[str, Any], writes: bool, strict: bool) -> None:
    job = Job(context)
    steps.chosen_model(context, network := job.read())
    from droopcert.angle.study.study import Study
    from droopcert.api.study import usual_study
    from droopcert.cli.terminal import progress
    from droopcert.io.tables.write import write_table
    from droopcert.report.angle import study
    from droopcert.report.full import study as full_study

    with progress("Studying") as done:
        found = usual_study(network, writes=writes, progress=done, **options)
    job.protect(found.files)
    unless = "" if found.certified else "nothing is certified"
    if isinstance(found, Study):
        with progress("Checking each topology") as done:
            doubted = found.examination(done).validity.failed and strict
        no_proof = unless or ("" if found.cases else "the scenarios are too many for one proof")
        shown = partial(study.page, found), partial(study.document, found)
    else:
        doubted, no_proof = False, found.no_proof
        shown = partial(full_study.page, found), partial(full_study.document, found)
    job.write("out", lambda path: dc.write_settings(path, found), unless)
    job.write("scenarios", lambda path: write_table(path, found.columns()))
    job.write("proof", lambda path: dc.write_proof(path, found), no_proof)
    job.finish(*shown, _STATUS.get(found.verdict, doubted), found)


def _many(
    job: Job, feeders: list[str], folder: Path, options: dict[str, Any], strict: bool
) -> None:
    from droopcert.cli.terminal import progress
    from droopcert.io.tables.write import write_table
    from droopcert.report.fleet import fleet_document, fleet_page

    job.protect(feeders)
    with progress("Studying the fleet") as done:
        found = dc.fleet(feeders, folder, progress=done, **options)
    job.protect(found.files)
    job.write("out", lambda path: write_table(path, found.columns()))
    verdicts, method = {row.verdict for row in found.rows}, options["method"]
    doubted = strict and any(row.model_fails_on for row in found.rows)
    status = next((status for verdict, status in _STATUS.items() if verdict in verdicts), doubted)
    page, document = partial(fleet_page, found, method), partial(fleet_document, found, method)
    job.finish(page, document, status, found)
