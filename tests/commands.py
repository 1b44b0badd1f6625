"""Running the command line in this process."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass

import pytest

from droopcert.cli import main


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def text(self):
        """The output without its line breaks."""
        return " ".join(self.out.split())


def run(line, *more):
    """`line` is split at spaces. `more` are taken whole."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as stop:
        main([*line.split(), *map(str, more)])
    return Ran(stop.value.code or 0, out.getvalue(), err.getvalue())
