"""One run of a command: its files are vetted first, and its outputs written last."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

import droopcert as dc
from droopcert.cli.options import HEADINGS, OPTIONS, VOLTAGE, Option
from droopcert.cli.streams import emit
from droopcert.cli.waiting import attended, progress
from droopcert.core.errors import InputError
from droopcert.io.files import require_writable

if TYPE_CHECKING:
    from droopcert.core.network import Network
    from droopcert.core.view import Viewable
    from droopcert.report.page import Page

_TABLE = (".csv", ".xlsx")
_OUTPUTS = {
    "out": _TABLE,
    "escape": _TABLE,
    "scenarios": _TABLE,
    "proof": (".json",),
    "linear_model": (".npz", ".mat"),
    "plot": (".png", ".svg", ".pdf"),
    "report": (".html", ".htm"),
}
_INPUTS = (
    *("feeder", "inverters", "buses", "criteria"),
    *("start", "events", "profile", "setpoints", "switches"),
)
STATUS = {"error": 4, "bad input": 2, "unstable": 3, "not certified": 1, "undecided": 1}
STATUS |= {"failed": 1}
"""The exit status of each verdict that is no success. A fleet takes the first that it has."""


def command(
    names: str, **special: Option | str
) -> Callable[[Callable[[Job], None]], Callable[..., None]]:
    """Make a function of a `Job` into a command for Typer, with the options of these `names`.

    It also has each `special` option, given whole or as the help text that it has in this command.
    """
    own = {
        name: replace(OPTIONS[name], help=it) if isinstance(it, str) else it
        for name, it in special.items()
    }
    wanted = {name: OPTIONS[name] for name in names.split()} | own
    options = {name: wanted[name] for name in OPTIONS if name in wanted}

    def decorate(run: Callable[[Job], None]) -> Callable[..., None]:
        def callback(context: typer.Context, **given: Any) -> None:
            with attended():
                run(Job(context, options, given))

        context = Parameter("context", Parameter.KEYWORD_ONLY, annotation=typer.Context)
        parameters = [context, *(_parameter(name, option) for name, option in options.items())]
        vars(callback)["__signature__"] = Signature(parameters)
        callback.__name__, callback.__doc__, callback.__annotations__ = (
            run.__name__,
            run.__doc__,
            {},
        )
        return callback

    return decorate


def _parameter(name: str, option: Option) -> Parameter:
    shown: dict[str, Any] = {"metavar": option.metavar, "help": option.help, "show_default": False}
    shown["rich_help_panel"] = option.heading
    if not option.flags:
        argument = Annotated[option.kind, typer.Argument(**shown)]  # type: ignore[name-defined]
        default = None if option.optional else Parameter.empty
        return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=argument)
    kind = option.kind | None if option.default is None else option.kind
    annotation = Annotated[kind, typer.Option(*option.flags, **shown)]  # type: ignore[valid-type]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=option.default, annotation=annotation)


class GroupedCommand(TyperCommand):
    """A command whose help lists the options under their headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows: dict[str, list[tuple[str, str]]] = {heading: [] for heading in HEADINGS}
        for param in self.get_params(ctx):
            if record := param.get_help_record(ctx):
                heading = getattr(param, "rich_help_panel", None) or "Output"  # --help has none.
                rows[heading].append((record[0].partition(" <")[0], record[1]))
        for heading in filter(rows.get, rows):
            with formatter.section(heading):
                formatter.write_dl(rows[heading])


