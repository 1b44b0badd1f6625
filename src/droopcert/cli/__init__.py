"""The command line: arguments in, results out. A command imports what it needs when it runs."""

import io
import json
import sys
import traceback
from contextlib import suppress
from typing import Annotated

import typer

from droopcert.cli import assess, certify, example, explore, size, study
from droopcert.cli.job import GroupedCommand
from droopcert.cli.streams import emit
from droopcert.cli.waiting import INTERRUPTED
from droopcert.core.errors import (
    OUT_OF_MEMORY,
    InputError,
    InternalError,
    is_disk_full,
    is_out_of_memory,
)

BAD_INPUT, INTERNAL_ERROR = 2, 4

app = typer.Typer(
    help="Make the islanding study of a microgrid: is it stable, does every customer stay within "
    "limits, and how large must its sources be?\n\n"
    "\b\nTry: droopcert assess ieee123 --island-at Sw5 --inverters ieee123-site",
    epilog="Exit status: 0 passed, certified or done; 1 failed or not certified; 2 bad input; "
    "3 unstable.",
    no_args_is_help=True,
    add_completion=False,
    # Rich's help would take longer to import than all the rest.
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    explore.info,
    assess.assess,
    size.size,
    certify.check,
    certify.design,
    certify.verify,
    explore.modes,
    explore.simulate,
    explore.pareto,
    study.study,
    example.example,
):
    app.command(cls=GroupedCommand)(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        emit(f"droopcert {version('droopcert')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        # A redirected stream on Windows has no τ.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="replace")
    try:
        alone = "--json" not in arguments  # Otherwise a usage error needs its document too.
        sys.exit(app(arguments, prog_name="droopcert", obj=arguments, standalone_mode=alone))
    except InputError as error:
        _stop(arguments, str(error), BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except Exception as error:
        if isinstance(error, typer.BadParameter.__mro__[1]):  # Typer does not export UsageError.
            _stop(arguments, error.format_message(), BAD_INPUT)  # type: ignore[attr-defined]
        if is_out_of_memory(error):
            traceback.clear_frames(error.__traceback__)  # Their arrays, to have room to say so.
            _stop(arguments, OUT_OF_MEMORY, BAD_INPUT)
        if is_disk_full(error):
            _stop(
                arguments,
                f"a disk is full ({error}). Free some space, and run this again.",
                BAD_INPUT,
            )
        # Python's own exit status would read as "not certified".
        if not isinstance(error, InternalError):
            traceback.print_exc()
        said = f"INTERNAL ERROR: {error}. Trust no result of this run, and please report it."
        _stop(arguments, said, INTERNAL_ERROR)


def _stop(arguments: list[str], message: str, status: int) -> None:
    from droopcert.cli.terminal import printable

    emit(f"droopcert: {printable(message)}", error=True)
    with suppress(InputError):  # Standard output may be what has failed.
        emit(json.dumps({"error": message}) if "--json" in arguments else "")
    sys.exit(status)
