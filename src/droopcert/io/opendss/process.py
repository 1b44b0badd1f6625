"""Starting the engine's process, hearing from it, and making sure that it ends.

A plain subprocess, unlike multiprocessing, needs no `__main__` guard and may be started from a
notebook or a daemonic worker.
"""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Self, cast

from droopcert.core.errors import InputError, using_scratch
from droopcert.io.files import require_file

TIME_LIMIT = 600.0
"""Seconds to wait for the circuit, or for one batch of time steps."""

_launched: dict[Path, "Child"] = {}


class Child:
    """One run of a script. It ends with the `with` block, the last reference or the program."""

    @using_scratch()
    def __init__(self, path: Path, batch: int = 0) -> None:
        require_file(path)
        self._path, script = path, path.resolve()
        scratch = tempfile.mkdtemp(prefix="droopcert-")
        self._log = Path(scratch, "log")
        module = f"{__package__}.child"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, str(script), str(batch), scratch],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=scratch,
                env=_environment(scratch),
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        self.close = weakref.finalize(self, _end, self._process, scratch, os.getpid())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def receive(self) -> Any:
        late = threading.Event()

        def give_up() -> None:
            late.set()
            self._process.kill()

        timer = threading.Timer(TIME_LIMIT, give_up)
        timer.daemon = True
        timer.start()
        try:
            answer = pickle.load(cast(IO[bytes], self._process.stdout))
        except (EOFError, pickle.UnpicklingError):
            raise InputError(f"{self._path}: {self._failure(late.is_set())}") from None
        finally:
            timer.cancel()
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _failure(self, late: bool) -> str:
        if late:
            return (
                f"OpenDSS did not finish in {TIME_LIMIT:g} s. "
                "Give a script that only defines the circuit."
            )
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        said = self._log.read_text("utf-8", "replace").strip().rpartition("\n")[2][:200]
        cause = said or f"exit status {self._process.returncode}"
        return f"the OpenDSS engine crashed ({cause}). Check that the script runs in OpenDSS."


def _environment(scratch: str) -> dict[str, str]:
    # DSS_ variables would change the engine's default frequency and its safety switches.
    kept = {name: value for name, value in os.environ.items() if not name.startswith("DSS_")}
    if not os.path.realpath(scratch).isascii():
        kept["LC_ALL"] = "C.UTF-8"  # The engine crashes if its locale cannot spell its folder.
    # The child finds packages where we did, but not among the user's files in this folder.
    places = [place for place in sys.path if Path(place).is_absolute()]
    return kept | {"PYTHONPATH": os.pathsep.join([*places, str(Path(__file__).parents[3])])}


def _end(process: "subprocess.Popen[bytes]", scratch: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked copy of this program leaves the child alone.
        with process:
            process.kill()
        shutil.rmtree(scratch, ignore_errors=True)


def launch(path: Path) -> None:
    """Start the engine now, for the next `read_feeder(path)`. Other paths than .dss are ignored."""
    if path.suffix.lower() == ".dss":
        with suppress(InputError, OSError):  # Reading will say what is wrong.
            child = Child(path)
            _launched[path.resolve()] = child


def take(path: Path) -> Child:
    """The child that `launch` started on this script, or a new one."""
    require_file(path)
    return _launched.pop(path.resolve(), None) or Child(path)
