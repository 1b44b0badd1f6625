"""MATPOWER cases: `.m` files, with the statements that convert their units, and `.mat` files."""

from pathlib import Path

from droopcert.model.feeder import Feeder
from droopcert.readers.matpower.case import to_feeder
from droopcert.readers.matpower.matfile import read_fields
from droopcert.readers.matpower.script import evaluate
from droopcert.readers.text import read_text

__all__ = ["read_feeder"]


def read_feeder(path: Path) -> Feeder:
    """The case in `path`, at its solved operating point."""
    binary = path.suffix.lower() == ".mat"
    return to_feeder(read_fields(path) if binary else evaluate(read_text(path), str(path)), path)
