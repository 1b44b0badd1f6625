"""Proof files, written from a stream of scenarios."""

import shutil
import tempfile
from collections.abc import Iterable

import numpy as np

from droopcert.core.errors import InputError
from droopcert.core.result import require_result
from droopcert.io import files
from droopcert.io.files import PathLike, atomic, require_writable
from droopcert.proof.v1.document import METHODS
from droopcert.proof.v1.write import JointClaim, Scenario, case_of, json_text


def write_scenarios(path: PathLike, scenarios: Iterable[Scenario]) -> None:
    """Write one proof, whose claim is what holds in all the scenarios. They are read one by one.

    Inverters are matched by name, and each must have the same settings wherever it appears.
    """
    joint = JointClaim()
    # The claim is known last, and belongs at the top of the file.
    with atomic(path) as scratch, tempfile.TemporaryFile(dir=scratch.parent) as cases:
        for scenario in scenarios:
            require_provable(path, scenario)
            cases.write(b",\n    " if joint.names else b"\n    ")
            joint.add(path, scenario)
            cases.write(json_text(case_of(scenario), "    ").encode())
            _require_readable(path, cases.tell())
        if not joint.names:
            raise InputError(f"{path}: not written, since there is no scenario to prove.")
        cases.seek(0)
        with scratch.open("wb") as file:
            file.write(
                json_text(joint.head(), "").encode().removesuffix(b"\n}") + b',\n  "cases": ['
            )
            shutil.copyfileobj(cases, file)
            file.write(b"\n  ]\n}\n")
            _require_readable(path, file.tell())


def _require_readable(path: PathLike, size: int) -> None:
    if size > files.LARGEST_FILE:
        raise InputError(
            f"{path}: not written, since it would pass the {files.LARGEST_FILE / 1e6:,.0f} MB "
            "that verify reads. Prove fewer scenarios in one file."
        )


def require_provable(path: PathLike, scenario: Scenario) -> None:
    result, envelope = scenario.result, scenario.envelope
    require_result(result)
    origin = result.network.origin
    if origin and origin.feeder.files:
        require_writable(path, origin.feeder.files)
    if not result.certified:
        raise InputError(f'{path}: not written, since the verdict is "{result.verdict}".')
    if result.method not in METHODS:
        raise InputError(
            f"{path}: not written, since {result.method} has no proof file. "
            f"Use the method {' or '.join(METHODS)}."
        )
    if envelope is not None and not (
        envelope.method == result.method
        and np.array_equal(envelope.coupling, result.network.coupling)
    ):
        raise InputError(
            f"{path}: not written, since the result of {scenario.name!r} is not for its "
            "envelope's method and worst network."
        )
