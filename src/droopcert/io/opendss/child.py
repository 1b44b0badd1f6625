"""The engine's process: `python -m ...child SCRIPT BATCH SCRATCH`, started in the scratch folder.

It writes pickles to standard output: a snapshot if BATCH is 0, else lists of states and then None.
An error is written in their place.
"""

import os
import pickle
import shutil
import sys
import threading
import traceback
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from droopcert.core.errors import InputError, InternalError, placed, using_scratch
from droopcert.io.opendss import engine, solve
from droopcert.io.opendss.extract import Extractor
from droopcert.io.opendss.messages import Remarks
from droopcert.io.opendss.script import Script


def _answers(path: Path, batch: int) -> Iterator[object]:
    engine.start()
    remarks = Remarks()
    script = Script(remarks)
    script.run(path)
    with placed(path):
        solve.snapshot(remarks, script.switching)
        extractor = Extractor()
        if batch:
            states = map(extractor.state, solve.time_steps())
            while some := list(islice(states, batch)):
                yield some
            yield None
        else:
            yield extractor.snapshot(remarks, script.workspace.files)


def _leave_with_parent(scratch: Path) -> None:
    """Standard input closes however the parent ends, also when it is killed."""
    os.read(0, 1)
    os.chdir(scratch.parent)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


def main(path: str, batch: str, scratch: str) -> None:
    threading.Thread(target=_leave_with_parent, args=[Path(scratch)], daemon=True).start()
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(2, 1)  # The engine prints too.
        try:
            with using_scratch():
                for answer in _answers(Path(path), int(batch)):
                    pickle.dump(answer, pipe)
                    pipe.flush()
        except InputError as error:
            pickle.dump(InputError(str(error)), pipe)
        except Exception:
            pickle.dump(InternalError(f"reading {path}:\n{traceback.format_exc()}"), pipe)
    threading.Event().wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