class Job:
    """The options of one run, in Python's units, and what every command does with them."""

    def __init__(
        self, context: typer.Context, options: Mapping[str, Option], given: Mapping[str, Any]
    ) -> None:
        self.options = {name: option.value(given[name]) for name, option in options.items()}
        sources = {name: context.get_parameter_source(name) for name in options}
        self.typed = [name for name, it in sources.items() if it and it.name == "COMMANDLINE"]
        self.command = shlex.join(["droopcert", *context.obj])
        self._outputs: dict[str, Path] = {k: given[k] for k in _OUTPUTS if given.get(k)}
        self._said: list[str] = []
        self._read: object = None
        for name, path in self._outputs.items():
            if path.suffix.lower() not in _OUTPUTS[name]:
                flag, endings = options[name].flags[0], " or ".join(_OUTPUTS[name])
                raise InputError(f"{path}: {flag} must end in {endings}.")
        if len({path.resolve() for path in self._outputs.values()}) < len(self._outputs):
            raise InputError("two outputs have the same name. Give each its own.")
        self.protect(given[name] for name in _INPUTS if given.get(name))
        if given.get("criteria") is not None and "model" in options:
            self.options["model"] = self["model"] or "full"

    def __getitem__(self, name: str) -> Any:
        return self.options[name]

    def bind(self, function: Callable[..., Any], *arguments: Any, **more: Any) -> partial[Any]:
        """The function with these arguments, and with every option that it has a parameter for."""
        taken = signature(function).parameters.keys() & self.options.keys()
        return partial(function, *arguments, **{name: self[name] for name in taken} | more)

    def run(self, label: str, function: Callable[..., Any], *arguments: Any, **more: Any) -> Any:
        """Call what `bind` gives, with a progress bar of this `label`."""
        with progress(label) as done:
            return self.bind(function, *arguments, **more)(progress=done)

    def model(self, network: Network) -> str:
        """The model in use, once the options of the other are refused."""
        from droopcert.core.models import model_of

        self.require_options_of(model := model_of(network, self["model"]))
        return model

    def require_options_of(self, model: str) -> None:
        from droopcert.core.models import refuse_options

        flags = {name: option.flags[0] for name, option in OPTIONS.items() if option.flags}
        refuse_options(model, self.typed, flags)

    def require_settings(self) -> None:
        if self["damping"] is None and self["inverters"] is None:
            raise InputError("give the settings: --damping D for all, or --inverters TABLE.")

    def protect(self, inputs: Iterable[str]) -> None:
        """Refuse an output that cannot be written, or that is one of these files."""
        kept = list(inputs)
        for path in self._outputs.values():
            require_writable(path, kept)

    def read(self) -> Network:
        from droopcert.io.opendss import launch

        # The engine works while NumPy and SciPy load.
        launch(Path(self["feeder"]))
        from droopcert.core.settings import setting, with_columns

        with progress("Reading the feeder"):
            network: Network = self.bind(dc.read, self["feeder"])()
        self._read = network
        self.protect(network.origin.feeder.files if network.origin else ())
        names = [name for name in VOLTAGE.split() if self.options.get(name) is not None]
        return with_columns(network, **{k: setting(network, k, self[k], 1.0) for k in names})

    def write(self, name: str, writer: Callable[[Path], None], unless: str = "") -> None:
        """Write this option's output once, if it was asked for, `unless` there is a reason."""
        if path := self._outputs.pop(name, None):
            if not unless:
                with progress("Writing"):
                    writer(path)
            self._said.append(f"{path} is not written: {unless}." if unless else f"Wrote {path}.")

    def write_table(self, name: str, result: Viewable, unless: str = "") -> None:
        from droopcert.io.tables.write import write_table

        self.write(name, lambda path: write_table(path, result.columns()), unless)

    def write_certified(self, result: Any, no_proof: str = "") -> None:
        """Write the settings and the proof, if they were asked for and the result is certified."""
        unless = "" if result.certified else "nothing is certified"
        self.write("out", lambda path: dc.write_settings(path, result), unless)
        self.write("proof", lambda path: dc.write_proof(path, result), no_proof or unless)

    def finish(
        self,
        page: Callable[[bool], Page],
        document: Callable[[], dict[str, Any]],
        status: int = 0,
        result: object = None,
    ) -> NoReturn:
        """Show the result. `page(True)` is the full one, for a report; `--plot` is its picture.

        Every format gets the warnings of the feeder that was read, and those of `result`.
        """
        from droopcert.cli.terminal import show
        from droopcert.core.caveats import warnings_of

        warnings = tuple(dict.fromkeys(warnings_of(self._read) + getattr(result, "warnings", ())))

        def warned(full: bool) -> Page:
            bare = page(full)
            # A warning that overturns the verdict is its reason already.
            said = bare.summary.lower()
            new = [w for w in bare.warnings or warnings if w.lower().rsplit(" (", 1)[0] not in said]
            return replace(bare, warnings=tuple(new)) if bare.verdict else bare

        self.write("plot", lambda path: _write_plot(path, page(False)))
        self.write("report", lambda path: _write_report(path, warned(True), self.command))
        if self["as_json"]:
            from droopcert.report.page import dumps

            emit(dumps(document() | {"warnings": warnings}))
        else:
            show(warned(False))
        if self._said:
            emit(" ".join(self._said), error=self["as_json"])
        raise typer.Exit(int(status))


def _write_plot(path: Path, page: Page) -> None:
    from droopcert.report import figures
    from droopcert.report.page import Picture

    picture = next(part for part in page.parts if isinstance(part, Picture))
    figures.save(picture.result, path, **{**picture.options, **picture.alone})


def _write_report(path: Path, page: Page, command: str) -> None:
    from droopcert.report.html import write_report

    write_report(path, page, command)
