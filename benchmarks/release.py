"""The same work in this checkout and in release 0.2.0, each in a fresh process on one thread.

The work is a function of a module in this folder. It prepares with the public interface alone, and
returns the call to be timed. That call returns an answer which JSON can hold.
"""

import atexit
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from harness import peak_mb

COMMIT = "48e1ba4"
ROOT = Path(__file__).parents[1]


class Measured(NamedTuple):
    seconds: float
    """Of CPU."""
    peak_mb: float
    answer: Any


@cache
def installed() -> Path:
    """A folder with the release's package, from its commit. It uses today's dependencies."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    archive = folder / "release.zip"
    subprocess.run(["git", "archive", "-o", archive, COMMIT, "src"], cwd=ROOT, check=True)
    shutil.unpack_archive(archive, folder)
    return folder / "src"


def measured(work, *arguments, release: bool = False) -> Measured:
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    source = installed() if release else ROOT / "src"
    child = subprocess.run(
        [sys.executable, __file__, work.__module__, work.__name__, json.dumps(arguments)],
        env=os.environ | threads | {"PYTHONPATH": str(source)},
        stdout=subprocess.PIPE,
        check=True,
    )
    return Measured(*json.loads(child.stdout))


if __name__ == "__main__":
    call = getattr(import_module(sys.argv[1]), sys.argv[2])(*json.loads(sys.argv[3]))
    start = time.process_time()
    answer = call()
    print(json.dumps([time.process_time() - start, peak_mb(), answer]))
