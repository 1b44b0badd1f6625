"""OpenDSS scripts, solved by the real engine in a child process.

    child:  files, syntax → script (rules) → engine → solve → extract
    parent: process → circuit (branches, loads) → steps

The child's modules, and this one, import only the standard library and the engine.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from droopcert.io.opendss.files import find_master, is_script
from droopcert.io.opendss.process import launch, take

if TYPE_CHECKING:
    from droopcert.core.feeder import Feeder
    from droopcert.io.opendss.steps import SolvedSteps

__all__ = ["find_master", "is_script", "launch", "load_shape_steps", "read_feeder"]


def read_feeder(path: Path) -> "Feeder":
    """The circuit that a script leaves, in kV and siemens, at the engine's snapshot solution."""
    with take(path) as child:
        # NumPy and SciPy load while the engine works.
        from droopcert.io.opendss.circuit import assemble

        snapshot = child.receive()
    return assemble(str(path), snapshot).feeder


def load_shape_steps(path: Path, *, batch: int = 256) -> "Iterator[SolvedSteps]":
    """The model's own yearly (else daily) shapes, solved by its engine `batch` steps at a time."""
    from droopcert.io.opendss.steps import stream

    return stream(path, batch)
