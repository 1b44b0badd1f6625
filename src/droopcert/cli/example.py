"""The command `example`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from droopcert.cli.streams import emit


def example(
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME",
            rich_help_panel="Arguments",
            help="ieee123, with a battery at 60 Hz; or harbour, with a genset at 50 Hz.",
        ),
    ],
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="[FOLDER]",
            help="Default: this one.",
            show_default=False,
            rich_help_panel="Arguments",
        ),
    ] = Path(),
) -> None:
    """Write an example's files, to edit and assess."""
    from droopcert.io.examples import write_example

    paths, arguments = write_example(name, folder)
    emit(f"Wrote {', '.join(map(str, paths))}. The year is synthetic. Now run:")
    emit(shlex.join(["droopcert", "assess", *arguments, "--report", "study.html"]))
