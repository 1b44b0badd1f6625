"""MATPOWER cases: `.m` files, with the statements that convert their units, and `.mat` files."""

from pathlib import Path

from droopcert.core.feeder import Feeder
from droopcert.io.files import read_text
from droopcert.io.matpower.case import to_feeder
from droopcert.io.matpower.matfile import read_fields
from droopcert.io.matpower.script import evaluate

__all__ = ["read_feeder"]


def read_feeder(path: Path) -> Feeder:
    """The case in `path`, at its solved operating point."""
    binary = path.suffix.lower() == ".mat"
    return to_feeder(read_fields(path) if binary else evaluate(read_text(path), str(path)), path)
