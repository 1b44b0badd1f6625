"""Proof files of version 3, which hold the load steps of the full model."""

import base64
import math
from collections import Counter
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from droopcert.core.errors import InputError
from droopcert.core.names import picked
from droopcert.core.network import Network
from droopcert.grid.islands import outside
from droopcert.io.files import PathLike, atomic, hashed
from droopcert.proof.v1.document import FORMAT
from droopcert.proof.v1.write import json_text
from droopcert.proof.v3 import document
from droopcert.proof.v3.document import Devices, FeederRecord, StepCase, StepProof


def feeder_record(
    network: Network, files: Sequence[str], outages: bool = False, scenarios: int = 1
) -> FeederRecord:
    """What a proof says of a network. `files` are all that were read, for it and its scenarios.

    The device table's file is left out. The proof holds the table's values instead, because a
    design is about the table that it writes and not the one that it read.
    """
    assert network.origin is not None, "the full model has refused a network with no circuit"
    origin = network.origin
    feeder, branches = origin.feeder, origin.circuit.branches
    of_scenarios = Counter(files) - Counter(feeder.files)
    hashes = tuple(dict.fromkeys(feeder.hashes + hashed(of_scenarios)))
    is_open = ~branches.closed & ~np.isin(branches.kind, ("source", "shunt"))
    opened = picked(branches.names, is_open & ~outside(origin.circuit)[1])
    name, at = Path(feeder.name).name, None if feeder.island is None else feeder.island.at
    return FeederRecord(
        name, hashes, origin.islanded, bool(feeder.prescribed), opened, outages, scenarios, at
    )


def write_steps(path: PathLike, proof: StepProof) -> None:
    if cause := document.oversized(proof.cases):
        raise InputError(
            f"{path}: not written, since it would be too large to verify: {cause}. "
            "Prove fewer buses, with --at."
        )
    devices, files = proof.cases[0].devices, proof.feeder.files
    hashes = {"name": [name for name, _ in files], "sha256": [digest for _, digest in files]}
    head = {
        "format": FORMAT,
        "version": document.VERSION,
        "written_by": f"droopcert {version('droopcert')}",
        "claim": vars(proof.claim),
        "feeder": vars(proof.feeder) | {"files": hashes},
        "devices": devices,
    }
    cases = [_plain(case, devices) for case in proof.cases]
    head["checksum"] = document.checksum(head | {"cases": cases})
    with atomic(path) as scratch, scratch.open("wb") as file:
        file.write(json_text(head, "").removesuffix("\n}").encode() + b',\n  "cases": [')
        for k, case in enumerate(cases):
            file.write(f"{',' * bool(k)}\n    {json_text(case, '    ')}".encode())
        file.write(b"\n  ]\n}\n")


def _plain(case: StepCase, devices: Devices) -> dict[str, Any]:
    """A case as JSON. Its devices are left out if they are the proof's own `devices`."""
    plain: dict[str, Any] = {"name": case.name} | case.sizes | vars(case)
    for name, kinds in document.TABLES.items():
        plain[name] = {key: _column(plain[name][key], kind) for key, kind in kinds.items()}
    return plain | {
        "devices": None if case.devices == devices else case.devices,
        "system": {
            name: base64.b64encode(np.asarray(matrix, "<f8").tobytes()).decode()
            for name, matrix in case.system.items()
        },
        "witness": {name: cells.tolist() for name, cells in case.witness.items()},
    }


def _column(values: np.ndarray, kind: type) -> Any:
    if kind is complex:
        return {"real": values.real.tolist(), "imag": values.imag.tolist()}
    return [None if kind is float and math.isinf(item) else item for item in values.tolist()]
