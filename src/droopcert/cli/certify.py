"""The commands `design`, `check` and `verify`."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import droopcert as dc
from droopcert.cli import options as o
from droopcert.cli import steps
from droopcert.cli.job import Job
from droopcert.core.errors import InputError

if TYPE_CHECKING:
    from droopcert.report.angle.certificate import Findings

_SIDE_BY_SIDE = ("max-norm", "eip")
_UNSIZED = "say what to design for: --margin DEG or --radius DEG, or --model full --step-kw KW."
_NORMS = {"1": 1, "2": 2, "inf": math.inf}


def design(
    context: typer.Context,
    feeder: o.Feeder,
    model: o.Model = None,
    step_kw: o.StepKw = None,
    step_pf: o.StepPf = None,
    damping_ratio: o.DampingRatio = None,
    frequency_band: o.FrequencyBand = None,
    voltage_band: o.VoltageBand = None,
    margin: o.Margin = None,
    radius: o.Radius = None,
    alpha: o.Alpha = None,
    rate: o.Rate = None,
    swing_kw: o.Swing = None,
    drift: o.Drift = 0.0,
    method: o.Method = None,
    tau: o.TauOrAuto = None,
    norm: Annotated[str, o.option("1|2|inf", "The norm of the damping to minimise.")] = "2",
    min_damping: Annotated[float | None, o.option("D", "The least damping allowed.")] = None,
    max_damping: Annotated[float | None, o.option("D", "The most damping allowed.")] = None,
    islanded: o.Islanded = False,
    inverters: o.Inverters = None,
    buses: o.Buses = None,
    base_mva: o.BaseMva = 1.0,
    frequency: o.Frequency = None,
    voltage_damping: o.VoltageDamping = None,
    voltage_tau: o.VoltageTau = None,
    imbalance_kw: o.Imbalance = None,
    strict: o.Strict = False,
    out: Annotated[Path | None, o.option("TABLE", "Write the settings, as .csv or .xlsx.")] = None,
    proof: o.Proof = None,
    plot: o.Plot = None,
    report: o.Report = None,
    as_json: o.Json = False,
) -> None:
    """Find the largest droop that meets the demands.

    In the full model one factor scales every droop that is not fixed, for --step-kw and
    --damping-ratio. In the angle model each inverter gets its least damping for --margin or
    --radius.
    """
    unsized = margin is None and radius is None and alpha is None
    if unsized and inverters is None and model != "full":
        steps.require_options_of(context, "angle")
        raise InputError(_UNSIZED)
    if norm not in _NORMS:
        raise InputError(f"--norm is {norm!r}; it must be 1, 2 or inf.")
    given = o.tau_of(tau)
    job = Job(context)
    network = job.read()
    if steps.chosen_model(context, network) == "full":
        steps.design(context, job, network)
    if unsized:
        raise InputError(_UNSIZED)
    method = "max-norm" if method is None else method
    designed = partial(
        dc.design,
        network,
        **_requirements(context),
        norm=_NORMS[norm],
        min_damping=min_damping,
        max_damping=max_damping,
    )
    chosen: Any = given
    if tau == "auto":
        chosen = dc.choose_tau(network, lambda tau: designed(method=method, tau=tau).damping)
    found = findings(context, partial(designed, tau=chosen), method)
    result = found.result
    job.write("out", lambda path: dc.write_settings(path, result), _unless_certified(result))
    _finish(job, found, strict)


def check(
    context: typer.Context,
    feeder: o.Feeder,
    inverters: o.Inverters = None,
    damping: o.Damping = None,
    tau: o.Tau = None,
    model: o.Model = None,
    step_kw: o.StepKw = None,
    step_pf: o.StepPf = None,
    damping_ratio: o.DampingRatio = None,
    frequency_band: o.FrequencyBand = None,
    voltage_band: o.VoltageBand = None,
    margin: o.Margin = None,
    radius: o.Radius = None,
    alpha: o.Alpha = None,
    rate: Annotated[
        float | None,
        o.option("R", "The decay rate to keep, per second. 0 gives the very largest region."),
    ] = None,
    swing_kw: o.Swing = None,
    drift: o.Drift = 0.0,
    method: Annotated[
        str | None,
        o.option(
            "NAME", "small-gain; in the angle model, max-norm (default), eip, diagonal, lure."
        ),
    ] = None,
    islanded: o.Islanded = False,
    buses: o.Buses = None,
    base_mva: o.BaseMva = 1.0,
    frequency: o.Frequency = None,
    voltage_damping: o.VoltageDamping = None,
    voltage_tau: o.VoltageTau = None,
    imbalance_kw: o.Imbalance = None,
    strict: o.Strict = False,
    modes: Annotated[bool, o.flag("--modes", "List the slowest and least damped modes.")] = False,
    stress: Annotated[
        bool, o.flag("--stress", "Find the real limit by simulation, to compare with the proof.")
    ] = False,
    escape: Annotated[
        Path | None, o.option("TABLE", "As --stress, and write that start for `simulate`.")
    ] = None,
    seed: o.Seed = 0,
    proof: o.Proof = None,
    plot: o.Plot = None,
    report: o.Report = None,
    as_json: o.Json = False,
) -> None:
    """Prove that given settings are stable, and how far.

    In the full model it finds the largest load step that each bus takes within every limit. In the
    angle model, with no --margin or --radius, it finds the largest region that keeps --rate, which
    defaults to half the rate for small disturbances.
    """
    require_damping(damping, inverters)
    if proof and method not in (None, *_SIDE_BY_SIDE, "small-gain"):
        raise InputError(f"--proof is for the methods {', '.join(_SIDE_BY_SIDE)} and small-gain.")
    job = Job(context)
    network = job.read()
    if steps.chosen_model(context, network) == "full":
        steps.check(context, job, network)
    method = "max-norm" if method is None else method
    checked = partial(dc.check, network, damping, tau, **_requirements(context))
    found = findings(context, checked, method)
    result = found.result
    if result.verdict == "not certified" and (margin or radius or alpha):
        largest = checked(method=method, margin=None, radius=None, alpha=None, rate=rate or 0)
        found = replace(found, largest=largest)
    if modes:
        voltages: dict[str, Any] = {"voltage_damping": voltage_damping, "voltage_tau": voltage_tau}
        found = replace(found, modes=dc.modes(network, damping, tau, count=3, **voltages))
    if stress or escape:
        from droopcert.cli.terminal import progress
        from droopcert.io.tables.events import write_start

        with progress("Searching for an escape") as done:
            search = dc.stress(result, seed=seed, progress=done)
        found, start = replace(found, escape=search), 0 if search.start is None else search.start
        unless = "" if search.found else "no escape was found"
        job.write("escape", lambda path: write_start(path, network, start), unless)
    _finish(job, found, strict)


def verify(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="PROOF", help="A file written by --proof.")],
    as_json: o.Json = False,
) -> None:
    """Re-check a proof file, in ball arithmetic."""
    from droopcert.report import verification

    found = dc.verify(file)
    page, document = verification.page(found, str(file)), verification.document(found)
    Job(context).finish(lambda _: page, lambda: document, not found.holds)


def require_damping(damping: float | None, inverters: str | None) -> None:
    if damping is None and inverters is None:
        raise InputError("give the settings: --damping D for all, or --inverters TABLE.")


def findings(context: typer.Context, solve: Callable[..., "dc.Result"], method: str) -> "Findings":
    """The answer by `method`, the other methods' beside it, and the checks of the model."""
    from droopcert.report.angle.certificate import Findings

    given, result, others = context.params, solve(method=method), []
    for other in _SIDE_BY_SIDE if "method" in given else ():
        # A margin can be in range for one method and out of range for another.
        with suppress(InputError):
            others += [solve(method=other)] if other != method else []
    voltages = {name: given[name] for name in ("voltage_damping", "voltage_tau")}
    imbalance = o.megawatts(given.get("imbalance_kw"))
    validity = dc.validity(result, **voltages)
    return Findings(result=result, others=tuple(others), validity=validity, imbalance=imbalance)


def _requirements(context: typer.Context) -> dict[str, Any]:
    given = context.params
    angles = {name: o.radians(given[name]) for name in ("margin", "radius", "drift")}
    return (
        angles
        | {"swing": o.megawatts(given["swing_kw"])}
        | {k: given[k] for k in ("alpha", "rate")}
    )


def _unless_certified(result: "dc.Result") -> str:
    return "" if result.certified else "nothing is certified"


def _finish(job: Job, found: "Findings", strict: bool) -> None:
    from droopcert.report import documents
    from droopcert.report.angle import certificate

    result = found.result
    job.write("proof", lambda path: dc.write_proof(path, result), _unless_certified(result))
    status = {"certified": int(strict and found.validity.failed), "unstable": 3}.get(
        result.verdict, 1
    )
    job.finish(partial(certificate.page, found), partial(documents.of_findings, found), status)
