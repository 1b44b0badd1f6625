"""`check`, `design` and `pareto` in the full model, and the options of one model only."""

from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import typer

import droopcert as dc
from droopcert.cli import options as o
from droopcert.cli.job import Job
from droopcert.core.errors import InputError

if TYPE_CHECKING:
    from droopcert.full.certificate.result import FullResult

_FULL_ONLY = ("step_kw", "step_pf", "damping_ratio", "frequency_band", "voltage_band", "factors")
_ANGLE_ONLY = {
    **dict.fromkeys(("margin", "radius", "alpha", "swing_kw", "imbalance_kw"), "Use --step-kw"),
    **dict.fromkeys(("margins", "line", "alphas"), "Use --factors"),
    **dict.fromkeys(("min_damping", "max_damping"), "Give it in the inverter table"),
    **dict.fromkeys(("escape", "seed"), "Use --stress alone"),
    "norm": "One factor scales every droop, so leave it out",
    "rate": "Use --damping-ratio",
    "drift": "Use `study` for other operating points",
}
"""Each with what to use in its place."""


def chosen_model(context: typer.Context, network: "dc.Network") -> str:
    """The model in use. An option that was typed, and means nothing in it, is refused."""
    from droopcert.core.models import model_of

    model = model_of(network, context.params["model"])
    require_options_of(context, model)
    return model


def require_options_of(context: typer.Context, model: str) -> None:
    remedies = _ANGLE_ONLY
    if model != "full":
        remedies = dict.fromkeys((*_FULL_ONLY, "linear_model"), "Add --model full")
    for name, remedy in remedies.items():
        source = context.get_parameter_source(name)
        if source is not None and source.name == "COMMANDLINE":
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} means nothing in the {model} model. {remedy}.")


def requirements(context: typer.Context) -> dict[str, Any]:
    """The full model's options, in Python's units."""
    given = context.params
    found = {name: o.fraction(given[name]) for name in ("frequency_band", "voltage_band")}
    found |= {name: given[name] for name in ("step_pf", "damping_ratio")}
    return found | ({"step": o.megawatts(given["step_kw"])} if "step_kw" in given else {})


def check(context: typer.Context, job: Job, network: "dc.Network") -> NoReturn:
    from droopcert.cli.terminal import progress

    settings = (context.params[name] for name in ("damping", "tau", "method"))
    with progress("Proving each bus's step") as done:
        result = dc.check(network, *settings, model="full", progress=done, **requirements(context))
    _finish(context, job, result)


def design(context: typer.Context, job: Job, network: "dc.Network") -> NoReturn:
    from droopcert.cli.terminal import progress

    given = {"method": context.params["method"], "tau": o.tau_of(context.params["tau"])}
    with progress("Searching for the droop") as done:
        result = dc.design(network, model="full", progress=done, **given, **requirements(context))
    job.write("out", lambda path: dc.write_settings(path, result), _unless_certified(result))
    _finish(context, job, result)


def pareto(context: typer.Context, job: Job, network: "dc.Network", factors: Any) -> NoReturn:
    from droopcert.cli.terminal import progress
    from droopcert.io.tables.write import write_table
    from droopcert.report.full.front import document, page

    given = {"methods": context.params["method"], "tau": context.params["tau"], "factors": factors}
    with progress("Proving each droop") as done:
        front = dc.pareto(network, model="full", progress=done, **given, **requirements(context))
    job.write("out", lambda path: write_table(path, front.columns()))
    job.finish(partial(page, front), partial(document, front), bool(front.reason), front)


def _unless_certified(result: "FullResult") -> str:
    return "" if result.certified else "nothing is certified"


def _finish(context: typer.Context, job: Job, result: "FullResult") -> NoReturn:
    from droopcert.cli.terminal import progress
    from droopcert.report.full import steps

    stress = None
    if context.params.get("stress") and result.step > 0:
        with progress("Simulating larger steps") as done:
            stress = dc.stress(result, progress=done)
    job.write("proof", lambda path: dc.write_proof(path, result), _unless_certified(result))
    status = {"certified": 0, "unstable": 3}.get(result.verdict, 1)
    page = partial(steps.page, result, stress=stress, modes=context.params.get("modes", False))
    job.finish(page, partial(steps.document, result, stress), status, result)
